"""The frames stage of the trough method: placing one picture, and searching its modules.

Each module is searched for steps of brightness, which may be edges of the band (the absorber's
image in the mirror), and for the absorber tube itself.

To place a picture is to find its camera's pose from the modules' outlines. A module is searched
along lines across the trough, each of which is cut into cells about a pixel wide. In a video, only
the keyframes are placed so, and the frames between are followed from them. A sweep is one passage
of the band over a module.
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.metadata import Photo
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field
from skymetrology.plant.projection import projection
from skymetrology.plant.trough import Trough
from skymetrology.processor.measuring import Pace
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pose.fitting import MirrorsNotFoundError, Registration
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.trough_shape.band import STEP, find_steps, line_spacing
from skymetrology.processor.trough_shape.tube import find_tube

# The band is sought up to this slope error, in radians. A panel that is mounted the wrong way round
# reaches about 0.02.
LARGEST_SLOPE_ERROR = 0.03
# A module faces the camera within these angles from its optical axis: across the trough, and along.
WIDEST_ACROSS = np.radians(42.0)
WIDEST_ALONG = np.radians(35.0)
# If a pixel covers more metres than this, a video is evaluated in time, by its sweeps.
COARSE_PIXEL = 0.025
# More cells of a line than this must lie within the band's reach, for a step to be found.
LEAST_COLUMNS = 12

# The radians between the frames of a video that are used, as the mirrors see them. From near by,
# each such frame is searched like a photo. The first step holds while the band is on a mirror, and
# the second while it is not.
IN_BAND_STEP = 0.003
OUTSIDE_STEP = 0.04
# From high up, outlines are fitted in keyframes, and the cells are sampled in the frames between.
KEYFRAME_STEP = 0.07
FOLLOWED_STEP = 0.001
# A keyframe with fewer modules than this tells less and costs less. So the step to the next one
# shrinks in proportion, down to this share.
FULL_FRAME = 50
LEAST_FULLNESS = 0.35
# Modules within so many metres of each other across the axis stand in one row.
SAME_ROW = 3.0

_PARKED_CAUSES = "by the layout's places and elevation_deg"
_TRACKING_CAUSES = (
    "by the layout and the sun at its time; check the camera's clock and [site] timezone"
)


@dataclass(frozen=True)
class Sighting:
    """What one photo shows of one module."""

    steps: Array  # (step,) of `band.STEP` records
    tube_pixels: Array  # (point, 3): column, row and standard deviation on the tube's centre line
    cell_px: float  # the width of the cells in which the steps were sought


@dataclass(frozen=True)
class Observation:
    """What is kept of one photo or keyframe. Modules are given by index into the whole field."""

    registration: Registration  # its pose, and the modules' outlines
    sightings: dict[int, Sighting]  # of the outlined modules; empty in a video from high up
    in_band: Array  # the modules on which the band was looked for


def band_reach(trough: Trough, height: Array) -> Array:
    """Return how far beside the lens the band can lie, for a lens at this height over a module.

    That is half the band's width, plus what the largest slope error moves it. Both are in metres.
    """
    return height * (trough.tube_radius / trough.focal_length + 2 * LARGEST_SLOPE_ERROR)


def modules_in_view(survey: Survey, search: Search) -> Array:
    """Return the indices of the modules that face a camera and have their middle in its picture."""
    view = search.view
    near = survey.near(view)
    field = survey.listed(near, search.fix.time)
    lenses = lenses_over(field, search)
    x, y, z = lenses.T
    faces_across = (np.abs(np.arctan2(x, z)) < WIDEST_ACROSS) & (z > 0)
    faces_along = np.abs(y) < np.tan(WIDEST_ALONG) * length(lenses[:, ::2])
    facing = np.flatnonzero(faces_across & faces_along)
    is_in_picture = view.camera.contains(view.project(field.origins[facing]))
    return np.asarray(near[facing[is_in_picture]])


def lenses_over(field: Field, search: Search) -> Array:
    """Return a picture's recorded position (module, 3) in the frame of each of these modules."""
    return field.to_object(np.arange(len(field)), search.view.position)


def _height_on_axis(lenses: Array) -> float:
    """Return the camera's distance from the modules whose optical axes it is nearest to.

    In an oblique view the other rows in the picture lie much nearer, or much further away.
    """
    in_front = lenses[lenses[:, 2] > 0]
    beside_axis = np.abs(in_front[:, 0])
    is_nearest_row = beside_axis <= beside_axis.min() + SAME_ROW
    return float(np.median(in_front[is_nearest_row, 2]))


def _is_coarse(search: Search, lenses: Array) -> bool:
    """Return whether a picture's pixels are too large on the mirrors to search it for steps."""
    return _height_on_axis(lenses) / search.view.camera.fx > COARSE_PIXEL


@dataclass(frozen=True)
class Observer:
    """Turns the pictures of one flight into observations."""

    survey: Survey
    trough: Trough

    def __call__(self, image: Array, search: Search, _: Photo) -> Observation:
        """Place one picture, and search each module whose outline it shows.

        ``image`` is 8-bit sRGB (row, column, bgr), and ``search`` holds the recorded pose in the
        site frame. Raises `UnusablePhotoError` if the picture cannot be placed.
        """
        objects = modules_in_view(self.survey, search)
        if not len(objects):
            causes = _TRACKING_CAUSES if self.survey.drives else _PARKED_CAUSES
            raise UnusablePhotoError(f"no module faces it, {causes}")
        registration = register(image, search, self.survey, objects)
        if registration is None:
            where = "where the layout puts them"
            if self.survey.drives:
                where = f"where they should be {_TRACKING_CAUSES}"
            raise MirrorsNotFoundError(f"the modules' outlines were not found {where}", objects)
        if search.fix.is_frame and _is_coarse(search, lenses_over(registration.listed, search)):
            # `sweeps` samples such frames instead.
            return Observation(registration, sightings={}, in_band=np.zeros(0, int))

        quality = PictureQuality.of(image, search.blur_px)
        sightings, in_band = {}, []
        for number in np.flatnonzero(registration.outlined).tolist():
            index = int(objects[number])
            sightings[index], is_in_band = self._search_module(image, quality, registration, number)
            if is_in_band:
                in_band.append(index)
        return Observation(registration, sightings, np.array(in_band, int))

    def pace(self, search: Search) -> Pace:
        """Return how many metres the drone must move on before a video's next frame is used.

        Frames lie close while the band may cross a mirror, and far apart elsewhere. The pace looks
        one stride ahead, so it holds until the next keyframe.
        """
        near = self.survey.near(search.view)
        lenses = lenses_over(self.survey.listed(near, search.fix.time), search)
        lenses = lenses[lenses[:, 2] > 0]
        if not len(lenses):
            above_field = max(search.view.position[2] - self.survey.heights[0], 1.0)
            return Pace(OUTSIDE_STEP * above_field, is_held=True)

        height = _height_on_axis(lenses)
        # The band may lie on a module while the lens is within `reach` of its axis. The last term
        # allows for three standard deviations of the shift between GNSS and the layout.
        half_aperture = self.trough.mirror.bounds[1, 0]
        reach = half_aperture + band_reach(self.trough, lenses[:, 2]) + 3 * search.slack

        def meets_band_within(stride: float) -> bool:
            return bool((np.abs(lenses[:, 0]) < reach + stride).any())

        if _is_coarse(search, lenses):
            fullness = len(modules_in_view(self.survey, search)) / FULL_FRAME
            stride = float(KEYFRAME_STEP * np.clip(fullness, LEAST_FULLNESS, 1.0)) * height
            followed = FOLLOWED_STEP * height if meets_band_within(stride) else np.inf
            return Pace(stride, followed, is_held=True)
        stride = OUTSIDE_STEP * height
        return Pace(IN_BAND_STEP * height if meets_band_within(stride) else stride, is_held=True)

    def _search_module(
        self, image: Array, quality: PictureQuality, registration: Registration, number: int
    ) -> tuple[Sighting, bool]:
        """Search one module for the band and the tube, and say whether the band can lie on it."""
        field, view, trough = registration.field, registration.view, self.trough
        lens = field.to_object(number, view.position)
        into_photo = projection(view, field, number)
        pixel_size = float(length(lens)) / view.camera.fx
        cell_size = quality.blur_factor * pixel_size
        reach = float(band_reach(trough, lens[2]))
        (least_x, least_y), (greatest_x, greatest_y) = trough.mirror.bounds
        x = np.arange(max(least_x, lens[0] - reach), min(greatest_x, lens[0] + reach), cell_size)
        y = np.arange(least_y + pixel_size / 2, greatest_y, line_spacing(pixel_size))

        is_in_band = len(x) > LEAST_COLUMNS
        steps = np.zeros(0, STEP)
        if is_in_band:
            steps = find_steps(image, into_photo, x, y, trough.focal_length, quality=quality)
        tube_pixels = find_tube(image, into_photo, lens, view.camera.fx, trough, quality=quality)
        return Sighting(steps, tube_pixels, cell_px=quality.blur_factor), is_in_band
