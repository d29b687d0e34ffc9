"""Compute the hindsight bound: a whole run as one cone program, decomposed in time into subproblems.

Devices and trades are the blocks of `scheduling/`, which schedules and the day-ahead auction use too. The network is
each period's cone relaxation from `period_model.py`, as only a relaxation gives a bound.

A long run is split by Lagrangian relaxation. At a boundary, the earlier subproblem sells what each battery stores and
what each waiting load has drawn, and the later one buys what it likes, both at one price. Any actual run could make
just those trades, which cancel. So for any prices, the subproblems' least costs add up to a lower bound. Each
subproblem is solved together with some steps beyond its boundary, and the prices are the multipliers there. That makes
the bound tight, and by duality the same solve gives the subproblem's least cost.

A missed kWh costs M. What a waiting load still needs after its last step has a price too, and what a battery can
deliver after the run has a value. The results give these three and the discharge, which causes wear, as energy, and
their costs leave them out. Where energy is worth about M at a boundary, buying more than was sold there is just another
way to miss it, and counts as missed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.charging_windows import TIME_TOLERANCE_H, ChargingWindows
from voltshare.devices.hindsight.joint_program import solve_with_networks
from voltshare.devices.hindsight.period_model import PeriodCosts, PeriodData, PeriodModel, PeriodSolution
from voltshare.devices.scheduling.device_constraints import (
    BatteryVariables,
    LoadVariables,
    add_batteries,
    add_offers,
    add_waiting_loads,
)
from voltshare.devices.scheduling.horizon_data import FlexibleOffers, Periods
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QuadraticProgram
from voltshare.devices.scheduling.schedule_program import ScheduledDevices
from voltshare.devices.scheduling.trade_constraints import EnergyBalances, add_balances, pay_for_injections
from voltshare.market.options import Options
from voltshare.market.settlement.unbilled_energy import UnbilledEnergyPrices

_TARGET_VARIABLES, _MAX_VARIABLES = 60_000, 700_000  # of one subproblem
_ROUNDING = 1e-6  # as a share of a window's energy


class HindsightProblem(NamedTuple):
    """The data of a whole run for the hindsight benchmark. `period_at(step)` returns the data of one step."""

    period_at: Callable[[int], PeriodData]
    steps: int
    hours: float
    devices: ScheduledDevices
    options: Options
    highest_tariff: float
    lowest_buy_price: float
    unbilled_prices: UnbilledEnergyPrices

    @property
    def unit_kw(self) -> float:
        """The power of a typical device."""
        rated_kw = np.append(self.devices.batteries.charge_kw, self.devices.windows.max_kw)
        return (float(np.median(rated_kw)) if len(rated_kw) else 0.0) or 1.0

    @property
    def cost_scale(self) -> float:
        """The money per hour that the solver sees as 1."""
        return self.highest_tariff * self.unit_kw

    def period_model(self, step: int) -> PeriodModel:
        """Return the model of one step, with the range of power that the devices have in it."""
        period, devices = self.period_at(step), self.devices
        windows, count = devices.windows, len(period.supply.prosumers)
        draw_kw = windows.max_kw * windows.hours_open(period.start_h, period.end_h) / self.hours
        charge_kw, discharge_kw = (
            sum_by(devices.owner, kw, count) for kw in (devices.batteries.charge_kw, devices.batteries.discharge_kw)
        )
        range_kw = np.array([-charge_kw - sum_by(windows.prosumer, draw_kw, count), discharge_kw])
        return PeriodModel(period, range_kw, self.options, self.cost_scale)


def devices_with_energy(
    batteries: Batteries | None, windows: ChargingWindows | None, wear_per_kwh: float
) -> ScheduledDevices:
    """Return the batteries, which are given by prosumer, and the charging windows that hold any energy."""
    batteries, windows = batteries or Batteries.empty(), windows or ChargingWindows.empty()
    owner = np.flatnonzero(batteries.capacity_kwh > 0)
    return ScheduledDevices(owner, batteries.select(owner), windows.select(windows.energy_kwh > 0), wear_per_kwh)


class BoundaryState(NamedTuple):
    """The trades at the boundary between two subproblems. Arrays are by battery, and then by charging window."""

    step: int  # the first step after the boundary
    energy_kwh: Array  # what the earlier subproblem left stored, or had drawn
    prices: Array

    def state(self) -> list[Any]:
        """Return the fields as a list that can be written to JSON."""
        return [self.step, self.energy_kwh.tolist(), self.prices.tolist()]

    @classmethod
    def from_state(cls, state: list[Any]) -> "BoundaryState":
        """Rebuild a boundary state from the list that `state` returned."""
        return cls(state[0], np.array(state[1]), np.array(state[2]))


class PeriodResult(NamedTuple):
    """What hindsight does in one step. Only the whole run's sum of the costs is a bound."""

    costs: PeriodCosts
    delivered_kw: Array  # by prosumer
    shed_kw: float
    missed_kwh: float
    due_kwh: float  # what is left of the windows that end in this step
    stored_kwh: float
    deliverable_kwh: float  # the stored energy, less the losses of discharging it
    discharged_kwh: float


def choose_lengths(problem: HindsightProblem) -> tuple[int, int]:
    """Return the number of steps in a subproblem, and the number by which it overlaps the next."""
    opens, closes = np.sort(problem.devices.windows.first_h), np.sort(problem.devices.windows.last_h)
    most_open = (np.arange(1, len(opens) + 1) - np.searchsorted(closes, opens - problem.hours)).max(initial=0)
    variables = problem.period_model(0).variable_count + 3 * (len(problem.devices.owner) + int(most_open))
    return _subproblem_lengths(variables, problem.hours)


def solve_subproblems(
    problem: HindsightProblem, length: int, overlap: int, start: BoundaryState | None = None
) -> Iterator[tuple[list[PeriodResult], BoundaryState]]:
    """Solve the subproblems in order. For each, yield the result of every step, and the boundary state at its end."""
    device_count = len(problem.devices.owner) + len(problem.devices.windows.prosumer)
    boundary = start or BoundaryState(0, *np.zeros((2, device_count)))
    models: list[PeriodModel] = []
    while (first := boundary.step) < problem.steps:
        stop = min(first + length + overlap, problem.steps)
        models += map(problem.period_model, range(first + len(models), stop))
        kept_steps = len(models) if stop == problem.steps else length
        subproblem = _Subproblem(problem, models, boundary)
        boundary, models = subproblem.boundary_before(kept_steps), models[kept_steps:]
        yield list(subproblem.results(kept_steps, boundary)), boundary


def _subproblem_lengths(variables: int, hours: float) -> tuple[int, int]:
    """Return a subproblem's steps and its overlap with the next. Each is at least a day, where memory allows."""
    day = max(round(24 / hours), 1)
    total = max(min(max(_TARGET_VARIABLES // variables, 2 * day), _MAX_VARIABLES // variables), 2)
    overlap = min(max(total // 4, day), total // 2)
    return total - overlap, overlap


class _Subproblem:
    """The program of consecutive steps from a boundary, which is built and solved on construction."""

    def __init__(self, problem: HindsightProblem, models: list[PeriodModel], start: BoundaryState) -> None:
        self._problem, self._models, self._start = problem, models, start
        self._periods = Periods(start.step * problem.hours, problem.hours, len(models))
        self._open = problem.devices.windows.open_between(*self._periods.boundaries_h[[0, -1]])
        self._windows = problem.devices.windows.select(self._open)
        # By window: the period in which it ends, which may lie beyond the subproblem.
        self._last_period = np.ceil((self._windows.last_h - TIME_TOLERANCE_H) / problem.hours) - 1 - start.step
        # The devices of this subproblem, as positions in a boundary's arrays.
        self._devices = np.append(np.arange(len(problem.devices.owner)), len(problem.devices.owner) + self._open)

        self._program = program = QuadraticProgram(problem.unit_kw, problem.highest_tariff)
        self._battery, self._loads = self._add_batteries(), self._add_waiting_loads()
        self._bought = self._add_purchases_at_start()
        offers = (model.offers._replace(period=model.offers.period + number) for number, model in enumerate(models))
        self._offers, self._curtailed = add_offers(program, FlexibleOffers.join(offers)), self._add_curtailment()
        injections = [*self._battery.powers, self._loads.draw, self._offers]
        pay_for_injections(program, injections, np.column_stack([model.export_premium for model in models]))
        injections.append(self._curtailed)
        self._balances, self._tariffs = self._add_balances(injections)
        self._solution = solve_with_networks(program.data(), injections, models, problem.unit_kw, problem.cost_scale)

    def _add_batteries(self) -> BatteryVariables:
        """Add the batteries. Charging and discharging share a step's time, or a negative price would run both fully."""
        problem, program, batteries = self._problem, self._program, self._problem.devices.batteries
        ends_run = self._start.step + self._periods.length == problem.steps
        final_value = problem.unbilled_prices.stored * np.sqrt(batteries.efficiency) * ends_run
        batteries = replace(batteries, stored_kwh=batteries.stored_kwh * (self._start.step == 0))
        variables = add_batteries(
            program, self._periods, batteries, problem.devices.owner, final_value, problem.devices.wear_per_kwh
        )
        rows = program.add_equations(np.ones(variables.rows.shape))
        program.add_terms(rows, program.add_variables(np.ones(rows.shape)), 1)  # the share of time at rest
        for direction, limit_kw in zip(variables.powers, (batteries.charge_kw, batteries.discharge_kw), strict=True):
            program.add_terms(rows, direction.column, 1 / np.where(limit_kw > 0, limit_kw, 1)[:, None])
        return variables

    def _add_waiting_loads(self) -> LoadVariables:
        """Add the waiting loads. What a later subproblem is to serve has a price that affects only the boundary's."""
        problem, continues = self._problem, self._last_period >= self._periods.length
        deferred_price = np.where(continues, problem.lowest_buy_price, problem.unbilled_prices.due)
        return add_waiting_loads(
            self._program, self._periods, self._windows, deferred_price, problem.unbilled_prices.missed
        )

    def _add_purchases_at_start(self) -> Array:
        """Let each device that was there before the first step buy any state. Return the columns, by device."""
        problem, program, start = self._problem, self._program, self._start
        capacity_kwh = problem.devices.batteries.capacity_kwh
        was_open = self._windows.first_h < self._periods.start_h - TIME_TOLERANCE_H
        max_kwh = np.append(capacity_kwh, self._windows.energy_kwh * was_open) * (start.step > 0)
        bought = program.add_variables(max_kwh / problem.hours, start.prices[self._devices])
        program.add_terms(self._battery.rows[:, 0], bought[: len(capacity_kwh)], -1)
        program.add_terms(self._loads.rows, bought[len(capacity_kwh) :], 1)
        return bought

    def _add_curtailment(self) -> InjectionVariables:
        models = self._models
        period = np.arange(len(models)).repeat([len(model.solar_kw) for model in models])
        curtailed = self._program.add_variables(np.concatenate([model.solar_kw for model in models]))
        return InjectionVariables(curtailed, np.concatenate([model.solar_owner for model in models]), period, -1)

    def _add_balances(self, injections: list[InjectionVariables]) -> tuple[EnergyBalances, Array]:
        """Add one balance for the whole feeder, which may trade at each pair of tariffs. Return those tariffs too."""
        models, pairs = self._models, max(model.tariffs.shape[1] for model in self._models)
        tariffs, max_kw = np.zeros((2, 2, pairs, 1, len(models)))
        for number, model in enumerate(models):
            used = slice(model.tariffs.shape[1])
            tariffs[:, used, 0, number], max_kw[:, used, 0, number] = model.tariffs, model.max_trade_kw
        surplus_kw = np.array([[model.base_kw.sum() for model in models]])
        return add_balances(self._program, 0 * models[0].node, surplus_kw, injections, tariffs, max_kw), tariffs

    def _energy_kwh(self, columns: Array) -> Array:
        return self._problem.hours * self._solution.value[columns]

    def boundary_before(self, period: int) -> BoundaryState:
        """Return the boundary state before a period. After the last period, nothing is traded."""
        boundary = BoundaryState(self._start.step + period, *np.zeros((2, len(self._start.prices))))
        if period == self._periods.length:
            return boundary
        battery, loads, price = self._battery, self._loads, self._solution.price
        drawn_kwh = self._energy_kwh(self._bought[len(battery.rows) :])
        drawn_kwh += sum_by(
            loads.window, self._energy_kwh(loads.draw.column) * (loads.draw.period < period), len(drawn_kwh)
        )
        crosses = self._last_period >= period
        boundary.energy_kwh[self._devices] = np.append(
            self._energy_kwh(battery.stored[:, period - 1]), drawn_kwh * crosses
        )
        boundary.prices[self._devices] = np.append(-price[battery.rows[:, period]], price[loads.rows] * crosses)
        return boundary

    def _missed_by_buying_kwh(self) -> float:
        """Return the net energy bought at the first boundary at a price near M, which counts as missed."""
        weight = self._start.prices[self._devices] / self._problem.unbilled_prices.missed
        extra_kwh = self._energy_kwh(self._bought) - self._start.energy_kwh[self._devices]
        return float((weight * (weight > 0.5)) @ extra_kwh)

    def _period_solution(self, period: int) -> PeriodSolution:
        value, draw, count = self._solution.value, self._loads.draw, len(self._models[period].node)
        charge_kw, discharge_kw = (value[direction.column[:, period]] for direction in self._battery.powers)
        device_kw = sum_by(self._problem.devices.owner, discharge_kw - charge_kw, count)
        device_kw -= sum_by(draw.prosumer, value[draw.column] * (draw.period == period), count)
        offer_kw, curtailed_kw = (
            value[block.column[block.period == period]] for block in (self._offers, self._curtailed)
        )
        traded_kw = np.array([value[self._balances.bought[..., period]], -value[self._balances.sold[..., period]]])
        trade_cost = float((self._tariffs[..., period] * traded_kw).sum())
        return PeriodSolution(self._solution.networks[period], offer_kw, device_kw, curtailed_kw, trade_cost)

    def results(self, length: int, end: BoundaryState) -> Iterator[PeriodResult]:
        """Yield the result of each of the first `length` steps, after which the boundary `end` follows.

        The last one also carries the trades at both boundaries, and the duality gap is taken off its objective.
        """
        problem, loads, one_way = self._problem, self._loads, np.sqrt(self._problem.devices.batteries.efficiency)
        missed_kwh, by_buying_kwh = self._energy_kwh(loads.missed), self._missed_by_buying_kwh()
        missed_kwh[missed_kwh < _ROUNDING * self._windows.energy_kwh] = 0
        bought = self._start.prices[self._devices] @ self._energy_kwh(self._bought)
        bought -= problem.unbilled_prices.missed * by_buying_kwh
        net_purchase = float(bought - end.prices @ end.energy_kwh) / problem.hours
        for period, model in enumerate(self._models[:length]):
            solution, is_last, ends_now = (
                self._period_solution(period),
                period == length - 1,
                self._last_period == period,
            )
            costs, stored_kwh = model.costs(solution), self._energy_kwh(self._battery.stored[:, period])
            if is_last:
                costs = costs._replace(
                    objective=costs.objective + net_purchase - self._solution.duality_gap,
                    resource=costs.resource + net_purchase,
                )
            yield PeriodResult(
                costs,
                model.delivered_kw(solution),
                shed_kw=float(model.shed_kw(solution).sum()),
                missed_kwh=missed_kwh[ends_now].sum() + by_buying_kwh * is_last,
                due_kwh=self._energy_kwh(loads.deferred[ends_now]).round(6).sum(),
                stored_kwh=stored_kwh.sum().round(6),
                deliverable_kwh=float(stored_kwh @ one_way),
                discharged_kwh=float(self._energy_kwh(self._battery.discharge.column[:, period]).sum()),
            )
