"""A household's best schedule at given prices, from a quadratic program of its own that Clarabel solves."""

import clarabel
import numpy as np
from scipy import sparse


def by_home(result, column):
    """Homes by steps. A column that the result lacks is 0."""
    table = result.prosumers
    return table.get(column, 0 * table.cost).to_numpy().reshape(len(result.steps), -1).T


def gains_by_rescheduling(result, shares=True):
    """For hourly steps, batteries, and cars whose windows end within the run. It reads only tables and ratings."""
    scenario, steps = result.scenario, len(result.steps)
    market, batteries = scenario.community.prosumers.market, scenario.community.batteries
    price = result.markets.sharing_price.fillna(0).to_numpy().reshape(steps, -1).T[market]
    buy, sell = result.steps.buy_price.to_numpy(), result.steps.sell_price.to_numpy()
    shared, charge = by_home(result, "shared_kw"), by_home(result, "network_charge")
    bought, sold = by_home(result, "bought_kw"), by_home(result, "sold_kw")
    fee = result.markets.get("shared_fee", [0.0])[0]
    kept_value = scenario.unbilled_prices.stored * batteries.efficiency**0.5
    paid = bought * buy - sold * sell - price * shared - charge * (shared + sold - bought) + fee * (-shared).clip(0)
    paid = paid.sum(axis=1) - kept_value * by_home(result, "stored_kwh")[:, -1]
    net_load = by_home(result, "load_kw") - by_home(result, "solar_kw")
    gains = []
    for home, a in enumerate(scenario.markets.elasticity[market]):
        windows = scenario.charging_windows.select(scenario.charging_windows.prosumer == home)
        is_plugged = (np.arange(steps) >= windows.first_h[:, None]) & (np.arange(steps) < windows.last_h[:, None])
        one, e, cars = np.eye(steps), batteries.efficiency[home] ** 0.5, len(is_plugged)
        base, pi, nil = price[home] + a * shared[home], charge[home], np.zeros((steps, steps))
        # Blocks of variables: bought, sold, given, taken, charge, discharge, stored, and each window's draw.
        cost = [buy + pi, -sell - pi, -base - pi, base + pi + fee, 0 * pi, 0 * pi, -kept_value[home] * one[-1]]
        most = [1e3, 1e3, 1e3 * shares, 1e3 * shares, *[batteries.power_kw[home]] * 2, batteries.capacity_kwh[home]]
        most = np.append(np.repeat(most, steps), windows.max_kw[:, None] * is_plugged)
        equations = np.block(
            [
                [one, -one, -one, one, -one, one, nil, np.tile(-one, cars)],
                [nil, nil, nil, nil, -e * one, one / e, one - np.eye(steps, k=-1), np.tile(nil, cars)],
                [np.zeros((cars, 7 * steps)), np.kron(np.eye(cars), np.ones(steps))],
            ]
        )
        targets = np.concatenate([net_load[home], batteries.stored_kwh[home] * one[0], windows.energy_kwh])
        curvature = np.repeat([0, 0, 2 * a, 2 * a, 0, 0, 0, *[0] * cars], steps)
        cost = np.concatenate([*cost, np.zeros(cars * steps)])
        gains.append(paid[home] - _minimum(curvature, cost, equations, targets, most, steps))
    return np.array(gains)


def _minimum(curvature, cost, equations, targets, most, steps):
    """It branches wherever a battery would charge and discharge at once, as it may want to at a negative price."""
    each, settings = sparse.eye_array(len(cost)), clarabel.DefaultSettings()
    settings.verbose = False
    matrix = sparse.csc_matrix(sparse.vstack([sparse.csr_array(equations), each, -each]))
    cones = [clarabel.ZeroConeT(len(targets)), clarabel.NonnegativeConeT(2 * len(cost))]
    hessian = sparse.csc_matrix(sparse.diags_array(curvature * 1.0))
    solution = clarabel.DefaultSolver(hessian, cost, matrix, np.r_[targets, most, 0 * most], cones, settings).solve()
    assert str(solution.status) == "Solved"
    both_kw = np.reshape(solution.x[4 * steps : 6 * steps], (2, steps)).min(axis=0)
    if both_kw.max() < 1e-3:
        return solution.obj_val
    without = (most * (np.arange(len(most)) != block * steps + both_kw.argmax()) for block in (4, 5))
    return min(_minimum(curvature, cost, equations, targets, limits, steps) for limits in without)
