"""A photo log against what its photos carry, and clocks against the longitude and the GNSS time."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from sim.rehearsal import varied
from skymetrology.checks import recording
from skymetrology.files.campaign import reading_checks
from skymetrology.files.clocks import zone_checks
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.photos.log.examination import log_checks
from skymetrology.files.photos.metadata import Photo

START = datetime(2026, 4, 21, 9, 30, tzinfo=UTC)
METRE = 1 / 111_200  # of latitude
KEYS = ("time", "latitude_deg", "longitude_deg", "height_m", "exposure_s")


def flight(rtk="fixed", noise=0.0, seed=0):
    """Return forty photos on two legs of a meander, 6 m and 2 s apart, which may wander."""
    wander = np.random.default_rng(seed).normal(0, noise, 2) + np.random.default_rng(seed).normal(
        0, noise / 4, (40, 2)
    )
    return [
        Photo(
            Path(f"{n:04}.jpg"),
            f"{n:04}.jpg",
            time=START + timedelta(seconds=2 * n),
            latitude_deg=37 + METRE * (6 * min(n, 39 - n) + wander[n, 0]),
            longitude_deg=-2 + METRE * (10 * (n >= 20) + wander[n, 1]),
            height_m=600.0,
            exposure_s=1 / (500 + 500 * (n % 2)),
            rtk=rtk,
        )
        for n in range(40)
    ]


def log_of(photos):
    return [
        {key: getattr(photo, key) for key in KEYS} | {"position_from_log": True} for photo in photos
    ]


def remarks(photos, rows):
    """Return the notes and doubts by their codes."""
    entries = {photo.name: row for photo, row in zip(photos, rows, strict=True)}
    return {
        check.code: check
        for check in log_checks(photos, entries, None)
        if check.outcome != "passed"
    }


def outcomes(photos, rows):
    return {code: check.outcome for code, check in remarks(photos, rows).items()}


def added(key, amount, rows=range(40)):
    return [
        row | {key: row[key] + amount} if n in rows else row
        for n, row in enumerate(log_of(flight()))
    ]


@pytest.mark.parametrize("seed", range(20))
def test_a_log_that_corrects_plain_gnss_is_believed(seed):
    assert not remarks(flight("none", noise=2.5, seed=seed), log_of(flight()))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            added("latitude_deg", 1.2 * METRE),
            {"photo-log-positions": "note"},
        ),  # the base station's place
        (added("latitude_deg", 1.2 * METRE, [7]), {"photo-log-positions": "doubt"}),
        (added("latitude_deg", 200 * METRE), {"photo-log-positions": "doubt"}),
        (added("height_m", 2.0), {"photo-log-heights": "note"}),
        (added("height_m", -50.0), {"photo-log-heights": "doubt"}),
        (added("time", timedelta(hours=1)), {"photo-log-clock": "note"}),  # the camera's clock
        (added("time", timedelta(seconds=40), range(30, 40)), {"photo-log-pace": "doubt"}),
        (added("exposure_s", 0.00005), {}),
        (
            [row | {"exposure_s": 0.001} for row in log_of(flight())],
            {"photo-log-exposures": "doubt"},
        ),
        ([row | {"time": row["time"].replace(second=0)} for row in log_of(flight())], {}),
    ],
)
def test_a_shared_correction_is_noted_and_any_other_difference_doubted(rows, expected):
    assert outcomes(flight(), rows) == expected


def test_a_log_may_correct_a_cameras_clock_but_not_a_receivers():
    photos = [replace(photo, gnss_time=photo.time) for photo in flight()]
    assert outcomes(photos, added("time", timedelta(hours=1))) == {"photo-log-clock": "doubt"}


@pytest.mark.parametrize("first", [0, 25])
@pytest.mark.parametrize(("rtk", "noise"), [("fixed", 0.0), ("none", 0.5)])
def test_rows_that_are_one_off_are_named_from_where_they_slip(first, rtk, noise):
    rows = log_of(flight())
    check = remarks(flight(rtk, noise)[:-1], rows[:first] + rows[first + 1 :])["photo-log-rows"]
    assert (check.outcome, check.value, check.subjects[0]) == ("doubt", 1, f"{first:04}.jpg")


@pytest.mark.parametrize(
    ("rows", "subjects"),
    [
        (log_of(flight()), None),
        (log_of(flight())[::-1], None),  # the names need not follow the flight
        (added("time", timedelta(hours=1), [7]), 1),
        (added("time", timedelta(minutes=-1), [7]), 1),
        (added("latitude_deg", 1e-2, [7]), 1),
        ([row | {"time": START} for row in log_of(flight())], 40),
    ],
)
def test_a_log_is_held_against_itself_where_the_photos_carry_nothing(rows, subjects):
    bare = [Photo(photo.path, photo.name) for photo in flight()]
    check = remarks(bare, rows).get("photo-log-route")
    assert (check and len(check.subjects)) == subjects
    assert not check or "0007.jpg" in check.subjects


@pytest.mark.parametrize(
    ("zone", "longitude", "outcome"),
    [
        ("Europe/Madrid", -9.0, "passed"),
        ("Asia/Shanghai", 75.0, "passed"),
        ("Pacific/Auckland", -176.0, "passed"),
        ("UTC", -115.0, None),
        ("America/Denver", 106.5, "doubt"),
        ("Europe/Madrid", -69.0, "doubt"),
    ],
)
def test_a_zone_is_held_against_the_longitude(zone, longitude, outcome):
    assert next((check.outcome for check in zone_checks(zone, longitude)), None) == outcome


@pytest.mark.filterwarnings("ignore:.*No place keeps")
def test_a_campaign_carries_the_check_of_its_zone(tmp_path):
    campaign = varied(
        "beam", tmp_path, {"site.timezone": "America/Santiago", "site.longitude_deg": 69.0}
    )
    assert [(check.code, check.outcome) for check in reading_checks(campaign)] == [
        ("site-time-zone", "doubt")
    ]


@pytest.mark.filterwarnings("ignore:The times of")
@pytest.mark.parametrize(
    ("method", "clock", "outcome"),
    [
        ("soiling", "11:30:02", "passed"),
        ("soiling", "10:30:02", "doubt"),
        ("heliostat", "10:30:02", "note"),
    ],
)
def test_a_cameras_clock_is_held_against_its_receivers(tmp_path, method, clock, outcome):
    campaign = varied(method, tmp_path, {"photos.folder": "photos", "photos.log": None})
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0x9003] = f"2026:04:21 {clock}"
    exif.get_ifd(0x8825).update({7: (9.0, 30.0, 0.0), 29: "2026:04:21"})
    (tmp_path / "photos").mkdir()
    Image.new("RGB", (8, 8)).save(tmp_path / "photos/a.jpg", exif=exif)
    with recording() as checks:
        campaign_photos(campaign)
    assert [check.outcome for check in checks if check.code == "photo-clock-gnss"] == [outcome]
