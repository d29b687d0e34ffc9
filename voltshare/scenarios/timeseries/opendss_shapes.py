"""Resample OpenDSS load shapes to the steps of a run. Each shape starts at midnight on 1 January, and repeats."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.network import SOURCE_SHAPE, LoadShape
from voltshare.notes import Assumption
from voltshare.scenarios.config import GridConfig
from voltshare.tables.columns.timestamps import DAY_S
from voltshare.tables.files.input_file import check_count
from voltshare.tables.time.interval_series import TimeSettings
from voltshare.tables.time.resampling import Timeline
from voltshare.tables.time.time_axis import format_wall_clock


def timeline_from_shapes(shapes: Mapping[str, LoadShape], settings: TimeSettings, notes: list[str]) -> Timeline:
    """Return the timeline if no table gives one: the longest shape, or a day from `start`, at the finest interval."""
    finest_s = min(shape.interval_s for shape in shapes.values())
    longest_s = max(shape.interval_s * len(shape.factors) for shape in shapes.values())
    minutes = settings.interval_minutes or max(finest_s, 1) / 60
    steps = settings.steps or max(int((DAY_S if settings.start else longest_s) / (60 * minutes) + 1e-9), 1)
    check_count(f"{settings.place}.steps", steps, settings.max_steps, "steps")
    if not (settings.interval_minutes and settings.steps):
        notes.append(
            Assumption(
                f"The run has {steps:,} steps of {minutes:g} min, from the grid's load shapes. "
                "Use [time] to change that."
            )
        )
    if settings.timezone:
        notes.append(Assumption("time.timezone is not used, as load shapes have no time zone and no summer time."))
    if not settings.start:
        return Timeline(minutes, steps)
    wall_s = _parse_start_s(settings.start, settings.place) + np.round(60 * minutes * np.arange(steps)).astype(int)
    return Timeline(minutes, steps, [format_wall_clock(t, None, True) for t in wall_s.tolist()], wall_s, True, wall_s)


def _parse_start_s(start: str, place: str) -> int:
    try:
        return int(datetime.fromisoformat(start).replace(tzinfo=UTC).timestamp())
    except ValueError:
        raise InputError(f"{place}.start: write {start!r} as 2016-06-21, or as 2016-06-21 18:00.") from None


def resample_shapes(shapes: Mapping[str, LoadShape], timeline: Timeline) -> dict[str, Array]:
    """Return each load shape's factors by step. A factor is the mean over its step, so energy is conserved."""
    start_s, length_s = _seconds_into_year(timeline), 60 * timeline.minutes
    distinct = {id(shape.factors): shape for shape in shapes.values()}
    means = {
        key: (_integral(shape, start_s + length_s) - _integral(shape, start_s)) / length_s
        for key, shape in distinct.items()
    }
    return {name: means[id(shape.factors)].round(12) for name, shape in shapes.items()}


def source_voltages_pu(grid: GridConfig, columns: Mapping[str, Array], notes: list[str]) -> Array | None:
    """Return the slack bus's voltage by step, if the source follows a shape and the operator does not choose it."""
    if (v_pu := columns.get(SOURCE_SHAPE)) is None:
        return None
    if grid.slack_range_pu:
        notes.append(
            Assumption("The source's load shape is not used, as the operator sets its voltage in grid.slack_range_pu.")
        )
        return None
    notes.append(
        Assumption(
            f"The source's voltage follows its load shape, from {v_pu.min():.4g} to {v_pu.max():.4g} p.u. "
            "A schedule of devices knows that shape in advance."
        )
    )
    return v_pu


def _seconds_into_year(timeline: Timeline) -> Array:
    if timeline.wall_s is None:
        return 60 * timeline.minutes * np.arange(timeline.steps)
    new_year = timeline.wall_s.astype("datetime64[s]").astype("datetime64[Y]")
    return timeline.wall_s - new_year.astype("datetime64[s]").astype(int)


def _integral(shape: LoadShape, until_s: Array) -> Array:
    """Return the integral of a repeating shape's factors, from the start of the year to each time."""
    cumulative = shape.interval_s * np.append(0, np.cumsum(shape.factors))
    cycles, position = np.divmod(until_s / shape.interval_s, len(shape.factors))
    return cycles * cumulative[-1] + np.interp(position, np.arange(len(cumulative)), cumulative)
