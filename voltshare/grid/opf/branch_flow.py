"""Build the branch-flow (DistFlow) model of a feeder, as a program for a conic or a nonlinear solver.

For the edge from node i to node j, with impedance r + jx, P and Q enter at i, l is the squared current and v the
squared voltage. The paper's equations are

    P - r l - sum of P below j = -(power injected at j)               (1b), and (1c) likewise for Q
    v_j = v_i - 2 (r P + x Q) + (r^2 + x^2) l                         (1d)
    P^2 + Q^2 = l v_i                                                 (1e)
    limits on v, on the current and on reactive support               (1f) to (1h)

`socp_solver.py` relaxes (1e) to <=, as in (4). That only adds points, so its optimum is a lower bound.
`nonlinear_solver.py` keeps the equality. Shunts add terms in v. Relief adds a variable for each share of a remedial
action, and the objective's loss is then the waste: loss plus weighted relief.

Each edge has its own power base, the size of the power downstream of it. That keeps every variable near 1, whether the
case is in kilowatts or gigawatts, and even if one feeder holds both a substation and a single house.
"""

from typing import Any

import numpy as np

from voltshare.arrays import Array, clip, sum_by
from voltshare.grid.controls import Controls
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.cone_program import ConeProgram, SolverResult, SparseEntries, sparse_entries
from voltshare.grid.opf.cutting_planes import CuttingPlanes
from voltshare.grid.opf.problem_data import LimitMultipliers, MarketVariables, ObjectiveWeights, OpfSolution
from voltshare.grid.opf.remedial_variables import RemedialVariables
from voltshare.grid.opf.scaling import max_current, power_bases
from voltshare.grid.powerflow.backward_forward_sweep import OVERLOAD_WEIGHT

VIOLATION_UNIT = 1e-2  # the violation in p.u. that the solver sees as 1
_LOOSE_LIMIT_RATIO = 1e3  # a limit this many times the flows only harms the solver; the power flow still checks it


class BranchFlow:
    """The network's variables, constraints and costs, to which `build_program` adds those of the markets.

    `max_injection_kw` is the largest magnitude of the markets' injection at each node. The solver sees an objective of
    `cost_base` as 1.
    """

    def __init__(
        self,
        feeder: Feeder,
        max_injection_kw: Array,
        objective: ObjectiveWeights,
        cost_base: float,
        cuts: CuttingPlanes | None = None,
    ) -> None:
        self.feeder, self.objective, self.cost_base = feeder, objective, cost_base
        self.base = power_bases(feeder, max_injection_kw)
        tree, (low, high) = feeder.tree, feeder.node_support_limits
        self._buses = np.bincount(tree.node_of_bus, minlength=tree.size)
        self._supported = tree.edges[((high > low) | ((self._buses > 0) & (objective.per_extra_kvar > 0)))[tree.edges]]
        self._fixed_support = np.clip(0, low, high)
        self._fixed_support[self._supported] = 0
        self._row = np.cumsum(tree.parent >= 0) - 1  # the row of each edge, by node
        self._extra_base_kvar = float(self.base.max()) / tree.size
        self._number_variables()
        self._equalities, self._equality_rhs = self._flow_equations()
        self._inequalities, self._inequality_rhs = self._limit_rows(cuts)
        self._cones = np.array([self._p, self._q, self._l, self._v[tree.parent[tree.edges]]])
        self._cost = self._costs()
        self._lower, self._upper = self._bounds(max_injection_kw)

    def _number_variables(self) -> None:
        tree, self.size = self.feeder.tree, 0

        def allocate(count: int) -> Array:
            self.size += count
            return np.arange(self.size - count, self.size)

        self._p, self._q, self._l = allocate(3 * len(tree.edges)).reshape(3, -1)
        self._v, self._support = allocate(tree.size), allocate(len(self._supported))
        self._relief = RemedialVariables(self.feeder, self.size)
        self.size += self._relief.count
        self._violation = self.size
        self._extra_support = self._violation + (self.objective.per_violation > 0)
        self.size = self._extra_support + (self.objective.per_extra_kvar > 0)

    def _costs(self) -> Array:
        tree, objective = self.feeder.tree, self.objective
        cost = sum_by(self._relief.column, self._relief.waste_kw, self.size)
        cost[self._l] = (tree.impedance.real * self.base**2)[tree.edges]
        cost[self._v] = tree.loss_conductance
        cost *= objective.per_loss_kw
        if objective.per_violation:
            cost[self._violation] = objective.per_violation * VIOLATION_UNIT
        if objective.per_extra_kvar:
            cost[self._extra_support] = objective.per_extra_kvar * self._extra_base_kvar
        return cost

    def _bounds(self, max_injection_kw: Array) -> tuple[Array, Array]:
        feeder, tree = self.feeder, self.feeder.tree
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        shares, roots = self._relief.column, tree.parent < 0
        lower[shares], upper[shares] = 0, 1
        lower[self._v[roots]], upper[self._v[roots]] = feeder.node_slack_limits[:, roots] ** 2
        lower[self._violation :] = 0
        if not self.objective.per_violation:
            current_cap = (max_current(feeder, max_injection_kw) / self.base)[tree.edges]
            upper[self._l] = np.where(current_cap < _LOOSE_LIMIT_RATIO**0.5, 1.0001 * current_cap**2 + 1e-3, np.inf)
        if self.objective.per_extra_kvar:
            upper[self._extra_support] = tree.size  # no bus gets more than the whole feeder carries
        return lower, upper

    def _flow_equations(self) -> tuple[SparseEntries, Array]:
        """Return the matrix and right-hand side of (1b), (1c) and (1d)."""
        tree, count, edges = self.feeder.tree, len(self._p), self.feeder.tree.edges
        parent, base = tree.parent[edges], self.base[edges]
        z, y = tree.impedance[edges] * base, tree.shunt[edges] / base
        active, reactive, drop = np.arange(3 * count).reshape(3, count)
        inner = tree.parent[parent] >= 0
        parent_row, base_ratio = self._row[parent[inner]], (base / self.base[parent])[inner]
        relief = self._relief
        relieved = relief.kva * (tree.parent[relief.node] >= 0) / self.base[relief.node]
        matrix = sparse_entries(
            (active, self._p, 1),
            (active, self._l, -z.real),
            (active, self._v[edges], -y.real),
            (parent_row, self._p[inner], -base_ratio),
            (self._row[relief.node], relief.column, relieved.real),
            (reactive, self._q, 1),
            (reactive, self._l, -z.imag),
            (reactive, self._v[edges], y.imag),
            (count + parent_row, self._q[inner], -base_ratio),
            (count + self._row[self._supported], self._support, 1),
            (count + self._row[relief.node], relief.column, relieved.imag),
            (drop, self._v[edges], 1),
            (drop, self._v[parent], -1),
            (drop, self._p, 2 * z.real),
            (drop, self._q, 2 * z.imag),
            (drop, self._l, -(np.abs(z) ** 2)),
        )
        drawn = -(self.feeder.background_kva + 1j * self._fixed_support)[edges] / base
        return matrix, np.concatenate([drawn.real, drawn.imag, np.zeros(count)])

    def _limit_rows(self, cuts: CuttingPlanes | None) -> tuple[SparseEntries, Array]:
        """Return the matrix and right-hand side of the limits (1f) to (1h), and of any cuts."""
        feeder, tree, objective = self.feeder, self.feeder.tree, self.objective
        triples: list[tuple[Any, Any, Any]] = []
        rhs_blocks: list[Array] = []

        def add(rhs: Array, *entries: tuple[Any, Any]) -> Array:
            rows = sum(map(len, rhs_blocks)) + np.arange(len(rhs))
            triples.extend((rows, column, value) for column, value in entries)
            rhs_blocks.append(rhs)
            return rows

        elastic = -2 * VIOLATION_UNIT * (objective.per_violation > 0)
        self._voltage_rows = []
        for sign, limit in zip((-1, 1), feeder.node_voltage_limits, strict=True):
            nodes = tree.edges[(limit[tree.edges] > 0) & np.isfinite(limit[tree.edges])]
            squared = (self._v[nodes], sign * tree.turns_ratio[nodes] ** 2)
            self._voltage_rows.append((sign, nodes, add(sign * limit[nodes] ** 2, squared, (self._violation, elastic))))
        extra = -self._extra_base_kvar * (objective.per_extra_kvar > 0)
        for sign, limit in zip((-1, 1), feeder.node_support_limits, strict=True):
            may_bind = np.abs(limit[self._supported]) < _LOOSE_LIMIT_RATIO * self.base.max()
            nodes, base = self._supported[may_bind], self.base[self._supported[may_bind]]
            add(
                sign * limit[nodes] / base,
                (self._support[may_bind], sign),
                (self._extra_support, extra * self._buses[nodes] / base),
            )

        ends = tree.terminals
        rating = ends.rating_kva * feeder.max_loading_percent / 100
        self._rated = rated = (rating < _LOOSE_LIMIT_RATIO * self.base[ends.edge]) & (ends.edge >= 0)
        rated[1] &= (
            (ends.voltage_factor != 0).any(axis=0) | (rating[0] != rating[1]) | (ends.current_factor.sum(axis=0) != 0)
        )
        edge = ends.edge[np.nonzero(rated)[1]]
        per_current = ends.current_factor[rated] * self.base[edge] / rating[rated]
        per_voltage = ends.voltage_factor[rated] / rating[rated]
        cross, row = 2 * per_voltage * per_current.conj(), self._row[edge]
        self._current_rows = add(
            np.ones(len(edge)),
            (self._l[row], np.abs(per_current) ** 2),
            (self._v[tree.parent[edge]], np.abs(per_voltage) ** 2),
            (self._p[row], cross.real),
            (self._q[row], -cross.imag),
            (self._violation, elastic / OVERLOAD_WEIGHT),
        )
        if cuts:
            row, base = self._row[cuts.edge], self.base[cuts.edge]
            add(
                cuts.rhs / base**2,
                (self._l[row], cuts.l_factor),
                (self._v[tree.parent[cuts.edge]], cuts.v_factor / base**2),
                (self._p[row], cuts.p_factor / base),
                (self._q[row], cuts.q_factor / base),
            )
        return sparse_entries(*triples), np.concatenate(rhs_blocks)

    def injection_entries(self, node: Array, column: Array, kw: Array) -> SparseEntries:
        """Return the terms in the flow equations of variables that inject `kw` for each unit at these nodes."""
        is_below_slack = self.feeder.tree.parent[node] >= 0  # the slack bus absorbs what is injected there
        return sparse_entries((self._row[node], column, is_below_slack * kw / self.base[node]))

    def flow_rhs(self, injection_kva: Array) -> Array:
        """Return the flow equations' right-hand side for these fixed injections by node, or for each row of them."""
        injected = (injection_kva / self.base)[..., self.feeder.tree.edges]
        return self._equality_rhs - np.concatenate([injected.real, injected.imag, np.zeros(injected.shape)], axis=-1)

    def build_program(self, variables: MarketVariables) -> ConeProgram:
        """Return the complete program: the network's variables, followed by the markets' variables."""
        node, column, kw = variables.injection_kw
        injection = self.injection_entries(node, self.size + column, kw)
        flow_rhs = self._equality_rhs if variables.fixed_kw is None else self.flow_rhs(variables.fixed_kw)
        ones, rhs = np.ones(len(variables.lower)), np.concatenate([flow_rhs, variables.equality_rhs])
        equalities: list[tuple[Any, Any, Any]] = [
            self._equalities,
            injection,
            variables.equalities.shifted(len(self._equality_rhs), self.size),
        ]
        for row, coefficient in variables.per_curtailed_kw.items():
            equalities.append(
                (len(self._equality_rhs) + row, self._relief.column, coefficient * self._relief.curtailed_kw)
            )
        return ConeProgram(
            sparse_entries(*equalities),
            rhs,
            self._inequalities,
            self._inequality_rhs,
            np.concatenate([self._lower, variables.lower]),
            np.concatenate([self._upper, variables.upper]),
            np.concatenate([self._cost, variables.cost * ones]) / self.cost_base,
            np.concatenate([np.zeros(self.size), variables.curvature * ones]) / self.cost_base,
            self._cones,
        )

    def initial_point(self, variables: MarketVariables, state: Array | None) -> Array:
        """Return a starting point for a nonlinear solve: an earlier solution's network state, or else a flat start."""
        x = np.concatenate([np.zeros(self.size), np.clip(0.1, variables.lower, variables.upper)])
        x[self._v] = self.feeder.tree.slack_pu**2
        if state is not None:
            x[: len(state)] = state
        return x

    def read_solution(self, result: SolverResult) -> OpfSolution:
        """Convert a solver's result from the scaled program back to physical units."""
        tree, x = self.feeder.tree, result.x
        multipliers, equalities = (
            result.multipliers * self.cost_base,
            len(result.multipliers) - len(self._inequality_rhs),
        )
        extra = float(x[self._extra_support]) * self._extra_base_kvar if self.objective.per_extra_kvar else 0.0
        return OpfSolution(
            result.status,
            x[self.size :],
            result.bound * self.cost_base,
            sum_by(tree.edges, multipliers[: len(tree.edges)], tree.size) / self.base,
            multipliers[len(self._equality_rhs) : equalities],
            self.read_controls(x, elastic_support=bool(extra)),
            float(x[self._violation]) * VIOLATION_UNIT if self.objective.per_violation else 0.0,
            extra,
            self.cone_gap(x),
            x[: self._violation],
            self._limit_multipliers(multipliers[equalities:]),
        )

    def read_controls(self, x: Array, elastic_support: bool = False) -> Controls:
        """Return the operator's controls in the solution `x`. With `elastic_support`, support may exceed its limits."""
        feeder, tree = self.feeder, self.feeder.tree
        return Controls.from_shares(
            self.read_support(x, elastic_support),
            self._relief.read_shares(x, self.base),
            np.clip(np.sqrt(np.abs(x[self._v[tree.root]])), *feeder.node_slack_limits),
        )

    def read_support(self, x: Array, is_elastic: bool = False) -> Array:
        """Return the reactive support by node in the solution `x`, or in each of its rows."""
        support = self._fixed_support + np.zeros((*x.shape[:-1], 1))
        support[..., self._supported] = x[..., self._support] * self.base[self._supported]
        return support if is_elastic else clip(support, *self.feeder.node_support_limits)

    def cone_gap(self, x: Array) -> Array:
        """Return l v - p^2 - q^2 by node, on the whole feeder's base, in the solution `x` or in each of its rows."""
        tree, (p, q, current, v) = self.feeder.tree, (x[..., columns] for columns in self._cones)
        weight = (self.base / self.base.max()) ** 2 * (tree.impedance != 0)
        return sum_by(tree.edges, current * v - p**2 - q**2, tree.size) * weight

    def _limit_multipliers(self, multipliers: Array) -> LimitMultipliers:
        voltage, current = np.zeros(self.feeder.tree.size), np.zeros(self._rated.shape)
        for sign, nodes, rows in self._voltage_rows:
            voltage[nodes] += sign * multipliers[rows]
        current[self._rated] = multipliers[self._current_rows]
        return LimitMultipliers(voltage, current)
