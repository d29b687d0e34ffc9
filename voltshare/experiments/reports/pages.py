"""Self-contained HTML reports, and the figures that go with them."""

import base64
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from voltshare.devices.batteries import USER_POLICIES
from voltshare.experiments.reports import headlines
from voltshare.experiments.reports.drawing import save_figure
from voltshare.experiments.reports.run_figures import comparison_figure, feeder_figure, series_figure
from voltshare.experiments.reports.study_figures import risk_map, study_figure
from voltshare.experiments.results.folders import replacing
from voltshare.market.methods import USER_METHODS
from voltshare.scenarios.resolved import versions
from voltshare.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from voltshare.experiments.comparison import Comparison
    from voltshare.experiments.runs import Result
    from voltshare.experiments.sweeps import Study


@dataclass(frozen=True)
class Section:
    title: str
    table: pd.DataFrame | None = None
    aside: str = ""
    image: str = ""


def pictured(title: str, figure: Figure, stem: Path, aside: str = "") -> Section:
    """Save a figure as PNG and PDF, and embed it."""
    return Section(title, aside=aside, image=base64.b64encode(save_figure(figure, stem).read_bytes()).decode())


def write_report(folder: Path, title: str, notes: Sequence[str], sections: list[Section], command: str) -> None:
    template = jinja2.Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8"), autoescape=True)
    resolved = folder / "scenario.toml"
    scenario = resolved.read_text(encoding="utf-8") if resolved.exists() else ""
    page = template.render(
        title=title,
        notes=notes,
        sections=sections,
        command=command,
        scenario=scenario,
        versions=versions(),
        most_rows=200,
    )
    with replacing(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8")


def _title(kind: str, scenario: Scenario) -> str:
    return f"voltshare {kind}: {'/'.join(Path(scenario.name).parts[-2:])}"


def _again(verb: str, scenario: Scenario, methods: Sequence[str] = ()) -> str:
    config = scenario.config
    named = [config.method, config.battery.policy, *methods]
    if verb == "sweep":
        named += [*config.sweep.get("method", []), *config.sweep.get("battery.policy", [])]
    words = [
        "voltshare",
        verb,
        "scenario.toml",
        "--out",
        "../again",
        *(word for name in methods for word in ("--method", name)),
    ]
    return shlex.join(words) + " --plugin YOUR_FILE.py" * any(name in USER_METHODS | USER_POLICIES for name in named)


def write_run_report(result: "Result", folder: Path) -> None:
    sections = [Section("Result", headlines.run_headline(result))]
    if violations := (result.summary["diagnosis"] or {}).get("violations"):
        table = pd.DataFrame(violations).round(5)
        sections.append(Section("Limits broken at best", table, "Voltages are in p.u., and loading in percent."))
    if not result.buses.empty:
        sections.append(
            pictured("Voltages and prices", feeder_figure(result), folder / "feeder", "A square marks a slack bus.")
        )
        if len(result.steps) > 1:
            sections.append(pictured("Over time", series_figure(result), folder / "series"))
        costs = result.prosumers.groupby(["market", "prosumer"], as_index=False).cost.sum()
        regions = costs.market.map(result.markets.groupby("market").region.first()).rename("Region")
        spread = costs.groupby(regions).cost.describe(percentiles=[0.05, 0.95]).drop(columns="std").map(headlines.show)
        sections.append(
            Section(
                "A prosumer's cost, by region",
                spread.assign(count=regions.value_counts()).reset_index(),
                "Negative costs are earnings.",
            )
        )
    write_report(
        folder,
        _title("run", result.scenario),
        result.summary["notes"],
        sections,
        _again("run", result.scenario),
    )


def comparison_notes(comparison: "Comparison") -> list[str]:
    shared = comparison.scenario.notes
    own = [
        f"{label}: {note}"
        for label, result in comparison.results.items()
        for note in result.summary["notes"][len(shared) :][:3]
    ]
    return [*shared, *own]


def write_comparison_report(comparison: "Comparison", folder: Path) -> None:
    meaning = (
        "Social cost is resource cost plus priced loss. Share of gain is the part of the planner's saving over ns "
        "that a design achieves; one that breaks a limit can pass 100%."
    )
    sections = [
        Section("Designs", headlines.comparison_headline(comparison), meaning),
        pictured("Voltages, costs and gains", comparison_figure(comparison), folder / "comparison"),
        Section("Mean saving per prosumer against ns", headlines.region_headline(comparison)),
    ]
    command = _again(
        "compare", comparison.scenario, [label[3:] for label in comparison.results if label.startswith("gs:")]
    )
    write_report(folder, _title("comparison", comparison.scenario), comparison_notes(comparison), sections, command)


def study_notes(study: "Study", scenario: Scenario) -> list[str]:
    failed, notes = study.runs[study.runs.status == "failed"], list(scenario.notes)
    if (held := study.runs.draw.nunique()) > max(len(scenario.draws), 1):
        notes.append(f"The folder holds {held} draws, more than were asked for. The figures cover them all.")
    if left_out := int((~study.runs.status.isin(["solved", "violated"])).sum()):
        notes.append(
            f"{left_out} of {len(study.runs)} runs have no clearing. Means and chances describe only the other runs, "
            "which are likely the easier ones."
        )
    if len(failed):
        first = failed.iloc[0]
        notes.append(f"{len(failed)} runs failed, and the same command retries them. Run {first.run}: {first.notes}")
    return notes


def write_study_report(study: "Study", scenario: Scenario, notes: Sequence[str], folder: Path) -> None:
    intervals = "Brackets hold 95% confidence intervals."
    sections = [
        Section("Outcomes", headlines.outcome_headline(study), intervals),
        Section("Means", headlines.mean_headline(study)),
        pictured("Costs, losses and voltages", study_figure(study), folder / "study"),
    ]
    if not study.bus_statistics.empty:
        sections.append(pictured("On the feeder", risk_map(study, scenario.feeder), folder / "feeder"))
    if not study.differences.empty:
        sections.append(
            Section(
                "Paired differences",
                headlines.difference_headline(study),
                "Taken draw by draw, on the same randomness.",
            )
        )
    write_report(
        folder, _title("study", scenario), [*notes, *study_notes(study, scenario)], sections, _again("sweep", scenario)
    )
