"""Build every market's curve with one sort and a few running sums, in place of the paper's Algorithms 1 and 2."""

import numpy as np

from voltshare.arrays import Array
from voltshare.market.local.curves import Curves
from voltshare.market.local.equilibrium import output_at
from voltshare.market.participants import Markets, Prosumers, market_sizes

_BATCH_PROSUMERS = 3000  # keeps a batch's arrays in the processor's cache
_ONE_GENERATING = 1 << 32  # one integer counts generating prosumers above this bit, and the utility's customers below


def build_curves(markets: Markets, prosumers: Prosumers) -> Curves:
    sizes = market_sizes(markets, prosumers)
    first = np.cumsum(sizes) - sizes
    grouped = bool((prosumers.market[1:] >= prosumers.market[:-1]).all())
    order = None if grouped else np.argsort(prosumers.market, kind="stable")
    # Room for every breakpoint. Memory that ties leave unused is never touched.
    store = np.empty((8, 4 * len(prosumers) + 2 * len(markets)))
    start, stop, used = np.zeros(len(markets), int), np.zeros(len(markets), int), 0
    for size in np.unique(sizes):
        alike, rows = np.flatnonzero(sizes == size), max(1, _BATCH_PROSUMERS // max(size, 1))
        for batch in np.split(alike, range(rows, len(alike), rows)):
            members = first[batch, None] + np.arange(size)
            columns = _batch(markets, batch, prosumers, members if order is None else order[members])
            distinct = np.ones(columns[0].shape, dtype=bool)
            np.less(columns[0][:, 1:-1], columns[0][:, 2:], out=distinct[:, 1:-1])
            kept, counts = np.flatnonzero(distinct), distinct.sum(axis=1)
            for row, column in zip(store, columns, strict=True):
                column.take(kept, out=row[used : used + len(kept)], mode="clip")
            stop[batch] = used + np.cumsum(counts)
            start[batch], used = stop[batch] - counts, used + len(kept)
    return Curves(start, stop, *store[:, :used])


def _batch(markets: Markets, batch: Array, prosumers: Prosumers, members: Array) -> tuple[Array, ...]:
    """The entries of `Curves` for markets of one size, one market to a row, with tied breakpoints still in."""
    a, buy, sell = (values[batch, None] for values in (markets.elasticity, markets.buy_price, markets.sell_price))
    rows, n = members.shape
    if n == 0:
        return np.hstack([sell, sell]), *[np.zeros((rows, 2))] * 7
    c, b, capacity = prosumers.cost_quadratic[members], prosumers.cost_linear[members], prosumers.capacity_kw[members]
    net_load = prosumers.load_kw[members] - prosumers.solar_kw[members]
    least = output_at(sell, c, b, capacity)
    low, high = least - net_load, output_at(buy, c, b, capacity) - net_load
    first_cost, last_cost = np.clip(b, sell, buy), np.clip(b + c * capacity, sell, buy)
    rate = 1 / (c + a)
    bend = c * rate**2

    # As the price rises a prosumer stops selling to the utility, starts to generate more, stops, and starts buying.
    # With the paper's b <= sell the first two coincide, which leaves a quarter less to sort and sum.
    coincide = bool((b <= sell).all())
    width = (4 - coincide) * n + 1

    def events(left_end: float, *kinds: Array | float) -> Array:
        table = np.empty((rows, width), dtype=np.result_type(left_end, *kinds))
        table[:, 0] = left_end
        for index, values in enumerate((kinds[0] + kinds[1], *kinds[2:]) if coincide else kinds):
            table[:, 1 + index * n : 1 + (index + 1) * n] = values
        return table

    a_low, a_high = a * low, a * high
    prices = events(0, sell + a_low, 0 if coincide else first_cost + a_low, last_cost + a_high, buy + a_high)
    prices[:, 0] = prices[:, 1:].min(axis=1)
    order = _ascending(prices)
    counts = _accumulate(events(n, -1, _ONE_GENERATING, -_ONE_GENERATING, 1).take(order))
    price = prices.take(order)
    step = price[:, 1:] - price[:, :-1]

    def integral(first: Array, slope: Array) -> Array:
        rise = np.empty_like(price)
        rise[:, :1] = first
        np.multiply(slope[:, :-1], step, out=rise[:, 1:])
        return _accumulate(rise)

    # Counting makes the flat parts exactly flat, where sums of floats would leave dust.
    idle = counts < _ONE_GENERATING
    injection_slope, curvature = (_accumulate(events(0, 0, term, -term, 0).take(order)) for term in (rate, bend))
    injection_slope[idle] = curvature[idle] = 0
    counts &= _ONE_GENERATING - 1
    shared_slope = counts * (1 / a)
    shared_slope += injection_slope
    cost_slope = events(0, -sell / a, first_cost * rate, -last_cost * rate, buy / a).take(order)
    cost_slope[:, :1] = n * sell / a
    bent = curvature[:, :-1] * step
    cost_slope[:, 1:] += bent
    mean_slope = _accumulate(cost_slope).copy()
    bent *= 0.5
    mean_slope[:, :-1] += bent

    first_shared, first_injection = n * (price[:, :1] - sell) / a, low.sum(axis=1, keepdims=True)
    generating = ((c / 2 * least + b) * least).sum(axis=1, keepdims=True)
    cost = integral(generating - sell * (first_injection - first_shared), mean_slope)
    shared, injection = integral(first_shared, shared_slope), integral(first_injection, injection_slope)
    return price, shared, injection, cost, shared_slope, injection_slope, cost_slope, curvature


def _ascending(table: Array) -> Array:
    """Flat indices that sort each row, stably.

    Two radix passes over a 32-bit rounding of the values do nearly all of it in linear time. The last pass, on the
    values themselves, then has only near-ties left to mend.
    """
    above_least = table - table[:, :1]
    span = above_least.max(axis=1, keepdims=True)
    rounded = (above_least * ((2**32 - 1) / np.where(span > 1e-200, span, 1))).astype(np.uint32)
    row_starts = np.arange(len(table))[:, None] * table.shape[1]
    order = rounded.astype(np.uint16).argsort(axis=1, kind="stable") + row_starts
    for key in ((rounded >> 16).astype(np.uint16), table):
        order = order.take(key.take(order).argsort(axis=1, kind="stable") + row_starts)
    return order


def _accumulate(table: Array) -> Array:
    return table.cumsum(axis=1, out=table)
