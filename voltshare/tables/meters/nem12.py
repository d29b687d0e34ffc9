"""Rewrite a file in NEM12, Australia's format for interval meter data, as a table with a row for each day and channel.

A 200 record names a meter (NMI), a channel (suffix), a unit and an interval. Each 300 record below it holds a day's
readings and their quality, which 400 records may state by interval instead. Other records hold no readings.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables.files.input_file import InputFile
from voltshare.tables.files.sheets import MAX_LINE_LENGTH
from voltshare.tables.table_settings import ALL_VALUES, ColumnSettings

_FIRST_RECORD = re.compile(r'^"?(?:100"?([,;\t]) ?"?NEM1[23]|200"?([,;\t]).*\n"?300"?\2"?\d{8}\b)', re.I | re.M)
_READING = re.compile(r"(-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)?", re.I)
_OTHER_UNIT = re.compile(r"[km]?(varh?|vah?|v|a)|pf", re.I)  # the format's units of what is not active power
_DAY_MINUTES = 1440
_CHANNEL_MEANINGS = {"E": "import part", "B": "export part", "N": "net part"}  # by a suffix's first letter
_NULL_QUALITY, _ESTIMATED_QUALITIES = "N", "ESF"


class _Channel(NamedTuple):
    meter: str
    suffix: str
    unit: str
    minutes: int


@dataclass
class _Day:
    row: int
    channel: _Channel
    date: str
    readings: list[str]
    qualities: list[str]  # one letter for each reading


def is_nem12(file: InputFile) -> bool:
    """Return whether a file starts with the records of NEM12, or of its relative NEM13."""
    return _FIRST_RECORD.search(file.open().read(4096).decode(file.encoding(), errors="replace")) is not None


def nem12_as_table(file: InputFile, settings: ColumnSettings, notes: list[str]) -> tuple[InputFile, ColumnSettings]:
    """Return the table, and the settings with the format's meanings added. Each day keeps its row, for messages."""
    days = _active_days(file.name, _read_days(file), notes)
    lengths = sorted({day.channel.minutes for day in days})
    minutes = next(length for length in range(lengths[0], 0, -1) if not any(other % length for other in lengths))
    starts = (f"{start // 60:02d}:{start % 60:02d}" for start in range(0, _DAY_MINUTES, minutes))
    lines = [",".join(["NMI", "suffix", "unit", "date (UTC+10)", *starts])] + [""] * (days[-1].row - 1)
    for day in days:
        lines[day.row - 1] = ",".join(
            [*day.channel[:2], day.channel.unit.lower(), day.date, *_split_readings(day, minutes)]
        )

    notes.append(
        Assumption(f"{file.name} is read as NEM12: channels E are imports and B exports, on market time (UTC+10).")
    )
    if len(lengths) > 1:
        notes.append(
            Assumption(f"{file.name} has intervals of {listing(lengths)} minutes. The longer ones are split evenly.")
        )
    qualities = Counter(quality for day in days for quality in day.qualities)
    if estimated := sum(qualities[quality] for quality in _ESTIMATED_QUALITIES):
        notes.append(
            Assumption(f"{file.name}: {estimated:,} readings are marked as estimated or substituted, and are used.")
        )
    suffixes = dict.fromkeys(day.channel.suffix for day in days)
    meanings = [(suffix, _CHANNEL_MEANINGS.get(suffix[0].upper(), suffix)) for suffix in suffixes]
    return replace(file, content="\n".join(lines).encode(), uncompressed_size=0), replace(
        settings,
        heading_meanings=((ALL_VALUES, "(per interval)"), *settings.heading_meanings),
        cell_meanings=(*meanings, *settings.cell_meanings),
    )


def _read_days(file: InputFile) -> list[_Day]:
    text, channel, days = file.text(), None, list[_Day]()
    first = _FIRST_RECORD.search(text)
    assert first
    for row, line in enumerate(text.split("\n"), 1):
        cells = [
            cell.strip() for cell in next(csv.reader([line[:MAX_LINE_LENGTH]], delimiter=first[1] or first[2]), [])
        ]
        location, record = f"{file.name}, row {row}", "".join(cells[:1])
        if record == "200":
            channel = _read_channel(location, cells + [""] * 9)
        elif record == "300" and channel:
            days.append(_read_day(location, row, channel, cells))
        elif record == "400" and days and days[-1].channel is channel:
            _set_qualities(location, days[-1], cells + [""] * 4)
        elif record == "250":
            raise InputError(f"{location}: NEM13 holds no interval readings. Ask for the meter's data in NEM12.")
        elif record not in ("100", "500", "900") and any(cells) and (channel or record.isdigit()):
            raise InputError(f"{location}: NEM12 has no record {record!r} at this place. Correct or remove the row.")
    return days


def _read_channel(location: str, cells: list[str]) -> _Channel:
    meter, suffix, unit, minutes = cells[1], cells[4], cells[7], cells[8]
    if not (meter and suffix and minutes.isdecimal() and int(minutes) and _DAY_MINUTES % int(minutes) == 0):
        raise InputError(
            f"{location}: a 200 record needs the NMI in field 2, the suffix in field 5, and the interval's minutes "
            "in field 9. Correct it."
        )
    return _Channel(meter, suffix, unit, int(minutes))


def _read_day(location: str, row: int, channel: _Channel, cells: list[str]) -> _Day:
    count = _DAY_MINUTES // channel.minutes
    readings, quality = [cell.replace(",", ".") for cell in cells[2 : 2 + count]], "".join(cells[2 + count :][:1])
    if len(readings) < count or (quality and not quality[0].isalpha()) or not all(map(_READING.fullmatch, readings)):
        raise InputError(
            f"{location}: a 300 record needs {count} numbers after its date, as its 200 record states intervals of "
            f"{channel.minutes} minutes. Correct one of the two."
        )
    return _Day(row, channel, cells[1], readings, [quality[:1].upper()] * count)


def _set_qualities(location: str, day: _Day, cells: list[str]) -> None:
    first, last = (int(cell) if cell.isdecimal() else 0 for cell in cells[1:3])
    if not 1 <= first <= last <= len(day.readings):
        raise InputError(f"{location}: a 400 record needs intervals from 1 to {len(day.readings)}. Correct it.")
    day.qualities[first - 1 : last] = [cells[3][:1].upper()] * (last - first + 1)


def _active_days(file: str, days: list[_Day], notes: list[str]) -> list[_Day]:
    """Return the days of active energy or power. A channel with no known unit stays, so that its unit is asked for."""
    channels = dict.fromkeys(day.channel for day in days)
    others = [other for other in channels if _OTHER_UNIT.fullmatch(other.unit)]
    if names := dict.fromkeys(f"{other.suffix} ({other.unit})" for other in others):
        notes.append(Assumption(f"{file}: the channels {listing(names)} are not active power, and are left out."))
    if len(others) == len(channels):
        raise InputError(f"{file} has no 300 record of active energy. Ask for the meter's channels E and B.")
    left_out = set(others)
    return [day for day in days if day.channel not in left_out]


def _split_readings(day: _Day, minutes: int) -> list[str]:
    """Return a day's readings in intervals of `minutes`. A reading of null quality is written as 0, but is blank."""
    parts, cells = day.channel.minutes // minutes, list[str]()
    divisor = 1 if day.channel.unit.lower().endswith("w") else parts
    for reading, quality in zip(day.readings, day.qualities, strict=True):
        cells += [repr(float(reading) / divisor) if reading and quality != _NULL_QUALITY else ""] * parts
    return cells
