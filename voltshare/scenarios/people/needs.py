"""The windows of loads that can wait, from a table or drawn for a population."""

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.waiting_loads import Needs
from voltshare.errors import InputError, refuse
from voltshare.scenarios.config import Config, WaitingLoads
from voltshare.scenarios.inputs import Inputs
from voltshare.scenarios.people.community import OWNER, Community
from voltshare.scenarios.people.population import between
from voltshare.tables.files import MAX_PROSUMERS
from voltshare.tables.headings import Column
from voltshare.tables.names import Names
from voltshare.tables.stamps import HOUR_S, parse_stamps
from voltshare.tables.table import Table
from voltshare.tables.timeline import Timeline
from voltshare.tables.units import Unit

NEED_COLUMNS = (
    OWNER,
    Column("energy_kwh", at_least=0, quantity="energy", also="need demand"),
    Column("max_kw", positive=True, quantity="plain power", also="power maxpower pmax charger"),
    Column("arrival", text=True, also="from start arrivaltime arrivalhour earliest"),
    Column("deadline", text=True, also="until to end departure departuretime departurehour latest"),
)


def load_needs(
    config: Config, community: Community, timeline: Timeline, inputs: Inputs, notes: list[str]
) -> Needs | None:
    if (spec := config.waiting_loads) is None:
        return None
    if not (spec.table or spec.car_share or spec.heat_pump_share) and not config.sweep:
        notes.append("[waiting_loads] has no table, car_share or heat_pump_share, so there are none.")
    hours = timeline.minutes / 60
    clock = (
        np.arange(timeline.steps) * hours
        if timeline.wall_s is None
        else np.maximum.accumulate(timeline.wall_s) / HOUR_S
    )
    midnights = 24 * np.arange(clock[0] // 24 - 1, clock[-1] // 24 + 1)[:, None]
    parts = [_drawn(spec, len(community.prosumers), midnights)]
    if spec.table:
        table = inputs.table(config, "waiting_loads.table", spec.table, NEED_COLUMNS, MAX_PROSUMERS)
        parts.append(_listed(table, config, community, timeline, midnights))
        notes += table.notes
    owner, energy, power, arrival, deadline = np.hstack(parts)
    # From the wall clock to hours of the run. Only a window's part within the run is due, whatever the policy.
    edges = np.maximum.accumulate(np.column_stack([clock, clock + hours]).ravel())
    elapsed = hours * ((np.arange(len(edges)) + 1) // 2)
    first, last = np.interp(arrival, edges, elapsed), np.interp(deadline, edges, elapsed)
    inside = (np.clip(deadline, edges[0], edges[-1]) - np.clip(arrival, edges[0], edges[-1])) / (deadline - arrival)
    kept = last > first + 1e-9
    if cut := int((kept & (inside < 1 - 1e-9)).sum()):
        notes.append(f"{cut} windows of waiting loads reach beyond the run. Of their energy, that share is not due.")
    if len(owner) and not kept.any():
        notes.append("No window of a waiting load lies within the run.")
    return Needs(owner[kept].astype(int), (energy * inside)[kept], power[kept], first[kept], last[kept])


def _daily(owner: Array, energy: Array, power: Array, arrival: Array, deadline: Array, midnights: Array) -> Array:
    """Rows of owner, energy, power, arrival and deadline, with a column for each load on each day."""
    end = deadline + 24 * (deadline <= arrival)
    return np.reshape(np.broadcast_arrays(owner, energy, power, midnights + arrival, midnights + end), (5, -1))


def _drawn(spec: WaitingLoads, count: int, midnights: Array) -> Array:
    has_car, car_kw, has_pump, pump_kw, pump_kwh = np.random.default_rng([spec.seed, 0]).random((5, count))
    cars, pumps = np.flatnonzero(has_car < spec.car_share), np.flatnonzero(has_pump < spec.heat_pump_share)
    # A day's draws depend on its date alone, so a longer run or a larger share keeps them.
    days = [
        np.random.default_rng([spec.seed, 1, int(day) % 2**32]).random((3, count))[:, cars]
        for day in midnights.ravel() // 24
    ]
    ranges = (spec.car_kwh, spec.car_arrival_hour, spec.car_departure_hour)
    energy, arrival, departure = map(between, ranges, np.swapaxes(days, 0, 1))
    pump = (
        between(spec.heat_pump_kwh, pump_kwh)[pumps],
        between(spec.heat_pump_kw, pump_kw)[pumps],
        0 * pumps,
        0 * pumps,
    )
    return np.hstack(
        [
            _daily(cars, energy, between(spec.car_kw, car_kw)[cars], arrival, departure, midnights),
            _daily(pumps, *pump, midnights),
        ]
    )


def _listed(table: Table, config: Config, community: Community, timeline: Timeline, midnights: Array) -> Array:
    owner = table.look_up("prosumer", Names(list(community.prosumer_ids), "prosumer"))
    refuse(table.messages())
    (arrival, dated), (deadline, also_dated) = (
        _clock_hours(table, name, config, timeline) for name in ("arrival", "deadline")
    )
    if dated != also_dated or (dated and not timeline.dated):
        raise InputError(
            f"{table.file}: a date needs a date at the window's other end, and a run with dates. Or give times of day."
        )
    rows = (owner, table.numbers["energy_kwh"], table.numbers["max_kw"], arrival, deadline)
    for index in np.flatnonzero((deadline <= arrival) & dated):
        table.fault(index, "deadline", "is not after the arrival. Correct it.")
    for index in (
        np.flatnonzero((np.maximum(arrival, deadline) > 24) | (np.minimum(arrival, deadline) < 0)) if not dated else ()
    ):
        table.fault(index, "arrival and deadline", "must be times of day, from 0 to 24. Correct them.")
    refuse(table.messages())
    return np.array(rows) if dated else _daily(*rows, midnights)


def _clock_hours(table: Table, column: str, config: Config, timeline: Timeline) -> tuple[Array, bool]:
    """Hours on the wall clock, and whether they have dates. A plain number is an hour of the day."""
    cells = table.texts[column]
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells]), False
    except ValueError:
        stamps = parse_stamps(cells, Unit(), config.time.date_order, lambda index: f"{table.place(index)}, {column}")
    if stamps is None or stamps.offset_s is not None:
        raise InputError(
            f"{table.place(0)}, {column}: write it as 18:00, or as 2025-06-21 18:00 on the run's own clock."
        )
    return stamps.wall_s / HOUR_S if stamps.dated else stamps.wall_s / HOUR_S % 24, stamps.dated
