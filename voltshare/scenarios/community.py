"""A scenario's markets and prosumers, and reading them from tables."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.errors import refuse
from voltshare.grid.feeder import Feeder
from voltshare.market.participants import Prosumers
from voltshare.scenarios.config import Config
from voltshare.scenarios.inputs import Inputs
from voltshare.tables.files import MAX_BUSES, MAX_PROSUMERS
from voltshare.tables.table import Column, Names, Table

MARKET_COLUMNS = (
    Column("market", text=True, unique=True),
    Column("bus", text=True),
    Column("elasticity", positive=True),
    Column("buy_price", required=False),
    Column("sell_price", required=False),
    Column("region", text=True, required=False),
)
PROSUMER_COLUMNS = (
    Column("prosumer", text=True, unique=True),
    Column("market", text=True),
    Column("cost_quadratic", at_least=0),
    Column("cost_linear"),
    Column("capacity_kw", at_least=0),
    Column("load_kw", at_least=0),
    Column("solar_kw", at_least=0),
    Column("solar_peak_kw", required=False, at_least=0),
    Column("load_profile", text=True, required=False),
    Column("solar_profile", text=True, required=False),
    Column("battery_kwh", required=False, at_least=0),
    Column("battery_kw", required=False, at_least=0),
    Column("battery_efficiency", required=False, positive=True, at_most=1),
    Column("battery_soc", required=False, at_least=0, at_most=1),
)


@dataclass(frozen=True, eq=False)
class MarketList:
    """A price of NaN follows the scenario's tariff."""

    ids: Array
    bus: Array
    elasticity: Array
    buy_price: Array
    sell_price: Array
    region: Array


@dataclass(frozen=True, eq=False)
class Community:
    markets: MarketList
    prosumer_ids: Array
    prosumers: Prosumers
    batteries: Batteries | None
    solar_peak_kw: Array | None = None
    load_profile: Array | None = None
    solar_profile: Array | None = None


def texts(values: object) -> Array:
    return np.array(values, dtype=object)


def market_table(config: Config, feeder: Feeder, inputs: Inputs) -> tuple[MarketList, Table]:
    assert config.market.markets is not None
    table = inputs.table(config.market.markets, "market.markets", MARKET_COLUMNS, MAX_BUSES)
    bus = table.look_up("bus", feeder.bus_names)
    buy, sell = table.filled("buy_price", config.market.buy_price), table.filled("sell_price", config.market.sell_price)
    for index in np.flatnonzero(sell > buy):
        table.fault(index, "sell_price", f"{sell[index]:g} is above the buy price, {buy[index]:g}. Lower it.")
    numbers = {name: table.numbers[name] for name in ("elasticity", "buy_price", "sell_price")}
    ids, region = texts(table.texts["market"]), texts(table.texts["region"])
    return MarketList(ids=ids, bus=texts(feeder.buses)[bus], region=region, **numbers), table


def read_community(config: Config, feeder: Feeder, inputs: Inputs, notes: list[str]) -> Community:
    assert config.market.prosumers is not None
    markets, first = market_table(config, feeder, inputs)
    table = inputs.table(config.market.prosumers, "market.prosumers", PROSUMER_COLUMNS, MAX_PROSUMERS)
    market = table.look_up("market", Names(first.texts["market"], "market"))
    capacity, power = table.filled("battery_kwh", 0), table.filled("battery_kw", 0)
    for given, missing in (("battery_kwh", "battery_kw"), ("battery_kw", "battery_kwh")):
        for index in np.flatnonzero((table.numbers[given] > 0) & np.isnan(table.numbers[missing])):
            table.fault(index, missing, f"is blank, though {given} is set. Give both.")
    for index in np.flatnonzero(table.numbers["solar_peak_kw"] < table.numbers["solar_kw"]):
        table.fault(index, "solar_peak_kw", "is below solar_kw. Raise it.")
    costless = table.numbers["cost_quadratic"] == 0
    for index in np.flatnonzero(costless & (table.numbers["capacity_kw"] > 0)):
        table.fault(index, "cost_quadratic", "is 0. A generator needs a value above 0, however small.")
    refuse(first.messages() + table.messages())
    notes += first.notes + table.notes

    offer = {name: table.numbers[name] for name in ("cost_linear", "capacity_kw", "load_kw", "solar_kw")}
    # With no generator the coefficient has no effect, but the formulas divide by it.
    prosumers = Prosumers(market, table.numbers["cost_quadratic"] + costless, **offer)
    efficiency = table.filled("battery_efficiency", config.battery.efficiency)
    batteries = Batteries(
        capacity, power, efficiency, capacity * table.filled("battery_soc", config.battery.initial_soc)
    )
    markets.region[:] = np.where(
        markets.region == "", _regions_by_net_load(prosumers, len(markets.ids)), markets.region
    )
    profiles = (
        texts(table.texts[name]) if any(table.texts[name]) else None for name in ("load_profile", "solar_profile")
    )
    ids, peak = texts(table.texts["prosumer"]), table.numbers["solar_peak_kw"]
    return Community(markets, ids, prosumers, batteries if capacity.any() else None, peak, *profiles)


def _regions_by_net_load(prosumers: Prosumers, count: int) -> Array:
    """A market is in surplus or deficit when its net loads cancel by less than half."""
    net, gross = (sum_by(prosumers.market, load, count) for load in (prosumers.net_load_kw, abs(prosumers.net_load_kw)))
    return np.select([net > gross / 2, net < -gross / 2], ["deficit", "surplus"], "balance")
