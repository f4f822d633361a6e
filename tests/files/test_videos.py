"""Small videos written here, with subtitles as DJI's, and the real subtitles of five models."""

import json
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import av
import numpy as np
import pymap3d
import pytest
from files.made_logs import dataflash_bytes, ulog_bytes
from files.made_videos import (
    ANGLES,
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
from scipy.spatial.transform import Rotation

import skymetrology
from sim.rehearsal import varied
from skymetrology.checks import recording
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.listing import campaign_photos, read_photos
from skymetrology.files.photos.positions import recorded_position
from skymetrology.files.videos.container import read_frames, read_video
from skymetrology.files.videos.cues import read_cues
from skymetrology.files.videos.subtitles import parse_subtitles
from skymetrology.files.videos.telemetry import at_times


@pytest.mark.parametrize("indices", [range(60), [0, 1, 13, 14, 35, 36, 59], [47], []])
def test_the_frames_asked_for_are_the_ones_given(tmp_path, indices):
    path = write_video(tmp_path / "a.mp4")
    assert read_video(path).keyframes.tolist() == [0, 12, 24, 36, 48]
    found = {index: image.mean() for index, image in read_frames(path, indices)}
    assert found == approx({n: (4 + 3 * n) * 255 / 219 for n in indices}, abs=0.6)
    with pytest.raises(ValueError, match="must rise"):
        list(read_frames(path, [3, 3]))


def test_frames_that_are_decoded_after_a_later_keyframe_are_found(tmp_path):
    with av.open(
        str(tmp_path / "a.mov"), "w"
    ) as file:  # H.265 in 10 bits, whose groups of frames are open
        options = {"x265-params": "keyint=12:scenecut=0:bframes=3:b-adapt=0:qp=4:log-level=none"}
        stream = file.add_stream("libx265", 30, options, width=64, height=48, pix_fmt="yuv420p10le")
        for n in range(40):
            planes = np.repeat(np.array((20 + 3 * n, 128, 128), np.uint8), (3072, 768, 768))
            file.mux(stream.encode(av.VideoFrame.from_ndarray(planes.reshape(72, 64), "yuv420p")))
        file.mux(stream.encode())
    assert read_video(tmp_path / "a.mov").keyframes.tolist() == [0, 12, 24, 36]
    found = {
        index: image.mean() for index, image in read_frames(tmp_path / "a.mov", [11, 24, 35, 39])
    }
    assert found == approx({n: (4 + 3 * n) * 255 / 219 for n in (11, 24, 35, 39)}, abs=1)


@pytest.mark.parametrize(
    ("steps_ms", "hidden"),
    [
        ([40] * 29, 3),  # an edit list hides the first frames, as after a lossless cut
        ([40] * 29, 13),
        ([40, 80, 17, 130, 40, 40] * 4 + [40] * 5, 0),
        ([40, 80, 17, 130, 40, 40] * 4 + [40] * 5, 2),
        ([40] * 28 + [200], 0),  # which the times of decoding do not show
    ],
)
def test_b_frames_are_read_with_an_edit_list_or_a_variable_rate(tmp_path, steps_ms, hidden):
    path, stamps = tmp_path / "a.mp4", np.cumsum([0, *steps_ms])
    stamps -= stamps[hidden]
    with av.open(str(path), "w") as file:
        options = {"x264-params": "keyint=10:scenecut=0:bframes=3:b-adapt=0:qp=4"}
        stream = file.add_stream("libx264", 25, options, width=64, height=48)
        stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        for n, stamp in enumerate(stamps.tolist()):
            planes = np.repeat(np.array((20 + 6 * n, 128, 128), np.uint8), (3072, 768, 768))
            frame = av.VideoFrame.from_ndarray(planes.reshape(72, 64), "yuv420p")
            frame.pts, frame.time_base = stamp, Fraction(1, 1000)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    assert read_video(path).times == approx(stamps[hidden:] / 1e3)
    count = 30 - hidden
    for indices in (range(count), [0, count - 1], [9], [count - 3]):
        found = {index: image.mean() for index, image in read_frames(path, indices)}
        assert found == approx({n: (4 + 6 * (n + hidden)) * 255 / 219 for n in indices}, abs=1)


def test_hlg_that_only_the_streams_tag_shows_is_doubted(tmp_path):
    write_subtitles(write_video(tmp_path / "video/a.mp4", 12, color_trc=18), cues(12))
    check = read_in_campaign(campaign_with(tmp_path))[2]["video-colour-mode"]
    assert check.outcome == "doubt" and "HLG" in check.message


@pytest.mark.parametrize(
    ("settings", "yuv"),
    [  # 75 % red, from the standards' colour bars
        ({"colorspace": 1, "color_range": 1}, (51, 109, 212)),
        ({"colorspace": 6, "color_range": 1}, (65, 100, 212)),
        ({"colorspace": 6, "color_range": 2}, (57, 96, 224)),
    ],
)
def test_the_colour_matrix_and_range_are_the_files(tmp_path, settings, yuv):
    ((_, image),) = read_frames(write_video(tmp_path / "a.MOV", 3, yuv, **settings), [1])
    assert image.shape == (48, 64, 3) and image[20, 20].tolist() == approx([0, 0, 191], abs=1)


def test_the_path_is_smooth_and_as_good_as_it_claims():
    seconds = np.arange(3000) / float(RATE)
    fields = at_times(parse_subtitles(cues(3000)).records.telemetry(), seconds)
    path = np.transpose(
        pymap3d.geodetic2enu(
            fields["latitude_deg"], fields["longitude_deg"], fields["height_m"], *SITE
        )
    )
    lag = np.mean(flown(seconds)[:, 0] - path[:, 0]) / 7
    assert lag == approx(0.5 / RATE, abs=0.002)  # half a frame's wait
    errors = path - flown(seconds - lag)
    assert errors.std(0).max() < 0.02 and np.abs(errors[:, :2]).max() < 0.1
    assert (
        0.032 < np.median(fields["position_uncertainty_m"]) < 0.05
    )  # rounding alone is 0.111 m / √12
    velocity = (flown(seconds + 0.01) - flown(seconds - 0.01)) / 0.02
    assert (fields["velocity_m_s"] - velocity).std(0).max() < 0.1


def test_a_glitch_does_not_bend_the_path():
    lines, seconds = cues(90), np.arange(90) / float(RATE)
    clean = at_times(parse_subtitles(lines).records.telemetry(), seconds)
    lines[40] = lines[40][0], lines[40][1].replace("latitude: 37", "latitude: 31")
    assert at_times(parse_subtitles(lines).records.telemetry(), seconds)["latitude_deg"] == approx(
        clean["latitude_deg"], abs=1e-6
    )


def test_a_split_recording_gives_one_series_of_frames_from_a_file_and_from_a_track(tmp_path):
    write_subtitles(write_video(tmp_path / "video/DJI_0001.MP4"), cues(60))
    write_video(tmp_path / "video/DJI_0002.MP4", track=cues(60, first=60))
    campaign = campaign_with(tmp_path)
    with pytest.warns(UserWarning, match="RTK fix.*position_uncertainty_m"):
        frames, skipped = campaign_photos(campaign)
    assert not skipped and [frame.frame for frame in frames] == 2 * list(range(60))
    assert (frames[61].name, frames[61].size, frames[61].exposure_s) == (
        "DJI_0002.MP4#000001",
        (64, 48),
        1 / 800,
    )
    seconds = np.array(
        [
            (frame.time - datetime(2026, 2, 17, 9, 30, tzinfo=UTC)).total_seconds()
            for frame in frames
        ]
    )
    assert seconds == approx(np.arange(120) / float(RATE), abs=1e-3)
    assert np.array([recorded_position(one, campaign)[0] for one in frames]) == approx(
        flown(seconds), abs=0.3
    )
    plain = campaign_photos(
        campaign_with(tmp_path / "b", folder="../video", position_uncertainty_m=1.5)
    )[0]
    assert plain[9].position_uncertainty_m == approx(1.5, abs=0.01)


def test_a_cut_off_file_gives_the_frames_that_it_has(tmp_path):
    path = write_video(tmp_path / "a.mp4", options={"movflags": "faststart"})
    write_subtitles(path, cues(60))
    with av.open(str(path)) as file:
        end = file.streams.video[0].index_entries[36].pos + 5
    path.write_bytes(path.read_bytes()[:end])
    frames, skipped = read_photos(tmp_path, None, None)
    assert len(frames) == 36 == len(list(read_frames(path, range(36))))
    assert "24 frames left out: the file is cut off" in skipped["a.mp4#000036 to 000059"]
    with pytest.raises(UnusablePhotoError, match="ends before frame 36"):
        list(read_frames(path, [36]))


def test_a_cut_off_file_of_a_variable_rate_keeps_its_recorded_duration(tmp_path):
    path = tmp_path / "a.mp4"
    with av.open(str(path), "w", options={"movflags": "faststart"}) as file:
        stream = file.add_stream("libx264", 25, {"tune": "zerolatency"}, width=64, height=48)
        for stamp in [*range(20), 50, 99]:
            frame = av.VideoFrame.from_ndarray(np.full((72, 64), stamp, np.uint8), "yuv420p")
            frame.pts, frame.time_base = stamp, Fraction(1, 25)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    path.write_bytes(path.read_bytes()[:-3])
    assert (read_video(path).lost, read_video(path).duration) == approx((1, 4.0))


@pytest.mark.parametrize("lost_bytes", [200, 600, 1200, 2000])
def test_a_file_that_lost_all_or_part_of_its_index_is_left_out_with_the_remedy(
    tmp_path, lost_bytes
):
    path = write_video(tmp_path / "a.mp4")  # with the index last, as DJI writes it
    write_subtitles(path, cues(60))
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    frames, skipped = read_photos(tmp_path, None, None)
    assert (
        not frames and "cut off before its index; copy it from the card again" in skipped["a.mp4"]
    )


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (None, "no telemetry. Copy its .SRT"),
        ([], "holds no subtitles"),
        ([(0.0, "Our holiday")], "of an unknown kind: a.SRT"),
        (cues(60, extra=ANGLES + "[eis: RS]"), "stabilisation was on"),
        (cues(60, extra=ANGLES + "[dzoom_ratio: 2.00]"), "digital zoom"),
        (cues(60, extra="[eis: close]"), "no gimbal angles; give [photos] yaw_deg"),
        (cues(200), "trimmed"),
    ],
)
def test_a_video_that_cannot_be_used_is_left_out_with_the_cause(tmp_path, lines, cause):
    path = write_video(tmp_path / "video/a.mp4")
    if lines is not None:
        write_subtitles(path, lines)
    frames, skipped = campaign_photos(campaign_with(tmp_path))
    assert not frames and list(skipped) == ["a.mp4"] and cause in skipped["a.mp4"]
    assert cause in skymetrology.inspect(path)[0]["problems"][0]


def examined(folder):
    """Return the frames of a campaign's videos, and the outcome of each check by its code."""
    frames, _, checks = read_in_campaign(campaign_with(folder, position_uncertainty_m=0.015))
    return frames, {code: check.outcome for code, check in checks.items()}


def counted_cues(count, first):
    return [
        (start, f"FrameCnt: {first + n + 1}\n{text}")
        for n, (start, text) in enumerate(cues(count, first))
    ]


@pytest.mark.parametrize(
    ("lines", "outcome", "first_frame", "first_second"),
    [
        (cues(62), "passed", 0, 0),
        (counted_cues(60, first=30), "passed", 0, 1),  # both files were trimmed alike
        (cues(90)[30:], "passed", 0, 1),  # timed from the start of a split recording
        (cues(60)[30:], "note", 30, 1),
        (counted_cues(30, first=30), "doubt", 30, 1),  # cut at the start, and timed from 0 again
        (cues(30), "doubt", 0, 0),
    ],
)
def test_the_subtitles_are_held_against_the_videos_duration(
    tmp_path, lines, outcome, first_frame, first_second
):
    write_subtitles(write_video(tmp_path / "video/a.mp4"), lines)
    frames, outcomes = examined(tmp_path)
    assert outcomes["subtitles-duration"] == outcome
    time = next(frame.time for frame in frames if frame.frame == first_frame)
    assert (time.replace(tzinfo=None) - CLOCK).total_seconds() == approx(first_second, abs=0.02)


def test_a_rehearsals_single_frame_may_have_a_second_of_subtitles(tmp_path):
    write_subtitles(write_video(tmp_path / "video/a.mp4", 1), cues(30))
    frames, outcomes = examined(tmp_path)
    assert len(frames) == 1 and outcomes["subtitles-duration"] == "passed"


def test_a_rehearsal_of_the_first_releases_opens_with_its_second_of_spare_subtitles(tmp_path):
    write_subtitles(write_video(tmp_path / "video/SIM_0001.MP4"), cues(89))
    frames, outcomes = examined(tmp_path)
    assert len(frames) == 60 and outcomes["subtitles-duration"] == "passed"


def test_a_video_that_lost_a_third_of_a_second_is_left_out_and_doubted_beside_a_sound_one(tmp_path):
    write_subtitles(write_video(tmp_path / "video/a.mp4"), cues(60))
    write_subtitles(write_video(tmp_path / "video/b.mp4", 50), cues(60, first=60))
    with recording() as checks:
        frames, skipped = campaign_photos(campaign_with(tmp_path))
    assert len(frames) == 60 and "trimmed" in skipped["b.mp4"]
    assert [(check.code, check.subjects) for check in checks if not check.passed] == [
        ("subtitles-duration", ("b.mp4",))
    ]


@pytest.mark.parametrize(
    ("name", "created", "clock", "zone"),
    [
        ("DJI_20260217102959_0001.MP4", None, "passed", None),
        ("DJI_20260217103010_0002.MP4", None, "doubt", None),
        ("a.mp4", CLOCK, "passed", None),  # local time, as many cameras write it
        ("a.mp4", CLOCK - timedelta(hours=1), "passed", "passed"),
        ("a.mp4", CLOCK - timedelta(hours=2), "passed", "doubt"),
        ("a.mp4", CLOCK - timedelta(hours=1, seconds=40), "doubt", None),
    ],
)
def test_the_subtitles_clock_is_held_against_the_videos_name_and_creation(
    tmp_path, name, created, clock, zone
):
    write_subtitles(
        write_video(tmp_path / "video" / name, created=created and created.replace(tzinfo=UTC)),
        cues(60),
    )
    outcomes = examined(tmp_path)[1]
    assert (outcomes["subtitles-clock"], outcomes.get("video-time-zone")) == (clock, zone)


def test_the_assumed_fix_and_a_flat_colour_mode_reach_the_summary_once(tmp_path, cli):
    for n, name in enumerate(("a.mp4", "b.mp4")):
        write_subtitles(
            write_video(tmp_path / "video" / name, 12 + n),
            cues(12, extra=ANGLES + "[color_md : d_log]"),
        )
    cli("process", campaign_with(tmp_path).path, "-o", tmp_path / "out", "--workers", 1)
    checks = json.loads((tmp_path / "out/summary.json").read_text())["quality"]["checks"]
    told = [
        (one["code"], one["outcome"]) for one in checks if one["subjects"] == ["a.mp4", "b.mp4"]
    ]
    assert told.count(("video-colour-mode", "doubt")) == told.count(("rtk-assumed", "note")) == 1


def test_a_stray_video_among_photos_is_left_out_as_one(tmp_path):
    write_subtitles(write_video(tmp_path / "photos/a.mp4"), cues(60))
    frames, skipped = campaign_photos(varied("trough-shape", tmp_path))
    assert (
        not frames and list(skipped) == ["a.mp4"] and "64 × 48 px, but [camera]" in skipped["a.mp4"]
    )


def test_frames_without_a_fix_are_left_out_together(tmp_path):
    lost = [(start, text.replace("latitude: 37", "latitude: n/a")) for start, text in cues(240)]
    write_subtitles(write_video(tmp_path / "a.mp4", 240), cues(60) + lost[60:180] + cues(240)[180:])
    frames, skipped = read_photos(tmp_path, None, None)
    assert 120 <= len(frames) < 135 and len(skipped) == 1 and "no position" in str(skipped)


def test_the_campaign_and_the_photo_log_give_missing_angles(tmp_path):
    for n, name in enumerate(("a.mp4", "b.mp4")):
        write_subtitles(write_video(tmp_path / "video" / name, 30 + n), cues(30, extra=""))
    (tmp_path / "log.csv").write_text("file,yaw_deg\nb.mp4,270\n")
    frames, _ = campaign_photos(campaign_with(tmp_path, log="log.csv", yaw_deg=90, pitch_deg=-90))
    assert [(one.yaw_deg, one.pitch_deg) for one in (frames[0], frames[-1])] == [
        (90, -90),
        (270, -90),
    ]


def autopilot_log(name, starts):
    """Half a minute of the same flight, with the nose east and the gimbal 10° to its right."""
    seconds = np.arange(0, 30, 0.2)
    ticks, utc = (
        (1e6 * (seconds + 100)).round().astype(int).tolist(),
        CLOCK.replace(tzinfo=UTC).timestamp(),
    )
    places = (np.transpose(pymap3d.enu2geodetic(*flown(seconds).T, *SITE)) - (0, 0, 50)).tolist()
    commands = [round(1e6 * (start + 100)) for start in starts]
    if name.endswith(".ulg"):
        nose, gimbal = (
            Rotation.from_euler("ZY", one, True).as_quat()[[3, 0, 1, 2]]
            for one in ((90, 0), (10, -80))
        )
        receiver = "uint64_t time_utc_usec;int32_t alt;int32_t alt_ellipsoid;"
        place = "double lat;double lon;float alt;"
        return ulog_bytes(
            {
                "vehicle_global_position": (
                    place,
                    "ddf",
                    [(t, *one) for t, one in zip(ticks, places, strict=True)],
                ),
                "sensor_gps": (receiver, "Qii", [(ticks[0], round(1e6 * utc), 496_000, 546_000)]),
                "vehicle_attitude": ("float[4] q;", "4f", [(t, *nose) for t in ticks]),
                "gimbal_device_attitude_status": (
                    "float[4] q;uint16_t device_flags;",
                    "4fH",
                    [(t, *gimbal, 12) for t in ticks],
                ),
                "vehicle_command": (
                    "uint32_t command;",
                    "I",
                    [(1, 400), *((t, 2500) for t in commands)],
                ),
            }
        )
    week, second = divmod(utc + 18 - datetime(1980, 1, 6, tzinfo=UTC).timestamp(), 604800)
    records = [
        ("CMD", {"TimeUS": 1, "CNum": n, "CId": kind}) for n, kind in enumerate((16, 22, 2500, 21))
    ]
    records += [("CMD", {"TimeUS": t, "CNum": 2, "CId": 2500}) for t in commands]
    for t, moment, (latitude, longitude, height) in zip(ticks, seconds, places, strict=True):
        fix = {"Status": 6, "GMS": round(1e3 * (second + moment)), "GWk": int(week)}
        records += [
            ("GPS", {"TimeUS": t, **fix, "Lat": latitude, "Lng": longitude, "Alt": height}),
            ("GPA", {"TimeUS": t, "Und": -50.0}),
            ("ATT", {"TimeUS": t, "Roll": 0.0, "Pitch": 0.0, "Yaw": 90.0}),
            ("MNT", {"TimeUS": t, "Roll": 0.0, "Pitch": -80.0, "YawB": 10.0}),
        ]
    return dataflash_bytes(records, binary=True)


@pytest.mark.filterwarnings("ignore:.*its start is known")
@pytest.mark.parametrize("name", ["a.ulg", "a.bin"])
@pytest.mark.parametrize(
    ("commands", "clock_error", "timing"), [((3, 20), 4321, 0.5), ((), 0, 1.0)]
)
def test_an_autopilots_log_places_videos_without_subtitles(
    tmp_path, name, commands, clock_error, timing
):
    starts = [3, 3 + 60 / float(RATE), 20]  # the second file continues the first
    for n, start in enumerate(starts):
        write_video(
            tmp_path / f"video/{n}.mp4",
            created=CLOCK + timedelta(seconds=int(start) + clock_error),
            yuv=(n, 9, 9),
        )
    (tmp_path / name).write_bytes(autopilot_log(name, commands))
    campaign = campaign_with(tmp_path, flight_logs=[name], position_uncertainty_m=0.02)
    frames, skipped = campaign_photos(campaign)
    seconds = np.add.outer(starts, np.arange(60) / float(RATE)).ravel()
    assert not skipped and frames[-1].time.timestamp() == approx(
        CLOCK.replace(tzinfo=UTC).timestamp() + seconds[-1], abs=1e-3
    )
    assert np.array([recorded_position(one, campaign)[0] for one in frames]) == approx(
        flown(seconds), abs=0.01
    )
    assert (frames[70].yaw_deg, frames[70].pitch_deg, frames[70].aircraft_yaw_deg) == approx(
        (100, -80, 90), abs=0.01
    )
    assert frames[70].position_uncertainty_m == approx(7 * timing, abs=0.01)


def test_the_photo_log_starts_a_video_that_the_flight_log_cannot_place(tmp_path):
    write_video(tmp_path / "video/a.mp4", created=datetime(2020, 1, 1))
    (tmp_path / "a.ulg").write_bytes(autopilot_log("a.ulg", ()))
    (tmp_path / "log.csv").write_text("file,time\na.mp4,2026-02-17T10:30:05.5Z\n")
    assert (
        "does not cover its start"
        in read_photos(tmp_path, None, None, False, [tmp_path / "a.ulg"])[1]["video/a.mp4"]
    )
    campaign = campaign_with(tmp_path, flight_logs=["a.ulg"], log="log.csv")
    assert recorded_position(campaign_photos(campaign)[0][0], campaign)[0] == approx(
        flown(np.array(5.5)), abs=0.01
    )


def test_inspect_describes_a_video_in_one_entry(tmp_path, cli):
    write_subtitles(write_video(tmp_path / "a.mp4"), cues(60))
    (tmp_path / "b.mp4").write_bytes((tmp_path / "a.mp4").read_bytes()[:40])
    good, bad = skymetrology.inspect(tmp_path)
    assert (good["frames"], good["pitch_deg"], good["problems"]) == (
        60,
        -90,
        [],
    ) and "cut off" in bad["problems"][0]
    assert (
        "a.mp4: 60 frames of 64 × 48 px in 2.0 s, at 29.97 a second" in cli("inspect", tmp_path)[1]
    )


@pytest.mark.parametrize(
    ("name", "start", "digit", "values"),
    [
        ("MAVIC3.srt", "2021-12-25 12:27:52.37", 1e-5, (3.41531, -3.3744, 0.401, -2.4, None)),
        ("air2s.srt", "2022-08-07 13:40:40.77", 1e-6, (41.424724, 2.234156, 117.0, None, None)),
        ("matrice_300.srt", "2022-06-21 16:06:17.5", 1e-4, (36.6146, -6.112, None, 0.3, None)),
        ("mavic_mini.SRT", "None", 1e-4, (48.0771, -121.7458, None, 200.7, None)),
        ("p4_rtk.SRT", "None", 1e-6, (-34.237922, -58.851745, None, 85.8, 110.4)),
    ],
)
def test_the_subtitles_of_real_models_are_read(reference, name, start, digit, values):
    subtitles = parse_subtitles(read_cues(reference / "real/subtitles" / name))
    first = {
        key: column[0]
        for key, column in at_times(subtitles.records.telemetry(), np.zeros(1)).items()
    }
    assert (
        str(subtitles.start).startswith(start)
        and first["position_uncertainty_m"] > 110e3 * digit / 12**0.5
    )
    assert (first["latitude_deg"], first["longitude_deg"]) == approx(
        values[:2], abs=max(digit, 1e-5)
    )
    absolute = first.get("height_m", first.get("altitude"))
    assert [absolute, first.get("relative_height_m"), first.get("yaw_deg")] == approx(
        values[2:], abs=0.2
    )
