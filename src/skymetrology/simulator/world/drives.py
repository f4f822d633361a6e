"""Drives that follow the sun in steps, and the collectors that they turn a little wrongly.

A *collector* is a row of trough modules on one drive. The drive's *encoder* reads the elevation at
the drive, and so cannot see how the collector twists toward its ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.sections.operating import OperatingSection
from skymetrology.numeric import Array
from skymetrology.plant.drives import sun_elevations
from skymetrology.plant.mirror import Field

# A drive's step lies in this range of the mean step, so that the drives do not move in unison.
STEP_RANGE = (0.85, 1.15)
# A defocused collector trails the sun by this angle, which puts all light well past the tube.
DEFOCUS = np.radians(5.0)
# A stowed collector faces slightly downward, out of the wind.
STOW_ELEVATION = np.radians(-20.0)


@dataclass(frozen=True)
class SteppingDrives:
    """The simulated drives of a layout, with what they report. Angles are in radians."""

    leaders: Field  # one module of each collector, which gives its axis
    steps: Array  # (collector,): by how much each drive moves at once
    phases: Array  # (collector,): where in a step each drive is, from 0 to 1
    lags: Array  # (collector,): by how much a defocused collector trails the sun
    is_stowed: Array  # (collector,)

    def encoders(self, sun: Array) -> Array:
        """Return the elevation (collector,) that each encoder reads.

        A drive waits until the sun is half a step ahead, and then moves by a whole step at once.
        """
        wanted = sun_elevations(self.leaders, sun) - self.lags
        if self.steps.any():
            steps_taken = np.round(wanted / self.steps + self.phases)
            wanted = (steps_taken - self.phases) * self.steps
        return np.where(self.is_stowed, STOW_ELEVATION, wanted)


@dataclass(frozen=True)
class CollectorFaults:
    """The errors of each collector that its encoder cannot see. Each is (collector,) radians."""

    offsets: Array  # true minus read elevation, at the drive
    twists: Array  # at the ends less at the drive, when the collector faces the zenith
    unbalances: Array  # further twist, times the cosine of the elevation

    def twists_at(self, elevations: Array) -> Array:
        """Return the twist (collector,) from the drive to the ends, at these elevations."""
        return np.asarray(self.twists + self.unbalances * np.cos(elevations))


def stepping_drives(
    layout: TroughLayout,
    options: OperatingSection,
    sun_path: Sequence[Array],
    random: np.random.Generator,
) -> SteppingDrives:
    """Draw each drive's step. ``sun_path`` holds the sun's direction at two moments in order.

    The two moments tell whether each elevation rises or falls, and so on which side of the sun a
    defocused collector trails.
    """
    collectors = layout.collectors
    _, first_modules = np.unique(collectors.of_module, return_index=True)
    leaders = layout.field.select(first_modules)
    earlier, later = (sun_elevations(leaders, sun) for sun in sun_path)
    onward = np.where(later < earlier, -1.0, 1.0)
    is_defocused = np.isin(collectors.names, options.defocused)
    return SteppingDrives(
        leaders=leaders,
        steps=np.radians(options.drive_step_deg) * random.uniform(*STEP_RANGE, len(collectors)),
        phases=random.random(len(collectors)),
        lags=np.where(is_defocused, DEFOCUS * onward, 0.0),
        is_stowed=np.isin(collectors.names, options.stowed),
    )


def collector_faults(
    count: int, options: OperatingSection, random: np.random.Generator
) -> CollectorFaults:
    """Draw the faults of so many collectors."""
    return CollectorFaults(
        offsets=random.normal(0, options.offset_mrad / 1e3, count),
        twists=random.normal(0, options.twist_mrad / 1e3, count),
        unbalances=random.normal(0, options.unbalance_mrad / 1e3, count),
    )


def twist_shares(layout: TroughLayout) -> Array:
    """Return the share (module,) of its collector's twist by which each module is turned.

    Every metre of a collector adds the same torque, so the torque falls evenly from the drive to
    the free end. At a share u of that way it is proportional to 1 − u. The twist is the torque's
    integral, and so has reached 2u − u² of its whole.
    """
    collectors = layout.collectors
    distances = np.abs(collectors.from_drive)
    outermost = np.zeros(len(collectors))
    np.maximum.at(outermost, collectors.of_module, distances)
    ends = outermost + layout.trough.mirror.size[1] / 2
    way = distances / ends[collectors.of_module]
    return np.asarray(2 * way - way**2)
