"""SCIP's global solve of the exact AC problem, from a case's raw tables. It shares no code with voltshare."""

import numpy as np
from pyscipopt import Model, quicksum

BASE_KVA = 10.0
FAR_KW = 3000.0  # stands in for an unbounded curve end: more than any random case can balance


def curve(market, members, margin):
    """X and P at every price where any clip in the closed form could switch."""
    a, buy, sell = market.elasticity, market.buy_price, market.sell_price
    c, b, capacity = (members[name].to_numpy() for name in ("cost_quadratic", "cost_linear", "capacity_kw"))
    load = (members.load_kw - members.solar_kw).to_numpy()
    margin = min(margin, a * FAR_KW)
    levels = [-load, capacity - load, (sell - b) / c - load, (buy - b) / c - load]
    switches = [price for x in levels for price in (sell + a * x, buy + a * x, (c + a) * x + b + c * load)]
    w = np.unique(np.clip(np.concatenate([*switches, [-1e9, 1e9]]), sell - margin, buy + margin).round(13))[:, None]
    x = np.clip(np.clip((w - b - c * load) / (c + a), -load, capacity - load), (w - buy) / a, (w - sell) / a)
    p = np.clip((np.clip(w - a * x, sell, buy) - b) / c, 0, capacity)
    return x.sum(axis=1) / BASE_KVA, (p - load).sum(axis=1) / BASE_KVA


def least_loss(case):
    """The least loss in kW, or None if no clearing is secure. Branches must point away from the slack."""
    model = Model()
    model.hideOutput()
    model.setParams(
        {"limits/gap": 2e-5, "limits/absgap": 1e-4, "numerics/feastol": 1e-7, "limits/time": 600, "nlp/disable": True}
    )
    injected, shared = dict.fromkeys(case.buses.bus, 0), []
    for market in case.markets.itertuples():
        x, p = curve(market, case.prosumers[case.prosumers.market == market.market], case.margin)
        weights = [model.addVar(ub=1) for _ in x]
        on = [model.addVar(vtype="B") for _ in x[1:]]
        model.addCons(quicksum(weights) == 1)
        model.addCons(quicksum(on) == 1)
        for k, weight in enumerate(weights):
            model.addCons(weight <= quicksum(on[max(k - 1, 0) : k + 1]))
        shared += [value * weight for value, weight in zip(x, weights, strict=True)]
        injected[market.bus] += quicksum(value * weight for value, weight in zip(p, weights, strict=True))
    model.addCons(quicksum(shared) == 0)

    v = {bus.bus: model.addVar(lb=bus.v_min_pu**2, ub=bus.v_max_pu**2) for bus in case.buses.itertuples()}
    reactive = {
        bus.bus: 1.0 * model.addVar(lb=-bus.q_support_kvar / BASE_KVA, ub=bus.q_support_kvar / BASE_KVA)
        for bus in case.buses.itertuples()
    }
    model.addCons(v[case.slack] == 1)
    ohm, ampere, loss = 1000 * case.base_kv**2 / BASE_KVA, BASE_KVA / np.sqrt(3) / case.base_kv, 0
    for branch in case.branches.itertuples():
        r, x, start, stop = branch.r_ohm / ohm, branch.x_ohm / ohm, branch.from_bus, branch.to_bus
        p, q = model.addVar(lb=-200, ub=200), model.addVar(lb=-200, ub=200)
        current = model.addVar(ub=np.nan_to_num((branch.max_i_a / ampere) ** 2, nan=1e5))
        model.addCons(1000 * v[stop] == 1000 * (v[start] - 2 * (r * p + x * q) + (r * r + x * x) * current))
        model.addCons(p * p + q * q <= current * v[start])
        model.addCons(p * p + q * q >= current * v[start])
        injected[start], injected[stop] = injected[start] - p, injected[stop] + p - r * current
        reactive[start], reactive[stop] = reactive[start] - q, reactive[stop] + q - x * current
        loss = loss + r * current * BASE_KVA
    for bus in v.keys() - {case.slack}:
        model.addCons(injected[bus] == 0)
        model.addCons(reactive[bus] == 0)
    model.setObjective(100 * loss)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit", "infeasible"), f"SCIP ended with {model.getStatus()}"
    return None if model.getStatus() == "infeasible" else model.getObjVal() / 100
