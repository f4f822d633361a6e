"""Predict which cells of a mirror a camera can measure, and how much of it a route will.

Dust shows where a cell reflects the sky near the sun. Θ, or `theta`, is the angle between the sun
and the direction of the sky that a cell reflects to the camera. The Mie ratio is the light that
dust scatters forward through Θ, over that which it scatters back toward the camera.
"""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, by_label, unit
from skymetrology.optics.dust_layer import GLINT_ANGLE
from skymetrology.optics.mie import Dust
from skymetrology.planner.sorties.schedule import LEAST_FOR_PROGRESS, Schedule
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import camera_to_site, direction
from skymetrology.plant.sightlines import Mirrors, Sightlines, Standing
from skymetrology.progress import track

# The two groups of a plan's photos.
CALIBRATION = "calibration"
MEASUREMENT = "measurement"

# The published method chooses its calibration positions by this Mie ratio.
CALIBRATION_MIE_RATIO = 8.0
# No position is lower than this as the mirror sees it, since neighbours would be in the way.
LOWEST_ELEVATION = np.radians(25.0)
# Nearer to the sun than this, its image in the mirror may blind the camera.
SUN_IN_MIRROR = np.radians(4.0)
# Further from the sun than this, a photo says little, though it may pass the Mie ratio.
WIDEST_USEFUL_ANGLE = np.radians(45.0)
# Every cell must face the camera by this cosine. Otherwise a trough's rim hides its outline, and
# the photo cannot be placed.
LEAST_FACING = 0.3
# A cell counts as measured once this many photos show it at a usable angle.
LEAST_VIEWS = 2
# The sun moves by a degree in this time. Photos within it are judged under one sun.
SAME_SUN = timedelta(minutes=4)
# Only this many of the photos nearest to a mirror are asked whether they show it.
NEAREST_PHOTOS = 150
# Each facet is tried at these shares of its half size, in both directions.
FACET_STEPS = np.array([-0.6, 0.0, 0.6])
# The processor's masks of the tube, the supports and their shadows are this many metres wider.
MASK_MARGIN = 0.03
# The gimbal may point off by this many radians, so a place must lie as far inside the picture.
POINTING_MARGIN = 0.04

# Points (point, 3) in a mirror's frame, and the facet of each.
MirrorPoints = tuple[Array, Array]


def tried_places(standing: Standing) -> MirrorPoints:
    """Return the few points that stand for the whole of a mirror."""
    points, facets = standing.mirror.facet_points(FACET_STEPS)
    return points.reshape(-1, 3), facets.ravel()


@dataclass(frozen=True)
class Coverage:
    """Tells which points of a field's mirrors a camera can measure, given the kind of dust."""

    mirrors: Mirrors
    dust: Dust

    def usable(
        self,
        standing: Standing,
        positions: Array,
        least_ratio: float,
        places: MirrorPoints | None = None,
    ) -> tuple[Array, Sightlines]:
        """Return which points each camera can measure, as (position, point), and the sightlines.

        ``positions`` is (position, enu), and ``least_ratio`` the Mie ratio that a view must pass.
        Without ``places``, those of `tried_places` are taken.
        """
        points, facets = places or tried_places(standing)
        lenses = standing.to_object(positions)[:, None]
        lines = standing.sightlines(points, facets, lenses)
        is_clear = standing.clear(points, facets, lenses, MASK_MARGIN)
        can_be_placed = lines.mu_camera.min(1, keepdims=True) > LEAST_FACING
        passes_ratio = self.dust.at(lines.theta) > least_ratio * self.dust.at(lines.theta_back)
        is_near_sun = (lines.theta > GLINT_ANGLE) & (lines.theta < WIDEST_USEFUL_ANGLE)
        is_day = standing.sun[2] > 0
        return is_clear & can_be_placed & passes_ratio & is_near_sun & is_day, lines

    def shares(self, index: int, positions: Array, sun: Array) -> Array:
        """Return the share of a mirror that each position could calibrate; 0 at a glint."""
        standing = self.mirrors.standing(index, sun)
        is_usable, lines = self.usable(standing, positions, CALIBRATION_MIE_RATIO)
        has_no_glint = lines.theta.min(1) > SUN_IN_MIRROR
        return np.where(has_no_glint, is_usable.mean(1), 0.0)


def sphere(count: int = 400) -> Array:
    """Return directions (point, enu) that lie evenly on the cap above `LOWEST_ELEVATION`.

    This is a Fibonacci lattice: equal steps in height, and the golden angle from one to the next.
    It stops short of the zenith, where a camera's heading is undefined.
    """
    heights = np.linspace(np.sin(LOWEST_ELEVATION), 0.999, count)
    azimuths = np.arange(count) * np.pi * (3 - np.sqrt(5))
    return direction(azimuths, np.arcsin(heights))


def measured_shares(
    coverage: Coverage,
    schedule: Schedule,
    camera: Camera,
    least_ratio: float,
    objects: Array,
    minutes_late: int = 0,
) -> Array:
    """Return the share of each of these mirrors that enough photos show at a usable angle."""
    planned_times, shots = zip(*schedule.photos_by_group[MEASUREMENT], strict=True)
    times = [time + timedelta(minutes=minutes_late) for time in planned_times]
    suns = schedule.site.sun(times)
    periods = np.array([(time - times[0]) // SAME_SUN for time in times])
    positions = np.array([shot.position for shot in shots])
    attitudes = camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots])
    photo_tree = KDTree(positions)
    ranks = list(range(1, min(NEAREST_PHOTOS, len(positions)) + 1))
    field = coverage.mirrors.parked

    def usable_views(index: int, photos: Array) -> Array | int:
        """Count the usable views of each tried point, in photos that share one sun."""
        standing = coverage.mirrors.standing(index, unit(suns[photos].sum(0)))
        points, _ = tried_places(standing)
        from_cameras = standing.to_site(points) - positions[photos, None]
        pixels = camera.project(from_cameras @ attitudes[photos])
        is_in_photo = camera.contains(pixels, POINTING_MARGIN * camera.fx)
        shows_some = is_in_photo.any(1)
        if not shows_some.any():
            return 0
        is_usable, _ = coverage.usable(standing, positions[photos[shows_some]], least_ratio)
        return np.asarray((is_in_photo[shows_some] & is_usable).sum(0))

    def share_of(index: int) -> float:
        _, near = photo_tree.query(field.pivots[index], ranks)
        to_pivot = field.pivots[index] - positions[near]
        pivot_in_cameras = np.einsum("pi,pij->pj", to_pivot, attitudes[near])
        near = near[_may_show(camera, pivot_in_cameras, field.mirror.radius)]
        views = np.zeros(1)
        for of_period in by_label(periods[near]):
            views = views + usable_views(index, near[of_period])
        return float((views >= LEAST_VIEWS).mean())

    with_progress = track(objects, "Predicting the coverage", len(objects), LEAST_FOR_PROGRESS)
    return np.array([share_of(index) for index in with_progress])


def _may_show(camera: Camera, centres: Array, radius: float) -> Array:
    """Return which spheres, given in the camera's frame, reach into the cone about the picture."""
    corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * (camera.width, camera.height)
    half_angle = np.arccos(camera.rays(corners)[:, 2].min())
    off_axis = np.hypot(centres[:, 0], centres[:, 1])
    # This is each centre's distance from the cone's surface, measured along the surface's normal.
    outside_cone = off_axis * np.cos(half_angle) - centres[:, 2] * np.sin(half_angle)
    return np.asarray(outside_cone < radius)
