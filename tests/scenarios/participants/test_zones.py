"""Local markets that are connected parts of the feeder."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import refusal

import voltshare as vs
from voltshare.scenarios.participants.zones import zone_heads


def zoned(source, **market):
    return vs.load_scenario({"grid": {"source": source}, "market": {"from_grid": True, "group_by": "zone"} | market})


def penalty(parent, prosumers, heads, size):
    zone = np.arange(len(parent))
    for node in range(1, len(parent)):
        zone[node] = node if node in heads else zone[parent[node]]
    sizes = np.bincount(zone, prosumers)
    return ((sizes[sizes > 0] - size) ** 2).sum()


@pytest.mark.parametrize("seed", range(25))
def test_no_other_cuts_give_zones_nearer_to_the_wanted_size(seed):
    rng = np.random.default_rng(seed)
    count, size = 10, int(rng.integers(2, 8))
    parent = np.array([-1, *(rng.integers(max(node - 3, 0), node) for node in range(1, count))])
    prosumers = rng.integers(0, 4, count)
    heads = zone_heads(parent, prosumers, parent < 0, np.arange(count), size)
    every_choice = (np.flatnonzero([1, *cuts]) for cuts in product((0, 1), repeat=count - 1))
    least = min(penalty(parent, prosumers, cuts, size) for cuts in every_choice)
    assert penalty(parent, prosumers, heads, size) == least


@pytest.mark.parametrize("source", ["create_kerber_dorfnetz", "ieee_european_lv_asymmetric"])
def test_zones_of_real_feeders_have_about_ten_homes_and_share_no_bus(source):
    scenario = zoned(source)
    assert 7 <= scenario.market_sizes.min() <= scenario.market_sizes.max() <= 13
    tree, names = scenario.grid.tree, scenario.grid.bus_names
    node, head = (
        tree.node_of_bus[names.positions(buses, "bus")]
        for buses in (scenario.community.buses, scenario.community.markets.bus)
    )
    market_of_node = {}
    for at, market in zip(node, scenario.prosumers.market, strict=True):
        assert market_of_node.setdefault(at, market) == market
        while at != head[market]:
            at = tree.parent[at]
            assert at >= 0
            assert market_of_node.setdefault(at, market) == market
    assert vs.run(scenario, design="ls").summary["steps_cleared"] == 1


def test_the_order_of_a_branch_table_does_not_change_the_zones():
    rng = np.random.default_rng(3)
    ends = [(f"b{rng.integers(max(bus - 4, 0), bus)}", f"b{bus}") for bus in range(1, 40)]
    branches = pd.DataFrame(ends, columns=["from_bus", "to_bus"]).assign(r_ohm=0.01, x_ohm=0.01)

    def markets_by_bus(table):
        sections = {"market": {"group_by": "zone", "zone_size": 6}, "population": {"prosumers_per_market": 1}}
        community = vs.load_scenario(
            {"grid": {"source": table, "base_kv": 0.4, "slack_bus": "b0"}} | sections
        ).community
        return dict(zip(community.buses, community.markets.ids[community.prosumers.market], strict=True))

    assert len(set(markets_by_bus(branches).values())) > 4
    assert markets_by_bus(branches) == markets_by_bus(branches.sample(frac=1, random_state=1))


def test_a_further_prosumer_joins_the_zone_of_its_bus():
    plain = zoned("create_kerber_dorfnetz")
    store = pd.DataFrame({"prosumer": ["store"], "bus": [plain.community.buses[20]], "battery_kwh": 9, "battery_kw": 3})
    market = plain.with_values({"market.prosumers": store}).prosumers.market
    assert list(market) == [*plain.prosumers.market, plain.prosumers.market[20]]


def test_a_zone_size_without_zones_is_refused():
    assert 'needs market.group_by = "zone"' in refusal(zoned, "create_kerber_dorfnetz", group_by="feeder", zone_size=5)
