"""Settings of a clearing."""

from dataclasses import dataclass

import numpy as np

from voltshare.errors import InputError
from voltshare.market.participants import Markets


@dataclass(frozen=True, kw_only=True)
class Options:
    """These are the scenario's keys of the same names; docs/scenarios.md describes each."""

    price_margin: float = 0.0
    objective: str = "loss"
    loss_price: float | None = None
    gap: float = 1e-4
    node_limit: int = 500
    time_limit_s: float | None = None
    max_rounds: int = 1000
    pyomo_solver: str = "scip"
    diagnose: bool = True

    def __post_init__(self) -> None:
        for name, holds, rule in (
            ("price_margin", self.price_margin >= 0, "at least 0"),
            ("objective", self.objective in ("loss", "cost"), "'loss' or 'cost'"),
            ("loss_price", self.loss_price is None or 0 < self.loss_price < np.inf, "above 0"),
            ("gap", 0 <= self.gap < 1, "at least 0 and below 1"),
            ("node_limit", self.node_limit >= 0, "at least 0"),
            ("time_limit_s", self.time_limit_s is None or self.time_limit_s > 0, "above 0"),
            ("max_rounds", self.max_rounds >= 1, "at least 1"),
        ):
            if not holds:
                raise InputError(f"Options.{name} is {getattr(self, name)!r}. It must be {rule}.")

    def price_of_loss(self, markets: Markets) -> float:
        return self.loss_price or float(np.abs(markets.buy_price).mean()) or 1.0

    def weights(self, markets: Markets) -> tuple[float, float]:
        """The objective's weights on loss in kW and on resource cost."""
        return (self.price_of_loss(markets), 1.0) if self.objective == "cost" else (1.0, 0.0)
