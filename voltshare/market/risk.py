"""Clearing on a forecast: how prosumers respond to real values, and voltage margins for a stated risk."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from voltshare.arrays import Array, sum_by
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow import solve_flow
from voltshare.market.auction import Clearing, market_buses
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.equilibrium import Response
from voltshare.market.methods import local_prices
from voltshare.market.outcome import Equilibrium, equilibrium_at
from voltshare.market.participants import Markets, Prosumers
from voltshare.market.upper.diagnosis import VOLTAGE_TOLERANCE_PU

CONFIDENCE = 0.95
_MAX_TRIALS = 10


def real_equilibrium(design: str, clearing: Clearing, markets: Markets, prosumers: Prosumers) -> Equilibrium:
    """The equilibrium of the real population at base prices that were set on a forecast."""
    response, price = Response(markets, prosumers), clearing.sharing_price
    if design == "ls":
        price = local_prices(markets, build_curves(markets, prosumers))  # a local market balances by itself
    elif design != "ns":
        price, _ = response.bid_until_settled(clearing.base_price, price)
    return equilibrium_at(response, price)


def allowed_violations(samples: int, risk: float) -> int:
    """The most violating samples that still show the true chance to be below the risk; -1 if even none does not."""
    return int((bdtr(np.arange(samples), samples, risk) <= 1 - CONFIDENCE).sum()) - 1


def protected_feeder(
    feeder: Feeder,
    markets: Markets,
    design: str,
    risk: float,
    clear: Callable[[Feeder], Clearing],
    samples: Callable[[], Iterable[Prosumers]],
) -> Feeder | None:
    """The feeder with voltage limits tightened until sampled outcomes meet the risk. None if no margins do.

    Each bus's margin is its mean deviation plus k standard deviations, with one k for the feeder, so the risk is
    that of a violation anywhere.
    """
    node = feeder.tree.node_of_bus[market_buses(feeder, markets)]
    limits = np.array([-feeder.v_min_pu, feeder.v_max_pu])
    signs = np.array([[-1.0], [1.0]])

    def voltages(clearing: Clearing, injection_kw: Array) -> Array:
        by_node = sum_by(node, injection_kw, feeder.tree.size) + 1j * feeder.tree.at_nodes(clearing.support_kvar)
        flow = solve_flow(feeder, by_node)
        return signs * (flow.v_pu if flow else np.full(len(feeder.buses), np.nan))

    tried: list[float] = []
    trial, best = feeder, None
    width, too_wide = 0.0, np.inf
    for _ in range(_MAX_TRIALS):
        clearing = clear(trial)
        if clearing.status != "cleared":
            if trial is feeder:
                return feeder  # not even the forecast clears, and the run says why
            too_wide = width
            width = (tried[-1] + width) / 2
        else:
            planned = voltages(clearing, clearing.injection_kw)
            real = np.array(
                [voltages(clearing, real_equilibrium(design, clearing, markets, one).injection_kw) for one in samples()]
            )
            flowing = np.isfinite(real).all(axis=(1, 2))
            if not flowing.any() or not np.isfinite(planned).all():
                break
            if len(tried) < 2:  # then frozen, so that the search is in k alone
                mean, spread = real[flowing].mean(axis=0) - planned, np.maximum(real[flowing].std(axis=0), 1e-9)
            excess = np.where(flowing, ((real - limits - VOLTAGE_TOLERANCE_PU) / spread).max(axis=(1, 2)), np.inf)
            shortfall = np.sort(excess)[-1 - allowed_violations(len(excess), risk)]
            if shortfall <= 0:
                best = trial
            if (shortfall <= 0 and (trial is feeder or shortfall > -0.1)) or shortfall == np.inf:
                break
            tried.append(float(((limits + VOLTAGE_TOLERANCE_PU - planned - mean) / spread).min()))
            width = min(tried[-1] + shortfall + 0.02, (tried[-1] + too_wide) / 2)
        tight = limits - np.maximum(mean + width * spread, 0) * (spread > 1e-9)
        trial = replace(feeder, v_min_pu=-tight[0], v_max_pu=tight[1])
    return best
