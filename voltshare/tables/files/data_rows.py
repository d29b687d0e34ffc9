"""Distinguish a table's data rows from its blank rows, comments and totals."""

import re

from voltshare.tables.files.sheets import Sheet
from voltshare.tables.vocabulary import word_list

NO_STORED_VALUE = "is a formula with no stored value. Open the workbook in a spreadsheet program, and save it again."
_TOTAL = "|".join(entry.replace(" ", "[- ]?") for entry in word_list("total"))
_ANY_TOTAL = re.compile(rf"({_TOTAL}|{'|'.join(word_list('extreme'))})\b\D*", re.I)
_TOTAL_WORD = re.compile(rf"\b(?=\D)({_TOTAL})\b", re.I)
_SURE_TOTAL = re.compile(rf"({_TOTAL})\s*(:|\(.*\))?", re.I)


def trim(cell: str) -> str:
    """Strip a cell's whitespace, and unwrap `="007"`, by which exports keep a spreadsheet from changing a text."""
    trimmed = cell.strip() if cell.isascii() else cell.strip().strip("\u200b\ufeff").strip()
    if trimmed.startswith('="') and trimmed.endswith('"'):
        return trimmed[2:-1].strip()
    return cell if len(trimmed) == len(cell) else trimmed  # an unchanged NumericCell keeps its type


def first_text(cells: list[str]) -> str:
    """Return a row's first cell that is not blank, or an empty text."""
    return next((text for text in map(str.strip, cells) if text), "")


def is_empty(cells: list[str], width: int) -> bool:
    """Return whether a row is blank or only a comment."""
    return not first_text(cells) or (cells[0].startswith("#") and width > 1 and not first_text(cells[1:]))


def may_be_total(text: str) -> bool:
    """Return whether a label starts with a word such as `Total`, `Average` or `Max`, and has no digits."""
    return _ANY_TOTAL.fullmatch(text) is not None


def is_surely_total(text: str) -> bool:
    """Return whether a label marks a totals row and could not be a name, as `Max` or `Total Energies` could."""
    return _SURE_TOTAL.fullmatch(text) is not None


def mentions_total(text: str) -> bool:
    """Return whether a text has a word for a total among any others, as `Total 2025-03-03` and `March total` do."""
    return _TOTAL_WORD.search(text) is not None


def total_note(file: str, row: int, text: str) -> str:
    """Return the note that tells the user that a totals row was skipped."""
    return f"{file}, row {row}: {text!r} sums up other rows, and is left out."


def extra_cells_message(cells: list[str], sheet: Sheet) -> str | None:
    """Return an error message if a row has more cells than headings, as decimal commas cause in a CSV file."""
    width = len(sheet.header)
    if sheet.delimiter in (",", " ") and first_text(cells[width:]):
        return f"has {len(cells)} cells under {width} headings. Use decimal points, and quote text with commas."
    return None
