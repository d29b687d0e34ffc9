"""Price the feeder's losses and limits in the day-ahead auction, and find the network charge at each bus.

The program of `network_constraints.py` gets the cost of losses, expanded around the latest schedule's AC power flow:

    loss price * (sum over nodes of marginal loss * injection + sum over edges of r (F - latest F)^2 / V^2)

The charge is the multiplier of a node's power balance, less its marginal loss cost. So it is what one more injected kWh
saves in losses, congestion and voltage. The first rounds move the expansion and the limits' bounds to each new
schedule, so that a limit has a price only where it binds on the AC equations. Later rounds only tighten the bounds.

An auction may leave the devices just the energy that fits a limit in the next auction's periods. That auction finds a
slightly different bound, and would price a tiny shortage as a missed deadline, or a tiny surplus at 0. So a bound that
the previous auction priced may move by a part of its safety margin, at that price.

Solar that cannot respond to a charge may be curtailed, at the cost of what it would have earned. Where that or the
program's penalty holds a limit, the charge would be a price that nobody has responded to. A last round therefore takes
the relief that is needed as given. The dearest response that prosumers do make then sets the charge.
"""

import numpy as np

from voltshare.arrays import Array, sum_by, sum_rows_by
from voltshare.devices.scheduling.horizon_data import HorizonData, NetworkHorizon
from voltshare.devices.scheduling.network_constraints import Bounds, NetworkConstraints
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QpSolution, QuadraticProgram
from voltshare.devices.scheduling.trade_constraints import pay_for_injections
from voltshare.grid.powerflow.headroom import HeadroomAtBestControls
from voltshare.grid.powerflow.sensitivities import loss_sensitivity

_MAX_EXPANSIONS = 7
_MAX_LOSSY_EDGES = 40  # only so many edges get the quadratic term, as each makes the program slower
_LOSS_TOLERANCE = 2e-3  # as a share of the highest tariff: the error in a charge for losses that ends the rounds
_MIN_LOSS_PRICE = 1e-2  # as a share of the highest tariff; at a price of 0 or less the program would not be convex
_MAX_MARGINAL_LOSS = 0.5  # more occurs only where the power flow has no solution
# Both of these are shares of a limit's safety margin. The flexibility covers the errors of two auctions.
_BOUND_TOLERANCE = 0.25  # the error in a bound that ends the rounds
_BOUND_FLEXIBILITY = 0.7  # how far a bound may move at the previous auction's price
_FLEXIBILITY_SLOPE = 5e-3  # as a share of the highest tariff: the rise in that price, which spreads the move over time
_MIN_LIMIT_PRICE = 1e-6  # as a share of the highest tariff; a lower multiplier is the solver's rounding
_SLACK_TOLERANCE, _EXTRA_RELIEF = 1e-6, 1e-4  # as shares of the largest power at a node


class _PricedBounds(Bounds):
    """Bounds that may move a little at their `earlier_price`, which is by node and period.

    The price of an upper bound is positive, and that of a lower bound is negative.
    """

    def __init__(self, margin: Array, earlier_price: Array, price_scale: float) -> None:
        super().__init__(margin, earlier_price.shape[1])
        self._earlier_price, self._price_scale = earlier_price, price_scale
        self._edges, self._bounded, self._unit = np.zeros(0, int), np.zeros((0, earlier_price.shape[1]), int), 1.0

    def variables(self, program: QuadraticProgram, edges: Array, unit: float = 1.0) -> Array:
        """Add a variable for each edge and period. With an earlier price, it is a bounded part plus a priced move."""
        self._edges, self._bounded, self._unit = edges, super().variables(program, edges, unit), unit
        columns, price = self._bounded.copy(), self._earlier_price[edges] * unit
        is_priced = price != 0
        max_move = _BOUND_FLEXIBILITY * np.broadcast_to(self.margin[edges], price.shape)[is_priced] / unit
        curvature = _FLEXIBILITY_SLOPE * self._price_scale / max_move
        move = program.add_variables(max_move, price[is_priced], curvature, lower=-max_move)
        columns[is_priced] = program.add_variables(np.full(len(move), np.inf), lower=-np.inf)
        rows = program.add_equations(np.zeros(len(move)))
        program.add_terms(rows, columns[is_priced], 1)
        program.add_terms(rows, self._bounded[is_priced], -1)
        program.add_terms(rows, move, -1)
        return columns

    def prices(self, solution: QpSolution) -> Array:
        """Return the bounds' multipliers by node and period, in a solution of the latest program."""
        prices, gain = np.zeros(self._earlier_price.shape), solution.gain[self._bounded]
        prices[self._edges] = np.where(np.abs(gain) > _MIN_LIMIT_PRICE * self._price_scale, gain / self._unit, 0)
        return prices


class PricedNetwork(NetworkConstraints):
    """The feeder's limits and losses in the auction.

    `flexible_kw` is the power that each prosumer can move. `earlier_prices` are the previous auction's `limit_prices`
    for these periods.
    """

    flow: _PricedBounds
    drop: _PricedBounds

    def __init__(
        self, horizon: HorizonData, grid: NetworkHorizon, firm_periods: int, flexible_kw: Array, earlier_prices: Array
    ) -> None:
        # The later periods must hold the limits too, as their prices decide what the firm periods leave for them.
        super().__init__(horizon, grid, horizon.periods.length)
        self.flow = _PricedBounds(self.flow.margin[:, 0], earlier_prices[0], horizon.price_scale)
        self.drop = _PricedBounds(self.drop.margin[:, 0], earlier_prices[1], horizon.price_scale)
        self.headroom = HeadroomAtBestControls(grid.feeder, grid.slack_pu)
        self._firm_periods, self._expansions = firm_periods, 0
        # Cheap curtailment must not pay through the losses, so those then get flows of their own that leave it out.
        self._may_curtail = bool(grid.curtailable_kw.any())
        self._loss_price = np.maximum(grid.loss_price, _MIN_LOSS_PRICE * horizon.price_scale)
        self.relief_kw = np.zeros(self.idle_kva.shape)  # the injection that the operator is expected to add, by node

        node_kw = sum_by(grid.node, flexible_kw, self.tree.size)
        self._power_scale_kw = max(np.abs(self.idle_kva).max(), node_kw.max()) or 1.0
        weight = self.tree.impedance.real * self.tree.subtree_sums(node_kw) ** 2
        self._monitor(weight > np.sort(weight)[-_MAX_LOSSY_EDGES - 1 :][0])
        # With all offers at their minimum the feeder may be far past its limits, so start where no active power flows.
        self._expand_at(-self.idle_kva.real, -self.idle_kva.real)

    def add_to(self, program: QuadraticProgram, injections: list[InjectionVariables]) -> None:
        """Add the feeder's limits and the cost of its losses."""
        super().add_to(program, injections)
        self._in_latest_program = self._edges, self.monitored_node, self._loss_cost  # a revision replaces these
        curvature, flow, self._price_rows = self._curvature[self._edges], self._flow_columns, [self._flow_rows]
        if self._may_curtail:
            flow = program.add_variables(np.full(flow.shape, np.inf), lower=-np.inf)
            self._price_rows.append(self._add_flow_equations(program, flow, injections))
        program.add_costs(flow, -curvature * self._latest_flow[self._edges], curvature)
        pay_for_injections(program, injections, -self._loss_cost[self.grid.node])
        if self.relief_kw.any():
            relief_kw = self.relief_kw[self._edges]
            program.add_terms(self._flow_rows, program.add_variables(relief_kw, lower=relief_kw), 1)

    def charges(self, solution: QpSolution) -> Array:
        """Return the network charge by prosumer and period, in a solution of the latest program."""
        edges, monitored_node, loss_cost = self._in_latest_program
        multiplier = np.zeros(self.idle_kva.shape)
        multiplier[edges] = sum(solution.price[rows] for rows in self._price_rows)
        return (multiplier[monitored_node] - loss_cost)[self.grid.node] + 0.0

    def limit_prices(self, solution: QpSolution) -> Array:
        """Return the multipliers of the bounds on flows and then on voltage drops, by node and period."""
        return np.array([self.flow.prices(solution), self.drop.prices(solution)])

    def revise(self, solution: QpSolution, scheduled_kw: Array) -> bool:
        """Check a solution by an AC power flow, and return whether the program had to be revised."""
        if self._expansions == _MAX_EXPANSIONS or self.relief_kw.any():
            return super().revise(solution, scheduled_kw)
        injected_kw = loss_basis_kw = self._injected_kw(solution, scheduled_kw)
        if self._may_curtail:
            loss_basis_kw = sum_rows_by(self.grid.node, scheduled_kw, self.tree.size)
        if is_misjudged := self._misjudges_limits(injected_kw) or self._misjudges_losses(injected_kw, loss_basis_kw):
            self._expand_at(injected_kw, loss_basis_kw)
        return is_misjudged

    def _injected_kw(self, solution: QpSolution, scheduled_kw: Array) -> Array:
        return super()._injected_kw(solution, scheduled_kw) + self.relief_kw

    def grant_relief(self, solution: QpSolution) -> bool:
        """Take what a solution needs of the slack variables as given, and return whether it needs any.

        A little more is granted, or any charge from the dearest response up to the penalty would be a multiplier.
        """
        if self._slacks is None:
            return False
        curtailed_kw, excess_injection_kw, excess_demand_kw = solution.value[np.array(self._slacks)]
        needed_kw = excess_demand_kw - excess_injection_kw - curtailed_kw
        is_needed = np.abs(needed_kw) > _SLACK_TOLERANCE * self._power_scale_kw
        self.relief_kw[self._edges] += is_needed * (
            needed_kw + np.sign(needed_kw) * _EXTRA_RELIEF * self._power_scale_kw
        )
        return bool(is_needed.any())

    def _misjudges_limits(self, injected_kw: Array) -> bool:
        """Return whether the schedule is near a bound or a limit that the AC power flow puts elsewhere."""
        all_margins = self.headroom.margins(self.idle_kva + injected_kw)
        values = self._flow_and_drop(injected_kw)
        for bounds, value, margins in zip((self.flow, self.drop), values, all_margins, strict=True):
            to_bound = np.where(self.is_monitored[:, None], [bounds.upper - value, value - bounds.lower], np.inf)
            to_right_bound = margins - bounds.margin  # the AC headroom, less the safety margin
            modelled, actual = np.minimum([to_bound, to_right_bound], bounds.margin)  # a larger distance is no matter
            is_wrong = np.abs(modelled - actual) > _BOUND_TOLERANCE * bounds.margin
            if (is_wrong & (np.minimum(modelled, actual) < _BOUND_TOLERANCE * bounds.margin)).any():
                return True
        return False

    def _misjudges_losses(self, injected_kw: Array, loss_basis_kw: Array) -> bool:
        """Return whether the expansion's marginal loss costs are too far from the AC power flow's."""
        moved_kw = (self._flow_and_drop(loss_basis_kw)[0] - self._latest_flow) * self.is_monitored[:, None]
        error = self._loss_terms(injected_kw)[0] - self._loss_cost + self.tree.path_sums(self._curvature * moved_kw)
        largest = np.abs(error[self.grid.node, : self._firm_periods]).max()
        return bool(largest > _LOSS_TOLERANCE * self.horizon.price_scale)

    def _loss_terms(self, injected_kw: Array) -> tuple[Array, Array]:
        """Return the marginal cost of losses at each node, and their curvature on each edge, by period."""
        flows = self.headroom.power_flows(self.idle_kva + injected_kw)
        with np.errstate(all="ignore"):
            marginal_loss = np.nan_to_num(loss_sensitivity(flows).T).clip(-_MAX_MARGINAL_LOSS, _MAX_MARGINAL_LOSS)
        resistance = self.tree.impedance.real.clip(min=0)[:, None]
        return self._loss_price * marginal_loss, self._loss_price * 2 * resistance / np.abs(flows.voltage.T) ** 2

    def _expand_at(self, injected_kw: Array, loss_basis_kw: Array) -> None:
        """Expand the losses and set the bounds around these injections. Monitor each limit that they reach.

        `loss_basis_kw` is the part of them that the losses' quadratic term sees.
        """
        self._expansions += 1
        self._loss_cost, self._curvature = self._loss_terms(injected_kw)
        self._latest_flow, values = self._flow_and_drop(loss_basis_kw)[0], self._flow_and_drop(injected_kw)
        all_margins = self.headroom.margins(self.idle_kva + injected_kw)
        for bounds, value, margins in zip((self.flow, self.drop), values, all_margins, strict=True):
            bounds.relax()
            bounds.tighten(value, margins, np.ones(margins.shape, bool))
            self._monitor((margins < (1 + _BOUND_TOLERANCE) * bounds.margin).sum(axis=(0, 2)) > 0)
