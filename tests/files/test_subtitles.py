"""The subtitles of other models and makers, their datum and their lens. All are written here."""

from datetime import timedelta

import pytest
from files.made_videos import (
    ANGLES,
    CLOCK,
    SITE,
    campaign_with,
    cues,
    read_in_campaign,
    write_subtitles,
    write_video,
)
from pytest import approx

import skymetrology
from sim.rehearsal import change_campaign
from skymetrology.files.photos.positions import recorded_position

NAMED = "[latitude: 37.094600] [longitude: -2.356600]"
AUTEL = (
    "HOME(W: 2.357000, N: 37.094500) {clock}\nGPS(W: 2.356600, N: 37.094600, 606.00m)\n"
    "ISO:100 SHUTTER:500 EV:0.0\nF.PRY (-4.0°, 0.5°, 88.0°), G.PRY (-60.0°, 0.0°, 80.0°)"
)


def hovering(folder, text, **keys):
    """Return a campaign with four seconds of video, and this subtitle once a second."""
    lines = [(second, text.format(clock=CLOCK + timedelta(seconds=second))) for second in range(4)]
    write_subtitles(write_video(folder / "video/a.mp4", 120), lines)
    return campaign_with(folder, yaw_deg=90, pitch_deg=-90, **keys)


@pytest.mark.parametrize(
    "text",
    [
        "HOME(-2.3570,37.0945) {clock}\nGPS(-2.3566,37.0946,17) Hb:60.0 Hs:0.0",
        "GPS(37.094600,-2.356600,606.000) BAROMETER(60.0) HOME(37.094500,-2.357000)",
        "GPS(-2.356600,37.094600,606.000) BAROMETER(60.0) HOME(-2.357000,37.094500)",
        "GPS(37.094600,-2.356600,17) BAROMETER:60.0\nHOME(37.094500,-2.357000)",
        AUTEL,
    ],
)
def test_other_models_subtitles_give_the_place_and_home(tmp_path, text):
    campaign = hovering(tmp_path, text)
    frames, skipped, checks = read_in_campaign(campaign)
    assert not skipped and "subtitles-latitude" not in checks
    assert recorded_position(frames[0], campaign)[0] == approx((0, 0, 60), abs=0.01)
    assert frames[0].home_deg == (37.0945, -2.357)


def test_without_a_site_the_order_of_two_bare_numbers_is_doubted(tmp_path):
    hovering(tmp_path, "GPS(37.094600,-2.356600,606.000) BAROMETER(60.0)")
    (entry,) = skymetrology.inspect(tmp_path / "video")
    assert (entry["latitude_deg"], entry["longitude_deg"]) == approx(SITE[:2])
    assert "which number is the latitude" in entry["problems"][0]


def test_autels_substation_file_is_read(tmp_path):
    write_video(tmp_path / "a.MP4", 120)
    lines = [
        "[Events]",
        "Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text",
    ]
    for second in range(4):
        text = AUTEL.format(clock=CLOCK + timedelta(seconds=second)).replace("\n", "\\N")
        lines.append(f"Dialogue: 0,0:00:0{second}.00,0:00:0{second + 1}.00,Default,,0,0,0,,{text}")
    (tmp_path / "a.ASS").write_text("\n".join(lines), encoding="utf-8")
    (entry,) = skymetrology.inspect(tmp_path)
    keys = ("latitude_deg", "longitude_deg", "height_m", "yaw_deg", "pitch_deg", "exposure_s")
    assert [entry[key] for key in keys] == approx([*SITE[:2], 606, 80, -60, 1 / 500])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Lat 37.0946 Lon -2.3566 Alt 60", "these subtitles are of an unknown kind: a.SRT"),
        (NAMED, "this model records no height"),
        ("[latitude: 0.000000] [longitude: 0.000000] [altitude: 60.0]", "Wait for a GNSS fix"),
        ("GPS (n/a, n/a, 0), H 60.0m", "Wait for a GNSS fix"),
    ],
)
def test_subtitles_without_a_path_name_their_own_fault(tmp_path, text, cause):
    reason = read_in_campaign(hovering(tmp_path, text))[1]["a.mp4"]
    assert cause in reason and ("GNSS fix" in reason) == ("GNSS fix" in cause)


@pytest.mark.parametrize(
    ("site_height", "altitude", "stated", "up", "outcome"),
    [
        (546.0, 60, None, 60, "note"),
        (546.0, 606, None, 60, "note"),
        (546.0, 556, None, 10, "note"),  # as if sea level lay 50 m above the ellipsoid
        (1.0, 61, None, 60, "note"),
        (40.0, 100, None, 60, "doubt"),
        (140.0, 100, None, 100, "doubt"),
        (40.0, 100, "home", 100, None),
        (140.0, 100, "sea", -40, None),
    ],
)
def test_the_sites_height_tells_what_a_lone_altitude_counts_from(
    tmp_path, site_height, altitude, stated, up, outcome
):
    path = hovering(tmp_path, f"{NAMED} [altitude: {altitude}.000000]", altitude_above=stated).path
    campaign = change_campaign(path, {"site.height_m": site_height})
    frames, _, checks = read_in_campaign(campaign)
    assert recorded_position(frames[0], campaign)[0][2] == approx(up, abs=0.01)
    assert getattr(checks.get("video-altitude"), "outcome", None) == outcome
    assert ("photo-height-datum" in checks) == (frames[0].relative_height_m is None)


@pytest.mark.parametrize(
    ("wide", "zoomed"), [("24.00", "48.00"), ("240", "1620"), ("24.00", "28.00")]
)
def test_frames_of_another_zoom_or_lens_are_left_out(tmp_path, wide, zoomed):
    wide_cues, zoomed_cues = (
        cues(30, extra=f"{ANGLES} [focal_len: {focal}]") for focal in (wide, zoomed)
    )
    write_subtitles(write_video(tmp_path / "video/a.mp4", 30), wide_cues[:21] + zoomed_cues[21:])
    write_subtitles(write_video(tmp_path / "video/b.mp4", 10), zoomed_cues[:10])
    path = campaign_with(tmp_path).path
    frames, skipped, checks = read_in_campaign(
        change_campaign(path, {"camera.fx_px": 48.0, "camera.fy_px": 48.0})
    )
    assert {frame.path.name for frame in frames} == {"a.mp4"} and len(frames) == approx(21, abs=2)
    assert len(skipped) == 2 and "its focal length is" in skipped["b.mp4"]
    assert checks["stated-focal-length"].outcome == "passed"


def test_a_video_may_be_cropped_against_its_stated_focal_length(tmp_path):
    write_subtitles(
        write_video(tmp_path / "video/a.mp4", 12), cues(12, extra=f"{ANGLES} [focal_len: 24.00]")
    )
    frames, _, checks = read_in_campaign(campaign_with(tmp_path))  # whose view is that of 32 mm
    assert len(frames) == 12 and checks["stated-focal-length"].outcome == "passed"
