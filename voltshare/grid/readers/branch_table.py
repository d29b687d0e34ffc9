"""Read a branch table."""

import numpy as np

from voltshare.errors import refuse
from voltshare.grid.network import Branch, Network, base_ohm, rating_kva
from voltshare.tables.files import MAX_BUSES, File
from voltshare.tables.table import Column, Names, read_table, whole_number

COLUMNS = (
    Column("from_bus", text=True),
    Column("to_bus", text=True),
    Column("r_ohm", at_least=0),
    Column("x_ohm"),
    Column("max_i_a", required=False, positive=True),
)


def network_from_table(file: File, base_kv: float, slack_bus: str, slack_place: str = "slack_bus") -> Network:
    table = read_table(file, COLUMNS, MAX_BUSES)
    pairs = list(zip(table.texts["from_bus"], table.texts["to_bus"], strict=True))
    buses = tuple(dict.fromkeys(bus for pair in pairs for bus in pair))
    if len(buses) > len(pairs) + 1:
        # Too many buses for a tree: a spreadsheet may have written 7 as 7.0 in one column.
        written = set(buses)
        buses = tuple(bus for bus in buses if whole_number(bus) == bus or whole_number(bus) not in written)
    names = Names(buses, "bus")
    first, second = table.look_up("from_bus", names), table.look_up("to_bus", names)
    for index in np.flatnonzero((first == second) & (first >= 0)).tolist():
        table.fault(index, "to_bus", f"the branch loops from bus {pairs[index][0]!r} to itself. Correct or remove it.")
    refuse(table.messages())

    impedance = (table.numbers["r_ohm"] + 1j * table.numbers["x_ohm"]) / base_ohm(base_kv)
    rating = rating_kva(table.filled("max_i_a", np.inf), base_kv)
    branches: list[Branch] = []
    first_row: dict[frozenset[int], int] = {}
    for index, row in enumerate(table.rows):
        start, stop, limit = int(first[index]), int(second[index]), float(rating[index])
        name = f"{buses[start]}-{buses[stop]} (row {row})"
        branches.append(Branch(name, start, stop, impedance[index], from_rating_kva=limit, to_rating_kva=limit))
        if (earlier := first_row.setdefault(frozenset((start, stop)), row)) != row:
            table.notes.append(f"{file.name}: rows {earlier} and {row} join the same buses, and run in parallel.")
    nothing = np.zeros(len(buses), dtype=complex)
    slack = {names.require(slack_bus, f"{slack_place} (for {file.name})"): 1.0}
    base = np.full(len(buses), base_kv)
    return Network(file.name, buses, base, slack, tuple(branches), nothing, nothing, nothing, notes=tuple(table.notes))
