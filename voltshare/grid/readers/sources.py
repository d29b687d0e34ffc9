"""Turn any grid source into a feeder."""

import inspect
import logging
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from voltshare.errors import InputError, suggest
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.grid.readers.branch_table import network_from_table
from voltshare.grid.readers.matpower import network_from_matpower
from voltshare.grid.readers.pandapower_net import network_from_pandapower
from voltshare.tables.files import MAX_BUSES, File, read_file
from voltshare.tables.sheets import sheet_names
from voltshare.tables.table import Column, Names, read_table

_DATA = Path(__file__).parent / "data"
# The base voltage in kV and the slack bus of each bundled branch table.
BUNDLED = {"ieee123": (4.16, "149"), "lv-street": (0.4, "station")}


def read_grid(
    source: Any, *, base_kv: float | None = None, slack_bus: str | None = None, background: bool = True
) -> Feeder:
    """Read a grid: a file, a pandapower network or its name, `simbench:CODE`, or a bundled name.

    `base_kv` and `slack_bus` are for branch tables. `background=False` drops the grid's own loads and generators.
    """
    if isinstance(source, str | Path) and not is_named(str(source)):
        source = read_file(Path(source))
    return Feeder.of(read_network(source, base_kv, slack_bus, background))


def is_named(source: str) -> bool:
    """Whether the source is a name rather than the path of a file."""
    return source in BUNDLED or source.startswith(("simbench:", "pandapower:")) or source.isidentifier()


def read_network(
    source: Any, base_kv: float | None, slack_bus: str | None, background: bool, place: str = ""
) -> Network:
    """`place` prefixes the names of the two branch-table settings in messages."""
    if isinstance(source, File) and not _is_whole_grid(source):
        if base_kv is None or slack_bus is None or not 0 < base_kv < np.inf:
            raise InputError(
                f"{place}base_kv and slack_bus are needed to read the branch table {source.name}. Give both."
            )
        return network_from_table(source, base_kv, str(slack_bus), f"{place}slack_bus")
    if base_kv is not None or slack_bus is not None:
        raise InputError(f"{place}base_kv and slack_bus are for branch tables; this grid has its own. Remove them.")
    if isinstance(source, File):
        if source.suffix in (".m", ".mat"):
            return network_from_matpower(source, background)
        return _converted(lambda: _load_pandapower(source), source.name, background)
    if not isinstance(source, str | Path):
        return _converted(lambda: source, "the pandapower network", background)
    if (name := str(source)) in BUNDLED:
        return _bundled(name)
    return _converted(lambda: _library_net(name), name, background)


def import_simbench() -> Any:
    try:
        import simbench
    except ImportError:
        raise InputError("SimBench is not installed. Install it with: pip install simbench") from None
    return simbench


def _is_whole_grid(file: File) -> bool:
    if file.suffix == ".xlsx" and file.sheet is None:
        return {"bus", "dtypes"} <= set(sheet_names(file))
    return file.suffix in (".m", ".mat", ".json")


@contextmanager
def _quiet() -> Iterator[None]:
    """pandapower's loaders run power flows of their own and advise on numba."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _converted(load: Callable[[], Any], name: str, background: bool) -> Network:
    try:
        with _quiet():
            return network_from_pandapower(load(), name, background)
    except InputError:
        raise
    except Exception as error:  # pandapower has no error type of its own for a malformed network
        raise InputError(
            f"{name} is not a readable pandapower network ({type(error).__name__}: {str(error)[:200]}). "
            "Save it again with pandapower's to_json."
        ) from error


def _load_pandapower(file: File) -> Any:
    import pandapower as pp

    if file.suffix == ".json":
        return pp.from_json_string(file.text(), convert=True)
    with TemporaryDirectory() as folder:  # from_excel takes only a path
        path = Path(folder) / "grid.xlsx"
        path.write_bytes(file.content)
        return pp.from_excel(str(path))


def _library_net(name: str) -> Any:
    if name.startswith("simbench:"):
        simbench, code = import_simbench(), name.removeprefix("simbench:")
        if code not in (codes := simbench.collect_all_simbench_codes()):
            raise InputError(f"{name}: there is no such SimBench code. {suggest(code, codes)}")
        return simbench.get_simbench_net(code)
    import pandapower.networks as library

    makers = {
        key: maker
        for key, maker in inspect.getmembers(library, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks") and not key.startswith("_")
    }
    if (key := name.removeprefix("pandapower:")) not in makers:
        raise InputError(
            f"{name!r} is not a bundled grid or a network in pandapower.networks, and a file needs its extension. "
            f"{suggest(key, [*BUNDLED, *makers])}"
        )
    with _same_each_time():
        return makers[key]()


@contextmanager
def _same_each_time() -> Iterator[None]:
    """pandapower's Kerber networks draw their cable types from Python's global generator."""
    state = random.getstate()
    random.seed(0)
    try:
        yield
    finally:
        random.setstate(state)


def _bundled(name: str) -> Network:
    network = network_from_table(read_file(_DATA / f"{name}.csv"), *BUNDLED[name])
    columns = [Column("bus", text=True), Column("x"), Column("y")]
    table = read_table(read_file(_DATA / f"{name}-buses.csv"), columns, MAX_BUSES)
    order = np.argsort(table.look_up("bus", Names(network.buses, "bus")))
    return replace(network, source=name, xy=np.column_stack([table.numbers["x"], table.numbers["y"]])[order])
