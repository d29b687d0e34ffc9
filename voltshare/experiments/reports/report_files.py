"""Write the self-contained HTML report of each command, with its figures and LaTeX tables as separate files."""

import base64
import re
import shlex
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from voltshare.experiments import user_code
from voltshare.experiments.reports import input_figures, input_report
from voltshare.experiments.reports.figures import report_figures
from voltshare.experiments.reports.figures.drawing import save_figure
from voltshare.experiments.reports.figures.layout import COLUMN_INCHES
from voltshare.experiments.reports.figures.report_figures import ReportFigure
from voltshare.experiments.reports.html_rendering import SavedFigure, render_html
from voltshare.experiments.reports.labels import comparison_money_unit, run_money_unit
from voltshare.experiments.reports.text import comparison_tables, contents, summary_tables
from voltshare.experiments.reports.text.contents import ReportContents
from voltshare.experiments.reports.text.latex import latex_figure, latex_table
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.hosting_record import HostingRecord
from voltshare.experiments.results.result_folders import atomic_write
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.market.designs.catalogue import PAPER_DESIGNS, USER_DESIGNS
from voltshare.market.methods import USER_METHODS
from voltshare.scenarios.resolved_scenario import versions
from voltshare.scenarios.scenario import Scenario

_FIGURES_FOLDER = "figures"


def write_report(
    folder: Path,
    title: str,
    text: ReportContents,
    figures: Iterable[ReportFigure],
    command: str,
    inputs: Sequence[CaptionedTable] = (),
) -> None:
    """Write `report.html` into a folder, with a file for each table and figure. `command` repeats the work."""
    _remove_figures(folder)
    for captioned in text.tables:
        if captioned.name and not captioned.table.empty:
            (folder / f"{captioned.name}.tex").write_text(latex_table(captioned), encoding="utf-8")
    saved, scenario_path = [_save(figure, folder) for figure in figures], folder / "scenario.toml"
    scenario = scenario_path.read_text(encoding="utf-8") if scenario_path.exists() else ""
    page = render_html(text, saved, inputs, title=title, command=command, scenario=scenario, versions=versions())
    with atomic_write(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8")


def _remove_figures(folder: Path) -> None:
    """Remove the figures that the folder's earlier report names. A study that has grown may call for others."""
    if (page := folder / "report.html").exists():
        for name in re.findall(rf"{_FIGURES_FOLDER}/([\w-]+)\.pdf", page.read_text("utf-8", errors="replace")):
            for suffix in (".tex", ".png", ".pdf"):
                (folder / _FIGURES_FOLDER / name).with_suffix(suffix).unlink(missing_ok=True)


def _save(figure: ReportFigure, folder: Path) -> SavedFigure:
    """Draw a figure, and write it as PNG, as PDF, and as a LaTeX figure with its caption."""
    (folder / _FIGURES_FOLDER).mkdir(exist_ok=True)
    stem, drawn = folder / _FIGURES_FOLDER / figure.name, figure.draw()
    image = base64.b64encode(save_figure(drawn, stem).read_bytes()).decode()
    stem.with_suffix(".tex").write_text(latex_figure(figure.name, figure.caption), encoding="utf-8")
    for suffix in (".png", ".pdf") if figure.older_name else ():
        shutil.copyfile(stem.with_suffix(suffix), folder / f"{figure.older_name}{suffix}")
    file = f"{_FIGURES_FOLDER}/{figure.name}.pdf"
    return SavedFigure(figure.question, figure.caption, file, image, drawn.get_figwidth() > COLUMN_INCHES)


def _title(kind: str, scenario: Scenario) -> str:
    return f"voltshare {kind}: {'/'.join(Path(scenario.name).parts[-2:])}"


def _command(subcommand: str, scenario: Scenario, methods: Sequence[str] = (), flags: Sequence[str] = ()) -> str:
    """Return the shell command that repeats the work, with a placeholder for the user's plugin if it needs one."""
    words = ["voltshare", subcommand, "scenario.toml", "--out", "../again"]
    words += [*(word for name in methods for word in ("--method", name)), *flags]
    needs_plugin = (
        user_code.plugins_in_use(scenario) or USER_METHODS.keys() & set(methods) or USER_DESIGNS.keys() & set(flags)
    )
    return shlex.join(words) + " --plugin YOUR_FILE.py" * bool(needs_plugin)


def _with_tables(text: ReportContents, *further: CaptionedTable) -> ReportContents:
    return text._replace(tables=[*text.tables, *further])


def write_check_report(scenario: Scenario, totals: input_report.InputTotals, folder: Path) -> None:
    """Write the report of `voltshare check`: what was read from the inputs, before anything is cleared."""
    tables = [input_report.run_table(scenario, totals), *input_report.input_tables(scenario)]
    text = ReportContents("All inputs were read. No market was cleared.", scenario.notes, tables)
    figures = input_figures.check_figures(scenario, totals)
    write_report(folder, _title("check", scenario), text, figures, _command("check", scenario))


def write_run_report(result: RunRecord, folder: Path) -> None:
    """Write the report of a run. Beyond what the terminal shows, it has the limits that bind and the bills."""
    scenario, summary, tables = result.scenario, result.summary, []
    if violations := (summary["diagnosis"] or {}).get("violations"):
        table = pd.DataFrame(violations).round(5).rename(columns=str.title)
        tables.append(CaptionedTable("", "Violations in the best case", table, "Voltage is in p.u., and loading in %."))
    if summary["steps_cleared"]:
        tables += [summary_tables.binding_limits_table(result), summary_tables.cost_by_region_table(result)]
        if scenario.itemises_bills or scenario.design.trading.holds_auction:
            bills = result.bills.assign(label=summary["design"])
            tables.append(summary_tables.bills_table(bills, run_money_unit(result)))
    text, figures = _with_tables(contents.run_contents(result), *tables), report_figures.run_figures(result)
    inputs = input_report.input_tables(scenario)
    write_report(folder, _title("run", scenario), text, figures, _command("run", scenario), inputs)


def write_comparison_report(comparison: ComparisonRecord, folder: Path) -> None:
    """Write the report of a comparison. Beyond what the terminal shows, it has the savings by region and the bills."""
    scenario, tables = comparison.scenario, [comparison_tables.regions_table(comparison)]
    if scenario.itemises_bills and len(comparison.prosumers):
        tables.append(summary_tables.bills_table(comparison.prosumers, comparison_money_unit(comparison)))
    extra_labels = [label.partition(":") for label in [*comparison.results][len(PAPER_DESIGNS) :]]
    methods = [method for _, _, method in extra_labels if method]
    flags = [word for design, _, method in extra_labels if not method for word in ("--design", design)]
    write_report(
        folder,
        _title("comparison", scenario),
        _with_tables(contents.comparison_contents(comparison), *tables),
        report_figures.comparison_report_figures(comparison),
        _command("compare", scenario, methods, [*flags, "--regret"] if "regret" in comparison.table else flags),
        input_report.input_tables(scenario),
    )


def write_hosting_report(hosting: HostingRecord, folder: Path) -> None:
    """Write the report of a search for the hosting capacity."""
    flags = ["--curtailed-share", f"{hosting.curtailed_share:g}", "--draws", str(hosting.table.draws.iloc[0])]
    flags += [word for design in hosting.table.index for word in ("--design", design)]
    write_report(
        folder,
        _title("hosting capacity", hosting.scenario),
        contents.hosting_contents(hosting),
        report_figures.hosting_report_figures(hosting),
        _command("hosting-capacity", hosting.scenario, flags=flags),
        input_report.input_tables(hosting.scenario),
    )


def write_appraisal_report(appraisal: AppraisalRecord, folder: Path) -> None:
    """Write the report of an appraisal."""
    write_report(
        folder,
        _title("appraisal", appraisal.scenario),
        contents.appraisal_contents(appraisal),
        report_figures.appraisal_figures(appraisal),
        _command("appraise", appraisal.scenario),
        input_report.input_tables(appraisal.scenario),
    )


def write_study_report(study: StudyRecord, scenario: Scenario, folder: Path) -> None:
    """Write the report of a sweep or a Monte Carlo study."""
    write_report(
        folder,
        _title("study", scenario),
        contents.study_contents(study),
        report_figures.study_report_figures(study, scenario.grid),
        _command("sweep", scenario),
        input_report.input_tables(scenario),
    )
