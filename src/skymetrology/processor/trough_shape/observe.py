"""One photo's observations: its place, and for each module the band's candidate edges and the tube."""

from dataclasses import dataclass

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.metadata import Photo
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field
from skymetrology.plant.projection import projection
from skymetrology.plant.trough import Trough
from skymetrology.processor.measuring import Pace
from skymetrology.processor.pose.fitting import MirrorsNotFoundError, Registration
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.trough_shape.band import STEP, find_steps, line_spacing
from skymetrology.processor.trough_shape.tube import find_tube

LARGEST_SLOPE_ERROR = (
    0.03  # radians; a panel that is mounted the wrong way round reaches about 0.02
)
WIDEST_ACROSS, WIDEST_ALONG = np.radians(42.0), np.radians(35.0)  # from a module's optical axis
COARSE_PIXEL = 0.025  # metres, from which a video is evaluated in time, by its sweeps
LEAST_COLUMNS = 12  # pixels of a mirror within the band's reach, for a step to be found on them

# Radians between a video's frames, as the mirrors see them.
IN_BAND_STEP, OUTSIDE_STEP = 0.003, 0.04  # from near by, where each frame is searched like a photo
KEYFRAME_STEP, FOLLOWED_STEP = 0.07, 0.001  # from high up
FULL_FRAME = (
    50  # modules; a keyframe with fewer tells less and costs less, so such keyframes lie closer
)
LEAST_FULLNESS = 0.35
SAME_ROW = 3.0  # metres across the axis, within which modules stand in one row

_PARKED_CAUSES = "by the layout's places and elevation_deg"
_TRACKING_CAUSES = (
    "by the layout and the sun at its time; check the camera's clock and [site] timezone"
)


@dataclass(frozen=True)
class Sighting:
    """One module in one photo."""

    steps: Array  # STEP records
    tube_pixels: Array


@dataclass(frozen=True)
class Observation:
    registration: Registration
    sightings: dict[
        int, Sighting
    ]  # by index into the whole field; only where the band or the tube may show
    in_band: Array  # the modules on which the absorber's image was looked for


def band_reach(trough: Trough, height: Array) -> Array:
    """Return how far beside the lens the absorber's image can lie, in metres, from this height over a module."""
    return height * (trough.tube_radius / trough.focal_length + 2 * LARGEST_SLOPE_ERROR)


def modules_in_view(survey: Survey, search: Search) -> Array:
    """Return the modules that face the camera and have their middle in its picture."""
    view = search.view
    near = survey.near(view)
    field = survey.listed(near, search.fix.time)
    lens = lenses_over(field, search)
    faces_across = (np.abs(np.arctan2(lens[:, 0], lens[:, 2])) < WIDEST_ACROSS) & (lens[:, 2] > 0)
    faces_along = np.abs(lens[:, 1]) < np.tan(WIDEST_ALONG) * length(lens[:, ::2])
    facing = np.flatnonzero(faces_across & faces_along)
    is_in_picture = view.camera.contains(view.project(field.origins[facing]))
    return np.asarray(near[facing[is_in_picture]])


def lenses_over(field: Field, search: Search) -> Array:
    """Return the recorded position (module, 3) in the frame of each of these modules."""
    return field.to_object(np.arange(len(field)), search.view.position)


def _height_on_axis(lenses: Array) -> float:
    """Return the camera's distance from the modules whose optical axes it is nearest to.

    In an oblique view the other rows in the picture lie much nearer, or much further away.
    """
    facing = lenses[lenses[:, 2] > 0]
    beside = np.abs(facing[:, 0])
    return float(np.median(facing[beside <= beside.min() + SAME_ROW, 2]))


def _is_coarse(search: Search, lenses: Array) -> bool:
    return _height_on_axis(lenses) / search.view.camera.fx > COARSE_PIXEL


@dataclass(frozen=True)
class Observer:
    survey: Survey
    trough: Trough

    def __call__(self, image: Array, search: Search, _: Photo) -> Observation:
        objects = modules_in_view(self.survey, search)
        if not len(objects):
            causes = _TRACKING_CAUSES if self.survey.drives else _PARKED_CAUSES
            raise UnusablePhotoError(f"no module faces it, {causes}")
        registration = register(image, search, self.survey, objects)
        if registration is None:
            where = (
                f"where they should be {_TRACKING_CAUSES}"
                if self.survey.drives
                else "where the layout puts them"
            )
            raise MirrorsNotFoundError(f"the modules' outlines were not found {where}", objects)
        sightings, in_band = {}, []
        if not (
            search.fix.is_frame and _is_coarse(search, lenses_over(registration.listed, search))
        ):
            for number in np.flatnonzero(registration.outlined).tolist():
                sightings[int(objects[number])], is_in_band = self._sighting(
                    image, registration, number
                )
                in_band += [objects[number]] if is_in_band else []
        return Observation(registration, sightings, np.array(in_band, int))

    def pace(self, search: Search) -> Pace:
        """Use a video's frames closely while the absorber's image may cross a mirror, and sparsely elsewhere.

        The pace looks one stride ahead, so it holds until the next keyframe.
        """
        near = self.survey.near(search.view)
        lenses = lenses_over(self.survey.listed(near, search.fix.time), search)
        lenses = lenses[lenses[:, 2] > 0]
        if not len(lenses):
            return Pace(
                OUTSIDE_STEP * max(search.view.position[2] - self.survey.heights[0], 1.0),
                is_held=True,
            )
        height = _height_on_axis(lenses)
        is_coarse = _is_coarse(search, lenses)
        fullness = np.clip(
            len(modules_in_view(self.survey, search)) / FULL_FRAME, LEAST_FULLNESS, 1.0
        )
        stride = float(KEYFRAME_STEP * fullness if is_coarse else OUTSIDE_STEP) * height
        reach = (
            self.trough.mirror.bounds[1, 0]
            + band_reach(self.trough, lenses[:, 2])
            + 3 * search.slack
        )
        meets_band = (np.abs(lenses[:, 0]) < reach + stride).any()
        if is_coarse:
            return Pace(stride, FOLLOWED_STEP * height if meets_band else np.inf, is_held=True)
        return Pace(IN_BAND_STEP * height if meets_band else stride, is_held=True)

    def _sighting(
        self, image: Array, registration: Registration, number: int
    ) -> tuple[Sighting, bool]:
        """Search one module for the band and the tube. Also return whether the band can lie on it."""
        field, view, trough = registration.field, registration.view, self.trough
        lens, into_photo = field.to_object(number, view.position), projection(view, field, number)
        (left, near), (right, far) = trough.mirror.bounds
        pixel = float(length(lens)) / view.camera.fx
        reach = float(band_reach(trough, lens[2]))
        x = np.arange(max(left, lens[0] - reach), min(right, lens[0] + reach), pixel)
        y = np.arange(near + pixel / 2, far, line_spacing(pixel))
        is_in_band = len(x) > LEAST_COLUMNS
        steps = (
            find_steps(image, into_photo, x, y, trough.focal_length)
            if is_in_band
            else np.zeros(0, STEP)
        )
        return (
            Sighting(steps, find_tube(image, into_photo, lens, view.camera.fx, trough)),
            is_in_band,
        )
