"""Solve the operator's problem for one interval: set its controls and, if the design has it do so, the prices."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import is_any
from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.market.clearing_input import ClearingInput
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.congestion.curtailment_price import (
    curtails_to_save_loss,
    may_curtail,
    weight_at_sell_price,
    with_curtailment_weight,
)
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.congestion.priority_levels import PriorityLevel, minimise_shedding
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.curves import BestResponseCurves
from voltshare.market.local.equilibrium import Equilibrium, PriceResponse
from voltshare.market.methods import ClearingMethod
from voltshare.market.options import Options
from voltshare.market.trading import TradingScheme
from voltshare.market.upper.fixed_injections import clear_fixed_injections
from voltshare.market.upper.least_violation import infeasible_clearing
from voltshare.market.upper.primal_recovery import local_sharing_prices
from voltshare.market.upper.problem import MarketGrid

_DEVICES_KEPT_IDLE = (
    "All devices were kept idle, as no secure clearing with active devices was found that sheds as little load."
)
_TOO_LITTLE_TO_CUT = (
    "No secure clearing was found. Infeasibility is not proved: at the prices that were tried, there was too little "
    "solar and device power to cut."
)


@dataclass(frozen=True, eq=False)
class OperatorProblem:
    """The operator's problem in one interval. `feeder` has the limits to enforce, and `response` is the bidders'."""

    feeder: Feeder
    response: PriceResponse
    options: Options
    trading: TradingScheme
    method: ClearingMethod
    priority: PriorityLevel = PriorityLevel.USUAL

    def solve(self) -> Clearing:
        """Return the clearing. If it sheds load or is insecure, and devices can be dimmed, try stricter priorities."""
        usual = self.trading.clear(self)
        gave_up = usual.status == "not_converged" and not self.method.promises_security
        if gave_up or not self._may_dim or self.response.markets.steps.is_batch:
            return usual
        best = minimise_shedding(
            usual, self._clear_at_priority, self._shed_kw, (PriorityLevel.HOMES_FIRST, PriorityLevel.DEVICES_IDLE)
        )
        # Only the usual priority level has the true weights, on which the bound and the multipliers depend.
        return usual if best is usual else replace(best.with_bound_of(usual), limit_multipliers=None)

    def without_diagnosis(self) -> "OperatorProblem":
        """Return the same problem for a trial, whose infeasibility need not be explained."""
        return replace(self, options=replace(self.options, diagnose=False))

    def equilibrium_at(self, sharing_price: Array | None) -> Equilibrium:
        """Return the bidders' equilibrium at these sharing prices, or with None at those that they find themselves."""
        if not self.trading.bids_curves:
            return self._equilibrium_at_any_price
        return self.trading.equilibrium_at(self.response, sharing_price, self.options)

    @cached_property
    def _equilibrium_at_any_price(self) -> Equilibrium:
        """The equilibrium of a scheme without curves, which no announced price affects."""
        return self.trading.equilibrium_at(self.response, None, self.options)

    def equilibrium_of(self, clearing: Clearing) -> Equilibrium:
        """Return the bidders' equilibrium under a clearing, which may have kept their devices idle."""
        if clearing.devices_idle:
            return self.trading.equilibrium_at(self.response.with_idle_devices, clearing.sharing_price, self.options)
        return self.equilibrium_at(clearing.sharing_price)

    @cached_property
    def _may_dim(self) -> bool:
        return self.options.dimming and self.response.supply.has_active_devices

    @property
    def _may_curtail_offers(self) -> bool:
        return self.options.curtailment != "none" and len(self.response.supply.solar_offer_owners) > 0

    @cached_property
    def _curtailable(self) -> CurtailablePower:
        return CurtailablePower.from_supply(self.feeder, self.response.supply)

    def _clear_at_priority(self, priority: PriorityLevel) -> Clearing:
        is_idle = priority is PriorityLevel.DEVICES_IDLE
        response = self.response.with_idle_devices if is_idle else self.response
        stricter = replace(self, response=response, options=priority.adjust_options(self.options), priority=priority)
        clearing = self.trading.clear(stricter)
        return (
            replace(clearing, devices_idle=True, notes=(*clearing.notes, _DEVICES_KEPT_IDLE)) if is_idle else clearing
        )

    def _shed_kw(self, clearing: Clearing) -> float:
        if clearing.status != "cleared" or not clearing.is_secure:
            return np.inf
        controls = clearing.controls or self.feeder.default_controls
        node = self.feeder.tree.node_of_bus[self._curtailable.bus]
        return float(controls.shed_share[node] @ self._curtailable.load_kva.real)

    def clear_fixed_trades(self) -> Clearing:
        """Return the clearing of the trades that the prosumers make among themselves. It has no base prices."""
        equilibrium = self.equilibrium_at(None)
        clearing = self._controls_for_injections(
            equilibrium.sharing_price, equilibrium.shared_kw, equilibrium.connection_kw
        )
        return replace(clearing, base_price=np.full(len(self.response.markets), np.nan))

    def clear_on_curves(self, set_prices: Callable[[BestResponseCurves], Clearing]) -> Clearing:
        """Build the L-ESMs' best-response curves, and return the clearing that `set_prices` finds on them."""
        started = time.perf_counter()
        curves = build_curves(self.response.supply)  # for all the L-ESMs at once, which is faster
        bidding_s = (time.perf_counter() - started) * (not self.method.needs_prosumers)
        clearing = set_prices(curves)
        return replace(clearing, local_s=clearing.local_s + bidding_s)

    def at_local_prices(self, curves: BestResponseCurves) -> Clearing:
        """Return the clearing at the prices that balance each local market by itself."""
        return self.controls_at_prices(local_sharing_prices(self.response.markets, curves), curves)

    def at_optimal_prices(self, curves: BestResponseCurves) -> Clearing:
        """Return the clearing at the prices that the clearing method sets."""
        if self._may_curtail_offers:
            return self._clear_with_flexible_solar(curves)
        return self._with_actual_dimming(self._optimise_prices(curves, self.response.supply.min_offer_kw), curves)

    def _clear_with_flexible_solar(self, curves: BestResponseCurves) -> Clearing:
        """Clear a market in which some solar offers to turn down, so that the price decides how much can be curtailed.

        The first search may curtail all of that solar, each node by its own share. This is a relaxation, so it gives
        the bound. If it does curtail, its prices may rely on solar that does not run. They are then compared with the
        prices of a search that curtails none of it, and with those of local sharing, each with its own controls.
        """
        supply = self.response.supply
        relaxed = replace(self, options=replace(self.options, curtailment="least"))._optimise_prices(
            curves, supply.max_offer_kw
        )
        if relaxed.controls is None or not relaxed.controls.curtailed_share.any():
            return self._with_actual_dimming(relaxed, curves)
        prices = [relaxed.sharing_price]
        if relaxed.bound is not None:  # a method without a bound does not optimise, so its prices are kept
            conservative = self.without_diagnosis()._optimise_prices(curves, supply.min_offer_kw)
            prices += [conservative.sharing_price] if conservative.status == "cleared" else []
            prices.append(local_sharing_prices(supply.markets, curves))
        actual = min((self.controls_at_prices(price, curves) for price in prices), key=self._objective)
        return self._replace_relaxed(relaxed, actual, curves)

    def _objective(self, clearing: Clearing) -> float:
        equilibrium = Equilibrium.from_prices(self.response, clearing.sharing_price)
        delivery = DeliveredPower.from_equilibrium(self.feeder, clearing, equilibrium)
        if not clearing.is_secure or (flow := delivery.balanced_flow()) is None:
            return np.inf
        per_loss_kw, per_cost = self.options.objective_weights(self.response.markets)
        cost = self.response.resource_costs(equilibrium.dispatch, as_bid=True).sum()
        return float(per_loss_kw * delivery.waste_kw(flow.loss_kw, self.options) + per_cost * cost)

    def _optimise_prices(self, curves: BestResponseCurves, solar_at_kw: Array) -> Clearing:
        """Run the clearing method, with an assumption on how much device power can be dimmed.

        That power depends on the price, which is not yet known. At the usual priority, the search assumes the maximum
        at any price, which keeps the bound valid. At a stricter one it assumes the minimum, which is always available.
        """
        supply = self.response.supply
        if self.priority is PriorityLevel.USUAL:
            feeder = self._feeder_with_relief(
                solar_at_kw, drawing_at_kw=supply.min_offer_kw, supplying_at_kw=supply.max_offer_kw
            )
        else:
            feeder = self._feeder_with_relief(
                solar_at_kw, drawing_at_kw=supply.max_offer_kw, supplying_at_kw=supply.min_offer_kw
            )
        if self.options.objective == "cost" and may_curtail(feeder) and supply.markets.capped_sell_price.min() > 0:
            weight = weight_at_sell_price(supply.markets, self.options)
            clearing_input = self._clearing_input(with_curtailment_weight(feeder, weight), curves)
            clearing = self._run_method(clearing_input)
            if self._sell_price_applies(clearing, clearing_input, weight):
                return replace(clearing, curtailed_weight=weight)
        return self._run_method(self._clearing_input(feeder, curves))

    def _clearing_input(self, feeder: Feeder, curves: BestResponseCurves) -> ClearingInput:
        disclosed = self.response.prosumers.with_schedules_in_load() if self.method.needs_prosumers else None
        return ClearingInput(feeder, self.response.markets, self.options, curves, disclosed)

    def _run_method(self, clearing_input: ClearingInput) -> Clearing:
        clearing = self.method.load()(clearing_input)
        if not isinstance(clearing, Clearing):
            raise InputError(
                f"Method {self.method.name!r} returned {type(clearing).__name__}. Return auction.announce(base_prices)."
            )
        return clearing

    def _sell_price_applies(self, clearing: Clearing, clearing_input: ClearingInput, weight: float) -> bool:
        """Return whether all curtailment is needed for a limit, and only reduces the feeder's sales to the utility."""
        controls = clearing.controls
        if controls is None or not controls.curtailed_share.any():
            return clearing.status != "not_converged" or is_any(clearing.needs_search)
        equilibrium = Equilibrium.from_prices(self.response, clearing.sharing_price)
        if (
            -controls.curtailed_share @ clearing_input.feeder.remedial_actions.curtail.kva.real
            > equilibrium.dispatch.sold_kw.sum()
        ):
            return False
        flow = clearing_input.problem.grid.power_flow(equilibrium.connection_kw, controls)
        return flow is not None and not curtails_to_save_loss(flow, controls, weight)

    def _with_actual_dimming(self, clearing: Clearing, curves: BestResponseCurves) -> Clearing:
        """If the clearing dims, set the controls again for the devices' actual power at its prices."""
        if not (self._may_dim and clearing.controls and clearing.controls.has_dimming):
            return clearing
        return self._replace_relaxed(clearing, self.controls_at_prices(clearing.sharing_price, curves), curves)

    def _replace_relaxed(self, relaxed: Clearing, actual: Clearing, curves: BestResponseCurves) -> Clearing:
        """Return `actual` with the bound of `relaxed`, which assumed more curtailable power. The bound still holds.

        If `actual` is insecure and the method promises security, return an infeasible clearing instead.
        """
        if self.method.promises_security and not actual.is_secure:
            infeasible = infeasible_clearing(
                self.without_diagnosis()._clearing_input(self.feeder, curves).problem,
                proved=False,
                least_violating=None,
            )
            return replace(infeasible, notes=(_TOO_LITTLE_TO_CUT,))
        return replace(actual.with_bound_of(relaxed), notes=relaxed.notes, statistics=relaxed.statistics)

    def controls_at_prices(self, price: Array, curves: BestResponseCurves) -> Clearing:
        """Return the clearing at these sharing prices, with the operator's controls set for them."""
        return self._controls_for_injections(price, curves.evaluate(price).shared, curves.injections(price))

    def _controls_for_injections(self, price: Array, shared_kw: Array, connection_kw: Array) -> Clearing:
        """Set the operator's controls, once these sharing prices have fixed the injections and the devices' power."""
        response, markets = self.response, self.response.markets
        may_cut_offers = self._may_dim or self._may_curtail_offers
        offer_kw = self.equilibrium_at(price).dispatch.supplied_kw if may_cut_offers else response.supply.min_offer_kw
        feeder = self._feeder_with_relief(offer_kw, offer_kw, offer_kw)
        grid = MarketGrid(feeder, markets, response.connections, np.abs(connection_kw))
        return clear_fixed_injections(grid, price, shared_kw, connection_kw, self.options.objective_weights(markets)[0])

    def _feeder_with_relief(self, solar_at_kw: Array, drawing_at_kw: Array, supplying_at_kw: Array) -> Feeder:
        """Return the feeder with the bids' totals of reactive load and of curtailable power.

        Each argument has a power for every offer. Solar, devices' draw and devices' supply are counted at those powers.
        """
        options, supply = self.options, self.response.supply
        if not (options.has_relief or options.dimming or supply.prosumers.has_reactive_power):
            return self.feeder
        curtailable = self._curtailable.with_running_solar(supply, solar_at_kw)
        return curtailable.with_devices(supply, drawing_at_kw, supplying_at_kw).feeder_with_actions(
            self.feeder, options
        )
