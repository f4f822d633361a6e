"""Pictures without stopping: how fast a run may be flown, and where its pictures then fall.

A run is a straight leg from rest to rest, along which the camera films or fires by itself.
"""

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

# A factor on the camera's shortest interval, so that a gust from behind drops no photo.
TRIGGER_MARGIN = 1.1
# A trigger that falls within this share of a spacing of a run's end may or may not fire. The
# spacing is then changed, so that it falls beyond.
END_SHARE = 0.25
# The number of moments at which each ramp of a run is tabulated, to find when it passes a place.
MOMENTS = 65


class Pace(NamedTuple):
    """How fast a run is flown, and how closely its pictures follow each other."""

    speed: float  # m/s
    spacing: float  # metres between the pictures of one run
    # How often the run is flown. It takes several if the aircraft cannot fly slowly enough.
    repeats: int

    @property
    def gap(self) -> float:
        """The typical gap in metres between the pictures of all repeats together.

        No trigger keeps its phase, so k repeats cut a spacing into k random shares g, which follow
        Beta(1, k − 1). A place falls into a gap in proportion to its width, so the mean square of
        the gap that it lies in is k·E[g³] = 6 / ((k + 1)(k + 2)).
        """
        return self.spacing * math.sqrt(6 / ((self.repeats + 1) * (self.repeats + 2)))


def pace_for(campaign: FlightCampaign, spacing: float, distance: float) -> Pace:
    """Return the fastest pace that keeps mirrors sharp, with a picture at least every ``spacing``.

    ``spacing`` and the ``distance`` to the mirrors are in metres. Raises `InputError` if the
    pictures blur even at the aircraft's least speed.
    """
    flight, camera = campaign.required_flight, campaign.camera
    slowest = SLOWEST_DJI if flight.is_dji else LEAST_SPEED
    # The greatest speed for sharp pictures: the blur is speed · exposure · f / distance pixels.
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
    fastest = min(flight.speed_m_s, sharp, spacing / period)
    speed = max(math.floor(100 * fastest) / 100, slowest)
    finest = speed * period
    if finest > spacing:
        return Pace(speed, spacing=finest, repeats=math.ceil(finest / spacing))
    if flight.is_video:
        spacing = finest * (spacing // finest)  # a whole number of frames
    return Pace(speed, spacing, repeats=1)


def run_between(
    campaign: FlightCampaign,
    aim: Shot,
    end: Array,
    pace: Pace,
    groups: Callable[[Array, Array], Array] | None = None,
) -> Run:
    """Return a run from the place of ``aim`` to ``end``, with its angles and the pictures on it.

    ``groups`` takes the pictures' places (picture, 3) and their seconds from the start. It names
    the group that needs each picture, or gives "" where none does. By default the group of ``aim``
    needs them all.
    """
    flight = campaign.required_flight
    leg = end - aim.position
    (peak,), (ramp,) = speed_profile(flight, leg[None], np.array([pace.speed]))
    run = Run(aim, end, speed=pace.speed, spacing=pace.spacing, peak=float(peak), ramp=float(ramp))
    count = run.length / run.spacing
    # Where a trigger falls near the end, let the run end half way between two triggers instead.
    if not flight.is_video and count > 1 and abs(count - round(count)) < END_SHARE:
        run = replace(run, spacing=run.length / (round(count) - 0.5))
    seconds = _frames(run, campaign.camera.frame_rate_hz) if flight.is_video else _triggers(run)
    places, velocities = run.at(seconds)
    names = groups(places, seconds).tolist() if groups else [aim.group] * len(places)
    pictures = []
    for second, place, velocity, name in zip(
        seconds.tolist(), places, velocities, names, strict=True
    ):
        if name:
            shot = Shot(place, aim.yaw, aim.pitch, name, aim.distance, velocity=velocity)
            pictures.append((second, shot))
    return replace(run, pictures=tuple(pictures))


def _frames(run: Run, rate: float) -> Array:
    """Return the seconds of as few frames as leave no gap wider than the run's spacing."""
    seconds = np.arange(math.ceil(run.seconds * rate)) / rate
    metres = _metres_flown(run, seconds)
    # For each frame, the last one within a spacing of it. The factor forgives rounding errors.
    last_within = (np.searchsorted(metres, metres + run.spacing * (1 + 1e-6)) - 1).tolist()
    chosen = [0]
    while True:
        frame = max(last_within[chosen[-1]], chosen[-1] + 1)
        if frame >= len(seconds) - 1:
            return np.asarray(seconds[chosen])
        chosen.append(frame)


def _triggers(run: Run) -> Array:
    """Return the seconds of the photos that a distance trigger is sure to take on a run."""
    speeding_up = np.linspace(0, run.ramp, MOMENTS)
    slowing_down = np.linspace(run.seconds - run.ramp, run.seconds, MOMENTS)
    moments = np.append(speeding_up, slowing_down)
    # An autopilot counts a run as done a little before its end.
    triggers = np.arange(0, run.length - ACCEPTANCE_RADIUS, run.spacing)
    return np.asarray(np.interp(triggers, _metres_flown(run, moments), moments))


def _metres_flown(run: Run, seconds: Array) -> Array:
    places, _ = run.at(seconds)
    return length(places - run.aim.position)
