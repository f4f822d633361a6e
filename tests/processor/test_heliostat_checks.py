"""The cross-examination of a heliostat campaign, on made-up measurements."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from processor.exact_outlines import CAMERA
from pytest import approx

from sim.rehearsal import varied
from skymetrology.files.layouts.heliostats import read_command_times
from skymetrology.files.sections.heliostat import LedSection
from skymetrology.numeric import unit
from skymetrology.plant.camera import View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, heliostat_to_site, rotated
from skymetrology.plant.heliostat import (
    best_focal_length,
    canting_power,
    facet_grid,
    facet_power,
    heliostat_mirror,
    reflex_points,
)
from skymetrology.plant.mirror import Field
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.commands import offset_checks, time_checks
from skymetrology.processor.heliostat.design import design_checks, kink_checks, pivot_checks
from skymetrology.processor.heliostat.kinks import kink_votes
from skymetrology.processor.heliostat.led_pattern import NO_PAIRS, LedPattern, reflex_pairs
from skymetrology.processor.heliostat.leds import colour_checks, examine_offsets
from skymetrology.processor.heliostat.misread_angles import aim_checks, likelier_reading
from skymetrology.processor.heliostat.outcome_checks import reflex_checks
from skymetrology.processor.heliostat.samples import Samples, inlier_facets
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.shared import COUNT

CENTRES = facet_grid(2, 2, (1.625, 1.295))
MIRROR = heliostat_mirror(CENTRES, (1.605, 1.275), 65.0, np.inf, 0.175)
PIVOTS = np.pad(facet_grid(4, 3, (7.0, 7.5)), ((0, 0), (0, 1)))
MEETING = np.array([12.0, -30.0, 55.0])
BOOM = np.array([[0.0, -0.3, 0.0], [-0.3, 0.0, 0.0], [0.3, 0.0, 0.0]])
EVERYONE = [np.arange(12)]
PIXEL = 0.026


def aimed_at(point):
    ids = tuple(f"H{number}" for number in range(len(PIVOTS)))
    return Field(ids, MIRROR, PIVOTS, heliostat_to_site(*azimuth_elevation(point - PIVOTS)))


def typed(offsets):
    return [
        LedSection(colour=colour, offset_m=tuple(offset), radius_m=0.025)
        for colour, offset in zip(
            ("red", "green", "blue"), np.asarray(offsets).tolist(), strict=False
        )
    ]


def doubted(checks):
    return {check.code: check for check in checks if not check.passed}


@pytest.fixture(scope="module")
def views():
    attitude = camera_to_site(*azimuth_elevation(-MEETING))
    return [
        View(CAMERA, MEETING + attitude[:, :2] @ step, attitude)
        for step in facet_grid(7, 6, (0.45, 0.45))
    ]


@pytest.fixture(scope="module")
def reflexes(views):
    """Samples on badly canted facets, of which a tenth are stray spots, and their poses."""
    field, random = aimed_at(MEETING), np.random.default_rng(0)
    poses = Poses.of(views, field, np.zeros(COUNT))
    photos, objects, leds, facets = np.indices((len(views), len(field), 3, 4)).reshape(4, -1)
    between = poses.positions[photos] + rotated(poses.camera_to_site[photos], BOOM[leds]) / 2
    cantings = random.normal(0, 2e-3, (len(field), 4, 2))
    xy = reflex_points(MIRROR, field.to_object(objects, between), facets, cantings[objects, facets])
    pixels = poses.view(photos).project(field.to_site(objects, MIRROR.surface(xy, facets)))
    is_stray = random.random((len(pixels), 1)) < 0.1
    pixels += random.normal(0, np.where(is_stray, 15.0, 0.2), pixels.shape)
    samples = Samples(photos, objects, pixels, leds, BOOM[leds], np.zeros(len(leds), bool))
    return samples[MIRROR.inset(xy, facets) > 0], poses


@pytest.fixture(scope="module")
def pattern(reflexes):
    samples, poses = reflexes
    return LedPattern.fitted(
        reflex_pairs(replace(samples, led_offsets=100 * samples.led_offsets), poses)
    )


def test_the_reflexes_give_the_leds_pattern_whatever_was_typed(pattern):
    assert pattern.offsets[:, :2] == approx((BOOM - BOOM.mean(0))[:, :2], abs=0.005)
    assert examine_offsets(typed(BOOM), pattern, PIXEL).check.outcome == "passed"


@pytest.mark.parametrize(
    ("offsets", "cause"),
    [
        (BOOM[[0, 2, 1]], "green, blue are exchanged"),
        (BOOM[[1, 2, 0]], "red, green, blue are exchanged"),
        (BOOM * (1, -1, 1), "'down' is reversed"),
        (BOOM[:, [1, 0, 2]], "right, down are exchanged"),
        (BOOM * 1000, "millimetres"),
        (BOOM * [[1], [1], [0.1]], "blue LED's 'right' has a misplaced point"),
    ],
)
def test_an_ordinary_slip_in_the_leds_is_named_and_undone(pattern, offsets, cause):
    verdict = examine_offsets(typed(offsets), pattern, PIXEL)
    assert verdict.check.outcome == "doubt" and cause in verdict.check.message
    assert verdict.is_settled and verdict.offsets == approx(BOOM)


def test_an_led_that_no_slip_explains_is_placed_by_the_others(pattern):
    verdict = examine_offsets(
        typed(BOOM + np.diag([0, 0.12, 0]) - np.outer([0, 1, 0], [0.1, 0, 0])), pattern, PIXEL
    )
    assert not verdict.is_settled and verdict.check.subjects == ("green",)
    assert verdict.offsets == approx(BOOM, abs=0.01)


def test_the_leds_are_not_blamed_for_what_unlisted_gaps_do_to_their_pattern(pattern):
    verdict = examine_offsets(typed(1.2 * BOOM), pattern, PIXEL, is_kinked=True)
    assert verdict.check.outcome == "note" and verdict.offsets == approx(1.2 * BOOM)
    assert examine_offsets(
        typed(BOOM[[0, 2, 1]]), pattern, PIXEL, is_kinked=True
    ).offsets == approx(BOOM)


def test_two_slips_that_fit_alike_settle_nothing():
    """Exchanging the colours of two LEDs at right angles looks like reversing both signs."""
    true = BOOM[:2]
    pattern = LedPattern(np.arange(2), true - true.mean(0), np.full((2, 3), 0.002))
    verdict = examine_offsets(typed(true[::-1]), pattern, PIXEL)
    assert verdict.check.outcome == "doubt" and not verdict.is_settled


def test_leds_that_cannot_be_compared_are_noted_and_an_absent_colour_is_doubted():
    assert examine_offsets(typed(BOOM), LedPattern.fitted(NO_PAIRS), PIXEL).check.outcome == "note"
    assert not doubted(colour_checks(typed(BOOM), np.array([300, 280, 120])))
    assert doubted(colour_checks(typed(BOOM), np.array([300, 4, 290])))["led-colours"].subjects == (
        "green",
    )


def test_a_layout_is_doubted_for_its_times_beyond_an_ordinary_delay():
    planned = dict.fromkeys("abc", datetime(2026, 4, 21, 8, tzinfo=UTC))
    late = {"a": planned["a"] + timedelta(hours=1), "unplanned": planned["a"]}
    assert [check.outcome for check in time_checks("plan.csv", planned, late)] == ["passed"]
    (check,) = time_checks("plan.csv", planned, late | {"b": planned["b"] + timedelta(days=1)})
    assert (check.outcome, check.subjects, check.value) == ("doubt", ("plan.csv", "b"), 24)


@pytest.mark.parametrize(("heading", "hour"), [("time", 9), ("Time (UTC)", 10)])
def test_the_layouts_times_are_read_in_their_zone_and_a_bad_one_stops_nothing(
    tmp_path, heading, hour
):
    campaign = varied("heliostat", tmp_path)
    table = f"id,east_m,north_m,up_m,{heading}\na,0,50,2,2027-03-15 10:00\nb,7,50,2,{{}}\n"
    (tmp_path / "heliostats.csv").write_text(table.format(""))
    assert read_command_times(campaign) == {"a": datetime(2027, 3, 15, hour, tzinfo=UTC)}
    (tmp_path / "heliostats.csv").write_text(table.format("after lunch"))
    with pytest.warns(UserWarning, match="'after lunch' of b"):
        assert read_command_times(campaign) == {}


def angle_doubts(listed_meeting, scatter_mrad, seed, groups=EVERYONE, one_drive_mrad=0.0):
    errors = np.random.default_rng(seed).normal(0, scatter_mrad / 1e3, (12, 3))
    errors[0, 0] += one_drive_mrad / 1e3
    normals = unit(aimed_at(MEETING).normals + errors)
    return doubted(
        offset_checks("plan.csv", aimed_at(listed_meeting), normals, np.full(12, 0.2), groups)
    )


@pytest.mark.parametrize("groups", [EVERYONE, np.split(np.arange(12), 4)])
def test_independent_drives_are_not_taken_for_a_wrong_layout(groups):
    alarms = [
        bool(angle_doubts(MEETING, 4.0, seed, groups, one_drive_mrad=30.0 * (seed % 2)))
        for seed in range(200)
    ]
    assert sum(alarms) <= 2


@pytest.mark.parametrize(
    "meeting", [MEETING + np.array([0.4, 0, 0]), MEETING + np.array([5, 0, 0]), 1.1 * MEETING]
)
def test_another_meeting_point_is_the_layouts_fault(meeting):
    assert "another flight's plan" in angle_doubts(meeting, 1.5, seed=0)["layout-angles"].message


@pytest.mark.parametrize(
    ("misread", "cause"),
    [
        (lambda azimuth, elevation: (azimuth, elevation), None),
        (lambda azimuth, elevation: (azimuth + 0.1, elevation), None),
        (lambda azimuth, elevation: (azimuth - np.pi, elevation), "the azimuths count from south"),
        (
            lambda azimuth, elevation: (np.pi / 2 - azimuth, elevation),
            "the azimuths count anticlockwise from east",
        ),
        (
            lambda azimuth, elevation: (azimuth, np.pi / 2 - elevation),
            "the elevations are zenith angles",
        ),
        (lambda *angles: np.radians(angles), "the angles are in radians"),
        (lambda *angles: np.roll(angles, 1, axis=1), "each place's angles stand 1 row below it"),
    ],
)
def test_the_photos_positions_tell_how_the_angles_are_meant(views, misread, cause):
    true = aimed_at(MEETING)
    listed = replace(
        true, object_to_site=heliostat_to_site(*misread(*azimuth_elevation(true.normals)))
    )
    positions, axes = np.array(
        [(view.position, view.camera_to_site[:, 2]) for view in views]
    ).swapaxes(0, 1)
    reading = likelier_reading(listed, positions, axes)
    assert (reading and reading.cause) == cause
    assert not reading or reading.field.normals == approx(true.normals)


@pytest.mark.parametrize(
    ("aside", "codes"), [(1.0, []), (6.0, ["layout-aim"]), (400.0, ["layout-aim"])]
)
def test_axes_that_miss_all_photos_are_another_plans(views, aside, codes):
    positions, axes = np.array(
        [(view.position, view.camera_to_site[:, 2]) for view in views]
    ).swapaxes(0, 1)
    listed = aimed_at(MEETING + np.array([aside, 0, 0]))
    assert list(doubted(aim_checks("plan.csv", listed, positions, axes))) == codes


def test_flat_facets_lengthen_the_best_fit_focal_length_but_not_the_cantings():
    """Two flat facets side by side have 3/4 of the power to which they are canted."""
    grid = MIRROR.grid(0.05)
    faultless = np.zeros((*grid.facet.shape, 2))
    assert best_focal_length(MIRROR, grid, faultless) == approx(65 * 4 / 3, rel=0.01)
    assert 1 / canting_power(MIRROR, np.zeros((4, 2))) == approx(65)
    assert 1 / canting_power(MIRROR, CENTRES / 2 * (1 / 80 - 1 / 65)) == approx(80)
    dished = (grid.points[..., :2] - CENTRES[grid.facet]) / (2 * 100)
    assert 1 / facet_power(MIRROR, grid, dished) == approx(100)


def measured_design(canted_to=65.0, facet_focal_length=1e5, twist_mrad=0.0, missing=()):
    slopes = np.random.default_rng(0).normal(0, 0.7e-3, (12, 4, 2)) + CENTRES / 2 * (
        1 / canted_to - 1 / 65
    )
    slopes += twist_mrad / 1e3 * np.sign(CENTRES[:, ::-1])
    is_missing = np.zeros((12, 4), "i1")
    is_missing[list(missing), 2] = 1
    return xr.Dataset(
        {
            "reflexes": ("heliostat", np.full(12, 90)),
            "canting": (
                ("heliostat", "facet", "xy"),
                -1e3 * (slopes - slopes.mean(1, keepdims=True)),
            ),
            "facet_missing": (("heliostat", "facet"), is_missing),
            "canting_focal_length": (
                "heliostat",
                [1 / canting_power(MIRROR, one) for one in slopes],
            ),
            "facet_focal_length": ("heliostat", np.full(12, facet_focal_length)),
        }
    )


@pytest.mark.parametrize(
    ("truth", "codes"),
    [
        ({"missing": [3]}, []),
        ({"canted_to": 85.0}, ["canting-focal-length"]),
        ({"facet_focal_length": 200.0}, ["facet-focal-length"]),
        ({"twist_mrad": 3.0}, ["facet-arrangement"]),
        ({"missing": range(10)}, ["facet-arrangement"]),
    ],
)
def test_what_all_heliostats_share_is_the_designs_fault(truth, codes):
    assert list(doubted(design_checks(aimed_at(MEETING), measured_design(**truth)))) == codes


@pytest.mark.parametrize(("columns", "outcome"), [(2, "passed"), (1, "doubt")])
def test_a_gap_that_the_design_lacks_is_told_from_stray_spots(reflexes, columns, outcome):
    samples, poses = reflexes
    width = 3.25 / columns
    listed = heliostat_mirror(
        facet_grid(columns, 2, (width, 1.295)), (width - 0.02, 1.275), 65.0, np.inf, 0.175
    )
    poses = replace(poses, objects=replace(poses.objects, mirror=listed))
    facets = inlier_facets(
        samples, poses, Kernel(), 2e-4, np.zeros(len(samples)), np.zeros((12, len(listed)), bool)
    )
    assert [check.outcome for check in kink_checks(kink_votes(samples, poses, facets))] == [outcome]


def test_a_wrong_pivot_distance_is_told_from_a_wrong_origin():
    field = aimed_at(MEETING)
    shifted = np.random.default_rng(0).normal(2 * field.normals.mean(0), 0.03, (12, 3))
    assert not doubted(pivot_checks(field, shifted, EVERYONE, 0.2))
    (check,) = pivot_checks(field, shifted - 1.6 * field.normals, EVERYONE, 0.2)
    assert check.outcome == "doubt" and check.value == approx(1.6, abs=0.2)


@pytest.mark.parametrize(
    ("tilt", "spots", "reflex_share", "cause"),
    [
        (3, 0, 0.02, "LEDs were on"),
        (90, 0, 0.02, "plan.csv"),
        (3, 80, 0.02, "facet_rows"),
        (3, 80, 2.0, "radius_m"),
    ],
)
def test_a_field_without_reflexes_names_its_likeliest_cause(tilt, spots, reflex_share, cause):
    variables = {
        "outline_tilt": ("heliostat", np.full(4, float(tilt))),
        "reflexes": ("heliostat", np.zeros(4, int)),
    }
    result = xr.Dataset(variables, {"heliostat": list("abcd")})
    assert (
        cause
        in doubted(reflex_checks("plan.csv", result, np.full(4, spots), reflex_share))[
            "reflexes-found"
        ].message
    )
