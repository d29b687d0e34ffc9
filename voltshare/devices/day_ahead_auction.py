"""Clear the day-ahead auction: the Nash equilibrium of the paper's game across periods, with network charges.

Each prosumer chooses its devices' whole schedule, its offers' power and its trades, to minimise

    sum over t of  cost of offers + buy price * bought - sell price * sold - (w0 - a X) x - charge * injection

As in one period, the equilibrium is the optimum of one convex program:

    minimise    sum over prosumers of (cost of offers + utility bills + a x^2 / 2) + cost of losses
    subject to  each device's constraints,  sum of x = 0 in each period,  and the feeder's limits

The sharing price w is the multiplier of the sum of x, and a market's base price is w0 = w + a X. The charge is the
multiplier of the bus's power balance.

The multipliers need not be unique. If an earlier auction left the batteries with just the energy that a night needs,
every price clears that night from where someone would sell to the utility to where someone would buy. Of those we take
the one that is nearest to what the earlier auction expected the devices' energy to be worth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.scheduling.horizon_data import FlexibleOffers, HorizonData
from voltshare.devices.scheduling.network_charges import PricedNetwork
from voltshare.devices.scheduling.optimal_schedule import OptimalSchedule
from voltshare.devices.scheduling.schedule_program import ScheduledDevices, solve_in_rounds
from voltshare.market.local.positions import Positions

_MAX_ROUNDS = 30  # two or three are usual
_ACCEPTANCE_TOLERANCE = 1e-6  # as a share of an offer's range


class ExpectedPrices(NamedTuple):
    """What an auction expects of the prices in the next one."""

    values_of_energy: Array  # as the next one starts: by battery, then by charging window; NaN where it has none
    limit_prices: Array  # of the flow limits and then the voltage limits, by node and by period of the next one

    def for_horizon(self, devices: Array, periods: int) -> "ExpectedPrices":
        """Return the prices for these devices and for so many periods. Periods beyond those seen have no price."""
        limit_prices = np.pad(self.limit_prices, ((0, 0), (0, 0), (0, periods)))[:, :, :periods]
        return ExpectedPrices(self.values_of_energy[devices], limit_prices)


@dataclass(frozen=True, eq=False)
class AuctionResult:
    """The result of one auction. Arrays are by prosumer and period, unless their comment says otherwise."""

    schedule: OptimalSchedule
    price: Array  # by period
    shared_kw: Array
    network_charge: Array
    bid_premium: Array
    offers: FlexibleOffers
    offer_kw: Array  # by flexible offer, above the lower end of its range
    missed_kwh: Array  # by charging window
    needs_relief: Array  # by period: whether no schedule holds the feeder's limits
    has_converged: bool
    expected: ExpectedPrices

    def positions(self, period: int) -> Positions:
        """Return the prosumers' positions in one period."""
        is_now = self.offers.period == period
        is_in_full = self.offer_kw[is_now] > (1 - _ACCEPTANCE_TOLERANCE) * self.offers.width_kw[is_now]
        return Positions(
            price=float(self.price[period]),
            shared_kw=self.shared_kw[:, period],
            injection_kw=self.schedule.injection_kw[:, period],
            network_charge=self.network_charge[:, period],
            bid_premium=self.bid_premium[:, period],
            offer_rows=self.offers.row[is_now][~is_in_full],
            offer_kw=self.offer_kw[is_now][~is_in_full],
        )


def clear_auction(
    horizon: HorizonData, devices: ScheduledDevices, firm_periods: int, earlier: ExpectedPrices
) -> AuctionResult:
    """Clear the horizon, in which each prosumer is a group by itself. Only the first `firm_periods` become binding.

    `earlier` is what the previous auction expected, for these devices and periods.
    """
    assert horizon.grid is not None
    network = PricedNetwork(horizon, horizon.grid, firm_periods, _flexible_kw(horizon, devices), earlier.limit_prices)
    program = solve_in_rounds(horizon, devices, network, _MAX_ROUNDS)
    assert program.sharing is not None
    has_chosen_prices = program.prefer_values_of_energy(earlier.values_of_energy)
    solution, (sell, buy) = program.solution, horizon.price_band
    charge, looks_further = network.charges(solution), firm_periods < horizon.periods.length
    # Where nobody shares, a whole range of prices clears the auction, so we choose one between the tariffs.
    price = np.clip(solution.price[program.sharing.total], sell.min(axis=0), buy.max(axis=0))
    premium = charge + program.value_behind_meters
    energy_value = np.clip(solution.price[program.balances.rows], sell, buy) + premium
    values_of_energy = program.values_of_energy(firm_periods) if looks_further else np.nan * earlier.values_of_energy
    return AuctionResult(
        OptimalSchedule.from_program(program, energy_value, firm_periods),
        price,
        program.shared_kw,
        charge,
        premium,
        horizon.offers,
        solution.value[program.offers.column],
        horizon.periods.hours * solution.value[program.loads.missed],
        np.count_nonzero(network.relief_kw, axis=0) > 0,
        has_converged=program.is_final and has_chosen_prices,
        expected=ExpectedPrices(values_of_energy, network.limit_prices(solution)[:, :, firm_periods:]),
    )


def _flexible_kw(horizon: HorizonData, devices: ScheduledDevices) -> Array:
    """Return each prosumer's rated power of devices, plus the mean range of its offers, which sizes their losses."""
    offers, windows, count = horizon.offers, devices.windows, len(horizon.group)
    flexible_kw = sum_by(offers.prosumer, offers.width_kw, count) / horizon.periods.length
    charger_kw = np.zeros(count)
    np.maximum.at(charger_kw, windows.prosumer, windows.max_kw)
    return flexible_kw + charger_kw + sum_by(devices.owner, devices.batteries.power_kw, count)
