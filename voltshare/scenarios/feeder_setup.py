"""Build a scenario's feeder: read the grid, and apply its voltage, loading and reactive power limits."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError, raise_faults
from voltshare.grid.feeder import Feeder, SupportUnits
from voltshare.grid.network import Network
from voltshare.grid.readers.branch_table import LOAD_COLUMNS, row_loads_kva
from voltshare.grid.readers.loading import GridSettings, is_grid_name, read_network
from voltshare.scenarios.config import GridConfig, ScenarioConfig
from voltshare.scenarios.input_cache import InputCache, column_settings_for
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.component_table import SIGNIFICANT_WORDS, ComponentTable
from voltshare.tables.files.input_file import MAX_BUSES

_READING_KEYS = {"base_kv", "slack_bus", "base_mva", "unbalanced", "zero_sequence_ratio", "impedance_divisor"}
_KVAR = "plain reactive power"
BUS_COLUMNS = (
    ColumnSpec("bus", text=True, unique=True, aliases="node busi busid busno busnumber busname nodeid name id"),
    ColumnSpec("v_min_pu", required=False, at_least=0, at_most=2, quantity="share", aliases="minvm umin minvoltage"),
    ColumnSpec(
        "v_max_pu", required=False, positive=True, at_most=10, quantity="share", aliases="maxvm umax maxvoltage"
    ),
    ColumnSpec("q_support_kvar", required=False, at_least=0, quantity=_KVAR),
    ColumnSpec("q_min_kvar", required=False, quantity=_KVAR, aliases="minq"),
    ColumnSpec("q_max_kvar", required=False, quantity=_KVAR, aliases="maxq"),
    *LOAD_COLUMNS,
)


def load_feeder(config: ScenarioConfig, inputs: InputCache, notes: list[str]) -> tuple[Feeder, Network]:
    """Return the feeder with its limits, and the network as read, before prosumers take over any of its units."""
    grid, locate = config.grid, inputs.scenario_file.locate
    if grid.v_min_pu >= grid.v_max_pu:
        raise InputError(
            f"{locate('grid.v_min_pu')}: {grid.v_min_pu:g} is not below v_max_pu, {grid.v_max_pu:g}. Lower it."
        )
    table = (
        inputs.table(config, "grid.buses", grid.buses, BUS_COLUMNS, MAX_BUSES, SIGNIFICANT_WORDS + "|[gb]s|[pq]g")
        if grid.buses
        else None
    )
    settings = GridSettings(
        **grid.model_dump(include=_READING_KEYS),
        background=grid.background or config.market.from_grid,
        open_branches=tuple(grid.open_branches),
        column_settings=column_settings_for(config, "grid.source"),
        key_prefix=f"{inputs.scenario_file.name}, grid.",
    )
    cache_key = (grid.source, settings, grid.buses, config.market.from_grid, column_settings_for(config, "grid.buses"))
    feeder, network = inputs.memoise(cache_key, lambda: _read_feeder(config, settings, table, inputs))
    notes += network.notes
    feeder = feeder.with_limits(v_min_pu=grid.v_min_pu, v_max_pu=grid.v_max_pu, q_support_kvar=grid.q_support_kvar)
    slack_range = (grid.slack_range_pu[0], grid.slack_range_pu[1]) if grid.slack_range_pu else None
    feeder = replace(feeder, max_loading_percent=grid.max_loading_percent, slack_range_pu=slack_range)
    if table:
        feeder = _with_bus_limits(feeder, grid, table, notes)
    feeder.check_slack_limits(f"{inputs.scenario_file.name}, grid.v_min_pu and grid.v_max_pu")
    return feeder, network


def _read_feeder(
    config: ScenarioConfig, settings: GridSettings, buses: ComponentTable | None, inputs: InputCache
) -> tuple[Feeder, Network]:
    grid, from_grid = config.grid, config.market.from_grid
    network = read_network(
        grid.source if is_grid_name(grid.source) else inputs.file(grid.source, "grid.source"), settings
    )
    if buses and settings.background and (load := row_loads_kva(buses, grid.base_mva, settings.key_prefix)).any():
        bus = buses.look_up("bus", network.bus_names)
        raise_faults(buses.error_messages())
        if network.load_kva.any():
            network = replace(network, notes=(*network.notes, f"{buses.file}: its loads are added to the grid's own."))
        network = network.with_loads(sum_by(bus, load, len(network.buses)))
    return Feeder.from_network(network.without_units() if from_grid else network), network


def with_inverters(feeder: Feeder, bus: Array, phase: Array | None, size_kw: Array, power_factor: float) -> Feeder:
    """Return the feeder with the reactive support of solar inverters added to its limits.

    Each inverter may supply or absorb the reactive power that its full output would have at `power_factor`.
    """
    inverter_kvar = size_kw * np.tan(np.arccos(power_factor))
    bus_kvar = sum_by(bus, inverter_kvar, len(feeder.buses))
    widened = replace(feeder, q_min_kvar=feeder.q_min_kvar - bus_kvar, q_max_kvar=feeder.q_max_kvar + bus_kvar)
    circuit = feeder.network.circuit
    if circuit is None or phase is None:
        return widened
    # A bus's support is split by capacity: the inverters' part is on their own phases, and the rest is on all phases.
    other_kvar = np.maximum(np.abs(feeder.q_min_kvar), np.abs(feeder.q_max_kvar))
    total_kvar, others = bus_kvar + other_kvar, np.flatnonzero(other_kvar)
    units = SupportUnits(
        np.append(bus, others), np.append(phase, [""] * len(others)), np.append(inverter_kvar, other_kvar[others])
    )
    share = np.divide(inverter_kvar, total_kvar[bus], out=np.zeros(len(bus)), where=inverter_kvar > 0)
    inverter_shares = csr_array((share, (np.arange(len(bus)), bus)), shape=(len(bus), len(feeder.buses)))
    other_shares = circuit.equal_port_shares * (1 - inverter_shares.sum(axis=0))
    ports = csr_array(circuit.port_shares(bus, phase) @ inverter_shares + other_shares)
    return replace(widened, support_units=units, support_ports=ports)


def _with_bus_limits(feeder: Feeder, grid: GridConfig, table: ComponentTable, notes: list[str]) -> Feeder:
    if len(table.present_columns) == 1:
        raise InputError(f"{table.file} sets no limit or load. Add a column such as v_max_pu or load_kw.")
    bus, support = table.look_up("bus", feeder.bus_names), table.with_default("q_support_kvar", grid.q_support_kvar)
    defaults: dict[str, float | Array] = {
        "v_min_pu": grid.v_min_pu,
        "v_max_pu": grid.v_max_pu,
        "q_min_kvar": -support,
        "q_max_kvar": support,
    }
    given = {name: table.with_default(name, default) for name, default in defaults.items()}
    for low, high in (("v_min_pu", "v_max_pu"), ("q_min_kvar", "q_max_kvar")):
        for index in np.flatnonzero(given[low] > given[high]):
            table.add_error(index, low, f"{given[low][index]:g} is above {high}, {given[high][index]:g}. Lower it.")
    raise_faults(table.error_messages())
    notes += table.notes
    limits = {name: getattr(feeder, name).copy() for name in given}
    for name, values in given.items():
        limits[name][bus] = values
    return replace(feeder, **limits)
