"""Putting the passes over a trough field into sorties, for parked and for tracking collectors.

A stretch (a `Station`) is the part of a row that one picture covers, a sweep is the camera's
crossing of its optical axis, and a pass does the sweeps of a strip of stretches side by side.

A sortie is one flight on one battery, from a take-off point that is called its home. There are two
kinds of flight: a survey is high and fast, and a detail flight is lower and can locate the tubes.

The "open" sortie is a schedule's last one, to which work can still be added. A row's `Turning` is
its elevation over the time of a pass.
"""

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
from skymetrology.planner.safety.problems import (
    ANOTHER_START,
    START_KEY,
    UnsafeError,
    problem_with_keys,
)
from skymetrology.planner.safety.traffic import CrowdedError
from skymetrology.planner.sorties.schedule import (
    LEAST_FOR_PROGRESS,
    Schedule,
    Task,
    empty_schedule,
    next_minute,
)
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
# The height of a detail pass follows the focal length, within these metres.
HEIGHT_IN_FOCAL_LENGTHS = 17.6
DETAIL_HEIGHTS = (20.0, 30.0)
# A survey is flown so many metres above the axes, but at least so many below the ceiling.
SURVEY_HEIGHT = 120.0
BELOW_CEILING = 1
# Seen further along the axis than this, too much mirror looks past the tube's end.
WIDEST_ALONG = np.radians(24.0)
# The share of a picture's width that is used. The rest is for errors of the heading and the place.
USED_VIEW = 0.85
# Whether the camera faces backward, for one pass after another. The direction of flight alternates
# from pass to pass. If the camera always turned with it, an error of the lens's centre would look
# like a delay of the recorded positions. So it keeps its heading once in four passes, first on the
# third, so that small fields gain too.
FACES_BACKWARD = (False, True, True, False, True, False, False, True)
# Seconds by which a pass may differ from the time that it was laid out for, in each try. A drive
# turns by about a milliradian in ten seconds. The later tries are for a pass whose detours keep
# changing.
TIMING_TOLERANCES = (5.0, 5.0, 5.0, 15.0, 30.0, 60.0)

# The keys that a refusal names when a sortie is too long for the autopilot's memory or the battery.
_KEYS_OF_LENGTH = frozenset({"flight.max_mission_items", "flight.speed_m_s"})
_WHOLE_SWEEP = (
    " A sweep over tracking collectors must fit one sortie, so fewer [trough.passes] photos help"
    ' too, or [flight] capture = "video".'
)

# Lays a pass out for a row's turning, and for the place that the drone comes from.
Layout = Callable[[Turning, Array], Pass]


@dataclass(frozen=True)
class ScheduledPasses:
    """The sorties so far, with each stretch's last sweep and the number of passes."""

    schedule: Schedule
    sweeps: tuple[Sweep, ...] = ()
    passes: int = 0

    def with_pass(self, schedule: Schedule, added: Pass) -> "ScheduledPasses":
        """Return the flight with one more pass, which this schedule already holds."""
        return ScheduledPasses(schedule, (*self.sweeps, *added.sweeps), self.passes + 1)


def flown_over(
    campaign: FlightCampaign, trough: Trough, field: Field, chosen: Array
) -> ScheduledPasses:
    """Return the passes over the ``chosen`` modules of the field, home by home."""
    schedule = empty_schedule(campaign)
    measured = field.select(chosen)
    sky = None
    if campaign.is_tracking:
        # Tracking modules all turn alike, whatever the layout lists.
        measured = at_elevations(measured, np.pi / 2)
        sky = open_sky(field)[chosen]
    planner = _Planner(campaign, trough, _view(campaign, trough, measured, schedule), sky)

    stations = stations_of(measured, planner.view.span)
    flown = ScheduledPasses(schedule)
    centres = np.array([station.centre for station in stations])
    has_stops = campaign.required_flight.capture == "stops"
    add_passes = planner.with_stops if has_stops else planner.without_stops
    for home, indices in schedule.indices_by_home(centres).items():
        flown = replace(flown, schedule=flown.schedule.moved_to(home))
        flown = add_passes(flown, [stations[index] for index in indices])
    # A lone strip is flown twice, and only each stretch's last sweep is kept.
    last_sweeps = {sweep.station.name: sweep for sweep in flown.sweeps}
    return replace(flown, sweeps=tuple(last_sweeps.values()))


def _view(campaign: FlightCampaign, trough: Trough, measured: Field, schedule: Schedule) -> View:
    """Choose the height of all passes, the camera's turn, and how much of a row each measures."""
    camera = campaign.camera.build()
    options = campaign.required_trough.passes
    has_stops = campaign.required_flight.capture == "stops"
    detail_height = float(np.clip(HEIGHT_IN_FOCAL_LENGTHS * trough.focal_length, *DETAIL_HEIGHTS))
    survey_height = min(
        SURVEY_HEIGHT, schedule.ceiling - measured.pivots[:, 2].max() - BELOW_CEILING
    )
    height = options.height_m or (detail_height if options.kind == "detail" else survey_height)

    # A camera that is turned sideways has its picture's short side along the rows.
    sideways = not has_stops and is_sideways(campaign, trough, measured, height)
    pictured_metres = height * (camera.height / camera.fy if sideways else camera.width / camera.fx)
    overlap = 0.0 if has_stops else trough.mirror.size[1]  # of neighbouring passes
    span = min(
        2 * height * np.tan(WIDEST_ALONG), USED_VIEW * pictured_metres, pictured_metres - overlap
    )
    return View(height, span, sideways)


@dataclass(frozen=True)
class _Planner:
    """Lays passes out with one view, and adds them to a flight."""

    campaign: FlightCampaign
    trough: Trough
    view: View
    # For tracking collectors, the elevations (module, 2) between which no other row hides each
    # measured module. None if the collectors are parked.
    sky: Array | None

    @cached_property
    def options(self) -> PassesSection:
        """The campaign's [trough.passes]."""
        return self.campaign.required_trough.passes

    def with_stops(self, flown: ScheduledPasses, stations: Sequence[Station]) -> ScheduledPasses:
        """Return the flight with a sweep over each stretch, stopping for every photo.

        The camera is turned round for every second stretch. Photos that all face one way cannot
        tell an error of the lens's centre from a turn of all modules.
        """
        for number, station in enumerate(
            track(stations, "Planning passes", len(stations), LEAST_FOR_PROGRESS)
        ):
            is_turned = number % 2 == 1
            layout = partial(self._stops_over, station, is_turned)
            try:
                flown = flown.with_pass(*self._added(flown.schedule, [station], layout))
            except UnsafeError as error:
                # A sweep over parked collectors would have been shared between sorties.
                overruns = not _KEYS_OF_LENGTH.isdisjoint(error.problem.places.keys)
                advice = _WHOLE_SWEEP if overruns and self.sky is not None else ""
                raise _refusal(error, station, advice) from None
        return flown

    def without_stops(self, flown: ScheduledPasses, stations: Sequence[Station]) -> ScheduledPasses:
        """Return the flight with a pass across each strip, halving any that cannot be flown.

        One pass alone cannot tell the lens's centre or the positions' delay from a turn of all
        modules, so a lone strip is flown twice.
        """
        strips = list(strips_of(stations, self.view.span))
        for number, strip in enumerate(strips * 2 if len(strips) == 1 else strips):
            waiting = [strip]
            backward = FACES_BACKWARD[number % len(FACES_BACKWARD)]
            while waiting:
                part = waiting.pop()
                layout = partial(self._runs_over, part, backward)
                try:
                    flown = flown.with_pass(*self._added(flown.schedule, part, layout))
                except UnsafeError as error:
                    if len(part) == 1:
                        raise _refusal(error, part[0]) from None
                    waiting += _halves(part, flown.schedule.here)
        return flown

    def _stops_over(self, station: Station, is_turned: bool, turning: Turning, here: Array) -> Pass:
        """Lay out a pass with stops over one stretch, with the camera turned round or not."""
        sweep = sweep_with_stops(
            self.campaign, self.trough, station, self.view.height, turning=turning, here=here
        )
        sweep = turned_round(sweep) if is_turned else sweep
        return Pass(sweep.shots, [sweep])

    def _runs_over(
        self, strip: Sequence[Station], backward: bool, turning: Turning, here: Array
    ) -> Pass:
        """Lay out a pass without stops. Raises `UnsafeError` if the strip should be halved."""
        laid_out = pass_over(
            self.campaign,
            self.trough,
            strip,
            view=self.view,
            backward=backward,
            turning=turning,
            here=here,
        )
        if len(strip) > 1 and is_too_long(self.campaign, laid_out):
            raise UnsafeError(
                problem_with_keys("it takes too much of a battery", "flight.battery_minutes")
            )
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
        sweeps = [replace(sweep, usable=usable) for sweep in laid_out.sweeps]
        return schedule, replace(laid_out, sweeps=sweeps)

    def _usable(self, lowest: float, highest: float) -> tuple[float, float]:
        """Return the range of elevations at which a whole sweep lies within the open sky.

        ``lowest`` and ``highest`` are the elevations between which no other row is in the way. A
        sweep reaches an angle, its half range, to each side of the optical axis. So the axis must
        keep that far from both. The half range depends on the camera's distance, which at a fixed
        height is the greater the lower the axis points.
        """

        def half_range_above(sight: float) -> float:
            """Return the half range of a sweep that lies just above a sight of this elevation."""
            widest = half_range(self.trough, self.view.height, self.options)
            distance = self.view.height / np.sin(min(sight + widest, np.pi / 2))
            return half_range(self.trough, distance, self.options)

        least = lowest + half_range_above(lowest)
        greatest = highest - half_range_above(np.pi - highest)
        return float(least), float(greatest)


def _halves(strip: Sequence[Station], here: Array) -> list[list[Station]]:
    """Return the two halves of a strip, the nearer one last."""
    middle = len(strip) // 2
    halves = [list(strip[:middle]), list(strip[middle:])]
    return sorted(halves, key=lambda half: -length(half[len(half) // 2].centre - here))


def _following(schedule: Schedule, model: Sweep, layout: Layout) -> tuple[Schedule, Pass]:
    """Add a pass over tracking collectors to the open sortie, or to a new one at a usable hour.

    It is laid out for the time at which it is flown, so it can neither be put off nor be shared
    between sorties. ``model`` is a sweep that stands for the pass in judging the sun.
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
    """Add a pass over tracking collectors to the open sortie, or raise `UnsafeError`.

    Its place and its time depend on each other. So it is laid out anew until it is flown when it
    was laid out for.
    """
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
        begin = first
        duration = (last - first).total_seconds()
    raise UnsafeError(
        problem_with_keys(f"its detours keep changing with the sun; {ANOTHER_START}", START_KEY)
    )


def _working_times(schedule: Schedule, since: int) -> tuple[datetime, datetime]:
    """Return when the camera begins and ends work in the open sortie, from that waypoint on."""
    working = [waypoint for waypoint in schedule.outbound[since:] if waypoint.aim]
    first = working[0]
    # A run's waypoint is its end, so the camera began that much before the waypoint's time.
    lead = first.hover + first.run.seconds if first.run else 0.0
    return first.time - timedelta(seconds=lead), working[-1].time


def _check_usable(schedule: Schedule, model: Sweep, times: list[datetime]) -> None:
    """Raise `UnsafeError`, with advice, unless the sun suits the sweep at all these times."""
    usable = is_usable(model, schedule.site.sun(times))
    if usable.all():
        return
    moment = times[int(usable.argmin())].astimezone(schedule.shifts.zone)
    advice = usable_times(schedule.site, model, moment)
    text = f"at {moment:%H:%M} the sun is so low that rows hide or shade each other. {advice}"
    raise UnsafeError(problem_with_keys(text, START_KEY))


def _refusal(error: UnsafeError, station: Station, advice: str = "") -> JobError:
    """Return the error for the user, for a stretch over which no pass can be flown."""
    message = f"The pass over {listing(station.ids)} cannot be flown: {error}.{advice}"
    return error.refusal(message, station.ids)
