"""Grid codes: export limits and operating envelopes, which operators use today in place of a market.

Each is a fixed rule at every meter. All other controls stay at their default settings.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.arrays import Array, share_of
from voltshare.batches import CheckResults
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import OVERLOAD_WEIGHT
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.designs.design import Design
from voltshare.market.local.equilibrium import Equilibrium, PriceResponse
from voltshare.market.operator_problem import OperatorProblem
from voltshare.market.options import Options

_BISECTION_STEPS, _SCAN_POINTS = 24, 17
_TOLERANCE = 1e-9
_ABOVE_LIMIT = "Generators export {:,.4g} kW above the export limit, as it cuts only solar and devices."


class UncontrolledInjections:
    """The prosumers' injections before a grid code acts, with methods that build the clearings which reduce them."""

    def __init__(self, feeder: Feeder, equilibrium: Equilibrium) -> None:
        supply, offer_kw = equilibrium.response.supply, equilibrium.dispatch.supplied_kw
        self.feeder, self._equilibrium, self.injection_kw = feeder, equilibrium, equilibrium.dispatch.injection_kw
        curtailable = CurtailablePower.from_supply(feeder, supply).with_running_solar(supply, offer_kw)
        self.curtailable, self.prosumers = curtailable.with_devices(supply, offer_kw, offer_kw), supply.prosumers
        self.steps = supply.markets.steps

    @property
    def solar_peak_kw(self) -> Array:
        """Each prosumer's installed solar, or its present solar power if the installed size is not given."""
        prosumers = self.prosumers
        return np.maximum(prosumers.solar_kw, 0) if prosumers.solar_peak_kw is None else prosumers.solar_peak_kw

    def at_peak_solar(self) -> "UncontrolledInjections":
        """Return the injections with each prosumer's solar at its installed size, wherever it produces at all."""
        prosumers, equilibrium = self.prosumers, self._equilibrium
        solar_kw = np.where(
            prosumers.solar_kw > 0, np.maximum(self.solar_peak_kw, prosumers.solar_kw), prosumers.solar_kw
        )
        response = PriceResponse(equilibrium.response.markets, prosumers.with_powers(prosumers.load_kw, solar_kw))
        return UncontrolledInjections(self.feeder, Equilibrium.from_prices(response, equilibrium.sharing_price))

    def apply_relief(self, curtailed_kw: Array, dimmed_kw: Array, inverter_kvar: Array | None = None) -> Clearing:
        """Return the clearing with this curtailed solar, dimmed device supply and inverter kvar, each by prosumer."""
        equilibrium, idle, zeros = self._equilibrium, self.feeder.default_controls, np.zeros(len(curtailed_kw))
        controls = replace(
            idle,
            curtailed_share=share_of(curtailed_kw, self.curtailable.solar_kw),
            shed_share=zeros,
            dimmed_draw_share=zeros,
            dimmed_supply_share=share_of(dimmed_kw, self.curtailable.device_supply_kw),
            by_prosumer=True,
            inverter_kvar=inverter_kvar,
        )
        totals = (
            equilibrium.sharing_price,
            equilibrium.shared_kw,
            equilibrium.injection_kw,
            self.feeder.support_by_bus(idle.support_kvar),
        )
        return Clearing("cleared", np.full(len(equilibrium.shared_kw), np.nan), *totals, controls=controls)

    def limit_exports(self, limit_kw: Array | float, exempt_kw: Array | float = 0.0) -> Clearing:
        """Return the clearing that limits each meter's export. Devices are dimmed first, as they keep their energy.

        `exempt_kw` is generation that neither counts towards the limit nor is cut.
        """
        excess_kw = np.maximum(self.injection_kw - exempt_kw - limit_kw, 0)
        dimmed_kw = np.minimum(excess_kw, self.curtailable.device_supply_kw)
        curtailed_kw = np.minimum(excess_kw - dimmed_kw, np.maximum(self.curtailable.solar_kw - exempt_kw, 0))
        clearing = self.apply_relief(curtailed_kw, dimmed_kw)
        remaining_kw, notes = self.steps.sum(excess_kw - dimmed_kw - curtailed_kw), CheckResults(self.steps)
        notes.add(remaining_kw > _TOLERANCE, lambda: _ABOVE_LIMIT.format(remaining_kw))
        return replace(clearing, notes=tuple(notes.messages), needs_search=notes.where)

    def delivery(self, clearing: Clearing) -> DeliveredPower:
        """Return the power that reaches the grid under this clearing."""
        return DeliveredPower.from_equilibrium(self.feeder, clearing, self._equilibrium)


class GridCode(Design, ABC):
    """The base class of designs in which a rule at each meter replaces the operator's optimised controls."""

    enforces_voltage_limits = optimises_controls = False
    needs_solar_size = True
    grid_code_keys: tuple[str, ...] = ()  # the keys of [grid_code] that it uses

    @property
    def used_keys(self) -> set[str]:
        """The scenario keys that this design uses, of those that only some designs do."""
        return super().used_keys | {f"grid_code.{key}" for key in self.grid_code_keys}

    def adjust_options(self, options: Options) -> Options:
        """Return the options with the rule in place of relief. Nobody is paid for what it cuts."""
        return replace(options, curtailment="least", dimming=True, shedding=False, settle="delivered")

    def clear(self, problem: OperatorProblem) -> Clearing:
        """Apply the rule to what the prosumers would inject."""
        return self.apply(UncontrolledInjections(problem.feeder, problem.equilibrium_at(None)), problem.options)

    def clear_in_advance(self, problem: OperatorProblem) -> Clearing:
        """Apply the rule to what the prosumers are forecast to inject."""
        forecast = UncontrolledInjections(problem.feeder, problem.equilibrium_at(None))
        return self.apply_to_forecast(forecast, problem.options)

    def respond(
        self, clearing: Clearing, feeder: Feeder, actual: PriceResponse, options: Options
    ) -> tuple[Clearing, Equilibrium]:
        """Apply the rule again, to the actual injections."""
        equilibrium = self.trading.actual_equilibrium(actual, clearing, options)
        applied = self.apply_to_actual(UncontrolledInjections(feeder, equilibrium), clearing, options)
        return replace(clearing, status=applied.status, controls=applied.controls, notes=applied.notes), equilibrium

    def step_metrics(self, clearing: Clearing) -> dict[str, Any]:
        """Return the step's export limit, which only an operating envelope sets."""
        return {"export_limit_kw": clearing.export_limit_kw}

    @abstractmethod
    def apply(self, uncontrolled: UncontrolledInjections, options: Options) -> Clearing:
        """Apply the rule to the injections, and return the clearing."""

    def apply_to_forecast(self, uncontrolled: UncontrolledInjections, options: Options) -> Clearing:
        """Apply the rule to forecast injections, before the actual values are known."""
        return self.apply(uncontrolled, options)

    def apply_to_actual(self, uncontrolled: UncontrolledInjections, announced: Clearing, options: Options) -> Clearing:
        """Apply the rule to the actual injections. By default it ignores the forecast, as an inverter does."""
        return self.apply(uncontrolled, options)


class ExportLimit(GridCode):
    """A static export limit: no meter exports more than a share of its solar modules' power."""

    grid_code_keys = ("export_share",)

    def apply(self, uncontrolled: UncontrolledInjections, options: Options) -> Clearing:
        """Limit each meter's export to `export_share` times its modules' power. Wind and the like are exempt."""
        modules_kw, non_solar_kw = uncontrolled.prosumers.solar_modules_kw, uncontrolled.prosumers.non_solar_kw
        limit_kw = options.export_share * (uncontrolled.solar_peak_kw if modules_kw is None else modules_kw)
        return uncontrolled.limit_exports(limit_kw, 0.0 if non_solar_kw is None else np.maximum(non_solar_kw, 0))


class Envelope(GridCode):
    """An operating envelope: all meters get the same export limit, which is the largest that is secure.

    A violation that exists even with no exports is not caused by them, and is tolerated. But the limit may not be so
    high that exports undo the help that they can give against it.
    """

    enforces_voltage_limits, needs_solar_size = True, False

    def apply(self, uncontrolled: UncontrolledInjections, options: Options) -> Clearing:
        """Find the largest secure export limit by bisection, and apply it."""
        if uncontrolled.steps.is_batch:  # the check of the power flow finds the steps that do need a limit
            return uncontrolled.limit_exports(np.inf)
        low, high = 0.0, float(uncontrolled.injection_kw.max(initial=0))
        if (unlimited := _violations_pu(uncontrolled, np.inf)).max() <= 0:
            return uncontrolled.limit_exports(np.inf)
        best_kw, tolerated = _least_violations(uncontrolled, high)
        if ((unlimited <= tolerated) | (high <= best_kw)).all():
            return uncontrolled.limit_exports(np.inf)
        for _ in range(_BISECTION_STEPS):
            middle = (low + high) / 2
            fits = ((_violations_pu(uncontrolled, middle) <= tolerated) | (middle <= best_kw)).all()
            low, high = (middle, high) if fits else (low, middle)
        return replace(uncontrolled.limit_exports(low), export_limit_kw=low)

    def apply_to_forecast(self, uncontrolled: UncontrolledInjections, options: Options) -> Clearing:
        """Set the limit for peak solar, as it must hold for all that the meters may export, not only the forecast."""
        return self.apply_to_actual(uncontrolled, self.apply(uncontrolled.at_peak_solar(), options), options)

    def apply_to_actual(self, uncontrolled: UncontrolledInjections, announced: Clearing, options: Options) -> Clearing:
        """Apply the limit that was announced on the forecast to the actual injections."""
        limit_kw = announced.export_limit_kw
        return replace(uncontrolled.limit_exports(np.inf if limit_kw is None else limit_kw), export_limit_kw=limit_kw)


def _least_violations(uncontrolled: UncontrolledInjections, max_kw: float) -> tuple[Array, Array]:
    """Return, for each limit of the feeder, the lowest export limit that minimises its violation, and that violation.

    If imports overload a branch, exports first relieve it, and only then load it in the other direction.
    """
    without_exports = np.maximum(_violations_pu(uncontrolled, 0.0), 0)
    limits_kw = np.linspace(0, max_kw, _SCAN_POINTS if without_exports.any() else 1)
    violations = np.maximum(
        np.broadcast_arrays(without_exports, *(_violations_pu(uncontrolled, kw) for kw in limits_kw[1:])), 0
    )
    return limits_kw[violations.argmin(axis=0)], violations.min(axis=0) + _TOLERANCE


def _violations_pu(uncontrolled: UncontrolledInjections, limit_kw: float) -> Array:
    """Return how far each limit of the feeder is exceeded, in p.u. It is infinite if the power flow has no solution."""
    feeder, flow = uncontrolled.feeder, uncontrolled.delivery(uncontrolled.limit_exports(limit_kw)).actual_flow()
    if flow is None:
        return np.full(1, np.inf)
    overload = OVERLOAD_WEIGHT * (flow.loading_percent / feeder.max_loading_percent - 1)
    violations = np.concatenate([flow.highest_pu - feeder.v_max_pu, feeder.v_min_pu - flow.lowest_pu, overload])
    return np.nan_to_num(violations, nan=-1.0)
