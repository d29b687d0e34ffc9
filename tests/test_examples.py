import doctest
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
    "own_device": lambda names: (
        names["heated"].summary["curtailed_kwh"] < names["plain"].summary["curtailed_kwh"]
        and names["heated"].prosumers.heat_kwh.between(-1e-9, 8 + 1e-9).all()
    ),
    "learning_prosumer": lambda names: (
        (gain := names["gains"].gain).is_monotonic_decreasing and gain[2] > 100 * gain[100]
    ),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_the_example_shows_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    assert SHOWS[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__"))


def test_every_public_name_loads():
    assert [getattr(vs, name).__name__ for name in vs.__all__] == vs.__all__


@pytest.mark.parametrize("name", vs.__all__)
def test_help_gives_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(vs, name).__doc__, {"vs": vs}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed


def test_the_notebook_runs_and_shows_tables_and_figures(tmp_path):
    pytest.importorskip("simbench")
    notebook = nbformat.read(ROOT / "examples" / "real_feeder.ipynb", 4)
    # First, before anything has loaded pyplot.
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import voltshare\nvoltshare.run('ieee123').plot('voltage')"))
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [
        {kind for output in cell.outputs for kind in output.get("data", ())}
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]
    assert ["image/png" in kinds for kinds in shown] == [True, False, True, False, True]
    assert "text/html" in shown[1] & shown[3] and (tmp_path / "thesis-figure.pdf").exists()
