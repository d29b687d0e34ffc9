"""Write a scenario with all its defaults and copies of its files, so that it can be run again anywhere."""

import json
import platform
from collections.abc import Callable
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import tomli_w

from voltshare.grid.readers.loading import is_grid_name
from voltshare.scenarios.config import TABLE_KEYS
from voltshare.scenarios.scenario import Scenario
from voltshare.tables.files.input_file import InputFile

_PACKAGES = (
    "voltshare",
    "numpy",
    "scipy",
    "pandas",
    "mesa",
    "pandapower",
    "clarabel",
    "cyipopt-wheels",
    "pyomo",
    "pyscipopt",
    "simbench",
    "dss-python",
    "pvlib",
)


@cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the installed packages that can affect results."""
    installed = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            installed[package] = version(package)
        except PackageNotFoundError:
            continue  # an optional extra
    return installed


def _with_new_paths(scenario: Scenario, rename: Callable[[InputFile], str]) -> dict[str, Any]:
    """Return the configuration as a dict, with every file's path replaced by what `rename` gives for that file."""
    data = scenario.config.model_dump(exclude_none=True)

    def new_path(path: Any, key: str) -> Any:
        if isinstance(path, list):
            return [new_path(inner, key) for inner in path]
        is_name = not isinstance(path, str) or path == "simbench" or (key == "grid.source" and is_grid_name(path))
        return path if is_name else rename(scenario.inputs.file(path, key))

    if not scenario.profiles.timeline.labels or scenario.config.time.profiles == "simbench":
        data["time"]["interval_minutes"] = scenario.profiles.timeline.minutes
    for key in TABLE_KEYS:
        section, name = key.split(".")
        if name in data.get(section, {}):
            data[section][name] = new_path(data[section][name], key)
        if isinstance(data["sweep"].get(key), list):
            data["sweep"][key] = [new_path(path, key) for path in data["sweep"][key]]
    return data


def write_resolved(scenario: Scenario, folder: Path) -> None:
    """Write `scenario.toml` into the folder, with every default and version, and copy its files to `inputs/`."""
    copies: dict[str, InputFile] = {}

    def copy(file: InputFile) -> str:
        name = file.copy_name
        while not copies.setdefault(name, file).has_same_content(file):
            name = f"{len(copies)}-{name}"
        return f"inputs/{name}" + (f"#{file.sheet}" if file.sheet else "")

    data = _with_new_paths(scenario, copy)
    data["versions"] = versions()
    if scenario.config.monte_carlo:
        data["monte_carlo"]["draws"] = len(scenario.draws)
    for key in ("sweep", "columns", "cells", "devices"):
        if not data[key]:
            del data[key]
    for name, file in copies.items():
        (folder / "inputs" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_to(folder / "inputs" / name)
    (folder / "scenario.toml").write_text(tomli_w.dumps(data), encoding="utf-8")


def scenario_fingerprint(scenario: Scenario) -> dict[str, Any]:
    """Return what determines a study's results: every value and a digest of every file, but not the number of draws."""
    data = _with_new_paths(scenario, lambda file: f"sha256:{file.digest()[:20]}{file.sheet or ''}")
    del data["versions"], data["format_version"]
    data.pop("investment", None)  # it changes no run, so other prices can be tried on the same runs
    data["time"]["interval_minutes"] = scenario.profiles.timeline.minutes
    for key in ("runpp_every", "run_limit_s"):
        data["solver"].pop(key, None)
    data.get("monte_carlo", {}).pop("draws", None)
    data["sweep"] = list(data["sweep"].items())  # their order numbers the runs
    return json.loads(json.dumps(data, default=str), parse_constant=str)
