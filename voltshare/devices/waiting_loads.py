"""Loads that can wait: energy due within a window, at a power limit, as for a car or a heat pump."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.device import Context, Device
from voltshare.market.participants import Offers

_SWING = 0.25  # of the tariffs' spread: the change in price that moves a load over its whole power


@dataclass(frozen=True, eq=False)
class Needs:
    """One entry for each window. Times are in hours from the start of the run."""

    prosumer: Array
    energy_kwh: Array
    max_kw: Array
    first_h: Array
    last_h: Array


class WaitingLoads(Device):
    """What must run now to meet the deadline is firm load. The rest is offered, unless the policy is `on-arrival`."""

    remembered = ("due_kwh",)

    def __init__(self, scenario: Any) -> None:
        self.needs: Needs = scenario.needs
        self.steps, self.count = scenario.steps, len(scenario.community.prosumers)
        self.bids, self.due_kwh = scenario.config.waiting_loads.policy == "bid", self.needs.energy_kwh.copy()

    def offers(self, context: Context) -> Offers:
        needs, hours = self.needs, context.hours
        if context.step % self.steps == 0:
            self.due_kwh = needs.energy_kwh.copy()  # past the last step, the run repeats
        now = context.step % self.steps * hours
        self._open = own = np.flatnonzero((needs.first_h < now + hours - 1e-9) & (needs.last_h > now + 1e-9))
        due, limit, last = self.due_kwh[own], needs.max_kw[own], needs.last_h[own]
        present_h, later_h = (
            np.minimum(last, now + hours) - np.maximum(needs.first_h[own], now),
            np.maximum(last - now - hours, 0),
        )
        self._ending = later_h < 1e-9
        most = np.minimum(limit * present_h, due) / hours
        least = np.clip((due - limit * later_h) / hours, 0, most) if self.bids else most
        c = b = np.zeros(len(own))
        if (least < most).any():
            price, cheap_share = self._price_of_waiting(context, needs.prosumer[own], due / limit, later_h)
            tariffs = context.buy_price[needs.prosumer[own]], context.sell_price[needs.prosumer[own]]
            c = _SWING * np.maximum(tariffs[0] - tariffs[1], 0.1 * np.abs(tariffs[0])) / limit
            # At that price it runs evenly over the cheap time that is left. So the more urgent, the more it bids.
            b = price + c * due / (present_h + cheap_share * later_h) * present_h / hours
        return Offers(needs.prosumer[own], c, b, -most, -least, billed=False, sheddable=True)

    @staticmethod
    def _price_of_waiting(context: Context, owner: Array, needed_h: Array, later_h: Array) -> tuple[Array, Array]:
        """The dearest price among the cheapest later steps that would do, and the share of steps that are as cheap."""
        prices = context.outlook().price[:, owner]
        later = prices[1:] if len(prices) > 1 else prices
        steps = np.clip(np.ceil(later_h / context.hours - 1e-9), 1, len(later)).astype(int)
        later = np.sort(np.where(np.arange(len(later))[:, None] < steps, later, np.inf), axis=0)
        rank = np.clip(np.ceil(needed_h / np.maximum(later_h, 1e-9) * steps), 1, steps).astype(int) - 1
        price = later[rank, np.arange(len(owner))]
        return price, (later <= price + 1e-9 * np.abs(price)).sum(axis=0) / steps

    def advance(self, power_kw: Array, context: Context) -> None:
        due = self.due_kwh[self._open] + power_kw * context.hours
        self.due_kwh[self._open] = np.where(due > 1e-9 * self.needs.energy_kwh[self._open], due, 0)

    def report(self) -> dict[str, Array]:
        owner, due = self.needs.prosumer[self._open], self.due_kwh[self._open]
        return {
            "due_kwh": sum_by(owner, due * ~self._ending, self.count),
            "shortfall_kwh": sum_by(owner, due * self._ending, self.count),
        }
