"""Batteries, and what they can do in an interval."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array


@dataclass(frozen=True, eq=False)
class Batteries:
    """By prosumer; a capacity of 0 means none. Efficiency is for the round trip, half of it lost each way."""

    capacity_kwh: Array
    power_kw: Array
    efficiency: Array
    stored_kwh: Array

    def feasible(self, power_kw: Array, hours: float) -> Array:
        """The nearest power that the batteries can hold for the interval. Discharge is positive."""
        one_way = np.sqrt(self.efficiency)
        most_in = np.minimum(self.power_kw, (self.capacity_kwh - self.stored_kwh) / one_way / hours)
        return np.clip(power_kw, -most_in, np.minimum(self.power_kw, self.stored_kwh * one_way / hours))

    def after(self, power_kw: Array, hours: float) -> "Batteries":
        one_way = np.sqrt(self.efficiency)
        stored = self.stored_kwh - hours * np.where(power_kw > 0, power_kw / one_way, power_kw * one_way)
        return Batteries(self.capacity_kwh, self.power_kw, self.efficiency, np.clip(stored, 0, self.capacity_kwh))
