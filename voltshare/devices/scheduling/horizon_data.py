"""The input data of the scheduling program. A period is one step of the run, counted from the horizon's start."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_rows_by
from voltshare.grid.feeder import Feeder
from voltshare.market.participants import Offers
from voltshare.market.settlement.unbilled_energy import UnbilledEnergyPrices

# Small costs decide between schedules that are equally cheap. They are about this share of the highest tariff.
TIE_BREAKING = 1e-4  # too little to outweigh a real difference
FINE_TIE_BREAKING = 2e-6  # where each prosumer's own cost must be the least, to a thousandth of a unit of money


class Periods(NamedTuple):
    """The consecutive steps that a program covers."""

    start_h: float  # in hours of the run
    hours: float  # of one period
    length: int

    @property
    def boundaries_h(self) -> Array:
        """The start of each period, and the end of the last, in hours of the run."""
        return self.start_h + self.hours * np.arange(self.length + 1)


class FlexibleOffers(NamedTuple):
    """The range of each offer with true costs, such as a generator's, over which a program may choose its power."""

    period: Array
    prosumer: Array
    width_kw: Array
    first_price: Array  # the marginal cost at the lower end of that range
    cost_quadratic: Array
    row: Array  # among all the offers of its period

    @classmethod
    def from_ranges(cls, offers: Offers, min_kw: Array, max_kw: Array, period: Array | int) -> "FlexibleOffers":
        """Return those of one period's offers whose range from `min_kw` to `max_kw` is not empty."""
        first_price, row = offers.cost_linear + offers.cost_quadratic * min_kw, np.arange(len(offers))
        ranges = cls(0 * row + period, offers.prosumer, max_kw - min_kw, first_price, offers.cost_quadratic, row)
        return ranges.select(max_kw > min_kw)

    @classmethod
    def join(cls, parts: Iterable["FlexibleOffers"]) -> "FlexibleOffers":
        """Concatenate the offers of several periods."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, selection: Array | slice) -> "FlexibleOffers":
        """Return the offers that a mask, a slice or an array of indices selects."""
        return FlexibleOffers(*(column[selection] for column in self))

    def cost(self, power_kw: Array) -> Array:
        """Return each offer's cost per hour at `power_kw` above the lower end of its range, less its cost there."""
        return (self.first_price + self.cost_quadratic / 2 * power_kw) * power_kw


class StrategicSharing(NamedTuple):
    """The terms on which each prosumer shares, where it is a group by itself. Arrays are by group and period."""

    elasticity: Array  # by group: its market's a, or 0 if it takes the price as given
    fee: Array  # on what it takes
    price: Array | None = None  # what it expects without its own trade; None if the program is to clear the market
    max_kw: Array | float = np.inf  # the most that it can give, and then the most that it can take


@dataclass(frozen=True, eq=False)
class NetworkHorizon:
    """The feeder, its fixed injections and the curtailable solar over the horizon."""

    feeder: Feeder  # with the limits that the operator enforces
    node: Array  # by prosumer
    fixed_kva: Array  # nodes by periods: the background, and the prosumers' reactive load
    curtailable_kw: Array  # prosumers by periods
    loss_price: Array  # by period
    slack_pu: Array | None  # by period, if the source's voltage follows a shape


class PeakTariffHorizon(NamedTuple):
    """The peak tariff over the horizon. Months are counted from the one in which the horizon starts."""

    month: Array  # by period
    price_per_kw: Array  # prosumers by months
    initial_peak_kw: Array  # prosumers by months: the peak import before the horizon


@dataclass(frozen=True, eq=False)
class HorizonData:
    """Tariffs, surpluses and offers over the horizon. A group is the prosumers with one price, tariff pair and fee."""

    periods: Periods
    ends_run: bool
    group: Array  # by prosumer; -1 where no scheduled device shares its price
    elasticity: Array | None  # by prosumer: its market's a; None where the scheduled price is taken as given
    groups_share: bool  # whether groups with different tariffs share with each other, and so must not resell
    buy_price: Array  # groups by periods
    sell_price: Array
    price_band: Array  # the sell and the buy tariff; the two prices above equal these unless a forecast replaces them
    deferred_price: Array  # by group: the price of what a waiting load leaves for after the horizon
    surplus_kw: Array  # prosumers by periods, with scheduled devices idle and offers at their minimum
    offers: FlexibleOffers
    unbilled_prices: UnbilledEnergyPrices
    grid: NetworkHorizon | None = None
    fee: Array | None = None  # on shared energy, by group and period; at most what would leave sharing no gain
    peaks: PeakTariffHorizon | None = None
    sharing: StrategicSharing | None = None  # if given, it holds the fee too
    network_charge: Array | None = None  # prosumers by periods: what an injected kWh earns besides, if that is given
    device_range_kw: Array | None = None  # the least and the most that each prosumer's devices may supply, by period
    tie_breaking: float = TIE_BREAKING

    @property
    def models_meters(self) -> bool:
        """Whether a fee or a peak tariff makes it matter behind which of a group's meters a device is."""
        return self.fee is not None or self.peaks is not None

    @cached_property
    def price_scale(self) -> float:
        """The largest absolute buy or sell price, or 1 if all are 0. Penalties and tolerances are multiples of it."""
        return float(max(np.abs(self.buy_price).max(), np.abs(self.sell_price).max())) or 1.0

    def sum_by_group(self, by_prosumer: Array) -> Array:
        """Sum an array with a row for each prosumer into a row for each group. Prosumers in no group are left out."""
        return sum_rows_by(self.group + 1, by_prosumer, len(self.buy_price) + 1)[1:]
