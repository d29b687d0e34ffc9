"""Read the zero- and negative-sequence impedances of a pandapower network, by the models in its documentation."""

import re
from typing import Any

import numpy as np

from voltshare.grid.network import ZeroSequence, base_ohm
from voltshare.grid.readers.pandapower.input_checks import get_float, in_service_rows

_VOLTAGE_FACTOR = 1.1  # the c of IEC 60909, which `runpp_3ph` applies to an external grid
_ASSUMED_MAG0_PERCENT = 100.0  # what pandapower suggests where the column is missing
_ASSUMPTIONS = {
    "vk0_percent": "no vk0_percent is given for {}, so vk_percent is taken for the zero sequence too.",
    "vkr0_percent": "no vkr0_percent is given for {}, so vkr_percent is taken for the zero sequence too.",
    "si0_hv_partial": "no si0_hv_partial is given for {}, so each winding has half of the zero-sequence leakage.",
    "mag0_percent": (
        "no mag0_percent is given for {}. Without a delta winding, the neutral's current depends on it, and 100 is "
        "assumed. A real core may have several times that, which raises the unbalance. Give the value."
    ),
}


def line_zero_sequence(row: Any, base_kv: float, f_hz: float) -> ZeroSequence | None:
    """Return a line's zero-sequence pi section, or None if the line states no zero-sequence impedance."""
    per_km = complex(get_float(row, "r0_ohm_per_km", np.nan), get_float(row, "x0_ohm_per_km", np.nan))
    if not (per_km.real >= 0 and abs(per_km) > 0):  # pandapower's own converters write 0 for "not given"
        return None
    siemens = complex(get_float(row, "g0_us_per_km") * 1e-6, 2 * np.pi * f_hz * get_float(row, "c0_nf_per_km") * 1e-9)
    half_shunt = siemens * row.length_km * row.parallel * base_ohm(base_kv) / 2
    return ZeroSequence(per_km * row.length_km / row.parallel / base_ohm(base_kv), half_shunt, half_shunt)


def trafo_zero_sequence(row: Any, z_per_percent: float, hv_kv: float, lv_kv: float) -> ZeroSequence | None:
    """Return a transformer's zero-sequence pi section, or None if it states no known vector group.

    The model is a T of two leakage impedances and the magnetising branch. A delta winding shorts its leg, and an
    unearthed star point leaves it open. `z_per_percent` is the impedance of a short-circuit voltage of 1%, and `hv_kv`
    and `lv_kv` are the base voltages of the two buses.
    """
    group = re.fullmatch(r"(d|yn?|zn?)(d|yn?|zn?)\d*", str(getattr(row, "vector_group", "")).strip().lower())
    if not group:
        return None
    vk, vkr = get_float(row, "vk0_percent") or row.vk_percent, get_float(row, "vkr0_percent") or row.vkr_percent
    leakage, hv_share = (
        z_per_percent * complex(vkr, np.sqrt(max(vk**2 - vkr**2, 0))),
        get_float(row, "si0_hv_partial", 0.5),
    )
    direction = complex(get_float(row, "mag0_rx"), 1)
    # An earthed star that faces an unearthed winding has no path for the neutral's current but the core.
    relies_on_core = group.groups().count("yn") == 1 and "d" not in group.groups()
    mag0_percent = get_float(row, "mag0_percent") or (_ASSUMED_MAG0_PERCENT if relies_on_core else np.inf)
    core_admittance = abs(direction) / direction / (abs(leakage) * mag0_percent / 100)
    assumptions = _assumptions(row, relies_on_core) if "n" in group[0] else ()

    earthing = 3 * complex(get_float(row, "rn_ohm"), get_float(row, "xn_ohm"))
    earthed_hv, earthed_lv = (winding.endswith("n") for winding in group.groups())
    hv_leg = hv_share * leakage + (earthing / base_ohm(hv_kv) if earthed_hv else 0)
    lv_leg = (1 - hv_share) * leakage + (0 if earthed_hv else earthing / base_ohm(lv_kv))
    if group.groups() == ("yn", "yn"):
        series = hv_leg + lv_leg + hv_leg * lv_leg * core_admittance  # the star-delta transform
        shunts = lv_leg * core_admittance / series, hv_leg * core_admittance / series
        return ZeroSequence(series, *shunts, assumptions=assumptions)
    hv_shunt = _earth_admittance(group[1], group[2], hv_leg, lv_leg, core_admittance)
    lv_shunt = _earth_admittance(group[2], group[1], lv_leg, hv_leg, core_admittance)
    return ZeroSequence(None, hv_shunt, lv_shunt, (bool(hv_shunt), bool(lv_shunt)), assumptions)


def _assumptions(row: Any, relies_on_core: bool) -> tuple[str, ...]:
    """Return a sentence for each zero-sequence value that an earthed transformer needs and does not state."""
    is_missing = {name: not get_float(row, name) for name in ("vk0_percent", "vkr0_percent", "mag0_percent")}
    is_missing["vkr0_percent"] &= row.vkr_percent > 0
    is_missing["mag0_percent"] &= relies_on_core
    has_core = relies_on_core or get_float(row, "mag0_percent") > 0
    is_missing["si0_hv_partial"] = has_core and np.isnan(get_float(row, "si0_hv_partial", np.nan))
    return tuple(sentence for name, sentence in _ASSUMPTIONS.items() if is_missing[name])


def _earth_admittance(winding: str, other: str, leg: complex, other_leg: complex, core_admittance: complex) -> complex:
    """Return the zero-sequence admittance to earth, as seen from the side of `winding`."""
    if winding == "zn":  # a zigzag winding balances its own zero-sequence currents
        return 1 / (leg + other_leg)
    if winding != "yn":
        return 0j
    if other == "d":
        return 1 / (leg + other_leg / (1 + other_leg * core_admittance))
    return core_admittance / (1 + leg * core_admittance)


def slack_impedances(net: Any) -> dict[int, tuple[complex, complex]]:
    """Return the zero- and negative-sequence impedance by bus, of each ext_grid with a short-circuit power."""
    impedances = {}
    for row in in_service_rows(net, "ext_grid").itertuples():
        if 0 < (kva := 1000 * get_float(row, "s_sc_max_mva")) < np.inf:
            rx = get_float(row, "rx_max")
            reactance = _VOLTAGE_FACTOR / kva / np.hypot(rx, 1)
            zero = reactance * (get_float(row, "x0x_max") or 1.0) * complex(get_float(row, "r0x0_max", rx), 1)
            impedances[row.bus] = zero, reactance * complex(rx, 1)
    return impedances
