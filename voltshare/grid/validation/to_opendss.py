"""Build a grid in OpenDSS from its sequence impedances, for the check on phases of a source that is no OpenDSS script.

The positive sequence is that of the network's branches, which pandapower confirms in every step. The zero sequence and
the ratings are read from the source again. All buses are referred to 1 kV, so a transformer has only its off-nominal
ratio and its phase shift.
"""

from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.network import Branch, Network
from voltshare.grid.opendss_engine import new_engine
from voltshare.grid.tree import component_labels
from voltshare.grid.validation.source_data import branch_limits_ka
from voltshare.grid.validation.source_phase_data import ZeroSequenceT, upstream_impedances, zero_sequence

_BASE_OHM = 1000.0  # at 1 kV and 1 kVA
_NEGLIGIBLE, _OPEN = 1e-7, 1e8  # OpenDSS has no ideal short or open circuit; these are relative to nearby impedances


class RatedElement(NamedTuple):
    """An element whose currents are limited, with the two buses of the branch that it belongs to."""

    name: str
    buses: tuple[int, int]
    limit_a: Array | float  # one limit, or one for each conductor over all of its terminals


class CheckCircuit(NamedTuple):
    """A circuit in an OpenDSS engine, with what the check needs to read its results."""

    engine: Any
    bus_names: list[str]  # the engine's name for each bus of the network
    base_v: Array  # by bus, from phase to neutral
    rated: list[RatedElement]
    without_loss: set[str]  # the shunts, whose power is no loss, and the ideal elements, where it is only rounding
    unit_loads: dict[int, str]  # the loads that stand for the network's units, by the position of the unit


def to_opendss(network: Network) -> CheckCircuit:
    """Return the network's branches, shunts and sources as an OpenDSS circuit without loads."""
    builder = _Builder(network)
    engine = new_engine()
    engine.Text.Commands(builder.commands)
    base_v = np.full(len(network.buses), 1000 / 3**0.5)
    return CheckCircuit(engine, builder.bus_names, base_v, builder.rated, builder.without_loss, {})


class _Builder:
    """The commands that build a network. Impedances and admittances are passed per unit."""

    def __init__(self, network: Network) -> None:
        assert network.circuit
        self.commands = ["new circuit.check", "disable vsource.source"]
        self.rated: list[RatedElement] = []
        self.without_loss: set[str] = set()
        self._typical = float(
            np.median([abs(branch.impedance) for branch in network.branches if branch.impedance] or 1e-4)
        )
        limits_a = 1000 * branch_limits_ka(network) * network.base_kv[network.branch_ends]
        is_closed = np.array([not (branch.from_open or branch.to_open) for branch in network.branches], bool)
        is_ideal = np.array([branch.is_ideal for branch in network.branches], bool)
        is_fused = is_ideal & np.isinf(limits_a[0])
        groups = component_labels(len(network.buses), network.branch_ends.T[is_fused & is_closed])
        self.bus_names = [f"b{group}" for group in groups]

        for name, bus in {self.bus_names[bus]: bus for bus in network.slack_pu}.items():
            self._add_source(name, network.slack_pu[bus], *upstream_impedances(network, bus))
        for index in np.flatnonzero(~is_fused).tolist():
            branch = network.branches[index]
            self._add_branch(f"x{index}", branch, zero_sequence(network, branch), limits_a[:, index])
        for bus, name in enumerate(self.bus_names):
            # No zero-sequence current flows in an unearthed part, so this path to earth only keeps it from floating.
            zero = network.shunt[bus] if network.circuit.is_earthed[bus] else -1e-3j / self._typical
            self.without_loss.update(self._add_shunt(name, network.shunt[bus], zero))

    def _new(self, dss_class: str, properties: str) -> str:
        name = f"{dss_class}.e{len(self.commands)}"
        self.commands.append(f"new {name} {properties}")
        return name

    def _add_source(self, bus: str, voltage_pu: float, zero: complex, negative: complex) -> None:
        ideal = 1j * _NEGLIGIBLE * self._typical
        impedances = f"z1={_ohm(ideal)} z2={_ohm(negative or ideal)} z0={_ohm(zero or ideal)}"
        self._new("vsource", f"bus1={bus} basekv=1 pu={voltage_pu} {impedances}")

    def _add_branch(self, name: str, branch: Branch, zero: ZeroSequenceT, limit_a: Array) -> None:
        start = f"{name}from" if branch.from_open else self.bus_names[branch.from_bus]
        stop = f"{name}to" if branch.to_open else self.bus_names[branch.to_bus]
        buses = (branch.from_bus, branch.to_bus)
        if _is_plain_line(branch, zero):
            self.rated.append(RatedElement(self._add_line(start, stop, branch, zero), buses, np.repeat(limit_a, 3)))
            return
        # Other branches consist of several elements, so a short link at each end carries the current that is rated.
        short = 1j * _NEGLIGIBLE * max(abs(branch.impedance), self._typical)
        near, middle, far = f"{name}near", f"{name}middle", f"{name}far"
        links = self._add_series(start, near, short, short), self._add_series(stop, far, short, short)
        self.rated += [RatedElement(link, buses, limit) for link, limit in zip(links, limit_a, strict=True)]
        self.without_loss.update(links)
        if branch.ratio != 1 or branch.shift_degree:
            near = self._add_ideal_transformer(near, branch, abs(short))
        half = branch.impedance / 2 or short
        for end, leg in ((near, zero.from_leg), (far, zero.to_leg)):
            self._add_series(end, middle, half, 1j * _OPEN * abs(half) if leg is None else leg or short)
        self._add_shunt(near, branch.from_shunt, zero.from_shunt)
        self._add_shunt(far, branch.to_shunt, zero.to_shunt)
        is_isolated = zero.from_leg is None and zero.to_leg is None
        self._add_shunt(middle, 0j, -1j / abs(half) if is_isolated else zero.middle_shunt, abs(half))

    def _add_line(self, start: str, stop: str, branch: Branch, zero: ZeroSequenceT) -> str:
        assert zero.from_leg is not None and zero.to_leg is not None
        shortest = _NEGLIGIBLE * self._typical
        z1, z0 = (
            _BASE_OHM * (impedance if abs(impedance) > shortest else 1j * shortest)
            for impedance in (branch.impedance, zero.from_leg + zero.to_leg)
        )
        b1, b0 = (2e6 * shunt.imag / _BASE_OHM for shunt in (branch.from_shunt, zero.from_shunt))  # in microsiemens
        values = f"r1={z1.real} x1={z1.imag} r0={z0.real} x0={z0.imag} b1={b1} b0={b0}"
        return self._new("line", f"bus1={start} bus2={stop} length=1 {values}")

    def _add_series(self, start: str, stop: str, positive: complex, zero: complex) -> str:
        """Add a symmetric impedance. It is given as a matrix, as OpenDSS converts sequences to only six digits."""
        own, mutual = _BASE_OHM * (zero + 2 * positive) / 3, _BASE_OHM * (zero - positive) / 3
        triangle = "[{0} | {1} {0} | {1} {1} {0}]"
        matrices = f"rmatrix={triangle.format(own.real, mutual.real)} xmatrix={triangle.format(own.imag, mutual.imag)}"
        return self._new("reactor", f"bus1={start} bus2={stop} {matrices}")

    def _add_shunt(self, bus: str, positive: complex, zero: complex, series_z: float = 0.0) -> list[str]:
        """Add an admittance to earth in each sequence that has one, and return the names of the elements.

        A zero-sequence shunt may be almost a short circuit. Its positive sequence is then open relative to `series_z`.
        """
        names = []
        if positive:
            names.append(self._add_series(bus, f"{bus}.0.0.0", 1 / positive, 1j * _OPEN / abs(positive)))
        if zero:
            names.append(self._add_series(bus, f"{bus}.0.0.0", 1j * _OPEN * max(1 / abs(zero), series_z), 1 / zero))
        return names

    def _add_ideal_transformer(self, primary: str, branch: Branch, reactance: float) -> str:
        """Add the branch's ratio and phase shift behind a bus, and return the bus of the secondary side.

        As in a zigzag transformer, each secondary phase is a chain of windings on the three primary phases. That gives
        any shift. A shift by an odd multiple of 60 degrees reverses the windings, and so the zero sequence too.
        """
        secondary, shift = f"{primary}turned", np.radians(branch.shift_degree)
        zero_sign = (-1) ** round(branch.shift_degree / 60)
        turns = (zero_sign + 2 * np.cos(shift - 2 * np.pi / 3 * np.arange(3))) / (3 * branch.ratio)
        used = np.flatnonzero(np.abs(turns) > 1e-9).tolist()
        for phase in range(3):
            chain = [phase + 1, *(10 * (link + 1) + phase for link in range(len(used) - 1)), 0]
            for lag, top, bottom in zip(used, chain, chain[1:], strict=False):
                nodes = f"{top}.{bottom}" if turns[lag] > 0 else f"{bottom}.{top}"
                winding = self._new(
                    "transformer",
                    f"phases=1 buses=[{primary}.{(phase + lag) % 3 + 1}.0 {secondary}.{nodes}] "
                    f"kvs=[1 {abs(turns[lag])}] kvas=[{turns[lag] ** 2 / reactance} {turns[lag] ** 2 / reactance}] "
                    "xhl=100 %loadloss=0 ppm_antifloat=0",
                )
                self.without_loss.add(winding)
        return secondary


def _is_plain_line(branch: Branch, zero: ZeroSequenceT) -> bool:
    """Return whether OpenDSS's `Line` can stand for the branch: a symmetric pi section without conductance."""
    shunts = (branch.from_shunt, zero.from_shunt), (branch.to_shunt, zero.to_shunt)
    has_line_shunts = shunts[0] == shunts[1] and not np.real(shunts).any() and not zero.middle_shunt
    is_unturned = branch.ratio == 1 and not branch.shift_degree
    return has_line_shunts and is_unturned and None not in (zero.from_leg, zero.to_leg)


def _ohm(impedance: complex) -> str:
    return f"[{_BASE_OHM * impedance.real} {_BASE_OHM * impedance.imag}]"
