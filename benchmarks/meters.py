"""Time and peak memory to load 15-minute data of 1,000 meters, for a tenth of a year and for a year.

Usage: python benchmarks/meters.py [wide.csv] [long.csv] [wide.parquet] [long.parquet]
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

METERS, YEAR = [f"meter-{number}" for number in range(1000)], 35_040
SCENARIO = """
[grid]
source = "lv-street"
[market]
markets = "markets.csv"
prosumers = "prosumers.csv"
"""
# In a process of its own. VmHWM, unlike ru_maxrss, does not start from the parent's peak.
LOAD = """
import re, sys, time, voltshare as vs
load, started = vs.load_scenario, time.perf_counter()
assert load(sys.argv[1], {"time.load_kw": sys.argv[2]}).steps == int(sys.argv[3])
print(time.perf_counter() - started, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write(path, steps, is_long):
    stamps = pd.date_range("2025-01-01", periods=steps, freq="15min").strftime("%Y-%m-%dT%H:%M").to_list()
    values = np.random.default_rng(1).gamma(2, 0.3, (len(METERS), steps)).round(3)
    columns = {"time": stamps, **dict(zip(METERS, values, strict=True))}
    if is_long:
        meter, step = np.divmod(np.arange(values.size), steps)
        columns = {
            "meter": pa.array(METERS).take(meter),
            "time": pa.array(stamps).take(step),
            "load_kw": values.ravel(),
        }
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(pa.table(columns), path)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "scenario.toml").write_text(SCENARIO)
        (folder / "markets.csv").write_text("market,bus,elasticity\nall,busbar,0.001\n")
        pd.DataFrame({"prosumer": METERS, "market": "all"}).to_csv(folder / "prosumers.csv", index=False)
        for name in sys.argv[1:] or ("wide.csv", "long.csv", "wide.parquet", "long.parquet"):
            taken = []
            for steps in (YEAR // 10, YEAR):
                write(folder / name, steps, name.startswith("long"))
                output = subprocess.check_output([sys.executable, "-c", LOAD, folder, folder / name, str(steps)])
                taken.append([float(figure) for figure in output.split()])
            (tenth_s, _), (year_s, peak_kb) = taken
            print(f"{name}: {year_s:.1f} s, {year_s / tenth_s:.1f} times a tenth's; {peak_kb / 1e6:.2f} GB", flush=True)
