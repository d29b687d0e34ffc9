"""Derive the balanced equivalent of an OpenDSS circuit, on which the market clears.

A branch of the equivalent stands for one element, or for a bank whose elements serve different phases. Its parameters
are found as an engineer would measure them. Balanced voltages at the near end, with the far end open, give its ratio
and its shunt admittance. Balanced currents drawn at the far end give its impedance, which for a three-phase line is the
positive-sequence impedance. A branch with fewer phases counts as having three such phases.
"""

from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from voltshare.arrays import Array
from voltshare.grid.network import Branch
from voltshare.grid.readers.opendss.elements import NEUTRAL, DssElement, Node
from voltshare.grid.readers.opendss.topology import PHASE_NUMBERS, Topology
from voltshare.notes import Assumption

_SHUNT_TOLERANCE_KVA = 1e-6
_NOTABLE_RESISTANCE = 1e-3  # a source's resistance gets a note above this share of the largest branch impedance
_RANK_TOLERANCE = 1e-12  # for the pseudo-inverse: a delta winding leaves its common-mode voltage undefined


class ElementBank(NamedTuple):
    """The elements between two buses that form one balanced branch, such as three single-phase regulators."""

    near: str  # the bus that is nearer to the source
    far: str
    elements: list[DssElement]


def group_into_banks(topology: Topology, sources: list[DssElement]) -> list[ElementBank]:
    """Group the energised series elements into banks. Parallel elements, on the same conductors, stay apart."""
    series = [
        element
        for element in topology.elements
        if any(start[0] != end[0] and start in topology.energised for start, end in element.node_pairs)
    ]
    series = [element for element in series if all(bus in topology.position for bus in element.buses)]
    graph = nx.Graph([element.buses for element in series])
    graph.add_nodes_from(topology.buses)
    layers = nx.bfs_layers(graph, [source.buses[0] for source in sources])
    depth = {bus: distance for distance, layer in enumerate(layers) for bus in layer}
    banks_by_buses: dict[tuple[str, str], list[ElementBank]] = {}
    for element in series:
        near, far = sorted(element.buses, key=lambda bus: (depth[bus], bus))
        banks = banks_by_buses.setdefault((near, far), [])
        match = next(
            (
                bank
                for bank in banks
                if all(_phase_nodes(other, far) != _phase_nodes(element, far) for other in bank.elements)
            ),
            None,
        )
        if match:
            match.elements.append(element)
        else:
            banks.append(ElementBank(near, far, [element]))
    return [bank for banks in banks_by_buses.values() for bank in banks]


def _phase_nodes(element: DssElement, bus: str) -> set[Node]:
    return {node for node in element.nodes if node[0] == bus and node[1] in PHASE_NUMBERS}


def _admittance(elements: list[DssElement], nodes: list[Node], topology: Topology, series_only: bool = False) -> Array:
    """Return the elements' joint admittance matrix among these nodes, in p.u. `series_only` omits line charging."""
    total = np.zeros((len(nodes), len(nodes)), complex)
    for element in elements:
        siemens, half = element.siemens, len(element.nodes) // 2
        if series_only and not element.is_transformer:
            siemens = np.kron([[-1, 1], [1, -1]], siemens[:half, half:])
        incidence = np.array([[element_node == node for node in nodes] for element_node in element.nodes], float)
        total += incidence.T @ siemens @ incidence
    return topology.admittance_pu(total, nodes)


def _balanced_voltages(nodes: list[Node], topology: Topology) -> Array:
    """Return voltages of 1 p.u. at one bus's phase nodes, with the solved angles rounded to multiples of 60 degrees."""
    bus = nodes[0][0]
    solved = topology.phase_voltages_pu(bus)
    sextants = np.round(np.angle(solved / solved[0]) / (np.pi / 3))
    by_number = dict(zip(topology.phases[bus], np.exp(1j * np.pi / 3 * sextants), strict=True))
    return np.array([by_number.get(number, 0j) for _, number in nodes])


def equivalent_branch(bank: ElementBank, topology: Topology) -> Branch:
    """Return a bank's balanced branch, from the open-circuit test and the load test in the module's docstring."""
    nodes = sorted({node for element in bank.elements for node in element.nodes if node[1]})
    near, far = ([node for node in nodes if node[0] == bus] for bus in (bank.near, bank.far))
    y_series, far_side = _admittance(bank.elements, near + far, topology, series_only=True), slice(len(near), None)
    far_impedance = np.linalg.pinv(y_series[far_side, far_side], rtol=_RANK_TOLERANCE)

    near_voltage = _balanced_voltages(near, topology)
    open_circuit = -far_impedance @ y_series[far_side, : len(near)] @ near_voltage
    voltage = np.concatenate([near_voltage, open_circuit])
    shunt = complex(voltage.conj() @ _admittance(bank.elements, near + far, topology) @ voltage)
    shunt = complex(max(shunt.real, 0), shunt.imag) if abs(shunt) > _SHUNT_TOLERANCE_KVA else 0j

    far_current = _test_currents(far, topology)
    phases = np.count_nonzero(_balanced_voltages(far, topology))
    impedance = complex(far_current.conj() @ far_impedance @ far_current) / phases / 3
    if any(element.is_transformer for element in bank.elements):
        ratio = float(phases / abs(far_current.conj() @ open_circuit))
        shunts = 0j, shunt * ratio**2  # OpenDSS puts the magnetising branch behind the leakage impedance
    else:
        ratio, shunts = topology.base_v[bank.far] / topology.base_v[bank.near], (shunt / 2, shunt / 2)
    return Branch(
        " + ".join(element.name for element in bank.elements),
        topology.position[bank.near],
        topology.position[bank.far],
        complex(max(impedance.real, 0), impedance.imag),
        *shunts,
        ratio=ratio,
        from_rating_kva=_rating_kva(bank.elements, bank.near, topology),
        to_rating_kva=_rating_kva(bank.elements, bank.far, topology),
        length_km=bank.elements[0].length_km,
    )


def _test_currents(nodes: list[Node], topology: Topology) -> Array:
    """Return currents that draw equal power on each phase. Their sum returns by the neutral, earth or the phases."""
    current, numbers = _balanced_voltages(nodes, topology), [number for _, number in nodes]
    if NEUTRAL in numbers:
        current[numbers.index(NEUTRAL)] = -current.sum()
    elif nodes[0][0] not in topology.earthed and len(nodes) > 1:
        current -= current.mean()
    return current


def _rating_kva(elements: list[DssElement], bus: str, topology: Topology) -> float:
    limits_a = [
        np.full(len(element.nodes), element.limit_a)[[node_bus == bus for node_bus, _ in element.nodes]]
        for element in elements
    ]
    return 3 * float(np.concatenate(limits_a).min()) * topology.base_v[bus] / 1000


def bus_shunts(topology: Topology) -> Array:
    """Return each bus's balanced shunt admittance in p.u., from the elements that connect to that bus alone."""
    shunt = np.zeros(len(topology.buses), complex)
    for element in (element for element in topology.elements if len(element.buses) == 1):
        if nodes := sorted({node for node in element.nodes if node[1]}):
            voltage = _balanced_voltages(nodes, topology)
            shunt[topology.position[element.buses[0]]] += (
                voltage.conj() @ _admittance([element], nodes, topology) @ voltage
            )
    return shunt


def add_source_impedance(branches: list[Branch], source: DssElement, topology: Topology) -> Iterator[str]:
    """Add a source's impedance to the branch that leaves its bus, if there is exactly one, and yield any note.

    A slack bus has no impedance of its own. `branches` is changed in place, but only once the result is iterated.
    """
    voltage = _balanced_voltages(source.nodes, topology)
    impedance = voltage.conj() @ np.linalg.solve(topology.admittance_pu(source.siemens, source.nodes), voltage) / 9
    outgoing = [index for index, branch in enumerate(branches) if branch.from_bus == topology.position[source.buses[0]]]
    if len(outgoing) != 1:
        yield Assumption(
            f"the impedance of {source.name} counts in the three-phase results, but not in the balanced ones."
        )
        return
    first = branches[outgoing[0]]
    branches[outgoing[0]] = first._replace(impedance=first.impedance + complex(impedance) / first.ratio**2)
    if impedance.real > _NOTABLE_RESISTANCE * max(abs(branch.impedance) for branch in branches):
        yield (
            Assumption(
                f"in the balanced results, the impedance of {source.name} is part of {first.name}. So they include its "
                "loss, unlike the three-phase results, and the slack bus keeps its set voltage."
            )
        )
