"""Parse time stamps in ISO, day-first or month-first form, with or without a date, a time zone or an end time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.tables import advice
from voltshare.tables.vocabulary import ZONES, month_number, without_accents, word_list

DAY_S, HOUR_S = 86_400, 3_600
DATE_ORDERS = ("day-first", "month-first")
EPOCH = date(1970, 1, 1).toordinal()
_VALID_DAYS = [date(year, 1, 1).toordinal() - EPOCH for year in (1900, 2200)]
SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_OFFSET = r"(?:utc|gmt)?\s?[+-]\d\d?(?::?\d\d)?"
ZONE_PATTERN = rf"z|utc|gmt|{_OFFSET}|{'|'.join(ZONES)}"
_TIME_OF_DAY = r"(?P<h>\d{1,4}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
_DATE = r"(?P<a>\d{1,4}|[a-z]{3,12})(?P<mark>[-./ ]+)(?P<b>\d{1,2}|[a-z]{3,12})[-./, ]+(?P<c>\d{4}|\d{1,2}(?![\d:]))"
_TIMESTAMP = re.compile(rf"(?:{_DATE})?(?:[t,_ -]*{_TIME_OF_DAY}\s*(?P<zone>{ZONE_PATTERN})?)?", re.I)
_COMPACT_DATE = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)"
# Each substitution turns another notation into one that `_TIMESTAMP` reads.
_REWRITES = (
    (_COMPACT_DATE + r"[t :_]?([0-2]\d)([0-5]\d)(?:\d\d)?(?=$|[z+-])", r"\1-\2-\3 \4:\5"),
    (_COMPACT_DATE + r"(?=$|[t ]\d\d?:)", r"\1-\2-\3"),
    (r"\[\w+/\w+\]|[()\[\]]", ""),
    (r"(?<=\d)(st|nd|rd|th|er)\b", ""),
    (r"(?<![\d:])(\d\d?) ?h ?(\d\d)?\b", lambda clock: f"{clock[1]}:{clock[2] or '00'}"),
    (rf"\b({'|'.join(word_list('in_stamps'))})\b\.?(?!m)", " "),
    (r"(?<=\d{4})(\s+\d\d?)\.(\d\d)(?:\.\d\d)?$", r"\1:\2"),
    (r"(?<![\d:])(\d\d?) ?([ap]m)\b", r"\1:00 \2"),
    (r"\s+", " "),
)
_WEEKDAY = re.compile(r"^[a-z-]{2,13}\.?,? ")
_RANGE = re.compile(rf"\s+(?:[-–—]|{'|'.join(word_list('between_stamps'))})\s+|–|(?<=[\dZ])/(?=\d{{4}}-\d\d-)", re.I)
_TIGHT_RANGE = re.compile(r"(.*\d:\d\d)-(\d\d?:\d\d(?::\d\d)?)")
_HOURS_RANGE = re.compile(r"([0-2]?\d)\s*[-–]\s*([0-2]?\d)")
_LIKE_A_TIME = re.compile(r"\d[:h]\d\d|\d+[-./]\w+[-./]\d+|\d{4}-?W\d\d|[^\W\d]{3,}\.?,? \d{4}\b|^\d{4}-\d\d$")


@dataclass(frozen=True, eq=False)
class Timestamps:
    """A column of times, in seconds on the wall clock since 1970, or since the first midnight if there are no dates."""

    wall_s: Array
    offset_s: Array | None  # from UTC
    dated: bool

    def select(self, rows: Array) -> "Timestamps":
        """Return the time stamps of these rows."""
        return replace(self, wall_s=self.wall_s[rows], offset_s=None if self.offset_s is None else self.offset_s[rows])


def _ask_date_order(orders: Sequence[str]) -> str:
    return advice.choice_block("time", *(advice.toml_line("date_order", order) for order in orders))


@dataclass(frozen=True)
class TimestampFormat:
    """What is known of a time column's format, with the location and the advice for its error messages."""

    location: Callable[[int], str]
    date_order: str | None = None
    pattern: str | None = None  # for `strptime`
    ask_order: Callable[[Sequence[str]], str] = _ask_date_order  # returns advice that offers these date orders
    ask_pattern: str = ""  # advice to state a pattern


@lru_cache(maxsize=4096)
def _match_after_rewriting(cell: str) -> re.Match[str] | None:
    text = without_accents(cell).lower()
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    text = text.strip(" .")
    if text and (match := _TIMESTAMP.fullmatch(text)):
        return match
    # Without a date, only the weekday distinguishes the days, so it cannot be dropped.
    match = _TIMESTAMP.fullmatch(_WEEKDAY.sub("", text))
    return match if match and match["a"] else None


def _match(cell: str) -> re.Match[str] | None:
    if not cell or len(cell) > 60:
        return None
    return _TIMESTAMP.fullmatch(cell) or _match_after_rewriting(cell)


def timestamp_parts(cell: str) -> tuple[bool, bool] | None:
    """Return whether a time stamp, or a range's start, has a date and has a time of day. Return None for other text."""
    if _HOURS_RANGE.fullmatch(cell):
        return False, True
    match = _match(cell) or _match(_RANGE.split(cell)[0])
    if match is None or (match["a"] and all(_day_number(*_date_parts(match), order) is None for order in DATE_ORDERS)):
        return None
    return bool(match["a"]), bool(match["h"])


def is_timestamp(cell: str) -> bool:
    """Return whether a cell is a readable date, time of day, or both, or a range of times."""
    return timestamp_parts(cell) is not None


def looks_like_time(cell: str) -> bool:
    """Return whether a cell resembles a date or a time, even if it cannot be parsed."""
    return len(cell) < 60 and (is_timestamp(cell) or _LIKE_A_TIME.search(cell) is not None)


def is_midnight(cell: str) -> bool:
    """Return whether a cell's time of day is 00:00. A date without a time counts as midnight."""
    match = _match(cell)
    return match is not None and _time_of_day_s(match) == 0 and not (match["zone"] and not match["a"])


def is_after_noon(cell: str) -> bool:
    """Return whether a cell's time of day is later than 12:00."""
    match = _match(cell)
    return match is not None and _time_of_day_s(match) > DAY_S / 2


def is_serial_day(cell: str) -> bool:
    """Return whether a cell could be a spreadsheet's serial number for a date, from 1982 to 2091."""
    return re.fullmatch(r"[3-6]\d{4}", cell) is not None


def date_text(cell: str) -> str:
    """Return a cell's date as text: convert a spreadsheet's serial number, and drop a trailing midnight."""
    if is_serial_day(cell):
        return date.fromordinal(SPREADSHEET_EPOCH + int(cell)).isoformat()
    match = _match(cell)
    return match.string[: match.end("c")] if match and match["a"] and _time_of_day_s(match) == 0 else cell


def serial_as_text(cell: str) -> str:
    """Return a spreadsheet's serial date, such as 45828.75, as ISO text to the minute. Other cells stay as they are."""
    if not is_serial_day(cell[:5]) or not re.fullmatch(r"([.,]\d+)?", cell[5:]):
        return cell
    minutes = round(1440 * (float(cell.replace(",", ".")) + SPREADSHEET_EPOCH - EPOCH))
    return str(np.datetime64(minutes, "m"))


def split_ranges(cells: Sequence[str]) -> tuple[Sequence[str], Sequence[str] | None]:
    """Split ranges such as `00:00 - 00:15` into starts and ends. The ends are None if the cells are not ranges."""
    if _HOURS_RANGE.fullmatch(cells[0]):
        cells = [_HOURS_RANGE.sub(r"\1:00 - \2:00", cell) for cell in cells]
    elif _are_tight_ranges(cells):
        cells = [_TIGHT_RANGE.sub(r"\1 - \2", cell) for cell in cells]
    first = _RANGE.split(cells[0])
    if len(first) < 2 or not re.search(r"\d:\d\d|\dh", first[0]):  # a dash may also stand between a date and its time
        return cells, None
    halves = [[*_RANGE.split(cell, maxsplit=1), ""] for cell in cells]
    return [half[0] for half in halves], [half[1] for half in halves]


def _are_tight_ranges(cells: Sequence[str]) -> bool:
    """Return whether the cells are ranges with no spaces around the dash.

    After a date, `00:00-05:00` could also end in an offset from UTC. But an offset does not change from row to row.
    """
    matches = [match for match in map(_TIGHT_RANGE.fullmatch, cells[:200]) if match]
    if not matches or _RANGE.search(cells[0]):
        return False
    adjoin = len(matches) > 1 and all(row[2] in below[1] for row, below in zip(matches, matches[1:], strict=False))
    return len(matches[0][1]) <= len("00:00:00") or adjoin or len({match[2] for match in matches}) > 2


def parse_timestamps(cells: Sequence[str], notation: TimestampFormat) -> Timestamps:
    """Parse a column of time stamps, or raise an error that names the first invalid cell."""
    if notation.pattern:
        cells = [_to_iso_by_pattern(cell, index, notation) for index, cell in enumerate(cells)]
    matches = _require_same_form([_match(cell) for cell in cells], cells, notation)
    clock_s = np.array([_time_of_day_s(match) for match in matches])
    for index in np.flatnonzero(clock_s < 0)[:1]:
        raise InputError(f"{notation.location(index)}: {cells[index]!r} is not a time of day. Correct it.")
    if not matches[0]["a"]:
        return Timestamps(unwrap_midnight(clock_s), None, dated=False)
    return Timestamps(
        DAY_S * _parse_days(matches, notation) + clock_s, _offsets_s(matches, cells, notation), dated=True
    )


def _to_iso_by_pattern(cell: str, index: int, notation: TimestampFormat) -> str:
    assert notation.pattern
    try:
        return datetime.strptime(cell, notation.pattern).isoformat()
    except (ValueError, re.error):
        raise InputError(
            f"{notation.location(index)}: {cell!r} does not fit {notation.pattern!r}. Correct the cell or that format."
        ) from None


def _require_same_form(
    matches: list[re.Match[str] | None], cells: Sequence[str], notation: TimestampFormat
) -> list[re.Match[str]]:
    """Return the matches, or raise an error unless every cell is a time, and either all or none have a date."""
    valid = [match for match in matches if match]
    if not valid:
        other_fix = f" Or state its form, with the codes of Python's strptime.{notation.ask_pattern}"
        raise InputError(
            f"{notation.location(0)}: {cells[0]!r} is not a known form of time. Write it as 2025-06-21 13:30."
            + (other_fix if notation.ask_pattern else "")
        )
    dated = any(match["a"] for match in valid)
    for index, match in enumerate(matches):
        if not match or bool(match["a"]) != dated:
            raise _inconsistent_time_error(cells[index], notation.location(index))
    return valid


def _inconsistent_time_error(cell: str, location: str) -> InputError:
    return InputError(
        f"{location}: {repr(cell) if cell else 'a blank'} is not a time like the others. Correct it, or remove the row."
    )


def _time_of_day_s(match: re.Match[str]) -> int:
    """Return the seconds since midnight, or -1 if there is no such time. Without dates, hours may exceed 24."""
    hour, minute, am_or_pm = int(match["h"] or 0), int(match["m"] or 0), match["half"]
    if minute > 59 or (am_or_pm and hour > 12) or (match["a"] and hour > 24):
        return -1
    if am_or_pm:
        hour = hour % 12 + (12 if am_or_pm.lower().startswith("p") else 0)
    return HOUR_S * hour + 60 * minute + round(float((match["s"] or "0").replace(",", ".")))


def _offsets_s(matches: list[re.Match[str]], cells: Sequence[str], notation: TimestampFormat) -> Array | None:
    """Return each time stamp's offset from UTC, or None if the column has no offsets.

    Some exports name the zone only around a clock change. That is ignored, as the order of the rows shows the same.
    """
    zones = [match["zone"] for match in matches]
    if all(zones):
        by_name = {zone: parse_offset_s(zone) for zone in set(zones)}
        return np.array([by_name[zone] for zone in zones])
    if any(zone and zone.upper() not in ZONES for zone in zones):
        index = zones.index(None)
        raise _inconsistent_time_error(cells[index], notation.location(index))
    return None


def parse_offset_s(zone: str) -> int:
    """Return the offset from UTC of a text that matches `ZONE_PATTERN`, such as `+01:00` or `CET`."""
    if parts := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(parts[1] + "1") * (HOUR_S * int(parts[2]) + 60 * int(parts[3] or 0))
    return round(HOUR_S * ZONES[zone.upper()][0]) if zone.upper() in ZONES else 0


def unwrap_midnight(time_of_day_s: Array) -> Array:
    """Make times of day continue across midnight, by adding a day wherever they fall by more than six hours."""
    return time_of_day_s + DAY_S * np.concatenate(([0], np.cumsum(np.diff(time_of_day_s) < -DAY_S / 4)))


def _date_parts(match: re.Match[str]) -> tuple[str, str, str]:
    return match["a"], match["b"], match["c"]


def _parse_days(matches: list[re.Match[str]], notation: TimestampFormat) -> Array:
    """Return the days since 1970. Day and month are told apart by a value above 12, by dots, or by the scenario."""
    parts, stated = [_date_parts(match) for match in matches], notation.date_order
    by_order = {order: {part: _day_number(*part, order) for part in dict.fromkeys(parts)} for order in DATE_ORDERS}
    valid = [order for order in DATE_ORDERS if None not in by_order[order].values()]
    if not valid or (stated and stated not in valid):
        days = by_order[stated] if stated else min(by_order.values(), key=lambda parsed: [*parsed.values()].count(None))
        index = next(index for index, part in enumerate(parts) if days[part] is None)
        fix = f" when read {stated}.{notation.ask_order(valid)}" if valid else ". Correct it."
        raise InputError(f"{notation.location(index)}: {matches[index][0]!r} is not a date{fix}")
    is_ambiguous = len(valid) > 1 and by_order[valid[0]] != by_order[valid[1]] and matches[0]["mark"].strip() != "."
    if is_ambiguous and not stated:
        raise InputError(
            f"{notation.location(0)}: in {matches[0][0]!r}, day and month could be either way round, and "
            f"time.date_order is not set.{notation.ask_order(valid)}"
        )
    days_read = np.array([by_order[stated or valid[0]][part] for part in parts])
    for index in np.flatnonzero((days_read < _VALID_DAYS[0]) | (days_read >= _VALID_DAYS[1]))[:1]:
        raise InputError(
            f"{notation.location(index)}: {matches[index][0]!r} is not within 1900 to 2199. Correct its year."
        )
    return days_read


def _day_number(a: str, b: str, c: str, order: str) -> int | None:
    month_first = not a.isdigit() or (order == "month-first" and b.isdigit())
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    else:
        year, month, day = (c, a, b) if month_first else (c, b, a)
    try:
        number = int(month) if month.isdigit() else month_number(month.lower()) or 0
        return date(_four_digit_year(year), number, int(day)).toordinal() - EPOCH
    except ValueError:
        return None


def _four_digit_year(year: str) -> int:
    if len(year) == 4:
        return int(year)
    return int(year) + (2000 if int(year) < 70 else 1900)
