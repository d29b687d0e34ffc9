"""Figures that compare designs with a row or a point for each, so that they stay readable with a dozen designs."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patheffects import withStroke

from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import widen_narrow_axis
from voltshare.experiments.reports.figures.layout import draw_limits, label_money_axis
from voltshare.experiments.reports.figures.overlapping_lines import overlap_slots
from voltshare.experiments.reports.labels import (
    METRIC_LABELS,
    comparison_money_unit,
    design_style,
    even_format,
    format_number,
    is_money,
    short_name,
)
from voltshare.experiments.reports.text.comparison_tables import curtailment_metric, table_with_sums
from voltshare.experiments.results.comparison_record import HINDSIGHT, ComparisonRecord, relative_tolerance

_MAX_DOTS = 300  # per row; with more prosumers, the dots are quantiles
_DIGIT_POINTS = 4.3  # the width of a digit of the values beside the rows
_ZERO_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.6, "zorder": 0}


def label_rows(axes: Any, labels: Any, status: pd.Series | None = None) -> None:
    """Name a row for each design, from the top down. A dagger marks one whose `status` is not solved."""
    names = [name if len(name) <= 24 else f"{name[:23]}…" for name in map(short_name, labels)]
    if status is not None and (kinds := set(status[labels]) - {"solved"}):
        names = [name + " †" * (state != "solved") for name, state in zip(names, status[labels], strict=True)]
        meaning = "Breaks a limit" if kinds == {"violated"} else "Breaks a limit, or does not always clear"
        axes.plot([], [], linestyle="", label=f"† {meaning}")
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(names) - 0.4, -0.6)


def annotate_rows(axes: Any, texts: Any) -> None:
    """Write a text for each row in a column to the right of the axes, where it cannot overlap the data."""
    offset = (4 + _DIGIT_POINTS * max(map(len, texts), default=0), 0)
    for row, text in enumerate(texts):
        place = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "ha": "right", "va": "center"}
        axes.annotate(text.replace("-", "−", 1), (1, row), offset, fontsize=7, **place)


def _annotate_values(axes: Any, values: pd.Series, format_spec: str | None = None) -> None:
    format_spec = format_spec or even_format(values)
    annotate_rows(axes, ["none" if pd.isna(value) else format_number(value, format_spec) for value in values])


def metric_bars(axes: Any, comparison: ComparisonRecord, metric: str) -> None:
    """Plot a metric as a horizontal bar for each design, with its value at the right and any interval as a line."""
    table = table_with_sums(comparison)
    table = table[(table.index != HINDSIGHT) | table[metric].notna()]  # hindsight has costs but no flows
    rows, colours = range(len(table)), [design_style(label)["color"] for label in table.index]
    axes.barh(rows, table[metric].fillna(0), height=0.72, color=colours)
    if f"{metric}_low" in table and table[f"{metric}_low"].notna().any():
        ends = table[f"{metric}_low"], table[f"{metric}_high"]
        halo = [withStroke(linewidth=1.8, foreground="white")]  # so that it shows on a dark bar
        axes.hlines(rows, *ends, color="0.15", linewidth=0.8, label="95% interval", path_effects=halo)
    label_rows(axes, table.index, table.status)
    axes.axvline(0, **_ZERO_LINE)
    axes.locator_params(axis="x", nbins=4)
    if is_money(metric):
        factor = label_money_axis(axes.xaxis, METRIC_LABELS[metric], comparison_money_unit(comparison))
        _annotate_values(axes, table[metric] / factor)
        return
    axes.set_xlabel(METRIC_LABELS[metric])
    _annotate_values(axes, table[metric], ",.1f" if table[metric].max() >= 10 else None)
    if metric == "max_loading_percent":
        draw_limits(axes.xaxis, [comparison.scenario.grid.max_loading_percent])


def voltage_ranges(axes: Any, comparison: ComparisonRecord) -> None:
    """Plot the range from the lowest to the highest voltage, over all buses and steps, in a row for each design."""
    table, feeder = comparison.table.dropna(subset="v_max_pu"), comparison.scenario.grid
    colours = [design_style(label)["color"] for label in table.index]
    axes.hlines(range(len(table)), table.v_min_pu, table.v_max_pu, colors=colours, linewidth=5, capstyle="butt")
    draw_limits(axes.xaxis, [feeder.v_min_pu.min(), feeder.v_max_pu.max()])
    label_rows(axes, table.index, table.status)
    widen_narrow_axis(axes.xaxis)
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel("Voltage (p.u.)")


def trade_off(axes: Any, comparison: ComparisonRecord, x_metric: str | None = None) -> None:
    """Plot each design's total cost against `x_metric`: by default curtailment, or if there is none, violations."""
    table, cost = table_with_sums(comparison), comparison.ranking_metric
    x_metric = x_metric or (curtailment_metric(comparison) if table.unused_solar_kwh.max() > 0 else "broken")
    shown = table.dropna(subset=[x_metric, cost])
    points = shown[[x_metric, cost]].to_numpy()
    for label, point, slot in zip(shown.index, points, overlap_slots(list(points[:, None])), strict=True):
        name = short_name(label) + ", breaks a limit" * bool(shown.broken[label])
        size = 5 * slot.marker_scale
        axes.plot(*point, linestyle="", markersize=size, fillstyle="none", label=name, **design_style(label))
    if pd.notna(bound := table[cost].get(HINDSIGHT, np.nan)):
        axes.axhline(bound, color="0.5", linewidth=0.9, linestyle=":", label="Hindsight", zorder=0)
    axes.margins(0.1)
    if x_metric == "broken":
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    widen_narrow_axis(axes.yaxis)
    axes.set_xlabel("Limits broken, over all steps" if x_metric == "broken" else METRIC_LABELS[x_metric])
    label_money_axis(axes.yaxis, METRIC_LABELS[cost], comparison_money_unit(comparison))


def savings_by_design(axes: Any, comparison: ComparisonRecord) -> None:
    """Plot each prosumer's saving against NS in a row for each design, with how many pay more than under NS."""
    counts = comparison.regions.groupby("label", sort=False).sum(numeric_only=True).drop("ns", errors="ignore")
    gains, tolerance = comparison.prosumers.groupby("label"), relative_tolerance(comparison.scenario)
    for row, label in enumerate(counts.index):
        prosumers = gains.get_group(label)
        gain = prosumers.gain.where(prosumers.gain.abs() > tolerance * prosumers.cost.abs(), 0).to_numpy()
        gain = gain if len(gain) <= _MAX_DOTS else np.quantile(gain, np.linspace(0, 1, _MAX_DOTS))
        jitter, colour = np.random.default_rng(0).uniform(-0.25, 0.25, len(gain)), design_style(label)["color"]
        axes.plot(gain, row + jitter, "o", markersize=2.5, alpha=0.75, markeredgewidth=0, color=colour)
    annotate_rows(axes, [f"{count:,} {'loses' if count == 1 else 'lose'}" for count in counts.worse_off])
    label_rows(axes, counts.index, comparison.table.status)
    format_saving_axis(axes, comparison, "gain")


def gain_split(axes: Any, comparison: ComparisonRecord) -> None:
    """Plot each design's gain over NS as a physical saving and a transfer from the retailer, stacked in one bar."""
    if not comparison.has_ledger:
        raise InputError("An earlier release saved this comparison, and kept no ledger. Compare its scenario again.")
    table = comparison.table.drop("ns")
    saving, transfer, rows = table.physical_saving.fillna(0), table.transfer.fillna(0), range(len(table))
    start = saving * (saving * transfer > 0)
    axes.barh(rows, saving, height=0.72, color="0.25", label="Physical saving")
    axes.barh(rows, transfer, height=0.72, left=start, color="0.75", label="Transfer from the retailer")
    axes.use_sticky_edges = False
    label_rows(axes, table.index, table.status)
    axes.axvline(0, **_ZERO_LINE)
    axes.locator_params(axis="x", nbins=4)
    factor = label_money_axis(axes.xaxis, "Gain over NS", comparison_money_unit(comparison))
    _annotate_values(axes, (table.physical_saving + table.transfer) / factor)


def format_saving_axis(axes: Any, comparison: ComparisonRecord, column: str) -> None:
    """Label an x axis of prosumers' savings, and make it logarithmic away from zero if a few savings are very large."""
    magnitudes, unit = (
        comparison.prosumers[column].abs().loc[lambda value: value > 0],
        comparison_money_unit(comparison),
    )
    axes.axvline(0, **_ZERO_LINE)
    if magnitudes.max() > 20 * (typical := magnitudes.quantile(0.9)):  # large plants would squeeze the households
        axes.set_xscale("symlog", linthresh=(linear_range := 10.0 ** round(np.log10(typical))))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}" if abs(value) >= linear_range or not value else "")
        axes.set_xlabel(f"A prosumer's saving, logarithmic beyond {linear_range:g}\n({unit})")
    else:
        axes.locator_params(axis="x", nbins=4)
        label_money_axis(axes.xaxis, "A prosumer's saving", unit)
