"""The best-response function of one L-ESM, X(w0) and P(X), as users and agents see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from voltshare.arrays import Array
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.curves import BestResponseCurves, MarketPoints
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.participants import Markets, Prosumers


@dataclass(frozen=True, eq=False)
class BestResponse:
    """A local market's response to any base price. It is the market's whole bid, and holds no prosumer's data."""

    all_curves: BestResponseCurves  # of all the markets that were built together
    index: int
    elasticity: float

    @cached_property
    def curve(self) -> BestResponseCurves:
        """This market's curve alone, with the sharing price as its parameter."""
        return self.all_curves.select(np.array([self.index]))

    @property
    def buses(self) -> list[str]:
        """The names of the buses at which the market injects."""
        return self.curve.connections.bus.tolist()

    def bus_injection_kw(self, base_price: float) -> Array:
        """Return the injection P at each of `buses`, at one base price."""
        return self.curve.injections(self.sharing_price(np.array([base_price])))

    @cached_property
    def _base_prices(self) -> Array:
        return self.curve.price + self.elasticity * self.curve.shared

    @property
    def breakpoints(self) -> Array:
        """The base prices at which a prosumer changes mode."""
        return self._base_prices[1:]

    def sharing_price(self, base_price: ArrayLike) -> Array:
        """Return the sharing price w = w0 - a X at each base price w0."""
        entry = np.searchsorted(self.breakpoints, base_price, side="right")
        base_price_slope = 1 + self.elasticity * self.curve.shared_slope[entry]
        return self.curve.price[entry] + (np.asarray(base_price) - self._base_prices[entry]) / base_price_slope

    def _points_at(self, base_price: ArrayLike) -> MarketPoints:
        entry = np.searchsorted(self.breakpoints, base_price, side="right")
        return self.curve.evaluate_entries(entry, self.sharing_price(base_price))

    def shared_kw(self, base_price: ArrayLike) -> Array:
        """Return the uncleared sharing energy X(w0) at each base price. It is positive when the market sells."""
        return self._points_at(base_price).shared

    def resource_cost(self, base_price: ArrayLike) -> Array:
        """Return the resource cost R per hour at each base price: the cost of offers as bid, plus utility trades."""
        return self._points_at(base_price).cost

    def injection_kw(self, shared_kw: ArrayLike) -> Array:
        """Return the injection P(X), the paper's best-response function. It is flat beyond the outer breakpoints."""
        return np.interp(np.asarray(shared_kw, dtype=float), self.curve.shared, self.curve.injection)

    def segments(self) -> pd.DataFrame:
        """Tabulate the linear segments: X = shared_slope w0 + shared_intercept, and P likewise as a function of X."""
        curve = self.curve
        is_rising = curve.shared_slope > 0
        shared_slope = curve.shared_slope / (1 + self.elasticity * curve.shared_slope)
        injection_slope = np.divide(curve.injection_slope, curve.shared_slope, out=0.0 * is_rising, where=is_rising)
        end_kw = np.inf if is_rising[0] else 0.0
        return pd.DataFrame(
            {
                "base_price_from": np.append(-np.inf, self.breakpoints),
                "base_price_to": np.append(self.breakpoints, np.inf),
                "shared_kw_from": np.append(-end_kw, curve.shared[1:]),
                "shared_kw_to": np.append(curve.shared[1:], end_kw),
                "shared_slope": shared_slope,
                "shared_intercept": curve.shared - shared_slope * self._base_prices,
                "injection_slope": injection_slope,
                "injection_intercept": curve.injection - injection_slope * curve.shared,
            }
        )


def best_responses(markets: Markets, prosumers: Prosumers) -> list[BestResponse]:
    """Return each market's exact best-response curve, built in O(n log n).

    Args:
        markets: The local markets.
        prosumers: Their prosumers.

    Returns:
        For each market, a curve that gives `shared_kw`, `sharing_price` and `resource_cost` at a base price per kWh,
        `injection_kw` at a shared power, its `breakpoints`, and its `segments()` as a DataFrame.

    Example:
        >>> markets, prosumers = vs.Markets(["1"], 0.001, 0.2, 0.05), vs.Prosumers([0], 0.001, 0.02, 10, 4, 0)
        >>> vs.best_responses(markets, prosumers)[0].shared_kw([0.1, 0.3]).round(6)
        array([ 6., 50.])
    """
    return split_bids(build_curves(ProsumerSupply(markets, prosumers)), markets)


def split_bids(curves: BestResponseCurves, markets: Markets) -> list[BestResponse]:
    """Split the curves of all markets into one bid for each market."""
    return [BestResponse(curves, index, a) for index, a in enumerate(markets.elasticity.tolist())]
