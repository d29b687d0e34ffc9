import doctest
import re
import runpy
import sys

import nbclient
import nbformat
import pytest
from helpers import ROOT

import voltshare as vs

SHOWS = {
    "quickstart": lambda names: names["result"].status == "solved",
    "arrays": lambda names: names["outcome"].status == "solved",
    "own_agent": lambda names: names["thrifty"].summary["prosumer_cost"] < names["plain"].summary["prosumer_cost"],
    "own_method": lambda names: (
        names["comparison"].table.loss_kw["gs:uniform"] > names["comparison"].table.loss_kw["gs"]
    ),
    "extend_misocp": lambda names: max(map(abs, names["shared_kw"])) == pytest.approx(5),
    "monte_carlo": lambda names: list(names["study"].outcomes.p_violation) == [0, 0, 1],
    "cost_objective": lambda names: (
        names["tables"]["cost"].share_of_gain["gs"] > names["tables"]["loss"].share_of_gain["gs"]
    ),
    "batteries": lambda names: min(names["costs"], key=names["costs"].get) == "look-ahead",
    "forecast_risk": lambda names: names["study"].outcomes.p_violation.diff()[1] < -0.2,
    "hosting_capacity": lambda names: 0.5 < names["capacity"]["idle"] < names["capacity"]["bid"] < 1,
    "three_phases": lambda names: (names["capacity"].balanced > 1.2 * names["capacity"].three_phases).all(),
    "network_fees": lambda names: (
        (report := (names["study"].folder / "report.html").read_text()).count("<li>LS stops paying between a fee") == 1
        and report.count("<li>GS stops paying between a fee") == 1
        and "When does sharing pay?" in report
        and names["income"].ls[0.0] < names["income"].ns[0.0] == pytest.approx(names["income"].ls[0.32], rel=1e-3)
    ),
    "reinforcement_learning": lambda names: names["curve"][-1] > 1.5 * names["truthful"] > 0,
    "own_design": lambda names: (
        names["comparison"].table.social_cost["small-first"]
        == pytest.approx(names["comparison"].table.social_cost["mid-market"])
    ),
    "own_device": lambda names: (
        names["heated"].summary["curtailed_kwh"] < names["plain"].summary["curtailed_kwh"]
        and names["heated"].prosumers.heat_kwh.between(-1e-9, 8 + 1e-9).all()
    ),
    "withholding_market": lambda names: (
        (imbalance_kw := names["outcomes"].imbalance_kw)["HidesSupply"] > 1 > imbalance_kw["HoldsSupplyBack"] == 0
    ),
    "volt_var": lambda names: (
        names["results"]["With volt-var"].summary["curtailed_kwh"]
        < 0.9 * names["results"]["Without control"].summary["curtailed_kwh"]
    ),
    "mosaik_heat_pumps": lambda names: names["following"] < names["plain"],
    "learning_prosumer": lambda names: (
        (gain := names["gains"].gain).is_monotonic_decreasing and gain[2] > 100 * gain[100]
    ),
}
RELEASED = ROOT / "tests" / "released" / "examples-0.2"  # as released, each beside what it printed then
CORRECTED = {"batteries", "hosting_capacity", "own_device"}  # since then; see docs/reference/upgrading.md


def distinct(pattern):
    """The release's examples, and those of today's that differ from them."""
    paths = [*sorted((ROOT / "examples").glob(pattern)), *sorted(RELEASED.glob(pattern))]
    by_content = {path.read_bytes(): path for path in paths}
    return [pytest.param(path, id=f"{path.parent.name}/{path.stem}") for path in by_content.values()]


def numbers_in(text):
    """Without the row numbers of tables, which move when rows are added."""
    text = re.sub(r"(?m)^\d+ ", "", text)
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?(?:e-?\d+)?", text)]


def against_the_planner(tables):
    """As docs/reference/upgrading.md says to get the shares that were printed before there was hindsight."""
    text = ""
    for table in tables.values():
        gain = table.social_cost["ns"] - table.social_cost
        table = table.assign(share_of_gain=gain / gain["planner"]).drop("hindsight")
        text += f"{table[['loss_kw', 'social_cost', 'share_of_gain']]}\n"
    return text


@pytest.mark.parametrize("path", distinct("*.py"))
@pytest.mark.long
def test_the_example_shows_what_it_says_and_prints_what_it_did_when_released(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.stem, *["2"] * (path.stem == "reinforcement_learning")])  # rounds
    monkeypatch.setenv("COLUMNS", "120")
    names = runpy.run_path(str(path), run_name="__main__")
    assert SHOWS[path.stem](names)
    printed = against_the_planner(names["tables"]) if path.stem == "cost_objective" else capsys.readouterr().out
    if path.stem == "own_method":  # the planner had no bills then
        printed = re.sub(r"(?m)^(planner +solved +)\S+", r"\1", printed)
    if path.parent == RELEASED and path.stem not in CORRECTED:
        then = numbers_in(path.with_suffix(".txt").read_text())
        assert numbers_in(printed) == pytest.approx(then, rel=1e-4, abs=1e-5)


def test_every_public_name_loads():
    assert [getattr(vs, name).__name__ for name in vs.__all__] == vs.__all__


@pytest.mark.parametrize("name", vs.__all__)
def test_help_gives_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(vs, name).__doc__, {"vs": vs}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("path", distinct("*.ipynb"))
@pytest.mark.long
def test_the_notebook_runs_and_shows_tables_and_figures(path, tmp_path):
    pytest.importorskip("simbench")
    notebook = nbformat.read(path, 4)
    # First, before anything has loaded pyplot.
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import voltshare\nvoltshare.run('ieee123').plot('voltage')"))
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [
        {kind for output in cell.outputs for kind in output.get("data", ())}
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]
    assert ["image/png" in kinds for kinds in shown] == [True, False, True, False, True]
    assert "text/html" in shown[1] & shown[3]
    assert (tmp_path / "thesis-figure.pdf").exists()
