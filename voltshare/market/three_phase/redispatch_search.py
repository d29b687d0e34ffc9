"""Search for the prices, or the planner's dispatch, directly on the three-phase power flow, with a trust region.

Adjusted balanced limits cannot tell the phases of a bus apart, so they fail where one phase is too high and another too
low. This search does not. Each iteration takes the prosumers' power as linear over a range about the best candidate,
and optimises it together with the operator's controls. If the actual result is no better, the range is narrowed.
"""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.market.three_phase.corrective_controls import (
    MAX_CONTROL_VARIABLES,
    ControlSearch,
    RedispatchDirections,
)
from voltshare.market.three_phase.limit_adjustment import Candidate, Solution

_MAX_ITERATIONS, _MIN_RADIUS = 14, 0.004  # the radius is a share of each variable's full range
_NO_MOVE = 1e-5  # likewise
_MIN_IMPROVEMENT = 1e-3


class RedispatchVariables(ABC, Generic[Solution]):
    """The quantities that the search may change, in kW, each between `low` and `high`."""

    low: Array
    high: Array
    sums_to_zero: bool

    @abstractmethod
    def position(self, candidate: Candidate[Solution]) -> Array:
        """Return the values of the variables in this candidate."""

    @abstractmethod
    def linearise(self, low: Array, high: Array) -> tuple[csr_array, Array]:
        """Return the change in injections (prosumers by variables) and in cost (in kW of loss) from `low` to `high`."""

    @abstractmethod
    def candidate_at(self, position: Array) -> Candidate[Solution]:
        """Return the candidate that has these values of the variables."""


def search_redispatch(
    best: Candidate[Solution], variables: RedispatchVariables[Solution], search: ControlSearch
) -> Candidate[Solution]:
    """Improve a candidate by redispatch, and return the best one found.

    The search is worth its time only if the candidate is insecure or needs relief, and there are few enough variables.
    """
    radius, span = 1.0, variables.high - variables.low
    if not 0 < np.count_nonzero(span) <= MAX_CONTROL_VARIABLES:
        return best
    for _ in range(_MAX_ITERATIONS):
        is_good_enough = best.is_secure and not best.delivered.waste_kw(0.0, search.options)
        if radius < _MIN_RADIUS or is_good_enough or not search.may_continue(best.is_secure):
            break
        start = np.clip(variables.position(best), variables.low, variables.high)
        position = _trust_region_step(best, start, variables, radius * span, search)
        if position is None:
            break
        if (np.abs(position - start) <= _NO_MOVE * span).all():
            # Only a narrower range, over which the linear model is truer, could still show a gain.
            radius = _MIN_RADIUS if radius > _MIN_RADIUS else 0.0
            continue
        candidate = variables.candidate_at(position)
        if not _is_clearly_better(candidate, best):
            radius /= 3
        best = min(best, candidate, key=lambda other: other.rank)
    return best


def _trust_region_step(
    best: Candidate[Solution],
    start: Array,
    variables: RedispatchVariables[Solution],
    radius: Array,
    search: ControlSearch,
) -> Array | None:
    """Return the optimum of the linear model within `radius` of `start`, or None if no power flow converges."""
    low, high = np.maximum(start - radius, variables.low), np.minimum(start + radius, variables.high)
    (kw, cost), free = variables.linearise(low, high), np.flatnonzero(high > low)
    width = (high - low)[free]
    redispatch = RedispatchDirections(
        kw[:, free], (start - low)[free] / width, cost[free], width * variables.sums_to_zero
    )
    if (share := search.optimise_redispatch(best.dispatched, redispatch)) is None:
        return None
    position = start.copy()
    position[free] = low[free] + share * width
    return position


def _is_clearly_better(candidate: Candidate[Solution], best: Candidate[Solution]) -> bool:
    criterion = 1 if best.is_secure and candidate.is_secure else 0
    return candidate.rank[criterion] < best.rank[criterion] - _MIN_IMPROVEMENT * abs(best.rank[criterion])
