import numpy as np
import pytest
from helpers import refusal
from scipy.optimize import linprog

import voltshare as vs
from voltshare.devices.batteries import Batteries
from voltshare.devices.battery_policies import BatteryContext, battery_power


@pytest.mark.parametrize("policy", ["self-consumption", "look-ahead", "wild"])
def test_battery_energy_balances_over_a_day_within_its_limits(policy):
    vs.register_policy(
        "wild", lambda context: np.random.default_rng(context.step).normal(0, 10, len(context.net_load_kw))
    )
    scenario = vs.load_scenario("lv-day", {"battery.policy": policy})
    result, batteries = vs.run(scenario), scenario.community.batteries
    rows = result.prosumers
    power, stored = (rows[name].to_numpy().reshape(48, -1) for name in ("battery_kw", "stored_kwh"))
    drawn = 0.5 * np.where(power > 0, power / 0.9**0.5, power * 0.9**0.5)
    assert result.status == "solved" and power.max() > 1 and power.min() < -1
    np.testing.assert_allclose(stored, batteries.stored_kwh - drawn.cumsum(axis=0), atol=1e-10)
    assert (
        (np.abs(power) <= batteries.power_kw).all() and (stored >= 0).all() and (stored <= batteries.capacity_kwh).all()
    )
    supply = rows.generation_kw + rows.solar_kw + rows.bought_kw + rows.battery_kw
    np.testing.assert_allclose(supply, rows.load_kw + rows.sold_kw + rows.shared_kw, atol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_look_ahead_earns_what_a_linear_program_can(seed):
    rng, steps, hours = np.random.default_rng(seed), 16, 0.5
    prices, (capacity, power, efficiency, start) = (
        rng.uniform(0.05, 0.4, steps),
        rng.uniform([3, 1, 0.7, 0], [10, 6, 1, 3]),
    )
    batteries, earned = Batteries(*np.array([[capacity], [power], [efficiency], [start]])), 0.0
    for step in range(steps):
        kw = battery_power(
            "look-ahead", BatteryContext(batteries, np.zeros(1), step, hours, lambda step=step: prices[step:, None])
        )
        batteries, earned = batteries.after(kw, hours), earned + hours * kw[0] * prices[step]
    filled = hours * np.hstack([np.tri(steps) * efficiency**0.5, -np.tri(steps) / efficiency**0.5])
    sides = np.repeat([capacity - start, start], steps)
    best = linprog(hours * np.concatenate([prices, -prices]), np.vstack([filled, -filled]), sides, bounds=(0, power))
    assert earned == pytest.approx(-best.fun)


def test_a_policy_that_returns_nonsense_is_refused():
    vs.register_policy("broken", lambda context: np.nan)
    assert "finite" in refusal(vs.run, vs.load_scenario("lv-day", {"battery.policy": "broken"}))
