"""Seeded random cases, as plain tables."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import voltshare as vs


@dataclass(frozen=True)
class Case:
    branches: pd.DataFrame
    buses: pd.DataFrame
    markets: pd.DataFrame
    prosumers: pd.DataFrame
    margin: float = 0.0
    slack: str = "0"
    base_kv: float = 0.4
    offers: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["prosumer", "cost_quadratic", "cost_linear", "min_kw", "max_kw"])
    )
    curtailment: str | None = None
    slack_range: tuple = (1.0, 1.0)
    power_factor: float = 1.0

    def load(self, folder, **overrides):
        folder.mkdir(exist_ok=True)
        for name in ("branches", "buses", "markets", "prosumers"):
            getattr(self, name).to_csv(folder / f"{name}.csv", index=False)
        grid = {
            "source": folder / "branches.csv",
            "buses": folder / "buses.csv",
            "base_kv": self.base_kv,
            "slack_bus": self.slack,
        }
        market = {"markets": folder / "markets.csv", "prosumers": folder / "prosumers.csv", "price_margin": self.margin}
        market |= {"inverter_power_factor": self.power_factor} | ({"offers": self.offers} if len(self.offers) else {})
        grid |= {"slack_range_pu": self.slack_range} if self.slack_range != (1, 1) else {}
        relief = {"relief": {"curtailment": self.curtailment}} if self.curtailment else {}
        return vs.load_scenario({"grid": grid, "market": market} | relief, overrides)

    def shuffled(self, seed):
        """Other row orders, bus names and branch directions."""
        rng = np.random.default_rng(seed)
        names = dict(zip(self.buses.bus, (f"n{k}" for k in rng.permutation(len(self.buses))), strict=True))
        ends = self.branches[["from_bus", "to_bus"]].map(names.get).to_numpy()
        ends = np.where(rng.random((len(ends), 1)) < 0.5, ends, ends[:, ::-1])
        tables = {
            "branches": self.branches.assign(from_bus=ends[:, 0], to_bus=ends[:, 1]),
            "buses": self.buses.assign(bus=self.buses.bus.map(names)),
            "markets": self.markets.assign(bus=self.markets.bus.map(names)),
            "prosumers": self.prosumers,
        }
        return replace(
            self,
            slack=names[self.slack],
            **{name: table.sample(frac=1, random_state=seed) for name, table in tables.items()},
        )

    def scaled(self, factor):
        """The same physics and prices, with every power multiplied."""

        def changed(table, up=(), down=()):
            return table.assign(
                **{name: table[name] * factor for name in up}, **{name: table[name] / factor for name in down}
            )

        return replace(
            self,
            branches=changed(self.branches, ["max_i_a"], ["r_ohm", "x_ohm"]),
            buses=changed(self.buses, ["q_support_kvar"]),
            markets=changed(self.markets, down=["elasticity"]),
            prosumers=changed(self.prosumers, ["capacity_kw", "load_kw", "solar_kw"], ["cost_quadratic"]),
        )


def random_case(seed):
    """Odd seeds add the awkward features: ratings, ideal branches, shared and empty markets, uneven limits."""
    rng = np.random.default_rng(seed)
    edges, awkward = rng.integers(3, 7), seed % 2

    def sometimes(chance, size=None):
        return awkward & (rng.random(size) < chance) > 0

    ideal = sometimes(0.1, edges)
    branches = pd.DataFrame(
        {
            "from_bus": [str(rng.integers(max(0, k - 2), k + 1)) for k in range(edges)],
            "to_bus": [str(k + 1) for k in range(edges)],
            "r_ohm": rng.uniform(0.005, 0.04, edges) * ~(ideal | sometimes(0.07, edges)),
            "x_ohm": rng.uniform(0.005, 0.06, edges) * ~ideal,
            "max_i_a": np.where(sometimes(0.25, edges), rng.uniform(50, 300, edges), np.nan),
        }
    )
    buses = pd.DataFrame(
        {
            "bus": [str(k) for k in range(edges + 1)],
            "v_min_pu": np.where(sometimes(0.2, edges + 1), 0.96, 0.93),
            "v_max_pu": np.where(sometimes(0.2, edges + 1), 1.04, 1.07),
            "q_support_kvar": rng.choice([0, 20, 20, 60]) * ~sometimes(0.2, edges + 1),
        }
    )
    tariffs = sometimes(0.5)
    markets = pd.DataFrame(
        {
            "market": [f"m{k}" for k in range(edges)],
            "bus": (rng.integers(0, edges + 1, edges) if awkward else np.arange(1, edges + 1)).astype(str),
            "elasticity": rng.uniform(5e-4, 3e-3, edges),
            "buy_price": 0.2 + tariffs * rng.uniform(-0.05, 0.05, edges),
            "sell_price": 0.05 + tariffs * rng.uniform(-0.02, 0.02, edges),
        }
    )
    sizes = rng.integers(1, 6, edges) * ~(sometimes(0.1, edges) & (np.arange(edges) > 0))
    market, count = np.repeat(np.arange(edges), sizes), sizes.sum()
    net = rng.choice([-30, 0, 30, 30], edges)[market] + rng.uniform(-10, 10, count)
    prosumers = pd.DataFrame(
        {
            "prosumer": [f"p{k}" for k in range(count)],
            "market": markets.market[market].to_numpy(),
            "cost_quadratic": rng.uniform(5e-4, 1e-3, count),
            "cost_linear": np.where(
                sometimes(0.2, count), rng.uniform(0.05, 0.25, count), rng.uniform(0.01, 0.05, count)
            ),
            "capacity_kw": rng.uniform(0, 40, count) * ~sometimes(0.15, count),
            "load_kw": np.maximum(net, 0),
            "solar_kw": np.maximum(-net, 0),
        }
    )
    return Case(branches, buses, markets, prosumers, float(rng.choice([0, 0, 0, 0.05, np.inf])))


def random_offers(rng, owners, count):
    """Batteries, loads that can wait and generators, half of them at one price, and some at negative prices."""
    ends = np.sort(rng.uniform(-20, 20, (2, count)) * (rng.random((2, count)) < 0.6), axis=0)
    return pd.DataFrame(
        {
            "prosumer": rng.choice(owners, count),
            "cost_quadratic": rng.uniform(1e-3, 1e-2, count) * (rng.random(count) < 0.5),
            "cost_linear": rng.uniform(-0.05, 0.25, count),
            "min_kw": ends[0],
            "max_kw": ends[1],
        }
    )


def flexible_case(seed):
    """With offers, with markets across buses, or with both. A quarter have negative sell prices."""
    case, rng = random_case(seed), np.random.default_rng([seed, 1])
    prosumers = case.prosumers.assign(
        **{name: case.prosumers[name] / 2 for name in ("capacity_kw", "load_kw", "solar_kw")}
    )
    if seed % 3:
        prosumers = prosumers.assign(bus=rng.choice(case.buses.bus, len(prosumers)))
    offers = random_offers(rng, prosumers.prosumer, 8 * (seed % 3 != 1))
    markets = case.markets.assign(sell_price=case.markets.sell_price - 0.08 * (rng.random() < 0.25))
    return replace(case, prosumers=prosumers, offers=offers, markets=markets)


def case_with_fees(seed):
    """Some fees are so high that a market's last buyer leaves before its sellers have given all, or that none buys."""
    case, rng = (flexible_case if seed % 3 else random_case)(seed), np.random.default_rng([seed, 3])
    fees = rng.choice([0.02, 0.06, 0.13, 0.2], len(case.markets) if rng.random() < 0.5 else None)
    return replace(case, markets=case.markets.assign(shared_fee=fees * rng.uniform(0.8, 1.1)))


def strained_case(seed):
    """A feeder with too much solar, or now and then too much load. Some have inverters or a slack range."""
    case, rng = random_case(seed) if seed % 4 else flexible_case(seed), np.random.default_rng([seed, 2])
    count, sunny = len(case.prosumers), rng.random() < 0.8
    prosumers = case.prosumers.assign(
        solar_kw=rng.uniform(0, 100, count) * sunny,
        load_kw=rng.uniform(0, 10 if sunny else 50, count),
        capacity_kw=case.prosumers.capacity_kw * rng.choice([0, 0.5]),
    )
    return replace(
        case,
        prosumers=prosumers,
        buses=case.buses.assign(q_support_kvar=case.buses.q_support_kvar * rng.choice([0, 0.2])),
        curtailment=str(rng.choice(["least", "least", "pro-rata"])),
        slack_range=(0.98, 1.02) if rng.random() < 0.3 else (1.0, 1.0),
        power_factor=float(rng.choice([1, 1, 0.95])),
    )
