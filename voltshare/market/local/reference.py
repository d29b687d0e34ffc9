"""The paper's lower layer as it is written there, slow and plain, to validate the fast one against."""

import math

import clarabel
import numpy as np
from scipy import sparse

from voltshare.arrays import Array
from voltshare.market.participants import Prosumers


def paper_algorithms(
    prosumers: Prosumers, a: float, buy: float, sell: float
) -> list[tuple[float, float, float, float, float]]:
    """Algorithms 1 and 2 for one market with 0 < b < sell. O(n^2).

    Each segment is (first base price, slope and intercept of X(w0), slope and intercept of P(X)). Unlike
    Proposition 1, prosumers leave Mode 4 for Mode 2 even when all are in it, as the QP requires.
    """
    c, b, load = prosumers.cost_quadratic.tolist(), prosumers.cost_linear.tolist(), prosumers.net_load_kw.tolist()
    everyone = range(len(c))
    alpha = [(sell - b[m]) / c[m] - load[m] for m in everyone]
    beta = [(buy - b[m]) / c[m] - load[m] for m in everyone]
    gamma = [capacity - load[m] for m, capacity in enumerate(prosumers.capacity_kw.tolist())]
    mode, breakpoint, segments = [3] * len(c), -math.inf, []
    while True:
        # Summing the stationarity conditions gives X = rate w + level, where w = w0 - a X.
        rate = level = generating_rate = injection_level = 0.0
        for m in everyone:
            if mode[m] == 1:
                rate += 1 / (c[m] + a)
                level -= (b[m] + c[m] * load[m]) / (c[m] + a)
            elif mode[m] == 4:
                level += gamma[m]
            else:
                rate += 1 / a
                level -= (buy if mode[m] == 2 else sell) / a
        slope, intercept = rate / (1 + a * rate), level / (1 + a * rate)

        for m in everyone:
            if mode[m] == 1:
                generating_rate += 1 / (c[m] + a)
                injection_level -= (b[m] + c[m] * load[m]) / (c[m] + a)
            else:
                injection_level += gamma[m] if mode[m] == 4 else min(beta[m] if mode[m] == 2 else alpha[m], gamma[m])
        injection_slope = generating_rate / rate if rate else 0.0
        segments.append((breakpoint, slope, intercept, injection_slope, injection_level - injection_slope * level))

        breakpoint, mover, next_mode = math.inf, -1, 0
        for m in everyone:
            if mode[m] == 3:
                price, following = sell + a * min(alpha[m], gamma[m]), 1 if alpha[m] < gamma[m] else 4
            elif mode[m] == 1:
                shared = min(beta[m], gamma[m])
                price, following = (c[m] + a) * shared + b[m] + c[m] * load[m], 2 if beta[m] < gamma[m] else 4
            elif mode[m] == 4:
                price, following = buy + a * gamma[m], 2
            else:
                continue
            if (base_price := price + a * (rate * price + level)) < breakpoint:
                breakpoint, mover, next_mode = base_price, m, following
        if mover < 0:
            return segments
        mode[mover] = next_mode


def solve_qp(prosumers: Prosumers, a: float, buy: float, sell: float, base_price: float) -> Array:
    """The paper's QP (3) for one market. Rows: generation, bought, sold and shared, by prosumer."""
    n = len(prosumers)
    one, ones = sparse.eye_array(n), np.ones(n)
    # The variables are p, p+, p-, x and last their sum X. Dividing the objective by a keeps it well scaled.
    curvature = np.concatenate([prosumers.cost_quadratic, np.zeros(2 * n), np.full(n + 1, a)]) / a
    cost = np.concatenate([prosumers.cost_linear, buy * ones, -sell * ones, -base_price * ones, [0]]) / a
    matrix = sparse.block_array(
        [
            [one, one, -one, -one, None],
            [None, None, None, sparse.csr_array(ones[None]), sparse.csr_array([[-1.0]])],
            [one, None, None, None, None],
            [-one, None, None, None, None],
            [None, -one, None, None, None],
            [None, None, -one, None, None],
        ],
        format="csc",
    )
    side = np.concatenate([prosumers.net_load_kw, [0], prosumers.capacity_kw, np.zeros(3 * n)])
    cones = [clarabel.ZeroConeT(n + 1), clarabel.NonnegativeConeT(4 * n)]
    hessian = sparse.diags_array(curvature, format="csc")
    for tolerance in (1e-13, 1e-11, 1e-9):  # the tightest that the solver can reach
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_step_fraction = False, 0.8  # full steps can cycle on a one-prosumer market
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        result = clarabel.DefaultSolver(hessian, cost, matrix, side, cones, settings).solve()
        if str(result.status) in ("Solved", "AlmostSolved"):
            return np.array(result.x[:-1]).reshape(4, n)
    raise ArithmeticError(f"The reference QP ended as {result.status}.")
