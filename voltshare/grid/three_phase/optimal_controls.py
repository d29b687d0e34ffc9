"""Optimise the operator's controls on the three-phase power flow, by sequential quadratic programming (SQP).

    minimise    loss(x) + waste' x
    subject to  every phase's voltage and every conductor's current within its limits,  0 <= x <= 1

The objective is the waste: loss plus weighted relief. Each iteration linearises the nodes' voltages in x, about a
solved power flow. The loss is then a convex quadratic, and each limit is a tangent to its circle. Few of the thousands
of limits bind, so they are added as they are violated. If no x satisfies them all, the largest violation is minimised.
Every point that is returned is a solved power flow, but the optimum is a local one.

The limits are curved too. Behind a fully loaded transformer, a lost kW is one that need not be curtailed, so the loss
hardly counts. Its curvature is therefore scaled to that of the Lagrangian over the last step (Barzilai and Borwein,
1988).
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import piqp
from scipy.sparse import csr_array

from voltshare.arrays import Array, sum_by
from voltshare.grid.blas_threads import single_threaded_blas
from voltshare.grid.powerflow.backward_forward_sweep import SECURITY_TOLERANCE
from voltshare.grid.three_phase.connection_points import ConnectionPoints
from voltshare.grid.three_phase.limits import PhaseLimits
from voltshare.grid.three_phase.nodal_equations import factorised_equations, voltage_jacobian
from voltshare.grid.three_phase.power_flow import ThreePhaseFlow, ports_in_use, source_voltage_scales

_MAX_ITERATIONS, _FULL_STEP_ITERATIONS = 35, 10  # after these, the step limit keeps halving, to prevent cycling
_MAX_CUT_ROUNDS, _CUTS_PER_ROUND = 25, 12
_WASTE_TOLERANCE, _AT_BOUND = 1e-6, 1e-7
_MAX_BACKTRACKS, _MIN_CURVATURE = 6, 0.01
_PERCENT = 100.0  # limits are stated to the solver in percent


@dataclass(frozen=True, eq=False)
class ControlVariables:
    """The injections and slack voltages as affine functions of x: their values at x = 0, and their change per unit."""

    terminal_kva: Array
    slack_pu: Array  # by node
    added_kva: csr_array  # terminals by variables
    added_slack_pu: csr_array  # nodes by variables
    waste_kw: Array  # the objective's coefficient of each variable
    balance: Array  # the row of an equality: its product with x keeps its starting value


class OperatingPoint(NamedTuple):
    """A setting x of the controls, with its power flow and its waste."""

    x: Array
    flow: ThreePhaseFlow
    waste_kw: float

    @property
    def rank(self) -> tuple[float, float]:
        """The sort key, where lower is better: first the violation, then the waste."""
        return max(self.flow.violation_pu, SECURITY_TOLERANCE), self.waste_kw


@dataclass
class SearchEffort:
    """The SQP iterations that the searches of one clearing have used, and their deadline on `time.monotonic`."""

    deadline: float
    iterations: int = 0
    timed_out: bool = False

    def has_time(self) -> bool:
        """Return whether more work may start. If not, record that the deadline has stopped the search."""
        self.timed_out |= time.monotonic() > self.deadline
        return not self.timed_out


def optimise_controls(
    terminals: ConnectionPoints, variables: ControlVariables, starts: list[Array], effort: SearchEffort
) -> OperatingPoint | None:
    """Return the best point that SQP finds from the first start whose power flow converges, or None if none does."""
    point = next(filter(None, (_evaluate(terminals, variables, x) for x in starts)), None)
    if point is None or not len(point.x):
        return point
    best, limits, model = point, PhaseLimits.from_feeder(terminals.feeder), None
    for iteration in range(_MAX_ITERATIONS):
        if not effort.has_time():
            break
        effort.iterations += 1
        with single_threaded_blas():
            model = _QuadraticModel(terminals, variables, limits, point, model)
            step = model.best_step(max_step=0.5 ** max(iteration - _FULL_STEP_ITERATIONS, 0))
        next_point = None if step is None else _backtrack(terminals, variables, point, step)
        if next_point is None:
            break
        has_converged = _has_converged(point, next_point)
        point, best = next_point, min(next_point, best, key=lambda other: other.rank)
        if has_converged:
            break
    return best


def _evaluate(terminals: ConnectionPoints, variables: ControlVariables, x: Array) -> OperatingPoint | None:
    flow = terminals.power_flow(
        variables.terminal_kva + variables.added_kva @ x, variables.slack_pu + variables.added_slack_pu @ x
    )
    return OperatingPoint(x, flow, flow.loss_kw + float(variables.waste_kw @ x)) if flow else None


def _backtrack(
    terminals: ConnectionPoints, variables: ControlVariables, point: OperatingPoint, step: Array
) -> OperatingPoint | None:
    """Take the step, and halve it while the power flow has no solution. Return None if halving does not help."""
    for backtracks in range(_MAX_BACKTRACKS):
        x = point.x + step / 2**backtracks
        if reached := _evaluate(terminals, variables, np.select([x < _AT_BOUND, x > 1 - _AT_BOUND], [0, 1], x)):
            return reached
    return None


def _has_converged(before: OperatingPoint, after: OperatingPoint) -> bool:
    has_same_violation = abs(after.rank[0] - before.rank[0]) <= SECURITY_TOLERANCE / 10
    return has_same_violation and abs(after.waste_kw - before.waste_kw) <= _WASTE_TOLERANCE * abs(after.waste_kw) + 1e-9


class _QuadraticModel:
    """The quadratic subproblem about one point. It starts with tangents for the limits that the previous one had."""

    def __init__(
        self,
        terminals: ConnectionPoints,
        variables: ControlVariables,
        limits: PhaseLimits,
        point: OperatingPoint,
        previous: "_QuadraticModel | None",
    ) -> None:
        self._x, self._limits, flow = point.x, limits, point.flow
        self._jacobian, self._voltage = _control_jacobian(terminals, variables, flow), flow.voltage
        conducted = flow.circuit.loss_conductance @ self._jacobian
        self._gradient = 2 * (flow.voltage.conj() @ conducted).real + variables.waste_kw
        half = (self._jacobian.conj().T @ conducted).real
        self._hessian, self._scale_kw = (
            half + half.T,
            max(abs(point.waste_kw), variables.waste_kw.min(initial=1.0), 1e-6),
        )

        self._limit_of_row, self._rows, self._rhs = np.zeros(0, int), np.zeros((0, len(point.x))), np.zeros(0)
        self._multipliers, self._balance = np.zeros(len(limits.bound)), variables.balance
        if previous:
            self._add_tangents(np.unique(previous._limit_of_row), limits.phasors @ flow.voltage)
            self._hessian *= self._curvature_scale(previous)

    def _curvature_scale(self, previous: "_QuadraticModel") -> float:
        step, multipliers = self._x - previous._x, previous._multipliers
        observed = step @ (self._lagrangian_gradient(multipliers) - previous._lagrangian_gradient(multipliers))
        loss_curvature = step @ self._hessian @ step
        return float(np.clip(observed / loss_curvature, _MIN_CURVATURE, 1)) if loss_curvature > 0 else 1.0

    def _lagrangian_gradient(self, multipliers: Array) -> Array:
        binding = np.flatnonzero(multipliers)
        rows, _ = self._tangents(binding, self._limits.phasors @ self._voltage)
        return self._gradient + multipliers[binding] @ rows

    def best_step(self, max_step: float) -> Array | None:
        """Return the optimal step, adding tangents for violated limits as needed. Return None if the solver fails."""
        step, allowance = np.zeros(len(self._x)), 0.0
        for iteration in range(_MAX_CUT_ROUNDS):
            phasor = self._limits.phasors @ (self._voltage + self._jacobian @ step)
            violation = self._limits.violations(phasor)
            worst = np.argsort(-violation)[:_CUTS_PER_ROUND]
            violated = worst[violation[worst] > allowance + SECURITY_TOLERANCE / 10]
            if iteration and not len(violated):
                break
            self._add_tangents(violated, phasor)
            if (solved := self._solve(max_step)) is None:
                return None
            step, allowance = solved
        return step

    def _tangents(self, selected: Array, phasor: Array) -> tuple[Array, Array]:
        """Return the tangents to the selected limits, in the direction of their phasors, as `rows step <= rhs`."""
        limits, phasor_rows = self._limits, self._limits.phasors[selected]
        rotation, weight = np.exp(-1j * np.angle(phasor[selected])), _PERCENT * limits.weight[selected]
        rows = weight[:, None] * (rotation[:, None] * (phasor_rows @ self._jacobian)).real
        return rows, weight * (limits.bound[selected] - (rotation * (phasor_rows @ self._voltage)).real)

    def _add_tangents(self, selected: Array, phasor: Array) -> None:
        rows, rhs = self._tangents(selected, phasor)
        self._rows, self._rhs = np.vstack([self._rows, rows]), np.append(self._rhs, rhs)
        self._limit_of_row = np.append(self._limit_of_row, selected)

    def _solve(self, max_step: float) -> tuple[Array, float] | None:
        """Return the step, and the violation that it cannot avoid."""
        for radius in dict.fromkeys((max_step, 1.0)):
            if (step := self._minimise_waste(radius, 0.0)) is not None:
                return step, 0.0
        if (fallback := self._minimise_violation(max_step)) is None:
            return None
        allowance = 1.0001 * fallback[-1] / _PERCENT + SECURITY_TOLERANCE / 10
        step = self._minimise_waste(max_step, allowance)
        return (fallback[:-1] if step is None else step), allowance

    def _bounds(self, radius: float) -> Array:
        return np.clip([-self._x, 1 - self._x], -radius, radius)

    def _minimise_waste(self, radius: float, allowance: float) -> Array | None:
        hessian, rhs = self._hessian / self._scale_kw + 1e-7 * np.eye(len(self._x)), self._rhs + _PERCENT * allowance
        result = _solve_qp(
            hessian, self._gradient / self._scale_kw, (self._rows, rhs), self._balance, self._bounds(radius)
        )
        if result is None:
            return None
        step, multipliers = result
        if not allowance:
            self._multipliers = self._scale_kw * sum_by(self._limit_of_row, multipliers, len(self._multipliers))
        return step

    def _minimise_violation(self, radius: float) -> Array | None:
        """Return the step that minimises the largest violation, with that violation appended."""
        size, rows = len(self._x) + 1, np.column_stack([self._rows, -np.ones(len(self._rhs))])
        bounds = np.column_stack([self._bounds(radius), [0, np.inf]])
        result = _solve_qp(
            np.zeros((size, size)), np.eye(size)[-1], (rows, self._rhs), np.append(self._balance, 0), bounds
        )
        return result[0] if result else None


def _control_jacobian(terminals: ConnectionPoints, variables: ControlVariables, flow: ThreePhaseFlow) -> Array:
    """Return the derivatives of the nodes' voltages, as nodes by control variables."""
    d_power = np.zeros((len(flow.ports), len(variables.waste_kw)), complex)
    d_power[np.searchsorted(flow.ports, terminals.ports)] = (terminals.port_shares @ variables.added_kva).toarray()
    d_sources = source_voltage_scales(terminals.feeder, variables.added_slack_pu.T.toarray()).T
    d_no_load = factorised_equations(flow.circuit).no_load_voltage @ d_sources
    return voltage_jacobian(ports_in_use(flow), flow.voltage, flow.power_kva, d_power, d_no_load)


def _solve_qp(
    hessian: Array, gradient: Array, tangents: tuple[Array, Array], balance: Array, bounds: Array
) -> tuple[Array, Array] | None:
    """Minimise `x' hessian x / 2 + gradient' x` with `rows x <= rhs`, `balance x = 0`. Return x and the rows' duals."""
    solver, (rows, rhs) = piqp.DenseSolver(), tangents
    solver.settings.max_iter = 60
    constraints = {"G": np.asfortranarray(rows), "h_u": rhs} if len(rhs) else {}
    if balance.any():
        constraints |= {"A": np.asfortranarray([balance / balance.max()]), "b": np.zeros(1)}
    solver.setup(np.asfortranarray(hessian), gradient, **constraints, x_l=bounds[0], x_u=bounds[1])
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    return np.array(solver.result.x), np.array(solver.result.z_u)
