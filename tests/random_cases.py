"""Seeded random cases, as plain tables."""

from dataclasses import dataclass, replace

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
        return vs.load_scenario({"grid": grid, "market": market}, overrides)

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
