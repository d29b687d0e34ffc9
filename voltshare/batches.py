"""Array layout for clearing many steps at once, as one batch.

The steps are treated as more markets, on more copies of the feeder. Arrays of markets and prosumers are
stacked: they hold the steps end to end. Arrays of the grid, and values of a whole step, have a leading axis for the
step. A single step has no such axis, so the same code serves it, and its values are plain numbers.

A batch runs no branch and bound and produces no notes. A step that needs either is marked, and is then run again alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltshare.arrays import Array

StepValue = Any  # a number, or in a batch one for each step
StepNumbers = Any  # the number of a step, or for a batch an array of them


def step_value(values: Any) -> StepValue:
    """Return a scalar as a float, and a batch's array of one value for each step unchanged."""
    return values if getattr(values, "ndim", 0) else float(values)


def is_any(flags: Any) -> bool:
    """Return whether any flag is true. For a single flag, this takes a tenth of the time of `np.any`."""
    return bool(flags.any() if getattr(flags, "ndim", 0) else flags)


@dataclass(frozen=True)
class StepAxis:
    """The step axis of a batch, with operations on stacked arrays. Its `shape` is empty for a single step."""

    shape: tuple[int, ...] = ()

    @classmethod
    def from_steps(cls, step: StepNumbers) -> "StepAxis":
        """Return the axis for one step number, or for an array of step numbers."""
        return cls(getattr(step, "shape", ()))

    @property
    def is_batch(self) -> bool:
        """Whether this is the axis of a batch, and not of a single step."""
        return bool(self.shape)

    @property
    def count(self) -> int:
        """The number of steps."""
        return self.shape[0] if self.shape else 1

    def as_rows(self, stacked: Array) -> Array:
        """Reshape a stacked array to one row for each step. A single step's array stays one-dimensional."""
        return stacked.reshape(*self.shape, -1)

    def sum(self, stacked: Array) -> StepValue:
        """Return each step's sum of a stacked array."""
        return step_value(self.as_rows(stacked).sum(axis=-1))

    def mean(self, stacked: Array) -> StepValue:
        """Return each step's mean of a stacked array."""
        return self.sum(stacked) / (len(stacked) // self.count)

    def max(self, stacked: Array) -> StepValue:
        """Return each step's maximum of a stacked array."""
        return step_value(self.as_rows(stacked).max(axis=-1))

    def min(self, stacked: Array) -> StepValue:
        """Return each step's minimum of a stacked array."""
        return step_value(self.as_rows(stacked).min(axis=-1))

    def broadcast(self, by_step: StepValue, size: int) -> Any:
        """Repeat each step's value, so that it lines up with a stacked array of length `size`."""
        return np.repeat(np.broadcast_to(by_step, self.shape), size // self.count) if self.shape else by_step

    def step_of_entries(self, size: int) -> Array:
        """Return, for each entry of a stacked array of length `size`, the position of its step in the batch."""
        return np.arange(self.count).repeat(size // self.count)

    def first_step(self, stacked: Array) -> Array:
        """Return the first step's entries of a stacked array, for data that are the same in every step."""
        return stacked[: len(stacked) // self.count]

    def tile(self, values: Array) -> Array:
        """Return a stacked array that holds a copy of `values` for each step."""
        return np.tile(values, self.count) if self.shape else values

    def tile_positions(self, positions: Array, items_per_step: int) -> Array:
        """Repeat positions for each step, offset so that they point into that step's part of a stacked array."""
        return (positions + items_per_step * np.arange(self.count)[:, None]).ravel() if self.shape else positions


ONE_STEP = StepAxis()


class CheckResults:
    """The findings of checks: messages for a single step, or for a batch the mask `where` of flagged steps."""

    def __init__(self, steps: StepAxis = ONE_STEP) -> None:
        self._steps, self.messages, self.where = steps, list[str](), np.zeros(steps.shape, bool)

    def add(self, condition: Any, message: Callable[[], str]) -> None:
        """Record a finding where `condition` is true. `message` is called only for a single step."""
        if self._steps.is_batch:
            self.where |= condition
        elif condition:
            self.messages.append(message())

    def require(self, condition: Any, message: Callable[[], str]) -> None:
        """Record a finding where `condition` is false. A comparison with NaN is false, so NaN is always a finding."""
        self.add(np.logical_not(condition) if self._steps.is_batch else not condition, message)
