"""Small array helpers shared by the numerical code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def clip(values: Any, low: Any, high: Any) -> Array:
    """Clip values to [low, high]. On small arrays this is three times as fast as `np.clip`, for use in inner loops."""
    return np.minimum(np.maximum(values, low), high)


def sum_by(group: Array, values: Array, size: int) -> Array:
    """Sum the values that have the same `group` number, along the last axis, into `size` groups."""
    if values.dtype.kind == "c":
        return sum_by(group, values.real, size) + 1j * sum_by(group, values.imag, size)
    if values.ndim == 2:
        cell = group + size * np.arange(len(values))[:, None]
        return sum_by(cell.ravel(), values.ravel(), size * len(values)).reshape(-1, size)
    sums = np.bincount(group, values, size)
    return sums if len(group) else sums.astype(float)


def sum_rows_by(group: Array, rows: Array, size: int) -> Array:
    """Sum the rows that have the same `group` number into `size` rows. `group` has one entry for each row."""
    width = rows.shape[1]
    cell = group[:, None] * width + np.arange(width)
    return sum_by(cell.ravel(), rows.ravel(), size * width).reshape(size, width)


def expand_ranges(start: Array, stop: Array) -> tuple[Array, Array]:
    """Expand the ranges [start, stop) into all their indices. Return each index's range number, and the indices."""
    count = np.maximum(stop - start, 0)
    range_number = np.arange(len(start)).repeat(count)
    return range_number, np.arange(len(range_number)) + (start - count.cumsum() + count)[range_number]


def run_lengths(values: Array) -> Array:
    """Return, for each value, the length of the run of equal consecutive values that it belongs to."""
    run = np.cumsum(np.diff(values, prepend=values[:1]) != 0)
    return np.bincount(run)[run]


def share_of(part: Array, total: Array) -> Array:
    """Return `part / total`, clipped to [0, 1]. It is 0 where the total is not positive."""
    return np.divide(part, total, out=np.zeros(len(part)), where=total > 0).clip(0, 1)


def in_proportion(value: Any, old_reference: Any, new_reference: Any) -> Any:
    """Return `value` scaled as its reference has changed. It stays as it is where the old reference is 0."""
    return value * np.divide(new_reference, old_reference, out=np.ones(np.shape(value)), where=old_reference != 0)
