"""The prosumers' side of a ledger: each one's bill for one interval."""

from dataclasses import dataclass
from functools import cached_property

from voltshare.arrays import Array
from voltshare.batches import StepValue
from voltshare.market.settlement.ledger import BILL_ITEMS, MARKET_OPERATOR, Ledger

RESOURCE_ITEMS = ("offers_cost", "battery_wear_cost", "bought_cost", "sold_income")


@dataclass(frozen=True, eq=False)
class Bills:
    """Each prosumer's bill and its main parts, per hour."""

    ledger: Ledger

    def _signed_sum(self, *items: str) -> Array:
        return sum(BILL_ITEMS[item] * self.ledger.amount(item) for item in items if item in self.ledger.entries)  # type: ignore[return-value]

    @cached_property
    def cost(self) -> Array:
        """The whole bill."""
        return self._signed_sum(*BILL_ITEMS)

    @cached_property
    def resource_cost(self) -> Array:
        """The cost of a prosumer's offers, of its battery's wear, and of its trades with the retailer."""
        return self._signed_sum(*RESOURCE_ITEMS)

    @property
    def shared_fees(self) -> Array | float:
        """The network's fee on the shared energy that a prosumer takes."""
        return self.ledger.amount("shared_fees")

    @property
    def operator_balance(self) -> StepValue:
        """What buyers pay for shared energy, less what sellers get and rebates. If negative, the operator funds it."""
        return self.ledger.balance(MARKET_OPERATOR)
