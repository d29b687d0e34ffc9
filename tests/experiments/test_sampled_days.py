"""A sample of days: its estimates against whole runs and sums by hand, and all that it combines with."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, command, refusal, street
from scipy import stats

import voltshare as vs
from voltshare.experiments.reports.labels import run_money_unit
from voltshare.experiments.reports.text.study_findings import study_finding
from voltshare.experiments.reports.text.study_tables import all_tables
from voltshare.experiments.results.sample_estimates import DailyTotals
from voltshare.pipeline.stages import MarketPipeline
from voltshare.scenarios.uncertainty.day_sample import DaySample
from voltshare.tables.time.resampling import Timeline

HOMES = {"prosumer": [*"abc"], "load_kw": [1.0, 2.0, 1.5], "solar_kw": [16.0, 0, 0]}
BATTERY = {"battery_kwh": [12.0, 0, 0], "battery_kw": 6.0}


def season(homes=HOMES, days=40, sample=8, **sections):
    """Days of four steps, whose sun grows through the season and varies from day to day."""
    rng, times = np.random.default_rng(5), pd.date_range("2025-03-01", periods=4 * days, freq="6h")
    sun = np.linspace(0.2, 1, days) * rng.uniform(0.4, 1, days)
    load = np.outer(rng.uniform(0.8, 1.2, days), [0.5, 1, 1, 1.5]).ravel()
    profiles = pd.DataFrame({"solar": np.outer(sun, [0, 0.7, 1, 0]).ravel(), "load": load}, times)
    time = {"profiles": profiles} | ({"sample_days": sample} if sample else {})
    return street(homes, time=time, **{"relief": {"settle": "delivered"}} | sections)


def test_the_interval_is_that_of_a_stratified_sample():
    """Two strata of 10 and 6 days. Their variances are 100 * 0.8 * 8 / 2 and 36 * (2 / 3) * 2 / 2."""
    totals = DailyTotals(np.array([1.0, 20, 5, 22]), np.array([0, 1, 0, 1]), np.array([5.0, 3, 5, 3]))
    half_width = stats.t.ppf(0.975, 344**2 / (320**2 + 24**2)) * 344**0.5
    assert totals.estimate() == pytest.approx((156, 156 - half_width, 156 + half_width))


@pytest.mark.parametrize("size", [36, 25])
def test_estimates_are_unbiased_and_their_intervals_cover_the_year(size):
    rng = np.random.default_rng(1)
    net_load = 50 + 30 * np.cos(np.arange(365) / 58) + rng.normal(0, 10, 365)
    cost = np.maximum(net_load, 40) + rng.normal(0, 3, 365)
    estimates = []
    for seed in range(600):
        days = DaySample.draw(Timeline(1440, 365), net_load, size, np.random.SeedSequence(seed)).days
        number, stratum, weight = (
            np.array([getattr(day, name) for day in days]) for name in ("number", "stratum", "weight")
        )
        assert (len(set(number)), weight.sum()) == (size, pytest.approx(365))
        estimates.append(DailyTotals(cost[number], stratum, weight).estimate())
    estimate, low, high = np.transpose(estimates)
    assert estimate.mean() == pytest.approx(cost.sum(), abs=3 * estimate.std() / 600**0.5)
    assert 0.93 < np.mean((low < cost.sum()) & (cost.sum() < high)) < 0.985


CARS = {"car_share": 1.0, "heat_pump_share": 0.5, "car_kw": 3, "heat_pump_kwh": 6}


@pytest.mark.parametrize(
    ("homes", "sections"),
    [
        (HOMES, {}),
        (HOMES | {"battery_kwh": [300.0, 0, 0], "battery_kw": 9.0}, {"design": "ns"}),
        (HOMES | BATTERY, {"battery": {"policy": "bid"}}),
        (HOMES | BATTERY, {"battery": {"policy": "bid"}, "design": "day-ahead"}),
        (HOMES, {"waiting_loads": CARS | {"policy": "on-arrival"}, "monte_carlo": {"load_sigma": 0.2}, "draw": 3}),
    ],
)
def test_each_sampled_day_costs_what_it_does_within_the_whole_run(homes, sections):
    whole, sampled = (vs.run(season(homes, days=20, sample=size, **sections)) for size in (0, 6))
    steps, same_steps = sampled.steps, whole.steps.iloc[sampled.steps.step]
    for name in ("total_cost", "curtailed_kwh", "due_kwh"):
        by_day, in_whole = (table[name].to_numpy().reshape(6, 4).sum(axis=1) for table in (steps, same_steps))
        assert by_day == pytest.approx(in_whole, abs=0.02)
    summary = sampled.summary
    assert summary["total_cost"] == pytest.approx(steps.total_cost @ steps.sample_weight)
    assert summary["loss_kw"] == pytest.approx(summary["loss_kwh"] / (20 * 24))
    assert summary["total_cost_low"] < summary["total_cost"] < summary["total_cost_high"]
    assert (summary["stored_kwh"], summary["sampled_days"], summary["steps_in_period"]) == (None, 6, 80)
    assert sampled.bills.cost.sum() == pytest.approx(summary["prosumer_cost"])
    bought = sampled.ledger[sampled.ledger["item"] == "bought_cost"]
    assert bought.kwh.sum() == pytest.approx(summary["bought_kwh"])


def test_a_battery_without_a_household_starts_its_warm_up_with_the_communitys_surplus():
    homes = HOMES | {"load_kw": [1.0, 2.0, 0], "battery_kwh": [0, 0, 300.0], "battery_kw": 9.0}
    scenario = season(homes, battery={"policy": "bid", "efficiency": 1.0, "initial_soc": 0.0})
    last = scenario.day_sample.days[-1].warm_up.start
    stored_kwh = 0.0
    for step in range(last):
        prosumers = scenario.prosumers_at(step)
        stored_kwh = np.clip(stored_kwh + 6 * np.clip(np.sum(prosumers.solar_kw - prosumers.load_kw), -9, 9), 0, 300)
    assert stored_kwh > 50
    for design, expected_kwh in (("gs", stored_kwh), ("ns", 0)):
        fleet = MarketPipeline(scenario.under_design(design)).device_fleet
        fleet.skip_to(last)
        assert fleet.devices["battery"].stored_kwh.sum() == pytest.approx(expected_kwh)


@pytest.mark.parametrize("seed", range(3))
def test_a_part_of_a_day_stands_only_for_itself(seed):
    values = {"time.start": "2025-03-01 18:00", "time.steps": 42, "time.sample_seed": seed, "design": "ns"}
    result = vs.run(season(HOMES | {"solar_kw": 0.0}, sample=4).with_values(values))
    weights = result.steps.groupby("sample_day").sample_weight.first()
    assert (weights[0], weights[11], len(weights), result.steps.sample_weight.sum()) == (1, 1, 6, 42)
    assert result.summary["total_cost_low"] < result.summary["total_cost"] < result.summary["total_cost_high"]


def test_the_unit_of_money_is_the_period_that_the_cleared_steps_stand_for():
    result = vs.run(season(days=9, sample=5), design="ns")  # strata of 5 and 4 days, with 3 and 2 drawn
    result.steps.loc[result.steps.sample_stratum == 0, "resource_cost"] = np.nan
    assert run_money_unit(result).endswith("per 4 days")
    assert "not on a sampled day" in refusal(result.at_step, "buses", min({*range(36)} - {*result.steps.step}))


def test_a_sampled_day_on_which_the_clock_changes_leaves_the_unit_of_money_as_it_is():
    profiles = pd.DataFrame({"load": 1.0}, pd.date_range("2025-03-29", periods=95, freq="h", tz="Europe/Berlin"))
    result = vs.run(street({"prosumer": ["a"], "load_kw": 1.0}, time={"profiles": profiles, "sample_days": 3}))
    assert result.steps.sample_weight.sum() != pytest.approx(95)
    assert run_money_unit(result).endswith("per 95 hours")


def test_an_interval_for_energy_is_never_below_what_the_sampled_days_hold():
    result = vs.run(season(HOMES | {"solar_kw": [32.0, 0, 0]}, sample=4))
    assert 0 < result.steps.curtailed_kwh.sum() == result.summary["curtailed_kwh_low"]


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample") / "out"
    return vs.compare(season(HOMES | BATTERY, battery={"policy": "bid"}), designs=["day-ahead"], out=folder), folder


def test_a_comparison_pairs_the_designs_by_day(compared):
    comparison, folder = compared
    table, differences = comparison.table, comparison.differences.set_index(["first", "second", "metric"])
    row = differences.loc["ns", "gs", "total_cost"]
    assert row["mean"] == pytest.approx(table.total_cost["gs"] - table.total_cost["ns"])
    whole = {
        design: vs.run(season(HOMES | BATTERY, sample=0, battery={"policy": "bid"}, design=design))
        for design in ("ns", "gs")
    }
    assert row.mean_low < whole["gs"].summary["total_cost"] - whole["ns"].summary["total_cost"] < row.mean_high
    assert comparison.prosumers.groupby("label").cost.sum()["gs"] == pytest.approx(table.prosumer_cost["gs"])
    assert table.total_cost_low["planner"] < table.total_cost["planner"]
    assert "not for a sample of days" in " ".join(comparison.notes)
    assert "A sample cannot give extremes" in " ".join(comparison.notes)
    assert "designs that are secure on those days" in (folder / "report.html").read_text()
    assert "per 40 days" in (folder / "report.html").read_text()
    saved = vs.load_comparison(folder)
    pd.testing.assert_frame_equal(saved.differences, comparison.differences)
    assert saved.results["gs"].bills.cost.sum() == pytest.approx(table.prosumer_cost["gs"])


@pytest.mark.long
def test_figures_show_the_sampled_days_at_their_own_dates(compared):
    result = compared[0].results["day-ahead"]
    hours = result.plot("voltage-duration").axes[0].lines[0].get_xdata()
    assert hours[-1] == pytest.approx(40 * 24)
    days = np.unique(np.floor(result.plot("loading-series").axes[0].lines[0].get_xdata()[::3]))
    assert list(days - pd.Timestamp("2025-03-01").value / 86400e9) == list(result.steps.sample_day.unique())
    assert (
        result.plot("network-charges").axes[0].collections[0].get_array().max() == result.prosumers.network_charge.max()
    )


@pytest.mark.long
def test_a_sweep_gives_the_numbers_of_the_comparison(compared, tmp_path, capsys):
    scenario = compared[0].scenario.with_values({"sweep.design": ["ns", "gs", "planner"]})
    study, table = vs.sweep(scenario, tmp_path), compared[0].table
    for name in ("total_cost", "total_cost_low", "curtailed_kwh_high"):
        assert list(study.runs[name]) == pytest.approx(list(table[name][["ns", "gs", "planner"]]))
    ours, theirs = (
        found.differences.set_index(["first", "second", "metric"]).loc[
            ("ns", "gs", "total_cost"), ["mean_low", "mean_high"]
        ]
        for found in (study, compared[0])
    )
    assert list(ours) == pytest.approx(list(theirs))
    assert study.statistics.set_index(["design", "metric"]).mean_low["ns", "total_cost"] == study.runs.total_cost_low[0]
    for table in (study.statistics, study.differences):
        unused, curtailed = (table[table.metric == name].mean_high for name in ("unused_solar_kwh", "curtailed_kwh"))
        assert list(unused) == pytest.approx(list(curtailed))
    assert "per 40 days" in study.to_latex()
    assert "needs the whole run" in refusal(
        vs.sweep, scenario.with_values({"sweep.design": ["hindsight"]}), tmp_path / "b"
    )


def test_each_draw_has_its_own_days_which_all_designs_share(tmp_path):
    scenario = season(sample=4, sweep={"design": ["ns", "gs"]}, monte_carlo={"days_within": 5, "draws": 2})
    steps = vs.sweep(scenario, tmp_path).buses.groupby("run").step.unique().map(tuple)
    assert steps[0] == steps[1] != steps[2] == steps[3]


def test_a_study_does_not_report_the_error_of_sampling_as_a_risk(tmp_path):
    homes, draws = HOMES | {"solar_kw": [32.0, 0, 0]}, {"load_sigma": 0.001, "draws": 3}
    study = vs.sweep(season(homes, sample=4, sweep={"design": ["ns", "gs"]}, monte_carlo=draws), tmp_path)
    text = study_finding(study) + "".join(table.table.to_string() for table in all_tables(study))
    assert "Expected curtailment" in text
    assert "always keep the limits on the sampled days" in text
    assert "worst draw" not in text
    assert "chance of" not in text.lower()
    assert "not solved" not in text
    assert not (tmp_path / "feeder.png").exists()  # the map of each bus's chance of a violation


class Doubling(vs.ProsumerAgent):
    def observe(self):
        self.load_kw = 2 * self.load_kw


def test_your_own_agents_take_the_sampled_days(caplog):
    comparison = vs.compare(season(HOMES | BATTERY, sample=4), prosumer_class=Doubling)
    plain = vs.run(season(HOMES | BATTERY, sample=4)).summary
    assert comparison.results["gs"].summary["load_kwh"] == pytest.approx(2 * plain["load_kwh"])
    assert comparison.table.status["planner"] == "solved"
    assert not caplog.records  # the notes are in the result, and are not logged again for each day


@pytest.mark.long
def test_an_interrupted_sample_resumes_with_the_same_result(tmp_path):
    scenario, done = season(HOMES | BATTERY, battery={"policy": "bid"}), []

    def stop_halfway(count, total):
        if count > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vs.run(scenario, out=tmp_path / "out", progress=stop_halfway)
    resumed = vs.run(scenario, out=tmp_path / "out", progress=lambda count, total: done.append(count))
    assert 0 < done[0] < done[-1] == 160
    assert_same(resumed, vs.run(scenario, out=tmp_path / "again"))


@pytest.mark.long
def test_workers_give_the_same_result():
    scenario = season(HOMES | BATTERY, battery={"policy": "bid"})
    one, two = (vs.compare(scenario, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)


def test_what_a_sample_cannot_give_is_refused_or_named(tmp_path, capsys):
    assert "months' peaks" in refusal(season, fees={"peak_per_kw_month": 5})
    assert "every day of the run" in refusal(season, design="bill-sharing-period")
    assert "every step in turn" in refusal(vs.MarketModel, season())
    assert "worst steps" in refusal(vs.hosting_capacity, season())
    assert "only a sample" in refusal(vs.run(season(), design="ns").regret)
    assert "All are run" in " ".join(vs.run(season(days=4)).summary["notes"])
    vs.run(season(), design="ns").save(tmp_path / "out")
    assert command("run", tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("Totals are estimated from 8 of 40 days.")
    assert "cannot give extremes" in printed.err


@pytest.mark.long
def test_on_a_simbench_year_36_days_estimate_the_cost_without_sharing():
    pytest.importorskip("simbench")
    time = {"profiles": "simbench", "start": "2016-01-01", "steps": 8784}
    grid = {"source": "simbench:1-LV-rural2--0-sw", "v_max_pu": 1.1}
    year = vs.load_scenario({"design": "ns", "grid": grid, "market": {"from_grid": True}, "time": time})
    true = vs.run(year).summary["total_cost"]
    samples = [
        vs.run(year.with_values({"time.sample_days": 36, "time.sample_seed": seed})).summary for seed in range(7)
    ]
    assert np.median([abs(sample["total_cost"] / true - 1) for sample in samples]) < 0.04
    assert sum(sample["total_cost_low"] < true < sample["total_cost_high"] for sample in samples) >= 6
