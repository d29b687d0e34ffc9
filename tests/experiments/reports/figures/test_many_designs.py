"""Figures and tables with a dozen designs, some of which have equal results."""

from dataclasses import replace
from itertools import combinations

import pandas as pd
import pytest
from helpers import CASES, case, command, street
from matplotlib.figure import Figure
from matplotlib.text import Text

import voltshare as vs
from voltshare.experiments.reports.labels import design_style, key_label
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS


@pytest.fixture(scope="module")
def dozen():
    return vs.compare(case("street-rivals", {"time.interval_minutes": 360, "relief": {}}), designs=["all"])


def overprinted(axes):
    axes.figure.draw_without_rendering()
    left, right = axes.get_xlim()
    drawn = [label for label in axes.get_xticklabels() if left <= label.get_position()[0] <= right]
    texts = [text for text in (*axes.texts, *axes.get_yticklabels(), *drawn) if text.get_text()]
    boxes = [(text.get_text(), Text.get_window_extent(text)) for text in texts]
    return [(one[0], other[0]) for one, other in combinations(boxes, 2) if one[1].overlaps(other[1])]


@pytest.mark.parametrize("kind", ["cost", "trade-off", "winners"])
def test_no_text_overprints_another_even_in_half_a_page(dozen, kind):
    axes = Figure((8, 3), layout="constrained").subplots(1, 2)[1]
    dozen.plot(kind, ax=axes)
    assert overprinted(axes) == []


def test_dates_and_the_legend_of_a_series_fit_in_half_a_page():
    days = pd.DataFrame({"load": 1.0}, pd.date_range("2024-06-21", periods=8, freq="6h"))
    axes = Figure((8, 3), layout="constrained").subplots(1, 2)[0]
    vs.run(street({"prosumer": ["a"], "load_kw": 5.0}, time={"profiles": days})).plot("power-series", ax=axes)
    assert overprinted(axes) == []
    assert axes.get_legend().get_window_extent().y0 >= axes.get_window_extent().y1 - 1


def test_designs_with_equal_results_take_turns_on_their_line(dozen):
    lines = {line.get_label(): line for line in dozen.plot("voltage-duration").axes[0].lines}
    equal = [lines[name] for name in ("No sharing (NS)", "Mid-market rate", "Equal key")]
    assert list(equal[0].get_ydata()) == pytest.approx(list(equal[1].get_ydata()), abs=1e-12)  # NS goes in batches
    assert len({line._unscaled_dash_pattern[0] for line in equal}) == 3


def test_each_design_has_its_own_colour_and_a_row_in_the_table(dozen):
    assert len({design_style(name)["color"] for name in BUILT_IN_DESIGNS}) == 14
    assert dozen.to_latex().partition("midrule")[2].count("\\\\\n") == 14 + 1


def test_a_swept_key_may_be_quoted_and_its_axis_is_in_words(tmp_path):
    assert (
        command(
            "sweep", CASES / "curtail", "--out", tmp_path, "--workers", 1, "--set", 'sweep."market.solar_scale"=[1,2]'
        )
        == 0
    )
    assert vs.load_study(tmp_path).plot("loss_kw").axes[0].get_xlabel() == "Solar scale factor"
    assert (key_label("battery.horizon_hours"), key_label("population.load_kw")) == (
        "Battery horizon hours",
        "Load (kW)",
    )


def test_the_command_adds_designs_to_the_usual_rows(tmp_path, capsys):
    assert (
        command("compare", CASES / "plain", "--out", tmp_path / "out", "--design", "auction", "--design", "envelope")
        == 0
    )
    assert {"ns", "ls", "gs", "gs-nvc", "auction", "envelope"} <= {path.name for path in (tmp_path / "out").iterdir()}
    assert "--design auction --design envelope" in (tmp_path / "out" / "report.html").read_text()


def test_a_study_says_that_only_some_of_its_designs_pay_for_curtailed_solar(tmp_path):
    scenario = street({"prosumer": ["a"], "solar_kw": 20.0}, relief={}, sweep={"design": ["ns", "envelope"]})
    vs.sweep(scenario, tmp_path, workers=1)
    assert "nobody is paid for curtailed solar" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["gs-nvc"], "GS-NVC"),
        (["gs-nvc", "inverter-curves"], "GS-NVC and Inverter curves"),
        (["ns", "gs-nvc", "inverter-curves"], "NS, GS-NVC and Inverter curves"),
    ],
)
def test_the_finding_names_the_insecure_designs_in_a_whole_sentence(dozen, labels, names):
    table = dozen.table.assign(status="solved")
    table.loc[labels, "status"] = "violated"
    assert f". A limit is broken under {names}.</p>" in replace(dozen, table=table)._repr_html_()
