"""Relief in the prosumers' terms: what each has that can be cut, and what it loses. Trades and bills stand."""

from dataclasses import dataclass, replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.grid.controls import Controls, Lever, Relief
from voltshare.grid.feeder import Feeder
from voltshare.market.local.supply import Supply
from voltshare.market.options import Options
from voltshare.market.upper.problem import connection_buses


@dataclass(frozen=True, eq=False)
class Exposure:
    """By prosumer. A bid discloses only the totals at each bus."""

    bus: Array
    solar_kw: Array
    load_kva: Array
    reactive_kvar: Array  # all its reactive load, shed or not

    @classmethod
    def of(cls, feeder: Feeder, supply: Supply) -> "Exposure":
        """A meter's net export counts as solar. Solar that bids its own turn-down is left to prices."""
        prosumers = supply.prosumers
        solar = np.maximum(prosumers.solar_kw, 0)
        solar[supply.turning_down] = 0
        load = np.maximum(prosumers.load_kw, 0) + (
            0 if prosumers.offers is None else supply.by_prosumer(supply.offers.firm_load_kw)
        )
        reactive = np.zeros(len(load)) if prosumers.load_kvar is None else prosumers.load_kvar
        bus = connection_buses(feeder, supply.connections)[supply.connection]
        return cls(
            bus, solar + np.maximum(-prosumers.load_kw, 0), load + 1j * reactive * (prosumers.load_kw > 0), reactive
        )

    def on(self, feeder: Feeder, options: Options) -> Feeder:
        """The feeder with the prosumers' reactive load on it, and with what the operator may cut."""
        if self.reactive_kvar.any():
            feeder = replace(
                feeder, added_kva=feeder.added_kva - 1j * sum_by(self.bus, self.reactive_kvar, len(feeder.buses))
            )
        if not options.has_relief:
            return feeder
        node, size = feeder.tree.node_of_bus[self.bus], feeder.tree.size
        solar, load = sum_by(node, self.solar_kw, size), sum_by(node, self.load_kva, size)
        pro_rata = options.curtailment == "pro-rata"
        curtail = Lever(-solar * (options.curtailment != "none"), 1.0, pro_rata)
        shed, nothing = Lever(load * options.shedding, options.shed_weight), Lever(np.zeros(size), 1.0)
        return replace(feeder, relief=Relief(curtail, shed, nothing, nothing))

    def cut(self, feeder: Feeder, controls: Controls) -> tuple[Array, Array]:
        """Curtailed kW and shed kVA. Prosumers at one node lose the same share."""
        node = feeder.tree.node_of_bus[self.bus]
        return controls.curtailed_share[node] * self.solar_kw, controls.shed_share[node] * self.load_kva
