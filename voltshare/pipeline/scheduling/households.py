"""Let each household schedule alone, on its own data and on the prices that it has seen.

A household expects its market's price to lie where it did on the day before, at the same time: at the same share of
the way from the sell price to the buy price. It takes out the part of that price that its own trade caused. For a time
of day that it has not seen, it expects to trade only with the utility.

Every household schedules again each hour. No trigger is used, as that would depend on the others' states.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.arrays import Array, share_of
from voltshare.devices.battery_policies import BatteryFleet
from voltshare.devices.scheduling.horizon_data import HorizonData
from voltshare.devices.scheduling.optimal_schedule import OptimalSchedule, optimise_schedule
from voltshare.devices.scheduling.schedule_program import ScheduledDevices
from voltshare.devices.waiting_loads import WaitingLoads
from voltshare.market.outcome import Outcome
from voltshare.pipeline.forecasting.forecasts import previous_day_steps
from voltshare.pipeline.scheduling.rolling_horizon import ActiveSchedule, InitialConditions, RollingHorizon
from voltshare.pipeline.scheduling.schedule_inputs import ScheduleInputs
from voltshare.pipeline.world import World


class HouseholdSchedules(RollingHorizon):
    """The schedules that households make alone, in a design whose market has a price."""

    def __init__(
        self, world: World, battery: BatteryFleet | None, waiting: WaitingLoads | None, in_market: bool
    ) -> None:
        super().__init__(world, battery, waiting, in_market)
        self._households = np.unique(self._owners)
        self._seen: dict[int, Array] = {}  # by step and household: the price's place between the tariffs, from 0 to 1

    def observe(self, step: int, outcome: Outcome) -> None:
        """Remember the price that each household would have met without its own trade, if the step had one."""
        scenario, households, step = self.scenario, self._households, step % self.scenario.steps
        for forgotten in (step, step - round(24 / scenario.hours) - self._valid_steps(step) - 2):
            self._seen.pop(forgotten, None)
        if (equilibrium := outcome.equilibrium) is None:
            return
        supply = equilibrium.response.supply
        price_impact = supply.elasticity * equilibrium.dispatch.shared_kw * scenario.design.trading.bids_curves
        price = equilibrium.sharing_price[supply.prosumers.market] + price_impact
        self._seen[step] = share_of(price - supply.floor_price, supply.buy_price - supply.floor_price)[households]

    def _valid_steps(self, first: int) -> int:
        return max(round(1 / self.scenario.hours), 1)

    def _deviates_from_schedule(self, active: ActiveSchedule, now: InitialConditions, period: int) -> bool:
        return False

    def _solve(
        self, inputs: ScheduleInputs, horizon: HorizonData, fleet: ScheduledDevices, valid_steps: int
    ) -> OptimalSchedule:
        (sell, buy), place = horizon.price_band, self._expected_places(inputs.steps)
        if (stated_price := self.scenario.profiles.forecast_price) is not None:
            price, max_kw = np.clip(stated_price[inputs.steps], sell, buy), np.full(place.shape, np.inf)
        else:
            price, max_kw = sell + np.nan_to_num(place) * (buy - sell), np.where(np.isnan(place), 0, np.inf)
        sharing = inputs.sharing_terms()._replace(price=price, max_kw=max_kw)
        return optimise_schedule(replace(horizon, sell_price=sell, buy_price=buy, sharing=sharing), fleet, valid_steps)

    def _expected_places(self, steps: range) -> Array:
        """Return the place between the tariffs that each household expects in each step, or NaN if it has seen none."""
        unseen = np.full(len(self._households), np.nan)
        if steps.start == 0:
            return np.column_stack([unseen] * len(steps))
        sources = previous_day_steps(self.scenario, range(steps.start - 1, steps.stop), default=-1)
        return np.column_stack([self._seen.get(source, unseen) for source in sources.tolist()])

    def state(self) -> dict[str, Any] | None:
        """Return the schedule's initial conditions and the prices seen in JSON types, for a checkpoint, or None."""
        state = super().state()
        return state and state | {"seen": [[step, places.tolist()] for step, places in self._seen.items()]}

    def restore(self, state: dict[str, Any]) -> None:
        """Restore the prices seen, and reproduce the schedule from them."""
        self._seen = {step: np.array(places) for step, places in state["seen"]}
        super().restore({name: value for name, value in state.items() if name != "seen"})
