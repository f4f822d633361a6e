import json
import time

import pytest
from rehearsal import varied
from vehicle import MISSION, Vehicle, free_port

import skymetrology
from skymetrology import InputError, JobError

ARM, START_MISSION, SET_MODE, PHOTO, CONDITION_YAW = 400, 300, 176, 2000, 115


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mission")
    skymetrology.plan(varied("heliostat", folder), folder / "plan")
    return folder / "plan" / "sortie-01.plan"


def upload(mission, **options):
    port = free_port()
    with Vehicle(port, **options) as vehicle:
        skymetrology.upload(mission, f"udpin://127.0.0.1:{port}")
    return vehicle


def test_px4_holds_the_files_items_and_is_never_started(mission):
    vehicle, items = upload(mission), json.loads(mission.read_text())["mission"]["items"]
    stored = vehicle.stored[MISSION]
    assert [item.command for item in stored] == [item["command"] for item in items]
    assert all(item.autocontinue for item in stored)
    for ours, theirs in zip(items, stored, strict=True):
        if ours["frame"] == 3:
            assert (theirs.frame, theirs.x, theirs.y) == (3, *(round(angle * 1e7) for angle in ours["params"][4:6]))
    assert not {ARM, START_MISSION, SET_MODE} & set(vehicle.commands)


def test_ardupilot_keeps_the_take_off_and_a_heading_for_every_photo(mission):
    commands = [item.command for item in upload(mission, ardupilot=True).stored[MISSION]]
    assert commands[:2] == [16, 22]
    assert commands.count(CONDITION_YAW) == commands.count(PHOTO) > 0


def test_a_vehicle_that_alters_the_mission_is_caught(mission):
    def shift(item):
        item.x += item.seq == 3

    with pytest.raises(JobError, match="item 3 has x"):
        upload(mission, tamper=shift)


def test_no_vehicle_is_an_error_within_seconds(mission, cli):
    start = time.monotonic()
    code, _, error = cli("upload", mission, "--connect", f"udpin://127.0.0.1:{free_port()}", "--timeout", 0.5)
    assert code == 1 and "no vehicle answered" in error and time.monotonic() - start < 20


def test_a_bad_link_or_plan_is_refused(mission, tmp_path):
    with pytest.raises(InputError, match="not a link"):
        skymetrology.upload(mission, "carrier pigeon")
    content = json.loads(mission.read_text())
    content["mission"]["items"][0]["params"][4] = 95
    (tmp_path / "bad.plan").write_text(json.dumps(content))
    with pytest.raises(InputError, match="item 1: latitude 95"):
        skymetrology.upload(tmp_path / "bad.plan", f"udpin://127.0.0.1:{free_port()}")
