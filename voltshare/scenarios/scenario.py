"""The `Scenario` class, which holds all the checked inputs of a run in memory, and the function that builds it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepAxis, StepNumbers, step_value
from voltshare.devices.battery_policies import USER_POLICIES, is_scheduled_policy
from voltshare.devices.charging_windows import ChargingWindows
from voltshare.devices.forecast_registry import PERFECT, describe_outlook
from voltshare.errors import InputError, how_many
from voltshare.grid.feeder import Feeder, TimeInterval
from voltshare.market.designs.catalogue import find_design
from voltshare.market.designs.design import Design
from voltshare.market.methods import ClearingMethod, find_method
from voltshare.market.options import Options
from voltshare.market.participants import BatchOfMarkets, Markets, Prosumers, with_mean_where_empty
from voltshare.market.settlement.unbilled_energy import MISSED_FACTOR, UnbilledEnergyPrices
from voltshare.market.trading import Scheduler
from voltshare.scenarios.config import MAX_PROSUMER_STEPS, DayAheadConfig, ScenarioConfig, ScheduleConfig
from voltshare.scenarios.consistency import check_consistency
from voltshare.scenarios.feeder_setup import load_feeder, with_inverters
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.parsing import apply_overrides, validate
from voltshare.scenarios.participants.adoption import Adoption, read_named_adopters, with_drawn_adopters, with_equipment
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.participants.community_building import build_community
from voltshare.scenarios.participants.from_grid import with_storage_generators
from voltshare.scenarios.participants.phase_assignment import balanced_grid_notes, phase_input_notes
from voltshare.scenarios.participants.power_over_run import PowerOverRun
from voltshare.scenarios.participants.waiting_load_windows import load_charging_windows
from voltshare.scenarios.scenario_checks import check_scenario
from voltshare.scenarios.scheduling_notes import describe_scheduler
from voltshare.scenarios.seeds import RandomStream, stream_seed
from voltshare.scenarios.tariffs.fees import (
    EnergyRate,
    FeeSchedule,
    by_distinct_market,
    crosses_tariffs,
    differ_by_market,
    forbids_sharing,
)
from voltshare.scenarios.tariffs.recovery import Recovery
from voltshare.scenarios.timeseries.joined_tables import join_tables
from voltshare.scenarios.timeseries.profile_building import ProfileSource
from voltshare.scenarios.timeseries.profiles import Profiles
from voltshare.scenarios.timeseries.time_slices import slice_charging_windows, slice_profiles
from voltshare.scenarios.uncertainty.day_sample import DaySample, stored_under_self_consumption, whole_days
from voltshare.scenarios.uncertainty.draw_notes import notes_on_draws
from voltshare.scenarios.uncertainty.monte_carlo import SampleTable, random_factors, read_samples
from voltshare.scenarios.uncertainty.real_days import RealDays
from voltshare.scenarios.weather.roofs import Roofs
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S
from voltshare.tables.files.input_file import check_count
from voltshare.tables.table_summary import TableSummary

_DEFAULT_DRAWS = 100
_BATCH_STEPS, _BATCH_ROWS = 500, 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A scenario from `load_scenario`. Users need `feeder`, `markets`, `prosumers`, the ids and `with_values`."""

    config: ScenarioConfig
    grid: Feeder  # before inverters and profiles
    before_adoption: Community
    profiles: Profiles
    samples: SampleTable | None
    charging_windows: ChargingWindows | None
    inputs: InputCache
    notes: tuple[str, ...]
    roofs: Roofs | None = None
    real_days: RealDays | None = None
    recovery: Recovery | None = None  # how the surcharge of `fees.recover` was found, if it was searched for
    shared_cache: dict[Any, Any] = field(
        default_factory=dict
    )  # cached results that hold for all of this scenario's draws

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {self.size_text}>"

    @cached_property
    def community(self) -> Community:
        """The markets, prosumers and batteries, with what `[adoption]` adds."""
        if self.config.adoption is None:
            return self.before_adoption
        return with_equipment(self.before_adoption, self.adopted, self.config.battery)

    @cached_property
    def adopted(self) -> Adoption:
        """The equipment of `[adoption]` that is installed at `adoption.progress`."""
        adopted, adoption = self.full_adoption([]), self.config.adoption
        return adopted.at_progress(adoption.progress, adoption.appraised) if adoption else adopted

    def full_adoption(self, notes: list[str]) -> Adoption:
        """Return all the equipment of `[adoption]` in this draw, and add notes on how much that is."""
        config, adoption, monte_carlo = self.config, self.config.adoption, self.config.monte_carlo
        named = read_named_adopters(config, self.before_adoption, self.inputs, notes)
        if adoption is None:
            return named
        seed: Any = adoption.seed
        if monte_carlo and monte_carlo.fresh_adopters and config.draw is not None:
            seed = stream_seed(monte_carlo.seed, RandomStream.ADOPTERS, adoption.seed, config.draw)
        return with_drawn_adopters(named, self.before_adoption, self.existing_solar_kw > 0, adoption, seed, notes)

    def at_progress(self, progress: float) -> "Scenario":
        """Return the same draw and steps at another `adoption.progress`. Its notes are still those of this scenario."""
        if (adoption := self.config.adoption) is None or adoption.progress == progress:
            return self
        config = self.config.model_copy(update={"adoption": adoption.model_copy(update={"progress": progress})})
        return replace(self, config=config, shared_cache={})

    @property
    def size_text(self) -> str:
        """The numbers of buses, markets and prosumers, as text."""
        markets, prosumers = len(self.community.markets.ids), len(self.community.prosumers)
        return f"{len(self.grid.buses):,} buses, {how_many(markets, 'market')}, {how_many(prosumers, 'prosumer')}"

    @property
    def name(self) -> str:
        """The scenario's path or bundled name, or "scenario" if it was given as a dict."""
        return self.inputs.scenario_file.name

    @property
    def table_summaries(self) -> list[TableSummary]:
        """A summary of what was read from each of the user's tables."""
        branches = self.grid.network.table_summary
        return [*([branches] if branches else []), *self.inputs.summaries_for(self.config), *self.profiles.tables]

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The notes on modelling assumptions. A run lists them last, after the `notes` on its inputs and its own."""
        return (
            *describe_scheduler(self),
            *[self.outlook_note] * self.uses_outlook,
            *balanced_grid_notes(self.grid.network),
        )

    @property
    def outlook_note(self) -> str:
        """The note on what the devices know of later steps."""
        return describe_outlook(self.config.outlook_method, self.is_drawn)

    @property
    def is_drawn(self) -> bool:
        """Whether a Monte Carlo draw makes the actual load or solar differ from the values that are expected."""
        is_unforeseen = self._has_noise or (self.real_days is not None and self.clears_on_forecast)
        return self.config.draw is not None and is_unforeseen

    @property
    def _has_noise(self) -> bool:
        spec = self.config.monte_carlo
        return bool(spec and (spec.samples or spec.load_sigma or spec.solar_sigma))

    @property
    def has_outlook_errors(self) -> bool:
        """Whether the devices are scheduled on values that can differ from the actual ones."""
        return self.uses_outlook and (self.config.outlook_method != PERFECT or self.is_drawn)

    @property
    def has_scheduled_devices(self) -> bool:
        """Whether any battery or waiting load acts on the optimal schedule."""
        config = self.config
        schedules_batteries = self.community.batteries is not None and is_scheduled_policy(config.battery.policy)
        schedules_loads = config.waiting_loads is not None and config.waiting_loads.policy == "bid"
        return schedules_batteries or (
            schedules_loads and self.charging_windows is not None and len(self.charging_windows.prosumer) > 0
        )

    @property
    def scheduler(self) -> Scheduler:
        """Who schedules any devices under this design."""
        return self.design.trading.scheduler((self.config.schedule or ScheduleConfig()).by)

    @property
    def has_schedule(self) -> bool:
        """Whether anything is scheduled ahead: devices, or the trades of a day-ahead auction."""
        return self.has_scheduled_devices or self.design.trading.holds_auction

    @property
    def auction_steps(self) -> int:
        """The number of steps that one day-ahead auction covers."""
        return max(round((self.config.day_ahead or DayAheadConfig()).hours / self.hours), 1)

    @cached_property
    def device_kinds(self) -> set[str]:
        """The kinds of built-in device, `battery` and `waiting`, that this draw has or that another draw could have."""
        shares = [spec.battery_share for spec in (self.config.population, self.config.adoption) if spec]
        kinds = {
            "battery": self.community.batteries is not None or any(shares),
            "waiting": self.charging_windows is not None,
        }
        return {kind for kind, is_present in kinds.items() if is_present}

    @property
    def uses_outlook(self) -> bool:
        """Whether the outlook is used: by a schedule, or through the price forecast of a user's policy."""
        has_user_policy = self.community.batteries is not None and self.config.battery.policy in USER_POLICIES
        return self.steps > 1 and (self.has_schedule or has_user_policy)

    @property
    def market_ids(self) -> list[str]:
        """The ids of the markets, in the order of their arrays."""
        return list(self.community.markets.ids)

    @property
    def prosumer_ids(self) -> list[str]:
        """The ids of the prosumers, in the order of their arrays."""
        return list(self.community.prosumer_ids)

    @property
    def markets(self) -> Markets:
        """The markets in the first step."""
        return self.markets_at(0)

    @property
    def prosumers(self) -> Prosumers:
        """The prosumers in the first step."""
        return self.prosumers_at(0)

    @property
    def steps(self) -> int:
        """The number of steps in a run."""
        return self.profiles.timeline.steps

    @property
    def hours(self) -> float:
        """The length of one step, in hours."""
        return self.profiles.timeline.minutes / 60

    @property
    def batch_length(self) -> int:
        """The number of steps that are held in memory at a time."""
        return max(min(_BATCH_STEPS, _BATCH_ROWS // (len(self.community.prosumers) + 2 * len(self.grid.buses))), 1)

    @property
    def design(self) -> Design:
        """The market design that the key `design` names."""
        return find_design(self.config.design)

    @property
    def method(self) -> ClearingMethod:
        """The clearing method that the key `method` names."""
        return find_method(self.config.method)

    @cached_property
    def options(self) -> Options:
        """The clearing options from the scenario's keys, as its design adjusts them."""
        # Runs with and without the adopted batteries must break ties alike, or that would count as their effect.
        return self.design.adjust_options(self.config.options(self.at_progress(1).has_schedule))

    @cached_property
    def feeder(self) -> Feeder:
        """The feeder in the first step, with the reactive support of any inverters."""
        feeder, factor = self.grid, self.config.market.inverter_power_factor
        if factor < 1:
            bus = feeder.bus_names.positions(self.community.buses, "bus")
            feeder = with_inverters(feeder, bus, self.community.prosumers.phase, self.solar_size_kw, factor)
        return self._with_background(feeder, 0)

    def with_slack_at(self, feeder: Feeder, step: StepNumbers) -> Feeder:
        """Return the feeder with the source's voltage in a step, or the first of several, if it follows a shape."""
        if (slack_pu := self.profiles.slack_pu) is None:
            return feeder
        return replace(feeder, slack_range_pu=(float(slack_pu[np.ravel(step)[0] % self.steps]),) * 2)

    def _with_background(self, feeder: Feeder, step: StepNumbers) -> Feeder:
        profiles, timeline = self.profiles, self.profiles.timeline
        feeder = self.with_slack_at(feeder, step)
        if profiles.background:
            feeder = feeder.in_interval(unit_change_kva=profiles.background.at_step(step))
        if profiles.follows_network and timeline.start_s is not None:
            start_s = step_value(
                (timeline.start_s if profiles.source_start_s is None else profiles.source_start_s)[step]
            )
            feeder = feeder.in_interval(time_interval=TimeInterval(start_s, start_s + 60 * timeline.minutes))
        return feeder

    @cached_property
    def existing_solar_kw(self) -> Array:
        """Each prosumer's installed solar, before `[adoption]` and `market.solar_scale`."""
        return self.profiles.installed_kw(self.before_adoption)

    @cached_property
    def solar_size_kw(self) -> Array:
        """Each prosumer's installed solar, after `[adoption]` and `market.solar_scale`."""
        adopted_kw = self.community.adopted_solar_kw
        return self.config.market.solar_scale * (self.existing_solar_kw + (0 if adopted_kw is None else adopted_kw))

    @property
    def clears_on_forecast(self) -> bool:
        """Whether the market clears on the scenario's values, while prosumers respond to those of a draw."""
        return self.config.forecast is not None and self.config.forecast.enabled

    @property
    def draws(self) -> list[int]:
        """The numbers of the Monte Carlo draws. The list is empty without `[monte_carlo]`."""
        spec = self.config.monte_carlo
        if spec is None:
            return []
        return self.samples.draws[: spec.draws] if self.samples else list(range(spec.draws or _DEFAULT_DRAWS))

    def with_values(self, overrides: Mapping[str, Any]) -> "Scenario":
        """Return a copy with other values, by dotted key: `{"grid.v_max_pu": 1.05}`."""
        return build_scenario(self.config.model_dump(exclude_none=True), overrides, self.inputs) if overrides else self

    def for_draw(self, draw: int | None) -> "Scenario":
        """Return the scenario of one Monte Carlo draw, with any days, population and adopters that it draws."""
        scenario, spec = replace(self, config=self.config.model_copy(update={"draw": draw})), self.config.monte_carlo
        if self.real_days and draw != self.config.draw:
            profiles = self.real_days.own_profiles if draw is None else self.real_days.drawn(draw)
            kept = {"margins": self.shared_cache.setdefault("margins", {})}  # these are checked against their inputs
            scenario = replace(scenario, profiles=self._in_window(profiles), shared_cache=kept)
        if draw is None or spec is None or not (spec.fresh_population or spec.fresh_adopters):
            return scenario
        if spec.fresh_population:
            scenario = replace(
                scenario,
                before_adoption=build_community(self.config, self.grid, self.grid.network, self.inputs, [], draw),
            )
        return replace(scenario, shared_cache={})

    def for_study_draw(self, draw: int) -> "Scenario":
        """Return the scenario of a draw in a study. Without `[monte_carlo]`, its only draw is the scenario itself."""
        return self.for_draw(draw) if self.draws else self

    def _in_window(self, profiles: Profiles) -> Profiles:
        """Return the part of a whole run's profiles that this scenario's steps cover."""
        first = self.profiles.timeline.step_offset
        return slice_profiles(profiles, slice(first, first + self.steps))

    def with_actual_values(self) -> "Scenario":
        """Return the scenario itself, or its first draw if it clears on a forecast and so needs one."""
        return self.for_draw(self.draws[0]) if self.clears_on_forecast and self.config.draw is None else self

    def under_design(self, design: str) -> "Scenario":
        """Return the same draw and steps under another design. Its notes are still those of this scenario."""
        return replace(self, config=self.config.model_copy(update={"design": design}), shared_cache={})

    def with_surcharge(self, surcharge: float, recovery: Recovery | None = None) -> "Scenario":
        """Return the same draw and steps with this surcharge. Without `fees.recover`, return the scenario itself."""
        if not (self.config.fees and self.config.recovers_income):
            return self
        config = self.config.model_copy(update={"fees": self.config.fees.model_copy(update={"surcharge": surcharge})})
        return replace(self, config=config, recovery=recovery, shared_cache={})

    def with_recovery(self, recovery: Recovery | None) -> "Scenario":
        """Return the scenario with the surcharge that a search found. It is 0 if none was needed, or none found."""
        return self.with_surcharge((recovery and recovery.surcharge) or 0.0, recovery)

    def slice_steps(self, first: int, stop: int) -> "Scenario":
        """Return steps `first` to `stop - 1` as a scenario of their own, with the same values and draws as here."""
        profiles, windows, spec = (
            slice_profiles(self.profiles, slice(first, stop)),
            self.charging_windows,
            self.config.waiting_loads,
        )
        if windows and spec:
            windows = slice_charging_windows(windows, first * self.hours, stop * self.hours, spec.policy)
        step_range = [profiles.timeline.step_offset, profiles.timeline.step_offset + stop - first]
        config = self.config.model_copy(update={"time": self.config.time.model_copy(update={"window": step_range})})
        return replace(self, config=config, profiles=profiles, charging_windows=windows, shared_cache={})

    @cached_property
    def day_sample(self) -> DaySample | None:
        """The days that stand for the whole run under `time.sample_days`, or None if every step is run."""
        time, timeline, background = self.config.time, self.profiles.timeline, self.profiles.background
        if not time.sample_days or time.sample_days >= len(whole_days(timeline)):
            return None
        # The strata are those of the full adoption, so that every stage of it is run on the same days.
        net_load_kw = np.array([by_prosumer.sum() for by_prosumer in self.at_progress(1)._net_loads_kw()])
        if background:
            net_load_kw -= background.table @ background.weights.sum(axis=0).real
        seed = 1 if time.sample_seed is None else time.sample_seed
        stream = stream_seed(seed, RandomStream.SAMPLED_DAYS, self.config.draw or 0)
        warm_up_days = 2 if self.design.trading.holds_auction else 1  # an auction may keep energy for the next one
        return DaySample.draw(timeline, net_load_kw, time.sample_days, stream, warm_up_days)

    def stored_before_warm_up(self, step: int, group: Array) -> Array:
        """Estimate the stored energy where a sampled day's warm-up starts. Batteries serve their owner's `group`."""
        assert self.day_sample and self.community.batteries
        if (key := group.tobytes()) not in self._stored_by_grouping:
            steps = {day.warm_up.start for day in self.day_sample.days}
            self._stored_by_grouping[key] = stored_under_self_consumption(
                self.community.batteries, group, self._net_loads_kw(), self.hours, steps
            )
        return self._stored_by_grouping[key][step]

    @cached_property
    def _stored_by_grouping(self) -> dict[bytes, dict[int, Array]]:
        return {}

    def _net_loads_kw(self) -> Iterator[Array]:
        """Yield the prosumers' net load in each step, on the days that are drawn but before any noise."""
        for batch in self._batches:
            powers = self._powers_from(self.profiles, batch)
            yield from (powers["load_kw"] - powers["solar_kw"]).reshape(len(batch), -1)

    @property
    def _batches(self) -> list[Array]:
        return np.split(np.arange(self.steps), range(self.batch_length, self.steps, self.batch_length))

    def without_sample(self) -> "Scenario":
        """Return the same scenario with all of its days."""
        time = self.config.time.model_copy(update={"sample_days": None, "sample_seed": None})
        return replace(self, config=self.config.model_copy(update={"time": time}))

    def hour_at(self, step: int) -> float:
        """Return the time of day at a step's start, in hours. A run without time stamps starts at midnight."""
        wall_s, skipped = self.profiles.timeline.wall_s, self.profiles.timeline.step_offset
        if wall_s is None:
            return (skipped + step) * self.hours % 24
        return float(wall_s[step % self.steps] % DAY_S / HOUR_S)

    def feeder_at(self, step: StepNumbers) -> Feeder:
        """Return the feeder with the background of a step, or of a batch of steps."""
        return self._with_background(self.feeder, step % self.steps)

    @cached_property
    def tariffs(self) -> tuple[EnergyRate, EnergyRate]:
        """The utility's buy price, with any surcharge, and its sell price."""
        markets, profiles = self.community.markets, self.profiles
        buy = EnergyRate(markets.buy_price, profiles.buy_price).plus(self.config.surcharge_per_kwh)
        return buy, EnergyRate(markets.sell_price, profiles.sell_price)

    @cached_property
    def fees(self) -> FeeSchedule | None:
        """The network fees, or None if the scenario has none."""
        return FeeSchedule.from_config(self.config, self.community, self.profiles)

    @property
    def itemises_bills(self) -> bool:
        """Whether results list the bills by item, as fees or wear add to the cost of energy."""
        return self.fees is not None or self.config.battery.wear_per_kwh > 0

    @cached_property
    def shared_fee(self) -> EnergyRate | None:
        """The fee that buyers pay on shared energy under this design, or None if they pay none."""
        return self.fees.sharing_fee(self.design.trading, self.options) if self.fees else None

    @cached_property
    def fee_forbids_sharing(self) -> bool:
        """Whether the fee on shared energy leaves no gain from any trade in any step."""
        fee = self.shared_fee
        if fee is None:
            return False
        fees, buy, sell = by_distinct_market(fee, *self.tariffs)
        return forbids_sharing(fees, buy, sell, self.design.trading, self.options)

    @cached_property
    def fee_crosses_tariffs(self) -> bool:
        """Whether the retailer ever keeps less of the buy price than the sell price, so that sharing can cost money."""
        return self.fees is not None and crosses_tariffs(self.fees.utility, self.tariffs, self._has_prosumers)

    @cached_property
    def has_unlike_tariffs(self) -> bool:
        """Whether the markets that have prosumers differ in a tariff, or in the network's part of the buy price."""
        return differ_by_market([*self.tariffs, *([self.fees.utility] if self.fees else [])], self._has_prosumers)

    def markets_at(self, step: StepNumbers) -> Markets:
        """Return the markets with the tariffs and the fee of a step, or of a batch of steps."""
        markets, step, steps = self.community.markets, step % self.steps, StepAxis.from_steps(step)
        buy, sell = (self._rate_at(tariff, step) for tariff in self.tariffs)
        fee = self.shared_fee.at_step(step) if self.shared_fee else None
        fields = steps.tile(self._market_buses), steps.tile(markets.elasticity), buy, sell, True
        return (
            BatchOfMarkets(*fields, shared_fee=fee, steps=steps) if steps.is_batch else Markets(*fields, shared_fee=fee)
        )

    def utility_fee_at(self, step: StepNumbers) -> Array:
        """Return the network's part of each market's buy price, in a step or a batch of steps."""
        if self.fees is None:
            return np.zeros(np.size(step) * len(self._market_buses))
        return self._rate_at(self.fees.utility, step % self.steps)

    def _rate_at(self, rate: EnergyRate, step: StepNumbers) -> Array:
        return with_mean_where_empty(rate.at_step(step), self._has_prosumers)

    @cached_property
    def market_sizes(self) -> Array:
        """The number of prosumers in each market."""
        return np.bincount(self.community.prosumers.market, minlength=len(self._market_buses))

    @cached_property
    def _has_prosumers(self) -> Array:
        return self.market_sizes > 0

    @cached_property
    def tariff_ranges(self) -> Array:
        """The lowest, the mean and the highest price over the run, as a row for buying and a row for selling."""
        return np.array([tariff.min_mean_max(self._has_prosumers) for tariff in self.tariffs])

    @property
    def mean_buy_price(self) -> float:
        """The mean buy price over the run, which is what a prosumer expects to pay after its end."""
        return float(self.tariff_ranges[0, 1])

    @cached_property
    def unbilled_prices(self) -> UnbilledEnergyPrices:
        """The prices of the energy that devices miss, still need at the run's end, or have stored by then."""
        (_, mean_buy, highest_buy), (lowest_sell, mean_sell, _) = self.tariff_ranges.tolist()
        highest_buy -= self.config.surcharge_per_kwh  # every design's total cost must have the same prices
        reference = highest_buy if highest_buy > 0 else float(np.abs(self.tariff_ranges).max()) or 1.0
        missed = self.config.waiting_loads.missed_per_kwh if self.config.waiting_loads else None
        stored, wear = self.config.battery.stored_per_kwh, self.config.battery.wear_per_kwh
        if stored is None:
            # Wear limits what a stored kWh can earn. Its value still covers the least that storing it can have cost.
            stored = min(mean_sell, max(highest_buy - wear, lowest_sell, 0.0)) if wear else mean_sell
        # The network's part of the buy price is no cost to the feeder, whether the energy is bought now or later.
        mean_fee = float(self.fees.utility.min_mean_max(self._has_prosumers)[1]) if self.fees else 0.0
        return UnbilledEnergyPrices(missed or MISSED_FACTOR * reference, mean_buy - mean_fee, stored)

    @cached_property
    def _market_buses(self) -> Array:
        return self.community.markets.bus.astype(str)

    def forecast_at(self, step: StepNumbers) -> Prosumers:
        """Return the prosumers with their expected values, before any noise. Past the last step the profiles repeat."""
        return self._prosumers_from(self._expected_profiles, step % self.steps)

    @cached_property
    def _expected_profiles(self) -> Profiles:
        """The run's profiles, or under `[forecast]` the mean of the real days that can be drawn."""
        return self._in_window(self.real_days.mean) if self.real_days and self.clears_on_forecast else self.profiles

    def _prosumers_from(self, profiles: Profiles, step: StepNumbers) -> Prosumers:
        static = self._static_prosumers.tile(StepAxis.from_steps(step), len(self._market_buses))
        return static.replace_powers(self._powers_from(profiles, step))

    def _powers_from(self, profiles: Profiles, step: StepNumbers) -> dict[str, Array]:
        base, market = self.community.prosumers, self.config.market
        other_kw = profiles.other_generation.at_step(step) if profiles.other_generation else 0
        solar_kw = profiles.solar.at_step(step, base.solar_kw)
        if (adopted_kw := self.community.adopted_solar_kw) is not None and profiles.adopted_solar is not None:
            solar_kw = solar_kw + profiles.adopted_solar.at_step(step, adopted_kw)
        powers = {
            "load_kw": market.load_scale * profiles.load.at_step(step, base.load_kw),
            "solar_kw": market.solar_scale * solar_kw + other_kw,
        }
        if base.load_kvar is not None:
            powers["load_kvar"] = market.load_scale * profiles.reactive.at_step(step, base.load_kvar)
        if self._has_other_generation:
            powers["non_solar_kw"] = np.asarray(other_kw)
        if profiles.solar_reactive:
            powers["solar_kvar"] = market.solar_scale * profiles.solar_reactive.at_step(step)
        return {name: kw.ravel() for name, kw in powers.items()}

    @cached_property
    def _static_prosumers(self) -> Prosumers:
        """The prosumers with all the values that are the same in every step."""
        market, extra_kw = self.config.market, self.profiles.extra_modules_kw
        modules_kw = self.solar_size_kw + (0 if extra_kw is None else market.solar_scale * extra_kw)
        return replace(
            self.community.prosumers,
            solar_peak_kw=self.installed_kw,
            solar_modules_kw=np.maximum(modules_kw, 0) if extra_kw is not None or self._has_other_generation else None,
            solar_turns_down=market.solar_turns_down,
        )

    @property
    def _has_other_generation(self) -> bool:
        return bool(self.profiles.other_generation and self.profiles.other_generation.weights.nnz)

    @cached_property
    def power_over_run(self) -> PowerOverRun:
        """Each prosumer's net load and peak power over the run, before any draw."""
        return PowerOverRun.from_batches(map(self.forecast_at, self._batches), len(self.community.prosumers))

    @cached_property
    def regions(self) -> Array:
        """Each market's region: the one that it states, or else a label from its prosumers' net load over the run."""
        stated = self.community.markets.region
        if all(stated):
            return stated
        labels = self.power_over_run.regions(self.community.prosumers.market, len(stated))
        return np.where(stated == "", labels, stated)

    def prosumers_at(self, step: StepNumbers) -> Prosumers:
        """Return the prosumers with their actual load and solar, after any Monte Carlo draw."""
        forecast, draw = self._prosumers_from(self.profiles, step % self.steps), self.config.draw
        if draw is None or not self._has_noise:
            return forecast
        if StepAxis.from_steps(step).is_batch:  # each step has a random stream of its own
            drawn = [self.prosumers_at(number) for number in step.tolist()]
            return forecast.with_powers(*np.hstack([(single.load_kw, single.solar_kw) for single in drawn]))
        if self.samples is None:
            return self._with_noise(forecast, RandomStream.DRAWS, draw, step)
        scales = self.config.market.load_scale, self.config.market.solar_scale
        sample_step = self.profiles.timeline.step_offset + step % self.steps
        return forecast.with_powers(
            *self.samples.apply(draw, sample_step, forecast.market, forecast.load_kw, forecast.solar_kw, scales),
        )

    def margin_samples(self, step: int, forecast: Prosumers) -> Iterator[Prosumers]:
        """Return random samples around a step's forecast, to set the margins of `forecast.risk` from."""
        assert self.config.forecast is not None
        count, step_in_data = self.config.forecast.samples, self.profiles.timeline.step_offset + step % self.steps
        days = self.real_days.samples_of_step(step_in_data, count) if self.real_days else None
        for number in range(count):
            sample = forecast.replace_powers(self._powers_from(days, number)) if days else forecast
            yield self._with_noise(sample, RandomStream.MARGINS, number, step)

    def _with_noise(self, forecast: Prosumers, stream: RandomStream, draw: int, step: int) -> Prosumers:
        assert self.config.monte_carlo is not None
        step += self.profiles.timeline.step_offset
        load, solar = random_factors(self.config.monte_carlo, stream, draw, step, self.community)
        solar_kw = np.minimum(forecast.solar_kw * solar, np.maximum(self.max_solar_kw, forecast.solar_kw))
        return forecast.with_powers(forecast.load_kw * load, solar_kw)

    @cached_property
    def installed_kw(self) -> Array:
        """Each prosumer's installed generation: its solar, and the grid's other generators, which count as solar."""
        other = self.profiles.other_generation
        return np.maximum(self.solar_size_kw + (other.weights.sum(axis=1) if other else 0), 0)

    @cached_property
    def max_solar_kw(self) -> Array:
        """The upper limit on each prosumer's solar: the installed power where that is known, and otherwise infinite."""
        peak_kw, adopted_kw = self.community.solar_peak_kw, self.community.adopted_solar_kw
        is_known = self.profiles.solar_is_peak | (False if peak_kw is None else ~np.isnan(peak_kw))
        return np.where(is_known | (False if adopted_kw is None else adopted_kw > 0), self.installed_kw, np.inf)


def build_scenario(data: Mapping[str, Any], overrides: Mapping[str, Any], inputs: InputCache) -> Scenario:
    """Validate a scenario's data with its overrides, read all its inputs, and return the checked scenario."""
    locate, notes = inputs.scenario_file.locate, list[str]()
    config = validate(
        apply_overrides(inputs.store_as_files(data), inputs.store_as_files(overrides), inputs.scenario_file),
        inputs.scenario_file,
    )
    check_consistency(config, inputs.scenario_file)
    scenario = _read_inputs(config, inputs, notes).for_draw(config.draw)
    if window := config.time.window:
        if window[1] > scenario.steps:
            raise InputError(
                f"{locate('time.window')}: stops at {window[1]}, but there are {scenario.steps:,} steps. Lower it."
            )
        scenario = scenario.slice_steps(*window)
    check_scenario(scenario, notes)
    return replace(scenario, notes=tuple(dict.fromkeys(notes)))


def _read_inputs(config: ScenarioConfig, inputs: InputCache, notes: list[str]) -> Scenario:
    """Read the grid, the prosumers and their time series, and return them as a scenario that has no notes yet."""
    market, locate = config.market, inputs.scenario_file.locate
    feeder, network = load_feeder(config, inputs, notes)
    network = with_storage_generators(network, market.plants_in_stores, notes) if market.from_grid else network
    community = build_community(config, feeder, network, inputs, notes)
    notes += phase_input_notes(config, community, feeder.network)
    source = ProfileSource.from_inputs(config, community, network, inputs, notes)
    joined = join_tables(source.selected, network, source.settings, source.roofs, notes)
    profiles, monte_carlo, samples = source.checked_profiles(joined, notes), config.monte_carlo, None
    steps = profiles.timeline.steps
    check_count(locate("time"), steps * len(community.prosumers), MAX_PROSUMER_STEPS, "prosumers times steps")
    if monte_carlo and monte_carlo.samples:
        samples = read_samples(config, monte_carlo.samples, community, steps, inputs, notes)
        if (monte_carlo.draws or 0) > len(samples.draws) or config.draw not in (None, *samples.draws):
            key = "draw" if config.draw is not None else "monte_carlo.draws"
            raise InputError(f"{locate(key)}: asks for a draw that {samples.table.file} lacks. Change it.")
    windows = load_charging_windows(config, community, profiles.timeline, inputs, notes)
    for key, kva in (("solar_scale", feeder.network.generation_kva), ("load_scale", feeder.network.load_kva)):
        if getattr(market, key) != 1 and kva.any():
            notes.append(
                f"market.{key} scales only the prosumers, not the grid's background. Set market.from_grid to "
                "scale that too."
            )
    real_days = None
    if monte_carlo and monte_carlo.days_within is not None:
        real_days = RealDays.from_source(source, joined, profiles, monte_carlo, locate("monte_carlo.days_within"))
    notes += notes_on_draws(config, profiles, real_days, feeder.network, locate)
    undrawn = config.model_copy(update={"draw": None})
    return Scenario(undrawn, feeder, community, profiles, samples, windows, inputs, (), source.roofs, real_days)
