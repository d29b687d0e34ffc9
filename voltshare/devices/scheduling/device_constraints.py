"""Add batteries, waiting loads and offers to a program. Schedules, auctions, regret and hindsight all use these blocks.

    stored[t] = stored[t - 1] + e charge - discharge / e,   between 0 and the capacity       for each battery
    sum of draws + deferred + missed = due                                                   for each charging window

Energy is measured in kW times periods, so every multiplier is a price per kWh.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries
from voltshare.devices.charging_windows import ChargingWindows
from voltshare.devices.scheduling.horizon_data import FlexibleOffers, Periods
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QuadraticProgram


class BatteryVariables(NamedTuple):
    """The batteries' part of a program, by battery and period."""

    charge: InjectionVariables
    discharge: InjectionVariables
    stored: Array  # the columns of the energy at each period's end
    rows: Array

    @property
    def powers(self) -> list[InjectionVariables]:
        """The variables for charging and for discharging."""
        return [self.charge, self.discharge]


class LoadVariables(NamedTuple):
    """The waiting loads' part of a program. There is a draw for each period in which a window is open."""

    draw: InjectionVariables
    window: Array  # by draw
    deferred: Array  # the columns, by window, of the energy that is left for after the last period
    missed: Array
    rows: Array


def add_batteries(
    program: QuadraticProgram,
    periods: Periods,
    batteries: Batteries,
    owner: Array,
    final_value: Array,
    wear_per_kwh: float,
    is_allowed: ArrayLike = True,
) -> BatteryVariables:
    """Add each battery's power and stored energy. `final_value` is what a stored kWh is worth at the end, by battery.

    `is_allowed` says whether charging, and then discharging, is allowed, by battery and period.
    """
    prosumer, period = np.meshgrid(owner, np.arange(periods.length), indexing="ij")
    one_way = np.sqrt(batteries.efficiency)[:, None]
    limits_kw = np.array([batteries.charge_kw, batteries.discharge_kw])[:, :, None]
    charge, discharge = program.add_variables(limits_kw * np.broadcast_to(is_allowed, (2, *period.shape)))
    program.add_costs(discharge, wear_per_kwh)
    capacity = np.broadcast_to(batteries.capacity_kwh[:, None] / periods.hours, period.shape)
    stored = program.add_variables(capacity, cost=-final_value[:, None] * (period == periods.length - 1))
    rows = program.add_equations(batteries.stored_kwh[:, None] / periods.hours * (period == 0))
    program.add_terms(rows, stored, 1)
    program.add_terms(rows[:, 1:], stored[:, :-1], -1)
    program.add_terms(rows, charge, -one_way)
    program.add_terms(rows, discharge, 1 / one_way)
    return BatteryVariables(
        InjectionVariables(charge, prosumer, period, -1),
        InjectionVariables(discharge, prosumer, period, 1),
        stored,
        rows,
    )


def add_waiting_loads(
    program: QuadraticProgram,
    periods: Periods,
    windows: ChargingWindows,
    deferred_price: ArrayLike,
    missed_price: ArrayLike,
) -> LoadVariables:
    """Add each window's draws. It may defer what it can still take after the last period, and misses the rest."""
    boundaries_h, hours = periods.boundaries_h, periods.hours
    open_h = windows.hours_open(boundaries_h[:-1, None], boundaries_h[1:, None]).T
    window, period = np.nonzero(open_h)
    draw = program.add_variables(windows.max_kw[window] * open_h[window, period] / hours)
    deferred = program.add_variables(windows.max_kw * windows.hours_left(boundaries_h[-1]) / hours, deferred_price)
    missed = program.add_variables(np.full(len(deferred), np.inf), missed_price)
    rows = program.add_equations(windows.energy_kwh / hours)
    program.add_terms(rows[window], draw, 1)
    program.add_terms(rows, deferred, 1)
    program.add_terms(rows, missed, 1)
    return LoadVariables(InjectionVariables(draw, windows.prosumer[window], period, -1), window, deferred, missed, rows)


def limit_device_power(program: QuadraticProgram, powers: list[InjectionVariables], range_kw: Array) -> None:
    """Keep the net supply of each prosumer's devices within `range_kw`, which is 2 by prosumers by periods."""
    rows = program.add_equations(np.zeros(range_kw.shape[1:]))
    program.add_terms(rows, program.add_variables(range_kw[1], lower=range_kw[0]), -1)
    for power in powers:
        program.add_terms(rows[power.prosumer, power.period], power.column, power.sign)


def add_offers(program: QuadraticProgram, offers: FlexibleOffers) -> InjectionVariables:
    """Add a variable for the power of each flexible offer, at that offer's cost."""
    dispatched = program.add_variables(offers.width_kw, cost=offers.first_price, curvature=offers.cost_quadratic)
    return InjectionVariables(dispatched, offers.prosumer, offers.period, 1)
