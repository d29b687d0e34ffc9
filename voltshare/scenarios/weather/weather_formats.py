"""Read EPW, TMY3, PVGIS and NSRDB files with pvlib, and find the instant that each row stands for.

The formats differ in their time stamps, and half an hour moves the yield of an east roof by several per cent.

    EPW and TMY3    the mean over the hour that ends at the stamp, in the site's standard time
    PVGIS           an instant in UTC, which is later than the stamp by an offset that the header states
    NSRDB           the instant of the stamp
"""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.tables.files.input_file import InputFile

_HOUR = pd.Timedelta(hours=1)
_PVGIS_LOCATION = "LOCATION,unknown,-,unknown,ECMWF/ERA,"  # how its EPW files begin; older ones state no offset
_NO_OFFSET = "{} does not state its irradiance time offset, so its timing may be off by up to half an hour."


class Site(NamedTuple):
    """Where the weather was observed. `utc_offset_h` is that of its standard time."""

    latitude: float
    longitude: float
    altitude_m: float
    utc_offset_h: float

    @classmethod
    def in_nearest_zone(cls, latitude: float, longitude: float, altitude_m: float) -> "Site":
        """Return a site whose file names no time zone, with the whole hours that are nearest to its solar time."""
        return cls(latitude, longitude, altitude_m, round(longitude / 15))


@dataclass(frozen=True, eq=False)
class WeatherRows:
    """The rows of one weather file. `values` has pvlib's column names, and each row's middle as its index."""

    format_name: str
    site: Site
    values: pd.DataFrame
    file_rows: Array  # their numbers in the file
    length_s: Array | None = None  # by row; None if the spacing of the rows gives it
    notes: tuple[str, ...] = ()


def import_pvlib() -> Any:
    """Return the optional package pvlib, or raise an `InputError` that says how to install it."""
    try:
        import pvlib
    except ImportError:
        raise InputError("[weather] needs pvlib. Install it with: pip install 'voltshare[weather]'") from None
    return pvlib


def read_known_format(file: InputFile) -> WeatherRows | None:
    """Read a file in one of the formats of a weather service. Return None for any other file."""
    head = file.open().read(4000).decode(file.encoding(), errors="replace").lstrip("\ufeff \r\n")
    for name, pattern, read in _FORMATS:
        if match := re.match(pattern, head):
            text = file.text().lstrip()
            if ";" in match[0]:  # a spreadsheet with decimal commas has saved it
                text = text.replace(",", ".").replace(";", ",")
            try:
                return read(text if text.startswith("{") else re.sub(r"(?m),+$", "", text), file.name)
            except InputError:
                raise
            except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
                cause = str(error).partition("\n")[0][:120]
                raise InputError(
                    f"{file.name} begins like a file in the format {name}, but pvlib cannot read it ({cause}). "
                    "Download it again, and do not edit it."
                ) from None
    if file.name.lower().endswith(".tm2"):
        raise InputError(f"{file.name} is a TMY2 file, which is not read. Download the site's EPW or TMY3 file.")
    return None


def _numbered(first_row: int, data: pd.DataFrame) -> Array:
    return first_row + np.arange(len(data))


def _read_epw(text: str, name: str) -> WeatherRows:
    data, meta = import_pvlib().iotools.read_epw(io.StringIO(text))
    site = Site(meta["latitude"], meta["longitude"], meta["altitude"], meta["TZ"])
    offset = re.search(r"Irradiance Time Offset \(h\):\s*(-?[\d.]+)", text[:4000])
    if offset or text.startswith(_PVGIS_LOCATION):
        # PVGIS names the site's time zone, but writes the hours of UTC. pvlib's index is an hour before each stamp.
        data.index = data.index.tz_localize(None).tz_localize("UTC") + (1 + float(offset[1]) if offset else 0) * _HOUR
        notes = () if offset else (_NO_OFFSET.format(name),)
        return WeatherRows("PVGIS EPW", site, data, _numbered(9, data), notes=notes)
    by_hour = data.groupby(level=0)  # pvlib gives all rows of an hour the same time
    data.index += _HOUR * ((by_hour.cumcount() + 0.5) / by_hour.ghi.transform("size")).to_numpy()
    return WeatherRows("EPW", site, data, _numbered(9, data))


def _read_tmy3(text: str, name: str) -> WeatherRows:
    # pvlib splits the first line at every comma, also within the station's quoted name.
    data, meta = import_pvlib().iotools.read_tmy3(io.StringIO(re.sub(r'^(\d+),"[^"\n]*"', r"\1,", text)))
    data.index -= _HOUR / 2
    site = Site(meta["latitude"], meta["longitude"], meta["altitude"], meta["TZ"])
    return WeatherRows("TMY3", site, data, _numbered(3, data))


def _read_nsrdb(text: str, name: str) -> WeatherRows:
    data, meta = import_pvlib().iotools.read_nsrdb_psm4(io.StringIO(text))
    site = Site(meta["latitude"], meta["longitude"], meta["altitude"], meta["Local Time Zone"])
    return WeatherRows("NSRDB", site, data, _numbered(4, data))


def _read_pvgis(text: str, name: str) -> WeatherRows:
    iotools, kind = import_pvlib().iotools, "json" if text.startswith("{") else "csv"
    is_typical = "month,year" in text[:1000] or '"months_selected"' in text
    if is_typical:
        data, meta = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), kind)
    else:
        data, meta = iotools.read_pvgis_hourly(io.StringIO(text), kind)
        data = _on_the_horizontal(data, meta["inputs"], name)
    location = meta["inputs"].get("location", meta["inputs"])
    site = Site.in_nearest_zone(location["latitude"], location["longitude"], location["elevation"])
    offset_h = location.get("irradiance_time_offset", location.get("irradiance time offset"))
    data.index += (offset_h or 0) * _HOUR
    notes = (_NO_OFFSET.format(name),) if is_typical and offset_h is None else ()
    first_row = 2 + text[: max(text.find("\ntime"), 0) + 1].count("\n") if kind == "csv" else 1
    return WeatherRows("PVGIS", site, data, _numbered(first_row, data), notes=notes)


def _on_the_horizontal(data: pd.DataFrame, inputs: dict[str, Any], name: str) -> pd.DataFrame:
    """Return PVGIS's hourly data as horizontal irradiance. They are for one plane, which must be flat."""
    fixed_mount = inputs.get("mounting_system", {}).get("fixed", {})
    slope = str(inputs.get("Slope", fixed_mount.get("slope", {}).get("value", "tracking")))
    if not re.match(r"0(\.0*)?( |$)", slope):
        raise InputError(
            f"{name} has the irradiance on one tilted or tracking plane, from which that on other roofs does not "
            "follow. Download it again with a fixed slope of 0, and with the radiation components."
        )
    if "poa_global" in data:
        return data.assign(ghi=data.poa_global)
    return data.assign(ghi=data.poa_direct + data.poa_sky_diffuse, dhi=data.poa_sky_diffuse)


_FORMATS: tuple[tuple[str, str, Callable[[str, str], WeatherRows]], ...] = (
    ("EPW", r"LOCATION[,;]", _read_epw),
    ("TMY3", r".*[\r\n]+Date \(MM/DD/YYYY\)[,;]", _read_tmy3),
    ("NSRDB", r"Source[,;]Location ID", _read_nsrdb),
    ("PVGIS CSV", r"Latitude \(decimal degrees\):[^;\r\n]*;?", _read_pvgis),
    ("PVGIS JSON", r'\{\s*"(inputs|outputs|meta)"', _read_pvgis),
)
