"""The figures of a search for the hosting capacity."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from voltshare.experiments.reports.figures.drawing import LIMIT_STYLE, make_panels, report_style
from voltshare.experiments.reports.figures.layout import legend_below
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes
from voltshare.experiments.reports.figures.ranking_figures import annotate_rows, label_rows
from voltshare.experiments.reports.labels import design_name, design_style, format_number
from voltshare.experiments.results.hosting_record import HostingRecord

_SOLAR_LABEL = "Installed solar (kW)"


@report_style
def capacity_figure(hosting: HostingRecord) -> Figure:
    """Plot curtailment against installed solar for every trial, beside each design's capacity in every draw."""
    canvas, (left, right) = make_panels(1, 2, 10, 3.8)
    draw_trials(left, hosting)
    draw_capacities(right, hosting)
    legend_below(canvas, left)
    return canvas


def draw_trials(axes: Any, hosting: HostingRecord) -> None:
    """Plot the curtailment against the installed solar, with a line for each design and draw."""
    limit_percent, trials = 100 * hosting.curtailed_share, hosting.trials.sort_values("solar_kw")
    lines = []
    for design in hosting.table.index:
        for draw, runs in trials[trials.design == design].groupby("draw"):
            style = {"linewidth": 0.6, "markersize": 2.5, "fillstyle": "none", **design_style(design)}
            lines += axes.plot(
                runs.solar_kw, 100 * runs.curtailed_share, label=None if draw else design_name(design), **style
            )
    interleave_dashes(lines)
    axes.axhline(limit_percent, label="Allowed", **LIMIT_STYLE)
    axes.set_yscale("symlog", linthresh=max(limit_percent, 0.1), linscale=1.5)
    axes.yaxis.set_major_formatter(lambda percent, _: f"{percent:g}")
    axes.set_ylim(-0.05 * max(limit_percent, 0.1), 1.4 * np.nanmax([*100 * trials.curtailed_share, limit_percent, 0.1]))
    ticks = [0, *(tick for tick in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100) if tick >= limit_percent / 2)]
    axes.set_yticks([tick for tick in ticks if tick <= axes.get_ylim()[1]])
    axes.set(xlabel=_SOLAR_LABEL, ylabel="Solar energy curtailed (%)", title="All trials, a line for each draw")


def draw_capacities(axes: Any, hosting: HostingRecord) -> None:
    """Plot the capacity of each draw as a dot and their median as a line, in a row for each design."""
    for row, (design, median_kw) in enumerate(hosting.table.median_kw.items()):
        capacity_kw, colour = hosting.draws.solar_kw[hosting.draws.design == design], design_style(str(design))["color"]
        offsets = np.linspace(-0.25, 0.25, len(capacity_kw) + 2)[1:-1]
        axes.plot(capacity_kw, row + offsets, "o", markersize=3, markeredgewidth=0, color=colour)
        axes.plot([median_kw] * 2, [row - 0.4, row + 0.4], color=colour)
    label_rows(axes, hosting.table.index)
    annotate_rows(axes, [format_number(kw, ",.1f") for kw in hosting.table.median_kw])
    axes.set_xlim(0, 1.05 * hosting.table.most_kw.max() or 1)  # from 0, as a capacity is known only to 2%
    axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel=_SOLAR_LABEL, title="Capacity in each draw, and the median")
