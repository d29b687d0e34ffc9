"""Which limits an operating point breaks, in figures and in words."""

from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.grid.feeder import Feeder

VOLTAGE_TOLERANCE_PU = 1e-5
LOADING_TOLERANCE_PERCENT = 1e-2


def voltage_violations(feeder: Feeder, v_pu: Array) -> Array:
    return (v_pu > feeder.v_max_pu + VOLTAGE_TOLERANCE_PU) | (v_pu < feeder.v_min_pu - VOLTAGE_TOLERANCE_PU)


def list_violations(feeder: Feeder, v_pu: Array, loading_percent: Array) -> list[dict[str, Any]]:
    """Every limit that is broken, worst first within each kind."""
    found = []
    for bus in np.flatnonzero(voltage_violations(feeder, v_pu)):
        over = v_pu[bus] > feeder.v_max_pu[bus]
        limit = (feeder.v_max_pu if over else feeder.v_min_pu)[bus]
        found.append(("overvoltage" if over else "undervoltage", feeder.buses[bus], v_pu[bus], limit))
    for branch in np.flatnonzero(loading_percent > feeder.max_loading_percent + LOADING_TOLERANCE_PERCENT):
        found.append(
            ("overload", feeder.network.branches[branch].name, loading_percent[branch], feeder.max_loading_percent)
        )
    found.sort(key=lambda row: (row[0], -abs(row[2] - row[3])))
    return [
        {"kind": kind, "element": name, "value": float(value), "limit": float(limit)}
        for kind, name, value, limit in found
    ]


def describe(violations: list[dict[str, Any]]) -> list[str]:
    """One sentence for each kind of violation."""
    sentences = []
    for kind in dict.fromkeys(row["kind"] for row in violations):
        worst, *others = (row for row in violations if row["kind"] == kind)
        value, limit = worst["value"], worst["limit"]
        if kind == "overload":
            text = f"branch {worst['element']} is loaded to {value:.2f}% against a limit of {limit:g}%"
        else:
            side = "above" if value > limit else "below"
            text = (
                f"bus {worst['element']} is at {value:.5f} p.u., {abs(value - limit):.5f} {side} its limit of {limit:g}"
            )
        sentences.append(text + (f" (also at {listing((row['element'] for row in others), 6)})" if others else ""))
    return sentences
