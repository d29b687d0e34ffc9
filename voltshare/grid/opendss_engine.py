"""Create OpenDSS engines, from `dss-python`. The reader of OpenDSS files and the three-phase check both use them.

dss-python never frees an engine. So each one is cleared once it is no longer used, and is then handed out again.
"""

import os
import weakref
from contextlib import suppress
from typing import Any

# Of the options that the reader passes on from a script, only the base frequency survives `Clear`.
_RESET = ["clear", "set defaultbasefrequency=60"]
_spare_contexts: list[Any] = []


class Engine:
    """An OpenDSS engine, with the attributes of `dss.DSS`. Its circuit lives only as long as this object does."""

    def __init__(self, context: Any) -> None:
        self._context = context
        weakref.finalize(self, _release, context).atexit = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def new_engine() -> Engine:
    """Return an engine with no circuit and with OpenDSS's default settings, which nothing else is using."""
    with suppress(IndexError):
        return Engine(_spare_contexts.pop())
    working_dir = os.getcwd()
    from dss import DSS

    # A new engine would change to the folder in which the first was made. All engines share the flag, so restore it.
    was_allowed, DSS.AllowChangeDir = DSS.AllowChangeDir, False
    try:
        return Engine(DSS.NewContext())
    finally:
        DSS.AllowChangeDir = was_allowed
        if os.getcwd() != working_dir:
            os.chdir(working_dir)


def _release(context: Any) -> None:
    context.Text.Commands(_RESET)
    _spare_contexts.append(context)
