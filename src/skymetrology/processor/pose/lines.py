"""Measured outline samples, as a term of the adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner, robust_spread
from skymetrology.processor.pose.adjustment import EDGE_BIAS, SHARED, Poses

# Neighbouring samples share their errors (a bent edge, JPEG blocks, a shadow), so however many a mirror has in
# one photo, they weigh as this many independent ones.
INDEPENDENT_SAMPLES = 40
# A whole line is also off alike in every photo: the glass is cut and mounted to a tolerance, and the same shadow
# lies beside it. Without this, a bias of 0.03 px in the mirrors' sizes passes for centimetres of range.
LINE_SIGMA_PX = 0.06
CAUCHY = 2.5  # standard deviations at which a sample has half its weight
LEAST_SCALE = 0.5  # however well the samples fit, their stated errors are never more than halved
_Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Lines:
    """Each sample says: this point of this object lies on the line normal·pixel = distance in this photo."""

    photos: Array
    objects: Array
    points: Array  # (sample, 3) in the object's frame
    normals: Array  # (sample, 2)
    distances: Array
    sigmas: Array  # pixels
    is_edge: Array  # else the middle of a gap
    line: Array  # which of the object's straight lines

    def __len__(self) -> int:
        return len(self.photos)

    def where(self, keep: Array) -> "Lines":
        return Lines(*(getattr(self, column.name)[keep] for column in fields(self)))

    def renumbered(self, photo: int, objects: Array) -> "Lines":
        return replace(self, photos=np.full(len(self), photo), objects=objects[self.objects])

    def residuals(self, poses: Poses) -> Array:
        """Predicted minus measured, in pixels."""
        return self.linearised(poses)[:, -1]

    def linearised(self, poses: Poses) -> Array:
        """For each sample, its residual's derivatives by the 6 unknowns of its photo, by the 6 of its object, and by
        the last 6 shared ones; then the residual."""
        camera, objects = poses.camera, poses.objects
        lens = np.array([camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion])
        samples = self.photos, self.objects, self.points, self.normals, self.distances, self.is_edge
        arrays = poses.positions, poses.camera_to_site, objects.pivots, objects.object_to_site
        rows, state = np.empty((len(self), 19)), tuple(np.ascontiguousarray(array) for array in arrays)
        _linearise(samples, state, lens, float(objects.mirror.pivot_offset), float(poses.shared[EDGE_BIAS]), rows)
        return rows

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        if not len(self):
            return
        rows = self.linearised(poses)
        scale = max(robust_spread(rows[:, -1] / self.sigmas), LEAST_SCALE)
        weights = self._share / ((scale * self.sigmas) ** 2 + (rows[:, -1] / CAUCHY) ** 2)
        # Each line's common offset is an unknown too, eliminated on the spot.
        by_line = np.zeros((len(poses.objects), self.line.max() + 1, poses.size + 2))
        _accumulate(rows, weights, (self.photos, self.objects, self.line), matrix, gradient, by_line)
        by_line = by_line[by_line[..., -1] > 0]
        coupling, residual, weight = by_line[:, :-2], by_line[:, -2], by_line[:, -1] + LINE_SIGMA_PX**-2
        matrix -= (coupling.T / weight) @ coupling
        gradient -= (residual / weight) @ coupling

    @cached_property
    def _share(self) -> Array:
        pair = self.photos * (self.objects.max() + 1) + self.objects
        return np.asarray(np.minimum(1, INDEPENDENT_SAMPLES / np.bincount(pair)[pair]))


def joined(parts: Sequence[Lines]) -> Lines:
    return Lines(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Lines)))


NO_LINES = Lines(
    np.zeros(0, int),
    np.zeros(0, int),
    np.zeros((0, 3)),
    np.zeros((0, 2)),
    np.zeros(0),
    np.zeros(0),
    np.zeros(0, bool),
    np.zeros(0, int),
)


@compiled_inner
def _linearise(
    samples: tuple[Array, ...], state: tuple[Array, ...], lens: Array, lift: float, edge_bias: float, rows: Array
) -> None:
    photos, objects, points, normals, distances, is_edge = samples
    positions, camera_to_site, pivots, object_to_site = state
    fx, fy, cx, cy, k1, k2, p1, p2, k3 = lens
    for n in range(len(photos)):
        j, o, row = photos[n], objects[n], rows[n]
        point = points[n, 0], points[n, 1], points[n, 2] + lift
        arm = _turned(object_to_site[o], point)
        ray = (
            arm[0] + pivots[o, 0] - positions[j, 0],
            arm[1] + pivots[o, 1] - positions[j, 1],
            arm[2] + pivots[o, 2] - positions[j, 2],
        )
        right, down, depth = _turned(camera_to_site[j].T, ray)
        x, y = right / depth, down / depth
        r2 = x * x + y * y
        radial, rising = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)), 2 * (k1 + r2 * (2 * k2 + 3 * r2 * k3))
        u, v = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
        nu, nv = normals[n, 0] * fx, normals[n, 1] * fy
        mixed = rising * x * y + 2 * p1 * x + 2 * p2 * y
        dx = (nu * (radial + rising * x * x + 2 * p1 * y + 6 * p2 * x) + nv * mixed) / depth
        dy = (nv * (radial + rising * y * y + 6 * p1 * y + 2 * p2 * x) + nu * mixed) / depth
        pull = _turned(camera_to_site[j], (dx, dy, -dx * x - dy * y))  # by the point's site coordinates
        row[0], row[1], row[2] = -pull[0], -pull[1], -pull[2]
        row[3], row[4], row[5] = _cross(pull, ray)
        row[6], row[7], row[8] = pull
        row[9], row[10], row[11] = _cross(point, _turned(object_to_site[o].T, pull))
        row[12], row[13], row[14], row[15] = is_edge[n], nu * u + nv * v, normals[n, 0], normals[n, 1]
        row[16], row[17] = (nu * x + nv * y) * r2, (nu * x + nv * y) * r2 * r2
        row[18] = row[13] + normals[n, 0] * cx + normals[n, 1] * cy + edge_bias * is_edge[n] - distances[n]


@compiled_inner
def _turned(m: Array, v: _Vector) -> _Vector:
    return (
        m[0, 0] * v[0] + m[0, 1] * v[1] + m[0, 2] * v[2],
        m[1, 0] * v[0] + m[1, 1] * v[1] + m[1, 2] * v[2],
        m[2, 0] * v[0] + m[2, 1] * v[1] + m[2, 2] * v[2],
    )


@compiled_inner
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _accumulate(
    rows: Array, weights: Array, labels: tuple[Array, Array, Array], matrix: Array, gradient: Array, by_line: Array
) -> None:
    """Add to the normal equations, one run of samples with the same photo and object at a time."""
    photos, objects, line = labels
    first_object, columns, start = len(gradient) - SHARED - 6 * len(by_line), np.empty(18, np.int64), 0
    for end in range(1, len(rows) + 1):
        j, o = photos[start], objects[start]
        if end < len(rows) and photos[end] == j and objects[end] == o:
            continue
        weighted, sums = np.empty((end - start, 19)), np.zeros((by_line.shape[1], 20))
        for n in range(start, end):
            own = line[n]
            sums[own, 19] += weights[n]
            for a in range(19):
                weighted[n - start, a] = value = weights[n] * rows[n, a]
                sums[own, a] += value
        block = weighted.T @ rows[start:end]
        for a in range(6):
            columns[a], columns[6 + a], columns[12 + a] = 6 * j + a, first_object + 6 * o + a, len(gradient) - 6 + a
        for a in range(18):
            gradient[columns[a]] += block[a, 18]
            for b in range(18):
                matrix[columns[a], columns[b]] += block[a, b]
        for own in range(len(sums)):
            for a in range(20):
                by_line[o, own, columns[a] if a < 18 else a - 20] += sums[own, a]
        start = end
