"""From a user's exports to a scenario, and to what it reads."""

import re
import tomllib

import pytest
from helpers import command, edit
from homes import hourly, prices, series

import voltshare as vs
from voltshare.market import protocol

METERS = """Meter;Von;Verbrauch (kWh);Status
<b>7;20.06.2025 10:00;0,5;ok
A;20.06.2025 10:00;1;ok
<b>7;20.06.2025 10:15;1;ok
A;20.06.2025 10:15;2;ok
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meters.csv").write_text(METERS)


def test_check_shows_what_was_read_and_clears_nothing(tmp_path, capsys, monkeypatch):
    assert command("init", "mine", "--meters", "meters.csv") == 0
    monkeypatch.delattr(protocol.Interval, "run")
    assert command("check", "mine", "--out", "seen") == 0
    shown, page = re.sub(" +", " ", capsys.readouterr().out), (tmp_path / "seen" / "report.html").read_text()
    for fact in (
        "load (kWh)",
        "2025-06-20 10:00 to 2025-06-20 10:30",
        "15 min",
        "4.50 kWh, with a peak of 12.00 kW",
        "interval's start",
    ):
        assert fact in shown
        assert fact.replace("'", "&#39;") in page
    assert "Not used 'Status'" in shown
    assert (tmp_path / "seen" / "inputs.png").stat().st_size > 10_000


@pytest.mark.parametrize("words", [["run"], ["compare"], ["sweep", "--workers", 1, "--set", "sweep.design=['ns']"]])
@pytest.mark.long
def test_every_report_has_the_same_facts(words, tmp_path):
    assert command("init", "mine", "--meters", "meters.csv") == command(*words, "mine", "--out", "out") == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "4.50 kWh, with a peak of 12.00 kW" in page
    assert "<b>7" not in page


@pytest.mark.parametrize(
    ("table", "ids"),
    [
        (hourly("mill (kW),old farm import (kW),old farm export (kW)", ["2,1,0", "4,1,0"]), ["mill", "old farm"]),
        (hourly("Energy Consumed (kWh),Cost", ["2,1", "4,1"]), ["home"]),
        (hourly("EAN,kW", ["0054,2", "0054,4"]), ["0054"]),
    ],
)
@pytest.mark.long
def test_init_finds_the_prosumers(table, ids, tmp_path):
    (tmp_path / "export.csv").write_text(table.replace("|", "\n"))
    assert command("init", "mine", "--meters", "export.csv", "--grid", "case33bw") == 0
    scenario = vs.load_scenario("mine")
    assert (scenario.prosumer_ids, series(scenario), len(scenario.feeder.buses)) == (ids, [2, 4], 33)


def test_init_leaves_a_commented_line_for_each_open_question(tmp_path, capsys):
    (tmp_path / "home.csv").write_text("time,Usage\n06/07/2025 10:00,1\n06/07/2025 10:30,2\n")
    (tmp_path / "spot.csv").write_text("time,Spot (EUR/MWh)\n2025-06-07 08:00Z,200\n2025-06-07 08:30Z,400\n")
    assert command("init", "mine", "--meters", "home.csv", "--prices", "spot.csv") == 0
    assert "TO DO in it (4)" in capsys.readouterr().out
    path = tmp_path / "mine" / "scenario.toml"
    assert tomllib.loads(path.read_text())["columns"] == {"load_kw": {}, "profiles": {}}
    assert command("check", "mine") == 2
    for true in (
        'time = "time (month-first)"',
        '"Usage" = "load (kWh)"',
        '"Spot (EUR/MWh)" = "buy_price (EUR/MWh)"',
        'timezone = "Europe/Berlin"',
    ):
        edit(path, f"# {true}", true)
    scenario = vs.load_scenario(path)
    assert (series(scenario), prices(scenario)) == ([2, 4], [0.2, 0.4])


def test_init_writes_nothing_for_a_file_that_no_scenario_could_mend(tmp_path, capsys):
    edit(tmp_path / "meters.csv", "0,5", "0,5,5")
    assert command("init", "mine", "--meters", "meters.csv") == 2
    assert "meters.csv, row 2" in capsys.readouterr().err
    assert not (tmp_path / "mine").exists()


def test_files_that_are_named_for_directions_are_one_home(tmp_path):
    for name, kwh in (("Consumption", [1, 2]), ("Production", [4, 3])):
        (tmp_path / f"{name.lower()}.csv").write_text(hourly(f"{name} (kWh)", kwh).replace("|", "\n"))
    assert command("init", "mine", "--meters", "consumption.csv", "--meters", "production.csv") == 0
    scenario = vs.load_scenario("mine")
    assert (series(scenario), series(scenario, "solar_kw")) == ([1, 2], [4, 3])


def test_words_that_mean_either_direction_are_asked_about_and_are_no_prosumers(tmp_path):
    (tmp_path / "flat.csv").write_text(hourly("Delivered (kWh),Received (kWh)", ["1,0", "0,2"]).replace("|", "\n"))
    assert command("init", "mine", "--meters", "flat.csv") == 0
    assert '# "Received (kWh)" = "export"' in (tmp_path / "mine" / "scenario.toml").read_text()


def test_a_meter_of_solar_alone_has_no_load(tmp_path):
    (tmp_path / "roof.csv").write_text(hourly("Production (kWh)", [4, 3]).replace("|", "\n"))
    assert command("init", "mine", "--meters", "roof.csv") == 0
    scenario = vs.load_scenario("mine")
    assert (series(scenario), series(scenario, "solar_kw")) == ([0, 0], [4, 3])
