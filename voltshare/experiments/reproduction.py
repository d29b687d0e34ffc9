"""Reproduce the paper's case study (Liu, Su, Wang and Liu, arXiv 2605.23671), with its numbers beside ours."""

from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.experiments.comparison import Comparison, compare
from voltshare.experiments.reports.figures import paper_figures
from voltshare.experiments.reports.figures.report_figures import ReportFigure
from voltshare.experiments.reports.labels import MISSING, format_number
from voltshare.experiments.reports.report_files import write_report
from voltshare.experiments.reports.text.contents import ReportContents
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.results.result_folders import FORMAT_VERSION, check_target, staged_results, write_json
from voltshare.experiments.results.table_files import write_csv
from voltshare.experiments.runs import Result, run
from voltshare.market.local.best_response import best_responses
from voltshare.market.local.paper_algorithms import solve_qp
from voltshare.market.participants import Markets
from voltshare.scenarios.loading import load_scenario
from voltshare.scenarios.resolved_scenario import versions, write_resolved
from voltshare.scenarios.scenario import Scenario

MARKET_SIZES = (1, 3, 10, 50, 100)
# Table I, in seconds: an ideal-parallel time with Gurobi on an Intel i7-14650HX.
PAPER_TIMES = {
    "best-response": ("0.00033", "0.00048", "0.0019", "0.577", "0.829"),
    "linearized": ("0.00403", "0.0406", "0.12", "0.028", "0.473"),
    "centralized": ("0.70", "148.06", "over 3600", MISSING, MISSING),
    "admm": ("43.28", "149.02", "over 3600", MISSING, MISSING),
}
# Table II: cost per kWh, and the sum of the prosumers' costs.
PAPER_COSTS = {
    "ns": (0.03551, 6550.84),
    "ls": (0.03541, 6532.40),
    "gs": (0.03454, 6371.90),
    "gs-nvc": (0.03452, 6368.21),
}
_VALIDATED_MARKETS = ((30, 1.25e-4), (100, 3e-5), (100, 4e-5), (100, 5e-5))  # prosumers, and elasticity a
_TIME_LIMIT_S, _QUICK_TIME_LIMIT_S = 120.0, 20.0


def reproduce(
    folder: Path, quick: bool, overwrite: bool, progress: Callable[[int, int], None]
) -> dict[str, pd.DataFrame]:
    """Run the case study, and write its tables, figures and report. Return the tables as text, by title."""
    check_target(folder, overwrite)
    done, total = count(), 2 + len(PAPER_TIMES) * len(MARKET_SIZES)

    def advance() -> None:
        progress(next(done), total)

    advance()
    scenario, limit_s = load_scenario("ieee123"), _QUICK_TIME_LIMIT_S if quick else _TIME_LIMIT_S
    curves = validate_curves(scenario)
    advance()
    comparison = compare(scenario, methods=["linearized"])
    advance()
    times, costs = timing_table(scenario, limit_s, advance), cost_table(comparison)
    claims = claim_table(curves, comparison)
    text_tables = {
        "Table I: seconds to clear": _format_times(times, limit_s),
        "Table II: prosumers' cost": _format_costs(costs),
        "Other claims": claims,
    }

    with staged_results(folder, overwrite) as staging:
        write_resolved(scenario, staging)
        for name, table in (("table1", times), ("table2", costs), ("claims", claims), ("curve_validation", curves)):
            write_csv(table, staging / f"{name}.csv")
        tables = [
            CaptionedTable(name, *titled)
            for name, titled in zip(("table1", "table2", ""), text_tables.items(), strict=True)
        ]
        note = (
            "The paper's population, regions and reactive limits are not published, so its numbers cannot be matched, "
            "and no input was tuned to approach them. Its times are ideal-parallel, with Gurobi on other hardware."
        )
        v_max_pu, cost = comparison.table.v_max_pu, comparison.table.prosumer_cost
        finding = (
            f"Global sharing holds the voltage to {v_max_pu['gs']:.4f} p.u., against {v_max_pu['gs-nvc']:.4f} p.u. "
            f"without voltage limits. Prosumers' cost is {format_number(cost['ns'])} an hour with no sharing and "
            f"{format_number(cost['gs'])} with global sharing. "
            f"The paper reports {format_number(PAPER_COSTS['ns'][1])} and "
            f"{format_number(PAPER_COSTS['gs'][1])}."
        )
        write_report(
            staging,
            "voltshare: the paper's study",
            ReportContents(finding, [note], tables),
            _figures(curves, comparison),
            "voltshare reproduce --out ../again" + " --quick" * quick,
        )
        metadata = {
            "format_version": FORMAT_VERSION,
            "kind": "reproduction",
            "time_limit_s": limit_s,
            "versions": versions(),
        }
        write_json(metadata, staging / "summary.json")
    return text_tables


def _figures(curves: pd.DataFrame, comparison: Comparison) -> list[ReportFigure]:
    """Return the paper's result figures. They keep the paper's panels, and so are as wide as a page."""
    figures = {
        "curve_validation": (
            "Are the curves exact?",
            "Shared energy X and injection P from the best-response curves, against the paper's QP.",
            partial(paper_figures.curve_validation, curves),
        ),
        "clearing_maps": (
            "Which prices does the U-ESM set?",
            "The markets' base prices, sharing prices and shared energy under global sharing.",
            partial(paper_figures.clearing_maps, comparison.results["gs"]),
        ),
        "voltage_profiles": (
            "Does global sharing keep the voltage limits?",
            "The voltage of each bus, with and without the voltage limits.",
            partial(paper_figures.voltage_profiles, comparison),
        ),
        "injections": (
            "How do the injections differ?",
            "Each bus's injection and reactive support under global sharing, by two clearing methods.",
            partial(paper_figures.injections, comparison),
        ),
    }
    return [ReportFigure(name, *parts, older_name=name) for name, parts in figures.items()]


def validate_curves(scenario: Scenario) -> pd.DataFrame:
    """Compare the best-response curves of four markets with the paper's QP, at every breakpoint.

    Each error is relative to the QP's value, or to 1 kW if that is larger.
    """
    rows = []
    for seed, (size, a) in enumerate(_VALIDATED_MARKETS, 1):
        one_market = {"seed": seed, "prosumers_per_market": size, "buses": ["1"], "regions": []}
        prosumers = scenario.with_values({f"population.{key}": value for key, value in one_market.items()}).prosumers
        buy, sell = scenario.config.market.buy_price, scenario.config.market.sell_price
        (curve,) = best_responses(Markets(*np.array([[1], [a], [buy], [sell]])), prosumers)
        for price in curve.breakpoints:
            generation, _, _, qp_shared_kw = solve_qp(prosumers, a, buy, sell, price).sum(axis=1)
            curve_shared_kw = float(curve.shared_kw(price))
            rows.append(
                (
                    f"n = {size}, a = {a:g}",
                    price,
                    curve_shared_kw,
                    qp_shared_kw,
                    float(curve.injection_kw(curve_shared_kw)),
                    generation - prosumers.net_load_kw.sum(),
                )
            )
    table = pd.DataFrame(
        rows, columns=["market", "base_price", "shared_kw", "qp_shared_kw", "injection_kw", "qp_injection_kw"]
    )
    for name in ("shared", "injection"):
        table[f"{name}_error"] = (table[f"{name}_kw"] - table[f"qp_{name}_kw"]).abs() / table[
            f"qp_{name}_kw"
        ].abs().clip(1)
    return table


def timing_table(scenario: Scenario, limit_s: float, advance: Callable[[], None]) -> pd.DataFrame:
    """Return Table I: each method's clearing time at each market size, beside the paper's time."""
    rows = []
    for method, paper_times in PAPER_TIMES.items():
        for size, paper_s in zip(MARKET_SIZES, paper_times, strict=True):
            resized = scenario.with_values({"population.prosumers_per_market": size, "solver.time_limit_s": limit_s})
            summary = run(resized, method=method).summary
            timed_out = bool(summary["solver"].get("timed_out"))
            times = {key: None if timed_out else summary["timings"][key] for key in ("clear_s", "ideal_parallel_s")}
            status = {"status": "time-out" if timed_out else summary["status"], "time_limit_s": limit_s}
            metrics = {"loss_kw": summary["loss_kw"], "gap": summary["gap"], "rounds": summary["solver"].get("rounds")}
            rows.append(
                {"method": method, "prosumers": len(resized.prosumer_ids)}
                | status
                | times
                | {"paper_s": paper_s}
                | metrics
            )
            advance()
    return pd.DataFrame(rows)


def cost_table(comparison: Comparison) -> pd.DataFrame:
    """Return Table II: the prosumers' cost under each of the four designs, beside the paper's cost."""
    ours = comparison.table.loc[
        list(PAPER_COSTS), ["design", "status", "cost_per_kwh", "prosumer_cost", "operator_balance"]
    ]
    per_kwh, total = zip(*PAPER_COSTS.values(), strict=True)
    return ours.assign(paper_cost_per_kwh=per_kwh, paper_cost=total).reset_index(drop=True)


def claim_table(curves: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    """Return the paper's claims on curve errors, voltages and base prices, beside our values."""
    v_max_pu, gs = comparison.table.v_max_pu, comparison.results["gs"]
    rows = [
        ("Largest relative error in X", "7e-05", f"{curves.shared_error.max():.0e}"),
        ("Largest relative error in P", "5e-05", f"{curves.injection_error.max():.0e}"),
        ("Highest voltage, GS (p.u.)", "at most 1.07", f"{v_max_pu['gs']:.4f}"),
        ("Highest voltage, linearized (p.u.)", "over 1.20", f"{v_max_pu['gs:linearized']:.4f}"),
        ("Highest voltage, GS-NVC (p.u.)", "over 1.07", f"{v_max_pu['gs-nvc']:.4f}"),
        ("Base price, surplus region", "up to about 0.23", _price_range(gs, "surplus")),
        ("Base price, deficit region", "about -0.10", _price_range(gs, "deficit")),
    ]
    return pd.DataFrame(rows, columns=["Claim", "Paper", "voltshare"])


def _price_range(result: Result, region: str) -> str:
    prices = result.markets.base_price[result.markets.region == region]
    return f"{prices.min():.3f} to {prices.max():.3f}"


def _format_times(times: pd.DataFrame, limit_s: float) -> pd.DataFrame:
    def cell(row: Any, column: str) -> str:
        if column == "paper_s":
            return row[column]
        if row["status"] == "time-out":
            return f"time-out ({limit_s:g})"
        return format_number(row[column], ".3g") + (
            "" if row["status"] == "solved" else f" ({row['status'].replace('_', ' ')})"
        )

    return pd.DataFrame(
        {"Method": method, "Time": label}
        | {f"{row['prosumers']:,}": cell(row, column) for row in group.to_dict("records")}
        for method, group in times.groupby("method", sort=False)
        for label, column in (("wall", "clear_s"), ("ideal parallel", "ideal_parallel_s"), ("paper", "paper_s"))
    )


def _format_costs(costs: pd.DataFrame) -> pd.DataFrame:
    labels = {
        "cost_per_kwh": ("Cost per kWh", ".5f"),
        "paper_cost_per_kwh": ("Cost per kWh, paper", ".5f"),
        "prosumer_cost": ("Prosumers' cost", ",.2f"),
        "paper_cost": ("Prosumers' cost, paper", ",.2f"),
    }
    return pd.DataFrame(
        {"Metric": label}
        | {
            design.upper(): format_number(value, format_spec)
            for design, value in zip(costs.design, costs[column], strict=True)
        }
        for column, (label, format_spec) in labels.items()
    )
