"""Local inverter control: a volt-var curve sets reactive power, and a volt-watt curve limits active power.

Each inverter follows its own voltage. Both curves give shares of its installed solar, by day and by night. The voltages
are then a fixed point, which plain iteration overshoots on a weak feeder. Each iteration is therefore relaxed, by
Aitken's rule.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepAxis, is_any
from voltshare.grid.phase_connections import mean_over_phases, phase_mask
from voltshare.grid.three_phase.power_flow import ThreePhaseFlow
from voltshare.market.clearing_result import Clearing
from voltshare.market.designs.grid_codes import GridCode, UncontrolledInjections
from voltshare.market.options import CurvePoints, Options

_MAX_ITERATIONS, _TOLERANCE_PU, _MIN_RELAXATION = 400, 1e-8, 0.01
_UNSOLVED_PU = 1.2  # the voltage that is assumed where the power flow has no solution
_LOW_VOLTAGE_V = (200, 260)  # the phase-to-neutral base voltages at which a curve in volts applies without scaling
_NOT_CONVERGED = "The voltages did not converge under the inverter curves. Make the curves less steep."


class DroopCurve(NamedTuple):
    """A piecewise linear volt-var or volt-watt curve, from a voltage in p.u. to a share of the installed solar."""

    points: CurvePoints
    base_v: float | None = None  # the base of its per-unit voltages; None means each bus's own base

    def share_at(self, v_pu: Array, bus_v: Array, default: float) -> Array:
        """Return the share at each voltage, or `default` if the curve has no points. `bus_v` is the base in volts."""
        if not len(self.points):
            return np.full(len(v_pu), default)
        if self.base_v:
            v_pu = np.where(
                (_LOW_VOLTAGE_V[0] <= bus_v) & (bus_v <= _LOW_VOLTAGE_V[1]), v_pu * bus_v / self.base_v, v_pu
            )
        return np.interp(v_pu, *np.transpose(self.points))


def _on_230_v(*points: tuple[float, float]) -> DroopCurve:
    return DroopCurve(tuple((volts / 230, share) for volts, share in points), 230.0)


# Volt-var, then volt-watt: IEEE 1547-2018 category B, and AS/NZS 4777.2:2020 region Australia A.
PRESETS = {
    "ieee-1547": (
        DroopCurve(((0.92, 0.44), (0.98, 0), (1.02, 0), (1.08, -0.44))),
        DroopCurve(((1.06, 1), (1.10, 0))),
    ),
    "as-nzs-4777": (_on_230_v((207, 0.44), (220, 0), (240, 0), (258, -0.60)), _on_230_v((253, 1), (260, 0.2))),
}


def _droop_curves(options: Options) -> tuple[DroopCurve, DroopCurve]:
    volt_var, volt_watt = PRESETS[options.preset]
    return (
        volt_var if options.volt_var is None else DroopCurve(options.volt_var),
        volt_watt if options.volt_watt is None else DroopCurve(options.volt_watt),
    )


class InverterCurves(GridCode):
    """The grid code in which every solar inverter follows a volt-var and a volt-watt curve."""

    grid_code_keys = ("preset", "volt_var", "volt_watt")

    def max_reactive_share(self, options: Options) -> float:
        """Return the largest absolute share on the volt-var curve."""
        return max((abs(share) for _, share in _droop_curves(options)[0].points), default=0.0)

    def apply(self, uncontrolled: UncontrolledInjections, options: Options) -> Clearing:
        """Iterate between the curves and the power flow until the voltages converge, and return that clearing."""
        inverters, steps = _Inverters(uncontrolled, options), uncontrolled.steps
        v_pu, relaxation, previous = np.ones(len(uncontrolled.solar_peak_kw)), np.full(steps.shape, 0.5), None
        for _ in range(_MAX_ITERATIONS):
            clearing = inverters.clearing_at(v_pu)
            residual = (inverters.voltages_pu(clearing) - v_pu) * (uncontrolled.solar_peak_kw > 0)
            if not is_any(is_moving := steps.max(np.abs(residual)) >= _TOLERANCE_PU):
                return clearing
            if previous is not None:
                relaxation = _aitken_relaxation(relaxation, previous, residual, steps)
            v_pu, previous = v_pu + steps.broadcast(relaxation * is_moving, len(v_pu)) * residual, residual
        if steps.is_batch:
            return replace(clearing, needs_search=is_moving)
        return Clearing("not_converged", notes=(_NOT_CONVERGED,))


def _aitken_relaxation(relaxation: Array, previous: Array, residual: Array, steps: StepAxis) -> Array:
    """Return each step's next relaxation factor, from its last two residuals. It stays if they are the same."""
    change = residual - previous
    squared_change, factor = steps.sum(change**2), np.ones(steps.shape)
    np.divide(-steps.sum(previous * change), squared_change, out=factor, where=squared_change > 0)
    return np.clip(relaxation * factor, _MIN_RELAXATION, 1)


class _Inverters:
    def __init__(self, uncontrolled: UncontrolledInjections, options: Options) -> None:
        self._uncontrolled, bus, phase = uncontrolled, uncontrolled.curtailable.bus, uncontrolled.prosumers.phase
        self._volt_var, self._volt_watt = _droop_curves(options)
        self._bus_v = 1000 * uncontrolled.feeder.network.base_kv[bus] / 3**0.5
        self._is_on_phase = phase_mask(phase if uncontrolled.feeder.network.circuit else None, len(bus))

    def clearing_at(self, v_pu: Array) -> Clearing:
        """Return the clearing in which each inverter follows its curves at this voltage."""
        curtailable, peak_kw = self._uncontrolled.curtailable, self._uncontrolled.solar_peak_kw
        max_share = self._volt_watt.share_at(v_pu, self._bus_v, 1.0)
        output_kw = np.where(
            (max_share < 1) & (peak_kw > 0), np.minimum(curtailable.solar_kw, max_share * peak_kw), curtailable.solar_kw
        )
        # The volt-var curve replaces any fixed power factor of the solar.
        kvar = peak_kw * self._volt_var.share_at(v_pu, self._bus_v, 0.0) - output_kw * curtailable.kvar_per_solar_kw
        return self._uncontrolled.apply_relief(curtailable.solar_kw - output_kw, 0 * output_kw, kvar)

    def voltages_pu(self, clearing: Clearing) -> Array:
        """Return each inverter's voltage, as the mean over its phases. With no power flow, assume an overvoltage."""
        flow, bus = self._uncontrolled.delivery(clearing).actual_flow(), self._uncontrolled.curtailable.bus
        if flow is None:
            return np.full(len(bus), _UNSOLVED_PU)
        if isinstance(flow, ThreePhaseFlow):
            return mean_over_phases(flow.v_pu[bus], self._is_on_phase)
        return np.nan_to_num(flow.v_pu[..., self._uncontrolled.steps.first_step(bus)].ravel(), nan=_UNSOLVED_PU)
