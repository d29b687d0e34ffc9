"""The quadratic program over a horizon, from which come the devices' schedule, the day-ahead auction and regret.

For each group that shares a price, over the periods t,

    minimise    sum of (buy price * bought - sell price * sold + cost of offers + wear + cost of sharing)
    subject to  surplus + offers + discharge - charge - draw + bought - sold - shared = 0
                the devices' constraints, any fees, and any limits of the feeder

`device_constraints.py`, `trade_constraints.py`, `fee_constraints.py` and `network_constraints.py` write the blocks.

Two constraints are not linear, and are met by solving again. One is the AC power flow. The other is complementarity: a
battery cannot charge and discharge at once, though at a negative price that would pay, and a group cannot resell to one
with another tariff. Wherever a solution uses both variables of such a pair, the smaller is fixed at 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.charging_windows import ChargingWindows
from voltshare.devices.scheduling.battery_aggregation import aggregate_batteries
from voltshare.devices.scheduling.device_constraints import (
    BatteryVariables,
    LoadVariables,
    add_batteries,
    add_offers,
    add_waiting_loads,
    limit_device_power,
)
from voltshare.devices.scheduling.fee_constraints import add_meters
from voltshare.devices.scheduling.horizon_data import TIE_BREAKING, HorizonData
from voltshare.devices.scheduling.network_constraints import NetworkConstraints
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QpSolution, QuadraticProgram
from voltshare.devices.scheduling.trade_constraints import (
    EnergyBalances,
    SharedEnergy,
    add_balances,
    add_pooled_sharing,
    add_strategic_sharing,
    pay_for_injections,
)

_MAX_ROUNDS = 12
_POWER_TOLERANCE = 1e-3  # as a share of a device's rated power
# Both of these are multiples of the horizon's tie-breaking cost.
_KEEPING_MARGIN = 10  # decides between selling a kWh and keeping it, where both are worth the same
_DEFERRAL_COST = 30  # the rise in marginal cost from deferring none of a window's energy to all of it


@dataclass(frozen=True, eq=False)
class ScheduledDevices:
    """The devices to schedule, in their present state. Each window's `energy_kwh` is the energy that is still due."""

    owner: Array  # by battery: its prosumer
    batteries: Batteries
    windows: ChargingWindows
    wear_per_kwh: float  # on what a battery delivers


class _ExclusivePairs(NamedTuple):
    """Flags for pairs of variables that exclude each other. Each array is 2 by batteries or groups by periods."""

    charge_or_discharge: Array
    buy_or_give: Array
    sell_or_take: Array


def solve_in_rounds(
    horizon: HorizonData,
    devices: ScheduledDevices,
    network: NetworkConstraints | None = None,
    max_rounds: int = _MAX_ROUNDS,
) -> "ScheduleProgram":
    """Solve until the network needs no revision and no exclusive pair is used, or the rounds run out."""
    by_battery, by_group = (2, len(devices.owner), horizon.periods.length), (2, *horizon.buy_price.shape)
    allowed = _ExclusivePairs(np.ones(by_battery, bool), np.ones(by_group, bool), np.ones(by_group, bool))
    for _ in range(max_rounds):
        program = ScheduleProgram(horizon, devices, network, allowed)
        forbidden = program.variables_to_forbid()
        is_revised = network is not None and network.revise(program.solution, program.injected_kw)
        needs_round = is_revised or any(flags.any() for flags in forbidden)
        if not (needs_round or (network is not None and network.grant_relief(program.solution))):
            program.is_final = True
            break
        allowed = _ExclusivePairs(*(before & ~now for before, now in zip(allowed, forbidden, strict=True)))
    return program


def _flag_smaller(first: Array, second: Array, tolerance: Array | float) -> Array:
    return (np.minimum(first, second) > tolerance) & np.array([first < second, first >= second])


class ScheduleProgram:
    """The program of one round, which is built and solved on construction."""

    is_final = False  # whether it needed no further round

    def __init__(
        self,
        horizon: HorizonData,
        devices: ScheduledDevices,
        network: NetworkConstraints | None,
        allowed: _ExclusivePairs,
    ) -> None:
        self.horizon, self.devices, windows = horizon, devices, devices.windows
        location = devices.owner if horizon.models_meters else horizon.group[devices.owner]
        if network is not None:
            location = location * network.tree.size + network.monitored_node[network.grid.node[devices.owner]]
        self.pools = pools = aggregate_batteries(devices.batteries, location)
        self._rated_kw = np.append(devices.batteries.power_kw, windows.max_kw)
        self._device_kw = sum_by(np.append(devices.owner, windows.prosumer), self._rated_kw, len(horizon.group))
        pooled_kw = np.append(pools.batteries.power_kw, windows.max_kw)
        self._unit_kw = float((pooled_kw if len(pooled_kw) else np.abs(horizon.surplus_kw)).mean()) or 1.0

        is_precise = horizon.tie_breaking < TIE_BREAKING
        self._program = program = QuadraticProgram(self._unit_kw, horizon.price_scale, is_precise)
        self.battery = self._add_batteries(allowed.charge_or_discharge[:, pools.member])
        self.loads = self._add_waiting_loads()
        if horizon.device_range_kw is not None:
            limit_device_power(program, [*self.battery.powers, self.loads.draw], horizon.device_range_kw)
        self.offers = add_offers(program, horizon.offers)
        self._injections: list[InjectionVariables] = [*self.battery.powers, self.loads.draw, self.offers]
        (may_buy, may_give), (may_sell, may_take) = allowed.buy_or_give, allowed.sell_or_take
        self.balances = self._add_balances(np.array([may_buy, may_sell]))
        self.meters = add_meters(program, horizon, self._injections, self._device_kw) if horizon.models_meters else None
        self.sharing = self._add_sharing(np.array([may_give, may_take]))
        if horizon.network_charge is not None:
            pay_for_injections(program, self._injections, horizon.network_charge)
        if network is not None:
            network.add_to(program, self._injections)

        self.solution: QpSolution = program.solve()
        self.charge_kw, self.discharge_kw = (
            self.solution.value[direction.column][pools.pool] * pools.share[:, None]
            for direction in self.battery.powers
        )

    def _add_batteries(self, is_allowed: Array) -> BatteryVariables:
        """Add the batteries, with a small cost on each kWh so that none cycles only to flatten its group's trades."""
        horizon, batteries, owner = self.horizon, self.pools.batteries, self.devices.owner[self.pools.member]
        final_value = self._final_value(horizon.group[owner], np.sqrt(batteries.efficiency))
        wear = self.devices.wear_per_kwh
        variables = add_batteries(self._program, horizon.periods, batteries, owner, final_value, wear, is_allowed)
        for direction in variables.powers:
            self._program.add_costs(direction.column, horizon.tie_breaking * horizon.price_scale)
        return variables

    def _final_value(self, group: Array, one_way: Array) -> Array:
        """Return the value of a kWh that is still stored at the horizon's end.

        At the run's end it is the ledger's value, less a margin so that a battery sells where keeping gains nothing. At
        any other time it is just high enough to store the cheapest surplus, which costs little and may serve a dull day
        beyond the horizon. It is too low to buy energy for. Where wear makes a kWh worth less in any use, it is that
        worth, but no less than the ledger's value.
        """
        horizon, stored_price = self.horizon, self.horizon.unbilled_prices.stored
        margin = _KEEPING_MARGIN * horizon.tie_breaking * horizon.price_scale
        ledger_value = one_way * (stored_price - min(margin, abs(stored_price)))
        if horizon.ends_run:
            return ledger_value
        sell, buy = (price.min(axis=1)[group].clip(min=0) for price in (horizon.sell_price, horizon.buy_price))
        value = np.minimum(sell / one_way + margin, buy)
        if not self.devices.wear_per_kwh:
            return value
        value_in_use = one_way * (horizon.price_band[1].max(axis=1)[group] - self.devices.wear_per_kwh) - margin
        return np.minimum(value, np.maximum(value_in_use, ledger_value))

    def _add_waiting_loads(self) -> LoadVariables:
        """Add the waiting loads. Where prices tie, a window defers in proportion to its hours after the horizon."""
        horizon, windows, (start_h, hours, length) = self.horizon, self.devices.windows, self.horizon.periods
        # The penalty includes the peak tariff, so that no deadline is missed to avoid a peak.
        peak_cost = 0.0 if horizon.peaks is None else horizon.peaks.price_per_kw[windows.prosumer].sum(axis=1) / hours
        prices = horizon.deferred_price[horizon.group[windows.prosumer]], horizon.unbilled_prices.missed + peak_cost
        variables = add_waiting_loads(self._program, horizon.periods, windows, *prices)
        share_later = windows.hours_left(start_h + hours * length) / windows.hours_left(start_h)
        cost = _DEFERRAL_COST * horizon.tie_breaking * horizon.price_scale
        due = np.maximum(windows.energy_kwh / hours, 1e-3 * windows.max_kw)
        self._program.add_costs(variables.deferred, -cost * share_later, cost / due)
        return variables

    @cached_property
    def _trade_curvature(self) -> Array:
        """A small quadratic cost on each group's trades, which spreads equally cheap power over time.

        Power then goes first into the greatest surplus, and out of the greatest deficit. An auction has none, as real
        time must give its trades again, and the cost of losses spreads them.
        """
        horizon = self.horizon
        if horizon.sharing is not None and horizon.sharing.price is None:
            return np.zeros(1)
        scale_kw = np.abs(horizon.sum_by_group(horizon.surplus_kw)).max(axis=1, keepdims=True)
        scale_kw = scale_kw + horizon.sum_by_group(self._device_kw[:, None])
        return horizon.tie_breaking * horizon.price_scale / np.maximum(scale_kw, 1e-6 * scale_kw.max() or 1.0)

    def _add_balances(self, is_allowed: Array) -> EnergyBalances:
        horizon = self.horizon
        # `fee_constraints.py` charges the fee on every import, so it is refunded here on purchases from the utility.
        net_buy_price = horizon.buy_price if horizon.fee is None else horizon.buy_price - horizon.fee
        return add_balances(
            self._program,
            horizon.group,
            horizon.sum_by_group(horizon.surplus_kw),
            self._injections,
            tariffs=np.array([net_buy_price, horizon.sell_price]),
            max_kw=np.where(is_allowed, np.inf, 0),
            curvature=self._trade_curvature,
        )

    def _add_sharing(self, is_allowed: Array) -> SharedEnergy | None:
        program, horizon = self._program, self.horizon
        if horizon.sharing is not None:
            return add_strategic_sharing(program, horizon.sharing, self.balances, is_allowed)
        if horizon.groups_share:
            return add_pooled_sharing(
                program, horizon, self._injections, self.balances, is_allowed, self._trade_curvature
            )
        return None

    def values_of_energy(self, period: int) -> Array:
        """Return the multipliers of the batteries' stored energy as `period` starts, then of the due energy."""
        return self.solution.price[self._energy_rows(period)]

    def prefer_values_of_energy(self, preferred: Array) -> bool:
        """Choose the multipliers that bring `values_of_energy(0)` nearest to `preferred`, where that is not NaN.

        Return whether that succeeded. A window with nothing due is left out, as its multiplier has no lower bound.
        """
        windows = self.devices.windows
        is_due = windows.energy_kwh > _POWER_TOLERANCE * windows.max_kw * self.horizon.periods.hours
        is_known = ~np.isnan(preferred) & np.append(np.ones(len(self.devices.owner), bool), is_due)
        if not is_known.any():
            return True
        nearest = self._program.with_nearest_multipliers(
            self.solution, self._energy_rows(0)[is_known], preferred[is_known]
        )
        self.solution = nearest or self.solution
        return nearest is not None

    def _energy_rows(self, period: int) -> Array:
        return np.append(self.battery.rows[self.pools.pool, period], self.loads.rows)

    def variables_to_forbid(self) -> _ExclusivePairs:
        """Flag the smaller variable of each exclusive pair of which the solution uses both."""
        value, sharing = self.solution.value, self.sharing
        tolerance_kw = _POWER_TOLERANCE * self._rated_kw.min(initial=self._unit_kw)
        bought, sold = value[self.balances.bought], value[self.balances.sold]
        given, taken = 0 * bought, 0 * sold
        if sharing is not None and self.horizon.groups_share:
            given, taken = value[sharing.given], value[sharing.taken]
        resale = _flag_smaller(bought, given, tolerance_kw), _flag_smaller(sold, taken, tolerance_kw)
        simultaneous = _flag_smaller(
            self.charge_kw, self.discharge_kw, _POWER_TOLERANCE * self.devices.batteries.power_kw[:, None]
        )
        # A battery may be doing both only to pass a resale through. Forbid that first, to see its true direction.
        return _ExclusivePairs(simultaneous & (not np.any(resale)), *resale)

    @cached_property
    def injected_kw(self) -> Array:
        """The injection of the scheduled devices and flexible offers, beyond the surplus, by prosumer and period."""
        injected_kw = np.zeros(self.horizon.surplus_kw.shape)
        injected_kw[self.devices.owner] = self.discharge_kw - self.charge_kw
        for block in (self.loads.draw, self.offers):
            np.add.at(injected_kw, (block.prosumer, block.period), block.sign * self.solution.value[block.column])
        return injected_kw

    @cached_property
    def net_sold_kw(self) -> Array:
        """What each group sells to the utility less what it buys, by group and period."""
        return self.solution.value[self.balances.sold] - self.solution.value[self.balances.bought]

    @property
    def shared_kw(self) -> Array:
        """What each group shares with the others, by group and period."""
        return self.horizon.sum_by_group(self.horizon.surplus_kw + self.injected_kw) - self.net_sold_kw

    @property
    def value_behind_meters(self) -> Array | float:
        """What a fee or a peak tariff adds to the value of a kWh behind each meter, by prosumer and period."""
        return self.meters.added_value(self.solution, len(self.horizon.group)) if self.meters else 0.0

    @property
    def peak_kw(self) -> Array | None:
        """The scheduled monthly peak import by prosumer and period, or None without a peak tariff."""
        peaks, meters = self.horizon.peaks, self.meters
        if peaks is None or meters is None:
            return None
        peak_kw = np.full(peaks.price_per_kw.shape, np.inf)
        peak_kw[meters.prosumer] = self.solution.value[meters.peak]
        return np.where(peaks.price_per_kw > 0, peak_kw, np.inf)[:, peaks.month]
