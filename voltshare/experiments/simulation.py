"""Step models and the planner through spans of a run, here or on workers, and hand back the parts in order."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voltshare.agents.equipment import Equipment
from voltshare.agents.model import MarketModel
from voltshare.agents.prosumer import ProsumerAgent, ProsumerClasses
from voltshare.agents.stepping import records_between, steps_until
from voltshare.errors import InputError
from voltshare.experiments import plugins
from voltshare.experiments.cluster import Shipment, open_client
from voltshare.experiments.hindsight import hindsight_steps
from voltshare.experiments.results.comparison_record import HINDSIGHT, PLANNER
from voltshare.experiments.results.steps import device_figures
from voltshare.experiments.results.summary import Tally
from voltshare.experiments.results.tables import Part
from voltshare.experiments.yardstick_bills import YardstickBills
from voltshare.grid.ac_check import run_pandapower
from voltshare.grid.agreement import disagreements
from voltshare.grid.violations import list_phase_violations, list_violations
from voltshare.market.baselines.planner import Optimum, plan
from voltshare.market.participants import Markets
from voltshare.market.social_cost import network_cost
from voltshare.scenarios.scenario import Scenario

_PART_S, _PART_STEPS, _PART_ROWS = 2.0, 500, 200_000


class Span(NamedTuple):
    label: str
    first: int
    stop: int
    devices: dict[str, Any] | None = None  # their state at `first`


class Simulations:
    """Variants of one scenario, by label."""

    def __init__(
        self, variants: Mapping[str, Scenario], classes: ProsumerClasses, learnt: dict[str, Any] | None = None
    ) -> None:
        self.variants = {
            label: one.for_draw(one.draws[0]) if one.clears_on_forecast and one.config.draw is None else one
            for label, one in variants.items()
        }
        self.classes, self.plugins = classes, plugins.registered()
        self._learnt = learnt
        self._model: MarketModel | None = None

    def links_steps(self, label: str) -> bool:
        return self.classes is not ProsumerAgent or Equipment(self.variants[label]).links_steps

    def parts(
        self, spans: list[Span], workers: int, advance: Callable[[int], Any]
    ) -> Generator[tuple[str, Part], None, None]:
        """`advance` is told of steps as they are done."""
        tasks = [task for span in spans for task in self._split(span, workers)]
        if min(workers, len(tasks)) <= 1:
            yield from ((span.label, part) for span in spans for part in self._through(span, advance))
            return
        from distributed import KilledWorker

        with open_client(min(workers, len(tasks)), None) as client:
            shipment, waiting = Shipment(client, self), iter(tasks)
            under_way = deque((task, shipment.submit(task)) for task in islice(waiting, 3 * workers))
            while under_way:
                task, future = under_way.popleft()
                try:
                    parts = future.result()
                except KilledWorker:
                    raise InputError(
                        f"A worker died in steps {task.first} to {task.stop - 1}. Try again with --workers 1."
                    ) from None
                under_way.extend((later, shipment.submit(later)) for later in islice(waiting, 1))
                advance(task.stop - task.first)
                yield from ((task.label, part) for part in parts)

    def _split(self, span: Span, workers: int) -> list[Span]:
        if self.links_steps(span.label):
            return [span]
        if (fees := self.variants[span.label].fees) and fees.peak:  # which links the steps of a month
            cuts = [first for first in fees.peak.first_steps.tolist() if span.first < first < span.stop]
            months = [Span(span.label, *ends) for ends in pairwise([span.first, *cuts, span.stop])]
            return [months[0]._replace(devices=span.devices), *months[1:]]
        size = max(min(self._most_steps(span.label), -(-(span.stop - span.first) // (4 * workers))), 1)
        return [Span(span.label, first, min(first + size, span.stop)) for first in range(span.first, span.stop, size)]

    def _most_steps(self, label: str) -> int:
        scenario = self.variants[label]
        return max(
            min(_PART_STEPS, _PART_ROWS // (len(scenario.community.prosumers) + 2 * len(scenario.grid.buses))), 1
        )

    def do(self, span: Span) -> list[Part]:
        plugins.install(self.plugins)
        return list(self._through(span, lambda steps: None))

    def _model_at(self, scenario: Scenario, span: Span) -> MarketModel:
        """Making agents costs more than clearing, so plain ones serve again. A user's may have state."""
        plain = self.classes is ProsumerAgent
        model = self._model = (
            self._model
            if self._model and plain
            else MarketModel(scenario, prosumer_class=self.classes, learnt=self._learnt)
        )
        if plain:
            model.restart(scenario, span.first, span.devices)
        model.calls_agents = not plain
        return model

    def _through(self, span: Span, advance: Callable[[int], Any]) -> Iterator[Part]:
        if span.label == HINDSIGHT:
            codes = [code for one in self.variants.values() if (code := one.design.code)]
            yield Part({"steps": hindsight_steps(self.variants[HINDSIGHT], advance, codes)}, Tally())
            return
        if span.label == PLANNER:
            yield self._planned(span, advance)
            return
        scenario, most = self.variants[span.label], self._most_steps(span.label)
        model, started, first, done, pending = (
            self._model_at(scenario, span),
            time.monotonic(),
            span.first,
            span.first,
            [],
        )
        for progress in steps_until(model, span.stop):
            pending.append(progress)
            advance(progress.stop - done)
            done = progress.stop
            if done == span.stop or done % most == 0 or time.monotonic() - started > _PART_S:
                yield Part.of(
                    scenario,
                    records_between(first, pending),
                    model.equipment.state() if self.classes is ProsumerAgent else None,
                )
                started, first, pending = time.monotonic(), done, []

    def _planned(self, span: Span, advance: Callable[[int], Any]) -> Part:
        """The planner has devices of its own, and knows real load and solar. A user's agents act as under NS."""
        scenario, rows = self.variants[PLANNER], []
        equipment, bills = Equipment(scenario, in_market=False), YardstickBills(scenario)
        agents = None if self.classes is ProsumerAgent else self._model_at(self.variants["ns"], span)
        for step in range(span.first, span.stop):
            markets, real = scenario.markets_at(step), scenario.prosumers_at(step)
            if agents:
                agents.step()
                real = agents.history.pop().prosumers
            forecast = scenario.forecast_at(step) if scenario.clears_on_forecast else real
            offers = equipment.offers(
                step, markets, replace(real, load_kw=forecast.load_kw, solar_kw=forecast.solar_kw)
            )
            best = plan(scenario.feeder_at(step), markets, real.with_offers(offers), scenario.options)
            row = _planner_row(scenario, step, markets, best)
            best = best if row["status"] == "solved" else None
            row |= bills.figures(step, best.billed_kw, row["resource_cost"]) if best else {}
            devices = equipment.advance(best.offer_kw if best else None)
            rows.append(row | device_figures(devices))
            advance(1)
        return Part({"steps": pd.DataFrame(rows)}, Tally())


def _planner_row(scenario: Scenario, step: int, markets: Markets, best: Optimum | None) -> dict[str, Any]:
    """It is checked by pandapower like everyone else."""
    if best is None:
        return {"step": step, "status": "infeasible", "resource_cost": np.nan}
    delivery, hours = best.delivery.as_it_flows(), scenario.hours
    full = step % scenario.config.solver.runpp_every == 0
    checked = run_pandapower(delivery.feeder, delivery.injection_kva, delivery.controls.slack_pu, full)
    flow, power_kw = delivery.flow(), float(np.abs(delivery.injection_kva).sum()) or 1.0
    agrees = checked and flow and not disagreements(checked, flow, power_kw)
    phases, is_broken = (
        delivery.phases,
        checked and list_violations(delivery.feeder, checked.v_pu, checked.loading_percent),
    )
    if checked is None or not agrees or (list_phase_violations(phases) if phases else is_broken):
        return {"step": step, "status": "not_converged", "resource_cost": np.nan}
    real = phases or checked
    on_network = network_cost(real.loss_kw, delivery.shed_kw.sum(), markets, scenario.options)
    return {
        "step": step,
        "status": "solved",
        "resource_cost": hours * best.resource_cost,
        "social_cost": hours * (best.supply_cost + on_network),
        "loss_kw": real.loss_kw,
        "loss_kwh": hours * real.loss_kw,
        "curtailed_kwh": hours * delivery.curtailed_kw.sum(),
        "dimmed_kwh": hours * delivery.dimmed_kw.sum(),
        "shed_kwh": hours * delivery.shed_kw.sum(),
        "v_min_pu": np.nanmin(real.v_pu),
        "v_max_pu": np.nanmax(real.v_pu),
        "max_loading_percent": np.fmax.reduce(real.loading_percent, initial=np.nan),
        "voltage_violations": 0,
        "overloads": 0,
        "gap": np.nan if best.gap is None else best.gap,
        **(phases.figures_beside(flow) if phases else {}),
    }
