"""A program that was written against the first release finds what it found then."""

import json
import subprocess
import sys

import pytest
from helpers import ROOT

RELEASED = ROOT / "tests" / "released"


def test_the_first_releases_program_runs_with_the_same_results(tmp_path):
    now = json.loads(subprocess.check_output([sys.executable, RELEASED / "program.py"], cwd=tmp_path))
    then = json.loads((RELEASED / "found.json").read_text())
    # Files and fields may be added. Numbers may move within the solvers' tolerance.
    changed = {
        label: (value, now[label])
        for label, value in then.items()
        if not (set(value) <= set(now[label]) if label.startswith("names in") else same(value, now[label], label))
    }
    assert changed == {}


def same(then, now, label):
    if isinstance(then, list):
        return len(then) == len(now) and all(same(*pair, label) for pair in zip(then, now, strict=True))
    blur = 1e-2 if label.endswith("kvar") else 1e-4  # the loss is flat in reactive power near its optimum
    return now == (pytest.approx(then, rel=1e-4, abs=blur, nan_ok=True) if isinstance(then, float) else then)
