"""The catalogue of market designs. Other code asks a `Design` what it does, and never branches on its name."""

from collections.abc import Callable
from typing import Any

from voltshare.errors import InputError, suggest
from voltshare.market.designs import sharing_rules
from voltshare.market.designs.day_ahead import DayAheadMarket, DayAheadTrading
from voltshare.market.designs.design import Design
from voltshare.market.designs.double_auction import DoubleAuction
from voltshare.market.designs.grid_codes import Envelope, ExportLimit
from voltshare.market.designs.inverter_curves import InverterCurves
from voltshare.market.designs.order_book import OrderBook, OrderBookClearing
from voltshare.market.designs.sharing_rules import Rule, SharingRule
from voltshare.market.designs.without_voltage_limits import WithoutVoltageLimits
from voltshare.market.trading import GlobalSharing, LocalSharing, NoSharing

NS = Design("ns", "No sharing (NS)", "NS", NoSharing())
LS = Design("ls", "Local sharing (LS)", "LS", LocalSharing())
GS = Design("gs", "Global sharing (GS)", "GS", GlobalSharing())
GS_NVC = WithoutVoltageLimits("gs-nvc", "GS without voltage limits (GS-NVC)", "GS-NVC", GlobalSharing())
PAPER_DESIGNS = (NS, LS, GS, GS_NVC)
_ALTERNATIVE_DESIGNS = (
    Design("mid-market", "Mid-market rate", "Mid-market", SharingRule(sharing_rules.mid_market)),
    Design(
        "supply-demand-ratio",
        "Supply-demand ratio",
        "Supply-demand ratio",
        SharingRule(sharing_rules.supply_demand_ratio, needs_positive_sell_price=True),
    ),
    Design("bill-sharing", "Bill sharing in each step", "Bill sharing", SharingRule(sharing_rules.bill_sharing)),
    Design(
        "bill-sharing-period",
        "Bill sharing over the period",
        "Period bill sharing",
        SharingRule(sharing_rules.bill_sharing, settles_over_period=True),
    ),
    Design("equal-key", "Equal key", "Equal key", SharingRule(sharing_rules.equal_key)),
    Design("auction", "Double auction", "Auction", DoubleAuction()),
    ExportLimit("export-limit", "Export limit", "Export limit", NoSharing()),
    Envelope("envelope", "Operating envelope", "Envelope", NoSharing()),
    InverterCurves("inverter-curves", "Inverter curves", "Inverter curves", NoSharing()),
    DayAheadMarket("day-ahead", "Day-ahead market", "Day-ahead", DayAheadTrading()),
)
BUILT_IN_DESIGNS = {design.name: design for design in (*PAPER_DESIGNS, *_ALTERNATIVE_DESIGNS)}
USER_DESIGNS: dict[str, Design] = {}
ALL_DESIGNS = "all"


def known_designs() -> dict[str, Design]:
    """Return the built-in and the registered designs, by name."""
    return BUILT_IN_DESIGNS | USER_DESIGNS


def find_design(name: str, place: str = "design") -> Design:
    """Return the design of this name. If there is none, raise an `InputError` that starts with `place`."""
    if name not in (designs := known_designs()):
        raise InputError(f"{place}: there is no design {name!r}. {suggest(name, designs)}")
    return designs[name]


def register_design(
    name: str, rule: Rule | None = None, *, clear: Callable[[OrderBook], tuple[Any, Any]] | None = None
) -> None:
    """Add a design: a sharing rule, or a market that clears. It can then be named wherever a design is.

    Either function returns `(shared_kw, price)` for one community. `shared_kw` is by member and positive for a seller,
    and the price per kWh is one number or one for each member. It is an error if `shared_kw` does not sum to 0, or if
    anyone shares more than they have or need. The function must keep no state, as it may be called several
    times for a step, and not in the order of the steps.

    Args:
        name: What to call it.
        rule: A sharing rule, which is applied after prosumers have acted as with no sharing. Its payments must balance.
            Its argument has `surplus_kw`, which is negative for a deficit, `buy_price`, less any fee on shared energy,
            and `sell_price`, each by member.
        clear: A market, whose trades the prosumers' generators and devices then follow. Its argument has `buy_price`,
            `sell_price`, and the functions `supply_kw(price)` and `demand_kw(price)`, each by member.

    Example:
        >>> vs.register_design("nothing-shared", lambda community: (0 * community.surplus_kw, 0.1))
    """
    if not isinstance(name, str) or not callable(rule or clear) or (rule and clear):
        raise InputError(
            "register_design needs two arguments: a name as text, and then a function, as rule or as clear=. "
            "Pass just those two."
        )
    if name in (*BUILT_IN_DESIGNS, ALL_DESIGNS, "planner", "hindsight") or not name or ":" in name:
        raise InputError(f"{name!r} is a built-in name, is blank or has a colon. Register your design under another.")
    if clear:
        USER_DESIGNS[name] = Design(name, name, name, OrderBookClearing(clear, name))
    elif rule:
        USER_DESIGNS[name] = Design(name, name, name, SharingRule(rule, name))
