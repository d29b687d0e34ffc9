"""Build a run's result tables from its step records. Power is in kW; energy and money are for the whole interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.experiments.results.step_metrics import step_columns
from voltshare.experiments.results.summary import SummaryAccumulator
from voltshare.grid.phase_connections import PHASES
from voltshare.grid.validation.violations import voltage_violations
from voltshare.market.marginal_values import marginal_values
from voltshare.market.outcome import Outcome
from voltshare.market.settlement.ledger import BILL_ITEMS
from voltshare.pipeline.step_records import StepRecord
from voltshare.scenarios.participants.community import text_array
from voltshare.scenarios.scenario import Scenario

Columns = dict[str, Any]
PHASE_COLUMNS = tuple(f"v_{phase}_pu" for phase in PHASES)


def market_columns(scenario: Scenario, record: StepRecord) -> Columns:
    """Return the columns of the `markets` table for a step that cleared. Power is as cleared, before relief."""
    outcome, markets = record.outcome, scenario.community.markets
    assert outcome.equilibrium and outcome.bills and outcome.dispatch
    equilibrium, dispatch = outcome.equilibrium, outcome.dispatch
    return {
        "market": markets.ids,
        "bus": markets.bus,
        "base_price": outcome.clearing.base_price,
        "sharing_price": equilibrium.sharing_price
        if dispatch.price is None
        else equilibrium.response.mean_price(dispatch),
        "shared_kw": outcome.equilibrium.shared_kw,
        "injection_kw": outcome.equilibrium.injection_kw,
        "cost": record.hours * outcome.equilibrium.response.sum_by_market(outcome.bills.cost),
        "region": scenario.regions,
        **_tariff_columns(scenario, record),
    }


def _tariff_columns(scenario: Scenario, record: StepRecord) -> Columns:
    markets = record.markets
    columns = {"buy_price": markets.buy_price, "sell_price": markets.sell_price}
    if scenario.fees:
        columns["shared_fee"] = np.zeros(len(markets)) if markets.shared_fee is None else markets.shared_fee
        columns["utility_fee"] = scenario.utility_fee_at(record.step)
    return columns


def prosumer_columns(scenario: Scenario, record: StepRecord) -> Columns:
    """Return the columns of the `prosumers` table for a step that cleared."""
    community, ledger = scenario.community, record.outcome.ledger
    columns = {
        "prosumer": community.prosumer_ids,
        "market": community.markets.ids[community.prosumers.market],
        **record.by_prosumer,
    }
    for item in BILL_ITEMS:
        if item in ledger.entries or (scenario.fees and item in ("shared_fees", "peak_fees")):
            columns[item] = record.hours * ledger.amount(item) + np.zeros(len(record.prosumers))
    if scenario.grid.network.circuit:
        phase = community.prosumers.phase
        columns["phase"] = np.full(len(community.prosumers), "", object) if phase is None else phase
    return columns if community.prosumers.bus is None else columns | {"bus": community.prosumers.bus}


def bus_columns(scenario: Scenario, record: StepRecord) -> Columns:
    """Return the columns of the `buses` table for a step that cleared, without the marginal values.

    `p_kw`, `q_kvar` and the two background columns add up to the bus's total injection. So the background includes the
    prosumers' reactive load.
    """
    outcome, delivery = record.outcome, record.outcome.delivery
    assert delivery
    feeder, support_kvar = delivery.feeder, delivery.total_support_kvar
    size, background = (
        len(feeder.buses),
        feeder.network.generation_kva - feeder.network.load_kva + feeder.interval_injection_kva,
    )
    return {
        "bus": feeder.network.bus_array,
        "p_kw": delivery.injection_kva.real,
        "q_kvar": support_kvar,
        "v_pu": np.full(size, np.nan) if outcome.v_pu is None else outcome.v_pu,
        "violated": np.ones(size, bool) if outcome.v_pu is None else voltage_violations(feeder, outcome.v_pu),
        "background_p_kw": background.real,
        "background_q_kvar": background.imag + (delivery.injection_kva.imag - support_kvar),
        "curtailed_kw": delivery.sum_by_bus(delivery.curtailed_kw),
        "shed_kw": delivery.sum_by_bus(delivery.shed_kw),
        **(_phase_columns(outcome, size) if feeder.network.circuit else {}),
    }


def _phase_columns(outcome: Outcome, size: int) -> Columns:
    phases, unknown = outcome.phases, np.full(size, np.nan)
    return {
        **{name: phases.v_pu[:, index] if phases else unknown for index, name in enumerate(PHASE_COLUMNS)},
        "unbalance_percent": phases.unbalance_percent if phases else unknown,
        "v_balanced_pu": outcome.ac_result.v_pu if outcome.ac_result else unknown,
    }


def _bus_columns_with_marginals(scenario: Scenario, record: StepRecord) -> Columns:
    values = marginal_values(record.outcome, scenario.options.objective_weights(record.markets)[0])
    names = ("marginal_loss", "marginal_voltage", "marginal_congestion")
    return bus_columns(scenario, record) | dict(zip(names, values, strict=True))


def _branch_columns(scenario: Scenario, record: StepRecord) -> Columns:
    outcome, delivery = record.outcome, record.outcome.delivery
    assert delivery
    network, flow, edge = delivery.feeder.network, outcome.flow, delivery.feeder.tree.terminals.edge
    unknown, gap = np.full(len(edge), np.nan), outcome.clearing.cone_gap
    power_kva = (
        flow.branch_power_kva(delivery.injection_kva + delivery.feeder.interval_injection_kva)
        if flow
        else np.array([unknown, unknown]) * (1 + 1j)
    )
    if outcome.phases:  # a switch that only merges its buses keeps the balanced power flow's value
        three_phase_kva = outcome.phases.branch_power_kva()
        power_kva = np.where(np.isnan(three_phase_kva), power_kva, three_phase_kva)
    actual_flow = outcome.phases or flow
    return {
        "from_bus": network.bus_array[network.branch_ends[0]],
        "to_bus": network.bus_array[network.branch_ends[1]],
        "p_kw": power_kva[..., 0, :].real,
        "q_kvar": power_kva[..., 0, :].imag,
        "loss_kw": power_kva.real.sum(axis=-2),
        "loading_percent": actual_flow.loading_percent if actual_flow else unknown,
        "cone_gap": unknown if gap is None else np.where(edge >= 0, np.maximum(gap[..., edge], 0), 0.0),
        "branch": network.branch_names,
    }


TableBuilder = Callable[[Scenario, StepRecord], Columns]
TABLE_BUILDERS: dict[str, TableBuilder] = {
    "markets": market_columns,
    "prosumers": prosumer_columns,
    "buses": _bus_columns_with_marginals,
    "branches": _branch_columns,
}


def stack_steps(build: TableBuilder, scenario: Scenario, records: Sequence[StepRecord]) -> Columns:
    """Return one table's columns over all steps that cleared, in step order. There are no columns if none cleared."""
    cleared_records = [record for record in records if record.outcome.dispatch is not None]
    if not cleared_records:
        return {}
    blocks = [_included_rows(build, scenario, record) for record in cleared_records]
    step = np.concatenate([np.atleast_1d(record.step)[record.is_included].ravel() for record in cleared_records])
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    if (np.diff(step) < 0).any():
        order = np.argsort(step)
        step, columns = step[order], {name: col.reshape(len(step), -1)[order].ravel() for name, col in columns.items()}
    rows_per_step = len(next(iter(columns.values()))) // len(step)
    if labels := scenario.profiles.timeline.labels:
        columns["time"] = np.repeat(text_array([labels[index] for index in step % scenario.steps]), rows_per_step)
    if "mode" in columns:
        columns["mode"] = columns["mode"].astype(int)
    return {"step": np.repeat(step, rows_per_step), **columns}


def _included_rows(build: TableBuilder, scenario: Scenario, record: StepRecord) -> Columns:
    """Return a record's rows. For a batch, return only those of the steps that the record includes.

    A builder's first column is the same in every step, so its length is the number of rows per step. Any other column
    that is given for one step only is repeated too.
    """
    if not record.outcome.steps.is_batch:
        return build(scenario, record)
    with np.errstate(invalid="ignore"):  # steps that are not included may hold NaN
        columns = build(scenario, record)
    shape = record.outcome.steps.count, len(next(iter(columns.values())))

    def select_steps(values: Array) -> Array:
        return np.broadcast_to(np.reshape(values, (-1, shape[1])), shape)[record.is_included].ravel()

    return {name: select_steps(values) for name, values in columns.items()}


@dataclass
class ResultChunk:
    """The result tables of consecutive steps of a run.

    `state` is that of the devices and the peak tariff after the last step, or None if it cannot be stored.
    """

    tables: dict[str, pd.DataFrame]
    accumulator: SummaryAccumulator
    state: dict[str, Any] | None = None
    skips_to: int | None = None  # in a sampled run: the step up to which the steps after this chunk are left out

    @property
    def stop(self) -> int:
        """The number of the first step after this chunk."""
        return self.skips_to or int(self.tables["steps"].step.iloc[-1]) + 1

    @classmethod
    def from_records(
        cls, scenario: Scenario, records: Sequence[StepRecord], state: dict[str, Any] | None = None
    ) -> "ResultChunk":
        """Build all five tables and the summary accumulator from the records of consecutive steps."""
        tables = {name: pd.DataFrame(stack_steps(build, scenario, records)) for name, build in TABLE_BUILDERS.items()}
        return cls(
            tables | {"steps": pd.DataFrame(step_columns(scenario, records))},
            SummaryAccumulator.from_records(records),
            state,
        )

    @classmethod
    def join(cls, chunks: Sequence["ResultChunk"]) -> "ResultChunk":
        """Concatenate consecutive chunks into one, which has the state of the last."""
        accumulator, tables = SummaryAccumulator(), {}
        for chunk in chunks:
            accumulator.add(chunk.accumulator)
        for name in chunks[0].tables:
            non_empty = [chunk.tables[name] for chunk in chunks if not chunk.tables[name].empty]
            tables[name] = pd.concat(non_empty, ignore_index=True) if non_empty else pd.DataFrame()
        return cls(tables, accumulator, chunks[-1].state)
