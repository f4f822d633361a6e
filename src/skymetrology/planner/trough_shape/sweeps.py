"""One pass across a stretch of modules, and the suns that suit it."""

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

OBLIQUE_ANGLES = np.radians([15.0, 34.0])  # beyond, the near rim begins to hide the mirror
NEAR_ZENITH = np.radians(
    5.01
)  # within it gravity bends collectors alike, and they show straight below
GLINT_MARGIN = np.radians(3.0)
NEAR_FOCUS = np.radians(4.0)  # a sun this near the optical plane heats the tube
LOWEST_SUN = np.radians(5.0)  # below, the sky is too dim for short exposures
# Of a sweep's stops, on each side, for a start that is early or late. More would not fit a mission.
MOST_SPARE_STOPS = 0.25
LARGEST_SHIFT = 2.0  # metres; a larger one shows even without RTK when the crew checks its home


@dataclass(frozen=True)
class Sweep:
    station: Station  # as it stands while it is swept
    distance: float
    spacing: float  # between photos, across the aperture
    shots: list[Shot]  # to stop for
    oblique: tuple[
        float, ...
    ] = ()  # angles from the optical axis, on each side, that locate the tube
    along: float = 0.0  # the camera's distance from the station's middle, along the axis
    # The least and the greatest angle from the optical axis at which the band is pictured.
    reach: tuple[float, float] = (0.0, 0.0)
    # The elevations between which a tracking stretch can be measured. None if it is parked.
    usable: tuple[float, float] | None = None


def locates_tubes(campaign: FlightCampaign) -> bool:
    """Return whether to take oblique pictures. A tube that glows cannot be located in them."""
    return campaign.required_trough.passes.locates_tubes and not campaign.is_tracking


def half_range(trough: Trough, distance: float, options: PassesSection) -> float:
    """The angle, each way from the optical axis, at which the band has left the rim despite the expected errors."""
    rim = trough.mirror.bounds[1, 0]
    band = float(band_width(distance, trough.tube_radius, rim, trough.focal_length))
    errors = (2 * options.slope_error_mrad + options.tracking_error_mrad) / 1e3
    return float(np.arctan((rim + band / 2) / distance) + errors)


def shift_allowance(campaign: FlightCampaign, distance: float) -> float:
    """Return the angle by which a tracking sweep is widened each way, for the layout's shift against GNSS.

    A dark band that stops short of a rim has shown it one of its edges. Of a glowing band only the
    trailing one may count.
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
    distance = height / max(np.sin(elevation), 0.1)
    half = half_range(trough, distance, options)
    if not FLATTEST_SIGHT < elevation - half < elevation + half < np.pi - FLATTEST_SIGHT:
        raise JobError(
            f"{listing(station.ids)} face too low to be seen from the air"
            f" ({np.degrees(elevation):.0f}°). Turn them toward the zenith, or use"
            " [trough.ground].",
            Places(mirrors=tuple(station.ids)),
        )
    spacing = 2 * half * distance / (options.photos - 1)
    return Sweep(station, distance, spacing, [], reach=(-half, half))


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
    half = sweep.reach[1]
    band = _band_angles(half, options.photos, turning, shift_allowance(campaign, sweep.distance))
    oblique = np.linspace(
        OBLIQUE_ANGLES[0],
        OBLIQUE_ANGLES[1],
        options.oblique_photos if locates_tubes(campaign) else 0,
    )

    offsets = np.sort(np.concatenate([-oblique, band, oblique]))
    offsets = offsets[np.sin(turning.middle + offsets) > np.sin(FLATTEST_SIGHT)]
    ends = _above(station, height, turning.middle + offsets[[0, -1]])
    if math.dist(ends[1], here) < math.dist(ends[0], here):
        offsets = offsets[::-1]

    axes = turning.at(np.linspace(0, turning.duration, len(offsets)))  # in the order of flight
    drift = np.abs(np.diff(height / np.tan(axes))).max()  # metres from one stop to the next
    offsets = offsets[
        hopping_order(_above(station, height, turning.middle + offsets), LEAST_SPACING + drift)
    ]
    positions = _above(station, height, axes + offsets)
    # Within the sweep the camera looks along the optical axis, so that the band stays in its middle.
    # It keeps to one side of the zenith there, or the drone would have to turn round.
    along_axis = axes + offsets - offsets.clip(-half, half)
    side = (
        (0.0, np.pi / 2) if turning.middle <= np.pi / 2 else (np.nextafter(np.pi / 2, np.pi), np.pi)
    )
    is_in_sweep = np.abs(offsets) <= band[-1] + 1e-9
    aims = np.where(is_in_sweep, along_axis.clip(*side), axes + offsets)
    shots = [
        aimed_across(station, place, aim, height)
        for place, aim in zip(positions, aims.tolist(), strict=True)
    ]
    return replace(
        sweep, shots=shots, oblique=tuple(oblique.tolist()), reach=(float(band[0]), float(band[-1]))
    )


def _band_angles(half: float, photos: int, turning: Turning, shift: float) -> Array:
    """Return the stops' angles from the optical axis, with spare ones for the ``shift`` and a late start."""
    step = 2 * half / (photos - 1)
    drift = np.abs(turning.extremes - np.sort(turning.on_time)).max()
    spare = min(math.ceil((drift + shift) / step), int(MOST_SPARE_STOPS * photos))
    widened = half + spare * step
    return np.linspace(-widened, widened, photos + 2 * spare)


def _above(station: Station, height: float, elevations: Array) -> Array:
    """Return the places (elevation, 3) at this height that a stretch sees at these elevations."""
    return np.asarray(station.centre + height * (station.right / np.tan(elevations)[:, None] + UP))


def turned_round(sweep: Sweep) -> Sweep:
    """With the camera turned by 180°, if it may look straight down.

    Photos that all face one way cannot tell an error of the principal point from a turn of all modules.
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
    local = suns @ station.to_site
    is_lit = (suns[:, 2] > 0) & ((local[:, 2] > 0) | (sweep.usable is not None))
    return np.asarray(is_lit & (np.abs(local[:, 1]) < np.sin(widest)))


def near_focus(sweep: Sweep, suns: Array) -> Array:
    """Return whether each sun would heat the tube of a parked stretch. A tracking one is cooled."""
    local = suns @ sweep.station.to_site
    is_near = (suns[:, 2] > 0) & (np.abs(np.arctan2(local[:, 0], local[:, 2])) < NEAR_FOCUS)
    return np.asarray(is_near & (sweep.usable is None))


def is_usable(sweep: Sweep, suns: Array) -> Array:
    """Return whether each sun is bright enough, and turns a tracking stretch where it can be seen."""
    is_bright = suns[:, 2] > np.sin(LOWEST_SUN)
    if sweep.usable is None:
        return np.asarray(is_bright)
    lowest, highest = sweep.usable
    elevations = facing(sweep.station, suns)
    return np.asarray(is_bright & (lowest < elevations) & (elevations < highest))


def rating(sweep: Sweep, suns: Array) -> Array:
    """A usable sun counts most, then one that is out of the focus, then one that does not glint."""
    return np.asarray(
        4 * is_usable(sweep, suns) + 2 * ~near_focus(sweep, suns) + ~glints(sweep, suns)
    )
