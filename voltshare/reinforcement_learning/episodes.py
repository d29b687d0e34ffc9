"""Run episodes of a `MarketModel` in which actions control some prosumers. Arrays have a row for each such learner.

This module is independent of PettingZoo and Gymnasium. `environments.py` adapts it to both.
"""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.model import MarketModel
from voltshare.arrays import Array
from voltshare.errors import InputError, suggest
from voltshare.experiments.runs import Result
from voltshare.market.outcome import Outcome
from voltshare.market.settlement.ledger import CARRIED
from voltshare.pipeline.stages import CheckSettings, MarketPipeline
from voltshare.pipeline.step_records import StepRecord
from voltshare.reinforcement_learning.observations import Observer, observation_names
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.scenario_checks import UNUSED_OUTLOOK

ACTIONS = ("markup", "battery", "waiting")
_MAX_STEPS_AHEAD = 1000
_PERFECT_FORESIGHT_WARNING = (
    "Devices are scheduled on perfect knowledge of the scenario's load and solar, so their states and the prices "
    'reveal the future to a learner. Set outlook.method to "yesterday", or to "perfect" if you intend that.'
)


class EpisodeSettings(NamedTuple):
    """The keyword arguments of `parallel_env` and `gym_env`. None selects the default."""

    learners: Sequence[str] | None
    episode_steps: int | None
    outlook_steps: int | None
    no_clearing_reward: float | None


class Episodes:
    """One episode after another of a scenario: applies the actions, steps the model, and computes the rewards."""

    def __init__(self, scenario: Scenario, settings: EpisodeSettings, agents: AgentClasses) -> None:
        self._scenario, self._no_clearing_reward = scenario, settings.no_clearing_reward
        self._learners = _learner_indices(settings.learners, scenario.prosumer_ids)
        self.names = [scenario.prosumer_ids[index] for index in self._learners]
        self._steps = _whole_number("episode_steps", settings.episode_steps, scenario.steps, 1, scenario.steps)
        in_6_hours = min(round(6 / scenario.hours), scenario.steps - 1, _MAX_STEPS_AHEAD)
        self._steps_ahead = _whole_number("outlook_steps", settings.outlook_steps, in_6_hours, 0, _MAX_STEPS_AHEAD)
        reward = settings.no_clearing_reward
        if reward is not None and not (isinstance(reward, Real) and np.isfinite(reward)):
            raise InputError(f"no_clearing_reward is {reward!r}. Give a finite number, or leave it out.")
        self.observation_names = observation_names(self._steps_ahead)
        self._draws = scenario.draws if scenario.config.draw is None else [scenario.config.draw]
        if scenario.uses_outlook and scenario.config.outlook is None:
            warnings.warn(_PERFECT_FORESIGHT_WARNING, stacklevel=3)
        self.model = MarketModel(scenario, **agents.custom)
        self._observer: Observer | None = None
        self._steps_taken = 0

    @property
    def is_over(self) -> bool:
        """Whether no episode is under way, because the last one has ended or none has been started."""
        return self._observer is None or not self.model.running

    def reset(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> tuple[Array, dict[str, Any]]:
        """Start an episode, and return the first observations and an info with its `first_step` and `draw`."""
        first, draw = self._choose_episode(rng, dict(options or {}))
        scenario = self._scenario.for_draw(draw)
        episode = scenario if self._steps == scenario.steps else scenario.slice_steps(first, first + self._steps)
        if custom := self.model.chosen_agent_classes.custom:  # a user's agents may have a state, so they are made anew
            self.model = MarketModel(episode, **custom, rng=rng.integers(2**63), learnt=self.model.learnt)
        self.model.restart(MarketPipeline(episode, CheckSettings(diagnose=False, earlier_steps=self._steps_taken)))
        self._observer = Observer(scenario, first, self._learners, self._steps_ahead)
        self._carried_cost = np.zeros(len(self._scenario.prosumer_ids))
        return self._observer.observe(self.model), {"first_step": first, "draw": draw}

    def _choose_episode(self, rng: np.random.Generator, options: dict[str, Any]) -> tuple[int, int | None]:
        """Choose an episode's first step and draw. Episodes lie end to end, so daily ones start at the same hour."""
        steps = self._scenario.steps
        first = self._steps * int(rng.integers(steps // self._steps))
        draw = self._draws[rng.integers(len(self._draws))] if self._draws else None
        first = _whole_number("first_step", options.pop("first_step", None), first, 0, steps - self._steps)
        if (requested := options.pop("draw", None)) is not None and requested not in self._scenario.draws:
            raise InputError(f"draw is {requested!r}, but the scenario has no such draw. See monte_carlo.draws.")
        if options:
            warnings.warn(f"reset() takes the options first_step and draw, not {list(options)}.", stacklevel=4)
        return first, draw if requested is None else int(requested)

    def step(self, actions: Array) -> tuple[Array, Array, dict[str, Any]]:
        """Clear one step, and return the observations, rewards and grid state. An invalid action changes nothing."""
        if self._observer is None or self.is_over:
            raise InputError("No episode is under way. Call reset() first.")
        for learner, action in np.argwhere(np.isnan(actions))[:1]:
            raise InputError(f"The action of {self.names[learner]!r} is NaN in its {ACTIONS[action]}. Give a number.")
        model = self.model
        ratings_kw = {kind: model.device_states[f"{kind}_rated_kw"] for kind in ACTIONS[1:]}
        self._apply_actions(np.clip(actions, -1, 1), ratings_kw)
        model.step()
        self._steps_taken += 1
        assert model.outcome
        bills = self._bills(model.outcome, ratings_kw["battery"] + ratings_kw["waiting"])
        rewards = 0.0 - bills - self._cost_of_unbilled_energy()
        return self._observer.observe(model), rewards, _grid_state(model.outcome)

    def _apply_actions(self, actions: Array, ratings_kw: dict[str, Array]) -> None:
        """Add to the learners' markups and shifts, in units of the tariffs' spread and of the rated power."""
        step, learners = self.model.observe_next_step(), self._learners
        markup, *shifts = actions.T
        if markup.any():
            markets = step.close().markets
            spread = markets.buy_price - markets.capped_sell_price
            step.array("bid_markup")[learners] += markup * spread[step.scenario_inputs.actual.market[learners]]
        for kind, shift in zip(ACTIONS[1:], shifts, strict=True):
            if shift.any():
                shift_kw = step.array(f"{kind}_shift_kw")
                shift_kw[learners] = np.nan_to_num(shift_kw[learners]) + shift * ratings_kw[kind][learners]

    def _cost_of_unbilled_energy(self) -> Array:
        """Return each learner's cost of the energy that it missed in this step, and in the last step its carried cost.

        Without it, a learner would be rewarded for emptying its battery or for leaving its car uncharged.
        """
        fleet, hours = self.model.step_pipeline.device_fleet, self._scenario.hours
        entries = fleet.bookkeeper.value_unbilled(fleet.device_energy)
        self._carried_cost = self._carried_cost + hours * sum(entries[item].amount for item in CARRIED)
        return (hours * entries["missed_energy"].amount + self._carried_cost * self.is_over)[self._learners]

    def _bills(self, outcome: Outcome, device_kw: Array) -> Array:
        """Return each learner's bill. With no clearing, return a penalty, so that causing that does not pay."""
        record, learners = self.model.latest, self._learners
        assert record
        if outcome.bills:
            return record.hours * outcome.bills.cost[learners]
        if self._no_clearing_reward is not None:
            return np.full(len(learners), -float(self._no_clearing_reward))
        return self._worst_case_bills(record, device_kw)[learners]

    def _worst_case_bills(self, record: StepRecord, device_kw: Array) -> Array:
        """Return each prosumer's utility bill for all that it could draw, or could feed in at a price below 0."""
        prosumers, markets, fleet = record.prosumers, record.markets, self.model.step_pipeline.device_fleet
        drawn_kw = np.maximum(prosumers.load_kw, 0) + device_kw
        fed_kw = np.maximum(prosumers.solar_kw, 0) + prosumers.capacity_kw + device_kw
        if (offers := prosumers.with_offers(fleet.user_device_offers).offers) is not None:
            np.add.at(drawn_kw, offers.prosumer, np.maximum(-offers.min_kw, 0))
            np.add.at(fed_kw, offers.prosumer, np.maximum(offers.max_kw, 0))
        bills = record.hours * np.maximum(
            markets.buy_price[prosumers.market] * drawn_kw, -markets.sell_price[prosumers.market] * fed_kw
        )
        if peaks := fleet.bookkeeper.peak_tracker:
            rise_kw = np.maximum(drawn_kw - peaks.peak_before_kw(record.step), 0)
            bills = bills + peaks.tariff.price_per_kw(peaks.tariff.month_at(record.step)) * rise_kw
        return np.maximum(bills, 0)

    def result(self) -> Result:
        """Return the episode so far as a `Result`, with a note that actions controlled some prosumers."""
        if self._observer is None or not self.model.history:
            raise InputError("The episode has no step yet. Call reset() and step() first.")
        result = Result.of(self.model)
        notes = [note for note in result.summary["notes"] if note != UNUSED_OUTLOOK]
        actions = f"Actions controlled {len(self.names):,} of the prosumers. A rerun of the scenario omits the actions."
        result.summary["notes"] = [actions, *notes]
        return result


def _grid_state(outcome: Outcome) -> dict[str, Any]:
    """Return a step's status and the grid metrics that it has. On an unbalanced grid they are those of its phases."""
    state: dict[str, Any] = {"status": outcome.status}
    if outcome.delivery:
        state |= {name: float(getattr(outcome, name).sum()) for name in ("curtailed_kw", "dimmed_kw", "shed_kw")}
    if outcome.v_pu is None:
        return state
    state |= outcome.voltage_metrics
    state |= {"v_pu": outcome.v_pu, "loss_kw": outcome.loss_kw, "violations": len(outcome.violations)}
    if (loading := outcome.checks["max_loading_percent"]) is not None:
        state["max_loading_percent"] = loading
    return state


def _learner_indices(learners: Sequence[str] | None, ids: list[str]) -> Array:
    if learners is None:
        return np.arange(len(ids))
    names = [learners] if isinstance(learners, str) else [str(name) for name in learners]
    position = {name: index for index, name in enumerate(ids)}
    for name in (name for name in names if name not in position):
        raise InputError(f"learners: there is no prosumer {name!r}. {suggest(name, ids)}")
    if not names or len(set(names)) < len(names):
        raise InputError("learners must name at least one prosumer, and each only once.")
    return np.array([position[name] for name in names])


def _whole_number(name: str, value: Any, default: int, minimum: int, maximum: int) -> int:
    if value is None:
        return default
    if not isinstance(value, Integral) or not minimum <= int(value) <= maximum:
        raise InputError(f"{name} is {value!r}. It must be a whole number from {minimum} to {maximum:,}.")
    return int(value)
