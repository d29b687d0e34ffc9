"""Write the self-contained HTML report of each command, with its figures and LaTeX tables as separate files."""

import base64
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from voltshare.experiments import user_code
from voltshare.experiments.reports import hosting_report
from voltshare.experiments.reports.figures.catalogue import plot_run, plot_study
from voltshare.experiments.reports.figures.charge_figures import day_ahead_figure
from voltshare.experiments.reports.figures.comparison_figures import comparison_figure
from voltshare.experiments.reports.figures.drawing import save_figure
from voltshare.experiments.reports.figures.payback_figures import PAYBACK_CAPTION, payback_figure
from voltshare.experiments.reports.figures.series_figures import series_figure
from voltshare.experiments.reports.figures.step_figures import feeder_figure
from voltshare.experiments.reports.figures.study_figures import study_figure, violation_risk_map
from voltshare.experiments.reports.html_rendering import ReportSection, render_html
from voltshare.experiments.reports.input_report import (
    InputTotals,
    describe_run,
    describe_table,
    describe_weather,
    inputs_figure,
    roof_yields,
    table_title,
)
from voltshare.experiments.reports.labels import comparison_money_unit, format_number, run_money_unit
from voltshare.experiments.reports.text import (
    appraisal_findings,
    appraisal_tables,
    findings,
    study_findings,
    study_tables,
    summary_tables,
)
from voltshare.experiments.reports.text.fee_notes import sharing_gains
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.reports.text.payment_tables import CaptionedTable, payment_tables
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance
from voltshare.experiments.results.hosting_record import HostingRecord
from voltshare.experiments.results.result_folders import atomic_write
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.market.designs.catalogue import PAPER_DESIGNS, USER_DESIGNS
from voltshare.market.methods import USER_METHODS
from voltshare.market.trading import Scheduler
from voltshare.scenarios.resolved_scenario import versions
from voltshare.scenarios.scenario import Scenario

_TOTAL_COST_CAPTION = (
    "The total cost is what prosumers and operators together pay the retailer and for fuel and wear, plus the value "
    "of energy that is shed, missed, still due or taken from batteries. "
)
_BENCHMARK_CAPTIONS = {
    "planner": "A design can exceed 100% of the planner's gain over NS if it breaks a limit. It can also do so if "
    "devices link the steps, because the planner optimises one step at a time.",
    "hindsight": "The planner optimises one step at a time. Hindsight knows the whole run, and no design that keeps "
    "the limits can cost less.",
}


def figure_section(title: str, figure: Figure, stem: Path, aside: str = "") -> ReportSection:
    """Save a figure as PNG and PDF, and return a report section that embeds the PNG."""
    return ReportSection(title, aside=aside, image=base64.b64encode(save_figure(figure, stem).read_bytes()).decode())


def write_report(
    folder: Path, title: str, finding: str, notes: Sequence[str], sections: list[ReportSection], command: str
) -> None:
    """Write `report.html` into a folder, with any `scenario.toml` that is there. `command` repeats the work."""
    scenario_path = folder / "scenario.toml"
    scenario = scenario_path.read_text(encoding="utf-8") if scenario_path.exists() else ""
    page = render_html(finding, notes, sections, title=title, command=command, scenario=scenario, versions=versions())
    with atomic_write(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8")


def _title(kind: str, scenario: Scenario) -> str:
    return f"voltshare {kind}: {'/'.join(Path(scenario.name).parts[-2:])}"


def _command(subcommand: str, scenario: Scenario, methods: Sequence[str] = (), flags: Sequence[str] = ()) -> str:
    """Return the shell command that repeats the work, with a placeholder for the user's plugin if it needs one."""
    words = [
        "voltshare",
        subcommand,
        "scenario.toml",
        "--out",
        "../again",
        *(word for name in methods for word in ("--method", name)),
        *flags,
    ]
    return shlex.join(words) + " --plugin YOUR_FILE.py" * bool(
        user_code.plugins_in_use(scenario) or USER_METHODS.keys() & set(methods) or USER_DESIGNS.keys() & set(flags)
    )


def _latex_section(title: str, table: pd.DataFrame, path: Path, caption: str = "") -> ReportSection:
    """Write a table to a LaTeX file, and return a report section that shows the same table."""
    path.write_text(latex_table(table), encoding="utf-8")
    return ReportSection(title, table, caption)


def _latex_sections(tables: Iterable[CaptionedTable], folder: Path) -> list[ReportSection]:
    return [_latex_section(title, table, folder / f"{name}.tex", caption) for name, title, table, caption in tables]


def _input_sections(scenario: Scenario, is_folded: bool = True) -> list[ReportSection]:
    tables = [
        ReportSection(table_title(table), describe_table(table), is_folded=is_folded)
        for table in scenario.table_summaries
    ]
    if scenario.roofs:
        tables.append(ReportSection("The weather", describe_weather(scenario), is_folded=is_folded))
        tables.append(ReportSection("The roofs", roof_yields(scenario), is_folded=is_folded))
    heading = ReportSection("What was read", aside="These describe each whole table. The run may use only a part.")
    return [heading, *tables] if tables and is_folded else tables


def _bills_section(rows: pd.DataFrame, unit: str) -> ReportSection:
    return ReportSection("Total bills, by item", summary_tables.bills_table(rows), f"In {unit}. Income is negative.")


def _day_ahead_sections(results: Iterable[RunRecord], folder: Path) -> list[ReportSection]:
    """Return the figure of prices and charges for a day-ahead result among these, if there is one."""
    caption = (
        "This is the day with the largest network charge. A positive charge pays for an injection and is paid for a "
        "draw, and a negative one does the reverse."
    )
    return [
        figure_section("The day-ahead market", day_ahead_figure(result), folder / "day-ahead", caption)
        for result in results
        if result.summary.get("scheduled_by") == Scheduler.DAY_AHEAD and result.summary["steps_cleared"]
    ]


def write_check_report(scenario: Scenario, totals: InputTotals, folder: Path) -> None:
    """Write the report of `voltshare check`: what was read from the inputs, before anything is cleared."""
    sections = [
        ReportSection("The run", describe_run(scenario, totals)),
        figure_section("Load, solar and tariffs", inputs_figure(scenario, totals), folder / "inputs"),
        *_input_sections(scenario, is_folded=False),
    ]
    finding = "All inputs were read. No market was cleared."
    write_report(folder, _title("check", scenario), finding, scenario.notes, sections, _command("check", scenario))


def write_run_report(result: RunRecord, folder: Path) -> None:
    """Write the report of a run: its summary, any violations, its figures, and the prosumers' costs by region."""
    scenario, summary = result.scenario, result.summary
    sections = [_latex_section("Result", summary_tables.run_summary_table(result), folder / "summary.tex")]
    if violations := (summary["diagnosis"] or {}).get("violations"):
        sections.append(figure_section("Violations", plot_run(result, "violations", None, None), folder / "violations"))
        table = pd.DataFrame(violations).round(5).rename(columns=str.title)
        sections.append(ReportSection("Violations in the best case", table, "Voltage is in p.u., and loading in %."))
    if summary["steps_cleared"]:
        if summary["steps"] > 1:
            sections.append(figure_section("Over time", series_figure(result), folder / "series"))
        sections += _day_ahead_sections([result], folder)
        map_caption = "This is the step nearest to a limit. " * (summary["steps"] > 1) + "A square marks a slack bus."
        sections.append(figure_section("On the feeder", feeder_figure(result), folder / "feeder", map_caption))
        explanation = "Only limits that bind can move prices or cause relief. buses.csv has each bus's marginal values."
        sections.append(
            ReportSection(
                "Limits that affect prices", summary_tables.binding_limits_table(result).head(20), explanation
            )
        )
        if scenario.itemises_bills or scenario.design.trading.holds_auction:
            sections.append(_bills_section(result.bills.assign(label=summary["design"]), run_money_unit(result)))
        regions = pd.Series(scenario.regions[scenario.community.prosumers.market], name="Region")
        costs = result.per_prosumer().cost.reset_index(drop=True)
        spread = costs.groupby(regions).describe(percentiles=[0.05, 0.5, 0.95]).drop(columns="std").map(format_number)
        caption = f"In {run_money_unit(result)}. Negative costs are earnings."
        sections.append(
            ReportSection(
                "A prosumer's cost, by region", spread.assign(count=regions.value_counts()).reset_index(), caption
            )
        )
    write_report(
        folder,
        _title("run", scenario),
        findings.run_finding(result),
        summary["notes"],
        sections + _input_sections(scenario),
        _command("run", scenario),
    )


def write_comparison_report(comparison: ComparisonRecord, folder: Path) -> None:
    """Write the report of a comparison: the designs side by side, who gains and who pays, and the figures."""
    scenario, unit = comparison.scenario, comparison_money_unit(comparison)
    caption = (
        f"{'; '.join(design.title for design in PAPER_DESIGNS)}. The planner dispatches everything, with no prices. "
        f"Money is in {unit}. {_TOTAL_COST_CAPTION * comparison.has_ledger}{_BENCHMARK_CAPTIONS[comparison.benchmark]} "
        f"A difference of less than {100 * relative_tolerance(scenario):g}% may be due to the solver alone."
    )
    sections = [
        _latex_section("Designs", summary_tables.comparison_table(comparison), folder / "comparison.tex", caption),
        *_latex_sections(payment_tables(comparison), folder),
        figure_section("Limits, costs and gains", comparison_figure(comparison), folder / "comparison"),
        ReportSection("Mean saving per prosumer against NS", summary_tables.regions_table(comparison), f"In {unit}."),
    ]
    if scenario.itemises_bills and len(comparison.prosumers):
        sections.append(_bills_section(comparison.prosumers, unit))
    if scenario.steps > 1 and comparison.results["gs"].summary["steps_cleared"]:
        sections.append(
            figure_section("Global sharing over time", series_figure(comparison.results["gs"]), folder / "series")
        )
    sections += _day_ahead_sections(comparison.results.values(), folder)
    if scenario.community.prosumers.bus is not None:
        sections.append(
            figure_section("The markets", plot_run(comparison.results["ns"], "markets", None, None), folder / "markets")
        )
    extra_labels = [label.partition(":") for label in [*comparison.results][len(PAPER_DESIGNS) :]]
    methods = [method for _, _, method in extra_labels if method]
    flags = [word for design, _, method in extra_labels if not method for word in ("--design", design)]
    command = _command("compare", scenario, methods, [*flags, "--regret"] if "regret" in comparison.table else flags)
    notes, sections = findings.comparison_notes(comparison), sections + _input_sections(scenario)
    write_report(
        folder, _title("comparison", scenario), findings.comparison_finding(comparison), notes, sections, command
    )


def write_hosting_report(hosting: HostingRecord, folder: Path) -> None:
    """Write the report of a hosting capacity search: the capacities, and a figure of all trials."""
    caption = (
        "The capacity is the prosumers' total installed solar, found to within 2% or one adopter. Those without solar "
        "adopt it in a random order, which is the same for every design. Once all have it, every installation grows."
    )
    sections = [
        _latex_section("Hosting capacity", hosting_report.capacity_table(hosting), folder / "capacity.tex", caption),
        figure_section("The searches", hosting_report.capacity_figure(hosting), folder / "capacity"),
        *_input_sections(hosting.scenario),
    ]
    flags = ["--curtailed-share", f"{hosting.curtailed_share:g}", "--draws", str(hosting.table.draws.iloc[0])]
    flags += [word for design in hosting.table.index for word in ("--design", design)]
    command = _command("hosting-capacity", hosting.scenario, flags=flags)
    title = _title("hosting capacity", hosting.scenario)
    write_report(folder, title, hosting_report.capacity_finding(hosting), hosting.notes, sections, command)


def write_appraisal_report(appraisal: AppraisalRecord, folder: Path) -> None:
    """Write the report of an appraisal: what adopters get, who pays for it, and how the payback moves with adoption."""
    scenario = appraisal.scenario
    tables = [captioned for captioned in appraisal_tables.all_tables(appraisal) if not captioned.table.empty]
    sections = _latex_sections(tables, folder)
    if sections:
        figure = payback_figure(appraisal)
        sections.append(figure_section("Payback as more adopt", figure, folder / "payback", PAYBACK_CAPTION))
    finding, sections = appraisal_findings.appraisal_finding(appraisal), sections + _input_sections(scenario)
    write_report(
        folder, _title("appraisal", scenario), finding, appraisal.notes, sections, _command("appraise", scenario)
    )


def write_study_report(study: StudyRecord, scenario: Scenario, folder: Path) -> None:
    """Write the report of a sweep or Monte Carlo study: means, outcomes, differences between designs, and figures."""
    sections = [
        figure_section("Costs, losses and limits", study_figure(study), folder / "study"),
        *_latex_sections(study_tables.all_tables(study), folder),
    ]
    if sharing_gains(study):
        caption = "The gain is that of the prosumers and the market operator together."
        sections.insert(
            0, figure_section("When sharing pays", plot_study(study, "gain", None), folder / "gain", caption)
        )
    if study_tables.shows_risks(study) and not study.bus_statistics.empty:
        sections.append(figure_section("On the feeder", violation_risk_map(study, scenario.grid), folder / "feeder"))
    write_report(
        folder,
        _title("study", scenario),
        study_findings.study_finding(study),
        study.notes,
        sections + _input_sections(scenario),
        _command("sweep", scenario),
    )
