"""A step in a batch is the step that it would be alone, and is checked as that would be."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import TABLES, case, street

import voltshare as vs
from voltshare.agents.agent_classes import AgentClasses
from voltshare.experiments.benchmarks.planner import Planner, planner_rows
from voltshare.experiments.execution import simulation
from voltshare.grid.validation import ac_check
from voltshare.market import outcome
from voltshare.market.local.equilibrium import PriceResponse
from voltshare.pipeline import batch_stepping
from voltshare.pipeline.batch_stepping import collect_records, run_in_batches
from voltshare.pipeline.stages import MarketPipeline

STEPS = 16


def varied_street(seed):
    """Quiet steps among ones that overload a line, or that no power flow solves, under random rules and tariffs."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count = 7
    homes = {
        "prosumer": list("abcdefg"),
        "market": ["near", "near", "far", "far", "far", "side", "side"],
        "load_kw": rng.uniform(0, 3, count),
        "solar_kw": rng.uniform(0, 6, count) * (rng.random(count) < 0.6),
        "capacity_kw": pick(0.0, 0.0, 1.0) * (rng.random(count) < 0.4),
        "cost_linear": rng.uniform(0.02, 0.3, count),
        "cost_quadratic": 0.01,
    }
    profiles = pd.DataFrame({"load": rng.uniform(0, 1.5, STEPS), "solar": rng.uniform(-0.5, 1.5, STEPS).clip(0)})
    profiles = profiles.assign(buy_price=rng.uniform(0.15, 0.4, STEPS), sell_price=rng.uniform(0, 0.1, STEPS))
    profiles.loc[3, ["buy_price", "sell_price"]] = pick((0.3, -0.05), (0.1, 0.2), (-0.02, -0.1), (0.2, 0.2))
    profiles.loc[5, ["load", "solar"]] = pick(0.0, 400.0), 0.0
    sections = {
        "relief": pick(None, {}, {"curtailment": "pro-rata"}),
        "fees": pick(None, {"shared_per_kwh": 0.02, "wide_per_kwh": 0.05, "utility_per_kwh": 0.06}),
        "monte_carlo": pick(None, {"solar_sigma": 0.2, "load_sigma": 0.1}),
    }
    scenario = street(
        homes,
        [("station", "near", 0.1, 14.0), ("near", "far", 0.4, 9.0), ("near", "side", 0.2, 9.0)],
        market={"objective": pick("loss", "cost"), "rebate": pick("none", "by-trade")},
        time={"profiles": profiles},
        **{name: section for name, section in sections.items() if section is not None},
    )
    return scenario.with_values({"draw": 3}) if sections["monte_carlo"] else scenario


@pytest.fixture
def taken_alone(monkeypatch):
    steps, true = [], MarketPipeline.run

    def run(pipeline, inputs):
        steps.extend([] if inputs.steps.is_batch else [inputs.step])
        return true(pipeline, inputs)

    monkeypatch.setattr(MarketPipeline, "run", run)
    return steps


def assert_alike(ours, theirs):
    ours, theirs = (table.drop(columns="clear_s", errors="ignore") for table in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-7)


def test_batches_give_what_single_steps_do(street_seed, taken_alone, monkeypatch):
    scenario = varied_street(street_seed)
    batched, left_over = vs.compare(scenario), len(taken_alone)
    monkeypatch.setattr(batch_stepping, "_FEWEST_STEPS", STEPS + 1)
    single = vs.compare(scenario)
    assert left_over < 4 * STEPS == len(taken_alone) - left_over
    for design, result in batched.results.items():
        for name in TABLES:
            assert_alike(result.table(name), single.results[design].table(name))
        assert result.summary["notes"] == single.results[design].summary["notes"]
    assert_alike(batched.table, single.table)
    assert batched.notes == single.notes


@pytest.mark.parametrize(
    ("name", "design"), [("offers-b", "ns"), ("offers-b", "ls"), ("fee-a", "ls"), ("spread-a", "ns")]
)
def test_a_batch_equals_the_models_own_steps_in_every_column(name, design, taken_alone):
    """On `offers-b` several offers of one prosumer end at one price, where rounding could decide its mode."""
    rng = np.random.default_rng(0)
    profiles = pd.DataFrame({"load": rng.uniform(0, 1.5, 60), "solar": rng.uniform(-0.5, 1.2, 60).clip(0)})
    scenario = case(name, {"time.profiles": profiles, "design": design, "grid.q_support_kvar": 0})
    batched, model = vs.run(scenario), vs.MarketModel(scenario)
    assert len(taken_alone) < 30
    model.run_model()
    for table in TABLES:
        assert_alike(batched.table(table), vs.Result.of(model).table(table))


def quiet_street():
    profiles = pd.DataFrame({"load": np.linspace(0.5, 1.5, 8)})
    return street(
        {"prosumer": ["flat", "sun"], "load_kw": [2.0, 0.5], "solar_kw": [0.0, 3.0]}, time={"profiles": profiles}
    )


def test_quiet_steps_need_no_step_of_their_own(taken_alone):
    steps = vs.run(quiet_street()).steps
    assert taken_alone == []
    assert steps.voltage_mismatch_pu.notna().all()
    np.testing.assert_allclose(steps.loss_kw, ((2.5 * np.linspace(0.5, 1.5, 8) - 3) / 0.4) ** 2 * 1e-7, rtol=1e-3)


@pytest.mark.parametrize("lowest_pu", [0.95, 1.05])
def test_without_voltage_limits_the_slack_has_its_whole_range(lowest_pu):
    """The line's current is at its rating, so a higher voltage carries more."""
    homes = {"prosumer": ["flat"], "load_kw": 12.0}
    scenario = street(homes, [("station", "street", 0.02, 10.0)], relief={}, time={"steps": 4}, design="gs-nvc")
    steps = vs.run(scenario.with_values({"grid.slack_range_pu": [lowest_pu, 1.1], "grid.v_max_pu": 1.05})).steps
    assert set(steps.status) == {"violated"}
    np.testing.assert_allclose(steps.shed_kwh, 12 - 11 + 0.02 * (10 / 0.4) ** 2 / 1e3, atol=2e-3)


def test_own_agents_see_every_step():
    seen = []

    class Watcher(vs.ProsumerAgent):
        def observe(self):
            seen.append(self.model.interval)

    vs.run(quiet_street(), prosumer_class=Watcher)
    assert seen == [step for step in range(8) for _ in range(2)]


def test_a_step_on_which_pandapower_disagrees_is_withheld_from_its_batch(monkeypatch):
    def falsely(feeder, injection_kva, *more):
        true = ac_check.run_pandapower(feeder, injection_kva, *more)
        is_last = injection_kva.real.sum(axis=-1) < -0.7
        return replace(true, v_pu=true.v_pu + 1e-3 * np.asarray(is_last)[..., None])

    monkeypatch.setattr(outcome, "run_pandapower", falsely)
    result = vs.run(quiet_street())
    assert list(result.steps.status) == 7 * ["solved"] + ["not_converged"]
    assert set(result.prosumers.step) == set(range(7))


def test_a_step_that_is_no_equilibrium_is_withheld_from_its_batch(monkeypatch):
    true = PriceResponse.balance_residual_kw
    monkeypatch.setattr(
        PriceResponse,
        "balance_residual_kw",
        lambda self, dispatch: true(self, dispatch) + 0.01 * (self.prosumers.load_kw == 1),
    )
    assert list(vs.run(quiet_street()).steps.status) == ["not_converged"] + 7 * ["solved"]


def test_a_batch_that_follows_a_single_step_carries_nothing_over_from_it(monkeypatch):
    homes = {"prosumer": ["flat"], "load_kw": 1.0, "battery_kwh": 5.0, "battery_kw": 1.0}
    profiles = pd.DataFrame({"load": [1, 1, 1, 20, 1, 1, 1, 1]})
    monkeypatch.setattr("voltshare.scenarios.scenario._BATCH_STEPS", 4)
    table = vs.compare(street(homes, time={"profiles": profiles}, battery={"policy": "idle"}, relief={})).table
    assert (set(table.status), set(table.carried_cost)) == ({"solved"}, {0})


LONG_STEPS = 40
BATCHED_DESIGNS = (
    "ns ls gs gs-nvc mid-market equal-key supply-demand-ratio auction export-limit envelope inverter-curves"
)


def street_with_devices(seed):
    """Two sunny days that overload a line at noon and in the evening, with random devices, rules and support."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count, times = 7, pd.date_range("2025-06-02", periods=LONG_STEPS, freq="h")
    homes = {
        "prosumer": list("abcdefg"),
        "market": ["near", "near", "far", "far", "far", "side", "side"],
        "load_kw": rng.uniform(0.3, 1.5, count),
        "solar_kw": rng.uniform(2, 7, count) * (rng.random(count) < 0.7),
        "battery_kwh": np.append(6.0, rng.uniform(2, 12, count - 1) * (rng.random(count - 1) < 0.5)),
        "battery_kw": rng.uniform(1, 4, count),
        "load_kvar": 0.4,
    }
    sun = np.sin((times.hour - 6) / 12 * np.pi).to_numpy().clip(0)
    profiles = pd.DataFrame({"time": times, "load": rng.uniform(0.4, 1.4, LONG_STEPS), "solar": sun})
    profiles = profiles.assign(
        buy_price=rng.uniform(0.15, 0.4, LONG_STEPS), sell_price=rng.uniform(0.01, 0.1, LONG_STEPS)
    )
    profiles.loc[rng.integers(LONG_STEPS), ["buy_price", "sell_price"]] = 0.1, pick(0.2, 0.05)
    cars = pd.DataFrame({"prosumer": ["c", "f"], "energy_kwh": [14.0, 9], "max_kw": pick(3.0, 11.0)})
    cars = cars.assign(arrival=["18:00", "20:30"], deadline="06:00")
    sections = {
        "battery": {
            "policy": pick("self-consumption", "self-consumption", "look-ahead", "bid", "idle"),
            "wear_per_kwh": pick(0, 0.02),
        },
        "waiting_loads": pick(None, {"table": cars, "policy": pick("on-arrival", "on-arrival", "bid")}),
        "relief": pick(None, {}, {"dim_weight": 1}, {"settle": "delivered"}),
        "fees": pick(None, {"shared_per_kwh": 0.02, "wide_per_kwh": 0.03, "utility_per_kwh": 0.06}),
        "outlook": pick(None, {"method": "yesterday"}),
        "sharing": pick(None, {"scope": "market"}),
        "grid_code": {"export_share": pick(0.3, 0.7)},
    }
    scenario = street(
        homes,
        [("station", "near", 0.1, 16.0), ("near", "far", 0.4, 11.0), ("near", "side", 0.2, 12.0)],
        market={"objective": pick("loss", "cost")},
        time={"profiles": profiles},
        **{name: section for name, section in sections.items() if section is not None},
    )
    return scenario.with_values({"grid.q_support_kvar": pick(0, 0, 0.3, 2)})


def assert_within_the_solvers_gap(ours, theirs):
    """Reactive support is fixed only to the root of the gap, as the loss is flat around its optimum."""
    solver_columns = ["clear_s", "gap", "cone_gap"]
    ours, theirs = (table.drop(columns=solver_columns, errors="ignore") for table in (ours, theirs))
    loose = ours.filter(regex="kvar|loading|^marginal_loss").columns
    pd.testing.assert_frame_equal(ours[loose], theirs[loose], rtol=1e-3, atol=5e-3)
    pd.testing.assert_frame_equal(ours.drop(columns=loose), theirs.drop(columns=loose), rtol=1e-5, atol=1e-5)


def test_batches_with_devices_rules_and_support_give_what_single_steps_do(street_seed, taken_alone, monkeypatch):
    scenario, designs = street_with_devices(street_seed), BATCHED_DESIGNS.split()
    batched, left_over = {design: vs.run(scenario, design=design) for design in designs}, len(taken_alone)
    planner = pd.DataFrame(planner_rows(collect_records(0, list(run_in_batches(Planner(scenario), range(LONG_STEPS))))))
    monkeypatch.setattr(batch_stepping, "_FEWEST_STEPS", LONG_STEPS + 1)
    for design, result in batched.items():
        single = vs.run(scenario, design=design)
        for name in TABLES:
            assert_within_the_solvers_gap(result.table(name), single.table(name))
        assert result.summary["notes"] == single.summary["notes"]
    assert left_over < 0.8 * (len(taken_alone) - left_over)
    alone = pd.DataFrame(planner_rows(collect_records(0, list(run_in_batches(Planner(scenario), range(LONG_STEPS))))))
    assert_within_the_solvers_gap(planner[alone.columns], alone)


def test_a_batch_is_dropped_after_a_step_that_dims_a_device(taken_alone):
    """The line carries 10 kW. In step 4 the battery would add 3 kW to a neighbour's load of 9 kW."""
    homes = {"prosumer": ["store", "flat"], "load_kw": [0, 1.0], "battery_kwh": [20.0, 0], "battery_kw": [3.0, 0]}
    profiles = pd.DataFrame({"load": [1] * 4 + [9] + [1] * 7, "buy_price": [0.1] * 6 + [0.3] * 6})
    battery = {"policy": "bid", "efficiency": 1, "initial_soc": 0, "stored_per_kwh": 0.2}
    result = vs.run(street(homes, time={"profiles": profiles}, battery=battery, relief={}), design="ns")
    assert list(result.steps.stored_kwh) == pytest.approx([3, 6, 9, 12, 13, 16] + [16] * 6, abs=1e-3)
    assert taken_alone == [4]


def test_a_run_with_batched_devices_resumes_from_each_checkpoint_bit_for_bit(street_seed, monkeypatch):
    monkeypatch.setattr(batch_stepping, "_MOST_STEPS_WITH_DEVICES", 15)
    monkeypatch.setattr(simulation, "_CHUNK_S", 0)
    scenario = street_with_devices(street_seed).with_values({"design": "ns", "battery.policy": "look-ahead"})

    def chunks(first, state):
        ranges = [simulation.StepRange("", first, LONG_STEPS, json.loads(json.dumps(state)))]
        simulations = simulation.Simulations({"": scenario}, AgentClasses())
        return [chunk for _, chunk in simulations.iter_chunks(ranges, lambda _: None)]

    whole = chunks(0, None)
    assert [chunk.stop for chunk in whole] == [15, 30, 40]
    for ours, theirs in zip(chunks(15, whole[0].state), whole[1:], strict=True):
        for name in ("prosumers", "buses"):
            pd.testing.assert_frame_equal(ours.tables[name], theirs.tables[name], check_exact=True)


def test_a_users_policy_sees_each_step_once_and_in_order():
    seen = []
    vs.register_policy("counted", lambda context: seen.append(context.step) or 1.0)
    homes = {"prosumer": ["a"], "load_kw": 1.0, "battery_kwh": 20.0, "battery_kw": 3.0}
    time = {"profiles": pd.DataFrame({"load": [1, 1, 30, 1, 1, 1]})}
    vs.run(street(homes, time=time, battery={"policy": "counted"}, relief={}))
    assert seen == list(range(6))


def test_a_batch_remembers_only_the_charging_windows_that_are_open_in_it():
    cars = pd.DataFrame({"prosumer": ["a"], "energy_kwh": 5.0, "max_kw": 3.0, "arrival": "18:00", "deadline": "06:00"})
    time = {"profiles": pd.DataFrame({"load": 1.0}, pd.date_range("2025-01-01", periods=24 * 60, freq="h"))}
    pipeline = MarketPipeline(
        street({"prosumer": ["a"]}, time=time, waiting_loads={"table": cars, "policy": "on-arrival"})
    )
    next(run_in_batches(pipeline, range(48)))
    assert {len(snapshot.due_kwh) for snapshot in pipeline.trajectory.snapshots} <= {2, 3}
