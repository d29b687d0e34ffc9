"""What is worked out ahead of an interval from the scenario's forecast: prices for devices, and voltage margins."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.device import Outlook
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.supply import Supply
from voltshare.market.protocol import Interval
from voltshare.market.risk import protected_feeder
from voltshare.market.upper.placement import local_prices
from voltshare.scenarios.scenario import Scenario

_KEPT_STEPS = 1000  # draws share the forecasts of a short run, and a long one forgets them as it goes


def _ahead(scenario: Scenario, step: int, kind: str, work_out: Callable[[int], Array]) -> tuple[Array, list[int]]:
    """One result for each step of the horizon, each worked out once."""
    first, known = step % scenario.steps, scenario.shared.setdefault(kind, {})
    count = max(round(scenario.config.battery.horizon_hours / scenario.hours), 1)
    steps = list(range(first, min(first + count, scenario.steps)))
    if scenario.steps > _KEPT_STEPS:
        known.pop(first - 1, None)
    known.update({later: work_out(later) for later in steps if later not in known})
    return np.array([known[later] for later in steps]), steps


def local_price_forecast(scenario: Scenario, step: int) -> Array:
    """Steps by prosumers: the profile's `forecast_price`, or else each market's forecast price under local sharing."""

    def work_out(later: int) -> Array:
        markets, given = scenario.markets_at(later), scenario.profiles.forecast_price
        if given is not None:
            return np.full(len(markets), given[later])
        return local_prices(markets, build_curves(Supply(markets, scenario.forecast_at(later))))

    return _ahead(scenario, step, "prices", work_out)[0][:, scenario.community.prosumers.market]


def outlook(scenario: Scenario, step: int) -> Outlook:
    """The price at which each group would balance: a prosumer under NS, its market under LS, and otherwise everyone.

    A market's own price would hide the surplus next door. Prosumers' effect on prices and the network are left out.
    """
    market = scenario.community.prosumers.market
    group = {"ns": np.arange(len(market)), "ls": market}.get(scenario.config.design, 0 * market)
    count = group.max() + 1

    def work_out(later: int) -> Array:
        supply = Supply(scenario.markets_at(later), scenario.forecast_at(later))
        least, most = sum_by(group, supply.low, count), sum_by(group, supply.high, count)
        low, high = 1.0 * (most < 0), 1.0 * (least <= 0)  # the price's place between the tariffs
        for _ in range(20 if ((low < high) & (least < most)).any() else 0):
            middle = (low + high) / 2
            value = (supply.sell + middle[group] * (supply.buy - supply.sell))[supply.offers.prosumer]
            short = sum_by(group, supply.by_prosumer(supply.power_at(value)) - supply.prosumers.net_load_kw, count) < 0
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        place = ((low + high) / 2)[group]
        price = (1 - place) * supply.sell + place * supply.buy
        return np.array([price, np.clip(0, least, most)[group], supply.buy, supply.sell])

    rows, steps = _ahead(scenario, step, "outlook", work_out)
    price, export_kw, buy, sell = rows.swapaxes(0, 1)
    if (given := scenario.profiles.forecast_price) is not None:
        price, export_kw = np.clip(given[steps, None], sell, buy), 0 * export_kw
    return Outlook(price, export_kw, buy, sell, group)


def with_margins(scenario: Scenario, step: int, interval: Interval) -> Interval:
    """With the voltage limits that meet `forecast.risk`. Draws that share a forecast share the work."""
    forecast, bidders = scenario.config.forecast, interval.bidders
    if not scenario.clears_on_forecast or forecast is None or forecast.risk == 1 or interval.design == "gs-nvc":
        return interval
    arrays: list[Any] = [
        value for part in (bidders, bidders.offers) if part is not None for value in vars(part).values()
    ]
    digest = hashlib.sha256(
        b"".join(value.tobytes() for value in arrays if isinstance(value, np.ndarray) and value.dtype.kind != "O")
    ).digest()
    known = scenario.shared.setdefault("margins", {})
    if known.get(step, (None,))[0] != digest:
        known[step] = (
            digest,
            protected_feeder(
                replace(interval, options=replace(interval.options, diagnose=False)),
                forecast.risk,
                lambda: (
                    replace(bidders, load_kw=one.load_kw, solar_kw=one.solar_kw, load_kvar=one.load_kvar)
                    for one in scenario.margin_samples(step)
                ),
            ),
        )
    return replace(interval, margins=known[step][1], risk_is_met=known[step][1] is not None)
