"""A photo's recorded place in the site frame."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError, counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.photos.metadata import Photo
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import camera_to_site

UNSTATED_SIGMA = {"fixed": 0.02, "float": 0.4}  # where a photo states its fix but no uncertainty
FARTHEST = 30_000.0
LARGEST_GEOID = 110.0  # metres; sea level lies nowhere farther from the ellipsoid
SAME_HOME = 10.0  # metres; well beyond plain GNSS's error
RIVAL_HOME = (
    300.0  # metres further than the nearest; a photo may be taken half of that from its mirrors
)
GUESSED_HOME_SIGMA = (
    5.0  # metres; how far the ground of a graded plant may lie from the assumed height
)
GUESSED_ANGLE_SIGMA = 0.1  # radians; a multicopter's tilt in wind, and its nose against the gimbal
NEAR_NADIR = math.radians(
    60
)  # in a steeper view, the top of the picture shows the heading better than its centre


def has_position(photo: Photo) -> bool:
    heights = photo.height_m, _usable_relative_height(photo)
    return (
        photo.latitude_deg is not None
        and photo.longitude_deg is not None
        and heights != (None, None)
    )


def is_ellipsoidal(home_height: float, campaign: FlightCampaign) -> bool:
    """Whether a recorded height of the take-off point is the campaign's, as one above sea level rarely is."""
    return bool(
        np.abs(home_height - campaign.site.height_m - _homes(campaign)[:, 2]).min()
        < GUESSED_HOME_SIGMA
    )


def recorded_position(photo: Photo, campaign: FlightCampaign) -> tuple[Array, Array]:
    """Of the lens, and its standard deviations."""
    if not has_position(photo):
        raise UnusablePhotoError("no position; give one in a photo log")
    height = campaign.site.height_m if photo.height_m is None else photo.height_m
    place = np.array([photo.latitude_deg, photo.longitude_deg, height], float)
    site = campaign.site.build()
    position = site.from_geodetic(place)
    if (distance := np.linalg.norm(position)) > FARTHEST:
        swapped = (
            abs(place[1]) <= 90 and np.linalg.norm(site.from_geodetic(place[[1, 0, 2]])) < FARTHEST
        )
        elsewhere = f"it is from another site, {distance / 1e3:.0f} km away"
        raise UnusablePhotoError("its latitude and longitude are swapped" if swapped else elsewhere)
    unstated = campaign.photos.position_uncertainty_m if campaign.photos else 1.5
    level = photo.position_uncertainty_m or UNSTATED_SIGMA.get(photo.rtk or "", unstated)
    sigma = np.array([level, level, photo.height_uncertainty_m or 2 * level])
    if (above_home := _usable_relative_height(photo)) is not None:
        home_up, doubt = _home_height(photo, position, campaign)
        position[2] = home_up + above_home
        sigma[2] = math.hypot(
            sigma[2], doubt, GUESSED_HOME_SIGMA * _home_is_guessed(photo.home_deg, campaign)
        )
    if _needs_lever_arm(photo, campaign):
        arm, arm_sigma = _lever_arm(
            photo, np.add(photo.antenna_offset_m, campaign.camera.lever_arm_m)
        )
        return position + arm, np.hypot(sigma, arm_sigma)
    return position, sigma


def position_checks(photos: Sequence[Photo], campaign: FlightCampaign) -> Iterator[Check]:
    """Yield what `recorded_position` has to guess for these photos, with the remedy."""
    homes = Counter(one.home_deg for one in photos if _usable_relative_height(one) is not None)
    if count := sum(count for home, count in homes.items() if _home_is_guessed(home, campaign)):
        assumed = (
            "[flight] home_m, though the log has it elsewhere"
            if campaign.flight
            else "the site's origin"
        )
        message = (
            f"For {counted(count, 'photo')} only the height above the take-off point is known. That"
            f" point is taken as level with {assumed}, give or take {GUESSED_HOME_SIGMA:g} m. Give"
            " the real one as [flight] home_m."
        )
        yield Check(
            "take-off-point", "doubt" if campaign.flight else "note", message, ("flight.home_m",)
        )
    if count := sum(
        _needs_lever_arm(one, campaign) and None in _aircraft_angles(one) for one in photos
    ):
        message = (
            f"For {counted(count, 'photo')} the aircraft's attitude is not fully known, so [camera]"
            " lever_arm_m is turned as if it flew level with its nose along the view, and the"
            " positions count as less certain. Give aircraft_yaw_deg, aircraft_pitch_deg and"
            " aircraft_roll_deg in the photo log."
        )
        yield Check("lever-arm-attitude", "note", message, ("camera.lever_arm_m",))
    offsets = (one.antenna_offset_m for one in photos if _needs_lever_arm(one, campaign))
    if offset := next(filter(any, offsets), None):
        message = (
            "The autopilot has already allowed for its antenna's place ({:.2f}, {:.2f}, {:.2f} m),"
            " so only the rest of [camera] lever_arm_m is applied. That key must still lead from"
            " the antenna to the lens."
        ).format(*offset)
        yield Check("lever-arm-autopilot", "note", message, ("camera.lever_arm_m",))


def _usable_relative_height(photo: Photo) -> float | None:
    """The height above home, unless the photo has a better one above the ellipsoid."""
    return None if photo.rtk in UNSTATED_SIGMA or photo.ellipsoidal else photo.relative_height_m


def _home_is_guessed(home_deg: tuple[float, float] | None, campaign: FlightCampaign) -> bool:
    if not campaign.flight or not home_deg:
        return not campaign.flight
    return bool(
        length(_homes(campaign)[:, :2] - _logged_home(home_deg, campaign)).min() > SAME_HOME
    )


def _homes(campaign: FlightCampaign) -> Array:
    return np.array(campaign.flight.homes) if campaign.flight else np.zeros((1, 3))


def _logged_home(home_deg: tuple[float, float], campaign: FlightCampaign) -> Array:
    return campaign.site.build().from_geodetic(np.array([*home_deg, campaign.site.height_m]))[:2]


def _home_height(photo: Photo, position: Array, campaign: FlightCampaign) -> tuple[float, float]:
    """Of the home that is nearest to the logged one, or else to the photo; and how far that of a rival differs."""
    homes = _homes(campaign)
    distances = length(
        homes[:, :2] - (_logged_home(photo.home_deg, campaign) if photo.home_deg else position[:2])
    )
    rivals = homes[distances <= distances.min() + (0 if photo.home_deg else RIVAL_HOME), 2]
    height = float(homes[distances.argmin(), 2])
    return height, float(np.abs(rivals - height).max())


def _needs_lever_arm(photo: Photo, campaign: FlightCampaign) -> bool:
    return photo.position_from_log and any(campaign.camera.lever_arm_m)


def _aircraft_angles(photo: Photo) -> tuple[float | None, ...]:
    return photo.aircraft_yaw_deg, photo.aircraft_pitch_deg, photo.aircraft_roll_deg


def turned_with_aircraft(offset: Array, yaw_deg: float, pitch_deg: float, roll_deg: float) -> Array:
    """Return an aircraft's forward, right and down ``offset`` as east, north and up."""
    forward, right, down = offset
    return np.asarray(
        camera_to_site(*np.radians([yaw_deg, pitch_deg, roll_deg])) @ (right, down, forward)
    )


def _lever_arm(photo: Photo, arm: Array) -> tuple[Array, Array]:
    """Return the ``arm`` from the logged position to the lens in the site frame, and the standard
    deviations that guessed angles add."""
    forward, right, down = arm
    yaw, pitch, roll = angles = _aircraft_angles(photo)
    sigma = np.full(3, GUESSED_ANGLE_SIGMA * math.hypot(forward, right, down) * (None in angles))
    heading = _camera_heading(photo) if yaw is None else math.radians(yaw)
    if heading is None:  # the lens may lie anywhere on a circle
        radius = math.hypot(forward, right)
        return np.array([0.0, 0.0, -down]), np.hypot(
            sigma, np.array([radius, radius, 0.0]) / math.sqrt(2)
        )
    return turned_with_aircraft(arm, math.degrees(heading), pitch or 0, roll or 0), sigma


def _camera_heading(photo: Photo) -> float | None:
    """From the camera's axes, since near nadir a yaw and its opposite with a roll of 180° are the same attitude."""
    if photo.yaw_deg is None:
        return None
    _, down, view = camera_to_site(
        *np.radians([photo.yaw_deg, photo.pitch_deg or 0, photo.roll_deg or 0])
    ).T
    ahead = -down if view[2] < -math.sin(NEAR_NADIR) else view
    return math.atan2(ahead[0], ahead[1])
