"""Measured outline samples, as a term of the adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from skymetrology.numeric import Array, compiled, robust_spread
from skymetrology.processor.pose.adjustment import EDGE_BIAS, SHARED, Poses

# Neighbouring samples share their errors (a bent edge, JPEG blocks, a shadow), so however many a mirror has in
# one photo, they weigh as this many independent ones.
INDEPENDENT_SAMPLES = 40
# A whole line is also off alike in every photo: the glass is cut and mounted to a tolerance, and the same shadow
# lies beside it. Without this, a bias of 0.03 px in the mirrors' sizes passes for centimetres of range.
LINE_SIGMA_PX = 0.06
CAUCHY = 2.5  # standard deviations at which a sample has half its weight
LEAST_SCALE = 0.5  # however well the samples fit, their stated errors are never more than halved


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
        return self._accumulate(poses, np.zeros(0), 1.0, np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0, 0)))

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        if not len(self):
            return
        scale = max(robust_spread(self.residuals(poses) / self.sigmas), LEAST_SCALE)
        pair = self.photos * len(poses.objects) + self.objects
        share = np.minimum(1, INDEPENDENT_SAMPLES / np.bincount(pair)[pair])
        # Each line's common offset is an unknown too, eliminated on the spot.
        by_line = np.zeros((len(poses.objects), self.line.max() + 1, poses.size + 2))
        self._accumulate(poses, share, scale, matrix, gradient, by_line)
        by_line = by_line[by_line[..., -1] > 0]
        coupling, residual, weight = by_line[:, :-2], by_line[:, -2], by_line[:, -1] + LINE_SIGMA_PX**-2
        matrix -= (coupling.T / weight) @ coupling
        gradient -= (residual / weight) @ coupling

    def _accumulate(
        self, poses: Poses, share: Array, scale: float, matrix: Array, gradient: Array, by_line: Array
    ) -> Array:
        camera, objects = poses.camera, poses.objects
        lens = np.array([camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion])
        lifted = self.points + np.array([0, 0, objects.mirror.pivot_offset])
        samples = (
            self.photos,
            self.objects,
            lifted,
            self.normals,
            self.distances,
            self.sigmas * scale,
            self.is_edge,
            self.line,
        )
        arrays = (poses.positions, poses.camera_to_site, objects.pivots, objects.object_to_site)
        state = tuple(np.ascontiguousarray(array) for array in arrays)
        return _kernel(samples, state, lens, float(poses.shared[EDGE_BIAS]), share, matrix, gradient, by_line)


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


@compiled
def _kernel(
    samples: tuple[Array, ...],
    state: tuple[Array, ...],
    lens: Array,
    edge_bias: float,
    share: Array,
    matrix: Array,
    gradient: Array,
    by_line: Array,
) -> Array:
    """Residuals and, if ``share`` is given, the normal equations from analytic derivatives."""
    photos, objects, points, normals, distances, sigmas, is_edge, line = samples
    positions, camera_to_site, pivots, object_to_site = state
    fx, fy, cx, cy, k1, k2, p1, p2, k3 = lens
    residuals, row, block = np.empty(len(photos)), np.zeros(19), np.zeros((19, 19))  # 18 derivatives and the residual
    ray, seen, pull, own = np.empty(3), np.empty(3), np.empty(3), np.empty(3)
    for n in range(len(photos)):
        j, o = photos[n], objects[n]
        for a in range(3):
            ray[a] = pivots[o, a] - positions[j, a]
            for b in range(3):
                ray[a] += object_to_site[o, a, b] * points[n, b]
        for a in range(3):
            seen[a] = (
                camera_to_site[j, 0, a] * ray[0] + camera_to_site[j, 1, a] * ray[1] + camera_to_site[j, 2, a] * ray[2]
            )
        x, y = seen[0] / seen[2], seen[1] / seen[2]
        r2 = x * x + y * y
        radial, rising = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)), 2 * (k1 + r2 * (2 * k2 + 3 * r2 * k3))
        u, v = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
        nu, nv = normals[n, 0] * fx, normals[n, 1] * fy
        residuals[n] = nu * u + nv * v + normals[n, 0] * cx + normals[n, 1] * cy + edge_bias * is_edge[n] - distances[n]
        if len(share) == 0:
            continue

        mixed = rising * x * y + 2 * p1 * x + 2 * p2 * y
        dx = (nu * (radial + rising * x * x + 2 * p1 * y + 6 * p2 * x) + nv * mixed) / seen[2]
        dy = (nv * (radial + rising * y * y + 6 * p1 * y + 2 * p2 * x) + nu * mixed) / seen[2]
        for a in range(3):  # by the point's site coordinates
            pull[a] = (
                camera_to_site[j, a, 0] * dx
                + camera_to_site[j, a, 1] * dy
                - camera_to_site[j, a, 2] * (dx * x + dy * y)
            )
        for a in range(3):
            own[a] = (
                object_to_site[o, 0, a] * pull[0]
                + object_to_site[o, 1, a] * pull[1]
                + object_to_site[o, 2, a] * pull[2]
            )
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            row[a], row[3 + a] = -pull[a], pull[b] * ray[c] - pull[c] * ray[b]
            row[6 + a], row[9 + a] = pull[a], points[n, b] * own[c] - points[n, c] * own[b]
        row[12], row[13], row[14], row[15] = is_edge[n], nu * u + nv * v, normals[n, 0], normals[n, 1]
        row[16], row[17], row[18] = (nu * x + nv * y) * r2, (nu * x + nv * y) * r2 * r2, residuals[n]
        weight = share[n] / (sigmas[n] ** 2 + (residuals[n] / CAUCHY) ** 2)
        starts = (6 * j, 6 * (len(positions) + o), len(gradient) - SHARED + EDGE_BIAS)
        by_line[o, line[n], -2] += weight * residuals[n]
        by_line[o, line[n], -1] += weight
        for a in range(18):
            weighted = weight * row[a]
            by_line[o, line[n], starts[a // 6] + a % 6] += weighted
            for b in range(19):
                block[a, b] += weighted * row[b]

        if n + 1 == len(photos) or photos[n + 1] != j or objects[n + 1] != o:
            for a in range(18):
                gradient[starts[a // 6] + a % 6] += block[a, 18]
                block[a, 18] = 0.0
                for b in range(18):
                    matrix[starts[a // 6] + a % 6, starts[b // 6] + b % 6] += block[a, b]
                    block[a, b] = 0.0
    return residuals
