"""Read the data files that an OpenDSS script names, so that the engine itself never opens a file."""

from contextlib import suppress

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.readers.opendss.engine import DssLanguage
from voltshare.tables.files.input_file import InputFile

_BINARY_DTYPES = {"sngfile": "<f4", "dblfile": "<f8"}
FILE_PROPERTIES = ("csvfile", "pqcsvfile", *_BINARY_DTYPES)


def read_columns(language: DssLanguage, file: InputFile, file_kind: str, columns: range, rows: slice) -> Array:
    """Return some rows and columns of a text or binary file of numbers, with shape (rows, columns).

    `file_kind` is the keyword by which the script names the file, such as `csvfile` or `sngfile`.
    """
    if file_kind in _BINARY_DTYPES:
        row_bytes = np.dtype(_BINARY_DTYPES[file_kind]).itemsize * len(columns)
        whole_rows = file.content[: len(file.content) // row_bytes * row_bytes]
        values = np.frombuffer(whole_rows, _BINARY_DTYPES[file_kind]).reshape(-1, len(columns))[rows].astype(float)
    else:
        lines = list(enumerate(file.text().rstrip().split("\n"), 1))[rows]
        values = np.array(
            [_parse_row(language, line, columns, f"{file.name}, line {number}") for number, line in lines]
        )
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{file.name} holds no numbers, or some that are not finite. Correct it.")
    return values


def _parse_row(language: DssLanguage, line: str, columns: range, location: str) -> list[float]:
    cells = language.cells(line, columns.stop)
    try:
        return [float(cells[column]) for column in columns]
    except ValueError:
        raise InputError(f"{location}: {line[:40]!r} has no number in column {columns.stop}. Correct it.") from None


def read_coordinates(language: DssLanguage, file: InputFile) -> dict[str, tuple[float, float]]:
    """Return the (x, y) of each bus in a coordinates file.

    Only figures use them, so a line that is not a bus with two numbers is skipped, as it is in OpenDSS.
    """
    coordinates = {}
    for line in file.text().split("\n"):
        with suppress(ValueError):
            bus, x, y = language.cells(line, 3)
            coordinates[bus.lower()] = float(x), float(y)
    return coordinates


def format_array(values: Array) -> str:
    """Return the numbers as the text of an OpenDSS array, at full precision."""
    return " ".join(map(repr, values.tolist()))
