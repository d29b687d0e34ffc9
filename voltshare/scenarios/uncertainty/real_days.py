"""Draw real days: replace each block of a run's days by a block from near the same date, in any year of the data.

The load, solar, background and prices of a day stay together, which keeps their correlation, and a weekday replaces a
weekday. Weather that was observed on the days of the user's tables stays with those days. Any other weather, such as a
typical year, is unrelated to the tables, and its days are drawn independently.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.notes import Assumption
from voltshare.scenarios.config import MonteCarloConfig
from voltshare.scenarios.seeds import RandomStream, stream_seed
from voltshare.scenarios.timeseries.joined_tables import JoinedTables
from voltshare.scenarios.timeseries.profile_building import ProfileSource
from voltshare.scenarios.timeseries.profiles import Profiles
from voltshare.scenarios.uncertainty.day_sample import check_steps_divide_day
from voltshare.scenarios.weather.weather_data import date_text
from voltshare.tables.columns.timestamps import DAY_S
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.resampling import ResampledTable, Timeline, join_on_time

DEFAULT_BLOCK_DAYS = 3
_DRAWS_IN_MEAN = 120


class _History(NamedTuple):
    """All that the dated tables hold, in steps of the run's length."""

    timeline: Timeline
    tables: dict[TimeSeries, ResampledTable]
    notes: list[str]  # on blanks that were filled

    @property
    def whole_days(self) -> Array:
        """The days that have steps from midnight to midnight, without a gap."""
        assert self.timeline.wall_s is not None and self.timeline.start_s is not None
        day, second = np.divmod(self.timeline.wall_s, DAY_S)
        days, first, count = np.unique(day, return_index=True, return_counts=True)
        last, length_s = first + count - 1, round(60 * self.timeline.minutes)
        has_no_gap = self.timeline.start_s[last] - self.timeline.start_s[first] == (count - 1) * length_s
        return days[has_no_gap & (second[first] < length_s) & (second[last] >= DAY_S - length_s)]

    def step_at(self, wall_s: Array) -> Array:
        """Return the step at each time on the wall clock. For an hour that the clocks skip, it is the one before."""
        assert self.timeline.wall_s is not None
        clock_s = np.maximum.accumulate(self.timeline.wall_s)
        step = np.searchsorted(clock_s, wall_s, side="right") - 1
        return np.maximum(step, np.searchsorted(clock_s, wall_s - wall_s % DAY_S))


class _Block(NamedTuple):
    """The numbers of days by which a block can be moved: in the tables, and in the weather."""

    table_shifts: Array
    weather_shifts: Array


@dataclass(frozen=True, eq=False)
class RealDays:
    """The days that a scenario's Monte Carlo draws choose from. A draw depends only on the seed and its own number."""

    source: ProfileSource
    own: JoinedTables  # the values of the run's own days
    own_profiles: Profiles
    history: _History | None  # None if only the weather has dates
    seed: int
    blocks: list[_Block]
    block_of_step: Array
    block_of_piece: Array  # by step and piece, as the weather cuts the steps
    keeps_weather_with_tables: bool

    @classmethod
    def from_source(
        cls, source: ProfileSource, own: JoinedTables, own_profiles: Profiles, config: MonteCarloConfig, place: str
    ) -> "RealDays":
        """Find the blocks of days that each block of the run can be replaced by. `place` names the key in messages."""
        assert config.days_within is not None
        _check_timeline(source, own.timeline, place)
        assert own.timeline.wall_s is not None
        history, day, weather = _read_history(source, own.timeline), own.timeline.wall_s // DAY_S, own.weather
        block_days = config.block_days or DEFAULT_BLOCK_DAYS
        numbers, block_of_step = np.unique((day - day[0]) // block_days, return_inverse=True)
        solar_day = weather.solar_day if weather else day[:, None]
        block_of_piece = np.searchsorted(numbers, (solar_day - day[0]) // block_days).clip(max=len(numbers) - 1)
        # The weather was observed on the tables' days if it has at least half of the run's own dates.
        together = bool(
            weather and history and not weather.follows_simbench and np.mean(weather.own_shift_days == 0) >= 0.5
        )
        table_days, blocks = history.whole_days if history else None, []
        for block in range(len(numbers)):
            days, table_shifts = np.unique(day[block_of_step == block]), np.zeros(1, int)
            if table_days is not None:
                table_shifts = _keeping_weekends(days, _shifts(days, table_days, config.days_within))
            weather_shifts = np.zeros(1, int)
            if weather:
                lit_days = np.union1d(days, solar_day[weather.is_daytime & (block_of_piece == block)])
                weather_shifts = _shifts(lit_days, weather.weather.days, config.days_within)
            if together:
                table_shifts = weather_shifts = np.intersect1d(table_shifts, weather_shifts)
            if not (len(table_shifts) and len(weather_shifts)):
                raise InputError(
                    f"{place}: the data have no whole days that can replace the block from {date_text(days[0])}. "
                    "Raise it, lower monte_carlo.block_days, or give more data."
                )
            blocks.append(_Block(table_shifts, weather_shifts))
        if max(len(shifts) for block in blocks for shifts in block) == 1:
            raise InputError(f"{place}: the data have no other days so near. Raise it, or give more data.")
        return cls(source, own, own_profiles, history, config.seed, blocks, block_of_step, block_of_piece, together)

    def notes(self) -> Iterator[str]:
        """Yield a note on what is drawn, and from how many blocks of days."""
        table_counts, weather_counts = np.array([list(map(len, block)) for block in self.blocks]).T
        choices = [f"{_range_text(table_counts)} in the tables"] if self.history else []
        if self.own.weather and not self.keeps_weather_with_tables:
            choices.append(f"{_range_text(weather_counts)} in the weather")
        yield (
            Assumption(
                "A draw replaces each block of days by a real one. The number of such blocks is "
                f"{' and, independently, '.join(choices)}. "
                "Statistics over the draws describe those days. More draws add no weather that the data do not hold."
            )
        )
        for note in self.history.notes if self.history else ():
            yield f"{note} Draws take those days as real ones. To leave a day out, delete its rows."

    def drawn(self, draw: int) -> Profiles:
        """Return the profiles of a draw."""
        return self._profiles(self._choose(1, RandomStream.DAYS, draw), np.arange(self.own.timeline.steps))

    @cached_property
    def mean(self) -> Profiles:
        """The mean of the profiles that can be drawn, with nearly equal weights. It serves as a forecast."""
        evenly = (np.arange(_DRAWS_IN_MEAN) + 0.5) / _DRAWS_IN_MEAN
        choices = np.broadcast_to(evenly[:, None], (2, _DRAWS_IN_MEAN, len(self.blocks)))
        return self._profiles(choices, np.arange(self.own.timeline.steps), is_mean=True)

    def samples_of_step(self, step: int, count: int) -> Profiles:
        """Return profiles whose `count` steps are draws of one step, from a random stream that no draw uses."""
        return self._profiles(self._choose(count, RandomStream.MARGINS), np.array([step]))

    def _choose(self, count: int, stream: RandomStream, *numbers: int) -> Array:
        """Return uniform random numbers that choose the tables' days and then the weather's, by draw and block."""
        generator = np.random.default_rng(stream_seed(self.seed, stream, *numbers))
        choices = generator.random((len(self.blocks), count, 2)).T  # so that a longer run begins with the same days
        return choices[[0, 0]] if self.keeps_weather_with_tables else choices

    def _profiles(self, choices: Array, steps: Array, is_mean: bool = False) -> Profiles:
        """Return the profiles of these steps under each of the choices in turn, or else their mean over the choices."""
        repeated = np.tile(steps, choices.shape[1])
        kept, rows = steps if is_mean else repeated, np.arange(len(repeated))
        average = csr_array((np.full(len(rows), len(kept) / len(rows)), (rows % len(kept), rows)))
        tables, timeline = self.own.in_steps(kept), self.own.timeline
        assert timeline.wall_s is not None and timeline.start_s is not None
        source_start_s = timeline.start_s[repeated]
        if history := self.history:
            assert history.timeline.start_s is not None
            shifts = _picked([block.table_shifts for block in self.blocks], choices[0])[:, self.block_of_step[steps]]
            source = history.step_at(timeline.wall_s[repeated] + DAY_S * shifts.ravel())
            pick = csr_array((np.ones(len(rows)), (rows, source)), shape=(len(rows), history.timeline.steps))
            tables = self._with_history(tables, history, average @ pick)
            source_start_s = history.timeline.start_s[source]
        if (weather := self.own.weather) and (roofs := self.source.roofs):
            shifts = _picked([block.weather_shifts for block in self.blocks], choices[1])[:, self.block_of_piece[steps]]
            shifts = shifts.reshape(len(rows), -1)
            if self.keeps_weather_with_tables:  # across a clock change, the tables move by an hour more or less
                shifts = (source_start_s - timeline.start_s[repeated])[:, None] / DAY_S
            weights = weather.weights(repeated, shifts)
            tables = replace(tables, roofs=roofs.factors(average @ weights))
        profiles = replace(self.source.profiles(tables, []), tables=self.own_profiles.tables)
        return profiles if is_mean else replace(profiles, source_start_s=source_start_s)

    def _with_history(self, tables: JoinedTables, history: _History, weights: csr_array) -> JoinedTables:
        """Give the dated tables other values. `weights` is the new steps by the steps of the history."""
        selected, columns = self.source.selected, dict(tables.columns)
        drawn = {table: whole._replace(values=weights @ whole.values) for table, whole in history.tables.items()}
        for table in (table for table in selected.profiles if table in drawn):
            columns |= dict(zip(table.names, drawn[table].values.T, strict=True))
        meters = [drawn.get(table, own) for table, own in zip(selected.meters.series, tables.meters, strict=True)]
        return replace(tables, columns=columns, meters=meters)


def _picked(options: list[Array], choices: Array) -> Array:
    """Return the option that each uniform number chooses, by draw and block."""
    by_block = zip(options, choices.T, strict=True)
    return np.column_stack([shifts[(len(shifts) * choice).astype(int)] for shifts, choice in by_block])


def _check_timeline(source: ProfileSource, timeline: Timeline, place: str) -> None:
    if not (source.selected.dated or source.roofs):
        raise InputError(f"{place}: needs real days. Add [weather], meter data with dates, or SimBench's profiles.")
    check_steps_divide_day(timeline, place)


def _read_history(source: ProfileSource, timeline: Timeline) -> _History | None:
    if not (tables := source.selected.dated):
        return None
    settings = replace(source.settings, interval_minutes=timeline.minutes, steps=None, begins_with_tables=True)
    whole, resampled = join_on_time(tables, settings, notes := list[str]())
    return _History(whole, dict(zip(tables, resampled, strict=True)), [note for note in notes if "were filled" in note])


def _shifts(days: Array, available: Array, within: int) -> Array:
    """Return the shifts that move all of `days` onto available days, at most `within` days from their date."""
    apart = np.abs(_day_of_year(available) - _day_of_year(days[:1]))
    shifts = available[np.minimum(apart, 365 - apart) <= within] - days[0]
    return shifts[np.isin(days + shifts[:, None], available).all(axis=1)]


def _day_of_year(days: Array) -> Array:
    """Return each day's number in a year of 365 days, so that a date has the same number in every year."""
    dates = pd.to_datetime(days, unit="D")
    return np.asarray(dates.dayofyear - (dates.is_leap_year & (dates.month > 2)))


def _keeping_weekends(days: Array, shifts: Array) -> Array:
    """Return those shifts that move weekdays onto weekdays, and weekends onto weekends."""
    is_weekday = np.is_busday((days + np.append(0, shifts)[:, None]).astype("datetime64[D]"))
    return shifts[(is_weekday[1:] == is_weekday[0]).all(axis=1)]


def _range_text(counts: Array) -> str:
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (counts.min(), counts.max())))
