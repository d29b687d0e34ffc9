"""Compute each prosumer's regret: what it could have saved over a run by another schedule, if the others keep theirs.

The prosumer knows the whole run, and chooses its battery's, its waiting loads' and its offers' power to minimise

    offers + wear + utility bills + fees - price * shared - network charge * injection + value of unbilled energy

Under the paper's designs its price is w - a (x' - x), where it shared x at the price w. Under a sharing rule or the
auction it keeps the price that it had, and can share at most what the others then traded with the utility besides.
Under bill sharing over the period it has that rule's two prices.
Its load, its solar, your own devices and any curtailment or shedding stay as they were billed. In a step in which the
operator dimmed devices or shed load, its devices can load a limit that binds no more than they did.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by, sum_rows_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.charging_windows import ChargingWindows
from voltshare.devices.scheduling.horizon_data import (
    FINE_TIE_BREAKING,
    FlexibleOffers,
    HorizonData,
    PeakTariffHorizon,
    Periods,
    StrategicSharing,
)
from voltshare.devices.scheduling.schedule_program import ScheduledDevices, ScheduleProgram, solve_in_rounds
from voltshare.errors import InputError
from voltshare.experiments.results.held_back import held_back_by_limits
from voltshare.experiments.results.run_record import RunRecord
from voltshare.market.participants import Offers

_MAX_PROSUMER_STEPS = 100_000  # in one program, which bounds the memory
_POWER_TOLERANCE_KW = 1e-6
_POWERS = "shared bought sold generation offers battery waiting solar curtailed dimmed shed turned_down"
_OTHER_COLUMNS = ("offers_cost", "sharing_income", "network_charge", "stored_kwh", "due_kwh", "shortfall_kwh")
_OFFER_INPUTS = {"capacity_kw", "cost_linear", "cost_quadratic"}


class _Decisions(NamedTuple):
    """What prosumers do over a run. The powers are by prosumer and step, and the rest by prosumer."""

    shared_kw: Array
    net_sold_kw: Array
    offers_cost: Array
    discharged_kwh: Array
    missed_kwh: Array
    due_kwh: Array
    stored_kwh: Array


def obstacle_to_regret(result: RunRecord) -> str:
    """Return why a result's regret cannot be computed, or an empty string if it can."""
    summary = result.summary
    if "total_cost" not in summary:
        return "an earlier release saved this result, and kept too little of it. Run its scenario.toml again"
    if summary.get("sampled_days"):
        return "it needs every day of the run, and only a sample was run"
    if summary["prosumer_cost"] is None or not summary["steps_cleared"] == summary["steps"] == result.scenario.steps:
        return "it needs a price in every step of the scenario, and some step has no clearing or was not run"
    if names := _OFFER_INPUTS.intersection(summary.get("inputs_set", ())):
        return f"agents or the caller set {' and '.join(sorted(names))}, which the result's tables do not hold"
    return ""


def regret_table(result: RunRecord) -> pd.DataFrame:
    """Return a table with each `prosumer` and its `regret`, in money for the whole run."""
    if obstacle := obstacle_to_regret(result):
        raise InputError(f"The regret cannot be computed, as {obstacle}.")
    run, count = _RealisedRun.from_result(result), len(result.scenario.prosumer_ids)
    parts = np.array_split(np.arange(count), min(count * result.scenario.steps // _MAX_PROSUMER_STEPS + 1, count))
    regret = np.concatenate([_regret(run, prosumers) for prosumers in parts])
    return pd.DataFrame({"prosumer": result.scenario.prosumer_ids, "regret": regret})


def _regret(run: "_RealisedRun", prosumers: Array) -> Array:
    horizon, devices = run.horizon(prosumers), run.devices(prosumers)
    program = solve_in_rounds(horizon, devices)
    if not program.solution.is_optimal:
        raise InputError("The regret cannot be computed, as the solver did not find a prosumer's best schedule.")
    best = _best_decisions(program, run.least_offers_cost(prosumers))
    saving = _cost(run.decisions(prosumers), horizon, devices) - _cost(best, horizon, devices)
    return np.maximum(saving, 0)  # keeping its schedule is one of its choices


def _best_decisions(program: ScheduleProgram, least_offers_cost: Array) -> _Decisions:
    horizon, devices, value = program.horizon, program.devices, program.solution.value
    hours, count, owner = horizon.periods.hours, len(horizon.group), program.devices.windows.prosumer
    offers_cost = sum_by(horizon.offers.prosumer, horizon.offers.cost(value[program.offers.column]), count)
    return _Decisions(
        program.shared_kw,
        program.net_sold_kw,
        offers_cost=least_offers_cost + hours * offers_cost,
        discharged_kwh=hours * sum_by(devices.owner, program.discharge_kw.sum(axis=1), count),
        missed_kwh=hours * sum_by(owner, value[program.loads.missed], count),
        due_kwh=hours * sum_by(owner, value[program.loads.deferred], count),
        stored_kwh=hours * sum_by(devices.owner, value[program.battery.stored[program.pools.pool, -1]], count),
    )


def _cost(decisions: _Decisions, horizon: HorizonData, devices: ScheduledDevices) -> Array:
    """Return each prosumer's cost over the run, without what no schedule changes, such as a rebate."""
    sharing, shared_kw, sold_kw = horizon.sharing, decisions.shared_kw, decisions.net_sold_kw
    assert sharing is not None
    assert sharing.price is not None
    injection_kw, prices = shared_kw + sold_kw, horizon.unbilled_prices
    per_hour = (
        -sold_kw * np.where(sold_kw > 0, horizon.sell_price, horizon.buy_price)
        - shared_kw * (sharing.price - sharing.elasticity[:, None] * shared_kw)
        + np.maximum(-shared_kw, 0) * sharing.fee
        - injection_kw * horizon.network_charge
    )
    cost = horizon.periods.hours * per_hour.sum(axis=1) + decisions.offers_cost
    cost += devices.wear_per_kwh * decisions.discharged_kwh
    if (peaks := horizon.peaks) is not None:
        for month, price_per_kw in enumerate(peaks.price_per_kw.T):
            cost += price_per_kw * (-injection_kw[:, peaks.month == month]).max(axis=1, initial=0)
    one_way = sum_by(devices.owner, np.sqrt(devices.batteries.efficiency), len(cost))
    unbilled = prices.missed * decisions.missed_kwh + horizon.deferred_price * decisions.due_kwh
    return cost + unbilled - prices.stored * one_way * decisions.stored_kwh


@dataclass(frozen=True, eq=False)
class _RealisedRun:
    """A run's powers and prices, each by prosumer and step. A method's `prosumers` are indices, in rising order."""

    result: RunRecord
    columns: dict[str, Array]

    @classmethod
    def from_result(cls, result: RunRecord) -> "_RealisedRun":
        scenario, market = result.scenario, result.scenario.community.prosumers.market

        def read(table: str, names: tuple[str, ...]) -> dict[str, Array]:
            rows = pd.concat(result.chunks(table, names))
            return {name: rows[name].to_numpy(float).reshape(scenario.steps, -1).T for name in rows}

        names = (*(f"{name}_kw" for name in _POWERS.split()), *_OTHER_COLUMNS)
        columns = dict.fromkeys((*names, "shared_fee"), np.zeros((len(market), scenario.steps)))
        columns |= read("prosumers", names)
        if "waiting" not in scenario.device_kinds:  # a user's device may report columns of these names
            columns |= dict.fromkeys(("due_kwh", "shortfall_kwh"), 0 * columns["shared_kw"])
        # The markets' table of an earlier release may lack the tariffs.
        for name, tariff in zip(("buy_price", "sell_price"), scenario.tariffs, strict=True):
            columns[name] = tariff.over_steps(range(scenario.steps), market)
        by_market = read("markets", ("sharing_price", "buy_price", "sell_price", "shared_fee"))
        columns |= {name: prices[market] for name, prices in by_market.items()}
        columns["sell_price"] = np.minimum(columns["sell_price"], columns["buy_price"])
        columns["cannot_draw"], columns["cannot_inject"] = held_back_by_limits(
            result, columns["dimmed_kw"] + columns["shed_kw"], columns["battery_kw"] + columns["waiting_kw"]
        )
        if scenario.design.trading.settles_over_period:
            columns |= _at_period_prices(result, columns)
        return cls(result, columns | _sharing_terms(result, columns))

    def _select(self, prosumers: Array) -> dict[str, Array]:
        return {name: values[prosumers] for name, values in self.columns.items()}

    def decisions(self, prosumers: Array) -> _Decisions:
        own = self._select(prosumers)
        return _Decisions(
            own["shared_kw"],
            own["sold_kw"] - own["bought_kw"],
            own["offers_cost"].sum(axis=1),
            self.result.scenario.hours * np.maximum(own["battery_kw"], 0).sum(axis=1),
            own["shortfall_kwh"].sum(axis=1),
            own["due_kwh"][:, -1],
            own["stored_kwh"][:, -1],
        )

    def devices(self, prosumers: Array) -> ScheduledDevices:
        scenario = self.result.scenario
        batteries = (scenario.community.batteries or Batteries.zero_capacity(prosumers[-1] + 1)).select(prosumers)
        owner = np.flatnonzero(batteries.capacity_kwh * batteries.power_kw > 0)
        windows = scenario.charging_windows or ChargingWindows.empty()
        windows = windows.select(windows.open_between(0, scenario.steps * scenario.hours))
        windows = windows.select(np.isin(windows.prosumer, prosumers))
        windows = replace(windows, prosumer=windows.prosumer - prosumers[0])
        return ScheduledDevices(owner, batteries.select(owner), windows, scenario.config.battery.wear_per_kwh)

    def _offers(self, prosumers: Array) -> Offers:
        """Return these prosumers' generators and other offers, which are the same in every step."""
        everyone = self.result.scenario.community.prosumers
        offers = Offers.join([everyone.generators, *filter(None, [everyone.offers])])
        own = {name: column[np.isin(offers.prosumer, prosumers)] for name, column in vars(offers).items()}
        return Offers(**own | {"prosumer": own["prosumer"] - prosumers[0]})

    def least_offers_cost(self, prosumers: Array) -> Array:
        """Return what each prosumer's offers cost over the run at their minimum power."""
        offers, scenario = self._offers(prosumers), self.result.scenario
        return scenario.steps * scenario.hours * sum_by(offers.prosumer, offers.cost(offers.min_kw), len(prosumers))

    def horizon(self, prosumers: Array) -> HorizonData:
        scenario, own, offers = self.result.scenario, self._select(prosumers), self._offers(prosumers)
        count, steps, band = len(prosumers), scenario.steps, np.array([own["sell_price"], own["buy_price"]])
        # Solar can turn down as in the day-ahead auction. Under any other design that pays only at a negative price.
        solar_kw = own["solar_kw"] - own["curtailed_kw"] * (scenario.options.settle == "delivered")
        solar_kw = np.maximum(solar_kw, 0) * (scenario.config.market.solar_turns_down | (band[0] >= 0))
        chosen_kw = sum(own[f"{name}_kw"] for name in ("generation", "offers", "battery", "waiting"))
        fixed_kw = own["shared_kw"] + own["sold_kw"] - own["bought_kw"] - chosen_kw + own["turned_down_kw"]
        market = scenario.community.prosumers.market[prosumers]
        elasticity = scenario.community.markets.elasticity[market] * scenario.design.trading.bids_curves
        max_kw = np.array([own["max_given_kw"], own["max_taken_kw"]])
        return HorizonData(
            periods=Periods(0.0, scenario.hours, steps),
            ends_run=True,
            group=np.arange(count),
            elasticity=None,
            groups_share=False,
            buy_price=band[1],
            sell_price=band[0],
            price_band=band,
            deferred_price=np.full(count, scenario.mean_buy_price),
            surplus_kw=fixed_kw - solar_kw + sum_by(offers.prosumer, offers.min_kw, count)[:, None],
            offers=_flexible_offers(offers, solar_kw),
            unbilled_prices=scenario.unbilled_prices,
            peaks=self._peaks(prosumers),
            sharing=StrategicSharing(elasticity, own["shared_fee"], own["price_without_trade"], max_kw),
            network_charge=own["network_charge"],
            device_range_kw=_device_range_kw(own),
            tie_breaking=FINE_TIE_BREAKING,
        )

    def _peaks(self, prosumers: Array) -> PeakTariffHorizon | None:
        fees = self.result.scenario.fees
        if not (fees and fees.peak):
            return None
        price_per_kw = np.outer(fees.peak.per_kw_month[prosumers], fees.peak.covered_share)
        return PeakTariffHorizon(fees.peak.month, price_per_kw, 0 * price_per_kw)


def _device_range_kw(own: dict[str, Array]) -> Array | None:
    """Return the least and the most that the devices could have supplied, or None if no limit held them back."""
    if not (own["cannot_draw"] | own["cannot_inject"]).any():
        return None
    device_kw = own["battery_kw"] + own["waiting_kw"]
    lower = np.where(own["cannot_draw"], device_kw - _POWER_TOLERANCE_KW, -np.inf)
    return np.array([lower, np.where(own["cannot_inject"], device_kw + _POWER_TOLERANCE_KW, np.inf)])


def _flexible_offers(offers: Offers, solar_kw: Array) -> FlexibleOffers:
    """Return the offers in every step, and the solar that can be turned down, which is by prosumer and step."""
    in_one_step, steps = FlexibleOffers.from_ranges(offers, offers.min_kw, offers.max_kw, 0), solar_kw.shape[1]
    count = len(in_one_step.row)
    repeated = in_one_step.select(np.tile(np.arange(count), steps))._replace(period=np.arange(steps).repeat(count))
    owner, period = np.nonzero(solar_kw)
    solar = FlexibleOffers(period, owner, solar_kw[owner, period], 0.0 * owner, 0.0 * owner, 0 * owner)
    return FlexibleOffers.join([repeated, solar])


def _at_period_prices(result: RunRecord, columns: dict[str, Array]) -> dict[str, Array]:
    """Return the trades and tariffs under bill sharing over the period, where each meter has one price each way."""
    scenario, injection_kw = result.scenario, columns["shared_kw"] + columns["sold_kw"] - columns["bought_kw"]
    community = scenario.design.trading.communities(scenario.community.prosumers.market, scenario.options)
    billed = {"bought_kw": np.maximum(-injection_kw, 0), "sold_kw": np.maximum(injection_kw, 0)}
    for trade, tariff in (("bought_kw", "buy_price"), ("sold_kw", "sell_price")):
        amount, metered_kw = (
            sum_by(community, by_step.sum(axis=1), community.max() + 1)[community, None]
            for by_step in (columns[trade] * columns[tariff], billed[trade])
        )
        billed[tariff] = np.divide(amount, metered_kw, out=columns[tariff].copy(), where=metered_kw > 0)
    billed["sell_price"] = np.minimum(billed["sell_price"], billed["buy_price"])
    return billed | {"shared_kw": 0 * injection_kw, "sharing_price": np.full(injection_kw.shape, np.nan)}


def _sharing_terms(result: RunRecord, columns: dict[str, Array]) -> dict[str, Array]:
    """Return the price that each prosumer would have met without its trade, and the most it could give and take."""
    scenario, shared_kw, price = result.scenario, columns["shared_kw"], columns["sharing_price"]
    trading, market = scenario.design.trading, scenario.community.prosumers.market
    if trading.bids_curves:
        price = price + scenario.community.markets.elasticity[market, None] * shared_kw
        limits_kw = [np.full(price.shape, np.inf)] * 2
    else:
        shared_kwh = scenario.hours * shared_kw
        price = np.divide(columns["sharing_income"], shared_kwh, out=price.copy(), where=np.abs(shared_kwh) > 1e-9)
        may_share, group = trading.has_sharing & ~np.isnan(price), trading.communities(market, scenario.options)
        limits_kw = [
            may_share * (np.maximum(sign * shared_kw, 0) + sum_rows_by(group, kw, group.max() + 1)[group] - kw)
            for sign, kw in ((1, columns["bought_kw"]), (-1, columns["sold_kw"]))
        ]
        price = np.clip(price, columns["sell_price"], columns["buy_price"])
    return {"price_without_trade": np.nan_to_num(price), "max_given_kw": limits_kw[0], "max_taken_kw": limits_kw[1]}
