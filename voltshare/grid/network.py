"""The data model of a grid: buses, branches, loads and generators, in the one form that every reader produces.

Electrical values are per unit on a 1 kVA base, so that powers come out in kW and kvar.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.circuit import Circuit
from voltshare.grid.load_models import VoltageDependence
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.table_summary import TableSummary

UNIT_TABLES = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")  # pandapower's tables of units
SOURCE_SHAPE = "own source:voltage"  # the key among `load_shapes` of the slack bus's voltage in p.u.


class ZeroSequence(NamedTuple):
    """A branch's pi section in the zero sequence."""

    impedance: complex | None  # None where zero-sequence current cannot pass
    from_shunt: complex
    to_shunt: complex
    earthed_ends: tuple[bool, bool] = (False, False)  # whether each end is a star point that earths its side
    assumptions: tuple[str, ...] = ()  # what is taken for data that the source lacks; each is a sentence about `{}`


class LoadShape(NamedTuple):
    """A profile of scaling factors at equal intervals. It starts at midnight on 1 January, and repeats."""

    interval_s: float
    factors: Array


class Branch(NamedTuple):
    """A line, transformer or switch, modelled as an ideal transformer at the from end followed by a pi section."""

    name: str
    from_bus: int
    to_bus: int
    impedance: complex
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    ratio: float = 1.0
    shift_degree: float = 0.0
    from_rating_kva: float = np.inf  # the current limit, as the power that it carries at 1 p.u.
    to_rating_kva: float = np.inf
    from_open: bool = False
    to_open: bool = False
    element: tuple[str, int] | None = None  # the table and index in a pandapower source
    length_km: float = np.nan
    zero_sequence: ZeroSequence | None = None  # None if the source gives no zero-sequence data

    @property
    def is_ideal(self) -> bool:
        """Whether the branch is an ideal switch, with no impedance, no shunt and a turns ratio of 1."""
        return self.impedance == 0 and self.ratio == 1 and self.from_shunt == self.to_shunt == 0

    def with_impedance_divided(self, divisor: float) -> "Branch":
        """Return a copy whose series impedances, in the positive and the zero sequence, are divided by `divisor`."""
        zero = self.zero_sequence
        if zero and zero.impedance:
            zero = zero._replace(impedance=zero.impedance / divisor)
        return self._replace(impedance=self.impedance / divisor, zero_sequence=zero)


class GridUnit(NamedTuple):
    """A load, generator or storage unit of the grid."""

    table: str  # "load", "sgen" or "storage", as pandapower calls them
    bus: int
    power_kva: complex  # consumed by a load or a storage unit, produced by a generator
    profile: str = ""
    is_solar: bool = False
    rated_kw: float = np.nan
    capacity_kwh: float = np.nan
    max_p_kw: float = np.nan  # a storage unit's limits, with pandapower's sign: charging is positive
    min_p_kw: float = np.nan
    efficiency: float = np.nan  # for the round trip
    state_of_charge: float = np.nan
    self_discharge: float = np.nan  # the share that is lost in a day
    plant_profile: str = ""  # the profile of the generator that a SimBench storage unit includes
    phase: str = ""  # its wiring, as defined in `phase_connections.py`
    voltage_dependence: VoltageDependence | None = None  # used on three phases only; None is constant power
    peak_kva: complex | None = None  # the power that its P and Q profiles scale, if that is not `power_kva`
    holds_power_factor: bool = False  # whether its reactive power is scaled and curtailed with its active power
    modules_kw: float = np.nan  # the peak power of a solar unit's modules, where the source states it apart
    name: str = ""  # its name in an OpenDSS source, such as `load.bakery`

    @property
    def injection_kva(self) -> complex:
        """The unit's complex power, signed so that an injection into the grid is positive."""
        return self.power_kva if self.table == "sgen" else -self.power_kva

    @property
    def profile_base_kva(self) -> complex:
        """The complex power that the unit's profile factors multiply."""
        return self.power_kva if self.peak_kva is None else self.peak_kva

    def profile_column(self, part: str) -> str:
        """Return the name of the unit's profile among a scenario's time series. `part` is "p" or "q"."""
        suffix = f"_{part}load" if self.table == "load" or self.peak_kva is not None else ""
        return f"own {self.table}:{self.profile}{suffix}"


class OpenDssSource(NamedTuple):
    """The user's own OpenDSS circuit, on which the three-phase check runs."""

    build: Callable[[], Any]  # returns a new engine that holds the circuit, with its controls settled and switched off
    rated_elements: frozenset[str]  # those whose rating the script states, as OpenDSS gives every element a default


@dataclass(frozen=True, eq=False)
class Network:
    """A grid as it was read from its source. `load_kva`, `generation_kva` and `shunt` are totals by bus."""

    source: str
    buses: tuple[str, ...]
    base_kv: Array
    slack_pu: dict[int, float]
    branches: tuple[Branch, ...]
    load_kva: Array
    generation_kva: Array
    shunt: Array
    xy: Array | None = None
    notes: tuple[str, ...] = ()
    table_summary: TableSummary | None = None  # how the user's branch table was read, if that is the source
    stated_limits_pu: Array | None = None  # a row of two voltage limits for each bus; only `init` uses them
    pandapower_net: Any = None  # a copy of the user's own network, where there is one
    pandapower_bus: Array | None = None
    pandapower_profiles: Mapping[str, Any] = field(default_factory=dict)  # that network's `profiles`, unchanged
    listed_units: tuple[GridUnit, ...] | None = None  # None where the source gives only totals by bus
    profiles: dict[str, Any] = field(default_factory=dict)  # SimBench's profiles: a DataFrame for each table of units
    load_shapes: dict[str, LoadShape] = field(default_factory=dict)  # from OpenDSS, by `GridUnit.profile_column`
    slack_impedances: dict[int, tuple[complex, complex]] = field(default_factory=dict)  # in zero and negative sequence
    circuit: Circuit | None = None  # the three-phase model; None if the grid is taken as balanced
    zero_sequence_ratio: float | None = None  # what that model assumes for lines that state no zero sequence
    has_asymmetric_units: bool = False  # in a pandapower source
    opendss_source: OpenDssSource | None = None
    opendss_mismatch_pu: float | None = None  # for an OpenDSS source: how far our voltages are from OpenDSS's

    @cached_property
    def bus_names(self) -> Identifiers:
        """The index that finds a bus's position from its name. For an OpenDSS source it ignores case."""
        return Identifiers(self.buses, "bus", ignore_case=self.is_from_opendss)

    @property
    def is_from_opendss(self) -> bool:
        """Whether the grid was read from an OpenDSS script."""
        return self.opendss_mismatch_pu is not None

    @property
    def has_phase_data(self) -> bool:
        """Whether the source gives data for single phases, even if the run takes the grid as balanced."""
        return self.is_from_opendss or self.has_asymmetric_units

    @cached_property
    def bus_array(self) -> Array:
        """The names of the buses, as an array."""
        return np.array(self.buses, dtype=object)

    @cached_property
    def branch_names(self) -> Array:
        """The names of the branches, as an array."""
        return np.array([branch.name for branch in self.branches], dtype=object)

    @cached_property
    def branch_ends(self) -> Array:
        """The from and to bus of each branch, shape (2, branches)."""
        return np.array([(branch.from_bus, branch.to_bus) for branch in self.branches], dtype=int).reshape(-1, 2).T

    @cached_property
    def units(self) -> tuple[GridUnit, ...]:
        """The grid's loads, generators and storage units. If the source lists none, each total by bus is one unit."""
        if self.listed_units is not None:
            return self.listed_units
        totals = {"load": self.load_kva, "sgen": self.generation_kva}
        return tuple(
            GridUnit(table, bus, complex(kva[bus]), is_solar=table == "sgen")
            for table, kva in totals.items()
            for bus in np.flatnonzero(kva).tolist()
        )

    @cached_property
    def unit_bus(self) -> Array:
        """The bus of each entry of `units`."""
        return np.array([unit.bus for unit in self.units], int)

    def is_transformer(self, branch: Branch) -> bool:
        """Return whether a branch is a transformer, judged by its pandapower table or else by its base voltages."""
        if branch.element:
            return branch.element[0] == "trafo"
        return bool(self.base_kv[branch.from_bus] != self.base_kv[branch.to_bus])

    def with_loads(self, load_kva: Array) -> "Network":
        """Return a copy with these loads added, by bus. They are added to the copy's pandapower network too."""
        loaded, net = np.flatnonzero(load_kva), copy.deepcopy(self.pandapower_net)
        if net is not None:
            import pandapower as pp

            pp.create_loads(
                net, np.asarray(self.pandapower_bus)[loaded], load_kva.real[loaded] / 1000, load_kva.imag[loaded] / 1000
            )
        units = (*self.units, *(GridUnit("load", bus, complex(load_kva[bus])) for bus in loaded.tolist()))
        return replace(self, load_kva=self.load_kva + load_kva, pandapower_net=net, listed_units=units)

    def without_units(self) -> "Network":
        """Return the grid that is left when prosumers take over its loads, generators and storage units."""
        load, net = self.load_kva.copy(), copy.deepcopy(self.pandapower_net)
        for unit in self.units:
            load[unit.bus] -= unit.power_kva * (unit.table != "sgen")
        load[np.abs(load) < 1e-9] = 0  # a ward's constant power stays; rounding error does not
        for table in UNIT_TABLES if net is not None else ():
            net[table] = net[table].iloc[:0]
        unloaded = replace(self, load_kva=load, generation_kva=0 * load, pandapower_net=net, listed_units=())
        shapes = {name: shape for name, shape in self.load_shapes.items() if name == SOURCE_SHAPE}
        return replace(unloaded, pandapower_profiles={}, profiles={}, load_shapes=shapes)


def base_ohm(base_kv: Any) -> Any:
    """Return the base impedance in ohms, for a line-to-line base voltage in kV and the base power of 1 kVA."""
    return 1000 * base_kv**2


def rating_kva(current_a: Any, base_kv: Any) -> Any:
    """Return the three-phase apparent power that a current in amperes carries at the base voltage."""
    return np.sqrt(3) * base_kv * current_a
