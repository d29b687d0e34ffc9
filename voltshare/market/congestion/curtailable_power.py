"""The power that the operator can curtail, dim or shed at each prosumer, and the remedial actions that result."""

from dataclasses import dataclass, replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import ONE_STEP, StepAxis
from voltshare.grid.controls import RemedialAction, RemedialActions
from voltshare.grid.feeder import Feeder
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.options import Options
from voltshare.market.upper.problem import connection_buses


@dataclass(frozen=True, eq=False)
class CurtailablePower:
    """Each prosumer's solar, load and device power that relief can reduce. A bid discloses only the totals by bus."""

    bus: Array
    solar_kw: Array
    load_kva: Array
    load_kvar: Array  # all its reactive load, shed or not
    q_kvar: Array  # what its inverter supplies by the prosumer's own choice
    kvar_per_solar_kw: Array
    device_draw_kw: Array
    device_supply_kw: Array
    has_devices: bool = False
    steps: StepAxis = ONE_STEP

    @classmethod
    def from_supply(cls, feeder: Feeder, supply: ProsumerSupply) -> "CurtailablePower":
        """Collect the power that is available at any price, which excludes devices and solar that turns down.

        A negative load counts as solar.
        """
        prosumers, zeros = supply.prosumers, np.zeros(len(supply.prosumers))
        solar = np.maximum(prosumers.solar_kw, 0)
        solar[supply.solar_offer_owners] = 0
        load = np.maximum(prosumers.load_kw, 0)
        if prosumers.offers is not None:
            load = load + supply.sum_by_prosumer(supply.offers.firm_load_kw)
        load_kvar = zeros if prosumers.load_kvar is None else prosumers.load_kvar
        solar_kvar = zeros if prosumers.solar_kvar is None else prosumers.solar_kvar
        return cls(
            bus=connection_buses(feeder, supply.connections)[supply.connection],
            solar_kw=solar + np.maximum(-prosumers.load_kw, 0),
            load_kva=load + 1j * load_kvar * (prosumers.load_kw > 0),
            load_kvar=load_kvar,
            q_kvar=zeros if prosumers.q_kvar is None else prosumers.q_kvar,
            kvar_per_solar_kw=np.divide(solar_kvar, prosumers.solar_kw, out=zeros.copy(), where=prosumers.solar_kw > 0),
            device_draw_kw=zeros,
            device_supply_kw=zeros,
            steps=supply.markets.steps,
        )

    def sum_by_location(self, location: Array, by_prosumer: Array, location_count: int) -> Array:
        """Sum values by prosumer into buses or nodes. `location` is each prosumer's bus or node."""
        return sum_by(self.steps.first_step(location), self.steps.as_rows(by_prosumer), location_count)

    @property
    def solar_kva(self) -> Array:
        """The curtailable solar power, with the reactive power that is curtailed along with it."""
        return self.solar_kw * (1 + 1j * self.kvar_per_solar_kw) if self.kvar_per_solar_kw.any() else self.solar_kw

    @property
    def net_load_kvar(self) -> Array:
        """The reactive power that each prosumer draws before any relief, net of what it supplies."""
        return self.load_kvar - self.solar_kva.imag - self.q_kvar

    def with_running_solar(self, supply: ProsumerSupply, offer_kw: Array) -> "CurtailablePower":
        """Add the solar that offers to turn down, as far as it still runs when the offers are at `offer_kw`."""
        owners, solar_kw = supply.solar_offer_owners, self.solar_kw.copy()
        solar_kw[owners] += supply.prosumers.solar_kw[owners] + offer_kw[supply.solar_offers]
        return replace(self, solar_kw=solar_kw)

    def with_devices(self, supply: ProsumerSupply, drawing_at_kw: Array, supplying_at_kw: Array) -> "CurtailablePower":
        """Add the devices' draw at the offer powers `drawing_at_kw`, and their supply at `supplying_at_kw`."""
        dimmable = supply.offers.dimmable
        if not dimmable.any():
            return self
        return replace(
            self,
            device_draw_kw=supply.sum_by_prosumer(dimmable * np.maximum(-drawing_at_kw, 0)),
            device_supply_kw=supply.sum_by_prosumer(dimmable * np.maximum(supplying_at_kw, 0)),
            has_devices=True,
        )

    def feeder_with_kvar(self, feeder: Feeder) -> Feeder:
        """Return the feeder with the prosumers' reactive load added."""
        if not self.net_load_kvar.any():
            return feeder
        return feeder.in_interval(
            reactive_load_kvar=self.sum_by_location(self.bus, self.net_load_kvar, len(feeder.buses))
        )

    def actions_by_prosumer(self, options: Options) -> RemedialActions:
        """Return the remedial actions by prosumer. An action that the options do not allow has zero power."""

        def if_allowed(kva: Array, is_allowed: bool) -> Array:
            return kva if is_allowed else np.zeros(len(kva))

        return RemedialActions(
            RemedialAction(
                -if_allowed(self.solar_kva, options.curtailment != "none"), 1.0, options.curtailment == "pro-rata"
            ),
            RemedialAction(if_allowed(self.load_kva, options.shedding), options.shed_weight),
            RemedialAction(if_allowed(self.device_draw_kw, options.dimming), options.dim_weight),
            RemedialAction(-if_allowed(self.device_supply_kw, options.dimming), options.dim_weight),
        )

    def actions_by_node(self, feeder: Feeder, options: Options) -> RemedialActions | None:
        """Return the remedial actions summed by node, or None if the operator has none."""
        if not (options.has_relief or (options.dimming and self.has_devices)):
            return None
        node, size = feeder.tree.node_of_bus[self.bus], feeder.tree.size
        return RemedialActions(
            *(
                action._replace(kva=self.sum_by_location(node, action.kva, size))
                for action in self.actions_by_prosumer(options)
            )
        )

    def feeder_with_actions(self, feeder: Feeder, options: Options) -> Feeder:
        """Return the feeder with the prosumers' reactive load and the operator's remedial actions added."""
        feeder, actions = self.feeder_with_kvar(feeder), self.actions_by_node(feeder, options)
        return feeder if actions is None else feeder.in_interval(relief=actions)
