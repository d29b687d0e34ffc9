"""The tables of a study, formatted as text for the terminal, HTML and LaTeX."""

import math
from typing import Any

import pandas as pd

from voltshare.experiments.reports.labels import (
    METRIC_LABELS,
    MISSING,
    duration_text,
    even_format,
    format_number,
    join_with_and,
    metric_label,
    short_name,
)
from voltshare.experiments.reports.text.summary_tables import format_with_interval
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.studies.precision import PROBABILITIES, solver_noise, usual_questions
from voltshare.experiments.studies.statistics import cleared_runs
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.scenarios.config import currency_name


def has_several_draws(study: StudyRecord) -> bool:
    """Return whether the study holds more than one Monte Carlo draw."""
    return study.runs.draw.nunique() > 1


def shows_risks(study: StudyRecord) -> bool:
    """Return whether the study has a spread over draws, with no error of sampling days in it."""
    return has_several_draws(study) and not study.is_on_sampled_days


def has_turned_down_solar(study: StudyRecord) -> bool:
    """Return whether prosumers turn solar down in any run. The study's answers count that as curtailment."""
    return "turned_down_kwh" in nonzero_metrics(study.runs)


def study_money_unit(study: StudyRecord) -> str:
    """Return the unit of a study's money totals, such as "EUR per day", or "EUR per run" if runs differ in length."""
    steps = study.runs.steps_in_period.fillna(study.runs.steps) if study.is_on_sampled_days else study.runs.steps
    hours = steps.dropna().unique() * study.inputs["time"]["interval_minutes"] / 60
    duration = duration_text(hours[0]) if len(hours) == 1 and "time.interval_minutes" not in study.swept else "run"
    return f"{currency_name(study.inputs['market'].get('currency', 'currency'))} per {duration}"


def _swept_cells(row: Any, keys: list[str]) -> dict[str, str]:
    return {
        key: short_name(str(row[key])) if key == "design" else str(row[key])
        for key in keys
        if key in row and not pd.isna(row[key])
    }


def case_text(row: Any, keys: list[str]) -> str:
    """Return a case's swept values as a phrase, such as "GS with grid.v_max_pu = 1.05"."""
    cells = _swept_cells(row, keys)
    design = cells.pop("design", "")
    return " with ".join(filter(None, [design, join_with_and(f"{key} = {value}" for key, value in cells.items())]))


def outcomes_table(study: StudyRecord) -> pd.DataFrame:
    """Return each case's runs by status. With draws of whole periods, it adds the chance of not being solved."""
    rare_statuses = [name for name in ("not_converged", "failed") if study.outcomes[name].any()]
    counts = ("runs", "solved", "violated", "infeasible", *rare_statuses)
    return pd.DataFrame(
        _swept_cells(row, study.swept)
        | {name.replace("_", " "): str(row[name]) for name in counts}
        | ({"not solved": format_with_interval(row, "p_not_solved", ".1%")} if shows_risks(study) else {})
        for row in study.outcomes.to_dict("records")
    )


def risks_table(study: StudyRecord) -> pd.DataFrame:
    """Return each case's chance of a violation, an overload and curtailment, and its expected and worst curtailment.

    On sampled days only the expected value is given, as the others would measure which days were sampled.
    """
    if not has_several_draws(study):
        return pd.DataFrame()
    curtailment, rows = study.statistics[study.statistics.metric == "unused_solar_kwh"].set_index("case"), []
    events = {} if study.is_on_sampled_days else PROBABILITIES
    for row in study.outcomes.to_dict("records"):
        cells = {f"Chance of {event}": format_with_interval(row, name, ".1%") for name, event in events.items()}
        if curtailment["max"].max() > 0:
            kwh = curtailment.loc[row["case"]]
            cells["Expected curtailment (kWh)"] = format_with_interval(kwh, "mean", ",.1f")
            if not study.is_on_sampled_days:
                cells["In the worst draw"] = format_number(kwh["max"], ",.1f")
        if cells:
            rows.append(_swept_cells(row, study.swept) | cells)
    return pd.DataFrame(rows)


def draws_table(study: StudyRecord) -> pd.DataFrame:
    """Return each usual question with its least precise answer, and the number of draws that it needs."""
    return pd.DataFrame(
        {
            "Question": question.text,
            "Hardest case": ", ".join(filter(None, [_pair_text(question.row), case_text(question.row, study.swept)])),
            "Answer": format_with_interval(
                question.row, question.column, ",.2f" if question.column == "mean" else ".1%"
            ),
            "Draws needed": f"{math.ceil(question.draws_needed):,}",
            "Enough": "yes" if question.is_answered else "no",
        }
        for question in (usual_questions(study) if has_several_draws(study) else ())
    )


def _pair_text(row: dict[str, Any]) -> str:
    return " minus ".join(short_name(row[name]) for name in ("second", "first") if name in row)


def nonzero_metrics(runs: pd.DataFrame) -> list[str]:
    """Return those metrics of lost power and of the network's income that are above 0 in a study."""
    names = ("curtailed_kwh", "turned_down_kwh", "dimmed_kwh", "shed_kwh", "network_income")
    return [name for name in names if name in runs and runs[name].sum() > 0]


def means_table(study: StudyRecord) -> CaptionedTable:
    """Return each case's mean cost, loss, and any relief or network income, with 95% confidence intervals."""
    nonzero = nonzero_metrics(study.runs)
    has_share = "share_of_gain" in study.runs and study.runs.share_of_gain.notna().any()
    costs = (study.ranking_metric, *["share_of_gain"] * bool(has_share), "prosumer_cost")
    labels = {name: metric_label(name, study_money_unit(study)) for name in (*costs, "loss_kw", *nonzero)}
    formats = {name: even_format(rows["mean"]) for name, rows in study.statistics.groupby("metric")}
    formats |= {"share_of_gain": ".1%"} | {name: ",.1f" for name in formats if str(name).endswith("_kwh")}
    rows: dict[int, dict[str, str]] = {}
    for row in study.statistics[study.statistics.metric.isin(labels)].to_dict("records"):
        cells = rows.setdefault(
            row["case"],
            _swept_cells(row, study.swept) | ({"runs used": str(row["used"])} if has_several_draws(study) else {}),
        )
        cells[labels[row["metric"]]] = format_with_interval(row, "mean", formats[row["metric"]])
    title = "Means, with 95% intervals" if has_several_draws(study) else "Metrics"
    caption = f"Money is in {study_money_unit(study)}. {_brackets(study)}".strip()
    return CaptionedTable("study", title, pd.DataFrame(rows.values()), caption, max(len(study.swept), 1))


def _brackets(study: StudyRecord) -> str:
    return "Brackets hold 95% confidence intervals. " * (has_several_draws(study) or study.is_on_sampled_days)


def paired_savings(study: StudyRecord) -> pd.DataFrame:
    """Return each design's mean saving against NS, or else against the first design, with its interval.

    The table is empty unless only designs are swept.
    """
    if study.swept != ["design"] or study.differences.empty or (cleared := cleared_runs(study.runs)).empty:
        return pd.DataFrame()
    rows, reference = study.differences, "ns" if "ns" in cleared.design.to_numpy() else cleared.design.iloc[0]
    rows = rows[(rows.metric == study.ranking_metric) & ((rows["first"] == reference) | (rows["second"] == reference))]
    savings = {}
    for row in rows.dropna(subset="mean").to_dict("records"):
        other, sign = (row["second"], -1) if row["first"] == reference else (row["first"], 1)
        low, high = sorted((sign * row["mean_low"], sign * row["mean_high"]))
        savings[other] = {"reference": reference, "saving": sign * row["mean"], "saving_low": low, "saving_high": high}
    return pd.DataFrame.from_dict(savings, orient="index")


def differences_table(study: StudyRecord) -> pd.DataFrame:
    """Return the mean difference in the total cost for each pair of designs or methods, paired by draw."""
    records, ranking = study.differences.to_dict("records"), study.ranking_metric
    noise = solver_noise(study) if records else 0.0
    format_spec = even_format(row["mean"] for row in records if row["metric"] == ranking)
    return pd.DataFrame(
        _swept_cells(row, study.swept)
        | {
            "difference": _pair_text(row),
            "pairs": str(row["pairs"]),
            "left out": str(row["left_out"]),
        }
        | {
            METRIC_LABELS[ranking].lower(): "none, within tolerance"
            if abs(row["mean"]) <= noise
            else format_with_interval(row, "mean", format_spec)
        }
        for row in records
        if row["metric"] == ranking
    ).fillna(MISSING)


def all_tables(study: StudyRecord) -> list[CaptionedTable]:
    """Return the tables that follow a study's finding, in the terminal, in a notebook and in the report."""
    if study.runs.empty:
        return []
    has_draws, unit = has_several_draws(study), study_money_unit(study)
    brackets, keys = _brackets(study), max(len(study.swept), 1)
    chance = "A chance is that of any step of a run, among the runs that cleared. " * (not study.is_on_sampled_days)
    turned_down = "Curtailment includes the solar that prosumers turn down. " * has_turned_down_solar(study)
    outcomes = "Outcomes" + " on the sampled days" * study.is_on_sampled_days
    pairing = "Differences are paired by Monte Carlo draw. " * has_draws
    tables = [
        ("differences", "Differences", differences_table(study), f"{pairing}Amounts are in {unit}. {brackets}"),
        ("risks", "Risks", risks_table(study), chance + turned_down + brackets),
        ("outcomes", outcomes, outcomes_table(study), brackets * shows_risks(study)),
    ]
    by_case = [CaptionedTable(name, title, table, text.strip(), keys) for name, title, table, text in tables]
    caption = "The draws needed are estimated from those so far."
    enough_draws = CaptionedTable("draws", "Were there enough draws?", draws_table(study), caption, label_columns=2)
    return [captioned for captioned in (means_table(study), *by_case, enough_draws) if not captioned.table.empty]
