"""A load that is shaped like solar is asked about, and each answer gives what it says."""

import pytest
from homes import hourly, noted, series

SUN = [0] * 7 + [1, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1] + [0] * 6
TWO = "prosumer,market,load_kw|house,all,0|shop,all,0"
ONE = "prosumer,market,load_kw|house,all,0"
HOURS = [f"2025-06-20 {hour:02}:00" for hour in range(24)]


def long_table(header, *rows):
    return "|".join([header, *(row.format(time, kw) for row in rows for time, kw in zip(HOURS, SUN, strict=True))])


# Each gives the house that shape: the table, the prosumers, and what the scenario has besides.
TABLES = {
    "an id": (hourly("house", SUN), ONE, ""),
    "an unknown remark": (hourly("house (Abgabe) (kWh)", SUN), ONE, ""),
    "a word for load": (hourly("Consumption (kWh)", SUN), ONE, ""),
    "a word for imports": (hourly("Bezug (kWh)", SUN), ONE, ""),
    "a stated unit": (hourly("x", [1000 * kw for kw in SUN]), ONE, '[columns.load_kw]|x = "house (W)"'),
    "an answer about the unit": (hourly("Usage", SUN), ONE, '[columns.load_kw]|Usage = "load (kWh)"'),
    "no header": (hourly("x", SUN).partition("|")[2], ONE, '[columns]|load_kw = ["time", "house (kW)"]'),
    "no time stamps": ("|".join(["house", *map(str, SUN)]), ONE, ""),
    "a wide table": (hourly("shop (kW),house (kW)", [f"99,{kw}" for kw in SUN]), TWO, ""),
    "a long table": (long_table("meter,time,kW", "house,{},{}", "shop,{},99"), TWO, ""),
    "a renamed meter": (long_table("meter,time,kW", "A7,{},{}", "shop,{},9"), TWO, '[cells.load_kw]|A7 = "house"'),
    "a channel": (long_table("channel,time,kW", "GC,{},{}"), ONE, ""),
    "a row a day": (
        f"date,{','.join(time[-5:] for time in HOURS)}|2025-06-20,{','.join(map(str, SUN))}",
        ONE,
        '[columns.load_kw]|"*" = "(kWh)"',
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_it_may_be_solar(kind, homes):
    table, prosumers, more = TABLES[kind]
    assert "zero all night" in homes.refusal(more, prosumers, load=table)
    scenario = homes.after_advice(["export"], more, prosumers, load=table)
    assert (series(scenario), series(scenario, "solar_kw")) == ([0] * 24, SUN)


@pytest.mark.parametrize("kind", TABLES)
def test_it_may_be_a_shop(kind, homes):
    table, prosumers, more = TABLES[kind]
    scenario = homes.after_advice(["by day"], more, prosumers, load=table)
    assert series(scenario) == SUN
    assert noted(scenario, "looks like solar")


def test_what_the_scenario_calls_load_is_not_asked_about_again(homes):
    assert series(homes.load('[columns.load_kw]|x = "load (kW)"', load=hourly("x", SUN))) == SUN


@pytest.mark.parametrize(
    "table",
    [
        hourly("house (kW)", [kw or -0.004 for kw in SUN]),
        hourly("house (kW)", SUN[6:19], "2025-06-20 06:00"),
        hourly("house (kW)", SUN[10:] + SUN[:10]).replace(":00,", ":00Z,"),
        hourly("house (kWh)", [5000 + sum((SUN * 2)[:hour]) for hour in range(48)]),
    ],
    ids=["standby", "no rows at night", "far from UTC", "register"],
)
def test_solar_is_found_in_other_forms(table, homes):
    assert "zero all night" in homes.refusal(load=table)


@pytest.mark.parametrize(
    "table",
    [
        hourly("house (kW)", [kw + 0.3 for kw in SUN]),
        hourly("house (kW)", SUN[12:] + SUN[:12]),
        hourly("Day usage (kWh),Night usage (kWh)", [f"{kw},{int(not kw)}" for kw in SUN]),
    ],
    ids=["base load", "night heating", "two tariffs"],
)
def test_an_ordinary_load_is_not_asked_about(table, homes):
    assert not noted(homes.load(load=table), "looks like solar")


def test_one_load_among_much_solar_gets_a_note(homes):
    scenario = homes.load("", TWO, solar=hourly("house (kW),shop (kW)", [f"{10 * kw},1" for kw in SUN]))
    assert noted(scenario, "of 'shop' comes around midnight")


def test_a_load_profile_shaped_like_solar_gets_a_note(homes):
    assert noted(homes.load(prices=hourly("load", SUN)), "Is it the solar profile?")


@pytest.mark.parametrize("kw", [SUN[12:] + SUN[:12], [0.2 + kw for kw in SUN]], ids=["another zone", "standby"])
def test_a_load_that_is_less_clearly_solar_gets_a_note(kw, homes):
    assert "rises once a day from almost nothing" in " ".join(homes.load(load=hourly("house", kw)).notes)


@pytest.mark.parametrize(
    "kw",
    [[3] * 6 + [0] * 18, [0, *SUN[7:18] * 2, 1], [0.05] * 6 + [0.4] * 11 + [1.5, 2, 1.6, 1, 0.6, 0.3, 0.1]],
    ids=["a heater", "one blank hour", "an evening peak"],
)
def test_an_ordinary_load_gets_none(kw, homes):
    assert "rises once a day" not in " ".join(homes.load(load=hourly("house", kw)).notes)
