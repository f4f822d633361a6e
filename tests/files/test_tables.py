from datetime import UTC, datetime

import openpyxl
import pytest

from skymetrology import InputError
from skymetrology.files.output import Output, file_name
from skymetrology.files.tables import Column, read_table

COLUMNS = (
    Column("id", "text", unique=True),
    Column("east_m", aliases=("x",), limits=(-100, 100)),
    Column("time", "time"),
)
PLAIN = "id,east_m,time\n007,1.5,2026-04-21T07:30:00Z\n5E10,-2.25,2026-04-22T07:30:00Z\nSüd,3,2026-04-23T07:30:00Z\n"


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
        PLAIN.encode("cp1252"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t"),
        PLAIN.replace("\n", "\r\n\r\n"),
        "Survey of 2026, east field\n\n" + PLAIN + ",,\n",
        PLAIN.replace("time\n", "time\n,[m],\n"),
        PLAIN.replace("id,east_m,time", " ID , East (m) ,Time"),
        PLAIN.replace("east_m", "X [mm]").replace("1.5", "1500").replace("-2.25", "-2250").replace(",3,", ",3000,"),
        PLAIN.replace("2026-04-21T07:30:00Z", "21.04.2026 09:30"),
        PLAIN.replace("2026-04-21T07:30:00Z", "4/21/2026 9:30:00 AM"),
    ],
)
def test_every_way_of_saving_gives_the_same_table(tmp_path, content):
    assert_plain(read(tmp_path, content))


def test_a_workbook_gives_the_same_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "east_m", "time"])
    for name, east in (("007", 1.5), ("5E10", -2.25), ("Süd", 3)):
        book.active.append([name, east, datetime(2026, 4, 21, 9, 30)])
    book.save(tmp_path / "table.xlsx")
    assert_plain(read_table(tmp_path / "table.xlsx", COLUMNS, "Europe/Berlin"))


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
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(tmp_path, content)


def test_formulas_are_written_as_text_and_read_back(tmp_path):
    Output(tmp_path).write_csv("ids.csv", {"id": ["=1+1", "-A"], "east_m": [-1.0, float("nan")]})
    assert (tmp_path / "ids.csv").read_text() == "id,east_m\n'=1+1,-1\n'-A,\n"
    assert read_table(tmp_path / "ids.csv", COLUMNS[:1])["id"].tolist() == ["=1+1", "-A"]
    assert file_name("../<b>") == "%2E%2E%2F%3Cb%3E"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    output = Output(tmp_path)
    output.write("a.txt", "old")
    with pytest.raises(KeyboardInterrupt), output.file("a.txt") as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]
