"""A grid as its source describes it, in the one form that every reader produces.

Electrical values are per unit on a 1 kVA base, so that powers come out in kW and kvar.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array


class Branch(NamedTuple):
    """An ideal transformer at the from end, followed by a pi section."""

    name: str
    from_bus: int
    to_bus: int
    impedance: complex
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    ratio: float = 1.0
    shift_degree: float = 0.0
    from_rating_kva: float = np.inf  # the current limit, as the power that it carries at 1 p.u.
    to_rating_kva: float = np.inf
    from_open: bool = False
    to_open: bool = False
    element: tuple[str, int] | None = None  # the table and index in a pandapower source

    @property
    def is_ideal(self) -> bool:
        return self.impedance == 0 and self.ratio == 1 and self.from_shunt == self.to_shunt == 0


@dataclass(frozen=True, eq=False)
class Network:
    source: str
    buses: tuple[str, ...]
    base_kv: Array
    slack_pu: dict[int, float]
    branches: tuple[Branch, ...]
    load_kva: Array
    generation_kva: Array
    shunt: Array
    xy: Array | None = None
    notes: tuple[str, ...] = ()
    pandapower_net: Any = None  # a copy of the user's own network, where there is one
    pandapower_bus: Array | None = None


def base_ohm(base_kv: Any) -> Any:
    return 1000 * base_kv**2


def rating_kva(current_a: Any, base_kv: Any) -> Any:
    return np.sqrt(3) * base_kv * current_a
