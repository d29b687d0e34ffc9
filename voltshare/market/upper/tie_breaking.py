"""Break ties: among clearings of the same loss, find the one of least resource cost.

Loss is strictly convex in the flows over resistances, so it fixes the total injection of each cluster: a node, with
those joined to it without resistance. It leaves open each market's place on a flat part of its curve, the split among
markets in one cluster, and all that a market at a slack bus does. So cost is minimised over the curves with the total
of each cluster fixed, by branch and bound with no network. A power flow then confirms that loss has not risen.
"""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.grid.opf.cone_program import ConeProgram, sparse_entries
from voltshare.grid.opf.problem_data import MarketVariables, OpfSolution
from voltshare.grid.opf.socp_solver import solve_conic
from voltshare.market.local.curves import PriceRange
from voltshare.market.upper.branch_and_bound import BranchAndBound, SearchLimits
from voltshare.market.upper.network_models import ExactNetwork, RelaxedNetwork
from voltshare.market.upper.primal_recovery import SNAP_TOLERANCE, PrimalRecovery
from voltshare.market.upper.problem import Incumbent, UpperProblem

_LIMITS = SearchLimits(gap=1e-6, nodes=30)


def break_ties_by_cost(problem: UpperProblem, best: Incumbent, max_waste_kw: float) -> Incumbent:
    """Return the cheapest clearing that ties with `best`, with waste (loss plus weighted relief) at most the limit."""
    tree, nodes = problem.feeder.tree, np.arange(problem.feeder.tree.size)
    cluster = nodes.copy()
    for node in tree.edges[tree.impedance[tree.edges].real == 0]:
        cluster[node] = cluster[tree.parent[node]]
    cheapest, rejected = _minimise_cost(problem, best, cluster, max_waste_kw)
    if rejected and (cluster != nodes).any():
        # Reactance alone can still change loss, unless support makes up for it. That needs the network.
        cheapest, _ = _minimise_cost(problem, _penalise_loss(problem, best, max_waste_kw), nodes, max_waste_kw)
    return cheapest


def _minimise_cost(
    problem: UpperProblem, best: Incumbent, cluster: Array, max_waste_kw: float
) -> tuple[Incumbent, bool]:
    """Minimise cost at fixed cluster totals. Return the best point, and whether the power flow rejected any point."""
    recovery, curves, count = problem.recovery, problem.curves, len(problem.curves)
    cluster_at, market = cluster[problem.grid.node], curves.connections.market
    injection = curves.evaluate(best.price).injection
    # The loss fixes a market that responds to the price in several clusters, except for what it does at a slack bus.
    member_of, highest = np.full(count, len(cluster)), np.full(count, -1)
    np.minimum.at(member_of, market[recovery.flexible_connections], cluster_at[recovery.flexible_connections])
    np.maximum.at(highest, market[recovery.flexible_connections], cluster_at[recovery.flexible_connections])
    single, member_of = member_of == highest, np.where(member_of == highest, member_of, 0)
    can_rise = single & (recovery.highest.injection - injection > SNAP_TOLERANCE * recovery.size_kw)
    can_fall = single & (injection - recovery.lowest.injection > SNAP_TOLERANCE * recovery.size_kw)
    rising, falling, movable = (
        sum_by(member_of, able, len(cluster))[member_of] for able in (can_rise, can_fall, can_rise | can_fall)
    )
    at_slack = single & (problem.feeder.tree.parent[member_of] < 0)
    can_swap = single & (movable > 1) & (rising > 0) & (falling > 0) & ~at_slack
    is_slack_connection = problem.feeder.tree.parent[cluster_at] < 0
    partly_at_slack = ~single & (
        sum_by(market[recovery.flexible_connections], is_slack_connection[recovery.flexible_connections], count) > 0
    )
    free = can_swap | at_slack | partly_at_slack
    if best.is_cheapest_on_flats and recovery.flat_parts_are_convex and not free.any():
        return best, False
    network = _FixedClusters(problem, best, np.where(can_swap, member_of, -1), max_waste_kw)
    cheapest = network.check_prices(recovery.prices_for_injection(injection, snap=1e-12)[0]) or network.check_prices(
        best.price
    )
    if free.any() or not recovery.flat_parts_are_convex:
        flats = curves.prices_for("injection", injection, recovery.price_range)
        tied = np.where(free, recovery.price_range, flats)
        if partly_at_slack.any():
            tied = np.where(partly_at_slack, _prices_that_move_only(is_slack_connection, problem, best.price), tied)
        restricted = PrimalRecovery(curves, recovery.elasticity, PriceRange(*tied))
        if restricted.needs_search_by_cost:
            cheapest = BranchAndBound(restricted, network, _LIMITS, cheapest).run().best
    return replace(cheapest, value=cheapest.flow.waste_kw) if cheapest else best, network.rejected and bool(free.any())


def _prices_that_move_only(may_move: Array, problem: UpperProblem, price: Array) -> PriceRange:
    """Return each market's range of prices around `price` in which only the connections of `may_move` respond."""
    curves, market = problem.curves, problem.curves.connections.market
    assert curves.by_connection is not None
    low, high = (end.copy() for end in problem.recovery.price_range)
    flats = curves.by_connection.prices_for(
        "injection", curves.injections(price), PriceRange(low[market], high[market])
    )
    np.maximum.at(low, market[~may_move], flats.low[~may_move])
    np.minimum.at(high, market[~may_move], flats.high[~may_move])
    return PriceRange(np.minimum(low, price), np.maximum(high, price))


def _penalise_loss(problem: UpperProblem, best: Incumbent, max_waste_kw: float) -> Incumbent:
    """Search again by cost on the exact network, with a high penalty on loss."""
    grid, curves = problem.grid, problem.curves
    penalty = 1e3 * grid.cost_scale / max(best.flow.waste_kw, 1e-2 * grid.loss_scale_kw)
    network = ExactNetwork.from_relaxed(RelaxedNetwork(grid, penalty, 1.0), best.solution)
    start = network.check(
        best.price, curves.injections(best.price), curves.evaluate(best.price).cost.sum(), best.solution
    )
    point = BranchAndBound(problem.recovery, network, SearchLimits(gap=1e-8, nodes=20), start).run().best
    if point is None or point.flow.waste_kw > max_waste_kw:
        return best
    return replace(point, solution=replace(point.solution, limit_multipliers=best.solution.limit_multipliers))


class _FixedClusters:
    """A substitute network that fixes cluster totals. `cluster` is by market, and -1 leaves a market free."""

    cost_weight, gives_bounds = 1.0, False

    def __init__(self, problem: UpperProblem, best: Incumbent, cluster: Array, max_waste_kw: float) -> None:
        self.problem, self.best, self.max_waste_kw, self.rejected = problem, best, max_waste_kw, False
        clusters, group = np.unique(np.append(cluster, -1), return_inverse=True)  # group 0 has no constraint
        self.node, self.node_count = group[problem.curves.connections.market], len(clusters)
        self.injection_kw = problem.curves.injections(best.price)
        self.unit_kw = sum_by(group[:-1], problem.recovery.size_kw, self.node_count)
        self.unit_kw[0] = np.inf
        self.gap_floor = 0.1 * problem.grid.cost_scale

    def solve(self, variables: MarketVariables) -> OpfSolution:
        """Solve the linear program of least cost with each cluster's total injection fixed."""
        group, column, kw = variables.injection_kw
        target_kw = sum_by(self.node, self.injection_kw, self.node_count) - variables.fixed_kw
        unit, fixed, empty = self.gap_floor / 10, self.node_count - 1, np.zeros(0)
        result = solve_conic(
            ConeProgram(
                sparse_entries((group - 1, column, kw / self.unit_kw[group]), variables.equalities.shifted(fixed, 0)),
                np.concatenate([(target_kw / self.unit_kw)[1:], variables.equality_rhs]),
                sparse_entries(),
                empty,
                variables.lower,
                variables.upper,
                np.ones(len(variables.lower)) * variables.cost / unit,
                np.zeros(len(variables.lower)),
                np.zeros((4, 0), dtype=int),
            )
        )
        values = result.multipliers * unit
        by_group = np.append(0, values[:fixed]) / self.unit_kw
        return OpfSolution(
            result.status, result.x, result.bound * unit, by_group, values[fixed:], self.best.solution.controls
        )

    def check_prices(self, price: Array) -> Incumbent | None:
        """Return the result of `check` for the point of the curves at these sharing prices."""
        curves = self.problem.curves
        return self.check(price, curves.injections(price), float(curves.evaluate(price).cost.sum()), self.best.solution)

    def check(self, price: Array, injection_kw: Array, cost: float, solution: OpfSolution) -> Incumbent | None:
        """Return the point, valued at its cost, or None if it has too much waste or is less secure than `best`."""
        best, unmoved = self.best, np.abs(injection_kw - self.injection_kw).max() <= 1e-13 * np.abs(injection_kw).max()
        flow = best.flow if unmoved else self.problem.grid.power_flow(injection_kw, best.solution.controls)
        if flow and flow.waste_kw <= self.max_waste_kw and (flow.is_secure or flow.violation <= best.flow.violation):
            return Incumbent(cost, price, best.solution, flow)
        self.rejected = True
        return None
