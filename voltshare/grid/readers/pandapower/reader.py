"""Convert a pandapower network into a `Network`: its energised buses, its branches, and the power at each bus."""

import copy
import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError, listing, raise_faults
from voltshare.grid.network import UNIT_TABLES, Branch, Network
from voltshare.grid.readers.branch_lookup import DROP_BACKGROUND_HINT, find_branches
from voltshare.grid.readers.pandapower.branches import convert_branches
from voltshare.grid.readers.pandapower.input_checks import (
    BACKGROUND_TABLES,
    SUPPORTED_OPTIONS,
    find_input_errors,
    ignored_setting_notes,
    in_service_rows,
    label,
)
from voltshare.grid.readers.pandapower.loads_and_generators import (
    phase_powers_mva,
    power_mva,
    read_grid_units,
    select_profiles,
)
from voltshare.grid.readers.pandapower.sequence_impedances import slack_impedances
from voltshare.grid.tree import component_labels
from voltshare.notes import with_prefix
from voltshare.tables.files.input_file import MAX_BUSES, check_count


def network_from_pandapower(net: Any, source: str, background: bool, open_branches: Sequence[str] = ()) -> Network:
    """Check a pandapower network and convert a copy of it. Without `background`, drop its loads and generators."""
    check_count(source, len(net.bus), MAX_BUSES, "buses")
    net = copy.copy(net)
    profiles = net.pop("profiles", None)  # SimBench's year of data is not part of the grid
    profiles = profiles if isinstance(profiles, Mapping) else {}
    net = copy.deepcopy(net)
    _open_branches(net, open_branches, source)
    if not background:
        net = _without_background(net)
    _check_input(net, source)
    notes = tuple(with_prefix(f"{source}: ", note) for note in ignored_setting_notes(net))
    net.user_pf_options = {key: value for key, value in net.user_pf_options.items() if key in SUPPORTED_OPTIONS}
    network = _convert_network(net, source)
    units = read_grid_units(net, np.asarray(network.pandapower_bus))
    return replace(
        network,
        notes=notes + network.notes,
        pandapower_profiles=profiles,
        listed_units=units,
        profiles=select_profiles(profiles, units),
    )


def _without_background(net: Any) -> Any:
    stripped = copy.deepcopy(net)
    for table in BACKGROUND_TABLES:
        stripped[table]["in_service"] &= stripped[table].slack.astype(bool) if table == "gen" else False
    stripped.ward[["ps_mw", "qs_mvar"]] = 0.0
    return stripped


def _check_input(net: Any, source: str) -> None:
    """Raise an error for unsupported or invalid data. Where dropping the background would help, the message says so."""
    if errors := list(find_input_errors(net)):
        remaining = set(find_input_errors(_without_background(net)))
        raise_faults(
            [
                f"{source}: {error}" if error in remaining else f"{source}: {error} {DROP_BACKGROUND_HINT}"
                for error in errors
            ]
        )


def _open_branches(net: Any, names: Sequence[str], source: str) -> None:
    """Take branches out of service, given the names that they have in messages and results."""
    if not names:
        return
    tables = ("line", "trafo", "impedance", "switch")
    rows = [(table, row) for table in tables for row in net[table].itertuples()]
    aliases = [(label(table, row), f"{table} {row.Index}", str(row.name)) for table, row in rows]
    for table, row in (rows[index] for index in find_branches(names, aliases, source)):
        net[table].loc[row.Index, "closed" if table == "switch" else "in_service"] = False


def _convert_network(net: Any, source: str) -> Network:
    slack_pu = _slack_voltages(net, source)
    in_service = in_service_rows(net, "bus")
    without_base_kv = in_service.index[~(in_service.vn_kv.astype(float) > 0)]
    raise_faults([f"{source}: bus {bus} needs a vn_kv above 0." for bus in without_base_kv])
    branches, names = convert_branches(net, source), _bus_names(net.bus)

    is_energised = _has_path_to_slack(in_service.index, branches, list(slack_pu))
    buses, deenergised = in_service.index[is_energised], in_service.index[~is_energised]
    _check_deenergised_buses(set(deenergised), net, names, source)
    left_out = (
        f"{source}: empty buses that are not energised are left out: {listing(names[bus] for bus in deenergised)}."
    )

    position, totals = {bus: index for index, bus in enumerate(buses)}, _BusTotals(net, buses, source)
    return Network(
        source,
        buses=tuple(names[bus] for bus in buses),
        base_kv=net.bus.vn_kv.loc[buses].to_numpy(float),
        slack_pu={position[bus]: voltage for bus, voltage in slack_pu.items()},
        branches=tuple(_renumber_buses(branch, position) for branch in branches if _is_energised(branch, position)),
        load_kva=totals.load_kva(),
        generation_kva=totals.generation_kva(),
        shunt=totals.shunt(),
        xy=_coordinates(net.bus.loc[buses]),
        notes=(left_out,) if len(deenergised) else (),
        stated_limits_pu=_voltage_limits(net.bus.loc[buses]),
        pandapower_net=net,
        pandapower_bus=buses.to_numpy(),
        slack_impedances={position[bus]: impedances for bus, impedances in slack_impedances(net).items()},
    )


def _voltage_limits(buses: Any) -> Array:
    return buses.reindex(columns=["min_vm_pu", "max_vm_pu"]).apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _slack_voltages(net: Any, source: str) -> dict[int, float]:
    slack_pu: dict[int, float] = {}
    for table in ("gen", "ext_grid"):
        for row in in_service_rows(net, table).itertuples():
            if not np.isclose(slack_pu.get(row.bus, row.vm_pu), row.vm_pu, rtol=0, atol=1e-9, equal_nan=True):
                raise InputError(
                    f"{source}: {label(table, row)} holds its bus at a second voltage. Use one vm_pu for each bus."
                )
            slack_pu[row.bus] = float(row.vm_pu)
    if not slack_pu:
        raise InputError(f"{source} has no slack bus in service. Add an ext_grid.")
    return slack_pu


def _has_path_to_slack(buses: Any, branches: list[Branch], slack: list[int]) -> Array:
    closed = [branch for branch in branches if not (branch.from_open or branch.to_open)]
    ends = buses.get_indexer([bus for branch in closed for bus in (branch.from_bus, branch.to_bus)])
    island = component_labels(len(buses), ends.reshape(-1, 2))
    return np.isin(island, island[buses.get_indexer(slack)])


def _check_deenergised_buses(deenergised: set[int], net: Any, names: dict[int, str], source: str) -> None:
    """Raise an error if an element is connected to a de-energised bus, as only empty buses may be left out."""
    errors = []
    for table in (*UNIT_TABLES, "shunt", "ward"):
        rows, other_fix = in_service_rows(net, table), f" {DROP_BACKGROUND_HINT}" if table in BACKGROUND_TABLES else ""
        errors += [
            f"{source}: {label(table, row)} is at bus {names[row.bus]!r}, which is disconnected from every slack "
            f"bus. Connect the bus, or set in_service to False.{other_fix}"
            for row in rows[rows.bus.isin(deenergised)].itertuples()
        ]
    raise_faults(errors)


def _is_energised(branch: Branch, position: dict[int, int]) -> bool:
    return (branch.from_bus in position and not branch.from_open) or (branch.to_bus in position and not branch.to_open)


def _renumber_buses(branch: Branch, position: dict[int, int]) -> Branch:
    """Return the branch with bus positions for pandapower's indices. An open, de-energised end takes the other bus."""
    start = branch.from_bus if branch.from_bus in position else branch.to_bus
    stop = branch.to_bus if branch.to_bus in position else branch.from_bus
    return branch._replace(from_bus=position[start], to_bus=position[stop])


class _BusTotals:
    """The total load, generation and shunt admittance of the elements in service, by energised bus."""

    def __init__(self, net: Any, buses: Any, source: str) -> None:
        self._net, self._buses, self._source = net, buses, source

    def load_kva(self) -> Array:
        demand = self._total("load", power_mva) + self._total("storage", power_mva) + self._phase_sum("asymmetric_load")
        return demand + self._total("ward", lambda rows: rows.ps_mw + 1j * rows.qs_mvar)

    def generation_kva(self) -> Array:
        generation = self._total("sgen", lambda rows: power_mva(rows, self._net.user_pf_options))
        return generation + self._phase_sum("asymmetric_sgen")

    def _phase_sum(self, table: str) -> Array:
        return self._total(table, lambda rows: phase_powers_mva(rows).sum(axis=1))

    def shunt(self) -> Array:
        return self._total("shunt", self._shunt_mva) + self._total("ward", lambda rows: rows.pz_mw - 1j * rows.qz_mvar)

    def _shunt_mva(self, rows: Any) -> Any:
        bus_kv = rows.bus.map(self._net.bus.vn_kv).astype(float)
        return (rows.p_mw - 1j * rows.q_mvar) * rows.step * (bus_kv / rows.vn_kv.fillna(bus_kv)) ** 2

    def _total(self, table: str, mva_of: Callable[[Any], Any]) -> Array:
        rows = in_service_rows(self._net, table)
        kva = np.asarray(1000 * mva_of(rows), dtype=complex)
        blank = rows[~np.isfinite(kva)].itertuples()
        raise_faults([f"{self._source}: {label(table, row)} has a blank value. Fill it in." for row in blank])
        return sum_by(self._buses.get_indexer(rows.bus), kva, len(self._buses))


def _bus_names(buses: Any) -> dict[int, str]:
    """Return a unique name for each bus. The index replaces a blank name, and is appended to a repeated one."""
    names = {bus: "" if pd.isna(name) else str(name).strip() for bus, name in buses["name"].items()}
    names = {bus: name or str(bus) for bus, name in names.items()}
    counts = Counter(names.values())
    return {bus: name if counts[name] == 1 else f"{name} [{bus}]" for bus, name in names.items()}


def _coordinates(buses: Any) -> Array | None:
    try:
        points = [json.loads(geo) if isinstance(geo, str) else geo for geo in buses["geo"]]
        xy = np.array([point["coordinates"][:2] for point in points], dtype=float)
    except (KeyError, TypeError, ValueError):
        return None  # figures then lay the tree out themselves
    return xy if np.isfinite(xy).all() and np.ptp(xy, axis=0).any() else None
