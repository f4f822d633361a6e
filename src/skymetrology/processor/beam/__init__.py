"""Measure beams on a white target: their centroids and shapes, and their heliostats' normals.

Each frame shows one heliostat's beam on a flat target whose corners are surveyed. `locate` finds
the target in the frame, `spot` measures the beam on it, and `examination` checks the user's inputs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import cv2
import numpy as np
import xarray as xr

from skymetrology.checks import Check, Outcome
from skymetrology.errors import InputError, UnusablePhotoError, listing
from skymetrology.files.campaign import BeamCampaign, required
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.readings.beam_frames import BeamFrame, read_beam_frames, read_light
from skymetrology.files.results import result_dataset, stacked, variable, with_checks
from skymetrology.files.sections.beam import TargetSection
from skymetrology.findings.beam import BeamResult, frame_coordinates, normal_variables
from skymetrology.numeric import Array, dot, length, rms, unit
from skymetrology.plant.frames import direction
from skymetrology.plant.mirror import Field
from skymetrology.plant.ortho import homography, mapped, ortho_image
from skymetrology.plant.target import Target, aimed_normals
from skymetrology.processor.beam.examination import input_checks
from skymetrology.processor.beam.locate import Reference
from skymetrology.processor.beam.spot import Spot, measure_spot
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.progress import in_parallel

# A target is measured on this many cells along each side, and stored in the result on SHOWN_CELLS.
CELLS = 192
SHOWN_CELLS = 96
# A beam's bright part has more than this share of its peak.
BRIGHT = 0.5
# A beam gets a note if more than this share of its bright part is saturated, which flattens it.
SATURATED = 0.02
# A beam counts as cut off if the target's edge has more than this share of its peak.
CUT = 0.15
# A second beam with more than this share of the measured one's light may well be the listed
# heliostat's, so the result is doubtful.
RIVAL = 0.5
# A beam that is cut off, saturated or not alone has its centroid in doubt by a share of its width.
# That share is CUT_ERROR times the light at the target's edge over the peak, SATURATION_ERROR times
# the saturated share, or SECOND_BEAM_ERROR times the second beam's light over the first's.
CUT_ERROR = 0.5
SATURATION_ERROR = 0.1
SECOND_BEAM_ERROR = 0.25
# The sun moves by at most this many radians a second.
SUN_RATE = 7.3e-5
# If more than this share of the frames is left out, that is no accident.
MANY_LEFT_OUT = 0.25
# One message gives the reasons for at most this many frames that were left out.
MOST_REASONS = 8

_MOST_NAMED = 40  # frames in one message


@dataclass(frozen=True)
class _Observation:
    """What one frame shows."""

    spot: Spot
    saturated_share: float  # of the beam's bright part
    drift_px: float  # of the target, since its reference frame


def process(campaign: BeamCampaign, workers: int | None) -> xr.Dataset:
    """Return each frame's beam and, where its heliostat and time are listed, the mirror's normal.

    ``workers`` is the number of threads, or None for the default. ``centroid`` (frame, enu) is in
    metres and ``normal`` (frame, enu) a unit vector, both in the site frame. A frame that cannot be
    measured is NaN, with its reason in the summary.
    """
    frames = read_beam_frames(campaign)
    sections = {section.name: section for section in campaign.beam.targets}
    used_targets = {frame.target for frame in frames}
    references = {name: _read_reference(campaign, sections[name]) for name in used_targets}
    targets = {name: sections[name].build() for name in used_targets}

    def observe(frame: BeamFrame) -> _Observation | str:
        """Return what a frame shows, or the reason why it cannot be measured."""
        try:
            reference = references[frame.target]
            return _observe(frame, reference, targets[frame.target], campaign.beam.response)
        except UnusablePhotoError as error:
            return str(error)

    outcomes = in_parallel(observe, frames, "Measuring beams", workers)
    skipped = {}
    by_frame = []
    for frame, outcome in zip(frames, outcomes, strict=True):
        if isinstance(outcome, str):
            skipped[frame.name] = outcome
        observation = _blank_observation() if isinstance(outcome, str) else outcome
        by_frame.append(_frame_variables(campaign, observation, targets[frame.target]))
    variables = stacked(by_frame, "frame")
    variables |= _normal_variables(
        campaign,
        frames,
        targets=[targets[frame.target] for frame in frames],
        centroids=variables["centroid"].values,
        centroid_errors=variables["centroid_uncertainty"].values,
    )

    measured = len(frames) - len(skipped)
    findings = BeamResult(
        frames=len(frames),
        measured=measured,
        photos_used=measured,
        skipped_photos=skipped,
        tracking_offset_rms_mrad=rms(variables["tracking_offset"].values),
        normal_uncertainty_rms_mrad=rms(variables["normal_uncertainty"].values),
        thresholds=thresholds_of(__name__),
    )
    labels = [(frame.name, frame.target, frame.heliostat, frame.time) for frame in frames]
    result = result_dataset("beam", variables, frame_coordinates(labels), findings.summary())
    checks = list(_picture_checks(result))
    if skipped:
        checks.append(_left_out_check(skipped, len(frames)))
    return with_checks(result, [*checks, *input_checks(campaign, frames, result)])


def _read_reference(campaign: BeamCampaign, target: TargetSection) -> Reference:
    """Read the frame in which the campaign gives a target's corners, and refuse corners off it."""
    path = required(campaign, target.reference, f"[[beam.targets]] reference of '{target.name}'")
    corners_key = f"[[beam.targets]] corners_px of '{target.name}'"
    corners = np.array(required(campaign, target.corners_px, corners_key))
    try:
        light, _ = read_light(path, campaign.beam.response)
    except UnusablePhotoError as error:
        raise InputError(
            f"{path}: {error}. Name another reference for the target '{target.name}'."
        ) from None
    height, width = light.shape
    if not ((corners >= 0) & (corners < (width, height))).all():
        raise InputError(
            f"{campaign.path}: corners_px of '{target.name}' lie outside its reference of"
            f" {width} × {height} px. Correct them."
        )
    return Reference(light, corners)


def _observe(frame: BeamFrame, reference: Reference, target: Target, response: str) -> _Observation:
    """Find the target in a frame, and measure its beam. ``response`` names the tone curve."""
    cell_centres = (np.arange(CELLS) + 0.5) / CELLS * 2 - 1
    xy = np.stack(np.meshgrid(cell_centres, cell_centres), -1) * target.half_size

    light, is_saturated = read_light(frame.path, response)
    corners = reference.corners_in(light)
    background = None
    if frame.background:
        unlit, _ = read_light(frame.background, response)
        background = _rectified(unlit, reference.corners_in(unlit), target, xy)
    spot = measure_spot(_rectified(light, corners, target, xy), xy, background)

    saturation = _rectified(is_saturated.astype(np.float32), corners, target, xy)
    is_bright = (spot.beam > BRIGHT) & (length(xy - spot.centroid) < spot.radius_90)
    saturated_share = saturation[is_bright].sum() / max(is_bright.sum(), 1)
    drift = (corners - reference.corners).mean(0)
    return _Observation(spot, float(saturated_share), float(length(drift)))


def _blank_observation() -> _Observation:
    """Return the stand-in for a frame that could not be measured, which is NaN throughout."""
    spot = Spot(
        centroid=np.full(2, np.nan),
        sigma=np.nan,
        covariance=np.full((2, 2), np.nan),
        radius_90=np.nan,
        beam=np.full((CELLS, CELLS), np.nan),
        edge_level=np.nan,
        second_beam=np.nan,
    )
    return _Observation(spot, saturated_share=np.nan, drift_px=np.nan)


def _rectified(light: Array, corners: Array, target: Target, xy: Array) -> Array:
    """Return a frame's light at the cells ``xy`` of a target whose corners lie at these pixels.

    The frame is first averaged over a cell's width, so that all its pixels count.
    """
    pixels_per_cell = round(float(length(corners[1] - corners[0])) / CELLS)
    odd_width = max(1, pixels_per_cell) | 1
    pixels = mapped(homography(target.outline, corners), xy[..., 0], xy[..., 1])
    cells = ortho_image(cv2.blur(light, (odd_width, odd_width)), pixels)
    if np.isnan(cells).any():
        raise UnusablePhotoError("a part of the target lies outside it")
    return cells


def _principal_axes(covariance: Array) -> tuple[Array, float]:
    """Return a beam's long and short standard deviation, and the long one's degrees from level."""
    if np.isnan(covariance).any():
        return np.full(2, np.nan), np.nan
    variances, axes = np.linalg.eigh(covariance)
    long_x, long_y = axes[:, 1]
    angle = np.degrees(np.arctan2(long_y, long_x))
    # An axis has no sense of direction, so its angle is folded into −90° to 90°.
    return np.sqrt(variances[::-1].clip(0)), (angle + 90) % 180 - 90


def _frame_variables(
    campaign: BeamCampaign, observation: _Observation, target: Target
) -> dict[str, xr.Variable]:
    """Return the result's variables for one frame."""
    spot = observation.spot
    widths, angle = _principal_axes(spot.covariance)
    flaws = [
        CUT_ERROR * spot.edge_level,
        SATURATION_ERROR * observation.saturated_share,
        SECOND_BEAM_ERROR * min(spot.second_beam, 1),
    ]
    error_from_flaws = np.linalg.norm(flaws) * widths[0]
    sigma = np.linalg.norm([spot.sigma, campaign.beam.target_uncertainty_m, error_from_flaws])
    in_site = target.to_site(spot.centroid)
    shown_size = (SHOWN_CELLS, SHOWN_CELLS)
    picture = cv2.resize(spot.beam.astype(np.float32), shown_size, interpolation=cv2.INTER_AREA)
    return {
        "centroid": variable("enu", in_site, "m", "of the beam, in the site frame"),
        "centroid_uncertainty": variable("", sigma, "m", "per axis on the target"),
        "centroid_on_target": variable(
            "xy", spot.centroid, "m", "from its middle: right and up, as the field sees it"
        ),
        "beam_width": variable(
            "axis", widths, "m", "standard deviation along the long and the short axis"
        ),
        "beam_direction": variable("", angle, "deg", "of the long axis, anticlockwise from level"),
        "radius_90": variable(
            "", spot.radius_90, "m", "about the centroid, that holds 90 % of the light"
        ),
        "saturated_share": variable(
            "", observation.saturated_share, "1", "of the beam's bright part"
        ),
        "edge_level": variable("", spot.edge_level, "1", "of the peak, at the target's edge"),
        "second_beam": variable("", spot.second_beam, "1", "another beam's light over this one's"),
        "camera_drift": variable(
            "", observation.drift_px, "px", "of the target, since its reference frame"
        ),
        "target_size": variable("xy", 2 * target.half_size, "m", "which the cells of beam tile"),
        "beam": variable("row column", picture, "1", "of the peak; from the target's lower left"),
    }


def _normal_variables(
    campaign: BeamCampaign,
    frames: Sequence[BeamFrame],
    targets: Sequence[Target],
    centroids: Array,
    centroid_errors: Array,
) -> dict[str, xr.Variable]:
    """Return each frame's measured and commanded normal, and the former's uncertainty.

    They are NaN for a frame without a heliostat or a time, or whose time is by night. Without a
    listed command, the heliostat counts as aimed at its target's middle.
    """
    normals = np.full((len(frames), 3), np.nan)
    commanded = np.full((len(frames), 3), np.nan)
    uncertainty = np.full(len(frames), np.nan)
    rows = [row for row, frame in enumerate(frames) if frame.heliostat and frame.time]
    if campaign.heliostat and rows:
        placed = [frames[row] for row in rows]
        field = _heliostats(campaign, placed)
        pivot_offsets = field.each(lambda mirror: [mirror.pivot_offset])
        suns = campaign.site.build().sun([frame.time for frame in placed if frame.time])
        suns[suns[:, 2] <= 0] = np.nan
        normals[rows] = aimed_normals(field.pivots, pivot_offsets, suns, centroids[rows])

        azimuths, elevations = np.transpose([frame.commanded for frame in placed])
        listed = direction(azimuths, elevations)
        middles = np.array([targets[row].middle for row in rows])
        at_middles = aimed_normals(field.pivots, pivot_offsets, suns, middles)
        commanded[rows] = np.where(np.isnan(listed), at_middles, listed)

        uncertainty[rows] = _normal_errors(
            campaign,
            rays=centroids[rows] - field.pivots,
            target_normals=np.array([targets[row].normal for row in rows]),
            centroid_errors=centroid_errors[rows],
            cos_incidence=dot(suns, normals[rows]),
        )
    variables = normal_variables(normals, commanded)
    variables["normal_uncertainty"] = variable(
        "frame", 1e3 * uncertainty, "mrad", "root sum of squares of both axes"
    )
    return variables


def _normal_errors(
    campaign: BeamCampaign,
    rays: Array,
    target_normals: Array,
    centroid_errors: Array,
    cos_incidence: Array,
) -> Array:
    """Return each normal's uncertainty in radians, as the root sum of squares of both axes.

    ``rays`` (frame, 3) run from the pivots to the centroids. Seen along a ray, one of the target's
    axes is foreshortened by the cosine c, so the centroid's variance per axis shrinks by
    (1 + c²) / 2. An error of the time moves the sun along one axis only, so each axis gets half of
    its variance. With i the angle of incidence, a normal turns by half of the ray's turn in the
    plane of incidence, and by 1 / (2 cos i) of it across that plane.
    """
    foreshortening = dot(unit(rays), target_normals)
    centroid_variance = centroid_errors**2 * (1 + foreshortening**2) / 2
    pivot_variance = campaign.required_heliostat.layout_uncertainty_m**2
    ray_error = np.sqrt(centroid_variance + pivot_variance) / length(rays)
    sun_error = SUN_RATE * campaign.beam.time_uncertainty_s / np.sqrt(2)
    return np.asarray(np.hypot(ray_error, sun_error) / 2 * np.hypot(1, 1 / cos_incidence))


def _heliostats(campaign: BeamCampaign, frames: Sequence[BeamFrame]) -> Field:
    """Return each frame's heliostat from the layout, and refuse ids that it lacks."""
    field = read_heliostats(campaign, oriented=False)
    numbers = {name: number for number, name in enumerate(field.ids)}
    names = [str(frame.heliostat) for frame in frames]
    unknown = sorted(set(names) - set(numbers))
    if unknown:
        raise InputError(
            f"{campaign.beam.frames}: the layout lacks {listing(unknown)}. Use its ids:"
            f" {listing(field.ids)}."
        )
    return field.select(np.array([numbers[name] for name in names]))


def _picture_checks(result: xr.Dataset) -> Iterator[Check]:
    """Name the beams that are not alone, cut off or saturated. Their uncertainty allows for it."""
    names = result["frame"].values

    second_beams = result["second_beam"].values
    shared = tuple(names[second_beams > 0].tolist())
    if shared:
        strongest = float(np.nanmax(second_beams))
        message = (
            f"A second beam lies on the target in {listing(shared, _MOST_NAMED)}, with up to"
            f" {strongest:.0%} of the first one's light. The stronger was measured; check that it"
            " is the right one, or take the frame again."
        )
        outcome: Outcome = "doubt" if strongest > RIVAL else "note"
        yield Check("beam-alone", outcome, message, shared, value=strongest, limit=RIVAL)

    edge_levels = result["edge_level"].values
    cut = tuple(names[edge_levels > CUT].tolist())
    if cut:
        message = (
            f"The target's edge cuts the beam in {listing(cut, _MOST_NAMED)}, so its centroid lies"
            " too near the middle. Aim it anew."
        )
        yield Check("beam-whole", "note", message, cut, value=np.nanmax(edge_levels), limit=CUT)

    saturated_shares = result["saturated_share"].values
    saturated = tuple(names[saturated_shares > SATURATED].tolist())
    if saturated:
        message = (
            f"The beam is saturated in {listing(saturated, _MOST_NAMED)}, which widens it and may"
            " move its centroid. Shorten the exposure."
        )
        most = np.nanmax(saturated_shares)
        yield Check("beam-saturation", "note", message, saturated, value=most, limit=SATURATED)


def _left_out_check(skipped: Mapping[str, str], frame_count: int) -> Check:
    """Say which frames were left out and why. Many of them make the result doubtful."""
    share = len(skipped) / frame_count
    first_reasons = islice(skipped.items(), MOST_REASONS)
    message = " ".join(f"{name} was left out: {reason}." for name, reason in first_reasons)
    outcome: Outcome = "note"
    if share > MANY_LEFT_OUT:
        outcome = "doubt"
        message += (
            f" {len(skipped)} of {frame_count} frames are. Check their file and target, and"
            " corners_px."
        )
    elif len(skipped) > MOST_REASONS:
        message += " beams.csv has the others."
    names = tuple(skipped)
    return Check("frames-left-out", outcome, message, names, value=share, limit=MANY_LEFT_OUT)
