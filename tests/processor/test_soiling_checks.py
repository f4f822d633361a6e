"""The soiling method's cross-examinations, on made-up light."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from skymetrology.checks import Check
from skymetrology.errors import JobError
from skymetrology.files.readings.soiling import Spot
from skymetrology.files.readings.weather import Log
from skymetrology.files.sections.soiling import CleanedSection, SoilingSection
from skymetrology.numeric import unit
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Grid
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.brightness import Brightness, Samples
from skymetrology.processor.soiling.checks import (
    Examination,
    cells,
    exposure,
    spot_slips,
    spots,
    strips,
    sun,
    weather,
)
from skymetrology.processor.soiling.days import Calibrations
from skymetrology.processor.soiling.ground import tile_centres

SITE = Site(-28.3, 21.1, 850.0)
TIMES = [
    datetime(2026, 3, 9, 8, 30, tzinfo=UTC) + timedelta(seconds=20 * photo) for photo in range(12)
]
IDS = ["A", "B"]


@pytest.fixture(scope="module")
def brightness():
    """Cells that brighten toward the sun, with 2 % of noise. Photo 3 is a quarter too bright."""
    random = np.random.default_rng(0)
    photo, cell = np.divmod(np.arange(len(TIMES) * 60), 60)
    suns = SITE.sun(TIMES)
    sky = unit(suns[photo] + random.normal(0, 0.35, (len(photo), 3)))
    theta = np.arccos((sky * suns[photo]).sum(1))
    dust = random.uniform(0.5, 1.5, 60)[cell]
    log_signal = (
        np.log(dust * (1 + 8 * np.exp(-4 * theta)))
        + 0.25 * (photo == 3)
        + random.normal(0, 0.02, len(photo))
    )
    return Brightness(
        Samples(photo, cell, log_signal, sky, *random.uniform(0.5, 1, (2, len(photo))))
    )


@pytest.mark.parametrize(
    ("minutes", "outcome", "zone_minutes"),
    [(0, "passed", None), (18, "doubt", None), (-120, "doubt", 120)],
)
def test_the_photos_show_how_far_their_clock_is_off(brightness, minutes, outcome, zone_minutes):
    found = sun.find_sun(brightness, [time + timedelta(minutes=minutes) for time in TIMES], SITE)
    assert found.offset / timedelta(minutes=1) == approx(-minutes, abs=2)
    assert found.zone_offset == (zone_minutes and timedelta(minutes=zone_minutes))
    assert sun.clock_check(found, "the flight", "photos.csv").outcome == outcome


def test_a_wrong_season_is_put_down_to_the_date(brightness):
    found = sun.find_sun(brightness, [time.replace(month=6) for time in TIMES], SITE)
    assert (
        "date" in sun.clock_check(found, "the flight", "photos.csv").message
        and found.zone_offset is None
    )


def test_the_sun_tells_a_wrong_layout_from_a_wrong_gimbal(brightness):
    suns = SITE.sun(TIMES)
    turn = np.radians([0.0, 5.0, 0.0])
    assert sun.bears_layout_out(brightness, suns, turn)
    # Mirrors that really are turned see the sun, from their listed angles, turned the other way.
    assert not sun.bears_layout_out(brightness, suns @ rotation(turn).T, turn)
    outcomes = [
        sun.angles_check(tilt, is_gimbal_wrong, False, "the flight", "photos.csv").outcome
        for tilt, is_gimbal_wrong in ((0.5, False), (5.0, True), (5.0, False))
    ]
    assert outcomes == ["passed", "note", "doubt"]


def test_the_mirrors_show_one_photos_exposure(brightness):
    terms = brightness.fit(SITE.sun(TIMES)).photo_terms
    assert list(terms.values()) == approx(0.25 * (np.arange(len(TIMES)) == 3), abs=0.015)


@pytest.mark.parametrize(
    ("ground", "strip", "outcome", "gain"),
    [
        (0.8, 0.8, "doubt", 0.8),
        (0.8, 0.6, "doubt", None),
        (1.0, 1.25, "passed", None),  # haze
        (1.3, 1.0, "passed", None),  # other soil
        (1.3, None, "passed", None),
        (2.0, None, "doubt", None),
        (np.nan, None, "note", None),
    ],
)
def test_an_exposure_is_blamed_for_what_ground_and_strip_share(ground, strip, outcome, gain):
    assert (
        exposure.flight_exposure_check(ground, strip, "the flight", "photos.csv").outcome == outcome
    )
    assert exposure.exposure_error(ground, strip) == approx(gain)


def test_vignetting_counts_only_if_the_mirrors_show_it_too():
    x, y = (tile_centres() - 0.5).T
    corner = (16 * x**2 + 9 * y**2) / 6.25
    grounds = np.outer([1.0, 1.3], np.exp(-0.3 * corner + 0.2 * y))
    by_ground = exposure.ground_corner_term(grounds, Camera(400, 300, 500.0, 500.0, 200.0, 150.0))
    assert by_ground == approx(-0.3)
    assert exposure.flat_field_check(by_ground, [-0.25], "flat.dng").outcome == "doubt"
    assert exposure.flat_field_check(by_ground, [0.02], "flat.dng").outcome == "passed"
    assert exposure.flat_field_check(by_ground, [0.02], None).outcome == "note"


@pytest.mark.parametrize(
    ("dni", "dhi", "cause"),
    [(900, 90, None), (900, 780, "global"), (210, 400, "swapped"), (900, 0.09, "unit")],
)
def test_irradiances_that_no_clear_sky_gives(dni, dhi, cause):
    check = weather.irradiance_check(
        [PerezSky(SITE.sun(TIMES)[0], dni, dhi)], "weather.csv", "the flight"
    )
    assert check.passed if cause is None else not check.passed and cause in check.message


@pytest.mark.parametrize(("hours", "outcome"), [(0, "passed"), (1, "doubt"), (-1, "doubt")])
def test_a_days_weather_log_shows_its_clock_by_sunrise_and_sunset(hours, outcome):
    times = [
        TIMES[0].replace(hour=0) + timedelta(minutes=minutes) for minutes in range(0, 23 * 60, 5)
    ]
    dni = 900 * np.clip(10 * SITE.sun(times)[:, 2], 0, 1)
    log = Log(
        Path("weather.csv"),
        np.array([time.timestamp() + 3600 * hours for time in times]),
        {"dni_w_m2": dni},
    )
    assert [check.outcome for check in weather.night_check(log, SITE, TIMES)] == [outcome]


def test_a_cloud_that_the_ground_does_not_show_is_put_down_to_the_logs_clock():
    dni = np.where(np.arange(len(TIMES)) % 6 < 2, 400.0, 900.0)
    log = Log(
        Path("weather.csv"), np.array([time.timestamp() for time in TIMES]), {"dni_w_m2": dni}
    )
    (shaded,), (lit,) = (
        weather.cloud_checks(log, TIMES, dni, levels) for levels in (np.ones(len(dni)), 1 / dni)
    )
    assert not shaded.passed and "Clouds passed" in shaded.message
    assert not lit.passed and "clock" in lit.message


@pytest.mark.parametrize(
    ("listed", "outcome", "is_mended"),
    [
        ({"module": "B", "y_m": (1, 2)}, "passed", False),
        ({"module": "A", "y_m": (1, 2)}, "doubt", True),
        ({"module": "B", "y_m": (-2, -1)}, "doubt", True),
        ({"module": "B", "x_m": (1, 2)}, "doubt", True),
        ({"module": "B", "y_m": (0, 2)}, "doubt", False),
        ({"module": "B", "y_m": (100, 200)}, "doubt", False),
    ],
)
def test_the_cleaned_strip_must_be_the_darkest_glass(listed, outcome, is_mended):
    x, y = np.arange(-2.45, 2.5, 0.1), np.arange(-3.95, 4, 0.1)
    points = np.dstack([*np.meshgrid(x, y), np.zeros((len(y), len(x)))])
    grid = Grid(x=x, y=y, facet=np.zeros(points.shape[:2], int), points=points)
    dusty = np.random.default_rng(0).normal(0.3, 0.05, (2, len(y), len(x)))
    dusty[1, (y > 1) & (y < 2)] = 0.0
    maps = strips.BrightnessMaps(dict(zip(IDS, dusty, strict=True)), grid, 0.8)
    check, meant = maps.examine(CleanedSection(**listed), "the flight")
    assert check.outcome == outcome
    assert meant == (CleanedSection(module="B", y_m=(1, 2)) if is_mended else None)


def dust_at(index, xy):
    return 0.78 + 0.15 * np.sin(2.1 * xy[0] + 1.3 * xy[1] + 2 * index + 0.7)


def calibrated(tried, noise=0.005):
    """Stand in for a calibration that finds the dust of `dust_at`, with some noise."""
    errors = np.random.default_rng(1).normal(0, noise, len(tried))
    found = [
        (spot, dust_at(spot.index, spot.xy) + error)
        for spot, error in zip(tried, errors, strict=True)
    ]
    return Calibrations(SITE, [], found)


SPOTS = [Spot(1, xy, dust_at(1, xy)) for xy in np.random.default_rng(2).uniform(-2.5, 2.5, (8, 2))]


@pytest.mark.parametrize(
    ("spoil", "slip"),
    [
        (lambda spot: replace(spot, xy=spot.xy * (1, -1)), "y_m has the wrong sign"),
        (lambda spot: replace(spot, xy=spot.xy[::-1]), "x_m and y_m are swapped"),
        (lambda spot: replace(spot, xy=spot.xy / 0.3048), "x_m and y_m are in feet"),
        (lambda spot: replace(spot, index=0), "they were all read on B"),
        (lambda spot: replace(spot, cleanliness=(1 - spot.cleanliness) / 0.94), "holds the losses"),
    ],
)
def test_the_photos_tell_how_the_spots_table_was_meant(spoil, slip):
    typed = [spoil(spot) for spot in SPOTS]
    assert not spots.agreement_check(calibrated(typed).left_out, IDS, "spots.csv").passed
    others = spot_slips.other_interpretations(typed, dict(enumerate(IDS)), 0.94)
    better, is_sure = spot_slips.better_interpretation(calibrated(typed), typed, others, calibrated)
    assert is_sure and slip in better.slip


def test_spots_that_scatter_as_in_the_published_test_are_left_as_they_are():
    def roughly(tried):
        return calibrated(tried, noise=0.035)

    others = spot_slips.other_interpretations(SPOTS, dict(enumerate(IDS)), 0.94)
    assert spot_slips.better_interpretation(roughly(SPOTS), SPOTS, others, roughly) == (None, False)
    assert spots.agreement_check(roughly(SPOTS).left_out, IDS, "spots.csv").passed


@pytest.mark.parametrize(
    ("given", "outcome"), [(0.94, "passed"), (1.0, "doubt"), (0.88, "doubt"), (0.7, "doubt")]
)
def test_the_spots_line_gives_the_clean_reflectance(given, outcome):
    found = [
        (replace(spot, cleanliness=spot.cleanliness * 0.94 / given), value)
        for spot, value in calibrated(SPOTS).left_out
    ]
    assert (
        spots.clean_reflectance_check(
            found, SoilingSection(clean_reflectance=given), "spots.csv"
        ).outcome
        == outcome
    )


def test_spots_that_are_read_on_several_days_are_no_surer_of_the_clean_reflectance():
    found = [(spot, 0.95 * value) for spot, value in calibrated(SPOTS, noise=0.02).left_out]
    once = spots.clean_reflectance_check(found, SoilingSection(), "spots.csv")
    daily = spots.clean_reflectance_check(5 * found, SoilingSection(), "spots.csv")
    assert once.outcome == "passed" and once.value > once.limit
    assert (daily.outcome, daily.message) == (once.outcome, once.message)


def test_a_map_that_misses_two_good_spots_blames_no_input():
    left_out = calibrated(SPOTS).left_out
    mapped = np.array([spot.cleanliness for spot in SPOTS])
    assert spots.map_check(left_out, mapped - 0.3 * (np.arange(8) < 1), IDS).passed
    check = spots.map_check(left_out, mapped - 0.3 * (np.arange(8) < 2), IDS)
    assert check.outcome == "doubt" and "disagree with the model" in check.message


def test_dirty_mirrors_are_a_defect_and_come_dirtiest_first():
    (check,) = cells.cleanliness_check(
        ["A", "B", "C", "D"], np.array([0.9, 0.99, np.nan, 0.7]), 0.95
    )
    assert (check.outcome, check.subjects) == ("defect", ("D", "A"))


def test_an_input_in_doubt_ends_the_blaming_and_explains_a_later_failure():
    examination = Examination()
    examination.add_step([Check("photo-clock", "doubt", "The clock is off.")])
    examination.add_step([Check("spots-agree", "doubt", "The spots are off.")])
    assert [check.code for check in examination.checks] == ["photo-clock"]
    assert (
        examination.explaining(JobError("No calibration.")) == "The clock is off.\nNo calibration."
    )
