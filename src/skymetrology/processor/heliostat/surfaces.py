"""The accepted reflexes as a term of the adjustment.

All facets in a photo share that photo's position error, so the reflexes pin the cameras against each other far
better than GNSS does. The facets' unknown shapes enter as the covariance of their samples. Wind turns a whole
heliostat from photo to photo; those turns are eliminated heliostat by heliostat.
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

SWAYS = SWAY * np.geomspace(
    1 / 20, 10, 60
)  # those that are tried; the prior is one of a factor e about the usual
STRETCH = (
    1.0  # of the cameras' pattern; so wide that only the positions and the outlines tell its size
)
TELLING_FACETS = 100  # more of them add time to the estimate of the sway, not accuracy


@dataclass(frozen=True)
class Calmed:
    """One heliostat's samples, facet by facet, less the sway that they show.

    With Z the samples' photos as columns of ones, P their precision and s the sway, the sways have the covariance
    C = (ZᵀPZ + 1/s²)⁻¹, and their estimate from any values v is C·ZᵀP·v.
    """

    facets: Sequence[Facet]
    columns: Array  # the unknowns that they depend on
    rows: list[Array]  # (xy, sample, column + 1): the derivatives, and last the slope
    photos: list[Array]  # Z
    covariance: Array  # C
    sways: Array  # (xy, photo, column + 1), for the derivatives as for the slopes


@dataclass(frozen=True)
class Surfaces:
    samples: Samples
    facets: list[Facet]
    sway: float

    @cached_property
    def numbers(self) -> Array:
        """Each accepted sample's facet."""
        numbers = np.zeros(len(self.samples), int)
        for facet in self.facets:
            numbers[facet.samples] = facet.number
        return numbers

    def slopes(self, poses: Poses) -> Array:
        return self.samples.on_mirror(poses, self.numbers)[2]

    def calmed(self, poses: Poses) -> Iterator[Calmed]:
        samples, slopes = self.samples, self.slopes(poses).T
        jacobian = samples.jacobian(
            poses, lambda *rays: samples.along(poses, self.numbers, *rays)[2].T
        )
        for facets, photos, indicators in self._by_heliostat:
            own = [
                poses.photo_columns(photos).ravel(),
                poses.object_columns(facets[0].heliostat),
                poses.shared_columns,
            ]
            rows = []
            for facet, which in zip(facets, indicators, strict=True):
                derivatives = jacobian[:, facet.samples]
                by_photo = (which[:, :, None] * derivatives[:, :, None, :6]).reshape(
                    2, len(which), -1
                )
                rows.append(
                    np.concatenate(
                        [by_photo, derivatives[..., 6:], slopes[:, facet.samples, None]], -1
                    )
                )
            pulls = [
                which.T @ facet.precision for facet, which in zip(facets, indicators, strict=True)
            ]
            covariance = np.linalg.inv(
                sum(map(np.matmul, pulls, indicators)) + np.eye(len(photos)) / self.sway**2
            )
            sways = covariance @ sum(map(np.matmul, pulls, rows))
            calm = [row - which @ sways for row, which in zip(rows, indicators, strict=True)]
            yield Calmed(facets, np.concatenate(own), calm, indicators, covariance, sways)

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """With a stretch of the cameras' pattern eliminated: a smaller pattern makes every mirror look smoother, so
        the reflexes would always ask for one. It changes the slopes by D·a, with D the directions to the cameras. With
        W = P − PZCZᵀP, that takes (RᵀWD)(DᵀWD)⁻¹(DᵀWR) from the normal equations of the rows R."""
        lenses = self.samples.rays(poses)[0]
        directions = lenses[:, :2] / lenses[:, 2:]
        stiffness, coupling = np.eye(2) / STRETCH**2, np.zeros((2, 2, len(gradient) + 1))
        for one in self.calmed(poses):
            weighted = [
                facet.precision @ rows for facet, rows in zip(one.facets, one.rows, strict=True)
            ]
            left = np.concatenate([*one.rows, one.sways], 1).reshape(-1, len(one.columns) + 1)
            normal = left.T @ np.concatenate([*weighted, one.sways / self.sway**2], 1).reshape(
                left.shape
            )
            matrix[np.ix_(one.columns, one.columns)] += normal[:-1, :-1]
            gradient[one.columns] += normal[:-1, -1]

            pulls = np.zeros((2, len(one.covariance)))
            middle = directions[np.concatenate([facet.samples for facet in one.facets])].mean(0)
            for facet, rows, photos in zip(one.facets, weighted, one.photos, strict=True):
                design = (directions[facet.samples] - middle).T
                coupling[..., np.append(one.columns, -1)] += design @ rows
                stiffness += design @ facet.precision @ design.T
                pulls += design @ facet.precision @ photos
            stiffness -= pulls @ one.covariance @ pulls.T
        taken = np.linalg.solve(np.linalg.cholesky(stiffness), coupling).reshape(
            -1, len(gradient) + 1
        )
        matrix -= taken[:, :-1].T @ taken[:, :-1]
        gradient -= taken[:, :-1].T @ taken[:, -1]

    def likeliest_noise_and_sway(
        self, poses: Poses, kernel: Kernel, most_noise: float
    ) -> tuple[float, float]:
        """Along the eigenvectors of ZᵀPZ, with the values λ and the pulls b = ZᵀP·slopes, a sway s lowers the cost
        −ln(likelihood) by (b²s² / (1 + s²λ) − ln(1 + s²λ)) / 2. The cameras have absorbed one heliostat's sway.
        """
        slopes, heliostats = self.slopes(poses), self._by_heliostat
        unabsorbed = 1 - 1 / len(heliostats)

        def costs(noise: float) -> Array:
            total = np.log(SWAYS / SWAY) ** 2 / 2
            for facets, _, indicators in heliostats[:: len(self.facets) // TELLING_FACETS + 1]:
                products = np.zeros((indicators[0].shape[1] + 2,) * 2)
                for facet, which in zip(facets, indicators, strict=True):
                    factor = replace(kernel, noise=noise).factor(facet.points)
                    both = np.hstack([which, slopes[facet.samples]])
                    products += both.T @ cho_solve(factor, both, check_finite=False)
                    total += 2 * np.log(np.diag(factor[0])).sum()
                values, vectors = np.linalg.eigh(products[:-2, :-2])
                pulls, spread = (
                    ((vectors.T @ products[:-2, -2:]) ** 2).sum(1),
                    1 + np.outer(SWAYS**2, values),
                )
                gained = SWAYS**2 * (pulls / spread).sum(1) / 2
                total += np.trace(products[-2:, -2:]) / 2 + np.log(spread).sum(1) - gained
            return np.asarray(total)

        limits = np.log([most_noise / 20, most_noise])
        best = minimize_scalar(
            lambda x: costs(np.exp(x)).min(), bounds=limits, options={"xatol": 0.05}
        )
        noise = float(np.exp(best.x))
        return noise, (
            float(SWAYS[costs(noise).argmin()] / np.sqrt(unabsorbed)) if unabsorbed else SWAY
        )

    @cached_property
    def _by_heliostat(self) -> list[tuple[list[Facet], Array, list[Array]]]:
        """Its facets, its photos, and for each facet which sample is of which of those."""
        groups = []
        for run in by_label(np.array([facet.heliostat for facet in self.facets])):
            facets = [self.facets[n] for n in run]
            of_samples = [self.samples.photos[facet.samples] for facet in facets]
            photos = np.unique(np.concatenate(of_samples))
            groups.append(
                (facets, photos, [(own[:, None] == photos).astype(float) for own in of_samples])
            )
        return groups
