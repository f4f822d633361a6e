"""Hold the reflectometer's spots against what the photos find at their places.

A spot is a place on a mirror whose reflectance the crew has measured, and typed into a table. A
slip is a mistake in that table. The strip is glass that the crew has cleaned. Cleanliness is the
reflectance over a clean mirror's, and RMSD is the root mean square of its differences between
photos and reflectometer. "Published" figures are those of DLR's method, which this one follows.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.special import stdtr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.files.readings.soiling import Spot
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.numeric import Array, rms

# In its published test on real dust, the method deviated this much from a reflectometer.
PUBLISHED_RMSD = 0.037
# Eight spots of that scatter exceed this in one campaign of fifty.
LARGEST_RMSD = 1.5 * PUBLISHED_RMSD
# A single spot that misses by more than this is taken for a slip.
LARGEST_MISS = 3 * PUBLISHED_RMSD
# Each statistical test raises a false alarm with this chance. About ten are made.
CHANCE = 0.002
# With fewer spots than this, the published error grew.
LEAST_SPOTS = 4
# If the photos show under this share of the spots, their places are probably wrong.
SEEN_SHARE = 0.6
# The reflectance of clean mirrors of one make may exceed their usual one by this much.
CLEAN_SPREAD = 0.025
# The line through the spots is taken to have at least this slope, so that it meets zero nearby.
LEAST_SLOPE = 0.5

# Each spot, with the cleanliness that the photos give it, or NaN if they do not show it.
SpotValues = Sequence[tuple[Spot, float]]


def spots_rmsd(found: SpotValues) -> float:
    """Return the RMS difference between the photos and the reflectometer."""
    return rms(np.array([value - spot.cleanliness for spot, value in found]))


def agreement_check(
    found: SpotValues, ids: Sequence[str], table: str, hint: tuple[str, float] | None = None
) -> Check:
    """Check that the photos agree with the spots of the named table.

    ``hint`` is a slip in the table that would explain a disagreement, with the RMSD it would leave.
    """
    seen = [(spot, value) for spot, value in found if np.isfinite(value)]
    if not seen:
        message = f"The photos show none of the spots in {table}."
        return Check("spots-agree", "note", message, (table,))
    rmsd = spots_rmsd(seen)
    check = partial(Check, "spots-agree", subjects=(table,), value=rmsd, limit=LARGEST_RMSD)
    misses = [abs(value - spot.cleanliness) for spot, value in seen]
    is_mostly_unseen = hint is not None and len(seen) < SEEN_SHARE * len(found)
    if rmsd <= LARGEST_RMSD and max(misses) <= LARGEST_MISS and not is_mostly_unseen:
        message = (
            f"The photos match {len(seen)} of the {len(found)} spots in {table} to {rmsd:.3f}."
        )
        return check("passed", message)

    worst, value = seen[int(np.argmax(misses))]
    message = (
        f"The photos show {len(seen)} of the {len(found)} spots in {table}, and differ from them by"
        f" {rmsd:.3f} in cleanliness. The worst is {_place(worst, ids)}: {worst.cleanliness:.2f},"
        f" and {value:.2f} by the photos. "
    )
    if hint:
        slip, rmsd_without_it = hint
        message += f"They would match to {rmsd_without_it:.3f} if {slip}. Check that first."
    else:
        message += (
            "Check the spots' module, x_m, y_m and reflectance, and that they were read on the day"
            " of the flight."
        )
    return check("doubt", message)


def unseen_check(found: SpotValues, ids: Sequence[str], table: str) -> Iterator[Check]:
    """Name the spots that the photos do not show, if there are any."""
    unseen = [_place(spot, ids) for spot, value in found if np.isnan(value)]
    if unseen:
        message = (
            f"{counted(len(unseen), 'spot')} of {table} did not count: {listing(unseen, 4)}. A spot"
            " must lie outside the cleaned strip, away from gaps and the tube, on a mirror that"
            " the photos show."
        )
        seen = len(found) - len(unseen)
        yield Check("spots-seen", "note", message, (table,), value=seen, limit=len(found))


def clean_reflectance_check(found: SpotValues, options: SoilingSection, table: str) -> Check:
    """Hold `clean_reflectance` against the highest reading, and against the spots' trend.

    The strip shows what glass without dust looks like in the photos. So a line through the
    logarithms of the spots' cleanliness, by the photos against by the reflectometer, must pass
    through the origin. Student's t test tells whether it misses the origin by more than chance.
    """
    given = options.clean_reflectance
    check = partial(Check, "clean-reflectance", subjects=("[soiling] clean_reflectance",))
    remedy = "Set it to what this reflectometer reads on the cleaned strip."
    highest = given * max(spot.cleanliness for spot, _ in found)
    ceiling = given + max(CLEAN_SPREAD, 3 * options.reflectometer_uncertainty)
    if highest > ceiling:
        message = (
            f"[soiling] clean_reflectance is {given:g}, but {table} has a dusty spot of"
            f" {highest:.3f}. {remedy}"
        )
        return check("doubt", message, value=highest, limit=ceiling)

    by_photos, by_reflectometer = _logarithms_by_place(found).T
    if len(by_photos) < LEAST_SPOTS or np.ptp(by_photos) == 0:
        message = f"No spot in {table} reads higher than [soiling] clean_reflectance."
        return check("passed", message, value=highest, limit=ceiling)

    # The photos' values are the noisier, so they are fitted to the reflectometer's.
    design = np.column_stack([by_reflectometer, np.ones(len(by_photos))])
    line, *_ = np.linalg.lstsq(design, by_photos)
    slope, intercept = line
    freedom = len(by_photos) - 2
    variance = max(((design @ line - by_photos) ** 2).sum() / freedom, 1e-8)
    intercept_sigma = np.sqrt(variance * np.linalg.pinv(design.T @ design)[1, 1])
    p_value = 2 * stdtr(freedom, -abs(intercept) / intercept_sigma)
    # The photos see clean glass where the line is zero, which is at −intercept / slope.
    implied = float(given * np.exp(-intercept / max(slope, LEAST_SLOPE)))
    difference = abs(implied - given)
    if p_value < CHANCE and difference > PUBLISHED_RMSD:
        message = (
            f"[soiling] clean_reflectance is {given:g}, but the photos and {table} put a clean"
            f" mirror at {implied:.2f}. {remedy} The table must hold reflectances, not shares of"
            " the clean one."
        )
        return check("doubt", message, value=difference, limit=PUBLISHED_RMSD)
    message = (
        f"The spots put a clean mirror at {implied:.2f} ± {given * intercept_sigma:.2f}, for the"
        f" given {given:g}."
    )
    return check("passed", message, value=difference, limit=PUBLISHED_RMSD)


def _logarithms_by_place(found: SpotValues) -> Array:
    """Return the logarithm of the cleanliness (place, 2) by the photos and by the reflectometer.

    A spot that is read on several days has much the same error on each, so it counts once.
    """
    pairs_by_place = defaultdict(list)
    for spot, value in found:
        if np.isfinite(value):
            pairs_by_place[spot.index, *spot.xy].append((value, spot.cleanliness))
    means = [np.log(pairs).mean(0) for pairs in pairs_by_place.values()]
    return np.array(means).reshape(-1, 2)


def map_check(left_out: SpotValues, mapped: Sequence[float], ids: Sequence[str]) -> Check:
    """Hold the map's values at the spots against those spots, which the calibration bore out."""
    misses = {}
    for (spot, _), value in zip(left_out, mapped, strict=True):
        if np.isfinite(value):
            misses[_place(spot, ids)] = abs(value - spot.cleanliness)
    missed = [place for place, miss in misses.items() if miss > LARGEST_MISS]
    if len(missed) <= 1:  # a single one may lie in a mast's shadow
        message = (
            f"The map is within {LARGEST_MISS:.2f} of {len(misses) - len(missed)} of the"
            f" {len(misses)} spots on it."
        )
        return Check("map-at-spots", "passed", message, value=len(missed), limit=1)
    message = (
        f"The map is off by up to {max(misses.values()):.2f} at {listing(missed, 4)}, where the"
        " calibration photos agree with the reflectometer. So the measurement's views disagree"
        " with the model: the dust may be of several kinds, or a shadow or haze may have come."
        " Trust no single patch of the map, and confirm it by reflectometer."
    )
    return Check("map-at-spots", "doubt", message, value=len(missed), limit=1)


def _place(spot: Spot, ids: Sequence[str]) -> str:
    """Return how a message names a spot: its mirror, and its x and y."""
    return f"{ids[spot.index]} ({spot.xy[0]:g}, {spot.xy[1]:g})"
