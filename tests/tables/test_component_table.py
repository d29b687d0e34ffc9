import io

import openpyxl
import pytest
from helpers import refusal

from voltshare.errors import raise_faults
from voltshare.grid.readers.branch_table import BranchTableSettings, network_from_table
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.component_table import read_table
from voltshare.tables.files import input_file
from voltshare.tables.files.input_file import InputFile, read_file

COLUMNS = [
    ColumnSpec("id", text=True, unique=True),
    ColumnSpec("load_kw", quantity="power"),
    ColumnSpec("max_i_a", required=False, quantity="rating"),
]
CLEAN = "id,load_kw\n007,1.5\nNA,-0.25\n7.0,1200\nMüller,2e-05\n"


def read(content, max_rows=100, sheet=None):
    table = read_table(
        InputFile("t.csv", content if isinstance(content, bytes) else content.encode(), sheet), COLUMNS, max_rows
    )
    raise_faults(table.error_messages())
    return table.texts["id"], table.numbers["load_kw"].tolist()


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": "sep=;\nid;load_kw\n007;1,5\nNA;-0,25\n7.0;1.200,0\nMüller;2E-05\n",
    "quoted commas": 'id,load_kw\n"007","1,5"\nNA,"-0,25"\n7.0,1200\nMüller,"2,0e-5"\n',
    "header": CLEAN.replace("id,load_kw", " ID , Load (kW) "),
    "title": 'Loads of "the street, by id\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "extra columns": "".join(f"note,{line},\n" for line in CLEAN.splitlines()),
    "xlsx": workbook(
        data=[["Loads"], [], ["id", "load_kw"], ["007", 1.5], ["NA", "-0.25"], [], ["7.0", 1200], ["Müller", 2e-5]]
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(way):
    assert read(SAVED[way]) == (["007", "NA", "7.0", "Müller"], [1.5, -0.25, 1200, 2e-5])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id;load_kw\na;1.234\nb;0,5\n", "row 2, load_kw: '1.234' may hold a thousands separator"),
        ('id,load_kw\na,"1,234"\n', "row 2, load_kw: '1,234' may hold a thousands separator"),
        ("id,load_kw\na,1,5\n", "row 2: has 3 cells"),
        ("id,load_kw\na,\n", "row 2, load_kw: is blank"),
        ("id,load_kw\na,nan\n", "not a finite number"),
        ("id,load_kw\na,1e999\n", "not a finite number"),
        ("id,load_kw\na,1_0\n", "not a finite number"),
        ("id,load_kw\na,5 kWh\n", "with no unit"),
        ("id,load_kw\na,1\n\na,2\n", "row 4, id: 'a' is a duplicate of row 2"),
        ("id,laod_kw\na,1\n", "'laod_kw' is unknown. Did you mean 'load_kw'?"),
        ("id,laod_mw\na,1\n", "Did you mean 'load_mw'?"),
        ("id,load_kw,Load kW\na,1,2\n", "appears twice"),
        ("id,load_kw\n", "no rows"),
        ("", "no header"),
        (b"PK\x03\x04broken", "not a readable workbook"),
        (workbook(a=[["id", "load_kw"], ["x", 1]], b=[["id", "load_kw"], ["x", 2]]), "Name one"),
        (workbook(a=[["id", "load_kw"], ["x", "=1+1"]]), "formula with no stored value"),
    ],
    ids=lambda value: repr(value)[:40] if isinstance(value, str) else "workbook",
)
def test_faults_name_their_place_and_cause(content, words):
    message = refusal(read, content)
    assert message.startswith("t.csv")
    assert words in message


def test_a_sheet_can_be_named():
    assert read(workbook(a=[["id", "load_kw"], ["x", 1]], b=[["id", "load_kw"], [7, 1.234]]), sheet="b") == (
        ["7"],
        [1.234],
    )


def test_all_faulty_rows_are_reported_up_to_twenty():
    lines = refusal(read, "id,load_kw\n" + "".join(f"p{k},?\n" for k in range(50))).splitlines()
    assert len(lines) == 21
    assert "row 21," in lines[19]
    assert "30 more" in lines[20]


def test_sizes_past_the_limits_are_refused(tmp_path, monkeypatch):
    assert "over the limit of 3" in refusal(read, CLEAN, max_rows=3)
    monkeypatch.setattr(input_file, "MAX_FILE_BYTES", 10)
    (tmp_path / "t.csv").write_text(CLEAN)
    assert "the limit is" in refusal(read_file, tmp_path / "t.csv")


def test_an_id_that_a_spreadsheet_rewrote_is_found_or_explained():
    assert Identifiers(["6", "7"], "bus").find("7.0") == 1
    assert Identifiers(["7", "7.0"], "bus").find("7.0") == 1
    assert "leading zeros of '007'" in refusal(Identifiers(["007"], "bus").require, "7", "here")
    floats = InputFile("b.csv", b"from_bus,to_bus,r_ohm,x_ohm\n0,1.0,1,1\n1,2.0,1,1\n")
    assert network_from_table(floats, BranchTableSettings(0.4, "0")).buses == ("0", "1", "2.0")
