"""The profiles of a scenario: load, solar, background and tariffs in each step of a run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepNumbers
from voltshare.grid.network import GridUnit, Network
from voltshare.scenarios.participants.community import Community
from voltshare.tables.table_summary import TableSummary
from voltshare.tables.time.resampling import Timeline


@dataclass(frozen=True, eq=False)
class WeightedSeries:
    """A value for each prosumer or grid unit in each step: the sum of its weights times the table's row."""

    table: Array  # steps by series
    weights: csr_array  # prosumers or grid units, by series

    def at_step(self, step: StepNumbers) -> Array:
        """Return each prosumer's or grid unit's value in a step, with a row for each step if there are several."""
        return (self.weights @ self.table[step].T).T


@dataclass(frozen=True, eq=False)
class Profile:
    """One quantity of the prosumers over time: each one's nominal value times its factor, plus any series in kW."""

    factors: Array  # steps by profiles
    column: Array  # each prosumer's column of `factors`, or one for all
    series: WeightedSeries | None = None

    def at_step(self, step: StepNumbers, nominal: Array) -> Array:
        """Return each prosumer's power in a step, from its nominal power. Several steps give a row each."""
        scaled = nominal * self.factors[step][..., self.column]
        return scaled if self.series is None else scaled + self.series.at_step(step)

    def by_prosumer(self, count: int) -> list[Array]:
        """Return the factors of each of `count` prosumers. Those who follow the same profile share one array."""
        columns = list(self.factors.T)
        return [columns[column] for column in np.broadcast_to(self.column, count)]


@dataclass(frozen=True, eq=False)
class Profiles:
    """The inputs of a scenario that change from step to step, with their timeline."""

    timeline: Timeline
    load: Profile
    reactive: Profile
    solar: Profile
    buy_price: Array
    sell_price: Array
    forecast_price: Array | None = None
    fees: dict[str, Array] = field(default_factory=dict)  # by column name, for the fees that the tables give
    solar_is_peak: bool = False  # whether solar_kw is installed power, scaled by a profile
    solar_size_kw: Array | None = None  # each prosumer's solar size, where `solar.series` gives solar
    extra_modules_kw: Array | None = None  # by how much the modules of the grid's solar exceed that size, if any do
    solar_reactive: WeightedSeries | None = None  # kvar of the grid's own solar that holds its power factor
    adopted_solar: Profile | None = None  # the factors on what `[adoption]` installs; None if there is none
    other_generation: WeightedSeries | None = None  # the grid's other generators, which solar_scale does not scale
    background: WeightedSeries | None = None  # by grid unit, in kVA, added to the network's stated values
    slack_pu: Array | None = None  # by step, if the grid's source follows a load shape
    follows_network: bool = False  # whether the network's own profiles give all of the background's changes
    is_in_weather: Array | bool = False  # by prosumer: whether `[weather]` gives its own solar
    source_start_s: Array | None = None  # by step: when its values occurred, if they are drawn from other days
    tables: tuple[TableSummary, ...] = ()  # a summary of each of the user's time series tables

    def installed_kw(self, community: Community) -> Array:
        """Return each prosumer's installed solar power, before adoption and `solar_scale`."""
        size_kw = community.prosumers.solar_kw if self.solar_size_kw is None else self.solar_size_kw
        peak_kw = community.solar_peak_kw
        return size_kw if peak_kw is None else np.where(np.isnan(peak_kw), size_kw, peak_kw)


def _series_from_terms(terms: list[tuple[int, complex, Array | None]], count: int, steps: int) -> WeightedSeries:
    """Build a weighted series from terms, each a target's position, a weight, and a series or None for a constant."""
    distinct = {id(values): values for _, _, values in terms}
    position = {key: column for column, key in enumerate(distinct)}
    table = np.column_stack(
        [np.ones(steps) if values is None else values for values in distinct.values()] or [np.ones(steps)]
    )
    entries = (
        [weight for _, weight, _ in terms],
        ([target for target, _, _ in terms], [position[id(values)] for *_, values in terms]),
    )
    return WeightedSeries(table, csr_array(entries, shape=(count, table.shape[1])))


def _unit_profile(unit: GridUnit, component: str, columns: dict[str, Array]) -> Array | None:
    """Return a grid unit's profile: the network's own of that name, or else the user's. `component` is "p" or "q"."""
    return columns.get(unit.profile_column(component), columns.get(unit.profile))


def loads_without_profile_kw(network: Network, columns: dict[str, Array]) -> list[float]:
    """Return the stated power of each of the grid's loads that has no profile of its own."""
    loads = (unit for unit in network.units if unit.table == "load")
    return [unit.power_kva.real for unit in loads if _unit_profile(unit, "p", columns) is None]


def uses_user_profile(network: Network, columns: dict[str, Array]) -> bool:
    """Return whether a column of the user's stands in for a profile that the network names, but does not have."""
    named = [unit for unit in network.units if unit.profile in columns]
    return any(unit.profile_column(component) not in columns for unit in named for component in "pq")


def background_series(network: Network, columns: dict[str, Array], steps: int) -> WeightedSeries:
    """Return how much each grid unit's injection differs from its stated value in each step, in kVA."""
    terms: list[tuple[int, complex, Array | None]] = []
    for index, unit in enumerate(network.units):
        kva = unit.profile_base_kva * (1 if unit.table == "sgen" else -1)
        terms += [
            (index, kva.real, _unit_profile(unit, "p", columns)),
            (index, 1j * kva.imag, _unit_profile(unit, "q", columns)),
            (index, -unit.injection_kva, None),
        ]
    return _series_from_terms(terms, len(network.units), steps)


def _reactive_load_kvar(unit: GridUnit) -> float:
    if unit.holds_power_factor:
        return 0.0
    return unit.profile_base_kva.imag if unit.table == "load" else -unit.profile_base_kva.imag


def with_grid_units(profiles: Profiles, network: Network, community: Community, columns: dict[str, Array]) -> Profiles:
    """Return the profiles under `from_grid`: a grid unit follows its own, or else the scenario's for its kind."""
    assert community.unit_owner is not None
    owned = list(zip(community.unit_owner.tolist(), network.units, strict=True))
    steps, count = profiles.timeline.steps, len(community.prosumers)
    is_additional = np.arange(count) >= community.base_count
    default_factors = {"load": profiles.load.by_prosumer(count), "sgen": profiles.solar.by_prosumer(count)}

    def series(component: str, weight: Callable[[GridUnit], float]) -> WeightedSeries:
        terms: list[tuple[int, complex, Array | None]] = []
        for owner, unit in owned:
            if unit.table == "storage" or not weight(unit):
                continue
            factors = _unit_profile(unit, component, columns)
            follows_default = factors is None and (unit.table == "load" or unit.is_solar)
            terms.append((owner, weight(unit), default_factors[unit.table][owner] if follows_default else factors))
        return _series_from_terms(terms, count, steps)

    def with_units(profile: Profile, units: WeightedSeries) -> Profile:
        """Give the grid's prosumers their units' series. Additional prosumers keep their factors."""
        return Profile(
            np.column_stack([profile.factors, np.zeros(steps)]), np.where(is_additional, profile.column, -1), units
        )

    solar = series("p", lambda unit: unit.profile_base_kva.real * unit.is_solar)
    non_solar = series("p", lambda unit: unit.profile_base_kva.real * (unit.table == "sgen" and not unit.is_solar))
    solar_reactive = series("q", lambda unit: unit.profile_base_kva.imag * unit.holds_power_factor)
    extra_kw = np.nan_to_num([unit.modules_kw - unit.profile_base_kva.real for unit in network.units])
    return replace(
        profiles,
        extra_modules_kw=sum_by(community.unit_owner, extra_kw, count) if extra_kw.any() else None,
        load=with_units(profiles.load, series("p", lambda unit: unit.profile_base_kva.real * (unit.table == "load"))),
        reactive=with_units(profiles.reactive, series("q", _reactive_load_kvar)),
        solar=with_units(profiles.solar, solar),
        other_generation=non_solar,
        solar_reactive=solar_reactive if solar_reactive.weights.nnz else None,
        solar_size_kw=solar.weights.sum(axis=1) + is_additional * community.prosumers.solar_kw,
        solar_is_peak=profiles.solar_is_peak or any(name.startswith("own sgen") for name in columns),
    )
