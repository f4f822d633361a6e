"""One photo's observations: its place, the outlines, and the reflexes on each heliostat."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.sections.heliostat import LedSection
from skymetrology.numeric import Array, length, robust_spread
from skymetrology.optics.reflection import reflex_radius
from skymetrology.plant.camera import LED_COLOURS, View
from skymetrology.plant.frames import rotated, rotation
from skymetrology.plant.heliostat import reflex_points
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.processor.heliostat.reflexes import REFLEX, find_reflexes
from skymetrology.processor.heliostat.visits import facing, in_view, of_one_design
from skymetrology.processor.pose.fitting import MirrorsNotFoundError, Registration, search_factor
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.lines import NO_LINES
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.search import likely_views
from skymetrology.processor.pose.survey import Survey

DARK_LEVEL = 20  # the median grey level of a night photo lies below this
LEAST_NIGHT_REFLEXES = 6
NIGHT_SLACK = 0.006  # radians by which a night photo's first attitude may be wrong


@dataclass(frozen=True)
class Observation:
    registration: Registration
    reflexes: Array  # REFLEX records
    heliostats: Array  # for each reflex, an index into the registration's objects


@dataclass(frozen=True)
class Observer:
    survey: Survey
    with_cells: bool  # whether every lit cell of a wide reflex is a sample, and not just its centre
    leds: tuple[LedSection, ...]

    @property
    def led_offsets(self) -> Array:
        return np.array([led.offset_m for led in self.leds])

    def reflex_radius(self, mirror: Mirror, distance: Array | float) -> Array:
        return reflex_radius(
            distance, mirror.facet_focal_length, max(led.radius_m for led in self.leds)
        )

    def __call__(self, image: Array, search: Search, _: Photo) -> Observation:
        objects = in_view(self.survey, search) if search.objects is None else search.objects
        objects = of_one_design(self.survey.field, objects, search)
        if not len(objects):
            raise UnusablePhotoError(
                "no heliostat in the layout is commanded to face it; is that this flight's plan?"
            )
        registration = register(image, search, self.survey, objects)
        if registration is None and np.median(image[::16, ::16]) > DARK_LEVEL:
            reason = (
                "the heliostats' outlines were not found where the layout puts them; if many photos"
                " fail so, check the layout's places and angles, and the facets' size and count in"
                " [heliostat]"
            )
            raise MirrorsNotFoundError(reason, objects)
        registration = registration or self._register_by_reflexes(image, search, objects)
        lit = facing(
            registration.listed,
            registration.view.position,
            0.0 if len(registration.lines) else search.slack,
        )
        found = [
            self._reflexes_on(image, registration, n) if may else np.zeros(0, REFLEX)
            for n, may in enumerate(lit)
        ]
        heliostats = np.repeat(np.arange(len(objects)), [len(reflexes) for reflexes in found])
        return Observation(registration, np.concatenate(found), heliostats)

    def _find(
        self,
        crop: Array,
        view: View,
        mirror: Mirror,
        distance: float,
        with_cells: bool,
        glass: Array | None = None,
    ) -> Array:
        colours = np.array([LED_COLOURS[led.colour][::-1] for led in self.leds])
        width = 2 * min(float(self.reflex_radius(mirror, distance)), mirror.radius)
        return find_reflexes(crop, colours, width * view.camera.fx / distance, with_cells, glass)

    def _reflexes_on(self, image: Array, registration: Registration, index: int) -> Array:
        field, view = registration.field, registration.view
        corners = view.project(field.to_site(index, field.mirror.corners))
        if not np.isfinite(corners).all() or not view.camera.contains(corners).any():
            return np.zeros(0, REFLEX)
        slack = 0.0 if len(registration.lines) else NIGHT_SLACK * view.camera.fx
        left, top = np.maximum(corners.min(0) - slack - 4, 0).astype(int)
        right, bottom = (corners.max(0) + slack + 6).astype(int)
        distance = float(length(view.position - field.origins[index]))
        crop, glass = image[top:bottom, left:right], None
        if len(registration.lines):
            hull = cv2.convexHull(((corners - (left, top)) * 16).round().astype(np.int32))
            glass = cv2.fillConvexPoly(np.zeros(crop.shape[:2], np.uint8), hull, (1,), shift=4)
        reflexes = self._find(crop, view, field.mirror, distance, self.with_cells, glass)
        reflexes["pixel"] += (left, top)
        return np.asarray(reflexes[view.camera.contains(reflexes["pixel"], 4)])

    def _register_by_reflexes(self, image: Array, search: Search, objects: Array) -> Registration:
        """At night: turn the camera until the reflexes lie where faultless heliostats would show them."""
        field, view = self.survey.field.select(objects), search.view
        distance = float(np.median(length(field.origins - view.position)))
        found = self._find(image, view, field.mirror, distance, with_cells=False)
        points, leds = self._expected_reflexes(field, view, NIGHT_SLACK * distance)
        if min(len(found), len(points)) < LEAST_NIGHT_REFLEXES:
            raise UnusablePhotoError(
                "it is too dark for outlines, and shows too few reflexes to be placed by them"
            )
        factor = search_factor(field, view)
        empty = np.ones((image.shape[0] // factor + 1, image.shape[1] // factor + 1), np.uint8)
        empty[tuple((found["pixel"][:, ::-1] / factor).astype(int).T)] = 0
        away_px = cv2.distanceTransform(empty, cv2.DIST_L2, 3) * factor
        nearness = np.exp(-0.5 * (away_px / (NIGHT_SLACK * view.camera.fx)) ** 2)
        expected = np.full((len(points), 2), 0.5)
        view = next(
            likely_views(
                view, points, expected, np.dstack([nearness] * 2), factor, position_sigma=0.0
            ),
            view,
        )

        rays = view.camera.rays(found["pixel"])
        directions = (points - view.position) / length(points - view.position)[:, None]
        tree = KDTree(np.column_stack([directions, leds]))  # colours lie a whole radian apart
        for _ in range(10):
            seen = rotated(view.camera_to_site, rays)
            miss, match = tree.query(np.column_stack([seen, found["led"]]))
            weight = 1 / (1 + (miss / robust_spread(miss)) ** 2) ** 2
            inertia = weight.sum() * (1 + 1e-5) * np.eye(3) - (seen.T * weight) @ seen
            turn = np.linalg.solve(inertia, weight @ np.cross(seen, directions[match]))
            view = replace(view, camera_to_site=rotation(turn) @ view.camera_to_site)
        if np.median(miss) > NIGHT_SLACK:
            raise UnusablePhotoError(
                "it is too dark for outlines, and its reflexes do not match the layout"
            )
        untried = np.zeros((len(field), len(field.mirror), 2), int)
        return Registration(search.fix, objects, field, view, field, NO_LINES, untried)

    def _expected_reflexes(self, field: Field, view: View, slack: float) -> tuple[Array, Array]:
        """Site points and LED numbers, also up to ``slack`` metres beside the facets."""
        between = view.position + rotated(view.camera_to_site, self.led_offsets) / 2
        index, led, facet = np.indices((len(field), len(between), len(field.mirror))).reshape(3, -1)
        xy = reflex_points(field.mirror, field.to_object(index, between[led]), facet)
        on_facet = field.mirror.inset(xy, facet) > -slack
        return field.to_site(index, field.mirror.surface(xy, facet))[on_facet], led[on_facet]
