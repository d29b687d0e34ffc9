"""Mesa's data collector and network space work on the model."""

import mesa
import networkx as nx
import pandas as pd
import pytest
from helpers import CASES, case

import voltshare as vs


def two_steps(**keywords):
    return vs.MarketModel(case("spread-a", {"time.steps": 2}), **keywords)


def test_the_built_in_collector_has_what_mesas_own_would_ask_each_agent():
    ours, theirs = two_steps(), two_steps()
    ours.run_model()
    table = ours.datacollector.get_agent_vars_dataframe()
    theirs.datacollector = mesa.DataCollector(agenttype_reporters={vs.ProsumerAgent: {name: name for name in table}})
    theirs.run_model()
    asked = theirs.datacollector.get_agenttype_vars_dataframe(vs.ProsumerAgent)
    pd.testing.assert_frame_equal(table, asked, check_index_type=False)  # Mesa 3.5 counts steps in floats
    steps, buses = vs.Result.of(ours).steps, vs.Result.of(ours).at_step("buses", 1).set_index("bus")
    assert table.loc[2].v_pu.tolist() == buses.v_pu[table.loc[2].bus].tolist()
    names = ["status", "v_min_pu", "v_max_pu", "loss_kw", "imbalance_kw"]
    pd.testing.assert_frame_equal(ours.datacollector.get_model_vars_dataframe()[names], steps[names], check_dtype=False)


def test_a_step_without_a_clearing_is_collected_as_missing():
    (model := vs.MarketModel(case("overvoltage"))).step()
    assert model.datacollector.get_agent_vars_dataframe()[["cost", "v_pu"]].isna().all(axis=None)
    assert model.datacollector.get_model_vars_dataframe().v_max_pu.isna().all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_batch_run_has_one_row_for_each_run():
    assert len(mesa.batch_run(vs.MarketModel, {"scenario": str(CASES / "plain")}, display_progress=False)) == 1


def test_the_network_space_is_the_feeder_with_each_prosumer_at_its_bus():
    model = two_steps()
    graph, branches = model.grid.G, pd.read_csv(CASES / "spread-a" / "branches.csv", dtype=str)
    names = nx.get_node_attributes(graph, "name")
    assert {frozenset(map(names.get, edge)) for edge in graph.edges} == set(
        map(frozenset, branches.iloc[:, :2].to_numpy())
    )
    for agent in model.prosumers:
        assert names[agent.cell.coordinate] == agent.bus
        assert set(agent.cell.agents) == {other for other in model.prosumers if other.bus == agent.bus}
        assert agent in agent.market.prosumers
        assert {cell.coordinate for cell in agent.cell.neighborhood} == set(graph[agent.cell.coordinate])
