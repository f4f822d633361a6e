"""Where in the air the axes of some heliostats can meet, so that one photo measures them all.

From such a meeting point, the camera sees a "reflex" of its LEDs in each mirror. A concave facet of
focal length f magnifies a reflex and its movement by 1 / (1 − d/2f) at a distance d. Places are in
metres in the site frame, and suns are directions (moment, 3).

The heliostats that share a meeting point are a group, and its pattern is the set of photos that is
taken round that point. A glint is the sun's own reflection into the camera.
"""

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
    problem_with_keys,
)
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, direction
from skymetrology.plant.mirror import Mirror

# The least width of a facet in the photo, for its outline to be found.
FACET_PX = 24
# The least width of a reflex before blur. Smaller ones drown in daylight.
REFLEX_PX = 0.8
# A margin in the picture, for the gimbal's and the compass's errors.
FRAME_MARGIN = np.radians(3.0)
# The sky is too bright for the LEDs this near to the sun.
GLINT_ANGLE = np.radians(10.0)
# With more magnification, nearer to d = 2f, errors in hovering throw the reflex off the facet.
LARGEST_MAGNIFICATION = 3.0
# The distance of a wide group's furthest heliostat, over that of its middle.
FAR_CORNER = 1.4
# The elevations at which a mirror may be aimed. Near the zenith, the azimuth drive no longer steers
# its axis.
AXIS_ELEVATIONS = np.radians([20.0, 85.0])
# The sine of an elevation. A flatter beam soon meets the ground or a neighbour.
LEVEL_BEAM = 0.1
# The shares of the full distance at which meeting points are tried, unless the campaign sets one.
DISTANCE_SHARES = (1.0, 0.8, 0.6)
# Metres that a pattern keeps below the ceiling.
BELOW_CEILING = 1

# The costs by which meeting points are ranked. A cost of 1 is that of mirrors that face the sun
# squarely, of a third less distance, or of these angles off the best elevation or a wanted axis.
NEARNESS_COST = 3
BEST_ELEVATION_DEG = 55
ELEVATION_SCALE_DEG = 60
WANTED_AXIS = np.radians(5.0)
# A beam that may hit something costs more than any sunlight. Lying toward home only breaks ties.
LEVEL_BEAM_COST = 2
HOMEWARD_GAIN = 0.1

DISTANCE_KEY = "heliostat.pattern.distance_m"
GLINT = problem_with_keys(
    f"the sun or its image would be in the photos; {ANOTHER_START}", START_KEY
)

# The directions from a group's middle in which meeting points are tried.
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
        """The distance in metres to fly at, unless the campaign sets one.

        Accuracy grows with it, so it is as far as facets and unmagnified reflexes are resolved.
        """
        # The most metres that a pixel may cover on the mirror. Unmagnified, a reflex is half as
        # wide as its LED, and so as wide as the LED's radius.
        facet_pixel = 2 * self.mirror.half_sizes.min() / FACET_PX
        reflex_pixel = min(led.radius_m for led in self.leds) / REFLEX_PX
        largest_pixel = min(float(facet_pixel), reflex_pixel)  # metres on the mirror
        return self.design.pattern.distance_m or self.camera.fx * largest_pixel

    @property
    def furthest(self) -> float:
        """The distance in metres to fly at where time counts most, unless the campaign sets one.

        It goes beyond `reach` as far as the facets' magnification keeps the reflexes resolved. An
        LED of radius r gives one that is r·fx / (d·(1 − d/2f)) pixels wide.
        """
        facets_resolved = self.camera.fx * 2 * self.mirror.half_sizes.min() / FACET_PX
        distances = np.linspace(self.reach, facets_resolved)
        flat_widths = min(led.radius_m for led in self.leds) * self.camera.fx / distances
        is_good = flat_widths * self.magnification(distances[:, None]) >= REFLEX_PX
        is_good &= self.magnification(FAR_CORNER * distances[:, None]) <= LARGEST_MAGNIFICATION
        until_first_bad = np.logical_and.accumulate(is_good)
        furthest = distances[until_first_bad].max(initial=self.reach)
        return self.design.pattern.distance_m or float(furthest)

    @property
    def resolved_from(self) -> float:
        """The furthest distance that would be chosen if the campaign set none."""
        pattern = self.design.pattern.model_copy(update={"distance_m": None})
        return replace(self, design=self.design.model_copy(update={"pattern": pattern})).furthest

    def meeting_points(self, pivots: Array, airspace: Airspace, suns: Array) -> Array:
        """Return meeting points for heliostats at these pivots (mirror, 3), the best first.

        The result is (point, 2, 3): each point, and the place to aim the camera at from there. The
        light on the way is not checked yet. Raises `UnsafeError` if there is none.
        """
        if np.ptp(pivots[:, :2], axis=0).max() > 2 * self.reach:
            raise UnsafeError(Problem("the group is wider than any photo"))
        middle = pivots.mean(0)
        points = self._candidates(middle, airspace)
        from_pivots = points[:, None] - pivots
        normals = unit(from_pivots)
        distances = length(from_pivots) - self.mirror.pivot_offset

        good = self.steerable(normals, distances)
        points, normals, distances = points[good], normals[good], distances[good]
        mean_normals = unit(np.einsum("pmi->pi", normals))
        aims = -mean_normals * distances.mean(1, keepdims=True)
        good = self.in_view(-normals * distances[..., None], aims)
        # Even a pattern of no size would have these glints, so none needs to be laid out for them.
        glint_angles = self.glint_angles(normals[good], distances[good], 0.0, suns)
        good[good] = glint_angles.min(1) >= GLINT_ANGLE
        _need(good, GLINT)
        cost = self._cost(points[good] - middle, normals[good], unit(airspace.home - middle), suns)
        with_targets = np.stack([points, points + aims], axis=1)[good]
        return with_targets[np.argsort(cost, kind="stable")]

    def steerable(self, normals: Array, distances: Array) -> Array:
        """Return at which points all mirrors can be aimed, without magnifying a reflex too much.

        ``normals`` is (point, mirror, 3) and ``distances`` (point, mirror). Raises `UnsafeError` if
        no point will do.
        """
        low, high = np.sin(AXIS_ELEVATIONS)
        good: Array = (normals[..., 2].min(1) > low) & (normals[..., 2].max(1) < high)
        text = "no distance lies between the clearance and the ceiling; raise [flight] ceiling_m"
        _need(good, problem_with_keys(text, "flight.ceiling_m"))
        good &= self.magnification(distances) <= LARGEST_MAGNIFICATION
        text = (
            "the distance is near twice the facets' focal length; change [heliostat.pattern]"
            " distance_m"
        )
        _need(good, problem_with_keys(text, DISTANCE_KEY))
        return good

    def headroom(self, airspace: Airspace, height: float) -> float:
        """Return how many metres above pivots at this height a meeting point may lie."""
        return airspace.ceiling - self.mirror.radius - BELOW_CEILING - height

    def _candidates(self, middle: Array, airspace: Airspace) -> Array:
        """Return points (point, 3) all round above a group's middle, lowered to fit the ceiling."""
        is_set = self.design.pattern.distance_m
        headroom = np.inf if is_set else self.headroom(airspace, middle[2])
        shares = np.array([1.0] if is_set else DISTANCE_SHARES)
        distances = np.minimum(shares[:, None] * self.reach, headroom / _AXES[:, 2])
        points = middle + distances[..., None] * _AXES
        return np.asarray(points[distances > airspace.flight.clearance_m])

    def _cost(self, offsets: Array, normals: Array, homeward: Array, suns: Array) -> Array:
        """Return the cost of meeting points at these offsets (point, 3) from a group's middle.

        It is least for a point that is far, at a middling elevation and toward home, and for which
        the mirrors' beams are weak and go up.
        """
        axes = unit(offsets)
        sun = unit(suns.mean(0))
        sunlight = np.maximum(normals @ sun, 0) if sun[2] > 0 else np.zeros(normals.shape[:-1])
        is_level = (sunlight > 0) & (reflect(sun, normals)[..., 2] < LEVEL_BEAM)
        elevations_deg = np.degrees(np.arcsin(axes[:, 2]))

        cost = NEARNESS_COST * (1 - length(offsets) / self.reach)
        cost += np.abs(elevations_deg - BEST_ELEVATION_DEG) / ELEVATION_SCALE_DEG
        wanted_deg = self.design.pattern.axis_deg
        if wanted_deg:
            cost += angle_between(axes, direction(*np.radians(wanted_deg))) / WANTED_AXIS
        cost -= HOMEWARD_GAIN * axes[:, :2] @ homeward[:2]
        cost += sunlight.mean(1)
        cost += np.where(is_level.any(1), LEVEL_BEAM_COST, 0)
        return np.asarray(cost)

    def magnification(self, distances: Array) -> Array:
        """Return the largest magnification of a reflex, over the last axis of the distances."""
        return np.asarray(
            np.abs(reflex_magnification(distances, self.mirror.facet_focal_length)).max(-1)
        )

    def in_view(self, offsets: Array, aims: Array) -> Array:
        """Return which photos hold all mirrors, lit by the LEDs. Raises `UnsafeError` if none does.

        ``offsets`` (photo, mirror, 3) and ``aims`` (photo, 3) lead from the lens.
        """
        in_camera = offsets @ camera_to_site(*azimuth_elevation(aims))
        distances = length(in_camera)
        margins = FRAME_MARGIN + self.mirror.radius / distances.min(1)
        pixels = self.camera.project(in_camera)
        last_pixel = np.array([self.camera.width, self.camera.height]) - 1
        to_edge_px = np.minimum(pixels, last_pixel - pixels).min((1, 2))
        good: Array = to_edge_px >= self.camera.fx * margins
        text = "it does not fit in the photo; raise [heliostat.pattern] distance_m"
        _need(good, problem_with_keys(text, DISTANCE_KEY))
        off_axis = np.arccos((in_camera[..., 2] / distances).min(1).clip(-1, 1))
        half_beam = np.radians(min(led.beam_angle_deg for led in self.leds)) / 2
        good &= off_axis + margins <= half_beam
        text = "it does not fit in the LEDs' beam; check [[leds]] beam_angle_deg"
        _need(good, problem_with_keys(text, "leds.beam_angle_deg"))
        return good

    def glint_angles(
        self, normals: Array, distances: Array, pattern_radius: float, suns: Array
    ) -> Array:
        """Return the least angle by which each mirror's sunbeam misses the camera, or π if unlit.

        The camera lies on the mirror's normal, so the beam misses it by the sun's angle of
        incidence. Subtracted from that are the angles that the pattern and the mirror span, and
        twice the facets' canting (their tilt against the mirror), since a tilt turns a beam twice
        as far.
        """
        risen = suns[suns[:, 2] > 0]
        cosines = (normals @ risen.T).max(-1, initial=0.0)
        canting = length(self.mirror.tilts).max()
        spread = (pattern_radius + self.mirror.radius) / distances + 2 * canting
        return np.where(cosines > 0, np.arccos(np.minimum(cosines, 1)) - spread, np.pi)


def _need(good: Array, problem: Problem) -> None:
    """Raise `UnsafeError` with this problem unless some candidate is still good."""
    if not good.any():
        raise UnsafeError(problem)
