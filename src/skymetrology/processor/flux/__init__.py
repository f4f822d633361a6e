"""Measure the flux on a tube receiver from the light that its tubes reflect to a fixed camera.

The method is that of U. Schmidt's master's thesis (RWTH Aachen and DLR, 2024). The heliostats are
divided into *groups*, whose light comes from about one direction each. The panel is divided into
*cells*, one tube wide and one row high. The flux on cell i is

    E_i = K · Σ_j g_ij / A_ij

- g_ij is the grey value that group j adds. It comes from the *defocus* frames, between which the
  groups go off one by one.
- A_ij is the relative reflectance for light from group j. It comes from the *scan* frames, in
  which a lamp at the group's place sweeps the panel by night. The *shield* frames show the same
  lamp on the white radiation shield, which gives its strength.
- K is the flux per grey value. It comes from the *shift* frames, in which one group's focus moves
  across the panel and the radiometers beside it.

`calibrate` finds all three. `operation` applies them to later frames of the running plant.

Throughout the package, figures that are called "published" are those of that thesis. The *shield*
is the white wall behind and around the tubes. The "exact" evaluation uses the shield frames, and
the "local" one does without them. A group's *level* is a factor on all its flux; see `levels`. An
*artefact* is a part of a cell that shows no plain tube; see `artefacts`.
"""

from datetime import datetime

import numpy as np
import xarray as xr

from skymetrology.checks import Check, Outcome, with_outcome
from skymetrology.errors import InputError, JobError, counted, listing
from skymetrology.files.campaign import FluxCampaign, panel_campaigns, required
from skymetrology.files.output import to_json
from skymetrology.files.readings.flux_frames import FrameReader, read_frames, with_role
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.results.calibrations import calibration_content
from skymetrology.findings.flux import PanelResult, Totals
from skymetrology.numeric import Array
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.artefacts import KINDS, RIM
from skymetrology.processor.flux.calibrate import calibrate
from skymetrology.processor.flux.calibration import Calibration, stacked
from skymetrology.processor.flux.operation import (
    earlier_calibration,
    group_shares,
    operation_variables,
)
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.flux.table import group_checks, row_check, with_tagged_exposures
from skymetrology.processor.flux.totals import join_panels, totals
from skymetrology.processor.flux.tube_backs import tube_back_shares
from skymetrology.processor.flux.uncertainty import flux_uncertainty, level_covariance, stray_flux
from skymetrology.processor.thresholds import thresholds_of

# The light on the tube backs is traced in this many cross-sections of the panel. The gaps change
# slowly along the tubes, so more would only take longer.
TRACED_SECTIONS = 48
# If more than this percentage of the cells is not measured, the power lacks more than good
# radiometers err by, and the result is doubtful.
MOST_MISSING = 5.0


def process(campaign: FluxCampaign, workers: int | None) -> xr.Dataset:
    """Return the flux map of a campaign's receiver panel, or of its several panels side by side.

    ``workers`` is the number of threads that read frames, or None for the default.

    The result holds ``flux`` and ``flux_uncertainty`` (z, x) in W/m² on the plane of the tube
    axes, with one column for each tube. x and z are metres from the receiver's centre, to the
    right and up as the field sees it. A single panel's attribute ``calibration`` holds the JSON
    with which later frames can be evaluated.
    """
    if campaign.flux.panels:
        panels = panel_campaigns(campaign)
        results = {name: process(panel, workers) for name, panel in panels.items()}
        return join_panels(campaign.path, results)

    context = _read_inputs(campaign, workers)
    try:
        return _panel_result(context)
    except (InputError, JobError) as error:
        # A step often fails because of a mistake that an earlier step has already found.
        doubts = [check.message for check in with_outcome(context.checks, "doubt")]
        if doubts:
            lines = [f"{error} These doubts may be the cause:", *doubts]
            error.args = ("\n  ".join(lines),)
        raise


def _read_inputs(campaign: FluxCampaign, workers: int | None) -> PanelContext:
    """Read and check the frames table, and return the context in which the panel is processed."""
    receiver = required(campaign, campaign.receiver, "[receiver]").build()
    table = required(campaign, campaign.flux.frames, "[flux] frames")
    listed_frames = read_frames(table, campaign.site.timezone)
    frames, tag_checks = with_tagged_exposures(table, listed_frames)
    camera = required(campaign, campaign.camera, "[camera]")
    return PanelContext(
        campaign=campaign,
        receiver=receiver,
        table=table,
        frames=frames,
        reader=FrameReader(camera, with_role(frames, "dark")),
        workers=workers,
        checks=[*tag_checks, row_check(table, frames)],
    )


def _panel_result(context: PanelContext) -> xr.Dataset:
    """Calibrate one panel or read its calibration, evaluate its frames, and return the result.

    The main map is that of the first defocus frame. With an earlier calibration there is no such
    frame, and the first usable operation frame takes its place.
    """
    campaign = context.campaign
    options = campaign.flux
    calibration = earlier_calibration(context) if options.calibration else calibrate(context)
    groups = list(calibration.flux)
    context.checks += group_checks(campaign, groups)

    group_flux = stacked(calibration.flux)
    shares = group_shares(campaign, groups, group_flux)
    frames = with_role(context.frames, "operation")
    operation = operation_variables(context, calibration, frames, shares) if frames else {}
    time = calibration.time
    ambient_error = np.zeros(())
    if options.calibration:
        usable = np.flatnonzero(operation["operation_measured_share"].values)
        if not len(usable):
            raise JobError(
                f"{context.table}: no operation frame can be evaluated with"
                f" {options.calibration.name}."
            )
        group_flux = shares * operation["operation_flux"][usable[0]].values
        time = frames[usable[0]].time
        ambient_error = stray_flux(calibration, shares)

    cell_sigma, sum_sigma = flux_uncertainty(options, calibration, group_flux, ambient_error)
    back_shares = tube_back_shares(campaign, context.receiver, calibration, TRACED_SECTIONS)
    maps = _maps(context.receiver, calibration, group_flux, cell_sigma, back_shares)
    if frames:
        maps = maps.assign(operation)
        maps.coords["frame"] = [frame.path.name for frame in frames]
        maps.coords["frame_time"] = ("frame", [frame.time.isoformat() for frame in frames])

    panel_totals = totals(maps, power_uncertainty=sum_sigma * float(maps["cell_area"][0]))
    findings = _findings(context, calibration, time, panel_totals, back_shares)
    variables = {str(name): data.variable for name, data in maps.items()}
    checks = [*context.checks, *_result_checks(findings, maps["flux"].values)]
    result = result_dataset("flux", variables, maps.coords, findings.summary(), checks)
    stored_calibration = to_json(calibration_content("flux", calibration), compact=True)
    return result.assign_attrs(calibration=stored_calibration)


def _findings(
    context: PanelContext,
    calibration: Calibration,
    time: datetime,
    panel_totals: Totals,
    back_shares: Array,
) -> PanelResult:
    """Gather the figures that go into one panel's summary."""
    campaign = context.campaign
    design = required(campaign, campaign.receiver, "[receiver]")
    groups = list(calibration.flux)
    level_variances = np.diag(level_covariance(campaign.flux, calibration))
    level_errors = np.sqrt(level_variances.clip(0))
    k_uncertainty = np.hypot(calibration.k_uncertainty, campaign.flux.radiometer_uncertainty)
    return PanelResult(
        totals=panel_totals,
        time=time,
        evaluation=calibration.evaluation,
        k_w_m2_s_per_count=calibration.k,
        k_uncertainty=float(k_uncertainty),
        k_gradient=calibration.k_slope,
        k_gradient_uncertainty=calibration.k_slope_uncertainty,
        group_level=calibration.levels,
        group_level_uncertainty=dict(zip(groups, level_errors, strict=True)),
        k_by_radiometer=calibration.k_by_radiometer,
        tube_back_share=dict(zip(groups, back_shares, strict=True)),
        depth_scatter_given=design.depth_scatter_m is not None,
        overexposed_share=context.overexposed,
        gaps_as_seen=not context.reader.camera.position_m,
        skipped_photos=context.skipped,
        thresholds=thresholds_of(__name__),
    )


def _result_checks(findings: PanelResult, flux: Array) -> list[Check]:
    """Return the checks that say what the result lacks, and what it assumes."""
    checks = [_coverage_check(findings.totals.measured_share, flux)]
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


def _coverage_check(measured_share: float, flux: Array) -> Check:
    """Check how many cells of the map (row, tube) are not measured.

    A slanting view always loses some of the top and bottom rows, so those raise no doubt.
    """
    missing = 100 * (1 - measured_share)
    missing_in_inner_rows = 100 * float(np.isnan(flux[1:-1]).mean())
    outcome: Outcome = "passed"
    message = "Every cell is measured."
    if missing > 0:
        outcome = "doubt" if missing_in_inner_rows > MOST_MISSING else "note"
        message = f"{missing:.1f} % of the cells are not measured, and are missing from the power."
    return Check(
        "cells-measured",
        outcome,
        message,
        value=missing_in_inner_rows,
        limit=MOST_MISSING,
        unit="% of the inner rows",
    )


def _maps(
    receiver: Receiver,
    calibration: Calibration,
    group_flux: Array,
    uncertainty: Array,
    back_shares: Array,
) -> xr.Dataset:
    """Return the result's maps, from each group's flux (group, row, tube) in W/m²."""
    flux = group_flux.sum(0)
    rows = len(flux)
    back_flux = np.tensordot(back_shares, group_flux, 1)
    # There is one gap fewer than there are tubes, so the last column stays empty.
    gaps = np.pad(np.array(calibration.gaps_m, float), ((0, 0), (0, 1)), constant_values=np.nan)
    artefacts = calibration.artefact_kinds()
    # The kinds are (row, sample up, tube, sample across), and those after RIM are real flaws.
    worst_artefact = artefacts.max((1, 3))
    artefact_share = (artefacts > RIM).mean((1, 3))
    legend = ", ".join(f"{number} {kind}" for number, kind in enumerate(KINDS))
    cell_area = np.full(receiver.tubes, receiver.pitch * receiver.height / rows)
    variables = {
        "flux": variable("z x", flux, "W/m2", "concentrated flux incident on the receiver plane"),
        "flux_uncertainty": variable("z x", uncertainty, "W/m2", "of flux"),
        "group_flux": variable("group z x", group_flux, "W/m2", "each group's part of flux"),
        "reflectance": variable("group z x", stacked(calibration.reflectance), "1", "relative"),
        "tube_back_flux": variable("z x", back_flux, "W/m2", "absorbed on the tube backs"),
        "gap_width": variable("z x", 1e3 * gaps, "mm", "to the tube on the right"),
        "artefact": variable("z x", worst_artefact, "1", f"the cell's worst: {legend}"),
        "artefact_share": variable("z x", artefact_share, "1", "of the cell"),
        "cell_area": variable("x", cell_area, "m2", "on the plane"),
    }
    coordinates = {
        "x": variable("x", receiver.x, "m", "tube"),
        "z": variable("z", receiver.z(rows), "m", "row"),
        "group": list(calibration.flux),
    }
    return xr.Dataset(variables, coordinates)
