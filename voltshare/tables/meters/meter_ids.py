"""Find the meter ids in a meter table, so that `voltshare init` can create a prosumer for each."""

from pathlib import Path
from string import digits

from voltshare.tables.columns.formula_escaping import unescape_formula
from voltshare.tables.columns.units import has_instrument_unit, text_meanings, units_in
from voltshare.tables.files.data_rows import is_surely_total
from voltshare.tables.files.input_file import InputFile
from voltshare.tables.files.merged_cells import repeats_readings
from voltshare.tables.meters.column_roles import METER_QUANTITY, find_meter_id_column
from voltshare.tables.meters.prosumer_matching import ProsumerMatcher, id_from_heading
from voltshare.tables.meters.reader import open_meters
from voltshare.tables.series.column_preview import ColumnPreview
from voltshare.tables.series.flow_direction import DIRECTIONS, describes_readings
from voltshare.tables.series.reshaping import TableShape, distinct_cells, find_time_and_slots
from voltshare.tables.table_settings import ColumnSettings
from voltshare.tables.vocabulary import mentions

_QUANTITY_WORDS = {*DIRECTIONS, "power", "energy", "price"}


def meter_ids(file: InputFile) -> list[str]:
    """Return the ids from a column of ids, or else from the headings. With neither, the file's name gives one id."""
    empty_matcher, file_ids = ProsumerMatcher([]), [id_from_file_name(file)]
    source = open_meters(file, empty_matcher, ColumnSettings("load_kw"))
    meter = find_meter_id_column(source.columns, source, empty_matcher, is_wide=False)
    time, slots = find_time_and_slots([column for column in source.columns if column is not meter])
    numeric = [column for column in source.columns if column.is_numeric and column.sample and column not in time.roles]
    if meter:
        cells = distinct_cells(source, TableShape(time, numeric), meter)
        return [unescape_formula(name) for name in cells if name and not is_surely_total(name)]
    return file_ids if slots else _ids_of_wide_table(numeric, source.sheet.title, file_ids)


def _ids_of_wide_table(numeric: list[ColumnPreview], title: list[list[str]], file_ids: list[str]) -> list[str]:
    """Return the ids in the row above the headings, or in the headings. If those name no meter, return `file_ids`."""
    headings = [column.heading for column in numeric]
    ids_above = _ids_in(title[-1][1:]) if title else []
    if repeats_readings(headings) and len(ids_above) > 1:
        return ids_above
    if coded := [column.heading for column in numeric if "code" in column.meanings]:
        # Before A+ and A-, one word is more likely to mean energy than to name a meter.
        return _ids_in(coded) if len(coded) > len(set(map(_quantity, coded))) else file_ids
    return file_ids if any(map(_names_quantity_only, numeric)) else _ids_in(headings) or file_ids


def _quantity(heading: str) -> tuple[object, ...]:
    """Return what a heading measures: the meanings of its words, and whether its unit is one of power or of energy."""
    return text_meanings(heading), *(match.unit.basis for match in units_in(heading, METER_QUANTITY))


def _ids_in(headings: list[str]) -> list[str]:
    names = {heading: id_from_heading(unescape_formula(heading.strip())) for heading in headings}
    # M3 could be cubic metres, but beside M1 it is a meter.
    stems = {name.rstrip(digits) for heading, name in names.items() if "other" not in text_meanings(heading)}
    ids = dict.fromkeys(name for name in names.values() if name and name.rstrip(digits) in stems)
    return [name for name in ids if not (is_surely_total(name) or text_meanings(name) & _QUANTITY_WORDS)]


def id_from_file_name(file: InputFile) -> str:
    """Return the prosumer id in a file's name: `mill` for `mill_export.csv`, and `home` for `export.csv`.

    A word such as `export` names nobody, and as an id it would hide the meaning of a heading.
    """
    name = id_from_heading(Path(file.base_name).stem)
    return "home" if describes_readings(text_meanings(name)) else name


def _names_quantity_only(column: ColumnPreview) -> bool:
    """Return whether a column's heading says what is measured, and not whose readings they are."""
    heading = column.heading
    return describes_readings(column.meanings) or has_instrument_unit(heading) or mentions(heading, "either_way")
