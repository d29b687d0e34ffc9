"""The stages of a step. Runs, comparisons, studies, the planner, the Mesa model and the environments all take these.

    inputs  = the world's true values, with what agents or the caller have set
    offers  = what the devices commit to, from their schedule or a day-ahead auction on the world's forecast
    outcome = the design clears the bids, prosumers respond to its prices, and the power flow is checked
    record  = the devices advance, and the ledger is completed

A batch of steps takes the same stages at once. Its devices are rolled forward first, by `device_trajectory.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepNumbers
from voltshare.market.local.positions import CommittedProsumers, with_indifferent_offers_fixed
from voltshare.market.methods import ClearingMethod
from voltshare.market.outcome import Outcome
from voltshare.market.participants import Markets, Offers, Prosumers
from voltshare.market.protocol import Interval
from voltshare.pipeline.change_notes import notes_on_step
from voltshare.pipeline.device_fleet import DeviceFleet, DeviceResults
from voltshare.pipeline.device_trajectory import DeviceTrajectory
from voltshare.pipeline.forecasting.safety_margins import with_safety_margins
from voltshare.pipeline.step_inputs import StepInputs
from voltshare.pipeline.step_records import SettledSteps, StepRecord
from voltshare.pipeline.world import World
from voltshare.scenarios.scenario import Scenario

# Takes the prosumers' true data, and returns those that the L-ESMs declare: the same object if all are truthful.
Declare = Callable[[Prosumers], Prosumers]


class CheckSettings(NamedTuple):
    """How much a run does beyond the checks that every step gets. Studies and environments save time on both."""

    diagnose: bool = True  # whether to look for the causes of an insecure step
    uses_runpp: bool = True  # whether a full `runpp` checks every `solver.runpp_every`-th step
    earlier_steps: int = 0  # of earlier episodes, which count towards that


ALL_CHECKS = CheckSettings()


class StepPipeline(ABC):
    """The stages that the market designs and the planner share. `state` resumes an interrupted run."""

    is_market = True  # whether prosumers pay the fees, and so schedule their devices with those in mind
    trajectory: DeviceTrajectory  # of the latest batch

    def __init__(
        self, scenario: Scenario, checks: CheckSettings = ALL_CHECKS, state: Mapping[str, Any] | None = None
    ) -> None:
        self.scenario, self.world, self._checks = scenario, World(scenario), checks
        self.options = replace(scenario.options, diagnose=checks.diagnose)
        self.device_fleet = DeviceFleet(self.world, self.is_market)
        if state:
            self.device_fleet.restore(state)

    @property
    def can_batch(self) -> bool:
        """Whether the devices can be rolled forward, and the operator's controls can be set for many steps at once."""
        scenario = self.scenario
        # With a range for the slack's voltage, a voltage limit nearly always binds, so a batch would settle nothing.
        low_pu, high_pu = scenario.feeder.slack_range_pu or (0, 0)
        is_special = low_pu < high_pu or scenario.grid.network.circuit or scenario.clears_on_forecast
        prosumers, operator_dispatches = scenario.community.prosumers, scenario.design.sets_prices or not self.is_market
        has_flexible_offers = prosumers.capacity_kw.any() or prosumers.offers is not None
        if operator_dispatches and has_flexible_offers and scenario.has_scheduled_devices:
            return False  # nearly every step would need a search, and each schedule would be made twice
        return self.device_fleet.can_roll_forward and not (is_special or scenario.profiles.slack_pu is not None)

    def commit(self, inputs: StepInputs) -> list[Offers]:
        """Make the inputs the world's present, and return the devices' offers."""
        if inputs.steps.is_batch:
            self.trajectory = DeviceTrajectory(self.world, self.device_fleet, inputs)
            return self.trajectory.offers
        self.world.record(inputs.step, inputs.changes)
        return self.device_fleet.offers(inputs)

    def advance_devices(self, inputs: StepInputs, offer_kw: Array | None) -> DeviceResults:
        """Return the devices' results for the offers' delivered power, which is None without a clearing."""
        if not inputs.steps.is_batch:
            return self.device_fleet.advance(offer_kw)
        assert offer_kw is not None
        return self.trajectory.results(offer_kw)

    def needs_runpp(self, step: StepNumbers) -> Any:
        """Return whether a full `runpp` is to check a step, or each step of a batch."""
        is_due = (self._checks.earlier_steps + step) % self.scenario.config.solver.runpp_every == 0
        return is_due & self._checks.uses_runpp

    @abstractmethod
    def run(self, inputs: StepInputs) -> SettledSteps | None:
        """Take a step through all the stages, and return its record. A batch that settles no step returns None."""


class MarketPipeline(StepPipeline):
    """The stages of a step under a market design."""

    @property
    def can_batch(self) -> bool:
        """Whether the scenario allows batches, and the design can clear many steps at once."""
        return self.scenario.design.can_batch(self.scenario.method) and super().can_batch

    def run(self, inputs: StepInputs) -> StepRecord | None:
        """Clear and settle a step with truthful bids. A batch that settles no step returns None."""
        outcome = self.clear(inputs)
        return None if inputs.steps.is_batch and np.all(outcome.needs_rerun) else self.settle(inputs, outcome)

    def clear(
        self, inputs: StepInputs, declare: Declare | None = None, method: ClearingMethod | None = None
    ) -> Outcome:
        """Collect the bids, clear them and check the result. Nothing advances, so a step that fails can be repeated.

        L-ESM agents take part by `declare`, and a U-ESM agent by `method`. Both apply only where there is a U-ESM.
        """
        scenario, design, offers = self.scenario, self.scenario.design, self.commit(inputs)
        truthful = self._with_offers(inputs.expected, inputs.markets, offers)
        bidders = declare(truthful) if declare and design.sets_prices else truthful
        is_truthful, actual = bidders is truthful, None
        if inputs.forecast is not None or not is_truthful:
            actual = self._with_positions(self._with_offers(inputs.actual, inputs.markets, offers))
        bidders = self._with_positions(bidders)
        interval = Interval(
            inputs.feeder, inputs.markets, bidders, self.options, design, method or scenario.method, actual
        )
        outcome = with_safety_margins(scenario, inputs.step, interval).run(self.needs_runpp(inputs.step))
        if not inputs.steps.is_batch:
            outcome.notes += [*self.device_fleet.notes, *notes_on_step(scenario, inputs, outcome, is_truthful)]
        return outcome

    def _with_offers(self, prosumers: Prosumers, markets: Markets, device_offers: list[Offers]) -> Prosumers:
        """Return the prosumers with all that they truly offer in this step."""
        if (positions := self.device_fleet.positions) is not None:
            prosumers = with_indifferent_offers_fixed(prosumers, markets, positions)
        return prosumers.with_offers(device_offers)

    def _with_positions(self, prosumers: Prosumers) -> Prosumers:
        positions = self.device_fleet.positions
        return prosumers if positions is None else CommittedProsumers.from_prosumers(prosumers, positions)

    def settle(self, inputs: StepInputs, outcome: Outcome) -> StepRecord:
        """Advance the devices by what they delivered, complete the ledger, and return the step's record."""
        fleet = self.device_fleet
        devices = self.advance_devices(inputs, outcome.dispatch.offer_kw if outcome.dispatch else None)
        fleet.observe(inputs.step, outcome)
        fleet.bookkeeper.complete(outcome, inputs.step, devices.energy)
        return StepRecord.from_outcome(inputs, self.scenario.hours, outcome, devices, fleet.energy_tracer)
