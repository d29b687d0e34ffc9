"""The cars' table, as people and spreadsheets write it."""

import pytest
from helpers import refusal
from homes import hourly

TABLE = '[waiting_loads]|table = "cars.csv"'
PRICES = hourly("buy_price", [0.3] * 24)
HEADER = "prosumer,energy_kwh,max_kw,arrival,deadline"


def first_window(scenario):
    windows = scenario.charging_windows
    return [float(values[0]) for values in (windows.energy_kwh, windows.max_kw, windows.first_h, windows.last_h)]


@pytest.mark.parametrize(
    "cars",
    [
        "prosumer,energy,power,arrival,deadline|,kWh,kW,hh:mm,hh:mm|house,12,7.4,06:00,18:00",
        "prosumer,energy,power,arrival,deadline|id,Wh,W,h,h|house,12000,7400,6,18",
        f"{HEADER}|-,[kWh],[kW],dd.mm.yyyy hh:mm,dd.mm.yyyy hh:mm|house,12,7.4,20.06.2025 06:00,20.06.2025 18:00",
        f"{HEADER}|house,12 kWh,7.4kW,6 h,18 h",
        "prosumer;energy;power;arrival;deadline|house;12 kWh;7,4 kW;6;18|house;500 Wh;1 W;20;21",
        "prosumer,energy,power,arrival,deadline|house,12000 Wh,7.4 kW,6,18|house,1 kWh,1 kW,20,21",
        f"{HEADER}|house,12,7.4,45828.25,45828.75",
        f"{HEADER}|house,12,7.4,45828.25,2025-06-20 18:00",
    ],
    ids=range(8),
)
def test_units_and_times_in_any_usual_place(cars, homes):
    assert first_window(homes.load(TABLE, prices=PRICES, cars=cars)) == pytest.approx([12, 7.4, 6, 18])


def test_times_below_one_may_be_fractions_of_a_day(homes):
    scenario = homes.after_advice(["fraction"], TABLE, prices=PRICES, cars=f"{HEADER}|house,12,7.4,0.25,0.75")
    assert first_window(scenario) == pytest.approx([12, 7.4, 6, 18])


@pytest.mark.parametrize(
    ("cars", "words"),
    [
        (f"{HEADER}|house,12000 Wh,7.4,6,18", "row 2, energy_kwh: is not in the unit"),
        (f"{HEADER}|house,12 kW,7.4,6,18", "row 2, energy_kwh"),
        (f"{HEADER}|,Wh,kW,,|house,12000,7.4,6,18", "energy_kwh (Wh)"),
        ("prosumer,energy,arrival,deadline|house,12 kWh,6,18|house,500,6,18", "row 3, energy_kwh"),
        (f"{HEADER}|,kWh,kW,UTC,UTC|house,12,7.4,6,18", "arrival (UTC)"),
    ],
    ids=range(5),
)
def test_units_that_disagree_are_refused(cars, words, homes):
    assert words in homes.refusal(TABLE, prices=PRICES, cars=cars)


@pytest.mark.parametrize(
    ("rows", "window"),
    [
        (",kWh,kW,h:mm,h:mm|house,12,7.4,0.25,0.75", [6, 18]),
        ("house,3,7.4,0.333333,1", [8, 24]),
        ("house,3,7.4,0.25,18:00", [6, 18]),
    ],
)
def test_fractions_beside_other_forms_are_asked_about_too(rows, window, homes):
    scenario = homes.after_advice(["fraction"], TABLE, prices=PRICES, cars=f"{HEADER}|{rows}")
    assert first_window(scenario)[2:] == pytest.approx(window, abs=1e-4)


@pytest.mark.parametrize(("unit", "times"), [("day", "0.2708333,0.75"), ("hh.mm", "6.30,18.00"), ("24h", "6:30,18:00")])
def test_a_stated_form_of_time_is_used(unit, times, homes):
    cars = f"{HEADER}|-,kWh,kW,{unit},{unit}|house,12,7.4,{times}"
    assert first_window(homes.load(TABLE, prices=PRICES, cars=cars))[2:] == pytest.approx([6.5, 18], abs=1e-4)


@pytest.mark.parametrize(
    ("units", "times", "keys", "window"),
    [
        ("hh.mm,", "6.30,18.45", "", [6.5, 18.75]),
        (",", "6.30,18.45", '|[columns.waiting_loads]|arrival = "arrival (hh.mm)"', [6.5, 18.75]),
        ("fraction of day,h", "0.03125,1.5", "", [0.75, 1.5]),
    ],
)
def test_a_column_keeps_its_own_form_of_time_or_follows_the_other(units, times, keys, window, homes):
    scenario = homes.load(TABLE + keys, prices=PRICES, cars=f"{HEADER}|-,kWh,kW,{units}|house,1,7.4,{times}")
    assert first_window(scenario)[2:] == pytest.approx(window)


@pytest.mark.parametrize(
    ("unit", "times", "words"),
    [("hh:mm", "18.30,6.45", "decimal numbers"), ("hh:mm", "0.75,1.25", "fraction"), ("day", "0.25,1.5", "0 to 24")],
)
def test_times_that_do_not_fit_their_stated_form_are_refused(unit, times, words, homes):
    cars = f"{HEADER}|-,kWh,kW,{unit},{unit}|house,12,7.4,{times}"
    assert words in refusal(homes.load, TABLE, prices=PRICES, cars=cars)
