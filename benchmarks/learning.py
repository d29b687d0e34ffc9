"""An environment's step against a step of `run`, its reset, and its memory over 1,000 episodes."""

import resource
import tomllib

import numpy as np
from series import DAY, SCENARIO
from timing import in_turns, report, seconds

import voltshare as vs


def episode(env, act):
    env.reset(seed=0)
    while env.agents:
        env.step({agent: act() for agent in env.agents})


def steps(label, scenario):
    env, rng, count = vs.parallel_env(scenario), np.random.default_rng(0), scenario.steps
    run, idle, busy = in_turns(
        lambda: seconds(lambda: vs.run(scenario)) / count,
        lambda: seconds(lambda: episode(env, lambda: np.zeros(3))) / count,
        lambda: seconds(lambda: episode(env, lambda: rng.uniform(-0.3, 0.3, 3))) / count,
        repeats=5,
    )
    report(f"{label}: zero actions / run", idle, run)
    report(f"{label}: random actions / run", busy, run)


def memory():
    scenario = vs.load_scenario("solar-street", {"monte_carlo.solar_sigma": 0.2, "battery.policy": "self-consumption"})
    env, peaks_mb = vs.gym_env(scenario.with_values({"design": "ls"}), episode_steps=4), []
    report("a reset / loading the scenario", *in_turns(lambda: seconds(env.reset), lambda: seconds(load)))
    for number in range(1, 1001):
        env.reset(seed=number)
        while not env.step(env.action_space.sample())[2]:
            pass
        if number % 250 == 0:
            peaks_mb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    print(f"Peak memory after 250, 500, 750 and 1,000 episodes: {peaks_mb} MB")


def load():
    return vs.load_scenario("solar-street")


if __name__ == "__main__":
    memory()
    for policy in ("bid", "self-consumption", "idle"):
        steps(f"solar-street, {policy}", load().with_values({"battery.policy": policy, "outlook.method": "perfect"}))
    # Here `run` takes its steps in batches, which an environment cannot.
    steps("SimBench, five quiet days", vs.load_scenario(tomllib.loads(SCENARIO), {"time.steps": 5 * DAY}))
