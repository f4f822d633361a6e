"""DJI's metadata track, written here by ExifTool's field numbers. None is an aircraft's."""

import json
import math
import shutil
import struct
import subprocess
from datetime import UTC, datetime

import numpy as np
import pymap3d
import pytest
from files.made_videos import (
    CLOCK,
    RATE,
    SITE,
    campaign_with,
    cues,
    flown,
    read_in_campaign,
    write_subtitles,
    write_video,
)
from pytest import approx

from skymetrology.files.photos.positions import recorded_position
from skymetrology.files.videos.container import read_video
from skymetrology.files.videos.djmd import read_djmd

COUNT = 90
SECONDS = np.arange(COUNT) / float(RATE)
PLAIN, NO_FIX, RTK = 0, 1, 2


def varint(number):
    number %= 2**64
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)


def message(fields):
    """Encode nested dictionaries as Protocol Buffers, which leave out zeros."""
    data = b""
    for number, value in fields.items():
        if isinstance(value, dict | bytes):
            payload = message(value) if isinstance(value, dict) else value
            data += varint(8 * number + 2) + varint(len(payload)) + payload
        elif isinstance(value, np.float32) and value:
            data += varint(8 * number + 5) + struct.pack("<f", value)
        elif isinstance(value, float) and value:
            data += varint(8 * number + 1) + struct.pack("<d", value)
        elif value:
            data += varint(8 * number) + varint(value)
    return data


def samples(
    protocol="dvtm_wm265e.proto", status=(PLAIN,) * COUNT, in_degrees=False, zoom=1.0, focal_mm=24
):
    """The flight of `cues`, with the gimbal's yaw at 90° and its pitch at −90°."""
    renewed_at = np.floor(10 * SECONDS + 0.37) / 10 - 0.037
    places = np.transpose(pymap3d.enu2geodetic(*flown(renewed_at).T, *SITE)).tolist()
    unit = 1.0 if in_degrees else math.pi / 180
    camera = {
        3: {1: varint(1) + varint(800)},
        5: {1: varint(1000 * focal_mm) + varint(1000)},
        6: {1: np.float32(zoom)},
    }
    for n, (latitude, longitude, height) in enumerate(places):
        coordinates = {1: int(in_degrees), 2: unit * latitude, 3: unit * longitude}
        gnss = {1: coordinates, 2: round(1e3 * height), 3: status[n], 4: 2 * (status[n] == RTK)}
        drone = {3: {1: 15, 2: -42, 3: 885}, 4: gnss, 5: {1: np.float32(1e3 * (height - SITE[2]))}}
        frame = {1: {1: n}, 2: camera, 3: drone, 4: {3: {1: -900, 2: 0, 3: 900}}}
        header = {1: {1: {1: protocol.encode()}}} if n == 0 else {}
        yield message(header | {3: frame})


def filmed(folder, name="a.mp4", created=None, **options):
    return write_video(
        folder / "video" / name, COUNT, djmd=list(samples(**options)), created=created
    )


@pytest.mark.parametrize("options", [{}, {"in_degrees": True}, {"protocol": "dvtm_wa345e.proto"}])
def test_the_track_alone_gives_the_path_without_the_subtitles_steps(tmp_path, options):
    filmed(tmp_path, **options)
    campaign = campaign_with(tmp_path)
    frames, skipped, checks = read_in_campaign(campaign)
    path = np.array([recorded_position(frame, campaign)[0] for frame in frames])
    lag = np.mean(flown(SECONDS)[:, 0] - path[:, 0]) / 7  # a position waits for the next frame
    errors = path - flown(SECONDS - lag)
    assert not skipped and 0 < lag < 1 / RATE
    assert errors[6:-6].std(0).max() < 0.008  # the subtitles' rounding alone is 0.111 m / √12
    frame = frames[40]
    assert (frame.yaw_deg, frame.pitch_deg, frame.roll_deg) == (90, -90, 0)
    assert (frame.aircraft_yaw_deg, frame.aircraft_pitch_deg, frame.aircraft_roll_deg) == (
        88.5,
        -4.2,
        1.5,
    )
    assert "rtk-assumed" in checks


@pytest.mark.parametrize("protocol", ["dvtm_wm265e.proto", "dvtm_pm320.proto", "dvtm_wa345e.proto"])
def test_exiftool_reads_the_same_values(tmp_path, protocol):
    version = subprocess.check_output(["exiftool", "-ver"]) if shutil.which("exiftool") else "0"
    if float(version) < 13.5:
        pytest.skip("needs ExifTool 13.50 or later")
    path = filmed(tmp_path, protocol=protocol)
    (tags,) = json.loads(subprocess.check_output(["exiftool", "-ee", "-n", "-j", "-G3", path]))
    records = read_djmd(read_video(path)).records
    ours = {
        "SampleTime": records.times,
        "GPSLatitude": records.places[:, 0],
        "GPSLongitude": records.places[:, 1],
        "AbsoluteAltitude": records.heights["height_m"],
        "RelativeAltitude": records.heights["relative_height_m"],
        "GimbalYaw": records.series["yaw_deg"],
        "GimbalPitch": records.series["pitch_deg"],
        "DroneYaw": records.series["aircraft_yaw_deg"],
        "DronePitch": records.series["aircraft_pitch_deg"],
        "DroneRoll": records.series["aircraft_roll_deg"],
    }
    if protocol != "dvtm_wa345e.proto":
        ours["ShutterSpeed"] = records.series["exposure_s"]
    for name, values in ours.items():
        assert [tags[f"Doc{n + 1}:{name}"] for n in range(COUNT)] == approx(
            values, rel=0, abs=1e-10
        ), name


def test_subtitles_that_agree_add_their_clock_and_lens(tmp_path):
    lines = [(start, f"{text} [focal_len: 24.00]") for start, text in cues(COUNT)]
    write_subtitles(filmed(tmp_path), lines)
    frames, _, checks = read_in_campaign(campaign_with(tmp_path))
    assert checks["subtitles-track"].outcome == "passed" and checks["subtitles-track"].value < 0.06
    assert (frames[40].aircraft_yaw_deg, frames[40].lens.focal_35_mm) == (88.5, 24)
    assert frames[0].time.timestamp() == approx(
        datetime(2026, 2, 17, 9, 30, tzinfo=UTC).timestamp(), abs=0.002
    )


@pytest.mark.parametrize(
    ("lines", "code", "outcome"),
    [
        (cues(COUNT, first=30), "subtitles-track", "doubt"),
        (
            cues(COUNT, extra="[gb_yaw: -90.0 gb_pitch: -90.0 gb_roll: 0.0]"),
            "subtitles-track",
            "doubt",
        ),
        (cues(2 * COUNT), "subtitles-duration", "doubt"),
        ([(0.0, "Our holiday")], "subtitles-track", "note"),
    ],
)
def test_subtitles_that_do_not_agree_are_named_and_the_track_is_used(
    tmp_path, lines, code, outcome
):
    write_subtitles(filmed(tmp_path), lines)
    campaign = campaign_with(tmp_path)
    frames, _, checks = read_in_campaign(campaign)
    assert checks[code].outcome == outcome and "ignored" in checks[code].message
    assert recorded_position(frames[30], campaign)[0] == approx(flown(SECONDS[30]), abs=0.15)


def test_the_fix_that_the_track_states_sets_the_frames_uncertainty(tmp_path):
    filmed(tmp_path, status=[RTK] * 40 + [PLAIN] * 30 + [NO_FIX] * 20)
    frames, skipped, checks = read_in_campaign(campaign_with(tmp_path))
    assert frames[20].position_uncertainty_m < 0.1 and frames[55].position_uncertainty_m == approx(
        1.5, abs=0.01
    )
    assert "rtk-assumed" not in checks and "no position" in str(skipped)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"protocol": "dvtm_new.proto"}, "unknown kind (dvtm_new.proto)"),
        ({"status": [NO_FIX] * COUNT}, "Wait for a GNSS fix"),
        ({"zoom": 2.0}, "digital zoom"),
    ],
)
def test_a_track_that_cannot_be_used_gives_the_cause(tmp_path, options, cause):
    filmed(tmp_path, **options)
    assert cause in read_in_campaign(campaign_with(tmp_path))[1]["a.mp4"]


def test_subtitles_serve_beside_a_track_of_an_unknown_kind(tmp_path):
    write_subtitles(filmed(tmp_path, protocol="dvtm_new.proto"), cues(COUNT))
    assert len(read_in_campaign(campaign_with(tmp_path))[0]) == COUNT


def test_the_second_lens_is_left_out_by_the_track_alone(tmp_path):
    for name, focal_mm in (("a.mp4", 24), ("b.mp4", 162), ("c.mp4", 24)):
        filmed(tmp_path, name, created=CLOCK.replace(second=ord(name[0]) % 60), focal_mm=focal_mm)
    assert list(read_in_campaign(campaign_with(tmp_path))[1]) == ["b.mp4"]


def test_damaged_samples_are_passed_over(tmp_path):
    random, track = np.random.default_rng(0), list(samples())
    for n in range(20, 50):
        track[n] = track[n][: random.integers(1, 60)] if n % 2 else random.bytes(60)
    write_video(tmp_path / "video/a.mp4", COUNT, djmd=track)
    campaign = campaign_with(tmp_path)
    frames = read_in_campaign(campaign)[0]
    assert recorded_position(frames[35], campaign)[0] == approx(flown(SECONDS[35]), abs=0.3)


@pytest.mark.parametrize("created", [None, CLOCK, CLOCK.replace(hour=9)])
def test_the_files_name_or_date_gives_the_time_whichever_zone_that_is_in(tmp_path, created):
    filmed(tmp_path, "DJI_20260217103000_0001_V.MP4", created and created.replace(tzinfo=UTC))
    assert read_in_campaign(campaign_with(tmp_path))[0][0].time == datetime(
        2026, 2, 17, 9, 30, tzinfo=UTC
    )
