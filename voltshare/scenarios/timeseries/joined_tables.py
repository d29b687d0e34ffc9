"""Bring a scenario's tables, the grid's load shapes and the weather onto the steps of the run."""

from dataclasses import dataclass, replace

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.network import Network
from voltshare.scenarios.timeseries.opendss_shapes import resample_shapes, timeline_from_shapes
from voltshare.scenarios.timeseries.table_selection import SelectedTables
from voltshare.scenarios.timeseries.weather_timeline import (
    WeatherOfRun,
    check_time_zones,
    steps_without_tables,
    with_dates,
)
from voltshare.scenarios.weather.roofs import Roofs
from voltshare.tables.time.interval_series import TimeSettings
from voltshare.tables.time.resampling import ResampledTable, Timeline, join_on_time


@dataclass(frozen=True, eq=False)
class JoinedTables:
    """The values of the selected tables, and the power of the roofs, in each step."""

    timeline: Timeline
    columns: dict[str, Array]  # profiles and tariffs, by name
    meters: list[ResampledTable]
    profiles: list[ResampledTable]  # the user's tables of profiles and tariffs
    weather: WeatherOfRun | None = None
    roofs: Array | None = None  # per kW of modules, by step and orientation

    def in_steps(self, steps: Array) -> "JoinedTables":
        """Return the tables' values in these steps. Unless they are all the steps, they have no times."""
        if np.array_equal(steps, np.arange(self.timeline.steps)):
            return self
        return replace(
            self,
            timeline=Timeline(self.timeline.minutes, len(steps)),
            columns={name: values[steps] for name, values in self.columns.items()},
            meters=[table._replace(values=table.values[steps]) for table in self.meters],
        )


def join_tables(
    selected: SelectedTables, network: Network, settings: TimeSettings, roofs: Roofs | None, notes: list[str]
) -> JoinedTables:
    """Return the run's timeline with all values on it. Tables with dates set the timeline, or else the weather does."""
    notes += [note for table in selected.all for note in table.notes]
    if roofs and not selected.dated:
        steps = settings.steps if selected.all else steps_without_tables(roofs.weather, settings)
        timeline, joined = join_on_time(selected.all, replace(settings, start=None, steps=steps), notes)
        timeline = with_dates(timeline, roofs.weather, settings, notes)
    elif network.load_shapes and not selected.all:
        timeline, joined = timeline_from_shapes(network.load_shapes, settings, notes), list[ResampledTable]()
    else:
        if roofs:
            check_time_zones(selected, settings)
        timeline, joined = join_on_time(selected.all, settings, notes)
    by_table = dict(zip(selected.all, joined, strict=True))
    columns = {name: by_table[table].values[:, i] for table in selected.profiles for i, name in enumerate(table.names)}
    tables = JoinedTables(
        timeline,
        columns | resample_shapes(network.load_shapes, timeline),
        [by_table[table] for table in selected.meters.series],
        [by_table[table] for table in selected.user_tables],
    )
    if roofs is None:
        return tables
    weather = WeatherOfRun(roofs.weather, timeline, follows_simbench=selected.dated == [selected.simbench])
    notes += weather.notes()
    weights = weather.weights(np.arange(timeline.steps), weather.own_shift_days)
    return replace(tables, weather=weather, roofs=roofs.factors(weights))
