"""The units that a heading may state, by quantity.

A general units library does not fit: headings ignore case (`mw`, `MOHM`), name currencies, and mean different things
by quantity, such as kWh in an interval for a power. Spellings here are in lower case with `per` for a slash.
"""

import re
from typing import NamedTuple


class Unit(NamedTuple):
    """`scale` converts to our unit. A `basis` names a further step that only the table's reader can take."""

    scale: float = 1.0
    basis: str = ""  # "per_km", "per_unit", "energy", "apparent", "farad", "shape", "utc" or "open"


OPEN = Unit(basis="open")
_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3}
_KM = {"km": 1.0, "m": 1e-3, "ft": 3.048e-4, "kft": 0.3048, "1000ft": 0.3048, "mi": 1.609344}
_KM |= {"mile": _KM["mi"], "miles": _KM["mi"], "feet": _KM["ft"], "meter": 1e-3, "meters": 1e-3, "metres": 1e-3}
_CENTS = "ct|cts|c|cent|cents|eurct|eurocent|p|pence|rp|ore"
_CURRENCIES = "eur|euro|usd|gbp|chf|aud|cad|nzd|dkk|nok|sek|pln|czk|cny|rmb|yuan|inr|jpy|brl|zar|money|currency"


def _metric(*names: str, basis: str = "") -> dict[str, Unit]:
    return {prefix + name: Unit(scale, basis) for prefix, scale in _PREFIXES.items() for name in names}


def _also_per_length(units: dict[str, Unit]) -> dict[str, Unit]:
    return units | {
        name + per + length: Unit(unit.scale / km, f"{unit.basis} per_km".strip())
        for name, unit in units.items()
        for length, km in _KM.items()
        for per in ("per", "")
    }


_PER_UNIT = {"pu": Unit(1, "per_unit"), "perunit": Unit(1, "per_unit")}
_POWER = _metric("w", "watt", "watts") | {"kwp": Unit(), "wp": Unit(1e-3), "mwp": Unit(1e3)}
_OHMS = {prefix + name: Unit(1e-3 if prefix else 1) for prefix in ("", "m", "milli") for name in ("ohm", "ohms")}
_SIEMENS = {"s": Unit(), "ms": Unit(1e-3), "us": Unit(1e-6), "nf": Unit(1e-9, "farad"), "uf": Unit(1e-6, "farad")}
_AMPERES = dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit()) | {"ka": Unit(1e3)}
_SHARES = dict.fromkeys(("pu", "perunit", "factor", "share", "fraction"), Unit()) | {"percent": Unit(0.01)}
QUANTITIES: dict[str, dict[str, Unit]] = {
    "": {},
    "power": _POWER | _PER_UNIT,
    "plain power": _POWER,
    "metered power": _POWER | _metric("wh", basis="energy"),
    "reactive power": _metric("var", "vars") | _PER_UNIT,
    "plain reactive power": _metric("var", "vars"),
    "energy": _metric("wh"),
    "impedance": _also_per_length(_OHMS) | _PER_UNIT,
    "susceptance": _also_per_length(_SIEMENS) | _PER_UNIT,
    "rating": _AMPERES | _metric("va", basis="apparent"),
    "voltage": {"kv": Unit(), "v": Unit(1e-3)},
    "length": {name: Unit(km) for name, km in _KM.items()},
    "share": _SHARES,
    "profile": _SHARES | {"shape": Unit(1, "shape")},
    "price": {"per" + name: Unit(1 / unit.scale) for name, unit in _metric("wh").items()},
    "time": dict.fromkeys(("utc", "gmt", "z"), Unit(basis="utc"))
    | dict.fromkeys(("local", "localtime", "hhmm", "hhmmss", "iso", "iso8601"), Unit())
    | {name: Unit(seconds, "count") for name, seconds in {"h": 3600, "hours": 3600, "min": 60, "s": 1}.items()},
}
EXAMPLES = {
    **dict.fromkeys(("power", "plain power"), "kW or MW"),
    **dict.fromkeys(("reactive power", "plain reactive power"), "kvar or Mvar"),
    "metered power": "kW, W, MW, or kWh in an interval",
    "energy": "kWh or MWh",
    "voltage": "kV or V",
    "length": "m, km, ft or mi",
    "impedance": "ohm, mohm, ohm/km or pu",
    "susceptance": "uS, uS/km, nF/km or pu",
    "rating": "A, kA or MVA",
    "share": "pu or %",
    "profile": "pu or %, as it is a factor on each prosumer's kW; or shape, which divides it by its peak",
    "price": "per kWh, ct/kWh or EUR/MWh",
    "time": "UTC, or none",
    "": "none",
}


def find_unit(quantity: str, spelling: str) -> Unit | None:
    if quantity == "price" and (money := re.fullmatch(rf"(?:({_CENTS})|{_CURRENCIES})(?:per)?([km]?wh)", spelling)):
        return Unit(QUANTITIES["price"]["per" + money[2]].scale * (0.01 if money[1] else 1))
    return QUANTITIES[quantity].get(spelling)


def is_electrical(spelling: str) -> bool:
    """Whether it is a unit of something that a clearing could depend on. One letter is too little to go by."""
    kinds = ("plain power", "plain reactive power", "impedance", "susceptance", "rating", "price")
    return len(spelling) > 1 and spelling != "ms" and any(find_unit(kind, spelling) for kind in kinds)
