"""Calibrate the sky's brightness on its image in the cleaned strip.

The strip is a part of a mirror that the crew has cleaned. A reading is the brightness, or signal,
of one small cell of it in one photo, and Θ is the angle between the sun and the sky that the cell
reflects. What is fitted is the ratio of that signal to the radiance of the Perez sky, a standard
model. The "published" method is DLR's, which this one follows.
"""

import numpy as np

from skymetrology.errors import JobError
from skymetrology.numeric import Array, by_label, robust_spread
from skymetrology.processor.soiling.model import SKY_ORDERS, sky_basis
from skymetrology.processor.soiling.readings import Readings

# The readings are pooled in patches of sky of this angle, as the published method does.
PATCH = np.radians(1.5)
# A patch needs this many readings, so that their median can outvote a bad one.
LEAST_READINGS = 3
# Fewer patches than this cannot show how the sky changes with the direction.
LEAST_PATCHES = 6
# A first-order term of the sky has this prior, as a logarithm. Higher orders have far less.
SLOPE_SIGMA = 0.3
# A patch's relative error is taken as `START_SIGMA` at first, and never as less than `LEAST_SIGMA`.
START_SIGMA = 0.03
LEAST_SIGMA = 0.005
# Neighbouring patches share their errors, so together they count as no more than this many.
INDEPENDENT_PATCHES = 100


def sky_patches(clean: Readings) -> Array:
    """Pool the cleaned glass's readings by their direction in the sky.

    Returns (patch, 5): east, north and up of the direction, Θ, and the signal over the radiance of
    the Perez sky. Raises `JobError` if there are too few patches.
    """
    _, patch = np.unique(np.round(clean.sky / PATCH), axis=0, return_inverse=True)
    columns = np.column_stack([clean.sky, clean.theta, clean.signal / clean.radiance])
    patches = [
        np.median(columns[members], axis=0)
        for members in by_label(patch.ravel())
        if len(members) >= LEAST_READINGS
    ]
    if len(patches) < LEAST_PATCHES:
        raise JobError(
            "The calibration photos show too little of the cleaned mirror. Check [soiling] cleaned,"
            " clean a strip at least 0.5 m wide, and fly the planned calibration route."
        )
    return np.array(patches)


def fit_sky(patches: Array) -> Array:
    """Return the logarithm of the patches' signal over radiance, in the terms of `sky_basis`.

    The fit has Cauchy's weights, since the strip may show a mast or a neighbour in some patches.
    """
    _, _, up, theta, ratios = patches.T
    design = sky_basis(theta, up)
    values = np.log(ratios)
    # A term of order n has the prior deviation SLOPE_SIGMA / n^1.5.
    precisions = SKY_ORDERS * (SKY_ORDERS / SLOPE_SIGMA) ** 2
    prior = np.diag(np.where(SKY_ORDERS, precisions, 1e-6))  # the level is all but free
    independent_share = min(1, INDEPENDENT_PATCHES / len(values))

    weights = np.full(len(values), START_SIGMA**-2)
    for _ in range(5):
        normal = (design.T * weights) @ design + prior
        coefficients = np.linalg.solve(normal, (weights * values) @ design)
        residuals = values - design @ coefficients
        sigma = max(robust_spread(residuals), LEAST_SIGMA)
        # These are Cauchy's weights with the scale 2σ, divided by σ².
        weights = independent_share / (sigma**2 + residuals**2 / 4)
    return np.asarray(coefficients)
