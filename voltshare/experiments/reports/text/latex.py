"""Format tables and figures as LaTeX. Special characters are escaped, so users' text is never read as commands.

A table fits the text of a standard `article` page. Its headings and cells wrap, and a table that is still too wide or
too long is cut into several, which follow each other. Widths are estimated, in units of one digit.
"""

import re
from collections.abc import Iterator

from voltshare.experiments.reports.text.table_layout import CaptionedTable, columns_that_fit

_PAGE_WIDTH, _COLUMN_GAP, _PAGE_LINES = 77.0, 1.8, 38  # in footnotesize, with 8 points between columns
_CELL_WIDTHS = (60, 40, 25, 15)  # the widths at which cells may wrap
_MIN_HEADING_WIDTH, _LINES_PER_CUT = 10, 8  # a cut is as bad as so many more lines
# The widths of Computer Modern's letters. Other small letters are about as wide as a digit, and capitals 1.45.
_LETTER_WIDTHS = dict.fromkeys(".,:;'il", 0.56) | dict.fromkeys(" fjrst()", 0.75) | dict.fromkeys("mwMW%", 1.75)
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # The default font encoding has other letters in these places.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # pdfLaTeX cannot typeset these characters directly.
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "Δ": r"$\Delta$",
    "Ω": r"$\Omega$",
    "₹": "INR",
    # After `\\` or a rule, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}

Cell = list[str]  # its lines
Rows = list[list[Cell]]  # the header comes first


def latex_table(captioned: CaptionedTable) -> str:
    """Return the source of a table for the package booktabs. Its title and caption are in a comment at the top."""
    label_columns = captioned.label_columns
    parts = min((_cut(captioned, cell_width) for cell_width in _CELL_WIDTHS), key=_awkwardness)
    tabulars = [_tabular(part, label_columns) for part in parts]
    comment = _escape(
        f"{captioned.title.rstrip('.')}{'' if captioned.title.endswith('?') else '.'} {captioned.caption}"
    )
    body = "\\par\\medskip\\noindent\n".join(tabulars)
    return f"% {comment}\n{{\\footnotesize\\setlength{{\\tabcolsep}}{{4pt}}\\noindent\n{body}}}\n"


def latex_figure(name: str, caption: str) -> str:
    """Return the source of a figure environment that includes the file of this name, with its caption and a label."""
    lines = (
        r"\begin{figure}",
        r"\centering",
        rf"\includegraphics{{{name}}}",
        rf"\caption{{{_escape(caption)}}}",
        rf"\label{{fig:{name}}}",
        r"\end{figure}",
    )
    return "\n".join(lines) + "\n"


def _width(text: str) -> float:
    return sum(_LETTER_WIDTHS.get(sign, 1.45 if sign.isupper() else 1.02) for sign in text)


def _cell_width(cell: Cell) -> float:
    return max(map(_width, cell))


def _wrap(text: str, width: float) -> Cell:
    """Break a text into lines of at most this width. A part in brackets, such as an interval, starts a line."""
    text = " ".join(text.split())
    if _width(text) <= width:
        return [text]
    lines: Cell = []
    for word in text.split(" "):
        if lines and not word.startswith("(") and _width(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _cut(captioned: CaptionedTable, cell_width: float) -> list[Rows]:
    """Return the parts of a table that fit a page, if its cells wrap at this width."""
    body = [[_wrap(str(cell), cell_width) for cell in row] for row in captioned.table.to_numpy(object)]
    header = [
        _wrap(str(name), max([_MIN_HEADING_WIDTH, *(_cell_width(row[column]) for row in body)]))
        for column, name in enumerate(captioned.table.columns)
    ]
    widths = [max(map(_cell_width, column)) + _COLUMN_GAP for column in zip(header, *body, strict=True)]
    return [
        page
        for part in columns_that_fit(widths, captioned.label_columns, _PAGE_WIDTH + _COLUMN_GAP)
        for page in _pages([[row[column] for column in part] for row in (header, *body)])
    ]


def _pages(rows: Rows) -> Iterator[Rows]:
    """Yield the rows that fit on each page, under the header."""
    header, *body = rows
    page = [header]
    for row in body:
        if len(page) > 1 and _line_count([*page, row]) > _PAGE_LINES:
            yield page
            page = [header]
        page.append(row)
    yield page


def _line_count(rows: Rows) -> int:
    return sum(max(map(len, row), default=1) for row in rows)


def _awkwardness(parts: list[Rows]) -> tuple[float, int]:
    """Return how far the parts stick out of the page, and then their length."""
    widths = [sum(max(map(_cell_width, column)) + _COLUMN_GAP for column in zip(*part, strict=True)) for part in parts]
    return max(max(widths) - _PAGE_WIDTH - _COLUMN_GAP, 0), sum(_line_count(part) + _LINES_PER_CUT for part in parts)


def _tabular(rows: Rows, label_columns: int) -> str:
    aligns = ["l" if column < label_columns else "r" for column in range(len(rows[0]))]
    header, *body = (
        " & ".join(_cell(cell, align, "t" if index else "b") for cell, align in zip(row, aligns, strict=True)) + r" \\"
        for index, row in enumerate(rows)
    )
    opening = rf"\begin{{tabular}}{{@{{}}{''.join(aligns)}@{{}}}}"
    return "\n".join((opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}%")) + "\n"


def _cell(lines: Cell, align: str, anchor: str) -> str:
    """Return a cell's source. Its top or bottom line, as `anchor` says, is level with the other cells."""
    text = r"\\".join(map(_escape, lines))
    return text if len(lines) == 1 else rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{text}\end{{tabular}}"


def _escape(text: str) -> str:
    text = " ".join(text.split()).translate(str.maketrans(_ESCAPES))  # type: ignore[arg-type]
    text = re.sub(r"(?<![^\s(])-(?=\d)", "$-$", text)  # a minus sign, not a hyphen
    return re.sub(r"-(?=-)", "-{}", text)  # LaTeX would join two hyphens into a dash
