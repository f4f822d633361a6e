"""Beams on a white target: their centroids and shapes, and the normals of the heliostats that throw them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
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

CELLS = 192  # along each side of a target
SHOWN_CELLS = 96  # the same in the result
SATURATED = 0.02  # of a beam's bright part; more flattens it
CUT = 0.15  # of the peak, at the target's edge
SUN_RATE = 7.3e-5  # radians a second, at most
RIVAL = 0.5  # of the measured beam's light; one that has more may well be the listed heliostat's
MANY_LEFT_OUT = 0.25  # of the frames; more are not lost by accident
MOST_REASONS = 8  # in one message


@dataclass(frozen=True)
class _Seen:
    spot: Spot
    saturated: float  # the share of its bright part
    drift_px: float


def process(campaign: BeamCampaign, workers: int | None) -> xr.Dataset:
    frames, sections = (
        read_beam_frames(campaign),
        {target.name: target for target in campaign.beam.targets},
    )
    references = {
        name: _reference(campaign, sections[name]) for name in {frame.target for frame in frames}
    }
    targets = [sections[frame.target].build() for frame in frames]

    observe = partial(_observe, campaign.beam.response)
    jobs = [
        (frame, references[frame.target], target)
        for frame, target in zip(frames, targets, strict=True)
    ]
    outcomes = list(in_parallel(lambda job: observe(*job), jobs, "Measuring beams", workers))
    seen = [None if isinstance(one, str) else one for one in outcomes]
    variables = stacked(list(map(partial(_variables, campaign), seen, targets)), "frame")
    variables |= _normals(
        campaign,
        frames,
        targets,
        variables["centroid"].values,
        variables["centroid_uncertainty"].values,
    )

    skipped = {
        frame.name: why for frame, why in zip(frames, outcomes, strict=True) if isinstance(why, str)
    }
    findings = BeamResult(
        frames=len(frames),
        measured=len(frames) - len(skipped),
        photos_used=len(frames) - len(skipped),
        skipped_photos=skipped,
        tracking_offset_rms_mrad=rms(variables["tracking_offset"].values),
        normal_uncertainty_rms_mrad=rms(variables["normal_uncertainty"].values),
        thresholds=thresholds_of(__name__),
    )
    about = [(frame.name, frame.target, frame.heliostat, frame.time) for frame in frames]
    result = result_dataset("beam", variables, frame_coordinates(about), findings.summary())
    return with_checks(
        result, [*_beam_checks(result, skipped), *input_checks(campaign, frames, result)]
    )


def _reference(campaign: BeamCampaign, target: TargetSection) -> Reference:
    path = required(campaign, target.reference, f"[[beam.targets]] reference of '{target.name}'")
    corners = np.array(
        required(campaign, target.corners_px, f"[[beam.targets]] corners_px of '{target.name}'")
    )
    try:
        light = read_light(path, campaign.beam.response)[0]
    except UnusablePhotoError as error:
        raise InputError(
            f"{path}: {error}. Name another reference for the target '{target.name}'."
        ) from None
    if not ((corners >= 0) & (corners < light.shape[::-1])).all():
        size = f"{light.shape[1]} × {light.shape[0]} px"
        raise InputError(
            f"{campaign.path}: corners_px of '{target.name}' lie outside its reference of {size}."
            " Correct them."
        )
    return Reference(light, corners)


def _observe(response: str, frame: BeamFrame, reference: Reference, target: Target) -> _Seen | str:
    steps = (np.arange(CELLS) + 0.5) / CELLS * 2 - 1
    xy, background = np.stack(np.meshgrid(steps, steps), -1) * target.half_size, None
    try:
        light, saturated = read_light(frame.path, response)
        corners = reference.corners_in(light)
        if frame.background:
            other = read_light(frame.background, response)[0]
            background = _rectified(other, reference.corners_in(other), target, xy)
        spot = measure_spot(_rectified(light, corners, target, xy), xy, background)
    except UnusablePhotoError as error:
        return str(error)
    clipped = _rectified(saturated.astype(np.float32), corners, target, xy)
    bright = (spot.beam > 0.5) & (length(xy - spot.centroid) < spot.radius_90)
    return _Seen(
        spot,
        float(clipped[bright].sum() / max(bright.sum(), 1)),
        float(length((corners - reference.corners).mean(0))),
    )


def _rectified(light: Array, corners: Array, target: Target, xy: Array) -> Array:
    cell = max(1, round(float(length(corners[1] - corners[0])) / CELLS)) | 1
    cells = ortho_image(
        cv2.blur(light, (cell, cell)),
        mapped(homography(target.outline, corners), xy[..., 0], xy[..., 1]),
    )
    if np.isnan(cells).any():
        raise UnusablePhotoError("a part of the target lies outside it")
    return cells


def _variables(
    campaign: BeamCampaign, seen: _Seen | None, target: Target
) -> dict[str, xr.Variable]:
    """Light that is cut off, clipped or mixed with another beam's adds its share of the beam's width to the doubt."""
    nothing = np.full((CELLS, CELLS), np.nan)
    seen = seen or _Seen(
        Spot(nothing[0, :2], np.nan, np.eye(2), np.nan, nothing, np.nan, np.nan), np.nan, np.nan
    )
    spot, (variances, axes) = seen.spot, np.linalg.eigh(seen.spot.covariance)
    widths = np.sqrt(variances[::-1].clip(0)) + 0 * spot.radius_90
    spoilt = np.linalg.norm(
        [spot.edge_level / 2, seen.saturated / 10, min(spot.second_beam, 1) / 4]
    )
    sigma = np.linalg.norm([spot.sigma, campaign.beam.target_uncertainty_m, spoilt * widths[0]])
    tilt = np.degrees(np.arctan2(axes[1, 1], axes[0, 1])) + 0 * spot.radius_90
    shown = cv2.resize(
        spot.beam.astype(np.float32), (SHOWN_CELLS,) * 2, interpolation=cv2.INTER_AREA
    )
    return {
        "centroid": variable(
            "enu", target.to_site(spot.centroid), "m", "of the beam, in the site frame"
        ),
        "centroid_uncertainty": variable("", sigma, "m", "per axis on the target"),
        "centroid_on_target": variable(
            "xy", spot.centroid, "m", "from its middle: right and up, as the field sees it"
        ),
        "beam_width": variable(
            "axis", widths, "m", "standard deviation along the long and the short axis"
        ),
        "beam_direction": variable(
            "", (tilt + 90) % 180 - 90, "deg", "of the long axis, anticlockwise from level"
        ),
        "radius_90": variable(
            "", spot.radius_90, "m", "about the centroid, that holds 90 % of the light"
        ),
        "saturated_share": variable("", seen.saturated, "1", "of the beam's bright part"),
        "edge_level": variable("", spot.edge_level, "1", "of the peak, at the target's edge"),
        "second_beam": variable("", spot.second_beam, "1", "another beam's light over this one's"),
        "camera_drift": variable(
            "", seen.drift_px, "px", "of the target, since its reference frame"
        ),
        "target_size": variable("xy", 2 * target.half_size, "m", "which the cells of beam tile"),
        "beam": variable("row column", shown, "1", "of the peak; from the target's lower left"),
    }


def _normals(
    campaign: BeamCampaign,
    frames: Sequence[BeamFrame],
    targets: Sequence[Target],
    centroids: Array,
    sigma: Array,
) -> dict[str, xr.Variable]:
    """A normal turns by half of the ray's turn in the plane of incidence, and by 1/(2 cos i) of it across that."""
    normals, commanded = np.full((2, len(frames), 3), np.nan)
    uncertainty = np.full(len(frames), np.nan)
    if campaign.heliostat and (
        known := [n for n, frame in enumerate(frames) if frame.heliostat and frame.time]
    ):
        field = _heliostats(campaign, [frames[n] for n in known])
        suns = campaign.site.build().sun([time for n in known if (time := frames[n].time)])
        suns[suns[:, 2] <= 0] = np.nan
        aim = partial(
            aimed_normals, field.pivots, field.each(lambda mirror: [mirror.pivot_offset]), suns
        )
        normals[known], listed = (
            aim(centroids[known]),
            direction(*np.transpose([frames[n].commanded for n in known])),
        )
        commanded[known] = np.where(
            np.isnan(listed), aim(np.array([targets[n].middle for n in known])), listed
        )
        ways = centroids[known] - field.pivots
        facing = dot(unit(ways), np.array([targets[n].normal for n in known]))
        ray = np.sqrt(
            sigma[known] ** 2 * (1 + facing**2) / 2 + campaign.heliostat.layout_uncertainty_m**2
        ) / length(ways)
        ray = np.hypot(ray, SUN_RATE * campaign.beam.time_uncertainty_s / np.sqrt(2))
        uncertainty[known] = ray / 2 * np.hypot(1, 1 / dot(suns, normals[known]))
    return normal_variables(normals, commanded) | {
        "normal_uncertainty": variable(
            "frame", 1e3 * uncertainty, "mrad", "root sum of squares of both axes"
        )
    }


def _heliostats(campaign: BeamCampaign, frames: Sequence[BeamFrame]) -> Field:
    field = read_heliostats(campaign, oriented=False)
    numbers = {name: number for number, name in enumerate(field.ids)}
    if unknown := sorted({str(frame.heliostat) for frame in frames} - set(numbers)):
        raise InputError(
            f"{campaign.beam.frames}: the layout lacks {listing(unknown)}. Use its ids:"
            f" {listing(field.ids)}."
        )
    return field.select(np.array([numbers[str(frame.heliostat)] for frame in frames]))


def _beam_checks(result: xr.Dataset, skipped: Mapping[str, str]) -> Iterator[Check]:
    """Yield what the pictures themselves show to be amiss. The stated uncertainties allow for all of it."""
    names = result["frame"].values
    rival, edge, saturated = (
        result[name].values for name in ("second_beam", "edge_level", "saturated_share")
    )
    if (rival > 0).any():
        shared, strongest = tuple(names[rival > 0].tolist()), float(np.nanmax(rival))
        message = (
            f"A second beam lies on the target in {listing(shared, 40)}, with up to {strongest:.0%}"
            " of the first one's light. The stronger was measured; check that it is the right one,"
            " or take the frame again."
        )
        yield Check(
            "beam-alone",
            "doubt" if strongest > RIVAL else "note",
            message,
            shared,
            strongest,
            RIVAL,
        )
    if cut := tuple(names[edge > CUT].tolist()):
        message = (
            f"The target's edge cuts the beam in {listing(cut, 40)}, so its centroid lies too near"
            " the middle. Aim it anew."
        )
        yield Check("beam-whole", "note", message, cut, np.nanmax(edge), CUT)
    if clipped := tuple(names[saturated > SATURATED].tolist()):
        message = (
            f"The beam is saturated in {listing(clipped, 40)}, which widens it and may move its"
            " centroid. Shorten the exposure."
        )
        yield Check("beam-saturation", "note", message, clipped, np.nanmax(saturated), SATURATED)
    if skipped:
        share = len(skipped) / len(names)
        message = " ".join(
            f"{name} was left out: {why}." for name, why in islice(skipped.items(), MOST_REASONS)
        )
        if share > MANY_LEFT_OUT:
            message += (
                f" {len(skipped)} of {len(names)} frames are. Check their file and target, and"
                " corners_px."
            )
        elif len(skipped) > MOST_REASONS:
            message += " beams.csv has the others."
        outcome: Outcome = "doubt" if share > MANY_LEFT_OUT else "note"
        yield Check("frames-left-out", outcome, message, tuple(skipped), share, MANY_LEFT_OUT)
