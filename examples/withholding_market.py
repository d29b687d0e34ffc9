"""Does an L-ESM gain by withholding supply? One market hides half of its generators, or really holds them back."""

from dataclasses import replace

import pandas as pd

import voltshare as vs

village = {
    "grid": {"source": "lv-street"},
    "market": {
        "markets": pd.DataFrame({"market": ["farms", "homes"], "bus": ["north-7", "south-6"], "elasticity": 0.001}),
        "prosumers": pd.DataFrame(
            {
                "prosumer": ["farm 1", "farm 2", "home 1", "home 2"],
                "market": ["farms", "farms", "homes", "homes"],
                "load_kw": [1.0, 1.0, 9.0, 9.0],
                "solar_kw": 0.0,
                "capacity_kw": [14.0, 14.0, 0.0, 0.0],
                "cost_linear": 0.06,
                "cost_quadratic": 0.004,
            }
        ),
        "objective": "cost",
    },
}


class HidesSupply(vs.LocalMarketAgent):
    """It bids half of its members' capacity. They still respond to the price with all of it."""

    def bid(self, members):
        return replace(members, capacity_kw=0.5 * members.capacity_kw)


class HoldsSupplyBack(vs.LocalMarketAgent):
    """It has its members take half of their capacity off line, and then bids truthfully."""

    def observe(self):
        for member in self.prosumers:
            member.capacity_kw *= 0.5


rows = {}
for agent_class in (vs.LocalMarketAgent, HidesSupply, HoldsSupplyBack):
    result = vs.run(village, local_market_class=agent_class)
    farms = result.markets.set_index("market").loc["farms"]
    rows[agent_class.__name__] = {
        "price": farms.sharing_price,
        "farms_profit": -farms.cost,
        **{name: result.summary[name] for name in ("imbalance_kw", "operator_balance", "total_cost", "status")},
    }
outcomes = pd.DataFrame.from_dict(rows, orient="index")
print(outcomes.round(3).to_string())
