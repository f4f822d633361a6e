"""The coarse search for a photo's pose, by trying every nearby one on a shrunk picture.

Gimbal angles are off by degrees, which is far more than a fit of the outlines can reach. So the
poses on a grid are scored by how well points on the mirrors' rims meet edges of the right
direction. A *small pixel* is one of the shrunk picture.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled, length
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation

# The search reaches this far each way. Gimbal and compass together are seldom off by more than 3°.
ATTITUDE_RANGE = np.radians(4.5)
# This many points are drawn to score each pose. The time of the search grows in proportion.
MOST_POINTS = 160
# From one lens that is tried to the next, the outlines move by this many small pixels.
LENS_STEP = 1.5
# This many such steps each way reach from a pinhole to the widest lens of a survey drone.
MOST_LENS_STEPS = 8
# A gradient of this many grey levels per small pixel counts half. Much stronger ones count alike.
FAINT_GRADIENT = 4.0
# The shrunk picture is blurred by this sigma in small pixels, so that a near miss still scores.
SMOOTHING_PX = 0.8
# From one pose of the grid to the next, the points move by this many small pixels: in the scan of
# the whole range, and in the scan about each of its peaks.
COARSE_STRIDE = 2.0
FINE_STRIDE = 0.8
# The scan about a peak reaches this many small pixels each way. A roll or a move along the sight
# shifts the points less, so those reach `FINE_REACH_RATIO` times as far.
FINE_REACH = 3
FINE_REACH_RATIO = 6
# A pose at the end of a range loses this share of its score. A field repeats itself, so of two
# like fits the one nearer to the recorded pose should win.
DISTANCE_PENALTY = 0.1
# After every `CHECK_INTERVAL` points, a pose is given up if it lags `LAG_POINTS` points behind
# `LEAST_PACE` times the best pose's pace. `_score` derives the rule.
CHECK_INTERVAL = 16
LEAST_PACE = 0.8
LAG_POINTS = 8

_NUDGE = 1e-4  # radians or metres: the step of finite differences
_LARGE_FACTOR = 8  # from this factor on, `shrunk` reads every other row only


@compiled
def shrunk(image: Array, factor: int) -> Array:
    """Return the means (row, column, 3) of an 8-bit picture over squares of ``factor`` pixels.

    Adding whole rows first makes this several times as fast as OpenCV's resizing.
    """
    row_step = 2 if factor >= _LARGE_FACTOR else 1
    pixel_count = factor * len(range(0, factor, row_step))
    small = np.zeros((image.shape[0] // factor, image.shape[1] // factor, 3), np.float32)
    flat_rows = image.reshape(len(image), -1)  # blue, green and red of each pixel in turn
    sums = np.empty(3 * image.shape[1], np.uint16)
    for row in range(len(small)):
        sums[:] = 0
        for source_row in range(row * factor, (row + 1) * factor, row_step):
            values = flat_rows[source_row]
            for k in range(len(sums)):
                sums[k] += values[k]
        for column in range(small.shape[1]):
            blue, green, red = 0, 0, 0
            for k in range(3 * factor * column, 3 * factor * (column + 1), 3):
                blue += sums[k]
                green += sums[k + 1]
                red += sums[k + 2]
            small[row, column] = blue / pixel_count, green / pixel_count, red / pixel_count
    return small


def edge_evidence(small: Array) -> Array:
    """Return the cosine and sine (row, column, 2) of twice the colour gradient's direction.

    They fade to zero where the gradient is faint. Doubling the angle ignores which side of an edge
    is the brighter, and makes the ground's texture average to nothing.
    """
    return _double_angle_field(cv2.GaussianBlur(small, (5, 5), SMOOTHING_PX))


@compiled
def _double_angle_field(smooth: Array) -> Array:
    """Compute `edge_evidence` of a smoothed picture.

    A gradient (x, y) at the angle a has x² − y² = |g|²·cos 2a and 2xy = |g|²·sin 2a. Both are
    summed over the colours.
    """
    evidence = np.zeros((smooth.shape[0], smooth.shape[1], 2), np.float32)
    for row in range(1, smooth.shape[0] - 1):
        above, middle, below = smooth[row - 1], smooth[row], smooth[row + 1]
        for column in range(1, smooth.shape[1] - 1):
            xx, yy, xy = 0.0, 0.0, 0.0
            for colour in range(3):
                x = (middle[column + 1, colour] - middle[column - 1, colour]) / 2
                y = (below[column, colour] - above[column, colour]) / 2
                xx += x * x
                yy += y * y
                xy += x * y
            total = xx + yy + FAINT_GRADIENT**2
            evidence[row, column, 0] = (xx - yy) / total
            evidence[row, column, 1] = 2 * xy / total
    return evidence


def double_angles(normals: Array) -> Array:
    """Return what `edge_evidence` gives on a strong edge with each unit normal (point, 2)."""
    x, y = normals.T
    return np.column_stack([x * x - y * y, 2 * x * y])


@dataclass(frozen=True)
class _PoseChanges:
    """The four changes of a view that the search tries, and how far it tries each.

    They are a tilt and a pan across the line of sight and a roll about it, in radians, and an
    approach along it, in metres. A move sideways looks so much like a turn that the two are tried
    as one, each with the share that its variance suggests. So are an approach and a zoom.
    """

    to_centre: Array  # (3,): metres from the camera to the points' centre, in the site's axes
    axes: Array  # (3, 3): unit vectors in rows; two across the line of sight, and then along it
    ranges: Array  # (4,): how far each change is tried each way
    moved_share: float  # of a turn across the sight, the share that is really a move sideways
    zoomed_share: float  # of an approach, the share that is really a zoom

    @classmethod
    def of(
        cls, view: View, points: Array, position_sigma: float, attitude_range: float, zoom: float
    ) -> "_PoseChanges":
        """Return changes that cover three sigmas of the position and of the relative ``zoom``."""
        to_centre = points.mean(axis=0) - view.position
        distance = float(length(to_centre))
        sight = to_centre / distance
        down = np.cross(sight, view.camera_to_site[:, 0])
        right = np.cross(down, sight)
        axes = np.array([right / length(down), down / length(down), sight / length(sight)])
        turn_range = np.hypot(attitude_range, 3 * position_sigma / distance)
        depth_sigma = np.hypot(position_sigma, zoom * distance)
        return cls(
            to_centre=to_centre,
            axes=axes,
            ranges=np.array([turn_range, turn_range, attitude_range, 3 * depth_sigma]),
            moved_share=1 - (attitude_range / turn_range) ** 2,
            zoomed_share=(zoom * distance / depth_sigma) ** 2 if zoom else 0.0,
        )

    @property
    def distance(self) -> float:
        """The metres from the camera to the points' centre."""
        return float(length(self.to_centre))

    def applied(self, view: View, change: Array) -> View:
        """Return the view after a change (4,)."""
        approach = change[3]
        turn_by_moving = self.moved_share * change[:2] @ self.axes[:2]
        turn = change[:3] @ self.axes - turn_by_moving
        forward = (1 - self.zoomed_share) * approach * self.axes[2]
        sideways = np.cross(turn_by_moving, self.to_centre)
        zoom = 1 + self.zoomed_share * approach / self.distance
        return replace(
            view,
            camera=replace(view.camera, fx=zoom * view.camera.fx, fy=zoom * view.camera.fy),
            position=view.position + forward + sideways,
            camera_to_site=rotation(turn) @ view.camera_to_site,
        )


class _Scan(NamedTuple):
    """The outcome of scoring a grid of poses, over the two turns across the line of sight."""

    scores: Array  # (pan, tilt): the best over all rolls and approaches
    changes: Array  # (pan, tilt, 4): the change that has that score

    def peaks(self) -> list[Array]:
        """Return the changes at the scores' positive local maxima, the highest first."""
        highest_nearby = cv2.dilate(self.scores, np.ones((3, 3)))
        is_peak = (self.scores >= highest_nearby) & (self.scores > 0)
        order = np.argsort(-self.scores[is_peak], kind="stable")
        return list(self.changes[is_peak][order])


@dataclass(frozen=True)
class _Scanner:
    """Scores the poses about a view. The fields are the arguments of `likely_views`."""

    points: Array
    expected: Array
    evidence: Array
    factor: int
    changes: _PoseChanges

    def linearised(self, view: View) -> tuple[Array, Array]:
        """Return the points' pixels (point, 2), and their derivatives (change, point, 2)."""
        pixels = view.project(self.points)
        nudged_back = [self.changes.applied(view, -_NUDGE * unit) for unit in np.eye(4)]
        differences = [pixels - nudged.project(self.points) for nudged in nudged_back]
        return pixels, np.array(differences) / _NUDGE

    def scan(self, view: View, ranges: Array, stride: float) -> _Scan:
        """Score the changes within ``ranges``, in steps of ``stride`` small pixels."""
        pixels, jacobian = self.linearised(view)
        is_projected = np.isfinite(jacobian).all(axis=(0, 2))
        small_jacobian = jacobian[:, is_projected] / self.factor
        rms_speeds = np.sqrt((small_jacobian**2).sum(axis=2).mean(axis=1))
        steps = stride / rms_speeds
        scores, best_steps = _score_grid(
            self.evidence,
            (pixels[is_projected] + 0.5) / self.factor,
            small_jacobian * steps[:, None, None],
            self.expected[is_projected],
            np.round(ranges / steps).astype(np.int64),
        )
        return _Scan(scores, best_steps * steps)

    def view_showing(self, rough: View, target_pixels: Array) -> View | None:
        """Return the view near ``rough`` that best puts the points on these pixels.

        The result is None if fewer than half of the points can be projected.
        """
        pixels, jacobian = self.linearised(rough)
        is_projected = np.isfinite(jacobian + target_pixels).all(axis=(0, 2))
        if is_projected.sum() < MOST_POINTS / 2:
            return None
        design = jacobian[:, is_projected].reshape(4, -1).T
        misses = (target_pixels - pixels)[is_projected].ravel()
        return self.changes.applied(rough, np.linalg.lstsq(design, misses)[0])


def likely_views(
    view: View,
    points: Array,
    expected: Array,
    evidence: Array,
    factor: int,
    position_sigma: float,
    attitude_range: float = ATTITUDE_RANGE,
    zoom_sigma: float = 0.0,
    distortion_sigma: float = 0.0,
) -> Iterator[View]:
    """Yield the views near ``view`` in which the points meet the most evidence, the best first.

    Args:
        view: The recorded view, in the layout's frame.
        points: (point, 3) What should be visible, in metres in the site.
        expected: (point, 2) The evidence that each point should meet. A point scores the scalar
            product of this and the evidence at its pixel.
        evidence: (row, column, 2) A map of the shrunk picture, such as `edge_evidence` gives.
        factor: The factor by which that picture was shrunk.
        position_sigma: The sigma of the view's position, in metres.
        attitude_range: The radians that are tried each way about each axis.
        zoom_sigma: The sigma of the focal length, as a share of it.
        distortion_sigma: The sigma of k1. If it is too large for one lens to serve, several are
            tried, and all views have the best of them.
    """
    drawn = _draw_points(expected)
    points, expected = points[drawn], expected[drawn]
    changes = _PoseChanges.of(view, points, position_sigma, attitude_range, zoom_sigma)
    scanner = _Scanner(points, expected, evidence, factor, changes)

    starts = _with_other_lenses(view, points, distortion_sigma, factor)
    scans = [scanner.scan(start, changes.ranges, COARSE_STRIDE) for start in starts]
    best_lens = np.argmax([scan.scores.max() for scan in scans])
    view, coarse = starts[best_lens], scans[best_lens]

    # The fine scan's ranges are radians of tilt, pan and roll, and metres of approach.
    fine_turn = FINE_REACH * factor / view.camera.fx
    ratios = np.array([1, 1, FINE_REACH_RATIO, FINE_REACH_RATIO * changes.distance])
    fine_ranges = np.minimum(changes.ranges, fine_turn * ratios)
    pixels, jacobian = scanner.linearised(view)
    for change in coarse.peaks():
        # The scan moved the points linearly. Find the view that really puts them where they scored.
        scoring_pixels = pixels + np.tensordot(change, jacobian, 1)
        rough = scanner.view_showing(changes.applied(view, change), scoring_pixels)
        if rough is not None:
            fine = scanner.scan(rough, fine_ranges, FINE_STRIDE)
            yield changes.applied(rough, fine.changes.reshape(-1, 4)[fine.scores.argmax()])


def _draw_points(expected: Array) -> Array:
    """Draw `MOST_POINTS` indices at random, about as many on edges of each of the two directions.

    Otherwise a trough's long rims would outvote the ends that fix its scale.
    """
    # In doubled angles, edges at right angles have opposite vectors, so the sign tells them apart.
    runs_like_first = (expected @ expected[0] > 0).astype(int)
    weights = 1 / np.bincount(runs_like_first)[runs_like_first]
    return np.random.default_rng(0).choice(len(expected), MOST_POINTS, p=weights / weights.sum())


def _with_other_lenses(view: View, points: Array, sigma: float, factor: int) -> list[View]:
    """Return the view with each k1 that must be tried within three ``sigma``, the given one first.

    k1 is the first coefficient of the radial distortion. A change d of it moves a point by d·f·r³
    pixels, where f is the focal length and r the point's radius on the image plane at depth 1. A
    zoom, which the search tries anyway, takes up three quarters of that, since r³ stays within ¼ of
    the line ¾·r for r from 0 to 1. The step of k1 is such that the remaining quarter is `LENS_STEP`
    small pixels at the outermost point.
    """
    lens = view.camera
    in_camera = (points - view.position) @ view.camera_to_site
    radius = (length(in_camera[:, :2]) / in_camera[:, 2]).max()
    step = 4 * LENS_STEP * factor / (lens.fx * radius**3)
    step_count = min(int(3 * sigma / step), MOST_LENS_STEPS)
    k1, k2, p1, p2, k3 = lens.distortion
    views = [view]
    for change in step * np.arange(1, step_count + 1):
        for other_k1 in (k1 - change, k1 + change):
            other_lens = replace(lens, distortion=(float(other_k1), k2, p1, p2, k3))
            views.append(replace(view, camera=other_lens))
    return views


@compiled
def _score_grid(
    evidence: Array, start: Array, moves: Array, expected: Array, counts: Array
) -> tuple[Array, Array]:
    """Score every pose of a grid over the four changes of `_PoseChanges`.

    ``start`` (point, 2) are the points' small pixels, and ``moves`` (change, point, 2) how far one
    step of each change moves them. ``counts`` (4,) are the steps each way. For each pair of turns,
    return the best score, and the four numbers of steps that give it.
    """
    tilt_count, pan_count, roll_count, approach_count = counts
    scores = np.zeros((2 * pan_count + 1, 2 * tilt_count + 1))
    best_steps = np.zeros((2 * pan_count + 1, 2 * tilt_count + 1, 4))
    highest = 0.0
    # The likely poses come first, since an early high score ends the others' scoring sooner.
    for approach in _outward_from_zero(approach_count):
        approach_share = approach * approach / (approach_count**2 + 1)
        for roll in _outward_from_zero(roll_count):
            unturned = start + roll * moves[2] + approach * moves[3]
            for pan in range(-pan_count, pan_count + 1):
                for tilt in range(-tilt_count, tilt_count + 1):
                    score = _score(evidence, expected, unturned, moves, (tilt, pan, highest))
                    turn_share = (tilt * tilt + pan * pan) / (tilt_count * pan_count + 1)
                    score *= 1 - DISTANCE_PENALTY * (turn_share + approach_share)
                    row, column = pan + pan_count, tilt + tilt_count
                    if score > scores[row, column]:
                        scores[row, column] = score
                        best_steps[row, column] = tilt, pan, roll, approach
                        highest = max(highest, score)
    return scores, best_steps


@compiled
def _outward_from_zero(count: int) -> Array:
    """Return the whole numbers from −count to count, in the order of their size."""
    return np.argsort(np.abs(np.arange(-count, count + 1))) - count


@compiled
def _score(
    evidence: Array, expected: Array, unturned: Array, moves: Array, trial: tuple[int, int, float]
) -> float:
    """Sum the evidence that the points meet in one pose, but stop once it cannot rival the best.

    ``unturned`` (point, 2) are the points' small pixels after the roll and the approach. ``trial``
    holds the steps of tilt and pan, and the highest score so far.

    The best pose gathered m = highest / N from each of its N points. The points are in random
    order, so a pose that is as good has about n·m after n of them, give or take s·√n, where s is
    the scatter of one point's score. A pose is given up if it has less than

        (LEAST_PACE·n − LAG_POINTS)·m = (0.8·n − 8)·m.

    That is (0.2·n + 8)·m short of n·m. A sum is at least twice the geometric mean of its terms, so
    the margin is at least 2·√(1.6·n)·m = 2.5·m·√n. While s is no larger than m, an equal pose must
    thus be 2.5 sigmas unlucky to be lost at a check. A wrong pose gathers about nothing, and ends
    at the first check, where the limit is already 4·m. Its partial sum is returned.
    """
    tilt, pan, highest = trial
    best_per_point = highest / len(unturned)
    score = 0.0
    for n in range(len(unturned)):
        x = unturned[n, 0] + tilt * moves[0, n, 0] + pan * moves[1, n, 0]
        y = unturned[n, 1] + tilt * moves[0, n, 1] + pan * moves[1, n, 1]
        if 0 <= x < evidence.shape[1] and 0 <= y < evidence.shape[0]:
            row = int(y)
            column = int(x)
            of_cosine = evidence[row, column, 0] * expected[n, 0]
            of_sine = evidence[row, column, 1] * expected[n, 1]
            score += of_cosine + of_sine
        is_check_due = (n + 1) % CHECK_INTERVAL == 0
        if is_check_due and score < (LEAST_PACE * n - LAG_POINTS) * best_per_point:
            break
    return score
