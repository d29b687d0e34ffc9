"""Build a three-phase circuit from the sequence impedances of a network whose branches are symmetric.

The positive sequence is the balanced model itself, so equal phases give exactly its results. The negative sequence
differs only in the sign of a phase shift. The zero sequence comes from the source, or is assumed and stated in a note.
"""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.grid.circuit import BALANCED_PHASORS, EARTH, Circuit, CircuitElement, Conductors, VoltageSource
from voltshare.grid.network import Branch, Network, ZeroSequence
from voltshare.grid.tree import Tree, build_tree, component_labels
from voltshare.notes import Assumption

_FROM_SEQUENCES = np.column_stack([np.ones(3), BALANCED_PHASORS, BALANCED_PHASORS.conj()])
_PROJECTIONS = np.array([np.outer(column, column.conj()) / 3 for column in _FROM_SEQUENCES.T])
_IDEAL_IMPEDANCE = 1e-7  # relative to the median branch; it replaces an impedance of zero
_LEAKAGE_ADMITTANCE = 1e-6  # likewise; this zero-sequence path keeps unearthed parts from floating
_STIFFEST_SOURCE = 1e-9  # relative to its other sequences, which rounding would swamp if it were smaller
_WEAK_SOURCE = 0.3  # the power behind a source, as a share of its short-circuit power


def with_sequence_circuit(network: Network, zero_sequence_ratio: float | None, place: str) -> Network:
    """Return a copy of the network with its three-phase circuit. `place` prefixes the ratio's name in messages."""
    tree, notes = build_tree(network), list(network.notes)
    zero_sequences = _zero_sequences(network, zero_sequence_ratio, place, notes)
    notes += _weak_source_notes(network, tree)
    median_z = float(np.median([abs(branch.impedance) for branch in network.branches if branch.impedance] or [1e-4]))
    ends, is_earthed = tree.terminals.node.T, _earthed_nodes(tree, zero_sequences)
    elements = [
        _branch_element(branch, zero, index, ends[index], _IDEAL_IMPEDANCE * median_z)
        for index, (branch, zero) in enumerate(zip(network.branches, zero_sequences, strict=True))
        if tree.terminals.edge[index] >= 0
    ]
    for bus in np.flatnonzero(network.shunt).tolist():
        node, shunt = tree.node_of_bus[bus], network.shunt[bus]
        elements.append(
            CircuitElement(_phase_nodes(node), _to_phase_domain([[[shunt * is_earthed[node]]], [[shunt]], [[shunt]]]))
        )
    leak = _to_phase_domain([[[-1j * _LEAKAGE_ADMITTANCE / median_z]], [[0]], [[0]]])
    elements += [CircuitElement(_phase_nodes(node), leak) for node in np.flatnonzero(~is_earthed).tolist()]

    slack_buses = {int(tree.node_of_bus[bus]): bus for bus in network.slack_pu}.values()
    sources = [
        VoltageSource(bus, _phase_nodes(tree.size + index), network.slack_pu[bus] * BALANCED_PHASORS)
        for index, bus in enumerate(slack_buses)
    ]
    elements += [_source_element(network, tree, source, _IDEAL_IMPEDANCE**1.5 * median_z) for source in sources]
    circuit = Circuit(
        Conductors.from_elements(elements, 3 * (tree.size + len(sources))),
        tuple(sources),
        phase_node=3 * tree.node_of_bus[:, None] + np.arange(3),
        neutral_node=np.full(len(network.buses), EARTH),
        is_earthed=is_earthed[tree.node_of_bus],
    )
    return replace(network, circuit=circuit, zero_sequence_ratio=zero_sequence_ratio, notes=tuple(notes))


def _zero_sequences(network: Network, ratio: float | None, place: str, notes: list[str]) -> list[ZeroSequence]:
    without_data = [branch for branch in network.branches if branch.zero_sequence is None and branch.impedance]
    lines = [branch.name for branch in without_data if not network.is_transformer(branch)]
    if lines and ratio is None:
        raise InputError(
            f"{network.source} gives no zero-sequence impedance for {listing(lines, 4)}, which a check on three phases "
            f"needs. Give r0 and x0, or set {place}zero_sequence_ratio, which is 4 for a neutral as thick as a phase."
        )
    if lines:
        notes.append(
            f"{network.source}: the zero-sequence impedance of {len(lines):,} of its lines is assumed to be "
            f"{ratio:g} times the positive-sequence impedance."
        )
    elif ratio is not None:
        notes.append(
            Assumption(f"{place}zero_sequence_ratio is not used, as every line has its own zero-sequence impedance.")
        )
    if trafos := [branch.name for branch in without_data if network.is_transformer(branch)]:
        notes.append(
            f"{network.source}: the windings of {listing(trafos, 4)} are assumed to be delta to earthed star, with "
            "equal zero-sequence and positive-sequence impedances."
        )
    notes += _assumption_notes(network)
    return [
        branch.zero_sequence or _assumed_zero_sequence(branch, network, ratio or 1.0) for branch in network.branches
    ]


def _assumption_notes(network: Network) -> list[str]:
    """Return one note for each value that the reader assumed, with the branches that lack it."""
    assumed_for: dict[str, list[str]] = {}
    for branch in network.branches:
        for sentence in branch.zero_sequence.assumptions if branch.zero_sequence else ():
            assumed_for.setdefault(sentence, []).append(branch.name)
    return [f"{network.source}: {sentence.format(listing(names, 4))}" for sentence, names in assumed_for.items()]


def _weak_source_notes(network: Network, tree: Tree) -> list[str]:
    """Return a note on each source whose short-circuit power is implausibly small for the power behind it.

    The balanced model ignores that value, so a file may hold any. On three phases it can keep the flow from converging.
    """
    notes, root = [], tree.root[tree.node_of_bus]
    for bus, (_, negative) in network.slack_impedances.items():
        power_kva = max(abs(kva[root == root[bus]].sum()) for kva in (network.load_kva, network.generation_kva))
        if power_kva * abs(negative) > _WEAK_SOURCE:
            notes.append(
                f"{network.source}: s_sc_max_mva at bus {network.buses[bus]!r} is implausibly small for the "
                f"{power_kva / 1000:,.3g} MVA behind it. The three-phase flow may then find no solution. Correct that "
                "value, or leave it blank for an ideal source."
            )
    return notes


def _assumed_zero_sequence(branch: Branch, network: Network, ratio: float) -> ZeroSequence:
    if not network.is_transformer(branch):
        return ZeroSequence(ratio * branch.impedance, branch.from_shunt, branch.to_shunt)
    if network.base_kv[branch.from_bus] < network.base_kv[branch.to_bus]:
        return ZeroSequence(None, 1 / branch.impedance, 0j, earthed_ends=(True, False))
    return ZeroSequence(None, 0j, 1 / branch.impedance, earthed_ends=(False, True))


def _earthed_nodes(tree: Tree, zero_sequences: list[ZeroSequence]) -> Array:
    """Return whether the zero sequence joins each node to a slack bus or to a transformer's earthed star point."""
    ends = tree.terminals.node.T
    component = component_labels(
        tree.size, ends[np.array([zero.impedance is not None for zero in zero_sequences], bool)]
    )
    earths = np.array([zero.earthed_ends for zero in zero_sequences], bool).reshape(-1, 2)
    return np.isin(component, component[np.append(ends[earths], np.flatnonzero(tree.parent < 0))])


def _phase_nodes(node: int) -> Array:
    return 3 * node + np.arange(3)


def _to_phase_domain(by_sequence: list) -> Array:
    """Convert zero-, positive- and negative-sequence admittances to phases. Each phase has a third of the power."""
    terminals = len(by_sequence[0])
    return np.einsum("sij,skl->ikjl", np.array(by_sequence, complex), _PROJECTIONS).reshape(3 * terminals, -1) / 3


def _two_port(series: complex, from_shunt: complex, to_shunt: complex, tap: complex) -> list[list[complex]]:
    return [[(series + from_shunt) / abs(tap) ** 2, -series / np.conj(tap)], [-series / tap, series + to_shunt]]


def _branch_element(branch: Branch, zero: ZeroSequence, index: int, ends: Array, min_z: float) -> CircuitElement:
    def admittance(impedance: complex) -> complex:
        return 1 / impedance if abs(impedance) > min_z else -1j / min_z

    tap = branch.ratio * np.exp(1j * np.radians(branch.shift_degree))
    pi_section = (admittance(branch.impedance), branch.from_shunt, branch.to_shunt)
    zero_admittance = 0j if zero.impedance is None else admittance(zero.impedance)
    # A phase shift of an odd multiple of 60 degrees means reversed windings, which reverse the zero sequence too.
    zero_tap = branch.ratio * (-1) ** round(branch.shift_degree / 60)
    sequences = [
        _two_port(zero_admittance, zero.from_shunt, zero.to_shunt, zero_tap),
        _two_port(*pi_section, tap),
        _two_port(*pi_section, np.conj(tap)),
    ]
    limit = np.repeat([branch.from_rating_kva, branch.to_rating_kva], 3) / 3
    nodes = np.concatenate([_phase_nodes(end) for end in ends])
    return CircuitElement(nodes, _to_phase_domain(sequences), True, index, np.repeat([0, 1], 3), limit)


def _source_element(network: Network, tree: Tree, source: VoltageSource, ideal_z: float) -> CircuitElement:
    """Return the element that joins a source to its slack bus.

    It fixes the positive-sequence voltage. The other two sequences may see the impedance of the upstream grid.
    """
    zero, negative = network.slack_impedances.get(source.bus, (ideal_z, ideal_z))
    positive = max(ideal_z, _STIFFEST_SOURCE * max(abs(zero), abs(negative)))
    sequences = [_two_port(1 / impedance, 0j, 0j, 1) for impedance in (zero, positive, negative)]
    return CircuitElement(
        np.append(source.nodes, _phase_nodes(tree.node_of_bus[source.bus])), _to_phase_domain(sequences)
    )
