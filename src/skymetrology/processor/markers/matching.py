"""Round targets carry no code: which ellipses show the same one follows from the photos' places."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.numeric import Array, by_label, dot, length, unit
from skymetrology.plant.frames import rotated
from skymetrology.processor.markers.network import UNMATCHED, Network, Rays, crossing

LEAST_TOLERANCE_PX = (
    1.5  # from a point to its ellipse; the lens is less sure between the coded markers
)
TOLERANCE_SIGMAS = 5.0  # the same, in the corners' standard deviations
PARTNERS = 5  # photos in which a photo's targets are first looked for
SIZE_RATIO = 1.25  # within which a target is as large in each photo, for its distance
# Targets in rows, seen from stations in rows, give false crossings of several rays. So points with many rays take
# their ellipses first.
FIRST_RAYS = 10
LEAST_RAYS = 3
APART = 1e6  # pixels between photos, in one search tree for all


def match(network: Network, ellipses: Rays, merits: Array, sigma: float) -> tuple[Network, Rays]:
    """The network with the points that the ellipses show, and their rays. Points that it has already come first."""
    ellipses = ellipses[network.placed[ellipses.photos]]
    matcher = _Matcher(network, ellipses, max(LEAST_TOLERANCE_PX, TOLERANCE_SIGMAS * sigma))
    matcher.claim(network.points[FIRST_ROUND_ID:][network.located[FIRST_ROUND_ID:]], LEAST_RAYS)
    partners = np.argsort(-merits * network.placed)[:, :PARTNERS]
    for least in (FIRST_RAYS, (FIRST_RAYS + LEAST_RAYS) // 2, LEAST_RAYS):
        for photo in np.flatnonzero(network.placed).tolist():
            matcher.claim(
                np.vstack([matcher.crossings(photo, other) for other in partners[photo]]), least
            )
    network = replace(network, points=np.vstack([network.points[:FIRST_ROUND_ID], *matcher.points]))
    return network, _centred(network, replace(ellipses, ids=matcher.ids)[matcher.ids != UNMATCHED])


class _Matcher:
    def __init__(self, network: Network, ellipses: Rays, tolerance: float) -> None:
        self.network, self.ellipses, self.tolerance = network, ellipses, tolerance
        self.ids = np.full(len(ellipses), UNMATCHED)
        self.points: list[Array] = []
        self.directions = network.directions(ellipses)
        self.tree = KDTree(np.column_stack([ellipses.pixels, APART * ellipses.photos]))
        # Whatever its slant, a target's longest radius as an angle is its true radius over its distance.
        nudged = np.stack(
            [network.directions(replace(ellipses, pixels=ellipses.pixels + d)) for d in np.eye(2)],
            1,
        )
        by_pixel = nudged - self.directions[:, None]
        self.angles = np.sqrt(np.linalg.eigvalsh(by_pixel.mT @ ellipses.ellipses @ by_pixel)[:, -1])

    def crossings(self, photo: int, other: int) -> Array:
        """Where the free rays of two photos meet: those that lie in one plane with both lenses."""
        first, second = (
            np.flatnonzero((self.ellipses.photos == n) & (self.ids == UNMATCHED))
            for n in (photo, other)
        )
        origin, other_origin = self.network.positions[[photo, other]]
        if photo == other or not len(first) or not len(second):
            return np.zeros((0, 3))
        normals = unit(np.cross(other_origin - origin, self.directions[first]) + 1e-300)
        rows, columns = np.nonzero(
            np.abs(normals @ self.directions[second].T) < self.tolerance / self.network.camera.fx
        )
        first, second = first[rows], second[columns]
        points = crossing(origin, self.directions[first], other_origin, self.directions[second])
        radii = (
            self.angles[n] * dot(points - at, self.directions[n])
            for n, at in ((first, origin), (second, other_origin))
        )
        return np.asarray(points[_alike(*radii)])

    def claim(self, points: Array, least: int) -> None:
        """Each point takes the free ellipses on which it falls, if they are enough; that with the most goes first."""
        photos = np.flatnonzero(self.network.placed)
        pixels = self.network.project(photos, points[:, None])
        point, column = np.nonzero(self.network.camera.contains(pixels))
        places = np.column_stack([pixels[point, column], APART * photos[column]])
        distances, ray = self.tree.query(places, distance_upper_bound=self.tolerance)
        point, ray = point[np.isfinite(distances)], ray[np.isfinite(distances)]
        point, ray = point[self.ids[ray] == UNMATCHED], ray[self.ids[ray] == UNMATCHED]
        radii = self.angles[ray] * length(
            points[point] - self.network.positions[self.ellipses.photos[ray]]
        )
        for run in sorted(
            (run for run in by_label(point) if len(run) >= least), key=len, reverse=True
        ):
            free = ray[run][
                (self.ids[ray[run]] == UNMATCHED) & _alike(radii[run], np.median(radii[run]))
            ]
            if len(free) >= max(least, len(run) / 2):
                self.ids[free] = FIRST_ROUND_ID + len(self.points)
                self.points.append(self._nearest_to(free))

    def _nearest_to(self, rays: Array) -> Array:
        across = np.eye(3) - self.directions[rays, :, None] * self.directions[rays, None]
        origins = self.network.positions[self.ellipses.photos[rays]]
        return np.asarray(np.linalg.lstsq(across.sum(0), rotated(across, origins).sum(0))[0])


def _alike(radii: Array, others: Array) -> Array:
    return np.asarray((radii < SIZE_RATIO * others) & (others < SIZE_RATIO * radii))


def _centred(network: Network, rays: Rays) -> Rays:
    """The rays to the targets' centres, which at a slant lie beside those of their ellipses.

    See Ahn, Warnecke and Kotowski (1999), The Photogrammetric Record 16(93), 485-502. A disc of radius r and normal n
    is M = r²(1 − n·nᵀ), and a ball r². With B the derivative of its pixel by its place, it shows as the ellipse
    B·M·Bᵀ, which gives M from all photos. That ellipse's centre is −B·M·a/d from the pixel, for a depth d along the
    camera's axis a.
    """
    rays = rays[np.isfinite(network.misses(rays)[:, 0])]
    by_point, pixels = network.derivatives(rays)[0], rays.pixels.copy()
    design = np.einsum("nia,njb->nijab", by_point, by_point).reshape(-1, 4, 9)
    depths = network.in_camera(rays.photos, network.points[rays.ids])[:, 2:]
    axes = network.camera_to_frame[rays.photos, :, 2] / depths
    for run in by_label(rays.ids):
        disc = np.linalg.lstsq(design[run].reshape(-1, 9), rays.ellipses[run].ravel(), 0.01)[
            0
        ].reshape(3, 3)
        pixels[run] += rotated(by_point[run], axes[run] @ disc)
    return replace(rays, pixels=pixels)
