"""A user's program, written against the first release. Never edit it to make a test pass.

It uses every public name, command and flag of that release, and prints what it finds. `found.json` is that release's
own output. Usage: python program.py, in an empty folder.
"""

import io
import json
import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import voltshare as vs

PLUGIN = "import voltshare\nvoltshare.register_policy('still', lambda context: 0.0)\n"
SUMMARY = (
    "status design method steps steps_cleared loss_kw loss_kwh lower_bound_kw v_min_pu v_max_pu max_loading_percent "
    "voltage_violations overloads prosumer_cost resource_cost operator_balance social_cost cost_per_kwh net_load_kwh"
)
found = {}


def note(label, source, names):
    for name in names.split():
        value = source[name] if isinstance(source, dict) else getattr(source, name)
        found[f"{label}.{name}"] = np.asarray(value).tolist()


def exit_code(line):
    sys.argv = ["voltshare", *line.split()]
    try:
        with redirect_stdout(io.StringIO()):
            runpy.run_module("voltshare", run_name="__main__")
    except SystemExit as stop:
        return stop.code


def commands():
    Path("plugin.py").write_text(PLUGIN)
    table = "--base-kv 0.4 --slack-bus station --no-background"
    for line in (
        "--version",
        "init street",
        f"init sized --grid street/branches.csv {table}",
        f"grid street/branches.csv --json {table}",
        "run street/scenario.toml --out run --design gs --method misocp --overwrite --plugin plugin.py",
        "run street/scenario.toml --set grid.v_max_pu=1.001 --set grid.q_support_kvar=0",
        "run street/scenario.toml --set grid.nonesuch=1",
        "compare street/scenario.toml --out compare --method admm --overwrite --plugin plugin.py --set design=ls",
        "sweep street/scenario.toml --out study --workers 1 --plugin plugin.py --set monte_carlo.draws=2",
        "sweep street/scenario.toml --out other --scheduler tcp://127.0.0.1:1 --help",
        "reproduce --out paper --quick --overwrite --help",
    ):
        found[line] = exit_code(line)
    for folder in ("run", "compare", "compare/gs", "study"):
        found[f"names in {folder}"] = sorted(path.name for path in Path(folder).iterdir())
        for path in Path(folder).glob("*.csv"):
            found[f"names in {path.as_posix()}"] = list(pd.read_csv(path))
    found["names in summary.json"] = list(json.loads(Path("run/summary.json").read_text()))


class Thrifty(vs.ProsumerAgent):
    def observe(self):
        self.load_kw, self.solar_kw, self.capacity_kw = 0.9 * self.load_kw, self.solar_kw + 1, 1.1 * self.capacity_kw
        self.cost_linear, self.cost_quadratic = 1.1 * self.cost_linear, 1.1 * self.cost_quadratic


def scenarios():
    scenario = vs.load_scenario("street/scenario.toml", {"time.steps": 2}).with_values({"market.price_margin": 0.01})
    note("scenario", scenario, "market_ids prosumer_ids steps")
    result = vs.run(scenario, design="gs", method="best-response", prosumer_class=Thrifty)
    result.save("saved", overwrite=True)
    result.plot().savefig("feeder.png")
    note("run", vs.load_result("saved").summary, SUMMARY)
    note("markets", result.markets, "market bus shared_kw injection_kw")
    comparison = vs.compare(scenario, methods=["linearized"], progress=lambda done, total: None)
    comparison.save("compared", overwrite=True)
    note("compare", comparison.table, "status social_cost share_of_gain")
    found["compared"] = [list(comparison.results), len(comparison.regions), len(comparison.prosumers)]
    drawn = scenario.with_values({"sweep.design": ["ns", "gs"], "monte_carlo.draws": 3, "monte_carlo.load_sigma": 0.1})
    vs.sweep(drawn, "drawn", workers=1, scheduler=None, prosumer_class=Thrifty, progress=None).plot()
    note("study", vs.load_study("drawn").runs, "draw design status loss_kw")

    model = vs.MarketModel(scenario, prosumer_class=Thrifty)
    model.step()
    agent = next(iter(model.prosumers))
    note("agent", agent, "name index generation_kw shared_kw bought_kw sold_kw mode cost")
    note("its market", agent.market, "name base_price sharing_price")
    found["model"] = [len(model.local_markets), model.interval, model.case.steps, model.outcome.status]
    found["so far"] = [vs.Result.of(model).status, model.upper_market.unique_id, model.rng.random()]

    vs.register_policy("evening", lambda context: context.batteries.power_kw * (context.price_forecast()[0] > 0.2))
    note("battery", vs.run(vs.load_scenario("lv-day", {"battery.policy": "evening", "time.steps": 2})).summary, SUMMARY)


def uniform(auction):
    return auction.announce(brentq(lambda price: sum(bid.shared_kw(price) for bid in auction.bids), -9, 9))


def arrays():
    feeder = vs.read_grid("street/branches.csv", base_kv=0.4, slack_bus="station", background=False)
    feeder = feeder.with_limits(v_min_pu=0.9, v_max_pu=1.1, q_support_kvar=5)
    markets = vs.Markets(feeder.buses[1:3], 0.002, 0.2, 0.05)
    prosumers = vs.Prosumers([0, 0, 1], 0.002, [0.06, 0.08, 0.1], 20, [5, 30, 10], [12, 0, 0])
    options = vs.Options(price_margin=0, objective="cost", loss_price=0.1, gap=1e-6, node_limit=50, diagnose=False)
    vs.register_method("uniform", uniform, needs_prosumers=False, promises_security=False)
    for method in ("best-response", "uniform"):
        outcome = vs.clear(feeder, markets, prosumers, options, design="gs", method=method)
        note(method, outcome, "status notes loss_kw v_pu")
        note(method, outcome.clearing, "base_price sharing_price shared_kw injection_kw support_kvar bound diagnosis")
        note(f"{method} dispatch", outcome.dispatch, "generation_kw shared_kw bought_kw sold_kw mode")
        note(method, outcome.bills, "cost resource_cost operator_balance")
    curve = vs.best_responses(markets, prosumers)[0]
    found["curve"] = [
        float(f(0.1)) for f in (curve.shared_kw, curve.sharing_price, curve.resource_cost, curve.injection_kw)
    ]
    found["corners"], found["names in segments"] = curve.breakpoints.tolist(), list(curve.segments())
    model = vs.misocp_model(feeder, markets, prosumers, vs.Options(), exact=True)
    found["model parts"] = [
        hasattr(model, name) for name in ("base_kva", "markets", "shared", "injection", "loss_kw", "objective", "grid")
    ]
    try:
        vs.load_scenario("nonesuch")
    except vs.InputError:
        found["refused"] = True


if __name__ == "__main__":
    commands()
    scenarios()
    arrays()
    print(json.dumps(found))
