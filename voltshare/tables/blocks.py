"""A table as blocks of Arrow columns, for files too large to hold as Python strings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from voltshare.arrays import Array
from voltshare.errors import InputError, refuse
from voltshare.tables.files import File
from voltshare.tables.headings import LARGEST, Column, Layout
from voltshare.tables.numerals import Numeral, decimal_marks, parse_number
from voltshare.tables.sheets import is_parquet, open_parquet, open_sheet
from voltshare.tables.table import NO_STORED_VALUE, TOTAL, Table, data_rows, trim
from voltshare.tables.workbooks import UNCALCULATED

_BLOCK_CELLS, _BLOCK_BYTES = 1_000_000, 2**22
_MISSING = ("", "nan", "na", "n/a", "null", "none", "-", "#n/a")
Block = tuple[Array, list[Any]]  # row numbers, and columns


class Blocks:
    """`table` collects the notes."""

    def __init__(
        self, file: File, columns: Sequence[Column], layout: Layout, also_known: Callable[[str], bool]
    ) -> None:
        self.file, self.table = file, Table(file.name, [])
        self.sheet = open_sheet(file.head(), columns, layout, 10**9, self.table.notes, also_known)
        self.header, self.title = self.sheet.header, self.sheet.title
        self._rows = data_rows(self.sheet, Table(file.name, []) if file.packed_size else self.table)
        self._sample = list(islice(self._rows, 1 if is_parquet(file) else max(200_000 // len(self.header), 5)))
        if not self._sample:
            refuse(self.table.messages() or [f"{file.name} has a header but no rows. Add at least one."])
        self._marks = decimal_marks((trim(cell) for _, cells in self._sample for cell in cells), self.sheet.delimiter)
        if self.sheet.delimiter == ";" and not any("," in cell for _, cells in self._sample for cell in cells):
            self._marks = (
                {"."} if any(cell.startswith("0.") for _, cells in self._sample for cell in cells) else self._marks
            )

    def first_cell(self, position: int) -> str:
        return trim(self._sample[0][1][position])

    def read(self, time_columns: Iterable[int]) -> Iterator[Block]:
        """Without blank rows and totals, which show in the first time column."""
        if not (is_parquet(self.file) or self.file.packed_size):
            yield from self._from_rows()
            return
        first, label = self.sheet.header_row + 1, min(time_columns, default=None)
        for batch in self._batches():
            rows, first = np.arange(first, first + batch.num_rows), first + batch.num_rows
            if label is not None and pa.types.is_string(batch.column(label).type):
                texts = pc.unique(batch.column(label)).drop_null().to_pylist()
                totals = [text for text in texts if TOTAL.fullmatch(text.strip())]
                self.table.notes += [
                    f"{self.file.name}: row {text!r} sums up others, and is left out." for text in totals
                ]
                if totals or "" in texts:
                    blank = np.all([pc.equal(self.as_text(column), "") for column in batch.columns], axis=0)
                    kept = ~(blank | np.asarray(pc.is_in(batch.column(label), pa.array(totals, pa.string()))))
                    rows, batch = rows[kept], batch.filter(kept)
            yield rows, batch.columns

    def _from_rows(self) -> Iterator[Block]:
        rows = chain(self._sample, self._rows)
        while block := list(islice(rows, max(_BLOCK_CELLS // len(self.header), 1))):
            columns = list(zip(*(cells[: len(self.header)] for _, cells in block), strict=True))
            if not self.sheet.delimiter and self._marks != {"."}:  # a workbook with numbers both stored and typed
                columns = [
                    tuple(cell + "e0" * (type(cell) is Numeral and "." in cell and "e" not in cell) for cell in own)
                    for own in columns
                ]
            yield np.array([row for row, _ in block]), [pa.array(column, pa.string()) for column in columns]
        refuse(self.table.messages())

    def _batches(self) -> Iterator[Any]:
        if is_parquet(self.file):
            yield from open_parquet(self.file).iter_batches(max(_BLOCK_CELLS // len(self.header), 1))
            return
        names, encoding = [str(at) for at in range(len(self._sample[0][1]))], self.file.encoding().removesuffix("-sig")
        encoding = "cp1252" if any("1252" in note for note in self.table.notes) else encoding
        try:
            yield from arrow_csv.open_csv(
                self.file.open(),
                arrow_csv.ReadOptions(
                    use_threads=False,
                    block_size=_BLOCK_BYTES,
                    skip_rows=self.sheet.header_row,
                    column_names=names,
                    encoding=encoding,
                ),
                arrow_csv.ParseOptions(delimiter=self.sheet.delimiter),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except (pa.ArrowInvalid, UnicodeError) as error:
            raise InputError(
                f"{self.file.name} cannot be split into rows ({str(error)[:200]}). Correct that row."
            ) from None

    @staticmethod
    def as_text(cells: Any) -> Any:
        return cells.cast(pa.string()).fill_null("")

    def texts(self, cells: Any) -> list[str]:
        return [trim(text) for text in self.as_text(cells).to_pylist()]

    def numbers(self, cells: Any, rows: Array, position: int) -> Array:
        """NaN for a missing reading. Arrow converts a plain column, and any other goes through `parse_number`."""
        is_text = not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type))
        try:
            plain = self.as_text(cells) if is_text else cells
            if is_text and self._marks != {"."}:
                if self._marks != {","} or pc.any(pc.match_substring(plain, ".")).as_py():
                    raise pa.ArrowInvalid
                plain = pc.replace_substring(plain, ",", ".")
            values = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            encoded = self.as_text(cells).dictionary_encode()
            index, distinct = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
            values = np.empty(len(distinct))
            for code, text in enumerate(map(trim, distinct)):
                try:
                    values[code] = np.nan if text.lower() in _MISSING else parse_number(text, self._marks)
                except ValueError as error:
                    place = f"{self.file.name}, row {rows[(index == code).argmax()]}, {self.header[position]}"
                    raise InputError(f"{place}: {NO_STORED_VALUE if text == UNCALCULATED else error}") from None
            values = values[index]
        for row in rows[np.abs(values) > LARGEST][:1]:
            raise InputError(
                f"{self.file.name}, row {row}, {self.header[position]}: is not a finite number. Correct it."
            )
        return values
