"""Where the drone really was for each frame of a video, and what its subtitles say.

The errors are those of `navigation`, but they change smoothly, since frames follow each other within milliseconds.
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
from skymetrology.plant.camera import View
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

FIX_INTERVAL = 0.1  # seconds between the positions that the subtitles get
GIMBAL_TIME = 10.0  # seconds in which a gimbal's error changes by its own size
SHAKE, SHAKE_TIME = (
    np.radians(0.007),
    0.2,
)  # what is left of the airframe's shaking, and how quickly that changes
WAVES = 24  # enough to look like Gaussian noise
TAIL = 1.0  # seconds of subtitles after the last frame that is rendered, if many are not
MOST_FRAMES = 0.8  # a video with this share of the camera's frames is read as a whole one, and ends with its subtitles
INSTANT = 1e-3  # seconds over which rates are taken


@dataclass(frozen=True)
class Wander:
    """Smooth noise on three axes, as a sum of random waves."""

    size: float
    frequencies: Array  # (axis, wave), in radians per second
    phases: Array

    @classmethod
    def drawn(cls, size: float, time: float, random: np.random.Generator) -> "Wander":
        """It has the standard deviation ``size``, and its rate ``size / time``."""
        return cls(
            size, random.normal(0, 1 / time, (3, WAVES)), random.uniform(0, 2 * np.pi, (3, WAVES))
        )

    def at(self, seconds: Array) -> Array:
        waves = np.cos(seconds[:, None, None] * self.frequencies + self.phases)
        return np.asarray(self.size * np.sqrt(2 / WAVES) * waves.sum(-1))


@dataclass(frozen=True)
class Take:
    """What the plan asks for from the camera's start to its stop: runs that join."""

    runs: Sequence[tuple[datetime, Run]]  # each with its start
    home_up: float

    @property
    def aim(self) -> Shot:
        return self.runs[0][1].aim

    def planned(self, start: datetime, seconds: Array) -> Array:
        places = np.tile(self.aim.position, (len(seconds), 1))
        for begin, run in self.runs:
            since = seconds - (begin - start).total_seconds()
            places[since > 0] = run.at(since[since > 0])[0]
        return places


def film(plan: FlightPlan, random: np.random.Generator) -> list[Exposure]:
    """The frames to render, clip by clip."""
    campaign, options = plan.campaign, plan.campaign.simulation
    if campaign.camera.width_px % 2 or campaign.camera.height_px % 2:
        raise InputError(
            f"{campaign.path}: a video has an even width and height. Correct [camera]."
        )
    faults, rate = flight_faults(campaign, random), campaign.camera.frame_rate_hz
    takes = [
        (take, *frames)
        for one in plan.sorties
        for take in _takes(one)
        if (frames := _frames(campaign, take))
    ]
    first = takes[0][1]
    position = Wander.drawn(options.hover_error_m, HOVER_TIME, random)
    gimbal = Wander.drawn(np.radians(options.gimbal_error_deg), GIMBAL_TIME, random)
    shake = Wander.drawn(faults.factor * SHAKE, SHAKE_TIME, random)
    # A subtitle goes with each frame that the camera takes, and repeats the receiver's latest fix.
    phase = random.uniform(0, FIX_INTERVAL)
    subtitled = [
        (start - first).total_seconds() + _subtitle_times(own, rate) for _, start, own in takes
    ]
    fixed = [
        np.floor((seconds + phase) / FIX_INTERVAL) * FIX_INTERVAL - phase for seconds in subtitled
    ]
    moments = np.unique(np.concatenate(fixed))
    of_frames = np.concatenate(
        [fixes[ticks] for fixes, (_, _, ticks) in zip(fixed, takes, strict=True)]
    )
    floating = np.isin(
        moments, of_frames[[n - 1 for n in options.float_photos if n <= len(of_frames)]]
    )
    errors = np.where(floating, RTK_FLOAT_ERROR, faults.factor * options.gnss_error_m)
    noise = errors[:, None] * GNSS_BY_AXIS * gnss_wander(moments, random)

    def poses(take: Take, seconds: Array) -> tuple[Array, Array]:
        angles = gimbal.at(seconds) + shake.at(seconds)
        angles += (take.aim.yaw + np.radians(options.compass_error_deg), take.aim.pitch, 0.0)
        return take.planned(first, seconds) + position.at(seconds), camera_to_site(*angles.T)

    exposures: list[Exposure] = []
    for number, ((take, start, ticks), seconds, fixes) in enumerate(
        zip(takes, subtitled, fixed, strict=True), 1
    ):
        recorded = (
            poses(take, fixes - faults.time_lag)[0]
            + faults.frame_shift
            + noise[np.searchsorted(moments, fixes)]
        )
        home = take.home_up + faults.frame_shift[2] - faults.home_height_error
        clip, stated = (
            Clip(number, start, rate, take.aim, home, recorded),
            options.gnss_error_m * GNSS_BY_AXIS,
        )
        views = _views(faults, *(poses(take, seconds[ticks] + way * INSTANT) for way in (-1, 0, 1)))
        for tick, view, place in zip(
            ticks.tolist(), views, take.planned(first, seconds[ticks]), strict=True
        ):
            time, shot = start + timedelta(0, tick / rate), take.aim._replace(position=place)
            exposures.append(
                Exposure(
                    len(exposures) + 1,
                    time,
                    shot,
                    view,
                    recorded[tick],
                    stated,
                    "none",
                    faults,
                    clip,
                )
            )
    return exposures


def _takes(sortie: Sortie) -> Iterator[Take]:
    for _, waypoints in groupby(sortie.waypoints, lambda waypoint: waypoint.run is not None):
        if runs := [
            (one.time - timedelta(0, one.hover + one.run.seconds), one.run)
            for one in waypoints
            if one.run
        ]:
            yield Take(runs, float(sortie.route[0, 2]))


def _subtitle_times(ticks: Array, rate: float) -> Array:
    """Return the seconds from a clip's start of all its subtitles, given which of the camera's frames are rendered."""
    is_whole = len(ticks) >= max(MOST_FRAMES * ticks[-1], FEWEST_FRAMES)
    return np.arange(ticks[-1] + (1 if is_whole else TAIL * rate)) / rate


def _frames(campaign: FlightCampaign, take: Take) -> tuple[datetime, Array] | None:
    """The time of the first frame to render, and how many of the camera's frames after that each one is."""
    rate = campaign.camera.frame_rate_hz
    if campaign.simulation.all_frames:
        start, (last, run) = take.runs[0][0] - timedelta(0, CORNER_HOLD), take.runs[-1]
        return start, np.arange(int(((last - start).total_seconds() + run.seconds) * rate))
    if not (
        times := [
            begin + timedelta(0, seconds) for begin, run in take.runs for seconds, _ in run.pictures
        ]
    ):
        return None
    return times[0], np.unique([round((time - times[0]).total_seconds() * rate) for time in times])


def _views(faults: FlightFaults, *poses: tuple[Array, Array]) -> list[View]:
    """From the positions and attitudes an instant before, at and after the frames."""
    before, now, after = poses
    rates = np.array([after[0] - before[0], rotation_vector(after[1] @ before[1].mT)]) / (
        2 * INSTANT
    )
    return [View(faults.camera, *parts) for parts in zip(*now, *rates, strict=True)]
