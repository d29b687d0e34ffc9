"""The bound from hindsight: against a linear program, and against every design and policy."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, expected, street, with_schedule
from streets import random_run, with_random_fees

import voltshare as vs
from voltshare.devices.hindsight import decomposition
from voltshare.experiments.benchmarks.hindsight import combine_subproblems, solve_hindsight
from voltshare.pipeline.world import World


def hindsight_steps(scenario, codes=()):
    return combine_subproblems(pd.DataFrame(row for rows, _ in solve_hindsight(World(scenario), codes) for row in rows))


def bound(scenario):
    return hindsight_steps(scenario).social_cost.sum()


@pytest.mark.parametrize("name", ["street-flat", "street-night", "street-spot", "street-rush"])
def test_its_resource_cost_is_that_of_the_linear_program(name):
    assert hindsight_steps(case(name)).resource_cost.sum() == pytest.approx(expected(name)["gs"]["hindsight"], rel=1e-4)


def test_pieces_give_a_bound_that_is_nearly_as_tight_and_never_higher(monkeypatch):
    scenario = case("street-spot")
    whole = bound(scenario)
    monkeypatch.setattr(decomposition, "_subproblem_lengths", lambda variables, hours: (10, 30))
    assert whole * (1 - 1e-3) < bound(scenario) <= whole * (1 + 1e-6)
    monkeypatch.setattr(decomposition, "_subproblem_lengths", lambda variables, hours: (7, 1))
    assert bound(scenario) < whole * (1 - 1e-3)  # poor prices at the cuts can only lower it


def night_and_day(**sections):
    """One battery of 4 kWh that keeps 81% of a round trip, and 2 kW of load in the two dear hours."""
    homes = {"prosumer": ["a"], "load_kw": 2.0, "battery_kwh": 4.0, "battery_kw": 5.0}
    prices = pd.DataFrame({"buy_price": [0.1, 0.3, 0.3], "sell_price": 0.0, "load": [0, 1, 1]})
    battery = {"policy": "self-consumption", "efficiency": 0.81, "initial_soc": 0}
    return street(homes, **{"time": {"profiles": prices}, "battery": battery} | sections)


def test_a_comparison_measures_gains_against_it():
    comparison = vs.compare(night_and_day())
    table = comparison.table
    assert table.resource_cost["hindsight"] == pytest.approx(0.1 * 4 / 0.9 + 0.3 * (4 - 4 * 0.9), rel=1e-5)
    assert list(table.share_of_gain[["ns", "gs", "hindsight"]]) == pytest.approx([0, 0, 1], abs=1e-4)
    assert "hindsight's" in comparison.to_latex().partition("toprule")[2]


def test_there_is_no_such_row_where_nothing_links_the_steps():
    assert "hindsight" not in vs.compare(night_and_day(battery={"policy": "idle"})).table.index


def test_no_bound_is_claimed_for_a_users_devices_or_for_a_part_of_the_run():
    with_schedule([0.0])
    own = vs.compare(night_and_day(devices=["own"]))
    assert "hindsight" not in own.table.index
    assert "your own devices" in " ".join(own.notes)
    rush = pd.DataFrame({"load": [0, 1, 5.5], "buy_price": 0.3})  # which only a charged battery can serve
    partly = vs.compare(night_and_day(time={"profiles": rush}))
    assert (partly.table.status["hindsight"], partly.table.steps_compared["hindsight"]) == ("solved", 0)
    assert "only for the whole run" in " ".join(partly.notes)


def test_the_report_says_why_gs_loses_and_the_advice_works():
    noon = vs.load_scenario("solar-street", {"time.interval_minutes": 120})
    comparison = vs.compare(noon)
    assert comparison.notes[0].startswith("GS costs")
    assert "than LS, because it sets prices for the least loss" in comparison.notes[0]
    by_cost = vs.run(noon.with_values({"market.objective": "cost"})).summary["social_cost"]
    assert comparison.table.social_cost["hindsight"] <= by_cost < comparison.table.social_cost["ls"]


def test_no_secure_design_or_policy_is_below_it(street_seed):
    scenario, rng = random_run(street_seed), np.random.default_rng(street_seed)
    vs.register_policy("whim", lambda context: rng.uniform(-4, 4, 5))
    steps = hindsight_steps(scenario)
    assert set(steps.status) == {"solved"}
    pairs = ("ns", "whim"), ("ls", "bid"), ("gs", "bid"), ("gs-nvc", "look-ahead"), ("auction", "bid")
    for design, policy in pairs:
        summary = vs.run(scenario.with_values({"design": design, "battery.policy": policy})).summary
        if summary["status"] == "solved" and summary["shortfall_kwh"] <= steps.shortfall_kwh.sum() + 1e-6:
            assert summary["social_cost"] >= steps.social_cost.sum() - 1e-4


def test_no_secure_design_has_a_lower_total_cost_wherever_the_run_ends(street_seed):
    whole, rng = with_random_fees(random_run(street_seed), street_seed), np.random.default_rng(street_seed)
    vs.register_policy("whim", lambda context: rng.uniform(-4, 4, 5))
    pairs = ("ns", "whim"), ("gs", "bid"), ("auction", "bid"), ("mid-market", "self-consumption")
    compared = 0
    for stop in (1, rng.integers(2, 8), 8):
        scenario = whole.with_values({"time.window": [0, int(stop)]})
        least = hindsight_steps(scenario).total_cost.sum(skipna=False)
        for design, policy in pairs:
            summary = vs.run(scenario.with_values({"design": design, "battery.policy": policy})).summary
            if summary["status"] == "solved":
                assert summary["total_cost"] >= least - 1e-4
                compared += 1
    assert compared


@pytest.mark.parametrize("fee", [0, 0.08])
def test_a_design_that_puts_energy_off_does_not_look_cheap(fee):
    cars = pd.DataFrame({"prosumer": ["a"], "energy_kwh": 20.0, "max_kw": 10.0, "arrival": 0, "deadline": 8})
    time = {"profiles": pd.DataFrame({"buy_price": [0.2] * 2}, pd.date_range("2024-06-01", periods=2, freq="h"))}
    scenario = street(
        {"prosumer": ["a"]}, (("station", "street", 1e-4, 40.0),), time=time, waiting_loads={"table": cars}
    )
    scenario = scenario.with_values({"fees.utility_per_kwh": fee})
    at_once, waiting = (vs.run(scenario.with_values({"waiting_loads.policy": name})) for name in ("on-arrival", "bid"))
    assert waiting.summary["prosumer_cost"] < at_once.summary["prosumer_cost"] / 2
    assert waiting.summary["total_cost"] == pytest.approx(at_once.summary["total_cost"], rel=1e-3)


def test_it_sheds_no_load_that_is_worth_more_than_it_costs():
    scenario = night_and_day(fees={"utility_per_kwh": 0.05}, relief={"shedding": True, "shed_weight": 1})
    assert hindsight_steps(scenario).unserved_cost.sum() == pytest.approx(0, abs=1e-5)


def test_it_bounds_generators_that_the_networks_part_of_the_buy_price_makes_look_cheap():
    """The generator's 0.15 is below the buy price of 0.2, but above the 0.1 that leaves the feeder."""
    home = {"prosumer": ["a"], "load_kw": 4.0, "capacity_kw": 4.0, "cost_linear": 0.15, "cost_quadratic": 1e-6}
    table = vs.compare(street(home, fees={"utility_per_kwh": 0.1})).table
    assert list(table.total_cost[["ns", "hindsight"]]) == pytest.approx([4 * 0.15, 4 * 0.1], rel=1e-3)


def test_it_keeps_the_feeders_limits():
    """A quarter of the line's 10 kW is all that the cheap hour can store."""
    tight = night_and_day().with_values({"grid.max_loading_percent": 25})
    assert hindsight_steps(tight).resource_cost.sum() == pytest.approx(0.1 * 2.5 + 0.3 * (4 - 2.5 * 0.81), rel=1e-4)


@pytest.mark.parametrize(("line_kva", "max_kw", "most_kw"), [(40.0, 3.7, 3.7), (3.0, 11.0, 3.0)])
@pytest.mark.parametrize("length", [5, 7, 24])
def test_energy_that_must_be_missed_counts_once_wherever_the_run_is_cut(length, line_kva, max_kw, most_kw, monkeypatch):
    """Each of three nights wants 40 kWh in ten hours, which the charger or else the line cannot give."""
    cars = pd.DataFrame({"prosumer": ["a"], "energy_kwh": 40.0, "max_kw": max_kw, "arrival": 20, "deadline": 6})
    time = {"profiles": pd.DataFrame({"load": 0.0}, pd.date_range("2024-06-01 12:00", periods=72, freq="h"))}
    lines = (("station", "street", 1e-4, line_kva),)
    scenario = street({"prosumer": ["a"], "load_kw": 0.0}, lines, time=time, waiting_loads={"table": cars})
    monkeypatch.setattr(decomposition, "_subproblem_lengths", lambda variables, hours: (length, 24))
    steps = hindsight_steps(scenario)
    assert steps.shortfall_kwh.sum() == pytest.approx(3 * (40 - 10 * most_kw), rel=1e-3)
    assert steps.social_cost.sum() == pytest.approx(3 * 10 * most_kw * 0.2, rel=2e-3)


def test_it_bounds_grid_codes_that_use_controls_which_the_scenario_lacks():
    homes = {"prosumer": ["roof"], "solar_kw": 14.0, "solar_peak_kw": 14.0, "battery_kwh": 2.0, "battery_kw": 1.0}
    sunny = street(homes, (("station", "street", 1.0, 40.0),), time={"profiles": pd.DataFrame({"solar": [0.1, 1, 1]})})
    assert set(hindsight_steps(sunny.with_values({"grid.max_loading_percent": 25})).status) == {"infeasible"}
    table = vs.compare(sunny.with_values({"relief": {}}), designs=["envelope", "inverter-curves"]).table
    assert table.social_cost["hindsight"] < table.social_cost[table.status == "solved"].drop("hindsight").min()
    code = sunny.with_values({"design": "envelope"}).design
    assert set(hindsight_steps(sunny.with_values({"grid.max_loading_percent": 25}), codes=[code]).status) == {"solved"}


@pytest.mark.parametrize("factor", [0.9, -0.9])
def test_it_holds_where_curtailing_solar_also_removes_its_reactive_power(factor, tmp_path):
    (tmp_path / "street.dss").write_text(f"""
        New Circuit.c basekv=0.4 pu=1 phases=3 bus1=a MVAsc3=1e5 MVAsc1=1e5
        New Line.l bus1=a bus2=b phases=3 r1=0.1 x1=0.05 r0=0.1 x0=0.05 c1=0 c0=0 length=1 units=km normamps=50
        New PVSystem.roof bus1=b phases=3 kv=0.4 kva=80 pmpp=60 irradiance=1 pf={factor}
        Set voltagebases=[0.4]
        Calcvoltagebases
    """)
    grid, market = {"source": tmp_path / "street.dss", "unbalanced": False}, {"from_grid": True, "objective": "cost"}
    time, batteries = {"profiles": pd.DataFrame({"solar": [1, 1, 0.9, 0]})}, {"battery_share": 1}
    scenario = {"grid": grid, "market": market, "relief": {}, "adoption": batteries, "time": time}
    assert bound(vs.load_scenario(scenario)) <= vs.run(scenario).summary["social_cost"]


def test_a_bound_that_a_secure_design_beats_is_withdrawn(monkeypatch):
    monkeypatch.setattr(
        "voltshare.experiments.comparison.combine_subproblems",
        lambda steps: combine_subproblems(steps).assign(social_cost=9.0),
    )
    comparison = vs.compare(night_and_day())
    assert "hindsight" not in comparison.table.index
    assert "came out below" in " ".join(comparison.notes)
