"""Check irradiance against the sun, to catch a wrong site, clock, unit or column before it gives a plausible yield."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.scenarios.weather.weather_formats import Site
from voltshare.tables.columns.timestamps import DAY_S

_DAYS_TO_JUDGE = 20  # in fewer, clouds alone could explain a dim or a late sun
_NIGHT_ZENITH, _MAX_NIGHT_SHARE = 95.0, 0.01
_MAX_NOON_ERROR_MIN = 35.0
_MIN_CLEARNESS = 0.35  # of the clearest hours: the global irradiance over that above the atmosphere
_NOTED_MISMATCH, _REFUSED_MISMATCH = 0.08, 0.2  # between the global irradiance and its two parts


def check_unit(values: Array, name: str, column: str) -> None:
    """Refuse a column with many values that no sun gives, but that are no code for a missing value either."""
    if np.mean((values > 2000) & (values < 9000)) > 0.005:
        raise InputError(f"{name}, {column}: many values are above 2,000, which no sun gives. Convert them to W/m2.")


def check_irradiance(rows: pd.DataFrame, site: Site, name: str) -> Iterator[str]:
    """Refuse irradiance that does not fit the sun at this site, and yield notes where it fits badly."""
    ghi, sun_height = rows.ghi.to_numpy(), np.cos(np.radians(rows.zenith.to_numpy())).clip(0)
    if (night_share := ghi[rows.zenith > _NIGHT_ZENITH].sum() / (ghi.sum() or 1)) > _MAX_NIGHT_SHARE:
        raise InputError(
            f"{name}: {night_share:.0%} of its irradiance falls in the night at latitude {site.latitude:g} and "
            f"longitude {site.longitude:g}. Check its time zone, and that west and south are negative."
        )
    if (rows.end_s - rows.start_s)[sun_height > 0.25].sum() > _DAYS_TO_JUDGE * DAY_S / 4:
        _check_brightness(ghi, rows.dni_extra.to_numpy() * sun_height, name)
        yield from _notes_on_clock(rows, sun_height, name)
    mismatch = np.abs(rows.dni * sun_height + rows.dhi - ghi).sum() / (ghi.sum() or 1)
    text = f"{name}: its direct and diffuse irradiance differ from the global one by {mismatch:.0%}."
    if mismatch > _REFUSED_MISMATCH:
        raise InputError(
            f"{text} Check its clock, and that dni is normal to the sun and not on the horizontal. A table can also "
            "give ghi alone."
        )
    if mismatch > _NOTED_MISMATCH:
        yield f"{text} Yields are uncertain by about as much. Check its clock and its columns."


def _check_brightness(ghi: Array, above_atmosphere: Array, name: str) -> None:
    is_high = above_atmosphere > 300
    if (clearness := np.quantile(ghi[is_high] / above_atmosphere[is_high], 0.99)) < _MIN_CLEARNESS:
        raise InputError(
            f"{name}: even its clearest hours have only {clearness:.0%} of the irradiance above the atmosphere. "
            "Convert it to W/m2."
        )


def _notes_on_clock(rows: pd.DataFrame, sun_height: Array, name: str) -> Iterator[str]:
    turn = np.exp(2j * np.pi * (rows.start_s + rows.end_s).to_numpy() / 2 / DAY_S)
    late_min = np.angle(rows.ghi.to_numpy() @ turn * np.conj(sun_height @ turn)) / (2 * np.pi) * DAY_S / 60
    if abs(late_min) > _MAX_NOON_ERROR_MIN:
        side = "behind" if late_min > 0 else "ahead of"
        yield (
            f"{name}: its irradiance is on average {abs(late_min):.0f} minutes {side} the sun, which moves the yields "
            "of east and west roofs. Check its time zone. If a table's time stamps mark the ends of its intervals, "
            'name that column "end" under [columns.weather].'
        )
