"""The result tables of a run. Power is in kW; energy and money are for the whole interval."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from voltshare.agents.model import StepRecord
from voltshare.experiments.results.summary import step_figures
from voltshare.market.upper.diagnosis import voltage_violations
from voltshare.scenarios.community import texts
from voltshare.scenarios.scenario import Scenario

Columns = dict[str, Any]


def _markets(scenario: Scenario, interval: StepRecord) -> Columns:
    outcome, listed = interval.outcome, scenario.community.markets
    assert outcome.equilibrium and outcome.bills
    return {
        "market": listed.ids,
        "bus": listed.bus,
        "base_price": outcome.clearing.base_price,
        "sharing_price": outcome.equilibrium.sharing_price,
        "shared_kw": outcome.equilibrium.shared_kw,
        "injection_kw": outcome.equilibrium.injection_kw,
        "cost": scenario.hours * outcome.equilibrium.response.by_market(outcome.bills.cost),
        "region": listed.region,
    }


def _prosumers(scenario: Scenario, interval: StepRecord) -> Columns:
    dispatch, bills, community = interval.outcome.dispatch, interval.outcome.bills, scenario.community
    assert dispatch and bills
    columns = {
        "prosumer": community.prosumer_ids,
        "market": community.markets.ids[interval.prosumers.market],
        **vars(dispatch),
        "cost": scenario.hours * bills.cost,
        "resource_cost": scenario.hours * bills.resource_cost,
        "load_kw": interval.prosumers.load_kw,
        "solar_kw": interval.prosumers.solar_kw,
    }
    if interval.batteries:
        columns.update(battery_kw=interval.battery_kw + 0.0, stored_kwh=interval.batteries.stored_kwh)
    return columns


def _buses(scenario: Scenario, interval: StepRecord) -> Columns:
    feeder, outcome = scenario.feeder, interval.outcome
    assert outcome.injection_kva is not None
    background = feeder.network.generation_kva - feeder.network.load_kva
    return {
        "bus": texts(feeder.buses),
        "p_kw": outcome.injection_kva.real,
        "q_kvar": outcome.injection_kva.imag,
        "v_pu": np.full(len(background), np.nan) if outcome.v_pu is None else outcome.v_pu,
        "violated": np.ones(len(background), bool)
        if outcome.v_pu is None
        else voltage_violations(feeder, outcome.v_pu),
        "background_p_kw": background.real,
        "background_q_kvar": background.imag,
    }


def _branches(scenario: Scenario, interval: StepRecord) -> Columns:
    feeder, outcome = scenario.feeder, interval.outcome
    assert outcome.injection_kva is not None
    branches, flow, edge = feeder.network.branches, outcome.flow, feeder.tree.terminals.edge
    unknown, gap = np.full(len(branches), np.nan), outcome.clearing.cone_gap
    power = flow.branch_power_kva(outcome.injection_kva) if flow else np.array([unknown, unknown]) * (1 + 1j)
    return {
        "from_bus": texts([feeder.buses[branch.from_bus] for branch in branches]),
        "to_bus": texts([feeder.buses[branch.to_bus] for branch in branches]),
        "p_kw": power[0].real,
        "q_kvar": power[0].imag,
        "loss_kw": power.real.sum(axis=0),
        "loading_percent": flow.loading_percent if flow else unknown,
        "cone_gap": unknown if gap is None else np.where(edge >= 0, np.maximum(gap[edge], 0), 0),
        "branch": texts([branch.name for branch in branches]),
    }


BUILDERS: dict[str, Callable[[Scenario, StepRecord], Columns]] = {
    "markets": _markets,
    "prosumers": _prosumers,
    "buses": _buses,
    "branches": _branches,
}


def build_table(name: str, scenario: Scenario, history: Sequence[StepRecord]) -> pd.DataFrame:
    """Rows for each step that cleared; an empty table if none did."""
    cleared = [interval for interval in history if interval.outcome.dispatch is not None]
    parts = [BUILDERS[name](scenario, interval) for interval in cleared]
    if not parts:
        return pd.DataFrame()
    table = pd.DataFrame({column: np.concatenate([part[column] for part in parts]) for column in parts[0]})
    table.insert(0, "step", np.repeat([interval.step for interval in cleared], len(table) // len(cleared)))
    return table.astype({"mode": int}) if "mode" in table else table


def steps_table(scenario: Scenario, history: Sequence[StepRecord]) -> pd.DataFrame:
    labels = scenario.profiles.labels
    rows = [
        {"step": interval.step}
        | ({"time": labels[interval.step % scenario.steps]} if labels else {})
        | {"status": interval.outcome.status}
        | {name: np.nan if value is None else value for name, value in step_figures(scenario, interval).items()}
        | {"clear_s": interval.outcome.clear_s, "notes": " ".join(interval.outcome.notes)}
        for interval in history
    ]
    return pd.DataFrame(rows)
