"""A user's design that clears, against the built-in auction and sums by hand."""

import numpy as np
import pytest
from helpers import refusal, street
from streets import random_run, with_random_fees

import voltshare as vs


def uniform_price(book):
    """The lowest price at which supply meets demand. What is offered or wanted at just that price is rationed."""
    low, high = book.sell_price.min() - 1, book.buy_price.max() + 1
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (low, middle) if book.supply_kw(middle).sum() >= book.demand_kw(middle).sum() else (middle, high)
    below_kw, above_kw = (book.supply_kw(price) - book.demand_kw(price) for price in (low, high))
    rise_kw = (above_kw - below_kw).sum()
    return below_kw - (above_kw - below_kw) * below_kw.sum() / (rise_kw or 1), high


def farm_and_flat(**sections):
    homes = {"prosumer": ["farm", "flat"], "load_kw": [0, 6.0], "capacity_kw": [10.0, 0], "cost_linear": 0.1}
    return street(homes | {"cost_quadratic": 0.01}, design="own", **sections)


def test_generators_follow_the_trades_and_the_operator_keeps_the_difference_in_price():
    vs.register_design("own", clear=lambda book: ([5, -5], [0.15, 0.18]))
    result = vs.run(farm_and_flat())
    np.testing.assert_allclose(result.prosumers.generation_kw, [5, 0])
    np.testing.assert_allclose(result.prosumers.cost, [0.1 * 5 + 0.005 * 25 - 0.75, 0.9 + 0.2])
    assert result.summary["operator_balance"] == pytest.approx(0.15)
    assert vs.run(farm_and_flat(market={"rebate": "equal"})).summary["operator_balance"] == pytest.approx(0)


@pytest.mark.parametrize("fee", [0.0, 0.06])
def test_a_uniform_price_on_the_order_book_is_the_built_in_auction(fee):
    vs.register_design("own", clear=uniform_price)
    scenario = farm_and_flat(fees={"shared_per_kwh": fee})
    ours, auction = vs.run(scenario).prosumers, vs.run(scenario, design="auction").prosumers
    np.testing.assert_allclose(ours[["shared_kw", "cost"]], auction[["shared_kw", "cost"]], atol=1e-8)
    assert ours.shared_kw[0] == pytest.approx(4 if fee else 6)


def test_it_combines_with_devices_relief_and_fees_and_never_beats_hindsight(street_seed):
    vs.register_design("own", clear=uniform_price)
    scenario = with_random_fees(random_run(street_seed), street_seed).with_values({"design": "own"})
    comparison = vs.compare(scenario)
    assert "not_converged" not in set(comparison.results["own"].steps.status)
    assert comparison.results["own"].prosumers.groupby("step").shared_kw.sum().abs().max() < 1e-6
    assert "came out below" not in comparison.why_no_hindsight


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (([5, -4], 0.1), "Make shared_kw sum to 0"),
        (([7, -7], 0.1), "beyond its own surplus or deficit"),
        (None, "must return"),
    ],
)
def test_trades_that_cannot_be_delivered_are_refused(answer, words):
    vs.register_design("own", clear=lambda book: answer)
    assert words in refusal(vs.run, farm_and_flat())


def test_a_design_is_a_rule_or_a_clearing_but_not_both():
    assert "just those two" in refusal(vs.register_design, "own", uniform_price, clear=uniform_price)


def test_a_markets_sharing_price_is_that_of_its_members_who_trade():
    vs.register_design("own", clear=lambda book: ([2, -2, 0], [0.12, 0.15, 0.12]))
    homes = {"prosumer": [*"abc"], "market": ["near", "far", "far"], "solar_kw": [3, 0, 0], "load_kw": [0, 2, 0]}
    scenario = street(homes, [("station", "near", 0.1, 40.0), ("near", "far", 0.1, 40.0)], design="own")
    assert vs.run(scenario).markets.sharing_price.tolist() == [0.12, 0.15]
