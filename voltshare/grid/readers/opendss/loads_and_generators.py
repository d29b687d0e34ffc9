"""Read the loads, generators, PV systems and storage units of an OpenDSS circuit, with their phases and profiles."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from voltshare.errors import InputError, listing
from voltshare.grid.load_models import VoltageDependence
from voltshare.grid.network import GridUnit, LoadShape
from voltshare.grid.phase_connections import PHASES, parse_wiring
from voltshare.grid.readers.opendss.elements import NEUTRAL, active_nodes, primitive_admittance
from voltshare.grid.readers.opendss.engine import activate_each, get_property
from voltshare.grid.readers.opendss.load_shapes import DssLoadShape, DssLoadShapes, pv_output_kva
from voltshare.grid.readers.opendss.script_files import DssScript
from voltshare.grid.readers.opendss.topology import PHASE_NUMBERS, Topology
from voltshare.notes import Assumption

_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1)}  # voltage exponents of P and Q, by load model
_EXPONENTIAL, _ZIP = 4, 8
_VARIABLE, _EXEMPT = 0, 2  # `LoadMult` scales a load of the first status always, and of the second in yearly mode


class DssLoadsAndGenerators:
    """The energised loads, generators and storage units of a solved circuit, as `units`, with their load `shapes`."""

    def __init__(self, engine: Any, topology: Topology, script: DssScript, shapes: DssLoadShapes) -> None:
        self._engine, self._topology, self._script = engine, topology, script
        self._file_name, self._shapes = script.name, shapes
        self._wired_nodes = {node for element in topology.elements for node in element.nodes}
        self.units: list[GridUnit] = []
        self.shapes: dict[str, LoadShape] = {}
        self._names_by_note: dict[str, list[str]] = {}
        circuit = engine.ActiveCircuit
        for collection, read in (
            (circuit.Loads, self._read_load),
            (circuit.Generators, self._read_generator),
            (circuit.PVSystems, self._read_pv_system),
            (circuit.Storages, self._read_storage),
        ):
            for _ in activate_each(collection):
                self._name = circuit.ActiveCktElement.Name.lower()
                if all(node in topology.energised or node[1] not in PHASE_NUMBERS for node in active_nodes(engine)):
                    self.units.append(read())
                else:
                    self._add_note(Assumption("units that are not energised are left out: {}."))

    @property
    def notes(self) -> Iterator[str]:
        """The notes on units that are left out or simplified, each with the names of those units."""
        return (text.format(listing(names, 4)) for text, names in self._names_by_note.items())

    def _add_note(self, text: str) -> None:
        self._names_by_note.setdefault(text, []).append(self._name)

    def _property(self, name: str) -> float:
        return float(get_property(self._engine, name))

    def _connected_unit(self, table: str, power_kva: complex, **fields: Any) -> GridUnit:
        """Return the active element as a `GridUnit`, with its bus and its phase connection."""
        nodes, phases = active_nodes(self._engine), self._engine.ActiveCircuit.ActiveCktElement.NumPhases
        bus, numbers = nodes[0][0], [number for _, number in nodes]
        return_numbers = np.roll(numbers, -1).tolist() if self._is_delta else [numbers[-1]] * phases
        ports = [self._port(bus, *sorted(pair)) for pair in zip(numbers[:phases], return_numbers, strict=False)]
        if (wiring := parse_wiring("+".join(ports))) is None or bus not in self._topology.position:
            raise InputError(
                f"{self._file_name}: {self._name} is on the conductors {listing(numbers)}. Only 1 to 3 for the "
                "phases, 4 for the neutral and 0 for earth can be modelled. Number them so."
            )
        if NEUTRAL in numbers and (bus, NEUTRAL) not in self._wired_nodes:
            raise InputError(
                f"{self._file_name}: {self._name} has a star point of its own, which no neutral reaches. Connect it to "
                "earth, as conductor 0, or in delta."
            )
        return GridUnit(table, self._topology.position[bus], power_kva, phase=wiring, name=self._name, **fields)

    @property
    def _is_delta(self) -> bool:
        return get_property(self._engine, "conn").lower().startswith(("d", "ll"))

    def _port(self, bus: str, lower: int, higher: int) -> str:
        letters = dict(zip(PHASE_NUMBERS, PHASES, strict=True))
        if lower == 0:
            earth_is_neutral = bus in self._topology.earthed and bus not in self._topology.with_neutral
            return letters.get(higher, "?") + ("" if earth_is_neutral else "g")
        if higher == NEUTRAL and bus in self._topology.with_neutral:
            return letters.get(lower, "?")
        return letters.get(lower, "?") + letters.get(higher, "?")

    def _drawn_kva(self) -> complex:
        """Return the complex power that the active element draws in the solved snapshot."""
        total = np.reshape(self._engine.ActiveCircuit.ActiveCktElement.Powers, (-1, 2)).sum(axis=0).round(6)
        return complex(*total)

    def _read_load(self) -> GridUnit:
        circuit = self._engine.ActiveCircuit
        load = circuit.Loads
        scale = (circuit.Solution.LoadMult if load.Status == _VARIABLE else 1.0) * self._growth(load)
        unit = self._connected_unit(
            "load", scale * complex(load.kW, load.kvar), voltage_dependence=self._dependence(load)
        )
        kvar_per_kw = np.sign(load.PF) * np.tan(np.arccos(abs(load.PF))) if self._name in self._script.with_pf else 0.0
        if load.kW < 0:
            self._add_note(Assumption("loads with negative power count as solar: {}."))
            unit = unit._replace(table="sgen", power_kva=-unit.power_kva, is_solar=True)
        if load.Status == _EXEMPT and self._script.implied_mode and self._script.time_mode == "yearly":
            unit = unit._replace(peak_kva=circuit.Solution.LoadMult * unit.power_kva)
        return self._with_profile(unit, -1 if load.kW < 0 else 1, kvar_per_kw)

    def _growth(self, load: Any) -> float:
        """Return the factor by which a load has grown until the script's `Year`. Only its admittance shows that."""
        solution = self._engine.ActiveCircuit.Solution
        stated_kva = abs(complex(load.kW, load.kvar)) * (solution.LoadMult if load.Status == _VARIABLE else 1.0)
        if not (solution.Year and stated_kva):
            return 1.0
        siemens = primitive_admittance(self._engine)[0, 1 if self._is_delta else -1]
        return round(abs(siemens) * self._rated_v(load) ** 2 * load.Phases / 1000 / abs(stated_kva), 9)

    def _rated_v(self, load: Any) -> float:
        return 1000 * load.kV / (1 if self._is_delta or load.Phases == 1 else 3**0.5)

    def _dependence(self, load: Any) -> VoltageDependence:
        active_shares = reactive_shares = (1.0, 0.0, 0.0)
        if load.Model == _ZIP:
            active_shares, reactive_shares = tuple(load.ZIPV[:3]), tuple(load.ZIPV[3:6])
            active = reactive = edge = (2.0, 1.0, 0.0)
        elif load.Model in (*_EXPONENTS, _EXPONENTIAL):
            exponents = _EXPONENTS.get(load.Model, (load.CVRwatts, load.CVRvars))
            at_edge = 0 if load.Model == _EXPONENTIAL else exponents[0]
            active, reactive, edge = ((float(exponent), 0.0, 0.0) for exponent in (*exponents, at_edge))
        else:
            raise InputError(
                f"{self._file_name}: {self._name} has model={load.Model}, which is not read. Use 1 to 5, or 8."
            )
        rated_pu = self._rated_v(load) / self._topology.base_v[active_nodes(self._engine)[0][0]]
        band = self._property("vlowpu"), load.Vminpu, load.Vmaxpu
        return VoltageDependence(rated_pu, active_shares, reactive_shares, active, reactive, edge, *band)

    def _read_generator(self) -> GridUnit:
        names = f"{self._name} {get_property(self._engine, 'yearly')} {get_property(self._engine, 'daily')}"
        unit = self._connected_unit("sgen", -self._drawn_kva(), is_solar=bool(re.search("pv|solar", names, re.I)))
        return self._with_profile(unit._replace(holds_power_factor=unit.is_solar))

    def _with_profile(self, unit: GridUnit, sign: int = 1, kvar_per_kw: float = 0.0) -> GridUnit:
        """Return the unit with its load shape as its profile, if it follows one.

        A shape in kW is used as it stands, times `sign`. Where it has no kvar, they are `kvar_per_kw` times kW.
        """
        is_fixed = get_property(self._engine, "status").lower().startswith("f")
        if is_fixed or (shape := self._shapes.active_element_shape()) is None:
            return unit
        active, reactive = shape.active, shape.reactive
        if shape.is_actual:
            reactive = kvar_per_kw * active if reactive is None else np.where(reactive, reactive, kvar_per_kw * active)
            return self._with_power_series(unit, shape, sign * (active + 1j * reactive))
        unit = unit._replace(profile=shape.name, peak_kva=unit.profile_base_kva)
        return self._record_shapes(unit, shape, active, active if reactive is None else reactive)

    def _with_power_series(self, unit: GridUnit, shape: DssLoadShape, kva: Any, size_kw: float = 0.0) -> GridUnit:
        peak_kva = complex(max(size_kw, np.abs(kva.real).max()), np.abs(kva.imag).max())
        unit = unit._replace(profile=self._name, peak_kva=peak_kva)
        return self._record_shapes(unit, shape, kva.real / (peak_kva.real or 1.0), kva.imag / (peak_kva.imag or 1.0))

    def _record_shapes(self, unit: GridUnit, shape: DssLoadShape, active: Any, reactive: Any) -> GridUnit:
        self.shapes[unit.profile_column("p")] = LoadShape(shape.interval_s, active)
        self.shapes[unit.profile_column("q")] = LoadShape(shape.interval_s, reactive)
        return unit

    def _read_pv_system(self) -> GridUnit:
        has_fixed_kvar = self._name in self._script.with_kvar
        unit = self._connected_unit("sgen", -self._drawn_kva(), is_solar=True, holds_power_factor=not has_fixed_kvar)
        unit = unit._replace(modules_kw=self._property("pmpp"))
        has_temperatures = any(get_property(self._engine, kind) for kind in ("tyearly", "tdaily", "tduty"))
        if has_temperatures and get_property(self._engine, "p-tcurve"):
            self._add_note(
                Assumption("these PV systems keep their stated temperature, and follow no temperature shape: {}.")
            )
        if (shape := self._shapes.active_element_shape()) is None:
            return unit
        size_kw = min(self._property("pmpp"), self._property("kva"))
        return self._with_power_series(unit, shape, pv_output_kva(self._engine, shape.active), size_kw)

    def _read_storage(self) -> GridUnit:
        """Read the active storage unit. Its reserve is never used, and so does not count as capacity."""
        reserve, rated_kw = self._property("%reserve") / 100, min(self._property("kwrated"), self._property("kva"))
        if self._shapes.active_element_shape():
            self._add_note(
                Assumption("as background, these storage units keep their stated power, and follow no shape: {}.")
            )
        return self._connected_unit(
            "storage",
            self._drawn_kva(),
            rated_kw=rated_kw,
            capacity_kwh=self._property("kwhrated") * (1 - reserve),
            max_p_kw=rated_kw,
            min_p_kw=-rated_kw,
            efficiency=self._property("%effcharge") * self._property("%effdischarge") / 1e4,
            state_of_charge=float(np.clip((self._property("%stored") / 100 - reserve) / (1 - reserve or 1.0), 0, 1)),
        )
