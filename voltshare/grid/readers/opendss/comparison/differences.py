"""Name each element that a run treats otherwise than OpenDSS does, and say by how much.

Each unit's power is computed by our model at OpenDSS's voltages, so that one difference does not make its neighbours
differ too. Our own power flow then shows what all the differences together do to the voltages.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, how_many, listing
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import SOURCE_SHAPE, Network
from voltshare.grid.readers.opendss.comparison.reference import ReferenceSolution
from voltshare.grid.readers.opendss.elements import Node
from voltshare.grid.three_phase.background_power import phase_background
from voltshare.grid.three_phase.power_flow import solve_three_phase_flow
from voltshare.notes import Assumption

_POWER_TOLERANCE, _POWER_TOLERANCE_KVA = 1e-3, 1e-3  # a share of the unit's power, and a least amount
_NOTABLE_PU, _MAX_UNEXPLAINED_PU = 1e-4, 1e-3
_FAR_FROM_STATED = 0.25  # as a share of its power. An impedance load differs by 0.21 at 1.1 p.u.
_HOW_WE_TREAT = {  # by class of unit
    "load": "loads follow their shape and voltage model, with no CVR curve or cut-off voltage",
    "generator": "generators follow their shape, whatever their model, kv, vminpu, vmaxpu, dispatch and fuel",
    "pvsystem": "PV systems follow their shape, whatever their model, kv, vminpu, vmaxpu and temperature",
    "storage": "storage in the background keeps its stated power, and never runs full or empty",
}


class _Comparison(NamedTuple):
    """Our values at one time, beside OpenDSS's."""

    reference: ReferenceSolution
    injection_kva: Array  # by unit
    mismatch_pu: Array  # by bus, and 0 if our power flow diverges, which a run reports itself

    @property
    def unit_error_kva(self) -> Array:
        """How far each unit's power is from OpenDSS's, or 0 where that is within the tolerance."""
        error = np.abs(self.injection_kva - self.reference.injection_kva)
        return error * (error > _POWER_TOLERANCE * np.abs(self.injection_kva) + _POWER_TOLERANCE_KVA)


def difference_notes(
    feeder: Feeder,
    held_states: dict[str, float],
    references: Iterable[ReferenceSolution],
    to_pu: Callable[[dict[Node, complex]], Array],
) -> Iterator[str]:
    """Yield the notes on how the feeder differs from OpenDSS's solutions, or raise if no element explains a difference.

    `held_states` are the states in which a run holds the controls. `to_pu` orders voltages by our circuit's nodes.
    """
    network, compared, unsolved = feeder.network, list[_Comparison](), list[str]()
    for reference in references:
        if reference.volts is None:
            unsolved.append(_when(reference))
        else:
            compared.append(_compare(feeder, reference, to_pu(reference.volts)))
    if unsolved:
        yield f"OpenDSS finds no power flow for the script as written {listing(unsolved, 4)}, so that is not compared."
    yield from _control_notes(held_states, compared)
    if compared:
        yield from _unit_notes(network, compared)
        yield from _rated_voltage_notes(network, compared[0].reference)
        yield from _voltage_notes(network, held_states, compared)


def differing_units(feeder: Feeder, reference: ReferenceSolution, their_pu: Array) -> list[str]:
    """Return the names of the units whose power differs from that in one solution of OpenDSS's."""
    error_kva = _compare(feeder, reference, their_pu).unit_error_kva
    return [feeder.network.units[index].name for index in np.flatnonzero(error_kva)]


def _compare(feeder: Feeder, reference: ReferenceSolution, their_pu: Array) -> _Comparison:
    network, background = feeder.network, phase_background(feeder.network)
    assert network.circuit
    rated_kva = stated_kva = np.array([unit.injection_kva for unit in network.units], complex)
    slack_pu = feeder.tree.slack_pu
    if (time_s := reference.time_s) is not None:
        # OpenDSS takes the nearest point, and the first lies one interval after midnight.
        factors = {
            name: shape.factors[(round(time_s / shape.interval_s) - 1) % len(shape.factors)]
            for name, shape in network.load_shapes.items()
        }
        p, q = (np.array([factors.get(unit.profile_column(part), 1.0) for unit in network.units]) for part in "pq")
        base_kva = np.array([unit.profile_base_kva * (1 if unit.table == "sgen" else -1) for unit in network.units])
        rated_kva = base_kva.real * p + 1j * base_kva.imag * q
        slack_pu = np.full_like(slack_pu, factors[SOURCE_SHAPE]) if SOURCE_SHAPE in factors else slack_pu
        feeder = replace(feeder, unit_change_kva=rated_kva - stated_kva)
    effect_kva = background.voltage_effect_kva(feeder, (network.circuit.port_incidence @ their_pu)[background.port])
    flow = solve_three_phase_flow(feeder, np.zeros(0, int), np.zeros(0, complex), slack_pu)
    mismatch_pu = mismatch_by_bus(network, flow.voltage if flow else their_pu, their_pu)
    return _Comparison(reference, rated_kva + effect_kva, mismatch_pu)


def mismatch_by_bus(network: Network, our_pu: Array, their_pu: Array) -> Array:
    """Return the largest difference between two sets of node voltages at each bus, over its phases."""
    assert network.circuit
    return (
        np.abs(network.circuit.phase_voltage_matrix @ (our_pu - their_pu)).reshape(len(network.buses), -1).max(axis=1)
    )


def _when(reference: ReferenceSolution) -> str:
    return "in the snapshot" if reference.time_s is None else f"at hour {round(reference.time_s / 3600, 2):g}"


def _power(kva: complex) -> str:
    return f"{round(kva.real, 3) + 0:.5g} kW and {round(kva.imag, 3) + 0:.5g} kvar"


def _control_notes(held_states: dict[str, float], compared: list[_Comparison]) -> Iterator[str]:
    """Yield the states in which controls are held. Those that OpenDSS moves come first, with their range there."""
    moved, still = [], []
    for name, held in held_states.items():
        states = [held, *(comparison.reference.control_states[name] for comparison in compared)]
        if min(states) == max(states):
            still.append(f"{name} at {held:.5g}")
        else:
            moved.append(f"{name} at {held:.5g} (from {min(states):.5g} to {max(states):.5g} in OpenDSS)")
    if taps := [text for text in moved + still if text.startswith("regcontrol.")]:
        yield (
            Assumption(
                "its regulators do not move during a run. They stay on the taps that they take with the file's own "
                f"loads: {listing(taps)}."
            )
        )
    if switches := [text for text in moved + still if not text.startswith("regcontrol.")]:
        yield (
            Assumption(
                "these controls keep the number of closed steps or phases that they take with the file's own loads: "
                f"{listing(switches, max(4, min(len(moved), 12)))}."
            )
        )


def _unit_notes(network: Network, compared: list[_Comparison]) -> Iterator[str]:
    """Yield a note for each class of unit that differs, with the largest differences first."""
    error_kva = np.array([comparison.unit_error_kva for comparison in compared])
    largest_kva, by_class = error_kva.max(axis=0), dict[str, list[str]]()
    for index in np.argsort(-largest_kva, kind="stable")[: np.count_nonzero(largest_kva)]:
        unit, worst = network.units[index], compared[error_kva[:, index].argmax()]
        sign, verb = (1, "gives") if unit.table == "sgen" else (-1, "draws")
        texts = by_class.setdefault(unit.name.partition(".")[0], [])
        ours, theirs = (_power(sign * values.injection_kva[index]) for values in (worst, worst.reference))
        in_full = f"{unit.name} {verb} {ours} {_when(worst.reference)}, but {theirs} in OpenDSS"
        texts.append(f"{unit.name} differs by {largest_kva[index]:.3g} kVA" if texts else in_full)
    for dss_class, texts in by_class.items():
        yield f"{listing(texts)}. One possible cause is that here {_HOW_WE_TREAT[dss_class]}."


def _rated_voltage_notes(network: Network, snapshot: ReferenceSolution) -> Iterator[str]:
    """Yield a note on the loads that draw far more or less than they state. Their `kv` is likely to be wrong."""
    far = [
        f"{unit.name} ({abs(kva):.3g} kVA, not {abs(unit.power_kva):.3g})"
        for unit, kva in zip(network.units, snapshot.injection_kva.tolist(), strict=True)
        if unit.voltage_dependence and abs(kva - unit.injection_kva) > _FAR_FROM_STATED * abs(unit.power_kva) + 1e-6
    ]
    if far and snapshot.time_s is None:
        yield (
            "these loads are far from their rated voltage, so in OpenDSS and in the background they do not draw their "
            f"stated power: {listing(far)}. Check their kv. It is 12.47 unless stated, and is the voltage across the "
            "load if that has one phase."
        )


def _voltage_notes(network: Network, held_states: dict[str, float], compared: list[_Comparison]) -> Iterator[str]:
    def describe(comparison: _Comparison) -> str:
        bus, mismatch_pu = network.buses[comparison.mismatch_pu.argmax()], comparison.mismatch_pu.max()
        return f"{_when(comparison.reference)}, OpenDSS's voltage at bus {bus!r} is {mismatch_pu:.2g} p.u. from ours"

    for comparison in compared:
        is_explained = comparison.unit_error_kva.any() or comparison.reference.control_states != held_states
        if not is_explained and comparison.mismatch_pu.max() > _MAX_UNEXPLAINED_PU:
            raise InputError(
                f"{network.source}: {describe(comparison)}, though its loads, generators and controls agree. Look for "
                "unusual settings of its source and of its solution mode, and remove them."
            )
    worst = max(compared, key=lambda comparison: comparison.mismatch_pu.max().round(5))  # the earliest of equals
    if worst.mismatch_pu.max() > _NOTABLE_PU:
        yield f"{describe(worst)}. That is the largest difference in {how_many(len(compared), 'solution')} compared."
