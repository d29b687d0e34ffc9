"""The feeder: a radial network together with the operating limits that a clearing must respect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepValue
from voltshare.errors import InputError
from voltshare.grid.controls import SHARE_FIELDS, Controls, RemedialAction, RemedialActions
from voltshare.grid.network import Network
from voltshare.grid.tree import Tree, build_tree
from voltshare.tables.columns.identifiers import Identifiers

_LIMIT_PROPERTIES = (
    "node_voltage_limits",
    "node_support_limits",
    "node_slack_limits",
    "has_free_controls",
    "default_controls",
)


class TimeInterval(NamedTuple):
    """The start and end of an interval, in seconds since 1970, UTC."""

    start_s: StepValue
    end_s: StepValue


class SupportUnits(NamedTuple):
    """The inverters and other equipment that give reactive support. Those at a bus share it by their capacity."""

    bus: Array
    wiring: Array
    capacity_kvar: Array


@dataclass(frozen=True, eq=False)
class Feeder:
    """A radial network with its limits, as arrays by bus. Get one from `read_grid`, and change it by `with_limits`."""

    network: Network
    tree: Tree
    v_min_pu: Array
    v_max_pu: Array
    q_min_kvar: Array
    q_max_kvar: Array
    max_loading_percent: float = 100.0
    slack_range_pu: tuple[float, float] | None = None  # None fixes each slack bus at the network's voltage setpoint
    support_units: SupportUnits | None = None  # None if support is spread evenly over the phases
    support_ports: csr_array | None = None  # ports by buses: how those units spread it
    # The fields below belong to one interval. In a batch they have a leading axis for the step.
    unit_change_kva: Array | float = 0.0  # by `GridUnit`: the change from the injection that it states
    time_interval: TimeInterval | None = None  # the time at which the AC check looks up the network's own profiles
    reactive_load_kvar: Array | float = 0.0  # the prosumers' reactive load, by bus
    relief: RemedialActions | None = None

    @classmethod
    def from_network(cls, network: Network) -> "Feeder":
        """Build a feeder with the default limits: voltages of 0.93 to 1.07 p.u., and no reactive support."""
        ones = np.ones(len(network.buses))
        return cls(network, build_tree(network), 0.93 * ones, 1.07 * ones, 0 * ones, 0 * ones)

    @property
    def buses(self) -> tuple[str, ...]:
        """The names of the buses, in the order of every array by bus."""
        return self.network.buses

    @property
    def bus_names(self) -> Identifiers:
        """The index that finds a bus's position from its name."""
        return self.network.bus_names

    def with_limits(
        self,
        *,
        v_min_pu: ArrayLike | None = None,
        v_max_pu: ArrayLike | None = None,
        q_support_kvar: ArrayLike | None = None,
    ) -> "Feeder":
        """Return a copy with other limits. Each limit is one number, or one for each bus."""

        def by_bus(name: str, value: ArrayLike | None, old: Array) -> Array:
            if value is None:
                return old
            try:
                new = np.broadcast_to(np.asarray(value, dtype=float), old.shape)
            except (TypeError, ValueError):
                raise InputError(f"{name} must be one number, or one for each of the {len(old)} buses.") from None
            if not (new >= 0).all():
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

    def in_interval(self, **values: Any) -> "Feeder":
        """Return a copy with new values for the fields of one interval. It reuses the cached limits."""
        feeder = replace(self, **values)
        vars(feeder).update({name: getattr(self, name) for name in _LIMIT_PROPERTIES})
        return feeder

    def without_voltage_limits(self) -> "Feeder":
        """Return a copy in which any voltage is allowed. The branch ratings still apply."""
        return self.with_limits(v_min_pu=0, v_max_pu=np.inf)

    def check_slack_limits(self, place: str) -> None:
        """Raise `InputError` if a slack bus's limits exclude all of its voltage range, which no clearing can change."""
        node = self.tree.node_of_bus
        low, high = (end[node] for end in self._slack_range)
        outside = (self.tree.parent[node] < 0) & ((high < self.v_min_pu) | (low > self.v_max_pu))
        for bus in np.flatnonzero(outside)[:1]:
            setpoint = f"{low[bus]:g}" if low[bus] == high[bus] else f"{low[bus]:g} to {high[bus]:g}"
            raise InputError(
                f"{place}: slack bus {self.buses[bus]!r} is held at {setpoint} p.u., outside its limits of "
                f"{self.v_min_pu[bus]:g} to {self.v_max_pu[bus]:g}. Widen them."
            )

    @property
    def _slack_range(self) -> Array:
        if self.slack_range_pu is None:
            return np.array([self.tree.slack_pu] * 2)
        return np.outer(self.slack_range_pu, np.ones(self.tree.size))

    @cached_property
    def node_slack_limits(self) -> Array:
        """The lowest and highest voltage of each node's slack bus: its range, narrowed by that bus's voltage limits."""
        return np.clip(np.array(self.node_voltage_limits)[:, self.tree.root], *self._slack_range)

    @cached_property
    def has_free_controls(self) -> bool:
        """Whether the operator has any reactive support or slack voltage to choose."""
        low, high = self.node_support_limits
        return bool((low < high)[self.tree.edges].any() or (np.diff(self.node_slack_limits, axis=0) > 0).any())

    @property
    def remedial_actions(self) -> RemedialActions:
        """The remedial actions of this interval. Without relief, each of them has no power available."""
        return self.relief or RemedialActions(*[RemedialAction(np.zeros(self.tree.size), 1.0)] * len(SHARE_FIELDS))

    @cached_property
    def default_controls(self) -> Controls:
        """The controls at their default settings: no relief, the least reactive support and the usual slack voltage."""
        zeros, slack_pu = np.zeros(self.tree.size), np.clip(self.tree.slack_pu, *self.node_slack_limits)
        return Controls.from_shares(np.clip(0, *self.node_support_limits), [zeros] * len(SHARE_FIELDS), slack_pu)

    @cached_property
    def background_change_kva(self) -> Array | float:
        """The change in the injection of the grid's own units in this interval, by bus."""
        by_unit = self.unit_change_kva
        return sum_by(self.network.unit_bus, by_unit, len(self.buses)) if isinstance(by_unit, np.ndarray) else 0.0

    @property
    def interval_injection_kva(self) -> Array | complex:
        """The fixed injections of this interval in addition to those that the network states, by bus."""
        return self.background_change_kva - 1j * self.reactive_load_kvar

    @cached_property
    def background_kva(self) -> Array:
        """The injection that does not depend on prices, by node. It includes the prosumers' reactive load."""
        return self.tree.sum_by_node(self.network.generation_kva - self.network.load_kva + self.interval_injection_kva)

    @cached_property
    def node_voltage_limits(self) -> tuple[Array, Array]:
        """The lower and upper voltage limit of each node in p.u., which are the tightest among its fused buses."""
        low, high = np.zeros(self.tree.size), np.full(self.tree.size, np.inf)
        np.maximum.at(low, self.tree.node_of_bus, self.v_min_pu)
        np.minimum.at(high, self.tree.node_of_bus, self.v_max_pu)
        return low, high

    @cached_property
    def node_support_limits(self) -> tuple[Array, Array]:
        """The lower and upper limit on reactive support at each node in kvar, summed over its fused buses."""
        return self.tree.sum_by_node(self.q_min_kvar), self.tree.sum_by_node(self.q_max_kvar)

    def support_by_bus(self, by_node: Array) -> Array:
        """Divide each node's reactive support among its fused buses, in proportion to their headroom."""
        node = self.tree.node_of_bus
        default = np.clip(0, self.q_min_kvar, self.q_max_kvar)
        extra = (by_node - self.tree.sum_by_node(default))[..., node]
        margin = np.minimum(np.where(extra > 0, self.q_max_kvar - default, default - self.q_min_kvar), np.abs(extra))
        total = self.tree.sum_by_node(margin)[..., node]
        by_bus = default + extra * np.divide(margin, total, out=np.zeros(margin.shape), where=total > 0)
        return np.clip(by_bus, self.q_min_kvar, self.q_max_kvar)
