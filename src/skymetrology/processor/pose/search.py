"""The first fit of a photo: gimbal angles are off by degrees, so try every nearby attitude on a small image."""

from dataclasses import replace

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled, length
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation

ATTITUDE_RANGE = np.radians(4.5)  # each way; gimbal and compass together are seldom off by more than 3°
MOST_POINTS = 240
FAINT_GRADIENT = 4.0  # grey levels per small pixel; much stronger edges all count the same


def shrunk(image: Array, factor: int) -> Array:
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    return cv2.resize(image[: rows * factor, : columns * factor], (columns, rows), interpolation=cv2.INTER_AREA)


def edge_evidence(small: Array) -> Array:
    """(row, column, 2): cosine and sine of twice the direction of the colour gradient, fading where it is faint.

    Doubling the angle ignores which side is brighter, and makes the ground's texture average to nothing.
    """
    smooth = cv2.GaussianBlur(small.astype(np.float32), (0, 0), 0.8)
    gx, gy = (cv2.Sobel(smooth, cv2.CV_32F, *order, ksize=1, scale=0.5) for order in ((1, 0), (0, 1)))
    xx, yy, xy = (cv2.transform(a * b, np.ones((1, 3))) for a, b in ((gx, gx), (gy, gy), (gx, gy)))
    return np.asarray(np.dstack([xx - yy, 2 * xy]) / (xx + yy + FAINT_GRADIENT**2)[..., None])


def doubled(normals: Array) -> Array:
    """The counterpart of `edge_evidence` for unit vectors (..., 2)."""
    x, y = normals.T
    return np.column_stack([x * x - y * y, 2 * x * y])


def best_view(view: View, points: Array, expected: Array, evidence: Array, factor: int, position_sigma: float) -> View:
    """The view near ``view`` in which site ``points`` meet most of the ``expected`` evidence.

    ``evidence`` is of an image shrunk by ``factor``. Turns about the three camera axes are tried, and moves along
    the line of sight; a move sideways looks so much like a turn that a wider range of turns covers it.
    """
    chosen = np.random.default_rng(0).permutation(len(points))[:MOST_POINTS]
    points, expected = points[chosen], expected[chosen]
    centre = points.mean(0) - view.position
    distance = float(length(centre))
    sight = centre / distance
    across = np.cross(sight, view.camera_to_site[:, 0])
    axes = np.array([np.cross(across, sight), across, sight]) / length(np.array([across, across, sight]))[:, None]
    turn_range = np.hypot(ATTITUDE_RANGE, 3 * position_sigma / distance)
    ranges = np.array([turn_range, turn_range, ATTITUDE_RANGE, 3 * position_sigma])

    def changed(start: View, change: Array) -> View:
        attitude = rotation(change[:3] @ axes) @ start.camera_to_site
        return replace(start, position=start.position + change[3] * sight, camera_to_site=attitude)

    for stride in (2.0, 0.7):  # in small pixels. The second pass also mends the first one's linearisation
        pixels = view.project(points)
        moves = np.array([view.project(points) - changed(view, -1e-4 * unit).project(points) for unit in np.eye(4)])
        known = np.isfinite(moves).all((0, 2))
        moves = moves[:, known] / 1e-4 / factor
        steps = stride / np.sqrt((moves**2).sum(2).mean(1))
        counts = np.round(ranges / steps).astype(np.int64)
        start = (pixels[known] + 0.5) / factor
        best = _best_steps(evidence, start, moves * steps[:, None, None], expected[known], counts)
        view, ranges = changed(view, best * steps), np.minimum(ranges, 1.5 * steps)
    return view


@compiled
def _best_steps(evidence: Array, start: Array, moves: Array, expected: Array, counts: Array) -> Array:
    best, best_score = np.zeros(4), -np.inf
    for d in range(-counts[3], counts[3] + 1):
        for c in range(-counts[2], counts[2] + 1):
            for b in range(-counts[1], counts[1] + 1):
                for a in range(-counts[0], counts[0] + 1):
                    score = 0.0
                    for n in range(len(start)):
                        x = (
                            start[n, 0]
                            + a * moves[0, n, 0]
                            + b * moves[1, n, 0]
                            + c * moves[2, n, 0]
                            + d * moves[3, n, 0]
                        )
                        y = (
                            start[n, 1]
                            + a * moves[0, n, 1]
                            + b * moves[1, n, 1]
                            + c * moves[2, n, 1]
                            + d * moves[3, n, 1]
                        )
                        if 0 <= x < evidence.shape[1] and 0 <= y < evidence.shape[0]:
                            row, column = int(y), int(x)
                            score += (
                                evidence[row, column, 0] * expected[n, 0] + evidence[row, column, 1] * expected[n, 1]
                            )
                        if n == 40 and score < 0.4 * best_score * n / len(start):
                            break  # the points are in random order, so this one cannot win any more
                    # A field repeats itself, so of two like fits take the nearer.
                    score *= 1 - 0.1 * (a * a + b * b) / (counts[0] * counts[1] + 1)
                    if score > best_score:
                        best_score = score
                        best[0], best[1], best[2], best[3] = a, b, c, d
    return best
