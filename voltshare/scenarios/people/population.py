"""Synthetic populations, by region, optionally sized to the grid."""

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.errors import InputError, refuse
from voltshare.grid.feeder import Feeder
from voltshare.market.participants import Prosumers
from voltshare.scenarios.config import Config, Population, Region
from voltshare.scenarios.inputs import Inputs
from voltshare.scenarios.people.community import Community, MarketList, market_table, texts
from voltshare.scenarios.people.grouping import in_natural_order
from voltshare.tables.files import MAX_PROSUMERS, check_count

PAPER_PROSUMER_KW = 40.0
_NOMINAL_DROP_PU, _NOMINAL_LOADING = 0.05, 0.8


def draw_community(
    config: Config, feeder: Feeder, inputs: Inputs, notes: list[str], seed: np.random.SeedSequence | None = None
) -> Community:
    """Each quantity has its own stream of uniform numbers, so changing one range leaves the others' draws alone."""
    spec, place = config.population, inputs.origin.place
    assert spec is not None
    nominal_kw = nominal_loads_kw(feeder) if spec.grid_share else np.ones(len(feeder.buses))
    listed = None
    if config.market.markets:
        listed, table = market_table(config, feeder, inputs)
        refuse(table.messages())
        notes += table.notes
        if spec.below or spec.buses or spec.grid_share:
            raise InputError(
                f"{place('population')}: market.markets places the markets. Remove below, buses and grid_share."
            )
        bus = np.array([feeder.bus_names.find(name) for name in listed.bus])
    else:
        chosen = _selected(feeder, spec, place("population")) if spec.below or spec.buses else nominal_kw > 0
        bus = in_natural_order(feeder, np.flatnonzero(chosen))
    size, count = spec.prosumers_per_market, len(bus)
    check_count(place("population.prosumers_per_market"), size * count, MAX_PROSUMERS, "prosumers")
    scale = np.ones(count)
    if spec.grid_share:
        nominal_kw = np.where(nominal_kw > 0, nominal_kw, nominal_kw[nominal_kw > 0].min())
        scale = spec.grid_share * nominal_kw[bus] / (size * PAPER_PROSUMER_KW)

    streams = np.random.default_rng(spec.seed if seed is None else seed).spawn(9)
    load_u, solar_u, capacity_u, c_u, b_u, owner_u, energy_u, power_u = (
        one.random((count, size)) for one in streams[:8]
    )
    load, solar = _loads(spec, load_u, solar_u)
    capacity, region = between(spec.capacity_kw, capacity_u), texts([spec.region] * count)
    for part in spec.regions:
        if not (part.below or part.buses):
            raise InputError(f"{place('population.regions')}: region {part.name!r} has no place. Give below or buses.")
        inside = _selected(feeder, part, place("population.regions"))[bus]
        region[inside] = part.name
        own = part.model_dump(include={"net_load_kw", "load_kw", "solar_kw"}, exclude_none=True)
        ranges = spec.model_copy(update=({"load_kw": None, "solar_kw": None} if part.net_load_kw else {}) | own)
        load[inside], solar[inside] = _loads(ranges, load_u[inside], solar_u[inside])
        capacity[inside] = between(part.capacity_kw or spec.capacity_kw, capacity_u[inside])

    names, unset, each = texts(feeder.buses)[bus], np.full(count, np.nan), np.repeat(scale, size)
    elasticity = between(spec.elasticity, streams[8].random(count)) / size / scale
    markets = listed or MarketList("m" + names, names, elasticity, unset, unset, region)
    markets.region[:] = np.where(markets.region == "", region, markets.region)
    costs = between(spec.cost_quadratic, c_u).ravel() / each, between(spec.cost_linear, b_u).ravel()
    prosumers = Prosumers(
        np.repeat(np.arange(count), size), *costs, *(kw.ravel() * each for kw in (capacity, load, solar))
    )
    owned = (owner_u < spec.battery_share).ravel() * each
    energy, power = (
        owned * between(spec.battery_kwh, energy_u).ravel(),
        owned * between(spec.battery_kw, power_u).ravel(),
    )
    batteries = Batteries(
        energy, power, np.full(len(each), config.battery.efficiency), energy * config.battery.initial_soc
    )
    ids = (markets.ids[:, None] + texts([f"-{number}" for number in range(1, size + 1)])).ravel()
    return Community(markets, ids, prosumers, batteries if energy.any() else None)


def nominal_loads_kw(feeder: Feeder) -> Array:
    """The grid's own loads. If it has none, the equal load at every bus that it could just carry."""
    tree = feeder.tree
    fed = tree.parent[tree.node_of_bus] >= 0
    loads = [unit for unit in feeder.network.units if unit.table == "load"]  # storage that discharges would cancel them
    own = sum_by(
        np.array([unit.bus for unit in loads], int), np.array([unit.power_kva for unit in loads], complex), len(fed)
    )
    if (own := np.abs(own) * fed).any():
        return own
    carried = tree.subtree_sums(tree.at_nodes(fed))
    drop = tree.path_sums(np.abs(tree.impedance) * carried).max()
    ends = tree.terminals
    loading = (np.abs(ends.of_current) * carried[ends.edge] / ends.rating_kva).max(initial=0)
    strain = max(drop / _NOMINAL_DROP_PU, loading / _NOMINAL_LOADING)
    return fed / strain if strain else np.ones(len(fed))


def _selected(feeder: Feeder, spec: Population | Region, place: str) -> Array:
    chosen = np.zeros(len(feeder.buses), dtype=bool)
    chosen[[feeder.bus_names.require(name, f"{place}.buses") for name in spec.buses]] = True
    if spec.below:
        node = feeder.tree.node_of_bus
        top = node[feeder.bus_names.require(spec.below, f"{place}.below")]
        chosen |= (node >= top) & (node < feeder.tree.end[top])
    return chosen


def between(bounds: list[float], uniform: Array) -> Array:
    return bounds[0] + (bounds[1] - bounds[0]) * uniform


def _loads(spec: Population, load_u: Array, solar_u: Array) -> tuple[Array, Array]:
    if spec.load_kw or spec.solar_kw:
        return between(spec.load_kw or [0, 0], load_u), between(spec.solar_kw or [0, 0], solar_u)
    net = between(spec.net_load_kw, load_u)
    return np.maximum(net, 0), np.maximum(-net, 0)
