"""Each heliostat's tracking model, what it leaves of the pointing error, and what to do about the mount."""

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
    most_telling,
    sensitivities,
    spread_of,
    usual_angles,
    working_angles,
)
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.tracking.examination import model_checks
from skymetrology.processor.tracking.mount import LEAST_POOLED, Mount, fit_mount
from skymetrology.progress import track

POOLED = 200  # heliostats at most, that tell whether the stated uncertainties are too small for all
SURE = 2.0  # standard deviations, by which a verdict must hold


def fit(seen: Orientations, campaign: SiteCampaign | None) -> xr.Dataset:
    groups = by_label(seen.ids)
    ids, own = [str(seen.ids[rows[0]]) for rows in groups], [seen[rows] for rows in groups]
    usual = _usual_excess(own)
    mounts = [fit_mount(one, usual) for one in track(own, "Fitting mounts", len(own))]

    options = campaign.required_heliostat.evaluation if campaign else HeliostatEvaluationSection()
    duties = (
        _duties(campaign, ids) if campaign else [usual_angles(_mean_azimuth(one)) for one in own]
    )
    tolerance = options.tracking_tolerance_mrad / 1e3
    variables = stacked(
        [_judged(*one, tolerance) for one in zip(mounts, own, duties, strict=True)], "heliostat"
    )
    variables |= _measurements(seen[np.concatenate(groups)], mounts)
    if campaign:
        field = read_heliostats(campaign, oriented=False)
        outlines = dict(zip(field.ids, field.footprints, strict=True))
        variables["footprint"] = variable(
            "heliostat corner en", [outlines[name] for name in ids], "m", "outline"
        )

    counts = Counter(variables["verdict"].values.tolist())
    findings = TrackingResult(
        heliostats=len(ids),
        measurements=len(seen.ids),
        is_yearly=campaign is not None,
        tolerance_mrad=options.tracking_tolerance_mrad,
        error_before_mrad=rms(variables["error_before"].values),
        error_with_offsets_mrad=rms(variables["error_with_offsets"].values),
        error_after_mrad=rms(variables["error_after"].values),
        verdicts={verdict: counts[verdict] for verdict in get_args(Verdict)},
        outliers=[
            f"{one.ids[n]} in {one.sources[n]}, by {1e3 * length(mount.misses[n]):.1f} mrad"
            for one, mount in zip(own, mounts, strict=True)
            for n in np.flatnonzero(~mount.used)
        ],
        thresholds=thresholds_of(__name__),
    )
    coordinates = {"heliostat": ids, "fault": list(FAULTS), "other_fault": list(FAULTS)}
    checks = model_checks(own, mounts, variables["verdict"].values, usual, findings)
    return result_dataset("tracking", variables, coordinates, findings.summary(), checks)


def _usual_excess(by_heliostat: list[Orientations]) -> float:
    """Return the variance of the field's measurements over the stated one, or 1 for a few heliostats."""
    if len(by_heliostat) < LEAST_POOLED:
        return 1.0
    sample = by_heliostat[:: len(by_heliostat) // POOLED + 1]
    return float(np.median([fit_mount(one).excess for one in sample]))


def _duties(campaign: SiteCampaign, ids: list[str]) -> list[Array]:
    """Each heliostat's angles over a year."""
    aim = np.array(required(campaign, campaign.aim, "[heliostat] aim_m, the receiver's middle,"))
    field, site = read_heliostats(campaign, oriented=False), campaign.site.build()
    pivots = dict(zip(field.ids, field.pivots, strict=True))
    if unknown := listing(name for name in ids if name not in pivots):
        raise InputError(
            f"{campaign.path}: its layout lacks {unknown}. Name the campaign of these heliostats."
        )
    return [working_angles(site, pivots[name], aim) for name in ids]


def _mean_azimuth(seen: Orientations) -> float:
    return float(azimuth_elevation(direction(*seen.commanded.T).sum(0))[0])


def _judged(
    mount: Mount, seen: Orientations, duty: Array, tolerance: float
) -> dict[str, xr.Variable]:
    """The errors are root mean squares over the ``duty``'s angles. What the fit leaves unknown is part of each."""
    rows = sensitivities(*duty).reshape(-1, len(FAULTS))
    errors, after = rows @ mount.faults, float(spread_of(mount.covariance, duty))
    offsets = np.linalg.lstsq(rows[:, ZEROS], errors)[0]
    before, left = (np.sqrt(2) * rms(one) for one in (errors, errors - rows[:, ZEROS] @ offsets))
    verdict: Verdict = "good" if np.hypot(before, after) < tolerance else "new offsets"
    if mount.is_inconsistent or left > max(tolerance, SURE * after):
        verdict = "mechanic"
    elif SURE * after > tolerance:
        verdict = "measure again"
    candidates = usual_angles(float(azimuth_elevation(direction(*duty).sum(0))[0]))
    telling = np.degrees(
        most_telling(mount.covariance, candidates, duty, float(np.median(seen.sigma)) / np.sqrt(2))
    )
    return {
        "mount": variable("fault", 1e3 * mount.faults, "mrad", "the mount's faults"),
        "mount_covariance": variable(
            "fault other_fault", 1e6 * mount.covariance, "mrad2", "of mount"
        ),
        "orientations": variable("", mount.used.sum(), "1", "measurements used"),
        "error_before": variable(
            "", 1e3 * np.hypot(before, after), "mrad", "of the normal, as it tracks now"
        ),
        "error_with_offsets": variable(
            "", 1e3 * np.hypot(left, after), "mrad", "with the best two offsets"
        ),
        "error_after": variable("", 1e3 * after, "mrad", "with the whole model's corrections"),
        "best_offsets": variable(
            "angle", -1e3 * offsets, "mrad", "to add to every azimuth and elevation"
        ),
        "next_orientation": variable(
            "angle", telling[:, 0] % 360, "deg", "azimuth and elevation that would help most"
        ),
        "verdict": variable("", verdict, "", ", ".join(get_args(Verdict))),
    }


def _measurements(seen: Orientations, mounts: list[Mount]) -> dict[str, xr.Variable]:
    misses, used = (
        np.concatenate([getattr(mount, name) for mount in mounts]) for name in ("misses", "used")
    )
    return {
        "measured_id": variable("measurement", seen.ids, "", "the heliostat"),
        "source": variable("measurement", seen.sources, "", "where it comes from"),
        "commanded": variable(
            "measurement angle", np.degrees(seen.commanded), "deg", "azimuth and elevation"
        ),
        "residual": variable(
            "measurement angle", 1e3 * misses, "mrad", "measured less fitted: clockwise and up"
        ),
        "measured_uncertainty": variable("measurement", 1e3 * seen.sigma, "mrad", "as stated"),
        "is_used": variable(
            "measurement", used.astype("i1"), "1", "0 where the others contradict it"
        ),
    }
