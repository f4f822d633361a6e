"""What is worth doing about a heliostat field, with roughly what each kind of work would bring.

A result knows nothing of the receiver. So that unlike kinds of work can be ranked, all are valued
on a receiver of a usual size. Angles are in mrad.

A *tracking offset* is the angle between a mirror's measured and commanded normal, and *canting* is
the error of each facet's tilt. A *defect* is a check of the result that found something wrong with
the plant. A *model* is the result of `fit-tracking`.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chndtr

from skymetrology.checks import with_outcome
from skymetrology.errors import counted, listing
from skymetrology.files.results import checks_of
from skymetrology.findings.commands import offset_corrections
from skymetrology.numeric import Array, finite_mean, length, rms
from skymetrology.reports.page import Action
from skymetrology.reports.results.ranking import MOST_NAMED, ValuedAction, by_gain

# The receiver's radius as a heliostat sees it: one 16 m wide from 800 m, or 2 m wide from 100 m.
RECEIVER_RADIUS = 10.0
# The σ of the Gaussian that is as wide as the sun with a clear sky's halo.
SUN_SIGMA = 2.73
# The slope error per axis that is assumed where the shape was not measured.
USUAL_SLOPE_ERROR = 1.0
# A gain below the first share is written with one decimal of a percent, and one below the second
# would then show as zero.
_SMALL_GAIN = 0.05
_LEAST_SHOWN_GAIN = 5e-4
VALUATION = (
    "The light that each action brings is a rough figure, for a receiver that the heliostats see "
    f"{2 * RECEIVER_RADIUS:g} mrad wide. The command energy gives the optical error for SAM."
)


def caught_share(pointing_error: Array | float, slope_error: Array | float) -> Array:
    """Return the share of a heliostat's beam that meets the usual receiver.

    The beam is a round Gaussian, and a reflection doubles both errors of the normal. The share
    within a circle about another centre is then the noncentral χ² distribution of two degrees of
    freedom.
    """
    beam_sigma = np.hypot(SUN_SIGMA, 2 * slope_error)
    radius_in_sigmas = RECEIVER_RADIUS / beam_sigma
    miss_in_sigmas = 2 * pointing_error / beam_sigma
    return np.asarray(chndtr(radius_in_sigmas**2, 2, miss_in_sigmas**2))


def flight_actions(result: xr.Dataset) -> list[Action]:
    """Return an action for each kind of defect in a heliostat result, the largest gain first."""
    return by_gain([*_of_drives(result), *_of_facets(result)])


def model_actions(model: xr.Dataset) -> list[Action]:
    """Return an action for each verdict of a tracking fit that calls for work."""
    return by_gain(_of_mounts(model))


def _valued(gain: float, *, what: str, who: str, detail: str, table: str = "") -> ValuedAction:
    """Return an action with its worth, given its ``gain`` as a share of the field's light."""
    decimals = 0 if gain >= _SMALL_GAIN else 1
    worth = f"~{100 * gain:.{decimals}f} % light" if gain >= _LEAST_SHOWN_GAIN else "under 0.1 %"
    return ValuedAction(gain, Action(what=what, worth=worth, who=who, detail=detail, table=table))


def _with_defect(result: xr.Dataset, code: str) -> Array:
    """Return for each heliostat whether a defect with this ``code`` names it.

    The processor reports no defect where a doubted input may be the cause.
    """
    defects = [check for check in with_outcome(checks_of(result), "defect") if check.code == code]
    named = [name for check in defects for name in check.subjects]
    return np.isin(result["heliostat"].values, named)


def _field_gain(result: xr.Dataset, gains: Array) -> float:
    """Return the mean of the heliostats' ``gains`` over all that were measured or found stuck."""
    is_measured = np.isfinite(result["tracking_offset"].values)
    is_examined = is_measured | _with_defect(result, "heliostat-stuck")
    return float(np.nansum(gains) / is_examined.sum())


def _of_drives(result: xr.Dataset) -> Iterator[ValuedAction]:
    """Yield the actions for stuck drives and for tracking offsets."""
    ids = result["heliostat"].values
    is_stuck = _with_defect(result, "heliostat-stuck")
    if is_stuck.any():
        yield _valued(
            _field_gain(result, np.where(is_stuck, caught_share(0.0, USUAL_SLOPE_ERROR), 0)),
            what=f"Check the drives of {counted(int(is_stuck.sum()), 'heliostat')}",
            who="the mechanics",
            detail=f"{listing(ids[is_stuck], MOST_NAMED)} may be stuck.",
        )

    azimuth, elevation = offset_corrections(result)
    is_off = _with_defect(result, "tracking-offset") & np.isfinite(azimuth)
    if is_off.any():
        slope = np.nan_to_num(result["slope_rms"].values, nan=USUAL_SLOPE_ERROR)
        caught_now = caught_share(result["tracking_offset"].values, slope)
        gains = np.where(is_off, caught_share(0.0, slope) - caught_now, 0)
        best = int(np.argmax(np.where(is_off, gains, -np.inf)))
        yield _valued(
            _field_gain(result, gains),
            what=f"Correct the offsets of {counted(int(is_off.sum()), 'heliostat')}",
            who="the control room",
            detail=(
                f"Begin with {ids[best]}: add {azimuth[best]:+.1f} mrad to its azimuth and "
                f"{elevation[best]:+.1f} to its elevation."
            ),
            table="corrections.csv",
        )


def _of_facets(result: xr.Dataset) -> Iterator[ValuedAction]:
    """Yield the actions for badly canted facets and for missing ones."""
    ids, canting = result["heliostat"].values, result["canting"].values
    slope = np.nan_to_num(result["slope_rms"].values, nan=USUAL_SLOPE_ERROR)
    is_canted = _with_defect(result, "facet-canting")
    if is_canted.any():
        # Mending the canting takes its variance out of the slope error. The error within each facet
        # remains.
        within_facets = np.sqrt(np.maximum(slope**2 - finite_mean(canting**2, (1, 2)), 0))
        gains = np.where(is_canted, caught_share(0.0, within_facets) - caught_share(0.0, slope), 0)
        errors = np.where(is_canted[:, None], length(canting), np.nan)
        heliostat, facet = np.unravel_index(np.nanargmax(errors), errors.shape)
        yield _valued(
            _field_gain(result, gains),
            what=f"Cant the facets of {counted(int(is_canted.sum()), 'heliostat')}",
            who="the mechanics",
            detail=(
                f"Begin with facet {facet} of {ids[heliostat]}, which is"
                f" {errors[heliostat, facet]:.1f} mrad off."
            ),
            table="canting.csv",
        )

    lacks_facets = _with_defect(result, "facet-missing")
    is_missing = (result["facet_missing"].values > 0) & lacks_facets[:, None]
    if is_missing.any():
        facets = (np.isfinite(canting[..., 0]) | is_missing).sum(1)
        missing_share = is_missing.sum(1) / np.maximum(facets, 1)
        places = (
            f"facet {facet} of {ids[heliostat]}" for heliostat, facet in np.argwhere(is_missing)
        )
        yield _valued(
            _field_gain(result, missing_share * caught_share(0.0, slope)),
            what=f"Replace {counted(int(is_missing.sum()), 'facet')}",
            who="the mechanics",
            detail=f"No photo shows {listing(places, 3)}.",
        )


def _of_mounts(model: xr.Dataset) -> Iterator[ValuedAction]:
    """Yield the actions of a tracking fit: new offsets, repairs, and further measurements."""
    ids, verdicts = model["heliostat"].values, model["verdict"].values
    before = model["error_before"].values
    # Each verdict, with the variable of the error that its work leaves, its action and who does it.
    work = (
        ("new offsets", "error_with_offsets", "Give new offsets to {}", "the control room"),
        (
            "mechanic",
            "error_after",
            "Mend the mounts of {}, or give them the whole model",
            "the mechanics",
        ),
    )
    for verdict, variable, what, who in work:
        is_due = verdicts == verdict
        if not is_due.any():
            continue
        after = model[variable].values
        gains = caught_share(after, USUAL_SLOPE_ERROR) - caught_share(before, USUAL_SLOPE_ERROR)
        best = int(np.argmax(np.where(is_due, before - after, -np.inf)))
        heliostats = counted(int(is_due.sum()), "heliostat")
        yield _valued(
            float(gains[is_due].sum() / len(ids)),
            what=what.format(heliostats),
            who=who,
            detail=(
                f"Begin with {ids[best]}, whose error would fall from {before[best]:.1f} to"
                f" {after[best]:.1f} mrad."
            ),
            table="mounts.csv",
        )

    is_unsure = verdicts == "measure again"
    if is_unsure.any():
        uncertainty = model["error_after"].values
        worst = int(np.argmax(np.where(is_unsure, uncertainty, -np.inf)))
        azimuth, elevation = model["next_orientation"].values[worst]
        action = Action(
            what=f"Measure {counted(int(is_unsure.sum()), 'heliostat')} again",
            worth=f"± {rms(uncertainty[is_unsure]):.1f} mrad",
            who="the flight crew",
            detail=(
                f"Begin with {ids[worst]}, at an azimuth of {azimuth:.0f}° and an elevation of"
                f" {elevation:.0f}°."
            ),
            table="mounts.csv",
        )
        yield ValuedAction(0.0, action)  # a measurement alone gains no light
