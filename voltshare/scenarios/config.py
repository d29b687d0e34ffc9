"""The schema of a scenario file: each key's type, default and meaning. It generates the table in
docs/reference/scenario-keys.md.
"""

from itertools import product
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from voltshare.market.options import DROOP_CURVE_RULE, MAX_WEIGHT, Options, is_droop_curve
from voltshare.tables.columns.time_zones import is_region

FORMAT_VERSION = 1
MAX_STEPS = 200_000
MAX_PROSUMER_STEPS = 50_000_000
MAX_RUNS = 10_000_000


def _check_range(pair: list[float]) -> list[float]:
    if len(pair) != 2 or pair[0] > pair[1]:
        raise ValueError("should be one number, or [lowest, highest]")
    return pair


Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Unbounded = Annotated[
    float, Field(allow_inf_nan=True), BeforeValidator(lambda value: float(value) if value == "inf" else value)
]
Date = Annotated[str, BeforeValidator(lambda value: value.isoformat() if hasattr(value, "isoformat") else value)]
Range = Annotated[
    list[float],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value, value]),
    AfterValidator(_check_range),
]


def _check_non_negative(pair: list[float]) -> list[float]:
    if pair[0] < 0:
        raise ValueError("should be at least 0")
    return pair


def _check_positive(pair: list[float]) -> list[float]:
    if pair[0] <= 0:
        raise ValueError("should be above 0")
    return pair


def _check_between(lowest: float, highest: float) -> AfterValidator:
    def check(pair: list[float]) -> list[float]:
        if not lowest <= pair[0] <= pair[1] <= highest:
            raise ValueError(f"should be from {lowest:g} to {highest:g}")
        return pair

    return AfterValidator(check)


def _check_step_length(minutes: float) -> float:
    if not 0.999 <= 60 * minutes <= 366 * 86_400:
        raise ValueError("should be in minutes, from one second to one year")
    return minutes


def _check_step_range(pair: list[int]) -> list[int]:
    if len(pair) != 2 or not 0 <= pair[0] < pair[1]:
        raise ValueError("should be [first, stop], with first at least 0 and below stop")
    return pair


def _check_time_zone(name: str) -> str:
    if not is_region(name):
        raise ValueError("should be a zone such as 'Europe/Berlin' or 'UTC'")
    return name


def _check_paths(paths: Any) -> Any:
    if not all(isinstance(path, str) for path in (paths if isinstance(paths, list) and paths else [paths])):
        raise ValueError("should be a path, or a list of paths")
    return paths


def as_path_list(paths: str | list[str] | None) -> list[str]:
    """Return a scenario key's value as a list of paths, whether it gives one, several or none."""
    return [paths] if isinstance(paths, str) else list(paths or [])


Minutes = Annotated[float, AfterValidator(_check_step_length)]
Zone = Annotated[str, AfterValidator(_check_time_zone)]
Paths = Annotated[str | list[str], BeforeValidator(_check_paths)]
RangeFromZero = Annotated[Range, AfterValidator(_check_non_negative)]
RangeAboveZero = Annotated[Range, AfterValidator(_check_positive)]


def key(default: Any, description: str, **limits: Any) -> Any:
    """Declare a scenario key with its default, its description for the docs, and any limits such as `ge=0`."""
    return Field(default, description=description, **limits)


class ConfigSection(BaseModel):
    """The base class of all sections. A section is immutable, and rejects unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, validate_default=True)


class GridConfig(ConfigSection):
    """`[grid]`: the network's source, its limits, and the operator's voltage controls."""

    source: str = key(..., "A grid file or a grid's name; see [grids](../input-data/grids.md)")
    base_kv: float | None = key(None, "Line-to-line voltage, for a branch table", gt=0)
    base_mva: float | None = key(None, "Power base, for tables in per unit", gt=0)
    slack_bus: Name | None = key(None, "The bus held at 1 p.u., for a branch table")
    v_min_pu: float = key(0.93, "Lower voltage limit", ge=0, le=2)
    v_max_pu: float = key(1.07, "Upper voltage limit", gt=0, le=10)
    slack_range_pu: RangeAboveZero | None = key(None, "Range within which the operator sets the slack bus voltage")
    q_support_kvar: float = key(0.0, "Reactive support at every bus, plus or minus", ge=0)
    buses: str | None = key(None, "Table of limits and loads for individual buses")
    open_branches: list[Name] = key([], "Branches to leave out, so that a loop is opened")
    max_loading_percent: Unbounded = key(100.0, "Loading limit of rated branches; `inf` removes it", gt=0)
    background: bool = key(True, "Keep the grid's own loads and generators")
    impedance_divisor: float = key(1.0, "Divides series impedances; not for pandapower or OpenDSS", gt=0)
    unbalanced: bool | None = key(
        None, "Check [three phases](../concepts/three-phases.md); by default only for OpenDSS files"
    )
    zero_sequence_ratio: float | None = key(
        None, "For three phases: zero- over positive-sequence impedance, of lines with no such data", gt=0, le=1000
    )


class MarketConfig(ConfigSection):
    """`[market]`: the source of the markets and prosumers, the tariffs, and the operator's objective."""

    markets: str | None = key(None, "Table of markets")
    prosumers: str | None = key(
        None,
        "Table of prosumers; with `[population]` or `from_grid`, "
        "of [additional ones](../studies/adoption.md#further-prosumers)",
    )
    offers: str | None = key(None, "Table of [offers](../concepts/devices.md#offers)")
    from_grid: bool = key(
        False,
        "Make the grid's [own loads and generators](../input-data/grids.md#a-grids-own-prosumers) the prosumers",
    )
    plants_in_stores: bool = key(
        False,
        "With `from_grid`: add the [generators in SimBench's storage units](../input-data/grids.md#simbenchs-stores)",
    )
    group_by: Literal["bus", "zone", "feeder", "transformer"] = key(
        "bus", "What a market spans, with `from_grid` or `[population]`"
    )
    zone_size: int = key(10, 'With `group_by = "zone"`: about how many prosumers a market has', ge=1)
    elasticity: float = key(0.00375, "With `from_grid`: the price elasticity a, before division by market size", gt=0)
    solar_scale: float = key(1.0, "Multiplies all prosumers' solar", ge=0)
    load_scale: float = key(1.0, "Multiplies all prosumers' load", ge=0)
    inverter_power_factor: float = key(
        1.0, "Below 1, solar inverters give reactive support in proportion to their size", gt=0, le=1
    )
    solar_turns_down: bool = key(False, "Solar offers to turn itself down when a tariff is negative")
    currency: str = key(
        "currency", "Name of the currency in reports and figures. The default is shown as MU, for monetary units."
    )
    buy_price: float = key(0.2, "Price per kWh that the utility charges")
    sell_price: float = key(0.05, "Price per kWh that the utility pays")
    price_margin: Unbounded = key(
        Options.price_margin, "How far sharing prices may leave the tariffs; `inf` is the paper's model", ge=0
    )
    objective: Literal["loss", "cost"] = key(
        Options.objective, "Minimise `loss`, or `cost`: resource cost plus priced loss"
    )
    loss_price: float | None = key(None, "Price of losses, above 0; by default the markets' mean buy price", gt=0)
    rebate: Literal["none", "equal", "by-trade"] = key(
        "none", "Returns the operator's balance to the prosumers: `equal` or `by-trade`"
    )
    price_ties: Literal["middle", "nearest"] | None = key(
        None,
        "Rule for [tied prices](../concepts/market-model.md#ties); by default `nearest` with scheduled "
        "devices, otherwise `middle`",
    )

    @property
    def currency_name(self) -> str:
        """The currency as reports show it."""
        return currency_name(self.currency)


def currency_name(currency: str) -> str:
    """Return the name that reports show for `market.currency`. Its default is shown as MU, for monetary units."""
    return "MU" if currency == "currency" else currency


class ReliefConfig(ConfigSection):
    """`[relief]`: congestion management by curtailing solar, dimming devices and shedding load."""

    curtailment: Literal["least", "pro-rata", "none"] = key("least", "Curtailment: `least`, `pro-rata` or `none`")
    shedding: bool = key(True, "Whether load may be shed")
    shed_weight: float = key(
        Options.shed_weight, "kW of loss that one kW of shed load counts as, from 1 to 10,000", ge=1, le=MAX_WEIGHT
    )
    dim_weight: float = key(Options.dim_weight, "kW of loss that one dimmed kW counts as", ge=1, le=MAX_WEIGHT)
    settle: Literal["traded", "delivered"] = key(
        "traded", "Bill curtailed solar and shed load as `traded`, or bill only what is `delivered`"
    )


class FeesConfig(ConfigSection):
    """`[fees]`: network fees on shared energy, the peak tariff, and the recovery of the network's lost income."""

    shared_per_kwh: float = key(0.0, "The buyer's [network fee](../concepts/fees.md) on a shared kWh", ge=0)
    wide_per_kwh: float | None = key(
        None, "Replaces `shared_per_kwh` in designs that share across markets; by default the same", ge=0
    )
    utility_per_kwh: float = key(0.0, "The part of `buy_price` that goes to the network; changes no bill", ge=0)
    peak_per_kw_month: float = key(
        0.0, "Price per kW of each calendar month's [highest import](../concepts/fees.md#the-peak-tariff)", ge=0
    )
    recover: Literal["none", "per-kwh", "per-meter"] = key(
        "none", "[Recover](../concepts/fees.md#recovering-lost-income) the network's income: `per-kwh` or `per-meter`"
    )
    recover_adoption: bool | None = key(
        None, "Also recover what the network loses to `[adoption]`; by default only in an appraisal"
    )
    surcharge: float | None = key(
        None, "The surcharge of `recover`, for a model that you step yourself; runs find it anew, and write it here"
    )

    def surcharge_of_kind(self, kind: str) -> float:
        """Return the surcharge if `recover` is of this kind, and otherwise 0. One per meter is for a year."""
        return (self.surcharge or 0.0) if self.recover == kind else 0.0


class SharingConfig(ConfigSection):
    """`[sharing]`: who trades with whom under a sharing rule or the double auction."""

    scope: Literal["feeder", "market"] = key(
        "feeder",
        "A [sharing rule or the auction](../concepts/designs.md) spans the `feeder` or each `market`",
    )


def _curve_validator(min_share: float) -> AfterValidator:
    def check(points: list[list[float]]) -> list[list[float]]:
        if not is_droop_curve(points, min_share):
            raise ValueError(f"should be {DROOP_CURVE_RULE.format(min_share)}")
        return points

    return AfterValidator(check)


class GridCodeConfig(ConfigSection):
    """`[grid_code]`: the export limit and the inverter curves of the grid codes."""

    export_share: float = key(
        Options.export_share, "Under `export-limit`: the limit as a share of the solar modules' power", ge=0, le=1
    )
    preset: Literal["ieee-1547", "as-nzs-4777"] = key(
        "ieee-1547",
        "The [curves](../concepts/designs.md#grid-codes) of `inverter-curves`: `ieee-1547` or `as-nzs-4777`",
    )
    volt_var: Annotated[list[list[float]], _curve_validator(-1)] | None = key(
        None, "Pairs of a voltage in p.u. and a share of reactive power, in place of the preset's; `[]` for none"
    )
    volt_watt: Annotated[list[list[float]], _curve_validator(0)] | None = key(
        None, "The same kind of pairs, for the limit on active power"
    )


class RegionConfig(ConfigSection):
    """`[[population.regions]]`: a part of the feeder whose prosumers are drawn from other ranges."""

    name: Name = key(..., "The region's name in results")
    below: Name | None = key(None, "The region has this bus and all buses downstream")
    buses: list[Name] = key([], "Additional buses of the region")
    net_load_kw: Range | None = key(None, "Replaces the population's range")
    load_kw: RangeFromZero | None = key(None, "Replaces the population's range")
    solar_kw: RangeFromZero | None = key(None, "Replaces the population's range")
    capacity_kw: RangeFromZero | None = key(None, "Replaces the population's range")


class PopulationConfig(ConfigSection):
    """`[population]`: synthetic prosumers, drawn uniformly from ranges that default to the paper's."""

    seed: int = key(1, "Random seed of the population", ge=0)
    prosumers_per_market: int = key(100, "Prosumers in each market; with `group_by`, at each bus", ge=1)
    below: Name | None = key(None, "Put markets at this bus and all buses downstream")
    buses: list[Name] = key([], "Put markets at these buses; with neither key, at every bus")
    grid_share: float | None = key(
        None, "Size markets to the grid; see [grids](../input-data/grids.md#markets-sized-to-a-grid)", gt=0
    )
    region: Name = key("balance", "Region name for markets that are in no other region")
    net_load_kw: Range = key([-5, 5], "Load minus solar; a negative value counts as solar")
    load_kw: RangeFromZero | None = key(None, "Replaces `net_load_kw`; solar is then 0 unless given")
    solar_kw: RangeFromZero | None = key(None, "Replaces `net_load_kw`; load is then 0 unless given")
    capacity_kw: RangeFromZero = key([0, 40], "Generator capacity")
    cost_quadratic: RangeAboveZero = key([0.0005, 0.001], "Generators' quadratic cost coefficient, c")
    cost_linear: Range = key([0.01, 0.05], "Generators' linear cost coefficient, b")
    elasticity: RangeAboveZero = key([0.0025, 0.005], "Price elasticity a, before division by market size")
    battery_share: float = key(0.0, "Probability that a prosumer has a battery", ge=0, le=1)
    battery_kwh: RangeFromZero = key([5, 15], "Battery capacity")
    battery_kw: RangeFromZero = key([2, 5], "Battery power")
    regions: list[RegionConfig] = key([], "Regions with their own ranges; a later one overrides an earlier one")


class AdoptionConfig(ConfigSection):
    """`[adoption]`: new solar and batteries for named prosumers, and for a share of those that have none."""

    table: str | None = key(None, "Table of [named prosumers](../studies/adoption.md#named-homes) and what they adopt")
    seed: int = key(
        1, "Random seed of [who adopts](../studies/adoption.md#more-solar-and-batteries), and of the sizes", ge=0
    )
    solar_share: float = key(0.0, "Share of the prosumers without solar that adopt it", ge=0, le=1)
    solar_kw: RangeAboveZero = key([4, 10], "Installed power of adopted solar")
    battery_share: float = key(0.0, "Share of the prosumers without a battery that adopt one", ge=0, le=1)
    battery_kwh: RangeAboveZero = key([5, 15], "Capacity of an adopted battery")
    battery_kw: RangeAboveZero = key([2, 5], "Power of an adopted battery")
    progress: float = key(
        1.0, "Share of the adopters that have [installed](../studies/adoption.md#stages) their equipment", ge=0, le=1
    )
    appraised: Literal["both", "solar", "battery"] = key(
        "both", "What `progress` and an appraisal apply to: `both`, or only the `solar` or the `battery`"
    )


class InvestmentConfig(ConfigSection):
    """`[investment]`: the prices and lifetimes at which an appraisal values the adopted equipment."""

    solar_per_kw: float = key(1300.0, "Price of installed solar, in an [appraisal](../studies/investment.md)", ge=0)
    solar_years: float = key(25.0, "Lifetime of solar", gt=0, le=200)
    battery_per_kwh: float = key(500.0, "Price of an installed battery", ge=0)
    battery_years: float = key(12.0, "Lifetime of a battery", gt=0, le=200)
    discount_rate: float = key(0.04, "Real discount rate per year; write 4% as 0.04", ge=0, lt=1)


class PhasesConfig(ConfigSection):
    """`[phases]`: the random assignment of prosumers to phases."""

    seed: int = key(1, "Random seed of the [phase assignment](../concepts/three-phases.md#phases-at-random)", ge=0)
    single_share: float = key(1.0, "Probability that a prosumer with no stated phase is single-phase", ge=0, le=1)


class SolverConfig(ConfigSection):
    """`[solver]`: tolerances and limits of the clearing methods, and how often the full AC check runs."""

    gap: float = key(Options.gap, "Relative optimality gap at which a search stops", ge=0, lt=1)
    node_limit: int = key(Options.node_limit, "Limit on the branch-and-bound nodes of `best-response`", ge=0)
    time_limit_s: float | None = key(None, "Limit per clearing; by default 300 for Pyomo methods, else none", gt=0)
    max_rounds: int = key(Options.max_rounds, "Limit on the iterations of `admm` and `linearized`", ge=1)
    pyomo_solver: str = key(Options.pyomo_solver, "Solver of `misocp` and `centralized`")
    polish: bool | None = key(
        None, "Solve small cases beyond `gap`, for more accurate prices; on by default unless devices bid"
    )
    runpp_every: int = key(
        200,
        "Steps or draws between [full checks](../validation/guarantees.md#how-pandapower-checks); 1 checks every one",
        ge=1,
    )
    run_limit_s: float | None = key(None, "A study's run that takes longer is recorded as failed", gt=0)


class TimeConfig(ConfigSection):
    """`[time]`: the steps of a run, and the profiles and meter data over them."""

    interval_minutes: Minutes | None = key(None, "Length of a step; by default that of the time stamps, or 60")
    steps: int | None = key(
        None,
        "Number of steps; by default all that the tables or the weather cover, a SimBench day, or 1",
        ge=1,
        le=MAX_STEPS,
    )
    start: Date | None = key(None, "Date or time of the first step; with SimBench, by default 21 June 2016")
    window: Annotated[list[int], AfterValidator(_check_step_range)] | None = key(
        None, "`[first, stop]`: run only this range of the steps that the other keys give"
    )
    sample_days: int | None = key(
        None, "Run only a [sample of so many days](../studies/sampled-days.md), and estimate the totals", ge=2
    )
    sample_seed: int | None = key(None, "Random seed of that sample, combined with a draw's number; by default 1", ge=0)
    profiles: Paths | None = key(None, "One table of profiles or several, or `simbench`")
    load_profile: str | Annotated[list[str], Field(min_length=1)] | None = key(
        None, "Profile of prosumers that name none, or several to take in turn; by default `load`, or SimBench's `H0-A`"
    )
    solar_profile: str | None = key(
        None, "Profile of prosumers that name none; by default `solar`, or SimBench's `PV3`"
    )
    load_kw: Paths | None = key(None, "One table of [meter data](../input-data/meter-and-price-data.md) or several")
    solar_kw: Paths | None = key(None, "One table of metered solar or several")
    meter_unit: Literal["kW", "W", "MW", "kWh", "Wh", "MWh"] | None = key(
        None, "Unit of meter readings whose heading states none; by default kW"
    )
    timezone: Zone | None = key(None, "Time zone of time stamps that name none, such as `Europe/Berlin`")
    date_order: Literal["day-first", "month-first"] | None = key(
        None, "`day-first` or `month-first`, for dates that are ambiguous"
    )
    blanks: Literal["refuse", "zero", "previous", "interpolate"] = key(
        "refuse", "Missing values in time series: `refuse` them, or fill by `zero`, `previous` or `interpolate`"
    )


class WeatherConfig(ConfigSection):
    """`[weather]`: the weather at the feeder, and the solar installations that turn it into power."""

    file: Paths = key(..., "One [weather file](../input-data/weather.md), or several for several years")
    tilt_deg: Annotated[Range, _check_between(0, 90)] = key([30, 30], "Tilt of the roofs whose table gives none")
    azimuth_deg: Annotated[Range, _check_between(-180, 360)] | None = key(
        None, "Their direction, where 90 is east and 180 is south; by default towards the equator"
    )
    seed: int = key(1, "Random seed of the tilts and azimuths that are drawn from a range", ge=0)
    mounting: Literal["roof", "open-rack"] = key("roof", "Modules are close to a `roof`, or cooler on an `open-rack`")
    losses: float = key(0.14, "Share of the DC power that is lost to dirt, shade, wiring and age", ge=0, lt=1)
    dc_ac_ratio: float = key(1.0, "The modules' power, `solar_peak_kw`, over the inverter's", ge=0.1, le=10)
    latitude: float | None = key(None, "Degrees north, for a table of irradiance", ge=-90, le=90)
    longitude: float | None = key(None, "Degrees east, for a table of irradiance", ge=-180, le=180)
    altitude_m: float | None = key(None, "Height above the sea, for a table of irradiance", ge=-500, le=9000)


class BatteryConfig(ConfigSection):
    """`[battery]`: the batteries' policy and default values, and the scheduling horizon of all devices."""

    policy: str = key("self-consumption", "`self-consumption`, `look-ahead`, `bid`, `idle` or your own")
    efficiency: float = key(0.9, "Round-trip efficiency, where the prosumer table gives none", gt=0, le=1)
    initial_soc: float = key(0.5, "State of charge at the start, where the table gives none", ge=0, le=1)
    stored_per_kwh: float | None = key(
        None,
        "[Value](../concepts/ledger.md#energy-that-is-in-no-bill) of a kWh left at the end; by default the "
        "mean sell price",
        ge=0,
    )
    wear_per_kwh: float = key(
        0.0, "Cost of the [wear](../concepts/devices.md#wear) from each kWh that a battery delivers", ge=0
    )
    horizon_hours: float = key(
        24.0, "Horizon of the [schedule](../concepts/devices.md#the-plan) of batteries and waiting loads", gt=0
    )


class ScheduleConfig(ConfigSection):
    """`[schedule]`: who schedules the batteries and the waiting loads."""

    by: Literal["operator", "community", "household"] = key(
        "operator", "[Who schedules](../concepts/devices.md#who-schedules): `operator`, `community` or `household`"
    )


class DayAheadConfig(ConfigSection):
    """`[day_ahead]`: the auctions of the design `day-ahead`."""

    hours: float = key(24.0, "The time that one [day-ahead auction](../concepts/day-ahead.md) covers", gt=0, le=8784)


class OutlookConfig(ConfigSection):
    """`[outlook]`: the forecast of load and solar on which devices are scheduled."""

    method: str = key(
        "perfect",
        "The devices' [forecast](../concepts/forecasts.md#what-devices-know): `perfect`, `yesterday`, "
        "`noisy` or your own",
    )
    seed: int = key(1, "Random seed of the errors of `noisy`, combined with a draw's number", ge=0)
    solar_sigma: float = key(0.3, "Relative standard deviation of the day-ahead error in solar", ge=0, le=10)
    load_sigma: float = key(0.3, "The same for each prosumer's load", ge=0, le=10)


class WaitingLoadsConfig(ConfigSection):
    """`[waiting_loads]`: deferrable loads such as cars and heat pumps, from a table or drawn at random."""

    policy: Literal["bid", "on-arrival"] = key("bid", "`bid`, or `on-arrival` for full power at once")
    table: str | None = key(None, "Table of [loads that can wait](../concepts/devices.md#loads-that-can-wait)")
    missed_per_kwh: float | None = key(
        None,
        "[Cost](../concepts/ledger.md#energy-that-is-in-no-bill) of a kWh missed at a deadline; by default "
        "ten times the highest buy price",
        gt=0,
    )
    seed: int = key(1, "Random seed of the cars and heat pumps", ge=0)
    car_share: float = key(0.0, "Probability that a prosumer has a car", ge=0, le=1)
    car_kwh: RangeFromZero = key([5, 15], "Energy that a car needs, drawn for each day")
    car_kw: RangeAboveZero = key([11, 11], "Power of a car's charger")
    car_arrival_hour: RangeFromZero = key([16, 20], "Hour of arrival, drawn for each day")
    car_departure_hour: RangeFromZero = key([6, 9], "Hour of departure, drawn daily; next day if before arrival")
    heat_pump_share: float = key(0.0, "Probability that a prosumer has a heat pump", ge=0, le=1)
    heat_pump_kwh: RangeFromZero = key([10, 30], "Electricity that a heat pump needs from midnight to midnight")
    heat_pump_kw: RangeAboveZero = key([2, 4], "Power of a heat pump")


class ForecastConfig(ConfigSection):
    """`[forecast]`: clearing on a forecast, with safety margins for a chosen risk of violation."""

    enabled: bool = key(True, "Clear on the scenario's values; prosumers then respond to the draw's")
    risk: float = key(
        1.0, "Highest probability in a step that a voltage or current limit breaks; 1 sets no margins", gt=0, le=1
    )
    samples: int = key(1000, "Number of samples from which the margins are set", ge=10, le=100_000)


class MonteCarloConfig(ConfigSection):
    """`[monte_carlo]`: the number of draws, and what varies between them."""

    draws: int | None = key(None, "Number of draws; by default 100, or all of `samples`", ge=1, le=MAX_RUNS)
    seed: int = key(1, "Random seed of the draws, combined with each draw's number", ge=0)
    solar_sigma: float = key(0.0, "Relative standard deviation of solar", ge=0)
    load_sigma: float = key(0.0, "Relative standard deviation of load", ge=0)
    shared_fraction: float = key(0.5, "Part of the variance that all prosumers share", ge=0, le=1)
    fresh_population: bool = key(False, "Sample a new `[population]` in each draw")
    fresh_adopters: bool | None = key(None, "Sample new adopters for `[adoption]` in each draw")
    samples: str | None = key(None, "Table of your own draws")
    days_within: int | None = key(
        None,
        "Draw [real days](../studies/sweeps.md#draws-of-real-days) from so many days around each date",
        ge=0,
        le=183,
    )
    block_days: int | None = key(None, "Consecutive days that are drawn together; by default 3", ge=1, le=366)


class ScenarioConfig(ConfigSection):
    """A whole scenario file: its top-level keys and its sections. An optional section that is absent is None."""

    format_version: int = key(FORMAT_VERSION, "Version of this format", ge=1)
    design: str = key(
        "gs",
        "Market design: `ns`, `ls`, `gs`, `gs-nvc`, or an [alternative design](../concepts/designs.md)",
    )
    method: str = key("best-response", "Clearing method; see [methods](../concepts/clearing-methods.md)")
    draw: int | None = key(None, "The Monte Carlo draw that `run` and `compare` use", ge=0)
    devices: list[str] = key([], "Names of [your own devices](../extending/plugins.md#a-device)")
    columns: dict[str, dict[str, str] | list[str]] = key(
        {}, "[Names and units](../input-data/tables.md#naming-columns) of columns, by table"
    )
    cells: dict[str, dict[str, Name]] = key(
        {}, "What [texts in cells](../input-data/tables.md#naming-cells) mean, by table"
    )
    grid: GridConfig
    market: MarketConfig = MarketConfig()
    population: PopulationConfig | None = None
    adoption: AdoptionConfig | None = None
    investment: InvestmentConfig | None = None
    phases: PhasesConfig | None = None
    relief: ReliefConfig | None = None
    fees: FeesConfig | None = None
    sharing: SharingConfig | None = None
    grid_code: GridCodeConfig | None = None
    waiting_loads: WaitingLoadsConfig | None = None
    solver: SolverConfig = SolverConfig()
    time: TimeConfig = TimeConfig()
    weather: WeatherConfig | None = None
    battery: BatteryConfig = BatteryConfig()
    schedule: ScheduleConfig | None = None
    day_ahead: DayAheadConfig | None = None
    outlook: OutlookConfig | None = None
    forecast: ForecastConfig | None = None
    monte_carlo: MonteCarloConfig | None = None
    sweep: dict[str, Any] = key({}, "Lists of values by key; see [studies](../studies/sweeps.md)")
    versions: dict[str, str] = key({}, "Package versions, written into results; has no effect")

    @property
    def cases(self) -> list[dict[str, Any]]:
        """Every combination of the swept values."""
        return [dict(zip(self.sweep, values, strict=True)) for values in product(*self.sweep.values())]

    @property
    def outlook_method(self) -> str:
        """The value of `outlook.method`, or its default if the scenario has no `[outlook]`."""
        return (self.outlook or OutlookConfig()).method

    @property
    def recovers_income(self) -> bool:
        """Whether the network adds a surcharge to recover its income."""
        return self.fees is not None and self.fees.recover != "none"

    @property
    def surcharge_per_kwh(self) -> float:
        """What `fees.recover` adds to every buy price, and to the network's part of it."""
        return self.fees.surcharge_of_kind("per-kwh") if self.fees else 0.0

    def options(self, has_scheduled_devices: bool = False) -> Options:
        """Return the clearing options that these keys give. Scheduled devices change the default of `price_ties`."""
        market = self.market.model_dump(include={"price_margin", "objective", "loss_price", "rebate"})
        solver = self.solver.model_dump(exclude={"runpp_every", "run_limit_s"})
        policies = {self.battery.policy, self.waiting_loads and self.waiting_loads.policy}
        if self.solver.polish is None:  # devices bid estimates, with errors far above what polishing corrects
            solver["polish"] = not (self.devices or "bid" in policies)
        # A schedule leaves markets at the very end of a range of tied prices, where "middle" would make the price jump.
        market["price_ties"] = self.market.price_ties or ("nearest" if has_scheduled_devices else "middle")
        relief: dict[str, Any] = self.relief.model_dump() | {"dimming": True} if self.relief else {}
        market["sharing_scope"] = (self.sharing or SharingConfig()).scope
        market["surcharge_per_kwh"] = self.surcharge_per_kwh
        return Options(**market, **solver, **relief, **(self.grid_code or GridCodeConfig()).model_dump())


# Each key that names a file, and the name of its table under [columns].
TABLE_KEYS = {
    "grid.source": "branches",
    "grid.buses": "buses",
    "market.markets": "markets",
    "market.prosumers": "prosumers",
    "market.offers": "offers",
    "adoption.table": "adoption",
    "waiting_loads.table": "waiting_loads",
    "time.profiles": "profiles",
    "time.load_kw": "load_kw",
    "time.solar_kw": "solar_kw",
    "weather.file": "weather",
    "monte_carlo.samples": "samples",
}
