"""Lay out a figure for a journal's column: its size, its legend, its limit lines and the unit of its money."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from voltshare.experiments.reports.figures.drawing import (
    LIMIT_STYLE,
    bus_distances,
    make_panels,
    report_style,
    widen_narrow_axis,
)
from voltshare.experiments.reports.figures.overlapping_lines import INTERLEAVED_ID
from voltshare.experiments.reports.labels import MANY_DESIGNS
from voltshare.grid.feeder import Feeder

COLUMN_INCHES = 3.5  # the width of one column of an IEEE journal
_HEIGHT_INCHES, _ROW_INCHES, _LEGEND_ROW_INCHES = 2.3, 0.17, 0.15
_LEGEND_LETTERS, _HANDLE_LETTERS = 66, 6  # how many fit in a column's width, and the room that one handle takes
_MIN_REACH = 0.01  # as a share of a limit: it is drawn if the data come so near, however narrow their own range


@report_style
def column_figure(*draw_panels: Callable[[Any], None], with_title: bool = True) -> Figure:
    """Return a figure of a column's width, with any legend below it. Several panels are stacked, with the same axes.

    A figure that gets a caption needs no title, unless that tells its panels apart.
    """
    figure, panels = make_panels(len(draw_panels), 1, COLUMN_INCHES, _HEIGHT_INCHES, sharex=True, sharey=True)
    for axes, draw in zip(panels, draw_panels, strict=True):
        draw(axes)
        if not with_title and len(panels) == 1:
            axes.set_title("")
    height = _HEIGHT_INCHES
    if len(panels) > 1:
        height = 0.5 + 1.3 * len(panels)
        # Only the last panel's label has the unit of the shared ticks.
        figure.supylabel(panels[-1].get_ylabel().replace("\n", " "), fontsize="medium")
        for axes in panels:
            axes.set_ylabel("")
            axes.label_outer()
    elif panels[0].yaxis_inverted():  # it has a row for each design or branch
        height = 0.7 + _ROW_INCHES * len(panels[0].get_yticks())
    figure.set_figheight(height + _LEGEND_ROW_INCHES * legend_below(figure, *panels))
    return figure


def overview_figure(draw_panels: Sequence[Callable[[Any], None]], row_inches: float = 2.7) -> Figure:
    """Return a figure for the screen, with these panels in two columns and a legend for each."""
    rows = -(-len(draw_panels) // 2)
    figure, panels = make_panels(rows, 2, 10, row_inches * rows + 0.3)
    for axes, draw in zip(panels, draw_panels, strict=False):
        draw(axes)
        legend_beside(axes)
    for axes in panels[len(draw_panels) :]:
        axes.remove()
    return figure


def legend_below(figure: Figure, *axes: Any) -> int:
    """Add one legend for these panels below the whole figure, with as many columns as fit. Return its rows."""
    handles, labels = legend_entries(*axes)
    if not labels:
        return 0
    letters = _LEGEND_LETTERS * figure.get_figwidth() / COLUMN_INCHES
    columns = max(
        (count for count in range(1, len(labels) + 1) if _legend_letters(labels, count) <= letters), default=1
    )
    _even_markers(figure.legend(handles, labels, loc="outside lower center", ncols=columns))
    return -(-len(labels) // columns)


def _legend_letters(labels: list[str], columns: int) -> int:
    lengths = np.array_split([len(label) for label in labels], columns)
    return sum(int(column.max()) + _HANDLE_LETTERS for column in lengths)


def legend_beside(axes: Any) -> None:
    """Give one of several panels a legend that avoids its data: beside it if long or titled, and else above it."""
    handles, labels = legend_entries(axes)
    if len(labels) < 2 and not any(label.startswith("†") for label in labels):
        return
    if len(labels) >= MANY_DESIGNS or any(axes.get_title(side) for side in ("left", "center", "right")):
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    else:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "borderaxespad": 0}
    _even_markers(axes.legend(handles, labels, **place))


def _even_markers(legend: Any) -> None:
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_markersize(4.5)


def legend_entries(*axes: Any) -> tuple[list[Any], list[str]]:
    """Return the legend handles and labels of several panels, with each label once."""
    entries: dict[str, Any] = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, _solid_handle(handle))
    labels = sorted(entries, key=lambda label: label.startswith("†"))  # a footnote comes last
    return [entries[label] for label in labels], labels


def _solid_handle(handle: Any) -> Any:
    """Return a solid legend handle for an interleaved line, whose dash pattern is too long for a legend."""
    if not isinstance(handle, Line2D) or handle.get_gid() != INTERLEAVED_ID:
        return handle
    dashes: Any = "None" if handle.get_linestyle() == "None" else "-"
    return Line2D([], [], color=handle.get_color(), marker=handle.get_marker(), fillstyle="none", linestyle=dashes)


def draw_limits(axis: Any, limits: Sequence[float]) -> None:
    """Draw a line at each limit that the data come near. A far one would squeeze them. Call it after they are drawn."""
    low, high = axis.get_data_interval()
    draw_line = axis.axes.axhline if axis.axis_name == "y" else axis.axes.axvline
    for limit in limits:
        reach = max((high - low) / 2, _MIN_REACH * abs(limit))
        if np.isfinite(limit) and low - reach <= limit <= high + reach:
            draw_line(limit, label="Limit", **LIMIT_STYLE)


def label_money_axis(axis: Any, name: str, unit: str) -> float:
    """Label an axis of money, in thousands or the like where its ticks would be long. Return that factor.

    Call it after the data are drawn. Panels that share the axis share its ticks, so the factor suits them all.
    """
    name_of_axis = axis.axis_name
    panels = getattr(axis.axes, f"get_shared_{name_of_axis}_axes")().get_siblings(axis.axes)
    ends = np.abs([getattr(panel, f"{name_of_axis}axis").get_data_interval() for panel in panels])
    largest = ends[np.isfinite(ends)].max(initial=0)
    factor = 1e6 if largest >= 1e7 else 1e3 if largest >= 1e4 else 1e-3 if 1e-7 < largest < 1e-2 else 1.0
    if factor == 1:
        axis.set_major_formatter(ScalarFormatter())  # an earlier panel may have been scaled
    else:
        axis.set_major_formatter(lambda value, _: f"{value / factor:,g}".replace("-", "−"))
        unit = f"{factor:,.3f}".rstrip("0").rstrip(".") + f" {unit}"
    axis.set_label_text(name + ("\n" if axis.axis_name == "y" or len(name + unit) > 34 else " ") + f"({unit})")
    return factor


def draw_voltage_limits(axes: Any, feeder: Feeder) -> None:
    """Draw the voltage limits on a voltage profile, and label its axes."""
    distance, distance_label = bus_distances(feeder)
    draw_limits(axes.yaxis, [limit[0] for limit in (feeder.v_min_pu, feeder.v_max_pu) if np.ptp(limit) == 0])
    for limit in (feeder.v_min_pu, feeder.v_max_pu):
        if np.ptp(limit):
            axes.plot(distance, limit, "_", color="0.3", label="Limit")
    widen_narrow_axis(axes.yaxis)
    axes.set(xlabel=distance_label, ylabel="Voltage (p.u.)")
