"""Trace how much of each prosumer's consumption came from the utility, whether directly, shared or stored.

Energy mixes in proportion: at a prosumer in each step, among those who share, and in storage from step to step. So a
kWh that is bought at night, stored, and shared the next evening still counts as the utility's.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import ONE_STEP, StepAxis
from voltshare.market.local.equilibrium import Dispatch
from voltshare.scenarios.scenario import Scenario


def consumed_kw(columns: Any, user_devices: Sequence[str]) -> Any:
    """Return the load plus the draw of offers and devices other than batteries, from the prosumers' result columns."""
    names = (f"{name}_kw" for name in ("waiting", "offers", *user_devices))
    return np.maximum(columns["load_kw"], 0) + sum(np.maximum(-columns[name], 0) for name in names if name in columns)


def _share(part: Array, total: Array) -> Array:
    return np.clip(np.divide(part, total, out=np.zeros(len(part)), where=total > 0), 0, 1)


class EnergyTracer:
    """A tracer of the utility's energy through a run. A user's device counts as storing all of its net draw."""

    def __init__(self, scenario: Scenario, steps: StepAxis = ONE_STEP) -> None:
        self.scenario, community = scenario, scenario.community
        group = scenario.design.trading.communities(community.prosumers.market, scenario.options)
        self._group = group = steps.tile_positions(group, len(community.markets.ids))
        self._stored_kwh = {name: np.zeros(len(group)) for name in scenario.config.devices}
        if community.batteries:  # their initial charge counts as self-supplied
            self._stored_kwh["battery"] = steps.tile(community.batteries.stored_kwh)
        self._utility_share = {name: np.zeros(len(group)) for name in self._stored_kwh}  # of the stored energy

    def self_supplied_kw(self, columns: Mapping[str, Array], shed_kw: Array, delivered: Dispatch) -> Array:
        """Return each prosumer's served load not from the utility. It updates the state, so call it once a step."""
        served_kw = consumed_kw(columns, self.scenario.config.devices) - shed_kw
        given_kw, taken_kw = np.maximum(delivered.shared_kw, 0), np.maximum(-delivered.shared_kw, 0)
        throughput_kw = served_kw + np.maximum(-columns.get("battery_kw", 0), 0) + delivered.sold_kw + given_kw
        utility_kw = delivered.bought_kw
        for name, share in self._utility_share.items():
            utility_kw = utility_kw + share * np.maximum(columns[f"{name}_kw"], 0)
        if taken_kw.any():
            utility_given_kw = given_kw * _share(utility_kw, throughput_kw)
            utility_kw = utility_kw + taken_kw * self._share_in_pool(
                utility_given_kw, given_kw, taken_kw, delivered.sold_kw
            )
        utility_share = _share(utility_kw, throughput_kw)
        self._update_storage(columns, utility_share)
        return np.maximum(served_kw, 0) * (1 - utility_share)

    def _share_in_pool(self, utility_given_kw: Array, given_kw: Array, taken_kw: Array, sold_kw: Array) -> Array:
        """Return the utility's share of the shared power taken. It replaces what relief cut beyond the sales to it."""
        utility, given, taken, sold = (
            sum_by(self._group, kw, self._group.max() + 1) for kw in (utility_given_kw, given_kw, taken_kw, sold_kw)
        )
        return _share(utility + np.maximum(taken - given - sold, 0), np.maximum(given, taken))[self._group]

    def _update_storage(self, columns: Mapping[str, Array], utility_share: Array) -> None:
        for name, before_kwh in self._stored_kwh.items():
            after_kwh = np.maximum(before_kwh - self.scenario.hours * columns[f"{name}_kw"], 0)
            self._stored_kwh[name] = after_kwh = columns["stored_kwh"] if name == "battery" else after_kwh
            new_share = _share(after_kwh - before_kwh, after_kwh)
            self._utility_share[name] = (1 - new_share) * self._utility_share[name] + new_share * utility_share

    def state(self) -> dict[str, list[list[float]]]:
        """Return the stored energy and the utility's share of it in JSON types, for a checkpoint."""
        return {
            name: [stored.tolist(), self._utility_share[name].tolist()] for name, stored in self._stored_kwh.items()
        }

    def restore(self, state: Mapping[str, list[list[float]]]) -> None:
        """Restore the stored energy and the utility's share of it from the result of `state`."""
        for name, (stored, utility_share) in state.items():
            self._stored_kwh[name], self._utility_share[name] = np.array(stored), np.array(utility_share)
