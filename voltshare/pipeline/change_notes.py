"""Notes on what agents or the caller have changed, and on what the run could not know or do as a result."""

from collections.abc import Iterator, Sequence

import numpy as np

from voltshare.devices.forecast_registry import NOISY, PERFECT
from voltshare.market.outcome import Outcome
from voltshare.market.participants import Markets
from voltshare.pipeline.step_inputs import FORECAST_INPUTS, POWER_INPUTS, PROSUMER_INPUTS, TARIFF_INPUTS, StepInputs
from voltshare.scenarios.scenario import Scenario

_UNKNOWN_IN_ADVANCE = "Devices do not know in advance which values will be set."
_TOLERANCE_KW = 1e-6
_SUSPICIOUS_FACTOR = 10


def notes_on_step(scenario: Scenario, inputs: StepInputs, outcome: Outcome, is_truthful: bool) -> Iterator[str]:
    """Yield notes on a step past the scenario's end, on untruthful bids, and on implausible values that were set."""
    has_schedules = scenario.has_scheduled_devices or scenario.charging_windows is not None
    if inputs.step == scenario.steps and (scenario.steps > 1 or has_schedules):
        yield (
            "The scenario begins again here, with the values and the time of its first step."
            + " Its devices were scheduled as if the run ended with the step before." * has_schedules
            + " Set time.steps to the length of the whole run."
        )
    if not is_truthful:
        yield f"Some bids were not truthful.{_imbalance_text(outcome)}"
    if inputs.changes.keys() & POWER_INPUTS:
        yield from _notes_on_powers(scenario, inputs)
    if inputs.changes.keys() & TARIFF_INPUTS:
        yield from _notes_on_tariffs(scenario, inputs.markets)


def _notes_on_powers(scenario: Scenario, inputs: StepInputs) -> Iterator[str]:
    actual, not_set = inputs.actual, np.full(len(inputs.actual), np.nan)
    load_kw, solar_kw, load_kvar = (inputs.changes.get(name, not_set) for name in (*POWER_INPUTS, "load_kvar"))
    if (solar_kw < -_TOLERANCE_KW).any():
        yield f"Solar was set below 0, to {np.nanmin(solar_kw):,.4g} kW, which is a load. Generation is positive."
    if (load_kw < -_TOLERANCE_KW).any():
        yield (
            f"Load was set below 0, to {np.nanmin(load_kw):,.4g} kW. Relief can curtail that like solar, but the "
            "totals count it as negative load. Set it as solar_kw instead."
        )
    if (usual_kvar := scenario.community.prosumers.load_kvar) is not None:
        lacks_kvar = (load_kw > 0) & np.isnan(load_kvar) & (actual.load_kvar == 0) & (usual_kvar != 0)
        if lacks_kvar.any() and (scenario.prosumers_at(inputs.step).load_kw[lacks_kvar] == 0).any():
            yield "Reactive load is 0 where a load was set, as the scenario has none there to scale. Set load_kvar too."
    if _uses_installed_solar(scenario) and (solar_kw > scenario.installed_kw + _TOLERANCE_KW).any():
        yield (
            "Solar was set above its installed power, which this grid code refers to. State that power as "
            "solar_peak_kw in the prosumers' table."
        )


def _uses_installed_solar(scenario: Scenario) -> bool:
    design = scenario.design
    return design.needs_solar_size or (scenario.clears_on_forecast and not design.optimises_controls)


def _notes_on_tariffs(scenario: Scenario, markets: Markets) -> Iterator[str]:
    if markets.has_sell_above_buy:
        yield "A sell price was set above the buy price. The utility then pays most for a surplus, so it is not shared."
    if (highest_price := markets.buy_price.max()) > _SUSPICIOUS_FACTOR * np.abs(scenario.tariff_ranges).max():
        yield (
            f"A buy price of {highest_price:,.4g} was set, far above the scenario's. Is it per MWh, or in cents? The "
            "elasticity, costs and fees are still in the scenario's unit."
        )


def _imbalance_text(outcome: Outcome) -> str:
    if outcome.equilibrium is None:
        return ""
    imbalance_kw = outcome.imbalance_kw
    if abs(imbalance_kw) < _TOLERANCE_KW:
        return " Shared energy still balanced."
    return (
        f" At the announced prices, prosumers offered {abs(imbalance_kw):,.4g} kW "
        f"{'more' if imbalance_kw > 0 else 'less'} shared power than they took. The network operator trades that "
        "imbalance with the retailer, as part of balancing_cost."
    )


def assumptions(scenario: Scenario, changed: Sequence[str]) -> list[str]:
    """Return the notes on the assumptions of a run in which the inputs of these names were changed."""
    if not changed:
        return list(scenario.assumptions)
    outlook = _outlook_note(scenario, {*changed} & {*PROSUMER_INPUTS, *TARIFF_INPUTS})
    kept = [outlook if note == scenario.outlook_note else note for note in scenario.assumptions]
    return [*_notes_on_changes(scenario, {*changed}), *kept]


def _notes_on_changes(scenario: Scenario, names: set[str]) -> Iterator[str]:
    yield f"Agents or the caller set {', '.join(sorted(names))}. The scenario's files do not hold those values."
    if scenario.clears_on_forecast and names & {*POWER_INPUTS} and not names & {*FORECAST_INPUTS}:
        yield (
            "The forecasts in the bids moved in proportion to the load and solar that were set. To choose them "
            f"yourself, set {' and '.join(FORECAST_INPUTS)}."
        )
    if "solar_kw" in names and (_uses_installed_solar(scenario) or scenario.config.market.inverter_power_factor < 1):
        yield (
            "Grid codes and inverter support refer to the scenario's installed solar, which does not follow the solar "
            "that was set. If your roofs have other sizes, state them as solar_peak_kw in the prosumers' table."
        )
    if names & {*TARIFF_INPUTS} and scenario.device_kinds:
        yield "Stored, due and missed energy is valued at the scenario's tariffs, not at those that were set."
    if names & {*TARIFF_INPUTS} and scenario.fees:
        yield "Any note that compares a fee with the tariffs refers to the scenario's, not to those that were set."


def _outlook_note(scenario: Scenario, names: set[str]) -> str:
    """Return the note on what devices know. The scenario's own says more than they can know of changed values."""
    method = scenario.config.outlook_method
    if names and method in (PERFECT, NOISY):
        return (
            f"{_UNKNOWN_IN_ADVANCE} For later steps they are scheduled on the scenario's values"
            f'{", with noise" * (method == NOISY)}. With outlook.method = "yesterday" they would expect what was set.'
        )
    if names & {*TARIFF_INPUTS}:
        return (
            f"{_UNKNOWN_IN_ADVANCE} They expect a tariff that was set to be as yesterday, and load and solar by the "
            f"outlook {method!r}."
        )
    return scenario.outlook_note
