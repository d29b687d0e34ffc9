"""Recognise the units in headings and titles, and give their conversion factors, by quantity.

A general units library does not fit: headings ignore case (`mw`, `MOHM`), name currencies, and mean different things by
quantity, such as kWh in an interval for a power. Spellings here are in lower case with `per` for a slash.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from voltshare.tables.vocabulary import UNKNOWN, compact_key, split_tokens, token_meanings, word_list


class Unit(NamedTuple):
    """A conversion to voltshare's unit: multiply by `scale`. A `basis` names a further step for the table's reader."""

    scale: float = 1.0
    basis: str = ""  # "per_km", "per_unit", "energy", "apparent", "farad", "shape" or "open"


UNKNOWN_UNIT = Unit(basis="open")
_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3}
_KM = {"km": 1.0, "m": 1e-3, "ft": 3.048e-4, "kft": 0.3048, "1000ft": 0.3048, "mi": 1.609344}
_KM |= {"mile": _KM["mi"], "miles": _KM["mi"], "feet": _KM["ft"], "meter": 1e-3, "meters": 1e-3, "metres": 1e-3}
_CENTS, _CURRENCIES = "|".join(word_list("cent")), "|".join(word_list("currency"))


def _prefixed(*names: str, basis: str = "") -> dict[str, Unit]:
    return {prefix + name: Unit(scale, basis) for prefix, scale in _PREFIXES.items() for name in names}


def _also_per_length(units: dict[str, Unit]) -> dict[str, Unit]:
    return units | {
        name + per + length: Unit(unit.scale / km, f"{unit.basis} per_km".strip())
        for name, unit in units.items()
        for length, km in _KM.items()
        for per in ("per", "")
    }


_PER_UNIT = {"pu": Unit(1, "per_unit"), "perunit": Unit(1, "per_unit")}
_POWER = _prefixed("w", "watt", "watts") | {"kwp": Unit(), "wp": Unit(1e-3), "mwp": Unit(1e3)}
_OHMS = {prefix + name: Unit(1e-3 if prefix else 1) for prefix in ("", "m", "milli") for name in ("ohm", "ohms")}
_SIEMENS = {"s": Unit(), "ms": Unit(1e-3), "us": Unit(1e-6), "nf": Unit(1e-9, "farad"), "uf": Unit(1e-6, "farad")}
_AMPERES = dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit()) | {"ka": Unit(1e3)}
_SHARES = dict.fromkeys(("pu", "perunit", "factor", "share", "fraction"), Unit()) | {"percent": Unit(0.01)}
QUANTITIES: dict[str, dict[str, Unit]] = {
    "": {},
    "power": _POWER | _PER_UNIT,
    "plain power": _POWER,
    "metered power": _POWER | _prefixed("wh", "watthours", basis="energy") | _prefixed("whperh"),
    "reactive power": _prefixed("var", "vars") | _PER_UNIT,
    "plain reactive power": _prefixed("var", "vars"),
    "energy": _prefixed("wh"),
    "impedance": _also_per_length(_OHMS) | _PER_UNIT,
    "susceptance": _also_per_length(_SIEMENS) | _PER_UNIT,
    "rating": _AMPERES | _prefixed("va", basis="apparent"),
    "voltage": {"kv": Unit(), "v": Unit(1e-3)},
    "length": {name: Unit(km) for name, km in _KM.items()},
    "irradiance": {"wperm2": Unit(), "wm2": Unit(), "kwperm2": Unit(1e3), "kwm2": Unit(1e3)},
    "temperature": dict.fromkeys(("c", "degc", "celsius"), Unit()),
    "speed": {"mpers": Unit(), "ms": Unit(), "kmperh": Unit(1 / 3.6), "kmh": Unit(1 / 3.6)},
    "angle": dict.fromkeys(("deg", "degree", "degrees"), Unit()),
    "share": _SHARES,
    "profile": _SHARES | {"shape": Unit(1, "shape")},
    "price": {"per" + name: Unit(1 / unit.scale) for name, unit in _prefixed("wh").items()},
}
# The units that error messages suggest.
USUAL_UNITS = {
    **dict.fromkeys(("power", "plain power"), ("kW", "MW", "W")),
    **dict.fromkeys(("reactive power", "plain reactive power"), ("kvar", "Mvar")),
    "metered power": ("kWh", "kW", "Wh", "W"),
    "energy": ("kWh", "MWh"),
    "voltage": ("kV", "V"),
    "length": ("m", "km", "ft", "mi"),
    "impedance": ("ohm", "mohm", "ohm/km", "pu"),
    "susceptance": ("uS", "uS/km", "nF/km", "pu"),
    "rating": ("A", "kA", "MVA"),
    "irradiance": ("W/m2", "kW/m2"),
    "temperature": ("degC",),
    "speed": ("m/s", "km/h"),
    "angle": ("deg",),
    "share": ("pu", "%"),
    "profile": ("pu", "%", "shape"),
    "price": ("per kWh", "ct/kWh", "per MWh"),
    "": (),
}
_LONGEST_UNIT = 4  # words
_PER_SOMETHING_ELSE = ("m", "m2", "kw", "kwp", "wp", "year", "a", "day", "d")


class UnitMatch(NamedTuple):
    """A unit that was found in a text. It spans the words from `first` up to, but not including, `stop`."""

    text: str
    unit: Unit
    first: int
    stop: int


def find_unit(quantity: str, spelling: str) -> Unit | None:
    """Return a quantity's unit by its compact spelling, such as `ohmperkm`, or None if it is unknown."""
    if quantity == "price" and (money := re.fullmatch(rf"(?:({_CENTS})|{_CURRENCIES})(?:per)?([km]?wh)r?", spelling)):
        return Unit(QUANTITIES["price"]["per" + money[2]].scale * (0.01 if money[1] else 1))
    return QUANTITIES[quantity].get(spelling)


def units_in(text: str, quantity: str) -> list[UnitMatch]:
    """Find every unit of a quantity that a heading or a title names."""
    parts, matches, start = split_tokens(text), [], 0
    bracketed = {compact_key(inner) for inner in re.findall(r"[(\[]([^()\[\]]*)", text)}
    while start < len(parts):
        match = _unit_starting_at(parts, start, quantity)
        # Most single letters are not units: RATE_A is not in amperes.
        is_unambiguous = match and (len(match.text) > 1 or match.text == "W" or match.text in bracketed)
        # In `xyz/kWh` the currency is unknown, and could be cents.
        lacks_currency = match and match.text.startswith("per ") and re.search(r"\w\s*/\s*[kM]?Wh", text, re.I)
        if match and is_unambiguous and not lacks_currency:
            matches.append(match)
        start = match.stop if match else start + 1
    return matches


def has_instrument_unit(heading: str) -> bool:
    """Return whether a heading's brackets hold the unit of something else that a meter measures, such as `(V)`."""
    return any(unit.lower() in word_list("instrument_units") for unit in re.findall(r"[(\[](\w+)[)\]]", heading))


def split_unit(cell: str, quantity: str) -> tuple[str, Unit | None]:
    """Split a cell such as `7.4 kW` into its number and its unit. Any other cell is returned whole, with None."""
    match = re.fullmatch(r"(.*\d)\s*(?!mW)([^\d\s.,]\D*)", cell)  # milliwatts must not pass for megawatts
    unit = find_unit(quantity, compact_key(f"_{match[2]}")) if match else None
    return (match[1], unit) if match and unit else (cell, None)


def _unit_starting_at(parts: tuple[str, ...], first: int, quantity: str) -> UnitMatch | None:
    """Return the longest unit that starts at the word `first`, or None. Neither EUR/kWh nor W/m2 is a unit of power."""
    for stop in range(min(first + _LONGEST_UNIT, len(parts)), first, -1):
        if unit := find_unit(quantity, "".join(parts[first:stop])):
            is_in_price = parts[first - 1 : first] == ("per",) and _is_money(parts[max(first - 2, 0)])
            is_divided = (
                parts[stop : stop + 1] == ("per",) and "".join(parts[stop + 1 : stop + 2]) in _PER_SOMETHING_ELSE
            )
            return None if is_in_price or is_divided else UnitMatch(_format_unit(parts[first:stop]), unit, first, stop)
    return None


def _is_money(word: str) -> bool:
    return word in (*word_list("cent"), *word_list("currency"), *word_list("price"))


def _format_unit(parts: tuple[str, ...]) -> str:
    """Format a unit's words in their usual case, as in `EUR/MWh`."""
    text = re.sub(r"\b([km]?)w(h?)\b", lambda unit: f"{unit[1].replace('m', 'M')}W{unit[2]}", " ".join(parts))
    text = re.sub(
        r"^[a-z]{3}(?= per)", lambda money: money[0].upper() if money[0] in word_list("currency") else money[0], text
    )
    return text.replace("money per", "per").replace(" per ", "/")


@lru_cache(maxsize=10_000)
def text_meanings(text: str) -> frozenset[str]:
    """Return the vocabulary's meanings of a text's words. A unit of power or energy adds the meaning `measured`."""
    parts, units = list(split_tokens(text)), units_in(text, "metered power")
    is_name = units and "other_or_name" not in token_meanings(tuple(parts[units[0].stop :]))
    for unit in reversed(units):
        del parts[unit.first : unit.stop]
    meanings = token_meanings(tuple(parts)) | ({"measured"} if units else set())
    return frozenset((UNKNOWN if is_name else "other") if name == "other_or_name" else name for name in meanings)


def is_electrical(spelling: str) -> bool:
    """Return whether a spelling is a unit that a clearing could depend on. Single letters are too ambiguous."""
    quantities = ("plain power", "plain reactive power", "impedance", "susceptance", "rating", "price")
    return len(spelling) > 1 and spelling != "ms" and any(find_unit(quantity, spelling) for quantity in quantities)
