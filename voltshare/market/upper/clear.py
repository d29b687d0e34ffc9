"""The U-ESM's clearing from best-response curves, the `best-response` method.

The cone relaxation is searched first, and gives the bound. If that yields no secure clearing near its bound, the exact
equations are searched, locally. With relief, their incumbent then tightens the relaxation.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.grid.opf.tightening import cuts_within
from voltshare.market.clearing import Clearing
from voltshare.market.upper.diagnosis import least_violation, refusal
from voltshare.market.upper.fixed_injections import at_rest
from voltshare.market.upper.networks import ExactNetwork, RelaxedNetwork
from voltshare.market.upper.problem import Incumbent, UpperProblem, relative_gap, reported_bound
from voltshare.market.upper.search import Search, SearchLimits
from voltshare.market.upper.ties import cheapest_tie

_SAME_LOSS, _SAME_COST = 1e-5, 1e-7
_TIGHTENED_NODES = 3
_ROOM_FOR_ANOTHER_OPTIMUM = 0.01  # a gap above which the local solver gets further starts


def clear_on_curves(problem: UpperProblem) -> Clearing:
    options, placement = problem.options, problem.placement
    statistics: dict[str, Any] = {"nodes": 0, "failed_solves": 0, "exact_ac": False}
    if not len(placement.moving) and (resting := at_rest(problem.grid, placement.injection_range[0])):
        price = problem.announced(placement.for_injection(placement.lowest.injection)[0])
        value = problem.per_loss_kw * resting.value + problem.per_cost * problem.curves.at(price).cost.sum()
        return problem.clearing_at(price, resting.solution, bound=float(value), gap=0.0, statistics=statistics)

    deadline = time.monotonic() + (options.time_limit_s or np.inf)
    limits = SearchLimits(options.gap, options.node_limit, deadline, polish=options.polish)
    network = RelaxedNetwork(problem.grid, problem.per_loss_kw, problem.per_cost)

    if not limits.polishes(len(problem.curves)):
        network.precision = max(network.precision, options.gap / 8)

    def search(model: RelaxedNetwork | ExactNetwork, start: Incumbent | None, within: SearchLimits = limits) -> Search:
        done = Search(placement, model, within, start).run()
        statistics["nodes"] += done.nodes
        statistics["failed_solves"] += done.failures
        return done

    relaxed = search(network, None)
    best, bound, stopped, notes = relaxed.best, relaxed.bound, relaxed.stopped, []
    proved = bound == np.inf and best is None
    if not proved and not relaxed.is_closed and (best is None or relaxed.stuck < np.inf):
        exact, statistics["exact_ac"] = search(ExactNetwork.like(network, relaxed.last), best), True
        if exact.best is None and not exact.stopped and relaxed.last:
            exact = search(ExactNetwork.like(network, None), None)  # a loose cone's currents can be a misleading start
        best, stopped = exact.best, exact.stopped or (stopped and best is not None)
        if best is None and (stopped or (relaxed.failures and exact.failures)):
            cause = "The node or time limit was reached" if stopped else "The solvers failed"
            note = f"{cause} before any secure clearing was found. One may exist."
            return Clearing("not_converged", notes=(note,), statistics=statistics)
        if best and not problem.feeder.relief:  # with relief this is the normal path
            notes.append("The cone relaxation did not give a secure optimum, so the exact AC equations were solved.")
    if best is None:
        nearest = least_violation(problem, relaxed.last) if options.diagnose or not proved else None
        if proved or nearest is None or not nearest.flow.is_secure:
            return replace(refusal(problem, proved, nearest), statistics=statistics)
        # The search missed a secure region. Start again from inside it.
        best = search(ExactNetwork.like(network, nearest.solution), _revalued(problem, network, nearest)).best
        assert best is not None
    if problem.per_cost and relative_gap(best.value, bound, network.floor) > options.gap:
        best = _no_worse_than_least_loss(problem, network, best)
    if (
        problem.feeder.relief
        and relative_gap(best.value, bound, network.floor) > options.gap
        and (tight := _tightened(problem, best))
    ):
        again = search(tight, best, replace(limits, nodes=min(limits.nodes, _TIGHTENED_NODES), polish=False))
        best = again.best or best
        if best.allowing_for_tolerance(again.bound) <= best.value + _SAME_LOSS * max(abs(best.value), network.floor):
            bound = max(bound, again.bound)
        else:
            notes.append("The tightened relaxation excluded the clearing itself, so the plain bound is given.")
        if relative_gap(best.value, bound, network.floor) > _ROOM_FOR_ANOTHER_OPTIMUM:
            for start in (None, again.last):
                best = search(ExactNetwork.like(network, start), best).best or best
    if stopped:
        notes.append("The search stopped at its node or time limit.")
    return conclude(problem, best, bound, notes, statistics)


def conclude(
    problem: UpperProblem, best: Incumbent, bound: float, notes: list[str], statistics: dict[str, Any]
) -> Clearing:
    """Break ties, set the prices and state the gap."""
    floor, wanted = problem.grid.gap_floor(problem.per_loss_kw, problem.per_cost), problem.options.gap
    if not problem.per_cost:
        if relative_gap(best.value, 0.0, floor) <= wanted:
            bound = max(bound, 0.0)  # no loss is negative, even where the solves failed
        # Breaking a tie may cost rounding error in loss, but never the gap that was reached.
        ceiling = best.value + _SAME_LOSS * max(best.value, floor)
        if relative_gap(best.value, bound, floor) <= wanted:
            ceiling = min(ceiling, max(bound / (1 - wanted), bound + wanted * floor))
        best = cheapest_tie(problem, best, max(ceiling, best.value * (1 + 1e-10)))
    stated, gap = reported_bound(best.value, best.allowing_for_tolerance(bound), floor)
    price = problem.announced(best.price)
    return problem.clearing_at(price, best.solution, bound=stated, gap=gap, notes=tuple(notes), statistics=statistics)


def _revalued(problem: UpperProblem, network: RelaxedNetwork, found: Incumbent) -> Incumbent | None:
    """A point from a search with another objective, whose multipliers do not carry over."""
    curves, solution = problem.curves, replace(found.solution, limit_values=None)
    return network.check(found.price, curves.injections(found.price), curves.at(found.price).cost.sum(), solution)


def _no_worse_than_least_loss(problem: UpperProblem, network: RelaxedNetwork, best: Incumbent) -> Incumbent:
    """A search by cost that did not close its gap could have missed even the loss objective's clearing."""
    options = replace(problem.options, objective="loss", diagnose=False)
    clearing = clear_on_curves(UpperProblem(problem.feeder, problem.markets, options, problem.curves))
    if clearing.controls is None:
        return best
    solution = replace(best.solution, controls=clearing.controls, cone_gap=clearing.cone_gap)
    other = _revalued(problem, network, replace(best, price=clearing.sharing_price, solution=solution))
    # One that is only as good would cost the multipliers, which explain the prices.
    return other if other and relative_gap(best.value, other.value, network.floor) > _SAME_COST else best


def _tightened(problem: UpperProblem, best: Incumbent) -> RelaxedNetwork | None:
    grid, placement, least_cost = problem.grid, problem.placement, 0.0
    if problem.per_cost:
        # With the sum of X at zero, the least of R - price X over the curves is a floor on cost, at any price.
        pieces, nothing = problem.curves.pieces(placement.window), np.zeros(len(grid.node))
        prices = np.linspace(problem.markets.sell_price.min(), problem.markets.buy_price.max(), 9)
        least_cost = max(
            pieces.minimise(1.0, np.full(len(problem.curves), -price), nothing)[1].sum() for price in prices
        )
    injection_kw = np.array([grid.at_nodes(end) for end in placement.injection_range])
    cuts = cuts_within(problem.feeder, injection_kw, (best.value - problem.per_cost * least_cost) / problem.per_loss_kw)
    return cuts and RelaxedNetwork(grid, problem.per_loss_kw, problem.per_cost, cuts)
