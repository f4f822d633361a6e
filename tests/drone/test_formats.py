"""The plan for Sandia's field, read back by others' readers and held against vendors' samples."""

import io
import json
import zipfile
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace
from xml.etree import ElementTree

import mavsdk
import numpy as np
import pandas as pd
import pytest
import shapely
from drone.routes import cylinder_distance, flown_points, in_site
from mavsdk.plugins.mission_raw.mission_raw import MissionRaw
from pymavlink import mavwp
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from sim.stand_ins.vehicle import MISSION, Vehicle, free_port, returning_at
from skymetrology.drone.export import mission_files
from skymetrology.drone.mavlink import item_counts

WAYPOINT, TAKEOFF, LAND, PHOTO, CONDITION_YAW, GIMBAL_PITCH = 16, 22, 21, 2000, 115, 1000


@pytest.fixture(scope="module")
def nsttf(sandia):
    plan, files = sandia("px4")
    return SimpleNamespace(plan=plan, folder=files[0].parent, site=plan.campaign.site, files=files)


def from_items(items):
    """Airborne places, and for each photo the place's number, the yaw and the pitch."""
    places, photos, yaw, pitch = [], [], None, None
    has_own_yaw = not any(command == CONDITION_YAW for command, *_ in items)
    for command, first, fourth, *place in items:
        if command in (TAKEOFF, WAYPOINT):
            places.append(place)
            yaw = fourth if has_own_yaw else yaw
        elif command == CONDITION_YAW:
            yaw = first
        elif command == GIMBAL_PITCH:
            pitch = first
        elif command == PHOTO:
            photos.append((len(places) - 1, yaw, pitch))
    assert (items[0][0], items[-1][0]) == (TAKEOFF, LAND)
    return places, photos


def read_plan(path):
    items = json.loads(path.read_text())["mission"]["items"]
    return from_items([(item["command"], item["params"][0], *item["params"][3:]) for item in items])


def read_waypoints(path):
    loader = mavwp.MAVWPLoader()
    loader.load(str(path.with_suffix(".waypoints")))
    assert all(
        item.frame == 3 for item in loader.wpoints[1:] if item.command in (TAKEOFF, WAYPOINT, LAND)
    )
    return from_items([(i.command, i.param1, i.param4, i.x, i.y, i.z) for i in loader.wpoints[1:]])


def wpml_document(path, name):
    with zipfile.ZipFile(path) as archive:
        return ElementTree.fromstring(archive.read(f"wpmz/{name}"))


def read_wpml(path, name="waylines.wpml", height="executeHeight"):
    places, photos = [], []
    for mark in wpml_document(path.with_suffix(".kmz"), name).iterfind(".//{*}Placemark"):
        longitude, latitude = map(float, mark.findtext(".//{*}coordinates").split(","))
        if "takePhoto" in [action.text for action in mark.iterfind(".//{*}actionActuatorFunc")]:
            angles = [
                float(mark.findtext(".//{*}" + key))
                for key in ("waypointHeadingAngle", "gimbalPitchRotateAngle")
            ]
            assert -180 <= angles[0] <= 180
            photos.append((len(places), *angles))
        places.append((latitude, longitude, float(mark.findtext("{*}" + height))))
    return places, photos


def read_template(path):
    return read_wpml(path, "template.kml", "height")


def read_litchi(path):
    places, photos = [], []
    for part in sorted(path.parent.glob(f"{path.stem}*.litchi.csv")):
        rows = pd.read_csv(part).to_numpy()
        assert 2 <= len(rows) <= 99
        if places:
            assert places.pop() == rows[0, :3].tolist()
        for row in rows:
            kinds, values = row[8:38:2].tolist(), row[9:38:2]
            if 1 in kinds:
                assert 0 <= row[3] < 360
                photos.append((len(places), row[3], values[kinds.index(5)]))
            places.append(row[:3].tolist())
    return places, photos


def assert_same_flight(found, plan, sortie):
    """Against the planner's own waypoints. Half of the 0.1 m that any two formats may differ by."""
    (places, photos), campaign = found, plan.campaign
    corners = in_site(places, campaign.site.height_m + campaign.flight.home_m[2], campaign.site)
    assert np.linalg.norm(corners - sortie.route[1:-1], axis=1).max() < 0.05
    assert np.linalg.norm(np.diff(corners, axis=0), axis=1).min() >= 0.6
    numbers, yaws, pitches = np.array(photos).T
    assert numbers.tolist() == [
        n for n, waypoint in enumerate(sortie.waypoints[1:]) if waypoint.shot
    ]
    yaw, pitch = np.degrees([(shot.yaw, shot.pitch) for _, shot in sortie.photos]).T
    assert np.abs((yaws - yaw + 180) % 360 - 180).max() < 0.6  # some formats keep whole degrees
    assert np.abs(pitches - pitch).max() < 0.6


READERS = [read_plan, read_waypoints, read_wpml, read_template, read_litchi]


@pytest.mark.parametrize("read", READERS)
def test_every_format_flies_the_route_and_takes_the_photos(nsttf, read):
    assert len(nsttf.files) > 1
    for path, sortie in zip(nsttf.files, nsttf.plan.sorties, strict=True):
        assert_same_flight(read(path), nsttf.plan, sortie)


@pytest.mark.parametrize("method", ["trough-shape", "soiling"])
def test_the_trough_methods_photos_survive_every_format_across_the_date_line(tmp_path, method):
    changes = {
        "site.latitude_deg": -17.0,
        "site.longitude_deg": 180.0,
        "flight.start": "2027-02-17T00:00:00Z",
    }
    plan = skymetrology.plan(varied(method, tmp_path, changes), tmp_path / "plan")
    assert plan.sorties
    for path, sortie in zip(sorted(tmp_path.glob("plan/*.plan")), plan.sorties, strict=True):
        for read in READERS:
            assert_same_flight(read(path), plan, sortie)


def test_mavsdk_imports_every_sortie_and_the_first_uploads(nsttf):
    home = json.loads(nsttf.files[0].read_text())["mission"]["plannedHomePosition"][:2]
    briefed = returning_at(nsttf.plan.sorties[0].return_height)
    with Vehicle(port := free_port(), home=home, parameters=briefed) as vehicle:
        configuration = mavsdk.Configuration.create_with_component_type(
            mavsdk.ComponentType.GROUND_STATION
        )
        with mavsdk.Mavsdk(configuration) as link:
            link.add_any_connection(f"udpin://127.0.0.1:{port}")
            importer = MissionRaw(link.first_autopilot(10))
            imported = [
                importer.import_qgroundcontrol_mission(str(path)).mission_items
                for path in nsttf.files
            ]
        count = skymetrology.upload(nsttf.files[0], f"udpin://127.0.0.1:{port}")
    for items, sortie in zip(imported, nsttf.plan.sorties, strict=True):
        found = from_items(
            [(i.command, i.param1, i.param4, i.x / 1e7, i.y / 1e7, i.z) for i in items]
        )
        assert_same_flight(found, nsttf.plan, sortie)
    assert count == len(vehicle.stored[MISSION]) == len(imported[0])


def children_by_path(element, path="", found=None):
    """Return, for each kind of element, the lists of children that it occurs with.

    Actions are told apart by their function.
    """
    found = {} if found is None else found
    path += "/" + element.tag + (element.findtext("{*}actionActuatorFunc") or "")
    found.setdefault(path, []).append({child.tag for child in element})
    for child in element:
        children_by_path(child, path, found)
    return found


@pytest.mark.parametrize("name", ["template.kml", "waylines.wpml"])
def test_the_wpml_has_every_element_that_djis_sample_always_has(nsttf, reference, name):
    files = [reference / "real/missions/waypoint_v3_test_file.kmz", nsttf.folder / "sortie-01.kmz"]
    documents = [wpml_document(file, name) for file in files]
    theirs, ours = map(children_by_path, documents)
    shared = theirs.keys() & ours.keys()
    assert len(shared) > 40 and any(path.endswith("actiontakePhoto") for path in shared)
    for path in shared:
        required = {
            tag for tag in set.intersection(*theirs[path]) if not tag.endswith("}actionGroup")
        }
        assert all(required <= children for children in ours[path]), (
            path,
            required - ours[path][0],
        )
    for key in ("droneEnumValue", "payloadEnumValue", "heightMode", "executeHeightMode"):
        assert documents[0].findtext(".//{*}" + key) == documents[1].findtext(".//{*}" + key)


def test_litchis_columns_are_those_of_sandias_template(nsttf, reference):
    template = pd.read_csv(reference / "real/missions/Litchi_Template_NSTTF_A.csv")
    assert list(pd.read_csv(next(nsttf.folder.glob("*.litchi.csv")))) == list(template)


def test_the_maps_show_the_routes_and_a_footprint_round_each_group(nsttf):
    features = json.loads((nsttf.folder / "routes.geojson").read_text())["features"]
    lines = [
        one["geometry"]["coordinates"]
        for one in features
        if one["geometry"]["type"] == "LineString"
    ]
    drawn = ElementTree.parse(nsttf.folder / "routes.kml").findall(
        ".//{*}LineString/{*}coordinates"
    )
    for line, kml, sortie in zip(lines, drawn, nsttf.plan.sorties, strict=True):
        assert in_site(np.array(line)[:, [1, 0, 2]], 0, nsttf.site) == approx(
            sortie.route, abs=0.02
        )
        places = np.array([point.split(",") for point in kml.text.split()])[:, [1, 0, 2]]
        assert in_site(places, nsttf.site.height_m, nsttf.site) == approx(sortie.route, abs=0.02)
    footprints = [one for one in features if one["geometry"]["type"] == "Polygon"]
    assert len(footprints) == len(nsttf.plan.photos)
    for one in footprints[::50]:
        ring = in_site(
            [(y, x, 0) for x, y in one["geometry"]["coordinates"][0]],
            nsttf.site.height_m,
            nsttf.site,
        )
        members = nsttf.plan.field.pivots[
            nsttf.plan.prediction["group"].values == one["properties"]["group"]
        ]
        assert shapely.Polygon(ring[:, :2]).contains(shapely.MultiPoint(members[:, :2]))


def test_sandias_field_is_covered_safely(nsttf):
    route, summary = (
        np.vstack([flown_points(path, nsttf.site) for path in nsttf.files]),
        nsttf.plan.summary,
    )
    table = pd.read_csv(nsttf.folder / "orientations.csv", dtype={"id": str})
    assert table["id"].nunique() == 218 and summary["coverage"] == {"good": 218}
    photos = np.array([shot.position for _, shot in nsttf.plan.photos])
    for row in table.itertuples():
        azimuth, elevation = np.radians([row.normal_azimuth_deg, row.normal_elevation_deg])
        axis = [
            np.sin(azimuth) * np.cos(elevation),
            np.cos(azimuth) * np.cos(elevation),
            np.sin(elevation),
        ]
        assert (
            np.linalg.norm(
                np.cross(photos - (row.east_m, row.north_m, row.up_m), axis), axis=1
            ).min()
            < 1.5
        )
    assert route[:, 2].max() < 120 and cylinder_distance(route, (0, 0), 10, 62).min() > 10
    assert max(sortie.seconds for sortie in nsttf.plan.sorties) <= 20 * 60
    for before, after in pairwise(nsttf.plan.sorties):
        assert (after.waypoints[0].time - before.waypoints[-1].time).total_seconds() >= 10 * 60
    assert any(shot.is_tie for _, shot in nsttf.plan.photos)  # the field has no survey tie


def test_the_briefing_says_what_the_pilot_and_the_operator_need(nsttf):
    page = (nsttf.folder / "report.html").read_text()
    for words in (
        "relative to home",
        "Batteries",
        "Wind",
        "For the control room",
        "height to 72 m",
        "not checked: a fence",
    ):
        assert words in page
    longest = max(
        nsttf.files, key=lambda path: len(json.loads(path.read_text())["mission"]["items"])
    )
    items = len(json.loads(longest.read_text())["mission"]["items"])
    assert f"with {items} items" in page and f"Try {longest.stem} before you travel" in page
    for words in (
        "TRIG_MODE",
        "NAV_MC_ALT_RAD",
        "RTL_RETURN_ALT",
        "max_mission_items is 500",
        "return height [m]",
    ):
        assert words in page


@pytest.mark.parametrize("aircraft", ["px4", "ardupilot"])
def test_the_sizes_that_the_planner_counts_are_those_of_the_files(sandia, aircraft):
    plan, paths = sandia(aircraft)
    for path, sortie in zip(paths, plan.sorties, strict=True):
        items = json.loads(path.read_text())["mission"]["items"]
        assert sum(item_counts(sortie.waypoints, plan.campaign.flight)) == len(items) + (
            aircraft == "ardupilot"
        )


def test_ardupilot_gets_a_plan_in_its_own_dialect(sandia):
    plan, paths = sandia("ardupilot")
    mission, loader = json.loads(paths[0].read_text())["mission"], mavwp.MAVWPLoader()
    loader.load(str(paths[0].with_suffix(".waypoints")))
    assert mission["firmwareType"] == 3
    assert [(item["command"], *item["params"]) for item in mission["items"]] == [
        approx((i.command, i.param1, i.param2, i.param3, i.param4, i.x, i.y, i.z))
        for i in loader.wpoints[1:]
    ]
    assert_same_flight(read_plan(paths[0]), plan, plan.sorties[0])


@pytest.mark.parametrize(
    ("aircraft", "codes"),
    [
        ("dji-mavic-3e", ("77", "0", "66", "wide")),
        ("dji-mavic-3t", ("77", "1", "67", "wide")),
        ("dji-matrice-3d", ("91", "0", "80", "wide")),
        ("dji-matrice-4e", ("99", "0", "88", "visable")),
        ("dji-matrice-30", ("67", "0", "52", "wide")),
        ("dji-matrice-300", ("60", "0", "42", "wide")),
        ("dji-matrice-350", ("89", "0", "42", "wide")),
    ],
)
def test_the_wpml_names_the_aircraft_its_lens_and_the_return_height(tmp_path, aircraft, codes):
    plan = skymetrology.plan(varied("trough-shape", tmp_path, {"flight.aircraft": aircraft}))
    files = mission_files(
        replace(plan, sorties=(replace(plan.sorties[0], return_height=83),)), "retake"
    )
    for name in ("template.kml", "waylines.wpml"):
        document = wpml_document(io.BytesIO(files["retake-01.kmz"]), name)
        keys = (
            "droneEnumValue",
            "droneSubEnumValue",
            "payloadEnumValue",
            "payloadLensIndex",
            "globalRTHHeight",
        )
        assert tuple(document.findtext(".//{*}" + key) for key in keys) == (*codes, "83")
        assert len(document.findall(".//{*}payloadLensIndex")) == len(plan.sorties[0].photos)
    assert "return height to 83 m" in files["retake-01.txt"]


@pytest.mark.parametrize("aircraft", ["px4", "dji-mavic-3e"])
def test_dji_is_never_asked_for_less_than_1_m_s_and_the_briefing_says_so(tmp_path, aircraft):
    changes = {"flight.aircraft": aircraft, "flight.speed_m_s": 0.8, "flight.settle_s": 0.0}
    skymetrology.plan(varied("trough-shape", tmp_path, changes), tmp_path / "plan")
    for name in ("template.kml", "waylines.wpml"):
        document = wpml_document(tmp_path / "plan/sortie-01.kmz", name)
        for key in ("waypointSpeed", "autoFlightSpeed", "globalTransitionalSpeed"):
            assert {float(speed.text) for speed in document.iterfind(".//{*}" + key)} == {1}
        assert min(float(hover.text) for hover in document.iterfind(".//{*}hoverTime")) > 0
    assert ("no speed under 1 m/s" in (tmp_path / "plan/report.html").read_text()) == (
        aircraft != "px4"
    )
