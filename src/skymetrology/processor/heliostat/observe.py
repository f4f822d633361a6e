"""The frames stage of the heliostat method: placing one photo, and finding its reflexes.

By day a photo is placed by the mirrors' outlines. At night it is placed by the reflexes themselves.

To place a photo is to find its camera's pose. The outlines are the facets' borders. A reflex is the
image in a mirror of one of the LEDs beside the camera. A wide reflex may be cut into a lattice of
cells. The layout is the user's table of the heliostats, with their places and commanded angles.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.sections.heliostat import LedSection
from skymetrology.numeric import Array, length, robust_spread, unit
from skymetrology.optics.reflection import reflex_radius
from skymetrology.plant.camera import LED_COLOURS, View
from skymetrology.plant.frames import rotated, rotation
from skymetrology.plant.heliostat import reflex_points
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.processor.heliostat.reflexes import REFLEX, find_reflexes
from skymetrology.processor.heliostat.visits import facing, in_view, of_one_design
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pose.fitting import MirrorsNotFoundError, Registration, search_factor
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.lines import NO_LINES
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.search import likely_views
from skymetrology.processor.pose.survey import Survey

# Fewer reflexes than this may match the layout by chance, so they cannot place a night photo.
LEAST_NIGHT_REFLEXES = 6
# The radians by which a night photo's first attitude may be wrong.
NIGHT_SLACK = 0.006
# A heliostat is cut out of the photo with this margin, so that reflexes at its rim stay whole. A
# reflex that lies nearer to the photo's border may be cut, and is dropped.
MARGIN_PX = 4

_ALIGNMENT_STEPS = 10
_DAMPING = 1e-5  # keeps the turn finite if all reflexes lie in one direction
_SUBPIXEL_BITS = 4  # of the corners that OpenCV draws a polygon through


@dataclass(frozen=True)
class Observation:
    """What is kept of one photo."""

    registration: Registration  # its pose, and the heliostats' outlines
    reflexes: Array  # (reflex,) of REFLEX records, with pixels of the whole photo
    heliostats: Array  # (reflex,): indices into the registration's objects


@dataclass(frozen=True)
class Observer:
    """Turns the photos of one flight into observations."""

    survey: Survey
    with_cells: bool  # whether every lit cell of a wide reflex is a sample, and not just its centre
    leds: tuple[LedSection, ...]
    reflex_contrast: float  # grey levels by which a reflex exceeds the mirror in a good picture
    night_level: float  # the median grey level of a good picture by night is at most this

    @property
    def led_offsets(self) -> Array:
        """The LEDs' places (led, 3) from the lens, in metres in the camera's frame."""
        return np.array([led.offset_m for led in self.leds])

    def reflex_radius(self, mirror: Mirror, distance: Array | float) -> Array:
        """Return the radius on the glass of the largest LED's reflex. Lengths are in metres."""
        led_radius = max(led.radius_m for led in self.leds)
        return reflex_radius(distance, mirror.facet_focal_length, led_radius)

    def __call__(self, image: Array, search: Search, _: Photo) -> Observation:
        """Place one photo, and find the reflexes on each heliostat that faces it.

        ``image`` is 8-bit sRGB (row, column, bgr), and ``search`` holds the recorded pose in the
        site frame. Raises `UnusablePhotoError` if the photo cannot be placed.
        """
        objects = in_view(self.survey, search) if search.objects is None else search.objects
        objects = of_one_design(self.survey.field, objects, search)
        if not len(objects):
            raise UnusablePhotoError(
                "no heliostat in the layout is commanded to face it; is that this flight's plan?"
            )
        quality = PictureQuality.of(image, search.blur_px)
        registration = register(image, search, self.survey, objects)
        if registration is None:
            if not is_night(image, quality, self.night_level):
                reason = (
                    "the heliostats' outlines were not found where the layout puts them; if many"
                    " photos fail so, check the layout's places and angles, and the facets' size"
                    " and count in [heliostat]"
                )
                raise MirrorsNotFoundError(reason, objects)
            registration = self._register_by_reflexes(image, quality, search, objects)

        position_sigma = 0.0 if len(registration.lines) else search.slack
        may_reflect = facing(registration.listed, registration.view.position, position_sigma)
        found = [np.zeros(0, REFLEX)] * len(objects)
        for number in np.flatnonzero(may_reflect).tolist():
            found[number] = self._reflexes_on(image, quality, registration, number)
        heliostats = np.repeat(np.arange(len(objects)), [len(reflexes) for reflexes in found])
        return Observation(registration, np.concatenate(found), heliostats)

    @property
    def _led_colours(self) -> Array:
        """The LEDs' colours (led, bgr)."""
        return np.array([LED_COLOURS[led.colour][::-1] for led in self.leds])

    def _reflex_width_px(self, view: View, mirror: Mirror, distance: float) -> float:
        """Return the expected width of a reflex in the photo, which is at most the mirror's."""
        width = 2 * min(float(self.reflex_radius(mirror, distance)), mirror.radius)
        return width * view.camera.fx / distance

    def _reflexes_on(
        self, image: Array, quality: PictureQuality, registration: Registration, number: int
    ) -> Array:
        """Return the `REFLEX` records on one of the registration's heliostats."""
        field, view = registration.field, registration.view
        corners = view.project(field.to_site(number, field.mirror.corners))
        if not np.isfinite(corners).all() or not view.camera.contains(corners).any():
            return np.zeros(0, REFLEX)
        has_outlines = len(registration.lines) > 0
        slack_px = 0.0 if has_outlines else NIGHT_SLACK * view.camera.fx
        left, top = np.maximum(corners.min(0) - slack_px - MARGIN_PX, 0).astype(int)
        # One more pixel makes up for rounding down, and one for the slice's open end.
        right, bottom = (corners.max(0) + slack_px + (MARGIN_PX + 2)).astype(int)
        crop = image[top:bottom, left:right]
        glass = _hull_mask(corners - (left, top), crop.shape[:2]) if has_outlines else None

        distance = float(length(view.position - field.origins[number]))
        width_px = self._reflex_width_px(view, field.mirror, distance)
        reflexes = find_reflexes(
            crop,
            self._led_colours,
            width_px,
            self.with_cells,
            glass,
            quality=quality,
            contrast=self.reflex_contrast,
        )
        reflexes["pixel"] += (left, top)
        return np.asarray(reflexes[view.camera.contains(reflexes["pixel"], MARGIN_PX)])

    def _register_by_reflexes(
        self, image: Array, quality: PictureQuality, search: Search, objects: Array
    ) -> Registration:
        """Place a night photo by turning its camera until the reflexes lie where they should.

        The position stays as recorded, and the heliostats are taken to be faultless.
        """
        field = self.survey.field.select(objects)
        view = search.view
        distance = float(np.median(length(field.origins - view.position)))
        width_px = self._reflex_width_px(view, field.mirror, distance)
        found = find_reflexes(
            image,
            self._led_colours,
            width_px,
            with_cells=False,
            glass=None,
            quality=quality,
            contrast=self.reflex_contrast,
        )
        points, leds = self._expected_reflexes(field, view, slack=NIGHT_SLACK * distance)
        if min(len(found), len(points)) < LEAST_NIGHT_REFLEXES:
            raise UnusablePhotoError(
                "it is too dark for outlines, and shows too few reflexes to be placed by them"
            )
        view = _roughly_aligned(view, field, points, found["pixel"], image.shape)
        view, misses = _finely_aligned(view, points, leds, found)
        if np.median(misses) > NIGHT_SLACK:
            raise UnusablePhotoError(
                "it is too dark for outlines, and its reflexes do not match the layout"
            )
        no_outline_tried = np.zeros((len(field), len(field.mirror), 2), int)
        return Registration(
            fix=search.fix,
            objects=objects,
            listed=field,
            view=view,
            field=field,
            lines=NO_LINES,
            facets=no_outline_tried,
        )

    def _expected_reflexes(self, field: Field, view: View, slack: float) -> tuple[Array, Array]:
        """Return where (reflex, enu) faultless heliostats would show the LEDs, and which LEDs.

        Reflexes that would lie up to ``slack`` metres beside their facet are included.
        """
        # The normal at a reflex points half way between the lens and the LED.
        midpoints = view.position + rotated(view.camera_to_site, self.led_offsets) / 2
        counts = (len(field), len(midpoints), len(field.mirror))
        heliostats, leds, facets = np.indices(counts).reshape(3, -1)
        xy = reflex_points(field.mirror, field.to_object(heliostats, midpoints[leds]), facets)
        points = field.to_site(heliostats, field.mirror.surface(xy, facets))
        is_on_facet = field.mirror.inset(xy, facets) > -slack
        return points[is_on_facet], leds[is_on_facet]


def is_night(image: Array, quality: PictureQuality, night_level: float) -> bool:
    """Return whether a photo is too dark to show outlines.

    A night photo's median grey level is at most ``night_level``. A high gain raises that level and
    the noise alike, so the limit grows with the picture's noise.
    """
    # Every 16th pixel each way suffices for the median.
    return bool(np.median(image[::16, ::16]) <= night_level * quality.noise_factor)


def _hull_mask(corners: Array, shape: tuple[int, ...]) -> Array:
    """Return a mask of this shape that is 1 inside the convex hull of some pixels (corner, xy)."""
    fixed_point = (corners * 2**_SUBPIXEL_BITS).round().astype(np.int32)
    mask = np.zeros(shape, np.uint8)
    return cv2.fillConvexPoly(mask, cv2.convexHull(fixed_point), (1,), shift=_SUBPIXEL_BITS)


def _roughly_aligned(
    view: View, field: Field, points: Array, pixels: Array, image_shape: tuple[int, ...]
) -> View:
    """Return the view in which the expected ``points`` (enu) fall nearest to the found ``pixels``.

    This uses the coarse search for outlines, on a shrunken map of the nearness to any reflex. That
    search weighs an edge's two directions. A reflex has no direction, so both weigh the same.
    """
    factor = search_factor(field, view)
    is_empty = np.ones((image_shape[0] // factor + 1, image_shape[1] // factor + 1), np.uint8)
    columns, rows = (pixels / factor).astype(int).T
    is_empty[rows, columns] = 0
    distances_px = cv2.distanceTransform(is_empty, cv2.DIST_L2, 3) * factor
    nearness = np.exp(-0.5 * (distances_px / (NIGHT_SLACK * view.camera.fx)) ** 2)
    weights = np.full((len(points), 2), 0.5)
    both_directions = np.dstack([nearness, nearness])
    candidates = likely_views(view, points, weights, both_directions, factor, position_sigma=0.0)
    return next(candidates, view)


def _finely_aligned(view: View, points: Array, leds: Array, found: Array) -> tuple[View, Array]:
    """Turn the view by iterative closest points, and also return each reflex's miss in radians.

    Each ``found`` reflex is matched to the nearest expected point of its LED. A small turn t moves
    a ray r by t × r. The least squares toward the matches m, with the weights w, then have the
    normal equations Σ w·(I − r·rᵀ)·t = Σ w·(r × m).
    """
    rays_in_camera = view.camera.rays(found["pixel"])
    directions = unit(points - view.position)
    tree = KDTree(np.column_stack([directions, leds]))  # colours lie a whole radian apart
    for _ in range(_ALIGNMENT_STEPS):
        rays = rotated(view.camera_to_site, rays_in_camera)
        misses, matches = tree.query(np.column_stack([rays, found["led"]]))
        # These are Geman-McClure weights, under which a wrong match hardly counts.
        weights = 1 / (1 + (misses / robust_spread(misses)) ** 2) ** 2
        matrix = weights.sum() * (1 + _DAMPING) * np.eye(3) - (rays.T * weights) @ rays
        turn = np.linalg.solve(matrix, weights @ np.cross(rays, directions[matches]))
        view = replace(view, camera_to_site=rotation(turn) @ view.camera_to_site)
    return view, misses
