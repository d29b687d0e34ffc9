"""Run the market protocol for one interval, as in the paper's Algorithm 3: bid, clear, dispatch and verify."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.grid.solve_cache import solve_clock_s
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.designs.catalogue import find_design
from voltshare.market.designs.design import Design
from voltshare.market.infeasibility import add_diagnosis
from voltshare.market.local.equilibrium import Equilibrium, PriceResponse
from voltshare.market.methods import MULTI_BUS_MARKETS, RELIEF, SLACK_RANGE, ClearingMethod, find_method
from voltshare.market.operator_problem import OperatorProblem
from voltshare.market.options import Options
from voltshare.market.outcome import Outcome, settle_and_verify, verify_infeasible
from voltshare.market.participants import Markets, Prosumers, with_neutral_empty_markets

_RISK_NOT_MET = "No margins were found that meet forecast.risk. Raise the risk, or add reactive support."


@dataclass(frozen=True, eq=False)
class Interval:
    """The inputs of one interval, or of a batch of intervals. The checks use `feeder`, which has the true limits."""

    feeder: Feeder
    markets: Markets
    bidders: Prosumers
    options: Options
    design: Design
    method: ClearingMethod
    actual: Prosumers | None = None  # the prosumers' actual values, if the bids are a forecast or are not truthful
    tightened_feeder: Feeder | None = None  # the feeder with safety margins, which the clearing uses
    risk_is_met: bool = True

    def run(self, full_check: Any = True) -> Outcome:
        """Clear, settle and verify. `full_check`, by step in a batch, asks for a check by pandapower's `runpp`."""
        self.method.load()  # import it first, so that the import does not count as clearing time
        started = solve_clock_s()
        clearing = self.clear()
        expected = actual = self.problem.equilibrium_of(clearing) if clearing.status == "cleared" else None
        if expected is not None and self.actual is not None:
            clearing, actual = self.actual_response(clearing, self.actual)
        outcome = Outcome(
            clearing.status,
            self.design,
            self.method.name,
            clearing,
            solve_clock_s() - started,
            self.design.promises_security and self.method.promises_security and self.actual is None,
            list(clearing.notes),
            bids=self.response.with_idle_devices if clearing.devices_idle else self.response,
        )
        if expected is not None and actual is not None and clearing.status == "cleared":
            outcome = settle_and_verify(
                outcome, self._delivered_power(clearing, actual), self.options, expected, actual, full_check
            )
        elif clearing.status == "infeasible":
            outcome = verify_infeasible(outcome, self.feeder, self.response.supply)
        return add_diagnosis(outcome, self)

    @cached_property
    def response(self) -> PriceResponse:
        """The bidders' equilibrium as a function of the sharing prices."""
        return PriceResponse(self.markets, self.bidders)

    @cached_property
    def problem(self) -> OperatorProblem:
        """The operator's problem, which holds the bids but not the actual values."""
        limits = self.tightened_feeder or self.feeder
        return OperatorProblem(limits, self.response, self.options, self.design.trading, self.method)

    def with_idle_devices(self) -> "Interval":
        """Return the same interval with every device fixed at zero power."""
        actual = None if self.actual is None else self.actual.with_idle_devices()
        return replace(self, bidders=self.bidders.with_idle_devices(), actual=actual)

    def clear(self) -> Clearing:
        """Have the design clear the bids. The clearing is not yet verified."""
        if self.design.sets_prices:
            self.method.check_support(
                {
                    RELIEF: self.options.has_relief,
                    SLACK_RANGE: self.feeder.slack_range_pu,
                    MULTI_BUS_MARKETS: self.response.connections.is_multi_bus,
                }
            )
        if not self.risk_is_met:
            return Clearing("infeasible", notes=(_RISK_NOT_MET,))
        return self.design.clear(self.problem) if self.actual is None else self.design.clear_in_advance(self.problem)

    def actual_response(self, clearing: Clearing, prosumers: Prosumers) -> tuple[Clearing, Equilibrium]:
        """Return the clearing that takes effect, and the equilibrium, when the prosumers have these actual values."""
        prosumers = prosumers.with_idle_devices() if clearing.devices_idle else prosumers
        return self.design.respond(clearing, self.feeder, PriceResponse(self.markets, prosumers), self.options)

    def _delivered_power(self, clearing: Clearing, actual: Equilibrium) -> DeliveredPower:
        delivery = DeliveredPower.from_equilibrium(self.feeder, clearing, actual)
        if not clearing.devices_idle:
            return delivery
        # For devices that were kept idle, all the power that they wanted at these prices counts as dimmed.
        supply = self.response.supply
        wanted_kw = self.problem.equilibrium_at(actual.sharing_price).dispatch.supplied_kw
        return replace(delivery, dimmed_kw=supply.sum_by_prosumer(supply.offers.dimmable * np.abs(wanted_kw)))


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
        design: "ns", "ls", "gs", "gs-nvc", a sharing rule, the auction or a grid code.
        method: "best-response", "misocp", "centralized", "admm", "linearized" or your own.

    Returns:
        An outcome with `status`, `notes`, `loss_kw`, `v_pu`, the `clearing` by market, and by prosumer the `dispatch`,
        `curtailed_kw`, `dimmed_kw` and `shed_kw` in kW, and `bills` per hour.

    Example:
        >>> markets = vs.Markets(["north-7", "south-6"], 0.001, 0.2, 0.05)
        >>> prosumers = vs.Prosumers([0, 1], 0.001, 0.02, 10, load_kw=[2, 20], solar_kw=[9, 0])
        >>> vs.clear(vs.read_grid("lv-street"), markets, prosumers).status
        'solved'
    """
    chosen, markets = find_design(design), with_neutral_empty_markets(markets, prosumers)
    if chosen.trading.needs_positive_sell_price and (markets.sell_price <= 0).any():
        raise InputError(f"design: {design!r} needs every sell price to be above 0. Choose another design.")
    feeder.check_slack_limits("v_min_pu and v_max_pu")
    options = chosen.adjust_options(options or Options())
    return Interval(feeder, markets, prosumers, options, chosen, find_method(method)).run()
