"""Build the observation of each learning prosumer: its present state, the last prices, and forecasts."""

from functools import cached_property

import numpy as np

from voltshare.agents.model import MarketModel
from voltshare.arrays import Array
from voltshare.devices.forecast_registry import NOISY, PERFECT, YESTERDAY
from voltshare.market.participants import Prosumers
from voltshare.pipeline.forecasting.forecasts import forecast_steps, previous_day_steps
from voltshare.pipeline.step_inputs import TARIFF_INPUTS
from voltshare.pipeline.world import World
from voltshare.scenarios.scenario import Scenario

_PRESENT = (
    *("hour", "steps_left", "load_kw", "solar_kw"),
    *("battery_kwh", "stored_kwh", "due_kwh", "due_in_h", "peak_kw"),
    *("buy_price", "sell_price", "shared_fee", "last_base_price", "last_sharing_price", "last_shared_kw"),
)
_AHEAD = ("load_kw", "solar_kw", "buy_price", "sell_price")


def observation_names(steps_ahead: int) -> list[str]:
    """Return the names of an observation's entries, in order. `load_kw+2` is the load two steps ahead."""
    return [*_PRESENT, *(f"{name}+{later}" for name in _AHEAD for later in range(1, steps_ahead + 1))]


class Observer:
    """The source of one episode's observations. `scenario` also has the days before and after that episode."""

    def __init__(self, scenario: Scenario, first_step: int, learners: Array, steps_ahead: int) -> None:
        self._scenario, self._first_step, self._learners, self._steps_ahead = (
            scenario,
            first_step,
            learners,
            steps_ahead,
        )
        self._market = scenario.community.prosumers.market[learners]
        # Devices default to perfect foresight, which nobody has. A learner gets it only if the scenario asks for it.
        self._method = scenario.config.outlook.method if scenario.config.outlook else YESTERDAY
        self._powers_kw: dict[int, Array] = {}
        self._world = World(scenario)  # unlike the model's, it knows the days before the episode

    def observe(self, model: MarketModel) -> Array:
        """Return the observations for the model's next step, as learners by `observation_names`."""
        episode, learners = model.case, self._learners
        step = min(model.interval, episode.steps - 1)  # after the last step, its values are kept
        inputs = model.observe_next_step().close() if step == model.interval else model.kept_history()[-1].inputs
        now, actual, known_kw = self._first_step + step, inputs.actual, self._learner_powers_kw(inputs.expected)
        self._world.record(now, inputs.changes)
        buy, sell = self._tariffs(now)
        states, peaks = model.device_states, model.step_pipeline.device_fleet.bookkeeper.peak_tracker
        if step < model.interval:  # the model would report the start of a repeated run
            states = states | {"due_kwh": 0 * states["due_kwh"], "due_in_h": 0 * states["due_in_h"]}
        present = (
            episode.hour_at(step),
            episode.steps - model.interval,
            *known_kw,
            *(states[name][learners] for name in ("battery_kwh", "stored_kwh", "due_kwh", "due_in_h")),
            peaks.peak_before_kw(step)[learners] if peaks else 0,
            buy[0],
            sell[0],
            episode.shared_fee.at_step(step)[self._market] if episode.shared_fee else 0,
            *self._last_trades(model),
        )
        ahead = np.array([*self._powers_ahead_kw(now, known_kw, self._learner_powers_kw(actual)), buy, sell])
        later = np.minimum(np.arange(1, self._steps_ahead + 1), len(buy) - 1)
        values = np.empty((len(_PRESENT) + len(_AHEAD) * self._steps_ahead, len(learners)), np.float32)
        for row, value in zip(values, present, strict=False):
            row[:] = value
        values[len(_PRESENT) :] = ahead[:, later].reshape(-1, len(learners))
        return np.ascontiguousarray(values.T)

    def _observed_steps(self, now: int) -> range:
        return range(now, min(now + self._steps_ahead + 1, self._scenario.steps))

    def _tariffs(self, now: int) -> list[Array]:
        """Return the buy and the sell price, each as observed steps by learners, as the devices would expect them."""
        steps = self._observed_steps(now)
        tariffs = [tariff.over_steps(steps, self._market).T for tariff in self._scenario.tariffs]
        if self._world.has_changed_tariffs:
            later = [] if self._method in (PERFECT, NOISY) else previous_day_steps(self._scenario, steps).tolist()
            for row, changes in enumerate(map(self._world.changes_in, [now, *later])):
                for name, prices in zip(TARIFF_INPUTS, tariffs, strict=True):
                    if name in changes:
                        changed = changes[name][self._market]
                        prices[row] = np.where(np.isnan(changed), prices[row], changed)
        return tariffs

    def _learner_powers_kw(self, prosumers: Prosumers) -> Array:
        return np.array([prosumers.load_kw[self._learners], prosumers.solar_kw[self._learners]])

    def _last_trades(self, model: MarketModel) -> Array:
        """Return the last base price, sharing price and shared power. Each is 0 if the step or the design had none."""
        outcome = model.outcome
        if outcome is None or outcome.equilibrium is None or outcome.dispatch is None:
            return np.zeros(3)
        prosumer_price, market = outcome.dispatch.price, self._market
        price = outcome.equilibrium.sharing_price[market] if prosumer_price is None else prosumer_price[self._learners]
        trades = np.array([outcome.clearing.base_price[market], price, outcome.dispatch.shared_kw[self._learners]])
        return np.where(np.isnan(trades), 0, trades)

    def _powers_ahead_kw(self, now: int, known_kw: Array, actual_kw: Array) -> Array:
        """Return the forecast of load and solar, each as observed steps by learners."""
        steps = self._observed_steps(now)
        if self._method == YESTERDAY:
            sources = previous_day_steps(self._scenario, steps).tolist()
            later = [known_kw if source == now else self._cached_kw(source) for source in sources]
            self._powers_kw[now] = actual_kw
        elif self._method == PERFECT:
            later = [self._cached_kw(step) for step in steps[1:]]
        else:
            later = [self._learner_powers_kw(forecast.prosumers) for forecast in forecast_steps(self._world, steps)[1:]]
        self._powers_kw.pop(now - self._cached_steps, None)
        return np.array([known_kw, *later]).swapaxes(0, 1)

    def _cached_kw(self, step: int) -> Array:
        if step not in self._powers_kw:
            prosumers_at = self._scenario.forecast_at if self._method == PERFECT else self._scenario.prosumers_at
            self._powers_kw[step] = self._learner_powers_kw(prosumers_at(step))
        return self._powers_kw[step]

    @cached_property
    def _cached_steps(self) -> int:
        return int(24 / self._scenario.hours) + 2
