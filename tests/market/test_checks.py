"""Each check in docs/validation/guarantees.md fails when what it guards is broken. Faults in reading a grid are in
tests/grid.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import case, clear, street

import voltshare as vs
from voltshare.experiments.benchmarks import planner
from voltshare.grid.validation import ac_check
from voltshare.market import outcome
from voltshare.market.congestion import delivered_power
from voltshare.market.local.equilibrium import PriceResponse
from voltshare.market.methods import clear_best_response
from voltshare.market.outcome import verify_power_flow
from voltshare.market.upper.best_response_clearing import clear_on_curves


def cleared_falsely(scenario, falsify):
    vs.register_method("false", lambda auction: falsify(clear_best_response(auction)))
    return clear(scenario, method="false")


def failed_checks(result):
    """Their notes. Nothing may be left to publish."""
    assert (result.status, result.loss_kw, result.v_pu, result.bills) == ("not_converged", None, None, None)
    return " ".join(result.notes)


def test_an_honest_clearing_passes_by_the_same_route():
    assert cleared_falsely(case("plain"), lambda clearing: clearing).status == "solved"


@pytest.mark.parametrize("field", ["base_price", "sharing_price", "shared_kw", "injection_kw", "connection_kw"])
def test_a_clearing_that_is_no_equilibrium_is_withheld(field):
    result = cleared_falsely(case("plain"), lambda true: replace(true, **{field: getattr(true, field) + 0.01}))
    assert "a market's equilibrium is" in failed_checks(result)


def test_a_dispatch_that_loses_power_is_withheld(monkeypatch):
    true = PriceResponse.balance_residual_kw
    monkeypatch.setattr(
        PriceResponse,
        "balance_residual_kw",
        lambda self, dispatch: true(self, replace(dispatch, sold_kw=dispatch.sold_kw + 0.01)),
    )
    assert "a market's equilibrium is" in failed_checks(clear(case("plain")))


def test_prices_at_which_shared_energy_does_not_balance_are_withheld():
    vs.register_method("generous", lambda auction: auction.announce(0.15))
    assert "not to zero" in failed_checks(clear(case("plain"), method="generous"))


@pytest.mark.parametrize("kvar", [-100, 100])
def test_reactive_support_beyond_its_range_is_withheld(kvar):
    result = cleared_falsely(case("plain"), lambda true: replace(true, support_kvar=true.support_kvar + kvar))
    assert "reactive support is" in failed_checks(result)


def with_controls(clearing, **values):
    arrays = {name: np.full_like(getattr(clearing.controls, name), value) for name, value in values.items()}
    return replace(clearing, controls=replace(clearing.controls, **arrays))


@pytest.mark.parametrize("slack_pu", [0.999, 1.001])
def test_a_slack_voltage_that_the_operator_may_not_set_is_withheld(slack_pu):
    result = cleared_falsely(case("plain"), lambda true: with_controls(true, slack_pu=slack_pu))
    assert "the slack's voltage is outside its range" in failed_checks(result)


@pytest.mark.parametrize("share", ["curtailed_share", "shed_share", "dimmed_draw_share", "dimmed_supply_share"])
@pytest.mark.parametrize(("name", "value"), [("plain", 0.01), ("curtail", 1.01), ("curtail", -0.01)])
def test_relief_that_is_not_allowed_or_no_share_is_withheld(share, name, value, monkeypatch):
    monkeypatch.setattr(
        "voltshare.market.methods.clear_on_curves",
        lambda problem: with_controls(clear_on_curves(problem), **{share: value}),
    )
    result = clear(case(name))
    assert "relief cuts more than it may" in failed_checks(result)


@pytest.mark.parametrize("objective", ["loss", "cost"])
@pytest.mark.parametrize(("excess", "status"), [(1e-7, "solved"), (1e-2, "not_converged")])
def test_a_bound_above_the_objective_is_rounding_or_a_failed_check(objective, excess, status):
    scenario = case("plain", {"market.objective": objective})
    result = cleared_falsely(scenario, lambda true: replace(true, bound=true.bound + excess * abs(true.bound)))
    assert result.status == status


@pytest.mark.parametrize(
    ("field", "error", "message"),
    [("v_pu", 3e-6, "3e-06 p.u."), ("loss_kw", 1e-3, "0.001 kW"), ("loading_percent", 0.1, "in the loading of")],
)
def test_a_disagreement_with_pandapower_is_withheld(field, error, message, monkeypatch):
    def falsified(*given):
        true = ac_check.run_pandapower(*given)
        return replace(true, **{field: getattr(true, field) + error})

    monkeypatch.setattr(outcome, "run_pandapower", falsified)
    assert message in failed_checks(clear(street({"prosumer": ["home"], "load_kw": 5.0})))


@pytest.mark.parametrize(
    ("module", "solver", "message"),
    [
        (outcome, "run_pandapower", "pandapower's power flow did not"),
        (delivered_power, "solve_flow", "our own power flow did not"),
    ],
)
def test_a_power_flow_that_only_one_side_solves_is_withheld(module, solver, message, monkeypatch):
    monkeypatch.setattr(module, solver, lambda *given: None)
    assert message in failed_checks(clear(case("plain")))


@pytest.mark.parametrize(
    ("kind", "home", "key", "figure", "tolerance"),
    [
        ("overvoltage", {"solar_kw": 5.0}, "grid.v_max_pu", "v_max_pu", -1e-5),
        ("undervoltage", {"load_kw": 5.0}, "grid.v_min_pu", "v_min_pu", 1e-5),
        ("overload", {"load_kw": 5.0}, "grid.max_loading_percent", "max_loading_percent", -1e-2),
    ],
)
def test_a_limit_is_broken_just_beyond_its_tolerance(kind, home, key, figure, tolerance):
    scenario = street({"prosumer": ["home"]} | home, lines=[("station", "street", 0.5, 10.0)], design="ns")
    reached = float(vs.run(scenario).summary[figure])
    within, beyond = (clear(scenario.with_values({key: reached + part * tolerance}), design="ns") for part in (0.5, 2))
    assert (within.status, beyond.status) == ("solved", "violated")
    assert [row["kind"] for row in beyond.violations] == [kind]


def test_the_planner_is_held_to_the_same_agreement(monkeypatch):
    def falsified(*given):
        true = ac_check.run_pandapower(*given)
        return replace(true, loss_kw=1.01 * true.loss_kw)

    def falsely_verified(*given):
        with monkeypatch.context() as patch:
            patch.setattr("voltshare.market.outcome.run_pandapower", falsified)
            verify_power_flow(*given)

    monkeypatch.setattr(planner, "verify_power_flow", falsely_verified)
    status = vs.compare(case("plain")).table.status
    assert (status["gs"], status["planner"]) == ("solved", "not_converged")


@pytest.fixture
def both_wrong_under_heavy_load(monkeypatch):
    """A fault that our power flow and the admittance matrix share, so that only `runpp` can show it."""
    true = ac_check._Checker.runpp

    def runpp(checker, injection_kva, slack_pu):
        is_heavy = np.abs(injection_kva).sum() > 6
        return true(checker, injection_kva * (1.01 if is_heavy else 1), slack_pu)

    monkeypatch.setattr(ac_check._Checker, "runpp", runpp)


def evening(**sections):
    time = {"profiles": pd.DataFrame({"hour": [0, 1, 2], "load": [1, 1.1, 1.8]})}
    return street({"prosumer": ["home"], "load_kw": 5.0}, [("station", "street", 0.5, 10.0)], time=time, **sections)


@pytest.mark.usefixtures("both_wrong_under_heavy_load")
def test_a_sampled_runpp_that_disagrees_fails_its_step():
    steps = vs.run(evening(solver={"runpp_every": 2})).steps
    assert list(steps.status) == ["solved", "solved", "not_converged"]


@pytest.mark.usefixtures("both_wrong_under_heavy_load")
@pytest.mark.parametrize("saved", [False, True])
def test_a_runpp_that_does_not_confirm_the_tightest_step_withholds_a_runs_totals(saved, tmp_path):
    summary = vs.run(evening(), **({"out": tmp_path / "run"} if saved else {})).summary
    assert (summary["status"], summary["loss_kwh"], summary["prosumer_cost"]) == ("not_converged", None, None)
    assert "does not confirm the tightest step" in summary["notes"][-1]


@pytest.mark.usefixtures("both_wrong_under_heavy_load")
def test_a_runpp_that_does_not_confirm_the_tightest_step_withholds_a_draw(tmp_path):
    runs = vs.sweep(evening(monte_carlo={"draws": 1, "load_sigma": 0.01}), tmp_path, workers=1).runs
    assert list(runs.status) == ["not_converged"]
    assert runs.loss_kwh.isna().all()
