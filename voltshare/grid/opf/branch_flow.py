"""The branch-flow equations as sparse matrices, ready for a conic or a nonlinear solver.

Each edge has its own power base, the size of what lies below it. That keeps every variable near 1, whether the case
is in kilowatts or gigawatts, and whether one feeder holds both a substation and a single house.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix

from voltshare.arrays import Array, sum_by
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow import OVERLOAD_WEIGHT

VIOLATION_UNIT = 1e-2
_OUT_OF_REACH = 1e3  # a limit this many times the flows only harms the solver; the power flow still checks it


class Terms(NamedTuple):
    """Entries of a sparse matrix."""

    row: Array
    column: Array
    value: Array

    def shifted(self, rows: int, columns: int) -> "Terms":
        return Terms(self.row + rows, self.column + columns, self.value)

    def matrix(self, rows: int, columns: int) -> csc_matrix:
        return csc_matrix((self.value, (self.row, self.column)), shape=(rows, columns))


def terms(*parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> Terms:
    """Join (rows, columns, values) triples, each broadcast, and leave out the zeros."""
    spread = [np.broadcast_arrays(*part) for part in parts] or [(np.zeros(0),) * 3]
    row, column, value = (np.concatenate([part[index] for part in spread]) for index in range(3))
    kept = value != 0
    return Terms(row[kept].astype(int), column[kept].astype(int), value[kept].astype(float))


@dataclass(frozen=True)
class MarketVariables:
    """The market's side of a problem: bounded variables near 1 that inject power, cost money and obey equalities."""

    lower: Array
    upper: Array
    injection_kw: Terms  # nodes by variables
    equalities: Terms = field(default_factory=terms)
    targets: Array = field(default_factory=lambda: np.zeros(0))
    cost: Array | float = 0.0
    curvature: Array | float = 0.0


@dataclass(frozen=True)
class Objective:
    """Weights in the objective. A weight on violation or on extra support makes those limits elastic."""

    per_loss_kw: float = 1.0
    per_violation: float = 0.0
    per_extra_kvar: float = 0.0


@dataclass(frozen=True)
class ConeProgram:
    """Minimise `cost x + curvature x^2 / 2` under linear rows, bounds, and `p^2 + q^2 <= l v` for each cone."""

    equalities: Terms
    targets: Array
    inequalities: Terms
    ceilings: Array
    lower: Array
    upper: Array
    cost: Array
    curvature: Array
    cones: Array  # columns of p, q, l and v; shape (4, cones)


class SolverStatus(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


class SolverReply(NamedTuple):
    """A solver's raw reply. For an infeasible problem, `bound` and `multipliers` are its certificate."""

    status: SolverStatus
    x: Array
    bound: float
    multipliers: Array  # of the equalities


@dataclass(frozen=True)
class OpfSolution:
    status: SolverStatus
    values: Array  # of the block
    bound: float
    injection_value: Array  # the Lagrangian's slope per kW, by node
    equality_value: Array
    support_kvar: Array = field(default_factory=lambda: np.zeros(0))  # by node
    violation: float = 0.0
    extra_kvar: float = 0.0
    cone_gap: Array | None = None  # by node: l v - p^2 - q^2, on the whole feeder's base
    state: Array | None = None  # the network's variables, to start another solve from

    @classmethod
    def of_support(cls, support_kvar: Array, cone_gap: Array | None) -> "OpfSolution":
        """A dispatch of support that came from elsewhere."""
        return cls(SolverStatus.SOLVED, np.zeros(0), -np.inf, np.zeros(0), np.zeros(0), support_kvar, cone_gap=cone_gap)


def power_bases(feeder: Feeder, reach_kw: Array) -> Array:
    """For each edge, the power that could plausibly cross it, given the most that markets inject at each node."""
    tree = feeder.tree
    own = (reach_kw + np.abs(feeder.background_kva) + np.abs(tree.shunt)) * (tree.parent >= 0)
    support = np.abs(feeder.node_support_limits).max(axis=0)
    typical = own.mean() or min(support.max(), 1e3) or 1.0
    return tree.subtree_sums(own + np.clip(support, 1e-3 * typical, typical))


def loss_scale_kw(feeder: Feeder, base: Array) -> float:
    """The loss if every edge carried its base: a yardstick for tolerances."""
    tree = feeder.tree
    return float(tree.impedance.real @ base**2 + abs(tree.loss_conductance.sum())) or 1e-3 * float(base.max())


def _most_current(feeder: Feeder, reach_kw: Array) -> Array:
    """No true operating point puts more current on an edge than all below it can draw at their lowest voltage.

    The relaxation can, by inventing losses. Forbidding that tightens its bound and often proves infeasibility.
    """
    tree, background = feeder.tree, feeder.background_kva
    low, high = (limit / tree.turns for limit in feeder.node_voltage_limits)
    reactive = np.abs(np.array(feeder.node_support_limits) + background.imag).max(axis=0)
    apparent = np.hypot(reach_kw + np.abs(background.real), reactive)
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.where(apparent > 0, apparent / low, 0) + np.where(tree.shunt != 0, np.abs(tree.shunt) * high, 0)
    unknown = ~np.isfinite(own) | (own > 1e6 * (reach_kw.sum() + np.abs(background).sum()))
    return np.where(tree.subtree_sums(unknown) > 0, np.inf, tree.subtree_sums(np.where(unknown, 0, own)))


class BranchFlow:
    """The paper's constraints (1b) to (1h) for one feeder. `unit` is the objective value that the solver sees as 1."""

    def __init__(self, feeder: Feeder, reach_kw: Array, objective: Objective, unit: float) -> None:
        self.feeder, self.objective, self.unit = feeder, objective, unit
        self.base = base = power_bases(feeder, reach_kw)
        tree = feeder.tree
        edges, count = tree.edges, len(tree.edges)
        low, high = feeder.node_support_limits
        has_bus = tree.at_nodes(np.ones(len(feeder.buses))) > 0
        self._supported = edges[((high > low) | (has_bus & (objective.per_extra_kvar > 0)))[edges]]
        self._fixed_support = np.clip(0, low, high)
        self._fixed_support[self._supported] = 0
        self._row = np.cumsum(tree.parent >= 0) - 1  # of each edge
        self._p, self._q, self._l = np.arange(3 * count).reshape(3, count)
        self._v = 3 * count + np.arange(tree.size)
        self._support = 3 * count + tree.size + np.arange(len(self._supported))
        self._violation = 3 * count + tree.size + len(self._supported)
        self._extra = self._violation + (objective.per_violation > 0)
        self.size = self._extra + (objective.per_extra_kvar > 0)
        self._extra_unit = float(base.max()) / tree.size

        self._equalities, self._targets = self._physics()
        self._inequalities, self._ceilings = self._limits()
        self._cones = np.array([self._p, self._q, self._l, self._v[tree.parent[edges]]])
        self._cost = np.zeros(self.size)
        self._cost[self._l] = objective.per_loss_kw * (tree.impedance.real * base**2)[edges]
        self._cost[self._v] = objective.per_loss_kw * tree.loss_conductance
        self._lower = np.full(self.size, -np.inf)
        self._lower[self._violation :] = 0
        self._upper = np.full(self.size, np.inf)
        if not objective.per_violation:
            most = (_most_current(feeder, reach_kw) / base)[edges]
            self._upper[self._l] = np.where(most < _OUT_OF_REACH**0.5, 1.0001 * most**2 + 1e-3, np.inf)
        if objective.per_violation:
            self._cost[self._violation] = objective.per_violation * VIOLATION_UNIT
        if objective.per_extra_kvar:
            self._cost[self._extra] = objective.per_extra_kvar * self._extra_unit
            self._upper[self._extra] = tree.size  # more at one bus than the whole feeder carries is no cure

    def _physics(self) -> tuple[Terms, Array]:
        tree, count = self.feeder.tree, len(self._p)
        edges, roots = tree.edges, np.flatnonzero(tree.parent < 0)
        parent, base = tree.parent[edges], self.base[edges]
        z, y = tree.impedance[edges] * base, tree.shunt[edges] / base
        active, reactive, drop = np.arange(3 * count).reshape(3, count)
        inner = tree.parent[parent] >= 0
        above, share = self._row[parent[inner]], (base / self.base[parent])[inner]
        matrix = terms(
            (active, self._p, 1),
            (active, self._l, -z.real),
            (active, self._v[edges], -y.real),
            (above, self._p[inner], -share),
            (reactive, self._q, 1),
            (reactive, self._l, -z.imag),
            (reactive, self._v[edges], y.imag),
            (count + above, self._q[inner], -share),
            (count + self._row[self._supported], self._support, 1),
            (drop, self._v[edges], 1),
            (drop, self._v[parent], -1),
            (drop, self._p, 2 * z.real),
            (drop, self._q, 2 * z.imag),
            (drop, self._l, -(np.abs(z) ** 2)),
            (3 * count + np.arange(len(roots)), self._v[roots], 1),
        )
        drawn = -(self.feeder.background_kva + 1j * self._fixed_support)[edges] / base
        return matrix, np.concatenate([drawn.real, drawn.imag, np.zeros(count), tree.slack_pu[roots] ** 2])

    def _limits(self) -> tuple[Terms, Array]:
        feeder, tree, objective = self.feeder, self.feeder.tree, self.objective
        parts: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = []
        ceilings: list[Array] = []

        def add(ceiling: Array, *entries: tuple[ArrayLike, ArrayLike]) -> None:
            rows = sum(map(len, ceilings)) + np.arange(len(ceiling))
            parts.extend((rows, column, value) for column, value in entries)
            ceilings.append(ceiling)

        give = -2 * VIOLATION_UNIT * (objective.per_violation > 0)
        for sign, limit in zip((-1, 1), feeder.node_voltage_limits, strict=True):
            nodes = tree.edges[(limit[tree.edges] > 0) & np.isfinite(limit[tree.edges])]
            add(sign * limit[nodes] ** 2, (self._v[nodes], sign * tree.turns[nodes] ** 2), (self._violation, give))
        more = -self._extra_unit * (objective.per_extra_kvar > 0)
        for sign, limit in zip((-1, 1), feeder.node_support_limits, strict=True):
            near = np.abs(limit[self._supported]) < _OUT_OF_REACH * self.base.max()
            nodes, base = self._supported[near], self.base[self._supported[near]]
            buses = tree.at_nodes(np.ones(len(feeder.buses)))[nodes]
            add(sign * limit[nodes] / base, (self._support[near], sign), (self._extra, more * buses / base))

        ends = tree.terminals
        rating = ends.rating_kva * feeder.max_loading_percent / 100
        rated = (rating < _OUT_OF_REACH * self.base[ends.edge]) & (ends.edge >= 0)
        rated[1] &= (ends.of_voltage != 0).any(axis=0) | (rating[0] != rating[1]) | (ends.of_current.sum(axis=0) != 0)
        edge = np.broadcast_to(ends.edge, rated.shape)[rated]
        of_current = ends.of_current[rated] * self.base[edge] / rating[rated]
        of_voltage = ends.of_voltage[rated] / rating[rated]
        cross, row = 2 * of_voltage * of_current.conj(), self._row[edge]
        add(
            np.ones(len(edge)),
            (self._l[row], np.abs(of_current) ** 2),
            (self._v[tree.parent[edge]], np.abs(of_voltage) ** 2),
            (self._p[row], cross.real),
            (self._q[row], -cross.imag),
            (self._violation, give / OVERLOAD_WEIGHT),
        )
        return terms(*parts), np.concatenate(ceilings)

    def problem(self, variables: MarketVariables) -> ConeProgram:
        node, column, kw = variables.injection_kw
        counted = self.feeder.tree.parent[node] >= 0  # the slack bus absorbs what is injected there
        injection = (self._row[node], self.size + column, counted * kw / self.base[node])
        ones = np.ones(len(variables.lower))
        return ConeProgram(
            terms(self._equalities, injection, variables.equalities.shifted(len(self._targets), self.size)),
            np.concatenate([self._targets, variables.targets]),
            self._inequalities,
            self._ceilings,
            np.concatenate([self._lower, variables.lower]),
            np.concatenate([self._upper, variables.upper]),
            np.concatenate([self._cost, variables.cost * ones]) / self.unit,
            np.concatenate([np.zeros(self.size), variables.curvature * ones]) / self.unit,
            self._cones,
        )

    def start(self, variables: MarketVariables, state: Array | None) -> Array:
        """A first guess for a nonlinear solve: an earlier solution's network state, or else a flat start."""
        x = np.concatenate([np.zeros(self.size), np.clip(0.1, variables.lower, variables.upper)])
        x[self._v] = self.feeder.tree.slack_pu**2
        if state is not None:
            x[: len(state)] = state
        return x

    def solution(self, answer: SolverReply) -> OpfSolution:
        tree, x = self.feeder.tree, answer.x
        multipliers = answer.multipliers * self.unit
        support = self._fixed_support.copy()
        support[self._supported] = x[self._support] * self.base[self._supported]
        extra = float(x[self._extra]) * self._extra_unit if self.objective.per_extra_kvar else 0.0
        p, q, current, v = x[self._cones]
        weight = (self.base / self.base.max()) ** 2 * (tree.impedance != 0)
        return OpfSolution(
            answer.status,
            x[self.size :],
            answer.bound * self.unit,
            sum_by(tree.edges, multipliers[: len(tree.edges)], tree.size) / self.base,
            multipliers[len(self._targets) :],
            support if extra else np.clip(support, *self.feeder.node_support_limits),
            float(x[self._violation]) * VIOLATION_UNIT if self.objective.per_violation else 0.0,
            extra,
            sum_by(tree.edges, current * v - p**2 - q**2, tree.size) * weight,
            x[: self._violation],
        )
