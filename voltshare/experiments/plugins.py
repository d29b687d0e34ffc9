"""Users' own code: carrying it to workers, and noticing when it has changed."""

import hashlib
import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

from voltshare.agents.prosumer import ProsumerAgent, ProsumerClasses
from voltshare.devices.battery_policies import USER_POLICIES
from voltshare.devices.device import USER_DEVICES
from voltshare.market.methods import USER_METHODS
from voltshare.scenarios.scenario import Scenario

REGISTRIES: dict[str, dict[str, Any]] = {
    "method": USER_METHODS,
    "battery.policy": USER_POLICIES,
    "devices": USER_DEVICES,
}
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def registered() -> dict[str, dict[str, Any]]:
    return {key: dict(registry) for key, registry in REGISTRIES.items()}


def install(plugins: Mapping[str, dict[str, Any]]) -> None:
    for key, entries in plugins.items():
        REGISTRIES[key].update(entries)


def in_use(scenario: Scenario) -> dict[str, Any]:
    """The registered things that a scenario or its sweep names."""
    config, swept = scenario.config, scenario.config.sweep
    own = {"method": [config.method], "battery.policy": [config.battery.policy], "devices": config.devices}
    values = {key: [*names, *(swept[key] if isinstance(swept.get(key), list) else ())] for key, names in own.items()}
    names = {
        key: [name for value in listed for name in (value if isinstance(value, list) else [value])]
        for key, listed in values.items()
    }
    return {f"{key} {name}": REGISTRIES[key][name] for key in names for name in names[key] if name in REGISTRIES[key]}


def class_name(classes: ProsumerClasses) -> str:
    if isinstance(classes, Mapping):
        return ", ".join(f"{share:.0%} {class_name(kind)}" for kind, share in classes.items())
    return getattr(classes, "__qualname__", type(classes).__name__)


def own_agent_notes(classes: ProsumerClasses) -> list[str]:
    name = getattr(classes, "__name__", class_name(classes))
    return [f"Prosumers were of class {name}. To run this again, pass it as prosumer_class."] * (
        classes is not ProsumerAgent
    )


def source_digests(scenario: Scenario, classes: ProsumerClasses) -> dict[str, str]:
    """A digest of each one's source, with the user's own functions, classes and constants that it refers to."""
    things = in_use(scenario) | ({} if classes is ProsumerAgent else {"prosumer_class": classes})
    return {
        name: hashlib.sha256(
            "\n".join(_sources(getattr(thing, "clear", thing) if name.startswith("method") else thing, set())).encode()
        ).hexdigest()[:20]
        for name, thing in things.items()
    }


def _sources(thing: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(thing, int | float | str):
        yield repr(thing)
        return
    if id(thing) in seen or isinstance(thing, ModuleType):
        return
    seen.add(id(thing))
    parts: list[Any] = []
    if isinstance(thing, FunctionType) and _is_users(thing):
        yield _text(thing.__code__)
        parts = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values(), *_referred(thing)]
    elif isinstance(thing, type):
        bases = (
            base for base in thing.__mro__ if base.__module__.partition(".")[0] not in ("voltshare", "mesa", "builtins")
        )
        parts = [
            value
            for base in bases
            for name, value in vars(base).items()
            if callable(value) or not name.startswith("__")
        ]
    elif isinstance(thing, partial | property | staticmethod | classmethod) or inspect.ismethod(thing):
        parts = [getattr(thing, name, None) for name in ("func", "fget", "__func__", "args")] + [
            *getattr(thing, "keywords", {}).values()
        ]
    elif isinstance(thing, tuple):  # lists and dicts are left out, as they often gather results
        parts = list(thing)
    elif isinstance(thing, Mapping) and all(isinstance(key, type) for key in thing):
        parts = [*thing, *thing.values()]
    elif callable(thing) and not isinstance(thing, FunctionType):
        parts = [type(thing)]
    for part in parts:
        yield from _sources(part, seen)


def _is_users(function: FunctionType) -> bool:
    return not (function.__module__ or "").startswith("voltshare.") and not function.__code__.co_filename.startswith(
        _LIBRARIES
    )


def _text(code: CodeType) -> str:
    """The instructions and constants, which unlike the file are those that will really run."""
    constants = (
        _text(value)
        if isinstance(value, CodeType)
        else repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
        for value in code.co_consts
    )
    return " ".join([code.co_code.hex(), *code.co_names, *constants])


def _referred(function: FunctionType) -> Iterator[Any]:
    def names(code: CodeType) -> list[str]:
        return [
            *code.co_names,
            *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in names(inner)),
        ]

    used = names(function.__code__)
    for value in (function.__globals__[name] for name in used if name in function.__globals__):
        own_module = isinstance(value, ModuleType) and not (
            getattr(value, "__file__", None) or _LIBRARIES[0]
        ).startswith(_LIBRARIES)
        yield from [vars(value)[name] for name in used if name in vars(value)] if own_module else [value]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            yield cell.cell_contents
