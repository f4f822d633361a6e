"""One sweep across a stretch of trough modules, and the suns that suit it.

A stretch (a `Station`) is the part of a row that one picture covers. In a sweep the camera crosses
its optical axis, so that the band, the tube's image in the mirror, moves from rim to rim. Angles
are in radians, and an elevation counts from the horizon on the stretch's right. Suns are directions
(sun, 3) in the site frame.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.drone.plan import LEAST_SPACING, Shot
from skymetrology.errors import JobError, Places, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.trough import PassesSection
from skymetrology.numeric import Array
from skymetrology.optics.trough import band_width
from skymetrology.planner.sorties.legs import hopping_order
from skymetrology.planner.stations import Station
from skymetrology.planner.trough_shape.rows import FLATTEST_SIGHT, Turning, facing, turned_to
from skymetrology.plant.frames import UP, azimuth_elevation
from skymetrology.plant.trough import Trough

# The range of the oblique pictures from the optical axis. Beyond, the near rim begins to hide the
# mirror.
OBLIQUE_ANGLES = np.radians([15.0, 34.0])
# Within this angle of the zenith, gravity bends collectors alike, and they show straight below. It
# is a little over 5°, so that 5° itself counts.
NEAR_ZENITH = np.radians(5.01)
# A sun whose reflection passes this near to the camera is taken to glint.
GLINT_MARGIN = np.radians(3.0)
# A sun this near to the optical plane heats the tube.
NEAR_FOCUS = np.radians(4.0)
# Below this elevation of the sun, the sky is too dim for short exposures.
LOWEST_SUN = np.radians(5.0)
# The most stops that a sweep gains on each side for an early or late start, as a share of its
# photos. More would not fit a mission.
MOST_SPARE_STOPS = 0.25
# Metres of the layout's shift against GNSS that are allowed for. A larger one shows even without
# RTK, when the crew checks its home.
LARGEST_SHIFT = 2.0
# This sine of the elevation keeps the distance finite for a stretch that faces the horizon.
LEAST_SINE = 0.1


@dataclass(frozen=True)
class Sweep:
    """The geometry of the camera's crossing of one stretch."""

    station: Station  # as it stands while it is swept
    distance: float  # metres from its axis to the camera
    spacing: float  # metres between photos, across the aperture
    shots: list[Shot]  # the photos to stop for; none on the move
    # The angles from the optical axis, on each side, of the pictures that locate the tube.
    oblique: tuple[float, ...] = ()
    along: float = 0.0  # metres from the stretch's middle to the camera, along the axis
    # The least and the greatest angle from the optical axis at which the band is pictured.
    reach: tuple[float, float] = (0.0, 0.0)
    # The elevations between which a tracking stretch can be measured. None if it is parked.
    usable: tuple[float, float] | None = None


def locates_tubes(campaign: FlightCampaign) -> bool:
    """Return whether to take oblique pictures. A tube that glows cannot be located in them."""
    return campaign.required_trough.passes.locates_tubes and not campaign.is_tracking


def half_range(trough: Trough, distance: float, options: PassesSection) -> float:
    """Return the angle, each way from the optical axis, at which the band has left the rim.

    It allows for the expected errors. A slope error turns the reflected ray by twice as much.
    """
    rim = trough.mirror.bounds[1, 0]
    band = float(band_width(distance, trough.tube_radius, rim, trough.focal_length))
    errors = (2 * options.slope_error_mrad + options.tracking_error_mrad) / 1e3
    return float(np.arctan((rim + band / 2) / distance) + errors)


def shift_allowance(campaign: FlightCampaign, distance: float) -> float:
    """Return the angle added to each end of a tracking sweep, for the layout's shift against GNSS.

    A parked trough needs none. Its band is dark and both edges count, so the leading one has
    reached the rim even if the sweep stops short. A tracking trough's band glows, and then only the
    trailing edge may count.
    """
    shift = min(campaign.site.origin_uncertainty_m, LARGEST_SHIFT) if campaign.is_tracking else 0.0
    return shift / distance


def aimed_across(station: Station, position: Array, elevation: float, height: float) -> Shot:
    """Return the shot that looks at a stretch from the direction of this elevation.

    The nose points across the axis, which lays the picture's long side along it.
    """
    is_on_the_right = elevation <= np.pi / 2
    forward = -station.right if is_on_the_right else station.right
    yaw = float(azimuth_elevation(forward)[0]) % math.tau
    pitch = -elevation if is_on_the_right else elevation - np.pi
    return Shot(position, yaw, pitch, station.name, height)


def sweep_over(trough: Trough, station: Station, height: float, options: PassesSection) -> Sweep:
    """Return the geometry of a sweep over a stretch as it stands, without any stops."""
    elevation = station.elevation
    distance = height / max(np.sin(elevation), LEAST_SINE)
    half_angle = half_range(trough, distance, options)
    lowest, highest = elevation - half_angle, elevation + half_angle
    if not FLATTEST_SIGHT < lowest < highest < np.pi - FLATTEST_SIGHT:
        raise JobError(
            f"{listing(station.ids)} face too low to be seen from the air"
            f" ({np.degrees(elevation):.0f}°). Turn them toward the zenith, or use"
            " [trough.ground].",
            Places(mirrors=tuple(station.ids)),
        )
    spacing = 2 * half_angle * distance / (options.photos - 1)
    return Sweep(station, distance, spacing, shots=[], reach=(-half_angle, half_angle))


def sweep_with_stops(
    campaign: FlightCampaign,
    trough: Trough,
    station: Station,
    height: float,
    turning: Turning,
    here: Array,
) -> Sweep:
    """Return a sweep with a stop for each photo, from the end that is nearer to ``here``.

    Each stop keeps its angle from the optical axis as that will stand when the photo is taken.
    """
    options = campaign.required_trough.passes
    sweep = sweep_over(trough, turned_to(station, turning.middle), height, options)
    half_angle = sweep.reach[1]
    band = _band_angles(
        half_angle, options.photos, turning, shift_allowance(campaign, sweep.distance)
    )
    oblique_photos = options.oblique_photos if locates_tubes(campaign) else 0
    oblique = np.linspace(OBLIQUE_ANGLES[0], OBLIQUE_ANGLES[1], oblique_photos)

    offsets = np.sort(np.concatenate([-oblique, band, oblique]))
    offsets = offsets[np.sin(turning.middle + offsets) > np.sin(FLATTEST_SIGHT)]
    first, last = _above(station, height, turning.middle + offsets[[0, -1]])
    if math.dist(last, here) < math.dist(first, here):
        offsets = offsets[::-1]

    # The optical axis's elevation at each stop, in the order of flight. The stops are reordered so
    # that no leg is too short to fly, even after the axis has drifted.
    axes = turning.at(np.linspace(0, turning.duration, len(offsets)))
    drift = np.abs(np.diff(height / np.tan(axes))).max()  # metres from one stop to the next
    without_drift = _above(station, height, turning.middle + offsets)
    offsets = offsets[hopping_order(without_drift, LEAST_SPACING + drift)]
    elevations = axes + offsets
    positions = _above(station, height, elevations)

    # Within the sweep the camera looks along the optical axis, so that the band stays in its
    # middle. It keeps to one side of the zenith there, or the drone would have to turn round.
    along_axis = elevations - offsets.clip(-half_angle, half_angle)
    if turning.middle <= np.pi / 2:
        along_axis = along_axis.clip(0.0, np.pi / 2)
    else:
        along_axis = along_axis.clip(np.nextafter(np.pi / 2, np.pi), np.pi)
    is_in_sweep = np.abs(offsets) <= band[-1] + 1e-9
    aims = np.where(is_in_sweep, along_axis, elevations)
    shots = [
        aimed_across(station, place, aim, height)
        for place, aim in zip(positions, aims.tolist(), strict=True)
    ]
    reach = (float(band[0]), float(band[-1]))
    return replace(sweep, shots=shots, oblique=tuple(oblique.tolist()), reach=reach)


def _band_angles(half_angle: float, photos: int, turning: Turning, shift: float) -> Array:
    """Return the angles from the optical axis of the stops that picture the band.

    Spare ones on both sides allow for the angle ``shift``, and for an early or late start.
    """
    step = 2 * half_angle / (photos - 1)
    drift = np.abs(turning.extremes - np.sort(turning.on_time)).max()
    spare = min(math.ceil((drift + shift) / step), int(MOST_SPARE_STOPS * photos))
    widened = half_angle + spare * step
    return np.linspace(-widened, widened, photos + 2 * spare)


def _above(station: Station, height: float, elevations: Array) -> Array:
    """Return the places (elevation, 3) at this height that a stretch sees at these elevations."""
    return np.asarray(station.centre + height * (station.right / np.tan(elevations)[:, None] + UP))


def turned_round(sweep: Sweep) -> Sweep:
    """Return the sweep with the camera turned by 180°, if all its photos may look straight down.

    Photos that all face one way cannot tell an error of the principal point from a turn of all
    modules.
    """
    if sweep.oblique or abs(sweep.station.elevation - np.pi / 2) > NEAR_ZENITH:
        return sweep
    yaw = (sweep.shots[len(sweep.shots) // 2].yaw + np.pi) % math.tau
    return replace(sweep, shots=[shot._replace(yaw=yaw, pitch=-np.pi / 2) for shot in sweep.shots])


def glints(sweep: Sweep, suns: Array) -> Array:
    """Return whether each sun (sun, 3) may glint into the camera during the sweep.

    A trough fans the sun out across its axis, so only the angle along the axis decides. Over a
    tracking trough, the same suns put the drone's shadow on the stretch, at the mirrored place.
    """
    station = sweep.station
    widest = np.arctan(station.length / 2 / sweep.distance) + GLINT_MARGIN
    _, along, forward = (suns @ station.to_site).T
    is_tracking = sweep.usable is not None
    is_lit = (suns[:, 2] > 0) & ((forward > 0) | is_tracking)
    return np.asarray(is_lit & (np.abs(along) < np.sin(widest)))


def near_focus(sweep: Sweep, suns: Array) -> Array:
    """Return whether each sun would heat the tube of a parked stretch. A tracking one is cooled."""
    across, _, forward = (suns @ sweep.station.to_site).T
    is_near = (suns[:, 2] > 0) & (np.abs(np.arctan2(across, forward)) < NEAR_FOCUS)
    return np.asarray(is_near & (sweep.usable is None))


def is_usable(sweep: Sweep, suns: Array) -> Array:
    """Return whether each sun is bright enough, and lets a tracking stretch be seen."""
    is_bright = suns[:, 2] > np.sin(LOWEST_SUN)
    if sweep.usable is None:
        return np.asarray(is_bright)
    lowest, highest = sweep.usable
    elevations = facing(sweep.station, suns)
    return np.asarray(is_bright & (lowest < elevations) & (elevations < highest))


def rating(sweep: Sweep, suns: Array) -> Array:
    """Return how well each sun suits the sweep, from 0 to 7.

    A usable sun counts most, then one that is out of the focus, then one that does not glint. Each
    weight outweighs all that follow it.
    """
    return np.asarray(
        4 * is_usable(sweep, suns) + 2 * ~near_focus(sweep, suns) + ~glints(sweep, suns)
    )
