"""Read a table of branches into a `Network`.

Besides impedances, a row may give a length, a rating, a status and the load at its downstream bus.
"""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError, listing, raise_faults
from voltshare.grid.network import Branch, Network, ZeroSequence, base_ohm, rating_kva
from voltshare.grid.readers.branch_lookup import find_branch_rows
from voltshare.grid.tree import build_tree
from voltshare.notes import Assumption
from voltshare.tables.columns.headings import ColumnSpec, unknown_unit_message
from voltshare.tables.columns.identifiers import Identifiers, strip_zero_decimals
from voltshare.tables.columns.units import UNKNOWN_UNIT
from voltshare.tables.component_table import SIGNIFICANT_WORDS, ComponentTable, read_table
from voltshare.tables.files.input_file import MAX_BUSES, InputFile
from voltshare.tables.table_settings import ColumnSettings

LOAD_COLUMNS = (
    ColumnSpec(
        "load_kw",
        required=False,
        quantity="power",
        aliases="p pd pl pload loadp demand activepower realpower activeload realload",
    ),
    ColumnSpec(
        "load_kvar", required=False, quantity="reactive power", aliases="q qd ql qload loadq reactivepower reactiveload"
    ),
)
_LENGTH = ColumnSpec(
    "length_km",
    required=False,
    at_least=0,
    quantity="length",
    aliases="len l lange distance linelength",
    may_lack_unit=True,
)
_SUSCEPTANCE = ColumnSpec(
    "susceptance_s",
    required=False,
    at_least=0,
    quantity="susceptance",
    aliases="b b1 brb c c1 capacitance",
    may_lack_unit=True,
)
BRANCH_COLUMNS = (
    ColumnSpec(
        "from_bus",
        text=True,
        aliases="from fbus fromnode busfrom nodefrom sendingbus sendingend sendingnode sendingendbus sendbus startbus "
        "startnode start bus1 node1 nodea busa busi von source",
    ),
    ColumnSpec(
        "to_bus",
        text=True,
        aliases="to tbus tonode busto nodeto receivingbus receivingend receivingnode receivingendbus recvbus endbus "
        "endnode end bus2 node2 nodeb busb busj nach target",
    ),
    ColumnSpec("r_ohm", at_least=0, quantity="impedance", aliases="resistance r1 brr rline widerstand"),
    ColumnSpec("x_ohm", quantity="impedance", aliases="reactance x1 brx xline reaktanz"),
    ColumnSpec(
        "max_i_a",
        required=False,
        positive=True,
        quantity="rating",
        aliases="imax ampacity maxcurrent currentlimit ilimit ratedcurrent irated inom rating rate ratea smax snom "
        "limit thermallimit capacity",
    ),
    _SUSCEPTANCE,
    ColumnSpec("status", text=True, required=False, aliases="inservice closed brstatus state active enabled"),
    ColumnSpec("parallel", required=False, at_least=1, aliases="circuits numparallel nparallel"),
    ColumnSpec("df", required=False, positive=True, aliases="deratingfactor"),
    ColumnSpec(
        "voltage_kv", required=False, positive=True, quantity="voltage", aliases="vn vnom un nominalvoltage base"
    ),
    _LENGTH,
    *LOAD_COLUMNS,
)
_ZERO_SEQUENCE_COLUMNS = (
    ColumnSpec("r0_ohm", required=False, at_least=0, quantity="impedance", aliases="zerosequenceresistance"),
    ColumnSpec("x0_ohm", required=False, quantity="impedance", aliases="zerosequencereactance"),
)
_IS_CLOSED = dict.fromkeys(("", "1", "true", "yes", "y", "closed", "on", "in service", "nc", "wahr", "ja"), True)
_IS_CLOSED |= dict.fromkeys(("0", "false", "no", "n", "open", "off", "out of service", "falsch", "nein"), False)
# An unknown column with one of these words in its heading may matter, so it raises an error.
_KEY_HEADINGS = (
    SIGNIFICANT_WORDS + r"|taps?|ratio|shift|rat(e|ing)|limit|ampacity|current|impedance|conductance|g|z|open|tie"
)


@dataclass(frozen=True)
class BranchTableSettings:
    """The settings for reading a branch table. `key_prefix` goes before a setting's name in messages."""

    base_kv: float
    slack_bus: str
    base_mva: float | None = None
    background: bool = True
    open_branches: tuple[str, ...] = ()
    column_settings: ColumnSettings = ColumnSettings("branches")
    key_prefix: str = ""
    unbalanced: bool = False


def network_from_table(file: InputFile, settings: BranchTableSettings) -> Network:
    """Read and check a branch table, and return the network of its closed branches, per unit on a 1 kVA base."""
    columns = (*BRANCH_COLUMNS, *_ZERO_SEQUENCE_COLUMNS) if settings.unbalanced else BRANCH_COLUMNS
    table, base_kv = read_table(file, columns, MAX_BUSES, settings.column_settings, _KEY_HEADINGS), settings.base_kv
    pairs = list(zip(table.texts["from_bus"], table.texts["to_bus"], strict=True))
    buses = tuple(dict.fromkeys(bus for pair in pairs for bus in pair))
    if len(buses) > len(pairs) + 1:
        # Too many buses for a tree: a spreadsheet may have written 7 as 7.0 in one column.
        bus_spellings = set(buses)
        buses = tuple(
            bus for bus in buses if strip_zero_decimals(bus) == bus or strip_zero_decimals(bus) not in bus_spellings
        )
    names = Identifiers(buses, "bus")
    from_bus, to_bus = table.look_up("from_bus", names), table.look_up("to_bus", names)
    for index in np.flatnonzero((from_bus == to_bus) & (from_bus >= 0)).tolist():
        table.add_error(
            index, "to_bus", f"the branch loops from bus {pairs[index][0]!r} to itself. Correct or remove it."
        )
    is_closed = _parse_status(table)
    _check_units(table, settings)
    half_shunt, impedance, rating = (
        _half_shunts(table, settings),
        _impedances(table, settings),
        _ratings_kva(table, base_kv),
    )
    zero_impedance = _zero_sequence_impedances(table, settings) if settings.unbalanced else 0 * impedance
    for index in np.flatnonzero(~np.isclose(table.with_default("voltage_kv", base_kv), base_kv))[:1]:
        table.add_error(
            index,
            table.headings["voltage_kv"],
            f"differs from base_kv, {base_kv:g} kV. Correct either. Several voltage levels need a pandapower network.",
        )
    raise_faults(table.error_messages())
    ends = [(buses[start], buses[stop], row) for start, stop, row in zip(from_bus, to_bus, table.rows, strict=True)]
    is_closed[find_branch_rows(settings.open_branches, ends, file.name)] = False

    length_km = table.numbers["length_km"] * (np.nan if _has_basis(table, "length_km", "open") else 1)
    branches: list[Branch] = []
    first_row: dict[frozenset[int], int] = {}
    for index in np.flatnonzero(is_closed).tolist():
        start, stop, limit_kva, row = int(from_bus[index]), int(to_bus[index]), float(rating[index]), table.rows[index]
        name, shunt = f"{buses[start]}-{buses[stop]} (row {row})", half_shunt[index]
        branches.append(
            Branch(
                name,
                start,
                stop,
                impedance[index],
                shunt,
                shunt,
                from_rating_kva=limit_kva,
                to_rating_kva=limit_kva,
                length_km=length_km[index],
                zero_sequence=ZeroSequence(zero_impedance[index], shunt, shunt) if zero_impedance[index] else None,
            )
        )
        if (earlier_row := first_row.setdefault(frozenset((start, stop)), row)) != row:
            table.notes.append(
                Assumption(f"{file.name}: rows {earlier_row} and {row} join the same buses, and run in parallel.")
            )
    slack = {names.require(settings.slack_bus, f"{settings.key_prefix}slack_bus (for {file.name})"): 1.0}
    load, zeros = (
        row_loads_kva(table, settings.base_mva, settings.key_prefix) * settings.background,
        np.zeros(len(buses), complex),
    )
    network_fields = (file.name, buses, np.full(len(buses), base_kv), slack, tuple(branches))
    if load.any():
        tree = build_tree(Network(*network_fields, zeros, zeros, zeros))
        downstream_bus = np.where(is_closed & (tree.node_of_bus[from_bus] > tree.node_of_bus[to_bus]), from_bus, to_bus)
        load = sum_by(downstream_bus, load, len(buses))
    return Network(
        *network_fields,
        load if load.any() else zeros,
        zeros,
        zeros,
        notes=tuple(table.notes),
        table_summary=table.summary,
    )


def row_loads_kva(table: ComponentTable, base_mva: float | None, prefix: str) -> Array:
    """Return the complex load in kVA that each row states in its `LOAD_COLUMNS`. A blank cell counts as 0."""
    active, reactive = (
        table.with_default(column.name, 0)
        * (1000 * _base_mva(table, column.name, base_mva, prefix) if _has_basis(table, column.name, "per_unit") else 1)
        for column in LOAD_COLUMNS
    )
    return active + 1j * reactive


def _has_basis(table: ComponentTable, column: str, basis: str) -> bool:
    """Return whether a column's unit has this basis, such as "per_km", "per_unit", or "open" if it is not stated."""
    return column in table.units and basis in table.units[column].basis


def _base_mva(table: ComponentTable, column: str, base_mva: float | None, prefix: str) -> float:
    if base_mva is None or not 0 < base_mva < np.inf:
        raise InputError(
            f"{table.file}: column {table.headings[column]!r} is per unit. Give its base, as {prefix}base_mva."
        )
    return base_mva


def _parse_status(table: ComponentTable) -> Array:
    statuses = [strip_zero_decimals(text.lower()) for text in table.texts["status"]]
    if statuses and not any(status and status in _IS_CLOSED for status in statuses) and any(statuses):
        table.notes.append(
            Assumption(
                f"{table.file}: column {table.headings['status']!r} is not used, as it says neither open nor closed."
            )
        )
        return np.ones(len(statuses), bool)
    for index, status in enumerate(statuses):
        if status not in _IS_CLOSED:
            table.add_error(
                index, "status", f"{status!r} is neither open nor closed. Write 1 for closed, or 0 for open."
            )
    return np.array([_IS_CLOSED.get(status, True) for status in statuses])


def _check_units(table: ComponentTable, settings: BranchTableSettings) -> None:
    """Raise an error if a value lacks the unit or length to convert it, and note an unused length or `base_mva`."""
    if _has_basis(table, "susceptance_s", "open") and table.with_default("susceptance_s", 0).any():
        raise InputError(
            f"{table.file}: "
            f"{unknown_unit_message(table.headings['susceptance_s'], _SUSCEPTANCE, settings.column_settings)}"
        )
    if per_length := [
        name for name in ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm", "susceptance_s") if _has_basis(table, name, "per_km")
    ]:
        _check_lengths(table, table.headings[per_length[0]], settings.column_settings)
    elif "length_km" in table.present_columns:
        table.notes.append(
            Assumption(
                f"{table.file}: {table.headings['length_km']!r} does not scale the impedances, "
                "which are not per length."
            )
        )
    if settings.base_mva is not None and not any(_has_basis(table, name, "per_unit") for name in table.units):
        table.notes.append(
            Assumption(
                f"{settings.key_prefix}base_mva is not used for {table.file}, which has no per-unit column. "
                f"Its columns are {listing(table.headings.values())}."
            )
        )


def _check_lengths(table: ComponentTable, needed_by: str, column_settings: ColumnSettings) -> None:
    if "length_km" not in table.present_columns:
        options = [(heading, name) for heading in table.unused for name in _LENGTH.possible_meanings(heading)]
        raise InputError(
            f"{table.file}: column {needed_by!r} is per length, but no column gives the length. "
            f"Add one, or name it.{column_settings.ask_among(options) if options else ''}"
        )
    if table.units["length_km"] == UNKNOWN_UNIT:
        raise InputError(f"{table.file}: {unknown_unit_message(table.headings['length_km'], _LENGTH, column_settings)}")
    if not table.errors:  # an unreadable length would be reported a second time, as blank
        for index in np.flatnonzero(np.isnan(table.numbers["length_km"])):
            table.add_error(index, table.headings["length_km"], "is blank. Write a number.")


def _circuit_totals(table: ComponentTable, column: str, settings: BranchTableSettings) -> Array:
    """Return one circuit's ohms or siemens over its whole length, from values that may be per length or per unit."""
    values = table.with_default(column, 0)
    if _has_basis(table, column, "per_km"):
        values = values * table.with_default("length_km", 0)
    if not _has_basis(table, column, "per_unit"):
        return values
    z_base_ohm = settings.base_kv**2 / _base_mva(table, column, settings.base_mva, settings.key_prefix)
    return values / z_base_ohm if column == "susceptance_s" else values * z_base_ohm


def _impedances(
    table: ComponentTable, settings: BranchTableSettings, columns: tuple[str, str] = ("r_ohm", "x_ohm")
) -> Array:
    """Return each row's series impedance, per unit on a 1 kVA base, with its parallel circuits combined."""
    ohm = _circuit_totals(table, columns[0], settings) + 1j * _circuit_totals(table, columns[1], settings)
    return ohm / base_ohm(settings.base_kv) / table.with_default("parallel", 1)


def _zero_sequence_impedances(table: ComponentTable, settings: BranchTableSettings) -> Array:
    """Return each row's zero-sequence impedance, per unit on a 1 kVA base, or 0 where the row gives none."""
    for name, other in (("r0_ohm", "x0_ohm"), ("x0_ohm", "r0_ohm")):
        for index in np.flatnonzero(np.isnan(table.numbers[name]) & ~np.isnan(table.numbers[other])):
            table.add_error(index, name, f"is blank, though {other} is set. Give both.")
    return _impedances(table, settings, ("r0_ohm", "x0_ohm"))


def _half_shunts(table: ComponentTable, settings: BranchTableSettings) -> Array:
    """Return the shunt admittance at either end of each row's pi section, per unit on a 1 kVA base."""
    siemens = _circuit_totals(table, "susceptance_s", settings)
    if _has_basis(table, "susceptance_s", "farad"):
        siemens = siemens * 2 * np.pi * 50
        table.notes.append(
            Assumption(f"{table.file}: capacitances are taken at 50 Hz. For another frequency, give B in uS.")
        )
    return 0.5j * siemens * base_ohm(settings.base_kv) * table.with_default("parallel", 1)


def _ratings_kva(table: ComponentTable, base_kv: float) -> Array:
    stated_rating = table.with_default("max_i_a", np.inf)
    kva = stated_rating if _has_basis(table, "max_i_a", "apparent") else rating_kva(stated_rating, base_kv)
    return kva * table.with_default("df", 1) * table.with_default("parallel", 1)
