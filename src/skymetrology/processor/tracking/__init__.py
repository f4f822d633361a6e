"""Fit each heliostat's tracking model, and say what pointing error it has and what would mend it.

The model gives a mount six small faults, such as a leaning pedestal and the encoders' zeros; see
`plant.mount`. They are fitted to the normals that were measured at several commanded orientations.
"""

from collections import Counter
from typing import get_args

import numpy as np
import xarray as xr

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import SiteCampaign, required
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.readings.orientations import Orientations
from skymetrology.files.results import result_dataset, stacked, variable
from skymetrology.files.sections.heliostat import HeliostatEvaluationSection
from skymetrology.findings.tracking import TrackingResult, Verdict
from skymetrology.numeric import Array, by_label, length, rms
from skymetrology.plant.frames import azimuth_elevation, direction
from skymetrology.plant.mount import (
    FAULTS,
    ZEROS,
    most_informative,
    sensitivities,
    spread_of,
    usual_angles,
    working_angles,
)
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.tracking.examination import model_checks
from skymetrology.processor.tracking.mount import LEAST_POOLED, MountFit, fit_mount
from skymetrology.progress import track

# At most this many heliostats are fitted beforehand, to tell whether the stated uncertainties are
# too small for the whole field. More would only take longer.
POOLED = 200
# A verdict on a mount must hold by this many standard deviations.
SURE = 2.0


def fit(measurements: Orientations, campaign: SiteCampaign | None) -> xr.Dataset:
    """Return each heliostat's six faults, its pointing errors and the verdict on its mount.

    ``measurements`` hold commanded angles in radians and measured unit normals in the site frame.
    The result is in mrad. With a campaign, its errors are root mean squares over a year of aiming
    at the receiver. Without one, they are over a usual range about the measured azimuths.
    """
    rows_by_heliostat = by_label(measurements.ids)
    ids = [str(measurements.ids[rows[0]]) for rows in rows_by_heliostat]
    by_heliostat = [measurements[rows] for rows in rows_by_heliostat]
    field_variance_factor = _field_variance_factor(by_heliostat)
    mounts = [
        fit_mount(orientations, field_variance_factor)
        for orientations in track(by_heliostat, "Fitting mounts", len(ids))
    ]

    if campaign:
        options = campaign.required_heliostat.evaluation
        angles = _yearly_angles(campaign, ids)
    else:
        options = HeliostatEvaluationSection()
        angles = [_usual_angles_about(orientations.commanded.T) for orientations in by_heliostat]
    tolerance = options.tracking_tolerance_mrad / 1e3
    mount_variables = [
        _mount_variables(mount, orientations, working, tolerance)
        for mount, orientations, working in zip(mounts, by_heliostat, angles, strict=True)
    ]
    variables = stacked(mount_variables, "heliostat")
    variables |= _measurement_variables(measurements[np.concatenate(rows_by_heliostat)], mounts)
    if campaign:
        variables["footprint"] = _footprints(campaign, ids)

    verdicts = variables["verdict"].values
    counts = Counter(verdicts.tolist())
    findings = TrackingResult(
        heliostats=len(ids),
        measurements=len(measurements.ids),
        is_yearly=campaign is not None,
        tolerance_mrad=options.tracking_tolerance_mrad,
        error_before_mrad=rms(variables["error_before"].values),
        error_with_offsets_mrad=rms(variables["error_with_offsets"].values),
        error_after_mrad=rms(variables["error_after"].values),
        verdicts={verdict: counts[verdict] for verdict in get_args(Verdict)},
        outliers=_describe_outliers(by_heliostat, mounts),
        thresholds=thresholds_of(__name__),
    )
    coordinates = {"heliostat": ids, "fault": list(FAULTS), "other_fault": list(FAULTS)}
    checks = model_checks(by_heliostat, mounts, verdicts, field_variance_factor, findings)
    return result_dataset("tracking", variables, coordinates, findings.summary(), checks)


def _field_variance_factor(by_heliostat: list[Orientations]) -> float:
    """Return the field's usual ratio of true to stated variance, or 1 for a few heliostats."""
    if len(by_heliostat) < LEAST_POOLED:
        return 1.0
    sample = by_heliostat[:: len(by_heliostat) // POOLED + 1]
    return float(np.median([fit_mount(orientations).variance_factor for orientations in sample]))


def _yearly_angles(campaign: SiteCampaign, ids: list[str]) -> list[Array]:
    """Return each heliostat's azimuths and elevations (2, moment) over a year, in radians."""
    aim = np.array(required(campaign, campaign.aim, "[heliostat] aim_m, the receiver's middle,"))
    field = read_heliostats(campaign, oriented=False)
    site = campaign.site.build()
    pivots = dict(zip(field.ids, field.pivots, strict=True))
    unknown = [name for name in ids if name not in pivots]
    if unknown:
        raise InputError(
            f"{campaign.path}: its layout lacks {listing(unknown)}. Name the campaign of these"
            " heliostats."
        )
    return [working_angles(site, pivots[name], aim) for name in ids]


def _usual_angles_about(angles: Array) -> Array:
    """Return a grid of usual azimuths and elevations (2, n) about these angles' mean azimuth."""
    mean_azimuth, _ = azimuth_elevation(direction(*angles).sum(0))
    return usual_angles(float(mean_azimuth))


def _footprints(campaign: SiteCampaign, ids: list[str]) -> xr.Variable:
    """Return these heliostats' outlines on the ground, for the report's map."""
    field = read_heliostats(campaign, oriented=False)
    outlines = dict(zip(field.ids, field.footprints, strict=True))
    return variable("heliostat corner en", [outlines[name] for name in ids], "m", "outline")


def _describe_outliers(by_heliostat: list[Orientations], mounts: list[MountFit]) -> list[str]:
    """Return a line for each measurement that was left out, with its source and its residual."""
    lines = []
    for orientations, mount in zip(by_heliostat, mounts, strict=True):
        for row in np.flatnonzero(~mount.is_used):
            mrad = 1e3 * length(mount.residuals[row])
            source = orientations.sources[row]
            lines.append(f"{orientations.ids[row]} in {source}, by {mrad:.1f} mrad")
    return lines


def _mount_variables(
    mount: MountFit, orientations: Orientations, working: Array, tolerance: float
) -> dict[str, xr.Variable]:
    """Return one heliostat's variables: its faults, pointing errors, remedies and verdict.

    The errors are root mean squares over the ``working`` angles (2, moment), of both axes together.
    The fit's uncertainty is a part of each, and is all that is left once the model is applied.
    """
    jacobian = sensitivities(*working).reshape(-1, len(FAULTS))
    errors = jacobian @ mount.faults
    # The offsets are the changes of the encoders' two zeros that best stand in for all six faults.
    offsets, *_ = np.linalg.lstsq(jacobian[:, ZEROS], errors)
    # Each moment has two rows, so √2 turns their RMS into that of both axes together.
    error_now = np.sqrt(2) * rms(errors)
    error_with_offsets = np.sqrt(2) * rms(errors - jacobian[:, ZEROS] @ offsets)
    uncertainty = float(spread_of(mount.covariance, working))
    total_now = np.hypot(error_now, uncertainty)
    total_with_offsets = np.hypot(error_with_offsets, uncertainty)

    verdict: Verdict
    if mount.is_inconsistent or error_with_offsets > max(tolerance, SURE * uncertainty):
        verdict = "mechanic"
    elif SURE * uncertainty > tolerance:
        verdict = "measure again"
    elif total_now < tolerance:
        verdict = "good"
    else:
        verdict = "new offsets"

    sigma_per_axis = float(np.median(orientations.sigma)) / np.sqrt(2)
    candidates = _usual_angles_about(working)
    best_first = most_informative(mount.covariance, candidates, working, sigma_per_axis)
    next_orientation = np.degrees(best_first[:, 0]) % 360
    return {
        "mount": variable("fault", 1e3 * mount.faults, "mrad", "the mount's faults"),
        "mount_covariance": variable(
            "fault other_fault", 1e6 * mount.covariance, "mrad2", "of mount"
        ),
        "orientations": variable("", mount.is_used.sum(), "1", "measurements used"),
        "error_before": variable("", 1e3 * total_now, "mrad", "of the normal, as it tracks now"),
        "error_with_offsets": variable(
            "", 1e3 * total_with_offsets, "mrad", "with the best two offsets"
        ),
        "error_after": variable(
            "", 1e3 * uncertainty, "mrad", "with the whole model's corrections"
        ),
        "best_offsets": variable(
            "angle", -1e3 * offsets, "mrad", "to add to every azimuth and elevation"
        ),
        "next_orientation": variable(
            "angle", next_orientation, "deg", "azimuth and elevation that would help most"
        ),
        "verdict": variable("", verdict, "", ", ".join(get_args(Verdict))),
    }


def _measurement_variables(
    measurements: Orientations, mounts: list[MountFit]
) -> dict[str, xr.Variable]:
    """Return each measurement with its residual. They must be in the order of the mounts."""
    residuals = np.concatenate([mount.residuals for mount in mounts])
    is_used = np.concatenate([mount.is_used for mount in mounts])
    commanded = np.degrees(measurements.commanded)
    sigma = 1e3 * measurements.sigma
    return {
        "measured_id": variable("measurement", measurements.ids, "", "the heliostat"),
        "source": variable("measurement", measurements.sources, "", "where it comes from"),
        "commanded": variable("measurement angle", commanded, "deg", "azimuth and elevation"),
        "residual": variable(
            "measurement angle", 1e3 * residuals, "mrad", "measured less fitted: clockwise and up"
        ),
        "measured_uncertainty": variable("measurement", sigma, "mrad", "as stated"),
        "is_used": variable(
            "measurement", is_used.astype("i1"), "1", "0 where the others contradict it"
        ),
    }
