"""Figures of a study: a metric against the swept value, or its spread over draws if only designs or methods differ."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import (
    LIMIT_STYLE,
    draw_bus_map,
    legend_below,
    make_panels,
    report_style,
    widen_narrow_axis,
)
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes
from voltshare.experiments.reports.labels import (
    design_line_style,
    design_name,
    design_style,
    key_label,
    metric_label,
    short_name,
)
from voltshare.experiments.reports.text.fee_notes import gain_label, sharing_gains
from voltshare.experiments.reports.text.study_tables import has_several_draws, nonzero_metrics, study_money_unit
from voltshare.experiments.studies.break_even import swept_fee_key
from voltshare.experiments.studies.statistics import cleared_runs
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.grid.feeder import Feeder
from voltshare.market.designs.catalogue import known_designs

_MAX_PANELS = 6  # a second swept key with more values than this gets a line for each, not a column of panels


def case_name(case: Any, keys: list[str]) -> str:
    """Return a case's values of the given keys as a title, cut to 90 characters."""
    return "; ".join(f"{key_label(key)}: {case[key]}" for key in keys)[:90]


def _axis_keys(study: StudyRecord) -> list[str]:
    """Return the swept keys other than design and method, with the x axis first: the numeric key with most values."""
    keys = [key for key in study.swept if key not in ("design", "method")]
    return sorted(keys, key=lambda key: (study.runs[key].dtype.kind not in "if", -study.runs[key].nunique()))


def _runs_with_labels(study: StudyRecord) -> pd.DataFrame:
    runs = study.runs
    pricing_designs = [name for name, design in known_designs().items() if design.sets_prices]
    needs_method = (runs.method != "best-response") & runs.design.isin(pricing_designs) & ("method" in study.swept)
    return runs.assign(label=runs.design.where(~needs_method, runs.design + ":" + runs.method))


def metric_against_sweep(axes: Any, study: StudyRecord, metric: str, runs: pd.DataFrame, other_keys: list[str]) -> None:
    """Plot a metric's mean against the swept value, with a line for each design and each value of `other_keys`.

    With several draws, a band covers 5 to 95% of them. A cross on the axis marks a case with runs that did not clear.
    """
    key = _axis_keys(study)[0]
    values = study.runs[key].drop_duplicates()
    is_numeric = values.dtype.kind in "if" and np.isfinite(values).all()
    runs = runs.assign(x=runs[key] if is_numeric else pd.Index(values).get_indexer(runs[key]))
    runs = runs.assign(y=runs[metric].where(runs.index.isin(cleared_runs(runs).index)).astype(float))
    lines = []
    for (label, *_), line_runs in runs.groupby(["label", *other_keys], sort=False):
        style, by_x = design_style(label), line_runs.groupby("x").y
        mean = by_x.mean()
        lines += axes.plot(
            mean.index,
            mean,
            linestyle=design_line_style(label)["linestyle"] if is_numeric else "",
            markersize=4.5 if len(mean) < 30 else 0,
            fillstyle="none",
            linewidth=0.6 if other_keys else 1.4,
            label=design_name(label),
            **style,
        )
        if has_several_draws(study):
            band = (mean.index, by_x.quantile(0.05), by_x.quantile(0.95))
            draw = axes.fill_between if is_numeric else axes.vlines
            draw(*band, color=style["color"], alpha=0.15 if is_numeric else 0.6, linewidth=0 if is_numeric else 1.5)
        if (incomplete := line_runs.x.drop(cleared_runs(line_runs).index).unique()).size:
            height = 0.03 + 0.035 * list(study.runs.design.unique()).index(line_runs.design.iloc[0])
            axes.plot(
                incomplete,
                np.full(len(incomplete), height),
                "x",
                color=style["color"],
                transform=axes.get_xaxis_transform(),
                label="Some runs have no clearing",
            )
    interleave_dashes(lines)
    if not is_numeric:
        axes.set_xticks(range(len(values)), [str(value)[:20] for value in values], rotation=20 * (len(values) > 4))
        axes.margins(x=0.2)
    axes.set(xlabel=key_label(key), ylabel=metric_label(metric, study_money_unit(study)).replace(" (", "\n("))


def metric_over_draws(axes: Any, study: StudyRecord, metric: str) -> None:
    """Plot a metric's median, quartiles and 5 to 95% range over the draws, with a row for each case."""
    groups = _runs_with_labels(study).groupby("case")
    for row, (_, runs) in enumerate(groups):
        colour, values = design_style(runs.label.iloc[0])["color"], cleared_runs(runs)[metric].dropna().to_numpy(float)
        if len(values):
            axes.plot(np.quantile(values, [0.05, 0.95]), [row, row], color=colour, linewidth=1.2)
            axes.plot(np.quantile(values, [0.25, 0.75]), [row, row], color=colour, linewidth=6, solid_capstyle="butt")
            axes.plot(
                np.median(values),
                row,
                "o",
                color="white" if len(values) > 1 else colour,
                markeredgecolor="black",
                markersize=5,
            )
    uncleared = {case: len(runs) - len(cleared_runs(runs)) for case, runs in groups}
    names = [
        short_name(runs.label.iloc[0]) + f"\n({uncleared[case]} of {len(runs)} not cleared)" * bool(uncleared[case])
        for case, runs in groups
    ]
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=metric_label(metric, study_money_unit(study)).replace(" (", "\n("))


def _draw_limit(axes: Any, study: StudyRecord, metric: str, line_method: str) -> None:
    if f"grid.{metric}" not in study.swept and isinstance(limit := study.inputs["grid"].get(metric), int | float):
        getattr(axes, line_method)(limit, label="Limit", **LIMIT_STYLE)


def metric_panel(axes: Any, study: StudyRecord, metric: str) -> None:
    """Plot one metric against the swept value, or else over the draws, with its grid limit if it has one."""
    if keys := _axis_keys(study):
        metric_against_sweep(axes, study, metric, _runs_with_labels(study), keys[1:])
    else:
        metric_over_draws(axes, study, metric)
    _draw_limit(axes, study, metric, "axhline" if keys else "axvline")
    widen_narrow_axis(axes.yaxis if keys else axes.xaxis)


def gain_against_fee(axes: Any, study: StudyRecord) -> None:
    """Plot each design's gain over NS against the fee on sharing. A band marks where the design breaks even."""
    if (key := swept_fee_key(study.swept, study.runs)) is None:
        raise InputError(
            "The plot 'gain' needs a sweep of fees.shared_per_kwh, and of design over \"ns\" and at least one other."
        )
    lines = []
    for gain in sharing_gains(study):
        style, label = design_style(gain.design), gain_label(gain)
        if gain.is_fee_overridden:
            label += ", which pays another fee"
        elif break_even := gain.break_even_range:
            axes.axvspan(*break_even, color=style["color"], alpha=0.15, linewidth=0)
            label += f", stops paying between {break_even[0]:g} and {break_even[1]:g}"
        dashes = design_line_style(gain.design)["linestyle"]
        lines += axes.plot(gain.fees, gain.gain, linestyle=dashes, markersize=4, fillstyle="none", label=label, **style)
    interleave_dashes(lines)
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    axes.set(xlabel=key_label(key), ylabel=f"The community's gain over NS\n({study_money_unit(study)})")


def voltage_bands(axes: Any, study: StudyRecord) -> None:
    """Plot the highest and the lowest voltage that each bus has in a run, in rising order, for each case.

    A line is the median over the draws. A band covers 5 to 95% of them, if only designs or methods differ.
    """
    buses, keys, lines = study.bus_statistics, _axis_keys(study), []
    kinds = ("v_max", "v_min") if study.runs.steps.max() > 1 or "max_unbalance_percent" in study.runs else ("v_max",)
    for case, case_runs in _runs_with_labels(study).groupby("case") if not buses.empty else ():
        style = design_line_style(case_runs.label.iloc[0])
        for kind in kinds if (buses.case == case).any() else ():
            band = buses[buses.case == case].sort_values(f"{kind}_median_pu")
            rank, ends = np.arange(1, len(band) + 1), (band[f"{kind}_q05_pu"], band[f"{kind}_q95_pu"])
            axes.fill_between(rank, *ends, color=style["color"], alpha=0.2 * (not keys), linewidth=0)
            lines += axes.plot(rank, band[f"{kind}_median_pu"], **style)
    interleave_dashes(lines)
    for metric in ("v_min_pu", "v_max_pu"):
        _draw_limit(axes, study, metric, "axhline")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(
        ylabel="Voltage (p.u.)",
        xlabel="Buses, ranked by that voltage",
        title=("Highest and lowest voltage in a run" if len(kinds) > 1 else "Voltage")
        + ": median, and 5 to 95% of draws" * has_several_draws(study),
    )


def _critical_side(study: StudyRecord) -> str:
    """Return "v_max" or "v_min", whichever goes further from 1 p.u."""
    return "v_min" if study.runs.v_max_pu.max() - 1 < 1 - study.runs.v_min_pu.min() else "v_max"


def _overview_metrics(study: StudyRecord) -> list[str]:
    runs = study.runs
    nonzero = nonzero_metrics(runs)
    return [
        *dict.fromkeys([study.ranking_metric, "prosumer_cost"]),
        *nonzero,
        "loss_kw",
        f"{_critical_side(study)}_pu",
        *["max_loading_percent"] * bool(runs.max_loading_percent.notna().any()),
    ]


@report_style
def study_figure(study: StudyRecord) -> Figure:
    """Plot a study's overview: its main metrics against the swept value, or else over the draws and with voltages."""
    keys, metrics = _axis_keys(study), _overview_metrics(study)
    if not keys:
        figure, _ = make_panels(1, 1, 10, 5.2 + 0.3 * len(study.outcomes))
        figure.clear()
        top, bottom = figure.subfigures(
            2, 1, squeeze=False, height_ratios=[1.7 + 0.3 * len(study.outcomes), 3.5]
        ).ravel()
        for panel, metric in zip(top.subplots(1, len(metrics), sharey=True), metrics, strict=True):
            metric_panel(panel, study, metric)
        if has_several_draws(study):
            top.suptitle("Median, quartiles, and 5 to 95% of draws", fontsize=10)
        voltage_bands(voltage_panel := bottom.subplots(), study)
        legend_below(figure, voltage_panel)
        return figure
    runs = _runs_with_labels(study)
    panel_keys = keys[1:2] if len(keys) > 1 and runs[keys[1]].nunique() <= _MAX_PANELS else []
    other_keys = [key for key in keys[1:] if key not in panel_keys]
    if panel_keys:
        groups = [panel_runs for _, panel_runs in runs.groupby(panel_keys[0], sort=False)]
        figure, axes = make_panels(len(metrics), len(groups), 10, 2.1 * len(metrics) + 0.8, sharex=True, sharey="row")
        cells = [(metric, panel_runs) for metric in metrics for panel_runs in groups]
    else:
        figure, axes = make_panels(-(-len(metrics) // 2), 2, 10, 2.9 * -(-len(metrics) // 2) + 0.6)
        cells = [(metric, runs) for metric in metrics]
    for index, (panel, (metric, panel_runs)) in enumerate(zip(axes, cells, strict=False)):
        metric_against_sweep(panel, study, metric, panel_runs, other_keys)
        _draw_limit(panel, study, metric, "axhline")
        if panel_keys:
            panel.set_title(case_name(panel_runs.iloc[0], panel_keys) * (index < len(groups)))
            panel.label_outer()
    for panel in axes[: len(cells)]:
        widen_narrow_axis(panel.yaxis)
    for panel in axes[len(cells) :]:
        panel.remove()
    remarks = ["Means, with bands for 5 to 95% of draws"] * has_several_draws(study) + [
        f"A line for each value of: {'; '.join(map(key_label, other_keys))}"
    ] * bool(other_keys)
    figure.suptitle(". ".join(remarks), fontsize=10)
    legend_below(figure, *axes[: len(cells)])
    return figure


@report_style
def violation_risk_map(study: StudyRecord, feeder: Feeder) -> Figure:
    """Map each bus's extreme voltage and probability of a violation, for the case that most often has a violation."""
    outcomes = study.outcomes[study.outcomes.case.isin(study.bus_statistics.case)]
    worst = outcomes.loc[outcomes.p_violation.idxmax()]
    buses = study.bus_statistics[study.bus_statistics.case == worst["case"]]
    index = pd.Index(feeder.buses).get_indexer(buses.bus)
    buses, index = buses[index >= 0], index[index >= 0]
    figure, axes = make_panels(1, 2, 10, 3.8)
    side = _critical_side(study)
    title = f"{'Highest' if side == 'v_max' else 'Lowest'} voltage in a run, median of draws"
    draw_bus_map(axes[0], feeder, index, buses[f"{side}_median_pu"].to_numpy(), title, "p.u.", cmap="viridis")
    percent = 100 * buses.p_violation.to_numpy()
    draw_bus_map(
        axes[1],
        feeder,
        index,
        percent,
        "Probability of a violation",
        "%",
        cmap="Oranges",
        vmin=0,
        vmax=percent.max(initial=1),
    )
    title = (
        "The case most often in violation" if worst.p_violation > 0 else "No case breaks a voltage limit. First case"
    )
    figure.suptitle(f"{title}: {case_name(worst, study.swept) or 'all draws'}")
    return figure
