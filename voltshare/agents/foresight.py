"""What is worked out ahead of an interval from the scenario's forecast: prices for batteries, and voltage margins."""

import hashlib
from dataclasses import fields, replace

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.market.local.curve_building import build_curves
from voltshare.market.methods import local_prices
from voltshare.market.participants import Prosumers
from voltshare.market.protocol import clear_arrays
from voltshare.market.risk import protected_feeder
from voltshare.scenarios.scenario import Scenario


def price_forecast(scenario: Scenario, step: int) -> Array:
    """Steps by prosumers: the profile's `forecast_price`, or else each market's forecast price under local sharing."""
    first = step % scenario.steps
    ahead = range(
        first, min(first + max(round(scenario.config.battery.horizon_hours / scenario.hours), 1), scenario.steps)
    )
    market = scenario.community.prosumers.market
    if (given := scenario.profiles.forecast_price) is not None:
        return np.broadcast_to(given[list(ahead), None], (len(ahead), len(market)))
    known = scenario.shared.setdefault("prices", {})
    for later in ahead:
        if later not in known:
            markets = scenario.markets_at(later)
            known[later] = local_prices(markets, build_curves(markets, scenario.forecast_at(later)))
    return np.array([known[later] for later in ahead])[:, market]


def feeder_with_margins(scenario: Scenario, step: int, forecast: Prosumers, battery_kw: Array | float) -> Feeder | None:
    """The feeder to clear on, or None if the risk level cannot be met. Draws that share a forecast share the work."""
    config, markets = scenario.config, scenario.markets_at(step)
    if (
        not scenario.clears_on_forecast
        or config.forecast is None
        or config.forecast.risk == 1
        or config.design == "gs-nvc"
    ):
        return scenario.feeder
    digest = hashlib.sha256(b"".join(getattr(forecast, field.name).tobytes() for field in fields(forecast))).digest()
    known = scenario.shared.setdefault("margins", {})
    if known.get(step, (None,))[0] != digest:
        options = replace(config.options(), diagnose=False)
        known[step] = (
            digest,
            protected_feeder(
                scenario.feeder,
                markets,
                config.design,
                config.forecast.risk,
                lambda feeder: clear_arrays(feeder, markets, forecast, options, config.design, config.method),
                lambda: (
                    replace(forecast, load_kw=one.load_kw - battery_kw, solar_kw=one.solar_kw)
                    for one in scenario.margin_samples(step)
                ),
            ),
        )
    return known[step][1]
