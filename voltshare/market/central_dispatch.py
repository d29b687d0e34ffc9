"""Central dispatch, the social optimum: a planner sets every offer under the same limits, with no prices or strategy.

    minimise    cost of offers + utility trades + price of waste * (loss + dim_weight * dimmed + shed_weight * shed)
    subject to  offers - net load - curtailed + bought - sold = 0,  and the network

Waste is loss plus weighted relief. A curtailed kW costs just what it would have earned, unless
`congestion/curtailment_price.py` counts it as a kW of loss.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.batches import StepValue, step_value
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.cone_program import sparse_entries
from voltshare.grid.opf.problem_data import MarketVariables
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.congestion.curtailment_price import (
    curtails_to_save_loss,
    may_curtail,
    weight_at_sell_price,
    with_curtailment_weight,
)
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.congestion.priority_levels import PriorityLevel, minimise_shedding
from voltshare.market.local.equilibrium import PriceResponse
from voltshare.market.options import Options
from voltshare.market.participants import Markets, Prosumers, market_sizes
from voltshare.market.three_phase.corrective_controls import ControlSearch, DispatchedClearing
from voltshare.market.three_phase.limit_adjustment import Candidate, search_adjusted_limits, without_limits
from voltshare.market.three_phase.redispatch_search import RedispatchVariables, search_redispatch
from voltshare.market.upper.fixed_injections import unconstrained_point
from voltshare.market.upper.network_models import RelaxedNetwork, solve_without_curves
from voltshare.market.upper.primal_recovery import price_band
from voltshare.market.upper.problem import Incumbent, MarketGrid, relative_gap

_BENCHMARK_GAP = 1e-6  # the designs are measured against the planner, so it is solved more tightly


@dataclass(frozen=True)
class CentralDispatch:
    """The planner's dispatch, with the delivered power and the costs. Costs are per hour."""

    delivery: DeliveredPower
    offer_kw: Array  # by row of `Prosumers.offers`, after dimming
    billed_kw: Array  # each prosumer's injection, as the bills count it
    delivered_kw: Array  # each prosumer's injection after all relief
    offers_cost: StepValue
    billed_utility_cost: StepValue
    delivered_utility_cost: StepValue
    social_utility_cost: StepValue  # as the social cost counts it: after curtailment, but before shedding
    gap: float | None
    needs_solve: Any = False  # in a batch: the steps that need a solve, whose values here are not valid


class _Solution(NamedTuple):
    dispatched: DispatchedClearing
    offer_kw: Array  # by row of `ProsumerSupply.offers`, before dimming
    gap: float | None
    is_changed: bool = False  # whether its controls were set again on three phases
    needs_solve: Any = False


def solve_central_dispatch(
    feeder: Feeder, markets: Markets, prosumers: Prosumers, options: Options
) -> CentralDispatch | None:
    """Return the dispatch of least social cost, or None if no secure dispatch is found.

    A value that only guides a bid, such as a battery's, guides the planner too, but is in none of the costs.
    """
    markets = replace(markets, shared_fee=None)  # a fee is only a transfer of money
    problem = _DispatchProblem(feeder, markets, replace(prosumers, bid_markup=None), options)
    can_dim = options.dimming and problem.supply.offers.dimmable.any()
    return minimise_shedding(
        problem.solve(PriorityLevel.USUAL),
        problem.solve,
        lambda dispatch: np.inf if dispatch is None else float(dispatch.delivery.shed_kw.sum()),
        [PriorityLevel.HOMES_FIRST] if can_dim else [],
    )


class _DispatchProblem:
    """The planner's optimal power flow. Its variables are the used share of each offer's range, then utility trades."""

    def __init__(self, feeder: Feeder, markets: Markets, prosumers: Prosumers, options: Options) -> None:
        self.feeder, self.markets, self.options = feeder, markets, options
        self.response = PriceResponse(markets, prosumers)
        self.supply = supply = self.response.supply
        self.offers = offers = supply.offers
        # The planner sets every offer within its range. So it dims only the power that the range forces.
        self.curtailable = CurtailablePower.from_supply(feeder, supply).with_devices(
            supply, offers.max_kw, offers.min_kw
        )
        self.min_injection_kw = self.response.sum_by_connection(self._injection_kw(offers.min_kw))
        max_injection_kw = self.response.sum_by_connection(self._injection_kw(offers.max_kw))
        self.max_abs_kw = np.maximum(np.abs(self.min_injection_kw), np.abs(max_injection_kw))
        self.free = np.flatnonzero(offers.max_kw > offers.min_kw)
        self.width_kw = (offers.max_kw - offers.min_kw)[self.free]
        self.max_bought_kw, self.max_sold_kw = self._trade_limits_kw()

    def _injection_kw(self, offer_kw: Array) -> Array:
        return self.supply.sum_by_prosumer(offer_kw) - self.supply.prosumers.net_load_kw

    def _trade_limits_kw(self) -> tuple[Array, Array]:
        markets, response = self.markets, self.response
        if markets.allow_arbitrage:
            # Unbounded, the planner would resell without end. It may trade as much as prosumers do in the price band.
            lowest, highest = (response.dispatch_at(end) for end in price_band(markets, self.options.price_margin))
            return response.sum_by_market(highest.bought_kw), response.sum_by_market(lowest.sold_kw)
        total_kw = markets.steps.sum(self.max_abs_kw) + markets.steps.sum(self.curtailable.solar_kw)
        ample_kw = markets.steps.broadcast(total_kw, len(markets)) * (market_sizes(markets, response.prosumers) > 0)
        return ample_kw, ample_kw

    def solve(self, priority: PriorityLevel) -> CentralDispatch | None:
        """Return the central dispatch at this priority level, on three phases if the grid has them, or None."""
        options = priority.adjust_options(self.options)
        if self.feeder.network.circuit:
            best = _ThreePhaseDispatch(self, options).best_candidate()
            return self._to_dispatch(best.solution, best.delivered) if best else None
        solution = self.solve_within(self.feeder, options)
        return solution and self._to_dispatch(solution, solution.dispatched.delivered_power(self.feeder))

    def solve_within(self, limits: Feeder, options: Options) -> _Solution | None:
        """Solve on the balanced network, within the limits of this feeder. Return None if no solution is secure."""
        feeder = self.curtailable.feeder_with_actions(limits, options)
        if not len(self.free):  # with nothing to dispatch, only a limit calls for a solve
            grid = MarketGrid(feeder, self.markets, self.response.connections, self.max_abs_kw)
            point, needs_solve = unconstrained_point(grid, self.min_injection_kw)
            if point:
                return self._to_solution(grid, point, 0.0)._replace(needs_solve=needs_solve)
        if self.markets.steps.is_batch:
            return None
        if may_curtail(feeder) and (weight := weight_at_sell_price(self.markets, options)) > 0:
            grid, best, gap = self._solve_opf(with_curtailment_weight(feeder, 0.0), balances_curtailment=True)
            if best and not curtails_to_save_loss(best.flow, best.solution.controls, weight):
                return self._to_solution(grid, best, gap)
        grid, best, gap = self._solve_opf(feeder, balances_curtailment=False)
        return self._to_solution(grid, best, gap) if best else None

    def _solve_opf(
        self, feeder: Feeder, balances_curtailment: bool
    ) -> tuple[MarketGrid, Incumbent | None, float | None]:
        markets, offers, free, width = self.markets, self.offers, self.free, self.width_kw
        grid, unit = (
            MarketGrid(feeder, markets, self.response.connections, self.max_abs_kw),
            self.max_abs_kw.mean() or 1.0,
        )
        used, (bought, sold) = np.arange(len(free)), len(free) + np.arange(2 * len(markets)).reshape(2, -1)
        first_price = (offers.cost_linear + offers.cost_quadratic * offers.min_kw)[free]
        variables = MarketVariables(
            lower=np.zeros(len(free) + 2 * len(markets)),
            upper=np.concatenate([np.ones(len(free)), self.max_bought_kw / unit, self.max_sold_kw / unit]),
            injection_kw=sparse_entries((grid.node[self.supply.connection[offers.prosumer[free]]], used, width)),
            equalities=sparse_entries((0, used, width / unit), (0, bought, 1), (0, sold, -1)),
            equality_rhs=np.array([-self.min_injection_kw.sum() / unit]),
            cost=np.concatenate([first_price * width, markets.buy_price * unit, -markets.capped_sell_price * unit]),
            curvature=np.append(offers.cost_quadratic[free] * width**2, np.zeros(2 * len(markets))),
            fixed_kw=grid.sum_by_node(self.min_injection_kw),
            per_curtailed_kw={0: -1 / unit} if balances_curtailment else {},
        )

        def read(x: Array) -> tuple[Array, float]:
            offer_kw = self._offer_kw(x)
            utility = unit * (markets.buy_price @ x[bought] - markets.capped_sell_price @ x[sold])
            return self.response.sum_by_connection(self._injection_kw(offer_kw)), offers.cost(offer_kw).sum() + utility

        network = RelaxedNetwork(grid, self.options.price_of_waste(markets), 1.0)
        best, bound = solve_without_curves(network, variables, read, _BENCHMARK_GAP, offers.cost(offers.min_kw).sum())
        if best is None or not best.flow.is_secure:
            return grid, None, None
        return grid, best, relative_gap(best.value, bound, network.gap_floor) if bound > -np.inf else None

    def _offer_kw(self, x: Array) -> Array:
        offer_kw = self.offers.min_kw.copy()
        offer_kw[self.free] += np.clip(x[: len(self.free)], 0, 1) * self.width_kw
        return offer_kw

    def _to_solution(self, grid: MarketGrid, best: Incumbent, gap: float | None) -> _Solution:
        return self.solution_at(self._offer_kw(best.solution.values), grid, best)._replace(gap=gap)

    def solution_at(self, offer_kw: Array, grid: MarketGrid, best: Incumbent | None) -> _Solution:
        """Return the solution with the offers at these powers, and the controls of `best` or else the default ones."""
        offers, no_price, zeros = self.offers, np.full(len(self.markets), np.nan), np.zeros(len(self.markets))
        # Only the forced part of an offer can be dimmed, so the delivered power is computed from that part.
        forced_kw, injection_kw = np.clip(0, offers.min_kw, offers.max_kw), self._injection_kw(offer_kw)
        forced_kw[self.supply.solar_offers] = offers.min_kw[self.supply.solar_offers]  # turned down, never curtailed
        solution, voltage = (best.solution, best.flow.voltage) if best else (None, None)
        clearing = grid.make_clearing(
            no_price, zeros, self.response.sum_by_connection(injection_kw), solution, voltage=voltage
        )
        return _Solution(DispatchedClearing(clearing, self.supply, forced_kw, injection_kw), offer_kw, None)

    def bid_cost(self, offer_kw: Array, curtailed_kw: Array | float = 0.0) -> float:
        """Return the cost of offers and utility trades per hour, including values that only guide a bid."""
        return float(self.offers.cost(offer_kw).sum()) + self._metered_cost(self._injection_kw(offer_kw) - curtailed_kw)

    def _to_dispatch(self, solution: _Solution, delivery: DeliveredPower) -> CentralDispatch:
        offers, offer_kw = self.offers, solution.offer_kw - delivery.dimmed_offer_kw
        offers_cost = self.markets.steps.sum(self.supply.sum_by_prosumer(offers.billed * offers.cost(offer_kw)))
        traded_kw = self._injection_kw(offer_kw)
        delivered_kw = traded_kw - delivery.curtailed_kw + delivery.shed_kw
        billed_kw = delivered_kw if self.options.settle == "delivered" else traded_kw
        return CentralDispatch(
            delivery,
            offer_kw[self.supply.other_offers],
            billed_kw,
            delivered_kw,
            offers_cost,
            billed_utility_cost=self._metered_cost(billed_kw),
            delivered_utility_cost=self._metered_cost(delivered_kw),
            social_utility_cost=self._metered_cost(traded_kw - delivery.curtailed_kw),
            gap=solution.gap,
            needs_solve=solution.needs_solve,
        )

    def _metered_cost(self, injection_kw: Array) -> StepValue:
        """Return the cost of utility trades. A sell price above the buy price is paid on every meter's own export."""
        premium, steps = (
            (self.supply.sell_price - self.supply.floor_price) * np.maximum(injection_kw, 0),
            self.markets.steps,
        )
        return self._utility_cost(-steps.as_rows(injection_kw).sum(axis=-1, keepdims=True)) - steps.sum(premium)

    def _utility_cost(self, deficit_kw: Array) -> StepValue:
        """Return the least cost of a deficit: start from selling the most, then sell less and buy, in merit order."""
        markets, steps = self.markets, self.markets.steps
        price, width_kw = (
            np.concatenate([steps.as_rows(selling), steps.as_rows(buying)], axis=-1)
            for selling, buying in (
                (markets.capped_sell_price, markets.buy_price),
                (self.max_sold_kw, self.max_bought_kw),
            )
        )
        order = np.argsort(price, axis=-1)
        price, width_kw = (np.take_along_axis(values, order, axis=-1) for values in (price, width_kw))
        needed_kw = deficit_kw + steps.as_rows(self.max_sold_kw).sum(axis=-1, keepdims=True)
        taken_kw = np.clip(needed_kw - (width_kw.cumsum(axis=-1) - width_kw), 0, width_kw)
        beyond_kw = needed_kw[..., 0] - taken_kw.sum(axis=-1)
        beyond = beyond_kw * np.where(beyond_kw > 0, price[..., -1], price[..., 0])
        return step_value(
            (price * taken_kw).sum(axis=-1) + beyond - steps.sum(markets.capped_sell_price * self.max_sold_kw)
        )


class _ThreePhaseDispatch(RedispatchVariables[_Solution]):
    """Central dispatch on three phases, over the free offers' power. Like that of GS, it is not proved optimal."""

    sums_to_zero = False

    def __init__(self, problem: _DispatchProblem, options: Options) -> None:
        self._problem, self._options, self._waste_price = problem, options, options.price_of_waste(problem.markets)
        # The planner is a benchmark, so no time limit cuts it short.
        self._search = ControlSearch(problem.feeder, replace(options, time_limit_s=None))
        self.low, self.high = problem.offers.min_kw, problem.offers.max_kw

    def best_candidate(self) -> Candidate[_Solution] | None:
        """Return the best candidate that is secure on three phases, or None if none is found."""
        feeder = self._problem.feeder
        balanced = self._attempt(feeder)
        if (best := balanced or self._attempt(without_limits(feeder))) is None:
            return None
        is_final = best is balanced and best.is_secure and not best.solution.is_changed
        if len(self._problem.free) and not is_final:
            best = search_redispatch(search_adjusted_limits(self._search, best, self._attempt), self, self._search)
        return best if best.is_secure else None

    def _attempt(self, limits: Feeder) -> Candidate[_Solution] | None:
        solution = self._problem.solve_within(limits, self._options)
        return self._to_candidate(solution) if solution else None

    def _to_candidate(self, solution: _Solution) -> Candidate[_Solution]:
        clearing, delivery = self._search.with_secure_controls(solution.dispatched)
        solution = solution._replace(gap=None, is_changed=clearing is not solution.dispatched.clearing)
        cost = self._problem.bid_cost(solution.offer_kw - delivery.dimmed_offer_kw, delivery.curtailed_kw)
        dimmed_and_shed_kw = delivery.waste_kw(0.0, self._options) - delivery.curtailed_kw.sum()
        return Candidate(
            solution, solution.dispatched, delivery, cost + self._waste_price * dimmed_and_shed_kw, self._waste_price
        )

    def position(self, candidate: Candidate[_Solution]) -> Array:
        """Return the power of each offer in this candidate."""
        return candidate.solution.offer_kw

    def linearise(self, low: Array, high: Array) -> tuple[csr_array, Array]:
        """Return the change in the injections, and in cost as kW of loss, as each offer goes from low to high."""
        problem, width_kw = self._problem, high - low
        offer_cost = problem.offers.cost(high) - problem.offers.cost(low)
        utility_price = (offer_cost.sum() - (problem.bid_cost(high) - problem.bid_cost(low))) / width_kw.sum()
        entries = width_kw, (problem.offers.prosumer, np.arange(len(low)))
        return csr_array(entries, (len(problem.supply.prosumers), len(low))), (
            offer_cost - utility_price * width_kw
        ) / self._waste_price

    def candidate_at(self, position: Array) -> Candidate[_Solution]:
        """Return the candidate with the offers at these powers, and its controls set on three phases."""
        problem = self._problem
        grid = MarketGrid(problem.feeder, problem.markets, problem.response.connections, problem.max_abs_kw)
        return self._to_candidate(problem.solution_at(position, grid, None))
