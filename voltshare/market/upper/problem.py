"""The U-ESM's single-level problem, the paper's (4): a feeder, the markets' curves on it, and an objective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.grid.controls import Controls
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.problem_data import OpfSolution
from voltshare.grid.opf.scaling import loss_scale_kw, power_bases
from voltshare.grid.powerflow.backward_forward_sweep import OVERLOAD_WEIGHT, PowerFlow, solve_controlled_flow
from voltshare.market.clearing_result import Clearing
from voltshare.market.local.curves import BestResponseCurves
from voltshare.market.options import Options
from voltshare.market.participants import Connections, Markets
from voltshare.market.upper.primal_recovery import PrimalRecovery, finite_price_range

_BOUND_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Incumbent:
    """A solution with every market on its true curve: its objective, sharing prices, controls and power flow."""

    value: float
    price: Array
    solution: OpfSolution
    flow: PowerFlow
    is_cheapest_on_flats: bool = False  # whether `prices_for_injection` gave these prices for these injections

    def adjust_bound(self, bound: float) -> float:
        """Return `bound`, lowered by what this point may gain from passing the limits within the check's tolerance."""
        multipliers = self.solution.limit_multipliers
        if bound <= self.value or multipliers is None:
            return bound
        sensitivity = np.abs(multipliers.per_squared_pu).sum() + multipliers.per_squared_loading.sum() / OVERLOAD_WEIGHT
        return max(bound - 2 * sensitivity * 2 * self.flow.violation, self.value)  # twice the first-order estimate


def relative_gap(value: float, bound: float, floor: float) -> float:
    """Return how far `value` lies above `bound`, relative to its own size or to `floor` if that is larger."""
    return max(value - bound, 0) / max(abs(value), floor)


def reported_bound(value: float, bound: float, floor: float) -> tuple[float | None, float | None]:
    """Return the bound and gap to report, or None for both if there is no bound.

    A bound that is above the value by more than rounding error is kept, so that the check fails.
    """
    if bound == -np.inf:
        return None, None
    is_within_rounding = relative_gap(bound, value, floor) <= _BOUND_TOLERANCE
    return (min(bound, value) if is_within_rounding else bound), relative_gap(value, bound, floor)


def connection_buses(feeder: Feeder, connections: Connections) -> Array:
    """Return the position of each connection's bus among the feeder's buses."""
    return feeder.bus_names.positions(connections.bus, "Prosumers.bus" if connections.is_multi_bus else "Markets.bus")


class MarketGrid:
    """A feeder with markets on it, and scales for its flows, loss and cost. Injections are by connection."""

    def __init__(self, feeder: Feeder, markets: Markets, connections: Connections, max_kw: Array) -> None:
        self.feeder, self.markets, self.connections = feeder, markets, connections
        self.node, self._max_kw = feeder.tree.node_of_bus[connection_buses(feeder, connections)], max_kw

    @cached_property
    def max_injection_kw(self) -> Array:
        """The most power that the markets can inject or draw at each node."""
        return self.sum_by_node(self._max_kw)

    @cached_property
    def cost_scale(self) -> float:
        """The cost per hour of the largest injections at the tariffs, as a scale for the objective."""
        tariff = np.maximum(np.abs(self.markets.buy_price), np.abs(self.markets.capped_sell_price))
        return float(self._max_kw @ tariff[self.connections.market]) or 1.0

    @cached_property
    def base_kva(self) -> Array:
        """The power base of each edge: the power that could plausibly flow through it."""
        return power_bases(self.feeder, self.max_injection_kw)

    @cached_property
    def loss_scale_kw(self) -> float:
        """The loss if every edge carried its power base, as a scale for the objective."""
        return loss_scale_kw(self.feeder, self.base_kva)

    def sum_by_node(self, by_connection: Array) -> Array:
        """Sum the connections' values over each node. A batch gives one row for each step."""
        steps = self.markets.steps
        return sum_by(steps.first_step(self.node), steps.as_rows(by_connection), self.feeder.tree.size)

    def power_flow(self, injection_kw: Array, controls: Controls) -> PowerFlow | None:
        """Solve the AC power flow for these injections and controls. Return None if it has no solution."""
        return solve_controlled_flow(self.feeder, self.sum_by_node(injection_kw), controls)

    def objective_scale(self, loss_weight: float, cost_weight: float) -> float:
        """Return the scale of an objective with these weights on loss and on resource cost."""
        return loss_weight * self.loss_scale_kw + cost_weight * self.cost_scale

    def gap_floor(self, loss_weight: float, cost_weight: float) -> float:
        """Return the least denominator of a relative gap. A solver cannot resolve a fraction of a smaller objective."""
        return 1e-5 * loss_weight * self.loss_scale_kw + 1e-3 * cost_weight * self.cost_scale

    def make_clearing(
        self, price: Array, shared_kw: Array, injection_kw: Array, solution: OpfSolution | None, **details: Any
    ) -> Clearing:
        """Return the clearing at these sharing prices. Without a solution, the controls have their default settings."""
        controls = solution.controls if solution else self.feeder.default_controls
        return Clearing(
            "cleared",
            price + self.markets.elasticity * shared_kw,
            price,
            shared_kw,
            self.connections.by_market(injection_kw),
            self.feeder.support_by_bus(controls.support_kvar),
            cone_gap=solution.cone_gap if solution else None,
            controls=controls,
            connection_kw=injection_kw,
            limit_multipliers=solution.limit_multipliers if solution else None,
            **details,
        )


class UpperProblem:
    """The U-ESM's problem: minimise weighted waste (loss plus weighted relief) and resource cost over the curves."""

    def __init__(self, feeder: Feeder, markets: Markets, options: Options, curves: BestResponseCurves) -> None:
        self.feeder, self.markets, self.options, self.curves = feeder, markets, options, curves
        self.recovery = PrimalRecovery(
            curves, markets.elasticity, finite_price_range(curves, markets, options.price_margin)
        )
        self.loss_weight, self.cost_weight = options.objective_weights(markets)

    @cached_property
    def grid(self) -> MarketGrid:
        """The feeder with the markets on it, scaled for their range of injections."""
        max_kw = np.abs(self.recovery.injection_range).max(axis=0)
        return MarketGrid(self.feeder, self.markets, self.curves.connections, max_kw)

    def prices_to_announce(self, price: Array) -> Array:
        """Return the prices to announce, chosen by `Options.price_ties` among those that give the same dispatch."""
        return (
            self.recovery.nearest_prices(price)
            if self.options.price_ties == "nearest"
            else self.recovery.middle_prices(price)
        )

    def clearing_at(self, price: Array, solution: OpfSolution | None, **details: Any) -> Clearing:
        """Return the clearing at these sharing prices, with X and P from the curves and the controls of `solution`."""
        return self.grid.make_clearing(
            price, self.curves.evaluate(price).shared, self.curves.injections(price), solution, **details
        )
