"""Giving a trough result of an older release the `acceptance` that newer ones store.

The acceptance is the share of a module's mirror that sends a ray from each angle onto the tube.
From it follows the intercept for any sun and any tracking error, without reading the maps.

The intercept is the share of the reflected light that meets the tube. The maps are those of SDX,
the mirror's slope deviation across the axis. The acceptance is stored for three states: as
measured, with the tube centred, and with perfect panels too.
"""

import numpy as np
import xarray as xr
from pydantic import ValidationError
from scipy.optimize import brentq

from skymetrology.errors import InputError
from skymetrology.files.results import variable
from skymetrology.findings.trough_figures import STATES, CrossSection, intercept_for
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array
from skymetrology.progress import track

# The radii in metres between which the tube's is sought. A campaign takes no thicker tube.
TUBE_RADII = (0.002, 0.25)
# Metres to which it is found.
RADIUS_TOLERANCE = 1e-6
# If less than this share of a module's light misses the tube, any thicker tube would fit too.
LEAST_SPILL = 1e-4


def with_acceptance(result: xr.Dataset, name: str) -> xr.Dataset:
    """Return the result with its `acceptance`, which is made from its maps if it lacks one.

    Such a result does not state the tube's diameter either, so that is solved for: with it, the
    maps must give the stored intercept. They are read one module at a time. ``name`` is the
    result's name in messages.
    """
    if "acceptance" in result:
        return result
    try:
        model = TroughModel.of(result)
    except ValidationError:
        raise InputError(
            f"{name}: it does not state the trough's focal length. Process or simulate it again."
        ) from None
    modules = _Modules(result, model)
    measured = np.flatnonzero(np.isfinite(result["intercept"].values))
    if not measured.size:
        raise InputError(f"{name}: no module was measured in it. Leave it out.")

    section = modules.section(_tube_radius(modules, name))
    accepted = np.full((result.sizes["module"], len(STATES), len(section.ray_angles)), np.nan, "f4")
    for index in track(measured.tolist(), "Reading the maps of an older result", len(measured)):
        accepted[index] = modules.acceptance(index, section)
    ray_angles = variable("ray_angle", 1e3 * section.ray_angles, "mrad", "across the axis")
    variables = {
        "acceptance": variable(
            "module state ray_angle", accepted, "1", "share of the mirror that hits the tube"
        ),
        "intercept_tracking": variable(
            "module", modules.tracking_mrad, "mrad", "the tracking error in the intercept"
        ),
    }
    return result.assign_coords(state=list(STATES), ray_angle=ray_angles).assign(variables)


class _Modules:
    """The modules of an older result, in the code's units."""

    def __init__(self, result: xr.Dataset, model: TroughModel) -> None:
        self.result, self.model = result, model
        self.tracking_mrad = self._stored("tracking_deviation", "module")
        offsets_mm = [self._stored(name, "module", "y") for name in ("absorber_dx", "absorber_dz")]
        self._tubes = np.stack(offsets_mm, -1) / 1e3

    def _stored(self, name: str, *dimensions: str) -> Array:
        """Return a variable of the result, or NaN on these dimensions if it has none."""
        if name in self.result:
            return self.result[name].values
        return np.full([self.result.sizes[dimension] for dimension in dimensions], np.nan)

    def section(self, tube_radius: float) -> CrossSection:
        """Return the trough's cross section with a tube of this radius in metres."""
        return CrossSection(self.result["x"].values, self.model.focal_length_m, tube_radius)

    def acceptance(self, index: int, section: CrossSection) -> Array:
        """Return the acceptance (state, ray angle) of the module with this index."""
        sdx = self.result["sdx"].variable[index].values / 1e3
        states = section.states(sdx, self._tubes[index], self.model.evaluation.absorber_offset_m)
        return section.acceptance(states)

    def intercept(self, index: int, tube_radius: float) -> float:
        """Return the intercept that a module's maps give with a tube of this radius in metres."""
        section = self.section(tube_radius)
        as_measured = self.acceptance(index, section)[0]
        tracking = np.nan_to_num(self.tracking_mrad[index]) / 1e3
        return float(
            intercept_for(self.model.evaluation, as_measured, section.ray_angles, tracking)
        )


def _tube_radius(modules: _Modules, name: str) -> float:
    """Return the tube's radius in metres with which the maps give the stored intercept.

    It is solved for on the module whose intercept depends on it most: the one nearest to a half.
    """
    stored = modules.result["intercept"].values
    index = int(np.nanargmin(np.abs(stored - 0.5)))

    def excess(radius: float) -> float:
        return modules.intercept(index, radius) - float(stored[index])

    thinnest, thickest = TUBE_RADII
    if stored[index] > 1 - LEAST_SPILL or not excess(thinnest) < 0 < excess(thickest):
        raise InputError(
            f"{name}: the tube's diameter cannot be told from it. Process its campaign again."
        )
    return float(brentq(excess, thinnest, thickest, xtol=RADIUS_TOLERANCE))
