"""Checks of whether a trough plan will give the maps that were asked for.

SDX is a mirror's slope deviation across the trough, and a cell is one point of its map.

A sweep is the camera's crossing of one stretch of a row. Oblique pictures look from well off the
optical axis, and locate the tube. Without them the result is the "combined deviation", an SDX that
includes the effect of a displaced tube.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array
from skymetrology.planner.trough_shape.prediction import TYPICAL_SLOPE_ERROR, kept_shares
from skymetrology.planner.trough_shape.sweeps import NEAR_ZENITH, Sweep, locates_tubes

# In photos, `process` cannot tell the stripes that noise leaves in a map from ripples of the
# mirror, and allows for finer ripples than it sees. So it may state this many times a cell's noise.
NOISE_MARGIN = 2.0


def accuracy_check(prediction: xr.Dataset, remedy: str) -> Check:
    """Ask whether the maps will be more certain than the errors that they are to show."""
    uncertainties = prediction["sdx_uncertainty"].values
    limit = 1e3 * TYPICAL_SLOPE_ERROR
    worst = float(uncertainties.max())
    uncertain = tuple(prediction["module"].values[uncertainties > limit].tolist())
    if not uncertain:
        message = (
            f"The expected uncertainty of SDX is at most {worst:.2f} mrad, less than a typical"
            " mirror's errors."
        )
        return Check("planned-accuracy", "passed", message, value=worst, limit=limit, unit="mrad")
    message = (
        f"The SDX of {listing(uncertain)} will be less certain than a typical mirror's errors are"
        f" large. {remedy}"
    )
    return Check(
        "planned-accuracy", "doubt", message, uncertain, value=worst, limit=limit, unit="mrad"
    )


def noise_check(
    sweeps: Sequence[Sweep], noise_mrad: Array, limit_mrad: float, is_video: bool, remedy: str
) -> Check:
    """Ask whether the cells will be certain enough for `process` to keep them.

    ``noise_mrad`` is a cell's noise in each sweep, and ``limit_mrad`` the most that is kept.
    """
    worst = float(noise_mrad.max())
    safe_mrad = limit_mrad if is_video else limit_mrad / NOISE_MARGIN
    noisy = tuple(
        sweep.station.name
        for sweep, noise in zip(sweeps, noise_mrad, strict=True)
        if noise > safe_mrad
    )
    if not noisy:
        message = (
            f"A cell's own noise will be at most {worst:.2f} mrad, low enough for it to be kept."
        )
        return Check("cell-noise", "passed", message, value=worst, limit=safe_mrad, unit="mrad")

    kept = kept_shares(noise_mrad / limit_mrad, is_video)
    if kept.min() == 1:
        fate = "That is so near that all of them may be left out"
    elif kept.min() == 0:
        fate = "They will be left out"
    else:
        fate = f"Up to {np.ceil(100 * (1 - kept.min())):.0f} % of them will be left out"
    message = (
        f"The cells of {listing(noisy)} will have up to {worst:.2f} mrad of noise, against"
        f" [trough.evaluation] largest_uncertainty_mrad = {limit_mrad:g}. {fate}. {remedy} Or raise"
        " that limit, and accept coarser maps."
    )
    outcome: Outcome = "failure" if kept.max() == 0 else "doubt"
    return Check("cell-noise", outcome, message, noisy, value=worst, limit=safe_mrad, unit="mrad")


def pass_checks(campaign: FlightCampaign, sweeps: Sequence[Sweep]) -> Iterator[Check]:
    """Ask whether the passes can locate the tubes if they should, and note tilted collectors."""
    if locates_tubes(campaign):
        yield _tube_check(sweeps)
    elif campaign.required_trough.passes.locates_tubes:
        message = (
            "A tube that glows cannot be located, so the passes take no oblique pictures, and the"
            " result is the combined deviation of mirror and absorber. To locate the tubes, park"
            " the collectors."
        )
        yield Check("oblique-views", "note", message)
    tilts = np.array([abs(sweep.station.elevation - np.pi / 2) for sweep in sweeps])
    if tilts.max() > NEAR_ZENITH:
        tilted = tuple(
            sweep.station.name
            for sweep, tilt in zip(sweeps, tilts, strict=True)
            if tilt > NEAR_ZENITH
        )
        message = (
            "Some collectors are more than 5° from the zenith. Gravity bends them otherwise there,"
            " so compare like with like."
        )
        largest, limit = np.degrees([tilts.max(), NEAR_ZENITH]).round(1).tolist()
        yield Check(
            "collectors-tilted", "note", message, tilted, value=largest, limit=limit, unit="°"
        )


def _tube_check(sweeps: Sequence[Sweep]) -> Check:
    """Ask whether every sweep has the oblique pictures that locate its tubes."""
    lacking = tuple(sweep.station.name for sweep in sweeps if not sweep.oblique)
    if not lacking:
        return Check(
            "oblique-views", "passed", "Every pass sees its tubes obliquely enough to locate them."
        )
    message = (
        "The camera's view is too narrow to see the tubes obliquely in passing, so the result is"
        " the combined deviation of mirror and absorber. Use a wider lens or [flight] capture ="
        ' "stops", or ask for no more with [trough.passes] kind = "survey".'
    )
    return Check("oblique-views", "doubt", message, lacking)
