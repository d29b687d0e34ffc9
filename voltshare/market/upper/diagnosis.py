"""Explain why no clearing is secure, and what would cure it."""

import math
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.branch_flow import Objective, OpfSolution
from voltshare.market.auction import Clearing, UpperProblem
from voltshare.market.upper.networks import CheckedNetwork, ExactNetwork
from voltshare.market.upper.search import Incumbent, Search, SearchLimits

VOLTAGE_TOLERANCE_PU = 1e-5
LOADING_TOLERANCE_PERCENT = 1e-2
_LIMITS = SearchLimits(gap=1e-3, nodes=30, failures=1)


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


def least_violation(problem: UpperProblem, start: OpfSolution | None) -> Incumbent | None:
    network = CheckedNetwork(ExactNetwork.least_violation(problem.grid, start), problem.curves)
    return Search(problem.placement, network, _LIMITS).run().best


def refusal(problem: UpperProblem, proved: bool, nearest: Incumbent | None) -> Clearing:
    """The `infeasible` answer, given the least violating point that was found."""
    diagnosis: dict[str, Any] = {"proved": proved, "violations": [], "extra_q_support_kvar": None}
    notes = [
        "No secure clearing exists. This is proved: the solver's certificate rules out every point."
        if proved
        else "No secure clearing was found. This is not proved: the cone relaxation does not rule one out, but a "
        "search on the exact AC equations found none."
    ]
    if nearest:
        diagnosis["violations"] = list_violations(problem.grid.feeder, nearest.flow.v_pu, nearest.flow.loading_percent)
        notes += [f"At best, {sentence}." for sentence in describe(diagnosis["violations"])]
    elif problem.options.diagnose:
        notes.append("No AC operating point was found at any prices: the power is more than this feeder can carry.")
    if problem.options.diagnose:
        diagnosis["extra_q_support_kvar"] = extra = _extra_support_kvar(problem)
        notes.append(
            f"{extra:g} kvar more reactive support at every bus would cure it: raise grid.q_support_kvar by that much."
            if extra is not None
            else "No amount of reactive support was found to cure it. Check the units, raise the limits, strengthen "
            "the feeder, or give the prosumers less net load or more generation."
        )
    return Clearing("infeasible", notes=tuple(notes), diagnosis=diagnosis)


def _extra_support_kvar(problem: UpperProblem) -> float | None:
    grid = problem.grid
    scale_kvar = float(grid.base.max()) / grid.feeder.tree.size
    objective = Objective(1e-5 * scale_kvar / grid.loss_scale_kw, per_extra_kvar=1.0)
    network = CheckedNetwork(ExactNetwork(grid, objective, 0.0, scale_kvar, None), problem.curves)
    cure = Search(problem.placement, network, _LIMITS).run().best
    if cure is None or cure.solution.extra_kvar <= 0:
        return None
    # Rounded up to three digits, so that the printed figure is enough.
    digits = 2 - math.floor(math.log10(cure.solution.extra_kvar))
    return round(math.ceil(cure.solution.extra_kvar * 1.0001 * 10**digits) / 10**digits, digits)
