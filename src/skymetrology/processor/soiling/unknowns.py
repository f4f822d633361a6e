"""Describe what may be wrong with a soiling model, as unknowns with a Gaussian prior.

A reading is the brightness, or signal, of one cell of a mirror in one photo. The model predicts it
from the dust's optical depth, as the reflected sky plus the sunlight that the dust scatters:

    skylight = clean · (1 − (1 − kept) · scattered_share)
    sunlight ≈ (light that is scattered once) · exp(rescattered · path)

`kept` and `rescattered` are the shares of the light that dust takes from the sky's image, and from
the scattered sunlight, which reach the camera all the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
from scipy.linalg import block_diag

from skymetrology.numeric import Array
from skymetrology.processor.soiling.model import LEAST_SIGNAL, Model

# What an unknown can act on. For "sky" and "sun" it is the logarithm of a factor on the sky's image
# or on the scattered sunlight. For the other two it is added to the model's share of that name.
Part = Literal["sky", "sun", "kept", "rescattered"]
PARTS: tuple[Part, ...] = get_args(Part)


@dataclass(frozen=True)
class Unknowns:
    """Corrections to a model that are linear in some unknowns, with the prior of those."""

    basis: Array  # (reading, unknown): how much of each unknown goes into each reading
    acts_on: Array  # (unknown, part): 1 for each of the `PARTS` that it corrects, and else 0
    mean: Array  # (unknown,) of the prior
    covariance: Array  # (unknown, unknown) of the prior

    @classmethod
    def of(cls, basis: Array, sigmas: Array | float, *parts: Part) -> Self:
        """Return independent unknowns about zero, whose ``basis`` acts on the named parts."""
        count = basis.shape[1]
        return cls(
            basis=basis,
            acts_on=np.tile(np.isin(PARTS, parts), (count, 1)).astype(float),
            mean=np.zeros(count),
            covariance=np.eye(count) * np.square(sigmas),
        )

    @classmethod
    def joined(cls, groups: Sequence[Self]) -> Self:
        """Return the unknowns of several independent groups, one group after another."""
        return cls(
            basis=np.hstack([group.basis for group in groups]),
            acts_on=np.vstack([group.acts_on for group in groups]),
            mean=np.hstack([group.mean for group in groups]),
            covariance=block_diag(*(group.covariance for group in groups)),
        )

    def __getitem__(self, readings: Array) -> Self:
        return replace(self, basis=self.basis[readings])

    def corrections(self, values: Array) -> dict[Part, Array]:
        """Return what these values of the unknowns do to each part of each reading."""
        by_part = (self.acts_on.T * values) @ self.basis.T
        return dict(zip(PARTS, by_part, strict=True))

    def applied(self, model: Model, values: Array) -> Model:
        """Return the model as these values of the unknowns correct it."""
        corrections = self.corrections(values)
        return replace(
            model.scaled(sky=np.exp(corrections["sky"]), sun=np.exp(corrections["sun"])),
            kept=model.kept + corrections["kept"],
            rescattered=model.rescattered + corrections["rescattered"],
        )

    def jacobian(self, model: Model, depth: Array) -> Array:
        """Return the derivatives (reading, unknown) of the logarithm of the model's signal.

        ``depth`` is each reading's optical depth. The signal's derivatives by the four `PARTS`
        follow from the formulas above. Dividing by the signal gives those of its logarithm.
        """
        skylight = model.skylight(depth)
        sunlight = model.sunlight(depth)
        by_kept = model.clean * model.scattered_share(depth)
        # `rescattered` acts only on light that is scattered forward. That is nearly all of the
        # sunlight, since readings for which it is not have been left out.
        by_rescattered = sunlight * model.path(depth)
        by_part = np.column_stack([skylight, sunlight, by_kept, by_rescattered])
        signal = np.maximum(skylight + sunlight, LEAST_SIGNAL * model.clean)
        return np.asarray((by_part / signal[:, None]) @ self.acts_on.T * self.basis)
