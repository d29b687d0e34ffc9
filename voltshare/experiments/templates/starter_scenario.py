"""Write a starter scenario for `voltshare init`: the bundled template, or a scenario fitted to the user's grid."""

import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.errors import InputError
from voltshare.experiments.results.result_folders import catch_write_errors
from voltshare.grid.network import Network
from voltshare.grid.readers.loading import is_grid_name
from voltshare.grid.validation.base_case import base_case
from voltshare.market.protocol import clear
from voltshare.scenarios.config import GridConfig, MarketConfig, WeatherConfig
from voltshare.scenarios.feeder_setup import load_feeder
from voltshare.scenarios.loading import load_scenario
from voltshare.scenarios.participants.synthetic_population import nominal_loads_kw
from voltshare.scenarios.scenario import Scenario

_TEMPLATE_FOLDER = Path(__file__).parents[2] / "scenarios" / "data" / "starter"
_GRID_SHARES = (0.5, 0.2, 0.05, 0.01)  # the values of `population.grid_share` to try, largest first
_NO_LIMITS = {"v_min_pu": 0.0, "v_max_pu": 10.0}
_DEFAULTS = {key: GridConfig.model_fields[key].default for key in ("v_min_pu", "v_max_pu", "max_loading_percent")}
_ZONE_SIZE = MarketConfig().zone_size
STARTER_TARIFFS = {"buy_price": 0.2, "sell_price": 0.05}
STARTER_RELIEF = {"curtailment": "least", "settle": "delivered"}
WEATHER_COMMENTS = {
    "tilt_deg": "drawn from this range for roofs whose table gives none; azimuth_deg takes a range too",
    "mounting": 'or "open-rack"',
    "dc_ac_ratio": "solar_peak_kw is the modules' power",
}
_COMMENTS = {
    **WEATHER_COMMENTS,
    "source": "a path here is relative to this file",
    "q_support_kvar": "plus or minus, at every bus",
    "background": "keep the grid's own loads and generators",
    "grid_share": "the capacity of a market's generators, as a share of its bus's load",
    "net_load_kw": "in the paper's sizes; grid_share scales them to each bus",
    "single_share": "the share of prosumers that are connected to a single phase, drawn at random",
    "from_grid": "the grid's own loads, generators and storage are the prosumers",
    "group_by": 'a market spans a "bus", a "zone", a "feeder" or all below a "transformer"',
    "objective": 'global sharing minimises the cost of energy and losses; the paper minimises "loss"',
    "solar_scale": "multiplies all solar",
    "inverter_power_factor": "below 1, inverters give reactive support",
    "curtailment": 'or "pro-rata"; without [relief], a step that breaks a limit has no clearing',
    "settle": 'with "traded", curtailed solar is still paid for',
    "policy": 'with "bid", the clearing decides what batteries do',
}
Sections = dict[str, dict[str, Any]]


def write_starter(
    folder: Path,
    grid: dict[str, Any] | None = None,
    own_prosumers: bool = False,
    columns: Any = None,
    notes: list[str] | None = None,
    weather: Sequence[Path] = (),
) -> Path:
    """Write a scenario, and return its path. `grid` holds `[grid]` keys, with a path from the current folder."""
    files = {path.name: path.read_text(encoding="utf-8") for path in _TEMPLATE_FOLDER.iterdir()}
    check_no_overwrite(folder, ["scenario.toml"] if grid else files)
    if grid:
        base: Sections = {"grid": grid} | ({"columns": {"branches": columns}} if columns else {})
        comments, notes = dict(_COMMENTS), [] if notes is None else notes
        sections = (_with_own_prosumers if own_prosumers else _with_sized_markets)(base, comments, notes)
        if weather:
            sections["weather"] = weather_section(weather)
            sections.setdefault("time", weather_week(sections))
            notes += [note for note in load_scenario(sections).notes if "weather" in note]
            sections["weather"]["file"] = [relative_path(folder, str(path)) for path in weather]
        if not is_grid_name(grid["source"]):
            sections["grid"]["source"] = relative_path(folder, grid["source"])
        title = "The grid's own prosumers" if own_prosumers else "A market at every loaded bus, sized to the grid"
        sweep_text = files["scenario.toml"][files["scenario.toml"].index("# For `voltshare sweep`") :]
        heading = f"# {title}. Run it with: voltshare run scenario.toml --out results"
        files = {"scenario.toml": "\n".join([heading, scenario_text(sections, comments), sweep_text])}
    with catch_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
    return folder / "scenario.toml"


def weather_section(paths: Sequence[Path]) -> dict[str, Any]:
    """Return the keys of `[weather]` to start from, with paths from the current folder."""
    defaults = {key: WeatherConfig.model_fields[key].default for key in ("mounting", "losses", "dc_ac_ratio")}
    return {"file": [str(path) for path in paths], "tilt_deg": [20, 45], **defaults}


def weather_week(sections: Sections) -> dict[str, Any]:
    """Return the keys of `[time]` for the week around midsummer in the weather's first year, or its first week."""
    trial = load_scenario(sections | {"time": {"steps": 1}})
    assert trial.roofs is not None and trial.profiles.timeline.wall_s is not None
    weather, first = trial.roofs.weather, pd.Timestamp(trial.profiles.timeline.wall_s[0], unit="s")
    if len(weather.days) < 364:
        return {"start": f"{first:%Y-%m-%d}", "steps": 24 * min(int(np.sum(weather.days < weather.days[0] + 7)), 7)}
    return {"start": f"{first.year}-{'06' if weather.site.latitude >= 0 else '12'}-18", "steps": 168}


def check_no_overwrite(folder: Path, names: Iterable[str]) -> None:
    """Raise an error if any of these files already exists in `folder`, so that none is overwritten."""
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists. Choose another folder, or move it away.")


def relative_path(folder: Path, path: str) -> str:
    """Return a path relative to `folder` in place of the current folder. An absolute path is unchanged."""
    return (
        path if Path(path).is_absolute() else Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    )


def _with_own_prosumers(base: Sections, comments: dict[str, str], notes: list[str]) -> Sections:
    """Return a scenario with the grid's units as prosumers, under its ratings and any voltage limits it states."""
    scenario = load_scenario(base | {"grid": base["grid"] | _NO_LIMITS, "market": {"from_grid": True}})
    network, limits = load_feeder(scenario.config, scenario.inputs, [])[1], dict(_DEFAULTS)
    for key, stated in _stated_limits(network).items():
        limits[key], comments[key] = stated, "the widest limit that the grid states, or its slack voltage"
        notes.append(f"grid.{key} is {stated:g}, as the grid itself states, not the usual {_DEFAULTS[key]:g}.")
    count, group_by = len(scenario.prosumer_ids), "bus"
    for group_by in ("transformer", "feeder", "bus"):
        if 2 <= (markets := len(scenario.with_values({"market.group_by": group_by}).market_ids)) <= count / 2:
            break
    notes.append(f"{count:,} prosumers are in {markets:,} markets, one for each {group_by}.")
    if group_by == "bus" and markets > count / 2 >= _ZONE_SIZE:
        notes.append(f'For local markets of about {_ZONE_SIZE} neighbours, set market.group_by = "zone".')
    week = {"profiles": "simbench", "start": "2016-06-20", "steps": 168, "interval_minutes": 60}
    sections = base | {
        "grid": base["grid"] | limits,
        "market": {
            "from_grid": True,
            "group_by": group_by,
            "objective": "cost",
            "solar_scale": 1.0,
            "inverter_power_factor": 1.0,
            **STARTER_TARIFFS,
        },
        "relief": dict(STARTER_RELIEF),
        **({"battery": {"policy": "self-consumption"}} if scenario.community.batteries else {}),
        **({"time": week} if network.profiles else _load_shape_day(network)),
    }
    sections["grid"].pop("background", None)
    load_scenario(sections)  # so that what is written is known to load
    return sections


def _load_shape_day(network: Network) -> Sections:
    return {"time": {"steps": 24, "interval_minutes": 60}} if network.load_shapes else {}


def _worst_base_case(scenario: Scenario) -> dict[str, Any]:
    """Return the lowest and highest voltage and the highest loading over all steps, without any prosumers."""
    cases = [base_case(scenario.feeder_at(step)) for step in range(scenario.steps)]
    worst = {"v_min_pu": min, "v_max_pu": max, "max_loading_percent": max}
    return {key: pick(case[key] or 0 for case in cases) for key, pick in worst.items()}


def _stated_limits(network: Network) -> dict[str, float]:
    """Return the widest voltage limits that the grid states for its buses, widened to include its slack voltages.

    A slack bus's limits only fix its voltage, and are ignored. Limits of 1 p.u., or far from that, are placeholders.
    """
    if network.stated_limits_pu is None:
        return {}
    buses_pu, slack_pu = np.delete(network.stated_limits_pu, [*network.slack_pu], axis=0), [*network.slack_pu.values()]
    lows, highs = (limits[(np.abs(limits - 1) <= 0.2) & (limits != 1)] for limits in buses_pu.T)
    bounds = {"v_min_pu": (lows, np.min), "v_max_pu": (highs, np.max)}
    return {key: float(widest([*stated, *slack_pu])) for key, (stated, widest) in bounds.items() if stated.size}


def _with_sized_markets(base: Sections, comments: dict[str, str], notes: list[str]) -> Sections:
    """Return a scenario with limits that the base case meets, and the largest markets that clear without relief."""
    population = {"seed": 1, "prosumers_per_market": 10, "grid_share": _GRID_SHARES[0], "net_load_kw": [-40, 40]}
    scenario = load_scenario(base | {"grid": base["grid"] | _NO_LIMITS, "population": population})
    network = scenario.grid.network
    extra = _load_shape_day(network) | ({"phases": {"seed": 1, "single_share": 1.0}} if network.circuit else {})
    scenario = scenario.with_values(extra)
    worst, nominal_kw = _worst_base_case(scenario), nominal_loads_kw(scenario.feeder)
    # Relief acts only on prosumers, so it cannot remove a violation that the background causes by itself.
    needed = {
        "v_min_pu": min(_DEFAULTS["v_min_pu"], math.floor(100 * worst["v_min_pu"] - 0.5) / 100),
        "v_max_pu": max(_DEFAULTS["v_max_pu"], math.ceil(100 * worst["v_max_pu"] + 0.5) / 100),
        "max_loading_percent": max(100, 5 * math.ceil(worst["max_loading_percent"] / 5 + 0.2)),
    }
    for key in (key for key in needed if needed[key] != _DEFAULTS[key]):
        comments[key] = (
            f"WIDENED from {_DEFAULTS[key]:g}: the grid's own loads and generators alone reach {worst[key]:.4g}"
        )
        notes.append(
            f"grid.{key} is widened from {_DEFAULTS[key]:g} to {needed[key]:g}, as the grid's own loads and generators "
            f"alone reach {worst[key]:.4g}. To keep the true limits, use --own-prosumers or --no-background."
        )
    limits = needed | {"q_support_kvar": float(f"{0.1 * np.median(nominal_kw[nominal_kw > 0]):.2g}")}
    for share in _GRID_SHARES:
        trial = scenario.with_values(
            {f"grid.{key}": value for key, value in limits.items()} | {"population.grid_share": share}
        )
        if (
            clear(trial.feeder, trial.markets, trial.prosumers, replace(trial.options, diagnose=False)).status
            == "solved"
        ):
            return base | {
                "grid": base["grid"] | limits,
                "market": dict(STARTER_TARIFFS),
                "population": population | {"grid_share": share},
                "relief": dict(STARTER_RELIEF),
                **extra,
            }
    raise InputError(
        f"{base['grid']['source']}: even very small markets do not clear on it. Look at it with `voltshare grid`."
    )


def scenario_text(sections: Sections, comments: dict[str, str]) -> str:
    """Return the sections as TOML, with each key's comment at the end of its line."""

    def to_toml(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{to_toml(key)} = {to_toml(inner)}" for key, inner in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False)

    lines = []
    for section, values in sections.items():
        lines += ["", f"[{section}]"]
        lines += [
            f"{key} = {to_toml(value)}" + f"  # {comments.get(key)}" * (key in comments)
            for key, value in values.items()
        ]
    return "\n".join(lines) + "\n"
