"""Where the absorber lies, from rings of markers or from a scan."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from skymetrology.errors import InputError, listing
from skymetrology.files.points.formats import Points
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import IN_LINE

RING_REACH = 0.5  # metres beyond the outer rings, over which the tube is taken as they are


def tube_offsets(
    points: Points, options: PointsSection, trough: Trough, y: Array
) -> tuple[Array, Array]:
    """dx, y and dz of each ring in the order of y; and dx and dz at the given y, NaN far from the rings."""
    rings, tube = (
        np.array(list(_tube_centres(points, options, trough))).reshape(-1, 3),
        np.full((len(y), 2), np.nan),
    )
    rings = rings[np.argsort(rings[:, 1])]
    if len(rings):
        near = (y >= rings[0, 1] - RING_REACH) & (y <= rings[-1, 1] + RING_REACH)
        tube[near] = np.column_stack(
            [np.interp(y[near], rings[:, 1], rings[:, axis]) for axis in (0, 2)]
        )
    return rings, tube


def _tube_centres(
    points: Points, options: PointsSection, trough: Trough
) -> Iterator[tuple[float, float, float]]:
    """dx, y and dz: of each ring of markers, or of each half metre of a scanned tube."""
    for ring in options.absorber:
        xyz = points.xyz[points.named(ring.ids, "absorber")]
        if (centre := _circle_centre(xyz[:, ::2])) is None:
            raise InputError(
                f"{points.path}: the absorber markers {listing(ring.ids)} lie in a line. Spread"
                " them around the tube."
            )
        dx, dz = centre + ring.eccentricity_m - (0, trough.focal_length)
        yield dx, xyz[:, 1].mean(), dz
    if points.normals is not None:
        near = points.xyz[
            length(points.xyz[:, ::2] - (0, trough.focal_length)) < trough.glass_radius + 0.03
        ]
        near = near[trough.from_support(near[:, 1]) > 0.15]
        for run in by_label((near[:, 1] // 0.5).astype(int)):
            if len(run) > 30 and (centre := _circle_centre(near[run][:, ::2])) is not None:
                yield centre[0], near[run, 1].mean(), centre[1] - trough.focal_length


def _circle_centre(xz: Array) -> Array | None:
    """Of points (n, 2) on a circle; None if they lie in a line."""
    around = xz - xz.mean(0)
    spread = np.linalg.svd(around, compute_uv=False)
    if spread[1] < 5 * IN_LINE * spread[0]:
        return None
    centre = np.linalg.lstsq(np.column_stack([2 * around, np.ones(len(xz))]), (around**2).sum(1))[
        0
    ][:2]
    # The algebraic circle is biased on a short, noisy arc; the geometric one is not.
    start = [*centre, length(around - centre).mean()]
    best = least_squares(
        lambda c: length(around - c[:2]) - c[2], start, loss="soft_l1", f_scale=0.002
    )
    return np.asarray(best.x[:2] + xz.mean(0))
