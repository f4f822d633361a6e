"""Simulate the reflectometer: where the crew puts it on the calibration mirror, and its noise."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.output import Columns
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Grid, Mirror

# A spot that the plan did not suggest keeps this many metres from a panel's edge.
SPOT_INSET = 0.2


def spot_cells(
    plan: FlightPlan[SoilingPlan],
    mirror: Mirror,
    grid: Grid,
    is_dusty: Array,
    random: np.random.Generator,
) -> Array:
    """Return the flat indices of the grid's cells on which the reflectometer is put.

    The places that the plan suggests come first, and then random ones. ``is_dusty`` (y, x) marks
    the glass that was not cleaned, and only that is used.
    """
    xy = grid.points[..., :2]
    suggested = []
    for spot in plan.findings.suggested_spots:
        suggested.append(int(length(xy - (spot.x_m, spot.y_m)).argmin()))
    is_well_inside = mirror.inset(xy, grid.facet) > SPOT_INSET
    others = random.permutation(np.flatnonzero(is_dusty & is_well_inside))
    without_repeats = dict.fromkeys([*suggested, *others.tolist()])
    cells = [cell for cell in without_repeats if is_dusty.flat[cell]]
    return np.array(cells[: plan.campaign.required_soiling.faults.spots], int)


def spot_readings(
    cleanliness: Array,
    grid: Grid,
    spots: Array,
    *,
    times: Sequence[datetime],
    options: SoilingSection,
    random: np.random.Generator,
) -> Columns:
    """Return a noisy reading of each spot at each of the times, from the true map (y, x)."""
    rows, columns = np.unravel_index(np.tile(spots, len(times)), cleanliness.shape)
    reflectance = cleanliness[rows, columns] * options.clean_reflectance
    readings = random.normal(reflectance, options.reflectometer_uncertainty)
    return {
        "x_m": grid.x[columns].round(3),
        "y_m": grid.y[rows].round(3),
        "reflectance": readings.round(3),
        "time": [time for time in times for _ in spots],
    }
