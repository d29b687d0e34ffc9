"""Load, solar and tariff profiles over the steps of a time series."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError, refuse, suggest
from voltshare.grid.readers.sources import import_simbench
from voltshare.scenarios.community import Community
from voltshare.scenarios.config import MAX_STEPS, Config, Time
from voltshare.scenarios.inputs import Inputs
from voltshare.tables.table import Column, Table

_PRICES = ("buy_price", "sell_price", "forecast_price")
_SIMBENCH_MINUTES = 15


@dataclass(frozen=True, eq=False)
class Factors:
    """A table of steps by profiles, and the profile of each prosumer."""

    table: Array
    column: Array

    def at(self, step: int) -> Array:
        return self.table[step][self.column]


@dataclass(frozen=True, eq=False)
class Profiles:
    load: Factors
    solar: Factors
    buy_price: Array
    sell_price: Array
    forecast_price: Array | None = None
    labels: Sequence[str] | None = None
    solar_is_peak: bool = False  # whether solar_kw is installed power, scaled by a profile


def load_profiles(config: Config, community: Community, inputs: Inputs, notes: list[str]) -> Profiles:
    time, place = config.time, inputs.origin.place
    from_simbench = time.profiles == "simbench"
    if time.start and not from_simbench:
        raise InputError(f"{place('time.start')}: is only for SimBench profiles. Remove it.")
    wanted = [
        _names(community.load_profile, time.load_profile or ("H0-A" if from_simbench else "load")),
        _names(community.solar_profile, time.solar_profile or ("PV3" if from_simbench else "solar")),
    ]
    named = sorted({*wanted[0][0], *wanted[1][0]} - {"load", "solar"})
    columns: dict[str, Array] = {}
    labels, steps = None, time.steps or 1
    if from_simbench:
        label = ("simbench", time, *(tuple(names) for names, _ in wanted))
        columns, labels = inputs.once(label, lambda: _simbench(time, wanted[0][0], wanted[1][0], inputs))
        steps = len(labels)
    elif time.profiles:
        table = _table(config, time.profiles, named, community, inputs)
        notes += table.notes
        steps = time.steps or len(table.rows)
        if steps > len(table.rows):
            raise InputError(
                f"{place('time.steps')}: is {steps}, but {table.file} has {len(table.rows)} rows. Lower it."
            )
        columns = {name: values[:steps] for name, values in table.numbers.items() if name in table.present}
        labels = table.texts["time"][:steps] if "time" in table.present else None
    elif named:
        raise InputError(f"{place('time.profiles')}: is missing, but profile {named[0]!r} is named. Add it.")
    load, solar = (
        Factors(np.column_stack([columns.get(name, np.ones(steps)) for name in names]), column)
        for names, column in wanted
    )
    buy, sell = (columns.get(name, np.full(steps, getattr(config.market, name))) for name in _PRICES[:2])
    return Profiles(load, solar, buy, sell, columns.get("forecast_price"), labels, wanted[1][0][0] in columns)


def _names(own: Array | None, default: str) -> tuple[list[str], Array]:
    if own is None:
        return [default], np.zeros(1, dtype=int)
    names, column = np.unique(np.where(own == "", default, own), return_inverse=True)
    return list(names), column


def _table(config: Config, path: str, named: list[str], community: Community, inputs: Inputs) -> Table:
    columns = [
        Column("time", text=True, required=False),
        Column("step", required=False),
        *(Column(name, required=False, at_least=0) for name in ("load", "solar")),
        *(Column(name, required=False) for name in _PRICES),
        *(Column(name, at_least=0) for name in named),
    ]
    table = inputs.table(path, "time.profiles", columns, MAX_STEPS)
    if not table.present - {"time", "step"}:
        raise InputError(f"{table.file} has no profile. Add a column named load, solar, buy_price or sell_price.")
    faulty = {row for row, _ in table.faults}
    for name in sorted(table.present - {"time"}):
        for index in np.flatnonzero(np.isnan(table.numbers[name])):
            if table.rows[index] not in faulty:
                table.fault(index, name, "is blank. Write a number.")
    for index in np.flatnonzero(np.abs(np.diff(table.numbers["step"]) - 1) > 0) + 1:
        table.fault(index, "step", "does not follow the row above. Give one row for each step, in order.")
    buy, sell = (table.filled(name, getattr(config.market, name)) for name in _PRICES[:2])
    markets = community.markets
    for own_buy, own_sell in np.unique(np.nan_to_num([markets.buy_price, markets.sell_price], nan=np.inf), axis=1).T:
        crossed = np.where(own_sell < np.inf, own_sell, sell) > np.where(own_buy < np.inf, own_buy, buy)
        for index in np.flatnonzero(crossed):
            table.fault(index, "sell_price", "is above the buy price in this step. Lower it, or raise buy_price.")
    refuse(list(dict.fromkeys(table.messages())))
    return table


def _simbench(time: Time, loads: list[str], solars: list[str], inputs: Inputs) -> tuple[dict[str, Array], list[str]]:
    place = inputs.origin.place
    folder = Path(import_simbench().sb_dir) / "networks" / "1-complete_data-mixed-all-0-sw"
    per_step = time.interval_minutes / _SIMBENCH_MINUTES
    if per_step % 1:
        raise InputError(f"{place('time.interval_minutes')}: SimBench has quarter hours. Use a multiple of 15.")
    steps = time.steps or max(int(24 * 60 / time.interval_minutes), 1)
    try:
        start = datetime.fromisoformat(time.start or "2016-06-21").strftime("%d.%m.%Y %H:%M")
    except ValueError:
        raise InputError(f"{place('time.start')}: {time.start!r} is not a date. Write it as 2016-06-21.") from None
    columns = {}
    for file, names, suffix in (("LoadProfile.csv", loads, "_pload"), ("RESProfile.csv", solars, "")):
        known = [
            name.removesuffix(suffix) for name in pd.read_csv(folder / file, sep=";", nrows=0) if name.endswith(suffix)
        ]
        refuse(
            [
                f"{place('time')}: SimBench has no profile {name!r}. {suggest(name, known)}"
                for name in names
                if name not in known
            ]
        )
        year = pd.read_csv(folder / file, sep=";", usecols=["time", *(name + suffix for name in names)])
        first = np.append(np.flatnonzero(year.time == start), len(year))[0]
        rows = year.iloc[first : first + int(steps * per_step)]
        if len(rows) < steps * per_step:
            raise InputError(
                f"{place('time.start')}: the steps must start on a quarter hour and lie within 2016. Change it."
            )
        columns.update({name: rows[name + suffix].to_numpy().reshape(steps, -1).mean(axis=1).clip(0) for name in names})
    return columns, list(
        pd.to_datetime(rows.time[:: int(per_step)], format="%d.%m.%Y %H:%M").dt.strftime("%Y-%m-%d %H:%M")
    )
