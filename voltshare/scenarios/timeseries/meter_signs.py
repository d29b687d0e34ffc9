"""Interpret negative meter readings, as another sign convention or as a net flow in both directions."""

from collections import Counter
from dataclasses import replace

import numpy as np

from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables.series.flow_direction import EXPORT, IMPORT, NET, SOLAR
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.cumulative_readings import is_net_register

NOISE_KW = 0.1  # an inverter draws a little at night


def normalise_signs(series: TimeSeries, notes: list[str]) -> TimeSeries:
    """Return the series with imports and exports positive. Raise an error for other readings of the wrong sign.

    Imports or exports that are never above zero are negated. Alone and with both signs, they become a net flow.
    """
    lowest, highest = np.fmin.reduce(series.values, axis=0), np.fmax.reduce(series.values, axis=0)
    flows = Counter(column.name for column in series.columns if column.direction in (IMPORT, EXPORT, NET))
    signs, quantities, negated, read_as_net = np.ones(len(lowest)), list(series.columns), [], []
    for i in np.flatnonzero(lowest < 0):
        column = quantities[i]
        if column.direction in (IMPORT, EXPORT) and highest[i] <= 0:
            signs[i] = -1
            negated.append(column.label)
        elif column.direction in (IMPORT, EXPORT) and flows[column.name] == 1 and lowest[i] < -NOISE_KW:
            signs[i], quantities[i] = (1 if column.direction == IMPORT else -1), replace(column, direction=NET)
            read_as_net.append(column.label)
        elif column.direction in (SOLAR, EXPORT, IMPORT) and -lowest[i] > max(highest[i], NOISE_KW):
            # A statement may cover several series, and `negative` would reverse those that are right too.
            if "any_sign" not in column.stated_meanings:
                raise InputError(
                    f"{series.file}, {column.name}: {column.direction} is negative, and should be positive."
                    + column.question.advise("negative" if len(quantities) == 1 else "any sign")
                )
            signs[i] = -1
            negated.append(column.label)
    if negated:
        notes.append(
            Assumption(f"{series.file}: the negative values of {listing(negated, 4)} are read without their sign.")
        )
    if read_as_net:
        notes.append(f"{series.file}: a net flow is assumed for {listing(read_as_net, 4)}, as both signs occur.")
    return replace(series, values=series.values * signs, columns=quantities) if negated or read_as_net else series


def split_net_readings(series: TimeSeries, columns: list[int]) -> TimeSeries:
    """Split net readings into imports and exports. This precedes averaging, so the step length cannot change them."""
    if not columns:
        return series
    values, quantities = np.hstack([series.values, -series.values[:, columns]]), list(series.columns)
    for export_index, i in enumerate(columns, len(quantities)):
        column = quantities[i]
        if column.direction == NET and is_net_register(series, i):  # split later, once sorted and differenced
            column = replace(
                column, stated_meanings=column.stated_meanings | {"register"}, is_side_of_net_register=True
            )
        else:
            values[:, [i, export_index]] = np.maximum(values[:, [i, export_index]], 0)
        quantities[i] = replace(column, direction=IMPORT)
        quantities.append(replace(column, direction=EXPORT))
    return replace(series, values=values, columns=quantities)
