"""Small array helpers shared by the numerical code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def clip(values: Any, low: Any, high: Any) -> Array:
    """For hot paths. On small arrays, `np.clip` takes three times as long."""
    return np.minimum(np.maximum(values, low), high)


def sum_by(group: Array, values: Array, size: int) -> Array:
    """Along the last axis."""
    if values.dtype.kind == "c":
        return sum_by(group, values.real, size) + 1j * sum_by(group, values.imag, size)
    if values.ndim == 2:
        cell = group + size * np.arange(len(values))[:, None]
        return sum_by(cell.ravel(), values.ravel(), size * len(values)).reshape(-1, size)
    sums = np.bincount(group, values, size)
    return sums if len(group) else sums.astype(float)


def sum_rows_by(group: Array, rows: Array, size: int) -> Array:
    """For a table with a row for each entry of `group`."""
    width = rows.shape[1]
    cell = group[:, None] * width + np.arange(width)
    return sum_by(cell.ravel(), rows.ravel(), size * width).reshape(size, width)


def ranges(start: Array, stop: Array) -> tuple[Array, Array]:
    """Every index of each range [start, stop): the range that it belongs to, and the index."""
    count = np.maximum(stop - start, 0)
    owner = np.arange(len(start)).repeat(count)
    return owner, np.arange(len(owner)) + (start - count.cumsum() + count)[owner]


def run_lengths(values: Array) -> Array:
    """For each value, how many equal ones stand in a row with it."""
    run = np.cumsum(np.diff(values, prepend=values[:1]) != 0)
    return np.bincount(run)[run]


def share_of(part: Array, whole: Array) -> Array:
    """From 0 to 1, and 0 where there is no whole."""
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0).clip(0, 1)
