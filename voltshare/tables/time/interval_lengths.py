"""Find the length of the interval that each row of a time series covers. The rows must be sorted, without repeats."""

import numpy as np
import pandas as pd

from voltshare.arrays import Array, run_lengths
from voltshare.errors import InputError
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S
from voltshare.tables.series.time_series import TimeSeries

_MAX_ROW_S = 31 * DAY_S + HOUR_S  # the longest interval that is inferred from time stamps alone
_RESOLUTIONS_S = (60, 300, 600, 900, 1200, 1800, HOUR_S)  # a table may change from one of these to another


def row_lengths_s(series: TimeSeries, instant_s: Array, default_s: int) -> Array:
    """Return each row's length in seconds. `default_s` is for a table of one row that states no length."""
    if series.time_index.length_s is not None:
        return _stated_lengths_s(series, instant_s)
    spacing_s = np.diff(instant_s)
    if not len(spacing_s):
        return np.array([default_s])
    assert series.time_index.timestamps and series.time_index.labels
    if spacing_s.min() > _MAX_ROW_S:
        raise InputError(
            f"{series.location(1)}, time: {series.time_index.labels[1]!r} is {spacing_s[0] / DAY_S:,.0f} days "
            "after the row "
            "before, and no two rows are closer than a month. Correct the dates, or give each row's end in a column."
        )
    is_daily = (np.diff(series.time_index.timestamps.wall_s) == DAY_S).all()  # a day may have 23 or 25 hours
    varying_s = spacing_s if is_daily else _varying_lengths_s(spacing_s)
    if varying_s is None:
        return np.full(len(instant_s), _resolution_s(series, spacing_s))
    return np.append(varying_s[0], varying_s) if series.time_index.marks_end else np.append(varying_s, varying_s[-1])


def _stated_lengths_s(series: TimeSeries, start_s: Array) -> Array:
    """Check the lengths that the table states, and correct those that a clock change makes an hour off."""
    timestamps, length_s, labels = series.time_index.timestamps, series.time_index.length_s, series.time_index.labels
    assert timestamps and length_s is not None and labels
    to_next_s = np.append(np.diff(start_s), length_s[-1])
    clock_changes = np.diff(timestamps.wall_s - start_s, append=timestamps.wall_s[-1] - start_s[-1]) != 0
    length_s = np.where(
        clock_changes & np.isin((length_s - to_next_s) % DAY_S, (HOUR_S, DAY_S - HOUR_S)), to_next_s, length_s
    )
    is_faulty = (length_s <= 0) | (length_s > to_next_s)
    # Without its end, a lone long row would pass for an ordinary reading, though it may be a total.
    advice = series.time_index.ends_advice if is_faulty.mean() >= 0.5 or length_s.max() < DAY_S - HOUR_S else ""
    for index in np.flatnonzero(is_faulty)[:1]:
        raise InputError(
            f"{series.location(index)}: the interval from {labels[index]!r} ends before it starts, "
            "or after the next one "
            "does. Correct it, or if the clocks change there, set time.timezone."
            + (f" Or use only the start times.{advice}" if advice else "")
        )
    for index in np.flatnonzero((length_s > _MAX_ROW_S) & (np.quantile(length_s, 0.5, method="lower") < DAY_S))[:1]:
        raise InputError(
            f"{series.location(index)}: the interval from {labels[index]!r} lasts {length_s[index] / DAY_S:,.0f} days, "
            "unlike the others. Correct its end."
        )
    return length_s


def _varying_lengths_s(spacing_s: Array) -> Array | None:
    """Return the row length for each spacing of two time stamps if the resolution changes, and otherwise None.

    A longer spacing may be a gap. Such spacings count as longer rows only if they go on for a day, or if at either
    end of the table they would leave too many gaps to be chance.
    """
    run_length, index = run_lengths(spacing_s), np.arange(len(spacing_s))
    at_an_end = (index < run_length[0]) | (index >= len(spacing_s) - run_length[-1])
    rows_missing_if_gaps = run_length * (spacing_s // spacing_s.min() - 1)
    is_finest = (spacing_s == spacing_s.min()) & (run_length >= 3)
    is_systematic = at_an_end & (run_length >= 2) & (rows_missing_if_gaps >= 4)
    is_row_length = np.isin(spacing_s, _RESOLUTIONS_S) & (is_finest | is_systematic | (run_length * spacing_s >= DAY_S))
    if len(np.unique(spacing_s[is_row_length])) < 2:
        return None
    nearest_s = pd.Series(np.where(is_row_length, spacing_s, np.nan)).ffill().bfill().to_numpy(int)
    lengths = np.minimum(nearest_s, spacing_s)
    return lengths if np.isin(lengths, _RESOLUTIONS_S).all() else None


def _resolution_s(series: TimeSeries, spacing_s: Array) -> int:
    """Return the length that all rows share. Raise an error for a time stamp that does not fit it."""
    lengths, counts = np.unique(spacing_s, return_counts=True)
    most_common_s, divisor_s = int(lengths[counts.argmax()]), int(np.gcd.reduce(spacing_s))
    if divisor_s == most_common_s or (counts.max() == 1 and divisor_s % 900 == 0):
        return divisor_s
    assert series.time_index.labels
    index = np.flatnonzero(spacing_s % most_common_s)[0] + 1
    raise InputError(
        f"{series.location(index)}, time: {series.time_index.labels[index]!r} does not fit the table's resolution of "
        f"{most_common_s / 60:g} minutes. Correct it, or give each row's end in a column."
    )
