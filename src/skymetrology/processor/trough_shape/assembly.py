"""Assembling a trough result from the stages' outcomes: its variables, summary and first checks.

A collector is the modules that one drive turns. A module is swept if the absorber tube's image
passed over it, and swept in vain if it still got no map. A visit is one pass of the drone over a
module that tracks the sun. SDX is the mirror's slope deviation across the trough.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.results import footprints, result_dataset, with_checks
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.findings.trough_shape import TroughResult
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.plant.drives import Drives
from skymetrology.processor.placement import Placement
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.trough_shape.module_stages import MeasuredModules
from skymetrology.processor.trough_shape.observe import Observation
from skymetrology.processor.trough_shape.operation import (
    log_coverage_check,
    off_sun_checks,
    state_text,
    stepped_check,
)
from skymetrology.processor.trough_shape.shapes import CAUSES

_NOT_FLOWN = "no pass swept the absorber's image over it"


def assemble_result(
    campaign: FlightCampaign,
    layout: TroughLayout,
    placement: Placement[Observation],
    modules: MeasuredModules,
    figures: ShapeFigures,
    off_sun: Mapping[int, float],
    thresholds: dict[str, dict[str, Any]],
) -> xr.Dataset:
    """Return the result of one run of the stages, with the checks of its photos and its drives.

    ``off_sun`` is from `operation.logged_off_sun`. The checks of the campaign's dimensions and
    elevations are left to `examination`, which sees only the last run.
    """
    field, drives = layout.field, placement.survey.drives
    variables = modules.variables | {"footprint": footprints(field)}
    is_measured = np.isfinite(variables["sdx_rms"].values)
    states = _states_of_idle_collectors(off_sun, drives)
    not_measured, swept_in_vain = _why_not_measured(layout, is_measured, modules.reasons, states)

    variances_by_cause = finite_mean(variables["sdx_variance"].values, 0)
    # Where the tube was not located, SDX is combined with the effect of its unknown offset.
    combined = [field.ids[index] for index in np.flatnonzero(variables["combined"].values)]
    focal_px = rms(np.array([block.focal_px for block in modules.block_summaries]))
    residual_px = rms(np.array([block.residual_px for block in modules.block_summaries]))
    trust = placement.trust()
    findings = TroughResult(
        modules=len(field),
        measured=int(is_measured.sum()),
        not_measured=not_measured,
        combined_deviation=combined,
        sdx_rms_mrad=rms(variables["sdx_rms"].values),
        sdx_uncertainty_mrad=float(np.sqrt(variances_by_cause.sum())),
        uncertainty_budget_mrad=dict(zip(CAUSES, np.sqrt(variances_by_cause), strict=True)),
        intercept=float(finite_mean(variables["intercept"].values)),
        derived_with=figures.model,
        focal_length_px=focal_px if campaign.camera.self_calibrate else None,
        outline_residual_px=residual_px,
        photo_use=placement.batch.use(),
        trust=trust,
        thresholds=thresholds,
    )
    lost = {field.ids[index]: modules.reasons[index] for index in swept_in_vain}
    checks = [*placement.checks(trust), *of_coverage(findings.measured, lost, len(field), "module")]
    coordinates = figures.coordinates(field.ids) | {"cause": list(CAUSES)}
    result = result_dataset("trough-shape", variables, coordinates, findings.summary(), checks)
    result = placement.attached_to(result)
    if not drives:
        return result

    drive_log = campaign.required_trough.drive_log
    # These modules lost a sweep, because their drive moved on by a step during it.
    stepped = [index for block in modules.block_summaries for index in block.stepped]
    of_operation = [
        *log_coverage_check(result, layout.collectors, drive_log.name if drive_log else None),
        *off_sun_checks(result, layout.collectors, off_sun, swept_in_vain),
        *stepped_check(layout.collectors, stepped),
    ]
    return with_checks(_without_empty_visits(result), of_operation)


def _without_empty_visits(result: xr.Dataset) -> xr.Dataset:
    """Cut the padded dimension `visit` to the most visits that any module had, or to one."""
    most_visits = int(result["visit_elevation"].count("visit").max())
    return result.isel(visit=slice(max(most_visits, 1)))


def _states_of_idle_collectors(
    off_sun: Mapping[int, float], drives: Drives | None
) -> dict[int, str]:
    """Describe each collector that did not track. ``off_sun`` is from `logged_off_sun`."""
    not_found = dict.fromkeys(drives.face_down if drives else (), "not found facing the sun")
    return not_found | {number: state_text(angle) for number, angle in off_sun.items()}


def _why_not_measured(
    layout: TroughLayout, is_measured: Array, swept: Mapping[int, str], states: Mapping[int, str]
) -> tuple[dict[str, str], list[int]]:
    """Return by id why each module has no map, and the indices of those that should have had one.

    ``swept`` gives a reason for each module that was swept, and ``states`` describes the collectors
    that did not track.
    """
    reasons, swept_in_vain = {}, []
    for index in np.flatnonzero(~is_measured).tolist():
        name = layout.field.ids[index]
        collector = int(layout.collectors.of_module[index])
        if collector in states:
            reasons[name] = f"its collector was {states[collector]}"
        elif index in swept:
            reasons[name] = swept[index]
            swept_in_vain.append(index)
        else:
            reasons[name] = _NOT_FLOWN
    return reasons, swept_in_vain
