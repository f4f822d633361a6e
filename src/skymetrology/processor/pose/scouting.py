"""Finding roughly where the layout lies in a flight's GNSS frame, from a few of its photos.

The search for a shift of metres is slow and can lock on a neighbour. So a few photos must agree on it, and all the
others are searched close by.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.processor.pose.fixes import NEAR, Fix
from skymetrology.processor.pose.survey import Survey

UNSURVEYED = (
    2.0  # metres; how far a base that was not surveyed is off, whatever the campaign claims
)
PROBES = 3  # photos at a time
AGREEING = 3.0  # standard deviations between two photos' shifts
GEOID_STEP, GEOID_RANGE = 10.0, 110.0  # metres; the ellipsoid lies up to this far from sea level


class Guess(NamedTuple):
    shift: tuple[float, float, float]  # GNSS frame less layout
    slack: float


def claimed_guess(survey: Survey) -> Guess:
    """Return what the campaign says of the shift, which stands if no photos agree on another."""
    return Guess((0.0, 0.0, 0.0), max(survey.stated_uncertainties.origin, NEAR))


def trials(count: int, survey: Survey, take_off_height: float) -> Iterator[tuple[Guess, list[int]]]:
    """Yield guesses, the likeliest first, each with the photos to try it on, for a flight of ``count`` photos.

    The probes' numbers double, so that photos which are added later do not change them.
    """
    numbers = [1, *(3 << power for power in range(count.bit_length()))]
    probes = [number for number in numbers if number < count] if count > 3 else list(range(count))
    claimed = claimed_guess(survey)
    wide = max(claimed.slack, UNSURVEYED)
    guesses = [Guess(claimed.shift, wide), claimed]
    if abs(take_off_height) > 2 * wide:
        guesses.append(Guess((0.0, 0.0, round(take_off_height)), wide))
    for start in range(0, len(probes), PROBES):
        for guess in dict.fromkeys(guesses):
            yield guess, probes[start : start + PROBES]
    middle = sorted({count // 3, count // 2})
    for height in np.arange(GEOID_STEP, GEOID_RANGE + 1, GEOID_STEP).tolist():
        yield Guess((0.0, 0.0, height), wide), middle
        yield Guess((0.0, 0.0, -height), wide), middle


def take_off_height(fix: Fix, relative_height: float, survey: Survey) -> float:
    """Return the take-off point's height over the ground under the mirrors, by a photo that has both heights."""
    pivots = survey.field.pivots
    nearest = length(pivots - fix.view.position).argmin()
    ground = pivots[nearest, 2] - survey.field.mirror.size.min() / 2
    return float(fix.view.position[2] - relative_height - ground)


def agreed_guess(shifts: Array, sigmas: Array, least: int) -> Guess | None:
    """Return the shift that most of the probes agree on, if at least ``least`` of them do.

    ``shifts`` (probe, enu) are their recorded positions less those by the outlines. ``sigmas`` are the former's.
    """
    if len(shifts) < least:
        return None
    sigmas = np.hypot(sigmas, NEAR)
    agrees = length(shifts[:, None] - shifts) < AGREEING * np.hypot(sigmas[:, None], sigmas)
    inliers = agrees[agrees.sum(1).argmax()]
    if inliers.sum() < max(least, len(shifts) // 2 + 1):
        return None
    weights = sigmas[inliers] ** -2
    east, north, up = np.average(shifts[inliers], 0, weights).tolist()
    slack = NEAR * max(
        1, round(weights.sum() ** -0.5 / NEAR)
    )  # in steps, so that a further probe rarely changes it
    return Guess((east, north, up), slack)
