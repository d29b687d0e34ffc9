"""The checks by OpenDSS and pandapower agree with sound models, and withhold a result when a model is broken."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import CASES, case, clear
from opendss import street_with

import voltshare as vs
from voltshare.grid.circuit import Circuit
from voltshare.grid.readers.opendss import three_phase_circuit
from voltshare.grid.readers.pandapower import loads_and_generators
from voltshare.grid.readers.pandapower import sequence_impedances as read_sequences
from voltshare.grid.three_phase import power_flow, sequence_impedances
from voltshare.grid.validation import flow_comparison
from voltshare.market.congestion import curtailable_power
from voltshare.market.upper import problem

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def pandapower_street(**trafo):
    net = pp.create_empty_network()
    source, mv = pp.create_bus(net, 20, name="source"), pp.create_bus(net, 20, name="mv")
    busbar, corner, end = (pp.create_bus(net, 0.4, name=name) for name in ("busbar", "corner", "end"))
    pp.create_ext_grid(net, source, vm_pu=1.02, s_sc_max_mva=20, rx_max=0.1, x0x_max=2.0, r0x0_max=0.2)
    zero = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 90}
    pp.create_line_from_parameters(net, source, mv, 9, 0.6, 0.3, 200, 0.2, **zero)
    trafo = {"vector_group": "Dyn", "shift_degree": 150, "vk0_percent": 4.4, "vkr0_percent": 1.1} | trafo
    pp.create_transformer_from_parameters(net, mv, busbar, 0.16, 20, 0.41, 1.2, 4, 0.4, 0.5)
    for column, value in trafo.items():
        net.trafo[column] = value
    for start, stop in ((busbar, corner), (corner, end)):
        pp.create_line_from_parameters(net, start, stop, 0.2, 0.21, 0.08, 250, 0.1, **zero)
    pp.create_asymmetric_load(net, corner, 0.006, 0.001, 0.002, 0.001, 0, 0.001, scaling=1.5)
    return net


def table_street():
    lines = {"from_bus": ["busbar", "corner"], "to_bus": ["corner", "end"], "r_ohm": 0.05, "x_ohm": 0.02}
    lines = pd.DataFrame(lines | {"r0_ohm": [0.2, None], "x0_ohm": [0.07, None], "max_i_a": 100})
    return vs.read_grid(lines, base_kv=0.4, slack_bus="busbar", unbalanced=True, zero_sequence_ratio=4)


SOURCES = {
    "opendss": lambda: vs.read_grid(CASES / "phases" / "feeder.dss"),
    "pandapower": lambda: vs.read_grid(pandapower_street(), unbalanced=True),
    "table": table_street,
}


def cleared(feeder, phase=("b", "ca", "abc"), design="ns", solar_kw=(7, 0, 2), v_max_pu=1.5):
    homes = vs.Prosumers(
        [0, 0, 1], 1, 0, 0, [0, 3, 1], solar_kw, bus=["end", "", ""], phase=phase, load_kvar=[0, 1, 0.2]
    )
    markets = vs.Markets(["corner", "busbar"], 1e-3, 0.2, 0.05)
    return vs.clear(feeder.with_limits(v_min_pu=0.5, v_max_pu=v_max_pu), markets, homes, design=design)


def assert_withheld(outcome, words):
    assert (outcome.status, outcome.loss_kw, outcome.v_pu) == ("not_converged", None, None)
    assert words in " ".join(outcome.notes)


@pytest.mark.parametrize("source", SOURCES)
def test_a_sound_model_is_confirmed(source):
    assert cleared(SOURCES[source]()).status == "solved"


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yyn", "Yzn", "Dzn", "YNd", "YNy", "Dd", "Yy", "ZNyn", None])
@pytest.mark.parametrize("seed", range(2))
def test_every_kind_of_transformer_is_confirmed_with_any_taps_and_shift(group, seed):
    rng = np.random.default_rng([seed, *str(group).encode()])
    trafo = {
        "shift_degree": rng.choice([0, 30, 150, 180, 7.5]),
        "tap_side": rng.choice(["hv", "lv"]),
        "tap_changer_type": rng.choice(["Ratio", "Ideal"]),
        "tap_pos": rng.integers(-2, 3),
        "tap_neutral": 0,
        "tap_step_percent": 2.5,
        "mag0_percent": [np.nan, 300][seed],
        "mag0_rx": rng.uniform(0, 0.5),
        "si0_hv_partial": rng.uniform(0.1, 0.9),
        "xn_ohm": rng.uniform(0, 0.02),
        "parallel": rng.integers(1, 3),
    }
    outcome = cleared(vs.read_grid(pandapower_street(vector_group=group, **trafo), unbalanced=True))
    assert outcome.status == "solved", outcome.notes


def test_a_feeder_without_power_is_confirmed():
    grid = {"source": "ieee_european_lv_asymmetric", "unbalanced": True, "v_max_pu": 1.1}
    result = vs.run({"design": "ns", "grid": grid, "market": {"from_grid": True, "load_scale": 0}})
    assert (result.status, result.summary["loss_kw"]) == ("solved", pytest.approx(0, abs=1e-9))


def test_switches_shunts_and_units_in_delta_are_confirmed():
    net = pandapower_street()
    behind, spare = pp.create_bus(net, 0.4, name="behind"), pp.create_bus(net, 0.4, name="spare")
    pp.create_switch(net, 4, behind, "b", in_ka=0.05)
    pp.create_switch(net, 3, spare, "b")
    tie = pp.create_line_from_parameters(net, spare, behind, 0.3, 0.2, 0.08, 300, 0.1, g_us_per_km=5)
    pp.create_switch(net, behind, tie, "l", closed=False)
    pp.create_shunt(net, spare, q_mvar=-0.004, p_mw=0.001)
    pp.create_load(net, behind, 0.005, 0.001, type="delta")
    pp.create_asymmetric_sgen(net, behind, 0.003, 0, 0.001, type="delta")
    pp.create_ward(net, spare, 0.002, 0.001, 0.001, 0.001)
    outcome = cleared(vs.read_grid(net, unbalanced=True, zero_sequence_ratio=3))
    assert outcome.status == "solved", outcome.notes


def test_a_scripts_own_units_keep_their_connections_and_models(tmp_path):
    units = (
        "New Load.shop bus1=green phases=3 conn=delta kv=0.4 kw=9 pf=0.9 model=2\n"
        "New Load.hut bus1=cottage.2 phases=1 kv=0.23 kw=3 pf=0.95 model=5\n"
        "New PVSystem.roof bus1=yard.1.3 phases=1 conn=delta kv=0.4 kva=6 pmpp=5 pf=0.95\n"
        "New Generator.mill bus1=end phases=3 kv=0.4 kw=4 pf=1\nSet LoadMult=1.3\n"
    )
    assert cleared(vs.read_grid(street_with(tmp_path, units))).status == "solved"


def test_a_voltage_far_above_its_limit_is_confirmed_as_a_violation():
    outcome = cleared(table_street(), solar_kw=(200, 0, 0), v_max_pu=1.1)
    assert outcome.status == "violated"
    assert outcome.v_pu.max() > 1.4


def break_elements(monkeypatch, source, change):
    """Change each branch's element as our three-phase model is built, after the balanced model has been read."""
    module, name = (
        (three_phase_circuit, "_convert_element") if source == "opendss" else (sequence_impedances, "_branch_element")
    )
    true = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: change(new) if (new := true(*given)).branch > 0 else new)


@pytest.mark.parametrize("source", SOURCES)
def test_a_halved_impedance_is_withheld(source, monkeypatch):
    break_elements(monkeypatch, source, lambda element: element._replace(admittance=2 * element.admittance))
    assert_withheld(cleared(SOURCES[source]()), "OpenDSS differs from our three-phase model of the grid by")


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("factor", [2, np.inf])
def test_a_doubled_or_lost_rating_is_withheld(source, factor, monkeypatch):
    break_elements(monkeypatch, source, lambda element: element._replace(limit=factor * element.limit))
    assert_withheld(cleared(SOURCES[source]()), "OpenDSS differs from our three-phase model of the grid in the loading")


def test_a_loss_that_is_left_out_is_withheld(monkeypatch):
    break_elements(monkeypatch, "table", lambda element: element._replace(counts_as_loss=False))
    assert_withheld(cleared(table_street()), "OpenDSS differs")


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("fault", ["bus", "phase"])
def test_a_home_on_the_wrong_bus_or_phase_is_withheld(source, fault, monkeypatch):
    feeder, true = SOURCES[source](), Circuit.port_shares

    def misplaced(circuit, bus, wiring):
        if len(bus) == 3 and fault == "bus":
            bus = np.array([bus[1], *bus[1:]])
        elif len(bus) == 3:
            wiring = np.array(["c", *wiring[1:]], object)
        return true(circuit, bus, wiring)

    monkeypatch.setattr(Circuit, "port_shares", misplaced)
    assert_withheld(cleared(feeder), "OpenDSS differs")


@pytest.mark.parametrize(
    ("name", "falsify"),
    [
        ("line_zero_sequence", lambda zero: zero._replace(impedance=zero.impedance / 2)),
        ("trafo_zero_sequence", lambda zero: zero._replace(to_shunt=2 * zero.to_shunt)),
    ],
)
def test_a_zero_sequence_that_is_misread_is_withheld(name, falsify, monkeypatch):
    true = getattr(read_sequences, name)
    monkeypatch.setattr(read_sequences, name, lambda *given: falsify(true(*given)))
    assert_withheld(cleared(SOURCES["pandapower"]()), "OpenDSS differs")


def test_a_background_load_that_is_read_on_the_wrong_phase_is_withheld(monkeypatch):
    true = loads_and_generators.phase_powers_mva
    monkeypatch.setattr(loads_and_generators, "phase_powers_mva", lambda rows: true(rows)[:, ::-1])
    assert_withheld(cleared(SOURCES["pandapower"]()), "OpenDSS differs")


def test_a_flow_that_opendss_does_not_solve_is_withheld(monkeypatch):
    monkeypatch.setattr(flow_comparison, "run_opendss", lambda *given: None)
    assert_withheld(cleared(table_street()), "OpenDSS's power flow did not converge")


def test_infeasibility_on_a_broken_three_phase_model_is_withheld(monkeypatch):
    assert cleared(table_street(), design="gs", v_max_pu=1.01).status == "infeasible"
    break_elements(monkeypatch, "table", lambda element: element._replace(admittance=element.admittance / 2))
    assert_withheld(cleared(table_street(), design="gs", v_max_pu=1.01), "OpenDSS differs")


def balanced_street():
    feeder = table_street()
    return replace(feeder, network=replace(feeder.network, circuit=None))


@pytest.mark.parametrize(("design", "v_max_pu", "status"), [("ns", 1.5, "solved"), ("gs", 1.0001, "infeasible")])
def test_a_market_that_the_clearing_puts_at_the_wrong_bus_is_withheld(design, v_max_pu, status, monkeypatch):
    assert cleared(balanced_street(), design=design, v_max_pu=v_max_pu).status == status
    true = problem.connection_buses
    for module in (problem, curtailable_power):
        monkeypatch.setattr(module, "connection_buses", lambda *given: np.minimum(true(*given), 1))
    assert_withheld(cleared(balanced_street(), design=design, v_max_pu=v_max_pu), "pandapower differs")


@pytest.mark.parametrize("steps", [1, 30])
def test_injections_that_are_summed_at_the_wrong_bus_are_withheld_in_batches_too(steps, monkeypatch):
    scenario = vs.load_scenario(CASES / "plain", {"design": "ns", "time.steps": steps, "grid.v_max_pu": 1.5})
    assert vs.run(scenario).status == "solved"
    true = curtailable_power.CurtailablePower.sum_by_location
    monkeypatch.setattr(
        curtailable_power.CurtailablePower,
        "sum_by_location",
        lambda self, location, *others: true(self, np.minimum(location, 1), *others),
    )
    assert set(vs.run(scenario.with_values({"market.load_scale": 1})).steps.status) == {"not_converged"}


def test_a_star_star_transformer_without_a_core_keeps_its_neutral_and_says_so():
    assumed, stated = (
        vs.read_grid(pandapower_street(vector_group="Yyn", shift_degree=0, **core), unbalanced=True)
        for core in ({}, {"mag0_percent": 100, "si0_hv_partial": 0.5})
    )
    assert assumed.network.circuit.is_earthed.all()
    np.testing.assert_allclose(cleared(assumed).phases.v_pu, cleared(stated).phases.v_pu, atol=1e-9)
    assert "no mag0_percent is given for trafo 0" in " ".join(assumed.network.notes)
    assert not stated.network.notes


@pytest.mark.parametrize("column", ["vk0_percent", "vkr0_percent"])
def test_a_missing_zero_sequence_voltage_is_named_only_on_three_phases(column):
    net = pandapower_street(**{column: np.nan})
    assert f"no {column} is given" in " ".join(vs.read_grid(net, unbalanced=True).network.notes)
    assert column not in " ".join(vs.read_grid(net).network.notes)


@pytest.mark.parametrize(("group", "share"), [("Dyn", 0.0), ("Dyn", 1.0), ("YNd", 1.0)])
def test_a_winding_with_no_share_of_the_leakage_is_confirmed(group, share):
    net = pandapower_street(vector_group=group, si0_hv_partial=share, mag0_percent=100)
    assert cleared(vs.read_grid(net, unbalanced=True)).status == "solved"


def behind_a_weak_source(load_mw):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 132, name=["busbar", "corner", "end"])
    pp.create_ext_grid(net, buses[0], s_sc_max_mva=90, rx_max=0.1)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 0.1, 0.1, 0.4, 0, 1.0)
    pp.create_load(net, buses[2], load_mw, 0.3 * load_mw)
    return vs.read_grid(net, unbalanced=True, zero_sequence_ratio=3)


def test_equal_phases_behind_a_weak_source_give_the_balanced_voltages():
    feeder = behind_a_weak_source(20)
    outcome = cleared(feeder, phase="abc")
    assert outcome.status == "solved"
    np.testing.assert_allclose(outcome.phases.v_pu, np.c_[(outcome.ac_result.v_pu,) * 3], atol=1e-6)
    assert "s_sc_max_mva" not in " ".join(feeder.network.notes)


def test_a_source_that_is_almost_unearthed_is_confirmed_behind_a_delta_winding():
    net = pandapower_street()
    net.ext_grid["x0x_max"] = 1e5
    assert cleared(vs.read_grid(net, unbalanced=True), solar_kw=(7, 0, 60)).status == "solved"


def test_a_source_that_is_too_weak_for_its_load_is_named():
    assert "s_sc_max_mva at bus 'busbar' is implausibly small" in " ".join(behind_a_weak_source(150).network.notes)


def test_no_solution_is_claimed_only_if_opendss_finds_none_either(monkeypatch):
    homes = vs.Prosumers([0], 1, 0, 0, load_kw=150, solar_kw=0, phase="a")
    outcome = vs.clear(table_street(), vs.Markets(["end"], 1e-3, 0.2, 0.05), homes, design="ns")
    assert (outcome.status, outcome.v_pu) == ("violated", None)
    assert "no solution on three phases, though it has one if balanced" in " ".join(outcome.notes)
    monkeypatch.setattr(power_flow, "solve_fixed_point", lambda *given: None)
    assert_withheld(cleared(table_street()), "did not converge, though OpenDSS's did")


def test_a_highest_voltage_that_is_not_the_highest_is_withheld(monkeypatch):
    monkeypatch.setattr(power_flow.ThreePhaseFlow, "highest_pu", property(lambda flow: flow.lowest_pu))
    assert_withheld(cleared(table_street()), "OpenDSS differs")


@pytest.mark.parametrize("falsify", [lambda ports: None, lambda ports: 3 * ports])
def test_inverter_support_on_the_wrong_phases_is_withheld(falsify):
    keys = {"relief": {}, "market.inverter_power_factor": 0.9, "grid.q_support_kvar": 0.5, "grid.v_max_pu": 1.06}
    scenario = case("phases", keys)
    assert clear(scenario, design="ns").status == "solved"
    broken = replace(scenario.feeder, support_ports=falsify(scenario.feeder.support_ports))
    outcome = vs.clear(broken, scenario.markets, scenario.prosumers, scenario.options, design="ns")
    assert_withheld(outcome, "OpenDSS differs")
