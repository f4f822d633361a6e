"""The truth of a rehearsed flight: its true results, and the faults that were drawn.

A *pivot* is the point about which a mirror turns, and a *seat* is how far one of its panes sits off
its drawn place. "Listed" is what the layout says.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.results import result_dataset, variable
from skymetrology.plant.mirror import Field
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.world.as_built import AsBuilt


def flight_truth(
    plan: FlightPlan,
    field: Field,
    built: AsBuilt,
    exposures: Sequence[Exposure],
    variables: Mapping[str, xr.Variable],
    coordinates: Mapping[str, Any],
    summary: Mapping[str, Any],
) -> xr.Dataset:
    """Return a method's true ``variables``, ``coordinates`` and ``summary`` as one dataset.

    It adds what all flights share: the errors of pivots and seats, each picture's true and recorded
    pose, and the flight's faults. ``field`` is the true field, and the plan's is the listed one.
    """
    label = "heliostat" if "heliostat" in coordinates else "module"
    part = "facet" if label == "heliostat" else "panel"
    views = [exposure.view for exposure in exposures]
    recorded = [exposure.recorded_position for exposure in exposures]
    attitudes = [view.camera_to_site for view in views]
    drawn = {
        "pivot_error": variable(
            f"{label} enu", field.pivots - plan.field.pivots, "m", "true minus listed pivot"
        ),
        "seat_error": variable(
            f"{label} {part} xyz", 1e3 * built.seats, "mm", "a facet's place minus its design"
        ),
        "camera_position": variable(
            "photo enu", [view.position for view in views], "m", "of the lens, middle row"
        ),
        "camera_velocity": variable(
            "photo enu", [view.velocity for view in views], "m/s", "of the lens"
        ),
        "camera_spin": variable(
            "photo enu", [view.spin for view in views], "rad/s", "about the site's axes"
        ),
        "camera_to_site": variable("photo enu xyz", attitudes, "1", "the camera's axes as columns"),
        "recorded_position": variable(
            "photo enu", recorded, "m", "what the photo says, in the site frame"
        ),
    }
    axes = {
        "enu": ["east", "north", "up"],
        "xyz": ["x", "y", "z"],
        "photo": np.arange(1, len(exposures) + 1),
    }
    faults = exposures[0].faults.summary() | built.summary(field.ids)
    full_summary = {**summary, "photos": len(exposures), "faults": faults}
    return result_dataset(
        plan.campaign.method, {**variables, **drawn}, {**axes, **coordinates}, full_summary
    )
