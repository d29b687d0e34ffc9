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
from voltshare.experiments.reports.figures.drawing import legend_entries, make_panels, report_style
from voltshare.experiments.reports.labels import MANY_DESIGNS, METRIC_LABELS
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.study_record import StudyRecord

Panel = Callable[..., None]


def _bind_metric(draw: Panel, metric: str) -> Panel:
    return lambda axes, result, step: draw(axes, result, metric)


STEP_PANELS: dict[str, Panel] = {
    "voltage": step_figures.voltage_profile,
    "voltage-map": step_figures.voltage_map,
    "unbalance-map": step_figures.unbalance_map,
    "loading": step_figures.loading_bars,
    "loading-map": step_figures.loading_map,
    "base-prices": step_figures.base_price_map,
    "sharing-prices": step_figures.sharing_price_map,
    "curtailment-map": step_figures.curtailment_map,
    "marginal-values": step_figures.marginal_values,
    "day-ahead-prices": charge_figures.day_ahead_prices,
    "network-charges": charge_figures.network_charges,
}
WHOLE_RUN_PANELS: dict[str, Panel] = {
    "markets": step_figures.membership_map,
    "violations": step_figures.violation_map,
    **{  # these functions are looked up by name, so each must be named like its plot
        f"{name}-series": getattr(series_figures, name)
        for name in ("power", "prices", "loading", "voltage", "curtailment")
    },
    **{f"{name}-duration": _bind_metric(series_figures.duration_curve, name) for name in series_figures.STEP_METRICS},
    **{f"{name}-calendar": _bind_metric(series_figures.calendar_map, name) for name in series_figures.STEP_METRICS},
}


def plot_run(result: RunRecord, kind: str, step: int | None, ax: Any) -> Figure:
    """Draw the named figure of a run. If no step cleared, the overview shows the diagnosed violations instead."""
    if not result.summary["steps_cleared"] and kind not in ("markets", "violations"):
        if kind != "overview" or not (result.summary["diagnosis"] or {}).get("violations"):
            raise InputError(f"There is no clearing to plot: the status is {result.status}.")
        kind = "violations"
    _check_step(kind, step, kind in WHOLE_RUN_PANELS or kind == "series")
    overviews = {
        "overview": step_figures.feeder_figure,
        "series": series_figures.series_figure,
        "day-ahead": charge_figures.day_ahead_figure,
    }
    return _plot_by_name(kind, overviews, STEP_PANELS | WHOLE_RUN_PANELS, ax, result, step)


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
    by_kind: dict[str, Panel] = {name: partial(study_figures.metric_panel, metric=name) for name in metrics}
    by_kind |= {"voltages": study_figures.voltage_bands, "gain": study_figures.gain_against_fee}
    return _plot_by_name(kind, {"overview": study_figures.study_figure}, by_kind, ax, study)


def _check_step(kind: str, step: int | None, covers_whole_run: bool) -> None:
    if covers_whole_run and step is not None:
        raise InputError(f"The plot {kind!r} covers the whole run, so it takes no step. Remove it.")


def _legend_position(axes: Any, entries: int) -> dict[str, Any]:
    """Return legend keywords that avoid the data: beside the axes if it is long, or else above any untitled axes."""
    if entries >= MANY_DESIGNS:
        return {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    has_title = any(axes.get_title(side) for side in ("left", "center", "right"))
    return {} if has_title else {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "borderaxespad": 0}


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
    axes = make_panels(1, 1, 6.5, 3.8)[1][0] if ax is None else ax
    by_kind[kind](axes, *data)
    if axes.get_legend() is None and len((entries := legend_entries(axes))[1]) > 1:
        axes.legend(*entries, **_legend_position(axes, len(entries[1])))
    return axes.get_figure(root=True)
