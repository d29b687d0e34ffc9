"""The weather of one site over time, and how its days are laid onto the steps of a run.

Weather is moved only by whole days, which run from one solar midnight to the next. A day is numbered like its date, in
days since 1970. Typical years are dated from `FIRST_TYPICAL_YEAR` on, where they meet no real one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.scenarios.weather.weather_formats import Site, import_pvlib
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S

FIRST_TYPICAL_YEAR = 2201
_FIRST_TYPICAL_DAY = int(np.datetime64(f"{FIRST_TYPICAL_YEAR - 1}-12-01").astype(int))
_NEIGHBOURS = {229: 228, 101: 102, 1231: 1230}  # as 100 * month + day; a file in UTC cuts a day at each of its ends
_MAX_PIECE_S = 6 * HOUR_S  # a longer step is cut into pieces, each of which belongs to one day


def date_text(day: int) -> str:
    """Return a day's date, such as 2016-06-21."""
    return str(np.datetime64(int(day), "D"))


def is_typical(days: Array) -> Array:
    """Return whether each day belongs to a typical year."""
    return days >= _FIRST_TYPICAL_DAY


@dataclass(frozen=True, eq=False)
class Weather:
    """A site's weather. Each row holds from `start_s` to `end_s` in UTC, and has the inputs of `pv_model.py`."""

    site: Site
    rows: pd.DataFrame
    files: tuple[tuple[str, str], ...]  # each file's name and description
    notes: tuple[str, ...]

    @property
    def _solar_offset_s(self) -> float:
        return self.site.longitude / 360 * DAY_S

    def day_at(self, instant_s: Array) -> Array:
        """Return the solar day of each instant."""
        return ((instant_s + self._solar_offset_s) // DAY_S).astype(int)

    def noon_s(self, days: Array) -> Array:
        """Return the instant of each day's mean solar noon."""
        return (days + 0.5) * DAY_S - self._solar_offset_s

    @cached_property
    def days(self) -> Array:
        """The days that the rows cover from half an hour after sunrise until half an hour before sunset."""
        start_s, end_s = self.rows.start_s.to_numpy(), self.rows.end_s.to_numpy()
        days = np.unique(self.day_at((start_s + end_s) / 2))
        declination = import_pvlib().solarposition.declination_spencer71(pd.to_datetime(days, unit="D").dayofyear)
        sunset = np.arccos(np.clip(-np.tan(np.radians(self.site.latitude)) * np.tan(np.asarray(declination)), -1, 1))
        half_s = np.clip(sunset / np.pi * DAY_S / 2 - HOUR_S / 2, HOUR_S, 9 * HOUR_S)
        noon_s = self.noon_s(days)
        return days[self._overlaps_s(noon_s - half_s, noon_s + half_s).sum(axis=1) > 2 * half_s - 1]

    def own_days(self, days: Array) -> Array:
        """Return the weather's day for each day of a run: that day itself, or else its date in the nearest year.

        A day that the weather lacks at the turn of a year, and 29 February, take the day before or after.
        """
        have, chosen = pd.to_datetime(self.days, unit="D"), []
        have_date = 100 * have.month + have.day
        for day, time in zip(days.tolist(), pd.to_datetime(days, unit="D"), strict=True):
            date = 100 * time.month + time.day
            candidates = self.days[have_date == date]
            if not len(candidates) and date in _NEIGHBOURS:
                candidates = self.days[have_date == _NEIGHBOURS[date]]
            if not len(candidates):
                raise InputError(
                    f"{listing(name for name, _ in self.files)}: there is no weather for the whole of "
                    f"{time.day} {time:%B}, which the run includes. Change time.start or time.steps, or add a file."
                )
            chosen.append(candidates[np.abs(candidates - day).argmin()])
        return np.array(chosen)

    def pieces(self, start_s: Array, length_s: float) -> tuple[Array, float]:
        """Cut steps into equal pieces. Return their starts, as steps by pieces, and their length."""
        count = int(np.ceil(length_s / _MAX_PIECE_S))
        return start_s[:, None] + length_s / count * np.arange(count), length_s / count

    def step_weights(self, start_s: Array, length_s: float, shift_days: Array) -> csr_array:
        """Return the share of each step that each row covers, as steps by rows.

        `start_s` is by step and piece. Each piece, of `length_s`, takes the weather of `shift_days` later.
        """
        steps, count = start_s.shape
        first_s = (start_s + DAY_S * shift_days).ravel()
        overlaps = self._overlaps_s(first_s, first_s + length_s).tocoo()
        entries = overlaps.data / (count * length_s), (overlaps.row // count, overlaps.col)
        return csr_array(entries, shape=(steps, len(self.rows)))

    def _overlaps_s(self, first_s: Array, last_s: Array) -> csr_array:
        """Return the seconds that each interval shares with each row."""
        start_s, end_s = self.rows.start_s.to_numpy(), self.rows.end_s.to_numpy()
        first_row = np.searchsorted(end_s, first_s, side="right")
        counts = np.maximum(np.searchsorted(start_s, last_s) - first_row, 0)
        interval = np.repeat(np.arange(len(first_s)), counts)
        row = np.arange(counts.sum()) + (first_row - np.cumsum(counts) + counts)[interval]
        seconds = np.minimum(end_s[row], last_s[interval]) - np.maximum(start_s[row], first_s[interval])
        return csr_array((seconds, (interval, row)), shape=(len(first_s), len(start_s)))
