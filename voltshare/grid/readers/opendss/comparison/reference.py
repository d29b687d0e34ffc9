"""Solve the unaltered script in OpenDSS: as a snapshot, and at a sample of times in its time-series mode.

Its generators keep their models and voltage bands, its controls act, and the engine itself applies the load shapes.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.readers.opendss.elements import Node
from voltshare.grid.readers.opendss.engine import get_property
from voltshare.grid.readers.opendss.load_shapes import DssLoadShape
from voltshare.grid.readers.opendss.snapshot import CONTROL_CLASSES, try_solve
from voltshare.grid.readers.opendss.topology import solved_volts

_FEWEST_TIMES, _MOST_TIMES = 4, 24
_NODES_TIMES_SAMPLES = 15_000  # a larger circuit is solved at fewer times
_TOLERANCE_PU = 1e-7
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly, and never fall into step with the day
_DAY_IN_HOURS = DssLoadShape("", 3600.0, np.ones(24), None, False)


class ReferenceSolution(NamedTuple):
    """OpenDSS's solution at one time."""

    time_s: float | None  # since the shapes began, or None for the snapshot
    volts: dict[Node, complex] | None  # None if OpenDSS finds no solution
    injection_kva: Array  # by unit
    control_states: dict[str, float]


def sample_times_s(shapes: dict[str, DssLoadShape], node_count: int) -> list[float]:
    """Return the times to compare: each point of short shapes, or else some extremes and times spread over them all.

    `shapes` is by element. The extremes are those of one shape for each class of element.
    """
    distinct = [*{shape.name: shape for shape in shapes.values()}.values()] or [_DAY_IN_HOURS]
    finest_s = min(shape.interval_s for shape in distinct)
    points = round(max(shape.interval_s * len(shape.active) for shape in distinct) / finest_s)
    count = int(np.clip(_NODES_TIMES_SAMPLES // node_count, _FEWEST_TIMES, _MOST_TIMES))
    by_class = {name.partition(".")[0]: shape for name, shape in shapes.items()}.values()
    extremes = [(find(shape.active) + 1) * shape.interval_s for find in (np.argmax, np.argmin) for shape in by_class]
    spread = np.arange(points) if points <= count else np.floor(points * (np.arange(count) * _GOLDEN_RATIO % 1))
    times_s = np.append(extremes, finest_s * (spread + 1))
    # A resampled shape is exact at the middle of its intervals. The added 0.1 ms decides between two nearest points.
    times_s += 1e-4 - max(shape.interval_s * shape.is_resampled for shape in distinct) / 2
    return sorted(
        [*dict.fromkeys(times_s[times_s > max(shape.first_s for shape in distinct)].round(6).tolist())][:count]
    )


def solve_reference(engine: Any, mode: str, times_s: Sequence[float], units: list[str]) -> Iterator[ReferenceSolution]:
    """Yield the solution of an engine's circuit as a snapshot, and then at each time, with the power of these units."""
    circuit, solution = engine.ActiveCircuit, engine.ActiveCircuit.Solution
    position = {name.lower(): index for index, name in enumerate(circuit.AllElementNames)}
    control_mode, solution.Tolerance = solution.ControlMode, _TOLERANCE_PU

    def solve(time_s: float | None) -> ReferenceSolution:
        # Controls that never settle stop the solution, which then goes on with them as they are.
        is_solved = try_solve(engine) or solution.Converged
        volts = solved_volts(circuit)
        drawn_kva = np.ascontiguousarray(circuit.AllElementLosses).view(complex)[[position[name] for name in units]]
        is_solved = is_solved and np.isfinite(drawn_kva).all()
        return ReferenceSolution(time_s, volts if is_solved else None, -drawn_kva, control_states(engine))

    yield solve(None)
    if times_s:
        engine.Text.Command = f"set mode={mode} number=1"
        solution.ControlMode = control_mode
    for previous_s, time_s in zip([0, *times_s], times_s, strict=False):
        solution.dblHour, solution.StepSize = previous_s / 3600, time_s - previous_s  # storage runs down over the gap
        yield solve(time_s)


def control_states(engine: Any) -> dict[str, float]:
    """Return the state of each control: a regulator's tap, or how many capacitor steps or conductors it has closed."""
    circuit, states = engine.ActiveCircuit, dict[str, float]()
    for dss_class in CONTROL_CLASSES:
        circuit.SetActiveClass(dss_class)
        for name in circuit.ActiveClass.AllNames if circuit.ActiveClass.Count else ():
            circuit.SetActiveElement(f"{dss_class}.{name}")
            if circuit.ActiveCktElement.Enabled:
                states[f"{dss_class}.{name}"] = _control_state(engine, dss_class)
    return states


def _control_state(engine: Any, dss_class: str) -> float:
    circuit = engine.ActiveCircuit
    if dss_class == "regcontrol":
        winding, circuit.Transformers.Name = (
            int(get_property(engine, "tapwinding")),
            get_property(engine, "transformer"),
        )
        circuit.Transformers.Wdg = winding
        return round(circuit.Transformers.Tap, 9)
    if dss_class == "capcontrol":
        circuit.Capacitors.Name = get_property(engine, "capacitor")
        return float(sum(circuit.Capacitors.States))
    terminal = int(get_property(engine, "switchedterm"))
    circuit.SetActiveElement(get_property(engine, "switchedobj"))
    switch = circuit.ActiveCktElement
    return float(sum(not switch.IsOpen(terminal, phase + 1) for phase in range(switch.NumPhases)))
