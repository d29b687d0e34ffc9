"""The attributes that agents read and set, and the errors and warnings for setting others.

A user's agent may have an attribute of its own with a name that voltshare also uses, such as `stored_kwh` or `bus`. The
name belongs to the agent if its class or its `__init__` defines it, or if the scenario has no such device. Most of the
descriptors here therefore have no `__set__`, so that the agent's own attribute hides them.
"""

import math
import warnings
from collections.abc import Callable
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import mesa

from voltshare.agents.open_step import INPUTS, SETPOINT_INPUTS, why_not_settable
from voltshare.devices.device import is_built_in_column
from voltshare.errors import InputError

RESERVED_INPUTS = ("load_kw", "solar_kw", "capacity_kw", "cost_linear", "cost_quadratic", "bid_markup")
_OTHER_UNITS = ("_kwh", "_kwp")
_MISSPELLING_CUTOFF = 0.85  # the similarity to an input's name from which a name counts as misspelt


class Reading:
    """A descriptor for something that an agent can read, which `read` returns. It is also a decorator."""

    may_be_missing = False  # whether some scenarios lack it

    def __init__(self, read: Callable[[Any], Any] | None = None) -> None:
        if read:
            self.read, self.__doc__ = read, read.__doc__  # type: ignore[assignment]

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, agent: Any, owner: type | None = None) -> Any:
        if agent is None:
            return self
        if self.may_be_missing and (reason := self.why_missing(agent)):
            raise AttributeError(f"An agent has no {self.name}, as {reason}.")
        return self.read(agent)

    def why_missing(self, agent: Any) -> str:
        """Return why the agent's scenario has no such attribute, or an empty string if it has."""
        return why_not_settable(agent.model.case, self.name)

    def read(self, agent: Any) -> Any:
        """Return the agent's value."""
        raise NotImplementedError

    def assign(self, agent: Any, value: Any) -> bool:
        """Handle an assignment. Return False if it is to make an attribute of the agent's own."""
        return False


class Input(Reading):
    """A descriptor for an input of the step, which can be set in `observe`."""

    may_be_missing = True

    def read(self, agent: Any) -> float:
        """Return the value in the latest step that has begun."""
        return agent.model.step_in_progress.read(self.name, agent.index)

    def assign(self, agent: Any, value: Any) -> bool:
        """Set the input, if the agents are observing."""
        step = agent.model.step_in_progress
        if step.is_observing:
            if value is None or value != value:
                raise InputError(f"{self.name} of {agent.name!r} is {value}. It must be a finite number.")
            step.array(self.name)[agent.index] = value
        return step.is_observing


class ReservedInput(Input):
    """A descriptor for an input whose name no agent can take for an attribute of its own."""

    def __get__(self, agent: Any, owner: type | None = None) -> Any:
        # Most agents read these in every step, so they take the shortest way.
        return self if agent is None else agent.model.step_in_progress.array(self.name).item(agent.index)

    def __set__(self, agent: Any, value: Any) -> None:
        if not self.assign(agent, value):
            raise _outside_observe(self.name)


class DeviceInput(Input):
    """A descriptor for a setpoint override of the agent's devices."""

    def read(self, agent: Any) -> float:
        """Return the value set in this step's `observe`, or else the power that the devices last delivered, or 0."""
        model, step = agent.model, agent.model.step_in_progress
        if step.is_observing and self.name in step.values and not math.isnan(value := super().read(agent)):
            return value
        delivered_kw = model.latest.devices.get(self.name) if model.latest else None
        return 0.0 if delivered_kw is None else float(delivered_kw[agent.index])

    def assign(self, agent: Any, value: Any) -> bool:
        """Validate and store the agent's override for this step. None leaves the devices to their policy."""
        if not agent.model.step_in_progress.is_observing:
            raise _outside_observe(self.name)
        if value is not None and not math.isfinite(value):
            raise ValueError(f"{self.name} is {value}. Set a finite number, or None to leave it to the policy.")
        if self.name == "waiting_kw" and (value or 0) > 0:
            raise ValueError(f"waiting_kw is {value}, but a load only draws. Set a negative power.")
        agent.model.step_in_progress.array(self.name)[agent.index] = math.nan if value is None else value
        return True


class DeviceState(Reading):
    """A descriptor for a state of the agent's devices of one kind."""

    may_be_missing = True

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def why_missing(self, agent: Any) -> str:
        """Return a reason if the scenario has no devices of this kind."""
        return why_not_settable(agent.model.case, f"{self._kind}_kw")

    def read(self, agent: Any) -> float:
        """Return the agent's value at the start of the next step to be cleared."""
        return float(agent.model.device_states[self.name][agent.index])

    def assign(self, agent: Any, value: Any) -> bool:
        """Raise an `AttributeError`, as a device's state cannot be set."""
        raise AttributeError(f"{_read_only_message(self.name)} For an attribute of your own, set it in __init__ first.")


class StepResult(Reading):
    """A descriptor for one of a prosumer's latest results, which is None without a clearing."""

    def read(self, agent: Any) -> float | None:
        """Return the result of the latest step, which is 0 for a kind of relief that the run does not have."""
        latest = agent.model.latest
        if latest is None or latest.outcome.dispatch is None:
            return None
        return latest.by_prosumer[self.name][agent.index].item() if self.name in latest.by_prosumer else 0.0


class ReservedResult(StepResult):
    """A descriptor for a result whose name no agent can take for an attribute of its own."""

    def __set__(self, agent: Any, value: Any) -> None:
        raise AttributeError(_read_only_message(self.name))


def _outside_observe(name: str) -> AttributeError:
    return AttributeError(f"Set {name} in observe(). Each step starts again from the scenario's values.")


def _read_only_message(name: str) -> str:
    settable = ", ".join((*RESERVED_INPUTS, "load_kvar", "q_kvar", *SETPOINT_INPUTS))
    return f"{name} is a result, and cannot be set. In observe() you can set {settable}."


class ObservingAgent(mesa.Agent):
    """The base class of the three kinds of agent. It warns of any assignment that only looks as if it set an input."""

    def __init__(self, model: Any, index: int = 0) -> None:
        super().__init__(model)
        self.index = index

    def __setattr__(self, name: str, value: Any) -> None:
        attributes = vars(self)
        is_new = name not in attributes and "model" in attributes and attributes["model"].has_made_agents
        if not (is_new and name not in RESERVED_INPUTS and self._assign_new(name, value)):
            super().__setattr__(name, value)

    def _assign_new(self, name: str, value: Any) -> bool:
        """Handle an assignment to a name that the agent lacks, and return whether that has set an input."""
        descriptor = getattr(type(self), name, None)
        if hasattr(descriptor, "__set__") or (hasattr(type(self), name) and not isinstance(descriptor, Reading)):
            return False
        exists = descriptor is not None and not descriptor.why_missing(self)
        if exists and descriptor.assign(self, value):  # type: ignore[union-attr]
            return True
        if exists or (self.model.step_in_progress.is_observing and self._looks_like_input(name)):
            advice = " To set the input, do so in observe() alone." * (exists and isinstance(descriptor, Input))
            message = f"{name} is now an attribute of your own, and changes nothing in the market.{advice}"
            warnings.warn(message, stacklevel=3)
        return False

    def _looks_like_input(self, name: str) -> bool:
        return name in INPUTS or misspelt_input(name, INPUTS) is not None

    def observe(self) -> None:
        """Override this to change the agent's inputs. It runs before the bids, with this step's values in place."""

    def step(self) -> None:
        """Override this to react to the step's results. It runs after dispatch and settlement."""


def warn_of_hidden_inputs(agent: Any, base: type) -> None:
    """Warn of each input of `base` that the agent's class or its `__init__` hides with a plain value."""
    for name, descriptor in vars(base).items():
        if not isinstance(descriptor, Input) or descriptor.why_missing(agent):
            continue
        if name in vars(agent) or not hasattr(getattr(type(agent), name), "__get__"):
            warnings.warn(
                f"{type(agent).__name__} has a {name} of its own, which changes nothing in the market. To set the "
                "input, do so in observe() alone.",
                stacklevel=3,
            )


@lru_cache(maxsize=1024)
def misspelt_input(name: str, inputs: tuple[str, ...]) -> str | None:
    """Return the input that `name` misspells, or None. Added words (`last_load_kw`) and other units are not typos."""
    if name in INPUTS or name.endswith(_OTHER_UNITS) or any(f"_{known}_" in f"_{name}_" for known in INPUTS):
        return None
    return next(iter(get_close_matches(name.lower(), inputs, 1, _MISSPELLING_CUTOFF)), None)


def resembles_prosumer_input(name: str) -> bool:
    """Return whether a name is a result column or an input in another unit. Raise an error if it misspells one."""
    if meant := misspelt_input(name, (*RESERVED_INPUTS, *SETPOINT_INPUTS)):
        raise AttributeError(
            f"An agent has no input {name}. Did you mean {meant}? For an attribute of your own, set it in __init__."
        )
    is_other_unit = name.endswith(_OTHER_UNITS) and name[:-1] in RESERVED_INPUTS
    return is_built_in_column(name) or is_other_unit or name == "solar_kvar"
