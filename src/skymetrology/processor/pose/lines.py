"""The residuals of outline samples under given poses, and the Jacobian of those residuals.

A *sample* is one point of a mirror's border, with the pixel at which a photo shows that border and
the border's normal there. Its *object* is the heliostat or trough module that it lies on. The
*shared* unknowns, such as the lens, are the `COUNT` numbers that all photos have in common.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, compiled_inner
from skymetrology.plant.frames import about_y, rotated
from skymetrology.plant.mirror import Mirror
from skymetrology.plant.projection import distorted, row_phase
from skymetrology.processor.pose.poses import OWN, Poses
from skymetrology.processor.pose.samples import OutlineSamples
from skymetrology.processor.pose.shared import (
    COUNT,
    IMAGING_BY_SHARED,
    ON_OUTLINES,
    outline_effects,
)
from skymetrology.triples import Triple, at, cross, inner, plus

# The pairs (imaging parameter, shared unknown) in which the unknown changes the parameter.
_IMAGING_LINKS = np.argwhere(IMAGING_BY_SHARED).copy()
# The imaginary step for derivatives. Nothing is subtracted, so it can be far below rounding.
_COMPLEX_STEP = 1e-20
# A mirror is deep from this share of its width. A trough has 0.2, and a heliostat under 0.03.
DEEP = 0.1

_Distortion = tuple[float, float, float, float, float]  # k1, k2, p1, p2, k3


@dataclass(frozen=True)
class Lines(OutlineSamples):
    """Outline samples as observations: each point should project onto its measured line."""

    def residuals(self, poses: Poses) -> Array:
        """Return each sample's predicted less its measured place along its normal, in pixels."""
        return self.linearised(poses)[:, -1].copy()

    def linearised(self, poses: Poses) -> Array:
        """Return a row for each sample: its residual's derivatives, and then the residual itself.

        The derivatives are by the camera's shift and turn, by the object's shift and turn (three
        columns each, `OWN` in all), and by the shared unknowns. `Poses.columns` gives their places.
        """
        points = self._driven_points(poses)
        samples = self.photos, self.objects, points, self.pixels, self.normals
        of_cameras = poses.positions, poses.camera_to_site, poses.velocities, poses.spins
        of_objects = poses.objects.pivots, poses.objects.object_to_site
        state = tuple(np.ascontiguousarray(array, float) for array in of_cameras + of_objects)
        rows = np.empty((len(self), OWN + COUNT + 1))
        _linearise(
            samples,
            state,
            imaging=poses.imaging,
            effects=self._outline_effects,
            shared=poses.shared,
            height=float(poses.given_camera.height),
            pivot_offset=float(poses.objects.mirror.pivot_offset),
            rows=rows,
        )
        return rows

    def lie_on_deep(self, mirror: Mirror) -> bool:
        """Return whether the samples' mirror is curved as deeply as a trough is."""
        return bool(np.ptp(self.points[:, 2]) > DEEP * mirror.size[0])

    def _driven_points(self, poses: Poses) -> Array:
        """Return the points as each object's drive has turned them by the time of their photo."""
        if poses.drive_turns is None:
            return self.points
        turns = about_y(poses.drive_turns[self.photos, self.objects])
        from_pivot = self.points + poses.pivot_to_origin
        return np.ascontiguousarray(rotated(turns, from_pivot) - poses.pivot_to_origin)

    @cached_property
    def _outline_effects(self) -> Array:
        return outline_effects(self)


NO_LINES = Lines(
    photos=np.zeros(0, int),
    objects=np.zeros(0, int),
    points=np.zeros((0, 3)),
    pixels=np.zeros((0, 2)),
    normals=np.zeros((0, 2)),
    sigmas=np.zeros(0),
    bias_factors=np.zeros(0),
    is_edge=np.zeros(0, bool),
    line=np.zeros(0, int),
    facet=np.zeros(0, int),
    across=np.zeros(0),
    gain=np.zeros(0),
    rise=np.zeros(0),
)


@compiled_inner
def _linearise(
    samples: tuple[Array, ...],
    state: tuple[Array, ...],
    imaging: Array,
    effects: Array,
    shared: Array,
    height: float,
    pivot_offset: float,
    rows: Array,
) -> None:
    """Fill ``rows`` as `Lines.linearised` describes them.

    Each point is projected as in `View.project`, at the time at which the rolling shutter read its
    measured row. The residual is normal·(projected − measured). The chain rule then leads back
    through the projection, and ``by_a`` is the residual's gradient by a. The helper
    `plus(a, s, b)` gives a + s·b.

    A small rotation w moves a vector a by w × a. That changes the residual by
    by_a·(w × a) = w·(a × by_a), so the gradient by a rotation is a cross product.
    """
    photos, objects, points, pixels, normals = samples
    positions, camera_to_site, velocities, spins, pivots, object_to_site = state
    fx, fy, cx, cy, k1, k2, p1, p2, k3, readout, pan_time, roll_time = imaging
    distortion = k1, k2, p1, p2, k3
    for sample in range(len(photos)):
        photo, mirror, row = photos[sample], objects[sample], rows[sample]
        normal_x, normal_y = normals[sample, 0], normals[sample, 1]

        # The way from the lens to the point, in the site's axes, at the middle row's time.
        from_pivot = points[sample, 0], points[sample, 1], points[sample, 2] + pivot_offset
        in_site = plus(_rotated(object_to_site[mirror], from_pivot), 1.0, at(pivots[mirror], 0))
        from_lens = plus(in_site, -1.0, at(positions[photo], 0))

        # By the time of the sample's row, the camera has moved and turned a little. The phase is
        # that time as a share of the readout, counted from the middle row.
        phase = row_phase(pixels[sample, 1], height)
        velocity = at(velocities[photo], 0)
        pan_rate = at(spins[photo, 0], 0)
        roll_rate = at(spins[photo, 1], 0)
        panned = plus((0.0, 0.0, 0.0), phase * pan_time, pan_rate)
        turn = plus(panned, phase * roll_time, roll_rate)
        from_moved_lens = plus(from_lens, -phase * readout, velocity)
        ray = plus(from_moved_lens, -1.0, cross(turn, from_lens))

        # (x, y) is the point's image on the plane at depth 1, and (u, v) the same after distortion.
        right, down, depth = _rotated(camera_to_site[photo].T, ray)
        x, y = right / depth, down / depth
        u, v = distorted(x, y, distortion)
        miss_x = fx * u + cx - pixels[sample, 0]
        miss_y = fy * v + cy - pixels[sample, 1]
        residual = normal_x * miss_x + normal_y * miss_y

        # Some shared unknowns move the outlines themselves, in proportion to their values.
        row[OWN:] = 0.0
        for k in range(len(ON_OUTLINES)):
            row[OWN + ON_OUTLINES[k]] = effects[k, sample]
            residual += effects[k, sample] * shared[ON_OUTLINES[k]]
        row[-1] = residual

        # The derivatives by the camera's shift and turn, and by the object's shift and turn.
        by_u, by_v = normal_x * fx, normal_y * fy
        by_x, by_y = _gradient_before_distortion(x, y, distortion, by_u, by_v)
        by_right, by_down = by_x / depth, by_y / depth
        by_depth = -by_right * x - by_down * y
        by_ray = _rotated(camera_to_site[photo], (by_right, by_down, by_depth))
        by_point = plus(by_ray, 1.0, cross(turn, by_ray))
        row[0], row[1], row[2] = -by_point[0], -by_point[1], -by_point[2]
        row[3], row[4], row[5] = cross(by_ray, ray)
        row[6], row[7], row[8] = by_point
        row[9], row[10], row[11] = cross(from_pivot, _rotated(object_to_site[mirror].T, by_point))

        # The derivatives by the parameters in `IMAGING`, and so by the unknowns that change them.
        by_pinhole = normal_x * u, normal_y * v, normal_x, normal_y
        by_distortion = _gradient_by_distortion(x, y, by_u, by_v)
        by_turn = cross(by_ray, from_lens)
        by_readout = -phase * inner(by_ray, velocity)
        by_times = by_readout, phase * inner(by_turn, pan_rate), phase * inner(by_turn, roll_rate)
        by_imaging = by_pinhole + by_distortion + by_times
        for link in range(len(_IMAGING_LINKS)):
            parameter, unknown = _IMAGING_LINKS[link, 0], _IMAGING_LINKS[link, 1]
            row[OWN + unknown] += by_imaging[parameter] * IMAGING_BY_SHARED[parameter, unknown]


@compiled_inner
def _gradient_before_distortion(
    x: float, y: float, distortion: _Distortion, by_u: float, by_v: float
) -> tuple[float, float]:
    """Turn a gradient by the distorted place (u, v) into one by the undistorted place (x, y).

    For a tiny h, the imaginary part of f(x + ih) is h·f′(x). This complex step is exact, and needs
    no second formula for the distortion.
    """
    u_stepped_x, v_stepped_x = distorted(complex(x, _COMPLEX_STEP), y, distortion)
    u_stepped_y, v_stepped_y = distorted(x, complex(y, _COMPLEX_STEP), distortion)
    by_x = (by_u * u_stepped_x.imag + by_v * v_stepped_x.imag) / _COMPLEX_STEP
    by_y = (by_u * u_stepped_y.imag + by_v * v_stepped_y.imag) / _COMPLEX_STEP
    return by_x, by_y


@compiled_inner
def _gradient_by_distortion(x: float, y: float, by_u: float, by_v: float) -> _Distortion:
    """Turn a gradient by the distorted place (u, v) into one by k1, k2, p1, p2 and k3.

    In OpenCV's model u = x·(1 + k1·r² + k2·r⁴ + k3·r⁶) + 2·p1·x·y + p2·(r² + 2x²), and v is the
    same with x and y, and p1 and p2, exchanged.
    """
    r2 = x * x + y * y
    by_k1 = (by_u * x + by_v * y) * r2
    by_p1 = by_u * 2 * x * y + by_v * (r2 + 2 * y * y)
    by_p2 = by_u * (r2 + 2 * x * x) + by_v * 2 * x * y
    return by_k1, by_k1 * r2, by_p1, by_p2, by_k1 * r2 * r2


@compiled_inner
def _rotated(matrix: Array, vector: Triple) -> Triple:
    """Return matrix·vector, without allocating an array."""
    x = inner(at(matrix[0], 0), vector)
    y = inner(at(matrix[1], 0), vector)
    z = inner(at(matrix[2], 0), vector)
    return x, y, z
