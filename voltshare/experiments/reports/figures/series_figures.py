"""Figures of a whole run: time series for a short run, and duration curves and day-by-hour maps for a long one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.arrays import Array
from voltshare.experiments.reports.figures.drawing import report_style, widen_narrow_axis
from voltshare.experiments.reports.figures.layout import draw_limits, overview_figure
from voltshare.experiments.reports.labels import COLOURS, design_name, design_style, price_unit
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.results.sample_estimates import step_weights
from voltshare.grid.feeder import Feeder
from voltshare.scenarios.scenario import Scenario
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S

_LONG_RUN_HOURS = 15 * 24
POWER_SERIES = {
    "load_kw": ("Load", "#000000"),
    "solar_kw": ("Solar, before relief", "#C9A800"),
    "generation_kw": ("Generators", COLOURS[5]),
    "battery_kw": ("Batteries", COLOURS[4]),
    "waiting_kw": ("Waiting loads", "#882255"),
    "offers_kw": ("Offers", "#999933"),
}


def step_start_seconds(scenario: Scenario, count: int) -> Array:
    """Return the start of the first `count` steps in seconds: on the wall clock if it covers them, or else elapsed.

    If `count` is the number of a sampled run's steps, they are those.
    """
    if (sample := scenario.day_sample) and count == len(sample.steps):
        return step_start_seconds(scenario, scenario.steps)[sample.steps]
    wall_s, skipped = scenario.profiles.timeline.wall_s, scenario.profiles.timeline.step_offset
    if wall_s is None or count > len(wall_s):
        return (skipped + np.arange(count)) * scenario.hours * HOUR_S
    return wall_s[:count]


def draw_stairs(axes: Any, scenario: Scenario, values: Any, lower: Any = None, **style: Any) -> None:
    """Plot a value for each step as stairs, broken at gaps in time. With `lower`, fill the band between the two."""
    start = step_start_seconds(scenario, len(values))
    end = start + scenario.hours * HOUR_S
    has_gap = np.append(start[1:] > end[:-1] + 1, False)
    x = np.column_stack([start, end, end]).ravel() / (DAY_S if scenario.profiles.timeline.dated else HOUR_S)

    def stairs(levels: Any) -> Array:
        return np.column_stack([levels, levels, np.where(has_gap, np.nan, levels)]).ravel()

    if lower is None:
        axes.plot(x, stairs(values), linewidth=0.8, **style)
    else:
        axes.fill_between(x, stairs(lower), stairs(values), linewidth=0.6, **style)
    axes.set_xlim(x[0], x[-1])
    if scenario.profiles.timeline.dated:
        format_date_axis(axes)
    else:
        axes.set_xlabel(
            "Time of day (h)"
            if scenario.profiles.timeline.wall_s is not None and x[-1] <= 24
            else "Time from the start (h)"
        )


class _WidthAwareDateLocator(mdates.AutoDateLocator):
    """A date locator that drops ticks until their labels fit, as Matplotlib's own ignores the width of the axes."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())
        max_ticks = max(0.75 * self.axis.get_tick_space(), 1) if self.axis else len(ticks)
        stride = max(int(np.ceil(len(ticks) / max_ticks)), 1)
        first_midnight = int(np.argmax(ticks % 1 == 0)) if len(ticks) else 0
        return ticks[first_midnight % stride :: stride]


def format_date_axis(axes: Any) -> None:
    """Give the x axis concise date labels that fit its width."""
    axes.xaxis.set_major_locator(locator := _WidthAwareDateLocator(minticks=4, maxticks=9))
    axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def sharing_price_range(result: RunRecord) -> pd.DataFrame:
    """Return the lowest and the highest sharing price of each step."""
    return result.per_step("markets", ["sharing_price"], ["min", "max"]).sharing_price


def _colour(result: RunRecord) -> str:
    return design_style(result.summary["design"])["color"]


def power(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot the prosumers' total load, generation and device power over time, with the import from the upstream grid."""
    totals, buses = (
        result.per_step("prosumers", list(POWER_SERIES), "sum"),
        result.per_step("buses", ["p_kw", "background_p_kw"], "sum"),
    )
    for column, (label, colour) in POWER_SERIES.items():
        if column in totals and totals[column].abs().max() > 0:
            draw_stairs(axes, result.scenario, totals[column], color=colour, label=label)
    imported = result.steps.loss_kw.to_numpy() - buses.sum(axis=1, skipna=False).to_numpy()
    draw_stairs(axes, result.scenario, imported, 0 * imported, color="0.6", alpha=0.4, label="From the upstream grid")
    axes.set_ylabel("Power (kW)")


def prices(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot the range of the markets' sharing prices over time, with the buy and sell prices."""
    scenario, band = result.scenario, sharing_price_range(result)
    for name, label in (("buy_price", "Tariffs"), ("sell_price", None)):
        # The steps have the markets' mean, with any tariff that was set. Those of the first release have none.
        tariff = result.steps.get(name, getattr(scenario.profiles, name))
        draw_stairs(axes, scenario, np.resize(tariff, len(band)), color="0.3", linestyle="--", label=label)
    if band["max"].notna().any():
        draw_stairs(axes, scenario, band["max"], band["min"], color=_colour(result), alpha=0.7, label="Sharing prices")
    axes.set_ylabel(f"Price ({price_unit(scenario)})")


def loading(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot the highest branch loading over time, with its limit."""
    draw_stairs(
        axes, result.scenario, result.steps.max_loading_percent, color=_colour(result), label="Most loaded branch"
    )
    draw_limits(axes.yaxis, [result.scenario.grid.max_loading_percent])
    axes.set(ylabel="Loading (%)", ylim=(0, None))


def voltage(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot the range of bus voltages over time, with the limits. Steps with no clearing are shaded."""
    feeder, steps = result.scenario.grid, result.steps
    draw_stairs(
        axes, result.scenario, steps.v_max_pu, steps.v_min_pu, color=_colour(result), alpha=0.6, label="All buses"
    )
    draw_limits(axes.yaxis, [feeder.v_min_pu.min(), feeder.v_max_pu.max()])
    if np.isfinite(uncleared := np.where(steps.resource_cost.isna(), 1, np.nan)).any():
        draw_stairs(
            axes,
            result.scenario,
            uncleared * steps.v_max_pu.max(),
            uncleared * steps.v_min_pu.min(),
            color=COLOURS[5],
            alpha=0.25,
            label="No clearing",
        )
    axes.set_ylabel("Voltage (p.u.)")


def relief_kw(result: RunRecord, name: str = "curtailed") -> pd.Series:
    """Return the power that was `curtailed`, `dimmed` or the like in each step, or zeros if the result lacks it."""
    return result.steps.get(f"{name}_kwh", 0 * result.steps.loss_kw) / result.scenario.hours


def curtailment(axes: Any, result: RunRecord, step: int | None = None) -> None:
    """Plot the power that is curtailed, turned down, dimmed and shed over time, stacked."""
    below = 0 * relief_kw(result)  # stacked, so that none hides another
    colours = {"curtailed": _colour(result), "turned_down": "#C9A800", "dimmed": "#882255", "shed": COLOURS[5]}
    for name, colour in colours.items():
        if name == "curtailed" or relief_kw(result, name).any():
            power_kw = relief_kw(result, name)
            draw_stairs(
                axes, result.scenario, below + power_kw, below, color=colour, label=name.replace("_", " ").capitalize()
            )
            below = below + power_kw
    axes.set(ylabel="Relief (kW)", ylim=(0, None))


STEP_METRICS: dict[str, tuple[Callable[[RunRecord], Any], str]] = {
    "loading": (lambda result: result.steps.max_loading_percent, "Highest loading (%)"),
    "voltage": (lambda result: result.steps.v_max_pu, "Highest voltage (p.u.)"),
    "curtailment": (relief_kw, "Curtailed (kW)"),
    "price": (lambda result: sharing_price_range(result).mean(axis=1), "Mid-range sharing price (per kWh)"),
}


def duration_curve(axes: Any, result: RunRecord, metric: str, steps: Array | None = None, **style: Any) -> Any:
    """Plot a metric's duration curve over the given steps, by default all, and return its line."""
    by_step = pd.DataFrame(
        {"value": np.asarray(STEP_METRICS[metric][0](result), float), "weight": step_weights(result.steps)}
    )
    by_step = by_step.iloc[slice(None) if steps is None else steps].dropna().sort_values("value", ascending=False)
    if metric == "curtailment":  # its curve ends where it falls to 0
        by_step, last_value = by_step[by_step.value > 0], 0.0
    else:
        last_value = np.nan if by_step.empty else by_step.value.iloc[-1]
    (line,) = axes.plot(
        result.scenario.hours * np.append(0, by_step.weight.cumsum()),
        np.append(by_step.value, last_value),
        drawstyle="steps-post",
        **({"color": _colour(result)} | style),
    )
    return line


def finish_duration_curves(axes: Any, feeder: Feeder, metric: str) -> None:
    """Add the limit and the labels to a panel of duration curves."""
    limit = {"loading": feeder.max_loading_percent, "voltage": feeder.v_max_pu.max()}.get(metric, np.nan)
    draw_limits(axes.yaxis, [limit])
    axes.set(xlabel="Hours at or above the value", ylabel=STEP_METRICS[metric][1])
    widen_narrow_axis(axes.yaxis)


def _duration_panel(axes: Any, result: RunRecord, step: int | None, metric: str) -> None:
    duration_curve(axes, result, metric)
    finish_duration_curves(axes, result.scenario.grid, metric)


def calendar_map(axes: Any, result: RunRecord, step: int | None, metric: str) -> None:
    """Plot a metric as a heat map, with days across and the hour of the day upwards."""
    scenario, values = result.scenario, np.asarray(STEP_METRICS[metric][0](result), dtype=float)
    day, second = np.divmod(step_start_seconds(scenario, len(values)), DAY_S)
    slots = max(round(24 / scenario.hours), 1)
    table = np.full((slots, int(day.max() - day.min()) + 1), np.nan)
    table[(second * slots // DAY_S).astype(int), (day - day.min()).astype(int)] = values
    colours = "Oranges" if metric == "curtailment" else "viridis"
    image = axes.imshow(
        table,
        origin="lower",
        aspect="auto",
        extent=(day.min(), day.max() + 1, 0, 24),
        cmap=colours,
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ax=axes, label=STEP_METRICS[metric][1])
    axes.set(ylabel="Hour of the day", yticks=range(0, 25, 6), xlabel="" if scenario.profiles.timeline.dated else "Day")
    if scenario.profiles.timeline.dated:
        format_date_axis(axes)


PANELS: dict[str, Callable[..., None]] = {
    "power-series": power,
    "prices-series": prices,
    "loading-series": loading,
    "voltage-series": voltage,
    "curtailment-series": curtailment,
    **{f"{metric}-duration": partial(_duration_panel, metric=metric) for metric in STEP_METRICS},
    **{f"{metric}-calendar": partial(calendar_map, metric=metric) for metric in STEP_METRICS},
}


def series_kinds(result: RunRecord) -> list[str]:
    """Return the kinds of figure that show a run over time. Beyond 15 days they are duration curves and heat maps."""
    steps, shares = result.steps, result.scenario.design.trading.has_sharing
    has_ratings = steps.max_loading_percent.notna().any()
    if step_weights(steps).sum() * result.scenario.hours > _LONG_RUN_HOURS:
        applies = {"voltage-duration": True, "loading-duration": has_ratings}
        applies |= {"curtailment-calendar": relief_kw(result).any(), "price-calendar": shares}
    else:
        has_relief = any(relief_kw(result, name).any() for name in ("curtailed", "turned_down", "dimmed", "shed"))
        applies = {"power-series": True, "prices-series": shares, "voltage-series": True}
        applies |= {"loading-series": has_ratings, "curtailment-series": has_relief}
    return [kind for kind, is_shown in applies.items() if is_shown]


@report_style
def series_figure(result: RunRecord, step: int | None = None) -> Figure:
    """Plot the overview of a run over time, with every panel that applies to it."""
    figure = overview_figure([partial(PANELS[kind], result=result, step=None) for kind in series_kinds(result)])
    figure.suptitle(design_name(result.summary["design"]))
    return figure
