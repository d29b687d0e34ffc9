"""The text at the top of a run's or a comparison's report: the main finding in a few sentences, and the notes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import pandas as pd

from voltshare.experiments.reports.labels import (
    METRIC_LABELS,
    comparison_money_unit,
    design_name,
    format_number,
    join_with_and,
    run_money_unit,
    short_name,
)
from voltshare.experiments.reports.text.comparison_notes import (
    notes_on_agents,
    notes_on_benchmark,
    notes_on_compared_steps,
    notes_on_gs_cost,
    notes_on_unequal_terms,
)
from voltshare.experiments.reports.text.comparison_tables import has_operator_balance
from voltshare.experiments.reports.text.fee_notes import notes_on_fees, recovery_warnings
from voltshare.experiments.reports.text.summary_tables import format_with_interval
from voltshare.experiments.results.comparison_record import HINDSIGHT, ComparisonRecord, relative_tolerance
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.results.summary import TOTALS_OF_CLEARED_STEPS
from voltshare.market.designs.catalogue import PAPER_DESIGNS
from voltshare.market.trading import Scheduler
from voltshare.notes import restored_notes, warnings_first, with_prefix
from voltshare.scenarios.design_compatibility import UNUSED_BY_DESIGN
from voltshare.scenarios.scenario import Scenario

_PAPER_DESIGNS = [design.name for design in PAPER_DESIGNS]
_RELIEF_PHRASES = {
    "curtailed_kwh": "curtailing {} kWh of solar",
    "turned_down_kwh": "having owners turn down {} kWh of solar",
    "dimmed_kwh": "dimming devices by {} kWh",
    "shed_kwh": "shedding {} kWh of load",
}
_RELIEF_NOUNS = {
    "curtailed_kwh": "Curtailment",
    "turned_down_kwh": "Solar that owners turn down",
    "dimmed_kwh": "Dimming",
    "shed_kwh": "Shedding",
}


def run_finding(result: RunRecord) -> str:
    """Return a run's main finding: whether it keeps the limits, its relief, its costs and its losses."""
    summary, steps = result.summary, result.summary["steps"]
    name, counts = design_name(summary["design"]), result.steps.status.value_counts()
    if summary["prosumer_cost"] is None:
        violations = (summary["diagnosis"] or {}).get("violations")
        if summary["status"] != "infeasible":
            return f"{name} gave no result that passed the checks. The notes say why."
        worst_violation = (
            f"Even in the best case there is an {violations[0]['kind']} at "
            f"{'bus ' * ('voltage' in violations[0]['kind'])}{violations[0]['element']}, and the notes"
            if violations
            else "The notes"
        )
        return f"{name} finds no secure clearing. {worst_violation} say what would cure it."
    problems = [
        f"{phrase} in {counts[status]:,} of {steps:,} steps" if steps > 1 else phrase
        for status, phrase in (
            ("violated", "breaks a limit"),
            ("infeasible", "has no secure clearing"),
            ("not_converged", "gives no result"),
        )
        if status in counts
    ]
    relief = [
        text.format(format_number(summary[key], ",.1f")) for key, text in _RELIEF_PHRASES.items() if summary.get(key)
    ]
    security = " and ".join(problems) or "keeps every limit" + f" in all {steps:,} steps" * (steps > 1)
    cost, unit = summary["prosumer_cost"], run_money_unit(result)
    losses = "" if summary["loss_kwh"] is None else f", and the feeder loses {format_number(summary['loss_kwh'])} kWh"
    bills = f"Prosumers {'pay' if cost >= 0 else 'earn'} {format_number(abs(cost))} {unit}{losses}."
    if summary.get("total_cost") is not None:
        bills = f"The total cost is {format_with_interval(summary, 'total_cost')} {unit}. {bills}"
    bills = " ".join([bills, *recovery_warnings([summary])])
    if "sampled_days" in summary:
        estimates = [
            f"{noun} is {format_with_interval(summary, key, ',.1f')} kWh."
            for key, noun in _RELIEF_NOUNS.items()
            if summary[key]
        ]
        return " ".join([_sample_opening(result.scenario), f"{name} {security} that were run.", *estimates, bills])
    return f"{name} {security}{', ' * bool(relief)}{join_with_and(relief)}. {bills}"


def _sample_opening(scenario: Scenario) -> str:
    sample = scenario.day_sample
    return f"Totals are estimated from {len(sample.days):,} of {sample.day_count:,} days." if sample else ""


def _within_sampling_error(comparison: ComparisonRecord, best: str, others: Iterable[str]) -> list[str]:
    """Return a sentence on the designs whose total cost a sample of days cannot tell from the best one's."""
    rows = comparison.differences[comparison.differences.metric == "total_cost"]
    unclear = [{*pair} for pair in rows[(rows.mean_low <= 0) & (rows.mean_high >= 0)][["first", "second"]].to_numpy()]
    names = [short_name(other) for other in others if {best, other} in unclear]
    return [f"The sample cannot tell its cost from that of {join_with_and(names, 20)}."] if names else []


def _cheapest_secure_design(comparison: ComparisonRecord, table: pd.DataFrame) -> str:
    """Return the sentences that name the cheapest design that keeps every limit, and say where its gain comes from."""
    cost, metric = table[comparison.ranking_metric], METRIC_LABELS[comparison.ranking_metric].lower()
    secure = cost[(table.voltage_violations == 0) & (table.overloads == 0)]
    if secure.empty:
        return "No design keeps every limit."
    # If several designs tie within the solver's tolerance, name the first, which is the simplest.
    cheapest = secure.index[secure <= secure.min() + relative_tolerance(comparison.scenario) * abs(secure.min())]
    best = cheapest[0]
    amount, saving = f"{format_number(secure[best])} {comparison_money_unit(comparison)}", cost["ns"] - secure[best]
    if best == "ns" and len(secure) > 1:
        return f"No secure design has a lower {metric} than no sharing, which costs {amount}."
    if best != "ns" and pd.notna(saving):
        amount += f", {format_number(abs(saving))} {'less' if saving > 0 else 'more'} than with no sharing"
    rivals = "designs that are secure on those days" if comparison.scenario.day_sample else "secure designs"
    if len(comparison.compared_steps) < comparison.step_count:
        rivals = "designs that are secure in the compared steps"
    sentences = [f"{design_name(best)} has the least {metric} of the {rivals}: {amount}."]
    if comparison.has_ledger and saving > 0:
        sentences.append(_source_of_gain(table.transfer[best] / saving))
    if comparison.results[best].summary.get("scheduled_by") == Scheduler.OPERATOR:
        sentences.append("Its devices follow the operator's central plan.")
    if tied := [short_name(label) for label in cheapest if label not in (*_PAPER_DESIGNS, best) and ":" not in label]:
        sentences.append(f"The cost is the same under {join_with_and(tied, 20)}.")
    return " ".join([*sentences, *_within_sampling_error(comparison, best, secure.index.drop(cheapest))])


def _source_of_gain(transfer_share: float) -> str:
    if transfer_share < 0.005:
        return "All of that gain is a physical saving."
    if transfer_share > 0.995:
        return "All of that gain is margin that the retailer loses, and none is a physical saving."
    return f"Of that gain, {transfer_share:.0%} is margin that the retailer loses, and the rest is a physical saving."


def _operator_deficit(comparison: ComparisonRecord) -> list[str]:
    """Return a sentence on the market operator's deficit under GS, if it has one."""
    balance = comparison.table.operator_balance["gs"]
    if not (comparison.has_ledger and has_operator_balance(comparison)["gs"] and balance < 0):
        return []
    return [f"Under GS the market operator pays {format_number(-balance)} towards the prosumers' bills."]


def comparison_finding(comparison: ComparisonRecord) -> str:
    """Return a comparison's main finding: the cheapest secure design, then the insecure designs or else the relief."""
    table = comparison.table.loc[list(comparison.results)]
    sentences = _sample_opening(comparison.scenario), _cheapest_secure_design(comparison, table)
    unrecovered = recovery_warnings(result.summary for result in comparison.results.values())
    opening = " ".join(filter(None, [*sentences, *_operator_deficit(comparison), *unrecovered]))
    if len(insecure := table.index[table.status != "solved"]):
        kinds = {
            "violated": "A limit is broken",
            "infeasible": "At least one step has no secure clearing",
            "not_converged": "At least one step has no result",
        }
        problems = [
            f"{kinds[status]} under {join_with_and(map(short_name, labels), 20)}."
            for status, labels in insecure.groupby(table.status[insecure]).items()
        ]
        return f"{opening} {' '.join(problems)}"
    where = " on those days" * bool(comparison.scenario.day_sample)
    relief = [
        f"{kind} is {_range_over_designs(table[name])}."
        for name, kind in _RELIEF_NOUNS.items()
        if name in table and table[name].max() > 0
    ]
    return " ".join([opening, *(relief or [f"No design breaks a limit or curtails any solar{where}."])])


def _range_over_designs(kwh: pd.Series) -> str:
    low, high = format_number(kwh.min(), ",.1f"), format_number(kwh.max(), ",.1f")
    if low == high:
        return f"{low} kWh under every design"
    return f"from {low} kWh under {short_name(kwh.idxmin())} to {high} kWh under {short_name(kwh.idxmax())}"


def comparison_notes(comparison: ComparisonRecord) -> list[str]:
    """Return the notes of a comparison and of its runs, with the warnings first."""
    if comparison.saved_notes is not None:
        return list(comparison.saved_notes)
    inputs_set = {name for result in comparison.results.values() for name in result.summary["inputs_set"]}
    table, notes = comparison.table, list(notes_on_agents(inputs_set, comparison.inputs_differ, has_benchmark=True))
    notes += [*notes_on_gs_cost(comparison), *notes_on_compared_steps(comparison)]
    if len(uncompared := table.index[table.steps_compared == 0].drop(HINDSIGHT, errors="ignore")):
        notes.append(
            f"There are no results for {join_with_and(map(short_name, uncompared))}, because a clearing is missing in "
            "the compared steps."
        )
    notes += [
        *notes_on_benchmark(comparison),
        *notes_on_unequal_terms(table, comparison.scenario),
        *notes_on_fees(comparison),
        *comparison.left_out,
    ]
    return warnings_first([*notes, *_notes_of_runs(comparison)])


def _notes_of_runs(comparison: ComparisonRecord) -> Iterator[str]:
    """Yield the runs' notes, each once. Of notes that differ only in their numbers, the first design's is kept."""
    by_wording: dict[tuple[str, int], dict[str, str]] = {}
    for label, result in comparison.results.items():
        seen = Counter[str]()  # one design may have several notes with the same wording
        for note in restored_notes(result.summary):
            if not note.endswith(TOTALS_OF_CLEARED_STEPS):  # the note on the compared steps replaces it
                wording = re.sub(r"(?<![\w'])\d[\d.,]*(e[+-]\d+)?", "#", note)
                by_wording.setdefault((wording, seen[wording]), {})[short_name(label)] = note
                seen[wording] += 1
    for by_design in by_wording.values():
        (first, note), names = next(iter(by_design.items())), join_with_and(by_design, 20)
        is_for_all = len(by_design) == len(comparison.results)
        if len(set(by_design.values())) > 1:
            yield with_prefix(f"{'All designs' if is_for_all else names} (figures for {first}): ", note)
        elif is_for_all:
            yield note
        elif not note.startswith(UNUSED_BY_DESIGN):
            yield with_prefix(f"{names}: ", note)
