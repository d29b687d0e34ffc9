"""The tables over time that a scenario names: profiles, SimBench's year, and meter data."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError, refuse, suggest
from voltshare.grid.network import Network
from voltshare.grid.readers.sources import import_simbench
from voltshare.scenarios.config import MAX_STEPS, Config
from voltshare.scenarios.inputs import Inputs, layout_of
from voltshare.scenarios.people.community import BUY_PRICE, SELL_PRICE, Community
from voltshare.tables.headings import Column, compact
from voltshare.tables.meters import MeterRules, read_meters
from voltshare.tables.names import Names
from voltshare.tables.series import TimeSeries, read_times
from voltshare.tables.stamps import HOUR_S, TIME_COLUMNS, Stamps, looks_like_stamp
from voltshare.tables.table import TELLING, Table, absent_headings, account_for_unused
from voltshare.tables.units import Unit

SIMBENCH, SIMBENCH_ZONE = "SimBench", "Europe/Berlin"
_SIMBENCH_ROWS = 366 * 96
_STANDARD = (
    Column(
        "load",
        required=False,
        at_least=0,
        quantity="profile",
        also="demand consumption loadprofile loadmultiplier last",
    ),
    Column(
        "solar",
        required=False,
        at_least=0,
        quantity="profile",
        also="pv pvprofile solarprofile pvgeneration solargeneration photovoltaic",
    ),
    BUY_PRICE,
    SELL_PRICE,
    Column("forecast_price", required=False, quantity="price"),
)
_KINDS = {"load": "load|demand", "solar": "solar|pv|wind|generation"}
_POWER_HINT = (
    " A profile is a factor on each prosumer's kW, and `load (shape)` makes one of a power by dividing by its peak."
    " For single prosumers' readings, use time.load_kw or time.solar_kw."
)


def profile_tables(
    config: Config, paths: list[str], named: Sequence[str], in_use: set[str], inputs: Inputs
) -> list[TimeSeries]:
    """`named` are the profiles that prosumers ask for. `in_use` holds `load` and `solar` if any falls back on them."""
    own = [
        Column(name, required=False, at_least=0, quantity="profile") for name in named if name not in ("load", "solar")
    ]
    keys = {compact(column.name) for column in own}
    columns = [
        *own,
        *(
            column
            for column in (*TIME_COLUMNS, Column("step", required=False), *_STANDARD)
            if compact(column.name) not in keys
        ),
    ]
    tables = [inputs.table(config, "time.profiles", path, columns, 10 * MAX_STEPS, None) for path in paths]
    layout, given = layout_of(config, "time.profiles"), {name for table in tables for name in table.present}
    headings = [heading for table in tables for heading in table.header]
    refuse([f"{inputs.origin.place('columns')}: {fault}" for fault in absent_headings(layout, headings)])
    # A table may hold more profiles than a scenario picks. That is harmless once each kind has the one it needs.
    spare = "|".join(words for kind, words in _KINDS.items() if kind in given or kind not in in_use)
    for table in tables:
        _adopt_time_column(table)
        account_for_unused(
            table, layout, TELLING, f"^(?!.*(price|tarif|cost)).*({spare})" if spare else "(?!)", _POWER_HINT
        )
    return [_as_series(table, config) for table in tables]


def _adopt_time_column(table: Table) -> None:
    """Stamps are known by their looks, whatever stands above them."""
    if not table.present & {"time", "time_end", "date"}:
        for heading in [heading for heading, cells in table.unused.items() if looks_like_stamp(cells[0])][:1]:
            table.texts, table.units = table.texts | {"time": table.unused.pop(heading)}, table.units | {"time": Unit()}


def _as_series(table: Table, config: Config) -> TimeSeries:
    names = [name for name in table.numbers if name in table.present and name != "step"]
    if not names:
        raise InputError(
            f"{table.file} has no profile. Add a column named load, solar, buy_price or sell_price, or say which it "
            f'is: in the scenario, under [columns.profiles], write "YOUR HEADING" = "load".{_POWER_HINT}'
        )
    for index in np.flatnonzero(~(np.diff(table.numbers["step"]) == 1)) + 1 if "step" in table.present else ():
        table.fault(index, "step", "does not follow the row above. Give one row for each step, in order.")
    values = np.column_stack([table.numbers[name] for name in names])
    is_shape = [table.units[name].basis == "shape" for name in names]
    values[:, is_shape] /= np.fmax.reduce(values[:, is_shape], initial=np.finfo(float).tiny)
    texts = {name: cells for name, cells in table.texts.items() if name in table.present}
    labels, stamps, ends = read_times(texts, table.units, config.time.date_order, table.place)
    if (
        not stamps
        and (values[:-1] != 0).sum(axis=0).max() > 2
        and np.allclose(values[:-1].sum(axis=0), values[-1], atol=0)
    ):
        table.fault(
            len(values) - 1,
            names[0],
            "is the sum of the rows above. Remove a totals row, or number the steps in a column `hour`.",
        )
    refuse(table.messages())
    return TimeSeries(table.file, table.rows, names, values, labels, stamps, ends, notes=table.notes)


def meter_table(config: Config, key: str, community: Community, inputs: Inputs) -> TimeSeries | None:
    if not (path := getattr(config.time, key)):
        return None
    rules, ids = (
        MeterRules(key, layout_of(config, f"time.{key}"), config.time.meter_unit, config.time.date_order),
        tuple(community.prosumer_ids),
    )
    return inputs.once(
        (path, rules, ids), lambda: read_meters(inputs.file(path, f"time.{key}"), Names(ids, "prosumer"), rules)
    )


@cache
def _simbench_stamps() -> Stamps:
    """Its rows are the quarter hours of 2016 in Germany, with both clock changes."""
    local = pd.date_range("2016-01-01", periods=_SIMBENCH_ROWS, freq="15min", tz=SIMBENCH_ZONE).tz_localize(None)
    wall_s = local.to_numpy().astype("datetime64[s]").astype(int)
    return Stamps(wall_s, HOUR_S + wall_s - wall_s[0] - 900 * np.arange(len(wall_s)), True)


def simbench_table(loads: Sequence[str], solars: Sequence[str], whole: Network, inputs: Inputs) -> TimeSeries:
    """Names are `KIND:PROFILE`, since SimBench uses some names for both a load and a generator."""
    columns: dict[str, Array] = {}
    for kind, file, names, suffix in (
        ("load", "LoadProfile.csv", loads, "_pload"),
        ("solar", "RESProfile.csv", solars, ""),
    ):
        if names:
            columns |= {
                f"{kind}:{name}": values for name, values in _published(file, tuple(names), suffix, inputs).items()
            }
    for table, year in whole.profiles.items():
        if len(year) != _SIMBENCH_ROWS:
            raise InputError(
                f"{whole.source}: its profiles are not SimBench's year of quarter hours. Give them as time.profiles."
            )
        columns |= {f"own {table}:{name}": values.to_numpy() for name, values in year.items()}
    values = np.column_stack([*columns.values()]) if columns else np.zeros((_SIMBENCH_ROWS, 0))
    return TimeSeries(
        SIMBENCH, range(2, _SIMBENCH_ROWS + 2), [*columns], values, [""] * _SIMBENCH_ROWS, _simbench_stamps()
    )


def _published(file: str, names: tuple[str, ...], suffix: str, inputs: Inputs) -> dict[str, Array]:
    def read() -> dict[str, Array]:
        path = Path(import_simbench().sb_dir) / "networks" / "1-complete_data-mixed-all-0-sw" / file
        known = [
            re.sub(f"{suffix}$", "", name)
            for name in pd.read_csv(path, sep=";", nrows=0)
            if name.endswith(suffix) and name != "time"
        ]
        place = inputs.origin.place("time")
        refuse(
            [
                f"{place}: SimBench has no profile {name!r}. {suggest(name, known)}"
                for name in names
                if name not in known
            ]
        )
        year = pd.read_csv(path, sep=";", usecols=[name + suffix for name in names])
        return {name: year[name + suffix].to_numpy(float) for name in names}

    return inputs.once((file, names), read)
