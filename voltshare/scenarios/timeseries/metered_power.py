"""Derive each prosumer's load and solar from its meter readings.

Whatever is metered,

    load - solar = import - export

So imports and exports alone stand for load and solar. Together with load or with solar, they give the other.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.timeseries.meter_signs import NOISE_KW, normalise_signs, split_net_readings
from voltshare.scenarios.timeseries.profiles import Profile, Profiles, WeightedSeries
from voltshare.tables.series.flow_direction import EXPORT, IMPORT, LOAD, NET, SOLAR
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.resampling import ResampledTable
from voltshare.tables.time.series_summary import total_kw

_USUAL_KIND = {LOAD: LOAD, IMPORT: LOAD, NET: LOAD, EXPORT: LOAD, SOLAR: SOLAR}  # the table in which each belongs
Signs = dict[str, int]  # a sum of readings: +1 or -1 for each direction


class MeterTable(NamedTuple):
    """A meter table, and the kind of scenario key that lists it."""

    kind: str  # "load" for `time.load_kw`, or "solar" for `time.solar_kw`
    series: TimeSeries


class _Channel(NamedTuple):
    """The table and columns of one direction of one prosumer. Several columns add up, as tariffs do."""

    table: int
    columns: list[int]


@dataclass(frozen=True, eq=False)
class MeteredPower:
    """A scenario's meter tables, and the columns in them that give each prosumer's readings."""

    tables: list[MeterTable]
    channels: dict[int, dict[str, _Channel]]  # by prosumer and direction

    @classmethod
    def from_tables(cls, tables: list[MeterTable], community: Community, notes: list[str]) -> "MeteredPower":
        """Normalise the signs, split net readings into imports and exports, and find each prosumer's channels."""
        tables = [table._replace(series=normalise_signs(table.series, notes)) for table in tables]
        channels = _find_channels(tables, community, notes)
        nets = _find_net_columns(tables, channels, community, notes)
        tables = [table._replace(series=split_net_readings(table.series, nets[i])) for i, table in enumerate(tables)]
        return cls(tables, _find_channels(tables, community, []) if nets else channels)

    @property
    def series(self) -> list[TimeSeries]:
        """The time series of each meter table."""
        return [table.series for table in self.tables]

    def used_columns(self, table: int) -> list[list[int]]:
        """Return the columns that a table gives to each prosumer and direction."""
        channels = (channel for by_direction in self.channels.values() for channel in by_direction.values())
        return [channel.columns for channel in channels if channel.table == table]

    def files(self, kind: str) -> str:
        """Return the file names of the load or the solar tables, for a message. If there are none, name the first."""
        return listing(
            dict.fromkeys([t.series.file for t in self.tables if t.kind == kind] or [self.tables[0].series.file]),
            3,
        )


def _find_channels(tables: list[MeterTable], community: Community, notes: list[str]) -> dict[int, dict[str, _Channel]]:
    """Return the channels by prosumer and direction, and note the readings that are not used."""
    ids, sources = pd.Index(community.prosumer_ids), defaultdict[tuple[int, str], dict[int, list[int]]](dict)
    for i, table in enumerate(tables):
        for column, (owner, quantity) in enumerate(
            zip(ids.get_indexer(table.series.names).tolist(), table.series.columns, strict=True)
        ):
            sources[owner, quantity.direction].setdefault(i, []).append(column)
    channels, unused = defaultdict[int, dict[str, _Channel]](dict), defaultdict[str, list[str]](list)
    for (owner, direction), by_table in sources.items():
        chosen = _choose_table(direction, [*by_table], tables, ids[owner])
        has_nominal = direction in (LOAD, SOLAR) and getattr(community.prosumers, f"{direction}_kw")[owner] != 0
        is_unused = tables[chosen].kind != _USUAL_KIND[direction] and has_nominal and (owner, EXPORT) not in sources
        if not is_unused:
            channels[owner][direction] = _Channel(chosen, by_table[chosen])
        for file in {tables[i].series.file for i in by_table} - (set() if is_unused else {tables[chosen].series.file}):
            unused[f"{file}: the {direction}"].append(repr(ids[owner]))
    notes += [
        f"{subject} of {listing(names, 6)} is not used, as another table gives it." for subject, names in unused.items()
    ]
    return dict(channels)


def _choose_table(direction: str, candidates: list[int], tables: list[MeterTable], name: str) -> int:
    """Return the table to use for a direction, preferring the usual kind. Raise an error if two are equally good."""
    preferred = [i for i in candidates if tables[i].kind == _USUAL_KIND[direction]] or candidates
    if len(preferred) > 1:
        files = " and ".join(tables[i].series.file for i in preferred[:2])
        raise InputError(f"{files} both give the {direction} of {name!r}. Keep one, or join them into one file.")
    return preferred[0]


def _find_net_columns(
    tables: list[MeterTable], channels: dict[int, dict[str, _Channel]], community: Community, notes: list[str]
) -> defaultdict[int, list[int]]:
    """Return, by table, the columns that hold imports less exports. A load below zero counts, if no solar is known."""
    min_kw = [np.fmin.reduce(table.series.values, axis=0) for table in tables]
    nets, unsplit = defaultdict[int, list[int]](list), defaultdict[str, list[str]](list)
    for owner, metered in channels.items():
        if NET in metered and not metered.keys() & {IMPORT, EXPORT}:
            nets[metered[NET].table] += metered[NET].columns
        elif NET in metered:
            raise InputError(
                f"{tables[metered[NET].table].series.file}: {community.prosumer_ids[owner]!r} has a net reading, and "
                'imports or exports too. Call one of them "ignore".'
            )
        elif LOAD in metered and min_kw[metered[LOAD].table][metered[LOAD].columns].min() < 0:
            if len(metered) == 1 and community.prosumers.solar_kw[owner] == 0:
                nets[metered[LOAD].table] += metered[LOAD].columns
            else:
                unsplit[tables[metered[LOAD].table].series.file].append(repr(community.prosumer_ids[owner]))
    for file, names in unsplit.items():
        notes.append(
            f"{file}: the load of {listing(names, 6)} goes below zero, and solar is given separately. If the "
            'readings are net of that solar, it counts twice: call them "net".'
        )
    return nets


def _formulas(metered: set[str]) -> dict[str, Signs]:
    """Return the sums of readings that give load and solar, if any. Beside exports alone, a load counts as imports."""
    drawn = IMPORT if IMPORT in metered else LOAD
    if {LOAD, SOLAR} <= metered and (IMPORT in metered or EXPORT not in metered):
        return {LOAD: {LOAD: 1}, SOLAR: {SOLAR: 1}}
    if {LOAD, IMPORT, EXPORT} <= metered:
        return {LOAD: {LOAD: 1}, SOLAR: {LOAD: 1, IMPORT: -1, EXPORT: 1}}
    if {drawn, EXPORT, SOLAR} <= metered:
        return {LOAD: {drawn: 1, EXPORT: -1, SOLAR: 1}, SOLAR: {SOLAR: 1}}
    sources = {LOAD: LOAD if LOAD in metered else IMPORT, SOLAR: SOLAR if SOLAR in metered else EXPORT}
    return {kind: {direction: 1} for kind, direction in sources.items() if direction in metered}


def with_meter_data(
    profiles: Profiles, meters: MeteredPower, tables: Sequence[ResampledTable], community: Community, notes: list[str]
) -> Profiles:
    """Return the profiles, with the load and solar of metered prosumers taken from their readings."""
    if not meters.tables:
        return profiles
    formulas = {owner: _formulas({*channels}) for owner, channels in meters.channels.items()}
    notes += _formula_notes(meters, formulas, community)
    values = tables[0].values if len(tables) == 1 else np.hstack([table.values for table in tables])
    first_column = np.cumsum([0, *(table.values.shape[1] for table in tables)])
    for kind in (LOAD, SOLAR):
        entries = [
            (sign, owner, first_column[meters.channels[owner][direction].table] + column)
            for owner, by_kind in formulas.items()
            for direction, sign in by_kind.get(kind, {}).items()
            for column in meters.channels[owner][direction].columns
        ]
        signs, owners, columns = np.array(entries, int).reshape(-1, 3).T
        weights = csr_array((signs.astype(float), (owners, columns)), shape=(len(community.prosumers), values.shape[1]))
        is_metered = np.isin(np.arange(len(community.prosumers)), owners)
        series = WeightedSeries(values, weights)
        notes += _negative_sum_notes(kind, series, formulas, meters, community)
        _report_coverage(kind, is_metered, getattr(profiles, kind), meters, community, notes)
        profiles = replace(profiles, **{kind: _with_metered_series(getattr(profiles, kind), series, is_metered)})  # type: ignore[arg-type]
        if kind == SOLAR:
            profiles = replace(profiles, is_in_weather=profiles.is_in_weather & ~is_metered)
    return replace(profiles, solar_size_kw=_solar_sizes_kw(profiles, meters, formulas, tables, community))


def _formula_notes(meters: MeteredPower, formulas: dict[int, dict[str, Signs]], community: Community) -> list[str]:
    by_text = defaultdict(list)
    for owner, by_kind in formulas.items():
        if explanation := _explain_formulas({*meters.channels[owner]}, by_kind):
            by_text[explanation].append(repr(community.prosumer_ids[owner]))
    return [f"{meters.files(LOAD)}: for {listing(names, 4)}, {explanation}" for explanation, names in by_text.items()]


def _explain_formulas(metered: set[str], formulas: dict[str, Signs]) -> str | None:
    load, solar = formulas.get(LOAD, {}), formulas.get(SOLAR, {})
    if len(load) > 1:
        return "load is imports less exports plus solar."
    if len(solar) > 1:
        return "solar is load less imports plus exports."
    if EXPORT in solar:
        return "imports count as load and exports as solar. Self-consumed solar is in neither."
    if IMPORT in load and solar:
        return "imports count as load. If solar is used behind that meter, it counts twice: give the exports too."
    if unused := metered - {*load, *solar}:
        return f"the {' and '.join(sorted(unused))} readings are not needed."
    return None


def _negative_sum_notes(
    kind: str, series: WeightedSeries, formulas: dict[int, dict[str, Signs]], meters: MeteredPower, community: Community
) -> list[str]:
    """Return a note if a load or solar that is derived from several readings goes below zero."""
    summed = [owner for owner, by_kind in formulas.items() if len(by_kind.get(kind, ())) > 1]
    negative = [owner for owner in summed if _min_power_kw(series, owner) < -NOISE_KW]
    if not negative:
        return []
    names = listing(map(repr, community.prosumer_ids[negative]), 6)
    return [
        f"{meters.files(kind)}: the {kind} of {names}, derived from other readings, goes below zero. Is there a "
        "battery behind the meter, or is one table in another time zone?"
    ]


def _min_power_kw(series: WeightedSeries, owner: int) -> float:
    """Return a prosumer's minimum power from its own columns. A product with the whole table would copy the table."""
    weights = series.weights[[owner]]
    return float((series.table[:, weights.indices] @ weights.data).min())


def _report_coverage(
    kind: str, is_metered: Array, profile: Profile, meters: MeteredPower, community: Community, notes: list[str]
) -> None:
    """Note which values the readings replace and which they leave. Raise an error if a prosumer has no load at all."""
    ids, files = community.prosumer_ids, meters.files(kind)
    has_table = any(table.kind == kind for table in meters.tables)
    if (
        kind == LOAD
        and has_table
        and community.has_stated_load is not None
        and (lacking := ids[~is_metered & ~community.has_stated_load]).size
    ):
        raise InputError(
            f"{files} has no readings for prosumer {listing(map(repr, lacking))}. Add them, or give a load_kw."
        )
    if has_table and not is_metered.all():
        notes.append(
            f"{files} has no {kind} readings for {listing(map(repr, ids[~is_metered]), 6)}. "
            f"They keep their own {kind}_kw, if any."
        )
    if (replaced := ids[is_metered & (getattr(community.prosumers, f"{kind}_kw") != 0)]).size:
        notes.append(f"{files} replaces the {kind}_kw of {listing(map(repr, replaced), 6)}.")
    if is_metered.all() and (profile.factors != profile.factors[0, 0]).any():
        notes.append(Assumption(f"No {kind} profile is used, as {files} has readings for every prosumer."))


def _with_metered_series(old: Profile, series: WeightedSeries, is_metered: Array) -> Profile:
    """Return a profile in which the metered prosumers follow `series`, and the others are unchanged."""
    if not is_metered.any():
        return old
    if old.series:
        others = csr_array(old.series.weights.multiply(~is_metered[:, None]))
        series = WeightedSeries(
            np.hstack([series.table, old.series.table]), csr_array(hstack([series.weights, others]))
        )
    factors = np.column_stack([old.factors, np.zeros(len(series.table))])
    return Profile(factors, np.where(is_metered, -1, old.column), series)


def _solar_sizes_kw(
    profiles: Profiles,
    meters: MeteredPower,
    formulas: dict[int, dict[str, Signs]],
    tables: Sequence[ResampledTable],
    community: Community,
) -> Array | None:
    """Return each prosumer's solar size. If metered, it is the peak of the whole table, whichever days are run."""
    owners = [owner for owner, by_kind in formulas.items() if SOLAR in by_kind]
    if not owners:
        return profiles.solar_size_kw
    size_kw = (community.prosumers.solar_kw if profiles.solar_size_kw is None else profiles.solar_size_kw).copy()
    for owner in owners:
        signs, channels = formulas[owner][SOLAR], meters.channels[owner]
        table = channels[SOLAR if SOLAR in signs else EXPORT].table
        values = tables[table].original.series.values
        is_in_one_table = all(channels[direction].table == table for direction in signs)
        terms = signs if is_in_one_table else {EXPORT: 1}
        size_kw[owner] = max(
            np.max(sum(sign * total_kw(values, channels[direction].columns) for direction, sign in terms.items())), 0
        )
    return size_kw
