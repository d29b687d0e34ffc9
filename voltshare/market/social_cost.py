"""Compute the social cost of an interval, per hour, and a lower bound on it.

    social cost = resource cost as traded + balancing energy for what was traded but not delivered
                  + loss price * loss + shed_weight * price of waste * shed

It is what the cost objective minimises, and it does not depend on how the bills are settled. Waste is loss plus
weighted relief. Designs are ranked by the total cost of `market/settlement/ledger.py` instead, which also counts the
energy that devices miss or carry over, and leaves out the network's part of the buy price.
"""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array, share_of, sum_by
from voltshare.batches import StepValue, is_any, step_value
from voltshare.grid.feeder import Feeder
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.congestion.curtailment_price import may_curtail, weight_at_sell_price, with_curtailment_weight
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.equilibrium import Dispatch
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.marginal_values import binding_limits
from voltshare.market.options import Options
from voltshare.market.outcome import Outcome
from voltshare.market.participants import Prosumers
from voltshare.market.settlement.trades import reduce_injections
from voltshare.market.upper.branch_and_bound import BranchAndBound, SearchLimits
from voltshare.market.upper.network_models import RelaxedNetwork
from voltshare.market.upper.problem import UpperProblem

_MAX_BOUND_NODES = 10
_PRICE_TOLERANCE, _ROUNDING_KW = 1e-12, 1e-9
_BOUND_TOLERANCE = 1e-4  # relative; a clearing may exceed its limits by the check's tolerance, and gain from that


def social_cost(outcome: Outcome, options: Options) -> StepValue:
    """Return the social cost per hour of a settled outcome."""
    assert outcome.equilibrium and outcome.trades and outcome.delivery
    equilibrium, traded, curtailed_kw = outcome.equilibrium, outcome.trades.traded, outcome.delivery.curtailed_kw
    if equilibrium.reallocate or not outcome.design.optimises_controls:
        # These designs define the trades after curtailment, so no balancing energy is needed.
        curtailed = equilibrium.trades_after_relief(traded, reduce_injections(traded, curtailed_kw))
        supply_cost = outcome.steps.sum(equilibrium.response.resource_costs(curtailed))
    else:
        # Where a dimmed device gave up a shared trade, its partner's trade still stands.
        missing_kw = curtailed_kw + (equilibrium.dispatch.shared_kw - traded.shared_kw)
        supply_cost = outcome.steps.sum(equilibrium.response.resource_costs(traded))
        if missing_kw.any():
            supply = equilibrium.response.supply
            supply_cost += _balancing_energy_cost(missing_kw, traded, supply, _sharing_groups(outcome, options))
    return supply_cost + outcome.ledger.total("losses", "shed_load", "imbalance")


def _sharing_groups(outcome: Outcome, options: Options) -> Array:
    """Return by prosumer a number that is the same for all who share with each other."""
    assert outcome.equilibrium
    supply, trading = outcome.equilibrium.response.supply, outcome.design.trading
    count, community = len(supply.prosumers), trading.communities(supply.prosumers.market, options)
    may_share = np.full(count, trading.has_sharing)
    if supply.fee is not None:  # a fee that takes the whole gain leaves each prosumer on its own
        has_gain = supply.fee < supply.buy_price - supply.floor_price - _PRICE_TOLERANCE
        may_share &= has_gain | (np.abs(outcome.equilibrium.dispatch.shared_kw) > _ROUNDING_KW)
    is_sharing = sum_by(community, may_share, community.max() + 1) > 0
    return np.where(is_sharing[community], community, community.max() + 1 + np.arange(count))


def _balancing_energy_cost(missing_kw: Array, traded: Dispatch, supply: ProsumerSupply, group: Array) -> float:
    """Return the cost per hour of replacing power that was traded but not delivered.

    Missing power first reduces the prosumer's own sales to the utility, then the sales of the others in its group, and
    only the remainder is bought. Surplus power replaces purchases in the same order.
    """
    count = group.max() + 1
    own_kw = np.clip(missing_kw, -traded.bought_kw, traded.sold_kw)
    own_cost = own_kw @ np.where(own_kw > 0, supply.sell_price, supply.buy_price)

    remaining_kw = sum_by(group, missing_kw - own_kw, count)
    is_short = (remaining_kw > 0)[group]
    others_kw = np.where(is_short, traded.sold_kw - np.maximum(own_kw, 0), traded.bought_kw + np.minimum(own_kw, 0))
    replaced_kw = others_kw * share_of(np.abs(remaining_kw), sum_by(group, others_kw, count))[group]
    # What the others cannot replace is valued at the mean of the members' tariffs in the opposite direction.
    beyond_kw = (np.abs(remaining_kw) - sum_by(group, replaced_kw, count))[group] / np.bincount(group)[group]
    when_short = replaced_kw * supply.sell_price + beyond_kw * supply.buy_price
    when_long = replaced_kw * supply.buy_price + beyond_kw * supply.sell_price
    return float(own_cost + np.where(is_short, when_short, -when_long).sum())


def social_cost_bound(outcome: Outcome, options: Options, cost: StepValue) -> StepValue | None:
    """Return a lower bound on the social cost `cost` of a clearing by the cost objective, or None if none is known.

    The clearing's own bound is valid, unless it weighted curtailment like loss, and a limit made that matter.
    """
    assert outcome.equilibrium and outcome.delivery
    supply, bound = outcome.equilibrium.response.supply, outcome.clearing.bound
    weighs_loss_at_its_price = not is_any(options.price_of_loss(supply.markets) <= 0)
    bids_true_costs = _bids_true_costs(supply.prosumers) and not supply.markets.has_sell_above_buy
    if bound is None or not weighs_loss_at_its_price or not bids_true_costs:
        return None
    if outcome.delivery.dimmed_kw.any():
        return None  # dimming has a weight in the objective, but no social cost
    capped_bound = step_value(np.minimum(bound, cost))  # the checks allow it above the cost only by rounding
    if not (outcome.delivery.curtailed_kw.any() or binding_limits(outcome)):
        return capped_bound
    feeder = outcome.delivery.feeder
    curtailable = CurtailablePower.from_supply(feeder, supply).with_running_solar(supply, supply.max_offer_kw)
    feeder = replace(feeder, relief=curtailable.actions_by_node(feeder, options))
    overpriced = may_curtail(feeder) and outcome.clearing.curtailed_weight > weight_at_sell_price(
        supply.markets, options
    )
    if not overpriced:
        return capped_bound
    if not outcome.design.enforces_voltage_limits:
        feeder = feeder.without_voltage_limits()
    bound, cost_scale = _bound_at_the_sell_price(feeder, supply, options)
    return min(bound, cost) if -np.inf < bound <= cost + _BOUND_TOLERANCE * cost_scale else None


def _bound_at_the_sell_price(feeder: Feeder, supply: ProsumerSupply, options: Options) -> tuple[float, float]:
    """Return a bound and the cost scale. Curtailment at the lowest sell price never overstates the social cost."""
    markets = supply.markets
    feeder = with_curtailment_weight(feeder, weight_at_sell_price(markets, options))
    problem = UpperProblem(feeder, markets, options, build_curves(supply))
    network = RelaxedNetwork(problem.grid, problem.loss_weight, problem.cost_weight)
    limits = SearchLimits(options.gap, min(options.node_limit, _MAX_BOUND_NODES), polish=False)
    return float(BranchAndBound(problem.recovery, network, limits).run().bound), network.scale


def _bids_true_costs(bidders: Prosumers) -> bool:
    """Return whether the bids state true costs. If not, the objective is the cost as bid, not the social cost."""
    offers = bidders.offers
    has_unbilled_costs = (
        offers is not None and ((1 - offers.billed) * (offers.cost_quadratic + np.abs(offers.cost_linear))).any()
    )
    return bidders.bid_markup is None and not has_unbilled_costs
