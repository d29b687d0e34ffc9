"""Render a report as HTML: a page for a browser, or a fragment for a notebook. Users' text is always escaped."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from voltshare.experiments.reports.text.contents import ReportContents
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.notes import RankedNotes

_MAX_ROWS = 200


class SavedFigure(NamedTuple):
    """A figure that has been written to a file. `report.html` reads these fields by name."""

    question: str
    caption: str
    file: str  # relative to the report
    image: str  # the PNG in base64
    is_wide: bool


@cache
def _template() -> jinja2.Template:
    return jinja2.Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8"), autoescape=True)


def render_html(
    contents: ReportContents, figures: Sequence[SavedFigure] = (), inputs: Sequence[CaptionedTable] = (), **page: Any
) -> str:
    """Return the HTML of a report, without its empty tables. A `title` makes it a whole page, not a fragment."""
    return _template().render(
        finding=contents.finding,
        notes=RankedNotes.from_notes(contents.notes),
        tables=[captioned for captioned in contents.tables if not captioned.table.empty],
        figures=figures,
        inputs=[captioned for captioned in inputs if not captioned.table.empty],
        max_rows=_MAX_ROWS,
        **page,
    )
