"""A grid's own loads, generators and stores as prosumers, one for each bus."""

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network, Unit
from voltshare.market.participants import Prosumers
from voltshare.scenarios.config import Config
from voltshare.scenarios.people.community import Community, MarketList, regions_by_net_load, texts
from voltshare.scenarios.people.grouping import in_natural_order
from voltshare.scenarios.people.population import PAPER_PROSUMER_KW


def own_community(config: Config, feeder: Feeder, whole: Network, place: str, notes: list[str]) -> Community:
    if not whole.units:
        raise InputError(f"{place}: {whole.source} has no loads or generators of its own. Use [population] or a table.")
    buses = in_natural_order(feeder, np.unique([unit.bus for unit in whole.units]))
    by_table = {table: [unit for unit in whole.units if unit.table == table] for table in ("load", "sgen", "storage")}

    def total(units: list[Unit], values: object) -> Array:
        return sum_by(np.array([unit.bus for unit in units], int), np.array(values), len(feeder.buses))[buses]

    load, made = (total(units, [unit.power_kva for unit in units]) for units in (by_table["load"], by_table["sgen"]))
    stores, battery = by_table["storage"], config.battery
    capacity, power, efficiency, charge = np.reshape(
        [(unit.capacity_kwh, unit.rated_kw, unit.efficiency, unit.state_of_charge) for unit in stores], (-1, 4)
    ).T
    kwh, kw = total(stores, capacity), total(stores, power)
    weighted = total(stores, capacity * np.where(efficiency > 0, efficiency, battery.efficiency))
    stored = total(stores, capacity * np.nan_to_num(charge, nan=battery.initial_soc))
    batteries = Batteries(kwh, kw, np.divide(weighted, kwh, out=np.ones(len(kwh)), where=kwh > 0), stored)
    if stores:
        notes.append(
            f"The grid's {len(stores)} stores follow battery.policy, not their own set points or profiles."
            + " Where the grid gives their efficiency and state of charge, those are used."
            * bool(np.isfinite([efficiency, charge]).any())
            + f" {(capacity == 0).sum()} have no max_e_mwh, and so do nothing." * bool((capacity == 0).any())
        )
    if others := sum(not unit.is_solar for unit in by_table["sgen"]):
        notes.append(
            f"{others} generators are not solar. They count in solar_kw and can be curtailed, but solar_scale and "
            "inverter_power_factor leave them alone."
        )
    names, unset, nothing = texts(feeder.buses)[buses], np.full(len(buses), np.nan), np.zeros(len(buses))
    prosumers = Prosumers(
        np.arange(len(buses)), nothing + 1, nothing, nothing, load.real, made.real, load_kvar=(load - made).imag
    )
    # A prosumer larger than the paper's counts as several, so that a megawatt moves the price no more than a house.
    size = np.maximum(np.max([load.real, made.real, kw], axis=0) / PAPER_PROSUMER_KW, 1)
    markets = MarketList(
        names, names, config.market.elasticity / size, unset, unset, texts(regions_by_net_load(prosumers, len(buses)))
    )
    return Community(markets, names, prosumers, batteries if kwh.any() else None)
