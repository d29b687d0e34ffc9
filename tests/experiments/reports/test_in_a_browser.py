"""Every kind of report, loaded in a real browser. With CI set, a missing browser is a failure."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest
from helpers import case

import voltshare as vs
from voltshare.experiments import reproduction

NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
pytestmark = pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium or Chrome")
# Appended to a copy of the page, to report what the browser made of it.
PROBE = """<script>addEventListener("load", () => { document.title = JSON.stringify({
  pictures: [...document.images].map(image => image.naturalWidth),
  overflow: document.documentElement.scrollWidth - innerWidth,
  scripts: document.scripts.length,
  fetched: performance.getEntriesByType("resource").length,
  text: document.body.innerText })})</script>"""
MARKUP = "<script>document.body.remove()</script>"
COARSE = {"time.interval_minutes": 240.0}


def reproduce(out):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reproduction, "MARKET_SIZES", (1,))
        patch.setattr(reproduction, "PAPER_TIMES", {"best-response": ("0.00033",)})
        reproduction.reproduce(out, True, False, lambda done, total: None)


def month(out):
    days = pd.DataFrame({"time": pd.date_range("2025-06-01", periods=60, freq="12h"), "solar": [0, 1] * 30})
    vs.run(case("plain", {"time.profiles": days, "design": "ns"})).save(out)


REPORTS = {
    "step": lambda out: vs.run(case("curtail", {"market.currency": MARKUP})).save(out),
    "day": lambda out: vs.run(vs.load_scenario("solar-street", COARSE), out=out),
    "month": month,
    "infeasible": lambda out: vs.run(case("overvoltage")).save(out),
    "comparison": lambda out: vs.compare(vs.load_scenario("solar-street", COARSE)).save(out),
    "sweep": lambda out: vs.sweep(case("curtail", {"sweep": {"market.solar_scale": [0.5, 1.0]}}), out),
    "monte-carlo": lambda out: vs.sweep(case("plain", {"monte_carlo.draws": 3, "monte_carlo.load_sigma": 0.1}), out),
    "paper": reproduce,
}


@pytest.mark.parametrize("kind", REPORTS)
@pytest.mark.long
def test_the_report_shows_its_figures_and_needs_nothing_else(kind, tmp_path):
    assert BROWSER, f"install one of {NAMES}"
    REPORTS[kind](tmp_path / "out")
    text, policies = re.subn(
        "<meta[^>]*Content-Security-Policy[^>]*>", "", (tmp_path / "out" / "report.html").read_text("utf-8")
    )
    assert policies == 1  # it would keep the probe from running too
    (page := tmp_path / "page.html").write_text(text + PROBE, "utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)  # it refuses to start as root otherwise
    shown = subprocess.run(
        [BROWSER, *flags, "--window-size=900,900", "--dump-dom", page.as_uri()], capture_output=True, timeout=120
    )
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", shown.stdout.decode(), re.S)[1]))
    assert seen["pictures"]
    assert min(seen["pictures"]) > 500
    assert (seen["overflow"] <= 0, seen["scripts"], seen["fetched"]) == (True, 1, 0)
    assert not re.search(r"\b(nan|NaN|None)\b|\{\{", seen["text"])
    assert (MARKUP in seen["text"]) == (kind == "step")
