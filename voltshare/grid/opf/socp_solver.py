"""Solve the second-order cone (SOCP) relaxation of a program with Clarabel."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import clarabel
import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.cone_program import ConeProgram, SolverResult, SolverStatus, SparseEntries, sparse_entries
from voltshare.grid.solve_cache import memoise

_TOLERANCE, _FEASIBILITY_TOLERANCE = 1e-9, 1e-8
_USABLE_RESIDUAL = 1e-7


@lru_cache(maxsize=256)
def _zero_matrix(size: int) -> Any:
    return sparse_entries().to_csc(size, size)


class _ClarabelResult(NamedTuple):
    status: str
    x: Array
    duals: Array
    value: float
    dual_value: float
    residual: float


def solve_conic(
    program: ConeProgram, precision: float = _USABLE_RESIDUAL, similar: SolverResult | None = None
) -> SolverResult:
    """Solve a cone program, and return its solution with a lower bound from the dual.

    `precision` is the relative duality gap that is accepted if the solver stalls short of its own tolerance. `similar`
    is the result of a similar program, which shows how large the currents and the objective will be.
    """
    form = _StandardForm(program, similar)
    # A similar program's objective shows what gap is enough. The bound is the dual value, so it holds at any gap.
    gap_tolerance = _TOLERANCE if similar is None else max(precision / 10 * min(abs(similar.bound), 1), _TOLERANCE)
    gap_tolerance = gap_tolerance if precision > _USABLE_RESIDUAL else _TOLERANCE

    # The program arrives scaled, so Clarabel's own scaling and refinement are needed only on a second try.
    for refine in (False, True):
        result = memoise((form.inputs, gap_tolerance, refine), partial(form.solve, gap_tolerance, refine))
        if (usable := form.read(result, precision, accepts_gap=refine)).status is not SolverStatus.FAILED:
            return usable
    return SolverResult.failure(program)


def solve_conic_series(program: ConeProgram, equality_rhs: Array) -> list[SolverResult]:
    """Solve a program once for each row of `equality_rhs`, with one solver whose right-hand side is updated.

    There is no second try, and a solve that stalls is accepted with the gap that it reached.
    """
    form = _StandardForm(program)
    results = memoise((form.inputs, equality_rhs), lambda: list(form.solve_each(equality_rhs)))
    return [form.read(result, _USABLE_RESIDUAL, accepts_gap=True) for result in results]


class _StandardForm:
    """A program as Clarabel takes it: `matrix x + s = rhs`, with s zero, then non-negative, then in the cones."""

    def __init__(self, program: ConeProgram, similar: SolverResult | None = None) -> None:
        self.program, size, is_fixed = program, len(program.cost), program.lower == program.upper
        fixed = np.flatnonzero(is_fixed)
        lower, upper = (np.flatnonzero(np.isfinite(bound) & ~is_fixed) for bound in (program.lower, program.upper))
        rhs_blocks = [
            program.equality_rhs,
            program.lower[fixed],
            program.inequality_rhs,
            -program.lower[lower],
            program.upper[upper],
        ]
        self._offset = offset = np.cumsum([len(rhs) for rhs in rhs_blocks])
        p, q, current, v = program.cones
        cone = offset[4] + 4 * np.arange(len(p))
        # p^2 + q^2 <= l v is the norm of (k l - v / k, 2p, 2q) being at most k l + v / k, for any k. The solver stalls
        # where one of the two is far below the other, as on a lightly loaded edge.
        k = 1.0 if similar is None else np.clip(similar.x[current], 1e-3, 1) ** -0.5
        self.matrix = sparse_entries(
            program.equalities,
            (offset[0] + np.arange(len(fixed)), fixed, 1),
            program.inequalities.shifted(offset[1], 0),
            (offset[2] + np.arange(len(lower)), lower, -1),
            (offset[3] + np.arange(len(upper)), upper, 1),
            (cone, current, -k),
            (cone, v, -1 / k),
            (cone + 1, current, -k),
            (cone + 1, v, 1 / k),
            (cone + 2, p, -2),
            (cone + 3, q, -2),
        ).to_csc(offset[4] + 4 * len(p), size)
        self.rhs = np.concatenate([*rhs_blocks, np.zeros(4 * len(p))])
        self._cone_sizes = int(offset[1]), int(offset[4] - offset[1]), len(p)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """All the data that determine a solution."""
        program, matrix = self.program, self.matrix
        return program.curvature, program.cost, matrix.data, matrix.indices, matrix.indptr, self.rhs, self._cone_sizes

    def solve(self, tolerance: float, refine: bool) -> _ClarabelResult:
        """Call Clarabel once."""
        return _run(self._solver(tolerance, refine))

    def solve_each(self, equality_rhs: Array) -> Iterator[_ClarabelResult]:
        """Yield the result for each row of `equality_rhs`. No solve starts from the one before it."""
        solver, other_rhs = self._solver(_TOLERANCE, refine=False), self.rhs[self._offset[0] :].tolist()
        for rhs in equality_rhs.tolist():
            solver.update(b=rhs + other_rhs)
            yield _run(solver)

    def _solver(self, tolerance: float, refine: bool) -> Any:
        equalities, inequalities, cone_count = self._cone_sizes
        cones = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(inequalities),
            *[clarabel.SecondOrderConeT(4)] * cone_count,
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.tol_feas = min(tolerance, _FEASIBILITY_TOLERANCE)
        settings.equilibrate_enable = settings.iterative_refinement_enable = refine
        cost, curvature = self.program.cost, self.program.curvature
        diagonal, hessian = np.flatnonzero(curvature), _zero_matrix(len(cost))
        if len(diagonal):
            hessian = SparseEntries(diagonal, diagonal, curvature[diagonal]).to_csc(len(cost), len(cost))
        return clarabel.DefaultSolver(hessian, cost.tolist(), self.matrix, self.rhs.tolist(), cones, settings)

    def read(self, result: _ClarabelResult, precision: float, accepts_gap: bool) -> SolverResult:
        """Return the solution or the certificate. A solve that stalled needs a small gap, unless it `accepts_gap`."""
        status, duals, offset = result.status, result.duals, self._offset
        multipliers = np.concatenate([duals[: offset[0]], duals[offset[1] : offset[2]]])
        if status == "PrimalInfeasible":  # "almost" infeasible is no certificate
            certificate = -float(np.sum(self.rhs * duals))
            return SolverResult(SolverStatus.INFEASIBLE, np.zeros(len(self.program.cost)), certificate, multipliers)
        almost_solved = status == "AlmostSolved" and result.residual < _USABLE_RESIDUAL
        duality_gap = abs(result.value - result.dual_value)
        is_gap_closed = duality_gap < precision * abs(result.value)
        if status == "Solved" or (almost_solved and (is_gap_closed or accepts_gap)):
            # The dual value of a stalled solve may be wrong by as much as the gap.
            bound = min(result.value, result.dual_value) - almost_solved * duality_gap
            return SolverResult(SolverStatus.SOLVED, result.x, bound, multipliers)
        return SolverResult.failure(self.program)


def _run(solver: Any) -> _ClarabelResult:
    result = solver.solve()
    residual = max(result.r_prim, result.r_dual)
    return _ClarabelResult(
        str(result.status), np.array(result.x), np.array(result.z), result.obj_val, result.obj_val_dual, residual
    )
