"""A comparison's `hindsight` row: which scenarios have one, and its steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from voltshare.devices.hindsight.pieces import NoBoundError, Run, bound_by_step
from voltshare.devices.hindsight.step import Moment
from voltshare.devices.hindsight.stores import Stores
from voltshare.experiments.yardstick_bills import YardstickBills
from voltshare.grid.opf.program import SolverStatus
from voltshare.market.designs.grid_codes import GridCode
from voltshare.market.local.supply import Supply
from voltshare.scenarios.scenario import Scenario


def devices_link_steps(scenario: Scenario) -> bool:
    """The built-in ones. If they do not, the planner is the yardstick."""
    batteries_move = scenario.community.batteries is not None and scenario.config.battery.policy != "idle"
    loads_wait = scenario.needs is not None and len(scenario.needs.prosumer) > 0
    return scenario.steps > 1 and (batteries_move or loads_wait)


def obstacle_to_hindsight(scenario: Scenario, has_own_agents: bool) -> str:
    """Blank if there is none."""
    if scenario.steps > 1 and scenario.config.devices:
        return "it cannot know what your own devices could do"
    if has_own_agents and devices_link_steps(scenario):
        return "it cannot know what your own agents could do"
    return ""


def hindsight_steps(
    scenario: Scenario, advance: Callable[[int], Any] = lambda steps: None, codes: Sequence[GridCode] = ()
) -> pd.DataFrame:
    """With a cost in every step, or else in none. It may do all that these grid codes do, so that it bounds them."""
    rows, status, bills = list[dict[str, Any]](), "solved", YardstickBills(scenario)
    try:
        for row in bound_by_step(_as_run(scenario, codes)):
            billed_kw = row.pop("billed_kw")
            rows.append(row | bills.figures(len(rows), billed_kw, row["resource_cost"]))
            advance(1)
    except NoBoundError as error:
        status = "infeasible" if error.status is SolverStatus.INFEASIBLE else "not_converged"
        advance(scenario.steps - len(rows))
    if status == "solved" and not np.isfinite([row["social_cost"] for row in rows]).all():
        status = "not_converged"
    steps = pd.DataFrame({"step": range(scenario.steps), "status": status, "resource_cost": np.nan})
    if status != "solved":
        return steps
    figures = pd.DataFrame(rows)
    return steps.assign(**figures.drop(columns="left_due_kwh"), due_kwh=figures.left_due_kwh.cumsum())


def _as_run(scenario: Scenario, codes: Sequence[GridCode]) -> Run:
    options = replace(scenario.options, curtailment="least") if codes else scenario.options
    reactive_share = max((code.most_reactive_share(options) for code in codes), default=0.0)
    listed, profiles = scenario.community.markets, scenario.profiles
    buy, sell = np.append(listed.buy_price, profiles.buy_price), np.append(listed.sell_price, profiles.sell_price)
    return Run(
        partial(_moment_at, scenario, reactive_share),
        scenario.steps,
        scenario.hours,
        Stores.of(scenario.community.batteries, scenario.needs, scenario.steps * scenario.hours),
        options,
        highest_tariff=float(np.nanmax(np.abs(np.append(buy, sell)))) or 1.0,
        lowest_buy_price=float(np.nanmin(buy)),
    )


def _moment_at(scenario: Scenario, reactive_share: float, step: int) -> Moment:
    """On a forecast, the slack bus makes up an imbalance at the mean tariff, which is resale of a kind."""
    supply, hours = Supply(scenario.markets_at(step), scenario.prosumers_at(step)), scenario.hours
    margin = np.inf if scenario.clears_on_forecast else scenario.options.price_margin
    curve_kvar = reactive_share * scenario.installed_kw
    return Moment(step * hours, (step + 1) * hours, scenario.feeder_at(step), supply, margin, curve_kvar)
