"""Long runs and comparisons on a SimBench feeder, against the power flows alone of other tools in the same run.

Usage: python benchmarks/series.py [--year]

It needs the extra `peers`: pip install '.[peers]'
"""

import argparse
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from peers import pandapower_s, power_grid_model_s
from timing import in_turns, report, seconds

import voltshare as vs

RURAL = "1-LV-rural1--2-sw"
SCENARIO = f"""
grid = {{ source = "simbench:{RURAL}", v_min_pu = 0.9, v_max_pu = 1.1 }}
market = {{ from_grid = true, group_by = "feeder" }}
relief = {{}}
battery = {{ policy = "idle" }}
time = {{ profiles = "simbench", start = "2016-06-20", interval_minutes = 15 }}
"""
SUPPORT = {"market.inverter_power_factor": 0.95}
RUNS = {
    "quiet": {},
    "self-consuming": {"battery.policy": "self-consumption", "adoption.battery_share": 0.25},  # in 7 of the 13 homes
    "mid-market": {"design": "mid-market"},
    "export-limit": {"design": "export-limit"},
    "look-ahead": {"battery.policy": "look-ahead"},
    "support": SUPPORT,
    "busy": SUPPORT | {"battery.policy": "bid"},
}
DAY, JUNE_20, YEAR = 96, 171 * 96, 366 * 96


def command(verb, folder, settings):
    """The whole command, with its files and its report. Returns its seconds, and its peak memory in MB."""
    words = [sys.executable, "-m", "voltshare", verb, folder / "scenario.toml", "--out", folder / verb, "--overwrite"]
    words += [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    started = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return time.perf_counter() - started, usage.ru_maxrss // 1024


def further_step_s(folder, settings):
    """The difference between a run of 21 days and one of a day, by step. Both write their files and their report."""
    scenarios = [vs.load_scenario(folder, settings | {"time.steps": days * DAY}) for days in (1, 21)]
    short, long = (seconds(partial(vs.run, scenario, out=folder / "run", overwrite=True)) for scenario in scenarios)
    return (long - short) / (20 * DAY)


def steps(folder):
    days = range(JUNE_20, JUNE_20 + 5 * DAY)
    peers = {
        "pandapower": lambda: pandapower_s(RURAL, days) / len(days),
        "with numba": lambda: pandapower_s(RURAL, days, numba=True) / len(days),
        "power-grid-model": lambda: power_grid_model_s(RURAL, days) / len(days),
    }
    ours = {name: partial(further_step_s, folder, settings) for name, settings in RUNS.items()}
    times = dict(zip(peers | ours, in_turns(*(peers | ours).values(), repeats=5), strict=True))
    print(f"{'A step, and its ratio to':<26}{'ms':>8}" + "".join(f"{name:>18}" for name in peers))
    for name, step_s in times.items():
        print(f"{name:<26}{1e3 * step_s:>8.3f}" + "".join(f"{step_s / times[peer]:>18.3f}" for peer in peers))


def year(folder):
    theirs = pandapower_s(RURAL, range(YEAR))
    for verb, name in (("compare", "quiet"), ("run", "quiet"), ("run", "self-consuming"), ("run", "busy")):
        (_, month_mb), (ours, year_mb) = (
            command(verb, folder, RUNS[name] | {"time.start": "2016-01-01", "time.steps": count})
            for count in (31 * DAY, YEAR)
        )
        report(f"{verb}, a {name} year / run_timeseries", ours, theirs)
        print(f"    peak memory {year_mb} MB, against {month_mb} MB for a month", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", action="store_true", help="time whole years instead; about 20 minutes")
    with TemporaryDirectory() as scratch:
        (Path(scratch) / "scenario.toml").write_text(SCENARIO)
        (year if parser.parse_args().year else steps)(Path(scratch))
