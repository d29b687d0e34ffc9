"""Complete each step's ledger with the items that depend on the scenario or on earlier steps.

These are the network's part of the buy price, the fees per peak and per meter, the adjustment under bill sharing over
the period, the batteries' wear, and the value of the energy that devices miss or carry over. Every design, the planner
and hindsight post them here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepAxis, StepNumbers, StepValue
from voltshare.market.outcome import Outcome
from voltshare.market.settlement.bills import Bills
from voltshare.market.settlement.ledger import Entry, Ledger
from voltshare.market.settlement.peak_tariff import PeakTracker
from voltshare.market.settlement.period_prices import PeriodPrices
from voltshare.market.settlement.postings import balancing_purchases_kw
from voltshare.scenarios.scenario import Scenario


class DeviceEnergy(NamedTuple):
    """The devices' energy in one step that has a cost besides its price, in kWh: by prosumer, or in total.

    Only `discharged_kwh` is in a bill, as battery wear. `still_due_kwh` and `taken_from_storage_kwh` may be negative.
    Over a run, they add up to what is due at its end, and to the fall in what the batteries can deliver.
    """

    missed_kwh: Array | StepValue = 0.0
    still_due_kwh: Array | StepValue = 0.0
    taken_from_storage_kwh: Array | StepValue = 0.0
    discharged_kwh: Array | StepValue = 0.0


class Bookkeeper:
    """Posts to the ledgers of one run, and remembers the month's peaks and the period's bills.

    Give it the steps in order.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, trading = scenario, scenario.design.trading
        self.peak_tracker = PeakTracker(scenario.fees.peak) if scenario.fees and scenario.fees.peak else None
        communities = trading.communities(scenario.community.prosumers.market, scenario.options)
        self._period_prices = PeriodPrices(communities) if trading.settles_over_period else None

    @property
    def couples_steps(self) -> bool:
        """Whether a step's bills depend on earlier steps."""
        return self.peak_tracker is not None or self._period_prices is not None

    def complete(self, outcome: Outcome, step: StepNumbers, device_energy: DeviceEnergy) -> None:
        """Post all of these items to the ledger of a design's outcome, if it has one."""
        scenario, dispatch = self._scenario, outcome.dispatch
        if dispatch is None:
            return
        ledger = self.post(outcome.ledger, step, dispatch.bought_kw, dispatch.injection_kw, device_energy)
        if scenario.fees and outcome.equilibrium and outcome.trades:
            markets = np.arange(len(outcome.equilibrium.response.markets))
            communities = scenario.design.trading.communities(markets, scenario.options, outcome.steps)
            bought_kw = balancing_purchases_kw(
                outcome.equilibrium, outcome.trades, communities, outcome.differs_from_bids
            )
            ledger = self.post_balancing_refund(ledger, step, bought_kw)
        outcome.bills = Bills(ledger)

    def post_balancing_refund(self, ledger: Ledger, step: StepNumbers, bought_kw: Array | float) -> Ledger:
        """Return the ledger with the network's part of the buy price taken off its own purchases, given by market.

        Otherwise the total cost of a kWh would depend on whether a prosumer or the network operator is billed for it.
        """
        return ledger.with_entries(balancing_refund=Entry(0.0, -self._scenario.utility_fee_at(step) * bought_kw))

    def post(
        self, ledger: Ledger, step: StepNumbers, bought_kw: Array, injection_kw: Array, device_energy: DeviceEnergy
    ) -> Ledger:
        """Return the ledger with all of these items. Purchases and injections are by prosumer, as they are billed."""
        scenario, entries = self._scenario, self.value_unbilled(device_energy)
        if scenario.fees:
            market = StepAxis.from_steps(step).tile_positions(
                scenario.community.prosumers.market, len(scenario.community.markets.ids)
            )
            per_kwh = scenario.utility_fee_at(step)[market]
            entries["utility_fees"] = Entry(bought_kw, per_kwh * bought_kw)
            if scenario.fees.per_meter_hour:
                entries["meter_fees"] = Entry(0.0, np.full(len(market), scenario.fees.per_meter_hour))
        if (wear_per_kwh := scenario.config.battery.wear_per_kwh) and "battery" in scenario.device_kinds:
            discharge_kw = device_energy.discharged_kwh / scenario.hours
            entries["battery_wear_cost"] = Entry(discharge_kw, wear_per_kwh * discharge_kw)
        if self.peak_tracker:
            entries["peak_fees"] = Entry(0.0, self.peak_tracker.charge(step, injection_kw) / scenario.hours)
        if self._period_prices:
            entries["period_adjustment"] = Entry(0.0, self._period_prices.adjustment(ledger, injection_kw))
        return ledger.with_entries(**entries)

    def value_unbilled(self, device_energy: DeviceEnergy) -> dict[str, Entry]:
        """Return the ledger's entries for a step's unbilled energy, by item."""
        items, hours = ("missed_energy", "still_due", "taken_from_storage"), self._scenario.hours
        energies = device_energy.missed_kwh, device_energy.still_due_kwh, device_energy.taken_from_storage_kwh
        return {
            item: Entry(kwh / hours, price * kwh / hours)
            for item, kwh, price in zip(items, energies, self._scenario.unbilled_prices, strict=True)
        }

    def state(self) -> dict[str, Any]:
        """Return what it remembers in JSON types, for a checkpoint."""
        return {
            "peaks": self.peak_tracker.state() if self.peak_tracker else None,
            "period": self._period_prices.state() if self._period_prices else None,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Restore the peaks and the period's bills from the result of `state`."""
        if self.peak_tracker:
            self.peak_tracker.restore(state["peaks"])
        if self._period_prices:
            self._period_prices.restore(state["period"])
