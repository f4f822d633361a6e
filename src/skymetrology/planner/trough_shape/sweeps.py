"""One pass across a stretch of modules, and the suns that suit it."""

from dataclasses import dataclass, replace

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.errors import JobError, Places, listing
from skymetrology.files.sections.trough import PassesSection
from skymetrology.numeric import Array
from skymetrology.optics.trough import band_width
from skymetrology.planner.stations import Station
from skymetrology.plant.frames import UP, azimuth_elevation
from skymetrology.plant.trough import Trough

OBLIQUE_ANGLES = np.radians([15.0, 34.0])  # beyond, the near rim begins to hide the mirror
FLATTEST_SIGHT = np.radians(20.0)
NEAR_ZENITH = np.radians(5.01)  # within it gravity bends collectors alike, and they show straight below
GLINT_MARGIN = np.radians(3.0)
NEAR_FOCUS = np.radians(4.0)  # a sun this near the optical plane heats the tube
LOWEST_SUN = np.radians(5.0)  # below, the sky is too dim for short exposures


@dataclass(frozen=True)
class Sweep:
    station: Station
    distance: float
    spacing: float  # between photos, across the aperture
    shots: list[Shot]  # to stop for
    oblique: tuple[float, ...] = ()  # angles from the optical axis, on each side, that locate the tube
    along: float = 0.0  # the camera's distance from the station's middle, along the axis


def half_range(trough: Trough, distance: float, options: PassesSection) -> float:
    """The angle, each way from the optical axis, at which the band has left the rim despite the expected errors."""
    rim = trough.mirror.bounds[1, 0]
    band = float(band_width(distance, trough.tube_radius, rim, trough.focal_length))
    errors = (2 * options.slope_error_mrad + options.tracking_error_mrad) / 1e3
    return float(np.arctan((rim + band / 2) / distance) + errors)


def sweep_over(trough: Trough, station: Station, height: float, options: PassesSection) -> Sweep:
    elevation = station.elevation
    half = half_range(trough, height / max(np.sin(elevation), 0.1), options)
    if not FLATTEST_SIGHT < elevation - half < elevation + half < np.pi - FLATTEST_SIGHT:
        raise JobError(
            f"{listing(station.ids)} face too low to be seen from the air ({np.degrees(elevation):.0f}°). "
            "Turn them toward the zenith, or use [trough.ground].",
            Places(mirrors=tuple(station.ids)),
        )
    oblique = np.linspace(OBLIQUE_ANGLES[0], OBLIQUE_ANGLES[1], options.oblique_photos * (options.kind == "detail"))
    angles = elevation + np.concatenate([-oblique[::-1], np.linspace(-half, half, options.photos), oblique])
    angles = np.sort(angles[np.sin(angles) > np.sin(FLATTEST_SIGHT)])
    # The nose points across the axis, which lays the photo's long side along it.
    yaw = float(azimuth_elevation(station.right * (-1 if elevation <= np.pi / 2 else 1))[0])
    aims = np.where(np.abs(angles - elevation) <= half + 1e-9, elevation, angles)
    yaws = (yaw + np.pi * ((aims > np.pi / 2) != (elevation > np.pi / 2))) % (2 * np.pi)
    positions = station.centre + height * (station.right / np.tan(angles)[:, None] + UP)
    attitudes = zip(positions, yaws.tolist(), np.maximum(-aims, aims - np.pi).tolist(), strict=True)
    shots = [Shot(*attitude, station.name, height) for attitude in attitudes]
    distance, locating = height / np.sin(elevation), tuple(oblique.tolist()) if len(oblique) > 1 else ()
    return Sweep(station, distance, 2 * half * distance / (options.photos - 1), shots, locating)


def turned_round(sweep: Sweep) -> Sweep:
    """With the camera turned by 180°, if it may look straight down.

    Photos that all face one way cannot tell an error of the principal point from a turn of all modules.
    """
    if sweep.oblique or abs(sweep.station.elevation - np.pi / 2) > NEAR_ZENITH:
        return sweep
    shots = [shot._replace(yaw=(shot.yaw + np.pi) % (2 * np.pi), pitch=-np.pi / 2) for shot in sweep.shots]
    return replace(sweep, shots=shots)


def glints(sweep: Sweep, suns: Array) -> Array:
    """A trough fans the sun out across its axis, so only the angle along the axis decides."""
    station = sweep.station
    widest = np.arctan(station.length / 2 / sweep.distance) + GLINT_MARGIN
    local = suns @ station.to_site
    return np.asarray((suns[:, 2] > 0) & (local[:, 2] > 0) & (np.abs(local[:, 1]) < np.sin(widest)))


def near_focus(sweep: Sweep, suns: Array) -> Array:
    local = suns @ sweep.station.to_site
    return np.asarray((suns[:, 2] > 0) & (np.abs(np.arctan2(local[:, 0], local[:, 2])) < NEAR_FOCUS))


def rating(sweep: Sweep, suns: Array) -> Array:
    """Daylight counts most, then a sun that is out of the focus, then one that does not glint."""
    return np.asarray(4 * (suns[:, 2] > np.sin(LOWEST_SUN)) + 2 * ~near_focus(sweep, suns) + ~glints(sweep, suns))
