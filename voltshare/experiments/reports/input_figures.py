"""The figures of `voltshare check`, which show the load, solar and tariffs that were read."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.experiments.reports.figures.report_figures import ReportFigure, one_panel
from voltshare.experiments.reports.figures.series_figures import POWER_SERIES, draw_stairs, step_start_seconds
from voltshare.experiments.reports.input_report import InputTotals
from voltshare.experiments.reports.labels import COLOURS, price_unit
from voltshare.scenarios.scenario import Scenario
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S


def check_figures(scenario: Scenario, totals: InputTotals) -> Iterator[ReportFigure]:
    """Yield the figures of `voltshare check`."""
    caption = "The total load and solar of all prosumers, before any draw."
    yield ReportFigure(
        "power",
        "Do load and solar look right?",
        caption,
        one_panel(draw_power, scenario, totals),
        "inputs",
    )
    caption = "The mean load and solar by time of day. Solar that peaks far from noon shows a wrong time zone."
    yield ReportFigure("mean-day", "Is the clock right?", caption, one_panel(draw_mean_day, scenario, totals))
    caption = "The utility's buy and sell price."
    yield ReportFigure("tariffs", "Are the tariffs in the right unit?", caption, one_panel(draw_tariffs, scenario))


def _series(totals: InputTotals) -> list[tuple[Array, dict[str, str]]]:
    return [
        (totals.load_kw, {"label": "Load", "color": POWER_SERIES["load_kw"][1]}),
        (totals.solar_kw, {"label": "Solar", "color": POWER_SERIES["solar_kw"][1]}),
    ]


def draw_power(axes: Any, scenario: Scenario, totals: InputTotals) -> None:
    """Plot all prosumers' load and solar over time."""
    for power_kw, style in _series(totals):
        draw_stairs(axes, scenario, power_kw, **style)
    axes.set_ylabel("Power (kW)")


def draw_tariffs(axes: Any, scenario: Scenario) -> None:
    """Plot the buy and the sell price over time."""
    draw_stairs(axes, scenario, scenario.profiles.buy_price, color=COLOURS[0], label="Buy price")
    draw_stairs(axes, scenario, scenario.profiles.sell_price, color=COLOURS[1], label="Sell price")
    axes.set_ylabel(f"Price ({price_unit(scenario)})")


def draw_mean_day(axes: Any, scenario: Scenario, totals: InputTotals) -> None:
    """Plot all prosumers' mean load and solar by the time of day."""
    hour = (step_start_seconds(scenario, scenario.steps) % DAY_S) / HOUR_S
    for power_kw, style in _series(totals):
        _draw_by_hour(axes, hour, scenario.hours, power_kw, **style)
    axes.set(xlabel="Time of day (h)", ylabel="Power (kW)", xlim=(0, 24), xticks=range(0, 25, 3))


def _draw_by_hour(axes: Any, hour: Array, step_hours: float, power_kw: Array, **style: Any) -> None:
    mean = pd.Series(power_kw).groupby(hour).mean()
    start = mean.index.to_numpy()
    is_contiguous = np.append(np.isclose(start[:-1] + step_hours, start[1:]), True)
    x = np.column_stack([start, start + step_hours, start + step_hours]).ravel()
    axes.plot(x, np.column_stack([mean, mean, np.where(is_contiguous, mean, np.nan)]).ravel(), linewidth=1.1, **style)
