"""Named adopters, the stages of an adoption, and the table of who has what."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, refusal, street

import voltshare as vs

DAY = pd.DataFrame({"solar": [0, 0.5, 1], "load": [1, 1, 2]})
NAMED = pd.DataFrame({"prosumer": ["h5", "h0", "h6"], "solar_kw": [7, 2, None], "battery_kwh": [None, 8, 6]}).assign(
    battery_kw=[None, 4, 3]
)


def homes(count=20, **sections):
    own = {"prosumer": [f"h{at}" for at in range(count)], "load_kw": 1.0, "solar_kw": 3.0 * (np.arange(count) < 4)}
    own |= {"battery_kwh": 5.0 * (np.arange(count) == 1), "battery_kw": 2.0 * (np.arange(count) == 1)}
    return street(own, (("station", "street", 1e-4, 500.0),), **{"time": {"profiles": DAY}} | sections)


def test_named_homes_get_their_equipment_and_the_result_lists_it(tmp_path):
    result = vs.run(homes(adoption={"table": NAMED}, market={"solar_scale": 2.0}), out=tmp_path / "run")
    table = result.equipment.set_index("prosumer").loc[["h0", "h1", "h2", "h5", "h6", "h7"]]
    assert list(table.solar_kw) == [10, 6, 6, 14, 0, 0]
    assert list(table.adopted_solar_kw) == [4, 0, 0, 14, 0, 0]
    assert list(table.battery_kwh) == [8, 5, 0, 0, 6, 0]
    assert list(table.adopted_battery_kwh) == [8, 0, 0, 0, 6, 0]
    assert list(table.group) == [*["solar and battery"] * 2, "solar", "solar", "battery", "no equipment"]
    assert list(result.at_step("prosumers", 2).solar_kw) == list(result.equipment.solar_kw)
    for stored in (pd.read_csv(tmp_path / "run" / "equipment.csv"), vs.load_result(tmp_path / "run").equipment):
        pd.testing.assert_frame_equal(stored, result.equipment, check_dtype=False)


def test_shares_are_of_the_homes_that_are_not_named():
    adopted = homes(adoption={"table": NAMED, "solar_share": 0.4, "battery_share": 1.0}).adopted
    assert (np.count_nonzero(adopted.solar_kw), np.count_nonzero(adopted.battery_kwh)) == (2 + 6, 19)
    assert (adopted.solar_kw[5], adopted.battery_kwh[6], adopted.battery_kwh[1]) == (7, 6, 0)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("h77,3,,", "there is no prosumer 'h77'"),
        ("h1,,5,2", "already has a battery"),
        ("h3,,5,", "battery_kw: is blank"),
        ("h3,-2,,", "solar_kw"),
        ("h2,4,,", "prosumer"),
    ],
)
def test_a_bad_row_is_named(row, words, tmp_path):
    (tmp_path / "new.csv").write_text(f"prosumer,solar_kw,battery_kwh,battery_kw\nh2,1,,\n{row}\n")
    message = refusal(homes, adoption={"table": tmp_path / "new.csv"})
    assert "new.csv, row 3" in message
    assert words in message


def test_a_stage_has_the_adopters_of_a_smaller_share():
    half, halfway = homes(adoption={"solar_share": 0.25}), homes(adoption={"solar_share": 0.5, "progress": 0.5})
    assert list(halfway.solar_size_kw) == list(half.solar_size_kw)


def test_named_homes_install_first_and_one_at_a_time():
    scenario = homes(adoption={"table": NAMED, "solar_share": 0.2, "battery_share": 0.2})

    def adopters(stage):
        return set(np.flatnonzero(stage.adopted.solar_kw + stage.adopted.battery_kwh))

    count = len(adopters(scenario))
    stages = [adopters(scenario.at_progress(done / count)) for done in range(count + 1)]
    assert stages[:4] == [set(), {5}, {5, 0}, {5, 0, 6}]
    assert [len(stage) for stage in stages] == list(range(count + 1))


def test_only_the_appraised_equipment_waits():
    adoption = {"solar_share": 0.5, "battery_share": 0.5}
    full, before = homes(adoption=adoption), homes(adoption=adoption | {"progress": 0, "appraised": "battery"})
    assert list(before.solar_size_kw) == list(full.solar_size_kw)
    assert before.community.batteries.capacity_kwh.sum() == 5


def test_every_stage_samples_the_same_days_and_breaks_ties_alike():
    rng = np.random.default_rng(0)
    time = {"profiles": pd.DataFrame(rng.random((24 * 30, 2)), columns=["solar", "load"]), "sample_days": 6}
    own = {"prosumer": ["a", "b"], "load_kw": 1.0}
    adoption = {"solar_share": 1.0, "battery_share": 1.0}
    full = street(own, time=time, adoption=adoption, battery={"policy": "bid"})
    before = full.with_values({"adoption.progress": 0})
    assert before.day_sample.days == full.day_sample.days != street(own, time=time).day_sample.days
    assert before.options == full.options


def test_cars_and_heat_pumps_are_told_apart():
    loads = {"car_share": 0.5, "heat_pump_share": 0.5, "heat_pump_kw": 3, "policy": "on-arrival"}
    listed = pd.DataFrame({"prosumer": ["h3"], "energy_kwh": 1, "max_kw": 7.0, "arrival": 1, "deadline": 5})
    time = {"profiles": pd.concat([DAY] * 8, ignore_index=True)}
    result = vs.run(homes(waiting_loads=loads | {"table": listed}, time=time), design="ns")
    table, drawn_kw = result.equipment.set_index("prosumer"), -result.prosumers.groupby("prosumer").waiting_kw.min()
    assert (set(table.car_kw), set(table.heat_pump_kw)) == ({0, 11}, {0, 3})
    assert table.listed_load_kw[table.listed_load_kw > 0].to_dict() == {"h3": 7}
    assert set(drawn_kw.index[drawn_kw > 0]) == set(table.index[table.filter(regex="car|heat|listed").any(axis=1)])


def test_a_comparison_gives_the_gains_by_equipment(tmp_path):
    comparison = vs.compare(case("street-flat", {"time.steps": 24}), out=tmp_path / "designs")
    owned = comparison.equipment.set_index("prosumer")
    saving = (comparison.results["ns"].per_prosumer() - comparison.results["gs"].per_prosumer()).cost
    groups = comparison.groups[comparison.groups.label == "gs"].set_index("group")
    assert groups.gain_per_prosumer["no equipment"] == pytest.approx(
        saving[owned.solar_kw + owned.battery_kwh == 0].mean()
    )
    assert (groups.prosumers.sum(), groups.gain.sum()) == pytest.approx((12, saving.sum()))
    assert "against NS, by equipment" in (tmp_path / "designs" / "report.html").read_text()
    pd.testing.assert_frame_equal(vs.load_comparison(tmp_path / "designs").groups, comparison.groups, check_dtype=False)


def test_a_study_gives_the_equipment_of_each_run(tmp_path):
    sections = {"monte_carlo": {"draws": 2, "fresh_adopters": True}, "sweep": {"adoption.solar_share": [0.25, 0.5]}}
    study = vs.sweep(homes(adoption={}, **sections), tmp_path / "study")
    assert [1.5 * study.equipment(run).solar_kw.sum() for run in range(4)] == pytest.approx(list(study.runs.solar_kwh))
    assert "no run 4" in refusal(study.equipment, 4)
