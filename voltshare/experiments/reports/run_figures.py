"""Figures of a run and of a comparison."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.arrays import Array
from voltshare.experiments.reports import drawing
from voltshare.experiments.reports.drawing import COLOURS, PRICE, feeder_map, panels, styled
from voltshare.grid.feeder import Feeder

if TYPE_CHECKING:
    from voltshare.experiments.comparison import Comparison
    from voltshare.experiments.runs import Result


def tightest_step(result: "Result", feeder: Feeder) -> int:
    v_pu = result.buses.v_pu.to_numpy().reshape(-1, len(feeder.buses))
    excess = np.nan_to_num(np.maximum(v_pu - feeder.v_max_pu, feeder.v_min_pu - v_pu), nan=-np.inf)
    return int(result.buses.step.unique()[excess.max(axis=1).argmax()])


def market_positions(feeder: Feeder, markets: pd.DataFrame) -> Array:
    return pd.Index(feeder.buses).get_indexer(markets.bus)


@styled
def feeder_figure(result: "Result") -> Figure:
    feeder = result.scenario.feeder
    step = tightest_step(result, feeder)
    v_pu, markets = result.buses.v_pu[result.buses.step == step].to_numpy(), result.markets[result.markets.step == step]
    figure, axes = panels(2, 2, 10, 7)
    feeder_map(axes[0], feeder, np.arange(len(v_pu)), v_pu, "Voltage", "p.u.", **drawing.centred_scale(v_pu, 1))
    drawing.by_bus(axes[1], feeder, {"pandapower": v_pu}, "Voltage (p.u.)")
    drawing.limit_lines(axes[1], feeder)
    axes[1].set_title("Voltage against its limits (dashed)")
    for panel, column, title in ((axes[2], "base_price", "Base price"), (axes[3], "sharing_price", "Sharing price")):
        feeder_map(
            panel, feeder, market_positions(feeder, markets), markets[column].to_numpy(), title, PRICE, cmap="viridis"
        )
    when = f", step {step}" if len(result.steps) > 1 else ""
    figure.suptitle(f"{result.summary['design'].upper()}, {result.summary['method']}{when}: {result.status}")
    return figure


@styled
def series_figure(result: "Result") -> Figure:
    scenario, steps = result.scenario, result.steps.set_index("step")
    hours = steps.index * scenario.hours
    totals = result.prosumers.filter(regex="^step$|_kw$").groupby("step").sum().reindex(steps.index)
    prices = result.markets.groupby("step").sharing_price.agg(["min", "median", "max"]).reindex(steps.index)
    figure, axes = panels(3, 1, 9, 7, sharex=True)
    names = {
        "load_kw": "Load",
        "solar_kw": "Solar",
        "generation_kw": "Generators",
        "battery_kw": "Batteries (discharge)",
    }
    for (column, label), style in zip(names.items(), ("-", "--", "-.", ":"), strict=True):
        if column in totals:
            axes[0].plot(hours, totals[column], style, label=label)
    axes[0].set_ylabel("Total power (kW)")
    axes[1].fill_between(hours, steps.v_min_pu, steps.v_max_pu, alpha=0.5, label="All buses")
    axes[1].axhline(scenario.feeder.v_min_pu.min(), color="0.3", linestyle="--", linewidth=0.9, label="Limits")
    axes[1].axhline(scenario.feeder.v_max_pu.max(), color="0.3", linestyle="--", linewidth=0.9)
    for count, hour in enumerate(hours[steps.resource_cost.isna()]):
        span = (hour - scenario.hours / 2, hour + scenario.hours / 2)
        axes[1].axvspan(*span, color=COLOURS[5], alpha=0.25, linewidth=0, label=None if count else "No clearing")
    axes[1].set_ylabel("Voltage (p.u.)")
    axes[2].fill_between(hours, prices["min"], prices["max"], alpha=0.3, label="All markets")
    axes[2].plot(hours, prices["median"], label="Median")
    axes[2].set(ylabel=f"Sharing price ({PRICE})", xlabel="Time from the start (h)")
    for panel in axes:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@styled
def comparison_figure(comparison: "Comparison") -> Figure:
    feeder, table = comparison.scenario.feeder, comparison.table
    figure, axes = panels(2, 2, 10, 7)
    voltages = {}
    for label, result in comparison.results.items():
        v_pu = np.full(len(feeder.buses), np.nan)
        if not result.buses.empty:
            v_pu = result.buses.v_pu[result.buses.step == tightest_step(result, feeder)].to_numpy()
        voltages[label] = v_pu
    drawing.by_bus(axes[0], feeder, voltages, "Voltage (p.u.)")
    drawing.limit_lines(axes[0], feeder)
    axes[0].set_title("Voltage" + (", in each design's tightest step" if comparison.scenario.steps > 1 else ""))
    v_pu = voltages["gs"]
    feeder_map(
        axes[1], feeder, np.arange(len(v_pu)), v_pu, "Voltage under gs", "p.u.", **drawing.centred_scale(v_pu, 1)
    )

    colours = [COLOURS[index % 8] for index in range(len(table) - 1)] + ["0.5"]
    names = [label if status == "solved" else f"{label}\n({status})" for label, status in table.status.items()]
    bars = axes[2].bar(names, table.social_cost.fillna(0), color=colours)
    axes[2].bar_label(bars, ["" if np.isnan(cost) else f"{cost:,.5g}" for cost in table.social_cost], fontsize=8)
    axes[2].set(title="Resource cost plus priced loss", ylabel="Social cost (currency)")
    axes[2].margins(y=0.1)
    gains = {label: group.gain.to_numpy() for label, group in comparison.prosumers.groupby("label", sort=False)}
    for index, label in enumerate(comparison.results):
        if index and label in gains and np.isfinite(gains[label]).all():
            axes[3].ecdf(gains[label], color=colours[index], linestyle=("-", "--", "-", ":")[index % 4], label=label)
    axes[3].set(
        title="Who gains", xlabel="A prosumer's saving against ns (currency)", ylabel="Share of prosumers, cumulative"
    )
    drawing.legend_below(figure, axes[0])
    return figure
