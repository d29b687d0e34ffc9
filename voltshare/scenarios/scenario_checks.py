"""Check a scenario as a whole once its inputs are read: refuse what cannot run, and note what has no effect."""

from typing import TYPE_CHECKING

import numpy as np

from voltshare.devices.forecast_registry import NOISY
from voltshare.errors import InputError
from voltshare.market.methods import MULTI_BUS_MARKETS, RELIEF, SLACK_RANGE
from voltshare.market.participants import find_connections
from voltshare.notes import Assumption
from voltshare.scenarios.config import OutlookConfig
from voltshare.scenarios.design_compatibility import find_incompatibility, notes_on_design
from voltshare.scenarios.participants.phase_assignment import drawn_phases_note
from voltshare.scenarios.scheduling_notes import notes_on_scheduling
from voltshare.scenarios.tariffs.fees import notes_on_fees
from voltshare.scenarios.tariffs.tariff_checks import check_missed_price, notes_on_tariffs
from voltshare.scenarios.uncertainty.draw_notes import check_sample

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

UNUSED_OUTLOOK = '[outlook] is not used, as no device is scheduled ahead. Set battery.policy = "bid" to use it.'
UNUSED_INVESTMENT = "[investment] is used only by an appraisal. Bills and the total cost leave out the cost of capital."


def check_scenario(scenario: "Scenario", notes: list[str]) -> None:
    """Raise an `InputError` if the scenario cannot run, and add the notes on its inputs to `notes`."""
    _check_adoption(scenario, notes)
    _note_unused_outlook(scenario, notes)
    _check_design(scenario, notes)
    if (is_drawn := scenario.before_adoption.has_drawn_phase) is not None:
        notes.append(drawn_phases_note(is_drawn, scenario.power_over_run.peak_kw))
    check_missed_price(scenario)
    has_peaks, has_batteries = bool(scenario.fees and scenario.fees.peak), bool(scenario.community.batteries)
    locate = scenario.inputs.scenario_file.locate
    notes += check_sample(scenario.config, scenario.profiles, has_peaks, has_batteries, locate)
    notes += notes_on_tariffs(scenario)
    _check_method(scenario)


def _check_adoption(scenario: "Scenario", notes: list[str]) -> None:
    adoption, adopted_kw = scenario.config.adoption, scenario.full_adoption(notes).solar_kw
    if scenario.config.investment:
        notes.append(Assumption(UNUSED_INVESTMENT))
    if adoption is None:
        return
    if adoption.progress < 1:
        notes.append(
            Assumption(
                f"At an adoption.progress of {adoption.progress:g}, only {scenario.adopted.solar_kw.sum():,.1f} kW of "
                f"solar and {scenario.adopted.battery_kwh.sum():,.1f} kWh of batteries are installed so far."
            )
        )
    if scenario.samples:
        sampled = scenario.samples.prosumer[~np.isnan(scenario.samples.table.numbers["solar_kw"])]
        if adopted_kw[sampled].any():
            notes.append("The samples' solar_kw replaces adopted solar too. Use solar_factor to keep adopted solar.")
    if adopted_kw.any() and scenario.profiles.adopted_solar is None:
        place = scenario.inputs.scenario_file.locate("adoption." + ("solar_share" if adoption.solar_share else "table"))
        raise InputError(
            f"{place}: adopted solar needs a profile, or it would generate at night. Give time.profiles a table with a "
            'column solar, or add "simbench" to it.'
        )


def _note_unused_outlook(scenario: "Scenario", notes: list[str]) -> None:
    if (outlook := scenario.config.outlook) is None:
        return
    if not scenario.uses_outlook:
        notes.append(UNUSED_OUTLOOK)
    elif outlook.method != NOISY and outlook != OutlookConfig(method=outlook.method):
        notes.append(Assumption('The seed and the sigmas of [outlook] are not used, as its method is not "noisy".'))


def _check_design(scenario: "Scenario", notes: list[str]) -> None:
    """Refuse a design that cannot run on this scenario, and note the keys, fees and schedules that bear on it."""
    config, community = scenario.config, scenario.before_adoption
    if reason := find_incompatibility(scenario.design, config, community, scenario.profiles):
        place = scenario.inputs.scenario_file.locate("design")
        raise InputError(f"{place}: {config.design!r} {reason}. Choose another design.")
    notes += notes_on_design(scenario.design, config, community, scenario.profiles)
    notes += notes_on_fees(scenario, scenario.fees) if scenario.fees else []
    notes += notes_on_scheduling(scenario)


def _check_method(scenario: "Scenario") -> None:
    """Refuse a clearing method that lacks a feature which this scenario needs."""
    features = {
        RELIEF: scenario.options.has_relief,
        SLACK_RANGE: scenario.config.grid.slack_range_pu or scenario.profiles.slack_pu is not None,
        MULTI_BUS_MARKETS: find_connections(scenario.markets, scenario.before_adoption.prosumers)[0].is_multi_bus,
    }
    if scenario.design.sets_prices:
        scenario.method.check_support(features, scenario.inputs.scenario_file.locate("method"))
