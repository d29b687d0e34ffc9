"""Paybacks, and who pays for them."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, command, refusal, street

import voltshare as vs
from voltshare.experiments.studies.capital_costs import annuity_factor
from voltshare.experiments.studies.jobs import StudyJob

# Half of the day is sunny. Both homes draw 1 kW throughout.
DAY = pd.DataFrame({"solar": [1.0] * 12 + [0.0] * 12, "load": 1.0})
ROOF = pd.DataFrame({"prosumer": ["a"], "solar_kw": [3.0]})
STORE = pd.DataFrame({"prosumer": ["a"], "battery_kwh": [6.0], "battery_kw": [3.0]})
LINE = (("station", "street", 1e-4, 500.0),)


def two_homes(table, solar_kw=0.0, profiles=DAY, **sections):
    homes = {"prosumer": ["a", "b"], "load_kw": 1.0, "solar_kw": [solar_kw, 0.0]}
    sections = {"time": {"profiles": profiles} | sections.pop("time", {}), "adoption": {"table": table}} | sections
    return street(homes, sections.pop("lines", LINE), **sections)


def by_prosumer(appraisal):
    return appraisal.prosumers.set_index(["design", "prosumer"])


def noted(appraisal, words):
    return any(words in note for note in appraisal.notes)


def seasons(days):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {"solar": np.outer(rng.random(days), [0, 0.6, 1, 0]).ravel(), "load": rng.random(4 * days) + 0.5}
    )


def test_a_roof_agrees_with_a_sum_by_hand():
    appraisal = vs.appraise(two_homes(ROOF), designs=["ns", "mid-market"])
    rows, sunny_h = by_prosumer(appraisal), 12 * 365
    alone, sharing = sunny_h * (0.2 + 2 * 0.05), sunny_h * (0.2 + 0.125 + 0.05)
    assert list(rows.yearly_saving) == pytest.approx([alone, 0, sharing, sunny_h * 0.075], abs=1e-6)
    assert list(rows.capital_cost) == [3900, 0, 3900, 0]
    assert list(rows.payback_years) == pytest.approx([3900 / alone, np.nan, 3900 / sharing, np.nan], nan_ok=True)
    assert rows.yearly_gain["ns", "a"] == pytest.approx(alone - 3900 / sum(1.04**-year for year in range(1, 26)))
    groups = appraisal.groups.set_index(["design", "group"])
    assert groups.saving_over_ns["mid-market", "solar"] == pytest.approx(sharing - alone)
    assert list(groups.better_off.xs("no equipment", level="group")) == [0, 1]
    assert noted(appraisal, "covers one day, and its savings are scaled to a year")


def test_a_battery_with_wear_agrees_with_a_sum_by_hand():
    battery = {"efficiency": 0.81, "initial_soc": 0.0, "wear_per_kwh": 0.02}
    prices = {"battery_per_kwh": 400.0, "battery_years": 10.0, "discount_rate": 0.0}
    (row, _) = vs.appraise(
        two_homes(STORE, 3.0, battery=battery, investment=prices), designs="ns"
    ).prosumers.itertuples()
    saving = 365 * (6 * 0.9 * (0.2 - 0.02) - 6 / 0.9 * 0.05)
    assert (row.yearly_saving, row.payback_years, row.yearly_gain) == pytest.approx(
        (saving, 2400 / saving, saving - 240)
    )
    assert (row.adopted, row.group) == ("battery", "solar and battery")


def test_the_charge_that_a_battery_starts_with_is_not_a_saving():
    appraisal = vs.appraise(two_homes(STORE, market={"sell_price": 0.2}), designs="ns")
    row = by_prosumer(appraisal).loc["ns", "a"]
    assert (row.yearly_saving, row.yearly_bill_saving) == pytest.approx((0, 365 * 3 * 0.9**0.5 * 0.2), abs=1e-6)
    assert row.payback_years > 1e6
    assert noted(appraisal, "are in no bill")
    assert noted(vs.appraise(two_homes(STORE), designs="ns"), "Set battery.initial_soc = 0")
    assert noted(appraisal, "one without solar earns nothing")


def test_recovery_shifts_the_networks_costs_to_the_home_without_solar():
    """Of 48 kWh a day, 36 are still bought. So the network's 0.06 rises to 0.08."""
    fees = {"utility_per_kwh": 0.06, "recover": "per-kwh"}
    appraisal = vs.appraise(two_homes(ROOF, fees=fees), designs="ns")
    assert by_prosumer(appraisal).yearly_saving["ns", "b"] == pytest.approx(-8760 * 0.02)
    row = appraisal.table.loc["ns"]
    assert (row.surcharge, row.network_gain) == pytest.approx((0.02, 0), abs=0.01)
    assert appraisal.groups.set_index("adopted").worse_off["nothing"] == 1
    unrecovered = vs.appraise(two_homes(ROOF, fees={"utility_per_kwh": 0.06}), designs="ns").table.loc["ns"]
    assert (unrecovered.others_saving, unrecovered.network_gain) == pytest.approx((0, -4380 * 0.06), abs=0.01)


def test_the_parties_gains_add_up_to_what_two_runs_show():
    adoption = {"adoption.solar_share": 1.0, "adoption.solar_kw": 25, "adoption.battery_share": 0.5}
    loads = {"waiting_loads.car_share": 0.5, "waiting_loads.car_kwh": 200, "relief.settle": "delivered"}
    fees = {"fees.peak_per_kw_month": 2.0, "fees.utility_per_kwh": 0.05, "battery.wear_per_kwh": 0.02}
    scenario = case("street-rush", {"time.steps": 30} | adoption | loads | fees)
    appraisal = vs.appraise(scenario, designs=["gs", "day-ahead"], stages=1)
    for design, row in appraisal.table.iterrows():
        before, after = (vs.run(scenario.with_values({"adoption.progress": at}), design=design) for at in (0, 1))
        assert before.summary["unserved_cost"] > 0 != after.summary["carried_cost"]
        assert row.total_saving == pytest.approx(292 * (before.summary["total_cost"] - after.summary["total_cost"]))
        assert row.yearly_saving + row.others_saving + row.operator_gain + row.network_gain == pytest.approx(
            row.total_saving
        )
        on_bills = by_prosumer(appraisal).yearly_bill_saving[design]
        assert list(on_bills) == pytest.approx(list(292 * (before.bills.cost - after.bills.cost)))


def test_later_roofs_lengthen_the_first_ones_payback_only_in_a_market():
    homes = {"prosumer": list("abcdefgh"), "load_kw": 1.0}
    scenario = street(homes, LINE, time={"profiles": DAY}, adoption={"solar_share": 1.0, "solar_kw": 3})
    appraisal = vs.appraise(scenario, designs=["ns", "mid-market"])
    stages = appraisal.stages[appraisal.stages.adopted == "solar"].set_index("design")
    assert list(stages.adopter_share["ns"]) == [0.25, 0.5, 0.75, 1]
    # Each roof has 2 kW to spare, of which the homes without solar take 2, 1, 1/3 and 0.
    saving = 4380 * (0.3 + 0.075 * np.array([2, 1, 1 / 3, 0]))
    assert list(stages.first_payback_years["mid-market"]) == pytest.approx(list(3900 / saving))
    assert list(stages.first_payback_years["ns"]) == pytest.approx([3900 / 1314] * 4)
    assert list(appraisal.plot().axes[0].lines[1].get_ydata()) == pytest.approx(list(3900 / saving))


def test_the_intervals_of_sampled_days_cover_the_whole_run_with_recovery_too():
    fees = {"utility_per_kwh": 0.06, "recover": "per-kwh"}
    scenario = two_homes(ROOF, profiles=seasons(365), time={"interval_minutes": 360}, fees=fees)
    whole = vs.appraise(scenario, designs="ns")
    assert not noted(whole, "scaled to a year")
    assert "yearly_saving_low" not in whole.prosumers
    truth, covered, errors, widths = whole.prosumers.yearly_saving, [], [], []
    for seed in range(8):
        sample = vs.appraise(scenario.with_values({"time.sample_days": 12, "time.sample_seed": seed}), designs="ns")
        rows = sample.prosumers
        covered.append((rows.yearly_saving_low < truth) & (truth < rows.yearly_saving_high))
        assert rows.payback_years_low[0] == pytest.approx(3900 / rows.yearly_saving_high[0])
        errors.append(abs(rows.yearly_saving - truth))
        widths.append(rows.yearly_saving_high - rows.yearly_saving)
    assert np.sum(covered, axis=0).min() >= 7
    assert (np.mean(widths, axis=0) < 6 * np.mean(errors, axis=0)).all()  # about 3.5 times is right for 12 days


def test_draws_are_paired_and_their_spread_gives_the_interval():
    scenario = two_homes(ROOF, monte_carlo={"draws": 3, "load_sigma": 0.3, "solar_sigma": 0.2})
    rows = vs.appraise(scenario, designs="ns").prosumers
    singly = [vs.appraise(scenario.with_values({"draw": draw}), designs="ns").prosumers for draw in range(3)]
    savings = np.array([table.yearly_saving[0] for table in singly])
    assert list(rows.yearly_saving) == pytest.approx([savings.mean(), 0])
    assert rows.yearly_saving_high[0] == pytest.approx(savings.mean() + 4.303 * savings.std(ddof=1) / 3**0.5, rel=1e-4)


def test_a_design_is_left_out_if_one_of_its_runs_finds_no_surcharge(tmp_path):
    """The roof covers both homes all day, so under sharing nothing is bought on which to charge."""
    scenario = two_homes(ROOF, 1.0, DAY.assign(solar=1.0), fees={"utility_per_kwh": 0.06, "recover": "per-kwh"})
    scenario = scenario.with_values({"market.load_scale": 1.5})
    appraisal = vs.appraise(scenario, designs=["ns", "mid-market"], out=tmp_path / "out")
    assert list(appraisal.runs.surcharge.isna()) == [False, False, False, True]
    assert list(appraisal.table.index) == list(appraisal.prosumers.design.unique()) == ["ns"]
    assert noted(appraisal, "cannot be set against one without")
    assert command("appraise", tmp_path / "out", "--out", tmp_path / "out") == 3


def test_the_capital_of_drawn_adopters_does_not_widen_the_interval_of_their_payback():
    """Without load, every kW of solar earns the same, so every draw has the same payback."""
    sections = {"adoption": {"solar_share": 0.5}, "monte_carlo": {"draws": 4, "fresh_adopters": True}}
    appraisal = vs.appraise(two_homes(None, market={"load_scale": 0.0}, **sections), designs="ns")
    row, gains = appraisal.table.loc["ns"], appraisal.prosumers.query("adopted == 'solar'").yearly_gain
    assert row.yearly_saving_high > 1.1 * row.yearly_saving
    assert (row.payback_years_low, row.payback_years_high) == pytest.approx([1300 / (4380 * 0.05)] * 2)
    assert row.yearly_gain_high == pytest.approx(gains.mean() + 3.182 * gains.std() / 2, rel=1e-3)


def test_groups_that_only_some_draws_have_add_up_to_the_whole():
    homes = {"prosumer": list("abcdef"), "load_kw": [1.0, 2, 3, 1, 2, 3]}
    sections = {"adoption": {"solar_share": 0.34, "battery_share": 0.34}, "time": {"profiles": DAY}}
    scenario = street(homes, LINE, monte_carlo={"draws": 8, "fresh_adopters": True}, **sections)
    appraisal = vs.appraise(scenario, designs="ns", stages=2)
    groups, members = appraisal.groups.set_index("adopted"), appraisal.prosumers.groupby("adopted")
    assert 0 < groups.prosumers["solar and battery"] < 1
    assert groups.prosumers.to_dict() == pytest.approx((members.size() / 8).to_dict())
    for name in ("capital_cost", "yearly_saving", "yearly_gain"):
        assert groups[name].to_dict() == pytest.approx(members[name].mean().to_dict())
    assert (groups.better_off + groups.worse_off <= groups.prosumers).all()
    assert appraisal.stages.progress.is_monotonic_increasing
    assert (appraisal.stages.groupby("progress").adopter_share.nunique() == 1).all()


def test_drawn_first_adopters_stay_the_same_and_a_group_of_one_draw_has_no_interval():
    homes = {"prosumer": list("abcdefgh"), "load_kw": [1.0, 2, 3, 4, 1, 2, 3, 4]}
    sections = {"adoption": {"solar_share": 0.5, "battery_share": 0.125}, "time": {"profiles": DAY}}
    appraisal = vs.appraise(
        street(homes, LINE, monte_carlo={"draws": 3, "fresh_adopters": True, "seed": 2}, **sections), designs="ns"
    )
    stages = appraisal.stages[appraisal.stages.adopted.str.startswith("solar")]
    for _, paybacks in stages.groupby("adopted").first_payback_years:  # under NS, later adopters change nothing
        assert list(paybacks) == pytest.approx([paybacks.iloc[0]] * len(paybacks))
    draws_with_group = appraisal.prosumers.groupby("adopted").draw.nunique()
    assert set(draws_with_group) >= {1, 3}
    assert appraisal.groups.set_index("adopted").yearly_saving_low.isna().to_dict() == (draws_with_group == 1).to_dict()


def test_under_a_peak_tariff_no_day_can_be_left_out():
    profiles = pd.DataFrame({"solar": [20.0] + [1.0] * 39, "load": 1.0})
    sections = {"time": {"interval_minutes": 1440}, "lines": (("station", "street", 1e-4, 10.0),)}
    appraisal = vs.appraise(
        two_homes(ROOF, profiles=profiles, fees={"peak_per_kw_month": 5.0}, **sections), designs="gs"
    )
    assert appraisal.table.empty
    assert noted(appraisal, "GS is left out")


def test_a_run_that_fails_is_not_called_a_day_without_a_clearing():
    class Faulty(vs.ProsumerAgent):
        def observe(self):
            if self.solar_kw and self.model.case.config.design == "ls":
                raise ValueError("my fault")

    appraisal = vs.appraise(two_homes(ROOF), designs=["ns", "ls"], prosumer_class=Faulty)
    assert list(appraisal.table.index) == ["ns"]
    assert "no appraisal under LS, as some of the runs failed" in appraisal._repr_html_()
    assert noted(appraisal, "my fault")
    assert not noted(appraisal, "without a clearing")


def test_load_that_agents_give_up_is_noted():
    class Thrifty(vs.ProsumerAgent):
        def observe(self):
            if self.solar_kw:
                self.load_kw /= 2

    assert noted(
        vs.appraise(two_homes(ROOF), designs="ns", prosumer_class=Thrifty), "no value on load that agents gave"
    )


def test_a_yield_that_comes_from_meters_is_stated_and_doubted():
    hours = pd.date_range("2025-06-02", periods=24, freq="h")
    meters = {"solar_kw": pd.DataFrame({"time": hours, "b": 4.0 * ((hours.hour >= 9) & (hours.hour < 15))})}
    homes = {"prosumer": ["a", "b"], "load_kw": 1.0, "solar_peak_kw": [0, 8.0]}
    appraisal = vs.appraise(street(homes, LINE, time=meters, adoption={"table": ROOF}), designs="ns")
    assert noted(appraisal, f"yields {365 * 6 * 4 / 8:,.0f} kWh per kW and year")
    assert "estimated from meters, and may be far off" in appraisal._repr_html_()


def test_swept_stages_are_run_as_given():
    homes = {"prosumer": list("abcdefghij"), "load_kw": 1.0}
    sections = {"adoption": {"solar_share": 1.0}, "sweep": {"adoption.progress": [0.8, 0.1], "design": ["ls"]}}
    appraisal = vs.appraise(street(homes, LINE, time={"profiles": DAY}, **sections))
    assert list(appraisal.runs["adoption.progress"]) == [0, 0.1, 0.8]
    assert appraisal.table.adopters["ls"] == appraisal.equipment.adopted_solar_kw.gt(0).sum() == 8


def test_adopters_that_are_drawn_anew_have_a_row_for_each_draw():
    sections = {"adoption": {"solar_share": 0.5}, "monte_carlo": {"draws": 4, "fresh_adopters": True}}
    appraisal = vs.appraise(two_homes(None, **sections), designs="ns")
    adopters = appraisal.prosumers[appraisal.prosumers.adopted == "solar"]
    assert list(adopters.draw) == [0, 1, 2, 3]
    assert appraisal.table.payback_years["ns"] == pytest.approx(
        adopters.capital_cost.sum() / adopters.yearly_saving.sum()
    )


@pytest.mark.parametrize(("bright_days", "is_appraised"), [(1, True), (3, False)])
def test_days_without_a_clearing_are_left_out_for_all_or_else_their_design_is(bright_days, is_appraised):
    profiles = pd.DataFrame({"solar": [20.0] * bright_days + [1.0] * (40 - bright_days), "load": 1.0})
    weak_line = (("station", "street", 1e-4, 10.0),)
    scenario = two_homes(ROOF, profiles=profiles, time={"interval_minutes": 1440}, lines=weak_line)
    appraisal = vs.appraise(scenario, designs="gs")
    assert noted(appraisal, "2.5% of the days" if is_appraised else "GS is left out, as 7.5% of the days")
    assert len(appraisal.table) == is_appraised
    if is_appraised:
        assert appraisal.table.total_saving["gs"] == pytest.approx(8760 * 0.45, rel=1e-3)


def test_it_resumes_takes_other_prices_on_the_same_runs_and_does_not_depend_on_workers(tmp_path, monkeypatch):
    scenario, out = two_homes(ROOF, monte_carlo={"draws": 2, "load_sigma": 0.3}), tmp_path / "appraisal"

    def stop_early(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vs.appraise(scenario, out=out, progress=stop_early)
    assert len(vs.load_study(out).runs) == 5
    resumed = vs.appraise(scenario, out=out, workers=2)
    pd.testing.assert_frame_equal(resumed.prosumers, vs.appraise(scenario).prosumers)
    monkeypatch.delattr(StudyJob, "do")
    assert command("appraise", out, "--out", out, "--set", "investment.solar_per_kw=650", "--workers", "1") == 0
    assert list(pd.read_csv(out / "appraisal.csv").payback_years) == pytest.approx(
        list(resumed.table.payback_years / 2)
    )
    assert "figures/payback" in (out / "report.html").read_text()
    assert r"\toprule" in resumed.to_latex()


def test_a_scenario_with_nothing_to_appraise_is_refused():
    assert "Add [adoption]" in refusal(vs.appraise, "lv-day")
    only_batteries = two_homes(ROOF).with_values({"adoption.appraised": "battery"})
    assert "nobody adopts a battery" in refusal(vs.appraise, only_batteries)
    assert "stages is 0" in refusal(vs.appraise, two_homes(ROOF), stages=0)
    assert noted(vs.appraise(two_homes(ROOF, sweep={"market.buy_price": [0.2, 0.3]}), designs="ns"), "does not sweep")


def test_an_annuity_repays_its_capital():
    assert sum(annuity_factor(0.07, 12) / 1.07**year for year in range(1, 13)) == pytest.approx(1)
