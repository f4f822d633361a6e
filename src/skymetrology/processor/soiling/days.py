"""Fit a calibration for each day, store them, and choose one for a day's photos.

A calibration rests on strips, which are parts of mirrors that the crew has cleaned, and on spots,
which are dusty places that the crew has measured ("read") with a reflectometer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime

from skymetrology.checks import Check
from skymetrology.errors import JobError
from skymetrology.files.readings.soiling import Spot
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.calibrate import calibrate
from skymetrology.processor.soiling.model import Calibration
from skymetrology.processor.soiling.readings import ObservedPhotos
from skymetrology.processor.soiling.views import Strips


class StoredCalibration(Calibration, frozen=True):
    """The content of calibration.json: the last day's calibration, with those of earlier days."""

    earlier_days: list[Calibration] = []  # pydantic copies this default for each instance

    @classmethod
    def of(cls, calibrations: Sequence[Calibration]) -> "StoredCalibration":
        """Return the stored form of the days' calibrations, which are in the order of time."""
        return cls(**dict(calibrations[-1]), earlier_days=list(calibrations[:-1]))

    @property
    def days(self) -> list[Calibration]:
        """All days' calibrations, in the order of time."""
        last_day = Calibration(**self.model_dump(exclude={"earlier_days"}))
        return [*self.earlier_days, last_day]


@dataclass
class Calibrations:
    """The calibrations of all days, and what came of fitting them."""

    site: Site
    days: list[Calibration]
    # Each spot, with the cleanliness that a calibration without it finds there.
    left_out: list[tuple[Spot, float]] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    # The spots that were read on each day that has a calibration.
    spots_of: dict[date, list[Spot]] = field(default_factory=dict)

    def for_time(self, time: datetime) -> Calibration:
        """Return the calibration of that day, or else the nearest in time."""
        day = self.site.solar_day(time)
        of_that_day = [found for found in self.days if self.site.solar_day(found.time) == day]
        return min(of_that_day or self.days, key=lambda calibration: abs(calibration.time - time))


def calibrate_days(
    site: Site,
    flights: Mapping[date, ObservedPhotos],
    strips: Strips,
    spots: Sequence[Spot],
    options: SoilingSection,
) -> Calibrations:
    """Calibrate each day's flight with the spots that were read nearest to that day.

    A day that cannot be calibrated is skipped, so its photos will take another day's calibration.
    Raises `JobError` if no day can be calibrated.
    """
    found = Calibrations(site, [])
    failures = {}
    for day, photos in flights.items():
        nearest_spots, days_away = _nearest_spots(site, spots, day)
        try:
            calibration, left_out = calibrate(photos, strips, nearest_spots, options)
        except JobError as error:
            failures[day] = error
            continue
        found.days.append(calibration)
        found.left_out += zip(nearest_spots, left_out, strict=True)
        found.spots_of[day] = [] if days_away else nearest_spots
        if days_away:
            message = (
                f"No spot was read on {day}, so its calibration rests on another day's dust. Check"
                " the time column of the spots' table, or read them each day."
            )
            check = Check(
                "spots-day", "doubt", message, (str(day),), value=days_away, limit=0, unit="days"
            )
            found.checks.append(check)
    if not found.days:
        raise next(iter(failures.values()))

    if len(found.days) > 1 and not all(spot.time for spot in spots):
        message = (
            "Spots without a time count for every day's calibration, as if the dust had not"
            " changed. Read them each day, and give the spots' table a time column."
        )
        found.checks.append(Check("spots-day", "doubt", message))
    used = {id(spot) for spot, _ in found.left_out}
    unused = sum(id(spot) not in used for spot in spots)
    if unused:
        message = f"Spots that are not used, since their day has no calibration: {unused}."
        found.checks.append(Check("spots-used", "note", message, value=unused))
    for day, failure in failures.items():
        message = f"The calibration flight of {day} is not used. {failure}"
        found.checks.append(Check("calibration-flight", "doubt", message, (str(day),)))
    return found


def _nearest_spots(site: Site, spots: Sequence[Spot], day: date) -> tuple[list[Spot], int]:
    """Return the spots that were read nearest to a day, and how many days from it.

    A spot without a time counts as read on every day.
    """
    days_away = [abs((site.solar_day(spot.time) - day).days) if spot.time else 0 for spot in spots]
    fewest = min(days_away)
    return [spot for spot, away in zip(spots, days_away, strict=True) if away == fewest], fewest
