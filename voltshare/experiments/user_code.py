"""Send a user's code to workers, and detect by a digest when it has changed since the work began.

A plugin is a method, design, battery policy, device or forecaster that a user has registered.
"""

import hashlib
import inspect
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

from voltshare.agents.agent_classes import AgentClasses, ClassChoice, validate_shares
from voltshare.devices.battery_policies import USER_POLICIES
from voltshare.devices.device import USER_DEVICES
from voltshare.devices.forecast_registry import USER_FORECASTERS
from voltshare.market.designs.catalogue import USER_DESIGNS
from voltshare.market.designs.design import Design
from voltshare.market.methods import USER_METHODS
from voltshare.notes import Assumption
from voltshare.scenarios.design_compatibility import UNUSED_BY_DESIGN
from voltshare.scenarios.scenario import Scenario

REGISTRIES: dict[str, dict[str, Any]] = {
    "method": USER_METHODS,
    "design": USER_DESIGNS,
    "battery.policy": USER_POLICIES,
    "devices": USER_DEVICES,
    "outlook.method": USER_FORECASTERS,
}
_AGENT_KINDS = {
    "prosumer_class": "Prosumers were",
    "local_market_class": "The L-ESMs were",
    "upper_market_class": "The U-ESM was",
}
_FRAMEWORKS = ("voltshare", "mesa", "builtins")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def registered_plugins() -> dict[str, dict[str, Any]]:
    """Return a copy of every plugin registry, by the scenario key that selects from it."""
    return {key: dict(registry) for key, registry in REGISTRIES.items()}


def install_plugins(plugins: Mapping[str, dict[str, Any]]) -> None:
    """Add the plugins from `registered_plugins` to this process's registries, as a worker must before a task."""
    for key, entries in plugins.items():
        REGISTRIES[key].update(entries)


def plugins_in_use(scenario: Scenario) -> dict[str, Any]:
    """Return the plugins that a scenario or its sweep names, under keys such as "method NAME"."""
    config, swept = scenario.config, scenario.config.sweep
    chosen = {"method": [config.method], "battery.policy": [config.battery.policy], "devices": config.devices}
    chosen |= {"outlook.method": [config.outlook_method], "design": [config.design]}
    values = {key: [*names, *(swept[key] if isinstance(swept.get(key), list) else ())] for key, names in chosen.items()}
    names = {
        key: [name for value in listed for name in (value if isinstance(value, list) else [value])]
        for key, listed in values.items()
    }
    return {f"{key} {name}": REGISTRIES[key][name] for key in names for name in names[key] if name in REGISTRIES[key]}


def class_name(keyword: str, choice: ClassChoice) -> str:
    """Return the name of an agent class or function, or for a mix of classes their names with their shares."""
    if isinstance(choice, Mapping):
        shares = validate_shares(keyword, choice)
        return ", ".join(f"{share:.0%} {class_name(keyword, cls)}" for cls, share in zip(choice, shares, strict=True))
    return getattr(choice, "__qualname__", type(choice).__name__)


def custom_agent_notes(agents: AgentClasses, designs: Sequence[Design]) -> list[str]:
    """Return notes that name the user's agent classes, and say if none of the designs takes bids from them."""
    notes: list[str] = [
        Assumption(
            f"{_AGENT_KINDS[keyword]} of class {getattr(choice, '__name__', class_name(keyword, choice))}. To run this "
            f"again, pass it as {keyword}."
        )
        for keyword, choice in agents.custom.items()
    ]
    if not any(design.sets_prices for design in designs) and agents.custom.keys() - {"prosumer_class"}:
        notes.append(f"{UNUSED_BY_DESIGN} the markets' bid() and clear(), as it has no U-ESM.")
    return notes


def source_digests(scenario: Scenario, agents: AgentClasses) -> dict[str, str]:
    """Return a digest of each plugin in use and of any custom agents, with all the user's code that they refer to."""
    objects = plugins_in_use(scenario) | agents.custom
    digests = {}
    for name, obj in objects.items():
        code = getattr(obj, "clear", obj) if name.startswith("method") else obj
        code = obj.trading.rule if name.startswith("design") else code
        digests[name] = hashlib.sha256("\n".join(_source_texts(code, set())).encode()).hexdigest()[:20]
    return digests


def _source_texts(obj: Any, seen: set[int]) -> Iterator[str]:
    """Yield the text of a constant or a user's function, and then that of everything that the object depends on."""
    if isinstance(obj, int | float | str):
        yield repr(obj)
        return
    if id(obj) in seen or isinstance(obj, ModuleType):
        return
    seen.add(id(obj))
    if _is_user_function(obj):
        yield _bytecode_text(obj.__code__)
    for dependency in _dependencies(obj):
        yield from _source_texts(dependency, seen)


def _dependencies(obj: Any) -> list[Any]:
    if isinstance(obj, FunctionType):
        return _function_dependencies(obj) if _is_user_function(obj) else []
    if isinstance(obj, type):
        return _class_dependencies(obj)
    if isinstance(obj, partial | property | staticmethod | classmethod) or inspect.ismethod(obj):
        wrapped = [getattr(obj, name, None) for name in ("func", "fget", "__func__", "args")]
        return [*wrapped, *getattr(obj, "keywords", {}).values()]
    if isinstance(obj, tuple):  # lists and dicts are left out, as they often collect results
        return list(obj)
    if isinstance(obj, Mapping) and all(isinstance(key, type) for key in obj):  # agent classes, with their shares
        return [*obj, *obj.values()]
    return [type(obj)] if callable(obj) else []


def _function_dependencies(function: FunctionType) -> list[Any]:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return [*defaults, *_referenced_objects(function)]


def _class_dependencies(cls: type) -> list[Any]:
    """Return a class's methods and constants, with those that it inherits from the user's own classes."""
    bases = [base for base in cls.__mro__ if base.__module__.partition(".")[0] not in _FRAMEWORKS]
    members = [member for base in bases for member in vars(base).items()]
    return [value for name, value in members if callable(value) or not name.startswith("__")]


def _is_user_function(obj: Any) -> bool:
    if not isinstance(obj, FunctionType):
        return False
    is_voltshare = (obj.__module__ or "").startswith("voltshare.")
    return not (is_voltshare or obj.__code__.co_filename.startswith(_LIBRARIES))


def _is_user_module(obj: Any) -> bool:
    path = getattr(obj, "__file__", None) if isinstance(obj, ModuleType) else None
    return bool(path and not path.startswith(_LIBRARIES))


def _bytecode_text(code: CodeType) -> str:
    """Return the bytecode, names and constants as text. Unlike the source file, they are what actually runs."""
    constants = (
        _bytecode_text(value)
        if isinstance(value, CodeType)
        else repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
        for value in code.co_consts
    )
    return " ".join([code.co_code.hex(), *code.co_names, *constants])


def _referenced_objects(function: FunctionType) -> Iterator[Any]:
    """Yield the globals, attributes of the user's modules, and closure variables that a function refers to."""

    def names(code: CodeType) -> list[str]:
        return [
            *code.co_names,
            *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in names(inner)),
        ]

    used_names = names(function.__code__)
    for value in (function.__globals__[name] for name in used_names if name in function.__globals__):
        if _is_user_module(value):
            yield from (vars(value)[name] for name in used_names if name in vars(value))
        else:
            yield value
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            yield cell.cell_contents
