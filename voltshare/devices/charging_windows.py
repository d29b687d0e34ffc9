"""Charging windows: the energy that a car or a heat pump needs between an arrival and a deadline, at a power limit."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array

TIME_TOLERANCE_H = 1e-7  # a shorter time is only a rounding error
CAR, HEAT_PUMP, LISTED_LOAD = range(3)  # the first two are drawn at random, and the last is from a table


@dataclass(frozen=True, eq=False)
class ChargingWindows:
    """The charging windows of waiting loads, with one entry for each. Times are in hours from the run's start."""

    prosumer: Array
    energy_kwh: Array
    max_kw: Array
    first_h: Array  # when the window opens
    last_h: Array  # when it closes, or else leaves the run
    beyond_run_h: Array  # how long it stays open after `last_h`, beyond the run's end or in a gap between steps
    kind: Array  # CAR, HEAT_PUMP or LISTED_LOAD

    @classmethod
    def empty(cls) -> "ChargingWindows":
        """Return a set of windows with no entries."""
        return cls(np.zeros(0, int), *np.zeros((6, 0)))

    def select(self, selection: Array) -> "ChargingWindows":
        """Return the windows that an array of indices or a mask selects."""
        return ChargingWindows(**{name: values[selection] for name, values in vars(self).items()})

    def open_between(self, start_h: float, end_h: float) -> Array:
        """Return the indices of the windows that are open at some time between `start_h` and `end_h`."""
        return np.flatnonzero((self.first_h < end_h - TIME_TOLERANCE_H) & (self.last_h > start_h + TIME_TOLERANCE_H))

    def hours_open(self, start_h: Array | float, end_h: Array | float) -> Array:
        """Return how many hours each window is open between `start_h` and `end_h`."""
        open_h = np.minimum(self.last_h, end_h) - np.maximum(self.first_h, start_h)
        return np.where(open_h > TIME_TOLERANCE_H, open_h, 0)

    def due_at(self, start_h: float, policy: str) -> Array:
        """Return what each window still needs at `start_h`, having drawn on arrival, or else evenly."""
        even_kw = np.minimum(self.energy_kwh / np.maximum(self.hours_left(0), TIME_TOLERANCE_H), self.max_kw)
        taken_kwh = (self.max_kw if policy == "on-arrival" else even_kw) * self.hours_open(0, start_h)
        return np.maximum(self.energy_kwh - taken_kwh, 0) * (self.last_h > start_h + TIME_TOLERANCE_H)

    def hours_left(self, from_h: float) -> Array:
        """Return how many hours each window stays open after `from_h`, including its hours beyond the run."""
        return self.hours_open(from_h, np.inf) + self.beyond_run_h
