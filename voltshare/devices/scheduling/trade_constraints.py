"""Add energy balances to a program, with the trades that meet them: with the utility, and between prosumers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from voltshare.arrays import Array
from voltshare.devices.scheduling.horizon_data import HorizonData, StrategicSharing
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, QuadraticProgram


class EnergyBalances(NamedTuple):
    """The rows of the energy balances and the columns of the trades with the utility, by group and period."""

    rows: Array  # their multipliers are the prices
    bought: Array
    sold: Array


class SharedEnergy(NamedTuple):
    """The columns of what each group gives and takes, by group and period."""

    given: Array
    taken: Array
    total: Array | None  # by period: the rows in which both sum to the same; their multipliers are the prices


def add_balances(
    program: QuadraticProgram,
    group: Array,
    surplus_kw: Array,
    injections: list[InjectionVariables],
    tariffs: Array,
    max_kw: Array,
    curvature: ArrayLike = 0.0,
) -> EnergyBalances:
    """Add each group's energy balance in each period: surplus + injections + bought - sold = 0.

    `group` is by prosumer, and `surplus_kw` by group and period. `tariffs` and `max_kw` each hold the purchases' and
    then the sales'. They may have a further axis before the group's, for a group that trades at several tariffs.
    """
    rows = program.add_equations(-surplus_kw)
    bought = program.add_variables(max_kw[0], tariffs[0], curvature)
    sold = program.add_variables(max_kw[1], -tariffs[1], curvature)
    program.add_terms(np.broadcast_to(rows, bought.shape), bought, 1)
    program.add_terms(np.broadcast_to(rows, sold.shape), sold, -1)
    for injection in injections:
        program.add_terms(rows[group[injection.prosumer], injection.period], injection.column, injection.sign)
    return EnergyBalances(rows, bought, sold)


def pay_for_injections(program: QuadraticProgram, injections: list[InjectionVariables], price: Array) -> None:
    """Pay `price`, by prosumer and period, for each kWh that is injected, and charge it for each that is drawn."""
    for block in injections:
        program.add_costs(block.column, -block.sign * price[block.prosumer, block.period])


def add_pooled_sharing(
    program: QuadraticProgram,
    horizon: HorizonData,
    injections: list[InjectionVariables],
    balances: EnergyBalances,
    is_allowed: Array,
    curvature: Array,
) -> SharedEnergy:
    """Add sharing between groups with different tariffs. `is_allowed` says whether each may give, and then take.

    In each period, the energy given equals the energy taken. No group gives more than its members supply, or takes more
    than they draw. Otherwise the group with the cheapest tariff would buy for all, which no price lets it do.
    """
    total, columns = program.add_equations(np.zeros(horizon.periods.length)), []
    for sign, may_share in zip((1, -1), is_allowed, strict=True):
        shared = program.add_variables(np.where(may_share, np.inf, 0), curvature=curvature)
        program.add_terms(balances.rows, shared, -sign)
        program.add_terms(np.broadcast_to(total, shared.shape), shared, sign)
        limit = program.add_equations(horizon.sum_by_group(np.maximum(sign * horizon.surplus_kw, 0)))
        program.add_terms(limit, shared, 1)
        program.add_terms(limit, program.add_variables(np.full(shared.shape, np.inf)), 1)  # what is not shared
        for injection in (variables for variables in injections if variables.sign == sign):
            program.add_terms(limit[horizon.group[injection.prosumer], injection.period], injection.column, -1)
        columns.append(shared)
    return SharedEnergy(columns[0], columns[1], total)


def add_strategic_sharing(
    program: QuadraticProgram, sharing: StrategicSharing, balances: EnergyBalances, is_allowed: Array
) -> SharedEnergy:
    """Add the shared energy x of prosumers who each know that it lowers their price by a x.

    A prosumer that expects the price p without its own trade earns (p - a x) x. Where the market sets the price w
    instead, x sums to zero and costs a x^2 / 2. The optimum then has w - a x equal to each prosumer's marginal value
    of energy, which is the condition for the Nash equilibrium.
    """
    price, curvature = (0.0, 1.0) if sharing.price is None else (sharing.price, 2.0)
    max_given_kw, max_taken_kw = np.where(is_allowed, sharing.max_kw, 0)
    given = program.add_variables(max_given_kw, -price, curvature * sharing.elasticity[:, None])
    taken = program.add_variables(max_taken_kw, price + sharing.fee, curvature * sharing.elasticity[:, None])
    program.add_terms(balances.rows, given, -1)
    program.add_terms(balances.rows, taken, 1)
    if sharing.price is not None:
        return SharedEnergy(given, taken, None)
    total = program.add_equations(np.zeros(given.shape[1]))
    program.add_terms(np.broadcast_to(total, given.shape), given, 1)
    program.add_terms(np.broadcast_to(total, taken.shape), taken, -1)
    return SharedEnergy(given, taken, total)
