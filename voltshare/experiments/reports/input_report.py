"""Summarise a scenario's inputs for `voltshare check` and the reports: what was read, and the resulting totals."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import how_many, listing
from voltshare.experiments.reports.labels import format_number, price_unit
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.scenarios.scenario import Scenario
from voltshare.tables.table_summary import QuantityTotals, TableSummary, UsedColumn

_MAX_COLUMNS = 16


class InputTotals(NamedTuple):
    """The total load and solar of all prosumers in each step, before any Monte Carlo draw."""

    load_kw: Array
    solar_kw: Array

    @classmethod
    def from_scenario(cls, scenario: Scenario) -> "InputTotals":
        """Sum the scenario's load and solar over its prosumers, step by step."""
        by_step = map(scenario.forecast_at, range(scenario.steps))
        return cls(*np.array([(prosumers.load_kw.sum(), prosumers.solar_kw.sum()) for prosumers in by_step]).T)


def table_title(summary: TableSummary) -> str:
    """Return the heading for an input table: its file name and its number of rows."""
    return f"{Path(summary.file).name}: {how_many(summary.rows, 'row')}"


def describe_table(summary: TableSummary) -> pd.DataFrame:
    """Return a text table of what was read from an input table: its columns, its time axis and its totals."""
    rows = [(f"Column {column.heading!r}", _column_text(column)) for column in summary.used[:_MAX_COLUMNS]]
    if unlisted := summary.used[_MAX_COLUMNS:]:
        units = listing(dict.fromkeys(column.unit for column in unlisted if column.unit), 4)
        rows.append((f"{len(unlisted):,} more columns", f"in {units}" if units else ""))
    rows += [("Not used", listing(map(repr, summary.ignored)))] if summary.ignored else []
    rows += [("Period", summary.period), ("Step", summary.step), ("Clock", summary.clock)] if summary.period else []
    rows += [
        (totals.name.capitalize() if totals.energy_kwh is not None else totals.name, _totals_text(totals))
        for totals in summary.totals
    ]
    return pd.DataFrame(rows, columns=["Item", "Value"])


def _column_text(column: UsedColumn) -> str:
    return f"{column.meaning} ({column.unit})" if column.unit else column.meaning


def _totals_text(totals: QuantityTotals) -> str:
    if totals.energy_kwh is not None:
        return f"{format_number(totals.energy_kwh)} kWh, with a peak of {format_number(totals.maximum)} kW"
    return (
        f"{format_number(totals.minimum)} to {format_number(totals.maximum)}, "
        f"with a mean of {format_number(totals.mean)} ({totals.unit})"
    )


def describe_run(scenario: Scenario, totals: InputTotals) -> pd.DataFrame:
    """Return a text table of what a run would use: its size, steps, load, solar, tariffs and fees."""
    profiles, labels = scenario.profiles, scenario.profiles.timeline.labels
    steps = f"{scenario.steps:,} of {profiles.timeline.minutes:g} min" + (
        f", the first at {labels[0]} and the last at {labels[-1]}" if labels else ""
    )
    rows = [("Size", scenario.size_text), ("Steps", steps)]
    for name, power_kw in zip(("Load", "Solar"), totals, strict=True):
        rows.append(
            (
                name,
                f"{format_number(scenario.hours * power_kw.sum())} kWh, "
                f"with a peak of {format_number(power_kw.max())} kW",
            )
        )
    prices = {"Buy price": profiles.buy_price, "Sell price": profiles.sell_price}
    if fees := scenario.fees:
        prices |= {"Fee on shared energy": fees.local.by_step, "Fee across markets": fees.wide.by_step}
        prices |= {"Network's part of the buy price": fees.utility.by_step}
    for name, price in prices.items():
        price_range = (
            f"{format_number(price.min())} to {format_number(price.max())}"
            if np.ptp(price)
            else format_number(price[0])
        )
        rows.append((name, f"{price_range} {price_unit(scenario)}, unless a market sets its own"))
    return pd.DataFrame(rows, columns=["Item", "Value"])


def describe_weather(scenario: Scenario) -> pd.DataFrame:
    """Return a text table of the weather's site and files. It is empty without `[weather]`."""
    if (roofs := scenario.roofs) is None:
        return pd.DataFrame()
    site, config = roofs.weather.site, roofs.config
    north, east = "NS"[site.latitude < 0], "EW"[site.longitude < 0]
    rows = [
        ("Site", f"{abs(site.latitude):g} {north}, {abs(site.longitude):g} {east}, at {site.altitude_m:g} m"),
        *((Path(name).name, description) for name, description in roofs.weather.files),
        ("Whole days", f"{len(roofs.weather.days):,}"),
        ("Installations", f"{config.mounting}, {100 * config.losses:g}% losses, DC/AC ratio {config.dc_ac_ratio:g}"),
    ]
    return pd.DataFrame(rows, columns=["Item", "Value"])


def roof_yields(scenario: Scenario) -> pd.DataFrame:
    """Return a text table of each roof in the weather, with its yield in the run and in the weather's first year."""
    if (roofs := scenario.roofs) is None:
        return pd.DataFrame()
    profiles = scenario.profiles
    adopted_kw, nominal_kw = scenario.community.adopted_solar_kw, scenario.solar_size_kw
    has_roof = (nominal_kw > 0) & (profiles.is_in_weather | (False if adopted_kw is None else adopted_kw > 0))
    orientation = roofs.of_prosumer[has_roof]
    assert profiles.adopted_solar is not None
    by_orientation = {
        "Tilt (deg)": roofs.tilt_deg,
        "Azimuth (deg)": roofs.azimuth_deg,
        "In the run (kWh per kW)": scenario.hours * profiles.adopted_solar.factors.sum(axis=0),
        "In a year (kWh per kW)": roofs.first_year_kwh_per_kw(),
    }
    table = pd.DataFrame(
        {"Modules (kW)": nominal_kw[has_roof]} | {k: v[orientation] for k, v in by_orientation.items()}
    )
    cells = table.dropna(axis="columns").map(lambda value: format_number(value, ",.1f"))
    cells.insert(0, "Prosumer", np.array(scenario.prosumer_ids)[has_roof])
    return cells


def run_table(scenario: Scenario, totals: InputTotals) -> CaptionedTable:
    """Return the table that describes the run."""
    return CaptionedTable("", "The run", describe_run(scenario, totals), label_columns=2)


def input_tables(scenario: Scenario) -> list[CaptionedTable]:
    """Return a table for each input that was read."""
    tables = [
        CaptionedTable("", table_title(summary), describe_table(summary), label_columns=2)
        for summary in scenario.table_summaries
    ]
    if scenario.roofs:
        tables.append(CaptionedTable("", "The weather", describe_weather(scenario), label_columns=2))
        tables.append(CaptionedTable("", "The roofs", roof_yields(scenario)))
    return tables
