"""Choose the figures of each kind of report. Each answers one question, and has a caption that can stand alone.

A figure is left out where it would be empty. Its name is the `kind` that `plot()` takes, wherever there is one.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from voltshare.experiments.reports.figures import (
    comparison_figures,
    hosting_figures,
    payback_figures,
    series_figures,
    study_figures,
)
from voltshare.experiments.reports.figures.catalogue import RUN_PANELS
from voltshare.experiments.reports.figures.charge_figures import chosen_day
from voltshare.experiments.reports.figures.layout import column_figure
from voltshare.experiments.reports.figures.step_figures import step_kinds, step_title, tightest_voltage_step
from voltshare.experiments.reports.labels import METRIC_LABELS, short_name
from voltshare.experiments.reports.text import appraisal_tables, study_tables
from voltshare.experiments.reports.text.fee_notes import sharing_gains
from voltshare.experiments.results.comparison_record import ComparisonRecord
from voltshare.experiments.results.hosting_record import HostingRecord
from voltshare.experiments.results.run_record import RunRecord
from voltshare.experiments.results.summary import cleared_mask
from voltshare.experiments.studies.appraisal_record import GROUP_KEYS, AppraisalRecord
from voltshare.experiments.studies.study_record import StudyRecord
from voltshare.grid.feeder import Feeder
from voltshare.market.trading import Scheduler
from voltshare.scenarios.scenario import Scenario


class ReportFigure(NamedTuple):
    """A figure that is still to be drawn. `name` is the stem of its files."""

    name: str
    question: str
    caption: str
    draw: Callable[[], Figure]
    older_name: str = ""  # a file of earlier releases, which gets a copy of it


# The question and the caption of each kind. A caption is filled in with the design, the step and the limits.
_SLACK = "A square marks a slack bus."
_RUN_TEXTS = {
    "power-series": ("Where does the power come from?", "The prosumers' total power under {design}."),
    "prices-series": ("What does shared energy cost?", "The range of the markets' sharing prices under {design}."),
    "voltage-series": ("Do the voltages stay within their limits?", "The range of all voltages under {design}. {v}"),
    "loading-series": ("Is any branch overloaded?", "The loading of the most loaded branch under {design}. {i}"),
    "curtailment-series": ("When is relief needed?", "The power that is cut under {design}, stacked by kind."),
    "voltage-duration": ("For how long is the voltage high?", "The feeder's highest voltage under {design}. {v}"),
    "loading-duration": ("For how long is a branch heavily loaded?", "The highest loading under {design}. {i}"),
    "curtailment-calendar": ("When is solar curtailed?", "The curtailed power under {design}, by day and hour."),
    "price-calendar": ("When is shared energy dear?", "The sharing price under {design}, by day and hour."),
    "voltage": ("Where is the voltage nearest to a limit?", "The voltage of each bus under {design}{step}. {v}"),
    "voltage-map": (
        "How does the voltage vary over the feeder?",
        "The voltage of each bus under {design}{step}. " + _SLACK,
    ),
    "loading": ("Which branches are loaded most?", "The most loaded branches under {design}{step}. {i}"),
    "unbalance-map": ("Where are the phases unbalanced?", "The voltage unbalance under {design}{step}. " + _SLACK),
    "base-prices": ("Which base prices does the U-ESM set?", "Each market's base price{step}. " + _SLACK),
    "sharing-prices": ("At which prices do prosumers share?", "Each market's sharing price{step}. " + _SLACK),
    "curtailment-map": ("Where is relief needed?", "Curtailed solar, less any shed load{step}. " + _SLACK),
    "marginal-values": (
        "What is one more kW worth at each bus?",
        "The change in the operator's objective for one more kW injected at a bus, by cause{step}.",
    ),
    "markets": ("Which buses form a market?", "The local market of each bus with prosumers. " + _SLACK),
    "violations": (
        "Which limits cannot be kept?",
        "The limits that the first infeasible step breaks even in the best case. " + _SLACK,
    ),
    "day-ahead-prices": (
        "Do the day-ahead prices hold in real time?",
        "The sharing prices of the day-ahead market on {day}, which has the largest network charge.",
    ),
    "network-charges": (
        "Where and when does the network charge apply?",
        "The network charge on {day}, with a row for each bus. A positive charge is paid to a prosumer for what it "
        "injects, and by it for what it draws.",
    ),
}
_COMPARISON_TEXTS = {
    "cost": ("Which design costs least?", "The {cost} of each design. A negative cost is income."),
    "gain-split": (
        "Is the gain a saving, or a transfer?",
        "Each design's gain over no sharing (NS). The transfer is margin that the retailer loses on shared energy. The "
        "physical saving comes from changes in the flows.",
    ),
    "winners": (
        "Who gains, and who loses?",
        "Each dot is one prosumer's saving against no sharing (NS). Those who lose pay more than under NS. With over "
        "300 prosumers, the dots are quantiles.",
    ),
    "curtailment": ("How much solar is lost?", "The solar energy that is curtailed, or that its owners turn down."),
    "voltage": ("Which designs keep the voltage limits?", "The voltage of each bus{step}. {v}"),
    "voltage-range": ("Which designs keep the voltage limits?", "The range of the voltages over all buses. {v}"),
    "loading": ("Which designs overload a branch?", "The loading of the most loaded branch. {i}"),
    "dimming": ("How much are devices dimmed?", "The energy of batteries and waiting loads that the operator denies."),
    "network-income": ("What does the network operator earn?", "The network's income from fees and charges."),
}


def _limit_sentences(feeder: Feeder) -> dict[str, str]:
    """Return the sentences that state the limits, which a figure draws only if the data come near them."""
    low, high, loading = feeder.v_min_pu.min(), feeder.v_max_pu.max(), feeder.max_loading_percent
    widest = " widest" * bool(np.ptp(feeder.v_min_pu) or np.ptp(feeder.v_max_pu))
    return {
        "v": f"The{widest} limits are {low:g} and {high:g} p.u.",
        "i": f"The limit is {loading:g}% of the rating." if np.isfinite(loading) else "",
    }


def _step_phrase(result: RunRecord, step: int | None) -> str:
    title = step_title(result, step)
    return f", in the step whose voltage is nearest to a limit ({title})" if title else ""


def _coverage(scenario: Scenario, steps_shown: int, steps_run: int) -> str:
    """Return the sentences that a caption needs if its figure rests on only some of the period's steps."""
    text = ""
    if sample := scenario.day_sample:
        text += f" Only a sample of {len(sample.days):,} of the {sample.day_count:,} days was run."
    if steps_shown < steps_run:
        text += f" It rests on only {steps_shown:,} of {steps_run:,} steps, as a design failed to clear the others."
    return text


def one_panel(draw: Callable[..., None], *data: Any) -> Callable[[], Figure]:
    """Return a function that draws one panel as a figure of a column's width, without a title."""
    return partial(column_figure, lambda axes: draw(axes, *data), with_title=False)


def _run_figures(result: RunRecord, kinds: list[str], older_names: dict[str, str]) -> Iterator[ReportFigure]:
    if not kinds:
        return
    has_clearing, is_day_ahead = result.summary["steps_cleared"], "network-charges" in kinds
    steps = result.steps[cleared_mask(result.steps)]
    step = tightest_voltage_step(steps, result.scenario.grid) if has_clearing else None
    words = _limit_sentences(result.scenario.grid) | {
        "design": f"the design {short_name(result.summary['design'])}",
        "step": _step_phrase(result, step) if has_clearing else "",
        "day": chosen_day(result, None).title if is_day_ahead else "",
    }
    coverage = _coverage(result.scenario, len(steps), len(result.steps))
    for kind in kinds:
        question, caption = _RUN_TEXTS[kind]
        caption = caption.format(**words).strip() + coverage * (kind not in ("markets", "violations"))
        if kind == "voltage-map" and result.scenario.grid.network.circuit:
            caption += " Each bus shows its phase that is nearest to a limit."
        draw = one_panel(RUN_PANELS[kind], result, step if kind.startswith("voltage") else None)
        yield ReportFigure(kind, question, caption, draw, older_names.get(kind, ""))


def _day_ahead_kinds(result: RunRecord) -> list[str]:
    has_auction = result.summary.get("scheduled_by") == Scheduler.DAY_AHEAD and result.summary["steps_cleared"]
    return ["day-ahead-prices", "network-charges"] if has_auction else []


def run_figures(result: RunRecord) -> Iterator[ReportFigure]:
    """Yield the figures of a run: any violations, the run over time, and the step that is nearest to a limit."""
    summary = result.summary
    kinds = ["violations"] * bool((summary["diagnosis"] or {}).get("violations"))
    older_names = {"violations": "violations", "voltage": "feeder", "network-charges": "day-ahead"}
    if summary["steps_cleared"] and summary["steps"] > 1:
        over_time = series_figures.series_kinds(result)
        kinds += [*over_time, *_day_ahead_kinds(result), "voltage", "voltage-map"]
        older_names[over_time[0]] = "series"
    elif summary["steps_cleared"]:
        kinds += [*step_kinds(result, None), *_day_ahead_kinds(result)]
    return _run_figures(result, kinds, older_names)


def comparison_report_figures(comparison: ComparisonRecord) -> Iterator[ReportFigure]:
    """Yield the figures of a comparison, and then those of single designs that explain it."""
    step, gs = comparison_figures.tightest_step(comparison), comparison.results["gs"]
    words = _limit_sentences(comparison.scenario.grid) | {
        "cost": METRIC_LABELS[comparison.ranking_metric].lower(),
        "step": "" if step is None else _step_phrase(gs, step),
    }
    coverage = _coverage(comparison.scenario, len(comparison.compared_steps), comparison.step_count)
    for kind in comparison_figures.comparison_kinds(comparison):
        (question, caption), older_name = _COMPARISON_TEXTS[kind], "comparison" * (kind == "cost")
        caption = caption.format(**words).strip() + coverage
        if kind == "voltage" and comparison.scenario.grid.network.circuit:
            caption += " Each bus has a point for its highest phase, and one for its lowest."
        draw = one_panel(comparison_figures.PANELS[kind], comparison, None)
        yield ReportFigure(kind, question, caption, draw, older_name)
    if comparison.scenario.steps > 1 and gs.summary["steps_cleared"]:
        first = series_figures.series_kinds(gs)[0]
        yield from _run_figures(gs, [first], {first: "series"})
    for result in comparison.results.values():
        yield from _run_figures(result, _day_ahead_kinds(result), {"network-charges": "day-ahead"})
    if comparison.scenario.community.prosumers.bus is not None:
        yield from _run_figures(comparison.results["ns"], ["markets"], {"markets": "markets"})


def study_report_figures(study: StudyRecord, feeder: Feeder) -> Iterator[ReportFigure]:
    """Yield the figures of a study: when sharing pays, the paired differences, each main metric, and the risk."""
    sample = " Only a sample of days was run, so totals are estimates and extremes may be missed."
    for figure in _study_figures(study, feeder):
        yield figure._replace(caption=figure.caption + sample * study.is_on_sampled_days)


def _study_figures(study: StudyRecord, feeder: Feeder) -> Iterator[ReportFigure]:
    if sharing_gains(study):
        caption = "The gain over no sharing (NS) of the prosumers and the market operator together, against the fee."
        yield ReportFigure(
            "gain", "When does sharing pay?", caption, one_panel(study_figures.gain_against_fee, study), "gain"
        )
    if len(study_tables.paired_savings(study)) and study_tables.has_several_draws(study):
        caption = "The mean saving in the total cost, paired by draw, with its 95% confidence interval."
        draw = one_panel(study_figures.savings_with_intervals, study)
        yield ReportFigure("savings", "Are the differences larger than chance?", caption, draw)
    for number, metric in enumerate(study_figures.main_metrics(study)):
        quantity = METRIC_LABELS[metric].partition(" (")[0]
        question, caption = study_figures.describe_metric_figure(study, quantity)
        draw = partial(study_figures.metric_figure, study, metric, with_title=False)
        yield ReportFigure(metric, question, caption, draw, "study" * (number == 0))
    if study_tables.shows_risks(study) and not study.bus_statistics.empty:
        question, caption = study_figures.describe_risk_map(study)
        draw = one_panel(study_figures.risk_map, study, feeder)
        yield ReportFigure("risk-map", question, f"{caption} {_SLACK}", draw, "feeder")


def appraisal_figures(appraisal: AppraisalRecord) -> Iterator[ReportFigure]:
    """Yield the payback of each kind of investment, and with several stages also that of the first adopters."""
    if appraisal.stages.empty:
        return
    by_kind, older_name = dict(iter(appraisal.stages.groupby(GROUP_KEYS))), "payback"
    basis = " Bands are 95% confidence intervals." * ("payback_years_low" in appraisal.stages)
    basis += appraisal_tables.basis_of_savings(appraisal.scenario)
    for kind, investment in appraisal_tables.INVESTMENTS.items():
        if kind not in by_kind:
            continue
        name = "-".join(investment.lower().replace(",", "").split()).removeprefix("a-")
        caption = f"The payback of all who have adopted so far, which also depends on who they are.{basis}"
        draw = one_panel(payback_figures.draw_paybacks, by_kind[kind], "payback_years")
        yield ReportFigure(
            f"payback-{name}", f"{investment}: how soon does it pay back?", f"{investment}. {caption}", draw, older_name
        )
        older_name = ""
        if appraisal.stages.progress.nunique() > 1 and by_kind[kind].first_payback_years.notna().any():
            caption = f"{investment}. The payback of the first adopters alone, as later ones join them.{basis}"
            draw = one_panel(payback_figures.draw_paybacks, by_kind[kind], "first_payback_years")
            yield ReportFigure(
                f"first-payback-{name}", f"{investment}: do later adopters hurt the first?", caption, draw
            )


def hosting_report_figures(hosting: HostingRecord) -> Iterator[ReportFigure]:
    """Yield the figures of a search for the hosting capacity."""
    caption = "The hosting capacity under each design. A dot is one order of adoption, and a line is the median."
    draw = one_panel(hosting_figures.draw_capacities, hosting)
    yield ReportFigure("capacity", "How much solar does the feeder take?", caption, draw, "capacity")
    caption = (
        "The curtailment in every trial, with a line for each order of adoption. Above the allowed share, "
        "the scale is logarithmic."
    )
    yield ReportFigure(
        "trials", "How fast does curtailment grow?", caption, one_panel(hosting_figures.draw_trials, hosting)
    )
