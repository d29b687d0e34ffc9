"""Build every market's curve with one sort and a few running sums, in place of the paper's Algorithms 1 and 2."""

import numpy as np

from voltshare.grid.arrays import Array
from voltshare.market.curves import Curves
from voltshare.market.equilibrium import output_at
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

    def events(left_end: float, *kinds: Array | float) -> Array:
        table = np.empty((rows, 4 * n + 1))
        table[:, 0] = left_end
        for index, values in enumerate(kinds):
            table[:, 1 + index * n : 1 + (index + 1) * n] = values
        return table

    # As the price rises a prosumer stops selling to the utility, starts to generate more, stops, and starts buying.
    prices = events(-np.inf, sell + a * low, first_cost + a * low, last_cost + a * high, buy + a * high)
    order = prices.argsort(axis=1)
    changes = np.concatenate(([n], np.repeat([-1, _ONE_GENERATING, -_ONE_GENERATING, 1], n)))
    counts = changes.take(order).cumsum(axis=1)
    order += np.arange(rows)[:, None] * (4 * n + 1)
    price = prices.take(order)
    price[:, 0] = price[:, 1]
    step = np.zeros_like(price)
    np.subtract(price[:, 1:], price[:, :-1], out=step[:, 1:])

    def running(table: Array) -> Array:
        return table.take(order).cumsum(axis=1)

    def integral(first: Array, slope: Array) -> Array:
        rise = np.empty_like(price)
        rise[:, :1] = first
        np.multiply(slope[:, :-1], step[:, 1:], out=rise[:, 1:])
        return rise.cumsum(axis=1, out=rise)

    # Counting makes the flat parts exactly flat, where sums of floats would leave dust.
    generating = counts >= _ONE_GENERATING
    injection_slope = running(events(0, 0, rate, -rate, 0)) * generating
    curvature = running(events(0, 0, bend, -bend, 0)) * generating
    shared_slope = injection_slope + (counts & (_ONE_GENERATING - 1)) / a
    jumps = running(events(0, -sell / a, first_cost * rate, -last_cost * rate, buy / a))
    cost_slope = jumps + integral(n * sell / a, curvature)

    first_shared, first_injection = n * (price[:, :1] - sell) / a, low.sum(axis=1, keepdims=True)
    first_cost = ((c / 2 * least + b) * least).sum(axis=1, keepdims=True) - sell * (first_injection - first_shared)
    mean_slope = cost_slope.copy()
    mean_slope[:, :-1] += curvature[:, :-1] * step[:, 1:] / 2
    shared, injection = integral(first_shared, shared_slope), integral(first_injection, injection_slope)
    return (
        price,
        shared,
        injection,
        integral(first_cost, mean_slope),
        shared_slope,
        injection_slope,
        cost_slope,
        curvature,
    )
