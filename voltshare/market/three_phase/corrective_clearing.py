"""Clear one interval on an unbalanced grid: clear on the balanced model, then correct the result on three phases.

The balanced clearing is kept if it is secure on three phases and uses no more relief than they need. Otherwise the
operator's controls are optimised again on the three-phase power flow. If the operator also sets prices, it then clears
again on adjusted limits, and finally searches for prices on that power flow itself. The balanced lower bound does not
hold for the three-phase objective, so none is given. A gap is reported only if the balanced clearing is kept, and it is
the gap of the balanced search.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.validation.violations import describe_violations, list_phase_violations
from voltshare.market.clearing_result import Clearing
from voltshare.market.local.curve_building import build_curves
from voltshare.market.methods import BEST_RESPONSE
from voltshare.market.operator_problem import OperatorProblem
from voltshare.market.three_phase.corrective_controls import ControlSearch, DispatchedClearing
from voltshare.market.three_phase.limit_adjustment import Candidate, search_adjusted_limits, without_limits
from voltshare.market.three_phase.redispatch_search import RedispatchVariables, search_redispatch
from voltshare.market.trading import LocalSharing, TradingScheme
from voltshare.market.upper.problem import UpperProblem

_CORRECTED_NOTE = "The balanced clearing was corrected on three phases. The result's optimality gap is not known."
_STOPPED_NOTE = "The search on three phases stopped at solver.time_limit_s. The result is secure, but may cut too much."
_NOTHING_IN_TIME_NOTE = "The search on three phases reached solver.time_limit_s before it found a secure clearing."
_INFEASIBLE_NOTE = (
    "No clearing was found that is secure on all three phases. Infeasibility is not proved, as the search is local."
)


class CorrectiveClearing:
    """The operator's problem on three phases. Its time limit runs from when this object is made."""

    def __init__(self, operator_problem: OperatorProblem) -> None:
        self.operator_problem = operator_problem
        self._search = ControlSearch(operator_problem.feeder, operator_problem.options)

    def solve(self) -> Clearing:
        """Return the corrected clearing. It is `infeasible` if security is promised and no secure one is found."""
        feeder = self.operator_problem.feeder
        balanced = self._clear_balanced(feeder if self._needs_balanced_limits else without_limits(feeder))
        # The balanced model may violate a limit that all phases of the bus satisfy.
        start = self._clear_balanced(without_limits(feeder)) if balanced.status == "infeasible" else balanced
        if start.status != "cleared":
            is_infeasible = balanced.status == "infeasible" and self._search.effort.has_time()
            return self._infeasible_clearing(None) if is_infeasible else start
        best = self.evaluate(start)
        if best.solution is balanced and best.is_secure:
            return replace(balanced, bound=None, is_secure=True)
        if self._promises_security and self._prices_move_power:
            best = self._search_prices(best)
        if self._search.effort.timed_out:
            return self._stopped_clearing(best, balanced)
        if self._promises_security and not best.is_secure:
            return self._infeasible_clearing(best)
        return self._corrected_clearing(best, balanced)

    @property
    def _sets_prices(self) -> bool:
        return self.operator_problem.trading.is_priced_by_operator

    @property
    def _promises_security(self) -> bool:
        return self._sets_prices and self.operator_problem.method.promises_security

    @property
    def _needs_balanced_limits(self) -> bool:
        """Whether to clear within the balanced limits. Leaving them out saves most of the time.

        They are needed if they affect prices, or if all phases are equal, when they give the final result.
        """
        problem, phase = self.operator_problem, self.operator_problem.response.prosumers.phase
        if phase is None or set(phase) <= {"", "abc"}:
            return True
        return self._sets_prices and (self._prices_move_power or problem.method is not BEST_RESPONSE)

    @property
    def _prices_move_power(self) -> bool:
        supply = self.operator_problem.response.supply
        return bool((supply.min_offer_kw < supply.max_offer_kw).any())

    def _clear_balanced(self, limits: Feeder, trading: TradingScheme | None = None) -> Clearing:
        """Clear on the balanced model, without a diagnosis, whose causes and fixes would not hold on three phases."""
        problem = replace(self.operator_problem, options=self._search.remaining_options).without_diagnosis()
        return replace(problem, feeder=limits, trading=trading or problem.trading).solve()

    def _try_limits(self, limits: Feeder, trading: TradingScheme | None = None) -> Candidate[Clearing] | None:
        clearing = self._clear_balanced(limits, trading)
        return self.evaluate(clearing) if clearing.status == "cleared" else None

    def evaluate(self, clearing: Clearing) -> Candidate[Clearing]:
        """Set the controls for a clearing on three phases, and return it as a candidate with its cost."""
        equilibrium, options = self.operator_problem.equilibrium_of(clearing), self.operator_problem.options
        response, dispatch = equilibrium.response, equilibrium.dispatch
        dispatched = DispatchedClearing(clearing, response.supply, dispatch.supplied_kw, dispatch.injection_kw)
        clearing, delivered = self._search.with_secure_controls(dispatched)
        per_loss_kw, per_cost = options.objective_weights(response.markets)
        cost = (
            per_loss_kw * delivered.waste_kw(0.0, options)
            + per_cost * response.resource_costs(dispatch, as_bid=True).sum()
        )
        return Candidate(clearing, dispatched, delivered, float(cost), per_loss_kw)

    def _search_prices(self, first: Candidate[Clearing]) -> Candidate[Clearing]:
        """Return the best candidate from adjusted limits, local sharing's prices and a search on three phases.

        The operator may always choose local sharing's prices, so the built-in methods must do no worse than those.
        """
        best = search_adjusted_limits(self._search, first, self._try_limits)
        if not (self.operator_problem.method.is_built_in and self._search.effort.has_time()):
            return best
        local = self._try_limits(without_limits(self.operator_problem.feeder), LocalSharing())
        best = min(best, local or best, key=lambda candidate: candidate.rank)
        return best if best.solution.devices_idle else search_redispatch(best, _SharedEnergy(self), self._search)

    def _stopped_clearing(self, best: Candidate[Clearing], balanced: Clearing) -> Clearing:
        """Return the best secure clearing that was found in time. Without one there is no result, under any design."""
        if not best.is_secure:
            return Clearing("not_converged", notes=(_NOTHING_IN_TIME_NOTE,), statistics={"timed_out": True})
        clearing = self._corrected_clearing(best, balanced)
        statistics = clearing.statistics | {"timed_out": True}
        return replace(clearing, notes=(*clearing.notes, _STOPPED_NOTE), statistics=statistics)

    def _corrected_clearing(self, best: Candidate[Clearing], balanced: Clearing) -> Clearing:
        is_same, clearing = best.solution is balanced, best.solution
        notes = list(clearing.notes) if is_same or clearing.devices_idle else []
        if self._sets_prices and not is_same:
            notes.append(_CORRECTED_NOTE)
        unproved = replace(clearing, bound=None, gap=None, limit_multipliers=None, cone_gap=None)
        return replace(unproved, is_secure=best.is_secure, is_phase_corrected=not is_same, notes=tuple(notes))

    def _infeasible_clearing(self, nearest: Candidate[Clearing] | None) -> Clearing:
        phases = nearest.delivered.phases if nearest else None
        violations = list_phase_violations(phases) if phases else []
        notes = [f"At best, {sentence}." for sentence in describe_violations(violations)]
        if phases is None:
            notes.append("No operating point was found: the power is more than this feeder can carry.")
        diagnosis = {"proved": False, "violations": violations, "extra_q_support_kvar": None}
        return Clearing("infeasible", notes=(_INFEASIBLE_NOTE, *notes), diagnosis=diagnosis)


class _SharedEnergy(RedispatchVariables[Clearing]):
    """Each market's shared energy as a redispatch variable. It fixes the price, and so the prosumers' injections."""

    sums_to_zero = True

    def __init__(self, corrective: CorrectiveClearing) -> None:
        self._corrective, inputs = corrective, corrective.operator_problem
        self._problem = UpperProblem(
            inputs.feeder, inputs.response.markets, inputs.options, build_curves(inputs.response.supply)
        )
        self.low, self.high = self._problem.recovery.lowest.shared, self._problem.recovery.highest.shared

    def position(self, candidate: Candidate[Clearing]) -> Array:
        """Return each market's shared energy in this candidate."""
        return candidate.solution.shared_kw

    def linearise(self, low: Array, high: Array) -> tuple[csr_array, Array]:
        """Return the change in injections and in cost along each market's curve, from `low` to `high` shared energy."""
        problem, response = self._problem, self._corrective.operator_problem.response
        prices = [problem.curves.prices_for("shared", end, problem.recovery.price_range).low for end in (low, high)]
        low_kw, high_kw = (response.dispatch_at(price).injection_kw for price in prices)
        low_cost, high_cost = (problem.curves.evaluate(price).cost for price in prices)
        entries = high_kw - low_kw, (np.arange(len(high_kw)), response.prosumers.market)
        return csr_array(entries, (len(high_kw), len(low))), (
            high_cost - low_cost
        ) * problem.cost_weight / problem.loss_weight

    def candidate_at(self, position: Array) -> Candidate[Clearing]:
        """Return the candidate whose prices give this shared energy."""
        problem = self._problem
        price = problem.prices_to_announce(problem.recovery.prices_for_shared(position))
        return self._corrective.evaluate(problem.clearing_at(price, None))
