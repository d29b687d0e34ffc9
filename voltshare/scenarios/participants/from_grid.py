"""Turn a grid's own loads, generators and storage units into prosumers, one for each bus and set of phases."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.errors import InputError
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import GridUnit, Network
from voltshare.grid.phase_connections import connected_phases
from voltshare.grid.readers.pandapower.loads_and_generators import generators_in_storage
from voltshare.market.participants import Prosumers
from voltshare.notes import Assumption
from voltshare.scenarios.config import BatteryConfig, ScenarioConfig
from voltshare.scenarios.participants.community import Community, MarketList, text_array
from voltshare.scenarios.participants.market_grouping import sort_buses_by_name
from voltshare.scenarios.participants.phase_assignment import LOW_VOLTAGE_KV
from voltshare.scenarios.participants.synthetic_population import PAPER_PROSUMER_KW


def with_storage_generators(network: Network, is_wanted: bool, notes: list[str]) -> Network:
    """Return the network with the generators inside SimBench's storage units if `is_wanted`, and note their size."""
    if not (plants := generators_in_storage(network.units)):
        notes += ["market.plants_in_stores does nothing, as no storage includes a generator."] if is_wanted else []
        return network
    opening = f"SimBench's storage units include {sum(plant.rated_kw for plant in plants):,.0f} kW of generators"
    if not is_wanted:
        other_kw = sum(unit.power_kva.real for unit in network.units if unit.table == "sgen")
        notes.append(
            f"{opening}, beside the {other_kw:,.0f} kW that stand alone. They are left out, so this grid generates "
            "less than SimBench's. market.plants_in_stores = true adds them."
        )
        return network
    notes.append(f"{opening}, which count in solar_kw.")
    return replace(network, listed_units=(*network.units, *plants))


def community_from_grid(
    config: ScenarioConfig, feeder: Feeder, network: Network, location: str, notes: list[str]
) -> Community:
    """Return a community that takes over the grid's loads, generators and storage, with one market at each bus."""
    if not network.units:
        raise InputError(
            f"{location}: {network.source} has no loads or generators of its own. Use [population] or a table."
        )
    bus, phase, owner = _connections(feeder, network)
    notes += _phase_notes(network, bus, phase[owner])
    by_table = {table: [unit for unit in network.units if unit.table == table] for table in ("load", "sgen", "storage")}

    def total(table: str, values: object) -> Array:
        return sum_by(owner[[unit.table == table for unit in network.units]], np.array(values), len(bus))

    load, generation = (total(table, [_rated_kva(unit) for unit in by_table[table]]) for table in ("load", "sgen"))
    batteries = _aggregate_batteries(by_table["storage"], partial(total, "storage"), config.battery)
    notes += _storage_notes(by_table["storage"])
    if non_solar := sum(not unit.is_solar for unit in by_table["sgen"]):
        notes.append(
            Assumption(
                f"{non_solar} generators are not solar, or only in part. They count in solar_kw and can be "
                "curtailed, but solar_scale and inverter_power_factor leave them alone."
            )
        )
    market, market_bus = pd.factorize(bus)
    names, no_price, zeros = text_array(feeder.buses)[market_bus], np.full(len(market_bus), np.nan), np.zeros(len(bus))
    prosumers = Prosumers(
        market, zeros + 1, zeros, zeros, load.real, generation.real, load_kvar=(load - generation).imag
    )
    # A prosumer larger than the paper's counts as several, so that a megawatt moves the price no more than a house.
    size = np.maximum(np.max([load.real, generation.real, batteries.power_kw], axis=0) / PAPER_PROSUMER_KW, 1)
    elasticity = config.market.elasticity / sum_by(market, size, len(names))
    shares_its_bus = np.bincount(market)[market] > 1
    return Community(
        MarketList(names, names, elasticity, no_price, no_price, text_array([""] * len(names))),
        np.where(shares_its_bus, names[market] + "." + text_array([*map(connected_phases, phase)]), names[market]),
        replace(prosumers, phase=phase) if any(phase) else prosumers,
        batteries if batteries.capacity_kwh.any() else None,
        unit_owner=owner,
        is_household=_are_households(network, owner) & (network.base_kv[bus] < LOW_VOLTAGE_KV),
    )


def _rated_kva(unit: GridUnit) -> complex:
    return complex(unit.profile_base_kva.real, unit.power_kva.imag)


def _connections(feeder: Feeder, network: Network) -> tuple[Array, Array, Array]:
    """Return each prosumer's bus and wiring, and each unit's prosumer. A prosumer is wired like its largest unit."""
    rank = {bus: index for index, bus in enumerate(sort_buses_by_name(feeder, np.unique(network.unit_bus)).tolist())}
    connections = [(rank[unit.bus], connected_phases(unit.phase)) for unit in network.units]
    position = {connection: index for index, connection in enumerate(sorted(set(connections)))}
    owner = np.array([position[connection] for connection in connections])
    sizes = pd.Series([abs(_rated_kva(unit)) for unit in network.units])
    largest = sizes.groupby(owner).idxmax().to_numpy()
    return network.unit_bus[largest], text_array([network.units[index].phase for index in largest]), owner


def _phase_notes(network: Network, bus: Array, prosumer_wiring: Array) -> Iterator[str]:
    if split_buses := np.count_nonzero(np.bincount(bus) > 1):
        yield Assumption(
            f"At {split_buses:,} buses, loads and generators on different phases are separately metered prosumers."
        )
    if network.circuit is None:
        return
    pairs = zip(network.units, prosumer_wiring, strict=True)
    if rewired := sum((unit.phase or "abc") != (wiring or "abc") for unit, wiring in pairs):
        yield Assumption(
            f"{rewired:,} grid units take the star or delta connection of a larger one on the same bus and phases."
        )
    if any(unit.voltage_dependence for unit in network.units):
        yield Assumption("As prosumers, the grid's loads draw constant power, whatever their model and their voltage.")


def _are_households(network: Network, owner: Array) -> Array:
    """Return which prosumers may be households: those with SimBench's H0 load profile, or all on other grids.

    SimBench's profiles tell homes from farms, shops and plants.
    """
    is_home = np.array([unit.table == "load" and unit.profile.startswith("H0") for unit in network.units])
    return np.isin(np.arange(owner.max() + 1), owner[is_home] if network.profiles else owner)


def _aggregate_batteries(
    storage: list[GridUnit], sum_by_prosumer: Callable[[Array], Array], battery: BatteryConfig
) -> Batteries:
    capacity, efficiency, soc, charge_kw, discharge_kw = np.reshape(
        [(unit.capacity_kwh, unit.efficiency, unit.state_of_charge, *_limits_kw(unit)) for unit in storage], (-1, 5)
    ).T
    kwh = sum_by_prosumer(capacity)
    weighted = sum_by_prosumer(capacity * np.where(efficiency > 0, efficiency, battery.efficiency))
    stored_kwh = sum_by_prosumer(capacity * np.nan_to_num(soc, nan=battery.initial_soc))
    mean_efficiency = np.divide(weighted, kwh, out=np.ones(len(kwh)), where=kwh > 0)
    return Batteries.from_limits(
        kwh, sum_by_prosumer(charge_kw), sum_by_prosumer(discharge_kw), mean_efficiency, stored_kwh
    )


def _limits_kw(unit: GridUnit) -> tuple[float, float]:
    """Return a storage unit's charge and discharge limits. A limit of 0 was not filled in, and takes the other."""
    charge_kw, discharge_kw = max(unit.max_p_kw, 0), abs(unit.min_p_kw)
    fallback_kw = max(charge_kw, discharge_kw) or unit.rated_kw
    return charge_kw or fallback_kw, discharge_kw or fallback_kw


def _storage_notes(storage: list[GridUnit]) -> Iterator[str]:
    if not storage:
        return
    yield Assumption(
        f"The grid's {len(storage)} storage units follow battery.policy, not their own set points or profiles."
    )
    if np.isfinite([(unit.efficiency, unit.state_of_charge) for unit in storage]).any():
        yield Assumption("Where the grid gives a storage unit's efficiency and state of charge, those are used.")
    if self_discharges := [unit.self_discharge for unit in storage if unit.self_discharge > 0]:
        yield Assumption(
            f"The storage units' self-discharge, of up to {100 * max(self_discharges):g}% a day, is left out."
        )
    if without_capacity := sum(unit.capacity_kwh == 0 for unit in storage):
        yield f"{without_capacity} storage units have no max_e_mwh, and so do nothing."
    if unsigned := sum(unit.min_p_kw > 0 for unit in storage):
        yield Assumption(
            f"{unsigned} storage units have a min_p_mw above 0. Its magnitude is taken as their discharge limit."
        )
    if one_sided := sum((unit.max_p_kw > 0) != (unit.min_p_kw != 0) for unit in storage):
        yield Assumption(
            f"{one_sided} storage units state only one of max_p_mw and min_p_mw. It limits both directions."
        )
