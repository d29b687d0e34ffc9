"""The same values give the same run from files, from `observe()`, from `step()` and through mosaik."""

import gc
import weakref
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import TABLES, case, refusal, street

import voltshare as vs
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS

STEPS, HOMES, MARKETS = 10, [*"abcde"], ["near", "far"]
DESIGNS = list(BUILT_IN_DESIGNS)


@dataclass
class Values:
    """A scenario that holds the true values, one that holds others, and the true values by step."""

    true: object
    other: object
    by_step: list


def random_values(seed):
    rng = np.random.default_rng(seed)

    def either(*options):
        return options[rng.integers(len(options))]

    times = pd.date_range("2025-05-05", periods=STEPS, freq="6h").rename("time")
    policy = ("bid", "self-consumption", "look-ahead")[seed % 3]
    outlook = either("yesterday", "mean") if policy != "self-consumption" else "yesterday"
    vs.register_forecaster("mean", lambda past: (past.load_kw.mean(axis=0), past.solar_kw.mean(axis=0)))
    shared = {
        "design": (DESIGNS[2], DESIGNS[seed % len(DESIGNS)], either(*DESIGNS))[seed % 4 % 3],
        "battery": {"policy": policy, "stored_per_kwh": 0.04},
        "outlook": {"method": outlook},
        "relief": {"settle": either("traded", "delivered")},
        "fees": either({}, {"shared_per_kwh": 0.02, "peak_per_kw_month": 10.0}),
    }
    phases = either({}, {}, {"grid.unbalanced": True, "grid.zero_sequence_ratio": 2})

    def scenario():
        load_kw, solar_kw = rng.uniform(0.2, 4, (STEPS, 5)), rng.uniform(-4, 9, (STEPS, 5)).clip(0)
        homes = {"prosumer": HOMES, "market": [*2 * ["near"], *3 * ["far"]], "solar_peak_kw": 9.0, "phase": [*"abcaa"]}
        homes |= {"battery_kwh": [6, 0, 8, 0, 0], "battery_kw": 2.0, "cost_quadratic": 0.02}
        homes |= {"capacity_kw": rng.uniform(0, 2, 5), "cost_linear": rng.uniform(0.05, 0.2, 5)}
        tariffs, slack_pu = (
            {"buy_price": rng.uniform(0.25, 0.4), "sell_price": rng.uniform(0.02, 0.1)},
            rng.uniform(1, 1.02),
        )
        meters = {
            name: pd.DataFrame(kw, times, HOMES).reset_index()
            for name, kw in (("load_kw", load_kw), ("solar_kw", solar_kw))
        }
        lines = (("station", "near", 0.05, 40.0), ("near", "far", 0.7, 40.0))
        built = street(
            homes | {"load_kw": 1.0, "load_kvar": rng.uniform(0, 0.4, 5)}, lines, time=meters, market=tariffs, **shared
        )
        # A region that is not stated is a label of the scenario's own values, which differ here on purpose.
        markets = pd.DataFrame({"market": MARKETS, "bus": MARKETS, "elasticity": 1e-3, "region": MARKETS})
        built = built.with_values(phases | {"grid.slack_range_pu": [slack_pu, slack_pu], "market.markets": markets})
        by_step = [
            {
                name: getattr(built.prosumers_at(step), name)
                for name in ("load_kw", "solar_kw", "load_kvar", "capacity_kw", "cost_linear")
            }
            | tariffs
            | {"slack_pu": slack_pu}
            for step in range(STEPS)
        ]
        return built, by_step

    (true, by_step), (other, _) = scenario(), scenario()
    return Values(true, other, by_step)


def agents_that_set(by_step):
    class Home(vs.ProsumerAgent):
        def observe(self):
            for name, values in by_step[self.model.interval].items():
                if np.ndim(values):
                    setattr(self, name, values[self.index])

    class Market(vs.LocalMarketAgent):
        def observe(self):
            self.buy_price, self.sell_price = (
                by_step[self.model.interval][name] for name in ("buy_price", "sell_price")
            )

    class Operator(vs.UpperMarketAgent):
        def observe(self):
            self.slack_pu = by_step[self.model.interval]["slack_pu"]

    return {"prosumer_class": Home, "local_market_class": Market, "upper_market_class": Operator}


def stepped(scenario, by_step):
    model = vs.MarketModel(scenario)
    for values in by_step:
        model.step(**values)
    return vs.Result.of(model)


def assert_same_tables(result, reference, tolerance=0.0):
    for name in TABLES:
        ours, theirs = (run.table(name).drop(columns="clear_s", errors="ignore") for run in (result, reference))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=False, rtol=tolerance, atol=tolerance)


def test_files_agents_and_the_caller_give_the_same_run(street_seed):
    values = random_values(street_seed)
    from_files = vs.run(values.true)
    assert from_files.summary["steps_cleared"] == STEPS
    assert from_files.summary["total_cost"] != pytest.approx(vs.run(values.other).summary["total_cost"])
    from_caller = stepped(values.other, values.by_step)
    assert_same_tables(vs.run(values.other, **agents_that_set(values.by_step)), from_caller)
    assert_same_tables(from_caller, from_files, 1e-9)
    assert from_caller.status == from_files.status


def test_mosaik_gives_that_run_too(street_seed, tmp_path):
    pytest.importorskip("mosaik")
    from mosaik_worlds import run_in_mosaik

    values = random_values(street_seed)
    received = run_in_mosaik(values.other, values.by_step, out=tmp_path / "out")
    reference = stepped(values.other, values.by_step)
    assert received.cost.tolist() == reference.prosumers.cost.tolist()
    assert vs.load_result(tmp_path / "out").summary["total_cost"] == reference.summary["total_cost"]


class Tripling(vs.ProsumerAgent):
    def observe(self):
        self.load_kw *= 3


def reactive_street(**sections):
    homes = {"prosumer": HOMES[:3], "load_kw": [1.0, 2.0, 0.5], "load_kvar": 0.5, "solar_kw": [4.0, 0.0, 5.0]}
    profiles = pd.DataFrame({"load": [0.5, 0.7, 1.0, 1.5] * 2, "solar": [0, 1, 0.8, 0] * 2})
    homes |= {"battery_kwh": [8.0, 0, 5], "battery_kw": 2.0}
    sections = {"battery": {"policy": "bid"}, "outlook": {"method": "yesterday"}} | sections
    return street(
        homes, [("station", "street", 0.3, 40.0)], time={"profiles": profiles, "interval_minutes": 360}, **sections
    )


@pytest.mark.parametrize(
    "sections",
    [{}, {"forecast": {"risk": 0.2, "samples": 20}, "monte_carlo": {"load_sigma": 0.2, "solar_sigma": 0.1}}],
    ids=["actual", "forecast"],
)
def test_tripling_the_load_reaches_the_schedule_the_bid_and_the_reactive_load(sections):
    # A region that is not stated is a label of the scenario's own values, which differ here on purpose.
    markets = pd.DataFrame({"market": ["street"], "bus": "street", "elasticity": 1e-3, "region": "street"})
    scenario = reactive_street(**sections, market={"markets": markets})
    tripled = vs.run(scenario, prosumer_class=Tripling)
    assert_same_tables(tripled, vs.run(scenario.with_values({"market.load_scale": 3})), 1e-4)  # the solver's gap
    assert tripled.summary["inputs_set"] == ["load_kw"]


def test_real_values_with_their_own_forecast_equal_a_table_of_samples():
    samples = pd.DataFrame({"draw": 0, "prosumer": HOMES[:3], "load_kw": [2.0, 1.0, 3.0]})
    drawn = reactive_street(forecast={}, monte_carlo={"samples": samples})
    by_step = [{"load_kw": [2, 1, 3], "forecast_load_kw": drawn.forecast_at(step).load_kw} for step in range(8)]
    result = stepped(reactive_street(forecast={}, monte_carlo={}), by_step)
    assert_same_tables(result, vs.run(drawn), 1e-6)
    assert result.steps.imbalance_kw.abs().max() > 0.1


def test_an_agent_reads_what_follows_from_the_load_that_it_sets():
    seen = []

    class Reader(Tripling):
        def observe(self):
            super().observe()
            seen.append((self.load_kvar, self.forecast_load_kw))

    scenario = reactive_street(forecast={}, monte_carlo={"load_sigma": 0.2})
    (model := vs.MarketModel(scenario, prosumer_class=Reader)).step()
    np.testing.assert_allclose(seen, np.c_[model.latest.prosumers.load_kvar, 3 * scenario.forecast_at(0).load_kw])


def test_reactive_power_moves_the_voltage_as_a_reactive_load_does_but_is_not_shed():
    home = {"prosumer": ["a"], "load_kw": 30.0}
    lines = pd.DataFrame({"from_bus": ["station"], "to_bus": "street", "r_ohm": 0.5, "x_ohm": 0.3})
    weak = street(home, design="ns").with_values({"grid.source": lines})
    as_load = street(home | {"load_kvar": -5.0}, design="ns").with_values({"grid.source": lines})
    supplied = stepped(weak, [{"q_kvar": 5}])
    assert supplied.summary["v_min_pu"] == pytest.approx(vs.run(as_load).summary["v_min_pu"], abs=1e-12)
    shed = stepped(weak.with_values({"relief": {}}), [{"q_kvar": 5}])
    assert shed.summary["shed_kwh"] > 1
    assert (shed.buses.q_kvar.tolist(), shed.buses.background_q_kvar.tolist()) == ([0, 5], pytest.approx([0, 0]))


def test_values_go_by_id_and_those_left_out_stay():
    model = vs.MarketModel(reactive_street())
    model.step(load_kw=pd.Series({"c": 7.0, "a": 4.0}), solar_kw={"b": 1}, buy_price={"street": 0.5}, sell_price=None)
    assert model.prosumers.get(["load_kw", "solar_kw"]) == [[4, 0], [1, 1], [7, 0]]
    assert [agent.buy_price for agent in model.prosumers] == [0.5] * 3
    model.step()
    assert model.prosumers.get("load_kw") == pytest.approx([0.7, 1.4, 0.35])


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"lod_kw": 1}, "Did you mean 'load_kw'"),
        ({"load_kw": {"z": 1}}, "there is no prosumer 'z'"),
        ({"load_kw": pd.Series([1.0, 2.0, 3.0])}, "there is no prosumer '0'"),
        ({"load_kw": pd.Series([1.0, 2.0], ["a", "a"])}, "names a prosumer twice"),
        ({"load_kw": [1, 2]}, "an array of 3 numbers"),
        ({"load_kw": "much"}, "must be a number"),
        ({"solar_kw": [1, np.nan, 1]}, "solar_kw of prosumer 'b' is nan"),
        ({"capacity_kw": -1}, "at least 0"),
        ({"buy_price": {"road": 1}}, "there is no market 'road'"),
        ({"slack_pu": 230}, "in per unit"),
        ({"waiting_kw": -1}, "has no waiting devices"),
        ({"forecast_load_kw": 1}, "does not clear on a [forecast]"),
    ],
)
def test_bad_values_are_refused_and_leave_nothing_behind(values, words):
    observed = []
    watcher = type("Watcher", (vs.UpperMarketAgent,), {"observe": lambda self: observed.append(1)})
    model = vs.MarketModel(reactive_street(), upper_market_class=watcher)
    assert words in refusal(model.step, q_kvar=1, **values)
    assert observed == []
    model.step()
    assert (model.interval, vs.Result.of(model).summary["inputs_set"]) == (1, [])


def test_a_slack_voltage_beyond_the_limits_is_a_violation_that_pandapower_confirms():
    result = stepped(reactive_street(design="ns"), [{}, {"slack_pu": 1.09}])
    assert (result.steps.status.tolist(), result.steps.runpp.all()) == (["solved", "violated"], True)
    assert result.at_step("buses", 1).v_pu[0] == pytest.approx(1.09)


@pytest.mark.parametrize(
    ("sections", "values", "words"),
    [
        ({"outlook": {}}, {"load_kw": 2}, "For later steps they are scheduled on the scenario's values"),
        ({}, {"buy_price": 0.4}, "a tariff that was set to be as yesterday"),
        ({}, {"sell_price": 0.1}, "valued at the scenario's tariffs"),
        ({}, {"solar_kw": -2}, "Generation is positive"),
        ({}, {"load_kw": -2}, "Set it as solar_kw instead"),
        ({"market": {"load_scale": 0}}, {"load_kw": 2}, "Set load_kvar too"),
        ({}, {"sell_price": 0.3}, "set above the buy price"),
        ({}, {"buy_price": 40}, "Is it per MWh"),
        ({"fees": {"shared_per_kwh": 0.2}}, {"buy_price": 0.5}, "refers to the scenario's"),
        ({}, {"bid_markup": 0.01, "battery_kw": 1}, "set battery_kw, bid_markup."),
        ({"design": "export-limit"}, {"solar_kw": 2}, "above its installed power"),
        ({"design": "export-limit"}, {"solar_kw": [1, 0, 1]}, "scenario's installed solar"),
        ({"market": {"inverter_power_factor": 0.9}}, {"solar_kw": [1, 0, 1]}, "scenario's installed solar"),
        ({"forecast": {}, "monte_carlo": {}}, {"load_kw": 2}, "moved in proportion"),
    ],
)
def test_notes_say_what_the_run_could_not_know(sections, values, words):
    notes = " ".join(stepped(reactive_street(**sections), [values] * 2).summary["notes"])
    assert words in notes
    assert "perfect knowledge" not in notes


def test_installed_solar_gets_no_note_where_nothing_refers_to_it():
    assert "installed" not in " ".join(stepped(reactive_street(), [{"solar_kw": 2}]).summary["notes"])


def test_under_a_draw_no_note_claims_perfect_knowledge(tmp_path):
    scenario = reactive_street(outlook={}, monte_carlo={"draws": 2, "load_sigma": 0.2})
    assert "perfect knowledge" in " ".join(vs.run(scenario).summary["notes"])
    vs.sweep(scenario, tmp_path)
    for text in (str(vs.run(scenario.with_values({"draw": 1})).summary), (tmp_path / "report.html").read_text()):
        assert "load and solar before the draw" in text
        assert "perfect knowledge" not in text


def test_stepping_past_the_end_of_a_schedule_gets_a_note():
    model = vs.MarketModel(reactive_street())
    model.run_model()
    assert model.outcome.notes == []
    model.step()
    assert "Set time.steps" in model.outcome.notes[0]


@pytest.mark.parametrize(("keeps_history", "count"), [(False, 1), (True, 0)])
def test_without_its_history_a_model_logs_each_note_once(keeps_history, count, caplog):
    model = vs.MarketModel(reactive_street(outlook={}), keep_history=keeps_history)
    for step in range(10):
        model.step(solar_kw=-0.1 * step)
    for words in ("begins again", "Generation is positive", "scheduled on the scenario's values"):
        assert caplog.text.count(words) == count


def test_a_load_whose_profile_has_no_reactive_power_in_a_step_gets_no_note():
    pytest.importorskip("simbench")
    scenario = {
        "design": "ns",
        "grid": {"source": "simbench:1-LV-semiurb4--2-sw"},
        "market": {"from_grid": True},
        "time": {"profiles": "simbench", "start": "2016-05-28", "steps": 8},
    }
    result = vs.run(scenario, prosumer_class=Tripling)
    assert any((result.scenario.prosumers_at(step).load_kvar == 0).any() for step in range(8))
    assert "Set load_kvar too" not in " ".join(result.summary["notes"])


def test_without_its_history_a_model_keeps_only_the_latest_step():
    model = vs.MarketModel(case("plain", {"time.steps": 60}), keep_history=False)
    model.step(load_kw=1)
    first, changes = weakref.ref(model.latest), weakref.ref(model.latest.inputs.changes["load_kw"])
    while model.running:
        model.step(load_kw=2)
    gc.collect()
    assert (first(), changes()) == (None, None)
    assert len(model.datacollector.get_model_vars_dataframe()) == 60
    assert "keep_history=False" in refusal(vs.Result.of, model)


def test_the_benchmarks_get_what_agents_set(tmp_path):
    scenario = reactive_street(sweep={"design": ["ns", "gs", "planner", "hindsight"]})
    scaled = scenario.with_values({"market.load_scale": 3})
    ours, theirs = vs.compare(scenario, prosumer_class=Tripling, out=tmp_path / "compare"), vs.compare(scaled)
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-5, atol=1e-5)
    runs = vs.sweep(scenario, tmp_path / "study", prosumer_class=Tripling).runs.set_index("design")
    assert "did not get the same inputs" not in (tmp_path / "study" / "report.html").read_text()
    assert runs.total_cost.tolist() == pytest.approx(theirs.table.total_cost[runs.index].tolist(), rel=1e-5)


def test_empty_subclasses_change_nothing_in_a_comparison(without_batches):
    empty = {
        keyword: type("Empty", (base,), {})
        for keyword, base in zip(
            agents_that_set([]), (vs.ProsumerAgent, vs.LocalMarketAgent, vs.UpperMarketAgent), strict=True
        )
    }
    ours, theirs = vs.compare(reactive_street(), **empty), vs.compare(reactive_street())
    assert "hindsight" in ours.table.index
    pd.testing.assert_frame_equal(ours.table, theirs.table, check_exact=True)


def test_agents_that_react_to_the_design_have_no_bound_and_get_a_note(tmp_path):
    class Reacting(vs.ProsumerAgent):
        def observe(self):
            self.load_kw *= 0.5 if self.market.sharing_price > 0 else 1

    scenario = reactive_street(sweep={"design": ["ns", "gs", "hindsight"]})
    comparison = vs.compare(scenario, prosumer_class=Reacting)
    assert "hindsight" not in comparison.table.index
    assert "did not get the same inputs, as your agents set load_kw" in comparison.notes[0]
    hindsight = vs.sweep(scenario, tmp_path, prosumer_class=Reacting).runs.iloc[-1]
    assert np.isnan(hindsight.total_cost)
    assert "no bound from hindsight" in hindsight.notes
    assert "did not get the same inputs" in (tmp_path / "report.html").read_text()


def test_hosting_capacity_takes_agents():
    scenario = reactive_street(battery={"policy": "idle"}, relief={})
    ours = vs.hosting_capacity(scenario, designs=["ns"], draws=1, prosumer_class=Tripling)
    theirs = vs.hosting_capacity(scenario.with_values({"market.load_scale": 3}), designs=["ns"], draws=1)
    assert ours.table.median_kw["ns"] == theirs.table.median_kw["ns"]
    assert ours.table.median_kw["ns"] > vs.hosting_capacity(scenario, designs=["ns"], draws=1).table.median_kw["ns"]


@pytest.mark.parametrize("outlook", ["yesterday", "mean"])
def test_a_learner_observes_what_agents_set(outlook):
    vs.register_forecaster("mean", lambda past: (past.load_kw.mean(axis=0), past.solar_kw.mean(axis=0)))
    scenario = reactive_street(outlook={"method": outlook})
    ours, theirs = (
        vs.gym_env(scenario, prosumer_class=Tripling),
        vs.gym_env(scenario.with_values({"market.load_scale": 3})),
    )
    for _ in range(2):
        np.testing.assert_allclose(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
        for action in np.random.default_rng(1).uniform(-0.3, 0.3, (8, 9)):
            (seen, reward, *_), (expected, expected_reward, *_) = ours.step(action), theirs.step(action)
            np.testing.assert_allclose([*seen, reward], [*expected, expected_reward], atol=1e-5)
    assert isinstance(next(iter(ours.model.prosumers)), Tripling)


def with_tariffs(buy_price, sell_price):
    def observe(self):
        self.buy_price, self.sell_price = buy_price, sell_price

    return {"local_market_class": type("Retail", (vs.LocalMarketAgent,), {"observe": observe})}


def test_a_tariff_counts_as_set_even_where_it_equals_the_scenarios(without_batches):
    flat = reactive_street(design="ns", battery={"policy": "bid", "stored_per_kwh": 0.05})
    profiles = pd.DataFrame({"load": [0.5, 0.7, 1.0, 1.5] * 2, "solar": 0.0})
    time_of_use = flat.with_values({"time.profiles": profiles.assign(buy_price=[0.2, 0.3, 0.5, 0.2] * 2)})
    assert_same_tables(
        vs.run(time_of_use, **with_tariffs(0.2, 0.05)), vs.run(flat.with_values({"time.profiles": profiles}))
    )


@pytest.mark.parametrize(
    ("sections", "tariffs"),
    [
        ({"fees": {"shared_per_kwh": 0.16}, "battery": {"policy": "bid", "stored_per_kwh": 0.02}}, (0.5, 0.02)),
        ({"fees": {"shared_per_kwh": 0.1}, "battery": {"policy": "bid", "stored_per_kwh": 0.02}}, (0.2, 0.15)),
        ({"fees": {"utility_per_kwh": 0.1}, "battery": {"policy": "idle", "stored_per_kwh": 0.1}}, (0.2, 0.18)),
    ],
    ids=["sharing begins to pay", "sharing stops paying", "hindsight is needed"],
)
def test_fees_are_weighed_against_the_tariffs_that_were_set(sections, tariffs):
    scenario = reactive_street(**sections)
    from_files = vs.compare(
        scenario.with_values(dict(zip(("market.buy_price", "market.sell_price"), tariffs, strict=True)))
    )
    costs = vs.compare(scenario, **with_tariffs(*tariffs)).table.total_cost
    pd.testing.assert_series_equal(costs, from_files.table.total_cost, rtol=1e-5)


def test_a_buy_price_at_which_missing_a_deadline_pays_is_refused():
    cars = reactive_street(waiting_loads={"car_share": 1.0})
    assert "Raise waiting_loads.missed_per_kwh" in refusal(vs.run, cars, **with_tariffs(2.5, 0.8))
    assert vs.run(cars.with_values({"waiting_loads.missed_per_kwh": 25}), **with_tariffs(2.5, 0.8)).status == "solved"


def test_a_learner_expects_the_tariffs_that_were_set():
    env = vs.gym_env(reactive_street(), learners=["a"], **with_tariffs(0.6, 0.05))
    observation = dict(zip(env.observation_names, env.reset(seed=1)[0], strict=True))
    assert [observation[name] for name in ("buy_price", "buy_price+1")] == pytest.approx([0.6, 0.6])


def test_a_search_for_the_hosting_capacity_warns_of_agents_that_set_solar():
    fixed = type("Fixed", (vs.ProsumerAgent,), {"observe": lambda self: setattr(self, "solar_kw", 1.0)})
    hosting = vs.hosting_capacity(
        reactive_street(battery={"policy": "idle"}), designs=["ns"], draws=1, prosumer_class=fixed
    )
    assert "the capacities are wrong unless" in " ".join(hosting.notes)


@pytest.mark.parametrize(("outlook", "horizon_hours"), [("yesterday", 24), ("perfect", 8)])
def test_setting_one_tariff_as_it_is_leaves_the_cars_schedule_as_it_is(outlook, horizon_hours, without_batches):
    values = {"outlook.method": outlook, "battery.horizon_hours": horizon_hours, "time.interval_minutes": 120}
    night = case("street-night", values | {"time.steps": 16, "design": "ns"})
    by_step = [{"sell_price": night.markets_at(step).sell_price} for step in range(night.steps)]
    assert_same_tables(stepped(night, by_step), vs.run(night))


def test_tariffs_by_market_give_the_same_run_as_the_markets_table_does():
    homes = {"prosumer": [*"abcd"], "market": [*2 * ["near"], *2 * ["far"]], "load_kw": [2.0, 1, 3, 1]}
    homes |= {"solar_kw": [6.0, 0, 0, 5], "battery_kwh": 6.0, "battery_kw": 2.0}
    like = reactive_street(design="auction", battery={"policy": "bid", "stored_per_kwh": 0.05}).with_values(
        {
            "grid.source": pd.DataFrame(
                {"from_bus": ["station", "near"], "to_bus": MARKETS, "r_ohm": 0.1, "x_ohm": 0.1}
            ),
            "market.markets": (markets := pd.DataFrame({"market": MARKETS, "bus": MARKETS, "elasticity": 1e-3})),
            "market.prosumers": pd.DataFrame(homes),
        }
    )
    tariffs = {"buy_price": [0.25, 0.35], "sell_price": [0.08, 0.04]}
    assert_same_tables(
        stepped(like, [tariffs] * 8), vs.run(like.with_values({"market.markets": markets.assign(**tariffs)}))
    )


def test_a_study_says_when_only_its_planner_got_other_inputs(tmp_path):
    class Reacting(vs.ProsumerAgent):
        def observe(self):
            self.load_kw *= 0.5 if self.market.sharing_price > 0 else 1

    vs.sweep(reactive_street(sweep={"design": ["gs", "planner"]}), tmp_path, prosumer_class=Reacting)
    assert "did not get the same inputs" in (tmp_path / "report.html").read_text()
