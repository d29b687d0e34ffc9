"""Load a grid from any supported source: pick its reader, apply the `[grid]` settings and build the feeder."""

import inspect
import logging
import random
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from voltshare.errors import InputError, suggest
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.grid.phase_connections import connected_phases
from voltshare.grid.readers.branch_table import BranchTableSettings, network_from_table
from voltshare.grid.readers.matpower import network_from_matpower
from voltshare.grid.readers.opendss.reader import network_from_opendss
from voltshare.grid.readers.opendss.script_files import DssScript
from voltshare.grid.readers.opendss.script_parser import is_script, read_script
from voltshare.grid.readers.pandapower.reader import network_from_pandapower
from voltshare.grid.three_phase.sequence_impedances import with_sequence_circuit
from voltshare.notes import Assumption
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.component_table import read_table
from voltshare.tables.files.dataframes import dataframe_to_file
from voltshare.tables.files.excel import sheet_names
from voltshare.tables.files.input_file import MAX_BUSES, InputFile, read_file
from voltshare.tables.table_settings import ColumnSettings

_DATA = Path(__file__).parent / "data"
# The base voltage in kV and the slack bus of each bundled branch table.
BUNDLED_GRIDS = {"ieee123": (4.16, "149"), "lv-street": (0.4, "station")}
_UNSUPPORTED_FORMATS = {
    **dict.fromkeys((".raw", ".sav"), "a PSS/E case"),
    **dict.fromkeys((".p", ".pkl", ".pickle"), "a Python pickle"),
    **dict.fromkeys((".xml", ".rdf"), "a CIM or other XML model"),
    **dict.fromkeys((".dgs", ".pfd"), "a PowerFactory export"),
    ".glm": "a GridLAB-D model",
    ".nc": "a netCDF file",
    ".py": "a Python program",
}
_HIGHEST_KV = 1200
# These values of base_kv must be volts, as no radial feeder runs at 380 or 400 kV. 110 to 230 may be volts or kV.
_LOW_VOLTAGE_LEVELS_V = (208, 240, 380, 400, 410, 415, 416, 420, 433, 440, 460, 480, 600, 660, 690, 1000)


@dataclass(frozen=True)
class GridSettings:
    """The keys of `[grid]` that say how to read a source. `key_prefix` goes before a key's name in messages."""

    base_kv: float | None = None
    slack_bus: str | None = None
    base_mva: float | None = None
    background: bool = True
    open_branches: tuple[str, ...] = ()
    column_settings: ColumnSettings = ColumnSettings("branches")
    unbalanced: bool | None = None
    zero_sequence_ratio: float | None = None
    impedance_divisor: float = 1.0
    key_prefix: str = ""


def read_grid(
    source: Any,
    *,
    base_kv: float | None = None,
    slack_bus: str | None = None,
    background: bool = True,
    base_mva: float | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    open_branches: Sequence[str] = (),
    unbalanced: bool | None = None,
    zero_sequence_ratio: float | None = None,
) -> Feeder:
    """Read a radial grid.

    Args:
        source: A file, a DataFrame of branches, a pandapower network or its name, `simbench:CODE`, or a bundled name.
        base_kv: Line-to-line voltage in kV, for a branch table.
        slack_bus: The name of the bus held at 1 p.u., for a branch table.
        background: False drops the grid's own loads and generators.
        base_mva: The power base in MVA, for a branch table in per unit.
        columns: New headings by old, or all headings in order, for a branch table.
        open_branches: Names of branches to leave out, so that a loop is opened.
        unbalanced: Whether clearings are checked on three phases. By default they are for an OpenDSS file alone.
        zero_sequence_ratio: For that check: the zero-sequence impedance of lines that state none, over their own.

    Returns:
        A feeder with limits of 0.93 to 1.07 p.u. and no reactive support; `with_limits` changes them.

    Example:
        >>> len(vs.read_grid("lv-street").with_limits(q_support_kvar=5).buses)
        20
    """
    if isinstance(source, str | Path) and not is_grid_name(str(source)):
        source = read_grid_file(Path(source))
    elif isinstance(source, pd.DataFrame):
        source = dataframe_to_file("the branch table", source)
    column_settings = ColumnSettings.from_scenario("branches", columns)
    if zero_sequence_ratio is not None and not 0 < zero_sequence_ratio < np.inf:
        raise InputError(f"zero_sequence_ratio is {zero_sequence_ratio!r}. It must be above 0.")
    settings = GridSettings(
        base_kv, slack_bus, base_mva, background, tuple(open_branches), column_settings, unbalanced, zero_sequence_ratio
    )
    return Feeder.from_network(read_network(source, settings))


def read_grid_file(path: Path) -> InputFile:
    """Read a grid file. For an OpenDSS script, also parse it and read all the files that it refers to."""
    file = read_file(path)
    return read_script(file) if file.suffix not in _UNSUPPORTED_FORMATS and is_script(file) else file


def is_grid_name(source: str) -> bool:
    """Return whether the source is the name of a bundled, SimBench or pandapower grid, and not the path of a file."""
    return source in BUNDLED_GRIDS or source.startswith(("simbench:", "pandapower:")) or source.isidentifier()


def read_network(source: Any, settings: GridSettings) -> Network:
    """Read a source into a `Network`, which includes its three-phase circuit if clearings are checked on phases."""
    network = _with_impedances_divided(_read_source(source, settings), settings)
    network = replace(
        network, has_asymmetric_units=any(connected_phases(unit.phase) != "abc" for unit in network.units)
    )
    ratio, prefix = settings.zero_sequence_ratio, settings.key_prefix
    if settings.unbalanced and network.circuit is None:
        return with_sequence_circuit(network, ratio, prefix)
    notes = list(network.notes)
    if ratio is not None:
        cause = "an OpenDSS file has its own impedances" if network.circuit else f"{prefix}unbalanced is not true"
        notes.append(Assumption(f"{prefix}zero_sequence_ratio is not used, as {cause}."))
    circuit = None if settings.unbalanced is False else network.circuit
    if circuit is None and network.has_phase_data:
        notes.append(
            f"{network.source} has phases of its own. This run is balanced and evens them out, which understates "
            f"voltage rise, currents and loss. Loads draw constant power. unbalanced = true checks each phase."
        )
    return replace(network, circuit=circuit, notes=tuple(notes))


def _with_impedances_divided(network: Network, settings: GridSettings) -> Network:
    if (divisor := settings.impedance_divisor) == 1:
        return network
    if network.pandapower_net is not None or network.circuit:
        raise InputError(
            f"{settings.key_prefix}impedance_divisor: the AC check runs on your own "
            f"{'OpenDSS circuit' if network.circuit else 'pandapower network'}. Scale the impedances there, and "
            "remove this key."
        )
    return replace(network, branches=tuple(branch.with_impedance_divided(divisor) for branch in network.branches))


def _read_source(source: Any, settings: GridSettings) -> Network:
    base_kv, slack_bus, base_mva, prefix = settings.base_kv, settings.slack_bus, settings.base_mva, settings.key_prefix
    background, to_open, columns = settings.background, settings.open_branches, settings.column_settings
    if isinstance(source, InputFile) and source.suffix in _UNSUPPORTED_FORMATS:
        raise InputError(
            f"{source.name} is {_UNSUPPORTED_FORMATS[source.suffix]}, which is not read. Convert it to a pandapower "
            ".json or a MATPOWER .m file, or export its branches as a table."
        )
    if isinstance(source, InputFile) and not _is_complete_grid(source):
        if base_kv is None or slack_bus is None or not 0 < base_kv < np.inf:
            raise InputError(
                f"{prefix}base_kv and slack_bus are needed to read the branch table {source.name}. Give both."
            )
        if base_kv > _HIGHEST_KV or base_kv in _LOW_VOLTAGE_LEVELS_V:
            raise InputError(f"{prefix}base_kv: {base_kv:g} can only be volts. Give it in kV: {base_kv / 1000:g}.")
        args = (base_kv, str(slack_bus), base_mva, background, to_open, columns, prefix, bool(settings.unbalanced))
        return network_from_table(source, BranchTableSettings(*args))
    if (base_kv, slack_bus, base_mva) != (None, None, None):
        raise InputError(
            f"{prefix}base_kv, base_mva and slack_bus are for branch tables; this grid has its own. Remove them."
        )
    if columns.heading_meanings or columns.ordered_names:
        raise InputError("columns.branches is for branch tables, but this grid is not one. Remove it.")
    return _read_complete_grid(source, background, to_open)


def _read_complete_grid(source: Any, background: bool, open_branches: Sequence[str]) -> Network:
    """Read a source that states its own base voltages and slack bus, unlike a user's branch table."""
    if isinstance(source, DssScript):
        return network_from_opendss(source, background, open_branches)
    if isinstance(source, InputFile):
        if source.suffix in (".m", ".mat"):
            return network_from_matpower(source, background, open_branches)
        return _convert_pandapower(lambda: _load_pandapower(source), source.name, background, open_branches)
    if not isinstance(source, str | Path):
        return _convert_pandapower(lambda: source, "the pandapower network", background, open_branches)
    if (name := str(source)) in BUNDLED_GRIDS:
        return _read_bundled(name, open_branches)
    return _convert_pandapower(lambda: _library_net(name), name, background, open_branches)


def import_simbench() -> Any:
    """Return the optional `simbench` package, or raise an `InputError` that says how to install it."""
    try:
        import simbench
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "simbench":
            raise InputError("SimBench is not installed. Install it with: pip install simbench") from None
        raise InputError(
            f"SimBench is installed, but does not load ({error}). Upgrade it with: pip install --upgrade simbench"
        ) from None
    return simbench


def _is_complete_grid(file: InputFile) -> bool:
    if file.suffix == ".xlsx" and file.sheet is None:
        return {"bus", "dtypes"} <= set(sheet_names(file))
    return file.suffix in (".m", ".mat", ".json") or isinstance(file, DssScript)


@contextmanager
def _silence_pandapower() -> Iterator[None]:
    """Silence pandapower's loaders, which run power flows of their own and log advice on numba."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _convert_pandapower(load: Callable[[], Any], name: str, background: bool, open_branches: Sequence[str]) -> Network:
    try:
        with _silence_pandapower():
            return network_from_pandapower(load(), name, background, open_branches)
    except InputError:
        raise
    except Exception as error:  # pandapower has no error type of its own for a malformed network
        raise InputError(
            f"{name} is not a readable pandapower network ({type(error).__name__}: {str(error)[:200]}). "
            "Save it again with pandapower's to_json."
        ) from error


def _load_pandapower(file: InputFile) -> Any:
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
        return _simbench_net(code)
    import pandapower.networks as library

    constructors = {
        key: constructor
        for key, constructor in inspect.getmembers(library, inspect.isfunction)
        if constructor.__module__.startswith("pandapower.networks") and not key.startswith("_")
    }
    if (key := name.removeprefix("pandapower:")) not in constructors:
        raise InputError(
            f"{name!r} is not a bundled grid or a network in pandapower.networks, and a file needs its extension. "
            f"{suggest(key, [*BUNDLED_GRIDS, *constructors])}"
        )
    with _fixed_random_seed():
        return constructors[key]()


@lru_cache(maxsize=2)  # it takes seconds to extract even a small grid
def _simbench_net(code: str) -> Any:
    net = import_simbench().get_simbench_net(code)
    # SimBench's converter leaves this column empty, and pandapower would then ignore the tap positions.
    net.trafo["tap_changer_type"] = net.trafo.tap_changer_type.fillna("Ratio")
    return net


@contextmanager
def _fixed_random_seed() -> Iterator[None]:
    """Seed Python's global generator temporarily, as pandapower's Kerber networks draw their cable types from it."""
    state = random.getstate()
    random.seed(0)
    try:
        yield
    finally:
        random.setstate(state)


def _read_bundled(name: str, open_branches: Sequence[str]) -> Network:
    network = network_from_table(
        read_file(_DATA / f"{name}.csv"), BranchTableSettings(*BUNDLED_GRIDS[name], open_branches=tuple(open_branches))
    )
    columns = [ColumnSpec("bus", text=True), ColumnSpec("x"), ColumnSpec("y")]
    table = read_table(read_file(_DATA / f"{name}-buses.csv"), columns, MAX_BUSES)
    order = np.argsort(table.look_up("bus", Identifiers(network.buses, "bus")))
    return replace(
        network, source=name, table_summary=None, xy=np.column_stack([table.numbers["x"], table.numbers["y"]])[order]
    )
