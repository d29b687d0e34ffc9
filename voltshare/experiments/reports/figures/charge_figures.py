"""Figures of the day-ahead market: one day's prices, and its network charges along the feeder."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import bus_distances, centred_scale, make_panels, report_style
from voltshare.experiments.reports.figures.series_figures import sharing_price_range, step_start_seconds
from voltshare.experiments.reports.labels import COLOURS, design_style, price_unit
from voltshare.experiments.results.run_record import RunRecord
from voltshare.market.trading import Scheduler
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S

_MAX_BUS_LABELS = 8


class CalendarDay(NamedTuple):
    """The steps of one calendar day."""

    steps: Array  # by interval; -1 in a gap between steps
    edges_h: Array  # the hour of the day at which each interval starts, and the last one ends
    title: str


def chosen_day(result: RunRecord, step: int | None) -> CalendarDay:
    """Return the day of a step, by default of the one with the largest network charge."""
    scenario = result.scenario
    if result.summary.get("scheduled_by") != Scheduler.DAY_AHEAD:
        raise InputError("Only the design 'day-ahead' has day-ahead prices and network charges to plot.")
    if step is None:
        step = int(result.per_step("prosumers", ["network_charge"], ["min", "max"]).abs().max(axis=1).idxmax())
    result.at_step("prosumers", step)  # this refuses a step without a clearing
    day, second = np.divmod(step_start_seconds(scenario, int(result.steps.step.max()) + 1), DAY_S)
    on_day = np.flatnonzero(day == day[step])
    interval = ((second[on_day] - second[on_day].min()) / HOUR_S / scenario.hours).round().astype(int)
    steps = np.full(interval.max() + 1, -1)
    steps[interval] = on_day  # of the hour that repeats when the clocks go back, the second is shown
    edges_h = second[on_day].min() / HOUR_S + scenario.hours * np.arange(len(steps) + 1)
    is_dated = scenario.profiles.timeline.dated
    title = str(pd.Timestamp(day[step] * DAY_S, unit="s").date()) if is_dated else f"day {day[step] - day[0] + 1:.0f}"
    return CalendarDay(steps, edges_h, title)


def _by_step_and_prosumer(result: RunRecord, column: str, day: CalendarDay) -> Array:
    """Return a column of the prosumers' table on that day. It is NaN in a step without a clearing."""
    chunks = result.chunks("prosumers", ["step", column])
    rows = pd.concat(chunk[chunk.step.isin(day.steps)] for chunk in chunks)
    values = rows[column].to_numpy().reshape(rows.step.nunique(), -1)
    return pd.DataFrame(values, rows.step.unique()).reindex(day.steps).to_numpy()


def day_ahead_prices(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot a day's day-ahead price and the range of its real-time prices, between the tariffs."""
    day = chosen_day(result, step)
    steps = result.steps.set_index("step").reindex(day.steps)
    for tariff, label in ((steps.buy_price, "Tariffs"), (steps.sell_price, None)):
        axes.stairs(tariff, day.edges_h, baseline=None, color="0.3", linestyle="--", linewidth=0.9, label=label)
    price = _by_step_and_prosumer(result, "day_ahead_price", day)[:, 0]
    colour = design_style(result.summary["design"])["color"]
    axes.stairs(price, day.edges_h, baseline=None, color=colour, linewidth=1.6, label="Day-ahead price")
    real_time = sharing_price_range(result).reindex(day.steps)
    middle_h = (day.edges_h[:-1] + day.edges_h[1:]) / 2
    axes.vlines(middle_h, real_time["min"], real_time["max"], color=COLOURS[1], linewidth=0.8)
    ends = np.tile(middle_h, 2), real_time.to_numpy().T.ravel()
    axes.plot(*ends, ".", color=COLOURS[1], markersize=2.5, label="Real-time prices")
    axes.set(xlabel="Hour of the day", ylabel=f"Price ({price_unit(result.scenario)})", xlim=day.edges_h[[0, -1]])
    axes.locator_params(axis="x", steps=[1, 3, 6, 10], integer=True)
    axes.set_title(f"Sharing prices, {day.title}")


def network_charges(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot a day's network charges as a heat map, with the prosumers' buses in order of distance from the source."""
    scenario, day = result.scenario, chosen_day(result, step)
    bus, prosumer = np.unique(scenario.grid.bus_names.positions(scenario.community.buses, "bus"), return_index=True)
    distances, distance_label = bus_distances(scenario.grid)
    order = np.argsort(distances[bus], kind="stable")
    charge = _by_step_and_prosumer(result, "network_charge", day)[:, prosumer[order]].T
    mesh = axes.pcolormesh(day.edges_h, np.arange(len(bus) + 1), charge, rasterized=True, **centred_scale(charge, 0))
    axes.figure.colorbar(mesh, ax=axes, label=f"Charge ({price_unit(scenario)})")
    ticks = np.unique(np.linspace(0, len(bus) - 1, _MAX_BUS_LABELS).round().astype(int))
    axes.set_yticks(ticks + 0.5, [f"{distance:.2g}" for distance in distances[bus[order[ticks]]]])
    axes.set(xlabel="Hour of the day", ylabel=distance_label)
    axes.set_title(f"Network charges, {day.title}")


@report_style
def day_ahead_figure(result: RunRecord, step: int | None = None) -> Figure:
    """Plot one day's sharing prices above its network charges."""
    figure, (above, below) = make_panels(2, 1, 7.5, 5.6, sharex=True, height_ratios=[1, 1.5])
    day_ahead_prices(above, result, step)
    network_charges(below, result, step)
    figure.legend(*above.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    above.label_outer()
    return figure
