"""Photos on the move and video: in each mission format, and as the stand-in vehicle flies them."""

import json
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pymavlink import mavwp

import skymetrology
from sim.rehearsal import varied
from sim.stand_ins.autopilots import CAMERA, TRIGGER_DISTANCE, VIDEO_START, VIDEO_STOP
from sim.studies.fly_missions import flown, misses
from skymetrology.drone.export import mission_files
from skymetrology.drone.mavlink import item_counts

FIELD = {
    "trough.layout": None,
    "trough.field": {"rows": 2, "modules_per_row": 2},
    "flight.home_m": [0, -40, 0],
}
# As with stops, but a picture on the move may also miss its place by half the way between two
# frames at 5 m/s.
TOLERANCES = {
    "place_m": 0.1 + 5 / 30 / 2,
    "yaw_deg": 0.5,
    "pitch_deg": 0.51,
    "route_m": 0.2,
    "time_percent": 10,
}


def written(folder, method, capture, aircraft):
    changes = {"flight.capture": capture, "flight.aircraft": aircraft} | (
        FIELD if method == "trough-shape" else {}
    )
    plan = skymetrology.plan(varied(method, folder, changes))
    for name, content in mission_files(plan).items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return plan, plan.sorties[0], folder / "sortie-01.plan"


@pytest.mark.parametrize(
    ("method", "capture", "aircraft"),
    [
        ("trough-shape", "video", "px4"),
        ("trough-shape", "moving", "ardupilot"),
        ("heliostat", "video", "ardupilot"),
        ("heliostat", "moving", "px4"),
    ],
)
def test_the_stand_in_takes_the_planned_pictures_on_the_checked_route(
    tmp_path, method, capture, aircraft
):
    plan, sortie, path = written(tmp_path, method, capture, aircraft)
    flight = flown(path, aircraft == "ardupilot")
    found = misses(flight, sortie, plan.campaign)
    assert not {
        name: found[name] for name, most in TOLERANCES.items() if not abs(found[name]) <= most
    }
    assert found["speed_m_s"] > 0.9 * min(run.peak for run in sortie.runs)
    if capture == "moving":
        assert (
            np.diff([photo.time for photo in flight.photos]).min()
            >= plan.campaign.flight.photo_interval_s
        )
    pixels = plan.campaign.camera.width_px * plan.campaign.camera.height_px
    stored = len(flight.photos) * pixels * (0.5 if capture == "moving" else 0.065) / 1e9
    assert plan.summary["storage_gb"] == pytest.approx(stored, rel=0.4)
    items = json.loads(path.read_text())["mission"]["items"]
    assert sum(item_counts(sortie.waypoints, plan.campaign.flight)) == len(items) + (
        aircraft == "ardupilot"
    )


def legs_in_waypoints(path):
    """Return what each airborne leg takes: None, "video", or photos at the returned distance."""
    loader, legs, state = mavwp.MAVWPLoader(), [], None
    loader.load(str(path.with_suffix(".waypoints")))
    for item in loader.wpoints[2:]:
        if item.frame == 3:
            legs.append(state)
        elif item.command in CAMERA:
            state = {
                VIDEO_START: "video",
                VIDEO_STOP: None,
                TRIGGER_DISTANCE: item.param1 or None,
            }.get(item.command)
    return legs


def legs_in_wpml(path):
    with zipfile.ZipFile(path.with_suffix(".kmz")) as archive:
        document = ElementTree.fromstring(archive.read("wpmz/waylines.wpml"))
    names = [name.text for name in document.iterfind(".//{*}actionGroupId")]
    assert len(set(names)) == len(names)
    legs, state = [], None
    for number, mark in enumerate(document.iterfind(".//{*}Placemark")):
        for action in mark.iterfind(".//{*}actionActuatorFunc"):
            state = {"startRecord": "video", "stopRecord": None}.get(action.text, state)
        legs.append(state)
        for group in mark.iterfind("{*}actionGroup"):
            if group.findtext(".//{*}actionTriggerType") == "multipleDistance":
                assert [
                    int(group.findtext(f"{{*}}actionGroup{end}Index")) for end in ("Start", "End")
                ] == [
                    number,
                    number + 1,
                ]
                legs[-1] = float(group.findtext(".//{*}actionTriggerParam"))
        assert float(mark.findtext("{*}waypointSpeed")) >= 1
    return legs


def legs_in_litchi(path):
    legs, state = [], None
    for row in pd.read_csv(path.with_suffix(".litchi.csv")).to_numpy():
        for kind in row[8:38:2]:
            state = {2: "video", 3: None}.get(kind, state)
        legs.append(row[-1] if row[-1] > 0 else state)
    return legs


@pytest.mark.parametrize("method", ["trough-shape", "heliostat"])
@pytest.mark.parametrize("capture", ["moving", "video"])
def test_every_format_runs_the_camera_along_the_runs_and_nowhere_else(tmp_path, method, capture):
    _, sortie, path = written(tmp_path, method, capture, "dji-matrice-4e")
    runs = [waypoint.run for waypoint in sortie.waypoints[2:]]
    wanted = [
        run and ("video" if capture == "video" else pytest.approx(run.spacing, rel=0.02))
        for run in runs
    ]
    assert (
        any(runs)
        and legs_in_waypoints(path) == legs_in_wpml(path) == legs_in_litchi(path) == wanted
    )


def test_no_kmz_is_written_for_runs_that_are_too_slow_for_dji(tmp_path):
    plan, _, path = written(tmp_path, "trough-shape", "moving", "px4")
    assert not path.with_suffix(".kmz").exists() and "No .kmz is written" in " ".join(
        plan.summary["warnings"]
    )
