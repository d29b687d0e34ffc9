"""The docs are true, and the package keeps the layout that they describe."""

import ast
import re
import runpy
import shlex
from collections import Counter

import pytest
from helpers import ROOT, command

import voltshare as vs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = sorted((ROOT / "voltshare").rglob("*.py"))


def blocks(page, *languages):
    return re.findall(rf"(?s)```({'|'.join(languages)})\n(.*?)```", (ROOT / page).read_text())


@pytest.mark.long
def test_the_tutorial_and_the_readmes_python_run_as_written(tmp_path, monkeypatch):
    pytest.importorskip("simbench")
    monkeypatch.chdir(tmp_path)
    others = (
        blocks("README.md", "python")
        + blocks("docs/studies/figures.md", "python")
        + blocks("docs/concepts/benchmarks.md", "python")
        + blocks("docs/concepts/day-ahead.md", "python")
    ) + [
        block
        for page in (*(ROOT / "docs" / "extending").glob("*.md"), "docs/concepts/alternative-designs.md")
        for block in blocks(page, "python")
    ]
    for language, code in blocks("docs/getting-started/tutorial.md", "sh", "python") + others:
        if language == "python":
            exec(code, {})
        else:
            assert [command(*shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
    assert (tmp_path / "street" / "solar.pdf").exists()
    runs = vs.load_study("street/study").runs
    assert set(runs.status[runs.design != "gs-nvc"]) == {"solved"}
    assert runs.curtailed_kwh[runs.design == "gs"].any()
    rush, planned = (vs.load_result(f"night/compare/{design}").summary for design in ("ns", "gs"))
    assert rush["dimmed_kwh"] > rush["shortfall_kwh"] > rush["shed_kwh"] == 0
    assert planned["dimmed_kwh"] == planned["shortfall_kwh"] == 0
    assert planned["max_loading_percent"] > 99
    assert (
        vs.load_result("week/bid").summary["curtailed_kwh"]
        == 0
        < vs.load_result("week/compare/gs").summary["curtailed_kwh"]
    )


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
def test_the_study_on_real_days_finds_what_its_page_says_in_a_few_draws(tmp_path):
    pytest.importorskip("simbench")
    ((_, text),) = blocks("docs/studies/real-days.md", "toml")
    (tmp_path / "scenario.toml").write_text(text)
    runs = vs.sweep(vs.load_scenario(tmp_path, {"monte_carlo.draws": 8}), tmp_path / "study").runs
    ns, gs = (runs[runs.design == design].set_index("draw") for design in ("ns", "gs"))
    assert ns.curtailed_kwh.max() > 10
    assert list(gs.curtailed_kwh) == pytest.approx(list(ns.curtailed_kwh), abs=0.5)
    assert (ns.total_cost - gs.total_cost).mean() == pytest.approx(31.9, rel=0.25)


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
