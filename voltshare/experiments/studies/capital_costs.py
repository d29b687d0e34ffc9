"""What each prosumer invests at a stage of the adoption, and what that costs it a year.

With the discount rate r, solar and a battery each have the annuity

    annuity = capital * r / (1 - (1 + r)^-years)
"""

import pandas as pd

from voltshare.scenarios.config import InvestmentConfig
from voltshare.scenarios.participants.equipment import NO_EQUIPMENT, equipment_group, equipment_table
from voltshare.scenarios.scenario import Scenario

NOTHING = "nothing"  # what a prosumer has adopted, if it is no adopter


def annuity_factor(discount_rate: float, years: float) -> float:
    """Return the share of a capital that, paid at the end of each of so many years, repays it with interest."""
    return discount_rate / (1 - (1 + discount_rate) ** -years) if discount_rate > 1e-9 else 1 / years


def capital_table(scenario: Scenario, progress: float) -> pd.DataFrame:
    """Return each prosumer's equipment `group` at this progress, what it has `adopted`, its capital and its annuity."""
    prices = scenario.config.investment or InvestmentConfig()
    before, after = (equipment_table(scenario.at_progress(stage)) for stage in (0, progress))
    solar_kw, battery_kwh = (
        (after[name] - before[name]).to_numpy() for name in ("adopted_solar_kw", "adopted_battery_kwh")
    )
    solar_cost, battery_cost = prices.solar_per_kw * solar_kw, prices.battery_per_kwh * battery_kwh
    return after[["prosumer", "group"]].assign(
        adopted=pd.Series(equipment_group(solar_kw, battery_kwh)).replace(NO_EQUIPMENT, NOTHING),
        capital_cost=solar_cost + battery_cost,
        annuity=solar_cost * annuity_factor(prices.discount_rate, prices.solar_years)
        + battery_cost * annuity_factor(prices.discount_rate, prices.battery_years),
    )
