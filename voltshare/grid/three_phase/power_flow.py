"""Solve the three-phase power flow of one interval, and derive its voltages, unbalance, loss and loadings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.grid.blas_threads import single_threaded_blas
from voltshare.grid.circuit import BALANCED_PHASORS, Circuit
from voltshare.grid.feeder import Feeder
from voltshare.grid.phase_connections import PHASES
from voltshare.grid.powerflow.backward_forward_sweep import OVERLOAD_WEIGHT, SECURITY_TOLERANCE, PowerFlow
from voltshare.grid.three_phase.background_power import phase_background
from voltshare.grid.three_phase.nodal_equations import (
    Ports,
    factorised_equations,
    solve_fixed_point,
)


@dataclass(frozen=True, eq=False)
class ThreePhaseFlow:
    """A solved three-phase power flow, with the metrics that follow from it."""

    feeder: Feeder
    circuit: Circuit
    voltage: Array  # complex, by node of the circuit
    ports: Array  # the indices of the ports in use
    power_kva: Array  # the injection at each of those ports

    @cached_property
    def _phase_voltage(self) -> Array:
        return np.where(
            self.circuit.has_phase, (self.circuit.phase_voltage_matrix @ self.voltage).reshape(-1, len(PHASES)), np.nan
        )

    @cached_property
    def v_pu(self) -> Array:
        """The voltage magnitudes, as buses by phases. They are NaN where a bus lacks a phase."""
        return np.abs(self._phase_voltage)

    @cached_property
    def highest_pu(self) -> Array:
        """The highest phase voltage at each bus."""
        return np.fmax.reduce(self.v_pu, axis=1)

    @cached_property
    def lowest_pu(self) -> Array:
        """The lowest phase voltage at each bus."""
        return np.fmin.reduce(self.v_pu, axis=1)

    @cached_property
    def worst_pu(self) -> Array:
        """The phase voltage at each bus that is nearest to a limit, or furthest beyond one."""
        is_high = self.highest_pu - self.feeder.v_max_pu >= self.feeder.v_min_pu - self.lowest_pu
        return np.where(is_high, self.highest_pu, self.lowest_pu)

    @cached_property
    def unbalance_percent(self) -> Array:
        """The negative- over the positive-sequence voltage by bus, as in EN 50160. NaN without all three phases."""
        sequences = np.abs([self._phase_voltage @ BALANCED_PHASORS, self._phase_voltage @ BALANCED_PHASORS.conj()])
        return 100 * sequences.min(axis=0) / sequences.max(axis=0)  # this holds for either phase order

    @cached_property
    def _current(self) -> Array:
        return self.circuit.conductors.current_matrix @ self.voltage

    @cached_property
    def _into_conductors_kva(self) -> Array:
        return (self.circuit.conductors.incidence @ self.voltage) * self._current.conj()

    @cached_property
    def loss_kw(self) -> float:
        """The total active loss, over the elements that count as loss."""
        return max(float(self._into_conductors_kva.real[self.circuit.conductors.counts_as_loss].sum()), 0.0)

    @cached_property
    def loading_percent(self) -> Array:
        """The loading of each branch's most loaded conductor. It is NaN where there is no rating."""
        conductors, loading = self.circuit.conductors, np.full(len(self.feeder.network.branches), -1.0)
        rated = np.isfinite(conductors.limit)
        np.maximum.at(loading, conductors.branch[rated], 100 * np.abs(self._current[rated]) / conductors.limit[rated])
        return np.where(loading < 0, np.nan, loading)

    @cached_property
    def violation_pu(self) -> float:
        """The largest violation of any limit, in p.u. It is negative if every limit has a margin."""
        feeder = self.feeder
        overload = np.fmax.reduce(self.loading_percent, initial=0) / feeder.max_loading_percent - 1
        voltage_violation = np.fmax(self.highest_pu - feeder.v_max_pu, feeder.v_min_pu - self.lowest_pu)
        return float(max(np.fmax.reduce(voltage_violation), OVERLOAD_WEIGHT * overload))

    @property
    def is_secure(self) -> bool:
        """Whether every phase is within its voltage and current limits, up to the tolerance."""
        return self.violation_pu <= SECURITY_TOLERANCE

    def with_actual_background(self, feeder: Feeder) -> Feeder:
        """Return the feeder with the background's actual power, so that the balanced flow has the same injections."""
        background = phase_background(feeder.network)
        change_kva = background.voltage_effect_kva(
            feeder, (self.circuit.port_incidence @ self.voltage)[background.port]
        )
        return replace(feeder, unit_change_kva=feeder.unit_change_kva + change_kva) if change_kva.any() else feeder

    def unbalance_metrics(self, balanced: PowerFlow | None) -> dict[str, float | None]:
        """Return the extra metrics of an unbalanced grid: the largest unbalance, and those of the balanced flow."""
        unbalance = float(np.fmax.reduce(self.unbalance_percent))
        return {
            "max_unbalance_percent": None if np.isnan(unbalance) else unbalance,
            "balanced_v_min_pu": float(balanced.v_pu.min()) if balanced else None,
            "balanced_v_max_pu": float(balanced.v_pu.max()) if balanced else None,
            "balanced_loss_kw": balanced.loss_kw if balanced else None,
        }

    def branch_power_kva(self) -> Array:
        """Return the power into both ends of each branch, summed over its phases. It is NaN for a fused switch."""
        conductors, count = self.circuit.conductors, len(self.feeder.network.branches)
        in_branch = conductors.branch >= 0
        slot = (conductors.end * count + conductors.branch)[in_branch]
        power = sum_by(slot, self._into_conductors_kva[in_branch], 2 * count)
        return np.where(np.bincount(slot, minlength=2 * count) > 0, power, complex(np.nan, np.nan)).reshape(2, count)


def source_voltage_scales(feeder: Feeder, slack_pu: Array) -> Array:
    """Return, for each source, the operator's slack voltage (given by node) divided by the source's own setpoint."""
    assert feeder.network.circuit
    node = feeder.tree.node_of_bus[[source.bus for source in feeder.network.circuit.sources]]
    return slack_pu[..., node] / feeder.tree.slack_pu[node]


def solve_three_phase_flow(
    feeder: Feeder, ports: Array, injection_kva: Array, slack_pu: Array
) -> ThreePhaseFlow | None:
    """Solve the power flow for injections at these ports, in addition to the background. None if it diverges."""
    circuit = feeder.network.circuit
    assert circuit
    equations, background = factorised_equations(circuit), phase_background(feeder.network)
    used, position = np.unique(np.concatenate([ports, background.port]), return_inverse=True)
    fixed_kva, unit_port = sum_by(position[: len(ports)], injection_kva, len(used)), position[len(ports) :]
    rated_kva = background.rated_kva(feeder)

    def power_at(v_port: Array) -> Array:
        return fixed_kva + sum_by(unit_port, background.power_kva(rated_kva, v_port[unit_port]), len(used))

    with single_threaded_blas():
        solution = solve_fixed_point(
            equations.ports(used), equations.no_load_voltage @ source_voltage_scales(feeder, slack_pu), power_at
        )
    return solution and ThreePhaseFlow(feeder, circuit, solution[0], used, solution[1])


def ports_in_use(flow: ThreePhaseFlow) -> Ports:
    """Return the `Ports` at which this power flow has injections."""
    return factorised_equations(flow.circuit).ports(flow.ports)


def base_three_phase_flow(feeder: Feeder) -> ThreePhaseFlow | None:
    """Solve the three-phase power flow with the background alone. Return None if it diverges."""
    return solve_three_phase_flow(feeder, np.zeros(0, int), np.zeros(0, complex), feeder.tree.slack_pu)
