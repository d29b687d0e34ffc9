"""The model's data collector and network space, for Mesa's own tools."""

from functools import partial
from typing import Any

import mesa
import networkx as nx
import numpy as np
import pandas as pd
from mesa.discrete_space import Network

from voltshare.pipeline.step_records import StepRecord

_OUTCOME_VALUES = ("status", "loss_kw", "prosumer_cost", "curtailed_kw", "dimmed_kw", "shed_kw")
MODEL_VALUES = (*_OUTCOME_VALUES, "v_min_pu", "v_max_pu", "max_loading_percent", "imbalance_kw")
_AGENT_VALUES = ("load_kw", "solar_kw", "generation_kw", "shared_kw", "bought_kw", "sold_kw", "curtailed_kw", "cost")


def model_value(name: str, model: Any) -> Any:
    """Return one of `MODEL_VALUES` in the model's latest step, or None if that step has no such value."""
    outcome = model.outcome
    if outcome is None:
        return None
    if name == "prosumer_cost":
        return outcome.bills and float(outcome.bills.cost.sum()) * model.case.hours
    if name == "imbalance_kw":
        return outcome.equilibrium and outcome.imbalance_kw
    if name in _OUTCOME_VALUES:
        value = getattr(outcome, name)
        return float(value.sum()) if isinstance(value, np.ndarray) else value
    if outcome.v_pu is None or name == "max_loading_percent":
        return outcome.checks.get(name)
    return outcome.voltage_metrics[name]


class MarketDataCollector(mesa.DataCollector):
    """A Mesa `DataCollector` of `MODEL_VALUES`, and of every prosumer's power, cost and voltage.

    It builds the prosumers' table from the model's history when asked. Asking each agent in every step would take
    longer than the clearing, and would turn each row of `mesa.batch_run` into one for every agent.
    """

    def __init__(self, model: Any) -> None:
        super().__init__({name: partial(model_value, name) for name in MODEL_VALUES})
        self._model = model

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        """Return a row for each step and prosumer, with Mesa's index of `Step`, from 1, and `AgentID`."""
        if self.agent_reporters:
            return super().get_agent_vars_dataframe()
        records, agents = self._model.kept_history(), self._model.prosumers_in_order
        steps, agent_ids = [record.step + 1 for record in records], [agent.unique_id for agent in agents]
        columns = {name: np.tile([getattr(agent, name) for agent in agents], len(records)) for name in ("name", "bus")}
        for name in (*_AGENT_VALUES, "v_pu"):
            columns[name] = np.concatenate([_agent_column(record, name) for record in records])
        return pd.DataFrame(columns, pd.MultiIndex.from_product([steps, agent_ids], names=["Step", "AgentID"]))


def _agent_column(record: StepRecord, name: str) -> Any:
    if record.outcome.dispatch is not None:
        values = record.prosumer_v_pu if name == "v_pu" else record.by_prosumer[name]
        if values is not None:
            return values
    return np.full(len(record.prosumers), np.nan)


def network_space(model: Any) -> Network:
    """Return the feeder as a Mesa network. A cell's coordinate is its bus's position, and it holds the prosumers."""
    network, graph = model.case.grid.network, nx.Graph()
    graph.add_nodes_from((position, {"name": name}) for position, name in enumerate(network.buses))
    for branch in network.branches:
        if not (branch.from_open or branch.to_open):
            graph.add_edge(branch.from_bus, branch.to_bus, name=branch.name)
    space = Network(graph, random=model.random)
    for agent, bus in zip(model.prosumers_in_order, model.prosumer_buses.tolist(), strict=True):
        space[bus].add_agent(agent)
    return space
