"""Prosumers and local markets, as arrays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError


@dataclass(frozen=True, eq=False)
class Prosumers:
    """One entry per prosumer; a single number stands for all. `market` is a position in `Markets`."""

    market: Array
    cost_quadratic: Array
    cost_linear: Array
    capacity_kw: Array
    load_kw: Array
    solar_kw: Array

    def __post_init__(self) -> None:
        market = np.atleast_1d(self.market)
        if market.size and market.dtype.kind not in "iu":
            raise InputError("Prosumers.market must hold whole numbers: each prosumer's position in Markets.")
        object.__setattr__(self, "market", market.astype(int, copy=False))
        _make_numeric(self, len(market))
        _require(self, "market", self.market >= 0, "at least 0")
        _require(self, "cost_quadratic", self.cost_quadratic > 0, "above 0")
        _require(self, "capacity_kw", self.capacity_kw >= 0, "at least 0")

    def __len__(self) -> int:
        return len(self.market)

    @property
    def net_load_kw(self) -> Array:
        return self.load_kw - self.solar_kw


@dataclass(frozen=True, eq=False)
class Markets:
    """One entry per local market; a single number stands for all. `bus` holds bus names."""

    bus: Array
    elasticity: Array
    buy_price: Array
    sell_price: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "bus", np.atleast_1d(self.bus).astype(str))
        if not len(self.bus):
            raise InputError("Markets is empty. Give at least one market.")
        _make_numeric(self, len(self.bus))
        _require(self, "elasticity", self.elasticity > 0, "above 0")
        _require(self, "sell_price", self.sell_price <= self.buy_price, "at most the buy price")

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def allow_arbitrage(self) -> bool:
        """Whether the utility pays more in one market than it charges in another."""
        return bool(self.sell_price.max() > self.buy_price.min())


def market_sizes(markets: Markets, prosumers: Prosumers) -> Array:
    _require(prosumers, "market", prosumers.market < len(markets), f"below the number of markets, {len(markets)}")
    return np.bincount(prosumers.market, minlength=len(markets))


def _make_numeric(group: Any, size: int) -> None:
    for field in fields(group)[1:]:
        try:
            values = np.asarray(getattr(group, field.name), dtype=float)
            values = values if values.shape == (size,) else np.broadcast_to(values, size).copy()
        except (TypeError, ValueError):
            raise InputError(f"{type(group).__name__}.{field.name} must be one number or {size} numbers.") from None
        object.__setattr__(group, field.name, values)
        _require(group, field.name, np.isfinite(values), "a finite number")


def _require(group: Any, name: str, holds: Array, rule: str) -> None:
    if not holds.all():
        index = int(np.argmin(holds))
        raise InputError(f"{type(group).__name__}.{name}[{index}] is {getattr(group, name)[index]}. It must be {rule}.")
