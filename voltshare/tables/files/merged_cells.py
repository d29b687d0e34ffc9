"""Restore what merged cells leave blank: ids and dates below their first row, and ids above several columns."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltshare.arrays import Array
from voltshare.tables.columns.units import text_meanings
from voltshare.tables.vocabulary import UNKNOWN

ABOVE = "above"  # what a scenario calls a blank cell that repeats the one above it


def looks_merged(cells: Sequence[str]) -> bool:
    """Return whether a column's first cell is filled, and at least half of its cells are blank."""
    return bool(cells and cells[0]) and 2 * cells.count("") >= len(cells)


def fill_down(cells: Any, rows: Array, other_cells: dict[int, str]) -> Any:
    """Fill each blank of an Arrow column of texts from the cell above, which may be one of `other_cells`, by row."""
    order = np.argsort(np.append([*other_cells], rows))
    cells = pa.concat_arrays([pa.array(other_cells.values(), pa.string()), cells]).take(order)
    filled = pc.fill_null_forward(pc.if_else(pc.equal(pc.utf8_trim_whitespace(cells), ""), None, cells))
    return filled.filter(order >= len(other_cells)).fill_null("")


def repeats_readings(headings: Sequence[str]) -> bool:
    """Return whether a heading of readings comes twice, so that only a row above it can tell whose they are."""
    repeated = (text_meanings(heading) for heading, count in Counter(headings).items() if count > 1)
    return any(meanings - {UNKNOWN, "price"} and "other" not in meanings for meanings in repeated)


def join_group_headings(upper: list[str], names: list[str], is_id: Callable[[str], bool]) -> list[str] | None:
    """Join repeated headings to the ids above them, as in `mill export`. Return None for any other upper row.

    A cell of the upper row reaches to the next one. The ids may also be in the lower row.
    """
    upper = [cell.strip() for cell in upper[: len(names)]] + [""] * (len(names) - len(upper))
    ids_below = any(is_id(name) for name, count in Counter(names).items() if count > 1 and name.strip())
    if not (ids_below or (repeats_readings(names) and any(map(is_id, upper)))):
        return None
    joined, group = [], ""
    for own, name in zip(upper, names, strict=True):
        group = own or group
        if not name.strip() or text_meanings(name) & {"time", "date", "start", "end", "up_to"}:
            joined.append(name.strip() or own)
        else:
            joined.append(f"{name} {group}" if ids_below else f"{group} {name}")
    return joined
