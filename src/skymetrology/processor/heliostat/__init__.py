"""Heliostat normals from the reflexes of LEDs beside the camera."""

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
from skymetrology.findings.heliostat import (
    HeliostatResult,
    shape_coordinates,
)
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

TURN_SIGMA = (
    0.05,
    0.05,
    0.01,
)  # radians; wide in tilt, so that a stuck heliostat's outline can say so
LED_ROUNDS = 2  # a night photo is placed by the LEDs, so their pattern may be exact only after one correction
ORDINARY_LOSS = (
    0.25  # of the photos or heliostats; with more, the layout's angles may have been misread
)
_NOT_FLOWN = "no usable photo was taken near its commanded axis"


@dataclass(frozen=True)
class _Measurement:
    """The photos, as evaluated with one reading of the layout and of the LEDs."""

    observer: Observer
    placement: Placement[Observation]
    groups: FieldResult

    @property
    def field(self) -> Field:
        return self.observer.survey.field

    @property
    def measured(self) -> int:
        return int(self.groups.is_measured.sum())

    @cached_property
    def lost(self) -> dict[str, str]:
        """The heliostats that were photographed but not measured, and why."""
        reasons = self.placement.unplaced | self.groups.lost
        return {self.field.ids[index]: why for index, why in sorted(reasons.items())}

    @cached_property
    def not_measured(self) -> dict[str, str]:
        unmeasured = [self.field.ids[index] for index in np.flatnonzero(~self.groups.is_measured)]
        return {name: self.lost.get(name, _NOT_FLOWN) for name in unmeasured}

    @property
    def night_photos(self) -> int:
        return sum(
            not keyframe.sighted.outlined.any() for keyframe in self.placement.batch.keyframes
        )

    def angle_checks(self, layout: str) -> list[Check]:
        normals, uncertainties = (
            self.groups.variables[name].values for name in ("normal", "normal_uncertainty")
        )
        return list(
            offset_checks(layout, self.field, normals, uncertainties, self.groups.evidence.groups)
        )


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """After DLR's HelioPoint, Journal of Solar Energy Engineering 146(6), 061005.

    Where the photos show that the layout's angles or the LEDs were written down wrongly, they are evaluated again
    with the right ones.
    """
    design, leds = campaign.required_heliostat, required(campaign, campaign.leds, "[[leds]]")
    layout = (design.orientations or design.layout or campaign.path).name
    measurement = _measure(campaign, read_commanded(campaign), leds)
    measurement, reading_checks = _with_right_angles(campaign, layout, measurement)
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
    checks = [
        *reading_checks,
        *time_checks(layout, read_command_times(campaign), _photo_times(campaign, measurement)),
        *_result_checks(
            campaign, layout, measurement, led_verdict, xr.Dataset(variables, coordinates)
        ),
        *placement.checks(trust),
        *of_coverage(measurement.measured, measurement.lost, len(field), "heliostat"),
    ]
    result = result_dataset("heliostat", variables, coordinates, findings.summary(), checks)
    return placement.attached_to(result)


def _measure(campaign: FlightCampaign, field: Field, leds: tuple[LedSection, ...]) -> _Measurement:
    design = campaign.required_heliostat
    survey = Survey(
        field, StatedUncertainties.of(campaign, design.layout_uncertainty_m, TURN_SIGMA)
    )
    observer = Observer(survey, design.evaluation.samples == "cells", leds)
    settings = _map_settings(campaign)
    batch = observe_photos(
        campaign,
        Measurer(observer),
        survey,
        forecast=partial(_forecast, survey, settings.grid(field).facet.size),
        aim=partial(with_tie_photos, survey),
        pace=partial(frame_pace, field.mirror.facet_focal_length, float(field.pivots[:, 2].mean())),
    )
    placement = place(batch, survey)
    return _Measurement(observer, placement, evaluate_groups(placement.blocks, observer, settings))


def _map_settings(campaign: FlightCampaign) -> MapSettings:
    options = campaign.required_heliostat.evaluation
    return MapSettings(options.map_cell_m, options.samples_per_cell)


def _forecast(survey: Survey, cells: int, shots: Sequence[Shot]) -> Forecast:
    """Count the heliostats that some of the photos face. Each has three maps, which are saved three times."""
    heliostats = len(
        {index for shot in shots[::3] for index in in_view(survey, shot.search).tolist()}
    )
    return Forecast(cpu_seconds=0.1 * heliostats, bytes=30.0 * cells * heliostats)


def _with_right_angles(
    campaign: FlightCampaign, layout: str, typed: _Measurement
) -> tuple[_Measurement, list[Check]]:
    """Try another reading of the layout's angles if these gave a poor result, and keep it if it gives a sound one."""
    batch = typed.placement.batch
    photographed = sum(map(len, typed.groups.evidence.groups))
    lost_photos = len(batch.skipped) / max(len(batch.skipped) + len(batch.fixes), 1)
    lost_heliostats = 1 - typed.measured / max(photographed, 1)
    if max(lost_photos, lost_heliostats) <= ORDINARY_LOSS and all(
        one.passed for one in typed.angle_checks(layout)
    ):
        return typed, []
    views = recorded_views(campaign)
    mostly_lost = max(lost_photos, lost_heliostats) > 1 - ORDINARY_LOSS
    of_aim = list(aim_checks(layout, typed.field, *views)) if mostly_lost else []
    reading = likelier_reading(typed.field, *views)
    if reading is None:
        return typed, of_aim
    trial = _measure(campaign, reading.field, typed.observer.leds)
    if trial.measured >= max(typed.measured, 1) and all(
        one.passed for one in trial.angle_checks(layout)
    ):
        return trial, [reading.check(layout)]
    return typed, of_aim


def _with_right_leds(
    campaign: FlightCampaign, measurement: _Measurement
) -> tuple[_Measurement, LedVerdict]:
    """Evaluate with the LEDs' offsets that the reflexes bear out."""
    for _ in range(LED_ROUNDS):
        evidence, observer = measurement.groups.evidence, measurement.observer
        is_kinked = not all(check.passed for check in kink_checks(evidence.kinks))
        verdict = examine_offsets(
            campaign.leds, evidence.pattern, evidence.distance / campaign.camera.fx_px, is_kinked
        )
        if np.allclose(verdict.offsets, observer.led_offsets, rtol=0, atol=SAME_PLACE):
            break
        leds = tuple(
            led.model_copy(update={"offset_m": tuple(offset)})
            for led, offset in zip(campaign.leds, verdict.offsets.tolist(), strict=True)
        )
        if measurement.night_photos:  # those were placed by the LEDs
            measurement = _measure(campaign, measurement.field, leds)
        else:
            observer, placement = replace(observer, leds=leds), measurement.placement
            measurement = _Measurement(
                observer,
                placement,
                evaluate_groups(placement.blocks, observer, _map_settings(campaign)),
            )
    return measurement, verdict


def _photo_times(campaign: FlightCampaign, measurement: _Measurement) -> dict[str, datetime]:
    """Return, by id, when each heliostat was photographed.

    One without reflexes may only have stood in the background of another group's flight, so it counts only if none
    was measured.
    """
    batch = measurement.placement.batch
    times: dict[str, datetime] = {}
    for index, photos in photos_by_object(
        keyframe.sighted.objects.tolist() for keyframe in batch.keyframes
    ).items():
        name = measurement.field.ids[index]
        time = batch.photos[sorted(photos)[len(photos) // 2]].time
        if not time or (measurement.measured and name in measurement.not_measured):
            continue
        with suppress(ValueError):  # a time without a zone cannot be compared
            times[name] = with_zone(time, campaign.site.timezone)
    return times


def _result_checks(
    campaign: FlightCampaign,
    layout: str,
    measurement: _Measurement,
    leds: LedVerdict,
    result: xr.Dataset,
) -> list[Check]:
    """Cross-examine the inputs by the result. The plant is blamed only for what no doubted input explains."""
    field, observer, evidence = measurement.field, measurement.observer, measurement.groups.evidence
    if not evidence.groups:
        return []
    reflex_share = float(
        observer.reflex_radius(field.mirror, evidence.distance) / field.mirror.half_sizes.min()
    )
    range_sigma = evidence.distance * campaign.camera.focal_uncertainty_percent / 100
    of_reflexes = [
        *reflex_checks(layout, result, evidence.sightings.sum(1), reflex_share),
        *kink_checks(evidence.kinks),
    ]
    of_angles = measurement.angle_checks(layout)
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
    if leds.is_settled and all(check.passed for check in (*of_reflexes, *of_angles)):
        checks += drive_defects(result, tolerances.tracking_tolerance_mrad)
    if all(check.passed for check in (*of_reflexes, *of_design)):
        checks += facet_defects(result, tolerances.canting_tolerance_mrad)
    return checks
