"""Solve the cone relaxation of a program with Clarabel."""

import clarabel
import numpy as np

from voltshare.grid.opf.program import ConeProgram, SolverReply, SolverStatus, terms

_TOLERANCE = 1e-9
_USABLE_RESIDUAL = 1e-7


def solve_conic(program: ConeProgram) -> SolverReply:
    size = len(program.cost)
    is_fixed = program.lower == program.upper
    fixed = np.flatnonzero(is_fixed)
    floors, caps = (np.flatnonzero(np.isfinite(bound) & ~is_fixed) for bound in (program.lower, program.upper))
    sides = [program.targets, program.lower[fixed], program.ceilings, -program.lower[floors], program.upper[caps]]
    first = np.cumsum([len(side) for side in sides])
    p, q, current, v = program.cones
    cone = first[4] + 4 * np.arange(len(p))
    # p^2 + q^2 <= l v is the norm of (l - v, 2p, 2q) being at most l + v.
    matrix = terms(
        program.equalities,
        (first[0] + np.arange(len(fixed)), fixed, 1),
        program.inequalities.shifted(first[1], 0),
        (first[2] + np.arange(len(floors)), floors, -1),
        (first[3] + np.arange(len(caps)), caps, 1),
        (cone, current, -1),
        (cone, v, -1),
        (cone + 1, current, -1),
        (cone + 1, v, 1),
        (cone + 2, p, -2),
        (cone + 3, q, -2),
    ).matrix(first[4] + 4 * len(p), size)
    side = np.concatenate([*sides, np.zeros(4 * len(p))])
    cones = [clarabel.ZeroConeT(first[1]), clarabel.NonnegativeConeT(first[4] - first[1])]
    cones += [clarabel.SecondOrderConeT(4)] * len(p)
    hessian = terms((np.arange(size), np.arange(size), program.curvature)).matrix(size, size)

    # The program arrives scaled, so Clarabel's own scaling and refinement are needed only on a second try.
    for careful in (False, True):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        settings.equilibrate_enable = settings.iterative_refinement_enable = careful
        result = clarabel.DefaultSolver(hessian, program.cost, matrix, side, cones, settings).solve()
        status, duals = str(result.status), np.array(result.z)
        multipliers = np.concatenate([duals[: first[0]], duals[first[1] : first[2]]])
        if status == "PrimalInfeasible":  # "almost" infeasible is no certificate
            return SolverReply(SolverStatus.INFEASIBLE, np.zeros(size), -float(np.sum(side * duals)), multipliers)
        nearly = status == "AlmostSolved" and max(result.r_prim, result.r_dual) < _USABLE_RESIDUAL
        closed = abs(result.obj_val - result.obj_val_dual) < _USABLE_RESIDUAL * abs(result.obj_val)
        if status == "Solved" or (nearly and (closed or careful)):
            bound = min(result.obj_val, result.obj_val_dual)
            return SolverReply(SolverStatus.SOLVED, np.array(result.x), bound, multipliers)
    return SolverReply.failure(program)
