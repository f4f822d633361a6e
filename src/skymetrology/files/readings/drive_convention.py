"""Finding out from the sun how a drive log counts its times and its angles.

A drive log gives each trough collector's angle over time. Control systems differ in their clock, in
the angle that they read at the zenith, and in the sense in which they count. Most rows are of
collectors that follow the sun, so the right convention is the one that puts the most rows at the
sun's elevation. The photos play no part in this.

A row's lead is the angle by which its elevation exceeds the sun's, as seen along the axis. A plain
convention has a clock that is off by a whole time zone at most, and a round angle at the zenith. In
a fitted one, the clock or that angle takes whatever value suits the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.numeric import Array, by_label, robust_spread

# Logs usually read one of these angles when a collector faces straight up.
ROUND_ZENITHS = (90.0, 0.0, 180.0, -90.0)
# Time zones lie multiples of this many seconds from UTC, up to the range.
ZONE_STEP = 1800.0
ZONE_RANGE = 14 * 3600.0
# The error of a clock that is set by hand is searched in these steps of seconds, up to the range.
CLOCK_STEP = 15.0
CLOCK_RANGE = 1800.0
# A row within these degrees follows the sun. It leaves room for a control room's corrections.
NEAR_SUN_DEG = 0.5
# If a smaller share of the rows by day follows the sun, the log is of something else.
LEAST_FOLLOWING = 0.25
# Of the conventions that reach this share of the best score, the one whose clock is least off is
# taken.
ABOUT_AS_GOOD = 0.9
# Drives that step by 0.1° scatter by 0.04°, and unrelated angles by over 0.3°.
LARGEST_SCATTER_DEG = 0.2
# A convention is better than another if its scatter is below this share of the other's. Chance
# does not make so large a difference.
CLOSER = 0.75
# A control system may keep all drives half a step ahead of the sun, or behind it.
COMMON_LEAD_DEG = 0.08


@dataclass(frozen=True)
class Convention:
    """How a log counts: logged angle = ``zenith_deg`` + ``sense`` · (elevation − 90°).

    Attributes:
        clock_s: The seconds to add to the log's times.
        zenith_deg: The angle that the log reads when a collector faces straight up.
        sense: 1 if the logged angle grows with the elevation, and −1 if it shrinks.
    """

    clock_s: float = 0.0
    zenith_deg: float = 90.0
    sense: int = 1

    def elevations_deg(self, logged_deg: Array) -> Array:
        """Return the elevations, between −90° and 270°, that these angles of the log stand for."""
        from_zenith = self.sense * (logged_deg - self.zenith_deg)
        # This wraps the angle from the zenith into ±180°, and adds the zenith's elevation of 90°.
        return np.asarray((from_zenith + 180) % 360 - 90)


@dataclass(frozen=True)
class Sample:
    """Some rows of a log, spread over its collectors and its time.

    Attributes:
        degrees: Each row's angle (row,) as it is logged.
        collectors: The number (row,) of each row's collector.
        sun_deg: A function from the seconds that are added to the log's times to the sun's
            elevation (row,) about each row's axis, in degrees. It gives NaN by night.
    """

    degrees: Array
    collectors: Array
    sun_deg: Callable[[float], Array]

    def leads(self, convention: Convention) -> Array:
        """Return each row's lead (row,) in degrees, which is NaN by night."""
        sun = self.sun_deg(convention.clock_s)
        return np.asarray(convention.elevations_deg(self.degrees) - sun)

    def score(self, convention: Convention) -> float:
        """Return the share of the rows that lie near the sun, with nearer ones counting more."""
        nearness = 1 - (self.leads(convention) / NEAR_SUN_DEG) ** 2
        return float(np.fmax(nearness, 0).mean())

    def follows_sun(self, convention: Convention) -> bool:
        """Return whether enough rows lie near the sun, and keep their distance from it."""
        leads = self.leads(convention)
        by_day = leads[np.isfinite(leads)]
        if not len(by_day):
            return False
        share_following = (np.abs(by_day) < NEAR_SUN_DEG).mean()
        if share_following < LEAST_FOLLOWING:
            return False
        return bool(self.scatter(convention) < LARGEST_SCATTER_DEG)

    def scatter(self, convention: Convention) -> float:
        """Return the degrees by which tracking collectors scatter, each about its median lead."""
        leads_by_collector = self._tracking_leads(convention)
        if not leads_by_collector:
            return np.inf
        residuals = [leads - np.median(leads) for leads in leads_by_collector]
        return robust_spread(np.concatenate(residuals))

    def fits_closer(self, convention: Convention, other: Convention) -> bool:
        """Return whether the rows follow the sun clearly better by one convention than another."""
        if self.score(other) < self.score(convention) / 2:
            return True
        if not self.follows_sun(convention):
            return False
        return self.scatter(convention) < CLOSER * self.scatter(other)

    def common_lead(self, convention: Convention) -> tuple[float, float]:
        """Return the lead that the collectors share, and the largest plausible one, in degrees.

        The shared lead is the median of the collectors' median leads. The limit is
        `COMMON_LEAD_DEG`, plus three standard errors from the scatter between the collectors.
        """
        medians = np.array([np.median(leads) for leads in self._tracking_leads(convention)])
        if not len(medians):
            return np.inf, COMMON_LEAD_DEG
        common = float(np.median(medians))
        by_chance = 3 * robust_spread(medians - common) / np.sqrt(len(medians))
        return common, COMMON_LEAD_DEG + by_chance

    def _tracking_leads(self, convention: Convention) -> list[Array]:
        """Return each collector's leads in the rows in which it is near the sun."""
        leads = self.leads(convention)
        rows = np.flatnonzero(np.abs(leads) < 2 * NEAR_SUN_DEG)
        if not len(rows):
            return []
        return [leads[rows[members]] for members in by_label(self.collectors[rows])]


@dataclass(frozen=True)
class Examination:
    """The outcome of examining a log.

    Attributes:
        convention: How the log counts, or None if it cannot be used.
        is_timed: Whether its clock is good enough to tell when a drive has stepped.
        check: What to tell the user.
    """

    convention: Convention | None
    is_timed: bool
    check: Check


def examine_log(sample: Sample, clock_s: float | None, zenith_deg: float | None) -> Examination:
    """Find a log's convention. ``clock_s`` and ``zenith_deg`` are the campaign's, or None.

    A plain convention, with a time zone and a round angle at the zenith, is preferred. If none
    fits, the clock or that angle is fitted freely, and the log is doubted.
    """
    zeniths = ROUND_ZENITHS if zenith_deg is None else (zenith_deg,)
    clocks = _offsets(ZONE_STEP, ZONE_RANGE) if clock_s is None else [clock_s]
    plain = _first_good(sample, _conventions(clocks, zeniths))
    fitted = _fitted(sample, zeniths, clock_s, zenith_deg)

    lead, limit = sample.common_lead(plain)
    is_fitted_better = fitted is not None and sample.fits_closer(fitted, plain)
    if sample.follows_sun(plain) and abs(lead) <= limit and not is_fitted_better:
        return Examination(plain, is_timed=True, check=_plain_check(plain, clock_s, lead, limit))
    if fitted and sample.follows_sun(fitted):
        return Examination(fitted, is_timed=False, check=_fitted_check(fitted, sample))
    if clock_s is not None and zenith_deg is not None and np.isfinite(lead):
        message = (
            f"read as the campaign says, its drives stand {lead:+.2f}° from the sun. That is so if"
            " the control room has set it. If not, check [trough] drive_log_clock_s and"
            " drive_log_zenith_deg."
        )
        check = Check("drive-log", "note", message, value=lead, limit=limit, unit="deg")
        return Examination(plain, is_timed=True, check=check)
    message = (
        "its angles do not follow the sun, with any zero, sense or time zone. The sun has been used"
        " in its place. Check its date, that it holds angles in degrees, [site], and the layout's"
        " axis_azimuth_deg."
    )
    return Examination(None, is_timed=False, check=Check("drive-log", "doubt", message))


def _offsets(step: float, largest: float) -> list[float]:
    """Return multiples of a step on both sides of zero, the smallest first."""
    return sorted(np.arange(-largest, largest + step, step).tolist(), key=abs)


def _conventions(clocks: Sequence[float], zeniths: Sequence[float]) -> Iterator[Convention]:
    """Yield every combination of these clock offsets and zenith angles, in both senses."""
    for clock_s, zenith_deg, sense in product(clocks, zeniths, (1, -1)):
        yield Convention(clock_s, zenith_deg, sense)


def _first_good(sample: Sample, conventions: Iterator[Convention]) -> Convention:
    """Return the first of these conventions that fits about as well as the best."""
    scores = {convention: sample.score(convention) for convention in conventions}
    enough = ABOUT_AS_GOOD * max(scores.values())
    return next(convention for convention, score in scores.items() if score >= enough)


def _fitted(
    sample: Sample, zeniths: Sequence[float], clock_s: float | None, zenith_deg: float | None
) -> Convention | None:
    """Fit the zenith angle or the clock freely, whichever the campaign leaves open.

    Within an hour the two look alike, since the sun moves evenly. Then the zenith angle is fitted,
    which leaves the log's times as they are. Return None if the campaign gives both.
    """
    by_zenith = None
    if zenith_deg is None:
        starts = [Convention(clock_s or 0.0, sense=sense) for sense in (1, -1)]
        by_zenith = max((_with_fitted_zenith(sample, start) for start in starts), key=sample.score)
    by_clock = None
    if clock_s is None:
        by_clock = max(_conventions(_offsets(CLOCK_STEP, CLOCK_RANGE), zeniths), key=sample.score)
    if by_zenith and by_clock:
        return by_clock if sample.fits_closer(by_clock, by_zenith) else by_zenith
    return by_zenith or by_clock


def _with_fitted_zenith(sample: Sample, convention: Convention) -> Convention:
    """Return the convention with its zenith angle moved so that the commonest lead is zero."""
    leads = sample.leads(convention)
    leads = leads[np.isfinite(leads)]
    if not len(leads):
        return convention
    are_near = np.abs(leads[:, None] - leads) < NEAR_SUN_DEG
    row_with_most_neighbours = are_near.sum(axis=1).argmax()
    commonest_lead = float(np.median(leads[are_near[row_with_most_neighbours]]))
    zenith = convention.zenith_deg + convention.sense * commonest_lead
    return replace(convention, zenith_deg=(zenith + 180) % 360 - 180)


def _plain_check(convention: Convention, clock_s: float | None, lead: float, limit: float) -> Check:
    """Return the check that tells the user how a log with a plain convention was read."""
    outcome: Outcome
    if clock_s is None and convention.clock_s:
        outcome = "doubt"
        message = (
            f"its angles follow the sun only with {convention.clock_s / 3600:+g} h added to its"
            " times, which has been done. Give its time zone under [[tables]] timezone, or set"
            f" [trough] drive_log_clock_s = {convention.clock_s:g}."
        )
    elif (convention.zenith_deg, convention.sense) == (90.0, 1):
        outcome = "passed"
        message = "its clock and its angles agree with the sun."
    else:
        outcome = "note"
        way = "with" if convention.sense > 0 else "against"
        message = (
            f"its angles read {convention.zenith_deg:g}° at the zenith and count {way} the "
            "elevation. Read so, they and its clock agree with the sun."
        )
    return Check("drive-log", outcome, message, value=lead, limit=limit, unit="deg")


def _fitted_check(convention: Convention, sample: Sample) -> Check:
    """Return the doubt about a fitted convention, which names both possible causes.

    A short log cannot tell a wrong clock from an odd zenith angle. The sun's rate converts one into
    the other, so the whole misfit is stated once as seconds and once as degrees.
    """
    # The sun's rate is in degrees per second. A convention's leads stay the same as long as
    # sense · zenith_deg + sun_rate · clock_s does. So `as_clock` is the clock that goes with a
    # round zenith angle, and `as_zenith` is the zenith angle that goes with a right clock.
    a_second_later = replace(convention, clock_s=convention.clock_s + 1.0)
    sun_rate = float(np.nanmedian(sample.leads(convention) - sample.leads(a_second_later)))
    round_zenith = 90 * round(convention.zenith_deg / 90)
    odd_degrees = convention.sense * (convention.zenith_deg - round_zenith)
    as_clock = convention.clock_s + (odd_degrees / sun_rate if sun_rate else 0.0)
    as_zenith = convention.zenith_deg - convention.sense * convention.clock_s * sun_rate
    message = (
        f"its angles follow the sun only if its clock is {abs(as_clock):.0f} s"
        f" {'slow' if as_clock > 0 else 'fast'}, or if they read {as_zenith:.2f}° at the zenith."
        " They have been fitted to the sun, and the times of the drives' steps were not trusted."
        f" Ask the control room, and set [trough] drive_log_clock_s = {as_clock:.0f} or"
        f" drive_log_zenith_deg = {as_zenith:.2f}."
    )
    return Check("drive-log", "doubt", message, value=as_clock, unit="s")
