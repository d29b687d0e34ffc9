"""Read numbers as people type them, and refuse those that could mean two things."""

import math
import re
from collections.abc import Iterable

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,' \u00a0\u202f\u2019])\d{3}((?P=group)\d{3})*([.,]\d+)?")


class Numeral(str):
    """A cell that its file stores as a number, so its decimal mark is beyond doubt."""


def cell_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if math.isnan(value) else Numeral(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)


def decimal_marks(cells: Iterable[str], delimiter: str) -> set[str]:
    """The decimal marks that a table shows beyond doubt, or else the one its delimiter implies."""
    marks: set[str] = set()
    for cell in cells:
        if not isinstance(cell, Numeral) and _PLAIN.fullmatch(cell) and not _EITHER.fullmatch(cell):
            marks.update(mark for mark in ".," if mark in cell)
    return marks or {"," if delimiter == ";" else "."}


def parse_number(cell: str, marks: set[str]) -> float:
    """The cell's value. The ValueError's text says what to do."""
    text = cell.replace("\u2212", "-")
    if _EITHER.fullmatch(text) and not isinstance(cell, Numeral) and marks != {text[-4]}:
        whole, decimal = text[:-4] + text[-3:], f"{text[:-4]}{min(marks)}{text[-3:]}0"
        raise ValueError(f"{cell!r} may hold a thousands separator or a decimal mark. Write {whole} or {decimal}.")
    if not _PLAIN.fullmatch(text):
        grouped = _GROUPED.fullmatch(text)
        if not grouped or (grouped[3] or "_")[0] == grouped["group"]:
            raise ValueError(f"{cell!r} is not a finite number. Write digits only, with no unit.")
        text = text.replace(grouped["group"], "")
    value = float(text.replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"{cell!r} is not a finite number. Write a smaller one.")
    return value
