"""Estimate a whole run's totals from the steps of a stratified sample of its days, with 95% confidence intervals.

With N days in a stratum, of which n are sampled with the variance s^2 between their totals,

    estimate = sum over the sampled days of (N / n) * total        variance = sum over strata of N^2 (1 - n / N) s^2 / n

The interval is Student's, with Satterthwaite's degrees of freedom. Those are fewer where a few strata hold most of the
variance, as they do for curtailment.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from voltshare.arrays import Array

StepsTable = Mapping[str, Any]  # the steps table, as a DataFrame or as columns
_UPPER_LEVEL = 0.975


def is_sampled(steps: StepsTable) -> bool:
    """Return whether a steps table holds a sample of a run's days."""
    return "sample_weight" in steps


def step_weights(steps: StepsTable) -> Array:
    """Return how many of the run's steps each row stands for."""
    return np.asarray(steps["sample_weight"], dtype=float) if is_sampled(steps) else np.ones(len(steps["status"]))


class DailyTotals(NamedTuple):
    """One metric's total on each sampled day, with that day's stratum and weight."""

    total: Array
    stratum: Array
    weight: Array

    @classmethod
    def from_steps(cls, steps: StepsTable, values: Array, is_included: Array) -> "DailyTotals":
        """Sum values by step over each day of a sampled run. The steps that are not included count as 0."""
        _, first, day = np.unique(np.asarray(steps["sample_day"]), return_index=True, return_inverse=True)
        total = np.bincount(day, np.where(is_included, values, 0.0))
        return cls(total, np.asarray(steps["sample_stratum"])[first], step_weights(steps)[first])

    def estimate(self) -> tuple[float, float, float]:
        """Return the estimate of the whole run's total, and the low and the high end of its interval."""
        count = np.bincount(self.stratum)
        deviation = self.total - (np.bincount(self.stratum, self.total) / count)[self.stratum]
        freedom = np.maximum(count - 1, 1)  # a stratum of one day is run in full, and has no variance
        variance = np.bincount(self.stratum, self.weight * (self.weight - 1) * deviation**2) * count / freedom
        estimate, half_width = float(self.weight @ self.total), 0.0
        if variance.sum() != 0:
            degrees = 1 / np.sum((variance / variance.sum()) ** 2 / freedom)
            half_width = float(stdtrit(degrees, _UPPER_LEVEL) * np.sqrt(variance.sum()))
        return estimate, estimate - half_width, estimate + half_width
