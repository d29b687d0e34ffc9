"""A comparison's `planner` row, step by step."""

from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.agents.equipment import Equipment
from voltshare.agents.model import MarketModel
from voltshare.experiments.results.steps import device_figures
from voltshare.experiments.yardstick_bills import YardstickBills
from voltshare.grid.ac_check import run_pandapower
from voltshare.grid.agreement import disagreements
from voltshare.grid.violations import list_phase_violations, list_violations
from voltshare.market.baselines.planner import Optimum, plan
from voltshare.market.participants import Markets
from voltshare.market.social_cost import network_cost
from voltshare.scenarios.scenario import Scenario


class Planner:
    """It has devices of its own, and knows real load and solar. A user's `agents` act as under NS."""

    def __init__(self, scenario: Scenario, agents: MarketModel | None, state: dict[str, Any] | None) -> None:
        self._scenario, self._agents = scenario, agents
        self._equipment = Equipment(scenario, in_market=False)
        if state:
            self._equipment.restore(state)
        self._bills = YardstickBills(scenario, self._equipment.peaks)

    def state(self) -> dict[str, Any] | None:
        return None if self._agents else self._equipment.state()

    def row(self, step: int) -> dict[str, Any]:
        scenario = self._scenario
        markets, real = scenario.markets_at(step), scenario.prosumers_at(step)
        if self._agents:
            self._agents.step()
            real = self._agents.history.pop().prosumers
        expected = real
        if scenario.clears_on_forecast:
            forecast = scenario.forecast_at(step)
            expected = replace(real, load_kw=forecast.load_kw, solar_kw=forecast.solar_kw)
        offers = self._equipment.offers(step, markets, expected)
        best = plan(scenario.feeder_at(step), markets, real.with_offers(offers), scenario.options)
        row = _checked_row(scenario, step, markets, best)
        best = best if row["status"] == "solved" else None
        row |= self._bills.figures(step, best.billed_kw, row["resource_cost"]) if best else {}
        return row | device_figures(self._equipment.advance(best.offer_kw if best else None))


def _checked_row(scenario: Scenario, step: int, markets: Markets, best: Optimum | None) -> dict[str, Any]:
    """It is checked by pandapower like everyone else."""
    if best is None:
        return {"step": step, "status": "infeasible", "resource_cost": np.nan}
    delivery, hours = best.delivery.as_it_flows(), scenario.hours
    full = step % scenario.config.solver.runpp_every == 0
    checked = run_pandapower(delivery.feeder, delivery.injection_kva, delivery.controls.slack_pu, full)
    flow, power_kw = delivery.flow(), float(np.abs(delivery.injection_kva).sum()) or 1.0
    agrees = checked and flow and not disagreements(checked, flow, power_kw)
    phases, is_broken = (
        delivery.phases,
        checked and list_violations(delivery.feeder, checked.v_pu, checked.loading_percent),
    )
    if checked is None or not agrees or (list_phase_violations(phases) if phases else is_broken):
        return {"step": step, "status": "not_converged", "resource_cost": np.nan}
    real = phases or checked
    on_network = network_cost(real.loss_kw, delivery.shed_kw.sum(), markets, scenario.options)
    return {
        "step": step,
        "status": "solved",
        "resource_cost": hours * best.resource_cost,
        "social_cost": hours * (best.supply_cost + on_network),
        "loss_kw": real.loss_kw,
        "loss_kwh": hours * real.loss_kw,
        "curtailed_kwh": hours * delivery.curtailed_kw.sum(),
        "dimmed_kwh": hours * delivery.dimmed_kw.sum(),
        "shed_kwh": hours * delivery.shed_kw.sum(),
        "v_min_pu": np.nanmin(real.v_pu),
        "v_max_pu": np.nanmax(real.v_pu),
        "max_loading_percent": np.fmax.reduce(real.loading_percent, initial=np.nan),
        "voltage_violations": 0,
        "overloads": 0,
        "gap": np.nan if best.gap is None else best.gap,
        **(phases.figures_beside(flow) if phases else {}),
    }
