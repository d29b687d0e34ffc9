"""A radial network together with the limits that a clearing must keep."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.network import Network
from voltshare.grid.tree import Tree, build_tree
from voltshare.tables.table import Names


@dataclass(frozen=True, eq=False)
class Feeder:
    """Limits are arrays by bus. Get one from `read_grid`, and change it with `with_limits`."""

    network: Network
    tree: Tree
    v_min_pu: Array
    v_max_pu: Array
    q_min_kvar: Array
    q_max_kvar: Array
    max_loading_percent: float = 100.0

    @classmethod
    def of(cls, network: Network) -> "Feeder":
        ones = np.ones(len(network.buses))
        return cls(network, build_tree(network), 0.93 * ones, 1.07 * ones, 0 * ones, 0 * ones)

    @property
    def buses(self) -> tuple[str, ...]:
        return self.network.buses

    @cached_property
    def bus_names(self) -> Names:
        return Names(self.buses, "bus")

    def with_limits(
        self,
        *,
        v_min_pu: ArrayLike | None = None,
        v_max_pu: ArrayLike | None = None,
        q_support_kvar: ArrayLike | None = None,
    ) -> "Feeder":
        """A copy with other limits, each one number or one per bus."""

        def by_bus(name: str, value: ArrayLike | None, old: Array) -> Array:
            new = old if value is None else np.broadcast_to(np.asarray(value, dtype=float), old.shape)
            if value is not None and not (new >= 0).all():
                raise InputError(f"{name} must be a number of at least 0 at every bus.")
            return new

        q_max = by_bus("q_support_kvar", q_support_kvar, self.q_max_kvar)
        return replace(
            self,
            v_min_pu=by_bus("v_min_pu", v_min_pu, self.v_min_pu),
            v_max_pu=by_bus("v_max_pu", v_max_pu, self.v_max_pu),
            q_min_kvar=self.q_min_kvar if q_support_kvar is None else -q_max,
            q_max_kvar=q_max,
        )

    def check_slack_limits(self, place: str) -> None:
        """No clearing can move a slack bus, so limits that exclude its voltage are a mistake."""
        held = self.tree.slack_pu[self.tree.node_of_bus]
        outside = (self.tree.parent[self.tree.node_of_bus] < 0) & ((held < self.v_min_pu) | (held > self.v_max_pu))
        for bus in np.flatnonzero(outside)[:1]:
            raise InputError(
                f"{place}: slack bus {self.buses[bus]!r} is held at {held[bus]:g} p.u., outside its limits of "
                f"{self.v_min_pu[bus]:g} to {self.v_max_pu[bus]:g}. Widen them."
            )

    @cached_property
    def background_kva(self) -> Array:
        """What the grid's own loads and generators inject, by node."""
        return self.tree.at_nodes(self.network.generation_kva - self.network.load_kva)

    @cached_property
    def node_voltage_limits(self) -> tuple[Array, Array]:
        low, high = np.zeros(self.tree.size), np.full(self.tree.size, np.inf)
        np.maximum.at(low, self.tree.node_of_bus, self.v_min_pu)
        np.minimum.at(high, self.tree.node_of_bus, self.v_max_pu)
        return low, high

    @cached_property
    def node_support_limits(self) -> tuple[Array, Array]:
        return self.tree.at_nodes(self.q_min_kvar), self.tree.at_nodes(self.q_max_kvar)

    def support_by_bus(self, by_node: Array) -> Array:
        """Share each node's reactive support among its fused buses, in proportion to their room."""
        node = self.tree.node_of_bus
        least = np.clip(0, self.q_min_kvar, self.q_max_kvar)
        rest = (by_node - self.tree.at_nodes(least))[node]
        room = np.minimum(np.where(rest > 0, self.q_max_kvar - least, least - self.q_min_kvar), np.abs(rest))
        total = self.tree.at_nodes(room)[node]
        shared = least + rest * np.divide(room, total, out=np.zeros(len(node)), where=total > 0)
        return np.clip(shared, self.q_min_kvar, self.q_max_kvar)
