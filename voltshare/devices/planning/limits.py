"""The feeder's limits in a plan, linearised, and added only where the plan would break them.

The linear model has no losses. With F the further power that the plan draws through an edge, beyond the state with
devices at rest, and D the further fall in half the squared voltage,

    F = sum of F below - power that the plan injects at the node        D = D at the parent + r F

Only watched edges are in it: those on the way to a limit that some plan broke. All else hangs on its nearest watched
node. An AC power flow gives the room that F and D have, first at rest and then at each plan that still breaks a limit.
So losses and reactive power are in the bounds, and those only tighten.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_rows_by
from voltshare.devices.planning.outlook import GridOutlook, Outlook
from voltshare.devices.planning.parts import FLATTENING
from voltshare.devices.planning.program import Injection, Program, Solution
from voltshare.grid.headroom import Headroom

_MARGIN = 1e-3  # of a rating, or of the voltage's leeway: the plan aims this far inside
_LATER_MARGINS = 10  # how many of them a period may miss by, if it will be planned again
_EXCESS = 100.0  # times the highest tariff, for a kW that nothing in the plan can keep within the limits


class _Relief(NamedTuple):
    """Columns, by watched edge and period."""

    curtailed: Array
    too_much: Array
    too_little: Array


class _Limit:
    """One kind of limit, on F or on D. `ceilings` holds the most, then minus the least, each by node and period."""

    def __init__(self, margin: Array, periods: int) -> None:
        self.margin = margin[:, None]
        self.ceilings = np.full((2, len(margin), periods), np.inf)
        self.is_held = False


class Limits:
    """`firm_periods` are those that will be carried out as planned."""

    def __init__(self, outlook: Outlook, grid: GridOutlook, firm_periods: int) -> None:
        self.outlook, self.grid, self.tree = outlook, grid, grid.feeder.tree
        self.headroom = Headroom(grid.feeder)
        self.resting_kva = grid.fixed_kva + sum_rows_by(grid.node, outlook.surplus_kw, self.tree.size)
        self.allowed_margins = np.where(np.arange(outlook.periods) < firm_periods, 0, _LATER_MARGINS)
        self.flow = _Limit(_MARGIN * np.nan_to_num(self.headroom.rating_kva, posinf=0), outlook.periods)
        self.drop = _Limit(_MARGIN * self.headroom.leeway, outlook.periods)
        self.is_watched = np.zeros(self.tree.size, bool)
        self.place = self.tree.root  # by node: the nearest watched node on the way to its slack bus, or else that
        self._relief: _Relief | None = None

    @property
    def _edges(self) -> Array:
        return np.flatnonzero(self.is_watched)

    @cached_property
    def _curtailable_kw(self) -> Array:
        return sum_rows_by(self.grid.node, self.grid.curtailable_kw, self.tree.size)

    def add_to(self, program: Program, injections: list[Injection]) -> None:
        if not self.is_watched.any():
            return
        edges, row_of = self._edges, np.cumsum(self.is_watched) - 1
        inner = np.flatnonzero(self.is_watched[self.tree.parent[edges]])
        above = row_of[self.tree.parent[edges[inner]]]
        most, least = self.flow.ceilings[:, edges]
        flow, rows = program.variables(most, lower=-least), program.equations(np.zeros(most.shape))
        program.add(rows, flow, 1)
        program.add(rows[above], flow[inner], -1)
        for injection in injections:
            place = self.place[self.grid.node[injection.prosumer]]
            seen = self.is_watched[place]
            program.add(rows[row_of[place[seen]], injection.period[seen]], injection.column[seen], injection.sign)
        self._relief = self._add_relief(program, rows)
        if self.drop.is_held:
            resistance = self.tree.impedance.real
            unit = self.tree.path_sums(resistance)[edges].max()  # puts D in kW, like every other variable
            most, least = self.drop.ceilings[:, edges] / unit
            drop, rows = program.variables(most, lower=-least), program.equations(np.zeros(most.shape))
            program.add(rows, drop, 1)
            program.add(rows[inner], drop[above], -1)
            program.add(rows, flow, -resistance[edges, None] / unit)

    def _add_relief(self, program: Program, rows: Array) -> _Relief:
        """A curtailed kW costs what it would have earned. At any more, batteries would burn it in their losses."""
        scale, unbounded = self.outlook.price_scale, np.full(rows.shape, np.inf)
        curtailable_kw = sum_rows_by(self.place, self._curtailable_kw, self.tree.size)[self._edges]
        relief = _Relief(
            program.variables(curtailable_kw, self.outlook.sell_price.max(axis=0).clip(min=0) + 5 * FLATTENING * scale),
            program.variables(unbounded, _EXCESS * scale),
            program.variables(unbounded, _EXCESS * scale),
        )
        for columns, sign in zip(relief, (-1, -1, 1), strict=True):
            program.add(rows, columns, sign)
        return relief

    def tighten_to(self, solution: Solution, planned_kw: Array) -> bool:
        """Whether the plan, with these injections by prosumer and period, breaks a limit that is now held more tightly.

        Voltages wait until the currents hold. Where they then hold too, the plan is just that of GS-NVC.
        """
        injected_kw = sum_rows_by(self.grid.node, planned_kw, self.tree.size) + self._relieved_kw(solution)
        room = self.headroom.at(self.resting_kva + injected_kw)
        flow = -self.tree.subtree_sums(injected_kw)
        if self._tighten(self.flow, flow, room.flow_kw, "flow_kw"):
            return True
        return self._tighten(
            self.drop, self.tree.path_sums(self.tree.impedance.real[:, None] * flow), room.drop, "drop"
        )

    def _relieved_kw(self, solution: Solution) -> Array:
        """By node. All solar that hangs on a watched node loses the same share."""
        curtailed_kw, relieved_kw = np.zeros((2, *self.resting_kva.shape))
        if (relief := self._relief) is None:
            return relieved_kw
        curtailed_kw[self._edges] = solution.value[relief.curtailed]
        relieved_kw[self._edges] = solution.value[relief.too_little] - solution.value[relief.too_much]
        share = curtailed_kw / np.maximum(sum_rows_by(self.place, self._curtailable_kw, self.tree.size), 1e-300)
        return relieved_kw - share[self.place] * self._curtailable_kw

    def _tighten(self, limit: _Limit, value: Array, room: Array, kind: str) -> bool:
        is_broken = room < -self.allowed_margins * limit.margin
        if not is_broken.any():
            return False
        if limit.is_held:
            from_here = np.array([value, -value]) + room - limit.margin
            limit.ceilings = np.where(is_broken, np.minimum(limit.ceilings, from_here), limit.ceilings)
        else:  # a plan that knew no limit may be far from any state of the feeder, so start from rest
            limit.ceilings = getattr(self.headroom.at(self.resting_kva), kind) - limit.margin
            limit.is_held = True
        most, least = limit.ceilings
        limit.ceilings = limit.ceilings - np.minimum(most + least, 0) / 2  # the two sides may meet, but not cross
        self._watch(is_broken.sum(axis=(0, 2)) > 0)
        return True

    def _watch(self, nodes: Array) -> None:
        tree = self.tree
        self.is_watched = (tree.subtree_sums(self.is_watched | nodes) > 0) & (tree.parent >= 0)
        self.place = tree.root.copy()
        for node in self._edges:  # in depth-first order, so a deeper one overrides
            self.place[node : tree.end[node]] = node
