"""The U-ESM agent."""

from typing import TYPE_CHECKING, Any

import mesa
import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.market.auction import Auction, Clearing
from voltshare.market.baselines import admm
from voltshare.market.local.bid import gather_bids
from voltshare.market.methods import clear_auction, clear_without_sharing
from voltshare.market.options import Options
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.upper.placement import price_band

if TYPE_CHECKING:
    from voltshare.agents.model import MarketModel


class UpperMarketAgent(mesa.Agent):
    """Knows the feeder, the tariffs and what the L-ESMs send it. `clearing` is its latest decision."""

    def __init__(self, model: "MarketModel", options: Options) -> None:
        super().__init__(model)
        self.options = options
        self.clearing = Clearing("not_converged")
        self._inbox: dict[int, Any] = {}

    def receive(self, market: int, content: Any) -> None:
        self._inbox[market] = content

    def _collect(self) -> list[Any]:
        inbox, self._inbox = self._inbox, {}
        return [inbox[market] for market in range(len(inbox))]

    def clear(self, feeder: Feeder, markets: Markets, design: str, method: str, disclosed: Prosumers | None) -> None:
        """`disclosed` is None except for the baselines that by their nature need prosumers' data."""
        auction = Auction(feeder, markets, self.options, gather_bids(self._collect()), disclosed)
        self.clearing = clear_auction(auction, design, method)

    def support(self, feeder: Feeder, markets: Markets, metered_kw: Array) -> None:
        self.clearing = clear_without_sharing(feeder, markets, metered_kw)

    def negotiate(self, feeder: Feeder, markets: Markets) -> None:
        """ADMM: round after round, send each L-ESM a message and collect the answers."""
        local_markets = self.model.local_markets
        local_markets.do("join_admm", price_band(markets, self.options.price_margin), self.options.weights(markets)[1])

        def ask(message: admm.Message) -> Array:
            local_markets.do("answer", message)
            return np.hstack(self._collect())

        self.clearing = admm.converse(admm.coordinate(feeder, markets, self.options), ask)

    def prices_for(self, market: int) -> tuple[float, float]:
        if self.clearing.status != "cleared":
            return np.nan, np.nan
        return float(self.clearing.base_price[market]), float(self.clearing.sharing_price[market])
