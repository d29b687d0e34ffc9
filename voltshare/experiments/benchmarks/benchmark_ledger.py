"""Post the planner's or hindsight's dispatch to a ledger, as if all possible sharing across the feeder took place.

A benchmark has no sharing prices, so its ledger has the prosumers as one party, and the market operator's balance is 0.
Fees only move money to the network operator and do not steer the dispatch. So these bills are not lower bounds.
"""

import numpy as np

from voltshare.arrays import Array, share_of, sum_by
from voltshare.batches import StepAxis, StepValue
from voltshare.market.settlement.ledger import Entry, Ledger
from voltshare.pipeline.bookkeeping import Bookkeeper, DeviceEnergy
from voltshare.pipeline.step_inputs import StepInputs
from voltshare.scenarios.scenario import Scenario


def post_benchmark_bills(
    scenario: Scenario,
    bookkeeper: Bookkeeper,
    inputs: StepInputs,
    *,
    injection_kw: Array,
    offers_cost: StepValue,
    utility_cost: StepValue,
    device_energy: DeviceEnergy,
    delivered_kw: Array | None = None,
) -> Ledger:
    """Return a ledger with the bills for these injections by prosumer. The two costs are totals per hour.

    `delivered_kw` is needed where relief makes the injections differ from those that are billed.
    """
    step, steps = inputs.step, inputs.steps
    ledger = Ledger(steps).with_entries(
        offers_cost=Entry(0.0, offers_cost), bought_cost=Entry(-steps.sum(injection_kw), utility_cost)
    )
    if not scenario.fees:
        return bookkeeper.post(ledger, step, np.maximum(-injection_kw, 0), injection_kw, device_energy)
    market_count = len(scenario.community.markets.ids)
    market = steps.tile_positions(scenario.community.prosumers.market, market_count)
    buy, sell, fee = (
        inputs.markets.buy_price[market],
        inputs.markets.sell_price[market],
        scenario.fees.wide.at_step(step)[market],
    )
    taken_kw, bought_kw = _split_imports(injection_kw, sell < buy, steps)
    ledger = ledger.with_entries(shared_fees=Entry(taken_kw, fee * taken_kw))
    if delivered_kw is not None:
        unbilled_kw = _split_imports(delivered_kw, sell < buy, steps)[1] - bought_kw
        ledger = bookkeeper.post_balancing_refund(ledger, step, sum_by(market, unbilled_kw, steps.count * market_count))
    return bookkeeper.post(ledger, step, bought_kw, injection_kw, device_energy)


def _split_imports(injection_kw: Array, may_share: Array, steps: StepAxis) -> tuple[Array, Array]:
    """Return what each prosumer takes from sharing and what it buys, if every importer's share is the same."""
    imported_kw = np.maximum(-injection_kw, 0)
    wanted_kw, offered_kw = may_share * imported_kw, may_share * np.maximum(injection_kw, 0)
    covered_share = share_of(*(np.atleast_1d(steps.sum(kw)) for kw in (offered_kw, wanted_kw)))
    taken_kw = wanted_kw * steps.broadcast(covered_share, len(wanted_kw))
    return taken_kw, imported_kw - taken_kw
