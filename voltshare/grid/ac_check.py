"""pandapower's AC power flow, the independent check on every clearing."""

import copy
import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandapower as pp

from voltshare.arrays import Array
from voltshare.grid.admittance import AdmittanceModel
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.grid.to_pandapower import to_pandapower

_CURRENT_COLUMNS = {
    "line": ["i_from_ka", "i_to_ka"],
    "impedance": ["i_from_ka", "i_to_ka"],
    "trafo": ["i_hv_ka", "i_lv_ka"],
    "switch": ["i_ka", "i_ka"],
}


@dataclass(frozen=True)
class AcResult:
    v_pu: Array
    loss_kw: float
    loading_percent: Array  # NaN where there is no rating, or pandapower fuses the branch
    by_runpp: bool = False  # whether a full `runpp` gave or confirmed it

    def agrees_with(self, other: "AcResult") -> bool:
        return bool(
            np.abs(self.v_pu - other.v_pu).max() <= 1e-7
            and abs(self.loss_kw - other.loss_kw) <= 1e-6 * other.loss_kw + 1e-7
            and np.allclose(self.loading_percent, other.loading_percent, rtol=1e-6, atol=1e-4, equal_nan=True)
        )


class _Checker:
    """A pandapower network with one extra generator at every bus, for what the market injects there."""

    def __init__(self, feeder: Feeder) -> None:
        network, tree = feeder.network, feeder.tree
        if network.pandapower_net is None:
            self.net, elements = to_pandapower(network)
            self.buses = np.arange(len(network.buses))
        else:
            self.net, elements = copy.deepcopy(network.pandapower_net), [part.element for part in network.branches]
            self.buses = np.asarray(network.pandapower_bus)
        self.injections = pp.create_sgens(self.net, self.buses, p_mw=0.0)
        self.bus_rows = self.net.bus.index.get_indexer(self.buses)
        self.turns = tree.turns[tree.node_of_bus]
        self.has_shift = any(branch.shift_degree for branch in network.branches)
        self.background_kva = float(np.abs([network.load_kva, network.generation_kva, network.shunt]).sum())
        kept = [
            (position, branch, element)
            for position, (branch, element) in enumerate(zip(network.branches, elements, strict=True))
            if element and branch.impedance
        ]
        self.round_off_kva = 1e-14 / min((abs(branch.impedance) for _, branch, _ in kept), default=1.0)
        rated = [row for row in kept if row[1].from_rating_kva < np.inf]
        self.count, self.rated = len(elements), np.array([position for position, _, _ in rated], dtype=int)
        self.elements = [element for _, _, element in rated]
        limits = [
            np.array([one.from_rating_kva, one.to_rating_kva]) / network.base_kv[[one.from_bus, one.to_bus]]
            for _, one, _ in rated
        ]
        self.limit_ka = np.reshape(limits, (-1, 2)).T / (1000 * np.sqrt(3))
        self.model = self._admittance_model(tree.slack_pu[tree.node_of_bus])

    def _admittance_model(self, slack_pu: Array) -> AdmittanceModel | None:
        nothing = np.zeros(len(self.buses), complex)
        if (base := self.runpp(nothing, slack_pu)) is not None:
            with suppress(Exception):  # pandapower's internals may change in any way
                model = AdmittanceModel(self.net, self.buses, self.elements)
                if (quick := model.solve(nothing, slack_pu)) and self._result(*quick).agrees_with(base):
                    return model
        return None

    def solve(self, injection_kva: Array, slack_pu: Array, full: bool) -> AcResult | None:
        solved = self.model.solve(injection_kva, slack_pu) if self.model else None
        quick = self._result(*solved) if solved else None
        if quick and not full:
            return quick
        whole = self.runpp(injection_kva, slack_pu)
        # Where both agree the same one is reported, so that a step's figures do not depend on its being sampled.
        return whole and replace(quick if quick and quick.agrees_with(whole) else whole, by_runpp=True)

    def _result(self, v_pu: Array, loss_kw: float, current_ka: Array) -> AcResult:
        loading = np.full(self.count, np.nan)
        loading[self.rated] = 100 * np.fmax(*(current_ka / self.limit_ka))
        return AcResult(v_pu, max(loss_kw, 0.0), loading)

    def runpp(self, injection_kva: Array, slack_pu: Array) -> AcResult | None:
        net = self.net
        for column, values in (("p_mw", injection_kva.real), ("q_mvar", injection_kva.imag)):
            whole = net.sgen[column].to_numpy(copy=True)
            whole[net.sgen.index.get_indexer(self.injections)] = values / 1000
            net.sgen[column] = whole
        start = np.ones(len(net.bus))
        start[self.bus_rows] = slack_pu
        for table in ("ext_grid", "gen"):
            net[table]["vm_pu"] = start[net.bus.index.get_indexer(net[table].bus)]
        # From a flat start, a near-ideal regulator would carry a huge current. At no load it carries none.
        start[self.bus_rows] *= self.turns
        tolerance_kva = max(1e-10 * (np.abs(injection_kva).sum() + self.background_kva), self.round_off_kva)
        # Phase shifts need a DC start, which fails on lines without reactance. On a tree they move no magnitude.
        tries = [(angles, first) for first in (start, "flat") for angles in (True, False)[not self.has_shift :]]
        if not any(self._converges(tolerance_kva, *attempt) for attempt in tries):
            return None
        loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "impedance") if len(net[table]))
        if len(net.switch) and (net.switch.z_ohm > 0).any() and "p_from_mw" in net.res_switch:
            lossy = net.res_switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
            loss_mw += (lossy.p_from_mw + lossy.p_to_mw).sum()
        current_ka = np.zeros(self.limit_ka.shape)
        for table in {table for table, _ in self.elements}:
            own, index = zip(
                *((at, index) for at, (name, index) in enumerate(self.elements) if name == table), strict=True
            )
            current_ka[:, own] = net[f"res_{table}"].loc[list(index), _CURRENT_COLUMNS[table]].to_numpy().T
        v_pu = net.res_bus.vm_pu.to_numpy()[net.res_bus.index.get_indexer(self.buses)]
        return self._result(v_pu, 1000 * float(loss_mw), current_ka) if np.isfinite(v_pu).all() else None

    def _converges(self, tolerance_kva: float, angles: bool, start: Array | str) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # divergence is reported through the result
                pp.runpp(
                    self.net,
                    calculate_voltage_angles=angles,
                    init_vm_pu=start,
                    init_va_degree="dc" if angles else "flat",
                    tolerance_mva=tolerance_kva / 1000 / self.net.sn_mva,
                    max_iteration=40,
                    numba=False,
                )
        except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):  # it raises the last for bad data
            return False
        return True


_checkers: WeakKeyDictionary[Network, _Checker] = WeakKeyDictionary()
_one_at_a_time = threading.Lock()  # a checker's network is shared, and pandapower writes into it


def run_pandapower(
    feeder: Feeder, injection_kva: Array, slack_pu: Array | None = None, full: bool = True
) -> AcResult | None:
    """pandapower's result for injections by bus, on top of the feeder's fixed ones. None when it does not converge.

    `slack_pu` is by node. With `full=False`, its admittance matrix may stand in for `runpp`.
    """
    by_bus = (feeder.tree.slack_pu if slack_pu is None else slack_pu)[feeder.tree.node_of_bus]
    with _one_at_a_time:
        if feeder.network not in _checkers:
            _checkers[feeder.network] = _Checker(feeder)
        return _checkers[feeder.network].solve(injection_kva + feeder.added_kva, by_bus, full)
