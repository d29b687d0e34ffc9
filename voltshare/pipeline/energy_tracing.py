"""Trace how much of each prosumer's consumption came from the utility, whether directly, shared or stored.

Energy mixes in proportion: at a prosumer in each step, among those who share, and in storage from step to step. So a
kWh that is bought at night, stored, and shared the next evening still counts as the utility's.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from voltshare.arrays import Array, clip
from voltshare.batches import StepAxis
from voltshare.market.local.equilibrium import Dispatch
from voltshare.scenarios.scenario import Scenario


def consumed_kw(columns: Any, user_devices: Sequence[str]) -> Any:
    """Return the load plus the draw of offers and devices other than batteries, from the prosumers' result columns."""
    names = (f"{name}_kw" for name in ("waiting", "offers", *user_devices))
    return np.maximum(columns["load_kw"], 0) + sum(np.maximum(-columns[name], 0) for name in names if name in columns)


def _share(part: Array, total: Array) -> Array:
    return clip(np.divide(part, total, out=np.zeros(len(part)), where=total > 0), 0, 1)


class EnergyTracer:
    """The utility's share of what is in storage, through a run. A user's device counts as storing all its net draw."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, community = scenario, scenario.community
        self._stored_kwh = {name: np.zeros(len(community.prosumers)) for name in scenario.config.devices}
        if community.batteries:  # their initial charge counts as self-supplied
            self._stored_kwh["battery"] = community.batteries.stored_kwh
        self._utility_share = {name: np.zeros(len(community.prosumers)) for name in self._stored_kwh}

    def trace(
        self, columns: Mapping[str, Array], shed_kw: Array, delivered: Dispatch, steps: StepAxis
    ) -> "EnergyOrigins":
        """Return the origins of the energy in a step, and update the storage. Call it once for each step.

        A batch is traced as if nothing were stored. If its batteries are active, call `trace_step` for its steps.
        """
        origins = EnergyOrigins(self, columns, shed_kw, delivered, steps)
        if steps.is_batch:
            origins.trace_without_storage()
        else:
            origins.trace_step(0)
        return origins

    def released_kw(self, columns: Mapping[str, Array], rows: slice) -> Array | float:
        """Return the utility's power that storage supplies in the step that has these rows of the result columns."""
        return sum(share * np.maximum(columns[f"{name}_kw"][rows], 0) for name, share in self._utility_share.items())

    def store(self, columns: Mapping[str, Array], rows: slice, utility_share: Array) -> None:
        """Mix what storage takes in that step into its contents. The utility supplied `utility_share` of it."""
        for name, before_kwh in self._stored_kwh.items():
            if name == "battery":
                after_kwh = columns["stored_kwh"][rows]
            else:
                after_kwh = np.maximum(before_kwh - self.scenario.hours * columns[f"{name}_kw"][rows], 0)
            new_share, old = _share(after_kwh - before_kwh, after_kwh), self._utility_share[name]
            self._stored_kwh[name], self._utility_share[name] = after_kwh, old + new_share * (utility_share - old)

    def state(self) -> dict[str, list[list[float]]]:
        """Return the stored energy and the utility's share of it in JSON types, for a checkpoint."""
        return {
            name: [stored.tolist(), self._utility_share[name].tolist()] for name, stored in self._stored_kwh.items()
        }

    def restore(self, state: Mapping[str, list[list[float]]]) -> None:
        """Restore the stored energy and the utility's share of it from the result of `state`."""
        for name, (stored, utility_share) in state.items():
            self._stored_kwh[name], self._utility_share[name] = np.array(stored), np.array(utility_share)


class EnergyOrigins:
    """The flows that mix energy in a step or a batch, and the utility's share of what each prosumer then has."""

    def __init__(
        self, tracer: EnergyTracer, columns: Mapping[str, Array], shed_kw: Array, delivered: Dispatch, steps: StepAxis
    ) -> None:
        scenario, self._tracer, self._columns = tracer.scenario, tracer, columns
        self._count, self._bought_kw = len(scenario.community.prosumers), delivered.bought_kw
        market = steps.tile_positions(scenario.community.prosumers.market, len(scenario.community.markets.ids))
        self._group = group = scenario.design.trading.communities(market, scenario.options, steps)
        self._served_kw = consumed_kw(columns, scenario.config.devices) - shed_kw
        self._given_kw, self._taken_kw = np.maximum(delivered.shared_kw, 0), np.maximum(-delivered.shared_kw, 0)
        charged_kw = np.maximum(-columns.get("battery_kw", 0), 0)
        self._throughput_kw = self._served_kw + charged_kw + delivered.sold_kw + self._given_kw
        given, taken, sold = (
            np.bincount(group, kw)[group] for kw in (self._given_kw, self._taken_kw, delivered.sold_kw)
        )
        # The utility replaces the shared power that relief cut, beyond the group's sales to it.
        self._pool_kw, self._replaced_kw = np.maximum(given, taken), np.maximum(taken - given - sold, 0)
        self._utility_share = np.zeros(len(group))

    @property
    def self_supplied_kw(self) -> Array:
        """Each prosumer's served load that did not come from the utility."""
        return np.maximum(self._served_kw, 0) * (1 - self._utility_share)

    def trace_without_storage(self) -> None:
        """Trace all the steps at once, as if storage held none of the utility's energy."""
        self._utility_share = self._mix(slice(None), self._bought_kw)

    def trace_step(self, position: int) -> None:
        """Trace the step at this position, which must be the run's next one, and update the tracer's storage."""
        tracer, rows = self._tracer, slice(position * self._count, (position + 1) * self._count)
        self._utility_share[rows] = self._mix(rows, self._bought_kw[rows] + tracer.released_kw(self._columns, rows))
        tracer.store(self._columns, rows, self._utility_share[rows])

    def _mix(self, rows: slice, utility_kw: Array) -> Array:
        """Return the utility's share of each prosumer's power, if `utility_kw` reaches it other than by sharing."""
        throughput_kw, group = self._throughput_kw[rows], self._group[rows]
        given_kw = self._given_kw[rows] * _share(utility_kw, throughput_kw)
        share_of_pool = _share(np.bincount(group, given_kw)[group] + self._replaced_kw[rows], self._pool_kw[rows])
        return _share(utility_kw + self._taken_kw[rows] * share_of_pool, throughput_kw)
