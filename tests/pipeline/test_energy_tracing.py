"""Self-sufficiency follows energy through stores and sharing."""

import pandas as pd
import pytest
from helpers import street, with_schedule

import voltshare as vs

LINE = [("station", "street", 1e-4, 100.0)]


def with_battery(homes, power_kw, profiles, design):
    vs.register_policy("given", lambda context: power_kw[context.step])
    battery = {"policy": "given", "initial_soc": 0, "efficiency": 1}
    return street(homes, LINE, design=design, battery=battery, time={"profiles": pd.DataFrame(profiles)})


def test_trading_with_the_utility_takes_nothing_from_the_solar_that_a_home_uses():
    home = {"prosumer": ["home"], "load_kw": 1.0, "solar_kw": 1.0, "battery_kwh": 10.0, "battery_kw": 10.0}
    scenario = with_battery(home, [-10, 0, 10], {"solar": [0, 1, 0]}, "ns")
    assert vs.run(scenario).summary["self_sufficiency"] == pytest.approx(1 / 3)


def test_bought_energy_stays_the_utilitys_when_it_is_stored_and_then_shared():
    homes = {"prosumer": ["owner", "neighbour"], "load_kw": [0, 4.0], "solar_kw": [1.0, 0], "battery_kwh": [4.0, 0]}
    scenario = with_battery(homes | {"battery_kw": [4.0, 0]}, [-4, 4], {"solar": [1, 0], "load": [0, 1]}, "gs")
    comparison = vs.compare(scenario)
    assert comparison.table.self_sufficiency[["ns", "ls", "gs"]].tolist() == pytest.approx([0, 0.25, 0.25])
    assert comparison.prosumers.query("prosumer == 'neighbour'").self_sufficiency.tolist()[:2] == pytest.approx(
        [0, 0.25]
    )


def test_what_a_users_device_draws_is_consumption():
    with_schedule([-3.0])
    summary = vs.run(street({"prosumer": ["home"], "load_kw": 1.0, "solar_kw": 2.0}, devices=["own"])).summary
    assert [summary["consumed_kwh"], summary["self_sufficiency"]] == pytest.approx([4, 0.5])


@pytest.mark.parametrize("settle", ["traded", "delivered"])
def test_shed_load_and_shared_solar_that_was_curtailed_are_not_self_supplied(settle):
    shed = street({"prosumer": ["home"], "load_kw": 20.0, "solar_kw": 5.0}, relief={"settle": settle})
    assert vs.run(shed).summary["self_sufficiency"] == pytest.approx(0.25, abs=1e-4)
    homes = {
        "prosumer": ["roof", "works"],
        "market": ["street", "station"],
        "solar_kw": [30.0, 0],
        "load_kw": [0, 50.0],
    }
    assert vs.run(street(homes, relief={"settle": settle})).summary["self_sufficiency"] == pytest.approx(0.2, abs=1e-4)
