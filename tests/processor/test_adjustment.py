from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from processor.exact_outlines import CAMERA, registration, views
from pytest import approx

from skymetrology.files.photos.metadata import Photo
from skymetrology.numeric import dot
from skymetrology.processor.frames import clock_seconds, flights_of, located
from skymetrology.processor.heliostat.samples import Samples
from skymetrology.processor.placement_checks import of_places
from skymetrology.processor.pose.adjustment import Equations
from skymetrology.processor.pose.blocks import block_of
from skymetrology.processor.pose.consensus import consensus
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.line_errors import SIDES_PER_SEAT
from skymetrology.processor.pose.placed import place_block, slipped
from skymetrology.processor.pose.shared import (
    COUNT,
    FRAME_SHIFT,
    IS_LENS,
    PLACE,
    USUAL,
    SharedEstimate,
    StatedUncertainties,
)

STATED = StatedUncertainties(pivot=0.005, readout=0.003)
DRIFTED = replace(CAMERA, fx=CAMERA.fx + 6, fy=CAMERA.fy + 6, cx=CAMERA.cx + 5, cy=CAMERA.cy - 4)


def flown(camera=CAMERA, seed=0, **faults):
    random = np.random.default_rng(seed)
    return [registration(view, random, **faults) for view in views(camera)]


def check(registrations, stated_uncertainties):
    return place_block(registrations, stated_uncertainties, np.zeros(3))[0]


@pytest.fixture(scope="module")
def block():
    """With motion, and every unknown away from zero."""
    random = np.random.default_rng(1)
    made = block_of(flown()[::5], STATED, SharedEstimate.prior(STATED))
    start = replace(made.start, spins=random.normal(0, 0.1, made.start.spins.shape))
    step = np.append(random.normal(0, 0.003, start.size - COUNT), random.normal(0, USUAL))
    return replace(made, start=start.moved(step))


def by_differences(poses, quantity):
    """(sample, unknown)"""
    steps = np.append(np.full(poses.size - COUNT, 1e-6), 1e-3 * USUAL)
    return np.column_stack(
        [
            (quantity(poses.moved(d)) - quantity(poses.moved(-d))) / (2 * d.sum())
            for d in np.diag(steps)
        ]
    )


def assert_same_derivatives(rows, columns, expected, tolerance):
    dense = np.zeros_like(expected)
    np.put_along_axis(dense, columns, rows, 1)
    assert (np.abs(dense - expected).max(0) <= tolerance * np.abs(expected).max(0) + 1e-7).all()


def test_the_outlines_derivatives_are_the_finite_differences(block):
    lines, poses = block.outlines.lines, block.start
    expected, columns = (
        by_differences(poses, lines.residuals),
        poses.columns(lines.photos, lines.objects),
    )
    assert_same_derivatives(lines.linearised(poses)[:, :-1], columns, expected, 1e-5)


def test_the_outlines_residuals_are_those_of_the_one_camera_model(block):
    lines, shared = block.outlines.lines, block.start.shared.copy()
    shared[PLACE["design_width"].start :] = 0
    poses = replace(block.start, shared=shared)
    pixels = poses.view(lines.photos).project(poses.objects.to_site(lines.objects, lines.points))
    assert replace(lines, pixels=pixels).residuals(poses) == approx(0, abs=1e-3)
    near = replace(lines, pixels=pixels + 0.3)
    assert near.residuals(poses) == approx(dot(lines.normals, pixels - near.pixels), abs=0.01)


def test_eliminating_the_outlines_offsets_is_the_dense_schur_complement(block):
    errors, poses = block.outlines, block.start
    lines, side, (*_, sides, of_lines) = errors.lines, errors._side_of_sample, errors._nest
    found, rows = errors._error_sizes(lines.residuals(poses)), lines.linearised(poses)
    design = np.zeros((len(lines), poses.size + 1))
    np.put_along_axis(design[:, :-1], poses.columns(lines.photos, lines.objects), rows[:, :-1], 1)
    design[:, -1] = rows[:, -1]
    on_side, on_line = (
        group[:, None] == np.arange(group.max() + 1) for group in (side, of_lines.of_member[side])
    )
    offsets = np.hstack(
        [on_side * lines.rise[:, None], np.hstack([on_side, on_line]) * lines.gain[:, None]]
    )
    upward = np.full(len(sides.is_edge), SIDES_PER_SEAT * found.seat**2)
    variances = np.concatenate(
        [upward, found.sides.variance * (2 - sides.is_edge), found.lines.variance]
    )
    weighted = offsets.T * found.weights
    absorbed = (coupling := weighted @ design).T @ np.linalg.solve(
        weighted @ offsets + np.diag(1 / variances), coupling
    )
    expected = (design.T * found.weights) @ design - absorbed
    errors.add(
        poses, matrix := np.zeros((poses.size, poses.size)), gradient := np.zeros(poses.size)
    )
    scale = np.sqrt(np.diag(expected)).clip(1e-9)
    assert (np.column_stack([matrix, gradient]) - expected[:-1]) / np.outer(
        scale[:-1], scale
    ) == approx(0, abs=1e-6)


def test_the_rays_derivatives_are_the_finite_differences(block):
    lines, poses = block.outlines.lines[::7], block.start
    none = np.zeros(len(lines), int)
    samples = Samples(
        lines.photos, lines.objects, lines.pixels, none, np.zeros((len(lines), 3)), none
    )
    for part in (0, 2):  # a reflex's place, and its slope
        expected = by_differences(
            poses, lambda moved, part=part: samples.on_mirror(moved, none)[part][:, 0]
        )
        rows = samples.jacobian(
            poses, lambda *rays, part=part: samples.along(poses, none, *rays)[part][:, 0]
        )
        assert_same_derivatives(rows, poses.columns(lines.photos, lines.objects), expected, 0.01)


def test_the_priors_gradient_changes_as_their_matrix_says(block):
    priors, poses = block.priors, block.priors.poses

    def equations(at):
        priors.add(at, *(both := (np.zeros((at.size, at.size)), np.zeros(at.size))))
        return both

    assert by_differences(poses, lambda moved: equations(moved)[1]) == approx(
        equations(poses)[0], rel=1e-4, abs=1e-3
    )


def test_lens_shift_and_lag_are_found_with_honest_uncertainties():
    true = np.zeros(COUNT)
    true[:7] = 0.9, -1.3, 2.1, 0.08, 6, 5, -4
    misses = []
    for seed in range(6):
        flight = consensus(
            [check(flown(DRIFTED, seed, shift=true[:3], lag=true[3]), STATED).evidence], STATED
        )
        assert not flight.contradicted and (flight.posterior.sigma[:7] < 0.25 * USUAL[:7]).all()
        misses.append(((flight.posterior.mean - true) / flight.posterior.sigma)[:7])
    assert 0.4 < np.std(misses) < 1.3


def test_a_lens_stays_as_calibrated_only_if_the_photos_bear_it_out():
    stated_uncertainties = replace(STATED, prefers_calibration=True)
    drifted = consensus(
        [check(flown(DRIFTED), stated_uncertainties).evidence], stated_uncertainties
    )
    assert drifted.posterior.mean == approx(drifted.free_posterior.mean)
    flight = consensus([check(flown(), stated_uncertainties).evidence], stated_uncertainties)
    assert (
        np.abs(flight.posterior.mean[IS_LENS]).sum()
        < 0.1 * np.abs(flight.free_posterior.mean[IS_LENS]).sum()
    )
    assert flight.posterior.sigma == approx(flight.free_posterior.sigma)


def test_a_wrong_tie_is_given_up_and_named():
    stated_uncertainties = replace(STATED, origin=0.003)
    flight = consensus(
        [check(flown(shift=(0, 0, 2.1)), stated_uncertainties).evidence], stated_uncertainties
    )
    assert flight.posterior.mean[FRAME_SHIFT] == approx([0, 0, 2.1], abs=0.03)
    (unknown,) = flight.contradicted
    message = unknown.finding(flight.free_posterior.mean[PLACE[unknown.name]])
    assert "The layout lies 2.1 m under the GNSS frame" in message
    assert message.endswith("is not what [site] origin_uncertainty_m claims.")


def test_a_held_lens_does_not_move_but_carries_its_error():
    evidence = [check(flown(DRIFTED), STATED).evidence]
    held, free = (
        consensus(evidence, replace(STATED, holds_lens=one)).posterior for one in (True, False)
    )
    assert held.mean[PLACE["focal_length"]] == 0 and held.sigma[PLACE["focal_length"]] == approx(
        STATED.focal_px
    )
    assert held.sigma[2] > 3 * free.sigma[2] and abs(held.mean[2]) < 3 * held.sigma[2]


def test_holding_an_unknown_at_its_joint_value_keeps_the_joint_covariance():
    design = np.random.default_rng(0).normal(size=(9, 5))
    joint = np.linalg.inv(design.T @ design)
    assert Equations(design.T @ design, np.array([3, 4]), joint[3:, 3:]).covariance == approx(joint)


def test_blocks_that_disagree_widen_the_flights_uncertainty():
    alike, apart = (
        consensus(
            [check(flown(seed=n, shift=(0, 0, n * step)), STATED).evidence for n in range(3)],
            STATED,
        )
        for step in (0.0, 0.3)
    )
    assert (
        alike.disagreement < 1.2
        and apart.disagreement > 3
        and apart.posterior.sigma[2] > 3 * alike.posterior.sigma[2]
    )


def test_variances_are_learnt_from_the_residuals():
    scatters = {
        one.kind: one for one in check(flown(noise_px=0.3, position_sigma=0.04), STATED).scatters
    }
    assert scatters["points on edges"].found == approx(0.3, rel=0.1)
    noise, drift = (scatters[kind].found for kind in scatters if "positions" in kind)
    assert np.hypot(noise, drift) == approx(40, rel=0.3)


def test_misplaced_and_slipped_photos_are_named():
    photos = flown()
    recorded = photos[4].fix
    moved = replace(recorded.view, position=recorded.view.position - (1.0, 0, 0))
    photos[4] = replace(photos[4], fix=replace(recorded, view=moved))
    assert list(check(photos, STATED).outliers) == [4]
    assert list(slipped([0.8, 0.9, 0.3, 0.0, 0.85])) == [2]


def test_a_mirror_that_is_listed_at_a_wrong_place_is_named_with_the_column():
    def place_check(photos):
        moves = check(photos, STATED).moves
        return next(of_places({"abcdefghi"[index]: move for index, move in moves.items()}))

    photos = flown()
    pivots = photos[0].listed.pivots.copy()
    pivots[4, 1] -= 0.6
    wrong = place_check(
        [replace(photo, listed=replace(photo.listed, pivots=pivots)) for photo in photos]
    )
    assert (
        place_check(photos).passed
        and wrong.subjects == ("e",)
        and "+0.60 m in north_m" in wrong.message
    )


def test_a_block_moved_to_the_flights_unknowns_is_the_block_adjusted_with_them():
    photos = flown(shift=(0.4, -0.3, 0.8))
    report, placed = place_block(photos, STATED, np.zeros(3), with_covariance=True)
    shared = consensus(
        [report.evidence * 30], replace(STATED, holds_lens=True, focal_px=0.1, centre_px=0.1)
    ).posterior
    moved, (_, again) = (
        placed.given(shared),
        block_of(photos, STATED, shared.holding_all()).adjusted(),
    )
    sigma = np.sqrt(np.diag(again.covariance))
    before, after = (
        np.abs(block.poses.minus(again.poses) / sigma).max() for block in (placed, moved)
    )
    assert after < 0.5 and before > 2
    assert np.sqrt(np.diag(moved.covariance)) == approx(sigma, rel=0.1)


def recorded(paths, seconds, places, **more):
    """The flights of pictures with these files, times and positions."""
    start = datetime(2027, 1, 1, tzinfo=UTC)
    photos = [
        Photo(
            Path(path),
            str(n),
            time=start + timedelta(seconds=second),
            frame=n if "MP4" in path else None,
            **more,
        )
        for n, (path, second) in enumerate(zip(paths, seconds, strict=True))
    ]
    view = views()[0]

    def locate(photo):
        return Fix(replace(view, position=np.array(places[int(photo.name)], float)), np.ones(3))

    return flights_of(located(photos, locate, clock_seconds)[0])


def numbers(flights):
    return [[int(frame.photo.name) for frame in flight.frames] for flight in flights]


def test_flights_are_split_and_recorded_velocities_take_their_signs_from_the_positions():
    places = [(4.0 * n, -3.0 * n, 30) for n in range(6)]
    flights = recorded(
        ["a.jpg"] * 6, [0, 1, 2, 3, 86_404, 86_405], places, velocity_m_s=(4.1, 3.1, 0.0)
    )
    assert numbers(flights) == [[0, 1, 2, 3], [4, 5]] and {
        flight.aircraft for flight in flights
    } == {0}
    assert np.array([frame.fix.view.velocity for frame in flights[0].frames]) == approx(
        np.tile([4.1, -3.1, 0], (4, 1))
    )


@pytest.mark.parametrize("names", [("1.MP4", "2.MP4", "3.MP4"), ("a/1.jpg", "b/1.jpg", "c/1.jpg")])
def test_two_drones_at_once_are_two_flights_and_a_later_recording_joins_the_nearer(names):
    seconds = [0, 1, 2, 3, 0.5, 1.5, 2.5, 3.5, 10, 11]
    places = [
        (second, north, 30) for second, north in zip(seconds, [0] * 4 + [200] * 6, strict=True)
    ]
    flights = recorded(np.repeat(names, (4, 4, 2)).tolist(), seconds, places)
    assert numbers(flights) == [[0, 1, 2, 3], [4, 5, 6, 7, 8, 9]] and [
        one.aircraft for one in flights
    ] == [0, 1]


def test_one_drones_photos_in_two_folders_are_one_flight():
    flights = recorded(["a/1.jpg", "b/1.jpg"] * 3, range(6), [(5 * n, 0, 30) for n in range(6)])
    assert numbers(flights) == [list(range(6))]
