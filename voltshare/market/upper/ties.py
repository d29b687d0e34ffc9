"""Among clearings of the same loss, find the one of least resource cost."""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.grid.opf.branch_flow import Block, Problem, Solution, terms
from voltshare.grid.opf.conic import solve_conic
from voltshare.market.auction import Site
from voltshare.market.local.curves import Window
from voltshare.market.upper.networks import ExactNetwork, NetworkJudge, RelaxedNetwork
from voltshare.market.upper.placement import SNAP, Placer
from voltshare.market.upper.search import Candidate, Limits, Search

_LIMITS = Limits(gap=1e-6, nodes=30)


def cheapest_tie(site: Site, best: Candidate, loss_ceiling_kw: float) -> Candidate:
    """Loss fixes the injection at each node. It leaves open each market's place on a flat part of its curve, the
    split among markets that share a node, and everything about a market at a slack bus."""
    tree, placer = site.grid.feeder.tree, site.placer
    if (tree.impedance[tree.edges].real == 0).any():
        best = _across_lossless_branches(site, best, loss_ceiling_kw)
    node, injection = site.grid.node, site.curves.at(best.price).injection
    can_rise = placer.highest.injection - injection > SNAP * placer.size_kw
    can_fall = injection - placer.lowest.injection > SNAP * placer.size_kw
    rising, falling, moving = (site.grid.at_nodes(able)[node] for able in (can_rise, can_fall, can_rise | can_fall))
    trades = (moving > 1) & (rising > 0) & (falling > 0) & (tree.parent[node] >= 0)
    free = trades | (tree.parent[node] < 0)
    flats = site.curves.prices_for("injection", injection, placer.window)
    side = _PinnedNodes(site, best, trades, loss_ceiling_kw)
    cheapest = side.judge(placer.for_injection(injection, snap=1e-12)[0], best.solution) or side.judge(
        best.price, best.solution
    )
    if free.any():
        window = Window(*np.where(free, placer.window, flats))
        cheapest = Search(Placer(site.curves, placer.elasticity, window), side, _LIMITS, cheapest).run().best
    return replace(cheapest, value=cheapest.flow.loss_kw) if cheapest else best


def _across_lossless_branches(site: Site, best: Candidate, loss_ceiling_kw: float) -> Candidate:
    """Without resistance between them, different nodes can tie too. Price loss steeply and search again."""
    grid = site.grid
    steep = 1e3 * grid.cost_scale / max(best.flow.loss_kw, 1e-2 * grid.loss_scale_kw)
    side = NetworkJudge(ExactNetwork.like(RelaxedNetwork(grid, steep, 1.0), best.solution), site.curves)
    found = Search(site.placer, side, Limits(gap=1e-8, nodes=20), side.judge(best.price, best.solution)).run().best
    return found if found and found.flow.loss_kw <= loss_ceiling_kw else best


class _PinnedNodes:
    """Stands in for the network by holding the total injection at each shared node."""

    per_cost, gives_bounds = 1.0, False

    def __init__(self, site: Site, best: Candidate, trades: Array, loss_ceiling_kw: float) -> None:
        self.site, self.best, self.loss_ceiling_kw = site, best, loss_ceiling_kw
        pinned, group = np.unique(site.grid.node[trades], return_inverse=True)
        self.groups = len(pinned)
        self.node = np.full(len(trades), self.groups)  # the last group is held to nothing
        self.node[trades] = group
        self.unit_kw = sum_by(self.node, site.placer.size_kw, self.groups + 1)
        self.total_kw = sum_by(self.node, site.curves.at(best.price).injection, self.groups + 1)
        self.floor = 0.1 * site.grid.cost_scale

    def solve(self, block: Block) -> Solution:
        group, column, kw = block.injection_kw
        pins = (group, column, (group < self.groups) * kw / self.unit_kw[group])
        unit, groups, nothing = self.floor / 10, self.groups, np.zeros(0)
        answer = solve_conic(
            Problem(
                terms(pins, block.equalities.shifted(groups, 0)),
                np.concatenate([self.total_kw[:groups] / self.unit_kw[:groups], block.targets]),
                terms(),
                nothing,
                block.lower,
                block.upper,
                np.asarray(block.cost) / unit,
                np.zeros(len(block.lower)),
                np.zeros((4, 0), dtype=int),
            )
        )
        values = answer.multipliers * unit
        by_group = np.append(values[:groups] / self.unit_kw[:groups], 0)
        return Solution(answer.verdict, answer.x, answer.bound * unit, by_group, values[groups:])

    def rules_out(self, solution: Solution) -> bool:
        return False

    def judge(self, price: Array, solution: Solution) -> Candidate | None:
        points, kept = self.site.curves.at(price), self.best.solution
        flow = self.site.grid.flow(points.injection, kept.support_kvar)
        if (
            flow is None
            or flow.loss_kw > self.loss_ceiling_kw
            or not (flow.is_secure or flow.violation <= self.best.flow.violation)
        ):
            return None
        return Candidate(float(points.cost.sum()), price, kept, flow)
