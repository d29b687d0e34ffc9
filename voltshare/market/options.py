"""The settings of a clearing: its objective, price band, relief, settlement, grid code and solver limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltshare.batches import StepValue, is_any
from voltshare.errors import InputError
from voltshare.market.participants import Markets

MAX_WEIGHT = 1e4  # the largest weight of relief against loss; above it the solvers cannot resolve the loss
DROOP_CURVE_RULE = "pairs of a voltage (0.5 to 1.5 p.u.) and a share ({} to 1), where voltages rise and shares do not"
CurvePoints = Sequence[Sequence[float]]


def is_droop_curve(points: CurvePoints | None, min_share: float) -> bool:
    """Return whether the points are a valid volt-var or volt-watt curve. None and an empty list are valid."""
    if points is None or not len(points):
        return True
    try:
        v_pu, share = np.array(points, float).T
        is_monotone = (np.diff(v_pu) > 0).all() and (np.diff(share) <= 0).all()
    except (TypeError, ValueError):
        return False
    return bool(is_monotone and (np.abs(v_pu - 1) <= 0.5).all() and min_share <= share[-1] <= share[0] <= 1)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a clearing, which a scenario has under `[market]`, `[solver]`, `[relief]` and related sections.

    Args:
        price_margin: How far sharing prices may leave the tariffs, per kWh; `inf` is the paper's model.
        objective: "loss", or "cost" for resource cost plus priced loss.
        loss_price: Per kWh; by default the markets' mean buy price.
        gap: The relative gap at which a search stops.
        node_limit: The maximum number of branch-and-bound nodes of `best-response`.
        time_limit_s: Seconds for a clearing; by default 300 for the Pyomo methods, and no limit for others.
        max_rounds: The maximum number of iterations of `admm` and `linearized`.
        pyomo_solver: The solver of `misocp` and `centralized`.
        diagnose: Whether to look for the causes of an infeasible case, and for remedies.
        polish: Whether a small case is searched beyond `gap`, to make its prices more precise.
        curtailment: "none", "least" or "pro-rata".
        shedding: Whether the operator may shed load.
        shed_weight: How many kW of loss one kW of shed load counts as; at least 1.
        rebate: How the operator's balance is passed back to prosumers: "none", "equal" or "by-trade".
        dimming: Whether the operator may reduce the power of `dimmable` offers, before it sheds any load.
        dim_weight: How many kW of loss one dimmed kW counts as; at least 1.
        settle: Whether curtailed solar and shed load are billed as "traded", or bills are on what is "delivered".
        price_ties: Of prices that all give the same shared energy, the "middle", or the "nearest" to other markets'.
        sharing_scope: Under a sharing rule or the auction, prosumers trade across the "feeder", or in their "market".
        export_share: Under `export-limit`: the most that a meter exports, as a share of its installed solar.
        preset: Under `inverter-curves`: "ieee-1547" or "as-nzs-4777".
        volt_var: Pairs of a voltage in p.u. and a share of reactive power, in place of the preset's.
        volt_watt: Pairs of a voltage in p.u. and the maximum output as a share, in place of the preset's.
        surcharge_per_kwh: A part of the buy price that the default `loss_price` leaves out; see `fees.recover`.

    Example:
        >>> vs.Options(curtailment="least", shedding=True).has_relief
        True
    """

    price_margin: float = 0.0
    objective: str = "loss"
    loss_price: float | None = None
    gap: float = 1e-4
    node_limit: int = 500
    time_limit_s: float | None = None
    max_rounds: int = 1000
    pyomo_solver: str = "scip"
    diagnose: bool = True
    polish: bool = True
    curtailment: str = "none"
    shedding: bool = False
    shed_weight: float = 100.0
    rebate: str = "none"
    dimming: bool = False
    dim_weight: float = 10.0
    settle: str = "traded"
    price_ties: str = "middle"
    sharing_scope: str = "feeder"
    export_share: float = 0.6
    preset: str = "ieee-1547"
    volt_var: CurvePoints | None = None
    volt_watt: CurvePoints | None = None
    surcharge_per_kwh: float = 0.0

    def __post_init__(self) -> None:
        for name, is_valid, rule in (
            ("price_margin", self.price_margin >= 0, "at least 0"),
            ("objective", self.objective in ("loss", "cost"), "'loss' or 'cost'"),
            ("loss_price", self.loss_price is None or 0 < self.loss_price < np.inf, "above 0"),
            ("gap", 0 <= self.gap < 1, "at least 0 and below 1"),
            ("node_limit", self.node_limit >= 0, "at least 0"),
            ("time_limit_s", self.time_limit_s is None or self.time_limit_s > 0, "above 0"),
            ("max_rounds", self.max_rounds >= 1, "at least 1"),
            ("curtailment", self.curtailment in ("none", "least", "pro-rata"), "'none', 'least' or 'pro-rata'"),
            ("rebate", self.rebate in ("none", "equal", "by-trade"), "'none', 'equal' or 'by-trade'"),
            ("shed_weight", 1 <= self.shed_weight < np.inf, "at least 1"),
            ("dim_weight", 1 <= self.dim_weight < np.inf, "at least 1"),
            ("settle", self.settle in ("traded", "delivered"), "'traded' or 'delivered'"),
            ("price_ties", self.price_ties in ("middle", "nearest"), "'middle' or 'nearest'"),
            ("sharing_scope", self.sharing_scope in ("feeder", "market"), "'feeder' or 'market'"),
            ("export_share", 0 <= self.export_share <= 1, "from 0 to 1"),
            ("preset", self.preset in ("ieee-1547", "as-nzs-4777"), "'ieee-1547' or 'as-nzs-4777'"),
            ("volt_var", is_droop_curve(self.volt_var, -1), DROOP_CURVE_RULE.format(-1)),
            ("volt_watt", is_droop_curve(self.volt_watt, 0), DROOP_CURVE_RULE.format(0)),
        ):
            if not is_valid:
                raise InputError(f"Options.{name} is {getattr(self, name)!r}. It must be {rule}.")

    @property
    def has_relief(self) -> bool:
        """Whether the operator may curtail solar or shed load. Dimming alone does not count."""
        return self.curtailment != "none" or self.shedding

    def price_of_loss(self, markets: Markets) -> StepValue:
        """Return the cost of a kWh of loss: `loss_price`, or else the mean buy price, which may be negative."""
        # A surcharge only moves money to the network. In the price of losses, it would raise the total cost.
        return self.loss_price or markets.steps.mean(markets.buy_price) - self.surcharge_per_kwh

    def price_of_waste(self, markets: Markets) -> StepValue:
        """Return the price of a kWh of waste, which is loss plus weighted relief.

        It is the price of loss if that is above 0. Otherwise it is the tariffs' mean spread, or 1 if there is none, so
        that waste is never free or rewarded.
        """
        price = self.price_of_loss(markets)
        return (float((markets.buy_price - markets.capped_sell_price).mean()) or 1.0) if is_any(price <= 0) else price

    def price_of_shedding(self, markets: Markets) -> StepValue:
        """Return the cost of a kWh of shed load."""
        return self.shed_weight * self.price_of_waste(markets)

    def objective_weights(self, markets: Markets) -> tuple[StepValue, float]:
        """Return the objective's weights on waste in kW and on resource cost."""
        return (self.price_of_waste(markets), 1.0) if self.objective == "cost" else (1.0, 0.0)
