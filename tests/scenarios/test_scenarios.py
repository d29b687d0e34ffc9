import numpy as np
import pandas as pd
import pytest
from helpers import case, copy_case, edit, refusal, street

import voltshare as vs


@pytest.fixture
def plain(tmp_path):
    return copy_case("plain", tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_by_notepad_loads(plain, encoding):
    (plain / "new").mkdir()
    (plain / "markets.csv").rename(plain / "new" / "tariffs.csv")
    text = "# Größe\n" + (plain / "scenario.toml").read_text().replace("markets.csv", "new\\tariffs.csv")
    (plain / "scenario.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert vs.load_scenario(plain).market_ids == ["m0", "m1", "m2", "m3"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"grid.v_max": 1.05}, "Did you mean 'v_max_pu'?"),
        ({"grid.buy_price": 1}, "Did you mean 'market.buy_price'?"),
        ({"grid.q_support_kvar": True}, "valid number"),
        ({"grid.v_max_pu": float("nan")}, "grid.v_max_pu"),
        ({"market.price_margin": float("nan")}, "market.price_margin"),
        ({"grid.v_max_pu": 0.99}, "slack bus '0' is held at 1"),
        ({"grid.slack_bus": "9"}, "no bus '9'"),
        ({"grid.source": "ieee123"}, "are for branch tables"),
        ({"design": "gs_nvc"}, "Did you mean 'gs-nvc'?"),
        ({"format_version": 99}, "Upgrade"),
        ({"forecast.risk": 0.001, "monte_carlo.solar_sigma": 0.1}, "Use at least 3001"),
        ({"time.load_profile": "shop"}, "time.profiles"),
    ],
)
def test_bad_keys_name_their_place_and_fix(overrides, words):
    assert words in refusal(case, "plain", overrides)


def test_too_large_a_population_is_refused_before_it_is_drawn():
    assert "over the limit" in refusal(vs.load_scenario, "ieee123", {"population.prosumers_per_market": 10**12})


def test_the_bundled_population_has_the_papers_ranges_by_region():
    scenario = vs.load_scenario("ieee123")
    prosumers, regions = (
        scenario.prosumers,
        dict(zip(scenario.markets.bus, scenario.community.markets.region, strict=True)),
    )
    assert (len(prosumers), regions["96"], regions["51"], regions["100"]) == (12300, "surplus", "deficit", "balance")
    net = (
        pd.Series(prosumers.net_load_kw)
        .groupby(scenario.community.markets.region[prosumers.market])
        .agg(["min", "max"])
    )
    np.testing.assert_allclose(net, [[-5, 5], [20, 40], [-40, -20]], atol=0.05)
    for values, low, high in (
        (prosumers.cost_quadratic, 5e-4, 1e-3),
        (prosumers.cost_linear, 0.01, 0.05),
        (scenario.markets.elasticity, 2.5e-5, 5e-5),
    ):
        assert (values.min(), values.max()) == (pytest.approx(low, rel=0.03), pytest.approx(high, rel=0.03))


def test_a_population_depends_on_its_seed_and_not_on_other_ranges():
    first, other, changed = (
        vs.load_scenario("ieee123", values).prosumers
        for values in ({}, {"population.seed": 2}, {"population.capacity_kw": 5})
    )
    assert (first.load_kw == changed.load_kw).all()
    assert (first.load_kw != other.load_kw).any()


def test_energy_and_cost_scale_with_the_interval_and_power_does_not():
    hour, quarter = (vs.run(case("plain", {"time.interval_minutes": minutes})).summary for minutes in (60, 15))
    assert quarter["loss_kw"] == hour["loss_kw"]
    assert quarter["cost_per_kwh"] == pytest.approx(hour["cost_per_kwh"])
    for key in ("loss_kwh", "prosumer_cost", "resource_cost", "operator_balance"):
        assert quarter[key] == pytest.approx(hour[key] / 4)


@pytest.mark.long
def test_an_infeasible_step_is_recorded_and_the_run_goes_on(plain):
    (plain / "day.csv").write_text("load,buy_price\n1,0.2\n6,0.2\n1,0.3\n")
    result = vs.run(vs.load_scenario(plain, {"time.profiles": "day.csv"}))
    assert list(result.steps.status) == ["solved", "infeasible", "solved"]
    assert set(result.buses.step) == {0, 2}
    assert result.status == "infeasible"
    assert "Only 2 of 3 steps" in result.summary["notes"][1]
    dear = vs.run(case("plain", {"market.buy_price": 0.3})).summary
    assert result.steps.prosumer_cost[2] == pytest.approx(dear["prosumer_cost"])
    comparison = vs.compare(result.scenario)
    assert list(comparison.compared_steps) == [0, 2]
    assert "on the 2 of 3 steps that all" in comparison.notes[0]
    alone = comparison.results["ns"].steps
    assert comparison.table.prosumer_cost["ns"] == pytest.approx(alone.prosumer_cost[[0, 2]].sum())
    assert comparison.table.v_min_pu["ns"] == alone.v_min_pu[[0, 2]].min()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("load,solar\n1,\n", "row 2, solar: is blank"),
        ("step,load\n1,1\n3,1\n", "row 3, step"),
        ("load,solar\n1,0\n-1,0\n", "row 3, load: -1 is out of range"),
        ("time,weather\n1,1\n", "no profile"),
    ],
)
def test_faulty_profiles_are_refused(plain, table, words):
    (plain / "day.csv").write_text(table)
    assert words in refusal(vs.load_scenario, plain, {"time.profiles": "day.csv"})


def test_a_prosumer_can_name_its_own_profile(plain):
    (plain / "day.csv").write_text("load,shop\n0.5,2\n")
    edit(
        plain / "prosumers.csv",
        "solar_kw\np0,m0,0.000664866,0.0261245,11.0756,17.1298,0",
        "solar_kw,load_profile\np0,m0,1,1,1,10,0,shop",
    )
    assert list(vs.load_scenario(plain, {"time.profiles": "day.csv"}).prosumers.load_kw[:2]) == [20, 29.5184 / 2]


def test_simbench_profiles_are_its_own_averaged_over_the_interval():
    import simbench

    year = simbench.get_all_simbench_profiles(0)["load"]
    scenario = case("plain", {"time.profiles": "simbench", "time.start": "2016-01-02"})
    factors = [scenario.prosumers_at(step).load_kw[0] / 17.1298 for step in range(scenario.steps)]
    np.testing.assert_allclose(factors, year["H0-A_pload"][96:192].to_numpy().reshape(24, 4).mean(axis=1))
    assert "Did you mean" in refusal(scenario.with_values, {"time.solar_profile": "PV33"})


def test_draws_have_the_stated_spread_and_shared_part():
    scenario = case("loose-cone", {"monte_carlo.solar_sigma": 0.2, "monte_carlo.shared_fraction": 0.3})
    forecast = scenario.prosumers
    factors = np.array([scenario.for_draw(draw).prosumers.solar_kw[:2] / forecast.solar_kw[:2] for draw in range(2000)])
    assert (factors.mean(), factors.std()) == (pytest.approx(1, abs=0.01), pytest.approx(0.2, abs=0.01))
    assert np.corrcoef(factors.T)[0, 1] == pytest.approx(0.3, abs=0.06)
    assert (scenario.for_draw(0).prosumers.load_kw == forecast.load_kw).all()


def test_drawn_solar_stays_between_zero_and_what_is_installed():
    scenario = vs.load_scenario("lv-day", {"monte_carlo.solar_sigma": 2.0})
    shares = (
        np.array([scenario.for_draw(draw).prosumers_at(26).solar_kw for draw in range(5)])
        / scenario.community.prosumers.solar_kw
    )
    assert (shares.min(), shares.max()) == (0, 1)


def test_a_fresh_population_depends_on_the_studys_seed_and_the_draw_alone():
    def loads(draw, more):
        return vs.load_scenario("lv-day", {"monte_carlo.fresh_population": True, "draw": draw} | more).prosumers.load_kw

    assert (loads(3, {}) == loads(3, {"monte_carlo.draws": 7, "design": "ns"})).all()
    assert (loads(3, {}) != loads(4, {})).all()
    assert (loads(3, {}) != loads(3, {"monte_carlo.seed": 9})).all()


def test_own_samples_apply_with_the_narrower_row_winning(plain):
    (plain / "draws.csv").write_text("draw,market,prosumer,load_factor,load_kw\n5,,p1,,7\n5,m0,,2,\n5,,,0.5,\n8,,,1,\n")
    scenario = vs.load_scenario(plain, {"monte_carlo.samples": "draws.csv"})
    base, drawn = scenario.prosumers.load_kw, scenario.for_draw(5).prosumers.load_kw
    assert scenario.draws == [5, 8]
    assert (drawn[0], drawn[1], drawn[8]) == (2 * base[0], 7, base[8] / 2)
    assert "lacks" in refusal(scenario.with_values, {"monte_carlo.draws": 3})


def test_only_a_prosumer_with_a_generator_needs_a_cost(plain):
    edit(plain / "prosumers.csv", "0.000664866", "0")
    assert "row 2, cost_quadratic" in refusal(vs.load_scenario, plain)
    edit(plain / "prosumers.csv", "11.0756", "0")
    assert vs.run(plain).prosumers.generation_kw[0] == 0


def test_a_population_fills_a_table_of_markets():
    markets = pd.DataFrame(
        {"market": ["a", "b"], "bus": ["north-7", "south-6"], "elasticity": [0.01, 0.02], "region": ["own", ""]}
    )
    population = {"prosumers_per_market": 3, "regions": [{"name": "sunny", "below": "south-1", "net_load_kw": -2}]}
    scenario = {"grid": {"source": "lv-street"}, "market": {"markets": markets}, "population": population}
    result = vs.run(scenario)
    assert list(result.markets.region) == ["own", "sunny"]
    assert list(result.scenario.markets.elasticity) == [0.01, 0.02]
    assert list(result.prosumers.query("market == 'b'").solar_kw) == [2, 2, 2]
    assert "places the markets" in refusal(vs.load_scenario, scenario, {"population.below": "busbar"})


def test_a_draw_scales_reactive_load_with_load():
    homes = {"prosumer": ["home"], "load_kw": 4.0, "load_kvar": 1.0}
    result = vs.run(street(homes, monte_carlo={"load_sigma": 0.2}, draw=3))
    assert result.prosumers.load_kw[0] != 4
    assert result.buses.background_q_kvar.sum() == pytest.approx(-result.prosumers.load_kw[0] / 4)


def test_meters_stand_in_for_some_prosumers_while_the_rest_follow_a_profile():
    hours = pd.date_range("2025-01-01", periods=2, freq="h")
    time = {
        "profiles": pd.DataFrame({"time": hours, "load": [0.5, 1.5]}),
        "load_kw": pd.DataFrame({"time": hours, "mill": [3.0, 1.0]}),
    }
    result = vs.run(street({"prosumer": ["home", "mill"], "load_kw": [2.0, 7.0]}, time=time))
    assert list(result.prosumers.load_kw) == [1, 3, 3, 1]
    assert any("replaces the load_kw of 'mill'" in note for note in result.summary["notes"])


def test_a_sweep_over_tables_runs_again_from_its_folder(plain, tmp_path):
    for folder, limit in (("low", 1.06), ("high", 1.09)):
        (plain / folder).mkdir()
        (plain / folder / "buses.csv").write_text(f"bus,v_max_pu\n1,{limit}\n")
    vs.sweep(vs.load_scenario(plain, {"sweep": {"grid.buses": ["low/buses.csv", "high/buses.csv"]}}), tmp_path / "out")
    stored = vs.load_scenario(tmp_path / "out")
    feeders = [stored.with_values({"grid.buses": path}).feeder for path in stored.config.sweep["grid.buses"]]
    assert [feeder.v_max_pu[feeder.buses.index("1")] for feeder in feeders] == [1.06, 1.09]
