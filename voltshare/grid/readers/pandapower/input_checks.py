"""Check that the elements, ratings and power-flow options of a pandapower network can be modelled."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from voltshare.errors import listing
from voltshare.grid.network import UNIT_TABLES
from voltshare.notes import Assumption

BACKGROUND_TABLES = ("load", "sgen", "storage", "gen", "motor", "asymmetric_load", "asymmetric_sgen")
_MODELLED_TABLES = ("bus", "ext_grid", "line", "trafo", "impedance", "shunt", "ward", "gen", *UNIT_TABLES)
# Power-flow options that change pandapower's result. The conversion follows these, and the AC check keeps them.
SUPPORTED_OPTIONS = (
    *("trafo_model", "switch_rx_ratio", "enforce_p_lims", "enforce_q_lims"),
    *("neglect_open_switch_branches", "voltage_depend_loads"),
)
# These change the result too, but only their default values can be modelled.
_REQUIRED_DEFAULTS = {
    **dict.fromkeys(("consider_line_temperature", "tdpf", "distributed_slack"), False),
    "trafo_loading": "current",
    "ac": True,
    "mode": "pf",
}
# These only tune pandapower's solver, or concern features that raise an error anyway.
_IGNORED_OPTIONS = (
    *("algorithm", "calculate_voltage_angles", "check_connectivity", "copy_constraints_to_ppc", "delta", "delta_q"),
    *("init", "init_results", "init_va_degree", "init_vm_pu", "lightsim2grid", "max_iteration", "numba"),
    *("only_v_results", "permc_spec", "recycle", "run_control", "tdpf_delay_s", "tdpf_update_r_theta"),
    *("tolerance_mva", "trafo3w_losses", "use_umfpack", "v_debug"),
)


def label(table: str, row: Any) -> str:
    """Return an element's name for messages and results: its table, its index, and its own name if it has one."""
    name = getattr(row, "name", None)
    return f"{table} {row.Index}" + (f" {name!r}" if isinstance(name, str) and name else "")


def get_float(row: Any, column: str, default: float = 0.0) -> float:
    """Return a row's value in a column as a float, or `default` if the column is missing or the cell is blank."""
    value = getattr(row, column, None)
    return default if value is None or pd.isna(value) else float(value)


def in_service_rows(net: Any, table: str) -> Any:
    """Return the rows of a table that are in service. If the table has a `bus` column, that bus must be so too."""
    frame = net[table][net[table].in_service.astype(bool)]
    return frame[frame.bus.isin(net.bus.index[net.bus.in_service.astype(bool)])] if "bus" in frame else frame


def find_input_errors(net: Any) -> Iterator[str]:
    """Yield an error message for everything in service that is invalid, or that the branch-flow model cannot hold."""
    yield from _unknown_elements_and_buses(net)
    yield from _voltage_dependence(net)
    yield from _unread_characteristics(net)
    yield from _unsupported_options(net)
    yield from _impossible_ratings(net)


def _unknown_elements_and_buses(net: Any) -> Iterator[str]:
    for table, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or table.startswith(("res_", "_")):
            continue
        if "in_service" in frame and table not in _MODELLED_TABLES:
            for row in in_service_rows(net, table).itertuples():
                yield f"{label(table, row)} cannot be modelled. Replace it, or set in_service to False."
        elif table in (*_MODELLED_TABLES, "switch"):
            for column in frame.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]):
                for row in frame[~frame[column].isin(net.bus.index)].itertuples():
                    yield f"{label(table, row)}, {column}: there is no bus {getattr(row, column)}. Correct it."


def _voltage_dependence(net: Any) -> Iterator[str]:
    for row in in_service_rows(net, "gen").itertuples():
        if not row.slack:
            yield f"{label('gen', row)} controls its voltage, which cannot be modelled. Replace it with an sgen."
    if net.user_pf_options.get("voltage_depend_loads", True):
        loads = in_service_rows(net, "load")
        for row in loads[(loads.filter(like="const_").fillna(0) != 0).any(axis=1)].itertuples():
            yield f"{label('load', row)} depends on voltage, which cannot be modelled. Set its const_* shares to 0."


def _unread_characteristics(net: Any) -> Iterator[str]:
    for table, column in (("trafo", "tap_dependency_table"), ("shunt", "step_dependency_table")):
        for row in in_service_rows(net, table).itertuples():
            if get_float(row, column):
                yield f"{label(table, row)} uses a characteristic table, which is not read. Enter its values directly."
    for row in in_service_rows(net, "impedance").itertuples():
        if (row.rft_pu, row.xft_pu) != (row.rtf_pu, row.xtf_pu):
            yield f"{label('impedance', row)} differs by direction, which cannot be modelled. Make it symmetric."


def _unsupported_options(net: Any) -> Iterator[str]:
    for option, default in _REQUIRED_DEFAULTS.items():
        if net.user_pf_options.get(option) not in (None, default):
            yield f"the power-flow option {option!r} cannot be modelled. Remove it from user_pf_options."
    if net.user_pf_options.get("enforce_q_lims"):
        for row in in_service_rows(net, "sgen").itertuples():
            if get_float(row, "reactive_capability_curve"):
                yield f"{label('sgen', row)}: enforce_q_lims with a capability curve is not read. Give fixed limits."


def _impossible_ratings(net: Any) -> Iterator[str]:
    rated = {
        "line": in_service_rows(net, "line"),
        "trafo": in_service_rows(net, "trafo"),
        "switch": net.switch[net.switch.et == "b"],
    }
    for table, rows in rated.items():
        for column in rows.columns.intersection(["max_i_ka", "df", "in_ka", "parallel"]):
            fix = "Give its rating, or NaN for no limit" if column.endswith("_ka") else "Give a value above 0"
            for row in rows[rows[column] <= 0].itertuples():
                yield f"{label(table, row)}, {column}: is {getattr(row, column):g}, so it could carry nothing. {fix}."


def ignored_setting_notes(net: Any) -> Iterator[str]:
    """Yield notes on settings that the network states but pandapower ignores: unknown options and incomplete taps."""
    known = (*SUPPORTED_OPTIONS, *_REQUIRED_DEFAULTS, *_IGNORED_OPTIONS)
    if unknown := [repr(option) for option in net.user_pf_options if option not in known]:
        yield Assumption(
            f"the power-flow options {listing(unknown)} are not known to pandapower's runpp, and have no effect."
        )
    ignored = [
        label("trafo", row)
        for row in in_service_rows(net, "trafo").itertuples()
        for tap in ("tap", "tap2")
        if get_float(row, f"{tap}_pos", get_float(row, f"{tap}_neutral")) != get_float(row, f"{tap}_neutral")
        and (
            str(getattr(row, f"{tap}_changer_type", "")) not in ("Ratio", "Symmetrical", "Ideal")
            or str(getattr(row, f"{tap}_side", "")) not in ("hv", "lv")
            or pd.isna(getattr(row, f"{tap}_neutral", None))
        )
    ]
    if ignored:
        yield (
            f"the tap of {listing(ignored, 4)} is off neutral, but pandapower ignores it, and so do we. For it to "
            "count, give tap_side and tap_neutral, and set tap_changer_type to 'Ratio'."
        )
