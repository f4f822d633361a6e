"""Where the drone really was for each planned photo, and what it recorded.

The crew has checked its home point against the plant, so the drone reaches the planned places, however far the GNSS
frame lies off the layout. The shift shows in the recorded positions only.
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

RTK_FIXED_LIMIT = 0.05
RTK_FLOAT_ERROR = 0.25
LEAST_STATED_ERROR = 0.001  # metres; 0 would count as unknown
HOVER_TIME = 1.0  # seconds in which a drone wanders by its hover error
LONGEST_LEG = (
    60.0  # seconds between planned photos; more is a transit or a landing, which keeps its time
)


@dataclass(frozen=True, eq=False)
class Clip:
    """One video file."""

    number: int  # from 1
    start: datetime
    rate: float  # frames a second
    aim: Shot
    home_up: float  # from which the recorded heights above home count
    positions: (
        Array  # as recorded with each frame that the camera takes, whether it is rendered or not
    )


@dataclass(frozen=True)
class Exposure:
    number: int  # from 1
    time: datetime
    shot: Shot  # as planned; the gimbal records these angles
    view: View  # the truth
    recorded_position: Array
    stated_error: Array  # east, north, up
    rtk: str
    faults: FlightFaults
    clip: Clip | None = None  # if it is a video's frame
    home_up: float = 0.0  # from which a photo's recorded height above home counts


def fly(
    campaign: FlightCampaign, photos: Sequence[tuple[datetime, Shot]], random: np.random.Generator
) -> list[Exposure]:
    options, faults = campaign.simulation, flight_faults(campaign, random)
    start, shots = photos[0][0], [shot for _, shot in photos]
    seconds, velocities, spins = _motion(
        campaign, np.array([(t - start).total_seconds() for t, _ in photos]), shots
    )
    wander = gnss_wander(seconds, random)
    exposures = []
    for index, shot in enumerate(shots):
        error, rtk = (
            options.gnss_error_m,
            ("fixed" if options.gnss_error_m <= RTK_FIXED_LIMIT else "none"),
        )
        noise = faults.factor * error * wander[index]
        if index + 1 in options.float_photos:
            error, rtk, noise = RTK_FLOAT_ERROR, "float", RTK_FLOAT_ERROR * wander[index]
        position = random.normal(shot.position, options.hover_error_m)
        velocity = random.normal(velocities[index], options.hover_error_m / HOVER_TIME)
        angles = np.radians(
            random.normal((options.compass_error_deg, 0, 0), options.gimbal_error_deg)
        )
        attitude = camera_to_site(shot.yaw + angles[0], shot.pitch + angles[1], angles[2])
        view = View(faults.camera, position, attitude, velocity, spins[index])
        recorded = position - faults.time_lag * velocity + faults.frame_shift + noise * GNSS_BY_AXIS
        time, stated = (
            start + timedelta(seconds=seconds[index]),
            max(error, LEAST_STATED_ERROR) * GNSS_BY_AXIS,
        )
        exposures.append(Exposure(index + 1, time, shot, view, recorded, stated, rtk, faults))
    return exposures


def _motion(
    campaign: FlightCampaign, planned: Array, shots: Sequence[Shot]
) -> tuple[Array, Array, Array]:
    """Each photo's seconds from the first, velocity and spin: as planned, or on a smooth path through its stops."""
    options, places = campaign.simulation, np.array([shot.position for shot in shots])
    if not options.capture_speed_m_s or len(shots) < 2:
        return planned, np.array([shot.velocity for shot in shots]), 0 * places
    interval = campaign.required_flight.photo_interval_s
    seconds = np.zeros(len(shots))
    for photo, leg in enumerate(length(np.diff(places, axis=0)), 1):
        arrival = seconds[photo - 1] + max(leg / options.capture_speed_m_s, interval)
        seconds[photo] = (
            max(arrival, planned[photo])
            if planned[photo] - planned[photo - 1] > LONGEST_LEG
            else arrival
        )
    yaws, pitches = (
        np.unwrap([shot.yaw for shot in shots]),
        np.array([shot.pitch for shot in shots]),
    )
    rates = np.gradient(np.column_stack([yaws, pitches]), seconds, axis=0) * options.gimbal_follows
    spins = -rates[:, :1] * UP + rates[:, 1:] * camera_to_site(yaws, pitches)[..., 0]
    return seconds, np.gradient(places, seconds, axis=0), spins


def gnss_wander(seconds: Array, random: np.random.Generator) -> Array:
    """Errors (photo, 3) of unit variance: one part new in each photo, and one that forgets its past slowly."""
    fresh, drift = random.normal(size=(2, len(seconds), 3))
    for photo, kept in enumerate(np.exp(-np.abs(np.diff(seconds)) / GNSS_DRIFT_TIME), 1):
        drift[photo] = kept * drift[photo - 1] + np.sqrt(1 - kept**2) * drift[photo]
    return np.asarray(np.sqrt(1 - GNSS_DRIFT_SHARE) * fresh + np.sqrt(GNSS_DRIFT_SHARE) * drift)
