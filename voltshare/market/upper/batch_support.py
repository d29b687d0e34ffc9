"""Dispatch reactive support for the least loss in all steps of a batch, where the injections are fixed.

The steps' cone programs differ only in their right-hand sides, so they share one solver. The program has no limits on
voltage or current, and no relief. Leaving out limits only lowers its optimum, so that is still a bound. The caller
keeps a step only if its limits hold anyway, and relief could not pay.
"""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.branch_flow import BranchFlow
from voltshare.grid.opf.cone_program import SolverStatus, sparse_entries
from voltshare.grid.opf.problem_data import MarketVariables, ObjectiveWeights, OpfSolution
from voltshare.grid.opf.scaling import loss_scale_kw, power_bases
from voltshare.grid.opf.socp_solver import solve_conic_series
from voltshare.market.upper.problem import MarketGrid

# The solver's unit is the largest step's loss over this, so that a night's small loss is resolved too.
_LOSS_UNITS = 1e4


def least_loss_support(grid: MarketGrid, injection_kw: Array) -> OpfSolution:
    """Return the controls, the bound on the loss and the cone gaps, each with a leading axis for the step.

    A step whose solve fails has a bound of minus infinity.
    """
    feeder = grid.feeder
    unloaded = replace(feeder, unit_change_kva=0.0, reactive_load_kvar=0.0, relief=None, max_loading_percent=np.inf)
    unloaded = unloaded.without_voltage_limits()
    injection_kva = grid.sum_by_node(injection_kw) + feeder.background_kva - unloaded.background_kva
    max_kva = np.abs(injection_kva).max(axis=0)
    loss_unit_kw = loss_scale_kw(unloaded, power_bases(unloaded, max_kva)) / _LOSS_UNITS
    model = BranchFlow(unloaded, max_kva, ObjectiveWeights(), loss_unit_kw)
    program = model.build_program(MarketVariables(np.zeros(0), np.zeros(0), sparse_entries()))
    results = solve_conic_series(program, model.flow_rhs(injection_kva))
    x = np.array([result.x for result in results])
    bound = np.array([result.bound if result.status is SolverStatus.SOLVED else -np.inf for result in results])
    controls = replace(feeder.default_controls, support_kvar=model.read_support(x))
    return replace(OpfSolution.from_controls(controls, model.cone_gap(x)), bound=bound * loss_unit_kw)
