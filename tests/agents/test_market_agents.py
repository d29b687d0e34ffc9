"""L-ESMs and a U-ESM of the user's own, and what prosumers can read of the grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import case, clear, refusal, street
from scipy.optimize import brentq
from streets import random_run

import voltshare as vs


def bidding(change):
    return type("Own", (vs.LocalMarketAgent,), {"bid": lambda self, members: change(members)})


Withholding = bidding(lambda members: replace(members, capacity_kw=0.5 * members.capacity_kw))


@pytest.mark.parametrize("method", ["best-response", "misocp", "centralized", "admm"])
def test_the_bid_sets_the_prices_and_the_truth_the_response(method):
    scenario = case("plain", {"method": method})
    (model := vs.MarketModel(scenario, local_market_class=Withholding)).step()
    halved = replace(scenario.prosumers, capacity_kw=0.5 * scenario.prosumers.capacity_kw)
    as_bid = vs.clear(scenario.feeder, scenario.markets, halved, scenario.options, method=method).clearing
    result, true_curves = vs.Result.of(model), vs.best_responses(scenario.markets, scenario.prosumers)
    response_kw = [float(curve.shared_kw(price)) for curve, price in zip(true_curves, as_bid.base_price, strict=True)]
    np.testing.assert_allclose(model.local_markets.get("base_price"), as_bid.base_price)
    np.testing.assert_allclose(model.local_markets.get("cleared_kw"), as_bid.shared_kw)
    np.testing.assert_allclose(result.markets.shared_kw, response_kw, atol=1e-8)
    np.testing.assert_allclose(model.local_markets.get("response_kw"), response_kw, atol=1e-8)
    for market in model.local_markets:
        assert market.curve.shared_kw(market.base_price) == pytest.approx(market.cleared_kw, abs=1e-5)
    assert result.summary["imbalance_kw"] == pytest.approx(sum(response_kw))
    assert result.summary["imbalance_kw"] > 1
    assert result.summary["imbalance_cost"] == pytest.approx(-0.05 * sum(response_kw))
    assert "Some bids were not truthful. At the announced prices" in " ".join(result.summary["notes"])


def test_a_limit_that_a_false_bid_breaks_is_reported():
    scenario = street({"prosumer": ["farm"], "solar_kw": 15.0}, relief={}, time={"steps": 2})

    class HidesSolarLater(vs.LocalMarketAgent):
        def bid(self, members):
            members.solar_kw[:] *= 0.5 if self.model.interval else 1  # its own copy
            return members

    result = vs.run(scenario, local_market_class=HidesSolarLater)
    assert result.steps.status.tolist() == ["solved", "violated"]
    assert result.steps.max_loading_percent.tolist() == pytest.approx([100, 150], abs=0.1)
    assert (result.prosumers.solar_kw.tolist(), result.summary["promises_security"]) == ([15, 15], False)


def test_a_truthful_bid_changes_nothing_and_a_false_one_keeps_the_books_balanced(street_seed):
    scenario = random_run(street_seed)
    plain = vs.run(scenario)
    pd.testing.assert_frame_equal(vs.run(scenario, local_market_class=bidding(replace)).prosumers, plain.prosumers)

    def dearer(members):
        offers = members.offers and replace(members.offers, cost_linear=members.offers.cost_linear + 0.03)
        return replace(members, load_kw=1.2 * members.load_kw, offers=offers)

    false = vs.run(scenario, local_market_class=lambda name: bidding(dearer) if name == "far" else vs.LocalMarketAgent)
    assert set(false.steps.status) <= {"solved", "violated", "infeasible"}
    cleared = false.steps.dropna(subset="loss_kw")
    drawn_kw = -false.buses.groupby("step").p_kw.sum()[cleared.step]
    np.testing.assert_allclose(cleared.supplied_kwh, 3 * (drawn_kw.to_numpy() + cleared.loss_kw), atol=1e-4)
    assert cleared.imbalance_kw.abs().max() > 0


def test_a_bid_sees_only_its_own_members_with_their_offers():
    seen, scenario = [], case("offers-a")
    vs.run(scenario, local_market_class=bidding(lambda members: seen.append(members) or members))
    assert np.concatenate([members.load_kw for members in seen]).tolist() == scenario.prosumers.load_kw.tolist()
    assert sum(len(members.offers) for members in seen) == len(scenario.prosumers.offers)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda members: None, "returned NoneType"),
        (lambda members: replace(members, phase="a"), "changes its members' phase"),
    ],
)
def test_what_is_no_bid_is_refused(change, words):
    assert words in refusal(vs.run, case("plain"), local_market_class=bidding(change))


@pytest.mark.parametrize("keyword", ["local_market_class", "upper_market_class"])
def test_a_class_of_another_kind_is_refused(keyword):
    assert f"{keyword}: <class" in refusal(vs.run, case("plain"), **{keyword: vs.ProsumerAgent})


def test_after_shedding_a_market_has_the_curve_that_was_cleared():
    homes = {"prosumer": ["home"], "load_kw": 14.0, "battery_kwh": 10.0, "battery_kw": 2.0}
    (model := vs.MarketModel(street(homes, relief={}))).step()
    (market,) = model.local_markets
    assert model.outcome.shed_kw.sum() > 1
    assert market.curve.injection_kw(market.cleared_kw) == pytest.approx(-12)


class OnePrice(vs.UpperMarketAgent):
    promises_security = False

    def clear(self, auction):
        return auction.announce(brentq(lambda w0: sum(bid.shared_kw(w0) for bid in auction.bids), -9, 9, xtol=1e-14))


def test_a_upper_market_of_ones_own_clears_the_bids_that_it_is_sent():
    vs.register_method("one-price", lambda auction: OnePrice.clear(None, auction), promises_security=False)
    for markets in (vs.LocalMarketAgent, Withholding):
        ours = vs.run(case("plain"), upper_market_class=OnePrice, local_market_class=markets)
        pd.testing.assert_frame_equal(
            ours.markets, vs.run(case("plain"), method="one-price", local_market_class=markets).markets
        )
        assert (ours.markets.base_price.round(9).nunique(), ours.summary["promises_security"]) == (1, False)


def test_a_upper_market_may_build_on_the_scenarios_method():
    class Logging(vs.UpperMarketAgent):
        def clear(self, auction):
            self.model.learnt["prosumers"] = auction.prosumers
            return super().clear(auction)

        def step(self):
            self.model.learnt["prices"] = self.clearing.base_price.tolist()

    vs.run(case("plain"), upper_market_class=Logging, learnt=(learnt := {}))
    assert learnt == {"prosumers": None, "prices": clear(case("plain")).clearing.base_price.tolist()}


@pytest.mark.long
def test_workers_take_market_classes_and_a_study_notices_when_they_change(tmp_path):
    scenario, classes = case("plain", {"sweep.design": ["ns", "gs"]}), {"local_market_class": Withholding}
    alone = vs.compare(scenario, **classes).table
    pd.testing.assert_frame_equal(vs.compare(scenario, workers=2, **classes).table, alone)
    assert vs.sweep(scenario, tmp_path, **classes).runs.total_cost.tolist() == alone.total_cost[["ns", "gs"]].tolist()
    assert "local_market_class" in refusal(vs.sweep, scenario, tmp_path)


def test_a_prosumer_reads_its_bus_and_the_voltage_of_its_own_phase():
    model = vs.MarketModel(case("phases"))
    assert model.prosumers.get("v_pu") == [None] * 12
    model.step()
    buses = vs.Result.of(model).buses.set_index("bus")
    for agent in model.prosumers:
        own_pu = [buses.loc[agent.bus, f"v_{phase}_pu"] for phase in agent.connected_phases or "abc"]
        assert agent.v_pu == pytest.approx(np.mean(own_pu))


def test_a_prosumer_may_set_its_markets_tariff():
    class Dear(vs.ProsumerAgent):
        def observe(self):
            self.market.buy_price = 0.5

    assert vs.run(street({"prosumer": ["a"], "load_kw": 2.0}), prosumer_class=Dear).summary[
        "prosumer_cost"
    ] == pytest.approx(1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_that_an_agent_had_for_its_own_stay_its_own():
    class Own(vs.ProsumerAgent):
        bus = "number 9"

        def __init__(self, model, index):
            super().__init__(model, index)
            self.v_pu, self.buy_price = [], 0.0

        def observe(self):
            self.v_pu.append(self.bus)
            self.buy_price += 1

    (model := vs.MarketModel(case("plain"), prosumer_class=Own)).step()
    assert model.prosumers.get(["v_pu", "buy_price"])[0] == [["number 9"], 1]
    assert model.outcome.loss_kw == clear(case("plain")).loss_kw


@pytest.mark.parametrize(
    ("hook", "owner", "name"),
    [
        ("observe", None, "buy_price"),
        ("observe", None, "qkvar"),
        ("observe", None, "solar_kvar"),
        ("observe", None, "forecast_load_kw"),
        ("step", None, "q_kvar"),
        ("observe", "market", "elasticity"),
        ("observe", "market", "buy_prices"),
        ("step", "market", "buy_price"),
    ],
)
def test_an_assignment_that_changes_nothing_is_warned_of(hook, owner, name):
    own = type("Own", (vs.ProsumerAgent,), {hook: lambda self: setattr(self.market if owner else self, name, 1.0)})
    with pytest.warns(UserWarning, match=f"{name} is now an attribute of your own"):
        assert vs.run(case("plain"), prosumer_class=own).summary["inputs_set"] == []


def test_after_a_step_the_slack_reads_as_the_operator_held_it():
    (model := vs.MarketModel(case("plain", {"grid.slack_range_pu": [0.95, 1.03]}))).step()
    assert model.upper_market.slack_pu == pytest.approx(vs.Result.of(model).buses.v_pu[0])
    assert model.upper_market.slack_pu != pytest.approx(1)


def test_a_study_or_a_search_with_no_upper_market_says_that_it_takes_no_bids(tmp_path):
    scenario = street({"prosumer": ["farm"], "solar_kw": 5.0}, sweep={"design": ["ns", "ls"]})
    vs.sweep(scenario, tmp_path, local_market_class=Withholding)
    hosting = vs.hosting_capacity(scenario, designs=["ns"], draws=1, local_market_class=Withholding)
    assert "as it has no U-ESM" in (tmp_path / "report.html").read_text()
    assert "as it has no U-ESM" in " ".join(hosting.notes)
