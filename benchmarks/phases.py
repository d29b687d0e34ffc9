"""A summer day of the IEEE European LV feeder with solar on half its homes: on three phases, over the balanced run.

Usage: python benchmarks/phases.py [Master.dss]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from timing import in_turns, report, seconds

import voltshare as vs

GRID = {"source": sys.argv[1] if len(sys.argv) > 1 else "ieee_european_lv_asymmetric", "v_min_pu": 0.9, "v_max_pu": 1.1}
HOUR = np.arange(0.25, 24, 0.5)
CLEAR_DAY = pd.DataFrame(
    {"solar": np.sin(np.pi * (HOUR - 5) / 16).clip(0) ** 2, "load": 1 - 0.6 * np.cos((HOUR - 5) / 4)}
)
CASES = {
    "3 kW a roof": (3.0, {}),
    "6 kW a roof": (6.0, {}),
    "6 kW a roof, pro-rata": (6.0, {"relief.curtailment": "pro-rata"}),
    "6 kW a roof, inverters": (6.0, {"market.inverter_power_factor": 0.95}),
    "7.5 kW a roof": (7.5, {}),
    "9 kW a roof, inverters, bidding batteries": (
        9.0,
        {"market.inverter_power_factor": 0.95, "adoption.battery_share": 0.5, "battery.policy": "bid"},
    ),
}


def summer_day(roof_kw, overrides):
    own = vs.load_scenario({"grid": GRID, "market": {"from_grid": True}})
    count = len(own.prosumers)
    has_solar = np.random.default_rng(1).permutation(count) < count // 2
    homes = pd.DataFrame({"prosumer": own.prosumer_ids, "market": own.markets.bus[own.prosumers.market]}).assign(
        phase=own.prosumers.phase, load_kw=0.4, solar_kw=roof_kw * has_solar
    )
    markets = pd.DataFrame({"market": own.markets.bus, "bus": own.markets.bus, "elasticity": 0.00375})
    scenario = {
        "grid": GRID | {"background": False, "unbalanced": True},
        "market": {"markets": markets, "prosumers": homes},
        "relief": {},
        "time": {"profiles": CLEAR_DAY, "interval_minutes": 30},
    }
    return vs.load_scenario(scenario, overrides)


def main():
    for label, case in CASES.items():
        three_phases = summer_day(*case)
        both = [three_phases, three_phases.with_values({"grid.unbalanced": False})]
        summaries = [vs.run(scenario).summary for scenario in both]
        assert all(summary["status"] == "solved" for summary in summaries)
        report(label, *in_turns(*(partial(seconds, partial(vs.run, scenario)) for scenario in both), repeats=3))
        print("    curtailed kWh: {:.1f} and {:.1f}".format(*(summary["curtailed_kwh"] for summary in summaries)))


if __name__ == "__main__":
    main()
