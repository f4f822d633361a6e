"""Where the drone really was for each planned photo, and what it recorded.

The crew has checked its home point against the plant, so the drone reaches the planned places,
however far the GNSS frame lies off the layout. That shift shows in the recorded positions only.
Positions are in metres in the site frame.

RTK is satellite positioning with corrections from a base station. Its *fixed* solution is good to
centimetres, and its *float* solution only to decimetres.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import View
from skymetrology.plant.frames import UP, camera_to_site
from skymetrology.plant.tolerances import GNSS_BY_AXIS, GNSS_DRIFT_SHARE, GNSS_DRIFT_TIME
from skymetrology.simulator.faults import FlightFaults, flight_faults

# A receiver with at most this error, in metres, reports a fixed RTK solution.
RTK_FIXED_LIMIT = 0.05
# The error in metres while RTK has only a float solution.
RTK_FLOAT_ERROR = 0.25
# The least error in metres that a photo states, since 0 would count as unknown.
LEAST_STATED_ERROR = 0.001
# The seconds in which a drone wanders by its hover error.
HOVER_TIME = 1.0
# More seconds than these between planned photos are a transit or a landing, which keeps its time.
LONGEST_LEG = 60.0


@dataclass(frozen=True, eq=False)
class Clip:
    """One video file, with what its subtitles need."""

    number: int  # from 1
    start: datetime  # the time of its first frame
    rate: float  # frames a second
    aim: Shot  # gives the gimbal's angles, which stay the same
    home_up: float  # the height from which the recorded heights above home count
    # (frame, enu): as recorded with each frame that the camera takes, whether rendered or not.
    positions: Array


@dataclass(frozen=True)
class Exposure:
    """One photo or one frame of a video: as planned, as truly taken, and as recorded."""

    number: int  # from 1
    time: datetime
    shot: Shot  # as planned; the gimbal records these angles
    view: View  # the true camera and pose
    recorded_position: Array  # (enu,)
    stated_error: Array  # (enu,): the standard deviation that the receiver claims
    rtk: str  # "fixed", "float" or "none"
    faults: FlightFaults
    clip: Clip | None = None  # if it is a video's frame
    home_up: float = 0.0  # the height from which a photo's recorded height above home counts


def fly(
    campaign: FlightCampaign, photos: Sequence[tuple[datetime, Shot]], random: np.random.Generator
) -> list[Exposure]:
    """Draw the true and the recorded pose of each planned photo, given with its planned time."""
    options = campaign.simulation
    faults = flight_faults(campaign, random)
    start = photos[0][0]
    shots = [shot for _, shot in photos]
    planned_seconds = np.array([(time - start).total_seconds() for time, _ in photos])
    seconds, velocities, spins = _motion(campaign, planned_seconds, shots)
    unit_errors = gnss_wander(seconds, random)

    exposures = []
    for index, shot in enumerate(shots):
        number = index + 1
        if number in options.float_photos:
            rtk = "float"
            stated_sigma = RTK_FLOAT_ERROR
            true_sigma = RTK_FLOAT_ERROR
        else:
            rtk = "fixed" if options.gnss_error_m <= RTK_FIXED_LIMIT else "none"
            stated_sigma = options.gnss_error_m
            true_sigma = faults.factor * options.gnss_error_m
        gnss_error = true_sigma * unit_errors[index] * GNSS_BY_AXIS

        position = random.normal(shot.position, options.hover_error_m)
        velocity = random.normal(velocities[index], options.hover_error_m / HOVER_TIME)
        errors_deg = random.normal((options.compass_error_deg, 0, 0), options.gimbal_error_deg)
        yaw_error, pitch_error, roll = np.radians(errors_deg)
        attitude = camera_to_site(shot.yaw + yaw_error, shot.pitch + pitch_error, roll)
        exposure = Exposure(
            number=number,
            time=start + timedelta(seconds=seconds[index]),
            shot=shot,
            view=View(faults.camera, position, attitude, velocity, spins[index]),
            recorded_position=position
            - faults.time_lag * velocity
            + faults.frame_shift
            + gnss_error,
            stated_error=max(stated_sigma, LEAST_STATED_ERROR) * GNSS_BY_AXIS,
            rtk=rtk,
            faults=faults,
        )
        exposures.append(exposure)
    return exposures


def _motion(
    campaign: FlightCampaign, planned: Array, shots: Sequence[Shot]
) -> tuple[Array, Array, Array]:
    """Return each photo's seconds after the first, its velocity and its spin (photo, enu).

    They are as ``planned``, unless ``capture_speed_m_s`` is set. Then the drone flies through the
    planned stops at that speed, as far as the camera's interval allows.
    """
    options = campaign.simulation
    places = np.array([shot.position for shot in shots])
    if not options.capture_speed_m_s or len(shots) < 2:
        return planned, np.array([shot.velocity for shot in shots]), np.zeros_like(places)

    interval = campaign.required_flight.photo_interval_s
    seconds = np.zeros(len(shots))
    for photo, leg in enumerate(length(np.diff(places, axis=0)), 1):
        seconds[photo] = seconds[photo - 1] + max(leg / options.capture_speed_m_s, interval)
        if planned[photo] - planned[photo - 1] > LONGEST_LEG:
            seconds[photo] = max(seconds[photo], planned[photo])
    velocities = np.gradient(places, seconds, axis=0)
    if not options.gimbal_follows:
        return seconds, velocities, np.zeros_like(velocities)

    # Yaw turns clockwise about the vertical, and pitch about the camera's x axis.
    yaws = np.unwrap([shot.yaw for shot in shots])
    pitches = np.array([shot.pitch for shot in shots])
    rates = np.gradient(np.column_stack([yaws, pitches]), seconds, axis=0)
    yaw_rates, pitch_rates = rates[:, :1], rates[:, 1:]
    spins = -yaw_rates * UP + pitch_rates * camera_to_site(yaws, pitches)[..., 0]
    return seconds, velocities, spins


def gnss_wander(seconds: Array, random: np.random.Generator) -> Array:
    """Draw GNSS errors (time, 3) of unit variance at these rising ``seconds``.

    One part is new at each time. The other drifts as a Gauss-Markov process: after Δt it keeps the
    share k = exp(−Δt / `GNSS_DRIFT_TIME`), and new noise of √(1 − k²) restores its variance.
    """
    fresh, drift = random.normal(size=(2, len(seconds), 3))
    for photo, kept in enumerate(np.exp(-np.abs(np.diff(seconds)) / GNSS_DRIFT_TIME), 1):
        drift[photo] = kept * drift[photo - 1] + np.sqrt(1 - kept**2) * drift[photo]
    return np.asarray(np.sqrt(1 - GNSS_DRIFT_SHARE) * fresh + np.sqrt(GNSS_DRIFT_SHARE) * drift)
