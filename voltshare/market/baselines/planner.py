"""The social optimum: a planner dispatches every offer under the same limits, with no prices and no strategy."""

from dataclasses import dataclass, replace

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.interface import MarketVariables
from voltshare.grid.opf.program import terms
from voltshare.market.clearing import Clearing
from voltshare.market.local.equilibrium import Response
from voltshare.market.local.supply import Supply
from voltshare.market.options import Options
from voltshare.market.participants import Markets, Prosumers, market_sizes
from voltshare.market.relief import Exposure
from voltshare.market.upper.networks import RelaxedNetwork, solve_without_curves
from voltshare.market.upper.placement import price_band
from voltshare.market.upper.problem import MarketGrid, relative_gap

_YARDSTICK_GAP = 1e-6  # others are measured against the planner, so it is solved more tightly


@dataclass(frozen=True)
class Plan:
    clearing: Clearing  # with no prices
    supply: Supply
    injection_kw: Array  # by prosumer
    offer_kw: Array  # by row of `Prosumers.offers`
    resource_cost: float


def plan(feeder: Feeder, markets: Markets, prosumers: Prosumers, options: Options) -> Plan | None:
    """The least cost of offers and utility trades, plus priced waste. None if no secure dispatch is found.

    A value that only steers a bid, such as a battery's, steers the planner too, but is not in `resource_cost`.
    """
    response = Response(markets, replace(prosumers, bid_markup=None))
    supply, offers, count = response.supply, response.supply.offers, len(markets)
    exposure = Exposure.of(feeder, supply)
    ends = [
        response.by_connection(supply.by_prosumer(end) - prosumers.net_load_kw)
        for end in (offers.min_kw, offers.max_kw)
    ]
    reach = np.abs(ends).max(axis=0)
    grid, unit = MarketGrid(exposure.on(feeder, options), markets, response.connections, reach), reach.mean() or 1.0
    most_bought = most_sold = reach.sum() * (market_sizes(markets, prosumers) > 0)
    if markets.allow_arbitrage:
        # Left free, the planner would resell without end. It may trade as much as the price band lets prosumers.
        lowest, highest = (response.at(end) for end in price_band(markets, options.price_margin))
        most_bought, most_sold = response.by_market(highest.bought_kw), response.by_market(lowest.sold_kw)
    # The variables are the used share of each offer's range, then each market's trades with the utility.
    free = np.flatnonzero(offers.max_kw > offers.min_kw)
    width, least, c = (offers.max_kw - offers.min_kw)[free], offers.min_kw[free], offers.cost_quadratic[free]
    used, (bought, sold) = np.arange(len(free)), len(free) + np.arange(2 * count).reshape(2, count)
    variables = MarketVariables(
        np.zeros(len(free) + 2 * count),
        np.concatenate([np.ones(len(free)), most_bought / unit, most_sold / unit]),
        terms((grid.node[supply.connection[offers.prosumer[free]]], used, width)),
        terms((0, used, width / unit), (0, bought, 1), (0, sold, -1)),
        np.array([-ends[0].sum() / unit]),
        np.concatenate(
            [(offers.cost_linear[free] + c * least) * width, markets.buy_price * unit, -markets.sell_price * unit]
        ),
        np.append(c * width**2, np.zeros(2 * count)),
        grid.at_nodes(ends[0]),
    )

    def dispatch(x: Array) -> tuple[Array, Array, float]:
        power = offers.min_kw.copy()
        power[free] += np.clip(x[used], 0, 1) * width
        utility = unit * (markets.buy_price @ x[bought] - markets.sell_price @ x[sold])
        return power, supply.by_prosumer(power) - prosumers.net_load_kw, float(utility)

    def read(x: Array) -> tuple[Array, float]:
        power, injection, utility = dispatch(x)
        return response.by_connection(injection), float(offers.cost(power).sum()) + utility

    network = RelaxedNetwork(grid, options.price_of_loss(markets), 1.0)
    best, bound = solve_without_curves(network, variables, read, _YARDSTICK_GAP, offers.cost(offers.min_kw).sum())
    if best is None or not best.flow.is_secure:
        return None
    power, injection, utility = dispatch(best.solution.values)
    gap = relative_gap(best.value, bound, network.floor) if bound > -np.inf else None
    clearing = grid.clearing(
        np.full(count, np.nan), np.zeros(count), response.by_connection(injection), best.solution, gap=gap
    )
    others = len(prosumers) + len(supply.turning_down)
    return Plan(
        clearing, supply, injection, power[others:], float((offers.billed * offers.cost(power)).sum()) + utility
    )
