"""Hold the photos' exposures and the flat field against the ground and the mirrors.

The ground's brightness changes with the soil and the direction of view, and the mirrors' with the
dust and the haze. Only the camera changes both alike. So an input is blamed for no more than both
of them show. Changes of brightness are natural logarithms throughout.

The flat field is a photo of an even surface, by which the lens's vignetting is divided out. The
strip is a part of a mirror that the crew has cleaned, so that it shows the sky without dust. The
ground is sampled in a coarse grid of tiles across each photo.
"""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import partial

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array
from skymetrology.plant.camera import Camera
from skymetrology.processor.soiling.brightness import Brightness, off_axis
from skymetrology.processor.soiling.ground import tile_centres
from skymetrology.processor.soiling.placed import PlacedFlight, finite_median

# A photographer's stop is a factor of two.
STOP = float(np.log(2))
# An exposure may be off by this, which is half of a camera's smallest step.
EXPOSURE_TOLERANCE = STOP / 6
# It may be off by this where only the ground, or only the strip, can show it.
GROUND_TOLERANCE = STOP / 2
# Ground and strip that agree this well give the exposure's error beyond doubt.
SAME_CHANGE = STOP / 12
# The mirrors are consulted for at most this many of a day's photos, since each costs a fit.
MOST_SUSPECTS = 12
# The corners may be this much brighter or darker than the middle. Where the mirrors usually are in
# a picture, that is worth 0.01 to 0.02 of cleanliness.
CORNER_TOLERANCE = 0.1
# The ground must show in this many tiles, for a fit of four unknowns.
LEAST_TILES = 12


def shown_by_both(first: float, second: float) -> float:
    """Return the smaller of two changes if they go the same way, and else zero."""
    return min(first, second, key=abs) if first * second > 0 else 0.0


def photo_exposure_check(flight: PlacedFlight, day: date, source: str) -> Iterator[Check]:
    """Find one day's photos whose ground and mirrors are both too bright, or both too dark.

    ``source`` names where the exposures come from.
    """
    photos = flight.days[day]
    levels = np.log(flight.ground_levels[photos])
    if np.isnan(levels).all():
        return
    changes = np.nan_to_num(levels - finite_median(levels))
    by_ground = dict(zip(photos, changes.tolist(), strict=True))
    suspects = [photo for photo in photos if abs(by_ground[photo]) > EXPOSURE_TOLERANCE]
    suspects.sort(key=lambda photo: -abs(by_ground[photo]))

    errors = {}
    for photo in suspects[:MOST_SUSPECTS]:
        by_mirrors = _mirrors_gain(flight, day, photo)
        errors[flight.batch.photos[photo].name] = shown_by_both(by_ground[photo], by_mirrors)
    wrong = {name: error for name, error in errors.items() if abs(error) > EXPOSURE_TOLERANCE}

    flight_name = flight.name_on(day)
    check = partial(Check, "photo-exposure", limit=EXPOSURE_TOLERANCE / STOP, unit="stops")
    if not wrong:
        unsuspected = [change for photo, change in by_ground.items() if photo not in suspects]
        largest = max(map(abs, [*errors.values(), *unsuspected]))
        message = (
            f"The photos of {flight_name} are as bright as their exposures say, one against"
            " another."
        )
        yield check("passed", message, value=largest / STOP)
        return
    named = listing((f"{name} ({np.exp(error):.2f} times)" for name, error in wrong.items()), 4)
    message = (
        f"In {counted(len(wrong), 'photo')} of {flight_name}, ground and mirrors are not as bright"
        f" as in the others: {named}. Correct the exposure in {source}. If that is right, a cloud"
        " passed that the weather log missed."
    )
    largest = max(map(abs, wrong.values()))
    yield check("doubt", message, tuple(wrong), value=largest / STOP)


def _mirrors_gain(flight: PlacedFlight, day: date, photo: int) -> float:
    """Return how much brighter a photo shows its mirrors than the other photos of them do."""
    brightness = flight.brightness[day]
    if brightness is None or photo not in brightness.photos:
        brightness = Brightness.of(flight.samples(flight.mirrors_in[photo], day))
    return brightness.fit(flight.suns).photo_terms.get(photo, 0.0) if brightness else 0.0


def exposure_error(ground_ratio: float, sky_scale: float | None) -> float | None:
    """Return the factor by which a measurement is too bright for its calibration.

    ``ground_ratio`` is the ground's brightness in the measurement flight over that in the
    calibration flight, or NaN. ``sky_scale`` is the same for the sky's image in the cleaned strip.
    Returns None unless both show an error, and agree on it.
    """
    if sky_scale is None or np.isnan(ground_ratio):
        return None
    by_ground = float(np.log(ground_ratio))
    by_strip = float(np.log(sky_scale))
    is_wrong = abs(shown_by_both(by_ground, by_strip)) > EXPOSURE_TOLERANCE
    do_agree = abs(by_ground - by_strip) < SAME_CHANGE
    return float(np.exp((by_ground + by_strip) / 2)) if is_wrong and do_agree else None


def flight_exposure_check(
    ground_ratio: float, sky_scale: float | None, flight: str, source: str
) -> Check:
    """Hold a measurement's brightness against its calibration's.

    ``ground_ratio`` is the ground's brightness now over then, or NaN. ``sky_scale`` is the same for
    the sky's image in the cleaned strip, if the photos show that. ``flight`` and ``source`` name
    the photos and where their exposures come from.
    """
    ratios = [ratio for ratio in (ground_ratio, sky_scale) if ratio and np.isfinite(ratio)]
    changes = np.log(ratios).tolist()
    if not changes:
        message = (
            f"Nothing in {flight} can be compared with its calibration, so its exposure is taken on"
            " trust."
        )
        return Check("flight-exposure", "note", message, (source,))
    if len(changes) == 2:
        change = shown_by_both(*changes)
        tolerance = EXPOSURE_TOLERANCE
        subject = "the ground and the cleaned strip are"
    else:
        (change,) = changes
        tolerance = GROUND_TOLERANCE
        subject = "the cleaned strip is" if sky_scale else "the ground is"
    check = partial(
        Check,
        "flight-exposure",
        subjects=(source,),
        value=abs(change) / STOP,
        limit=tolerance / STOP,
        unit="stops",
    )
    if abs(change) <= tolerance:
        message = f"The brightness of {flight} bears out its exposure against the calibration's."
        return check("passed", message)
    allowed = " That was allowed for." if exposure_error(ground_ratio, sky_scale) else ""
    message = (
        f"In {flight}, {subject} {np.exp(change):.2f} times as bright as in its calibration, for"
        f" the same exposure and daylight.{allowed} Correct the exposure of one of the two in"
        f" {source}. If both are right, the ISO, the aperture or the camera was another, or the"
        " weather log is not of that time."
    )
    return check("doubt", message)


def ground_corner_term(grounds: Array, camera: Camera) -> float:
    """Return how much brighter the ground is in the pictures' corners than in their middle.

    ``grounds`` is (photo, tile). A slope across the picture is fitted too, since soil looks
    brighter from some sides. Returns NaN if too few tiles show the ground.
    """
    logarithms = np.log(grounds)
    relative = logarithms - np.array([finite_median(tiles) for tiles in logarithms])[:, None]
    usual = np.array([finite_median(tile) for tile in relative.T])
    known = np.isfinite(usual)
    if known.sum() < LEAST_TILES:
        return np.nan
    centres = tile_centres()
    from_middle = off_axis(centres * (camera.width, camera.height), camera)
    design = np.column_stack([from_middle, centres, np.ones(len(usual))])
    coefficients, *_ = np.linalg.lstsq(design[known], usual[known])
    return float(coefficients[0])


def flat_field_check(
    by_ground: float, by_mirrors: Sequence[float], flat_field: str | None
) -> Check:
    """Check the named flat field by the vignetting that is left on the ground and the mirrors.

    ``by_ground`` says how much brighter the ground is in the pictures' corners than in their
    middle. ``by_mirrors`` says the same of the mirrors, for each day of each flight.
    """
    change = max((shown_by_both(by_ground, term) for term in by_mirrors), key=abs, default=0.0)
    subjects = ("[camera] flat_field",)
    check = partial(
        Check, "flat-field", subjects=subjects, value=abs(change), limit=CORNER_TOLERANCE
    )
    if abs(change) > CORNER_TOLERANCE:
        found = (
            f"Ground and mirrors are {np.exp(change):.2f} times as bright in the photos' corners as"
            " in their middle"
        )
        cause = (
            f"[camera] flat_field, {flat_field}, is not this lens's"
            if flat_field
            else "[camera] has no flat_field"
        )
        message = (
            f"{found}: {cause}. Give a raw photo of an even surface, taken with this lens and"
            " aperture."
        )
        return check("doubt", message)
    if not flat_field:
        message = (
            "There is no [camera] flat_field, so any vignetting of the lens is read as cleaner"
            " mirror toward the photos' corners."
        )
        return check("note", message)
    if np.isnan(by_ground) or not by_mirrors:
        message = f"The photos cannot test the flat field, {flat_field}."
        return Check("flat-field", "note", message, subjects)
    return check("passed", f"With {flat_field}, no vignetting is left in the photos.")
