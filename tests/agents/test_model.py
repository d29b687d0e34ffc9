import gc
import weakref
from dataclasses import replace

import mesa
import pytest
from helpers import case, clear

import voltshare as vs
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.market.methods import clear_best_response


def test_it_is_a_mesa_model_with_an_agent_for_everyone():
    model = vs.MarketModel(case("plain"))
    assert isinstance(model, mesa.Model) and len({agent.unique_id for agent in model.agents}) == 15 + 4 + 1
    model.run_model()
    assert model.steps == 1 and model.outcome.loss_kw == clear(case("plain")).loss_kw
    rows = vs.Result.of(model).prosumers
    assert model.prosumers.get("cost") == list(rows.cost) and model.prosumers.get("mode") == list(rows["mode"])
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
    with pytest.raises(AttributeError, match="observe"):
        model = vs.MarketModel(case("plain"))
        next(iter(model.prosumers)).load_kw = 1


def test_the_upper_market_is_asked_once_and_sees_no_prosumer():
    seen = []
    vs.register_method("spy", lambda auction: seen.append(auction) or clear_best_response(auction))
    assert vs.run(case("plain"), method="spy").status == "solved"
    assert [(auction.prosumers, len(auction.bids)) for auction in seen] == [(None, 4)]


def test_admm_counts_the_messages_that_the_agents_really_exchange(monkeypatch):
    answered, answer = [], LocalMarketAgent.answer
    monkeypatch.setattr(LocalMarketAgent, "answer", lambda agent, message: answered.append(answer(agent, message)))
    summary = vs.run(case("plain"), method="admm").summary
    assert summary["solver"]["messages"] == 2 * len(answered)
    assert summary["loss_kw"] == pytest.approx(clear(case("plain"), method="admm").loss_kw)


def test_a_finished_model_is_freed():
    model = vs.MarketModel(case("plain"))
    model.step()
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None
