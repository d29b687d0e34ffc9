"""Pair the runs of an appraisal: what each party saves on each day, against the same design without the adoption."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltshare.arrays import Array, share_of
from voltshare.experiments.results.sample_estimates import DailyTotals
from voltshare.experiments.studies.appraisal_job import DAILY_METRICS, PROGRESS_KEY
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.market.designs.catalogue import find_design
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.tariffs.recovery import HOURS_PER_YEAR

_MAX_SHARE_LEFT_OUT = 0.05  # of a design's days; those without a clearing are the sunniest or the busiest


@dataclass(frozen=True, eq=False)
class CountedDays:
    """The days of one draw on which all runs are compared, indexed by their number."""

    table: pd.DataFrame

    def per_year(self, by_day: Array) -> dict[str, float]:
        """Scale daily amounts to a year. Return the `value`, and its interval, which is NaN unless days are sampled."""
        weight = self.table.weight.to_numpy()
        scale = HOURS_PER_YEAR / (weight @ self.table.hours.to_numpy())
        if (weight == 1).all():
            return {"value": scale * by_day.sum(), "low": np.nan, "high": np.nan}
        estimate = DailyTotals(by_day, pd.factorize(self.table.stratum)[0], weight).estimate()
        return dict(zip(("value", "low", "high"), scale * np.array(estimate), strict=True))


class DailySavings(NamedTuple):
    """The savings at one stage of the adoption, under one design and in one draw. Each array has a row for each day."""

    design: str
    progress: float
    on_bills: Array  # by prosumer
    in_all: Array  # by prosumer, with the value of energy that is unserved, still due or stored
    changes: pd.DataFrame  # in each of `DAILY_METRICS`
    bills_before: Array  # by prosumer


class LeftOut(NamedTuple):
    """The designs and the days that an appraisal cannot use."""

    failed_designs: list[str]  # with a run that raised an error or passed its time limit
    uncleared_designs: dict[str, float]  # each with the share of its days that did not clear
    unrecovered_designs: list[str]
    share_of_days: float  # that the remaining designs did not all clear

    @property
    def designs(self) -> list[str]:
        """The designs that are left out for any reason."""
        return list(dict.fromkeys([*self.failed_designs, *self.uncleared_designs, *self.unrecovered_designs]))


class _DailyCosts(NamedTuple):
    """One run's results on the counted days. The arrays are days by prosumers."""

    bills: Array
    unbilled: Array
    bought_kwh: Array
    totals: pd.DataFrame


class PairedRuns:
    """The finished runs of an appraisal, and those of them that can be compared.

    A design is left out if one of its runs failed, or if too many of its days did not clear. It is also left out if one
    of its runs found no surcharge, because the other runs' surcharge would then count as an effect of the adoption.
    """

    def __init__(self, study: StudyRecord, scenario: Scenario, draws: list[int]) -> None:
        self.runs = study.runs[study.runs.draw.isin(draws)]
        fees = scenario.config.fees
        self._recover = fees.recover if fees and fees.recover_adoption else "none"
        settled = self.runs[self.runs.prosumer_cost.notna()]  # the others failed, or failed their final check
        self._days, self._costs = (
            dict(iter(study.read_details(name, settled).groupby("run"))) if len(settled) else {}
            for name in ("days", "costs")
        )
        failed = list(self.runs.design[self.runs.status == "failed"].unique())
        finished = self.runs[~self.runs.design.isin(failed)].groupby("design", sort=False)
        shares = {str(design): self._share_not_cleared(of_design) for design, of_design in finished}
        uncleared = {design: share for design, share in shares.items() if share > _max_share_left_out(scenario, design)}
        unrecovered = list(settled.design[settled.surcharge.isna()].unique()) if "surcharge" in settled else []
        unrecovered = [design for design in unrecovered if design not in uncleared]
        self.compared = self.runs[~self.runs.design.isin([*failed, *uncleared, *unrecovered])]
        self.left_out = LeftOut(failed, uncleared, unrecovered, self._share_not_cleared(self.compared))

    def _cleared_days(self, runs: pd.DataFrame) -> pd.DataFrame:
        """Return the days on which all of these runs, which are of one draw, have cleared every step."""
        if not runs.run.isin(self._days).all():
            return pd.DataFrame()
        is_cleared = np.all([self._days[run].total_cost.notna() for run in runs.run], axis=0)
        return self._days[runs.run.iloc[0]][is_cleared].set_index("day")

    def _share_not_cleared(self, runs: pd.DataFrame) -> float:
        """Return the share of all draws' days that any of these runs did not clear."""
        shares = []
        for _, of_draw in runs.groupby("draw"):
            days = self._cleared_days(of_draw)
            shares.append(1 - days.weight.sum() / self._days[of_draw.run.iloc[0]].weight.sum() if len(days) else 1.0)
        return float(np.mean(shares or [0]))

    def by_draw(self) -> Iterator[tuple[int, CountedDays, list[DailySavings]]]:
        """Yield each draw that has any days to compare, with those days and with the savings on them."""
        for draw, runs in self.compared.groupby("draw"):
            if len(days := self._cleared_days(runs)):
                by_design = (self._savings(of_design, days) for _, of_design in runs.groupby("design", sort=False))
                yield int(str(draw)), CountedDays(days), [stage for stages in by_design for stage in stages]

    def _savings(self, runs: pd.DataFrame, days: pd.DataFrame) -> Iterator[DailySavings]:
        """Yield the savings at each stage. The runs are of one design and one draw, and the first has no adoption."""
        before = self._read(runs.run.iloc[0], days)
        weight = days.weight.to_numpy()
        for run, design, progress in runs[["run", "design", PROGRESS_KEY]][1:].itertuples(index=False):
            after = self._read(run, days)
            on_bills = before.bills - after.bills
            in_all = on_bills + before.unbilled - after.unbilled
            savings = DailySavings(design, progress, on_bills, in_all, after.totals - before.totals, before.bills)
            base = after.bought_kwh if self._recover == "per-kwh" else np.ones(on_bills.shape)
            yield _with_error_of_surcharge(savings, weight, base) if self._recover != "none" else savings

    def _read(self, run: int, days: pd.DataFrame) -> _DailyCosts:
        costs = self._costs[run][self._costs[run].day.isin(days.index)]
        bills, unbilled, bought_kwh = (
            costs[name].to_numpy().reshape(len(days), -1) for name in ("cost", "unbilled_cost", "bought_kwh")
        )
        totals = self._days[run].set_index("day").loc[days.index, list(DAILY_METRICS)]
        return _DailyCosts(bills, unbilled, bought_kwh, totals)


def _max_share_left_out(scenario: Scenario, design: str) -> float:
    """Return the share of its days that a design may lose. It is 0 where one day's bill holds the fees of others."""
    has_peak_tariff = scenario.fees is not None and scenario.fees.peak is not None
    return 0.0 if has_peak_tariff or find_design(design).trading.settles_over_period else _MAX_SHARE_LEFT_OUT


def _with_error_of_surcharge(savings: DailySavings, weight: Array, base: Array) -> DailySavings:
    """Move each day's change in the network's income to those who pay the surcharge. No total changes.

    The surcharge is found on the sampled days themselves, so their error in the network's income becomes an error in
    the bills. This puts it into the right intervals, to first order. `base` is what it is charged on, by day and payer.
    """
    change = savings.changes.network_income.to_numpy()
    excess = change - np.average(change, weights=weight)
    share = share_of(weight @ base, np.full(base.shape[1], (weight @ base).sum()))
    changes = savings.changes.assign(network_balance=savings.changes.network_balance - excess)
    return savings._replace(in_all=savings.in_all + np.outer(excess, share), changes=changes)
