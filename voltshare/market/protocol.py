"""The protocol of one interval, the paper's Algorithm 3: bid, clear, dispatch, check."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.market.auction import Auction
from voltshare.market.baselines import admm
from voltshare.market.clearing import Clearing
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.curves import Curves
from voltshare.market.local.equilibrium import Equilibrium, Response
from voltshare.market.methods import RELIEF, SLACK_RANGE, SPREAD, check_able, check_design, find_method
from voltshare.market.options import Options
from voltshare.market.outcome import Delivery, Outcome, assess
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.relief import Exposure
from voltshare.market.upper.fixed_injections import clear_at_prices, clear_fixed
from voltshare.market.upper.placement import local_prices
from voltshare.market.upper.problem import MarketGrid

_RISK_NOT_MET = "No voltage margins were found that meet forecast.risk. Raise the risk, or add reactive support."


class Exchange:
    """How messages pass between the layers. Here they are handed over as they are; the Mesa agents carry them."""

    def submit(self, curves: Curves, markets: Markets) -> Curves:
        return curves

    def negotiate(self, auction: Auction) -> Clearing:
        return admm.clear_admm(auction)

    def announce(self, clearing: Clearing) -> Array:
        """The sharing prices that the L-ESMs receive."""
        return clearing.sharing_price


@dataclass(frozen=True, eq=False)
class Interval:
    """Everything about one interval. The checks use `feeder`, with its true limits."""

    feeder: Feeder
    markets: Markets
    bidders: Prosumers
    options: Options
    design: str
    method: str
    real: Prosumers | None = None  # where the bids were made on a forecast
    margins: Feeder | None = None  # the feeder with tighter limits, to clear on
    risk_is_met: bool = True

    def run(self, exchange: Exchange | None = None, full_check: bool = True) -> Outcome:
        exchange, method = exchange or Exchange(), find_method(self.method)
        method.load()  # an import is no part of the clearing's time
        started = time.perf_counter()
        clearing = self.clear(exchange)
        price = exchange.announce(clearing)
        planned = Equilibrium.at(self.response, price) if clearing.status == "cleared" else None
        real = planned if planned is None or self.real is None else self.respond(clearing, self.real)
        promises = self.design == "gs" and method.promises_security and self.real is None
        outcome = Outcome(
            clearing.status,
            self.design,
            self.method,
            clearing,
            time.perf_counter() - started,
            promises,
            list(clearing.notes),
        )
        if planned is None or real is None:
            return outcome
        return assess(outcome, self.feeder, self.options, planned, real, full_check)

    @cached_property
    def response(self) -> Response:
        return Response(self.markets, self.bidders)

    @cached_property
    def operators_feeder(self) -> Feeder:
        """As the operator sees it: with the bids' totals for relief, and under `gs-nvc` with no voltage limits."""
        feeder = self.margins or self.feeder
        if self.design == "gs-nvc":
            feeder = feeder.with_limits(v_min_pu=0, v_max_pu=np.inf)
        if self.options.has_relief or self.bidders.load_kvar is not None:
            feeder = Exposure.of(feeder, self.response.supply).on(feeder, self.options)
        return feeder

    def clear(self, exchange: Exchange) -> Clearing:
        markets, options, response, method = self.markets, self.options, self.response, find_method(self.method)
        used = {
            RELIEF: options.has_relief,
            SLACK_RANGE: self.feeder.slack_range_pu,
            SPREAD: response.connections.is_spread,
        }
        check_able(self.design, self.method, used)
        if not self.risk_is_met:
            return Clearing("infeasible", notes=(_RISK_NOT_MET,))
        if self.design == "ns":
            metered = response.by_connection(response.without_sharing().injection_kw)
            grid = MarketGrid(self.operators_feeder, markets, response.connections, np.abs(metered))
            no_price, nothing = np.full(len(markets), np.nan), np.zeros(len(markets))
            return clear_fixed(grid, no_price, nothing, metered, options.weights(markets)[0])

        started = time.perf_counter()
        curves = build_curves(response.supply)  # one batch for all the L-ESMs, for speed
        bidding_s = (time.perf_counter() - started) * (not method.needs_prosumers)
        disclosed = self.bidders.with_schedules_in_load() if method.needs_prosumers else None
        auction = Auction(self.operators_feeder, markets, options, exchange.submit(curves, markets), disclosed)
        if self.design == "ls":
            clearing = clear_at_prices(auction.problem, local_prices(markets, auction.curves))
        else:
            clearing = exchange.negotiate(auction) if self.method == "admm" else method.load()(auction)
        if not isinstance(clearing, Clearing):
            raise InputError(
                f"Method {self.method!r} returned {type(clearing).__name__}. Return auction.announce(base_prices)."
            )
        if clearing.diagnosis is not None and options.diagnose and not options.has_relief:
            clearing = self._with_relief_as_cure(clearing)
        return replace(clearing, local_s=clearing.local_s + bidding_s)

    def respond(self, clearing: Clearing, prosumers: Prosumers) -> Equilibrium:
        """The equilibrium of a population at base prices that were set on a forecast."""
        response, price = Response(self.markets, prosumers), clearing.sharing_price
        if self.design == "ls":
            price = local_prices(self.markets, build_curves(response.supply))  # a local market balances by itself
        elif self.design != "ns":
            price, _ = response.bid_until_settled(clearing.base_price, price)
        return Equilibrium.at(response, price)

    def _with_relief_as_cure(self, refusal: Clearing) -> Clearing:
        options = replace(
            self.options, curtailment="least", shedding=True, diagnose=False, polish=False, gap=1e-2, node_limit=10
        )
        trial = replace(self, options=options, method="best-response")
        if (cured := trial.clear(Exchange())).status != "cleared":
            return refusal
        delivery = Delivery.of(
            self.feeder, cured, trial.response.supply, trial.response.at(cured.sharing_price).injection_kw
        )
        cut = {"curtailed_kw": float(delivery.curtailed_kw.sum()), "shed_kw": float(delivery.shed_kw.sum())}
        words = ("curtailing {:,.4g} kW of solar", "shedding {:,.4g} kW of load")
        how = " and ".join(text.format(kw) for text, kw in zip(words, cut.values(), strict=True) if kw)
        if not how:
            return refusal
        note = f"Relief would cure it, by {how}: add a [relief] section to the scenario."
        return replace(refusal, notes=(*refusal.notes, note), diagnosis={**(refusal.diagnosis or {}), "relief": cut})


def clear(
    feeder: Feeder,
    markets: Markets,
    prosumers: Prosumers,
    options: Options | None = None,
    *,
    design: str = "gs",
    method: str = "best-response",
) -> Outcome:
    """Clear one interval, dispatch every prosumer, and check the result with pandapower. No Mesa model is made.

    Args:
        feeder: From `read_grid`, or a scenario's.
        markets: The local markets.
        prosumers: Their prosumers.
        options: The objective, the price band, relief and the solver's limits.
        design: "ns", "ls", "gs" or "gs-nvc".
        method: "best-response", "misocp", "centralized", "admm", "linearized" or your own.

    Returns:
        An outcome with `status`, `notes`, `loss_kw`, `v_pu`, the `clearing` by market, and by prosumer the `dispatch`,
        `curtailed_kw` and `shed_kw` in kW, and `bills` per hour.

    Example:
        >>> markets = vs.Markets(["north-7", "south-6"], 0.001, 0.2, 0.05)
        >>> prosumers = vs.Prosumers([0, 1], 0.001, 0.02, 10, load_kw=[2, 20], solar_kw=[9, 0])
        >>> vs.clear(vs.read_grid("lv-street"), markets, prosumers).status
        'solved'
    """
    check_design(design)
    feeder.check_slack_limits("v_min_pu and v_max_pu")
    return Interval(feeder, markets, prosumers, options or Options(), design, method).run()
