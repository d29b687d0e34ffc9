"""A run follows a script over time as OpenDSS does, when it runs the script and reads its data files itself."""

import numpy as np
import pytest
from opendss import PHASE_COLUMNS, engine_for, solved, street_with

import voltshare as vs

SHAPES = """
New Loadshape.a npts=4 interval=1 mult=[0.2 1 0.5 0.3]
New Loadshape.b npts=4 interval=1 mult=[0.9 0.4 0.7 0.6]
New Loadshape.v npts=4 interval=1 mult=[1 0.97 1.04 1.02]
"""
ON_END = "bus1=end.1 phases=1 kv=0.23 vminpu=0.7 vmaxpu=1.3"
HOME, ENGINE, ROOF = f"New Load.h {ON_END} kw=9 pf=0.9", f"New Generator.g {ON_END} kw=6", f"New PVSystem.p {ON_END}"
ROOF += " pmpp=6 kva=6"
FILES = {
    "short.csv": "0.5\n0.8\n",
    "growth.csv": "1, 1.1\n3, 1.02\n",
    "quoted.csv": 'time,p\n"1 Jan, 00:00",0.2\n"1 Jan, 01:00","0.9"\n\'1 Jan 02:00\' 0.4\n(1 Jan 03:00),0.6\nend\n',
}
SCENARIO = 'design = "ns"\n[grid]\nsource = "feeder.dss"\nv_min_pu = 0.7\nv_max_pu = 1.3\n[market]\nfrom_grid = true\n'


def run_street(folder, more, **overrides):
    for name, text in {**FILES, "scenario.toml": SCENARIO}.items():
        (folder / name).write_text(text)
    street_with(folder, SHAPES + more)
    return vs.run(vs.load_scenario(folder / "scenario.toml", overrides))


@pytest.mark.parametrize(
    ("mode", "more"),
    [
        ("yearly", f"{HOME} yearly=a daily=b"),
        ("daily", f"{HOME} yearly=a daily=b\nSolve mode=daily"),
        ("daily", f"{HOME} yearly=a daily=b\nSet mode=time loadshapeclass=daily"),
        ("duty", f"{HOME} yearly=a\n{ENGINE} duty=b dutystart=1\nSet mode=dutycycle"),
        ("yearly", f"{HOME} daily=a\n{ENGINE} daily=b\nSet mode=yearly"),
        ("yearly", f"{ROOF} yearly=a dutystart=2"),
        ("daily", f"{ROOF} daily=a dutystart=2"),
        ("yearly", f"{HOME} yearly=a status=exempt\nSet loadmult=0.5"),
        ("yearly", f"{HOME} status=exempt\n{ENGINE} yearly=b\nSet loadmult=0.5"),
        ("daily", f"{HOME} daily=a status=exempt\nSet loadmult=0.5"),
        ("yearly", f"New Growthshape.g npts=2 csvfile=growth.csv\n{HOME} yearly=a growth=g\nSet year=5"),
        ("yearly", f"New Loadshape.c npts=4 mult=(file=quoted.csv, col=2, header=yes)\n{HOME} yearly=c"),
        ("yearly", f"New Loadshape.c npts=4 mult=[5 6 7 8] qmult=[1 2] useactual=yes\n{HOME} yearly=c"),
        ("yearly", f"{HOME} yearly=a\nEdit Vsource.source yearly=v"),
        ("daily", f"{HOME}\nNew Loadshape.c npts=4 mult=[6.3 6.4 6.5 6.2] useactual=yes\nVsource.source.daily=c"),
    ],
)
def test_each_step_has_the_voltages_of_opendss(mode, more, tmp_path):
    result = run_street(tmp_path, more)
    script = (tmp_path / "feeder.dss").read_text().replace("file=", f"file={tmp_path}/")
    engine = engine_for(f"{script}\nset mode={mode} number=1 stepsize=1h")
    assert result.summary["status"] == "solved"
    assert len(result.steps) == 4
    for _, buses in result.buses.groupby("step"):
        np.testing.assert_allclose(buses[PHASE_COLUMNS], solved(engine)[0].loc[buses.bus], atol=1e-6, rtol=0)
    assert not [note for note in result.summary["notes"] if "from ours" in note or "in OpenDSS. Here" in note]


def test_a_short_file_of_reactive_values_does_not_shorten_the_shape(tmp_path):
    result = run_street(tmp_path, f"Edit Loadshape.a qmult=(file=short.csv)\n{HOME} yearly=a")
    assert result.summary["load_kwh"] == pytest.approx(9 * 2)
    assert "the rest are taken as 0: loadshape.a.qmult" in " ".join(result.summary["notes"])


def test_a_file_without_npts_is_read_in_full_with_a_note(tmp_path):
    result = run_street(tmp_path, f"New Loadshape.c mult=(file=short.csv)\n{HOME} yearly=c")
    assert result.summary["load_kwh"] == pytest.approx(9 * 1.3)
    assert "no npts comes before them: loadshape.c.mult" in " ".join(result.summary["notes"])


def test_a_shape_of_another_mode_is_named(tmp_path):
    result = run_street(tmp_path, f"{HOME} yearly=a\nSet mode=daily")
    assert "daily mode, in which OpenDSS uses no shape of load.h" in " ".join(result.summary["notes"])


@pytest.mark.parametrize("design", ["ns", "gs"])
def test_the_source_follows_its_shape_in_a_balanced_run_too(design, tmp_path):
    more = f"{HOME} yearly=a\n{ROOF} yearly=b\nEdit Vsource.source yearly=v"
    result = run_street(tmp_path, more, design=design, **{"grid.unbalanced": False})
    assert result.summary["status"] == "solved"
    assert result.buses.query("bus == 'grid'").v_pu.tolist() == pytest.approx([1, 0.97, 1.04, 1.02])


def test_the_operators_range_replaces_the_sources_shape_with_a_note(tmp_path):
    result = run_street(tmp_path, f"{HOME}\nEdit Vsource.source yearly=v", **{"grid.slack_range_pu": [1.01, 1.01]})
    assert "The source's load shape is not used" in " ".join(result.summary["notes"])
