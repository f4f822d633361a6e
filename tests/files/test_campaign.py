import unicodedata
from datetime import datetime

import numpy as np
import pytest

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.points.formats import read_points
from skymetrology.files.tables import Column, read_table

GRID = {"rows": 2, "columns": 3, "row_spacing_m": 8, "column_spacing_m": 6, "centre_m": [0, 50, 2]}


def test_all_errors_come_at_once_and_name_the_nearest_key(tmp_path):
    with pytest.raises(InputError) as error:
        varied(
            "heliostat",
            tmp_path,
            {"flight.celing_m": 90, "camera.fx_px": -1, "site.latitude_deg": None},
        )
    for part in (
        "[flight] celing_m is not a known key. Did you mean ceiling_m?",
        "[camera] fx_px",
        "latitude_deg is missing",
    ):
        assert part in str(error.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 99}, "newer than this release"),
        ({"site.timezone": "Mars/Olympus"}, "unknown time zone"),
        ({"site.timezone": None}, "start has no time zone"),
        ({"flight.start": datetime(2026, 10, 25, 2, 30)}, "daylight saving"),
        ({"flight.ceiling_m": float("nan")}, "ceiling_m"),
        ({"camera.cx_px": 7.0}, "far from the picture's middle"),
        ({"heliostat.layout": None}, "either layout or"),
        ({"method": None, "methd": "heliostat"}, "Did you mean method"),
        (
            {
                "camera.width_px": 40_000,
                "camera.height_px": 30_000,
                "camera.cx_px": 2e4,
                "camera.cy_px": 15e3,
            },
            "160 mega",
        ),
        (
            {"heliostat.layout": None, "heliostat.field": GRID | {"rows": 10**6}},
            "limit of 500,000 heliostats",
        ),
    ],
)
def test_a_wrong_campaign_says_why(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        varied("heliostat", tmp_path, changes)


@pytest.mark.parametrize(
    "written", [r'"Día 1\new\table.csv"', r"'Día 1\new\table.csv'", r'"D\u00eda 1\\new\\table.csv"']
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_campaign_saved_on_windows_finds_its_files(tmp_path, written, encoding):
    path = varied("heliostat", tmp_path).path
    path.write_text(path.read_text().replace('"heliostats.csv"', written), encoding, newline="\r\n")
    assert skymetrology.load_campaign(path).heliostat.layout == tmp_path / "Día 1/new/table.csv"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * 1_000_001, "limit of 1 MB"),
        ("a = " + "9" * 5000, "TOML"),
    ],
    ids=["deep", "large", "long number"],
)
def test_a_campaign_beyond_the_limits_is_refused(tmp_path, content, message):
    (tmp_path / "campaign.toml").write_text(content)
    with pytest.raises(InputError, match=message):
        skymetrology.load_campaign(tmp_path)


def test_a_generated_field(tmp_path):
    campaign = varied("heliostat", tmp_path, {"heliostat.layout": None, "heliostat.field": GRID})
    field = read_heliostats(campaign, oriented=False)
    assert field.ids == ("A01", "A02", "A03", "B01", "B02", "B03")
    assert field.pivots[[0, 5]].tolist() == [[-7.5, 46, 2], [7.5, 54, 2]]


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("id,east_m,north_m,up_m\nA,-10500,55000,2200\nB,-4500,55000,2200\n", "millimetres"),
        (
            "id,lat,lon,up_m\nA,-2.0,37.0,2\nB,-2.0,37.0001,2\n",
            "latitude and longitude are swapped",
        ),
    ],
)
def test_a_layout_in_the_wrong_unit_or_order_is_refused(tmp_path, layout, message):
    campaign = varied("heliostat", tmp_path, {"site.latitude_deg": 37, "site.longitude_deg": -2})
    campaign.heliostat.layout.write_text(layout)
    with pytest.raises(InputError, match=message):
        read_heliostats(campaign, oriented=False)


def test_processing_a_layout_without_orientations_points_to_the_plan(tmp_path):
    with pytest.raises(InputError, match=r"orientations\.csv"):
        skymetrology.process(varied("heliostat", tmp_path))


def test_sandias_layout_and_facets_are_read_as_they_come(reference):
    field = read_heliostats(skymetrology.load_campaign(reference / "real/nsttf"), oriented=False)
    assert (len(field), field.ids[0], field.pivots[0].tolist()) == (
        218,
        "5E10",
        [92.61, 57.92, 5.45],
    )
    assert np.round(field.mirror.centres[[0, 24], :2], 2).tolist() == [[-2.79, -2.57], [2.79, 2.57]]


def test_a_solarpilot_export_is_read_as_it_comes(reference, tmp_path):
    layout = str(reference / "real/woomera/SF_woomera_SolarPILOT.csv")
    field = read_heliostats(
        varied("heliostat", tmp_path, {"heliostat.layout": layout}), oriented=False
    )
    assert (len(field), field.ids[-1], field.pivots[0].tolist()) == (
        9846,
        "9846",
        [-975.905971, 736.714534, 0],
    )


@pytest.mark.parametrize(
    ("in_campaign", "in_table"), [("NFD", "NFC"), ("NFC", "NFD"), ("NFD", "NFD")]
)
def test_ids_match_however_their_accents_are_composed(tmp_path, in_campaign, in_table):
    name, listed = (unicodedata.normalize(form, "Süd") for form in (in_campaign, in_table))
    (tmp_path / "table.csv").write_text(f"id,{listed}_w_m2\n{listed},5\n", "utf-8")
    (tmp_path / "markers.txt").write_text(f"{listed} 1 2 3\n", "utf-8")
    heliostat = varied(
        "heliostat", tmp_path / "a", {"heliostat.faults.stuck": [name], "heliostat.layout": name}
    )
    soiling = varied("soiling", tmp_path / "b", {"soiling.cleaned": [{"module": name}]}).soiling
    trough = varied(
        "trough-shape",
        tmp_path / "c",
        {"trough.faults.reversed_panels": [{"module": name, "panel": 0}]},
    ).trough
    flux = varied(
        "flux",
        tmp_path / "d",
        {"flux.groups": [{"name": name}], "flux.radiometers": [{"name": name, "x_m": 0, "z_m": 0}]},
    ).flux
    points = varied("point-cloud", tmp_path / "e", {"points.stable_ids": [name]}).points

    table = read_table(
        tmp_path / "table.csv", [Column("id", "text"), Column(f"{flux.radiometers[0].name}_w_m2")]
    )
    named = {
        *heliostat.heliostat.faults.stuck,
        soiling.cleaned[0].module,
        trough.faults.reversed_panels[0].module,
        flux.groups[0].name,
    }
    assert named == set(table["id"]) and table["Süd_w_m2"].tolist() == [5]
    assert read_points(tmp_path / "markers.txt", "m").named(
        points.stable_ids, "stable_ids"
    ).tolist() == [0]
    assert heliostat.heliostat.layout.name == name  # a file system may tell the two apart
