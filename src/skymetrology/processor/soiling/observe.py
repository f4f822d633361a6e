"""Observe one photo: the red signal in each unmasked cell of each mirror, and on the ground.

A cell is one element of a mirror's grid, and its signal is its brightness per second of exposure.
Glass is masked where it is hidden, shaded, or reflects something other than the open sky. A
registration is the camera's pose and the mirrors' poses, as fitted to the outlines in the photo.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import cv2
import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.linear import LinearPhoto
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array, dot, length, robust_spread, unit
from skymetrology.optics.dust_layer import LOWEST_SUN
from skymetrology.plant.camera import View
from skymetrology.plant.grids import Grids
from skymetrology.plant.mirror import Field
from skymetrology.plant.sightlines import LEAST_COSINE, Mirrors, Standing
from skymetrology.plant.site import Site
from skymetrology.processor.pose.fitting import Registration
from skymetrology.processor.pose.fixes import Search, check_pixels
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.soiling.ground import ground_brightness

# Masks of the tube, the supports and their shadows are this many pixels wider, for a pose's error.
MASK_MARGIN_PX = 2.0
# A cell is sampled at about this many pixels each way. More add time, not accuracy.
PIXELS_PER_CELL = 3
# A mirror on which a pixel covers more than this share of a cell is left to nearer photos.
LARGEST_PIXEL = 0.6
# Up to this many times the nearest mirror's distance it is kept, as no photo will be much nearer.
ALWAYS_WITHIN = 2.0
# A slanting photo shows hundreds of mirrors. This many of the nearest are measured, since the panel
# gaps by which a mirror is placed fade with distance.
MOST_MIRRORS = 60
# They are fitted in groups of at most this many. A fit's time grows with the cube of their number,
# and a large one does not settle from a rough start.
MOST_IN_GROUP = 12
# A mirror is in view if its middle is, or a point this share of its length to either side.
IN_VIEW_ALONG = 0.3
# A mirror's pixels are sought in the convex hull of every second cell, with a border that is drawn
# this many cells thick along the hull's outline.
HULL_BORDER_CELLS = 4
# A cell's colour is odd at this many robust deviations from that of the others.
ODD_COLOUR = 5.0
# That deviation is taken as at least this. With fewer cells than the second number, none is odd.
LEAST_COLOUR_SPREAD = 0.01
LEAST_COLOURED_CELLS = 50
# The photo must confirm this share of the outline. Photos are placed singly here, so a slightly
# wrong fit would stay.
SURE_SHARE = 0.62
NOT_FOUND = "no mirror's outline was found where the layout puts it"
NOT_FOUND_PARKED = f"{NOT_FOUND}; check the layout's angles, and [soiling] tracking"
NOT_FOUND_TRACKING = (
    f"{NOT_FOUND} at that time; check the photos' clock and time zone, and [soiling] tracking"
)


@dataclass(frozen=True)
class Sighting:
    """What one photo shows of one mirror."""

    lens: Array  # (3,): the camera's position in the mirror's frame, in metres
    cells: Array  # flat indices into the mirror's grid
    signal: Array  # (cell,): red, as a share of white per second of exposure


@dataclass(frozen=True)
class Observation:
    """All that is kept of one photo."""

    registration: Registration
    time: datetime
    sun: Array  # (enu,): the direction to it
    sightings: dict[int, Sighting]  # by the mirror's index
    ground: Array  # (tile,): the ground's signal; see `ground_brightness`

    def standing(self, mirrors: Mirrors, index: int) -> Standing:
        """Return one of the mirrors as it stood for this photo."""
        return mirrors.standing(index, self.sun, self.time)


@dataclass(frozen=True)
class Observer:
    """The task of the frames stage, which is called once for each photo."""

    survey: Survey
    mirrors: Mirrors
    grids: Grids
    site: Site
    timezone: str | None  # of times that carry none
    flat: Array | None  # (y, x): the lens's vignetting
    clock_offsets: Mapping[date, timedelta]  # added to the times of each day's photos

    def __call__(self, photo: LinearPhoto, search: Search, metadata: Photo) -> Observation:
        """Fit the photo to the mirrors' outlines, starting from ``search``, and sample their cells.

        Raises `UnusablePhotoError` if its time, its exposure or its pose cannot be had.
        """
        height, width = photo.preview.shape[:2]
        check_pixels(width, height, search.view.camera)
        if not metadata.time or not metadata.exposure_s:
            raise UnusablePhotoError("its time or exposure is unknown; give both in a photo log")
        try:
            time = with_zone(metadata.time, self.timezone)
        except ValueError as error:
            raise UnusablePhotoError(f"its time {error}") from None
        time += self.clock_offsets.get(self.site.solar_day(time), timedelta(0))
        sun = self.site.sun([time])[0]
        if sun[2] < LOWEST_SUN:
            raise UnusablePhotoError(
                "the sun was less than 10° high at its time; check the camera's clock"
            )
        registrations = self._registrations(photo, search, sun, time)
        if not registrations:
            raise UnusablePhotoError(
                NOT_FOUND_TRACKING if self.mirrors.tracking else NOT_FOUND_PARKED
            )
        planes = photo.planes / (metadata.exposure_s * metadata.gain)
        if self.flat is not None:
            rows, columns, _ = planes.shape
            planes /= cv2.resize(self.flat, (columns, rows))[..., None]
        photo = replace(photo, planes=np.ascontiguousarray(planes, np.float32))

        sightings = {}
        for registration in registrations:
            for number in np.flatnonzero(registration.outlined).tolist():
                index = int(registration.objects[number])
                standing = self.mirrors.standing(index, sun, time)
                sightings[index] = self._sighting(photo, registration, number, standing)
        fields = [registration.field for registration in registrations]
        ground = ground_brightness(photo.planes[..., 0], registrations[0].view, fields)
        return Observation(registrations[0], time, sun, sightings, ground)

    def _registrations(
        self, photo: LinearPhoto, search: Search, sun: Array, time: datetime
    ) -> list[Registration]:
        """Fit the photo to the mirrors that it shows, a group at a time.

        The first group that fits gives the later ones their start. Only the mirrors about the photo
        are turned to the sun, so the field's size costs nothing.
        """
        near = self.survey.near(search.view)
        if not len(near):
            return []
        field = self.mirrors.at(sun, near, time)
        survey = replace(self.survey, field=field)

        registrations = []
        refusals = []
        for objects in _groups(field, self._is_in_view(field, search), search.view):
            try:
                registration = register(photo.preview, search, survey, objects)
            except UnusablePhotoError as error:
                refusals.append(error)
                continue
            if registration and registration.inlier_ratio >= SURE_SHARE:
                registrations.append(replace(registration, objects=near[registration.objects]))
                search = replace(search, start=registration.view)
        if refusals and not registrations:
            raise refusals[0]
        return registrations

    def _is_in_view(self, field: Field, search: Search) -> Array:
        """Return which mirrors the photo shows from the front, near enough to resolve cells."""
        view = search.view
        offsets = view.position - field.origins
        distances = length(offsets)
        # At the distance d, a pixel covers d / fx metres.
        resolved_within = LARGEST_PIXEL * self.grids.cell_size.min() * view.camera.fx
        is_facing = dot(offsets, field.normals) > LEAST_COSINE * distances
        along = np.outer([-IN_VIEW_ALONG, 0, IN_VIEW_ALONG], (0, field.mirror.size[1], 0))
        pixels = view.project(field.to_site(np.arange(len(field))[:, None], along))
        is_shown = is_facing & view.camera.contains(pixels).any(1)
        nearest = distances[is_shown].min(initial=np.inf)
        is_shown &= distances < max(resolved_within, ALWAYS_WITHIN * nearest)
        nearest_first = np.flatnonzero(is_shown)[np.argsort(distances[is_shown])]
        is_shown[nearest_first[MOST_MIRRORS:]] = False
        return np.asarray(is_shown)

    def _sighting(
        self, photo: LinearPhoto, registration: Registration, number: int, standing: Standing
    ) -> Sighting:
        """Average the pixels in each cell of the registration's mirror ``number``.

        Each red pixel is followed to the mirror, so that none mixes with a masked neighbour.
        """
        view = registration.view
        field = registration.field
        mirror = standing.mirror
        grid = self.grids.of(standing.index)
        lens = field.to_object(number, view.position)
        pixel_size = float(length(lens)) / view.camera.fx  # in metres, on the mirror

        every_other_cell = field.to_site(number, grid.points[::2, ::2].reshape(-1, 3))
        cell_px = self.grids.cell_size / pixel_size
        rows, columns = _sampled_pixels(photo, view, every_other_cell, cell_px)
        origins, rays = view.rays(np.column_stack([columns, rows]) * photo.step + photo.red_offset)
        points, facets = mirror.intersect(
            field.to_object(number, origins), rays @ field.object_to_site[number]
        )

        colours = photo.planes[rows, columns]
        is_clear = np.isfinite(colours[:, 0]) & (mirror.inset(points[:, :2], facets) > 0)
        margin = MASK_MARGIN_PX * pixel_size
        is_clear[is_clear] = standing.clear(points[is_clear], facets[is_clear], lens, margin)
        cell = self.grids.cell_of(points[is_clear, :2])
        counts = np.bincount(cell, minlength=grid.facet.size)
        sums = [np.bincount(cell, plane, grid.facet.size) for plane in colours[is_clear].T]
        with np.errstate(invalid="ignore"):
            cell_colours = np.column_stack(sums) / counts[:, None]

        usable = np.flatnonzero((cell_colours[:, 0] > 0) & (grid.facet.ravel() >= 0))
        usable = usable[~_odd_colours(cell_colours[usable])]
        return Sighting(lens, usable.astype(np.int32), cell_colours[usable, 0].astype(np.float32))


def _groups(field: Field, is_in_view: Array, view: View) -> Iterator[Array]:
    """Yield the mirrors in view in groups of one design, the most numerous design first.

    A design's groups go outward from the picture's middle, where an unknown lens does least harm.
    """
    designs = [members[is_in_view[members]] for members in field.by_design]
    optical_axis = view.camera_to_site[:, 2]
    for members in sorted(filter(len, designs), key=len, reverse=True):
        cosines = unit(field.origins[members] - view.position) @ optical_axis
        from_middle = members[np.argsort(-cosines)]
        for group in np.array_split(from_middle, math.ceil(len(members) / MOST_IN_GROUP)):
            yield np.sort(group)


def _sampled_pixels(
    photo: LinearPhoto, view: View, points: Array, cell_px: Array
) -> tuple[Array, Array]:
    """Return the rows and columns in the photo's planes at which a mirror is sampled.

    They cover the hull of its ``points`` (point, enu), with a border. ``cell_px`` is the size of a
    cell in the sensor's pixels, of which `photo.step` make one of the planes'.
    """
    pixels = view.project(points)
    pixels = pixels[view.camera.contains(pixels)]
    mask = np.zeros(photo.planes.shape[:2], np.uint8)
    if len(pixels):
        hull = cv2.convexHull((pixels / photo.step).astype(np.int32))
        border = int(HULL_BORDER_CELLS * cell_px.max() / photo.step) + 1
        cv2.fillConvexPoly(mask, hull, (1,))
        cv2.polylines(mask, [hull], isClosed=True, color=(1,), thickness=border)
    stride = max(1, int(cell_px.min() / photo.step / PIXELS_PER_CELL))
    rows, columns = np.nonzero(mask[::stride, ::stride])
    return stride * rows, stride * columns


def _odd_colours(colours: Array) -> Array:
    """Return which of a mirror's cells (cell, rgb) show something other than sky and dust.

    Those two mix to colours along one curve, whatever the camera. A parabola is fitted to it, and
    leaves, droppings and labels lie off that.
    """
    red, green, blue = colours.T
    with np.errstate(divide="ignore", invalid="ignore"):
        redness = np.log(red / green)
        blueness = np.log(blue / green)
    is_known = np.isfinite(redness + blueness)
    if is_known.sum() < LEAST_COLOURED_CELLS:
        return np.zeros(len(colours), bool)
    is_monochrome = np.isclose(np.ptp(blueness[is_known]), 0, atol=1e-6)
    if is_monochrome:
        return np.zeros(len(colours), bool)

    centred = np.nan_to_num(blueness - np.median(blueness[is_known]), posinf=0, neginf=0)
    design = np.vander(centred, 3)
    is_inlier = is_known
    for _ in range(3):  # each round fits again without the outliers of the last
        parabola, *_ = np.linalg.lstsq(design[is_inlier], redness[is_inlier])
        residuals = redness - design @ parabola
        spread = max(robust_spread(residuals[is_known]), LEAST_COLOUR_SPREAD)
        is_inlier = np.abs(residuals) < ODD_COLOUR * spread
    return np.asarray(is_known & ~is_inlier)
