"""Read the time series that a scenario names: profiles and tariffs, SimBench's year of profiles, and meter data."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError, raise_faults, suggest
from voltshare.grid.network import Network
from voltshare.grid.readers.loading import import_simbench
from voltshare.scenarios.config import MAX_STEPS, ScenarioConfig, as_path_list
from voltshare.scenarios.input_cache import InputCache, column_settings_for
from voltshare.scenarios.participants.community import (
    BUY_PRICE_COLUMN,
    ENERGY_FEE_COLUMNS,
    SELL_PRICE_COLUMN,
    Community,
)
from voltshare.scenarios.timeseries.metered_power import MeterTable
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.timestamps import HOUR_S, Timestamps
from voltshare.tables.meters.prosumer_matching import ProsumerMatcher
from voltshare.tables.meters.reader import MeterSettings, open_meters, read_meters
from voltshare.tables.profile_table import ProfileSettings, ProfileTable, open_profiles
from voltshare.tables.series.time_columns import is_time_heading
from voltshare.tables.series.time_index import TimeIndex, TimeIndexSettings
from voltshare.tables.series.time_series import SeriesColumn, TimeSeries
from voltshare.tables.table_settings import ALL_OTHERS, ALL_VALUES, IGNORE, ColumnSettings
from voltshare.tables.vocabulary import column_aliases, compact_key, mentions

SIMBENCH, SIMBENCH_ZONE = "SimBench", "Europe/Berlin"
_SIMBENCH_ROWS = 366 * 96
PROFILE_KINDS = ("load", "solar")
_STANDARD_COLUMNS = (
    *(
        ColumnSpec(kind, required=False, at_least=0, quantity="profile", aliases=column_aliases(kind))
        for kind in PROFILE_KINDS
    ),
    BUY_PRICE_COLUMN,
    SELL_PRICE_COLUMN,
    ColumnSpec("forecast_price", required=False, quantity="price"),
    *ENERGY_FEE_COLUMNS,
)
_HEADING_PATTERNS = {"load": "load|demand", "solar": "solar|pv|wind|generation"}


def _index_settings(config: ScenarioConfig) -> TimeIndexSettings:
    return TimeIndexSettings(config.time.date_order, config.time.timezone, config.time.interval_minutes is not None)


def _check_named_headings(settings: ColumnSettings, headers: list[list[str]], inputs: InputCache) -> None:
    """Raise an error if `[columns]` names a heading that is in none of the tables. Tables under one key share it."""
    if headers:
        faults = settings.missing_heading_errors([heading for header in headers for heading in header])
        raise_faults([f"{inputs.scenario_file.locate('columns')}: {fault}" for fault in faults])


def read_profile_tables(
    config: ScenarioConfig, paths: list[str], requested: Sequence[str], defaults: set[str], inputs: InputCache
) -> list[TimeSeries]:
    """Read the user's tables of profiles and tariffs, or take them from the cache.

    `requested` lists the profiles asked for by name. `defaults` holds `load` and `solar` if anyone falls back on them.
    """
    custom = [
        ColumnSpec(name, required=False, at_least=0, quantity="profile")
        for name in requested
        if name not in PROFILE_KINDS
    ]
    taken_names = {compact_key(column.name) for column in custom}
    columns = (*custom, *(column for column in _STANDARD_COLUMNS if compact_key(column.name) not in taken_names))
    settings = ProfileSettings(
        columns, column_settings_for(config, "time.profiles"), _index_settings(config), 10 * MAX_STEPS
    )

    def read() -> list[TimeSeries]:
        sources = [open_profiles(inputs.file(path, "time.profiles"), settings) for path in paths]
        _check_named_headings(settings.column_settings, [source.sheet.header for source in sources], inputs)
        tables = [ProfileTable(source, settings) for source in sources]
        # A table may hold more profiles than the scenario uses. That is harmless once load and solar have theirs.
        available = {name for table in tables for name in table.names}
        optional = [pattern for kind, pattern in _HEADING_PATTERNS.items() if kind in available or kind not in defaults]

        def may_stay_unused(heading: str) -> bool:
            return any(re.search(pattern, heading, re.I) for pattern in optional) and not mentions(heading, "price")

        return [table.read(may_stay_unused) for table in tables]

    return inputs.memoise((*paths, settings, frozenset(defaults)), read)


def read_meter_tables(config: ScenarioConfig, community: Community, inputs: InputCache) -> list[MeterTable]:
    """Read the meter tables of `time.load_kw` and `time.solar_kw`, or take them from the cache."""
    ids = tuple(community.prosumer_ids)

    def read(kind: str, settings: MeterSettings) -> list[MeterTable]:
        matcher, paths = ProsumerMatcher(ids), as_path_list(getattr(config.time, f"{kind}_kw"))
        sources = [open_meters(inputs.file(path, f"time.{kind}_kw"), matcher, settings.columns) for path in paths]
        _check_named_headings(
            column_settings_for(config, f"time.{kind}_kw"), [source.sheet.header for source in sources], inputs
        )
        return [MeterTable(kind, read_meters(source, matcher, settings)) for source in sources]

    tables = []
    for kind in PROFILE_KINDS:
        if paths := as_path_list(getattr(config.time, f"{kind}_kw")):
            settings = MeterSettings(_column_settings(config, kind), config.time.meter_unit, _index_settings(config))
            tables += inputs.memoise((*paths, settings, ids), partial(read, kind, settings))
    return tables


def _column_settings(config: ScenarioConfig, kind: str) -> ColumnSettings:
    """Return a kind's column settings. If one file gives both load and solar, each ignores the other's readings."""
    settings, other_settings = (
        column_settings_for(config, f"time.{name}_kw") for name in (kind, *({*PROFILE_KINDS} - {kind}))
    )
    if config.time.load_kw != config.time.solar_kw:
        return settings
    from_other = [
        (old, new if is_time_heading(new) or new in ("meter", "prosumer", "channel", "unit") else IGNORE)
        for old, new in other_settings.heading_meanings
        if old not in (ALL_VALUES, ALL_OTHERS) and settings.stated_meaning(old) is None and new != IGNORE
    ]
    return replace(settings, heading_meanings=(*settings.heading_meanings, *from_other))


@cache
def _simbench_timestamps() -> Timestamps:
    """Return the time stamps of SimBench's rows: the quarter hours of 2016 in Germany, with both clock changes."""
    local = pd.date_range("2016-01-01", periods=_SIMBENCH_ROWS, freq="15min", tz=SIMBENCH_ZONE).tz_localize(None)
    wall_s = local.to_numpy().astype("datetime64[s]").astype(int)
    return Timestamps(wall_s, HOUR_S + wall_s - wall_s[0] - 900 * np.arange(len(wall_s)), True)


def read_simbench_table(
    loads: Sequence[str], solars: Sequence[str], network: Network, inputs: InputCache
) -> TimeSeries:
    """Return SimBench's and the network's profiles, named `KIND:PROFILE` as a load and a generator may share a name."""
    columns: dict[str, Array] = {}
    for kind, file, names, suffix in (
        ("load", "LoadProfile.csv", loads, "_pload"),
        ("solar", "RESProfile.csv", solars, ""),
    ):
        if names:
            columns |= {
                f"{kind}:{name}": values for name, values in _read_simbench(file, tuple(names), suffix, inputs).items()
            }
    for table, year in network.profiles.items():
        if len(year) != _SIMBENCH_ROWS:
            raise InputError(
                f"{network.source}: its profiles are not SimBench's year of quarter hours. Give them as time.profiles."
            )
        columns |= {f"own {table}:{name}": values.to_numpy() for name, values in year.items()}
    # SimBench drops the profiles that no generator names, even if the generator within a storage unit follows them.
    plant_profiles = {unit.plant_profile for unit in network.units} & {
        unit.profile for unit in network.units if unit.table == "sgen"
    }
    if dropped := tuple(sorted(name for name in plant_profiles if name and f"own sgen:{name}" not in columns)):
        published = _read_simbench("RESProfile.csv", dropped, "", inputs)
        columns |= {f"own sgen:{name}": values for name, values in published.items()}
    values = np.column_stack([*columns.values()]) if columns else np.zeros((_SIMBENCH_ROWS, 0))
    rows, clock = np.arange(2, _SIMBENCH_ROWS + 2), TimeIndex([""] * _SIMBENCH_ROWS, _simbench_timestamps())
    return TimeSeries(SIMBENCH, rows, [SeriesColumn(name) for name in columns], values, clock)


def _read_simbench(file: str, names: tuple[str, ...], suffix: str, inputs: InputCache) -> dict[str, Array]:
    """Return the named profiles from a data file of the simbench package."""

    def read() -> dict[str, Array]:
        path = Path(import_simbench().sb_dir) / "networks" / "1-complete_data-mixed-all-0-sw" / file
        known = [
            re.sub(f"{suffix}$", "", name)
            for name in pd.read_csv(path, sep=";", nrows=0)
            if name.endswith(suffix) and name != "time"
        ]
        place = inputs.scenario_file.locate("time")
        raise_faults(
            [
                f"{place}: SimBench has no profile {name!r}. {suggest(name, known)}"
                for name in names
                if name not in known
            ]
        )
        year = pd.read_csv(path, sep=";", usecols=[name + suffix for name in names])
        return {name: year[name + suffix].to_numpy(float) for name in names}

    return inputs.memoise((file, names), read)
