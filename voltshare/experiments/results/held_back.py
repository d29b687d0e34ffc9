"""Find from a run's tables who could not have drawn or injected more, in the steps with dimming or shedding.

A prosumer is held back by a branch at its rating if it is connected behind that branch. It is held back by a bus at a
voltage limit if their paths to the slack bus share any resistance. On three phases only its own relief counts.
"""

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_rows_by
from voltshare.experiments.results.run_record import RunRecord

_NEAR_LIMIT_PU, _NEAR_LIMIT_PERCENT = 2e-4, 0.2


def held_back_by_limits(result: RunRecord, relief_kw: Array, device_kw: Array) -> Array:
    """Return whether each prosumer cannot draw more, and then whether it cannot inject more, by prosumer and step.

    `relief_kw` is what was dimmed or shed, and `device_kw` what its devices supplied.
    """
    scenario, is_held_back = result.scenario, np.zeros((2, *relief_kw.shape), bool)
    has_relief = relief_kw > 1e-6
    if len(steps := np.flatnonzero(has_relief.any(axis=0))) and not scenario.grid.network.circuit:
        feeder = scenario.grid
        node = feeder.tree.node_of_bus[feeder.bus_names.positions(scenario.community.buses, "bus")]
        is_held_back[:, :, steps] = _at_limits(result, steps)[:, node]
    # The tables do not show the limit if it is one phase's, or if relief keeps a margin as under `forecast.risk`.
    is_unexplained = has_relief & ~is_held_back.any(axis=0)
    return is_held_back | (is_unexplained & np.array([device_kw <= 0, device_kw > 0]))


def _at_limits(result: RunRecord, steps: Array) -> Array:
    """Return whether a limit holds back each node's draw, and then its injection, by node and step."""
    feeder, tree = result.scenario.grid, result.scenario.grid.tree

    def read(table: str, *names: str) -> Array:
        rows = pd.concat(chunk[chunk.step.isin(steps)] for chunk in result.chunks(table, ["step", *names]))
        return rows[list(names)].to_numpy(float).reshape(len(steps), -1, len(names)).T

    (v_pu,), (loading,) = read("buses", "v_pu"), read("branches", "loading_percent")
    exports = tree.subtree_sums(
        sum_rows_by(tree.node_of_bus, read("buses", "p_kw", "background_p_kw").sum(0), tree.size)
    )
    is_edge = tree.terminals.edge >= 0
    is_at_rating = loading[is_edge] > feeder.max_loading_percent - _NEAR_LIMIT_PERCENT
    is_full = sum_rows_by(tree.terminals.edge[is_edge], 1.0 * is_at_rating, tree.size) > 0
    is_low = v_pu < feeder.v_min_pu[:, None] + _NEAR_LIMIT_PU
    is_high = v_pu > feeder.v_max_pu[:, None] - _NEAR_LIMIT_PU

    def behind(is_at_voltage_limit: Array, is_full_edge: Array) -> Array:
        leads_to_limit = tree.subtree_sums(sum_rows_by(tree.node_of_bus, 1.0 * is_at_voltage_limit, tree.size)) > 0
        is_limiting = is_full_edge | (leads_to_limit & (tree.impedance.real > 0)[:, None])
        return tree.path_sums(1.0 * is_limiting) > 0

    return np.array([behind(is_low, is_full & (exports <= 0)), behind(is_high, is_full & (exports > 0))])
