"""The data of a finished comparison: each design's totals and gains, over the steps that all designs cleared."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.experiments.results.money.gains import gain_columns
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.results.sample_estimates import DailyTotals, is_sampled
from voltshare.experiments.results.step_metrics import LATER_METRICS, PHASE_METRICS, TOTALS
from voltshare.experiments.results.summary import INTERVAL_COLUMNS, aggregate_metrics, cleared_mask
from voltshare.market.settlement.ledger import BILL_ITEMS
from voltshare.scenarios.loading import load_scenario
from voltshare.scenarios.participants.equipment import EQUIPMENT_GROUPS
from voltshare.scenarios.scenario import Scenario

BENCHMARKS = PLANNER, HINDSIGHT = "planner", "hindsight"
_NO_BOUND = {  # the reason that a note gives, by the status of the hindsight problem
    "infeasible": "no secure dispatch exists even with the whole run known in advance",
    "not_converged": "its solver failed, or nothing limits the losses while their price is below 0",
}
_MAIN_METRICS = (
    *("prosumer_cost", "cost_per_kwh", "resource_cost", "operator_balance", "social_cost"),
    *("loss_kw", "v_min_pu", "v_max_pu", "voltage_violations", "overloads", "gap"),
)
_FURTHER_METRICS = (
    "curtailed_kwh",
    "shed_kwh",
    "loss_kwh",
    "max_loading_percent",
    "self_sufficiency",
    "shortfall_kwh",
    "stored_kwh",
    "dimmed_kwh",
    "paid_for_relief",
    "due_kwh",
    "network_fees",
    "peak_fees",
    "network_income",
)
RELEASED_METRICS = (*_MAIN_METRICS, *_FURTHER_METRICS)  # the oldest saved comparisons lack some of these
_GAINS = ("gain", "gain_vs_ls", "gain_after_balance")  # older saved comparisons lack some of these too
_PEAK_DEPENDENT_METRICS = ("prosumer_cost", "network_fees", "peak_fees", "network_income", "network_balance")


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonRecord:
    """The tables of a comparison, by label, region and prosumer. Gains are measured against `ns`.

    `table` has a row for each label: a design, `gs:METHOD`, `planner` or `hindsight`.
    """

    table: pd.DataFrame
    regions: pd.DataFrame
    prosumers: pd.DataFrame
    results: dict[str, Any]
    source: Scenario | Path  # the scenario, or its file in a saved comparison
    compared_steps: Array  # their positions in the steps tables, which are their numbers unless days are sampled
    benchmark: str  # the row that `share_of_gain` is measured against
    why_no_hindsight: str = ""  # the reason, if devices couple the steps but hindsight is not the benchmark
    hindsight_is_myopic: bool = False  # whether memory limited the look-ahead of its subproblems to less than a day
    left_out: tuple[str, ...] = ()  # why designs that were asked for have no row, or no regret
    has_custom_agents: bool = False
    inputs_differ: bool = False  # whether a user's agents set other values under one design than under another
    saved_notes: tuple[str, ...] | None = None  # of a comparison that was read from its folder

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario that the designs are variants of."""
        return load_scenario(self.source)

    @property
    def has_ledger(self) -> bool:
        """Whether the table has the total cost and its parts. One that an earlier release saved does not."""
        return "total_cost" in self.table

    @property
    def ranking_metric(self) -> str:
        """The column that ranks the designs."""
        return "total_cost" if self.has_ledger else "social_cost"

    @property
    def step_count(self) -> int:
        """The number of steps that each design ran, including those that are not compared."""
        return len(self.results["ns"].steps)

    @property
    def equipment(self) -> pd.DataFrame:
        """Each prosumer's bus, market, solar, battery and waiting loads, which are the same under every design."""
        return self.results["ns"].equipment

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The prosumers' gains by design and by their equipment, with the columns that `regions` has."""
        group = self.prosumers.prosumer.map(self.equipment.set_index("prosumer").group)
        prosumers = self.prosumers.reindex(columns=self.prosumers.columns.union(_GAINS)).assign(group=group)
        in_order = prosumers.iloc[np.lexsort((group.map(EQUIPMENT_GROUPS.index), pd.factorize(prosumers.label)[0]))]
        return _gains_by("group", in_order, relative_tolerance(self.scenario))

    @cached_property
    def differences(self) -> pd.DataFrame:
        """On sampled days: each total of `second` minus that of `first`, paired by day, with its 95% interval."""
        labels = [label for label in self.results if self.table.steps_compared[label]]
        steps, rows = {label: self.results[label].steps for label in labels}, []
        for first, second in combinations(labels, 2) if is_sampled(self.results["ns"].steps) else ():
            is_compared = np.isin(np.arange(len(steps[first])), self.compared_steps)
            for metric in (name for name in self.table if name in TOTALS):
                values = (steps[second][metric] - steps[first][metric]).to_numpy(float)
                rows.append(
                    (first, second, metric, *DailyTotals.from_steps(steps[first], values, is_compared).estimate())
                )
        return pd.DataFrame(rows, columns=["first", "second", "metric", "mean", "mean_low", "mean_high"])

    @classmethod
    def from_results(
        cls, scenario: Scenario, results: dict[str, Any], benchmarks: dict[str, pd.DataFrame], why_no_hindsight: str
    ) -> Self:
        """Compare the designs' results. `benchmarks` holds the steps tables of the planner and of any hindsight."""
        steps = {label: result.steps for label, result in results.items()} | benchmarks
        is_common, compared = _common_steps(steps, results)
        if HINDSIGHT in benchmarks and HINDSIGHT not in compared:
            why_no_hindsight = _NO_BOUND.get(
                worst_status(benchmarks[HINDSIGHT]), "it holds only for the whole run, and some steps are not compared"
            )
        columns = (*RELEASED_METRICS, *(PHASE_METRICS if scenario.grid.network.circuit else ()))
        intervals = [name for name in INTERVAL_COLUMNS if name.rpartition("_")[0] in (*columns, *LATER_METRICS)]
        later = [*LATER_METRICS, *(intervals if scenario.day_sample else ())]
        rows = [
            _comparison_row(label, label_steps, results.get(label), is_common & (label in compared), (*columns, *later))
            for label, label_steps in steps.items()
        ]
        table = pd.DataFrame(rows).astype(dict.fromkeys((*columns, *later), float)).set_index("label")
        if scenario.config.recovers_income:
            later.append("surcharge")
            table["surcharge"] = pd.Series(
                {label: run.summary["surcharge"] for label, run in results.items()}, dtype=float
            )
        # With unlike tariffs the planner makes trades that no design can, so it is no test of the bound.
        if HINDSIGHT in compared and _is_bound_beaten(table.drop([PLANNER] * scenario.has_unlike_tariffs)):
            reason = "a design that keeps every limit came out below the computed bound"
            return cls.from_results(scenario, results, {PLANNER: benchmarks[PLANNER]}, reason)
        benchmark, tolerance = HINDSIGHT if HINDSIGHT in compared else PLANNER, relative_tolerance(scenario)
        gains = gain_columns(table, table.loc["ns"], table.loc[benchmark])
        designs = {label: results[label] for label in compared if label in results}
        prosumers = _prosumer_gains(
            scenario, designs, steps[PLANNER].step.to_numpy()[is_common], table.operator_balance
        )
        ginis = pd.Series({label: gini(group) for label, group in prosumers.groupby("label")}, dtype=float)
        # New columns go last, so that those of earlier releases keep their positions.
        table.insert(len(_MAIN_METRICS) + 3, "share_of_gain", gains.pop("share_of_gain"))
        table = table.drop(columns=later).assign(curtailment_gini=ginis, **table[later], **gains)
        regions = _gains_by("region", prosumers, tolerance)
        about_hindsight = why_no_hindsight, bool(steps[benchmark].is_myopic.eq(True).any())
        return cls(table, regions, prosumers, results, scenario, np.flatnonzero(is_common), benchmark, *about_hindsight)


def _common_steps(steps: dict[str, pd.DataFrame], results: dict[str, Any]) -> tuple[Array, list[str]]:
    """Return a mask of the steps to compare, and the labels that have metrics in all of those steps."""
    masks = {label: cleared_mask(table) for label, table in steps.items()}
    masks |= {
        label: masks[label] & False for label, result in results.items() if result.summary["resource_cost"] is None
    }
    # A label that clears none of the remaining steps gets no metrics, so that the others can still be compared.
    common = np.ones(len(masks[PLANNER]), bool)
    for mask in masks.values():
        common &= mask if (common & mask).any() else True
    # Over only some of the steps, hindsight could use stored energy that it has not paid for in those steps.
    return common, [
        label for label, mask in masks.items() if mask[common].all() and (label != HINDSIGHT or common.all())
    ]


def _has_more_shortfall(table: pd.DataFrame, than_kwh: float) -> pd.Series:
    """Return, by row, whether the waiting loads' shortfall exceeds `than_kwh` by more than hindsight's tolerance."""
    return table.shortfall_kwh > 1.001 * than_kwh + 1e-3


def _is_bound_beaten(table: pd.DataFrame) -> bool:
    """Return whether a secure design beats hindsight's bound by more than the limits' tolerance could explain."""
    bound, secure = table.loc[HINDSIGHT], table[table.status == "solved"]
    # A negative surcharge lowers the buy price, and with it the social cost.
    has_same_prices = ~(secure.reindex(columns=["surcharge"]).surcharge < 0)
    return any(
        costs[name].min() < bound[name] - 1e-3 * costs[name].abs().max() - 1e-6
        for costs, name in (
            (secure, "total_cost"),
            (secure[has_same_prices & ~_has_more_shortfall(secure, bound.shortfall_kwh)], "social_cost"),
        )
    )


def _comparison_row(
    label: str, steps: pd.DataFrame, result: Any, is_included: Array, columns: tuple[str, ...]
) -> dict[str, Any]:
    summary = result.summary if result else {"design": label, "method": "", "status": worst_status(steps)}
    metrics = aggregate_metrics(steps, is_included)
    if is_included.any() and not is_included.all() and steps.peak_fees.any():
        metrics |= _recompute_peak_fees(metrics, result, np.flatnonzero(is_included))
    return {
        "label": label,
        **{name: summary[name] for name in ("design", "method", "status")},
        **{name: metrics.get(name) for name in columns},
        "steps_cleared": int(cleared_mask(steps).sum()),
        "steps_compared": int(is_included.sum()),
    }


def _recompute_peak_fees(metrics: dict[str, Any], result: RunRecord | None, steps: Array) -> dict[str, Any]:
    """Return the metrics that change if only these steps set the peaks. A benchmark lacks the data, so gets None."""
    change = result.change_in_peak_fees(steps) if result else None
    if change is None:
        return dict.fromkeys(_PEAK_DEPENDENT_METRICS)
    changed = {name: metrics[name] + change.sum() for name in _PEAK_DEPENDENT_METRICS}
    return changed | {"cost_per_kwh": changed["prosumer_cost"] / (metrics["net_load_kwh"] or np.nan)}


def relative_tolerance(scenario: Scenario) -> float:
    """Return the relative tolerance of a comparison. A smaller difference may be due to the solver alone."""
    return max(min(scenario.options.gap, 1e-3), 1e-6)


def worst_status(steps: pd.DataFrame) -> str:
    """Return the status of a benchmark, from those of its steps."""
    return next((status for status in ("infeasible", "not_converged") if (steps.status == status).any()), "solved")


def gini(prosumers: pd.DataFrame) -> float:
    """Return the Gini coefficient of the prosumers' curtailed shares of solar, weighted by solar energy.

    It is 0 if all lose the same share, near 1 if one bears all curtailment, and NaN if nothing is curtailed.
    """
    rows = prosumers[prosumers.solar_kwh > 0]
    if not rows.curtailed_kwh.sum() > 0:
        return np.nan
    rows = rows.iloc[np.argsort((rows.curtailed_kwh / rows.solar_kwh).to_numpy())]
    solar, curtailed = (np.append(0, column.cumsum() / column.sum()) for column in (rows.solar_kwh, rows.curtailed_kwh))
    return max(float(1 - 2 * np.trapezoid(curtailed, solar)), 0.0)


def _prosumer_gains(
    scenario: Scenario, results: dict[str, RunRecord], steps: Array, operator_balance: pd.Series
) -> pd.DataFrame:
    """Return the `prosumers` table: each prosumer's cost under each design, and its gains against NS and LS.

    `gain_after_balance` is the gain against NS once the market operator's balance is passed on in equal parts.
    """
    scenario = next(iter(results.values())).scenario if results else scenario
    community = scenario.community
    market = community.prosumers.market
    identifiers = {
        "prosumer": community.prosumer_ids,
        "market": community.markets.ids[market],
        "region": scenario.regions[market],
    }
    by_label = {label: result.per_prosumer(steps).reset_index(drop=True) for label, result in results.items()}
    ns_cost, ls_cost = (by_label[label].cost if label in by_label else np.nan for label in ("ns", "ls"))
    further_columns = ["self_sufficiency", "solar_kwh", "curtailed_kwh", "shed_kwh"]
    further_columns += [
        name for name in BILL_ITEMS if scenario.itemises_bills and any(name in rows for rows in by_label.values())
    ]
    tables = [
        pd.DataFrame(
            {
                "label": label,
                **identifiers,
                "cost": rows.cost,
                "gain": ns_cost - rows.cost,
                "gain_vs_ls": ls_cost - rows.cost,
                **rows.reindex(columns=further_columns, fill_value=0.0),
                "gain_after_balance": ns_cost - rows.cost + operator_balance[label] / len(rows),
            }
        )
        for label, rows in by_label.items()
    ]
    columns = ["label", *identifiers, "cost", "gain", "gain_vs_ls", *further_columns, "gain_after_balance"]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns, dtype=float)


def _gains_by(column: str, prosumers: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Sum the prosumers' gains by design and by another column, and count those that gain and lose."""
    threshold = tolerance * prosumers.cost.abs().groupby(prosumers.prosumer).transform("max").clip(
        1e-5 * prosumers.cost.abs().max()
    )
    marked = prosumers.assign(
        better=prosumers.gain > threshold,
        worse=prosumers.gain < -threshold,
        above=prosumers.gain_vs_ls > threshold,
        below=prosumers.gain_vs_ls < -threshold,
        better_after=prosumers.gain_after_balance > threshold,
        worse_after=prosumers.gain_after_balance < -threshold,
    )
    return marked.groupby(["label", column], sort=False, as_index=False).agg(
        prosumers=("cost", "size"),
        cost=("cost", "sum"),
        gain=("gain", lambda gain: gain.sum(skipna=False)),
        gain_per_prosumer=("gain", "mean"),
        better_off=("better", "sum"),
        worse_off=("worse", "sum"),
        better_off_than_ls=("above", "sum"),
        worse_off_than_ls=("below", "sum"),
        better_off_after_balance=("better_after", "sum"),
        worse_off_after_balance=("worse_after", "sum"),
    )
