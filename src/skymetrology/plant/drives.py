"""The elevation of tracking troughs over time, by the sun and by their drives' log.

A *collector* is a row of modules on one drive. A module's *elevation* is its angle about its axis,
which is π/2 when it faces the zenith.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site
from skymetrology.plant.trough import module_angles, module_to_site

# A drive waits until the sun has moved by about this much, and then catches up in one step.
DRIVE_STEP = np.radians(0.1)
# The standard deviation of such a drive about the sun: that of a uniform spread over one step.
DEAD_BAND_SIGMA = DRIVE_STEP / np.sqrt(12)
# A collector that points this far from the sun sends most of its light past the tube.
DEFOCUSED = np.radians(0.75)
# Radians per second at which the sun moves across an axis at most, at noon in winter.
FASTEST_SUN = np.radians(0.6) / 60
# The most seconds between two rows of a log over which the sun's way is still a straight line.
LONGEST_GAP = 900.0
# Between two rows of a log, a straight line stands in for a step at an unknown moment. At the share
# u of the interval, its error has the variance u (1 − u) per unit of step. The mean of that is 1/6,
# and this is its root.
UNSEEN_STEP_SHARE = 0.41


def sun_elevations(field: Field, sun: Array) -> Array:
    """Return the elevation (module,) in radians at which each module faces the sun across its axis.

    ``sun`` is the unit direction to the sun in the site frame, for all modules (3,) or for each
    (module, 3).
    """
    level = np.cross(field.object_to_site[:, :, 1], UP)
    return np.asarray(np.arctan2(sun[..., 2], dot(level, sun)))


def at_elevations(field: Field, elevations: Array | float) -> Field:
    """Return the field with its modules turned about their axes to these elevations, in radians."""
    azimuths, _ = module_angles(field.object_to_site)
    return replace(field, object_to_site=module_to_site(azimuths, elevations))


def facing_sun(field: Field, sun: Array) -> Field:
    """Return the field as it stands when every module tracks the sun without error."""
    return at_elevations(field, sun_elevations(field, sun))


class Commanded(NamedTuple):
    """The elevations at which modules were meant to stand. The arrays are alike in shape."""

    elevations: Array  # radians
    sigmas: Array  # radians, for a step that the log does not show and for the log's rounding
    is_logged: Array  # where this is false, the sun stands in for the log


@dataclass(frozen=True)
class DriveRecord:
    """What the log holds of one collector's drive."""

    times: Array  # seconds since 1970, rising
    elevations: Array  # radians, about the axis of the collector's first module
    is_on_change: bool  # a row is written whenever the drive moves, and not at fixed intervals
    sigma: float  # of a row, from its rounding and from a clock that had to be guessed

    def at(self, times: Array) -> Commanded:
        """Return the drive's elevation at these times (time,), and which of them the log covers."""
        later = np.searchsorted(self.times, times, side="right").clip(1, len(self.times) - 1)
        interval = self.times[later] - self.times[later - 1]
        is_within = (times >= self.times[0]) & (times <= self.times[-1])
        if self.is_on_change:
            return Commanded(self.elevations[later - 1], np.full(len(times), self.sigma), is_within)

        # Between rows at fixed intervals, the moment of a step is unknown. So is that of any larger
        # move than tracking explains, such as a defocusing. Tracking explains the sun's way, and
        # one step more for each of the two rows.
        change = np.abs(self.elevations[later] - self.elevations[later - 1])
        beyond_tracking = np.maximum(change - FASTEST_SUN * interval - 2 * DRIVE_STEP, 0)
        unseen = UNSEEN_STEP_SHARE * (np.minimum(change, DRIVE_STEP) + beyond_tracking)
        return Commanded(
            elevations=np.interp(times, self.times, self.elevations),
            sigmas=np.hypot(unseen, self.sigma),
            is_logged=is_within & ((interval <= LONGEST_GAP) | (change == 0)),
        )


@dataclass(frozen=True)
class Drives:
    """The elevation of every module of a tracking plant, at any time.

    Modules are numbered as in ``field``, and times are seconds since the start of 1970 in UTC.
    """

    site: Site
    field: Field
    of_module: Array  # (module,): the number of its collector
    # (module,): whether it is listed the other way round than its collector's first module.
    is_reversed: Array
    records: tuple[DriveRecord | None, ...]  # of each collector; None where the log has none
    offset: float = 0.0  # radians that the photos have shown to be missing from every elevation
    # Collectors that the photos have shown not to track. They count as facing the ground, so that
    # no photo is searched for them.
    face_down: tuple[int, ...] = ()

    def sun_elevations(self, modules: Array, times: Array) -> Array:
        """Return the elevations (module, time) at which these modules would face the sun."""
        suns = self.site.sun_at(times)
        level = np.cross(self.field.object_to_site[modules, :, 1], UP)
        return np.asarray(np.arctan2(suns[:, 2], level @ suns.T))

    def sun_rate(self, module: int, time: float) -> float:
        """Return the radians by which the sun raises a module's elevation in a second."""
        now, later = self.sun_elevations(np.array([module]), np.array([time, time + 1.0]))[0]
        return float(later - now)

    def commanded(self, modules: Array, times: Array) -> Commanded:
        """Return the elevations (module, time) by the log, or by the sun where it is silent."""
        elevations = self.sun_elevations(modules, times)
        sigmas = np.full(elevations.shape, DEAD_BAND_SIGMA)
        is_logged = np.zeros(elevations.shape, bool)
        collectors = self.of_module[modules]
        for collector in np.unique(collectors).tolist():
            record = self.records[collector]
            if record is None:
                continue
            rows = collectors == collector
            logged = record.at(times)
            is_reversed = self.is_reversed[modules[rows], None]
            about_module_axis = np.where(is_reversed, np.pi - logged.elevations, logged.elevations)
            elevations[rows] = np.where(logged.is_logged, about_module_axis, elevations[rows])
            sigmas[rows] = np.where(logged.is_logged, logged.sigmas, sigmas[rows])
            is_logged[rows] = logged.is_logged
        elevations[np.isin(collectors, self.face_down)] = -np.pi / 2
        return Commanded(elevations + self.offset, sigmas, is_logged)

    def field_at(self, modules: Array, time: float) -> Field:
        """Return these modules as they were commanded to stand at that time."""
        elevations = self.commanded(modules, np.array([time])).elevations[:, 0]
        return at_elevations(self.field.select(modules), elevations)
