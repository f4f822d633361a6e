import zipfile
from datetime import UTC, datetime

import openpyxl
import pytest

from skymetrology import InputError
from skymetrology.files.output import Output, file_names
from skymetrology.files.tables import Column, read_table, readings
from skymetrology.files.text import read_text

COLUMNS = (
    Column("id", "text", unique=True),
    Column("east_m", aliases=("x",), limits=(-100, 100)),
    Column("time", "time"),
)
PLAIN = (
    "id,east_m,time\n"
    "007,1.5,2026-04-21T07:30:00Z\n"
    "5E10,-2.25,2026-04-22T07:30:00Z\n"
    "Süd,3,2026-04-23T07:30:00Z\n"
)


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, COLUMNS, "Europe/Berlin")


def assert_plain(table):
    assert table["id"].tolist() == ["007", "5E10", "Süd"]
    assert table["east_m"].tolist() == [1.5, -2.25, 3]
    assert table["time"][0] == datetime(2026, 4, 21, 7, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("ü", "u\u0308"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t"),
        PLAIN.replace("\n", "\r\n\r\n"),
        "Survey of 2026, east field\n\n" + PLAIN + ",,\n",
        PLAIN.replace("time\n", "time\n,[m],\n"),
        PLAIN.replace("time\n", "time\n-,m,-\n"),
        PLAIN.replace(",", " ").replace("\n", " \n"),
        PLAIN.replace("2026-04-21T07:30:00Z", "21 Apr 2026 09:30"),
        PLAIN.replace("2026-04-21T07:30:00Z", '"April 21, 2026 9:30 AM"'),
        PLAIN.replace("time", "time (UTC)").replace("Z", ""),
        PLAIN.replace("id,east_m,time", " ID , East (m) ,Time"),
        PLAIN.replace("east_m", "X [mm]")
        .replace("1.5", "1500")
        .replace("-2.25", "-2250")
        .replace(",3,", ",3000,"),
        PLAIN.replace("2026-04-21T07:30:00Z", "21.04.2026 09:30"),
        PLAIN.replace("2026-04-21T07:30:00Z", "4/21/2026 9:30:00 AM"),
    ],
)
def test_every_way_of_saving_gives_the_same_table(tmp_path, content):
    assert_plain(read(tmp_path, content))


def test_windows_1252_is_read_with_a_warning_that_shows_the_guess(tmp_path):
    with pytest.warns(UserWarning, match="line 4: read as Windows-1252, which gives 'Süd'"):
        assert_plain(read(tmp_path, PLAIN.encode("cp1252")))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Юг", "cp1251"), ("Б1", "cp1251"), ("东1", "gbk"), ("남쪽", "cp949"), ("南側", "cp932")],
)
def test_other_code_pages_are_refused(tmp_path, name, encoding):
    with pytest.raises(InputError, match=r"line 4: .* UTF-8"):
        read(tmp_path, PLAIN.replace("Süd", name).encode(encoding))


def test_a_dash_in_the_units_row_means_no_unit(tmp_path):
    (tmp_path / "spots.csv").write_text("module,x,y_m,reflectance\n-,mm,-,[-]\nA,1500,2,0.9\n")
    table = read_table(
        tmp_path / "spots.csv", (Column("x_m"), Column("y_m"), Column("reflectance"))
    )
    assert [values.tolist() for values in table.values()] == [[1.5], [2], [0.9]]


def test_a_total_row_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 5: the row 'Total' was left out"):
        assert_plain(read(tmp_path, PLAIN + "Total,2.25,\n"))


def write_workbook(path, sheets=1):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    for _ in range(sheets):
        page = book.create_sheet()
        page.append(["id", "east_m", "time"])
        for name, east in ((7, 1.5), ("5E10", -2.25), ("Süd", 3)):
            page.append([name, east, datetime(2026, 4, 21, 9, 30)])
        page["A2"].number_format = "000"
    book.save(path)
    return path


def change_workbook(path, change):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in parts.items():
            book.writestr(name, change(content) if name.endswith("sheet2.xml") else content)
    return path


def test_a_workbook_gives_the_same_table_even_if_it_understates_its_extent(tmp_path):
    path = write_workbook(tmp_path / "table.xlsx")
    assert_plain(read_table(path, COLUMNS, "Europe/Berlin"))
    change_workbook(path, lambda sheet: sheet.replace(b"A1:C4", b"A1:C2"))
    assert_plain(read_table(path, COLUMNS, "Europe/Berlin"))


def test_a_workbook_with_two_such_tables_is_refused(tmp_path):
    with pytest.raises(InputError, match="sheets Sheet1, Sheet2 each hold"):
        read_table(write_workbook(tmp_path / "table.xlsx", sheets=2), COLUMNS)


def test_a_workbook_with_xml_entities_is_refused(tmp_path):
    path = change_workbook(
        write_workbook(tmp_path / "t.xlsx"), lambda sheet: b'<!DOCTYPE w [<!ENTITY a "b">]>' + sheet
    )
    with pytest.raises(InputError, match="not a readable workbook"):
        read_table(path, COLUMNS, "UTC")


def test_the_limits_of_size_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 1,048,576 rows"):
        read(tmp_path, PLAIN + "\n" * readings.MOST_ROWS)
    with pytest.raises(InputError, match="larger than the limit of 1 MB"):
        read_text(tmp_path / "table.csv", 1_000_000)
    monkeypatch.setattr(readings, "MOST_TEXT_BYTES", 1_000_000)
    path = change_workbook(
        write_workbook(tmp_path / "table.xlsx"), lambda sheet: sheet + b" " * 1_000_000
    )
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_table(path, COLUMNS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.split("\n", 1)[1], "no header"),
        (PLAIN.replace("east_m", "west"), "no column east_m"),
        (PLAIN.replace("5E10", "007"), "line 3, column id: '007' is also on line 2"),
        (PLAIN.replace("1.5", "1,5"), "line 2: 4 fields"),
        (PLAIN.replace("1.5", '"1,500"'), "one decimal mark"),
        (PLAIN.replace("1.5", "1500"), "Check the unit"),
        (PLAIN.replace("1.5", ""), "line 2, column east_m: '' is empty"),
        (PLAIN.replace("east_m", "east [furlong]"), "unknown unit"),
        (PLAIN.replace("2026-04-21T07:30:00Z", "03/04/2026 09:30"), "day or the month"),
        (PLAIN.replace("2026-04-21T07:30:00Z", "2026-10-25 02:30"), "daylight saving"),
        ("id,east_m,time\n", "no rows"),
        (PLAIN.encode().replace(b"5E10", b"5\xe910"), "line 3: byte 0xE9 is not UTF-8"),
        (PLAIN.replace("time\n", "time\n,mm,\n"), "heading says m, the row below mm"),
        (
            PLAIN.replace("time", "time (CET)").replace("Z", ""),
            "is headed CET, but Europe/Berlin is on summer time",
        ),
        (
            PLAIN.replace("time", "solar time").replace("Z", ""),
            "is headed SOLAR, which is no known time zone",
        ),
        (PLAIN.replace("5E10", "5E\x1b10"), "control character"),
        (
            PLAIN.replace("time", "time,note").replace("Z", 'Z,"loose', 1),
            "line 2: a quoted field runs on",
        ),
        (PLAIN.replace(",", " ").replace("1.5", ""), "line 2: a field is missing"),
        (PLAIN.replace("1.5", '"1,012"').replace("-2.25", "2"), "could mark decimals or thousands"),
        (
            PLAIN.replace(",", ";").replace("1.5", "1.012").replace("-2.25", "2"),
            "could mark decimals or thousands",
        ),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(tmp_path, content)


def test_formulas_are_written_as_text_and_read_back(tmp_path):
    Output(tmp_path).write_csv("ids.csv", {"id": ["=1+1", "-A"], "east_m": [-1.0, float("nan")]})
    assert (tmp_path / "ids.csv").read_text() == "id,east_m\n'=1+1,-1\n'-A,\n"
    assert read_table(tmp_path / "ids.csv", COLUMNS[:1])["id"].tolist() == ["=1+1", "-A"]
    assert file_names(["../<b>"]) == ["%2E%2E%2F%3Cb%3E"]
    assert file_names(["AUX", "com1", "AUX1"]) == ["%41UX", "%63om1", "AUX1"]
    assert len({name.lower() for name in file_names(["a1", "A1"])}) == 2
    long = file_names(["ü" * 300 + end for end in "ab"])
    assert long[0] != long[1] and len(long[0].encode()) < 200


def test_a_failed_write_leaves_the_old_file(tmp_path):
    output = Output(tmp_path)
    output.write("a.txt", "old")
    with pytest.raises(KeyboardInterrupt), output.file("a.txt") as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]
