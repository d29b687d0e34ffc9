"""Linearised current and voltage limits in the scheduling program, added only where a schedule breaks them.

The linear model has no losses. Let F be the extra power that the schedule draws through an edge, relative to the state
with idle devices, and D the extra drop in half the squared voltage. Then

    F = sum of F below - power that the schedule injects at the node        D = D at the parent + r F

The model has only the monitored edges: those on the path to a limit that an earlier schedule broke. Every other node is
lumped into the nearest monitored node upstream. An AC power flow gives the headroom of F and D, first with idle devices
and then at each schedule that still breaks a limit. So the bounds include losses and reactive power, and only tighten.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_rows_by
from voltshare.devices.scheduling.horizon_data import HorizonData, NetworkHorizon
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QpSolution, QuadraticProgram
from voltshare.grid.powerflow.headroom import Headroom
from voltshare.market.settlement.unbilled_energy import MISSED_FACTOR

_MARGIN = 1e-3  # as a share of a rating or of the voltage's leeway: the schedule aims this far inside the limit
_LATER_MARGINS = 10  # by how many margins a period may break a limit, if it will be scheduled again
_VIOLATION_PENALTY = 10.0  # times the price of a missed kWh, for a kW that no schedule keeps within the limits


class _SlackVariables(NamedTuple):
    """The columns of the slack variables that keep the program feasible, by monitored edge and period."""

    curtailed: Array
    excess_injection: Array
    excess_demand: Array


class Bounds:
    """The bounds on F or on D, by node and period. Headroom is a pair: for more power drawn, and for more injected."""

    def __init__(self, margin: Array, periods: int) -> None:
        self.margin, self.is_enforced = margin[:, None], False
        self.lower, self.upper = np.full((len(margin), periods), -np.inf), np.full((len(margin), periods), np.inf)

    def tighten(self, value: Array | float, headroom: Array, where: Array) -> None:
        """Tighten the bounds to the headroom that an AC power flow found at `value`, wherever `where` is true."""
        up, down = np.where(where, headroom - self.margin, np.inf)
        lower, upper = np.maximum(self.lower, value - down), np.minimum(self.upper, value + up)
        overlap = np.maximum(lower - upper, 0)  # the two bounds may meet, but not cross
        self.lower, self.upper, self.is_enforced = lower - overlap / 2, upper + overlap / 2, True

    def relax(self) -> None:
        """Remove all bounds, so that they can be set anew."""
        self.lower, self.upper = np.full(self.lower.shape, -np.inf), np.full(self.upper.shape, np.inf)

    def variables(self, program: QuadraticProgram, edges: Array, unit: float = 1.0) -> Array:
        """Add a variable within these bounds for each edge and period, in multiples of `unit`. Return the columns."""
        return program.add_variables(self.upper[edges] / unit, lower=self.lower[edges] / unit)


class NetworkConstraints:
    """The feeder's limits in the scheduling program. The first `firm_periods` will be carried out as scheduled."""

    def __init__(self, horizon: HorizonData, grid: NetworkHorizon, firm_periods: int) -> None:
        self.horizon, self.grid, self.tree = horizon, grid, grid.feeder.tree
        self.headroom = Headroom(grid.feeder, grid.slack_pu)
        self.idle_kva = grid.fixed_kva + sum_rows_by(grid.node, horizon.surplus_kw, self.tree.size)
        self.allowed_margins = np.where(np.arange(horizon.periods.length) < firm_periods, 0, _LATER_MARGINS)
        self.flow = Bounds(_MARGIN * np.nan_to_num(self.headroom.rating_kva, posinf=0), horizon.periods.length)
        self.drop = Bounds(_MARGIN * self.headroom.slack_voltage_margin, horizon.periods.length)
        self.is_monitored = np.zeros(self.tree.size, bool)
        self.monitored_node = self.tree.root  # by node: the nearest monitored node upstream, or else its slack bus
        self._slacks: _SlackVariables | None = None
        self._flow_columns = self._flow_rows = np.zeros((0, horizon.periods.length), int)  # by monitored edge

    @property
    def _edges(self) -> Array:
        return np.flatnonzero(self.is_monitored)

    @cached_property
    def _curtailable_kw(self) -> Array:
        return sum_rows_by(self.grid.node, self.grid.curtailable_kw, self.tree.size)

    def add_to(self, program: QuadraticProgram, injections: list[InjectionVariables]) -> None:
        """Add the flow equations of the monitored edges, and their voltage drops once voltage limits are enforced."""
        if not self.is_monitored.any():
            return
        edges, flow = self._edges, self.flow.variables(program, self._edges)
        rows = self._add_flow_equations(program, flow, injections)
        self._slacks, self._flow_columns, self._flow_rows = self._add_slacks(program, rows), flow, rows
        if self.drop.is_enforced:
            resistance, (inner, parent_row) = self.tree.impedance.real, self._inner_edges()
            unit = self.tree.path_sums(resistance)[edges].max() or 1.0  # puts D in kW, like every other variable
            drop, rows = self.drop.variables(program, edges, unit), program.add_equations(np.zeros(flow.shape))
            program.add_terms(rows, drop, 1)
            program.add_terms(rows[inner], drop[parent_row], -1)
            program.add_terms(rows, flow, -resistance[edges, None] / unit)

    def _inner_edges(self) -> tuple[Array, Array]:
        """Return the rows of the monitored edges that have a monitored edge upstream, and the rows of those."""
        parent = self.tree.parent[self._edges]
        inner = np.flatnonzero(self.is_monitored[parent])
        return inner, np.searchsorted(self._edges, parent[inner])

    def _add_flow_equations(
        self, program: QuadraticProgram, flow: Array, injections: list[InjectionVariables]
    ) -> Array:
        """Make `flow` what these injections draw through each monitored edge, and return the equations' rows."""
        rows, (inner, parent_row) = program.add_equations(np.zeros(flow.shape)), self._inner_edges()
        row_of = np.cumsum(self.is_monitored) - 1
        program.add_terms(rows, flow, 1)
        program.add_terms(rows[parent_row], flow[inner], -1)
        for injection in injections:
            node = self.monitored_node[self.grid.node[injection.prosumer]]
            inside = self.is_monitored[node]
            program.add_terms(
                rows[row_of[node[inside]], injection.period[inside]], injection.column[inside], injection.sign
            )
        return rows

    def _add_slacks(self, program: QuadraticProgram, rows: Array) -> _SlackVariables:
        """Add curtailment, and penalised violations in both directions, to the flow equations."""
        scale, unbounded = self.horizon.price_scale, np.full(rows.shape, np.inf)
        penalty = _VIOLATION_PENALTY * max(self.horizon.unbilled_prices.missed, MISSED_FACTOR * scale)
        curtailable_kw = sum_rows_by(self.monitored_node, self._curtailable_kw, self.tree.size)[self._edges]
        # A curtailed kWh costs what it would have earned. At a higher price, batteries would burn it in their losses.
        curtailment_price = self.horizon.sell_price.max(axis=0).clip(min=0) + 5 * self.horizon.tie_breaking * scale
        slacks = _SlackVariables(
            program.add_variables(curtailable_kw, curtailment_price),
            program.add_variables(unbounded, penalty),
            program.add_variables(unbounded, penalty),
        )
        for columns, sign in zip(slacks, (-1, -1, 1), strict=True):
            program.add_terms(rows, columns, sign)
        return slacks

    def revise(self, solution: QpSolution, scheduled_kw: Array) -> bool:
        """Check a schedule by an AC power flow, tighten the bounds that it breaks, and return whether it broke any.

        `scheduled_kw` is its injection by prosumer and period. Voltages are checked only once the currents are within
        their limits. If the voltages then hold too, the schedule is the same as under GS-NVC.
        """
        injected_kw = self._injected_kw(solution, scheduled_kw)
        margins = self.headroom.margins(self.idle_kva + injected_kw)
        flow, drop = self._flow_and_drop(injected_kw)
        for kind, (bounds, value) in enumerate(((self.flow, flow), (self.drop, drop))):
            is_broken = margins[kind] < -self.allowed_margins * bounds.margin
            if not is_broken.any():
                continue
            if bounds.is_enforced:
                bounds.tighten(value, margins[kind], is_broken)
            else:  # an unconstrained schedule may be far from any feasible state, so linearise with idle devices
                bounds.tighten(0.0, self.headroom.margins(self.idle_kva)[kind], np.ones_like(is_broken))
            self._monitor(is_broken.sum(axis=(0, 2)) > 0)
            return True
        return False

    def grant_relief(self, solution: QpSolution) -> bool:
        """Return whether a final solution's slack variables call for another round. Nobody pays a plan's penalties."""
        return False

    def _injected_kw(self, solution: QpSolution, scheduled_kw: Array) -> Array:
        """Return what a solution injects beyond the idle state, by node and period."""
        return sum_rows_by(self.grid.node, scheduled_kw, self.tree.size) + self._slack_injection_kw(solution)

    def _flow_and_drop(self, injected_kw: Array) -> tuple[Array, Array]:
        """Return F and D for these injections, by node and period."""
        flow = -self.tree.subtree_sums(injected_kw)
        return flow, self.tree.path_sums(self.tree.impedance.real[:, None] * flow)

    def _slack_injection_kw(self, solution: QpSolution) -> Array:
        """Return the slack variables' injection by node. All solar lumped into one node loses the same share."""
        curtailed_kw, violation_kw = np.zeros((2, *self.idle_kva.shape))
        if (slacks := self._slacks) is None:
            return violation_kw
        curtailed_kw[self._edges] = solution.value[slacks.curtailed]
        violation_kw[self._edges] = solution.value[slacks.excess_demand] - solution.value[slacks.excess_injection]
        share = curtailed_kw / np.maximum(
            sum_rows_by(self.monitored_node, self._curtailable_kw, self.tree.size), 1e-300
        )
        return violation_kw - share[self.monitored_node] * self._curtailable_kw

    def _monitor(self, nodes: Array) -> None:
        tree = self.tree
        self.is_monitored = (tree.subtree_sums(self.is_monitored | nodes) > 0) & (tree.parent >= 0)
        self.monitored_node = tree.root.copy()
        for node in self._edges:  # in depth-first order, so a deeper one overrides
            self.monitored_node[node : tree.subtree_end[node]] = node
