"""The photos' exposures and the flat field, against the ground and the mirrors.

The ground's brightness changes with the soil and the direction of view, and the mirrors' with the dust and the haze.
Only the camera changes both alike. So an input is blamed for no more than both of them show.
"""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array
from skymetrology.plant.camera import Camera
from skymetrology.processor.soiling.brightness import Brightness, off_axis
from skymetrology.processor.soiling.flown import Flown, finite_median
from skymetrology.processor.soiling.observe import tile_centres

STOP = float(np.log(2))
EXPOSURE_TOLERANCE = STOP / 6  # half of a camera's smallest step
GROUND_TOLERANCE = STOP / 2  # where the ground is the only witness
SAME_CHANGE = (
    STOP / 12
)  # ground and strip that agree this well give the exposure's error beyond doubt
MOST_SUSPECTS = 12  # photos of a day whose mirrors are asked too; each costs a fit
CORNER_TOLERANCE = 0.1  # as a logarithm; where the mirrors usually are in a picture, it is 0.01 to 0.02 of cleanliness
LEAST_TILES = 12  # to fit the ground's fall toward the corners


def shown_by_both(first: float, second: float) -> float:
    """Return the smaller of two changes if they go the same way, and else zero."""
    return min(first, second, key=abs) if first * second > 0 else 0.0


def photo_exposure_check(flown: Flown, day: date, source: str) -> Iterator[Check]:
    """Find the photos in which the ground and the mirrors are both brighter, or both darker, than in the others."""
    photos = np.array(flown.days[day])
    levels = np.log(flown.ground_levels[photos])
    if np.isnan(levels).all():
        return
    by_ground = dict(
        zip(photos.tolist(), np.nan_to_num(levels - finite_median(levels)).tolist(), strict=True)
    )
    suspects = sorted(by_ground, key=lambda photo: -abs(by_ground[photo]))
    suspects = [photo for photo in suspects if abs(by_ground[photo]) > EXPOSURE_TOLERANCE]
    errors = {
        flown.batch.photos[photo].name: shown_by_both(
            by_ground[photo], _mirrors_gain(flown, day, photo)
        )
        for photo in suspects[:MOST_SUSPECTS]
    }
    wrong = {name: error for name, error in errors.items() if abs(error) > EXPOSURE_TOLERANCE}
    flight, limit = flown.name_on(day), EXPOSURE_TOLERANCE / STOP
    if not wrong:
        unsuspected = [change for photo, change in by_ground.items() if photo not in suspects]
        largest = max(map(abs, [*errors.values(), *unsuspected]))
        message = (
            f"The photos of {flight} are as bright as their exposures say, one against another."
        )
        yield Check("photo-exposure", "passed", message, (), largest / STOP, limit, "stops")
        return
    named = listing((f"{name} ({np.exp(error):.2f} times)" for name, error in wrong.items()), 4)
    message = (
        f"In {counted(len(wrong), 'photo')} of {flight}, ground and mirrors are not as bright as in"
        f" the others: {named}. Correct the exposure in {source}. If that is right, a cloud passed"
        " that the weather log missed."
    )
    yield Check(
        "photo-exposure",
        "doubt",
        message,
        tuple(wrong),
        max(map(abs, wrong.values())) / STOP,
        limit,
        "stops",
    )


def _mirrors_gain(flown: Flown, day: date, photo: int) -> float:
    """Return how much brighter a photo shows its mirrors than the other photos of them do, as a logarithm."""
    brightness = flown.witnesses[day]
    if brightness is None or photo not in brightness.photos:
        brightness = Brightness.of(flown.samples(flown.mirrors_in[photo], day))
    return brightness.fit(flown.suns).photo_terms.get(photo, 0.0) if brightness else 0.0


def exposure_error(ground_ratio: float, sky_scale: float | None) -> float | None:
    """Return the factor by which a measurement is too bright for its calibration, if ground and strip agree on one."""
    if sky_scale is None or np.isnan(ground_ratio):
        return None
    by_ground, by_strip = float(np.log(ground_ratio)), float(np.log(sky_scale))
    is_sure = (
        abs(shown_by_both(by_ground, by_strip)) > EXPOSURE_TOLERANCE
        and abs(by_ground - by_strip) < SAME_CHANGE
    )
    return float(np.exp((by_ground + by_strip) / 2)) if is_sure else None


def flight_exposure_check(
    ground_ratio: float, sky_scale: float | None, flight: str, source: str
) -> Check:
    """Hold a measurement's brightness against its calibration's.

    ``ground_ratio`` is the ground's brightness now over then, or NaN. ``sky_scale`` is the same for the sky's image in
    the cleaned strip, if the photos show that.
    """
    changes = [
        float(np.log(ratio)) for ratio in (ground_ratio, sky_scale) if ratio and np.isfinite(ratio)
    ]
    if not changes:
        message = (
            f"Nothing in {flight} can be compared with its calibration, so its exposure is taken on"
            " trust."
        )
        return Check("flight-exposure", "note", message, (source,))
    if len(changes) == 2:
        change, tolerance, witness = (
            shown_by_both(*changes),
            EXPOSURE_TOLERANCE,
            "the ground and the cleaned strip are",
        )
    else:
        change, tolerance = changes[0], GROUND_TOLERANCE
        witness = "the cleaned strip is" if sky_scale else "the ground is"
    figures = abs(change) / STOP, tolerance / STOP, "stops"
    if abs(change) <= tolerance:
        message = f"The brightness of {flight} bears out its exposure against the calibration's."
        return Check("flight-exposure", "passed", message, (source,), *figures)
    allowed = " That was allowed for." if exposure_error(ground_ratio, sky_scale) else ""
    message = (
        f"In {flight}, {witness} {np.exp(change):.2f} times as bright as in its calibration, for"
        f" the same exposure and daylight.{allowed} Correct the exposure of one of the two in"
        f" {source}. If both are right, the ISO, the aperture or the camera was another, or the"
        " weather log is not of that time."
    )
    return Check("flight-exposure", "doubt", message, (source,), *figures)


def ground_corner_term(grounds: Array, camera: Camera) -> float:
    """Return how much brighter the ground is in the pictures' corners than in their middle, as a logarithm.

    ``grounds`` is (photo, tile). A slope across the picture is fitted too, since soil looks brighter from some sides.
    """
    logarithms = np.log(grounds)
    relative = logarithms - np.array([finite_median(tiles) for tiles in logarithms])[:, None]
    usual = np.array([finite_median(tile) for tile in relative.T])
    known = np.isfinite(usual)
    if known.sum() < LEAST_TILES:
        return np.nan
    centres = tile_centres()
    design = np.column_stack(
        [off_axis(centres * (camera.width, camera.height), camera), centres, np.ones(len(usual))]
    )
    return float(np.linalg.lstsq(design[known], usual[known])[0][0])


def flat_field_check(
    by_ground: float, by_mirrors: Sequence[float], flat_field: str | None
) -> Check:
    """Judge the flat field by the corner terms that remain: the ground's, and the mirrors' in each flight."""
    change = max((shown_by_both(by_ground, term) for term in by_mirrors), key=abs, default=0.0)
    figures = ("[camera] flat_field",), abs(change), CORNER_TOLERANCE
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
        return Check("flat-field", "doubt", message, *figures)
    if not flat_field:
        message = (
            "There is no [camera] flat_field, so any vignetting of the lens is read as cleaner"
            " mirror toward the photos' corners."
        )
        return Check("flat-field", "note", message, *figures)
    if np.isnan(by_ground) or not by_mirrors:
        return Check(
            "flat-field",
            "note",
            f"The photos cannot test the flat field, {flat_field}.",
            figures[0],
        )
    return Check(
        "flat-field", "passed", f"With {flat_field}, no vignetting is left in the photos.", *figures
    )
