"""Place the prosumers' injections on the grid for the independent checks, from the buses and phases in their table.

The clearing places the same injections through its markets' connections. The checks must not take its sums by bus, or a
prosumer at the wrong bus would be at the wrong bus in both power flows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder


@dataclass(frozen=True, eq=False)
class Injections:
    """What the market injects in one interval, in addition to the grid's own units."""

    bus: Array  # by prosumer: the position of its bus
    phase: Array | None  # by prosumer: its wiring, or None if no prosumer states one
    prosumer_kva: Array  # by prosumer, with its reactive load; in a batch there is a row for each step
    support_kvar: Array  # by bus: the operator's reactive support

    @property
    def by_bus_kva(self) -> Array:
        """The total injection at each bus."""
        count, buses = len(self.bus), self.support_kvar.shape[-1]
        placement = csr_array((np.ones(count), self.bus, np.arange(count + 1)), shape=(count, buses))
        return self.prosumer_kva @ placement + 1j * self.support_kvar


def listed_buses(feeder: Feeder, market_buses: Array, market: Array, prosumer_buses: Array | None) -> Array:
    """Return the position of each prosumer's bus: the one that it names, or else that of its market."""
    if prosumer_buses is None:
        return _positions(feeder, market_buses)[market]
    code, names = pd.factorize(prosumer_buses)
    return np.where(prosumer_buses == "", _positions(feeder, market_buses)[market], _positions(feeder, names)[code])


def _positions(feeder: Feeder, names: Array) -> Array:
    return np.array([feeder.bus_names.find(name) for name in names.tolist()], int)
