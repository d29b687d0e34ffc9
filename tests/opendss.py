"""OpenDSS's own engine as an oracle. It runs the file as it is, and shares no code with our reader."""

import dss
import numpy as np
import pandas as pd
from helpers import CASES

STREET = (CASES / "phases" / "feeder.dss").read_text()
PHASE_COLUMNS = ["v_a_pu", "v_b_pu", "v_c_pu"]


def engine_for(script):
    engine = dss.DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands(script)
    engine.Text.Commands("set tolerance=1e-10\nset maxiterations=200")
    return engine


def with_injections(script, bus, phase, kva):
    """Each is constant power on its phases, on a grid of 0.4 kV."""
    lines = [script]
    for at, (name, own, power) in enumerate(zip(bus, phase, kva, strict=True)):
        for letter in own:
            part = -complex(power) / len(own)
            lines.append(
                f"new load.x{at}{letter} phases=1 bus1={name}.{'abc'.index(letter) + 1} kv=0.23094 kw={part.real!r} "
                f"kvar={part.imag!r} vminpu=0.1 vlowpu=0.05 vmaxpu=3"
            )
    return "\n".join(lines)


def solved(engine):
    """Voltages as buses by phases, and the loss in kW."""
    circuit = engine.ActiveCircuit
    circuit.Solution.Solve()
    assert circuit.Solution.Converged
    nodes = pd.MultiIndex.from_tuples([name.split(".") for name in circuit.AllNodeNames])
    return pd.Series(circuit.AllBusVmagPu, nodes).unstack().reindex(columns=[*"123"]), circuit.Losses[0] / 1000


def assert_same_voltages(buses, theirs, within=1e-6):
    np.testing.assert_allclose(buses[PHASE_COLUMNS], theirs.loc[buses.bus], atol=within, rtol=0)


def street_with(folder, more, name="feeder.dss"):
    (folder / name).write_text(STREET + more)
    return folder / name
