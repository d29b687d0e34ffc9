"""Write result folders atomically (completely or not at all), and overwrite nothing unless the user asks for it."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from voltshare.errors import InputError

FORMAT_VERSION = 1
REVISION = 9  # rises when a release corrects results or adds metrics, so old and new rows are never mixed unnoticed
_MANIFEST = ".voltshare-files"  # lists the files that voltshare wrote, to tell them from a user's


@contextmanager
def catch_write_errors(folder: Path) -> Iterator[None]:
    """Turn an `OSError` inside the block into an `InputError` that names the folder and the fix."""
    try:
        yield
    except OSError as error:
        is_disk_full = error.errno in (errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC))
        fix = "Free some space" if is_disk_full else "Check its path and permissions"
        raise InputError(
            f"{folder} cannot be written ({error.strerror or error}). {fix}, or choose another folder."
        ) from None


def take_lock(path: Path, if_held: str) -> FileLock:
    """Acquire a file lock, which is freed if the process dies. `if_held` is the error message if it is taken."""
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{if_held} Wait, or choose another folder.") from None
    return lock


def check_target(folder: Path, overwrite: bool) -> None:
    """Raise an `InputError` if results cannot be written to this folder. Call it before the work, to fail early."""
    with catch_write_errors(folder):
        nearest = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"{nearest} is not a folder that can be written to. Choose another place for the results.")
        if Path.cwd().is_relative_to(folder.resolve()):
            raise InputError(f"{folder} is or contains the working directory. Give the results a folder of their own.")
        # Results are written beside their folder and then moved into place. Only a test shows whether that works.
        target = folder.resolve()
        probe = hidden_sibling(target, f"{uuid.uuid4().hex[:8]}.partial").name
        if os.path.ismount(target) or not os.access(
            parent := nearest.parent if nearest == target else nearest, os.W_OK
        ):
            raise InputError(f"{folder} cannot be replaced as a whole. Put the results in a new folder inside it.")
        (parent / probe).mkdir()
        (parent / probe).rmdir()
        if folder.exists() and any(folder.iterdir()):
            if not (folder / _MANIFEST).exists():
                raise InputError(f"{folder} already holds other files. Choose a new or empty folder for the results.")
            if not overwrite:
                raise InputError(f"{folder} already holds results. Choose another folder, or pass --overwrite.")


def hidden_sibling(folder: Path, ending: str) -> Path:
    """Return the hidden path `.NAME.ENDING` next to a folder."""
    return folder.resolve().with_name(f".{folder.resolve().name}.{ending}")


def make_staging(staging: Path, folder: Path) -> None:
    """Create the staging folder with an existing target's permissions and group, so that new files inherit them."""
    staging.mkdir(parents=True, exist_ok=True)
    if folder.exists():
        with suppress(OSError, AttributeError):  # only a member may set a group, and Windows has none
            os.chown(staging, -1, folder.stat().st_gid)
            os.chown(staging, folder.stat().st_uid, -1)
        shutil.copystat(folder, staging)


def publish(staging: Path, folder: Path, overwrite: bool) -> None:
    """Put a finished staging folder in the target's place. Files that a user added there are kept."""
    (staging / _MANIFEST).write_text("\n".join(sorted(_list_files(staging) - {_MANIFEST})), encoding="utf-8")
    check_target(folder, overwrite)
    _swap_folders(staging, folder.resolve())


@contextmanager
def catch_publish_errors(folder: Path, what_is_kept: str) -> Iterator[None]:
    """Turn a failure to move results into place into an `InputError` that also says which work is kept."""
    try:
        yield
    except OSError as error:
        cause = f"{folder} cannot be replaced ({error.strerror or error}). Is one of its files open?"
        raise InputError(f"{cause} {what_is_kept}") from None
    except InputError as error:
        raise InputError(f"{error} {what_is_kept}") from None


@contextmanager
def staged_results(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a staging folder that replaces the target on success. Once it is complete, it is never deleted."""
    check_target(folder, overwrite)
    staging = hidden_sibling(folder, f"{uuid.uuid4().hex[:8]}.partial")
    try:
        with catch_write_errors(folder):
            make_staging(staging, folder)
            yield staging
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise
    with catch_publish_errors(folder, f"The complete results are in {staging}: rename that folder."):
        publish(staging, folder, overwrite)


def _list_files(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()}


def _swap_folders(staging: Path, target: Path) -> None:
    backup = hidden_sibling(target, "old")
    if backup.exists():  # an earlier swap was killed
        _remove_or_restore(backup, target)
    if not target.exists():
        staging.rename(target)
        return
    result_files = (
        {*(target / _MANIFEST).read_text(encoding="utf-8").split("\n"), _MANIFEST} if any(target.iterdir()) else set()
    )
    for name in _list_files(target) - result_files:
        if (staging / name).exists():
            raise InputError(f"{target / name} is not from voltshare and would be replaced. Move it away.")
        (staging / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(target / name, staging / name, follow_symlinks=False)
    try:
        target.rename(backup)
        staging.rename(target)
    finally:
        _remove_or_restore(backup, target)


def _remove_or_restore(backup: Path, target: Path) -> None:
    """Delete the backup if a new folder stands in its place, and otherwise move it back."""
    if target.exists():
        shutil.rmtree(backup, ignore_errors=True)
    else:
        backup.rename(target)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` once the file is complete and flushed to disk."""
    temporary = path.with_name(f".{path.name}.partial")
    yield temporary
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    temporary.replace(path)


def to_json_value(value: Any) -> Any:
    """Convert a value for strict JSON: NumPy types become Python types, and non-finite numbers become None."""
    if isinstance(value, dict):
        return {key: to_json_value(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(inner) for inner in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_json(data: Any, path: Path) -> None:
    """Write data as strict, indented JSON, with null for numbers that are not finite."""
    path.write_text(json.dumps(to_json_value(data), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_versioned_json(path: Path, kind: str) -> dict[str, Any]:
    """Read the main JSON file of a stored run, comparison or study, and check its format version and kind."""
    try:
        data = json.loads(path.read_text(encoding="utf-8"))
        version, stored_kind = int(data["format_version"]), data["kind"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is missing or damaged. Give the folder of a voltshare {kind}.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, from a later release. Upgrade voltshare.")
    if stored_kind != kind:
        raise InputError(f"{path.parent} holds a {stored_kind}, not a {kind}. Give the folder of a {kind}.")
    return data
