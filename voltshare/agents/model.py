"""The Mesa model of the two-layer market. Its agents take part in the stages of `pipeline/stages.py`."""

import itertools
import logging
import re
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import mesa
import numpy as np
from mesa.agent import AgentSet

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.attributes import ObservingAgent, warn_of_hidden_inputs
from voltshare.agents.declared_bids import declared_prosumers
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.mesa_tools import MarketDataCollector, network_space
from voltshare.agents.open_step import OpenStep
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent, clearing_method
from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.market.outcome import Outcome
from voltshare.pipeline.change_notes import assumptions
from voltshare.pipeline.stages import MarketPipeline
from voltshare.pipeline.step_records import StepRecord
from voltshare.scenarios.loading import ScenarioLike, load_scenario

_MESA_ID_COUNTERS = getattr(mesa.Agent, "_ids", None)


class MarketModel(mesa.Model):
    """The market as a Mesa model, to step yourself. One step is one interval.

    Args:
        scenario: Anything that `load_scenario` takes or gives.
        prosumer_class: A subclass of `ProsumerAgent`, a dict of such classes and their shares, or a function from a
            prosumer's id to its class.
        local_market_class: The same for the L-ESMs, with subclasses of `LocalMarketAgent`.
        upper_market_class: A subclass of `UpperMarketAgent`.
        rng: Seeds the agents' `rng` and `random`. By default the scenario's seed and draw do.
        seed: The same, under Mesa's older name.
        learnt: A dict for agents to keep things in, as `model.learnt`. Pass the same one to the next run.
        keep_history: False keeps only the latest step, so that a long run needs little memory. `Result.of` and the
            data collector's table of agents need all steps. The notes then go to the logger `voltshare`.
        **kwargs: Scenario values by key, such as `design="ls"`, for `mesa.batch_run`.

    It has the agents `prosumers`, `local_markets` and `upper_market`, the scenario as `case`, the step's number as
    `interval`, the latest `outcome`, the feeder as the network space `grid`, and a `datacollector`. Power is in kW.

    Example:
        >>> model = vs.MarketModel("lv-day", design="ls")
        >>> model.step(load_kw=0.5, buy_price=0.3)
        >>> model.outcome.status
        'solved'
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        prosumer_class: ClassChoice = ProsumerAgent,
        local_market_class: ClassChoice = LocalMarketAgent,
        upper_market_class: type = UpperMarketAgent,
        rng: Any = None,
        seed: Any = None,
        learnt: dict[str, Any] | None = None,
        keep_history: bool = True,
        **kwargs: Any,  # Mesa 3.3's SolaraViz accepts no other name
    ) -> None:
        loaded = load_scenario(scenario, kwargs).with_actual_values()
        config = loaded.config
        if loaded.day_sample:
            raise InputError(
                f"{loaded.inputs.scenario_file.locate('time.sample_days')}: a model takes every step in turn, so it "
                "cannot run a sample. Remove the key, or use run(), compare() or sweep()."
            )
        if config.fees and config.recovers_income and config.fees.surcharge is None:
            raise InputError(
                f"{loaded.inputs.scenario_file.locate('fees.recover')}: a model that is stepped cannot repeat its run "
                "to find the surcharge. Give that as fees.surcharge; run() reports it as summary['surcharge']."
            )
        if rng is not None and seed is not None:
            raise InputError("MarketModel takes rng or seed, but not both. Give only one.")
        seeded_section = config.monte_carlo or config.population
        default_seed = [seeded_section.seed if seeded_section else 0, config.draw or 0]
        super().__init__(
            rng=np.random.default_rng(next(value for value in (rng, seed, default_seed) if value is not None))
        )
        self.chosen_agent_classes = AgentClasses(prosumer_class, local_market_class, upper_market_class)
        self.learnt, self._keeps_history = {} if learnt is None else learnt, keep_history
        self.logs_notes, self._logged_notes = not keep_history, set[str]()
        self._agent_numbers, self.has_made_agents = itertools.count(1), False
        self.restart(MarketPipeline(loaded))
        self._make_agents()

    def _make_agents(self) -> None:
        (upper_class,) = self._classes("upper_market_class", [UpperMarketAgent.name])
        self.upper_market = upper_class(self)
        market_classes = self._classes("local_market_class", self.case.market_ids)
        self.markets_in_order = [agent_class(self, index) for index, agent_class in enumerate(market_classes)]
        self.local_markets = AgentSet(self.markets_in_order, random=self.random)
        prosumer_classes = self._classes("prosumer_class", self.case.prosumer_ids)
        self.prosumers_in_order = [agent_class(self, index) for index, agent_class in enumerate(prosumer_classes)]
        self.prosumers = AgentSet(self.prosumers_in_order, random=self.random)
        self.has_made_agents = True
        for base, agents in (
            (UpperMarketAgent, [self.upper_market]),
            (LocalMarketAgent, self.markets_in_order),
            (ProsumerAgent, self.prosumers_in_order),
        ):
            for agent in {(type(agent), *vars(agent)): agent for agent in agents}.values():
                warn_of_hidden_inputs(agent, base)
        self._clearing_method = clearing_method(self.upper_market, self.case.method)

    def _classes(self, keyword: str, ids: Sequence[str]) -> list[Any]:
        population = self.case.config.population
        return self.chosen_agent_classes.assign(keyword, ids, population.seed if population else 0)

    def restart(self, pipeline: MarketPipeline, step: int = 0) -> None:
        """Go on from a step of another pipeline with the same markets and prosumers. The agents stay as they are."""
        self.step_pipeline, self.case = pipeline, pipeline.scenario  # Mesa 3.5 reserves the name `scenario`
        self.interval = step  # the number of the step under way, or of the next one
        self._reset_inputs()
        self.history: list[StepRecord] = []
        self.latest: StepRecord | None = None
        self.datacollector = MarketDataCollector(self)
        self.running, self._is_settling = True, False
        self._device_states: dict[str, Array] | None = None

    def _reset_inputs(self) -> None:
        self.step_in_progress = OpenStep(self.case, self.step_pipeline.world.scenario_inputs(self.interval))

    def register_agent(self, agent: mesa.Agent) -> None:
        """Add an agent to the model, and give it an id that is unique within the model."""
        # Mesa 3.3 numbers agents in a class-level dict, which keeps every model alive. Count here instead.
        if _MESA_ID_COUNTERS is not None:
            _MESA_ID_COUNTERS.pop(self, None)
            agent.unique_id = next(self._agent_numbers)
        super().register_agent(agent)

    def deregister_agent(self, agent: mesa.Agent) -> None:
        """Remove an agent from the model. Removing a prosumer or a market is an error."""
        if isinstance(agent, ObservingAgent):
            raise InputError(
                "An agent of the market cannot be removed, as its load stays on the feeder. To take a prosumer out, "
                "set its load_kw, solar_kw and capacity_kw to 0 in observe()."
            )
        super().deregister_agent(agent)

    @property
    def outcome(self) -> Outcome | None:
        """The outcome of the latest step, or None before the first."""
        return self.latest.outcome if self.latest else None

    @property
    def device_states(self) -> dict[str, Array]:
        """The built-in devices' ratings and states by prosumer, at the start of the next step to be cleared."""
        if self._device_states is None:
            self._device_states = self.step_pipeline.device_fleet.observable_states(self.interval + self._is_settling)
        return self._device_states

    @cached_property
    def prosumer_buses(self) -> Array:
        """The position of each prosumer's bus among the feeder's buses."""
        return self.case.grid.bus_names.positions(self.case.community.buses, "bus")

    @cached_property
    def grid(self) -> Any:
        """The feeder as a Mesa network space, with a cell for each bus that holds the prosumers there."""
        return network_space(self)

    def kept_history(self) -> list[StepRecord]:
        """Return the records of all steps so far. Raise an `InputError` if there are none, or they were not kept."""
        if not self._keeps_history:
            raise InputError("This model keeps only its latest outcome. Make a MarketModel without keep_history=False.")
        if not self.history:
            raise InputError("The model has taken no step yet. Call its step() or run_model() first.")
        return self.history

    def step(self, **values: Any) -> None:
        """Simulate one interval: agents observe and bid, the market clears and settles, and agents step.

        Args:
            **values: This step's real values, which agents then see in `observe`. Any input that an agent can set may
                be given: by prosumer, such as `load_kw`, `solar_kw`, `load_kvar` and `q_kvar`; by market, `buy_price`
                and `sell_price`; and `slack_pu`. Each is a dict or Series by id, an array, or one number for all. What
                is left out, or None, keeps the scenario's value.

        A step that fails before settlement can be run again. One that fails in an agent's `step` counts as done.
        """
        if self._is_settling:
            raise InputError(
                f"Step {self.interval} was stopped while it was being settled and recorded, so its state is unknown. "
                "Make a new model. Result.of(model) still gives the earlier steps."
            )
        try:
            inputs = self.observe_next_step(**values).close()
            outcome = self.step_pipeline.clear(
                inputs, partial(declared_prosumers, self.markets_in_order), self._clearing_method
            )
        except BaseException:
            self._reset_inputs()  # otherwise changes made in `observe` would apply twice
            raise
        self._is_settling = True
        self.latest, self._device_states = self.step_pipeline.settle(inputs, outcome), None
        if self._keeps_history:
            self.history.append(self.latest)
        if self.logs_notes:
            self._log_new_notes([*self.case.notes, *outcome.notes, *assumptions(self.case, inputs.names_set)])
        try:
            self.prosumers.do("step")
            self.local_markets.do("step")
            self.upper_market.step()
        finally:
            self.datacollector.collect(self)
            self.interval += 1
            self.running, self._is_settling = self.interval < self.case.steps, False

    def _log_new_notes(self, notes: list[str]) -> None:
        """Log the notes that no result will show. One that recurs with other numbers is logged only the first time."""
        for note in notes:
            if (wording := re.sub(r"[-+,.\d]+", "", note)) not in self._logged_notes:
                self._logged_notes.add(wording)
                logging.getLogger("voltshare").warning("Step %d: %s", self.interval, note)

    def observe_next_step(self, **values: Any) -> OpenStep:
        """Return the next step's inputs, with these values from outside. The agents observe them, once in each step."""
        if self.step_in_progress.scenario_inputs.step != self.interval:
            self._reset_inputs()
        step = self.step_in_progress
        for name, given in values.items():
            if given is not None:
                step.set_from_outside(name, given)
        if values:
            step.close()  # this refuses invalid values before any agent has acted on them
        if not step.is_observed:
            step.is_observing = True
            self.upper_market.observe()
            self.local_markets.do("observe")
            self.prosumers.do("observe")
            step.is_observing, step.is_observed = False, True
        return step

    def _wrapped_step(self, *args: Any, **values: Any) -> None:
        """Pass the caller's values on to `step`. Mesa wraps that method, and from 3.5 passes no arguments on."""
        user_step = self._user_step  # type: ignore[has-type]
        self._user_step = partial(user_step, *args, **values)
        try:
            super()._wrapped_step()
        finally:
            self._user_step = user_step

    def _do_step(self) -> None:
        """Schedule the next step even after an exception. Mesa 3.5 does so only if this step's event returns."""
        try:
            super()._do_step()
        except BaseException:
            self._default_schedule._schedule_next(self.time + 1)
            raise
