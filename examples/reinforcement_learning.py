"""A farm learns when to charge its battery, and what to ask for its generator's power. It needs the extra `rl`.

The policy is linear, and is found by the cross-entropy method. An argument sets the number of rounds.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import voltshare as vs

ROUNDS, TRIED, KEPT = int(sys.argv[1]) if len(sys.argv) > 1 else 20, 30, 6

homes = pd.DataFrame({"prosumer": range(5), "load_kw": 2.0, "solar_kw": [0, 0, 3, 4, 5]})
farm = {"prosumer": "farm", "load_kw": 1.0, "solar_kw": 4.0, "battery_kwh": 20, "battery_kw": 4}
generator = {"capacity_kw": 10, "cost_linear": 0.12, "cost_quadratic": 0.01}
village = {
    "design": "ls",
    "grid": {"source": "lv-street"},
    "market": {
        "markets": pd.DataFrame({"market": ["village"], "bus": "busbar", "elasticity": 0.002}),
        "prosumers": pd.concat([homes, pd.DataFrame([farm | generator])]).assign(market="village"),
        "buy_price": 0.3,
    },
    "battery": {"policy": "self-consumption", "initial_soc": 0.0},
    "time": {
        "interval_minutes": 180,
        "profiles": pd.DataFrame(
            {"load": [0.3, 0.3, 0.9, 0.5, 0.5, 0.9, 1.3, 0.6], "solar": [0, 0, 0.3, 0.9, 1, 0.4, 0, 0]}
        ),
    },
    "monte_carlo": {"draws": 200, "solar_sigma": 0.2, "load_sigma": 0.1},
}
env = vs.gym_env(village, learners=["farm"], outlook_steps=0)
SOLAR, HOUR = (env.observation_names.index(name) for name in ("solar_kw", "hour"))


def earnings(weights, draws):
    """The mean over those days."""
    total = 0.0
    for draw in draws:
        observation, _ = env.reset(options={"draw": draw})
        is_over = False
        while not is_over:
            markup, battery = weights @ [1, observation[SOLAR] / 4, observation[HOUR] >= 15]
            observation, reward, is_over, _, _ = env.step([markup, battery, 0])
            total += reward
    return total / len(draws)


rng, unseen_days = np.random.default_rng(1), range(190, 200)
mean, spread = np.zeros((2, 3)), np.full((2, 3), 0.3)
curve = [truthful := earnings(mean, unseen_days)]
for _ in range(ROUNDS):
    policies, days = rng.normal(mean, spread, (TRIED, 2, 3)), rng.integers(190, size=2).tolist()
    best = policies[np.argsort([earnings(policy, days) for policy in policies])[-KEPT:]]
    mean, spread = best.mean(axis=0), best.std(axis=0) + 0.02
    curve.append(earnings(mean, unseen_days))
print(f"On unseen days the farm earns {truthful:.2f} by bidding truthfully, and {curve[-1]:.2f} by what it has learnt.")

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(2 * TRIED * np.arange(len(curve)), curve, marker="o", markersize=3, label="Learning")
axes.axhline(truthful, color="0.4", linestyle="--", label="Truthful bids, and a battery for its own use")
axes.set(xlabel="Days of training", ylabel="The farm's earnings\non an unseen day")
axes.legend(loc="center right")
figure.savefig("learning-curve.png", dpi=120)
