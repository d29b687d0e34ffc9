"""The reports' notes on network fees: the income that the network loses to sharing, and the break-even fee."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from voltshare.experiments.reports.labels import (
    comparison_money_unit,
    format_number,
    join_with_and,
    short_name,
)
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance
from voltshare.experiments.studies.break_even import SharingGain, gains_over_ns, swept_fee_key
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.notes import Assumption
from voltshare.scenarios.tariffs.recovery import NOT_RECOVERED

_MAX_NOTES = 8


def notes_on_fees(comparison: ComparisonRecord) -> Iterator[str]:
    """Yield a comparison's notes on fees: how each design changes the network's income, and how to read that."""
    scenario, income = comparison.scenario, comparison.table.network_income
    if scenario.fees is None or not income.any():
        return
    change = (income - income["ns"])[list(comparison.results)]
    change = change[change.abs() > relative_tolerance(scenario) * income.abs().max()]
    if scenario.config.recovers_income:
        yield Assumption(
            "Each design has a surcharge of its own, which is part of its bills. The benchmarks have none."
        )
    elif len(change):
        by_design = (
            f"{format_number(abs(amount))} {'more' if amount > 0 else 'less'} under {short_name(label)}"
            for label, amount in change.items()
        )
        unit = comparison_money_unit(comparison)
        yield (
            f"With no sharing the network earns {format_number(income['ns'])} {unit}. "
            f"It earns {join_with_and(by_design, 20)}."
        )
    if not scenario.fees.utility.is_charged and (scenario.fees.local.is_charged or scenario.fees.wide.is_charged):
        yield (
            "The network loses its part of the buy price on shared energy, but the scenario does not say how large "
            "that part is. Give it as fees.utility_per_kwh."
        )
    yield Assumption(
        "Fees only move money to the network operator, so the total cost leaves them out. It leaves out the network's "
        "part of the buy price too. A benchmark's bills follow from its own dispatch, and are not a lower bound."
    )


def recovery_warnings(summaries: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return a sentence for a main finding if no surcharge recovers the network's income in some of these runs."""
    designs = [short_name(summary["design"]) for summary in summaries if summary.get("surcharge", 0) is None]
    return [f"{NOT_RECOVERED} under {join_with_and(dict.fromkeys(designs), 20)}; see the notes."] if designs else []


def notes_on_unrecovered_runs(runs: pd.DataFrame) -> Iterator[str]:
    """Yield a note on the runs of a study in which no surcharge recovers the network's income."""
    unrecovered = runs[runs.notes.fillna("").astype(str).str.startswith(NOT_RECOVERED)]
    if len(unrecovered):
        yield (
            f"{NOT_RECOVERED} in {len(unrecovered):,} of {len(runs):,} runs, under "
            f"{join_with_and(map(short_name, unrecovered.design.unique()), 20)}, as no surcharge was found that does "
            "so. Those runs have no surcharge, and their notes in runs.csv say how near the search came."
        )


def sharing_gains(study: StudyRecord) -> list[SharingGain]:
    """Return each design's gain over NS by fee. It is empty unless a fee on sharing is swept for NS and others."""
    if (key := swept_fee_key(study.swept, study.runs)) is None:
        return []
    tolerance = max(min(study.inputs["solver"]["gap"], 1e-3), 1e-6)
    return list(gains_over_ns(study.runs, study.swept, key, tolerance))


def gain_label(gain: SharingGain) -> str:
    """Return the name of a gain curve: its design, with the values of any other swept keys."""
    other_values = ", ".join(f"{key} = {value}" for key, value in gain.other_settings.items())
    return short_name(gain.design) + f" ({other_values})" * bool(other_values)


def break_even_notes(study: StudyRecord) -> Iterator[str]:
    """Yield a note for each gain curve, on the fee at which its design no longer gains over NS."""
    gains = sharing_gains(study)
    for gain in gains[:_MAX_NOTES]:
        if gain.is_fee_overridden:
            yield f"{gain_label(gain)} is not charged the swept fee, because another key or a table overrides it."
        elif break_even := gain.break_even_range:
            yield f"{gain_label(gain)} stops paying between a fee of {break_even[0]:g} and one of {break_even[1]:g}."
        elif gain.gain[-1] > gain.tolerance:
            yield f"{gain_label(gain)} still gains over NS at a fee of {gain.fees[-1]:g}."
        else:
            yield f"{gain_label(gain)} does not gain over NS at any fee from {gain.fees[0]:g} to {gain.fees[-1]:g}."
    if len(gains) > _MAX_NOTES:
        yield f"These notes omit {len(gains) - _MAX_NOTES} of the lines in the figure of gains."
