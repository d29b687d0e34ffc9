"""Check every clearing independently, with pandapower's AC power flow.

The check is given only the operator's controls and the prosumers' injections, which `injections.py` places. For a
pandapower source, all other data come from the user's own network: impedances, slack voltages, ratings, and the
background with its profiles. For other sources a pandapower network is built from the data as they were read, before
the reduction to a tree.
"""

import copy
import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandapower as pp

from voltshare.arrays import Array
from voltshare.batches import StepValue, step_value
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.grid.solve_cache import memoise
from voltshare.grid.validation.pandapower_admittance import AdmittanceModel
from voltshare.grid.validation.source_data import SourceBackground, as_current_ka, branch_limits_ka
from voltshare.grid.validation.to_pandapower import to_pandapower

Element = tuple[str, int]  # the name of a pandapower table, and an index in it
_CURRENT_COLUMNS = {
    "line": ["i_from_ka", "i_to_ka"],
    "impedance": ["i_from_ka", "i_to_ka"],
    "trafo": ["i_hv_ka", "i_lv_ka"],
    "switch": ["i_ka", "i_ka"],
}


@dataclass(frozen=True)
class AcResult:
    """The voltages by bus, the loss and the branch loadings that pandapower finds."""

    v_pu: Array
    loss_kw: StepValue
    loading_percent: Array  # NaN where there is no rating, or pandapower fuses the branch
    misrated_branches: tuple[str, ...] = ()  # the branches whose rating in our model differs from that in the source
    by_runpp: Any = False  # whether a full `runpp` gave or confirmed it

    def at_step(self, step: int) -> "AcResult":
        """Return the result of one step of a batch."""
        return AcResult(self.v_pu[step], self.loss_kw[step], self.loading_percent[step])

    def agrees_with(self, other: "AcResult") -> bool:
        """Return whether both results have the same voltages, loss and loadings, within numerical tolerances."""
        return bool(
            np.abs(self.v_pu - other.v_pu).max() <= 1e-7
            and abs(self.loss_kw - other.loss_kw) <= 1e-6 * other.loss_kw + 1e-7
            and np.allclose(self.loading_percent, other.loading_percent, rtol=1e-6, atol=1e-4, equal_nan=True)
        )


class _Ratings:
    """The rated branches for which pandapower computes a current, and their current limits."""

    def __init__(self, feeder: Feeder, elements: list[Element | None]) -> None:
        network = feeder.network
        limit_ka = branch_limits_ka(network)
        has_current = [
            bool(element and branch.impedance) for branch, element in zip(network.branches, elements, strict=True)
        ]
        self._count = len(elements)
        self._branches = np.flatnonzero(np.isfinite(limit_ka).any(axis=0) & np.array(has_current, bool))
        self._limit_ka = limit_ka[:, self._branches]
        self.elements = [element for index in self._branches if (element := elements[index])]
        # The ratings are compared directly, since pandapower computes no current for a switch without impedance.
        model_ka = as_current_ka(feeder.tree.terminals.rating_kva, network)
        agrees = np.isclose(np.nan_to_num(model_ka, nan=np.inf, posinf=np.inf), limit_ka, rtol=1e-9, atol=0)
        is_open = np.array([(branch.from_open, branch.to_open) for branch in network.branches], bool).reshape(-1, 2).T
        self.misrated = tuple(network.branch_names[~(agrees | is_open).all(axis=0)])

    def loading_percent(self, current_ka: Array) -> Array:
        """Return each branch's loading, from the currents at both ends of `elements`."""
        loading = np.full((*current_ka.shape[:-2], self._count), np.nan)
        loading[..., self._branches] = 100 * np.fmax.reduce(current_ka / self._limit_ka, axis=-2)
        return loading


class _Checker:
    """A pandapower network with one extra generator at every bus, for what the market injects there.

    In every method `slack_pu` is by bus, and None keeps the network's own slack voltages.
    """

    def __init__(self, feeder: Feeder) -> None:
        network, tree = feeder.network, feeder.tree
        if network.pandapower_net is None:
            self.net, elements = to_pandapower(network)
            self.buses = np.arange(len(network.buses))
        else:
            self.net, elements = copy.deepcopy(network.pandapower_net), [branch.element for branch in network.branches]
            self.buses = np.asarray(network.pandapower_bus)
        self.ratings = _Ratings(feeder, elements)
        self.source_slack_pu = {table: self.net[table].vm_pu.to_numpy(copy=True) for table in ("ext_grid", "gen")}
        self.source_net, self.source_profiles = network.pandapower_net, network.pandapower_profiles
        self.injections = pp.create_sgens(self.net, self.buses, p_mw=0.0)
        self.bus_rows = self.net.bus.index.get_indexer(self.buses)

        # The values below set only the solver's starting point and its tolerance.
        self.default_slack_pu, self.turns = tree.slack_pu[tree.node_of_bus], tree.turns_ratio[tree.node_of_bus]
        self.has_shift = any(branch.shift_degree for branch in network.branches)
        self.background_kva = float(np.abs([network.load_kva, network.generation_kva, network.shunt]).sum())
        impedances = (
            abs(branch.impedance) for branch, element in zip(network.branches, elements, strict=True) if element
        )
        self.round_off_kva = 1e-14 / min(filter(None, impedances), default=1.0)
        self.model = self._admittance_model()

    @cached_property
    def background(self) -> SourceBackground:
        """The grid's own units with their profiles, read directly from the user's network."""
        return SourceBackground(self.source_net, self.source_profiles, self.buses)

    def _admittance_model(self) -> AdmittanceModel | None:
        """Return the fast model, or None if it does not reproduce `runpp` on the base case."""
        no_injection = np.zeros(len(self.buses), complex)
        if (base := self._runpp(no_injection, None)) is not None:
            with suppress(Exception):  # pandapower's internals may change in any way
                model = AdmittanceModel(self.net, self.buses, self.ratings.elements)
                if (fast := model.solve(no_injection, None)) and self._result(*fast).agrees_with(base):
                    return model
        return None

    def solve(self, injection_kva: Array, slack_pu: Array | None, needs_runpp: Any) -> AcResult | None:
        """Solve the power flow by the admittance matrix, and by `runpp` if that fails or `needs_runpp` is set."""
        solved = self.model.solve(injection_kva, slack_pu) if self.model else None
        fast = self._result(*solved) if solved else None
        if injection_kva.ndim > 1:
            return fast and self._confirm_batch(fast, injection_kva, slack_pu, needs_runpp)
        if fast and not needs_runpp:
            return fast
        reference = self.runpp(injection_kva, slack_pu)
        # If both agree, report the fast result, so that a step's values do not depend on whether `runpp` checked it.
        return reference and replace(fast if fast and fast.agrees_with(reference) else reference, by_runpp=True)

    def _confirm_batch(
        self, batch: AcResult, injection_kva: Array, slack_pu: Array | None, needs_runpp: Array
    ) -> AcResult:
        """Confirm the flagged steps of a batch with `runpp`. A step that it does not confirm gets NaN voltages."""
        for step in np.flatnonzero(needs_runpp & np.isfinite(batch.loss_kw)).tolist():
            reference = self.runpp(injection_kva[step], slack_pu)
            if not (reference and batch.at_step(step).agrees_with(reference)):
                batch.v_pu[step] = np.nan
        return replace(batch, by_runpp=needs_runpp)

    def _result(self, v_pu: Array, loss_kw: StepValue, current_ka: Array) -> AcResult:
        loading_percent = self.ratings.loading_percent(current_ka)
        return AcResult(v_pu, step_value(np.maximum(loss_kw, 0.0)), loading_percent, self.ratings.misrated)

    def runpp(self, injection_kva: Array, slack_pu: Array | None) -> AcResult | None:
        """Solve one step with pandapower's `runpp`, through the solve cache. Return None if it does not converge."""
        return memoise((id(self), injection_kva, slack_pu), lambda: self._runpp(injection_kva, slack_pu))

    def _runpp(self, injection_kva: Array, slack_pu: Array | None) -> AcResult | None:
        self._set_injections(injection_kva)
        self._set_slack(slack_pu)
        # From a flat start, a near-ideal regulator would carry a huge current. At no load it carries none.
        start = self._by_row((self.default_slack_pu if slack_pu is None else slack_pu) * self.turns)
        tolerance_kva = max(1e-10 * (np.abs(injection_kva).sum() + self.background_kva), self.round_off_kva)
        # Phase shifts need a DC start, which fails on lines without reactance. On a tree they change no magnitude.
        with_angles = (True, False) if self.has_shift else (False,)
        if not any(
            self._converges(tolerance_kva, angles, initial) for initial in (start, "flat") for angles in with_angles
        ):
            return None
        v_pu = self.net.res_bus.vm_pu.to_numpy()[self.net.res_bus.index.get_indexer(self.buses)]
        return self._result(v_pu, self._loss_kw(), self._currents_ka()) if np.isfinite(v_pu).all() else None

    def _by_row(self, voltage_pu: Array) -> Array:
        """Expand voltages by bus to all rows of pandapower's bus table, which also lists de-energised buses."""
        by_row = np.ones(len(self.net.bus))
        by_row[self.bus_rows] = voltage_pu
        return by_row

    def _set_injections(self, injection_kva: Array) -> None:
        sgen = self.net.sgen
        for column, values in (("p_mw", injection_kva.real), ("q_mvar", injection_kva.imag)):
            all_values = sgen[column].to_numpy(copy=True)
            all_values[sgen.index.get_indexer(self.injections)] = values / 1000
            sgen[column] = all_values

    def _set_slack(self, slack_pu: Array | None) -> None:
        for table, source_pu in self.source_slack_pu.items():
            rows = self.net.bus.index.get_indexer(self.net[table].bus)
            self.net[table]["vm_pu"] = source_pu if slack_pu is None else self._by_row(slack_pu)[rows]

    def _loss_kw(self) -> float:
        net = self.net
        loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "impedance") if len(net[table]))
        if len(net.switch) and (net.switch.z_ohm > 0).any() and "p_from_mw" in net.res_switch:
            lossy = net.res_switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
            loss_mw += (lossy.p_from_mw + lossy.p_to_mw).sum()
        return 1000 * float(loss_mw)

    def _currents_ka(self) -> Array:
        elements = self.ratings.elements
        current_ka = np.zeros((2, len(elements)))
        for table in {table for table, _ in elements}:
            index = {position: row for position, (name, row) in enumerate(elements) if name == table}
            results = self.net[f"res_{table}"].loc[list(index.values()), _CURRENT_COLUMNS[table]]
            current_ka[:, list(index)] = results.to_numpy().T
        return current_ka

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
_checker_lock = threading.Lock()  # a checker's network is shared, and pandapower writes into it


def run_pandapower(
    feeder: Feeder, injection_kva: Array, slack_pu: Array | None = None, needs_runpp: Any = True
) -> AcResult | None:
    """Run pandapower's power flow for injections by bus, in addition to the grid's own units. None if it diverges.

    `slack_pu` is the operator's choice, by node. It is used only if the feeder has a range for the slack voltage. With
    `needs_runpp=False`, pandapower's admittance matrix may replace `runpp`. A batch has that flag for each step.
    """
    chosen_pu = slack_pu[feeder.tree.node_of_bus] if feeder.slack_range_pu and slack_pu is not None else None
    with _checker_lock:
        if feeder.network not in _checkers:
            _checkers[feeder.network] = _Checker(feeder)
        checker = _checkers[feeder.network]
        background_kva = (
            checker.background.change_kva(feeder.time_interval)
            if feeder.time_interval
            else feeder.background_change_kva
        )
        return checker.solve(injection_kva + background_kva, chosen_pu, needs_runpp)
