"""Pasting a refusal's lines, with the true one chosen, gives the right answer."""

import pytest
from helpers import pasted, refusal
from homes import hourly, prices, series, starts

import voltshare as vs

A, B = "2025-06-20 10:00", "2025-06-20 10:30"
TWO = "prosumer,market,load_kw|house,all,0|shop,all,0"
# Each reads as 2 kW and then 4 kW. The true choice, the table, and what the scenario has besides.
METERS = {
    "no unit": (["(kWh)"], f"time,Consumption|{A},1|{B},2", ""),
    "an unknown unit": (["(W)"], f"time,house (J)|{A},2000|{B},4000", ""),
    "an unknown unit in a column": (['"kWh"'], f"time,value,unit|{A},1,kWh|{B},2,kWu", ""),
    "a title against a heading": (["(kWh, not kW)"], f"All values in kWh|time,house (kW)|{A},1|{B},2", ""),
    "a title against the default": (["(W, not kWh)"], f"Unit: W|time,house|{A},2000|{B},4000", 'meter_unit = "kWh"'),
    "a column against a heading": (["(kW, not kWh)"], f"time,value (kWh),unit|{A},2,kW|{B},4,kW", ""),
    "a mapping against a heading": (
        ["(W, not kW)"],
        f"time,P (W)|{A},2000|{B},4000",
        '[columns.load_kw]|P = "house (kW)"',
    ),
    "a number in the title": (["(kWh)"], f"Total 3 kWh|time,house|{A},1|{B},2", ""),
    "an unknown heading": (['"load"'], f"time,Fogyasztás (kWh)|{A},1|{B},2", ""),
    "a further column of energy": (['"ignore"'], f"time,load (kW),Heat pump (kW)|{A},2,1|{B},4,1", ""),
    "one quantity twice": (['(kWh)" = "ignore"'], f"time,load (kW),Usage (kWh)|{A},2,9|{B},4,9", ""),
    "two parts": (
        ['1 (kW)" = "load part"', '2 (kW)" = "load part"'],
        f"time,load 1 (kW),load 2 (kW)|{A},1,1|{B},1,3",
        "",
    ),
    "a mapping to no known word": (['"load"'], f"time,x (kW)|{A},2|{B},4", '[columns.load_kw]|x = "hose"'),
    "another meter's id": (['"house"'], f"meter,time,kW|A17,{A},2|A17,{B},4", ""),
    "an unknown channel": (['"XY" = "ignore"'], f"time,direction,kW|{A},import,2|{A},XY,9|{B},import,4", ""),
    "an unknown key": (["only north"], f"time,wing,kW|{A},north,2|{A},south,9|{B},north,4|{B},south,9", ""),
    "a filter that keeps nothing": (
        ["only north"],
        f"time,wing,kW|{A},north,2|{B},north,4",
        '[columns.load_kw]|wing = "only N"',
    ),
    "blanks": (["previous"], f"time,house|{A},2|{B},4|2025-06-20 11:00,", "steps = 3"),
    "an unknown blank": (['"blank"'], f"time,house|{A},2|{B},4|2025-06-20 11:00,fehlt", "steps = 2"),
    "a decimal mark": (['"," = "decimal"'], f"time;house (W)|{A};2.000|{B};4.000", ""),
    "day and month": (["month-first"], "time,house|06/07/2025 10:00,2|06/07/2025 10:30,4", ""),
    "the wrong order of them": ([], "time,house|06/20/2025 10:00,2|06/20/2025 10:30,4", 'date_order = "day-first"'),
    "counts": (["(min)"], "time,house (kWh)|0,1|30,2", ""),
    "periods of part of a day": (["(30 min)"], "date,period,house (kWh)|2025-06-20,1,1|2025-06-20,2,2", ""),
    "dates without times": (["= 720"], "date,house (kWh)|2025-06-20,24|2025-06-20,48", ""),
    "the other sign": ([], f"time,load (kW),solar (kW)|{A},2,-1|{B},4,-1", ""),
    "a table without headings": (["(kWh)"], f"{A},1|{B},2", '[columns]|load_kw = ["time", "consumption"]'),
}


@pytest.mark.parametrize("fault", METERS)
def test_a_meter_table(fault, homes):
    true, table, more = METERS[fault]
    assert series(homes.after_advice(true, more, load=table))[:2] == [2, 4]


@pytest.mark.parametrize("fault", [fault for fault in METERS if METERS[fault][0]])
def test_an_open_choice_stays_open_until_it_is_made(fault, homes):
    _, table, more = METERS[fault]
    message, path = homes.refusal(more, load=table), homes.folder / "scenario.toml"
    path.write_text(path.read_text() + pasted(message), encoding="utf-8")
    assert refusal(vs.load_scenario, path) == message


@pytest.mark.parametrize(
    ("true", "table"),
    [
        (['"*" = "shop"'], f"time,Load (kW)|{A},2|{B},4"),
        (['"shop"'], f"time,Shop. (kW)|{A},2|{B},4"),
        (['"..."'], f"time,shop (kW),barn (kW),mill (kW)|{A},2,9,9|{B},4,9,9"),
    ],
)
def test_whose_readings_they_are(true, table, homes):
    assert series(homes.after_advice(true, "", TWO, load=table), prosumer=1) == [2, 4]


@pytest.mark.parametrize(
    ("true", "table"),
    [
        (["buy_price (EUR/MWh)"], f"time,Day-ahead [EUR/MWh]|{A},200|{B},400"),
        (["buy_price (ct/kWh)"], f"time,Spot|{A},20|{B},40"),
        (['"FR [€/MWh]" = "buy', '"..."'], f"time,DE [€/MWh],FR [€/MWh],NL [€/MWh]|{A},1,200,1|{B},1,400,1"),
        (["only DK2"], f"time,area,buy_price|{A},DK1,9|{A},DK2,0.2|{B},DK1,9|{B},DK2,0.4"),
        (["(ct/kWh, not EUR/MWh)"], f"Prices in EUR/MWh|time,Import price (ct/kWh)|{A},20|{B},40"),
        (['"buy_price (per MWh)"'], "date,00:00,06:00,12:00,18:00|2025-06-20,200,400,1,1"),
    ],
)
def test_a_price_table(true, table, homes):
    assert prices(homes.after_advice(true, prices=table))[:2] == [0.2, 0.4]


@pytest.mark.parametrize(("true", "load_kw"), [("(register)", [1, 1, 0, 2] + [0] * 20), ("per interval", None)])
def test_readings_that_may_be_a_register(true, load_kw, homes):
    readings = [1, 2, 3, 3] + [5] * 21
    assert series(homes.after_advice([true], load=hourly("house (kWh)", readings))) == (load_kw or readings)


def test_a_register_without_a_unit_is_not_taken_for_a_power(homes):
    scenario = homes.after_advice(["(kWh, register)"], load=hourly("house", [8000, 8001, 8003, 8004, 8006]))
    assert series(scenario) == [1, 2, 1, 2]


@pytest.mark.parametrize(
    ("true", "tables", "more", "first"),
    [
        (
            "Europe/Berlin",
            {"load": hourly("house", [1] * 3), "prices": "time,buy_price|2025-06-19 23:00Z,1"},
            "",
            "06-19 23:00",
        ),
        ("UTC+01:00", {"load": hourly("house", [1] * 4, "2025-03-30")}, 'timezone = "Europe/Berlin"', "03-29 23:00"),
        (
            "UTC+01:00",
            {"load": "Times in CET|" + hourly("house", [1] * 3)},
            'timezone = "Europe/Berlin"',
            "06-19 23:00",
        ),
        ("UTC", {"load": "UTC or Europe/Paris|" + hourly("house", [1] * 3)}, "", "06-20 00:00"),
    ],
)
def test_a_zone(true, tables, more, first, homes):
    assert starts(homes.after_advice([true], more, **tables))[0] == first


def test_a_form_of_time_that_the_scenario_states(homes):
    table = "when,house|171/2025 10:00,2|171/2025 10:30,4"
    lines = pasted(homes.refusal(load=table), "FORM").replace("FORM, SUCH AS %d %b %Y %H:%M", "%j/%Y %H:%M")
    assert starts(homes.load(lines, load=table)) == ["06-20 10:00", "06-20 10:30"]


@pytest.mark.parametrize(
    ("true", "table", "more"),
    [
        ("(MW)", "prosumer,market,load,solar_kw|house,all,0.002,0", ""),
        ("load_w", "prosumer,market,laod_w,solar_kw|house,all,2000,0", ""),
        ("load (MW)", "prosumer,market,Draw (MW),solar_kw|house,all,0.002,0", '[columns.prosumers]|Draw = "load_kw"'),
        ("not MW", "prosumer,market,Draw (MW),solar_kw|house,all,2,0", '[columns.prosumers]|Draw = "load_kw"'),
        ('"prosumer"', "Kunde,market,load_kw,solar_kw|house,all,2,0", ""),
        ("ignore", "prosumer,market,load_kw,solar_kw,Wind (kW)|house,all,2,0,3", ""),
        ('"," = "decimal"', "prosumer;market;load_w;solar_kw|house;all;2.000;0", ""),
    ],
)
def test_a_table_of_things(true, table, more, homes):
    assert series(homes.after_advice([true], more, table)) == [2]


def test_two_options_for_one_column_are_refused_at_their_own_line(homes):
    pasted_twice = '[columns.load_kw]|a = "load"|[columns.load_kw]|b = "load"|b = "solar"|'
    path = homes.write(pasted_twice, load=hourly("a,b", ["1,2"]))
    line = path.read_text().splitlines().index('b = "solar"') + 1
    assert f"line {line}," in refusal(vs.load_scenario, path)


def test_reversing_one_channels_sign_leaves_the_others_alone(homes):
    scenario = homes.after_advice([], load=f"time,channel,kW|{A},load,2|{A},solar,-1|{B},load,4|{B},solar,-3")
    assert (series(scenario), series(scenario, "solar_kw")) == ([2, 4], [1, 3])


@pytest.mark.parametrize(("true", "load_kw"), [('"import"', [4]), ('"ignore"', [2])])
def test_a_channel_of_load_beside_solar_and_exports(true, load_kw, homes):
    table = f"time,channel,kW|{A},load,2|{A},solar,3|{A},export,1"
    assert series(homes.after_advice([true], load=table)) == load_kw


def test_advice_keeps_the_owner_and_the_unit_that_the_scenario_states(homes):
    more, table = '[columns.load_kw]|a = "shop (W)"|b = "shop (W)"', f"time,a,b|{A},1500,500"
    scenario = homes.after_advice(['a = "shop load part', 'b = "shop load part'], more, TWO, load=table)
    assert series(scenario, prosumer=1) == [2]


def test_two_columns_that_name_nobody_may_be_two_prosumers(homes):
    scenario = homes.after_advice(['2" = "house"', '3" = "shop"'], "", TWO, load=f"time,kW,kW|{A},2,4")
    assert (series(scenario), series(scenario, prosumer=1)) == ([2], [4])


def test_whose_readings_a_table_without_a_header_holds(homes):
    scenario = homes.after_advice(["shop"], '[columns]|load_kw = ["time", "load (kW)"]', TWO, load=f"{A},2|{B},4")
    assert series(scenario, prosumer=1) == [2, 4]
