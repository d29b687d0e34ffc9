"""The outcome of the search for the surcharge of `fees.recover`, and the note that reports it."""

from typing import NamedTuple

import numpy as np

from voltshare.errors import how_many
from voltshare.scenarios.config import ScenarioConfig

HOURS_PER_YEAR = 8760
NOT_RECOVERED = "The network's income is not recovered"


class Recovery(NamedTuple):
    """A design's surcharge, with the network's incomes over the run. `experiments/income_recovery.py` finds it."""

    surcharge: float | None  # None if there is none that gives the required income
    required_income: float
    income_without_surcharge: float
    nearest_income: float  # the nearest to the required income that any trial gave
    steps_left_out: int  # those that the design or NS did not clear

    def note(self, config: ScenarioConfig) -> str:
        """Return the sentences that state the surcharge and its purpose, or say that there is none."""
        assert config.fees
        reference = "NS"
        if config.fees.recover_adoption and config.adoption:
            adopted = {"both": "equipment", "solar": "solar", "battery": "batteries"}[config.adoption.appraised]
            reference = f"NS without the adopted {adopted}"
        if np.isnan(self.required_income):
            return (
                f"{NOT_RECOVERED}, as it cannot be compared with that under {reference}: no step cleared in both, or "
                "there is a peak tariff and some step cleared in only one. With [relief], such steps would clear."
            )
        is_per_kwh = config.fees.recover == "per-kwh"
        unit = f"{config.market.currency_name} per {'kWh bought' if is_per_kwh else 'meter and year'}"
        target = f"the {self.required_income:,.5g} that it earns under {reference}"
        scope = ""
        if self.steps_left_out:
            scope = f" These incomes leave out {how_many(self.steps_left_out, 'step')} without a clearing."
        if self.surcharge is None:
            return (
                f"{NOT_RECOVERED}: no surcharge in {unit} was found that gives it {target}. The nearest trial gave "
                f"{self.nearest_income:,.5g}. These results have no surcharge, and an income of "
                f"{self.income_without_surcharge:,.5g}.{scope}" + ' Try fees.recover = "per-meter".' * is_per_kwh
            )
        if self.surcharge == 0:
            return f"The network needs no surcharge, as it already has {target}.{scope}"
        return (
            f"The network sets a surcharge of {self.surcharge:,.4g} {unit}, which brings its income from "
            f"{self.income_without_surcharge:,.5g} to {target}.{scope}"
        )
