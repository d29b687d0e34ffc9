"""Exports as utilities and portals write them. tests/inputs/exports/README.md describes their form."""

import json
import shutil

import pytest
from helpers import ROOT, pasted, refusal

import voltshare as vs

CASES = sorted(
    path.parent
    for folder in ("exports", "files")
    for path in (ROOT / "tests" / "inputs" / folder).glob("*/expected.json")
    if not path.parent.name.startswith("dss-")
)
TRUE_ADVICE = {"mapping-drops-unit-kwh": "(kWh, not kW)", "meter-case": '= "oak12"'}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_it_gives_the_right_figures_as_it_is_or_with_the_advice(case, tmp_path):
    expected = json.loads((case / "expected.json").read_text(encoding="utf-8"))
    path = shutil.copytree(case, tmp_path / "case") / "scenario.toml"
    if case.name in TRUE_ADVICE:
        message = refusal(vs.load_scenario, path)
        assert expected["or_refused"]
        assert all(words in message.lower() for words in expected["message_has"])
        path.write_text(path.read_text() + pasted(message, TRUE_ADVICE[case.name]))
    summary = vs.run(path).summary
    assert {name: summary[name] for name in expected["summary"]} == pytest.approx(expected["summary"], abs=1e-4)
    assert all(words in " ".join(summary["notes"]).lower() for words in expected.get("note_has", ()))
