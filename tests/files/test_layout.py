import json

import numpy as np
import pymap3d
import pytest
from pyproj import Geod, Proj
from pytest import approx

from sim.rehearsal import change_campaign, varied
from skymetrology import InputError, plan
from skymetrology.api import reading
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.layouts.table import read_layout
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column

PIVOTS = np.array([(-400.0, 300.0, 2.0), (-390.0, 300.0, 2.5), (500.0, -800.0, 9.0)])


def read(folder, header, columns, site):
    path = folder / "layout.csv"
    np.savetxt(path, np.column_stack(columns), "%.10f", ",", header=header, comments="")
    return read_layout(path, [Column("axis_azimuth_deg", required=False)], site, 1.0)[1:]


def site_and_places(latitude, longitude, crs=None):
    site = SiteSection(latitude_deg=latitude, longitude_deg=longitude, height_m=500, crs=crs)
    return site, pymap3d.enu2geodetic(*PIVOTS.T, latitude, longitude, 500)


@pytest.mark.parametrize("origin", [(37.1, -2.4), (-16.8, 179.999), (-31.0, 136.8)])
def test_latitudes_and_longitudes_give_the_sites_metres(tmp_path, origin):
    site, places = site_and_places(*origin)
    assert read(tmp_path, "lat,lon,height_m", places, site)[0] == approx(PIVOTS, abs=1e-3)


@pytest.mark.parametrize(
    ("origin", "crs"),
    [((37.1, -5.5), "EPSG:25830"), ((-31.0, 137.6), "EPSG:32753"), ((34.96, -106.5), "EPSG:2258")],
)
def test_a_row_along_grid_north_is_turned_to_true_north(tmp_path, origin, crs):
    """The last system is in feet."""
    site, (latitude, longitude, height) = site_and_places(*origin, crs)
    projection = Proj(crs)
    x, y = projection(longitude, latitude)
    pivots, table = read(tmp_path, "x,y,z,axis_azimuth_deg", (x, y, height, np.zeros(3)), site)
    assert pivots == approx(PIVOTS, abs=1e-3)
    bearing = Geod(ellps="WGS84").inv(longitude, latitude, *projection(x, y + 10, inverse=True))[0]
    assert np.abs(bearing).min() > 0.1
    assert table["axis_azimuth_deg"] == approx(
        bearing, abs=0.005
    )  # the meridians converge by this much in 500 m


def test_swapped_coordinates_and_a_missing_system_are_named(tmp_path):
    site, (latitude, longitude, height) = site_and_places(37.1, -2.4)
    with pytest.raises(InputError, match="latitude and longitude are swapped"):
        read(tmp_path, "lon,lat,height_m", (latitude, longitude, height), site)
    with pytest.raises(InputError, match=r"set \[site\] crs"):
        read(tmp_path, "x,y,z", (*Proj("EPSG:25830")(longitude, latitude), height), site)


EMLID = "Name,Easting,Northing,Elevation,Longitude,Latitude,Ellipsoidal height,Antenna height\n"
EMLID += "H0,557166.165,4105615.275,498.2,-2.35671248,37.09509554,548.2,1.934\n"
ALMERIA = {"site.latitude_deg": 37.0946, "site.longitude_deg": -2.3566, "site.height_m": 546.0}


def campaign_with(folder, text, changes=None):
    campaign = varied("heliostat", folder, ALMERIA | {"heliostat.faults": None} | (changes or {}))
    (folder / "heliostats.csv").write_text(text)
    return campaign


def pivots_of(campaign):
    with reading(campaign):
        return read_heliostats(campaign, oriented=False).pivots


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "changes"),
    [
        (EMLID, {"site.crs": "EPSG:25830"}),
        (EMLID, {}),
        (EMLID.replace("557166.165,4105615.275", ","), {"site.crs": "EPSG:25830"}),
        ("id,x,y,elevation\nA,-10,55,2.2", {}),
        ("id,x,y,z,azimuth,elevation\nA,-10,55,2.2,180,45", {}),
        ("id,x,y,Ellipsoidal height\nA,-10,55,548.2", {}),
        ("id,lat,lon,height\nA,37.09509554,-2.35671248,498.2", {"geoid_height_m": 50}),
        ("A,55,-10,2200,pile", {"columns": {"id": 1, "north_m": 2, "east_m": 3, "up_m": "4 [mm]"}}),
    ],
)
def test_a_survey_gives_the_pivot(tmp_path, text, changes):
    if changes and "site.crs" not in changes:
        changes = {"tables": [{"file": "heliostats.csv"} | changes]}
    assert pivots_of(campaign_with(tmp_path, text, changes))[0] == approx((-10, 55, 2.2), abs=2e-3)


@pytest.mark.parametrize(("unit", "factor"), [("ft", 1), ("US survey feet", 1), ("m", 1200 / 3937)])
def test_a_unit_in_the_heading_is_not_applied_twice(tmp_path, unit, factor):
    site = SiteSection(
        latitude_deg=34.9623, longitude_deg=-106.5096, height_m=1680, crs="EPSG:2258"
    )
    row = [1562638.18 * factor], [1441773.51 * factor], [5519.03]
    pivots = read(tmp_path, f"Easting ({unit}),Northing ({unit}),Height (ft)", row, site)[0]
    assert pivots[0] == approx((-0.08, 30.49, 2.2), abs=0.01)


def test_two_kinds_of_coordinates_are_compared(tmp_path):
    with pytest.warns(UserWarning, match="m from its latitude and longitude. Check that ED50"):
        pivots_of(campaign_with(tmp_path, EMLID, {"site.crs": "EPSG:23030"}))


def test_half_a_command_does_not_pass_for_a_stowed_heliostat(tmp_path):
    campaign = varied("heliostat", tmp_path)
    campaign.heliostat.layout.write_text(
        "id,east_m,north_m,up_m,azimuth,elevation\nA,0,50,2,180,45\nB,9,50,2,180,\n"
    )
    with pytest.raises(
        InputError, match="data row 2 has normal_azimuth_deg but no normal_elevation_deg"
    ):
        read_heliostats(campaign, oriented=True)


def test_mirrors_under_the_ground_are_refused_and_those_that_hover_are_warned_of(tmp_path):
    text = "id,lat,lon,height\nA,37.09509554,-2.35671248,{}"
    with pytest.raises(InputError, match=r"A lies 48 m below \[flight\] home_m.*above sea level"):
        pivots_of(campaign_with(tmp_path / "a", text.format(498.2)))
    with pytest.warns(UserWarning, match="A lies 32 m above"):
        pivots_of(campaign_with(tmp_path / "b", text.format(578.2)))


def test_mirrors_under_the_terrain_are_refused(tmp_path):
    (tmp_path / "ground.csv").write_text("x,y,z\n-200,0,0\n200,0,0\n0,200,40\n")
    with pytest.raises(InputError, match="A lies 9 m below the terrain"):
        plan(campaign_with(tmp_path, "id,x,y,z\nA,0,55,2", {"flight.terrain": "ground.csv"}))


def test_the_summary_and_the_report_say_how_the_layout_was_read(tmp_path):
    text = "Tag,X [mm],Y [mm],Z [mm],maker\nA,0,55000,2200,b\n"
    with pytest.warns(UserWarning, match="no id, and 'Tag' went unused"):
        plan(campaign_with(tmp_path, text), tmp_path / "plan")
    (account,) = json.loads((tmp_path / "plan/summary.json").read_text())["tables"]
    assert (account["file"], account["unused"]) == ("heliostats.csv", ["Tag", "maker"])
    assert [account["columns"][2][key] for key in ("heading", "unit", "datum")] == [
        "Z [mm]",
        "mm",
        "the site's origin",
    ]
    report = (tmp_path / "plan/report.html").read_text("utf-8")
    assert "Not used: Tag, maker." in report and "went unused" in report


@pytest.mark.parametrize(
    ("heading", "is_doubted"), [("Facet Width", False), ("Facet radius", True)]
)
def test_only_a_likely_column_is_offered_as_the_facets_focal_length(
    tmp_path, recwarn, heading, is_doubted
):
    read_heliostats(campaign_with(tmp_path, f"id,x,y,z,{heading}\nA,0,55,2,120\n"), oriented=False)
    assert any("facet_focal_length_m" in str(one.message) for one in recwarn) == is_doubted


def test_a_y_before_an_x_is_questioned_until_the_campaign_says_which_is_east(tmp_path):
    campaign = varied("heliostat", tmp_path)
    (tmp_path / "heliostats.csv").write_text("Point;Y;X;Z\nH0;-10.0;55.0;2.2\n")
    with pytest.raises(InputError, match="is 'Y' east or north"):
        read_heliostats(campaign, oriented=False)
    by_hand = [{"file": "heliostats.csv", "columns": {"east_m": "Y", "north_m": "X"}}]
    campaign = change_campaign(campaign.path, {"tables": by_hand})
    with reading(campaign):
        assert read_heliostats(campaign, oriented=False).pivots[0] == approx([-10, 55, 2.2])
