"""Cut a feeder into connected zones of about the same number of prosumers, for `market.group_by = "zone"`.

The cuts minimise the sum over the zones of (prosumers - wanted size)^2, by dynamic programming from the feeder's ends
to its source. Each subtree keeps its best cuts for each size of the zone that is still open at its top.
"""

from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array

# Sizes are told apart up to a twentieth of the wanted size, which is exact for small zones and quick for large ones.
_RESOLUTION, _LARGEST_MULTIPLE = 20, 3


class _Cuts(NamedTuple):
    """One way to cut a subtree."""

    open_size: int  # the prosumers in the zone that holds the subtree's top node
    penalty: int  # of the zones that are complete
    heads: tuple[int, ...]  # their most upstream nodes


def zone_heads(parent: Array, prosumers: Array, is_boundary: Array, rank: Array, size: int) -> list[int]:
    """Return the most upstream node of each zone.

    The arrays are by node, and a parent comes before its children. A zone always begins at a node that `is_boundary`,
    as the root must be. `rank` orders the nodes, to decide between cuts that are equally good.
    """
    children: list[list[int]] = [[] for _ in parent]
    for node in np.argsort(rank).tolist():
        if not is_boundary[node]:
            children[parent[node]].append(node)
    heads, choices = list[int](), dict[int, list[_Cuts]]()
    for node in reversed(range(len(parent))):
        ways = [_Cuts(int(prosumers[node]), 0, ())]
        for child in children[node]:
            ways = _combined(ways, choices.pop(child), size)
        closed = _best_closed(ways, node, size)
        if is_boundary[node]:
            heads += closed.heads
        else:
            choices[node] = [*ways, closed]
    return heads


def _best_closed(ways: list[_Cuts], node: int, size: int) -> _Cuts:
    """Return the best of these ways if a zone begins at `node`. A zone without prosumers has no market, and is free."""
    closed = (
        _Cuts(0, way.penalty + bool(way.open_size) * (way.open_size - size) ** 2, (*way.heads, node)) for way in ways
    )
    return min(closed, key=lambda way: way.penalty)


def _combined(first: list[_Cuts], second: list[_Cuts], size: int) -> list[_Cuts]:
    """Return the best way to cut two parts that share an open zone, for each size of that zone."""
    best: dict[int, tuple[int, _Cuts, _Cuts]] = {}
    for one in first:
        for other in second:
            open_size = one.open_size + other.open_size
            size_class = min(-(-open_size * _RESOLUTION // size), _LARGEST_MULTIPLE * _RESOLUTION)
            # An open zone that is already too large will cost at least its present excess.
            least_penalty = one.penalty + other.penalty + max(open_size - size, 0) ** 2
            if size_class not in best or least_penalty < best[size_class][0]:
                best[size_class] = least_penalty, one, other
    return [
        _Cuts(one.open_size + other.open_size, one.penalty + other.penalty, one.heads + other.heads)
        for _, one, other in best.values()
    ]
