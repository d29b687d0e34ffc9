"""Summarise each prosumer's power over a run, for the labels and notes that describe it.

A prosumer's stated power says little by itself, as profiles, meters, scales and adoption all change it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.market.participants import Prosumers


@dataclass(frozen=True, eq=False)
class PowerOverRun:
    """Each prosumer's net load summed over the steps, and the highest of its load and its generation in any step."""

    summed_net_load_kw: Array
    peak_kw: Array

    @classmethod
    def from_batches(cls, batches: Iterable[Prosumers], count: int) -> "PowerOverRun":
        """Summarise batches of steps, each of which holds `count` prosumers for every step."""
        net_load_kw, peak_kw = np.zeros(count), np.zeros(count)
        for batch in batches:
            net_load_kw += batch.net_load_kw.reshape(-1, count).sum(axis=0)
            highest_kw = np.maximum(batch.load_kw, batch.solar_kw + batch.capacity_kw)
            peak_kw = np.maximum(peak_kw, highest_kw.reshape(-1, count).max(axis=0))
        return cls(net_load_kw, peak_kw)

    def regions(self, market: Array, market_count: int) -> Array:
        """Label each market "deficit" or "surplus" if its net loads cancel by less than half, or else "balance"."""
        net_load = self.summed_net_load_kw
        net, gross = sum_by(market, net_load, market_count), sum_by(market, np.abs(net_load), market_count)
        return np.select([net > gross / 2, net < -gross / 2], ["deficit", "surplus"], "balance").astype(object)
