"""The comparison with OpenDSS's solution of the unaltered script names what differs, and nothing else."""

import re

import pytest
from helpers import refusal
from opendss import STREET, engine_for, solved, street_with

import voltshare as vs
from voltshare.grid.readers.opendss import load_shapes, loads_and_generators

DAY = "New Loadshape.day npts=4 interval=1 mult=[0.2 1 0.5 0.3]\n"
HOME = "New Load.home bus1=end.1 phases=1 kv=0.23 kw=9 pf=0.95"
ON_YARD = "bus1=yard kv=0.4"
REGULATED = """
New Transformer.reg phases=1 buses=[end.2 far.2] kvs=[0.231 0.231] kvas=[50 50] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=1.925
New Load.far bus1=far.2 phases=1 kv=0.23 kw=12 daily=day
CalcVoltageBases
"""


def notes_on(folder, more):
    return " ".join(vs.read_grid(street_with(folder, DAY + more)).network.notes)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (f"New Generator.g {ON_YARD} kw=30 pf=1 model=2", "generator.g gives 30 kW and 0 kvar in the snapshot, but 3"),
        (f"New Generator.g {ON_YARD} kw=30 dispmode=loadlevel dispvalue=0.8", "generator.g gives 30 kW"),
        (f"New Generator.g {ON_YARD} kw=30 daily=day\n{HOME} yearly=day", "not use that of generator.g"),
        ("New PVSystem.p bus1=yard kv=0.23 kva=9 pmpp=9", "pvsystem.p gives 9 kW and 0 kvar in the snapshot, but 2"),
        (f"New Storage.s {ON_YARD} kwrated=4 kwhrated=8 state=discharging", "storage.s draws -4 kW"),
        (f"New Storage.s {ON_YARD} kwrated=4 %stored=50 dispmode=follow daily=day", "but -4 kW and 0 kvar in OpenDSS"),
        (f"{HOME} model=4 yearly=day cvrcurve=day vminpu=0.8", "in OpenDSS. One possible cause is that here loads"),
        (f"{HOME} kv=0.4", "do not draw their stated power: load.home"),
        (f"{HOME} daily=day\nNew Fuse.f monitoredobj=line.side\nOpen line.side 1", "fuse.f at 0 (from 0 to 3 in"),
        (
            f"{HOME} kw=20 daily=day\nNew Capacitor.c bus1=end kv=0.4 kvar=10\n"
            "New CapControl.c capacitor=c element=line.main3 type=current ctratio=1 on=60 off=40",
            "capcontrol.c at 1 (from 0 to 1 in OpenDSS)",
        ),
    ],
)
def test_an_element_that_opendss_treats_otherwise_is_named(more, words, tmp_path):
    assert words in notes_on(tmp_path, more)


@pytest.mark.parametrize("controls", ["", "Set ControlMode=time", "Set ControlMode=event"])
def test_a_regulators_note_gives_its_taps_in_opendss_and_the_effect_on_the_voltage(controls, tmp_path):
    moving, held = (engine_for(f"{STREET}{DAY}{REGULATED}\nsolve\nset mode=daily number=1") for _ in range(2))
    held.Text.Command, moving.ActiveCircuit.Transformers.Name = "set controlmode=off", "reg"
    taps, gaps_pu = [], []
    for _ in range(4):
        gaps_pu.append((solved(moving)[0] - solved(held)[0]).abs().max(axis=None))
        moving.ActiveCircuit.Transformers.Name, moving.ActiveCircuit.Transformers.Wdg = "reg", 2
        taps.append(moving.ActiveCircuit.Transformers.Tap)
    notes = notes_on(tmp_path, REGULATED + controls)
    stated = re.search(r"regcontrol.reg at \S+ \(from (\S+) to (\S+) in OpenDSS", notes).groups()
    assert [*map(float, stated)] == pytest.approx([min(taps), max(taps)], abs=1e-4)
    assert float(re.search(r"bus 'far' is (\S+) p.u. from ours", notes)[1]) == pytest.approx(max(gaps_pu), rel=0.05)


@pytest.mark.parametrize(
    "more",
    [
        f"{HOME} kw=20 daily=day model=2\nNew PVSystem.p {ON_YARD} kva=9 pmpp=11 daily=day\nNew Storage.s {ON_YARD}",
        f"New Loadshape.u npts=3 hour=[0 7.5 24] mult=[0.1 1 0.1]\n{HOME} daily=u",
        f"New Loadshape.q npts=3 minterval=10 mult=[1 0.2 0.6]\n{HOME} daily=q\nNew Load.shop {ON_YARD} daily=day",
        f"{REGULATED}Set ControlMode=off",
    ],
)
def test_what_agrees_with_opendss_is_not_named(more, tmp_path):
    assert not re.search(r"in OpenDSS|from ours", notes_on(tmp_path, more))


def test_a_shape_that_is_read_a_step_late_is_named(tmp_path, monkeypatch):
    read = load_shapes.DssLoadShapes._read
    monkeypatch.setattr(load_shapes.DssLoadShapes, "_read", lambda *args: load_shapes._started_later(read(*args), 1))
    assert "load.home draws" in notes_on(tmp_path, f"{HOME} daily=day")


def test_a_multiplier_that_is_missed_in_a_long_shape_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(loads_and_generators, "_EXEMPT", None)
    year = f"New Loadshape.year npts=8760 mult=[{'0 ' * 5000}1 {'0 ' * 3759}]"
    assert "at hour 5001" in notes_on(tmp_path, f"{year}\n{HOME} yearly=year status=exempt\nSet loadmult=0.5")


def test_a_difference_that_no_element_explains_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(load_shapes.DssLoadShapes, "source_shape", lambda *_: None)
    more = f"{DAY}{HOME} daily=day\nNew Loadshape.v npts=2 mult=[1 0.9]\nVsource.source.daily=v"
    assert "its loads, generators and controls agree" in refusal(vs.read_grid, street_with(tmp_path, more))
