"""The U-ESM's clearing from best-response curves: the `best-response` method."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.grid.opf.branch_flow import Solution
from voltshare.market.auction import Auction, Clearing, Site
from voltshare.market.upper.diagnosis import least_violation, refusal
from voltshare.market.upper.networks import ExactNetwork, NetworkJudge, RelaxedNetwork
from voltshare.market.upper.search import Candidate, Limits, Search, relative_gap, reported_bound
from voltshare.market.upper.ties import cheapest_tie

_SAME_LOSS = 1e-5


def clear_on_curves(auction: Auction) -> Clearing:
    site, options = Site(auction), auction.options
    limits = Limits(options.gap, options.node_limit, time.monotonic() + (options.time_limit_s or np.inf))
    network = RelaxedNetwork(site.grid, site.per_loss_kw, site.per_cost)
    side = NetworkJudge(network, site.curves)
    relaxed = Search(site.placer, side, limits, _least_loss(site, side) if site.per_cost else None).run()
    best, stopped, notes = relaxed.best, relaxed.stopped, []
    statistics = {"nodes": relaxed.nodes, "failed_solves": relaxed.failures, "exact_ac": False}
    proved = relaxed.bound == np.inf

    if not proved and not relaxed.is_closed and (best is None or relaxed.stuck < np.inf):
        exact_side = NetworkJudge(ExactNetwork.like(network, relaxed.last), site.curves)
        exact = Search(site.placer, exact_side, limits, best).run()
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
        nearest = least_violation(site, relaxed.last) if options.diagnose or not proved else None
        if proved or nearest is None or not nearest.flow.is_secure:
            return replace(refusal(site, proved, nearest), statistics=statistics)
        # The search missed a secure region. Start again from inside it.
        exact_side = NetworkJudge(ExactNetwork.like(network, nearest.solution), site.curves)
        best = Search(site.placer, exact_side, limits, side.judge(nearest.price, nearest.solution)).run().best
        assert best is not None
    if stopped:
        notes.append("The search stopped at its node or time limit.")
    return conclude(site, best, relaxed.bound, notes, statistics)


def conclude(site: Site, best: Candidate, bound: float, notes: list[str], statistics: dict[str, Any]) -> Clearing:
    """Break ties, set the prices and state the gap."""
    floor, wanted = site.grid.gap_floor(site.per_loss_kw, site.per_cost), site.options.gap
    if not site.per_cost:
        # Breaking a tie may cost rounding error in loss, but never the gap that was reached.
        ceiling = best.value + _SAME_LOSS * max(best.value, floor)
        if relative_gap(best.value, bound, floor) <= wanted:
            ceiling = min(ceiling, max(bound / (1 - wanted), bound + wanted * floor))
        best = cheapest_tie(site, best, max(ceiling, best.value * (1 + 1e-10)))
    stated, gap = reported_bound(best.value, bound, floor)
    return site.clearing_at(
        site.placer.centred(best.price),
        best.solution.support_kvar,
        bound=stated,
        gap=gap,
        cone_gap=best.solution.cone_gap,
        notes=tuple(notes),
        statistics=statistics,
    )


def _least_loss(site: Site, side: NetworkJudge) -> Candidate | None:
    """Starting from the loss objective's clearing ensures that the cost objective never does worse than it."""
    auction = site.auction
    options = replace(auction.options, objective="loss", diagnose=False)
    clearing = clear_on_curves(replace(auction, options=options))
    if clearing.status != "cleared":
        return None
    support = auction.feeder.tree.at_nodes(clearing.support_kvar)
    return side.judge(clearing.sharing_price, Solution.of_support(support, clearing.cone_gap))
