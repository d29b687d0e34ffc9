"""Assemble a scenario's network fees and peak tariff, and the notes on them.

A market's own value takes precedence over a profile's, and a profile's over the key under `[fees]`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepNumbers
from voltshare.market.options import Options
from voltshare.market.settlement.peak_tariff import PeakTariff
from voltshare.market.trading import TradingScheme
from voltshare.notes import Assumption
from voltshare.scenarios.config import FeesConfig, ScenarioConfig
from voltshare.scenarios.design_compatibility import UNUSED_BY_DESIGN
from voltshare.scenarios.participants.community import MARKET_FEE_COLUMNS, Community
from voltshare.scenarios.tariffs.recovery import HOURS_PER_YEAR
from voltshare.scenarios.timeseries.profiles import Profiles
from voltshare.tables.columns.timestamps import HOUR_S
from voltshare.tables.time.resampling import Timeline

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

_FEE_KEYS = ("shared_per_kwh", "wide_per_kwh", "utility_per_kwh", "peak_per_kw_month")  # as in `MARKET_FEE_COLUMNS`
_PRICE_TOLERANCE = 1e-12
_MEAN_MONTH_H = 730
_METERED_MINUTES = 15


class EnergyRate(NamedTuple):
    """A price or a fee per kWh, which is fixed for some markets and follows a time series for the others."""

    by_market: Array  # NaN where the market follows the time series
    by_step: Array

    def at_step(self, step: StepNumbers) -> Array:
        """Return each market's rate in a step. For a batch of steps, the steps lie end to end."""
        return np.where(np.isnan(self.by_market), self.by_step[step, None], self.by_market).ravel()

    def over_steps(self, steps: range, markets: Array) -> Array:
        """Return the rates of these markets over these steps, as markets by steps."""
        return np.where(np.isnan(self.by_market[markets, None]), self.by_step[steps], self.by_market[markets, None])

    def plus(self, amount: float) -> "EnergyRate":
        """Return the rate with an amount added in every market and step."""
        return EnergyRate(self.by_market + amount, self.by_step + amount)

    def in_markets(self, markets: Array) -> "EnergyRate":
        """Return the rate of the markets that this mask selects."""
        return self._replace(by_market=self.by_market[markets])

    def min_mean_max(self, markets: Array) -> tuple[float, float, float]:
        """Return the lowest, the mean and the highest rate over all steps, in the markets that this mask selects."""
        fixed = self.by_market[markets]
        lowest, mean, highest = (
            float(reduce(np.where(np.isnan(fixed), reduce(self.by_step), fixed)))
            for reduce in (np.min, np.mean, np.max)
        )
        return lowest, mean, highest

    @property
    def is_charged(self) -> bool:
        """Whether the rate is above 0 for any market in any step."""
        return bool((self.by_market > 0).any() or (np.isnan(self.by_market).any() and self.by_step.any()))

    def equals(self, other: "EnergyRate") -> bool:
        """Return whether both rates have the same values, with NaN equal to NaN."""
        return all(np.array_equal(*pair, equal_nan=True) for pair in zip(self, other, strict=True))


@dataclass(frozen=True, eq=False)
class FeeSchedule:
    """All network fees of a scenario: three rates per kWh, the peak tariff, and any surcharge per meter."""

    local: EnergyRate  # on energy that is shared within a market
    wide: EnergyRate  # replaces `local` in designs that share across markets
    utility: EnergyRate  # the network's part of the buy price, with any surcharge
    peak: PeakTariff | None
    per_meter_hour: float

    @classmethod
    def from_config(cls, config: ScenarioConfig, community: Community, profiles: Profiles) -> "FeeSchedule | None":
        """Build the fees from `[fees]`, the markets' table and the profiles. Return None if none of them has fees."""
        by_market = dict(zip((column.name for column in MARKET_FEE_COLUMNS), community.markets.fees.T, strict=True))
        if config.fees is None and not profiles.fees and np.isnan(community.markets.fees).all():
            return None
        keys, steps = config.fees or FeesConfig(), profiles.timeline.steps

        def rate(name: str, default: float) -> EnergyRate:
            return EnergyRate(by_market[name], profiles.fees.get(name, np.full(steps, default)))

        local = rate("shared_fee", keys.shared_per_kwh)
        if keys.wide_per_kwh is None and "wide_fee" not in profiles.fees:
            wide = local._replace(
                by_market=np.where(np.isnan(by_market["wide_fee"]), local.by_market, by_market["wide_fee"])
            )
        else:
            wide = rate("wide_fee", keys.wide_per_kwh or 0.0)
        per_kw_month = np.nan_to_num(by_market["peak_fee"], nan=keys.peak_per_kw_month)[community.prosumers.market]
        peak = PeakTariff(*_billing_months(profiles.timeline), per_kw_month) if per_kw_month.any() else None
        utility = rate("utility_fee", keys.utility_per_kwh).plus(config.surcharge_per_kwh)
        return cls(local, wide, utility, peak, keys.surcharge_of_kind("per-meter") / HOURS_PER_YEAR)

    def sharing_fee(self, trading: TradingScheme, options: Options) -> EnergyRate | None:
        """Return the fee that buyers pay on shared energy under this trading scheme, or None if they pay none."""
        rate = self.wide if trading.shares_across_markets(options) else self.local
        return rate if trading.has_sharing and rate.is_charged else None


def _billing_months(timeline: Timeline) -> tuple[Array, Array]:
    """Return each step's month, by its start on the wall clock, and the share of each month that the steps cover."""
    hours = timeline.minutes / 60
    if not timeline.dated or timeline.wall_s is None or timeline.start_s is None:
        _, month = np.unique(np.arange(timeline.steps) * hours // _MEAN_MONTH_H, return_inverse=True)
        return month, np.bincount(month) * hours / _MEAN_MONTH_H
    calendar = timeline.wall_s.astype(int).astype("datetime64[s]").astype("datetime64[M]")
    months, first, month = np.unique(np.maximum.accumulate(calendar), return_index=True, return_inverse=True)
    wall_clock_h = ((months + 1).astype("datetime64[h]") - months.astype("datetime64[h]")).astype(float)
    offset_h, steps = (timeline.wall_s - timeline.start_s) / HOUR_S, np.bincount(month)
    skipped_h = offset_h[first + steps - 1] - offset_h[first]  # by a change to summer time
    return month, steps * hours / (wall_clock_h - skipped_h)


def forbids_sharing(fee: Array, buy: Array, sell: Array, trading: TradingScheme, options: Options) -> bool:
    """Return whether the fee leaves no gain from any trade. The fee and the tariffs are each markets by steps."""
    if trading.is_priced_by_operator and options.price_margin > 0:
        return False
    # In the paper's markets, each price is within that market's own tariffs.
    is_one_price = trading.shares_across_markets(options) and not trading.bids_curves
    return bool((buy - fee <= (sell.min(axis=0) if is_one_price else sell) + _PRICE_TOLERANCE).all())


def crosses_tariffs(utility_fee: EnergyRate, tariffs: tuple[EnergyRate, EnergyRate], markets: Array) -> bool:
    """Return whether a buy price less the network's part is ever below a sell price, in the markets of this mask."""
    fee, buy, sell = by_distinct_market(*(rate.in_markets(markets) for rate in (utility_fee, *tariffs)))
    return bool(((fee > 0) & (buy - fee < sell.max(axis=0) - _PRICE_TOLERANCE)).any())


def differ_by_market(rates: list[EnergyRate], markets: Array) -> bool:
    """Return whether any of the rates ever differs between the markets of this mask."""
    by_rate = by_distinct_market(*(rate.in_markets(markets) for rate in rates))
    return any((np.ptp(values, axis=0) > _PRICE_TOLERANCE).any() for values in by_rate)


def by_distinct_market(*rates: EnergyRate) -> list[Array]:
    """Return each rate as markets by steps, with a single row for all markets that have the same values."""
    market_values = np.nan_to_num([rate.by_market for rate in rates], nan=np.inf)
    distinct = np.unique(market_values, axis=1, return_index=True)[1]
    return [rate.over_steps(range(len(rate.by_step)), distinct) for rate in rates]


def notes_on_fees(scenario: "Scenario", fees: FeeSchedule) -> Iterator[str]:
    """Yield notes on fees that are unused, overridden or implausibly high, and on how peaks are measured."""
    if "design" not in scenario.config.sweep:
        yield from (
            f"{UNUSED_BY_DESIGN} {name}." for name in _unused_fees(fees, scenario.design.trading, scenario.options)
        )
    yield from _overridden_keys(scenario.config, scenario.community, scenario.profiles)
    if scenario.fee_forbids_sharing:
        yield (
            "The fee on shared energy is never below the buy price minus the sell price, so sharing cannot pay. Is "
            "the fee in cents?"
        )
    if fees.utility.is_charged and np.greater_equal(*by_distinct_market(fees.utility, scenario.tariffs[0])).all():
        yield "The network's part of the buy price is never below that price. Is fees.utility_per_kwh in cents?"
    if scenario.config.recovers_income and not (fees.utility.is_charged or fees.peak):
        yield (
            "The network earns nothing under NS, so fees.recover has no lost income to recover. Give the network's "
            "part of the buy price as fees.utility_per_kwh."
        )
    if fees.peak:
        yield from _notes_on_peak_tariff(fees.peak, scenario.profiles.timeline)


def _unused_fees(fees: FeeSchedule, trading: TradingScheme, options: Options) -> list[str]:
    if not trading.has_sharing:
        return ["the fee on shared energy"] if fees.local.is_charged or fees.wide.is_charged else []
    if fees.local.equals(fees.wide):
        return []
    if trading.shares_across_markets(options):
        return ["the fee within a market, as the wide fee replaces it"] if fees.local.is_charged else []
    return ["the wide fee, as nothing is shared across markets"]


def _overridden_keys(config: ScenarioConfig, community: Community, profiles: Profiles) -> Iterator[str]:
    keys, is_given = config.fees or FeesConfig(), ~np.isnan(community.markets.fees.T)
    if not (config.recovers_income or "fees.recover" in config.sweep):
        given = (key for key in ("surcharge", "recover_adoption") if getattr(keys, key))
        yield from (f'fees.{key} is not used, as fees.recover is "none".' for key in given)
    for key, column, by_market in zip(_FEE_KEYS, MARKET_FEE_COLUMNS, is_given, strict=True):
        if (value := getattr(keys, key)) and (column.name in profiles.fees or by_market.all()):
            yield Assumption(f"fees.{key} is not used, as a table's column {column.name} replaces it.")
        elif value and by_market.any():
            yield Assumption(
                f"fees.{key} is not used in {by_market.sum():,} of the markets, which have their own {column.name}."
            )


def _notes_on_peak_tariff(tariff: PeakTariff, timeline: Timeline) -> Iterator[str]:
    if not timeline.dated:
        yield Assumption(
            f"The run has no dates, so the peak tariff counts months of {_MEAN_MONTH_H} hours from the run's start."
        )
    if tariff.covered_share.min() < 0.999:
        yield (
            "The peak tariff is charged only for the share of a month that the run covers, on the peak in that time. "
            "A whole month's peak would usually be higher."
        )
    if timeline.minutes > _METERED_MINUTES:
        yield Assumption(
            f"A peak is the mean over a step of {timeline.minutes:g} min. A 15-minute peak is usually higher."
        )
