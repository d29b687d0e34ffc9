"""Optimise only the operator's controls, for fixed injections: under NS and LS, or at announced prices."""

from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.cone_program import sparse_entries
from voltshare.grid.opf.problem_data import MarketVariables, OpfSolution
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow
from voltshare.market.clearing_result import Clearing
from voltshare.market.upper.batch_support import least_loss_support
from voltshare.market.upper.network_models import RelaxedNetwork, solve_without_curves
from voltshare.market.upper.problem import Incumbent, MarketGrid, UpperProblem

_SUPPORT_GAP = 1e-6  # as a share of the loss


def unconstrained_point(grid: MarketGrid, injection_kw: Array) -> tuple[Incumbent | None, Any]:
    """Return the point of least loss without relief if it is secure and provably optimal, and whether to search.

    Its solution's bound is on the loss. In a batch the point is returned even if some steps fail that test, and the
    second result marks those steps. A single step with controls to choose always needs the search.
    """
    feeder, is_batch = grid.feeder, grid.markets.steps.is_batch
    if not feeder.has_free_controls:
        solution = OpfSolution.from_controls(feeder.default_controls, np.zeros(feeder.tree.size))
    elif is_batch:
        solution = least_loss_support(grid, injection_kw)
    else:
        return None, True
    if (flow := grid.power_flow(injection_kw, solution.controls)) is None:
        return None, True
    if not feeder.has_free_controls:
        solution = replace(solution, bound=flow.loss_kw)
    is_optimal = flow.is_secure & (flow.loss_kw - solution.bound <= _SUPPORT_GAP * flow.loss_kw)
    needs_search = np.logical_not(is_optimal) | (feeder.relief is not None and _relief_may_pay(flow))
    if not is_batch and needs_search:
        return None, True
    return Incumbent(flow.loss_kw, np.zeros(0), solution, flow), needs_search


def _relief_may_pay(flow: PowerFlow) -> Any:
    """Return whether relief might reduce waste even though no limit is broken.

    Cutting a kW pays only if it saves more than a kW of loss, and nobody would cut more than the whole loss. The
    marginal loss at a node is about twice the sum of r |J| / |V| on its path. A threshold of 1/2 leaves ample margin.
    """
    tree, lowest = flow.feeder.tree, np.abs(flow.voltage).min(axis=-1)
    max_current = np.abs(flow.current).T + flow.loss_kw / lowest
    return 2 * tree.path_sums((np.abs(tree.impedance) * max_current.T).T).max(axis=0) > lowest / 2


def optimise_controls(grid: MarketGrid, injection_kw: Array) -> Incumbent | None:
    """Return the point of least waste (loss plus weighted relief) within the limits, or else that of least violation.

    Return None if no operating point is found.
    """
    return unconstrained_point(grid, injection_kw)[0] or _solve_controls(grid, injection_kw)


def _solve_controls(grid: MarketGrid, injection_kw: Array) -> Incumbent | None:
    variables = MarketVariables(np.zeros(0), np.zeros(0), sparse_entries(), fixed_kw=grid.sum_by_node(injection_kw))
    return solve_without_curves(RelaxedNetwork(grid), variables, lambda _: (injection_kw, 0.0), gap=1e-5)[0]


def clear_fixed_injections(
    grid: MarketGrid, price: Array, shared_kw: Array, injection_kw: Array, loss_weight: float
) -> Clearing:
    """Return the clearing for these prices and injections (by connection), with the operator's controls optimised."""
    if not (grid.feeder.has_free_controls or grid.feeder.relief):  # nothing to decide; the later check judges security
        return grid.make_clearing(price, shared_kw, injection_kw, None)
    point, needs_search = unconstrained_point(grid, injection_kw)
    if point:
        details = {"voltage": point.flow.voltage, "needs_search": needs_search}
        return grid.make_clearing(price, shared_kw, injection_kw, point.solution, **details)
    if best := _solve_controls(grid, injection_kw):
        details = {"voltage": best.flow.voltage, "is_secure": best.flow.is_secure}
        return grid.make_clearing(
            price, shared_kw, injection_kw, best.solution.with_loss_weight(loss_weight), **details
        )
    note = "No dispatch of reactive support or relief was found, so none is used."
    return grid.make_clearing(price, shared_kw, injection_kw, None, notes=(note,), is_secure=False)


def clear_at_prices(problem: UpperProblem, price: Array) -> Clearing:
    """Return the clearing at these sharing prices, with the injections read from the curves."""
    curves = problem.curves
    return clear_fixed_injections(
        problem.grid, price, curves.evaluate(price).shared, curves.injections(price), problem.loss_weight
    )
