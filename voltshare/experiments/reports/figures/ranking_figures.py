"""Figures that compare designs with a row or a point for each, so that they stay readable with a dozen designs."""

from typing import Any

import numpy as np
import pandas as pd

from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import LIMIT_STYLE, widen_narrow_axis
from voltshare.experiments.reports.figures.overlapping_lines import overlap_slots
from voltshare.experiments.reports.labels import (
    comparison_money_unit,
    design_style,
    format_number,
    metric_label,
    short_name,
)
from voltshare.experiments.reports.text.payment_tables import has_operator_balance
from voltshare.experiments.results.comparison_record import HINDSIGHT, ComparisonRecord, relative_tolerance

_MAX_DOTS = 300  # per row; with more prosumers, the dots are quantiles


def _row_label(label: str, status: str) -> str:
    name = short_name(label)
    name = name if len(name) <= 24 else f"{name[:23]}…"
    return name if status == "solved" else f"{name} ({status.replace('_', ' ')})"


def _label_rows(axes: Any, table: pd.DataFrame) -> None:
    axes.set_yticks(range(len(table)), [_row_label(*pair) for pair in table.status.items()], fontsize=8)
    axes.set_ylim(len(table) - 0.4, -0.6)


def _annotate_row(axes: Any, row: int, text: str) -> None:
    """Write a text in a column to the right of the axes, where it cannot overlap the data."""
    axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), fontsize=8, va="center")


def _annotate_values(axes: Any, values: pd.Series) -> None:
    digits = max(2 - int(np.log10(values.abs().round(9).fillna(0).max() or 1)), 0) + 1
    for row, value in enumerate(values):
        _annotate_row(axes, row, format_number(value, f",.{digits}f"))


def curtailment_metric(comparison: ComparisonRecord) -> str:
    """Return the metric for lost solar energy. It includes what owners turn down, if they do under any design."""
    return "unused_solar_kwh" if np.any(comparison.table.get("turned_down_kwh", 0) > 0) else "curtailed_kwh"


def plotted_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the comparison's table, with the sums that only figures show."""
    table = comparison.table
    turned_down_kwh = table.get("turned_down_kwh", 0 * table.curtailed_kwh)
    # A benchmark does not say what it turns down, and can turn down only solar that offers to.
    if not (comparison.scenario.config.market.solar_turns_down and turned_down_kwh.sum() > 0):
        turned_down_kwh = turned_down_kwh.fillna(0)
    return table.assign(
        broken=table.voltage_violations + table.overloads,
        unused_solar_kwh=table.curtailed_kwh + turned_down_kwh,
    )


def metric_bars(axes: Any, comparison: ComparisonRecord, metric: str) -> None:
    """Plot a metric as a horizontal bar for each design, with its value at the right."""
    table = plotted_table(comparison)
    table = table[(table.index != HINDSIGHT) | table[metric].notna()]  # hindsight has costs but no flows
    axes.barh(range(len(table)), table[metric].fillna(0), color=[design_style(label)["color"] for label in table.index])
    _annotate_values(axes, table[metric])
    _label_rows(axes, table)
    axes.set_xlabel(metric_label(metric, comparison_money_unit(comparison)))
    axes.locator_params(axis="x", nbins=5)
    if metric == "max_loading_percent" and np.isfinite(limit := comparison.scenario.grid.max_loading_percent):
        axes.axvline(limit, **LIMIT_STYLE)


def trade_off(axes: Any, comparison: ComparisonRecord, x_metric: str | None = None) -> None:
    """Plot each design's total cost against `x_metric`: by default curtailment, or if there is none, violations."""
    table = plotted_table(comparison)
    x_metric = x_metric or (curtailment_metric(comparison) if table.unused_solar_kwh.max() > 0 else "broken")
    cost = comparison.ranking_metric
    shown = table.dropna(subset=[x_metric, cost]).sort_values([cost, x_metric], ascending=False)
    points = shown[[x_metric, cost]].to_numpy()
    heights = np.linspace(0.97, 0.03, len(shown))
    for label, point, height, slot in zip(
        shown.index, points, heights, overlap_slots(list(points[:, None])), strict=True
    ):
        style, is_secure = design_style(label), not shown.broken[label]
        axes.plot(
            *point,
            markersize=5 * slot.marker_scale,
            fillstyle="full" if is_secure else "none",
            zorder=9 - slot.number / 9,
            **style,
        )
        leader_line = {"arrowstyle": "-", "color": style["color"], "linewidth": 0.5, "relpos": (0, 0.5), "alpha": 0.7}
        name = _row_label(label, shown.status[label])
        axes.annotate(
            name, point, (1.03, height), textcoords="axes fraction", arrowprops=leader_line, fontsize=8, va="center"
        )
    if pd.notna(bound := table[cost].get(HINDSIGHT, np.nan)):
        axes.axhline(bound, **LIMIT_STYLE)
        axes.annotate("Hindsight", (0.01, bound), (0, 2), axes.get_yaxis_transform(), "offset points", fontsize=8)
    axes.margins(0.08)
    if x_metric == "broken":
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    widen_narrow_axis(axes.yaxis)
    axes.set(
        xlabel="Limits broken, over all steps" if x_metric == "broken" else metric_label(x_metric, ""),
        ylabel=metric_label(cost, comparison_money_unit(comparison)).replace(" (", "\n("),
        title="Hollow marks break a limit" if shown.broken.any() else "All designs keep the limits",
    )


def savings_by_design(axes: Any, comparison: ComparisonRecord) -> None:
    """Plot each prosumer's saving against NS in a row for each design, with how many gain and how many lose."""
    counts = comparison.regions.groupby("label", sort=False).sum(numeric_only=True).drop("ns", errors="ignore")
    gains, tolerance = comparison.prosumers.groupby("label"), relative_tolerance(comparison.scenario)
    for row, label in enumerate(counts.index):
        prosumers = gains.get_group(label)
        gain = prosumers.gain.where(prosumers.gain.abs() > tolerance * prosumers.cost.abs(), 0).to_numpy()
        gain = gain if len(gain) <= _MAX_DOTS else np.quantile(gain, np.linspace(0, 1, _MAX_DOTS))
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(gain))
        axes.plot(
            gain, row + jitter, "o", markersize=3, alpha=0.7, markeredgewidth=0, color=design_style(label)["color"]
        )
        text = f"{counts.better_off[label]:,} gain, {counts.worse_off[label]:,} lose"
        if comparison.has_ledger and has_operator_balance(comparison)[label]:
            text += f" ({counts.worse_off_after_balance[label]:,}*)"
        _annotate_row(axes, row, text)
    _label_rows(axes, comparison.table.loc[counts.index].assign(status="solved"))
    format_saving_axis(axes, comparison, "gain")
    axes.set_title("Who gains and who loses against NS")
    if comparison.has_ledger and has_operator_balance(comparison).any():
        axes.set_xlabel(f"{axes.get_xlabel()}\n* Losers once the operator's balance is passed on")


def gain_split(axes: Any, comparison: ComparisonRecord) -> None:
    """Plot each design's gain over NS as a physical saving and a transfer from the retailer, stacked in one bar."""
    if not comparison.has_ledger:
        raise InputError("An earlier release saved this comparison, and kept no ledger. Compare its scenario again.")
    table = comparison.table.drop("ns")
    saving, transfer, rows = table.physical_saving.fillna(0), table.transfer.fillna(0), range(len(table))
    axes.barh(rows, saving, color="0.25", label="Physical saving")
    axes.barh(rows, transfer, left=saving * (saving * transfer > 0), color="0.75", label="Transfer from the retailer")
    _annotate_values(axes, table.physical_saving + table.transfer)
    _label_rows(axes, table)
    axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(f"Gain over NS ({comparison_money_unit(comparison)})")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, fontsize=8)
    for bars in axes.containers[-2:]:
        bars.set_label("_shown above")  # keeps them out of the overview's legend of designs


def format_saving_axis(axes: Any, comparison: ComparisonRecord, column: str) -> None:
    """Label an x axis of prosumers' savings, and make it logarithmic away from zero if a few savings are very large."""
    magnitudes = comparison.prosumers[column].abs().loc[lambda magnitude: magnitude > 0]
    if magnitudes.max() > 20 * (typical := magnitudes.quantile(0.9)):  # large plants would squeeze the households
        axes.set_xscale("symlog", linthresh=(linear_range := 10.0 ** round(np.log10(typical))))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}" if abs(value) >= linear_range or not value else "")
    axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.set_xlabel(f"A prosumer's saving ({comparison_money_unit(comparison)})")
