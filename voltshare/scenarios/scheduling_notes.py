"""Notes on who schedules the devices, and on inputs that the chosen way of scheduling does not use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from voltshare.devices.battery_policies import is_scheduled_policy
from voltshare.market.trading import Scheduler
from voltshare.notes import Assumption

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

_HIGH_MARGINAL_LOSS = 0.1  # as a share of the injected power; low-voltage feeders reach it at their far ends
_DESCRIPTIONS = {
    Scheduler.OPERATOR: "The operator schedules the devices, with one plan that knows everyone's data and the feeder's "
    "limits. The result includes that plan's gain. To see what prices alone reach, set schedule.by.",
    Scheduler.COMMUNITY: "Each community schedules its devices, with one plan that knows its members' data but not the "
    "feeder's limits.",
    Scheduler.DAY_AHEAD: "A day-ahead auction schedules the trades and devices, at prices and network charges to which "
    "each prosumer's schedule is its best response.",
}


def describe_scheduler(scenario: "Scenario") -> Iterator[str]:
    """Yield the note on who schedules, if anything is scheduled, and on what an auction cannot hold."""
    if not scenario.has_schedule:
        return
    if scenario.scheduler is Scheduler.HOUSEHOLD:
        yield Assumption(
            f"Each household schedules its devices alone, on its own data and {_prices_of_households(scenario)}."
        )
    elif scenario.scheduler is Scheduler.OPERATOR:
        yield _DESCRIPTIONS[scenario.scheduler]
    else:
        yield Assumption(_DESCRIPTIONS[scenario.scheduler])
    if scenario.design.trading.holds_auction and scenario.grid.network.circuit:
        yield (
            "The auction holds and prices the limits of the balanced equivalent only. The limits of each phase have no "
            "day-ahead price, and are kept in real time, by the U-ESM's prices and by relief."
        )


def _prices_of_households(scenario: "Scenario") -> str:
    if scenario.profiles.forecast_price is not None:
        return "the column forecast_price"
    if not scenario.design.trading.schedules_jointly:
        return "its tariffs"
    if scenario.steps * scenario.hours <= 24:
        return "its tariffs. It would use its market's prices of the day before, but the run has no second day"
    return "its market's prices of the day before. On the first day it knows only its tariffs"


def notes_on_scheduling(scenario: "Scenario") -> Iterator[str]:
    """Yield notes on the keys and columns that have no effect on the schedule, or another than might be expected."""
    config = scenario.config
    if scenario.design.trading.holds_auction:
        yield from _notes_on_auction(scenario)
    elif config.schedule and config.schedule.by != Scheduler.OPERATOR and not scenario.has_scheduled_devices:
        yield '[schedule] is not used, as no device is scheduled ahead. Set battery.policy = "bid" to use it.'


def _notes_on_auction(scenario: "Scenario") -> Iterator[str]:
    config, covered_h = scenario.config, scenario.auction_steps * scenario.hours
    if config.day_ahead and abs(covered_h - config.day_ahead.hours) > 1e-6:
        yield Assumption(f"day_ahead.hours is rounded to whole steps, so each auction covers {covered_h:g} hours.")
    if scenario.community.batteries is not None and not is_scheduled_policy(config.battery.policy):
        yield f'The auction does not move the batteries, whose policy is {config.battery.policy!r}. Set it to "bid".'
    if config.devices:
        yield "The auction takes your own devices to be idle. They trade in real time, and pay the network charge."
    if scenario.profiles.forecast_price is not None:
        yield Assumption("The auction does not use the column forecast_price, as it sets its own prices.")
    yield from _notes_on_low_sell_prices(scenario)
    if scenario.has_unlike_tariffs:
        yield (
            "The markets differ in their tariffs. The auction has one price, and forbids resale. In real time that "
            "price is kept within each market's tariffs, so trades may deviate even on a perfect forecast, and the "
            "schedules are not exact best responses. Result.regret() says by how much."
        )


def _notes_on_low_sell_prices(scenario: "Scenario") -> Iterator[str]:
    (_, _, highest_buy), (lowest_sell, _, highest_sell) = scenario.tariff_ranges
    market = scenario.config.market
    if lowest_sell < 0 and not market.solar_turns_down:
        yield (
            "While the sell price is negative, solar does not respond to the network charge, and the operator curtails "
            "it in real time. Set market.solar_turns_down = true to let it respond."
        )
    loss_price = highest_buy if market.loss_price is None else market.loss_price
    if highest_sell >= 0 and lowest_sell < _HIGH_MARGINAL_LOSS * loss_price:
        yield (
            "Where the sell price is near 0, the charge for losses can exceed it. Solar then turns down although no "
            "limit binds, so turned_down_kwh is no measure of congestion."
        )
