"""Read the ratings and profiles directly from a pandapower network, for the AC check.

The readers and the scenario derive the same data for the clearing. The check must not take the data from them, or it
would confirm their errors rather than catch them. So this file repeats that work on purpose, and shares no code.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.grid.feeder import TimeInterval
from voltshare.grid.network import Network

_PLACEHOLDER_KA = 9999  # converters write 99999 kA for "no rating"
_FIRST_ROW_S = pd.Timestamp("2016-01-01", tz="Europe/Berlin").timestamp()  # the start of SimBench's profiles
_ROW_S = 900
# For each table of elements: the sign of their injection, and SimBench's tables of their profiles.
_PROFILED = {"load": (-1, ("load",)), "sgen": (1, ("renewables", "powerplants")), "storage": (-1, ("storage",))}


def branch_limits_ka(network: Network) -> Array:
    """Return the current limits that the source states, shape (2, branches). They are infinite where there is none."""
    if network.pandapower_net is None:
        kva = [(branch.from_rating_kva, branch.to_rating_kva) for branch in network.branches]
        return as_current_ka(np.reshape(kva, (-1, 2)).T, network)
    source_limits = _current_limits_ka(network.pandapower_net)
    return np.reshape([source_limits.get(branch.element, (np.inf, np.inf)) for branch in network.branches], (-1, 2)).T


def as_current_ka(rating_kva: Array, network: Network) -> Array:
    """Convert ratings at both ends of each branch from the power at 1 p.u. to a current."""
    return rating_kva / network.base_kv[network.branch_ends] / (1000 * np.sqrt(3))


def _current_limits_ka(net: Any) -> dict[tuple[str, int] | None, tuple[float, float]]:
    """Return the current limits at both ends of each rated element, by table and index, as pandapower defines them."""
    line, trafo, switch = net.line, net.trafo, net.switch[net.switch.et == "b"]
    line_ka = (line.max_i_ka * line.df * line.parallel).astype(float)
    switch_ka = switch.get("in_ka", pd.Series()).astype(float)
    trafo_mva = (trafo.sn_mva * trafo.df * trafo.parallel).astype(float).dropna()
    limits: dict[tuple[str, int] | None, tuple[float, float]] = {}
    limits |= {("line", index): (ka, ka) for index, ka in line_ka[line_ka < _PLACEHOLDER_KA].items()}
    limits |= {("switch", index): (ka, ka) for index, ka in switch_ka[switch_ka < _PLACEHOLDER_KA].items()}
    hv_ka, lv_ka = (trafo_mva / np.sqrt(3) / trafo[side] for side in ("vn_hv_kv", "vn_lv_kv"))
    return limits | {("trafo", index): (hv_ka[index], lv_ka[index]) for index in trafo_mva.index}


class SourceBackground:
    """The power of a network's own loads, generators and storage units over time, from its SimBench profiles.

    The yearly profiles are large, so they are kept as views of the user's own columns.
    """

    def __init__(self, net: Any, profiles: Mapping[str, Any], buses: Array) -> None:
        self._yearly_profiles: list[Array] = []
        powers_kva = []
        for table, (sign, sources) in _PROFILED.items():
            frames = [profiles[source] for source in sources if isinstance(profiles.get(source), pd.DataFrame)]
            columns = {name: frame[name] for frame in frames for name in frame}
            for name, kva in _powers_by_column(net, table, buses):
                if name in columns:
                    self._yearly_profiles.append(columns[name].to_numpy(float))
                    powers_kva.append(sign * kva.reindex(buses, fill_value=0).to_numpy(complex))
        self._kva = np.reshape(powers_kva, (len(powers_kva), len(buses)))

    def change_kva(self, interval: TimeInterval) -> Array:
        """Return the change in injection by bus, from the network's stated powers to their means over the interval."""
        if np.ndim(interval.start_s):
            return np.array([self.change_kva(TimeInterval(*ends)) for ends in zip(*interval, strict=True)])
        first, last = (interval.start_s - _FIRST_ROW_S) / _ROW_S, (interval.end_s - _FIRST_ROW_S) / _ROW_S
        edges = np.arange(np.floor(first), np.ceil(last) + 1)
        shares, rows = np.diff(edges.clip(first, last)) / (last - first), slice(int(edges[0]), int(edges[-1]))
        factors = np.reshape([year[rows] for year in self._yearly_profiles], (-1, len(shares))) @ shares
        return (factors - 1) @ self._kva


def _powers_by_column(net: Any, table: str, buses: Array) -> list[tuple[str, pd.Series]]:
    """Return the power by bus that each profile column scales. A load has one column for P and one for Q."""
    elements = net[table][net[table].in_service.astype(bool) & net[table].bus.isin(buses)]
    if "profile" not in elements:
        return []
    powers = []
    for profile, group in elements.groupby("profile"):
        kw = 1000 * (set_point(net, table, group, "p_mw") * group.scaling).groupby(group.bus).sum()
        kvar = 1000 * (set_point(net, table, group, "q_mvar") * group.scaling).groupby(group.bus).sum()
        if table == "load":
            powers += [(f"{profile}_pload", kw), (f"{profile}_qload", 1j * kvar)]
        else:
            powers.append((profile, kw + 1j * kvar))
    return powers


def set_point(net: Any, table: str, elements: Any, column: str) -> Any:
    """Return the elements' setpoints. Those of static generators are clipped if pandapower enforces their limits."""
    if table == "sgen" and net.user_pf_options.get(f"enforce_{column[0]}_lims"):
        return elements[column].clip(elements.get(f"min_{column}"), elements.get(f"max_{column}"))
    return elements[column]
