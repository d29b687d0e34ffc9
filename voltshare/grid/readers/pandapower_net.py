"""Convert a pandapower network, following the element models in pandapower's documentation."""

import copy
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array, sum_by
from voltshare.errors import InputError, listing, refuse
from voltshare.grid.network import Branch, Network, base_ohm, rating_kva
from voltshare.grid.readers.common import DROP_BACKGROUND, branches_named
from voltshare.grid.readers.pandapower_rules import BACKGROUND, HONOURED_OPTIONS, faults, label, live, number, remarks
from voltshare.grid.readers.pandapower_units import power_mva, profiles_of, units_of
from voltshare.grid.tree import components
from voltshare.tables.files import MAX_BUSES, check_count

_UNRATED_KA = 9999  # pandapower's converters write 99999 kA where the source has no rating


def network_from_pandapower(net: Any, source: str, background: bool, opened: Sequence[str] = ()) -> Network:
    check_count(source, len(net.bus), MAX_BUSES, "buses")
    net = copy.copy(net)
    profiles = net.pop("profiles", None)  # SimBench's year of data is not part of the grid
    net = copy.deepcopy(net)
    _open(net, opened, source)
    bare = copy.deepcopy(net) if not background or next(faults(net), None) else None
    if bare is not None:
        for table in BACKGROUND:
            bare[table]["in_service"] &= bare[table].slack.astype(bool) if table == "gen" else False
        bare.ward[["ps_mw", "qs_mvar"]] = 0.0
        remaining = set(faults(bare))
        net = net if background else bare
        refuse([f"{source}: {fault}" + f" {DROP_BACKGROUND}" * (fault not in remaining) for fault in faults(net)])
    notes = tuple(f"{source}: {remark}" for remark in remarks(net))
    net.user_pf_options = {key: value for key, value in net.user_pf_options.items() if key in HONOURED_OPTIONS}
    network = _Converter(net, source).network()
    units = units_of(net, np.asarray(network.pandapower_bus))
    return replace(network, notes=notes + network.notes, listed_units=units, profiles=profiles_of(profiles, units))


def _open(net: Any, names: Sequence[str], source: str) -> None:
    """Take branches out of service, by the names that messages and results give them."""
    if not names:
        return
    tables = ("line", "trafo", "impedance", "switch")
    rows = [(table, row) for table in tables for row in net[table].itertuples()]
    aliases = [(label(table, row), f"{table} {row.Index}", str(row.name)) for table, row in rows]
    for table, row in (rows[index] for index in branches_named(names, aliases, source)):
        net[table].loc[row.Index, "closed" if table == "switch" else "in_service"] = False


class _Converter:
    def __init__(self, net: Any, source: str) -> None:
        self.net, self.source = net, source
        self.kv = net.bus.vn_kv.astype(float).to_dict()
        self.in_service = set(live(net, "bus").index)
        opened = net.switch[~net.switch.closed.astype(bool)]
        self.open_ends = set(zip(opened.et, opened.element, opened.bus, strict=True))

    def network(self) -> Network:
        net = self.net
        slack = {row.bus: float(row.vm_pu) for table in ("gen", "ext_grid") for row in live(net, table).itertuples()}
        if not slack:
            raise InputError(f"{self.source} has no slack bus in service. Add an ext_grid.")
        refuse([f"{self.source}: bus {bus} needs a vn_kv above 0." for bus in self.in_service if not self.kv[bus] > 0])
        branches = [*self._lines(), *self._transformers(), *self._impedances(), *self._switches()]
        if net.user_pf_options.get("neglect_open_switch_branches"):
            switched = {(kind, element) for kind, element, _ in self.open_ends}
            branches = [one for one in branches if one.element and (one.element[0][0], one.element[1]) not in switched]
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
            rows = live(net, table)
            values = np.asarray(1000 * kva(rows), dtype=complex)
            blank = rows[~np.isfinite(values)].itertuples()
            refuse([f"{self.source}: {label(table, row)} has a blank value. Fill it in." for row in blank])
            return sum_by(index.get_indexer(rows.bus), values, len(index))

        def shunt(rows: Any) -> Any:
            bus_kv = rows.bus.map(self.kv).astype(float)
            return (rows.p_mw - 1j * rows.q_mvar) * rows.step * (bus_kv / rows.vn_kv.fillna(bus_kv)) ** 2

        return Network(
            self.source,
            tuple(names[bus] for bus in index),
            np.array([self.kv[bus] for bus in index]),
            {position[bus]: voltage for bus, voltage in slack.items()},
            tuple(kept),
            by_bus("load", power_mva)
            + by_bus("storage", power_mva)
            + by_bus("ward", lambda rows: rows.ps_mw + 1j * rows.qs_mvar),
            by_bus("sgen", lambda rows: power_mva(rows, net.user_pf_options)),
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
        index = live(self.net, "bus").index
        pairs = [
            bus for part in branches if not (part.from_open or part.to_open) for bus in (part.from_bus, part.to_bus)
        ]
        island = components(len(index), index.get_indexer(pairs).reshape(-1, 2))
        fed = np.isin(island, island[index.get_indexer(slack)])
        dead = set(index[~fed])
        refuse(
            [
                f"{self.source}: {label(table, row)} is at bus {names[row.bus]!r}, which is disconnected from every "
                "slack bus. Connect the bus, or set in_service to False."
                + f" {DROP_BACKGROUND}"
                * (table in BACKGROUND)
                for table in ("load", "sgen", "storage", "shunt", "ward")
                for row in live(self.net, table).itertuples()
                if row.bus in dead
            ]
        )
        note = f"{self.source}: left out, as empty and not energised: bus {listing(names[bus] for bus in index[~fed])}."
        return index[fed], (note,) if dead else ()

    def _branch(self, table: str, row: Any, start: int, stop: int, impedance: complex, **more: Any) -> Branch:
        is_open = [bus not in self.in_service or (table[0], row.Index, bus) in self.open_ends for bus in (start, stop)]
        name, element = label(table, row), (table, row.Index)
        return Branch(name, start, stop, impedance, from_open=is_open[0], to_open=is_open[1], element=element, **more)

    def _ratings(self, current_ka: float, start: int, stop: int) -> dict[str, float]:
        current_a = 1000 * current_ka if 0 < current_ka < _UNRATED_KA else np.inf
        return {
            "from_rating_kva": rating_kva(current_a, self.kv[start]),
            "to_rating_kva": rating_kva(current_a, self.kv[stop]),
        }

    def _lines(self) -> Iterator[Branch]:
        for row in live(self.net, "line").itertuples():
            ohm = base_ohm(self.kv[row.from_bus])
            series = complex(row.r_ohm_per_km, row.x_ohm_per_km) * row.length_km / row.parallel / ohm
            per_km = complex(row.g_us_per_km * 1e-6, 2 * np.pi * self.net.f_hz * row.c_nf_per_km * 1e-9)
            half = per_km * row.length_km * row.parallel * ohm / 2
            ratings = self._ratings(row.max_i_ka * row.df * row.parallel, row.from_bus, row.to_bus)
            yield self._branch(
                "line",
                row,
                row.from_bus,
                row.to_bus,
                series,
                from_shunt=half,
                to_shunt=half,
                length_km=row.length_km,
                **ratings,
            )

    def _transformers(self) -> Iterator[Branch]:
        for row in live(self.net, "trafo").itertuples():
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
                    series.real * number(row, "leakage_resistance_ratio_hv", 0.5),
                    series.imag * number(row, "leakage_reactance_ratio_hv", 0.5),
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
        for row in live(self.net, "impedance").itertuples():
            if {row.from_bus, row.to_bus} <= self.in_service:
                kva = 1000 * row.sn_mva
                near, far = (complex(number(row, f"g{end}_pu"), number(row, f"b{end}_pu")) * kva for end in "ft")
                series = complex(row.rft_pu, row.xft_pu) / kva
                yield self._branch("impedance", row, row.from_bus, row.to_bus, series, from_shunt=near, to_shunt=far)

    def _switches(self) -> Iterator[Branch]:
        switches = self.net.switch
        direction = complex(self.net.user_pf_options.get("switch_rx_ratio", 2), 1)
        for row in switches[(switches.et == "b") & switches.closed.astype(bool)].itertuples():
            if {row.bus, row.element} <= self.in_service:
                series = number(row, "z_ohm") * direction / abs(direction) / base_ohm(self.kv[row.bus])
                ratings = self._ratings(number(row, "in_ka"), row.bus, row.element)
                yield self._branch("switch", row, row.bus, row.element, series, **ratings)


def _tapped(row: Any) -> tuple[float, float, float]:
    """A transformer's winding voltages and phase shift at its tap positions."""
    kv, shift = {"hv": float(row.vn_hv_kv), "lv": float(row.vn_lv_kv)}, number(row, "shift_degree")
    for tap in ("tap", "tap2"):
        side, kind = str(getattr(row, f"{tap}_side", "")), str(getattr(row, f"{tap}_changer_type", ""))
        steps = np.nan_to_num(number(row, f"{tap}_pos", np.nan) - number(row, f"{tap}_neutral", np.nan))
        change, degree = steps * number(row, f"{tap}_step_percent") / 100, number(row, f"{tap}_step_degree")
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
