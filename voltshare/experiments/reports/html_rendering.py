"""Render a report as HTML: a page for a browser, or a fragment for a notebook. Users' text is always escaped."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from voltshare.experiments.reports.text import (
    appraisal_findings,
    appraisal_tables,
    findings,
    study_findings,
    study_tables,
    summary_tables,
)
from voltshare.experiments.reports.text.payment_tables import CaptionedTable, payment_tables
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.experiments.studies.study_record import StudyRecord


@dataclass(frozen=True)
class ReportSection:
    """One section of a report: a title with a table or an image. `report.html` reads these fields by name."""

    title: str
    table: pd.DataFrame | None = None
    aside: str = ""  # a caption under the title
    image: str = ""  # a PNG in base64
    is_folded: bool = False  # hidden until the reader clicks its title


@cache
def _template() -> jinja2.Template:
    return jinja2.Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8"), autoescape=True)


def render_html(finding: str, notes: Sequence[str], sections: Sequence[ReportSection], **page: Any) -> str:
    """Return the HTML of a report, without its empty tables. A `title` makes it a whole page, not a fragment."""
    nonempty = [section for section in sections if section.table is None or not section.table.empty]
    return _template().render(finding=finding, notes=notes, sections=nonempty, max_rows=200, **page)


def run_html(result: RunRecord) -> str:
    """Return the HTML that a notebook shows for a run: its main finding, notes and summary table."""
    return render_html(
        findings.run_finding(result),
        result.summary["notes"],
        [ReportSection("", summary_tables.run_summary_table(result))],
    )


def _sections(tables: Iterable[CaptionedTable]) -> list[ReportSection]:
    return [ReportSection(title, table, caption) for _, title, table, caption in tables]


def comparison_html(comparison: ComparisonRecord) -> str:
    """Return the HTML that a notebook shows for a comparison: its main finding, notes, designs and gains."""
    tables = [ReportSection("", summary_tables.comparison_table(comparison)), *_sections(payment_tables(comparison))]
    return render_html(findings.comparison_finding(comparison), findings.comparison_notes(comparison), tables)


def appraisal_html(appraisal: AppraisalRecord) -> str:
    """Return the HTML that a notebook shows for an appraisal: its main finding, its notes and its tables."""
    tables = _sections(appraisal_tables.all_tables(appraisal))
    return render_html(appraisal_findings.appraisal_finding(appraisal), appraisal.notes, tables)


def study_html(study: StudyRecord) -> str:
    """Return the HTML that a notebook shows for a study: its main finding, its notes and its tables."""
    tables = _sections(study_tables.all_tables(study))
    return render_html(study_findings.study_finding(study), study.notes, tables)
