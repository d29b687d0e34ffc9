"""Tighten the limits of a clearing on a forecast, so that the chance that one breaks is below a stated risk."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.validation.violations import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.local.equilibrium import Equilibrium
from voltshare.market.participants import Prosumers
from voltshare.market.protocol import Interval

CONFIDENCE = 0.95
_MAX_TRIALS = 10
_MIN_LOADING_PERCENT = 0.1


def allowed_violations(samples: int, risk: float) -> int:
    """Return the most violating samples that still show the probability to be below `risk`; -1 if even 0 does not."""
    return int((bdtr(np.arange(samples), samples, risk) <= 1 - CONFIDENCE).sum()) - 1


class _Limits:
    """A feeder's limits as one array of upper bounds: minus each lower voltage, each upper voltage, and each loading.

    On three phases a rating belongs to a conductor, which no clearing can tighten by itself. There the highest loading
    stands for all.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        is_rated = np.isfinite(feeder.tree.terminals.rating_kva * feeder.max_loading_percent).any(axis=0)
        self._rated = np.flatnonzero(is_rated)
        loadings = min(len(self._rated), 1) if feeder.network.circuit else len(self._rated)
        self.bounds = np.concatenate([-feeder.v_min_pu, feeder.v_max_pu, [feeder.max_loading_percent] * loadings])
        self.tolerance = np.repeat([VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT], [2 * len(feeder.buses), loadings])

    def values(self, clearing: Clearing, equilibrium: Equilibrium) -> Array:
        """Return what the bounds apply to, under a clearing. It is NaN if the power flow has no solution."""
        if (flow := DeliveredPower.from_equilibrium(self._feeder, clearing, equilibrium).actual_flow()) is None:
            return np.full(len(self.bounds), np.nan)
        loading = np.nan_to_num(flow.loading_percent[self._rated])
        loading = np.sort(loading)[-1:] if self._feeder.network.circuit else loading
        return np.concatenate([-flow.lowest_pu, flow.highest_pu, loading])

    def tightened(self, margins: Array) -> Feeder:
        """Return the feeder with each bound lowered by its margin."""
        feeder, buses = self._feeder, len(self._feeder.buses)
        minus_low, high, loading = np.split(self.bounds - margins, [buses, 2 * buses])
        feeder, loading = replace(feeder, v_min_pu=-minus_low, v_max_pu=high), np.maximum(loading, _MIN_LOADING_PERCENT)
        if feeder.network.circuit:
            return replace(feeder, max_loading_percent=float(loading.min(initial=feeder.max_loading_percent)))
        rating_kva = feeder.tree.terminals.rating_kva.copy()
        rating_kva[:, self._rated] *= loading / feeder.max_loading_percent
        return replace(
            feeder, tree=replace(feeder.tree, terminals=replace(feeder.tree.terminals, rating_kva=rating_kva))
        )


def feeder_with_margins(interval: Interval, risk: float, samples: Callable[[], Iterable[Prosumers]]) -> Feeder | None:
    """Return the feeder with its limits tightened until the samples meet the risk, or None if no margins do.

    Each limit's margin is its mean deviation plus k standard deviations. One k (`width`) serves the whole feeder, so
    the risk is that of a violation at any bus or branch.
    """
    feeder, limits = interval.feeder, _Limits(interval.feeder)
    allowed = limits.bounds + limits.tolerance
    tried_widths: list[float] = []
    tightened, best = feeder, None
    width, too_wide = 0.0, np.inf
    for _ in range(_MAX_TRIALS):
        clearing = replace(interval, tightened_feeder=tightened).clear()
        if clearing.status != "cleared":
            if tightened is feeder:
                return feeder  # the forecast does not clear even without margins, and the run reports why
            too_wide = width
            width = (tried_widths[-1] + width) / 2
        else:
            expected = limits.values(clearing, interval.problem.equilibrium_of(clearing))
            sampled = np.array([limits.values(*interval.actual_response(clearing, sample)) for sample in samples()])
            has_flow = np.isfinite(sampled).all(axis=1)
            if not has_flow.any() or not np.isfinite(expected).all():
                break
            if len(tried_widths) < 2:  # later trials keep these statistics, so that the search varies only k
                mean, std = sampled[has_flow].mean(axis=0) - expected, np.maximum(sampled[has_flow].std(axis=0), 1e-9)
            excess = np.where(has_flow, ((sampled - allowed) / std).max(axis=1), np.inf)
            shortfall = np.sort(excess)[-1 - allowed_violations(len(excess), risk)]
            if shortfall <= 0:
                best = tightened
            if (shortfall <= 0 and (tightened is feeder or shortfall > -0.1)) or shortfall == np.inf:
                break
            tried_widths.append(float(((allowed - expected - mean) / std).min()))
            width = min(tried_widths[-1] + shortfall + 0.02, (tried_widths[-1] + too_wide) / 2)
        tightened = limits.tightened(np.maximum(mean + width * std, 0) * (std > 1e-9))
    return best
