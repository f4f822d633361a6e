"""What a late start costs over tracking collectors.

A pass is laid out for where the optical axes will point. If it is flown later, they have turned,
and the tube's image (the band) no longer crosses all of the mirror.

A pass is a straight flight across the rows, and a sweep is the part of it that crosses one row.
"""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from skymetrology.findings.trough_shape import LateStart
from skymetrology.numeric import Array
from skymetrology.optics.trough import band_width
from skymetrology.planner.sorties.schedule import Schedule
from skymetrology.planner.trough_shape.rows import facing
from skymetrology.planner.trough_shape.sweeps import Sweep, is_usable
from skymetrology.plant.trough import Trough

# The delays in minutes for which the briefing states the loss.
DELAYS = (5, 10, 20, 30, 60)
# Places across the aperture at which the band is tried. They give a share to about 1 %.
APERTURE_SAMPLES = 101


def late_starts(trough: Trough, sweeps: Sequence[Sweep], schedule: Schedule) -> list[LateStart]:
    """Return the share of the planned mirror that is lost at each of the `DELAYS`."""
    times = []  # of each sweep's last picture
    for sweep in sweeps:
        time, _ = schedule.photos_by_group[sweep.station.name][-1]
        times.append(time)
    delays = [timedelta(minutes=minutes) for minutes in (0, *DELAYS)]
    suns = schedule.site.sun([time + delay for time in times for delay in delays])
    suns = suns.reshape(len(sweeps), len(delays), 3)

    kept = []
    for sweep, sweep_suns in zip(sweeps, suns, strict=True):
        elevations = facing(sweep.station, sweep_suns)
        turns = elevations[1:] - elevations[0]
        is_still_usable = is_usable(sweep, sweep_suns[1:])
        kept.append(np.where(is_still_usable, _swept_share(trough, sweep, turns), 0.0))
    modules = [len(sweep.station.members) for sweep in sweeps]
    lost = 1 - np.average(kept, axis=0, weights=modules)
    return [
        LateStart(minutes=minutes, mirror_lost=round(float(share), 3))
        for minutes, share in zip(DELAYS, lost, strict=True)
    ]


def _swept_share(trough: Trough, sweep: Sweep, turns: Array) -> Array:
    """Return the share of the aperture that the whole band crosses, for each turn in radians.

    A turn is the angle by which the optical axis has moved on during a delay. From a distance d, at
    an angle a from that axis, the band's middle lies at x = d·tan a.
    """
    rim = trough.mirror.bounds[1, 0]
    x = np.linspace(-rim, rim, APERTURE_SAMPLES)
    half_band = band_width(sweep.distance, trough.tube_radius, x, trough.focal_length) / 2
    least_angle, greatest_angle = sweep.reach
    least_x = sweep.distance * np.tan(least_angle - turns[:, None])
    greatest_x = sweep.distance * np.tan(greatest_angle - turns[:, None])
    is_crossed = (least_x <= x - half_band) & (x + half_band <= greatest_x)
    return np.asarray(is_crossed.mean(1))
