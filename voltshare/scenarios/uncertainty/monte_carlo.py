"""Monte Carlo draws of solar and load: from a model, or from the user's own samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, raise_faults
from voltshare.scenarios.config import MonteCarloConfig, ScenarioConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.seeds import RandomStream, stream_seed
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.component_table import ColumnSpec, ComponentTable
from voltshare.tables.files.input_file import MAX_PROSUMERS

_VALUE_COLUMNS = ("load_factor", "solar_factor", "load_kw", "solar_kw")
_ALIASES = dict(zip(_VALUE_COLUMNS, ("demandfactor", "pvfactor", "demand", "pv"), strict=True))
SAMPLE_COLUMNS = (
    ColumnSpec("draw", at_least=0),
    ColumnSpec("step", required=False, at_least=0),
    ColumnSpec("market", text=True, required=False),
    ColumnSpec("prosumer", text=True, required=False),
    *(
        ColumnSpec(
            name,
            required=False,
            at_least=0,
            quantity="plain power" if name.endswith("kw") else "",
            aliases=_ALIASES[name],
        )
        for name in _VALUE_COLUMNS
    ),
)


def random_factors(config: MonteCarloConfig, stream: RandomStream, draw: int, step: int, community: Community) -> Array:
    """Return random factors on load and on solar, each by prosumer.

    The noise that prosumers share holds for a whole draw, like a day's weather. The factors are clipped to [0, 2], on
    both sides so that their mean stays 1.
    """
    shared = np.random.default_rng(stream_seed(config.seed, stream, draw)).standard_normal((2, 1))
    step_rng = np.random.default_rng(stream_seed(config.seed, stream, draw, step))
    individual = np.hstack(
        [step_rng.standard_normal((2, count)) for count in (community.base_count, community.additional_count)]
    )
    noise = np.sqrt(config.shared_fraction) * shared + np.sqrt(1 - config.shared_fraction) * individual
    return np.clip(1 + np.array([[config.load_sigma], [config.solar_sigma]]) * noise, 0, 2)


@dataclass(frozen=True, eq=False)
class SampleTable:
    """The user's own Monte Carlo samples of load and solar.

    A row applies to one prosumer, one market or everyone, in one step or all. The more specific row takes precedence.
    """

    table: ComponentTable
    market: Array  # by row: the market's index, or negative where the row names none
    prosumer: Array  # by row: the prosumer's index, or negative where the row names none

    @property
    def draws(self) -> list[int]:
        """The numbers of the draws in the table, in rising order."""
        return np.unique(self.table.numbers["draw"]).astype(int).tolist()

    def apply(
        self, draw: int, step: int, market_of: Array, load_kw: Array, solar_kw: Array, scales: tuple[float, float]
    ) -> tuple[Array, Array]:
        """Return load and solar in a draw and step. `scales` multiply the load and solar that rows give in kW."""
        numbers, results = self.table.numbers, []
        in_draw = np.flatnonzero(numbers["draw"] == draw)
        rows = np.concatenate([in_draw[np.isnan(numbers["step"][in_draw])], in_draw[numbers["step"][in_draw] == step]])
        for name, forecast, scale in zip(("load", "solar"), (load_kw, solar_kw), scales, strict=True):
            given = rows[~np.isnan(numbers[f"{name}_factor"][rows]) | ~np.isnan(numbers[f"{name}_kw"][rows])]
            values = forecast.copy()
            for row in sorted(given[self.prosumer[given] < 0], key=lambda row: self.market[row] >= 0):
                members = (market_of == self.market[row]) | (self.market[row] < 0)
                values[members] = forecast[members] * numbers[f"{name}_factor"][row]
            specific = given[self.prosumer[given] >= 0]
            scaled = forecast[self.prosumer[specific]] * numbers[f"{name}_factor"][specific]
            values[self.prosumer[specific]] = np.where(
                np.isnan(scaled), scale * numbers[f"{name}_kw"][specific], scaled
            )
            results.append(values)
        return results[0], results[1]


def read_samples(
    config: ScenarioConfig, path: str, community: Community, steps: int, inputs: InputCache, notes: list[str]
) -> SampleTable:
    """Read and check the table that `monte_carlo.samples` names."""
    table = inputs.table(config, "monte_carlo.samples", path, SAMPLE_COLUMNS, MAX_PROSUMERS)
    if not table.present_columns & set(_VALUE_COLUMNS):
        raise InputError(f"{table.file} has no values. Add one of these columns: {', '.join(_VALUE_COLUMNS)}.")
    market = table.look_up("market", Identifiers(list(community.markets.ids), "market"))
    prosumer = table.look_up("prosumer", Identifiers(list(community.prosumer_ids), "prosumer"))
    numbers = table.numbers
    checks: list[tuple[str, Any, str]] = [
        (name, numbers[name] % 1 > 0, "is not a whole number. Correct it.") for name in ("draw", "step")
    ]
    checks.append(("step", numbers["step"] >= steps, f"is past the last step. Steps run from 0 to {steps - 1}."))
    blank = np.isnan([numbers[name] for name in _VALUE_COLUMNS]).all(axis=0)
    checks.append((min(table.present_columns & set(_VALUE_COLUMNS)), blank, "is blank. Write a number."))
    for name in ("load", "solar"):
        absolute = ~np.isnan(numbers[f"{name}_kw"])
        checks.append(
            (f"{name}_kw", absolute & (np.array(table.texts["prosumer"]) == ""), "needs a prosumer. Name one.")
        )
        checks.append(
            (
                f"{name}_kw",
                absolute & ~np.isnan(numbers[f"{name}_factor"]),
                "has a factor in its row too. Give only one.",
            )
        )
    keys = np.nan_to_num([numbers["draw"], numbers["step"], market, prosumer], nan=-1).T
    repeated = np.ones(len(keys), dtype=bool)
    repeated[np.unique(keys, axis=0, return_index=True)[1]] = False
    checks.append(
        ("draw", repeated & (not table.errors), "repeats an earlier row's draw, step, market and prosumer. Remove one.")
    )
    for column, is_invalid, message in checks:
        for index in np.flatnonzero(is_invalid):
            table.add_error(index, column, message)
    raise_faults(table.error_messages())
    notes += table.notes
    return SampleTable(table, market, prosumer)
