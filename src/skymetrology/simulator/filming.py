"""Where the drone really was for each frame of a video, and what its subtitles say.

The errors are those of `navigation`, but they change smoothly, since frames follow each other
within milliseconds. Usually only the frames that the plan counts on are rendered, whereas every
frame that the camera takes has a subtitle. A *tick* is a frame's number among all those, from 0.

A *sortie* is one flight from take-off to landing, and a *run* is a straight leg of it along which
the camera takes pictures without stopping. A *take* is the runs that one video, or *clip*, covers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np

from skymetrology.drone.plan import CORNER_HOLD, FlightPlan, Run, Shot, Sortie
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.videos.pairing import FEWEST_FRAMES
from skymetrology.numeric import Array
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, rotation_vector
from skymetrology.plant.tolerances import GNSS_BY_AXIS
from skymetrology.simulator.faults import FlightFaults, flight_faults
from skymetrology.simulator.navigation import (
    HOVER_TIME,
    RTK_FLOAT_ERROR,
    Clip,
    Exposure,
    gnss_wander,
)

# The seconds between two GNSS fixes. A subtitle repeats the latest.
FIX_INTERVAL = 0.1
# The seconds in which a gimbal's error changes by its standard deviation.
GIMBAL_TIME = 10.0
# The radians of the airframe's shaking that pass the gimbal, and the seconds in which they change.
SHAKE = np.radians(0.007)
SHAKE_TIME = 0.2
# So many random waves look like Gaussian noise.
WAVES = 24
# If many frames are left out, the subtitles go on for so many seconds after the last one.
TAIL = 1.0
# The processor takes a video that holds this share of the camera's frames for a complete one, so
# its subtitles must end with its last frame.
MOST_FRAMES = 0.8
# Velocity and spin are central differences over so many seconds either way.
INSTANT = 1e-3


@dataclass(frozen=True)
class Wander:
    """Smooth noise on three axes, as a sum of random waves."""

    size: float  # the standard deviation on each axis
    frequencies: Array  # (axis, wave), in radians per second
    phases: Array  # (axis, wave)

    @classmethod
    def drawn(cls, size: float, time: float, random: np.random.Generator) -> "Wander":
        """Draw noise of the standard deviation ``size`` that changes by as much in ``time``."""
        frequencies = random.normal(0, 1 / time, (3, WAVES))
        phases = random.uniform(0, 2 * np.pi, (3, WAVES))
        return cls(size, frequencies, phases)

    def at(self, seconds: Array) -> Array:
        """Return the noise (time, axis). Each wave has the variance ½, hence the factor √(2/N)."""
        waves = np.cos(seconds[:, None, None] * self.frequencies + self.phases)
        return np.asarray(self.size * np.sqrt(2 / WAVES) * waves.sum(-1))


@dataclass(frozen=True)
class Take:
    """What the plan asks for from the camera's start to its stop: runs that follow each other."""

    runs: Sequence[tuple[datetime, Run]]  # each with the time of its start
    home_up: float  # the height of the sortie's take-off point

    @property
    def aim(self) -> Shot:
        """The take's first pose. The gimbal keeps its angles throughout."""
        return self.runs[0][1].aim

    def planned(self, start: datetime, seconds: Array) -> Array:
        """Return the planned places (time, enu) at so many ``seconds`` after ``start``."""
        places = np.tile(self.aim.position, (len(seconds), 1))
        for begin, run in self.runs:
            since = seconds - (begin - start).total_seconds()
            places[since > 0] = run.at(since[since > 0])[0]
        return places


@dataclass(frozen=True)
class _Recording:
    """The times of one take's video. Seconds count from the flight's first frame."""

    take: Take
    start: datetime  # of its first frame
    ticks: Array  # of the frames that are rendered
    seconds: Array  # (tick,): of every frame that has a subtitle
    fix_seconds: Array  # (tick,): of the GNSS fix that its subtitle repeats


@dataclass(frozen=True)
class _TruePath:
    """The drone's true poses: the planned ones, with errors that change smoothly."""

    start: datetime  # of the flight's first frame, from which seconds count
    compass_error: float  # radians
    position_error: Wander  # metres east, north and up
    gimbal_error: Wander  # radians of yaw, pitch and roll
    shake: Wander  # the same, but faster

    def positions(self, take: Take, seconds: Array) -> Array:
        """Return the lens's places (time, enu)."""
        return np.asarray(take.planned(self.start, seconds) + self.position_error.at(seconds))

    def attitudes(self, take: Take, seconds: Array) -> Array:
        """Return the rotations (time, 3, 3) from the camera's frame to the site's."""
        angles = self.gimbal_error.at(seconds) + self.shake.at(seconds)
        angles += (take.aim.yaw + self.compass_error, take.aim.pitch, 0.0)
        return camera_to_site(*angles.T)

    def views(self, take: Take, seconds: Array, camera: Camera) -> list[View]:
        """Return the camera's pose, velocity and spin at each of these times."""
        before, after = seconds - INSTANT, seconds + INSTANT
        moves = self.positions(take, after) - self.positions(take, before)
        turns = rotation_vector(self.attitudes(take, after) @ self.attitudes(take, before).mT)
        states = zip(
            self.positions(take, seconds),
            self.attitudes(take, seconds),
            moves / (2 * INSTANT),
            turns / (2 * INSTANT),
            strict=True,
        )
        return [View(camera, *state) for state in states]


def film(plan: FlightPlan, random: np.random.Generator) -> list[Exposure]:
    """Draw the true and the recorded pose of every frame that is to be rendered, clip by clip."""
    campaign, options = plan.campaign, plan.campaign.simulation
    if campaign.camera.width_px % 2 or campaign.camera.height_px % 2:
        raise InputError(
            f"{campaign.path}: a video has an even width and height. Correct [camera]."
        )
    rate = campaign.camera.frame_rate_hz
    faults = flight_faults(campaign, random)
    position_error = Wander.drawn(options.hover_error_m, HOVER_TIME, random)
    gimbal_error = Wander.drawn(np.radians(options.gimbal_error_deg), GIMBAL_TIME, random)
    shake = Wander.drawn(faults.factor * SHAKE, SHAKE_TIME, random)
    recordings = _recordings(plan, fix_phase=random.uniform(0, FIX_INTERVAL))
    fix_seconds, fix_errors = _gnss_errors(campaign, recordings, faults, random)
    path = _TruePath(
        start=recordings[0].start,
        compass_error=np.radians(options.compass_error_deg),
        position_error=position_error,
        gimbal_error=gimbal_error,
        shake=shake,
    )

    exposures: list[Exposure] = []
    for number, recording in enumerate(recordings, 1):
        take = recording.take
        at_fixes = path.positions(take, recording.fix_seconds - faults.time_lag)
        errors = fix_errors[np.searchsorted(fix_seconds, recording.fix_seconds)]
        clip = Clip(
            number=number,
            start=recording.start,
            rate=rate,
            aim=take.aim,
            home_up=take.home_up + faults.frame_shift[2] - faults.home_height_error,
            positions=at_fixes + faults.frame_shift + errors,
        )
        seconds = recording.seconds[recording.ticks]
        views = path.views(take, seconds, faults.camera)
        planned = take.planned(path.start, seconds)
        for tick, view, place in zip(recording.ticks.tolist(), views, planned, strict=True):
            exposure = Exposure(
                number=len(exposures) + 1,
                time=recording.start + timedelta(seconds=tick / rate),
                shot=take.aim._replace(position=place),
                view=view,
                recorded_position=clip.positions[tick],
                stated_error=options.gnss_error_m * GNSS_BY_AXIS,
                rtk="none",
                faults=faults,
                clip=clip,
            )
            exposures.append(exposure)
    return exposures


def _recordings(plan: FlightPlan, fix_phase: float) -> list[_Recording]:
    """Return the times of every take that has frames to render.

    The receiver's last fix before the flight's first frame is ``fix_phase`` seconds old.
    """
    rate = plan.campaign.camera.frame_rate_hz
    recordings: list[_Recording] = []
    for take in (take for sortie in plan.sorties for take in _takes(sortie)):
        frames = _frames(plan.campaign, take)
        if frames is None:
            continue
        start, ticks = frames
        flight_start = recordings[0].start if recordings else start
        seconds = (start - flight_start).total_seconds() + _subtitle_times(ticks, rate)
        fix_seconds = np.floor((seconds + fix_phase) / FIX_INTERVAL) * FIX_INTERVAL - fix_phase
        recordings.append(_Recording(take, start, ticks, seconds, fix_seconds))
    return recordings


def _gnss_errors(
    campaign: FlightCampaign,
    recordings: Sequence[_Recording],
    faults: FlightFaults,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the rising seconds of all fixes that subtitles repeat, and their errors (fix, enu).

    The fixes of the frames that `float_photos` names have the larger error of an RTK receiver that
    has lost its exact solution.
    """
    options = campaign.simulation
    seconds = np.unique(np.concatenate([video.fix_seconds for video in recordings]))
    of_frames = np.concatenate([video.fix_seconds[video.ticks] for video in recordings])
    float_frames = [number - 1 for number in options.float_photos if number <= len(of_frames)]
    is_float = np.isin(seconds, of_frames[float_frames])
    sigmas = np.where(is_float, RTK_FLOAT_ERROR, faults.factor * options.gnss_error_m)
    return seconds, sigmas[:, None] * GNSS_BY_AXIS * gnss_wander(seconds, random)


def _takes(sortie: Sortie) -> Iterator[Take]:
    """Yield a take for each unbroken sequence of waypoints that end a run."""
    for ends_run, waypoints in groupby(sortie.waypoints, lambda waypoint: waypoint.run is not None):
        if ends_run:
            runs = [
                (
                    waypoint.time - timedelta(seconds=waypoint.hover + waypoint.run.seconds),
                    waypoint.run,
                )
                for waypoint in waypoints
                if waypoint.run
            ]
            yield Take(runs, home_up=float(sortie.route[0, 2]))


def _subtitle_times(ticks: Array, rate: float) -> Array:
    """Return the seconds from a clip's start of all its subtitles, given the rendered ticks."""
    is_whole = len(ticks) >= max(MOST_FRAMES * ticks[-1], FEWEST_FRAMES)
    return np.arange(ticks[-1] + (1 if is_whole else TAIL * rate)) / rate


def _frames(campaign: FlightCampaign, take: Take) -> tuple[datetime, Array] | None:
    """Return the time of a take's first rendered frame, and the ticks of all rendered ones.

    It returns None if the plan counts on no frame of this take.
    """
    rate = campaign.camera.frame_rate_hz
    if campaign.simulation.all_frames:
        start = take.runs[0][0] - timedelta(seconds=CORNER_HOLD)
        last_start, last_run = take.runs[-1]
        duration = (last_start - start).total_seconds() + last_run.seconds
        return start, np.arange(int(duration * rate))
    times = [
        begin + timedelta(seconds=seconds)
        for begin, run in take.runs
        for seconds, _ in run.pictures
    ]
    if not times:
        return None
    return times[0], np.unique([round((time - times[0]).total_seconds() * rate) for time in times])
