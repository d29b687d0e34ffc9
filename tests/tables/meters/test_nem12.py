"""Australia's NEM12, with invented readings."""

import pytest
from helpers import refusal
from homes import noted, series, starts

from voltshare.tables.files.input_file import read_file
from voltshare.tables.meters.meter_ids import meter_ids

TWO = "prosumer,market|house,all|shop,all"


def channel(suffix, reading, minutes=30, unit="kWh", meter="house", date="20250114", quality="A"):
    readings = ",".join([str(reading)] * (1440 // minutes))
    return f"200,{meter},E1B1,1,{suffix},,M1,{unit},{minutes},|300,{date},{readings},{quality},,,20250701083000,"


def nem12(*records):
    return "|".join(["100,NEM12,202507010830,FROM,TO", *records, "900"])


@pytest.mark.parametrize(("reading", "minutes", "unit"), [(1, 30, "kWh"), (500, 15, "WH"), (1 / 6000, 5, "MWh")])
def test_any_interval_and_unit_gives_the_same_power_on_market_time(reading, minutes, unit, homes):
    scenario = homes.load(load=nem12(channel("E1", reading, minutes, unit)))
    assert series(scenario) == [2] * (1440 // minutes)
    assert starts(scenario)[0] == "01-13 14:00"


def test_controlled_load_adds_up_and_reactive_channels_are_left_out(homes):
    records = channel("E1", 1), channel("Q1", 9, unit="kVArh"), channel("E2", 500, unit="Wh"), channel("B1", 2)
    scenario = homes.load(load=nem12(*records, "500,O,S01,20250115120000,"))
    assert (series(scenario), series(scenario, "solar_kw")) == ([3] * 48, [4] * 48)
    assert noted(scenario, "Q1 (kVArh)")


def test_meters_and_days_may_differ_in_their_intervals(homes):
    records = [channel("E1", 1), channel("E1", 1, 15, date="20250115")]
    records += [channel("E1", 3, meter="shop", date=date) for date in ("20250114", "20250115")]
    scenario = homes.load("", TWO, load=nem12(*records))
    assert (series(scenario), series(scenario, prosumer=1)) == ([2] * 96 + [4] * 96, [6] * 192)
    assert meter_ids(read_file(homes.folder / "load.csv")) == ["house", "shop"]


@pytest.mark.parametrize("null", [channel("E1", 0, quality="N"), channel("E1", 1, quality="V") + "|400,3,4,N,,"])
def test_readings_of_null_quality_are_blank(null, homes):
    table = nem12(channel("E1", 1, date="20250113"), null)
    assert "row 5, house, import: is blank" in homes.refusal(load=table)
    assert series(homes.after_advice(["previous"], load=table)) == [2] * 96


def test_substituted_readings_are_counted_in_a_note(homes):
    assert noted(homes.load(load=nem12(channel("E1", 1, quality="V"), "400,1,20,F14,76,", "400,21,48,A,,")), "20 read")


def test_a_check_meters_channel_is_asked_about(homes):
    assert series(homes.after_advice(['"ignore"'], load=nem12(channel("E1", 1), channel("F1", 1)))) == [2] * 48


def test_a_file_without_its_first_record_and_saved_with_semicolons(homes):
    assert series(homes.load(load=channel("E1", 0.5).replace(",", ";").replace(".", ","))) == [1] * 48


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (nem12(channel("E1", 1).replace("kWh,30", "kWh,15")), "row 3: a 300 record needs 96 numbers"),
        (nem12(channel("E1", 1, 15).replace("kWh,15", "kWh,30")), "row 3: a 300 record needs 48 numbers"),
        (nem12(channel("E1", 1).replace("kWh,30", "kWh,")), "row 2: a 200 record"),
        (nem12(channel("E1", 1), "400,1,96,A"), "row 4: a 400 record"),
        (nem12(channel("E1", 1, unit="")), "its unit is not stated"),
        (nem12(channel("Q1", 1, unit="kvarh")), "no 300 record of active energy"),
        ("100,NEM13,202507010830,FROM,TO|250,house,11", "NEM13 holds no interval readings"),
    ],
    ids=range(7),
)
def test_faults_name_their_record(table, words, homes):
    assert words in homes.refusal(load=table)


def test_a_day_that_comes_twice_counts_once_however_its_unit_is_spelt(homes):
    assert series(homes.load(load=nem12(channel("E1", 1), channel("E1", 1, unit="KWH")))) == [2] * 48


def test_a_channel_in_an_unknown_unit_is_not_left_out(homes):
    assert "kwhr" in refusal(homes.load, load=nem12(channel("E1", 1, unit="kWhr"), channel("B1", 2))).lower()


@pytest.mark.parametrize(("suffix", "unit"), [("E1", "Wh"), ("e1", "kWh")])
def test_a_channel_that_comes_again_under_another_name_is_not_added_up(suffix, unit, homes):
    assert "E1 recurs" in refusal(homes.load, load=nem12(channel("E1", 1), channel(suffix, 1, unit=unit)))
