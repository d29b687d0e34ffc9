"""Read the load shapes that the loads, generators and source of an OpenDSS circuit follow."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.grid.network import LoadShape
from voltshare.grid.readers.opendss.engine import activate_each, get_property
from voltshare.grid.readers.opendss.script_files import DssScript
from voltshare.notes import Assumption

_UNEVEN_INTERVAL_S = 60.0
_MAX_LEVELS = 400  # irradiance levels, between which the power is interpolated
_SOURCE_RANGE_PU = (0.5, 1.5)
_MAX_DURATION_S = 5 * 366 * 86_400
# The shapes that OpenDSS tries for an element, by solution mode. If the script sets no mode, we try all three.
_SHAPES_BY_MODE = {"yearly": ("yearly", "daily"), "daily": ("daily",), "duty": ("duty", "daily")}
_SHAPES_THAT_START_LATER = {"generator": ("duty",), "pvsystem": ("yearly", "duty")}  # by the element's `dutystart`


class DssLoadShape(NamedTuple):
    """An OpenDSS `LoadShape`, as active and optional reactive values at equal intervals."""

    name: str
    interval_s: float
    active: Array
    reactive: Array | None
    is_actual: bool  # whether the values are kW and kvar, rather than factors
    is_resampled: bool = False  # whether its times were uneven, so that the values are those at each interval's middle
    first_s: float = 0.0  # the first of those uneven times


@contextmanager
def _restore_active_element(engine: Any) -> Iterator[None]:
    """Restore the active element afterwards, as reading a shape or a curve makes that the active object."""
    name = engine.ActiveCircuit.ActiveCktElement.Name
    yield
    engine.ActiveCircuit.SetActiveElement(name)


class DssLoadShapes:
    """The load shapes that a circuit's elements follow. Each is read from the engine when it is first needed."""

    def __init__(self, engine: Any, script: DssScript) -> None:
        self._engine, self._file_name, self._mode = engine, script.name, script.stated_mode
        self._cache: dict[str, DssLoadShape] = {}
        self.by_element: dict[str, DssLoadShape] = {}
        self.unused: list[str] = []  # the elements that have shapes only for other modes than the script's
        self.from_other_modes: dict[str, str] = {}  # if it sets no mode: such a shape's name, by its element
        self._implied_mode = script.time_mode

    def active_element_shape(self) -> DssLoadShape | None:
        """Return the shape that the active element follows in the script's mode, or None."""
        element = self._engine.ActiveCircuit.ActiveCktElement.Name.lower()
        dss_class = element.partition(".")[0]
        names = {kind: get_property(self._engine, kind).lower() for kind in _SHAPES_BY_MODE}
        kind = _kind_in_mode(dss_class, names, self._mode)
        if kind is None:
            self.unused += [element] * any(names.values())
            return None
        if names[kind] != names.get(_kind_in_mode(dss_class, names, self._implied_mode) or ""):
            self.from_other_modes[element] = names[kind]
        if (name := names[kind]) not in self._cache:
            with _restore_active_element(self._engine):
                self._cache[name] = self._read(name)
        shape = self._cache[name]
        if kind in _SHAPES_THAT_START_LATER.get(dss_class, ()):
            shape = _started_later(shape, float(get_property(self._engine, "dutystart")))
        self.by_element[element] = shape
        return shape

    @property
    def notes(self) -> Iterator[str]:
        """The notes on shapes that are not used, or that are timed otherwise than in OpenDSS."""
        if self.unused:
            yield (
                Assumption(
                    f"it sets the {self._mode} mode, in which OpenDSS uses no shape of {listing(self.unused, 4)}. "
                    "Neither does a run. To use those shapes, remove `mode` from each `Set` and `Solve`."
                )
            )
        if self.from_other_modes:
            yield (
                f"it sets no mode, so each element follows the shape that it has. In the {self._implied_mode} mode, "
                f"which the others need, OpenDSS would not use that of {listing(self.from_other_modes, 4)}."
            )
        if late := [f"loadshape.{name}" for name, shape in self._cache.items() if shape.first_s > 0]:
            yield Assumption(
                f"before its first time, {listing(late, 4)} keeps its first value. In OpenDSS it rises from 0."
            )
        finest_s = min((shape.interval_s for shape in self._cache.values()), default=0)
        if coarse := [f"loadshape.{name}" for name, shape in self._cache.items() if shape.interval_s > finest_s]:
            yield (
                Assumption(
                    f"here each value of {listing(coarse, 4)} holds for the interval that ends at its time. "
                    "At finer steps OpenDSS takes the nearest value, and so changes to it half an interval later."
                )
            )

    def source_shape(self, base_v: dict[str, float]) -> LoadShape | None:
        """Return the source's voltage over time in p.u. of its bus, if it has a shape. That replaces its `pu`."""
        circuit, shapes = self._engine.ActiveCircuit, list[LoadShape | None]()
        for source in activate_each(circuit.Vsources):
            shapes.append(None)
            if shape := self.active_element_shape():
                volts = 1000 * shape.active * (1 if shape.is_actual else source.BasekV / 3**0.5)
                v_pu = volts / base_v[circuit.ActiveCktElement.BusNames[0].partition(".")[0].lower()]
                shapes[-1], place = LoadShape(shape.interval_s, v_pu), f"{self._file_name}: vsource.{source.Name}"
                if not _SOURCE_RANGE_PU[0] <= v_pu.min() <= v_pu.max() <= _SOURCE_RANGE_PU[1]:
                    raise InputError(
                        f"{place} follows loadshape.{shape.name}, which takes its voltage from {v_pu.min():.3g} to "
                        f"{v_pu.max():.3g} p.u. Give it a shape of voltages in p.u., or none."
                    )
        if len(shapes) > 1 and any(shapes):
            raise InputError(f"{place} follows a shape, which only a feeder's sole source can. Remove that shape.")
        return shapes[0]

    def _read(self, name: str) -> DssLoadShape:
        shape = self._engine.ActiveCircuit.LoadShapes
        shape.Name = name
        active, reactive, interval_s = np.array(shape.Pmult), np.array(shape.Qmult), round(shape.sInterval, 3)
        series = (
            [active, reactive] if len(reactive) == len(active) and (len(active) > 1 or reactive.any()) else [active]
        )
        hours = np.array(shape.TimeArray)
        has_times = interval_s > 0 or (len(hours) == len(active) and 0 < 3600 * hours[-1] < _MAX_DURATION_S)
        if not (shape.Npts and len(active) == shape.Npts and has_times):
            raise InputError(f"{self._file_name}: loadshape.{name} lacks its values or their times. Complete it.")
        if is_uneven := not interval_s > 0:  # the times are uneven, and OpenDSS interpolates linearly between them
            interval_s = _UNEVEN_INTERVAL_S
            midpoints = np.arange(interval_s / 2, max(3600 * hours[-1], interval_s), interval_s) / 3600
            series = [np.interp(midpoints, hours, values) for values in series]
        reactive_or_none = series[1] if len(series) > 1 else None
        return DssLoadShape(
            name,
            interval_s,
            series[0],
            reactive_or_none,
            shape.UseActual,
            is_uneven,
            3600 * hours[0] if is_uneven else 0.0,
        )


def _kind_in_mode(dss_class: str, names: dict[str, str], mode: str) -> str | None:
    """Return which of an element's shapes, named by kind, applies in a solution mode. A blank mode takes any."""
    kind = next(filter(names.get, _SHAPES_BY_MODE.get(mode, names)), None)
    return None if (dss_class, mode, kind) == ("generator", "yearly", "daily") else kind


def _started_later(shape: DssLoadShape, hours: float) -> DssLoadShape:
    """Return the shape as it is from this many hours on."""
    if not (points := round(3600 * hours / shape.interval_s)):
        return shape
    active = np.roll(shape.active, -points)
    reactive = None if shape.reactive is None else np.roll(shape.reactive, -points)
    return shape._replace(name=f"{shape.name} from point {points}", active=active, reactive=reactive)


def pv_output_kva(engine: Any, factors: Array) -> Array:
    """Return the active PVSystem's output in kVA, as OpenDSS computes it for its irradiance times each factor.

    The inverter has hysteresis: once on, it stays on down to its cut-out, and once off, it stays off up to its cut-in.
    """
    system, levels = engine.ActiveCircuit.PVSystems, np.unique(factors)
    levels = levels if len(levels) <= _MAX_LEVELS else np.linspace(levels[0], levels[-1], _MAX_LEVELS)
    irradiance = system.Irradiance

    def output_kva(factor: float) -> complex:
        engine.ActiveCircuit.ActiveCktElement.Properties("irradiance").Val = repr(irradiance * factor)
        return complex(system.kW, system.kvar)

    rising, falling = (np.array([*map(output_kva, order.tolist())]) for order in (np.append(0, levels), levels[::-1]))
    output_kva(1.0)
    if_off, if_on = np.interp(factors, levels, rising[1:]), np.interp(factors, levels, falling[::-1])
    last_unambiguous = np.maximum.accumulate(np.where(np.isclose(if_off, if_on), np.arange(len(factors)), 0))
    return np.where(if_off.real[last_unambiguous] > 0, if_on, if_off)
