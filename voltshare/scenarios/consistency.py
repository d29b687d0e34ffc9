"""Check that the keys of a scenario, each valid by itself, do not contradict each other."""

from collections.abc import Iterator
from itertools import chain

from voltshare.devices.battery_policies import check_policy
from voltshare.devices.device import USER_DEVICES
from voltshare.devices.forecast_registry import check_outlook
from voltshare.errors import InputError, suggest
from voltshare.market.chance_constraints import allowed_violations
from voltshare.market.designs.catalogue import find_design
from voltshare.market.methods import find_method
from voltshare.scenarios.config import TABLE_KEYS, MarketConfig, ScenarioConfig
from voltshare.scenarios.parsing import ScenarioFile

Conflicts = Iterator[tuple[str, str]]  # the key to blame, and what is wrong with it


def check_consistency(config: ScenarioConfig, file: ScenarioFile) -> None:
    """Raise an `InputError` for the first unknown name or contradiction among the keys."""
    _check_names(config, file)
    _check_columns(config, file)
    conflicts = chain(
        _tariff_conflicts(config),
        _recovery_conflicts(config),
        _prosumer_source_conflicts(config),
        _grouping_conflicts(config),
        _grid_prosumer_conflicts(config),
        _time_conflicts(config),
        _missing_markets_conflicts(config),
        _monte_carlo_conflicts(config),
        _forecast_conflicts(config),
    )
    if first := next(conflicts, None):
        key, message = first
        raise InputError(f"{file.locate(key)}: {message}")


def _tariff_conflicts(config: ScenarioConfig) -> Conflicts:
    if config.market.sell_price > config.market.buy_price:
        yield "market.sell_price", f"is above buy_price, {config.market.buy_price:g}. Lower it."


def _recovery_conflicts(config: ScenarioConfig) -> Conflicts:
    if (fees := config.fees) is None:
        return
    if fees.recover_adoption and not config.adoption:
        yield "fees.recover_adoption", "needs [adoption]. Add it."
    if "fees.surcharge" in config.sweep:
        yield "sweep", "cannot vary fees.surcharge, which each run finds itself. Sweep fees.utility_per_kwh instead."


def _prosumer_source_conflicts(config: ScenarioConfig) -> Conflicts:
    """Yield conflicts over the source of the prosumers, which is a table, `[population]` or the grid."""
    market = config.market
    if not (market.prosumers or config.population or market.from_grid):
        yield "market.prosumers", "is missing. Name a table, add [population], or set market.from_grid."
    if market.from_grid and config.population:
        yield "market.from_grid", "and [population] both give the prosumers. Keep one."
    if market.from_grid and market.markets and not market.prosumers:
        yield "market.from_grid", "creates the markets. Remove market.markets, or fill those from market.prosumers."


def _grouping_conflicts(config: ScenarioConfig) -> Conflicts:
    market = config.market
    if market.group_by != "bus" and market.markets and not market.from_grid:
        yield "market.group_by", "is for from_grid and [population]. With tables, give each prosumer a bus."
    is_zoned = market.group_by == "zone" or "market.group_by" in config.sweep
    if market.zone_size != MarketConfig().zone_size and not is_zoned:
        yield "market.zone_size", 'needs market.group_by = "zone". Set that, or remove this key.'


def _grid_prosumer_conflicts(config: ScenarioConfig) -> Conflicts:
    """Yield conflicts of keys that apply only if the grid's own units are the prosumers."""
    market = config.market
    if market.elasticity != MarketConfig().elasticity and not market.from_grid:
        yield "market.elasticity", "is for from_grid. Set it in the markets' table, or as population.elasticity."
    if market.plants_in_stores and not market.from_grid:
        yield "market.plants_in_stores", "is for from_grid. In the background, storage units follow their own profiles."


def _time_conflicts(config: ScenarioConfig) -> Conflicts:
    time = config.time
    if time.meter_unit and not (time.load_kw or time.solar_kw):
        yield "time.meter_unit", "is for time.load_kw and time.solar_kw. Remove it."
    if time.sample_seed is not None and not time.sample_days and "time.sample_days" not in config.sweep:
        yield "time.sample_seed", "needs time.sample_days. Add it."
    if config.weather and time.solar_profile:
        yield "time.solar_profile", "and [weather] both give the solar. Keep one."


def _missing_markets_conflicts(config: ScenarioConfig) -> Conflicts:
    market = config.market
    if market.prosumers and not (market.markets or market.from_grid or config.population):
        yield "market.markets", "is missing. Name the table of markets."


def _monte_carlo_conflicts(config: ScenarioConfig) -> Conflicts:
    monte_carlo = config.monte_carlo
    if monte_carlo is None:
        if config.draw is not None:
            yield "draw", "needs a [monte_carlo] section. Add one."
        return
    if monte_carlo.samples is not None and (monte_carlo.solar_sigma or monte_carlo.load_sigma):
        yield "monte_carlo.samples", "replaces solar_sigma and load_sigma. Keep one kind."
    if monte_carlo.block_days and monte_carlo.days_within is None:
        yield "monte_carlo.block_days", "needs monte_carlo.days_within. Add it."
    if monte_carlo.fresh_population and not config.population:
        yield "monte_carlo.fresh_population", "needs [population]. Add it."
    if monte_carlo.fresh_adopters and not config.adoption:
        yield "monte_carlo.fresh_adopters", "needs [adoption]. Add it."


def _forecast_conflicts(config: ScenarioConfig) -> Conflicts:
    forecast, monte_carlo = config.forecast, config.monte_carlo
    if forecast is None or not forecast.enabled:
        return
    if monte_carlo is None:
        yield "forecast", "needs actual values that differ from the forecast. Add [monte_carlo]."
    elif forecast.risk < 1 and monte_carlo.samples is not None:
        yield "forecast.risk", "needs solar_sigma, load_sigma or days_within, not samples, to set its margins."
    elif forecast.risk < 1 and allowed_violations(forecast.samples, forecast.risk) < 0:
        min_samples = int(3 / forecast.risk) + 1
        yield "forecast.samples", f"is too few to show a risk of {forecast.risk:g}. Use at least {min_samples}."


def _check_names(config: ScenarioConfig, file: ScenarioFile) -> None:
    find_design(config.design, file.locate("design"))
    find_method(config.method, file.locate("method"))
    check_policy(config.battery.policy, file.locate("battery.policy"))
    check_outlook(config.outlook_method, file.locate("outlook.method"))
    if unknown := [name for name in config.devices if name not in USER_DEVICES]:
        raise InputError(
            f"{file.locate('devices')}: there is no device {unknown[0]!r}. Add it with register_device, or --plugin."
        )


def _check_columns(config: ScenarioConfig, file: ScenarioFile) -> None:
    keys = {table: key for key, table in TABLE_KEYS.items()}
    for section, table in (
        *(("columns", name) for name in config.columns),
        *(("cells", name) for name in config.cells),
    ):
        if table not in keys:
            raise InputError(f"{file.locate(section)}: there is no table {table!r}. {suggest(table, keys)}")
        prefix, name = keys[table].split(".")
        if not getattr(getattr(config, prefix), name, None) and keys[table] not in config.sweep:
            raise InputError(
                f"{file.locate(section)}: describes {table!r}, but {keys[table]} names no file. Remove it."
            )
