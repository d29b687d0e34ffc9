"""A scenario's feeder, with its limits."""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, refuse
from voltshare.grid.feeder import Feeder
from voltshare.grid.readers.sources import is_named, read_network
from voltshare.scenarios.config import Grid
from voltshare.scenarios.inputs import Inputs
from voltshare.tables.files import MAX_BUSES
from voltshare.tables.table import Column

BUS_COLUMNS = (
    Column("bus", text=True, unique=True),
    Column("v_min_pu", required=False, at_least=0, at_most=2),
    Column("v_max_pu", required=False, positive=True, at_most=10),
    Column("q_support_kvar", required=False, at_least=0),
    Column("q_min_kvar", required=False),
    Column("q_max_kvar", required=False),
)


def load_feeder(grid: Grid, inputs: Inputs, notes: list[str]) -> Feeder:
    place = inputs.origin.place
    if grid.v_min_pu >= grid.v_max_pu:
        raise InputError(
            f"{place('grid.v_min_pu')}: {grid.v_min_pu:g} is not below v_max_pu, {grid.v_max_pu:g}. Lower it."
        )
    label = (grid.source, grid.base_kv, grid.slack_bus, grid.background, grid.impedance_divisor)
    feeder = inputs.once(label, lambda: _bare_feeder(grid, inputs))
    notes += feeder.network.notes
    feeder = feeder.with_limits(v_min_pu=grid.v_min_pu, v_max_pu=grid.v_max_pu, q_support_kvar=grid.q_support_kvar)
    feeder = replace(feeder, max_loading_percent=grid.max_loading_percent)
    if grid.buses:
        feeder = _with_bus_limits(feeder, grid, grid.buses, inputs, notes)
    feeder.check_slack_limits(f"{inputs.origin.name}, grid.v_min_pu and grid.v_max_pu")
    return feeder


def _bare_feeder(grid: Grid, inputs: Inputs) -> Feeder:
    source = grid.source if is_named(grid.source) else inputs.file(grid.source, "grid.source")
    network = read_network(source, grid.base_kv, grid.slack_bus, grid.background, f"{inputs.origin.name}, grid.")
    if grid.impedance_divisor != 1:
        if network.pandapower_net is not None:
            raise InputError(
                f"{inputs.origin.place('grid.impedance_divisor')}: the AC check runs on your own pandapower network. "
                "Scale the impedances there, and remove this key."
            )
        scaled = (branch._replace(impedance=branch.impedance / grid.impedance_divisor) for branch in network.branches)
        network = replace(network, branches=tuple(scaled))
    return Feeder.of(network)


def _with_bus_limits(feeder: Feeder, grid: Grid, path: str, inputs: Inputs, notes: list[str]) -> Feeder:
    table = inputs.table(path, "grid.buses", BUS_COLUMNS, MAX_BUSES)
    if len(table.present) == 1:
        raise InputError(f"{table.file} sets no limit. Add a column such as v_max_pu or q_support_kvar.")
    bus, support = table.look_up("bus", feeder.bus_names), table.filled("q_support_kvar", grid.q_support_kvar)
    defaults: dict[str, float | Array] = {
        "v_min_pu": grid.v_min_pu,
        "v_max_pu": grid.v_max_pu,
        "q_min_kvar": -support,
        "q_max_kvar": support,
    }
    given = {name: table.filled(name, default) for name, default in defaults.items()}
    for low, high in (("v_min_pu", "v_max_pu"), ("q_min_kvar", "q_max_kvar")):
        for index in np.flatnonzero(given[low] > given[high]):
            table.fault(index, low, f"{given[low][index]:g} is above {high}, {given[high][index]:g}. Lower it.")
    refuse(table.messages())
    notes += table.notes
    limits = {name: getattr(feeder, name).copy() for name in given}
    for name, values in given.items():
        limits[name][bus] = values
    return replace(feeder, **limits)
