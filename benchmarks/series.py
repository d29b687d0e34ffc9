"""Long runs and comparisons on a SimBench feeder, against pandapower's `run_timeseries` in the same run.

Usage: python benchmarks/series.py [--year]
"""

import argparse
import logging
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import pandapower.timeseries as timeseries
import simbench
from timing import in_turns, report, seconds

RURAL = "1-LV-rural1--2-sw"
SCENARIO = f"""
grid = {{ source = "simbench:{RURAL}", v_min_pu = 0.9, v_max_pu = 1.1 }}
market = {{ from_grid = true, group_by = "feeder" }}
relief = {{}}
battery = {{ policy = "idle" }}
time = {{ profiles = "simbench", start = "2016-06-20", interval_minutes = 15 }}
"""
QUIET, BUSY = [], ["market.inverter_power_factor=0.95", "battery.policy=bid"]
DAY, JUNE_20, YEAR = 96, 171 * 96, 366 * 96


def pandapower_s(steps):
    """Power flows alone, with no numba and no file. The writer logs its default columns."""
    net = simbench.get_simbench_net(RURAL)
    simbench.apply_const_controllers(net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True))
    timeseries.OutputWriter(net, steps, output_path=None)
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        return seconds(lambda: timeseries.run_timeseries(net, steps, verbose=False, numba=False))


def command(verb, folder, settings):
    """The whole command, with its files and its report. Returns its seconds, and its peak memory in MB."""
    words = [sys.executable, "-m", "voltshare", verb, folder / "scenario.toml", "--out", folder / verb, "--overwrite"]
    words += [word for setting in settings for word in ("--set", setting)]
    started = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return time.perf_counter() - started, usage.ru_maxrss // 1024


def further_step_s(folder, settings):
    short, long = (command("run", folder, [*settings, f"time.steps={days * DAY}"])[0] for days in (1, 21))
    return (long - short) / (20 * DAY)


def steps(folder):
    theirs, quiet, busy = in_turns(
        lambda: pandapower_s(range(JUNE_20, JUNE_20 + 5 * DAY)) / (5 * DAY),
        lambda: further_step_s(folder, QUIET),
        lambda: further_step_s(folder, BUSY),
        repeats=3,
    )
    report("a quiet step / run_timeseries", quiet, theirs)
    report("a busy step / run_timeseries", busy, theirs)


def year(folder):
    theirs = pandapower_s(range(YEAR))
    for label, verb, settings in (("quiet", "compare", QUIET), ("quiet", "run", QUIET), ("busy", "run", BUSY)):
        (_, month_mb), (ours, year_mb) = (
            command(verb, folder, [*settings, "time.start=2016-01-01", f"time.steps={count}"])
            for count in (31 * DAY, YEAR)
        )
        report(f"{verb}, a {label} year / run_timeseries", ours, theirs)
        print(f"    peak memory {year_mb} MB, against {month_mb} MB for a month", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", action="store_true", help="time whole years instead; about 20 minutes")
    with TemporaryDirectory() as scratch:
        (Path(scratch) / "scenario.toml").write_text(SCENARIO)
        (year if parser.parse_args().year else steps)(Path(scratch))
