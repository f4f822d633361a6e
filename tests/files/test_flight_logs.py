"""The logs here are written from the formats' definitions; none comes from an aircraft."""

import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from pytest import approx
from rehearsal import varied

from skymetrology import InputError
from skymetrology.files.flight_logs import match_times, read_flight_log, with_flight_logs
from skymetrology.files.metadata import Photo
from skymetrology.files.positions import recorded_position

START = datetime(2024, 1, 7, 9, 59, 42, tzinfo=UTC)  # GPS week 2296, second 36000
WEEK, SECOND = 2296, 36000
MOMENTS = np.array([0.3, 4.1, 9.6, 13.2, 21.9, 25.4, 31.7, 35.5])
PLACES = np.array([(3.0 * n, 50.0 - n, 60.0 + n) for n in range(8)])
GEODETIC = np.column_stack(pymap3d.enu2geodetic(*PLACES.T, 37.0946, -2.3566, 546.0))
GEOID = 50.0  # autopilots log heights above sea level
CAM_FIELDS = "TimeUS,GPSTime,GPSWeek,Lat,Lng,Alt,RelAlt,R,P,Y"


def mrk():
    return "".join(
        f"{n}\t{SECOND + moment:.6f}\t[{WEEK}]\t   -12,N\t    31,E\t   188,V\t{latitude:.8f},Lat\t{longitude:.8f},Lon\t"
        f"{height:.3f},Ellh\t0.011000, 0.013000, 0.027000\t{34 if n == 2 else 50},Q\r\n"
        for n, (moment, (latitude, longitude, height)) in enumerate(zip(MOMENTS, GEODETIC, strict=True), 1)
    ).encode()


def ulog():
    def message(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    capture = b"camera_capture:uint64_t timestamp;uint64_t timestamp_utc;double lat;double lon;float alt;float[4] q;"
    parts = [
        b"ULog\x01\x12\x35\x01" + bytes(8),
        message(b"F", capture + b"int8_t result;"),
        message(b"F", b"home_position:uint64_t timestamp;float alt;"),
        message(b"A", b"\0\0\0camera_capture"),
        message(b"A", b"\0\1\0home_position"),
        message(b"D", struct.pack("<HQf", 1, 1, 546 - GEOID + 7)),  # before the fix has settled
        message(b"D", struct.pack("<HQf", 1, 2, 546 - GEOID)),
    ]
    down_to_the_east = (0.5, 0.5, -0.5, 0.5)
    for moment, (latitude, longitude, height) in zip(MOMENTS, GEODETIC, strict=True):
        times = round(1e6 * (100 + moment)), round(1e6 * (START.timestamp() + moment))
        values = (0, *times, latitude, longitude, height - GEOID, *down_to_the_east, 1)
        parts.append(message(b"D", struct.pack("<HQQddf4fb", *values)))
    return b"".join(parts)


def cam_records():
    for moment, (latitude, longitude, height) in zip(MOMENTS, GEODETIC, strict=True):
        times = round(1e6 * moment), round(1e3 * (SECOND + moment)), WEEK
        yield (*times, latitude, longitude, height - GEOID, height - 546, 2.0, -3.0, 90.0)


def dataflash_binary():
    def definition(number, size, *texts):
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, size, *(text.encode() for text in texts))

    record, scales = struct.Struct("<QIHiiiihhH"), (1, 1, 1, 1e7, 1e7, 100, 100, 100, 100, 100)
    head = definition(128, 89, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns")
    head += definition(140, 3 + record.size, "CAM", "QIHLLeeccC", CAM_FIELDS)
    return head + b"".join(b"\xa3\x95\x8c" + record.pack(*map(round, np.multiply(r, scales))) for r in cam_records())


def dataflash_text():
    lines = [
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns",
        f"FMT, 140, 39, CAM, QIHLLeeccC, {CAM_FIELDS}",
    ]
    return "\n".join([*lines, *("CAM, " + ", ".join(map(str, record)) for record in cam_records()), ""]).encode()


LOGS = {"a.MRK": mrk, "a.ulg": ulog, "a.bin": dataflash_binary, "a.log": dataflash_text}


def photos_at(moments, **fields):
    """From a camera that keeps whole seconds, has no zone, and is over an hour wrong."""
    clock = START.replace(tzinfo=None) + timedelta(seconds=4321)
    return [Photo(Path(), f"{n}.jpg", time=clock + timedelta(seconds=int(t)), **fields) for n, t in enumerate(moments)]


def written(folder, name):
    (folder / name).write_bytes(LOGS[name]())
    return folder / name


@pytest.mark.parametrize("name", LOGS)
def test_a_misfire_and_a_stray_photo_do_not_shift_the_other_positions(tmp_path, name):
    log, campaign = written(tmp_path, name), varied("heliostat", tmp_path)
    assert [moment for moment, _ in read_flight_log(log)] == approx(START.timestamp() + MOMENTS, rel=0, abs=1e-3)
    photos, unmatched = with_flight_logs(photos_at([*np.delete(MOMENTS, 2), -60]), [log])
    assert list(unmatched) == ["7.jpg", "log entry 3"]
    positions = np.array([recorded_position(photo, campaign)[0] for photo in photos])
    assert positions == approx(np.delete(PLACES, 2, axis=0), abs=0.012)


def test_an_mrk_file_gives_each_fix_and_its_uncertainty_even_if_it_is_named_twice(tmp_path):
    photos, _ = with_flight_logs(photos_at(MOMENTS), [written(tmp_path, "a.MRK")] * 2)
    assert [photo.rtk for photo in photos[:3]] == ["fixed", "float", "fixed"]
    assert (photos[0].position_uncertainty_m, photos[0].height_uncertainty_m) == (0.013, 0.027)


@pytest.mark.parametrize(("name", "pitch"), [("a.ulg", -90), ("a.bin", None)])
def test_a_logs_angles_fill_in_only_what_the_photo_lacks(tmp_path, name, pitch):
    log = written(tmp_path, name)
    photo = with_flight_logs(photos_at(MOMENTS), [log])[0][0]
    assert (photo.yaw_deg, photo.pitch_deg) == approx((90, pitch))
    photo = with_flight_logs(photos_at(MOMENTS, yaw_deg=10.0, pitch_deg=-50.0), [log])[0][0]
    assert (photo.yaw_deg, photo.pitch_deg) == (10, -50)


def test_the_lever_arm_leads_from_an_autopilots_antenna_to_the_lens(tmp_path):
    campaign = varied("heliostat", tmp_path, {"camera.lever_arm_m": [0.2, 0.1, 0.3]})
    for name, arm in (("a.ulg", (0.2, -0.1, -0.3)), ("a.MRK", (0, 0, 0))):
        photo = with_flight_logs(photos_at(MOMENTS), [written(tmp_path, name)])[0][0]
        assert recorded_position(photo, campaign)[0] == approx(PLACES[0] + arm, abs=0.003)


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
    """A pattern is flown so evenly that a match one step on looks right, unless both its ends are there."""
    random = np.random.default_rng(seed)
    log = np.cumsum(random.normal(4.6, 0.1, 150))
    kept = np.delete(np.arange(150), random.choice(np.arange(1, 149), 5))
    times = np.floor(log[kept] + random.uniform(-500, 500))
    assert match_times(times, log).tolist() == kept.tolist()
    partners = match_times(times[1:], log)
    assert partners is None or partners.tolist() == kept[1:].tolist()
