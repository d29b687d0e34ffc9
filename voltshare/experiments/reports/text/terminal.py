"""Print tables, notes and progress bars in the terminal. Users' text is never read as markup."""

import textwrap
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from voltshare.experiments.reports.text.table_layout import columns_that_fit
from voltshare.notes import RankedNotes

if TYPE_CHECKING:
    from voltshare.experiments.reports.text.contents import ReportContents

_MAX_ROWS, _WIDTH, _COLUMN_GAP = 40, 120, 3
_MIN_HEADING_WIDTH = 12
_LOG_EVERY_S = 10


def print_report(contents: "ReportContents") -> None:
    """Print a report's finding, its warnings, its tables and then its assumptions. Notes go to standard error."""
    notes = RankedNotes.from_notes(contents.notes)
    print(contents.finding, flush=True)
    _print_list("What could change this conclusion", notes.warnings, "yellow")
    for captioned in contents.tables:
        print_table(captioned.table, captioned.title, captioned.label_columns)
    _print_list("Assumptions", notes.assumptions, "dim")


def _print_list(heading: str, notes: list[str], style: str) -> None:
    if notes:
        _error_console().print("\n".join([f"\n{heading}", *(f"- {note}" for note in notes)]), style=style)


def _error_console() -> Console:
    return Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def print_table(table: pd.DataFrame, title: str = "", label_columns: int = 1) -> None:
    """Print a text table under its title, up to `_MAX_ROWS` rows. An empty table prints nothing."""
    if table.empty:
        return
    # A wide table is cut into parts. The console fits any part, as a truncated number is worse than a long line.
    console = Console(markup=False, emoji=False, highlight=False, width=400)
    if title:
        console.print(f"\n{title}", style="bold")
    if list(table.columns) == ["Item", "Value"]:
        _print_pairs(table.head(_MAX_ROWS), console)
    else:
        _print_columns(table.head(_MAX_ROWS), label_columns, console)
    if len(table) > _MAX_ROWS:
        console.print(f"... and {len(table) - _MAX_ROWS:,} more rows.")


def _print_pairs(table: pd.DataFrame, console: Console) -> None:
    width = max(len(str(name)) for name in table.Item)
    for name, value in table.itertuples(index=False):
        console.print(f"{name!s:{width}}  {value}", soft_wrap=True)


def _print_columns(table: pd.DataFrame, label_columns: int, console: Console) -> None:
    cells = table.astype(str)
    headings = [
        textwrap.wrap(str(name), max(column.str.len().max(), _MIN_HEADING_WIDTH), break_long_words=False) or [""]
        for name, column in cells.items()
    ]
    widths = [max(map(len, [*heading, *cells.iloc[:, index]])) + _COLUMN_GAP for index, heading in enumerate(headings)]
    for number, part in enumerate(columns_that_fit(widths, label_columns, _WIDTH)):
        rich_table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index in part:
            rich_table.add_column(
                "\n".join(headings[index]), justify="left" if index < label_columns else "right", no_wrap=True
            )
        for row in cells.iloc[:, part].itertuples(index=False):
            rich_table.add_row(*row)
        console.print(*[""] * bool(number), rich_table)


def print_notes(notes: Iterable[str]) -> None:
    """Print notes on standard error: first the warnings, in yellow, and then the assumptions."""
    console, ranked = _error_console(), RankedNotes.from_notes(notes)
    for note in ranked.warnings:
        console.print(note, style="yellow")
    for note in ranked.assumptions:
        console.print(note, style="dim")


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield `report(done, total)` to update it. A log file gets occasional lines instead."""
    console = Console(stderr=True, highlight=False, force_jupyter=False)
    columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("left"))
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not (shown and console.is_terminal),
        speed_estimate_period=120,
    ) as bar:
        task, first_report, logged_at = bar.add_task(label, total=None), None, time.monotonic()

        def report(done: int, total: int) -> None:
            nonlocal first_report, logged_at
            now = time.monotonic()
            if first_report is None:
                first_report = (now, done)
                bar.reset(task, total=total, completed=done)  # resumed work must not count towards the speed
            bar.update(task, completed=done, total=total)
            if shown and not console.is_terminal and now - logged_at > _LOG_EVERY_S and done > first_report[1]:
                logged_at, remaining_s = now, (now - first_report[0]) / (done - first_report[1]) * (total - done)
                console.print(f"{label}: {done:,} of {total:,}, about {remaining_s:,.0f} s left")

        yield report
