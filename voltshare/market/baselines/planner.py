"""The social optimum: a planner dispatches every generator under the same limits, with no prices and no strategy."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.branch_flow import MarketVariables, SolverStatus, terms
from voltshare.market.auction import MarketGrid, bus_injections_kva
from voltshare.market.local.equilibrium import Response
from voltshare.market.options import Options
from voltshare.market.participants import Markets, Prosumers, market_sizes
from voltshare.market.settlement import generation_costs
from voltshare.market.upper.networks import ExactNetwork, RelaxedNetwork
from voltshare.market.upper.placement import price_band
from voltshare.market.upper.search import relative_gap

_YARDSTICK_GAP = 1e-6  # others are measured against the planner, so it is solved more tightly


@dataclass(frozen=True)
class Plan:
    injection_kva: Array  # by bus
    resource_cost: float
    gap: float | None


def plan(feeder: Feeder, markets: Markets, prosumers: Prosumers, options: Options) -> Plan | None:
    """The least resource cost plus priced loss. None if no secure dispatch is found."""
    response, count, size = Response(markets, prosumers), len(markets), len(prosumers)
    net_load = response.by_market(prosumers.net_load_kw)
    reach = np.maximum(np.abs(net_load), np.abs(response.by_market(prosumers.capacity_kw) - net_load))
    grid, unit, capacity = MarketGrid(feeder, markets, reach), reach.mean() or 1.0, prosumers.capacity_kw
    most_bought = most_sold = reach.sum() * (market_sizes(markets, prosumers) > 0)
    if markets.allow_arbitrage:
        # Left free, the planner would resell without end. It may trade as much as the price band lets prosumers.
        lowest, highest = (response.at(end) for end in price_band(markets, options.price_margin))
        most_bought, most_sold = response.by_market(highest.bought_kw), response.by_market(lowest.sold_kw)
    generation, index = np.arange(size), np.arange(count)
    injection, bought, sold = size + np.arange(3 * count).reshape(3, count)
    variables = MarketVariables(
        np.concatenate([np.zeros(size), np.full(count, -np.inf), np.zeros(2 * count)]),
        np.concatenate([np.ones(size), np.full(count, np.inf), most_bought / unit, most_sold / unit]),
        terms((grid.node, injection, unit)),
        terms(
            (prosumers.market, generation, capacity / unit),
            (index, injection, -1),
            (count, injection, 1),
            (count, bought, 1),
            (count, sold, -1),
        ),
        np.append(net_load / unit, 0),
        np.concatenate(
            [prosumers.cost_linear * capacity, np.zeros(count), markets.buy_price * unit, -markets.sell_price * unit]
        ),
        np.append(prosumers.cost_quadratic * capacity**2, np.zeros(3 * count)),
    )
    per_loss_kw = options.price_of_loss(markets)
    relaxed = RelaxedNetwork(grid, per_loss_kw, 1.0)
    first = relaxed.solve(variables)
    if first.status is SolverStatus.INFEASIBLE:
        return None
    solved, best = first.status is SolverStatus.SOLVED, None
    for exact in [False, True] if solved else [True]:
        solution = ExactNetwork.like(relaxed, first if solved else None).solve(variables) if exact else first
        x = solution.values
        generation_kw = np.clip(x[generation], 0, 1) * capacity
        injection_kw = response.by_market(generation_kw) - net_load
        flow = grid.flow(injection_kw, solution.support_kvar)
        if solution.status is SolverStatus.SOLVED and flow and flow.is_secure:
            utility = unit * (markets.buy_price @ x[bought] - markets.sell_price @ x[sold])
            cost = float(generation_costs(prosumers, generation_kw).sum() + utility)
            gap = relative_gap(cost + per_loss_kw * flow.loss_kw, first.bound, relaxed.floor) if solved else None
            if best is None or gap is None or best.gap is None or gap < best.gap:
                support = feeder.support_by_bus(solution.support_kvar)
                best = Plan(bus_injections_kva(feeder, markets, injection_kw, support), cost, gap)
            if gap is not None and gap <= _YARDSTICK_GAP:
                break
    return best
