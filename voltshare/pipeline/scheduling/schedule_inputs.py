"""Build the inputs of the devices' scheduling problem from the tariffs and a forecast of load and solar."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepNumbers
from voltshare.devices.scheduling.horizon_data import (
    FlexibleOffers,
    HorizonData,
    NetworkHorizon,
    PeakTariffHorizon,
    Periods,
    StrategicSharing,
)
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.participants import Offers
from voltshare.market.trading import Scheduler
from voltshare.pipeline.forecasting.forecasts import StepForecast
from voltshare.pipeline.forecasting.price_forecast import map_over_forecast
from voltshare.pipeline.step_inputs import SLACK_INPUT, with_changed_slack
from voltshare.pipeline.world import World
from voltshare.scenarios.tariffs.fees import forbids_sharing


class _StepData(NamedTuple):
    """The forecast data of one step."""

    net_load_kw: Array  # by prosumer
    surplus_kw: Array  # by prosumer, with offers at their minimum
    curtailable_kw: Array
    fixed_kva: Array  # by node
    tariffs: Array  # the sell price, capped at the buy price, and the buy price, each by market
    loss_price: float
    offers: FlexibleOffers


class OfferRanges(NamedTuple):
    """The offers of a step or a batch, with the range of power from which a schedule may choose for each."""

    offers: Offers
    min_kw: Array
    max_kw: Array
    curtailable_kw: Array  # by prosumer: the solar that is not among those offers


class ScheduleInputs:
    """The source of `HorizonData` for the devices of `owners` over some steps. Fees apply only `in_market`."""

    def __init__(self, world: World, steps: range, owners: Array, by: Scheduler, in_market: bool = True) -> None:
        scenario, design = world.scenario, world.scenario.design
        self._world, self.scenario, self.steps, self._by = world, scenario, steps, by
        self._step_data = map_over_forecast(world, steps, type(self).__name__, self._compute_step_data)
        self._tariffs = np.stack([data.tariffs for data in self._step_data], axis=-1)
        market, markets = scenario.community.prosumers.market, scenario.community.markets
        is_joint = by in (Scheduler.OPERATOR, Scheduler.COMMUNITY) and not (in_market and self._fee_forbids_sharing())
        self._fee = scenario.shared_fee if is_joint and in_market else None
        self._peak_tariff = scenario.fees.peak if scenario.fees and in_market else None
        group = design.trading.communities(market, scenario.options) if is_joint else np.arange(len(market))
        self._is_one_community = is_joint and not group.any()
        if self._is_one_community:
            group = self._tariff_groups()[market]
        is_scheduled = np.full(len(market), True) if self._is_one_community else np.isin(group, group[owners])
        _, first_member, group_number = np.unique(group[is_scheduled], return_index=True, return_inverse=True)
        self.group = np.full(len(market), -1)
        self.group[is_scheduled] = group_number
        takes_price = is_joint and not design.trading.bids_curves
        self._elasticity = None if takes_price else markets.elasticity[market]
        self._market = market[is_scheduled][first_member]  # one market of each group

    def _fee_forbids_sharing(self) -> bool:
        scenario, (sell, buy) = self.scenario, self._tariffs
        if scenario.shared_fee is None or not self._world.has_changed_tariffs:
            return scenario.fee_forbids_sharing
        fee = scenario.shared_fee.over_steps(self.steps, np.arange(len(buy)))
        return forbids_sharing(fee, buy, sell, scenario.design.trading, scenario.options)

    def _tariff_groups(self) -> Array:
        """Return a number for each market, which is the same for those that have the same tariffs and fee."""
        rates = [*self.scenario.tariffs, self._fee] if self._fee else self.scenario.tariffs
        rows = np.nan_to_num([rate.by_market for rate in rates], nan=np.inf)  # inf marks a rate from the profile
        if self._world.has_changed_tariffs:
            rows = np.vstack([self._tariffs[1].T, self._tariffs[0].T, rows])  # in the order that files would give
        return np.unique(rows, axis=1, return_inverse=True)[1].ravel()

    def by_group(self, by_prosumer: Array) -> Array:
        """Sum values by prosumer into the groups that share a price. Prosumers in no group are left out."""
        return sum_by(self.group + 1, by_prosumer, len(self._market) + 1)[1:]

    @property
    def net_load_kw(self) -> Array:
        """The forecast net load, as prosumers by steps."""
        return np.column_stack([data.net_load_kw for data in self._step_data])

    def horizon_data(self, extra_kw: Array, peak_kw: Array) -> HorizonData:
        """Return the scheduling problem's data.

        `extra_kw` is injected on top of the forecast, by prosumer and step. `peak_kw` is this month's peak so far.
        """
        scenario, steps, step_data = self.scenario, self.steps, self._step_data
        band = self._tariffs[:, self._market]
        sell, buy = band
        whole_day = range(max(min(steps.start, steps.stop - round(24 / scenario.hours)), 0), steps.stop)
        lowest_buy_price = np.column_stack([self._earlier_buy_prices(range(whole_day.start, steps.start)), buy]).min(
            axis=1
        )
        if (stated_price := self._stated_price) is not None:
            sell = buy = np.broadcast_to(stated_price[steps], buy.shape)
            lowest_buy_price = np.full(len(buy), stated_price[whole_day].min())
        fee = np.clip(band[1] - sell, 0, self._fee.over_steps(steps, self._market)) if self._fee else None
        if stated_price is not None and fee is not None:
            buy = buy + fee
        offers = FlexibleOffers.join(data.offers for data in step_data)
        offers = offers._replace(period=offers.period - steps.start)
        return HorizonData(
            periods=Periods(steps.start * scenario.hours, scenario.hours, len(steps)),
            ends_run=steps.stop == scenario.steps,
            group=self.group,
            elasticity=self._elasticity if stated_price is None else None,
            groups_share=self._is_one_community and len(buy) > 1,
            buy_price=buy,
            sell_price=sell,
            price_band=band,
            deferred_price=lowest_buy_price,
            surplus_kw=np.column_stack([data.surplus_kw for data in step_data]) + extra_kw,
            offers=offers.select(self.group[offers.prosumer] >= 0),
            unbilled_prices=scenario.unbilled_prices,
            grid=self._network_horizon(step_data) if self._by in (Scheduler.OPERATOR, Scheduler.DAY_AHEAD) else None,
            fee=fee,
            peaks=self._peak_horizon(steps, peak_kw),
        )

    @property
    def _stated_price(self) -> Array | None:
        """The profile table's `forecast_price` by step, which stands for both tariffs, if there is one."""
        return self.scenario.profiles.forecast_price

    def sharing_terms(self) -> StrategicSharing:
        """Return the elasticity and the fee that each prosumer faces, where each is a group by itself."""
        scenario, market = self.scenario, self._market
        elasticity = scenario.community.markets.elasticity[market] * scenario.design.trading.bids_curves
        if scenario.shared_fee is None:
            return StrategicSharing(elasticity, np.zeros((len(market), len(self.steps))))
        return StrategicSharing(elasticity, scenario.shared_fee.over_steps(self.steps, market))

    def _earlier_buy_prices(self, steps: range) -> Array:
        """Return the buy price that applied in these past steps, by group and step."""
        prices = self.scenario.tariffs[0].over_steps(steps, self._market)
        for column, step in enumerate(steps if self._world.has_changed_tariffs else ()):
            prices[:, column] = self._world.actual(step).markets.buy_price[self._market]
        return prices

    def _peak_horizon(self, steps: range, peak_kw: Array) -> PeakTariffHorizon | None:
        """Return the peak tariff over the horizon.

        A higher peak also serves the rest of the month, so a schedule bears only its own steps' share of the price.
        """
        if (tariff := self._peak_tariff) is None:
            return None
        months, month, covered = np.unique(tariff.month[steps], return_inverse=True, return_counts=True)
        remaining = np.searchsorted(tariff.month, months, side="right") - (steps.start + np.cumsum(covered) - covered)
        price_per_kw = np.column_stack([tariff.price_per_kw(number) for number in months]) * covered / remaining
        return PeakTariffHorizon(month, price_per_kw, peak_kw[:, None] * (months == months[0]))

    def _network_horizon(self, step_data: list[_StepData]) -> NetworkHorizon:
        scenario, changes = self.scenario, self._world.changes_in(self.steps.start)
        # A source's shape is known ahead, as the tariffs are. A slack voltage that was set is expected to stay.
        shape_pu = None if SLACK_INPUT in changes else scenario.profiles.slack_pu
        feeder = with_changed_slack(scenario.with_slack_at(scenario.feeder, self.steps.start), changes)
        curtailable_kw = np.column_stack([data.curtailable_kw for data in step_data])
        return NetworkHorizon(
            feeder if scenario.design.enforces_voltage_limits else feeder.without_voltage_limits(),
            feeder.tree.node_of_bus[feeder.bus_names.positions(scenario.community.buses, "bus")],
            np.column_stack([data.fixed_kva for data in step_data]),
            curtailable_kw * (scenario.options.curtailment != "none"),
            np.array([data.loss_price for data in step_data]),
            None if shape_pu is None else shape_pu[self.steps],
        )

    def _offer_ranges(self, supply: ProsumerSupply, curtailable: CurtailablePower) -> OfferRanges:
        """Return what responds to prices between the tariffs."""
        return OfferRanges(supply.offers, supply.min_offer_kw, supply.max_offer_kw, curtailable.solar_kw)

    def _compute_step_data(self, step: StepNumbers, forecast: StepForecast) -> list[_StepData]:
        (prosumers, feeder, markets), steps = forecast, np.atleast_1d(step)
        supply = ProsumerSupply(markets, prosumers)
        curtailable = CurtailablePower.from_supply(feeder, supply)
        ranges = self._offer_ranges(supply, curtailable)
        surplus_kw = sum_by(ranges.offers.prosumer, ranges.min_kw, len(prosumers)) - prosumers.net_load_kw
        powers_kw = (kw.reshape(len(steps), -1) for kw in (prosumers.net_load_kw, surplus_kw, ranges.curtailable_kw))
        fixed_kva = np.broadcast_to(curtailable.feeder_with_kvar(feeder).background_kva, (len(steps), feeder.tree.size))
        tariffs = np.reshape([markets.capped_sell_price, markets.buy_price], (2, len(steps), -1)).swapaxes(0, 1)
        loss_price = np.broadcast_to(self.scenario.options.price_of_loss(markets), len(steps))
        offers = _offers_by_step(ranges, steps, len(self.scenario.community.prosumers))
        return list(map(_StepData, *powers_kw, fixed_kva, tariffs, loss_price, offers))


def _offers_by_step(ranges: OfferRanges, steps: Array, prosumer_count: int) -> list[FlexibleOffers]:
    """Split the flexible offers of a batch by step, and number their owners and rows within each step."""
    position = ranges.offers.prosumer // prosumer_count
    order = np.argsort(position, kind="stable")
    row_in_step = np.argsort(order) - np.searchsorted(position[order], position)
    offers = FlexibleOffers.from_ranges(ranges.offers, ranges.min_kw, ranges.max_kw, steps[position])
    offers = offers._replace(prosumer=offers.prosumer % prosumer_count, row=row_in_step[offers.row])
    offers = offers.select(np.argsort(offers.period, kind="stable"))
    ends = np.append(np.searchsorted(offers.period, steps), len(offers.period))
    return [offers.select(slice(first, stop)) for first, stop in pairwise(ends)]
