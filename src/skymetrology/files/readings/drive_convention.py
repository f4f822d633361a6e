"""A drive log's clock, zero and sense, as the sun shows them.

Most rows of a log are of collectors that follow the sun. So the right way to read it is the one
that puts most rows at the sun's elevation. The photos play no part in this.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skymetrology.checks import Check
from skymetrology.numeric import Array, by_label, robust_spread

ROUND_ZENITHS = (90.0, 0.0, 180.0, -90.0)  # what logs usually read when a collector faces up
ZONE_STEP, ZONE_RANGE = 1800.0, 14 * 3600.0  # seconds; time zones lie so far apart, and from UTC
CLOCK_STEP, CLOCK_RANGE = 15.0, 1800.0  # seconds, for a clock that is set by hand
NEAR_SUN_DEG = 0.5  # leaves room for the corrections that a control room has typed in
LEAST_FOLLOWING = 0.25  # of the rows by day; with fewer, the log is of something else
ABOUT_AS_GOOD = 0.9  # of the best score, from which the plainer reading is taken
LARGEST_SCATTER_DEG = (
    0.2  # drives that step by 0.1° scatter by 0.04°, and unrelated angles by over 0.3°
)
CLOSER = 0.75  # of another reading's scatter; chance does not make so large a difference
COMMON_LEAD_DEG = 0.08  # a control may keep all drives half a step ahead of the sun, or behind it


@dataclass(frozen=True)
class Convention:
    """How to read a log: logged angle = ``zenith_deg`` + ``sense`` · (elevation − 90°)."""

    clock_s: float = 0.0  # added to the log's times
    zenith_deg: float = 90.0
    sense: int = 1

    def elevations_deg(self, logged_deg: Array) -> Array:
        """Return the elevations, between −90° and 270°, that these angles of the log stand for."""
        from_zenith = self.sense * (logged_deg - self.zenith_deg)
        return np.asarray((from_zenith + 180) % 360 - 90)


@dataclass(frozen=True)
class Sample:
    """Some rows of a log, spread over its collectors and its time."""

    degrees: Array  # as logged
    collectors: Array
    sun_deg: Callable[
        [float], Array
    ]  # the sun's elevation for each row, by `Convention.clock_s`; NaN by night

    def leads(self, convention: Convention) -> Array:
        """Return by how many degrees each row lies above the sun; NaN by night."""
        sun = self.sun_deg(convention.clock_s)
        return np.asarray(convention.elevations_deg(self.degrees) - sun)

    def score(self, convention: Convention) -> float:
        """Return the share of the rows that lie near the sun, where the nearer ones count for more."""
        nearness = 1 - (self.leads(convention) / NEAR_SUN_DEG) ** 2
        return float(np.fmax(nearness, 0).mean())

    def follows_sun(self, convention: Convention) -> bool:
        leads = self.leads(convention)
        by_day = leads[np.isfinite(leads)]
        are_enough = len(by_day) and (np.abs(by_day) < NEAR_SUN_DEG).mean() >= LEAST_FOLLOWING
        return bool(are_enough and self.scatter(convention) < LARGEST_SCATTER_DEG)

    def scatter(self, convention: Convention) -> float:
        """Return the degrees by which tracking collectors scatter about their own usual lead."""
        leads = self._tracking_leads(convention)
        if not leads:
            return np.inf
        return robust_spread(np.concatenate([of_one - np.median(of_one) for of_one in leads]))

    def fits_closer(self, convention: Convention, other: Convention) -> bool:
        """Return whether one reading follows the sun clearly better than another."""
        if self.score(other) < self.score(convention) / 2:
            return True
        return self.follows_sun(convention) and self.scatter(convention) < CLOSER * self.scatter(
            other
        )

    def common_lead(self, convention: Convention) -> tuple[float, float]:
        """Return the degrees by which the usual collector leads the sun, and how many chance explains."""
        usual = np.array([np.median(leads) for leads in self._tracking_leads(convention)])
        if not len(usual):
            return np.inf, COMMON_LEAD_DEG
        middle = float(np.median(usual))
        return middle, COMMON_LEAD_DEG + 3 * robust_spread(usual - middle) / np.sqrt(len(usual))

    def _tracking_leads(self, convention: Convention) -> list[Array]:
        """Return each collector's leads in the rows in which it is near the sun."""
        leads = self.leads(convention)
        rows = np.flatnonzero(np.abs(leads) < 2 * NEAR_SUN_DEG)
        return (
            [leads[rows[members]] for members in by_label(self.collectors[rows])]
            if len(rows)
            else []
        )


@dataclass(frozen=True)
class Reading:
    """The outcome of examining a log."""

    convention: Convention | None  # None if the log cannot be used
    is_timed: bool  # whether its clock is good enough to tell when a drive has stepped
    check: Check


def examine_log(sample: Sample, clock_s: float | None, zenith_deg: float | None) -> Reading:
    """Find how to read a log. ``clock_s`` and ``zenith_deg`` are the campaign's, if it gives them."""
    zeniths = ROUND_ZENITHS if zenith_deg is None else (zenith_deg,)
    clocks = _offsets(ZONE_STEP, ZONE_RANGE) if clock_s is None else [clock_s]
    plain = _best(sample, _conventions(clocks, zeniths))
    fitted = _fitted(sample, zeniths, clock_s, zenith_deg)

    lead, limit = sample.common_lead(plain)
    is_rivalled = fitted is not None and sample.fits_closer(fitted, plain)
    if sample.follows_sun(plain) and abs(lead) <= limit and not is_rivalled:
        return Reading(plain, True, _plain_check(plain, clock_s, lead, limit))
    if fitted and sample.follows_sun(fitted):
        return Reading(fitted, False, _fitted_check(fitted, sample))
    if clock_s is not None and zenith_deg is not None and np.isfinite(lead):
        message = (
            f"read as the campaign says, its drives stand {lead:+.2f}° from the sun. That is so if"
            " the control room has set it. If not, check [trough] drive_log_clock_s and"
            " drive_log_zenith_deg."
        )
        return Reading(plain, True, Check("drive-log", "note", message, (), lead, limit, "deg"))
    message = (
        "its angles do not follow the sun, with any zero, sense or time zone. The sun has been used"
        " in its place. Check its date, that it holds angles in degrees, [site], and the layout's"
        " axis_azimuth_deg."
    )
    return Reading(None, False, Check("drive-log", "doubt", message))


def _offsets(step: float, largest: float) -> list[float]:
    """Return multiples of a step on both sides of zero, the smallest first."""
    return sorted(np.arange(-largest, largest + step, step).tolist(), key=abs)


def _conventions(clocks: Sequence[float], zeniths: Sequence[float]) -> Iterator[Convention]:
    return (Convention(*parts) for parts in product(clocks, zeniths, (1, -1)))


def _best(sample: Sample, conventions: Iterator[Convention]) -> Convention:
    """Return the first of these that fits about as well as any."""
    scores = {convention: sample.score(convention) for convention in conventions}
    enough = ABOUT_AS_GOOD * max(scores.values())
    return next(convention for convention, score in scores.items() if score >= enough)


def _fitted(
    sample: Sample, zeniths: Sequence[float], clock_s: float | None, zenith_deg: float | None
) -> Convention | None:
    """Return the best reading with an odd zero or an odd clock, whichever the campaign leaves open.

    Within an hour the two look alike. Then the zero is taken, which keeps the log at its own time.
    """
    by_zero = by_clock = None
    if zenith_deg is None:
        moved = (
            _with_own_zero(sample, Convention(clock_s or 0.0, sense=sense)) for sense in (1, -1)
        )
        by_zero = max(moved, key=sample.score)
    if clock_s is None:
        by_clock = max(_conventions(_offsets(CLOCK_STEP, CLOCK_RANGE), zeniths), key=sample.score)
    if by_zero and by_clock:
        return by_clock if sample.fits_closer(by_clock, by_zero) else by_zero
    return by_zero or by_clock


def _with_own_zero(sample: Sample, convention: Convention) -> Convention:
    """Move the zero to where most rows put it."""
    leads = sample.leads(convention)
    leads = leads[np.isfinite(leads)]
    if not len(leads):
        return convention
    are_near = np.abs(leads[:, None] - leads) < NEAR_SUN_DEG
    usual = float(np.median(leads[are_near[are_near.sum(1).argmax()]]))
    zenith = convention.zenith_deg + convention.sense * usual
    return replace(convention, zenith_deg=(zenith + 180) % 360 - 180)


def _plain_check(convention: Convention, clock_s: float | None, lead: float, limit: float) -> Check:
    figures = lead, limit, "deg"
    if clock_s is None and convention.clock_s:
        message = (
            f"its angles follow the sun only with {convention.clock_s / 3600:+g} h added to its"
            " times, which has been done. Give its time zone under [[tables]] timezone, or set"
            f" [trough] drive_log_clock_s = {convention.clock_s:g}."
        )
        return Check("drive-log", "doubt", message, (), *figures)
    if (convention.zenith_deg, convention.sense) == (90.0, 1):
        return Check(
            "drive-log", "passed", "its clock and its angles agree with the sun.", (), *figures
        )
    way = "with" if convention.sense > 0 else "against"
    message = (
        f"its angles read {convention.zenith_deg:g}° at the zenith and count {way} the elevation. "
        "Read so, they and its clock agree with the sun."
    )
    return Check("drive-log", "note", message, (), *figures)


def _fitted_check(convention: Convention, sample: Sample) -> Check:
    """Name both causes, since a short log cannot tell a wrong clock from an odd zero."""
    later = replace(convention, clock_s=convention.clock_s + 1.0)
    per_second = float(np.nanmedian(sample.leads(convention) - sample.leads(later)))
    round_zenith = 90 * round(convention.zenith_deg / 90)
    odd_part = convention.sense * (convention.zenith_deg - round_zenith)
    as_clock = convention.clock_s + (odd_part / per_second if per_second else 0.0)
    as_zenith = convention.zenith_deg + convention.sense * convention.clock_s * -per_second
    message = (
        f"its angles follow the sun only if its clock is {abs(as_clock):.0f} s"
        f" {'slow' if as_clock > 0 else 'fast'}, or if they read {as_zenith:.2f}° at the zenith."
        " They have been fitted to the sun, and the times of the drives' steps were not trusted."
        f" Ask the control room, and set [trough] drive_log_clock_s = {as_clock:.0f} or"
        f" drive_log_zenith_deg = {as_zenith:.2f}."
    )
    return Check("drive-log", "doubt", message, (), as_clock, unit="s")
