"""The text at the top of each report: the main finding in a few sentences, and the notes."""

import re

import numpy as np
import pandas as pd

from voltshare.experiments.reports.labels import (
    METRIC_LABELS,
    comparison_money_unit,
    design_name,
    format_number,
    join_with_and,
    money_unit,
    short_name,
)
from voltshare.experiments.reports.text.comparison_notes import (
    notes_on_agents,
    notes_on_benchmark,
    notes_on_compared_steps,
    notes_on_gs_cost,
    notes_on_unequal_terms,
)
from voltshare.experiments.reports.text.fee_notes import break_even_notes, notes_on_fees
from voltshare.experiments.reports.text.payment_tables import has_operator_balance
from voltshare.experiments.reports.text.summary_tables import has_several_draws, study_money_unit
from voltshare.experiments.results.comparison_record import BENCHMARKS, HINDSIGHT, ComparisonRecord, relative_tolerance
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.studies.benchmark_runs import case_values
from voltshare.experiments.studies.statistics import cleared_runs
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.market.designs.catalogue import PAPER_DESIGNS
from voltshare.market.trading import Scheduler
from voltshare.pipeline.change_notes import assumptions
from voltshare.scenarios.design_compatibility import UNUSED_BY_DESIGN
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.scheduling_notes import describe_scheduler

_MAX_CASES = 32  # a study's input notes are collected from at most this many cases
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
    cost, unit = summary["prosumer_cost"], money_unit(result.scenario, summary["steps_cleared"])
    losses = "" if summary["loss_kwh"] is None else f", and the feeder loses {format_number(summary['loss_kwh'])} kWh"
    bills = f"Prosumers {'pay' if cost >= 0 else 'earn'} {format_number(abs(cost))} {unit}{losses}."
    if (total_cost := summary.get("total_cost")) is not None:
        bills = f"The total cost is {format_number(total_cost)} {unit}. {bills}"
    return f"{name} {security}{', ' * bool(relief)}{join_with_and(relief)}. {bills}"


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
    sentences = [f"{design_name(best)} has the least {metric} of the secure designs: {amount}."]
    if comparison.has_ledger and saving > 0:
        sentences.append(_source_of_gain(table.transfer[best] / saving))
    if comparison.results[best].summary.get("scheduled_by") == Scheduler.OPERATOR:
        sentences.append("Its devices follow the operator's central plan.")
    if tied := [short_name(label) for label in cheapest if label not in (*_PAPER_DESIGNS, best) and ":" not in label]:
        sentences.append(f"The cost is the same under {join_with_and(tied, 20)}.")
    return " ".join(sentences)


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
    opening = " ".join([_cheapest_secure_design(comparison, table), *_operator_deficit(comparison)])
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
    relief = [
        f"{kind} is {_range_over_designs(table[name])}."
        for name, kind in _RELIEF_NOUNS.items()
        if name in table and table[name].max() > 0
    ]
    return " ".join([opening, *(relief or ["No design breaks a limit or curtails any solar."])])


def _range_over_designs(kwh: pd.Series) -> str:
    low, high = format_number(kwh.min(), ",.1f"), format_number(kwh.max(), ",.1f")
    if low == high:
        return f"{low} kWh under every design"
    return f"from {low} kWh under {short_name(kwh.idxmin())} to {high} kWh under {short_name(kwh.idxmax())}"


def comparison_notes(comparison: ComparisonRecord) -> list[str]:
    """Return a comparison's notes, then those of its runs. A note that only some designs have names those designs."""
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
    designs_by_note: dict[str, list[str]] = {}
    for label, result in comparison.results.items():
        for note in result.summary["notes"]:
            if not note.startswith("Only "):  # the note on compared steps, above, replaces "Only N steps cleared"
                designs_by_note.setdefault(note, []).append(short_name(label))
    return notes + [
        note if len(designs) == len(comparison.results) else f"{join_with_and(designs, 20)}: {note}"
        for note, designs in designs_by_note.items()
        if len(designs) == len(comparison.results) or not note.startswith(UNUSED_BY_DESIGN)
    ]


def study_finding(study: StudyRecord) -> str:
    """Return a study's main finding: how many runs keep the limits, and the range of the total cost."""
    if study.runs.empty:
        return "The study holds no runs yet."
    is_benchmark = study.runs.design.isin(BENCHMARKS)
    runs = study.runs if is_benchmark.all() else study.runs[~is_benchmark]
    cleared = cleared_runs(runs)
    cases, draws = runs.case.nunique(), runs.draw.nunique()
    size = f"{cases:,} case{'s' * (cases > 1)}" + f" of {draws:,} draws" * has_several_draws(study)
    counts = [
        (len(cleared[cleared.status == "violated"]), "a limit is broken"),
        (len(runs) - len(cleared), "a clearing is missing"),
    ]
    problems = "".join(f"; {phrase} in {count:,}" for count, phrase in counts if count)
    opening = f"Over {size}, every limit holds in {(runs.status == 'solved').sum():,} of {len(runs):,} runs{problems}."
    if cleared.empty:
        return f"{opening} There are no results to compare."
    cost = cleared.groupby("case")[study.ranking_metric].mean()
    low, high = format_number(cost.min()), format_number(cost.max())
    curtailed_kwh = cleared.groupby("case").curtailed_kwh.mean()
    curtailment = f", and curtailment reaches {format_number(curtailed_kwh.max(), ',.1f')} kWh" * bool(
        curtailed_kwh.max() > 0
    )
    cost_range = f"is {low}" if low == high else f"ranges from {low} to {high}"
    return (
        f"{opening} The {'mean ' * has_several_draws(study)}{METRIC_LABELS[study.ranking_metric].lower()} {cost_range} "
        f"{study_money_unit(study)}{curtailment}."
    )


def study_notes(study: StudyRecord, scenario: Scenario) -> list[str]:
    """Return a study's notes: on break-even fees, on runs that failed or did not clear, and on its cases' inputs."""
    failed, notes = (
        study.runs[study.runs.status == "failed"],
        list(break_even_notes(study)),
    )
    if study.ranking_metric != "total_cost":
        notes.append(
            "An earlier release began this study, and its runs have no total cost. The prosumers' cost is shown "
            "instead, which leaves out what the operators pay. Run the study in a new folder to get the total cost."
        )
    if (stored_draws := study.runs.draw.nunique()) > max(len(scenario.draws), 1):
        notes.append(f"The folder holds {stored_draws} draws, more than were asked for. The results cover them all.")
    if left_out := int((~study.runs.status.isin(["solved", "violated"])).sum()):
        notes.append(
            f"{left_out} of {len(study.runs)} runs have no clearing. Means and probabilities describe only the other "
            "runs, which are likely the easier ones."
        )
    if len(failed):
        failure = failed.iloc[0]
        notes.append(
            f"{len(failed)} runs failed, and the same command retries them. Run {failure.run}: {failure.notes}"
        )
    if (key := ("notes of cases", len(study.runs))) not in scenario.shared_cache:
        scenario.shared_cache[key] = _case_notes(scenario, study.runs)
    return [*notes, *scenario.shared_cache[key]]


def _inputs_differ(runs: pd.DataFrame, scenario: Scenario) -> bool:
    """Return whether a user's agents set other values in runs that differ only in their design or method."""
    if "inputs_digest" not in runs:
        return False
    others = [key for key in scenario.config.sweep if key not in ("design", "method")]
    return bool((runs.groupby(["draw", *others]).inputs_digest.nunique() > 1).any())


def _case_notes(scenario: Scenario, runs: pd.DataFrame) -> list[str]:
    """Collect the notes on the inputs of a sample of the cases, and on what is not like for like in them.

    A note that all of them have is kept. Of other notes that differ only in their numbers, only the first is kept.
    """
    cases, by_kind = scenario.config.cases, dict[str, list[str]]()
    cases = [cases[index] for index in np.unique(np.linspace(0, len(cases) - 1, _MAX_CASES).round().astype(int))]
    inputs_set = sorted({name for names in runs.get("inputs_set", pd.Series()).dropna() for name in names.split()})
    designs_by_scheduler_note: dict[str, list[str]] = {}
    for values in cases:
        case = scenario.with_values(case_values(values))
        drawn = case.for_draw(case.draws[0]) if case.draws else case
        scheduler_notes = list(describe_scheduler(drawn))
        for note in scheduler_notes if values.get("design") not in BENCHMARKS else ():
            designs_by_scheduler_note.setdefault(note, []).append(short_name(case.config.design))
        for note in (*notes_on_unequal_terms(runs, case), *case.notes, *assumptions(drawn, inputs_set)):
            if note not in scheduler_notes:
                by_kind.setdefault(re.sub(r"[\d.,]+", "", note), []).append(note)
    notes = list(notes_on_agents(inputs_set, _inputs_differ(runs, scenario), bool(runs.design.isin(BENCHMARKS).any())))
    for similar in by_kind.values():
        common = [note for note in dict.fromkeys(similar) if similar.count(note) == len(cases)]
        notes += common + [f"In some cases: {note}" for note in similar if note not in common][:1]
    return notes + _who_schedules(designs_by_scheduler_note)


def _who_schedules(designs_by_note: dict[str, list[str]]) -> list[str]:
    """Join the notes on who schedules into one, in which each follows the names of the designs that it applies to."""
    parts = [f"{join_with_and(dict.fromkeys(designs), 20)}: {note}" for note, designs in designs_by_note.items()]
    return [" ".join(parts)] if parts else []
