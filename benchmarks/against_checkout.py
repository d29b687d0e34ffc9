"""The same work in this checkout and in another, such as a release from 0.6 on. They take turns.

Usage: python benchmarks/against_checkout.py FOLDER [--day] [--case141 FILE.m]
"""

import argparse
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import devices
import speed
from hard_cases import DEAR, MANY_FLATS, clear_s
from timing import in_turns, report, seconds

import voltshare as vs
from voltshare.experiments import comparison
from voltshare.experiments.templates.starter_scenario import write_starter

LARGE_DAY = {
    "grid": {"source": "simbench:1-MVLV-rural-all-2-sw", "v_min_pu": 0.9, "v_max_pu": 1.1},
    "market": {"from_grid": True, "group_by": "transformer"},
    "relief": {},
    "battery": {"policy": "self-consumption"},
    "time": {"profiles": "simbench", "start": "2016-06-21", "steps": 24, "interval_minutes": 60},
}


def clearing(source, values=None):
    scenario = vs.load_scenario(source, values)
    return lambda: clear_s(scenario)


def scaled(make, factor):
    case = make(vs.load_scenario("ieee123"), factor)
    return lambda: speed.clear_s(*case)


def large_day():
    """The four designs and the planner, which every release has."""
    comparison.needs_hindsight = lambda *_: False  # leaves hindsight out
    scenario = vs.load_scenario(LARGE_DAY)
    return lambda: seconds(lambda: vs.compare(scenario))


def timers(given, folder):
    if given.day:
        return {"compare, a summer day of 1-MVLV-rural-all-2-sw": large_day()}
    found = {
        "ieee123": clearing("ieee123"),
        "ieee123, dear generators, by cost": clearing("ieee123", DEAR),
        "1,230,000 prosumers": scaled(speed.with_market_size, 10_000),
        "1,230 buses": scaled(speed.with_copies, 10),
        "12,300 buses": scaled(speed.with_copies, 100),
        "many-flats, by loss": clearing(MANY_FLATS),
        "many-flats, by cost": clearing(MANY_FLATS, {"market.objective": "cost"}),
    }
    if given.case141:
        found["case141"] = clearing(write_starter(folder / "case141", {"source": str(given.case141.resolve())}))
    return found | {f"a day of 100 batteries, {name}": devices.day(100, 60, name) for name in ("ns", "ls", "gs")}


def serve(given):
    """In a process of each checkout: say what there is to time, and then time what is asked for."""
    assert Path(vs.__file__).is_relative_to(given.folder.resolve())
    with TemporaryDirectory() as scratch:
        found = timers(given, Path(scratch))
        print("|".join(found), flush=True)
        for line in sys.stdin:
            print(found[line.strip()](), flush=True)


def start(folder):
    """Each checkout runs its own copy of this script, as the benchmarks use internal names."""
    words = [sys.executable, folder / "benchmarks" / Path(__file__).name, folder, *sys.argv[2:], "--serve"]
    environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
    return subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def ask(process, label):
    print(label, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def take_turns(given):
    with start(Path(__file__).parents[1]) as here, start(given.folder) as there:
        labels, _ = (process.stdout.readline().strip().split("|") for process in (here, there))
        for label in labels:
            pair = (partial(ask, process, label) for process in (here, there))
            report(f"{label}: here / there", *in_turns(*pair, repeats=3 if given.day else 11))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the other checkout")
    parser.add_argument("--day", action="store_true", help="time a comparison of 5,141 prosumers instead")
    parser.add_argument("--case141", type=Path, help="MATPOWER's case141.m")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    (serve if given.serve else take_turns)(given)
