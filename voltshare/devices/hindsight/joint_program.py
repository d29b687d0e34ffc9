"""Join a program of devices and trades to the cone program of each period's network, and solve them with Clarabel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.hindsight.period_model import PeriodModel
from voltshare.devices.scheduling.quadratic_program import InjectionVariables, ProgramData
from voltshare.grid.opf.cone_program import ConeProgram, SolverStatus, SparseEntries, sparse_entries
from voltshare.grid.opf.socp_solver import solve_conic

_PRECISION = 1e-5


class NoBoundError(Exception):
    """Raised when the solver does not solve a subproblem, so that the run has no bound."""

    def __init__(self, status: SolverStatus) -> None:
        self.status = status


class JointSolution(NamedTuple):
    """The solution, in the units of the program of devices and trades. Money is per hour."""

    value: Array  # by variable
    price: Array  # by equation: the cost of one more unit on its right-hand side
    networks: list[Array]  # by period: the variables of its cone program
    duality_gap: float


def solve_with_networks(
    data: ProgramData,
    injections: list[InjectionVariables],
    periods: Sequence[PeriodModel],
    unit_kw: float,
    cost_scale: float,
) -> JointSolution:
    """Solve a program whose `injections` enter the periods' networks. An unbounded variable is scaled by `unit_kw`."""
    unit = np.where(np.isfinite(data.upper) & (data.upper > 0), data.upper, unit_kw)
    market, row_unit = _scaled(data, unit, cost_scale)
    modelled = [(number, period) for number, period in enumerate(periods) if period.network_program is not None]
    blocks = [market, *(period.network_program for _, period in modelled if period.network_program)]
    first_row = np.cumsum([len(block.equality_rhs) for block in blocks])
    first_column = np.cumsum([len(block.cost) for block in blocks])
    column, prosumer, step = (np.concatenate([np.ravel(block[field]) for block in injections]) for field in range(3))
    kw = unit[column] * np.concatenate([np.full(block.column.size, block.sign) for block in injections])

    program, networks = _stack(blocks), [np.zeros(0)] * len(periods)
    links = []
    for (number, period), row in zip(modelled, first_row, strict=False):
        assert period.network is not None
        now = np.flatnonzero(step == number)
        links.append(period.network.injection_entries(period.node[prosumer[now]], column[now], kw[now]).shifted(row, 0))
    result = solve_conic(replace(program, equalities=sparse_entries(program.equalities, *links)), _PRECISION)
    if result.status is not SolverStatus.SOLVED:
        raise NoBoundError(result.status)

    market_x, *network_x = np.split(result.x, first_column[:-1])
    for (number, _), x in zip(modelled, network_x, strict=True):
        networks[number] = x
    gap = max(result.x @ (program.cost + program.curvature * result.x / 2) - result.bound, 0)
    price = -result.multipliers[: len(row_unit)] * cost_scale / row_unit
    return JointSolution(market_x * unit, price, networks, cost_scale * gap)


def _scaled(data: ProgramData, unit: Array, cost_scale: float) -> tuple[ConeProgram, Array]:
    """Return the program in multiples of `unit`, with each row divided by its largest term, and those divisors."""
    row, column, coefficient = data.matrix
    row_unit = np.zeros(len(data.target))
    np.maximum.at(row_unit, row, np.abs(coefficient) * unit[column])
    row_unit[row_unit == 0] = 1
    program = ConeProgram(
        equalities=SparseEntries(row, column, coefficient * unit[column] / row_unit[row]),
        equality_rhs=data.target / row_unit,
        inequalities=sparse_entries(),
        inequality_rhs=np.zeros(0),
        lower=data.lower / unit,
        upper=data.upper / unit,
        cost=data.cost * unit / cost_scale,
        curvature=data.curvature * unit**2 / cost_scale,
        cones=np.zeros((4, 0), int),
    )
    return program, row_unit


def _stack(programs: list[ConeProgram]) -> ConeProgram:
    """Return one program that holds these independent ones side by side."""
    columns = np.cumsum([0, *(len(block.cost) for block in programs)]).tolist()

    def stacked(matrix: str, side: str) -> SparseEntries:
        rows = np.cumsum([0, *(len(getattr(block, side)) for block in programs)]).tolist()
        return sparse_entries(
            *(getattr(block, matrix).shifted(*shift) for block, *shift in zip(programs, rows, columns, strict=False))
        )

    vectors = ("equality_rhs", "inequality_rhs", "lower", "upper", "cost", "curvature")
    return ConeProgram(
        equalities=stacked("equalities", "equality_rhs"),
        inequalities=stacked("inequalities", "inequality_rhs"),
        cones=np.hstack([block.cones + shift for block, shift in zip(programs, columns, strict=False)]),
        **{name: np.concatenate([getattr(block, name) for block in programs]) for name in vectors},
    )
