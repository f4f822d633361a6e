"""Pictures without stopping: how fast a run may be flown, and where its pictures then fall."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skymetrology.drone.mavlink import ACCEPTANCE_RADIUS
from skymetrology.drone.plan import SLOWEST_DJI, Run, Shot
from skymetrology.errors import InputError, Places
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, length
from skymetrology.planner.sorties.legs import LEAST_SPEED, speed_profile

TRIGGER_MARGIN = (
    1.1  # over the camera's shortest interval, so that a gust from behind drops no photo
)
END_SHARE = 0.25  # of a spacing; a trigger that falls nearer to a run's end may or may not fire, so it is moved beyond
MOMENTS = 65  # at which each ramp of a run is tabulated, to find when it passes a place


class Pace(NamedTuple):
    speed: float
    spacing: float  # between the pictures of one run
    repeats: int  # runs that together sample finely enough, where the aircraft cannot fly slowly enough for one

    @property
    def gap(self) -> float:
        """Between the pictures of all repeats. No trigger keeps its phase, so they fall at random.

        The gaps of k random phases follow Beta(1, k − 1), and a place lies in one whose mean square is k·E[g³].
        """
        return self.spacing * math.sqrt(6 / ((self.repeats + 1) * (self.repeats + 2)))


def pace_for(campaign: FlightCampaign, spacing: float, distance: float) -> Pace:
    """The fastest that keeps mirrors at this ``distance`` sharp, and takes a picture at least every ``spacing``."""
    flight, camera = campaign.required_flight, campaign.camera
    slowest = SLOWEST_DJI if flight.is_dji else LEAST_SPEED
    sharp = flight.motion_blur_px * distance / camera.fx_px / flight.exposure_s
    if sharp < slowest:
        raise InputError(
            f"{campaign.path}: even at {slowest:g} m/s, pictures from {distance:.0f} m blur by more"
            " than [flight] motion_blur_px. Shorten [flight] exposure_s, or set capture ="
            ' "stops".',
            Places(keys=("flight.exposure_s", "flight.capture")),
        )
    period = (
        1 / camera.frame_rate_hz if flight.is_video else TRIGGER_MARGIN * flight.photo_interval_s
    )
    speed = max(math.floor(100 * min(flight.speed_m_s, sharp, spacing / period)) / 100, slowest)
    if (finest := speed * period) > spacing:
        return Pace(speed, finest, math.ceil(finest / spacing))
    return Pace(speed, finest * (spacing // finest) if flight.is_video else spacing, 1)


def run_between(
    campaign: FlightCampaign,
    aim: Shot,
    end: Array,
    pace: Pace,
    groups: Callable[[Array, Array], Array] | None = None,
) -> Run:
    """From the place of ``aim``, and with its angles.

    ``groups`` takes the pictures' places (picture, 3) and their seconds from the start. It names the
    group that needs each picture, or gives "" where none does.
    """
    flight, way = campaign.required_flight, end - aim.position
    peak, ramp = (
        float(value[0]) for value in speed_profile(flight, way[None], np.array([pace.speed]))
    )
    run = Run(aim, end, pace.speed, pace.spacing, peak, ramp)
    count = run.length / run.spacing
    if not flight.is_video and count > 1 and abs(count - round(count)) < END_SHARE:
        run = replace(run, spacing=run.length / (round(count) - 0.5))
    seconds = _frames(run, campaign.camera.frame_rate_hz) if flight.is_video else _triggers(run)
    places, velocities = run.at(seconds)
    names = groups(places, seconds).tolist() if groups else [aim.group] * len(places)
    pictures = (
        (second, Shot(place, aim.yaw, aim.pitch, name, aim.distance, velocity=velocity))
        for second, place, velocity, name in zip(
            seconds.tolist(), places, velocities, names, strict=True
        )
        if name
    )
    return replace(run, pictures=tuple(pictures))


def _frames(run: Run, rate: float) -> Array:
    """The seconds of as few frames as leave no gap wider than the run's spacing."""
    seconds = np.arange(math.ceil(run.seconds * rate)) / rate
    passed = length(run.at(seconds)[0] - run.aim.position)
    onward, taken = (np.searchsorted(passed, passed + run.spacing * (1 + 1e-6)) - 1).tolist(), [0]
    while (frame := max(onward[taken[-1]], taken[-1] + 1)) < len(seconds) - 1:
        taken.append(frame)
    return np.asarray(seconds[taken])


def _triggers(run: Run) -> Array:
    """The seconds of the photos that are sure to come. An autopilot counts a run as done a little before its end."""
    moments = np.append(
        np.linspace(0, run.ramp, MOMENTS), np.linspace(run.seconds - run.ramp, run.seconds, MOMENTS)
    )
    passed = length(run.at(moments)[0] - run.aim.position)
    return np.asarray(
        np.interp(np.arange(0, run.length - ACCEPTANCE_RADIUS, run.spacing), passed, moments)
    )
