"""A loaded scenario: everything that a run needs, checked and in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from voltshare.devices.batteries import find_policy
from voltshare.errors import InputError, suggest
from voltshare.grid.feeder import Feeder
from voltshare.market.methods import check_design, find_method
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.risk import allowed_violations
from voltshare.scenarios.community import Community, read_community
from voltshare.scenarios.config import MAX_PROSUMER_STEPS, Config
from voltshare.scenarios.feeders import load_feeder
from voltshare.scenarios.inputs import Inputs
from voltshare.scenarios.parsing import Origin, overridden, parse_toml, validate
from voltshare.scenarios.population import draw_community
from voltshare.scenarios.profiles import Profiles, load_profiles
from voltshare.scenarios.uncertainty import Samples, Stream, random_factors, read_samples, seed_of
from voltshare.tables.files import File, check_count, read_file

BUNDLED = {path.stem: path for path in sorted((Path(__file__).parent / "data").glob("*.toml"))}
_DEFAULT_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Get one from `load_scenario`. Users need `feeder`, `markets`, `prosumers`, the ids and `with_values`."""

    config: Config
    feeder: Feeder
    community: Community
    profiles: Profiles
    samples: Samples | None
    inputs: Inputs
    notes: tuple[str, ...]
    shared: dict[Any, Any] = field(default_factory=dict)  # results that hold for all of this scenario's draws

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {self.size}>"

    @property
    def size(self) -> str:
        markets, prosumers = len(self.community.markets.ids), len(self.community.prosumers)
        return f"{len(self.feeder.buses):,} buses, {markets:,} markets, {prosumers:,} prosumers"

    @property
    def name(self) -> str:
        return self.inputs.origin.name

    @property
    def market_ids(self) -> list[str]:
        return list(self.community.markets.ids)

    @property
    def prosumer_ids(self) -> list[str]:
        return list(self.community.prosumer_ids)

    @property
    def markets(self) -> Markets:
        """In the first step."""
        return self.markets_at(0)

    @property
    def prosumers(self) -> Prosumers:
        """In the first step."""
        return self.prosumers_at(0)

    @property
    def steps(self) -> int:
        return len(self.profiles.buy_price)

    @property
    def hours(self) -> float:
        return self.config.time.interval_minutes / 60

    @property
    def clears_on_forecast(self) -> bool:
        return self.config.forecast is not None and self.config.forecast.enabled

    @property
    def draws(self) -> list[int]:
        spec = self.config.monte_carlo
        if spec is None:
            return []
        return self.samples.draws[: spec.draws] if self.samples else list(range(spec.draws or _DEFAULT_DRAWS))

    def with_values(self, overrides: Mapping[str, Any]) -> "Scenario":
        """A copy with other values, by dotted key: `{"grid.v_max_pu": 1.05}`."""
        return _build(self.config.model_dump(exclude_none=True), overrides, self.inputs) if overrides else self

    def for_draw(self, draw: int | None) -> "Scenario":
        chosen, spec = replace(self, config=self.config.model_copy(update={"draw": draw})), self.config.monte_carlo
        if draw is None or spec is None or not spec.fresh_population:
            return chosen
        seed = seed_of(spec.seed, Stream.POPULATIONS, draw)
        return replace(chosen, community=draw_community(self.config, self.feeder, self.inputs, [], seed), shared={})

    def markets_at(self, step: int) -> Markets:
        listed, step = self.community.markets, step % self.steps
        buy = np.where(np.isnan(listed.buy_price), self.profiles.buy_price[step], listed.buy_price)
        sell = np.where(np.isnan(listed.sell_price), self.profiles.sell_price[step], listed.sell_price)
        return Markets(listed.bus, listed.elasticity, buy, sell)

    def forecast_at(self, step: int) -> Prosumers:
        """The scenario's own values, before any draw. Past the last step the profiles repeat."""
        base, load, solar = self.community.prosumers, self.profiles.load, self.profiles.solar
        step %= self.steps
        return replace(base, load_kw=base.load_kw * load.at(step), solar_kw=base.solar_kw * solar.at(step))

    def prosumers_at(self, step: int) -> Prosumers:
        forecast, draw = self.forecast_at(step), self.config.draw
        if draw is None:
            return forecast
        if self.samples is None:
            return self._disturbed(forecast, Stream.DRAWS, draw, step)
        load, solar = self.samples.apply(draw, step % self.steps, forecast.market, forecast.load_kw, forecast.solar_kw)
        return replace(forecast, load_kw=load, solar_kw=solar)

    def margin_samples(self, step: int) -> Iterator[Prosumers]:
        assert self.config.forecast is not None
        forecast = self.forecast_at(step)
        return (
            self._disturbed(forecast, Stream.MARGINS, number, step) for number in range(self.config.forecast.samples)
        )

    def _disturbed(self, forecast: Prosumers, stream: Stream, draw: int, step: int) -> Prosumers:
        assert self.config.monte_carlo is not None
        load, solar = random_factors(self.config.monte_carlo, stream, draw, step, len(forecast))
        peak = self.community.prosumers.solar_kw if self.profiles.solar_is_peak else np.inf
        if self.community.solar_peak_kw is not None:
            peak = np.where(np.isnan(self.community.solar_peak_kw), peak, self.community.solar_peak_kw)
        solar_kw = np.minimum(forecast.solar_kw * solar, np.maximum(peak, forecast.solar_kw))
        return replace(forecast, load_kw=forecast.load_kw * load, solar_kw=solar_kw)


ScenarioLike = Scenario | Mapping[str, Any] | Path | str


def load_scenario(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Load a scenario file, its folder, a bundled name, or a dict of the file's shape.

    `overrides` sets values by dotted key. `grid.source` may be a pandapower network.
    """
    if isinstance(source, Scenario):
        return source.with_values(overrides or {})
    if isinstance(source, Mapping):
        return _build(source, overrides or {}, Inputs(Origin("scenario"), Path.cwd()))
    bundled = isinstance(source, str) and source in BUNDLED
    path = BUNDLED[str(source)] if bundled else Path(source)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise InputError(f"{source}: no such file or bundled scenario. {suggest(str(source), BUNDLED)}")
    path = path / "scenario.toml" if path.is_dir() else path
    origin = Origin(str(source) if bundled else str(path), read_file(path).text())
    return _build(parse_toml(origin), overrides or {}, Inputs(origin, path.parent))


def _build(data: Mapping[str, Any], overrides: Mapping[str, Any], inputs: Inputs) -> Scenario:
    overrides = dict(overrides)
    grid = data.get("grid")
    source = overrides.get("grid.source", grid.get("source") if isinstance(grid, Mapping) else None)
    if isinstance(source, Mapping) and "ext_grid" in source:
        overrides["grid.source"] = _hold_network(source, inputs)
    config = validate(overridden(data, overrides, inputs.origin), inputs.origin)
    _check_together(config, inputs.origin)
    notes: list[str] = []
    feeder = load_feeder(config.grid, inputs, notes)
    community = (draw_community if config.population else read_community)(config, feeder, inputs, notes)
    profiles, spec, samples = load_profiles(config, community, inputs, notes), config.monte_carlo, None
    rows = len(profiles.buy_price) * len(community.prosumers)
    check_count(inputs.origin.place("time"), rows, MAX_PROSUMER_STEPS, "prosumers times steps")
    if spec and spec.samples:
        samples = read_samples(spec.samples, community, len(profiles.buy_price), inputs, notes)
        if (spec.draws or 0) > len(samples.draws) or config.draw not in (None, *samples.draws):
            key = "draw" if config.draw is not None else "monte_carlo.draws"
            raise InputError(f"{inputs.origin.place(key)}: asks for a draw that {samples.table.file} lacks. Change it.")
    scenario = Scenario(config, feeder, community, profiles, samples, inputs, tuple(notes))
    return scenario.for_draw(config.draw)


def _hold_network(net: Any, inputs: Inputs) -> str:
    """Keep a network object as the file that results will store, so that they can be run again."""
    import pandapower as pp

    name = f"network-{len(inputs.files)}.json"
    inputs.files[name] = File(name, pp.to_json(net).encode())
    return name


def _check_together(config: Config, origin: Origin) -> None:
    """Keys that are valid alone may still contradict each other."""
    check_design(config.design, origin.place("design"))
    find_method(config.method, origin.place("method"))
    find_policy(config.battery.policy, origin.place("battery.policy"))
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
            not (market.prosumers or config.population),
            "is missing. Name a table, or add [population].",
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
