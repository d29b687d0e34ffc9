"""The U-ESM's clearing from best-response curves: the `best-response` method."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.grid.opf.branch_flow import OpfSolution
from voltshare.market.auction import Auction, Clearing, UpperProblem
from voltshare.market.upper.diagnosis import least_violation, refusal
from voltshare.market.upper.networks import CheckedNetwork, ExactNetwork, RelaxedNetwork
from voltshare.market.upper.search import Incumbent, Search, SearchLimits, relative_gap, reported_bound
from voltshare.market.upper.ties import cheapest_tie

_SAME_LOSS = 1e-5


def clear_on_curves(auction: Auction) -> Clearing:
    problem, options = UpperProblem(auction), auction.options
    limits = SearchLimits(options.gap, options.node_limit, time.monotonic() + (options.time_limit_s or np.inf))
    network = RelaxedNetwork(problem.grid, problem.per_loss_kw, problem.per_cost)
    side = CheckedNetwork(network, problem.curves)
    relaxed = Search(problem.placement, side, limits, _least_loss(problem, side) if problem.per_cost else None).run()
    best, stopped, notes = relaxed.best, relaxed.stopped, []
    statistics = {"nodes": relaxed.nodes, "failed_solves": relaxed.failures, "exact_ac": False}
    proved = relaxed.bound == np.inf

    if not proved and not relaxed.is_closed and (best is None or relaxed.stuck < np.inf):
        exact_side = CheckedNetwork(ExactNetwork.like(network, relaxed.last), problem.curves)
        exact = Search(problem.placement, exact_side, limits, best).run()
        statistics.update(
            nodes=relaxed.nodes + exact.nodes, failed_solves=relaxed.failures + exact.failures, exact_ac=True
        )
        best, stopped = exact.best, exact.stopped or (stopped and best is not None)
        if best is None and (stopped or (relaxed.failures and exact.failures)):
            cause = "The node or time limit was reached" if stopped else "The solvers failed"
            note = f"{cause} before any secure clearing was found. One may exist."
            return Clearing("not_converged", notes=(note,), statistics=statistics)
        if best:
            notes.append("The cone relaxation did not give a secure optimum, so the exact AC equations were solved.")
    if best is None:
        nearest = least_violation(problem, relaxed.last) if options.diagnose or not proved else None
        if proved or nearest is None or not nearest.flow.is_secure:
            return replace(refusal(problem, proved, nearest), statistics=statistics)
        # The search missed a secure region. Start again from inside it.
        exact_side = CheckedNetwork(ExactNetwork.like(network, nearest.solution), problem.curves)
        best = Search(problem.placement, exact_side, limits, side.check(nearest.price, nearest.solution)).run().best
        assert best is not None
    if stopped:
        notes.append("The search stopped at its node or time limit.")
    return conclude(problem, best, relaxed.bound, notes, statistics)


def conclude(
    problem: UpperProblem, best: Incumbent, bound: float, notes: list[str], statistics: dict[str, Any]
) -> Clearing:
    """Break ties, set the prices and state the gap."""
    floor, wanted = problem.grid.gap_floor(problem.per_loss_kw, problem.per_cost), problem.options.gap
    if not problem.per_cost:
        # Breaking a tie may cost rounding error in loss, but never the gap that was reached.
        ceiling = best.value + _SAME_LOSS * max(best.value, floor)
        if relative_gap(best.value, bound, floor) <= wanted:
            ceiling = min(ceiling, max(bound / (1 - wanted), bound + wanted * floor))
        best = cheapest_tie(problem, best, max(ceiling, best.value * (1 + 1e-10)))
    stated, gap = reported_bound(best.value, bound, floor)
    return problem.clearing_at(
        problem.placement.centred(best.price),
        best.solution.support_kvar,
        bound=stated,
        gap=gap,
        cone_gap=best.solution.cone_gap,
        notes=tuple(notes),
        statistics=statistics,
    )


def _least_loss(problem: UpperProblem, side: CheckedNetwork) -> Incumbent | None:
    """Starting from the loss objective's clearing ensures that the cost objective never does worse than it."""
    auction = problem.auction
    options = replace(auction.options, objective="loss", diagnose=False)
    clearing = clear_on_curves(replace(auction, options=options))
    if clearing.status != "cleared":
        return None
    support = auction.feeder.tree.at_nodes(clearing.support_kvar)
    return side.check(clearing.sharing_price, OpfSolution.of_support(support, clearing.cone_gap))
