"""The Mesa agent of the upper energy-sharing market (U-ESM)."""

from dataclasses import replace
from typing import Any

from voltshare.agents.attributes import Input, ObservingAgent, Reading
from voltshare.market.clearing_input import ClearingInput
from voltshare.market.clearing_result import Clearing
from voltshare.market.methods import ClearingMethod


class _SlackVoltage(Input):
    """A descriptor for the slack's voltage. Once a step is settled, it reads as the voltage that the operator held."""

    def read(self, agent: Any) -> float:
        model = agent.model
        if model.outcome and model.outcome.delivery and not model.step_in_progress.is_observing:
            return float(model.outcome.delivery.controls.slack_pu[0])
        return super().read(agent)


class UpperMarketAgent(ObservingAgent):
    """The U-ESM. Subclass it, override `observe`, `clear` or `step`, and pass the class as `upper_market_class`.

    Args:
        model: The `MarketModel`, which makes its agents itself.

    In `observe` it may set `slack_pu`, the voltage of every slack bus in this step. `clearing` is its latest decision,
    with prices per kWh and power in kW. A subclass whose prices may break a limit sets `promises_security = False`.

    Example:
        >>> class TapChanger(vs.UpperMarketAgent):
        ...     def observe(self):
        ...         self.slack_pu = 1.02
        >>> night = vs.load_scenario("lv-day", {"time.steps": 2})
        >>> round(vs.run(night, upper_market_class=TapChanger).summary["v_max_pu"], 2)
        1.02
    """

    name = "upper market"
    promises_security = True
    slack_pu = _SlackVoltage()

    def clear(self, auction: ClearingInput) -> Clearing:
        """Clear the bids by the scenario's method. Override this to return `auction.announce(base_price)` instead.

        The auction has the L-ESMs' `bids`, the `feeder`, the `markets` and the `options`. It may be called several
        times in a step, such as with the devices idle if load would be shed.
        """
        return self.model.case.method.load()(auction)

    @Reading
    def clearing(self) -> Clearing | None:
        """The clearing of the latest step, or None before the first."""
        return self.model.outcome and self.model.outcome.clearing


def clearing_method(agent: UpperMarketAgent, method: ClearingMethod) -> ClearingMethod:
    """Return the scenario's method, or the agent's own `clear` in its place."""
    if getattr(agent.clear, "__func__", None) is UpperMarketAgent.clear:
        return method
    promises_security = method.promises_security and agent.promises_security
    return replace(method, name=f"{type(agent).__name__}.clear", clear=agent.clear, promises_security=promises_security)
