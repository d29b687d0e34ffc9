"""The Mesa agent of a local energy-sharing market (L-ESM)."""

from typing import Any

import numpy as np
from mesa.agent import AgentSet

from voltshare.agents.attributes import Input, ObservingAgent, Reading
from voltshare.market.local.best_response import BestResponse
from voltshare.market.participants import Prosumers


class LocalMarketAgent(ObservingAgent):
    """An L-ESM. Subclass it, override `observe`, `bid` or `step`, and pass the class as `local_market_class`.

    Args:
        model: The `MarketModel`, which makes its agents itself.
        index: The market's position in the scenario.

    In `observe` it may set this step's `buy_price` and `sell_price`, per kWh. It can read its `name`, `bus`,
    `elasticity`, `shared_fee` and `prosumers`. From the latest clearing it has the `curve` that it bid, its
    `base_price` and `sharing_price`, the `cleared_kw` that the U-ESM expected, and its members' `response_kw`.

    Example:
        >>> from dataclasses import replace
        >>> class Withholding(vs.LocalMarketAgent):
        ...     def bid(self, members):
        ...         return replace(members, capacity_kw=0.9 * members.capacity_kw)
        >>> vs.run("ieee123", local_market_class=Withholding).summary["imbalance_kw"] > 0
        True
    """

    buy_price, sell_price = Input(), Input()

    def bid(self, members: Prosumers) -> Prosumers:
        """Override this to misreport. Return the members' data from which the curve for the U-ESM is to be built.

        `members` has their true data, with their devices' offers. They respond to the price by those, whatever is bid.
        """
        return members

    @property
    def name(self) -> str:
        """The market's id in the scenario."""
        return self.model.case.community.markets.ids[self.index]

    @Reading
    def bus(self) -> str:
        """The name of the market's bus. Its prosumers may be at others."""
        return str(self.model.case.community.markets.bus[self.index])

    @Reading
    def elasticity(self) -> float:
        """The paper's a: by how much the sharing price falls per kW that the market exports."""
        return float(self.model.case.community.markets.elasticity[self.index])

    @Reading
    def shared_fee(self) -> float:
        """What a buyer pays the network for each shared kWh in this step."""
        fee = self.model.step_in_progress.scenario_inputs.markets.shared_fee
        return 0.0 if fee is None else float(fee[self.index])

    @Reading
    def prosumers(self) -> AgentSet:
        """The agents of the market's members, in the scenario's order."""
        members = np.flatnonzero(self.model.case.community.prosumers.market == self.index)
        return AgentSet([self.model.prosumers_in_order[index] for index in members], random=self.random)

    @Reading
    def curve(self) -> BestResponse | None:
        """The curve that was cleared in the latest step, or None under a design that has no curves."""
        curves = self.model.latest and self.model.latest.curves
        return curves[self.index] if curves else None

    @Reading
    def base_price(self) -> float:
        """The base price w0 of the latest step. It is NaN if the step had none."""
        return self._latest("base_price", is_actual=False)

    @Reading
    def sharing_price(self) -> float:
        """The sharing price w that the members traded at in the latest step. It is NaN if the step had none."""
        return self._latest("sharing_price", is_actual=True)

    @Reading
    def cleared_kw(self) -> float:
        """The shared power X that was cleared on the market's bid in the latest step. It is positive for a sale."""
        return self._latest("shared_kw", is_actual=False)

    @Reading
    def response_kw(self) -> float:
        """The shared power X with which the members responded in the latest step, before any relief."""
        return self._latest("shared_kw", is_actual=True)

    def _latest(self, name: str, is_actual: bool) -> float:
        latest = self.model.latest
        if latest is None or latest.outcome.equilibrium is None:
            return np.nan
        source: Any = latest.outcome.equilibrium if is_actual else latest.outcome.clearing
        return getattr(source, name).item(self.index)
