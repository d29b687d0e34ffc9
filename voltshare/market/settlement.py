"""Who pays what. All amounts are per hour."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array
from voltshare.market.local.equilibrium import Dispatch, Equilibrium


@dataclass(frozen=True, eq=False)
class Bills:
    """By prosumer."""

    resource_cost: Array
    sharing_income: Array
    rebate: Array  # its part of the operator's balance, where that is passed back

    @property
    def cost(self) -> Array:
        return self.resource_cost - self.sharing_income - self.rebate

    @property
    def operator_balance(self) -> float:
        """What buyers of shared energy pay, less what its sellers get. Negative when the operator funds the market."""
        return 0.0 - float(self.sharing_income.sum() + self.rebate.sum())


def settle(equilibrium: Equilibrium, rebate: str = "none") -> Bills:
    """At true costs, whatever was bid. Relief changes no bill."""
    response, dispatch = equilibrium.response, equilibrium.dispatch
    price = np.nan_to_num(equilibrium.sharing_price)[response.prosumers.market]  # no sharing has no price
    income = price * dispatch.shared_kw
    weights = np.abs(dispatch.shared_kw) if rebate == "by-trade" else np.full(len(income), float(rebate == "equal"))
    return Bills(response.costs(dispatch), income, 0.0 - income.sum() * weights / (weights.sum() or 1.0))


def resale_kw(dispatch: Dispatch) -> float:
    """Power bought from the utility only to be shared, or taken from sharing only to be sold to the utility."""
    outward = np.minimum(dispatch.bought_kw, np.maximum(dispatch.shared_kw, 0))
    return float(outward.sum() + np.minimum(dispatch.sold_kw, np.maximum(-dispatch.shared_kw, 0)).sum())
