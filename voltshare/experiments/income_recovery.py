"""Find the surcharge at which the network earns under a design what it earns under no sharing (NS).

With a surcharge s on a base B(s), which is the kWh bought from the utility or the meters times the years, it solves

    income(s) = other income(s) + s B(s) = required income

A charge per kWh shrinks its own base, so each trial is a whole run. The search takes a regulator's step, which divides
the missing income by the latest base, or a longer one where the income is seen to rise more slowly. These steps
approach the smallest solution from below. There may be none, as prosumers can escape the charge by generating or
sharing more.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.experiments.results.sample_estimates import StepsTable, step_weights
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.tariffs.recovery import HOURS_PER_YEAR, Recovery

RunAll = Callable[[dict[str, Scenario]], Mapping[str, StepsTable]]  # runs scenarios, and returns their steps by label

_AIM, _TOLERANCE = 2e-4, 2e-3  # relative errors of the income: the search stops at the first, and accepts the second
_MAX_TRIALS = 20
_LONGEST_STEP = 4  # times the regulator's
_HIGHEST_SURCHARGE = 5  # times the highest tariff
_REFERENCE = "reference:"  # no design's label ends in a colon


class _Trial(NamedTuple):
    surcharge: float
    income: float
    required_income: float  # over the same steps
    base: float
    steps_left_out: int

    @property
    def missing(self) -> float:
        return self.required_income - self.income


def _needs_search(scenario: Scenario) -> bool:
    """Return whether a scenario recovers the network's income, and is not itself the run that defines that income."""
    fees = scenario.config.fees
    if not (fees and scenario.config.recovers_income):
        return False
    return scenario.config.design != "ns" or (bool(fees.recover_adoption) and scenario.adopted.has_equipment)


def find_recoveries(variants: Mapping[str, Scenario], run_all: RunAll) -> dict[str, Recovery]:
    """Search for the surcharge of each variant that needs one. They may differ only in their design and method."""
    searches = {label: _Search(variant) for label, variant in variants.items() if _needs_search(variant)}
    if not searches:
        return {}
    reference = _reference(variants[next(iter(searches))])
    surcharges, reference_steps = dict.fromkeys(searches, 0.0), None
    while surcharges:
        trials = {label: variants[label].with_surcharge(surcharge) for label, surcharge in surcharges.items()}
        steps = run_all(trials | ({_REFERENCE: reference} if reference_steps is None else {}))
        reference_steps = steps.get(_REFERENCE, reference_steps)
        assert reference_steps is not None
        for label, surcharge in surcharges.items():
            searches[label].add_trial(surcharge, steps[label], reference_steps)
        proposals = {label: searches[label].next_surcharge() for label in surcharges}
        surcharges = {label: surcharge for label, surcharge in proposals.items() if surcharge is not None}
    return {label: search.result() for label, search in searches.items()}


def _reference(scenario: Scenario) -> Scenario:
    """Return the scenario whose network income is required."""
    assert scenario.config.fees
    reference = scenario.under_design("ns").with_surcharge(0.0)
    return reference.at_progress(0) if scenario.config.fees.recover_adoption else reference


class _Search:
    """The trials for one design. The first has no surcharge."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.config.fees
        self._scenario, self._is_per_kwh = scenario.with_surcharge(0.0), scenario.config.fees.recover == "per-kwh"
        self._trials: list[_Trial] = []

    def add_trial(self, surcharge: float, steps: StepsTable, reference_steps: StepsTable) -> None:
        """Record a run. Its income is compared with the reference's over the steps that both cleared."""
        income, required = (np.asarray(table["network_income"], float) for table in (steps, reference_steps))
        is_common = ~np.isnan(income + required)
        assert self._scenario.fees
        if self._scenario.fees.peak and (np.isnan(income) != np.isnan(required)).any():
            is_common[:] = False  # a month's peak is charged in the step that sets it, so no steps can be compared
        meter_years = len(self._scenario.prosumer_ids) * self._scenario.hours / HOURS_PER_YEAR
        base = np.asarray(steps["bought_kwh"], float) if self._is_per_kwh else np.full(len(income), meter_years)

        def total(by_step: Array) -> float:
            return float(step_weights(steps)[is_common] @ by_step[is_common]) if is_common.any() else np.nan

        self._trials.append(_Trial(surcharge, total(income), total(required), total(base), int((~is_common).sum())))

    def _error(self, trial: _Trial) -> float:
        scale = abs(trial.required_income) or abs(self._trials[0].income) or 1.0
        return float(np.nan_to_num(abs(trial.missing) / scale, nan=np.inf))

    def next_surcharge(self) -> float | None:
        """Return the surcharge to try next, or None if the search is over."""
        latest = self._trials[-1]
        if not _AIM < self._error(latest) < np.inf or len(self._trials) == _MAX_TRIALS:
            return None
        too_far = [trial for trial in self._trials if trial.missing * self._trials[0].missing < 0]
        if too_far:
            too_near = [trial for trial in self._trials if trial.missing * self._trials[0].missing > 0]
            return _between(too_near[-1], too_far[-1])
        if not latest.base > 0:
            return None
        surcharge = float(np.clip(latest.surcharge + self._step(), *self._limits()))
        return None if surcharge == latest.surcharge else surcharge

    def _step(self) -> float:
        """Return the change in the surcharge that would close the gap if the income kept its latest slope."""
        latest = self._trials[-1]
        slope = latest.base
        if len(self._trials) > 1:
            earlier = self._trials[-2]
            slope = (earlier.missing - latest.missing) / (latest.surcharge - earlier.surcharge)
        return latest.missing / max(slope, latest.base / _LONGEST_STEP)

    def _limits(self) -> tuple[float, float]:
        """Return the range of the surcharge. The charge per kWh stays positive, and below the cost of a missed kWh."""
        scenario = self._scenario
        if not self._is_per_kwh:
            return -np.inf, np.inf
        assert scenario.fees
        highest = _HIGHEST_SURCHARGE * float(np.abs(scenario.tariff_ranges).max())
        if scenario.charging_windows:
            highest = min(highest, 0.99 * (scenario.unbilled_prices.missed - scenario.tariff_ranges[0, 2]))
        return -scenario.fees.utility.min_mean_max(scenario.market_sizes > 0)[0], highest

    def result(self) -> Recovery:
        """Return the outcome of the search, with the trial that came nearest to the required income."""
        best = min(self._trials, key=self._error)
        return Recovery(
            surcharge=best.surcharge if self._error(best) <= _TOLERANCE else None,
            required_income=best.required_income,
            income_without_surcharge=self._trials[0].income,
            nearest_income=best.income,
            steps_left_out=best.steps_left_out,
        )


def _between(near: _Trial, far: _Trial) -> float:
    """Interpolate between two trials on either side of a solution. Stay clear of both, so that the range shrinks."""
    share = np.clip(near.missing / (near.missing - far.missing), 0.05, 0.95)
    return float(near.surcharge + share * (far.surcharge - near.surcharge))
