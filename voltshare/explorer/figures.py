"""The explorer's figures of a model's latest step: a map of the feeder, and one market's curve."""

import numpy as np
from matplotlib.figure import Figure

from voltshare.agents.local_market import LocalMarketAgent
from voltshare.experiments.reports.figures import step_figures
from voltshare.experiments.reports.figures.drawing import draw_topology, make_panels, report_style
from voltshare.experiments.reports.labels import COLOURS, price_unit
from voltshare.experiments.results.run_record import RunRecord
from voltshare.scenarios.scenario import Scenario

MAPS = {
    "Voltage": step_figures.voltage_map,
    "Loading": step_figures.loading_map,
    "Price": step_figures.sharing_price_map,
}
_SIZE_INCHES = 5.6, 3.3


@report_style
def feeder_map(scenario: Scenario, latest: RunRecord | None, quantity: str) -> Figure:
    """Draw the feeder, coloured by one of `MAPS` in the latest step."""
    figure, (axes,) = make_panels(1, 1, *_SIZE_INCHES)
    if latest is None or not latest.summary["steps_cleared"]:
        draw_topology(axes, scenario.grid, "No step has been taken" if latest is None else "The step has no clearing")
    else:
        MAPS[quantity](axes, latest, None)
    return figure


@report_style
def market_curve(market: LocalMarketAgent) -> Figure:
    """Draw a market's shared power against its base price, with the point at which it was cleared."""
    figure, (axes,) = make_panels(1, 1, *_SIZE_INCHES)
    if (curve := market.curve) is None:
        axes.set(title="No step has been taken" if market.model.latest is None else "This design has no curves")
        axes.set_axis_off()
        return figure
    # Show the base prices whose sharing prices span the tariffs, with the cleared one and a margin.
    tariffs = np.array([min(market.sell_price, market.buy_price), market.buy_price])
    ends = tariffs + market.elasticity * curve.curve.evaluate(tariffs, np.zeros(2, int)).shared
    low, high = np.nanmin([*ends, market.base_price]), np.nanmax([*ends, market.base_price])
    margin = 0.1 * (high - low) or 0.01
    prices = np.unique(np.clip([-np.inf, *curve.breakpoints, np.inf], low - margin, high + margin))
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(prices, curve.shared_kw(prices), color=COLOURS[0], label="Best response")
    if np.isfinite(market.base_price):
        label = f"Cleared: {market.cleared_kw:,.2f} kW at {market.base_price:.4g}"
        axes.plot(market.base_price, market.cleared_kw, "o", color=COLOURS[1], label=label)
        if market.model.outcome.differs_from_bids:
            axes.plot(
                market.base_price, market.response_kw, "x", color="black", label=f"Actual: {market.response_kw:,.2f} kW"
            )
    axes.set(
        title=f"Market {market.name}",
        xlabel=f"Base price ({price_unit(market.model.case)})",
        ylabel="Shared power (kW), positive for a sale",
    )
    axes.legend()
    return figure
