"""The names of the forecast methods that `outlook.method` accepts, and the registry of user-defined forecasters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, suggest
from voltshare.notes import Assumption

PERFECT, YESTERDAY, NOISY = "perfect", "yesterday", "noisy"
BUILT_IN_OUTLOOKS = {
    PERFECT: "perfect knowledge of load and solar, which overstates their benefit",
    YESTERDAY: "yesterday's load and solar, or on the present values until a previous day is known",
    NOISY: "noisy values of load and solar, with errors that grow with the lead time",
}


@dataclass(frozen=True)
class ForecastHistory:
    """The inputs of a forecaster. `load_kw` and `solar_kw` are steps by prosumers, from the first step to this one."""

    load_kw: Array
    solar_kw: Array
    steps_ahead: int
    hours: float
    hour: float  # the time of day at the present step's start


USER_FORECASTERS: dict[str, Callable[[ForecastHistory], Any]] = {}


def register_forecaster(name: str, forecaster: Callable[[ForecastHistory], Any]) -> None:
    """Add a forecaster of load and solar for the devices' schedules, to name as `outlook.method`.

    Args:
        name: What to call it.
        forecaster: A function that returns load and solar in kW for the next `steps_ahead` steps, each as steps by
            prosumers, or one row for all. Its argument has that number, `hours`, `hour`, and `load_kw` and `solar_kw`
            up to the present step. It is shown nothing later.

    Example:
        >>> vs.register_forecaster("as-now", lambda past: (past.load_kw[-1], past.solar_kw[-1]))
    """
    if name in BUILT_IN_OUTLOOKS:
        raise InputError(f"{name!r} is a built-in outlook. Register yours under another name.")
    USER_FORECASTERS[name] = forecaster


def check_outlook(name: str, place: str) -> None:
    """Raise an `InputError` unless the outlook is built in or registered. `place` says where the name was given."""
    if name not in (known := [*BUILT_IN_OUTLOOKS, *USER_FORECASTERS]):
        raise InputError(f"{place}: there is no outlook {name!r}. {suggest(name, known)}")


def describe_outlook(name: str, is_drawn: bool) -> str:
    """Return the note that tells the user on which forecast the devices are scheduled."""
    knowledge = BUILT_IN_OUTLOOKS.get(name, f"your forecaster {name!r}")
    if name == PERFECT and is_drawn:
        knowledge = "the scenario's load and solar before the draw, and learn each drawn value only in its own step"
    note = f"Devices are scheduled on {knowledge}. Tariffs and deadlines are known."
    return note if name == PERFECT else Assumption(note)  # perfect knowledge flatters the devices


def call_user_forecaster(name: str, history: ForecastHistory) -> Array:
    """Call a user-defined forecaster, check its answer, and return load and solar, each as steps by prosumers."""
    answer, shape = USER_FORECASTERS[name](history), (history.steps_ahead, history.load_kw.shape[1])
    try:
        load_kw, solar_kw = answer if isinstance(answer, tuple | list) else ()  # an array's two rows may be steps
        forecast_kw = np.array(
            [np.broadcast_to(np.asarray(power_kw, float), shape) for power_kw in (load_kw, solar_kw)]
        )
    except (TypeError, ValueError):
        forecast_kw = np.array(np.nan)
    if not np.isfinite(forecast_kw).all():
        raise InputError(
            f"Forecaster {name!r} must return a pair, load and solar, as finite numbers: each of {shape[0]} steps by "
            f"{shape[1]} prosumers, or one row for all steps."
        )
    return forecast_kw
