"""Cross-examining a photo log: against what the photos carry, and against itself.

A log is there to correct the photos. So a difference that a flight's photos share is only noted: a camera's clock may
be wrong, and so may a base station's place. What no correction explains is doubted, as are differences from what a
camera cannot get wrong. The messages follow the log's name.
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
from skymetrology.files.photos.metadata import Photo, own_values
from skymetrology.files.times import seconds_of, with_zone
from skymetrology.files.videos.telemetry import FASTEST
from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.site import METRES_PER_DEGREE

SAME_RTK, SAME_GNSS = (
    0.3,
    15.0,
)  # metres by which a photo's own position may be off, with an RTK fix and without
SAME_EXPOSURE = (
    1.12  # ratio; half of a camera's smallest step, and more than nominal and exact times differ
)
STEADY_CLOCK = (
    3.0  # seconds; within a flight two clocks keep their difference, but both may be rounded
)
LANDED = 300.0  # seconds without a photo, after which the clock may have been set or the base station moved
CLEARLY_NEARER = 4.0  # times as near to another photo's position as to its own photo's
FARTHEST_SHIFT = 3  # rows
LEAST_ROWS = 5  # fewer may show a pattern by chance
MOST = 0.8  # the share of the rows that makes a pattern the rule


def log_checks(
    photos: Sequence[Photo], entries: Mapping[str, Mapping[str, Any]], timezone: str | None
) -> Iterator[Check]:
    """Examine the values that a log's ``entries`` give these photos, which come in the order of their names."""
    if not photos:
        return
    logged = [replace(photo, **entries[photo.name]) for photo in photos]
    names = np.array([photo.name for photo in photos])
    gives = {
        key: np.array([key in entries[name] for name in names]) for key in ("time", "exposure_s")
    }
    gives["position"] = np.array([photo.position_from_log for photo in logged])
    own_seconds = np.array([_seconds(photo.time, timezone) for photo in photos])
    log_seconds = np.array([_seconds(photo.time, timezone) for photo in logged])
    own_places, log_places = _in_metres(photos, logged)
    resolution = 1.0 if np.nansum(log_seconds % 60) else 60.0  # a spreadsheet may drop the seconds
    flights = _flights(photos, own_seconds)

    if gives["position"].any():
        listed_places = np.where(gives["position"][:, None], log_places, np.nan)
        is_fixed = np.array([photo.rtk == "fixed" for photo in photos])
        shifts = list(_shift_checks(names, own_places[:, :2], listed_places[:, :2]))
        yield from shifts or _position_checks(names, listed_places - own_places, is_fixed, flights)
    if gives["time"].any():
        leads = np.where(gives["time"], log_seconds - own_seconds, np.nan)
        yield from _clock_checks(photos, leads)
        yield from _pace_checks(names, leads, resolution, flights)
    if gives["time"].any() or gives["position"].any():
        yield from _route_checks(names, log_seconds, log_places[:, :2], resolution, flights)
    ratios = own_values(logged, "exposure_s")[:, 0] / own_values(photos, "exposure_s")[:, 0]
    yield from _exposure_checks(names, np.where(gives["exposure_s"], ratios, np.nan))


def _seconds(time: datetime | None, timezone: str | None) -> float:
    if time is None:
        return np.nan
    with suppress(ValueError):
        time = with_zone(time, timezone)
    return seconds_of(time)


def _in_metres(photos: Sequence[Photo], logged: Sequence[Photo]) -> tuple[Array, Array]:
    """Return both sets of positions (photo, 3) as east, north and up about one of them; NaN where unknown."""
    places = np.array(
        [own_values(one, "longitude_deg", "latitude_deg", "height_m") for one in (photos, logged)]
    )
    known = places[np.isfinite(places[..., :2]).all(-1)]
    longitude, latitude, _ = known[len(known) // 2] if len(known) else (0.0, 0.0, 0.0)
    east = ((places[..., 0] - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    north = places[..., 1] - latitude
    own, listed = np.stack(
        [METRES_PER_DEGREE * east, METRES_PER_DEGREE * north, places[..., 2]], -1
    )
    return own, listed


def _flights(photos: Sequence[Photo], seconds: Array) -> list[Array]:
    """Return the indices of each run of photos that share a folder, and that the camera took without a pause."""
    folders = np.unique([str(photo.path.parent) for photo in photos], return_inverse=True)[1]
    flights = []
    for rows in by_label(folders):
        flights += np.split(rows, np.flatnonzero(np.abs(np.diff(seconds[rows])) > LANDED) + 1)
    return flights


def _less_shared(differences: Array, flights: Sequence[Array]) -> Array:
    """Return one difference for each photo, less the median of its flight."""
    rest = differences.copy()
    for rows in flights:
        known = rows[np.isfinite(differences[rows])]
        if len(known):
            rest[known] -= np.median(differences[known])
    return rest


def _shift_checks(names: Array, own: Array, listed: Array) -> Iterator[Check]:
    """Yield a doubt if, from some row on, the log gives each photo the position of one before or after it."""
    apart = length(listed - own)
    for shift in sorted(range(-FARTHEST_SHIFT, FARTHEST_SHIFT + 1), key=abs)[1:]:
        from_other = length(listed - np.roll(own, -shift, axis=0))
        shifted = np.flatnonzero((apart > SAME_RTK) & (CLEARLY_NEARER * from_other < apart))
        if len(shifted) >= LEAST_ROWS and len(shifted) >= MOST * (len(names) - shifted[0]):
            first = shifted[0]
            message = (
                f"its rows are {abs(shift)} off against the files from {names[first]} on, which it"
                f" puts where {names[(first + shift) % len(names)]} was taken. Its positions were"
                " used. Look there for a photo or a row that is missing, and match the names anew."
            )
            yield Check(
                "photo-log-rows", "doubt", message, tuple(names[shifted].tolist()), shift, 0, "rows"
            )
            return


def _position_checks(
    names: Array, offsets: Array, is_fixed: Array, flights: Sequence[Array]
) -> Iterator[Check]:
    """Judge the ``offsets`` (photo, 3) of the log's positions from the photos' own."""
    apart = length(offsets[:, :2])
    if np.isnan(apart).all():
        return
    fixed_offsets = np.where(is_fixed[:, None], offsets, np.nan)
    unshared = np.column_stack([_less_shared(axis, flights) for axis in fixed_offsets.T])
    is_wrong = (length(unshared[:, :2]) > SAME_RTK) | (apart > SAME_GNSS)
    is_moved = is_fixed & (apart > SAME_RTK)
    limit = SAME_RTK if is_fixed.any() else SAME_GNSS
    if (is_wrong | is_moved).any():
        far = np.flatnonzero(is_wrong if is_wrong.any() else is_moved)
        worst = far[apart[far].argmax()]
        cause = "Check its coordinate system, and that its rows name the right photos"
        if not is_wrong.any():
            cause = (
                "All are moved alike. Unless it corrects the base station's place, check its"
                " coordinate system"
            )
        message = (
            f"for {counted(len(far), 'photo')} its position, which was used, lies up to"
            f" {apart[worst]:.1f} m beside the photo's own ({names[worst]}). {cause}."
        )
        outcome: Outcome = "doubt" if is_wrong.any() else "note"
        yield Check(
            "photo-log-positions",
            outcome,
            message,
            tuple(names[far].tolist()),
            apart[worst],
            limit,
            "m",
        )
    else:
        message = "its positions agree with the photos' own."
        yield Check("photo-log-positions", "passed", message, (), np.nanmax(apart), limit, "m")
    yield from _height_checks(names, fixed_offsets[:, 2], unshared[:, 2])


def _height_checks(names: Array, higher: Array, unshared: Array) -> Iterator[Check]:
    """Judge how much ``higher`` the log puts each photo than its RTK fix, and the part that is not its flight's."""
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
    subjects = tuple(names[is_off].tolist())
    yield Check(
        "photo-log-heights",
        "doubt" if is_wrong else "note",
        message,
        subjects,
        typical,
        SAME_RTK,
        "m",
    )


def _clock_checks(photos: Sequence[Photo], leads: Array) -> Iterator[Check]:
    """Judge the seconds by which the log is ahead of the photos. Only a receiver's time is sure to be right."""
    if np.isnan(leads).all():
        return
    lead = float(np.nanmedian(leads))
    if abs(lead) <= SAME_CLOCK:
        yield Check(
            "photo-log-clock",
            "passed",
            "its times agree with the photos' own.",
            (),
            lead,
            SAME_CLOCK,
            "s",
        )
        return
    is_gnss = any(photo.time and photo.time == photo.gnss_time for photo in photos)
    message = (
        f"its times, which were used, are {lead / 3600:+.2f} h from"
        f" {'the GNSS' if is_gnss else 'the camera'} clock in the photos. If its time zone is"
        " misread, give [[tables]] timezone."
    )
    yield Check(
        "photo-log-clock", "doubt" if is_gnss else "note", message, (), lead, SAME_CLOCK, "s"
    )


def _pace_checks(
    names: Array, leads: Array, resolution: float, flights: Sequence[Array]
) -> Iterator[Check]:
    """Yield a doubt if the log's lead over the camera's clock changes within a flight, as no wrong clock's does."""
    jumps, limit = np.abs(_less_shared(leads, flights)), STEADY_CLOCK + resolution
    if (jumps > limit).any():
        astray = tuple(names[jumps > limit].tolist())
        message = (
            f"its times for {listing(astray, 4)} are up to {np.nanmax(jumps):.0f} s out of step"
            " with the camera's clock, which its other rows follow. Check those times, and that"
            " its rows name the right photos."
        )
        yield Check("photo-log-pace", "doubt", message, astray, np.nanmax(jumps), limit, "s")


def _route_checks(
    names: Array, seconds: Array, places: Array, resolution: float, flights: Sequence[Array]
) -> Iterator[Check]:
    """Hold times and positions (photo, 2) against the order of the files, and against what an aircraft can fly."""
    astray, is_examined = [], False
    for rows in flights:
        rows = rows[np.isfinite(seconds[rows])]
        if len(rows) < LEAST_ROWS:
            continue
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
        if (
            next_follows.mean() < MOST and (~next_follows).sum() > 2
        ):  # the names are not in the order of the flight
            continue
        is_examined = True
        neighbours_agree = _can_follow(seconds[rows], places[rows], 2, resolution)
        breaks_route = ~(next_follows[:-1] & next_follows[1:])
        astray += names[rows[1:-1]][neighbours_agree & breaks_route].tolist()
    if astray:
        message = (
            f"its time or position for {listing(astray, 4)} does not fit between the files before"
            f" and after: it is out of order, or takes over {FASTEST:g} m/s to reach. Check those"
            " rows."
        )
        yield Check("photo-log-route", "doubt", message, tuple(astray))
    elif is_examined:
        yield Check(
            "photo-log-route",
            "passed",
            "its times and positions make a route that an aircraft can fly.",
        )


def _can_follow(seconds: Array, places: Array, step: int, resolution: float) -> Array:
    """Return for each photo whether the one ``step`` files later was taken after it, and within reach."""
    interval = seconds[step:] - seconds[:-step] + resolution
    distance = length(places[step:] - places[:-step])
    return np.asarray((interval >= 0) & ~(distance > FASTEST * interval + SAME_GNSS))


def _exposure_checks(names: Array, ratios: Array) -> Iterator[Check]:
    """Judge the log's exposures over the photos' own. A camera knows how long it exposed."""
    if np.isnan(ratios).all():
        return
    factors = np.maximum(ratios, 1 / ratios)
    wrong, largest = tuple(names[factors > SAME_EXPOSURE].tolist()), float(np.nanmax(factors))
    message = "its exposures agree with the photos' own."
    if wrong:
        message = (
            f"for {counted(len(wrong), 'photo')} its exposure_s, which was used, differs from the"
            f" photo's own by a factor of up to {largest:.3g} ({listing(wrong, 4)}). Correct the"
            " column, or remove it."
        )
    yield Check(
        "photo-log-exposures",
        "doubt" if wrong else "passed",
        message,
        wrong,
        largest,
        SAME_EXPOSURE,
    )
