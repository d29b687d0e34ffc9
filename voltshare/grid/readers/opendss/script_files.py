"""Find the files that an OpenDSS script refers to, and keep copies of them that work on any machine.

Each file is keyed by its path relative to the master file's folder. A file that the script names by an absolute path
is keyed under the subfolder `absolute`, which is also where a copy of the feeder stores it.
"""

import hashlib
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from voltshare.errors import InputError
from voltshare.tables.files.input_file import InputFile, check_size, read_file

_ABSOLUTE = "absolute"


class DssCommand(NamedTuple):
    """One command for the OpenDSS engine."""

    location: str  # the file and line that it came from
    text: str


@dataclass(frozen=True)
class DssScript(InputFile):
    """A parsed OpenDSS master file, with the contents of all the files that it refers to."""

    included_files: dict[str, bytes] = field(default_factory=dict, hash=False)
    commands: tuple[DssCommand, ...] = ()  # these build the circuit, and no longer refer to any file
    with_rating: frozenset[str] = frozenset()  # the objects for which the script states a current rating
    with_pf: frozenset[str] = frozenset()  # the objects whose reactive power was last stated as a power factor
    with_kvar: frozenset[str] = frozenset()  # the objects whose reactive power was last stated in kvar
    stated_mode: str = ""  # the last time-series mode that the script sets: "yearly", "daily" or "duty"
    implied_mode: str = ""  # the first of those for which any object has a shape
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    notes: tuple[str, ...] = ()

    @property
    def time_mode(self) -> str:
        """The mode in which OpenDSS would solve the script over time."""
        return self.stated_mode or self.implied_mode or "daily"

    def digest(self) -> str:
        """Return one SHA-256 hash of the master file and all the files that it refers to."""
        hashes = [hashlib.sha256(content).hexdigest() for content in (self.content, *self.included_files.values())]
        return hashlib.sha256("".join(hashes).encode()).hexdigest()

    def has_same_content(self, other: InputFile) -> bool:
        """Return whether the other file has the same content, including the files that it refers to."""
        return self.digest() == other.digest()

    @property
    def copy_name(self) -> str:
        """The master file's path among a result's inputs: in a folder so deep that no `..` in a path leads out."""
        depth = max((path.split("/").count("..") for path in self.included_files), default=0)
        return posixpath.join("opendss", *["nested"] * depth, self.base_name)

    def write_to(self, path: Path) -> None:
        """Write the master file to `path`, and the files that it refers to at their paths relative to it."""
        super().write_to(path)
        for name, content in self.included_files.items():
            (path.parent / name).parent.mkdir(parents=True, exist_ok=True)
            (path.parent / name).write_bytes(content)


class ScriptFolder:
    """A reader of a script's files that finds them as Windows would: in any letter case, and with either slash."""

    def __init__(self, master: Path) -> None:
        self._master_folder, self._total_bytes = master.parent, 0
        self.included_files: dict[str, bytes] = {}
        self.substitutes: dict[str, None] = {}  # the files that are read in place of those at paths that do not exist

    def read(self, written: str, current_folder: str, script_folder: str, location: str) -> tuple[str, InputFile]:
        """Read a file that the script names, keep a copy, and return its relative path and the file."""
        for is_guess, relative_path in self._candidates(
            join_path(current_folder, written), current_folder, script_folder
        ):
            if disk_path := self._find_on_disk(relative_path):
                file = read_file(disk_path)
                if relative_path not in self.included_files:
                    self.included_files[relative_path], self._total_bytes = (
                        file.content,
                        self._total_bytes + len(file.content),
                    )
                    check_size(f"{location}: the feeder, with all its files,", self._total_bytes)
                if is_guess:
                    self.substitutes[relative_path] = None
                return relative_path, file
        raise InputError(f"{location}: there is no file {written}. Put it beside the script, or correct its path.")

    def _candidates(self, path: str, *folders: str) -> list[tuple[bool, str]]:
        """List the paths to try, each with whether it is a guess.

        An absolute path may come from another machine, so its ever shorter tails are sought in `folders` and beside the
        master file. A path is also absolute if the script's data path is.
        """
        names = path.split("/")[2:] if path.startswith(f"{_ABSOLUTE}/") else []
        tails = [join_path(folder, "/".join(names[first:])) for first in range(len(names)) for folder in (*folders, "")]
        return [(tried != path, tried + ending) for tried in (path, *tails) for ending in ("", ".dss")]

    def _find_on_disk(self, relative_path: str) -> Path | None:
        names = relative_path.split("/")
        disk_path = _find_ignoring_case(self._master_folder, names)
        if disk_path is None and names[0] == _ABSOLUTE and len(names) > 2:
            root = Path("/") if names[1] == "root" else Path(f"{names[1]}:/")
            disk_path = _find_ignoring_case(root, names[2:])
        return disk_path


def join_path(folder: str, written: str) -> str:
    """Return the path `written` as seen from `folder`, with forward slashes. An absolute one goes under `absolute`."""
    path = written.strip().replace("\\", "/")
    if start := re.match(r"(?:([A-Za-z]):/*|/+)", path):
        return posixpath.join(_ABSOLUTE, start[1] or "root", posixpath.normpath(f"/{path[start.end() :]}")[1:])
    return posixpath.normpath(posixpath.join(folder, path))


def _find_ignoring_case(path: Path, names: list[str]) -> Path | None:
    try:
        for name in names:
            if not (path / name).exists():
                name = next((item.name for item in sorted(path.iterdir()) if item.name.lower() == name.lower()), name)
            path = path / name
        return path if path.is_file() else None
    except (OSError, ValueError):
        return None
