"""Labels and notes describe what prosumers do in the run, not what their table states."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import refusal, street

import voltshare as vs

HOURS = pd.date_range("2025-06-01", periods=4, freq="h")


def regions(scenario):
    return vs.run(scenario, design="ns").markets.groupby("market").region.first().to_dict()


def test_a_market_is_labelled_by_its_profiles_scales_and_meters():
    profiles = pd.DataFrame({"load": [0.1, 0.2], "solar": [1.0, 0.5]})
    scenario = street({"prosumer": ["a"], "load_kw": 4.0, "solar_kw": 3.0}, time={"profiles": profiles})
    assert regions(scenario) == {"street": "surplus"}
    assert regions(scenario.with_values({"market.solar_scale": 0.1})) == {"street": "deficit"}
    readings = pd.DataFrame({"time": HOURS, "a": [1.0, 2, 1, 1]})
    assert regions(street({"prosumer": ["a"]}, time={"load_kw": readings})) == {"street": "deficit"}


def test_a_group_of_buses_is_labelled_by_its_power_and_not_by_most_of_its_buses():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 4, 0.4)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines(net, buses[:-1], buses[1:], 0.02, "NAYY 4x150 SE")
    pp.create_loads(net, buses[1:3], 0.002)
    pp.create_sgen(net, buses[3], 0.014)
    scenario = {"grid": {"source": net}, "market": {"from_grid": True, "group_by": "transformer"}}
    assert [*regions(scenario).values()] == ["surplus"]
    assert set(vs.compare(scenario, designs=["ns", "gs"]).regions.region) == {"surplus"}


def test_the_note_on_drawn_phases_gives_the_peak_of_metered_homes():
    readings = pd.DataFrame({"time": HOURS, "a": [1.0, 7.5, 1, 1]})
    scenario = street({"prosumer": ["a"]}, time={"load_kw": readings}, phases={})
    notes = scenario.with_values({"grid.unbalanced": True, "grid.zero_sequence_ratio": 4}).notes
    assert "of any of them in this run is 7.5 kW" in " ".join(notes)


def test_a_list_of_load_profiles_is_taken_in_turn_by_those_who_name_none():
    profiles = pd.DataFrame({"early": [1.0, 0], "late": [0, 1.0], "flat": [0.5, 0.5]})
    homes = {"prosumer": [*"abcd"], "load_kw": 2.0, "load_profile": ["", "flat", "", ""]}
    scenario = street(homes, time={"profiles": profiles, "load_profile": ["early", "late"]})
    assert list(vs.run(scenario).prosumers.load_kw) == [2, 1, 0, 2, 0, 1, 2, 0]
    assert "time.load_profile" in refusal(scenario.with_values, {"time.load_profile": []})


def test_loads_on_simbenchs_default_profile_get_a_note_whose_figure_and_advice_hold():
    pytest.importorskip("simbench")
    grid = {"source": "create_kerber_landnetz_freileitung_1"}
    scenario = vs.load_scenario({"grid": grid, "market": {"from_grid": True}, "time": {"profiles": "simbench"}})
    (note,) = (note for note in scenario.notes if "H0-A" in note)
    load_kw = np.array([scenario.prosumers_at(step).load_kw for step in range(24)])
    assert "13 loads without one" in note
    assert f"the mean load uses {load_kw.sum() / 13:.3g} kWh a day" in note
    varied = scenario.with_values({"time.load_profile": ["H0-A", "H0-B", "H0-C", "H0-G", "H0-L"]})
    assert len(np.unique(varied.prosumers_at(12).load_kw)) == 5
    assert not any("H0-A" in note for note in varied.notes)
