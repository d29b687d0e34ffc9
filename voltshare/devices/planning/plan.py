"""The plan of batteries and of loads that can wait: the least bills over the horizon.

For each group that shares a price, over the periods t,

    minimise    sum of (buy price * bought - sell price * sold + cost of offers)
    subject to  surplus + offers + discharge - charge - draw + bought - sold = 0      its multiplier is the price
                stored[t] = stored[t - 1] + e charge - discharge / e                  for each battery
                sum of draw = due                                                     for each window
                limits on power and stored energy, and under GS the feeder's limits

`parts.py` writes the first three and `limits.py` the feeder's. The multipliers give each device's value of energy,
which `bids.py` turns into offers. The plan only informs the bids: each interval is still cleared exactly.

Two things are not linear, and are met by solving again. One is the AC power flow. The other is that a battery cannot
charge and discharge at once, which at a negative price would pay; wherever a plan does both, the lesser is forbidden.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voltshare.arrays import Array, sum_by, sum_rows_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.needs import Needs
from voltshare.devices.planning import parts
from voltshare.devices.planning.bids import Intentions
from voltshare.devices.planning.limits import Limits
from voltshare.devices.planning.outlook import Outlook
from voltshare.devices.planning.pools import pooled
from voltshare.devices.planning.program import Program, Solution
from voltshare.devices.planning.values import own_values

_MOST_ROUNDS = 12
_SLIVER = 1e-4
_MOST_GAIN = 2.0  # times the highest tariff; a bid this far from the price is as firm as any


@dataclass(frozen=True, eq=False)
class Fleet:
    """The devices to plan, as they stand. The needs hold the energy that is still due."""

    owner: Array  # of each battery
    batteries: Batteries
    needs: Needs


@dataclass(frozen=True, eq=False)
class Plan:
    batteries: Intentions
    needs: Intentions
    is_optimal: bool


def make_plan(outlook: Outlook, fleet: Fleet, firm_periods: int) -> Plan:
    """For the first `firm_periods`, which will be carried out before the next plan."""
    limits = None if outlook.grid is None else Limits(outlook, outlook.grid, firm_periods)
    may = np.ones((2, len(fleet.owner), outlook.periods), bool)  # charge, and discharge
    for _ in range(_MOST_ROUNDS):
        draft = _Draft(outlook, fleet, limits, may)
        forbidden = draft.lesser_of_both_directions()
        breaks_limit = limits is not None and limits.tighten_to(draft.solution, draft.injected_kw)
        if not (breaks_limit or forbidden.any()):
            break
        may = may & ~forbidden
    return draft.plan(firm_periods)


class _Draft:
    """One solve of the program."""

    def __init__(self, outlook: Outlook, fleet: Fleet, limits: Limits | None, may: Array) -> None:
        self.outlook, self.fleet, needs = outlook, fleet, fleet.needs
        place = outlook.group[fleet.owner]
        if limits is not None:
            place = place * limits.tree.size + limits.place[limits.grid.node[fleet.owner]]
        self.pools = pools = pooled(fleet.batteries, place)
        rated_kw = np.append(fleet.batteries.power_kw, needs.max_kw)
        device_kw = sum_by(np.append(fleet.owner, needs.prosumer), rated_kw, len(outlook.group))

        program = Program(float(np.append(pools.batteries.power_kw, needs.max_kw).mean()), outlook.price_scale)
        self.battery = parts.add_batteries(
            program, outlook, pools.batteries, fleet.owner[pools.member], may[:, pools.member]
        )
        self.draw, self.window = parts.add_needs(program, outlook, needs)
        self.offers = parts.add_offers(program, outlook)
        injections = [*self.battery, self.draw, self.offers]
        self.balances = parts.add_balances(program, outlook, injections, device_kw)
        if limits is not None:
            limits.add_to(program, injections)
        self.solution: Solution = program.solve()
        self.charge_kw, self.discharge_kw = (
            self.solution.value[one.column][pools.pool] * pools.share[:, None] for one in self.battery
        )

    def lesser_of_both_directions(self) -> Array:
        """By direction, battery and period."""
        does_both = np.minimum(self.charge_kw, self.discharge_kw) > 1e-3 * self.fleet.batteries.power_kw[:, None]
        charges_less = self.charge_kw < self.discharge_kw
        return does_both & np.array([charges_less, ~charges_less])

    @cached_property
    def injected_kw(self) -> Array:
        """By prosumer and period, beyond the outlook's surplus."""
        injected_kw = np.zeros(self.outlook.surplus_kw.shape)
        injected_kw[self.fleet.owner] = self.discharge_kw - self.charge_kw
        for one in (self.draw, self.offers):
            np.add.at(injected_kw, (one.prosumer, one.period), one.sign * self.solution.value[one.column])
        return injected_kw

    def plan(self, periods: int) -> Plan:
        outlook, fleet, solution, balances = self.outlook, self.fleet, self.solution, self.balances
        battery_kw = (self.discharge_kw - self.charge_kw)[:, :periods]
        surplus_kw = (outlook.surplus_kw + self.injected_kw)[:, :periods]
        to_utility_kw = (solution.value[balances.sold] - solution.value[balances.bought])[:, :periods]
        price = solution.price[balances.rows][:, :periods]
        values = own_values(outlook, surplus_kw, price, outlook.by_group(surplus_kw) - to_utility_kw)
        most_gain = _MOST_GAIN * outlook.price_scale

        def intentions(owner: Array, power_kw: Array, *gains: Array) -> Intentions:
            """To a device, a kWh is worth what it is to the owner, and what one more would gain in the plan."""
            to_draw, to_supply = np.clip(gains, -most_gain, most_gain)[:, :, :periods]
            sell, buy = outlook.band[:, outlook.group[owner], :periods]
            worth = values[owner] + to_draw, values[owner] - to_supply
            return Intentions.of(power_kw[:, :periods], *worth, buy - sell, outlook.price_scale)

        battery_gains = (solution.gain[one.column][self.pools.pool] for one in self.battery)
        draw_kw, gain = np.zeros((2, len(fleet.needs.prosumer), outlook.periods))
        draw_kw[self.window, self.draw.period] = solution.value[self.draw.column]
        gain[self.window, self.draw.period] = solution.gain[self.draw.column]
        return Plan(
            batteries=intentions(fleet.owner, self._short_of_balance(battery_kw, to_utility_kw), *battery_gains),
            needs=intentions(fleet.needs.prosumer, -draw_kw, gain, -gain),
            is_optimal=solution.is_optimal,
        )

    def _short_of_balance(self, battery_kw: Array, to_utility_kw: Array) -> Array:
        """Batteries that balance their group stop a sliver short. Just past balance, the price would turn on them."""
        group = self.outlook.group[self.fleet.owner]
        of_group_kw = sum_rows_by(group, battery_kw, len(to_utility_kw))
        balances = np.abs(to_utility_kw) < _SLIVER / 2 * np.abs(of_group_kw)
        return battery_kw * (1 - _SLIVER * balances[group])
