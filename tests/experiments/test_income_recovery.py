"""The surcharge that gives the network the income that it has under no sharing."""

import pandas as pd
import pytest
from helpers import assert_same, case, refusal, street
from streets import random_run, with_random_fees

import voltshare as vs
from voltshare.experiments.execution.runner import Runner

HOMES = {"prosumer": ["sun", "shade"], "load_kw": [0.0, 5.0], "solar_kw": [2.0, 0.0]}


def pair(recover, homes=HOMES, **sections):
    """Under NS the network earns 5 * 0.06 in the hour. Sharing leaves 3 kWh to be bought."""
    fees = {"utility_per_kwh": 0.06, "recover": recover} | sections.pop("fees", {})
    return street(homes, design="mid-market", fees=fees, **sections)


def with_generator(capacity_kw, cost_linear, cost_quadratic):
    """A home that generates more, and buys less, as the buy price rises above `cost_linear`."""
    generator = {"capacity_kw": [0, capacity_kw], "cost_linear": cost_linear, "cost_quadratic": cost_quadratic}
    return pair("per-kwh", HOMES | generator)


def test_a_surcharge_per_kwh_agrees_with_a_sum_by_hand():
    result = vs.run(pair("per-kwh"))
    assert (result.summary["surcharge"], result.summary["network_income"]) == pytest.approx((0.04, 0.3))
    assert list(result.bills.cost) == pytest.approx([-2 * (0.24 + 0.05) / 2, 3 * 0.24 + 2 * (0.24 + 0.05) / 2])
    assert result.summary["retailer_balance"] == pytest.approx(3 * 0.14, abs=1e-4)


def test_a_surcharge_per_meter_agrees_with_a_sum_by_hand():
    result, before = vs.run(pair("per-meter")), vs.run(pair("none"))
    assert result.summary["surcharge"] == pytest.approx(2 * 0.06 / 2 * 8760)
    assert list(result.bills.cost - before.bills.cost) == pytest.approx([0.06, 0.06])
    assert result.ledger.query("payee == 'network_operator'").amount.sum() == pytest.approx(0.3)


def test_the_least_fixed_point_is_found_where_the_charge_shrinks_its_base():
    """The home generates 10 s kW, so (0.06 + s) (3 - 10 s) = 0.3, whose roots are 0.071 and 0.169."""
    summary = vs.run(with_generator(5.0, 0.2, 0.1)).summary
    assert summary["surcharge"] == pytest.approx(0.12 - 0.0024**0.5, rel=2e-3)
    assert summary["network_income"] == pytest.approx(0.3, rel=2e-4)


def test_a_run_says_when_no_surcharge_recovers_the_income(tmp_path):
    """At 20 s kW, the income (0.06 + s) (3 - 20 s) is at most 0.22."""
    result = vs.run(with_generator(5.0, 0.2, 0.05), out=tmp_path / "run")
    assert result.summary["surcharge"] is None
    assert (result.summary["network_income"], result.summary["required_income"]) == pytest.approx((0.18, 0.3))
    assert any(note.startswith("The network's income is not recovered") for note in result.summary["notes"])
    assert "is not recovered under" in (tmp_path / "run" / "report.html").read_text()


def test_a_later_fixed_point_is_found_once_the_generator_is_at_its_limit():
    assert vs.run(with_generator(2.0, 0.2, 0.01)).summary["surcharge"] == pytest.approx(0.24, rel=1e-3)


def test_income_above_that_of_no_sharing_is_given_back():
    summary = vs.run(pair("per-kwh", fees={"shared_per_kwh": 0.09})).summary
    assert (summary["surcharge"], summary["network_income"]) == pytest.approx((-0.02, 0.3))


@pytest.mark.parametrize("recover", ["per-kwh", "per-meter"])
def test_every_design_of_a_comparison_earns_the_income_of_no_sharing(recover):
    keys = {"time.steps": 24, "battery.policy": "bid", "fees.utility_per_kwh": 0.08, "fees.shared_per_kwh": 0.01}
    scenario, designs = case("street-flat", keys | {"fees.peak_per_kw_month": 3.0}), ["day-ahead", "auction"]
    before = vs.compare(scenario, designs=designs).table
    comparison = vs.compare(scenario.with_values({"fees.recover": recover}), designs=designs)
    table = comparison.table.loc[list(comparison.results)]
    assert before.network_income["gs"] < 0.9 * before.network_income["ns"]
    assert list(table.network_income) == pytest.approx([before.network_income["ns"]] * 6, rel=2e-3)
    assert comparison.table.total_cost["hindsight"] == pytest.approx(before.total_cost["hindsight"])


def test_a_surcharge_that_changes_no_flow_changes_no_total_cost():
    loads = {"waiting_loads.car_share": 0.5, "waiting_loads.policy": "on-arrival", "waiting_loads.car_kwh": 200}
    keys = {
        "time.steps": 30,
        "design": "mid-market",
        "fees.utility_per_kwh": 0.08,
        "battery.policy": "self-consumption",
    }
    scenario = case("street-flat", keys | loads | {"relief.shedding": True, "battery.wear_per_kwh": 0.02})
    before, after = vs.run(scenario).summary, vs.run(scenario.with_values({"fees.recover": "per-kwh"})).summary
    assert min(after["surcharge"], after["unserved_cost"], after["loss_cost"]) > 0
    for name in ("total_cost", "loss_cost", "unserved_cost", "carried_cost", "retailer_margin"):
        assert after[name] == pytest.approx(before[name], rel=1e-4), name


def test_the_income_that_adoption_takes_is_recovered_only_on_request():
    named = pd.DataFrame({"prosumer": ["shade"], "solar_kw": [1.0]})
    scenario = pair("per-kwh", adoption={"table": named}).with_values({"design": "ns"})
    assert vs.run(scenario).summary["surcharge"] == 0
    summary = vs.run(scenario.with_values({"fees.recover_adoption": True})).summary
    assert (summary["surcharge"], summary["network_income"]) == pytest.approx((0.015, 0.3))


def test_under_a_peak_tariff_a_step_that_only_no_sharing_clears_gives_no_false_surcharge():
    profiles = pd.DataFrame({"solar": 0.0, "load": [4.0, 1, 1]})
    scenario = pair("per-kwh", fees={"peak_per_kw_month": 10.0}, time={"profiles": profiles})
    summary = vs.run(scenario, design="gs").summary
    assert (summary["steps_cleared"], summary["surcharge"]) == (2, None)
    assert any("some step cleared in only one" in note for note in summary["notes"])


def test_a_stored_run_keeps_its_surcharge_and_another_design_finds_its_own(tmp_path):
    result = vs.run(pair("per-kwh"), out=tmp_path / "run")
    assert vs.load_result(tmp_path / "run").scenario.mean_buy_price == pytest.approx(0.24)
    assert list(vs.run(tmp_path / "run").bills.cost) == list(result.bills.cost)
    assert vs.run(tmp_path / "run", design="ns").summary["prosumer_cost"] == pytest.approx(5 * 0.2 - 2 * 0.05)


def test_a_resumed_run_does_not_search_again(tmp_path, monkeypatch):
    profiles = pd.DataFrame({"solar": [0, 1.0] * 300, "load": 1.0})
    scenario = pair("per-kwh", time={"profiles": profiles}).with_values({"design": "ls"})
    whole = vs.run(scenario)

    def stop_late(done, total):
        if done > 500:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vs.run(scenario, out=tmp_path / "run", progress=stop_late)
    monkeypatch.delattr(Runner, "_run_trials")
    assert_same(vs.run(scenario, out=tmp_path / "run", progress=False), whole)


def test_each_run_of_a_study_has_its_own_surcharge(tmp_path):
    sweep = {"design": ["ns", "mid-market", "planner"], "market.solar_scale": [1.0, 2.0, 3.0]}
    study = vs.sweep(pair("per-kwh", sweep=sweep), tmp_path / "study")
    runs = study.runs.set_index(["design", "market.solar_scale"])
    assert list(runs.surcharge["mid-market"]) == pytest.approx([0.04, 0.24, float("nan")], nan_ok=True)
    assert any("not recovered in 1 of 9 runs" in note for note in study.notes)


def test_a_stepped_model_needs_the_surcharge():
    assert "fees.surcharge" in refusal(vs.MarketModel, pair("per-kwh"))
    model = vs.MarketModel(pair("per-kwh", fees={"surcharge": 0.04}))
    model.step()
    assert vs.Result.of(model).summary["network_income"] == pytest.approx(0.3)
    unused = vs.run(pair("none", fees={"surcharge": 0.04})).summary
    assert unused["network_income"] == pytest.approx(0.18)
    assert 'fees.surcharge is not used, as fees.recover is "none".' in unused["notes"]


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 16))])
def test_on_random_streets_with_wear_the_income_is_recovered_or_said_not_to_be(seed):
    keys = {"fees.recover": ("per-kwh", "per-meter")[seed % 2], "fees.utility_per_kwh": 0.05, "relief.shedding": True}
    keys |= {"battery.wear_per_kwh": 0.02 * (seed % 5), "battery.policy": "bid"}
    scenario = with_random_fees(random_run(seed), seed).with_values(keys)
    comparison = vs.compare(scenario, designs=["day-ahead", "mid-market", "export-limit"])
    table = comparison.table.loc[list(comparison.results)]
    is_recovered = (table.network_income - table.network_income["ns"]).abs() <= 2e-3 * table.network_income["ns"]
    assert list(is_recovered) == list(table.surcharge.notna())
    assert is_recovered.all() or keys["fees.recover"] == "per-kwh"
    assert comparison.benchmark == "hindsight"  # it would be withdrawn if a design beat it
    outside = table.retailer_balance + table.fuel_cost + table.unserved_cost + table.carried_cost
    assert list(outside) == pytest.approx(list(table.total_cost))
