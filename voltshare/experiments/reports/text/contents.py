"""What each kind of report says: its answer, its notes and its main tables.

The terminal, a notebook and the HTML page all show these contents. `report_files.py` adds the figures.
"""

from collections.abc import Sequence
from typing import NamedTuple

from voltshare.experiments.reports.text import (
    appraisal_findings,
    appraisal_tables,
    comparison_tables,
    findings,
    hosting_text,
    study_findings,
    study_tables,
    summary_tables,
)
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.hosting_record import HostingRecord
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.notes import restored_notes


class ReportContents(NamedTuple):
    """The text of a report. Its first table is the main one."""

    finding: str
    notes: Sequence[str]
    tables: Sequence[CaptionedTable]


def run_contents(result: RunRecord) -> ReportContents:
    """Return the contents of a run's report."""
    tables = [summary_tables.run_summary_table(result)]
    return ReportContents(findings.run_finding(result), restored_notes(result.summary), tables)


def comparison_contents(comparison: ComparisonRecord) -> ReportContents:
    """Return the contents of a comparison's report."""
    tables = comparison_tables.all_tables(comparison)
    return ReportContents(findings.comparison_finding(comparison), findings.comparison_notes(comparison), tables)


def study_contents(study: StudyRecord) -> ReportContents:
    """Return the contents of a study's report."""
    return ReportContents(study_findings.study_finding(study), study.notes, study_tables.all_tables(study))


def appraisal_contents(appraisal: AppraisalRecord) -> ReportContents:
    """Return the contents of an appraisal's report."""
    tables = appraisal_tables.all_tables(appraisal)
    return ReportContents(appraisal_findings.appraisal_finding(appraisal), appraisal.notes, tables)


def hosting_contents(hosting: HostingRecord) -> ReportContents:
    """Return the contents of the report of a search for the hosting capacity."""
    return ReportContents(hosting_text.capacity_finding(hosting), hosting.notes, [hosting_text.capacity_table(hosting)])
