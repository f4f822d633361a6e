import json

import numpy as np
import pytest
import shapefile
import shapely
from files.made_drawings import (
    degrees,
    feature,
    kml_coordinates,
    placemark,
    write_geojson,
    write_kml,
    write_shapefile,
)
from pyproj import Transformer
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError, JobError
from skymetrology.drone.mavlink import Command, fence_items
from skymetrology.drone.qgc import read_plan
from skymetrology.files.derived import write_campaign
from skymetrology.files.layouts.fence import fence_of, read_fence
from skymetrology.files.output import Output
from skymetrology.plant.site import Site

SITE = Site(37.0946, -2.3566, 546.0)
MIDDLE = Transformer.from_crs("EPSG:4326", "EPSG:25830").transform(
    SITE.latitude_deg, SITE.longitude_deg
)
SQUARE = (200 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) + MIDDLE).tolist()


def fence(folder, ring, **members):
    geometry = {"type": "Polygon", "coordinates": [ring]}
    (folder / "f.json").write_text(json.dumps({"type": "Feature", "geometry": geometry} | members))
    return folder / "f.json"


@pytest.mark.parametrize(
    ("stated", "of_site"),
    [
        ({"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::25830"}}, "EPSG:25832"),
        ({"type": "EPSG", "properties": {"code": 25830}}, None),
        (None, "EPSG:25830"),
    ],
)
def test_a_projected_fence_is_in_its_own_system_or_else_the_sites(tmp_path, stated, of_site):
    square = read_fence(fence(tmp_path, SQUARE, crs=stated), SITE, of_site).allowed
    assert square.length / 4 == approx(400.18, abs=0.01)  # UTM's scale there, and the site's height
    assert square.centroid.coords[0] == approx((0, 0), abs=0.005)


@pytest.mark.parametrize(
    ("name", "message"),
    [(None, "names no system"), ("EPSG:0", "unknown coordinate"), ("EPSG:25832", "far from")],
)
def test_a_projected_fence_in_no_system_or_a_wrong_one_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_fence(fence(tmp_path, SQUARE, crs=name and {"properties": {"name": name}}), SITE)


@pytest.mark.parametrize("closed", [True, False])
def test_the_limit_on_corners_is_exact(tmp_path, closed):
    def circle(corners):
        angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
        ring = (
            0.01 * np.column_stack([np.cos(angles), np.sin(angles)]) + (-2.3566, 37.0946)
        ).tolist()
        return fence(tmp_path, ring + ring[:closed])

    assert len(read_fence(circle(1000), SITE, "EPSG:25830").allowed.exterior.coords) == 1001
    with pytest.raises(InputError, match="has 1001 corners"):
        read_fence(circle(1001), SITE)


BOUNDARY = [(-200, -300), (-200, 300), (200, 300), (200, -300), (-200, -300)]
SHED = [(50, 50), (50, 70), (70, 70), (70, 50), (50, 50)]


def test_every_format_and_a_closed_path_give_the_same_fence(tmp_path):
    drawn = placemark("Plant", BOUNDARY, "Polygon")
    undeclared = write_kml(tmp_path / "arcgis.kml", drawn)
    undeclared.write_text(
        undeclared.read_text().replace("<Document>", '<Document xsi:schemaLocation="a b">')
    )
    in_utf_16 = write_kml(tmp_path / "notepad.kml", drawn)
    in_utf_16.write_text(in_utf_16.read_text(), encoding="utf-16")
    files = [
        undeclared,
        in_utf_16,
        write_kml(tmp_path / "polygon.kmz", drawn),
        write_kml(tmp_path / "ring.kml", placemark("Plant", BOUNDARY, "LinearRing")),
        write_kml(tmp_path / "path.kml", placemark("Plant", [*BOUNDARY[:-1], (-199.5, -300)])),
        write_shapefile(tmp_path / "polygon.shp", {"Plant": BOUNDARY}, shapefile.POLYGON),
    ]
    for path in files:
        assert read_fence(path, SITE).allowed.bounds == approx((-200, -300, 200, 300), abs=0.01), (
            path.name
        )


def test_a_shapefile_without_its_system_is_named(tmp_path):
    for name, crs in (("degrees", "EPSG:4326"), ("metres", "EPSG:25830")):
        write_shapefile(tmp_path / f"{name}.shp", {"Plant": BOUNDARY}, shapefile.POLYGON, crs)
        for suffix in (".prj", ".shx", ".dbf"):
            (tmp_path / f"{name}{suffix}").unlink()
    with pytest.warns(UserWarning, match=r"degrees\.prj is missing"):
        assert read_fence(tmp_path / "degrees.shp", SITE).allowed.area == approx(
            400 * 600, rel=1e-4
        )
    with pytest.raises(InputError, match=r"metres\.prj is missing"):
        read_fence(tmp_path / "metres.shp", SITE)


@pytest.mark.parametrize(
    "zone",
    [
        feature("Polygon", SHED) | {"geofence_type": "nfz"},
        feature("Polygon", SHED, Name="No-fly: HTF tanks"),
        feature("LineString", SHED, inclusion=False),
        feature("Point", [(60, 60)], radius=12, subType="Circle") | {"geofence_type": "nfz"},
    ],
)
def test_a_marked_area_is_kept_out_of_with_or_without_a_boundary(tmp_path, zone):
    for boundary in ([feature("Polygon", BOUNDARY)], []):
        allowed = read_fence(write_geojson(tmp_path / "f.json", [zone, *boundary]), SITE).allowed
        assert shapely.contains_xy(allowed, [60, 0, 900], [60, 0, 0]).tolist() == [
            False,
            True,
            not boundary,
        ]


def test_a_folder_marks_its_areas_and_google_earths_holes_are_all_kept(tmp_path):
    holes = "".join(
        f"<LinearRing>{kml_coordinates(np.add(SHED, shift))}</LinearRing>" for shift in (-100, -200)
    )
    plant = placemark("Plant", BOUNDARY, "Polygon").replace(
        "</Polygon>", f"<innerBoundaryIs>{holes}</innerBoundaryIs></Polygon>"
    )
    zones = f"<Folder><name>Keep out</name>{placemark('Shed', SHED, 'Polygon')}</Folder>"
    fence = read_fence(write_kml(tmp_path / "f.kml", plant + zones), SITE)
    assert [zone.label for zone in fence.no_fly_zones] == [
        "hole 1 of 'Plant'",
        "hole 2 of 'Plant'",
        "'Shed'",
    ]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (placemark("Shed", SHED, "Polygon"), "not marked as no-fly zones: 'Plant', 'Shed'"),
        (placemark("Mast", [(60, 60)], "Point"), "'Mast' is a point without a radius"),
        (
            placemark("Power line", [(0, 0), (0, 90)]),
            "'Power line' is a line that encloses nothing",
        ),
        ("<NetworkLink><name>Zones</name></NetworkLink>", r"'Zones' \(NetworkLink\)"),
        ("<Placemark><name>Crane</name><Model/></Placemark>", r"'Crane' \(Model\)"),
    ],
)
def test_a_feature_that_is_neither_kept_in_nor_out_is_refused_by_name(tmp_path, other, message):
    with pytest.raises(InputError, match=message):
        read_fence(
            write_kml(tmp_path / "f.kml", placemark("Plant", BOUNDARY, "Polygon") + other), SITE
        )


def test_a_zone_that_is_switched_off_is_warned_of_and_an_unknown_kind_refused(tmp_path):
    def with_zone(**properties):
        zone = feature("Polygon", SHED, name="Shed", **properties)
        return read_fence(
            write_geojson(tmp_path / "f.json", [feature("Polygon", BOUNDARY), zone]), SITE
        )

    with pytest.warns(UserWarning, match="'Shed' is switched off"):
        assert not with_zone(geofence_type="nfz", enable=False).no_fly_zones
    with pytest.warns(
        UserWarning, match="'Shed' holds at every height, so its upperLimit went unused"
    ):
        assert with_zone(geofence_type="nfz", upperLimit=30).no_fly_zones
    with pytest.raises(InputError, match="'Shed' is marked as 'noland'"):
        with_zone(geofence_type="noland")


def survey_with_circle(folder, centre, **flight):
    folder.mkdir(exist_ok=True)
    circle = feature("Point", [centre], name="tanks", radius=8) | {"geofence_type": "nfz"}
    write_geojson(folder / "areas.json", [feature("Polygon", BOUNDARY), circle])
    changes = {"flight.fence": "areas.json"} | {
        f"flight.{key}": value for key, value in flight.items()
    }
    return varied("trough-survey", folder, changes)


def test_no_route_crosses_a_no_fly_circle_and_the_refusal_names_it(tmp_path):
    with pytest.raises(JobError, match=r"enters .* no-fly zone, the circle 'tanks' of 8 m"):
        skymetrology.plan(survey_with_circle(tmp_path / "over", (0, 0)))
    with pytest.raises(JobError, match="way home would cross a no-fly zone, the circle 'tanks'"):
        skymetrology.plan(survey_with_circle(tmp_path / "between", (0, -60), home_m=[0, -120, 0]))


def test_a_route_goes_round_a_no_fly_circle_and_the_mission_carries_it(tmp_path):
    campaign = survey_with_circle(
        tmp_path, (-10, -60), home_m=[0, -120, 0], return_may_cross=["fence"]
    )
    (sortie,) = skymetrology.plan(campaign, tmp_path / "plan").sorties
    assert 10 <= shapely.LineString(sortie.route[:, :2]).distance(shapely.Point(-10, -60)) < 15

    longitude, latitude = degrees([(-10, -60)])[0]
    written = json.loads((tmp_path / "plan/sortie-01.plan").read_text())["geoFence"]
    circle = {"center": approx([latitude, longitude], abs=1e-7), "radius": 8}
    assert written["circles"] == [{"version": 1, "inclusion": False, "circle": circle}]
    items = fence_items(read_plan(tmp_path / "plan/sortie-01.plan"))
    assert [item.command for item in items] == [Command.FENCE_INSIDE] * 4 + [
        Command.FENCE_CIRCLE_OUTSIDE
    ]
    shown = json.loads((tmp_path / "plan/routes.geojson").read_text())["features"][-1]
    assert shown["properties"] == {"name": "the circle tanks of 8 m radius", "fence": "keep-out"}


def test_a_derived_campaign_takes_a_shapefiles_companions_along(tmp_path):
    write_shapefile(tmp_path / "plant.shp", {"Plant": BOUNDARY}, shapefile.POLYGON)
    campaign = varied("trough-survey", tmp_path, {"flight.fence": "plant.shp"})
    write_campaign(campaign, Output(tmp_path / "copy"), {"photos": None}, "A copy")
    assert fence_of(skymetrology.load_campaign(tmp_path / "copy")).allowed.equals(
        fence_of(campaign).allowed
    )
