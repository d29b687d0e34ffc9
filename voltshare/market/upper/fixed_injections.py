"""The operator's controls alone, for injections that are fixed: under NS and LS, or at announced prices."""

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.interface import MarketVariables, OpfSolution
from voltshare.grid.opf.program import terms
from voltshare.grid.powerflow import Flow
from voltshare.market.clearing import Clearing
from voltshare.market.upper.networks import RelaxedNetwork, solve_without_curves
from voltshare.market.upper.problem import Incumbent, MarketGrid, UpperProblem


def at_rest(grid: MarketGrid, injection_kw: Array) -> Incumbent | None:
    """The operating point with no control used, if that is secure and provably the best. No solve is then needed."""
    feeder = grid.feeder
    flow = None if feeder.has_choices else grid.flow(injection_kw, feeder.idle_controls)
    if flow is None or not flow.is_secure or (feeder.relief and _relief_may_pay(flow)):
        return None
    solution = OpfSolution.of_controls(feeder.idle_controls, np.zeros(feeder.tree.size))
    return Incumbent(flow.loss_kw, np.zeros(0), solution, flow)


def _relief_may_pay(flow: Flow) -> bool:
    """Cutting a kW pays only if it saves more than a kW of loss, and nobody would cut more than the whole loss.

    The marginal loss at a node is about twice the sum of r |J| / |V| on its path. Half of that limit leaves ample room.
    """
    tree, lowest = flow.feeder.tree, np.abs(flow.voltage).min()
    return (
        2 * tree.path_sums(np.abs(tree.impedance) * (np.abs(flow.current) + flow.loss_kw / lowest)).max() > lowest / 2
    )


def best_controls(grid: MarketGrid, injection_kw: Array) -> Incumbent | None:
    """Of least waste within the limits, or else of least violation. None if no operating point is found."""
    if resting := at_rest(grid, injection_kw):
        return resting
    nothing = MarketVariables(np.zeros(0), np.zeros(0), terms(), fixed_kw=grid.at_nodes(injection_kw))
    return solve_without_curves(RelaxedNetwork(grid), nothing, lambda _: (injection_kw, 0.0), gap=1e-5)[0]


def clear_fixed(grid: MarketGrid, price: Array, shared_kw: Array, injection_kw: Array, per_loss_kw: float) -> Clearing:
    if not (grid.feeder.has_choices or grid.feeder.relief):  # nothing to decide, and the check says if it is secure
        return grid.clearing(price, shared_kw, injection_kw, None)
    if found := best_controls(grid, injection_kw):
        solution = found.solution.repriced(per_loss_kw)
        return grid.clearing(price, shared_kw, injection_kw, solution, is_secure=found.flow.is_secure)
    note = "No dispatch of reactive support or relief was found, so none is used."
    return grid.clearing(price, shared_kw, injection_kw, None, notes=(note,), is_secure=False)


def clear_at_prices(problem: UpperProblem, price: Array) -> Clearing:
    curves = problem.curves
    return clear_fixed(problem.grid, price, curves.at(price).shared, curves.injections(price), problem.per_loss_kw)
