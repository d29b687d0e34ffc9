"""Read the zero-sequence data and the power on each phase directly from a pandapower network, for the check on phases.

Like `source_data.py`, this file repeats the readers' work on purpose, and shares no code with them. Impedances are per
unit on a 1 kVA base.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voltshare.grid.network import Branch, Network
from voltshare.grid.validation.source_data import set_point

_ASSUMED_MAG0_PERCENT = 100.0
_DELTA = ("ab", "bc", "ca")


class ZeroSequenceT(NamedTuple):
    """A branch in the zero sequence: two legs in series, and admittances to earth at its ends and between the legs."""

    from_leg: complex | None  # None where zero-sequence current cannot pass
    to_leg: complex | None
    from_shunt: complex = 0j
    middle_shunt: complex = 0j
    to_shunt: complex = 0j


def zero_sequence(network: Network, branch: Branch) -> ZeroSequenceT:
    """Return a branch's zero sequence as its source states it, or else as docs/concepts/three-phases.md assumes it."""
    if stated := _stated_zero_sequence(network, branch):
        return stated
    if branch.impedance and network.is_transformer(branch):
        is_step_up = network.base_kv[branch.from_bus] < network.base_kv[branch.to_bus]
        return ZeroSequenceT(None, None, **{"from_shunt" if is_step_up else "to_shunt": 1 / branch.impedance})
    return _as_line((network.zero_sequence_ratio or 1.0) * branch.impedance, branch.from_shunt, branch.to_shunt)


def _stated_zero_sequence(network: Network, branch: Branch) -> ZeroSequenceT | None:
    if branch.element is None:  # a branch table is checked on its data as they were read
        zero = branch.zero_sequence
        return _as_line(zero.impedance, zero.from_shunt, zero.to_shunt) if zero and zero.impedance else None
    net, (table, index) = network.pandapower_net, branch.element
    row = net[table].loc[index]
    if table == "line":
        return _line(net, row)
    if table == "trafo":
        return _transformer(net, row)
    if table == "switch":
        return _as_line(branch.impedance)
    impedance = complex(_number(row, "rft0_pu"), _number(row, "xft0_pu")) / (1000 * row.sn_mva)
    return _as_line(impedance) if impedance else None


def _as_line(impedance: complex, from_shunt: complex = 0j, to_shunt: complex = 0j) -> ZeroSequenceT:
    return ZeroSequenceT(impedance / 2, impedance / 2, from_shunt, 0j, to_shunt)


def _number(row: Any, column: str, default: float = 0.0) -> float:
    return default if pd.isna(value := row.get(column)) else float(value)


def _base_ohm(net: Any, bus: int) -> float:
    return 1000 * net.bus.vn_kv[bus] ** 2


def _line(net: Any, row: Any) -> ZeroSequenceT | None:
    r0, x0 = _number(row, "r0_ohm_per_km", np.nan), _number(row, "x0_ohm_per_km", np.nan)
    if not (r0 >= 0 and np.hypot(r0, x0) > 0):
        return None
    ohm = complex(r0, x0) * row.length_km / row.parallel
    microsiemens_per_km = complex(_number(row, "g0_us_per_km"), 2e-3 * np.pi * net.f_hz * _number(row, "c0_nf_per_km"))
    half_shunt = 0.5e-6 * microsiemens_per_km * row.length_km * row.parallel * _base_ohm(net, row.from_bus)
    return _as_line(ohm / _base_ohm(net, row.from_bus), half_shunt, half_shunt)


def _transformer(net: Any, row: Any) -> ZeroSequenceT | None:
    """Return the T of a transformer. An earthed star joins its leg to its bus, and a delta joins its leg to earth."""
    windings = re.fullmatch(r"(d|yn?|zn?)(d|yn?|zn?)\d*", str(row.get("vector_group")).strip().lower())
    if windings is None:
        return None
    hv, lv = windings.groups()
    vk, vkr = _number(row, "vk0_percent") or row.vk_percent, _number(row, "vkr0_percent") or row.vkr_percent
    rated_ohm = _lv_winding_kv(row) ** 2 / (row.sn_mva * row.parallel)
    leakage = complex(vkr, max(vk**2 - vkr**2, 0) ** 0.5) / 100 * rated_ohm / _base_ohm(net, row.lv_bus)
    hv_leg = _number(row, "si0_hv_partial", 0.5) * leakage
    lv_leg = leakage - hv_leg
    earthing_ohm = 3 * complex(_number(row, "rn_ohm"), _number(row, "xn_ohm"))
    if hv.endswith("n"):
        hv_leg += earthing_ohm / _base_ohm(net, row.hv_bus)
    else:
        lv_leg += earthing_ohm / _base_ohm(net, row.lv_bus)

    relies_on_core = "yn" in (hv, lv) and {hv, lv} != {"yn"} and "d" not in (hv, lv)
    mag0_percent = _number(row, "mag0_percent") or (_ASSUMED_MAG0_PERCENT if relies_on_core else np.inf)
    core = 100 / (mag0_percent * abs(leakage)) * np.exp(-1j * np.arctan2(1, _number(row, "mag0_rx")))
    deltas = sum(1 / (leg or 1e-6 * leakage) for leg, winding in ((hv_leg, hv), (lv_leg, lv)) if winding == "d")
    hv_zigzag, lv_zigzag = ((winding == "zn") / (hv_leg + lv_leg) for winding in (hv, lv))
    return ZeroSequenceT(
        hv_leg if hv == "yn" else None, lv_leg if lv == "yn" else None, hv_zigzag, core + deltas, lv_zigzag
    )


def _lv_winding_kv(row: Any) -> float:
    """Return the rated voltage of a transformer's LV winding, at the position of any tap changer on that side."""
    kv = row.vn_lv_kv
    for tap in ("tap", "tap2"):
        if str(row.get(f"{tap}_side")) == "lv" and str(row.get(f"{tap}_changer_type")) in ("Ratio", "Symmetrical"):
            steps = np.nan_to_num(_number(row, f"{tap}_pos", np.nan) - _number(row, f"{tap}_neutral", np.nan))
            turn = np.exp(1j * np.radians(_number(row, f"{tap}_step_degree")))
            kv *= abs(1 + steps * _number(row, f"{tap}_step_percent") / 100 * turn)
    return kv


def upstream_impedances(network: Network, bus: int) -> tuple[complex, complex]:
    """Return the zero- and negative-sequence impedance behind a slack bus. They are 0 if the source gives none."""
    if (net := network.pandapower_net) is None:
        return 0j, 0j
    grids = net.ext_grid[net.ext_grid.in_service.astype(bool)]
    for _, row in grids[grids.bus == np.asarray(network.pandapower_bus)[bus]][::-1].iterrows():
        if 0 < (mva := _number(row, "s_sc_max_mva")) < np.inf:
            rx = _number(row, "rx_max")
            negative = 1.1 / (1000 * mva) * np.exp(1j * np.arctan2(1, rx))  # 1.1 is the voltage factor of IEC 60909
            zero_reactance = (_number(row, "x0x_max") or 1.0) * negative.imag
            return zero_reactance * complex(_number(row, "r0x0_max", rx), 1), negative
    return 0j, 0j


def stated_injections(network: Network) -> Iterator[tuple[int, str, complex]]:
    """Yield the bus, the wiring and the injection in kVA of each unit of a pandapower source, or of each phase."""
    net, position = network.pandapower_net, {bus: at for at, bus in enumerate(np.asarray(network.pandapower_bus))}

    def in_service(table: str) -> Any:
        return net[table][net[table].in_service.astype(bool) & net[table].bus.isin(position)]

    for table, sign in (("load", -1000), ("storage", -1000), ("sgen", 1000)):
        rows = in_service(table)
        mva = (set_point(net, table, rows, "p_mw") + 1j * set_point(net, table, rows, "q_mvar")) * rows.scaling
        for bus, connection, power in zip(rows.bus, rows.type, mva, strict=True):
            yield position[bus], "+".join(_DELTA) if str(connection) == "delta" else "", sign * power
    for row in in_service("ward").itertuples():
        yield position[row.bus], "", -1000 * complex(row.ps_mw, row.qs_mvar)
    for table, sign in (("asymmetric_load", -1000), ("asymmetric_sgen", 1000)):
        for _, row in in_service(table).iterrows():
            for phase, pair in zip("abc", _DELTA, strict=True):
                power = complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) * row.scaling
                yield position[row.bus], pair if str(row.type) == "delta" else phase, sign * power
