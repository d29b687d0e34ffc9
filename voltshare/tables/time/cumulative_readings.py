"""Detect registers, which count energy cumulatively, and take their differences to get each interval's energy."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import listing, raise_faults
from voltshare.notes import Assumption
from voltshare.tables.series.time_series import SeriesColumn, TimeSeries
from voltshare.tables.time.missing_values import BLANKS_ADVICE

_SCREENING_ROWS = 200  # so many rows are enough to rule out most series
_JUMP_FACTOR = 100  # a jump is this many times the 95th percentile of the rises
_HIGH_LEVEL, _VERY_HIGH_LEVEL = 10, 100  # a series' values, as multiples of its largest rise


class RegisterEvidence(IntEnum):
    """The strength of the evidence that a series is a register."""

    NONE = 0
    SLIGHT = 1  # gives a note
    DOUBTFUL = 2  # gives an error that asks the user
    SURE = 3


class DifferencedReadings(NamedTuple):
    """A time series whose registers have been converted to the energy of each interval."""

    series: TimeSeries
    kept_rows: Array  # the rows whose interval has a reading at both ends


class _RegisterIncrements(NamedTuple):
    """The change from each reading of a register to the next."""

    energy: Array
    is_reset: Array
    is_fall: Array

    @classmethod
    def from_register(cls, register: Array, only_rises_count: bool) -> "_RegisterIncrements":
        """Take the differences. A reset counts from 0, and any other fall gives NaN, unless only rises count."""
        energy = np.maximum(np.diff(register), 0) if only_rises_count else np.diff(register)
        is_reset = _are_resets(register) & (energy < 0)
        is_fall = (energy < 0) & ~is_reset
        return cls(np.select([is_reset, is_fall], [register[1:], np.nan], energy), is_reset, is_fall)

    @property
    def is_jump(self) -> Array:
        """Whether each increment is far larger than the usual rises."""
        rises = self.energy[self.energy > 0]
        return self.energy > (_JUMP_FACTOR * np.quantile(rises, 0.95, method="lower") if len(rises) else np.inf)


def find_registers(series: TimeSeries, spans_a_day: bool, notes: list[str]) -> list[int]:
    """Return the columns that are registers. Where that is in doubt, raise an error that asks the scenario to say."""
    falls = (np.diff(series.values[:_SCREENING_ROWS], axis=0) < 0).sum(axis=0)
    rarely_falls = falls <= max(len(series.values[:_SCREENING_ROWS]) // 5, 1)
    evidence = [
        _column_evidence(col, series.values[:, i], spans_a_day)
        if rarely_falls[i] or "register" in col.stated_meanings
        else RegisterEvidence.NONE
        for i, col in enumerate(series.columns)
    ]
    if RegisterEvidence.SURE in evidence:  # beside a register, one that hardly moves is a register too
        evidence = [RegisterEvidence.SURE if _may_be_register(series, i) else grade for i, grade in enumerate(evidence)]
    judged = list(zip(series.columns, evidence, strict=True))
    raise_faults(
        list(
            dict.fromkeys(
                _register_question(series.file, col) for col, grade in judged if grade is RegisterEvidence.DOUBTFUL
            )
        )
    )
    if rising := [col for col, grade in judged if grade is RegisterEvidence.SLIGHT]:
        notes.append(
            f"{series.file}: the readings of {listing((col.label for col in rising), 4)} only rise, like a register. "
            f"They are read as {rising[0].series_unit.text} in each interval. "
            'If that is wrong, call them a "register" under [columns].'
        )
    return [i for i, grade in enumerate(evidence) if grade is RegisterEvidence.SURE]


def _may_be_register(series: TimeSeries, column: int) -> bool:
    """Return whether a column is an energy that never falls, is not all 0, and is not stated to be per interval."""
    quantity, values = series.columns[column], _without_dropouts(series.values[:, column])
    known = values[~np.isnan(values)]
    return (
        quantity.is_energy
        and "per_interval" not in quantity.stated_meanings
        and bool(known.any() and (np.diff(known) >= 0).all())
    )


def _column_evidence(quantity: SeriesColumn, values: Array, spans_a_day: bool) -> RegisterEvidence:
    """Return the evidence that a column is a register, from its name, its unit and its values.

    A power is never differenced. If its unit was only assumed, it is that assumption which is in doubt.
    """
    if not quantity.direction or "per_interval" in quantity.stated_meanings:
        return RegisterEvidence.NONE
    if "register" in quantity.stated_meanings:
        return RegisterEvidence.SURE
    values = _without_dropouts(values)
    known = values[~np.isnan(values)]
    evidence = _evidence_from_values(known, spans_a_day, is_called_register="register" in quantity.file_meanings)
    if quantity.is_energy:
        return evidence
    if evidence < RegisterEvidence.SURE:
        return RegisterEvidence.NONE
    is_high = np.median(known) > _VERY_HIGH_LEVEL * np.diff(known).max()
    return RegisterEvidence.DOUBTFUL if is_high and not quantity.series_unit.stated_by else RegisterEvidence.SLIGHT


class _RisingTrend(NamedTuple):
    """Statistics of a series that mostly rises."""

    rows: int
    rises: int
    falls: int
    level: float  # its values, as a multiple of its largest usual rise
    spans_a_day: bool

    @property
    def hardly_falls(self) -> bool:
        """Whether there is at most one fall for every 20 rises."""
        return self.rises >= 20 * self.falls

    def evidence_without_falls(self) -> RegisterEvidence:
        """Return the evidence for a register, given that the series never falls."""
        if self.spans_a_day and self.rises >= 6:
            return RegisterEvidence.SURE
        if self.level > _VERY_HIGH_LEVEL or (self.rises >= 3 and (self.spans_a_day or self.rows > 20)):
            return RegisterEvidence.DOUBTFUL
        return RegisterEvidence.SLIGHT if self.rises >= 3 else RegisterEvidence.NONE

    def evidence_with_falls(self, has_resets: bool) -> RegisterEvidence:
        """Return the evidence, given some falls. A register may reset daily, but a load that ramps looks the same."""
        is_high = self.level > _HIGH_LEVEL
        if not (is_high or has_resets or self.hardly_falls):
            return RegisterEvidence.NONE
        if not self.spans_a_day:
            return RegisterEvidence.DOUBTFUL if is_high and has_resets else RegisterEvidence.NONE
        return RegisterEvidence.SURE if is_high and self.hardly_falls else RegisterEvidence.DOUBTFUL


def _evidence_from_values(values: Array, spans_a_day: bool, is_called_register: bool) -> RegisterEvidence:
    """Return the evidence that the values are a register's, from how they rise and fall and from the file's wording."""
    increments = np.diff(values)
    rises, falls = int((increments > 0).sum()), int((increments < 0).sum())
    rarely_falls = rises >= 4 * falls
    if is_called_register:
        return RegisterEvidence.SURE if rarely_falls else RegisterEvidence.DOUBTFUL
    if not (rises and rarely_falls):
        return RegisterEvidence.NONE
    level = float(np.quantile(values, 0.75) / np.quantile(increments[increments > 0], 0.95, method="higher"))
    if rises >= max(3, len(increments) // 5) and level > _VERY_HIGH_LEVEL:
        return RegisterEvidence.SURE
    trend = _RisingTrend(len(values), rises, falls, level, spans_a_day)
    ramps_down = ((increments[1:] < 0) & (increments[:-1] < 0)).any()  # as a load does, and a register does not
    if ramps_down and not trend.hardly_falls:
        return RegisterEvidence.NONE
    return trend.evidence_with_falls(bool(_are_resets(values).any())) if falls else trend.evidence_without_falls()


def is_net_register(series: TimeSeries, column: int) -> bool:
    """Return whether a column of net readings is called a register. Raise an error if it only looks like one.

    A net register runs both ways, so the only sign of one in the values is their high level.
    """
    quantity, values = series.columns[column], series.values[:, column]
    if "per_interval" in quantity.stated_meanings or not quantity.is_energy:
        return False
    if "register" in quantity.stated_meanings | quantity.file_meanings:
        return True
    known = values[~np.isnan(values) & (values != 0)]
    if (
        len(known) > max(3, len(values) / 2)
        and np.abs(np.median(known)) > _HIGH_LEVEL * np.abs(np.diff(known)).max() > 0
    ):
        raise_faults([_register_question(series.file, quantity)])
    return False


def _register_question(file: str, col: SeriesColumn) -> str:
    """Return the error message that asks whether a column is a register."""
    options = ("register", "per interval") if col.is_energy else ("kWh, register", "Wh, register", "kW")
    return f"{file}, column {col.heading!r}: the readings look like a meter's register.{col.question.ask(*options)}"


def _without_dropouts(values: Array, may_fall: bool = False) -> Array:
    """Replace by NaN the zeros of a logger that was off. Unlike after a reset, the register resumes where it was."""
    nonzero = pd.Series(np.where(values == 0, np.nan, values))
    before, after = nonzero.ffill().to_numpy(), nonzero.bfill().to_numpy()
    largest_rise = np.fmax.reduce(nonzero.diff().to_numpy(), initial=0)
    is_first = np.isnan(before) & (largest_rise > 0) & (after > _HIGH_LEVEL * largest_rise)
    comes_back = (np.abs(after - before) < np.abs(before) / 2) & (may_fall | (before <= after))
    return np.where((values == 0) & (is_first | comes_back), np.nan, values)


def _without_strays(register: Array) -> Array:
    """Replace by NaN each reading that is out of order between two that are in order."""
    before, reading, after = register[:-2], register[1:-1], register[2:]
    is_stray = (before <= after) & ((reading < before) | (reading > after))
    return np.where(np.concatenate([[False], is_stray, [False]])[: len(register)], np.nan, register)


def _are_resets(values: Array) -> Array:
    """Return, for each increment, whether the register fell to a value that one interval could count from 0."""
    increments = np.diff(values)
    return (increments < 0) & (values[1:] <= np.nanmax(increments, initial=0)) & (values[1:] < values[:-1] / 2)


def difference_registers(
    series: TimeSeries, columns: list[int], adjoins_next: Array, fills_blanks: bool, notes: list[str]
) -> DifferencedReadings:
    """Replace the registers in `columns` by the energy of each interval, and note any resets, jumps and falls.

    `adjoins_next` says, for each row but the last, whether the next row follows without a gap.
    """
    reads_at_end = series.time_index.marks_end or series.time_index.length_s is not None
    interval_rows = slice(1, None) if reads_at_end else slice(None, -1)
    values, resets, falls, jumps = series.values.copy(), list[str](), list[str](), list[str]()
    for column in columns:
        quantity = series.columns[column]
        register = _without_dropouts(values[:, column], quantity.is_side_of_net_register)
        if fills_blanks:
            register = _interpolate_register(register, quantity, series.file, notes)
        diffs = _RegisterIncrements.from_register(register, quantity.is_side_of_net_register)
        values[interval_rows, column] = diffs.energy
        for texts, mask in ((resets, diffs.is_reset), (falls, diffs.is_fall), (jumps, diffs.is_jump & adjoins_next)):
            texts += [f"{quantity.label} {_row_text(series, step + 1)}" for step in np.flatnonzero(mask).tolist()]
    names = listing((series.columns[column].label for column in columns), 4)
    notes.append(
        Assumption(
            f"{series.file}: the values of {names} are read as a register, so each interval gets the difference of two "
            "readings."
        )
    )
    if resets:
        notes.append(Assumption(f"{series.file}: a register is reset to 0: {listing(resets, 4)}."))
    if jumps:
        notes.append(f"{series.file}: a register jumps, which counts as energy: {listing(jumps, 4)}. Is the meter new?")
    if falls:
        fault = f"{series.file}: a register falls, and that interval's energy is unknown: {listing(falls, 4)}."
        raise_faults([] if fills_blanks else [f"{fault} Correct it, or treat it as a blank.{BLANKS_ADVICE}"])
        notes.append(fault)
    kept_rows = np.arange(len(values))[interval_rows][adjoins_next]
    raise_faults([] if len(kept_rows) else [f"{series.file}: a register needs two consecutive readings. Add rows."])
    return DifferencedReadings(replace(series, values=values).select(kept_rows), kept_rows)


def _interpolate_register(register: Array, quantity: SeriesColumn, file: str, notes: list[str]) -> Array:
    """Interpolate over blank or stray readings. The total energy is known, and only its timing is not."""
    register = register if quantity.is_side_of_net_register else _without_strays(register)
    if np.isnan(register).any():
        notes.append(
            Assumption(f"{file}: the register of {quantity.label} is interpolated over its blank or stray readings.")
        )
    return pd.Series(register).interpolate(limit_area="inside").to_numpy()


def _row_text(series: TimeSeries, index: int) -> str:
    return f"at {series.time_index.labels[index]}" if series.time_index.labels else f"in row {series.rows[index]}"
