"""Market designs, and the table of clearing methods."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, suggest
from voltshare.grid.feeder import Feeder
from voltshare.market.auction import Auction, Clearing, MarketGrid, UpperProblem
from voltshare.market.local.curves import Curves
from voltshare.market.participants import Markets
from voltshare.market.upper.fixed_injections import with_support
from voltshare.market.upper.placement import Placement, price_band

DESIGNS = ("ns", "ls", "gs", "gs-nvc")


@dataclass(frozen=True)
class Method:
    """`clear` is a function, or for a built-in one its place, so that Pyomo is imported only when it is used."""

    clear: Callable[[Auction], Clearing] | str
    needs_prosumers: bool = False
    promises_security: bool = True

    def load(self) -> Callable[[Auction], Clearing]:
        if callable(self.clear):
            return self.clear
        module, name = self.clear.split(":")
        return getattr(import_module(f"voltshare.market.{module}"), name)


BUILT_IN = {
    "best-response": Method("upper.clear:clear_on_curves"),
    "misocp": Method("baselines.misocp:clear_misocp"),
    "centralized": Method("baselines.centralized:clear_centralized", needs_prosumers=True),
    "admm": Method("baselines.admm:clear_admm"),
    "linearized": Method("baselines.linearized:clear_linearized", needs_prosumers=True, promises_security=False),
}
USER_METHODS: dict[str, Method] = {}


def register_method(
    name: str, clear: Callable[[Auction], Clearing], *, needs_prosumers: bool = False, promises_security: bool = True
) -> None:
    """Add a clearing method. It can then be named wherever a method is, and `compare` includes it."""
    if name in BUILT_IN or name in (*DESIGNS, "planner"):
        raise InputError(f"{name!r} is a built-in name. Register your method under another.")
    USER_METHODS[name] = Method(clear, needs_prosumers, promises_security)


def find_method(name: str, place: str = "method") -> Method:
    methods = BUILT_IN | USER_METHODS
    if name not in methods:
        raise InputError(f"{place}: there is no method {name!r}. {suggest(name, methods)}")
    return methods[name]


def check_design(name: str, place: str = "design") -> None:
    if name not in DESIGNS:
        raise InputError(f"{place}: there is no design {name!r}. {suggest(name, DESIGNS)}")


def feeder_seen(feeder: Feeder, design: str) -> Feeder:
    """The feeder that the operator clears on. The AC check always uses the true limits."""
    return feeder.with_limits(v_min_pu=0, v_max_pu=np.inf) if design == "gs-nvc" else feeder


def clear_without_sharing(feeder: Feeder, markets: Markets, injection_kw: Array) -> Clearing:
    no_price, nothing = np.full(len(markets), np.nan), np.zeros(len(markets))
    support = feeder.support_by_bus(np.zeros(feeder.tree.size))
    clearing = Clearing("cleared", no_price, no_price, nothing, injection_kw, support)
    return with_support(MarketGrid(feeder, markets, np.abs(injection_kw)), clearing)


def local_prices(markets: Markets, curves: Curves) -> Array:
    """The sharing prices at which each market balances by itself."""
    placement = Placement(curves, markets.elasticity, price_band(markets, 0.0))
    return placement.centred(curves.prices_for("shared", np.zeros(len(curves)), placement.window).low)


def clear_locally(auction: Auction) -> Clearing:
    problem = UpperProblem(auction)
    return with_support(problem.grid, problem.clearing_at(local_prices(auction.markets, problem.curves)))


def clear_auction(auction: Auction, design: str, method: str) -> Clearing:
    """Clear under any design that has sharing."""
    if design == "ls":
        return clear_locally(auction)
    clearing = find_method(method).load()(auction)
    if not isinstance(clearing, Clearing):
        raise InputError(f"Method {method!r} returned {type(clearing).__name__}. Return auction.announce(base_prices).")
    return clearing
