"""Clearings on three phases. OpenDSS's engine judges what is published, and nothing of our own flow does."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, case, expected
from opendss import STREET, assert_same_voltages, engine_for, solved, with_injections
from scipy.optimize import minimize

import voltshare as vs
from voltshare.grid.three_phase import optimal_controls
from voltshare.market.central_dispatch import solve_central_dispatch
from voltshare.market.three_phase import corrective_controls

UNBALANCED = {"grid.unbalanced": True, "grid.zero_sequence_ratio": 4}


def test_the_reference_case_is_secure_only_if_balanced():
    result, known = vs.run(case("phases")), expected("phases")
    assert result.status == "violated"
    assert "phase a of bus end" in result.summary["notes"][0]
    for name in ("v_max_pu", "v_min_pu", "loss_kw", "balanced_v_max_pu"):
        assert result.summary[name] == pytest.approx(known[name], abs=2e-6)
    assert result.branches.loss_kw.sum() == pytest.approx(known["loss_kw"], rel=1e-5)
    balanced = vs.run(case("phases", {"grid.unbalanced": False}))
    assert (balanced.status, balanced.summary["v_max_pu"]) == ("solved", pytest.approx(known["balanced_v_max_pu"]))


@pytest.mark.parametrize(("design", "method"), [("ns", None), ("ls", None), ("gs", None), ("gs", "misocp")])
def test_pro_rata_curtails_just_enough(design, method):
    summary = vs.run(case("phases", {"relief.curtailment": "pro-rata"}), design=design, method=method).summary
    assert (summary["status"], summary["gap"], summary["lower_bound_kw"]) == ("solved", None, None)
    assert summary["curtailed_kwh"] == pytest.approx(expected("phases")["pro_rata_curtailed_kw"], rel=1e-5)


def test_without_relief_gs_is_refused_and_told_the_cure():
    summary = vs.run(case("phases"), design="gs").summary
    diagnosis = summary["diagnosis"]
    assert (summary["status"], diagnosis["proved"], diagnosis["violations"][0]["phase"]) == ("infeasible", False, "a")
    assert diagnosis["relief"]["curtailed_kw"] > 0


def test_least_curtailment_is_the_optimum_that_scipy_finds_on_opendss():
    scenario = case("phases", {"relief.curtailment": "least", "grid.v_max_pu": 1.06})
    own, known = scenario.prosumers, {}

    def flow(cut_kw):
        if (key := cut_kw.tobytes()) not in known:
            known[key] = solved(engine_for(with_injections(STREET, own.bus, own.phase, -own.net_load_kw - cut_kw)))
        return known[key]

    room = {"type": "ineq", "fun": lambda cut_kw: 100 * (1.06 - flow(cut_kw)[0].fillna(1).to_numpy().ravel())}
    bounds = [(0, kw) for kw in own.solar_kw]
    best = minimize(
        lambda cut_kw: cut_kw.sum() + flow(cut_kw)[1],
        own.solar_kw / 2,
        bounds=bounds,
        constraints=room,
        options={"eps": 1e-4},
    )
    assert vs.run(scenario).summary["waste_kw"] == pytest.approx(best.fun, rel=1e-4)


def test_neighbours_with_a_share_in_common_are_still_secure(monkeypatch):
    scenario = case("phases", {"relief.curtailment": "least"})
    finest = vs.run(scenario).summary
    monkeypatch.setattr(corrective_controls, "MAX_CONTROL_VARIABLES", 2)
    coarse = vs.run(scenario).summary
    assert coarse["status"] == "solved"
    assert finest["curtailed_kwh"] < coarse["curtailed_kwh"] < expected("phases")["pro_rata_curtailed_kw"]


def test_inverters_give_support_on_their_own_phases(tmp_path):
    home = pd.DataFrame(
        {"prosumer": ["p"], "market": "lower", "bus": "end", "phase": "c", "load_kw": 0, "solar_kw": 12}
    )
    result = vs.run(
        case("phases", {"market.prosumers": home, "market.inverter_power_factor": 0.9, "grid.v_max_pu": 1.09})
    )
    (kvar,) = result.buses.q_kvar[result.buses.bus == "end"]
    assert (result.status, kvar < -1) == ("solved", True)
    assert_same_voltages(result.buses, solved(engine_for(with_injections(STREET, ["end"], ["c"], [12 + 1j * kvar])))[0])


@pytest.mark.parametrize(
    "more", [{}, {"market.solar_scale": 6, "relief.curtailment": "least", "grid.q_support_kvar": 0}]
)
def test_with_everyone_on_three_phases_the_figures_are_the_balanced_ones(more):
    noon = vs.load_scenario("lv-day", more | {"time.interval_minutes": 360})
    plain, even = (vs.compare(noon.with_values(keys)).table for keys in ({}, UNBALANCED))
    assert even.social_cost["hindsight"] < plain.social_cost["hindsight"]  # as it leaves the network out
    plain, even = plain.drop("hindsight"), even.drop("hindsight")
    assert list(even.status) == list(plain.status)
    assert plain.curtailed_kwh.any() == bool(more)
    for name in ("social_cost", "loss_kw", "v_min_pu", "v_max_pu", "max_loading_percent", "curtailed_kwh"):
        np.testing.assert_allclose(even[name], plain[name], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("limit", [{"grid.v_max_pu": 1.05}, {"grid.max_loading_percent": 12}])
def test_homes_in_equal_thirds_are_relieved_as_the_balanced_optimiser_does(limit):
    """Two optimisers that share nothing, where a voltage binds and where a rating does."""
    homes = pd.read_csv(CASES / "phases" / "prosumers.csv").query("bus != 'cottage'")
    thirds = pd.concat(homes.assign(phase=one, prosumer=homes.prosumer + one) for one in "abc")
    keys = limit | {"market.prosumers": thirds, "relief.curtailment": "least", "market.solar_scale": 0.5}
    ours, balanced = (vs.run(case("phases", keys | {"grid.unbalanced": on})).summary for on in (True, False))
    assert balanced["curtailed_kwh"] > 1
    assert ours["waste_kw"] == pytest.approx(balanced["waste_kw"], rel=1e-5)


def test_prices_alone_bring_a_phase_to_its_limit_and_no_further():
    """The far generator is cheap and on one phase, which answers it six times as strongly as the balanced grid."""
    people = pd.DataFrame(
        [("far", "lower", "end", "a", 0, 0.01, 20), ("near", "upper", "corner", "abc", 30, 0.1, 40)],
        columns=["prosumer", "market", "bus", "phase", "load_kw", "cost_linear", "capacity_kw"],
    ).assign(solar_kw=0, cost_quadratic=0.005)
    scenario = case("phases", {"market.prosumers": people, "market.objective": "cost", "design": "gs"})
    free, held = vs.run(scenario, design="gs-nvc").summary, vs.run(scenario).summary
    assert free["v_max_pu"] > 1.12 > 1.1 > free["balanced_v_max_pu"]
    assert (held["status"], held["v_max_pu"]) == ("solved", pytest.approx(1.1, abs=1e-4))
    best = solve_central_dispatch(scenario.feeder, scenario.markets, scenario.prosumers, scenario.options)
    assert best.delivery.phases.highest_pu.max() == pytest.approx(1.1, abs=1e-4)


@pytest.mark.parametrize("seed", [55, 199, 11])
def test_prices_are_found_where_a_bus_is_too_high_on_one_phase_and_too_low_on_another(seed):
    """A scan of all prices shows that secure ones exist. Moved balanced limits cross here."""
    rng, markets = np.random.default_rng(seed), vs.Markets(["end", "green"], 0.002, 0.2, 0.05)
    own = [rng.uniform(*ends, 6) for ends in ((0.003, 0.01), (0.04, 0.12), (0, 9), (0, 10), (0, 4))]
    people = vs.Prosumers(np.arange(6) % 2, *own, phase=rng.choice([*"abc"], 6))
    feeder = case("phases").feeder.with_limits(v_min_pu=0.97, v_max_pu=1.07)
    assert vs.clear(feeder, markets, people).status == "solved"
    relieved = vs.clear(feeder, markets, people, vs.Options(curtailment="least", shedding=True))
    assert relieved.waste_kw == relieved.loss_kw
    assert solve_central_dispatch(feeder, markets, people, vs.Options()).delivery.phases.is_secure


def test_forecast_margins_protect_the_worst_phase():
    draws = {"monte_carlo": {"solar_sigma": 0.05}, "relief.curtailment": "least", "design": "gs"}
    bare, safe = (case("phases", draws | {"forecast": {"risk": risk, "samples": 60}}) for risk in (1.0, 0.1))
    broken = [sum(vs.run(one.for_draw(draw)).status == "violated" for draw in range(12)) for one in (bare, safe)]
    assert broken[0] >= 4 > 2 >= broken[1]


def test_a_study_may_sweep_both_ways(tmp_path):
    study = vs.sweep(case("phases", {"sweep": {"grid.unbalanced": [False, True]}}), tmp_path / "study")
    assert list(study.runs.status) == ["solved", "violated"]
    assert list(study.runs.max_unbalance_percent.notna()) == [False, True]
    highest = study.bus_statistics.groupby("case").v_q95_pu.max()
    assert highest[0] < 1.07 < 1.1 < highest[1]


def random_street(seed):
    rng = np.random.default_rng(seed)
    count, buses = 9, ["corner", "green", "end", "yard"]
    bus, has_generator = rng.choice(buses, count), rng.random(count) < 0.4
    people = {
        "prosumer": [f"p{at}" for at in range(count)],
        "market": np.where(np.isin(bus, ["green", "end"]), "lower", "upper"),
        "bus": bus,
        "phase": rng.choice(["a", "a", "b", "c", "abc"], count),
        "load_kw": rng.uniform(0, rng.choice([2, 14]), count),
        "solar_kw": rng.uniform(0, rng.choice([2, 14]), count),
        "load_kvar": rng.uniform(0, 1, count),
        "capacity_kw": 10.0 * has_generator,
        "cost_quadratic": 0.01,
        "cost_linear": rng.uniform(0.01, 0.15, count),
    }
    keys = {
        "market.prosumers": pd.DataFrame(people),
        "market.objective": str(rng.choice(["loss", "cost"])),
        "grid.v_min_pu": 0.97,
        "grid.v_max_pu": 1.07,
        "grid.max_loading_percent": float(rng.choice([35, 100])),
        "grid.q_support_kvar": float(rng.choice([0, 3])),
    }
    relief = {"relief.curtailment": str(rng.choice(["least", "pro-rata"]))} if seed % 3 else {}
    return case("phases", keys | relief)


def replayed(result):
    """What OpenDSS finds for the published rows."""
    rows, own, support = result.prosumers, result.scenario.prosumers, result.buses[1:]
    kept = 1 - rows.shed_kw / rows.load_kw
    kva = rows.generation_kw + rows.solar_kw - rows.curtailed_kw - kept * (rows.load_kw + 1j * own.load_kvar)
    phases = np.where(support.bus == "cottage", "b", "abc")
    script = with_injections(STREET, [*rows.bus, *support.bus], [*rows.phase, *phases], [*kva, *(1j * support.q_kvar)])
    return solved(engine_for(script))


def test_what_is_solved_is_secure_in_opendss_and_gs_does_no_worse_than_ls(street_seed):
    scenario = random_street(street_seed)
    local, wide = (vs.run(scenario, design=design) for design in ("ls", "gs"))
    for result in (one for one in (local, wide) if one.status != "infeasible"):
        voltages, loss_kw = replayed(result)
        assert_same_voltages(result.buses, voltages)
        assert result.summary["loss_kw"] == pytest.approx(loss_kw, rel=1e-4)
        is_within = voltages.min(axis=None) >= 0.97 - 1e-5 and voltages.max(axis=None) <= 1.07 + 1e-5
        assert (result.status == "solved") == (is_within and not result.summary["overloads"])
    assert wide.status in ("solved", "infeasible")
    if scenario.options.has_relief:
        assert wide.status == "solved"
    if local.status == "solved":
        assert wide.status == "solved"
        # Where the balanced clearing stands, it is the balanced loss that is least.
        if scenario.options.objective == "loss" and wide.summary["gap"] is None:
            assert wide.summary["waste_kw"] <= local.summary["waste_kw"] * (1 + 1e-3)


def busy_street(**overrides):
    """Generators let prices move power, and one phase is far above its limit, so every search has work."""
    keys = {"design": "gs", "relief": {}, "grid.v_max_pu": 1.05, "market.inverter_power_factor": 0.95}
    homes = pd.read_csv(CASES / "phases" / "prosumers.csv").assign(capacity_kw=3, cost_quadratic=0.01, cost_linear=0.05)
    return case("phases", keys | {"market.prosumers": homes} | overrides)


def run_on_a_clock_of_iterations(scenario, monkeypatch):
    """Each SQP iteration takes one second of a clock that otherwise stands still. Returns the summary and the count."""
    now, true = [0], optimal_controls._backtrack

    def backtrack(*given):
        now[0] += 1
        return true(*given)

    monkeypatch.setattr(optimal_controls, "_backtrack", backtrack)
    for module in (optimal_controls, corrective_controls):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    return vs.run(scenario).summary, now[0]


def test_the_time_limit_stops_the_search_and_keeps_a_secure_result(monkeypatch):
    _, unlimited = run_on_a_clock_of_iterations(busy_street(), monkeypatch)
    summary, iterations = run_on_a_clock_of_iterations(busy_street(**{"solver.time_limit_s": 5.5}), monkeypatch)
    assert iterations == 6 < unlimited
    assert (summary["status"], summary["solver"]["timed_out"]) == ("solved", True)
    assert "stopped at solver.time_limit_s" in " ".join(summary["notes"])


@pytest.mark.parametrize("design", ["ns", "gs"])
def test_a_search_that_is_stopped_too_early_claims_neither_infeasibility_nor_a_violation(design, monkeypatch):
    summary, _ = run_on_a_clock_of_iterations(busy_street(design=design, **{"solver.time_limit_s": 0.5}), monkeypatch)
    assert summary["status"] == "not_converged"
    assert "reached solver.time_limit_s" in " ".join(summary["notes"])


def test_no_candidate_is_started_once_the_iterations_are_used(monkeypatch):
    free, unlimited = run_on_a_clock_of_iterations(busy_street(), monkeypatch)
    monkeypatch.setattr(corrective_controls, "_ITERATIONS_IF_SECURE", 1)
    bounded, iterations = run_on_a_clock_of_iterations(busy_street(), monkeypatch)
    assert iterations < unlimited
    assert bounded["status"] == "solved"
    assert bounded["waste_kw"] >= free["waste_kw"] - 1e-6
