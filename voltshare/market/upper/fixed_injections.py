"""Dispatch reactive support alone, for injections that are already fixed."""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.branch_flow import MarketVariables, OpfSolution, SolverStatus, terms
from voltshare.grid.powerflow import Flow
from voltshare.market.auction import Clearing, MarketGrid
from voltshare.market.upper.networks import ExactNetwork, RelaxedNetwork
from voltshare.market.upper.search import relative_gap


def best_support(grid: MarketGrid, injection_kw: Array) -> tuple[OpfSolution, Flow] | None:
    """The support of least loss within the limits, or else of least violation. None if no operating point is found."""
    variables = MarketVariables(np.ones(1), np.ones(1), terms((grid.node, 0, injection_kw)))
    relaxed = RelaxedNetwork(grid)
    first = relaxed.solve(variables)
    solved = first.status is SolverStatus.SOLVED
    flow = grid.flow(injection_kw, first.support_kvar) if solved else None
    if flow and flow.is_secure and relative_gap(flow.loss_kw, first.bound, relaxed.floor) <= 1e-5:
        return first, flow
    found = [(first, flow)] if flow else []
    second = ExactNetwork.like(relaxed, first if solved else None).solve(variables)
    if second.status is SolverStatus.SOLVED and (flow := grid.flow(injection_kw, second.support_kvar)):
        found.append((second, flow))
    return min(found, key=lambda pair: (not pair[1].is_secure and pair[1].violation, pair[1].loss_kw), default=None)


def with_support(grid: MarketGrid, clearing: Clearing) -> Clearing:
    low, high = grid.feeder.node_support_limits
    if (low == high).all():
        return clearing
    if found := best_support(grid, clearing.injection_kw):
        return replace(
            clearing, support_kvar=grid.feeder.support_by_bus(found[0].support_kvar), cone_gap=found[0].cone_gap
        )
    return replace(clearing, notes=(*clearing.notes, "No dispatch of reactive support was found, so none is used."))
