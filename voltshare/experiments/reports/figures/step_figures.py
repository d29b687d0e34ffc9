"""Figures of one step of a run: feeder maps, voltage profiles and branch loading.

Each panel takes axes, a result and a step. A step of None means the step that is nearest to a limit.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.experiments.reports.figures import drawing
from voltshare.experiments.reports.figures.drawing import (
    draw_bus_map,
    draw_topology,
    report_style,
)
from voltshare.experiments.reports.figures.layout import draw_limits, draw_voltage_limits, overview_figure
from voltshare.experiments.reports.labels import COLOURS, design_name, design_style, price_unit
from voltshare.experiments.results.run_record import RunRecord
from voltshare.grid.feeder import Feeder

_MAX_BARS = 8
_PHASE_LINES: dict[str, dict[str, Any]] = {
    "v_a_pu": {"label": "Phase a", "color": COLOURS[5], "marker": "o"},
    "v_b_pu": {"label": "Phase b", "color": COLOURS[0], "marker": "s"},
    "v_c_pu": {"label": "Phase c", "color": COLOURS[2], "marker": "^"},
    "v_balanced_pu": {"label": "If balanced", "color": "0.45", "marker": "x"},
}


def market_of_bus(result: RunRecord) -> tuple[Array, Array]:
    """Return the indices of the buses that have prosumers, and the market of the first prosumer at each."""
    scenario = result.scenario
    market_by_bus = pd.Series(scenario.community.prosumers.market, scenario.community.buses).groupby(level=0).first()
    return pd.Index(scenario.grid.buses).get_indexer(market_by_bus.index), market_by_bus.to_numpy()


def step_title(result: RunRecord, step: int | None) -> str:
    """Return a step's number and time for a title, or an empty text if the run has only one step."""
    step = result.tightest_step if step is None else step
    if len(result.steps) == 1:
        return ""
    return f"step {step}" + (f", {result.steps.set_index('step').time[step]}" if "time" in result.steps else "")


def tightest_voltage_step(steps: pd.DataFrame, feeder: Feeder) -> int:
    """Return the step among these rows whose voltage is nearest to a limit, or furthest beyond one."""
    margin_pu = np.fmin(feeder.v_max_pu.max() - steps.v_max_pu, steps.v_min_pu - feeder.v_min_pu.min())
    return int(steps.step.iloc[np.argmin(margin_pu.round(6).fillna(np.inf).to_numpy())])


def voltage_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map the bus voltages. On an unbalanced grid, each bus shows its phase that is nearest to a limit."""
    v_pu = result.at_step("buses", step).v_pu.to_numpy()
    grid = result.scenario.grid
    title = "Voltage of the phase nearest to a limit" if grid.network.circuit else "Voltage"
    draw_bus_map(axes, grid, np.arange(len(v_pu)), v_pu, title, "p.u.", cmap="viridis")


def voltage_profile(axes: Any, result: RunRecord, step: int | None) -> None:
    """Plot voltage against distance from the source, with the limits. An unbalanced grid gets a line for each phase."""
    design, grid, rows = result.summary["design"], result.scenario.grid, result.at_step("buses", step)
    lines = _PHASE_LINES if grid.network.circuit else {"v_pu": {"label": design_name(design), **design_style(design)}}
    for column, style in lines.items():
        drawing.draw_voltage_profile(axes, grid, rows[column].to_numpy(float), **style)
    draw_voltage_limits(axes, grid)
    axes.set_title("Voltage along the feeder")


def unbalance_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map the voltage unbalance at each bus that has one, in percent."""
    rows = result.at_step("buses", step)
    if "unbalance_percent" not in rows:
        draw_topology(axes, result.scenario.grid, "Voltage unbalance: the run is balanced")
        return
    percent = rows.unbalance_percent.to_numpy(float)
    buses, scale = np.flatnonzero(np.isfinite(percent)), {"vmin": 0, "vmax": np.fmax.reduce(percent, initial=0.1)}
    draw_bus_map(axes, result.scenario.grid, buses, percent[buses], "Voltage unbalance", "%", cmap="Purples", **scale)


def loading_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map the loading of each branch, in percent of its rating."""
    feeder, loading = result.scenario.grid, result.at_step("branches", step).loading_percent.to_numpy()
    if np.isnan(loading).all():
        draw_topology(axes, feeder, "Loading: no branch has a rating")
        return
    closed, scale = drawing.closed_branches(feeder), Normalize(0, max(np.nanmax(loading), 100))
    width = float(np.clip(30 / np.sqrt(len(loading)), 0.8, 3.5))
    xy, size, lines = draw_topology(
        axes, feeder, "Loading", array=np.nan_to_num(loading[closed]), cmap="plasma_r", norm=scale, linewidths=width
    )
    # A transformer has no length, so the most loaded branches also get a dot.
    most_loaded = np.argsort(np.nan_to_num(loading))[-max(len(loading) // 50, 1) :]
    axes.scatter(
        *xy[feeder.network.branch_ends[:, most_loaded]].mean(axis=0).T,
        c=loading[most_loaded],
        cmap="plasma_r",
        norm=scale,
        s=max(size, 14),
        zorder=4,
    )
    axes.figure.colorbar(lines, ax=axes, label="% of the rating", shrink=0.85)


def loading_bars(axes: Any, result: RunRecord, step: int | None) -> None:
    """Plot the most loaded branches as bars, with the loading limit."""
    rows = result.at_step("branches", step).dropna(subset="loading_percent").nlargest(_MAX_BARS, "loading_percent")
    names = [name if len(name) <= 26 else f"{name[:25]}…" for name in rows.branch]
    axes.barh(np.arange(len(rows)), rows.loading_percent, color=design_style(result.summary["design"])["color"])
    axes.set_yticks(np.arange(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    draw_limits(axes.xaxis, [result.scenario.grid.max_loading_percent])
    axes.set(
        xlabel="Loading (% of the rating)", title="The most loaded branches" if len(rows) else "No branch has a rating"
    )


def market_map(
    axes: Any, result: RunRecord, step: int | None, column: str, title: str, unit: str, **colour_scale: Any
) -> None:
    """Map a column of the markets' table: each bus with prosumers takes the colour of its market's value."""
    buses, market = market_of_bus(result)
    draw_bus_map(
        axes,
        result.scenario.grid,
        buses,
        result.at_step("markets", step)[column].to_numpy()[market],
        title,
        unit,
        **colour_scale,
    )


def base_price_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map each market's base price."""
    market_map(axes, result, step, "base_price", "Base price", price_unit(result.scenario), cmap="viridis")


def sharing_price_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map each market's sharing price."""
    market_map(axes, result, step, "sharing_price", "Sharing price", price_unit(result.scenario), cmap="viridis")


def membership_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map the market to which each bus belongs."""
    ids, (buses, market) = result.scenario.market_ids, market_of_bus(result)
    xy, size, _ = draw_topology(axes, result.scenario.grid, f"Each bus's market ({len(ids):,} in all)")
    if len(ids) > len(COLOURS):
        axes.scatter(*xy[buses].T, c=market % 20, cmap="tab20", s=size, linewidths=0, zorder=2)
        return
    for index, name in enumerate(ids):
        axes.scatter(
            *xy[buses[market == index]].T,
            color=COLOURS[index],
            marker=drawing.MARKERS[index],
            s=size,
            zorder=2,
            label=f" {name[:30]}",
        )


def curtailment_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map the curtailed solar less the shed load at each bus, in kW."""
    rows = result.at_step("buses", step)
    relief_kw = np.zeros(len(rows)) if "shed_kw" not in rows else (rows.curtailed_kw - rows.shed_kw).to_numpy()
    buses = np.flatnonzero(relief_kw)
    scale = (
        drawing.centred_scale(relief_kw, 0)
        if (relief_kw < 0).any()
        else {"cmap": "Oranges", "vmin": 0, "vmax": relief_kw.max()}
    )
    title = "Curtailed, or shed if negative" if (relief_kw < 0).any() else "Curtailed"
    draw_bus_map(axes, result.scenario.grid, buses, relief_kw[buses], title, "kW", **scale)


def marginal_values(axes: Any, result: RunRecord, step: int | None) -> None:
    """Plot the loss, voltage and congestion components of each bus's marginal value against its distance."""
    scenario, rows = result.scenario, result.at_step("buses", step)
    if "marginal_loss" not in rows:
        raise InputError("This result is from a release without marginal values. Run its scenario again.")
    distance, distance_label = drawing.bus_distances(scenario.grid)
    size = float(np.clip(18 / np.sqrt(len(rows)), 0.8, 3.5))
    for component, colour, marker in zip(
        ("loss", "voltage", "congestion"), ("0.35", COLOURS[5], COLOURS[4]), "o^s", strict=True
    ):
        axes.plot(
            distance,
            rows[f"marginal_{component}"].round(7),
            marker,
            color=colour,
            markersize=size,
            fillstyle="none",
            label=component.title(),
        )
    unit = price_unit(scenario) if result.summary["objective"] == "cost" else "kW per kW"
    axes.set(
        xlabel=distance_label,
        ylabel=f"Change in the objective\n({unit})",
        title="Marginal value of 1 kW injected at a bus",
    )


def violation_map(axes: Any, result: RunRecord, step: int | None) -> None:
    """Map the limits that are still broken at best, according to the diagnosis of an infeasible step."""
    feeder, diagnosis = result.scenario.grid, result.summary["diagnosis"] or {}
    if not diagnosis.get("violations"):
        raise InputError("This result has no diagnosis of broken limits to draw.")
    xy, size, _ = draw_topology(
        axes,
        feeder,
        "Violations in the best case"
        + f", in step {diagnosis.get('step')}" * (len(result.steps) > 1 and "step" in diagnosis),
    )
    ends = dict(zip(feeder.network.branch_names, feeder.network.branch_ends.T, strict=True))
    for kind, colour, marker in (
        ("overvoltage", COLOURS[5], "^"),
        ("undervoltage", COLOURS[0], "v"),
        ("overload", COLOURS[3], "X"),
    ):
        if rows := [row for row in diagnosis["violations"] if row["kind"] == kind]:
            lines = [
                xy[ends[row["element"]]] if kind == "overload" else xy[[feeder.bus_names.find(row["element"])] * 2]
                for row in rows
            ]
            worst = f"{rows[0]['value']:.1f}%" if kind == "overload" else f"{rows[0]['value']:.4f} p.u."
            noun = "branch" if kind == "overload" else "bus"
            label = f"{kind.title()} ({len(rows):,}): {worst} at {noun} {rows[0]['element'][:18]}"
            axes.scatter(
                *np.mean(lines, axis=1).T, color=colour, marker=marker, s=max(1.5 * size, 20), zorder=4, label=label
            )
            for line in lines if kind == "overload" else ():
                axes.plot(*line.T, color=colour, linewidth=3)


PANELS = {
    "voltage": voltage_profile,
    "voltage-map": voltage_map,
    "unbalance-map": unbalance_map,
    "loading": loading_bars,
    "loading-map": loading_map,
    "base-prices": base_price_map,
    "sharing-prices": sharing_price_map,
    "curtailment-map": curtailment_map,
    "marginal-values": marginal_values,
    "markets": membership_map,
    "violations": violation_map,
}


def step_kinds(result: RunRecord, step: int | None) -> list[str]:
    """Return the kinds of figure that have something to show of one step."""
    buses, markets = result.at_step("buses", step), result.at_step("markets", step)
    applies = {
        "voltage": True,
        "voltage-map": True,
        "loading": result.summary["max_loading_percent"] is not None,
        "unbalance-map": "unbalance_percent" in buses,
        "base-prices": markets.base_price.notna().any(),
        "sharing-prices": markets.sharing_price.notna().any(),
        "markets": result.scenario.community.prosumers.bus is not None,
        "curtailment-map": "shed_kw" in buses and (buses.curtailed_kw + buses.shed_kw).any(),
        "marginal-values": "marginal_loss" in buses and buses.marginal_loss.notna().any(),
    }
    return [kind for kind, is_shown in applies.items() if is_shown]


@report_style
def feeder_figure(result: RunRecord, step: int | None = None) -> Figure:
    """Plot the overview of one step, with every panel that applies to the run."""
    figure = overview_figure([partial(PANELS[kind], result=result, step=step) for kind in step_kinds(result, step)])
    figure.suptitle(", ".join(filter(None, (design_name(result.summary["design"]), step_title(result, step)))))
    return figure
