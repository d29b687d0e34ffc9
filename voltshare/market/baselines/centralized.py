"""The whole bilevel problem, with every prosumer's optimality conditions: the `centralized` method.

It never looks at the curves, so it is an independent route to the same clearing.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from voltshare.arrays import Array
from voltshare.market.auction import Auction, Clearing, MarketGrid
from voltshare.market.baselines.pyomo_network import add_network, add_objective, add_resource_cost, new_model
from voltshare.market.baselines.pyomo_solve import run_solver, solve_checked, values_kw
from voltshare.market.local.curves import PriceRange
from voltshare.market.local.equilibrium import Response
from voltshare.market.participants import market_sizes
from voltshare.market.settlement import resource_costs
from voltshare.market.upper.placement import price_band
from voltshare.market.upper.search import reported_bound

_PINNED_WITHIN = 1e-6  # a little wider than the solver's tolerance


class _Bilevel:
    def __init__(self, auction: Auction) -> None:
        assert auction.prosumers is not None
        self.auction, self.markets, self.prosumers = auction, auction.markets, auction.prosumers
        self.response = Response(self.markets, self.prosumers)
        self.window = self._finite_band()
        # Every response is monotone in the price, so the band's ends bound every variable.
        self.lowest, self.highest = (self.response.at(end) for end in self.window)
        reach = np.abs([self.response.by_market(end.injection_kw) for end in (self.lowest, self.highest)]).max(axis=0)
        self.grid = MarketGrid(auction.feeder, self.markets, reach)
        self.blur_kw = 1e-7 * (reach.mean() or 1.0)
        self.notes: list[str] = []
        self.timed_out = False

    def _finite_band(self) -> PriceRange:
        """No market need share more than its own last breakpoint, or than all others can balance within theirs."""
        markets, prosumers = self.markets, self.prosumers
        band = price_band(markets, self.auction.options.price_margin)
        if markets.allow_arbitrage:
            return band
        sizes, largest = market_sizes(markets, prosumers), np.zeros(len(markets))
        np.maximum.at(largest, prosumers.market, np.abs(prosumers.net_load_kw) + prosumers.capacity_kw)
        room = markets.elasticity * (sizes @ largest) / np.maximum(sizes, 1)
        return PriceRange(
            np.maximum(band.low, markets.sell_price - room), np.minimum(band.high, markets.buy_price + room)
        )

    def build(self, exact: bool) -> Any:
        model = new_model(self.grid, "bilevel market")
        add_network(model, self.grid, exact)
        self._add_prosumers(model)
        add_objective(model, self.grid, self.auction.options.weights(self.markets), model.cost_terms)
        return model

    def _add_prosumers(self, model: Any) -> None:
        """Prices are measured from the sell price and divided by a times the base, which puts them on power's scale."""
        markets, prosumers, base = self.markets, self.prosumers, model.base_kva
        own = prosumers.market
        unit, sell, buy = markets.elasticity * base, markets.sell_price, markets.buy_price
        low, high = (((end - sell) / unit).tolist() for end in self.window)
        spread = ((buy - sell) / unit)[own].tolist()
        slope = (prosumers.cost_quadratic * base / unit[own]).tolist()
        offset = ((prosumers.cost_linear - sell[own]) / unit[own]).tolist()
        capacity, net_load = (prosumers.capacity_kw / base).tolist(), (prosumers.net_load_kw / base).tolist()
        least, most = (self.lowest.generation_kw / base).tolist(), (self.highest.generation_kw / base).tolist()
        most_sold, most_bought = (self.lowest.sold_kw / base).tolist(), (self.highest.bought_kw / base).tolist()
        market, members = own.tolist(), defaultdict(list)
        for m, i in enumerate(market):
            members[i].append(m)

        k = model.kkt = pyo.Block()
        k.prosumers = pyo.RangeSet(0, len(prosumers) - 1)
        k.price = pyo.Var(model.markets, bounds=lambda _, i: (low[i], high[i]))
        k.generation = pyo.Var(k.prosumers, bounds=lambda _, m: (least[m], most[m]))
        k.shared = pyo.Var(k.prosumers)
        k.bought = pyo.Var(k.prosumers, bounds=lambda _, m: (0, most_bought[m]))
        k.sold = pyo.Var(k.prosumers, bounds=lambda _, m: (0, most_sold[m]))
        k.value = pyo.Var(k.prosumers, bounds=lambda _, m: (0, spread[m]), doc="multiplier of the energy balance")
        k.idle_rent = pyo.Var(k.prosumers, bounds=lambda _, m: (0, max(offset[m], 0)))
        k.full_rent = pyo.Var(
            k.prosumers, bounds=lambda _, m: (0, max(spread[m] - offset[m] - slope[m] * capacity[m], 0))
        )
        k.switch = pyo.VarList(within=pyo.Binary)
        k.conditions = pyo.ConstraintList()

        def complementary(first: Any, first_most: float, second: Any, second_most: float) -> None:
            if first_most > 0 and second_most > 0:
                switch = k.switch.add()
                k.conditions.add(first <= first_most * switch)
                k.conditions.add(second <= second_most * (1 - switch))

        model.cost_terms = []
        for m, i in enumerate(market):
            p, x, value = k.generation[m], k.shared[m], k.value[m]
            k.conditions.add(net_load[m] + x + k.sold[m] == p + k.bought[m])
            k.conditions.add(value == k.price[i] - x)
            k.conditions.add(slope[m] * p + offset[m] - value - k.idle_rent[m] + k.full_rent[m] == 0)
            complementary(k.sold[m], most_sold[m], value, spread[m])
            complementary(k.bought[m], most_bought[m], spread[m] - value, spread[m])
            complementary(k.idle_rent[m], k.idle_rent[m].ub, p, most[m])
            complementary(k.full_rent[m], k.full_rent[m].ub, capacity[m] - p, capacity[m] - least[m])
            generating = float(prosumers.cost_quadratic[m]) * base / 2 * p**2 + float(prosumers.cost_linear[m]) * p
            model.cost_terms.append(generating + float(buy[i]) * k.bought[m] - float(sell[i]) * k.sold[m])
        for i in model.markets:
            k.conditions.add(model.shared[i] == sum(k.shared[m] for m in members[i]))
            k.conditions.add(model.injection[i] == sum(k.generation[m] - net_load[m] for m in members[i]))

    def read(self, model: Any, deadline: float) -> tuple[Array, Array, float]:
        if self.auction.options.objective == "loss":
            self._break_ties(model, deadline)
        price = self._price_for(values_kw(model, model.shared))
        dispatch = self.response.at(price)
        cost = resource_costs(self.markets, self.prosumers, dispatch).sum()
        return price, self.response.by_market(dispatch.injection_kw), float(cost)

    def _break_ties(self, model: Any, deadline: float) -> None:
        """Hold the injection at every node, which holds the loss, and minimise resource cost."""
        model.grid.deactivate()
        model.objective.deactivate()
        model.pinned = pyo.ConstraintList()
        for node in np.intersect1d(self.grid.node, self.grid.feeder.tree.edges):
            total = sum(model.injection[i] for i in np.flatnonzero(self.grid.node == node).tolist())
            model.pinned.add((pyo.value(total) - _PINNED_WITHIN, total, pyo.value(total) + _PINNED_WITHIN))
        model.cost = pyo.Objective(expr=add_resource_cost(model, model.cost_terms) / self.grid.cost_scale * 1e3)
        report = run_solver(model, self.auction.options.pyomo_solver, 1e-5, deadline)
        unfinished = "Ties in loss were not fully broken, so a clearing of lower cost may exist."
        self.timed_out = report.timed_out
        self.notes = [unfinished] if report.timed_out or not report.loaded else []

    def _price_for(self, shared_kw: Array) -> Array:
        """The middle of the prices that give this shared energy, by bisection on the closed form."""
        ends = []
        for target in (shared_kw - self.blur_kw, shared_kw + self.blur_kw):
            low, high = self.window
            for _ in range(60):
                middle = (low + high) / 2
                short = self.response.shared_kw(middle) < target
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            ends.append(low)
        return (ends[0] + ends[1]) / 2


def clear_centralized(auction: Auction) -> Clearing:
    problem = _Bilevel(auction)
    attempt = solve_checked(auction, problem.grid, problem.build, problem.read)
    if (best := attempt.best) is None:
        return attempt.without_clearing(auction)
    dispatch = problem.response.at(best.price)
    shared, injection = (problem.response.by_market(values) for values in (dispatch.shared_kw, dispatch.injection_kw))
    floor = problem.grid.gap_floor(*auction.options.weights(auction.markets))
    bound, gap = reported_bound(best.value, attempt.bound, floor)
    return Clearing(
        "cleared",
        best.price + auction.markets.elasticity * shared,
        best.price,
        shared,
        injection,
        auction.feeder.support_by_bus(best.solution.support_kvar),
        bound=bound,
        gap=gap,
        cone_gap=best.solution.cone_gap,
        notes=(*attempt.notes, *problem.notes),
        statistics=attempt.statistics | {"timed_out": attempt.timed_out or problem.timed_out},
    )
