"""Scripts as their authors write them. tests/inputs/opendss/README.md describes the cases."""

import json
import shutil

import pytest
from helpers import ROOT
from opendss import STREET, street_with

import voltshare as vs

CASES = sorted(path.parent for path in (ROOT / "tests" / "inputs" / "opendss").glob("*/expected.json"))
HOME = "New Load.home bus1=end.1 phases=1 kv=0.23 kw=9\n"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_it_gives_the_right_figures_as_it_is(case, tmp_path):
    expected = json.loads((case / "expected.json").read_text(encoding="utf-8"))
    summary = vs.run(shutil.copytree(case, tmp_path / "case") / "scenario.toml").summary
    assert summary["status"] == "solved"
    assert {name: summary[name] for name in expected["summary"]} == pytest.approx(expected["summary"], abs=1e-4)
    assert all(words in " ".join(summary["notes"]).lower() for words in expected.get("note_has", ()))


@pytest.mark.parametrize(
    "lines",
    [
        'Set DataPath="C:\\My Studies\\street\\"\nRedirect parts\\homes.dss',
        "CD D:\\street\\parts\nRedirect homes",
        "Set DataPath=/home/ann/street\nCompile /home/ann/street/parts/homes.dss",
    ],
)
def test_files_in_a_folder_of_another_machine_are_found_beside_the_script(lines, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "homes.dss").write_text("Set DataPath=E:\\loads\nRedirect home.dss")
    (tmp_path / "parts" / "home.dss").write_text(HOME)
    network = vs.read_grid(street_with(tmp_path, lines)).network
    assert network.load_kva.real.sum() == 9
    assert "parts/home.dss" in " ".join(network.notes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["run.txt", "run.dat"])
def test_a_script_is_known_by_its_commands_whatever_its_name(name, encoding, tmp_path):
    (tmp_path / "street.txt").write_text(STREET + HOME)
    (tmp_path / name).write_text("Compile (street.txt)", encoding=encoding)
    assert vs.read_grid(tmp_path / name).network.load_kva.real.sum() == 9
