"""Forecast load and solar over the coming steps, by `outlook.method`. The scenario's tariffs and windows are known."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepNumbers
from voltshare.devices.forecast_registry import NOISY, YESTERDAY, ForecastHistory, call_user_forecaster
from voltshare.grid.feeder import Feeder
from voltshare.market.participants import Markets, Prosumers
from voltshare.pipeline.step_inputs import with_changed_tariffs
from voltshare.pipeline.world import World
from voltshare.scenarios.config import OutlookConfig
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.seeds import RandomStream, stream_seed
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S

_KNOT_SPACING_H = 6.0  # forecast errors are drawn independently at this spacing, and interpolated in between


class StepForecast(NamedTuple):
    """The forecast of one step: the prosumers, the feeder with its background, and the markets with their tariffs."""

    prosumers: Prosumers
    feeder: Feeder
    markets: Markets


def perfect_forecast(scenario: Scenario, step: StepNumbers) -> StepForecast:
    """Return the scenario's own values, before any Monte Carlo draw. This is the `perfect` outlook."""
    return StepForecast(scenario.forecast_at(step), scenario.feeder_at(step), scenario.markets_at(step))


def present_values(world: World, now: int) -> StepForecast:
    """Return what is known of the present step: its actual values, unless the market clears on a forecast."""
    inputs = world.actual(now)
    return StepForecast(inputs.expected, inputs.feeder, inputs.markets)


def forecast_steps(world: World, steps: range) -> list[StepForecast]:
    """Return a forecast of each step, made at the first, under any outlook but `perfect`."""
    method = _BUILT_IN.get(world.scenario.config.outlook_method, _user_forecast)
    return [present_values(world, steps.start), *(method(world, steps) if len(steps) > 1 else ())]


def _from_yesterday(world: World, steps: range) -> list[StepForecast]:
    """Repeat the latest known day. The scenario's tariffs are known, but one that was set is repeated too."""
    forecasts, sources = [], previous_day_steps(world.scenario, steps).tolist()
    for step, source in zip(steps[1:], sources, strict=True):
        inputs = world.actual(source)
        markets = with_changed_tariffs(world.scenario.markets_at(step), inputs.actual, inputs.changes)
        forecasts.append(
            StepForecast(inputs.expected if source == steps.start else inputs.actual, inputs.feeder, markets)
        )
    return forecasts


def previous_day_steps(scenario: Scenario, steps: range, default: int | None = None) -> Array:
    """Return, for each step after the first, the latest step up to the first at the same time of day.

    Where there is none, return `default`, or the first step if no default is given.
    """
    length_s, timestamps_s = scenario.hours * HOUR_S, scenario.profiles.timeline.start_s
    start_s = length_s * np.arange(steps.stop) if timestamps_s is None else timestamps_s[: steps.stop]
    middle_s = start_s[steps.start + 1 :] + length_s / 2
    days = (middle_s - (start_s[steps.start] + length_s)) // DAY_S + 1
    target_s = middle_s - days * DAY_S
    source = np.searchsorted(start_s, target_s, side="right") - 1
    exists = (source >= 0) & (target_s < start_s[source] + length_s)  # not before the run, and not in a gap
    return np.where(exists, np.minimum(source, steps.start), steps.start if default is None else default)


def _with_noise(world: World, steps: range) -> list[StepForecast]:
    """Add errors that shrink as a step comes near. The seed fixes them, so all designs meet the same ones."""
    scenario, config, forecasts = world.scenario, world.scenario.config.outlook, []
    assert config
    errors = _ForecastErrors(scenario, config)
    for step in steps[1:]:
        inputs = world.actual(step)
        actual = inputs.actual
        at_h = (scenario.profiles.timeline.step_offset + step) * scenario.hours
        solar, load, by_prosumer = errors.factors(at_h, (step - steps.start) * scenario.hours)
        solar_kw = np.minimum(actual.solar_kw * solar, np.maximum(scenario.max_solar_kw, actual.solar_kw))
        prosumers = actual.with_powers(actual.load_kw * by_prosumer, solar_kw)
        forecasts.append(StepForecast(prosumers, _scale_feeder(inputs.feeder, load, solar), inputs.markets))
    return forecasts


class _ForecastErrors:
    """Random forecast errors. Solar has one error for all, like the weather. Half of the load's variance is common."""

    def __init__(self, scenario: Scenario, config: OutlookConfig) -> None:
        self._config, self._draw, self._count = config, scenario.config.draw or 0, len(scenario.community.prosumers)
        self._knots: dict[int, Array] = {}

    def _at_knot(self, knot: int) -> Array:
        if knot not in self._knots:
            stream = np.random.default_rng(stream_seed(self._config.seed, RandomStream.OUTLOOK, self._draw, knot))
            self._knots[knot] = stream.standard_normal(2 + self._count)
        return self._knots[knot]

    def factors(self, at_h: float, lead_h: float) -> tuple[float, float, Array]:
        """Return the error factors on solar, on the background load, and on each prosumer's load."""
        knot, fraction = divmod(at_h / _KNOT_SPACING_H, 1)
        normal = np.cos(np.pi / 2 * fraction) * self._at_knot(int(knot)) + np.sin(np.pi / 2 * fraction) * self._at_knot(
            int(knot) + 1
        )
        error = np.sqrt(lead_h / 24) * normal
        common_error, individual_error = (
            self._config.load_sigma * 0.5**0.5 * error[1],
            self._config.load_sigma * 0.5**0.5 * error[2:],
        )
        solar, load = np.clip([1 + self._config.solar_sigma * error[0], 1 + common_error], 0, 2)
        return solar, load, np.clip(1 + common_error + individual_error, 0, 2)


def _scale_feeder(feeder: Feeder, load: float, solar: float) -> Feeder:
    """Return the feeder with its background loads and generators multiplied by these factors."""
    if not (units := feeder.network.units):
        return feeder
    base_kva = np.array([unit.injection_kva for unit in units])
    factor = np.array([solar if unit.table == "sgen" else load for unit in units])
    return feeder.in_interval(unit_change_kva=factor * (base_kva + feeder.unit_change_kva) - base_kva)


def _user_forecast(world: World, steps: range) -> list[StepForecast]:
    """Forecast load and solar by the user's function. Reactive load and the background are yesterday's."""
    scenario, now = world.scenario, steps.start
    present = present_values(world, now).prosumers
    # This is a copy, which the user's function may change.
    load_kw, solar_kw = np.concatenate([world.history_kw(now), [[present.load_kw], [present.solar_kw]]], axis=1)
    history = ForecastHistory(load_kw, solar_kw, len(steps) - 1, scenario.hours, scenario.hour_at(now))
    forecast = zip(
        _from_yesterday(world, steps), *call_user_forecaster(scenario.config.outlook_method, history), strict=True
    )
    return [
        base._replace(prosumers=replace(base.prosumers, load_kw=load, solar_kw=solar)) for base, load, solar in forecast
    ]


_BUILT_IN: dict[str, Callable[[World, range], list[StepForecast]]] = {YESTERDAY: _from_yesterday, NOISY: _with_noise}
