"""The paper's single-level mixed-integer cone program (4), in Pyomo: the `misocp` method."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.market.auction import Auction, Clearing, UpperProblem
from voltshare.market.baselines.pyomo_network import add_network, add_objective, new_model
from voltshare.market.baselines.pyomo_solve import solve_checked, values_kw
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.curves import PriceRange
from voltshare.market.options import Options
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.upper.clear import conclude


def misocp_model(
    feeder: Feeder, markets: Markets, prosumers: Prosumers, options: Options | None = None, *, exact: bool = False
) -> Any:
    """The Pyomo model, to solve or extend. `exact=True` holds the cones at equality.

    `model.shared[i]` and `model.injection[i]` are X and P in units of `model.base_kva`, `model.loss_kw` is the loss,
    and the block `model.grid` holds the network.
    """
    return _build(UpperProblem(Auction(feeder, markets, options or Options(), build_curves(markets, prosumers))), exact)


def _build(problem: UpperProblem, exact: bool) -> Any:
    model = new_model(problem.grid, "two-layer market")
    add_network(model, problem.grid, exact)
    base = model.base_kva
    corners = [_corners(problem, i) for i in model.markets]
    # Each market fills its pieces in order: a piece may start only once the one before it is full.
    model.pieces = pyo.Set(initialize=[(i, k) for i in model.markets for k in range(len(corners[i][0]) - 1)], dimen=2)
    model.joints = pyo.Set(initialize=[(i, k) for i, k in model.pieces if k > 0], dimen=2)
    model.fill = pyo.Var(model.pieces, bounds=(0, 1))
    model.started = pyo.Var(model.joints, within=pyo.Binary)
    model.after_previous = pyo.Constraint(model.joints, rule=lambda m, i, k: m.started[i, k] <= m.fill[i, k - 1])
    model.only_if_started = pyo.Constraint(model.joints, rule=lambda m, i, k: m.fill[i, k] <= m.started[i, k])

    def along(i: int, values: Array) -> Any:
        steps = enumerate((np.diff(values) / base).tolist())
        return float(values[0]) / base + pyo.quicksum(step * model.fill[i, k] for k, step in steps if step)

    model.on_shared = pyo.Constraint(model.markets, rule=lambda m, i: m.shared[i] == along(i, corners[i][0]))
    model.on_curve = pyo.Constraint(model.markets, rule=lambda m, i: m.injection[i] == along(i, corners[i][1]))
    cost_terms = []
    if problem.per_cost:
        for i, (_, _, cost, sag) in enumerate(corners):
            bows = [(model.fill[i, k], depth) for k, depth in enumerate((sag / base).tolist()) if depth]
            cost_terms += [along(i, cost), *(depth * (fill**2 - fill) for fill, depth in bows)]
    add_objective(model, problem.grid, (problem.per_loss_kw, problem.per_cost), cost_terms)
    return model


def _corners(problem: UpperProblem, market: int) -> tuple[Array, Array, Array, Array]:
    """X, P and R at the corners of a market's curve within the band, and how far R bows below each chord."""
    curve = problem.curves.of_market(market)
    pieces = curve.pieces(PriceRange(*(end[[market]] for end in problem.placement.window)))
    moves = curve.shared_slope[pieces.entry] > 0
    entry, left, right = pieces.entry[moves], pieces.left[moves], pieces.right[moves]
    sag = curve.cost_curvature[entry] * (right - left) ** 2 / 2
    slope = curve.injection_slope[entry] / curve.shared_slope[entry]
    ends_straight_run = np.append(np.diff(slope) != 0, True)[: len(entry)] | bool(problem.per_cost)
    prices = np.append(pieces.left[0], right[ends_straight_run])
    return *curve.at(prices, np.zeros(len(prices), dtype=int)), sag[ends_straight_run]


def clear_misocp(auction: Auction) -> Clearing:
    problem = UpperProblem(auction)

    def read(model: Any, deadline: float) -> tuple[Array, Array, float]:
        price, kept = problem.placement.for_injection(values_kw(model, model.injection))
        price = price if kept else problem.placement.for_shared(values_kw(model, model.shared))
        points = problem.curves.at(price)
        return price, points.injection, float(points.cost.sum())

    attempt = solve_checked(auction, problem.grid, lambda exact: _build(problem, exact), read)
    if attempt.best is None:
        return attempt.without_clearing(auction)
    return conclude(problem, attempt.best, attempt.bound, attempt.notes, attempt.statistics)
