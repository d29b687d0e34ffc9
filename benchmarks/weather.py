"""Weather for many roofs against one roof, and a sample of days against the whole year, as ratios within one run.

Usage: python benchmarks/weather.py    (it needs the extras `weather` and `simbench`, and takes about five minutes)
"""

from pathlib import Path

import pvlib
from timing import in_turns, report, seconds

import voltshare as vs


def loading(roofs):
    """A year of Greensboro's TMY3 file, for roofs whose tilts and azimuths are drawn."""
    scenario = {
        "grid": {"source": "lv-street"},
        "population": {"buses": ["north-7"], "prosumers_per_market": roofs, "solar_kw": 5},
        "weather": {
            "file": str(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"),
            "tilt_deg": [0, 60],
            "azimuth_deg": [60, 300],
        },
    }
    return lambda: seconds(lambda: vs.load_scenario(scenario))


def year(design, policy, **values):
    """The hours of 2016 on a SimBench feeder with its own households and five batteries."""
    scenario = {
        "design": design,
        "grid": {"source": "simbench:1-LV-rural1--2-sw", "v_min_pu": 0.9, "v_max_pu": 1.1},
        "market": {"from_grid": True, "objective": "cost"},
        "time": {"profiles": "simbench", "start": "2016-01-01", "steps": 8784},
        "battery": {"policy": policy},
        "relief": {"settle": "delivered"},
    }

    def timer():
        loaded = vs.load_scenario(scenario, values)
        return seconds(lambda: vs.run(loaded))

    return timer


if __name__ == "__main__":
    report("Loading a year of weather: 1,000 unlike roofs against one", *in_turns(loading(1000), loading(1), repeats=5))
    for design, policy in (("ns", "idle"), ("ns", "bid"), ("gs", "bid")):
        timers = year(design, policy), year(design, policy, **{"time.sample_days": 36})
        report(f"A year against 36 days: {design}, with batteries that {policy}", *in_turns(*timers, repeats=1))
