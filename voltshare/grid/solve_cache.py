"""Cache optimisation and power-flow results, so that the designs of a comparison solve each common problem only once.

The key is a hash of all inputs, bit for bit. So a cached result is exactly what solving again would give.
"""

import copy
import hashlib
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

Value = TypeVar("Value")
_MAX_INPUT_BYTES = 64 * 2**20  # this bounds the memory, as results are at most ten times their inputs
_MIN_ENTRY_BYTES = 2**14


class _CacheEntry(NamedTuple):
    value: Any
    seconds: float
    size: int


class SolveCache:
    """A cache of the latest results, which drops the oldest first. `saved_s` is the solving time that it has saved."""

    def __init__(self) -> None:
        self._entries: OrderedDict[bytes, _CacheEntry] = OrderedDict()
        self._size, self.saved_s = 0, 0.0

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Make `memoise` use this cache within a `with` block."""
        token = _active_cache.set(self)
        try:
            yield
        finally:
            _active_cache.reset(token)

    def get_or_compute(self, inputs: tuple[Any, ...], compute: Callable[[], Value]) -> Value:
        """Return a copy of the cached result for these inputs, or else compute it and store a copy."""
        digest, size = hashlib.sha256(), _MIN_ENTRY_BYTES
        for part in _serialise(inputs):
            digest.update(len(part).to_bytes(8) + part)
            size += len(part)
        if (entry := self._entries.get(key := digest.digest())) is not None:
            self.saved_s += entry.seconds
            return copy.deepcopy(entry.value)
        started, value = time.perf_counter(), compute()
        self._entries[key] = _CacheEntry(copy.deepcopy(value), time.perf_counter() - started, size)
        self._size += size
        while self._size > _MAX_INPUT_BYTES:
            self._size -= self._entries.popitem(last=False)[1].size
        return value


def _serialise(inputs: Any) -> Iterator[bytes]:
    if isinstance(inputs, tuple):
        for part in inputs:
            yield from _serialise(part)
    else:
        yield inputs.tobytes() if isinstance(inputs, np.ndarray) else repr(inputs).encode()


_active_cache: ContextVar[SolveCache | None] = ContextVar("solve cache", default=None)


def memoise(inputs: tuple[Any, ...], compute: Callable[[], Value]) -> Value:
    """Return `compute()`, through the active cache if there is one.

    `inputs` must determine the result. They are arrays, plain values and tuples of those.
    """
    cache = _active_cache.get()
    return compute() if cache is None else cache.get_or_compute(inputs, compute)


def solve_clock_s() -> float:
    """Return the clock time plus the time that the cache has saved, so that later designs are not timed as faster."""
    cache = _active_cache.get()
    return time.perf_counter() + (cache.saved_s if cache else 0.0)
