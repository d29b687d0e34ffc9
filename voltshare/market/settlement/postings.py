"""Post the payments of one interval to its ledger, and verify that money and energy balance. Amounts are per hour.

Prosumers pay for their billed trades. Whatever else crosses the feeder's head is bought from the retailer by the
network operator:

- the losses, at the loss price;
- the difference between a prosumer's delivered and billed trades with the retailer, at that prosumer's tariffs;
- shared energy that has lost its partner, at the buy price if it is missing and at the sell price if it is left over.

`pipeline/bookkeeping.py` adds the items that depend on the scenario or on earlier steps.
"""

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import CheckResults, StepValue
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.local.equilibrium import Dispatch, Equilibrium
from voltshare.market.options import Options
from voltshare.market.participants import Markets
from voltshare.market.settlement.ledger import PROSUMER, RETAILER, Entry, Ledger
from voltshare.market.settlement.trades import Trades

_ROUNDING_KW = 1e-9
_BALANCE_TOLERANCE = 2e-6  # of the power or the money in play; shared energy itself sums to zero only within 1e-6


def post_bills(equilibrium: Equilibrium, dispatch: Dispatch, rebate: str = "none") -> Ledger:
    """Return a ledger with the prosumers' bills for these trades. They use true costs, whatever was bid."""
    supply, steps = equilibrium.response.supply, equilibrium.response.markets.steps
    market_price = np.nan_to_num(equilibrium.sharing_price)[supply.prosumers.market]  # NaN where nothing is shared
    positions = supply.prosumers.positions
    real_time_kw = dispatch.shared_kw if positions is None else dispatch.shared_kw - positions.shared_kw
    income = (market_price if dispatch.price is None else dispatch.price) * real_time_kw
    offers_cost = supply.sum_by_prosumer(supply.offers.billed * supply.offers.cost(dispatch.supplied_kw))
    entries = {
        "offers_cost": Entry(0.0, offers_cost),
        "bought_cost": Entry(dispatch.bought_kw, supply.buy_price * dispatch.bought_kw),
        "sold_income": Entry(dispatch.sold_kw, supply.sell_price * dispatch.sold_kw),
        "sharing_income": Entry(real_time_kw, income),
    }
    if positions is not None:
        entries["day_ahead_income"] = Entry(positions.shared_kw, positions.price * positions.shared_kw)
        entries["network_rent"] = Entry(-dispatch.injection_kw, 0.0 - positions.network_charge * dispatch.injection_kw)
        income = income + entries["day_ahead_income"].amount
    if supply.fee is not None:
        taken_kw = np.maximum(-dispatch.shared_kw, 0)
        entries["shared_fees"] = Entry(taken_kw, supply.fee * taken_kw)
    if rebate != "none":
        weights = np.abs(dispatch.shared_kw) if rebate == "by-trade" else np.ones(len(income))
        total_income, total_weight = (steps.broadcast(steps.sum(values), len(income)) for values in (income, weights))
        entries["rebate"] = Entry(0.0, 0.0 - total_income * weights / (total_weight + (total_weight == 0)))
    return Ledger(steps).with_entries(**entries)


def paid_for_relief(equilibrium: Equilibrium, trades: Trades) -> StepValue:
    """Return by how much the bills are lower than bills for the delivered trades would be, before any rebate."""
    if trades.billed is trades.delivered:
        return 0.0
    billed, delivered = (post_bills(equilibrium, dispatch) for dispatch in (trades.billed, trades.delivered))
    return billed.balance(PROSUMER) - delivered.balance(PROSUMER)


def post_undelivered(ledger: Ledger, equilibrium: Equilibrium, trades: Trades) -> Ledger:
    """Post the trades with the retailer that relief changed, but that are billed as they were cleared."""
    if trades.billed is trades.delivered:
        return ledger
    delivered = post_bills(equilibrium, trades.delivered)
    entry = Entry(delivered.supplied_kw - ledger.supplied_kw, delivered.balance(RETAILER) - ledger.balance(RETAILER))
    return ledger.with_entries(undelivered=entry)


def post_unmatched(
    ledger: Ledger, equilibrium: Equilibrium, trades: Trades, community_of_market: Array, differs_from_bids: bool
) -> Ledger:
    """Post the shared energy that a wrong forecast, an untruthful bid or relief has left without a partner.

    `community_of_market` has the same number for markets that share with each other. Each community is balanced by
    itself, so a shortage in one is not offset by a surplus in another.
    """
    if trades.delivered is equilibrium.dispatch and not differs_from_bids:
        return ledger
    markets, total = equilibrium.response.markets, ledger.steps.sum
    imbalance, unmatched = (
        Entry(total(short_kw), total(short_kw * np.where(short_kw > 0, markets.buy_price, markets.sell_price)))
        for short_kw in _shortages_kw(equilibrium, trades, community_of_market, differs_from_bids)
    )
    cancelled = Entry(unmatched.kw - imbalance.kw, unmatched.amount - imbalance.amount)
    return ledger.with_entries(imbalance=imbalance, cancelled_trades=cancelled)


def _shortages_kw(equilibrium: Equilibrium, trades: Trades, community: Array, differs_from_bids: bool) -> list[Array]:
    """Return the shared power that is missing because the bids were wrong, and then in all, by market.

    A community's shortage is spread evenly over its markets, so that it is bought at their mean tariff.
    """
    imbalance_kw = equilibrium.shared_kw * differs_from_bids
    cancelled_kw = equilibrium.response.sum_by_market(trades.delivered.shared_kw - equilibrium.dispatch.shared_kw)
    shortages_kw = []
    for excess_kw in (imbalance_kw, imbalance_kw + cancelled_kw):
        short_kw = -sum_by(community, excess_kw, community.max() + 1)
        short_kw[np.abs(short_kw) < _ROUNDING_KW] = 0
        shortages_kw.append((short_kw / np.bincount(community))[community])
    return shortages_kw


def balancing_purchases_kw(
    equilibrium: Equilibrium, trades: Trades, community_of_market: Array, differs_from_bids: bool
) -> Array | float:
    """Return by how much the purchases from the retailer exceed those that are billed to prosumers, by market."""
    if trades.delivered is equilibrium.dispatch and not differs_from_bids:
        return 0.0
    short_kw = _shortages_kw(equilibrium, trades, community_of_market, differs_from_bids)[1]
    undelivered_kw = equilibrium.response.sum_by_market(trades.delivered.bought_kw - trades.billed.bought_kw)
    return undelivered_kw + np.maximum(short_kw, 0)


def post_losses_and_shedding(
    ledger: Ledger, loss_kw: StepValue, shed_kw: StepValue, markets: Markets, options: Options
) -> Ledger:
    """Post the feeder's losses, and the value of the load that was shed. Both are totals for the step."""
    return ledger.with_entries(
        losses=Entry(loss_kw, options.price_of_loss(markets) * loss_kw),
        shed_load=Entry(shed_kw, options.price_of_shedding(markets) * shed_kw),
    )


def verify_energy_balance(
    supplied_kw: StepValue, delivery: DeliveredPower, power_kw: StepValue, faults: CheckResults
) -> None:
    """Verify that the retailer's net sales, before losses, are the power that prosumers draw in the power flow."""
    drawn_kw = -delivery.injection_kva.real.sum(axis=-1)
    excess_kw = supplied_kw - drawn_kw
    faults.require(
        abs(excess_kw) <= _BALANCE_TOLERANCE * power_kw,
        lambda: f"the energy in the ledger differs from that in the power flow by {excess_kw:.3g} kW",
    )


def verify_money_balance(ledger: Ledger, equilibrium: Equilibrium, trades: Trades, faults: CheckResults) -> None:
    """Verify that prosumers and operators together pay the outside world what the delivered energy costs, before
    losses.

    Double entry makes the parties' balances sum to zero by itself. This check instead takes the prosumers' costs from
    the equilibrium's own formula, so it finds an entry that is missing, mispriced or posted to the wrong party.
    """
    costs = equilibrium.response.resource_costs(trades.delivered)
    excess = ledger.paid_outside - ledger.steps.sum(costs) - ledger.total("imbalance", "cancelled_trades")
    money_in_play = ledger.steps.sum(np.abs(costs) + np.abs(ledger.amount("sharing_income"))) + 1e-6
    faults.require(
        abs(excess) <= _BALANCE_TOLERANCE * money_in_play,
        lambda: f"the payments in the ledger differ from the cost of the delivered energy by {excess:.3g} an hour",
    )
