"""Give each prosumer and each of the grid's solar units a roof, and compute the power of all roofs in the weather."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.errors import how_many
from voltshare.grid.network import Network
from voltshare.scenarios.config import ScenarioConfig, WeatherConfig
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.participants.synthetic_population import to_range
from voltshare.scenarios.weather.pv_model import ac_power_share
from voltshare.scenarios.weather.weather_data import Weather
from voltshare.tables.columns.timestamps import DAY_S

_BLOCK_CELLS = 100_000  # rows of weather times roofs; arrays of this size stay in the processor's cache
_POLEWARD_DEG, _FLAT_DEG = 60.0, 10.0


@dataclass(frozen=True, eq=False)
class Roofs:
    """The distinct orientations of a scenario's roofs, with the one that each prosumer and each solar unit has."""

    weather: Weather
    config: WeatherConfig
    tilt_deg: Array  # by orientation
    azimuth_deg: Array  # clockwise from north
    of_prosumer: Array
    of_unit: dict[int, int]  # by the position of a solar unit among the grid's units

    @classmethod
    def from_scenario(cls, config: ScenarioConfig, weather: Weather, community: Community, network: Network) -> "Roofs":
        """Take each orientation from the prosumers' table, or else draw it in whole degrees from the ranges."""
        assert config.weather is not None
        units = [index for index, unit in enumerate(network.units) if unit.is_solar]
        ranges = config.weather.tilt_deg, config.weather.azimuth_deg or [_towards_equator_deg(weather)] * 2
        streams = np.random.default_rng(config.weather.seed).spawn(4)
        by_prosumer, by_unit = (
            np.array([_draw_angles(limits, stream, count) for limits, stream in zip(ranges, pair, strict=True)])
            for count, pair in ((len(community.prosumers), streams[:2]), (len(units), streams[2:]))
        )
        for angles, stated in zip(by_prosumer, (community.tilt_deg, community.azimuth_deg), strict=True):
            if stated is not None:
                np.copyto(angles, stated, where=~np.isnan(stated))
        if community.unit_owner is not None:
            by_unit = by_prosumer[:, community.unit_owner[units]]
        (tilt_deg, azimuth_deg), index = np.unique(np.hstack([by_prosumer, by_unit]), axis=1, return_inverse=True)
        of_prosumer, of_unit = np.split(index.ravel(), [len(community.prosumers)])
        return cls(weather, config.weather, tilt_deg, azimuth_deg, of_prosumer, dict(zip(units, of_unit, strict=True)))

    def factors(self, weights: csr_array) -> Array:
        """Return the power per kW of modules, by step and orientation. `weights` is steps by rows of weather."""
        rows = self.weather.rows
        used = np.unique(weights.indices)
        used = used[(rows.ghi + rows.dni + rows.dhi).to_numpy()[used] > 0]
        rows, weights, count = rows.iloc[used], weights[:, used], len(self.tilt_deg)
        blocks = np.array_split(np.arange(count), min(len(used) * count // _BLOCK_CELLS + 1, count))
        return np.hstack(
            [weights @ ac_power_share(rows, self.tilt_deg[at], self.azimuth_deg[at], self.config) for at in blocks]
        )

    def first_year_kwh_per_kw(self) -> Array:
        """Return each orientation's yield in the weather's first 365 days, or NaN if it lacks some of them."""
        days = self.weather.days
        if np.sum(days < days[0] + 365) < 364:  # a file in UTC may cut one
            return np.full(len(self.tilt_deg), np.nan)
        start_s = self.weather.rows.start_s.to_numpy()[:1, None]
        return 8760 * self.factors(self.weather.step_weights(start_s, 365 * DAY_S, np.zeros((1, 1))))[0]

    def notes_on_orientation(self, has_solar: Array) -> Iterator[str]:
        """Yield a note if roofs face the pole, as some tools count the azimuth from south."""
        towards_equator_deg = _towards_equator_deg(self.weather)
        from_pole_deg = np.abs((self.azimuth_deg - towards_equator_deg) % 360 - 180)
        faces_pole = (from_pole_deg < _POLEWARD_DEG) & (self.tilt_deg > _FLAT_DEG)
        if count := int(faces_pole[self.of_prosumer[has_solar]].sum()):
            yield (
                f"The roofs of {how_many(count, 'prosumer')} face away from the sun. The azimuth is counted from "
                "north, so east is 90, south is 180 and west is 270."
            )


def _towards_equator_deg(weather: Weather) -> float:
    return 180.0 if weather.site.latitude >= 0 else 0.0


def _draw_angles(limits: list[float], stream: np.random.Generator, count: int) -> Array:
    return to_range(limits, stream.random(count)).round().clip(limits[0], limits[1])
