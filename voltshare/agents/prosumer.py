"""The Mesa agent of a prosumer, which reads and writes one entry of the model's arrays."""

from typing import Any

from voltshare.agents.attributes import (
    DeviceInput,
    DeviceState,
    Input,
    ObservingAgent,
    Reading,
    ReservedInput,
    ReservedResult,
    StepResult,
    resembles_prosumer_input,
)


class ProsumerAgent(ObservingAgent):
    """A prosumer. Subclass it, override `observe` or `step`, and pass the class as `prosumer_class`.

    Args:
        model: The `MarketModel`, which makes its agents itself.
        index: The prosumer's position in the scenario.

    In `observe` it may set `load_kw`, `solar_kw` and `capacity_kw` in kW, `load_kvar` and its inverter's `q_kvar`, the
    true costs `cost_linear` and `cost_quadratic`, and `bid_markup`, which is added to its offers' prices per kWh in the
    bid but not in its bill. It can read its `bus`, `connected_phases`, `solar_peak_kw`, `buy_price` and `sell_price`.
    From the latest clearing it has `generation_kw`, `shared_kw`, `bought_kw`, `sold_kw`, `curtailed_kw`, `dimmed_kw`,
    `shed_kw`, `mode`, `v_pu` and the step's `cost`, each None without one.

    It sees its devices' `battery_kwh`, `stored_kwh`, `due_kwh` and `due_in_h`. In `observe` it may set their power as
    `battery_kw` and `waiting_kw`, positive when supplied, or shift what they would do by `battery_shift_kw` and
    `waiting_shift_kw`. What it puts in the dict `model.learnt` outlives the run, if that was passed as `learnt=`.

    Example:
        >>> class Greedy(vs.ProsumerAgent):
        ...     def observe(self):
        ...         self.bid_markup = 0.01
        >>> vs.run(vs.load_scenario("lv-day", {"time.steps": 2}), prosumer_class=Greedy).status
        'solved'
    """

    load_kw, solar_kw, capacity_kw, cost_linear, cost_quadratic, bid_markup = (ReservedInput() for _ in range(6))
    load_kvar, q_kvar, forecast_load_kw, forecast_solar_kw = (Input() for _ in range(4))
    generation_kw, shared_kw, bought_kw, sold_kw, mode, cost = (ReservedResult() for _ in range(6))
    curtailed_kw, dimmed_kw, shed_kw = (StepResult() for _ in range(3))
    battery_kwh, stored_kwh = DeviceState("battery"), DeviceState("battery")
    due_kwh, due_in_h = DeviceState("waiting"), DeviceState("waiting")
    battery_kw, battery_shift_kw, waiting_kw, waiting_shift_kw = (DeviceInput() for _ in range(4))

    def _looks_like_input(self, name: str) -> bool:
        return resembles_prosumer_input(name) or super()._looks_like_input(name)

    @property
    def name(self) -> str:
        """The prosumer's id in the scenario."""
        return self.model.case.community.prosumer_ids[self.index]

    @property
    def market(self) -> Any:
        """The agent of the prosumer's local market."""
        return self.model.markets_in_order[self.model.case.community.prosumers.market[self.index]]

    @Reading
    def bus(self) -> str:
        """The name of the prosumer's bus."""
        return self.model.case.grid.buses[self.model.prosumer_buses[self.index]]

    @Reading
    def cell(self) -> Any:
        """The prosumer's cell in the network space, `model.grid`."""
        return self.model.grid[int(self.model.prosumer_buses[self.index])]

    @Reading
    def connected_phases(self) -> str:
        """The phases that the prosumer is connected to. It is empty for all the phases of its bus."""
        phases = self.model.case.community.prosumers.phase
        return "" if phases is None else phases[self.index]

    @Reading
    def solar_peak_kw(self) -> float:
        """The prosumer's installed solar power."""
        return float(self.model.case.installed_kw[self.index])

    @Reading
    def buy_price(self) -> float:
        """What the utility charges per kWh in this step. It is set on the prosumer's `market`."""
        return self.model.step_in_progress.read("buy_price", self.market.index)

    @Reading
    def sell_price(self) -> float:
        """What the utility pays per kWh in this step. It is set on the prosumer's `market`."""
        return self.model.step_in_progress.read("sell_price", self.market.index)

    @Reading
    def v_pu(self) -> float | None:
        """The voltage at its bus in the latest step, as the mean over its phases, or None without a power flow."""
        v_pu = self.model.latest and self.model.latest.prosumer_v_pu
        return None if v_pu is None else float(v_pu[self.index])
