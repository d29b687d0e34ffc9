"""Add the solar and the batteries of `[adoption]`: to named prosumers, and to a share of those that have none."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries
from voltshare.errors import how_many, raise_faults
from voltshare.notes import Assumption
from voltshare.scenarios.config import AdoptionConfig, BatteryConfig, ScenarioConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.participants.community import EQUIPMENT_COLUMNS, PROSUMER_COLUMN, Community
from voltshare.scenarios.participants.synthetic_population import to_range
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.files.input_file import MAX_PROSUMERS


class _Uniform(NamedTuple):
    """Uniform random numbers by prosumer. None depends on a share, so a larger share keeps a smaller one's adopters."""

    solar_rank: Array
    solar_kw: Array
    battery_rank: Array
    battery_kwh: Array
    battery_kw: Array


@dataclass(frozen=True, eq=False)
class Adoption:
    """The equipment that each prosumer adopts, with sizes of 0 where it adopts none."""

    solar_kw: Array
    battery_kwh: Array
    battery_kw: Array
    solar_turn: Array  # a lower number adopts earlier; it is negative for a named prosumer
    battery_turn: Array
    solar_candidate_count: int = 0  # how many prosumers `adoption.solar_share` is a share of

    @classmethod
    def none(cls, prosumer_count: int) -> "Adoption":
        """Return the adoption of nothing."""
        return cls(*np.zeros((5, prosumer_count)))

    @property
    def has_equipment(self) -> bool:
        """Whether anybody adopts anything."""
        return bool(self.solar_kw.any() or self.battery_kwh.any())

    def at_progress(self, progress: float, appraised: str) -> "Adoption":
        """Return what is installed once this share of the adopters have had their turn.

        Only the `appraised` equipment waits for its turn, and an adopter of both kinds installs them together. Named
        prosumers go first. The drawn adopters of solar, of a battery and of both then alternate, in proportion.
        """
        has_solar, has_battery = (self.solar_kw > 0) & (appraised != "battery"), self.battery_kwh > 0
        has_battery &= appraised != "solar"
        turn = np.minimum(
            np.where(has_solar, self.solar_turn, np.inf), np.where(has_battery, self.battery_turn, np.inf)
        )
        for is_of_kind in (has_solar & ~has_battery, has_battery & ~has_solar, has_solar & has_battery):
            drawn = _in_turn(is_of_kind & (turn >= 0), turn)
            turn[drawn] = (np.arange(len(drawn)) + 0.5) / max(len(drawn), 1)
        waits = np.ones(len(turn), bool)
        waits[_first_share(progress, _in_turn(has_solar | has_battery, turn))] = False
        has_no_solar, has_no_battery = waits & has_solar, waits & has_battery
        return replace(
            self,
            solar_kw=self.solar_kw * ~has_no_solar,
            battery_kwh=self.battery_kwh * ~has_no_battery,
            battery_kw=self.battery_kw * ~has_no_battery,
        )


def _in_turn(is_candidate: Array, turn: Array) -> Array:
    """Return the candidates in the order in which they adopt."""
    candidates = np.flatnonzero(is_candidate)
    return candidates[np.argsort(turn[candidates], kind="stable")]


def _first_share(share: float, queue: Array) -> Array:
    return queue[: int(share * len(queue) + 0.5)]


def _has_battery(community: Community) -> Array:
    return (community.batteries or Batteries.zero_capacity(len(community.prosumers))).capacity_kwh > 0


def read_named_adopters(config: ScenarioConfig, community: Community, inputs: InputCache, notes: list[str]) -> Adoption:
    """Return what `adoption.table` gives to the prosumers that it names. They adopt first, in the table's order."""
    adopted = Adoption.none(len(community.prosumers))
    if not (config.adoption and config.adoption.table):
        return adopted
    columns = (replace(PROSUMER_COLUMN, unique=True), *EQUIPMENT_COLUMNS)
    table = inputs.table(config, "adoption.table", config.adoption.table, columns, MAX_PROSUMERS)
    prosumer = table.look_up("prosumer", Identifiers(list(community.prosumer_ids), "prosumer"))
    raise_faults(table.error_messages())
    solar_kw, battery_kwh, battery_kw = (table.with_default(column.name, 0) for column in EQUIPMENT_COLUMNS)
    is_repeated = np.bincount(prosumer)[prosumer] > 1  # as `7` and `7.0` name the same prosumer
    for is_faulty, field, message in (
        (is_repeated, "prosumer", "is also named in another row. Keep one."),
        ((battery_kwh > 0) & (battery_kw == 0), "battery_kw", "is blank or 0, though battery_kwh is set. Give both."),
        ((battery_kw > 0) & (battery_kwh == 0), "battery_kwh", "is blank or 0, though battery_kw is set. Give both."),
        (
            (battery_kwh > 0) & _has_battery(community)[prosumer],
            "battery_kwh",
            "is for a prosumer that already has a battery, and each can have only one. Leave it blank.",
        ),
    ):
        for index in np.flatnonzero(is_faulty):
            table.add_error(index, field, message)
    raise_faults(table.error_messages())
    adopted.solar_kw[prosumer] = solar_kw
    adopted.battery_kwh[prosumer], adopted.battery_kw[prosumer] = battery_kwh, battery_kw
    adopted.solar_turn[prosumer] = adopted.battery_turn[prosumer] = np.arange(-len(prosumer), 0)
    notes += table.notes
    notes.append(
        Assumption(
            f"{table.file} equips {how_many(len(prosumer), 'prosumer')}, with {solar_kw.sum():,.1f} kW of solar and "
            f"{battery_kwh.sum():,.1f} kWh of batteries in all."
        )
    )
    return adopted


def with_drawn_adopters(
    named: Adoption,
    community: Community,
    has_solar: Array,
    adoption: AdoptionConfig,
    seed: int | np.random.SeedSequence,
    notes: list[str],
) -> Adoption:
    """Add the shares of those that still have no solar or no battery, and note how much that is."""
    count = len(community.prosumers)
    uniform = _Uniform(*(stream.random(count) for stream in np.random.default_rng(seed).spawn(len(_Uniform._fields))))
    is_home = np.arange(count) < community.base_count  # additional prosumers adopt only if they are named
    solar_queue = _in_turn(is_home & ~has_solar & (named.solar_kw == 0), uniform.solar_rank)
    battery_queue = _in_turn(is_home & ~_has_battery(community) & (named.battery_kwh == 0), uniform.battery_rank)
    gets_solar = np.isin(np.arange(count), _first_share(adoption.solar_share, solar_queue))
    gets_battery = np.isin(np.arange(count), _first_share(adoption.battery_share, battery_queue))
    adopted = Adoption(
        solar_kw=np.where(gets_solar, to_range(adoption.solar_kw, uniform.solar_kw), named.solar_kw),
        battery_kwh=np.where(gets_battery, to_range(adoption.battery_kwh, uniform.battery_kwh), named.battery_kwh),
        battery_kw=np.where(gets_battery, to_range(adoption.battery_kw, uniform.battery_kw), named.battery_kw),
        solar_turn=np.where(gets_solar, uniform.solar_rank, named.solar_turn),
        battery_turn=np.where(gets_battery, uniform.battery_rank, named.battery_turn),
        solar_candidate_count=len(solar_queue),
    )
    if adoption.solar_share:
        notes.append(
            Assumption(
                f"[adoption] gives solar to {gets_solar.sum():,} of the {len(solar_queue):,} prosumers that have none: "
                f"{adopted.solar_kw[gets_solar].sum():,.1f} kW."
            )
        )
    if adoption.battery_share:
        notes.append(
            Assumption(
                f"[adoption] gives a battery to {gets_battery.sum():,} of the {len(battery_queue):,} prosumers "
                f"that have none: {adopted.battery_kwh[gets_battery].sum():,.1f} kWh."
            )
        )
    return adopted


def with_equipment(community: Community, adopted: Adoption, battery: BatteryConfig) -> Community:
    """Return the community with the adopted equipment installed."""
    community = replace(community, adopted_solar_kw=adopted.solar_kw)
    kwh, kw = adopted.battery_kwh, adopted.battery_kw
    if not kwh.any():
        return community
    existing = community.batteries or Batteries.zero_capacity(len(kwh))
    new = Batteries.from_limits(kwh, kw, kw, np.full(len(kwh), battery.efficiency), kwh * battery.initial_soc)
    merged = {name: np.where(kwh > 0, values, vars(existing)[name]) for name, values in vars(new).items()}
    return replace(community, batteries=Batteries(**merged))
