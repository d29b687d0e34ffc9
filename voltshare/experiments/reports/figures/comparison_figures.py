"""Figures that compare designs, all over the same steps: voltages, duration curves, gains and curtailment."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.experiments.reports.figures import drawing, series_figures
from voltshare.experiments.reports.figures.drawing import report_style
from voltshare.experiments.reports.figures.layout import draw_voltage_limits, overview_figure
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes, overlap_slots
from voltshare.experiments.reports.figures.ranking_figures import (
    format_saving_axis,
    gain_split,
    metric_bars,
    savings_by_design,
    trade_off,
    voltage_ranges,
)
from voltshare.experiments.reports.figures.step_figures import step_title, tightest_voltage_step
from voltshare.experiments.reports.labels import MANY_DESIGNS, design_line_style, design_name, design_style
from voltshare.experiments.reports.text.comparison_tables import curtailment_metric, table_with_sums
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance
from voltshare.experiments.results.result_tables import PHASE_COLUMNS
from voltshare.experiments.results.run_record import RunRecord
from voltshare.market.trading import Scheduler


def _compared_results(comparison: ComparisonRecord) -> dict[str, RunRecord]:
    return {label: result for label, result in comparison.results.items() if comparison.table.steps_compared[label]}


def tightest_step(comparison: ComparisonRecord) -> int | None:
    """Return the compared step in which any design's voltage is nearest to a limit, or None if none has results."""
    steps = [result.steps.iloc[comparison.compared_steps] for result in _compared_results(comparison).values()]
    return tightest_voltage_step(pd.concat(steps), comparison.scenario.grid) if steps else None


def voltage_profiles(axes: Any, comparison: ComparisonRecord, step: int | None) -> None:
    """Plot each design's voltage along the feeder, by default in the compared step that is nearest to a limit."""
    feeder, results = comparison.scenario.grid, _compared_results(comparison)
    step = tightest_step(comparison) if step is None else step
    columns = list(PHASE_COLUMNS) if feeder.network.circuit else ["v_pu"]
    by_phase = [result.at_step("buses", step)[columns] for result in results.values()]
    highest_pu = [phase_voltages.max(axis=1).to_numpy() for phase_voltages in by_phase]
    for label, phase_voltages, v_pu, slot in zip(results, by_phase, highest_pu, overlap_slots(highest_pu), strict=True):
        if feeder.network.circuit:
            drawing.draw_voltage_profile(
                axes, feeder, phase_voltages.min(axis=1).to_numpy(), None, slot, **design_style(label)
            )
        name = design_name(label) + "†" * (results[label].status != "solved")
        drawing.draw_voltage_profile(axes, feeder, v_pu, name, slot, **design_style(label))
    if any(result.status != "solved" for result in results.values()):
        axes.plot([], [], linestyle="", label="† Not secure in every step")
    draw_voltage_limits(axes, feeder)
    title = "Highest and lowest phase" if feeder.network.circuit else "Voltage"
    axes.set_title(", ".join(filter(None, [title, *(step_title(result, step) for result in [*results.values()][:1])])))


def duration_curves(axes: Any, comparison: ComparisonRecord, metric: str) -> None:
    """Plot each design's duration curve of `metric`."""
    steps = comparison.compared_steps
    results = _compared_results(comparison).items()
    interleave_dashes(
        [series_figures.duration_curve(axes, run, metric, steps, **design_line_style(label)) for label, run in results]
    )
    series_figures.finish_duration_curves(axes, comparison.scenario.grid, metric)


def _voltage_duration(axes: Any, comparison: ComparisonRecord, step: int | None) -> None:
    if len(comparison.compared_steps) == 1:
        voltage_ranges(axes, comparison)
    else:
        duration_curves(axes, comparison, "voltage")


def _loading(axes: Any, comparison: ComparisonRecord, step: int | None) -> None:
    """Plot the duration curves of the highest loading, or for one step or many designs its largest value."""
    if len(comparison.compared_steps) == 1 or len(comparison.results) >= MANY_DESIGNS:
        metric_bars(axes, comparison, "max_loading_percent")
    else:
        duration_curves(axes, comparison, "loading")


def gain_distributions(axes: Any, comparison: ComparisonRecord, reference: str) -> None:
    """Plot each design's cumulative distribution of prosumers' savings against the `reference`, NS or LS."""
    column, tolerance = {"ns": "gain", "ls": "gain_vs_ls"}[reference], relative_tolerance(comparison.scenario)
    lines = [
        axes.ecdf(
            bills[column].where(bills[column].abs() > tolerance * bills.cost.abs(), 0), **design_line_style(label)
        )
        for label, bills in comparison.prosumers.groupby("label", sort=False)
        if label not in ("ns", reference) and bills[column].notna().all()
    ]
    interleave_dashes(lines)
    format_saving_axis(axes, comparison, column)
    axes.set(title=f"Who gains against {reference.upper()}", ylabel="Share of prosumers, cumulative")


def curtailment_shares(axes: Any, comparison: ComparisonRecord, step: int | None) -> None:
    """Plot the share of each prosumer's solar that is curtailed, in falling order, with a line for each design."""
    lines = []
    for label, prosumers in comparison.prosumers[comparison.prosumers.solar_kwh > 0].groupby("label", sort=False):
        if comparison.results[label].summary.get("scheduled_by") == Scheduler.DAY_AHEAD:
            continue  # its owners turn most of the solar down themselves, so a line of zeros would mislead
        share = np.sort(100 * prosumers.curtailed_kwh / prosumers.solar_kwh)[::-1]
        lines += axes.plot(np.append(share, share[-1]), drawstyle="steps-post", **design_line_style(label))
    interleave_dashes(lines)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(
        title="How evenly curtailment falls",
        xlabel="Prosumers with solar, ranked",
        ylabel="Share of its solar curtailed (%)",
    )


PANELS: dict[str, Callable[..., None]] = {
    "voltage": voltage_profiles,
    "voltage-duration": _voltage_duration,
    "voltage-range": lambda axes, comparison, step: voltage_ranges(axes, comparison),
    "loading": _loading,
    "cost": lambda axes, comparison, step: metric_bars(axes, comparison, comparison.ranking_metric),
    "gain-split": lambda axes, comparison, step: gain_split(axes, comparison),
    "curtailment": lambda axes, comparison, step: metric_bars(axes, comparison, curtailment_metric(comparison)),
    "network-income": lambda axes, comparison, step: metric_bars(axes, comparison, "network_income"),
    "dimming": lambda axes, comparison, step: metric_bars(axes, comparison, "dimmed_kwh"),
    "curtailment-shares": curtailment_shares,
    "loss": lambda axes, comparison, step: metric_bars(axes, comparison, "loss_kw"),
    "gains": lambda axes, comparison, step: gain_distributions(axes, comparison, "ns"),
    "gains-vs-ls": lambda axes, comparison, step: gain_distributions(axes, comparison, "ls"),
    "trade-off": lambda axes, comparison, step: trade_off(axes, comparison),
    "cost-vs-violations": lambda axes, comparison, step: trade_off(axes, comparison, "broken"),
    "winners": lambda axes, comparison, step: savings_by_design(axes, comparison),
}


def comparison_kinds(comparison: ComparisonRecord) -> list[str]:
    """Return the kinds of figure that have something to show of a comparison, with the most important first."""
    table, has_flows = table_with_sums(comparison), bool(_compared_results(comparison))
    has_few_designs = len(comparison.results) < MANY_DESIGNS
    applies = {
        "cost": True,
        "gain-split": comparison.has_ledger and (table.physical_saving.abs() + table.transfer.abs()).max() > 1e-9,
        "winners": comparison.prosumers.gain.abs().max() > 1e-9,
        "voltage" if has_few_designs else "voltage-range": has_flows,
        "curtailment": table.unused_solar_kwh.max() > 0,
        "loading": table.max_loading_percent.notna().any(),
        "dimming": table.dimmed_kwh.max() > 0,
        "network-income": table.network_income.any(),
    }
    return [kind for kind, is_shown in applies.items() if is_shown]


@report_style
def comparison_figure(comparison: ComparisonRecord, step: int | None = None) -> Figure:
    """Plot the overview of a comparison, which has its four most important panels."""
    panels = [partial(PANELS[kind], comparison=comparison, step=step) for kind in comparison_kinds(comparison)[:4]]
    return overview_figure(panels, max(2.7, 1.0 + 0.17 * len(comparison.table)))
