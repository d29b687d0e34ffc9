"""The data of a finished run: its summary, its tables, and totals by step or prosumer. Big tables may stay on disk."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.experiments.results.money.ledger_table import LEDGER_COLUMNS, PROSUMER_COLUMNS, ledger_table
from voltshare.experiments.results.result_folders import write_json
from voltshare.experiments.results.result_tables import TABLE_BUILDERS
from voltshare.experiments.results.sample_estimates import StepsTable, is_sampled
from voltshare.experiments.results.step_metrics import METRICS, PHASE_METRICS
from voltshare.experiments.results.summary import INTERVAL_COLUMNS, cleared_mask
from voltshare.experiments.results.table_files import append_rows, read_chunks, write_csv
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import SOURCE_SHAPE
from voltshare.grid.validation.ac_check import run_pandapower
from voltshare.grid.validation.flow_comparison import MAX_LOSS_MISMATCH, MAX_VOLTAGE_MISMATCH_PU
from voltshare.market.settlement.ledger import BILL_ITEMS
from voltshare.pipeline.energy_tracing import consumed_kw
from voltshare.pipeline.step_inputs import SLACK_INPUT
from voltshare.scenarios.loading import load_scenario
from voltshare.scenarios.participants.equipment import equipment_table
from voltshare.scenarios.resolved_scenario import write_resolved
from voltshare.scenarios.scenario import Scenario

TABLES = (*TABLE_BUILDERS, "steps")
_MONEY_COLUMNS = [*BILL_ITEMS, "cost"]


def _table_property(name: str) -> Any:
    return property(lambda record: record.table(name))


class RunRecord:
    """A run's summary and result tables. Tables on disk are read when first used, or one chunk at a time."""

    markets, prosumers, buses, branches, steps = map(_table_property, TABLES)

    def __init__(
        self,
        summary: dict[str, Any],
        tables: dict[str, pd.DataFrame],
        source: Scenario | Path,
        folder: Path | None = None,
    ) -> None:
        """Hold the tables that are given. The others are read from `folder`."""
        self.summary, self._tables, self._source, self.folder = summary, dict(tables), source, folder
        self._expected_summary: dict[str, Any] | None = None

    def set_folder(self, folder: Path) -> None:
        """Record that the tables are now in this finished folder. Keep its summary, to detect a later overwrite."""
        self.folder, self._expected_summary = folder.resolve(), _summary_in_folder(folder)

    @property
    def status(self) -> str:
        """The worst status of any step: "solved", "violated", "not_converged" or "infeasible"."""
        return self.summary["status"]

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario that was run. For a stored result, it is loaded when first used."""
        return load_scenario(self._source)

    def table(self, name: str) -> pd.DataFrame:
        """Return a whole result table by its name, and keep it in memory."""
        if name not in self._tables:
            chunks = list(self.chunks(name, at_once=True))
            self._tables[name] = pd.concat(chunks, ignore_index=True) if chunks else pd.DataFrame()
        return self._tables[name]

    def chunks(self, name: str, columns: Sequence[str] | None = None, at_once: bool = False) -> Iterator[pd.DataFrame]:
        """Yield a table in chunks, with those `columns` that it has. `at_once` reads a CSV file as one chunk."""
        if (table := self._tables.get(name)) is not None:
            yield from (
                [] if table.empty else [table if columns is None else table[table.columns.intersection(list(columns))]]
            )
        elif self.folder and (name == "steps" or self.summary["steps_cleared"]):
            if self._expected_summary and _summary_in_folder(self.folder) not in (None, self._expected_summary):
                raise InputError(
                    f"{self.folder} now holds another result, so this result's {name} table is lost. "
                    "Give each result its own folder."
                )
            yield from read_chunks(self.folder, name, columns, at_once)

    @cached_property
    def tightest_step(self) -> int:
        """The cleared step that is nearest to a voltage or loading limit, or furthest beyond one."""
        return find_tightest_step(self.steps, self.scenario.grid)

    def at_step(self, name: str, step: int | None = None) -> pd.DataFrame:
        """Return a table's rows for one step, by default the tightest step."""
        step = self.tightest_step if step is None else step
        if is_sampled(self.steps) and step not in self.steps.step.to_numpy():
            raise InputError(f"Step {step} is not on a sampled day. Choose one from the `step` column of `steps`.")
        if step not in self.steps.step[cleared_mask(self.steps)].to_numpy():
            raise InputError(
                f"Step {step} has no clearing. Steps run from {self.steps.step.min()} to {self.steps.step.max()}; "
                "see `steps` for their status."
            )
        if (name, step) not in self._step_cache:
            rows = []
            for chunk in self.chunks(name):
                rows.append(chunk[chunk.step == step])
                if chunk.step.iloc[-1] > step:
                    break
            self._step_cache[name, step] = pd.concat(rows, ignore_index=True)
        return self._step_cache[name, step]

    @cached_property
    def _step_cache(self) -> dict[tuple[str, int], pd.DataFrame]:
        return {}

    def per_step(self, name: str, columns: Sequence[str], how: str | list[str]) -> pd.DataFrame:
        """Return the sum, min or max of some columns of a table, for every step."""
        by_chunk = [chunk.groupby("step").agg(how) for chunk in self.chunks(name, ["step", *columns])]
        combined = pd.concat(by_chunk)  # a step's rows may lie in two chunks
        how_by_column = {name: how if isinstance(how, str) else name[1] for name in combined}
        return combined.groupby("step").agg(how_by_column).reindex(self.steps.step)

    def per_prosumer(self, steps: Array | None = None) -> pd.DataFrame:
        """Return each prosumer's money and kWh, in the scenario's order, over all cleared steps or the given ones."""
        hours, user_devices = self.scenario.hours, self.scenario.config.devices
        ids, sums = pd.Index(self.scenario.prosumer_ids, name="prosumer"), dict[str, Array]()
        has_rows = np.zeros(len(ids), bool)
        energies = ("solar", "bought", "curtailed", "shed")
        powers = (f"{name}_kw" for name in (*energies, "load", "waiting", "offers", "self_supplied", *user_devices))
        for chunk in self.chunks("prosumers", ["step", "prosumer", *_MONEY_COLUMNS, *powers]):
            chunk = chunk[chunk.prosumer.isin(ids) & (steps is None or chunk.step.isin(steps))]
            power = {name: chunk.get(f"{name}_kw", 0.0) for name in energies}
            power["consumed"] = consumed_kw(chunk, user_devices)
            # Results of earlier releases have no energy tracing, so self-supply is estimated from purchases.
            power["self_supplied"] = chunk.get("self_supplied_kw", (power["consumed"] - chunk.bought_kw).clip(lower=0))
            rows = chunk.filter(_MONEY_COLUMNS).assign(**{f"{name}_kwh": hours * kw for name, kw in power.items()})
            rows = rows.mul(self._weights_of(chunk), axis="index")
            prosumer = ids.get_indexer(chunk.prosumer)
            has_rows[prosumer] = True
            # Add row by row, so that not even the last digit depends on how the run was divided into chunks.
            for name, values in rows.fillna(0.0).items():
                np.add.at(sums.setdefault(name, np.zeros(len(ids))), prosumer, values.to_numpy(float))
        total = pd.DataFrame(sums, ids)[has_rows].reindex(ids)
        if steps is not None and (change := self.change_in_peak_fees(steps)) is not None:
            total = total.assign(cost=total.cost + change, peak_fees=total.peak_fees + change)
        share = total.self_supplied_kwh / total.consumed_kwh.where(total.consumed_kwh > 0)
        return total.assign(self_sufficiency=share.clip(upper=1))

    def _weights_of(self, rows: pd.DataFrame) -> pd.Series | float:
        """Return how many of the run's steps each row of a table stands for. That is 1, except on sampled days."""
        return rows.step.map(self.steps.set_index("step").sample_weight) if is_sampled(self.steps) else 1.0

    def change_in_peak_fees(self, steps: Array) -> Array | None:
        """Return each prosumer's peak fees in a run of these steps alone, minus what it was charged in these steps.

        Return None if no step is left out, or if there is no peak tariff.
        """
        fees, count = self.scenario.fees, len(self.scenario.prosumer_ids)
        if not (fees and fees.peak) or len(steps) == self.scenario.steps:
            return None
        peak_kw, charged = np.zeros((len(fees.peak.covered_share), count)), np.zeros(count)
        for chunk in self.chunks("prosumers", ["step", "prosumer", "bought_kw", "sold_kw", "shared_kw", "peak_fees"]):
            chunk = chunk[chunk.step.isin(steps)]
            prosumer = pd.Index(self.scenario.prosumer_ids).get_indexer(chunk.prosumer)
            imported_kw = (chunk.bought_kw - chunk.sold_kw - chunk.shared_kw).to_numpy()
            np.maximum.at(peak_kw, (fees.peak.month[chunk.step], prosumer), imported_kw)
            np.add.at(charged, prosumer, chunk.peak_fees.to_numpy())
        month_share = np.bincount(fees.peak.month[steps], minlength=len(peak_kw)) / np.bincount(fees.peak.month)
        return fees.peak.per_kw_month * (fees.peak.covered_share * month_share @ peak_kw) - charged

    @cached_property
    def equipment(self) -> pd.DataFrame:
        """Each prosumer's bus, market, solar, battery and waiting loads, and what it adopted."""
        return equipment_table(self.scenario)

    @cached_property
    def bills(self) -> pd.DataFrame:
        """Each prosumer's bill for the whole run, by item."""
        if not self.summary["steps_cleared"]:
            return pd.DataFrame()
        return self.per_prosumer().filter(_MONEY_COLUMNS).rename_axis("prosumer").reset_index()

    @cached_property
    def ledger(self) -> pd.DataFrame:
        """All payments of the run, with the columns `payer`, `payee`, `item`, `kwh` and `amount`."""
        if "total_cost" not in self.summary:
            raise InputError("An earlier release saved this result, and kept no ledger. Run its scenario.toml again.")
        if self.summary["prosumer_cost"] is None:
            return pd.DataFrame(columns=LEDGER_COLUMNS)
        chunks = ((rows, self._weights_of(rows)) for rows in self.chunks("prosumers", ["step", *PROSUMER_COLUMNS]))
        return ledger_table(chunks, self.scenario.prosumer_ids, self.scenario.hours, self.summary)

    def write(self, folder: Path, parquet: bool = False) -> None:
        """Write the tables, the summary, the scenario and any bills into an existing folder, without a report."""
        for name in TABLES:
            for chunk in self.chunks(name):
                append_rows(chunk, folder, name, parquet)
        self.write_summary_files(folder)

    def write_summary_files(self, folder: Path) -> None:
        """Write the resolved scenario, `summary.json`, `equipment.csv` and any itemised `bills.csv`."""
        write_resolved(self.scenario, folder)
        write_json(self.summary, folder / "summary.json")
        write_csv(self.equipment, folder / "equipment.csv")
        if (self.scenario.itemises_bills or self.scenario.design.trading.holds_auction) and not self.bills.empty:
            write_csv(self.bills, folder / "bills.csv")

    def verify_tightest_step(self) -> None:
        """Verify the tightest step's published rows by a full `runpp`. If that fails, withhold the run's totals."""
        steps = self.steps
        if not cleared_mask(steps).any() or steps.runpp[row := steps.index[steps.step == self.tightest_step][0]]:
            return
        fault = runpp_disagreement(self.scenario.grid, self.at_step("buses"), steps.loc[row], self.summary)
        steps.loc[row, "runpp"] = True
        if fault:
            steps.loc[row, ["status", "notes"]] = "not_converged", fault
            withhold_totals(self.summary, fault)


def _summary_in_folder(folder: Path) -> dict[str, Any] | None:
    """Return a folder's summary, if any, without timings and notes, so that a repeated run has the same one."""
    path = folder / "summary.json"
    return (
        json.loads(path.read_text(encoding="utf-8")) | dict.fromkeys(("timings", "notes", "assumptions"))
        if path.is_file()
        else None
    )


def find_tightest_step(steps: StepsTable, feeder: Feeder) -> int:
    """Return the cleared step nearest to a limit, or furthest beyond one. Ties go to the step with the most relief."""
    highest_pu, lowest_pu = np.asarray(steps["v_max_pu"], dtype=float), np.asarray(steps["v_min_pu"], dtype=float)
    # Results of the first release have no columns for headroom or relief.
    headroom = (
        steps["headroom_pu"]
        if "headroom_pu" in steps
        else np.minimum(feeder.v_max_pu.max() - highest_pu, lowest_pu - feeder.v_min_pu.min())
    )
    relief_columns = (np.asarray(steps[name]) for name in ("curtailed_kwh", "dimmed_kwh", "shed_kwh") if name in steps)
    relief = sum(relief_columns, 0 * highest_pu)
    order = np.lexsort(
        (
            -np.asarray(relief),
            np.nan_to_num(np.asarray(headroom, dtype=float), nan=np.inf).round(5),
            ~cleared_mask(steps),
        )
    )
    return int(np.asarray(steps["step"])[order[0]])


def runpp_disagreement(
    grid: Feeder, buses: StepsTable, step: Mapping[str, Any], summary: Mapping[str, Any]
) -> str | None:
    """Return a note if pandapower's `runpp` does not confirm a step's voltages and loss, and otherwise None.

    `buses` holds that step's rows. On an unbalanced grid, pandapower checks only the balanced equivalent.
    """
    network, loss_kw = grid.network, step.get("balanced_loss_kw", step["loss_kw"])
    v_pu = np.asarray(buses["v_balanced_pu" if network.circuit else "v_pu"])
    if np.isnan(v_pu).any():
        return None
    # The check otherwise takes the network's own slack voltages.
    if SLACK_INPUT in summary["inputs_set"] or SOURCE_SHAPE in network.load_shapes:
        grid = replace(grid, slack_range_pu=(0.0, np.inf))
    s_kva = np.add(buses["p_kw"], buses["background_p_kw"]) + 1j * np.add(buses["q_kvar"], buses["background_q_kvar"])
    node_v_pu = np.zeros(grid.tree.size)
    node_v_pu[grid.tree.node_of_bus] = v_pu
    ac_result = run_pandapower(
        grid, np.asarray(s_kva) + network.load_kva - network.generation_kva, node_v_pu[grid.tree.root]
    )
    if (
        ac_result
        and np.abs(ac_result.v_pu - v_pu).max() <= MAX_VOLTAGE_MISMATCH_PU
        and abs(ac_result.loss_kw - loss_kw) <= MAX_LOSS_MISMATCH * loss_kw + 1e-7
    ):
        return None
    return "Failed check: pandapower's runpp does not confirm the tightest step. Run again with solver.runpp_every = 1."


def withhold_totals(summary: dict[str, Any], fault: str) -> None:
    """Set all totals of a summary to None and its status to "not_converged", and add the failed check to its notes."""
    summary.update(dict.fromkeys([*METRICS, "cost_per_kwh", "self_sufficiency"]), status="not_converged")
    summary.update(dict.fromkeys(summary.keys() & {*PHASE_METRICS, *INTERVAL_COLUMNS}))
    summary["notes"].append(f"{fault} No totals are given.")
