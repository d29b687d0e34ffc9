"""Write a scenario for a user's meter, price and weather files, with commented options for what they leave unclear."""

import textwrap
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.errors import InputError, listing
from voltshare.experiments.results.result_folders import catch_write_errors
from voltshare.experiments.results.table_files import write_csv
from voltshare.experiments.templates.starter_scenario import (
    STARTER_RELIEF,
    STARTER_TARIFFS,
    WEATHER_COMMENTS,
    Sections,
    check_no_overwrite,
    relative_path,
    scenario_text,
    weather_section,
    weather_week,
)
from voltshare.grid.feeder import Feeder
from voltshare.grid.readers.loading import is_grid_name, read_grid
from voltshare.scenarios.loading import load_scenario
from voltshare.scenarios.parsing import merge_tables
from voltshare.tables.advice import is_line_to_paste
from voltshare.tables.files.input_file import read_file
from voltshare.tables.meters.meter_ids import id_from_file_name, meter_ids
from voltshare.tables.table_settings import ALL_OTHERS

_MARKET_SIZE, _ELASTICITY = 10, 0.00375  # the paper's mean elasticity, before division by the market's size
_MAX_QUESTIONS = 10
_HEADING = (
    "# For your own data. See what is read with: voltshare check scenario.toml\n"
    "# The prosumers' buses and markets are invented. Enter the actual ones in prosumers.csv."
)
_AZIMUTHS_DEG = {"east": 90.0, "equator": np.nan, "west": 270.0}  # of the invented roofs, by where they face
_COMMENTS = {
    **WEATHER_COMMENTS,
    "source": "the feeder; lv-street is an invented one",
    "buy_price": "per kWh, unless a table of prices gives it",
    "sell_price": "per kWh, unless a table of prices gives it",
    "load_kw": "paths here are relative to this file",
    "curtailment": 'or "pro-rata"; without [relief], a step that breaks a limit has no clearing',
    "settle": 'with "traded", curtailed solar is still paid for',
}


@dataclass
class _Question:
    """An error message with lines to paste into the scenario. Commented lines are options for the user."""

    text: str
    section: str
    lines: list[str] = field(default_factory=list)

    @classmethod
    def from_message(cls, message: str) -> "_Question | None":
        """Return the first question in an error message, or None if the message has no lines to paste."""
        lines = message.split("\n")
        before = list(takewhile(lambda line: not is_line_to_paste(line), lines))
        pasted = [line.strip() for line in takewhile(is_line_to_paste, lines[len(before) :])]
        text = " ".join([*before[:-1][:1], before[-1].partition(" Paste into")[0]])
        return cls(text, pasted[0].strip("[]"), pasted[1:]) if pasted else None

    @property
    def is_open(self) -> bool:
        """Whether the user has to choose among the lines."""
        return self.lines[0].startswith("#")

    def trial_answer(self) -> dict[str, Any]:
        """Return the settings of the first option. They serve only to find out what would be asked next."""
        chosen = [
            line.lstrip("# ") for i, line in enumerate(self.lines) if not i or line.startswith(f'# "{ALL_OTHERS}"')
        ]
        return tomllib.loads("\n".join([f"[{self.section}]", *chosen]))

    def depends_on(self, other: "_Question") -> bool:
        """Return whether this question sets a key of the open question `other`, and so would repeat a trial answer."""
        keys = [{line.lstrip("# ").rpartition(" = ")[0] for line in question.lines} for question in (self, other)]
        return other.is_open and self.section == other.section and bool(keys[0] & keys[1])

    def as_comment(self) -> list[str]:
        """Return the lines for the scenario file: the question as a comment, followed by its options."""
        prefix = "TO DO: remove the # before what is true. " if self.is_open else ""
        return [f"## {line}" for line in textwrap.wrap(prefix + self.text, 115)] + self.lines


def write_meter_data_scenario(
    folder: Path,
    meters: Sequence[Path],
    prices: Sequence[Path],
    weather: Sequence[Path],
    grid: dict[str, Any] | None,
    columns: Any,
    notes: list[str],
) -> tuple[Path, int]:
    """Write a scenario, and return its path and its number of open questions. Paths start from the current folder."""
    check_no_overwrite(folder, ["scenario.toml", "markets.csv", "prosumers.csv"])
    grid = grid or {"source": "lv-street"}
    ids = [*_AZIMUTHS_DEG] if weather and not meters else _prosumer_ids(meters)
    tables = _place_prosumers(ids, read_grid(**grid, columns=columns), has_meters=bool(meters))
    if weather:
        tables["prosumers"] = _with_roof_columns(tables["prosumers"], has_meters=bool(meters))
    paths = {key: [str(path) for path in files] for key, files in (("load_kw", meters), ("profiles", prices)) if files}
    sections: Sections = {
        "grid": grid,
        "market": STARTER_TARIFFS | tables,
        "relief": dict(STARTER_RELIEF),
        "time": paths,
    }
    sections |= {"columns": {"branches": columns}} if columns else {}
    sections |= {"weather": weather_section(weather)} if weather else {}
    if meters:
        notes.append(f"The meters give these prosumers: {listing(map(repr, tables['prosumers'].prosumer))}.")
    questions = _collect_questions(sections, notes)
    week = weather_week(sections) if weather and not (paths or questions) else {}

    sections["market"] = {name: f"{name}.csv" for name in tables} | STARTER_TARIFFS
    sections = _with_paths_from(folder, sections)
    sections["time"] |= week
    with catch_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        (folder / "scenario.toml").write_text(_text_with_questions(sections, questions), encoding="utf-8")
    return folder / "scenario.toml", sum(question.is_open for question in questions)


def _with_paths_from(folder: Path, sections: Sections) -> Sections:
    """Return the sections with the paths of the user's files starting from `folder`, where the scenario is written."""
    moved = {name: dict(keys) for name, keys in sections.items()}
    if not is_grid_name(source := sections["grid"]["source"]):
        moved["grid"]["source"] = relative_path(folder, source)
    for key, files in sections["time"].items():
        paths = [relative_path(folder, path) for path in files]
        moved["time"][key] = paths[0] if len(paths) == 1 else paths
    if "weather" in sections:
        moved["weather"]["file"] = [relative_path(folder, path) for path in sections["weather"]["file"]]
    return moved


def _prosumer_ids(meters: Sequence[Path]) -> list[str]:
    ids = []
    for file in (read_file(path, is_meter_data=True) for path in meters):
        try:
            ids += meter_ids(file)
        except InputError:  # loading the scenario raises this again, and it then becomes a question
            ids.append(id_from_file_name(file))
    return list(dict.fromkeys(ids)) or ["home"]


def _place_prosumers(ids: list[str], feeder: Feeder, has_meters: bool) -> dict[str, pd.DataFrame]:
    """Spread the prosumers evenly over the loaded buses, or else over all, and group neighbours into markets."""
    network, node = feeder.network, feeder.tree.node_of_bus
    sites = np.flatnonzero(network.load_kva.real > 0 if network.load_kva.any() else feeder.tree.parent[node] >= 0)
    sites = sites[np.argsort(node[sites], kind="stable")]
    bus = network.bus_array[sites[(2 * np.arange(len(ids)) + 1) * len(sites) // (2 * len(ids))]]
    market = 1 + np.arange(len(ids)) * -(-len(ids) // _MARKET_SIZE) // len(ids)
    prosumers = pd.DataFrame({"prosumer": ids, "market": [f"m{number}" for number in market], "bus": bus})
    markets = prosumers.groupby("market", sort=False).bus.agg(
        bus="first", elasticity=lambda buses: round(_ELASTICITY / len(buses), 6)
    )
    return {
        "markets": markets.reset_index(),
        # A meter of solar alone gives no load.
        "prosumers": prosumers.assign(load_kw=0.0) if has_meters else prosumers.assign(load_kw=1.0, solar_kw=0.0),
    }


def _with_roof_columns(prosumers: pd.DataFrame, has_meters: bool) -> pd.DataFrame:
    """Add the columns of a roof. They are blank for the user to fill in, unless the prosumers are invented."""
    if has_meters:
        return prosumers.assign(solar_peak_kw=np.nan, tilt_deg=np.nan, azimuth_deg=np.nan)
    azimuth_deg = prosumers.prosumer.map(_AZIMUTHS_DEG)
    return prosumers.drop(columns="solar_kw").assign(solar_peak_kw=8.0, tilt_deg=30.0, azimuth_deg=azimuth_deg)


def _collect_questions(sections: Sections, notes: list[str]) -> list[_Question]:
    """Collect the questions that loading the scenario raises. Each error hides the next, so each gets a trial answer.

    An error that no line in the scenario can fix is raised, unless a trial answer may have caused it.
    """
    questions: list[_Question] = []
    while len(questions) < _MAX_QUESTIONS:
        has_trial_answer = any(question.is_open for question in questions)
        try:
            loaded = load_scenario(sections)
        except InputError as error:
            question = _Question.from_message(str(error))
            if question is None and not has_trial_answer:
                raise
            if question is None or any(question.depends_on(other) for other in questions):
                break
            questions.append(question)
            try:
                sections = merge_tables(sections, question.trial_answer())
            except tomllib.TOMLDecodeError:  # it has a placeholder, which only the user can fill in
                break
        else:
            notes += [] if has_trial_answer else loaded.notes
            break
    return questions


def _text_with_questions(sections: Sections, questions: list[_Question]) -> str:
    by_section = {name: scenario_text({name: values}, _COMMENTS).splitlines() for name, values in sections.items()}
    for question in questions:
        by_section.setdefault(question.section, ["", f"[{question.section}]"]).extend(question.as_comment())
    return "\n".join([_HEADING, *(line for lines in by_section.values() for line in lines)]) + "\n"
