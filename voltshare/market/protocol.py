"""One clearing on arrays, without Mesa."""

import time

from voltshare.grid.feeder import Feeder
from voltshare.market.auction import Auction, Clearing
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.equilibrium import Response
from voltshare.market.methods import check_design, clear_auction, clear_without_sharing, feeder_seen, find_method
from voltshare.market.options import Options
from voltshare.market.outcome import Outcome, assess, equilibrium_at
from voltshare.market.participants import Markets, Prosumers, market_sizes


def clear(
    feeder: Feeder,
    markets: Markets,
    prosumers: Prosumers,
    options: Options | None = None,
    *,
    design: str = "gs",
    method: str = "best-response",
) -> Outcome:
    """Clear one interval, dispatch every prosumer, and check the result with pandapower."""
    options = options or Options()
    check_design(design)
    find_method(method).load()
    feeder.check_slack_limits("v_min_pu and v_max_pu")
    market_sizes(markets, prosumers)
    started = time.perf_counter()
    clearing = clear_arrays(feeder, markets, prosumers, options, design, method)
    equilibrium = (
        equilibrium_at(Response(markets, prosumers), clearing.sharing_price) if clearing.status == "cleared" else None
    )
    return assess(feeder, options, (design, method), clearing, equilibrium, time.perf_counter() - started)


def clear_arrays(
    feeder: Feeder, markets: Markets, prosumers: Prosumers, options: Options, design: str, method: str
) -> Clearing:
    if design == "ns":
        return clear_without_sharing(feeder, markets, Response(markets, prosumers).injection_without_sharing())
    private = prosumers if find_method(method).needs_prosumers else None
    auction = Auction(feeder_seen(feeder, design), markets, options, build_curves(markets, prosumers), private)
    return clear_auction(auction, design, method)
