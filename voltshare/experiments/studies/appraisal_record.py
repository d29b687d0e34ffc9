"""The tables of an appraisal: yearly savings, paybacks and gains by prosumer, by group, by stage and by design.

    payback = capital / yearly saving        yearly gain = yearly saving - annuity

Each draw gives rows of its own. With several draws, a saving is their mean, and its interval comes from their spread.
With one draw on sampled days, the interval is that of the sample.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.experiments.results.comparison_record import relative_tolerance
from voltshare.experiments.studies.adoption_savings import CountedDays, DailySavings, LeftOut, PairedRuns
from voltshare.experiments.studies.appraisal_job import PROGRESS_KEY
from voltshare.experiments.studies.capital_costs import NOTHING, capital_table
from voltshare.experiments.studies.statistics import mean_interval
from voltshare.scenarios.scenario import Scenario

Row = dict[str, Any]
GROUP_KEYS = ["adopted", "group"]
_STAGE_KEYS = ["design", "progress", *GROUP_KEYS]
_MEANS_PER_MEMBER = ["capital_cost", "annuity", "yearly_saving", "saving_over_ns"]
_COUNTS = ("draw", "adopters", "others", "prosumers", "better_off", "worse_off")
_ENDS = ("_low", "_high")


@dataclass(frozen=True, eq=False, repr=False)
class AppraisalRecord:
    """The tables of an appraisal, which docs/studies/investment.md describes. Money is per year, except for capital."""

    table: pd.DataFrame
    groups: pd.DataFrame
    prosumers: pd.DataFrame
    stages: pd.DataFrame
    runs: pd.DataFrame
    scenario: Scenario  # its sweep has the designs and the stages
    left_out: LeftOut
    notes: list[str] = field(default_factory=list)

    @cached_property
    def first_draw(self) -> Scenario:
        """The scenario of the first draw, with the whole adoption."""
        return self.scenario.for_study_draw(int(self.runs.draw.min()))

    @classmethod
    def from_runs(cls, scenario: Scenario, paired: PairedRuns) -> Self:
        """Build the tables from the finished runs."""
        draws = [_Draw(scenario, *results) for results in paired.by_draw()]
        table, groups, prosumers, stages = _tables(scenario, draws, paired.runs) if draws else [pd.DataFrame()] * 4
        return cls(table, groups, prosumers, stages, paired.runs, scenario, paired.left_out)


class _Draw:
    """The rows that one draw gives to each table. An amount has the ends of its interval beside it."""

    def __init__(self, scenario: Scenario, draw: int, days: CountedDays, savings: list[DailySavings]) -> None:
        drawn = scenario.for_study_draw(draw)
        self._draw, self._days, self._savings = draw, days, savings
        self._capital = {progress: capital_table(drawn, progress) for progress in {stage.progress for stage in savings}}
        self._final = [stage for stage in savings if stage.progress == max(self._capital)]
        self._under_ns = {stage.progress: stage.in_all for stage in savings if stage.design == "ns"}
        self._tolerance = relative_tolerance(scenario)

    def _per_year(self, name: str, by_day: Array) -> Row:
        estimate = self._days.per_year(by_day)
        return {name: estimate["value"], f"{name}_low": estimate["low"], f"{name}_high": estimate["high"]}

    def prosumer_rows(self) -> Iterator[Row]:
        for stage in self._final:
            # A smaller saving or loss may be due to the solver alone.
            negligible = self._tolerance * self._days.per_year(np.abs(stage.bills_before).mean(axis=1))["value"]
            for index, prosumer in enumerate(self._capital[stage.progress].to_dict("records")):
                yield {
                    "design": stage.design,
                    "draw": self._draw,
                    **prosumer,
                    **self._per_year("yearly_saving", stage.in_all[:, index]),
                    "yearly_bill_saving": self._days.per_year(stage.on_bills[:, index])["value"],
                    "negligible": negligible,
                }

    def group_rows(self) -> Iterator[Row]:
        """Yield the means over each group's members at every stage, and totals over its earliest adopters."""
        first_members: dict[Any, tuple[float, Array]] = {}
        for stage in self._savings:
            capital = self._capital[stage.progress]
            for key, members in capital.groupby(GROUP_KEYS).indices.items():
                first_progress, first = first_members.setdefault(key, (stage.progress, members))
                saving = stage.in_all[:, members].mean(axis=1)
                row = {
                    "design": stage.design,
                    "progress": stage.progress,
                    "draw": self._draw,
                    **capital[GROUP_KEYS].iloc[members[0]],
                    "adopter_share": (capital.adopted != NOTHING).mean(),
                    "prosumers": len(members),
                    **capital[["capital_cost", "annuity"]].iloc[members].mean(),
                    **self._per_year("yearly_saving", saving),
                    "first_progress": first_progress,
                    "first_capital_cost": capital.capital_cost.iloc[first].sum(),
                    "first_saving": self._days.per_year(stage.in_all[:, first].sum(axis=1))["value"],
                }
                if self._under_ns:
                    under_ns = self._under_ns[stage.progress][:, members].mean(axis=1)
                    row |= self._per_year("saving_over_ns", saving - under_ns)
                yield row

    def design_rows(self) -> Iterator[Row]:
        """Yield what the adopters, the others and both operators gain. Together that is the fall in the total cost."""
        for stage in self._final:
            capital, changes = self._capital[stage.progress], stage.changes
            is_adopter = (capital.adopted != NOTHING).to_numpy()
            yield {
                "design": stage.design,
                "adopters": is_adopter.sum(),
                "others": (~is_adopter).sum(),
                **capital[["capital_cost", "annuity"]].sum(),
                **self._per_year("yearly_saving", stage.in_all[:, is_adopter].sum(axis=1)),
                **self._per_year("others_saving", stage.in_all[:, ~is_adopter].sum(axis=1)),
                **self._per_year("operator_gain", changes.operator_balance.to_numpy()),
                **self._per_year("network_gain", changes.network_balance.to_numpy()),
                **self._per_year("total_saving", -changes.total_cost.to_numpy()),
            }


def _tables(scenario: Scenario, draws: list[_Draw], runs: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the tables `table`, `groups`, `prosumers` and `stages`."""
    monte_carlo = scenario.config.monte_carlo
    # Prosumers that are drawn anew are not the same from draw to draw, so they have no mean.
    are_drawn = len(draws) > 1 and monte_carlo and (monte_carlo.fresh_adopters or monte_carlo.fresh_population)
    keys = ["design", "draw"] if are_drawn else ["design"]
    by_prosumer = pd.DataFrame(row for draw in draws for row in draw.prosumer_rows())
    prosumers = _returns(by_prosumer, [*keys, "prosumer", *GROUP_KEYS])
    by_group = _pooled(pd.DataFrame(row for draw in draws for row in draw.group_rows()))
    stages = _returns(by_group, _STAGE_KEYS)
    stages["first_payback_years"] = _payback_years(stages.pop("first_capital_cost"), stages.pop("first_saving"), stages)
    final = stages[stages.progress == stages.progress.max()].drop(columns=["progress", "adopter_share"])
    groups = final.drop(columns="first_payback_years").merge(_winners_and_losers(prosumers), on=["design", *GROUP_KEYS])
    table = _returns(pd.DataFrame(row for draw in draws for row in draw.design_rows()), ["design"])
    if "surcharge" in runs:
        at_the_end = runs[runs[PROGRESS_KEY] == stages.progress.max()]
        table["surcharge"] = table.design.map(at_the_end.surcharge.astype(float).groupby(at_the_end.design).mean())
    prosumers = prosumers.drop(columns=["negligible"] if are_drawn else ["negligible", "draw"])
    return [_tidied(rows) for rows in (table.set_index("design"), groups, prosumers, stages)]


def _pooled(by_draw: pd.DataFrame) -> pd.DataFrame:
    """Return the groups' rows in order of design and stage, such that the mean over the draws is that over all members.

    Drawn groups differ in size, so a draw's deviation from the pooled mean is weighted by its size. A draw that lacks a
    group has no row for it, and counts only towards its mean size.
    """
    rows = by_draw.iloc[np.lexsort((by_draw.progress, pd.factorize(by_draw.design)[0]))].copy()
    group = rows.groupby(_STAGE_KEYS).ngroup()
    weight = rows.prosumers / rows.prosumers.groupby(group).transform("mean")
    for name in rows.columns.intersection(_MEANS_PER_MEMBER):
        pooled = (weight * rows[name]).groupby(group).transform("mean")
        rows[name] = pooled + weight * (rows[name] - pooled)
    rows["prosumers"] = rows.prosumers.groupby(group).transform("sum") / rows.draw.nunique()
    share_by_stage = rows.drop_duplicates(["progress", "draw"]).groupby("progress").adopter_share.mean()
    rows["adopter_share"] = rows.progress.map(share_by_stage)
    # The first adopters must be the same at every stage, so those of a draw in which the group begins later are none.
    is_first = rows.first_progress == rows.groupby(GROUP_KEYS).first_progress.transform("min")
    rows.loc[~is_first, ["first_capital_cost", "first_saving"]] = 0.0
    return rows.drop(columns=["draw", "first_progress"])


def _returns(by_draw: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Average the draws' rows that have the same keys, and add the yearly gain and the payback, with intervals.

    Where adopters are drawn, a draw with more capital also saves more. So the payback's interval is that of a ratio
    estimator: it comes from the savings once the part that follows the capital is taken out.
    """
    means = by_draw.groupby(keys)[["yearly_saving", "capital_cost"]].transform("mean")
    due_to_capital = (means.yearly_saving * (by_draw.capital_cost / means.capital_cost - 1)).fillna(0)
    for end in ("", *_ENDS):
        by_draw[f"yearly_gain{end}"] = by_draw[f"yearly_saving{end}"] - by_draw.annuity
        by_draw[f"adjusted_saving{end}"] = by_draw[f"yearly_saving{end}"] - due_to_capital
    table = _over_draws(by_draw, keys)
    for end, opposite in (("", ""), ("_low", "_high"), ("_high", "_low")):
        table[f"payback_years{end}"] = _payback_years(
            table.capital_cost, table.pop(f"adjusted_saving{opposite}"), table
        )
    return table


def _over_draws(by_draw: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Average the rows that have the same keys. The spread of several draws replaces their own intervals."""
    by_key = by_draw.groupby(keys, sort=False)
    means = by_key.mean()
    if by_key.size().max() > 1:
        for name in (column.removesuffix("_low") for column in means if str(column).endswith("_low")):
            intervals = pd.DataFrame(mean_interval(values.to_numpy()) for _, values in by_key[name])
            means[[name + end for end in _ENDS]] = intervals[["mean_low", "mean_high"]].to_numpy()
    return means.reset_index()


def _payback_years(capital_cost: pd.Series, saving: pd.Series, rows: pd.DataFrame) -> pd.Series:
    """Return the payback, which is infinite without a saving, and NaN in the rows of those that adopt nothing."""
    years = (capital_cost / saving).mask(saving <= 0, np.inf)
    return years.mask(rows.adopted == NOTHING) if "adopted" in rows else years


def _winners_and_losers(prosumers: pd.DataFrame) -> pd.DataFrame:
    """Count each group's members that gain and lose, after any annuity. Counts that vary by draw are averaged."""
    flags = prosumers.assign(
        better_off=prosumers.yearly_gain > prosumers.negligible, worse_off=prosumers.yearly_gain < -prosumers.negligible
    )
    counts = flags.groupby(["design", *GROUP_KEYS])[["better_off", "worse_off"]].sum()
    return (counts / prosumers.draw.nunique()).reset_index()


def _tidied(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a table with integers for the counts that are whole, and without intervals if it has none."""
    rows = rows.astype({name: int for name in _COUNTS if name in rows and (rows[name] % 1 == 0).all()})
    has_intervals = rows.yearly_saving_low.notna().any()
    return rows if has_intervals else rows.drop(columns=[name for name in rows if str(name).endswith(_ENDS)])
