"""Putting the passes over a trough field into sorties, for parked and for tracking collectors."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, partial

import numpy as np

from skymetrology.errors import JobError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.trough import PassesSection
from skymetrology.numeric import Array, length
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY, UnsafeError, of_keys
from skymetrology.planner.safety.traffic import CrowdedError
from skymetrology.planner.sorties.schedule import MANY, Schedule, Task, empty_schedule, next_minute
from skymetrology.planner.stations import Station, stations_of
from skymetrology.planner.trough_shape.light import usable_times
from skymetrology.planner.trough_shape.passes import (
    Pass,
    View,
    is_sideways,
    is_too_long,
    pass_over,
    strips_of,
)
from skymetrology.planner.trough_shape.rows import Turning, open_sky
from skymetrology.planner.trough_shape.sweeps import (
    Sweep,
    half_range,
    is_usable,
    rating,
    sweep_with_stops,
    turned_round,
)
from skymetrology.plant.drives import at_elevations
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough
from skymetrology.progress import track

# An error in the tube's place counts for more in a smaller collector, so that is flown lower.
HEIGHT_IN_FOCAL_LENGTHS, DETAIL_HEIGHTS, SURVEY_HEIGHT = 17.6, (20.0, 30.0), 120.0
WIDEST_ALONG = np.radians(24.0)  # further along the axis, too much mirror looks past the tube's end
USED_VIEW = 0.85  # of a picture's width; the rest is for errors of the heading and the place
# The direction of flight alternates too. A camera that always turned with it could not tell its
# lens's centre from the positions' delay, so it keeps its heading once in four passes: first on the
# third, so that small fields gain too.
FACES_BACKWARD = (False, True, True, False, True, False, False, True)
# Seconds by which a pass may differ from the time that it was laid out for, in each try. A drive
# turns by about a milliradian in ten. The later tries are for a pass whose detours keep changing.
TIMING_TOLERANCES = (5.0, 5.0, 5.0, 15.0, 30.0, 60.0)

_WHOLE_SWEEP = (
    " A sweep over tracking collectors must fit one sortie, so fewer [trough.passes] photos help"
    ' too, or [flight] capture = "video".'
)

# Lays a pass out for a row's turning, and for the place that the drone comes from.
Layout = Callable[[Turning, Array], Pass]


@dataclass(frozen=True)
class Flown:
    """The sorties so far, with each stretch's last sweep and the number of passes."""

    schedule: Schedule
    sweeps: tuple[Sweep, ...] = ()
    passes: int = 0

    def with_pass(self, schedule: Schedule, added: Pass) -> "Flown":
        return Flown(schedule, (*self.sweeps, *added.sweeps), self.passes + 1)


def flown_over(campaign: FlightCampaign, trough: Trough, field: Field, chosen: Array) -> Flown:
    """Return the passes over the ``chosen`` modules of the field, home by home."""
    schedule = empty_schedule(campaign)
    part = field.select(chosen)
    sky = None
    if campaign.is_tracking:
        part = at_elevations(part, np.pi / 2)  # they all turn alike, whatever the layout lists
        sky = open_sky(field)[chosen]
    planner = _Planner(campaign, trough, _view(campaign, trough, part, schedule), sky)

    stations = stations_of(part, planner.view.span)
    flown = Flown(schedule)
    centres = np.array([station.centre for station in stations])
    for home, own in schedule.shares(centres).items():
        flown = replace(flown, schedule=flown.schedule.moved_to(home))
        share = [stations[index] for index in own]
        has_stops = campaign.required_flight.capture == "stops"
        flown = (
            planner.with_stops(flown, share) if has_stops else planner.without_stops(flown, share)
        )
    last_sweeps = {sweep.station.name: sweep for sweep in flown.sweeps}
    return replace(flown, sweeps=tuple(last_sweeps.values()))


def _view(campaign: FlightCampaign, trough: Trough, part: Field, schedule: Schedule) -> View:
    camera = campaign.camera.build()
    options = campaign.required_trough.passes
    has_stops = campaign.required_flight.capture == "stops"
    detail = float(np.clip(HEIGHT_IN_FOCAL_LENGTHS * trough.focal_length, *DETAIL_HEIGHTS))
    survey = min(SURVEY_HEIGHT, schedule.ceiling - part.pivots[:, 2].max() - 1)
    height = options.height_m or (detail if options.kind == "detail" else survey)

    sideways = not has_stops and is_sideways(campaign, trough, part, height)
    pictured = height * (camera.height / camera.fy if sideways else camera.width / camera.fx)
    overlap = 0.0 if has_stops else trough.mirror.size[1]  # of neighbouring passes
    span = min(2 * height * np.tan(WIDEST_ALONG), USED_VIEW * pictured, pictured - overlap)
    return View(height, span, sideways)


@dataclass(frozen=True)
class _Planner:
    campaign: FlightCampaign
    trough: Trough
    view: View
    sky: Array | None  # for tracking collectors, the `open_sky` of each module that is measured

    @cached_property
    def options(self) -> PassesSection:
        return self.campaign.required_trough.passes

    def with_stops(self, flown: Flown, stations: Sequence[Station]) -> Flown:
        for number, station in enumerate(track(stations, "Planning passes", len(stations), MANY)):
            layout = partial(self._stops_over, station, bool(number % 2))
            try:
                flown = flown.with_pass(*self._added(flown.schedule, [station], layout))
            except UnsafeError as error:
                raise _refusal(
                    error, station, _WHOLE_SWEEP if self._is_too_much(error) else ""
                ) from None
        return flown

    def without_stops(self, flown: Flown, stations: Sequence[Station]) -> Flown:
        """Return the flight with a pass across each strip. One that cannot be flown in one go is halved.

        One pass alone cannot tell the lens's centre or the positions' delay from a turn of all
        modules, so a lone strip is flown twice.
        """
        strips = list(strips_of(stations, self.view.span))
        for number, strip in enumerate(strips * 2 if len(strips) == 1 else strips):
            waiting = [strip]
            backward = FACES_BACKWARD[number % len(FACES_BACKWARD)]
            while waiting:
                own = waiting.pop()
                layout = partial(self._runs_over, own, backward)
                try:
                    flown = flown.with_pass(*self._added(flown.schedule, own, layout))
                except UnsafeError as error:
                    if len(own) == 1:
                        raise _refusal(error, own[0]) from None
                    waiting += _halves(own, flown.schedule.here)
        return flown

    def _is_too_much(self, error: UnsafeError) -> bool:
        """Return whether a tracking sweep has overrun the battery or the mission, as a parked one would not."""
        return self.sky is not None and bool(
            {"flight.max_mission_items", "flight.speed_m_s"} & {*error.problem.places.keys}
        )

    def _stops_over(self, station: Station, is_turned: bool, turning: Turning, here: Array) -> Pass:
        sweep = sweep_with_stops(
            self.campaign, self.trough, station, self.view.height, turning, here
        )
        sweep = turned_round(sweep) if is_turned else sweep
        return Pass(sweep.shots, [sweep])

    def _runs_over(
        self, strip: Sequence[Station], backward: bool, turning: Turning, here: Array
    ) -> Pass:
        laid_out = pass_over(self.campaign, self.trough, strip, self.view, backward, turning, here)
        if len(strip) > 1 and is_too_long(self.campaign, laid_out):
            raise UnsafeError(of_keys("it takes too much of a battery", "flight.battery_minutes"))
        return laid_out

    def _added(
        self, schedule: Schedule, strip: Sequence[Station], layout: Layout
    ) -> tuple[Schedule, Pass]:
        """Return the schedule with a pass over the strip, and that pass. Raises `UnsafeError`."""
        if self.sky is None:
            laid_out = layout(Turning.parked(strip[0]), schedule.here)
            task = Task(laid_out.steps, rating=partial(rating, laid_out.sweeps[0]))
            return schedule.extended(task), laid_out

        members = np.concatenate([station.members for station in strip])
        usable = self._usable(lowest=self.sky[members, 0].max(), highest=self.sky[members, 1].min())
        model = Sweep(strip[0], self.view.height, spacing=0.0, shots=[], usable=usable)
        schedule, laid_out = _following(schedule, model, layout)
        return schedule, replace(
            laid_out, sweeps=[replace(sweep, usable=usable) for sweep in laid_out.sweeps]
        )

    def _usable(self, lowest: float, highest: float) -> tuple[float, float]:
        """Return the elevations at which a whole sweep lies between these two sights."""

        def half_range_above(sight: float) -> float:
            widest = half_range(self.trough, self.view.height, self.options)
            distance = self.view.height / np.sin(min(sight + widest, np.pi / 2))
            return half_range(self.trough, distance, self.options)

        return float(lowest + half_range_above(lowest)), float(
            highest - half_range_above(np.pi - highest)
        )


def _halves(strip: Sequence[Station], here: Array) -> list[list[Station]]:
    """Return the two halves of a strip, the nearer one last."""
    middle = len(strip) // 2
    halves = [list(strip[:middle]), list(strip[middle:])]
    return sorted(halves, key=lambda half: -length(half[len(half) // 2].centre - here))


def _following(schedule: Schedule, model: Sweep, layout: Layout) -> tuple[Schedule, Pass]:
    """Add a pass over tracking collectors to the open sortie, or else to a new one at a usable hour.

    It is laid out for its own time, so it can neither be put off nor be shared between sorties.
    """
    wanted = Task((), rating=partial(rating, model))
    if schedule.outbound:
        with suppress(UnsafeError):
            return _in_open_sortie(schedule, model, layout)
        schedule = schedule.next_sortie(wanted)
    while True:
        schedule = schedule.ready_for(wanted)
        try:
            return _in_open_sortie(schedule, model, layout)
        except CrowdedError as error:
            schedule = schedule.opened(next_minute(error.until))


def _in_open_sortie(schedule: Schedule, model: Sweep, layout: Layout) -> tuple[Schedule, Pass]:
    """Lay a pass out anew until it is flown when it was laid out for. Its place and its time depend on each other."""
    begin, duration = schedule.now, 0.0
    for tolerance in TIMING_TOLERANCES:
        _check_usable(schedule, model, [begin, begin + timedelta(seconds=duration)])
        turning = Turning.with_sun(schedule.site, model.station, begin, duration)
        laid_out = layout(turning, schedule.here)
        extended = schedule.with_whole(Task(laid_out.steps))

        first, last = _working_times(extended, since=len(schedule.outbound))
        late_begin = (first - begin).total_seconds()
        late_end = (last - begin).total_seconds() - duration
        if max(abs(late_begin), abs(late_end)) <= tolerance:
            return extended, laid_out
        begin, duration = first, (last - first).total_seconds()
    raise UnsafeError(
        of_keys(f"its detours keep changing with the sun; {ANOTHER_START}", START_KEY)
    )


def _working_times(schedule: Schedule, since: int) -> tuple[datetime, datetime]:
    """Return when the camera begins and ends its work, among the open sortie's waypoints from that number on."""
    working = [waypoint for waypoint in schedule.outbound[since:] if waypoint.aim]
    first = working[0]
    lead = first.hover + first.run.seconds if first.run else 0.0
    return first.time - timedelta(seconds=lead), working[-1].time


def _check_usable(schedule: Schedule, model: Sweep, times: list[datetime]) -> None:
    usable = is_usable(model, schedule.site.sun(times))
    if usable.all():
        return
    moment = times[int(usable.argmin())].astimezone(schedule.shifts.zone)
    advice = usable_times(schedule.site, model, moment)
    text = f"at {moment:%H:%M} the sun is so low that rows hide or shade each other. {advice}"
    raise UnsafeError(of_keys(text, START_KEY))


def _refusal(error: UnsafeError, station: Station, advice: str = "") -> JobError:
    return error.refusal(
        f"The pass over {listing(station.ids)} cannot be flown: {error}.{advice}", station.ids
    )
