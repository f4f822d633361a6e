"""A module's turn about its axis, as the result gives it: against the command and the sun.

A module's y is its long axis. Its turn is measured by its outlines in the photos, and corrected by
the band, which is the absorber tube's image in the mirror. A collector is the modules that one
drive turns. The drive log is the plant's record of the commanded elevations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array
from skymetrology.processor.trough_shape.axes import AxisCorrection
from skymetrology.processor.trough_shape.visits import Visit

# So many visits of a module are listed singly. Any further ones still count in the means.
MOST_VISITS = 8
# The radians that the sun moves in the two seconds by which a clock may be off.
CLOCK_SIGMA = 0.15e-3
# One frame's outlines misplace a glowing collector by this much, and with it the band.
SAMPLING_PX = 0.4

_no_visits = partial(np.zeros, 0)


@dataclass(frozen=True)
class ModuleTurn:
    """A module's errors of elevation and their standard deviations, in radians.

    They are NaN where they were not measured. A visit is one pass over a tracking module.
    """

    deviation: float = np.nan  # the true elevation less the commanded
    sigma: float = np.nan
    common_sigma: float = np.nan  # the part of that which all drives share
    collector_sigma: float = np.nan  # and the part that only its collector's modules share
    pointing: float = np.nan  # the true elevation less the sun's
    pointing_sigma: float = np.nan
    logged_share: float = np.nan  # of its visits, that the drive log covers
    visit_deviations: Array = field(default_factory=_no_visits)  # (visit,), in the order of time
    visit_sigmas: Array = field(default_factory=_no_visits)  # (visit,)
    visit_elevations: Array = field(default_factory=_no_visits)  # (visit,), as commanded

    def variables(self, is_tracking: bool) -> dict[str, xr.Variable]:
        """Return the result's variables, except `tracking_deviation` itself."""
        of_any_module = {
            "tracking_deviation_uncertainty": _mrad(self.sigma, "of tracking_deviation"),
            "tracking_common_uncertainty": _mrad(
                self.common_sigma, "its share that is common to all drives"
            ),
            "tracking_collector_uncertainty": _mrad(
                self.collector_sigma, "its share that is common to a collector"
            ),
        }
        if not is_tracking:
            return of_any_module
        of_tracking_module = {
            "pointing_error": _mrad(
                self.pointing, "true elevation minus the sun's across the axis"
            ),
            "pointing_error_uncertainty": _mrad(self.pointing_sigma, "of pointing_error"),
            "logged_share": variable(
                "", self.logged_share, "1", "of the visits that the drive log covers"
            ),
            "visit_tracking_deviation": _by_visit(
                1e3 * self.visit_deviations, "mrad", "true minus commanded elevation"
            ),
            "visit_tracking_deviation_uncertainty": _by_visit(
                1e3 * self.visit_sigmas, "mrad", "of visit_tracking_deviation"
            ),
            "visit_elevation": _by_visit(np.degrees(self.visit_elevations), "deg", "as commanded"),
        }
        return of_any_module | of_tracking_module


def module_turn(
    adjusted: float, correction: AxisCorrection, visits: Sequence[Visit], focal_px: float
) -> ModuleTurn:
    """Turn a module's measured rotation about its y into errors of its elevation.

    ``adjusted`` is the rotation in radians by the outlines, to which the band adds ``correction``.
    A positive one lowers the elevation. ``visits`` is empty for a parked module.
    """
    deviations = -(adjusted + correction.turns)
    if not visits:
        return ModuleTurn(
            deviation=float(deviations[0]),
            sigma=np.sqrt(correction.mean_turn_variance),
            common_sigma=np.sqrt(correction.common_variance),
            collector_sigma=np.sqrt(correction.collector_variance),
        )
    commanded = np.array([visit.commanded for visit in visits])
    ahead_of_sun = commanded - [visit.sun for visit in visits]
    # An error of the commanded elevation enters the deviation from the command, but not the
    # pointing error, which is counted from the sun.
    command_variances = np.array([visit.commanded_sigma**2 for visit in visits])
    command_variance = command_variances.sum() / len(visits) ** 2
    sampling_variance = (SAMPLING_PX / focal_px) ** 2
    clock_variance = CLOCK_SIGMA**2
    measured_variance = correction.mean_turn_variance + sampling_variance + clock_variance
    collector_variance = correction.collector_variance + sampling_variance + command_variance
    visit_variances = correction.turn_variances + sampling_variance + command_variances
    by_time = np.argsort([visit.time for visit in visits])
    return ModuleTurn(
        deviation=float(deviations.mean()),
        sigma=np.sqrt(measured_variance + command_variance),
        common_sigma=np.sqrt(correction.common_variance + clock_variance),
        collector_sigma=np.sqrt(collector_variance),
        pointing=float((deviations + ahead_of_sun).mean()),
        pointing_sigma=np.sqrt(measured_variance),
        logged_share=float(np.mean([visit.is_logged for visit in visits])),
        visit_deviations=deviations[by_time],
        visit_sigmas=np.sqrt(visit_variances + clock_variance)[by_time],
        visit_elevations=commanded[by_time],
    )


def _mrad(radians: float, meaning: str) -> xr.Variable:
    """Return an angle in radians as a scalar variable of the result, in mrad."""
    return variable("", 1e3 * radians, "mrad", meaning)


def _by_visit(values: Array, units: str, meaning: str) -> xr.Variable:
    """Return a variable of `MOST_VISITS` values, padded with NaN so that modules can be stacked."""
    padded = np.full(MOST_VISITS, np.nan)
    padded[: len(values)] = values[:MOST_VISITS]
    return variable("visit", padded, units, meaning)
