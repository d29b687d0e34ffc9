"""Build a script's circuit in OpenDSS, and solve one snapshot power flow with the file's own loads."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from voltshare.errors import InputError, listing, raise_faults
from voltshare.grid.opendss_engine import new_engine
from voltshare.grid.readers.branch_lookup import find_branches
from voltshare.grid.readers.opendss.engine import activate_each
from voltshare.grid.readers.opendss.script_files import DssScript
from voltshare.notes import Assumption
from voltshare.tables.files.input_file import MAX_BUSES, check_count

PASSIVE_CLASSES = ("line", "transformer", "capacitor", "reactor")
_GENERATOR_CLASSES = ("generator", "pvsystem", "storage")
CONTROL_CLASSES = ("regcontrol", "capcontrol", "swtcontrol", "relay", "recloser", "fuse")
_MODELLED_CLASSES = ("vsource", "load", *PASSIVE_CLASSES, *_GENERATOR_CLASSES, *CONTROL_CLASSES)
_VOLTAGE_CONTROLLED = 3  # OpenDSS's number for that generator model
_TOLERANCES_PU = (1e-9, 1e-7)  # switches of almost no impedance can keep OpenDSS from reaching the first


def solve_snapshot(script: DssScript, open_branches: Sequence[str], notes: list[str]) -> Any:
    """Return an engine in which the script's circuit is built, checked and solved, with `open_branches` disabled.

    Regulators and other controls have settled and are switched off. Generators hold their power at any voltage.
    """
    engine = settle_controls(script, open_branches, notes)
    engine.Text.Command = "set controlmode=off"
    for dss_class in _GENERATOR_CLASSES:
        engine.Text.Command = f"batchedit {dss_class}..* model=1 vminpu=0.01 vmaxpu=100"
    if engine.ActiveCircuit.Solution.Year:
        engine.Text.Command = "buildy"  # so that the loads' admittances show their growth
    for tolerance in _TOLERANCES_PU:
        engine.ActiveCircuit.Solution.Tolerance = tolerance
        if try_solve(engine):
            return engine
    raise InputError(f"{script.name}: OpenDSS finds no power flow with the file's own loads. Check their units.")


def settle_controls(script: DssScript, open_branches: Sequence[str], notes: list[str]) -> Any:
    """Return an engine with the script's circuit, unaltered but for `open_branches`, in which controls have settled."""
    engine = _build_in_engine(script)
    circuit = engine.ActiveCircuit
    raise_faults([f"{script.name}: {error}" for error in _unsupported_features(engine)])
    branches = [name for name in enabled_elements(engine) if name.startswith(PASSIVE_CLASSES)]
    aliases = [(name, name.partition(".")[2]) for name in branches]
    for index in find_branches([name.lower() for name in open_branches], aliases, script.name):
        circuit.Disable(branches[index])
    engine.Text.Command = "makebuslist"
    check_count(script.name, circuit.NumBuses, MAX_BUSES, "buses")
    notes += _fill_in_voltage_bases(engine)

    circuit.Solution.MaxIterations = max(circuit.Solution.MaxIterations, 500)
    circuit.Solution.MaxControlIterations = max(circuit.Solution.MaxControlIterations, 100)
    if not try_solve(engine) and circuit.Solution.Converged:
        notes.append("its controls do not settle in OpenDSS, and are held where they were after 100 iterations.")
    return engine


def _build_in_engine(script: DssScript) -> Any:
    from dss import DSSException

    engine = new_engine()
    for command in script.commands:
        try:
            engine.Text.Command = command.text
        except DSSException as error:
            if command.text != "solve":  # only the final solution has to converge, and it is checked later
                reason = " ".join(str(error.args[-1]).split())[:300]
                raise InputError(
                    f"{command.location}: OpenDSS refuses this line. Correct it. It says: {reason}"
                ) from None
    if not engine.NumCircuits:
        raise InputError(f"{script.name} defines no circuit. Give the master file, the one with `New Circuit`.")
    return engine


def try_solve(engine: Any) -> bool:
    """Solve the circuit, and return whether its power flow converged and its controls settled."""
    from dss import DSSException

    with suppress(DSSException):
        engine.Text.Command = "solve"
        return bool(engine.ActiveCircuit.Solution.Converged and np.isfinite(engine.ActiveCircuit.AllBusVolts).all())
    return False


def enabled_elements(engine: Any) -> Iterator[str]:
    """Make each element in service active in turn, and yield its name in lower case."""
    circuit = engine.ActiveCircuit
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        if circuit.ActiveCktElement.Enabled:
            yield name.lower()


def _unsupported_features(engine: Any) -> Iterator[str]:
    circuit = engine.ActiveCircuit
    for name in enabled_elements(engine):
        if name.partition(".")[0] not in _MODELLED_CLASSES:
            yield f"{name} cannot be modelled. Replace it, or add the line `Disable {name}`."
    for generator in activate_each(circuit.Generators):
        if generator.Model == _VOLTAGE_CONTROLLED:
            yield f"generator.{generator.Name} controls its voltage, which cannot be modelled. Give it model=1."
    for source in activate_each(circuit.Vsources):
        if source.Phases != 3:
            yield f"vsource.{source.Name} has {source.Phases} phases, and only three can be modelled. Replace it."
        if source.Frequency != circuit.Solution.Frequency:
            yield (
                f"vsource.{source.Name} runs at {source.Frequency:g} Hz, and gives no voltage to a circuit at "
                f"{circuit.Solution.Frequency:g} Hz. Set the frequency only by `Set DefaultBaseFrequency`, before "
                "`New Circuit`."
            )
    engine.Text.Command = "get cktmodel"
    if engine.Text.Result.lower().startswith("pos"):
        yield "it is a positive-sequence model, with no phases. Give the full circuit, or a pandapower network."


def _fill_in_voltage_bases(engine: Any) -> Iterator[str]:
    """Calculate any missing base voltages. If the script sets none, use its rated voltages and yield a note."""
    circuit = engine.ActiveCircuit
    if all(bus.kVBase > 0 for bus in circuit.ActiveBus):
        return
    levels = {source.BasekV for source in activate_each(circuit.Vsources)}
    for transformer in activate_each(circuit.Transformers):
        is_single = circuit.ActiveCktElement.NumPhases == 1
        for winding in range(1, transformer.NumWindings + 1):
            transformer.Wdg = winding
            level = transformer.kV * (3**0.5 if is_single else 1)
            if not is_single or not any(
                np.isclose([level, transformer.kV], kv_known, rtol=0.05).any() for kv_known in levels
            ):
                levels.add(level)
    if not any(bus.kVBase > 0 for bus in circuit.ActiveBus):
        circuit.Settings.VoltageBases = sorted(levels)
        yield Assumption(
            f"it sets no voltage bases, so its rated voltages are used: {listing(f'{kv:.4g}' for kv in levels)} kV."
        )
    engine.Text.Command = "calcvoltagebases"
