"""The data of a finished hosting capacity search: its trials, and the capacity by design and by draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from voltshare.notes import warnings_first
from voltshare.pipeline.change_notes import assumptions
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.scheduling_notes import describe_scheduler

_SEARCH_KEYS = ["design", "draw", "seed"]


@dataclass(frozen=True, eq=False, repr=False)
class HostingRecord:
    """The tables of a hosting capacity search. A draw's capacity is the most solar of any passing trial, or else 0."""

    table: pd.DataFrame
    draws: pd.DataFrame
    trials: pd.DataFrame
    curtailed_share: float
    scenario: Scenario
    notes: list[str]

    @classmethod
    def from_trials(
        cls, scenario: Scenario, curtailed_share: float, trials: pd.DataFrame, notes: list[str], inputs_set: list[str]
    ) -> Self:
        """Find each draw's capacity from the trials, and each design's median and range over the draws."""
        searches = trials.groupby(_SEARCH_KEYS, sort=False)
        best = trials[trials.holds].sort_values("solar_kw").groupby(_SEARCH_KEYS).last()
        draws = best.reindex(searches.size().index)[
            ["solar_kw", "adopters", "solar_share", "solar_scale", "curtailed_share"]
        ]
        draws = draws.fillna({"solar_kw": 0.0}).assign(is_limited=~searches.holds.all()).reset_index()
        statistics = {"median_kw": "median", "least_kw": "min", "most_kw": "max", "draws": "size"}
        table = draws.groupby("design", sort=False).solar_kw.agg(**statistics)
        # The given notes say who schedules under each design that was searched, and the scenario's own may be another.
        assumed = [note for note in assumptions(scenario, inputs_set) if note not in describe_scheduler(scenario)]
        all_notes = [*notes, *_search_notes(draws, trials), *scenario.notes, *assumed]
        return cls(table, draws, trials, curtailed_share, scenario, warnings_first(all_notes))


def _search_notes(draws: pd.DataFrame, trials: pd.DataFrame) -> Iterator[str]:
    searches = len(draws)
    if unlimited := (~draws.is_limited).sum():
        yield f"In {unlimited} of {searches} searches the feeder hosts all the solar tried, so its capacity is higher."
    if failed := np.isnan(draws.adopters).sum():
        yield f"In {failed} of {searches} searches no trial kept the limits without shedding load. They count as 0 kW."
    if unsolved := (trials.status != "solved").sum():
        yield f"{unsolved} of {len(trials)} trials broke a limit or did not clear. They count as too much solar."
    if shedding := (trials.shed_kwh > 0).sum():
        yield f"{shedding} of {len(trials)} trials shed load. None of them counts as a capacity."
    if (draws.solar_scale < trials.groupby(_SEARCH_KEYS, sort=False).solar_scale.first().to_numpy()).any():
        yield "In some searches the existing solar is already too much, so the capacity is less than what is installed."
