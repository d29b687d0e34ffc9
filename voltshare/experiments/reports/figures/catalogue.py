"""Look up and draw a figure by its name, for the `plot(kind, step=, ax=)` of runs, comparisons and studies."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from voltshare.errors import InputError, suggest
from voltshare.experiments.reports.figures import (
    charge_figures,
    comparison_figures,
    series_figures,
    step_figures,
    study_figures,
)
from voltshare.experiments.reports.figures.drawing import report_style
from voltshare.experiments.reports.figures.layout import column_figure, legend_beside
from voltshare.experiments.reports.labels import METRIC_LABELS
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.study_record import StudyRecord

Panel = Callable[..., None]
_WHOLE_RUN_KINDS = ("markets", "violations", "series", *series_figures.PANELS)
RUN_PANELS: dict[str, Panel] = {
    **step_figures.PANELS,
    "day-ahead-prices": charge_figures.day_ahead_prices,
    "network-charges": charge_figures.network_charges,
    **series_figures.PANELS,
}


def plot_run(result: RunRecord, kind: str, step: int | None, ax: Any) -> Figure:
    """Draw the named figure of a run. If no step cleared, the overview shows the diagnosed violations instead."""
    if not result.summary["steps_cleared"] and kind not in ("markets", "violations"):
        if kind != "overview" or not (result.summary["diagnosis"] or {}).get("violations"):
            raise InputError(f"There is no clearing to plot: the status is {result.status}.")
        kind = "violations"
    _check_step(kind, step, kind in _WHOLE_RUN_KINDS)
    overviews = {
        "overview": step_figures.feeder_figure,
        "series": series_figures.series_figure,
        "day-ahead": charge_figures.day_ahead_figure,
    }
    return _plot_by_name(kind, overviews, RUN_PANELS, ax, result, step)


def plot_comparison(comparison: ComparisonRecord, kind: str, step: int | None, ax: Any) -> Figure:
    """Draw the named figure of a comparison."""
    _check_step(kind, step, kind in comparison_figures.PANELS and kind != "voltage")
    return _plot_by_name(
        kind, {"overview": comparison_figures.comparison_figure}, comparison_figures.PANELS, ax, comparison, step
    )


def plot_study(study: StudyRecord, kind: str, ax: Any) -> Figure:
    """Draw the named figure of a study. `kind` may also be any metric in its table of runs."""
    if study.runs.empty:
        raise InputError(f"{study.folder} holds no runs yet. Run the study first.")
    numeric = study.runs.select_dtypes("number").columns
    labelled = [name for name in METRIC_LABELS if name in study.runs]
    metrics = [*labelled, *(name for name in numeric if name not in ("run", "draw", "case", *study.swept))]
    if kind in metrics and ax is None:
        return study_figures.metric_figure(study, kind)
    by_kind: dict[str, Panel] = {name: partial(study_figures.metric_panel, metric=name) for name in metrics}
    by_kind |= {"voltages": study_figures.voltage_bands, "gain": study_figures.gain_against_fee}
    by_kind["savings"] = study_figures.savings_with_intervals
    return _plot_by_name(kind, {"overview": study_figures.study_figure}, by_kind, ax, study)


def _check_step(kind: str, step: int | None, covers_whole_run: bool) -> None:
    if covers_whole_run and step is not None:
        raise InputError(f"The plot {kind!r} covers the whole run, so it takes no step. Remove it.")


@report_style
def _plot_by_name(
    kind: str, overviews: Mapping[str, Callable[..., Figure]], by_kind: Mapping[str, Panel], ax: Any, *data: Any
) -> Figure:
    if kind not in overviews and kind not in by_kind:
        raise InputError(f"There is no plot {kind!r}. {suggest(kind, [*overviews, *by_kind])}")
    if kind in overviews:
        if ax is not None:
            raise InputError(
                f"The plot {kind!r} has several panels. To draw on your own axes, name one of: {', '.join(by_kind)}."
            )
        return overviews[kind](*data)
    if ax is None:
        return column_figure(lambda axes: by_kind[kind](axes, *data))
    by_kind[kind](ax, *data)
    legend_beside(ax)
    return ax.get_figure(root=True)
