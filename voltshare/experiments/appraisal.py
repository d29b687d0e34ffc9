"""Appraise an adoption: run each design with and without the equipment, and weigh the savings against its cost.

The runs are those of a study over the designs and `adoption.progress`, so they are paired by draw, resume, and use
workers as any study's do.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.errors import InputError, listing
from voltshare.experiments.execution.runner import Progress
from voltshare.experiments.reports.html_rendering import render_html
from voltshare.experiments.reports.text.appraisal_findings import appraisal_notes
from voltshare.experiments.reports.text.appraisal_tables import adopters_table
from voltshare.experiments.reports.text.contents import appraisal_contents
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.results.comparison_record import BENCHMARKS
from voltshare.experiments.results.result_folders import catch_write_errors, write_json
from voltshare.experiments.studies.adoption_savings import PairedRuns
from voltshare.experiments.studies.appraisal_job import PROGRESS_KEY, AppraisalJob
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.experiments.studies.capital_costs import NOTHING, capital_table
from voltshare.experiments.studies.study_record import NOTES_FILE
from voltshare.experiments.sweeps import finished_study, write_tables
from voltshare.experiments.user_code import custom_agent_notes
from voltshare.market.designs.catalogue import find_design
from voltshare.notes import stored_notes
from voltshare.scenarios.design_compatibility import designs_in_study
from voltshare.scenarios.loading import ScenarioLike, load_scenario
from voltshare.scenarios.participants.equipment import equipment_table
from voltshare.scenarios.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_DEFAULT_DESIGNS = ("ns", "ls", "gs")
_DEFAULT_STAGES, _MAX_STAGES = 4, 100


class Appraisal(AppraisalRecord):
    """A finished appraisal, as `appraise` returns it."""

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return render_html(appraisal_contents(self))

    @property
    def equipment(self) -> "pd.DataFrame":
        """Each prosumer's bus, market and equipment after the adoption, in the first draw."""
        return equipment_table(self.first_draw)

    def plot(self) -> "Figure":
        """Plot the payback against the share of the prosumers that has adopted, for each design."""
        from voltshare.experiments.reports.figures.payback_figures import payback_figure

        return payback_figure(self)

    def to_latex(self) -> str:
        """Return the adopters' savings and paybacks as a LaTeX table, which needs the package booktabs."""
        return latex_table(adopters_table(self))


def appraise(
    scenario: ScenarioLike,
    *,
    designs: Sequence[str] = (),
    stages: int | None = None,
    out: str | Path | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: Progress = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
) -> Appraisal:
    """Find what the equipment of `[adoption]` saves its owners under each design, and what it does to the others.

    Each design is run with and without the equipment, on the same days and draws. `[investment]` gives its prices.

    Args:
        scenario: Anything that `load_scenario` takes or returns, with an `[adoption]`.
        designs: The designs to run. By default they are those of `[sweep]`, or else NS, LS, GS and the scenario's own.
        stages: In how many equal stages the adopters install, by default 4, or those of `adoption.progress` in
            `[sweep]`. Each stage is a point of the figure, and takes a run for each design.
        out: A folder for the runs, the tables and a report. The same call resumes it.
        workers: The number of local processes. None is one for each core.
        scheduler: The address of a running Dask scheduler, to use in place of local workers.
        progress: True for a bar with the time left, or a function that is called with the runs done and their total.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.

    Returns:
        An appraisal with the DataFrames `table`, `groups`, `prosumers`, `stages`, `equipment` and `runs`, and with
        `notes`, `plot()` and `to_latex()`. Savings and gains are for a year of 8,760 hours.

    Example:
        >>> scenario = vs.load_scenario("solar-street", {"time.steps": 24, "adoption.battery_share": 0.2})
        >>> list(vs.appraise(scenario, designs=["ns", "gs"], stages=1).table.index)
        ['ns', 'gs']
    """
    agents, given = AgentClasses(prosumer_class, local_market_class, upper_market_class), load_scenario(scenario)
    job = AppraisalJob(_as_study(given, designs, stages), agents)
    notes = custom_agent_notes(agents, designs_in_study(job.scenario.design, job.scenario.config))
    if unused := [key for key in given.config.sweep if key not in job.scenario.config.sweep]:
        notes.append(f"An appraisal does not sweep {listing(unused)}. It takes the scenario's own values.")
    if out and (Path(out) / "study.json").exists() and not (Path(out) / "costs").exists():
        raise InputError(f"{out} holds a sweep, whose runs lack what an appraisal needs. Choose another folder.")
    with (
        nullcontext(out) if out else TemporaryDirectory() as folder,
        finished_study(job, Path(folder), workers, scheduler, progress) as study,
    ):
        appraisal = Appraisal.from_runs(job.scenario, PairedRuns(study, job.scenario, job.draws))
        appraisal.notes.extend([*appraisal_notes(appraisal), *notes])
        if out:
            _write_files(appraisal, Path(out))
    return appraisal


def _as_study(scenario: Scenario, designs: Sequence[str], stages: int | None) -> Scenario:
    """Return the scenario with a sweep over the designs and the stages, in place of any that it has."""
    config, progress = scenario.config, _stages(scenario, stages)
    if not designs:
        swept = config.sweep.get("design")
        designs = [name for name in swept if name not in BENCHMARKS] if isinstance(swept, list) else ()
    names = [designs] if isinstance(designs, str) else designs or [*_DEFAULT_DESIGNS, config.design]
    sweep = {"design": list(dict.fromkeys(find_design(name).name for name in names)), PROGRESS_KEY: progress}
    overrides: dict[str, Any] = {"sweep": sweep, PROGRESS_KEY: progress[-1]}
    if config.fees and config.recovers_income and config.fees.recover_adoption is None:
        overrides["fees.recover_adoption"] = True
    return scenario.with_values(overrides)


def _stages(scenario: Scenario, stages: int | None) -> list[float]:
    """Return the values of `adoption.progress` to run, from 0 up: those of `[sweep]`, or else equal steps."""
    adoption, locate = scenario.config.adoption, scenario.inputs.scenario_file.locate
    if adoption is None:
        raise InputError(
            f"{locate('adoption')}: is missing, so there is no equipment to appraise. Add [adoption] with a "
            "solar_share, a battery_share or a table of named prosumers."
        )
    if stages is not None and stages not in range(1, _MAX_STAGES + 1):
        raise InputError(f"stages is {stages!r}. It must be a whole number from 1 to {_MAX_STAGES}.")
    if stages is None and (swept := scenario.config.sweep.get(PROGRESS_KEY)) is not None:
        if not (isinstance(swept, list) and all(isinstance(value, int | float) and 0 <= value <= 1 for value in swept)):
            raise InputError(f"{locate('sweep')}: {PROGRESS_KEY!r} needs a list of shares, such as [0.5, 1].")
        values = sorted({0.0, *map(float, swept)})
        _count_adopters(scenario, values[-1])
        return values
    count = min(int(stages or _DEFAULT_STAGES), _count_adopters(scenario, adoption.progress))
    return [adoption.progress * (stage / count) for stage in range(count + 1)]


def _count_adopters(scenario: Scenario, progress: float) -> int:
    """Return the number of prosumers whose equipment is appraised, or raise an `InputError` if there are none."""
    assert scenario.config.adoption
    if not (count := int((capital_table(scenario, progress).adopted != NOTHING).sum())):
        equipment = {"both": "anything", "solar": "solar", "battery": "a battery"}[scenario.config.adoption.appraised]
        raise InputError(
            f"{scenario.inputs.scenario_file.locate('adoption')}: nobody adopts {equipment}, so there is nothing to "
            "appraise. The shares are of those who have none. Raise one, or name prosumers in adoption.table."
        )
    return count


def _write_files(appraisal: Appraisal, folder: Path) -> None:
    from voltshare.experiments.reports.report_files import write_appraisal_report

    tables = {name: getattr(appraisal, name) for name in ("groups", "prosumers", "stages", "equipment")}
    with catch_write_errors(folder):
        write_tables(tables | {"appraisal": appraisal.table.reset_index()}, folder)
        write_json(stored_notes(appraisal.notes), folder / NOTES_FILE)
        write_appraisal_report(appraisal, folder)
