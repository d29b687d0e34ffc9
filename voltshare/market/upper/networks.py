"""The network's side of a clearing: relaxed to cones, or on the exact AC equations."""

from dataclasses import replace

from voltshare.arrays import Array
from voltshare.grid.opf.branch_flow import BranchFlow, MarketVariables, Objective, OpfSolution, SolverStatus
from voltshare.grid.opf.conic import solve_conic
from voltshare.grid.opf.exact import solve_exact
from voltshare.grid.powerflow import SECURE_WITHIN
from voltshare.market.auction import MarketGrid
from voltshare.market.local.curves import Curves
from voltshare.market.upper.search import Incumbent

_PENALTY = 1e4  # objective scales per p.u. of violation, far above what any real limit is worth


class RelaxedNetwork:
    gives_bounds = True
    tolerates_violation = False

    def __init__(self, grid: MarketGrid, per_loss_kw: float = 1.0, per_cost: float = 0.0) -> None:
        self.grid, self.node, self.per_cost = grid, grid.node, per_cost
        self.floor = grid.gap_floor(per_loss_kw, per_cost)
        # Real losses are a small part of their yardstick, and solvers want an objective of at least 1.
        self.program = BranchFlow(
            grid.feeder, grid.reach_kw, Objective(per_loss_kw), grid.objective_scale(per_loss_kw, per_cost) / 100
        )

    def solve(self, variables: MarketVariables) -> OpfSolution:
        return self.program.solution(solve_conic(self.program.problem(variables)))


class ExactNetwork:
    """Limits are elastic, at a steep price, because Ipopt's multipliers mean nothing at an infeasible point."""

    gives_bounds = False

    def __init__(
        self, grid: MarketGrid, objective: Objective, per_cost: float, scale: float, start: OpfSolution | None
    ) -> None:
        self.grid, self.node, self.per_cost = grid, grid.node, per_cost
        self.tolerates_violation = objective.per_violation > 0
        objective = replace(objective, per_violation=objective.per_violation or _PENALTY * scale)
        self.floor = grid.gap_floor(objective.per_loss_kw, per_cost)
        self.program = BranchFlow(grid.feeder, grid.reach_kw, objective, scale / 100)
        self.state = None if start is None else start.state

    @classmethod
    def like(cls, relaxed: RelaxedNetwork, start: OpfSolution | None) -> "ExactNetwork":
        return cls(relaxed.grid, relaxed.program.objective, relaxed.per_cost, 100 * relaxed.program.unit, start)

    @classmethod
    def least_violation(cls, grid: MarketGrid, start: OpfSolution | None) -> "ExactNetwork":
        """A trace of loss in the objective settles whatever the worst violation leaves open."""
        return cls(grid, Objective(1e-6 / grid.loss_scale_kw, per_violation=1.0), 0.0, 1e-2, start)

    def solve(self, variables: MarketVariables) -> OpfSolution:
        problem = self.program.problem(variables)
        for state in [None] if self.state is None else [self.state, None]:
            solution = self.program.solution(solve_exact(problem, self.program.start(variables, state)))
            if solution.status is SolverStatus.SOLVED:
                break
        return solution


class CheckedNetwork:
    """A network side that also judges points on the curves, by power flow."""

    def __init__(self, network: RelaxedNetwork | ExactNetwork, curves: Curves) -> None:
        self.network, self.curves = network, curves
        self.node, self.per_cost, self.floor = network.node, network.per_cost, network.floor
        self.gives_bounds, self.solve = network.gives_bounds, network.solve

    def rules_out(self, solution: OpfSolution) -> bool:
        return solution.violation > SECURE_WITHIN and not self.network.tolerates_violation

    def check(self, price: Array, solution: OpfSolution) -> Incumbent | None:
        network, points = self.network, self.curves.at(price)
        flow, objective = network.grid.flow(points.injection, solution.support_kvar), network.program.objective
        tolerant = network.tolerates_violation
        if flow is None or not (tolerant or flow.is_secure):
            return None
        value = (
            objective.per_loss_kw * flow.loss_kw
            + self.per_cost * points.cost.sum()
            + objective.per_extra_kvar * solution.extra_kvar
        )
        return Incumbent(float(value + tolerant * objective.per_violation * flow.violation), price, solution, flow)
