"""The mosaik simulator. `agents/test_outside_inputs.py` shows that it gives the same run as files do."""

import numpy as np
import pytest
from helpers import refusal, street

import voltshare as vs

pytest.importorskip("mosaik")

from mosaik_worlds import new_world, run_in_mosaik, start_script

from voltshare.cosim import Simulator


def two_markets():
    homes = {"prosumer": ["LV2.101 Load 1", "Feeder"], "market": ["near", "far"], "battery_kwh": 5.0, "battery_kw": 1.0}
    return street(homes, [("station", "near", 0.1, 40.0), ("near", "far", 0.1, 40.0)], time={"steps": 2}, design="ns")


def started(**parameters):
    simulator = Simulator()
    simulator.init("Market-0", **{"scenario": two_markets()} | parameters)
    return simulator


def test_a_prosumer_gives_all_that_an_agent_can_read():
    names = started().meta["models"]["Prosumer"]["attrs"]
    received = run_in_mosaik(two_markets(), [{"load_kw": [3, 4], "solar_kw": [0, 1]}], names)
    (model := vs.MarketModel(two_markets())).step(load_kw=[3, 4], solar_kw=[0, 1])
    assert {"cost", "v_pu", "bus", "stored_kwh", "battery_kw", "buy_price", "sharing_price"} <= {*names}
    for name in {*names} - {"base_price", "sharing_price"}:
        assert received[name].tolist() == model.prosumers.get(name)


def test_powers_add_up_and_a_markets_tariff_replaces_the_feeders():
    received, values = [], [{"kw": 2.0, "low": 0.25, "high": 0.5}]
    with new_world(time_resolution=900) as world:
        market = world.start("Market", scenario=two_markets(), overrides={"battery.policy": "idle"})
        feeder, far = market.Feeder(), market.Market(name="far")
        sources, sinks = (start_script(world, 4, values * 2, 3, received) for _ in range(2))
        assert [child.eid for child in feeder.children] == two_markets().prosumer_ids
        for source, prosumer in zip(sources, [*feeder.children, feeder.children[1]], strict=True):
            world.connect(source, prosumer, ("kw", "load_kw"))
        world.connect(sources[0], far, ("high", "buy_price"))
        world.connect(sources[0], feeder, ("low", "buy_price"))
        for prosumer, sink in zip(feeder.children, sinks, strict=False):
            world.connect(prosumer, sink, "cost")
        world.connect(feeder, sinks[2], "prosumer_cost", "status", "buy_price", "slack_pu")
        world.run(until=8, print_progress=False)
    feeder_values = {"prosumer_cost": 2.5, "status": "solved", "buy_price": 0.375, "slack_pu": 1.0}
    assert received == 2 * [{"cost": 0.5}, {"cost": 2.0}, feeder_values]


def test_it_takes_agent_classes_and_keeps_no_history_unless_it_saves():
    simulator = started(prosumer_class=type("Own", (vs.ProsumerAgent,), {}))
    simulator.create(1, "Feeder")
    assert simulator.step(0, {"Feeder": {"load_kw": {"source": None}}}, 0) == 3600
    assert (type(simulator.model.prosumers_in_order[0]).__name__, simulator.model.history) == ("Own", [])


def test_what_cannot_work_is_refused(tmp_path):
    assert "needs a scenario" in refusal(started, scenario=None)
    assert "not a multiple of mosaik's time_resolution" in refusal(started, time_resolution=7)
    (tmp_path / "thesis.tex").touch()
    assert str(tmp_path) in refusal(started, out=tmp_path)
    simulator = started()
    feeder = simulator.create(1, "Feeder")[0]["eid"]
    assert "has one Feeder" in refusal(simulator.create, 1, "Feeder")
    assert "Did you mean 'far'" in refusal(simulator.create, 1, "Market", name="fa")
    assert "is an output" in refusal(simulator.step, 0, {"Feeder": {"cost": {"source": 1}}}, 0)
    assert "has 2 sources" in refusal(simulator.step, 0, {feeder: {"slack_pu": {"one": 1, "two": 1}}}, 0)
    assert "is nan" in refusal(simulator.step, 0, {"Feeder": {"load_kw": {"source": np.nan}}}, 0)
