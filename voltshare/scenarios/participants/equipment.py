"""List where each prosumer is, which equipment it has, and how much of that it adopted."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries
from voltshare.devices.charging_windows import CAR, HEAT_PUMP, LISTED_LOAD, ChargingWindows

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

EQUIPMENT_GROUPS = NO_EQUIPMENT, SOLAR, BATTERY, BOTH = "no equipment", "solar", "battery", "solar and battery"
_WAITING_LOAD_COLUMNS = {CAR: "car_kw", HEAT_PUMP: "heat_pump_kw", LISTED_LOAD: "listed_load_kw"}


def equipment_group(solar_kw: Array, battery_kwh: Array) -> Array:
    """Return each prosumer's name among `EQUIPMENT_GROUPS`, by whether it has solar, a battery or both."""
    return np.array(EQUIPMENT_GROUPS, dtype=object)[(solar_kw > 0) + 2 * (battery_kwh > 0)]


def equipment_table(scenario: "Scenario") -> pd.DataFrame:
    """Return a row for each prosumer. Its solar and its battery include what it adopted."""
    community, adopted, count = scenario.community, scenario.adopted, len(scenario.prosumer_ids)
    batteries = community.batteries or Batteries.zero_capacity(count)
    windows = scenario.charging_windows or ChargingWindows.empty()
    return pd.DataFrame(
        {
            "prosumer": community.prosumer_ids,
            "bus": community.buses,
            "market": community.markets.ids[community.prosumers.market],
            "group": equipment_group(scenario.solar_size_kw, batteries.capacity_kwh),
            "solar_kw": scenario.solar_size_kw,
            "battery_kwh": batteries.capacity_kwh,
            "battery_kw": batteries.power_kw * (batteries.capacity_kwh > 0),
            **{name: _highest_power_kw(windows, kind, count) for kind, name in _WAITING_LOAD_COLUMNS.items()},
            "adopted_solar_kw": scenario.config.market.solar_scale * adopted.solar_kw,
            "adopted_battery_kwh": adopted.battery_kwh,
        }
    )


def _highest_power_kw(windows: ChargingWindows, kind: int, prosumer_count: int) -> Array:
    power_kw = np.zeros(prosumer_count)
    np.maximum.at(power_kw, windows.prosumer, windows.max_kw * (windows.kind == kind))
    return power_kw
