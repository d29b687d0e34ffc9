"""The cost of battery wear, in bids, plans, hindsight, regret and the ledger."""

import pandas as pd
import pytest
from helpers import case, street

import voltshare as vs

WEAR = "battery_wear_cost"


def one_home(wear, policy="bid", **sections):
    """It has 4 kWh of surplus at noon, and needs 4 kWh in the evening. Losses are negligible."""
    home = {"prosumer": ["a"], "load_kw": 4.0, "solar_kw": 4.0, "battery_kwh": 10.0, "battery_kw": 5.0}
    battery = {"policy": policy, "wear_per_kwh": wear, "efficiency": 0.81, "initial_soc": 0.0}
    profiles = pd.DataFrame({"solar": [1, 0], "load": [0, 1]})
    return street(home, time={"profiles": profiles}, battery=battery, **sections)


@pytest.mark.parametrize("policy", ["bid", "look-ahead", "self-consumption"])
def test_wear_is_charged_on_what_is_delivered(policy):
    comparison = vs.compare(one_home(0.03, policy))
    by_hand = 0.2 * (4 - 3.24) + 0.03 * 3.24
    for metric in ("prosumer_cost", "total_cost", "social_cost", "resource_cost"):
        assert list(comparison.table[metric]) == pytest.approx([by_hand] * 6, abs=1e-3)
    result = comparison.results["ns"]
    (payment,) = result.ledger[result.ledger.item == WEAR].itertuples()
    assert (payment.payer, payment.payee) == ("a", "fuel_seller")
    assert (payment.kwh, payment.amount) == pytest.approx((3.24, 0.03 * 3.24), abs=1e-3)
    assert result.bills.cost[0] == pytest.approx(result.summary["prosumer_cost"])


@pytest.mark.parametrize(("wear", "delivered_kwh"), [(0.135, 3.24), (0.142, 0)])
def test_a_battery_cycles_only_while_the_gain_covers_its_wear(wear, delivered_kwh):
    """A delivered kWh saves 0.2, and its surplus could have been sold for 0.05 / 0.81. That leaves 0.138."""
    table = vs.compare(one_home(wear), designs=["day-ahead", "mid-market"]).table
    assert list(table[WEAR] / wear) == pytest.approx([delivered_kwh] * len(table), abs=0.02)


@pytest.mark.parametrize(("name", "by"), [("flat", "operator"), ("flat", "household"), ("night", "community")])
def test_wear_above_the_spread_leaves_batteries_idle_for_days(name, by):
    scenario = case(f"street-{name}", {"battery.policy": "bid", "schedule.by": by})
    spread = scenario.tariff_ranges[0, 2] - scenario.tariff_ranges[1, 0]
    assert vs.run(scenario).prosumers.battery_kw.abs().sum() > 50
    worn = scenario.with_values({"battery.wear_per_kwh": 1.02 * spread})
    assert any("no cycle pays at the tariffs" in note for note in worn.notes)
    for design in ("ns", "ls", "gs", "day-ahead", "auction") if by == "operator" else ("gs",):
        assert vs.run(worn, design=design).prosumers.battery_kw.abs().sum() < 0.05, design


def test_no_battery_is_filled_for_the_value_at_the_end_if_wear_forbids_its_use():
    profiles = pd.DataFrame({"solar": [1, 0], "load": [0, 1], "sell_price": [0.01, 0.15]})
    result = vs.run(one_home(0.2).with_values({"time.profiles": profiles}))
    assert list(result.prosumers.battery_kw) == pytest.approx([0, 0], abs=1e-3)


def test_a_rule_that_cycles_at_a_loss_is_noted_and_regretted():
    result = vs.run(one_home(0.3, "self-consumption"), design="ns")
    assert any("cycles the batteries all the same" in note for note in result.summary["notes"])
    assert result.regret().regret[0] == pytest.approx(0.2 * 0.76 + 0.3 * 3.24 - (0.2 - 0.05) * 4, abs=1e-4)


def test_with_wear_hindsight_is_a_tight_bound_and_the_auction_an_equilibrium():
    scenario = case("street-flat", {"battery.policy": "bid", "battery.wear_per_kwh": 0.06, "day_ahead.hours": 72})
    comparison = vs.compare(scenario, designs=["day-ahead"])
    table = comparison.table
    assert comparison.benchmark == "hindsight"
    assert (table[WEAR] > 1).all()
    assert 0.97 < table.share_of_gain["day-ahead"] <= 1.001
    outside = table.retailer_balance + table.fuel_cost + table.unserved_cost + table.carried_cost
    assert list(outside) == pytest.approx(list(table.total_cost))
    assert comparison.results["day-ahead"].regret().regret.max() < 1e-3


def test_wear_without_a_battery_is_noted():
    scenario = street({"prosumer": ["a"], "load_kw": 1.0}, battery={"wear_per_kwh": 0.05})
    assert "battery.wear_per_kwh is not used, as no prosumer has a battery." in scenario.notes
