"""The inputs of the step under way, which the caller and then the agents may set until the bids are collected."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array, in_proportion
from voltshare.devices.device import SetpointOverride
from voltshare.errors import InputError, suggest
from voltshare.market.participants import Markets
from voltshare.pipeline.step_inputs import (
    FORECAST_INPUTS,
    INDEPENDENT_INPUTS,
    POWER_INPUTS,
    PROSUMER_INPUTS,
    SLACK_INPUT,
    TARIFF_INPUTS,
    StepInputs,
    moved_forecast_kw,
)
from voltshare.scenarios.scenario import Scenario
from voltshare.tables.columns.headings import MAX_MAGNITUDE

SETPOINT_INPUTS = {f"{kind}_{name}": kind for kind in ("battery", "waiting") for name in ("kw", "shift_kw")}
INPUTS = (*PROSUMER_INPUTS, "bid_markup", *SETPOINT_INPUTS, *TARIFF_INPUTS, SLACK_INPUT)


class OpenStep:
    """The writable inputs of one step.

    Most start as the scenario's values. The others start as NaN, because it matters whether they were set at all: they
    follow another input, or forecasts repeat them.
    """

    def __init__(self, scenario: Scenario, scenario_inputs: StepInputs) -> None:
        self._scenario, self.scenario_inputs = scenario, scenario_inputs
        self.is_observing = self.is_observed = False
        self.values: dict[str, Array] = {}  # only of the inputs that have been read or set

    def array(self, name: str) -> Array:
        """Return the writable values of an input: by prosumer, by market, or one for the slack."""
        if name not in self.values:
            self.values[name] = self._initial(name).copy()
        return self.values[name]

    def _initial(self, name: str) -> Array:
        inputs = self.scenario_inputs
        if name in (*POWER_INPUTS, *INDEPENDENT_INPUTS, "bid_markup"):
            values = getattr(inputs.actual, name)
            return np.zeros(len(inputs.actual)) if values is None else values
        return np.full(len(self._owners(name)[1]), np.nan)

    def read(self, name: str, index: int) -> float:
        """Return an input as it now stands. A device's setpoint is NaN unless it has been set."""
        value, inputs = self.array(name).item(index), self.scenario_inputs
        if value == value or name in SETPOINT_INPUTS:  # this is the quickest test for NaN
            return value
        if name in TARIFF_INPUTS:
            return getattr(inputs.markets, name).item(index)
        if name == SLACK_INPUT:
            return float(inputs.feeder.default_controls.slack_pu[0])
        if name == "load_kvar":
            kvar, load_kw = inputs.actual.load_kvar, inputs.actual.load_kw[index]
            return 0.0 if kvar is None else float(in_proportion(kvar[index], load_kw, self.array("load_kw")[index]))
        power = name.removeprefix("forecast_")
        forecast_kw, drawn_kw = (getattr(prosumers, power)[index] for prosumers in (inputs.expected, inputs.actual))
        return float(moved_forecast_kw(forecast_kw, drawn_kw, self.array(power)[index]))

    def set_from_outside(self, name: str, given: Any) -> None:
        """Check and set the values that the caller of `MarketModel.step` gives for one input."""
        if name not in INPUTS:
            raise InputError(f"step() has no input {name!r}. {suggest(name, INPUTS)}")
        if reason := why_not_settable(self._scenario, name):
            raise InputError(f"step() cannot set {name}, as {reason}. Leave it out.")
        owner, ids = self._owners(name)
        positions, values = _by_position(name, given, owner, ids)
        is_valid = np.abs(values) <= MAX_MAGNITUDE
        for index in np.flatnonzero(~is_valid | ((values > 0) & (name == "waiting_kw")))[:1]:
            rule = "a negative power, as a load only draws" if is_valid[index] else "a finite number of a usual size"
            raise InputError(f"{name} of {owner} {ids[positions[index]]!r} is {values[index]:g}. Give {rule}.")
        self.array(name)[positions] = values

    def _owners(self, name: str) -> tuple[str, Sequence[str]]:
        community = self._scenario.community
        if name == SLACK_INPUT:
            return "bus", [self._scenario.grid.buses[next(iter(self._scenario.grid.network.slack_pu))]]
        return ("market", community.markets.ids) if name in TARIFF_INPUTS else ("prosumer", community.prosumer_ids)  # type: ignore[return-value]

    def close(self) -> StepInputs:
        """Return the step's inputs, with all that has been set."""
        changes = {
            name: self._change(name) for name in self.values if name != "bid_markup" and name not in SETPOINT_INPUTS
        }
        inputs = self.scenario_inputs.with_changes(
            {name: new for name, new in changes.items() if not np.isnan(new).all()}
        )
        if inputs.changes.keys() & TARIFF_INPUTS:
            self._check_tariffs(inputs.markets)
        if "bid_markup" in self.values and self.values["bid_markup"].any():
            inputs = inputs.with_bid_markup(self.values["bid_markup"])
        overrides = {
            kind: SetpointOverride(self.array(f"{kind}_kw"), np.nan_to_num(self.array(f"{kind}_shift_kw")))
            for kind in {kind for name, kind in SETPOINT_INPUTS.items() if name in self.values}
        }
        return replace(inputs, overrides=overrides) if overrides else inputs

    def _check_tariffs(self, markets: Markets) -> None:
        """Refuse the tariffs that a scenario's files could not have either."""
        scenario, highest_price = self._scenario, markets.buy_price.max()
        if scenario.design.trading.needs_positive_sell_price and (markets.sell_price <= 0).any():
            raise InputError(f"design: {scenario.design.name!r} needs every sell_price to be above 0. Choose another.")
        if scenario.charging_windows and highest_price >= (missed_price := scenario.unbilled_prices.missed):
            raise InputError(
                f"buy_price is {highest_price:g}, but a kWh that is missed at a deadline counts as only "
                f"{missed_price:g}, so a design would gain by missing deadlines. Raise waiting_loads.missed_per_kwh."
            )

    def _change(self, name: str) -> Array:
        """Return an input's values where they were changed, and NaN elsewhere."""
        values, initial = self.values[name], self._initial(name)
        for index in np.flatnonzero(~np.isfinite(values) & ~(np.isnan(values) & np.isnan(initial)))[:1]:
            owner, ids = self._owners(name)
            raise InputError(f"{name} of {owner} {ids[index]!r} is {values[index]}. It must be a finite number.")
        return np.where(values == initial, np.nan, values)


def why_not_settable(scenario: Scenario, name: str) -> str:
    """Return why an input does not exist in this scenario, or an empty string if it does."""
    if name in SETPOINT_INPUTS and SETPOINT_INPUTS[name] not in scenario.device_kinds:
        return f"the scenario has no {SETPOINT_INPUTS[name]} devices"
    if name in FORECAST_INPUTS and not scenario.clears_on_forecast:
        return "the market does not clear on a [forecast]"
    return ""


def _by_position(name: str, given: Any, owner: str, ids: Sequence[str]) -> tuple[Array, Array]:
    """Return the positions and the numbers of a dict or Series by id, an array, or one number for all."""
    positions = np.arange(len(ids))
    if isinstance(given, Mapping | pd.Series):
        keys = [str(key) for key in given.keys()]  # noqa: SIM118, as a Series would give its values
        positions, given = pd.Index(ids).get_indexer(keys), [value for _, value in given.items()]
        for key in (key for key, position in zip(keys, positions, strict=True) if position < 0):
            raise InputError(f"{name}: there is no {owner} {key!r}. {suggest(key, ids)}")
        if len(set(keys)) < len(keys):
            raise InputError(f"{name} names a {owner} twice. Give one value for each.")
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.shape not in (positions.shape, ()) or (values.ndim == 0 and isinstance(given, str)):
        raise InputError(
            f"{name} must be a number, a dict or Series of numbers by {owner}, or an array of {len(ids)} numbers."
        )
    return positions, np.broadcast_to(values, positions.shape)
