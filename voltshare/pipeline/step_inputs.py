"""The inputs of one step: the scenario's values, with any changes that agents or the caller have made.

Two inputs follow others unless they are set themselves. Reactive load keeps its ratio to the load. A forecast keeps its
ratio to the actual value, so a prosumer that triples its load also bids three times as much.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from voltshare.arrays import Array, in_proportion
from voltshare.batches import StepAxis, StepNumbers
from voltshare.devices.device import SetpointOverride
from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.market.participants import Markets, Prosumers, with_neutral_empty_markets

POWER_INPUTS = ("load_kw", "solar_kw")
INDEPENDENT_INPUTS = ("q_kvar", "capacity_kw", "cost_linear", "cost_quadratic")
FORECAST_INPUTS = ("forecast_load_kw", "forecast_solar_kw")
PROSUMER_INPUTS = (*POWER_INPUTS, "load_kvar", *INDEPENDENT_INPUTS, *FORECAST_INPUTS)
TARIFF_INPUTS = ("buy_price", "sell_price")
SLACK_INPUT = "slack_pu"
_SLACK_RANGE_PU = (0.5, 1.5)
_MAX_FORECAST_RATIO = 10  # a draw near 0 would otherwise turn any value that is set into a huge forecast

Changes = Mapping[str, Array]  # by the name of an input: its new values, with NaN where it is not changed


@dataclass(frozen=True, eq=False)
class StepInputs:
    """What is true in one step, or in a batch of steps, before any device makes an offer."""

    step: StepNumbers
    feeder: Feeder
    markets: Markets
    actual: Prosumers
    forecast: Prosumers | None  # None unless the market clears on a forecast
    changes: Changes = field(default_factory=dict)
    overrides: Mapping[str, SetpointOverride] = field(default_factory=dict)  # by kind of built-in device

    @property
    def steps(self) -> StepAxis:
        """The step axis, which is empty for a single step."""
        return self.markets.steps

    @property
    def expected(self) -> Prosumers:
        """The prosumers as they are known when they bid."""
        return self.actual if self.forecast is None else self.forecast

    @property
    def names_set(self) -> list[str]:
        """The names of the inputs that were changed, with any markup or device setpoint that was set."""
        names = [*self.changes, *["bid_markup"] * (self.actual.bid_markup is not None)]
        for kind, (power_kw, shift_kw) in self.overrides.items():
            names += [f"{kind}_kw"] * (not np.isnan(power_kw).all()) + [f"{kind}_shift_kw"] * bool(shift_kw.any())
        return names

    def with_changes(self, changes: Changes) -> "StepInputs":
        """Return the scenario's inputs of one step with these changes."""
        if not changes:
            return self
        actual, forecast = self.actual, self.forecast
        if changes.keys() & PROSUMER_INPUTS:
            actual = _changed_prosumers(actual, changes)
            forecast = None if forecast is None else _changed_forecast(forecast, self.actual, actual, changes)
        markets = with_changed_tariffs(self.markets, actual, changes)
        return StepInputs(self.step, with_changed_slack(self.feeder, changes), markets, actual, forecast, changes)

    def with_bid_markup(self, markup: Array) -> "StepInputs":
        """Return the inputs with this markup on each prosumer's offers."""
        forecast = None if self.forecast is None else replace(self.forecast, bid_markup=markup)
        return replace(self, actual=replace(self.actual, bid_markup=markup), forecast=forecast)


def changes_digest(step: int, changes: Changes) -> int:
    """Return a number that identifies a step's changes. Its sum over a run tells whether two runs had the same ones."""
    if not changes:
        return 0
    parts = [f"{step} {name}".encode() + (changes[name] + 0.0).tobytes() for name in sorted(changes)]
    return int.from_bytes(hashlib.sha256(b"".join(parts)).digest()[:8])


def moved_forecast_kw(forecast_kw: Any, drawn_kw: Any, actual_kw: Any) -> Any:
    """Return the forecast of a power that was changed from `drawn_kw` to `actual_kw`, with the same relative error."""
    ratio = np.divide(forecast_kw, drawn_kw, out=np.ones(np.shape(drawn_kw)), where=drawn_kw != 0)
    return np.where(actual_kw == drawn_kw, forecast_kw, actual_kw * np.clip(ratio, 0, _MAX_FORECAST_RATIO))


def _changed(changes: Changes, name: str, old: Array | None) -> Any:
    if name not in changes:
        return old
    return np.where(np.isnan(changes[name]), 0.0 if old is None else old, changes[name])


def _changed_prosumers(prosumers: Prosumers, changes: Changes) -> Prosumers:
    prosumers = prosumers.with_powers(*(_changed(changes, name, getattr(prosumers, name)) for name in POWER_INPUTS))
    others = changes.keys() & {"load_kvar", *INDEPENDENT_INPUTS}
    return replace(prosumers, **{name: _changed(changes, name, getattr(prosumers, name)) for name in others})


def _changed_forecast(forecast: Prosumers, drawn: Prosumers, actual: Prosumers, changes: Changes) -> Prosumers:
    moved_kw = (
        moved_forecast_kw(*(getattr(part, name) for part in (forecast, drawn, actual))) for name in POWER_INPUTS
    )
    forecast = forecast.with_powers(
        *(_changed(changes, name, kw) for name, kw in zip(FORECAST_INPUTS, moved_kw, strict=True))
    )
    load_kvar = forecast.load_kvar
    if "load_kvar" in changes:
        moved_kvar = in_proportion(changes["load_kvar"], actual.load_kw, forecast.load_kw)
        load_kvar = _changed({"load_kvar": moved_kvar}, "load_kvar", load_kvar)
    return replace(forecast, load_kvar=load_kvar, **{name: getattr(actual, name) for name in INDEPENDENT_INPUTS})


def with_changed_tariffs(markets: Markets, prosumers: Prosumers, changes: Changes) -> Markets:
    """Return the markets with any tariffs that are among the changes."""
    if not changes.keys() & TARIFF_INPUTS:
        return markets
    tariffs = {name: _changed(changes, name, getattr(markets, name)) for name in TARIFF_INPUTS}
    return with_neutral_empty_markets(replace(markets, **tariffs), prosumers)


def with_changed_slack(feeder: Feeder, changes: Changes) -> Feeder:
    """Return the feeder with every slack bus held at the voltage among the changes, if there is one."""
    if SLACK_INPUT not in changes:
        return feeder
    slack_pu, (lowest, highest) = changes[SLACK_INPUT].item(), _SLACK_RANGE_PU
    if not lowest <= slack_pu <= highest:
        raise InputError(f"slack_pu is {slack_pu:g}. Give the voltage in per unit, from {lowest} to {highest}.")
    return replace(feeder, slack_range_pu=(slack_pu, slack_pu))
