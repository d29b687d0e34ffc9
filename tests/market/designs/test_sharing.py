"""Sharing rules and the double auction."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import case, expected, refusal, street
from scipy.optimize import minimize

import voltshare as vs

RULES = ["mid-market", "supply-demand-ratio", "bill-sharing", "equal-key", "auction"]
FEEDER = vs.read_grid("lv-street")


@pytest.mark.parametrize("design", RULES)
def test_every_bill_is_the_reference_one(design):
    bills = vs.run(case("street-rivals"), design=design).prosumers.groupby("prosumer").cost.sum()
    assert dict(bills) == pytest.approx(expected("street-rivals")[design], abs=1e-4)


def random_people(seed, tariffs="equal"):
    rng, count = np.random.default_rng(seed), 8
    buy, sell = {"equal": (0.2, 0.05), "unlike": ([0.2, 0.3], [0.08, 0.02]), "crossed": (0.2, [0.05, 0.25])}[tariffs]
    markets = vs.Markets(["north-7", "south-6"], 0.001, buy, sell, may_cross=True)
    steepness, price = rng.choice([0, 0.03], 4), rng.uniform(0.02, 0.25, 4)
    offers = vs.Offers(rng.integers(count, size=4), steepness, price, -rng.uniform(0, 3, 4), rng.uniform(0, 3, 4))
    generators = rng.uniform(0.005, 0.03, count), rng.uniform(0.02, 0.2, count), rng.uniform(0, 4, count)
    powers = rng.uniform(0, 6, count), rng.uniform(0, rng.choice([2, 8]), count)
    return markets, vs.Prosumers(np.arange(count) % 2, *generators, *powers, offers=offers)


@pytest.mark.parametrize("seed", range(20))
def test_the_auction_is_the_optimum_of_the_welfare_program(seed):
    markets, people = random_people(seed)
    offers = people.offers
    c, b = np.append(people.cost_quadratic, offers.cost_quadratic), np.append(people.cost_linear, offers.cost_linear)
    ranges = [
        *((0, kw) for kw in people.capacity_kw),
        *zip(offers.min_kw, offers.max_kw, strict=True),
        (0, 99),
        (0, 99),
    ]
    c, b, sign = np.append(c, [0, 0]), np.append(b, [0.2, -0.05]), np.append(np.ones(len(c) + 1), -1)
    balance = {"type": "eq", "fun": lambda p: sign @ p - people.net_load_kw.sum()}
    best = minimize(
        lambda p: p @ (c * p / 2 + b), 0 * b, jac=lambda p: c * p + b, bounds=ranges, constraints=balance, tol=1e-13
    )
    outcome = vs.clear(FEEDER, markets, people, design="auction")
    assert outcome.bills.resource_cost.sum() == pytest.approx(best.fun, abs=1e-7)
    np.testing.assert_allclose(outcome.dispatch.generation_kw, best.x[: len(people)], atol=1e-3)
    (price,) = set(outcome.clearing.sharing_price)
    wanted_kw = np.clip((price - people.cost_linear) / people.cost_quadratic, 0, people.capacity_kw)
    np.testing.assert_allclose(outcome.dispatch.generation_kw, wanted_kw, atol=1e-8)


def test_the_auction_is_the_papers_market_as_a_tends_to_zero():
    markets, people = random_people(3)
    one, people = vs.Markets(["north-7"], 1e-7, 0.2, 0.05), replace(people, market=0 * people.market)
    auction, local = (vs.clear(FEEDER, one, people, design=design).bills.cost for design in ("auction", "ls"))
    np.testing.assert_allclose(auction, local, atol=1e-4)


@pytest.mark.parametrize("tariffs", ["equal", "unlike", "crossed"])
@pytest.mark.parametrize("design", RULES)
def test_each_balances_and_none_but_bill_sharing_leaves_anyone_worse_off(design, tariffs):
    losers = 0
    for seed in range(8):
        markets, people = random_people(seed, tariffs)
        options = vs.Options(sharing_scope=["feeder", "market"][seed % 2])
        alone, outcome = (vs.clear(FEEDER, markets, people, options, design=name) for name in ("ns", design))
        own = outcome.dispatch
        assert [own.shared_kw.sum(), outcome.bills.operator_balance] == pytest.approx([0, 0], abs=1e-9)
        assert (own.bought_kw * own.shared_kw <= 1e-9).all()
        assert (own.sold_kw * own.shared_kw >= -1e-9).all()
        if seed % 2:
            np.testing.assert_allclose(outcome.clearing.shared_kw, 0, atol=1e-9)
        losers += (outcome.bills.cost > alone.bills.cost + 1e-9).sum()
    assert (losers > 0) == (design == "bill-sharing")


@pytest.mark.parametrize("design", RULES)
def test_trades_still_balance_once_relief_has_cut(design):
    """The line carries 10 kW, so the battery that charges at 14 is dimmed, and later solar is curtailed."""
    homes = {"prosumer": ["roof", "store", "home"], "solar_kw": [1.0, 0, 0], "load_kw": [0, 0, 1.0]}
    homes |= {"battery_kwh": [0, 50, 0], "battery_kw": 14}
    vs.register_policy("charge", lambda context: -14.0 * (context.step == 0))
    time, relief = {"profiles": pd.DataFrame({"solar": [2, 20]})}, {"settle": "delivered"}
    result = vs.run(street(homes, time=time, battery={"policy": "charge"}, relief=relief), design=design)
    assert result.steps.dimmed_kwh[0] > 1 < result.steps.curtailed_kwh[1]
    assert list(result.prosumers.query("prosumer == 'roof'").shared_kw) == pytest.approx(
        [5 / 3, 1] if design == "equal-key" else [2, 1], abs=0.34
    )
    np.testing.assert_allclose(result.steps.operator_balance, 0, atol=1e-9)
    np.testing.assert_allclose(result.prosumers.groupby("step").shared_kw.sum(), 0, atol=1e-9)
    assert result.summary["social_cost"] - 0.2 * result.summary["loss_kwh"] == pytest.approx(
        result.summary["resource_cost"]
    )


def test_devices_act_as_under_ns_for_a_rule_and_together_in_the_auction():
    scenario, known = case("street-night"), expected("street-night")
    alone, rule, auction = (vs.run(scenario, design=design) for design in ("ns", "mid-market", "auction"))
    assert list(rule.prosumers.battery_kw) == list(alone.prosumers.battery_kw)
    assert auction.summary["resource_cost"] == pytest.approx(known["gs"]["hindsight"], rel=0.01)


def test_the_ratio_needs_a_sell_price_and_all_leaves_it_out():
    free = case("plain", {"market.sell_price": 0})
    assert "above 0" in refusal(vs.run, free, design="supply-demand-ratio")
    comparison = vs.compare(free, designs=["all"])
    assert len(comparison.results) == 13
    assert "Supply-demand ratio is left out" in " ".join(comparison.notes)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda own: (np.maximum(own.surplus_kw, 0), 0.1), "Make shared_kw sum to 0"),
        (lambda own: ([1, -1], [0.2, 0.1]), "sellers get 0.1 an hour more"),
        (lambda own: ([3, -3], 0.1), "beyond its own surplus or deficit"),
        (lambda own: 0.1, "must return shared_kw and a price"),
        (lambda own: ([1, -1], np.nan), "finite"),
    ],
)
def test_a_users_rule_must_balance(rule, words):
    vs.register_design("own", rule)
    assert words in refusal(
        vs.run, street({"prosumer": ["a", "b"], "solar_kw": [4.0, 0], "load_kw": [0, 2.0]}), design="own"
    )


@pytest.mark.long
def test_a_users_rule_reaches_workers_and_a_folder_whatever_its_name(tmp_path):
    vs.register_design("half/way", lambda own: ([1, -1], 0.1))
    pair = street({"prosumer": ["a", "b"], "solar_kw": [4.0, 0], "load_kw": [0, 2.0]})
    vs.compare(pair, designs=["half/way"], workers=2).save(tmp_path / "out")
    assert list(vs.load_result(tmp_path / "out" / "design-1").prosumers.cost) == pytest.approx([-0.25, 0.3])
    assert "built-in" in refusal(vs.register_design, "gs", print)


def test_social_cost_counts_only_the_sharing_that_the_rule_does_after_a_cut():
    """The line carries 10 of 30 kW. The key gives the one buyer a third of that, and it buys the rest of its 20."""
    homes = {
        "prosumer": [*"abc"],
        "market": ["street", "near", "near"],
        "solar_kw": [30.0, 0, 0],
        "load_kw": [0, 20, 0],
    }
    lines = ("station", "near", 1e-4, 100.0), ("near", "street", 1e-4, 10.0)
    for settle in ("traded", "delivered"):
        summary = vs.run(street(homes, lines, relief={"settle": settle}), design="equal-key").summary
        assert summary["social_cost"] == pytest.approx(0.2 * (20 - 10 / 3) - 0.05 * 20 / 3, rel=1e-3)


@pytest.mark.parametrize(("solar_kw", "sell_price"), [(0, 0.15), (0, 0.25), (4, 0.25)])
def test_the_tariff_of_one_who_stays_out_changes_nothing_for_the_others(solar_kw, sell_price):
    markets = vs.Markets(["north-7", "south-6"], 0.001, [0.2, 0.3], [0.05, sell_price])
    people = vs.Prosumers([0, 0, 1], 0.01, 0.1, 0, load_kw=[0, 5, 0], solar_kw=[8, 0, solar_kw])
    bills = vs.clear(FEEDER, markets, people, design="mid-market").bills.cost
    assert list(bills) == pytest.approx([-5 * 0.125 - 3 * 0.05, 5 * 0.125, -solar_kw * sell_price])


def test_a_rule_that_is_no_function_is_refused_at_once():
    assert "a function" in refusal(vs.register_design, "mine", None)
