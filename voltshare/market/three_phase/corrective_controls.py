"""Optimise the operator's controls again on the three-phase power flow, once prices have fixed the injections.

The objective is the waste: loss plus weighted relief. Relief is decided by node and phase here, so a home on phase a is
not curtailed for its neighbour's voltage on phase b. Load is shed only if nothing else makes the step secure.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import block_array, csr_array, hstack

from voltshare.arrays import Array
from voltshare.grid.controls import Controls, RemedialAction, RemedialActions
from voltshare.grid.feeder import Feeder
from voltshare.grid.three_phase.connection_points import ConnectionPoints
from voltshare.grid.three_phase.optimal_controls import (
    ControlVariables,
    OperatingPoint,
    SearchEffort,
    optimise_controls,
)
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.options import Options

MAX_CONTROL_VARIABLES = 150  # for one kind of control; beyond that, neighbouring nodes share a variable
_IMPROVEMENT_RATIO = 1 - 1e-4
# No new candidate is tried after so many SQP iterations. A count, unlike a time, gives the same result on any machine.
_ITERATIONS_IF_SECURE, _ITERATIONS_IF_INSECURE = 60, 200
_SHORTEST_LIMIT_S = 1e-3
_UNLIMITED_KVAR = 1e7  # a finite value for reactive support that has no limit


@dataclass(frozen=True, eq=False)
class DispatchedClearing:
    """A clearing with the prosumers' response, before relief: `offer_kw` by offer, and `injection_kw` by prosumer."""

    clearing: Clearing
    supply: ProsumerSupply
    offer_kw: Array
    injection_kw: Array

    def delivered_power(self, feeder: Feeder) -> DeliveredPower:
        """Return the power that reaches this feeder, after the clearing's controls are applied."""
        return DeliveredPower.from_offer_powers(feeder, self.clearing, self.supply, self.offer_kw, self.injection_kw)


class RedispatchDirections(NamedTuple):
    """Additional variables, each from 0 to 1, that change the prosumers' injections."""

    kw: csr_array  # prosumers by variables: the change in injection as each goes from 0 to 1
    position: Array  # the present value of each variable
    waste_kw: Array  # the objective's coefficient of each variable
    balance: Array  # the row of an equality: its product with the variables must not change


class ControlSearch:
    """The optimisation of the controls for the candidates of one clearing.

    Candidates differ little, so each optimisation starts from the last secure controls. They all share the clearing's
    time limit, and its limit on iterations.
    """

    def __init__(self, feeder: Feeder, options: Options) -> None:
        self.feeder, self.options = feeder, options
        self.effort = SearchEffort(time.monotonic() + (options.time_limit_s or np.inf))
        self._last_secure: tuple[Array, Controls] | None = None

    def may_continue(self, is_secure: bool) -> bool:
        """Return whether another candidate may be tried, given whether the best one so far is secure."""
        allowed = _ITERATIONS_IF_SECURE if is_secure else _ITERATIONS_IF_INSECURE
        return self.effort.iterations < allowed and self.effort.has_time()

    @property
    def remaining_options(self) -> Options:
        """The options with the time that is left as their limit, for a clearing on the balanced model."""
        if self.options.time_limit_s is None:
            return self.options
        return replace(self.options, time_limit_s=max(self.effort.deadline - time.monotonic(), _SHORTEST_LIMIT_S))

    def with_secure_controls(self, dispatched: DispatchedClearing) -> tuple[Clearing, DeliveredPower]:
        """Return the clearing with the controls of least waste, or else of least violation, and its delivered power.

        If the clearing's own controls do as well, the same object is returned.
        """
        delivered = dispatched.delivered_power(self.feeder)
        phases, relief_kw = delivered.phases, delivered.waste_kw(0.0, self.options)
        if phases and phases.is_secure and not relief_kw:
            return dispatched.clearing, delivered
        no_redispatch = RedispatchDirections(csr_array((len(dispatched.injection_kw), 0)), *np.zeros((3, 0)))
        layout, point = self._optimise(dispatched, no_redispatch)
        if point is None or not len(point.x):
            return dispatched.clearing, delivered
        if phases and phases.is_secure:
            is_better = point.flow.is_secure and point.waste_kw < _IMPROVEMENT_RATIO * (phases.loss_kw + relief_kw)
            if not is_better:
                return dispatched.clearing, delivered
        support_kvar, controls = layout.controls_at(point.x)
        clearing = replace(
            dispatched.clearing, support_kvar=support_kvar, controls=controls, limit_multipliers=None, cone_gap=None
        )
        return clearing, replace(dispatched, clearing=clearing).delivered_power(self.feeder)

    def optimise_redispatch(self, dispatched: DispatchedClearing, redispatch: RedispatchDirections) -> Array | None:
        """Optimise the redispatch with the controls, and return its values. None if no power flow converges."""
        _, point = self._optimise(dispatched, redispatch)
        return point.x[-len(redispatch.position) :] if point else None

    def _optimise(
        self, dispatched: DispatchedClearing, redispatch: RedispatchDirections
    ) -> tuple["_ControlLayout", OperatingPoint | None]:
        """Optimise the controls without load shedding, and again with it if that is allowed and needed.

        If the last secure controls had to shed, the first attempt would very likely fail again, and is left out.
        """
        had_to_shed = bool(self._last_secure and self._last_secure[1].shed_share.any())
        for may_shed in dict.fromkeys((had_to_shed, self.options.shedding)):
            layout = _ControlLayout(self.feeder, dispatched, replace(self.options, shedding=may_shed))
            starts = [layout.variables_for(*self._last_secure)] if self._last_secure else []
            starts = [np.append(start, redispatch.position) for start in (*starts, *layout.cold_starts())]
            point = optimise_controls(layout.terminals, layout.control_variables(redispatch), starts, self.effort)
            if point and point.flow.is_secure:
                self._last_secure = layout.controls_at(point.x)
                break
        return layout, point


class _ControlLayout:
    """The variables, from 0 to 1: shares of the four remedial actions, then of the support and slack ranges."""

    def __init__(self, feeder: Feeder, dispatched: DispatchedClearing, options: Options) -> None:
        supply, tree = dispatched.supply, feeder.tree
        curtailable = CurtailablePower.from_supply(feeder, supply).with_running_solar(supply, dispatched.offer_kw)
        self._feeder, self._prosumer_kva = feeder, dispatched.injection_kw - 1j * curtailable.net_load_kvar
        self._actions: RemedialActions = curtailable.with_devices(
            supply, dispatched.offer_kw, dispatched.offer_kw
        ).actions_by_prosumer(options)
        self.terminals = ConnectionPoints(feeder, curtailable.bus, supply.prosumers.phase)
        node, phase = tree.node_of_bus[curtailable.bus], supply.prosumers.phase
        wiring = np.zeros(len(node), int) if phase is None else pd.factorize(phase)[0]
        self._groups = [self._group_action(action, node, wiring) for action in self._actions]

        low, high = np.clip([feeder.q_min_kvar, feeder.q_max_kvar], -_UNLIMITED_KVAR, _UNLIMITED_KVAR)
        is_free = (low < high) & (tree.parent[tree.node_of_bus] >= 0)
        self._min_kvar = np.where(is_free, low, np.clip(0, low, high))
        self._support = _group_matrix(is_free, tree.node_of_bus, 0 * tree.node_of_bus) * (high - low)[:, None]
        self._min_pu, max_pu = feeder.node_slack_limits
        self._slack = _group_matrix(self._min_pu < max_pu, tree.root, tree.root) * (max_pu - self._min_pu)[:, None]

    def _group_action(self, action: RemedialAction, node: Array, wiring: Array) -> csr_array:
        root = self._feeder.tree.root[node]
        return _group_matrix(action.kva.real != 0, *((root, root) if action.pro_rata else (node, wiring)))

    def control_variables(self, redispatch: RedispatchDirections) -> ControlVariables:
        """Return the effect of each variable on injections, slack voltages and waste. The redispatch comes last."""
        blocks = [block * action.kva[:, None] for block, action in zip(self._groups, self._actions, strict=True)]
        waste_kw = [
            action.weight * abs(block.real).sum(axis=0) for block, action in zip(blocks, self._actions, strict=True)
        ]
        relief, support = hstack(blocks), 1j * csr_array(self._support)[self.terminals.support_bus]
        (nodes, slacks), before_slack = self._slack.shape, relief.shape[1] + support.shape[1]
        added_kva = block_array(
            [[relief, None, csr_array((relief.shape[0], slacks)), redispatch.kw], [None, support, None, None]]
        )
        return ControlVariables(
            self.terminals.terminal_injections(
                self._prosumer_kva - redispatch.kw @ redispatch.position, self._min_kvar
            ),
            self._min_pu,
            csr_array(added_kva),
            csr_array(
                hstack([csr_array((nodes, before_slack)), self._slack, csr_array((nodes, len(redispatch.position)))])
            ),
            np.concatenate([*waste_kw, np.zeros(support.shape[1] + slacks), redispatch.waste_kw]),
            np.append(np.zeros(before_slack + slacks), redispatch.balance),
        )

    def cold_starts(self) -> list[Array]:
        """Return starting points, from no relief to more if the feeder cannot carry that. Other controls are at 0.5."""
        shares, others = sum(block.shape[1] for block in self._groups), self._support.shape[1] + self._slack.shape[1]
        return [np.append(np.full(shares, share), np.full(others, 0.5)) for share in (0.0, 0.5, 0.9)]

    def variables_for(self, support_kvar: Array, controls: Controls) -> Array:
        """Return the values of the variables that come nearest to these controls, whose shares are by prosumer."""
        blocks = [*self._groups, self._support, self._slack]
        targets = [*controls.shares, support_kvar - self._min_kvar, controls.slack_pu - self._min_pu]
        fitted = [(target @ block) / (block * block).sum(axis=0) for block, target in zip(blocks, targets, strict=True)]
        return np.concatenate(fitted).clip(0, 1)

    def controls_at(self, x: Array) -> tuple[Array, Controls]:
        """Return the reactive support by bus, and the controls, for these variables. Any redispatch is left out."""
        feeder, blocks = self._feeder, [*self._groups, self._support, self._slack]
        *split_x, _ = np.split(x, np.cumsum([block.shape[1] for block in blocks]))
        *shares, support, slack = (block @ values for block, values in zip(blocks, split_x, strict=True))
        support_kvar = np.clip(self._min_kvar + support, feeder.q_min_kvar, feeder.q_max_kvar)
        slack_pu = np.clip(self._min_pu + slack, *feeder.node_slack_limits)
        controls = Controls.from_shares(feeder.tree.sum_by_node(support_kvar), shares, slack_pu)
        return support_kvar, replace(controls, by_prosumer=True)


def _group_matrix(is_member: Array, node: Array, kind: Array) -> csr_array:
    """Return a 0/1 matrix of items by groups. A group has one kind and one node, or a few nodes if there are many."""
    members, span = np.flatnonzero(is_member), node.max(initial=0) + 1
    locations, location = np.unique(kind[members] * span + node[members], return_inverse=True)
    per_group = max(
        -(-len(locations) // MAX_CONTROL_VARIABLES), 1
    )  # nodes are in depth-first order, so these are neighbours
    groups, group = np.unique(kind[members] * span + location // per_group, return_inverse=True)
    return csr_array((np.ones(len(members)), (members, group)), shape=(len(is_member), len(groups)))
