"""Compute a feeder's margins to its voltage and current limits, for many cases at once. Arrays are nodes by cases."""

from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow

_MAX_SWEEPS, _TOLERANCE_PU = 30, 1e-6
_COLLAPSED_PU = 0.5  # where the power flow has no solution, voltages are held here, far beyond any limit
_MIN_VOLTAGE_MARGIN = 0.01
_MAX_KVAR = 1e12  # stands for unlimited support
_SUPPORT_DERATING = 0.8  # the share of its linear effect on voltage that counts, as it loads the lines too


class LimitMargins(NamedTuple):
    """The margins to the limits, first for more power drawn, then for more injected. Negative means violated."""

    flow_kw: Array  # in active power through the edge to each node
    voltage_drop: Array  # in half the squared voltage


class Headroom:
    """A feeder's margins to its limits, from power flows with the operator's controls at their default settings.

    The voltage change that those controls could make is added to the voltage margin. For reactive support that is a
    cautious linear estimate, unless `solves_full_support` asks for further power flows with all of it in use.
    """

    def __init__(self, feeder: Feeder, solves_full_support: bool = False) -> None:
        self.feeder, self.tree = feeder, feeder.tree
        self._solves_full_support = solves_full_support and bool(np.any(feeder.node_support_limits))
        ends = self.tree.terminals
        rating_kva = ends.rating_kva * feeder.max_loading_percent / 100
        rated = np.isfinite(rating_kva) & (ends.edge >= 0) & (ends.current_factor != 0)
        self._edge, per_current = ends.edge[np.nonzero(rated)[1]], ends.current_factor[rated]
        # Express the rating of each branch end as a limit on the series current of its edge.
        self._per_voltage, self._limit = (
            ends.voltage_factor[rated] / per_current,
            rating_kva[rated] / np.abs(per_current),
        )
        self.rating_kva = np.full(self.tree.size, np.inf)  # by edge
        np.minimum.at(self.rating_kva, self._edge, self._limit)
        # By node: the distance from the slack voltage to the nearer voltage limit, in half the squared voltage.
        squared_limits = (np.array(feeder.node_voltage_limits) / self.tree.turns_ratio) ** 2
        self.slack_voltage_margin = (
            np.abs(squared_limits - self.tree.slack_pu**2).min(axis=0).clip(min=_MIN_VOLTAGE_MARGIN) / 2
        )

    def margins(self, injection_kva: Array) -> LimitMargins:
        """Return the margins at these injections, which must include the background."""
        voltage, current = self._solve_flows(injection_kva)
        voltage_margin = self._voltage_margin(np.abs(voltage), _SUPPORT_DERATING)
        if self._solves_full_support:
            for side, support_kvar in enumerate(np.clip(self.feeder.node_support_limits[::-1], -_MAX_KVAR, _MAX_KVAR)):
                supported = np.abs(self._solve_flows(injection_kva + 1j * support_kvar[:, None])[0])
                voltage_margin[side] = np.fmax(voltage_margin[side], self._voltage_margin(supported, 0.0)[side])
        return LimitMargins(self._flow_margin(voltage, current), voltage_margin)

    def power_flows(self, injection_kva: Array) -> PowerFlow:
        """Return the power flows behind those margins, as a batch whose leading axis is the case."""
        voltage, current = self._solve_flows(injection_kva)
        return PowerFlow(self.feeder, voltage.T, current.T, -injection_kva.T * (self.tree.parent >= 0))

    def _solve_flows(self, injection_kva: Array) -> tuple[Array, Array]:
        tree, source = self.tree, self.feeder.default_controls.slack_pu[:, None]
        drawn_kva = -injection_kva * (tree.parent >= 0)[:, None]
        voltage = np.broadcast_to(source.astype(complex), drawn_kva.shape)
        for _ in range(_MAX_SWEEPS):
            current = tree.subtree_sums((drawn_kva / voltage).conj() + tree.shunt[:, None] * voltage)
            previous, voltage = voltage, source - tree.path_sums(tree.impedance[:, None] * current)
            voltage = np.where(voltage.real < _COLLAPSED_PU * source, _COLLAPSED_PU * source, voltage)
            if np.abs(voltage - previous).max() < _TOLERANCE_PU:
                break
        return voltage, current

    def _flow_margin(self, voltage: Array, current: Array) -> Array:
        edge, spare = self._edge, np.full(current.shape, np.inf)
        terminal_current = np.abs(current[edge] + self._per_voltage[:, None] * voltage[self.tree.parent[edge]])
        np.minimum.at(spare, edge, self._limit[:, None] - terminal_current)
        power_kva, max_kva = voltage * current.conj(), np.abs(voltage) * np.maximum(np.abs(current) + spare, 0)
        max_kw = np.sqrt(np.maximum(max_kva**2 - power_kva.imag**2, 0))
        return np.array([max_kw - power_kva.real, max_kw + power_kva.real])

    def _voltage_margin(self, v: Array, support_share: float) -> Array:
        tree, feeder, default = self.tree, self.feeder, self.feeder.default_controls
        low, high = (np.array(feeder.node_voltage_limits) / tree.turns_ratio)[:, :, None]
        # To hold the lower limit the operator raises support and the slack's voltage, and the reverse for the upper.
        support_kvar = np.abs(np.array(feeder.node_support_limits)[::-1] - default.support_kvar).clip(max=_MAX_KVAR)
        by_support = tree.path_sums(tree.impedance.imag.clip(min=0)[:, None] * tree.subtree_sums(support_kvar.T)).T
        by_slack = np.abs(feeder.node_slack_limits[::-1] ** 2 - default.slack_pu**2) / 2
        margin = np.array([v**2 - low**2, high**2 - v**2]) / 2 + (support_share * by_support + by_slack)[:, :, None]
        # Active power cannot change a node's voltage if there is no resistance on the path to it.
        is_controllable = tree.path_sums(1.0 * (tree.impedance.real > 0)) > 0
        is_limited = np.array([low > 0, np.isfinite(high)]) & is_controllable[:, None]
        return np.where(is_limited, margin, np.inf)
