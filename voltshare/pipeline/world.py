"""The one owner of a run's true values. Forecasts, schedules and benchmarks all read them here."""

from functools import cached_property

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepNumbers
from voltshare.devices.forecast_registry import BUILT_IN_OUTLOOKS
from voltshare.pipeline.step_inputs import TARIFF_INPUTS, Changes, StepInputs, changes_digest
from voltshare.scenarios.scenario import Scenario


class World:
    """A scenario with its draw, and the changes that agents or the caller have made in the steps so far.

    It remembers a day of changes, which is as far as a built-in outlook looks back, or else the whole run.
    """

    def __init__(self, scenario: Scenario, remembers_whole_run: bool = False) -> None:
        self.scenario = scenario
        keeps_all = remembers_whole_run or scenario.config.outlook_method not in BUILT_IN_OUTLOOKS
        self._day_steps = int(24 / scenario.hours) + 2
        self._remembered_steps = scenario.steps if keeps_all else self._day_steps
        self._changes: dict[int, Changes] = {}
        self._last_day: dict[int, StepInputs] = {}  # a cache, as each schedule of the devices reads that day again
        self.has_changed_tariffs = False  # in any step so far
        self._now = self._history_steps = 0

    def scenario_inputs(self, step: StepNumbers) -> StepInputs:
        """Return the inputs that the scenario and its draw give for a step, or for a batch of steps."""
        scenario = self.scenario
        forecast = scenario.forecast_at(step) if scenario.clears_on_forecast else None
        return StepInputs(
            step, scenario.feeder_at(step), scenario.markets_at(step), scenario.prosumers_at(step), forecast
        )

    def record(self, step: int, changes: Changes) -> None:
        """Remember the changes in the present step."""
        if (step := step % self.scenario.steps) != self._now + 1:  # the cache is trimmed by one step at a time
            self._last_day.clear()
        self._now = step
        for by_step, length in ((self._changes, self._remembered_steps), (self._last_day, self._day_steps)):
            if step == 0:  # past its last step, a model begins the scenario again
                by_step.clear()
            by_step.pop(step - length, None)
            by_step.pop(step, None)  # a step that failed is run again
        self._history_steps = min(self._history_steps, step)
        if changes:
            self._changes[step] = changes
            self.has_changed_tariffs |= bool(changes.keys() & TARIFF_INPUTS)

    def changes_in(self, step: int) -> Changes:
        """Return the changes that were made in a step. A later step has none yet."""
        return self._changes.get(step, {})

    @property
    def digest(self) -> int:
        """A number that identifies all the changes that are remembered."""
        return sum(changes_digest(step, changes) for step, changes in self._changes.items())

    def actual(self, step: int) -> StepInputs:
        """Return what was true in a step, or for a later step what the scenario and its draw hold."""
        inputs = self._last_day.get(step) or self.scenario_inputs(step).with_changes(self.changes_in(step))
        if self._now - self._day_steps < step <= self._now:
            self._last_day[step] = inputs
        return inputs

    def history_kw(self, now: int) -> Array:
        """Return the actual load and solar of all steps before `now`, each as steps by prosumers."""
        for step in range(self._history_steps, now):
            actual = self.actual(step).actual
            self._history_kw[:, step] = actual.load_kw, actual.solar_kw
        self._history_steps = max(self._history_steps, now)
        return self._history_kw[:, :now]

    @cached_property
    def _history_kw(self) -> Array:
        return np.zeros((2, self.scenario.steps, len(self.scenario.community.prosumers)))
