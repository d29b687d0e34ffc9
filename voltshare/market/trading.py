"""Trading schemes: their base class, and the paper's no sharing (NS), local sharing (LS) and global sharing (GS)."""

from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import ONE_STEP, StepAxis
from voltshare.market.clearing_result import Clearing
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.equilibrium import Equilibrium, PriceResponse
from voltshare.market.options import Options
from voltshare.market.upper.primal_recovery import local_sharing_prices

if TYPE_CHECKING:
    from voltshare.market.operator_problem import OperatorProblem


class Scheduler(StrEnum):
    """Who schedules the batteries and the waiting loads."""

    OPERATOR = "operator"  # one plan, which knows everyone's data and the feeder's limits
    COMMUNITY = "community"  # one plan for all who share, which knows their data and no limits
    HOUSEHOLD = "household"  # each prosumer, on its own data
    DAY_AHEAD = "day-ahead"  # each prosumer, at the prices of a day-ahead auction


class TradingScheme:
    """How prosumers trade with each other. By default each acts alone, and a subclass overrides what differs."""

    has_sharing = True
    bids_curves = False  # True in the paper's game, where each prosumer knows that its trade moves the price
    is_priced_by_operator = False
    schedules_jointly = False  # whether devices are scheduled on their community's price, and not only on the tariffs
    holds_auction = False  # whether a day-ahead auction schedules the devices, and sets network charges
    uses_sharing_scope = False  # whether `sharing_scope` says who trades with whom
    needs_positive_sell_price = False
    settles_over_period = False  # whether the bills are adjusted to one import and one export price for the whole run
    balances_payments = True  # whether sellers get just what buyers pay, where each prosumer has a price of its own
    can_batch = True
    used_keys: tuple[str, ...] = ()  # the scenario keys that it uses, of those that only some designs do

    def scheduler(self, requested: str) -> Scheduler:
        """Return who schedules the devices under this scheme, where `schedule.by` has the `requested` value."""
        if not self.schedules_jointly:
            return Scheduler.HOUSEHOLD
        has_no_operator = requested == Scheduler.OPERATOR and not self.is_priced_by_operator
        return Scheduler.COMMUNITY if has_no_operator else Scheduler(requested)

    def shares_across_markets(self, options: Options) -> bool:
        """Return whether prosumers of different local markets can trade with each other."""
        return not (self.uses_sharing_scope and options.sharing_scope == "market")

    def communities(self, market: Array, options: Options, steps: StepAxis = ONE_STEP) -> Array:
        """Return each prosumer's group number, given its market. Those in one group may trade with each other.

        Each step of a batch has groups of its own.
        """
        return steps.step_of_entries(len(market)) if self.shares_across_markets(options) else market

    def clear(self, problem: "OperatorProblem") -> Clearing:
        """Return the trades, with the operator's controls for them. By default the operator has no say in trades."""
        return problem.clear_fixed_trades()

    def equilibrium_at(self, response: PriceResponse, sharing_price: Array | None, options: Options) -> Equilibrium:
        """Return the prosumers' equilibrium at the sharing prices that the operator has announced, if any."""
        return Equilibrium.from_prices(response, np.full(len(response.markets), np.nan))

    def actual_equilibrium(self, response: PriceResponse, clearing: Clearing, options: Options) -> Equilibrium:
        """Return the prosumers' equilibrium for their actual values, after a clearing on a forecast."""
        return self.equilibrium_at(response, None, options)


class NoSharing(TradingScheme):
    """No sharing (NS): each prosumer trades only with the utility."""

    has_sharing = False


class LocalSharing(TradingScheme):
    """Local sharing (LS): prosumers trade within their local market, whose shared energy sums to zero."""

    bids_curves = schedules_jointly = True
    used_keys: tuple[str, ...] = ("market.rebate", "schedule.by")

    def clear(self, problem: "OperatorProblem") -> Clearing:
        """Return the clearing at the prices that balance each local market."""
        return problem.clear_on_curves(problem.at_local_prices)

    def shares_across_markets(self, options: Options) -> bool:
        """Return False, as each local market balances by itself."""
        return False

    def equilibrium_at(self, response: PriceResponse, sharing_price: Array | None, options: Options) -> Equilibrium:
        """Return the Nash equilibrium at these sharing prices, or by default at those that balance each market."""
        if sharing_price is None:  # a local market balances by itself
            sharing_price = local_sharing_prices(response.markets, build_curves(response.supply))
        return Equilibrium.from_prices(response, sharing_price)


class GlobalSharing(LocalSharing):
    """Global sharing (GS): the U-ESM sets the base prices, and shared energy sums to zero over all local markets."""

    is_priced_by_operator = True
    used_keys = (
        *("method", "schedule.by"),
        *(f"market.{key}" for key in ("objective", "price_margin", "price_ties", "rebate")),
        *(f"solver.{key}" for key in ("gap", "node_limit", "time_limit_s", "max_rounds", "pyomo_solver", "polish")),
    )

    def clear(self, problem: "OperatorProblem") -> Clearing:
        """Return the clearing at the prices that the U-ESM's method sets."""
        return problem.clear_on_curves(problem.at_optimal_prices)

    def shares_across_markets(self, options: Options) -> bool:
        """Return True, as the local markets trade with each other through the U-ESM."""
        return True

    def actual_equilibrium(self, response: PriceResponse, clearing: Clearing, options: Options) -> Equilibrium:
        """Return the equilibrium at the announced base prices. The sharing prices adjust to the actual values."""
        return Equilibrium.from_prices(
            response, response.solve_sharing_price(clearing.base_price, clearing.sharing_price)[0]
        )
