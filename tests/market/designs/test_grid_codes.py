"""Export limits, envelopes and inverter curves."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import ROOT, case, expected, refusal, street
from opendss import STREET, assert_same_voltages, engine_for, solved

import voltshare as vs
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS
from voltshare.market.designs.inverter_curves import PRESETS

CODES = ["export-limit", "envelope", "inverter-curves"]


@pytest.mark.parametrize("design", CODES)
def test_curtailment_and_voltage_are_the_reference_ones(design):
    scenario = case("street-rivals", {"grid_code.volt_watt": [[1.06, 1], [1.1, 0.2]]})  # the reference's own curve
    summary, known = vs.run(scenario, design=design).summary, expected("street-rivals")[design]
    assert summary["curtailed_kwh"] == pytest.approx(known["curtailed_kwh"], rel=1e-4)
    assert summary["v_max_pu"] == pytest.approx(known["v_max_pu"], abs=1e-6)
    assert summary["paid_for_relief"] == 0


def test_an_export_limit_holds_a_battery_back_before_it_curtails():
    home = {"prosumer": ["a"], "solar_kw": 9.0, "solar_peak_kw": 10, "load_kw": 1.0, "battery_kwh": 10, "battery_kw": 3}
    vs.register_policy("sell", lambda context: 3.0)
    row = vs.run(street(home, battery={"policy": "sell"}), design="export-limit").prosumers.iloc[0]
    assert (row.sold_kw, row.battery_kw, row.curtailed_kw, row.stored_kwh) == pytest.approx((6, 0, 2, 5))


def test_an_envelope_is_one_limit_for_all_and_the_largest_that_is_secure():
    """The line carries 10 kW: 2 + L + L."""
    result = vs.run(street({"prosumer": [*"abc"], "solar_kw": [2.0, 6.0, 9.0]}), design="envelope")
    assert list(result.prosumers.sold_kw) == pytest.approx([2, 4, 4], rel=1e-4)
    assert (result.status, result.steps.export_limit_kw[0]) == ("solved", pytest.approx(4, rel=1e-4))


def test_an_envelope_cuts_nothing_for_a_limit_that_exports_did_not_break():
    result = vs.run(street({"prosumer": [*"ab"], "solar_kw": [3.0, 0], "load_kw": [0, 15.0]}), design="envelope")
    assert (result.status, result.summary["curtailed_kwh"]) == ("violated", 0)


def test_on_a_forecast_the_envelope_is_set_beforehand_and_the_export_limit_acts_on_what_comes():
    draws = pd.DataFrame({"draw": [0], "solar_factor": 2.0})
    homes = {"prosumer": [*"ab"], "solar_kw": [2.0, 9.0], "solar_peak_kw": [5, 20]}
    scenario = street(homes, forecast={}, monte_carlo={"samples": draws})
    envelope, fixed = (vs.run(scenario, design=design) for design in ("envelope", "export-limit"))
    assert (envelope.status, list(envelope.prosumers.sold_kw)) == ("solved", pytest.approx([4, 5], rel=1e-4))  # 5 + L
    assert list(fixed.prosumers.sold_kw) == pytest.approx([3, 12])


@pytest.mark.parametrize("forecast_kw", [9.9, 10.1])
def test_an_envelope_is_sent_even_if_the_forecast_needs_none(forecast_kw):
    draws = {"samples": pd.DataFrame({"draw": [0], "solar_factor": 1.5})}
    home = {"prosumer": ["a"], "solar_kw": forecast_kw, "solar_peak_kw": 20}
    result = vs.run(street(home, forecast={}, monte_carlo=draws), design="envelope")
    assert (result.status, result.prosumers.sold_kw[0]) == ("solved", pytest.approx(10, rel=1e-4))


@pytest.mark.parametrize("solar_kw", [28.0, 40.0, 200.0])
def test_an_overload_by_imports_is_no_allowance_for_exports(solar_kw):
    result = vs.run(street({"prosumer": [*"ab"], "solar_kw": [solar_kw, 0], "load_kw": [0, 15.0]}), design="envelope")
    assert (result.status, result.steps.export_limit_kw[0]) == ("solved", pytest.approx(25, rel=1e-4))


def test_solar_that_a_home_would_have_used_costs_society_the_buy_price():
    homes = {"prosumer": [*"ab"], "market": ["street", "near"], "solar_kw": [10.0, 30], "load_kw": [9.0, 0]}
    lines = ("station", "near", 0.45, 100.0), ("near", "street", 1e-3, 100.0)
    result = vs.run(street(homes, lines), design="inverter-curves")
    assert result.prosumers.bought_kw[0] > 0
    assert result.summary["social_cost"] == pytest.approx(result.prosumers.cost.sum() + 0.2 * result.summary["loss_kw"])


def test_the_keys_of_another_code_are_named():
    scenario = street({"prosumer": ["a"]}, grid_code={"export_share": 0.1, "preset": "as-nzs-4777"})
    for design, key in (("export-limit", "preset"), ("inverter-curves", "export_share")):
        assert scenario.with_values({"design": design}).notes == (f"Not used by this design: grid_code.{key}.",)


def test_inverters_on_their_own_phases_settle_where_opendss_controller_does():
    roofs = pd.DataFrame(
        {"prosumer": [*"pqr"], "bus": ["end", "end", "green"], "phase": [*"aba"], "solar_kw": [14, 4, 9]}
    )
    roofs = roofs.assign(market="lower", load_kw=0, solar_peak_kw=roofs.solar_kw)
    result = vs.run(case("phases", {"market.prosumers": roofs}), design="inverter-curves")
    systems = [
        f"New PVSystem.{row.prosumer} bus1={row.bus}.{'abc'.index(row.phase) + 1} phases=1 kv=0.23094 "
        f"pmpp={row.solar_kw} kva={2 * row.solar_kw} kvarmax={row.solar_kw} kvarmaxabs={row.solar_kw} "
        "vmaxpu=2 %cutin=0 %cutout=0"
        for row in roofs.itertuples()
    ]
    control = """
        New XYCurve.var npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
        New XYCurve.watt npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]
        New InvControl.all CombiMode=VV_VW vvc_curve1=var voltwatt_curve=watt RefReactivePower=VARMAX
        ~ VoltwattYAxis=PMPPPU
        ~ deltaQ_factor=0.2 deltaP_factor=0.1 VarChangeTolerance=1e-6 ActivePChangeTolerance=1e-6
        ~ VoltageChangeTolerance=1e-7
        Set maxcontroliter=2000
    """
    assert result.summary["curtailed_kwh"] > 1
    assert_same_voltages(result.buses, solved(engine_for(STREET + "\n".join(systems) + control))[0], 1e-5)


def test_the_australian_curves_are_in_volts_whatever_the_grids_base():
    volt_var, volt_watt = PRESETS["as-nzs-4777"]
    for base_v in (230.94, 239.6):
        v_pu, base = np.array([207, 220, 240, 249, 253, 258, 260]) / base_v, np.full(7, base_v)
        assert list(volt_var.share_at(v_pu, base, 0)) == pytest.approx(
            [0.44, 0, 0, -0.3, -0.6 * 13 / 18, -0.6, -0.6], abs=1e-9
        )
        assert list(volt_watt.share_at(v_pu, base, 1)[4:]) == pytest.approx([1, 1 - 0.8 * 5 / 7, 0.2])


def test_your_own_curves_replace_the_presets_and_bad_ones_are_refused():
    flat = vs.run(case("phases", {"grid_code": {"volt_var": [], "volt_watt": []}}), design="inverter-curves")
    assert flat.summary["v_max_pu"] == pytest.approx(expected("phases")["v_max_pu"], abs=1e-6)
    assert "p.u." in refusal(case, "phases", {"grid_code.volt_watt": [[253, 1], [260, 0.2]]})


def test_steep_curves_on_a_weak_line_settle():
    home, line = {"prosumer": ["a"], "solar_kw": 30.0, "solar_peak_kw": 30}, (("station", "street", 2.0, 100.0),)
    result = vs.run(street(home, line, grid_code={"volt_watt": [[1.08, 1], [1.09, 0]]}), design="inverter-curves")
    v_pu = result.summary["v_max_pu"]
    assert result.prosumers.sold_kw[0] == pytest.approx(30 * (1.09 - v_pu) / 0.01, rel=1e-4)


def test_what_a_code_does_not_use_or_assumes_is_noted():
    notes = " ".join(case("phases", {"design": "export-limit", "relief": {}, "sharing": {}}).notes)
    assert [
        words for words in ("does not use [relief]", "[sharing]", "give no solar_peak_kw") if words not in notes
    ] == []


def test_every_design_runs_in_a_study_with_draws_and_devices(tmp_path):
    keys = {"time.interval_minutes": 480, "sweep.design": list(BUILT_IN_DESIGNS), "waiting_loads.car_share": 0.2}
    study = vs.sweep(
        vs.load_scenario("solar-street", keys | {"monte_carlo": {"draws": 2, "solar_sigma": 0.1}}), tmp_path
    )
    assert set(study.runs.status) <= {"solved", "violated"}
    assert study.runs.groupby("design").social_cost.nunique().eq(2).all()


@pytest.mark.parametrize(("forecast", "is_named"), [({}, False), ({"risk": 0.1}, True)])
def test_a_risk_is_named_as_unused_only_where_one_was_given(forecast, is_named):
    scenario = street({"prosumer": ["a"]}, design="export-limit", forecast=forecast, monte_carlo={"solar_sigma": 0.1})
    assert ("forecast.risk" in " ".join(scenario.notes)) == is_named


@pytest.mark.parametrize("steps", [1, 3])
def test_an_export_limit_cuts_solar_and_leaves_wind_alone(steps):
    net = pp.create_empty_network()
    station, farm, hill = pp.create_buses(net, 3, 0.4, name=["station", "farm", "hill"])
    pp.create_ext_grid(net, station)
    pp.create_lines(net, [station, farm], [farm, hill], 0.02, "NAYY 4x150 SE")
    pp.create_sgens(net, [farm, farm, hill], [0.010, 0.020, 0.030], type=["PV", "wind", "wind"])
    scenario = {"grid": {"source": net}, "market": {"from_grid": True}, "time": {"steps": steps}}
    rows = vs.run(scenario, design="export-limit").prosumers
    assert list(rows.curtailed_kw) == pytest.approx([4, 0] * steps)


def test_an_export_limit_follows_the_modules_when_solar_is_scaled():
    """10 kW of modules behind a 7 kVA inverter, doubled: the one step at 14 kW is cut to 12."""
    folder = ROOT / "tests" / "inputs" / "opendss" / "dss-modules-above-inverter"
    assert vs.run(vs.load_scenario(folder, {"market.solar_scale": 2})).summary["curtailed_kwh"] == pytest.approx(2)


def test_the_volt_watt_curve_of_ieee_1547_ends_at_no_power():
    shares = PRESETS["ieee-1547"][1].share_at(np.array([1.06, 1.08, 1.1, 1.2]), np.full(4, 230.0), 1.0)
    assert list(shares) == pytest.approx([1, 0.5, 0, 0])
