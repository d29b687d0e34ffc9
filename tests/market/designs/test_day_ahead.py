"""The day-ahead market: its equilibrium, its network charges, its two settlements, and what it combines with."""

import json

import numpy as np
import pandas as pd
import pytest
from best_schedules import by_home, gains_by_rescheduling
from helpers import case, command, expected, refusal, street, with_schedule
from streets import random_run, random_street, with_random_fees

import voltshare as vs
from voltshare.devices import day_ahead_auction
from voltshare.devices.scheduling.quadratic_program import QuadraticProgram
from voltshare.experiments.benchmarks.hindsight import combine_subproblems, solve_hindsight
from voltshare.pipeline.stages import MarketPipeline
from voltshare.pipeline.world import World

ONE_AUCTION = {"design": "day-ahead", "day_ahead.hours": 72}
SUPPLY_OF_35_A = {"grid.max_loading_percent": 100 * 35 / 65}
FAR_ROOF = {"prosumer": ["roof", "home"], "market": ["far", "near"], "solar_kw": [20.0, 0], "load_kw": [0, 2.0]}
WEAK_LINES = (("station", "near", 0.01, 99.0), ("near", "far", 0.9, 99.0))


def injection_kw(result):
    return by_home(result, "shared_kw") + by_home(result, "sold_kw") - by_home(result, "bought_kw")


def notes(result):
    return " ".join(result.summary["notes"])


@pytest.mark.parametrize("name", ["street-flat", "street-night", "street-spot", "street-rush"])
def test_no_household_gains_by_another_schedule_and_bills_are_the_least(name):
    result = vs.run(case(name, ONE_AUCTION))
    assert np.abs(gains_by_rescheduling(result)).max() < 1e-3
    assert result.summary["resource_cost"] == pytest.approx(expected(name)["gs"]["hindsight"], rel=1e-3)
    assert injection_kw(result) == pytest.approx(by_home(result, "day_ahead_injection_kw"), abs=1e-4)


def test_a_charge_holds_a_supply_of_35_a_with_nothing_dimmed_or_shed():
    result = vs.run(case("street-rush", ONE_AUCTION | SUPPLY_OF_35_A))
    summary, charge = result.summary, by_home(result, "network_charge")
    assert (result.status, summary["dimmed_kwh"], summary["shed_kwh"], summary["shortfall_kwh"]) == ("solved", 0, 0, 0)
    assert np.abs(gains_by_rescheduling(result)).max() < 1e-3
    is_priced = charge.min(axis=0) > 0.01
    assert charge.max() == pytest.approx(0.25 - 0.12, abs=0.005)  # the step from the night tariff to the day's
    assert (result.steps.max_loading_percent[is_priced] > 0.995 * 100 * 35 / 65).all()
    result.prosumers["network_charge"] = 0.0
    assert gains_by_rescheduling(result).max() > 0.5  # so it is the charge that makes this an equilibrium


def test_random_streets_with_a_tight_supply_are_in_equilibrium(street_seed):
    homes = random_street(street_seed, ("night", "spot", "flat")[street_seed % 3], supply_kw=36.0)
    fee = 0.02 * (street_seed % 2)
    result = vs.run(homes.load(**ONE_AUCTION, **{"fees.shared_per_kwh": fee, "battery.stored_per_kwh": 0}))
    assert result.status == "solved"
    assert np.abs(gains_by_rescheduling(result)).max() < 1e-3
    bills = result.summary["resource_cost"] + result.summary["network_fees"]
    assert bills == pytest.approx(homes.least_bills("gs", fee), rel=0.02)


@pytest.mark.parametrize("hours", [6, 12, 24])
def test_successive_auctions_keep_the_prices_of_one_auction(hours):
    """The earlier auction leaves just the energy that is needed, so a whole range of prices clears the later one."""
    one, several = (vs.run(case("street-rush", ONE_AUCTION | {"day_ahead.hours": h})) for h in (72, hours))
    assert by_home(several, "day_ahead_price") == pytest.approx(by_home(one, "day_ahead_price"), abs=1e-3)
    assert several.bills.cost.to_numpy() == pytest.approx(one.bills.cost.to_numpy(), abs=0.01)
    assert np.abs(gains_by_rescheduling(several)).max() < 1e-3


def charger_at_a_full_supply(due_kwh, limit, **sections):
    """The load needs more than the lossy supply carries from 18:00 to 08:00, so the battery stores the rest before."""
    hours = pd.date_range("2025-06-02 12:00", periods=24, freq="h")
    load = pd.DataFrame({"prosumer": ["a"], "energy_kwh": due_kwh, "max_kw": 22.0})
    load = load.assign(arrival="2025-06-02 18:00", deadline="2025-06-03 08:00")
    homes = {"prosumer": ["a", "b"], "market": ["far", "near"], "load_kw": [0.5, 1.0], "battery_kwh": [0, 20.0]}
    lines = ("station", "near", 0.4, 10.0 if limit == "current" else 99.0), ("near", "far", 0.6, 99.0)
    sections |= {
        "time": {"profiles": pd.DataFrame({"time": hours, "load": 1 + 0.5 * np.sin(np.arange(24))})},
        "waiting_loads": {"table": load},
        "battery": {"policy": "bid", "initial_soc": 0, "stored_per_kwh": 0},
    }
    scenario = street(homes | {"battery_kw": [0, 6.0]}, lines, design="day-ahead", relief={}, **sections)
    return scenario.with_values({"grid.v_min_pu": 0.9 if limit == "current" else 0.94})


@pytest.mark.parametrize(("limit", "due_kwh"), [("current", 116.0), ("current", 122.0), ("voltage", 120.0)])
@pytest.mark.parametrize("hours", [3, 12])
def test_a_limit_that_binds_across_two_auctions_keeps_its_charge(limit, due_kwh, hours):
    one, several = (vs.run(charger_at_a_full_supply(due_kwh, limit, day_ahead={"hours": h})) for h in (24, hours))
    assert one.prosumers.battery_kw.clip(lower=0).sum() > 1
    assert by_home(several, "network_charge") == pytest.approx(by_home(one, "network_charge"), abs=1e-3)
    assert several.summary["shortfall_kwh"] < 1e-3
    assert np.abs(gains_by_rescheduling(several)).max() < 1e-3 * several.bills.cost.max()


def test_a_resumed_auction_takes_over_the_same_prices_of_limits():
    whole = MarketPipeline(charger_at_a_full_supply(116.0, "current", day_ahead={"hours": 6}))

    def bills(pipeline, steps):
        return [pipeline.run(pipeline.world.scenario_inputs(step)).by_prosumer["cost"].tolist() for step in steps]

    bills(whole, range(14))
    resumed = MarketPipeline(whole.scenario, state=json.loads(json.dumps(whole.device_fleet.state())))
    assert bills(resumed, range(14, 24)) == bills(whole, range(14, 24))


@pytest.mark.parametrize("seed", [0, 36])
def test_a_car_that_is_full_before_its_deadline_does_not_upset_the_next_auctions_prices(seed):
    homes = random_street(seed, "night", supply_kw=np.random.default_rng(seed).uniform(17, 30))
    scenario = homes.load(**{"design": "day-ahead", "day_ahead.hours": 6, "battery.horizon_hours": 72, "relief": {}})
    result = vs.run(scenario.with_values({"grid.source": homes.lines.assign(r_ohm=0.05, x_ohm=0.02)}))
    assert np.abs(gains_by_rescheduling(result)).max() < 0.01


def night_on_stored_solar(**sections):
    """Each kWh of the night is stored at noon, where it would fetch 0.05, and 90% of it comes back."""
    homes = {"prosumer": ["a", "b"], "load_kw": [0, 1.0], "solar_kw": [8.0, 0], "battery_kwh": [9.0, 0]}
    time = {"profiles": pd.DataFrame({"load": [0, 1, 1, 1], "solar": [1, 0, 0, 0]})}
    battery = {"policy": "bid", "initial_soc": 0, "stored_per_kwh": 0}
    return street(homes | {"battery_kw": 9.0}, design="day-ahead", time=time, battery=battery, **sections)


def test_a_night_in_a_later_auction_costs_what_its_energy_cost_to_store():
    scenario = night_on_stored_solar(day_ahead={"hours": 2})
    a = scenario.markets.elasticity[0]
    assert by_home(vs.run(scenario), "day_ahead_price")[0, 1:] == pytest.approx([0.05 / 0.9 + a] * 3, abs=1e-4)


def test_a_resumed_auction_takes_over_the_same_values_of_energy():
    whole = MarketPipeline(night_on_stored_solar(day_ahead={"hours": 2}))
    for step in range(3):
        whole.run(whole.world.scenario_inputs(step))
    resumed = MarketPipeline(whole.scenario, state=json.loads(json.dumps(whole.device_fleet.state())))
    costs = [pipeline.run(pipeline.world.scenario_inputs(3)).by_prosumer["cost"] for pipeline in (whole, resumed)]
    assert costs[0].tolist() == costs[1].tolist()


def test_with_no_limit_binding_the_charge_is_the_marginal_cost_of_losses():
    result = vs.run(
        case("street-spot", {"design": "day-ahead", "time.steps": 24, "waiting_loads.policy": "on-arrival"})
    )
    rows = result.prosumers.merge(result.buses, on=["step", "bus"])
    assert rows.network_charge.abs().max() > 2e-3
    assert rows.network_charge.to_numpy() == pytest.approx(-rows.marginal_loss.to_numpy(), abs=2e-4)


def test_with_nothing_that_links_the_steps_and_no_losses_it_agrees_with_gs():
    homes = {"prosumer": [*"abc"], "load_kw": [6.0, 1, 3], "solar_kw": [0, 3.0, 0], "capacity_kw": [0, 0, 8.0]}
    scenario = street(homes | {"cost_linear": 0.08, "cost_quadratic": 0.01}, market={"objective": "cost"})
    gs, day_ahead = (vs.run(scenario, design=design).prosumers for design in ("gs", "day-ahead"))
    for column in ("generation_kw", "shared_kw", "cost"):
        assert day_ahead[column].to_numpy() == pytest.approx(gs[column].to_numpy(), abs=2e-3)


def test_a_charge_turns_solar_down_just_to_the_voltage_limit():
    scenario = street(FAR_ROOF, WEAK_LINES, design="day-ahead")
    result = vs.run(scenario)
    roof = result.prosumers.iloc[0]
    assert (result.status, result.summary["curtailed_kwh"]) == ("solved", 0)
    assert result.summary["v_max_pu"] == pytest.approx(1.07, abs=3e-4)
    assert roof.network_charge == pytest.approx(-0.05, abs=1e-6)  # it takes the whole sell price
    by_operator = vs.run(scenario.with_values({"design": "gs", "relief": {}})).summary["curtailed_kwh"]
    assert result.summary["turned_down_kwh"] == pytest.approx(by_operator, rel=0.01)
    assert result.regret().regret.max() < 1e-4


def test_at_a_negative_price_solar_turns_down_only_if_the_scenario_lets_it():
    scenario = street(FAR_ROOF, WEAK_LINES, design="day-ahead", relief={}, market={"sell_price": -0.02})
    passive, active = (vs.run(scenario.with_values({"market.solar_turns_down": on})).summary for on in (False, True))
    assert passive["turned_down_kwh"] == 0 < passive["curtailed_kwh"]
    assert passive["network_rent"] < 0.03 * 20  # it is charged for losses, and not for what it cannot respond to
    assert active["curtailed_kwh"] == 0
    assert active["turned_down_kwh"] == pytest.approx(18, abs=0.01)


def test_no_battery_is_paid_more_to_avoid_curtailment_than_the_solar_would_earn():
    home = {"prosumer": ["a"], "battery_kwh": 3.0, "battery_kw": 3.0, "solar_kw": 14.0}
    profiles = pd.DataFrame({"solar": [0, 1, 0], "sell_price": [-0.05, -0.001, -0.001]})
    battery = {"policy": "bid", "initial_soc": 1, "stored_per_kwh": 0}
    result = vs.run(street(home, design="day-ahead", relief={}, battery=battery, time={"profiles": profiles}))
    assert result.status == "solved"
    assert list(result.prosumers.battery_kw) == pytest.approx([0, 0, 0], abs=1e-3)  # making room would cost 0.05
    assert result.prosumers.network_charge.min() > -1e-3
    assert "Set market.solar_turns_down" in notes(result)


def test_solar_that_cannot_turn_down_is_charged_for_its_losses_and_needs_no_relief_within_the_limits():
    homes = FAR_ROOF | {"solar_kw": [8.0, 0]}
    result = vs.run(street(homes, WEAK_LINES, design="day-ahead", relief={}, market={"sell_price": -0.001}))
    rows = result.prosumers.merge(result.buses, left_on="market", right_on="bus")
    assert rows.network_charge.to_numpy() == pytest.approx(-rows.marginal_loss.to_numpy(), abs=5e-4)
    assert "left to real time" not in notes(result)


def test_batteries_do_not_make_the_auction_plan_curtailment_within_the_limits():
    homes = FAR_ROOF | {"solar_kw": [8.0, 0], "battery_kwh": [8.0, 0], "battery_kw": 4.0}
    time = {"profiles": pd.DataFrame({"solar": [0.3, 1, 0.8, 0.2, 0]})}
    sections = {"market": {"sell_price": -0.05}, "battery": {"policy": "bid"}, "time": time, "relief": {}}
    free, forbidden = (
        vs.run(street(homes, WEAK_LINES, design="day-ahead", **sections).with_values({"relief.curtailment": rule}))
        for rule in ("least", "none")
    )
    assert by_home(free, "network_charge") == pytest.approx(by_home(forbidden, "network_charge"), abs=1e-5)
    assert "left to real time" not in notes(free)


def test_a_deadline_that_the_auction_lets_go_is_not_chased_in_real_time():
    times = pd.date_range("2025-06-01", periods=4, freq="h")
    car = {"prosumer": ["a"], "arrival": str(times[0]), "deadline": str(times[3]), "energy_kwh": 33.0, "max_kw": 11.0}
    sections = {"time": {"profiles": pd.DataFrame({"load": 1.0}, times)}, "waiting_loads": {"table": pd.DataFrame(car)}}
    result = vs.run(street({"prosumer": ["a"], "load_kw": 2.0}, design="day-ahead", relief={}, **sections))
    assert result.summary["dimmed_kwh"] == 0
    assert result.summary["shortfall_kwh"] == pytest.approx(33 - 3 * 8, abs=0.05)
    assert injection_kw(result) == pytest.approx(by_home(result, "day_ahead_injection_kw"), abs=1e-4)


def test_a_step_in_which_only_rounding_error_flows_passes_its_checks():
    home = {"prosumer": ["a"], "battery_kwh": 3.0, "battery_kw": 3.0, "solar_kw": 14.0}
    time = {"profiles": pd.DataFrame({"solar": [0, 1, 0], "sell_price": [-0.15, -0.001, -0.001]})}
    battery = {"policy": "bid", "initial_soc": 0, "stored_per_kwh": 0}
    assert vs.run(street(home, design="day-ahead", relief={}, battery=battery, time=time)).status == "solved"


def test_a_note_warns_that_losses_alone_turn_solar_down_at_a_sell_price_of_zero():
    scenario = street(FAR_ROOF | {"solar_kw": [5.0, 0]}, WEAK_LINES, design="day-ahead")
    paid, unpaid = (vs.run(scenario.with_values({"market.sell_price": price})) for price in (0.05, 0.0))
    assert paid.summary["turned_down_kwh"] == 0 < unpaid.summary["turned_down_kwh"]
    assert ["no measure of congestion" in notes(result) for result in (paid, unpaid)] == [False, True]


def test_the_note_on_a_high_charge_gives_the_largest_of_the_run():
    offers = pd.DataFrame({"prosumer": ["a"], "cost_linear": 0.5, "cost_quadratic": 1.0, "min_kw": 0, "max_kw": 9.0})
    time = {"profiles": pd.DataFrame({"load": [11, 14, 12]})}
    result = vs.run(
        street({"prosumer": ["a"], "load_kw": 1.0}, design="day-ahead", market={"offers": offers}, time=time)
    )
    assert f"as in step 1: A network charge reaches {result.prosumers.network_charge.max():.4g} per" in notes(result)


def test_a_charge_starts_a_generator_that_costs_more_than_the_buy_price():
    offers = pd.DataFrame({"prosumer": ["a"], "cost_linear": 0.5, "cost_quadratic": 0.0, "min_kw": 0, "max_kw": 9.0})
    result = vs.run(street({"prosumer": ["a"], "load_kw": 14.0}, design="day-ahead", market={"offers": offers}))
    home = result.prosumers.iloc[0]
    assert (result.status, home.offers_kw) == ("solved", pytest.approx(4, abs=0.02))
    assert home.network_charge == pytest.approx(0.5 - 0.2, abs=1e-6)


@pytest.mark.parametrize(("load_kw", "shed_kwh"), [(14.0, 4.0), (9.995, 0.0)])
def test_a_limit_that_nobody_can_respond_to_has_no_price(load_kw, shed_kwh):
    time = {"profiles": pd.DataFrame({"load": [1, 0], "solar": [0, 1]})}
    home = {"prosumer": ["a"], "load_kw": load_kw, "solar_kw": 3.0}
    result = vs.run(street(home, design="day-ahead", relief={}, time=time))
    assert result.summary["shed_kwh"] == pytest.approx(shed_kwh, abs=0.01)
    assert result.summary["prosumer_cost"] == pytest.approx(0.2 * load_kw - 0.05 * 3, rel=1e-3)
    assert "left to real time" in notes(result)


def test_where_responses_do_not_suffice_the_dearest_sets_the_charge():
    offers = pd.DataFrame({"prosumer": ["a"], "cost_linear": 0.5, "cost_quadratic": 0.0, "min_kw": 0, "max_kw": 1.0})
    result = vs.run(
        street({"prosumer": ["a"], "load_kw": 14.0}, design="day-ahead", relief={}, market={"offers": offers})
    )
    assert result.summary["shed_kwh"] == pytest.approx(3, abs=0.01)
    assert result.prosumers.network_charge[0] == pytest.approx(0.5 - 0.2, abs=1e-5)
    assert "reaches 0.3 per kWh, which is above every tariff" in notes(result)


def test_solar_is_not_turned_down_where_reactive_support_holds_the_voltage():
    line = pd.DataFrame({"from_bus": ["station"], "to_bus": ["street"], "r_ohm": 0.3, "x_ohm": 0.3})
    scenario = street({"prosumer": ["a"], "solar_kw": 53.0}).with_values(
        {"grid.source": line, "grid.q_support_kvar": 10}
    )
    assert vs.run(scenario).summary["v_max_pu"] == pytest.approx(1.07)
    summary = vs.run(scenario, design="day-ahead").summary
    assert (summary["status"], summary["turned_down_kwh"]) == ("solved", 0)


def test_a_full_battery_that_cannot_respond_brings_no_penalty_into_the_bill():
    home = {"prosumer": ["a"], "solar_kw": 14.0, "battery_kwh": 4.0, "battery_kw": 3.0}
    sections = {"battery": {"initial_soc": 1, "policy": "bid"}, "market": {"sell_price": -0.02}, "relief": {}}
    assert vs.run(street(home, design="day-ahead", **sections)).summary["prosumer_cost"] == pytest.approx(
        0.28, abs=1e-3
    )


TWO_BRANCHES = {"prosumer": ["roof", "home"], "market": ["u", "v"]}


def test_shedding_on_one_branch_leaves_the_schedule_of_another():
    homes, lines = (
        TWO_BRANCHES | {"solar_kw": [14.0, 0], "load_kw": [0, 14.0]},
        [("station", end, 1e-4, 10) for end in "uv"],
    )
    summary = vs.run(street(homes, lines, relief={}, design="day-ahead")).summary
    assert (summary["turned_down_kwh"] + summary["curtailed_kwh"], summary["shed_kwh"]) == pytest.approx(
        (4, 4), abs=0.02
    )


def test_the_slacks_voltage_has_one_value_for_both_branches():
    homes, lines = (
        TWO_BRANCHES | {"solar_kw": [60.0, 0], "load_kw": [0, 33.0]},
        [("station", end, 0.3, 999) for end in "uv"],
    )
    summary = vs.run(
        street(homes, lines, design="day-ahead").with_values({"grid.slack_range_pu": [0.95, 1.05]})
    ).summary
    assert summary["status"] == "solved"
    assert 18 < summary["turned_down_kwh"] < 20.2


@pytest.mark.parametrize(("x_ohm", "max_i_a", "kvar"), [(0.1, 70, 30), (0.1, 999, 100), (0.02, 999, 1000)])
def test_reactive_support_never_leads_to_more_shedding(x_ohm, max_i_a, kvar):
    offers = pd.DataFrame({"prosumer": ["a"], "cost_linear": 0.5, "cost_quadratic": 0.0, "min_kw": 0, "max_kw": 20.0})
    line = pd.DataFrame({"from_bus": ["station"], "to_bus": "street", "r_ohm": 0.3, "x_ohm": x_ohm, "max_i_a": max_i_a})
    scenario = street({"prosumer": ["a"], "load_kw": 50.0}, design="day-ahead", relief={}, market={"offers": offers})
    summary = vs.run(scenario.with_values({"grid.source": line, "grid.q_support_kvar": kvar})).summary
    assert (summary["status"], summary["shed_kwh"]) == ("solved", 0)


def test_the_figure_leaves_a_gap_in_time_blank():
    profiles = pd.DataFrame({"solar": 1.0}, pd.Timestamp("2025-06-01") + pd.to_timedelta([0, 1, 2, 7, 8], "h"))
    result = vs.run(street(FAR_ROOF, WEAK_LINES, design="day-ahead", time={"profiles": profiles}))
    is_blank = result.plot("network-charges").axes[0].collections[0].get_array().mask[0]
    assert list(np.flatnonzero(is_blank)) == [3, 4, 5, 6]


def test_no_home_turns_its_solar_down_while_it_buys():
    time, home = {"profiles": pd.DataFrame({"solar": [0, 1, 1]})}, {"prosumer": ["a"], "load_kw": 2.0, "solar_kw": 3.0}
    unforeseen = street(
        home, time=time, market={"sell_price": 0.0}, outlook={"method": "yesterday"}, design="day-ahead"
    )
    assert vs.run(unforeseen).summary["bought_kwh"] == pytest.approx(2)
    model = vs.MarketModel(street(FAR_ROOF, WEAK_LINES, design="day-ahead", time={"steps": 2}))
    model.step()
    model.step(solar_kw={"roof": 30}, load_kw={"roof": 15})
    assert model.prosumers_in_order[0].bought_kw == 0


def test_an_auction_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(day_ahead_auction, "_MAX_ROUNDS", 1)
    assert "solver stopped before" in notes(vs.run(street(FAR_ROOF, WEAK_LINES, design="day-ahead", relief={})))


def test_an_auction_that_cannot_choose_among_its_prices_says_so(monkeypatch):
    monkeypatch.setattr(QuadraticProgram, "with_nearest_multipliers", lambda *_: None)
    text = notes(vs.run(night_on_stored_solar(day_ahead={"hours": 2})))
    assert ("solver stopped before" in text, "short of the optimum" in text) == (True, False)


@pytest.fixture(scope="module")
def surprised():
    values = {"design": "day-ahead", "outlook.method": "yesterday", "fees.utility_per_kwh": 0.03}
    return vs.run(case("street-rush", values | SUPPLY_OF_35_A))


def test_only_deviations_are_settled_at_the_real_time_price(surprised):
    rows = surprised.prosumers.merge(surprised.markets.drop(columns=["cost", "shared_kw"]), on=["step", "market"])
    deviation_kw, injected_kw = (
        rows.shared_kw - rows.day_ahead_shared_kw,
        rows.shared_kw + rows.sold_kw - rows.bought_kw,
    )
    by_hand = rows.buy_price * rows.bought_kw - rows.sell_price * rows.sold_kw - rows.network_charge * injected_kw
    by_hand -= rows.day_ahead_price * rows.day_ahead_shared_kw + rows.sharing_price * deviation_kw
    assert deviation_kw.abs().max() > 1
    assert rows.cost.to_numpy() == pytest.approx(by_hand.to_numpy(), abs=1e-9)
    assert rows.groupby("step").day_ahead_shared_kw.sum().abs().max() < 1e-6


def test_the_ledger_shows_both_settlements_and_the_networks_rent(surprised):
    ledger, summary = surprised.ledger, surprised.summary
    amount = ledger.groupby("item").amount.sum()
    assert amount.day_ahead_income == pytest.approx(amount.day_ahead_cost)
    assert min(amount.day_ahead_income, amount.sharing_income) > 0
    assert amount.network_rent == pytest.approx(summary["network_rent"])
    assert amount.utility_fees == pytest.approx(0.03 * summary["bought_kwh"])
    for party, balance in (("network_operator", "network_balance"), ("market_operator", "operator_balance")):
        gained = ledger.amount[ledger.payee == party].sum() - ledger.amount[ledger.payer == party].sum()
        assert gained == pytest.approx(summary[balance], abs=1e-8)


def test_positions_do_not_depend_on_what_happens_after_the_auction():
    scenario = case("street-night", {"design": "day-ahead", "outlook.method": "yesterday", "time.steps": 48})
    plain, shocked = vs.MarketModel(scenario), vs.MarketModel(scenario)
    for step in range(48):
        plain.step()
        shocked.step(load_kw=3.0 if step > 24 else None)
    plain, shocked = (vs.Result.of(model).prosumers for model in (plain, shocked))
    pd.testing.assert_frame_equal(*(table.filter(regex="^day_ahead_(sh|inj|pr)|charge") for table in (plain, shocked)))
    assert not np.allclose(plain.shared_kw, shocked.shared_kw)


@pytest.mark.parametrize("values", [{"design": "day-ahead", "day_ahead.hours": 12}, {"schedule.by": "household"}])
def test_a_run_resumes_between_two_schedules_with_the_same_bills(values):
    scenario = case("street-night", values | {"outlook.method": "yesterday", "time.interval_minutes": 30})
    whole = MarketPipeline(scenario.with_values({"time.steps": 70}))

    def bills(pipeline, steps):
        return [pipeline.run(pipeline.world.scenario_inputs(step)).by_prosumer["cost"].tolist() for step in steps]

    bills(whole, range(55))
    resumed = MarketPipeline(whole.scenario, state=json.loads(json.dumps(whole.device_fleet.state())))
    assert bills(resumed, range(55, 70)) == bills(whole, range(55, 70))


def test_with_random_features_it_never_beats_hindsight_and_passes_every_check(street_seed):
    scenario = with_random_fees(random_run(street_seed), street_seed)
    result = vs.run(scenario.with_values({"design": "day-ahead", "battery.policy": "bid"}))
    assert "Failed check" not in notes(result)
    chunks = solve_hindsight(World(result.scenario), [result.scenario.design])
    least = combine_subproblems(pd.DataFrame(row for rows, _ in chunks for row in rows)).total_cost.sum(skipna=False)
    assert result.status != "solved" or result.summary["total_cost"] >= least - 1e-4


@pytest.mark.parametrize("method", ["misocp", "centralized"])
def test_another_method_clears_a_step_that_the_forecast_got_wrong(method):
    homes = FAR_ROOF | {"capacity_kw": [0, 3.0], "cost_linear": 0.1, "cost_quadratic": 0.02}
    time = {"profiles": pd.DataFrame({"solar": [0.1, 1]})}
    scenario = street(homes, WEAK_LINES, design="day-ahead", relief={}, time=time, outlook={"method": "yesterday"})
    ours, theirs = vs.run(scenario), vs.run(scenario, method=method)
    assert (ours.status, theirs.status) == ("solved", "solved")
    assert theirs.summary["curtailed_kwh"] == pytest.approx(ours.summary["curtailed_kwh"], rel=1e-3)
    assert ours.summary["curtailed_kwh"] > 1


def test_inputs_that_the_auction_does_not_use_get_notes():
    with_schedule([0.0])
    time = {"profiles": pd.DataFrame({"load": [1, 1], "forecast_price": 0.1})}
    home = {"prosumer": ["a"], "load_kw": 1.0, "battery_kwh": 2.0, "battery_kw": 1.0}
    sections = {"day_ahead": {"hours": 1.4}, "schedule": {"by": "household"}, "devices": ["own"], "time": time}
    text = " ".join(street(home, design="day-ahead", **sections).notes)
    for part in ("covers 1 hours", "does not move the batteries", "own devices", "forecast_price", "schedule.by"):
        assert part in text
    assert "Not used by this design: day_ahead.hours" in " ".join(street(home, day_ahead={"hours": 3}).notes)


def test_on_three_phases_it_says_which_limits_it_does_not_hold():
    unbalanced = {"grid.unbalanced": True, "grid.zero_sequence_ratio": 2}
    result = vs.run(
        street(FAR_ROOF | {"phase": "a"}, WEAK_LINES, design="day-ahead", relief={}).with_values(unbalanced)
    )
    assert "limits of the balanced equivalent only" in notes(result)
    assert (result.status, result.summary["curtailed_kwh"] > 1) == ("solved", True)


def test_one_interval_alone_has_no_auction():
    scenario = street(FAR_ROOF, WEAK_LINES)
    assert "Use run()" in refusal(vs.clear, scenario.feeder, scenario.markets, scenario.prosumers, design="day-ahead")


def test_hosting_capacity_counts_what_a_charge_turns_down():
    scenario = street(FAR_ROOF | {"solar_kw": [5.0, 1.0]}, WEAK_LINES)
    capacity_kw = vs.hosting_capacity(scenario, designs=["gs", "day-ahead"], draws=1).table.median_kw
    assert capacity_kw["day-ahead"] == pytest.approx(capacity_kw["gs"], rel=0.03)


def test_a_comparison_shows_it_with_its_figure_and_with_regret(tmp_path, capsys):
    folder, words = tmp_path / "out", ("--design", "day-ahead", "--regret", "--set", "time.interval_minutes=180")
    assert command("compare", "solar-street", "--out", folder, *words) == 0
    assert "Largest regret" in capsys.readouterr().out
    assert (folder / "day-ahead.png").exists()
    saved = vs.load_comparison(folder)
    assert saved.table.max_regret["day-ahead"] < 1e-3 < saved.table.max_regret["gs"]
    again = vs.run(saved.results["day-ahead"].scenario)
    assert again.regret().regret.to_numpy() == pytest.approx(saved.results["day-ahead"].regret().regret, abs=1e-6)
    assert (
        again.plot("network-charges").axes[0].collections[0].get_array().min() == again.prosumers.network_charge.min()
    )
    assert "Only the design 'day-ahead'" in refusal(saved.results["gs"].plot, "day-ahead")


def test_a_sweep_gives_the_numbers_of_a_run(tmp_path):
    scenario = street(FAR_ROOF, WEAK_LINES, relief={}, sweep={"design": ["ns", "day-ahead"]})
    row, summary = vs.sweep(scenario, tmp_path, workers=1).runs.iloc[1], vs.run(scenario, design="day-ahead").summary
    for name in ("total_cost", "network_rent", "turned_down_kwh"):
        assert row[name] == pytest.approx(summary[name])


def test_agents_that_change_nothing_give_the_same_run():
    class Quiet(vs.LocalMarketAgent):
        def bid(self, members):
            return members

    scenario = case("street-night", {"design": "day-ahead", "time.steps": 6, "waiting_loads.policy": "on-arrival"})
    with_agents = vs.run(scenario, local_market_class=Quiet)
    pd.testing.assert_frame_equal(with_agents.prosumers, vs.run(scenario).prosumers, check_exact=True)


def test_an_auction_sees_a_deadline_at_the_end_of_the_next_day():
    """The second day can supply 230 of the load's 240 kWh, so the first supplies the rest, at a higher price."""
    load = pd.DataFrame({"prosumer": ["a"], "energy_kwh": 240.0, "max_kw": 20.0})
    load = load.assign(arrival="2025-06-02 12:00", deadline="2025-06-04 00:00")
    hours = pd.date_range("2025-06-02", periods=48, freq="h")
    profiles = pd.DataFrame({"time": hours, "load": 1.0, "buy_price": np.where(hours.day == 2, 0.3, 0.2)})
    sections = {"time": {"profiles": profiles}, "waiting_loads": {"table": load}, "relief": {}}
    result = vs.run(street({"prosumer": ["a"], "load_kw": 0.4}, **sections), design="day-ahead")
    assert result.summary["shortfall_kwh"] < 0.01
    assert -result.prosumers.waiting_kw[:24].sum() == pytest.approx(10, abs=0.5)
