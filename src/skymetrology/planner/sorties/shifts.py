"""When the crews work."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from typing import get_args

from skymetrology.files.sections.common import FlightSection, Weekday

DAY, MINUTE = timedelta(days=1), timedelta(minutes=1)


@dataclass(frozen=True)
class Shifts:
    flight: FlightSection
    zone: tzinfo | None  # of the crews' clocks, which follow daylight saving
    first_round: datetime | None = (
        None  # if all drones must take off together, so that heliostats can slew in between
    )

    def earliest(self, wanted: datetime) -> datetime:
        """The first take-off from ``wanted`` on that leaves a whole sortie within a shift."""
        while (start := self._in_shift(self._in_round(wanted))) != wanted:
            wanted = start
        return start

    def day_of(self, moment: datetime) -> date:
        """On which its shift began."""
        local, (first, _) = (
            moment.astimezone(self.zone),
            self.flight.working_hours
            or (
                time(),
                time(),
            ),
        )
        return local.date() - DAY * (local.time() < first)

    def _in_round(self, wanted: datetime) -> datetime:
        if not self.first_round:
            return wanted
        period = MINUTE * ((self.flight.longest_sortie + self.flight.pause()) // MINUTE + 1)
        return wanted + (self.first_round - wanted) % period

    def _in_shift(self, wanted: datetime) -> datetime:
        flight = self.flight
        if not flight.has_shifts:
            return wanted
        first, last = flight.working_hours or (time(), time())
        day = wanted.astimezone(self.zone).date() - DAY
        while True:
            begin = datetime.combine(day, first, self.zone).astimezone(wanted.tzinfo)
            end = datetime.combine(day + DAY * (last <= first), last, self.zone).astimezone(
                wanted.tzinfo
            )
            start = max(begin, wanted)
            if (
                get_args(Weekday)[day.weekday()] in flight.working_days
                and start + flight.longest_sortie <= end
            ):
                return start
            day += DAY
