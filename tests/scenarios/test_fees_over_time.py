"""Fees in whole runs: their tables, the peak tariff, the bills, and what devices make of them."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, case, refusal, street
from streets import random_street

import voltshare as vs
from voltshare.devices.scheduling.bids import DeviceSchedule
from voltshare.market.settlement.ledger import BILL_ITEMS
from voltshare.pipeline.stages import MarketPipeline

FEES = {"shared_per_kwh": 0.03, "wide_per_kwh": 0.05, "utility_per_kwh": 0.07, "peak_per_kw_month": 6.0}
HOMES = {"prosumer": ["sun", "flat"], "solar_kw": [3.0, 0.0], "load_kw": [0.0, 2.0]}


def over_time(start, load, freq="h", tz=None, **sections):
    times = pd.date_range(start, periods=len(load), freq=freq, tz=tz)
    return street(HOMES, time={"profiles": pd.DataFrame({"time": times, "load": load})}, **sections)


def peaks_kw(result):
    rows = result.prosumers
    return (rows.bought_kw - rows.sold_kw - rows.shared_kw).clip(lower=0).groupby(rows.prosumer).max()


def test_a_markets_own_fee_comes_before_the_profiles_and_that_before_the_key():
    markets = pd.DataFrame({"market": ["street", "yard"], "bus": "street", "elasticity": 1e-3})
    markets = markets.assign(shared_per_kwh=[0.01, None], peak_per_kw_month=[None, 9.0])
    profiles = pd.DataFrame({"hour": [0, 1], "Shared fee (ct/kWh)": [2.0, 4.0]})
    scenario = street(
        HOMES | {"market": ["street", "yard"]},
        market={"markets": markets},
        time={"profiles": profiles},
        fees={"shared_per_kwh": 0.09, "peak_per_kw_month": 1.0},
    )
    np.testing.assert_allclose([scenario.markets_at(step).shared_fee for step in (0, 1)], [[0.01, 0.02], [0.01, 0.04]])
    np.testing.assert_allclose(scenario.fees.peak.per_kw_month, [1, 9])
    np.testing.assert_allclose(scenario.with_values({"fees.wide_per_kwh": 0.06}).markets.shared_fee, 0.06)


def test_a_tables_fee_is_refused_if_negative_and_asked_about_if_its_heading_leaves_it_open():
    assert "row 3" in refusal(street, HOMES, time={"profiles": pd.DataFrame({"shared_fee": [0.1, -0.1]})})
    unclear = pd.DataFrame({"load": [1.0, 1.0], "Network fee (ct/kWh)": [2.0, 4.0]})
    assert "shared_fee (ct" in refusal(street, HOMES, time={"profiles": unclear})


@pytest.mark.parametrize(("design", "words"), [("ns", "fee on shared energy"), ("ls", "wide fee"), ("gs", "within a")])
def test_a_fee_that_a_design_does_not_use_is_named(design, words):
    assert any(words in note and "Not used" in note for note in street(HOMES, fees=FEES, design=design).notes)


def test_fees_of_zero_change_no_number():
    plain = vs.run(case("street-night", {"time.steps": 30}))
    zero = vs.run(plain.scenario.with_values({f"fees.{key}": 0.0 for key in FEES}))
    assert zero.scenario.markets.shared_fee is None
    assert zero.summary | {"timings": 0} == plain.summary | {"timings": 0}
    pd.testing.assert_frame_equal(zero.prosumers[plain.prosumers.columns], plain.prosumers, check_exact=True)


def test_each_calendar_month_pays_for_its_own_peak_and_for_the_share_of_it_that_is_run():
    result = vs.run(over_time("2025-01-31 21:00", [1, 3, 2, 2, 1], fees={"peak_per_kw_month": 10.0}))
    by_hand = 10 * (6 * 3 / 744 + 4 * 2 / 672)
    assert result.bills.set_index("prosumer").peak_fees.to_dict() == pytest.approx({"sun": 0, "flat": by_hand})
    assert result.summary["network_fees"] == pytest.approx(by_hand)


@pytest.mark.parametrize(("month", "hours"), [("2025-03", 743), ("2025-10", 745), ("2024-02", 696)])
def test_a_whole_month_is_one_month_whatever_the_clocks_do(month, hours):
    scenario = over_time(month, np.ones(hours), tz="Europe/Vienna", fees={"peak_per_kw_month": 1.0})
    np.testing.assert_allclose(scenario.fees.peak.covered_share, [1])


def test_the_peak_survives_a_stop_and_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("voltshare.experiments.execution.simulation._CHUNK_S", 0)
    scenario = over_time("2025-01-31 16:00", [4, 1, 2, 1, 3, 1, 2, 1, 3, 1, 2, 1], fees=FEES)

    def stop(done, total):
        if done >= 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vs.run(scenario, out=tmp_path / "out", progress=stop)
    resumed, whole = vs.run(scenario, out=tmp_path / "out", workers=2, progress=False), vs.run(scenario)
    pd.testing.assert_frame_equal(resumed.prosumers, whole.prosumers, check_dtype=False, check_exact=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "bills.csv"), whole.bills)


def test_a_plan_under_a_peak_tariff_resumes_with_the_same_numbers():
    scenario = case("street-night", {"time.steps": 30} | {f"fees.{key}": value for key, value in FEES.items()})
    whole, resumed = vs.MarketModel(scenario), vs.MarketModel(scenario)
    for _ in range(21):
        whole.step()
    resumed.restart(MarketPipeline(scenario, state=whole.step_pipeline.device_fleet.state()), 21)
    whole.run_model()
    resumed.run_model()
    assert [one.outcome.bills.cost.tolist() for one in whole.history[21:]] == [
        one.outcome.bills.cost.tolist() for one in resumed.history
    ]


def test_designs_are_charged_for_the_peaks_of_the_steps_that_are_compared():
    """The first step overloads the line, so GS has no clearing in it. Its peak must not pay for the others'."""
    comparison = vs.compare(over_time("2025-06-01", [9, 2, 3], fees={"peak_per_kw_month": 240.0}))
    assert list(comparison.compared_steps) == [1, 2]
    np.testing.assert_allclose(comparison.table.peak_fees.drop("planner"), 4)
    np.testing.assert_allclose(comparison.prosumers.groupby("label").peak_fees.sum(), 4)
    assert comparison.table.prosumer_cost["ns"] == pytest.approx(10 * 0.2 - 6 * 0.05 + 4)


@pytest.mark.parametrize("seed", range(16))
def test_all_money_adds_up(seed):
    rng = np.random.default_rng(seed)
    design = ["gs", "ls", "ns", "auction", "mid-market", "equal-key", "envelope", "gs"][seed % 8]
    values = {f"fees.{key}": value * rng.uniform(0.2, 2) for key, value in FEES.items()}
    values |= {"market.rebate": rng.choice(["none", "equal", "by-trade"]).item(), "time.steps": 22}
    values |= {"relief.settle": rng.choice(["traded", "delivered"]).item(), "market.solar_scale": 2.0}
    result = vs.run(random_street(seed, "spot", supply_kw=25.0).load(design=design, **values))
    rows, summary, scenario = result.prosumers, result.summary, result.scenario

    lines = sum(sign * rows.get(name, 0) for name, sign in BILL_ITEMS.items())
    np.testing.assert_allclose(lines, rows.cost, atol=1e-12)
    fee = {"ns": 0, "envelope": 0, "ls": values["fees.shared_per_kwh"]}.get(design, values["fees.wide_per_kwh"])
    fees = fee * -rows.shared_kw.clip(upper=0).sum()
    fees += values["fees.peak_per_kw_month"] * 22 / 744 * peaks_kw(result).sum()
    buy, sell = scenario.profiles.buy_price[rows.step], scenario.profiles.sell_price[rows.step]
    to_utility = buy @ rows.bought_kw - sell @ rows.sold_kw
    assert summary["network_fees"] == pytest.approx(fees)
    assert summary["prosumer_cost"] == pytest.approx(to_utility + fees + summary["operator_balance"])
    assert summary["prosumer_cost"] == pytest.approx(result.bills.cost.sum())
    assert summary["network_income"] == pytest.approx(fees + values["fees.utility_per_kwh"] * rows.bought_kw.sum())


@pytest.mark.parametrize("design", ["ns", "ls", "gs"])
def test_under_a_peak_tariff_bidding_batteries_lower_the_sum_of_peaks(design):
    def total_kw(policy, tariff):
        values = {"design": design, "battery.policy": policy, "fees.peak_per_kw_month": tariff}
        return peaks_kw(vs.run(case("street-night", values))).sum()

    assert total_kw("bid", 10.0) < 0.9 * min(total_kw("idle", 10.0), total_kw("bid", 0.0))


@pytest.mark.parametrize(("fee", "peak"), [(0.1, 0.0), (0.0, 10.0), (0.04, 3.0)])
@pytest.mark.parametrize("design", ["ls", "gs"])
def test_devices_come_near_the_least_bills_of_a_linear_program(design, fee, peak):
    homes = random_street(1, "night")
    summary = vs.run(homes.load(design=design, **{"fees.shared_per_kwh": fee, "fees.peak_per_kw_month": peak})).summary
    least = homes.least_bills(design, fee, peak * 72 / 744)
    assert summary["shortfall_kwh"] == 0
    assert least - 1e-6 <= summary["prosumer_cost"] - summary["operator_balance"] <= 1.04 * least


def test_no_peak_is_so_dear_that_a_car_misses_its_deadline():
    assert (
        vs.run(case("street-night", {"fees.peak_per_kw_month": 5000.0, "design": "ns"})).summary["shortfall_kwh"] == 0
    )


def test_hindsight_still_bounds_the_social_cost_and_has_its_own_bill():
    scenario = case("street-night", {"time.steps": 36})
    free, dear = (vs.compare(scenario.with_values(values)).table for values in ({}, {"fees": FEES}))
    assert dear.social_cost["hindsight"] == pytest.approx(free.social_cost["hindsight"], rel=1e-9)
    assert dear.social_cost["planner"] == pytest.approx(free.social_cost["planner"], rel=1e-9)
    assert dear.social_cost.idxmin() == "hindsight"
    best = dear.loc["hindsight"]
    assert best.prosumer_cost == pytest.approx(best.resource_cost + best.network_fees)
    assert 0 < best.peak_fees < best.network_fees < best.network_income


def test_the_planners_bill_by_hand():
    planner = vs.compare(street(HOMES | {"load_kw": [0.0, 5.0]}, fees=FEES)).table.loc["planner"]
    assert planner.network_fees == pytest.approx(3 * 0.05 + 5 * 6 / 730)
    assert planner.network_income == pytest.approx(planner.network_fees + 2 * 0.07)


def test_a_study_says_where_sharing_stops_paying(tmp_path):
    swept = {"design": ["ns", "ls"], "fees.shared_per_kwh": [0.0, 0.1, 0.14, 0.16]}
    study = vs.sweep(street(HOMES, sweep=swept), tmp_path)
    (line, _) = study.plot("gain").axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), [0.3, 0.1, 0.02, 0], atol=1e-9)
    assert "LS stops paying between a fee of 0.14 and one of 0.16." in (tmp_path / "report.html").read_text()


def test_a_study_says_so_where_a_design_does_not_pay_the_swept_fee(tmp_path):
    swept = {"design": ["ns", "gs"], "fees.shared_per_kwh": [0.0, 0.5]}
    vs.sweep(street(HOMES, sweep=swept, fees={"wide_per_kwh": 0.05}), tmp_path)
    assert "GS is not charged the swept fee" in (tmp_path / "report.html").read_text()
    by_table = street(HOMES, fees={"shared_per_kwh": 0.5}, time={"profiles": pd.DataFrame({"shared_fee": [0.1, 0.2]})})
    assert any("fees.shared_per_kwh is not used" in note for note in by_table.notes)


@pytest.mark.parametrize("kind", ["negative prices", "noisy", "forecast price"])
def test_devices_plan_as_under_ns_where_the_fee_forbids_sharing(kind):
    prices = pd.read_csv(CASES / "street-night" / "prices.csv")
    if kind == "negative prices":
        prices.loc[10:14, "buy_price"], prices.loc[10:12, "sell_price"] = -0.02, -0.1
    if kind == "forecast price":
        prices["forecast_price"] = (prices.buy_price + prices.sell_price) / 2
    values = {"time.profiles": prices, "time.steps": 24, "fees.shared_per_kwh": 0.5}
    scenario = case("street-night", values | ({"outlook.method": "noisy"} if kind == "noisy" else {}))
    alone, *others = (vs.run(scenario, design=design).summary for design in ("ns", "ls", "gs"))
    assert [own["prosumer_cost"] for own in others] == pytest.approx([alone["prosumer_cost"]] * 2, rel=1e-6)


def test_a_fee_above_each_markets_own_spread_leaves_a_gain_across_unlike_tariffs():
    markets = pd.DataFrame({"market": ["a", "b"], "bus": "street", "elasticity": 1e-3})
    markets = markets.assign(buy_price=[0.2, 0.4], sell_price=[0.05, 0.3])
    homes = HOMES | {"market": ["a", "b"]}
    scenario = street(homes, market={"markets": markets}, fees={"shared_per_kwh": 0.16}, design="auction")
    assert not any("cannot pay" in note for note in scenario.notes)
    assert vs.run(scenario).summary["network_fees"] == pytest.approx(2 * 0.16)


def test_a_vanishing_peak_tariff_limits_no_bid(monkeypatch):
    scenario = case("street-night", {"time.steps": 36, "outlook.method": "yesterday", "fees.peak_per_kw_month": 1e-6})
    cost = vs.run(scenario).summary["prosumer_cost"]
    monkeypatch.setattr(DeviceSchedule, "with_peak_limit", lambda self, *limits: self)
    assert cost == pytest.approx(vs.run(scenario).summary["prosumer_cost"], rel=1e-5)
