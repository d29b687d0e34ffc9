"""The record of a step once it is settled."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepNumbers
from voltshare.grid.phase_connections import mean_over_phases, phase_mask
from voltshare.market.local.best_response import BestResponse, split_bids
from voltshare.market.local.curve_building import build_curves
from voltshare.market.local.equilibrium import Dispatch
from voltshare.market.local.positions import Positions
from voltshare.market.outcome import Outcome
from voltshare.market.participants import Markets, Prosumers
from voltshare.pipeline.device_fleet import DeviceResults
from voltshare.pipeline.energy_tracing import EnergyOrigins, EnergyTracer
from voltshare.pipeline.step_inputs import StepInputs


@dataclass(frozen=True, eq=False)
class SettledSteps:
    """The base class of records. One covers a step, or those steps of a batch that `is_included` marks."""

    inputs: StepInputs
    is_included: Any = field(default=True, kw_only=True)

    @property
    def step(self) -> StepNumbers:
        """The number of the step, or those of all the steps of a batch."""
        return self.inputs.step

    def trace_energy(self, position: int) -> None:
        """Do nothing. A market's record traces the energy of its batch's step at this position."""


@dataclass(frozen=True, eq=False)
class StepRecord(SettledSteps):
    """The inputs and results of a step under a market design."""

    hours: float
    outcome: Outcome
    devices: dict[str, Array]  # the devices' result columns, by prosumer
    energy_origins: EnergyOrigins | None  # None with no clearing

    @classmethod
    def from_outcome(
        cls, inputs: StepInputs, hours: float, outcome: Outcome, devices: DeviceResults, energy_tracer: EnergyTracer
    ) -> "StepRecord":
        """Record a settled step or batch. A single step also advances the energy tracer."""
        prosumers, origins = inputs.actual, None
        if outcome.trades and outcome.delivery:
            delivered = outcome.trades.delivered
            columns = {"load_kw": prosumers.load_kw, "offers_kw": table_offers_kw(prosumers, delivered)}
            origins = energy_tracer.trace(columns | devices.columns, outcome.delivery.shed_kw, delivered, inputs.steps)
        is_included = ~outcome.needs_rerun & devices.is_valid if inputs.steps.is_batch else True
        return cls(inputs, hours, outcome, devices.columns, origins, is_included=is_included)

    def trace_energy(self, position: int) -> None:
        """Trace the energy of a batch's step through storage, once all earlier steps are traced."""
        assert self.energy_origins
        self.energy_origins.trace_step(position)

    @property
    def markets(self) -> Markets:
        """The markets, with the step's tariffs."""
        return self.inputs.markets

    @property
    def prosumers(self) -> Prosumers:
        """The prosumers with their actual load and solar, and the offers table's rows, but no device's offers."""
        return self.inputs.actual

    @cached_property
    def curves(self) -> list[BestResponse] | None:
        """Each market's curve in the final clearing, or None under a design that has no curves."""
        bids = self.outcome.bids
        return (
            split_bids(build_curves(bids.supply), self.markets)
            if bids and self.outcome.design.trading.bids_curves
            else None
        )

    @cached_property
    def prosumer_v_pu(self) -> Array | None:
        """Each prosumer's voltage, as the mean over its phases, or None if the step has no power flow."""
        outcome = self.outcome
        if outcome.delivery is None or outcome.v_pu is None:
            return None
        bus = outcome.delivery.bus
        if outcome.phases is None:
            return outcome.v_pu[bus]
        return mean_over_phases(outcome.phases.v_pu[bus], phase_mask(self.prosumers.phase, len(bus)))

    @cached_property
    def by_prosumer(self) -> dict[str, Array]:
        """The prosumers' result columns, for a step that cleared. Power is in kW, and money is for the whole step."""
        outcome, prosumers = self.outcome, self.prosumers
        dispatch, bills, delivery = outcome.dispatch, outcome.bills, outcome.delivery
        assert dispatch and bills and delivery and outcome.bids and self.energy_origins
        positions = outcome.bids.prosumers.positions
        return {
            **{
                name: getattr(dispatch, name) for name in ("generation_kw", "shared_kw", "bought_kw", "sold_kw", "mode")
            },
            "cost": self.hours * bills.cost,
            "resource_cost": self.hours * bills.resource_cost,
            "load_kw": prosumers.load_kw,
            "solar_kw": prosumers.solar_kw,
            **self.devices,
            "curtailed_kw": delivery.curtailed_kw,
            "shed_kw": delivery.shed_kw,
            **({"dimmed_kw": delivery.dimmed_kw} if self.devices else {}),
            "offers_kw": table_offers_kw(prosumers, dispatch),
            **({"turned_down_kw": dispatch.turned_down_kw} if prosumers.solar_turns_down or positions else {}),
            "self_supplied_kw": self.energy_origins.self_supplied_kw,
            **(_position_columns(positions) if positions else {}),
        }


def _position_columns(positions: Positions) -> dict[str, Array]:
    return {
        "day_ahead_shared_kw": positions.shared_kw,
        "day_ahead_injection_kw": positions.injection_kw,
        "day_ahead_price": np.full(len(positions.shared_kw), positions.price),
        "network_charge": positions.network_charge,
    }


def table_offers_kw(prosumers: Prosumers, dispatch: Dispatch) -> Array:
    """Return each prosumer's total power from the scenario's offers table, whose rows come first in the dispatch."""
    if (offers := prosumers.offers) is None:
        return np.zeros(len(prosumers))
    return sum_by(offers.prosumer, dispatch.offer_kw[: len(offers)], len(prosumers))
