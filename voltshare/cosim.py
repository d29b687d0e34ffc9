"""The market as a mosaik simulator, for co-simulation. It needs the extra `mosaik`, and wraps `MarketModel.step`."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mosaik_api_v3

from voltshare.agents.attributes import Reading
from voltshare.agents.mesa_tools import MODEL_VALUES, model_value
from voltshare.agents.model import MarketModel
from voltshare.agents.open_step import SETPOINT_INPUTS
from voltshare.errors import InputError, suggest
from voltshare.experiments.results.result_folders import check_target
from voltshare.experiments.runs import Result
from voltshare.pipeline.step_inputs import PROSUMER_INPUTS, SLACK_INPUT, TARIFF_INPUTS
from voltshare.scenarios.loading import ScenarioLike, load_scenario

_INPUTS = {
    "Feeder": (SLACK_INPUT, *TARIFF_INPUTS),
    "Market": TARIFF_INPUTS,
    "Prosumer": (*PROSUMER_INPUTS, "bid_markup", *SETPOINT_INPUTS),
}
_MARKET_PRICES = ("base_price", "sharing_price")  # which a prosumer gives too
_NOT_NUMBERS_OR_TEXT = ("cell", "curve", "prosumers")


class Simulator(mosaik_api_v3.Simulator):
    """A time-based simulator with the models `Feeder`, its children `Prosumer`, and `Market`.

    docs/extending/co-simulation.md lists their attributes. `model` is the `MarketModel` behind them.
    """

    def __init__(self) -> None:
        super().__init__({"type": "time-based", "models": {}})
        self._entities: dict[str, tuple[str, Any]] = {}  # by entity id: its model's name, and its agent
        self._out: Path | None = None

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        scenario: ScenarioLike | None = None,
        overrides: Mapping[str, Any] | None = None,
        out: str | Path | None = None,
        overwrite: bool = False,
        **model_arguments: Any,
    ) -> dict[str, Any]:
        """Load the scenario, and return the simulator's description. Only with `out` are the steps kept, and saved."""
        if scenario is None:
            raise InputError('The simulator needs a scenario. Start it with world.start(..., scenario="FILE").')
        if out:
            check_target(Path(out), overwrite)
        self.model = MarketModel(load_scenario(scenario, overrides), keep_history=bool(out), **model_arguments)
        self._out, self._overwrite = Path(out) if out else None, overwrite
        step_s = 3600 * self.model.case.hours
        self._step_size = round(step_s / time_resolution)
        if abs(self._step_size * time_resolution - step_s) > 1e-6:
            raise InputError(
                f"A step of the scenario lasts {step_s:g} s, which is not a multiple of mosaik's time_resolution of "
                f"{time_resolution:g} s. Change that, or time.interval_minutes."
            )
        prosumer, market = self.model.prosumers_in_order[0], self.model.markets_in_order[0]
        self.meta["models"] = {
            "Feeder": {"public": True, "params": [], "attrs": [*_INPUTS["Feeder"], *MODEL_VALUES]},
            "Market": {"public": True, "params": ["name"], "attrs": _readable(market)},
            "Prosumer": {"public": False, "params": [], "attrs": [*_readable(prosumer), *_MARKET_PRICES]},
        }
        return self.meta

    def create(self, num: int, model: str, name: str | None = None) -> list[dict[str, Any]]:
        """Create the feeder, with a child for each prosumer, or an entity for the market of this `name`."""
        if model == "Market":
            markets = {market.name: market for market in self.model.local_markets}
            if str(name) not in markets:
                raise InputError(f"Market(name={name!r}): there is no such market. {suggest(str(name), markets)}")
            return [self._add(self._unused_id(f"Market {name}"), model, markets[str(name)]) for _ in range(num)]
        if num != 1 or any(kind == "Feeder" for kind, _ in self._entities.values()):
            raise InputError("A simulator has one Feeder. Start another simulator for a second one.")
        children = [self._add(agent.name, "Prosumer", agent) for agent in self.model.prosumers]
        return [self._add(self._unused_id("Feeder"), model, self.model.upper_market) | {"children": children}]

    def _add(self, entity_id: str, kind: str, agent: Any) -> dict[str, Any]:
        self._entities[entity_id] = kind, agent
        return {"eid": entity_id, "type": kind}

    def _unused_id(self, entity_id: str) -> str:
        while entity_id in self._entities or entity_id in self.model.case.prosumer_ids:
            entity_id += "_"
        return entity_id

    def step(self, time: int, inputs: Mapping[str, Any], max_advance: int) -> int:
        """Clear one interval on the inputs at its start, and return the time of the next."""
        values: dict[str, Any] = defaultdict(dict)
        # The feeder's tariffs come first, so that a market's own replace them.
        for entity_id in sorted(inputs, key=lambda entity_id: self._entities[entity_id][0] != "Feeder"):
            kind, agent = self._entities[entity_id]
            for name, by_source in inputs[entity_id].items():
                if (value := _combined(kind, entity_id, name, by_source)) is None:
                    continue
                if name == SLACK_INPUT:
                    values[name] = value
                else:
                    values[name] |= dict.fromkeys(
                        self.model.case.market_ids if kind == "Feeder" else [agent.name], value
                    )
        self.model.step(**values)
        return time + self._step_size

    def get_data(self, outputs: Mapping[str, list[str]]) -> dict[str, dict[str, Any]]:
        """Return the requested attributes of each entity, as they are after the latest step."""
        return {
            entity_id: {name: self._value(*self._entities[entity_id], name) for name in names}
            for entity_id, names in outputs.items()
        }

    def _value(self, kind: str, agent: Any, name: str) -> Any:
        if kind == "Feeder" and name in TARIFF_INPUTS:
            return float(getattr(self.model.latest.markets, name).mean()) if self.model.latest else None
        if kind == "Feeder" and name in MODEL_VALUES:
            return model_value(name, self.model)
        value = getattr(agent.market if kind == "Prosumer" and name in _MARKET_PRICES else agent, name)
        return None if value != value else value  # mosaik sends JSON, which has no NaN

    def finalize(self) -> None:
        """Save the run's results, if the simulator was started with `out`."""
        if self._out and self.model.history:
            Result.of(self.model).save(self._out, overwrite=self._overwrite)


def _readable(agent: Any) -> list[str]:
    """Return the names of the numbers and texts that an agent can read in its scenario."""
    readings = {
        name: value for cls in type(agent).__mro__ for name, value in vars(cls).items() if isinstance(value, Reading)
    }
    return [
        name
        for name, reading in readings.items()
        if name not in _NOT_NUMBERS_OR_TEXT and not reading.why_missing(agent)
    ]


def _combined(kind: str, entity_id: str, name: str, by_source: Mapping[str, Any]) -> Any:
    """Return one input from all its sources. Powers add up, and None means that a source has no value yet."""
    if name not in _INPUTS[kind]:
        raise InputError(f"{name} of {kind} {entity_id!r} is an output. Its inputs are {', '.join(_INPUTS[kind])}.")
    given = [value for value in by_source.values() if value is not None]
    if len(given) > 1 and not name.endswith(("_kw", "_kvar")):
        raise InputError(f"{name} of {kind} {entity_id!r} has {len(given)} sources. Connect only one.")
    return sum(given[1:], given[0]) if given else None
