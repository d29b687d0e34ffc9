"""Summarise a whole run: aggregate the metrics of its steps and group their notes, as in `summary.json`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.experiments.results.result_folders import FORMAT_VERSION, to_json_value
from voltshare.experiments.results.sample_estimates import DailyTotals, StepsTable, is_sampled, step_weights
from voltshare.experiments.results.step_metrics import (
    DEVICE_METRICS,
    MEANS,
    METRICS,
    PHASE_METRICS,
    TOTALS,
    is_never_negative,
)
from voltshare.grid.validation.violations import VOLTAGE_TOLERANCE_PU
from voltshare.market.marginal_values import binding_limits
from voltshare.notes import stored_notes
from voltshare.pipeline.change_notes import assumptions
from voltshare.pipeline.step_inputs import changes_digest
from voltshare.pipeline.step_records import StepRecord
from voltshare.scenarios.resolved_scenario import versions
from voltshare.scenarios.scenario import Scenario

INTERVAL_COLUMNS = tuple(f"{name}_{end}" for name in TOTALS for end in ("low", "high"))  # on sampled days
RECOVERY_FIELDS = ("surcharge", "required_income")
TOTALS_OF_CLEARED_STEPS = "The totals cover those steps alone."
_WORST_FIRST = ("infeasible", "not_converged", "violated", "solved")


@dataclass
class SummaryAccumulator:
    """The data that a summary needs besides the steps table. It can be stored as JSON, and merged chunk by chunk."""

    first: dict[str, Any] = field(default_factory=dict)  # the first step's details, such as solver statistics
    diagnosis: dict[str, Any] | None = None  # of the first step that has one
    local_s: float = 0.0  # computing time of the lower layer
    kinds: dict[str, list[Any]] = field(default_factory=dict)  # by kind of note: its count, and one step and text
    inputs_set: list[str] = field(default_factory=list)  # the names of those that agents or the caller changed
    changes_digest: int = 0
    promises_security: bool = True  # in every step

    @classmethod
    def from_records(cls, records: Iterable[StepRecord]) -> "SummaryAccumulator":
        """Accumulate the details, diagnoses, computing times and notes of these step records."""
        accumulator = cls()
        for record in records:
            outcome, clearing = record.outcome, record.outcome.clearing
            first = accumulator.first or {
                "solver": clearing.statistics,
                "binding_limits": binding_limits(outcome),
                "notes": outcome.notes,
            }
            local_s = clearing.local_s * float(np.mean(record.is_included))
            kinds = {_note_kind(note): [1, record.step, note] for note in outcome.notes}
            diagnosis = clearing.diagnosis and clearing.diagnosis | {"step": record.step}
            digest = changes_digest(record.step, record.inputs.changes)
            accumulator.add(
                cls(first, diagnosis, local_s, kinds, record.inputs.names_set, digest, outcome.promises_security)
            )
        return accumulator

    def add(self, later: "SummaryAccumulator") -> None:
        """Merge the accumulator of later steps into this one."""
        self.first, self.diagnosis = self.first or later.first, self.diagnosis or later.diagnosis
        self.local_s += later.local_s
        self.inputs_set = sorted({*self.inputs_set, *later.inputs_set})
        self.changes_digest += later.changes_digest
        self.promises_security &= later.promises_security
        for kind, (count, step, text) in later.kinds.items():
            earlier_count, *example = self.kinds.get(kind, [0, step, text])
            is_larger = _stated_amount(text) > _stated_amount(example[1])
            self.kinds[kind] = [earlier_count + count, *((step, text) if is_larger else example)]


def _stated_amount(note: str) -> float:
    """Return the first power, energy or price in a note, or else 0. A run quotes the note with the largest."""
    match = re.search(r"(\d[\d,]*\.?\d*(e[+-]\d+)?) (kW|kvar|per kWh)", note)
    return float(match[1].replace(",", "")) if match else 0.0


def _note_kind(note: str) -> str:
    """Return the key by which notes are grouped: a note's first words, with any numbers masked."""
    words = re.sub(r"[\d.,]*\d(e[+-]\d+)?", "#", note).split()
    return " ".join(words[: 3 if note.startswith("At best") else 4])


def cleared_mask(steps: StepsTable) -> Array:
    """Return a mask of the steps that have a clearing."""
    return ~np.isnan(np.asarray(steps["resource_cost"], dtype=float))


def aggregate_metrics(steps: StepsTable, is_included: Array) -> dict[str, Any]:
    """Aggregate each metric over the included steps, but the devices' metrics over all steps.

    `is_included` is a mask by step. A metric is None if any of its steps lacks it. On sampled days, totals and means
    are estimates for the whole run, and each total gets an interval.
    """
    metrics: dict[str, Any] = {}
    for name, aggregate in (METRICS | {name: PHASE_METRICS[name] for name in PHASE_METRICS if name in steps}).items():
        rows = np.full(len(is_included), is_included.any()) if name in DEVICE_METRICS else is_included
        values = np.asarray(steps[name], dtype=float)[rows] if name in steps else np.zeros(0)
        metrics[name] = float(aggregate(values)) if len(values) and not np.isnan(values).any() else None
    if is_sampled(steps):
        metrics |= _estimates(steps, is_included, metrics)
    for name in ("voltage_violations", "overloads"):
        metrics[name] = metrics[name] if metrics[name] is None else round(metrics[name])
    metrics["cost_per_kwh"] = metrics["prosumer_cost"] / metrics["net_load_kwh"] if metrics["net_load_kwh"] else None
    metrics["self_sufficiency"] = None
    if metrics["consumed_kwh"] and metrics["self_supplied_kwh"] is not None:
        metrics["self_sufficiency"] = min(metrics["self_supplied_kwh"] / metrics["consumed_kwh"], 1.0)
    return metrics


def _estimates(steps: StepsTable, is_included: Array, on_sample: dict[str, Any]) -> dict[str, Any]:
    """Return the whole run's totals and means, from a sample. What is left at the run's end cannot be estimated."""
    estimates: dict[str, Any] = dict.fromkeys(("stored_kwh", "due_kwh", *INTERVAL_COLUMNS))
    for name in (name for name in (*TOTALS, *MEANS, "balanced_loss_kw") if on_sample.get(name) is not None):
        values, rows = np.asarray(steps[name], dtype=float), is_included | (name in DEVICE_METRICS)
        total, low, high = DailyTotals.from_steps(steps, values, rows).estimate()
        if name in TOTALS:
            low = max(low, on_sample[name]) if is_never_negative(name) else low  # the sampled days alone have so much
            estimates |= {name: total, f"{name}_low": low, f"{name}_high": high}
        else:
            estimates[name] = total / step_weights(steps)[rows].sum()
    return estimates


def sample_fields(scenario: Scenario) -> dict[str, int]:
    """Return the fields of a summary that only a run on sampled days has."""
    sample = scenario.day_sample
    return {"sampled_days": len(sample.days), "steps_in_period": scenario.steps} if sample else {}


def _recovery_fields(scenario: Scenario, metrics: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that a summary has only under `fees.recover`. The surcharge is None if none was found."""
    if not (scenario.config.fees and scenario.config.recovers_income):
        return {}
    if recovery := scenario.recovery:
        return {"surcharge": recovery.surcharge, "required_income": recovery.required_income}
    is_reference = scenario.config.design == "ns" and not scenario.config.fees.surcharge
    return {
        "surcharge": scenario.config.fees.surcharge,
        "required_income": metrics["network_income"] if is_reference else None,
    }


def _recovery_notes(scenario: Scenario, inputs_set: list[str]) -> Iterator[str]:
    if scenario.recovery:
        yield scenario.recovery.note(scenario.config)
    if scenario.config.surcharge_per_kwh and "buy_price" in inputs_set:
        yield "A buy price that was set is taken to include the surcharge, so the retailer may be the one who pays it."


def summarise(scenario: Scenario, steps: StepsTable, accumulator: SummaryAccumulator) -> dict[str, Any]:
    """Return a run's summary, as `summary.json` holds it: status, settings, totals, timings and notes."""
    config, has_cleared, statuses = scenario.config, cleared_mask(steps), list(steps["status"])
    is_single_step, clear_s = len(statuses) == 1, float(np.sum(steps["clear_s"]))
    agent_count = len(scenario.community.prosumers if config.method == "linearized" else scenario.community.markets.ids)
    metrics = aggregate_metrics(steps, has_cleared if has_cleared.any() else ~has_cleared)
    notes = list(accumulator.first["notes"]) if is_single_step else _grouped_notes(scenario, steps, accumulator)
    notes[:0] = _recovery_notes(scenario, accumulator.inputs_set)
    if metrics["shortfall_kwh"]:
        notes.append(f"Loads that can wait missed their deadlines by {metrics['shortfall_kwh']:,.4g} kWh in all.")
    if metrics["due_kwh"]:
        notes.append(
            f"Loads that can wait still need {metrics['due_kwh']:,.4g} kWh, in charging windows that end after the run "
            "or in a gap between its steps. No bill includes that energy."
        )
    summary = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "status": min(set(statuses), key=_WORST_FIRST.index),
        "design": config.design,
        "method": config.method,
        "objective": scenario.options.objective,
        "promises_security": accumulator.promises_security,
        "draw": config.draw,
        "outlook": config.outlook_method if scenario.uses_outlook else None,
        "scheduled_by": scenario.scheduler.value if scenario.has_schedule else None,
        "inputs_set": accumulator.inputs_set,
        "steps": len(statuses),
        "steps_cleared": int(has_cleared.sum()),
        **sample_fields(scenario),
        **metrics,
        **_recovery_fields(scenario, metrics),
        "timings": {"clear_s": clear_s, "ideal_parallel_s": clear_s - accumulator.local_s * (1 - 1 / agent_count)},
        "solver": accumulator.first["solver"] if is_single_step else {},
        "binding_limits": accumulator.first["binding_limits"] if is_single_step else None,
        "diagnosis": accumulator.diagnosis,
        **stored_notes([*scenario.notes, *notes, *assumptions(scenario, accumulator.inputs_set)]),
        "versions": versions(),
    }
    return to_json_value(summary)


def _grouped_notes(scenario: Scenario, steps: StepsTable, accumulator: SummaryAccumulator) -> list[str]:
    """Return one note for each kind that occurred in the run. The steps table keeps each step's own notes."""
    step_count, cleared_count = len(steps["status"]), int(cleared_mask(steps).sum())
    notes = [f"Only {cleared_count:,} of {step_count:,} steps cleared. {TOTALS_OF_CLEARED_STEPS}"] * (
        0 < cleared_count < step_count
    )

    def add_note(is_violated: Array, metric: str, predicate: str, excess_format: str, limit: float = 0.0) -> None:
        if is_violated.any():
            excess = excess_format.format(np.asarray(steps[metric], dtype=float)[is_violated].max() - limit)
            notes.append(f"{is_violated.sum():,} of {step_count:,} steps {predicate}, at worst {excess.rstrip('.')}.")

    def worst_elements(among: Array, metric: str, column: str) -> str:
        order = np.argsort(-np.asarray(steps[metric], dtype=float)[among], kind="stable")
        return listing(dict.fromkeys(np.asarray(steps[column])[among][order]), 3)

    is_overloaded = np.asarray(steps["overloads"]) > 0
    branches = worst_elements(is_overloaded, "max_loading_percent", "worst_branch")
    add_note(
        is_overloaded, "max_loading_percent", f"overload {branches}", "by {:.3g}%", scenario.grid.max_loading_percent
    )
    worst_pu = np.fmax(steps["overvoltage_pu"], steps["undervoltage_pu"])
    for side, name in (("upper", "overvoltage_pu"), ("lower", "undervoltage_pu")):
        is_violated = np.asarray(steps[name]) > VOLTAGE_TOLERANCE_PU
        # In a step that breaks both limits, `worst_bus` is the bus of the larger violation.
        buses = worst_elements(is_violated & np.asarray(steps[name] == worst_pu), name, "worst_bus")
        add_note(
            is_violated, name, f"break the {side} voltage limit" + f" at bus {buses}" * bool(buses), "by {:.4f} p.u."
        )
    gap = scenario.options.gap
    add_note(np.asarray(steps["gap"]) > gap, "gap", f"have a gap to their lower bound above {gap:g}", "{:.2e}")
    return notes + [
        f"Step {step}: {text}" if times == 1 else f"In {times:,} of {step_count:,} steps, as in step {step}: {text}"
        for times, step, text in accumulator.kinds.values()
        if not text.startswith(("Limit broken", "The gap to"))
    ]


def is_failure(summary: Mapping[str, Any]) -> bool:
    """Return whether a run failed: a step has no clearing, or breaks a limit although security was promised."""
    return summary["status"] != "solved" and (summary["status"] != "violated" or summary["promises_security"])
