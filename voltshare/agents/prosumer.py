"""The prosumer agent: a thin view on one entry of the model's arrays."""

from typing import TYPE_CHECKING, Any

import mesa

if TYPE_CHECKING:
    from voltshare.agents.local_market import LocalMarketAgent
    from voltshare.agents.model import MarketModel

OFFER = ("load_kw", "solar_kw", "capacity_kw", "cost_linear", "cost_quadratic")


def _offered(name: str) -> Any:
    def read(agent: "ProsumerAgent") -> float:
        return float(agent.model._offer[name][agent.index])

    def write(agent: "ProsumerAgent", value: float) -> None:
        if not agent.model._observing:
            raise AttributeError(f"Set {name} in observe(). Each step starts again from the scenario's values.")
        agent.model._offer[name][agent.index] = value

    return property(read, write)


def _dispatched(name: str) -> Any:
    def read(agent: "ProsumerAgent") -> float | None:
        dispatch = agent.model._dispatch
        return None if dispatch is None else getattr(dispatch, name)[agent.index].item()

    return property(read)


class ProsumerAgent(mesa.Agent):
    """Subclass it and override `observe` to change the load, solar or offer in a step.

    The dispatch and `cost` are those of the latest clearing, and None before one.
    """

    load_kw, solar_kw, capacity_kw, cost_linear, cost_quadratic = map(_offered, OFFER)
    generation_kw, shared_kw, bought_kw, sold_kw, mode = map(
        _dispatched, ("generation_kw", "shared_kw", "bought_kw", "sold_kw", "mode")
    )

    def __init__(self, model: "MarketModel", index: int) -> None:
        super().__init__(model)
        self.index = index

    @property
    def name(self) -> str:
        return self.model.case.community.prosumer_ids[self.index]

    @property
    def market(self) -> "LocalMarketAgent":
        return self.model._local_markets[self.model.case.community.prosumers.market[self.index]]

    @property
    def cost(self) -> float | None:
        costs = self.model._costs
        return None if costs is None else float(costs[self.index])

    def observe(self) -> None:
        """Called before the bid, with this step's values from the scenario already in place."""
