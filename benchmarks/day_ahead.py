"""The day-ahead market against GS with bidding batteries, as ratios within one run, and its memory for 1,000 batteries.

Usage: python benchmarks/day_ahead.py    (it needs the extra `simbench`)
"""

import resource

from devices import day
from timing import in_turns, report, seconds

import voltshare as vs


def week(grid, design, **values):
    """A week of hours on a SimBench feeder with its own households."""
    scenario = {
        "design": design,
        "grid": {"source": f"simbench:{grid}"},
        "market": {"from_grid": True, "objective": "cost"},
        "time": {"profiles": "simbench", "start": "2016-05-23", "steps": 168},
        "battery": {"policy": "bid"},
        "relief": {},
    }

    def timer():
        loaded = vs.load_scenario(scenario, values)  # anew, as a scenario keeps its outlook
        return seconds(lambda: vs.run(loaded))

    return timer


if __name__ == "__main__":
    # This comes first, as the peak is that of the whole process. Linux gives it in kB.
    taken_s = day(1000, 15, "day-ahead")()
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"A day of 1,000 batteries in steps of 15 minutes: {taken_s:.0f} s and {peak_gb:.2f} GB", flush=True)
    more_solar = {"grid.v_max_pu": 1.08, "adoption.solar_share": 0.8, "adoption.battery_share": 0.3}
    for grid, values in (("1-LV-rural1--2-sw", {}), ("1-LV-rural2--2-sw", more_solar)):
        timers = (week(grid, design, **values) for design in ("day-ahead", "gs"))
        report(f"A week of {grid}: day-ahead / GS", *in_turns(*timers, repeats=3))
