"""Locate the absorber tube, by circles through rings of markers or through slices of a scan.

Points are in the module frame, with x across the aperture, y along the axis and z from the vertex
toward the focus. So ``[:, ::2]`` is their cross-section (x, z). The *envelope* is the glass around
the steel tube. Only a scan's points have normals.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from skymetrology.errors import InputError, listing
from skymetrology.files.points.formats import Points
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import IN_LINE

# For this many metres beyond the outermost rings, the tube is taken to lie as it does there.
RING_REACH = 0.5
# A scanned point belongs to the tube if it lies within this many metres of the design's envelope,
# and further than SUPPORT_CLEARANCE along the axis from a support, whose parts are not round.
SCAN_REACH = 0.03
SUPPORT_CLEARANCE = 0.15
# A scanned tube is cut into slices of this many metres. One with more than LEAST_SLICE_POINTS
# gives a ring.
SLICE_LENGTH = 0.5
LEAST_SLICE_POINTS = 30
# An arc that is flatter than this, as its spread across over that along, gives no centre.
FLATTEST_ARC = 5 * IN_LINE
# Points further than this many metres from a circle lose weight in its fit.
CIRCLE_SCALE = 0.002

Ring = tuple[float, float, float]  # dx, y and dz of the tube's centre, from the focal line


def tube_offsets(
    points: Points, options: PointsSection, trough: Trough, y: Array
) -> tuple[Array, Array]:
    """Return the tube's offsets from the focal line in metres: at its rings, and at these y.

    The first array is (ring, 3), with dx, y and dz in the order of y. The second is (y, 2), with dx
    and dz interpolated between the rings, and NaN far beyond them.
    """
    found = [*_marked_rings(points, options, trough), *_scanned_rings(points, trough)]
    rings = np.array(found).reshape(-1, 3)
    rings = rings[np.argsort(rings[:, 1])]
    offsets = np.full((len(y), 2), np.nan)
    if len(rings):
        ring_dx, ring_y, ring_dz = rings.T
        is_covered = (y >= ring_y[0] - RING_REACH) & (y <= ring_y[-1] + RING_REACH)
        offsets[is_covered, 0] = np.interp(y[is_covered], ring_y, ring_dx)
        offsets[is_covered, 1] = np.interp(y[is_covered], ring_y, ring_dz)
    return rings, offsets


def _marked_rings(points: Points, options: PointsSection, trough: Trough) -> Iterator[Ring]:
    """Yield the steel tube's centre within each ring of markers that the campaign lists."""
    for ring in options.absorber:
        xyz = points.xyz[points.named(ring.ids, "absorber")]
        centre = _circle_centre(xyz[:, ::2])
        if centre is None:
            raise InputError(
                f"{points.path}: the absorber markers {listing(ring.ids)} lie in a line. Spread"
                " them around the tube."
            )
        dx, dz = centre + ring.eccentricity_m - (0, trough.focal_length)
        yield dx, xyz[:, 1].mean(), dz


def _scanned_rings(points: Points, trough: Trough) -> Iterator[Ring]:
    """Yield the centre of each slice of a scanned tube. A file of markers gives none."""
    if points.normals is None:
        return
    from_focal_line = length(points.xyz[:, ::2] - (0, trough.focal_length))
    on_tube = points.xyz[from_focal_line < trough.glass_radius + SCAN_REACH]
    on_tube = on_tube[trough.from_support(on_tube[:, 1]) > SUPPORT_CLEARANCE]
    for members in by_label((on_tube[:, 1] // SLICE_LENGTH).astype(int)):
        if len(members) <= LEAST_SLICE_POINTS:
            continue
        centre = _circle_centre(on_tube[members][:, ::2])
        if centre is not None:
            yield centre[0], on_tube[members, 1].mean(), centre[1] - trough.focal_length


def _circle_centre(xz: Array) -> Array | None:
    """Return the centre of the circle through points (n, 2), or None if they lie in a line.

    |p − c|² = r² is linear in c once it is written 2 p · c + (r² − |c|²) = |p|². That algebraic fit
    is biased on a short, noisy arc, so it only starts a fit of the true distances.
    """
    centroid = xz.mean(0)
    centred = xz - centroid
    spreads = np.linalg.svd(centred, compute_uv=False)
    if spreads[1] < FLATTEST_ARC * spreads[0]:
        return None
    terms = np.column_stack([2 * centred, np.ones(len(xz))])
    algebraic, *_ = np.linalg.lstsq(terms, (centred**2).sum(1))
    rough_centre = algebraic[:2]
    rough_radius = length(centred - rough_centre).mean()

    def distances(circle: Array) -> Array:
        return np.asarray(length(centred - circle[:2]) - circle[2])

    start = [*rough_centre, rough_radius]
    fit = least_squares(distances, start, loss="soft_l1", f_scale=CIRCLE_SCALE)
    return np.asarray(fit.x[:2] + centroid)
