"""Rebuild a run's ledger from its result tables, as totals by payer, payee and item."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from voltshare.market.settlement.ledger import (
    BILL_ITEMS,
    FUEL_SELLER,
    MARKET_OPERATOR,
    NETWORK_OPERATOR,
    PAYMENTS,
    PROSUMER,
    RETAILER,
    Payment,
)

LEDGER_COLUMNS = ["payer", "payee", "item", "kwh", "amount"]
_POWERS = ("generation", "offers", "bought", "sold", "shared", "day_ahead_shared", "battery")
PROSUMER_COLUMNS = ("prosumer", *BILL_ITEMS, *(f"{name}_kw" for name in _POWERS))
_PAYMENTS = PAYMENTS | dict.fromkeys(("sharing_cost", "day_ahead_cost"), Payment(PROSUMER, MARKET_OPERATOR))
_OTHER_PARTIES = (MARKET_OPERATOR, NETWORK_OPERATOR, RETAILER, FUEL_SELLER)


def ledger_table(
    chunks: Iterable[tuple[pd.DataFrame, Any]], prosumer_ids: Sequence[str], hours: float, summary: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the ledger, from the summary and from chunks of the `prosumers` table, each with its rows' weights.

    Rows of only zeros are left out.
    """
    totals = pd.concat(
        _bill_lines(rows, hours).mul(weights, axis="index").groupby(rows.prosumer.to_numpy()).sum()
        for rows, weights in chunks
    )
    totals = totals.groupby(level=0).sum().reindex(prosumer_ids)
    names = [f"prosumer {name}" if name in _OTHER_PARTIES else name for name in prosumer_ids]
    tables = []
    for item in totals["amount"]:
        payer, payee = (names if party == PROSUMER else party for party in _PAYMENTS[item])
        kwh, amount = totals.get(("kwh", item), np.nan), totals["amount", item]
        tables.append(pd.DataFrame({"payer": payer, "payee": payee, "item": item, "kwh": kwh, "amount": amount}))
    table = pd.concat([*tables, _network_payments(summary)], ignore_index=True)
    return table[(table.amount != 0) | (table.kwh.fillna(0) != 0)].reset_index(drop=True)


def _bill_lines(rows: pd.DataFrame, hours: float) -> pd.DataFrame:
    """Return each row's `kwh` and `amount` by item. Shared energy is split into what is given and what is taken."""
    kw = {
        "offers_cost": rows.generation_kw + rows.offers_kw,
        "bought_cost": rows.bought_kw,
        "sold_income": rows.sold_kw,
        "shared_fees": (-rows.shared_kw).clip(lower=0),
    }
    if "battery_wear_cost" in rows and "battery_kw" in rows:
        kw["battery_wear_cost"] = rows.battery_kw.clip(lower=0)
    amounts, settled_kw = rows.filter(BILL_ITEMS), {"sharing": rows.shared_kw - rows.get("day_ahead_shared_kw", 0.0)}
    if "day_ahead_shared_kw" in rows:
        settled_kw["day_ahead"] = rows.day_ahead_shared_kw
        kw["network_rent"] = rows.bought_kw - rows.sold_kw - rows.shared_kw
    for market, shared_kw in settled_kw.items():
        is_taken, income, cost = shared_kw < 0, f"{market}_income", f"{market}_cost"
        kw |= {income: shared_kw * ~is_taken, cost: -shared_kw * is_taken}
        amounts = amounts.assign(**{income: rows[income] * ~is_taken, cost: -rows[income] * is_taken})
    return pd.concat({"kwh": hours * pd.DataFrame(kw), "amount": amounts}, axis="columns")


def _network_payments(summary: Mapping[str, Any]) -> pd.DataFrame:
    """Return the payments between the retailer and the network operator."""
    totals = {
        name: value for name, value in summary.items() if name.endswith(("_kwh", "_cost", "_income", "_fees", "_rent"))
    }
    total = pd.Series(totals, dtype=float)  # what is unknown becomes NaN
    utility_fees = round(total.network_income - total.network_fees - totals.get("network_rent", 0.0), 12)
    balancing_kwh = round(total.supplied_kwh - total.bought_kwh + total.sold_kwh - total.loss_kwh, 9)
    rows = [
        (RETAILER, NETWORK_OPERATOR, "utility_fees", total.bought_kwh * bool(utility_fees), utility_fees),
        (NETWORK_OPERATOR, RETAILER, "losses", total.loss_kwh, total.loss_cost),
        (NETWORK_OPERATOR, RETAILER, "balancing", balancing_kwh, total.balancing_cost),
    ]
    return pd.DataFrame(rows, columns=LEDGER_COLUMNS)
