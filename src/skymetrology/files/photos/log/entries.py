"""Which of a photo's position fields each row of the photo log replaces.

A row that only repeats its photo's position, as an export by exiftool does, is called a copy here.
The photo then keeps its digits and its RTK state. Any other row replaces the position, and with it
all that the photo said of its accuracy.

The photo log is a table that the user gives. The RTK state says how well the GNSS position was
corrected: "fixed", "float" or "none". Home is the take-off point, and a datum is the level that
heights count from.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skymetrology.errors import counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.coordinates import Places
from skymetrology.files.photos.log.examination import SAME_GNSS
from skymetrology.files.photos.log.places import read_accuracies, read_rtk_states, rounding_steps
from skymetrology.files.photos.metadata import Photo, field_values
from skymetrology.files.photos.positions import UNSTATED_SIGMA
from skymetrology.files.tables import Table
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

# A conversion between coordinate systems may change a position by this many metres.
SAME_DIGITS = 0.002
# A column counts as rounded only if it has this many different values. Fewer may all end in zeros
# by chance.
ENOUGH_VALUES = 5


class _LoggedPosition(NamedTuple):
    """What one row says of its photo's position. NaN stands for a value that it lacks."""

    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid
    above_home_m: float
    horizontal_sigma_m: float  # for the two sigmas, 0 also means that none is given
    vertical_sigma_m: float
    rtk: str | None
    is_copy: bool


def position_entries(
    table: Table,
    places: Places | None,
    photos: Sequence[Photo | None],
    campaign: FlightCampaign | None,
) -> list[dict[str, Any]]:
    """Return for each row the position fields of `Photo` that it replaces.

    ``places`` are from `read_places`, and ``photos`` holds each row's photo, or None.
    """
    unknown = np.full(len(photos), np.nan)
    latitudes = places.latitude_deg if places else unknown
    longitudes = places.longitude_deg if places else unknown
    heights = table.get("height_m", unknown)
    heights_above_home = table.get("relative_height_m", unknown)
    horizontal_sigmas, vertical_sigmas = read_accuracies(table, unknown)
    rtk_states = read_rtk_states(table, len(photos))
    horizontal_step, vertical_step = rounding_steps(table, places)

    distances, rises = _offsets_from_photos(latitudes, longitudes, heights, photos)
    has_other_height = np.abs(rises) > vertical_step + SAME_DIGITS  # false where either is unknown
    is_copy = (distances <= horizontal_step + SAME_DIGITS) & ~has_other_height
    has_photo = [photo is not None for photo in photos]
    moves_photo = np.isfinite(latitudes) & ~is_copy & has_photo
    rounding_sigmas = [
        _rounding_sigma(horizontal_step, latitudes[moves_photo]),
        _rounding_sigma(vertical_step, heights[moves_photo]),
    ]
    is_datum_stated = _is_datum_stated(table)

    entries = []
    for row in range(len(photos)):
        logged = _LoggedPosition(
            latitude_deg=float(latitudes[row]),
            longitude_deg=float(longitudes[row]),
            height_m=float(heights[row]),
            above_home_m=float(heights_above_home[row]),
            horizontal_sigma_m=float(horizontal_sigmas[row]),
            vertical_sigma_m=float(vertical_sigmas[row]),
            rtk=rtk_states[row],
            is_copy=bool(is_copy[row]),
        )
        entry = _place_fields(logged) | _height_fields(logged, is_datum_stated)
        sigmas = _sigmas(logged, entry.get("rtk"))
        if sigmas is not None:
            if not logged.is_copy and (rounding_sigmas > sigmas).any():
                sigmas = np.hypot(sigmas, rounding_sigmas)
                _warn_of_rounding(table, horizontal_step, vertical_step)
            entry["position_uncertainty_m"], entry["height_uncertainty_m"] = sigmas.tolist()
        elif logged.vertical_sigma_m > 0:
            entry["height_uncertainty_m"] = logged.vertical_sigma_m
        entries.append(entry)

    if np.isfinite(distances).any():
        farthest = np.nanmax(np.where(is_copy, 0, distances))
        table.account.note(f"Its positions lie up to {farthest:.2f} m beside the photos' own.")
    if campaign:
        # A copy without an accuracy says nothing new of the height.
        new_heights = np.where(is_copy & ~(horizontal_sigmas > 0), np.nan, heights)
        barometer_heights = field_values(photos, "relative_height_m")[:, 0]
        _check_take_off_height(table, new_heights - barometer_heights, campaign)
        _warn_of_unstated_accuracy(
            table, [entries[row] for row in np.flatnonzero(moves_photo)], campaign
        )
    return entries


def _offsets_from_photos(
    latitudes: Array, longitudes: Array, heights: Array, photos: Sequence[Photo | None]
) -> tuple[Array, Array]:
    """Return how many metres each row's position lies beside its photo's, and how many above."""
    recorded = field_values(photos, "latitude_deg", "longitude_deg", "height_m")
    north_deg = latitudes - recorded[:, 0]
    longitude_change = (longitudes - recorded[:, 1] + 180) % 360 - 180
    east_deg = longitude_change * np.cos(np.radians(latitudes))
    return METRES_PER_DEGREE * np.hypot(north_deg, east_deg), heights - recorded[:, 2]


def _rounding_sigma(step: float, values: Array) -> float:
    """Return the standard deviation from rounding to ``step``: that of an even spread over it."""
    return step / math.sqrt(12) if len(set(values)) >= ENOUGH_VALUES else 0.0


def _is_datum_stated(table: Table) -> bool:
    """Return whether the level that the log's heights are above is known, and not just assumed."""
    if "height_m" not in table.cells:
        return False
    column = table.use("height_m")
    return column.heading == "height_m" or "assumed" not in str(column.datum)


def _place_fields(logged: _LoggedPosition) -> dict[str, Any]:
    """Return the fields that a row's latitude and longitude replace."""
    if not math.isfinite(logged.latitude_deg):
        return {}
    if logged.is_copy:
        return {"position_from_log": True}
    return {
        "position_from_log": True,
        "antenna_offset_m": (0.0, 0.0, 0.0),
        "latitude_deg": logged.latitude_deg,
        "longitude_deg": logged.longitude_deg,
        "rtk": logged.rtk,
        "position_uncertainty_m": None,
        "height_uncertainty_m": None,
    }


def _height_fields(logged: _LoggedPosition, is_datum_stated: bool) -> dict[str, Any]:
    """Return the fields that a row's heights replace.

    A height above the ellipsoid is trusted if the log states its datum or its accuracy. It then
    beats a height above home, and otherwise yields to one in the same row.
    """
    has_height = math.isfinite(logged.height_m)
    states_accuracy = logged.horizontal_sigma_m > 0 and logged.rtk != "none"
    has_trusted_height = has_height and (is_datum_stated or states_accuracy)
    if logged.is_copy:
        return {"relative_height_m": None, "ellipsoidal": True} if has_trusted_height else {}

    fields: dict[str, Any] = {}
    if has_height:
        fields.update(relative_height_m=None, ellipsoidal=True, height_m=logged.height_m)
    if math.isfinite(logged.above_home_m) and not has_trusted_height:
        fields.update(relative_height_m=logged.above_home_m, ellipsoidal=False)
        if not has_height:
            fields["rtk"] = None  # with an RTK state, the photo's height would be used instead
    return fields


def _sigmas(logged: _LoggedPosition, rtk: str | None) -> Array | None:
    """Return a row's horizontal and vertical uncertainty in metres, or None if it implies none."""
    if logged.horizontal_sigma_m > 0:
        horizontal = logged.horizontal_sigma_m
    elif rtk in UNSTATED_SIGMA:
        horizontal = UNSTATED_SIGMA[rtk]
    else:
        return None
    vertical = logged.vertical_sigma_m if logged.vertical_sigma_m > 0 else 2 * horizontal
    return np.array([horizontal, vertical])


def _warn_of_rounding(table: Table, horizontal_step: float, vertical_step: float) -> None:
    """Warn that the log has too few digits. The steps are those of its last digits, in metres."""
    table.account.warn(
        f"it is rounded to {horizontal_step:.2g} m, and {vertical_step:.2g} m in height, which is"
        " coarser than its accuracy and now limits it. Export more digits; exiftool does with -n.",
        code="photo-log-rounding",
        outcome="note",
    )


def _warn_of_unstated_accuracy(
    table: Table, entries: Sequence[dict[str, Any]], campaign: FlightCampaign
) -> None:
    """Warn if neither the log nor the campaign says how good these entries' positions are."""
    unstated = sum(entry["position_uncertainty_m"] is None for entry in entries)
    section = campaign.photos
    if unstated and section and "position_uncertainty_m" not in section.model_fields_set:
        table.account.warn(
            f"it states no accuracy for {counted(unstated, 'position')}, so they count as good to"
            f" {section.position_uncertainty_m:g} m. Give theirs as [photos]"
            " position_uncertainty_m.",
            code="photo-log-accuracy",
            outcome="note",
        )


def _check_take_off_height(table: Table, take_off_heights: Array, campaign: FlightCampaign) -> None:
    """Doubt the log's datum if it puts the take-off point far above or below the campaign's.

    Each of ``take_off_heights`` is a row's height less its photo's barometric height above home.
    """
    if not np.isfinite(take_off_heights).any():
        return
    home_height = campaign.site.height_m + (campaign.flight.home_m[2] if campaign.flight else 0.0)
    excess = np.nanmedian(take_off_heights) - home_height
    if abs(excess) > SAME_GNSS:
        side = "above" if excess > 0 else "below"
        table.account.warn(
            f"its heights put the take-off point {abs(excess):.0f} m {side} the campaign's. They"
            " and [site] height_m must be above the ellipsoid; if they are above sea level, give"
            " [[tables]] geoid_height_m.",
            code="photo-log-take-off",
            outcome="doubt",
        )
