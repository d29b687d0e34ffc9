"""Prepare the user's own OpenDSS circuit for the check on phases, and read its ratings from the engine again."""

from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.network import Network, OpenDssSource
from voltshare.grid.validation.to_opendss import CheckCircuit, RatedElement

ADDED_LOAD = "voltshare_"  # the start of the name of each load that the check adds
CONSTANT_POWER = "kw=0 kvar=0 model=1 status=fixed vlowpu=0 vminpu=0 vmaxpu=1000"  # a load's, at any voltage
_UNIT_CLASSES = ("load.", "generator.", "pvsystem.", "storage.")
_DEFAULT_LINE_AMPS = 400.0


def script_circuit(network: Network, source: OpenDssSource) -> CheckCircuit:
    """Return the script's circuit, in which each unit that is still the grid's own is a load whose power can be set.

    A load keeps its own connection and voltage dependence. Other units become constant power on their own conductors.
    """
    engine = source.build()
    circuit, unit_loads = engine.ActiveCircuit, {}
    position = {unit.name: index for index, unit in enumerate(network.units) if unit.name}
    for name in [name.lower() for name in circuit.AllElementNames if name.lower().startswith(_UNIT_CLASSES)]:
        if name in position and name.startswith("load."):
            circuit.SetActiveElement(name)
            circuit.ActiveCktElement.Properties("status").Val = "fixed"
            unit_loads[position[name]] = name.partition(".")[2]
            continue
        if name in position:
            unit_loads[position[name]] = _add_load_in_place_of(engine, name)
        circuit.Disable(name)
    circuit.Solution.Year = 0  # any growth is already in the units' power

    base_kv = {bus.Name.lower(): bus.kVBase for bus in circuit.ActiveBus}
    shunts = {element.Name.lower() for element in circuit.PDElements if element.IsShunt}
    base_v = np.array([1000 * base_kv[bus] or 1000.0 for bus in network.buses])
    return CheckCircuit(engine, list(network.buses), base_v, _rated(engine, network, source), shunts, unit_loads)


def _add_load_in_place_of(engine: Any, name: str) -> str:
    engine.ActiveCircuit.SetActiveElement(name)
    element, load = engine.ActiveCircuit.ActiveCktElement, f"{ADDED_LOAD}{engine.ActiveCircuit.Loads.Count}"
    connection = " ".join(f"{key}={element.Properties(key).Val}" for key in ("phases", "conn", "kv"))
    engine.Text.Command = f'new load.{load} {connection} bus1="{element.BusNames[0]}" {CONSTANT_POWER}'
    return load


def _rated(engine: Any, network: Network, source: OpenDssSource) -> list[RatedElement]:
    circuit, rated = engine.ActiveCircuit, []
    position = {bus: index for index, bus in enumerate(network.buses)}
    for name in [element.Name.lower() for element in circuit.PDElements]:
        circuit.SetActiveElement(name)
        element = circuit.ActiveCktElement
        buses = list(dict.fromkeys(bus.partition(".")[0].lower() for bus in element.BusNames))
        if len(buses) != 2 or not set(buses) <= position.keys():
            continue
        ends, amps = (position[buses[0]], position[buses[1]]), element.NormalAmps
        if name.startswith("transformer."):
            rated.append(RatedElement(name, ends, _winding_limits_a(engine, name)))
        elif name in source.rated_elements or (name.startswith("line.") and 0 < amps != _DEFAULT_LINE_AMPS):
            rated.append(RatedElement(name, ends, amps))
    return rated


def _winding_limits_a(engine: Any, name: str) -> Array:
    """Return the rated current of each conductor of a transformer. A winding's last one is its star point."""
    transformer, phases = engine.ActiveCircuit.Transformers, engine.ActiveCircuit.ActiveCktElement.NumPhases
    transformer.Name, limits = name.partition(".")[2], []
    for winding in range(transformer.NumWindings):
        transformer.Wdg = winding + 1
        phase_kv = transformer.kV if phases == 1 else transformer.kV / 3**0.5
        limits += [transformer.kVA / phases / phase_kv] * phases + [np.inf]
    return np.array(limits)
