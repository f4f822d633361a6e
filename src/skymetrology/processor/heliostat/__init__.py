"""Heliostat normals from the reflexes of LEDs beside the camera."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.layouts.heliostats import read_command_times, read_commanded
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.results.stack import Stack
from skymetrology.files.sections.heliostat import HeliostatEvaluationSection, LedSection
from skymetrology.files.times import with_zone
from skymetrology.findings.heliostat import (
    HeliostatResult,
    map_bounds,
    shape_coordinates,
    shape_variables,
    with_most_facets,
)
from skymetrology.numeric import Array, finite_mean, length, rms
from skymetrology.optics.reflection import angle_between
from skymetrology.plant.heliostat import best_focal_length, canting_power, coverage, facet_power
from skymetrology.plant.mirror import Field, Grid
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.heliostat.block import evaluate_block
from skymetrology.processor.heliostat.commands import offset_checks, time_checks
from skymetrology.processor.heliostat.design import design_checks, kink_checks, pivot_checks
from skymetrology.processor.heliostat.evidence import Evidence, GroupEvidence
from skymetrology.processor.heliostat.leds import SAME_PLACE, LedVerdict, colour_checks, examine_offsets
from skymetrology.processor.heliostat.misread_angles import likelier_reading, recorded_views
from skymetrology.processor.heliostat.observe import Observation, Observer
from skymetrology.processor.heliostat.outcome_checks import (
    drive_defects,
    facet_defects,
    limitation_notes,
    reflex_checks,
)
from skymetrology.processor.heliostat.shape import Shape
from skymetrology.processor.heliostat.visits import frame_spacing, with_tie_photos
from skymetrology.processor.placement import Placement, place
from skymetrology.processor.pose.blocks import partition
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.shared import Belief, Claims
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.workers import current_run

TURN_SIGMA = (0.05, 0.05, 0.01)  # radians; wide in tilt, so that a stuck heliostat's outline can say so
LED_ROUNDS = 2  # a night photo is placed by the LEDs, so their pattern may be exact only after one correction
ORDINARY_LOSS = 0.25  # of the photos or heliostats; with more, the layout's angles may have been misread


@dataclass
class _Harvest:
    """What the groups gave."""

    variables: dict[str, xr.Variable]
    not_measured: dict[str, str]
    residuals_px: list[float]
    sways: list[Scatter]
    night_photos: int
    evidence: Evidence


@dataclass(frozen=True)
class _Measurement:
    """The photos, as evaluated with one reading of the layout and of the LEDs."""

    observer: Observer
    placement: Placement[Observation]
    harvest: _Harvest

    @property
    def field(self) -> Field:
        return self.observer.survey.field

    @property
    def measured(self) -> int:
        return len(self.field) - len(self.harvest.not_measured)

    def angle_checks(self, layout: str) -> list[Check]:
        normals, uncertainties = (self.harvest.variables[name].values for name in ("normal", "normal_uncertainty"))
        return list(offset_checks(layout, self.field, normals, uncertainties, self.harvest.evidence.groups))


def process(campaign: FlightCampaign, workers: int | None) -> xr.Dataset:
    """After DLR's HelioPoint, Journal of Solar Energy Engineering 146(6), 061005.

    Where the photos show that the layout's angles or the LEDs were written down wrongly, they are evaluated again
    with the right ones.
    """
    design, leds = campaign.required_heliostat, required(campaign, campaign.leds, "[[leds]]")
    layout = (design.layout or campaign.path).name
    measurement = _measure(campaign, read_commanded(campaign), leds, workers)
    measurement, reading_checks = _with_right_angles(campaign, layout, measurement, workers)
    measurement, led_verdict = _with_right_leds(campaign, measurement, workers)

    field, placement, harvest = measurement.field, measurement.placement, measurement.harvest
    variables = harvest.variables | {
        "commanded_normal": variable("heliostat enu", field.normals, "1", "the layout's normal"),
        "position": variable("heliostat enu", field.pivots, "m", "the layout's pivot"),
    }
    coordinates = shape_coordinates(field, _grid(measurement.observer))
    trust = placement.trust(harvest.sways)
    findings = HeliostatResult(
        heliostats=len(field),
        measured=measurement.measured,
        not_measured=harvest.not_measured,
        tracking_offset_rms_mrad=rms(variables["tracking_offset"].values),
        normal_uncertainty_rms_mrad=rms(variables["normal_uncertainty"].values),
        canting_rms_mrad=rms(variables["canting"].values),
        tracking_tolerance_mrad=design.evaluation.tracking_tolerance_mrad,
        canting_tolerance_mrad=design.evaluation.canting_tolerance_mrad,
        origin_uncertainty_m=campaign.site.origin_uncertainty_m,
        outline_residual_px=rms(np.array(harvest.residuals_px)),
        night_photos=harvest.night_photos,
        photo_use=placement.batch.use(),
        trust=trust,
        warnings=[],
        thresholds=thresholds_of(__name__),
    )
    checks = [
        *reading_checks,
        *time_checks(layout, read_command_times(campaign), _photo_times(campaign, measurement)),
        *_result_checks(campaign, layout, measurement, led_verdict, xr.Dataset(variables, coordinates)),
        *placement.checks(trust),
    ]
    result = result_dataset("heliostat", variables, coordinates, findings.summary(), checks)
    return result.assign_attrs(placement.attributes)


def _measure(campaign: FlightCampaign, field: Field, leds: tuple[LedSection, ...], workers: int | None) -> _Measurement:
    design = campaign.required_heliostat
    survey = Survey(field, Claims.of(campaign, design.layout_uncertainty_m, TURN_SIGMA))
    observer = Observer(survey, design, leds)
    spacing = partial(frame_spacing, field.mirror.facet_focal_length, float(field.pivots[:, 2].mean()))
    batch = observe_photos(campaign, observer, survey, workers, aim=partial(with_tie_photos, survey), spacing=spacing)
    placement = place(batch, survey, workers)
    return _Measurement(observer, placement, _by_groups(placement, observer, workers))


def _with_right_angles(
    campaign: FlightCampaign, layout: str, typed: _Measurement, workers: int | None
) -> tuple[_Measurement, list[Check]]:
    """Try another reading of the layout's angles if these gave a poor result, and keep it if it gives a sound one."""
    batch = typed.placement.batch
    photographed = sum(map(len, typed.harvest.evidence.groups))
    lost_photos = len(batch.skipped) / max(len(batch.skipped) + len(batch.fixes), 1)
    lost_heliostats = 1 - typed.measured / max(photographed, 1)
    if max(lost_photos, lost_heliostats) <= ORDINARY_LOSS and all(one.passed for one in typed.angle_checks(layout)):
        return typed, []
    reading = likelier_reading(typed.field, *recorded_views(campaign))
    if reading is None:
        return typed, []
    trial = _measure(campaign, reading.field, typed.observer.leds, workers)
    if trial.measured >= max(typed.measured, 1) and all(one.passed for one in trial.angle_checks(layout)):
        return trial, [reading.check(layout)]
    return typed, []


def _with_right_leds(
    campaign: FlightCampaign, measurement: _Measurement, workers: int | None
) -> tuple[_Measurement, LedVerdict]:
    """Evaluate with the LEDs' offsets that the reflexes bear out."""
    for _ in range(LED_ROUNDS):
        evidence, observer = measurement.harvest.evidence, measurement.observer
        is_kinked = not all(check.passed for check in kink_checks(evidence.kinks))
        verdict = examine_offsets(campaign.leds, evidence.pattern, evidence.distance / campaign.camera.fx_px, is_kinked)
        if np.allclose(verdict.offsets, observer.led_offsets, rtol=0, atol=SAME_PLACE):
            break
        leds = tuple(
            led.model_copy(update={"offset_m": tuple(offset)})
            for led, offset in zip(campaign.leds, verdict.offsets.tolist(), strict=True)
        )
        if measurement.harvest.night_photos:  # those were placed by the LEDs
            measurement = _measure(campaign, measurement.field, leds, workers)
        else:
            observer, placement = replace(observer, leds=leds), measurement.placement
            measurement = _Measurement(observer, placement, _by_groups(placement, observer, workers))
    return measurement, verdict


def _photo_times(campaign: FlightCampaign, measurement: _Measurement) -> dict[str, datetime]:
    """Return, by id, when each heliostat was photographed.

    One without reflexes may only have stood in the background of another group's flight, so it counts only if none
    was measured.
    """
    times: dict[str, datetime] = {}
    for index, time in measurement.harvest.evidence.photo_times.items():
        name = measurement.field.ids[index]
        if measurement.measured and name in measurement.harvest.not_measured:
            continue
        with suppress(ValueError):  # a time without a zone cannot be compared
            times[name] = with_zone(time, campaign.site.timezone)
    return times


def _result_checks(
    campaign: FlightCampaign, layout: str, measurement: _Measurement, leds: LedVerdict, result: xr.Dataset
) -> list[Check]:
    """Cross-examine the inputs by the result. The plant is blamed only for what no doubted input explains."""
    field, observer, evidence = measurement.field, measurement.observer, measurement.harvest.evidence
    if not evidence.groups:
        return []
    reflex_share = float(observer.reflex_radius(field.mirror, evidence.distance) / field.mirror.half_sizes.min())
    range_sigma = evidence.distance * campaign.camera.focal_uncertainty_percent / 100
    of_reflexes = [
        *reflex_checks(layout, result, evidence.sightings.sum(1), reflex_share),
        *kink_checks(evidence.kinks),
    ]
    of_angles = measurement.angle_checks(layout)
    of_design = list(design_checks(field, result))
    checks = [
        leds.check,
        *colour_checks(campaign.leds, evidence.sightings.sum(0)),
        *of_angles,
        *of_design,
        *pivot_checks(field, evidence.pivot_moves, evidence.groups, range_sigma),
        *of_reflexes,
        *limitation_notes(result, measurement.harvest.night_photos),
    ]
    tolerances = observer.design.evaluation
    if leds.is_settled and all(check.passed for check in (*of_reflexes, *of_angles)):
        checks += drive_defects(result, tolerances.tracking_tolerance_mrad)
    if all(check.passed for check in (*of_reflexes, *of_design)):
        checks += facet_defects(result, tolerances.canting_tolerance_mrad)
    return checks


def _grid(observer: Observer) -> Grid:
    field = observer.survey.field
    return field.mirror.grid(observer.design.evaluation.map_cell_m, map_bounds(field))


def _by_groups(placement: Placement[Observation], observer: Observer, workers: int | None) -> _Harvest:
    field, batch, grid = observer.survey.field, placement.batch, _grid(observer)
    seen = [(one.registration.objects.tolist(), not len(one.registration.lines)) for one in batch.observations()]
    blocks = [(photos, placement.belief(photos), own) for photos, own in partition([objects for objects, _ in seen])]
    outcomes = batch.in_blocks(partial(_evaluate, observer, map_bounds(field)), blocks, "Adjusting groups", workers)

    first = field.select(np.array([0]))
    blank = [None], np.full(1, np.nan), np.zeros((1, len(first.mirror)), bool)
    no_cells = replace(grid, facet=-np.ones_like(grid.facet))
    nothing = _variables(first, first, *blank, no_cells, observer.design.evaluation)
    stack, residuals, sways = Stack(with_most_facets(nothing, first), len(field), current_run.get().store), [], []
    reasons = dict.fromkeys(field.ids, "no usable photo was taken near its commanded axis")
    evidence = []
    for outcome, (_, _, own) in zip(outcomes, blocks, strict=True):
        if isinstance(outcome, str):
            reasons |= {field.ids[index]: outcome for index in own}
            continue
        found, residual_px, sway, shown = outcome
        evidence.append(shown)
        stack.put(own, found)
        residuals.append(residual_px)
        sways += sway
        for index, reflexes, tilt in zip(own, found["reflexes"].values, found["outline_tilt"].values, strict=True):
            reasons[field.ids[index]] = "" if reflexes else _why_not(tilt)
    reasons = {name: why for name, why in reasons.items() if why}
    return _Harvest(
        variables=stack.variables(),
        not_measured=reasons,
        residuals_px=residuals,
        sways=sways,
        night_photos=sum(dark for _, dark in seen),
        evidence=Evidence.gathered(evidence, len(field), len(observer.leds)),
    )


def _why_not(outline_tilt: float) -> str:
    if np.isnan(outline_tilt):
        return "no reflex and no outline; it may be hidden, stowed or stuck"
    return f"no reflex; its outline suggests a tilt of roughly {outline_tilt:.0f} mrad off the command"


def _evaluate(
    observer: Observer, bounds: Array, observations: list[Observation], shared: Belief, heliostats: list[int]
) -> tuple[dict[str, xr.Variable], float, list[Scatter], GroupEvidence]:
    """The variables of these heliostats, how well the block's outlines fit, its sway, and its evidence."""
    outcome = evaluate_block(observations, shared, observer, bounds)
    own = np.searchsorted(outcome.objects, heliostats)
    commanded, actual = observer.survey.field.select(np.array(heliostats)), outcome.field.select(own)
    shapes = [outcome.shapes.get(index) for index in own]
    outline_only = outcome.outlined[own] & [shape is None for shape in shapes]
    hints = np.where(outline_only, 1e3 * angle_between(actual.normals, commanded.normals), np.nan)
    options = observer.design.evaluation
    variables = _variables(commanded, actual, shapes, hints, outcome.missing[own], outcome.grid, options)
    evidence = GroupEvidence(
        heliostats=np.array(heliostats),
        pairs=outcome.pairs,
        sightings=outcome.sightings[own],
        kinks=outcome.kinks,
        pivot_moves=np.where(outcome.outlined[own, None], actual.pivots - commanded.pivots, np.nan),
        distance=outcome.distance,
        photo_times=_middle_times(observations, heliostats),
    )
    return with_most_facets(variables, commanded), outcome.outline_residual_px, outcome.sway, evidence


def _middle_times(observations: Sequence[Observation], heliostats: Sequence[int]) -> dict[int, datetime]:
    """Return the time of the middle one of each heliostat's photos, which a few frames of another pass do not move."""
    times: dict[int, list[datetime]] = {index: [] for index in heliostats}
    for observation in observations:
        photo, shown = observation.registration.fix.photo, observation.registration.objects
        for index in times.keys() & set(shown.tolist()):
            if photo and photo.time:
                times[index].append(photo.time)
    return {index: own[len(own) // 2] for index, own in times.items() if own}


def _variables(
    commanded: Field,
    actual: Field,
    found: Sequence[Shape | None],
    hints: Array,
    missing: Array,
    grid: Grid,
    options: HeliostatEvaluationSection,
) -> dict[str, xr.Variable]:
    facets, cells = np.full((len(commanded.mirror), 2), np.nan), np.full((*grid.facet.shape, 2), np.nan)
    unmeasured = Shape(facets, cells, facets[0], facets, cells[..., 0], np.nan, np.zeros((0, 2)))
    shapes = [shape or unmeasured for shape in found]

    def stacked(name: str) -> Array:
        return np.array([getattr(shape, name) for shape in shapes])

    variables = shape_variables(commanded, actual, stacked("facet_slopes"), stacked("slope_map"), grid)
    tilt_sigma, level = 1e3 * stacked("tilt_sigma"), length(commanded.normals[:, :2])
    covered = [coverage(actual.mirror, shape.sample_places, options.samples_per_cell) for shape in shapes]
    shares, grades = zip(*covered, strict=True)
    slope_rms = np.sqrt(finite_mean(variables["slope_x"].values ** 2 + variables["slope_y"].values ** 2, (1, 2)) / 2)
    offsets = 1e3 * angle_between(variables["normal"].values, commanded.normals)
    focal_sigma = 2 * variables["focal_length"].values ** 2 * stacked("power_sigma")
    design_focal, canting_focal, facet_focal = _focal_lengths(actual, shapes, grid).T
    per_heliostat = {
        "normal_uncertainty": (length(tilt_sigma), "mrad", "root sum of squares of both axes"),
        "tracking_offset": (offsets, "mrad", "off the command"),
        "azimuth_offset_uncertainty": (tilt_sigma[:, 0] / level, "mrad", "of azimuth_offset"),
        "elevation_offset_uncertainty": (tilt_sigma[:, 1], "mrad", "of elevation_offset"),
        "focal_length_uncertainty": (focal_sigma, "m", "of focal_length"),
        "design_focal_length": (design_focal, "m", "what focal_length is for a faultless heliostat of this design"),
        "canting_focal_length": (canting_focal, "m", "of the paraboloid to which the facets are canted"),
        "facet_focal_length": (facet_focal, "m", "of the facets' own mean curvature"),
        "slope_rms": (slope_rms, "mrad", "RMS slope error per axis, canting included"),
        "outline_tilt": (hints, "mrad", "rough angle off the command, for heliostats without a reflex"),
        "reflexes": (np.array([len(shape.sample_places) for shape in shapes]), "1", "samples used"),
        "coverage": (np.array(shares), "1", "share of the 5 x 5 cells that are full"),
        "coverage_grade": (np.array(grades), "", "good, acceptable or insufficient"),
    }
    variables |= {name: variable("heliostat", *entry) for name, entry in per_heliostat.items()}
    return variables | {
        "canting_uncertainty": variable("heliostat facet xy", 1e3 * stacked("canting_sigma"), "mrad", "of canting"),
        "facet_missing": variable("heliostat facet", missing.astype("i1"), "1", "1 where no outline shows a facet"),
        "slope_uncertainty": variable("heliostat y x", 1e3 * stacked("map_sigma").astype("f4"), "mrad", "per axis"),
    }


def _focal_lengths(field: Field, shapes: Sequence[Shape], grid: Grid) -> Array:
    """Return each heliostat's (heliostat, 3) best-fit focal length by design, and its canting's and facets' own."""
    lengths = []
    for index, shape in enumerate(shapes):
        mirror = field.own_mirror(index)
        powers = np.array([canting_power(mirror, shape.facet_slopes), facet_power(mirror, grid, shape.slope_map)])
        with np.errstate(divide="ignore"):
            lengths.append([best_focal_length(mirror, grid, np.zeros_like(shape.slope_map)), *(1 / powers)])
    return np.array(lengths)
