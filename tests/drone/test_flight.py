"""Missions as the stand-in vehicle flies them, after an upload and its read-back."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pymap3d
import pytest
import shapely
from drone.routes import cylinder_distance, traced_suns
from pymavlink import mavwp
from scipy.spatial import KDTree

import skymetrology
from sim.rehearsal import varied
from sim.stand_ins.autopilots import IMAGE_CAPTURE, STEP, WAYPOINT
from sim.studies.fly_missions import flown, in_site, misses
from skymetrology.drone.export import mission_files
from skymetrology.drone.plan import Shot
from skymetrology.planner.sorties.schedule import Task, empty_schedule

# A photo's place is held to half of the finest pattern's step, and the route to a waypoint's
# acceptance radius.
TOLERANCES = {
    "place_m": 0.1,
    "speed_m_s": 0.1,
    "yaw_deg": 0.5,
    "pitch_deg": 0.51,
    "route_m": 0.2,
    "time_percent": 10,
}
each_autopilot = pytest.mark.parametrize("aircraft", ["px4", "ardupilot"])


def flown_as_planned(path, sortie, campaign, aircraft):
    """The flown path in the site frame."""
    flight = flown(path, aircraft == "ardupilot")
    found = misses(flight, sortie, campaign)
    assert not {
        name: found[name] for name, most in TOLERANCES.items() if not abs(found[name]) <= most
    }, path.name
    assert all(photo.is_level for photo in flight.photos)
    assert (
        np.diff([photo.time for photo in flight.photos]).min(initial=60)
        >= campaign.flight.photo_interval_s
    )
    assert flight.seconds <= 60 * campaign.flight.battery_minutes * (
        1 - campaign.flight.battery_reserve / 2
    )
    assert np.linalg.norm(np.diff(flight.path, 2, axis=0)[:-2], axis=1).max() / STEP**2 < 3.1
    return in_site(flight.path, campaign)


@each_autopilot
def test_every_sortie_at_sandias_field_uploads_reads_back_and_flies(sandia, aircraft):
    plan, paths = sandia(aircraft)
    pivots = KDTree(plan.field.pivots)
    for path, sortie in zip(paths, plan.sorties, strict=True):
        points = flown_as_planned(path, sortie, plan.campaign, aircraft)
        assert points[:, 2].max() <= 120 and cylinder_distance(points, (0, 0), 10, 62).min() >= 10
        assert pivots.query(points)[0].min() >= 10 + plan.field.mirror.radius


@pytest.mark.parametrize("method", ["trough-shape", "soiling"])
def test_a_plan_for_px4_flies_on_both_autopilots(tmp_path, method):
    plan = skymetrology.plan(varied(method, tmp_path), tmp_path / "plan")
    for aircraft in ("px4", "ardupilot"):
        flown_as_planned(tmp_path / "plan/sortie-01.plan", plan.sorties[0], plan.campaign, aircraft)


@each_autopilot
def test_the_flown_path_keeps_every_limit_on_a_detour(tmp_path, aircraft):
    corners = [(-40, -70), (120, -70), (120, 110), (-40, 110)]
    ring = [pymap3d.enu2geodetic(*corner, 0, 37.0946, -2.3566, 546)[1::-1] for corner in corners]
    (tmp_path / "fence.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    changes = {
        "flight.aircraft": aircraft,
        "flight.fence": "fence.json",
        "flight.home_m": [110.0, -60.0, 0.0],
    }
    changes |= {"flight.ceiling_m": 100.0, "heliostat.pattern.step_m": 3.0}
    direct = skymetrology.plan(varied("heliostat", tmp_path, changes)).sorties[0]
    mast = (direct.route[0, :2] + direct.photos[0][1].position[:2]) / 2
    changes["obstacles"] = [
        {"name": "mast", "centre_m": mast.tolist(), "radius_m": 1.0, "height_m": 150.0}
    ]
    (tmp_path / "again").mkdir()
    campaign = varied("heliostat", tmp_path / "again", changes | {"flight.fence": "../fence.json"})
    plan = skymetrology.plan(campaign, tmp_path / "plan")
    sortie, field = plan.sorties[0], plan.field
    points = flown_as_planned(tmp_path / "plan/sortie-01.plan", sortie, campaign, aircraft)
    assert 10 <= cylinder_distance(points, mast, 1, 150).min() < 25 and points[:, 2].max() <= 100
    assert shapely.contains_xy(shapely.Polygon(corners).buffer(-1.9), *points[:, :2].T).all()
    assert KDTree(field.pivots).query(points)[0].min() >= 10 + field.mirror.radius
    sun = campaign.site.build().sun([sortie.waypoints[0].time])[0]
    assert traced_suns(points[::5], field, field.normals, sun, np.random.default_rng(0)).max() <= 3


def turning_plan(folder, aircraft):
    """Return photos a step apart, between which nose and gimbal swing widely.

    The first and the last lie straight up.
    """
    campaign = varied("heliostat", folder, {"flight.aircraft": aircraft, "flight.settle_s": 1.5})
    aims = np.radians(
        [(0, -90), (180, -90), (350, 20), (80, -60), (260, -90), (261, 30), (261, 30)]
    )
    shots = [
        Shot(np.array([25.0 + min(n, 5), 20, 11 + 2 * (n == 6)]), *aim, "G")
        for n, aim in enumerate(aims.tolist())
    ]
    schedule = empty_schedule(campaign).extended(Task(shots))
    plan = replace(skymetrology.plan(campaign), sorties=schedule.sorties)
    (folder / "turns.plan").write_text(mission_files(plan)["sortie-01.plan"])
    return folder / "turns.plan", plan.sorties[0], campaign


@each_autopilot
def test_no_photo_is_taken_in_mid_turn(tmp_path, aircraft):
    path, sortie, campaign = turning_plan(tmp_path, aircraft)
    flown_as_planned(path, sortie, campaign, aircraft)

    content = json.loads(path.read_text())
    for item in content["mission"]["items"]:
        item["params"][0] = 0 if item["command"] == WAYPOINT else item["params"][0]
    path.write_text(json.dumps(content))
    hasty = misses(flown(path, aircraft == "ardupilot"), sortie, campaign)
    assert (
        hasty["yaw_deg"] > 5 and hasty["pitch_deg"] > 5
    )  # so the vehicle does not wait of its own accord


def test_what_the_briefing_asks_of_px4_is_needed_and_ardupilots_photos_survive_its_default(
    tmp_path,
):
    path, sortie, campaign = turning_plan(tmp_path, "px4")
    assert not flown(path, False, {}).photos
    assert (
        misses(flown(path, False, {"TRIG_MODE": 4}), sortie, campaign)["place_m"]
        > TOLERANCES["place_m"]
    )
    assert misses(flown(path, True, {}), sortie, campaign)["yaw_deg"] < TOLERANCES["yaw_deg"]


def size_in_own_format(path, aircraft):
    if aircraft == "px4":
        return len(json.loads(path.read_text())["mission"]["items"])
    if aircraft == "ardupilot":
        return mavwp.MAVWPLoader().load(str(path.with_suffix(".waypoints")))
    with zipfile.ZipFile(path.with_suffix(".kmz")) as archive:
        return archive.read("wpmz/waylines.wpml").count(b"<Placemark>")


@pytest.mark.parametrize(
    ("aircraft", "limit"), [("px4", 70), ("ardupilot", 90), ("dji-matrice-4e", 25)]
)
def test_a_long_mission_becomes_whole_sorties_that_fill_the_aircraft(tmp_path, aircraft, limit):
    whole = skymetrology.plan(
        varied("trough-shape", tmp_path / "whole", {"flight.aircraft": aircraft})
    )
    changes = {"flight.aircraft": aircraft, "flight.max_mission_items": limit}
    plan = skymetrology.plan(varied("trough-shape", tmp_path, changes), tmp_path / "plan")
    paths = sorted(tmp_path.glob("plan/*.plan"))
    sizes = [size_in_own_format(path, aircraft) for path in paths]
    assert len(whole.sorties) == 1 < len(sizes) and 0.92 * limit < max(sizes) <= limit
    assert sorted(tuple(shot.position) for _, shot in plan.photos) == sorted(
        tuple(shot.position) for _, shot in whole.photos
    )
    for path, sortie in zip(paths, plan.sorties, strict=True):
        assert sortie.route[[0, -1]].tolist() == [list(plan.campaign.flight.home_m)] * 2
        items = json.loads(path.read_text())["mission"]["items"]
        assert sum(item["command"] == IMAGE_CAPTURE for item in items) == len(sortie.photos)
