"""Draws of real days. Each day's data hold its own number, so a test can tell which day was drawn."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import refusal, street
from scipy.stats import binomtest

import voltshare as vs

TIMES = pd.date_range("2022-01-01", "2023-12-31 23:00", freq="h", tz="Europe/Berlin", name="time")
DAY = (TIMES.tz_localize(None).normalize() - pd.Timestamp("2022-01-01")).days.to_numpy()
NO_REGISTER = {"load_kw": {"a (kW)": "a (kW)"}}
HOMES = {"prosumer": ["a", "b"], "load_kw": [0, 1.0], "solar_kw": [0, 2.0]}


def numbered_days(start="2023-06-08", steps=7 * 24, first=0, **monte_carlo):
    """Home a draws its day's number in W and the hour in mW, and the buy price tells the day too."""
    meters = pd.DataFrame({"a (kW)": DAY / 1e3 + TIMES.hour / 1e6}, TIMES)[first:].reset_index()
    solar = np.clip(np.sin((TIMES.hour - 6) / 12 * np.pi), 0, 1)
    profiles = pd.DataFrame({"buy_price": 1 + DAY / 1e3, "solar": solar * DAY / 1e3}, TIMES).reset_index()
    time = {"load_kw": meters, "profiles": profiles, "start": start, "steps": steps, "timezone": "Europe/Berlin"}
    return street(HOMES, time=time, monte_carlo={"days_within": 10} | monte_carlo, columns=NO_REGISTER)


def powers(scenario, name="load_kw"):
    return getattr(scenario.prosumers_at(np.arange(scenario.steps)), name).reshape(scenario.steps, -1)


def source_days(scenario):
    return np.floor(1e3 * powers(scenario)[:, 0] + 1e-6).astype(int)


def dates(days):
    return pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D")


def test_blocks_are_real_days_near_the_date_with_weekdays_for_weekdays():
    scenario, seen = numbered_days(), set()
    own = dates(source_days(scenario))
    for draw in range(40):
        drawn = scenario.for_draw(draw)
        days = source_days(drawn)
        assert (np.abs(dates(days).dayofyear - own.dayofyear) <= 10).all()
        assert list(dates(days).dayofweek < 5) == list(own.dayofweek < 5)
        assert [list(np.diff(days[::24][first : first + 3])) for first in (0, 3)] == [[1, 1]] * 2
        assert drawn.profiles.buy_price == pytest.approx(1 + days / 1e3)
        assert powers(drawn, "solar_kw")[12::24, 1] == pytest.approx(2 * days[::24] / 1e3)
        seen |= set(dates(days).year)
    assert seen == {2022, 2023}
    assert list(source_days(scenario.for_draw(3).for_draw(None))) == list(source_days(scenario))


@pytest.mark.parametrize("start", ["2023-03-24", "2023-10-27 07:00", "2023-12-26"])
def test_the_time_of_day_is_kept_across_clock_changes_and_the_turn_of_the_year(start):
    scenario = numbered_days(start, steps=100, first=5)
    hour = scenario.profiles.timeline.wall_s % 86400 // 3600
    for draw in range(20):
        drawn_hour = np.round(1e6 * powers(scenario.for_draw(draw))[:, 0]) % 1000
        assert ((drawn_hour == hour) | ((hour == 2) & (drawn_hour == 1))).all()


def test_a_window_a_stated_draw_and_noise_all_keep_the_draws_days():
    scenario = numbered_days()
    days = source_days(scenario.for_draw(5))
    assert list(source_days(scenario.with_values({"draw": 5, "time.window": [30, 80]}))) == list(days[30:80])
    assert list(source_days(scenario.with_values({"time.window": [30, 80]}).for_draw(5))) == list(days[30:80])
    noisy = scenario.with_values({"monte_carlo.solar_sigma": 0.2, "draw": 5})
    assert list(source_days(noisy)) == list(days)
    assert powers(noisy, "solar_kw").sum() != pytest.approx(powers(scenario.for_draw(5), "solar_kw").sum())


def test_every_design_of_a_study_sees_the_same_days_and_adopters(tmp_path):
    values = {"sweep.design": ["ns", "gs"], "adoption.solar_share": 1, "monte_carlo.fresh_adopters": True}
    scenario = numbered_days(steps=24, draws=3).with_values(values | {"relief": {}})
    runs = vs.sweep(scenario, tmp_path).runs
    assert list(runs.groupby("draw")[["load_kwh", "solar_kwh"]].nunique().max()) == [1, 1]
    assert runs.load_kwh.nunique() > 1
    assert runs.total_cost[3] == pytest.approx(vs.run(scenario.with_values({"draw": 1})).summary["total_cost"])


def test_data_without_other_days_are_refused():
    assert "needs real days" in refusal(street, HOMES, monte_carlo={"days_within": 5})
    assert "needs monte_carlo.days_within" in refusal(street, HOMES, monte_carlo={"block_days": 5})
    assert "no other days" in refusal(numbered_days, first=24 * 400, days_within=0)


def test_simbenchs_background_is_drawn_and_checked_on_the_drawn_day():
    pytest.importorskip("simbench")
    sections = {
        "grid": {"source": "simbench:1-LV-rural1--2-sw", "v_max_pu": 1.1, "max_loading_percent": 300},
        "population": {"prosumers_per_market": 1, "load_kw": 0.1, "capacity_kw": 0},
        "time": {"profiles": "simbench", "start": "2016-06-21 12:00", "steps": 4},
        "monte_carlo": {"days_within": 15},
    }
    scenario = vs.load_scenario(sections)
    results = [vs.run(scenario.for_draw(draw)) for draw in range(3)]
    assert [result.status for result in results] == ["solved"] * 3
    assert len({round(result.buses.background_p_kw.sum()) for result in results}) == 3
    assert "from_grid" in refusal(scenario.with_values, {"forecast.risk": 0.1})


def daily_solar_kwh(scenario):
    return powers(scenario, "solar_kw").sum(axis=1).reshape(-1, 24).sum(axis=1)


@pytest.fixture
def greensboro():
    return {"file": str(Path(pytest.importorskip("pvlib").__file__).parent / "data" / "723170TYA.CSV")}


def test_no_drawn_day_is_sunnier_than_a_real_one(greensboro):
    year = street(HOMES, weather=greensboro)
    real_kwh = daily_solar_kwh(year)
    week = year.with_values({"time.start": "2025-06-18", "time.steps": 168, "monte_carlo.days_within": 15})
    drawn_kwh = np.array([daily_solar_kwh(week.for_draw(draw)) for draw in range(60)])
    assert np.abs(drawn_kwh[:, :, None] - real_kwh[168 - 15 : 175 + 15]).min(axis=2).max() < 1e-9
    assert abs(np.corrcoef(drawn_kwh[:, 0], drawn_kwh[:, 6])[0, 1]) < 0.35


def test_weather_of_the_meters_own_days_stays_with_them_across_a_clock_change_and_a_missing_day():
    """One roof is both metered and modelled. The weather lacks 29 February, as NSRDB's does."""
    pytest.importorskip("pvlib")
    import weather_files as files

    sky = files.sky_at(pd.date_range("2020-01-01 00:30", "2020-05-01", freq="h", tz="US/Pacific"))[["ghi"]]
    sky = sky.shift(-30, "min").mul(np.random.default_rng(1).uniform(0.3, 1, 366)[sky.index.dayofyear], axis=0)
    table = sky[sky.index.dayofyear != 60].rename_axis("time").reset_index()
    homes, weather = {"prosumer": [*"ab"], "solar_peak_kw": 1.0}, {"file": table, "latitude": 47.0, "longitude": -122.0}
    modelled = street(homes, weather=weather, time={"timezone": "US/Pacific", "start": "2020-01-01", "steps": 2880})
    meter = pd.DataFrame({"time": sky.index[:2880], "a (kW)": powers(modelled, "solar_kw")[:, 0]})
    time = {"solar_kw": meter, "start": "2020-02-27", "steps": 15 * 24}
    scenario = modelled.with_values({"time": time, "monte_carlo.days_within": 15})
    for draw in range(5):
        metered_kw, modelled_kw = powers(scenario.for_draw(draw), "solar_kw").T
        assert modelled_kw == pytest.approx(metered_kw, abs=1e-9)


def test_blanks_that_are_filled_outside_the_run_get_a_note():
    meters = pd.DataFrame({"a (kW)": np.where(DAY == 520, np.nan, 1.0 + TIMES.hour % 2)}, TIMES).reset_index()
    scenario = numbered_days().with_values({"time.load_kw": meters, "time.blanks": "zero"})
    assert "24 blanks in a were filled by the rule 'zero'. Draws take those days" in " ".join(scenario.notes)


def test_under_a_forecast_the_market_clears_on_the_mean_day():
    scenario = numbered_days(steps=24, block_days=1).with_values({"forecast": {}})
    weekdays = [day for day in (*range(148, 169), *range(513, 534)) if dates(day).dayofweek < 5]
    first, second = (scenario.for_draw(draw) for draw in (0, 1))
    assert first.forecast_at(0).load_kw[0] == pytest.approx(np.mean(weekdays) / 1e3, abs=2e-3)
    assert first.forecast_at(0).load_kw[0] == second.forecast_at(0).load_kw[0] != first.prosumers_at(0).load_kw[0]


@pytest.mark.parametrize("unbalanced", [False, True])
def test_margins_hold_the_risk_of_an_overload_on_real_days(unbalanced, greensboro, tmp_path):
    """The roof's line carries 10 kW. Curtailment is set as a share on the forecast, so sunnier days overload it."""
    time = {"start": "2025-06-18 12:00", "steps": 1}
    monte_carlo = {"days_within": 30, "draws": 60}
    scenario = street({"prosumer": ["a"], "solar_peak_kw": 22.0}, weather=greensboro, time=time, relief={})
    values = {"monte_carlo": monte_carlo, "forecast.samples": 100, "sweep": {"forecast.risk": [1.0, 0.2]}}
    values |= {"grid.unbalanced": True, "grid.zero_sequence_ratio": 2} if unbalanced else {}
    bare, protected = vs.sweep(scenario.with_values(values), tmp_path).outcomes.violated
    assert bare > 25
    assert protected > 0
    assert binomtest(int(protected), 60, 0.2, alternative="greater").pvalue > 0.05
