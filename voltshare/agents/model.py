"""The Mesa model. One step is one market interval."""

import itertools
import time
from dataclasses import dataclass, replace

import mesa
import numpy as np
from mesa.agent import AgentSet

from voltshare.agents.foresight import feeder_with_margins, price_forecast
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import OFFER, ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries, BatteryContext, battery_power
from voltshare.market.auction import Clearing
from voltshare.market.local.bid import best_responses
from voltshare.market.local.equilibrium import Dispatch, Response
from voltshare.market.methods import feeder_seen, find_method
from voltshare.market.outcome import Equilibrium, Outcome, assess, equilibrium_at
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.risk import real_equilibrium
from voltshare.scenarios.scenario import Scenario, ScenarioLike, load_scenario

_LEAKY_COUNTERS = getattr(mesa.Agent, "_ids", None)
_RISK_NOT_MET = "No voltage margins were found that meet forecast.risk. Raise the risk, or add reactive support."


@dataclass(frozen=True, eq=False)
class StepRecord:
    """The record of one step. `prosumers` holds real load and solar, before batteries."""

    step: int
    markets: Markets
    prosumers: Prosumers
    outcome: Outcome
    battery_kw: Array | float
    batteries: Batteries | None  # at the end of the step


class MarketModel(mesa.Model):
    """`prosumers`, `local_markets` and `upper_market` are the agents; `outcome` is the latest step's."""

    def __init__(self, scenario: ScenarioLike, *, prosumer_class: type[ProsumerAgent] = ProsumerAgent) -> None:
        loaded = load_scenario(scenario)
        if loaded.clears_on_forecast and loaded.config.draw is None:
            loaded = loaded.for_draw(loaded.draws[0])
        config, community = loaded.config, loaded.community
        seed = config.monte_carlo or config.population
        super().__init__(rng=np.random.default_rng([seed.seed if seed else 0, config.draw or 0]))
        self.prosumer_class, self._agent_numbers = prosumer_class, itertools.count(1)
        self.upper_market = UpperMarketAgent(self, config.options())
        self._local_markets = [LocalMarketAgent(self, index) for index in range(len(community.markets.ids))]
        self.local_markets = AgentSet(self._local_markets, random=self.random)
        self._begin(loaded)
        members = [prosumer_class(self, index) for index in range(len(community.prosumers))]
        self.prosumers = AgentSet(members, random=self.random)

    def _begin(self, scenario: Scenario) -> None:
        """Go to the start of a scenario with as many markets and prosumers. The built-in agents keep no memory."""
        self.case = scenario  # Mesa 3.5 keeps the name `scenario` for itself
        self._method = find_method(scenario.config.method)
        self._method.load()
        self.upper_market.options = scenario.config.options()
        self._history: list[StepRecord] = []
        self._batteries = scenario.community.batteries
        self._dispatch: Dispatch | None = None
        self._costs: Array | None = None
        self.running = True
        self._start_interval()

    def register_agent(self, agent: mesa.Agent) -> None:
        # Mesa 3.3 numbers agents in a class-level dict, which keeps every model alive. Count here instead.
        if _LEAKY_COUNTERS is not None:
            _LEAKY_COUNTERS.pop(self, None)
            agent.unique_id = next(self._agent_numbers)
        super().register_agent(agent)

    @property
    def interval(self) -> int:
        """The number of the step under way, or of the next one. The first is 0."""
        return len(self._history)

    @property
    def outcome(self) -> Outcome | None:
        return self._history[-1].outcome if self._history else None

    def step(self) -> None:
        self._observe()
        started = time.perf_counter()
        self._clear()
        planned, equilibrium = self._dispatch_prosumers()
        self._check(planned, equilibrium, time.perf_counter() - started)

    def _start_interval(self) -> None:
        self._markets, values = self.case.markets_at(self.interval), self.case.prosumers_at(self.interval)
        self._offer = {name: getattr(values, name).copy() for name in OFFER}
        self._observing = False

    def _observe(self) -> None:
        case, step = self.case, self.interval
        self._start_interval()
        self._observing = True
        self.prosumers.do("observe")
        self._observing = False
        self._real = expected = Prosumers(case.community.prosumers.market, **self._offer)
        if case.clears_on_forecast:
            forecast = case.forecast_at(step)
            expected = replace(self._real, load_kw=forecast.load_kw, solar_kw=forecast.solar_kw)
        self._battery_kw: Array | float = 0.0
        if self._batteries:
            context = BatteryContext(
                self._batteries, expected.net_load_kw, step, case.hours, lambda: price_forecast(case, step)
            )
            self._battery_kw = battery_power(case.config.battery.policy, context)
        self._bidders = self._behind_meter(expected)
        self._feeder = feeder_with_margins(case, step, self._bidders, self._battery_kw)

    def _behind_meter(self, prosumers: Prosumers) -> Prosumers:
        return replace(prosumers, load_kw=prosumers.load_kw - self._battery_kw) if self._batteries else prosumers

    def _clear(self) -> None:
        design, method, upper = self.case.config.design, self.case.config.method, self.upper_market
        if self._feeder is None:
            upper.clearing = Clearing("infeasible", notes=(_RISK_NOT_MET,))
            return
        feeder = feeder_seen(self._feeder, design)
        if design == "ns":
            upper.support(feeder, self._markets, Response(self._markets, self._bidders).injection_without_sharing())
            return
        # One batch builds all the curves; each L-ESM is handed its own.
        started = time.perf_counter()
        for agent, curve in zip(self._local_markets, best_responses(self._markets, self._bidders), strict=True):
            agent.curve = curve
        curves_s = time.perf_counter() - started
        if method == "admm" and design != "ls":
            upper.negotiate(feeder, self._markets)
        else:
            self.local_markets.do("bid")
            upper.clear(feeder, self._markets, design, method, self._bidders if self._method.needs_prosumers else None)
        if not self._method.needs_prosumers:
            upper.clearing = replace(upper.clearing, local_s=upper.clearing.local_s + curves_s)

    def _dispatch_prosumers(self) -> tuple[Equilibrium | None, Equilibrium | None]:
        """The trade that the clearing planned on a forecast, if it did, and the real one."""
        self.local_markets.do("take_prices")
        clearing = self.upper_market.clearing
        if clearing.status != "cleared":
            return None, None
        prices = np.array([agent.sharing_price for agent in self._local_markets])
        equilibrium = equilibrium_at(Response(self._markets, self._bidders), prices)
        if not self.case.clears_on_forecast:
            return None, equilibrium
        real = real_equilibrium(self.case.config.design, clearing, self._markets, self._behind_meter(self._real))
        for agent, price in zip(self._local_markets, real.sharing_price.tolist(), strict=True):
            agent.sharing_price = price
        return equilibrium, real

    def _check(self, planned: Equilibrium | None, equilibrium: Equilibrium | None, clear_s: float) -> None:
        case, upper = self.case, self.upper_market
        names = (case.config.design, case.config.method)
        outcome = assess(case.feeder, upper.options, names, upper.clearing, equilibrium, clear_s, planned)
        self._dispatch, self._costs = outcome.dispatch, outcome.bills.cost * case.hours if outcome.bills else None
        battery_kw = self._battery_kw * (outcome.dispatch is not None)  # with no clearing, batteries rest
        if self._batteries:
            self._batteries = self._batteries.after(np.asarray(battery_kw), case.hours)
        self._history.append(StepRecord(self.interval, self._markets, self._real, outcome, battery_kw, self._batteries))
        self.running = self.interval < case.steps
