"""Convert a pandapower network, following the element models in pandapower's documentation."""

import copy
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError, listing, refuse
from voltshare.grid.network import Branch, Network, base_ohm, rating_kva
from voltshare.grid.tree import components
from voltshare.tables.files import MAX_BUSES, check_count

_BACKGROUND = ("load", "sgen", "storage", "gen", "motor", "asymmetric_load", "asymmetric_sgen")
_MODELLED = ("bus", "ext_grid", "line", "trafo", "impedance", "shunt", "ward", "load", "sgen", "storage", "gen")
_UNRATED_KA = 9999  # pandapower's converters write 99999 kA where the source has no rating


def network_from_pandapower(net: Any, source: str, background: bool) -> Network:
    check_count(source, len(net.bus), MAX_BUSES, "buses")
    net = copy.deepcopy(net)
    net.pop("profiles", None)  # SimBench's year of data is not part of the grid
    if not background:
        for table in _BACKGROUND:
            net[table]["in_service"] &= net[table].slack.astype(bool) if table == "gen" else False
        net.ward[["ps_mw", "qs_mvar"]] = 0.0
    refuse([f"{source}: {fault}" for fault in _faults(net)])
    net.user_pf_options = {
        key: value for key, value in net.user_pf_options.items() if key in ("trafo_model", "switch_rx_ratio")
    }
    return _Converter(net, source).network()


def _label(table: str, row: Any) -> str:
    name = getattr(row, "name", None)
    return f"{table} {row.Index}" + (f" {name!r}" if isinstance(name, str) and name else "")


def _number(row: Any, column: str, default: float = 0.0) -> float:
    value = getattr(row, column, None)
    return default if value is None or pd.isna(value) else float(value)


def _live(net: Any, table: str) -> Any:
    frame = net[table][net[table].in_service.astype(bool)]
    return frame[frame.bus.isin(net.bus.index[net.bus.in_service.astype(bool)])] if "bus" in frame else frame


def _faults(net: Any) -> Iterator[str]:
    """Everything in service that the branch-flow model would misrepresent."""
    for table, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or table.startswith(("res_", "_")):
            continue
        if "in_service" in frame and table not in _MODELLED:
            for row in _live(net, table).itertuples():
                yield f"{_label(table, row)} cannot be modelled. Replace it, or set in_service to False."
        elif table in (*_MODELLED, "switch"):
            for column in frame.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]):
                for row in frame[~frame[column].isin(net.bus.index)].itertuples():
                    yield f"{_label(table, row)}, {column}: there is no bus {getattr(row, column)}. Correct it."
    for row in _live(net, "gen").itertuples():
        if not row.slack:
            yield f"{_label('gen', row)} controls its voltage, which cannot be modelled. Replace it with an sgen."
    loads = _live(net, "load")
    for row in loads[(loads.filter(like="const_").fillna(0) != 0).any(axis=1)].itertuples():
        yield f"{_label('load', row)} depends on voltage, which cannot be modelled. Set its const_* shares to 0."
    for table, column in (("trafo", "tap_dependency_table"), ("shunt", "step_dependency_table")):
        for row in _live(net, table).itertuples():
            if _number(row, column):
                yield f"{_label(table, row)} uses a characteristic table, which is not read. Enter its values directly."
    for row in _live(net, "impedance").itertuples():
        if (row.rft_pu, row.xft_pu) != (row.rtf_pu, row.xtf_pu):
            yield f"{_label('impedance', row)} differs by direction, which cannot be modelled. Make it symmetric."
    for option in ("consider_line_temperature", "tdpf", "distributed_slack"):
        if net.user_pf_options.get(option):
            yield f"the power-flow option {option!r} cannot be modelled. Remove it from user_pf_options."


class _Converter:
    def __init__(self, net: Any, source: str) -> None:
        self.net, self.source = net, source
        self.kv = net.bus.vn_kv.astype(float).to_dict()
        self.in_service = set(_live(net, "bus").index)
        opened = net.switch[~net.switch.closed.astype(bool)]
        self.open_ends = set(zip(opened.et, opened.element, opened.bus, strict=True))

    def network(self) -> Network:
        net = self.net
        slack = {row.bus: float(row.vm_pu) for table in ("gen", "ext_grid") for row in _live(net, table).itertuples()}
        if not slack:
            raise InputError(f"{self.source} has no slack bus in service. Add an ext_grid.")
        refuse([f"{self.source}: bus {bus} needs a vn_kv above 0." for bus in self.in_service if not self.kv[bus] > 0])
        branches = [*self._lines(), *self._transformers(), *self._impedances(), *self._switches()]
        refuse(
            [
                f"{self.source}: {branch.name} has a blank, zero or negative impedance value. Correct it."
                for branch in branches
                if not np.isfinite([branch.impedance, branch.from_shunt, branch.ratio]).all()
                or branch.impedance.real < 0
                or (branch.impedance == 0 and not branch.name.startswith("switch"))
            ]
        )
        names = _bus_names(net.bus)
        index, notes = self._energised(branches, list(slack), names)
        position = {bus: place for place, bus in enumerate(index)}
        kept = []
        for branch in branches:
            start, stop = position.get(branch.from_bus, -1), position.get(branch.to_bus, -1)
            if (start >= 0 and not branch.from_open) or (stop >= 0 and not branch.to_open):
                # An open end on a dead bus is listed under the live one.
                kept.append(branch._replace(from_bus=stop if start < 0 else start, to_bus=start if stop < 0 else stop))

        def by_bus(table: str, kva: Any) -> Array:
            rows = _live(net, table)
            values = np.asarray(1000 * kva(rows), dtype=complex)
            blank = rows[~np.isfinite(values)].itertuples()
            refuse([f"{self.source}: {_label(table, row)} has a blank value. Fill it in." for row in blank])
            return sum_by(index.get_indexer(rows.bus), values, len(index))

        def power(rows: Any) -> Any:
            return (rows.p_mw + 1j * rows.q_mvar) * rows.scaling

        def shunt(rows: Any) -> Any:
            bus_kv = rows.bus.map(self.kv).astype(float)
            return (rows.p_mw - 1j * rows.q_mvar) * rows.step * (bus_kv / rows.vn_kv.fillna(bus_kv)) ** 2

        return Network(
            self.source,
            tuple(names[bus] for bus in index),
            np.array([self.kv[bus] for bus in index]),
            {position[bus]: voltage for bus, voltage in slack.items()},
            tuple(kept),
            by_bus("load", power)
            + by_bus("storage", power)
            + by_bus("ward", lambda rows: rows.ps_mw + 1j * rows.qs_mvar),
            by_bus("sgen", power),
            by_bus("shunt", shunt) + by_bus("ward", lambda rows: rows.pz_mw - 1j * rows.qz_mvar),
            _coordinates(net.bus.loc[index]),
            notes,
            net,
            index.to_numpy(),
        )

    def _energised(
        self, branches: list[Branch], slack: list[int], names: dict[int, str]
    ) -> tuple[Any, tuple[str, ...]]:
        """The buses with a path to a slack. A dead bus is left out only if nothing is connected to it."""
        index = _live(self.net, "bus").index
        pairs = [
            bus for part in branches if not (part.from_open or part.to_open) for bus in (part.from_bus, part.to_bus)
        ]
        island = components(len(index), index.get_indexer(pairs).reshape(-1, 2))
        fed = np.isin(island, island[index.get_indexer(slack)])
        dead = set(index[~fed])
        refuse(
            [
                f"{self.source}: {_label(table, row)} is at bus {names[row.bus]!r}, which is disconnected from every "
                "slack bus. Connect the bus, or set in_service to False."
                for table in ("load", "sgen", "storage", "shunt", "ward")
                for row in _live(self.net, table).itertuples()
                if row.bus in dead
            ]
        )
        note = f"{self.source}: left out, as empty and not energised: bus {listing(names[bus] for bus in index[~fed])}."
        return index[fed], (note,) if dead else ()

    def _branch(self, table: str, row: Any, start: int, stop: int, impedance: complex, **more: Any) -> Branch:
        is_open = [bus not in self.in_service or (table[0], row.Index, bus) in self.open_ends for bus in (start, stop)]
        name, element = _label(table, row), (table, row.Index)
        return Branch(name, start, stop, impedance, from_open=is_open[0], to_open=is_open[1], element=element, **more)

    def _ratings(self, current_ka: float, start: int, stop: int) -> dict[str, float]:
        current_a = 1000 * current_ka if 0 < current_ka < _UNRATED_KA else np.inf
        return {
            "from_rating_kva": rating_kva(current_a, self.kv[start]),
            "to_rating_kva": rating_kva(current_a, self.kv[stop]),
        }

    def _lines(self) -> Iterator[Branch]:
        for row in _live(self.net, "line").itertuples():
            ohm = base_ohm(self.kv[row.from_bus])
            series = complex(row.r_ohm_per_km, row.x_ohm_per_km) * row.length_km / row.parallel / ohm
            per_km = complex(row.g_us_per_km * 1e-6, 2 * np.pi * self.net.f_hz * row.c_nf_per_km * 1e-9)
            half = per_km * row.length_km * row.parallel * ohm / 2
            ratings = self._ratings(row.max_i_ka * row.df * row.parallel, row.from_bus, row.to_bus)
            yield self._branch("line", row, row.from_bus, row.to_bus, series, from_shunt=half, to_shunt=half, **ratings)

    def _transformers(self) -> Iterator[Branch]:
        for row in _live(self.net, "trafo").itertuples():
            if not {row.hv_bus, row.lv_bus} <= self.in_service:
                continue
            hv_kv, lv_kv, shift = _tapped(row)
            kva, referral = 1000 * row.sn_mva * row.parallel, (lv_kv / self.kv[row.lv_bus]) ** 2
            reactive = np.sqrt(row.vk_percent**2 - row.vkr_percent**2) if row.vk_percent >= row.vkr_percent else np.nan
            series = complex(row.vkr_percent, reactive) / 100 / kva * referral
            iron_kw = row.pfe_kw * row.parallel
            core = complex(iron_kw, -np.sqrt(max((row.i0_percent / 100 * kva) ** 2 - iron_kw**2, 0))) / referral
            hv_shunt = lv_shunt = core / 2
            if self.net.user_pf_options.get("trafo_model", "t") == "t" and series:
                hv_leg = complex(
                    series.real * _number(row, "leakage_resistance_ratio_hv", 0.5),
                    series.imag * _number(row, "leakage_reactance_ratio_hv", 0.5),
                )
                lv_leg = series - hv_leg
                series += hv_leg * lv_leg * core  # star to delta
                hv_shunt, lv_shunt = lv_leg * core / series, hv_leg * core / series
            yield self._branch(
                "trafo",
                row,
                row.hv_bus,
                row.lv_bus,
                series,
                from_shunt=hv_shunt,
                to_shunt=lv_shunt,
                ratio=hv_kv / lv_kv * self.kv[row.lv_bus] / self.kv[row.hv_bus],
                shift_degree=shift,
                from_rating_kva=kva * row.df * self.kv[row.hv_bus] / row.vn_hv_kv,
                to_rating_kva=kva * row.df * self.kv[row.lv_bus] / row.vn_lv_kv,
            )

    def _impedances(self) -> Iterator[Branch]:
        for row in _live(self.net, "impedance").itertuples():
            if {row.from_bus, row.to_bus} <= self.in_service:
                kva = 1000 * row.sn_mva
                near, far = (complex(_number(row, f"g{end}_pu"), _number(row, f"b{end}_pu")) * kva for end in "ft")
                series = complex(row.rft_pu, row.xft_pu) / kva
                yield self._branch("impedance", row, row.from_bus, row.to_bus, series, from_shunt=near, to_shunt=far)

    def _switches(self) -> Iterator[Branch]:
        switches = self.net.switch
        direction = complex(self.net.user_pf_options.get("switch_rx_ratio", 2), 1)
        for row in switches[(switches.et == "b") & switches.closed.astype(bool)].itertuples():
            if {row.bus, row.element} <= self.in_service:
                series = _number(row, "z_ohm") * direction / abs(direction) / base_ohm(self.kv[row.bus])
                ratings = self._ratings(_number(row, "in_ka"), row.bus, row.element)
                yield self._branch("switch", row, row.bus, row.element, series, **ratings)


def _tapped(row: Any) -> tuple[float, float, float]:
    """A transformer's winding voltages and phase shift at its tap positions."""
    kv, shift = {"hv": float(row.vn_hv_kv), "lv": float(row.vn_lv_kv)}, _number(row, "shift_degree")
    for tap in ("tap", "tap2"):
        side, kind = str(getattr(row, f"{tap}_side", "")), str(getattr(row, f"{tap}_changer_type", ""))
        steps = np.nan_to_num(_number(row, f"{tap}_pos", np.nan) - _number(row, f"{tap}_neutral", np.nan))
        change, degree = steps * _number(row, f"{tap}_step_percent") / 100, _number(row, f"{tap}_step_degree")
        sign = 1 if side == "hv" else -1
        if side in kv and kind == "Ideal":
            shift += sign * (steps * degree if degree else 2 * np.degrees(np.arcsin(change / 2)))
        elif side in kv and kind in ("Ratio", "Symmetrical"):
            factor = 1 + change * np.exp(1j * np.radians(degree))
            kv[side] *= abs(factor)
            shift += sign * np.degrees(np.angle(factor))
    return kv["hv"], kv["lv"], shift


def _bus_names(buses: Any) -> dict[int, str]:
    """The user's names. The index stands in for a blank one, and tells repeated ones apart."""
    names = {bus: "" if pd.isna(name) else str(name).strip() for bus, name in buses["name"].items()}
    names = {bus: name or str(bus) for bus, name in names.items()}
    uses = Counter(names.values())
    return {bus: name if uses[name] == 1 else f"{name} [{bus}]" for bus, name in names.items()}


def _coordinates(buses: Any) -> Array | None:
    try:
        points = [json.loads(geo) if isinstance(geo, str) else geo for geo in buses["geo"]]
        xy = np.array([point["coordinates"][:2] for point in points], dtype=float)
    except (KeyError, TypeError, ValueError):
        return None  # figures then lay the tree out themselves
    return xy if np.isfinite(xy).all() and np.ptp(xy, axis=0).any() else None
