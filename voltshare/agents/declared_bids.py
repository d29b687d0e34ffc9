"""Collect what the L-ESMs declare about their members.

An L-ESM bids by declaring its members' data, from which its best-response curve is built. So every clearing method, and
the operator's relief, works on what was declared and cannot see the truth behind it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.agents.local_market import LocalMarketAgent
from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.market.participants import Offers, Prosumers

_DECLARABLE = (
    *("cost_quadratic", "cost_linear", "capacity_kw", "bid_markup"),
    *("load_kw", "solar_kw", "non_solar_kw", "load_kvar", "solar_kvar", "q_kvar"),
)
_FIXED = ("market", "bus", "phase", "solar_turns_down", "solar_peak_kw", "solar_modules_kw")


def declared_prosumers(agents: Sequence[LocalMarketAgent], truthful: Prosumers) -> Prosumers:
    """Ask each L-ESM for its bid, and return all prosumers as declared. That is `truthful` itself if nobody lies."""
    declared = truthful
    for agent in agents:
        if getattr(agent.bid, "__func__", None) is LocalMarketAgent.bid:
            continue
        if len(members := np.flatnonzero(truthful.market == agent.index)):
            # The agent gets a copy, which it may change in place.
            bid, true_bid = agent.bid(_select(truthful, members)), _select(truthful, members)
            _check_bid(agent.name, bid, true_bid)
            declared = declared if _is_same(bid, true_bid) else _with_members(declared, members, bid)
    return declared


def _select(prosumers: Prosumers, members: Array) -> Prosumers:
    """Return these members as the prosumers of a single market, with their own offers."""
    columns: dict[str, Any] = {
        name: value[members] for name, value in vars(prosumers).items() if isinstance(value, np.ndarray)
    }
    if (offers := prosumers.offers) is not None:
        offers = _rows(offers, np.isin(offers.prosumer, members))
        offers = replace(offers, prosumer=np.searchsorted(members, offers.prosumer))
    columns["market"] = np.zeros(len(members), int)
    return replace(prosumers, offers=offers, **columns)


def _rows(offers: Offers, is_kept: Array) -> Offers:
    return Offers(**{name: column[is_kept] for name, column in vars(offers).items()})


def _check_bid(market: str, bid: Any, true_bid: Prosumers) -> None:
    if not isinstance(bid, Prosumers):
        raise InputError(
            f"bid() of market {market!r} returned {type(bid).__name__}. Return its members, or a changed copy such as "
            "dataclasses.replace(members, capacity_kw=...)."
        )
    for name in (name for name in _FIXED if not np.array_equal(getattr(bid, name), getattr(true_bid, name))):
        raise InputError(
            f"bid() of market {market!r} changes its members' {name}. It may change only "
            f"offers and {', '.join(_DECLARABLE)}."
        )


def _values(prosumers: Prosumers, name: str) -> Array:
    values = getattr(prosumers, name)
    return np.zeros(len(prosumers)) if values is None else values


def _is_same(bid: Prosumers, true_bid: Prosumers) -> bool:
    columns, true_columns = ([*vars(part.offers).values()] if part.offers else [] for part in (bid, true_bid))
    return np.array_equal(columns, true_columns) and all(
        np.array_equal(_values(bid, name), _values(true_bid, name)) for name in _DECLARABLE
    )


def _with_members(prosumers: Prosumers, members: Array, bid: Prosumers) -> Prosumers:
    columns: dict[str, Any] = {}
    for name in _DECLARABLE:
        if getattr(prosumers, name) is not None or getattr(bid, name) is not None:
            columns[name] = _values(prosumers, name).copy()
            columns[name][members] = _values(bid, name)
    offers = [_rows(prosumers.offers, ~np.isin(prosumers.offers.prosumer, members))] if prosumers.offers else []
    offers += [replace(bid.offers, prosumer=members[bid.offers.prosumer])] if bid.offers else []
    return replace(prosumers, offers=Offers.join(offers) if offers else None, **columns)
