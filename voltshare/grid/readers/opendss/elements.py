"""Read the lines, transformers, capacitors, reactors and sources of a solved circuit, as OpenDSS models them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.circuit import BALANCED_PHASORS
from voltshare.grid.readers.opendss.engine import activate_each, get_property
from voltshare.grid.readers.opendss.script_files import DssScript
from voltshare.grid.readers.opendss.snapshot import PASSIVE_CLASSES, enabled_elements

Node = tuple[str, int]  # a bus and the number of a conductor there: 0 is earth, 1 to 3 the phases, and 4 the neutral
NEUTRAL = 4
_DEFAULT_AMPS = 400.0  # what OpenDSS gives a line that has no rating
_KM_BY_UNIT = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)  # by OpenDSS's unit code


@dataclass(frozen=True, eq=False)
class DssElement:
    """An OpenDSS element with its primitive admittance matrix. Arrays are by conductor, over all of its terminals."""

    name: str
    nodes: list[Node]
    siemens: Array
    limit_a: Array | float = np.inf
    is_shunt: bool = False
    length_km: float = np.nan
    earthed_buses: tuple[str, ...] = ()  # the buses at which a transformer has a star point
    source_volts: Array | None = None

    @property
    def is_transformer(self) -> bool:
        """Whether the element is of OpenDSS's class `Transformer`."""
        return self.name.startswith("transformer.")

    @property
    def buses(self) -> list[str]:
        """The buses of the element's terminals, in order and without repeats."""
        return list(dict.fromkeys(bus for bus, _ in self.nodes))

    @property
    def node_pairs(self) -> list[tuple[Node, Node]]:
        """The pairs of nodes between which power can flow, excluding earth. An open conductor has no admittance."""
        half = len(self.nodes) // 2
        is_closed = np.abs(self.siemens) > 1e-9
        pairs = np.argwhere(is_closed).tolist() if self.is_transformer else [(k, k + half) for k in range(half)]
        nodes = [(self.nodes[row], self.nodes[column]) for row, column in pairs if is_closed[row, column]]
        return [pair for pair in nodes if all(number for _, number in pair)]


def active_nodes(engine: Any) -> list[Node]:
    """Return the node of each conductor of the active element, over all of its terminals."""
    element = engine.ActiveCircuit.ActiveCktElement
    buses = [name.partition(".")[0].lower() for name in element.BusNames for _ in range(element.NumConductors)]
    return list(zip(buses, element.NodeOrder.tolist(), strict=True))


def primitive_admittance(engine: Any) -> Array:
    """Return the active element's admittance matrix in siemens, among its conductors."""
    values = np.ascontiguousarray(engine.ActiveCircuit.ActiveCktElement.Yprim).view(complex)
    return values.reshape(round(len(values) ** 0.5), -1).T


def read_sources(engine: Any) -> list[DssElement]:
    """Return the enabled voltage sources, each with its internal admittance and its three phase voltages."""
    return [
        DssElement(
            f"vsource.{source.Name}",
            active_nodes(engine)[:3],
            primitive_admittance(engine)[:3, :3],
            source_volts=1000
            * source.pu
            * source.BasekV
            / 3**0.5
            * np.exp(1j * np.radians(source.AngleDeg))
            * BALANCED_PHASORS,
        )
        for source in activate_each(engine.ActiveCircuit.Vsources)
    ]


def read_passive_elements(engine: Any, script: DssScript) -> list[DssElement]:
    """Return the enabled lines, transformers, capacitors and reactors, with their current limits."""
    circuit, elements = engine.ActiveCircuit, []
    shunts = {element.Name.lower() for element in activate_each(circuit.PDElements) if element.IsShunt}
    for name in (name for name in enabled_elements(engine) if name.startswith(PASSIVE_CLASSES)):
        common = (name, active_nodes(engine), primitive_admittance(engine))
        if name.startswith("transformer."):
            dss_element = _read_transformer(engine, *common)
        elif name.startswith("line."):
            dss_element = _read_line(engine, script, *common)
        else:
            limit_a = circuit.ActiveCktElement.NormalAmps if name in script.with_rating else np.inf
            dss_element = DssElement(*common, limit_a, is_shunt=name in shunts)
        if len(dss_element.buses) > 2:
            raise InputError(f"{script.name}: {name} joins three buses, which cannot be modelled. Replace it.")
        if not np.isfinite(dss_element.siemens).all():
            raise InputError(f"{script.name}: {name} has no impedance that OpenDSS can use. Correct it.")
        elements.append(dss_element)
    return elements


def _read_line(engine: Any, script: DssScript, name: str, nodes: list[Node], siemens: Array) -> DssElement:
    line = engine.ActiveCircuit.Lines
    line.Name = name.partition(".")[2]
    line_and_code = {name, f"linecode.{line.LineCode.lower()}"}
    is_stated = line.NormAmps != _DEFAULT_AMPS or bool(
        line_and_code & script.with_rating or line.Geometry or line.Spacing
    )
    limit_a = line.NormAmps if is_stated and line.NormAmps > 0 else np.inf
    return DssElement(name, nodes, siemens, limit_a, length_km=line.Length * _KM_BY_UNIT[line.Units])


def _read_transformer(engine: Any, name: str, nodes: list[Node], siemens: Array) -> DssElement:
    """Read a transformer. Each winding is rated at its own kVA, without the 10% that OpenDSS adds."""
    transformer, phases = engine.ActiveCircuit.Transformers, int(get_property(engine, "phases"))
    transformer.Name = name.partition(".")[2]
    limit_a, earthed = np.full((transformer.NumWindings, phases + 1), np.inf), []
    for winding in range(transformer.NumWindings):
        transformer.Wdg, terminal = winding + 1, nodes[winding * (phases + 1) : (winding + 1) * (phases + 1)]
        limit_a[winding, :phases] = transformer.kVA / transformer.kV * (1 if phases == 1 else 3**0.5 / phases)
        if (phases == 1 or not transformer.IsDelta) and any(number in (0, NEUTRAL) for _, number in terminal):
            earthed.append(terminal[0][0])
    return DssElement(name, nodes, siemens, limit_a.ravel(), earthed_buses=tuple(earthed))
