"""Flux on a tube receiver, from its own reflection."""

import numpy as np
import xarray as xr

from skymetrology.checks import Check, Outcome, with_outcome
from skymetrology.errors import InputError, JobError, counted, listing
from skymetrology.files.campaign import FluxCampaign, panel_campaigns, required
from skymetrology.files.output import to_json
from skymetrology.files.readings.flux_frames import FrameReader, read_frames, with_role
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.results.calibrations import calibration_content
from skymetrology.findings.flux import PanelResult
from skymetrology.numeric import Array
from skymetrology.optics.tube_backs import tube_back_share
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.artefacts import KINDS, RIM
from skymetrology.processor.flux.calibrate import calibrate
from skymetrology.processor.flux.calibration import Calibration
from skymetrology.processor.flux.operation import (
    earlier_calibration,
    group_shares,
    operation_variables,
)
from skymetrology.processor.flux.run import Run
from skymetrology.processor.flux.table import group_checks, row_check, with_tagged_exposures
from skymetrology.processor.flux.totals import totals, unrolled
from skymetrology.processor.flux.uncertainty import flux_uncertainty, level_covariance, stray_flux
from skymetrology.processor.thresholds import thresholds_of

TRACED_SECTIONS = 48
MOST_MISSING = 5.0  # % of the cells; beyond that, the power lacks more than good radiometers err by


def process(campaign: FluxCampaign, workers: int | None) -> xr.Dataset:
    """After U. Schmidt's master's thesis (RWTH Aachen and DLR, 2024)."""
    if campaign.flux.panels:
        return unrolled(
            campaign.path,
            {name: process(one, workers) for name, one in panel_campaigns(campaign).items()},
        )
    receiver = required(campaign, campaign.receiver, "[receiver]").build()
    table = required(campaign, campaign.flux.frames, "[flux] frames")
    frames, checks = with_tagged_exposures(table, read_frames(table, campaign.site.timezone))
    reader = FrameReader(required(campaign, campaign.camera, "[camera]"), with_role(frames, "dark"))
    run = Run(
        campaign, receiver, table, frames, reader, workers, [*checks, row_check(table, frames)]
    )
    try:
        return _panel_result(run)
    except (InputError, JobError) as error:
        # A step often fails because of a slip that an earlier step has already found.
        doubts = [check.message for check in with_outcome(run.checks, "doubt")]
        if doubts:
            error.args = ("\n  ".join([f"{error} These doubts may be the cause:", *doubts]),)
        raise


def _panel_result(run: Run) -> xr.Dataset:
    campaign, options, operation = (
        run.campaign,
        run.campaign.flux,
        with_role(run.frames, "operation"),
    )
    calibration = earlier_calibration(run) if options.calibration else calibrate(run)
    receiver = run.receiver
    run.checks += group_checks(campaign, list(calibration.flux))

    by_group = np.array(list(calibration.flux.values()), float)
    shares = group_shares(campaign, list(calibration.flux), by_group)
    later = operation_variables(run, calibration, operation, shares) if operation else {}
    time, stray = calibration.time, np.zeros(())
    if options.calibration:  # then the first usable frame is the result
        usable = np.flatnonzero(later["operation_measured_share"].values)
        if not len(usable):
            raise JobError(
                f"{run.table}: no operation frame can be evaluated with {options.calibration.name}."
            )
        by_group, time = (
            shares * later["operation_flux"][usable[0]].values,
            operation[usable[0]].time,
        )
        stray = stray_flux(calibration, shares)

    sigma, sigma_of_sum = flux_uncertainty(options, calibration, by_group, stray)
    level_errors = np.sqrt(np.diag(level_covariance(options, calibration)).clip(0))
    backs = _tube_back_shares(campaign, receiver, calibration)
    maps = _maps(receiver, calibration, by_group, sigma, backs)
    if operation:
        maps = maps.assign(later)
        maps.coords["frame"] = [frame.path.name for frame in operation]
        maps.coords["frame_time"] = ("frame", [frame.time.isoformat() for frame in operation])
    findings = PanelResult(
        totals=totals(maps, sigma_of_sum * float(maps["cell_area"][0])),
        time=time,
        evaluation=calibration.evaluation,
        k_w_m2_s_per_count=calibration.k,
        k_uncertainty=float(np.hypot(calibration.k_uncertainty, options.radiometer_uncertainty)),
        k_gradient=calibration.k_slope,
        k_gradient_uncertainty=calibration.k_slope_uncertainty,
        group_level=calibration.levels,
        group_level_uncertainty=dict(zip(calibration.flux, level_errors, strict=True)),
        k_by_radiometer=calibration.k_by_radiometer,
        tube_back_share=dict(zip(calibration.flux, backs, strict=True)),
        depth_scatter_given=required(campaign, campaign.receiver, "[receiver]").depth_scatter_m
        is not None,
        overexposed_share=run.overexposed,
        gaps_as_seen=not run.reader.camera.position_m,
        skipped_photos=run.skipped,
        thresholds=thresholds_of(__name__),
    )
    variables = {str(name): data.variable for name, data in maps.items()}
    checks = [*run.checks, *_result_checks(findings, maps["flux"].values)]
    result = result_dataset("flux", variables, maps.coords, findings.summary(), checks)
    return result.assign_attrs(
        calibration=to_json(calibration_content("flux", calibration), compact=True)
    )


def _result_checks(findings: PanelResult, flux: Array) -> list[Check]:
    """Say what the result lacks, and what it assumes."""
    missing = 100 * (1 - findings.totals.measured_share)
    missing_within = 100 * float(
        np.isnan(flux[1:-1]).mean()
    )  # a slanting view always loses some of the end rows
    if missing > 0:
        outcome: Outcome = "doubt" if missing_within > MOST_MISSING else "note"
        message = f"{missing:.1f} % of the cells are not measured, and are missing from the power."
    else:
        outcome, message = "passed", "Every cell is measured."
    checks = [
        Check(
            "cells-measured",
            outcome,
            message,
            (),
            missing_within,
            MOST_MISSING,
            "% of the inner rows",
        )
    ]
    if findings.evaluation == "local":
        message = (
            'The "local" evaluation discards how reflectance differs between directions, except'
            " where the radiometers measure a group's level by day. Take shield frames too."
        )
        checks.append(Check("local-evaluation", "note", message, ("flux.evaluation",)))
    if findings.skipped_photos:
        skipped = tuple(findings.skipped_photos)
        message = (
            f"{counted(len(skipped), 'frame')} left out: {listing(skipped, 3)}. The report gives"
            " the reasons."
        )
        checks.append(Check("frames-left-out", "note", message, skipped))
    return checks


def _maps(
    receiver: Receiver, calibration: Calibration, by_group: Array, sigma: Array, backs: Array
) -> xr.Dataset:
    flux, rows, artefacts = by_group.sum(0), by_group.shape[1], calibration.artefact_kinds()
    reflectance = np.array(list(calibration.reflectance.values()), float)
    gaps = np.pad(np.array(calibration.gaps_m, float), ((0, 0), (0, 1)), constant_values=np.nan)
    kinds = ", ".join(f"{number} {kind}" for number, kind in enumerate(KINDS))
    area = np.full(receiver.tubes, receiver.pitch * receiver.height / rows)
    variables = {
        "flux": variable("z x", flux, "W/m2", "concentrated flux incident on the receiver plane"),
        "flux_uncertainty": variable("z x", sigma, "W/m2", "of flux"),
        "group_flux": variable("group z x", by_group, "W/m2", "each group's part of flux"),
        "reflectance": variable("group z x", reflectance, "1", "relative"),
        "tube_back_flux": variable(
            "z x", np.tensordot(backs, by_group, 1), "W/m2", "absorbed on the tube backs"
        ),
        "gap_width": variable("z x", 1e3 * gaps, "mm", "to the tube on the right"),
        "artefact": variable("z x", artefacts.max((1, 3)), "1", f"the cell's worst: {kinds}"),
        "artefact_share": variable("z x", (artefacts > RIM).mean((1, 3)), "1", "of the cell"),
        "cell_area": variable("x", area, "m2", "on the plane"),
    }
    places = {
        "x": variable("x", receiver.x, "m", "tube"),
        "z": variable("z", receiver.z(rows), "m", "row"),
    }
    return xr.Dataset(variables, {**places, "group": list(calibration.flux)})


def _tube_back_shares(
    campaign: FluxCampaign, receiver: Receiver, calibration: Calibration
) -> Array:
    """By group: the given share, or else the traced one, or else NaN."""
    design, names = required(campaign, campaign.receiver, "[receiver]"), list(calibration.flux)
    borders, gaps = np.array(calibration.borders_m), np.array(calibration.gaps_m, float)
    groups = {group.name: group for group in campaign.flux.groups}
    spare = receiver.pitch - 2 * receiver.radius
    sections = gaps[np.linspace(0, len(gaps) - 1, TRACED_SECTIONS).astype(int)]
    # A gap that the camera cannot see is narrow: the unseen ones share what the panel's width leaves.
    left = spare * gaps.shape[1] - np.nansum(sections, 1, keepdims=True)
    unseen = np.clip(left / np.maximum(np.isnan(sections).sum(1, keepdims=True), 1), 0, spare)
    x = np.pad(
        np.cumsum(np.where(np.isnan(sections), unseen, sections) + 2 * receiver.radius, 1),
        ((0, 0), (1, 0)),
    )
    sideways = np.sqrt(2) * float(
        np.std(borders - borders.mean(0))
    )  # a border is the mean of two tubes
    bending = sideways if design.depth_scatter_m is None else design.depth_scatter_m
    centres = np.stack([x, np.random.default_rng(0).normal(0, bending, x.shape)], -1)
    shares = np.full(len(names), np.nan)
    for number, group in enumerate(map(groups.get, names)):
        if group and group.tube_back_share is not None:
            shares[number] = group.tube_back_share
        elif group and group.azimuth_deg is not None and receiver.shield_distance:
            azimuth, reflectances = (
                np.radians(group.azimuth_deg),
                (
                    design.tube_reflectance,
                    design.shield_reflectance,
                ),
            )
            shares[number] = tube_back_share(
                centres, receiver.radius, receiver.shield_distance, azimuth, *reflectances
            )
    return shares
