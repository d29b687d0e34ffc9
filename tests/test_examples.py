import runpy
import sys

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
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_the_example_shows_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    assert SHOWS[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__"))


def test_every_public_name_loads():
    assert [getattr(vs, name).__name__ for name in vs.__all__] == vs.__all__
