"""Figures that compare designs, all over the same steps: voltages, duration curves, gains and curtailment."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.experiments.reports.figures import drawing, series_figures
from voltshare.experiments.reports.figures.drawing import make_panels, report_style
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes, overlap_slots
from voltshare.experiments.reports.figures.ranking_figures import (
    curtailment_metric,
    format_saving_axis,
    gain_split,
    metric_bars,
    plotted_table,
    savings_by_design,
    trade_off,
)
from voltshare.experiments.reports.figures.step_figures import step_title
from voltshare.experiments.reports.labels import MANY_DESIGNS, design_line_style, design_name, design_style
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance
from voltshare.experiments.results.result_tables import PHASE_COLUMNS
from voltshare.experiments.results.run_record import RunRecord, find_tightest_step
from voltshare.market.trading import Scheduler


def _compared_results(comparison: ComparisonRecord) -> dict[str, RunRecord]:
    return {label: result for label, result in comparison.results.items() if comparison.table.steps_compared[label]}


def voltage_profiles(axes: Any, comparison: ComparisonRecord, step: int | None) -> None:
    """Plot each design's voltage along the feeder, by default in the compared step that is nearest to a limit."""
    feeder, results = comparison.scenario.grid, _compared_results(comparison)
    if step is None and results:
        step = find_tightest_step(
            pd.concat(result.steps.iloc[comparison.compared_steps] for result in results.values()), feeder
        )
    columns = list(PHASE_COLUMNS) if feeder.network.circuit else ["v_pu"]
    by_phase = [result.at_step("buses", step)[columns] for result in results.values()]
    highest_pu = [phase_voltages.max(axis=1).to_numpy() for phase_voltages in by_phase]
    for label, phase_voltages, v_pu, slot in zip(results, by_phase, highest_pu, overlap_slots(highest_pu), strict=True):
        if feeder.network.circuit:
            drawing.draw_voltage_profile(
                axes, feeder, phase_voltages.min(axis=1).to_numpy(), None, slot, **design_style(label)
            )
        drawing.draw_voltage_profile(axes, feeder, v_pu, design_name(label), slot, **design_style(label))
    drawing.draw_voltage_limits(axes, feeder)
    title = "Highest and lowest phase" if feeder.network.circuit else "Voltage"
    axes.set_title(", ".join(filter(None, [title, *(step_title(result, step) for result in [*results.values()][:1])])))


def duration_curves(axes: Any, comparison: ComparisonRecord, metric: str, bar_metric: str) -> None:
    """Plot each design's duration curve of `metric`. If only one step is compared, plot `bar_metric` as bars."""
    if len(comparison.compared_steps) == 1:
        metric_bars(axes, comparison, bar_metric)
        return
    steps = comparison.compared_steps
    results = _compared_results(comparison).items()
    interleave_dashes(
        [series_figures.duration_curve(axes, run, metric, steps, **design_line_style(label)) for label, run in results]
    )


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


PANELS = {
    "voltage": voltage_profiles,
    "voltage-duration": lambda axes, comparison, step: duration_curves(axes, comparison, "voltage", "v_max_pu"),
    "loading": lambda axes, comparison, step: duration_curves(axes, comparison, "loading", "max_loading_percent"),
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


def _overview_kinds(comparison: ComparisonRecord) -> list[str]:
    table = plotted_table(comparison)
    has_ratings, curtails = table.max_loading_percent.notna().any(), table.unused_solar_kwh.max() > 0
    costs = {"cost": True, "gain-split": comparison.has_ledger}
    if len(comparison.results) >= MANY_DESIGNS:
        main = {"trade-off": True, "winners": True, **costs, "curtailment": curtails}
        voltage_kind = "voltage-duration" if len(comparison.compared_steps) > 1 else "voltage"
        shown = main | {voltage_kind: True, "loading": has_ratings, "loss": True, "dimming": table.dimmed_kwh.max() > 0}
    else:
        main = {"voltage": True, "loading": has_ratings, **costs, "curtailment": curtails}
        shown = main | {
            "curtailment-shares": table.curtailed_kwh.max() > 0,
            "loss": True,
            "dimming": table.dimmed_kwh.max() > 0,
        }
        shown |= {"gains": True, "gains-vs-ls": True}
    shown["network-income"] = table.network_income.any()
    return [kind for kind, is_shown in shown.items() if is_shown]


@report_style
def comparison_figure(comparison: ComparisonRecord, step: int | None = None) -> Figure:
    """Plot the overview of a comparison, with the panels that suit its results and its number of designs."""
    kinds = _overview_kinds(comparison)
    rows, height = -(-len(kinds) // 2), max(2.9, 1.0 + 0.18 * len(comparison.table))
    figure, axes = make_panels(rows, 2, 10 if len(comparison.results) < MANY_DESIGNS else 12, height * rows + 0.5)
    for panel, kind in zip(axes, kinds, strict=False):
        PANELS[kind](panel, comparison, step)
    for panel in axes[len(kinds) :]:
        panel.remove()
    drawing.legend_below(figure, *axes[: len(kinds)])
    return figure
