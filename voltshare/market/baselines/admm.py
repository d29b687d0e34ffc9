"""Clear the market by consensus ADMM between the U-ESM and the L-ESMs: the `admm` method.

The U-ESM keeps a copy of each market's X and P that obeys the network and sums X to zero. Each L-ESM answers with
the nearest point of its own curve, which it never reveals. The curves are not convex, so convergence is not assured.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.cone_program import SolverStatus, sparse_entries
from voltshare.grid.opf.problem_data import MarketVariables
from voltshare.market.clearing_input import ClearingInput
from voltshare.market.clearing_result import Clearing
from voltshare.market.local.curves import BestResponseCurves, PriceRange
from voltshare.market.options import Options
from voltshare.market.participants import Connections, Markets
from voltshare.market.upper.fixed_injections import optimise_controls
from voltshare.market.upper.network_models import RelaxedNetwork
from voltshare.market.upper.primal_recovery import PrimalRecovery, price_band
from voltshare.market.upper.problem import MarketGrid

PRIMAL_TOLERANCE, DUAL_TOLERANCE = 1e-4, 1e-3
_INITIAL_PENALTY, _SHARED_WEIGHT, _UPDATE_ROUNDS = 0.1, 1e-3, 10


@dataclass(frozen=True)
class AdmmMessage:
    """A message from the U-ESM to the L-ESMs. `values` has one column for each market, as does the answer."""

    kind: Literal["open", "propose", "allocate"]
    values: Array


class LocalSubproblems:
    """The L-ESMs' subproblems in ADMM."""

    def __init__(self, curves: BestResponseCurves, elasticity: Array, band: PriceRange, cost_weight: float) -> None:
        # An unbounded price band is clipped far beyond anything that a proposal asks for.
        far = 1e4 * (1 + np.abs(curves.shared[curves.start]) + np.abs(curves.shared[curves.stop - 1])) * elasticity
        first, last = curves.price[curves.start], curves.price[curves.stop - 1]
        price_range = PriceRange(*np.where(np.isinf(band), [first - far, last + far], band))
        self.curves, self.cost_weight = curves, cost_weight
        self.recovery, self.segments = PrimalRecovery(curves, elasticity, price_range), curves.segments(price_range)

    def answer(self, message: AdmmMessage) -> Array:
        """Return the markets' answer to a message from the U-ESM.

        To "open", the rows are X and P at the lowest price, at the highest price, and in local balance. Otherwise they
        are X, P and the sharing price: at the subproblem's optimum for "propose", and at the given X for "allocate".
        """
        recovery = self.recovery
        if message.kind == "open":
            alone = self.curves.evaluate(
                self.curves.prices_for("shared", np.zeros(len(self.curves)), recovery.price_range).low
            )
            return np.array([*recovery.lowest[:2], *recovery.highest[:2], *alone[:2]])
        if message.kind == "propose":
            target, penalty = message.values[:2], message.values[2:]
            per_shared, per_injection = -penalty * target
            price, *_ = self.segments.minimise(self.cost_weight, per_shared, per_injection, (penalty[0], penalty[1]))
        else:
            price = recovery.middle_prices(
                self.curves.prices_for("shared", message.values[0], recovery.price_range).low
            )
        return np.array([*self.curves.evaluate(price)[:2], price])


def _coordinate(
    feeder: Feeder, markets: Markets, connections: Connections, options: Options, ask: Callable[[AdmmMessage], Array]
) -> Clearing:
    """Run the U-ESM's side of ADMM. It sees no curve, only the answers that `ask` returns for its messages."""
    deadline, count = time.monotonic() + (options.time_limit_s or np.inf), len(markets)
    lowest, highest, local = ask(AdmmMessage("open", np.zeros((0, count)))).reshape(3, 2, count)
    max_kw = np.maximum(np.abs(lowest[1]), np.abs(highest[1]))
    grid, unit = MarketGrid(feeder, markets, connections, max_kw), max_kw.mean() or 1.0
    loss_weight, cost_weight = options.objective_weights(markets)
    scale = grid.objective_scale(loss_weight, cost_weight)
    network = RelaxedNetwork(grid, loss_weight, cost_weight)
    index = np.arange(count)
    # Loss has no curvature in X. A light penalty on it lets a market leave a flat part, where it would stick.
    penalty = _INITIAL_PENALTY * scale / (count * unit**2) * np.array([[_SHARED_WEIGHT], [1.0]]) * np.ones(count)
    far = 100 * count * unit
    bounds = (np.maximum(lowest, -far).ravel() / unit, np.minimum(highest, far).ravel() / unit)
    layout = (*bounds, sparse_entries((grid.node, count + index, unit)), sparse_entries((0, index, 1)), np.zeros(1))
    multiplier, exchanges, history = np.zeros((2, count)), 1, []
    ending = "reached its round limit"

    for rounds in range(1, options.max_rounds + 1):
        variables = MarketVariables(
            *layout, ((multiplier - penalty * local) * unit).ravel(), (penalty * unit**2).ravel()
        )
        solution = network.solve(variables)
        if solution.status is SolverStatus.INFEASIBLE and rounds == 1:
            note = (
                "No secure clearing exists: the U-ESM's subproblem is infeasible. "
                "Use method best-response for a diagnosis."
            )
            return Clearing(
                "infeasible", notes=(note,), diagnosis={"proved": True, "violations": [], "extra_q_support_kvar": None}
            )
        if solution.status is not SolverStatus.SOLVED:
            ending = "stopped when the U-ESM's solver failed"
            break
        upper, previous = solution.values.reshape(2, count) * unit, local
        local = ask(AdmmMessage("propose", np.vstack([upper + multiplier / penalty, penalty])))[:2]
        exchanges += 1
        multiplier = multiplier + penalty * (upper - local)
        primal = float(np.linalg.norm(upper - local) / (unit * np.sqrt(count)))
        dual = float(
            np.linalg.norm(penalty * (local - previous))
            / max(np.linalg.norm(multiplier), 0.01 * scale / unit / np.sqrt(count))
        )
        history.append((primal, dual))
        if primal <= PRIMAL_TOLERANCE and dual <= DUAL_TOLERANCE:
            shared, injection, price = ask(
                AdmmMessage("allocate", _spread_imbalance(local[0], lowest[0], highest[0], unit)[None])
            )
            exchanges += 1
            if (best := optimise_controls(grid, injection)) and best.flow.is_secure:
                # These multipliers are for fixed injections, not for the market.
                solution = replace(best.solution, limit_multipliers=None)
                return grid.make_clearing(
                    price, shared, injection, solution, statistics=_statistics(history, exchanges * count)
                )
            if primal < 1e-8 and dual < 1e-6:
                ending = "converged to a point that is not secure, as the cone relaxation is not tight there"
                break
        if time.monotonic() > deadline:
            ending = "reached its time limit"
            break
        penalty = _update_penalty(penalty, history)
    statistics = {**_statistics(history, exchanges * count), "timed_out": ending == "reached its time limit"}
    return Clearing("not_converged", notes=(f"ADMM {ending}, after {len(history)} rounds.",), statistics=statistics)


def _update_penalty(penalty: Array, history: list[tuple[float, float]]) -> Array:
    """Lower the penalty if only the dual residual is left. Raise it if the primal one stalls, as at a breakpoint.

    Adapting in every round, as is usual for convex problems, gives worse local optima here.
    """
    if len(history) % _UPDATE_ROUNDS or len(history) < 2 * _UPDATE_ROUNDS:
        return penalty
    earlier, recent = np.array(history[-2 * _UPDATE_ROUNDS :])[:, 0].reshape(2, -1).max(axis=1)
    if recent > max(PRIMAL_TOLERANCE, 0.8 * earlier):
        return 1.5 * np.array([np.minimum(3 * penalty[0], penalty[1]), penalty[1]])
    primal, dual = history[-1]
    return penalty / 1.5 if primal <= PRIMAL_TOLERANCE and dual > DUAL_TOLERANCE else penalty


def _spread_imbalance(shared: Array, lowest: Array, highest: Array, unit: float) -> Array:
    room = np.abs((lowest if shared.sum() > 0 else highest) - shared)
    room = np.minimum(room, unit)
    return shared - shared.sum() * room / (room.sum() or 1.0)


def _statistics(history: list[tuple[float, float]], answers: int) -> dict[str, object]:
    primal, dual = history[-1] if history else (None, None)
    return {"rounds": len(history), "messages": 2 * answers, "primal_residual": primal, "dual_residual": dual}


def clear_admm(inputs: ClearingInput) -> Clearing:
    """Clear the market by ADMM. All markets answer each message at once, and the clearing has their time in it."""
    markets, options = inputs.markets, inputs.options
    band, cost_weight = price_band(markets, options.price_margin), options.objective_weights(markets)[1]
    subproblems, times_s = LocalSubproblems(inputs.curves, markets.elasticity, band, cost_weight), []

    def ask(message: AdmmMessage) -> Array:
        started = time.perf_counter()
        answers = subproblems.answer(message)
        times_s.append(time.perf_counter() - started)
        return answers

    clearing = _coordinate(inputs.feeder, markets, inputs.curves.connections, options, ask)
    return replace(clearing, local_s=sum(times_s))
