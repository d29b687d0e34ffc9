"""Solve the nodal equations of a three-phase circuit by fixed-point iteration (the implicit Z-bus method).

With Y the admittance among the free nodes, V0 their voltages at no load and A the matrix that gives each port's
voltage, an operating point is the fixed point

    V = V0 + Y^-1 A' conj(S / A V)

Y is factorised once. The balanced model is not used.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from voltshare.arrays import Array
from voltshare.grid.circuit import Circuit

_MAX_ITERATIONS, _UNDAMPED_ITERATIONS, _TOLERANCE_PU = 400, 40, 1e-9
_DAMPED_TOLERANCE_PU = 5e-8  # rounding error may allow no better on a large circuit with ideal switches
_JACOBIAN_ITERATIONS = 5  # each gains about a digit
_MAX_DENSE_PORTS, _CACHED_PORT_SETS = 200, 4


class Ports:
    """A subset of a circuit's ports, with the response of the voltages to currents that are injected at those ports."""

    def __init__(self, equations: "NodalEquations", indices: Array) -> None:
        self.incidence, self._equations = equations.port_incidence[indices], equations
        self._incidence_transposed = csr_array(self.incidence.T)
        # With few ports, iterating on a small dense matrix is several times as fast as solving the whole circuit.
        self._node_impedance = self._port_impedance = None
        if len(indices) <= _MAX_DENSE_PORTS:
            self._node_impedance = equations.voltage_change(self._incidence_transposed.toarray())
            self._port_impedance = self.incidence @ self._node_impedance

    def node_response(self, current: Array) -> Array:
        """Return the change in the nodes' voltages for these currents injected at the ports."""
        if self._node_impedance is None:
            return self._equations.voltage_change(self._incidence_transposed @ current)
        return self._node_impedance @ current

    def port_response(self, current: Array) -> Array:
        """Return the change in the ports' voltages for these currents injected at the ports."""
        return (
            self.incidence @ self.node_response(current)
            if self._port_impedance is None
            else self._port_impedance @ current
        )


class NodalEquations:
    """A circuit's factorised admittance matrix, and the no-load voltages that each source causes."""

    def __init__(self, circuit: Circuit) -> None:
        self.port_incidence, admittance = circuit.port_incidence, circuit.admittance
        self._free_count = admittance.shape[0] - sum(len(source.nodes) for source in circuit.sources)
        self._factors = splu(admittance[: self._free_count, : self._free_count].tocsc())
        source_voltage = np.zeros((admittance.shape[0], len(circuit.sources)), complex)
        for column, source in enumerate(circuit.sources):
            source_voltage[source.nodes, column] = source.voltage
        self.no_load_voltage = source_voltage - self.voltage_change(admittance @ source_voltage)  # nodes by sources
        self._ports: dict[bytes, Ports] = {}

    def voltage_change(self, current: Array) -> Array:
        """Return the change in the nodes' voltages for these currents injected at the nodes."""
        voltage = np.zeros(current.shape, complex)
        voltage[: self._free_count] = self._factors.solve(np.asarray(current[: self._free_count], complex))
        return voltage

    def ports(self, indices: Array) -> Ports:
        """Return the `Ports` with these indices. The latest few sets are cached."""
        if (ports := self._ports.get(key := indices.tobytes())) is None:
            ports = Ports(self, indices)
            self._ports = dict([*self._ports.items()][-_CACHED_PORT_SETS:]) | {key: ports}
        return ports


# LU factors cannot be pickled, so they are kept apart from the circuit, which is sent to workers.
_equations_cache: WeakKeyDictionary[Circuit, NodalEquations] = WeakKeyDictionary()


def factorised_equations(circuit: Circuit) -> NodalEquations:
    """Return the circuit's `NodalEquations`, which are factorised once and then cached."""
    if circuit not in _equations_cache:
        _equations_cache[circuit] = NodalEquations(circuit)
    return _equations_cache[circuit]


def solve_fixed_point(ports: Ports, no_load: Array, power_at: Callable[[Array], Array]) -> tuple[Array, Array] | None:
    """Return node voltages and port powers, or None if it diverges. `power_at` maps port voltages to powers."""
    v_port = v_port_no_load = ports.incidence @ no_load
    with np.errstate(all="ignore"):
        for k in range(_MAX_ITERATIONS):
            power = power_at(v_port)
            current = (power / v_port).conj()
            step = v_port_no_load + ports.port_response(current) - v_port
            # Far below their rated voltage loads act as impedances, and full steps oscillate. So later ones are damped.
            v_port, change = v_port + (step if k < _UNDAMPED_ITERATIONS else step / 2), np.abs(step).max(initial=0)
            if change < (_TOLERANCE_PU if k < _UNDAMPED_ITERATIONS else _DAMPED_TOLERANCE_PU):
                return no_load + ports.node_response(current), power
            if not change < 10:
                break
    return None


def voltage_jacobian(ports: Ports, voltage: Array, power: Array, d_power: Array, d_no_load: Array) -> Array:
    """Return the derivatives of the nodes' voltages at an operating point, as nodes by variables.

    Each variable changes the ports' power by its column of `d_power`, and the no-load voltages by that of `d_no_load`.
    """
    v_port = (ports.incidence @ voltage)[:, None]
    current = direct = (d_power / v_port).conj()
    d_port_no_load = ports.incidence @ d_no_load
    for _ in range(_JACOBIAN_ITERATIONS):
        current = direct - (power[:, None] / v_port**2 * (d_port_no_load + ports.port_response(current))).conj()
    return d_no_load + ports.node_response(current)
