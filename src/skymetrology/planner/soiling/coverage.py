"""Which cells of a mirror a camera can measure, and how much of each mirror a route will."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, by_label, unit
from skymetrology.optics.dust_layer import GLINT_ANGLE
from skymetrology.optics.mie import Dust
from skymetrology.planner.sorties.schedule import MANY, Schedule
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import camera_to_site, direction
from skymetrology.plant.sightlines import Mirrors, Sightlines, Standing
from skymetrology.progress import track

CALIBRATION, MEASUREMENT = "calibration", "measurement"  # the photos' groups
CALIBRATION_MIE_RATIO = 8.0
LOWEST_ELEVATION = np.radians(25.0)
SUN_IN_MIRROR = np.radians(4.0)  # nearer, the sun's own image may blind the camera
TELLING_ANGLE = np.radians(
    45.0
)  # further from the sun a photo says little, though it may pass the Mie ratio
LEAST_FACING = 0.3  # cosine, on every cell. Beyond it a trough's rim hides its outline, and the photo cannot be placed
LEAST_VIEWS = 2
SAME_SUN = timedelta(
    minutes=4
)  # in which the sun moves by a degree; such photos are judged together
NEAREST_PHOTOS = 150  # of a mirror; no others are asked whether they show it
FACET_STEPS = np.array([-0.6, 0.0, 0.6])  # where each facet is tried, in shares of its half size
MASK_MARGIN = 0.03  # metres

Places = tuple[Array, Array]  # points (place, 3) on a mirror, and their facets


def tried_places(standing: Standing) -> Places:
    """Return the few places that stand for the whole of a mirror."""
    points, facets = standing.mirror.facet_points(FACET_STEPS)
    return points.reshape(-1, 3), facets.ravel()


@dataclass(frozen=True)
class Coverage:
    """Which cells of a mirror a camera can measure."""

    mirrors: Mirrors
    dust: Dust

    def usable(
        self, standing: Standing, positions: Array, least_ratio: float, places: Places | None = None
    ) -> tuple[Array, Sightlines]:
        """Return which places each camera position can measure (position, place), and the sightlines."""
        points, facets = places or tried_places(standing)
        lenses = standing.to_object(positions)[:, None]
        lines = standing.sightlines(points, facets, lenses)
        is_clear = standing.clear(points, facets, lenses, MASK_MARGIN)
        is_placed = lines.mu_camera.min(1, keepdims=True) > LEAST_FACING
        is_bright = self.dust.at(lines.theta) > least_ratio * self.dust.at(lines.theta_back)
        is_telling = (lines.theta > GLINT_ANGLE) & (lines.theta < TELLING_ANGLE)
        is_day = standing.sun[2] > 0
        return is_clear & is_placed & is_bright & is_telling & is_day, lines

    def shares(self, index: int, positions: Array, sun: Array) -> Array:
        """Of the mirror above the calibration's Mie ratio, from each position; 0 where the sun glints."""
        usable, lines = self.usable(
            self.mirrors.standing(index, sun), positions, CALIBRATION_MIE_RATIO
        )
        return np.asarray(usable.mean(1) * (lines.theta.min(1) > SUN_IN_MIRROR))


def sphere(count: int = 400) -> Array:
    """Directions spread evenly over the cap above the lowest elevation."""
    up = np.linspace(np.sin(LOWEST_ELEVATION), 0.999, count)
    return direction(np.arange(count) * np.pi * (3 - np.sqrt(5)), np.arcsin(up))


def measured_shares(
    coverage: Coverage,
    schedule: Schedule,
    camera: Camera,
    ratio: float,
    objects: Array,
    minutes_late: int,
) -> Array:
    """Return the share of each object's cells that enough photos show at a usable angle."""
    planned, shots = zip(*schedule.photos_by_group[MEASUREMENT], strict=True)
    times = [time + timedelta(minutes=minutes_late) for time in planned]
    suns = schedule.site.sun(times)
    positions = np.array([shot.position for shot in shots])
    attitudes = camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots])
    spells = np.array([(time - times[0]) // SAME_SUN for time in times])
    photo_tree = KDTree(positions)
    ranks = list(range(1, min(NEAREST_PHOTOS, len(positions)) + 1))
    field = coverage.mirrors.parked

    def share_of(index: int) -> float:
        _, near = photo_tree.query(field.pivots[index], ranks)
        to_pivot = np.einsum("pi,pij->pj", field.pivots[index] - positions[near], attitudes[near])
        near = near[_may_show(camera, to_pivot, field.mirror.radius)]
        views = np.zeros(1)
        for run in by_label(spells[near]):
            photos = near[run]
            standing = coverage.mirrors.standing(index, unit(suns[photos].sum(0)))
            points, _ = tried_places(standing)
            sight = standing.to_site(points) - positions[photos, None]
            is_in_photo = camera.contains(
                camera.project(sight @ attitudes[photos]), 0.04 * camera.fx
            )
            shows_some = is_in_photo.any(1)
            if shows_some.any():
                usable, _ = coverage.usable(standing, positions[photos[shows_some]], ratio)
                views = views + (is_in_photo[shows_some] & usable).sum(0)
        return float((views >= LEAST_VIEWS).mean())

    return np.array(
        [share_of(index) for index in track(objects, "Predicting the coverage", len(objects), MANY)]
    )


def _may_show(camera: Camera, centres: Array, radius: float) -> Array:
    """Return which spheres, given in the camera's frame, reach into the cone about the picture."""
    corners = camera.rays(
        np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * (camera.width, camera.height)
    )
    cone = np.arccos(corners[:, 2].min())
    off_axis = np.hypot(centres[:, 0], centres[:, 1])
    return np.asarray(off_axis * np.cos(cone) - centres[:, 2] * np.sin(cone) < radius)
