"""Read the files of `[weather]`, check them, and complete them with the sun's position and all three irradiances."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.notes import Assumption
from voltshare.scenarios.config import ScenarioConfig, as_path_list
from voltshare.scenarios.input_cache import InputCache, column_settings_for
from voltshare.scenarios.weather.irradiance_checks import check_irradiance, check_unit
from voltshare.scenarios.weather.irradiance_table import read_irradiance_table
from voltshare.scenarios.weather.weather_data import FIRST_TYPICAL_YEAR, Weather
from voltshare.scenarios.weather.weather_formats import Site, WeatherRows, import_pvlib, read_known_format
from voltshare.tables.columns.timestamps import HOUR_S
from voltshare.tables.files.input_file import InputFile, check_count
from voltshare.tables.series.time_index import TimeIndex
from voltshare.tables.series.time_series import SeriesColumn, TimeSeries
from voltshare.tables.time.missing_values import fill_blanks

_MAX_FILES = 50
_IRRADIANCES = ("ghi", "dni", "dhi")
# A value outside its range is a format's code for a missing one, such as 9999. Sensors read slightly below 0 at night.
_RANGES = dict.fromkeys(_IRRADIANCES, (-50, 2000)) | {"temp_air": (-90, 70), "wind_speed": (0, 90)}
_STAND_INS = {"temp_air": (20.0, "air temperature", "°C"), "wind_speed": (1.0, "wind speed", "m/s")}
_SAME_SITE_DEG = 0.5


def read_weather(config: ScenarioConfig, inputs: InputCache) -> Weather:
    """Return the weather of all the files in `weather.file`, or take it from the cache."""
    assert config.weather is not None
    paths, time = as_path_list(config.weather.file), config.time
    check_count(inputs.scenario_file.locate("weather.file"), len(paths), _MAX_FILES, "files")
    location = config.weather.latitude, config.weather.longitude, config.weather.altitude_m
    settings = *location, time.timezone, time.date_order, time.blanks, column_settings_for(config, "weather.file")

    def read() -> Weather:
        import_pvlib()
        files = [inputs.file(path, "weather.file") for path in paths]
        return _join([_read_file(file, config, FIRST_TYPICAL_YEAR + number) for number, file in enumerate(files)])

    return inputs.memoise(("weather", *paths, *settings), read)


def _read_file(file: InputFile, config: ScenarioConfig, typical_year: int) -> Weather:
    """Read one file. If it is a typical year, whose months come from different years, date it in `typical_year`."""
    assert config.weather is not None
    source = read_known_format(file) or read_irradiance_table(file, config)
    notes, site = list(source.notes), source.site
    if source.format_name != "table" and (config.weather.latitude, config.weather.longitude) != (None, None):
        notes.append(
            Assumption(f"weather.latitude and weather.longitude are not used for {file.name}, which states its site.")
        )
    if len(source.values) < 2 or source.values.index.hasnans:
        raise InputError(f"{file.name} is cut short, or has rows without a time. Download it again.")
    values = _checked_values(source, file.name, config.time.blanks, notes)
    source = replace(source, values=_with_sun(values, site, file.name, notes))
    if is_typical := _mixes_years(source.values.index):
        source = _in_one_year(source, typical_year)
    middle_s = (source.values.index - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy().round()
    if (is_out_of_order := np.diff(middle_s) <= 0).any():
        row = source.file_rows[1:][is_out_of_order][0]
        raise InputError(f"{file.name}, row {row}: its time is not after that of the row above. Download it again.")
    length_s = np.full(len(middle_s), np.median(np.diff(middle_s))) if source.length_s is None else source.length_s
    if length_s.max() > HOUR_S:
        raise InputError(f"{file.name} has rows of {length_s.max() / 60:g} minutes. Give weather for every hour.")
    rows = source.values.assign(start_s=middle_s - length_s / 2, end_s=middle_s + length_s / 2)
    notes += check_irradiance(rows, site, file.name)
    years = "a typical year" if is_typical else " to ".join(dict.fromkeys(rows.index[[0, -1]].strftime("%Y-%m-%d")))
    description = f"{source.format_name}, {years}, with a row every {np.median(length_s) / 60:g} min"
    return Weather(site, rows.reset_index(drop=True), ((file.name, description),), tuple(notes))


def _mixes_years(times: pd.DatetimeIndex) -> bool:
    """Return whether the rows are months in order, of which some come from another year."""
    months = times.month[12:-12]  # a time zone or an offset may move the first and last rows into another year
    return bool(len(set(times.year[12:-12])) > 1 and (np.diff(months) >= 0).all())


def _in_one_year(source: WeatherRows, year: int) -> WeatherRows:
    """Return a typical year's rows with their dates in this year. Such a year has no 29 February."""
    times = source.values.index
    is_kept = ~((times.month == 2) & (times.day == 29))
    times = times[is_kept]
    dates = pd.to_datetime(pd.DataFrame({"year": year, "month": times.month, "day": times.day}))
    index = (pd.DatetimeIndex(dates) + (times - times.normalize())).tz_localize(times.tz)
    order = np.argsort(index, kind="stable")
    length_s = None if source.length_s is None else source.length_s[is_kept][order]
    values = source.values[is_kept].set_axis(index).iloc[order]
    return replace(source, values=values, file_rows=source.file_rows[is_kept][order], length_s=length_s)


def _checked_values(source: WeatherRows, name: str, blanks: str, notes: list[str]) -> pd.DataFrame:
    """Return the columns that the model needs, with missing values filled by the rule `blanks`."""
    columns = {}
    for column, (low, high) in _RANGES.items():
        if column in source.values:
            values = pd.to_numeric(source.values[column], errors="coerce")
            if column in _IRRADIANCES:
                check_unit(values.to_numpy(float), name, column)
            columns[column] = values.where(values.between(low, high))
    table = pd.DataFrame(columns, source.values.index).dropna(axis="columns", how="all")
    if not ("ghi" in table or {"dni", "dhi"} <= set(table)):
        raise InputError(f"{name} has no global horizontal irradiance (GHI) in W/m2. Download it again, with GHI.")
    series = TimeSeries(name, source.file_rows, list(map(SeriesColumn, table)), table.to_numpy(float), TimeIndex())
    table = pd.DataFrame(fill_blanks(series, np.ones(len(table), bool), blanks, notes), table.index, table.columns)
    for column, (value, noun, unit) in _STAND_INS.items():
        if column not in table:
            table[column] = value
            notes.append(f"{name} has no {noun} in {unit}, so {value:g} {unit} is assumed. This can move yields by 5%.")
    return table


def _with_sun(table: pd.DataFrame, site: Site, name: str, notes: list[str]) -> pd.DataFrame:
    """Return the table with the sun's position, and with any irradiance that it lacks derived from the others."""
    pvlib, times = import_pvlib(), table.index
    sun = pvlib.solarposition.get_solarposition(times, site.latitude, site.longitude, site.altitude_m)
    given = {column: table[column].clip(lower=0) for column in _IRRADIANCES if column in table}
    if len(given) == 1:
        given |= dict(pvlib.irradiance.erbs(given["ghi"], sun.zenith, times)[["dni", "dhi"]])
        notes.append(
            Assumption(f"{name} has only global irradiance. The Erbs model splits it into direct and diffuse.")
        )
    elif len(given) == 2:
        given = dict(pvlib.irradiance.complete_irradiance(sun.zenith, **given).fillna(0).clip(lower=0))
    extra = pvlib.irradiance.get_extra_radiation(times)
    return table.assign(**given, zenith=sun.apparent_zenith, azimuth=sun.azimuth, dni_extra=extra)


def _join(parts: list[Weather]) -> Weather:
    """Join the weather of several files, which must be for one site and for different times."""
    first = parts[0]
    for part in parts[1:]:
        if np.abs(np.subtract(part.site[:2], first.site[:2])).max() > _SAME_SITE_DEG:
            raise InputError(
                f"{first.files[0][0]} and {part.files[0][0]} are for different sites. Several files must be years at "
                "one site. To compare sites, sweep weather.file."
            )
    in_order = sorted(parts, key=lambda part: part.rows.start_s.iloc[0])
    for earlier, later in pairwise(in_order):
        if later.rows.start_s.iloc[0] < earlier.rows.end_s.iloc[-1] - HOUR_S:
            raise InputError(f"{earlier.files[0][0]} and {later.files[0][0]} cover the same time. Keep one.")
    rows = pd.concat([part.rows for part in in_order], ignore_index=True)
    next_start_s: Array = np.append(rows.start_s[1:], np.inf)
    return Weather(
        first.site,
        rows.assign(end_s=np.minimum(rows.end_s, next_start_s))[lambda rows: rows.end_s > rows.start_s],
        tuple(file for part in parts for file in part.files),
        tuple(note for part in parts for note in part.notes),
    )
