"""Compute a roof's AC power per kW of modules, by a chain of pvlib's models.

    irradiance on the roof    Perez's transposition, with an albedo of 0.2
    reflection                the physical incidence angle modifier, on the direct irradiance
    cell temperature          the Sandia array performance model (SAPM)
    DC and AC power           PVWatts version 5, with its standard module and its inverter

Nothing shades a roof, and no snow covers it, beyond what `weather.losses` allows for.
"""

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.scenarios.config import WeatherConfig
from voltshare.scenarios.weather.weather_formats import import_pvlib

_ALBEDO, _POWER_PER_KELVIN, _INVERTER_EFFICIENCY = 0.2, -0.0047, 0.96
_SAPM_MOUNTINGS = {"roof": "close_mount_glass_glass", "open-rack": "open_rack_glass_polymer"}


def ac_power_share(rows: pd.DataFrame, tilt_deg: Array, azimuth_deg: Array, config: WeatherConfig) -> Array:
    """Return the AC power as a share of the modules' rated power, as rows of weather by roofs."""
    pvlib = import_pvlib()
    weather = {name: column.to_numpy()[:, None] for name, column in rows.items()}
    sun, sky = (weather["zenith"], weather["azimuth"]), {name: weather[name] for name in ("dni", "dhi", "dni_extra")}
    airmass = pvlib.atmosphere.get_relative_airmass(weather["zenith"])
    with np.errstate(divide="ignore", invalid="ignore"):  # Perez's model divides by the diffuse irradiance
        diffuse = pvlib.irradiance.perez(
            tilt_deg, azimuth_deg, solar_zenith=sun[0], solar_azimuth=sun[1], airmass=airmass, **sky
        )
    diffuse = np.nan_to_num(diffuse) + pvlib.irradiance.get_ground_diffuse(tilt_deg, weather["ghi"], _ALBEDO)
    cosine = pvlib.irradiance.aoi_projection(tilt_deg, azimuth_deg, *sun).clip(0)
    direct = weather["dni"] * cosine
    effective = direct * pvlib.iam.physical(np.degrees(np.arccos(cosine))) + diffuse
    mounting = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"][_SAPM_MOUNTINGS[config.mounting]]
    cell_c = pvlib.temperature.sapm_cell(direct + diffuse, weather["temp_air"], weather["wind_speed"], **mounting)
    dc = pvlib.pvsystem.pvwatts_dc(effective, cell_c, 1.0, _POWER_PER_KELVIN) * (1 - config.losses)
    return pvlib.inverter.pvwatts(dc, 1 / config.dc_ac_ratio / _INVERTER_EFFICIENCY, _INVERTER_EFFICIENCY)
