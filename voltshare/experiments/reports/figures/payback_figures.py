"""The figure of an appraisal: the payback against the share of the prosumers that has adopted."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from voltshare.errors import InputError
from voltshare.experiments.reports.figures.drawing import legend_below, make_panels, report_style
from voltshare.experiments.reports.figures.overlapping_lines import interleave_dashes
from voltshare.experiments.reports.labels import design_name, design_style, join_with_and, short_name
from voltshare.experiments.reports.text.appraisal_tables import INVESTMENTS, LONGEST_PAYBACK_YEARS
from voltshare.experiments.studies.appraisal_record import GROUP_KEYS, AppraisalRecord

PAYBACK_CAPTION = (
    "The payback of all who have adopted so far also depends on who they are. With several stages, a lower row follows "
    "the first adopters alone, and so shows only what the later ones do to them."
)
_ROWS = {"payback_years": "All adopters so far", "first_payback_years": "The first adopters"}


@report_style
def payback_figure(appraisal: AppraisalRecord) -> Figure:
    """Plot the payback at each stage, with two panels for each kind of investment and a line for each design."""
    if appraisal.stages.empty:
        raise InputError("There is nothing to plot, as no design could be appraised. The notes say why.")
    by_kind = dict(iter(appraisal.stages.groupby(GROUP_KEYS)))
    kinds = [kind for kind in INVESTMENTS if kind in by_kind]
    row_count = min(appraisal.stages.progress.nunique(), len(_ROWS))  # with one stage, all adopters are the first
    size = max(3.2 * len(kinds), 4.6), 0.8 + 2.4 * row_count + 0.1 * len(appraisal.table)
    figure, axes = make_panels(row_count, len(kinds), *size, sharex=True, sharey="col")
    panels = axes.reshape(row_count, -1)
    for row, (column_name, who) in zip(panels, _ROWS.items(), strict=False):
        for panel, kind in zip(row, kinds, strict=True):
            _draw_paybacks(panel, by_kind[kind], column_name)
        row[0].set_ylabel(f"{who}:\npayback (years)")
    for top, bottom, kind in zip(panels[0], panels[-1], kinds, strict=True):
        top.set_title(INVESTMENTS[kind])
        highest = max(top.get_ylim()[1], 1) if np.isfinite(top.dataLim.y1) else LONGEST_PAYBACK_YEARS
        top.set_ylim(0, highest * (1.2 if top.texts or bottom.texts else 1.05))  # with room for any text
        bottom.set(xlabel="Prosumers that have adopted", xlim=(0, 1.08 * appraisal.stages.adopter_share.max()))
        bottom.xaxis.set_major_formatter(PercentFormatter(1))
    legend_below(figure, *axes)
    return figure


def _draw_paybacks(axes: Any, stages: pd.DataFrame, name: str) -> None:
    """Draw each design's line, with any interval as a band. Say in the panel if a payback is too long to show."""
    lines = []
    for design, rows in stages.groupby("design", sort=False):
        style, years = design_style(str(design)), rows[name].where(rows[name] <= LONGEST_PAYBACK_YEARS)
        lines += axes.plot(rows.adopter_share, years, label=design_name(str(design)), fillstyle="none", **style)
        if f"{name}_low" in rows:
            low, high = (np.minimum(rows[f"{name}_{end}"], LONGEST_PAYBACK_YEARS) for end in ("low", "high"))
            axes.fill_between(
                rows.adopter_share, low, high, where=years.notna(), color=style["color"], alpha=0.12, lw=0
            )
    interleave_dashes(lines)
    if len(hidden := stages.design[stages[name] > LONGEST_PAYBACK_YEARS].unique()):
        designs = join_with_and(map(short_name, hidden), 3)
        text = textwrap.fill(f"Not shown: over {LONGEST_PAYBACK_YEARS} years or never, under {designs}", 40)
        axes.text(0.03, 0.99, text, transform=axes.transAxes, fontsize=8, color="0.3", va="top")
