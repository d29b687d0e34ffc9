"""The real-time stage of the day-ahead market. `devices/day_ahead_auction.py` is the stage before it.

The network charges already price the losses and the limits. So the U-ESM first tries one sharing price for all markets,
as in the auction, and a forecast that comes true then gives the day-ahead result again. Only if that price breaks a
limit does it clear as global sharing (GS) does under the cost objective, with a price for each market and with relief.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.designs.design import Design
from voltshare.market.local.curves import BestResponseCurves
from voltshare.market.operator_problem import OperatorProblem
from voltshare.market.options import Options
from voltshare.market.trading import GlobalSharing, Scheduler

_BALANCE_TOLERANCE = 5e-7  # relative to the prosumers' total power; the check of the equilibrium allows twice as much


class DayAheadTrading(GlobalSharing):
    """Trading in a day-ahead auction, and then in a real-time market that settles the deviations from it."""

    holds_auction = True
    can_batch = False
    used_keys = (*sorted({*GlobalSharing.used_keys} - {"schedule.by", "market.objective"}), "day_ahead.hours")

    def scheduler(self, requested: str) -> Scheduler:
        """Return the auction, which schedules all devices."""
        return Scheduler.DAY_AHEAD

    def clear(self, problem: OperatorProblem) -> Clearing:
        """Return the clearing at one price if that is secure, or else that of GS. A user's method always clears."""
        if problem.response.prosumers.positions is None:
            raise InputError(
                "The design 'day-ahead' starts with an auction over several steps. Use run() or compare()."
            )
        if not problem.method.is_built_in:
            return super().clear(problem)
        return problem.clear_on_curves(partial(_clear_in_real_time, problem))


class DayAheadMarket(Design):
    """The design that trades by `DayAheadTrading`."""

    def adjust_options(self, options: Options) -> Options:
        """Return the options with the cost objective. For the least loss, the U-ESM would undo the auction."""
        return replace(options, objective="cost")


def _clear_in_real_time(problem: OperatorProblem, curves: BestResponseCurves) -> Clearing:
    without_relief = replace(problem.options, curtailment="none", shedding=False, dimming=False)
    clearing = replace(problem, options=without_relief).controls_at_prices(_balancing_prices(problem, curves), curves)
    flow = DeliveredPower.from_equilibrium(problem.feeder, clearing, problem.equilibrium_of(clearing)).balanced_flow()
    if flow is not None and flow.is_secure:
        return replace(clearing, voltage=flow.voltage)
    return problem.at_optimal_prices(curves)


def _balancing_prices(problem: OperatorProblem, curves: BestResponseCurves) -> Array:
    """Return the price nearest to the auction's that balances shared energy, kept within each market's tariffs."""
    markets, supply, positions = problem.response.markets, problem.response.supply, problem.response.prosumers.positions
    assert positions is not None
    sell, buy = markets.capped_sell_price, markets.buy_price

    def excess_kw(price: float) -> float:
        return float(curves.evaluate(np.clip(price, sell, buy)).shared.sum())

    price, first_excess_kw = positions.price, excess_kw(positions.price)
    firm_kw = np.abs(np.clip(0, supply.min_offer_kw, supply.max_offer_kw)).sum()
    tolerance_kw = _BALANCE_TOLERANCE * (np.abs(supply.prosumers.net_load_kw).sum() + firm_kw)
    if abs(first_excess_kw) > tolerance_kw:
        # A range of prices may balance the market. Aiming just short of the balance finds that range's nearest end.
        target_kw = np.sign(first_excess_kw) * tolerance_kw / 1000
        furthest = float(sell.min() if first_excess_kw > 0 else buy.max())
        passes_target = (excess_kw(furthest) - target_kw) * first_excess_kw < 0
        price = brentq(lambda w: excess_kw(w) - target_kw, price, furthest, xtol=1e-15) if passes_target else furthest
    return np.clip(price, sell, buy)
