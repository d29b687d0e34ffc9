"""Choose a stratified sample of a long run's days, from which the whole run's totals can be estimated.

The days are sorted by the feeder's net load and cut into strata of equal size, and two are drawn from each stratum. A
drawn day then stands for its share of the stratum's days. The estimates are unbiased, and the difference between the
two days measures their error. A part of a day at the run's start or end is unlike the others, so it is always run.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries
from voltshare.errors import InputError
from voltshare.tables.columns.timestamps import DAY_S
from voltshare.tables.time.resampling import Timeline


class SampledDay(NamedTuple):
    """One day of a sample."""

    number: int  # among the run's days, from 0
    steps: range
    stratum: int
    weight: float  # the number of the run's days that it stands for
    warm_up: range  # the steps before it, in which devices reach their state; empty on the run's first day


@dataclass(frozen=True, eq=False)
class DaySample:
    """The sampled days, in order of time."""

    days: tuple[SampledDay, ...]
    day_count: int  # of the whole run

    @classmethod
    def draw(
        cls, timeline: Timeline, net_load_kw: Array, size: int, seed: np.random.SeedSequence, warm_up_days: int = 1
    ) -> "DaySample":
        """Draw `size` whole days, which must be fewer than the run has. `net_load_kw` is the feeder's, by step."""
        steps, whole, generator = _steps_by_day(timeline), whole_days(timeline), np.random.default_rng(seed)
        daily_net_load = np.add.reduceat(net_load_kw, day_starts(timeline))
        strata = np.array_split(whole[np.argsort(daily_net_load[whole], kind="stable")], size // 2)
        strata += [np.array([part_day]) for part_day in np.setdiff1d(range(len(steps)), whole)]
        days = []
        for stratum, members in enumerate(strata):
            count = min(2 + (size % 2 if stratum == 0 else 0), len(members))
            for number in generator.choice(members, count, replace=False).tolist():
                warm_up = range(steps[max(number - warm_up_days, 0)].start, steps[number].start)
                days.append(SampledDay(number, steps[number], stratum, len(members) / count, warm_up))
        return cls(tuple(sorted(days, key=lambda day: day.number)), len(steps))

    @cached_property
    def steps(self) -> Array:
        """The numbers of all sampled steps."""
        return np.concatenate([day.steps for day in self.days])

    def spans(self, run_steps: int) -> list[range]:
        """Divide the run's steps into a range for each sampled day, which holds that day and no other."""
        edges = [0, *(day.steps.start for day in self.days[1:]), run_steps]
        return list(map(range, edges, edges[1:]))


def check_steps_divide_day(timeline: Timeline, place: str) -> None:
    """Refuse steps that do not fill a day exactly. `place` names the key that needs them to."""
    if DAY_S % round(60 * timeline.minutes):
        raise InputError(f"{place}: needs a whole number of steps in a day. Change time.interval_minutes.")


def day_starts(timeline: Timeline) -> list[int]:
    """Return the first step of each calendar day. A run without time stamps starts at midnight."""
    elapsed_s = round(60 * timeline.minutes) * (timeline.step_offset + np.arange(timeline.steps))
    day = (elapsed_s if timeline.wall_s is None else timeline.wall_s) // DAY_S
    return np.unique(day, return_index=True)[1].tolist()


def _steps_by_day(timeline: Timeline) -> list[range]:
    starts = day_starts(timeline)
    return list(map(range, starts, [*starts[1:], timeline.steps]))


def whole_days(timeline: Timeline) -> Array:
    """Return the numbers of the run's days, without a first or a last one that is shorter than 24 hours."""
    days = _steps_by_day(timeline)
    ends = (0, len(days) - 1)
    part_days = [number for number in ends if len(days[number]) * round(60 * timeline.minutes) < DAY_S]
    return np.setdiff1d(range(len(days)), part_days)


def stored_under_self_consumption(
    batteries: Batteries, group: Array, net_loads_kw: Iterable[Array], hours: float, steps: set[int]
) -> dict[int, Array]:
    """Return the stored energy at the start of these steps, if the batteries have served their group's net load.

    That is far cheaper than clearing a market, and tells a large battery's state in winter from its state in summer.
    `group` numbers the prosumers that share, and `net_loads_kw` has each one's net load in each step. A group's
    batteries divide its net load by their capacity.
    """
    share = batteries.capacity_kwh / np.maximum(np.bincount(group, batteries.capacity_kwh), 1e-12)[group]
    stored_kwh = {}
    for step, net_load_kw in zip(range(max(steps) + 1), net_loads_kw, strict=False):
        if step in steps:
            stored_kwh[step] = batteries.stored_kwh
        wanted_kw = share * np.bincount(group, net_load_kw)[group]
        batteries = batteries.after_dispatch(batteries.feasible_kw(wanted_kw, hours), hours)
    return stored_kwh
