"""Figures of a study: a metric against the swept value, or its spread over draws if only designs or methods differ."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import (
    draw_bus_map,
    report_style,
    widen_narrow_axis,
)
from voltshare.experiments.reports.figures.layout import column_figure, draw_limits, label_money_axis, overview_figure
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes
from voltshare.experiments.reports.figures.ranking_figures import annotate_rows, label_rows
from voltshare.experiments.reports.labels import (
    METRIC_LABELS,
    design_line_style,
    design_name,
    design_style,
    even_format,
    format_number,
    is_money,
    key_label,
    short_name,
)
from voltshare.experiments.reports.text.fee_notes import gain_label, sharing_gains
from voltshare.experiments.reports.text.study_tables import (
    case_text,
    has_several_draws,
    nonzero_metrics,
    paired_savings,
    study_money_unit,
)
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
    axes.set_xlabel(key_label(key))
    _label_metric(axes.yaxis, study, metric)


def _label_metric(axis: Any, study: StudyRecord, metric: str) -> None:
    name = METRIC_LABELS.get(metric, metric)
    if is_money(metric):
        label_money_axis(axis, name, study_money_unit(study))
    else:
        axis.set_label_text(name.replace(" (", "\n(") if axis.axis_name == "y" else name)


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
        short_name(runs.label.iloc[0]) + f" ({uncleared[case]} not cleared)" * bool(uncleared[case])
        for case, runs in groups
    ]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)
    _label_metric(axes.xaxis, study, metric)


def _draw_limit(axis: Any, study: StudyRecord, metric: str) -> None:
    if f"grid.{metric}" not in study.swept and isinstance(limit := study.inputs["grid"].get(metric), int | float):
        draw_limits(axis, [limit])


def metric_panel(axes: Any, study: StudyRecord, metric: str) -> None:
    """Plot one metric against the swept value, or else over the draws, with its grid limit if it has one."""
    if keys := _axis_keys(study):
        metric_against_sweep(axes, study, metric, _runs_with_labels(study), keys[1:])
    else:
        metric_over_draws(axes, study, metric)
    _draw_limit(axis := axes.yaxis if keys else axes.xaxis, study, metric)
    widen_narrow_axis(axis)


def _panel_key(study: StudyRecord) -> str | None:
    """Return the second swept key, if it has few enough values to get a panel for each."""
    keys = _axis_keys(study)
    return keys[1] if len(keys) > 1 and study.runs[keys[1]].nunique() <= _MAX_PANELS else None


def metric_figure(study: StudyRecord, metric: str, with_title: bool = True) -> Figure:
    """Return the figure of one metric, with a panel for each value of any second swept key."""
    if (key := _panel_key(study)) is None:
        return column_figure(lambda axes: metric_panel(axes, study, metric), with_title=with_title)

    def draw(axes: Any, runs: pd.DataFrame) -> None:
        metric_against_sweep(axes, study, metric, runs, _axis_keys(study)[2:])
        _draw_limit(axes.yaxis, study, metric)
        axes.set_title(case_name(runs.iloc[0], [key]))

    figure = column_figure(*(partial(draw, runs=runs) for _, runs in _runs_with_labels(study).groupby(key, sort=False)))
    widen_narrow_axis(figure.axes[0].yaxis)
    return figure


def describe_metric_figure(study: StudyRecord, quantity: str) -> tuple[str, str]:
    """Return the question that the figure of a metric answers, and its caption."""
    keys, has_draws = _axis_keys(study), has_several_draws(study)
    if not keys:
        spread = ": the median, the quartiles, and the range of 5% to 95% of the draws" * has_draws
        return f"{quantity}: how do the cases differ?", f"{quantity} in each case{spread}."
    swept = key_label(keys[0]).partition(" (")[0].lower()
    caption = f"{quantity} against the swept value."
    caption += " A line is the mean over the draws, and its band covers 5% to 95% of them." * has_draws
    if unnamed := [key for key in keys[1:] if key != _panel_key(study)]:
        caption += f" A design has a line for each value of {' and '.join(unnamed)}."
    return f"{quantity}: how does it depend on the {swept.removeprefix('the ')}?", caption


def savings_with_intervals(axes: Any, study: StudyRecord) -> None:
    """Plot each design's mean saving against the reference design, paired by draw, with its 95% interval."""
    if (savings := paired_savings(study)).empty:
        raise InputError("The plot 'savings' needs a sweep of design alone, over at least two designs.")
    for row, (design, saving) in enumerate(savings.iterrows()):
        colour = design_style(str(design))["color"]
        axes.plot([saving.saving_low, saving.saving_high], [row, row], color=colour, marker="|")
        axes.plot(saving.saving, row, "o", color=colour, markersize=3.5)
    axes.axvline(0, color="0.6", linewidth=0.6, zorder=0)
    axes.locator_params(axis="x", nbins=4)
    is_unsolved = study.runs.status != "solved"
    status = study.runs.status[is_unsolved].groupby(study.runs.design).min()
    label_rows(axes, savings.index, status.reindex(savings.index, fill_value="solved"))
    name = f"Saving against {short_name(savings.reference.iloc[0])}"
    amounts = savings.saving / label_money_axis(axes.xaxis, name, study_money_unit(study))
    annotate_rows(axes, [format_number(amount, even_format(amounts)) for amount in amounts])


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
    axes.set_xlabel(key_label(key))
    label_money_axis(axes.yaxis, "The community's gain over NS", study_money_unit(study))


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
        _draw_limit(axes.yaxis, study, metric)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(
        ylabel="Voltage (p.u.)",
        xlabel="Buses, ranked by that voltage",
        title="Highest and lowest voltage in a run" if len(kinds) > 1 else "Voltage",
    )


def _critical_side(study: StudyRecord) -> str:
    """Return "v_max" or "v_min", whichever goes further from 1 p.u."""
    return "v_min" if study.runs.v_max_pu.max() - 1 < 1 - study.runs.v_min_pu.min() else "v_max"


def main_metrics(study: StudyRecord) -> list[str]:
    """Return the metrics that a study's report plots. One that no run has is left out."""
    runs = study.runs
    nonzero = nonzero_metrics(runs)
    metrics = [
        *dict.fromkeys([study.ranking_metric, "prosumer_cost"]),
        *nonzero,
        "loss_kw",
        f"{_critical_side(study)}_pu",
        "max_loading_percent",
    ]
    return [metric for number, metric in enumerate(metrics) if number == 0 or runs[metric].notna().any()]


@report_style
def study_figure(study: StudyRecord) -> Figure:
    """Plot the overview of a study, with a panel for each of its main metrics."""
    return overview_figure([partial(metric_panel, study=study, metric=metric) for metric in main_metrics(study)])


def _riskiest_case(study: StudyRecord) -> Any:
    """Return the case that breaks a voltage limit most often. If none does, return that with the extreme voltage."""
    outcomes = study.outcomes[study.outcomes.case.isin(study.bus_statistics.case)]
    if outcomes.p_violation.max() > 0:
        return outcomes.loc[outcomes.p_violation.idxmax()]
    side = _critical_side(study)
    v_pu = study.bus_statistics[f"{side}_median_pu"]
    case = study.bus_statistics.case[v_pu.idxmax() if side == "v_max" else v_pu.idxmin()]
    return outcomes[outcomes.case == case].iloc[0]


def risk_map(axes: Any, study: StudyRecord, feeder: Feeder) -> None:
    """Map each bus's chance of a violation in the riskiest case, or if no case has any, its extreme voltage."""
    worst = _riskiest_case(study)
    buses = study.bus_statistics[study.bus_statistics.case == worst["case"]]
    index = pd.Index(feeder.buses).get_indexer(buses.bus)
    buses, index = buses[index >= 0], index[index >= 0]
    if worst.p_violation > 0:
        percent = 100 * buses.p_violation.to_numpy()
        scale = {"cmap": "Oranges", "vmin": 0, "vmax": percent.max(initial=1)}
        draw_bus_map(axes, feeder, index, percent, "", "Chance of a violation (%)", **scale)
    else:
        v_pu = buses[f"{_critical_side(study)}_median_pu"].to_numpy()
        draw_bus_map(axes, feeder, index, v_pu, "", "Voltage (p.u.)", cmap="viridis")


def describe_risk_map(study: StudyRecord) -> tuple[str, str]:
    """Return the question that `risk_map` answers, and its caption."""
    worst = _riskiest_case(study)
    case = f" under {case_text(worst, study.swept)}" if study.swept else ""
    uncleared = len(study.runs) - len(cleared_runs(study.runs))
    caveat = f" That leaves out {uncleared:,} of {len(study.runs):,} runs, which have no clearing." * bool(uncleared)
    if worst.p_violation > 0:
        caption = f"Each bus's chance of breaking a voltage limit in a run{case}. No case breaks one more often."
        return "Where are the voltage limits broken?", caption + caveat
    side = "highest" if _critical_side(study) == "v_max" else "lowest"
    caption = f"Each bus's {side} voltage in a run{case}, as the median of the draws."
    return f"Where is the voltage {side}?", f"{caption} No run that cleared breaks a voltage limit.{caveat}"
