"""Text tables with their captions, and the way to cut one that is too wide for a page or a terminal."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd


class CaptionedTable(NamedTuple):
    """A table of text, with its title and caption. `name` is the stem of its LaTeX file, if it gets one."""

    name: str
    title: str
    table: pd.DataFrame
    caption: str = ""
    label_columns: int = 1  # the first columns, which say what a row is about


def columns_that_fit(widths: Sequence[float], label_columns: int, max_width: float) -> Iterator[list[int]]:
    """Yield the columns of each part into which a table must be cut. Every part repeats the label columns.

    `widths` include the space between columns.
    """
    labels, part = list(range(label_columns)), list[int]()
    for column in range(label_columns, len(widths)):
        if part and sum(widths[index] for index in (*labels, *part, column)) > max_width:
            yield labels + part
            part = []
        part.append(column)
    yield labels + part
