"""The logs here are written from the formats' definitions; none comes from an aircraft."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from files.made_logs import dataflash_bytes, ulog_bytes
from pytest import approx
from scipy.spatial.transform import Rotation

from sim.rehearsal import varied
from skymetrology import InputError
from skymetrology.files.flight_logs import (
    match_times,
    read_flight_log,
    read_track,
    with_flight_logs,
)
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.photos.positions import position_checks, recorded_position
from skymetrology.files.videos.telemetry import at_times

START = datetime(2024, 1, 7, 9, 59, 42, tzinfo=UTC)  # GPS week 2296, second 36000
WEEK, SECOND = 2296, 36000
MOMENTS = np.array([0.3, 4.1, 9.6, 13.2, 21.9, 25.4, 31.7, 35.5])
PLACES = np.array([(3.0 * n, 50.0 - n, 60.0 + n) for n in range(8)])
GEODETIC = np.column_stack(pymap3d.enu2geodetic(*PLACES.T, 37.0946, -2.3566, 546.0))
GEOID = 50.0  # autopilots log heights above sea level
HOME = (37.0946, -2.3566)  # the site's origin
MOUNT_ANGLES = ("DRoll", "Roll", "DPitch", "Pitch", "DYawB", "YawB", "DYawE", "YawE")


def mrk():
    return "".join(
        f"{n}\t{SECOND + moment:.6f}\t[{WEEK}]\t   -12,N\t    31,E\t  "
        f" 188,V\t{latitude:.8f},Lat\t{longitude:.8f},Lon\t{height:.3f},Ellh\t0.011000, 0.013000,"
        f" 0.027000\t{34 if n == 2 else 50},Q\r\n"
        for n, (moment, (latitude, longitude, height)) in enumerate(
            zip(MOMENTS, GEODETIC, strict=True), 1
        )
    ).encode()


def ulog(gnss="metres", home=HOME, parameters=None, more_topics=None, has_gimbal=True):
    """The gimbal looks straight down with east at the top. The aircraft heads north and tilts."""

    receivers = {
        "metres": (
            "double altitude_msl_m;double altitude_ellipsoid_m;",
            "dd",
            [(1, 496.0, 496.0 + GEOID)],
        ),
        "millimetres": (
            "int32_t alt;int32_t alt_ellipsoid;",
            "ii",
            [(1, 496_000, 496_000 + 1000 * int(GEOID))],
        ),
        "no geoid": ("int32_t alt;int32_t alt_ellipsoid;", "ii", [(1, 496_000, 0)]),
    }
    ticks = [round(1e6 * (100 + moment)) for moment in MOMENTS]
    nose_down = np.array([np.cos(np.radians(5)), 0, -np.sin(np.radians(5)), 0])
    captured = (0.5, 0.5, -0.5, 0.5) if has_gimbal else nose_down
    captures = [
        (
            tick,
            round(1e6 * (START.timestamp() + moment)),
            latitude,
            longitude,
            height - GEOID,
            *captured,
            1,
        )
        for tick, moment, (latitude, longitude, height) in zip(
            ticks, MOMENTS, GEODETIC, strict=True
        )
    ]
    topics = {
        "camera_capture": (
            "uint64_t timestamp_utc;double lat;double lon;float alt;float[4] q;int8_t result;",
            "Qddf4fb",
            captures,
        ),
        "home_position": (
            "double lat;double lon;float alt;",
            "ddf",
            [
                (1, *home, 546 - GEOID + 7),
                (2, *home, 546 - GEOID),
            ],  # the first before the fix has settled
        ),
        "vehicle_gps_position": receivers[gnss],
        "vehicle_attitude": (
            "float[4] q;",
            "4f",
            [(t + s * 25_000, *s * nose_down) for t in ticks for s in (-1, 1)],
        ),
        "vehicle_local_position": (
            "float vx;float vy;float vz;",
            "fff",
            [(tick + side * 50_000, 3 + side, 4, -0.5) for tick in ticks[:-1] for side in (-1, 1)],
        ),
    }
    return ulog_bytes(topics | (more_topics or {}), parameters)


def dataflash_records(
    geoid=("Und", -GEOID), home=HOME, status=3, drift=0.0, mount=None, angles=("R", "P", "Y")
):
    """The same flight. ``drift`` is the barometer's error."""
    yield "ORGN", {"TimeUS": 1, "Type": 0, "Lat": 37.0, "Lng": -2.0}
    yield "ORGN", {"TimeUS": 2, "Type": 1, "Lat": home[0], "Lng": home[1]}
    for moment, (latitude, longitude, height) in zip(MOMENTS, GEODETIC.tolist(), strict=True):
        tick, above_sea = round(1e6 * moment), height - GEOID
        fix = {
            "I": 0,
            "Status": status,
            "GMS": round(1e3 * (SECOND + moment)),
            "GWk": WEEK,
            "Alt": 496.0,
        }
        fix |= {"Spd": 5.0, "GCrs": 53.13, "VZ": -0.5, "U": 1}
        yield "GPS", {"TimeUS": tick - 100_000} | fix
        yield "GPA", {"TimeUS": tick - 100_000, "I": 0, geoid[0]: geoid[1]}
        yield "GPS", {"TimeUS": tick - 50_000} | fix | {"I": 1, "Spd": 0.0, "U": 0}
        times = {"TimeUS": tick, "GPSTime": round(1e3 * (SECOND + moment)), "GPSWeek": WEEK}
        heights = {"Alt": above_sea + drift, "RelAlt": height - 546 + drift, "GPSAlt": above_sea}
        attitude = dict(zip(angles, (0.0, -10.0, 0.0), strict=True))
        yield "CAM", times | {"Lat": latitude, "Lng": longitude} | heights | attitude
        if mount:
            yield "MNT", {"TimeUS": tick} | dict.fromkeys(MOUNT_ANGLES, np.nan) | mount
            yield (
                "MNT",
                {"TimeUS": tick + 10} | dict.fromkeys(MOUNT_ANGLES, 1.0),
            )  # it is also logged all the time
        if moment < MOMENTS[-1]:
            yield "GPS", {"TimeUS": tick + 100_000} | fix


def dataflash(binary, **options):
    return dataflash_bytes(list(dataflash_records(**options)), binary)


LOGS = {
    "a.MRK": mrk,
    "a.ulg": ulog,
    "a.bin": partial(dataflash, True),
    "a.log": partial(dataflash, False),
}


def photos_at(moments, **fields):
    """From a camera that keeps whole seconds, has no zone, and is over an hour wrong."""
    clock = START.replace(tzinfo=None) + timedelta(seconds=4321)
    return [
        Photo(Path(), f"{n}.jpg", time=clock + timedelta(seconds=int(t)), **fields)
        for n, t in enumerate(moments)
    ]


def written(folder, name, **options):
    (folder / name).write_bytes(LOGS[name](**options))
    return folder / name


def logged_photos(folder, name, **options):
    return with_flight_logs(photos_at(MOMENTS), [written(folder, name, **options)])[0]


@pytest.mark.parametrize("name", LOGS)
def test_a_misfire_and_a_stray_photo_do_not_shift_the_other_positions(tmp_path, name):
    log, campaign = written(tmp_path, name), varied("heliostat", tmp_path)
    assert [moment for moment, _ in read_flight_log(log)] == approx(
        START.timestamp() + MOMENTS, rel=0, abs=1e-3
    )
    photos, unmatched = with_flight_logs(photos_at([*np.delete(MOMENTS, 2), -60]), [log])
    assert list(unmatched) == ["7.jpg", "log entry 3"]
    positions = np.array([recorded_position(photo, campaign)[0] for photo in photos])
    assert positions == approx(np.delete(PLACES, 2, axis=0), abs=0.012)


def test_an_mrk_file_gives_each_fix_and_its_uncertainty_even_if_it_is_named_twice(tmp_path):
    photos, _ = with_flight_logs(photos_at(MOMENTS), [written(tmp_path, "a.MRK")] * 2)
    assert [photo.rtk for photo in photos[:3]] == ["fixed", "float", "fixed"]
    assert (photos[0].position_uncertainty_m, photos[0].height_uncertainty_m) == (0.013, 0.027)


@pytest.mark.parametrize(("name", "angles"), [("a.ulg", (90, -90)), ("a.bin", (0, None))])
def test_a_logs_angles_fill_in_only_what_the_photo_lacks(tmp_path, name, angles):
    log = written(tmp_path, name)
    photo = with_flight_logs(photos_at(MOMENTS), [log])[0][0]
    assert (photo.yaw_deg, photo.pitch_deg) == approx(angles)
    photo = with_flight_logs(photos_at(MOMENTS, yaw_deg=10.0, pitch_deg=-50.0), [log])[0][0]
    assert (photo.yaw_deg, photo.pitch_deg) == (10, -50)


@pytest.mark.parametrize("name", ["a.bin", "a.log"])
@pytest.mark.parametrize(
    ("mount", "angles"),
    [
        (
            {"YawE": 91.0, "YawB": 5.0, "Pitch": -56.0, "DPitch": -60.0, "Roll": 0.5, "DRoll": 0.0},
            (91, -56, 0.5),
        ),
        ({"YawB": -5.0, "DYawE": 20.0, "Pitch": -56.0}, (355, -56, None)),
        (
            {"DYawB": 10.0, "DPitch": -60.0, "DRoll": 0.0},
            (10, -60, 0),
        ),  # a gimbal that reports nothing
    ],
)
def test_ardupilots_gimbal_angles_come_from_the_mount_record(tmp_path, name, mount, angles):
    photo = logged_photos(tmp_path, name, mount=mount)[0]
    assert (photo.yaw_deg, photo.pitch_deg, photo.roll_deg) == angles


def test_a_gimbals_yaw_from_north_serves_a_video_whose_log_lacks_the_attitude(tmp_path):
    fix = {"TimeUS": 1, "Status": 3, "GMS": 1000, "GWk": WEEK}
    home = {"Lat": HOME[0], "Lng": HOME[1], "Alt": 496.0}
    records = [
        ("ORGN", {"TimeUS": 1, "Type": 1} | home),
        ("GPS", fix | home),
        ("MNT", {"TimeUS": 2, "YawE": 91.0, "Pitch": -56.0}),
    ]
    (tmp_path / "a.log").write_bytes(dataflash_bytes(records, binary=False))
    _, yaws = read_track(tmp_path / "a.log").angles["yaw_deg"]
    assert yaws.tolist() == [91]


def test_ardupilots_older_names_for_the_attitude_are_read(tmp_path):
    photo = logged_photos(tmp_path, "a.bin", angles=("Roll", "Pitch", "Yaw"))[0]
    assert (photo.aircraft_yaw_deg, photo.aircraft_pitch_deg, photo.aircraft_roll_deg) == (
        0,
        -10,
        0,
    )


def test_the_sample_ardupilot_logs_give_their_known_values(reference):
    new, old = (
        read_flight_log(reference / "cases/ardupilot-logs" / name)
        for name in ("new.log", "old.log")
    )
    assert [entry["pitch_deg"] for _, entry in new] == [-56, -59, -62, -65, -68]
    assert [(entry["yaw_deg"], entry["pitch_deg"]) for _, entry in old] == [(90, None)] * 5


@pytest.mark.parametrize("name", ["a.ulg", "a.bin", "a.log"])
def test_a_log_gives_the_velocity_except_in_its_gaps(tmp_path, name):
    photos = logged_photos(tmp_path, name)
    assert photos[0].velocity_m_s == approx((4, 3, 0.5), abs=1e-3)
    assert photos[-1].velocity_m_s is None


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ulg", {"gnss": "metres"}),
        ("a.ulg", {"gnss": "millimetres"}),
        ("a.bin", {"geoid": ("Und", -GEOID)}),
        ("a.bin", {"geoid": ("AEl", 496 + GEOID)}),
        ("a.bin", {"status": 6, "drift": 1.5}),
    ],
)
def test_heights_need_no_home_where_the_log_knows_the_ellipsoid(tmp_path, name, options):
    photos = logged_photos(tmp_path, name, **options)
    for changes in ({"flight": None}, {"flight.home_m": [200.0, 0.0, 12.0]}):
        campaign = varied("heliostat", tmp_path / str(*changes), changes)
        assert recorded_position(photos[0], campaign)[0] == approx(PLACES[0], abs=0.003)
        assert not list(position_checks(photos, campaign))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ulg", {"gnss": "no geoid"}),
        ("a.bin", {"geoid": ("Und", 0.0)}),
        ("a.bin", {"geoid": ("AEl", -21474836.48)}),
    ],
)
@pytest.mark.parametrize(
    ("changes", "up", "doubt"),
    [
        ({"flight.home_m": [3.0, 0.0, 2.0]}, 62, None),
        ({"flight.home_m": [200.0, 0.0, 2.0]}, 62, "the log has it elsewhere"),
        ({"flight": None}, 60, "level with the site's origin"),
    ],
)
def test_otherwise_they_rest_on_the_campaigns_home_and_a_guess_is_told(
    tmp_path, name, options, changes, up, doubt
):
    photos, campaign = (
        logged_photos(tmp_path, name, **options),
        varied("heliostat", tmp_path, changes),
    )
    position, sigma = recorded_position(photos[0], campaign)
    assert (position[2], sigma[2]) == approx((up, 5.83 if doubt else 3), abs=0.01)
    assert [doubt in check.message for check in position_checks(photos, campaign)] == [True] * bool(
        doubt
    )


@pytest.mark.parametrize("name", LOGS)
def test_the_lever_arm_leads_from_an_autopilots_antenna_to_the_lens(tmp_path, name):
    """The aircraft heads north with its nose 10° down, wherever the gimbal looks."""
    campaign = varied("heliostat", tmp_path, {"camera.lever_arm_m": [0.2, 0.1, 0.3]})
    arm = (0, 0, 0) if name == "a.MRK" else (0.1, 0.1449, -0.3302)
    assert recorded_position(logged_photos(tmp_path, name)[0], campaign)[0] == approx(
        PLACES[0] + arm, abs=0.003
    )


# Half a metre above the aircraft's origin and 0.1 m behind it, while the lens is 0.3 m below it.
ANTENNA, ANTENNA_TO_LENS = (-0.1, 0.0, -0.5), [0.3, 0.1, 0.8]
ORIGIN_TO_LENS = (0.1, 0.1449, -0.3302)  # east, north and up, with the nose 10° down


@pytest.mark.parametrize("pattern", ["EKF2_GPS_POS_{}", "SENS_GPS0_OFF{}", "SENS_GNSS0_OFF{}"])
def test_an_antenna_offset_that_px4_has_applied_is_not_applied_again(tmp_path, pattern):
    campaign = varied("heliostat", tmp_path, {"camera.lever_arm_m": ANTENNA_TO_LENS})
    photos = logged_photos(
        tmp_path, "a.ulg", parameters=dict(zip(map(pattern.format, "XYZ"), ANTENNA, strict=True))
    )
    assert recorded_position(photos[0], campaign)[0] == approx(
        PLACES[0] + ORIGIN_TO_LENS, abs=0.003
    )
    assert [check.code for check in position_checks(photos, campaign)] == ["lever-arm-autopilot"]


@pytest.mark.parametrize(("pattern", "status"), [("GPS_POS1_{}", 3), ("GPS1_POS_{}", 6)])
def test_an_antenna_offset_that_ardupilot_has_applied_is_not_applied_again(
    tmp_path, pattern, status
):
    """With RTK the height is the receiver's own, which stays the antenna's."""
    names = map(pattern.format, "XYZ")
    records = [
        ("PARM", {"TimeUS": 1, "Name": n, "Value": value})
        for n, value in zip(names, ANTENNA, strict=True)
    ]
    antenna_up = 0.5 * np.cos(np.radians(10)) + 0.1 * np.sin(np.radians(10))
    for kind, fields in dataflash_records(status=status):
        records.append(
            (kind, fields | {"GPSAlt": fields["GPSAlt"] + antenna_up} if kind == "CAM" else fields)
        )
    (tmp_path / "a.bin").write_bytes(dataflash_bytes(records, binary=True))
    photo = with_flight_logs(photos_at(MOMENTS), [tmp_path / "a.bin"])[0][0]
    campaign = varied("heliostat", tmp_path, {"camera.lever_arm_m": ANTENNA_TO_LENS})
    assert recorded_position(photo, campaign)[0] == approx(PLACES[0] + ORIGIN_TO_LENS, abs=0.003)


def test_ardupilots_triggers_place_the_photos_if_the_camera_never_answered(tmp_path):
    records = [("TRIG" if kind == "CAM" else kind, fields) for kind, fields in dataflash_records()]
    (tmp_path / "a.log").write_bytes(dataflash_bytes(records, binary=False))
    photos, unmatched = with_flight_logs(photos_at(MOMENTS), [tmp_path / "a.log"])
    campaign = varied("heliostat", tmp_path)
    assert np.array([recorded_position(photo, campaign)[0] for photo in photos]) == approx(
        PLACES, abs=0.012
    )
    assert not unmatched and all(photo.doubts[0].code == "shutter-lag" for photo in photos)


def test_a_trigger_whose_answer_was_lost_moves_on_by_the_others_lag(tmp_path):
    """The drone flies 4 m/s east, 3 north and 0.5 up, and its shutter lags by 0.05 s."""
    records = []
    for kind, fields in dataflash_records():
        if kind == "CAM":
            place = PLACES[GEODETIC[:, 0] == fields["Lat"]][0] - 0.05 * np.array([4, 3, 0.5])
            latitude, longitude, height = map(float, pymap3d.enu2geodetic(*place, *HOME, 546.0))
            earlier = {"TimeUS": fields["TimeUS"] - 50_000, "GPSTime": fields["GPSTime"] - 50}
            records.append(
                (
                    "TRIG",
                    fields | earlier | {"Lat": latitude, "Lng": longitude, "Alt": height - GEOID},
                )
            )
        if kind != "CAM" or fields["Lat"] != GEODETIC[2, 0]:
            records.append((kind, fields))
    (tmp_path / "a.bin").write_bytes(dataflash_bytes(records, binary=True))
    photos, unmatched = with_flight_logs(photos_at(MOMENTS), [tmp_path / "a.bin"])
    campaign = varied("heliostat", tmp_path)
    assert np.array([recorded_position(photo, campaign)[0] for photo in photos]) == approx(
        PLACES, abs=0.012
    )
    assert not unmatched and [photo.name for photo in photos if photo.doubts] == ["2.jpg"]


def test_a_log_of_a_firmware_without_todays_fields_is_called_too_old(tmp_path):
    fix = {
        "Status": 3,
        "TimeMS": 1000 * SECOND,
        "Week": WEEK,
        "Lat": 37.1,
        "Lng": -2.3,
        "Alt": 556.0,
        "T": 100_000,
    }
    (tmp_path / "a.log").write_bytes(dataflash_bytes([("GPS", fix)] * 5, binary=False))
    with pytest.raises(InputError, match=r"GPS records have no field GWk.*too old") as refusal:
        read_track(tmp_path / "a.log")
    assert "damaged" not in str(refusal.value)


COMMAND = (
    "uint32_t command;float param1;float param2;float param3;float param5;float param7;",
    "I5f",
)
DEMANDS = {  # each asks for a pitch of −60°, and a yaw 10° to the right of the nose
    "message": {
        "gimbal_manager_set_attitude": (
            "float[4] q;uint32_t flags;",
            "4fI",
            [(1, *Rotation.from_euler("ZY", (10, -60), True).as_quat()[[3, 0, 1, 2]], 12)],
        )
    },
    "command": {
        "vehicle_command": (
            *COMMAND,
            [(1, 1000, -30, 0, np.nan, 12, 0), (2, 1000, -60, 10, np.nan, 12, 0)],
        )
    },
    "old command": {
        "vehicle_command": (*COMMAND, [(1, 205, -60, 0, 10, 0, 2), (2, 400, 1, 0, 0, 0, 0)])
    },
}


@pytest.mark.parametrize(
    ("demand", "angles"), [*((name, (10, -60)) for name in DEMANDS), (None, (0, None))]
)
def test_the_aircrafts_attitude_in_a_px4_capture_is_not_taken_for_the_cameras(
    tmp_path, demand, angles
):
    photo = logged_photos(tmp_path, "a.ulg", has_gimbal=False, more_topics=DEMANDS.get(demand))[0]
    assert (photo.yaw_deg, photo.pitch_deg) == approx(angles, abs=1e-3)


@pytest.mark.parametrize(
    ("gnss", "demand"),
    [("sensor_gnss", "message"), ("vehicle_gnss", "command"), ("sensor_gps", "old command")],
)
def test_a_default_px4_log_gives_a_video_its_geoid_and_the_demanded_attitude(
    tmp_path, gnss, demand
):
    """The demand came long before the video, and holds as the aircraft turns east to south."""
    ticks = range(100_000_000, 110_000_001, 200_000)
    fix = (round(1e6 * START.timestamp()), 496.0, 496.0 + GEOID)
    suffix = "_m" * (gnss == "sensor_gps")
    receiver = (
        f"uint64_t time_utc_usec;double altitude_msl{suffix};double altitude_ellipsoid{suffix};"
    )
    topics = {gnss: (receiver, "Qdd", [(ticks[0], *fix)])}
    if gnss == "vehicle_gnss":
        topics = {
            "sensor_gnss": (receiver, "", []),
            gnss: ("sensor_gnss receiver;", "QQdd", [(ticks[0], ticks[0], *fix)]),
        }
    headings = Rotation.from_euler("Z", np.linspace(90, 180, len(ticks))[:, None], True).as_quat()[
        :, [3, 0, 1, 2]
    ]
    topics["vehicle_attitude"] = (
        "float[4] q;",
        "4f",
        [(t, *q) for t, q in zip(ticks, headings, strict=True)],
    )
    topics["vehicle_global_position"] = (
        "double lat;double lon;float alt;",
        "ddf",
        [(t, *HOME, 556.0) for t in ticks],
    )
    (tmp_path / "a.ulg").write_bytes(ulog_bytes(topics | DEMANDS[demand], {"EKF2_GPS_POS_Z": -0.5}))
    telemetry = read_track(tmp_path / "a.ulg").part(START.timestamp() + 4, duration=2, timing=0.02)
    frame = {key: values[0] for key, values in at_times(telemetry, np.array([1.0])).items()}
    assert (frame["height_m"], frame["yaw_deg"], frame["pitch_deg"]) == approx(
        (606, 145, -60), abs=0.01
    )
    assert telemetry.constants["antenna_offset_m"] == (0, 0, -0.5)


@pytest.mark.parametrize("name", LOGS)
def test_a_file_that_is_no_log_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"not a log\n" * 50)
    with pytest.raises(InputError, match=r"damaged|records no photo"):
        read_flight_log(tmp_path / name)


def test_evenly_spaced_photos_are_matched_only_if_the_clock_settles_it():
    log = 4.0 * np.arange(30)
    assert match_times(log[1:] + 7200, log).tolist() == list(range(1, 30))
    assert match_times(log[1:] + 123, log) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_long_flight_with_a_whole_second_clock_gives_no_photo_the_wrong_entry(seed):
    """A pattern is so even that a match one step on looks right, unless both ends are there."""
    random = np.random.default_rng(seed)
    log = np.cumsum(random.normal(4.6, 0.1, 150))
    kept = np.delete(np.arange(150), random.choice(np.arange(1, 149), 5))
    times = np.floor(log[kept] + random.uniform(-500, 500))
    assert match_times(times, log).tolist() == kept.tolist()
    partners = match_times(times[1:], log)
    assert partners is None or partners.tolist() == kept[1:].tolist()


@pytest.mark.parametrize("kept", [np.delete(np.arange(12), 5), np.arange(2, 10), np.arange(1, 12)])
def test_fractions_of_a_second_place_photos_that_are_a_second_apart(kept):
    random = np.random.default_rng(0)
    log = np.arange(12) + random.normal(0, 0.03, 12)
    assert (
        match_times(log[kept] + 123.99 + random.normal(0, 0.002, len(kept)), log).tolist()
        == kept.tolist()
    )


@pytest.mark.parametrize("interval", [0.7, 1.0, 1.3])
def test_whole_seconds_at_a_short_interval_give_no_photo_the_wrong_entry(interval):
    random, matched = np.random.default_rng(0), 0
    for phase in np.arange(0, 1, 0.1):
        log = interval * np.arange(30) + random.normal(0, 0.02, 30)
        assert match_times(np.floor(log + 77 + phase), log).tolist() == list(range(30))
        kept = np.delete(np.arange(30), 11)
        if (partners := match_times(np.floor(log[kept] + 77 + phase), log)) is not None:
            assert ((partners == kept) | (partners == -1)).all()
            matched += (partners >= 0).sum()
    assert matched > 0.8 * 290


def test_two_lenses_share_an_entry_but_two_photos_of_one_lens_do_not(tmp_path):
    wide, zoom = (
        [replace(one, name=f"DJI_000{one.name[0]}_{lens}.JPG") for one in photos_at(MOMENTS)]
        for lens in "WZ"
    )
    twin = replace(wide[0], name="DJI_0009_W.JPG")
    photos, unmatched = with_flight_logs([*wide, *zoom, twin], [written(tmp_path, "a.MRK")])
    assert [photo.height_m for photo in photos] == approx(
        [*GEODETIC[1:, 2], *GEODETIC[:, 2]], abs=1e-3
    )
    assert list(unmatched) == ["DJI_0000_W.JPG", "DJI_0009_W.JPG"]


def test_a_log_that_contradicts_the_photos_own_fix_is_doubted(tmp_path):
    own = photos_at(MOMENTS, latitude_deg=GEODETIC[0, 0], longitude_deg=GEODETIC[0, 1], rtk="fixed")
    photos, _ = with_flight_logs(own, [written(tmp_path, "a.MRK")])
    assert [bool(photo.doubts) for photo in photos[:3]] == [
        False,
        False,
        True,
    ]  # the second entry is RTK float
    assert "6.3 m from its own position" in photos[2].doubts[0].text
