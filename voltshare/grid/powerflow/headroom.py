"""Compute a feeder's margins to its voltage and current limits, for many cases at once. Arrays are nodes by cases."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow

_MAX_SWEEPS, _TOLERANCE_PU = 30, 1e-6
_COLLAPSED_PU = 0.5  # where the power flow has no solution, voltages are held here, far beyond any limit
_MIN_VOLTAGE_MARGIN = 0.01
_SLACK_LEVELS, _SUPPORT_SHARES = 21, (0.1, 0.25, 0.5, 0.75, 1.0)
_SUPPORT_DERATING = 0.8  # the share of its linear effect on voltage that counts, as it loads the lines too


class LimitMargins(NamedTuple):
    """The margins to the limits, first for more power drawn, then for more injected. Negative means violated."""

    flow_kw: Array  # in active power through the edge to each node
    voltage_drop: Array  # in half the squared voltage


class Headroom:
    """A feeder's margins to its limits, from power flows with the operator's controls at their default settings.

    The voltage change that those controls could make is added to the voltage margin. `slack_pu` is the slack voltage in
    each case, where it differs between them.
    """

    def __init__(self, feeder: Feeder, slack_pu: Array | None = None) -> None:
        self.feeder, self.tree = feeder, feeder.tree
        self._slack_pu = feeder.default_controls.slack_pu[:, None] if slack_pu is None else slack_pu[None, :]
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
        voltage_margin = self._voltage_margin(np.abs(voltage)) + self._effect_of_controls()[:, :, None]
        return LimitMargins(self._flow_margin(voltage, current), voltage_margin)

    def power_flows(self, injection_kva: Array) -> PowerFlow:
        """Return the power flows behind those margins, as a batch whose leading axis is the case."""
        voltage, current = self._solve_flows(injection_kva)
        return PowerFlow(self.feeder, voltage.T, current.T, -injection_kva.T * (self.tree.parent >= 0))

    def _solve_flows(self, injection_kva: Array, slack_pu: Array | None = None) -> tuple[Array, Array]:
        tree, source = self.tree, self._slack_pu if slack_pu is None else slack_pu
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

    def _effect_of_controls(self) -> Array:
        """Return the margin that the controls could add at each node, to its lower and then to its upper limit."""
        tree, feeder, default = self.tree, self.feeder, self.feeder.default_controls
        # To hold the lower limit the operator raises support and the slack's voltage, and the reverse for the upper.
        support_kvar = np.abs(np.array(feeder.node_support_limits)[::-1] - default.support_kvar).clip(max=1e12)
        by_support = tree.path_sums(tree.impedance.imag.clip(min=0)[:, None] * tree.subtree_sums(support_kvar.T)).T
        by_slack = np.abs(feeder.node_slack_limits[::-1] ** 2 - default.slack_pu**2) / 2
        return _SUPPORT_DERATING * by_support + by_slack

    def _voltage_margin(self, v: Array) -> Array:
        tree = self.tree
        low, high = (np.array(self.feeder.node_voltage_limits) / tree.turns_ratio)[:, :, None]
        margin = np.array([v**2 - low**2, high**2 - v**2]) / 2
        # Active power cannot change a node's voltage if there is no resistance on the path to it.
        is_controllable = tree.path_sums(1.0 * (tree.impedance.real > 0)) > 0
        is_limited = np.array([low > 0, np.isfinite(high)]) & is_controllable[:, None]
        return np.where(is_limited, margin, np.inf)


class HeadroomAtBestControls(Headroom):
    """A feeder's margins at one setting of the operator's controls in each case, so that all of them hold together.

    It tries a few slack voltages, and a few amounts of reactive support at every node alike. It keeps the setting whose
    smallest relative margin is the largest.
    """

    def margins(self, injection_kva: Array) -> LimitMargins:
        """Return the margins at these injections, which must include the background."""
        default, zeros = self.feeder.default_controls, np.zeros(injection_kva.shape)
        best = {"support_kvar": default.support_kvar[:, None] + zeros, "slack_pu": self._slack_pu + zeros}
        margins = self._margins_at(injection_kva, **best)
        for name, setting in self._settings(np.abs(injection_kva).max()):
            trial = self._margins_at(injection_kva, **best | {name: setting[:, None]})
            is_better = self._smallest_share(trial) > self._smallest_share(margins) + _TOLERANCE_PU
            best[name] = np.where(is_better, setting[:, None], best[name])
            margins = LimitMargins(*np.where(is_better, trial, margins))
        return margins

    def _settings(self, largest_kva: float) -> Iterator[tuple[str, Array]]:
        """Yield each control's name with a setting to try, by node. No node gets more support than `largest_kva`."""
        (low_pu, high_pu), (min_kvar, max_kvar) = self.feeder.node_slack_limits, self.feeder.node_support_limits
        if (low_pu < high_pu).any():
            yield from (("slack_pu", level) for level in np.linspace(low_pu, high_pu, _SLACK_LEVELS))
        if (min_kvar < max_kvar).any():
            for most_kvar, share in product(np.clip([min_kvar, max_kvar], -largest_kva, largest_kva), _SUPPORT_SHARES):
                yield "support_kvar", np.clip(share * most_kvar, min_kvar, max_kvar)

    def _margins_at(self, injection_kva: Array, support_kvar: Array, slack_pu: Array) -> LimitMargins:
        voltage, current = self._solve_flows(injection_kva + 1j * support_kvar, slack_pu)
        return LimitMargins(self._flow_margin(voltage, current), self._voltage_margin(np.abs(voltage)))

    def _smallest_share(self, margins: LimitMargins) -> Array:
        """Return each case's smallest margin, as a share of a rating or of a voltage's leeway."""
        scales = np.array([np.nan_to_num(self.rating_kva, posinf=1), self.slack_voltage_margin])
        return (np.array(margins) / scales[:, None, :, None]).min(axis=(0, 1, 2))
