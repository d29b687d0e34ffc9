"""Comparisons and studies rank by total cost, show who pays, and can be read back."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import command, refusal, street, with_schedule

import voltshare as vs
from voltshare.experiments.reports.text import findings
from voltshare.experiments.reports.text.comparison_tables import all_tables

SHORT_DAY = {"time.interval_minutes": 240, "battery.policy": "bid", "market.objective": "cost"}


@pytest.fixture(scope="module")
def comparison():
    return vs.compare(vs.load_scenario("solar-street", SHORT_DAY), designs="all")


def as_numbers(table):
    return table.set_index("Design").map(lambda cell: float(cell.replace(",", "")))


def test_the_printed_payments_add_up_to_the_total_cost_and_the_gain_to_its_parts(comparison):
    tables = {captioned.name: captioned.table for captioned in all_tables(comparison)}
    payments, gains = as_numbers(tables["payments"]), as_numbers(tables["gains"])
    assert "Market operator" in payments
    parts = payments.loc[:, :"Total cost"].drop(columns="Total cost")
    np.testing.assert_allclose(parts.sum(axis=1), payments["Total cost"], atol=0.03)
    np.testing.assert_allclose(payments["Total cost"], comparison.table.total_cost, atol=0.005)
    np.testing.assert_allclose(gains.Gain, payments["Total cost"]["NS"] - payments["Total cost"][1:], atol=0.02)
    np.testing.assert_allclose(gains.Gain, gains.drop(columns="Gain").sum(axis=1), atol=0.02)


def test_the_headline_names_the_least_total_cost_and_the_operators_deficit():
    comparison = vs.compare("ieee123")
    table, finding = comparison.table.loc[list(comparison.results)], findings.comparison_finding(comparison)
    stated = re.search(r"least total cost of the secure designs: (-?[\d.,]+)", finding)
    assert float(stated[1].replace(",", "")) == pytest.approx(
        table.total_cost[table.status == "solved"].min(), rel=1e-3
    )
    deficit = re.search(r"the market operator pays ([\d.]+)", finding)
    assert float(deficit[1]) == pytest.approx(-table.operator_balance["gs"], rel=1e-3)
    assert "98% is margin that the retailer loses" in finding
    assert "per kWh" not in comparison.to_latex()


def test_gains_are_counted_again_with_the_operators_balance_passed_on(comparison):
    rows = comparison.prosumers[comparison.prosumers.label == "gs"]
    with_rebate = vs.run(vs.load_scenario("solar-street", SHORT_DAY | {"market.rebate": "equal"})).bills.cost
    np.testing.assert_allclose(rows.gain_after_balance, rows.cost + rows.gain - with_rebate.to_numpy(), atol=1e-6)
    losers = comparison.regions.groupby("label").worse_off_after_balance.sum()["gs"]
    assert losers == (rows.gain_after_balance < -1e-3).sum()


def test_a_note_says_that_only_one_design_has_reactive_power_until_all_do():
    scenario = vs.load_scenario("solar-street", {"time.steps": 1, "market.inverter_power_factor": 1.0})
    notes = " ".join(vs.compare(scenario, designs=["inverter-curves"]).notes)
    factor = float(re.search(r"set market.inverter_power_factor = (0\.\d+)", notes)[1])
    assert np.tan(np.arccos(factor)) == pytest.approx(0.44, abs=2e-3)
    alike = vs.compare(scenario.with_values({"market.inverter_power_factor": factor}), designs=["inverter-curves"])
    assert "Only Inverter curves" not in " ".join(alike.notes)


def test_a_saved_comparison_comes_back_the_same(comparison, tmp_path):
    comparison.save(tmp_path / "saved")
    loaded = vs.load_comparison(tmp_path / "saved")
    for name in ("table", "regions", "prosumers"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(comparison, name), check_dtype=False)
    assert loaded._repr_html_() == comparison._repr_html_()
    pd.testing.assert_frame_equal(loaded.results["auction"].ledger, comparison.results["auction"].ledger)
    bars = loaded.plot("gain-split").axes[0].containers
    np.testing.assert_allclose(bars[1].datavalues, comparison.table.transfer[1:])
    assert "holds a run, not a comparison" in refusal(vs.load_comparison, tmp_path / "saved" / "gs")
    (tmp_path / "saved" / "regions.csv").write_text("")
    assert "regions.csv is damaged" in refusal(vs.load_comparison, tmp_path / "saved")


def test_the_terminal_shows_who_pays(tmp_path, capsys):
    assert command("compare", "lv-day", "--set", "time.steps=1", "--out", tmp_path / "out") == 0
    headings = r"Market +Network .*Retailer *\nDesign +Prosumers +operator +operator .*Total cost +gets"
    assert re.search(headings, capsys.readouterr().out)


def test_a_study_measures_each_draw_against_its_own_hindsight(tmp_path):
    draws = {"monte_carlo.draws": 2, "monte_carlo.solar_sigma": 0.2}
    scenario = vs.load_scenario("solar-street", SHORT_DAY | draws)
    designs = ["ns", "gs", "planner", "hindsight"]
    study = vs.sweep(
        scenario.with_values({"sweep.design": designs, "sweep.market.load_scale": [1, 2]}), tmp_path / "study"
    )
    table = vs.compare(scenario.with_values({"draw": 1, "market.load_scale": 2})).table.loc[designs]
    for runs in (study.runs, pd.read_csv(tmp_path / "study" / "runs.csv")):
        rows = runs[(runs.draw == 1) & (runs["market.load_scale"] == 2)]
        for name in ("total_cost", "share_of_gain", "transfer", "physical_saving"):
            np.testing.assert_allclose(rows[name], table[name], rtol=1e-6, atol=1e-9)
    assert set(study.bus_statistics.design) == {"ns", "gs"}
    assert "Total cost" in study.to_latex()


def two_tariffs(**sections):
    markets = pd.DataFrame({"market": ["cheap", "dear"], "bus": "street", "elasticity": 1e-3, "buy_price": [0.1, 0.3]})
    homes = {
        "prosumer": ["a", "b"],
        "load_kw": [1.0, 8.0],
        "solar_kw": 0.0,
        "battery_kwh": [1.0, 0.0],
        "battery_kw": 0.5,
    }
    scenario = street(homes, time={"steps": 2}, **sections)
    return scenario.with_values(
        {"market.markets": markets, "market.prosumers": pd.DataFrame(homes | {"market": markets.market})}
    )


def test_a_planner_that_buys_at_another_markets_tariff_is_named_and_does_not_displace_hindsight(tmp_path):
    comparison = vs.compare(two_tariffs())
    assert comparison.table.total_cost["planner"] < comparison.table.total_cost["hindsight"] / 2
    assert "another market's price" in " ".join(comparison.notes)
    study = vs.sweep(
        two_tariffs(sweep={"design": ["planner", "ns", "hindsight"], "market.load_scale": [0.5, 1]}), tmp_path
    )
    assert "The markets differ in their tariffs" in (tmp_path / "report.html").read_text()
    assert "Some runs have no clearing" not in study.plot("loss_kw").axes[0].get_legend_handles_labels()[1]
    assert study.outcomes.query("design == 'hindsight'").p_violation.isna().all()


def test_sharing_has_a_cost_where_the_retailer_keeps_less_than_the_sell_price():
    homes = {"prosumer": ["roof", "flat"], "load_kw": [0.0, 5.0], "solar_kw": [5.0, 0.0]}
    comparison = vs.compare(street(homes, fees={"utility_per_kwh": 0.1}, market={"sell_price": 0.12}))
    costs = comparison.table.total_cost[["ns", "gs", "hindsight"]]
    assert list(costs) == pytest.approx([5 * (0.1 - 0.12), 0, 5 * (0.1 - 0.12)], abs=1e-4)
    assert "Sharing a kWh can then raise the total cost" in " ".join(comparison.notes)


@pytest.mark.parametrize(
    ("columns", "is_unlike", "crosses"),
    [
        ({"buy_price": [0.2, np.nan, np.nan]}, False, False),
        ({"utility_fee": [0.05, 0.05, 0.19]}, False, False),
        ({"utility_fee": [0.05, 0, 0]}, True, False),
        ({"utility_fee": [0.12, 0, 0], "sell_price": [0.05, 0.12, 0.05]}, True, True),
    ],
)
def test_notes_on_tariffs_go_by_the_prices_of_the_markets_that_have_prosumers(columns, is_unlike, crosses):
    markets = pd.DataFrame({"market": ["cheap", "dear", "empty"], "bus": "street", "elasticity": 1e-3} | columns)
    notes = " ".join(vs.compare(two_tariffs().with_values({"market.markets": markets})).notes)
    assert ("The markets differ" in notes, "below a sell price" in notes) == (is_unlike, crosses)


def test_a_studys_notes_on_tariffs_are_those_of_its_cases(tmp_path):
    swept = {"design": ["ns", "gs"], "fees.utility_per_kwh": [0, 0.18]}
    vs.sweep(street({"prosumer": ["a"], "load_kw": 1.0}, sweep=swept), tmp_path)
    assert "In some cases: A buy price less" in (tmp_path / "report.html").read_text()


def test_a_study_refuses_hindsight_for_a_users_devices(tmp_path):
    with_schedule([0.0])
    scenario = vs.load_scenario("solar-street", {"devices": ["own"], "sweep.design": ["ns", "hindsight"]})
    assert "your own devices" in refusal(vs.sweep, scenario, tmp_path / "study")
