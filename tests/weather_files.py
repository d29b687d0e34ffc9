"""Weather files in each service's format, all made from one clear sky that is known minute by minute."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pvlib

SITE = pvlib.location.Location(47.0, -122.0, "Etc/GMT+8", 100.0)
OFFSET_H = 0.1761
MIXED_YEARS = [2018, 2008, 2009, 2013, 2008, 2006, 2011, 2010, 2020, 2006, 2007, 2016]


def sky_at(times):
    sun = SITE.get_solarposition(times, method="ephemeris")
    sky = pvlib.clearsky.simplified_solis(sun.apparent_elevation, aod700=0.2)
    sky["ghi"] = sky["dhi"] + sky["dni"] * np.cos(np.radians(sun.apparent_zenith)).clip(lower=0)
    return pd.DataFrame(sky, times).assign(temp_air=12.0, wind_speed=2.0).round(2)


@cache
def fine_sky():
    return sky_at(pd.date_range("2023-01-01 00:05", periods=8760 * 6, freq="10min", tz=SITE.tz))


def hour_means():
    return fine_sky().resample("h").mean().round(2)


def direct_power(weather, tilt, azimuth, site=SITE, mounting="close_mount_glass_glass", ratio=1.0):
    """The AC power of 1 kW of modules from pvlib's own ModelChain, at the weather's instants."""
    array = pvlib.pvsystem.Array(
        pvlib.pvsystem.FixedMount(tilt, azimuth),
        albedo=0.2,
        module_parameters={"pdc0": 0.86, "gamma_pdc": -0.0047},
        temperature_model_parameters=pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"][mounting],
    )
    system = pvlib.pvsystem.PVSystem([array], inverter_parameters={"pdc0": 1 / ratio / 0.96})
    chain = pvlib.modelchain.ModelChain(
        system, site, aoi_model="physical", spectral_model="no_loss", transposition_model="perez"
    )
    with np.errstate(all="ignore"):
        return chain.run_model(weather[["ghi", "dni", "dhi", "temp_air", "wind_speed"]]).results.ac.fillna(0)


def years(times, typical):
    return np.array(MIXED_YEARS)[times.month - 1] if typical else times.year


def epw_text(sky, comment="", zone=-8, typical=True):
    rows = pd.DataFrame(0, sky.index, range(35), dtype=object)
    rows[0], rows[1], rows[2], rows[3] = years(sky.index, typical), sky.index.month, sky.index.day, sky.index.hour + 1
    rows[6], rows[13], rows[14], rows[15], rows[21] = sky.temp_air, sky.ghi, sky.dni, sky.dhi, sky.wind_speed
    head = f"LOCATION,Town,-,-,-,1,47.0,-122.0,{zone},100\nA\nB\nC\nD\nE\nCOMMENTS 2,{comment}\nDATA PERIODS,1,1\n"
    return head + rows.to_csv(header=False, index=False)


def tmy3_text():
    sky = hour_means()
    rows = {
        "Date (MM/DD/YYYY)": sky.index.strftime("%m/%d/") + years(sky.index, True).astype(str),
        "Time (HH:MM)": [f"{hour + 1:02d}:00" for hour in sky.index.hour],
        **{f"{name.upper()} (W/m^2)": sky[name].to_numpy() for name in ("ghi", "dni", "dhi")},
        "Dry-bulb (C)": 12.0,
        "Wspd (m/s)": 2.0,
    }
    return '1,"TOWN, AIRPORT",WA,-8.0,47.0,-122.0,100\n' + pd.DataFrame(rows).to_csv(index=False)


def nsrdb_text(year=2023, scale=1.0, columns=("ghi", "dni", "dhi")):
    sky = sky_at(pd.date_range(f"{year}-01-01", f"{year}-12-31 23:30", freq="30min", tz=SITE.tz))
    sky = sky[~((sky.index.month == 2) & (sky.index.day == 29))]  # as NSRDB does by default
    rows = {name.title(): getattr(sky.index, name) for name in ("year", "month", "day", "hour", "minute")}
    rows |= {name.upper(): scale * sky[name].to_numpy() for name in columns} | {"Temperature": 12.0, "Wind Speed": 2.0}
    head = "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\nNSRDB,1,47.0,-122.0,-8,100,-8\n"
    return head + pd.DataFrame(rows).to_csv(index=False)


def pvgis_sky():
    stamps = pd.date_range("2023-01-01", periods=8760, freq="h", tz="UTC")
    return sky_at(stamps + pd.Timedelta(hours=OFFSET_H)).set_axis(stamps)


def pvgis_rows():
    sky = pvgis_sky()
    names = {"ghi": "G(h)", "dni": "Gb(n)", "dhi": "Gd(h)", "temp_air": "T2m", "wind_speed": "WS10m"}
    stamps = years(sky.index, True).astype(str) + sky.index.strftime("%m%d:%H%M")
    return sky.rename(columns=names).set_axis(stamps).rename_axis("time(UTC)")


PVGIS_SITE = "Latitude (decimal degrees): 47.000\nLongitude (decimal degrees): -122.000\nElevation (m): 100.0\n"


def pvgis_csv_text():
    months = "".join(f"{month},{year}\n" for month, year in enumerate(MIXED_YEARS, 1))
    return (
        f"{PVGIS_SITE}Irradiance Time Offset (h): {OFFSET_H}\nmonth,year\n{months}{pvgis_rows().to_csv()}\nT2m: air\n"
    )


def pvgis_json_text():
    location = {"latitude": 47.0, "longitude": -122.0, "elevation": 100.0, "irradiance_time_offset": OFFSET_H}
    outputs = {"months_selected": [], "tmy_hourly": pvgis_rows().reset_index().to_dict("records")}
    return json.dumps({"inputs": {"location": location}, "outputs": outputs, "meta": {"inputs": {}}}, indent=1)


def pvgis_hourly_text(slope=0):
    sky = sky_at(pd.date_range("2023-01-01 00:10", periods=8760, freq="h", tz="UTC"))
    rows = {
        "Gb(i)": (sky.ghi - sky.dhi).round(2),
        "Gd(i)": sky.dhi,
        "Gr(i)": 0.0,
        "T2m": 12.0,
        "WS10m": 2.0,
        "Int": 0.0,
    }
    table = pd.DataFrame(rows).set_axis(sky.index.strftime("%Y%m%d:%H%M")).rename_axis("time")
    return f"{PVGIS_SITE}Radiation database: SARAH\n\n\nSlope: {slope} deg. \nAzimuth: 0 deg. \n{table.to_csv()}\nEnd\n"


def table_text():
    headings = {"ghi": "GHI (W/m²)", "dni": "DNI", "dhi": "dhi", "temp_air": "Temperature (°C)"}
    return hour_means().rename(columns=headings).rename_axis("time").to_csv()


FORMATS = {
    "epw": lambda: epw_text(hour_means()),
    "tmy3": tmy3_text,
    "nsrdb": nsrdb_text,
    "pvgis-csv": pvgis_csv_text,
    "pvgis-json": pvgis_json_text,
    "pvgis-epw": lambda: epw_text(pvgis_sky(), f"Irradiance Time Offset (h):{OFFSET_H - 1:.4f}"),
    "pvgis-hourly": pvgis_hourly_text,
    "table": table_text,
}


@cache
def text_of(name):
    return FORMATS[name]()


def written(folder, text, name="weather.txt", encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return str(folder / name)
