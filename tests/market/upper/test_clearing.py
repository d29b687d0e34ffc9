from dataclasses import replace

import numpy as np
import pytest
from helpers import FEASIBLE, case, clear, expected, refusal, street
from random_cases import random_case

import voltshare as vs
from voltshare.grid.opf.cone_program import SolverResult
from voltshare.market.upper import network_models


@pytest.mark.parametrize("name", [*FEASIBLE, "paper-size"])
def test_reference_cases_reach_their_loss_within_the_limits(name):
    result, loss = clear(case(name)), expected(name)["gs"]["loss_kw"]
    assert result.status == "solved"
    assert result.loss_kw == pytest.approx(loss, rel=2e-4)
    assert result.v_pu.min() >= 0.93 - 1e-5
    assert result.v_pu.max() <= 1.07 + 1e-5
    assert result.clearing.bound <= loss * (1 + 1e-6)
    assert result.clearing.gap <= 1e-4
    assert abs(result.clearing.shared_kw.sum()) < 1e-6
    assert (np.abs(result.clearing.sharing_price - 0.125) <= 0.075 + 1e-12).all()


def test_the_cone_is_not_always_tight_despite_proposition_2():
    result = clear(case("loose-cone"))
    assert result.clearing.statistics["exact_ac"]
    assert expected("loose-cone")["gs"]["relaxed_loss_kw"] - 1e-4 <= result.clearing.bound < result.loss_kw - 1e-3
    assert result.clearing.gap == pytest.approx(1 - result.clearing.bound / result.loss_kw, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kind", "proved"), [("overvoltage", "overvoltage", False), ("undervoltage", "undervoltage", True)]
)
def test_the_diagnosed_cure_works_and_a_little_less_does_not(name, kind, proved):
    result = clear(case(name))
    diagnosis = result.clearing.diagnosis
    assert (result.status, diagnosis["proved"], result.loss_kw) == ("infeasible", proved, None)
    worst, extra = diagnosis["violations"][0], diagnosis["extra_q_support_kvar"]
    assert worst["kind"] == kind
    assert f"bus {worst['element']} " in " ".join(result.notes)
    assert clear(case(name, {"grid.q_support_kvar": extra})).status == "solved"
    assert clear(case(name, {"grid.q_support_kvar": 0.98 * extra})).status == "infeasible"
    key, outward = ("grid.v_max_pu", 1e-4) if kind == "overvoltage" else ("grid.v_min_pu", -1e-4)
    assert clear(case(name, {key: worst["value"] + outward})).status == "solved"
    assert clear(case(name, {key: worst["value"] - outward})).status == "infeasible"


def test_an_overload_that_no_support_cures_names_its_branch(tmp_path):
    tables = random_case(0)
    result = clear(replace(tables, branches=tables.branches.assign(max_i_a=1.0)).load(tmp_path))
    assert result.status == "infeasible"
    assert result.clearing.diagnosis["extra_q_support_kvar"] is None
    assert "is loaded to" in " ".join(result.notes)


def test_a_margin_lowers_loss_and_warns_that_the_operator_funds_resale():
    tight, wide, free = (clear(case("bridge-a", {"market.price_margin": margin})) for margin in (0, 0.05, "inf"))
    assert free.loss_kw < wide.loss_kw < tight.loss_kw
    assert not tight.notes
    assert "funds this resale" in wide.notes[0]


def test_a_margin_of_five_cents_on_paper_size():
    assert clear(case("paper-size", {"market.price_margin": 0.05})).loss_kw == pytest.approx(13123.42, abs=0.02)


def test_unbounded_prices_with_tariff_arbitrage_are_refused():
    scenario = case("plain", {"market.price_margin": "inf"})
    markets = replace(scenario.markets, buy_price=[0.2, 0.2, 0.2, 0.4], sell_price=[0.05, 0.05, 0.05, 0.3])
    assert "without limit" in refusal(vs.clear, scenario.feeder, markets, scenario.prosumers, scenario.config.options())


def test_a_range_of_prices_with_the_same_trade_clears_at_its_middle():
    markets, prosumers = vs.Markets(["east-1"], 0.001, 0.2, 0.05), vs.Prosumers([0], 0.001, 0.02, 4, 4, 0)
    assert vs.clear(vs.read_grid("lv-street"), markets, prosumers).clearing.sharing_price[0] == pytest.approx(0.125)


@pytest.mark.parametrize("buses", [("east-2", "east-2"), ("station", "station")])
def test_markets_that_tie_in_loss_split_by_least_cost(buses):
    """Equal marginal costs: 0.06 + 0.002 * 20 = 0.08 + 0.002 * 10."""
    markets = vs.Markets(buses, 1e-4, 0.2, 0.05)
    prosumers = vs.Prosumers([0, 1], 0.002, [0.06, 0.08], 40, [0, 30], 0)
    result = vs.clear(vs.read_grid("lv-street"), markets, prosumers)
    np.testing.assert_allclose(result.dispatch.generation_kw, [20, 10], atol=0.05)


def test_markets_joined_without_resistance_also_split_by_least_cost(tmp_path):
    (tmp_path / "grid.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\n0,1,0.02,0.02\n1,2,0,0.02\n")
    feeder = vs.read_grid(tmp_path / "grid.csv", base_kv=0.4, slack_bus="0").with_limits(q_support_kvar=20)
    prosumers = vs.Prosumers([0, 1], 0.002, [0.06, 0.08], 40, [0, 30], 0)
    result = vs.clear(feeder, vs.Markets(["1", "2"], 1e-4, 0.2, 0.05), prosumers)
    np.testing.assert_allclose(result.dispatch.generation_kw, [20, 10], atol=0.1)


@pytest.mark.parametrize("seed", range(16))
def test_order_names_direction_and_scale_do_not_matter(seed, tmp_path):
    def figures(tables, factor=1.0):
        result = clear(tables.load(tmp_path))
        values = [result.loss_kw, result.bills.resource_cost.sum(), result.bills.cost.sum()] if result.bills else []
        return result.status, np.array(values) / factor

    tables = random_case(seed)
    status, values = figures(tables)
    for other, same in (
        figures(tables.shuffled(seed)),
        figures(tables.scaled(1e3), 1e3),
        figures(tables.scaled(1e-3), 1e-3),
    ):
        assert other == status
        np.testing.assert_allclose(same, values, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("limit", [{"solver.node_limit": 1}, {"solver.time_limit_s": 1e-9}])
def test_a_limit_returns_a_checked_clearing_with_its_true_gap(limit):
    result, best = clear(case("bridge-a", limit)), expected("bridge-a")["gs"]["loss_kw"]
    assert result.status == "solved"
    assert result.clearing.gap > 1e-3
    assert result.clearing.bound <= best <= result.loss_kw * (1 + 1e-6)
    assert "limit" in result.notes[0]
    assert "gap" in result.notes[1]


def failing(solve, when):
    calls = iter(range(10**6))

    def solver(problem, *start):
        if when(next(calls)):
            return SolverResult.failure(problem)
        return solve(problem, *start)

    return solver


@pytest.mark.parametrize("failure", range(9))
def test_a_failed_solve_never_prunes(failure, monkeypatch):
    monkeypatch.setattr(
        network_models, "solve_conic", failing(network_models.solve_conic, lambda call: call == failure)
    )
    result, best = clear(case("bridge-a")), expected("bridge-a")["gs"]["loss_kw"]
    assert result.clearing.bound <= best * (1 + 1e-6)
    assert result.loss_kw == pytest.approx(best, rel=2e-4)


def test_without_any_cone_solve_there_is_a_clearing_but_no_bound(monkeypatch):
    monkeypatch.setattr(network_models, "solve_conic", failing(None, lambda call: True))
    result = clear(case("plain"))
    assert (result.status, result.clearing.bound, result.clearing.gap) == ("solved", None, None)


def test_when_every_solve_fails_nothing_is_called_infeasible(monkeypatch):
    for name in ("solve_conic", "solve_exact"):
        monkeypatch.setattr(network_models, name, failing(None, lambda call: True))
    assert clear(case("plain")).status == "not_converged"


def test_a_tiny_impedance_clears_like_none(tmp_path):
    tables = random_case(0)

    def loss(ohm):
        branches = tables.branches.copy()
        branches.loc[1, ["r_ohm", "x_ohm"]] = ohm
        return clear(replace(tables, branches=branches).load(tmp_path)).loss_kw

    assert loss(1e-10) == pytest.approx(loss(0.0), rel=1e-4)
    assert loss(0.0) > 0


def test_a_market_that_spans_the_slack_bus_generates_there_for_the_least_cost():
    """The loss needs the far generator in full. It is blind to the plant, which spare solar can replace."""
    homes = {"prosumer": ["plant", "far", "roof"], "market": ["street", "street", "station"], "solar_kw": [0, 0, 9.0]}
    homes |= {"bus": ["station", "street", "station"], "load_kw": [0, 5.0, 0], "capacity_kw": [3.0, 1, 0]}
    homes |= {"cost_linear": [0.15, 0.06, 0], "cost_quadratic": 0.001}
    result = vs.run(street(homes, [("station", "street", 0.1, 99.0)]))
    assert list(result.prosumers.generation_kw) == pytest.approx([0, 1, 0], abs=1e-4)
