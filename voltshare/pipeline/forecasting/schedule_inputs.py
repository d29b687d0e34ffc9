"""Build the inputs of the devices' scheduling problem from the tariffs and a forecast of load and solar."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepNumbers
from voltshare.devices.scheduling.horizon_data import FlexibleOffers, HorizonData, NetworkHorizon, PeakTariffHorizon
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.pipeline.forecasting.forecasts import StepForecast
from voltshare.pipeline.forecasting.price_forecast import map_over_forecast
from voltshare.pipeline.step_inputs import with_changed_slack
from voltshare.pipeline.world import World
from voltshare.scenarios.fees import forbids_sharing


class _StepData(NamedTuple):
    """The forecast data of one step."""

    net_load_kw: Array  # by prosumer
    surplus_kw: Array  # by prosumer, with offers at their minimum
    curtailable_kw: Array
    fixed_kva: Array  # by node
    tariffs: Array  # the sell price, capped at the buy price, and the buy price, each by market
    offers: FlexibleOffers


class ScheduleInputs:
    """The source of `HorizonData` for the devices of `owners` over some steps. Fees apply only `in_market`."""

    def __init__(self, world: World, steps: range, owners: Array, in_market: bool) -> None:
        scenario, design = world.scenario, world.scenario.design
        self._world, self.scenario, self._steps = world, scenario, steps
        self._step_data = map_over_forecast(world, steps, "outlook", self._compute_step_data)
        self._tariffs = np.stack([data.tariffs for data in self._step_data], axis=-1)
        market, markets = scenario.community.prosumers.market, scenario.community.markets
        is_joint = design.trading.schedules_jointly and not (in_market and self._fee_forbids_sharing())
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
        fee = scenario.shared_fee.over_steps(self._steps, np.arange(len(buy)))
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
        scenario, steps, step_data = self.scenario, self._steps, self._step_data
        band = self._tariffs[:, self._market]
        sell, buy = band
        whole_day = range(max(min(steps.start, steps.stop - round(24 / scenario.hours)), 0), steps.stop)
        lowest_buy_price = np.column_stack([self._earlier_buy_prices(range(whole_day.start, steps.start)), buy]).min(
            axis=1
        )
        if (stated_price := scenario.profiles.forecast_price) is not None:
            sell = buy = np.broadcast_to(stated_price[steps], buy.shape)
            lowest_buy_price = np.full(len(buy), stated_price[whole_day].min())
        fee = np.clip(band[1] - sell, 0, self._fee.over_steps(steps, self._market)) if self._fee else None
        if stated_price is not None and fee is not None:
            buy = buy + fee
        offers = FlexibleOffers(*map(np.concatenate, zip(*(data.offers for data in step_data), strict=True)))
        offers = offers._replace(period=offers.period - steps.start)
        return HorizonData(
            start_h=steps.start * scenario.hours,
            hours=scenario.hours,
            ends_run=steps.stop == scenario.steps,
            group=self.group,
            elasticity=self._elasticity if stated_price is None else None,
            groups_share=self._is_one_community and len(buy) > 1,
            buy_price=buy,
            sell_price=sell,
            price_band=band,
            lowest_buy_price=lowest_buy_price,
            surplus_kw=np.column_stack([data.surplus_kw for data in step_data]) + extra_kw,
            offers=FlexibleOffers(*(column[self.group[offers.prosumer] >= 0] for column in offers)),
            unbilled_prices=scenario.unbilled_prices,
            grid=self._network_horizon(step_data) if scenario.design.sets_prices else None,
            fee=fee,
            peaks=self._peak_horizon(steps, peak_kw),
        )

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
        scenario = self.scenario
        # A slack voltage that was set is expected to stay as it is.
        feeder = with_changed_slack(scenario.feeder, self._world.changes_in(self._steps.start))
        curtailable_kw = np.column_stack([data.curtailable_kw for data in step_data])
        return NetworkHorizon(
            feeder if scenario.design.enforces_voltage_limits else feeder.without_voltage_limits(),
            feeder.tree.node_of_bus[feeder.bus_names.positions(scenario.community.buses, "bus")],
            np.column_stack([data.fixed_kva for data in step_data]),
            curtailable_kw * (scenario.options.curtailment != "none"),
        )

    def _compute_step_data(self, step: StepNumbers, forecast: StepForecast) -> list[_StepData]:
        prosumers, feeder, markets = forecast
        supply, count, steps = (
            ProsumerSupply(markets, prosumers),
            len(self.scenario.community.prosumers),
            np.atleast_1d(step),
        )
        curtailable, offers = CurtailablePower.from_supply(feeder, supply), supply.offers
        flexible = np.flatnonzero(supply.max_offer_kw > supply.min_offer_kw)
        flexible = flexible[np.argsort(offers.prosumer[flexible] // count, kind="stable")]
        position, owner = np.divmod(offers.prosumer[flexible], count)
        all_offers = FlexibleOffers(
            period=steps[position],
            prosumer=owner,
            width_kw=(supply.max_offer_kw - supply.min_offer_kw)[flexible],
            first_price=(offers.cost_linear + offers.cost_quadratic * supply.min_offer_kw)[flexible],
            cost_quadratic=offers.cost_quadratic[flexible],
        )
        ends = np.searchsorted(position, range(len(steps) + 1))
        by_step = [FlexibleOffers(*(column[first:stop] for column in all_offers)) for first, stop in pairwise(ends)]
        powers_kw = (
            kw.reshape(len(steps), -1) for kw in (prosumers.net_load_kw, supply.min_surplus_kw, curtailable.solar_kw)
        )
        fixed_kva = np.broadcast_to(curtailable.feeder_with_kvar(feeder).background_kva, (len(steps), feeder.tree.size))
        tariffs = np.reshape([markets.capped_sell_price, markets.buy_price], (2, len(steps), -1)).swapaxes(0, 1)
        return list(map(_StepData, *powers_kw, fixed_kva, tariffs, by_step))
