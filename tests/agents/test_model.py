import gc
import weakref
from dataclasses import replace

import mesa
import numpy as np
import pytest
from helpers import CASES, case, clear, refusal

import voltshare as vs
from voltshare.market.baselines.admm import LocalSubproblems
from voltshare.market.methods import clear_best_response


def test_it_is_a_mesa_model_with_an_agent_for_everyone():
    model = vs.MarketModel(case("plain"))
    assert isinstance(model, mesa.Model)
    assert len({agent.unique_id for agent in model.agents}) == 15 + 4 + 1
    model.run_model()
    assert model.steps == 1
    assert model.outcome.loss_kw == clear(case("plain")).loss_kw
    rows = vs.Result.of(model).prosumers
    assert model.prosumers.get("cost") == list(rows.cost)
    assert model.prosumers.get("mode") == list(rows["mode"])
    assert [agent.market.name for agent in model.prosumers] == list(rows.market)


@pytest.mark.parametrize("field", ["load_kw", "solar_kw", "capacity_kw", "cost_linear", "cost_quadratic"])
def test_a_subclass_changes_the_outcome_without_compounding(field):
    class Changed(vs.ProsumerAgent):
        def observe(self):
            setattr(self, field, 1.2 * getattr(self, field))

    scenario = case("plain", {"time.steps": 2})
    changed = replace(scenario.prosumers, **{field: 1.2 * getattr(scenario.prosumers, field)})
    cost = vs.clear(scenario.feeder, scenario.markets, changed).bills.cost.sum()
    assert list(vs.run(scenario, prosumer_class=Changed).steps.prosumer_cost) == pytest.approx([cost, cost])
    assert cost != pytest.approx(clear(scenario).bills.cost.sum())


def test_a_change_outside_observe_is_refused_rather_than_lost():
    model = vs.MarketModel(case("plain"))
    with pytest.raises(AttributeError, match="observe"):
        next(iter(model.prosumers)).load_kw = 1


def test_the_upper_market_is_asked_once_and_sees_no_prosumer():
    seen = []
    vs.register_method("spy", lambda auction: seen.append(auction) or clear_best_response(auction))
    assert vs.run(case("plain"), method="spy").status == "solved"
    assert [(auction.prosumers, len(auction.bids)) for auction in seen] == [(None, 4)]


def test_admm_counts_the_messages_that_the_markets_really_exchange(monkeypatch):
    answered, answer = [], LocalSubproblems.answer
    monkeypatch.setattr(LocalSubproblems, "answer", lambda markets, sent: answered.append(1) or answer(markets, sent))
    assert vs.run(case("plain"), method="admm").summary["solver"]["messages"] == 2 * 4 * len(answered)


def test_a_finished_model_is_freed():
    model = vs.MarketModel(case("plain"))
    model.step()
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


def test_step_is_called_after_settlement_and_the_datacollector_follows():
    class Remembering(vs.ProsumerAgent):
        paid = 0.0

        def step(self):
            self.paid += self.cost

    model = vs.MarketModel(case("plain", {"time.steps": 3}), prosumer_class=Remembering)
    model.run_model()
    collected, total = model.datacollector.get_model_vars_dataframe(), vs.Result.of(model).summary["prosumer_cost"]
    assert [sum(model.prosumers.get("paid")), collected.prosumer_cost.sum()] == pytest.approx([total, total])


class Guessing(vs.ProsumerAgent):
    def observe(self):
        self.load_kw *= self.rng.uniform(0.5, 1) * self.random.uniform(0.5, 1)


@pytest.mark.parametrize("name", ["rng", "seed"])
def test_a_seed_fixes_the_agents_draws(name):
    def loss(seed):
        model = vs.MarketModel(case("plain"), prosumer_class=Guessing, **{name: seed})
        model.step()
        return model.outcome.loss_kw

    assert loss(1) == loss(1) != loss(2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_runs_under_batch_run():
    rows = mesa.batch_run(
        vs.MarketModel, {"scenario": str(CASES / "plain"), "design": ["ns", "gs"]}, display_progress=False
    )
    assert {row["design"]: row["loss_kw"] for row in rows} == {
        design: clear(case("plain"), design=design).loss_kw for design in ("ns", "gs")
    }


def test_removing_an_agent_is_refused():
    model = vs.MarketModel(case("plain"))
    assert "cannot be removed" in refusal(next(iter(model.prosumers)).remove)
    assert len(model.prosumers) == 15


def test_a_population_mixes_classes_in_every_design_of_a_comparison():
    class Absent(vs.ProsumerAgent):
        def observe(self):
            self.load_kw = self.solar_kw = 0

    results = vs.compare(case("plain"), prosumer_class={Absent: 0.4, vs.ProsumerAgent: 0.6}).results
    absent = {tuple(np.flatnonzero(own.prosumers.load_kw + own.prosumers.solar_kw == 0)) for own in results.values()}
    assert [len(positions) for positions in absent] == [6]


@pytest.mark.parametrize("share", ["all", None, 0.5])
def test_shares_of_classes_must_sum_to_one(share):
    assert "sum to 1" in refusal(vs.run, case("plain"), prosumer_class={vs.ProsumerAgent: share})


@pytest.mark.parametrize("chosen", [dict, "ProsumerAgent", {int: 1.0}, lambda name: None])
def test_what_is_no_agent_class_is_refused(chosen):
    assert "not a subclass of ProsumerAgent" in refusal(vs.run, case("plain"), prosumer_class=chosen)
