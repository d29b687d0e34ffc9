"""Clear again on the balanced model, with its limits adjusted so that they represent the three-phase limits.

At a candidate's operating point, each balanced limit is placed as far from the balanced value as the worst phase is
from the actual limit. Where that phase violates its limit, the full distance is often too much, as one phase can
respond to a kW six times as strongly as the balanced model. So only a share of the distance is used. That share is
found by false position (regula falsi) between an insecure candidate and a secure one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import SECURITY_TOLERANCE
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.three_phase.corrective_controls import ControlSearch, DispatchedClearing

Solution = TypeVar("Solution")
_MAX_TIGHTENINGS, _MAX_IMPROVEMENTS = 14, 3
_MARGIN_TOLERANCE_PU = 5e-5  # a secure candidate this close to its limit is accepted
_MIN_IMPROVEMENT = 1e-4
_MIN_BRACKET_WIDTH, _MIN_RATING_FACTOR = 0.02, 1e-3


@dataclass(frozen=True, eq=False)
class Candidate(Generic[Solution]):
    """A balanced solution, with its controls set on three phases, evaluated on the feeder with the actual limits."""

    solution: Solution
    dispatched: DispatchedClearing
    delivered: DeliveredPower
    cost: float  # the objective without its term for the loss
    per_loss_kw: float

    @property
    def violation_pu(self) -> float:
        """The largest violation of any limit on three phases. It is infinite if the power flow has no solution."""
        return self.delivered.phases.violation_pu if self.delivered.phases else np.inf

    @property
    def is_secure(self) -> bool:
        """Whether every phase is within its limits, up to the tolerance."""
        return self.violation_pu <= SECURITY_TOLERANCE

    @property
    def rank(self) -> tuple[float, float]:
        """The sort key, where lower is better: first the violation, then the objective."""
        loss_kw = self.delivered.phases.loss_kw if self.delivered.phases else np.inf
        return max(self.violation_pu, SECURITY_TOLERANCE), self.cost + self.per_loss_kw * loss_kw


ClearWithinLimits = Callable[[Feeder], Candidate[Solution] | None]  # gives None if nothing clears within these limits


def without_limits(feeder: Feeder) -> Feeder:
    """Return a copy of the feeder with no voltage limits and no loading limit."""
    return replace(feeder.without_voltage_limits(), max_loading_percent=np.inf)


def search_adjusted_limits(
    search: ControlSearch, first: Candidate[Solution], clear_within: ClearWithinLimits[Solution]
) -> Candidate[Solution]:
    """Clear on adjusted limits, and return the secure candidate of least objective, or else that of least violation."""
    best = first if first.is_secure else _tighten_limits(search, first, clear_within)
    for _ in range(_MAX_IMPROVEMENTS):
        limits = _adjust_limits(search.feeder, best, 1.0) if best.is_secure and search.may_continue(True) else None
        candidate = clear_within(limits) if limits else None
        if candidate is None or candidate.rank >= best.rank:
            break
        gain, best = best.rank[1] - candidate.rank[1], candidate
        if gain <= _MIN_IMPROVEMENT * abs(best.rank[1]):
            break
    return best


def _tighten_limits(
    search: ControlSearch, anchor: Candidate[Solution], clear_within: ClearWithinLimits[Solution]
) -> Candidate[Solution]:
    """Tighten the balanced limits until a candidate is just secure, and return the best one that was found."""
    best, bracket = anchor, _Bracket(anchor.violation_pu)
    for _ in range(_MAX_TIGHTENINGS):
        share = bracket.next_share()
        limits = _adjust_limits(search.feeder, anchor, share)
        if limits is None or bracket.has_converged or not search.may_continue(best.is_secure):
            break
        candidate = clear_within(limits)
        best = min(best, candidate or best, key=lambda other: other.rank)
        if candidate and candidate.is_secure and candidate.violation_pu > -_MARGIN_TOLERANCE_PU:
            break
        if candidate is None or candidate.is_secure:
            bracket.set_upper_end(share, candidate.violation_pu if candidate else None)
        elif candidate.violation_pu >= anchor.violation_pu:  # it overshot, and violated another limit
            bracket.set_upper_end(share, None)
        elif bracket.has_secure_end:
            bracket.set_lower_end(share, candidate.violation_pu)
        else:  # this candidate is nearer to the limit, so measure from it
            needed = share * anchor.violation_pu / (anchor.violation_pu - candidate.violation_pu)
            anchor, bracket = candidate, _Bracket(candidate.violation_pu, first=min(1.05 * needed, 4.0))
    return best


class _Bracket:
    """The bracket of false position: two shares of the distance, with the violation that each one left."""

    def __init__(self, violation: float, first: float = 1.0) -> None:
        self._first, self._low, self._low_violation = first, 0.0, violation
        self._high: float | None = None
        self._high_violation: float | None = None

    @property
    def has_secure_end(self) -> bool:
        """Whether the upper end belongs to a secure candidate."""
        return self._high_violation is not None

    @property
    def has_converged(self) -> bool:
        """Whether the bracket is too narrow to be worth another clearing."""
        return self._high is not None and self._high - self._low < _MIN_BRACKET_WIDTH * max(self._high, 0.5)

    def set_lower_end(self, share: float, violation: float) -> None:
        """Record a share that was too small, and the violation that it left."""
        self._low, self._low_violation = share, violation

    def set_upper_end(self, share: float, violation: float | None) -> None:
        """Record a share that was too large. `violation` is None if it gave no secure candidate."""
        self._high, self._high_violation = share, violation

    def next_share(self) -> float:
        """Return the share to try next. It aims a little inside the limits."""
        if self._high is None:
            return self._first
        if self._high_violation is None:
            return (2 * self._low + self._high) / 3
        fraction = (self._low_violation + _MARGIN_TOLERANCE_PU / 2) / (self._low_violation - self._high_violation)
        return self._low + float(np.clip(fraction, 0.05, 0.9)) * (self._high - self._low)


def _adjust_limits(feeder: Feeder, candidate: Candidate[Solution], share: float) -> Feeder | None:
    """Return the feeder with adjusted limits, or None if the candidate has no power flows to measure from.

    A slack bus keeps its limits, as no price changes its voltage.
    """
    flow, phases, tree = candidate.delivered.balanced_flow(), candidate.delivered.phases, feeder.tree
    if flow is None or phases is None:
        return None

    def offset(margin: Array, safety: float) -> Array:
        return np.where(margin < -SECURITY_TOLERANCE, share * (margin - safety), np.maximum(margin, 0))

    is_unchanged = (tree.parent[tree.node_of_bus] < 0) | np.isnan(phases.highest_pu)
    v_max = flow.v_pu + offset(feeder.v_max_pu - phases.highest_pu, _MARGIN_TOLERANCE_PU / 2)
    v_min = flow.v_pu - offset(phases.lowest_pu - feeder.v_min_pu, _MARGIN_TOLERANCE_PU / 2)
    rating_kva = tree.terminals.rating_kva
    if np.isfinite(limit := feeder.max_loading_percent):
        allowed = flow.loading_percent / limit + offset(1 - phases.loading_percent / limit, 5 * _MARGIN_TOLERANCE_PU)
        rating_kva = rating_kva * np.maximum(np.nan_to_num(allowed, nan=1.0), _MIN_RATING_FACTOR)
    return replace(
        feeder,
        v_min_pu=np.where(is_unchanged | (feeder.v_min_pu == 0), feeder.v_min_pu, np.maximum(v_min, 0)),
        v_max_pu=np.where(is_unchanged, feeder.v_max_pu, np.maximum(v_max, 0)),
        tree=replace(tree, terminals=replace(tree.terminals, rating_kva=rating_kva)),
    )
