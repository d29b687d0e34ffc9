"""SCIP's global solve of the exact AC problem, from a case's raw tables. It shares no code with voltshare."""

import numpy as np
from pyscipopt import Model, quicksum

BASE_KVA = 10.0
FAR_KW = 3000.0  # stands in for an unbounded curve end: more than any random case can balance


def _surplus(member, offers, a, buy, sell):
    """The corners of one prosumer's surplus, against the sharing price."""
    c, b, low, high = np.vstack([[member.cost_quadratic, member.cost_linear, 0, member.capacity_kw], offers]).T
    values = np.unique(np.clip(np.concatenate([b + c * low, b + c * high, [sell, buy]]), sell, buy))
    m = np.repeat(values, 2)[:, None]
    jumped = (m > b) | ((m == b) & (np.arange(len(m)) % 2 == 1)[:, None])
    power = np.where(c > 0, np.clip((m - b) / np.where(c > 0, c, 1), low, high), np.where(jumped, high, low))
    surplus = power.sum(axis=1) - (member.load_kw - member.solar_kw)
    return m[:, 0] + a * surplus, surplus


def _curve(market, members, offers, margin):
    """X, and P by bus, at every price where any of them could bend."""
    a, buy, sell = market.elasticity, market.buy_price, market.sell_price
    columns, margin = ["cost_quadratic", "cost_linear", "min_kw", "max_kw"], min(margin, a * FAR_KW)
    corners = [
        _surplus(one, offers[offers.prosumer == one.prosumer][columns].to_numpy(float), a, buy, sell)
        for one in members.itertuples()
    ]
    bends = np.concatenate([*(prices for prices, _ in corners), [-1e9, 1e9]])
    # The value of energy with no sharing, which holds for as long as the fee keeps a prosumer out.
    alone = [sell if kw[0] >= 0 else buy if kw[-1] <= 0 else np.interp(0, kw, prices) for prices, kw in corners]
    if fee := getattr(market, "shared_fee", 0):
        bends = np.concatenate([bends, alone, bends - fee, np.array(alone) - fee])
    w = np.unique(np.clip(bends, sell - margin, buy + margin).round(13))
    shared, by_bus = 0 * w, {}
    for bus, (prices, surplus), value in zip(members.bus, corners, alone, strict=True):
        felt = np.clip(value, w, w + fee)
        own = np.interp(felt, prices, surplus)
        shared = shared + np.clip(own, (felt - buy) / a, (felt - sell) / a)
        by_bus[bus] = by_bus.get(bus, 0) + own / BASE_KVA
    return shared / BASE_KVA, by_bus


def least_loss(case):
    """The least waste in kW, or None if no clearing is secure. Branches must point away from the slack."""
    prosumers = case.prosumers
    if "bus" not in prosumers:
        prosumers = prosumers.assign(bus=prosumers.market.map(case.markets.set_index("market").bus))
    solar, load = (
        prosumers.groupby("bus")[name].sum().reindex(case.buses.bus, fill_value=0) / BASE_KVA
        for name in ("solar_kw", "load_kw")
    )
    model = Model()
    model.hideOutput()
    model.setParams(
        {"limits/gap": 2e-5, "limits/absgap": 1e-4, "numerics/feastol": 1e-7, "limits/time": 600, "nlp/disable": True}
    )
    injected, shared = dict.fromkeys(case.buses.bus, 0), []
    for market in case.markets.itertuples():
        x, by_bus = _curve(market, prosumers[prosumers.market == market.market], case.offers, case.margin)
        weights = [model.addVar(ub=1) for _ in x]
        on = [model.addVar(vtype="B") for _ in x[1:]]
        model.addCons(quicksum(weights) == 1)
        model.addCons(quicksum(on) == 1)
        for k, weight in enumerate(weights):
            model.addCons(weight <= quicksum(on[max(k - 1, 0) : k + 1]))
        shared += [value * weight for value, weight in zip(x, weights, strict=True)]
        for bus, p in by_bus.items():
            injected[bus] += quicksum(value * weight for value, weight in zip(p, weights, strict=True))
    model.addCons(quicksum(shared) == 0)

    v = {bus.bus: model.addVar(lb=bus.v_min_pu**2, ub=bus.v_max_pu**2) for bus in case.buses.itertuples()}
    room = case.buses.set_index("bus").q_support_kvar / BASE_KVA + solar * np.sqrt(1 / case.power_factor**2 - 1)
    reactive = {bus: 1.0 * model.addVar(lb=-most, ub=most) for bus, most in room.items()}
    model.addCons(v[case.slack] >= case.slack_range[0] ** 2)
    model.addCons(v[case.slack] <= case.slack_range[1] ** 2)
    relief, common = 0, model.addVar(ub=1)
    for bus in v if case.curtailment else ():
        curtailed = solar[bus] * (common if case.curtailment == "pro-rata" else model.addVar(ub=1))
        shed = load[bus] * model.addVar(ub=1)
        injected[bus], relief = injected[bus] + shed - curtailed, relief + BASE_KVA * (curtailed + 100 * shed)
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
    for bus in sorted(v.keys() - {case.slack}):
        model.addCons(injected[bus] == 0)
        model.addCons(reactive[bus] == 0)
    model.setObjective(100 * (loss + relief))
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit", "infeasible"), f"SCIP ended with {model.getStatus()}"
    return None if model.getStatus() == "infeasible" else model.getObjVal() / 100
