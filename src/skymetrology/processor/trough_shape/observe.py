"""One photo's observations: its place, and for each module the band's candidate edges and the tube."""

from dataclasses import dataclass

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.images import luminance
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Grid
from skymetrology.plant.ortho import ortho_image, ortho_pixels
from skymetrology.plant.trough import Trough
from skymetrology.processor.pose.priors import Fix, Survey
from skymetrology.processor.pose.registration import Registration, register
from skymetrology.processor.trough_shape.band import STEP, find_steps
from skymetrology.processor.trough_shape.tube import find_tube

LARGEST_SLOPE_ERROR = 0.03  # radians; a panel that is mounted the wrong way round reaches about 0.02
WIDEST_ACROSS, WIDEST_ALONG = np.radians(42.0), np.radians(35.0)  # from a module's optical axis


@dataclass(frozen=True)
class Sighting:
    """One module in one photo."""

    steps: Array  # STEP records
    tube_pixels: Array
    in_band: bool  # whether the absorber's image can lie on the mirror


@dataclass(frozen=True)
class Observation:
    registration: Registration
    sightings: dict[int, Sighting]  # by index into the whole field


@dataclass(frozen=True)
class Observer:
    survey: Survey
    trough: Trough

    def __call__(self, image: Array, fix: Fix) -> Observation:
        objects = self._in_view(fix)
        if not len(objects):
            raise UnusablePhotoError("no module of the layout faces it")
        registration = register(image, fix, self.survey, objects)
        if registration is None:
            raise UnusablePhotoError("the modules' outlines were not found where the layout puts them")
        found = np.flatnonzero(registration.outlined).tolist()
        return Observation(registration, {int(objects[n]): self._sighting(image, registration, n) for n in found})

    def _in_view(self, fix: Fix) -> Array:
        field = self.survey.field
        lens = field.to_object(np.arange(len(field)), fix.view.position)
        facing = (np.abs(np.arctan2(lens[:, 0], lens[:, 2])) < WIDEST_ACROSS) & (lens[:, 2] > 0)
        near = np.flatnonzero(facing & (np.abs(lens[:, 1]) < np.tan(WIDEST_ALONG) * length(lens[:, ::2])))
        return np.asarray(near[fix.view.camera.contains(fix.view.project(field.origins[near]))])

    def _sighting(self, image: Array, registration: Registration, index: int) -> Sighting:
        field, view, trough = registration.field, registration.view, self.trough
        lens = field.to_object(index, view.position)
        (left, near), (right, far) = trough.mirror.bounds
        top = max(trough.focal_length, trough.mirror.centres[:, 2].max() * 2)
        box = np.stack(np.meshgrid(np.linspace(left, right, 5), np.linspace(near, far, 5), [0, top]), -1).reshape(-1, 3)
        corners = view.project(field.to_site(index, box))
        corner = np.maximum(np.nanmin(corners, axis=0) - 8, 0).astype(int)
        end = np.maximum(np.nanmax(corners, axis=0) + 8, corner + 2).astype(int)
        crop = luminance(image[corner[1] : end[1], corner[0] : end[0]])

        pixel = float(length(lens)) / view.camera.fx
        reach = lens[2] * (trough.tube_radius / trough.focal_length + 2 * LARGEST_SLOPE_ERROR)
        x = np.arange(max(left, lens[0] - reach), min(right, lens[0] + reach), pixel)
        steps = np.zeros(0, STEP)
        if len(x) > 12:
            y = np.arange(near, far, pixel)
            y = y[: len(y) // 2 * 2]
            points = np.stack(np.broadcast_arrays(x, y[:, None], x**2 / (4 * trough.focal_length)), -1)
            pixels = ortho_pixels(view, field, index, Grid(x, y, points, np.zeros(0)))
            ortho = ortho_image(crop, pixels - corner.astype(np.float32))
            steps = find_steps((ortho[::2] + ortho[1::2]) / 2, (pixels[::2] + pixels[1::2]) / 2)
        return Sighting(steps, find_tube(crop, corner, view, field, index, trough), len(x) > 12)
