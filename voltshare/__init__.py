"""Co-simulation of two-layer energy-sharing markets under AC voltage limits.

The names in `__all__` are the public interface; docs/python.md describes them. They load on first use, so that
importing the package, and `voltshare --help`, stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voltshare.agents.model import MarketModel
    from voltshare.agents.prosumer import ProsumerAgent
    from voltshare.experiments.comparison import compare
    from voltshare.experiments.runs import Result, load_result, run
    from voltshare.experiments.studies import load_study, sweep
    from voltshare.grid.errors import InputError
    from voltshare.grid.sources import read_grid
    from voltshare.market.batteries import register_policy
    from voltshare.market.best_response import best_responses
    from voltshare.market.direct import clear
    from voltshare.market.methods import register_method
    from voltshare.market.misocp import misocp_model
    from voltshare.market.options import Options
    from voltshare.market.participants import Markets, Prosumers
    from voltshare.scenarios.scenario import load_scenario

_HOMES = {
    "InputError": "grid.errors",
    "MarketModel": "agents.model",
    "Markets": "market.participants",
    "Options": "market.options",
    "ProsumerAgent": "agents.prosumer",
    "Prosumers": "market.participants",
    "Result": "experiments.runs",
    "best_responses": "market.best_response",
    "clear": "market.direct",
    "compare": "experiments.comparison",
    "load_result": "experiments.runs",
    "load_scenario": "scenarios.scenario",
    "load_study": "experiments.studies",
    "misocp_model": "market.misocp",
    "read_grid": "grid.sources",
    "register_method": "market.methods",
    "register_policy": "market.batteries",
    "run": "experiments.runs",
    "sweep": "experiments.studies",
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
