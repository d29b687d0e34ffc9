"""Write a comparison's tables and summary to its folder, and read them back, from this release or an earlier one."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.experiments.results.comparison_record import HINDSIGHT, PLANNER, RELEASED_METRICS, ComparisonRecord
from voltshare.experiments.results.result_folders import FORMAT_VERSION, write_json
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.results.summary import cleared_mask
from voltshare.experiments.results.table_files import read_chunks, write_csv
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS
from voltshare.notes import restored_notes, stored_notes

_NO_LEDGER_NOTE = (
    "An earlier release saved this comparison. It has no total cost, so designs are ranked by social cost, and so is "
    "the share of gain. Compare its scenario.toml again to get the total cost and to see who pays."
)


def folder_names(labels: list[str]) -> dict[str, str]:
    """Return each label's folder name. Custom designs and methods get numbers, as a name may be an invalid path."""
    designs, methods = ([label for label in labels if (":" in label) == by_method] for by_method in (False, True))
    custom_designs = [label for label in designs if label not in BUILT_IN_DESIGNS]
    numbered = {
        label: f"{kind}-{number}"
        for kind, group in (("design", custom_designs), ("method", methods))
        for number, label in enumerate(group, 1)
    }
    return {label: numbered.get(label, label) for label in labels}


def write_tables(comparison: ComparisonRecord, notes: list[str], folder: Path) -> None:
    """Write a comparison's tables and its `summary.json`."""
    write_csv(comparison.table.reset_index(), folder / "comparison.csv")
    write_csv(comparison.regions, folder / "regions.csv")
    write_csv(comparison.prosumers, folder / "prosumers.csv")
    write_csv(comparison.groups, folder / "groups.csv")
    write_csv(comparison.equipment, folder / "equipment.csv")
    if not comparison.differences.empty:
        write_csv(comparison.differences, folder / "differences.csv")
    summary = {
        "format_version": FORMAT_VERSION,
        "kind": "comparison",
        "folders": folder_names(list(comparison.results)),
        "designs": comparison.table.reset_index().to_dict("records"),
        **stored_notes(notes),
        "steps_left_out": np.delete(comparison.results["ns"].steps.step.to_numpy(), comparison.compared_steps).tolist(),
    }
    write_json(summary, folder / "summary.json")


def read_fields(folder: Path, summary: dict[str, Any], results: dict[str, RunRecord]) -> dict[str, Any]:
    """Return the fields of a saved comparison, given its `summary.json` and its designs' results."""
    table, regions, prosumers = (_read_table(folder, name) for name in ("comparison", "regions", "prosumers"))
    table = table.set_index("label").assign(**{name: np.nan for name in RELEASED_METRICS if name not in table})
    notes = [_NO_LEDGER_NOTE] * ("total_cost" not in table) + restored_notes(summary)
    return {
        "table": table,
        "regions": regions,
        "prosumers": prosumers,
        "results": results,
        "source": folder / "scenario.toml",
        "compared_steps": _compared_steps(summary, table, results),
        "benchmark": HINDSIGHT if table.steps_compared.get(HINDSIGHT) else PLANNER,
        "saved_notes": tuple(dict.fromkeys(notes)),
    }


def _read_table(folder: Path, name: str) -> pd.DataFrame:
    try:
        return pd.concat(read_chunks(folder, name, at_once=True))
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError):
        raise InputError(f"{folder / name}.csv is damaged. Compare {folder / 'scenario.toml'} again.") from None


def _compared_steps(summary: dict[str, Any], table: pd.DataFrame, results: dict[str, RunRecord]) -> Array:
    """Return the steps that were compared. Earlier releases did not list them, so they are found from the results."""
    steps = np.arange(len(results["ns"].steps))
    if "steps_left_out" in summary:
        return steps[~results["ns"].steps.step.isin(summary["steps_left_out"])]
    masks = [cleared_mask(result.steps) for label, result in results.items() if table.steps_compared[label]]
    return steps[np.all(masks, axis=0)] if masks else steps
