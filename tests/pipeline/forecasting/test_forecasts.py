"""What devices know of the future, under each outlook."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, case, refusal, street

import voltshare as vs
from voltshare.pipeline.forecasting.forecasts import forecast_steps
from voltshare.pipeline.stages import MarketPipeline
from voltshare.pipeline.world import World


def home(load, minutes=360, **sections):
    homes = {"prosumer": ["a"], "load_kw": 1.0, "battery_kwh": 4.0, "battery_kw": 2.0}
    series = load if isinstance(load, pd.DataFrame) else pd.DataFrame({"load": load})
    return street(homes, time={"profiles": series, "interval_minutes": minutes}, battery={"policy": "bid"}, **sections)


def seen_load(scenario, steps):
    return [float(view.prosumers.load_kw[0]) for view in forecast_steps(World(scenario), steps)]


def test_yesterday_is_the_latest_known_step_at_that_time_of_day():
    scenario = home(np.arange(14.0), outlook={"method": "yesterday"})
    assert seen_load(scenario, range(5, 12)) == [5, 2, 3, 4, 5, 2, 3]
    assert seen_load(scenario, range(1, 7)) == [1, 1, 1, 0, 1, 1]  # with no yesterday, the present


def test_yesterday_goes_by_the_clock_where_a_table_has_a_gap():
    times = pd.date_range("2025-05-05", periods=12, freq="6h").delete(2)
    scenario = home(pd.DataFrame({"time": times, "load": np.arange(11.0)}), outlook={"method": "yesterday"})
    assert seen_load(scenario, range(4, 8)) == [4, 4, 2, 3]


def with_another_last_day(name):
    table = pd.read_csv(CASES / "street-spot" / f"{name}.csv")
    table.iloc[2 * len(table) // 3 :, 1:] *= 0.3
    return table


@pytest.mark.parametrize(("method", "peeks"), [("yesterday", False), ("mean", False), ("perfect", True)])
def test_only_perfect_knowledge_lets_a_later_day_change_an_earlier_step(method, peeks):
    vs.register_forecaster("mean", lambda past: (past.load_kw.mean(axis=0), past.solar_kw.mean(axis=0)))
    changed = {f"time.{name}_kw": with_another_last_day(name) for name in ("load", "solar")}
    keys = {"outlook.method": method, "time.interval_minutes": 180}
    one, other = (vs.run(case("street-spot", keys | more)).prosumers for more in ({}, changed))
    assert one[one.step < 16].equals(other[other.step < 16]) != peeks
    assert not one.equals(other)


def test_a_policys_price_forecast_follows_the_outlook_too():
    prices = []
    vs.register_policy("look", lambda context: prices.append(context.price_forecast()[:, 0]) or 0)
    day = pd.DataFrame({"load": [1, 1, 1, 1, 1, 0], "solar": [0, 0, 0, 0, 0, 1]})
    homes = {"prosumer": ["a", "b"], "load_kw": 1.0, "solar_kw": 3.0, "battery_kwh": 4.0, "battery_kw": 2.0}
    for method in ("perfect", "yesterday"):
        time, outlook = {"profiles": day, "interval_minutes": 360}, {"method": method}
        vs.run(street(homes, time=time, battery={"policy": "look"}, outlook=outlook))
    assert prices[4][1] < 0.1 < prices[10][1] == prices[10][0]


def test_noise_is_seeded_and_grows_with_the_lead_time():
    scenario = home(np.ones(25), 60, outlook={"method": "noisy", "load_sigma": 0.2})
    errors = np.array([seen_load(scenario.with_values({"outlook.seed": seed}), range(25)) for seed in range(80)]) - 1
    assert list(errors.std(axis=0)[[0, 6, 24]]) == pytest.approx([0, 0.1, 0.2], rel=0.2)
    assert seen_load(scenario, range(25)) == list(errors[1] + 1)
    assert seen_load(scenario, range(18, 25))[-1] - 1 == pytest.approx(errors[1, 24] / 2)  # the same error, nearer


def test_a_forecaster_is_shown_the_past_alone_and_must_answer_in_shape():
    shown = []
    vs.register_forecaster("spy", lambda past: shown.append(past) or (past.load_kw[-1], 0))
    vs.run(home(np.arange(6.0), outlook={"method": "spy"}))
    assert [list(past.load_kw[:, 0]) for past in shown[:2]] == [[0], [0, 1]]
    vs.register_forecaster("short", lambda past: past.load_kw[-1])
    assert "must return a pair" in refusal(vs.run, home(np.arange(6.0), outlook={"method": "short"}))
    vs.register_forecaster("short", lambda past: np.ones((2, 1)))  # two steps of one quantity
    assert "must return a pair" in refusal(vs.run, home(np.arange(6.0), outlook={"method": "short"}))
    assert "yesterday" in refusal(home, [1, 2], outlook={"method": "yesteday"})


def test_a_stopped_run_resumes_on_the_same_outlook(tmp_path):
    scenario = case("street-spot", {"outlook.method": "noisy", "time.interval_minutes": 180})
    model = vs.MarketModel(scenario)
    for _ in range(9):
        model.step()
    again = vs.MarketModel(scenario)
    again.restart(MarketPipeline(scenario, state=model.step_pipeline.device_fleet.state()), 9)
    for one in (model, again):
        one.run_model()
    assert list(model.outcome.bills.cost) == list(again.outcome.bills.cost)


def test_every_report_names_the_outlook(tmp_path):
    scenario = home([1, 2, 1], outlook={"method": "yesterday"}, sweep={"outlook.method": ["noisy", "yesterday"]})
    vs.run(scenario).save(tmp_path / "run")
    vs.sweep(scenario, tmp_path / "study")
    assert "Devices are scheduled on yesterday" in (tmp_path / "run" / "report.html").read_text()
    assert "In some cases: Devices are scheduled on noisy" in (tmp_path / "study" / "report.html").read_text()
    assert "Devices are scheduled on yesterday" in " ".join(vs.compare(scenario).notes)
    assert "perfect knowledge" in " ".join(vs.run(home([1, 2, 1])).summary["notes"])
    assert "not used" in " ".join(scenario.with_values({"battery.policy": "idle"}).notes)
