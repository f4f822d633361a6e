"""A module's turn about its axis, as the result gives it: against the commanded elevation, and against the sun."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array
from skymetrology.processor.trough_shape.axes import AxisCorrection
from skymetrology.processor.trough_shape.visits import Visit

MOST_VISITS = 8  # of a module are listed singly; any further ones still count in the means
CLOCK_SIGMA = 0.15e-3  # radians that the sun moves in the two seconds by which a clock may be off
SAMPLING_PX = (
    0.4  # by which one frame's outlines misplace a glowing collector, and with it the band
)

_no_visits = partial(np.zeros, 0)


@dataclass(frozen=True)
class ModuleTurn:
    """Elevations and their standard deviations in radians; NaN where they were not measured."""

    deviation: float = np.nan  # true less commanded
    sigma: float = np.nan
    common_sigma: float = np.nan  # the part of that which all drives share
    collector_sigma: float = np.nan  # and the part that only its collector's modules share
    pointing: float = np.nan  # true less the sun's
    pointing_sigma: float = np.nan
    logged_share: float = np.nan  # of its visits, that the drive log covers
    visit_deviations: Array = field(default_factory=_no_visits)  # these three in the order of time
    visit_sigmas: Array = field(default_factory=_no_visits)
    visit_elevations: Array = field(default_factory=_no_visits)

    def variables(self, is_tracking: bool) -> dict[str, xr.Variable]:
        """Return the result's variables, except `tracking_deviation` itself."""
        of_any = {
            "tracking_deviation_uncertainty": _mrad(self.sigma, "of tracking_deviation"),
            "tracking_common_uncertainty": _mrad(
                self.common_sigma, "its share that is common to all drives"
            ),
            "tracking_collector_uncertainty": _mrad(
                self.collector_sigma, "its share that is common to a collector"
            ),
        }
        if not is_tracking:
            return of_any
        deviations, sigmas = _padded(1e3 * self.visit_deviations), _padded(1e3 * self.visit_sigmas)
        return of_any | {
            "pointing_error": _mrad(
                self.pointing, "true elevation minus the sun's across the axis"
            ),
            "pointing_error_uncertainty": _mrad(self.pointing_sigma, "of pointing_error"),
            "logged_share": variable(
                "", self.logged_share, "1", "of the visits that the drive log covers"
            ),
            "visit_tracking_deviation": variable(
                "visit", deviations, "mrad", "true minus commanded elevation"
            ),
            "visit_tracking_deviation_uncertainty": variable(
                "visit", sigmas, "mrad", "of visit_tracking_deviation"
            ),
            "visit_elevation": variable(
                "visit", _padded(np.degrees(self.visit_elevations)), "deg", "as commanded"
            ),
        }


def module_turn(
    adjusted: float, correction: AxisCorrection, visits: Sequence[Visit], focal_px: float
) -> ModuleTurn:
    """Refer a module's turn about its y, by the outlines and then by the band, to its elevations.

    A turn about y lowers the elevation. ``visits`` is empty for a parked module.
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
    leads = commanded - [visit.sun for visit in visits]
    drive_variances = np.array([visit.commanded_sigma**2 for visit in visits])
    of_drive = drive_variances.sum() / len(visits) ** 2
    of_sampling = (SAMPLING_PX / focal_px) ** 2
    measured_variance = correction.mean_turn_variance + of_sampling + CLOCK_SIGMA**2
    in_time = np.argsort([visit.time for visit in visits])
    return ModuleTurn(
        deviation=float(deviations.mean()),
        sigma=np.sqrt(measured_variance + of_drive),
        common_sigma=np.sqrt(correction.common_variance + CLOCK_SIGMA**2),
        collector_sigma=np.sqrt(correction.collector_variance + of_sampling + of_drive),
        pointing=float((deviations + leads).mean()),
        pointing_sigma=np.sqrt(measured_variance),
        logged_share=float(np.mean([visit.is_logged for visit in visits])),
        visit_deviations=deviations[in_time],
        visit_sigmas=np.sqrt(
            correction.turn_variances + of_sampling + drive_variances + CLOCK_SIGMA**2
        )[in_time],
        visit_elevations=commanded[in_time],
    )


def _mrad(radians: float, meaning: str) -> xr.Variable:
    return variable("", 1e3 * radians, "mrad", meaning)


def _padded(values: Array) -> Array:
    padded = np.full(MOST_VISITS, np.nan)
    padded[: len(values)] = values[:MOST_VISITS]
    return padded
