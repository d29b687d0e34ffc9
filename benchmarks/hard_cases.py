"""Studies and hard clearings, as ratios within one run.

Usage: python benchmarks/hard_cases.py [--many-flats FOLDER] [--case141 FILE.m]
"""

import argparse
import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from timing import in_turns, report

import voltshare as vs
from voltshare.agents.agent_classes import AgentClasses
from voltshare.experiments.studies.jobs import StudyJob
from voltshare.experiments.templates.starter_scenario import write_starter

MANY_FLATS = Path(__file__).parents[1] / "tests" / "cases" / "many-flats"
DEAR = {"population.cost_linear": [0.05, 0.15], "population.cost_quadratic": [0.002, 0.004], "market.objective": "cost"}


def clear_s(scenario):
    outcome = vs.clear(scenario.feeder, scenario.markets, scenario.prosumers, scenario.options)
    assert outcome.status == "solved" and outcome.clearing.gap <= 1e-4, outcome.notes
    return outcome.clear_s


def draws():
    job = StudyJob(
        vs.load_scenario("ieee123", {"monte_carlo.draws": 201, "monte_carlo.solar_sigma": 0.2}), AgentClasses()
    )
    job.do([0])
    started, rows = time.perf_counter(), job.do(range(1, 201)).rows
    whole = (time.perf_counter() - started) / 200
    report("a checked Monte Carlo draw / its clear_s", whole, sum(row["timings.clear_s"] for row in rows) / 200)


def against_ieee123(label, scenario):
    plain = vs.load_scenario("ieee123")
    report(f"{label} / ieee123", *in_turns(lambda: clear_s(scenario), lambda: clear_s(plain), repeats=7))


def without_resistance(path, folder):
    """Branch 86-87 has none. The twin gives it 1e-5 ohm."""
    text, count = re.subn(r"(?m)^(\s*86\s+87\s+)0\b\.?0*", r"\g<1>1e-5", path.read_text())
    assert count == 1
    (folder / "twin.m").write_text(text)
    scenario = vs.load_scenario(write_starter(folder / "case141", {"source": str(path.resolve())}))
    twin = scenario.with_values({"grid.source": str(folder / "twin.m")})
    report("case141 / the same with 1e-5 ohm", *in_turns(lambda: clear_s(scenario), lambda: clear_s(twin), repeats=5))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--many-flats", default=MANY_FLATS)
    parser.add_argument("--case141", type=Path, help="MATPOWER's case141.m")
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        draws()
        against_ieee123("dear generators, by cost", vs.load_scenario("ieee123", DEAR))
        for objective in ("loss", "cost"):
            against_ieee123(
                f"many-flats, by {objective}", vs.load_scenario(given.many_flats, {"market.objective": objective})
            )
        if given.case141:
            without_resistance(given.case141, Path(scratch))
