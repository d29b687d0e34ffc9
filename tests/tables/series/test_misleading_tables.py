"""Tables whose titles, headings or numbers suggest a wrong reading."""

import numpy as np
import pytest
from homes import hourly, noted, prices, series, starts

BERLIN = 'timezone = "Europe/Berlin"'
USAGE = hourly("Usage (kWh)", [1, 3, 2])


@pytest.mark.parametrize(
    "title",
    [
        'Address,"120 WEST MAIN ST"',
        "12 RUE DE L'EST",
        "Created: 06/23/2025 10:15 AM UTC",
        "Exported 2025-06-23 (UTC)",
        "Billing period ending 2025-06-30",
        "End of period,2025-06-30",
    ],
)
def test_a_title_about_something_else_leaves_the_clock_alone(title, homes):
    assert starts(homes.load(BERLIN, load=f"{title}|{USAGE}"))[0] == "06-19 22:00"


@pytest.mark.parametrize(
    "title",
    [
        "All times are EDT",
        "Timestamps are EDT",
        "Load 2025-06-20 (all times EDT)",
        "Time zone,EDT",
        "20.06.2025 - 21.06.2025 (UTC-4)",
    ],
)
def test_a_title_about_the_clock_counts_with_a_note(title, homes):
    scenario = homes.load('timezone = "America/Chicago"', load=f"{title}|{USAGE}")
    assert starts(scenario)[0] == "06-20 04:00"
    assert noted(scenario, "as its title says")


def test_a_lone_cet_in_a_column_is_asked_about(homes):
    table = hourly("zone,Usage (kWh)", ["CET,1", "CET,2"])
    assert starts(homes.after_advice(["Europe/Berlin"], BERLIN, load=table))[0] == "06-19 22:00"


def test_an_initial_in_the_title_is_no_unit(homes):
    assert "its unit is not stated" in homes.refusal(load="Address: W Main St|" + hourly("house", [30, 10]))


@pytest.mark.parametrize("title", ["Einspeisung (kWh)", "Energierichtung,Einspeisung|Einheit,kWh"])
def test_a_direction_in_the_title_is_asked_about(title, homes):
    table = f"{title}|{hourly('Wert', [1, 3, 2])}"
    scenario = homes.after_advice(['"export"'], "", "prosumer,market,load_kw|house,all,0", load=table)
    assert series(scenario, "solar_kw") == [1, 3, 2]


@pytest.mark.parametrize("other", ["Peak demand (kW)", "Day total usage (kWh)", "Hot water (kWh)", "Current use (W)"])
def test_a_column_that_may_be_no_part_is_asked_about(other, homes):
    table = hourly(f"Peak usage (kWh),Off-peak usage (kWh),{other}", ["1,0,9", "0,2,9"])
    assert series(homes.after_advice([f'"{other}" = "ignore"'], load=table)) == [1, 2]


def test_a_sum_among_its_parts_can_be_ignored(homes):
    rows = [f"2025-06-20 0{hour}:00,{code}" for hour in (0, 1) for code in ("1.8.0,3", "1.8.1,1", "1.8.2,2")]
    table = "|".join(["time,obis,value (kWh)", *rows])
    assert series(homes.after_advice(['"1.8.0" = "ignore"'], load=table)) == [3, 3]


def test_a_prices_unit_in_two_columns_is_asked_about(homes):
    table = hourly("buy price,currency,unit", ["300,EUR,MWh", "100,EUR,MWh"])
    assert prices(homes.after_advice(["per MWh"], prices=table)) == [0.3, 0.1]


def test_gbp_with_a_small_p_is_pence(homes):
    assert prices(homes.load(prices=hourly("buy price (GBp/kWh)", [30, 10]))) == [0.3, 0.1]


def numbered(heading, *days):
    """Each day is its date, its number of periods, and the kWh in each."""
    rows = [f"{date},{number},{kwh}" for date, count, kwh in days for number in range(1, count + 1)]
    return "|".join([f"Fecha,{heading},Consumo (kWh)", *rows])


@pytest.mark.parametrize("heading", ["Periodo", "Hora"])
def test_numbered_hours_may_turn_into_quarters(heading, homes):
    table = numbered(heading, ("2025-09-30", 24, 2), ("2025-10-01", 96, 0.5), ("2025-10-02", 24, 0.5))
    assert series(homes.load(load=table)) == [2] * (96 + 96 + 24)


def test_a_row_a_day_may_turn_from_hours_into_quarters(homes):
    heading = ",".join(["date", *(f"H{number}" for number in range(1, 97))])
    table = f"{heading}|2025-09-30{',2' * 24}|2025-10-01{',0.5' * 96}"
    assert series(homes.load('[columns.load_kw]|"*" = "(kWh)"', load=table)) == [2] * 192


def test_one_short_day_of_hours_starts_at_midnight(homes):
    assert starts(homes.load(BERLIN, load=numbered("Hora", ("2025-03-30", 23, 1))))[0] == "03-29 23:00"


@pytest.mark.parametrize(("heading", "count", "words"), [("Hora", 12, "hour 1 is read"), ("Periodo", 24, "60 min")])
def test_one_day_that_may_be_cut_off_gets_a_note(heading, count, words, homes):
    assert noted(homes.load(load=numbered(heading, ("2025-06-20", count, 1))), words)


def test_hours_from_1_with_their_minutes(homes):
    rows = [f"2025-06-20,{hour},{minute},1" for hour in range(1, 25) for minute in (0, 30)]
    assert starts(homes.load(load="|".join(["Date,Hour,Minute,house (kW)", *rows])))[::47] == [
        "06-20 00:00",
        "06-20 23:30",
    ]


def test_two_missing_rows_are_gaps_and_no_other_resolution(homes):
    rows = [f"2025-06-20 {time},1" for time in ("00:00", "00:30", "01:00", "01:15", "01:30", "01:45")]
    assert series(homes.load(load="|".join(["time,house (kWh)", *rows]))) == [4] * 6


def test_a_meter_that_is_coarser_for_a_while_is_not_filled(homes):
    rows = [f"1,{'' if hour < 24 and hour % 2 else 1}" for hour in range(100)]
    message = homes.refusal(
        'blanks = "interpolate"', "prosumer,market|a,all|b,all", load=hourly("a (kWh),b (kWh)", rows)
    )
    assert "b has a value only every 2 rows" in message


@pytest.mark.parametrize(("heading", "sign"), [("Grid import (kW)", 1), ("Net export (kW)", -1)])
def test_a_lone_flow_with_both_signs_is_a_net_flow(heading, sign, homes):
    scenario = homes.load(load=hourly(heading, [sign, -3 * sign]))
    assert (series(scenario), series(scenario, "solar_kw")) == ([1, 0], [0, 3])


def test_a_load_that_is_worked_out_as_negative_gets_a_note(homes):
    assert noted(homes.load(load=hourly("Import (kW),Export (kW),Solar (kW)", ["0,2,0", "1,0,0"])), "battery behind")


def test_a_net_register_runs_both_ways(homes):
    scenario = homes.after_advice(["register"], load=hourly("Net (kWh)", [500, 501, 498, 497, 499]))
    assert (series(scenario), series(scenario, "solar_kw")) == ([1, 0, 0, 2], [0, 3, 1, 0])


@pytest.mark.parametrize(("at", "stray"), [(0, 0), (3, 60), (3, 900)])
def test_a_stray_reading_of_a_register_is_no_energy(at, stray, homes):
    readings = 100.0 + np.arange(30)
    readings[at] = stray
    assert series(homes.load('blanks = "interpolate"', load=hourly("Meter reading (kWh)", readings))) == [1] * 29


def test_a_register_that_jumps_gets_a_note(homes):
    readings = np.arange(1.0, 31) + np.where(np.arange(30) > 9, 500, 0)
    assert noted(homes.load(load=hourly("Meter reading (kWh)", readings)), "jumps")


def test_a_day_that_rises_to_its_peak_is_no_register(homes):
    day = [*np.round(np.linspace(0.3, 2.5, 21), 2), 1.8, 1, 0.5]
    assert series(homes.load(load=hourly("house (kWh)", day))) == day


def test_stamps_are_ends_beside_the_date_of_the_export(homes):
    title = "Time stamps mark the end of the interval,Exported 2025-06-23"
    assert starts(homes.load(load=f"{title}|{USAGE}"))[0] == "06-19 23:00"


def test_a_register_that_falls_twice_in_a_row_is_still_one(homes):
    readings = np.arange(1.0, 169) - np.where(np.arange(168) > 80, 2, 0) - np.where(np.arange(168) > 81, 2, 0)
    scenario = homes.load('blanks = "interpolate"', load=hourly("house (kWh)", readings))
    assert readings[-1] - readings[0] <= sum(series(scenario)) <= 167


def test_a_stray_zero_in_a_net_register_is_no_energy(homes):
    scenario = homes.after_advice(["register"], 'blanks = "zero"', load=hourly("Net (kWh)", [500, 501, 0, 497, 499]))
    assert (series(scenario), series(scenario, "solar_kw")) == ([1, 0, 0, 2], [0, 2, 2, 0])


def test_a_load_that_runs_once_a_day_may_be_blank_otherwise(homes):
    readings = ["" if hour % 24 else 2 for hour in range(240)]
    assert sum(series(homes.load('blanks = "zero"', load=hourly("house (kWh)", readings)))) == 20


@pytest.mark.parametrize(
    "heading", ["house (south roof) export (kWh)", "Export (estimated) [kWh]", "house A- (kWh)", "Energija A- (kWh)"]
)
def test_an_export_beside_unknown_words_is_no_load(heading, homes):
    scenario = homes.load("", "prosumer,market,load_kw|house,all,0", load=hourly(heading, [1, 3, 2]))
    assert series(scenario, "solar_kw") == [1, 3, 2]


@pytest.mark.parametrize("heading", ["house (export south) (kWh)", "Energy (received) (kWh)", "house (a) Abgabe (kWh)"])
def test_a_heading_that_may_mean_exports_is_asked_about(heading, homes):
    prosumers = (
        "prosumer,market,load_kw|shop,all,0|house,all,0" if "house" in heading else "prosumer,market,load_kw|a,all,0"
    )
    scenario = homes.after_advice(['export"'], "", prosumers, load=hourly(heading, [1, 3, 2]))
    assert series(scenario, "solar_kw", prosumer=-1) == [1, 3, 2]


def test_an_unknown_remark_is_named_in_a_note(homes):
    assert noted(homes.load(load=hourly("house (Abgabe) (kWh)", [1, 3, 2])), "'house (Abgabe) (kWh)' as load")


def test_what_is_said_of_a_plus_does_not_hold_for_a_minus(homes):
    scenario = homes.load('[columns.load_kw]|"A+" = "import"', load=hourly("A+ (kWh),A- (kWh)", ["1,0", "0,2"]))
    assert (series(scenario), series(scenario, "solar_kw")) == ([1, 0], [0, 2])


@pytest.mark.parametrize("word", ["unavailable", "Unknown", "no data", "nicht verfügbar", r"\N"])
def test_a_word_for_a_missing_state_is_a_blank(word, homes):
    assert series(homes.load('blanks = "interpolate"', load=hourly("house (kW)", [word, 1, word, 3]))) == [1, 1, 2, 3]
