"""pandapower's AC power flow, the independent check on every clearing."""

import copy
import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandapower as pp

from voltshare.arrays import Array
from voltshare.grid.network import Network, base_ohm

_CURRENT_COLUMNS = {
    "line": ("i_from_ka", "i_to_ka"),
    "impedance": ("i_from_ka", "i_to_ka"),
    "trafo": ("i_hv_ka", "i_lv_ka"),
    "switch": ("i_ka", "i_ka"),
}


@dataclass(frozen=True)
class AcResult:
    v_pu: Array
    loss_kw: float
    loading_percent: Array  # NaN where there is no rating, or pandapower fuses the branch


class _Checker:
    """A pandapower network with one extra generator at every bus, for what the market injects there."""

    def __init__(self, network: Network) -> None:
        if network.pandapower_net is None:
            self.net, elements = _to_pandapower(network)
            self.buses = np.arange(len(network.buses))
        else:
            self.net, elements = copy.deepcopy(network.pandapower_net), [part.element for part in network.branches]
            self.buses = np.asarray(network.pandapower_bus)
        self.injections = pp.create_sgens(self.net, self.buses, p_mw=0.0)
        self.has_shift = any(branch.shift_degree for branch in network.branches)
        self.background_kva = float(np.abs([network.load_kva, network.generation_kva, network.shunt]).sum())
        impedance = [
            abs(branch.impedance)
            for branch, kept in zip(network.branches, elements, strict=True)
            if kept and branch.impedance
        ]
        self.round_off_kva = 1e-14 / min(impedance, default=1.0)
        # The current limit in kA at each end of each rated branch, by pandapower table.
        self.count = len(elements)
        self.rated: dict[str, list[tuple[int, int, float, float]]] = {}
        for position, (branch, element) in enumerate(zip(network.branches, elements, strict=True)):
            if element and branch.from_rating_kva < np.inf and branch.impedance:
                kva_per_ka = 1000 * np.sqrt(3) * network.base_kv[[branch.from_bus, branch.to_bus]]
                limits = np.array([branch.from_rating_kva, branch.to_rating_kva]) / kva_per_ka
                self.rated.setdefault(element[0], []).append((position, element[1], limits[0], limits[1]))

    def solve(self, injection_kva: Array) -> AcResult | None:
        net = self.net
        for column, values in (("p_mw", injection_kva.real), ("q_mvar", injection_kva.imag)):
            whole = net.sgen[column].to_numpy(copy=True)
            whole[net.sgen.index.get_indexer(self.injections)] = values / 1000
            net.sgen[column] = whole
        tolerance_kva = max(1e-10 * (np.abs(injection_kva).sum() + self.background_kva), self.round_off_kva)
        # Phase shifts need a DC start, which fails on lines without reactance. On a tree they move no magnitude.
        if not any(self._run(tolerance_kva, angles) for angles in ((True, False) if self.has_shift else (False,))):
            return None
        loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "impedance") if len(net[table]))
        if len(net.switch) and (net.switch.z_ohm > 0).any() and "p_from_mw" in net.res_switch:
            lossy = net.res_switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
            loss_mw += (lossy.p_from_mw + lossy.p_to_mw).sum()
        loading = np.full(self.count, np.nan)
        for table, rows in self.rated.items():
            rated = np.array(rows)
            current = net[f"res_{table}"].loc[rated[:, 1].astype(int), list(_CURRENT_COLUMNS[table])].to_numpy()
            loading[rated[:, 0].astype(int)] = 100 * np.fmax(*(current / rated[:, 2:]).T)
        v_pu = net.res_bus.vm_pu.to_numpy()[net.res_bus.index.get_indexer(self.buses)]
        return AcResult(v_pu, max(1000 * float(loss_mw), 0.0), loading) if np.isfinite(v_pu).all() else None

    def _run(self, tolerance_kva: float, angles: bool) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # divergence is reported through the result
                pp.runpp(
                    self.net,
                    calculate_voltage_angles=angles,
                    init="dc" if angles else "flat",
                    tolerance_mva=tolerance_kva / 1000 / self.net.sn_mva,
                    max_iteration=40,
                    numba=False,
                )
        except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):  # it raises the last for bad data
            return False
        return True


_checkers: WeakKeyDictionary[Network, _Checker] = WeakKeyDictionary()
_one_at_a_time = threading.Lock()  # a checker's network is shared, and pandapower writes into it


def run_pandapower(network: Network, injection_kva: Array) -> AcResult | None:
    """pandapower's result for injections by bus, on top of the background. None when it does not converge."""
    with _one_at_a_time:
        if network not in _checkers:
            _checkers[network] = _Checker(network)
        return _checkers[network].solve(injection_kva)


@lru_cache(maxsize=1)
def _empty_net() -> Any:
    return pp.create_empty_network(sn_mva=1.0, add_stdtypes=False)


def _to_pandapower(network: Network) -> tuple[Any, list[tuple[str, int] | None]]:
    net = copy.deepcopy(_empty_net())  # far quicker than creating one
    buses = pp.create_buses(net, len(network.buses), vn_kv=network.base_kv)
    for bus, voltage in network.slack_pu.items():
        pp.create_ext_grid(net, bus, vm_pu=voltage)
    if (load := (network.load_kva - network.generation_kva) / 1000).any():
        pp.create_loads(net, buses, p_mw=load.real, q_mvar=load.imag)
    for bus in np.flatnonzero(network.shunt).tolist():
        pp.create_shunt(net, bus, p_mw=network.shunt[bus].real / 1000, q_mvar=-network.shunt[bus].imag / 1000)

    elements: list[tuple[str, int] | None] = []
    lines: list[tuple[int, int, complex]] = []
    # A stand-in for a switch, such as 1e-9 ohm, would drown pandapower's equations in rounding error.
    negligible = 1e-7 * max((abs(branch.impedance) for branch in network.branches), default=0)
    for branch in network.branches:
        start, stop, z, tap = branch.from_bus, branch.to_bus, branch.impedance, branch.ratio
        if abs(z) <= negligible and branch._replace(impedance=0).is_ideal:
            pp.create_switch(net, start, stop, et="b")
            elements.append(None)
        elif tap == 1 and network.base_kv[start] == network.base_kv[stop] and branch.from_shunt == branch.to_shunt == 0:
            elements.append(("line", len(lines)))
            lines.append((start, stop, z * base_ohm(network.base_kv[start])))
        else:
            # The pi equivalent of a section behind a tap, on the network's 1 MVA base.
            near = ((1 / z + branch.from_shunt) / tap**2 - 1 / (z * tap)) / 1000
            far = (1 / z + branch.to_shunt - 1 / (z * tap)) / 1000
            z = 1000 * z * tap
            shunts = {"gf_pu": near.real, "bf_pu": near.imag, "gt_pu": far.real, "bt_pu": far.imag}
            elements.append(("impedance", pp.create_impedance(net, start, stop, z.real, z.imag, 1.0, **shunts)))
    if lines:
        starts, stops, ohm = (np.array(column) for column in zip(*lines, strict=True))
        pp.create_lines_from_parameters(net, starts, stops, 1.0, ohm.real, ohm.imag, c_nf_per_km=0.0, max_i_ka=1e6)
    return net, elements
