"""Measured outline samples: their residuals, and the derivatives of those."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, Rows, compiled_inner
from skymetrology.plant.frames import about_y, rotated
from skymetrology.plant.projection import distorted, row_phase
from skymetrology.processor.pose.poses import OWN, Poses
from skymetrology.processor.pose.shared import (
    COUNT,
    IMAGING_BY_SHARED,
    ON_OUTLINES,
    outline_effects,
)
from skymetrology.triples import Triple, at, cross, inner, plus

_SAVED_AS = {"f": "f4", "i": "i4", "b": "?"}
_USED_AS = {"f": "f8", "i": "i8", "b": "?"}


@dataclass(frozen=True)
class Lines(Rows):
    """Each sample says: this point of this object lies on the line through this pixel with this normal."""

    photos: Array
    objects: Array
    points: Array  # (sample, 3) in the object's frame
    pixels: Array  # (sample, 2)
    normals: Array  # (sample, 2), outward
    sigmas: Array  # pixels
    is_edge: Array  # else the middle of a gap
    line: Array  # which of the object's straight lines; even if it runs along y
    facet: Array  # which piece of that line
    across: Array  # metres outward from the object's middle
    gain: Array  # pixels per metre outward
    rise: Array  # and per metre along the object's z

    def __getstate__(self) -> dict[str, Array]:
        """Saved samples take half the room in 32 bits, which still hold a pixel's thousandth."""
        columns = {column.name: getattr(self, column.name) for column in fields(self)}
        return {
            name: values.astype(_SAVED_AS[values.dtype.kind]) for name, values in columns.items()
        }

    def __setstate__(self, saved: dict[str, Array]) -> None:
        vars(self).update(
            {name: values.astype(_USED_AS[values.dtype.kind]) for name, values in saved.items()}
        )

    def renumbered(self, photo: int, objects: Array) -> "Lines":
        return replace(self, photos=np.full(len(self), photo), objects=objects[self.objects])

    def residuals(self, poses: Poses) -> Array:
        """Predicted minus measured, in pixels."""
        return self.linearised(poses)[:, -1].copy()

    def linearised(self, poses: Poses) -> Array:
        """For each sample, its residual's derivatives by `Poses.columns`, and then the residual."""
        objects, rows = poses.objects, np.empty((len(self), OWN + COUNT + 1))
        samples = self.photos, self.objects, self._driven_points(poses), self.pixels, self.normals
        arrays = poses.positions, poses.camera_to_site, poses.velocities, poses.spins
        state = tuple(
            np.ascontiguousarray(one, float)
            for one in (*arrays, objects.pivots, objects.object_to_site)
        )
        sizes = float(poses.given_camera.height), float(objects.mirror.pivot_offset)
        _linearise(samples, state, poses.imaging, self._effects, poses.shared, *sizes, rows)
        return rows

    def _driven_points(self, poses: Poses) -> Array:
        """Return the points as each object's drive has turned them by the time of their photo."""
        if poses.drive_turns is None:
            return self.points
        turns = about_y(poses.drive_turns[self.photos, self.objects])
        return np.ascontiguousarray(rotated(turns, self.points + poses.lift) - poses.lift)

    @cached_property
    def _effects(self) -> Array:
        return outline_effects(self)


_LINKS = np.argwhere(IMAGING_BY_SHARED).copy()
_NONE, _EMPTY, _PAIRS = np.zeros(0, int), np.zeros(0), np.zeros((0, 2))
NO_LINES = Lines(
    _NONE,
    _NONE,
    np.zeros((0, 3)),
    _PAIRS,
    _PAIRS,
    _EMPTY,
    _NONE.astype(bool),
    _NONE,
    _NONE,
    _EMPTY,
    _EMPTY,
    _EMPTY,
)


@compiled_inner
def _linearise(
    samples: tuple[Array, ...],
    state: tuple[Array, ...],
    imaging: Array,
    effects: Array,
    shared: Array,
    height: float,
    lift: float,
    rows: Array,
) -> None:
    """`View.project` at the time of the measured row, and the chain rule back through it.

    The residual is n·pixel. ``pull`` is its gradient by the point's place in the site, and a turn w of a vector a
    changes it by pull·(w × a) = w·(a × pull).
    """
    photos, objects, points, pixels, normals = samples
    positions, camera_to_site, velocities, spins, pivots, object_to_site = state
    fx, fy, cx, cy, k1, k2, p1, p2, k3, readout, panning, rolling = imaging
    for n in range(len(photos)):
        j, o, row = photos[n], objects[n], rows[n]
        point = points[n, 0], points[n, 1], points[n, 2] + lift
        offset = plus(
            plus(_turned(object_to_site[o], point), 1.0, at(pivots[o], 0)),
            -1.0,
            at(positions[j], 0),
        )
        phase, velocity = row_phase(pixels[n, 1], height), at(velocities[j], 0)
        pan, roll = at(spins[j, 0], 0), at(spins[j, 1], 0)
        turn = plus(plus((0.0, 0.0, 0.0), phase * panning, pan), phase * rolling, roll)
        ray = plus(plus(offset, -phase * readout, velocity), -1.0, cross(turn, offset))
        right, down, depth = _turned(camera_to_site[j].T, ray)
        x, y = right / depth, down / depth
        u, v = distorted(x, y, (k1, k2, p1, p2, k3))
        nx, ny, r2 = normals[n, 0], normals[n, 1], x * x + y * y
        residual = nx * (fx * u + cx - pixels[n, 0]) + ny * (fy * v + cy - pixels[n, 1])
        row[OWN:] = 0.0
        for k in range(len(ON_OUTLINES)):
            row[OWN + ON_OUTLINES[k]] = effects[k, n]
            residual += effects[k, n] * shared[ON_OUTLINES[k]]
        row[-1] = residual

        # The lens's gradient by a complex step, which is exact and needs no second formula.
        along_x = distorted(complex(x, 1e-20), y, (k1, k2, p1, p2, k3))
        along_y = distorted(x, complex(y, 1e-20), (k1, k2, p1, p2, k3))
        nu, nv = nx * fx, ny * fy
        dx = (nu * along_x[0].imag + nv * along_x[1].imag) * 1e20 / depth
        dy = (nu * along_y[0].imag + nv * along_y[1].imag) * 1e20 / depth
        by_ray = _turned(camera_to_site[j], (dx, dy, -dx * x - dy * y))
        pull = plus(by_ray, 1.0, cross(turn, by_ray))
        row[0], row[1], row[2] = -pull[0], -pull[1], -pull[2]
        row[3], row[4], row[5] = cross(by_ray, ray)
        row[6], row[7], row[8] = pull
        row[9], row[10], row[11] = cross(point, _turned(object_to_site[o].T, pull))

        radial = (nu * x + nv * y) * r2
        by_p1, by_p2 = (
            nu * 2 * x * y + nv * (r2 + 2 * y * y),
            nu * (r2 + 2 * x * x) + nv * 2 * x * y,
        )
        by_turn = cross(by_ray, offset)
        by_time = (
            -phase * inner(by_ray, velocity),
            phase * inner(by_turn, pan),
            phase * inner(by_turn, roll),
        )
        by_imaging = (
            nx * u,
            ny * v,
            nx,
            ny,
            radial,
            radial * r2,
            by_p1,
            by_p2,
            radial * r2 * r2,
            *by_time,
        )
        for link in range(len(_LINKS)):
            parameter, part = _LINKS[link, 0], _LINKS[link, 1]
            row[OWN + part] += by_imaging[parameter] * IMAGING_BY_SHARED[parameter, part]


@compiled_inner
def _turned(m: Array, v: Triple) -> Triple:
    return inner(at(m[0], 0), v), inner(at(m[1], 0), v), inner(at(m[2], 0), v)
