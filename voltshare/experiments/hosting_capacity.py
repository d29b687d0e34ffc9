"""Find the solar hosting capacity: the most solar for which curtailment stays below a share, for each design.

Solar grows along one path. Prosumers without solar adopt it in a random order, which each draw fixes. Once all have
adopted, every installation is scaled up. If the existing solar is already too much, it is scaled down instead.
Bisection finds the capacity on that path, and assumes that the curtailed share never falls as solar grows. Shed load
is a sign of too little solar, not of too much: such a trial cannot be the capacity, but the search continues upwards.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.errors import InputError
from voltshare.experiments import user_code
from voltshare.experiments.cluster import WorkerPayload, open_client, worker_count
from voltshare.experiments.execution.runner import Progress, progress_counter
from voltshare.experiments.reports.html_rendering import render_html
from voltshare.experiments.reports.labels import join_with_and
from voltshare.experiments.reports.text.contents import hosting_contents
from voltshare.experiments.reports.text.hosting_text import capacity_table
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.results.hosting_record import HostingRecord
from voltshare.experiments.results.result_folders import FORMAT_VERSION, staged_results, write_json
from voltshare.experiments.results.table_files import write_csv
from voltshare.experiments.runs import Result, run
from voltshare.market.designs.catalogue import find_design
from voltshare.notes import stored_notes, with_prefix
from voltshare.scenarios.loading import ScenarioLike, load_scenario
from voltshare.scenarios.resolved_scenario import write_resolved
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.scheduling_notes import describe_scheduler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REL_TOL, _MAX_SCALE, _MIN_SCALE = 0.02, 64.0, 1 / 64
_SHARE_TOLERANCE = 1e-7  # on the curtailed share of the solar energy
_MAX_DRAWS = 10_000


class HostingCapacity(HostingRecord):
    """The hosting capacities found: `table` by design, `draws` by design and draw, and `trials` by run."""

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return render_html(hosting_contents(self))

    def plot(self) -> "Figure":
        """Plot curtailment against installed solar, beside each design's capacity in every draw."""
        from voltshare.experiments.reports.figures.hosting_figures import capacity_figure

        return capacity_figure(self)

    def to_latex(self) -> str:
        """Return the capacities as a LaTeX table, which needs the package booktabs."""
        return latex_table(capacity_table(self))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the three tables, the figure and an HTML report to a folder."""
        from voltshare.experiments.reports.report_files import write_hosting_report

        with staged_results(Path(folder), overwrite) as staging:
            for name, table in (("capacity", self.table.reset_index()), ("draws", self.draws), ("trials", self.trials)):
                write_csv(table, staging / f"{name}.csv")
            write_resolved(self.scenario, staging)
            write_hosting_report(self, staging)
            metadata = {
                "format_version": FORMAT_VERSION,
                "kind": "hosting-capacity",
                "curtailed_share": self.curtailed_share,
            }
            rows = self.table.reset_index().to_dict("records")
            write_json(metadata | {"designs": rows} | stored_notes(self.notes), staging / "summary.json")


class _SolarLevel(NamedTuple):
    """A point on the path of solar growth: the number of adopters, and the factor on every installation."""

    adopters: int
    scale: float


class _SearchResult(NamedTuple):
    trials: list[dict[str, Any]]
    inputs_set: set[str]  # by a user's agents


class _CapacitySearch:
    """The search for the hosting capacity under one design and in one draw. `trials` gets a row for each run."""

    def __init__(self, scenario: Scenario, max_share: float, agents: AgentClasses) -> None:
        self._agents = agents
        self._scenario, self._max_share, self._eligible = scenario, max_share, scenario.adopted.solar_candidate_count
        self.trials: list[dict[str, Any]] = []
        self.inputs_set: set[str] = set()

    def run_trials(self) -> None:
        """Run trials until the capacity is bracketed closely enough, or the scale reaches its limit."""
        no_adopters, all_adopters = _SolarLevel(0, 1.0), _SolarLevel(self._eligible, 1.0)
        if self._is_feasible(all_adopters):
            self._bracket_and_bisect(all_adopters, 2.0)
        elif self._eligible and self._is_feasible(no_adopters):
            self._bisect(no_adopters, all_adopters)
        elif self._scenario.solar_size_kw.any():
            self._bracket_and_bisect(no_adopters, 0.5)

    def _bracket_and_bisect(self, point: _SolarLevel, factor: float) -> None:
        """Scale up from a feasible point, or down from an infeasible one, until feasibility changes. Then bisect."""
        while _MIN_SCALE < point.scale < _MAX_SCALE:
            previous, point = point, point._replace(scale=factor * point.scale)
            if self._is_feasible(point) != (factor > 1):
                self._bisect(*sorted((previous, point)))
                return

    def _bisect(self, low: _SolarLevel, high: _SolarLevel) -> None:
        while high.adopters - low.adopters > max(1, _REL_TOL * low.adopters) or high.scale > (1 + _REL_TOL) * low.scale:
            middle = _SolarLevel((low.adopters + high.adopters) // 2, (low.scale + high.scale) / 2)
            low, high = (middle, high) if self._is_feasible(middle) else (low, middle)

    def _is_feasible(self, point: _SolarLevel) -> bool:
        """Run and record a trial. Return whether every step keeps its limits, with no more curtailment than allowed."""
        overrides = {
            "adoption.solar_share": point.adopters / max(self._eligible, 1),
            "market.solar_scale": point.scale * self._scenario.config.market.solar_scale,
        }
        result = run(self._scenario.with_values(overrides), **self._agents.custom)
        summary = result.summary
        self.inputs_set.update(summary["inputs_set"])
        solar_kwh = (summary["solar_kwh"] or 0.0) * _solar_fraction(result.scenario)
        share = _lost_solar_kwh(result) / solar_kwh if solar_kwh else 0.0
        is_feasible = result.status == "solved" and share <= self._max_share + _SHARE_TOLERANCE
        self.trials.append(
            {
                "solar_kw": float(result.scenario.solar_size_kw.sum()),
                "adopters": point.adopters,
                **{key.partition(".")[2]: value for key, value in overrides.items()},
                "curtailed_share": share if result.status == "solved" else np.nan,
                "shed_kwh": summary["shed_kwh"],
                "status": result.status,
                "holds": is_feasible and not summary["shed_kwh"],
            }
        )
        return is_feasible


def _solar_fraction(scenario: Scenario) -> float:
    """Return the share of a run's `solar_kwh` that is solar, and not the grid's other generation, such as wind."""
    other_generation, steps = scenario.profiles.other_generation, range(scenario.steps)
    if other_generation is None or not other_generation.weights.nnz:
        return 1.0
    total_kw = sum(scenario.forecast_at(step).solar_kw.sum() for step in steps)
    return float(1 - sum(other_generation.at_step(step).sum() for step in steps) / total_kw) if total_kw else 1.0


class _SearchJob:
    """The searches of all designs and draws. It carries all its inputs, so that it can be sent to Dask workers."""

    def __init__(self, scenario: Scenario, max_share: float, agents: AgentClasses) -> None:
        self.scenario, self.max_share, self.agents = scenario, max_share, agents
        self.plugins = user_code.registered_plugins()

    def do(self, task: tuple[str, int]) -> _SearchResult:
        """Search for the capacity of one (design, draw), and return its trials."""
        user_code.install_plugins(self.plugins)
        (design, draw), adoption = task, self.scenario.config.adoption
        assert adoption
        search = _CapacitySearch(
            self.scenario.with_values({"design": design, "adoption.seed": adoption.seed + draw}),
            self.max_share,
            self.agents,
        )
        search.run_trials()
        rows = [{"design": design, "draw": draw, "seed": adoption.seed + draw} | trial for trial in search.trials]
        return _SearchResult(rows, search.inputs_set)

    def execute(self, tasks: list[tuple[str, int]], workers: int) -> Iterator[_SearchResult]:
        """Yield the trials of each search in order, from this process or from a local cluster."""
        if min(workers, len(tasks)) <= 1:
            yield from map(self.do, tasks)
            return
        with open_client(min(workers, len(tasks)), None) as client:
            scattered = WorkerPayload(client, self)
            yield from (future.result() for future in [scattered.submit(task) for task in tasks])


def hosting_capacity(
    scenario: ScenarioLike,
    *,
    curtailed_share: float = 0.01,
    designs: Sequence[str] = ("ns", "ls", "gs"),
    draws: int = 10,
    workers: int | None = 1,
    progress: Progress = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
) -> HostingCapacity:
    """Find each design's hosting capacity: the most solar for which curtailment stays below a share.

    Args:
        scenario: Anything that `load_scenario` takes or gives. `[adoption]` sets the sizes and the first seed.
        curtailed_share: The largest share of the run's solar energy that may be curtailed, from 0 to below 1.
        designs: The names of the designs to study.
        draws: The number of random orders in which prosumers adopt solar. Every design gets the same ones.
        workers: The number of processes that share the searches. None is one for each core.
        progress: True for a bar with the time left, or a function to call with the searches done and their total.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.

    Returns:
        The DataFrames `table`, `draws` and `trials`, with `notes`, `plot()`, `to_latex()` and `save(folder)`. Capacity
        is all of the prosumers' installed solar, in kW.

    Example:
        >>> noon = vs.load_scenario("solar-street", {"time.interval_minutes": 720, "battery.policy": "idle"})
        >>> list(vs.hosting_capacity(noon, designs=["ns"], draws=1).table.columns)
        ['median_kw', 'least_kw', 'most_kw', 'draws']
    """
    designs = list(dict.fromkeys([designs] if isinstance(designs, str) else designs))
    _check_arguments(curtailed_share, designs, draws)
    agents = AgentClasses(prosumer_class, local_market_class, upper_market_class)
    notes = user_code.custom_agent_notes(agents, [find_design(design) for design in designs])
    loaded = _with_adoption_and_relief(load_scenario(scenario), notes.append)
    if loaded.day_sample:
        raise InputError(
            f"{loaded.inputs.scenario_file.locate('time.sample_days')}: the hosting capacity depends on the worst "
            "steps, which a sample of days may miss. Remove the key."
        )
    if _is_the_same_in_every_draw(loaded) and draws > 1:
        notes.append("Every prosumer already has solar, so all draws would be the same. Only one is searched.")
        draws = 1
    notes += _notes_on_designs(loaded, designs)
    tasks, rows = [(design, draw) for draw in range(draws) for design in designs], list[dict[str, Any]]()
    inputs_set: set[str] = set()
    with progress_counter(progress, "Searches", 0, len(tasks)) as advance:
        for search in _SearchJob(loaded, curtailed_share, agents).execute(tasks, worker_count(workers)):
            rows += search.trials
            inputs_set |= search.inputs_set
            advance(1)
    if "solar_kw" in inputs_set:
        notes.append(
            "Your agents set solar_kw. The search raises only the scenario's solar, so the capacities are wrong unless "
            "the agents' values rise in proportion to it."
        )
    return HostingCapacity.from_trials(loaded, curtailed_share, pd.DataFrame(rows), notes, sorted(inputs_set))


def _lost_solar_kwh(result: Result) -> float:
    """Return the solar energy that was curtailed, or that a network charge, and not a negative tariff, turned down."""
    steps = result.steps
    by_charge = result.scenario.design.trading.holds_auction & (steps.sell_price >= 0)
    return result.summary["curtailed_kwh"] + float(steps.turned_down_kwh[by_charge].sum())


def _notes_on_designs(scenario: Scenario, designs: list[str]) -> Iterator[str]:
    """Yield notes on whose curtailment counts, and on who schedules the devices under each design."""
    chosen = [find_design(name) for name in designs]
    if codes := [
        design.title for design in chosen if not (design.optimises_controls or design.enforces_voltage_limits)
    ]:
        yield (
            f"{join_with_and(codes)}: a grid code's own curtailment counts. The capacity may therefore reflect "
            "the grid code, and not the feeder's limits."
        )
    for design in chosen:
        yield from (
            with_prefix(f"{design.short_title}: ", note)
            for note in describe_scheduler(scenario.under_design(design.name))
        )
        if design.trading.holds_auction:
            yield f"{design.short_title}: solar that a network charge turns down counts as curtailed."


def _check_arguments(curtailed_share: float, designs: list[str], draws: int) -> None:
    if not 0 <= curtailed_share < 1:
        raise InputError(f"curtailed_share is {curtailed_share:g}. It must be from 0 to below 1: write 1% as 0.01.")
    if not 1 <= draws <= _MAX_DRAWS:
        raise InputError(f"draws is {draws}. It must be from 1 to {_MAX_DRAWS:,}.")
    if not designs:
        raise InputError("designs is empty. Name at least one.")
    for design in designs:
        find_design(design)


def _with_adoption_and_relief(scenario: Scenario, add_note: Callable[[str], None]) -> Scenario:
    """Check that the scenario suits a search, and return it with curtailment enabled and no solar adopters yet."""
    config, place = scenario.config, scenario.inputs.scenario_file.locate
    if config.relief and config.relief.curtailment == "none":
        raise InputError(f'{place("relief.curtailment")}: is "none", so nothing is ever curtailed. Choose another.')
    if not config.market.solar_scale:
        raise InputError(f"{place('market.solar_scale')}: is 0, so there is no solar to host. Remove it.")
    if config.adoption and config.adoption.progress < 1:
        raise InputError(f"{place('adoption.progress')}: the search itself decides how many adopt. Remove the key.")
    if config.relief is None:
        add_note("The scenario has no [relief], so its defaults are used.")
    if config.adoption and config.adoption.solar_share:
        add_note("adoption.solar_share is not used, because the search varies it.")
    if config.sweep or (config.monte_carlo and config.draw is None):
        add_note("[sweep] and the draws of [monte_carlo] are not run here.")
    full_adoption = {
        "relief.curtailment": config.relief.curtailment if config.relief else "least",
        "adoption.solar_share": 1.0,
    }
    scenario = scenario.with_values(full_adoption)
    if not any(scenario.prosumers_at(step).solar_kw.any() for step in range(scenario.steps)):
        raise InputError(f"{place('time')}: the sun shines in none of its steps. Choose a sunny period.")
    return scenario.with_values({"adoption.solar_share": 0.0})


def _is_the_same_in_every_draw(scenario: Scenario) -> bool:
    adoption = scenario.config.adoption
    return not scenario.adopted.solar_candidate_count and not (adoption and adoption.battery_share)
