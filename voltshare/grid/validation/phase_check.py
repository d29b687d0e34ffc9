"""Check every clearing on three phases independently, with OpenDSS's power flow.

The circuit is the user's own script, or is built from the source's own sequence data. Each prosumer's power goes on the
bus and the phases that its table names. The check shares with our own three-phase model only which phases each bus has,
and whether it has a neutral or an earth to which their voltages are measured.
"""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.circuit import EARTH
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.grid.validation.injections import Injections
from voltshare.grid.validation.script_circuit import ADDED_LOAD, CONSTANT_POWER, script_circuit
from voltshare.grid.validation.source_phase_data import stated_injections
from voltshare.grid.validation.to_opendss import to_opendss

_NODE_NUMBERS = {"g": 0, "a": 1, "b": 2, "c": 3}
_NEUTRAL = 4
_TOLERANCE_PU, _MAX_ITERATIONS = 1e-7, 1000


@dataclass(frozen=True)
class PhaseResult:
    """The voltages, the loss and the loadings that OpenDSS finds."""

    v_pu: Array  # buses by phases; NaN where a bus lacks a phase
    loss_kw: float
    loading_percent: Array  # by branch: the highest of any conductor between its two buses, or NaN without a rating


def highest_between_buses(network: Network, buses: Array, values: Array) -> Array:
    """Return, for each branch, the highest of the values that belong to its two buses. `buses` has two rows."""
    size = len(network.buses)
    pairs = np.sort(np.hstack([network.branch_ends, buses]), axis=0)
    _, pair = np.unique(pairs[0] * size + pairs[1], return_inverse=True)
    highest = np.full(len(pair), np.nan)
    np.fmax.at(highest, pair[len(network.branches) :], values)
    return highest[pair[: len(network.branches)]]


class _PhaseChecker:
    """An OpenDSS circuit with a constant-power load between each pair of conductors at which power is injected."""

    def __init__(self, network: Network) -> None:
        assert network.circuit
        source = network.opendss_source
        self._model = script_circuit(network, source) if source else to_opendss(network)
        self._circuit = self._model.engine.ActiveCircuit
        self._has_phase, self._is_earthed = network.circuit.has_phase, network.circuit.is_earthed
        self._neutral = np.where(network.circuit.neutral_node == EARTH, 0, _NEUTRAL)
        self._port_loads: dict[tuple[int, int, int], str] = {}
        self._stated = list(_background_injections(network))
        self._source_pu = {source.Name: source.pu for source in self._circuit.Vsources}
        solution = self._circuit.Solution
        solution.Tolerance, solution.MaxIterations = _TOLERANCE_PU, _MAX_ITERATIONS
        self._build_admittance()
        self._index_conductors()

    def _conductor_pairs(self, bus: int, wiring: str) -> list[tuple[int, int]]:
        """Return the pairs of OpenDSS's node numbers among which a wiring shares its power equally."""
        present = "".join(phase for phase, has in zip("abc", self._has_phase[bus], strict=True) if has)
        pairs = []
        for term in wiring.split("+") if wiring not in ("", "abc") else wiring or present:
            first = _NODE_NUMBERS[term[0]]
            usual_return = int(self._neutral[bus]) if self._is_earthed[bus] else first % 3 + 1
            pairs.append((first, _NODE_NUMBERS[term[1]] if len(term) == 2 else usual_return))
        return pairs

    def _build_admittance(self) -> None:
        """Build the system's matrix, and find the nodes across which voltages are measured.

        OpenDSS puts each load's admittance into that matrix, and a large negative one would make it diverge. So the
        matrix is built while the check's own loads are zero.
        """
        for name in self._circuit.Loads.AllNames:
            if name.startswith(ADDED_LOAD):
                self._set_load(name, 0j)
        self._model.engine.YMatrix.BuildYMatrixD(2, True)  # 2 is the whole matrix
        row = {name.lower(): index for index, name in enumerate(self._circuit.AllNodeNames)}
        self._voltage_rows = np.full((2, *self._has_phase.shape), -1)  # the last row is earth
        for bus, name in enumerate(self._model.bus_names):
            for first, second in self._conductor_pairs(bus, ""):
                self._voltage_rows[:, bus, first - 1] = (
                    row[f"{name}.{first}"],
                    row[f"{name}.{second}"] if second else -1,
                )

    def _index_conductors(self) -> None:
        """Find the conductors that count in the loss, and those that are rated, in the engine's list of all."""
        elements = self._circuit.PDElements
        names, sizes = (
            [name.lower() for name in elements.AllNames],
            elements.AllNumConductors * elements.AllNumTerminals,
        )
        self._counts_as_loss = np.repeat([name not in self._model.without_loss for name in names], sizes)
        self._limit_a, self._buses = np.full(sizes.sum(), np.inf), np.zeros((2, sizes.sum()), int)
        ends = dict(zip(names, zip(sizes.cumsum() - sizes, sizes.cumsum(), strict=True), strict=True))
        for element in self._model.rated:
            conductors = slice(*ends[element.name])
            self._limit_a[conductors], self._buses[:, conductors] = element.limit_a, np.c_[list(element.buses)]

    def _set_load(self, name: str, injection_kva: complex) -> None:
        load = self._circuit.Loads
        load.Name = name
        load.kW, load.kvar = -injection_kva.real, -injection_kva.imag

    def _set_powers(self, feeder: Feeder, injections: Injections) -> None:
        units = feeder.network.units
        unit_change_kva = np.broadcast_to(feeder.unit_change_kva, len(units)).tolist()
        changes = [
            (unit.bus, unit.phase, kva) for unit, kva in zip(units, unit_change_kva, strict=True) if not unit.name
        ]
        by_port: dict[tuple[int, int, int], complex] = defaultdict(complex)
        for bus, wiring, kva in (*self._stated, *changes, *_market_injections(feeder, injections)):
            for pair in (pairs := self._conductor_pairs(bus, wiring) if kva else []):
                by_port[bus, *pair] += kva / len(pairs)
        self._add_loads([port for port in by_port if port not in self._port_loads])
        for port, name in self._port_loads.items():
            self._set_load(name, by_port[port])
        for index, name in self._model.unit_loads.items():
            self._set_load(name, units[index].injection_kva + unit_change_kva[index])

    def _add_loads(self, ports: list[tuple[int, int, int]]) -> None:
        for bus, first, second in ports:
            name = self._port_loads[bus, first, second] = f"{ADDED_LOAD}{self._circuit.Loads.Count}"
            nodes, kv = f"{self._model.bus_names[bus]}.{first}.{second}", self._model.base_v[bus] / 1000
            self._model.engine.Text.Command = f'new load.{name} phases=1 bus1="{nodes}" kv={kv} {CONSTANT_POWER}'
        if ports:
            self._build_admittance()

    def _set_sources(self, slack_pu: Array | None) -> None:
        for source in self._circuit.Vsources:
            if slack_pu is None:
                source.pu = self._source_pu[source.Name]
                continue
            bus = self._model.bus_names.index(self._circuit.ActiveCktElement.BusNames[0].partition(".")[0].lower())
            source.pu = slack_pu[bus] * self._model.base_v[bus] * 3**0.5 / (1000 * source.BasekV)

    def solve(self, feeder: Feeder, injections: Injections, slack_pu: Array | None) -> PhaseResult | None:
        """Solve one step from no load. `slack_pu` is by bus, and None keeps the sources' own voltages."""
        from dss import DSSException

        self._set_powers(feeder, injections)
        self._set_sources(slack_pu)
        self._model.engine.YMatrix.SolutionInitialized = False
        with suppress(DSSException):
            self._circuit.Solution.SolveNoControl()
            if self._circuit.Solution.Converged and np.isfinite(self._circuit.AllBusVolts).all():
                return self._result(feeder.network)
        return None

    def _result(self, network: Network) -> PhaseResult:
        volts, elements = np.append(_as_complex(self._circuit.AllBusVolts), 0), self._circuit.PDElements
        base_v = self._model.base_v * np.where(self._is_earthed, 1, 3**0.5)
        v_pu = np.abs(volts[self._voltage_rows[0]] - volts[self._voltage_rows[1]]) / base_v[:, None]
        is_rated = np.isfinite(self._limit_a)
        loading = 100 * np.abs(_as_complex(elements.AllCurrents))[is_rated] / self._limit_a[is_rated]
        return PhaseResult(
            np.where(self._has_phase, v_pu, np.nan),
            float(_as_complex(elements.AllPowers).real[self._counts_as_loss].sum()),
            highest_between_buses(network, self._buses[:, is_rated], loading),
        )


def _as_complex(pairs: Array) -> Array:
    return np.ascontiguousarray(pairs).view(complex)


def _background_injections(network: Network) -> Iterator[tuple[int, str, complex]]:
    """Yield the bus, wiring and stated injection of the grid's own units, except those that its script defines."""
    if network.pandapower_net is not None:
        return stated_injections(network)
    return ((unit.bus, unit.phase, unit.injection_kva) for unit in network.units if not unit.name)


def _market_injections(feeder: Feeder, injections: Injections) -> Iterator[tuple[int, str, complex]]:
    """Yield the bus, wiring and injection of each prosumer, and of the reactive support."""
    wirings = [""] * len(injections.bus) if injections.phase is None else injections.phase.tolist()
    yield from zip(injections.bus.tolist(), wirings, injections.prosumer_kva.tolist(), strict=True)
    evenly_kvar = injections.support_kvar.copy()
    if units := feeder.support_units:
        bus_capacity_kvar = np.bincount(units.bus, units.capacity_kvar)
        for bus, wiring, capacity_kvar in zip(*units, strict=True):
            if 0 < capacity_kvar < np.inf:
                kvar = injections.support_kvar[bus] * capacity_kvar / bus_capacity_kvar[bus]
                evenly_kvar[bus] -= kvar
                yield bus, wiring, 1j * kvar
    yield from ((bus, "", 1j * evenly_kvar[bus]) for bus in np.flatnonzero(np.abs(evenly_kvar) > 1e-12).tolist())


_checkers: WeakKeyDictionary[Network, _PhaseChecker] = WeakKeyDictionary()
_checker_lock = threading.Lock()  # a checker's engine is shared, and each step writes into it


def run_opendss(feeder: Feeder, injections: Injections, slack_pu: Array) -> PhaseResult | None:
    """Run OpenDSS's power flow for these injections, in addition to the grid's own units. None if it diverges.

    `slack_pu` is the operator's choice, by node. It is used only if the feeder has a range for the slack voltage.
    """
    chosen_pu = slack_pu[feeder.tree.node_of_bus] if feeder.slack_range_pu else None
    with _checker_lock:
        if feeder.network not in _checkers:
            _checkers[feeder.network] = _PhaseChecker(feeder.network)
        return _checkers[feeder.network].solve(feeder, injections, chosen_pu)
