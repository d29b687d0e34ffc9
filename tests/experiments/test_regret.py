"""Regret, against a quadratic program of its own and against sums by hand."""

import pandas as pd
import pytest
from best_schedules import gains_by_rescheduling
from helpers import case, refusal, street

import voltshare as vs
from voltshare.experiments import regret


@pytest.mark.parametrize(
    ("design", "values"),
    [("gs", {}), ("ls", {"fees.shared_per_kwh": 0.02}), ("ns", {"waiting_loads.policy": "on-arrival"})],
)
def test_it_is_what_an_independent_program_finds(design, values):
    result = vs.run(case("street-night", values), design=design)
    gains = gains_by_rescheduling(result, shares=design != "ns")
    assert gains.max() > 0.1
    assert result.regret().regret.to_numpy() == pytest.approx(gains, abs=1e-3)


def idle_battery(**sections):
    """A battery of 4 kWh that keeps 81% of a round trip, and 2 kW of load in the two dear hours."""
    homes = {"prosumer": ["a", "b"], "load_kw": [2.0, 0], "battery_kwh": [4.0, 0], "battery_kw": 5.0}
    prices = pd.DataFrame({"buy_price": [0.1, 0.3, 0.3], "sell_price": 0.0, "load": [0, 1, 1]})
    battery = {"policy": "idle", "efficiency": 0.81, "initial_soc": 0}
    return street(homes, **{"time": {"profiles": prices}, "battery": battery, "design": "ns"} | sections)


@pytest.mark.parametrize("design", ["ns", "mid-market", "auction", "export-limit"])
def test_an_idle_battery_regrets_the_trade_that_it_missed(design, monkeypatch):
    monkeypatch.setattr(regret, "_MAX_PROSUMER_STEPS", 2)  # so each prosumer gets a program of its own
    table = vs.run(idle_battery(design=design)).regret()
    assert list(table.prosumer) == ["a", "b"]
    assert list(table.regret) == pytest.approx([0.3 * 3.6 - 0.1 * 4 / 0.9, 0], abs=1e-5)


def test_with_one_price_for_the_whole_period_a_battery_has_nothing_to_gain():
    assert vs.run(idle_battery(design="bill-sharing-period")).regret().regret.max() == pytest.approx(0, abs=1e-6)


def test_a_peak_tariff_limits_what_it_could_have_charged():
    """A kW of peak costs 1 in these three hours. So it draws one level in all of them: p + 2 p / 0.81 = 4 / 0.81."""
    time = {"profiles": pd.DataFrame({"load": [0, 1, 1]}, pd.date_range("2025-06-01", periods=3, freq="h"))}
    result = vs.run(idle_battery(time=time, fees={"peak_per_kw_month": 240.0}))
    level_kw = 4 / 2.81
    assert result.regret().regret[0] == pytest.approx(2 + 0.2 * 4 - level_kw - 0.2 * 3 * level_kw, abs=1e-5)


def test_a_generator_that_bids_a_markup_regrets_what_it_withheld():
    class Greedy(vs.ProsumerAgent):
        def observe(self):
            self.bid_markup = 0.04

    home = {"prosumer": ["a"], "load_kw": 9.0, "capacity_kw": 9.0, "cost_linear": 0.12, "cost_quadratic": 0.02}
    scenario = street(home, design="ns")
    assert vs.run(scenario).regret().regret[0] == pytest.approx(0, abs=1e-8)
    assert vs.run(scenario, prosumer_class=Greedy).regret().regret[0] == pytest.approx(0.04**2 / 0.02 / 2, abs=1e-6)


def test_it_is_refused_where_the_tables_cannot_give_it():
    model = vs.MarketModel(idle_battery())
    model.step(capacity_kw=1.0)
    assert "was not run" in refusal(vs.Result.of(model).regret)
    model.run_model()
    assert "set capacity_kw" in refusal(vs.Result.of(model).regret)
    overloaded = vs.compare(street({"prosumer": ["a"], "load_kw": 14.0}), regret=True)
    assert pd.isna(overloaded.table.regret["gs"])
    assert "The regret under GS is not known" in " ".join(overloaded.notes)


def dimmed_car(buy_price, load_kw):
    """A car that needs 22 kWh in three hours, behind a supply of 10 kW."""
    times = pd.date_range("2025-06-01", periods=4, freq="h")
    car = {"prosumer": ["a"], "arrival": str(times[0]), "deadline": str(times[3]), "energy_kwh": 22.0, "max_kw": 11.0}
    profiles = pd.DataFrame({"buy_price": [*buy_price, 0.2], "load": [*load_kw, 0]}, times)
    loads = {"table": pd.DataFrame(car), "policy": "on-arrival"}
    return street({"prosumer": ["a"], "load_kw": 1.0}, design="ns", time={"profiles": profiles}, waiting_loads=loads)


@pytest.mark.parametrize("settle", ["traded", "delivered"])
def test_a_deadline_that_dimming_made_it_miss_is_no_regret(settle):
    result = vs.run(dimmed_car([0.2] * 3, [4, 4, 4]).with_values({"relief.settle": settle}))
    assert result.summary["shortfall_kwh"] == pytest.approx(4, abs=0.01)
    assert result.regret().regret[0] == pytest.approx(0, abs=1e-4)


def test_a_dimmed_prosumer_still_regrets_drawing_in_a_dear_hour():
    """It drew 6, 10 and 6 kW. Only the last hour was not dimmed, so it could have moved 5 kW there."""
    result = vs.run(dimmed_car([0.3, 0.1, 0.2], [4, 0, 0]).with_values({"relief.settle": "delivered"}))
    assert result.regret().regret[0] == pytest.approx(5 * (0.3 - 0.2), abs=1e-3)


@pytest.mark.parametrize(("solar_kw", "load_kw"), [(50.0, 0.0), (0.0, 70.0)])
def test_a_limit_holds_back_only_those_behind_it_and_only_in_its_direction(solar_kw, load_kw):
    """Car a is dimmed throughout, whatever the roof's branch does. Car b could have waited for a cheaper hour."""
    times = pd.date_range("2025-06-01", periods=4, freq="h")
    cars = {"prosumer": [*"ab"], "arrival": str(times[0]), "deadline": str(times[3]), "energy_kwh": [33.0, 11.0]}
    homes = {"prosumer": [*"abc"], "market": [*"uvw"], "solar_kw": [0, 0, solar_kw], "load_kw": [0, 0, load_kw]}
    scenario = street(
        homes,
        [("station", end, 1e-4, kw) for end, kw in zip("uvw", (6, 60, 60), strict=True)],
        design="ns",
        time={"profiles": pd.DataFrame({"buy_price": [0.4, 0.1, 0.1, 0.1]}, times)},
        waiting_loads={"table": pd.DataFrame(cars | {"max_kw": 11.0}), "policy": "on-arrival"},
        relief={"settle": "delivered"},
    )
    assert list(vs.run(scenario).regret().regret) == pytest.approx([0, 11 * 0.3, 0], abs=1e-3)


def test_on_three_phases_a_dimmed_car_has_no_regret_although_the_other_phases_export():
    times = pd.date_range("2025-06-01", periods=4, freq="h")
    car = {"prosumer": ["a"], "arrival": str(times[0]), "deadline": str(times[3]), "energy_kwh": 33.0, "max_kw": 11.0}
    homes = {"prosumer": [*"abc"], "phase": [*"abc"], "solar_kw": [0, 5.0, 5.0]}
    sections = {"waiting_loads": {"table": pd.DataFrame(car), "policy": "on-arrival"}, "relief": {}, "design": "ns"}
    scenario = street(
        homes, [("station", "street", 0.01, 24)], time={"profiles": pd.DataFrame({"load": 1.0}, times)}, **sections
    )
    result = vs.run(scenario.with_values({"grid.unbalanced": True, "grid.zero_sequence_ratio": 2}))
    assert result.summary["shortfall_kwh"] > 8
    assert result.regret().regret[0] == pytest.approx(0, abs=1e-3)
