"""Decide which time series a scenario needs (meter data, the user's profiles, SimBench's), and read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from voltshare.errors import InputError, listing, suggest
from voltshare.grid.network import Network
from voltshare.scenarios.config import ScenarioConfig, as_path_list
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.timeseries.metered_power import MeteredPower
from voltshare.scenarios.timeseries.profile_assignment import ProfileAssignment
from voltshare.scenarios.timeseries.table_reading import (
    PROFILE_KINDS,
    read_meter_tables,
    read_profile_tables,
    read_simbench_table,
)
from voltshare.tables.series.time_series import TimeSeries


@dataclass(frozen=True, eq=False)
class SelectedTables:
    """The time series that a scenario uses, as they were read and before resampling."""

    meters: MeteredPower  # the readings of individual prosumers
    user_tables: list[TimeSeries]  # the user's tables of profiles and tariffs
    simbench: TimeSeries | None = None

    @property
    def profiles(self) -> list[TimeSeries]:
        """The tables of profiles and tariffs: SimBench's, if it is used, and then the user's."""
        return [self.simbench, *self.user_tables] if self.simbench else self.user_tables

    @property
    def all(self) -> list[TimeSeries]:
        """The meter tables, followed by the tables of profiles and tariffs."""
        return [*self.meters.series, *self.profiles]

    @property
    def dated(self) -> list[TimeSeries]:
        """The tables whose time stamps have dates."""
        return [table for table in self.all if table.time_index.timestamps and table.time_index.timestamps.dated]

    @property
    def user_columns(self) -> set[str]:
        """The names of the columns in the user's tables."""
        return {name for table in self.user_tables for name in table.names}


def select_tables(
    config: ScenarioConfig,
    community: Community,
    load: ProfileAssignment,
    solar: ProfileAssignment,
    network: Network,
    inputs: InputCache,
    notes: list[str],
) -> SelectedTables:
    """Read the meter tables and the profiles that prosumers and the grid need. Raise an error if one is missing."""
    place, from_grid = inputs.scenario_file.locate("time.profiles"), config.market.from_grid
    uses_simbench = _uses_simbench(config, network)
    meters = MeteredPower.from_tables(read_meter_tables(config, community, inputs), community, notes)

    if config.adoption:  # adopted solar follows the scenario's solar profile, whichever the prosumers name
        solar = replace(solar, names=[*dict.fromkeys([*solar.names, config.time.solar_profile or solar.kind])])
    requested = {*load.names, *solar.names} - {*PROFILE_KINDS}
    without_shape = {
        unit.profile for unit in network.units if unit.profile and unit.profile_column("p") not in network.load_shapes
    }
    unit_profiles = without_shape if from_grid and not uses_simbench else set()
    defaults_in_use = {assignment.kind for assignment in (load, solar) if assignment.uses_default}
    paths = [path for path in as_path_list(config.time.profiles) if path != "simbench"]
    tables = read_profile_tables(config, paths, sorted(requested | unit_profiles), defaults_in_use, inputs)
    _check_duplicate_profiles(tables, place)
    selected = SelectedTables(meters, tables)

    if not uses_simbench:
        _check_missing_profiles(sorted(requested - selected.user_columns), selected, place)
        return selected
    if from_grid and _units_have_profiles(network) and not (community.additional_count or config.adoption):
        return replace(selected, simbench=read_simbench_table([], [], network, inputs))
    simbench_names = load.simbench_names(selected.user_columns), solar.simbench_names(selected.user_columns)
    return replace(selected, simbench=read_simbench_table(*simbench_names, network, inputs))


def _uses_simbench(config: ScenarioConfig, network: Network) -> bool:
    """Return whether `time.profiles` lists SimBench, or lists nothing for a SimBench grid's prosumers over time."""
    if listed := as_path_list(config.time.profiles):
        return "simbench" in listed
    return bool(config.market.from_grid and network.profiles and (config.time.start or config.time.steps))


def _units_have_profiles(network: Network) -> bool:
    return all(unit.profile for unit in network.units if unit.table != "storage")


def _check_duplicate_profiles(tables: Sequence[TimeSeries], place: str) -> None:
    for first, second in combinations(tables, 2):
        if shared_names := [name for name in first.names if name in second.names]:
            raise InputError(f"{place}: {first.file} and {second.file} both give {shared_names[0]!r}. Keep one.")


def _check_missing_profiles(missing: list[str], selected: SelectedTables, place: str) -> None:
    if not missing:
        return
    if not selected.user_tables:
        raise InputError(f"{place}: is missing, but profile {missing[0]!r} is named. Add it.")
    files, hint = listing(table.file for table in selected.user_tables), suggest(missing[0], selected.user_columns)
    raise InputError(f"{files}: column {missing[0]!r} is missing. Add it. {hint}")
