"""Define a scenario's community, which is its markets and prosumers, and read it from the user's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries
from voltshare.errors import raise_faults
from voltshare.grid.feeder import Feeder
from voltshare.grid.phase_connections import parse_wiring
from voltshare.market.participants import Offers, Prosumers
from voltshare.notes import Assumption
from voltshare.scenarios.config import BatteryConfig, ScenarioConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.component_table import ComponentTable
from voltshare.tables.files.input_file import MAX_BUSES, MAX_PROSUMERS
from voltshare.tables.vocabulary import column_aliases

_KW = "plain power"
BUY_PRICE_COLUMN, SELL_PRICE_COLUMN = (
    ColumnSpec(name, required=False, quantity="price", aliases=column_aliases(name))
    for name in ("buy_price", "sell_price")
)
ENERGY_FEE_COLUMNS = tuple(
    ColumnSpec(f"{kind}_fee", required=False, at_least=0, quantity="price", aliases=f"{kind}perkwh")
    for kind in ("shared", "wide", "utility")
)
MARKET_FEE_COLUMNS = (*ENERGY_FEE_COLUMNS, ColumnSpec("peak_fee", required=False, at_least=0, aliases="peakperkwmonth"))
PROSUMER_COLUMN = ColumnSpec(
    "prosumer", text=True, aliases="prosumerid household householdid customer customerid meter id name"
)
_MARKET = ColumnSpec("market", text=True, aliases="marketid community lesm")
MARKET_COLUMNS = (
    replace(_MARKET, unique=True, aliases=f"{_MARKET.aliases} id name"),
    ColumnSpec("bus", text=True, aliases="node busid busname"),
    ColumnSpec("elasticity", positive=True),
    BUY_PRICE_COLUMN,
    SELL_PRICE_COLUMN,
    *MARKET_FEE_COLUMNS,
    ColumnSpec("region", text=True, required=False),
)
_GENERATOR = (
    ColumnSpec("cost_quadratic", required=False, at_least=0),
    ColumnSpec("cost_linear", required=False, quantity="price", aliases="marginalcost"),
    ColumnSpec("capacity_kw", required=False, at_least=0, quantity=_KW, aliases="generatorcapacity pmax"),
)
_POWERS = (
    ColumnSpec("load_kw", at_least=0, quantity=_KW, aliases="demand consumption pload peakload"),
    ColumnSpec("solar_kw", at_least=0, quantity=_KW, aliases="pv ppv pvpower solarpower"),
)
_BATTERY = (
    ColumnSpec(
        "battery_kwh", required=False, at_least=0, quantity="energy", aliases="batterycapacity storage storagecapacity"
    ),
    ColumnSpec("battery_kw", required=False, at_least=0, quantity=_KW, aliases="batterypower storage storagepower"),
)
_SOLAR_SIZE_ALIASES = "pvpeak pvcapacity solarcapacity pvsize"
EQUIPMENT_COLUMNS = (
    replace(_POWERS[1], required=False, aliases=f"{_POWERS[1].aliases} solarpeak {_SOLAR_SIZE_ALIASES}"),
    *_BATTERY,
)
_OPTIONAL = (
    ColumnSpec("bus", text=True, required=False, aliases="node busid busname"),
    ColumnSpec("phase", text=True, required=False, aliases="phases"),
    ColumnSpec("load_kvar", required=False, quantity="plain reactive power", aliases="q qload reactiveload"),
    ColumnSpec("solar_peak_kw", required=False, at_least=0, quantity=_KW, aliases=_SOLAR_SIZE_ALIASES),
    ColumnSpec("load_profile", text=True, required=False),
    ColumnSpec("solar_profile", text=True, required=False, aliases="pvprofile"),
    *_BATTERY,
    ColumnSpec("battery_charge_kw", required=False, at_least=0, quantity=_KW, aliases="chargepower maxcharge"),
    ColumnSpec("battery_discharge_kw", required=False, at_least=0, quantity=_KW, aliases="dischargepower maxdischarge"),
    ColumnSpec("battery_efficiency", required=False, positive=True, at_most=1, quantity="share"),
    ColumnSpec("battery_soc", required=False, at_least=0, at_most=1, quantity="share", aliases="soc initialsoc"),
)
_ORIENTATION = (
    ColumnSpec("tilt_deg", required=False, at_least=0, at_most=90, quantity="angle", aliases="slope pitch"),
    ColumnSpec("azimuth_deg", required=False, at_least=-180, at_most=360, quantity="angle"),
)
OFFER_COLUMNS = (
    PROSUMER_COLUMN,
    ColumnSpec("cost_quadratic", at_least=0),
    ColumnSpec("cost_linear", quantity="price", aliases="marginalcost price"),
    ColumnSpec("min_kw", quantity=_KW, aliases="pmin minp minpower"),
    ColumnSpec("max_kw", quantity=_KW, aliases="pmax maxp maxpower"),
)


@dataclass(frozen=True, eq=False)
class MarketList:
    """The local markets of a scenario, with one entry for each. A price or fee of NaN means the scenario's value."""

    ids: Array
    bus: Array
    elasticity: Array
    buy_price: Array
    sell_price: Array
    region: Array  # blank where none is stated
    fees: Any = None  # shape (markets, `MARKET_FEE_COLUMNS`)

    def __post_init__(self) -> None:
        if self.fees is None:
            object.__setattr__(self, "fees", np.full((len(self.ids), len(MARKET_FEE_COLUMNS)), np.nan))


@dataclass(frozen=True, eq=False)
class Community:
    """The markets, prosumers and batteries of a scenario. `prosumers` holds the base values that profiles multiply."""

    markets: MarketList
    prosumer_ids: Array
    prosumers: Prosumers
    batteries: Batteries | None
    solar_peak_kw: Array | None = None
    load_profile: Array | None = None
    solar_profile: Array | None = None
    has_stated_load: Array | None = None  # False where only a meter can give the load
    unit_owner: Array | None = None  # with `from_grid`: the prosumer that takes over each of the grid's units
    is_household: Array | None = None  # None if any prosumer may be a household
    has_drawn_phase: Array | None = None  # by prosumer, where `[phases]` was applied
    additional_count: int = 0  # how many prosumers, at the end, a table adds to those of the grid or a population
    adopted_solar_kw: Array | None = None  # the power that `[adoption]` installs, besides the prosumers' own
    tilt_deg: Array | None = None  # of each roof, under `[weather]`; NaN where the table gives none
    azimuth_deg: Array | None = None

    @property
    def base_count(self) -> int:
        """The number of prosumers before the additional ones, whose presence does not change their random draws."""
        return len(self.prosumers) - self.additional_count

    @property
    def buses(self) -> Array:
        """The name of each prosumer's bus, which is its market's bus unless it has its own."""
        prosumer_bus, market_bus = self.prosumers.bus, self.markets.bus[self.prosumers.market]
        return market_bus if prosumer_bus is None else prosumer_bus


def text_array(values: object) -> Array:
    """Return the values as a NumPy array of Python strings, with dtype `object`."""
    return np.array(values, dtype=object)


def read_market_table(config: ScenarioConfig, feeder: Feeder, inputs: InputCache) -> tuple[MarketList, ComponentTable]:
    """Read `market.markets`, and return the markets and the table. The caller must report the table's errors."""
    assert config.market.markets is not None
    table = inputs.table(config, "market.markets", config.market.markets, MARKET_COLUMNS, MAX_BUSES)
    bus = table.look_up("bus", feeder.bus_names)
    buy, sell = (
        table.with_default("buy_price", config.market.buy_price),
        table.with_default("sell_price", config.market.sell_price),
    )
    for index in np.flatnonzero(sell > buy):
        table.add_error(index, "sell_price", f"{sell[index]:g} is above the buy price, {buy[index]:g}. Lower it.")
    numbers = {name: table.numbers[name] for name in ("elasticity", "buy_price", "sell_price")}
    ids, region = text_array(table.texts["market"]), text_array(table.texts["region"])
    fees = np.column_stack([table.numbers[column.name] for column in MARKET_FEE_COLUMNS])
    return MarketList(ids=ids, bus=text_array(feeder.buses)[bus], region=region, fees=fees, **numbers), table


def read_prosumer_table(config: ScenarioConfig, inputs: InputCache, needs_market: bool = True) -> ComponentTable:
    """Read the table `market.prosumers`.

    Pass `needs_market=False` for additional prosumers, which need neither a market nor powers: a community battery has
    no load or solar.
    """
    assert config.market.prosumers is not None
    metered = (config.time.load_kw, config.time.load_kw or config.time.solar_kw or config.weather)
    powers = [
        replace(spec, required=needs_market and not meters) for spec, meters in zip(_POWERS, metered, strict=True)
    ]
    columns = (
        *powers,
        replace(PROSUMER_COLUMN, unique=True),
        replace(_MARKET, required=needs_market),
        *_OPTIONAL,
        *_GENERATOR,
        *(_ORIENTATION if config.weather else ()),
    )
    return inputs.table(config, "market.prosumers", config.market.prosumers, columns, MAX_PROSUMERS)


def read_community(config: ScenarioConfig, feeder: Feeder, inputs: InputCache, notes: list[str]) -> Community:
    """Read a community from the tables `market.markets` and `market.prosumers`."""
    (markets, markets_table), table = read_market_table(config, feeder, inputs), read_prosumer_table(config, inputs)
    market = table.look_up("market", Identifiers(markets_table.texts["market"], "market"))
    notes += markets_table.notes
    return community_from_table(config, table, markets, market, feeder, notes, markets_table.error_messages())


def community_from_table(
    config: ScenarioConfig,
    table: ComponentTable,
    markets: MarketList,
    market: Array,
    feeder: Feeder,
    notes: list[str],
    other_errors: Sequence[str] = (),
) -> Community:
    """Check a table of prosumers and return its community.

    `market` is each row's position in `markets`. Any `other_errors` are raised together with the table's own.
    """
    bus = table.look_up("bus", feeder.bus_names)
    is_blank, bad_rows = (
        {column.name: np.isnan(table.numbers[column.name]) for column in _GENERATOR},
        {row for row, _ in table.errors},
    )
    has_generator = np.where(
        is_blank["capacity_kw"],
        ~is_blank["cost_quadratic"] | ~is_blank["cost_linear"],
        table.numbers["capacity_kw"] > 0,
    )
    for name, blank in is_blank.items():
        for index in (index for index in np.flatnonzero(blank & has_generator) if table.rows[index] not in bad_rows):
            table.add_error(
                index,
                name,
                "is blank, though the prosumer has a generator. Give cost_quadratic, cost_linear and capacity_kw.",
            )
    batteries = _read_batteries(table, config.battery)
    for index in np.flatnonzero(table.numbers["solar_peak_kw"] < table.numbers["solar_kw"]):
        table.add_error(index, "solar_peak_kw", "is below solar_kw. Raise it.")
    has_zero_cost = table.numbers["cost_quadratic"] == 0
    for index in np.flatnonzero(has_zero_cost & (table.numbers["capacity_kw"] > 0)):
        table.add_error(index, "cost_quadratic", "is 0. A generator needs a value above 0; market.offers allows 0.")
    if not other_errors:
        market_bus = feeder.bus_names.positions(markets.bus, "bus")[market]
        _check_phases(table, feeder, np.where(bus >= 0, bus, market_bus))
    raise_faults([*other_errors, *table.error_messages()])
    notes += table.notes

    columns = [table.with_default(name, 0) for name in ("cost_linear", "capacity_kw", "load_kw", "solar_kw")]
    # With no generator the coefficient has no effect, but the formulas divide by it.
    prosumers = Prosumers(market, table.with_default("cost_quadratic", 1) + has_zero_cost, *columns)
    if (bus >= 0).any():
        prosumers = replace(prosumers, bus=np.where(bus >= 0, text_array(feeder.buses)[bus], markets.bus[market]))
    if any(table.texts["phase"]):
        prosumers = replace(prosumers, phase=text_array([parse_wiring(text) or "" for text in table.texts["phase"]]))
    if table.with_default("load_kvar", 0).any():
        prosumers = replace(prosumers, load_kvar=table.with_default("load_kvar", 0))
    profiles = (
        text_array(table.texts[name]) if any(table.texts[name]) else None for name in ("load_profile", "solar_profile")
    )
    ids, solar_peak_kw = text_array(table.texts["prosumer"]), table.numbers["solar_peak_kw"]
    community = Community(
        markets,
        ids,
        prosumers,
        batteries if batteries.capacity_kwh.any() else None,
        solar_peak_kw,
        next(profiles),
        next(profiles),
        ~np.isnan(table.numbers["load_kw"]),
    )
    return _with_roof_orientations(community, table, notes) if config.weather else community


def _with_roof_orientations(community: Community, table: ComponentTable, notes: list[str]) -> Community:
    """Return the community with its roofs' orientations. The weather scales `solar_peak_kw`, or else `solar_kw`."""
    peak_kw, stated_kw = table.numbers["solar_peak_kw"], community.prosumers.solar_kw
    is_sized_by_peak = ~np.isnan(peak_kw) & (text_array(table.texts["solar_profile"]) == "")
    if (is_sized_by_peak & (stated_kw > 0) & (stated_kw != peak_kw)).any():
        notes.append(
            Assumption(
                f"{table.file}: solar_kw is not used where solar_peak_kw gives the size of a roof in the weather."
            )
        )
    prosumers = replace(community.prosumers, solar_kw=np.where(is_sized_by_peak, peak_kw, stated_kw))
    tilt_deg, azimuth_deg = (table.numbers[spec.name] for spec in _ORIENTATION)
    return replace(community, prosumers=prosumers, tilt_deg=tilt_deg, azimuth_deg=azimuth_deg)


def _check_phases(table: ComponentTable, feeder: Feeder, bus: Array) -> None:
    """Record an error for each phase that is invalid at its bus. A balanced run ignores phases and takes any text."""
    if (circuit := feeder.network.circuit) is None:
        return
    fault_in, bad_rows = cache(circuit.wiring_error), {row for row, _ in table.errors}
    for index, pair in enumerate(zip(bus.tolist(), table.texts["phase"], strict=True)):
        if (fault := fault_in(*pair)) and table.rows[index] not in bad_rows:
            table.add_error(index, "phase", fault)


def _read_batteries(table: ComponentTable, defaults: BatteryConfig) -> Batteries:
    """Read the prosumers' batteries. `battery_kw` applies to each direction that has no limit of its own."""
    capacity_kwh = table.numbers["battery_kwh"]
    limits_kw = np.array(
        [
            table.with_default(f"battery_{direction}_kw", table.numbers["battery_kw"])
            for direction in ("charge", "discharge")
        ]
    )
    for index in np.flatnonzero((capacity_kwh > 0) & np.isnan(limits_kw).any(axis=0)):
        table.add_error(index, "battery_kw", "is blank, though battery_kwh is set. Give both.")
    for index in np.flatnonzero((limits_kw > 0).any(axis=0) & np.isnan(capacity_kwh)):
        table.add_error(index, "battery_kwh", "is blank, though battery_kw is set. Give both.")
    capacity_kwh, (charge_kw, discharge_kw) = np.nan_to_num(capacity_kwh), np.nan_to_num(limits_kw)
    stored_kwh = capacity_kwh * table.with_default("battery_soc", defaults.initial_soc)
    return Batteries.from_limits(
        capacity_kwh, charge_kw, discharge_kw, table.with_default("battery_efficiency", defaults.efficiency), stored_kwh
    )


def with_offers(config: ScenarioConfig, community: Community, inputs: InputCache, notes: list[str]) -> Community:
    """Return the community with the offers of the table `market.offers`, if the scenario has one."""
    if not config.market.offers:
        return community
    table = inputs.table(config, "market.offers", config.market.offers, OFFER_COLUMNS, MAX_PROSUMERS)
    owner, numbers = table.look_up("prosumer", Identifiers(list(community.prosumer_ids), "prosumer")), table.numbers
    for index in np.flatnonzero(numbers["min_kw"] > numbers["max_kw"]):
        table.add_error(
            index, "min_kw", f"{numbers['min_kw'][index]:g} is above max_kw. Lower it; consumption is negative."
        )
    raise_faults(table.error_messages())
    notes += table.notes
    return replace(community, prosumers=replace(community.prosumers, offers=Offers(owner, **numbers, sheddable=True)))
