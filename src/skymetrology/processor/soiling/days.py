"""A calibration for each day: fitting them, storing them, and choosing one for a day's photos."""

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
from skymetrology.processor.soiling.readings import Flight
from skymetrology.processor.soiling.views import Strips


class StoredCalibration(Calibration, frozen=True):
    """The content of calibration.json: the last day's, which is all that most campaigns have."""

    earlier_days: list[Calibration] = []  # pydantic copies it

    @classmethod
    def of(cls, calibrations: Sequence[Calibration]) -> "StoredCalibration":
        return cls(**dict(calibrations[-1]), earlier_days=list(calibrations[:-1]))

    @property
    def days(self) -> list[Calibration]:
        return [*self.earlier_days, Calibration(**self.model_dump(exclude={"earlier_days"}))]


@dataclass
class Calibrations:
    """Those of all days, and what came of fitting them."""

    site: Site
    days: list[Calibration]
    left_out: list[tuple[Spot, float]] = field(
        default_factory=list
    )  # as found by a calibration without that spot
    checks: list[Check] = field(default_factory=list)
    spots_of: dict[date, list[Spot]] = field(
        default_factory=dict
    )  # those read on each day that has a calibration

    def for_time(self, time: datetime) -> Calibration:
        """That day's, or else the nearest."""
        day = self.site.solar_day(time)
        return min(
            self.days, key=lambda one: (self.site.solar_day(one.time) != day, abs(one.time - time))
        )


def calibrate_days(
    site: Site,
    flights: Mapping[date, Flight],
    strips: Strips,
    spots: Sequence[Spot],
    options: SoilingSection,
) -> Calibrations:
    """A day that cannot be calibrated is left to the others. Raises `JobError` if none can."""
    found, failures = Calibrations(site, []), {}
    for day, flight in flights.items():
        away = [abs((site.solar_day(spot.time) - day).days) if spot.time else 0 for spot in spots]
        own = [spot for spot, days in zip(spots, away, strict=True) if days == min(away)]
        try:
            calibration, left_out = calibrate(flight, strips, own, options)
        except JobError as error:
            failures[day] = error
            continue
        found.days.append(calibration)
        found.left_out += zip(own, left_out, strict=True)
        found.spots_of[day] = [] if min(away) else own
        if min(away):
            message = (
                f"No spot was read on {day}, so its calibration rests on another day's dust. Check"
                " the time column of the spots' table, or read them each day."
            )
            found.checks.append(
                Check("spots-day", "doubt", message, (str(day),), min(away), 0, "days")
            )
    if not found.days:
        raise next(iter(failures.values()))
    if len(found.days) > 1 and not all(spot.time for spot in spots):
        message = (
            "Spots without a time count for every day's calibration, as if the dust had not"
            " changed. Read them each day, and give the spots' table a time column."
        )
        found.checks.append(Check("spots-day", "doubt", message))
    used = {id(spot) for spot, _ in found.left_out}
    if unused := sum(id(spot) not in used for spot in spots):
        message = f"Spots that are not used, since their day has no calibration: {unused}."
        found.checks.append(Check("spots-used", "note", message, (), unused))
    for day, failure in failures.items():
        message = f"The calibration flight of {day} is not used. {failure}"
        found.checks.append(Check("calibration-flight", "doubt", message, (str(day),)))
    return found
