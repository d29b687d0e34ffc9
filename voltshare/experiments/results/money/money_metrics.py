"""Sum a step's ledger into the money metrics of the result tables, for a design or a benchmark alike."""

import numpy as np

from voltshare.batches import StepNumbers, StepValue, step_value
from voltshare.market.participants import Markets
from voltshare.market.settlement.ledger import (
    BALANCING,
    CARRIED,
    FEES,
    FUEL_SELLER,
    MARKET_OPERATOR,
    NETWORK_OPERATOR,
    PROSUMER,
    RETAILER,
    UNSERVED,
    Ledger,
)
from voltshare.scenarios.scenario import Scenario

# The metrics from which a total cost can be rebuilt, beside the bills and the market operator's balance.
LEDGER_METRICS = (
    *("total_cost", "loss_cost", "balancing_cost", "unserved_cost", "carried_cost"),
    *("network_balance", "retailer_balance", "retailer_margin", "fuel_cost", "supplied_kwh", "turnover"),
    "network_rent",
)


def money_metrics(ledger: Ledger, scenario: Scenario, step: StepNumbers, markets: Markets) -> dict[str, StepValue]:
    """Return the metrics of a whole step. A balance is what a party gains."""
    retailer_balance, supplied_kw = ledger.balance(RETAILER), ledger.supplied_kw
    per_hour = {
        "prosumer_cost": 0.0 - ledger.balance(PROSUMER),
        "resource_cost": ledger.total("offers_cost", "battery_wear_cost", "bought_cost") - ledger.total("sold_income"),
        "operator_balance": ledger.balance(MARKET_OPERATOR),
        "imbalance_cost": ledger.total("imbalance"),
        "network_fees": ledger.total(*FEES),
        "peak_fees": ledger.total("peak_fees"),
        "network_income": ledger.total(*FEES, "utility_fees", "network_rent"),
        "network_rent": ledger.total("network_rent"),
        "total_cost": ledger.total_cost,
        "loss_cost": ledger.total("losses"),
        "balancing_cost": ledger.total(*BALANCING),
        "unserved_cost": ledger.total(*UNSERVED),
        "carried_cost": ledger.total(*CARRIED),
        "network_balance": ledger.balance(NETWORK_OPERATOR),
        "retailer_balance": retailer_balance,
        "retailer_margin": retailer_balance - _bill_at_feeder_head(supplied_kw, scenario, step, markets),
        "fuel_cost": ledger.balance(FUEL_SELLER),
        "battery_wear_cost": ledger.total("battery_wear_cost"),
        "supplied_kwh": supplied_kw,
        "turnover": sum(abs(ledger.total(item)) for item in ("offers_cost", "bought_cost", "sold_income", "losses")),
    }
    return {name: scenario.hours * value for name, value in per_hour.items()}


def _bill_at_feeder_head(supplied_kw: StepValue, scenario: Scenario, step: StepNumbers, markets: Markets) -> StepValue:
    """Return what the retailer would keep per hour if it billed one meter at the feeder's head, at the mean tariffs."""
    buy_price, sell_price = markets.steps.mean(markets.buy_price), markets.steps.mean(markets.sell_price)
    buy_price = buy_price - markets.steps.mean(scenario.utility_fee_at(step))
    return step_value(supplied_kw * np.where(supplied_kw > 0, buy_price, sell_price))
