"""The `hindsight` row of a comparison: a lower bound on a run's total cost, with its whole future known.

Its program minimises the total cost of the ledger. It therefore buys at the buy price less the network's part, saves
the purchase of any load that it sheds, and values the energy that is missed, still due or stored at the end.

The row's `social_cost` and `resource_cost` come from a second program, which minimises the social cost. So the first of
them is a lower bound too, for any run that misses no more energy.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.stepping import changes_by_agents
from voltshare.devices.hindsight.decomposition import (
    BoundaryState,
    HindsightProblem,
    PeriodResult,
    choose_lengths,
    devices_with_energy,
    solve_subproblems,
)
from voltshare.devices.hindsight.joint_program import NoBoundError
from voltshare.devices.hindsight.period_model import PeriodData
from voltshare.experiments.benchmarks.benchmark_ledger import post_benchmark_bills
from voltshare.experiments.results.money.money_metrics import money_metrics
from voltshare.grid.opf.cone_program import SolverStatus
from voltshare.market.designs.design import Design
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.settlement.ledger import Entry
from voltshare.market.settlement.postings import post_losses_and_shedding
from voltshare.pipeline.bookkeeping import Bookkeeper, DeviceEnergy
from voltshare.pipeline.step_inputs import TARIFF_INPUTS, StepInputs
from voltshare.pipeline.world import World
from voltshare.scenarios.scenario import Scenario


def needs_hindsight(scenario: Scenario, inputs_set: Sequence[str] = ()) -> bool:
    """Return whether the planner, which minimises each step's social cost, may miss the least total cost.

    That is so where built-in devices move energy between steps. It is also so where the network keeps a part of the
    buy price, and that part decides whether an offer or a shared kWh is worth its cost to the feeder as a whole.
    Agents may bring that about, by the `inputs_set`.
    """
    prosumers, windows = scenario.community.prosumers, scenario.charging_windows
    has_active_batteries = scenario.community.batteries is not None and scenario.config.battery.policy != "idle"
    has_waiting_loads = windows is not None and len(windows.prosumer) > 0
    has_offers = bool(prosumers.capacity_kw.any()) or prosumers.offers is not None
    has_utility_fee = scenario.fees is not None and scenario.fees.utility.is_charged
    fee_may_matter = has_utility_fee and (has_offers or bool({*inputs_set} & {*TARIFF_INPUTS, "capacity_kw"}))
    return has_active_batteries or has_waiting_loads or fee_may_matter or scenario.fee_crosses_tariffs


def obstacle_to_hindsight(scenario: Scenario) -> str:
    """Return why a sample of days or a user's devices rule out the bound, or an empty string if nothing does."""
    if scenario.day_sample and needs_hindsight(scenario):
        return "it holds only for a whole run, and not for a sample of days"
    has_unknown_devices = scenario.config.devices and (scenario.steps > 1 or needs_hindsight(scenario))
    return "it cannot know what your own devices could do" if has_unknown_devices else ""


def world_in_hindsight(scenario: Scenario, agents: AgentClasses) -> World:
    """Return the whole run's true values. A user's agents set those that they would under NS."""
    world = World(scenario, remembers_whole_run=True)
    for step, changes in enumerate(changes_by_agents(scenario, agents) if agents.custom else ()):
        world.record(step, changes)
    return world


def solve_hindsight(
    world: World, designs: Sequence[Design] = (), state: dict[str, Any] | None = None
) -> Iterator[tuple[list[dict[str, Any]], dict[str, Any]]]:
    """Solve the subproblems in turn, and yield the step rows of each with the state to resume from.

    Hindsight may curtail and use reactive power as any of the `designs` does, so that it bounds those too.
    """
    scenario = world.scenario
    problems = [_build_problem(world, designs, is_total) for is_total in (True, False)]
    length, overlap = choose_lengths(problems[1])
    is_myopic = length + overlap < scenario.steps and overlap * scenario.hours < 24 - scenario.hours
    starts = [BoundaryState.from_state(boundary) for boundary in state["boundaries"]] if state else [None, None]
    books, first = _Books(scenario, state), starts[0].step if starts[0] else 0
    solutions = (
        solve_subproblems(problem, length, overlap, start) for problem, start in zip(problems, starts, strict=True)
    )
    try:
        for (totals, total_boundary), (socials, social_boundary) in zip(*solutions, strict=True):
            rows = [
                books.row(world.actual(step), total, social) | {"is_myopic": is_myopic}
                for step, (total, social) in enumerate(zip(totals, socials, strict=True), first)
            ]
            first = total_boundary.step
            yield rows, {"boundaries": [total_boundary.state(), social_boundary.state()], **books.state()}
    except NoBoundError as error:
        status = "infeasible" if error.status is SolverStatus.INFEASIBLE else "not_converged"
        yield [{"step": step, "status": status} for step in range(first, scenario.steps)], {}


class _Books:
    """Posts hindsight's steps to a ledger, in order."""

    def __init__(self, scenario: Scenario, state: dict[str, Any] | None) -> None:
        self._scenario, self._bookkeeper = scenario, Bookkeeper(scenario)
        batteries = scenario.community.batteries
        self._deliverable_kwh = float(batteries.stored_kwh @ np.sqrt(batteries.efficiency)) if batteries else 0.0
        if state:
            self._bookkeeper.restore(state["books"])
            self._deliverable_kwh = state["deliverable_kwh"]

    def state(self) -> dict[str, Any]:
        return {"books": self._bookkeeper.state(), "deliverable_kwh": self._deliverable_kwh}

    def row(self, inputs: StepInputs, total: PeriodResult, social: PeriodResult) -> dict[str, Any]:
        """Return a step's row, from the results of the two programs."""
        scenario, costs = self._scenario, total.costs
        step, markets, options = inputs.step, inputs.markets, scenario.options
        taken_kwh = self._deliverable_kwh - total.deliverable_kwh
        device_energy = DeviceEnergy(total.missed_kwh, total.due_kwh, taken_kwh, total.discharged_kwh)
        self._deliverable_kwh = float(total.deliverable_kwh)
        loss_price = options.price_of_loss(markets)
        loss_kw = costs.losses / loss_price if loss_price else 0.0
        # The retailer gets whatever else the objective holds, so that the ledger's total is the bound itself.
        net_utility_cost = (
            costs.objective - costs.offers - loss_price * loss_kw - options.price_of_shedding(markets) * total.shed_kw
        )
        ledger = post_benchmark_bills(
            scenario,
            self._bookkeeper,
            inputs,
            injection_kw=total.delivered_kw,
            offers_cost=costs.offers,
            utility_cost=net_utility_cost,
            device_energy=device_energy,
        )
        purchase = Entry(ledger.total_kw("bought_cost"), net_utility_cost + ledger.total("utility_fees"))
        ledger = post_losses_and_shedding(
            ledger.with_entries(bought_cost=purchase), loss_kw, total.shed_kw, markets, options
        )
        social_wear = scenario.config.battery.wear_per_kwh * social.discharged_kwh
        return money_metrics(ledger, scenario, step, markets) | {
            "step": step,
            "status": "solved",
            "social_cost": scenario.hours * social.costs.objective + social_wear,
            "resource_cost": scenario.hours * social.costs.resource + social_wear,
            "shortfall_kwh": total.missed_kwh,
            "stored_kwh": total.stored_kwh,
            "due_kwh": total.due_kwh,
        }


def combine_subproblems(steps: pd.DataFrame) -> pd.DataFrame:
    """Combine the subproblems' rows into a steps table that has a cost in every step or, if any failed, in none."""
    status = steps.status.iloc[-1]
    if status == "solved" and np.isfinite(steps[["total_cost", "social_cost"]].to_numpy(float)).all():
        return steps.assign(due_kwh=steps.due_kwh.cumsum())
    return steps[["step"]].assign(status="not_converged" if status == "solved" else status, resource_cost=np.nan)


def _build_problem(world: World, designs: Sequence[Design], is_total: bool) -> HindsightProblem:
    """Return the program that minimises the total cost, or else the one that minimises the social cost."""
    scenario, cuts_solar = world.scenario, any(design.cuts_solar_without_relief for design in designs)
    options = replace(scenario.options, curtailment="least") if cuts_solar else scenario.options
    reactive_share = max((design.max_reactive_share(options) for design in designs), default=0.0)
    batteries, prices = scenario.community.batteries, scenario.unbilled_prices
    return HindsightProblem(
        partial(_period_data, world, reactive_share, is_total),
        scenario.steps,
        scenario.hours,
        devices_with_energy(batteries, scenario.charging_windows, scenario.config.battery.wear_per_kwh),
        options,
        highest_tariff=float(np.abs(scenario.tariff_ranges).max()) or 1.0,
        lowest_buy_price=float(scenario.tariff_ranges[0, 0]),
        unbilled_prices=prices if is_total else prices._replace(due=0.0, stored=0.0),
    )


def _period_data(world: World, reactive_share: float, is_total: bool, step: int) -> PeriodData:
    """Return one period's actual values and prices."""
    scenario, inputs = world.scenario, world.actual(step)
    markets, options, hours = inputs.markets, scenario.options, scenario.hours
    loss_price, waste_price = options.price_of_loss(markets), options.price_of_waste(markets)
    shed_price = options.price_of_shedding(markets)
    if is_total:
        markets = replace(markets, buy_price=markets.buy_price - scenario.utility_fee_at(step))
        shed_price -= max(markets.buy_price.max(), markets.sell_price.max(), 0)  # the most that not buying it can save
    return PeriodData(
        start_h=step * hours,
        end_h=(step + 1) * hours,
        feeder=inputs.feeder,
        supply=ProsumerSupply(markets, inputs.actual),
        # On a forecast the slack bus covers an imbalance at the mean tariff, which is a kind of resale.
        resale_margin=np.inf if scenario.clears_on_forecast else options.price_margin,
        curve_kvar=reactive_share * scenario.installed_kw,
        loss_price=loss_price,
        waste_price=waste_price,
        shed_price=shed_price,
    )
