"""The registry of clearing methods, for the designs in which the operator sets prices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module

from voltshare.errors import InputError, suggest
from voltshare.market.clearing_input import ClearingInput
from voltshare.market.clearing_result import Clearing
from voltshare.market.upper.best_response_clearing import clear_on_curves

RELIEF, SLACK_RANGE, MULTI_BUS_MARKETS = (
    "[relief]",
    "grid.slack_range_pu or slack_pu",
    "markets that span several buses",
)


@dataclass(frozen=True)
class ClearingMethod:
    """A clearing method and what it supports.

    `clear` is a function, or the name of a module in `baselines/`, so that Pyomo is imported only when it is used.
    """

    name: str
    clear: Callable[[ClearingInput], Clearing] | str
    needs_prosumers: bool = False
    promises_security: bool = True
    unsupported: tuple[str, ...] = ()

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the package's own methods, unchanged."""
        return self is BUILT_IN_METHODS.get(self.name)

    def check_support(self, features_used: Mapping[str, object], place: str = "method") -> None:
        """Raise an `InputError` that starts with `place` if the method does not support a feature that is in use."""
        for feature in self.unsupported:
            if features_used[feature]:
                raise InputError(
                    f"{place}: {self.name!r} cannot clear with {feature}. Use best-response, misocp or centralized."
                )

    def load(self) -> Callable[[ClearingInput], Clearing]:
        """Return the clearing function, importing its module if necessary."""
        if callable(self.clear):
            return self.clear
        return getattr(import_module(f"voltshare.market.baselines.{self.clear}"), f"clear_{self.clear}")


def clear_best_response(clearing_input: ClearingInput) -> Clearing:
    """Clear the U-ESM on the local markets' best-response curves. This is the default method."""
    return clear_on_curves(clearing_input.problem)


BEST_RESPONSE = ClearingMethod("best-response", clear_best_response)
_BASELINES = (
    ClearingMethod("misocp", "misocp"),
    ClearingMethod("centralized", "centralized", needs_prosumers=True),
    ClearingMethod("admm", "admm", unsupported=(RELIEF, MULTI_BUS_MARKETS)),
    ClearingMethod(
        "linearized",
        "linearized",
        needs_prosumers=True,
        promises_security=False,
        unsupported=(RELIEF, SLACK_RANGE, MULTI_BUS_MARKETS),
    ),
)
BUILT_IN_METHODS = {method.name: method for method in (BEST_RESPONSE, *_BASELINES)}
USER_METHODS: dict[str, ClearingMethod] = {}


def register_method(
    name: str,
    clear: Callable[[ClearingInput], Clearing],
    *,
    needs_prosumers: bool = False,
    promises_security: bool = True,
) -> None:
    """Add a clearing method. It can then be named wherever a method is, and `compare` includes it.

    Args:
        name: What to call it.
        clear: A function that takes an `auction`, which has `bids`, `feeder`, `markets` and `options`, and returns
            `auction.announce(base_price)`. Prices are per kWh.
        needs_prosumers: Whether `auction.prosumers` is disclosed to it.
        promises_security: False if a violated limit is a result rather than a failure.

    Example:
        >>> from scipy.optimize import brentq
        >>> def uniform(auction):
        ...     return auction.announce(brentq(lambda w0: sum(bid.shared_kw(w0) for bid in auction.bids), -9, 9))
        >>> vs.register_method("uniform", uniform, promises_security=False)
    """
    if name in BUILT_IN_METHODS or name in ("ns", "ls", "gs", "gs-nvc", "planner"):
        raise InputError(f"{name!r} is a built-in name. Register your method under another.")
    USER_METHODS[name] = ClearingMethod(name, clear, needs_prosumers, promises_security)


def find_method(name: str, place: str = "method") -> ClearingMethod:
    """Return the method of this name. If there is none, raise an `InputError` that starts with `place`."""
    methods = BUILT_IN_METHODS | USER_METHODS
    if name not in methods:
        raise InputError(f"{place}: there is no method {name!r}. {suggest(name, methods)}")
    return methods[name]
