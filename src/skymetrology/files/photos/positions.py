"""A photo's recorded position in the site frame, and how uncertain it is.

Without RTK, the barometer's height above the take-off point (home) is better than the GNSS height,
so it is used with the campaign's height of that point. A position from a log is the antenna's, and
the lever arm leads from there to the lens.
"""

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

# The horizontal standard deviation in metres, for a photo that states its RTK state but no
# uncertainty.
UNSTATED_SIGMA = {"fixed": 0.02, "float": 0.4}
# The same for plain GNSS, if the campaign has no [photos] to give it.
PLAIN_GNSS_SIGMA = 1.5
# A photo that lies more metres than this from the site's origin is from another site.
FARTHEST = 30_000.0
# Sea level lies nowhere farther than this from the ellipsoid, in metres.
LARGEST_GEOID = 110.0
# A logged home within this many metres of a planned one is that home. It is well beyond the error
# of plain GNSS.
SAME_HOME = 10.0
# Without a log, a photo is ascribed to the nearest home. A home up to this many metres farther is
# possible too, since the drone may stand off from its mirrors by half of this toward another home.
RIVAL_HOME = 300.0
# How far in metres the ground of a graded plant may lie from the height that is assumed for it.
GUESSED_HOME_SIGMA = 5.0
# The error in radians of a guessed attitude: a multicopter tilts in wind, and its nose may differ
# from the gimbal's yaw.
GUESSED_ANGLE_SIGMA = 0.1
# In a view steeper than this, the top of the picture shows the heading better than its centre.
NEAR_NADIR = math.radians(60)


def has_position(photo: Photo) -> bool:
    """Return whether a photo has a latitude, a longitude and a height of either kind."""
    has_height = photo.height_m is not None or _usable_relative_height(photo) is not None
    return photo.latitude_deg is not None and photo.longitude_deg is not None and has_height


def is_ellipsoidal(home_height: float, campaign: FlightCampaign) -> bool:
    """Return whether a recorded height of the take-off point is above the ellipsoid.

    It is taken to be if it agrees with one of the campaign's homes, as one above sea level rarely
    does.
    """
    differences = home_height - campaign.site.height_m - _homes(campaign)[:, 2]
    return bool(np.abs(differences).min() < GUESSED_HOME_SIGMA)


def recorded_position(photo: Photo, campaign: FlightCampaign) -> tuple[Array, Array]:
    """Return where a photo's lens was by its metadata, and the standard deviations of that.

    Both are (3,): east, north and up in metres in the site frame. A photo that has no position, or
    one far from the site, raises `UnusablePhotoError`.
    """
    position = _position_in_site(photo, campaign)
    unstated = campaign.photos.position_uncertainty_m if campaign.photos else PLAIN_GNSS_SIGMA
    horizontal = photo.position_uncertainty_m or UNSTATED_SIGMA.get(photo.rtk or "", unstated)
    # GNSS measures height about half as well, since all satellites are above the receiver.
    sigma = np.array([horizontal, horizontal, photo.height_uncertainty_m or 2 * horizontal])

    above_home = _usable_relative_height(photo)
    if above_home is not None:
        home_up, rival_difference = _home_height(photo, position, campaign)
        guess_sigma = GUESSED_HOME_SIGMA if _home_is_guessed(photo.home_deg, campaign) else 0.0
        position[2] = home_up + above_home
        sigma[2] = math.hypot(sigma[2], rival_difference, guess_sigma)
    if _needs_lever_arm(photo, campaign):
        arm_in_aircraft = np.add(photo.antenna_offset_m, campaign.camera.lever_arm_m)
        arm, arm_sigma = _lever_arm(photo, arm_in_aircraft)
        return position + arm, np.hypot(sigma, arm_sigma)
    return position, sigma


def _position_in_site(photo: Photo, campaign: FlightCampaign) -> Array:
    """Convert a photo's GNSS position to the site frame, and refuse one that is far away."""
    if not has_position(photo):
        raise UnusablePhotoError("no position; give one in a photo log")
    height = campaign.site.height_m if photo.height_m is None else photo.height_m
    geodetic = np.array([photo.latitude_deg, photo.longitude_deg, height], float)
    site = campaign.site.build()
    position = site.from_geodetic(geodetic)
    distance = np.linalg.norm(position)
    if distance > FARTHEST:
        swapped = geodetic[[1, 0, 2]]
        if abs(swapped[0]) <= 90 and np.linalg.norm(site.from_geodetic(swapped)) < FARTHEST:
            raise UnusablePhotoError("its latitude and longitude are swapped")
        raise UnusablePhotoError(f"it is from another site, {distance / 1e3:.0f} km away")
    return position


def position_checks(photos: Sequence[Photo], campaign: FlightCampaign) -> Iterator[Check]:
    """Yield a check for each thing that `recorded_position` has to guess for these photos."""
    yield from _take_off_checks(photos, campaign)
    yield from _lever_arm_checks([photo for photo in photos if _needs_lever_arm(photo, campaign)])


def _take_off_checks(photos: Sequence[Photo], campaign: FlightCampaign) -> Iterator[Check]:
    """Yield a check if some heights are above a take-off point whose height is not known."""
    photos_by_home = Counter(
        photo.home_deg for photo in photos if _usable_relative_height(photo) is not None
    )
    guessed = sum(
        count for home, count in photos_by_home.items() if _home_is_guessed(home, campaign)
    )
    if not guessed:
        return
    assumed = (
        "[flight] home_m, though the log has it elsewhere"
        if campaign.flight
        else "the site's origin"
    )
    message = (
        f"For {counted(guessed, 'photo')} only the height above the take-off point is known. That"
        f" point is taken as level with {assumed}, give or take {GUESSED_HOME_SIGMA:g} m. Give"
        " the real one as [flight] home_m."
    )
    yield Check(
        "take-off-point", "doubt" if campaign.flight else "note", message, ("flight.home_m",)
    )


def _lever_arm_checks(photos: Sequence[Photo]) -> Iterator[Check]:
    """Yield notes on how the lever arm is applied to these photos, which all need it."""
    without_attitude = sum(None in _aircraft_angles(photo) for photo in photos)
    if without_attitude:
        message = (
            f"For {counted(without_attitude, 'photo')} the aircraft's attitude is not fully known,"
            " so [camera] lever_arm_m is turned as if it flew level with its nose along the view,"
            " and the positions count as less certain. Give aircraft_yaw_deg, aircraft_pitch_deg"
            " and aircraft_roll_deg in the photo log."
        )
        yield Check("lever-arm-attitude", "note", message, ("camera.lever_arm_m",))
    offsets = [photo.antenna_offset_m for photo in photos if any(photo.antenna_offset_m)]
    if offsets:
        message = (
            "The autopilot has already allowed for its antenna's place ({:.2f}, {:.2f}, {:.2f} m),"
            " so only the rest of [camera] lever_arm_m is applied. That key must still lead from"
            " the antenna to the lens."
        ).format(*offsets[0])
        yield Check("lever-arm-autopilot", "note", message, ("camera.lever_arm_m",))


def _usable_relative_height(photo: Photo) -> float | None:
    """Return the height above home, or None if the photo has a better one above the ellipsoid."""
    has_rtk = photo.rtk in ("fixed", "float")
    return None if has_rtk or photo.ellipsoidal else photo.relative_height_m


def _home_is_guessed(home_deg: tuple[float, float] | None, campaign: FlightCampaign) -> bool:
    """Return whether the flight took off from a point that is not among the campaign's homes.

    If no log says where it was, the campaign is believed.
    """
    if not campaign.flight:
        return True
    if not home_deg:
        return False
    distances = length(_homes(campaign)[:, :2] - _logged_home(home_deg, campaign))
    return bool(distances.min() > SAME_HOME)


def _homes(campaign: FlightCampaign) -> Array:
    """Return the take-off points (home, 3) in the site frame, or the origin without [flight]."""
    return np.array(campaign.flight.homes) if campaign.flight else np.zeros((1, 3))


def _logged_home(home_deg: tuple[float, float], campaign: FlightCampaign) -> Array:
    """Return the east and north in metres of the take-off point that a log gives."""
    return campaign.site.build().from_geodetic(np.array([*home_deg, campaign.site.height_m]))[:2]


def _home_height(photo: Photo, position: Array, campaign: FlightCampaign) -> tuple[float, float]:
    """Return the height in the site of a photo's home, and by how much a rival's differs.

    Its home is the campaign's nearest to the logged home or, without a log, to the photo. Rivals
    are the other homes that it may have been flown from.
    """
    homes = _homes(campaign)
    if photo.home_deg:
        near_home = _logged_home(photo.home_deg, campaign)
        margin = 0.0
    else:
        near_home = position[:2]
        margin = RIVAL_HOME
    distances = length(homes[:, :2] - near_home)
    rival_heights = homes[distances <= distances.min() + margin, 2]
    height = float(homes[distances.argmin(), 2])
    return height, float(np.abs(rival_heights - height).max())


def _needs_lever_arm(photo: Photo, campaign: FlightCampaign) -> bool:
    return photo.position_from_log and any(campaign.camera.lever_arm_m)


def _aircraft_angles(photo: Photo) -> tuple[float | None, ...]:
    return photo.aircraft_yaw_deg, photo.aircraft_pitch_deg, photo.aircraft_roll_deg


def turned_with_aircraft(offset: Array, yaw_deg: float, pitch_deg: float, roll_deg: float) -> Array:
    """Return an aircraft's forward, right and down ``offset`` as east, north and up."""
    forward, right, down = offset
    # The airframe's angles count like a camera's, whose axes are right, down and forward.
    rotation = camera_to_site(*np.radians([yaw_deg, pitch_deg, roll_deg]))
    return np.asarray(rotation @ (right, down, forward))


def _lever_arm(photo: Photo, arm: Array) -> tuple[Array, Array]:
    """Turn the lever arm into the site frame. Return it, and the uncertainty from guessed angles.

    ``arm`` leads from the logged position to the lens: forward, right and down, in metres.
    """
    forward, right, down = arm
    yaw, pitch, roll = _aircraft_angles(photo)
    sigma = np.zeros(3)
    if None in (yaw, pitch, roll):
        sigma[:] = GUESSED_ANGLE_SIGMA * math.hypot(forward, right, down)
    heading = _camera_heading(photo) if yaw is None else math.radians(yaw)
    if heading is None:
        # The lens may lie anywhere on a level circle, and so scatters by radius / √2 per axis.
        radius = math.hypot(forward, right)
        circle_sigma = np.array([radius, radius, 0.0]) / math.sqrt(2)
        return np.array([0.0, 0.0, -down]), np.hypot(sigma, circle_sigma)
    return turned_with_aircraft(arm, math.degrees(heading), pitch or 0, roll or 0), sigma


def _camera_heading(photo: Photo) -> float | None:
    """Return the bearing that the camera faces, in radians from north, or None if unknown.

    It is taken from the camera's axes and not from its yaw. When looking straight down, a yaw is
    the same attitude as its opposite with a roll of 180°.
    """
    if photo.yaw_deg is None:
        return None
    angles = np.radians([photo.yaw_deg, photo.pitch_deg or 0, photo.roll_deg or 0])
    _, picture_down, view = camera_to_site(*angles).T
    ahead = -picture_down if view[2] < -math.sin(NEAR_NADIR) else view
    return math.atan2(ahead[0], ahead[1])
