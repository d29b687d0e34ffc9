"""Input files: their size limits and their text, however it was encoded."""

import codecs
from dataclasses import dataclass
from pathlib import Path

from voltshare.errors import InputError, suggest

MAX_FILE_BYTES = 500_000_000
MAX_BUSES = 200_000
MAX_PROSUMERS = 5_000_000

# UTF-32 comes first because its mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class File:
    """A file held in memory, so that it can be hashed, copied into results and sent to workers."""

    name: str
    content: bytes
    sheet: str | None = None

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    def text(self, notes: list[str] | None = None) -> str:
        try:
            text = self.content.decode(self._encoding())
        except UnicodeDecodeError:
            text = self.content.decode("cp1252", errors="replace")
            if "\ufffd" in text:
                raise InputError(f"{self.name}: its encoding is not recognised. Save it as UTF-8.") from None
            if notes is not None:
                notes.append(f"{self.name} was read as Windows-1252. If names look wrong, save it as UTF-8.")
        if "\0" in text:
            raise InputError(f"{self.name} is not a text file. Save it as UTF-8 text, or a table as .xlsx.")
        return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def _encoding(self) -> str:
        for mark, encoding in _MARKS:
            if self.content.startswith(mark):
                return encoding
        head = self.content[:200]
        if head.count(0) > len(head) // 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        return "utf-8"


def read_file(path: Path) -> File:
    """Read a file. `book.xlsx#Sheet` names one sheet of a workbook."""
    sheet = None
    if ".xlsx#" in path.name.lower():
        stem, sheet = path.name.rsplit("#", 1)
        path = path.with_name(stem)
    try:
        if not path.is_file():
            if path.exists():
                raise InputError(f"{path} is not a file. Give the path of a file.")
            beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = suggest(path.name, beside)
            raise InputError(f"{path}: no such file. {hint if hint.startswith('Did') else 'Check the path.'}")
        check_size(str(path), path.stat().st_size)
        return File(str(path), path.read_bytes(), sheet)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its path and permissions.") from None


def check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds {size / 1e6:,.0f} MB; the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB. Use a smaller file."
        )


def check_count(place: str, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"{place}: {count:,} {things} is over the limit of {limit:,}. Use a smaller case.")
