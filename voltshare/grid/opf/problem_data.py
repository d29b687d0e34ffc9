"""The inputs and outputs of the optimal power flow: the markets' variables, the objective and the solution."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepValue
from voltshare.grid.controls import Controls
from voltshare.grid.opf.cone_program import SolverStatus, SparseEntries, sparse_entries


@dataclass(frozen=True)
class MarketVariables:
    """The markets' part of a program: bounded variables, scaled to about 1, with injections, costs and equalities."""

    lower: Array
    upper: Array
    injection_kw: SparseEntries  # nodes by variables
    equalities: SparseEntries = field(default_factory=sparse_entries)
    equality_rhs: Array = field(default_factory=lambda: np.zeros(0))
    cost: Array | float = 0.0
    curvature: Array | float = 0.0
    fixed_kw: Array | None = None  # by node: the injection that does not depend on the variables
    per_curtailed_kw: dict[int, float] = field(default_factory=dict)  # by equality: total curtailment's coefficient


@dataclass(frozen=True)
class ObjectiveWeights:
    """The weights of the objective's terms. Weighted relief counts as loss.

    A weight on violation makes the voltage and current limits soft. One on extra kvar does so for the support limits.
    """

    per_loss_kw: float = 1.0
    per_violation: float = 0.0
    per_extra_kvar: float = 0.0


class LimitMultipliers(NamedTuple):
    """The Lagrange multipliers of the voltage limits (1f) and the current limits (1g)."""

    per_squared_pu: Array  # by node
    per_squared_loading: Array  # by end and branch; the loading is 1 at the limit


@dataclass(frozen=True)
class OpfSolution:
    """The solution of an optimal power flow, with its bound, multipliers and controls."""

    status: SolverStatus
    values: Array  # of the market variables
    bound: StepValue
    injection_multipliers: Array  # by node: the derivative of the Lagrangian per kW injected
    equality_multipliers: Array  # of the markets' equalities
    controls: Controls
    violation: float = 0.0
    extra_kvar: float = 0.0
    cone_gap: Array | None = None  # by node: l v - p^2 - q^2, on the whole feeder's base
    state: Array | None = None  # the network's variables, to start another solve from
    limit_multipliers: LimitMultipliers | None = None
    breaks_limit: bool = False  # whether the local optimum violates a soft limit

    def with_loss_weight(self, per_loss_kw: float) -> "OpfSolution":
        """Return a copy with the limits' multipliers rescaled from a loss weight of 1 to `per_loss_kw`."""
        multipliers = self.limit_multipliers and LimitMultipliers(
            *(per_loss_kw * values for values in self.limit_multipliers)
        )
        return replace(self, limit_multipliers=multipliers)

    @classmethod
    def from_controls(cls, controls: Controls, cone_gap: Array | None) -> "OpfSolution":
        """Wrap controls that were found in another way as a solution, with no bound and no multipliers."""
        return cls(SolverStatus.SOLVED, np.zeros(0), -np.inf, np.zeros(0), np.zeros(0), controls, cone_gap=cone_gap)
