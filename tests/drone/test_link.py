import json
import time

import pytest

import skymetrology
from sim.rehearsal import varied
from sim.stand_ins.vehicle import FENCE, MISSION, Vehicle, free_port, returning_at
from skymetrology import InputError, JobError

ARM, START_MISSION, SET_MODE, PHOTO, CONDITION_YAW = 400, 300, 176, 2000, 115
GIMBAL_PITCH, GIMBAL_CONTROL = 1000, 1001
OUTSIDE = [[-2.358, 37.093], [-2.355, 37.093], [-2.355, 37.096], [-2.358, 37.096]]
POND = [[-2.3578, 37.0932], [-2.3575, 37.0932], [-2.3575, 37.0935]]


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    """A few photos, inside a fence with a hole."""
    folder = tmp_path_factory.mktemp("mission")
    (folder / "fence.json").write_text(
        json.dumps({"type": "Polygon", "coordinates": [OUTSIDE, POND]})
    )
    changes = {
        "flight.fence": "fence.json",
        "heliostat.pattern.step_m": 3.0,
        "heliostat.pattern.tie_legs": "never",
    }
    skymetrology.plan(varied("heliostat", folder, changes), folder / "plan")
    return folder / "plan" / "sortie-01.plan"


def return_height(mission):
    return json.loads((mission.parent / "summary.json").read_text())["sorties"][0][
        "return_height_m"
    ]


def stand_in(mission, north_deg=0.0, **options):
    latitude, longitude, _ = json.loads(mission.read_text())["mission"]["plannedHomePosition"]
    briefed = {
        "home": (latitude + north_deg, longitude),
        "parameters": returning_at(return_height(mission)),
    }
    return Vehicle(free_port(), **briefed | options)


def upload(mission, vehicle):
    with vehicle:
        skymetrology.upload(mission, "udpin://{}:{}".format(*vehicle.ground_station))
    return vehicle


def planned_places(mission):
    items = json.loads(mission.read_text())["mission"]["items"]
    return [
        (round(1e7 * x), round(1e7 * y), z)
        for *_, x, y, z in (i["params"] for i in items if i["frame"] == 3)
    ]


def assert_holds(vehicle, mission):
    stored = [(item.x, item.y, item.z) for item in vehicle.stored[MISSION] if item.frame in (3, 6)]
    assert stored == [pytest.approx(place, rel=0, abs=0.011) for place in planned_places(mission)]
    assert [(item.command, item.param1, item.y, item.x) for item in vehicle.stored[FENCE]] == [
        (command, len(ring), round(1e7 * longitude), round(1e7 * latitude))
        for command, ring in ((5001, OUTSIDE), (5002, POND))
        for longitude, latitude in ring
    ]


def test_px4_holds_the_files_items_and_is_never_started(mission):
    vehicle, items = (
        upload(mission, stand_in(mission)),
        json.loads(mission.read_text())["mission"]["items"],
    )
    assert_holds(vehicle, mission)
    commands = [item.command for item in vehicle.stored[MISSION]]
    assert commands == [item["command"] for item in items]
    assert commands.index(GIMBAL_CONTROL) < commands.index(GIMBAL_PITCH)
    assert all(item.autocontinue for item in vehicle.stored[MISSION])
    assert not {ARM, START_MISSION, SET_MODE} & set(vehicle.commands)


def test_ardupilot_keeps_the_take_off_and_a_heading_for_every_photo(mission):
    vehicle = upload(mission, stand_in(mission, ardupilot=True))
    assert_holds(vehicle, mission)
    commands = [item.command for item in vehicle.stored[MISSION]]
    assert commands[:2] == [16, 22]
    assert commands.count(CONDITION_YAW) == commands[1:].count(16) > commands.count(PHOTO) > 0
    assert vehicle.stored[MISSION][-1].param4 == 1  # whatever is sent, a landing reads back so


@pytest.mark.parametrize(
    ("ardupilot", "parameters", "advice"),
    [
        (
            False,
            {"RTL_RETURN_ALT": 5.0, "RTL_CONE_ANG": 0},
            r"return at 5 m: set RTL_RETURN_ALT = {0}\.$",
        ),
        (
            False,
            {"RTL_RETURN_ALT": 500.0},
            r"return at 500 m: .* lower near home: set RTL_CONE_ANG = 0",
        ),
        (True, {"RTL_ALT": 500}, r"return at 5 m: set RTL_ALT = {0}00\. .* set RTL_CONE_SLOPE = 0"),
        # Centimetres, typed into the newer parameter.
        (True, {"RTL_ALT": None, "RTL_ALT_M": 6000.0}, r"return at 6000 m: set RTL_ALT_M = {0}\. "),
        (
            False,
            {"RTL_RETURN_ALT": None},
            r"did not give its return height. Make sure of RTL_RETURN_ALT = {0} ",
        ),
    ],
)
def test_a_vehicle_that_would_return_otherwise_is_named_with_the_setting(
    mission, ardupilot, parameters, advice
):
    vehicle = stand_in(mission, ardupilot=ardupilot, parameters=parameters)
    before = dict(vehicle.autopilot.parameters)
    with pytest.warns(UserWarning, match=advice.format(round(return_height(mission)))):
        assert_holds(upload(mission, vehicle), mission)
    assert vehicle.autopilot.parameters == before


def test_a_plan_that_another_program_saved_is_sent_with_a_reminder_of_the_return_height(
    mission, tmp_path
):
    content = json.loads(mission.read_text())
    del content["skymetrologyReturnHeight"]
    (tmp_path / "saved.plan").write_text(json.dumps(content))
    with pytest.warns(UserWarning, match="names no return height"):
        assert_holds(upload(tmp_path / "saved.plan", stand_in(mission)), mission)


@pytest.mark.filterwarnings("ignore:.*loses packets")
@pytest.mark.parametrize("ardupilot", [False, True], ids=["px4", "ardupilot"])
def test_a_mission_arrives_whole_when_a_tenth_of_the_packets_is_lost(mission, ardupilot):
    vehicle = upload(mission, stand_in(mission, ardupilot=ardupilot, loss=0.1, seed=1))
    assert vehicle.lost > 3
    assert_holds(vehicle, mission)


@pytest.mark.parametrize("ardupilot", [False, True], ids=["px4", "ardupilot"])
def test_a_lost_packet_is_reported(mission, ardupilot):
    vehicle, to_lose = stand_in(mission, ardupilot=ardupilot), {(MISSION, 3)}
    receive = vehicle._on_mission_item_int

    def lose_once(item, sender):
        if (item.mission_type, item.seq) in to_lose:
            to_lose.clear()
        else:
            receive(item, sender)

    vehicle._on_mission_item_int = lose_once
    with pytest.warns(UserWarning, match="loses packets.*arrived whole"):
        assert_holds(upload(mission, vehicle), mission)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"armed": True}, "is armed"),
        ({"armed": True, "beat_s": 2.0}, "is armed"),  # as when every other heartbeat is lost
        ({"north_deg": 0.0003}, "home is 33 m from the plan's"),
    ],
)
def test_nothing_is_sent_to_a_vehicle_that_is_armed_or_elsewhere(mission, state, message):
    vehicle = stand_in(mission, **state)
    with pytest.raises(JobError, match=message):
        upload(mission, vehicle)
    assert not vehicle.stored


def test_a_vehicle_without_a_home_gets_the_mission_and_the_pilot_a_warning(mission):
    with pytest.warns(UserWarning, match="no home yet"):
        assert_holds(upload(mission, stand_in(mission, home=None)), mission)


def test_a_full_vehicle_is_reported_with_what_it_holds(mission):
    with pytest.raises(
        JobError, match=r"no room for \d+ items.*mission of 0 items.*new fence.*max_mission_items"
    ):
        upload(mission, stand_in(mission, capacity=10))


def test_a_fence_that_does_not_fit_is_not_blamed_on_the_mission(mission):
    with pytest.raises(
        JobError,
        match=r"no room for 7 items.*mission is unchanged. Draw a fence with fewer corners",
    ):
        upload(mission, stand_in(mission, capacity=5))


def edited(mission, folder, firmware, command):
    """The plan with its second item, which claims PX4's gimbal, changed."""
    content = json.loads(mission.read_text())
    content["mission"]["firmwareType"], content["mission"]["items"][1]["command"] = (
        firmware,
        command,
    )
    (folder / "edited.plan").write_text(json.dumps(content))
    return folder / "edited.plan"


@pytest.mark.parametrize(("firmware", "command"), [(12, CONDITION_YAW), (3, GIMBAL_CONTROL)])
def test_a_command_that_the_autopilot_refuses_is_not_blamed_on_the_link(
    mission, tmp_path, firmware, command
):
    with pytest.raises(JobError, match=r"refuses an item \(UNSUPPORTED\).*firmware"):
        upload(
            edited(mission, tmp_path, firmware, command), stand_in(mission, ardupilot=firmware == 3)
        )


def test_a_plan_for_ardupilot_is_not_sent_to_px4(mission, tmp_path):
    vehicle = stand_in(mission)
    with pytest.raises(JobError, match=r'is for ArduPilot.*nothing was sent.*aircraft = "px4"'):
        upload(edited(mission, tmp_path, 3, CONDITION_YAW), vehicle)
    assert not vehicle.stored


def test_a_link_lost_half_way_forbids_the_flight(mission):
    vehicle = stand_in(mission, ardupilot=True, silent_after=12)
    with pytest.raises(
        JobError, match=r"link was lost while sending the mission.*half of it: do not fly"
    ):
        upload(mission, vehicle)
    assert len(vehicle.stored[MISSION]) == 12


def test_a_vehicle_that_alters_the_mission_is_caught(mission):
    def shift(item):
        item.x += item.seq == 3 and item.mission_type == MISSION

    with pytest.raises(JobError, match=r"mission differs.*item 3 has x"):
        upload(mission, stand_in(mission, tamper=shift))


def test_no_vehicle_is_an_error_within_seconds(mission, cli):
    start = time.monotonic()
    code, _, error = cli(
        "upload", mission, "--connect", f"udpin://127.0.0.1:{free_port()}", "--timeout", 0.5
    )
    assert code == 1 and "no vehicle answered" in error and time.monotonic() - start < 20


def test_a_bad_link_or_plan_is_refused(mission, tmp_path):
    with pytest.raises(InputError, match="not a link"):
        skymetrology.upload(mission, "carrier pigeon")
    content = json.loads(mission.read_text())
    content["mission"]["items"][0]["params"][4] = 95
    (tmp_path / "bad.plan").write_text(json.dumps(content))
    with pytest.raises(InputError, match="item 1: latitude 95"):
        skymetrology.upload(tmp_path / "bad.plan", f"udpin://127.0.0.1:{free_port()}")


def test_a_no_fly_circle_reaches_the_vehicle(mission, tmp_path):
    content = json.loads(mission.read_text())
    circle = {"center": [37.0951, -2.3571], "radius": 12.5}
    content["geoFence"]["circles"] = [{"version": 1, "inclusion": False, "circle": circle}]
    changed = tmp_path / mission.name
    changed.write_text(json.dumps(content))
    last = upload(changed, stand_in(mission)).stored[FENCE][-1]
    assert (last.command, last.param1, last.x, last.y) == (5004, 12.5, 370951000, -23571000)
