"""Convert an OpenDSS feeder into a `Network`: its balanced equivalent, with the three-phase circuit attached."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError, listing
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import SOURCE_SHAPE, Branch, GridUnit, Network, OpenDssSource
from voltshare.grid.readers.opendss.balanced_equivalent import (
    add_source_impedance,
    bus_shunts,
    equivalent_branch,
    group_into_banks,
)
from voltshare.grid.readers.opendss.comparison.differences import difference_notes, differing_units, mismatch_by_bus
from voltshare.grid.readers.opendss.comparison.reference import (
    ReferenceSolution,
    control_states,
    sample_times_s,
    solve_reference,
)
from voltshare.grid.readers.opendss.elements import read_passive_elements, read_sources
from voltshare.grid.readers.opendss.load_shapes import DssLoadShapes
from voltshare.grid.readers.opendss.loads_and_generators import DssLoadsAndGenerators
from voltshare.grid.readers.opendss.script_files import DssScript
from voltshare.grid.readers.opendss.snapshot import settle_controls, solve_snapshot
from voltshare.grid.readers.opendss.three_phase_circuit import build_circuit
from voltshare.grid.readers.opendss.topology import Topology
from voltshare.grid.three_phase.power_flow import base_three_phase_flow
from voltshare.notes import Assumption, with_prefix

_MAX_MISMATCH_PU = 1e-5
_MIN_LOCATED_SHARE = 0.8  # figures use coordinates only if this share of the buses has them


def network_from_opendss(script: DssScript, background: bool, open_branches: Sequence[str]) -> Network:
    """Solve a script in OpenDSS, convert its circuit, and compare what we make of it with OpenDSS's own solution."""
    notes: list[str] = []
    engine = solve_snapshot(script, open_branches, notes)
    if not (sources := read_sources(engine)):
        raise InputError(f"{script.name} has no source in service. Enable its vsource.")
    topology = Topology(engine, sources, read_passive_elements(engine, script), script.name)
    if deenergised := [bus for bus in topology.phases if bus not in topology.position]:
        notes.append(Assumption(f"buses that are not energised are left out: {listing(deenergised)}."))
    banks, shapes = group_into_banks(topology, sources), DssLoadShapes(engine, script)
    grid_units = DssLoadsAndGenerators(engine, topology, script, shapes)
    source_shape = shapes.source_shape(topology.base_v)
    branches = [equivalent_branch(bank, topology) for bank in banks]
    for source in sources:
        notes += add_source_impedance(branches, source, topology)
    circuit, to_pu = build_circuit(topology, sources, banks)
    network = Network(
        script.name,
        tuple(topology.buses),
        base_kv=np.array([topology.base_v[bus] for bus in topology.buses]) * 3**0.5 / 1000,
        slack_pu={source.bus: round(float(abs(source.voltage[0])), 12) for source in circuit.sources},
        branches=tuple(branches),
        load_kva=_power_by_bus([unit for unit in grid_units.units if unit.table != "sgen"], topology),
        generation_kva=_power_by_bus([unit for unit in grid_units.units if unit.table == "sgen"], topology),
        shunt=bus_shunts(topology),
        xy=_coordinates(script, topology, branches),
        listed_units=tuple(grid_units.units),
        load_shapes=grid_units.shapes | ({SOURCE_SHAPE: source_shape} if source_shape else {}),
        circuit=circuit,
        opendss_source=OpenDssSource(
            partial(solve_snapshot, script, open_branches, []),
            frozenset(element.name for element in topology.elements if np.isfinite(element.limit_a).any()),
        ),
    )
    feeder = Feeder.from_network(network)  # raises an error if the grid has a loop
    mismatch_pu = _verify_voltages(feeder, engine, to_pu(topology.volts))

    references = _solve_unaltered(script, open_branches, network, shapes, len(topology.volts))
    notes += [*grid_units.notes, *shapes.notes, *difference_notes(feeder, control_states(engine), references, to_pu)]
    all_notes = (*script.notes, *(with_prefix(f"{script.name}: ", note) for note in notes))
    network = replace(network, notes=all_notes, opendss_mismatch_pu=mismatch_pu)
    return network if background else network.without_units()


def _solve_unaltered(
    script: DssScript, open_branches: Sequence[str], network: Network, shapes: DssLoadShapes, node_count: int
) -> Iterator[ReferenceSolution]:
    """Return OpenDSS's own solutions of the script, as a snapshot and at a sample of times."""
    # Without shapes, only the dispatch of a generator or a storage unit can change over time.
    changes = shapes.by_element or any(unit.table != "load" for unit in network.units)
    times_s = sample_times_s(shapes.by_element, node_count) if changes else []
    engine = settle_controls(script, open_branches, [])
    for element, shape in shapes.from_other_modes.items():  # they have a note, and must not hide other differences
        engine.Text.Command = f'edit "{element}" {script.time_mode}="{shape}"'
    return solve_reference(engine, script.time_mode, times_s, [unit.name for unit in network.units])


def _power_by_bus(units: list[GridUnit], topology: Topology) -> Array:
    bus, kva = np.array([unit.bus for unit in units], int), np.array([unit.power_kva for unit in units], complex)
    return sum_by(bus, kva, len(topology.buses))


def _verify_voltages(feeder: Feeder, engine: Any, solved_pu: Array) -> float:
    """Return the largest voltage difference in p.u. between our power flow and OpenDSS's, or raise if it is too large.

    Both solve the circuit with its controls held and its generators at constant power, so they must agree.
    """
    network = feeder.network
    try:
        flow = base_three_phase_flow(feeder)
    except RuntimeError:  # the matrix is singular
        flow = None
    if flow is None:
        raise InputError(
            f"{network.source}: its power flow does not converge here, though it does in OpenDSS. Look for a neutral "
            "or a star point that is not earthed, and for loads connected to earth in an unearthed part of the grid."
        )
    mismatch = mismatch_by_bus(network, flow.voltage, solved_pu)
    if not mismatch.max() <= _MAX_MISMATCH_PU:
        (snapshot,) = solve_reference(engine, "", [], [unit.name for unit in network.units])
        suspects = listing(differing_units(feeder, snapshot, solved_pu)) or "its source and its loads"
        raise InputError(
            f"{network.source}: OpenDSS's voltage at bus {network.buses[mismatch.argmax()]!r} is {mismatch.max():.2g} "
            "p.u. from ours, so the script uses something that is not modelled. Look for unusual settings of "
            f"{suspects}, and remove them."
        )
    return float(mismatch.max())


def _coordinates(script: DssScript, topology: Topology, branches: list[Branch]) -> Array | None:
    """Return the buses' coordinates, or None if too few are known. A bus without any takes those of a neighbour."""
    xy = np.array([script.coordinates.get(bus, (np.nan, np.nan)) for bus in topology.buses])
    if np.isfinite(xy).all(axis=1).mean() < _MIN_LOCATED_SHARE:
        return None
    pairs = [(branch.from_bus, branch.to_bus) for branch in branches]
    for known, other in (*pairs, *(pair[::-1] for pair in pairs[::-1])):
        xy[other] = xy[other] if np.isfinite(xy[other]).all() else xy[known]
    return xy if np.isfinite(xy).all() and np.ptp(xy, axis=0).any() else None
