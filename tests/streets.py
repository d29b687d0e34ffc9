"""Seeded streets of homes with batteries and cars, and their least bills from a linear program of their own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from helpers import street
from scipy.optimize import linprog
from scipy.sparse import block_array, csr_array, diags_array, eye_array, kron

import voltshare as vs

EFFICIENCY = 0.9


@dataclass(frozen=True)
class Street:
    """Series are hours by homes."""

    load_kw: np.ndarray
    solar_kw: np.ndarray
    buy: np.ndarray
    sell: np.ndarray
    battery_kwh: np.ndarray
    cars: pd.DataFrame  # with hours from the start
    supply_kw: float

    @property
    def lines(self):
        count = self.load_kw.shape[1]
        ends = {"from_bus": [0, *(1 if k % 4 == 0 else k + 1 for k in range(count))], "to_bus": range(1, count + 2)}
        amperes = [self.supply_kw / 0.4 / 3**0.5, *[1000] * count]
        return pd.DataFrame(ends | {"r_ohm": 0.01, "x_ohm": 0.005, "max_i_a": amperes})

    def load(self, **overrides):
        hours, count = self.load_kw.shape
        times, names = pd.date_range("2025-05-05", periods=hours, freq="h"), [f"h{k}" for k in range(count)]
        homes = {"prosumer": names, "market": np.arange(count) // 4, "bus": np.arange(count) + 2}
        cars = self.cars.assign(
            prosumer=[names[k] for k in self.cars.prosumer],
            **{end: times[self.cars[end]].astype(str) for end in ("arrival", "deadline")},
        )
        scenario = {
            "grid": {
                "source": self.lines,
                "base_kv": 0.4,
                "slack_bus": "0",
                "v_min_pu": 0.9,
                "v_max_pu": 1.1,
            },
            "market": {
                "markets": pd.DataFrame(
                    {"market": range(count // 4), "bus": range(2, count + 2, 4), "elasticity": 1e-3}
                ),
                "prosumers": pd.DataFrame(
                    homes | {"battery_kwh": self.battery_kwh, "battery_kw": self.battery_kwh / 2}
                ),
                "objective": "cost",
            },
            "time": {
                "load_kw": pd.DataFrame(self.load_kw, times.rename("time"), names).reset_index(),
                "solar_kw": pd.DataFrame(self.solar_kw, times.rename("time"), names).reset_index(),
                "profiles": pd.DataFrame({"time": times, "buy_price": self.buy, "sell_price": self.sell}),
            },
            "battery": {"policy": "bid", "efficiency": EFFICIENCY, "initial_soc": 0},
            "waiting_loads": {"policy": "bid", "table": cars},
        }
        return vs.load_scenario(scenario, overrides)

    def _members(self, design):
        """Groups by homes."""
        count = len(self.battery_kwh)
        group = {"ns": np.arange(count), "ls": np.arange(count) // 4, "gs": np.zeros(count, int)}[design]
        return 1.0 * (np.arange(group.max() + 1)[:, None] == group)

    def unmanaged(self, design):
        """With batteries idle, and cars charging on arrival."""
        net_kw, hour = self.load_kw - self.solar_kw, np.arange(len(self.buy))
        for car in self.cars.itertuples():
            net_kw[:, car.prosumer] += (hour >= car.arrival) * np.clip(
                car.energy_kwh - 11 * (hour - car.arrival), 0, 11
            )
        net_kw = self._members(design) @ net_kw.T
        return float((np.maximum(net_kw, 0) @ self.buy + np.minimum(net_kw, 0) @ self.sell).sum())

    def least_bills(self, design, fee=0.0, per_peak_kw=0.0):
        """With a fee on what each meter imports and its group does not buy, and a price on each meter's peak."""
        (hours, homes), members = self.load_kw.shape, self._members(design)
        cost, equations, targets, most = self._program(design)
        own, by_car = eye_array(homes * hours), kron(np.eye(homes)[:, self.cars.prosumer], eye_array(hours))
        nothing = csr_array((homes * hours, 2 * len(members) * hours))
        below_imports = [own, -own, 0 * own, by_car, nothing, -own, None]
        below_peaks = [None, None, None, None, None, own, -kron(eye_array(homes), np.ones((hours, 1)))]
        fee = np.minimum(fee, self.buy - self.sell)  # nobody shares at a higher one
        cost[-nothing.shape[1] : -nothing.shape[1] // 2] -= np.tile(fee, len(members))
        return linprog(
            np.r_[cost, np.tile(fee, homes), np.full(homes, per_peak_kw)],
            block_array([below_imports, below_peaks]),
            np.r_[(self.solar_kw - self.load_kw).T.ravel(), np.zeros(homes * hours)],
            block_array([[equations, csr_array((equations.shape[0], homes * hours + homes))]]),
            targets,
            bounds=[*((0, kw) for kw in most), *[(0, None)] * (homes * hours + homes)],
        ).fun

    def hindsight(self, design):
        cost, equations, targets, most = self._program(design)
        return linprog(cost, A_eq=equations, b_eq=targets, bounds=np.c_[0 * most, most]).fun

    def _program(self, design):
        """Imports are held to 97% of the supply, for losses."""
        members, (hours, homes), cars = self._members(design), self.load_kw.shape, self.cars
        each, one_way, hour = eye_array(hours), EFFICIENCY**0.5, np.arange(hours)
        to_group, trade = kron(members, each), eye_array(len(members) * hours)
        own, change = (
            eye_array(homes * hours),
            kron(eye_array(homes), each - diags_array(np.ones(hours - 1), offsets=-1)),
        )
        equations = block_array(
            [
                [-to_group, to_group, None, -kron(members[:, cars.prosumer], each), trade, -trade],
                [-one_way * own, own / one_way, change, None, None, None],
                [None, None, None, kron(eye_array(len(cars)), np.ones((1, hours))), None, None],
            ]
        )
        targets = [(members @ (self.load_kw - self.solar_kw).T).ravel(), np.zeros(homes * hours), cars.energy_kwh]
        plugged_in = (hour >= cars.arrival.to_numpy()[:, None]) & (hour < cars.deadline.to_numpy()[:, None])
        size, trades = np.repeat(self.battery_kwh, hours), len(members) * hours
        most = np.r_[size / 2, size / 2, size, 11 * plugged_in.ravel(), np.full(2 * trades, 0.97 * self.supply_kw)]
        cost = np.r_[
            np.zeros(len(most) - 2 * trades), np.tile(self.buy, len(members)), -np.tile(self.sell, len(members))
        ]
        return cost, equations, np.concatenate(targets), most


def random_street(seed, tariff, supply_kw=600.0, days=3):
    rng, hour = np.random.default_rng(seed), np.arange(24 * days) % 24
    shape = 0.4 + 0.9 * np.exp(-((hour - 7.5) ** 2) / 3) + 1.6 * np.exp(-((hour - 19) ** 2) / 6)
    load_kw = shape[:, None] * rng.uniform(0.6, 1.6, 12) * rng.lognormal(0, 0.3, (len(hour), 12))
    sun = np.maximum(np.sin((hour - 5.5) / 14 * np.pi), 0) ** 1.5 * np.repeat(rng.uniform(0.3, 1, days), 24)
    solar_kw = sun[:, None] * rng.uniform(2.5, 7, 12) * (rng.random(12) < 0.7)
    spot = 0.08 + 0.05 * shape - 0.08 * sun + rng.normal(0, 0.015, len(hour))
    buy, sell = {
        "flat": (np.full(len(hour), 0.3), np.full(len(hour), 0.05)),
        "night": (np.select([hour < 6, (hour >= 17) & (hour < 21)], [0.12, 0.4], 0.25), np.full(len(hour), 0.05)),
        "spot": (spot + 0.15, np.maximum(spot, 0.005)),
    }[tariff]
    cars = [
        (home, rng.uniform(8, 21), 11.0, 24 * day + rng.integers(16, 21), 24 * day + rng.integers(30, 33))
        for home in rng.choice(12, 5, replace=False)
        for day in range(days - 1)
    ]
    cars = pd.DataFrame(cars, columns=["prosumer", "energy_kwh", "max_kw", "arrival", "deadline"])
    return Street(load_kw, solar_kw, buy, sell, rng.uniform(6, 14, 12) * (rng.random(12) < 0.55), cars, supply_kw)


def random_run(seed):
    """Eight steps with all that the bound must allow for."""
    rng, count, steps = np.random.default_rng(seed), 5, 8

    def either(*options):
        return options[rng.integers(len(options))]

    homes = {
        "prosumer": [*"abcde"],
        "market": ["near", "near", "far", "far", "far"],
        "load_kw": rng.uniform(0, 4, count),
        "solar_kw": rng.uniform(0, 9, count),
        "battery_kwh": rng.uniform(2, 10, count) * (np.arange(count) % 2),
        "battery_kw": rng.uniform(1, 4, count),
        "capacity_kw": [3, 0, 0, 0, 2],
        "cost_quadratic": 0.02,
        "cost_linear": 0.1,
        "phase": [*"abcaa"],
    }
    buy = rng.uniform(either(0.1, 0.1, -0.1), 0.4, steps)
    sell = either(buy - rng.uniform(0.02, 0.2, steps), np.full(steps, 0.05), np.full(steps, 0.15))
    series = pd.DataFrame({"load": rng.random(steps), "solar": rng.random(steps), "buy_price": buy, "sell_price": sell})
    lines = (("station", "near", 0.05, either(12.0, 40.0)), ("near", "far", either(0.1, 0.9), 40.0))
    scenario = street(
        homes,
        lines,
        time={"profiles": series, "interval_minutes": 180},
        relief={"curtailment": either("least", "pro-rata"), "settle": either("traded", "delivered")},
        waiting_loads={"car_share": either(0, 0.4), "car_kw": 3.7, "seed": seed, "policy": either("bid", "on-arrival")},
        market={"objective": either("loss", "cost"), "solar_turns_down": either(False, True)},
    )
    own_tariffs = {"market": ["near", "far"], "bus": ["near", "far"], "elasticity": 1e-3}
    own_tariffs |= {"buy_price": [0.1, np.nan], "sell_price": [0.02, np.nan]}
    return scenario.with_values(
        either(
            {},
            {"grid.q_support_kvar": 1.0},
            {"market.markets": pd.DataFrame(own_tariffs)},
            {"market.price_margin": 0.02, "market.markets": pd.DataFrame(own_tariffs)},
            {
                "monte_carlo": {"solar_sigma": 0.1, "load_sigma": 0.2},
                "draw": 1,
                "forecast.enabled": either(False, True),
            },
            {"grid.unbalanced": True, "grid.zero_sequence_ratio": 2, "market.loss_price": 0.2},
        )
    )


def with_random_fees(scenario, seed):
    """The scenario with some of the fees, a rebate and shedding."""
    rng = np.random.default_rng([seed, 1])
    values = {
        "fees.shared_per_kwh": 0.03,
        "fees.utility_per_kwh": 0.05,
        "fees.peak_per_kw_month": 20.0,
        "market.rebate": "by-trade",
        "relief.shedding": True,
    }
    return scenario.with_values({key: value for key, value in values.items() if rng.random() < 0.6})
