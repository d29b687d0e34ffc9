"""Create an OpenDSS engine, from `dss-python`. The reader of OpenDSS files and the three-phase check both use one."""

import os
from typing import Any


def new_engine() -> Any:
    """Return a new OpenDSS engine. Each use needs its own, as settings such as the base frequency survive `Clear`."""
    working_dir = os.getcwd()
    from dss import DSS

    # A new engine would change to the folder in which the first was made. All engines share the flag, so restore it.
    was_allowed, DSS.AllowChangeDir = DSS.AllowChangeDir, False
    try:
        return DSS.NewContext()
    finally:
        DSS.AllowChangeDir = was_allowed
        if os.getcwd() != working_dir:
            os.chdir(working_dir)
