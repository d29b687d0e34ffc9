"""A fast power flow on pandapower's own admittance matrix, without the overhead of `runpp`.

After one `runpp`, pandapower holds its admittance matrix Y. Factorised once, that gives any operating point by the
fixed point V = Y^-1 (conj(S / V) - Y_slack V_slack). Neither our tree nor our power flow is used. This file reads
pandapower's internals, so `ac_check.py` compares its result with `runpp`, and stops using it if they differ.
"""

from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import splu

from voltshare.arrays import Array, sum_by
from voltshare.batches import StepValue, is_any, step_value
from voltshare.grid.blas_threads import single_threaded_blas

_MAX_ITERATIONS, _TOLERANCE_PU = 100, 1e-11
_FROM_BUS, _TO_BUS, _BASE_KV = 0, 1, 9  # columns of pandapower's internal tables


class AdmittanceModel:
    """The factorised admittance matrix of a pandapower network, with which to solve further power flows.

    `net` must just have been solved with no added injection. Results are reported for `buses` and `elements`.
    """

    def __init__(self, net: Any, buses: Array, elements: list[tuple[str, int]]) -> None:
        internal, lookups = net._ppc["internal"], net._pd2ppc_lookups
        admittance, self._pq, self._slack = csr_array(internal["Ybus"]), internal["pq"], internal["ref"]
        self._node, self._base_kva = lookups["bus"][buses], 1000 * internal["baseMVA"]
        self._fixed_power = internal["Sbus"].copy()
        self._source_slack_pu = np.abs(internal["V"][self._slack])
        self._slack_phase = np.exp(1j * np.angle(internal["V"][self._slack]))
        self._bus_at_slack = np.array([np.flatnonzero(self._node == node)[0] for node in self._slack])
        self._factors = splu(admittance[self._pq][:, self._pq].tocsc())
        self._no_load = -self._factors.solve(admittance[self._pq][:, self._slack].toarray())
        self._branch_admittance = csr_array(vstack([internal["Yf"], internal["Yt"]]))
        self._ends = internal["branch"][:, [_FROM_BUS, _TO_BUS]].real.astype(int).T
        self._ka_per_unit = internal["baseMVA"] / np.sqrt(3) / internal["bus"][self._ends, _BASE_KV].real
        indices = {table: net[table].index for table in lookups["branch"] if table != "switch"}
        if "switch" in lookups["branch"]:
            indices["switch"] = net.switch.index[net._impedance_bb_switches]
        rows = [lookups["branch"][table][0] + indices[table].get_loc(index) for table, index in elements]
        self._reported = (np.cumsum(internal["branch_is"]) - 1)[np.array(rows, dtype=int)]

    def solve(self, injection_kva: Array, slack_pu: Array | None) -> tuple[Array, StepValue, Array] | None:
        """Return the voltages by bus, the loss in kW and the elements' currents in kA by end, or None if it diverges.

        `slack_pu` is by bus, and None keeps the network's own voltages. In a batch, a step that diverges is NaN.
        """
        v_slack = (self._source_slack_pu if slack_pu is None else slack_pu[self._bus_at_slack]) * self._slack_phase
        power = self._fixed_power + sum_by(self._node, injection_kva / self._base_kva, len(self._fixed_power))
        voltage, power = np.empty(power.shape, complex), power[..., self._pq]
        v_pq = no_load = self._no_load @ v_slack
        with np.errstate(all="ignore"), single_threaded_blas() if power.ndim > 1 else nullcontext():
            for _ in range(_MAX_ITERATIONS):
                previous, v_pq = v_pq, no_load + self._factors.solve((power / v_pq).conj().T).T
                if not is_any((change := np.abs(v_pq - previous).max(axis=-1)) >= _TOLERANCE_PU):
                    break
        if not is_any(has_converged := change < _TOLERANCE_PU):
            return None
        voltage[..., self._slack], voltage[..., self._pq] = v_slack, v_pq
        voltage[~has_converged] = np.nan
        current = (self._branch_admittance @ voltage.T).T.reshape(*voltage.shape[:-1], 2, -1)
        loss_kw = step_value((voltage[..., self._ends] * current.conj()).real.sum(axis=(-2, -1))) * self._base_kva
        current_ka = (np.abs(current) * self._ka_per_unit)[..., self._reported]
        return np.abs(voltage[..., self._node]), loss_kw, current_ka
