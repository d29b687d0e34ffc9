"""Figures of a study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltshare.errors import InputError
from voltshare.experiments.reports.drawing import COLOURS, feeder_map, panels, styled
from voltshare.experiments.studies.statistics import cases, whole_runs
from voltshare.grid.feeder import Feeder

if TYPE_CHECKING:
    from voltshare.experiments.sweeps import Study

SHOWN_CASES, SHOWN_BANDS = 24, 8


def case_name(label: dict[str, Any]) -> str:
    parts = [
        str(value) if key in ("design", "method") else f"{key.rpartition('.')[2]} = {value}"
        for key, value in label.items()
        if key != "case"
    ]
    return ", ".join(parts)[:60] or "all draws"


@styled
def study_figure(study: "Study") -> Figure:
    shown = list(cases(study.runs, study.swept))[:SHOWN_CASES]
    if not shown:
        raise InputError(f"{study.folder} holds no runs yet. Run the study first.")
    names, rows = [case_name(label) for label, _ in shown], np.arange(len(shown))
    height = 1.4 + 0.28 * len(shown)
    figure = Figure((10, height + 3.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 3.6]).ravel()
    axes = top.subplots(1, 3, sharey=True)
    for panel, metric, label in (
        (axes[0], "prosumer_cost", "Prosumers' cost (currency)"),
        (axes[1], "loss_kw", "Loss (kW)"),
    ):
        for row, (_, group) in enumerate(shown):
            if len(values := whole_runs(group)[metric].dropna().to_numpy(float)):
                colour = COLOURS[row % 8]
                panel.plot(np.quantile(values, [0.05, 0.95]), [row, row], color=colour, linewidth=1.2)
                panel.plot(
                    np.quantile(values, [0.25, 0.75]), [row, row], color=colour, linewidth=6, solid_capstyle="butt"
                )
                panel.plot(np.median(values), row, "o", color="white", markeredgecolor="black", markersize=5)
        panel.set_xlabel(label)
    axes[0].set_title("Median, quartiles, 5 to 95%")
    outcomes = study.outcomes[: len(shown)]
    chance = 100 * outcomes.p_violation
    errors = [chance - 100 * outcomes.p_violation_low, 100 * outcomes.p_violation_high - chance]
    axes[2].errorbar(chance.to_numpy(), rows, xerr=np.array(errors), fmt="o", color="black", markersize=4, capsize=2)
    axes[2].set(xlabel="Chance of a voltage violation (%)", title="With 95% interval", xlim=(-3, 103))
    missing = outcomes.runs - outcomes.solved - outcomes.violated
    labels = [
        f"{name}\n({lost} of {runs} not cleared)" if lost else name
        for name, lost, runs in zip(names, missing, outcomes.runs, strict=True)
    ]
    axes[0].set_yticks(rows, labels)
    axes[0].set_ylim(len(shown) - 0.5, -0.5)
    if len(shown) < len(study.outcomes):
        top.suptitle(f"The first {len(shown)} of {len(study.outcomes)} cases")
    _voltage_bands(bottom.subplots(), study, shown[:SHOWN_BANDS])
    return figure


def _voltage_bands(axes: Any, study: "Study", shown: list[tuple[dict[str, Any], pd.DataFrame]]) -> None:
    buses = study.bus_statistics
    axes.set(
        ylabel="Voltage (p.u.)", xlabel="Buses, ranked by median voltage", title="Voltage: median and 5 to 95% of draws"
    )
    for row, (label, _) in enumerate(shown if not buses.empty else []):
        band = buses[buses.case == label["case"]].sort_values("v_median_pu")
        rank = np.arange(1, len(band) + 1)
        axes.fill_between(rank, band.v_q05_pu, band.v_q95_pu, color=COLOURS[row], alpha=0.2, linewidth=0)
        axes.plot(
            rank,
            band.v_median_pu,
            color=COLOURS[row],
            linestyle=("-", "--", "-.", ":")[row % 4],
            label=case_name(label),
        )
    for key, label_text in (("v_min_pu", "Limits"), ("v_max_pu", None)):
        if f"grid.{key}" not in study.swept:
            axes.axhline(study._grid[key], color="0.3", linestyle="--", linewidth=0.9, label=label_text)
    axes.xaxis.get_major_locator().set_params(integer=True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


@styled
def risk_map(study: "Study", feeder: Feeder) -> Figure:
    """The case most often in violation, on the feeder."""
    worst = study.outcomes.loc[study.outcomes.p_violation.idxmax()]
    buses = study.bus_statistics[study.bus_statistics.case == worst["case"]]
    place = pd.Index(feeder.buses).get_indexer(buses.bus)
    buses, place = buses[place >= 0], place[place >= 0]
    figure, axes = panels(1, 2, 10, 3.8)
    feeder_map(axes[0], feeder, place, buses.v_median_pu.to_numpy(), "Median voltage", "p.u.", cmap="viridis")
    chance = 100 * buses.p_violation.to_numpy()
    feeder_map(
        axes[1], feeder, place, chance, "Chance of a violation", "%", cmap="Oranges", vmin=0, vmax=chance.max(initial=1)
    )
    figure.suptitle(f"The case most often in violation: {case_name({key: worst[key] for key in study.swept})}")
    return figure
