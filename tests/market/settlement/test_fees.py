"""The fee on shared energy, in the equilibrium, in every method and in every design."""

from dataclasses import replace
from itertools import product

import clarabel
import numpy as np
import pytest
from helpers import case, clear, expected, one_market, refusal, street
from random_cases import case_with_fees, random_offers
from scipy.optimize import linprog
from scipy.sparse import csc_matrix

import voltshare as vs
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS
from voltshare.market.local.equilibrium import PriceResponse

SHARING = [
    name for name, design in BUILT_IN_DESIGNS.items() if design.trading.has_sharing and not design.trading.holds_auction
]


def with_offers(seed, fee, size=5):
    rng, (markets, prosumers) = np.random.default_rng(seed), one_market(seed, "dear", size)
    table = random_offers(rng, range(size), 8 * (seed % 2))
    offers = vs.Offers(*(table[name].to_numpy() for name in table)) if seed % 2 else None
    prosumers = replace(prosumers, load_kw=prosumers.load_kw / 3, solar_kw=prosumers.solar_kw / 3, offers=offers)
    return replace(markets, shared_fee=fee), prosumers


def by_qp(prosumers, a, fee, base_price=None, buy=0.2, sell=0.05):
    """The game's potential, with what is given and what is taken apart. Without a base price, the welfare optimum."""

    n, more = len(prosumers), prosumers.offers or vs.Offers(np.zeros(0, int), 0, 0, 0, 0)
    c, b = (np.append(getattr(prosumers, name), getattr(more, name)) for name in ("cost_quadratic", "cost_linear"))
    low, high = np.append(np.zeros(n), more.min_kw), np.append(prosumers.capacity_kw, more.max_kw)
    one, ones, w0 = np.eye(n), np.ones(n), base_price or 0.0
    # The variables are the offers' powers, then what is bought, sold, given and taken.
    net = np.hstack([np.zeros((n, len(c) + 2 * n)), one, -one])
    hessian = np.diag(np.append(c, np.zeros(4 * n))) + a * net.T @ (one + 1) @ net
    real_cost = np.concatenate([b, buy * ones, -sell * ones, 0 * ones, 0 * ones])
    cost = real_cost + np.append(np.zeros(len(c) + 2 * n), np.append(-w0 * ones, (w0 + fee) * ones))
    rows = np.hstack([one[:, np.append(np.arange(n), more.prosumer)], one, -one, -one, one])
    rows = rows if base_price is not None else np.vstack([rows, net.sum(axis=0)])
    limits = np.vstack([-np.eye(len(cost)), np.eye(len(cost))[: len(c)]])
    side = np.concatenate([prosumers.net_load_kw, np.zeros(len(rows) - n), -low, np.zeros(4 * n), high])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-13, 1e-13, 1e-13
    cones = [clarabel.ZeroConeT(len(rows)), clarabel.NonnegativeConeT(len(limits))]
    problem = csc_matrix(np.triu(hessian)), cost, csc_matrix(np.vstack([rows, limits])), side
    x = np.array(clarabel.DefaultSolver(*problem, cones, settings).solve().x)
    return net @ x, real_cost @ x + c @ x[: len(c)] ** 2 / 2


@pytest.mark.parametrize("seed", range(24))
def test_equilibria_and_curves_agree_with_a_qp(seed):
    fee = [0.01, 0.06, 0.14, 0.3][seed // 2 % 4]
    markets, prosumers = with_offers(seed, fee)
    (bid,), response = vs.best_responses(markets, prosumers), PriceResponse(markets, prosumers)
    for base_price in np.random.default_rng(seed).uniform(-fee, 0.28, 6):
        shared_kw, cost = by_qp(prosumers, markets.elasticity[0], fee, base_price)
        price = np.array([bid.sharing_price(base_price)])
        np.testing.assert_allclose(response.dispatch_at(price).shared_kw, shared_kw, atol=1e-4)
        assert bid.shared_kw(base_price) == pytest.approx(shared_kw.sum(), abs=1e-4)
        assert bid.resource_cost(base_price) == pytest.approx(cost, abs=1e-5)
        assert bid.bus_injection_kw(base_price) == pytest.approx(
            response.dispatch_at(price).injection_kw.sum(), abs=1e-9
        )
        assert response.solve_sharing_price(np.array([base_price]), np.array([0.1]))[0] == pytest.approx(
            price, abs=1e-9
        )


@pytest.mark.parametrize("seed", range(12))
def test_the_auction_is_the_welfare_optimum_with_the_fee(seed):
    fee = [0.02, 0.08, 0.14][seed % 3]
    markets, prosumers = with_offers(seed, fee)
    feeder = vs.read_grid("lv-street")
    ours = vs.clear(feeder, replace(markets, bus=[feeder.buses[0]]), prosumers, design="auction")
    shared_kw, cost = by_qp(prosumers, 0.0, fee)
    assert ours.bills.cost.sum() == pytest.approx(cost + fee * np.maximum(-shared_kw, 0).sum(), abs=1e-6)


@pytest.mark.parametrize("method", ["best-response", "misocp", "centralized"])
@pytest.mark.parametrize("name", ["fee-a", "fee-b"])
def test_reference_cases_reach_their_loss(name, method):
    result, loss = clear(case(name), method=method), expected(name)["gs"]["loss_kw"]
    assert result.status == "solved"
    assert result.loss_kw == pytest.approx(loss, rel=2e-4)
    assert clear(case(name, {"fees.shared_per_kwh": 0.0})).loss_kw != pytest.approx(loss, rel=1e-3)


@pytest.mark.parametrize("method", ["admm", "linearized"])
def test_the_iterative_methods_clear_with_a_fee(method):
    scenario = case("offers-a", {"fees.shared_per_kwh": 0.04})
    result = clear(scenario, method=method)
    assert result.status == "solved"  # so its equilibrium was checked, with the fee
    assert result.bills.shared_fees.sum() > 0
    assert method == "linearized" or result.loss_kw == pytest.approx(clear(scenario).loss_kw, rel=0.02)


def test_a_negative_fee_is_refused():
    assert "shared_fee[0]" in refusal(vs.Markets, ["1"], 0.001, 0.2, 0.05, shared_fee=-0.01)
    assert "fees.shared_per_kwh" in refusal(case, "plain", {"fees.shared_per_kwh": -0.01})


@pytest.mark.parametrize("design", SHARING)
@pytest.mark.parametrize("name", ["offers-a", "spread-b"])
def test_a_fee_above_the_spread_gives_the_bills_of_no_sharing(name, design):
    scenario = case(name, {"fees.shared_per_kwh": 0.3, "design": design, "market.objective": "cost"})
    assert any("sharing cannot pay" in note for note in scenario.notes)
    alone = clear(scenario, design="ns")
    np.testing.assert_allclose(clear(scenario, design=design).bills.cost, alone.bills.cost, atol=1e-9)


@pytest.mark.parametrize(
    ("design", "scope", "fee"),
    [("ls", None, 0.02), ("gs", None, 0.05), ("mid-market", "feeder", 0.05), ("auction", "market", 0.02)],
)
def test_a_buyer_pays_the_fee_of_its_designs_reach(design, scope, fee):
    homes = {"prosumer": ["sun", "flat"], "solar_kw": [3.0, 0.0], "load_kw": [0.0, 5.0]}
    fees = {"shared_per_kwh": 0.02, "wide_per_kwh": 0.05, "utility_per_kwh": 0.07}
    summary = vs.run(
        street(homes, fees=fees, design=design, **({"sharing": {"scope": scope}} if scope else {}))
    ).summary
    assert summary["network_fees"] == pytest.approx(3 * fee)
    assert summary["network_income"] == pytest.approx(3 * fee + 2 * 0.07)
    assert summary["prosumer_cost"] == pytest.approx(3 * fee + 2 * 0.2)
    assert summary["social_cost"] == pytest.approx(2 * 0.2, abs=1e-5)


def test_a_rule_divides_what_the_fee_leaves_and_one_dear_market_does_not_stop_the_others():
    markets = vs.Markets(["north-7", "south-6"], 0.001, 0.2, 0.05, shared_fee=[0.05, 0.16])
    prosumers = vs.Prosumers([0, 0, 1], 1, 0, 0, load_kw=[0, 2, 2], solar_kw=[5, 0, 0])
    bills = vs.clear(vs.read_grid("lv-street"), markets, prosumers, design="mid-market").bills
    np.testing.assert_allclose(bills.cost, [-(2 * 0.1 + 3 * 0.05), 2 * (0.1 + 0.05), 2 * 0.2])


def _most_shared_kw(surplus_kw, market, a, fee):
    """With nothing flexible, by a linear program for each choice of the markets whose buyers stay in."""
    count, best, gives = len(surplus_kw), 0.0, surplus_kw > 0
    for stays in product([True, False], repeat=market.max() + 1):
        # What a prosumer trades is concave in the price, so at the optimum that bound is met or can be made so.
        price = np.eye(len(stays))[market] * np.where(gives, -1, 1)[:, None] / a
        trades = gives | np.array(stays)[market]
        reach = np.where(gives, -0.05, 0.2 - fee) / a
        found = linprog(
            np.append(-1.0 * gives, np.zeros(len(stays))),
            np.hstack([np.eye(count), price])[trades],
            reach[trades],
            np.append(np.sign(surplus_kw), np.zeros(len(stays)))[None],
            [0],
            [*((0, kw) for kw in np.abs(surplus_kw) * trades), *[(0.05, 0.2)] * len(stays)],
        )
        best = max(best, -found.fun)
    return best


@pytest.mark.parametrize("objective", ["loss", "cost"])
@pytest.mark.parametrize("seed", range(10))
def test_the_cheapest_prices_are_found_where_a_fee_makes_cost_non_convex(seed, objective):
    rng, market = np.random.default_rng(seed), np.repeat(range(3), 4)
    surplus_kw, feeder = rng.uniform(-4, 4, 12), vs.read_grid("lv-street")
    markets = vs.Markets(feeder.buses[1:4], 0.03, 0.2, 0.05, shared_fee=0.11)
    prosumers = vs.Prosumers(market, 1, 0, 0, np.maximum(-surplus_kw, 0), np.maximum(surplus_kw, 0))
    ours = vs.clear(feeder, markets, prosumers, vs.Options(objective=objective))
    shared_kw = np.maximum(ours.dispatch.shared_kw, 0).sum()
    assert shared_kw == pytest.approx(_most_shared_kw(surplus_kw, market, 0.03, 0.11), rel=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_by_cost_the_curves_agree_with_every_prosumers_own_conditions(seed, tmp_path):
    scenario = case_with_fees(seed).load(tmp_path, **{"market.objective": "cost"})
    ours, whole = (vs.run(scenario, method=method).summary for method in ("best-response", "centralized"))
    assert ours["status"] == whole["status"]
    assert ours["social_cost"] == pytest.approx(whole["social_cost"], rel=3e-4, abs=1e-4)
