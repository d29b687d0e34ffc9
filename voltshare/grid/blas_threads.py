"""Keep BLAS to one thread. On a busy machine, its threads make a power flow's small products three times as slow."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_thread_pools = cache(ThreadpoolController)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread."""
    return _thread_pools().limit(limits=1, user_api="blas")
