"""Among clearings of the same loss, find the one of least resource cost."""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.grid.opf.branch_flow import ConeProgram, MarketVariables, OpfSolution, terms
from voltshare.grid.opf.conic import solve_conic
from voltshare.market.auction import UpperProblem
from voltshare.market.local.curves import PriceRange
from voltshare.market.upper.networks import CheckedNetwork, ExactNetwork, RelaxedNetwork
from voltshare.market.upper.placement import SNAP, Placement
from voltshare.market.upper.search import Incumbent, Search, SearchLimits

_LIMITS = SearchLimits(gap=1e-6, nodes=30)


def cheapest_tie(problem: UpperProblem, best: Incumbent, loss_ceiling_kw: float) -> Incumbent:
    """Loss fixes the injection at each node. It leaves open each market's place on a flat part of its curve, the
    split among markets that share a node, and everything about a market at a slack bus."""
    tree, placement = problem.grid.feeder.tree, problem.placement
    if (tree.impedance[tree.edges].real == 0).any():
        best = _across_lossless_branches(problem, best, loss_ceiling_kw)
    node, injection = problem.grid.node, problem.curves.at(best.price).injection
    can_rise = placement.highest.injection - injection > SNAP * placement.size_kw
    can_fall = injection - placement.lowest.injection > SNAP * placement.size_kw
    rising, falling, moving = (problem.grid.at_nodes(able)[node] for able in (can_rise, can_fall, can_rise | can_fall))
    trades = (moving > 1) & (rising > 0) & (falling > 0) & (tree.parent[node] >= 0)
    free = trades | (tree.parent[node] < 0)
    flats = problem.curves.prices_for("injection", injection, placement.window)
    network = _PinnedNodes(problem, best, trades, loss_ceiling_kw)
    cheapest = network.check(placement.for_injection(injection, snap=1e-12)[0], best.solution) or network.check(
        best.price, best.solution
    )
    if free.any():
        window = PriceRange(*np.where(free, placement.window, flats))
        cheapest = (
            Search(Placement(problem.curves, placement.elasticity, window), network, _LIMITS, cheapest).run().best
        )
    return replace(cheapest, value=cheapest.flow.loss_kw) if cheapest else best


def _across_lossless_branches(problem: UpperProblem, best: Incumbent, loss_ceiling_kw: float) -> Incumbent:
    """Without resistance between them, different nodes can tie too. Price loss steeply and search again."""
    grid = problem.grid
    steep = 1e3 * grid.cost_scale / max(best.flow.loss_kw, 1e-2 * grid.loss_scale_kw)
    network = CheckedNetwork(ExactNetwork.like(RelaxedNetwork(grid, steep, 1.0), best.solution), problem.curves)
    found = (
        Search(problem.placement, network, SearchLimits(gap=1e-8, nodes=20), network.check(best.price, best.solution))
        .run()
        .best
    )
    return found if found and found.flow.loss_kw <= loss_ceiling_kw else best


class _PinnedNodes:
    """Stands in for the network by holding the total injection at each shared node."""

    per_cost, gives_bounds = 1.0, False

    def __init__(self, problem: UpperProblem, best: Incumbent, trades: Array, loss_ceiling_kw: float) -> None:
        self.problem, self.best, self.loss_ceiling_kw = problem, best, loss_ceiling_kw
        pinned, group = np.unique(problem.grid.node[trades], return_inverse=True)
        self.groups = len(pinned)
        self.node = np.full(len(trades), self.groups)  # the last group is held to nothing
        self.node[trades] = group
        self.unit_kw = sum_by(self.node, problem.placement.size_kw, self.groups + 1)
        self.total_kw = sum_by(self.node, problem.curves.at(best.price).injection, self.groups + 1)
        self.floor = 0.1 * problem.grid.cost_scale

    def solve(self, variables: MarketVariables) -> OpfSolution:
        group, column, kw = variables.injection_kw
        pins = (group, column, (group < self.groups) * kw / self.unit_kw[group])
        unit, groups, nothing = self.floor / 10, self.groups, np.zeros(0)
        answer = solve_conic(
            ConeProgram(
                terms(pins, variables.equalities.shifted(groups, 0)),
                np.concatenate([self.total_kw[:groups] / self.unit_kw[:groups], variables.targets]),
                terms(),
                nothing,
                variables.lower,
                variables.upper,
                np.asarray(variables.cost) / unit,
                np.zeros(len(variables.lower)),
                np.zeros((4, 0), dtype=int),
            )
        )
        values = answer.multipliers * unit
        by_group = np.append(values[:groups] / self.unit_kw[:groups], 0)
        return OpfSolution(answer.status, answer.x, answer.bound * unit, by_group, values[groups:])

    def rules_out(self, solution: OpfSolution) -> bool:
        return False

    def check(self, price: Array, solution: OpfSolution) -> Incumbent | None:
        points, kept = self.problem.curves.at(price), self.best.solution
        flow = self.problem.grid.flow(points.injection, kept.support_kvar)
        if (
            flow is None
            or flow.loss_kw > self.loss_ceiling_kw
            or not (flow.is_secure or flow.violation <= self.best.flow.violation)
        ):
            return None
        return Incumbent(float(points.cost.sum()), price, kept, flow)
