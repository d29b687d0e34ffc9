"""Check a scenario's tariffs against the other inputs in money: the elasticity, wear and unbilled energy."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from voltshare.devices.battery_policies import is_scheduled_policy
from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.scenarios.config import MarketConfig, PopulationConfig

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

_PAPER_SPREAD = 0.15  # the paper's buy price less its sell price, for which its elasticity was chosen
_PAPER_ELASTICITY = PopulationConfig.model_fields["elasticity"].default
_SUSPICIOUS_FACTOR = 10


def check_missed_price(scenario: "Scenario") -> None:
    """Raise an `InputError` if missing a deadline would be cheaper than charging."""
    waiting_loads, highest_price = scenario.config.waiting_loads, scenario.tariff_ranges[0, 2]
    if waiting_loads and waiting_loads.missed_per_kwh and waiting_loads.missed_per_kwh <= highest_price:
        raise InputError(
            f"{scenario.inputs.scenario_file.locate('waiting_loads.missed_per_kwh')}: is not above the highest buy "
            f"price, {highest_price:g}, so a design would gain by missing deadlines. Raise it."
        )


def notes_on_tariffs(scenario: "Scenario") -> Iterator[str]:
    """Yield notes on an elasticity that does not suit the tariffs, and on prices that are not used."""
    factor = (scenario.tariff_ranges[0, 1] - scenario.tariff_ranges[1, 1]) / _PAPER_SPREAD
    if factor > _SUSPICIOUS_FACTOR and scenario.design.trading.bids_curves and (place := _paper_elasticity(scenario)):
        yield (
            f"The buy price less the sell price is {factor:,.0f} times the paper's, but {place} is the paper's. The "
            "elasticity is a price per kW, so prosumers act almost as price takers here. If your prices are in cents "
            "or another small unit, multiply the elasticity by as much as the prices."
        )
    markets = scenario.community.markets
    is_empty = scenario.market_sizes == 0
    if (has_own_tariff := is_empty & ~(np.isnan(markets.buy_price) & np.isnan(markets.sell_price))).any():
        yield Assumption(
            f"Tariffs are not used in markets that have no prosumers: {listing(markets.ids[has_own_tariff])}."
        )
    yield from _notes_on_battery_prices(scenario)


def _notes_on_battery_prices(scenario: "Scenario") -> Iterator[str]:
    battery, (_, _, highest_buy), (lowest_sell, _, _) = scenario.config.battery, *scenario.tariff_ranges
    if "battery" not in scenario.device_kinds:
        given = {"stored_per_kwh": battery.stored_per_kwh is not None, "wear_per_kwh": battery.wear_per_kwh > 0}
        yield from (f"battery.{key} is not used, as no prosumer has a battery." for key in given if given[key])
    elif battery.policy != "idle" and battery.wear_per_kwh > max(highest_buy - lowest_sell, 0):
        effect = (
            "So no cycle pays at the tariffs. The batteries move only for another reason: a limit, a peak tariff, a "
            "surcharge, a negative price or battery.stored_per_kwh."
            if is_scheduled_policy(battery.policy)
            else f'The policy {battery.policy!r} cycles the batteries all the same, at a loss; "bid" would not.'
        )
        yield f"battery.wear_per_kwh is above the highest buy price less the lowest sell price. {effect}"


def _paper_elasticity(scenario: "Scenario") -> str:
    """Return where the scenario's elasticity is set if it is the paper's, and otherwise an empty string."""
    config, community = scenario.config, scenario.community
    if config.population:
        return "population.elasticity" * (list(config.population.elasticity) == _PAPER_ELASTICITY)
    if config.market.from_grid:
        return "market.elasticity" * (config.market.elasticity == MarketConfig().elasticity)
    members = scenario.market_sizes
    typical = np.median((community.markets.elasticity * members)[members > 0])
    low, high = _PAPER_ELASTICITY
    return "the elasticity in the markets' table" * bool(0.99 * low <= typical <= 1.01 * high)
