"""Slice profiles and charging windows to a range of steps, as a run of its own. No file is read again."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from voltshare.devices.charging_windows import ChargingWindows
from voltshare.scenarios.timeseries.profiles import Profile, Profiles, WeightedSeries
from voltshare.tables.time.resampling import Timeline

_NOT_BY_STEP = ("solar_size_kw", "extra_modules_kw", "is_in_weather", "tables")


def slice_profiles(profiles: Profiles, steps: slice) -> Profiles:
    """Return the profiles of a range of steps."""
    names = (field.name for field in fields(profiles) if field.name not in _NOT_BY_STEP)
    return replace(profiles, **{name: _slice_steps(getattr(profiles, name), steps) for name in names})


def _slice_steps(value: Any, steps: slice) -> Any:
    match value:
        case np.ndarray() | list():
            return value[steps]
        case dict():
            return {name: values[steps] for name, values in value.items()}
        case WeightedSeries():
            return replace(value, table=value.table[steps])
        case Profile():
            return replace(value, factors=value.factors[steps], series=_slice_steps(value.series, steps))
        case Timeline():
            by_step = {name: _slice_steps(getattr(value, name), steps) for name in ("labels", "wall_s", "start_s")}
            return replace(
                value, steps=steps.stop - steps.start, step_offset=value.step_offset + steps.start, **by_step
            )
    return value


def slice_charging_windows(windows: ChargingWindows, start_h: float, end_h: float, policy: str) -> ChargingWindows:
    """Return the charging windows that are open between `start_h` and `end_h`, in hours from `start_h`.

    As at the start of any run, the energy that a load would have taken earlier is not due.
    """
    open_windows = windows.select(windows.open_between(start_h, end_h))
    return replace(
        open_windows,
        energy_kwh=open_windows.due_at(start_h, policy),
        first_h=np.maximum(open_windows.first_h - start_h, 0),
        last_h=np.minimum(open_windows.last_h, end_h) - start_h,
        beyond_run_h=open_windows.hours_left(end_h),
    )
