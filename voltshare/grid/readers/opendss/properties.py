"""Parse the properties of an OpenDSS `New` or `Edit` command.

Abbreviations are expanded, properties that would act outside the engine are dropped, and a reference to a data file is
replaced by the file's numbers.
"""

from collections.abc import Callable, Iterator

from voltshare.errors import InputError, suggest
from voltshare.grid.readers.opendss.data_files import FILE_PROPERTIES, format_array, read_columns
from voltshare.grid.readers.opendss.engine import DssLanguage, DssParameter, full_keyword
from voltshare.tables.files.input_file import InputFile

_DLL_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
_IGNORED = ("debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata")  # no effect on power flow
_SHAPE_VALUES = {"loadshape": "mult", "tshape": "temp", "priceshape": "price"}  # by class of shape
_CURVE_ARRAYS = {"xycurve": ["xarray", "yarray"], "growthshape": ["year", "mult"]}
_SERIES_PROPERTIES = ("mult", "pmult", "qmult", "hour", "temp", "price", "xarray", "yarray", "year")
_MAX_VALUES = {"npts": 10_000_000, **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), 100)}
_SHORT_SERIES = "these series have fewer values than their npts, and the rest are taken as 0"
_NO_NPTS = "these files are read in full, where OpenDSS would read nothing, as no npts comes before them"
FILLED_POINTS = "filled points"  # a key among an object's stated properties: its npts when it last got values


class PropertyParser:
    """A parser of one object's properties. It updates `stated`, the properties that the script has set so far."""

    def __init__(
        self,
        language: DssLanguage,
        dss_class: str,
        stated: dict[str, str],
        read: Callable[[str], InputFile],
        location: str,
    ) -> None:
        self._language, self._class, self._stated, self._read, self._location = (
            language,
            dss_class,
            stated,
            read,
            location,
        )
        self.notes: list[tuple[str, str]] = []  # each with the name of the property that it is about

    def parse(self, parameters: list[DssParameter]) -> Iterator[DssParameter]:
        """Yield each property's full name and its value, in a form that is safe to pass to the engine."""
        for name, value in self._with_full_names(parameters):
            for safe_name, text in self._sanitise(name, value):
                self._stated.pop({"pf": "kvar", "kvar": "pf"}.get(safe_name, ""), None)  # the later of the two holds
                self._stated[safe_name] = text[:40]
                if safe_name in _SERIES_PROPERTIES:
                    self._stated[FILLED_POINTS] = str(self._npts)
                    if len(text.replace(",", " ").split()) < self._npts:
                        self.notes.append((_SHORT_SERIES, safe_name))
                yield safe_name, text

    def _with_full_names(self, parameters: list[DssParameter]) -> Iterator[DssParameter]:
        """Yield each value with its full property name. An unnamed value is for the property after the last one."""
        names, position = self._language.properties(self._class), -1
        for written, value in parameters:
            if written and (name := full_keyword(written, names)):
                position = names.index(name)
            elif written:
                raise InputError(
                    f"{self._location}: a {self._class} has no property {written!r}. {suggest(written, names)}"
                )
            elif (position := position + 1) >= len(names):
                raise InputError(
                    f"{self._location}: {value[:40]!r} follows a {self._class}'s last property. Remove it."
                )
            yield names[position], value

    def _sanitise(self, name: str, value: str) -> list[DssParameter]:
        """Return the properties that replace this one: itself, nothing, or the numbers of the file that it names."""
        if name in _DLL_PROPERTIES and value.lower() != "none":
            raise InputError(f"{self._location}: {name} would load a program, which is never done. Remove it.")
        if name in _MAX_VALUES and not 0 <= _float_or_nan(value) <= _MAX_VALUES[name]:
            raise InputError(
                f"{self._location}: {name} is {value[:40]!r}, but must be a number up to {_MAX_VALUES[name]:,}."
            )
        saves_a_file = name == "action" and self._class in _SHAPE_VALUES and not value.lower().startswith("n")
        if saves_a_file or name in (*_DLL_PROPERTIES, *_IGNORED):
            return []
        is_series_file = name in FILE_PROPERTIES or (name in _SERIES_PROPERTIES and "=" in value)
        if is_series_file and self._class in _SHAPE_VALUES and not self._npts:
            self.notes.append((_NO_NPTS, name))
        if name in FILE_PROPERTIES:
            return self._arrays_from_whole_file(name, value)
        return self._array_from_file(name, value) if "=" in value else [(name, value)]

    def _arrays_from_whole_file(self, name: str, path: str) -> list[DssParameter]:
        if self._class in _CURVE_ARRAYS:
            arrays = _CURVE_ARRAYS[self._class]
        elif self._class in _SHAPE_VALUES:
            intervals = (self._stated.get(f"{unit}interval") for unit in ("", "s", "m"))
            has_hours = any(_float_or_nan(text) == 0 for text in intervals if text)
            arrays = ["hour"] * has_hours + [_SHAPE_VALUES[self._class]] + ["qmult"] * (name == "pqcsvfile")
        else:
            return []  # a spectrum matters only to harmonics
        values = read_columns(self._language, self._read(path), name, range(len(arrays)), slice(self._npts or None))
        return [("npts", str(len(values))), *zip(arrays, map(format_array, values.T), strict=True)]

    def _array_from_file(self, name: str, value: str) -> list[DssParameter]:
        """Replace a file reference, such as `mult=(file=day.csv, col=2, header=yes)`, by the file's numbers."""
        (written, path), *file_options = self._language.tokenise(value) or [("", "")]
        file_kind = full_keyword(written, ("file", "sngfile", "dblfile")) if written else None
        options = {full_keyword(key, ("column", "header")): text for key, text in file_options}
        column = _float_or_nan(options.get("column", "1"))
        if file_kind is None or None in options or not 1 <= column < 1e6:
            raise InputError(
                f"{self._location}: {name} is {value[:40]!r}. Give values, or (file=NAME, col=1, header=no)."
            )
        first = int(file_kind == "file" and options.get("header", "n").lower().startswith(("y", "t")))
        rows = slice(first, first + self._npts if self._npts else None)
        columns = range(int(column) - 1, int(column))
        values = read_columns(self._language, self._read(path), file_kind, columns, rows)[:, 0]
        # In OpenDSS a short file shortens the shape, unless it holds the reactive values.
        if name not in _SERIES_PROPERTIES or (name == "qmult" and self._npts):
            return [(name, format_array(values))]
        return [("npts", str(len(values))), (name, format_array(values))]

    @property
    def _npts(self) -> int:
        return int(_float_or_nan(self._stated.get("npts", "0")))


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("nan")
