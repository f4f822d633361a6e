"""Work out a trough result's intercept for another sun, angle of incidence or tracking error.

The intercept is the share of the reflected light that hits the tube.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import ValidationError

from skymetrology.errors import InputError
from skymetrology.files.results import summary_of
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.older_troughs import with_acceptance
from skymetrology.findings.remedies import intercept_levels
from skymetrology.numeric import Array

# Each of these keys belongs to one model of the sun's brightness, and means nothing in another.
SUNSHAPE_OF_KEY = {"circumsolar_ratio": "buie", "sun_sigma_mrad": "gaussian"}


def intercept_under(
    result: xr.Dataset, name: str, sun_keys: Mapping[str, Any], tracking_mrad: ArrayLike | None
) -> xr.DataArray:
    """Return each module's intercept (module,) under the given sun and tracking error.

    ``sun_keys`` replace those of the result's [trough.evaluation]. ``tracking_mrad`` is one error
    for all modules or one for each, and None keeps the measured ones. Messages use ``name``.
    """
    # A newer result stores its acceptance, the share of the mirror that sends a ray from each angle
    # onto the tube. An older one must have the map of slope deviations (sdx) to derive it from.
    if not {"sdx", "intercept"} <= set(result.data_vars) and "acceptance" not in result:
        raise InputError(
            f"{name}: it holds no trough's shape. Name a trough-shape or a point-cloud result."
        )
    sun = _changed_sun(summary_of(result).get("evaluation", {}), sun_keys)
    tracking = None if tracking_mrad is None else _for_each_module(tracking_mrad, result["module"])
    # The first column is the intercept as measured, and the others are those after each remedy.
    as_measured = intercept_levels(with_acceptance(result, name), sun, tracking)[:, 0]
    if tracking is not None:
        as_measured = np.where(np.isfinite(tracking), as_measured, np.nan)
    attributes = {"long_name": "intercept factor of the measured, unshaded mirror", "units": "1"}
    coordinates = {"module": result["module"].values}
    return xr.DataArray(
        as_measured, coords=coordinates, dims=["module"], name="intercept", attrs=attributes
    )


def _changed_sun(stored: Mapping[str, Any], given: Mapping[str, Any]) -> TroughEvaluationSection:
    """Return the stored keys with the given ones in their place, and refuse wrong ones."""
    try:
        sun = TroughEvaluationSection(**{**stored, **given})
    except ValidationError as error:
        problem = error.errors()[0]
        remedy = problem["msg"].replace("Input should", "It should")
        raise InputError(f"{problem['loc'][0]} is {problem['input']!r}. {remedy}.") from None
    for key, sunshape in SUNSHAPE_OF_KEY.items():
        if key in given and sun.sunshape != sunshape:
            raise InputError(
                f'{key} has no bearing on the sunshape "{sun.sunshape}". Add sunshape="{sunshape}".'
            )
    return sun


def _for_each_module(tracking_mrad: ArrayLike, modules: xr.DataArray) -> Array:
    """Return one tracking error for each module. Labelled errors are matched by their ids."""
    if (
        isinstance(tracking_mrad, xr.DataArray)
        and "module" in tracking_mrad.coords
        and tracking_mrad.ndim
    ):
        tracking_mrad = tracking_mrad.reindex(module=modules.values)
    try:
        return np.broadcast_to(np.asarray(tracking_mrad, float), modules.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"tracking_mrad must be one number, or one for each of the {len(modules)} modules."
        ) from None
