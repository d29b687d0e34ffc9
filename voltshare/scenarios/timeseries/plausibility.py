"""Check the plausibility of time series, and note values that more often come from a wrong unit."""

from collections.abc import Iterator

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.grid.network import Network
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.timeseries.daily_shape import MeanDay
from voltshare.tables.series.time_series import SeriesColumn
from voltshare.tables.time.interval_series import IntervalSeries

_MAX_LOW_VOLTAGE_KW, _MIN_PEAK_KW = 150, 0.02
_USUAL_PRICES = (0.002, 5)  # the plausible range of the mean price, per kWh
_MIN_FEE = 0.001
_MAX_FACTOR = 20


def meter_plausibility_notes(table: IntervalSeries, community: Community, network: Network) -> Iterator[str]:
    """Yield notes on meter readings with an implausibly high or low peak."""
    series = table.series
    bus = dict(zip(community.prosumer_ids, community.buses, strict=True))
    is_low_voltage = (
        network.base_kv[network.bus_names.positions(np.array([bus[name] for name in series.names]), "bus")] < 1
    )
    peak_kw = np.fmax(np.fmax.reduce(series.values, axis=0), -np.fmin.reduce(series.values, axis=0))
    for is_implausible, cause in (
        (
            is_low_voltage & (peak_kw > _MAX_LOW_VOLTAGE_KW),
            "which is a lot at low voltage. Are the readings in W or Wh, or from a register?",
        ),
        (
            (peak_kw > 0) & (peak_kw < _MIN_PEAK_KW),
            "which is almost nothing. Is the unit a thousand times too small?",
        ),
    ):
        if (columns := np.flatnonzero(is_implausible)).size:
            peaks = (f"{series.columns[i].label} peaks at {peak_kw[i]:,.4g} kW" for i in columns)
            yield f"{series.file}: read as {series.columns[columns[0]].series_unit.text}, {listing(peaks, 3)}, {cause}"


def profile_plausibility_notes(table: IntervalSeries, timezone: str | None) -> Iterator[str]:
    """Yield notes on prices, fees and factors whose size suggests a wrong unit, and on a load shaped like solar."""
    names = table.series.names
    if "load" in names and (day := MeanDay.from_table(table, timezone)) and day.looks_like_solar([names.index("load")]):
        yield f"{table.series.file}: load is zero all night and peaks around midday. Is it the solar profile?"
    for quantity, values in zip(table.series.columns, table.series.values.T, strict=True):
        known = np.abs(values[~np.isnan(values)])
        if known.any() and (message := _magnitude_message(quantity, known)):
            yield f"{table.series.file}: {quantity.name} {message}"


def _magnitude_message(quantity: SeriesColumn, magnitudes: Array) -> str | None:
    if not quantity.name.endswith(("_price", "_fee")):
        fault = f"reaches {magnitudes.max():,.4g}, but is a factor on each prosumer's kW. Is it in percent, or a power?"
        return fault if magnitudes.max() > _MAX_FACTOR else None
    mean = f"is {magnitudes.mean():,.4g} per kWh on average."
    if magnitudes.mean() > _USUAL_PRICES[1]:
        return f"{mean} Is it per MWh, or in cents? If so, say that under [columns.profiles]."
    min_mean = _USUAL_PRICES[0] if quantity.name.endswith("_price") else _MIN_FEE
    return (
        f"{mean} Is it per kWh already, and not {quantity.series_unit.text}?" if magnitudes.mean() < min_mean else None
    )
