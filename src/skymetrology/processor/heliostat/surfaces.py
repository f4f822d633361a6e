"""The reflexes' slopes as a term of the bundle adjustment.

A reflex is the image in a mirror of one of the LEDs beside the camera. Each one is a sample of the
mirror's slope, and the inliers are the samples that agree on their facet's shape.

All facets in a photo share that photo's position error, so the reflexes tie the cameras to each
other far better than GNSS does. The facets' unknown shapes enter as the covariance of their
samples. Wind turns a whole heliostat from photo to photo. That sway is a nuisance parameter for
each photo and heliostat, and is eliminated heliostat by heliostat.

For one heliostat and one axis, the formulas below use these symbols:

- P is the precision of its samples, with one block for each facet.
- Z (sample, photo) is 1 where a sample is of that photo, and 0 elsewhere.
- s is the standard deviation of the sway.
- C = (ZᵀPZ + 1/s²)⁻¹ is the sways' posterior covariance. Values v give the sways C·ZᵀP·v.
- W = P − PZCZᵀP is the samples' precision once the sways are eliminated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve
from scipy.optimize import minimize_scalar

from skymetrology.numeric import Array, by_label
from skymetrology.plant.tolerances import SWAY
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.samples import Facet, Samples
from skymetrology.processor.pose.poses import Poses

# The sways that are tried, in radians. Their prior is log-normal: ln(sway / SWAY) has the mean 0
# and the standard deviation 1.
SWAYS = SWAY * np.geomspace(1 / 20, 10, 60)
# The prior standard deviation of a relative stretch of the pattern that the cameras' positions
# form. It is so wide that only the recorded positions and the outlines determine the pattern's
# size.
STRETCH = 1.0
# More facets than this add time to the estimate of the sway, but no accuracy.
MOST_FACETS_FOR_SWAY = 100
# The samples' noise is sought between its upper bound and that bound divided by this number.
NOISE_RANGE = 20
# The search ends when the noise's logarithm is known to this, which is 5 % of the noise.
NOISE_TOLERANCE = 0.05

_PHOTO_UNKNOWNS = 6  # a shift and a turn, which come first in a sample's derivatives


@dataclass(frozen=True)
class SwayReducedSystem:
    """One heliostat's linearised observations, with its sway in each photo eliminated.

    Each list has one entry for each facet. A row holds a sample's derivatives by the unknowns in
    `columns`, and last its slope error. The symbols are those of the module's docstring.
    """

    facets: Sequence[Facet]
    columns: Array  # (column,): the adjustment's unknowns on which the slopes depend
    rows: list[Array]  # (xy, sample, column + 1), less what the sways explain
    indicators: list[Array]  # Z (sample, photo)
    sway_covariance: Array  # C (photo, photo), in radians squared
    sways: Array  # (xy, photo, column + 1): C·ZᵀP times the rows

    @property
    def slopes(self) -> list[Array]:
        """Each facet's slope errors (sample, xy) in radians, less the sways."""
        return [rows[..., -1].T for rows in self.rows]


@dataclass(frozen=True)
class _Heliostat:
    """One heliostat's facets, and the photos that show their inliers."""

    facets: list[Facet]
    photos: Array  # (photo,): numbers in the block
    indicators: list[Array]  # Z (sample, photo) of each facet


@dataclass(frozen=True)
class SlopeTerm:
    """The term of the adjustment that asks for the inliers' slopes to lie on smooth facets."""

    samples: Samples
    facets: list[Facet]
    sway: float  # the standard deviation of a heliostat's turn from photo to photo, in radians

    @cached_property
    def _facet_numbers(self) -> Array:
        """The facet of each inlier, and 0 for the other samples."""
        numbers = np.zeros(len(self.samples), int)
        for facet in self.facets:
            numbers[facet.samples] = facet.number
        return numbers

    @cached_property
    def _heliostats(self) -> list[_Heliostat]:
        """The facets, grouped by heliostat."""
        heliostats = []
        for members in by_label(np.array([facet.heliostat for facet in self.facets])):
            facets = [self.facets[member] for member in members]
            sample_photos = [self.samples.photos[facet.samples] for facet in facets]
            photos = np.unique(np.concatenate(sample_photos))
            indicators = [(of_facet[:, None] == photos).astype(float) for of_facet in sample_photos]
            heliostats.append(_Heliostat(facets, photos, indicators))
        return heliostats

    def slopes(self, poses: Poses) -> Array:
        """Return the slope errors (sample, xy) in radians. Only those of the inliers are valid."""
        _, _, slopes = self.samples.on_mirror(poses, self._facet_numbers)
        return slopes

    def without_sway(self, poses: Poses) -> Iterator[SwayReducedSystem]:
        """Yield each heliostat's observations, linearised at these poses and less its sway."""

        def slopes_along(lenses: Array, rays: Array) -> Array:
            _, _, slopes = self.samples.along(poses, self._facet_numbers, lenses, rays)
            return slopes.T

        slopes = self.slopes(poses).T
        jacobian = self.samples.jacobian(poses, slopes_along)
        for heliostat in self._heliostats:
            rows = [
                _facet_rows(jacobian[:, facet.samples], slopes[:, facet.samples], indicator)
                for facet, indicator in zip(heliostat.facets, heliostat.indicators, strict=True)
            ]
            columns = [
                poses.photo_columns(heliostat.photos).ravel(),
                poses.object_columns(heliostat.facets[0].heliostat),
                poses.shared_columns,
            ]
            yield self._eliminate_sway(heliostat, np.concatenate(columns), rows)

    def _eliminate_sway(
        self, heliostat: _Heliostat, columns: Array, rows: list[Array]
    ) -> SwayReducedSystem:
        """Estimate one heliostat's sways from each column of its rows, and subtract them."""
        facets, indicators = heliostat.facets, heliostat.indicators
        to_photos = [  # ZᵀP
            indicator.T @ facet.precision
            for facet, indicator in zip(facets, indicators, strict=True)
        ]
        information = sum(map(np.matmul, to_photos, indicators))
        prior_precision = np.eye(len(heliostat.photos)) / self.sway**2
        covariance = np.linalg.inv(information + prior_precision)
        sways = covariance @ sum(map(np.matmul, to_photos, rows))
        reduced_rows = [
            facet_rows - indicator @ sways
            for facet_rows, indicator in zip(rows, indicators, strict=True)
        ]
        return SwayReducedSystem(
            facets=facets,
            columns=columns,
            rows=reduced_rows,
            indicators=indicators,
            sway_covariance=covariance,
            sways=sways,
        )

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """Add this term to the adjustment's normal ``matrix`` and ``gradient``, in place.

        The rows R of each heliostat add RᵀWR. A smaller pattern of the cameras makes every mirror
        look smoother, so the reflexes would always ask for one. So a stretch a of the pattern is
        eliminated too. It changes the slopes by D·a, with D the directions to the cameras, and its
        Schur complement takes (RᵀWD)(DᵀWD)⁻¹(DᵀWR) from the normal equations.
        """
        lenses, _ = self.samples.rays(poses)
        directions = lenses[:, :2] / lenses[:, 2:]
        stretch_precision = np.eye(2) / STRETCH**2  # DᵀWD, on top of the prior
        coupling = np.zeros((2, 2, len(gradient) + 1))  # DᵀWR for the slopes along x and along y
        for system in self.without_sway(poses):
            weighted_rows = [  # WR
                facet.precision @ rows
                for facet, rows in zip(system.facets, system.rows, strict=True)
            ]
            normal = self._normal_equations(system, weighted_rows)
            matrix[np.ix_(system.columns, system.columns)] += normal[:-1, :-1]
            gradient[system.columns] += normal[:-1, -1]

            inliers = np.concatenate([facet.samples for facet in system.facets])
            mean_direction = directions[inliers].mean(0)
            with_sways = np.zeros((2, len(system.sway_covariance)))  # DᵀPZ
            for facet, rows, indicator in zip(
                system.facets, weighted_rows, system.indicators, strict=True
            ):
                by_stretch = (directions[facet.samples] - mean_direction).T  # Dᵀ
                coupling[..., np.append(system.columns, -1)] += by_stretch @ rows
                stretch_precision += by_stretch @ facet.precision @ by_stretch.T
                with_sways += by_stretch @ facet.precision @ indicator
            stretch_precision -= with_sways @ system.sway_covariance @ with_sways.T

        # With DᵀWD = L·Lᵀ, the Schur complement is the square of L⁻¹·DᵀWR. As in the rows, the last
        # column belongs to the slope errors, and so goes into the gradient.
        whitened = np.linalg.solve(np.linalg.cholesky(stretch_precision), coupling)
        whitened = whitened.reshape(-1, len(gradient) + 1)
        matrix -= whitened[:, :-1].T @ whitened[:, :-1]
        gradient -= whitened[:, :-1].T @ whitened[:, -1]

    def _normal_equations(self, system: SwayReducedSystem, weighted_rows: list[Array]) -> Array:
        """Return RᵀWR (column + 1, column + 1) of one heliostat, summed over both axes.

        It equals the reduced rows' squares under P, plus the sways' squares under their prior.
        """
        width = len(system.columns) + 1
        rows = np.concatenate([*system.rows, system.sways], 1)
        weighted = np.concatenate([*weighted_rows, system.sways / self.sway**2], 1)
        return np.asarray(rows.reshape(-1, width).T @ weighted.reshape(-1, width))

    def likeliest_noise_and_sway(
        self, poses: Poses, kernel: Kernel, most_noise: float
    ) -> tuple[float, float]:
        """Return the most probable noise of a sample and sway of a heliostat, in radians.

        ``kernel`` gives the facets' waviness. The bound ``most_noise`` keeps outliers from passing
        for noise.
        """
        slopes = self.slopes(poses)
        stride = len(self.facets) // MOST_FACETS_FOR_SWAY + 1

        def costs_by_sway(noise: float) -> Array:
            costs = np.log(SWAYS / SWAY) ** 2 / 2  # the prior
            for heliostat in self._heliostats[::stride]:
                costs += _sway_costs(heliostat, slopes, replace(kernel, noise=noise))
            return np.asarray(costs)

        best = minimize_scalar(
            lambda log_noise: costs_by_sway(np.exp(log_noise)).min(),
            bounds=np.log([most_noise / NOISE_RANGE, most_noise]),
            options={"xatol": NOISE_TOLERANCE},
        )
        noise = float(np.exp(best.x))
        if len(self._heliostats) == 1:
            return noise, SWAY
        # The cameras' positions have absorbed as much sway as one heliostat has.
        visible_share = 1 - 1 / len(self._heliostats)
        visible_sway = SWAYS[costs_by_sway(noise).argmin()]
        return noise, float(visible_sway / np.sqrt(visible_share))


def _facet_rows(derivatives: Array, slopes: Array, indicator: Array) -> Array:
    """Return one facet's rows (xy, sample, column + 1), with six columns for each photo.

    ``derivatives`` (xy, sample, unknown) are by the unknowns of each sample's photo, of the
    heliostat and of the flight. ``slopes`` are (xy, sample), and ``indicator`` is Z.
    """
    by_photo = indicator[:, :, None] * derivatives[:, :, None, :_PHOTO_UNKNOWNS]
    by_photo = by_photo.reshape(2, len(indicator), -1)
    by_others = derivatives[..., _PHOTO_UNKNOWNS:]
    return np.concatenate([by_photo, by_others, slopes[..., None]], -1)


def _sway_costs(heliostat: _Heliostat, slopes: Array, kernel: Kernel) -> Array:
    """Return −ln(likelihood) of one heliostat's slopes v, for each sway of `SWAYS`.

    Without sway, each axis costs (vᵀPv − ln det P) / 2. Let λ be the eigenvalues of ZᵀPZ, and b the
    components of ZᵀP·v along its eigenvectors. By Woodbury's identity, a sway s adds
    (ln(1 + s²λ) − b²s² / (1 + s²λ)) / 2 for each of them.
    """
    # There is one column for each photo, and the last two are the slopes along x and along y.
    size = len(heliostat.photos) + 2
    products = np.zeros((size, size))  # [Z v]ᵀ P [Z v]
    log_determinant = 0.0  # of the samples' covariance
    for facet, indicator in zip(heliostat.facets, heliostat.indicators, strict=True):
        lower, is_lower = kernel.factor(facet.points)
        stacked = np.hstack([indicator, slopes[facet.samples]])
        products += stacked.T @ cho_solve((lower, is_lower), stacked, check_finite=False)
        log_determinant += 2 * np.log(np.diag(lower)).sum()
    without_sway = np.trace(products[-2:, -2:]) / 2 + log_determinant

    eigenvalues, eigenvectors = np.linalg.eigh(products[:-2, :-2])
    squared_components = ((eigenvectors.T @ products[:-2, -2:]) ** 2).sum(1)
    widening = 1 + np.outer(SWAYS**2, eigenvalues)
    explained = SWAYS**2 * (squared_components / widening).sum(1) / 2
    return np.asarray(without_sway + np.log(widening).sum(1) - explained)
