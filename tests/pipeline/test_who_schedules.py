"""`schedule.by`: what each scheduler knows, and that reports name it."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import case, street

import voltshare as vs


def test_only_the_operator_knows_the_feeders_limits():
    tight = case("street-rush", {"grid.max_loading_percent": 54.0})
    dimmed_kwh = {
        by: vs.run(tight.with_values({"schedule.by": by})).summary["dimmed_kwh"] for by in ("operator", "community")
    }
    assert dimmed_kwh["operator"] == 0 < dimmed_kwh["community"]


def two_days(neighbour_kw, **values):
    """A battery without load or solar, beside a neighbour whose surplus or deficit sets the price."""
    homes = {"prosumer": ["battery", "neighbour"], "battery_kwh": [6.0, 0], "battery_kw": 1.0}
    index = pd.date_range("2025-06-01", periods=len(neighbour_kw), freq="6h", name="time")
    time = {
        name: pd.DataFrame({"battery": 0.0, "neighbour": np.maximum(sign * np.array(neighbour_kw), 0.0)}, index)
        for name, sign in (("load_kw", -1), ("solar_kw", 1))
    }
    scenario = street(homes, time=time, battery={"policy": "look-ahead", "initial_soc": 0, "efficiency": 1.0})
    rows = vs.run(scenario.with_values({"battery.stored_per_kwh": 0} | values)).prosumers
    return rows.battery_kw[rows.prosumer == "battery"].round(2).tolist()


@pytest.mark.parametrize("design", ["ls", "gs", "auction"])
def test_a_household_acts_on_yesterdays_prices_and_not_on_its_neighbours_data(design):
    day, reversed_day = [-5, 5, -5, -5], [5, -5, 5, 5]
    values = {"schedule.by": "household", "design": design}
    power_kw = two_days(day + day, **values)
    assert power_kw[:4] == [0] * 4  # it has seen no price of an earlier day
    assert (power_kw[5], sum(power_kw[6:])) == (-1, pytest.approx(1, abs=0.02))
    assert two_days(day + reversed_day, **values) == power_kw
    assert two_days(day + reversed_day, design=design) != two_days(day + day, design=design)


@pytest.mark.parametrize(
    ("design", "by", "scheduler"),
    [
        ("gs", "operator", "operator"),
        ("gs", "community", "community"),
        ("gs", "household", "household"),
        ("ls", "operator", "community"),
        ("ns", "community", "household"),
        ("day-ahead", "operator", "day-ahead"),
    ],
)
def test_a_run_says_who_scheduled(design, by, scheduler):
    result = vs.run(vs.load_scenario("solar-street", {"design": design, "schedule.by": by, "time.steps": 2}))
    assert result.summary["scheduled_by"] == scheduler
    assert re.search(f"{scheduler}( auction)? schedules", " ".join(result.summary["notes"]))
    assert scheduler in result.to_latex()


def test_comparisons_studies_and_searches_say_it_too_and_the_planner_keeps_its_plan(tmp_path):
    scenario = vs.load_scenario("solar-street", {"time.interval_minutes": 360})
    alone = scenario.with_values({"schedule.by": "household"})
    planned, by_households = vs.compare(scenario), vs.compare(alone)
    assert "GS and GS-NVC: The operator schedules" in " ".join(planned.notes)
    assert "GS & solved & household" in by_households.to_latex()
    assert by_households.table.total_cost["planner"] == planned.table.total_cost["planner"]
    vs.sweep(alone.with_values({"sweep": {"design": ["gs", "day-ahead"]}}), tmp_path, workers=1)
    page = (tmp_path / "report.html").read_text()
    assert "the run has no second day" in page
    assert "Day-ahead: A day-ahead auction" in page
    assert "NS: Each household schedules" in " ".join(vs.hosting_capacity(scenario, designs=["ns"], draws=1).notes)


def test_it_gets_a_note_where_nothing_is_scheduled():
    assert "[schedule] is not used" in " ".join(street({"prosumer": ["a"]}, schedule={"by": "household"}).notes)
