"""The `planner` row of a comparison: the central dispatch of least social cost, solved one step at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.stepping import changes_by_agents
from voltshare.batches import CheckResults, StepValue
from voltshare.experiments.benchmarks.benchmark_ledger import post_benchmark_bills
from voltshare.experiments.results.money.money_metrics import money_metrics
from voltshare.experiments.results.step_metrics import device_metrics
from voltshare.market.central_dispatch import CentralDispatch, solve_central_dispatch
from voltshare.market.clearing_result import Clearing
from voltshare.market.outcome import Outcome, verify_power_flow
from voltshare.market.settlement.ledger import Entry
from voltshare.market.settlement.postings import post_losses_and_shedding, verify_energy_balance
from voltshare.pipeline.batch_stepping import CompletedSteps, run_in_batches
from voltshare.pipeline.bookkeeping import DeviceEnergy
from voltshare.pipeline.stages import StepPipeline
from voltshare.pipeline.step_inputs import StepInputs
from voltshare.pipeline.step_records import SettledSteps


@dataclass(frozen=True, eq=False)
class PlannerRecord(SettledSteps):
    """The planner's status and metrics in one step, or by step in a batch."""

    metrics: dict[str, Any]


def planner_rows(records: list[PlannerRecord]) -> list[dict[str, Any]]:
    """Return a row for each step that these records include, in step order."""
    rows: list[Any] = []
    for record in records:
        row = {"step": record.step} | record.metrics
        rows += pd.DataFrame(row)[record.is_included].to_dict("records") if record.inputs.steps.is_batch else [row]
    return sorted(rows, key=lambda row: row["step"])


class Planner(StepPipeline):
    """The stages of a step under the central planner, which has its own devices and knows actual load and solar."""

    is_market = False

    def run_steps(self, agents: AgentClasses, steps: range) -> Iterator[CompletedSteps]:
        """Run these steps, and yield progress reports. A user's agents set the values that they would under NS."""
        if not agents.custom:
            yield from run_in_batches(self, steps)
            return
        for step, changes in zip(steps, changes_by_agents(self.scenario, agents, steps=steps), strict=True):
            yield CompletedSteps(step + 1, self.run(self.world.scenario_inputs(step).with_changes(changes)))

    def run(self, inputs: StepInputs) -> PlannerRecord | None:
        """Dispatch, verify and settle a step. A batch settles only the steps with nothing to decide."""
        steps = inputs.steps
        prosumers = inputs.actual.with_offers(self.commit(inputs))
        dispatch = solve_central_dispatch(inputs.feeder, inputs.markets, prosumers, self.options)
        metrics, is_verified = self._verified_metrics(inputs, dispatch) if dispatch else ({}, False)
        if dispatch is None or not np.any(is_verified):
            if steps.is_batch:
                return None
            status = {"status": "not_converged" if dispatch else "infeasible"}
            return PlannerRecord(inputs, status | device_metrics(self.advance_devices(inputs, None).columns))
        devices = self.advance_devices(inputs, dispatch.offer_kw)
        metrics |= device_metrics(devices.columns, steps)
        metrics |= self._money_metrics(inputs, dispatch, metrics["loss_kw"], devices.energy)
        is_included = is_verified & devices.is_valid & np.logical_not(dispatch.needs_solve)
        return PlannerRecord(inputs, metrics, is_included=is_included)

    def _verified_metrics(self, inputs: StepInputs, dispatch: CentralDispatch) -> tuple[dict[str, Any], Any]:
        """Verify a dispatch as any design's is. Return its metrics, and whether (by step) it passed every check."""
        delivery, hours, steps = dispatch.delivery.with_actual_background(), self.scenario.hours, inputs.steps
        outcome = Outcome("cleared", self.scenario.design, "", Clearing("cleared"), 0.0, True, [], steps=steps)
        faults, power_kw = CheckResults(steps), np.abs(delivery.injection_kva).sum(axis=-1)
        verify_power_flow(outcome, delivery, power_kw + (power_kw == 0), self.needs_runpp(inputs.step), faults)
        verify_energy_balance(-steps.sum(dispatch.delivered_kw), delivery, power_kw + (power_kw == 0), faults)
        if faults.messages or outcome.status != "solved" or outcome.loss_kw is None:
            return {}, False
        metrics = {
            "status": "solved",
            "loss_kw": outcome.loss_kw,
            "loss_kwh": hours * outcome.loss_kw,
            "curtailed_kwh": hours * steps.sum(delivery.curtailed_kw),
            "dimmed_kwh": hours * steps.sum(delivery.dimmed_kw),
            "shed_kwh": hours * steps.sum(delivery.shed_kw),
            **outcome.voltage_metrics,
            "max_loading_percent": outcome.checks["max_loading_percent"],
            "voltage_violations": 0,
            "overloads": 0,
            "gap": dispatch.gap,
            **(outcome.phases.unbalance_metrics(outcome.flow) if outcome.phases else {}),
        }
        return {name: np.nan if value is None else value for name, value in metrics.items()}, ~faults.where

    def _money_metrics(
        self, inputs: StepInputs, dispatch: CentralDispatch, loss_kw: StepValue, device_energy: DeviceEnergy
    ) -> dict[str, StepValue]:
        """Post a verified dispatch to a ledger, and return its sums."""
        scenario, steps = self.scenario, inputs.steps
        ledger = post_benchmark_bills(
            scenario,
            self.device_fleet.bookkeeper,
            inputs,
            injection_kw=dispatch.billed_kw,
            offers_cost=dispatch.offers_cost,
            utility_cost=dispatch.billed_utility_cost,
            device_energy=device_energy,
            delivered_kw=dispatch.delivered_kw,
        )
        undelivered_kw = steps.sum(dispatch.billed_kw - dispatch.delivered_kw)
        undelivered = Entry(undelivered_kw, dispatch.delivered_utility_cost - dispatch.billed_utility_cost)
        shed_kw = steps.sum(dispatch.delivery.shed_kw)
        ledger = post_losses_and_shedding(ledger, loss_kw, shed_kw, inputs.markets, self.options)
        ledger = ledger.with_entries(undelivered=undelivered)
        social_cost = scenario.hours * (
            dispatch.social_utility_cost + ledger.total("offers_cost", "battery_wear_cost", "losses", "shed_load")
        )
        return money_metrics(ledger, scenario, inputs.step, inputs.markets) | {"social_cost": social_cost}
