"""Shared parts of figures: one colour-blind safe style, and maps of a feeder."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
MARKERS = "os^Dv<>P"
PRICE = "currency/kWh"
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
}
P = ParamSpec("P")


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Apply the style to one figure, leaving the user's own settings alone."""

    @functools.wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return in_style


def panels(rows: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def save_figure(figure: Figure, stem: Path, pdf: bool = True) -> Path:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stem.with_suffix(".png"), dpi=170)
        if pdf:
            figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    return stem.with_suffix(".png")


def depth(feeder: Feeder) -> Array:
    """By node: the number of branches from the slack bus."""
    return feeder.tree.path_sums((feeder.tree.parent >= 0).astype(float))


def bus_positions(feeder: Feeder) -> Array:
    """The source's coordinates, or else a tree with depth to the right and a row for each lateral."""
    if feeder.network.xy is not None:
        return feeder.network.xy
    tree = feeder.tree
    row = np.cumsum(tree.parent != np.arange(tree.size) - 1)
    return np.column_stack([depth(feeder), -row])[tree.node_of_bus]


def feeder_map(axes: Any, feeder: Feeder, buses: Array, values: Array, title: str, unit: str, **scale: Any) -> None:
    """Colour the given buses by value. Squares mark the slack buses."""
    xy = bus_positions(feeder)
    closed = [(one.from_bus, one.to_bus) for one in feeder.network.branches if not (one.from_open or one.to_open)]
    lines = xy[np.array(closed, dtype=int).reshape(-1, 2)]
    axes.add_collection(LineCollection(list(lines), colors="0.65", linewidths=0.8, zorder=1))
    axes.scatter(
        *xy[list(feeder.network.slack_pu)].T,
        s=110,
        marker="s",
        facecolors="none",
        edgecolors="black",
        zorder=3,
        clip_on=False,
    )
    size = float(np.clip(3000 / len(xy), 2, 70))
    if np.isfinite(values).any():
        if "vmin" not in scale and np.nanmax(values) - np.nanmin(values) < 1e-4:  # do not colour rounding error
            scale.update(vmin=np.nanmin(values) - 5e-4, vmax=np.nanmax(values) + 5e-4)
        dots = axes.scatter(
            *xy[buses].T, c=values, s=size, edgecolors="0.25", linewidths=0.3 * (size > 5), zorder=2, **scale
        )
        axes.figure.colorbar(dots, ax=axes, label=unit, shrink=0.85)
    else:
        title += ": none"
    axes.set_title(title)
    axes.autoscale()
    axes.set_axis_off()
    if len(xy) <= 12:
        axes.margins(0.15)
        for name, point in zip(feeder.buses, xy, strict=True):
            axes.annotate(name[:16], point, xytext=(6, 6), textcoords="offset points", fontsize=8)


def centred_scale(values: Array, centre: float) -> dict[str, Any]:
    reach = max(float(np.nanmax(np.abs(values - centre), initial=0)), 1e-3)
    return {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach}


def limit_lines(axes: Any, feeder: Feeder) -> None:
    """Voltage limits, for axes whose x is the bus's position in the feeder."""
    edges = np.arange(len(feeder.buses) + 1) - 0.5
    for limit, label in ((feeder.v_min_pu, "Limits"), (feeder.v_max_pu, None)):
        axes.stairs(
            limit[bus_order(feeder)], edges, baseline=None, color="0.3", linestyle="--", linewidth=0.9, label=label
        )


def bus_order(feeder: Feeder) -> Array:
    return np.argsort(feeder.tree.node_of_bus, kind="stable")


def bus_axis(axes: Any, feeder: Feeder) -> None:
    order = bus_order(feeder)
    ticks = np.unique(np.linspace(0, len(order) - 1, 12).round().astype(int))
    names = [feeder.buses[order[tick]][:14] for tick in ticks]
    slanted = {"rotation": 40, "ha": "right"} if max(map(len, names)) > 4 else {}
    axes.set_xticks(ticks, names, **slanted)
    axes.set_xlabel("Bus, in order along the feeder")


def by_bus(axes: Any, feeder: Feeder, series: dict[str, Array], quantity: str) -> None:
    """One set of markers for each series. Neighbours in this order need not be joined, so no line is drawn."""
    size = float(np.clip(40 / np.sqrt(len(feeder.buses)), 1, 6))
    for index, (label, values) in enumerate(series.items()):
        axes.plot(
            values[bus_order(feeder)],
            MARKERS[index % 8],
            markersize=size,
            fillstyle="none" if index else "full",
            markeredgewidth=0.8,
            label=label,
        )
    axes.set_ylabel(quantity)
    bus_axis(axes, feeder)


def legend_below(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5 if max(map(len, labels), default=0) < 24 else 2)
