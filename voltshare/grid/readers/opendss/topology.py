"""Find the energised buses and conductors of an OpenDSS circuit, and each bus's voltage reference."""

from collections.abc import Iterable
from typing import Any

import networkx as nx
import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.readers.opendss.elements import NEUTRAL, DssElement, Node, active_nodes
from voltshare.grid.readers.opendss.engine import activate_each

PHASE_NUMBERS = (1, 2, 3)
_PLAUSIBLE_PU = (0.6, 1.4)


class Topology:
    """The energised nodes, buses and elements of a solved circuit, with their earthing and their voltages.

    `base_v` is each bus's phase-to-neutral base voltage. A solved voltage that is far from its base raises an error.
    """

    def __init__(self, engine: Any, sources: list[DssElement], elements: list[DssElement], file_name: str) -> None:
        circuit = engine.ActiveCircuit
        self.volts = solved_volts(circuit)
        self.base_v = {bus.Name.lower(): 1000 * bus.kVBase or 1000.0 for bus in circuit.ActiveBus}

        source_nodes = [node for source in sources for node in source.nodes]
        self.energised = _reachable_from(source_nodes, (pair for element in elements for pair in element.node_pairs))
        self.phases = {
            bus: [number for number in PHASE_NUMBERS if (bus, number) in self.energised] for bus in self.base_v
        }
        self.buses = [bus for bus, phases in self.phases.items() if phases]
        self.position = {bus: index for index, bus in enumerate(self.buses)}
        self.elements = [element for element in elements if any(bus in self.position for bus in element.buses)]

        self.earthed, self.with_neutral = _earthing(engine, source_nodes, self.elements)
        self._check_voltage_bases(file_name)

    def phase_voltages_pu(self, bus: str, volts: dict[Node, complex] | None = None) -> Array:
        """Return a bus's complex phase voltages in p.u., against the neutral or, if unearthed, against their mean."""
        volts = self.volts if volts is None else volts
        phase_volts = np.array([volts[bus, number] for number in self.phases[bus] if (bus, number) in volts])
        reference = volts.get((bus, NEUTRAL), 0) if bus in self.earthed else phase_volts.mean()
        return (phase_volts - reference) / self.base_v[bus]

    def admittance_pu(self, siemens: Array, nodes: list[Node]) -> Array:
        """Convert an admittance matrix among these nodes from siemens to per unit on a 1 kVA base."""
        base_v = np.array([self.base_v[bus] for bus, _ in nodes])
        return siemens * np.outer(base_v, base_v) / 1000

    def _check_voltage_bases(self, file_name: str) -> None:
        for bus in self.buses:
            has_reference = bus in self.earthed or len(self.phases[bus]) == len(PHASE_NUMBERS)
            magnitude_pu = np.abs(self.phase_voltages_pu(bus)).max()
            if has_reference and not _PLAUSIBLE_PU[0] < magnitude_pu < _PLAUSIBLE_PU[1]:
                base_kv = self.base_v[bus] * 3**0.5 / 1000
                raise InputError(
                    f"{file_name}: bus {bus!r} is at {magnitude_pu:.3g} p.u. of its base, {base_kv:.4g} kV. Add its "
                    "own line-to-line voltage to `Set VoltageBases`, or check the units of the loads."
                )


def solved_volts(circuit: Any) -> dict[Node, complex]:
    """Return the voltage to earth of each node of a solved circuit."""
    names = [name.lower().rpartition(".") for name in circuit.AllNodeNames]
    solved = np.ascontiguousarray(circuit.AllBusVolts).view(complex).tolist()
    return {(bus, int(number)): voltage for (bus, _, number), voltage in zip(names, solved, strict=True)}


def _earthing(engine: Any, source_nodes: list[Node], elements: list[DssElement]) -> tuple[set[str], set[str]]:
    """Return the buses that are earthed, and those of them that have a neutral conductor."""
    galvanic = [element for element in elements if not element.is_transformer]
    star_buses = [bus for bus, _ in source_nodes] + [bus for element in elements for bus in element.earthed_buses]
    earthed = _reachable_from(
        star_buses, ((start[0], end[0]) for element in galvanic for start, end in element.node_pairs)
    )
    # A star point that nothing else connects to is floating, and so is not a neutral.
    connected_nodes = [node for element in galvanic for node in element.nodes] + _nodes_of_units(engine)
    return earthed, {bus for bus, number in connected_nodes if number == NEUTRAL} & earthed


def _reachable_from(starts: list[Any], pairs: Iterable[tuple[Any, Any]]) -> set[Any]:
    graph = nx.Graph(list(pairs))
    nx.add_star(graph, starts)
    return nx.node_connected_component(graph, starts[0])


def _nodes_of_units(engine: Any) -> list[Node]:
    circuit = engine.ActiveCircuit
    kinds = (circuit.Loads, circuit.Generators, circuit.PVSystems, circuit.Storages)
    return [node for kind in kinds for _ in activate_each(kind) for node in active_nodes(engine)]
