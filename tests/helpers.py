import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import voltshare as vs
from voltshare import cli

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
FEASIBLE = ["plain", "bridge-a", "bridge-b", "dear-generators", "all-capped", "loose-cone"]
INFEASIBLE = ["overvoltage", "undervoltage"]
TABLES = ("markets", "prosumers", "buses", "branches", "steps")
COMMAND = [sys.executable, "-m", "voltshare"]


def shared(path):
    """A file from the folder beside the checkout that holds data we may not redistribute."""
    found = ROOT.parent / "shared" / path
    if not found.exists():
        pytest.skip(f"needs ../shared/{path}, which is not part of the project")
    return found


def case_folder(name):
    return shared("cases/paper-size") if name == "paper-size" else CASES / name


def case(name, overrides=None):
    return vs.load_scenario(case_folder(name), overrides)


def expected(name):
    return json.loads((case_folder(name) / "expected.json").read_text())


def clear(scenario, **choice):
    return vs.clear(scenario.feeder, scenario.markets, scenario.prosumers, scenario.config.options(), **choice)


def assert_same(result, reference):
    """Bit for bit, but for the time that they took."""
    for name in TABLES:
        ours, theirs = (getattr(one, name).drop(columns="clear_s", errors="ignore") for one in (result, reference))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True, check_dtype=False)
    assert {**result.summary, "timings": 0} == {**reference.summary, "timings": 0}


def copy_case(name, folder):
    return Path(shutil.copytree(CASES / name, folder / name))


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def refusal(call, *args, **kwargs):
    with pytest.raises(vs.InputError) as caught:
        call(*args, **kwargs)
    return str(caught.value)


def pasted(message, *true):
    """A refusal's lines, as a user would paste them: without the # before the first that holds each of these texts."""
    lines = [line for line in message.splitlines() if line.startswith("    ")]
    assert lines, f"nothing to paste in: {message}"
    for text in true:
        if at := next((at for at, line in enumerate(lines) if line.startswith("    # ") and text in line), None):
            lines[at] = lines[at].replace("# ", "", 1)
    return "\n" + "\n".join(lines) + "\n"


def command(*words):
    """Run the command line in this process, and return its exit code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["voltshare", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
    return stop.value.code


def one_market(seed, kind="paper", size=None):
    rng = np.random.default_rng(seed)
    n = size or (1 if kind == "single" else rng.integers(2, 25))
    draws = 1 if kind == "tied" else n
    net = rng.uniform(-40, 40, draws)
    prosumers = vs.Prosumers(
        np.zeros(n, int),
        rng.uniform(5e-4, 1e-3, draws),
        rng.uniform(0.01, 0.3 if kind == "dear" else 0.05, draws),
        rng.uniform(0, 40, draws) * (kind != "no generator"),
        np.maximum(net, 0),
        np.maximum(-net, 0),
    )
    markets = vs.Markets(["1"], rng.uniform(2.5e-3, 5e-3) / n, 0.2, 0.05)
    shift = -rng.uniform(0.06, 0.3) * (kind == "negative")
    markets = replace(markets, buy_price=markets.buy_price + shift, sell_price=markets.sell_price + shift)
    return markets, replace(prosumers, cost_linear=prosumers.cost_linear + shift * (seed % 2))


def street(homes, lines=(("station", "street", 1e-4, 10.0),), **sections):
    """A scenario on a few lines, each (from, to, ohm, kW that it carries). Each bus with homes has a market."""
    branches = pd.DataFrame(lines, columns=["from_bus", "to_bus", "r_ohm", "max_i_a"])
    branches = branches.assign(x_ohm=1e-4, max_i_a=branches.max_i_a / 0.4 / 3**0.5)
    homes = pd.DataFrame({"market": "street", "load_kw": 0.0, "solar_kw": 0.0} | homes)
    markets = pd.DataFrame({"market": homes.market.unique(), "bus": homes.market.unique(), "elasticity": 1e-3})
    scenario = {
        "grid": {"source": branches, "base_kv": 0.4, "slack_bus": "station"},
        "market": {"markets": markets, "prosumers": homes} | sections.pop("market", {}),
    }
    return vs.load_scenario(scenario | sections)


def with_schedule(power_kw, **more):
    """Register a device of the user's that holds each prosumer at a power. Returns what it is told it got."""
    told = []

    class Schedule(vs.Device):
        def offers(self, context):
            return vs.Offers(np.arange(len(power_kw)), 0, 0, power_kw, power_kw, billed=False, **more)

        def advance(self, power_kw, context):
            told.append(power_kw)

    vs.register_device("own", Schedule)
    return told
