"""Load input files into memory: unpack archives, detect the text encoding, and enforce size limits."""

import codecs
import gzip
import hashlib
import io
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from voltshare.errors import InputError, listing, suggest
from voltshare.notes import Assumption

MAX_FILE_BYTES = 500_000_000
MAX_METER_BYTES = 5_000_000_000
_PACKED_FROM_BYTES = 50_000_000
MAX_CELLS = 250_000_000
MAX_BUSES = 200_000
MAX_PROSUMERS = 5_000_000

# UTF-32 comes first because its mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP, ZIP, PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"  # the first bytes of such files
_ARCHIVES = (_GZIP, ZIP, b"7z\xbc\xaf", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


@dataclass(frozen=True)
class InputFile:
    """A file held in memory, so that it can be hashed, copied into results and sent to workers."""

    name: str
    content: bytes
    sheet: str | None = None
    uncompressed_size: int = 0  # above 0 only if `content` is held compressed; then its size when decompressed
    unpacked_name: str = ""  # if `name` is an archive: the name of the file in it, which `content` holds

    def open(self) -> Any:
        """Return a binary stream of the uncompressed content."""
        if not self.uncompressed_size:
            return io.BytesIO(self.content)
        return pa.CompressedInputStream(pa.BufferReader(self.content), "zstd")

    def digest(self) -> str:
        """Return the SHA-256 hash of the uncompressed content, in hexadecimal."""
        digest, stream = hashlib.sha256(), self.open()
        while block := stream.read(2**24):
            digest.update(block)
        return digest.hexdigest()

    def has_same_content(self, other: "InputFile") -> bool:
        """Return whether both files have the same bytes, whatever their names."""
        return self.content == other.content

    def write_to(self, path: Path) -> None:
        """Write the uncompressed content to a file."""
        with path.open("wb") as target:
            shutil.copyfileobj(self.open(), target, 2**24)

    def head(self) -> "InputFile":
        """Return the first lines of a large text file that is held compressed, or the whole of any other file."""
        if not self.uncompressed_size:
            return self
        start = self.open().read(2**22)
        whole_lines = start[: start.rfind(b"\n") + 1] if self.encoding() in ("utf-8", "utf-8-sig") else start
        return InputFile(self.name, whole_lines)

    @property
    def suffix(self) -> str:
        """The extension of `base_name`, in lower case and with its dot."""
        return Path(self.base_name).suffix.lower()

    @property
    def base_name(self) -> str:
        """The file's name without its folder. For an archive, the name of the file in it."""
        return self.unpacked_name or Path(self.name).name

    @property
    def copy_name(self) -> str:
        """The path of the file's copy among a result's inputs."""
        return self.base_name

    def text(self, notes: list[str] | None = None) -> str:
        """Decode the content, with uniform line ends. If it falls back to Windows-1252, add a note to `notes`."""
        check_size(self.name, self.uncompressed_size)
        content = self.open().read()
        if content.startswith(_ARCHIVES):
            raise InputError(f"{self.name} is an archive of a kind that is not read. Unpack it, or use .gz or .zip.")
        try:
            text = content.decode(self.encoding())
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
            if "\ufffd" in text:
                raise InputError(f"{self.name}: its encoding is not recognised. Save it as UTF-8.") from None
            if notes is not None:
                notes.append(
                    Assumption(f"{self.name} was read as Windows-1252. If names look wrong, save it as UTF-8.")
                )
        if "\0" in text:
            raise InputError(f"{self.name} is not a text file. Save it as UTF-8 text, or a table as .xlsx.")
        return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def encoding(self) -> str:
        """Detect the encoding from a byte order mark, or from the zero bytes of UTF-16. The default is UTF-8."""
        head = self.open().read(200)
        for mark, encoding in _BYTE_ORDER_MARKS:
            if head.startswith(mark):
                return encoding
        if head.count(0) > len(head) // 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        return "utf-8"


def read_file(path: Path, is_meter_data: bool = False) -> InputFile:
    """Read a file. `book.xlsx#Sheet` names one sheet of a workbook, and an archive is read as the file in it."""
    sheet = None
    if ".xlsx#" in path.name.lower():
        stem, sheet = path.name.rsplit("#", 1)
        path = path.with_name(stem)
    try:
        if not path.is_file():
            if path.exists():
                raise InputError(f"{path} is not a file. Give the path of a file.")
            siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = suggest(path.name, siblings)
            raise InputError(f"{path}: no such file. {hint if hint.startswith('Did') else 'Check the path.'}")
        limit = MAX_METER_BYTES if is_meter_data else MAX_FILE_BYTES
        check_size(str(path), path.stat().st_size, limit)
        with _open_unpacked(path, limit) as (source, name):
            content, packed_size = _read_content(source, f"{path}, unpacked,", limit, may_compress=is_meter_data)
        return InputFile(str(path), content, sheet, packed_size, name)
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise InputError(f"{path} is a damaged or protected archive. Unpack it, or download it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its path and permissions.") from None


@contextmanager
def _open_unpacked(path: Path, limit: int) -> Iterator[tuple[Any, str]]:
    """Yield a stream of the file's unpacked bytes and, for an archive, the name of the file in it."""
    with path.open("rb") as source:
        start = source.peek(4)
        if start.startswith(_GZIP):
            with gzip.open(source) as inner:
                yield inner, path.name.removesuffix(".gz")
        elif start.startswith(ZIP) and (member := _only_member(path)):
            check_size(f"{path}, unpacked,", member.file_size, limit)
            with zipfile.ZipFile(source) as archive, archive.open(member) as inner:
                yield inner, Path(member.filename.replace("\\", "/")).name
        else:
            yield source, ""


def _only_member(path: Path) -> zipfile.ZipInfo | None:
    """Return the only file in a zip archive, or None for a workbook, which is a zip file too."""
    if path.suffix.lower() == ".xlsx":
        return None
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return None
        members = [
            info for info in archive.infolist() if not info.is_dir() and not Path(info.filename).name.startswith(".")
        ]
    if len(members) != 1:
        names = listing(member.filename for member in members)
        raise InputError(f"{path} holds {len(members)} files, not one: {names}. Unpack it, and name the table.")
    return members[0]


def _read_content(source: Any, name: str, limit: int, may_compress: bool) -> tuple[bytes, int]:
    """Read a stream, up to `limit`. Return its bytes and 0, or for a large text its compressed bytes and full size."""
    block = source.read(min(_PACKED_FROM_BYTES, limit) + 1)
    compresses = may_compress and len(block) > _PACKED_FROM_BYTES and not block.startswith((ZIP, PARQUET))
    buffer, codec, size = io.BytesIO(), pa.Codec("zstd"), 0
    while block:
        size += len(block)
        check_size(name, size, limit)
        buffer.write(codec.compress(block) if compresses else block)
        block = source.read(2**24)
    return buffer.getvalue(), size if compresses else 0


def check_size(name: str, size: int, limit: int | None = None) -> None:
    """Raise an error if a size in bytes is over the limit, which is `MAX_FILE_BYTES` by default."""
    if size > (limit := limit or MAX_FILE_BYTES):
        raise InputError(
            f"{name} holds {size / 1e6:,.0f} MB or more; the limit is {limit / 1e6:,.0f} MB. Use a smaller file."
        )


def check_count(location: str, count: int, limit: int, noun: str) -> None:
    """Raise an error if a count is over its limit. `noun` names what is counted, such as "rows"."""
    if count > limit:
        raise InputError(f"{location}: {count:,} {noun} is over the limit of {limit:,}. Use a smaller case.")
