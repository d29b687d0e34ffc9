"""The power that reaches the grid: the prosumers' actual injections after the operator's controls."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepAxis, StepValue
from voltshare.grid.controls import Controls
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow, solve_flow
from voltshare.grid.three_phase.connection_points import ConnectionPoints
from voltshare.grid.three_phase.power_flow import ThreePhaseFlow
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.local.equilibrium import Equilibrium
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.options import Options


@dataclass(frozen=True, eq=False)
class DeliveredPower:
    """The injections after relief.

    Prosumers at one node and phase lose the same share of their solar, of their load and of their devices' power.
    """

    feeder: Feeder  # with the prosumers' reactive load
    bus: Array  # by prosumer
    controls: Controls
    curtailed_kw: Array  # by prosumer
    shed_kw: Array
    dimmed_kw: Array  # in either direction
    dimmed_offer_kw: Array  # by row of `ProsumerSupply.offers`: the dimmed power, with the sign of the offer's power
    injection_kva: Array  # by bus, with reactive support, on top of the feeder's fixed injections
    prosumer_kva: Array  # by prosumer, with its reactive load
    supply: ProsumerSupply
    support_kvar: Array  # by bus
    q_kvar: Array | None  # by prosumer: the reactive power that it chose to supply, which is in `feeder`
    steps: StepAxis
    initial_voltage: Array | None  # by node, to start the power flow from

    @classmethod
    def from_offer_powers(
        cls, feeder: Feeder, clearing: Clearing, supply: ProsumerSupply, offer_kw: Array, injection_kw: Array
    ) -> "DeliveredPower":
        """Apply a clearing's controls to `offer_kw`, by row of `supply.offers`, and `injection_kw`, by prosumer."""
        curtailable = CurtailablePower.from_supply(feeder, supply).with_running_solar(supply, offer_kw)
        controls = clearing.controls or feeder.default_controls
        location = np.arange(len(curtailable.bus)) if controls.by_prosumer else feeder.tree.node_of_bus[curtailable.bus]
        curtailed = controls.curtailed_share[location] * curtailable.solar_kva
        shed = controls.shed_share[location] * curtailable.load_kva
        injection, offer_cut, dimmed = injection_kw - curtailed + shed, np.zeros(len(offer_kw)), np.zeros(len(location))
        if controls.has_dimming:
            of_offer = location[supply.offers.prosumer]
            share = np.where(offer_kw < 0, controls.dimmed_draw_share[of_offer], controls.dimmed_supply_share[of_offer])
            offer_cut = supply.offers.dimmable * share * offer_kw
            injection, dimmed = injection - supply.sum_by_prosumer(offer_cut), supply.sum_by_prosumer(np.abs(offer_cut))
        if controls.inverter_kvar is not None:
            injection = injection + 1j * controls.inverter_kvar
        by_bus = curtailable.sum_by_location(curtailable.bus, injection, len(feeder.buses)) + 1j * clearing.support_kvar
        relief = curtailed.real, shed.real, dimmed, offer_cut
        phase_inputs = injection - 1j * curtailable.net_load_kvar, supply, clearing.support_kvar
        return cls(
            curtailable.feeder_with_kvar(feeder),
            curtailable.bus,
            controls,
            *relief,
            by_bus,
            *phase_inputs,
            supply.prosumers.q_kvar,
            curtailable.steps,
            clearing.voltage,
        )

    @classmethod
    def from_equilibrium(cls, feeder: Feeder, clearing: Clearing, equilibrium: Equilibrium) -> "DeliveredPower":
        """Apply a clearing's controls to the prosumers' dispatch in an equilibrium."""
        dispatch = equilibrium.dispatch
        return cls.from_offer_powers(
            feeder, clearing, equilibrium.response.supply, dispatch.supplied_kw, dispatch.injection_kw
        )

    @property
    def total_support_kvar(self) -> Array:
        """The reactive support by bus: the operator's, plus what inverters give under a grid code or by choice."""
        inverters_kvar = (kvar for kvar in (self.controls.inverter_kvar, self.q_kvar) if kvar is not None)
        return sum(map(self.sum_by_bus, inverters_kvar), self.support_kvar)

    def sum_by_bus(self, by_prosumer: Array) -> Array:
        """Sum values by prosumer into values by bus."""
        return sum_by(self.steps.first_step(self.bus), self.steps.as_rows(by_prosumer), len(self.feeder.buses))

    def waste_kw(self, loss_kw: StepValue, options: Options) -> StepValue:
        """Return the waste: loss + curtailed + dim_weight * dimmed + shed_weight * shed."""
        curtailed, dimmed, shed = map(self.steps.sum, (self.curtailed_kw, self.dimmed_kw, self.shed_kw))
        return loss_kw + (curtailed + options.dim_weight * dimmed + options.shed_weight * shed)

    def balanced_flow(self) -> PowerFlow | None:
        """Solve the power flow on the balanced model. Return None if it has no solution."""
        injection_kva = self.feeder.tree.sum_by_node(self.injection_kva)
        return solve_flow(self.feeder, injection_kva, self.controls.slack_pu, self.initial_voltage)

    @cached_property
    def phases(self) -> ThreePhaseFlow | None:
        """The three-phase power flow. It is None on a balanced grid, and where there is no solution."""
        if self.feeder.network.circuit is None:
            return None
        points = ConnectionPoints(self.feeder, self.bus, self.supply.prosumers.phase)
        return points.power_flow(
            points.terminal_injections(self.prosumer_kva, self.support_kvar), self.controls.slack_pu
        )

    def with_actual_background(self) -> "DeliveredPower":
        """Set the voltage-dependent background to its three-phase solution, for the balanced flow and the tables."""
        if self.phases is None:
            return self
        actual = replace(self, feeder=self.phases.with_actual_background(self.feeder))
        vars(actual)["phases"] = self.phases  # reuse the cached flow, which already includes that dependence
        return actual

    def actual_flow(self) -> PowerFlow | ThreePhaseFlow | None:
        """Return the power flow that the limits apply to: three-phase on an unbalanced grid, and otherwise balanced."""
        return self.phases if self.feeder.network.circuit else self.balanced_flow()
