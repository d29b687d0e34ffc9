"""Statistics over a study's Monte Carlo draws: means, quantiles and probabilities, with 95% confidence intervals."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from voltshare.arrays import Array
from voltshare.experiments.results.comparison_record import HINDSIGHT, PLANNER
from voltshare.experiments.results.money.gains import gain_columns
from voltshare.experiments.results.result_tables import PHASE_COLUMNS
from voltshare.experiments.results.sample_estimates import DailyTotals
from voltshare.experiments.results.step_metrics import is_never_negative

METRICS = (
    "total_cost",
    "share_of_gain",
    "prosumer_cost",
    "resource_cost",
    "operator_balance",
    "social_cost",
    "loss_kw",
    "v_min_pu",
    "v_max_pu",
    "imbalance_kw",
    "curtailed_kwh",
    "shed_kwh",
    "dimmed_kwh",
    "network_fees",
    "network_income",
    "network_balance",
    "physical_saving",
    "transfer",
    "turned_down_kwh",
    "unused_solar_kwh",
)
STATUSES = ("solved", "violated", "infeasible", "not_converged", "failed")
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_TAIL = 0.025
_NEGLIGIBLE_KWH = 1e-3


def mean_interval(values: Array) -> dict[str, float]:
    """Return the mean with its Student's t interval. The interval is NaN for fewer than two values."""
    count = len(values)
    mean = values.mean() if count else np.nan
    half_width = special.stdtrit(count - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return {"mean": mean, "mean_low": mean - half_width, "mean_high": mean + half_width}


@lru_cache(maxsize=1024)
def _interval_ranks(count: int, level: float) -> Array:
    return stats.binom.ppf([_TAIL, 1 - _TAIL], count, level).astype(int)


def quantile_interval(values: Array, level: float) -> tuple[float, float, float]:
    """Return a quantile and the order statistics that bound it. A bound is NaN if there are too few draws."""
    if not len(values):
        return np.nan, np.nan, np.nan
    ranked = np.concatenate(([np.nan], np.sort(values), [np.nan]))
    low, high = _interval_ranks(len(values), level)
    return (
        float(np.interp(level * (len(values) - 1), np.arange(len(values)), ranked[1:-1])),
        ranked[low],
        ranked[high + 1],
    )


def proportion_interval(name: str, hits: Any, trials: Any) -> dict[str, Any]:
    """Return the proportion `hits / trials` with its Clopper-Pearson interval, as `name`, `name_low`, `name_high`."""
    hits, trials = np.asarray(hits), np.where(np.asarray(trials) > 0, trials, np.nan)
    low = np.where(hits == 0, 0 * trials, special.betaincinv(hits, trials - hits + 1, _TAIL))
    high = np.where(hits == trials, 1.0, special.betaincinv(hits + 1, trials - hits, 1 - _TAIL))
    return {name: hits / trials, f"{name}_low": low[()], f"{name}_high": high[()]}


def cleared_runs(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the runs in which every step cleared. Only their metrics can be averaged."""
    return runs[runs.status.isin(STATUSES[:2])]


def _metrics(runs: pd.DataFrame) -> list[str]:
    """Return the metrics that a study has. Gains need NS among its designs, and old studies have no total cost."""
    return [metric for metric in METRICS if metric in runs]


def _cleared_metrics(runs: pd.DataFrame) -> tuple[Array, Array]:
    """Return the draw numbers of the fully cleared runs, and their values as an array of runs by metrics."""
    cleared = np.isin(runs.status.to_numpy(), STATUSES[:2])
    return runs.draw.to_numpy()[cleared], np.array([runs[metric].to_numpy(float) for metric in _metrics(runs)]).T[
        cleared
    ]


def group_by_case(runs: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Yield each case's number and swept values as a dict, together with its runs."""
    for case, group in runs.groupby("case"):
        yield {"case": case, **{key: group[key].iloc[0] for key in keys}}, group


def outcome_counts(runs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Return each case's counts by status, and its probabilities of each kind of event and of not being solved."""
    rows = []
    for label, group in group_by_case(runs, keys):
        cleared, counts = cleared_runs(group), {status: int((group.status == status).sum()) for status in STATUSES}
        violations = cleared.voltage_violations.dropna()  # hindsight has no voltages
        violation = proportion_interval("p_violation", (violations > 0).sum(), len(violations))
        insecure = proportion_interval("p_not_solved", len(group) - counts["solved"], len(group))
        overloads = cleared.reindex(columns=["overloads"]).overloads.dropna()
        lost_kwh = cleared.unused_solar_kwh.dropna()
        overload = proportion_interval("p_overload", (overloads > 0).sum(), len(overloads))
        curtailment = proportion_interval("p_curtailment", (lost_kwh > _NEGLIGIBLE_KWH).sum(), len(lost_kwh))
        rows.append(label | {"runs": len(group)} | counts | violation | insecure | overload | curtailment)
    return pd.DataFrame(rows)


def metric_statistics(runs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Return the mean, quantiles and extremes of each metric in each case, over the runs that cleared.

    The mean of a single run on sampled days has the interval of that sample. Over several draws, each with days of its
    own, the spread between them includes the error of sampling.
    """
    rows = []
    for label, group in group_by_case(runs, keys):
        for metric, column in zip(_metrics(runs), _cleared_metrics(group)[1].T, strict=True):
            values = column[~np.isnan(column)]
            row: dict[str, Any] = (
                label
                | {"metric": metric, "used": len(values), "left_out": len(group) - len(values)}
                | mean_interval(values)
            )
            if len(values) == 1 and f"{metric}_low" in group:
                row |= {f"mean_{end}": cleared_runs(group)[f"{metric}_{end}"].iloc[0] for end in ("low", "high")}
            if is_never_negative(metric) and row["mean_low"] < 0:
                row["mean_low"] = 0.0
            for name, level in QUANTILES.items():
                row.update(zip((name, f"{name}_low", f"{name}_high"), quantile_interval(values, level), strict=True))
            rows.append(row | {"min": min(values, default=np.nan), "max": max(values, default=np.nan)})
    return pd.DataFrame(rows)


def paired_differences(runs: pd.DataFrame, keys: Sequence[str], daily_totals: Mapping[int, Any]) -> pd.DataFrame:
    """Return the mean of `second` minus `first`, paired by draw, for cases that differ only in design or in method.

    `daily_totals` is by run. It gives the interval where a single pair of runs is on sampled days.
    """
    rows = []
    for (first, runs_1), (second, runs_2) in _comparable_pairs(runs, keys):
        key = next(key for key in keys if first[key] != second[key])
        (draws_1, values_1), (draws_2, values_2) = _cleared_metrics(runs_1), _cleared_metrics(runs_2)
        _, in_first, in_second = np.intersect1d(draws_1, draws_2, return_indices=True)
        for metric, column in zip(_metrics(runs), (values_2[in_second] - values_1[in_first]).T, strict=True):
            values = column[~np.isnan(column)]
            pair = {"first": first[key], "second": second[key], "metric": metric}
            counts = {"pairs": len(values), "left_out": max(len(runs_1), len(runs_2)) - len(values)}
            interval = mean_interval(values)
            if len(values) == len(runs_1) == len(runs_2) == 1:
                interval |= _paired_by_day(metric, *(daily_totals.get(one.run.iloc[0], {}) for one in (runs_1, runs_2)))
            rows.append({other: first[other] for other in keys if other != key} | pair | counts | interval)
    return pd.DataFrame(rows)


def _paired_by_day(metric: str, first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, float]:
    parts = ("curtailed_kwh", "turned_down_kwh") if metric == "unused_solar_kwh" else (metric,)
    if parts[0] not in first or parts[0] not in second:
        return {}
    known = [part for part in parts if part in first and part in second]
    difference = np.sum([np.subtract(second[part], first[part]) for part in known], axis=0)
    _, low, high = DailyTotals(difference, np.array(first["stratum"]), np.array(first["weight"])).estimate()
    return {"mean_low": low, "mean_high": high}


def paired_gains(runs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Return each run's gain columns, against NS and the benchmark of the same draw and the same other swept values.

    The benchmark is hindsight if the study has it, and otherwise the planner. All three runs must have cleared.
    """
    pairing = ["draw", *(key for key in keys if key != "design")]
    cleared = cleared_runs(runs)
    costs = cleared[["total_cost", "retailer_margin", "turnover"]].astype(float)

    def partner(design: str) -> pd.DataFrame:
        own_costs = costs[cleared.design == design].reindex(cleared.index)
        return own_costs.groupby([cleared[key] for key in pairing]).transform("first")

    benchmark = HINDSIGHT if (runs.design == HINDSIGHT).any() else PLANNER
    return gain_columns(costs, partner("ns"), partner(benchmark)).reindex(runs.index)


def _comparable_pairs(runs: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[Any, Any]]:
    for key in (key for key in ("design", "method") if key in keys):
        by_other_keys: dict[tuple[Any, ...], list[Any]] = {}
        for label, group in group_by_case(runs, keys):
            by_other_keys.setdefault(tuple(label[other] for other in keys if other != key), []).append((label, group))
        for members in by_other_keys.values():
            yield from combinations(members, 2)


def _stack_phases(buses: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return the bus voltages with a row for each phase. Rows of balanced cases stay as they are."""
    if not (phases := [name for name in PHASE_COLUMNS if name in buses]):
        return buses
    balanced = buses[buses[phases].isna().all(axis=1)]
    return pd.concat([balanced[[*keys, "v_pu"]], buses[[*keys, *phases]].melt(keys, value_name="v_pu").dropna()])


def bus_statistics(buses: pd.DataFrame) -> pd.DataFrame:
    """Return, by case and bus, the probability of a violation in any step and the voltage quantiles.

    The quantiles of the voltage pool all steps, nights too. Those of each run's highest and lowest voltage do not.
    `buses` must hold only the runs in which every step cleared.
    """
    keys = ["case", "bus"]
    violated = buses.groupby([*keys, "run"], sort=False).violated.any().groupby(keys, sort=False).agg(["sum", "size"])
    by_phase = _stack_phases(buses, [*keys, "run"])
    by_run = by_phase.groupby([*keys, "run"], sort=False).v_pu
    voltages = {"v": by_phase.set_index(keys).v_pu, "v_max": by_run.max(), "v_min": by_run.min()}
    quantiles = {
        f"{kind}_{name}_pu": v_pu.groupby(keys, sort=False).quantile(level).reindex(violated.index)
        for kind, v_pu in voltages.items()
        for name, level in QUANTILES.items()
    }
    probability = proportion_interval("p_violation", violated["sum"], violated["size"])
    return pd.DataFrame({"used": violated["size"], **probability, **quantiles}).reset_index()
