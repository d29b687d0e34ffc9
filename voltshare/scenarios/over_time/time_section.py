"""Turn a scenario's `[time]` into profiles: gather its tables, join them, and give each prosumer its series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError, listing, refuse, suggest
from voltshare.grid.network import Network
from voltshare.scenarios.config import MAX_STEPS, Config
from voltshare.scenarios.inputs import Inputs
from voltshare.scenarios.over_time.profiles import Profile, Profiles, background_series, with_meters, with_own_units
from voltshare.scenarios.over_time.series_sources import SIMBENCH_ZONE, meter_table, profile_tables, simbench_table
from voltshare.scenarios.people.community import Community
from voltshare.tables.series import TimeSeries
from voltshare.tables.timeline import Timeline, TimeRules, join

_SIMBENCH_DEFAULTS = {"load": "H0-A", "solar": "PV3"}


def load_profiles(config: Config, community: Community, whole: Network, inputs: Inputs, notes: list[str]) -> Profiles:
    time, place, from_grid = config.time, inputs.origin.place, config.market.from_grid
    paths = [time.profiles] if isinstance(time.profiles, str) else list(time.profiles or [])
    simbench = "simbench" in paths or bool(from_grid and whole.profiles and not paths and (time.start or time.steps))
    meters = {kind: meter_table(config, f"{kind}_kw", community, inputs) for kind in ("load", "solar")}
    wanted = {
        kind: _names(getattr(community, f"{kind}_profile"), getattr(time, f"{kind}_profile") or kind) for kind in meters
    }
    named = sorted({name for names, _ in wanted.values() for name in names} - {*meters})
    of_units = sorted({unit.profile for unit in whole.units if unit.profile}) if from_grid and not simbench else []
    in_use = {kind for kind, (names, _) in wanted.items() if kind in names}
    tables = profile_tables(
        config, [path for path in paths if path != "simbench"], sorted({*named, *of_units}), in_use, inputs
    )
    for first, second, name in _repeats(tables):
        raise InputError(f"{place('time.profiles')}: {first} and {second} both give {name!r}. Keep one.")
    given = {name for table in tables for name in table.names}
    if simbench:
        own_profiles = from_grid and all(unit.profile for unit in whole.units if unit.table != "storage")
        lacking = [
            [
                _SIMBENCH_DEFAULTS[kind] if name == kind else name
                for name in names
                if name not in given and not own_profiles
            ]
            for kind, (names, _) in wanted.items()
        ]
        tables.insert(0, simbench_table(lacking[0], lacking[1], whole, inputs))
    elif missing := [name for name in named if name not in given]:
        if not paths:
            raise InputError(f"{place('time.profiles')}: is missing, but profile {missing[0]!r} is named. Add it.")
        hint = suggest(missing[0], given)
        raise InputError(f"{listing(table.file for table in tables)}: column {missing[0]!r} is missing. Add it. {hint}")

    metered = [table for table in meters.values() if table]
    notes += [note for table in (*metered, *tables) for note in table.notes]
    timeline, joined = join([*metered, *tables], _rules(config, simbench, [*metered, *tables], inputs), notes)
    columns = {
        name: values[:, at]
        for table, values in zip(tables, joined[len(metered) :], strict=True)
        for at, name in enumerate(table.names)
    }

    def factor(kind: str, name: str) -> Array | None:
        published = columns.get(f"{kind}:{_SIMBENCH_DEFAULTS[kind] if name == kind else name}")
        return columns.get(name, None if published is None else published.clip(0))

    load, solar = (
        Profile(
            np.column_stack(
                [np.ones(timeline.steps) if (own := factor(kind, name)) is None else own for name in names]
            ),
            column,
        )
        for kind, (names, column) in wanted.items()
    )
    buy, sell = (
        columns.get(name, np.full(timeline.steps, getattr(config.market, name))) for name in ("buy_price", "sell_price")
    )
    _check_tariffs(buy, sell, community, tables, timeline)
    is_peak = factor("solar", wanted["solar"][0][0]) is not None
    profiles = Profiles(timeline, load, load, solar, buy, sell, columns.get("forecast_price"), is_peak)
    if from_grid:
        profiles = with_own_units(profiles, whole, community, columns)
    elif simbench and whole.profiles:
        profiles = replace(profiles, background=background_series(whole, columns, timeline.steps))
    if whole.profiles and not simbench and (from_grid or timeline.steps > 1):
        what = "follow no SimBench profile" if from_grid else "stay at their rated power, solar even at night"
        notes.append(
            f'The grid\'s own loads and generators {what}. For their profiles, add "simbench" to time.profiles.'
        )
    if unused := sorted(given & {*meters} - in_use):
        notes.append(f"The profile {listing(map(repr, unused))} is not used, as every prosumer names another.")
    for kind, table, values in zip([kind for kind in meters if meters[kind]], metered, joined, strict=False):
        profiles = with_meters(profiles, kind, table, values, community, notes)
    return profiles


def _names(own: Array | None, default: str) -> tuple[list[str], Array]:
    if own is None:
        return [default], np.zeros(1, dtype=int)
    names, column = np.unique(np.where(own == "", default, own), return_inverse=True)
    return list(names), column


def _repeats(tables: Sequence[TimeSeries]) -> list[tuple[str, str, str]]:
    pairs = [(one, other) for at, one in enumerate(tables) for other in tables[at + 1 :]]
    return [(one.file, other.file, name) for one, other in pairs for name in one.names if name in other.names]


def _rules(config: Config, simbench: bool, tables: list[TimeSeries], inputs: Inputs) -> TimeRules:
    time = config.time
    rules = TimeRules(
        f"{inputs.origin.name}, time",
        MAX_STEPS,
        time.interval_minutes,
        time.start,
        time.steps,
        time.timezone,
        time.blanks,
    )
    if not simbench:
        return rules
    rules = replace(
        rules,
        interval_minutes=time.interval_minutes or (None if sum(bool(table.stamps) for table in tables) > 1 else 60.0),
    )
    if rules.interval_minutes and rules.interval_minutes % 15:
        raise InputError(
            f"{inputs.origin.place('time.interval_minutes')}: SimBench has quarter hours. Use a multiple of 15."
        )
    if sum(bool(table.stamps) for table in tables) > 1:
        return rules
    start = time.start or "2016-06-21"
    try:
        first = pd.Timestamp(start)
        first = (
            first.tz_convert(SIMBENCH_ZONE)
            if first.tzinfo
            else first.tz_localize(time.timezone or SIMBENCH_ZONE, ambiguous=True)
        )
    except Exception:  # pandas and its time zone libraries each have their own errors
        raise InputError(
            f"{inputs.origin.place('time.start')}: {start!r} is not a time in Germany. Write it as 2016-06-21."
        ) from None
    following = (first.tz_localize(None) + pd.Timedelta(days=1)).tz_localize(
        first.tz, ambiguous=True, nonexistent="shift_forward"
    )
    day = max(int((following - first).total_seconds() / 60 / (rules.interval_minutes or 60)), 1)  # 23 to 25 hours
    return replace(rules, start=start, steps=time.steps or day)


def _check_tariffs(buy: Array, sell: Array, community: Community, tables: list[TimeSeries], timeline: Timeline) -> None:
    markets, crossed = community.markets, np.zeros(len(buy), bool)
    for own_buy, own_sell in np.unique(np.nan_to_num([markets.buy_price, markets.sell_price], nan=np.inf), axis=1).T:
        crossed |= np.where(own_sell < np.inf, own_sell, sell) > np.where(own_buy < np.inf, own_buy, buy)
    for table in [table for name in ("sell_price", "buy_price") for table in tables if name in table.names][:1]:
        by_row = len(table.rows) == timeline.steps or not timeline.labels
        places = [
            table.place(step) if by_row else f"{table.file}, at {np.asarray(timeline.labels)[step]}"
            for step in np.flatnonzero(crossed)[:21]
        ]
        refuse(
            [
                f"{where}, sell_price: is above the buy price in this step. Lower it, or raise buy_price."
                for where in places
            ]
        )
