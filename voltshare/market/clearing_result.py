"""The result of a clearing method: prices, shared energy, injections and the operator's controls."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepValue
from voltshare.grid.controls import Controls
from voltshare.grid.opf.problem_data import LimitMultipliers


@dataclass(frozen=True, eq=False)
class Clearing:
    """The result of a clearing method, before any check. Arrays are by market, but `support_kvar` is by bus.

    `status` is `cleared`, or else `infeasible` or `not_converged`, and then the arrays are empty.
    `bound` and `gap` refer to the objective, and are None where the method proves nothing.
    """

    status: str
    base_price: Array = field(default_factory=lambda: np.zeros(0))
    sharing_price: Array = field(default_factory=lambda: np.zeros(0))
    shared_kw: Array = field(default_factory=lambda: np.zeros(0))
    injection_kw: Array = field(default_factory=lambda: np.zeros(0))
    support_kvar: Array = field(default_factory=lambda: np.zeros(0))
    bound: StepValue | None = None
    gap: StepValue | None = None
    cone_gap: Array | None = None
    notes: tuple[str, ...] = ()
    diagnosis: dict[str, Any] | None = None
    statistics: dict[str, Any] = field(default_factory=dict)
    local_s: float = 0.0  # the part of the clearing time that markets or prosumers could spend in parallel
    controls: Controls | None = None  # relief and the slack's voltage, by node; None means their default settings
    connection_kw: Array | None = None  # the markets' injections at each of their buses
    limit_multipliers: LimitMultipliers | None = None  # the limits' Lagrange multipliers, if the method gives them
    curtailed_weight: StepValue = 1.0  # the kW of loss that a curtailed kW counts as, in `bound`
    is_secure: bool = True  # False where the controls were set for the least violation
    devices_idle: bool = False  # whether the devices were kept idle, and so took no part in the market
    is_phase_corrected: bool = False  # whether the balanced clearing was changed to suit the three phases
    export_limit_kw: float | None = None  # the operating envelope's limit for all meters, if any
    voltage: Array | None = None  # by node, if the method solved a power flow; the check starts from it
    needs_search: Any = False  # in a batch: the steps that need an optimisation, whose other fields are not valid

    def with_bound_of(self, other: "Clearing") -> "Clearing":
        """Return a copy with the bound of `other`, whose problem contains this clearing. The checks compute the gap."""
        bound = None if self.devices_idle else other.bound  # no bound covers a market without its devices
        return replace(self, bound=bound, gap=None, curtailed_weight=other.curtailed_weight)
