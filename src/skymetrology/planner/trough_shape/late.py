"""What a late start costs over tracking collectors, whose optical axes do not wait."""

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

DELAYS = (5, 10, 20, 30, 60)  # minutes


def late_starts(trough: Trough, sweeps: Sequence[Sweep], schedule: Schedule) -> list[LateStart]:
    """Return the share of the planned mirror that is lost if every sortie is flown so much later."""
    times = []
    for sweep in sweeps:
        time, _ = schedule.photos_by_group[sweep.station.name][-1]
        times.append(time)
    delays = [timedelta(minutes=minutes) for minutes in (0, *DELAYS)]
    suns = schedule.site.sun([time + delay for time in times for delay in delays])
    suns = suns.reshape(len(sweeps), len(delays), 3)

    kept = []
    for sweep, own in zip(sweeps, suns, strict=True):
        elevations = facing(sweep.station, own)
        turns = elevations[1:] - elevations[0]
        kept.append(_swept_share(trough, sweep, turns) * is_usable(sweep, own[1:]))
    modules = [len(sweep.station.members) for sweep in sweeps]
    lost = 1 - np.average(kept, axis=0, weights=modules)
    return [
        LateStart(minutes=minutes, mirror_lost=round(float(share), 3))
        for minutes, share in zip(DELAYS, lost, strict=True)
    ]


def _swept_share(trough: Trough, sweep: Sweep, turns: Array) -> Array:
    """Return the share of the aperture that the whole band crosses, if the axis has turned so far."""
    rim = trough.mirror.bounds[1, 0]
    x = np.linspace(-rim, rim, 101)
    half_band = band_width(sweep.distance, trough.tube_radius, x, trough.focal_length) / 2
    least, most = (sweep.distance * np.tan(angle - turns[:, None]) for angle in sweep.reach)
    return np.asarray(((least <= x - half_band) & (x + half_band <= most)).mean(1))
