"""The first fit of a photo: gimbal angles are off by degrees, so try every nearby attitude on a small image."""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled, length
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation

ATTITUDE_RANGE = np.radians(
    4.5
)  # each way; gimbal and compass together are seldom off by more than 3°
MOST_POINTS = 160
LENS_STEP = 1.5  # small pixels by which the outlines differ from one lens that is tried to the next
MOST_LENS_STEPS = 8  # each way; they reach from a pinhole to the widest lens of a survey drone
FAINT_GRADIENT = 4.0  # grey levels per small pixel; much stronger edges all count the same


@compiled
def shrunk(image: Array, factor: int) -> Array:
    """Means over squares of pixels; of a large square, over every other row. Adding whole rows first makes this several
    times as fast as OpenCV's."""
    step = 2 if factor >= 8 else 1
    count = factor * len(range(0, factor, step))
    small = np.zeros((image.shape[0] // factor, image.shape[1] // factor, 3), np.float32)
    lines, total = image.reshape(len(image), -1), np.empty(3 * image.shape[1], np.uint16)
    for row in range(len(small)):
        total[:] = 0
        for number in range(row * factor, (row + 1) * factor, step):
            line = lines[number]
            for k in range(len(total)):
                total[k] += line[k]
        for column in range(small.shape[1]):
            blue = green = red = 0
            for k in range(3 * factor * column, 3 * factor * (column + 1), 3):
                blue, green, red = blue + total[k], green + total[k + 1], red + total[k + 2]
            small[row, column] = blue / count, green / count, red / count
    return small


def edge_evidence(small: Array) -> Array:
    """(row, column, 2): cosine and sine of twice the direction of the colour gradient, fading where it is faint.

    Doubling the angle ignores which side is brighter, and makes the ground's texture average to nothing.
    """
    return _evidence(cv2.GaussianBlur(small, (5, 5), 0.8))


@compiled
def _evidence(smooth: Array) -> Array:
    evidence = np.zeros((smooth.shape[0], smooth.shape[1], 2), np.float32)
    for row in range(1, smooth.shape[0] - 1):
        above, line, below = smooth[row - 1], smooth[row], smooth[row + 1]
        for column in range(1, smooth.shape[1] - 1):
            xx = yy = xy = 0.0
            for c in range(3):
                gx, gy = (
                    (line[column + 1, c] - line[column - 1, c]) / 2,
                    (below[column, c] - above[column, c]) / 2,
                )
                xx, yy, xy = xx + gx * gx, yy + gy * gy, xy + gx * gy
            total = xx + yy + FAINT_GRADIENT**2
            evidence[row, column, 0], evidence[row, column, 1] = (xx - yy) / total, 2 * xy / total
    return evidence


def double_angles(normals: Array) -> Array:
    """The counterpart of `edge_evidence` for unit vectors (..., 2)."""
    x, y = normals.T
    return np.column_stack([x * x - y * y, 2 * x * y])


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
    """The views near ``view`` in which site ``points`` meet most of the ``expected`` evidence, the best first.

    ``evidence`` is of an image shrunk by ``factor``. Turns about the three camera axes are tried, and moves along
    the line of sight. A move sideways looks so much like a turn that the two are tried as one, each with the share
    that its variance suggests. So are a move along the sight and a zoom, whose ``zoom_sigma`` is relative. Where
    ``distortion_sigma``, that of k1, is too large for one lens to serve, the views have the best of several.
    """
    # Edges of both directions count alike, or a trough's long rims would outvote the ends that fix its scale.
    alike = (expected @ expected[0] > 0).astype(int)
    chance = 1 / np.bincount(alike)[alike]
    chosen = np.random.default_rng(0).choice(len(points), MOST_POINTS, p=chance / chance.sum())
    points, expected = points[chosen], expected[chosen]
    centre = points.mean(0) - view.position
    distance = float(length(centre))
    sight = centre / distance
    across = np.cross(sight, view.camera_to_site[:, 0])
    axes = (
        np.array([np.cross(across, sight), across, sight])
        / length(np.array([across, across, sight]))[:, None]
    )
    turn_range = np.hypot(attitude_range, 3 * position_sigma / distance)
    depth_sigma = np.hypot(position_sigma, zoom_sigma * distance)
    ranges = np.array([turn_range, turn_range, attitude_range, 3 * depth_sigma])
    moved_share = 1 - (attitude_range / turn_range) ** 2
    zoomed_share = (zoom_sigma * distance / depth_sigma) ** 2 if zoom_sigma else 0.0

    def changed(start: View, change: Array) -> View:
        moved = moved_share * change[:2] @ axes[:2]
        position = start.position + (1 - zoomed_share) * change[3] * sight + np.cross(moved, centre)
        attitude = rotation(change[:3] @ axes - moved) @ start.camera_to_site
        lens, zoom = start.camera, 1 + zoomed_share * change[3] / distance
        lens = replace(lens, fx=zoom * lens.fx, fy=zoom * lens.fy)
        return replace(start, camera=lens, position=position, camera_to_site=attitude)

    def linearised(start: View) -> tuple[Array, Array]:
        """The points' pixels, and their derivatives (change, point, xy)."""
        pixels = start.project(points)
        return (
            pixels,
            np.array([pixels - changed(start, -1e-4 * unit).project(points) for unit in np.eye(4)])
            / 1e-4,
        )

    def scan(pixels: Array, moves: Array, ranges: Array, stride: float) -> tuple[Array, Array]:
        """Scores over the two sideways turns, and the best change for each. ``stride`` is in small pixels."""
        known = np.isfinite(moves).all((0, 2))
        moves = moves[:, known] / factor
        steps = stride / np.sqrt((moves**2).sum(2).mean(1))
        counts = np.round(ranges / steps).astype(np.int64)
        best = _scores(
            evidence,
            (pixels[known] + 0.5) / factor,
            moves * steps[:, None, None],
            expected[known],
            counts,
        )
        return best[..., 4].copy(), best[..., :4] * steps

    starts = _with_other_lenses(view, points, distortion_sigma, factor)
    if len(starts) > 1:
        view = max(starts, key=lambda start: scan(*linearised(start), ranges, 2.0)[0].max())
    pixels, moves = linearised(view)
    scores, changes = scan(pixels, moves, ranges, 2.0)
    peaks = np.argwhere((scores >= cv2.dilate(scores, np.ones((3, 3)))) & (scores > 0))
    near = np.minimum(ranges, 3 * factor / view.camera.fx * np.array([1, 1, 6, 6 * distance]))
    for row, column in sorted(peaks.tolist(), key=lambda peak: -scores[tuple(peak)]):
        # The scan was linear, so find the view that really puts the points where it met the evidence.
        rough, met = (
            changed(view, changes[row, column]),
            pixels + np.tensordot(changes[row, column], moves, 1),
        )
        now, slopes = linearised(rough)
        known = np.isfinite(slopes + met).all((0, 2))
        if known.sum() < MOST_POINTS / 2:
            continue
        rough = changed(
            rough, np.linalg.lstsq(slopes[:, known].reshape(4, -1).T, (met - now)[known].ravel())[0]
        )
        fine_scores, fine_changes = scan(*linearised(rough), near, 0.8)
        yield changed(rough, fine_changes.reshape(-1, 4)[fine_scores.argmax()])


def _with_other_lenses(view: View, points: Array, sigma: float, factor: int) -> list[View]:
    """Return the view with each k1 that must be tried within three ``sigma``, the given one first.

    A change d of k1 moves a point at the radius r by d·f·r³, of which a zoom takes up three quarters.
    """
    lens = view.camera
    in_camera = (points - view.position) @ view.camera_to_site
    radius = (length(in_camera[:, :2]) / in_camera[:, 2]).max()
    step = 4 * LENS_STEP * factor / (lens.fx * radius**3)
    k1, k2, p1, p2, k3 = lens.distortion
    views = [view]
    for change in step * np.arange(1, min(int(3 * sigma / step), MOST_LENS_STEPS) + 1):
        for other_k1 in (k1 - change, k1 + change):
            views.append(
                replace(view, camera=replace(lens, distortion=(float(other_k1), k2, p1, p2, k3)))
            )
    return views


@compiled
def _scores(evidence: Array, start: Array, moves: Array, expected: Array, counts: Array) -> Array:
    best, highest = np.zeros((2 * counts[1] + 1, 2 * counts[0] + 1, 5)), 0.0
    for d in (
        np.argsort(np.abs(np.arange(-counts[3], counts[3] + 1))) - counts[3]
    ):  # the likely ones first
        for c in np.argsort(np.abs(np.arange(-counts[2], counts[2] + 1))) - counts[2]:
            base = start + c * moves[2] + d * moves[3]
            for b in range(-counts[1], counts[1] + 1):
                for a in range(-counts[0], counts[0] + 1):
                    score = 0.0
                    for n in range(len(start)):
                        x = base[n, 0] + a * moves[0, n, 0] + b * moves[1, n, 0]
                        y = base[n, 1] + a * moves[0, n, 1] + b * moves[1, n, 1]
                        if 0 <= x < evidence.shape[1] and 0 <= y < evidence.shape[0]:
                            i, j = int(y), int(x)
                            score += (
                                evidence[i, j, 0] * expected[n, 0]
                                + evidence[i, j, 1] * expected[n, 1]
                            )
                        if n & 15 == 15 and score * len(start) < (0.8 - 8 / n) * highest * n:
                            break  # the points are in random order, so this one cannot get near the best any more
                    # A field repeats itself, so of two like fits take the nearer.
                    score *= 1 - 0.1 * (
                        (a * a + b * b) / (counts[0] * counts[1] + 1) + d * d / (counts[3] ** 2 + 1)
                    )
                    entry = best[b + counts[1], a + counts[0]]
                    if score > entry[4]:
                        entry[0], entry[1], entry[2], entry[3], entry[4] = a, b, c, d, score
                        highest = max(highest, score)
    return best
