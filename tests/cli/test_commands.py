import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
import xarray as xr
from defusedxml import ElementTree
from PIL import Image

from sim.maintenance.released_names import write_orientations
from skymetrology.checks import Check, record
from skymetrology.files.tables import accounts


def test_the_heliostat_demo_runs_the_whole_loop(cli, tmp_path):
    code, out, error = cli("demo", "heliostat", "-o", tmp_path)
    assert code == 0 and "Rendering photos" in error
    assert float(re.search(r"normal +mrad +11 +\S+ +(\S+)", out)[1]) < 0.25  # it has no survey tie
    with xr.open_dataset(tmp_path / "result/result.nc") as result:
        assert (
            result["canting"].dims == ("heliostat", "facet", "xy")
            and result["canting"].units == "mrad"
        )
    report = (tmp_path / "result/report.html").read_text()
    places = [
        report.index(text)
        for text in (
            "Is the measurement sound?",
            "C02 may be stuck",
            "<h2>Field map",
            "<h2>Each heliostat",
            "<td>SIM_0007",
        )
    ]
    assert places == sorted(places) and "RTK float" in report
    assert not re.search(r"""(src|href)=["']?http""", report)
    code, out, _ = cli("compare", tmp_path / "result", tmp_path / "result")
    assert code == 0  # of 12 heliostats with 4 facets, one is stuck and one lacks a facet
    assert re.search(r"canting +mrad +86 +0.000 +0.000", out)


def test_init_gives_a_campaign_that_plans_and_keeps_edits(cli, tmp_path):
    assert cli("init", "heliostat", tmp_path)[0] == 0
    layout = tmp_path / "heliostats.csv"
    layout.write_text(layout.read_text().replace("A01", "<script>$x_$").replace("A02", "=1+1"))
    code, out, _ = cli("plan", tmp_path / "campaign.toml", "-o", tmp_path / "plan")
    assert code == 0 and "12 of 12" in out
    assert "&lt;script&gt;$x_$" in (tmp_path / "plan/report.html").read_text()
    assert "\n'=1+1," in (tmp_path / "plan/orientations.csv").read_text()
    assert not ElementTree.parse(tmp_path / "plan/routes.kml").findall(".//{*}script")
    code, _, error = cli("init", "heliostat", tmp_path)
    assert code == 2 and "heliostats.csv" in error and "<script>" in layout.read_text()


def test_bad_input_exits_with_2_and_no_traceback(cli, tmp_path):
    (tmp_path / "junk.nc").write_text("junk")
    for arguments in (
        ("process", tmp_path / "none.toml", "-o", tmp_path),
        ("inspect", tmp_path / "none"),
        ("compare", tmp_path / "junk.nc", tmp_path / "junk.nc"),
        ("upload", tmp_path / "junk.nc"),
    ):
        code, _, error = cli(*arguments)
        assert code == 2 and error.startswith(f"Error: {tmp_path}")


def test_a_mistyped_key_exits_with_2_and_names_the_right_one(cli, tmp_path):
    cli("init", "flux", tmp_path)
    campaign = tmp_path / "campaign.toml"
    campaign.write_text(campaign.read_text("utf-8").replace("tubes =", "tube ="), "utf-8")
    code, _, error = cli("plan", campaign, "-o", tmp_path / "plan")
    assert code == 2 and "[receiver] tube is not a known key. Did you mean tubes?" in error


def test_printing_works_in_an_ascii_locale(tmp_path):
    Image.new("RGB", (32, 32)).save(tmp_path / "Süd.jpg")

    def inspect(*options):
        command = [sys.executable, "-m", "skymetrology", "inspect", tmp_path, *options]
        return subprocess.run(
            command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
        )

    assert re.search(r"S\\xfcd\.jpg +- ", inspect().stdout.decode("ascii"))
    assert json.loads(inspect("--json").stdout)[0]["file"] == "Süd.jpg"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_file_name_that_is_not_utf_8_is_shown_escaped(cli, tmp_path):
    Image.new("RGB", (32, 32)).save(tmp_path / os.fsdecode(b"S\xfcd.jpg"))
    code, out, _ = cli("inspect", tmp_path, "--json")
    assert code == 0 and json.loads(out)[0]["file"] == r"S\xfcd.jpg"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "skymetrology", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "process" in run.stdout and not re.search(
        r"\| +(numpy|pydantic|rich)$", run.stderr, re.MULTILINE
    )


@pytest.mark.parametrize(("flight", "table"), [("soiling", "weather.csv"), ("flux", "frames.csv")])
def test_inspect_says_how_the_tables_of_a_campaign_without_a_plan_are_read(
    cli, reference, flight, table
):
    code, out, _ = cli("inspect", reference / "flights" / flight / "campaign.toml")
    assert code == 0 and re.search(rf"{table}: \d+ rows", out)


def test_inspect_says_so_if_there_is_nothing_to_inspect(cli, tmp_path):
    cli("init", "point-cloud", tmp_path)
    assert "no photos or tables to inspect" in cli("inspect", tmp_path / "campaign.toml")[1]


def test_marker_sheets_are_a_pdf_with_a_page_for_each_coded_marker(cli, tmp_path):
    def pages(coded):
        assert (
            cli("marker-sheets", "-o", tmp_path / "m.pdf", "--coded", coded, "--round", 0)[0] == 0
        )
        return int(re.search(rb"/Count (\d+)", (tmp_path / "m.pdf").read_bytes())[1])

    assert pages(3) == pages(1) + 2


@pytest.mark.parametrize(
    ("outcome", "verdict", "strict_code"), [("note", "good", 0), ("doubt", "doubtful", 1)]
)
@pytest.mark.parametrize("command", ["plan", "process", "fit-tracking"])
def test_strict_turns_a_doubt_into_exit_code_1(
    cli, tmp_path, monkeypatch, command, outcome, verdict, strict_code
):
    source = {
        "plan": tmp_path,
        "process": tmp_path / "flight",
        "fit-tracking": tmp_path / "measured.csv",
    }[command]
    if command == "fit-tracking":
        write_orientations(source)
    else:
        cli("init", "beam" if command == "plan" else "point-cloud", tmp_path)
    if command == "process":
        cli("simulate", tmp_path, "-o", source)
    accounting = accounts.accounting

    @contextmanager
    def with_a_check(sections):
        with accounting(sections) as ledger:
            record(Check("typed-value", outcome, "A typed value looks odd."))
            yield ledger

    monkeypatch.setattr(accounts, "accounting", with_a_check)
    code, _, error = cli(command, source, "-o", tmp_path / "out", "--strict")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (code, summary["quality"]["verdict"]) == (strict_code, verdict)
    assert ("--strict was given. A typed value looks odd." in error) == bool(strict_code)
    if strict_code:
        assert cli(command, source, "-o", tmp_path / "out")[0] == 0
