"""Scripts as their authors write them. tests/inputs/opendss/README.md describes the cases."""

import json
import shutil

import pandas as pd
import pytest
from helpers import ROOT
from opendss import STREET, street_with

import voltshare as vs

CASES = sorted(path.parent for path in (ROOT / "tests" / "inputs" / "opendss").glob("*/expected.json"))
HOME = "New Load.home bus1=end.1 phases=1 kv=0.23 kw=9\n"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_it_gives_the_right_figures_as_it_is(case, tmp_path):
    expected = json.loads((case / "expected.json").read_text(encoding="utf-8"))
    summary = vs.run(shutil.copytree(case, tmp_path / "case") / "scenario.toml").summary
    assert summary["status"] == "solved"
    assert {name: summary[name] for name in expected["summary"]} == pytest.approx(expected["summary"], abs=1e-4)
    assert all(words in " ".join(summary["notes"]).lower() for words in expected.get("note_has", ()))


@pytest.mark.parametrize(
    "lines",
    [
        'Set DataPath="C:\\My Studies\\street\\"\nRedirect parts\\homes.dss',
        "CD D:\\street\\parts\nRedirect homes",
        "Set DataPath=/home/ann/street\nCompile /home/ann/street/parts/homes.dss",
    ],
)
def test_files_in_a_folder_of_another_machine_are_found_beside_the_script(lines, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "homes.dss").write_text("Set DataPath=E:\\loads\nRedirect home.dss")
    (tmp_path / "parts" / "home.dss").write_text(HOME)
    network = vs.read_grid(street_with(tmp_path, lines)).network
    assert network.load_kva.real.sum() == 9
    assert "parts/home.dss" in " ".join(network.notes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["run.txt", "run.dat"])
def test_a_script_is_known_by_its_commands_whatever_its_name(name, encoding, tmp_path):
    (tmp_path / "street.txt").write_text(STREET + HOME)
    (tmp_path / name).write_text("Compile (street.txt)", encoding=encoding)
    assert vs.read_grid(tmp_path / name).network.load_kva.real.sum() == 9


SOURCE_SHAPE = ROOT / "tests" / "inputs" / "opendss" / "dss-source-shape"


@pytest.mark.parametrize("policy", ["bid", "look-ahead"])
def test_devices_are_scheduled_behind_a_source_that_follows_a_shape(policy):
    keys = {"design": "gs", "adoption.battery_share": 1.0, "adoption.solar_share": 0.0, "battery.policy": policy}
    result = vs.run(vs.load_scenario(SOURCE_SHAPE, keys | {"waiting_loads.car_share": 1.0}))
    assert result.status == "solved"
    assert list(result.buses[result.buses.bus == "src"].v_balanced_pu) == pytest.approx([1, 0.96, 1.03, 1.06])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("source yearly=v", "source duty=v", "OpenDSS would not use that of vsource.source"),
        ("v npts=4 interval=1", "v npts=4 interval=0 hour=[1 2 3 4]", "loadshape.v keeps its first value"),
    ],
)
def test_a_source_shape_that_opendss_would_time_otherwise_is_read_and_named(old, new, words, tmp_path):
    (tmp_path / "Master.dss").write_text((SOURCE_SHAPE / "Master.dss").read_text().replace(old, new))
    notes = " ".join(vs.read_grid(tmp_path / "Master.dss").network.notes)
    assert words in notes
    assert "from ours" not in notes


def test_the_day_ahead_auction_prices_each_hour_at_the_sources_voltage_of_that_hour(tmp_path):
    def turned_down_kwh(source_pu):
        shape = f"New Loadshape.v npts=4 interval=1 mult={source_pu}\nEdit Vsource.source pu=1 yearly=v"
        (tmp_path / "street.dss").write_text(STREET + shape)
        homes = pd.DataFrame({"prosumer": ["roof"], "market": "end", "load_kw": 0.0, "solar_kw": 30.0})
        scenario = {
            "design": "day-ahead",
            "grid": {"source": str(tmp_path / "street.dss"), "unbalanced": False, "v_max_pu": 1.05},
            "market": {
                "markets": pd.DataFrame({"market": ["end"], "bus": "end", "elasticity": 1e-3}),
                "prosumers": homes,
            },
            "time": {"profiles": pd.DataFrame({"solar": [0, 1, 1, 0]}), "interval_minutes": 60},
            "relief": {},
        }
        summary = vs.run(scenario).summary
        assert summary["curtailed_kwh"] == pytest.approx(0, abs=1e-3)  # the auction alone holds the limit
        return summary["turned_down_kwh"]

    assert turned_down_kwh([1.045, 1, 1, 1]) == pytest.approx(0, abs=1e-3)
    assert 1 < turned_down_kwh([1, 1.045, 1.045, 1]) == pytest.approx(turned_down_kwh([1.045] * 4), rel=1e-2)
