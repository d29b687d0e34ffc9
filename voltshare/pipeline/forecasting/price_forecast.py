"""Forecast each local market's price over the coming steps, and cache what is computed from a perfect forecast."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepNumbers
from voltshare.devices.forecast_registry import PERFECT
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.upper.primal_recovery import local_sharing_prices
from voltshare.pipeline.forecasting.forecasts import StepForecast, forecast_steps, perfect_forecast, present_values
from voltshare.pipeline.world import World
from voltshare.scenarios.scenario import Scenario

_MAX_CACHED_STEPS = 1000  # draws share the results of a run up to this length; a longer run keeps only the horizon
StepResult = TypeVar("StepResult")


def horizon_steps(scenario: Scenario) -> int:
    """Return the length of the devices' scheduling horizon in steps, which is at least 1."""
    return max(round(scenario.config.battery.horizon_hours / scenario.hours), 1)


def map_over_forecast(
    world: World,
    steps: range,
    cache_key: str,
    compute: Callable[[StepNumbers, StepForecast], Sequence[StepResult]],
) -> list[StepResult]:
    """Apply `compute` to the forecast of each step, as made at the first, and return one result for each step.

    `compute` takes one step or a batch. A perfect forecast never changes, so its results are cached.
    """
    scenario = world.scenario
    if scenario.config.outlook_method != PERFECT:
        return [compute(step, forecast)[0] for step, forecast in zip(steps, forecast_steps(world, steps), strict=True)]
    cache = scenario.shared_cache.setdefault(cache_key, {})
    if scenario.steps > _MAX_CACHED_STEPS:
        for past in cache.keys() - steps:
            del cache[past]
    missing, length = [step for step in steps if step not in cache], scenario.batch_length
    for batch in (np.array(missing[first : first + length]) for first in range(0, len(missing), length)):
        cache.update(zip(batch.tolist(), compute(batch, perfect_forecast(scenario, batch)), strict=True))
    results = [cache[step] for step in steps]
    if world.changes_in(steps.start):
        results[0] = compute(steps.start, present_values(world, steps.start))[0]
    return results


def local_price_forecast(world: World, step: int) -> Array:
    """Return prices as steps by prosumers: the profile's `forecast_price`, or else the local sharing forecast."""
    scenario = world.scenario

    def compute(future_step: StepNumbers, forecast: StepForecast) -> list[Array]:
        markets, stated_price = forecast.markets, scenario.profiles.forecast_price
        if stated_price is not None:
            prices = np.repeat(stated_price[future_step], len(markets) // markets.steps.count)
        else:
            markets = replace(markets, shared_fee=scenario.fees.local.at_step(future_step) if scenario.fees else None)
            prices = local_sharing_prices(markets, build_curves(ProsumerSupply(markets, forecast.prosumers)))
        return list(prices.reshape(markets.steps.count, -1))

    first = step % scenario.steps
    steps = range(first, min(first + horizon_steps(scenario), scenario.steps))
    return np.array(map_over_forecast(world, steps, "prices", compute))[:, scenario.community.prosumers.market]
