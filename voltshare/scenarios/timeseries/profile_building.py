"""Build the profiles from a scenario's `[time]`: read its tables, resample them, and give each prosumer its series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError, how_many, listing
from voltshare.grid.network import Network
from voltshare.notes import Assumption
from voltshare.scenarios.config import MAX_STEPS, ScenarioConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.parsing import ScenarioFile
from voltshare.scenarios.participants.community import ENERGY_FEE_COLUMNS, Community, MarketList
from voltshare.scenarios.timeseries.daily_shape import check_daily_shapes
from voltshare.scenarios.timeseries.joined_tables import JoinedTables
from voltshare.scenarios.timeseries.metered_power import with_meter_data
from voltshare.scenarios.timeseries.opendss_shapes import source_voltages_pu
from voltshare.scenarios.timeseries.plausibility import meter_plausibility_notes, profile_plausibility_notes
from voltshare.scenarios.timeseries.profile_assignment import ProfileAssignment, default_load_notes
from voltshare.scenarios.timeseries.profiles import (
    Profile,
    Profiles,
    background_series,
    loads_without_profile_kw,
    uses_user_profile,
    with_grid_units,
)
from voltshare.scenarios.timeseries.table_reading import SIMBENCH_ZONE
from voltshare.scenarios.timeseries.table_selection import SelectedTables, select_tables
from voltshare.scenarios.weather.roofs import Roofs
from voltshare.scenarios.weather.weather_reading import read_weather
from voltshare.tables.columns.time_zones import zone_from_name
from voltshare.tables.time.interval_series import TimeSettings
from voltshare.tables.time.resampling import Timeline
from voltshare.tables.time.series_summary import summarise_series

_MIDSUMMER = "2016-06-21"

FOLLOWS_METERS = (
    "Adopted solar follows metered roofs. Its yield is too low if the meters record only exports, and too high if the "
    "roofs have no solar_peak_kw. A profile named solar, or [weather], avoids both."
)


@dataclass(frozen=True, eq=False)
class ProfileSource:
    """All that a scenario's profiles are built from. A Monte Carlo draw builds them again from other days' values."""

    config: ScenarioConfig
    community: Community
    network: Network  # as read, with all its units
    load: ProfileAssignment
    solar: ProfileAssignment
    selected: SelectedTables
    settings: TimeSettings
    roofs: Roofs | None

    @classmethod
    def from_inputs(
        cls, config: ScenarioConfig, community: Community, network: Network, inputs: InputCache, notes: list[str]
    ) -> "ProfileSource":
        """Read the tables and any weather that the prosumers and the grid need."""
        count = len(community.prosumers)
        load = ProfileAssignment.from_names("load", community.load_profile, config.time.load_profile, count)
        solar = ProfileAssignment.from_names("solar", community.solar_profile, config.time.solar_profile, count)
        selected = select_tables(config, community, load, solar, network, inputs, notes)
        settings = _time_settings(config, selected, inputs.scenario_file)
        roofs = config.weather and Roofs.from_scenario(config, read_weather(config, inputs), community, network)
        return cls(config, community, network, load, solar, selected, settings, roofs or None)

    def checked_profiles(self, joined: JoinedTables, notes: list[str]) -> Profiles:
        """Return the profiles of the run's own days. Check the tables, and note what they leave out."""
        config, community, network, selected, load = self.config, self.community, self.network, self.selected, self.load
        notes += _unused_grid_profile_notes(config, network, selected, joined.timeline)
        notes += _load_shape_notes(config, network, selected, joined.timeline)
        notes += _unused_default_notes([load] if config.adoption else [load, self.solar], selected)
        for position, table in enumerate(joined.meters):
            check_daily_shapes(table.original, selected.meters.used_columns(position), self.settings.timezone, notes)
        notes += _plausibility_notes(joined, community, network, self.settings)
        profiles = self.profiles(joined, notes)
        notes += _sell_above_buy_notes(profiles, community.markets)
        notes += _constant_solar_notes(profiles, community)
        notes += _weather_notes(self, self.roofs, profiles) if self.roofs else []
        if selected.simbench and load.uses_default and load.kind not in selected.user_columns:
            notes += _default_load_notes(config, community, network, profiles.load, load.names.index(load.kind), joined)
        originals = (table.original for table in (*joined.meters, *joined.profiles))
        return replace(profiles, tables=tuple(summarise_series(table, self.settings) for table in originals))

    def profiles(self, joined: JoinedTables, notes: list[str]) -> Profiles:
        """Return every step's load, solar, background and tariffs, from these values of the tables and the roofs."""
        config, community, solar = self.config, self.community, self.solar
        profiles = _common_profiles(config, self.load, solar, joined)
        profiles = replace(profiles, slack_pu=source_voltages_pu(config.grid, joined.columns, notes))
        if self.roofs and joined.roofs is not None:
            profiles = _with_solar_from_weather(profiles, solar, Profile(joined.roofs, self.roofs.of_prosumer))
        profiles = self._with_grid(profiles, joined, notes)
        profiles = with_meter_data(profiles, self.selected.meters, joined.meters, community, notes)
        if not config.adoption or self.roofs:
            return profiles
        factors = solar.factors(config.time.solar_profile or solar.kind, joined.columns)
        factors = _mean_solar_factors(profiles, community, notes) if factors is None else factors
        return replace(profiles, adopted_solar=None if factors is None else Profile(factors[:, None], np.zeros(1, int)))

    def _with_grid(self, profiles: Profiles, joined: JoinedTables, notes: list[str]) -> Profiles:
        """Return the profiles with those of the grid's own units, as prosumers or as the background."""
        network, columns = self.network, joined.columns
        if self.roofs and joined.roofs is not None:
            network, columns = _with_solar_in_weather(network, columns, joined.roofs, self.roofs)
        if self.config.market.from_grid:
            return with_grid_units(profiles, network, self.community, columns)
        if network.load_shapes or (self.roofs and self.roofs.of_unit):
            return replace(profiles, background=background_series(network, columns, joined.timeline.steps))
        return _with_background(profiles, network, joined, notes) if self.selected.simbench else profiles


def _with_solar_from_weather(profiles: Profiles, assignment: ProfileAssignment, roofs: Profile) -> Profiles:
    """Return the profiles with all solar in the weather, except that of prosumers who name a profile."""
    named, in_weather = profiles.solar, np.array(assignment.names)[assignment.name_index] == assignment.kind
    solar = Profile(
        np.hstack([roofs.factors, named.factors]),
        np.where(in_weather, roofs.column, roofs.factors.shape[1] + named.column),
    )
    return replace(profiles, solar=solar, adopted_solar=roofs, solar_is_peak=True, is_in_weather=in_weather)


def _with_solar_in_weather(
    network: Network, columns: dict[str, Array], factors: Array, roofs: Roofs
) -> tuple[Network, dict[str, Array]]:
    """Give each of the grid's solar units its roof as its profile. An inverter that is stated apart caps its power."""
    units, columns = list(network.units), dict(columns)
    for index, roof in roofs.of_unit.items():
        unit = units[index]
        oversize = (
            unit.modules_kw / unit.profile_base_kva.real if unit.modules_kw > unit.profile_base_kva.real > 0 else 1
        )
        units[index] = unit._replace(profile=(name := f"roof:{roof}:{oversize}"))
        if name not in columns:
            columns[name] = factors[:, roof] if oversize == 1 else np.minimum(oversize * factors[:, roof], 1)
    return replace(network, listed_units=tuple(units)), columns


def _weather_notes(source: ProfileSource, roofs: Roofs, profiles: Profiles) -> Iterator[str]:
    """Yield notes on the weather's files, and on the solar that it does or does not give."""
    config, community = source.config, source.community
    yield from roofs.weather.notes
    has_solar = profiles.installed_kw(community) > 0
    is_used = has_solar & profiles.is_in_weather
    yield from roofs.notes_on_orientation(is_used | bool(config.adoption))
    if "solar" in source.selected.user_columns:
        yield Assumption("The profile 'solar' is not used, as [weather] gives the solar power.")
    if count := sum(unit.is_solar for unit in source.network.units):
        yield Assumption(
            f"The weather also drives the grid's {how_many(count, 'solar unit')}, as roofs of their stated power."
        )
    if community.solar_profile is not None and (count := int((has_solar & (community.solar_profile != "")).sum())):
        yield Assumption(f"The weather is not used for the {how_many(count, 'prosumer')} with a solar_profile.")
    if not (is_used.any() or roofs.of_unit or config.adoption):
        yield "[weather] is not used, as no solar follows it. Give prosumers a solar_peak_kw, or add [adoption]."


def _mean_solar_factors(profiles: Profiles, community: Community, notes: list[str]) -> Array | None:
    """Return the existing solar's output over its size. With none to follow: 1 in a run of one step, or else None."""
    steps, nominal_kw = profiles.timeline.steps, community.prosumers.solar_kw
    size_kw, first_kw = profiles.installed_kw(community), profiles.solar.at_step(0, nominal_kw)
    varies = np.zeros(len(nominal_kw), bool)
    for step in range(1, steps):
        varies |= profiles.solar.at_step(step, nominal_kw) != first_kw
    # Constant solar beside varying solar has no profile. Following it would make adopted solar produce at night.
    followed = (
        varies if varies.any() else np.full(len(nominal_kw), bool(profiles.solar.series or profiles.solar_is_peak))
    )
    if not size_kw[followed].any():
        return np.ones(1) if steps == 1 else None
    notes.append("There is no solar profile, so adopted solar follows the output of the other solar, per kW installed.")
    notes += [FOLLOWS_METERS] if profiles.solar.series and community.unit_owner is None else []
    total_kw = np.array([profiles.solar.at_step(step, nominal_kw)[followed].sum() for step in range(steps)])
    return np.maximum(total_kw, 0) / size_kw[followed].sum()


def _default_load_notes(
    config: ScenarioConfig, community: Community, network: Network, load: Profile, column: int, joined: JoinedTables
) -> list[str]:
    """Return the note on the loads that follow SimBench's default profile, which is this `column` of the factors."""
    stated_kw = community.prosumers.load_kw * (load.column == column)
    if config.market.from_grid:
        stated_kw = np.append(stated_kw, loads_without_profile_kw(network, joined.columns))
    return default_load_notes(config.market.load_scale * stated_kw, load.factors[:, column])


def _constant_solar_notes(profiles: Profiles, community: Community) -> list[str]:
    """Return a note if the solar of additional prosumers is constant because it has no profile."""
    count, solar = len(community.prosumers), profiles.solar
    is_constant = np.broadcast_to(((np.ptp(solar.factors, axis=0) == 0) & (solar.factors[0] > 0))[solar.column], count)
    affected = (is_constant & (community.prosumers.solar_kw > 0))[community.base_count :].sum()
    if profiles.timeline.steps == 1 or not affected:
        return []
    return [
        f"The solar of {how_many(int(affected), 'further prosumer')} has no profile, so it is the same by day and "
        "night. Give time.profiles a table with a column solar."
    ]


def _plausibility_notes(
    joined: JoinedTables, community: Community, network: Network, settings: TimeSettings
) -> Iterator[str]:
    for table in joined.meters:
        yield from meter_plausibility_notes(table.original, community, network)
    for table in joined.profiles:
        yield from profile_plausibility_notes(table.original, settings.timezone)


def _common_profiles(
    config: ScenarioConfig, load: ProfileAssignment, solar: ProfileAssignment, joined: JoinedTables
) -> Profiles:
    """Return the profiles and tariffs before meter data or the profiles of the grid's units are applied."""
    columns, steps = joined.columns, joined.timeline.steps
    load_profile = load.profile(columns, steps)
    return Profiles(
        joined.timeline,
        load=load_profile,
        reactive=load_profile,
        solar=solar.profile(columns, steps),
        buy_price=columns.get("buy_price", np.full(steps, config.market.buy_price)),
        sell_price=columns.get("sell_price", np.full(steps, config.market.sell_price)),
        forecast_price=columns.get("forecast_price"),
        fees={fee.name: columns[fee.name] for fee in ENERGY_FEE_COLUMNS if fee.name in columns},
        solar_is_peak=solar.factors(solar.names[0], columns) is not None,
    )


def _with_background(profiles: Profiles, network: Network, joined: JoinedTables, notes: list[str]) -> Profiles:
    """Return the profiles with the background following the SimBench profiles of the grid, if it has any."""
    if not network.profiles:
        return replace(profiles, follows_network=bool(network.pandapower_profiles))
    has_blanks = any(year.isna().any(axis=None) for year in network.profiles.values())
    is_completed = has_blanks or uses_user_profile(network, joined.columns)
    if is_completed:
        notes.append(
            Assumption(
                f"{network.source}: its profiles are incomplete, so the AC check takes the background "
                "from the scenario."
            )
        )
    background = background_series(network, joined.columns, joined.timeline.steps)
    return replace(profiles, background=background, follows_network=not is_completed)


def _unused_grid_profile_notes(
    config: ScenarioConfig, network: Network, selected: SelectedTables, timeline: Timeline
) -> Iterator[str]:
    if selected.simbench or not network.profiles:
        return
    advice = 'For their profiles, add "simbench" to time.profiles.'
    if config.weather:
        yield f"Apart from solar, the grid's own loads and generators follow no SimBench profile. {advice}"
    elif config.market.from_grid:
        yield f"The grid's own loads and generators follow no SimBench profile. {advice}"
    elif timeline.steps > 1:
        yield f"The grid's own loads and generators stay at their rated power, solar even at night. {advice}"


def _load_shape_notes(
    config: ScenarioConfig, network: Network, selected: SelectedTables, timeline: Timeline
) -> Iterator[str]:
    if not network.is_from_opendss:
        return
    with_shape = [unit for unit in network.units if unit.profile_column("p") in network.load_shapes]
    if with_shape and selected.all:
        clock = "by the date and time" if timeline.dated else "from midnight on 1 January"
        yield Assumption(
            f"{len(with_shape):,} of the grid's units follow their own load shapes, {clock}, and no other profile."
        )
    constant = sum(unit.table != "storage" for unit in network.units) - len(with_shape)
    if constant and timeline.steps > 1 and not (config.market.from_grid and selected.profiles):
        yield f"{constant:,} of the grid's loads and generators have no load shape, and keep their power in every step."


def _unused_default_notes(kinds: list[ProfileAssignment], selected: SelectedTables) -> Iterator[str]:
    if unused := [entry.kind for entry in kinds if entry.kind in selected.user_columns and not entry.uses_default]:
        yield Assumption(f"The profile {listing(map(repr, unused))} is not used, as every prosumer names another.")


def _time_settings(config: ScenarioConfig, selected: SelectedTables, origin: ScenarioFile) -> TimeSettings:
    """Return the time settings. If only SimBench has time stamps, the default run is one day in hourly steps."""
    time = config.time
    settings = TimeSettings(
        f"{origin.name}, time", MAX_STEPS, time.interval_minutes, time.start, time.steps, time.timezone, time.blanks
    )
    if not selected.simbench:
        return settings
    if time.interval_minutes and time.interval_minutes % 15:
        raise InputError(f"{origin.locate('time.interval_minutes')}: SimBench has quarter hours. Use a multiple of 15.")
    if any(table.time_index.timestamps for table in selected.all if table is not selected.simbench):
        return settings
    start, minutes = time.start or _MIDSUMMER, time.interval_minutes or 60.0
    steps_in_day = max(int(_minutes_in_day(start, time.timezone, origin) / minutes), 1)
    return replace(settings, interval_minutes=minutes, start=start, steps=time.steps or steps_in_day)


def _minutes_in_day(start: str, zone: str | None, origin: ScenarioFile) -> float:
    """Return the minutes from `start` until the same time on the next day: 23 to 25 hours."""
    try:
        first = pd.Timestamp(start)
        if first.tzinfo:
            first = first.tz_convert(zone_from_name(SIMBENCH_ZONE))
        else:
            first = first.tz_localize(zone_from_name(zone or SIMBENCH_ZONE), ambiguous=True)
    except Exception:  # pandas and its time zone libraries each have their own errors
        raise InputError(
            f"{origin.locate('time.start')}: {start!r} is not a time in Germany. Write it as 2016-06-21."
        ) from None
    next_day = first.tz_localize(None) + pd.Timedelta(days=1)
    return (next_day.tz_localize(first.tz, ambiguous=True, nonexistent="shift_forward") - first).total_seconds() / 60


def _sell_above_buy_notes(profiles: Profiles, markets: MarketList) -> Iterator[str]:
    steps, labels = np.flatnonzero(_is_sell_above_buy(profiles, markets)), profiles.timeline.labels
    if len(steps):
        first = f"at {labels[steps[0]]}" if labels else f"in step {steps[0]}"
        yield (
            f"The sell price is above the buy price in {len(steps):,} of {profiles.timeline.steps:,} steps, first "
            f"{first}. Each meter is then billed for its net flow, at the price of that direction, and nobody may buy "
            "to resell. Sharing would only lose money, so nothing is shared. Generators and devices act as if exports "
            "earned the buy price, and so may forgo a gain."
        )


def _is_sell_above_buy(profiles: Profiles, markets: MarketList) -> Array:
    """Return by step whether any sell price is above the buy price. A market's own tariff replaces the profile's."""
    is_above = np.zeros(profiles.timeline.steps, bool)
    market_tariffs = np.nan_to_num([markets.buy_price, markets.sell_price], nan=np.inf)  # NaNs would all be unique
    for market_buy, market_sell in np.unique(market_tariffs, axis=1).T:
        buy = profiles.buy_price if market_buy == np.inf else market_buy
        sell = profiles.sell_price if market_sell == np.inf else market_sell
        is_above |= sell > buy
    return is_above
