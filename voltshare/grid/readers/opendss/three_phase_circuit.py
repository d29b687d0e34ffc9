"""Build the circuit for the three-phase power flow, from the admittance matrix that OpenDSS gives each element."""

from collections.abc import Callable

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.circuit import ABSENT, EARTH, Circuit, CircuitElement, Conductors, VoltageSource
from voltshare.grid.readers.opendss.balanced_equivalent import ElementBank
from voltshare.grid.readers.opendss.elements import NEUTRAL, DssElement, Node
from voltshare.grid.readers.opendss.topology import PHASE_NUMBERS, Topology

_LEAK_KVA = 1e-9  # a tiny admittance to earth, without which a de-energised node's voltage may be undefined


def build_circuit(
    topology: Topology, sources: list[DssElement], banks: list[ElementBank]
) -> tuple[Circuit, Callable[[dict[Node, complex]], Array]]:
    """Return the three-phase circuit, and a function that turns OpenDSS's voltages into those of its nodes in p.u."""
    nodes = list(dict.fromkeys(node for element in (*sources, *topology.elements) for node in element.nodes if node[1]))
    node_index = {node: index for index, node in enumerate(nodes)}
    bank_of = {element: (index, bank.far) for index, bank in enumerate(banks) for element in bank.elements}
    elements = [
        _convert_element(element, node_index, topology, *bank_of.get(element, (-1, "")))
        for element in topology.elements
    ]
    elements += [
        CircuitElement(np.array([index]), np.array([[_LEAK_KVA]]))
        for index, node in enumerate(nodes)
        if node not in topology.energised
    ]

    voltage_sources = []
    for index, source in enumerate(sources):
        bus, emf_nodes = source.buses[0], len(nodes) + 3 * index + np.arange(3)
        thevenin = _convert_element(source, node_index, topology, -1, "")
        elements.append(
            CircuitElement(np.append(emf_nodes, thevenin.nodes), np.kron([[1, -1], [-1, 1]], thevenin.admittance))
        )
        voltage_sources.append(
            VoltageSource(topology.position[bus], emf_nodes, np.asarray(source.source_volts) / topology.base_v[bus])
        )

    phase_node = [
        [node_index[bus, phase] if phase in topology.phases[bus] else ABSENT for phase in PHASE_NUMBERS]
        for bus in topology.buses
    ]
    circuit = Circuit(
        Conductors.from_elements(elements, len(nodes) + 3 * len(sources)),
        tuple(voltage_sources),
        np.array(phase_node),
        neutral_node=np.array(
            [
                node_index.get((bus, NEUTRAL), ABSENT) if bus in topology.with_neutral else EARTH
                for bus in topology.buses
            ]
        ),
        is_earthed=np.array([bus in topology.earthed for bus in topology.buses]),
    )

    def to_pu(volts: dict[Node, complex]) -> Array:
        solved = [volts[node] / topology.base_v[node[0]] for node in nodes]
        return np.concatenate([solved, *(source.voltage for source in voltage_sources)])

    return circuit, to_pu


def _convert_element(
    element: DssElement, node_index: dict[Node, int], topology: Topology, branch: int, far_bus: str
) -> CircuitElement:
    base_v = np.array([topology.base_v[bus] for bus, _ in element.nodes])
    return CircuitElement(
        np.array([node_index.get(node, EARTH) for node in element.nodes]),
        topology.admittance_pu(element.siemens, element.nodes),
        counts_as_loss=not element.is_shunt,
        branch=branch,
        end=np.array([bus == far_bus for bus, _ in element.nodes], int),
        limit=element.limit_a * base_v / 1000 if branch >= 0 else np.inf,
    )
