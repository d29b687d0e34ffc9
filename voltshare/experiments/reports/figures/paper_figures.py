"""The result figures of the paper's case study, sized for a thesis page."""

import pandas as pd
from matplotlib.figure import Figure

from voltshare.experiments.reports.figures import drawing
from voltshare.experiments.reports.figures.drawing import MARKERS, make_panels, report_style
from voltshare.experiments.reports.figures.layout import draw_voltage_limits, legend_below
from voltshare.experiments.reports.figures.step_figures import market_map
from voltshare.experiments.reports.labels import design_name, design_style
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.run_record import RunRecord

_WIDTH_INCHES, _PRICE_UNIT = 6.5, "currency/kWh"
_LABELS = ("gs", "gs:linearized", "gs-nvc")


@report_style
def curve_validation(curves: pd.DataFrame) -> Figure:
    """Plot shared energy X and injection P from the best-response curves against the QP, with the relative errors."""
    figure, axes = make_panels(2, 2, _WIDTH_INCHES, 5.6)
    for column, (name, symbol) in enumerate((("shared", "X"), ("injection", "P"))):
        top, bottom = axes[column], axes[column + 2]
        for (market, points), marker in zip(curves.groupby("market", sort=False), MARKERS, strict=False):
            style = {"marker": marker, "markersize": 3, "fillstyle": "none", "linestyle": "", "markeredgewidth": 0.6}
            top.plot(points[f"qp_{name}_kw"], points[f"{name}_kw"], label=market, **style)
            bottom.semilogy(points.base_price, points[f"{name}_error"].clip(1e-16), **style)
        bottom.yaxis.set_major_formatter("{x:.0e}")  # the default is math text, which our style turns off
        bottom.yaxis.set_minor_formatter("")
        top.axline((0, 0), slope=1, color="0.5", linewidth=0.6, zorder=0)
        top.set(xlabel=f"{symbol} from the QP (kW)", ylabel=f"{symbol} from the curve (kW)")
        bottom.set(xlabel=f"Base price ({_PRICE_UNIT})", ylabel=f"Relative error in {symbol}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


@report_style
def clearing_maps(result: RunRecord) -> Figure:
    """Map the markets' base prices, sharing prices and shared energy on the feeder, in the first step."""
    figure, axes = make_panels(3, 1, 5.2, 8.4)
    markets = result.markets
    scale = {"cmap": "viridis", "vmin": markets.base_price.min(), "vmax": markets.base_price.max()}
    market_map(axes[0], result, 0, "base_price", "(a) Base price", _PRICE_UNIT, **scale)
    market_map(axes[1], result, 0, "sharing_price", "(b) Sharing price, on the same scale", _PRICE_UNIT, **scale)
    market_map(
        axes[2],
        result,
        0,
        "shared_kw",
        "(c) Shared energy, export positive",
        "kW",
        **drawing.centred_scale(markets.shared_kw.to_numpy(), 0),
    )
    return figure


@report_style
def voltage_profiles(comparison: ComparisonRecord) -> Figure:
    """Plot the voltage along the feeder under GS, GS by the linearized method, and GS-NVC."""
    figure, (axes,) = make_panels(1, 1, _WIDTH_INCHES, 3.6)
    for label in _LABELS:
        drawing.draw_voltage_profile(
            axes,
            comparison.scenario.grid,
            comparison.results[label].buses.v_pu.to_numpy(),
            design_name(label),
            **design_style(label),
        )
    draw_voltage_limits(axes, comparison.scenario.grid)
    legend_below(figure, axes)
    return figure


@report_style
def injections(comparison: ComparisonRecord) -> Figure:
    """Plot each bus's active injection and reactive support under GS, and under GS by the linearized method."""
    figure, axes = make_panels(2, 1, _WIDTH_INCHES, 5, sharex=True)
    for panel, column, quantity in zip(
        axes, ("p_kw", "q_kvar"), ("Active injection (kW)", "Reactive support (kvar)"), strict=True
    ):
        series = {label: comparison.results[label].buses[column].to_numpy() for label in _LABELS[:2]}
        drawing.draw_by_bus(panel, comparison.scenario.feeder, series, quantity)
        panel.label_outer()
    legend_below(figure, axes[0])
    return figure
