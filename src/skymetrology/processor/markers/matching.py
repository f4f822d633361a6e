"""Deciding which ellipses in different photos show the same round target.

Round targets carry no code, so this follows from the photos' poses. Where the rays of two photos
cross, there may be a target. It is accepted if enough photos show an ellipse of the right size just
there.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.numeric import Array, by_label, dot, length, unit
from skymetrology.plant.frames import rotated
from skymetrology.processor.markers.network import UNMATCHED, Network, Rays, crossing

# A point may project this many of the rays' sigmas from its ellipse, and always this many pixels,
# since the lens is less certain between the coded markers.
TOLERANCE_SIGMAS = 5.0
LEAST_TOLERANCE_PX = 1.5
# A photo's rays are crossed with those of this many others, the most promising by `pair_merits`.
PARTNERS = 5
# The true size that each photo gives a target must agree within this ratio.
SIZE_RATIO = 1.25
# Targets in rows, seen from stations in rows, give false crossings of several rays. So points with
# `FIRST_RAYS` take their ellipses first, and those with only `LEAST_RAYS` last.
FIRST_RAYS = 10
LEAST_RAYS = 3
# One search tree holds all photos' pixels. Its third coordinate keeps the photos this far apart.
APART = 1e6
# In fitting a target's shape, singular values below this share of the largest are cut off. What
# the photos barely determine is thus left at zero.
SHAPE_CUTOFF = 0.01


def match(network: Network, ellipses: Rays, merits: Array, sigma_px: float) -> tuple[Network, Rays]:
    """Return the network with the round targets that the ellipses show, and the rays to those.

    ``merits`` (photo, photo) are from `orientation.pair_merits`, and ``sigma_px`` is the usual
    sigma of a ray. The targets that the network has already are matched first. All get new ids.
    """
    ellipses = ellipses[network.placed[ellipses.photos]]
    matcher = _Matcher(network, ellipses, max(LEAST_TOLERANCE_PX, TOLERANCE_SIGMAS * sigma_px))
    known_targets = network.points[FIRST_ROUND_ID:][network.located[FIRST_ROUND_ID:]]
    matcher.assign(known_targets, LEAST_RAYS)

    partners = np.argsort(-np.where(network.placed, merits, 0.0))[:, :PARTNERS]
    for least_rays in (FIRST_RAYS, (FIRST_RAYS + LEAST_RAYS) // 2, LEAST_RAYS):
        for photo in np.flatnonzero(network.placed).tolist():
            candidates = [matcher.crossings(photo, partner) for partner in partners[photo]]
            matcher.assign(np.vstack(candidates), least_rays)

    network = replace(network, points=np.vstack([network.points[:FIRST_ROUND_ID], *matcher.points]))
    matched = replace(ellipses, ids=matcher.ids)[matcher.ids != UNMATCHED]
    return network, _centred(network, matched)


class _Matcher:
    """The ellipses of all placed photos, while they are given to points one by one."""

    def __init__(self, network: Network, ellipses: Rays, tolerance_px: float) -> None:
        self.ids = np.full(len(ellipses), UNMATCHED)  # each ellipse's point
        self.points: list[Array] = []  # those found so far, from `FIRST_ROUND_ID` on
        self._network = network
        self._ellipses = ellipses
        self._tolerance_px = tolerance_px
        self._origins = network.positions[ellipses.photos]
        self._directions = network.directions(ellipses)
        self._tree = KDTree(np.column_stack([ellipses.pixels, APART * ellipses.photos]))
        self._angular_radii = _angular_radii(network, ellipses)

    def crossings(self, photo: int, other: int) -> Array:
        """Return the points (point, 3) where unmatched rays of two photos meet, and agree in size.

        Two rays can meet only if they lie in one plane with both lenses, the epipolar plane.
        """
        first = self._unmatched_in(photo)
        second = self._unmatched_in(other)
        if photo == other or not len(first) or not len(second):
            return np.zeros((0, 3))
        origin, other_origin = self._network.positions[[photo, other]]
        # The tiny number keeps a ray along the baseline from dividing by zero.
        plane_normals = unit(np.cross(other_origin - origin, self._directions[first]) + 1e-300)
        off_plane = np.abs(plane_normals @ self._directions[second].T)
        rows, columns = np.nonzero(off_plane < self._tolerance_px / self._network.camera.fx)
        first, second = first[rows], second[columns]

        points = crossing(origin, self._directions[first], other_origin, self._directions[second])
        radii = self._angular_radii[first] * dot(points - origin, self._directions[first])
        other_distances = dot(points - other_origin, self._directions[second])
        other_radii = self._angular_radii[second] * other_distances
        return np.asarray(points[_are_alike(radii, other_radii)])

    def assign(self, candidates: Array, least_rays: int) -> None:
        """Give each candidate point the unmatched ellipses that it falls on, if they are enough.

        The candidate with most ellipses goes first. A candidate is dropped if over half of its
        ellipses have been taken by then, or give the target another size than the rest do.
        """
        candidate_of_hit, ellipse_of_hit = self._hits(candidates)
        distances = length(candidates[candidate_of_hit] - self._origins[ellipse_of_hit])
        radii = self._angular_radii[ellipse_of_hit] * distances
        promising = [hits for hits in by_label(candidate_of_hit) if len(hits) >= least_rays]
        for hits in sorted(promising, key=len, reverse=True):
            ellipses = ellipse_of_hit[hits]
            has_usual_size = _are_alike(radii[hits], np.median(radii[hits]))
            taken = ellipses[(self.ids[ellipses] == UNMATCHED) & has_usual_size]
            if len(taken) >= max(least_rays, len(hits) / 2):
                self.ids[taken] = FIRST_ROUND_ID + len(self.points)
                self.points.append(self._triangulated(taken))

    def _unmatched_in(self, photo: int) -> Array:
        return np.flatnonzero((self._ellipses.photos == photo) & (self.ids == UNMATCHED))

    def _hits(self, points: Array) -> tuple[Array, Array]:
        """Return the pairs in which a point projects onto an unmatched ellipse, as two indices."""
        photos = np.flatnonzero(self._network.placed)
        pixels = self._network.project(photos, points[:, None])
        point, column = np.nonzero(self._network.camera.contains(pixels))
        places = np.column_stack([pixels[point, column], APART * photos[column]])
        distances, ellipse = self._tree.query(places, distance_upper_bound=self._tolerance_px)
        is_hit = np.isfinite(distances)
        point, ellipse = point[is_hit], ellipse[is_hit]
        is_unmatched = self.ids[ellipse] == UNMATCHED
        return point[is_unmatched], ellipse[is_unmatched]

    def _triangulated(self, ellipses: Array) -> Array:
        """Return the point with the least sum of squared distances from these ellipses' rays.

        With P = I − d·dᵀ the projection across a ray from o, that point solves ΣP·x = ΣP·o.
        """
        directions = self._directions[ellipses]
        across = np.eye(3) - directions[:, :, None] * directions[:, None]
        right_side = rotated(across, self._origins[ellipses]).sum(axis=0)
        return np.asarray(np.linalg.lstsq(across.sum(axis=0), right_side)[0])


def _angular_radii(network: Network, ellipses: Rays) -> Array:
    """Return each ellipse's longest radius as an angle.

    Whatever a target's slant, that is its true radius over its distance. `Rays.ellipses` holds
    matrices whose eigenvalues are the squared half axes in pixels. The derivatives of a ray's
    direction by its pixel turn those into squared angles.
    """
    directions = network.directions(ellipses)
    one_pixel_on = [replace(ellipses, pixels=ellipses.pixels + step) for step in np.eye(2)]
    by_pixel = np.stack([network.directions(rays) - directions for rays in one_pixel_on], axis=1)
    squared_radii = np.linalg.eigvalsh(by_pixel.mT @ ellipses.ellipses @ by_pixel)
    return np.asarray(np.sqrt(squared_radii[:, -1]))


def _are_alike(radii: Array, others: Array) -> Array:
    return np.asarray((radii < SIZE_RATIO * others) & (others < SIZE_RATIO * radii))


def _centred(network: Network, rays: Rays) -> Rays:
    """Return the rays to the targets' centres, which at a slant lie beside their ellipses' centres.

    See Ahn, Warnecke and Kotowski (1999), The Photogrammetric Record 16(93), 485-502. A disc with
    the radius r and the normal n has the shape M = r²(I − n·nᵀ), and a ball r²·I. With B the
    Jacobian of its pixel by its place, it shows as the ellipse B·M·Bᵀ. That is linear in M, so all
    photos together give M. The ellipse's centre lies −B·M·a/d from the target's pixel, where d is
    the depth along the camera's axis a.
    """
    rays = rays[np.isfinite(network.residuals(rays)[:, 0])]
    by_point, _ = network.derivatives(rays)
    ellipse_by_shape = np.einsum("nia,njb->nijab", by_point, by_point).reshape(-1, 4, 9)
    depths = network.in_camera(rays.photos, network.points[rays.ids])[:, 2:]
    axes_over_depths = network.camera_to_frame[rays.photos, :, 2] / depths
    pixels = rays.pixels.copy()
    for of_target in by_label(rays.ids):
        design = ellipse_by_shape[of_target].reshape(-1, 9)
        seen = rays.ellipses[of_target].ravel()
        shape = np.linalg.lstsq(design, seen, rcond=SHAPE_CUTOFF)[0].reshape(3, 3)
        pixels[of_target] += rotated(by_point[of_target], axes_over_depths[of_target] @ shape)
    return replace(rays, pixels=pixels)
