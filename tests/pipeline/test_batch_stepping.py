"""A step in a batch is the step that it would be alone, and is checked as that would be."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import TABLES, case, street

import voltshare as vs
from voltshare.grid.validation import ac_check
from voltshare.market import outcome
from voltshare.market.local.equilibrium import PriceResponse
from voltshare.pipeline import batch_stepping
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
