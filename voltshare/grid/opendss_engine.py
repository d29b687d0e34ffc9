"""Create OpenDSS engines, from `dss-python`. The reader of OpenDSS files and the three-phase check both use them.

dss-python never frees an engine. So one that is no longer used is cleared and handed out again.
"""

import ctypes
import os
import sys
import weakref
from itertools import count
from typing import Any

# Of the options that the reader passes on from a script, only the base frequency survives `Clear`.
_RESET = ["clear", "set defaultbasefrequency=60"]
_spare_contexts: list[Any] = []


class Engine:
    """An OpenDSS engine, with the attributes of `dss.DSS`. Its circuit lives only as long as this object does."""

    def __init__(self, context: Any) -> None:
        self._context = context
        # The garbage collector may run this in any thread and at any time, so it must not call the engine.
        weakref.finalize(self, _spare_contexts.append, context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def new_engine() -> Engine:
    """Return an engine with no circuit and with OpenDSS's default settings, which nothing else is using."""
    try:
        context = _spare_contexts.pop()
    except IndexError:
        return Engine(_new_context())
    context.Text.Commands(_RESET)
    return Engine(context)


def _new_context() -> Any:
    working_dir = os.getcwd()
    if sys.platform == "linux" and "dss" not in sys.modules:
        _copy_environment()
    from dss import DSS

    # A new engine would change to the folder in which the first was made. All engines share the flag, so restore it.
    was_allowed, DSS.AllowChangeDir = DSS.AllowChangeDir, False
    try:
        return DSS.NewContext()
    finally:
        DSS.AllowChangeDir = was_allowed
        if os.getcwd() != working_dir:
            os.chdir(working_dir)


def _copy_environment() -> None:
    """Move the C library's list of environment variables to memory that is never freed.

    OpenDSS keeps the address that this list has when it is loaded, and reads it at each thread's first call. Setting
    a new variable can free the C library's own list, and that call would then crash the process.
    """
    libc = ctypes.CDLL(None)
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p))
    length = next(index for index in count() if not entries[index]) + 1  # a null pointer ends the list
    libc.calloc.restype = ctypes.c_void_p
    copy = libc.calloc(length, ctypes.sizeof(ctypes.c_void_p))
    ctypes.memmove(copy, environ, length * ctypes.sizeof(ctypes.c_void_p))
    environ.value = copy
