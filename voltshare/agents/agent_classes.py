"""The classes that a user chooses for the prosumers and the markets, and their assignment to individual agents."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.arrays import Array
from voltshare.errors import InputError

# One class; or classes with their shares of the agents; or a function from an agent's id to its class.
ClassChoice = type | Mapping[Any, float] | Callable[[str], type]


class AgentClasses(NamedTuple):
    """The choice of class for each kind of agent, under the name of its keyword argument."""

    prosumer_class: ClassChoice = ProsumerAgent
    local_market_class: ClassChoice = LocalMarketAgent
    upper_market_class: type = UpperMarketAgent

    @property
    def custom(self) -> dict[str, Any]:
        """The choices that are not the built-in class, by keyword."""
        return {name: choice for name, choice in self._asdict().items() if choice is not self._field_defaults[name]}

    def assign(self, keyword: str, ids: Sequence[str], seed: int) -> list[Any]:
        """Return the class of each agent of one kind. The seed assigns shares alike in all designs and draws."""
        choice, base = getattr(self, keyword), self._field_defaults[keyword]
        if isinstance(choice, Mapping):
            shares, rank = validate_shares(keyword, choice), np.random.default_rng(seed).permutation(len(ids)) + 0.5
            chosen = np.searchsorted(np.cumsum(shares) / shares.sum(), rank / len(ids))
            classes = np.array([*choice], dtype=object)[chosen].tolist()
        elif isinstance(choice, type) or not callable(choice) or _is_agent_factory(choice):
            classes = [choice] * len(ids)
        else:
            classes = [choice(name) for name in ids]
        for agent_class in {id(agent_class): agent_class for agent_class in classes}.values():
            if not (issubclass(agent_class, base) if isinstance(agent_class, type) else callable(agent_class)):
                raise InputError(f"{keyword}: {agent_class!r} is not a subclass of {base.__name__}. Pass one that is.")
        return classes


def validate_shares(keyword: str, by_share: Mapping[Any, float]) -> Array:
    """Return the classes' shares as an array. Raise an `InputError` unless they are at least 0 and sum to 1."""
    shares = np.array([share if isinstance(share, Real) else np.nan for share in by_share.values()], dtype=float)
    if not (shares >= 0).all() or not abs(shares.sum() - 1) < 1e-6:
        raise InputError(f"{keyword}: the shares must be numbers of at least 0, and sum to 1.")
    return shares


def _is_agent_factory(function: Any) -> bool:
    """Return whether a function takes a model and an index, as an agent class or a `functools.partial` of one does."""
    try:
        inspect.signature(function).bind(None, 0)
    except TypeError:
        return False
    return True
