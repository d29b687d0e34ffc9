"""The docs are true, and the package keeps the layout that they describe."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, command

import voltshare as vs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = sorted((ROOT / "voltshare").rglob("*.py"))


def blocks(page, *languages):
    return re.findall(rf"(?s)```({'|'.join(languages)})\n(.*?)```", (ROOT / page).read_text())


NUMBER = r"-?\d+\.?\d*"
PYTHON_AND_OUTPUT = r"```python\n([^`]*)```(?:\n\n```text\n([^`]*)```)?"
TUTORIAL = ROOT / "docs" / "getting-started" / "tutorial.md"


def run_python_blocks(page, capsys):
    """Run a page's Python, and compare what it prints with any output that the page shows."""
    for code, shown in re.findall(PYTHON_AND_OUTPUT, page.read_text()):
        capsys.readouterr()
        exec(code, {})
        if shown:
            printed = capsys.readouterr().out
            assert re.sub(NUMBER, " ", printed).split() == re.sub(NUMBER, " ", shown).split()
            numbers, expected = ([*map(float, re.findall(NUMBER, text))] for text in (printed, shown))
            assert numbers == pytest.approx(expected, rel=0.01, abs=0.011)


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != TUTORIAL and blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_python_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_python_blocks(page, capsys)


@pytest.mark.long
def test_the_tutorial_runs_as_written_and_its_chapter_compiles(tmp_path, monkeypatch, capsys):
    pytest.importorskip("simbench")
    monkeypatch.chdir(tmp_path)
    (village := tmp_path / "village").mkdir()
    for language, name in (("toml", "scenario.toml"), ("latex", "chapter.tex")):
        ((_, text),) = blocks(TUTORIAL, language)
        (village / name).write_text(text)
    for _, code in blocks(TUTORIAL, "sh"):
        assert [command(*shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
    run_python_blocks(TUTORIAL, capsys)
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "chapter"], cwd=village, check=True, capture_output=True)
        assert "Overfull" not in (village / "chapter.log").read_text(errors="replace")


@pytest.mark.long
def test_a_night_tariff_fills_a_real_cable_under_ns_and_the_plan_of_gs_avoids_that(tmp_path):
    pytest.importorskip("simbench")
    assert command("init", tmp_path / "night", "--grid", "simbench:1-LV-semiurb4--2-sw", "--own-prosumers") == 0
    hours = pd.date_range("2016-01-11 12:00", periods=48, freq="h", tz="Europe/Berlin")
    price = np.select([hours.hour < 6, (hours.hour >= 17) & (hours.hour < 21)], [0.12, 0.40], 0.25)
    winter = {
        "time.profiles": ["simbench", pd.DataFrame({"time": hours, "buy_price": price})],
        "time.start": "2016-01-11 12:00",
        "time.steps": 48,
        "battery.policy": "bid",
        "waiting_loads": {"car_share": 1, "car_kwh": [30, 50]},
    }
    scenario = vs.load_scenario(tmp_path / "night", winter)
    rush, planned = (vs.run(scenario, design=design).summary for design in ("ns", "gs"))
    assert rush["dimmed_kwh"] > rush["shortfall_kwh"] > rush["shed_kwh"] == 0
    assert planned["dimmed_kwh"] == planned["shortfall_kwh"] == 0
    assert planned["max_loading_percent"] > 99


@pytest.mark.parametrize(
    "page",
    [
        "docs/input-data/scenarios.md",
        "docs/studies/sweeps.md",
        "docs/concepts/three-phases.md",
        "docs/studies/adoption.md",
    ],
)
def test_scenarios_in_the_docs_clear(page, tmp_path):
    ((_, text),) = blocks(page, "toml")
    (tmp_path / "scenario.toml").write_text(text)
    assert vs.run(tmp_path).status == "solved"


@pytest.mark.long
def test_the_study_of_who_schedules_has_the_costs_that_its_page_gives(tmp_path):
    pytest.importorskip("simbench")
    ((_, text),) = blocks("docs/studies/plan-or-market.md", "toml")
    (tmp_path / "scenario.toml").write_text(text)
    summary = vs.run(tmp_path, design="day-ahead").summary
    assert (summary["status"], summary["curtailed_kwh"]) == ("solved", 0)
    assert (summary["total_cost"], summary["network_rent"]) == pytest.approx((-590.73, 161.16), rel=5e-3)


@pytest.mark.long
def test_the_appraisal_has_the_payback_that_its_page_gives(tmp_path):
    pytest.importorskip("simbench")
    ((_, text),) = blocks("docs/studies/investment.md", "toml")
    (tmp_path / "scenario.toml").write_text(text)
    row = vs.appraise(tmp_path, designs="ns", stages=1).table.loc["ns"]
    assert (row.capital_cost, row.payback_years, row.surcharge) == pytest.approx((319_843, 21.5, 0.0114), rel=5e-3)


def test_the_table_of_keys_is_current():
    tool = runpy.run_path(str(ROOT / "tools" / "scenario_keys.py"))
    assert tool["PAGE"].read_text() == tool["page"](), "run tools/scenario_keys.py"


@pytest.mark.parametrize(("page", "mark"), [("python.md", "`"), ("api.rst", ":: ")])
def test_every_public_name_is_documented(page, mark):
    text = (ROOT / "docs" / "reference" / page).read_text()
    assert [name for name in vs.__all__ if mark + name not in text] == []


def test_the_table_of_contents_lists_every_page():
    listed = re.findall(r"\]\((.*?)\)", (ROOT / "docs" / "README.md").read_text())
    pages = [path for path in (ROOT / "docs").glob("*/*") if path.suffix in (".md", ".rst")]
    assert sorted(listed) == sorted(path.relative_to(ROOT / "docs").as_posix() for path in pages)


def test_every_example_is_listed():
    listed = re.findall(
        r"\(\.\./\.\./examples/(.*?)\)", (ROOT / "docs" / "getting-started" / "examples.md").read_text()
    )
    assert sorted(listed) == sorted(path.name for path in (ROOT / "examples").glob("*.*"))


def test_the_version_is_cited_and_has_its_upgrade_steps():
    (version,) = re.findall(r"(?m)^version = (.*)", (ROOT / "setup.cfg").read_text())
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    newest = re.findall(r"(?m)^## From .* to (.*)", (ROOT / "docs" / "reference" / "upgrading.md").read_text())[0]
    assert version.startswith(f"{newest}.")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_no_folder_has_more_than_14_modules():
    sizes = Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}


def test_a_public_class_name_has_one_meaning():
    nodes = [node for path in MODULES for node in ast.parse(path.read_text()).body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef) and not node.name.startswith("_"))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_files_that_docs_and_docstrings_name_exist():
    files = [
        path.as_posix()
        for folder in ("voltshare", "tests", "tools", "benchmarks", "examples", "docs")
        for path in (ROOT / folder).rglob("*")
    ]
    missing = [
        (source.name, name)
        for source in (*PAGES, *MODULES)
        for name in re.findall(r"(?<=`)[\w/]+\.py(?=`)|docs/[\w/-]+\.md", source.read_text())
        if not any(path.endswith(f"/{name}") for path in files)
    ]
    assert missing == []
