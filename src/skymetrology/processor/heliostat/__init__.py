"""Heliostat normals from the reflexes of LEDs beside the camera.

A reflex is an LED's image in a mirror. Where the camera sees one, the surface normal bisects the
directions to the lens and to that LED. Many reflexes give a heliostat's orientation, the canting
of its facets and a map of its slopes.

A facet's canting is its tilt against the heliostat as a whole. The layout is the user's table of
the heliostats, with their places and commanded angles. A group is the heliostats that are aimed at
one point in the air and photographed together. The three stages are frames, which measures each
photo, poses, which adjusts the photos of each group together, and maps, which fits the mirrors'
shapes.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.layouts.heliostats import read_command_times, read_commanded
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.sections.heliostat import LedSection
from skymetrology.files.times import with_zone
from skymetrology.findings.heliostat import HeliostatResult, shape_coordinates
from skymetrology.numeric import rms
from skymetrology.plant.mirror import Field
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.forecast import Forecast
from skymetrology.processor.heliostat.commands import offset_checks, time_checks
from skymetrology.processor.heliostat.design import design_checks, kink_checks, pivot_checks
from skymetrology.processor.heliostat.groups import FieldResult, MapSettings, evaluate_groups
from skymetrology.processor.heliostat.leds import (
    SAME_PLACE,
    LedVerdict,
    colour_checks,
    examine_offsets,
)
from skymetrology.processor.heliostat.misread_angles import (
    aim_checks,
    likelier_reading,
    recorded_views,
)
from skymetrology.processor.heliostat.observe import Observation, Observer
from skymetrology.processor.heliostat.outcome_checks import (
    drive_defects,
    facet_defects,
    limitation_notes,
    reflex_checks,
)
from skymetrology.processor.heliostat.visits import frame_pace, in_view, with_tie_photos
from skymetrology.processor.measuring import Measurer, Shot
from skymetrology.processor.placement import Placement, place
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.pose.partition import photos_by_object
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.thresholds import thresholds_of

# The prior on a heliostat's turn about its x, y and z, in radians. It is wide in tilt, so that the
# outline of a stuck heliostat can show how far off it stands.
TURN_SIGMA = (0.05, 0.05, 0.01)
# How often the LEDs' offsets may be corrected. Night photos are placed by the LEDs, so the LEDs'
# pattern may be measured exactly only after a first correction.
LED_ROUNDS = 2
# If a larger share of the photos or heliostats is lost, the layout's angles may have been misread.
ORDINARY_LOSS = 0.25

# What the forecast allows for: a cell has three maps, each of which is saved three times.
_CPU_SECONDS_PER_HELIOSTAT = 0.1
_BYTES_PER_CELL = 30.0
_NOT_FLOWN = "no usable photo was taken near its commanded axis"


@dataclass(frozen=True)
class _Measurement:
    """The photos, as evaluated with one reading of the layout and of the LEDs."""

    observer: Observer
    placement: Placement[Observation]
    groups: FieldResult

    @property
    def field(self) -> Field:
        """The heliostats as this reading of the layout commands them."""
        return self.observer.survey.field

    @property
    def measured(self) -> int:
        """The number of heliostats that were measured."""
        return int(self.groups.is_measured.sum())

    @cached_property
    def lost(self) -> dict[str, str]:
        """The heliostats that were photographed but not measured, each with the reason."""
        reasons = self.placement.unplaced | self.groups.lost
        return {self.field.ids[index]: reason for index, reason in sorted(reasons.items())}

    @cached_property
    def not_measured(self) -> dict[str, str]:
        """All heliostats that were not measured, each with the reason."""
        unmeasured = [self.field.ids[index] for index in np.flatnonzero(~self.groups.is_measured)]
        return {name: self.lost.get(name, _NOT_FLOWN) for name in unmeasured}

    @property
    def night_photos(self) -> int:
        """The number of photos that show no outline, and were placed by their reflexes."""
        keyframes = self.placement.batch.keyframes
        return sum(not keyframe.sighted.outlined.any() for keyframe in keyframes)

    def angle_checks(self, layout_name: str) -> list[Check]:
        """Check that the heliostats do not stand off the layout's angles all together."""
        checks = offset_checks(
            layout_name,
            commanded=self.field,
            normals=self.groups.variables["normal"].values,
            uncertainties=self.groups.variables["normal_uncertainty"].values,
            groups=self.groups.evidence.groups,
        )
        return list(checks)


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """Evaluate a heliostat flight in three stages: frames, poses and maps.

    The method is DLR's HelioPoint, Journal of Solar Energy Engineering 146(6), 061005. Where the
    photos show that the layout's angles or the LEDs were written down wrongly, they are evaluated
    again with the right ones.

    ``campaign`` needs [heliostat], [[leds]], [camera] and [photos]. ``_workers`` is not used, since
    the stages take their workers from the current job.

    The result holds `normal` (heliostat, enu) as unit vectors in the site frame. `canting`
    (heliostat, facet, xy) and the slope maps (heliostat, y, x) are in mrad, in each heliostat's
    frame. What was not measured is NaN, and the summary says why.
    """
    design = campaign.required_heliostat
    leds = required(campaign, campaign.leds, "[[leds]]")
    layout_name = (design.orientations or design.layout or campaign.path).name
    measurement = _measure(campaign, read_commanded(campaign), leds)
    measurement, reading_checks = _with_right_angles(campaign, layout_name, measurement)
    measurement, led_verdict = _with_right_leds(campaign, measurement)

    field, placement, groups = measurement.field, measurement.placement, measurement.groups
    variables = groups.variables | {
        "commanded_normal": variable("heliostat enu", field.normals, "1", "the layout's normal"),
        "position": variable("heliostat enu", field.pivots, "m", "the layout's pivot"),
    }
    coordinates = shape_coordinates(field, _map_settings(campaign).grid(field))
    trust = placement.trust(groups.sways)
    findings = HeliostatResult(
        heliostats=len(field),
        measured=measurement.measured,
        not_measured=measurement.not_measured,
        tracking_offset_rms_mrad=rms(variables["tracking_offset"].values),
        normal_uncertainty_rms_mrad=rms(variables["normal_uncertainty"].values),
        canting_rms_mrad=rms(variables["canting"].values),
        tracking_tolerance_mrad=design.evaluation.tracking_tolerance_mrad,
        canting_tolerance_mrad=design.evaluation.canting_tolerance_mrad,
        origin_uncertainty_m=campaign.site.origin_uncertainty_m,
        outline_residual_px=rms(np.array(groups.residuals_px)),
        night_photos=measurement.night_photos,
        photo_use=placement.batch.use(),
        trust=trust,
        thresholds=thresholds_of(__name__),
    )
    unchecked = xr.Dataset(variables, coordinates)
    checks = [
        *reading_checks,
        *time_checks(
            layout_name, read_command_times(campaign), _photo_times(campaign, measurement)
        ),
        *_result_checks(campaign, layout_name, measurement, led_verdict, unchecked),
        *placement.checks(trust),
        *of_coverage(measurement.measured, measurement.lost, len(field), "heliostat"),
    ]
    result = result_dataset("heliostat", variables, coordinates, findings.summary(), checks)
    return placement.attached_to(result)


def _measure(campaign: FlightCampaign, field: Field, leds: tuple[LedSection, ...]) -> _Measurement:
    """Run the three stages, with these commanded orientations and these LEDs."""
    design = campaign.required_heliostat
    uncertainties = StatedUncertainties.of(campaign, design.layout_uncertainty_m, TURN_SIGMA)
    survey = Survey(field, uncertainties)
    observer = Observer(
        survey,
        with_cells=design.evaluation.samples == "cells",
        leds=leds,
        reflex_contrast=design.evaluation.reflex_contrast_levels,
        night_level=design.evaluation.night_grey_level,
    )
    settings = _map_settings(campaign)
    mirror_height = float(field.pivots[:, 2].mean())
    batch = observe_photos(
        campaign,
        Measurer(observer),
        survey,
        forecast=partial(_forecast, survey, settings.grid(field).facet.size),
        aim=partial(with_tie_photos, survey),
        pace=partial(frame_pace, field.mirror.facet_focal_length, mirror_height),
    )
    placement = place(batch, survey)
    return _Measurement(observer, placement, evaluate_groups(placement.blocks, observer, settings))


def _map_settings(campaign: FlightCampaign) -> MapSettings:
    """Return the campaign's keys that the maps stage depends on."""
    options = campaign.required_heliostat.evaluation
    return MapSettings(options.map_cell_m, options.samples_per_cell)


def _forecast(survey: Survey, cells: int, shots: Sequence[Shot]) -> Forecast:
    """Estimate the job's time and disk space, from the heliostats that face every third photo."""
    heliostats: set[int] = set()
    for shot in shots[::3]:
        heliostats.update(in_view(survey, shot.search).tolist())
    return Forecast(
        cpu_seconds=_CPU_SECONDS_PER_HELIOSTAT * len(heliostats),
        bytes=_BYTES_PER_CELL * cells * len(heliostats),
    )


def _all_passed(checks: Sequence[Check]) -> bool:
    return all(check.passed for check in checks)


def _with_right_angles(
    campaign: FlightCampaign, layout_name: str, as_typed: _Measurement
) -> tuple[_Measurement, list[Check]]:
    """Try another reading of the layout's angles if the typed ones gave a poor result.

    Return the better measurement, and the checks that tell the user what was wrong.
    """
    batch = as_typed.placement.batch
    photographed = sum(len(group) for group in as_typed.groups.evidence.groups)
    lost_photos = len(batch.skipped) / max(len(batch.skipped) + len(batch.fixes), 1)
    lost_heliostats = 1 - as_typed.measured / max(photographed, 1)
    lost_share = max(lost_photos, lost_heliostats)
    if lost_share <= ORDINARY_LOSS and _all_passed(as_typed.angle_checks(layout_name)):
        return as_typed, []

    positions, view_axes = recorded_views(campaign)
    # The layout's aim is checked only if nearly everything was lost.
    aim_doubts = []
    if lost_share > 1 - ORDINARY_LOSS:
        aim_doubts = list(aim_checks(layout_name, as_typed.field, positions, view_axes))
    reading = likelier_reading(as_typed.field, positions, view_axes)
    if reading is None:
        return as_typed, aim_doubts

    trial = _measure(campaign, reading.field, as_typed.observer.leds)
    measures_as_many = trial.measured >= max(as_typed.measured, 1)
    if measures_as_many and _all_passed(trial.angle_checks(layout_name)):
        return trial, [reading.check(layout_name)]
    return as_typed, aim_doubts


def _with_right_leds(
    campaign: FlightCampaign, measurement: _Measurement
) -> tuple[_Measurement, LedVerdict]:
    """Evaluate again if the reflexes contradict the LEDs' offsets, and return the verdict too."""
    for _ in range(LED_ROUNDS):
        evidence, observer = measurement.groups.evidence, measurement.observer
        verdict = examine_offsets(
            campaign.leds,
            evidence.pattern,
            pixel_size=evidence.distance / campaign.camera.fx_px,
            is_kinked=not _all_passed(list(kink_checks(evidence.kinks))),
        )
        if np.allclose(verdict.offsets, observer.led_offsets, rtol=0, atol=SAME_PLACE):
            break
        leds = tuple(
            led.model_copy(update={"offset_m": tuple(offset)})
            for led, offset in zip(campaign.leds, verdict.offsets.tolist(), strict=True)
        )
        if measurement.night_photos:
            # Those photos were placed by the LEDs, so all stages must run again.
            measurement = _measure(campaign, measurement.field, leds)
        else:
            observer = replace(observer, leds=leds)
            placement = measurement.placement
            groups = evaluate_groups(placement.blocks, observer, _map_settings(campaign))
            measurement = _Measurement(observer, placement, groups)
    return measurement, verdict


def _photo_times(campaign: FlightCampaign, measurement: _Measurement) -> dict[str, datetime]:
    """Return, by id, the time of the middle photo of each heliostat.

    A heliostat without reflexes may only have stood in the background of another group's flight,
    so it counts only if none was measured.
    """
    batch = measurement.placement.batch
    in_each_photo = (keyframe.sighted.objects.tolist() for keyframe in batch.keyframes)
    times: dict[str, datetime] = {}
    for index, photos in photos_by_object(in_each_photo).items():
        name = measurement.field.ids[index]
        middle_photo = sorted(photos)[len(photos) // 2]
        time = batch.photos[middle_photo].time
        if not time or (measurement.measured and name in measurement.not_measured):
            continue
        with suppress(ValueError):  # a time without a zone cannot be compared
            times[name] = with_zone(time, campaign.site.timezone)
    return times


def _result_checks(
    campaign: FlightCampaign,
    layout_name: str,
    measurement: _Measurement,
    leds: LedVerdict,
    result: xr.Dataset,
) -> list[Check]:
    """Check the campaign's inputs against the result, and then name the plant's defects.

    A defect is named only if no input that could explain it is in doubt.
    """
    field, evidence = measurement.field, measurement.groups.evidence
    if not evidence.groups:
        return []
    reflex_radius = measurement.observer.reflex_radius(field.mirror, evidence.distance)
    reflex_share = float(reflex_radius / field.mirror.half_sizes.min())
    range_sigma = evidence.distance * campaign.camera.focal_uncertainty_percent / 100
    of_reflexes = [
        *reflex_checks(layout_name, result, evidence.sightings.sum(1), reflex_share),
        *kink_checks(evidence.kinks),
    ]
    of_angles = measurement.angle_checks(layout_name)
    of_design = list(design_checks(field, result))
    tolerances = campaign.required_heliostat.evaluation
    checks = [
        leds.check,
        *colour_checks(campaign.leds, evidence.sightings.sum(0)),
        *of_angles,
        *of_design,
        *pivot_checks(field, evidence.pivot_moves, evidence.groups, range_sigma),
        *of_reflexes,
        *limitation_notes(result, measurement.night_photos, tolerances.tracking_tolerance_mrad),
    ]
    if leds.is_settled and _all_passed(of_reflexes + of_angles):
        checks += drive_defects(result, tolerances.tracking_tolerance_mrad)
    if _all_passed(of_reflexes + of_design):
        checks += facet_defects(result, tolerances.canting_tolerance_mrad)
    return checks
