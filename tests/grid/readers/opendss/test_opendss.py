"""OpenDSS files: what they mean, against the engine running them as they are, and what they may not do."""

import os

import numpy as np
import pytest
from helpers import refusal, shared
from opendss import STREET, engine_for, solved, street_with

import voltshare as vs
from voltshare.grid.readers.opendss import loads_and_generators
from voltshare.grid.three_phase.power_flow import base_three_phase_flow
from voltshare.grid.validation.base_case import base_case

HOME = "New Load.home bus1=end.1 phases=1 kv=0.23 kw=9 pf=0.95"
REGULATED = """
New Transformer.reg phases=1 buses=[end.2 far.2] kvs=[0.231 0.231] kvas=[50 50] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=1.925
New Load.far bus1=far.2 phases=1 kv=0.23 kw=12
CalcVoltageBases
"""


@pytest.mark.parametrize(
    "more",
    [
        *(f"{HOME} model={model}" for model in (1, 2, 3, 4, 5)),
        f"{HOME} model=8 zipv=[0.2 0.3 0.5 0.1 0.1 0.8 0.3]",
        f"{HOME} kw=25 vminpu=0.95",
        f"{HOME}\nSet loadmult=0.4",
        "New Load.shop bus1=yard.1.2 phases=1 conn=delta kv=0.4 kw=20",
        "New Load.works bus1=green conn=delta kv=0.4 kw=40\nNew Capacitor.c bus1=green kv=0.4 kvar=20",
        "New PVSystem.roof bus1=cottage.2 phases=1 kv=0.23 kva=5 pmpp=4 irradiance=0.8 pf=0.95",
        "New Generator.g bus1=yard kv=0.4 kw=30 kvar=-5",
        "New Storage.s bus1=end.3 phases=1 kv=0.23 kwrated=4 kwhrated=8 %stored=50 state=discharging",
        REGULATED,
        f"{HOME}\nSet year=1",
        f"{HOME} status=fixed\nNew Load.w bus1=green conn=delta kv=0.4\nSolve\nSet %growth=4 year=6 loadmult=0.7",
        f"New Growthshape.g npts=2 year=[1 3] mult=[1.1 0.98]\n{HOME} growth=g\nSet year=5",
        f"{HOME}\nNew Load.7 bus1=end.2 phases=1 kv=0.23 kw=9\nBatchEdit Load.\\D kw=1",
        f"{HOME}\nNew Load.other bus1=end.2 phases=1 kv=0.23 kw=9\n? Load.home.kw\n~ kw=1",
    ],
)
def test_the_base_case_is_that_of_opendss(more, tmp_path):
    flow = base_three_phase_flow(feeder := vs.read_grid(street_with(tmp_path, more)))
    theirs, loss_kw = solved(engine_for(STREET + more))
    np.testing.assert_allclose(flow.v_pu, theirs.loc[list(feeder.buses)], atol=1e-6, rtol=0)
    assert flow.loss_kw == pytest.approx(loss_kw, rel=1e-4)


def test_a_misread_load_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(loads_and_generators._EXPONENTS, 2, (0, 0))
    assert "p.u. from ours" in refusal(vs.read_grid, street_with(tmp_path, f"{HOME} model=2"))


def test_a_note_gives_the_taps_at_which_regulators_are_held(tmp_path):
    (note,) = (note for note in vs.read_grid(street_with(tmp_path, REGULATED)).network.notes if "regulator" in note)
    assert "do not move" in note
    assert "reg at 1." in note


def test_only_stated_ratings_count(tmp_path):
    more = "New Line.spur bus1=end bus2=shed r1=0.1 x1=0.1 length=0.1\nCalcVoltageBases"
    more += "\nBatchEdit Line.side normamps=400"
    ratings = {one.name: one.to_rating_kva for one in vs.read_grid(street_with(tmp_path, more)).network.branches}
    assert ratings["line.spur"] == np.inf
    assert ratings["line.side"] == pytest.approx(3**0.5 * 0.4 * 400)
    assert ratings["line.main1"] == pytest.approx(3**0.5 * 0.4 * 270)
    assert ratings["transformer.station"] == pytest.approx(160)


@pytest.mark.parametrize(
    ("path", "v_min_pu", "loss_kw"),
    [("european-lv/Master.dss", 1.0264, 0.880), ("ieee123-dss/IEEE123Master.dss", 0.9792, 95.98)],
)
def test_the_ieee_feeders_read_as_they_are(path, v_min_pu, loss_kw):
    base = base_case(vs.read_grid(shared(f"data/{path}")))
    assert (base["v_min_pu"], base["loss_kw"]) == (pytest.approx(v_min_pu, abs=1e-4), pytest.approx(loss_kw, rel=1e-3))


def test_reading_writes_nothing_runs_nothing_and_stays_in_its_folder(tmp_path, monkeypatch):
    (tmp_path / "feeder").mkdir()
    monkeypatch.chdir(tmp_path)
    more = f"""{HOME}
        New Loadshape.day npts=2 interval=1 mult=[1 2] action=sngsave
        New Monitor.m element=line.main1
        New EnergyMeter.e element=line.main1
        Set DemandInterval=true TraceControl=yes Recorder=yes Editor=touch
        Solve mode=daily
        Show voltages
        Export currents out.csv
        Save circuit dir=saved
        Dump debug
        DOScmd touch ran
        FileEdit feeder.dss
        CD ..
    """
    feeder = vs.read_grid(street_with(tmp_path / "feeder", more))
    assert [path.name for path in tmp_path.rglob("*")] == ["feeder", "feeder.dss"]
    assert os.getcwd() == str(tmp_path)
    assert all(word in " ".join(feeder.network.notes) for word in ("show", "export", "doscmd"))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("New Line.tie bus1=end bus2=yard linecode=al_4x70 length=50 units=m", ["loop", "line.tie"]),
        ("New Isource.i bus1=end amps=3", ["isource.i cannot be modelled"]),
        ("New Generator.g bus1=end kv=0.4 kw=3 model=3", ["generator.g controls its voltage"]),
        ("New Generator.g bus1=end kv=0.4 kw=3 usermodel=own.so", ["line 24", "would load a program"]),
        ("New Load.home bus1=end kww=3", ["line 24", "no property 'kww'"]),
        (f"{HOME} model=8 zipv=[0 0 1 0 0 1 1.2] vminpu=0.5", ["from ours", "unusual settings of load.home"]),
        ("New Loadshape.s npts=2 mult=[1 2]\n~ npts=24", ["loadshape.s", "Put npts before them"]),
        ("Set BaseFrequency=60", ["vsource.source runs at 50 Hz", "before `New Circuit`"]),
        ("New Loadshape.v npts=2 mult=[0.2 1]\nEdit Vsource.source daily=v", ["vsource.source", "from 0.2 to 1 p.u."]),
        ("New Load.x bus1=end.1.2.3.4 kv=0.4 kw=3 rneut=10", ["load.x has a star point of its own"]),
        ("Redirect loads.dss", ["line 24", "there is no file loads.dss"]),
        ("Redirect feeder.dss", ["in a circle"]),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(more, words, tmp_path):
    message = refusal(vs.read_grid, street_with(tmp_path, more))
    assert [word for word in words if word not in message] == []


def test_a_loop_can_be_opened_by_name_or_by_the_script(tmp_path):
    tie = "New Line.Tie bus1=end bus2=yard linecode=al_4x70 length=50 units=m\n"
    assert len(vs.read_grid(street_with(tmp_path, tie), open_branches=["Line.Tie"]).network.branches) == 6
    assert len(vs.read_grid(street_with(tmp_path, tie + "Open Line.Tie 1")).network.branches) == 6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(encoding, tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / "Homes.DSS").write_bytes(f"! Café\r\n{HOME}\r\n".encode(encoding))
    (tmp_path / "master.dss").write_bytes(f"{STREET}Redirect parts\\homes.dss".replace("\n", "\r\n").encode(encoding))
    saved, plain = (base_case(vs.read_grid(path)) for path in (tmp_path / "master.dss", street_with(tmp_path, HOME)))
    assert saved["loss_kw"] == plain["loss_kw"] > 0
