"""Group buses into local markets by `market.group_by`: one market for each bus, zone, feeder or transformer.

A feeder is all that one branch from a busbar supplies. A busbar is a slack bus or a transformer's downstream bus. A
zone is a connected part of what one busbar supplies.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by
from voltshare.grid.feeder import Feeder
from voltshare.scenarios.config import MarketConfig
from voltshare.scenarios.participants.community import Community, MarketList, text_array
from voltshare.scenarios.participants.zones import zone_heads


def sort_buses_by_name(feeder: Feeder, buses: Array) -> Array:
    """Sort bus positions by name, with 2 before 10, so that the order of a branch table cannot change a population."""

    def key(bus: int) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), feeder.buses[bus]), feeder.buses[bus]

    return np.array(sorted(buses.tolist(), key=key), dtype=int)


def _first_bus_of_nodes(feeder: Feeder) -> Array:
    """Return each node's bus. Where switches join several buses into one node, it is the first by name."""
    by_name = sort_buses_by_name(feeder, np.arange(len(feeder.buses)))[::-1]
    bus_of_node = np.zeros(feeder.tree.size, int)
    bus_of_node[feeder.tree.node_of_bus[by_name]] = by_name
    return bus_of_node


def _busbars(feeder: Feeder) -> Array:
    """Return a mask of the nodes that are busbars."""
    tree, network = feeder.tree, feeder.network
    is_busbar = tree.parent < 0
    for branch, edge in zip(network.branches, tree.terminals.edge, strict=True):
        if network.is_transformer(branch) and edge >= 0:
            is_busbar[edge] = True
    if not is_busbar[tree.edges].any():
        # A branch table cannot mark a transformer. A slack bus's only branch counts as one, if it ends in a fork.
        children = np.bincount(tree.parent[tree.edges], minlength=tree.size)
        is_busbar |= (tree.parent == tree.root) & (children[tree.root] == 1) & (children > 1)
    return is_busbar


def head_nodes(feeder: Feeder, market: MarketConfig, community: Community) -> Array:
    """Return, for each node, the most upstream node of its group: a busbar, or the first node of a feeder or a zone."""
    tree, is_busbar = feeder.tree, _busbars(feeder)
    is_head = is_busbar | (is_busbar[tree.parent] & (market.group_by == "feeder"))
    if market.group_by == "zone":
        home_node = tree.node_of_bus[feeder.bus_names.positions(community.buses, "bus")]
        rank = np.argsort(sort_buses_by_name(feeder, np.arange(len(feeder.buses))))[_first_bus_of_nodes(feeder)]
        prosumers = np.bincount(home_node, minlength=tree.size)
        is_head[zone_heads(tree.parent, prosumers, is_busbar, rank, market.zone_size)] = True
    head = np.arange(tree.size)
    for node in np.flatnonzero(~is_head):
        head[node] = head[tree.parent[node]]
    return head


def group_markets(community: Community, feeder: Feeder, market: MarketConfig) -> Community:
    """Merge the one-bus markets of each group. Their 1 / a add up, as the elasticity a is inverse to market size."""
    if market.group_by == "bus":
        return community
    bus_markets, tree = community.markets, feeder.tree
    head = head_nodes(feeder, market, community)[tree.node_of_bus[feeder.bus_names.positions(bus_markets.bus, "bus")]]
    bus_of_node = _first_bus_of_nodes(feeder)
    heads = sort_buses_by_name(feeder, bus_of_node[np.unique(head)])
    group, names = pd.Index(heads).get_indexer(bus_of_node[head]), text_array(feeder.buses)[heads]
    region = text_array(pd.Series(bus_markets.region).groupby(group).agg(lambda regions: regions.mode()[0]))
    no_price = np.full(len(heads), np.nan)
    markets = MarketList(
        f"{market.group_by} " + names,
        names,
        1 / sum_by(group, 1 / bus_markets.elasticity, len(heads)),
        no_price,
        no_price,
        region,
    )
    prosumers = replace(community.prosumers, market=group[community.prosumers.market], bus=community.buses)
    return replace(community, markets=markets, prosumers=prosumers)
