"""One period of the hindsight benchmark: its offers, trades and network. Costs are in money per hour.

    minimise    cost of offers + utility trades + loss price * loss + penalty * shed
    subject to  offers + discharge - charge - net load - curtailed + bought - sold = 0,  and the network, as cones

It must cost no more than any secure design does. So whatever is not convex is relaxed to something cheaper:

- Any solar may be curtailed, at any node, where the scenario allows curtailment at all.
- Solar with a power factor of its own may give up its reactive power without being curtailed.
- Where losses have a price of 0 or less, the feeder is taken to lose the most that it could.
- Where the sell price is above the buy price, a meter's export counts as the chord over its range of injections.
- On three phases the network is left out, as the balanced equivalent bounds neither its losses nor its limits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.scheduling.horizon_data import FlexibleOffers
from voltshare.grid.feeder import Feeder
from voltshare.grid.opf.branch_flow import BranchFlow
from voltshare.grid.opf.cone_program import sparse_entries
from voltshare.grid.opf.problem_data import MarketVariables, ObjectiveWeights
from voltshare.grid.opf.scaling import max_current
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.options import Options

# Shedding is weighted relative to loss, so loss needs a weight even where its price is not above 0.
_SMALL_LOSS_WEIGHT = 1e-4  # as a share of the price of waste, which is loss plus weighted relief


class PeriodData(NamedTuple):
    """The actual values of one step, without devices. `resale_margin` is how far prices may leave the tariffs."""

    start_h: float
    end_h: float
    feeder: Feeder
    supply: ProsumerSupply
    resale_margin: float
    curve_kvar: Array  # by prosumer: the most that a grid code makes its inverter supply or absorb
    loss_price: float
    waste_price: float  # the price of losses, or a stand-in where that is not above 0
    shed_price: float


class PeriodCosts(NamedTuple):
    """The costs of one period per hour. All but the last are parts of the first."""

    objective: float
    offers: float
    losses: float
    resource: float  # offers and utility trades, as they are billed


class PeriodSolution(NamedTuple):
    """The values of one period's variables."""

    network: Array  # in the units of the period's cone program
    offer_kw: Array  # by flexible offer, above its minimum
    device_kw: Array  # by prosumer
    curtailed_kw: Array  # by node that has solar
    trade_cost: float


class PeriodModel:
    """The data that one period adds to a subproblem, and what a solution of it costs.

    `device_range_kw` is the least and the most that each prosumer's devices can inject. `cost_scale` is the money per
    hour that the solver sees as 1.
    """

    def __init__(self, period: PeriodData, device_range_kw: Array, options: Options, cost_scale: float) -> None:
        self._period, self._options, self._cost_scale = period, options, cost_scale
        supply, feeder, offers = period.supply, period.feeder, period.supply.offers
        self._curtailable = curtailable = CurtailablePower.from_supply(feeder, supply)
        self.node = feeder.tree.node_of_bus[curtailable.bus]
        self.offers = FlexibleOffers.from_ranges(offers, offers.min_kw, offers.max_kw, 0)
        self.base_kw = supply.sum_by_prosumer(offers.min_kw) - supply.prosumers.net_load_kw
        self._range_kw = self.base_kw + device_range_kw  # before curtailment
        self._range_kw[1] += supply.sum_by_prosumer(offers.max_kw - offers.min_kw)
        self.export_premium, self._fixed_premium = self._export_premium()

        solar_kw = self._sum_by_node(curtailable.solar_kw) * (options.curtailment != "none")
        self._solar_nodes, self.solar_kw = np.flatnonzero(solar_kw), solar_kw[solar_kw > 0]
        self.tariffs, self.max_trade_kw = self._utility_trades(np.abs(device_range_kw).sum())
        self.network, self._loss_constant = self._network_model()
        only_fixed = MarketVariables(
            np.zeros(0), np.zeros(0), sparse_entries(), fixed_kw=self._sum_by_node(self.base_kw)
        )
        self.network_program = self.network.build_program(only_fixed) if self.network else None

    @property
    def variable_count(self) -> int:
        """The number of the period's variables, other than the devices'."""
        return (
            (self.network.size if self.network else 0) + len(self.offers.row) + len(self.solar_kw) + self.tariffs.size
        )

    @property
    def solar_owner(self) -> Array:
        """One prosumer at each node that has solar, to stand for that node."""
        prosumer_at = np.zeros(self._period.feeder.tree.size, int)
        prosumer_at[self.node] = np.arange(len(self.node))
        return prosumer_at[self._solar_nodes]

    def _sum_by_node(self, kw: Array) -> Array:
        return sum_by(self.node, kw, self._period.feeder.tree.size)

    def _export_premium(self) -> tuple[Array, float]:
        """Credit the excess of the sell price over the buy price, on the chord of each meter's export.

        Return the credit for each kWh that a prosumer injects beyond its base, and that for all the bases.
        """
        supply, (low, high) = self._period.supply, self._range_kw
        premium, exported = supply.sell_price - supply.floor_price, np.maximum(high, 0) - np.maximum(low, 0)
        slope = premium * np.divide(exported, high - low, out=np.zeros(len(low)), where=high > low)
        return slope, float(premium @ np.maximum(low, 0) + slope @ (self.base_kw - low))

    def _utility_trades(self, device_kw: float) -> tuple[Array, Array]:
        """Return the prices and the limits of purchases, and then of sales, for each pair of tariffs.

        Prosumers trade their own power, what the price band lets them resell, and the energy that replaces relief.
        """
        supply, (low, high) = self._period.supply, self._range_kw
        tariffs, group = np.unique([supply.buy_price, supply.floor_price], axis=1, return_inverse=True)
        relief_kw = self.solar_kw.sum() + device_kw
        resale_kw = self._period.resale_margin / supply.elasticity
        group_kw = [sum_by(group.ravel(), np.maximum(limit, 0) + resale_kw, tariffs.shape[1]) for limit in (-low, high)]
        max_kw = np.array(group_kw) + relief_kw
        if not supply.markets.allow_arbitrage or not np.isfinite(max_kw).all():
            max_kw = np.minimum(max_kw, np.abs(self._range_kw).max(axis=0).sum() + relief_kw)
        return tariffs, 1.001 * max_kw

    def _network_model(self) -> tuple[BranchFlow | None, float]:
        """Return the branch flow model, or None on three phases, and the cost of losses beyond what it counts."""
        loss_price = self._period.loss_price
        weight = loss_price if loss_price > 0 else _SMALL_LOSS_WEIGHT * self._period.waste_price
        if self._period.feeder.network.circuit:
            return None, 0.0 if loss_price >= 0 else -np.inf
        feeder = self._curtailable.feeder_with_actions(self._period.feeder, replace(self._options, curtailment="none"))
        if (actions := feeder.relief) is not None:
            shed = actions.shed._replace(weight=self._period.shed_price / weight)
            feeder = feeder.in_interval(relief=actions._replace(shed=shed))
        feeder = self._with_inverters(feeder)
        low, high = (self._sum_by_node(limit) for limit in self._range_kw)
        low[self._solar_nodes] -= self.solar_kw
        max_injection_kw = np.maximum(np.abs(low), np.abs(high))
        loss_constant = 0.0 if loss_price > 0 else (loss_price - weight) * _max_loss_kw(feeder, max_injection_kw)
        return BranchFlow(feeder, max_injection_kw, ObjectiveWeights(weight), self._cost_scale), loss_constant

    def _with_inverters(self, feeder: Feeder) -> Feeder:
        """Return the feeder with its reactive limits widened by what grid codes or curtailment could change."""
        curtailable, curve_kvar = self._curtailable, self._period.curve_kvar
        released_kvar = -curtailable.solar_kva.imag * (self._options.curtailment != "none")
        down_kvar, up_kvar = (
            sum_by(curtailable.bus, kvar, len(feeder.buses))
            for kvar in (np.minimum(released_kvar, 0) - curve_kvar, np.maximum(released_kvar, 0) + curve_kvar)
        )
        if not (down_kvar.any() or up_kvar.any()):
            return feeder
        return replace(feeder, q_min_kvar=feeder.q_min_kvar + down_kvar, q_max_kvar=feeder.q_max_kvar + up_kvar)

    def costs(self, solution: PeriodSolution) -> PeriodCosts:
        """Return the period's costs in a solution."""
        all_offers, injected_kw = self._period.supply.offers, self._traded_kw(solution) - self.base_kw
        offers = float(all_offers.cost(all_offers.min_kw).sum() + self.offers.cost(solution.offer_kw).sum())
        with_premium = offers - self._fixed_premium - float(self.export_premium @ injected_kw)
        waste = self._loss_constant
        if self.network_program is not None:
            waste += self._cost_scale * float(self.network_program.cost @ solution.network)
        shedding = self._period.shed_price * float(self.shed_kw(solution).sum())
        billed_kw = self.delivered_kw(solution) if self._options.settle == "delivered" else self._traded_kw(solution)
        return PeriodCosts(
            objective=with_premium + solution.trade_cost + waste,
            offers=offers,
            losses=waste - shedding,
            resource=with_premium + self._utility_cost(-billed_kw.sum()),
        )

    def _traded_kw(self, solution: PeriodSolution) -> Array:
        return self.base_kw + solution.device_kw + sum_by(self.offers.prosumer, solution.offer_kw, len(self.node))

    def delivered_kw(self, solution: PeriodSolution) -> Array:
        """Return each prosumer's injection after relief. Prosumers at one node lose the same share."""
        share = sum_by(self._solar_nodes, solution.curtailed_kw / self.solar_kw, self._period.feeder.tree.size)
        return self._traded_kw(solution) + self.shed_kw(solution) - share[self.node] * self._curtailable.solar_kw

    def shed_kw(self, solution: PeriodSolution) -> Array:
        """Return each prosumer's shed load."""
        if self.network is None or not self._options.shedding:
            return np.zeros(len(self.node))
        return self.network.read_controls(solution.network).shed_share[self.node] * self._curtailable.load_kva.real

    def _utility_cost(self, deficit_kw: float) -> float:
        """Return the least utility cost of a net deficit: from the maximum sales, sell less or buy, in merit order."""
        order, max_sold_kw = np.argsort(self.tariffs.ravel()), self.max_trade_kw[1]
        width_kw, needed_kw = self.max_trade_kw.ravel()[order], deficit_kw + max_sold_kw.sum()
        taken_kw = np.clip(needed_kw - (np.cumsum(width_kw) - width_kw), 0, width_kw)
        return float(self.tariffs.ravel()[order] @ taken_kw - self.tariffs[1] @ max_sold_kw)


def _max_loss_kw(feeder: Feeder, max_injection_kw: Array) -> float:
    tree = feeder.tree
    lossy, with_core = tree.impedance.real > 0, tree.loss_conductance > 0
    series_kw = tree.impedance.real[lossy] @ max_current(feeder, max_injection_kw)[lossy] ** 2
    return float(
        series_kw
        + tree.loss_conductance[with_core] @ (feeder.node_voltage_limits[1] / tree.turns_ratio)[with_core] ** 2
    )
