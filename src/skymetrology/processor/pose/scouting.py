"""Finding roughly where the layout lies in a flight's GNSS frame, from a few of its photos.

The search for a shift of metres is slow, and can lock on a neighbouring mirror. So it is run on a
few photos only, the *probes*, which must agree. All other photos are then searched close by.

The *layout* is the user's table of the mirrors' places. The *GNSS frame* is the one in which the
drone records its positions, and is offset by any error in the place of its base station.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.processor.pose.fixes import NEAR, Fix
from skymetrology.processor.pose.survey import Survey

# The sigma in metres of a GNSS base that was not surveyed. It is always tried first.
UNSURVEYED = 2.0
# This many probes are tried at a time.
PROBES = 3
# Two probes agree if their shifts differ by fewer sigmas than this.
AGREEING = 3.0
# Sea level lies up to `GEOID_RANGE` metres from the ellipsoid. In case the site's height is one
# above sea level, that range is tried in steps of `GEOID_STEP` metres.
GEOID_STEP = 10.0
GEOID_RANGE = 110.0


class Guess(NamedTuple):
    """Where the layout is taken to lie in a flight's GNSS frame."""

    shift: tuple[float, float, float]  # the GNSS frame less the layout: metres east, north and up
    slack: float  # metres: the sigma of that shift along each axis


def prior_guess(survey: Survey) -> Guess:
    """Return what the campaign states of the shift. It stands if no probes agree on another."""
    return Guess((0.0, 0.0, 0.0), max(survey.stated_uncertainties.origin, NEAR))


def trials(
    photo_count: int, survey: Survey, take_off_height: float
) -> Iterator[tuple[Guess, list[int]]]:
    """Yield guesses, the likeliest first, each with the numbers of the photos to try it on.

    ``take_off_height`` is from the function of that name. If it is far from zero, the site's height
    is probably wrong by that much. The last resort is to try every height that the geoid could
    explain, on one or two photos from the middle of the flight.
    """
    prior = prior_guess(survey)
    wide_slack = max(prior.slack, UNSURVEYED)
    guesses = [Guess(prior.shift, wide_slack)]
    if prior.slack < wide_slack:
        guesses.append(prior)
    if abs(take_off_height) > 2 * wide_slack:
        guesses.append(Guess((0.0, 0.0, round(take_off_height)), wide_slack))
    probes = _probe_numbers(photo_count)
    for start in range(0, len(probes), PROBES):
        for guess in guesses:
            yield guess, probes[start : start + PROBES]

    mid_flight = sorted({photo_count // 3, photo_count // 2})
    for height in np.arange(GEOID_STEP, GEOID_RANGE + 1, GEOID_STEP).tolist():
        yield Guess((0.0, 0.0, height), wide_slack), mid_flight
        yield Guess((0.0, 0.0, -height), wide_slack), mid_flight


def _probe_numbers(photo_count: int) -> list[int]:
    """Return 1, 3, 6, 12 and so on, or every photo of a flight that has only a few.

    These numbers do not depend on the count, so photos that are added later keep the same probes.
    """
    if photo_count <= PROBES:
        return list(range(photo_count))
    numbers = [1]
    number = 3
    while number < photo_count:
        numbers.append(number)
        number *= 2
    return numbers


def take_off_height(fix: Fix, relative_height: float, survey: Survey) -> float:
    """Return the metres by which the take-off point lies above the ground under the mirrors.

    ``relative_height`` is the height above the take-off point that the drone recorded with this
    fix. The ground is taken as half a mirror below the nearest pivot.
    """
    pivots = survey.field.pivots
    nearest = length(pivots - fix.view.position).argmin()
    ground = pivots[nearest, 2] - survey.field.mirror.size.min() / 2
    return float(fix.view.position[2] - relative_height - ground)


def agreed_guess(shifts: Array, sigmas: Array, least: int) -> Guess | None:
    """Return the shift on which a majority of the probes, and at least ``least``, agree; or None.

    ``shifts`` (probe, 3) are their recorded positions less those by the outlines. ``sigmas``
    (probe,) are those of the recorded positions. Both are in metres.
    """
    if len(shifts) < least:
        return None
    sigmas = np.hypot(sigmas, NEAR)
    agrees = length(shifts[:, None] - shifts) < AGREEING * np.hypot(sigmas[:, None], sigmas)
    is_inlier = agrees[agrees.sum(axis=1).argmax()]
    majority = len(shifts) // 2 + 1
    if is_inlier.sum() < max(least, majority):
        return None
    weights = sigmas[is_inlier] ** -2
    east, north, up = np.average(shifts[is_inlier], axis=0, weights=weights).tolist()
    # The slack goes in steps, so that a further probe rarely changes it.
    mean_sigma = weights.sum() ** -0.5
    slack = NEAR * max(1, round(mean_sigma / NEAR))
    return Guess((east, north, up), slack)
