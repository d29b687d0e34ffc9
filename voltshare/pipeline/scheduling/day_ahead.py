"""Hold the day-ahead auctions of a run, and keep the positions and the devices' schedule that each one gives.

An auction is held at the start of its first step, on the outlook of that moment. Its result then stands for
`day_ahead.hours`, whatever happens. It looks a further horizon ahead, so that its last steps do not empty batteries.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.battery_policies import BatteryFleet
from voltshare.devices.day_ahead_auction import AuctionResult, ExpectedPrices, clear_auction
from voltshare.devices.device import ScheduledStep
from voltshare.devices.scheduling.horizon_data import FINE_TIE_BREAKING, HorizonData
from voltshare.devices.scheduling.optimal_schedule import OptimalSchedule
from voltshare.devices.scheduling.schedule_program import ScheduledDevices
from voltshare.devices.waiting_loads import WaitingLoads
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.local.positions import Positions, auction_offers, may_turn_down
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.pipeline.forecasting.price_forecast import horizon_steps
from voltshare.pipeline.scheduling.rolling_horizon import ActiveSchedule, InitialConditions, RollingHorizon
from voltshare.pipeline.scheduling.schedule_inputs import OfferRanges, ScheduleInputs
from voltshare.pipeline.world import World

_NEEDS_RELIEF = (
    "The day-ahead schedule does not keep the feeder 0.1% inside its limits in this step, as the prosumers cannot "
    "respond enough, or curtailment is cheaper. The rest is left to real time, and has no day-ahead price."
)
_HIGH_CHARGE = (
    "A network charge reaches {:,.4g} per kWh, which is above every tariff. It can dominate the bills, but it is paid "
    "within the feeder, and so is not in the total cost. Where deadlines are missed, waiting_loads.missed_per_kwh "
    "sets it, and a longer battery.horizon_hours may avoid it."
)
_NOT_CONVERGED = (
    "The auction's solver stopped before its schedule and prices were final. Its charges may be wrong, and so may the "
    "bills. The limits are still kept in real time."
)


class _AuctionInputs(ScheduleInputs):
    """The data of an auction, in which a charge can move every offer over its whole range, and turn solar down."""

    @property
    def _stated_price(self) -> None:
        return None

    def _offer_ranges(self, supply: ProsumerSupply, curtailable: CurtailablePower) -> OfferRanges:
        prosumers, offers = supply.prosumers, auction_offers(supply.prosumers, supply.markets)
        fixed_solar_kw = np.maximum(prosumers.solar_kw, 0) * ~may_turn_down(prosumers, supply.floor_price)
        return OfferRanges(offers, offers.min_kw, offers.max_kw, fixed_solar_kw + np.maximum(-prosumers.load_kw, 0))


class DayAheadAuctions(RollingHorizon):
    """The scheduler of the design `day-ahead`."""

    _auction: AuctionResult
    _period: int  # of the latest step, within that auction

    def __init__(
        self, world: World, battery: BatteryFleet | None, waiting: WaitingLoads | None, in_market: bool
    ) -> None:
        super().__init__(world, battery, waiting, in_market)
        # What the latest auction expects of the next one, and what it took over from the previous one.
        no_limit_prices = np.zeros((2, self.scenario.feeder.tree.size, 0))
        self._expected = self._taken_over = ExpectedPrices(np.full(len(self._owners), np.nan), no_limit_prices)

    def scheduled_step(self, step: int, net_load_kw: Array, peak_kw: Array) -> ScheduledStep | None:
        """Return this step of the devices' schedule, and hold an auction first if one is due."""
        scheduled = super().scheduled_step(step, net_load_kw, peak_kw)
        assert self.active is not None
        self._period = step - self.active.initial.step
        return scheduled and scheduled._replace(forgone_kwh=self._auction.missed_kwh)

    @property
    def positions(self) -> Positions:
        """The prosumers' positions in the latest step that was scheduled."""
        return self._auction.positions(self._period)

    @property
    def notes(self) -> list[str]:
        """The notes on the latest step: on the solver, on limits that no schedule holds, and on high charges."""
        notes, highest_charge = super().notes, np.abs(self._auction.network_charge[:, self._period]).max()
        if self._auction.needs_relief[self._period]:
            notes.append(_NEEDS_RELIEF)
        if highest_charge > np.abs(self.scenario.tariff_ranges).max():
            notes.append(_HIGH_CHARGE.format(highest_charge))
        if not self._auction.has_converged:
            notes.append(_NOT_CONVERGED)
        return notes

    def _valid_steps(self, first: int) -> int:
        """Return the steps up to the next auction. Auctions are held at equal intervals from the run's start."""
        length = self.scenario.auction_steps
        return min(length - first % length, self.scenario.steps - first)

    @property
    def _further_steps(self) -> int:
        """A whole horizon, so that an auction sees the next one's last step, and any deadline at its end."""
        return horizon_steps(self.scenario)

    def _deviates_from_schedule(self, active: ActiveSchedule, now: InitialConditions, period: int) -> bool:
        return False

    def _inputs(self, steps: range, fleet: ScheduledDevices) -> ScheduleInputs:
        return _AuctionInputs(self._world, steps, np.arange(len(self.scenario.community.prosumers)), self._by)

    def _solve(
        self, inputs: ScheduleInputs, horizon: HorizonData, fleet: ScheduledDevices, valid_steps: int
    ) -> OptimalSchedule:
        horizon = replace(
            horizon,
            sharing=inputs.sharing_terms(),
            groups_share=bool(np.ptp(horizon.price_band, axis=1).any()),
            tie_breaking=FINE_TIE_BREAKING,
        )
        if horizon.ends_run:
            horizon = replace(horizon, deferred_price=np.full(len(horizon.group), self.scenario.mean_buy_price))
        devices = np.append(np.arange(len(fleet.owner)), len(fleet.owner) + self._open_windows(inputs.steps))
        earlier = self._expected.for_horizon(devices, horizon.periods.length)
        self._auction = clear_auction(horizon, fleet, valid_steps, earlier)
        values_of_energy = np.full(len(self._owners), np.nan)
        values_of_energy[devices] = self._auction.expected.values_of_energy
        self._taken_over = self._expected
        self._expected = self._auction.expected._replace(values_of_energy=values_of_energy)
        return self._auction.schedule

    def state(self) -> dict[str, Any] | None:
        """Return the latest auction's initial conditions, with the prices that it took over."""
        state, (values_of_energy, limit_prices) = super().state(), self._taken_over
        priced = [[*map(int, index), float(limit_prices[*index])] for index in np.argwhere(limit_prices)]
        return state and state | {"earlier_values": values_of_energy.tolist(), "earlier_limit_prices": priced}

    def restore(self, state: dict[str, Any]) -> None:
        """Hold the latest auction again, from what `state` returned."""
        state = dict(state)
        values_of_energy = np.array(state.pop("earlier_values", self._expected.values_of_energy), dtype=float)
        limit_prices = np.zeros((*self._expected.limit_prices.shape[:2], self._further_steps))
        for *index, price in state.pop("earlier_limit_prices", []):
            limit_prices[*index] = price
        self._expected = ExpectedPrices(values_of_energy, limit_prices)
        super().restore(state)
