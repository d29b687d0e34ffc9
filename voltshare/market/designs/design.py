"""The base class of market designs. A design decides how an interval is cleared, and how prosumers then respond."""

from dataclasses import dataclass
from typing import Any, ClassVar

from voltshare.grid.feeder import Feeder
from voltshare.market.clearing_result import Clearing
from voltshare.market.local.equilibrium import Equilibrium, PriceResponse
from voltshare.market.methods import BEST_RESPONSE, ClearingMethod
from voltshare.market.operator_problem import OperatorProblem
from voltshare.market.options import Options
from voltshare.market.three_phase.corrective_clearing import CorrectiveClearing
from voltshare.market.trading import TradingScheme


@dataclass(frozen=True)
class Design:
    """A market design: how prosumers trade, and how the grid is kept within its limits.

    By default the operator's controls, and any prices that it sets, minimise waste, which is loss plus weighted relief.
    A subclass overrides what it does otherwise.
    """

    name: str
    title: str
    short_title: str
    trading: TradingScheme
    enforces_voltage_limits: ClassVar[bool] = True
    optimises_controls: ClassVar[bool] = True  # False where a fixed rule replaces the operator's optimisation
    needs_solar_size: ClassVar[bool] = False  # whether it refers to each prosumer's installed solar

    @property
    def sets_prices(self) -> bool:
        """Whether there is a U-ESM, which receives bids and sets the base prices by the clearing method."""
        return self.trading.is_priced_by_operator

    @property
    def promises_security(self) -> bool:
        """Whether a step that cannot keep every limit has no clearing, rather than one that violates a limit."""
        return self.sets_prices and self.enforces_voltage_limits

    @property
    def cuts_solar_without_relief(self) -> bool:
        """Whether a rule or a network charge can reduce solar power, even where the operator may not curtail it."""
        return self.trading.holds_auction or not self.optimises_controls

    @property
    def used_keys(self) -> set[str]:
        """The scenario keys that this design uses, of those that only some designs do."""
        return {*self.trading.used_keys, *["forecast.risk"] * self.enforces_voltage_limits}

    def adjust_options(self, options: Options) -> Options:
        """Return the scenario's options as they apply under this design."""
        return options

    def max_reactive_share(self, options: Options) -> float:
        """Return the largest reactive power that it asks of inverters, as a share of the installed solar."""
        return 0.0

    def can_batch(self, method: ClearingMethod) -> bool:
        """Return whether `clear` can take many steps at once, in the layout of `batches.py`."""
        return self.trading.can_batch and (not self.sets_prices or method is BEST_RESPONSE)

    def clear(self, problem: OperatorProblem) -> Clearing:
        """Return the trades and the operator's controls for one interval. The clearing is not yet verified."""
        return problem.solve() if problem.feeder.network.circuit is None else CorrectiveClearing(problem).solve()

    def clear_in_advance(self, problem: OperatorProblem) -> Clearing:
        """Return the clearing for bids from which the actual values may differ, such as bids on a forecast."""
        return self.clear(problem)

    def respond(
        self, clearing: Clearing, feeder: Feeder, actual: PriceResponse, options: Options
    ) -> tuple[Clearing, Equilibrium]:
        """Return the clearing that takes effect on the actual values, and the prosumers' equilibrium under it."""
        return clearing, self.trading.actual_equilibrium(actual, clearing, options)

    def step_metrics(self, clearing: Clearing) -> dict[str, Any]:
        """Return the columns of the `steps` table that only this design has."""
        return {}
