"""Read a user's own table of irradiance. Its time stamps are read like those of any other time series."""

import pandas as pd

from voltshare.errors import InputError
from voltshare.notes import Assumption
from voltshare.scenarios.config import MAX_STEPS, ScenarioConfig
from voltshare.scenarios.input_cache import column_settings_for
from voltshare.scenarios.weather.weather_formats import Site, WeatherRows
from voltshare.tables import advice
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.time_zones import standard_offset_s
from voltshare.tables.columns.timestamps import HOUR_S
from voltshare.tables.files.input_file import InputFile
from voltshare.tables.profile_table import ProfileSettings, ProfileTable, open_profiles
from voltshare.tables.series.time_index import TimeIndexSettings
from voltshare.tables.time.interval_series import TimeSettings
from voltshare.tables.time.time_axis import TimeAxis

_COLUMNS = tuple(
    ColumnSpec(name, required=False, quantity=quantity, aliases=aliases)
    for name, quantity, aliases in (
        ("ghi", "irradiance", "globalhorizontal globalhorizontalirradiance globalradiation shortwaveradiation"),
        ("dni", "irradiance", "directnormal directnormalirradiance"),
        ("dhi", "irradiance", "diffusehorizontal diffusehorizontalirradiance diffuseradiation"),
        ("temp_air", "temperature", "temperature airtemperature temperature2m t2m"),
        ("wind_speed", "speed", "wind windspeed10m ws10m"),
    )
)


def read_irradiance_table(file: InputFile, config: ScenarioConfig) -> WeatherRows:
    """Read a table with times and `ghi`, and optionally `dni`, `dhi`, `temp_air` and `wind_speed`."""
    weather, time, columns = config.weather, config.time, column_settings_for(config, "weather.file")
    assert weather is not None
    settings = ProfileSettings(_COLUMNS, columns, TimeIndexSettings(time.date_order, time.timezone), 10 * MAX_STEPS)
    table = ProfileTable(open_profiles(file, settings), settings)
    if not ("ghi" in table.names or {"dni", "dhi"} <= table.names):
        options = [(column.name, "ghi (W/m2)") for column in table.unknown[:40] if column.is_numeric]
        raise InputError(
            f"{file.name} is no EPW, TMY3, PVGIS or NSRDB file, and has no column ghi with the global horizontal "
            f"irradiance in W/m2. Add that column, or name it.{columns.ask_among(options) if options else ''}"
        )
    if weather.latitude is None or weather.longitude is None:
        raise InputError(
            f"{file.name} does not say where it was measured. Give the site in degrees north and east."
            + advice.placeholder_block("weather", "latitude = DEGREES", "longitude = DEGREES")
        )
    series = table.read(lambda heading: True)
    if series.time_index.timestamps is None or not series.time_index.timestamps.dated:
        raise InputError(f"{file.name} has no dates, on which the sun's position depends. Add a column time.")
    notes = list(series.notes)
    axis = TimeAxis.from_tables([series], TimeSettings(file.name, MAX_STEPS, timezone=time.timezone), notes)
    if not axis.has_utc_offsets:
        raise InputError(
            f"{file.name}: its time stamps name no time zone, on which the sun's position depends. Give the zone, "
            'such as "Europe/Berlin" or "UTC".' + advice.placeholder_block("time", 'timezone = "ZONE"')
        )
    rows = axis.reference
    middle = pd.to_datetime(rows.start_s + rows.length_s / 2, unit="s", utc=True)
    site = Site.in_nearest_zone(weather.latitude, weather.longitude, weather.altitude_m or 0.0)
    if time.timezone and time.timezone != "UTC":
        site = site._replace(utc_offset_h=standard_offset_s(time.timezone) / HOUR_S)
    end = "end" if series.time_index.marks_end else "start"
    notes.append(
        Assumption(
            f"{file.name}: each row is taken as the mean over an interval, of which its time stamp is the {end}."
        )
    )
    values = pd.DataFrame(rows.series.values, middle, rows.series.names)
    return WeatherRows("table", site, values, rows.series.rows, rows.length_s, tuple(notes))
