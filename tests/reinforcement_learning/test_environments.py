import gc
import pickle
import sys
import tracemalloc

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import CASES, case, refusal, street, with_schedule
from pettingzoo.test import parallel_api_test, parallel_seed_test

import voltshare as vs

DRAWN = {"monte_carlo": {"draws": 5, "solar_sigma": 0.3, "load_sigma": 0.2}}
FEES = {"fees": {"shared_per_kwh": 0.03, "peak_per_kw_month": 8.0}, "market.rebate": "equal"}
HOME = {"prosumer": ["home"], "load_kw": 2.0, "battery_kwh": 10.0, "battery_kw": 4.0}

pytestmark = pytest.mark.filterwarnings("ignore:The scenario's devices are scheduled")


def play(env, act=lambda agent: np.zeros(3), **reset):
    """Every step's observations, rewards and infos, by agent."""
    seen, rewards, infos = [env.reset(**reset)[0]], [], []
    while env.agents:
        observed, reward, _, _, info = env.step({agent: act(agent) for agent in env.agents})
        seen, rewards, infos = [*seen, observed], [*rewards, reward], [*infos, info]
    return seen, pd.DataFrame(rewards), infos


def own_costs(result):
    return sum(result.summary[name] for name in ("prosumer_cost", "unserved_cost", "carried_cost"))


@pytest.mark.filterwarnings("ignore:reset.. takes the options")
def test_pettingzoos_own_tests_pass():
    scenario = case("street-night", DRAWN)
    parallel_api_test(vs.parallel_env(scenario, episode_steps=6))
    parallel_seed_test(lambda: vs.parallel_env(scenario, episode_steps=6))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["street-night", "overvoltage"])
def test_gymnasiums_own_check_passes(name):
    check_env(vs.gym_env(case(name, DRAWN | {"outlook.method": "yesterday"})), skip_render_check=True)


@pytest.mark.parametrize(
    "values",
    [
        {},
        FEES,
        {"design": "auction", "battery.policy": "look-ahead"},
        DRAWN | {"forecast": {}, "draw": 3, "relief": {}},
        {"design": "ns", "battery.policy": "self-consumption", "waiting_loads.policy": "on-arrival"},
    ],
    ids=str,
)
def test_with_zero_actions_the_rewards_sum_to_minus_the_bills_and_the_unbilled_energy(values):
    scenario = case("street-night", values | {"time.steps": 30})
    env, whole = vs.parallel_env(scenario), vs.run(scenario)
    rewards = play(env)[1]
    assert rewards.to_numpy().sum() == pytest.approx(-own_costs(whole), rel=1e-12)
    by_step = whole.prosumers.pivot(index="step", columns="prosumer", values="cost")[rewards.columns]
    np.testing.assert_allclose(rewards[:-1], -by_step[:-1])
    assert env.result().summary["prosumer_cost"] == whole.summary["prosumer_cost"]


def test_an_episode_is_a_window_and_a_draw_that_its_saved_scenario_runs_again(tmp_path):
    env = vs.parallel_env(case("street-night", DRAWN | FEES), episode_steps=24)
    chosen = [tuple(env.reset(seed=seed)[1]["h0"].values()) for seed in range(30)]
    assert {first for first, _ in chosen} == {0, 24, 48}
    assert {draw for _, draw in chosen} == set(range(5))

    rewards = play(env, options={"first_step": 22, "draw": 2})[1]
    env.result().save(tmp_path / "episode")
    again, whole = vs.run(tmp_path / "episode"), vs.run(case("street-night", DRAWN | {"draw": 2}))
    assert own_costs(again) == pytest.approx(-rewards.to_numpy().sum())
    assert list(again.prosumers.load_kw) == list(whole.prosumers.query("22 <= step < 46").load_kw)
    assert "Actions controlled 12" in (tmp_path / "episode" / "report.html").read_text()


@pytest.mark.parametrize("policy", ["bid", "on-arrival"])
def test_a_window_is_the_run_that_starts_and_ends_there(policy):
    scenario = case("street-night", FEES | {"waiting_loads.policy": policy})
    window = vs.run(scenario.with_values({"time.window": [21, 45]})).summary
    started = vs.run(scenario.with_values({"time.start": "2025-05-05 21:00", "time.steps": 24})).summary
    for name in ("prosumer_cost", "peak_fees", "consumed_kwh", "due_kwh"):
        assert window[name] == pytest.approx(started[name], rel=1e-6)
    assert "72 steps" in refusal(scenario.with_values, {"time.window": [0, 73]})


@pytest.mark.parametrize("outlook", [None, "yesterday"])
def test_an_observation_holds_nothing_of_later_load(outlook):
    def observed(factor):
        load = pd.read_csv(CASES / "street-night" / "load.csv")
        load.loc[31:, "h0":] *= factor
        rules = {"battery.policy": "idle", "waiting_loads.policy": "on-arrival"}
        values = {"outlook.method": outlook} if outlook else rules
        scenario = case("street-night", values | {"time.load_kw": load, "time.steps": 34})
        env = vs.parallel_env(scenario, learners=["h3"])
        return pd.DataFrame([one["h3"] for one in play(env)[0]], columns=env.observation_names)

    plain, changed = observed(1.0), observed(1.5)
    assert plain[:31].equals(changed[:31])
    assert changed.load_kw[31] == pytest.approx(1.5 * plain.load_kw[31])
    assert plain["load_kw+2"][26] == plain.load_kw[4]
    assert plain["buy_price+3"][5] == plain.buy_price[8]


def test_on_a_forecast_the_present_steps_real_values_are_not_seen():
    scenario = case("street-night", DRAWN | {"forecast": {}, "time.steps": 2})
    first, second = (vs.gym_env(scenario).reset(options={"draw": draw})[0] for draw in (0, 1))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("method", ["perfect", "noisy"])
def test_an_observation_follows_the_scenarios_own_outlook(method):
    env = vs.gym_env(case("street-night", {"outlook.method": method}), learners="h0")
    seen = dict(zip(env.observation_names, env.reset()[0], strict=True))
    assert (seen["load_kw+1"] == np.float32(0.27)) == (method == "perfect")


def test_actions_move_the_battery_by_hand_and_are_clipped():
    env = vs.gym_env(street(HOME, battery={"policy": "idle", "efficiency": 1.0}, time={"steps": 3}, design="ns"))
    env.reset()
    steps = [env.step([0, action, 0]) for action in (-0.5, -np.inf, 7)]
    # It is full after 3 more kWh, and ends with 1 kWh more than it had.
    assert [step[1] for step in steps] == pytest.approx([-4 * 0.2, -5 * 0.2, 2 * 0.05 + 1 * 0.05])
    assert [step[0][env.observation_names.index("stored_kwh")] for step in steps] == [7, 10, 6]
    assert [step[2] for step in steps] == [False, False, True]
    assert "reset()" in refusal(env.step, [0, 0, 0])


def test_a_markup_moves_the_bid_of_the_learner_alone_and_not_its_costs():
    generators = {"capacity_kw": 9.0, "cost_linear": 0.1, "cost_quadratic": 0.02, "load_kw": 6.0}
    env = vs.parallel_env(street({"prosumer": ["a", "b"]} | generators, design="ns"), learners=["a"])
    rewards = play(env, lambda agent: [0.4, 0, 0])[1]
    assert list(env.result().prosumers.generation_kw) == pytest.approx([2, 5])  # (0.2 - 0.1 - 0.4 * 0.15) / 0.02
    assert rewards.a[0] == pytest.approx(-(0.1 * 2 + 0.01 * 2**2 + 4 * 0.2))


@pytest.mark.parametrize("policies", [("bid", "bid"), ("self-consumption", "on-arrival"), ("look-ahead", "bid")])
def test_no_action_breaks_a_device_or_a_deadline(policies):
    values = dict(zip(("battery.policy", "waiting_loads.policy"), policies, strict=True))
    env, rng = vs.parallel_env(case("street-night", values | FEES | {"time.steps": 36})), np.random.default_rng(0)
    rewards = play(env, lambda agent: rng.uniform(-2, 2, 3))[1]
    result, plain = env.result(), vs.run(env.model.case)
    assert result.status == "solved"
    assert result.summary["shortfall_kwh"] == 0
    assert result.prosumers.waiting_kw.sum() == pytest.approx(plain.prosumers.waiting_kw.sum())
    assert np.abs(result.prosumers.waiting_kw - plain.prosumers.waiting_kw).max() > 1
    assert rewards.to_numpy().sum() == pytest.approx(-own_costs(result))
    assert own_costs(result) > own_costs(plain)


def test_putting_charging_off_past_the_end_or_past_the_deadline_earns_nothing():
    hours = pd.DataFrame({"load": [0.0, 0.0]}, pd.date_range("2024-06-01", periods=2, freq="h"))

    def reward(deadline, action):
        cars = pd.DataFrame({"prosumer": ["a"], "energy_kwh": 12.0, "max_kw": 12.0, "arrival": 0, "deadline": deadline})
        sections = {"time": {"profiles": hours}, "waiting_loads": {"table": cars, "policy": "on-arrival"}, "relief": {}}
        return play(vs.parallel_env(street({"prosumer": ["a"]}, **sections)), lambda agent: [0, 0, action])[1].a.sum()

    assert [reward(8, 0), reward(8, 1), reward(2, 0)] == pytest.approx([-12 * 0.2] * 3)
    assert reward(2, 1) == pytest.approx(-10 * 0.2 - 2 * 2.0, rel=1e-3)  # the line carries 10 kW in the last hour


@pytest.mark.parametrize(("stated", "reward"), [(None, -(8 + 4) * 0.2), (-50, -50)])
def test_a_step_with_no_clearing_has_a_stated_reward_and_the_episode_goes_on(stated, reward):
    scenario = street(HOME | {"load_kw": 8.0}, battery={"policy": "idle"}, time={"steps": 2})
    env = vs.gym_env(scenario, no_clearing_reward=stated)
    env.reset()
    observation, got, _, _, info = env.step([0, -1, 0])
    assert (info["status"], "loss_kw" in info, got) == ("infeasible", False, pytest.approx(reward))
    assert np.isfinite(observation).all()
    assert env.step([0, 0, 0])[-1]["max_loading_percent"] == pytest.approx(80, rel=1e-3)
    assert env.result().summary["steps_cleared"] == 1


def test_bad_input_is_refused_and_changes_nothing():
    scenario = case("street-night")
    env = vs.parallel_env(scenario, learners=["h0", "h1"])
    assert "reset()" in refusal(env.step, {})
    env.reset()
    assert "'h1' is NaN in its battery" in refusal(env.step, {"h0": [1, 1, 1], "h1": [0, np.nan, 0]})
    assert "3 numbers" in refusal(env.step, {"h0": [0, 0], "h1": [0, 0, 0]})
    assert "'h1'" in refusal(env.step, {"h0": [0, 0, 0]})
    assert (env.model.interval, env.model.step_in_progress.values) == (0, {})
    assert "no prosumer 'h99'" in refusal(vs.gym_env, scenario, learners=["h99"])
    assert "from 1 to 72" in refusal(vs.gym_env, scenario, episode_steps=73)
    assert "draw" in refusal(env.reset, options={"draw": 1})
    with pytest.warns(UserWarning, match="frist_step"):
        env.reset(options={"frist_step": 1})


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "voltshare.reinforcement_learning.environments", raising=False)
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    assert "[rl]" in refusal(vs.gym_env, "lv-day")


def test_a_reset_reads_nothing_and_episodes_leave_nothing_behind(monkeypatch):
    env = vs.gym_env(street(HOME, time={"steps": 50}, design="ns", **DRAWN), episode_steps=2)
    monkeypatch.setattr("voltshare.scenarios.scenario.build_scenario", None)

    def held_after(episodes):
        for seed in range(episodes):
            env.reset(seed=seed)
            env.step([0.1, 0.1, 0])
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(5)
    tracemalloc.start()
    try:
        assert -held_after(20) + held_after(100) < 50_000
    finally:
        tracemalloc.stop()


def test_devices_that_know_the_future_unasked_are_warned_of():
    with pytest.warns(UserWarning, match="perfect knowledge"):
        vs.gym_env(case("street-night"))


@pytest.mark.parametrize("kind", ["peak", "negative price", "own device"])
def test_breaking_the_grid_never_pays(kind):
    homes, sections, action = HOME | {"load_kw": 8.0}, {"battery": {"policy": "idle"}}, -1
    if kind == "peak":
        sections["fees"] = {"peak_per_kw_month": 1000.0}
    elif kind == "negative price":
        homes, action, sections["market"] = HOME | {"load_kw": 0.0, "solar_kw": 8.0}, 1, {"sell_price": -0.15}
    else:
        with_schedule([-7.0])
        homes, sections["devices"] = HOME, ["own"]
    env = vs.gym_env(street(homes, **sections))
    (_, usual, *_, cleared), (_, forced, *_, failed) = ((env.reset(), env.step([0, one, 0]))[1] for one in (0, action))
    assert (cleared["status"], failed["status"]) == ("solved", "infeasible")
    assert forced < usual


def test_environments_go_side_by_side_and_through_pickle():
    scenario = street(HOME | {"load_kw": 8.0}, battery={"policy": "idle"}, time={"steps": 2})
    both = gymnasium.vector.SyncVectorEnv([lambda: pickle.loads(pickle.dumps(vs.gym_env(scenario)))] * 2)
    both.reset(seed=0)
    assert list(both.step(np.array([[0, 0, 0], [0, -1, 0]]))[-1]["status"]) == ["solved", "infeasible"]
