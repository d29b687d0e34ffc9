"""What a clearing method is given, and what it returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.branch_flow import loss_scale_kw, power_bases
from voltshare.grid.powerflow import Flow, solve_flow
from voltshare.market.local.bid import BestResponse
from voltshare.market.local.curves import Curves
from voltshare.market.options import Options
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.upper.placement import Placement, finite_price_range


@dataclass(frozen=True, eq=False)
class Clearing:
    """A method's answer, before any check. Arrays are by market, but `support_kvar` is by bus.

    `status` is `cleared`, or else `infeasible` or `not_converged`, and then the arrays are empty.
    `bound` and `gap` refer to the objective, and are None where the method proves nothing.
    """

    status: str
    base_price: Array = field(default_factory=lambda: np.zeros(0))
    sharing_price: Array = field(default_factory=lambda: np.zeros(0))
    shared_kw: Array = field(default_factory=lambda: np.zeros(0))
    injection_kw: Array = field(default_factory=lambda: np.zeros(0))
    support_kvar: Array = field(default_factory=lambda: np.zeros(0))
    bound: float | None = None
    gap: float | None = None
    cone_gap: Array | None = None
    notes: tuple[str, ...] = ()
    diagnosis: dict[str, Any] | None = None
    statistics: dict[str, Any] = field(default_factory=dict)
    local_s: float = 0.0  # of the time taken, what the markets or prosumers could spend side by side


@dataclass(frozen=True, eq=False)
class Auction:
    """The U-ESM's view of one interval. `prosumers` is None unless the method was registered as needing them."""

    feeder: Feeder
    markets: Markets
    options: Options
    curves: Curves
    prosumers: Prosumers | None = None

    @property
    def bids(self) -> list[BestResponse]:
        return [BestResponse(self.curves.of_market(index), a) for index, a in enumerate(self.markets.elasticity)]

    def announce(self, base_price: ArrayLike) -> Clearing:
        """The clearing at these base prices, with reactive support dispatched for the least loss."""
        from voltshare.market.upper.fixed_injections import with_support

        prices = np.broadcast_to(np.asarray(base_price, dtype=float), len(self.markets))
        if not np.isfinite(prices).all():
            raise InputError("The clearing method announced a base price that is not a finite number.")
        sharing = np.array([bid.sharing_price(price) for bid, price in zip(self.bids, prices, strict=True)])
        problem = UpperProblem(self)
        return with_support(problem.grid, problem.clearing_at(sharing))


def market_buses(feeder: Feeder, markets: Markets) -> Array:
    names = feeder.bus_names
    return np.array([names.require(bus, f"Markets.bus[{index}]") for index, bus in enumerate(markets.bus.tolist())])


def bus_injections_kva(feeder: Feeder, markets: Markets, injection_kw: Array, support_kvar: Array) -> Array:
    """What the AC check takes: the markets' injections and the reactive support, by bus."""
    return sum_by(market_buses(feeder, markets), injection_kw, len(feeder.buses)) + 1j * support_kvar


class MarketGrid:
    """A feeder with markets on it, and yardsticks for its flows and losses."""

    def __init__(self, feeder: Feeder, markets: Markets, reach_kw: Array) -> None:
        self.feeder = feeder
        self.node = feeder.tree.node_of_bus[market_buses(feeder, markets)]
        self.reach_kw = self.at_nodes(reach_kw)
        self.base = power_bases(feeder, self.reach_kw)
        self.loss_scale_kw = loss_scale_kw(feeder, self.base)
        self.cost_scale = float(reach_kw @ np.maximum(np.abs(markets.buy_price), np.abs(markets.sell_price))) or 1.0

    def at_nodes(self, by_market: Array) -> Array:
        return sum_by(self.node, by_market, self.feeder.tree.size)

    def flow(self, injection_kw: Array, node_support_kvar: Array) -> Flow | None:
        return solve_flow(self.feeder, self.at_nodes(injection_kw) + 1j * node_support_kvar)

    def objective_scale(self, per_loss_kw: float, per_cost: float) -> float:
        return per_loss_kw * self.loss_scale_kw + per_cost * self.cost_scale

    def gap_floor(self, per_loss_kw: float, per_cost: float) -> float:
        """Below this an objective counts as zero, since a solver cannot resolve a fraction of it."""
        return 1e-5 * per_loss_kw * self.loss_scale_kw + 1e-3 * per_cost * self.cost_scale


class UpperProblem:
    """An auction, prepared for the methods that work on its curves."""

    def __init__(self, auction: Auction) -> None:
        self.auction, self.curves, self.options = auction, auction.curves, auction.options
        window = finite_price_range(self.curves, auction.markets, self.options.price_margin)
        self.placement = Placement(self.curves, auction.markets.elasticity, window)
        self.per_loss_kw, self.per_cost = self.options.weights(auction.markets)

    @cached_property
    def grid(self) -> MarketGrid:
        return MarketGrid(self.auction.feeder, self.auction.markets, self.placement.reach_kw)

    def clearing_at(self, sharing_price: Array, node_support_kvar: Array | None = None, **more: Any) -> Clearing:
        feeder = self.auction.feeder
        shared, injection, _ = self.curves.at(sharing_price)
        support = feeder.support_by_bus(np.zeros(feeder.tree.size) if node_support_kvar is None else node_support_kvar)
        base_price = sharing_price + self.auction.markets.elasticity * shared
        return Clearing("cleared", base_price, sharing_price, shared, injection, support, **more)
