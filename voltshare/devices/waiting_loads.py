"""Loads that can wait: energy due within a window, at a power limit, as for a car or a heat pump."""

from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.device import Context, Device
from voltshare.devices.needs import NO_TIME_H, Needs
from voltshare.market.participants import Offers

_SWING = 0.25  # of the tariffs' spread: the change in price that moves a load over its whole power
_DUST = 1e-9  # of a window's energy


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
        self._open, self._end_h = needs.open_between(now, now + hours), now + hours
        own, windows = self._open, needs.select(self._open)
        due, limit = self.due_kwh[own], windows.max_kw
        present_h, later_h = windows.hours_open(now, now + hours), windows.hours_left(now + hours)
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
        windows = self.needs.select(self._open)
        due_kwh = self.due_kwh[self._open] + power_kw * context.hours
        # Where a window leaves the run, only what its remaining hours cannot hold is missed.
        missed_kwh = (windows.last_h < self._end_h + NO_TIME_H) * np.maximum(
            due_kwh - windows.max_kw * windows.after_h, 0
        )
        dust_kwh = _DUST * windows.energy_kwh
        self._shortfall_kwh = sum_by(windows.prosumer, np.where(missed_kwh > dust_kwh, missed_kwh, 0), self.count)
        self.due_kwh[self._open] = np.where(due_kwh - missed_kwh > dust_kwh, due_kwh - missed_kwh, 0)

    def report(self) -> dict[str, Array]:
        has_opened = self.needs.first_h < self._end_h - NO_TIME_H
        due_kwh = sum_by(self.needs.prosumer, self.due_kwh * has_opened, self.count)
        return {"due_kwh": due_kwh, "shortfall_kwh": self._shortfall_kwh}
