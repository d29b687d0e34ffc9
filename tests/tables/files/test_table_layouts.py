"""Totals, merged cells and tables side by side, in which two days of hourly readings come back as they were."""

import pandas as pd
import pytest
from helpers import refusal
from homes import hourly, noted, prices, series
from openpyxl import Workbook

import voltshare as vs
from voltshare.tables.files.input_file import read_file
from voltshare.tables.meters.meter_ids import meter_ids

EDGES = list(pd.date_range("2025-03-03", periods=49, freq="h").strftime("%Y-%m-%d %H:%M"))
KWH = [1 + hour * 7 % 5 + hour // 24 for hour in range(48)]
DAYS, TOTAL = [sum(KWH[:24]), sum(KWH[24:])], sum(KWH)
TWO = "prosumer,market|house,all|shop,all"
A, B = EDGES[:2]
RANGES = ("from,to,Usage (kWh)", "{start},{end},{kwh}")
STAMPS = ("time,Usage (kWh)", "{start},{kwh}")
DATES = ("date,time,Usage (kWh)", "{start:.10},{clock},{kwh}")
LONG = ("meter,time,Usage (kWh)", "house,{start},{kwh}")


def row(form, first, stop, kwh):
    return form.format(start=EDGES[first], end=EDGES[stop], clock=EDGES[first][11:], kwh=kwh)


def with_totals(layout, total, spans, is_first):
    rows = [(hour, row(layout[1], hour, hour + 1, kwh)) for hour, kwh in enumerate(KWH)]
    for first, stop in spans:
        rows.append((first - 0.5 if is_first else stop - 0.5, row(total, first, stop, sum(KWH[first:stop]))))
    return "|".join([layout[0], *(text for _, text in sorted(rows, key=lambda pair: pair[0]))])


@pytest.mark.parametrize("is_first", [True, False], ids=["first", "last"])
@pytest.mark.parametrize("spans", [[(0, 48)], [(0, 24), (24, 48)], [(0, 24), (24, 48), (0, 48)]], ids=len)
@pytest.mark.parametrize(
    ("layout", "total"),
    [
        (RANGES, "{start},{end},{kwh}"),
        (RANGES, "{start:.10},Total,{kwh}"),
        (STAMPS, "{start},{kwh}"),
        (STAMPS, "{start:.10},{kwh}"),
        (STAMPS, "{start:.7},{kwh}"),
        (STAMPS, ",{kwh}"),
        (STAMPS, "Total {start:.10},{kwh}"),
        (STAMPS, "Tagessumme,{kwh}"),
        (DATES, "{start:.10},,{kwh}"),
        (DATES, "{start:.10},Total,{kwh}"),
        (LONG, "house,,{kwh}"),
        (LONG, "Total,,{kwh}"),
    ],
    ids=lambda form: form if isinstance(form, str) else form[0][:4],
)
def test_totals_are_left_out(layout, total, spans, is_first, homes):
    assert series(homes.load(load=with_totals(layout, total, spans, is_first))) == KWH


def test_a_last_row_with_a_time_of_its_own_may_be_the_total(homes):
    scenario = homes.load(load=hourly("Usage (kWh)", [*KWH, TOTAL]))
    assert series(scenario) == KWH
    assert noted(scenario, "sum up other rows, and are left out: 50.")


def test_a_days_mean_is_known_by_its_start_and_end(homes):
    rows = [row(RANGES[1], hour, hour + 1, 0.25) for hour in range(24)]
    assert prices(homes.load(prices="|".join(["from,to,buy_price", *rows, row(RANGES[1], 0, 24, 0.25)]))) == [0.25] * 24


@pytest.mark.parametrize("stray", [",17", f"{EDGES[30]},17"])
def test_a_row_that_is_no_sum_is_still_refused(stray, homes):
    assert "row 50" in homes.refusal(load=f"{hourly('Usage (kWh)', KWH, A)}|{stray}")


def test_a_meter_of_days_is_no_total_of_another_meter(homes):
    rows = [f"house,{row(RANGES[1], hour, hour + 1, 1)}" for hour in range(24)] + [f"shop,{A},{EDGES[24]},24"]
    assert "a file of its own" in homes.refusal('blanks = "zero"', TWO, load="|".join(["meter,from,to,kWh", *rows]))


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    "table",
    [
        f"meter,time,value,unit|house,{A},1,kW|,{B},2,|shop,{A},3,|,{B},4,",
        f"time,meter,kW|{A},house,1|,shop,3|{B},house,2|,shop,4",
        "date,time,house,shop|2025-03-03,00:00,1,3|,01:00,2,4",
        f"meter,channel,time,kW|house,import,{A},1|,,{B},2|,export,{A},0|,,{B},0|shop,import,{A},3|,,{B},4",
        f",house,,shop,|time,Import (kW),Export (kW),Import (kW),Export (kW)|{A},1,0,3,0|{B},2,0,4,0",
        f"time,house,,shop|,Import,Export,Import|,kW,kW,kW|{A},1,0,3|{B},2,0,4",
        f"time,Import (kW),,Export (kW),|,house,shop,house,shop|{A},1,3,0,0|{B},2,4,0,0",
        f"house,,shop,|time,kW,time,kW|{A},1,{A},3|{B},2,{B},4",
    ],
    ids=range(8),
)
def test_a_merged_cell_holds_for_all_that_it_spans(table, is_large, homes, monkeypatch):
    if is_large:
        monkeypatch.setattr("voltshare.tables.files.input_file._PACKED_FROM_BYTES", 0)
    scenario = homes.load("", TWO, load=f"{table}|")
    assert (series(scenario), series(scenario, prosumer=1)) == ([1, 2], [3, 4])


def test_merged_cells_of_a_workbook(homes):
    book = Workbook()
    for cells in (["meter", "time", "kW"], ["house", A, 1], [None, B, 2], ["shop", A, 3], [None, B, 4]):
        book.active.append(cells)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.save(homes.folder / "book.xlsx")
    scenario = vs.load_scenario(homes.write("", TWO, load=""), {"time.load_kw": "book.xlsx"})
    assert (series(scenario), series(scenario, prosumer=1)) == ([1, 2], [3, 4])


def test_a_few_rows_without_an_id_are_asked_about_and_not_interpolated(homes):
    table = f"meter,time,kW|house,{A},1|,{B},9|house,{EDGES[2]},1"
    assert series(homes.after_advice(["above"], 'blanks = "interpolate"', load=table)) == [1, 9, 1]


@pytest.mark.parametrize(
    ("table", "ids"),
    [
        (f",house,,shop,|time,Import,Export,Import,Export|{A},1,0,3,0", ["house", "shop"]),
        (f"time,house A+,house A-,shop A+,shop A-|{A},1,0,3,0", ["house", "shop"]),
        (f"time,house,shop,Total|{A},1,3,4", ["house", "shop"]),
        (f"time,Leto,Energija A+,Energija A-|{A},2025,1,0", ["home"]),
    ],
    ids=range(4),
)
def test_the_ids_that_init_finds(table, ids, homes):
    homes.write(load=table)
    assert meter_ids(read_file(homes.folder / "load.csv")) == ids


def side_by_side(short_header, short_rows, is_short_first, gap=""):
    short = [short_header, *short_rows] + ["," * short_header.count(",")] * (48 - len(short_rows))
    long = [RANGES[0], *(row(RANGES[1], hour, hour + 1, kwh) for hour, kwh in enumerate(KWH))]
    pairs = zip(short, long, strict=True) if is_short_first else zip(long, short, strict=True)
    return "|".join(f"{left},{gap}{right}" for left, right in pairs)


@pytest.mark.parametrize("is_short_first", [True, False])
@pytest.mark.parametrize("gap", ["", ","])
@pytest.mark.parametrize("layout", [RANGES, ("Day,Daily usage (kWh)", "{start:.10},{kwh}")], ids=["ranges", "dates"])
def test_a_table_of_days_gives_way_to_the_hours_beside_it(layout, gap, is_short_first, homes):
    days = [row(layout[1], 24 * day, 24 * day + 24, kwh) for day, kwh in enumerate(DAYS)]
    scenario = homes.load(load=side_by_side(layout[0], days, is_short_first, gap))
    assert series(scenario) == KWH
    assert noted(scenario, "a table of days or months")


@pytest.mark.parametrize(("ignored", "load_kw"), [("column 2", KWH), ("column 5", [7, 8])])
def test_other_tables_side_by_side_are_asked_about(ignored, load_kw, homes):
    table = side_by_side("time,Load (kW)", [f"{A},7", f"{B},8"], is_short_first=True)
    assert series(homes.after_advice([ignored], load=table)) == load_kw


@pytest.mark.parametrize(
    "layout",
    [
        ("date,ean,time,Usage (kWh)", "{start:.10},7,{clock},{kwh}"),
        ("date,week,time,Usage (kWh)", "{start:.10},7,{start},{kwh}"),
        ("time,Usage (kWh),updated,quality", "{start},{kwh},2025-04-01 03:00,1"),
        ("from,Usage (kWh),to,Cost", "{start},{kwh},{end},1"),
    ],
    ids=range(4),
)
def test_times_between_numbers_start_no_other_table(layout, homes):
    scenario = homes.load('[cells.load_kw]|7 = "house"', load=with_totals(layout, "", [], is_first=True))
    assert series(scenario) == KWH


def test_a_repeated_hour_that_happens_to_be_a_sum_is_no_total(homes):
    times = [f"2025-10-26 {hour:02}:{minute:02}" for hour in (1, 2, 2, 3) for minute in (0, 15, 30, 45)]
    kw = [1, 1, 1, 1, 4, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
    assert series(homes.load(load="|".join(["time,kW", *map("{},{}".format, times, kw)]))) == kw


def test_an_hour_that_ends_as_the_clocks_go_back_is_no_total_of_a_day(homes):
    rows = [f"2025-10-26,0{start}:00,0{end}:00,1" for start, end in ((0, 1), (1, 2), (2, 2), (2, 3), (3, 4))]
    assert series(homes.load(load="|".join(["date,from,to,kW", *rows]))) == [1] * 5


@pytest.mark.parametrize("is_large", [False, True])
def test_a_merged_id_may_stand_in_the_row_of_its_total(is_large, homes, monkeypatch):
    monkeypatch.setattr("voltshare.tables.series.data_blocks._BLOCK_CELLS", 9)
    if is_large:
        monkeypatch.setattr("voltshare.tables.files.input_file._PACKED_FROM_BYTES", 0)
    scenario = homes.load("", TWO, load=f"meter,time,kWh|house,Total,3|,{A},1|,{B},2|shop,Total,7|,{A},3|,{B},4|")
    assert (series(scenario), series(scenario, prosumer=1)) == ([1, 2], [3, 4])


@pytest.mark.parametrize(
    "header",
    [
        "Customer,Smith,Account,4711\ntime,Import (kWh),Status,Export (kWh),Status",
        "time,Energija A+ (kWh),Snaga A+ (kW),Energija A- (kWh),Snaga A- (kW)",
    ],
)
def test_neither_a_title_nor_a_word_for_the_quantity_makes_further_meters(header, tmp_path):
    (tmp_path / "mill.csv").write_text("\n".join([header, *(f"{time},1,2,3,4" for time in EDGES)]))
    assert meter_ids(read_file(tmp_path / "mill.csv")) == ["mill"]


def test_a_last_reading_that_equals_a_few_others_by_chance_is_kept(homes):
    assert sum(series(homes.load(load=hourly("Usage (kWh)", [0.1] * 11 + [1.1])))) == pytest.approx(2.2)


def test_a_first_reading_that_is_only_near_the_sum_of_a_day_is_kept(homes):
    assert sum(series(homes.load(load=hourly("Usage (kWh)", [7.4] + [0.32] * 23)))) == pytest.approx(14.76)


def test_rows_of_power_beside_those_of_energy_can_be_ignored(homes):
    rows = (f"house,{time},{value}" for time in EDGES[:4] for value in ("1,kWh", "3,kW"))
    assert series(homes.after_advice(["ignore"], load="|".join(["meter,time,value,unit", *rows]))) == [1] * 4


@pytest.mark.parametrize("count", [12, 23])
def test_the_total_of_a_short_table_is_left_out_with_a_note(count, homes):
    scenario = homes.load(load=hourly("Usage (kWh)", [*KWH[:count], sum(KWH[:count])]))
    assert series(scenario) == KWH[:count]
    assert "sum up other rows" in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("header", "ids"),
    [
        ("time,M1,M2,M3,M4", ["M1", "M2", "M3", "M4"]),
        ("time,M3 (kWh),Quality Inn (kWh),Gas (kWh),Water (m3)", ["M3", "Quality Inn"]),
        ("time,house (kW),house (kvar),shop (kW),shop (kvar)", ["house", "shop"]),
        ("time,house_kwh,house_kwh_quality,house_kwh_m2,ghi_w_m2", ["house"]),
        ("time,farm A+ (kWh),shop A+ (Wh),farm A- (kWh),shop A- (Wh)", ["farm", "shop"]),
        ("Customer,Smith,Account,4711\ntime,Import (kWh),Cost,Export (kWh),Cost", ["mill"]),
    ],
)
def test_a_meter_is_told_from_another_quantity(header, ids, tmp_path):
    (tmp_path / "mill.csv").write_text("\n".join([header, *(f"{time},1,2,3,4" for time in EDGES)]))
    assert meter_ids(read_file(tmp_path / "mill.csv")) == ids


@pytest.mark.parametrize("heading", ["Revenue export (kWh)", "house 2 A- (kWh)"])
def test_energy_under_a_doubtful_heading_is_asked_about(heading, homes):
    assert "may hold readings" in refusal(homes.load, load=hourly(f"house A+ (kWh),{heading}", ["1,2"] * 3))


def test_a_meters_reactive_power_is_named_as_unused(homes):
    scenario = homes.load(load=hourly("house (kW),house (kvar)", ["1,2"] * 3))
    assert series(scenario) == [1, 1, 1]
    assert "not used: 'house (kvar)'" in " ".join(scenario.notes)


def two_times(headings, minutes, form="%Y-%m-%d %H:%M"):
    later = pd.to_datetime(EDGES) + pd.Timedelta(minutes=minutes)
    rows = (f"{first},1,{second:{form}},2" for first, second in zip(EDGES, later, strict=True))
    return "|".join(["{},house (kWh),{},shop (kWh)".format(*headings), *rows])


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S"])
@pytest.mark.parametrize("minutes", [1440, 1447])
@pytest.mark.parametrize("headings", [("Time", "Date"), ("Date/Time", "Timestamp"), ("Timestamp", "Start")])
def test_a_table_that_starts_a_day_later_is_not_paired_by_row(headings, minutes, form, homes):
    assert "side by side" in refusal(homes.load, load=two_times(headings, minutes, form), prosumers=TWO)


@pytest.mark.parametrize(
    ("heading", "minutes", "keys"),
    [("Time of peak", 15, ""), ("Time (local)", 120, ""), ("created_at", 120, ""), ("Seen", 120, 'Seen = "ignore"')],
)
def test_a_second_time_of_the_same_row_makes_no_second_table(heading, minutes, keys, homes):
    scenario = homes.load(f"[columns.load_kw]|{keys}", TWO, load=two_times(("Timestamp", heading), minutes))
    assert list(scenario.prosumers.load_kw) == [1, 2]


@pytest.mark.parametrize(
    "header", ["Time house,house (kWh),Time shop,shop (kWh)", "Time,house (kWh),Time.1,shop (kWh)"]
)
def test_tables_side_by_side_are_not_paired_by_row_under_other_headings(header, homes):
    rows = (f"{first},1,{second},2" for first, second in zip(EDGES, EDGES[1:], strict=False))
    assert "side by side" in refusal(homes.load, load="|".join([header, *rows]), prosumers=TWO)


@pytest.mark.parametrize(("answer", "kwh"), [("above", 48), ("ignore", 2)])
def test_blanks_under_a_filter_are_asked_about(answer, kwh, homes):
    rows = (f"{time},{'E' * (index < 2)},1" for index, time in enumerate(EDGES[:48]))
    only = '[columns.load_kw]|flag = "only E"'
    assert sum(series(homes.after_advice([answer], only, load="|".join(["time,flag,kWh", *rows])))) == kwh


@pytest.mark.parametrize("heading", ["Status A-", "Solar (W/m2)"])
def test_a_status_or_an_irradiance_is_no_reading(heading, homes):
    scenario = homes.load('meter_unit = "kWh"', load=hourly(f"A+,{heading}", ["1,900"] * 3))
    assert (series(scenario), scenario.prosumers.solar_kw.sum()) == ([1, 1, 1], 0)
