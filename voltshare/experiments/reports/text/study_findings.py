"""The text at the top of a study's report: its answers to the usual questions, and its notes."""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from voltshare.experiments.reports.labels import (
    METRIC_LABELS,
    format_number,
    join_with_and,
    short_name,
)
from voltshare.experiments.reports.text.comparison_notes import (
    notes_on_agents,
    notes_on_unequal_terms,
)
from voltshare.experiments.reports.text.fee_notes import break_even_notes, notes_on_unrecovered_runs
from voltshare.experiments.reports.text.study_tables import (
    case_text,
    has_several_draws,
    has_turned_down_solar,
    paired_savings,
    shows_risks,
    study_money_unit,
)
from voltshare.experiments.reports.text.summary_tables import format_with_interval
from voltshare.experiments.results.comparison_record import BENCHMARKS
from voltshare.experiments.studies.benchmark_runs import case_values
from voltshare.experiments.studies.precision import PROBABILITIES, solver_noise, usual_questions
from voltshare.experiments.studies.statistics import cleared_runs
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.notes import Assumption, with_prefix
from voltshare.pipeline.change_notes import assumptions
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.scheduling_notes import describe_scheduler

_MAX_CASES = 32  # a study's input notes are collected from at most this many cases


def study_finding(study: StudyRecord) -> str:
    """Return a study's main finding: the saving and the costs, how often limits hold, and whether it drew enough."""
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
    solved = f"{(runs.status == 'solved').sum():,} of {len(runs):,} runs"
    security = f"Over {size}, every limit holds{_on_sampled_days(study)} in {solved}{problems}."
    if cleared.empty:
        return f"{security} There are no results to compare."
    cost = cleared.groupby("case")[study.ranking_metric].mean()
    low, high = format_number(cost.min()), format_number(cost.max())
    cost_range = f"is {low}" if low == high else f"ranges from {low} to {high}"
    noun = f"{'mean ' * has_several_draws(study)}{METRIC_LABELS[study.ranking_metric].lower()}"
    sentences = [
        *_cheapest_design(study, cleared),
        f"The {noun} {cost_range} {study_money_unit(study)}.",
        *["Totals from a sample of days are estimates."] * study.is_on_sampled_days,
        security,
        *_curtailment(study, cleared),
        *(_chances(study, cleared) if shows_risks(study) else ()),
        *(_enough_draws(study) if has_several_draws(study) else ()),
    ]
    return " ".join(sentences)


def _on_sampled_days(study: StudyRecord) -> str:
    return " on the sampled days" * study.is_on_sampled_days


def _highest_under(study: StudyRecord, by_case: pd.Series) -> str:
    """Return the words that name the cases with the highest value, or none if all cases have it."""
    is_highest = by_case >= 0.999 * by_case.max()
    cases = study.outcomes[study.outcomes.case.isin(by_case.index[is_highest])].to_dict("records")
    names = join_with_and((case_text(row, study.swept) for row in cases), 3)
    return "" if is_highest.all() else f"highest under {names}, at "


def _cheapest_design(study: StudyRecord, cleared: pd.DataFrame) -> Iterator[str]:
    """Yield the paired difference between the first design and the cheapest other one, if only designs are swept."""
    if (savings := paired_savings(study)).empty:
        return
    is_secure = cleared.groupby("design").status.agg(lambda statuses: (statuses == "solved").all())
    savings, noise = savings[is_secure.reindex(savings.index, fill_value=False).astype(bool)], solver_noise(study)
    if savings.saving.max() > noise:
        best = savings[savings.saving >= savings.saving.max() - noise].iloc[0]
        yield (
            f"Of the designs that always keep the limits{_on_sampled_days(study)}, {short_name(str(best.name))} saves "
            f"most against {short_name(best.reference)}: {format_with_interval(best, 'saving')} "
            f"{study_money_unit(study)}."
        )
        if best.saving_low <= 0:
            yield "That saving may be due to chance."


def _curtailment(study: StudyRecord, cleared: pd.DataFrame) -> Iterator[str]:
    """Yield the mean and the worst curtailment of the case that curtails most."""
    by_case = cleared.groupby("case").unused_solar_kwh.agg(["mean", "max"])
    if not by_case["mean"].max() > 0:
        return
    case = by_case["mean"].idxmax()
    mean, worst = (format_number(kwh, ",.1f") for kwh in by_case.loc[case])
    amount = f"{mean} kWh" + " on average" * has_several_draws(study)
    amount += f", and {worst} kWh in the worst draw" * shows_risks(study)
    noun = "Curtailment" + ", with the solar that prosumers turn down," * has_turned_down_solar(study)
    yield f"{noun} is {_highest_under(study, by_case['mean'])}{amount}."


def _chances(study: StudyRecord, cleared: pd.DataFrame) -> Iterator[str]:
    """Yield the highest chance of each kind of event that occurred."""
    outcomes = study.outcomes[study.outcomes.case.isin(cleared.case)].set_index("case")
    for column, event in PROBABILITIES.items():
        if outcomes[column].max() > 0:
            chance = format_with_interval(outcomes.loc[outcomes[column].idxmax()], column, ".0%")
            yield f"The chance of {event} in a run is {_highest_under(study, outcomes[column])}{chance}."


def _enough_draws(study: StudyRecord) -> Iterator[str]:
    questions = usual_questions(study)
    if open_questions := [question for question in questions if not question.is_answered]:
        yield (
            f"There were too few draws for {len(open_questions)} of the {len(questions)} main estimates. The least "
            f"precise one needs about {math.ceil(max(question.draws_needed for question in open_questions)):,} draws."
        )
    elif questions:
        yield "There were enough draws for the main estimates."


def study_notes(study: StudyRecord, scenario: Scenario) -> list[str]:
    """Return a study's notes: on break-even fees, on runs that failed or did not clear, and on its cases' inputs."""
    notes = [*break_even_notes(study), *notes_on_unrecovered_runs(study.runs)]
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
    if study.is_on_sampled_days and has_several_draws(study):
        notes.append(
            "Each draw samples days of its own. The spread over the draws, in figures and quantiles, thus includes "
            "the error of sampling, and the chances in the CSV files are those of an event on a sampled day. To get "
            "the chance of an event in the whole period, or the worst draw, run all days."
        )
    if study.is_on_sampled_days and set(study.swept) - {"design", "method", "adoption.progress"}:
        notes.append(
            Assumption(
                "Designs and methods are run on the same sampled days. Cases that differ in load or solar may be run "
                "on other days, as the sample is stratified by net load."
            )
        )
    return [*notes, *notes_on_failed_runs(study.runs), *case_notes(scenario, study.runs)]


def notes_on_failed_runs(runs: pd.DataFrame) -> Iterator[str]:
    """Yield a note if any of a study's runs raised an error or passed its time limit."""
    if len(failed := runs[runs.status == "failed"]):
        failure = failed.iloc[0]
        yield f"{len(failed)} runs failed, and the same command retries them. Run {failure.run}: {failure.notes}"


def _inputs_differ(runs: pd.DataFrame, scenario: Scenario) -> bool:
    """Return whether a user's agents set other values in runs that differ only in their design or method."""
    if "inputs_digest" not in runs:
        return False
    others = [key for key in scenario.config.sweep if key not in ("design", "method")]
    return bool((runs.groupby(["draw", *others]).inputs_digest.nunique() > 1).any())


def case_notes(scenario: Scenario, runs: pd.DataFrame) -> list[str]:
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
        notes += common + [with_prefix("In some cases: ", note) for note in similar if note not in common][:1]
    return notes + _who_schedules(designs_by_scheduler_note)


def _who_schedules(designs_by_note: dict[str, list[str]]) -> list[str]:
    """Return the notes on who schedules, each after the names of the designs that it applies to."""
    return [
        with_prefix(f"{join_with_and(dict.fromkeys(designs), 20)}: ", note) for note, designs in designs_by_note.items()
    ]
