"""A report leads with its answer, ranks its notes, and has figures that fit a journal's column."""

import html
from itertools import combinations

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import voltshare as vs
from voltshare.experiments.reports.figures.report_figures import comparison_report_figures
from voltshare.experiments.reports.labels import design_style
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS
from voltshare.notes import RankedNotes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "out"
    vs.compare(vs.load_scenario("solar-street", {"time.interval_minutes": 240}), out=out)
    return out


def test_the_page_gives_the_answer_then_the_warnings_and_ends_with_the_assumptions(folder):
    page = html.unescape((folder / "report.html").read_text())
    in_order = [
        "has the least total cost",
        "What could change this conclusion",
        "The result includes that plan's gain",
        "The designs side by side",
        "Which design costs least?",
        "Assumptions",
        "The grid is taken as balanced",
    ]
    places = [page.index(text) for text in in_order]
    assert places == sorted(places)
    assert page.count("The result includes that plan's gain") == 1


def test_notes_keep_their_rank_when_a_comparison_is_read_back(folder):
    warnings, assumptions = RankedNotes.from_notes(vs.load_comparison(folder).notes)
    assert any("that plan's gain" in note for note in warnings)
    assert any("taken as balanced" in note for note in assumptions)


def test_each_figure_has_its_files_and_fits_a_column_with_its_legend(folder):
    for planned in comparison_report_figures(vs.load_comparison(folder)):
        assert {path.suffix for path in (folder / "figures").glob(f"{planned.name}.*")} == {".pdf", ".png", ".tex"}
        figure = planned.draw()
        figure.draw_without_rendering()
        assert figure.get_figwidth() == 3.5
        assert figure.axes[0].has_data()
        for legend in figure.legends:
            assert legend.get_window_extent().width <= figure.bbox.width


def cie_lab(colour):
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]) @ linear
    x, y, z = np.cbrt(xyz / [0.9505, 1, 1.089])
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def test_the_colours_of_any_two_designs_can_be_told_apart():
    colours = [cie_lab(design_style(name)["color"]) for name in BUILT_IN_DESIGNS]
    assert min(np.linalg.norm(one - other) for one, other in combinations(colours, 2)) > 25


def street_study(**sections):
    population = {"prosumers_per_market": 2, "load_kw": [1, 2], "solar_kw": [3, 6], "capacity_kw": 0}
    return {"grid": {"source": "lv-street", "v_max_pu": 1.04}, "population": population} | sections


@pytest.mark.parametrize("buy_prices", [[0.1, 0.3], [0.3, 0.1]])
def test_stacked_panels_show_money_in_the_unit_of_their_label(tmp_path, buy_prices):
    sweep = {"design": ["ns"], "market.load_scale": [0.8, 0.9, 1.0], "market.buy_price": buy_prices}
    scenario = street_study(sweep=sweep, time={"steps": 1, "interval_minutes": 60_000})
    scenario["population"] |= {"prosumers_per_market": 1, "load_kw": [3, 4], "solar_kw": [0, 1]}
    study = vs.sweep(scenario, tmp_path)
    assert study.runs.total_cost.min() < 1e4 < study.runs.total_cost.max()
    figure = study.plot("total_cost")
    assert "(1,000 MU" in figure.get_supylabel()
    assert [(axes.get_ylabel(), axes.yaxis.get_major_formatter()(5000, 0)) for axes in figure.axes] == [("", "5")] * 2


def test_the_risk_map_shows_the_hardest_case_and_names_the_runs_that_did_not_clear(tmp_path):
    sweep, draws = {"market.solar_scale": [0.5, 1, 4]}, {"draws": 2, "solar_sigma": 0.1}
    vs.sweep(street_study(sweep=sweep, monte_carlo=draws), tmp_path)
    caption = (tmp_path / "figures" / "risk-map.tex").read_text()
    assert "0.5" not in caption
    assert "No run that cleared breaks a voltage limit. That leaves out 2 of 6 runs" in caption


def test_a_resumed_study_drops_the_figures_of_its_earlier_report_and_keeps_a_users(tmp_path):
    scenario = street_study(monte_carlo={"draws": 1, "solar_sigma": 0.1})
    vs.sweep(scenario, tmp_path)
    page, outdated, mine = tmp_path / "report.html", tmp_path / "figures/shed_kwh.png", tmp_path / "figures/mine.png"
    page.write_text(page.read_text() + "figures/shed_kwh.pdf")
    outdated.touch()
    mine.touch()
    vs.sweep(vs.load_scenario(scenario, {"monte_carlo.draws": 2}), tmp_path)
    assert (outdated.exists(), mine.exists(), (tmp_path / "figures/total_cost.png").exists()) == (False, True, True)


def test_a_comparison_that_leaves_out_a_step_says_so_in_its_finding_table_and_captions(tmp_path):
    scenario = vs.load_scenario("solar-street", {"time.interval_minutes": 240, "relief.curtailment": "none"})
    vs.compare(scenario, out=tmp_path / "out")
    assert "secure in the compared steps" in (tmp_path / "out/report.html").read_text()
    for name in ("comparison.tex", "figures/cost.tex", "figures/voltage.tex"):
        assert "only 5 of 6 steps" in (tmp_path / "out" / name).read_text()
