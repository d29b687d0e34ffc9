"""The ledger of one interval: who pays whom, for what, and how much. Every money metric is a sum of its entries.

The parties are the prosumers, the market operator, the network operator, the retailer and the seller of fuel. The last
two are the outside world, and the seller of fuel is also paid for the batteries' wear. The total cost is what the
feeder pays them, plus the value of the energy that it goes without or leaves for later:

    total cost = bills - market operator's balance - network operator's balance + unserved cost + carried cost

Money that only moves between prosumers and operators cancels in this sum, so a subsidy or a fee cannot lower it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepAxis, StepValue

PROSUMER, RETAILER, FUEL_SELLER = "prosumer", "retailer", "fuel_seller"
MARKET_OPERATOR, NETWORK_OPERATOR = "market_operator", "network_operator"


class Payment(NamedTuple):
    """The two parties of an item. A negative amount flows from the payee to the payer."""

    payer: str
    payee: str


PAYMENTS = {
    # The lines of a prosumer's bill.
    "offers_cost": Payment(PROSUMER, FUEL_SELLER),
    "battery_wear_cost": Payment(PROSUMER, FUEL_SELLER),
    "bought_cost": Payment(PROSUMER, RETAILER),
    "sold_income": Payment(RETAILER, PROSUMER),
    "day_ahead_income": Payment(MARKET_OPERATOR, PROSUMER),
    "sharing_income": Payment(MARKET_OPERATOR, PROSUMER),  # after a day-ahead auction, only for the deviation from it
    "period_adjustment": Payment(MARKET_OPERATOR, PROSUMER),  # see `period_prices.py`
    "shared_fees": Payment(PROSUMER, NETWORK_OPERATOR),
    "peak_fees": Payment(PROSUMER, NETWORK_OPERATOR),
    "meter_fees": Payment(PROSUMER, NETWORK_OPERATOR),  # the surcharge of `fees.recover = "per-meter"`
    "network_rent": Payment(PROSUMER, NETWORK_OPERATOR),  # the day-ahead market's network charge on its injection
    "rebate": Payment(MARKET_OPERATOR, PROSUMER),
    # The retailer passes on the network's part of the buy price.
    "utility_fees": Payment(RETAILER, NETWORK_OPERATOR),
    # The network operator buys the losses, and all energy that flowed otherwise than it was billed.
    "losses": Payment(NETWORK_OPERATOR, RETAILER),
    "undelivered": Payment(NETWORK_OPERATOR, RETAILER),  # trades with the retailer that are billed despite relief
    "imbalance": Payment(NETWORK_OPERATOR, RETAILER),  # shared energy that wrong bids or forecasts left unmatched
    "cancelled_trades": Payment(NETWORK_OPERATOR, RETAILER),  # shared energy that relief left unmatched
    "balancing_refund": Payment(NETWORK_OPERATOR, RETAILER),  # negative: its own part of the price of those purchases
}
BALANCING = ("undelivered", "imbalance", "cancelled_trades", "balancing_refund")
FEES = ("shared_fees", "peak_fees", "meter_fees")
# Nobody pays these items. They put a value on energy that is in no bill.
UNSERVED, CARRIED = ("shed_load", "missed_energy"), ("still_due", "taken_from_storage")
# The lines of a bill, each with its sign in the total.
BILL_ITEMS = {
    item: 1 if payer == PROSUMER else -1 for item, (payer, payee) in PAYMENTS.items() if PROSUMER in (payer, payee)
}


class Entry(NamedTuple):
    """The power and the money per hour of one item: by prosumer, or as one value for each step."""

    kw: Array | StepValue
    amount: Array | StepValue


@dataclass(frozen=True, eq=False)
class Ledger:
    """The entries of one interval, or of a batch, by item. An item without an entry counts as 0."""

    steps: StepAxis
    entries: Mapping[str, Entry] = field(default_factory=dict)
    _totals: Mapping[str, Entry] = field(default_factory=dict)  # of each entry over all prosumers, summed only once

    def with_entries(self, **entries: Entry) -> "Ledger":
        """Return the ledger with these items posted too."""
        totals = {item: Entry(self._sum(kw), self._sum(amount)) for item, (kw, amount) in entries.items()}
        return Ledger(self.steps, {**self.entries, **entries}, {**self._totals, **totals})

    def amount(self, item: str) -> Array | StepValue:
        """Return an item's money per hour, in the shape in which it was posted."""
        return self.entries[item].amount if item in self.entries else 0.0

    def total(self, *items: str) -> StepValue:
        """Return the money per hour of these items, summed over all prosumers."""
        return sum((self._totals[item].amount for item in items if item in self.entries), 0.0)

    def total_kw(self, *items: str) -> StepValue:
        """Return the power of these items, summed over all prosumers."""
        return sum((self._totals[item].kw for item in items if item in self.entries), 0.0)

    def _sum(self, values: Array | StepValue) -> StepValue:
        return self.steps.sum(values) if isinstance(values, np.ndarray) else values

    def balance(self, party: str) -> StepValue:
        """Return what a party receives less what it pays, per hour. For `PROSUMER` it is that of all prosumers."""
        received = self.total(*(item for item, payment in PAYMENTS.items() if payment.payee == party))
        return received - self.total(*(item for item, payment in PAYMENTS.items() if payment.payer == party))

    @property
    def paid_outside(self) -> StepValue:
        """What the prosumers and both operators together pay to the retailer and for fuel, per hour."""
        return 0.0 - self.balance(PROSUMER) - self.balance(MARKET_OPERATOR) - self.balance(NETWORK_OPERATOR)

    @property
    def total_cost(self) -> StepValue:
        """What the feeder pays the outside world, plus the unserved and the carried cost, per hour."""
        return self.paid_outside + self.total(*UNSERVED, *CARRIED)

    @property
    def supplied_kw(self) -> StepValue:
        """The retailer's net sales. They equal the power that enters the feeder, less what the background draws."""
        return self.total_kw("bought_cost", "losses", *BALANCING) - self.total_kw("sold_income")
