"""One photo's observations: the red signal in each unmasked cell of each mirror, and that of the ground."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import cv2
import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.linear import LinearPhoto
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array, dot, length, robust_spread
from skymetrology.optics.dust_layer import LOWEST_SUN
from skymetrology.plant.grids import Grids
from skymetrology.plant.mirror import Field
from skymetrology.plant.sightlines import LEAST_COSINE, Mirrors, Standing
from skymetrology.plant.site import Site
from skymetrology.processor.pose.fitting import Registration
from skymetrology.processor.pose.fixes import Search, check_pixels
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.survey import Survey

MASK_MARGIN_PX = 2.0
PIXELS_PER_CELL = 3  # each way; more add time, not accuracy
LARGEST_PIXEL = 0.6  # of a cell; mirrors further away than that are left to nearer photos
ALWAYS_WITHIN = 2.0  # times the nearest mirror's distance; no photo is likely to be much nearer
ODD_COLOUR = 5.0  # standard deviations
SURE_SHARE = (
    0.62  # of the outline. Photos are placed singly here, so a slightly wrong fit would stay
)
GROUND_TILES = (
    6,
    8,
)  # rows and columns into which a photo is divided to record the ground's brightness
TILE_SAMPLES = 16  # each way
SUNLIT_QUANTILE = 0.75  # of the ground's brightness; the median may lie in the collectors' shadows
SHADOW_SHARE = 0.45  # of the sunlit ground's brightness; a clear sky alone gives under a third
LEAST_DIP = np.sin(np.radians(10.0))  # nearer to the horizon, a tile shows haze or sky
NOT_FOUND = "no mirror's outline was found where the layout puts it"
NOT_FOUND_PARKED = f"{NOT_FOUND}; check the layout's angles, and [soiling] tracking"
NOT_FOUND_TRACKING = (
    f"{NOT_FOUND} at that time; check the photos' clock and time zone, and [soiling] tracking"
)


@dataclass(frozen=True)
class Sighting:
    lens: Array  # in the object's frame
    cells: Array  # flat indices into the grid
    signal: Array  # red, per unit of exposure


@dataclass(frozen=True)
class Observation:
    registration: Registration
    time: datetime
    sun: Array
    sightings: dict[int, Sighting]
    ground: Array  # red per unit of exposure in each of `GROUND_TILES`; NaN where a tile shows little ground

    def standing(self, mirrors: Mirrors, index: int) -> Standing:
        """Return one of the mirrors as it stood for this photo."""
        return mirrors.standing(index, self.sun, self.time)


@dataclass(frozen=True)
class Observer:
    survey: Survey
    mirrors: Mirrors
    grids: Grids
    site: Site
    timezone: str | None
    flat: Array | None
    clock_offsets: Mapping[date, timedelta]  # added to the times of each day's photos

    def __call__(self, photo: LinearPhoto, search: Search, metadata: Photo) -> Observation:
        camera = search.view.camera
        check_pixels(photo.preview.shape[1], photo.preview.shape[0], camera)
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
            planes /= cv2.resize(self.flat, planes.shape[1::-1])[..., None]
        photo = replace(photo, planes=np.ascontiguousarray(planes, np.float32))
        sightings = {}
        for registration in registrations:
            for own in np.flatnonzero(registration.outlined).tolist():
                index = int(registration.objects[own])
                standing = self.mirrors.standing(index, sun, time)
                sightings[index] = self._sighting(photo, registration, own, standing)
        return Observation(registrations[0], time, sun, sightings, _ground(photo, registrations))

    def _registrations(
        self, photo: LinearPhoto, search: Search, sun: Array, time: datetime
    ) -> list[Registration]:
        """Fit the photo to the mirrors of each design that it shows, the most numerous first.

        Only the mirrors about the photo are turned to the sun, so the field's size costs nothing.
        """
        near = self.survey.near(search.view)
        if not len(near):
            return []
        field = self.mirrors.at(sun, near, time)
        survey = replace(self.survey, field=field)
        is_in_view = self._is_in_view(field, search)
        designs = [members[is_in_view[members]] for members in field.by_design]

        registrations, refusal = [], None
        for objects in sorted(filter(len, designs), key=len, reverse=True):
            try:
                registration = register(photo.preview, search, survey, objects)
            except UnusablePhotoError as error:
                refusal = refusal or error
                continue
            if registration and registration.confirmed >= SURE_SHARE:
                registrations.append(replace(registration, objects=near[registration.objects]))
        if refusal and not registrations:
            raise refusal
        return registrations

    def _is_in_view(self, field: Field, search: Search) -> Array:
        """Return which mirrors the photo shows from the front, and near enough to resolve their cells."""
        view = search.view
        offsets = view.position - field.origins
        distances = length(offsets)
        resolved_within = LARGEST_PIXEL * self.grids.cell_size.min() * view.camera.fx
        is_facing = dot(offsets, field.normals) > LEAST_COSINE * distances
        along = np.outer([-0.3, 0, 0.3], (0, field.mirror.size[1], 0))
        pixels = view.project(field.to_site(np.arange(len(field))[:, None], along))
        is_shown = is_facing & view.camera.contains(pixels).any(1)
        nearest = distances[is_shown].min(initial=np.inf)
        return np.asarray(is_shown & (distances < max(resolved_within, ALWAYS_WITHIN * nearest)))

    def _sighting(
        self, photo: LinearPhoto, registration: Registration, own: int, standing: Standing
    ) -> Sighting:
        """Each red pixel is followed to the mirror, so that none mixes with a masked neighbour."""
        view, field, mirror = registration.view, registration.field, standing.mirror
        grid = self.grids.of(standing.index)
        lens = field.to_object(own, view.position)
        pixel = float(length(lens)) / view.camera.fx
        cell = self.grids.cell_size
        outline = view.project(field.to_site(own, grid.points[::2, ::2].reshape(-1, 3)))
        outline = outline[view.camera.contains(outline)]
        shown = np.zeros(photo.planes.shape[:2], np.uint8)
        if len(outline):
            hull = cv2.convexHull((outline / photo.step).astype(np.int32))
            border = int(4 * cell.max() / pixel / photo.step) + 1
            cv2.polylines(cv2.fillConvexPoly(shown, hull, (1,)), [hull], True, (1,), border)
        stride = max(1, int(cell.min() / pixel / photo.step / PIXELS_PER_CELL))
        rows, columns = (stride * where for where in np.nonzero(shown[::stride, ::stride]))
        origins, rays = view.rays(np.column_stack([columns, rows]) * photo.step + photo.red_offset)
        points, facets = mirror.intersect(
            field.to_object(own, origins), rays @ field.object_to_site[own]
        )
        values = photo.planes[rows, columns]
        clear = np.isfinite(values[:, 0]) & (mirror.inset(points[:, :2], facets) > 0)
        clear[clear] = standing.clear(points[clear], facets[clear], lens, MASK_MARGIN_PX * pixel)
        flat = self.grids.cell_of(points[clear, :2])
        with np.errstate(invalid="ignore"):
            count = np.bincount(flat, minlength=grid.facet.size)
            cells = np.column_stack(
                [np.bincount(flat, colour, grid.facet.size) / count for colour in values[clear].T]
            )
        usable = np.flatnonzero((cells[:, 0] > 0) & (grid.facet.ravel() >= 0))
        usable = usable[~_odd_colours(cells[usable])]
        return Sighting(lens, usable.astype(np.int32), cells[usable, 0].astype(np.float32))


def _ground(photo: LinearPhoto, registrations: Sequence[Registration]) -> Array:
    """Return the brightness of the sunlit ground in each tile of a photo. It is a light meter that no dust affects."""
    view = registrations[0].view
    rows, columns = GROUND_TILES
    size = (columns * TILE_SAMPLES, rows * TILE_SAMPLES)
    red = cv2.resize(photo.planes[..., 0], size, interpolation=cv2.INTER_NEAREST)
    pixels_per_sample = np.array([view.camera.width, view.camera.height]) / size

    is_mirror = np.zeros(red.shape, np.uint8)
    for field in (registration.field for registration in registrations):
        for corners in view.project(
            field.to_site(np.arange(len(field))[:, None], field.mirror.corners)
        ):
            outline = (corners[np.isfinite(corners).all(1)] / pixels_per_sample).clip(-1e4, 1e4)
            if len(outline):
                cv2.fillConvexPoly(is_mirror, cv2.convexHull(outline.astype(np.int32)), (1,))
    red[is_mirror > 0] = np.nan
    if np.isfinite(red).any():
        red[red < SHADOW_SHARE * np.nanquantile(red, SUNLIT_QUANTILE)] = np.nan

    tiles = (
        red.reshape(rows, TILE_SAMPLES, columns, TILE_SAMPLES)
        .swapaxes(1, 2)
        .reshape(rows * columns, -1)
    )
    _, rays = view.rays(tile_centres() * (view.camera.width, view.camera.height))
    shows_ground = (np.isfinite(tiles).mean(1) > 0.5) & (rays[:, 2] < -LEAST_DIP)
    brightness = np.full(len(tiles), np.nan, np.float32)
    if shows_ground.any():
        brightness[shows_ground] = np.nanmedian(tiles[shows_ground], axis=1)
    return np.where(brightness > 0, brightness, np.nan)


def tile_centres() -> Array:
    """Return x and y (tile, 2) of the ground's tiles, as shares of the photo's width and height."""
    rows, columns = GROUND_TILES
    x, y = np.meshgrid((np.arange(columns) + 0.5) / columns, (np.arange(rows) + 0.5) / rows)
    return np.column_stack([x.ravel(), y.ravel()])


def _odd_colours(cells: Array) -> Array:
    """Sky and sunlit dust mix to colours along one curve, whatever the camera. Leaves, droppings and labels lie off
    it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        redness, blueness = np.log(cells[:, 0] / cells[:, 1]), np.log(cells[:, 2] / cells[:, 1])
    known = np.isfinite(redness + blueness)
    if known.sum() < 50 or np.ptp(blueness[known]) < 1e-6:
        return np.zeros(len(cells), bool)
    design, fitting = (
        np.vander(np.nan_to_num(blueness - np.median(blueness[known]), posinf=0, neginf=0), 3),
        known,
    )
    for _ in range(3):
        off = redness - design @ np.linalg.lstsq(design[fitting], redness[fitting])[0]
        fitting = np.abs(off) < ODD_COLOUR * max(robust_spread(off[known]), 0.01)
    return np.asarray(known & ~fitting)
