"""Name and parse the phase connection of a load, generator or prosumer at its bus.

A port is a pair of conductors at one bus. A wiring names the ports that share a power equally: `a` is phase a to
neutral, `ab` lies between two phases, `ag` goes from a to earth, and `a+b` joins two ports. `abc` stands for `a+b+c`.
A blank wiring takes whichever of a, b and c the bus has.
"""

import re
from functools import lru_cache

import numpy as np

from voltshare.arrays import Array

PHASES = ("a", "b", "c")
PORTS = (*PHASES, "ab", "bc", "ca", "ag", "bg", "cg")
PHASE_HINT = "Write a, b, c or abc, or ab, bc or ca for a connection between two phases."
_PHASE_ALIASES = {"l1": "a", "l2": "b", "l3": "c"}


@lru_cache(maxsize=256)
def parse_wiring(text: str) -> str | None:
    """Return the standard spelling of a wiring, or None if it is invalid, as is "3" (phase c or all three?)."""
    normalised = re.sub(r"l[123]", lambda name: _PHASE_ALIASES[name[0]], re.sub(r"[\s-]", "", text.lower()))
    if not normalised:
        return ""
    terms = PHASES if sorted(normalised) == [*PHASES] else normalised.split("+")
    ports = [port for port in PORTS if port in terms or port[::-1] in terms]
    if len(ports) != len(terms):
        return None
    return "abc" if ports == [*PHASES] else "+".join(ports)


@lru_cache(maxsize=256)
def port_mask(wiring: str) -> Array:
    """Return whether the wiring uses each of `PORTS`."""
    return np.isin(PORTS, PHASES if wiring == "abc" else wiring.split("+"))


def connected_phases(wiring: str) -> str:
    """Return the phases that a wiring touches, such as `ab` for both `a+b` and `ab`. A blank wiring gives `abc`."""
    return "".join(phase for phase in PHASES if phase in wiring) or "abc"


def phase_mask(wirings: Array | None, count: int) -> Array:
    """Return whether each of `count` prosumers is connected to each phase. Without wirings, all are on all three."""
    texts = [""] * count if wirings is None else wirings
    return np.array([[name in connected_phases(wiring) for name in PHASES] for wiring in texts])


def mean_over_phases(by_phase: Array, is_connected: Array) -> Array:
    """Return each prosumer's mean over the phases that it is connected to. A phase that its bus lacks is NaN."""
    return np.nanmean(np.where(is_connected, by_phase, np.nan), axis=1)
