"""Scenarios to start from, and the base case of a grid."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from voltshare.errors import InputError
from voltshare.experiments.results.folders import writing_to
from voltshare.grid.ac_check import run_pandapower
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow import solve_flow
from voltshare.grid.readers.sources import is_named
from voltshare.market.protocol import clear
from voltshare.scenarios.population import nominal_loads_kw
from voltshare.scenarios.scenario import load_scenario

_TEMPLATE = Path(__file__).parents[1] / "scenarios" / "data" / "starter"
_SHARES = (0.5, 0.2, 0.05, 0.01)
_COMMENTS = {
    "source": "a path here is relative to this file",
    "v_min_pu": "0.93, or lower if the grid's own loads need it",
    "v_max_pu": "1.07, or higher if the grid's own generators need it",
    "max_loading_percent": "100, or more if the grid is overloaded as it stands",
    "q_support_kvar": "plus or minus, at every bus",
    "background": "keep the grid's own loads and generators",
    "grid_share": "the most that a market's generators can make, as a share of its bus's load",
    "net_load_kw": "in the paper's sizes; grid_share scales them to each bus",
}


def base_case(feeder: Feeder) -> dict[str, Any]:
    """The grid with its own loads, by our power flow, and how far pandapower's is from it."""
    network = feeder.network
    flow = solve_flow(feeder, np.zeros(feeder.tree.size))
    if flow is None:
        raise InputError(
            f"{network.source}: the power flow has no solution with the grid's own loads. Check their units."
        )
    checked = run_pandapower(network, np.zeros(len(feeder.buses), complex))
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


def write_starter(folder: Path, grid: dict[str, Any] | None = None) -> Path:
    """Write a scenario. `grid` holds `[grid]` keys, with a path as seen from the current folder."""
    files = {path.name: path.read_text(encoding="utf-8") for path in _TEMPLATE.iterdir()}
    for name in ["scenario.toml"] if grid else files:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists. Choose another folder, or move it away.")
    if grid:
        studies = files["scenario.toml"][files["scenario.toml"].index("# For `voltshare sweep`") :]
        files = {"scenario.toml": f"{_sized_scenario(grid, folder)}\n{studies}"}
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
    return folder / "scenario.toml"


def _sized_scenario(grid: dict[str, Any], folder: Path) -> str:
    """Limits that the base case meets, and the largest markets that then clear."""
    population = {"seed": 1, "prosumers_per_market": 10, "grid_share": _SHARES[0], "net_load_kw": [-40, 40]}
    scenario = load_scenario({"grid": grid | {"v_min_pu": 0.0, "v_max_pu": 10.0}, "population": population})
    base, nominal = base_case(scenario.feeder), nominal_loads_kw(scenario.feeder)
    limits = {
        "v_min_pu": min(0.93, math.floor(100 * base["v_min_pu"] - 0.5) / 100),
        "v_max_pu": max(1.07, math.ceil(100 * base["v_max_pu"] + 0.5) / 100),
        "max_loading_percent": max(100, 5 * math.ceil((base["max_loading_percent"] or 0) / 5 + 0.2)),
        "q_support_kvar": float(f"{0.1 * np.median(nominal[nominal > 0]):.2g}"),
    }
    for share in _SHARES:
        trial = scenario.with_values(
            {f"grid.{key}": value for key, value in limits.items()} | {"population.grid_share": share}
        )
        if (
            clear(trial.feeder, trial.markets, trial.prosumers, replace(trial.config.options(), diagnose=False)).status
            == "solved"
        ):
            break
    else:
        raise InputError(
            f"{grid['source']}: even very small markets do not clear on it. Look at it with `voltshare grid`."
        )
    if not is_named(source := grid["source"]) and not Path(source).is_absolute():
        grid = grid | {"source": Path(os.path.relpath(Path(source).resolve(), folder.resolve())).as_posix()}
    sections = {
        "grid": grid | limits,
        "market": {"buy_price": 0.2, "sell_price": 0.05},
        "population": population | {"grid_share": share},
    }
    lines = [
        "# A market at every loaded bus, sized to the grid. Run it with: voltshare run scenario.toml --out results"
    ]
    for section, values in sections.items():
        lines += ["", f"[{section}]"]
        for key, value in values.items():
            line = f"{key} = {value}" if isinstance(value, list) else tomli_w.dumps({key: value}).strip()
            lines.append(f"{line}  # {_COMMENTS[key]}" if key in _COMMENTS else line)
    return "\n".join(lines) + "\n"
