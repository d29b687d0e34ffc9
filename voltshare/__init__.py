"""Co-simulation of two-layer energy-sharing markets under AC voltage limits.

The names in `__all__` are the public interface; docs/reference/python.md describes them. They load on first use, so
that importing the package, and `voltshare --help`, stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voltshare.agents.local_market import LocalMarketAgent
    from voltshare.agents.model import MarketModel
    from voltshare.agents.prosumer import ProsumerAgent
    from voltshare.agents.upper_market import UpperMarketAgent
    from voltshare.devices.battery_policies import register_policy
    from voltshare.devices.device import Device, register_device
    from voltshare.devices.forecast_registry import register_forecaster
    from voltshare.errors import InputError
    from voltshare.experiments.appraisal import appraise
    from voltshare.experiments.comparison import compare, load_comparison
    from voltshare.experiments.hosting_capacity import hosting_capacity
    from voltshare.experiments.runs import Result, load_result, run
    from voltshare.experiments.sweeps import load_study, sweep
    from voltshare.grid.readers.loading import read_grid
    from voltshare.market.baselines.misocp import misocp_model
    from voltshare.market.designs.catalogue import register_design
    from voltshare.market.local.best_response import best_responses
    from voltshare.market.methods import register_method
    from voltshare.market.options import Options
    from voltshare.market.participants import Markets, Offers, Prosumers
    from voltshare.market.protocol import clear
    from voltshare.reinforcement_learning.factories import gym_env, parallel_env
    from voltshare.scenarios.loading import load_scenario

_HOMES = {
    "Device": "devices.device",
    "InputError": "errors",
    "LocalMarketAgent": "agents.local_market",
    "MarketModel": "agents.model",
    "Markets": "market.participants",
    "Offers": "market.participants",
    "Options": "market.options",
    "ProsumerAgent": "agents.prosumer",
    "Prosumers": "market.participants",
    "Result": "experiments.runs",
    "UpperMarketAgent": "agents.upper_market",
    "appraise": "experiments.appraisal",
    "best_responses": "market.local.best_response",
    "clear": "market.protocol",
    "compare": "experiments.comparison",
    "gym_env": "reinforcement_learning.factories",
    "hosting_capacity": "experiments.hosting_capacity",
    "load_comparison": "experiments.comparison",
    "load_result": "experiments.runs",
    "load_scenario": "scenarios.loading",
    "load_study": "experiments.sweeps",
    "misocp_model": "market.baselines.misocp",
    "parallel_env": "reinforcement_learning.factories",
    "read_grid": "grid.readers.loading",
    "register_design": "market.designs.catalogue",
    "register_device": "devices.device",
    "register_forecaster": "devices.forecast_registry",
    "register_method": "market.methods",
    "register_policy": "devices.battery_policies",
    "run": "experiments.runs",
    "sweep": "experiments.sweeps",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("voltshare")
    if name not in _HOMES:
        raise AttributeError(f"module 'voltshare' has no attribute {name!r}")
    return getattr(import_module(f"voltshare.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
