"""Run one scenario through the Mesa model, and store or load its result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from voltshare.agents.model import MarketModel
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.errors import InputError
from voltshare.experiments.results.folders import new_results, read_csv, read_versioned, write_csv, write_json
from voltshare.experiments.results.summary import summarise
from voltshare.experiments.results.tables import BUILDERS, build_table, steps_table
from voltshare.scenarios.resolved import write_resolved
from voltshare.scenarios.scenario import Scenario, ScenarioLike, load_scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = (*BUILDERS, "steps")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A summary and five DataFrames, as docs/results.md describes. Without a clearing, all but `steps` are empty."""

    summary: dict[str, Any]
    markets: pd.DataFrame
    prosumers: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    steps: pd.DataFrame
    _source: Scenario | Path

    def __repr__(self) -> str:
        return f"<Result {self.summary['design']}, {self.summary['method']}: {self.status}>"

    @classmethod
    def of(cls, model: MarketModel) -> "Result":
        """The result of the steps that a model has taken so far."""
        scenario, history = model.case, model._history
        if not history:
            raise InputError("The model has taken no step yet. Call its step() or run_model() first.")
        tables = {name: build_table(name, scenario, history) for name in BUILDERS}
        summary = summarise(scenario, history)
        summary["notes"] += own_agent_notes(model.prosumer_class)
        return cls(summary, **tables, steps=steps_table(scenario, history), _source=scenario)

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def scenario(self) -> Scenario:
        return load_scenario(self._source)

    def plot(self) -> "Figure":
        """Voltages and prices on the feeder, in the step that comes nearest to a voltage limit."""
        from voltshare.experiments.reports.run_figures import feeder_figure

        if self.buses.empty:
            raise InputError(f"There is no clearing to plot: the status is {self.status}.")
        return feeder_figure(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables, the summary, the resolved scenario, the figures and an HTML report."""
        from voltshare.experiments.reports.pages import write_run_report

        with new_results(Path(folder), overwrite) as staging:
            write_tables(self, staging)
            write_run_report(self, staging)


def write_tables(result: Result, folder: Path) -> None:
    for name in _TABLES:
        if not (table := getattr(result, name)).empty:
            write_csv(table, folder / f"{name}.csv")
    write_resolved(result.scenario, folder)
    write_json(result.summary, folder / "summary.json")


def own_agent_notes(prosumer_class: type[ProsumerAgent]) -> list[str]:
    if prosumer_class is ProsumerAgent:
        return []
    return [f"Prosumers were of class {prosumer_class.__name__}. To run this again, pass it as prosumer_class."]


def is_refused(summary: Mapping[str, Any]) -> bool:
    """Whether a run lacks the kind of result that its design and method promise."""
    return summary["status"] != "solved" and (summary["status"] != "violated" or summary["promises_security"])


def simulate(
    scenario: Scenario,
    prosumer_class: type[ProsumerAgent] = ProsumerAgent,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> MarketModel:
    model = MarketModel(scenario, prosumer_class=prosumer_class)
    while model.running:
        model.step()
        progress(model.interval, scenario.steps)
    return model


def run(
    scenario: ScenarioLike,
    *,
    design: str | None = None,
    method: str | None = None,
    prosumer_class: type[ProsumerAgent] = ProsumerAgent,
) -> Result:
    """Run every step of a scenario. `design` and `method` override the scenario's own."""
    chosen = {key: value for key, value in (("design", design), ("method", method)) if value is not None}
    return Result.of(simulate(load_scenario(scenario, chosen), prosumer_class))


def load_result(folder: str | Path) -> Result:
    """Read back a folder that `run` or `Result.save` wrote."""
    folder = Path(folder)
    summary = read_versioned(folder / "summary.json", "run")
    tables = {}
    for name in _TABLES:
        path, expected = folder / f"{name}.csv", summary["steps_cleared"] or name == "steps"
        if expected and not path.is_file():
            raise InputError(f"{path} is missing. Run {folder / 'scenario.toml'} again to make it.")
        tables[name] = read_csv(path) if expected else pd.DataFrame()
    return Result(summary, **tables, _source=folder / "scenario.toml")
