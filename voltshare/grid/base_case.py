"""A grid solved with its own loads."""

from typing import Any

import numpy as np

from voltshare.errors import InputError
from voltshare.grid.ac_check import run_pandapower
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow import solve_flow


def base_case(feeder: Feeder) -> dict[str, Any]:
    """The grid with its own loads, by our power flow, and how far pandapower's is from it."""
    network = feeder.network
    flow = solve_flow(feeder, np.zeros(feeder.tree.size))
    if flow is None:
        raise InputError(
            f"{network.source}: the power flow has no solution with the grid's own loads. Check their units."
        )
    checked = run_pandapower(feeder, np.zeros(len(feeder.buses), complex))
    loading = flow.loading_percent
    return {
        "buses": len(feeder.buses),
        "branches": len(network.branches),
        "slack_buses": [feeder.buses[bus] for bus in network.slack_pu],
        "load_kw": float(network.load_kva.real.sum()),
        "generation_kw": float(network.generation_kva.real.sum()),
        "loss_kw": flow.loss_kw,
        "v_min_pu": float(flow.v_pu.min()),
        "v_max_pu": float(flow.v_pu.max()),
        "max_loading_percent": None if np.isnan(loading).all() else float(np.nanmax(loading)),
        "voltage_mismatch_pu": float(np.abs(checked.v_pu - flow.v_pu).max()) if checked else None,
        "loss_mismatch_kw": abs(checked.loss_kw - flow.loss_kw) if checked else None,
        "notes": list(network.notes),
    }
