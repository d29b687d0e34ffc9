"""Drawing tools that all figures share: a style that is safe for colour blindness, feeder maps and axes."""

import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib import font_manager
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from voltshare.arrays import Array
from voltshare.experiments.reports.figures.overlapping_lines import OverlapSlot
from voltshare.experiments.reports.labels import COLOURS, design_name, design_style
from voltshare.grid.feeder import Feeder

MARKERS = "os^Dv<>P"
LIMIT_STYLE: dict[str, Any] = {"color": "0.3", "linestyle": "--", "linewidth": 0.9}
MISSING_FONT_NOTE = (
    "Some names show as boxes, as no installed font has their letters. Install one, such as Noto Sans CJK."
)
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.1,
    "hatch.linewidth": 0.6,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a "$" in a user's name must not start a formula
    "text.usetex": False,
}
_NO_OVERLAP = OverlapSlot()
P = ParamSpec("P")


class StyledFigure(Figure):
    """A figure that keeps the report style when it is saved, and shows in a notebook that has not loaded pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save the figure in the report style, without Matplotlib's warnings about missing glyphs."""
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the figure carries its own note on this
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=130)
        return picture.getvalue()


def report_style(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Decorate a function so that it draws its figure in the report style. The user's own settings do not change."""

    @functools.wraps(draw)
    def draw_in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            figure = draw(*args, **kwargs)
            _assign_fonts(figure)
            return figure

    return draw_in_style


def _assign_fonts(figure: Figure) -> None:
    """Give a fallback font to each text that its own font cannot show, and warn if none is installed."""
    is_font_missing = False
    for text in (text for text in figure.findobj(Text) if not text.get_text().isascii()):
        charmap = font_manager.get_font(font_manager.findfont(text.get_fontproperties())).get_charmap()
        if missing := frozenset(code for code in map(ord, text.get_text()) if code > 127 and code not in charmap):
            family = _font_with(missing)
            text.set_fontfamily([*text.get_fontfamily(), *([family] if family else [])])
            is_font_missing |= not family
    if is_font_missing:
        figure.text(0, 0, MISSING_FONT_NOTE, fontsize=7, color="0.3", va="bottom")
        warnings.warn(MISSING_FONT_NOTE, stacklevel=4)


def _font_with(letters: frozenset[int]) -> str | None:
    return next((name for name, codes in _installed_fonts().items() if letters <= codes), None)


@functools.cache
def _installed_fonts() -> dict[str, frozenset[int]]:
    """Return the character codes of each installed font. Matplotlib's cached list lacks fonts installed later."""
    fonts = {}
    for path in sorted(
        font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, "Regular" not in path, path)
    ):
        try:
            if (font := font_manager.get_font(path)).family_name not in fonts and font.scalable:
                font_manager.fontManager.addfont(path)
                fonts[font.family_name] = frozenset(font.get_charmap())
        except (OSError, RuntimeError, ValueError):
            continue  # skip a font that FreeType cannot read
    return fonts


def make_panels(rows: int, columns: int, width: float, height: float, **subplot_options: Any) -> tuple[Figure, Any]:
    """Create a figure with a grid of panels, and return it with a flat array of their axes. Sizes are in inches."""
    figure = StyledFigure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **subplot_options).ravel()


def save_figure(figure: Figure, stem: Path) -> Path:
    """Save a figure as PNG and PDF, and return the path of the PNG."""
    figure.savefig(stem.with_suffix(".png"), dpi=250)
    figure.set_layout_engine("none")  # reuse the layout, as computing it takes half of the time
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    return stem.with_suffix(".png")


def node_depths(feeder: Feeder) -> Array:
    """Return the number of branches between each node and its slack bus."""
    return feeder.tree.path_sums((feeder.tree.parent >= 0).astype(float))


def bus_positions(feeder: Feeder) -> Array:
    """Return each bus's (x, y): the grid's own coordinates, or else a tree layout with a row for each lateral."""
    tree, ends = feeder.tree, feeder.network.branch_ends
    if feeder.network.xy is not None:
        xy = feeder.network.xy.copy()
        for slack in feeder.network.slack_pu:  # SimBench may place a slack bus on top of an unrelated bus
            if (xy == xy[slack]).all(axis=1).sum() > 1 and (neighbours := ends[::-1][ends == slack]).size:
                xy[slack] = xy[neighbours[0]]
        return xy
    row = np.cumsum(tree.parent != np.arange(tree.size) - 1)
    return np.column_stack([node_depths(feeder), -row])[tree.node_of_bus]


def draw_topology(axes: Any, feeder: Feeder, title: str, **line_style: Any) -> tuple[Array, float, Any]:
    """Draw the closed branches, and a square at each slack bus. Return the bus positions, a dot size and the lines."""
    xy, closed = bus_positions(feeder), closed_branches(feeder)
    style = line_style or {"colors": "0.65", "linewidths": 0.8}
    branch_lines = axes.add_collection(
        LineCollection(list(xy[feeder.network.branch_ends.T[closed]]), zorder=1, **style)
    )
    axes.scatter(
        *xy[list(feeder.network.slack_pu)].T,
        s=70,
        marker="s",
        facecolors="none",
        edgecolors="black",
        zorder=3,
        clip_on=False,
    )
    axes.set_title(title)
    axes.autoscale()
    axes.set_axis_off()
    if len(xy) <= 20:
        axes.margins(0.12)
        names = short_bus_names(feeder)
        crowded = sum(map(len, names)) > 60  # then only the ends of the feeder are named
        is_end = np.bincount(feeder.network.branch_ends[:, closed].ravel(), minlength=len(xy)) == 1
        for point, name in {tuple(xy[bus]): names[bus] for bus in np.flatnonzero(is_end | (not crowded))}.items():
            axes.annotate(
                name[:16],
                point,
                xytext=(0, 5),
                textcoords="offset points",
                fontsize=6,
                ha="center" if crowded else "left",
            )
    return xy, float(np.clip(1800 / len(xy), 1.5, 40)), branch_lines


def closed_branches(feeder: Feeder) -> Array:
    """Return a mask of the branches that are closed at both ends."""
    return np.array([not (branch.from_open or branch.to_open) for branch in feeder.network.branches], dtype=bool)


def short_bus_names(feeder: Feeder) -> list[str]:
    """Return the bus names, with a long one such as `LV1.101 Bus 12` cut to its last word if they stay distinct."""
    shortened = [name.rpartition(" ")[2] if len(name) > 10 else name for name in feeder.buses]
    return shortened if len(set(shortened)) >= len(shortened) - len(feeder.network.slack_pu) else list(feeder.buses)


def draw_bus_map(axes: Any, feeder: Feeder, buses: Array, values: Array, title: str, unit: str, **scale: Any) -> None:
    """Draw a map of the feeder on which the given buses are coloured by their values."""
    has_values = np.isfinite(values).any()
    xy, size, _ = draw_topology(axes, feeder, title + ": none" * (not has_values))
    if has_values:
        if "vmin" not in scale and np.nanmax(values) - np.nanmin(values) < 1e-4:  # do not colour rounding error
            scale.update(vmin=np.nanmin(values) - 5e-4, vmax=np.nanmax(values) + 5e-4)
        dots = axes.scatter(
            *xy[buses].T,
            c=values,
            s=max(size, min(900 / len(buses), 10)),
            edgecolors="0.25",
            linewidths=0.3 * (size > 5),
            zorder=2,
            **scale,
        )
        axes.figure.colorbar(dots, ax=axes, label=unit, shrink=0.85)


def draw_voltage_profile(
    axes: Any, feeder: Feeder, v_pu: Array, label: str | None = None, slot: OverlapSlot = _NO_OVERLAP, **style: Any
) -> None:
    """Plot each bus's voltage against its distance from the source, joined along the branches."""
    distance, ends = bus_distances(feeder)[0], feeder.network.branch_ends.T[closed_branches(feeder)]
    points, size = np.column_stack([distance, v_pu]), float(np.clip(18 / np.sqrt(len(v_pu)), 0.6, 3.5))
    branch_style = {"colors": style["color"], "linewidths": min(size / 3, 1), "linestyles": [slot.dashes], "alpha": 0.7}
    axes.add_collection(LineCollection(list(points[ends]), **branch_style))
    markers = {"linestyle": "", "markersize": size * slot.marker_scale, "fillstyle": "none", "markeredgewidth": 0.6}
    axes.plot(distance, v_pu, label=label, **markers, **style)


def bus_distances(feeder: Feeder) -> tuple[Array, str]:
    """Return each bus's distance from the source, and an axis label.

    The distance is in km if the grid gives line lengths. Otherwise it is impedance in ohms at the lowest voltage level.
    """
    tree, network = feeder.tree, feeder.network
    length, edge = np.array([branch.length_km for branch in network.branches]), tree.terminals.edge
    if np.isfinite(length).any():
        by_edge, label = np.zeros(tree.size), "Distance from the source (km)"
        by_edge[edge[edge >= 0]] = np.nan_to_num(length[edge >= 0])
    else:
        by_edge, label = np.abs(tree.impedance) * 1000 * network.base_kv.min() ** 2, "Impedance from the source (ohm)"
    return tree.path_sums(by_edge)[tree.node_of_bus], label


def widen_narrow_axis(axis: Any) -> None:
    """Widen an axis to at least 1% of its values, so that the solver's tolerance does not look like an effect."""
    low, high = axis.get_view_interval()
    if high - low < (min_span := 0.01 * max(abs(low), abs(high))):
        axis.axes.set(**{f"{axis.axis_name}lim": ((low + high - min_span) / 2, (low + high + min_span) / 2)})


def centred_scale(values: Array, centre: float) -> dict[str, Any]:
    """Return the Matplotlib keywords for a diverging colour scale that is symmetric about `centre`."""
    half_range = max(float(np.nanmax(np.abs(values - centre), initial=0)), 1e-3)
    return {"cmap": "RdBu_r", "vmin": centre - half_range, "vmax": centre + half_range}


def bus_order(feeder: Feeder) -> Array:
    """Return the bus indices in their order along the feeder."""
    return np.argsort(feeder.tree.node_of_bus, kind="stable")


def label_bus_axis(axes: Any, feeder: Feeder) -> None:
    """Label the x axis with up to 12 bus names, in their order along the feeder."""
    order = bus_order(feeder)
    ticks = np.unique(np.linspace(0, len(order) - 1, 12).round().astype(int))
    names = [feeder.buses[order[tick]][:14] for tick in ticks]
    rotation = {"rotation": 40, "ha": "right"} if max(map(len, names)) > 4 else {}
    axes.set_xticks(ticks, names, **rotation)
    axes.set_xlabel("Bus, in order along the feeder")


def draw_by_bus(axes: Any, feeder: Feeder, series: dict[str, Array], quantity: str) -> None:
    """Plot a value at each bus for each design, with markers only, as neighbours on the axis may not be connected."""
    size = float(np.clip(40 / np.sqrt(len(feeder.buses)), 1, 6))
    for label, values in series.items():
        axes.plot(
            values[bus_order(feeder)],
            linestyle="",
            markersize=size,
            fillstyle="none",
            markeredgewidth=0.8,
            label=design_name(label),
            **design_style(label),
        )
    axes.set_ylabel(quantity)
    label_bus_axis(axes, feeder)
