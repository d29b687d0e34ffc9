"""The names, colours and number formats that all reports use for designs, metrics and money.

A `label` names a row of a comparison: a design (`gs`), a design with a clearing method (`gs:admm`), or a benchmark.
"""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.results.sample_estimates import is_sampled, step_weights
from voltshare.experiments.results.summary import cleared_mask
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS, USER_DESIGNS
from voltshare.market.methods import USER_METHODS
from voltshare.scenarios.scenario import Scenario

MISSING = "-"
# Okabe and Ito's palette, which is safe for colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
MANY_DESIGNS = 7  # with at least this many designs, tables and figures give each design a row
# Each label's colour, marker and dashes. The paper's four designs have colours that are safe for colour blindness.
# No palette of sixteen is, so the others also differ in their markers and dashes.
_STYLES: dict[str, tuple[str, str, Any]] = {
    "ns": (COLOURS[1], "s", "-"),
    "ls": (COLOURS[2], "^", (0, (5, 2))),
    "gs": (COLOURS[0], "o", "-"),
    "gs-nvc": (COLOURS[3], "D", (0, (1, 1.5))),
    "mid-market": ("#332288", "<", "-"),
    "supply-demand-ratio": ("#88CCEE", ">", "-"),
    "bill-sharing": ("#882255", "p", "-"),
    "bill-sharing-period": ("#FFB3A7", "8", "-"),
    "equal-key": ("#808000", "h", "-"),
    "auction": ("#000000", "*", (0, (3, 1, 1, 1))),
    "export-limit": (COLOURS[5], "v", (0, (3, 1.5))),
    "envelope": ("#E0D800", "d", (0, (1, 1))),
    "inverter-curves": ("#A033E6", "H", (0, (6, 1, 1, 1))),
    "day-ahead": ("#663300", "o", (0, (4, 1))),
    "planner": ("#666666", "P", "-"),
    "hindsight": ("#BBBBBB", "X", "-"),
}
# For the other clearing methods and a user's own designs.
_OTHER_COLOURS = ("#E6003C", "#00D9D9", "#B3A6FF", "#FF40C0", "#2450FF", "#8FD14F")
_BUILT_IN_METHODS = ("linearized", "admm", "centralized", "misocp")
_BENCHMARK_NAMES = {"planner": "Planner", "hindsight": "Hindsight"}
BENCHMARK_NOUNS = {"planner": "the planner", "hindsight": "hindsight"}  # as they stand within a sentence
_KEY_LABELS = {
    "market.solar_scale": "Solar scale factor",
    "market.load_scale": "Load scale factor",
    "grid.v_max_pu": "Upper voltage limit (p.u.)",
    "grid.v_min_pu": "Lower voltage limit (p.u.)",
    "grid.q_support_kvar": "Reactive support at a bus (kvar)",
    "grid.max_loading_percent": "Loading limit (%)",
    "adoption.solar_share": "Share that adopts solar",
    "adoption.battery_share": "Share that adopts a battery",
    "waiting_loads.car_share": "Share with a car",
    "fees.shared_per_kwh": "Fee on a shared kWh",
    "fees.wide_per_kwh": "Fee on a kWh that is shared across markets",
    "fees.utility_per_kwh": "The network's part of the buy price",
    "fees.peak_per_kw_month": "Peak tariff, per kW and month",
    "grid_code.export_share": "Export limit, as a share of installed solar",
}
_UNITS = {
    "kw": "kW",
    "kwh": "kWh",
    "kvar": "kvar",
    "kv": "kV",
    "pu": "p.u.",
    "percent": "%",
    "s": "s",
    "minutes": "min",
}
_NAMED_DAYS = {7.0: "week", 365.0: "year", 366.0: "year"}
_OMITTED_SECTIONS = ("market", "grid", "population", "time", "monte_carlo")  # their keys are clear without them
METRIC_LABELS = {
    "total_cost": "Total cost",
    "share_of_gain": "Share of the benchmark's gain",
    "social_cost": "Social cost",
    "prosumer_cost": "Prosumers' cost",
    "resource_cost": "Resource cost",
    "operator_balance": "Operator balance",
    "curtailed_kwh": "Curtailed (kWh)",
    "turned_down_kwh": "Turned down by its owner (kWh)",
    "unused_solar_kwh": "Curtailed or turned down (kWh)",
    "dimmed_kwh": "Dimmed (kWh)",
    "paid_for_relief": "Paid for relief",
    "network_fees": "Network fees",
    "network_income": "Network's income",
    "shed_kwh": "Shed (kWh)",
    "loss_kw": "Loss (kW)",
    "v_max_pu": "Highest voltage (p.u.)",
    "v_min_pu": "Lowest voltage (p.u.)",
    "max_loading_percent": "Highest loading (%)",
}


def design_name(label: str) -> str:
    """Return a label's full name, such as "Global sharing (GS)", or "GS by admm" if it includes a method."""
    name, _, method = label.partition(":")
    if method:
        return f"{short_name(name)} by {method}"
    return BUILT_IN_DESIGNS[name].title if name in BUILT_IN_DESIGNS else _BENCHMARK_NAMES.get(name, name)


def short_name(label: str) -> str:
    """Return a built-in design's short name, such as "GS", or the full name of any other label."""
    return BUILT_IN_DESIGNS[label].short_title if label in BUILT_IN_DESIGNS else design_name(label)


def join_with_and(names: Iterable[str], most: int = 12) -> str:
    """Join names for a sentence, as in "NS, LS and GS". Any beyond the first `most` are only counted."""
    words = list(names)
    return f"{', '.join(words[:-1])} and {words[-1]}" if 1 < len(words) <= most else listing(words, most)


def _style(label: str) -> tuple[str, str, Any]:
    """Return a label's colour, marker and dashes. A user's designs take colours in the order of registration."""
    if label in _STYLES:
        return _STYLES[label]
    name, known = label.rpartition(":")[2], [*_BUILT_IN_METHODS, *USER_DESIGNS, *USER_METHODS]
    number = known.index(name) if name in known else zlib.crc32(name.encode())  # the latter, for a stored result
    return _OTHER_COLOURS[number % len(_OTHER_COLOURS)], "v", "-."


def design_style(label: str) -> dict[str, Any]:
    """Return the Matplotlib keywords for a design's colour and marker."""
    colour, marker, _ = _style(label)
    return {"color": colour, "marker": marker}


def design_line_style(label: str) -> dict[str, Any]:
    """Return the Matplotlib keywords for a design's line: its colour, dashes and legend entry."""
    colour, _, dashes = _style(label)
    return {"color": colour, "linestyle": dashes, "label": design_name(label)}


def key_label(key: str) -> str:
    """Return the axis label for a scenario key, such as "Load (kW)" for `population.load_kw`."""
    if key in _KEY_LABELS:
        return _KEY_LABELS[key]
    section, *subkeys = key.split(".")
    *words, suffix = "_".join(subkeys if subkeys and section in _OMITTED_SECTIONS else [section, *subkeys]).split("_")
    text = f"{' '.join(words)} ({_UNITS[suffix]})" if words and suffix in _UNITS else " ".join([*words, suffix])
    return text[:1].upper() + text[1:]


def duration_text(hours: float) -> str:
    """Return a duration as the words that follow "per", such as "week", "6 hours" or "15 minutes"."""
    if name := _NAMED_DAYS.get(round(hours / 24, 6)):
        return name
    counts = {"day": round(hours / 24, 6), "hour": round(hours, 6), "minute": round(hours * 60, 6)}
    unit = next((unit for unit, count in counts.items() if count % 1 == 0), "minute")
    return unit if counts[unit] == 1 else f"{counts[unit]:,g} {unit}s"


def _money_unit(scenario: Scenario, steps: pd.DataFrame, included: Array) -> str:
    """Return the unit of money totals over the included rows of a steps table, such as "EUR per day"."""
    weights = step_weights(steps)
    # A sampled day on which the clock changes makes the weights' sum differ a little from the period's length.
    scale = scenario.steps / weights.sum() if is_sampled(steps) else 1
    count = round(scale * weights[included].sum()) or scenario.steps
    return f"{scenario.config.market.currency_name} per {duration_text(count * scenario.hours)}"


def run_money_unit(result: RunRecord) -> str:
    """Return the unit of a run's money totals, which cover only the steps that cleared."""
    return _money_unit(result.scenario, result.steps, cleared_mask(result.steps))


def comparison_money_unit(comparison: ComparisonRecord) -> str:
    """Return the unit of a comparison's money totals, which cover only the compared steps."""
    return _money_unit(comparison.scenario, comparison.results["ns"].steps, comparison.compared_steps)


def price_unit(scenario: Scenario) -> str:
    """Return the unit of the scenario's prices, such as "EUR/kWh"."""
    return f"{scenario.config.market.currency_name}/kWh"


def surcharge_label(scenario: Scenario) -> str:
    """Return the heading for the surcharge of `fees.recover`."""
    is_per_meter = scenario.config.fees is not None and scenario.config.fees.recover == "per-meter"
    return f"Surcharge per {'meter and year' if is_per_meter else 'kWh'}"


def is_money(metric: str) -> bool:
    """Return whether a metric is an amount of money."""
    return metric.endswith(("_cost", "_balance", "_relief", "_fees", "_income", "_margin", "_rent"))


def metric_label(metric: str, unit_of_money: str) -> str:
    """Return a metric's name with its unit, for an axis or a table heading."""
    name = METRIC_LABELS.get(metric, metric)
    return f"{name} ({unit_of_money})" if is_money(metric) else name


def even_format(values: Iterable[Any]) -> str:
    """Return one format for a whole column: two decimals, or as many as give its largest value three digits."""
    largest = max((abs(value) for value in values if pd.notna(value) and math.isfinite(value)), default=0)
    return f",.{2 if largest < 1e-7 else max(2 - math.floor(math.log10(largest)), 2)}f"


def format_number(value: Any, format_spec: str | None = None) -> str:
    """Format a number, by default with two decimals from 1 upwards and up to three significant digits below.

    A missing value becomes a dash, and a value that rounds to zero loses its minus sign.
    """
    if value is None or pd.isna(value):
        return MISSING
    text = format(value + 0, format_spec or (",.2f" if abs(value) >= 1 else ".3g"))
    return text if text.strip("-0.%") else text.removeprefix("-")
