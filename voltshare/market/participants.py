"""The market's participants as arrays: prosumers, their offers, and the local markets."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from voltshare.arrays import Array, in_proportion, sum_by
from voltshare.batches import ONE_STEP, StepAxis, is_any
from voltshare.errors import InputError
from voltshare.grid.phase_connections import PHASE_HINT, parse_wiring

if TYPE_CHECKING:
    from voltshare.market.local.positions import Positions


@dataclass(frozen=True, eq=False)
class Offers:
    """Offers to supply p between `min_kw` and `max_kw` at a cost of c p^2 / 2 + b p an hour. Negative p consumes.

    Args:
        prosumer: Each offer's owner, as a position in `Prosumers`. For the other fields, one number stands for all.
        cost_quadratic: c, per kWh and kW; at least 0.
        cost_linear: b, per kWh.
        min_kw: The minimum power.
        max_kw: The maximum power.
        billed: Whether the cost is actually paid. A value that only shapes the bid, such as a battery's, is in no bill.
        sheddable: Whether relief may shed what the offer must consume, where `max_kw` is below 0.
        dimmable: Whether dimming may bring its power nearer to 0. A device's offers are always dimmed, not shed.

    Example:
        >>> len(vs.Offers(prosumer=[0, 0], cost_quadratic=0, cost_linear=[0.1, 0.15], min_kw=[-3, 0], max_kw=[0, 3]))
        2
    """

    prosumer: Array
    cost_quadratic: Array
    cost_linear: Array
    min_kw: Array
    max_kw: Array
    _: KW_ONLY
    billed: Any = True
    sheddable: Any = False
    dimmable: Any = False

    def __post_init__(self) -> None:
        _make_positions(self, "prosumer", "Prosumers")
        _make_numeric(self, len(self.prosumer), [spec.name for spec in fields(self)[1:]])
        _require(self, "cost_quadratic", self.cost_quadratic >= 0, "at least 0")
        _require(self, "min_kw", self.min_kw <= self.max_kw, "at most max_kw")

    def __len__(self) -> int:
        return len(self.prosumer)

    @classmethod
    def join(cls, parts: Sequence["Offers"]) -> "Offers":
        """Concatenate several sets of offers, in order."""
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    def as_dimmable(self) -> "Offers":
        """Return a copy in which every offer is dimmable. Unlike `replace`, it does not validate them again."""
        dimmable = copy.copy(self)
        vars(dimmable)["dimmable"] = np.ones(len(self))
        return dimmable

    def cost(self, power_kw: Array) -> Array:
        """Return each offer's cost per hour at this power: c p^2 / 2 + b p."""
        return (self.cost_quadratic / 2 * power_kw + self.cost_linear) * power_kw

    @property
    def firm_load_kw(self) -> Array:
        """The power that each offer must consume and that relief may shed. It is 0 for a dimmable offer."""
        return self.sheddable * (1 - self.dimmable) * np.maximum(-self.max_kw, 0)


@dataclass(frozen=True, eq=False)
class Prosumers:
    """A population of prosumers, as one array for each field. One number stands for all.

    Args:
        market: Each prosumer's market, as a position in `Markets`.
        cost_quadratic: Its generator's c, per kWh and kW; above 0.
        cost_linear: Its generator's b, per kWh.
        capacity_kw: Its generator's capacity; 0 for none.
        load_kw: Its load.
        solar_kw: Its solar power.
        bus: The name of its bus. By default, or where blank, it is at its market's.
        load_kvar: Its reactive load.
        offers: Its `Offers` besides the generator.
        bid_markup: Added to the price of each of its offers in the bid, per kWh. Bills use true costs.
        solar_turns_down: Whether solar offers to turn itself down when the sell price is negative.
        phase: On an unbalanced grid, "a", "b", "c" or "abc". By default, or where blank, all the phases of its bus.
        solar_peak_kw: Its installed solar, which grid codes refer to. By default `solar_kw` is taken for it.
        solar_modules_kw: Its solar modules' power, for an export limit. By default `solar_peak_kw` is taken for it.
        non_solar_kw: The part of `solar_kw` that is wind or other generation, which an export limit leaves alone.
        solar_kvar: The reactive power that its solar gives at `solar_kw`, and which is curtailed along with that.
        q_kvar: The reactive power that its inverter supplies, or absorbs if negative. Relief does not change it.

    Example:
        >>> vs.Prosumers([0, 0], 0.001, 0.02, capacity_kw=10, load_kw=[2, 5], solar_kw=4).net_load_kw
        array([-2.,  1.])
    """

    market: Array
    cost_quadratic: Array
    cost_linear: Array
    capacity_kw: Array
    load_kw: Array
    solar_kw: Array
    _: KW_ONLY
    bus: Array | None = None
    load_kvar: Array | None = None
    offers: Offers | None = None
    bid_markup: Array | None = None
    solar_turns_down: bool = False
    phase: Array | None = None
    solar_kvar: Array | None = None
    solar_peak_kw: Array | None = None
    q_kvar: Array | None = None
    solar_modules_kw: Array | None = None
    non_solar_kw: Array | None = None
    positions: ClassVar["Positions | None"] = None  # only prosumers in a day-ahead market have any

    def __post_init__(self) -> None:
        _make_positions(self, "market", "Markets")
        for name in _OPTIONAL_FIELDS:
            if vars(self)[name] is None or vars(self)[name] is False:
                object.__delattr__(self, name)  # the class default then applies, and vars() lists only given fields
        _make_numeric(self, len(self), [name for name in vars(self) if name.endswith(_NUMERIC_SUFFIXES)])
        _require(self, "cost_quadratic", self.cost_quadratic > 0, "above 0")
        _require(self, "capacity_kw", self.capacity_kw >= 0, "at least 0")
        if self.bus is not None:
            if np.shape(self.bus) != self.market.shape:
                raise InputError(f"Prosumers.bus must hold {len(self)} names, one for each prosumer.")
            if not (isinstance(self.bus, np.ndarray) and self.bus.dtype == object and isinstance(self.bus[0], str)):
                object.__setattr__(self, "bus", np.asarray(self.bus).astype(str).astype(object))
        if self.phase is not None:
            object.__setattr__(self, "phase", _as_wirings(self.phase, len(self)))
        if self.offers is not None:
            _require(
                self.offers, "prosumer", self.offers.prosumer < len(self), f"below the number of prosumers, {len(self)}"
            )

    def __len__(self) -> int:
        return len(self.market)

    @property
    def net_load_kw(self) -> Array:
        """Each prosumer's load minus its solar power: the paper's D."""
        return self.load_kw - self.solar_kw

    @property
    def has_reactive_power(self) -> bool:
        """Whether any of the three reactive powers is given."""
        return not (self.load_kvar is None and self.solar_kvar is None and self.q_kvar is None)

    @property
    def generators(self) -> Offers:
        """Each prosumer's generator, as an offer."""
        everyone = np.arange(len(self))
        return Offers(everyone, self.cost_quadratic, self.cost_linear, np.zeros(len(self)), self.capacity_kw)

    def turn_down_offers(self, markets: "Markets") -> Offers | None:
        """Return the offers of solar to turn itself down at a negative sell price, or None if it never makes any."""
        if not self.solar_turns_down:
            return None
        owner = np.flatnonzero((markets.capped_sell_price[self.market] < 0) & (self.solar_kw > 0))
        return Offers(owner, 0 * owner, 0 * owner, -self.solar_kw[owner], 0 * owner)

    def with_powers(self, load_kw: Array, solar_kw: Array) -> "Prosumers":
        """Return a copy with this load and solar power. Reactive power and the non-solar part keep their ratios."""
        load_kvar = None if self.load_kvar is None else in_proportion(self.load_kvar, self.load_kw, load_kw)
        solar_kvar, non_solar_kw = (
            None if part is None else in_proportion(part, self.solar_kw, solar_kw)
            for part in (self.solar_kvar, self.non_solar_kw)
        )
        return replace(
            self,
            load_kw=load_kw,
            solar_kw=solar_kw,
            load_kvar=load_kvar,
            solar_kvar=solar_kvar,
            non_solar_kw=non_solar_kw,
        )

    def replace_powers(self, powers: Mapping[str, Array]) -> "Prosumers":
        """Return a copy with these power fields. Unlike `replace`, it validates only those, saving 10% of a step."""
        changed = copy.copy(self)
        vars(changed).update(powers)
        _make_numeric(changed, len(self), list(powers))
        return changed

    def tile(self, steps: StepAxis, market_count: int) -> "Prosumers":
        """Return a copy of the population for each step of a batch. One step has `market_count` markets."""
        if not steps.is_batch:
            return self
        values = {name: steps.tile(column) for name, column in vars(self).items() if isinstance(column, np.ndarray)}
        values["market"], offers = steps.tile_positions(self.market, market_count), self.offers
        if offers is not None:
            offer_columns = {name: steps.tile(column) for name, column in vars(offers).items()}
            offers = Offers(**offer_columns | {"prosumer": steps.tile_positions(offers.prosumer, len(self))})
        return replace(self, offers=offers, **values)  # type: ignore[arg-type]

    def with_offers(self, extra: Sequence[Offers]) -> "Prosumers":
        """Return a copy with these offers appended to the existing ones."""
        existing = [] if self.offers is None else [self.offers]
        return replace(self, offers=Offers.join([*existing, *extra])) if extra else self

    def with_idle_devices(self) -> "Prosumers":
        """Return a copy in which every dimmable offer, and so every device, is fixed at zero power."""
        if (offers := self.offers) is None:
            return self
        not_dimmable = 1 - offers.dimmable
        return replace(
            self, offers=replace(offers, min_kw=not_dimmable * offers.min_kw, max_kw=not_dimmable * offers.max_kw)
        )

    def with_schedules_in_load(self) -> "Prosumers":
        """Return a copy with the offers moved into the load, as in the paper, if all are fixed and cost nothing."""
        offers = self.offers
        if (
            offers is None
            or (offers.min_kw < offers.max_kw).any()
            or (offers.billed * offers.cost(offers.min_kw)).any()
        ):
            return self
        return replace(self, load_kw=self.load_kw - sum_by(offers.prosumer, offers.min_kw, len(self)), offers=None)


_OPTIONAL_FIELDS = [spec.name for spec in fields(Prosumers) if spec.kw_only]
_NUMERIC_SUFFIXES = ("_quadratic", "_linear", "_kw", "_kvar", "_markup")


@dataclass(frozen=True, eq=False)
class Markets:
    """The local markets, as one array for each field. One number stands for all.

    Args:
        bus: The name of each market's bus, where its prosumers are unless they name their own.
        elasticity: a, by how much the sharing price falls per kW that the market exports; above 0.
        buy_price: What the utility charges, per kWh.
        sell_price: What the utility pays, per kWh. At most the buy price, unless `may_cross`.
        may_cross: Allow a sell price above the buy price. It is then paid for net exports, but affects no bid.
        shared_fee: What a buyer pays the network for each shared kWh, on top of the sharing price; at least 0.

    Example:
        >>> len(vs.Markets(["north-7", "south-6"], elasticity=0.001, buy_price=0.2, sell_price=0.05))
        2
    """

    bus: Array
    elasticity: Array
    buy_price: Array
    sell_price: Array
    may_cross: bool = False
    _: KW_ONLY
    shared_fee: Any = None  # an array, or None if no market has any
    steps: ClassVar[StepAxis] = ONE_STEP

    def __post_init__(self) -> None:
        object.__setattr__(self, "bus", np.atleast_1d(self.bus).astype(str, copy=False))
        if not len(self.bus):
            raise InputError("Markets is empty. Give at least one market.")
        _make_numeric(self, len(self.bus), ["elasticity", "buy_price", "sell_price"])
        _require(self, "elasticity", self.elasticity > 0, "above 0")
        if not self.may_cross:
            _require(
                self, "sell_price", self.sell_price <= self.buy_price, "at most the buy price, unless may_cross=True"
            )
        if self.shared_fee is not None:
            _make_numeric(self, len(self.bus), ["shared_fee"])
            _require(self, "shared_fee", self.shared_fee >= 0, "at least 0, or the game has no unique equilibrium")
        if self.shared_fee is None or not self.shared_fee.any():
            object.__delattr__(self, "shared_fee")  # as with a prosumer's optional fields

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def capped_sell_price(self) -> Array:
        """The sell price that bids use, capped at the buy price. Above it, resale would pay and have no equilibrium."""
        return np.minimum(self.sell_price, self.buy_price)

    @property
    def has_sell_above_buy(self) -> bool:
        """Whether the sell price is above the buy price in any market."""
        return bool((self.sell_price > self.buy_price).any())

    @property
    def allow_arbitrage(self) -> bool:
        """Whether the utility pays more in one market than it charges in another."""
        return is_any(self.steps.max(self.capped_sell_price) > self.steps.min(self.buy_price))


@dataclass(frozen=True, eq=False)
class BatchOfMarkets(Markets):
    """The local markets of several steps, stacked end to end."""

    steps: StepAxis = field(kw_only=True)  # type: ignore[misc]


class Connections(NamedTuple):
    """The pairs of a market and a bus where it injects, sorted by market. Every market has at least one."""

    market: Array
    bus: Array

    @property
    def is_multi_bus(self) -> bool:
        """Whether any market injects at several buses."""
        return len(self.market) > self.market[-1] + 1

    def by_market(self, values: Array) -> Array:
        """Sum values by connection into values by market."""
        return sum_by(self.market, values, self.market[-1] + 1)


def find_connections(markets: Markets, prosumers: Prosumers) -> tuple[Connections, Array]:
    """Return the connections of markets to buses, and the position of each prosumer's connection among them."""
    sizes = market_sizes(markets, prosumers)
    if prosumers.bus is None:
        return Connections(np.arange(len(markets)), markets.bus), prosumers.market
    empty = np.flatnonzero(sizes == 0)
    market = np.concatenate([prosumers.market, empty])
    return _cached_connections(market.tobytes(), tuple(prosumers.bus.tolist()), tuple(markets.bus.tolist()))


@lru_cache(maxsize=4)  # the connections are the same in every step
def _cached_connections(
    market_bytes: bytes, prosumer_buses: tuple[str, ...], market_buses: tuple[str, ...]
) -> tuple[Connections, Array]:
    """Build the connections. `market_bytes` holds each prosumer's market, and then the markets with no prosumer."""
    market = np.frombuffer(market_bytes, int)
    bus = np.array(prosumer_buses + ("",) * (len(market) - len(prosumer_buses)), object)
    code, names = pd.factorize(np.where(bus == "", np.array(market_buses, object)[market], bus))
    pairs, position = np.unique(market * len(names) + code, return_inverse=True)
    return Connections(pairs // len(names), names[pairs % len(names)]), position[: len(prosumer_buses)]


def with_mean_where_empty(prices: Array, has_prosumers: Array) -> Array:
    """Give each market without prosumers the mean price of the others. `prices` may hold a batch's steps end to end.

    Such a market trades nothing. Its own tariffs would still move the means and extremes, such as the price of losses.
    """
    if has_prosumers.all() or not has_prosumers.any():
        return prices
    by_step = prices.reshape(-1, len(has_prosumers))
    return np.where(has_prosumers, by_step, by_step[:, has_prosumers].mean(axis=1, keepdims=True)).ravel()


def with_neutral_empty_markets(markets: Markets, prosumers: Prosumers) -> Markets:
    """Return the markets with `with_mean_where_empty` applied to both tariffs."""
    has_prosumers = market_sizes(markets, prosumers) > 0
    buy, sell = (with_mean_where_empty(prices, has_prosumers) for prices in (markets.buy_price, markets.sell_price))
    return replace(markets, buy_price=buy, sell_price=sell)


def market_sizes(markets: Markets, prosumers: Prosumers) -> Array:
    """Return the number of prosumers in each market."""
    _require(prosumers, "market", prosumers.market < len(markets), f"below the number of markets, {len(markets)}")
    return np.bincount(prosumers.market, minlength=len(markets))


def _as_wirings(phase: Any, size: int) -> Array:
    given = np.asarray(phase, object)
    if given.shape not in ((), (size,)):
        raise InputError(f"Prosumers.phase must be one phase or {size} phases.")
    code, texts = pd.factorize(np.broadcast_to(given, size))
    wirings = np.array([*(parse_wiring(str(text)) for text in texts), ""], object)  # the last stands for None and NaN
    for index in np.flatnonzero(pd.isna(wirings)[code])[:1]:
        raise InputError(f"Prosumers.phase[{index}] is {texts[code[index]]!r}. {PHASE_HINT}")
    return wirings[code]


def _make_positions(record: Any, name: str, target: str) -> None:
    values = np.atleast_1d(getattr(record, name))
    if values.size and values.dtype.kind not in "iu":
        raise InputError(f"{type(record).__name__}.{name} must hold whole numbers: positions in {target}.")
    object.__setattr__(record, name, values.astype(int, copy=False))
    _require(record, name, values >= 0, "at least 0")


def _make_numeric(record: Any, size: int, names: Sequence[str]) -> None:
    for name in names:
        try:
            values = np.asarray(getattr(record, name), dtype=float)
            values = values if values.shape == (size,) else np.full(size, values)
        except (TypeError, ValueError):
            raise InputError(f"{type(record).__name__}.{name} must be one number or {size} numbers.") from None
        object.__setattr__(record, name, values)
        _require(record, name, np.isfinite(values), "a finite number")


def _require(record: Any, name: str, is_valid: Array, rule: str) -> None:
    if np.count_nonzero(is_valid) < is_valid.size:  # three times as fast as `all`, and this runs in every step
        index = int(np.argmin(is_valid))
        raise InputError(
            f"{type(record).__name__}.{name}[{index}] is {getattr(record, name)[index]}. It must be {rule}."
        )
