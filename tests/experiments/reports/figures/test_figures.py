import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ROOT, case, refusal
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import voltshare as vs
from voltshare.experiments.reports.figures import catalogue, comparison_figures, drawing

SCALES, DESIGNS = [0.5, 1.0, 1.5], ["ns", "ls", "gs", "gs-nvc"]


@pytest.fixture(scope="module")
def street():
    return vs.compare(vs.load_scenario("solar-street", {"time.interval_minutes": 120.0}))


def lines(axes):
    return {line.get_label(): line for line in axes.lines if "(" in line.get_label()}


def test_every_named_plot_draws_into_the_users_axes_and_is_documented(street):
    page = (ROOT / "docs" / "studies" / "figures.md").read_text()
    for source, kinds in (
        (vs.run(street.scenario, design="day-ahead"), ["day-ahead-prices", "network-charges"]),
        (street.results["gs"], catalogue.RUN_PANELS),
        (street, comparison_figures.PANELS),
    ):
        for kind in (
            kinds if isinstance(kinds, list) else kinds.keys() - {"violations", "day-ahead-prices", "network-charges"}
        ):
            axes = (figure := Figure()).subplots()
            assert source.plot(kind, ax=axes) is figure
            assert axes.has_data()
            assert f"`{kind}`" in page
    assert "Did you mean 'voltage'" in refusal(street.plot, "voltag")


def test_a_plot_takes_its_step(street):
    result = street.results["gs"]
    (line,) = lines(result.plot("voltage", step=3).axes[0]).values()
    assert list(line.get_ydata()) == list(result.buses.query("step == 3").v_pu)
    assert "12" in refusal(result.plot, "voltage", step=12)


def test_a_sweep_is_a_line_for_each_design_in_its_own_colour_with_no_bands(street, tmp_path):
    study = vs.sweep(
        case("curtail", {"sweep": {"design": DESIGNS[::-1], "market.solar_scale": SCALES}}), tmp_path / "out"
    )
    axes = study.plot("curtailed_kwh").axes[0]
    drawn, compared = lines(axes), lines(street.plot("voltage").axes[0])
    assert len(drawn) == 4
    assert not axes.collections
    assert {name: to_hex(line.get_color()) for name, line in drawn.items()} == {
        name.removesuffix("†"): to_hex(line.get_color()) for name, line in compared.items()
    }
    expected = study.runs.query("design == 'gs'")[["market.solar_scale", "curtailed_kwh"]]
    np.testing.assert_allclose(drawn["Global sharing (GS)"].get_xydata(), expected)
    counts = study.runs.query("design == 'gs-nvc'")[["market.solar_scale", "voltage_violations"]]
    assert any(np.array_equal(line.get_xydata(), counts) for line in study.plot("voltage_violations").axes[0].lines)


def test_draws_get_bands_and_rounding_does_not_fill_the_axis(tmp_path):
    values = {"sweep": {"market.solar_scale": SCALES}, "monte_carlo.draws": 3, "monte_carlo.solar_sigma": 0.1}
    axes = vs.sweep(case("curtail", values), tmp_path / "out").plot("v_max_pu").axes[0]
    assert len(axes.collections) == 1
    assert np.ptp(axes.get_ylim()) > 0.01


def test_notes_are_grouped_and_money_has_a_unit_and_a_period(street):
    assert len([note for note in street.notes if "steps break the upper voltage limit" in note]) == 1
    assert "EUR per day" in street.to_latex()
    assert "\\toprule" in street.to_latex()
    assert "<table" in street._repr_html_()


def test_who_pays_more_under_global_than_local_sharing():
    bills = vs.compare("lv-day")
    extra = [bills.results[name].prosumers.groupby("prosumer").cost.sum() for name in ("gs", "ls")]
    assert (extra[0] > extra[1] + 1e-4).sum() == 33
    assert "33, by up to" in bills._repr_html_()


def test_compare_says_when_global_sharing_falls_far_short_of_the_planner():
    comparison = vs.compare("ieee123-dear")
    assert "falls far short" in comparison.notes[0]
    held, free = (comparison.results[name].markets.sharing_price for name in ("gs", "gs-nvc"))
    assert (held - free).abs().max() > 0.01  # on ieee123, every price is within 0.001 of the floor


def test_results_of_the_first_release_are_drawn_and_saved_again(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "old")
    result, study = vs.load_result(stored / "run"), vs.load_study(stored / "study")
    result.save(tmp_path / "again")
    assert vs.load_result(tmp_path / "again").summary == result.summary
    assert study.plot().axes
    assert "<table" in study._repr_html_()
    assert "\\toprule" in study.to_latex()


def chinese_figure():
    lines = pd.read_csv(CASES / "plain" / "branches.csv").astype({"to_bus": str}).replace({"to_bus": {"4": "变电站"}})
    markets = pd.read_csv(CASES / "plain" / "markets.csv").astype({"bus": str}).replace({"bus": {"4": "变电站"}})
    return vs.run(case("plain", {"grid.source": lines, "market.markets": markets})).plot("voltage-map")


def test_names_use_an_installed_font_that_has_them():
    family = drawing._font_with(frozenset(map(ord, "变电站")))
    if family is None:
        pytest.skip("needs a font with Chinese letters")
    assert [text.get_fontfamily()[-1] for text in chinese_figure().axes[0].texts if text.get_text() == "变电站"] == [
        family
    ]


def test_without_such_a_font_the_figure_says_so(monkeypatch):
    monkeypatch.setattr(drawing, "_installed_fonts", dict)
    with pytest.warns(UserWarning, match="no installed font"):
        assert chinese_figure().texts[0].get_text() == drawing.MISSING_FONT_NOTE
