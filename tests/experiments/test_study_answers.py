"""A study's answers to the usual questions, on draws whose curtailment is known by hand."""

import html

import pandas as pd
import pytest
from helpers import street

import voltshare as vs
from voltshare.experiments.reports.text.comparison_tables import table_with_sums
from voltshare.experiments.reports.text.study_findings import study_finding
from voltshare.experiments.reports.text.study_tables import risks_table
from voltshare.experiments.studies.precision import usual_questions

NOON_KW = [5.0] * 8 + [14.0, 40.0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A line of 10 kW takes a roof's power at noon, and none at night. The neighbour draws 2 kW."""
    samples = pd.DataFrame({"draw": range(10), "step": 1, "prosumer": "a", "solar_kw": NOON_KW})
    scenario = street(
        {"prosumer": [*"ab"], "solar_kw": [5.0, 0], "load_kw": [0, 2.0]},
        time={"profiles": pd.DataFrame({"solar": [0, 1, 0]})},
        monte_carlo={"samples": samples},
        sweep={"design": ["ns", "gs", "export-limit"]},
        relief={"settle": "delivered"},
        grid_code={"export_share": 1.0},
    )
    return vs.sweep(scenario.with_values({"market.solar_scale": 1.0}), tmp_path_factory.mktemp("answers"))


def test_it_gives_each_chance_and_the_expected_and_the_worst_curtailment(study):
    outcome, curtailed = study.outcomes.iloc[0], study.statistics.query("metric == 'curtailed_kwh'").iloc[0]
    assert (outcome.p_curtailment, outcome.p_overload, outcome.p_violation) == (0.2, 0, 0)
    assert (curtailed["mean"], curtailed["max"], curtailed.mean_low) == pytest.approx((3.0, 28.0, 0), abs=0.01)


def test_an_overload_has_a_chance_of_its_own(study, tmp_path):
    scenario = vs.load_scenario(study.folder, {"sweep.design": ["ns"], "relief.curtailment": "none"})
    outcome = vs.sweep(scenario, tmp_path).outcomes.iloc[0]
    assert (outcome.p_overload, outcome.p_violation, outcome.p_curtailment) == (0.2, 0, 0)


def test_the_finding_gives_the_paired_saving_and_says_that_ten_draws_are_too_few(study):
    finding = study_finding(study)
    assert "GS saves most against NS: 0.3" in finding  # 2 kWh are shared, between tariffs 0.15 apart
    assert "on average, and" in finding
    assert "too few draws" in finding
    needed = {question.text: question.draws_needed for question in usual_questions(study)}
    assert needed["Chance of curtailment, to within 5 points"] >= 245  # 1.96^2 * 0.2 * 0.8 / 0.05^2
    assert needed["Chance of a voltage violation, to within 5 points"] == 72
    assert needed["Mean curtailment, to within 10%"] > 1000


def test_solar_that_prosumers_turn_down_counts_as_curtailment(study, tmp_path):
    """At a negative sell price the roof exports nothing: 3 kWh go unused in eight draws, then 12 and 38."""
    values = {"sweep.design": ["gs", "planner"], "market.sell_price": -0.05, "market.solar_turns_down": True}
    unsold = vs.sweep(vs.load_scenario(study.folder, values), tmp_path)
    assert unsold.runs.curtailed_kwh.max() == 0
    assert float(risks_table(unsold)["In the worst draw"][0]) == pytest.approx(38, abs=0.1)
    assert "with the solar that prosumers turn down, is 7.4 kWh" in study_finding(unsold)
    assert unsold.outcomes.p_curtailment.isna().tolist() == [False, True]  # the planner does not say what it turns down
    comparison = vs.compare(vs.load_scenario(unsold.folder, {"draw": 9}))
    assert table_with_sums(comparison).unused_solar_kwh[["gs", "planner"]].tolist() == pytest.approx(
        [38, float("nan")], abs=0.1, nan_ok=True
    )
    comparison.plot()


def test_a_study_keeps_the_notes_of_its_report(study):
    notes = vs.load_study(study.folder).notes
    assert any("balanced" in note for note in notes)
    assert all(html.escape(note) in study._repr_html_() for note in notes if "'" not in note)


def test_voltage_bands_are_of_each_runs_extremes_and_not_of_its_nights(study):
    highest_pu = study.buses.query("bus == 'street'").groupby("run").v_pu.max()[::3]
    row = study.bus_statistics.query("bus == 'street' and design == 'ns'").iloc[0]
    assert row.v_max_median_pu == highest_pu.median() > 1 > row.v_median_pu
    assert row.v_max_median_pu in study.plot("voltages").axes[0].lines[0].get_ydata()
