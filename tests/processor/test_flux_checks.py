"""Slips in a flux campaign are named, and nothing that a sound campaign does is taken for one."""

import csv
import re
import shutil
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image
from pytest import approx

import skymetrology
from sim.studies.flux_honesty import end_log_after_the_shifts
from sim.studies.slips import flux as slips
from sim.studies.slips import keys, try_slip
from skymetrology.files.readings.flux_frames import Frame
from skymetrology.files.results import checks_of, summary_of
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.ambient import background_checks
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.scans import dim_by_day_too

# The check that objects, and whether the flux is right all the same.
OBJECTIONS = {
    "shield exposure doubled": ("shield-exposures", True),
    "shields swapped": ("shield-groups", True),
    "scan exposures halved": ("shield-exposures", True),
    "one scan exposure halved": ("scan-exposures", True),
    "one scan frame in another group": ("frame-rows", True),
    "first defocus exposure halved": ("defocus-levels", True),
    "defocus groups swapped": ("scan-groups", False),
    "defocus time a minute late": ("defocus-order", False),
    "all shift exposures doubled": ("shift-level", False),
    "background exposure halved": ("backgrounds", False),
    "shift exposure doubled": ("shift-frames", True),
    "shifts in cm": ("shift-frames", True),
    "shifts of another group": ("shift-group", False),
    "shift time a minute late": ("radiometer-clock", True),
    "radiometer log in another zone": ("radiometer-clock", True),
    "radiometers swapped": ("radiometer-places", True),
    "radiometers tenfold": ("daylight", False),
    "cloud logged at a defocus frame": ("defocus-levels", False),
    "corners anticlockwise": ("corner-order", True),
    "one tube too few": ("tube-count", True),
    "panel too wide": ("panel-shape", False),
    "azimuths' signs": ("group-azimuths", True),
    "group misspelt": ("group-names", True),
    "calibration of a doubtful run": ("calibration-sound", False),
}


def process(folder):
    return skymetrology.process(skymetrology.load_campaign(folder), workers=1)


def objections(result):
    return [check for check in checks_of(result) if not check.passed]


def power(result):
    return summary_of(result)["power_w"]


def listed(folder, role=None, group=None):
    table = csv.DictReader((folder / "frames.csv").read_text().splitlines())
    return [row for row in table if role in (None, row["role"]) and group in (None, row["group"])]


def repaint(folder, rows, change):
    """Pass the frames' counts over black through ``change``. Saturated pixels stay so."""
    for row in rows:
        counts = cv2.imread(str(folder / row["file"]), cv2.IMREAD_ANYDEPTH)
        changed = np.where(counts == 4095, 4095, 12 + change(counts - 12.0))
        cv2.imwrite(str(folder / row["file"]), changed.round().clip(0, 4095).astype(np.uint16))


@pytest.fixture(scope="module")
def rehearsed(tmp_path_factory):
    return slips.SCENES["small"].rehearse(tmp_path_factory.mktemp("flux-checks"), seed=0)


@pytest.fixture(scope="module")
def clean(rehearsed):
    return process(rehearsed)


@pytest.fixture
def flight(rehearsed, tmp_path):
    return shutil.copytree(rehearsed, tmp_path / "copy")


def test_a_clean_campaign_shows_what_was_examined(clean):
    passed = {check.code for check in checks_of(clean) if check.outcome == "passed"}
    assert summary_of(clean)["quality"]["verdict"] == "good"
    assert passed >= {code for code, _ in OBJECTIONS.values()} - {
        "corner-order",
        "calibration-sound",
    }


@pytest.mark.parametrize("title", OBJECTIONS)
def test_the_first_objection_names_the_slip(flight, clean, title):
    code, is_mended = OBJECTIONS[title]
    slips.SLIPS[title].spoil(flight)
    result = process(flight)
    first = objections(result)[0]
    assert (first.code, first.outcome) == (code, "doubt")
    assert re.search(slips.SLIPS[title].cause, first.message)
    if is_mended:
        assert power(result) == approx(power(clean), rel=0.01)


@pytest.mark.parametrize(
    "title",
    [
        "scan listed as dark",
        "scan listed as background",
        "radiometers from the panel's edge",
        "corners from the top right",
        "black level too high",
        "patch on the tubes",
    ],
)
def test_a_refusal_names_the_slip(rehearsed, tmp_path, title):
    caught, messages = try_slip(slips.SLIPS[title], rehearsed, tmp_path / "spoiled")
    assert caught, messages


def test_an_operation_frame_with_a_far_too_long_exposure_is_blamed_on_that(flight):
    # Its light is then below the calibration's ambient light, so it matches nothing.
    slips.operating(flight)
    slips.frames("operation", 0, "exposure_s", slips.times(100))(flight)
    with pytest.raises(skymetrology.JobError, match="exposure_s"):
        process(flight)


def test_a_background_that_is_black_within_its_noise_is_no_wrong_black_level():
    # A camera that fills 16 bits has a noise, and an error of its black level, of many counts.
    receiver = Receiver(width=0.3, height=0.5, tubes=6, radius=0.024, shield_distance=0.06)
    panel = Panel.straight(receiver, np.array([[40.0, 40], [112, 40], [112, 160], [40, 160]]), 10)
    noise = np.random.default_rng(0).normal(0, 30, (200, 160)).astype(np.float32)

    def checks_at(*levels):
        time = datetime(2027, 4, 10, 11)
        frames = [Frame(Path(str(level)), "", "", time, 1.0, np.nan) for level in levels]
        context = SimpleNamespace(
            table=Path("frames.csv"),
            required_frames=lambda role: frames,
            reader=SimpleNamespace(read=lambda frame, window: noise[window] + float(frame.name)),
        )
        return background_checks(context, panel)

    assert [check.outcome for check in checks_at(-8, 5)] == ["passed"]
    assert [check.outcome for check in checks_at(5, 200)] == ["doubt"]
    with pytest.raises(skymetrology.InputError, match="darker than black"):
        checks_at(-200, 5)


def test_a_replaced_lamp_strength_widens_the_uncertainty(flight):
    end_log_after_the_shifts(flight)
    clean = process(flight)
    slips.SLIPS["shield exposure doubled"].spoil(flight)
    added = process(flight)["flux_uncertainty"] ** 2 - clean["flux_uncertainty"] ** 2
    assert float((added**0.5 / clean["group_flux"].sel(group="west")).median()) == approx(
        0.04, abs=0.003
    )


@pytest.mark.parametrize("brightness", [0.65 * 0.83, 0.28])
def test_a_shield_that_is_far_from_lambertian_is_no_typo(flight, brightness):
    shield = (
        cv2.imread(
            str(flight / listed(flight, "defocus_background")[0]["file"]), cv2.IMREAD_ANYDEPTH
        )
        > 400
    )
    repaint(
        flight,
        listed(flight, "shield", "west"),
        lambda light: np.where(shield, brightness * light, light),
    )
    result = process(flight)
    assert objections(result) == []
    levels = next(check for check in checks_of(result) if check.code == "group-levels")
    assert levels.outcome == ("note" if brightness < 0.4 else "passed")


def test_exposures_that_really_differ_are_no_typo(flight, clean):
    for role, number in (("defocus", 0), ("shift", 2), ("scan", 1), ("shield", 1)):
        repaint(flight, [listed(flight, role)[number]], lambda light: light / 2)
        slips.frames(role, number, "exposure_s", slips.times(0.5))(flight)
    result = process(flight)
    assert objections(result) == [] and power(result) == approx(power(clean), rel=0.01)


def test_more_heliostats_in_the_shifts_than_in_the_defocus_series_are_no_typo(flight, clean):
    background = (
        cv2.imread(
            str(flight / listed(flight, "defocus_background")[0]["file"]), cv2.IMREAD_ANYDEPTH
        )
        - 12.0
    )
    repaint(flight, listed(flight, "defocus"), lambda light: (light + background) / 2)
    assert [check.code for check in objections(process(flight))] == [
        "defocus-radiometers"
    ]  # they saw no such change
    end_log_after_the_shifts(flight)
    result = process(flight)
    assert objections(result) == [] and power(result) == approx(power(clean) / 2, rel=0.01)


def test_a_spot_that_misses_the_tubes_leaves_only_the_groups_levels_to_check(flight):
    below_the_panel = np.arange(200)[:, None] > 164
    repaint(flight, listed(flight, "shield"), lambda light: light * below_the_panel)
    result = process(flight)
    assert objections(result) == []
    assert [check.outcome for check in checks_of(result) if check.code == "shield-exposures"] == [
        "note"
    ]
    slips.frames("shield", "west", "exposure_s", slips.times(10))(flight)
    assert [(check.code, check.subjects) for check in objections(process(flight))] == [
        ("group-levels", ("west",))
    ]


def test_a_forgotten_black_level_is_seen_in_the_night(flight):
    repaint(flight, listed(flight), lambda light: light + 150)
    assert "black-level" in [check.code for check in objections(process(flight))]
    keys({"camera.black_level": 162})(flight)
    assert objections(process(flight)) == []


def test_exif_tags_overrule_the_tables_exposure_and_check_its_times(flight, clean):
    for row in listed(flight):
        tags = Image.Exif()
        tags[ExifTags.Base.ExposureTime] = float(row["exposure_s"])
        tags[ExifTags.Base.DateTimeOriginal] = (
            f"{datetime.fromisoformat(row['time']):%Y:%m:%d %H:%M:%S}"
        )
        counts = cv2.imread(str(flight / row["file"]), cv2.IMREAD_ANYDEPTH)
        Image.fromarray(counts).save(flight / row["file"], exif=tags)
    assert objections(process(flight)) == []
    slips.frames("defocus", None, "exposure_s", slips.times(2))(flight)
    slips.frames("defocus", 1, "time", slips.later(15))(flight)
    result = process(flight)
    assert {check.code: len(check.subjects) for check in objections(result)} == {
        "exposure-tags": 3,
        "time-tags": 1,
    }
    assert power(result) == approx(power(clean), rel=0.002)


def test_a_tube_that_is_dim_by_night_and_by_day_is_no_hole_in_the_scan():
    by_night = np.array([[[0.5, 1.0, 1.0, 0.5, 0.1, 0.0]]])
    by_day = np.array([[[0.5, 1.1, 1.2, 1.2, 1.1, 1.0]]])
    dark = by_night < 0.6
    holes = dark & ~dim_by_day_too(dark, by_night, by_day)
    assert np.flatnonzero(holes).tolist() == [3, 4, 5]
