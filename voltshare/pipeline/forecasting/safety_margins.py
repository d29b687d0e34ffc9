"""Give an interval the margins to its limits that meet `forecast.risk`, and cache them across Monte Carlo draws."""

import hashlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from voltshare.grid.feeder import Feeder
from voltshare.market.chance_constraints import feeder_with_margins
from voltshare.market.methods import ClearingMethod
from voltshare.market.protocol import Interval
from voltshare.scenarios.scenario import Scenario

_MAX_CACHED_STEPS = 1000  # the most steps whose margins are cached for other draws


def with_safety_margins(scenario: Scenario, step: int, interval: Interval) -> Interval:
    """Return the interval with limits that meet `forecast.risk`. Draws with the same forecast reuse them."""
    forecast = scenario.config.forecast
    if (
        not scenario.clears_on_forecast
        or forecast is None
        or forecast.risk == 1
        or not interval.design.enforces_voltage_limits
    ):
        return interval
    cache, digest = scenario.shared_cache.setdefault("margins", {}), _digest(interval)
    margins = cache.get(step)
    if margins is None or margins.digest != digest or margins.method is not interval.method:
        undiagnosed = replace(interval, options=replace(interval.options, diagnose=False))
        samples = partial(scenario.margin_samples, step, interval.bidders)
        margins = _Margins(digest, interval.method, feeder_with_margins(undiagnosed, forecast.risk, samples))
        # Each draw goes through the steps in order, so dropping the oldest would leave none for the next draw.
        if step in cache or len(cache) < _MAX_CACHED_STEPS:
            cache[step] = margins
    return replace(interval, tightened_feeder=margins.feeder, risk_is_met=margins.feeder is not None)


class _Margins(NamedTuple):
    digest: bytes
    method: ClearingMethod
    feeder: Feeder | None  # None where no margins meet the risk


def _digest(interval: Interval) -> bytes:
    """Return a digest of all that can differ between two draws' forecasts of one step."""
    parts = interval.bidders, interval.bidders.offers, interval.markets
    values = [value for part in parts if part is not None for value in vars(part).values()]
    numbers = [value for value in values if isinstance(value, np.ndarray) and value.dtype.kind != "O"]
    return hashlib.sha256(b"".join(array.tobytes() for array in (*numbers, interval.feeder.node_slack_limits))).digest()
