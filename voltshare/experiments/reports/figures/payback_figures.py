"""The figure of an appraisal: the payback against the share of the prosumers that has adopted."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import make_panels, report_style, widen_narrow_axis
from voltshare.experiments.reports.figures.layout import legend_below
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes
from voltshare.experiments.reports.labels import design_name, design_style, join_with_and, short_name
from voltshare.experiments.reports.text.appraisal_tables import INVESTMENTS, LONGEST_PAYBACK_YEARS
from voltshare.experiments.studies.appraisal_record import GROUP_KEYS, AppraisalRecord

_ROWS = {"payback_years": "all adopters so far", "first_payback_years": "the first adopters"}


@report_style
def payback_figure(appraisal: AppraisalRecord) -> Figure:
    """Plot the payback at each stage, with two panels for each kind of investment and a line for each design."""
    if appraisal.stages.empty:
        raise InputError("There is nothing to plot, as no design could be appraised. The notes say why.")
    by_kind = dict(iter(appraisal.stages.groupby(GROUP_KEYS)))
    kinds = [kind for kind in INVESTMENTS if kind in by_kind]
    row_count = min(appraisal.stages.progress.nunique(), len(_ROWS))  # with one stage, all adopters are the first
    size = max(3.2 * len(kinds), 4.6), 0.8 + 2.4 * row_count + 0.1 * len(appraisal.table)
    figure, axes = make_panels(row_count, len(kinds), *size)
    for row, (column_name, who) in zip(axes.reshape(row_count, -1), _ROWS.items(), strict=False):
        for panel, kind in zip(row, kinds, strict=True):
            draw_paybacks(panel, by_kind[kind], column_name)
            panel.set_title(f"{INVESTMENTS[kind]}: {who}")
    legend_below(figure, *axes)
    return figure


def draw_paybacks(axes: Any, stages: pd.DataFrame, name: str) -> None:
    """Draw each design's line, with any interval as a band. Say in the panel if a payback is too long to show."""
    lines = []
    for design, rows in stages.groupby("design", sort=False):
        style, years = design_style(str(design)), rows[name].where(rows[name] <= LONGEST_PAYBACK_YEARS)
        lines += axes.plot(
            rows.adopter_share, years, label=design_name(str(design)), fillstyle="none", markersize=4, **style
        )
        if f"{name}_low" in rows:
            low, high = (np.minimum(rows[f"{name}_{end}"], LONGEST_PAYBACK_YEARS) for end in ("low", "high"))
            axes.fill_between(
                rows.adopter_share, low, high, where=years.notna(), color=style["color"], alpha=0.12, lw=0
            )
    interleave_dashes(lines)
    widen_narrow_axis(axes.yaxis)
    axes.set(
        xlabel="Prosumers that have adopted", ylabel="Payback (years)", xlim=(0, 1.08 * stages.adopter_share.max())
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if len(hidden := stages.design[stages[name] > LONGEST_PAYBACK_YEARS].unique()):
        designs = join_with_and(map(short_name, hidden), 3)
        text = textwrap.fill(f"Not shown: over {LONGEST_PAYBACK_YEARS} years or never, under {designs}", 40)
        low, high = axes.get_ylim() if np.isfinite(axes.dataLim.y1) else (0, LONGEST_PAYBACK_YEARS)
        axes.set_ylim(low, high + 0.25 * (high - low))  # with room for the text
        axes.text(0.03, 0.99, text, transform=axes.transAxes, fontsize=7, color="0.3", va="top")
