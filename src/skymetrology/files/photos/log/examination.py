"""Checking a photo log against what the photos carry, and against itself.

A log is there to correct the photos. So a difference that all photos of a flight share is only
noted: the camera's clock may be wrong, and so may the position of the RTK base station. A
difference that no correction explains is doubted. So is a difference in a value that the camera
cannot get wrong, such as the exposure time or a time from its GNSS receiver.

The log's name is put before each message, so "it" in a message is the log.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.files.clocks import SAME_CLOCK
from skymetrology.files.photos.geotags import OTHER_DATUM
from skymetrology.files.photos.metadata import Photo, field_values
from skymetrology.files.times import seconds_of, with_zone
from skymetrology.files.videos.telemetry import FASTEST
from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.site import METRES_PER_DEGREE

# The metres by which a photo's recorded position may be off, with an RTK fix and without one.
SAME_RTK = 0.3
SAME_GNSS = 15.0
# Two exposure times within this ratio are the same. It is half of a camera's smallest step, and
# more than nominal and exact times differ by.
SAME_EXPOSURE = 1.12
# Within a flight, two clocks keep their difference to this many seconds. Both may be rounded.
STEADY_CLOCK = 3.0
# A pause of this many seconds ends a flight. The clock may then be set, or the base station moved.
LANDED = 300.0
# A row belongs to another photo if it is this many times as near to that one as to its own.
CLEARLY_NEARER = 4.0
# The rows are tried against the photos up to this many places earlier and later.
FARTHEST_SHIFT = 3
# Fewer rows than this may show a pattern by chance.
LEAST_ROWS = 5
# A pattern is the rule if this share of the rows follows it.
MOST = 0.8


def log_checks(
    photos: Sequence[Photo], entries: Mapping[str, Mapping[str, Any]], timezone: str | None
) -> Iterator[Check]:
    """Yield the checks of the positions, times and exposures that a log gives these photos.

    ``photos`` are in the order of their names. ``entries`` holds by name the fields that the log
    replaces.
    """
    if not photos:
        return
    logged = [replace(photo, **entries[photo.name]) for photo in photos]
    names = np.array([photo.name for photo in photos])
    gives_time = np.array(["time" in entries[name] for name in names])
    gives_exposure = np.array(["exposure_s" in entries[name] for name in names])
    gives_position = np.array([photo.position_from_log for photo in logged])
    photo_seconds = np.array([_seconds(photo.time, timezone) for photo in photos])
    log_seconds = np.array([_seconds(photo.time, timezone) for photo in logged])
    photo_places, log_places = _in_metres(photos, logged)
    # A spreadsheet may have dropped the seconds, which leaves the times good to a minute.
    has_seconds = np.nansum(log_seconds % 60) != 0
    resolution = 1.0 if has_seconds else 60.0
    flights = _flights(photos, photo_seconds)

    if gives_position.any():
        listed_places = np.where(gives_position[:, None], log_places, np.nan)
        is_fixed = np.array([photo.rtk == "fixed" for photo in photos])
        # Shifted rows explain why positions differ, so that need not be said as well.
        shifts = list(_shift_checks(names, photo_places[:, :2], listed_places[:, :2]))
        yield from shifts or _position_checks(
            names, listed_places - photo_places, is_fixed, flights
        )
    if gives_time.any():
        leads = np.where(gives_time, log_seconds - photo_seconds, np.nan)
        yield from _clock_checks(photos, leads)
        yield from _pace_checks(names, leads, resolution, flights)
    if gives_time.any() or gives_position.any():
        yield from _route_checks(names, log_seconds, log_places[:, :2], resolution, flights)
    ratios = field_values(logged, "exposure_s")[:, 0] / field_values(photos, "exposure_s")[:, 0]
    yield from _exposure_checks(names, np.where(gives_exposure, ratios, np.nan))


def _seconds(time: datetime | None, timezone: str | None) -> float:
    """Return a time in seconds since 1970, in the site's zone if it has none; NaN for None."""
    if time is None:
        return np.nan
    with suppress(ValueError):
        time = with_zone(time, timezone)
    return seconds_of(time)


def _in_metres(photos: Sequence[Photo], logged: Sequence[Photo]) -> tuple[Array, Array]:
    """Return the positions (photo, 3) of both lists in metres, with NaN where unknown.

    East and north count from one of the positions. The third column is the height as it is.
    """
    keys = ("longitude_deg", "latitude_deg", "height_m")
    places = np.array([field_values(photos, *keys), field_values(logged, *keys)])
    known = places[np.isfinite(places[..., :2]).all(-1)]
    longitude, latitude, _ = known[len(known) // 2] if len(known) else (0.0, 0.0, 0.0)
    east_deg = ((places[..., 0] - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    north_deg = places[..., 1] - latitude
    metres = np.stack(
        [METRES_PER_DEGREE * east_deg, METRES_PER_DEGREE * north_deg, places[..., 2]], -1
    )
    return metres[0], metres[1]


def _flights(photos: Sequence[Photo], seconds: Array) -> list[Array]:
    """Return the photos' indices for each flight: those in one folder, taken without a pause."""
    folders = np.unique([str(photo.path.parent) for photo in photos], return_inverse=True)[1]
    flights = []
    for rows in by_label(folders):
        is_pause = np.abs(np.diff(seconds[rows])) > LANDED
        flights += np.split(rows, np.flatnonzero(is_pause) + 1)
    return flights


def _less_flight_median(differences: Array, flights: Sequence[Array]) -> Array:
    """Return each photo's difference less the median difference of its flight."""
    rest = differences.copy()
    for rows in flights:
        known = rows[np.isfinite(differences[rows])]
        if len(known):
            rest[known] -= np.median(differences[known])
    return rest


def _shift_checks(names: Array, recorded: Array, listed: Array) -> Iterator[Check]:
    """Yield a doubt if, from some row on, each photo has the position of a neighbouring one.

    That happens when rows were matched to photos by their order, and one of either is missing.
    ``recorded`` and ``listed`` are the photos' and the log's positions (photo, 2).
    """
    from_named_photo = length(listed - recorded)
    smallest_first = sorted(range(-FARTHEST_SHIFT, FARTHEST_SHIFT + 1), key=abs)
    for shift in smallest_first[1:]:
        from_neighbour = length(listed - np.roll(recorded, -shift, axis=0))
        is_nearer = CLEARLY_NEARER * from_neighbour < from_named_photo
        shifted = np.flatnonzero((from_named_photo > SAME_RTK) & is_nearer)
        if len(shifted) >= LEAST_ROWS and len(shifted) >= MOST * (len(names) - shifted[0]):
            first = shifted[0]
            message = (
                f"its rows are {abs(shift)} off against the files from {names[first]} on, which it"
                f" puts where {names[(first + shift) % len(names)]} was taken. Its positions were"
                " used. Look there for a photo or a row that is missing, and match the names anew."
            )
            subjects = tuple(names[shifted].tolist())
            yield Check(
                "photo-log-rows", "doubt", message, subjects, value=shift, limit=0, unit="rows"
            )
            return


def _position_checks(
    names: Array, offsets: Array, is_fixed: Array, flights: Sequence[Array]
) -> Iterator[Check]:
    """Judge the ``offsets`` (photo, 3), in metres, of the log's positions from the photos'.

    ``is_fixed`` marks the photos with an RTK fix, which is good to centimetres. The log may move
    those only if it moves all of a flight's alike, as a corrected base station would.
    """
    distances = length(offsets[:, :2])
    if np.isnan(distances).all():
        return
    fixed_offsets = np.where(is_fixed[:, None], offsets, np.nan)
    unshared = np.column_stack([_less_flight_median(axis, flights) for axis in fixed_offsets.T])
    is_wrong = (length(unshared[:, :2]) > SAME_RTK) | (distances > SAME_GNSS)
    is_moved = is_fixed & (distances > SAME_RTK)
    limit = SAME_RTK if is_fixed.any() else SAME_GNSS
    if (is_wrong | is_moved).any():
        far = np.flatnonzero(is_wrong if is_wrong.any() else is_moved)
        worst = far[distances[far].argmax()]
        cause = "Check its coordinate system, and that its rows name the right photos"
        if not is_wrong.any():
            cause = (
                "All are moved alike. Unless it corrects the base station's place, check its"
                " coordinate system"
            )
        message = (
            f"for {counted(len(far), 'photo')} its position, which was used, lies up to"
            f" {distances[worst]:.1f} m beside the photo's own ({names[worst]}). {cause}."
        )
        outcome: Outcome = "doubt" if is_wrong.any() else "note"
        yield Check(
            code="photo-log-positions",
            outcome=outcome,
            message=message,
            subjects=tuple(names[far].tolist()),
            value=distances[worst],
            limit=limit,
            unit="m",
        )
    else:
        message = "its positions agree with the photos' own."
        yield Check(
            "photo-log-positions",
            "passed",
            message,
            value=np.nanmax(distances),
            limit=limit,
            unit="m",
        )
    yield from _height_checks(names, fixed_offsets[:, 2], unshared[:, 2])


def _height_checks(names: Array, higher: Array, unshared: Array) -> Iterator[Check]:
    """Judge how many metres ``higher`` the log puts each photo than its RTK fix does.

    ``unshared`` is the part of that which the photo does not share with its flight.
    """
    is_off = np.abs(higher) > SAME_RTK
    if not is_off.any():
        return
    typical = float(np.median(higher[is_off]))
    is_wrong = abs(typical) > OTHER_DATUM or (np.abs(unshared) > SAME_RTK).any()
    message = (
        f"for {counted(int(is_off.sum()), 'photo')} its height, which was used, differs from the"
        f" photo's RTK height, typically by {typical:+.1f} m ({listing(names[is_off], 3)}). If it"
        " is above sea level, give [[tables]] geoid_height_m."
    )
    yield Check(
        code="photo-log-heights",
        outcome="doubt" if is_wrong else "note",
        message=message,
        subjects=tuple(names[is_off].tolist()),
        value=typical,
        limit=SAME_RTK,
        unit="m",
    )


def _clock_checks(photos: Sequence[Photo], leads: Array) -> Iterator[Check]:
    """Judge the seconds by which the log's times lead the photos'.

    A camera's clock may be wrong. So a large lead is a doubt only against a GNSS receiver's time.
    """
    if np.isnan(leads).all():
        return
    lead = float(np.nanmedian(leads))
    if abs(lead) <= SAME_CLOCK:
        message = "its times agree with the photos' own."
        yield Check("photo-log-clock", "passed", message, value=lead, limit=SAME_CLOCK, unit="s")
        return
    is_gnss = any(photo.time and photo.time == photo.gnss_time for photo in photos)
    message = (
        f"its times, which were used, are {lead / 3600:+.2f} h from"
        f" {'the GNSS' if is_gnss else 'the camera'} clock in the photos. If its time zone is"
        " misread, give [[tables]] timezone."
    )
    outcome: Outcome = "doubt" if is_gnss else "note"
    yield Check("photo-log-clock", outcome, message, value=lead, limit=SAME_CLOCK, unit="s")


def _pace_checks(
    names: Array, leads: Array, resolution: float, flights: Sequence[Array]
) -> Iterator[Check]:
    """Yield a doubt if the log's lead over the camera's clock changes within a flight.

    A clock that is merely set wrong keeps its lead. ``resolution`` is that of the log's times, in
    seconds.
    """
    jumps = np.abs(_less_flight_median(leads, flights))
    limit = STEADY_CLOCK + resolution
    if (jumps > limit).any():
        outliers = tuple(names[jumps > limit].tolist())
        message = (
            f"its times for {listing(outliers, 4)} are up to {np.nanmax(jumps):.0f} s out of step"
            " with the camera's clock, which its other rows follow. Check those times, and that"
            " its rows name the right photos."
        )
        yield Check(
            "photo-log-pace",
            "doubt",
            message,
            outliers,
            value=np.nanmax(jumps),
            limit=limit,
            unit="s",
        )


def _route_checks(
    names: Array, seconds: Array, places: Array, resolution: float, flights: Sequence[Array]
) -> Iterator[Check]:
    """Check that the logged times and positions (photo, 2) make a route that can be flown.

    A row is an outlier if it cannot be flown to or from, while the rows on both sides of it fit
    each other.
    """
    outliers = []
    is_examined = False
    for rows in flights:
        rows = rows[np.isfinite(seconds[rows])]
        if len(rows) < LEAST_ROWS:
            continue
        # Photos of the same second lie within one second's flight at the `FASTEST` speed, in m/s.
        is_one_time = np.ptp(seconds[rows]) == 0
        if is_one_time and (length(places[rows] - places[rows[0]]) > FASTEST + SAME_GNSS).any():
            message = (
                f"it gives {counted(len(rows), 'photo')} one time, though they were taken far apart"
                f" ({listing(names[rows], 4)}). Was the column filled down? Give each photo its own"
                " time."
            )
            yield Check("photo-log-route", "doubt", message, tuple(names[rows].tolist()))
            return
        next_follows = _can_follow(seconds[rows], places[rows], 1, resolution)
        # A single bad row breaks two steps. Many more show that the names are not in flight order.
        if next_follows.mean() < MOST and (~next_follows).sum() > 2:
            continue
        is_examined = True
        neighbours_agree = _can_follow(seconds[rows], places[rows], 2, resolution)
        breaks_route = ~(next_follows[:-1] & next_follows[1:])
        outliers += names[rows[1:-1]][neighbours_agree & breaks_route].tolist()
    if outliers:
        message = (
            f"its time or position for {listing(outliers, 4)} does not fit between the files before"
            f" and after: it is out of order, or takes over {FASTEST:g} m/s to reach. Check those"
            " rows."
        )
        yield Check("photo-log-route", "doubt", message, tuple(outliers))
    elif is_examined:
        message = "its times and positions make a route that an aircraft can fly."
        yield Check("photo-log-route", "passed", message)


def _can_follow(seconds: Array, places: Array, step: int, resolution: float) -> Array:
    """Return for each photo whether the one ``step`` files on is later, and within reach."""
    interval = seconds[step:] - seconds[:-step] + resolution
    distance = length(places[step:] - places[:-step])
    # The comparison is negated so that an unknown distance, which is NaN, passes.
    return np.asarray((interval >= 0) & ~(distance > FASTEST * interval + SAME_GNSS))


def _exposure_checks(names: Array, ratios: Array) -> Iterator[Check]:
    """Judge the ratios of the log's exposure times to the photos', which a camera gets right."""
    if np.isnan(ratios).all():
        return
    factors = np.maximum(ratios, 1 / ratios)
    wrong = tuple(names[factors > SAME_EXPOSURE].tolist())
    largest = float(np.nanmax(factors))
    message = "its exposures agree with the photos' own."
    if wrong:
        message = (
            f"for {counted(len(wrong), 'photo')} its exposure_s, which was used, differs from the"
            f" photo's own by a factor of up to {largest:.3g} ({listing(wrong, 4)}). Correct the"
            " column, or remove it."
        )
    yield Check(
        code="photo-log-exposures",
        outcome="doubt" if wrong else "passed",
        message=message,
        subjects=wrong,
        value=largest,
        limit=SAME_EXPOSURE,
    )
