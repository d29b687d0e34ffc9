"""Add the fee on shared energy and the peak tariff to the scheduling program, meter by meter.

    surplus + injections + imported >= 0       for each prosumer that can move its power
    imported <= peak                           in each month, from the peak that it already has

Each imported kWh costs the fee, and the group gets that back on what it buys from the utility. What remains is the fee
on shared energy.
"""

from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.scheduling.horizon_data import HorizonData
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QpSolution, QuadraticProgram


class MeterConstraints(NamedTuple):
    """The rows of the meters' balances and the columns of their monthly peaks. `prosumer` is each meter's owner."""

    prosumer: Array
    rows: Array  # by meter and period
    peak: Array | None  # columns, by meter and month

    def added_value(self, solution: QpSolution, prosumer_count: int) -> Array:
        """Return what a kWh is worth behind each meter, beyond its group's price, by prosumer and period."""
        value = np.zeros((prosumer_count, self.rows.shape[1]))
        value[self.prosumer] = solution.price[self.rows]
        return value


def add_meters(
    program: QuadraticProgram, horizon: HorizonData, injections: list[InjectionVariables], device_kw: Array
) -> MeterConstraints:
    """Add each flexible prosumer's import, with its fee and peak. `device_kw` is its devices' rated power."""
    prosumer = np.unique(np.concatenate([injection.prosumer.ravel() for injection in injections]))
    deficit_kw = -horizon.surplus_kw[prosumer]
    max_import_kw = 2 * (np.maximum(deficit_kw, 0) + device_kw[prosumer, None])  # ample; it only bounds the program
    imported = program.add_variables(
        max_import_kw, 0.0 if horizon.fee is None else horizon.fee[horizon.group[prosumer]]
    )
    rows = program.add_equations(deficit_kw)
    program.add_terms(rows, imported, 1)
    program.add_terms(rows, program.add_variables(np.full(rows.shape, np.inf)), -1)  # what is exported
    for injection in injections:
        program.add_terms(
            rows[np.searchsorted(prosumer, injection.prosumer), injection.period], injection.column, injection.sign
        )
    return MeterConstraints(prosumer, rows, _add_peaks(program, horizon, prosumer, imported, max_import_kw))


def _add_peaks(
    program: QuadraticProgram, horizon: HorizonData, prosumer: Array, imported: Array, max_import_kw: Array
) -> Array | None:
    if (peaks := horizon.peaks) is None:
        return None
    initial_peak_kw = peaks.initial_peak_kw[prosumer]
    max_peak_kw = initial_peak_kw + max_import_kw.max(axis=1, keepdims=True)
    peak = program.add_variables(
        max_peak_kw, peaks.price_per_kw[prosumer] / horizon.periods.hours, lower=initial_peak_kw
    )
    rows = program.add_equations(np.zeros(imported.shape))
    program.add_terms(rows, imported, 1)
    program.add_terms(rows, program.add_variables(np.full(rows.shape, np.inf)), 1)  # the headroom below the peak
    program.add_terms(rows, peak[:, peaks.month], -1)
    return peak
