"""Build a sparse quadratic program block by block, and solve it with PIQP. The module is independent of devices.

PIQP keeps bounds out of its linear systems, which on these programs makes it three times as fast as Clarabel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import piqp
from numpy.typing import ArrayLike
from scipy.sparse import block_array, csc_matrix
from scipy.sparse.csgraph import connected_components

from voltshare.arrays import Array
from voltshare.grid.opf.cone_program import SparseEntries, sparse_entries

_BOUND_TOLERANCE = 1e-5  # as a share of a variable's range: an interior-point solver stops short of its bounds
_BLOCK_VARIABLES = 10_000  # the approximate size of a block that is solved by itself
_MAX_ITERATIONS, _ACCEPTABLE_RESIDUAL = 100, 1e-5  # PIQP usually needs 15, but may stall just short of its tolerance
_ACTIVE_TOLERANCE = 1e-4  # as a share of the unit of power: a variable so near a bound may have a multiplier there
_OTHER_ROWS_WEIGHT = 1e-7  # keeps the multipliers that have no preferred value as near as possible to the solver's
_DIRECTION_CURVATURE = 1e-7  # without it, directions that cost nothing are unbounded, and the solver stalls
_MAX_GAIN_SHIFTS = 10  # a reduced cost counts up to so many times the largest wanted shift of a multiplier


class QpSolution(NamedTuple):
    """The primal and dual solution of a quadratic program."""

    is_optimal: bool
    value: Array  # by variable
    gain: Array  # by variable: minus its reduced cost, so the saving from one more unit; 0 between its bounds
    price: Array  # by equation: its multiplier, the cost of one more unit on its right-hand side


class InjectionVariables(NamedTuple):
    """Variables that supply power, or with a sign of -1 draw it. All three arrays have the same shape."""

    column: Array
    prosumer: Array
    period: Array
    sign: int


class ProgramData(NamedTuple):
    """A whole program as arrays, before any scaling."""

    lower: Array
    upper: Array
    cost: Array
    curvature: Array
    matrix: SparseEntries
    target: Array


class QuadraticProgram:
    """A program that minimises the sum of `cost x + curvature x^2 / 2`, subject to bounds and linear equations.

    Every variable is in kW and every cost is a price, so `unit_kw` and `unit_price` scale all of them to about 1.
    With `is_precise`, the solver takes a few more iterations to get two more digits.
    """

    def __init__(self, unit_kw: float, unit_price: float, is_precise: bool = False) -> None:
        self._unit_kw, self._unit_price, self._precision = unit_kw, unit_price, 1e-2 if is_precise else 1.0
        self._variables: list[Array] = []
        self._targets: list[Array] = []
        self._entries: list[tuple[Array, Array, Array]] = []
        self._added_costs: list[tuple[Array, ArrayLike, ArrayLike]] = []

    def add_variables(
        self, upper: Array, cost: ArrayLike = 0.0, curvature: ArrayLike = 0.0, lower: ArrayLike = 0.0
    ) -> Array:
        """Add a variable for each entry of `upper`, and return their column indices in that shape."""
        first, block = sum(block.shape[1] for block in self._variables), np.empty((4, *upper.shape))
        block[0], block[1], block[2], block[3] = lower, upper, cost, curvature
        self._variables.append(block.reshape(4, -1))
        return first + np.arange(upper.size).reshape(upper.shape)

    def add_equations(self, target: Array) -> Array:
        """Add an equation for each right-hand side in `target`, and return their row indices in that shape."""
        first = sum(map(len, self._targets))
        self._targets.append(target.ravel())
        return first + np.arange(target.size).reshape(target.shape)

    def add_terms(self, rows: Array, columns: Array, coefficient: ArrayLike) -> None:
        """Add `coefficient` times the variable in each of `columns` to the left-hand side of the matching row."""
        self._entries.append((rows.ravel(), columns.ravel(), np.full(rows.shape, coefficient, float).ravel()))

    def add_costs(self, columns: Array, cost: ArrayLike, curvature: ArrayLike = 0.0) -> None:
        """Add to the cost and the curvature of the variables in `columns`, which must all be different."""
        self._added_costs.append((columns, cost, curvature))

    def data(self) -> ProgramData:
        """Return all that has been added so far."""
        lower, upper, cost, curvature = np.hstack(self._variables)
        for columns, added_cost, added_curvature in self._added_costs:
            cost[columns] += added_cost
            curvature[columns] += added_curvature
        return ProgramData(lower, upper, cost, curvature, sparse_entries(*self._entries), np.concatenate(self._targets))

    def solve(self) -> QpSolution:
        """Scale and solve the program. A value that is within the tolerance of a bound is set to that bound."""
        lower, upper, cost, curvature, entries, target = self.data()
        matrix, unit_kw, unit_price = entries.to_csc(len(target), len(cost)), self._unit_kw, self._unit_price
        scaled = np.array([lower / unit_kw, upper / unit_kw, cost / unit_price, curvature * unit_kw / unit_price])
        value, price, is_optimal = np.empty(len(cost)), np.empty(len(target)), True
        for rows, columns, block in _independent_blocks(matrix):
            problem = block, target[rows] / unit_kw, scaled[:, columns]
            solved, x, y = _solve(*problem, self._precision)
            if not solved and self._precision < 1:
                solved, x, y = _solve(*problem, precision=1.0)
            value[columns], price[rows], is_optimal = x * unit_kw, -y * unit_price, is_optimal and solved
        gain = matrix.T @ price - cost - curvature * value
        tolerance = self._precision * _BOUND_TOLERANCE * np.where(np.isfinite(upper - lower), upper - lower, 0)
        at_lower, at_upper = (value <= lower + tolerance) | (upper == lower), value >= upper - tolerance
        value = np.where(at_lower, lower, np.where(at_upper, upper, value))
        gain = np.where(at_lower, np.minimum(gain, 0), np.where(at_upper, np.maximum(gain, 0), 0))
        return QpSolution(is_optimal, value, gain, price)

    def with_nearest_multipliers(self, solution: QpSolution, rows: Array, preferred: Array) -> QpSolution | None:
        """Return the same optimum with those of its multipliers that are nearest to `preferred` in these `rows`.

        A degenerate optimum has a whole set of multipliers. The projection on that set is the dual of a program over
        the directions in which the variables can leave the optimum, where each equation may be missed at a cost.
        Return None if the solver fails on that program.
        """
        lower, upper, cost, curvature, entries, target = self.data()
        matrix, tolerance = entries.to_csc(len(target), len(cost)), _ACTIVE_TOLERANCE * self._unit_kw
        at_lower, at_upper = solution.value <= lower + tolerance, solution.value >= upper - tolerance
        gain = matrix.T @ solution.price - cost - curvature * solution.value
        gain = gain.clip(np.where(at_lower, -np.inf, 0), np.where(at_upper, np.inf, 0))
        wanted_shift, weight = np.zeros(len(target)), np.full(len(target), _OTHER_ROWS_WEIGHT)
        wanted_shift[rows], weight[rows] = preferred - solution.price[rows], 1.0
        # A huge reduced cost would spoil the scaling. A smaller one only narrows the set, far from where it matters.
        max_gain = _MAX_GAIN_SHIFTS * np.abs(wanted_shift).max() + self._unit_price
        is_movable = ~(at_lower & at_upper)
        cone, movable = QuadraticProgram(1.0, self._unit_price, is_precise=True), matrix[:, is_movable].tocoo()
        directions = cone.add_variables(
            np.where(at_upper, 0, np.inf)[is_movable],
            -gain.clip(-max_gain, max_gain)[is_movable],
            _DIRECTION_CURVATURE * self._unit_price,
            lower=np.where(at_lower, 0, -np.inf)[is_movable],
        )
        missed = cone.add_variables(np.full(len(target), np.inf), -wanted_shift, self._unit_price / weight, -np.inf)
        equations = cone.add_equations(0 * target)
        cone.add_terms(movable.row, directions[movable.col], movable.data)
        cone.add_terms(equations, missed, -1)
        if not (projection := cone.solve()).is_optimal:
            return None
        gain = np.where(upper > lower, solution.gain + matrix.T @ projection.price, solution.gain)
        return solution._replace(price=solution.price + projection.price, gain=gain)


def _independent_blocks(matrix: csc_matrix) -> Iterator[tuple[Array | slice, Array | slice, csc_matrix]]:
    """Yield the rows, columns and matrix of each block that can be solved by itself.

    Ten thousand homes that do not share are solved twice as fast in blocks that fit the processor's cache.
    """
    rows, columns = matrix.shape
    if columns < 2 * _BLOCK_VARIABLES:
        yield slice(None), slice(None), matrix
        return
    _, component = connected_components(block_array([[None, matrix], [matrix.T, None]]), directed=False)
    block = (np.cumsum(np.bincount(component[rows:])) // _BLOCK_VARIABLES)[component]
    by_row = matrix.tocsr()
    for number in np.unique(block):
        block_rows, block_columns = np.flatnonzero(block[:rows] == number), np.flatnonzero(block[rows:] == number)
        yield block_rows, block_columns, by_row[block_rows][:, block_columns].tocsc()


def _solve(matrix: csc_matrix, target: Array, variables: Array, precision: float) -> tuple[bool, Array, Array]:
    """Run PIQP, and return whether it reached the optimum, the variables, and the equations' multipliers."""
    lower, upper, cost, curvature = variables
    solver, diagonal = piqp.SparseSolver(), np.arange(len(cost))
    solver.settings.num_threads, solver.settings.max_iter = 1, _MAX_ITERATIONS
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, precision * getattr(solver.settings, name))
    if precision < 1:  # the program is already scaled, and PIQP's own scaling makes the last iterations stall
        solver.settings.preconditioner_iter = 0
    # An optimum always exists, but with its default tolerances PIQP sometimes reports infeasibility.
    solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = 1e-30
    hessian = SparseEntries(diagonal, diagonal, curvature).to_csc(len(cost), len(cost))
    solver.setup(hessian, cost, matrix, target, x_l=lower, x_u=upper)
    solved, info = solver.solve() == piqp.PIQP_SOLVED, solver.result.info
    residual = max(info.primal_res, info.dual_res, info.duality_gap / max(abs(info.primal_obj), 1))
    return solved or residual < _ACCEPTABLE_RESIDUAL, np.nan_to_num(solver.result.x), np.nan_to_num(solver.result.y)
