"""Where in the air the axes of some heliostats can meet, so that one photo from there measures them all."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skymetrology.files.sections.heliostat import HeliostatSection, LedSection
from skymetrology.numeric import Array, length, unit
from skymetrology.optics.reflection import angle_between, reflect, reflex_magnification
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.problems import (
    ANOTHER_START,
    START_KEY,
    Problem,
    UnsafeError,
    of_keys,
)
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, direction
from skymetrology.plant.mirror import Mirror

FACET_PX = 24  # the least width of a facet in the photo, for its outline
REFLEX_PX = 0.8  # the least width of a reflex before blur; smaller ones drown in daylight
FRAME_MARGIN = np.radians(3.0)  # for the gimbal's and the compass's errors
GLINT_ANGLE = np.radians(10.0)  # the sky is too bright for the LEDs this near the sun
LARGEST_MAGNIFICATION = 3.0  # nearer to d = 2f, hover errors throw the reflex off the facet
FAR_CORNER = 1.4  # the distance of a wide group's furthest heliostat, over that of its middle
AXIS_ELEVATIONS = np.radians(
    [20.0, 85.0]
)  # near the zenith, the azimuth drive no longer steers the axis
LEVEL_BEAM = 0.1  # sine of the elevation; a beam this flat soon meets the ground or a neighbour
WANTED_AXIS = np.radians(5.0)  # off a wanted axis, that weigh as much as a third less distance
DISTANCE_KEY = "heliostat.pattern.distance_m"
GLINT = of_keys(f"the sun or its image would be in the photos; {ANOTHER_START}", START_KEY)

_ELEVATIONS, _AZIMUTHS = np.radians(list(product(range(40, 81, 5), range(0, 360, 15)))).T
_AXES = direction(_AZIMUTHS, _ELEVATIONS)


@dataclass(frozen=True)
class Sight:
    """What the camera and its LEDs can measure on mirrors of one design."""

    mirror: Mirror
    design: HeliostatSection
    camera: Camera
    leds: tuple[LedSection, ...]

    @property
    def reach(self) -> float:
        """The distance to fly at: as far as facets and reflexes are resolved, since accuracy grows with it."""
        facet = 2 * self.mirror.half_sizes.min() / FACET_PX
        reflex = min(led.radius_m for led in self.leds) / REFLEX_PX
        return self.design.pattern.distance_m or self.camera.fx * min(float(facet), reflex)

    @property
    def furthest(self) -> float:
        """The same where hours count most. Concave facets magnify a reflex: it is r·fx / (d·(1 − d/2f)) pixels wide."""
        distances = np.linspace(
            self.reach, self.camera.fx * 2 * self.mirror.half_sizes.min() / FACET_PX
        )
        widths = min(led.radius_m for led in self.leds) * self.camera.fx / distances
        good = widths * self.magnification(distances[:, None]) >= REFLEX_PX
        good &= self.magnification(FAR_CORNER * distances[:, None]) <= LARGEST_MAGNIFICATION
        furthest = distances[np.logical_and.accumulate(good)].max(initial=self.reach)
        return self.design.pattern.distance_m or float(furthest)

    @property
    def resolved_from(self) -> float:
        """The furthest distance that would be chosen if the campaign set none."""
        pattern = self.design.pattern.model_copy(update={"distance_m": None})
        return replace(self, design=self.design.model_copy(update={"pattern": pattern})).furthest

    def meeting_points(self, pivots: Array, airspace: Airspace, suns: Array) -> Array:
        """Each point and the camera's aim from it (point, 2, 3), best first. Raises `UnsafeError` if there is none."""
        if np.ptp(pivots[:, :2], axis=0).max() > 2 * self.reach:
            raise UnsafeError(Problem("the group is wider than any photo"))
        middle = pivots.mean(0)
        points = self._candidates(middle, airspace)
        offsets = points[:, None] - pivots
        distances = length(offsets)
        normals, distances = offsets / distances[..., None], distances - self.mirror.pivot_offset

        good = self.steerable(normals, distances)
        points, normals, distances = points[good], normals[good], distances[good]
        aims = -unit(np.einsum("pmi->pi", normals)) * distances.mean(1, keepdims=True)
        good = self.in_view(-normals * distances[..., None], aims)
        # Even a pattern of no size would have these glints, so none needs to be laid out to find them.
        good[good] = (
            self.glint_angles(normals[good], distances[good], 0.0, suns).min(1) >= GLINT_ANGLE
        )
        _need(good, GLINT)
        cost = self._cost(points[good] - middle, normals[good], unit(airspace.home - middle), suns)
        return np.stack([points, points + aims], 1)[good][np.argsort(cost, kind="stable")]

    def steerable(self, normals: Array, distances: Array) -> Array:
        """At which points (point, mirror) all mirrors can aim and hold their reflexes. Raises `UnsafeError` if none."""
        low, high = np.sin(AXIS_ELEVATIONS)
        good: Array = (normals[..., 2].min(1) > low) & (normals[..., 2].max(1) < high)
        text = "no distance lies between the clearance and the ceiling; raise [flight] ceiling_m"
        _need(good, of_keys(text, "flight.ceiling_m"))
        good &= self.magnification(distances) <= LARGEST_MAGNIFICATION
        text = (
            "the distance is near twice the facets' focal length; change [heliostat.pattern]"
            " distance_m"
        )
        _need(good, of_keys(text, DISTANCE_KEY))
        return good

    def _candidates(self, middle: Array, airspace: Airspace) -> Array:
        fixed = self.design.pattern.distance_m
        headroom = np.inf if fixed else airspace.ceiling - self.mirror.radius - 1 - middle[2]
        shares = np.array([1.0] if fixed else [1.0, 0.8, 0.6])
        distances = np.minimum(shares[:, None] * self.reach, headroom / _AXES[:, 2])
        return np.asarray(
            (middle + distances[..., None] * _AXES)[distances > airspace.flight.clearance_m]
        )

    def _cost(self, offsets: Array, normals: Array, homeward: Array, suns: Array) -> Array:
        """Least for a point that is far, at a middling elevation and toward home, with weak beams that go up."""
        axes, sun = unit(offsets), unit(suns.mean(0))
        sunlight = np.maximum(normals @ sun, 0) * (sun[2] > 0)
        downward = (sunlight > 0) & (reflect(sun, normals)[..., 2] < LEVEL_BEAM)
        cost = (
            3 * (1 - length(offsets) / self.reach)
            + np.abs(np.degrees(np.arcsin(axes[:, 2])) - 55) / 60
        )
        if wanted := self.design.pattern.axis_deg:
            cost += angle_between(axes, direction(*np.radians(wanted))) / WANTED_AXIS
        return np.asarray(
            cost - 0.1 * axes[:, :2] @ homeward[:2] + sunlight.mean(1) + 2 * downward.any(1)
        )

    def magnification(self, distances: Array) -> Array:
        """The reflexes' largest, over the last axis."""
        return np.asarray(
            np.abs(reflex_magnification(distances, self.mirror.facet_focal_length)).max(-1)
        )

    def in_view(self, offsets: Array, aims: Array) -> Array:
        """Which photos hold all mirrors, lit by the LEDs. Raises `UnsafeError` if none does.

        ``offsets`` (photo, mirror, 3) and ``aims`` (photo, 3) lead from the lens.
        """
        in_camera = offsets @ camera_to_site(*azimuth_elevation(aims))
        distances = length(in_camera)
        margins = FRAME_MARGIN + self.mirror.radius / distances.min(1)
        pixels, last = (
            self.camera.project(in_camera),
            np.array([self.camera.width, self.camera.height]) - 1,
        )
        good: Array = np.minimum(pixels, last - pixels).min((1, 2)) >= self.camera.fx * margins
        text = "it does not fit in the photo; raise [heliostat.pattern] distance_m"
        _need(good, of_keys(text, DISTANCE_KEY))
        off_axis = np.arccos((in_camera[..., 2] / distances).min(1).clip(-1, 1))
        good &= off_axis + margins <= np.radians(min(led.beam_angle_deg for led in self.leds)) / 2
        text = "it does not fit in the LEDs' beam; check [[leds]] beam_angle_deg"
        _need(good, of_keys(text, "leds.beam_angle_deg"))
        return good

    def glint_angles(
        self, normals: Array, distances: Array, pattern_radius: float, suns: Array
    ) -> Array:
        """The least angle between the sun's reflection and the way to the camera; 180° where no sun is on a mirror."""
        cosines = (normals @ suns[suns[:, 2] > 0].T).max(-1, initial=0.0)
        spread = (pattern_radius + self.mirror.radius) / distances + 2 * length(
            self.mirror.tilts
        ).max()
        return np.where(cosines > 0, np.arccos(np.minimum(cosines, 1)) - spread, np.pi)


def _need(good: Array, problem: Problem) -> None:
    if not good.any():
        raise UnsafeError(problem)
