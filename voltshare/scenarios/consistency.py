"""Keys that are valid alone may still contradict each other."""

from voltshare.devices.battery_policies import check_policy
from voltshare.devices.device import USER_DEVICES
from voltshare.errors import InputError, suggest
from voltshare.market.methods import check_design, find_method
from voltshare.market.risk import allowed_violations
from voltshare.scenarios.config import TABLE_KEYS, Config, Market
from voltshare.scenarios.parsing import Origin


def check_together(config: Config, origin: Origin) -> None:
    check_design(config.design, origin.place("design"))
    find_method(config.method, origin.place("method"))
    check_policy(config.battery.policy, origin.place("battery.policy"))
    for name in (name for name in config.devices if name not in USER_DEVICES):
        raise InputError(
            f"{origin.place('devices')}: there is no device {name!r}. Add it with register_device, or --plugin."
        )
    _check_columns(config, origin)
    market, spec, forecast = config.market, config.monte_carlo, config.forecast
    noisy = spec is not None and spec.solar_sigma + spec.load_sigma > 0
    sampled = spec is not None and spec.samples is not None
    on_forecast = forecast is not None and forecast.enabled
    risk = forecast.risk if forecast and on_forecast else 1.0
    for key, broken, message in (
        (
            "market.sell_price",
            market.sell_price > market.buy_price,
            f"is above buy_price, {market.buy_price:g}. Lower it.",
        ),
        ("market.prosumers", market.prosumers and config.population, "and [population] both give prosumers. Keep one."),
        (
            "market.prosumers",
            not (market.prosumers or config.population or market.from_grid),
            "is missing. Name a table, add [population], or set market.from_grid.",
        ),
        (
            "market.from_grid",
            market.from_grid and (market.markets or config.population),
            "gives the prosumers and markets. Remove the tables and [population].",
        ),
        (
            "market.group_by",
            market.group_by != "bus" and market.markets,
            "is for from_grid and [population]. With tables, give each prosumer a bus.",
        ),
        (
            "market.elasticity",
            market.elasticity != Market().elasticity and not market.from_grid,
            "is for from_grid. Set it in the markets' table, or as population.elasticity.",
        ),
        (
            "time.meter_unit",
            config.time.meter_unit and not (config.time.load_kw or config.time.solar_kw),
            "is for time.load_kw and time.solar_kw. Remove it.",
        ),
        ("market.markets", market.prosumers and not market.markets, "is missing. Name the table of markets."),
        ("draw", config.draw is not None and spec is None, "needs a [monte_carlo] section. Add one."),
        ("monte_carlo.samples", sampled and noisy, "replaces solar_sigma and load_sigma. Keep one kind."),
        (
            "monte_carlo.fresh_population",
            spec and spec.fresh_population and not config.population,
            "needs [population]. Add it.",
        ),
        ("forecast", on_forecast and not spec, "needs real values to differ from. Add [monte_carlo]."),
        ("forecast.risk", risk < 1 and sampled, "needs solar_sigma or load_sigma, not samples, to set its margins."),
        (
            "forecast.samples",
            forecast and risk < 1 and allowed_violations(forecast.samples, risk) < 0,
            f"is too few to show a risk of {risk:g}. Use at least {int(3 / risk) + 1}.",
        ),
    ):
        if broken:
            raise InputError(f"{origin.place(key)}: {message}")


def _check_columns(config: Config, origin: Origin) -> None:
    keys = {table: key for key, table in TABLE_KEYS.items()}
    for table in config.columns:
        if table not in keys:
            raise InputError(f"{origin.place('columns')}: there is no table {table!r}. {suggest(table, keys)}")
        section, name = keys[table].split(".")
        if not getattr(getattr(config, section), name, None) and keys[table] not in config.sweep:
            raise InputError(
                f"{origin.place('columns')}: describes {table!r}, but {keys[table]} names no file. Remove it."
            )
