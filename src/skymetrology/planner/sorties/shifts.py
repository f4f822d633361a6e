"""When the crews work.

A shift is the working hours of one working day, and may last past midnight. A sortie is one flight
on one battery, and must lie wholly within a shift.
"""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from typing import get_args

from skymetrology.files.sections.common import FlightSection, Weekday

DAY = timedelta(days=1)
MINUTE = timedelta(minutes=1)


@dataclass(frozen=True)
class Shifts:
    """The times at which a sortie may take off."""

    flight: FlightSection
    zone: tzinfo | None  # of the crews' clocks, which follow daylight saving
    # If given, all drones take off together in regular rounds from then on, so that heliostats can
    # slew in between.
    first_round: datetime | None = None

    def earliest(self, wanted: datetime) -> datetime:
        """Return the first take-off from ``wanted`` on that leaves a whole sortie in a shift."""
        # Waiting for a round may pass the shift's end, and a shift need not begin with a round.
        while True:
            start = self._in_shift(self._in_round(wanted))
            if start == wanted:
                return start
            wanted = start

    def day_of(self, moment: datetime) -> date:
        """Return the day on which a moment's shift began. After midnight that is the day before."""
        local = moment.astimezone(self.zone)
        begin, _ = self._hours
        return local.date() - DAY if local.time() < begin else local.date()

    @property
    def _hours(self) -> tuple[time, time]:
        """The times at which a shift begins and ends: by default from midnight to midnight."""
        return self.flight.working_hours or (time(), time())

    def _in_round(self, wanted: datetime) -> datetime:
        """Return the start of the first round from ``wanted`` on, if the drones fly in rounds."""
        if not self.first_round:
            return wanted
        # Rounds follow each other after a sortie and its pause, rounded up to the next minute.
        period = MINUTE * ((self.flight.longest_sortie + self.flight.pause()) // MINUTE + 1)
        return wanted + (self.first_round - wanted) % period

    def _in_shift(self, wanted: datetime) -> datetime:
        """Return the first time from ``wanted`` on at which a whole sortie fits into a shift."""
        flight = self.flight
        if not flight.has_shifts:
            return wanted
        begin_time, end_time = self._hours
        day = wanted.astimezone(self.zone).date() - DAY  # yesterday's night shift may still last
        while True:
            end_day = day + DAY if end_time <= begin_time else day
            begin = datetime.combine(day, begin_time, self.zone).astimezone(wanted.tzinfo)
            end = datetime.combine(end_day, end_time, self.zone).astimezone(wanted.tzinfo)
            start = max(begin, wanted)
            is_working_day = get_args(Weekday)[day.weekday()] in flight.working_days
            if is_working_day and start + flight.longest_sortie <= end:
                return start
            day += DAY
