"""Convert a MATPOWER case, from a .m or a .mat file."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.io import loadmat

from voltshare.arrays import Array
from voltshare.errors import InputError, listing, refuse
from voltshare.grid.network import Branch, Network
from voltshare.grid.readers.common import DROP_BACKGROUND, rows_named
from voltshare.grid.readers.matlab import DATA_FIELDS, read_case
from voltshare.grid.tree import build_tree
from voltshare.tables.files import MAX_BUSES, File, check_count

_VOLTAGE_CONTROLLED, _SLACK, _ISOLATED = 2, 3, 4
_DESCRIPTIVE_FIELDS = ("version", "gencost", "areas", "bus_name", "gentype", "genfuel")


def network_from_matpower(file: File, background: bool, opened: Sequence[str] = ()) -> Network:
    source = file.name
    case = _read_mat(file) if file.suffix == ".mat" else read_case(file.text(), source)
    base_kva = 1000 * float(_matrix(case, "baseMVA", [0], source)[0, 0])
    if base_kva <= 0:
        raise InputError(f"{source}: mpc.baseMVA must be above 0. Correct it.")
    bus = _matrix(case, "bus", [0, 1, 2, 3, 4, 5, 9], source)
    check_count(source, len(bus), MAX_BUSES, "buses")
    gen = _matrix(case, "gen", [0, 1, 2, 5, 7], source)
    branch = _matrix(case, "branch", [0, 1, 2, 3, 4, 8, 9, 10, 5], source)
    numbers, counts = np.unique(bus[:, 0], return_counts=True)
    faults = [f"mpc.bus: bus {number:.0f} is a duplicate. Remove one." for number in numbers[counts > 1]]
    for field, ends in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for row, column in np.argwhere(~np.isin(ends, numbers)):
            faults.append(f"mpc.{field}, row {row + 1}: there is no bus {ends[row, column]:.0f}. Correct it.")
    if (dcline := case.get("dcline")) is not None and np.size(dcline):
        faults.append("mpc.dcline: DC lines cannot be modelled. Remove the table.")
    refuse([f"{source}, {fault}" for fault in faults])

    bus = bus[bus[:, 1] != _ISOLATED]
    position = {number: index for index, number in enumerate(bus[:, 0])}
    slack: dict[int, float] = {}
    generation = np.zeros(len(bus), dtype=complex)
    for row, (number, p_mw, q_mvar, voltage, status) in enumerate(gen, 1):
        if status <= 0 or (at := position.get(number)) is None:
            continue
        if bus[at, 1] == _SLACK:
            slack[at] = float(voltage)
        elif bus[at, 1] == _VOLTAGE_CONTROLLED and background:
            faults.append(
                f"mpc.gen, row {row}: the generator at bus {number:.0f} controls its voltage, which cannot be "
                f"modelled. Make the bus type 1 to fix its output. {DROP_BACKGROUND}"
            )
        generation[at] += 1000 * complex(p_mw, q_mvar) * (bus[at, 1] != _SLACK)
    if not slack:
        raise InputError(f"{source} has no slack bus. Give one bus type 3 and a generator in service.")

    joined = [(f"{start:.0f}", f"{stop:.0f}", row) for row, (start, stop) in enumerate(branch[:, :2], 1)]
    branch[rows_named(opened, joined, source), 7] = 0  # the status
    branches = []
    for row, (start, stop, r, x, charging, tap, shift, status, rate_mva) in enumerate(branch.tolist(), 1):
        if status > 0 and start in position and stop in position:
            half, rating = 0.5j * charging * base_kva, 1000 * rate_mva or np.inf
            place = (f"{start:.0f}-{stop:.0f} (row {row})", position[start], position[stop])
            branches.append(Branch(*place, complex(r, x) / base_kva, half, half, tap or 1.0, shift, rating, rating))
            if r < 0 or rate_mva < 0 or tap < 0 or (r == x == 0 and not branches[-1].is_ideal):
                faults.append(
                    f"mpc.branch, row {row}: a negative value, or a tap or charging with no impedance. Fix it."
                )
    unused = [f"mpc.{field}" for field in case if field not in (*DATA_FIELDS, *_DESCRIPTIVE_FIELDS)]
    network = Network(
        source,
        tuple(f"{number:.0f}" for number in bus[:, 0]),
        np.where(bus[:, 6] > 0, bus[:, 6], 1.0),  # per-unit data need no voltage base
        slack,
        tuple(branches),
        1000 * (bus[:, 2] + 1j * bus[:, 3]) * background,
        generation * background,
        1000 * (bus[:, 4] + 1j * bus[:, 5]),
        notes=(f"{source}: {listing(unused)} take no part in the power flow, as in MATPOWER.",) if unused else (),
    )
    if faults:
        build_tree(network)  # a mesh is the deeper fault, so it is named first
    refuse([f"{source}, {fault}" for fault in faults])
    return network


def _matrix(case: dict[str, Any], field: str, columns: list[int], source: str) -> Array:
    try:
        matrix = np.array(case[field], dtype=float, ndmin=2)[:, columns]
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(
            f"{source}: mpc.{field} is missing or has fewer than {max(columns) + 1} columns. "
            "Use MATPOWER's case format, version 2."
        ) from None
    allowed = np.isposinf(matrix) & (np.array(columns) == 5) & (field == "branch")  # an unlimited rating
    refuse(
        [
            f"{source}, mpc.{field}, row {row + 1}, column {columns[column] + 1}: not a finite number. Correct it."
            for row, column in np.argwhere(~np.isfinite(matrix) & ~allowed)
        ]
    )
    return matrix


def _read_mat(file: File) -> dict[str, Any]:
    try:
        variables = loadmat(io.BytesIO(file.content), simplify_cells=True)
    except Exception:  # SciPy raises many types for a damaged file
        raise InputError(f"{file.name} is not a readable .mat file. Save it in MATLAB with the -v7 option.") from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "branch" in value}
    if len(cases) > 1:
        raise InputError(f"{file.name} holds several cases: {listing(cases)}. Save one to a file.")
    return next(iter(cases.values()), {name: value for name, value in variables.items() if name[0] != "_"})
