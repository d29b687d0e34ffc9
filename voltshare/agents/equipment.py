"""All of a population's devices: gather their offers, and tell each what it delivered."""

from functools import cache

import numpy as np

from voltshare.agents.foresight import local_price_forecast, outlook
from voltshare.arrays import Array, sum_by
from voltshare.devices.battery_policies import BatteryFleet
from voltshare.devices.device import USER_DEVICES, Context, Device
from voltshare.devices.waiting_loads import WaitingLoads
from voltshare.errors import InputError
from voltshare.market.outcome import Delivery
from voltshare.market.participants import Markets, Offers, Prosumers
from voltshare.scenarios.scenario import Scenario


class Equipment:
    def __init__(self, scenario: Scenario) -> None:
        built_in = {
            "battery": scenario.community.batteries and BatteryFleet,
            "waiting": scenario.needs and WaitingLoads,
        }
        kinds = built_in | {name: USER_DEVICES[name] for name in scenario.config.devices}
        self.scenario = scenario
        self.devices: dict[str, Device] = {name: kind(scenario) for name, kind in kinds.items() if kind}

    @property
    def links_steps(self) -> bool:
        return bool(self.devices.keys() - ({"battery"} if self.scenario.config.battery.policy == "idle" else set()))

    def offers(self, step: int, markets: Markets, expected: Prosumers) -> list[Offers]:
        scenario, own = self.scenario, expected.market
        if not self.devices:
            return []
        tariffs = markets.buy_price[own], markets.sell_price[own]
        forecasts = cache(lambda: outlook(scenario, step)), lambda: local_price_forecast(scenario, step)
        self._context = Context(
            step, scenario.hours, scenario.hour_at(step), expected.net_load_kw, *tariffs, *forecasts
        )
        self._offers = [device.offers(self._context) for device in self.devices.values()]
        for name, offers in zip(self.devices, self._offers, strict=True):
            if not isinstance(offers, Offers):
                raise InputError(f"Device {name!r} returned {type(offers).__name__}. Return a voltshare.Offers.")
        return self._offers

    def advance(self, offer_kw: Array | None, delivery: Delivery | None) -> dict[str, Array]:
        """`offer_kw` ends with the devices' offers; with no clearing they rest. Returns their columns by prosumer."""
        columns, count = {}, len(self.scenario.community.prosumers)
        left = sum(map(len, self._offers)) if self.devices else 0
        for (name, device), offers in zip(self.devices.items(), self._offers if self.devices else (), strict=True):
            power = delivered = np.zeros(len(offers))
            if offer_kw is not None and delivery is not None:
                power = offer_kw[len(offer_kw) - left :][: len(offers)]
                node = delivery.feeder.tree.node_of_bus[delivery.exposure.bus[offers.prosumer]]
                delivered = power + delivery.controls.shed_share[node] * offers.firm_load_kw  # what is shed stays due
            left -= len(offers)
            device.advance(delivered, self._context)
            columns[f"{name}_kw"] = sum_by(offers.prosumer, power, count) + 0.0
            for column, values in device.report().items():
                if np.shape(values) != (count,):
                    raise InputError(f"Device {name!r} must report {column!r} with one number for each prosumer.")
                columns[column] = np.array(values, dtype=float)
        return columns

    def state(self) -> dict[str, dict[str, list[float]]] | None:
        """As JSON can hold it. None if some device does not say what it remembers."""
        if any(device.remembered is None for device in self.devices.values()):
            return None
        return {
            name: {field: np.asarray(getattr(device, field)).tolist() for field in device.remembered or ()}
            for name, device in self.devices.items()
        }

    def restore(self, state: dict[str, dict[str, list[float]]]) -> None:
        for name, fields in state.items():
            for field, values in fields.items():
                setattr(self.devices[name], field, np.array(values))
