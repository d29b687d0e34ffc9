"""Tighten the voltage limits of a clearing on a forecast, so that the chance of a violation is below a stated risk."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.validation.violations import VOLTAGE_TOLERANCE_PU
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.local.equilibrium import Equilibrium
from voltshare.market.participants import Prosumers
from voltshare.market.protocol import Interval

CONFIDENCE = 0.95
_MAX_TRIALS = 10


def allowed_violations(samples: int, risk: float) -> int:
    """Return the most violating samples that still show the probability to be below `risk`; -1 if even 0 does not."""
    return int((bdtr(np.arange(samples), samples, risk) <= 1 - CONFIDENCE).sum()) - 1


def feeder_with_margins(interval: Interval, risk: float, samples: Callable[[], Iterable[Prosumers]]) -> Feeder | None:
    """Return the feeder with its voltage limits tightened until the samples meet the risk, or None if no margins do.

    Each bus's margin is its mean deviation plus k standard deviations. One k (`width`) serves the whole feeder, so the
    risk is that of a violation at any bus.
    """
    feeder = interval.feeder
    limits = np.array([-feeder.v_min_pu, feeder.v_max_pu])
    signs = np.array([[-1.0], [1.0]])

    def signed_voltages(clearing: Clearing, equilibrium: Equilibrium) -> Array:
        flow = DeliveredPower.from_equilibrium(feeder, clearing, equilibrium).actual_flow()
        return signs * ([flow.lowest_pu, flow.highest_pu] if flow else np.full(len(feeder.buses), np.nan))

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
            expected = signed_voltages(clearing, interval.problem.equilibrium_of(clearing))
            sampled = np.array([signed_voltages(*interval.actual_response(clearing, sample)) for sample in samples()])
            has_flow = np.isfinite(sampled).all(axis=(1, 2))
            if not has_flow.any() or not np.isfinite(expected).all():
                break
            if len(tried_widths) < 2:  # later trials keep these statistics, so that the search varies only k
                mean, std = sampled[has_flow].mean(axis=0) - expected, np.maximum(sampled[has_flow].std(axis=0), 1e-9)
            excess = np.where(has_flow, ((sampled - limits - VOLTAGE_TOLERANCE_PU) / std).max(axis=(1, 2)), np.inf)
            shortfall = np.sort(excess)[-1 - allowed_violations(len(excess), risk)]
            if shortfall <= 0:
                best = tightened
            if (shortfall <= 0 and (tightened is feeder or shortfall > -0.1)) or shortfall == np.inf:
                break
            tried_widths.append(float(((limits + VOLTAGE_TOLERANCE_PU - expected - mean) / std).min()))
            width = min(tried_widths[-1] + shortfall + 0.02, (tried_widths[-1] + too_wide) / 2)
        tight_limits = limits - np.maximum(mean + width * std, 0) * (std > 1e-9)
        tightened = replace(feeder, v_min_pu=-tight_limits[0], v_max_pu=tight_limits[1])
    return best
