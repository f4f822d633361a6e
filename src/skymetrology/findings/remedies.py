"""What each remedy would bring a trough, taken in the order in which a plant makes them.

Each remedy is counted on top of those before it, so the gains add up, and a sound panel is not
blamed for light that its drive loses. The intercept is the share of the reflected light that meets
the tube, and a remedy's gain is how much it raises that share.

A result's acceptance is the share of a module's mirror that sends a ray from each angle onto the
tube, from which the intercept follows for any sun and tracking error. A truth holds the known
faults of a simulated plant, in the form of a result.
"""

import numpy as np
import xarray as xr

from skymetrology.errors import InputError
from skymetrology.files.results import variable
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.collectors import Grouping, collector_variables
from skymetrology.findings.trough_figures import intercept_for
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array

REMEDIES = ("offset", "alignment", "tube", "panels")


def intercept_levels(
    result: xr.Dataset,
    evaluation: TroughEvaluationSection | None = None,
    tracking_mrad: Array | None = None,
) -> Array:
    """Return each module's intercept (module, 5): as measured, and after each of the `REMEDIES`.

    The offset is the mean tracking error of a collector, and the alignment what is left of a
    module's, twist included. A module that was not measured is NaN throughout. The sun is that of
    ``evaluation``, and the tracking error (module,) is ``tracking_mrad``; both are by default
    those behind the result's `intercept`. No map is read.
    """
    if "acceptance" not in result:
        raise InputError(
            "This result does not hold the mirrors' acceptance, which only newer trough-shape and "
            "point-cloud results have. Process its campaign again."
        )
    sun = evaluation or TroughModel.of(result).evaluation
    as_measured, with_centred_tube, perfect = np.moveaxis(result["acceptance"].values, 1, 0)
    angles = result["ray_angle"].values / 1e3

    if tracking_mrad is None:
        tracking_mrad = result["intercept_tracking"].values
    is_measured = np.isfinite(as_measured[:, 0])
    tracking = np.where(is_measured, tracking_mrad, np.nan) / 1e3
    without_offset = Grouping.of(result).centred(tracking)

    levels = [
        intercept_for(sun, as_measured, angles, np.nan_to_num(tracking)),
        intercept_for(sun, as_measured, angles, np.nan_to_num(without_offset)),
        intercept_for(sun, as_measured, angles, 0.0),
        intercept_for(sun, with_centred_tube, angles, 0.0),
        intercept_for(sun, perfect, angles, 0.0),
    ]
    return np.column_stack(levels)


def with_collectors(
    result: xr.Dataset, evaluation: TroughEvaluationSection | None = None
) -> xr.Dataset:
    """Return a trough result or truth with all that follows once whole collectors are known.

    That is each collector's offset and twist, and the split of `tracking_gain` between the offset
    and the alignment. A truth, whose summary names no sun, needs the ``evaluation``. The results
    of older releases get the angles alone.
    """
    grouping = Grouping.of(result)
    names = variable("collector", grouping.names, "", "the modules on one drive")
    result = result.drop_dims(["collector", "elevation_band"], errors="ignore")
    result = result.assign_coords(collector=names).assign(collector_variables(result))

    if "intercept" in result:
        mean_intercept = grouping.mean(result["intercept"].values)
        result["collector_intercept"] = variable(
            "collector", mean_intercept, "1", "of its measured modules"
        )
    if "acceptance" not in result:
        return result

    _, after_offset, after_alignment, _, _ = intercept_levels(result, evaluation).T
    tracking_gain = result["tracking_gain"].values
    alignment_gain = np.where(np.isfinite(tracking_gain), after_alignment - after_offset, np.nan)
    offset_gain = tracking_gain - alignment_gain
    return result.assign(
        offset_gain=variable(
            "module", offset_gain, "1", "intercept to gain from its collector's correction"
        ),
        alignment_gain=variable("module", alignment_gain, "1", "then, from turning the module"),
        collector_offset_gain=variable(
            "collector", grouping.mean(offset_gain), "1", "mean offset_gain"
        ),
    )
