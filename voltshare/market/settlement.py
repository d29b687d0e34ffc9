"""Who pays what. All amounts are per hour."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array
from voltshare.market.local.equilibrium import Dispatch
from voltshare.market.participants import Markets, Prosumers


@dataclass(frozen=True, eq=False)
class Bills:
    """By prosumer."""

    resource_cost: Array
    sharing_income: Array

    @property
    def cost(self) -> Array:
        return self.resource_cost - self.sharing_income

    @property
    def operator_balance(self) -> float:
        """What buyers of shared energy pay, less what its sellers get. Negative when the operator funds the market."""
        return 0.0 - float(self.sharing_income.sum())


def generation_costs(prosumers: Prosumers, generation_kw: Array) -> Array:
    return (prosumers.cost_quadratic / 2 * generation_kw + prosumers.cost_linear) * generation_kw


def resource_costs(markets: Markets, prosumers: Prosumers, dispatch: Dispatch) -> Array:
    own = prosumers.market
    utility = markets.buy_price[own] * dispatch.bought_kw - markets.sell_price[own] * dispatch.sold_kw
    return generation_costs(prosumers, dispatch.generation_kw) + utility


def settle(markets: Markets, prosumers: Prosumers, dispatch: Dispatch, sharing_price: Array) -> Bills:
    income = np.nan_to_num(sharing_price)[prosumers.market] * dispatch.shared_kw  # no sharing has no price
    return Bills(resource_costs(markets, prosumers, dispatch), income)


def resale_kw(dispatch: Dispatch) -> float:
    """Power bought from the utility only to be shared, or taken from sharing only to be sold to the utility."""
    outward = np.minimum(dispatch.bought_kw, np.maximum(dispatch.shared_kw, 0))
    return float(outward.sum() + np.minimum(dispatch.sold_kw, np.maximum(-dispatch.shared_kw, 0)).sum())
