"""The reflectometer's spots, against what the photos find at their places."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, stdtr

from skymetrology.checks import Check
from skymetrology.errors import JobError, counted, listing
from skymetrology.files.readings.soiling import FOOT, Spot
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.numeric import rms
from skymetrology.processor.soiling.days import Calibrations

PUBLISHED_RMSD = 0.037  # of the method against a reflectometer, on real dust
LARGEST_RMSD = (
    1.5 * PUBLISHED_RMSD
)  # eight spots of that scatter exceed it in one campaign of fifty
LARGEST_MISS = 3 * PUBLISHED_RMSD  # of one spot
SURE_SHARE = (
    0.5  # of the spots' own spread; an RMSD under it is seldom chance, so no other reading is tried
)
CHANCE = 0.002  # of a false alarm, for each test; about ten are made
LEAST_SPOTS = 4
SEEN_SHARE = 0.6  # of the spots, which another reading of the table must bring into view
CLEAR_LEAD = 2.0  # of the best reading of the table over the next, in RMSD
CLEAN_SPREAD = (
    0.025  # by which the reflectance of clean mirrors of one make may exceed their usual one
)

Found = Sequence[
    tuple[Spot, float]
]  # each spot, with the cleanliness that the photos give it, or NaN


@dataclass(frozen=True)
class Reading:
    """One way to read the spots' table, and the calibration that it gives."""

    slip: str  # what must be true of the table for this reading to be right
    spots: list[Spot]
    calibrations: Calibrations

    @property
    def rmsd(self) -> float:
        return _rmsd(self.calibrations.left_out)

    @property
    def seen(self) -> int:
        return sum(bool(np.isfinite(value)) for _, value in self.calibrations.left_out)


def _rmsd(found: Found) -> float:
    return rms(np.array([value - spot.cleanliness for spot, value in found]))


def other_readings(
    spots: Sequence[Spot], mirrors: dict[int, str], clean_reflectance: float
) -> Iterator[tuple[str, list[Spot]]]:
    """Yield each ordinary slip in the table, with the spots as they would be without it.

    ``mirrors`` are the ids, by index, of those that the calibration photos show.
    """
    turns = {
        "x_m has the wrong sign": [[-1, 0], [0, 1]],
        "y_m has the wrong sign": [[1, 0], [0, -1]],
        "x_m and y_m have the wrong sign": [[-1, 0], [0, -1]],
        "x_m and y_m are swapped": [[0, 1], [1, 0]],
        "x_m and y_m are in feet": [[FOOT, 0], [0, FOOT]],
    }
    for slip, matrix in turns.items():
        yield slip, [replace(spot, xy=np.array(matrix) @ spot.xy) for spot in spots]
    for index, name in mirrors.items():
        if any(spot.index != index for spot in spots):
            yield f"they were all read on {name}", [replace(spot, index=index) for spot in spots]
    if max(spot.cleanliness for spot in spots) < 0.5:
        losses = [spot.cleanliness * clean_reflectance for spot in spots]
        restored = [
            replace(spot, cleanliness=1 - loss) for spot, loss in zip(spots, losses, strict=True)
        ]
        yield "the reflectance column holds the losses", restored


def better_reading(
    given: Calibrations | None,
    spots: Sequence[Spot],
    others: Iterator[tuple[str, list[Spot]]],
    calibrate: Callable[[Sequence[Spot]], Calibrations],
) -> tuple[Reading | None, bool]:
    """Return the reading of the table that the photos clearly prefer, if any, and whether that is beyond doubt.

    ``given`` is the calibration from the table as it stands, or None if that gave none.
    """
    least_seen = max(LEAST_SPOTS, SEEN_SHARE * len(spots))
    spread = float(np.std([spot.cleanliness for spot in spots]))  # the error of a guess
    as_given = Reading("", list(spots), given) if given else None
    if as_given and as_given.seen >= least_seen:
        if as_given.rmsd < SURE_SHARE * spread:
            return None, False
        to_beat = as_given.rmsd
    else:
        to_beat = spread

    readings = []
    for slip, moved in others:
        try:
            readings.append(Reading(slip, moved, calibrate(moved)))
        except JobError:
            continue
    ranked = sorted((one for one in readings if one.seen >= least_seen), key=lambda one: one.rmsd)
    if not ranked or ranked[0].rmsd > min(PUBLISHED_RMSD, to_beat / CLEAR_LEAD):
        return None, False
    best, freedom = ranked[0], ranked[0].seen - 1
    is_significant = fdtrc(freedom, freedom, (to_beat / max(best.rmsd, 1e-6)) ** 2) < CHANCE
    is_unrivalled = len(ranked) == 1 or ranked[1].rmsd > CLEAR_LEAD * best.rmsd
    return best, bool(is_significant and is_unrivalled)


def spots_replaced(reading: Reading, table: str) -> Check:
    message = (
        f"The spots in {table} match the photos only if {reading.slip}; then they do so to"
        f" {reading.rmsd:.3f}. They were used that way. Correct the table."
    )
    return Check("spots-replaced", "doubt", message, (table,), reading.rmsd, PUBLISHED_RMSD)


def agreement_check(
    found: Found, ids: Sequence[str], table: str, hint: Reading | None = None
) -> Check:
    """Hold the spots against the photos. ``hint`` is another reading of the table that fits better."""
    seen = [(spot, value) for spot, value in found if np.isfinite(value)]
    if not seen:
        return Check(
            "spots-agree", "note", f"The photos show none of the spots in {table}.", (table,)
        )
    rmsd = _rmsd(seen)
    missed = [(spot, value) for spot, value in seen if abs(value - spot.cleanliness) > LARGEST_MISS]
    is_mostly_unseen = hint is not None and len(seen) < SEEN_SHARE * len(found)
    if rmsd <= LARGEST_RMSD and not missed and not is_mostly_unseen:
        message = (
            f"The photos match {len(seen)} of the {len(found)} spots in {table} to {rmsd:.3f}."
        )
        return Check("spots-agree", "passed", message, (table,), rmsd, LARGEST_RMSD)

    worst, value = max(seen, key=lambda pair: abs(pair[1] - pair[0].cleanliness))
    message = (
        f"The photos show {len(seen)} of the {len(found)} spots in {table}, and differ from them by"
        f" {rmsd:.3f} in cleanliness. The worst is {_place(worst, ids)}: {worst.cleanliness:.2f},"
        f" and {value:.2f} by the photos. "
    )
    if hint:
        message += f"They would match to {hint.rmsd:.3f} if {hint.slip}. Check that first."
    else:
        message += (
            "Check the spots' module, x_m, y_m and reflectance, and that they were read on the day"
            " of the flight."
        )
    return Check("spots-agree", "doubt", message, (table,), rmsd, LARGEST_RMSD)


def unseen_check(found: Found, ids: Sequence[str], table: str) -> Iterator[Check]:
    if unseen := [_place(spot, ids) for spot, value in found if np.isnan(value)]:
        message = (
            f"{counted(len(unseen), 'spot')} of {table} did not count: {listing(unseen, 4)}. A spot"
            " must lie outside the cleaned strip, away from gaps and the tube, on a mirror that"
            " the photos show."
        )
        yield Check("spots-seen", "note", message, (table,), len(found) - len(unseen), len(found))


def clean_reflectance_check(found: Found, options: SoilingSection, table: str) -> Check:
    """Hold `clean_reflectance` against the highest reading, and against the spots' line drawn on to no dust.

    The strip tells the photos what no dust looks like. So a line through the spots' optical depths, by reflectometer
    over by photos, must pass through the origin.
    """
    given, subjects = options.clean_reflectance, ("[soiling] clean_reflectance",)
    remedy = "Set it to what this reflectometer reads on the cleaned strip."
    highest = given * max(spot.cleanliness for spot, _ in found)
    ceiling = given + max(CLEAN_SPREAD, 3 * options.reflectometer_uncertainty)
    if highest > ceiling:
        message = (
            f"[soiling] clean_reflectance is {given:g}, but {table} has a dusty spot of"
            f" {highest:.3f}. {remedy}"
        )
        return Check("clean-reflectance", "doubt", message, subjects, highest, ceiling)

    pairs = np.array(
        [(value, spot.cleanliness) for spot, value in found if np.isfinite(value)]
    ).reshape(-1, 2)
    by_photos, by_reflectometer = np.log(pairs).T
    if len(pairs) < LEAST_SPOTS or np.ptp(by_photos) == 0:
        message = f"No spot in {table} reads higher than [soiling] clean_reflectance."
        return Check("clean-reflectance", "passed", message, subjects, highest, ceiling)
    # The photos' depths are the noisier, so they are fitted to the reflectometer's.
    design = np.column_stack([by_reflectometer, np.ones(len(pairs))])
    (slope, intercept), *_ = np.linalg.lstsq(design, by_photos)
    freedom = len(pairs) - 2
    variance = max(((design @ (slope, intercept) - by_photos) ** 2).sum() / freedom, 1e-8)
    sigma = np.sqrt(variance * np.linalg.pinv(design.T @ design)[1, 1])
    is_significant = 2 * stdtr(freedom, -abs(intercept) / sigma) < CHANCE
    implied = float(given * np.exp(-intercept / max(slope, 0.5)))
    figures = subjects, abs(implied - given), PUBLISHED_RMSD
    if is_significant and abs(implied - given) > PUBLISHED_RMSD:
        message = (
            f"[soiling] clean_reflectance is {given:g}, but the photos and {table} put a clean"
            f" mirror at {implied:.2f}. {remedy} The table must hold reflectances, not shares of"
            " the clean one."
        )
        return Check("clean-reflectance", "doubt", message, *figures)
    message = (
        f"The spots put a clean mirror at {implied:.2f} ± {given * sigma:.2f}, for the given"
        f" {given:g}."
    )
    return Check("clean-reflectance", "passed", message, *figures)


def map_check(left_out: Found, mapped: Sequence[float], ids: Sequence[str]) -> Check:
    """Hold the map against the spots that the calibration photos have borne out."""
    misses = {
        _place(spot, ids): abs(value - spot.cleanliness)
        for (spot, _), value in zip(left_out, mapped, strict=True)
        if np.isfinite(value)
    }
    missed = [place for place, miss in misses.items() if miss > LARGEST_MISS]
    figures = (), len(missed), 1
    if len(missed) <= 1:  # one may lie in a mast's shadow
        message = (
            f"The map is within {LARGEST_MISS:.2f} of {len(misses) - len(missed)} of the"
            f" {len(misses)} spots on it."
        )
        return Check("map-at-spots", "passed", message, *figures)
    message = (
        f"The map is off by up to {max(misses.values()):.2f} at {listing(missed, 4)}, where the"
        " calibration photos agree with the reflectometer. So the measurement's views disagree"
        " with the model: the dust may be of several kinds, or a shadow or haze may have come."
        " Trust no single patch of the map, and confirm it by reflectometer."
    )
    return Check("map-at-spots", "doubt", message, *figures)


def _place(spot: Spot, ids: Sequence[str]) -> str:
    return f"{ids[spot.index]} ({spot.xy[0]:g}, {spot.xy[1]:g})"
