"""Corrected commands for heliostats. The mount's model checks each one before it is given.

Near the zenith the azimuth drive hardly moves the normal. A small sideways error there takes a wide
swing to mend, or cannot be mended at all.

The mount's model, or tracking model, is the set of its faults, such as a leaning pedestal. It says
where the mirror really faces for any command. A row is one wanted orientation of one heliostat.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.tracking import faults_of
from skymetrology.numeric import Array, length
from skymetrology.optics.reflection import angle_between
from skymetrology.plant.frames import azimuth_elevation, direction
from skymetrology.plant.mount import FAULTS, commands_for, site_sensitivities, true_normals, turns

# The standard deviations by which a correction must improve on no correction.
SURE = 2.0
# Radians: a tenth of what the best measurement shows.
NEGLIGIBLE = 1e-5
# A wider correction of the azimuth is pointed out. No encoder's zero is mended by as much.
WIDE_SWING = np.radians(10.0)
# The share of a measured offset that its correction may leave.
MOST_LEFT = 0.5


@dataclass(frozen=True)
class Commands:
    """What to command so that heliostats face the wanted ways. Angles are in radians."""

    ids: Array  # (row,): a heliostat may have several rows
    wanted: Array  # (2, row): azimuth and elevation
    corrected: Array  # (2, row): the angles to command instead; NaN where none are given
    miss: Array  # (row,): by how much the model says that the corrected command still misses
    is_withheld: Array  # (row,): the model knows the heliostat, but no command surely helps

    @classmethod
    def of(cls, model: xr.Dataset, ids: Array, wanted: Array) -> Self:
        """Find the commands by a tracking model, and keep those that surely do better than none."""
        faults, covariance = faults_of(model, ids)
        is_known = np.isfinite(faults[:, 0]) & np.isfinite(wanted).all(0)
        faults = np.nan_to_num(faults)
        angles = np.nan_to_num(wanted)

        corrected = commands_for(faults, *angles)
        target = direction(*angles)
        miss = angle_between(true_normals(faults, *corrected), target)
        uncorrected_miss = angle_between(true_normals(faults, *angles), target)

        # A wide swing turns the mount's faults with it, so what is unknown of them counts anew.
        change = site_sensitivities(*corrected) - site_sensitivities(*angles)
        change_variance = (change @ covariance * change).sum((1, 2))  # the trace of J·C·Jᵀ
        change_sigma = np.sqrt(np.abs(change_variance))
        is_given = is_known & (uncorrected_miss - miss > SURE * change_sigma - NEGLIGIBLE)
        return cls(
            ids=ids,
            wanted=wanted,
            corrected=np.where(is_given, corrected, np.nan),
            miss=np.where(is_given, miss, np.nan),
            is_withheld=is_known & ~is_given,
        )

    def checks(self) -> Iterator[Check]:
        """Name the rows whose correction is withheld, falls short, or swings the heliostat far."""
        if self.is_withheld.any():
            message = (
                f"predicted.csv gives no correction for {self._rows(self.is_withheld)}. So near the"
                " zenith, no command is surely better than the uncorrected one. Leave those as"
                " they are."
            )
            yield Check("corrections-withheld", "note", message, self._ids(self.is_withheld))
        falls_short = self.miss > NEGLIGIBLE
        if falls_short.any():
            worst = 1e3 * float(np.nanmax(self.miss))
            message = (
                "No command up to 90° makes the mirror face the wanted way in"
                f" {self._rows(falls_short)}. predicted.csv gives the nearest, which misses by up"
                f" to {worst:.1f} mrad."
            )
            ids = self._ids(falls_short)
            yield Check("corrections-fall-short", "note", message, ids, value=worst, unit="mrad")
        swings = np.abs(self.corrected[0] - self.wanted[0]) > WIDE_SWING
        if swings.any():
            message = (
                f"The correction turns the azimuth by over {np.degrees(WIDE_SWING):.0f}° in"
                f" {self._rows(swings)}, as it must near the zenith. Check that the drive may turn"
                " so far."
            )
            yield Check("corrections-swing", "note", message, self._ids(swings))

    def _ids(self, chosen: Array) -> tuple[str, ...]:
        """Return the heliostats of the chosen rows, each once."""
        return tuple(dict.fromkeys(self.ids[chosen].tolist()))

    def _rows(self, chosen: Array) -> str:
        """Return the chosen rows in the words of a message."""
        return f"{counted(int(chosen.sum()), 'row')} of {listing(self._ids(chosen))}"


def offset_corrections(result: xr.Dataset) -> Array:
    """Return what to add to each heliostat's azimuth and elevation (2, heliostat), in mrad.

    That is minus its measured offset. One orientation does not tell which fault causes it, so the
    correction is tried on a leaning pedestal and on a tilted mirror. It is NaN if it leaves much of
    the offset on either, or leads beyond the zenith.
    """
    corrections = -np.array([result["azimuth_offset"].values, result["elevation_offset"].values])
    commanded = np.nan_to_num(result["commanded_normal"].values)
    angles = np.array(azimuth_elevation(commanded))
    measured = np.where(np.isfinite(result["normal"].values), result["normal"].values, commanded)
    corrected = angles + np.nan_to_num(corrections) / 1e3

    # Two mounts, each of which would explain the whole measured offset.
    clockwise, upward = turns(measured, *angles).T
    tilted_mirror = _faults(mirror_tilt=clockwise, elevation_zero=upward)
    east, north, _ = (measured - commanded).T
    leaning_pedestal = _faults(tilt_east=east, tilt_north=north)

    holds = corrected[1] <= np.pi / 2
    for faults in (tilted_mirror, leaning_pedestal):
        before = true_normals(faults, *angles)
        after = true_normals(faults, *corrected)
        # The correction moves the normal by after − before, which should undo the measured offset.
        remaining = length((after - before) + (measured - commanded))
        holds &= remaining <= MOST_LEFT * length(measured - commanded) + NEGLIGIBLE
    return np.where(holds, corrections, np.nan)


def _faults(**given: Array) -> Array:
    """Return mounts (mount, fault) that have only the given faults."""
    return np.stack(np.broadcast_arrays(*(given.get(name, 0.0) for name in FAULTS)), -1)
