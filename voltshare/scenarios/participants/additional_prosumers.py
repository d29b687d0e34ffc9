"""Add prosumers from a table, such as a community battery, to those of the grid or of a synthetic population."""

from dataclasses import replace

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.errors import raise_faults
from voltshare.grid.feeder import Feeder
from voltshare.market.participants import Prosumers
from voltshare.scenarios.config import MarketConfig, ScenarioConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.participants.community import (
    Community,
    MarketList,
    community_from_table,
    read_market_table,
    read_prosumer_table,
    text_array,
)
from voltshare.scenarios.participants.market_grouping import head_nodes
from voltshare.scenarios.participants.synthetic_population import PAPER_PROSUMER_KW
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.component_table import ComponentTable


def with_additional_prosumers(
    config: ScenarioConfig, base: Community, feeder: Feeder, inputs: InputCache, notes: list[str]
) -> Community:
    """Return the community with the prosumers of the table `market.prosumers` appended.

    Each joins the market that it names, or else the market that spans its bus, or else a new market at that bus.
    """
    markets, table = base.markets, read_prosumer_table(config, inputs, needs_market=False)
    if config.market.markets and config.market.from_grid:
        markets = _with_listed_markets(markets, *read_market_table(config, feeder, inputs), notes)
    market, bus = (
        table.look_up("market", Identifiers(list(markets.ids), "market")),
        table.look_up("bus", feeder.bus_names),
    )
    existing_ids = set(base.prosumer_ids)
    for index, name in enumerate(table.texts["prosumer"]):
        if name in existing_ids:
            table.add_error(index, "prosumer", f"{name!r} is already one of the prosumers. Give it another id.")
        if not (table.texts["market"][index] or table.texts["bus"][index]):
            table.add_error(index, "bus", "is blank, and so is its market. Give one of them.")
    raise_faults(table.error_messages())
    market = np.where(market >= 0, market, _market_spanning(bus, base, feeder, config.market))
    new_bus, new_market = np.unique(bus[market < 0], return_inverse=True)
    market[market < 0] = len(markets.ids) + new_market
    all_markets = _join_markets(markets, _empty_markets(text_array(feeder.buses)[new_bus]))
    additional = community_from_table(config, table, all_markets, market, feeder, notes)
    is_resized = np.arange(len(all_markets.ids)) >= len(markets.ids)
    is_resized[: len(base.markets.ids)] = config.market.from_grid or not config.market.markets
    return _join_communities(base, additional, _resize_markets(config, additional, is_resized))


def _with_listed_markets(
    markets: MarketList, listed: MarketList, table: ComponentTable, notes: list[str]
) -> MarketList:
    for index in np.flatnonzero(np.isin(listed.ids, markets.ids)):
        table.add_error(
            index, "market", f"{listed.ids[index]!r} is already one of the grid's markets. Remove this row."
        )
    raise_faults(table.error_messages())
    notes += table.notes
    return _join_markets(markets, listed)


def _market_spanning(bus: Array, base: Community, feeder: Feeder, market: MarketConfig) -> Array:
    """Return the position of the market that spans each bus, or -1 where there is none."""
    group = np.arange(len(feeder.buses))
    if market.group_by != "bus":
        group = head_nodes(feeder, market, base)[feeder.tree.node_of_bus]
    market_by_group = pd.Series(base.prosumers.market, group[feeder.bus_names.positions(base.buses, "bus")])
    return market_by_group.groupby(level=0).first().reindex(group[bus], fill_value=-1).to_numpy()


def _empty_markets(bus: Array) -> MarketList:
    no_price = np.full(len(bus), np.nan)
    return MarketList("at " + bus, bus, np.full(len(bus), np.inf), no_price, no_price, np.full(len(bus), "", object))


def _join_markets(markets: MarketList, added: MarketList) -> MarketList:
    return MarketList(**{name: np.concatenate([values, vars(added)[name]]) for name, values in vars(markets).items()})


def _resize_markets(config: ScenarioConfig, additional: Community, is_resized: Array) -> MarketList:
    """Return the markets, with the elasticity a lowered for the added prosumers where `is_resized`.

    Unless a table states it, a is inversely proportional to a market's size. A large prosumer counts as several.
    """
    added, markets = additional.prosumers, additional.markets
    battery_kw = 0 * added.load_kw if additional.batteries is None else additional.batteries.power_kw
    size = np.maximum(
        np.max([added.load_kw, added.solar_kw, added.capacity_kw, battery_kw], axis=0) / PAPER_PROSUMER_KW, 1
    )
    single_elasticity = float(np.mean(config.population.elasticity)) if config.population else config.market.elasticity
    added_inverse = sum_by(added.market, size, len(markets.ids)) / single_elasticity
    return replace(
        markets,
        elasticity=np.where(
            is_resized & (added_inverse > 0), 1 / (1 / markets.elasticity + added_inverse), markets.elasticity
        ),
    )


def _join_communities(base: Community, additional: Community, markets: MarketList) -> Community:
    sizes = len(base.prosumers), len(additional.prosumers)

    def join_field(of_base: object, of_added: object, name: str, blank: object) -> Array | None:
        arrays = getattr(of_base, name), getattr(of_added, name)
        if arrays[0] is None and arrays[1] is None:
            return None
        fill = np.array(blank, object if blank == "" else None)
        return np.concatenate(
            [np.full(size, fill) if array is None else array for array, size in zip(arrays, sizes, strict=True)]
        )

    base_prosumers, added_prosumers = base.prosumers, additional.prosumers
    required_fields = ("market", "cost_quadratic", "cost_linear", "capacity_kw", "load_kw", "solar_kw")
    prosumers = Prosumers(
        *(np.append(getattr(base_prosumers, name), getattr(added_prosumers, name)) for name in required_fields),
        bus=np.append(base.buses, additional.buses),
        load_kvar=join_field(base_prosumers, added_prosumers, "load_kvar", 0.0),
        phase=join_field(base_prosumers, added_prosumers, "phase", ""),
    )
    storage = [
        vars(group.batteries or Batteries.zero_capacity(size))
        for group, size in zip((base, additional), sizes, strict=True)
    ]
    batteries = Batteries(**{name: np.append(values, storage[1][name]) for name, values in storage[0].items()})
    return replace(
        base,
        markets=markets,
        prosumer_ids=np.append(base.prosumer_ids, additional.prosumer_ids),
        prosumers=prosumers,
        batteries=batteries if batteries.capacity_kwh.any() else None,
        solar_peak_kw=join_field(base, additional, "solar_peak_kw", np.nan),
        tilt_deg=join_field(base, additional, "tilt_deg", np.nan),
        azimuth_deg=join_field(base, additional, "azimuth_deg", np.nan),
        load_profile=join_field(base, additional, "load_profile", ""),
        solar_profile=join_field(base, additional, "solar_profile", ""),
        is_household=np.append(
            np.ones(sizes[0], bool) if base.is_household is None else base.is_household, np.zeros(sizes[1], bool)
        ),
        additional_count=sizes[1],
    )
