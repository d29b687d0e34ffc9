"""The runs of an appraisal: a study over the designs and the stages of an adoption, which also keeps costs by day."""

from typing import Any

import numpy as np
import pandas as pd

from voltshare.agents.agent_classes import AgentClasses
from voltshare.arrays import Array
from voltshare.experiments.results.result_tables import Columns, stack_steps
from voltshare.experiments.results.sample_estimates import step_weights
from voltshare.experiments.studies.jobs import StudyJob
from voltshare.market.settlement.ledger import CARRIED
from voltshare.pipeline.step_records import StepRecord
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.uncertainty.day_sample import day_starts

PROGRESS_KEY = "adoption.progress"
DAILY_METRICS = ("operator_balance", "network_balance", "network_income", "total_cost")


class AppraisalJob(StudyJob):
    """A study whose runs each add two tables: `days` with the operators' balances, and `costs` by day and prosumer."""

    detail_tables = (*StudyJob.detail_tables, "days", "costs")

    def __init__(self, scenario: Scenario, agents: AgentClasses) -> None:
        super().__init__(scenario, agents)
        if scenario.config.draw is not None:
            self.draws = [scenario.config.draw]

    def further_details(self, scenario: Scenario, history: list[Any], steps: Columns) -> dict[str, Columns]:
        """Return a run's tables by day."""
        by_step = pd.DataFrame(stack_steps(_prosumer_costs, scenario, history)).drop(columns="time", errors="ignore")
        costs = (
            by_step.assign(day=_day_of(scenario, by_step.pop("step"))).groupby(["day", "prosumer"], sort=False).sum()
        )
        tables = {"days": _days(scenario, steps), "costs": costs}
        return {
            name: {key: cells.to_numpy() for key, cells in rows.reset_index().items()} for name, rows in tables.items()
        }


def _day_of(scenario: Scenario, steps: Any) -> Array:
    return np.searchsorted(day_starts(scenario.profiles.timeline), steps, side="right") - 1


def _prosumer_costs(scenario: Scenario, record: StepRecord) -> Columns:
    """Return each prosumer's bill for a step, its part of the unserved and carried cost, and its purchases."""
    outcome, ledger = record.outcome, record.outcome.ledger
    assert outcome.bills and outcome.delivery and outcome.dispatch
    shed_kw = outcome.delivery.shed_kw
    shed_price = outcome.steps.broadcast(scenario.options.price_of_shedding(record.markets), len(shed_kw))
    unbilled = shed_price * shed_kw + sum(ledger.amount(item) for item in ("missed_energy", *CARRIED))
    return {
        "prosumer": scenario.community.prosumer_ids,
        "cost": record.hours * outcome.bills.cost,
        "unbilled_cost": record.hours * unbilled,
        "bought_kwh": record.hours * outcome.dispatch.bought_kw,
    }


def _days(scenario: Scenario, steps: Columns) -> pd.DataFrame:
    """Return each day's length, its place in any sample, and its totals, which are NaN unless all its steps cleared."""
    day = _day_of(scenario, steps["step"])
    by_step = pd.DataFrame({"hours": scenario.hours, **{name: steps[name] for name in DAILY_METRICS}})
    place = pd.DataFrame({"stratum": steps.get("sample_stratum", day), "weight": step_weights(steps)})
    totals = by_step.groupby(day).sum().mask(by_step.isna().groupby(day).any())
    return place.groupby(day).first().join(totals).rename_axis("day")
