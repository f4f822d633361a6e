"""Model the mirrors' brightness in a flight's photos, before any calibration.

The sky and the dust both brighten toward the sun, whatever their kind. So the logarithm of a cell's
signal is close to a sum: a term of the cell, a term of the photo, a smooth function of the angle Θ
from the sun, and small terms in the sky's elevation, the angle of view and the place in the
picture. That linear model needs neither the weather log, nor the cleaned strip of mirror, nor the
reflectometer's readings, so it can be used to check each of them.

A cell is one element of a mirror's grid, and its signal is its brightness in one photo. Θ is
measured to the part of the sky that the cell reflects to the camera.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from skymetrology.numeric import Array, Rows, robust_spread
from skymetrology.optics.dust_layer import GLINT_ANGLE
from skymetrology.plant.camera import Camera
from skymetrology.plant.grids import Grids
from skymetrology.plant.sightlines import Mirrors
from skymetrology.processor.soiling.observe import Observation

# The function of Θ is a polynomial of this degree between these angles, and level beyond them.
ANGLE_DEGREE = 4
NEAREST_ANGLE = np.radians(6.0)
FARTHEST_ANGLE = np.radians(90.0)
# Within this angle from the sun, dust adds clearly more light than it takes from the sky's image.
SHINING_ANGLE = np.radians(45.0)
# The fit takes about this many cells. More add time, not accuracy.
FITTED_CELLS = 600
# A cell needs this many views to tell how its brightness changes.
LEAST_VIEWS = 3
# The fit needs this many samples, for some 30 unknowns beside those of the cells.
LEAST_SAMPLES = 300
# This weight, in samples, holds a photo's term at zero where nothing else settles it.
PHOTO_PRIOR = 0.01


@dataclass(frozen=True)
class Samples(Rows):
    """One row for each cell in each photo, at any angle from the sun."""

    photo: Array  # its number in the flight
    cell: Array  # numbered through the whole field
    log_signal: Array
    sky: Array  # (sample, 3): the direction that the cell reflects to the camera
    mu_camera: Array  # the cosine of the camera's angle of incidence
    off_axis: Array  # its place in the picture; see `off_axis`

    def angles_from(self, suns: Array) -> Array:
        """Return each sample's Θ, given the direction (photo, 3) to the sun."""
        cosines = np.einsum("ij,ij->i", self.sky, suns[self.photo])
        return np.asarray(np.arccos(cosines.clip(-1, 1)))

    def thinned(self) -> "Samples":
        """Return the samples of an even choice among the cells that several photos show."""
        cells, views = np.unique(self.cell, return_counts=True)
        cells = cells[views >= LEAST_VIEWS]
        stride = len(cells) // FITTED_CELLS + 1
        return self[np.isin(self.cell, cells[::stride])]


def off_axis(pixels: Array, camera: Camera) -> Array:
    """Return the pixels' squared distance from the picture's middle, which is 1 in its corners."""
    half_size = np.array([camera.width, camera.height]) / 2
    return np.asarray(((pixels - half_size) ** 2).sum(-1) / (half_size @ half_size))


def samples_of(
    observations: Mapping[int, Observation], objects: Sequence[int], mirrors: Mirrors, grids: Grids
) -> Samples:
    """Gather all that the photos, given by their numbers, show of these mirrors."""
    none = np.zeros(0)
    no_samples = Samples(
        photo=none.astype(int),
        cell=none.astype(int),
        log_signal=none,
        sky=np.zeros((0, 3)),
        mu_camera=none,
        off_axis=none,
    )
    parts = [no_samples]
    for number, observation in observations.items():
        view = observation.registration.view
        for index in sorted(observation.sightings.keys() & objects):
            seen = observation.sightings[index]
            points, facets = grids.cells(index, seen.cells)
            standing = observation.standing(mirrors, index)
            lines = standing.sightlines(points, facets, seen.lens)
            pixels = view.project(standing.to_site(points))
            part = Samples(
                photo=np.full(len(seen.cells), number),
                cell=index * grids.size + seen.cells.astype(int),
                log_signal=np.log(seen.signal.astype(float)),
                sky=lines.sky,
                mu_camera=lines.mu_camera,
                off_axis=np.nan_to_num(off_axis(pixels, view.camera), nan=1.0),
            )
            parts.append(part)
    return Samples.joined(*parts)


@dataclass(frozen=True)
class Fit:
    """The linear model's coefficients. All terms are logarithms."""

    photos: Array  # their numbers, rising
    coefficients: Array  # of `_sunless_columns`, then of `_angle_columns`
    scatter: float  # of the samples about the model

    @property
    def photo_terms(self) -> dict[int, float]:
        """How much brighter the mirrors are in each photo than in the median one."""
        terms = self.coefficients[: len(self.photos)]
        return dict(zip(self.photos.tolist(), (terms - np.median(terms)).tolist(), strict=True))

    @property
    def corner_term(self) -> float:
        """How much brighter a cell is in the picture's corners than in its middle."""
        return float(self.coefficients[len(self.photos)])

    def cell_terms(self, samples: Samples, suns: Array) -> tuple[Array, Array]:
        """Return the cells that are seen where dust shines, and the term of each.

        A dirtier cell is brighter there, and so has a larger term.
        """
        theta = samples.angles_from(suns)
        is_shining = (theta > GLINT_ANGLE) & (theta < SHINING_ANGLE)
        samples = samples[is_shining & np.isin(samples.photo, self.photos)]
        design = np.hstack([_sunless_columns(samples, self.photos), _angle_columns(samples, suns)])
        residuals = samples.log_signal - design @ self.coefficients
        cells, cell = np.unique(samples.cell, return_inverse=True)
        return cells, np.bincount(cell, residuals) / np.bincount(cell)


@dataclass(frozen=True)
class Brightness:
    """The linear model of some samples, ready to be fitted for any place of the sun."""

    samples: Samples

    @classmethod
    def of(cls, samples: Samples) -> "Brightness | None":
        """Return the model of some of these samples, or None if few cells have several views."""
        chosen = samples.thinned()
        return cls(chosen) if len(chosen) >= LEAST_SAMPLES else None

    @cached_property
    def photos(self) -> Array:
        """The numbers of the photos that have samples, rising."""
        return np.unique(self.samples.photo)

    def fit(self, suns: Array) -> Fit:
        """Fit the model robustly, given the direction (photo, 3) to the sun."""
        design = np.hstack([self._sunless, self._within_cells(_angle_columns(self.samples, suns))])
        values = self._within_cells(self.samples.log_signal[:, None])[:, 0]
        coefficients = _robust_solution(design, values)
        return Fit(self.photos, coefficients, robust_spread(values - design @ coefficients))

    @cached_property
    def _cell(self) -> Array:
        """Each sample's cell, renumbered from 0 without gaps."""
        return np.unique(self.samples.cell, return_inverse=True)[1]

    @cached_property
    def _sunless(self) -> Array:
        """The columns that stay the same for every place of the sun that is tried."""
        return self._within_cells(_sunless_columns(self.samples, self.photos))

    def _within_cells(self, columns: Array) -> Array:
        """Take each cell's mean off (sample, column), which eliminates the cells' terms."""
        views = np.bincount(self._cell)
        means = np.column_stack([np.bincount(self._cell, column) / views for column in columns.T])
        return np.asarray(columns - means[self._cell])


def _sunless_columns(samples: Samples, photos: Array) -> Array:
    """Return the columns that do not depend on the sun's place.

    They are for each photo, the place in the picture, the sky's elevation and the angle of view.
    """
    is_of_photo = samples.photo[:, None] == photos
    up = samples.sky[:, 2]
    return np.column_stack([is_of_photo, samples.off_axis, up, up**2, 1 / samples.mu_camera])


def _angle_columns(samples: Samples, suns: Array) -> Array:
    """Return polynomials in the logarithm of Θ, without the constant, which a cell's term holds."""
    theta = samples.angles_from(suns).clip(NEAREST_ANGLE, FARTHEST_ANGLE)
    share = np.log(theta / NEAREST_ANGLE) / np.log(FARTHEST_ANGLE / NEAREST_ANGLE)
    return legvander(2 * share - 1, ANGLE_DEGREE)[:, 1:]


def _robust_solution(design: Array, values: Array) -> Array:
    """Solve least squares with Cauchy's weights, since shadows and masts darken single samples."""
    weights = np.ones(len(values))
    for _ in range(3):
        weighted = design.T * weights
        normal = weighted @ design + PHOTO_PRIOR * np.eye(design.shape[1])
        coefficients = np.linalg.solve(normal, weighted @ values)
        residuals = values - design @ coefficients
        scale = 2 * robust_spread(residuals) + 1e-6
        weights = 1 / (1 + (residuals / scale) ** 2)
    return np.asarray(coefficients)
