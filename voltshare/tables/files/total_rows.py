"""Find the rows of a time series that sum up other rows, and have no label that says so."""

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S

_ROUNDING = 2e-3  # relative; a total may have been taken before its readings were rounded
_MIN_ROWS, _MIN_ROWS_IF_TIMED = 3, 12  # fewer rows may add up to a reading by chance, as around a clock change
_MATCHES_AT_END = (_MIN_ROWS_IF_TIMED, _ROUNDING), (24, 1e-2)  # the more rows, the less exact their sum need be


def totals_by_value(starts: pd.DataFrame, sizes: Array) -> Array:
    """Return which rows are totals, from their time cells (the main column first) and the sum of each row's values.

    A total has no time of its own, and equals the sum of the rows from it to another such row or to the table's end.
    The first and the last row may be totals whatever their time.
    """
    is_suspect = _lacks_own_time(starts, sizes)
    min_rows = np.where(starts[0] == "", _MIN_ROWS, _MIN_ROWS_IF_TIMED)
    is_total = _equals_adjacent_rows(sizes, is_suspect, min_rows[is_suspect])
    if 2 * np.count_nonzero(sizes[is_total]) <= np.count_nonzero(sizes[is_suspect]):  # a few match by chance
        is_total[:] = False
    for end in (0, -1):
        with_end = is_total.copy()
        with_end[end] = True
        if sizes[end] and np.count_nonzero(sizes) > _MIN_ROWS_IF_TIMED:
            is_total[end] |= any(_equals_adjacent_rows(sizes, with_end, *match)[end] for match in _MATCHES_AT_END)
    return is_total


def _lacks_own_time(starts: pd.DataFrame, sizes: Array) -> Array:
    """Return which rows have no time, or are large and have only a date, a day's last minute or another's time."""
    times = starts[0]
    has_clock = times.str.contains(":", regex=False).to_numpy()
    is_odd = (~has_clock | times.str.contains("23:59", regex=False).to_numpy()) & (has_clock.mean() > 0.5)
    if starts.duplicated().any():
        is_odd |= sizes > starts.assign(size=sizes).groupby([*starts])["size"].transform("min").to_numpy()
    padded = np.pad(sizes, 1)
    return np.asarray((times == "").to_numpy() | (is_odd & (sizes > _MIN_ROWS * np.minimum(padded[:-2], padded[2:]))))


def _equals_adjacent_rows(sizes: Array, is_suspect: Array, min_rows: Array | int, rounding: float = _ROUNDING) -> Array:
    """Return which suspects equal the sum of the other rows up to any other suspect or end, above or below."""
    rows, matches = np.flatnonzero(is_suspect), np.zeros(len(sizes), bool)
    running_sum, running_count = np.cumsum(np.where(is_suspect, 0, sizes)), np.cumsum(~is_suspect)
    sums, counts = (np.concatenate([[0], running[rows], running[-1:]]) for running in (running_sum, running_count))
    tolerance = rounding * sizes[rows]
    for target in (running_sum[rows] - sizes[rows], running_sum[rows] + sizes[rows]):
        first, stop = np.searchsorted(sums, target - tolerance), np.searchsorted(sums, target + tolerance, "right")
        for limit in (np.minimum(first, len(sums) - 1), stop - 1):
            matches[rows] |= (first < stop) & (abs(counts[limit] - running_count[rows]) >= min_rows)
    return matches


def totals_by_span(start_s: Array, length_s: Array, values: Array) -> Array:
    """Return which rows last a day or more, while shorter rows give readings of the same series within that time."""
    # From 02:45 to 02:00 is no day, but a quarter hour at a clock change.
    is_long = np.where(start_s % DAY_S, length_s > DAY_S, length_s >= DAY_S - HOUR_S)
    is_total = np.zeros(len(start_s), bool)
    short = np.flatnonzero(~is_long)[np.argsort(start_s[~is_long])]
    short_start_s = start_s[short]
    for row in np.flatnonzero(is_long) if len(short) else ():
        within = short[slice(*np.searchsorted(short_start_s, [start_s[row], start_s[row] + length_s[row]]))]
        # A row that begins at a time of its own, within a day, is a reading with a wrong end.
        if len(within) and (start_s[within[0]] == start_s[row] or start_s[row] % DAY_S == length_s[row] % DAY_S == 0):
            is_total[row] = (np.isnan(values[row]) | ~np.isnan(values[within]).all(axis=0)).all()
    return is_total


def totals_note(file: str, rows: Array) -> str:
    """Return the note that tells the user which rows were found to be totals."""
    return f"{file}: these rows sum up other rows, and are left out: {listing(np.unique(rows), 6)}."
