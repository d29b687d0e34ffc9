"""Schedule batteries and waiting loads for the least bills over the horizon, and value their energy.

`schedule_program.py` states the program. Its multipliers give each device's value of energy, which `bids.py` turns into
offers. The schedule only informs the bids: each interval is still cleared exactly.
"""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array, sum_rows_by
from voltshare.devices.scheduling.bids import DeviceSchedule
from voltshare.devices.scheduling.energy_values import marginal_energy_values
from voltshare.devices.scheduling.horizon_data import HorizonData
from voltshare.devices.scheduling.network_constraints import NetworkConstraints
from voltshare.devices.scheduling.schedule_program import ScheduledDevices, ScheduleProgram, solve_in_rounds

_BALANCE_MARGIN = 1e-4  # the share of their power by which batteries stop short of balancing their group
_RESTING_SHARE = 1e-3  # of its rated power, below which a battery counts as resting
_MAX_GAIN = 2.0  # times the highest tariff; a bid this far from the price is as firm as any


@dataclass(frozen=True, eq=False)
class OptimalSchedule:
    """The schedule of the batteries and the waiting loads, with the injections and peaks that it leads to."""

    batteries: DeviceSchedule
    waiting_loads: DeviceSchedule
    is_optimal: bool
    injection_kw: Array  # prosumers by periods
    peak_kw: Array | None  # prosumers by periods: the month's highest import; infinite where a peak costs nothing

    @classmethod
    def from_program(cls, program: ScheduleProgram, energy_value: Array, firm_periods: int) -> "OptimalSchedule":
        """Read a solved program. `energy_value` is what a kWh is worth to each prosumer in each period."""
        return cls(
            _battery_schedule(program, energy_value).first_periods(firm_periods),
            _load_schedule(program, energy_value).first_periods(firm_periods),
            program.solution.is_optimal,
            program.horizon.surplus_kw + program.injected_kw,
            program.peak_kw,
        )


def optimise_schedule(horizon: HorizonData, devices: ScheduledDevices, firm_periods: int) -> OptimalSchedule:
    """Return the devices' schedule for the first `firm_periods`, which are carried out before the next one is made."""
    network = None if horizon.grid is None else NetworkConstraints(horizon, horizon.grid, firm_periods)
    program = solve_in_rounds(horizon, devices, network)
    price = program.solution.price[program.balances.rows]
    if horizon.sharing is not None:  # each prosumer has a balance of its own, whose multiplier is its value
        return OptimalSchedule.from_program(program, np.clip(price, *horizon.price_band)[horizon.group], firm_periods)
    surplus_kw = horizon.surplus_kw + program.injected_kw
    energy_value = marginal_energy_values(horizon, surplus_kw, price, program.shared_kw, program.value_behind_meters)
    return OptimalSchedule.from_program(program, energy_value, firm_periods)


def _battery_schedule(program: ScheduleProgram, energy_value: Array) -> DeviceSchedule:
    """Return the scheduled power and the values of energy, by battery and period."""
    gains = [program.solution.gain[direction.column][program.pools.pool] for direction in program.battery.powers]
    if program.devices.wear_per_kwh:
        gains = _least_gains(program, *gains)
    power_kw = program.discharge_kw - program.charge_kw
    if program.horizon.sharing is None:
        power_kw = _with_balance_margin(program, power_kw)
    return _with_values(program.horizon, energy_value, program.devices.owner, power_kw, *gains)


def _least_gains(program: ScheduleProgram, gain_to_draw: Array, gain_to_supply: Array) -> list[Array]:
    """Return the gains of one more kWh in each direction, at the multipliers of stored energy that favour it least.

    Where a battery rests, that multiplier may be anything from what a kWh is worth in use to what it costs to store.
    Wear makes the range wide, and the solver returns its middle. A battery that bid so would cycle at a loss.
    """
    batteries, gain_to_keep = program.devices.batteries, program.solution.gain[program.battery.stored]
    one_way, resting_kw = np.sqrt(batteries.efficiency), _RESTING_SHARE * batteries.power_kw
    # By how much the multiplier could fall, and rise, in each period. It is given after the last one.
    fall, rise = np.zeros((2, len(one_way), gain_to_draw.shape[1] + 1))
    for period in reversed(range(gain_to_draw.shape[1])):
        keeping = gain_to_keep[program.pools.pool, period]
        most_fall = np.minimum(-one_way * gain_to_supply[:, period], fall[:, period + 1] - keeping)
        most_rise = np.minimum(-gain_to_draw[:, period] / one_way, rise[:, period + 1] + keeping)
        fall[:, period] = np.maximum(most_fall, 0) * (program.charge_kw[:, period] < resting_kw)
        rise[:, period] = np.maximum(most_rise, 0) * (program.discharge_kw[:, period] < resting_kw)
    return [gain_to_draw - one_way[:, None] * fall[:, :-1], gain_to_supply - rise[:, :-1] / one_way[:, None]]


def _load_schedule(program: ScheduleProgram, energy_value: Array) -> DeviceSchedule:
    """Return the scheduled power and the values of energy, by charging window and period."""
    owner, draw, window = program.devices.windows.prosumer, program.loads.draw, program.loads.window
    draw_kw, gain = np.zeros((2, len(owner), program.horizon.periods.length))
    draw_kw[window, draw.period] = program.solution.value[draw.column]
    gain[window, draw.period] = program.solution.gain[draw.column]
    return _with_values(program.horizon, energy_value, owner, -draw_kw, gain, -gain)


def _with_values(
    horizon: HorizonData, energy_value: Array, owner: Array, power_kw: Array, gain_to_draw: Array, gain_to_supply: Array
) -> DeviceSchedule:
    """Return a schedule that values a kWh at its worth to the owner, plus what one more would gain in the program.

    For charging, that gain is e s less the program's price at the device, with s the multiplier of its stored energy.
    So the sum is e s, with the owner's value in place of that price. A limit that the owner does not pay for drops out.
    """
    value, (sell, buy) = energy_value[owner], horizon.price_band[:, horizon.group[owner]]
    cap = _MAX_GAIN * horizon.price_scale
    to_draw, to_supply = value + np.clip(gain_to_draw, -cap, cap), value - np.clip(gain_to_supply, -cap, cap)
    return DeviceSchedule.from_values(power_kw, to_draw, to_supply, buy - sell, horizon.price_scale)


def _with_balance_margin(program: ScheduleProgram, battery_kw: Array) -> Array:
    """Slightly reduce the power of batteries that balance their group, as past balance the price would jump."""
    group = program.horizon.group[program.devices.owner]
    group_kw = sum_rows_by(group, battery_kw, len(program.net_sold_kw))
    is_balanced = np.abs(program.net_sold_kw) < _BALANCE_MARGIN / 2 * np.abs(group_kw)
    return battery_kw * (1 - _BALANCE_MARGIN * is_balanced[group])
