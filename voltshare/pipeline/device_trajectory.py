"""Roll the devices forward through the steps of a batch, before any of those steps is cleared.

Most devices' power does not depend on the clearing. It follows a rule or a schedule, or the device bids against its
owner's tariffs alone. The fleet can then make its offers and advance, step by step, and the batch clears all those
offers at once. That power is only a prediction, as relief may dim a device. So each step's clearing is compared with
it, and the fleet can be put back to the start of any step.
"""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.market.local.equilibrium import PriceResponse
from voltshare.market.participants import Offers
from voltshare.pipeline.bookkeeping import DeviceEnergy
from voltshare.pipeline.device_fleet import DeviceFleet, DeviceResults, FleetSnapshot
from voltshare.pipeline.step_inputs import StepInputs
from voltshare.pipeline.world import World

_TOLERANCE_KW = 1e-9


class DeviceTrajectory:
    """The devices' offers, power and results in the consecutive steps of a batch. Making it advances the fleet.

    `snapshots` has the fleet's state at the start of each step, and after the last. It is empty if all are idle.
    """

    def __init__(self, world: World, fleet: DeviceFleet, inputs: StepInputs) -> None:
        self._world, self._steps, self._count = world, inputs.steps, len(world.scenario.community.prosumers)
        self.snapshots: list[FleetSnapshot] = []
        self._offers: list[tuple[int, Offers]] = []  # each with the position of its step
        self._power_kw: list[Array] = []
        self._results: list[DeviceResults] = []
        self._has_notes = np.zeros(inputs.steps.shape, bool)
        if fleet.has_active_devices:
            self._roll_forward(fleet, inputs)
        else:
            self._results = [fleet.idle_results()] * inputs.steps.count

    def _roll_forward(self, fleet: DeviceFleet, inputs: StepInputs) -> None:
        prosumers, markets, windows = inputs.actual, inputs.markets, fleet.windows_open_in(inputs.step)
        by_prosumer = prosumers.net_load_kw, markets.buy_price[prosumers.market], markets.sell_price[prosumers.market]
        for position, (step, *values) in enumerate(
            zip(inputs.step.tolist(), *map(self._steps.as_rows, by_prosumer), strict=True)
        ):
            self.snapshots.append(fleet.snapshot(windows))
            self._world.record(step, {})
            offers = fleet.make_offers(step, *values)
            self._offers += [(position, part) for part in offers]
            self._power_kw.append(self._power_without_sharing_kw(step, offers))
            self._has_notes[position] = bool(fleet.notes)
            self._results.append(fleet.advance(self._power_kw[-1]))
        self.snapshots.append(fleet.snapshot(windows))

    def _power_without_sharing_kw(self, step: int, offers: list[Offers]) -> Array:
        """Return each offer's power if its owner acts as with no sharing."""
        joined = Offers.join(offers)
        if (joined.min_kw == joined.max_kw).all():
            return joined.min_kw
        inputs = self._world.actual(step)
        dispatch = PriceResponse(inputs.markets, inputs.actual.with_offers(offers)).dispatch_without_sharing()
        return dispatch.offer_kw[-len(joined) :]

    @property
    def offers(self) -> list[Offers]:
        """All steps' offers, for the prosumers of the batch."""
        if not self._offers:
            return []
        joined = Offers.join([part for _, part in self._offers])
        return [replace(joined, prosumer=joined.prosumer + self._count * self._step_of_offers)]

    @property
    def _step_of_offers(self) -> Array:
        return np.repeat([position for position, _ in self._offers], [len(part) for _, part in self._offers])

    def results(self, offer_kw: Array) -> DeviceResults:
        """Return the results of all steps. They hold in the steps in which the batch cleared the predicted power."""
        names = self._results[0].columns
        columns = {name: np.concatenate([step.columns[name] for step in self._results]) for name in names}
        energy = DeviceEnergy(*map(_stack, zip(*(step.energy for step in self._results), strict=True)))
        is_valid = ~self._has_notes
        if self._offers:
            predicted_kw = np.concatenate(self._power_kw)
            error_kw = np.abs(offer_kw[len(offer_kw) - len(predicted_kw) :] - predicted_kw)
            is_valid &= sum_by(self._step_of_offers, error_kw, self._steps.count) <= _TOLERANCE_KW
        return DeviceResults(columns, energy, is_valid)


def _stack(by_step: tuple[Array | float, ...]) -> Array | float:
    """Join the steps' energies by prosumer. A kind of energy that these devices do not have is 0 in every step."""
    return np.concatenate(by_step) if np.ndim(by_step[0]) else 0.0
