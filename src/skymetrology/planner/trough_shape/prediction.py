"""What the passes over troughs will measure, and how well.

The result is SDX, the mirror's slope deviation across the trough, in each cell of a map. It comes
from the edges of the band, the tube's image in the mirror. A budget holds one cell's standard
deviations of SDX in radians, by their cause.

A stretch (a `Station`) is the part of a row that one picture covers, and a sweep is the camera's
crossing of it. Oblique photos look from well off the optical axis, and locate the tube. A survey is
a high flight without them. A block is a stretch's modules with the photos that show them, and its
outlines are the panels' edges in those photos.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress
from operator import itemgetter

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.results import variable
from skymetrology.files.sections.trough import GroundSection
from skymetrology.numeric import Array, length, rms
from skymetrology.optics.trough import focus_distance, turn_sigma
from skymetrology.planner.covariance import (
    OUTLINE_ERROR_PX,
    Block,
    Errors,
    Photos,
    predicted_errors,
)
from skymetrology.planner.sorties.recording import (
    frame_position_error,
    picture_softness,
    position_scatter,
)
from skymetrology.planner.trough_shape.sweeps import OBLIQUE_ANGLES, Sweep
from skymetrology.plant.drives import at_elevations
from skymetrology.plant.mirror import Field
from skymetrology.plant.tolerances import DESIGN_SCALE, FACET_SEAT, SHAPE_TURN, SWAY
from skymetrology.plant.trough import Trough

# The errors in pixels of one point on the band's edge, and of the tube's whole line in a photo.
EDGE_ERROR_PX = 0.2
TUBE_ERROR_PX = 0.04
# A typical mirror's slope error in radians, and the metres over which it changes by as much. They
# set the error of interpolating between edges.
TYPICAL_SLOPE_ERROR = 2e-3
TYPICAL_WAVE = 0.4
# The most passes over other rows that count toward a survey's parallax.
MOST_BESIDE = 4
# A picture on the move falls only this near to its planned angle.
OBLIQUE_SLACK = math.radians(0.5)
# A factor on the noise: a glowing tube shows most cells one sharp edge, where a dark one shows two.
ONE_EDGE = math.sqrt(2)
# A video gives most cells many frames, so they fall out only gradually as the noise of one frame
# exceeds the limit. At this many times the limit, none is left.
VIDEO_NOISE_RANGE = 5.0
# The causes that differ from cell to cell. The rest move whole panels alike.
CELL_NOISE_CAUSES = ("camera position", "edge position", "interpolation", "sway")
# Enough to average smooth figures: the places from vertex to rim, and the cells' size in metres.
HALF_APERTURE_SAMPLES = 20
COVERAGE_CELL = 0.1

Budget = dict[str, float]


def as_swept(field: Field, sweeps: Sequence[Sweep]) -> Field:
    """Return the field with each tracking module turned as it will stand while it is swept."""
    elevations = np.zeros(len(field))
    for sweep in sweeps:
        elevations[sweep.station.members] = sweep.station.elevation
    return at_elevations(field, elevations)


def flown_budgets(
    campaign: FlightCampaign,
    trough: Trough,
    field: Field,
    sweeps: Sequence[Sweep],
    photos: Mapping[str, Photos],
) -> list[Budget]:
    """Return the budget of each sweep. ``photos`` holds the pictures by their stretch's name."""
    design, focal_px = campaign.required_trough, campaign.camera.fx_px
    centres = np.array([sweep.station.centre for sweep in sweeps])
    blocks = []
    for sweep in sweeps:
        viewpoints = _viewpoints(campaign, sweep, sweeps, centres, photos)
        blocks.append(Block(field.select(sweep.station.members), viewpoints))
    pose_errors = predicted_errors(campaign, blocks, design.layout_uncertainty_m)

    # Blur and compression cost as much as a shorter focal length would.
    effective_focal_px = focal_px / picture_softness(campaign)
    budgets = []
    for sweep, block, errors in zip(sweeps, blocks, pose_errors, strict=True):
        least_turn = _least_turn(trough, sweep, block, focal_px, design.evaluation.rim_drift_px)
        turn = max(errors.turn, least_turn)
        if not sweep.oblique:
            # Where the tube is not located, the band itself gives the module's turn.
            turn = min(turn, SHAPE_TURN)
        scatter = _direction_scatter(campaign, trough, sweep, photos[sweep.station.name])
        budget = _budget(trough, sweep, effective_focal_px, scatter, replace(errors, turn=turn))
        if campaign.is_tracking:
            budget |= {cause: ONE_EDGE * budget[cause] for cause in CELL_NOISE_CAUSES}
        budgets.append(budget)
    return budgets


def _viewpoints(
    campaign: FlightCampaign,
    sweep: Sweep,
    sweeps: Sequence[Sweep],
    centres: Array,
    photos: Mapping[str, Photos],
) -> list[Photos]:
    """Return the pictures that show a sweep's stretch, in sets that see it from one direction.

    The sweep itself comes first. ``centres`` (sweep, 3) are those of the stretches of all
    ``sweeps``.
    """
    station = sweep.station
    if sweep.oblique and sweep.shots:
        return _by_direction(sweep, photos[station.name])
    across, along, _ = np.abs((centres - station.centre) @ station.to_site).T
    is_abreast = along < station.length / 2
    if sweep.oblique:
        # On the move, one row's sweep is oblique to the next.
        is_near = is_abreast & (across < 2 * sweep.distance * math.tan(sweep.oblique[-1]))
        names = [other.station.name for other in compress(sweeps, is_near.tolist())]
        return _by_direction(sweep, [photo for name in names for photo in photos[name]])

    # Without oblique photos, the only parallax is that of the passes over the rows beside it. The
    # farthest that still picture it give the most.
    half_view = sweep.distance * campaign.camera.cy_px / campaign.camera.fy_px
    in_view = np.flatnonzero(is_abreast & (across < half_view))
    itself, *beside = in_view[np.argsort(across[in_view])]
    return [photos[sweeps[index].station.name] for index in (itself, *beside[-MOST_BESIDE:])]


def _direction_scatter(
    campaign: FlightCampaign, trough: Trough, sweep: Sweep, photos: Photos
) -> float:
    """Return how much the camera's direction from the mirror scatters over pictures, in radians.

    Where the positions come from DJI's subtitles, the outlines help: they give the direction by the
    parallax between the rims and the vertex. The two estimates are weighted by their variances.
    """
    flight = campaign.required_flight
    if not (flight.is_video and flight.is_dji):
        return position_scatter(campaign, on_the_move=True) / sweep.distance
    speed = float(length(np.array([shot.velocity for _, shot in photos])).max())
    by_subtitles = frame_position_error(campaign, speed) / sweep.distance
    # The parabola's depth from its rims to its vertex is x² / 4f.
    depth = trough.mirror.bounds[1, 0] ** 2 / (4 * trough.focal_length)
    by_outlines = OUTLINE_ERROR_PX * sweep.distance / campaign.camera.fx_px / depth
    return float((by_subtitles**-2 + by_outlines**-2) ** -0.5)


def cell_noise(budget: Budget) -> float:
    """Return the part of a budget that differs from cell to cell, in radians.

    `process` holds this against [trough.evaluation] largest_uncertainty_mrad.
    """
    return math.hypot(*(budget[cause] for cause in CELL_NOISE_CAUSES))


def kept_shares(noise: Array, is_video: bool) -> Array:
    """Return the share of cells that `process` keeps, for a `cell_noise` in units of its limit."""
    if not is_video:
        return np.asarray(noise <= 1, float)
    return np.asarray(np.interp(noise, (1.0, VIDEO_NOISE_RANGE), (1.0, 0.0)))


def ground_budget(trough: Trough, sweep: Sweep, focal_px: float, ground: GroundSection) -> Budget:
    """Return the budget of a measurement with a fixed camera on the ground."""
    camera_error = ground.camera_uncertainty_m
    # One viewpoint tells nothing of the mirror's size, so the design's tolerance remains.
    errors = Errors(camera_error, turn=camera_error / sweep.distance, scale=DESIGN_SCALE)
    scatter = math.radians(ground.inclinometer_uncertainty_deg)
    return _budget(trough, sweep, focal_px, scatter, errors)


def _by_direction(sweep: Sweep, photos: Photos) -> list[Photos]:
    """Sort pictures into the sweep itself and each side's oblique ones, leaving out empty sets."""
    across, up = _across_and_up(sweep, photos)
    angles = np.arctan2(across, up)
    # This is 0 short of the first oblique angle, and −1 or 1 beyond it.
    sides = np.trunc(angles / (sweep.oblique[0] - OBLIQUE_SLACK)).clip(-1, 1)
    sides[np.abs(angles) > sweep.oblique[-1] + OBLIQUE_SLACK] = np.nan
    by_side = [list(compress(photos, sides == side)) for side in (0, -1, 1)]
    return [sorted(of_side, key=itemgetter(0)) for of_side in by_side if of_side]


def _across_and_up(sweep: Sweep, photos: Photos) -> tuple[Array, Array]:
    """Return each camera's metres across the swept stretch, and along its optical axis."""
    offsets = np.array([shot.position for _, shot in photos]) - sweep.station.centre
    across, _, up = (offsets @ sweep.station.to_site).T
    return across, up


def _least_turn(
    trough: Trough, sweep: Sweep, block: Block, focal_px: float, drift_px: float
) -> float:
    """Return a floor, in radians, for the error of a module's turn about its axis.

    With little parallax, the adjustment's covariance promises a smaller error than simulated
    surveys show. ``drift_px`` is how far the rims' edges seem to shift along a pass.
    """
    photos = [photo for viewpoint in block.viewpoints for photo in viewpoint]
    across, up = _across_and_up(sweep, photos)
    return turn_sigma(sweep.distance / focal_px, across / up, trough.mirror.size[0], drift_px)


def _budget(
    trough: Trough, sweep: Sweep, focal_px: float, scatter: float, errors: Errors
) -> Budget:
    """Return a sweep's budget, given the errors of its poses.

    ``scatter`` is that of the camera's direction from the mirror, in radians. With |RF| the
    distance from the mirror to the focus, the terms follow from these rules:

    - A normal bisects the directions to the camera and to the tube, so it takes half of an error in
      either.
    - A height error h of the mirror or the tube reads as a slope of h·x / (2·|RF|²).
    - The tube is located against the outlines, so their errors count as the tube's. It is the less
      certain, the less oblique the photos are.
    - A misplaced edge changes the direction to the camera, and reads the slope at the wrong place.
    - A mirror of the wrong size is compared with the design's slope angle, atan(x/2f), at the wrong
      x. A relative error e changes that by e·s / (1 + s²), where s = x/2f.
    - The module's turn counts in full, as in the processor's budget.
    """
    pixel = sweep.distance / focal_px  # metres on the mirror
    x = np.linspace(0, trough.mirror.bounds[1, 0], HALF_APERTURE_SAMPLES)
    slope = x / (2 * trough.focal_length)
    to_focus = focus_distance(x, trough.focal_length)
    slope_per_height = rms(x / (2 * to_focus**2))

    absorber = 0.0  # where it is not located, its offset is part of the result
    if sweep.oblique:
        # A sideways error e of the tube reads as a slope of e / lever. The loss is 1 for photos at
        # the widest oblique angle, and greater for less oblique ones.
        lever = 2 * float(to_focus.mean())
        parallax_loss = math.tan(OBLIQUE_ANGLES[1]) / math.tan(sweep.oblique[-1])
        outlines = math.hypot(OUTLINE_ERROR_PX * pixel, FACET_SEAT / 2)
        tube_line = TUBE_ERROR_PX * pixel * parallax_loss / lever
        tube_height = 2 * outlines * parallax_loss * slope_per_height
        absorber = math.hypot(tube_line, outlines / lever, tube_height)
    slope_per_edge_shift = 1 / (2 * sweep.distance) + TYPICAL_SLOPE_ERROR / TYPICAL_WAVE
    edge_spacing = sweep.spacing / 2  # each picture shows two edges
    return {
        "camera position": scatter / 2,
        "absorber position": absorber,
        "the panels' seats": FACET_SEAT * slope_per_height,
        "edge position": EDGE_ERROR_PX * pixel * slope_per_edge_shift,
        "interpolation": TYPICAL_SLOPE_ERROR * (edge_spacing / TYPICAL_WAVE) ** 2,
        "the module's turn": errors.turn,
        "the mirror's size": errors.scale * rms(slope / (1 + slope**2)),
        "sway": SWAY / 2,
    }


def predicted(
    trough: Trough, field: Field, sweeps: Sequence[Sweep], budgets: Sequence[Budget], kept: Array
) -> xr.Dataset:
    """Return each module's sweep, edge spacing, coverage, uncertainty and elevation.

    ``kept`` is the share of each sweep's cells that darkness and noise leave.
    """
    grid = trough.mirror.grid(COVERAGE_CELL)
    cells = grid.points[grid.facet >= 0]

    @cache  # the modules of a plant lie under their passes in only a few ways
    def share_facing_tube(*lens: float) -> float:
        """Return the share of cells that show the tube to a lens here, in the module's frame."""
        y = trough.tube_crossing(cells, np.array(lens))
        return float(((y > trough.supports[0]) & (y < trough.supports[-1])).mean())

    groups = np.empty(len(field), object)
    edge_spacing, coverage, uncertainty, elevation = np.zeros((4, len(field)))
    for sweep, budget, share in zip(sweeps, budgets, kept, strict=True):
        station, modules = sweep.station, sweep.station.members
        lens_in_site = station.centre + station.to_site @ (0, sweep.along, sweep.distance)
        lenses = field.to_object(modules, lens_in_site).round(2).tolist()
        groups[modules] = station.name
        edge_spacing[modules] = sweep.spacing / 2
        coverage[modules] = [share * share_facing_tube(*lens) for lens in lenses]
        uncertainty[modules] = 1e3 * math.hypot(*budget.values())
        elevation[modules] = np.degrees(station.elevation)
    variables = {
        "group": variable("module", groups.astype(str), "", "pass"),
        "edge_spacing": variable(
            "module", edge_spacing, "m", "mean distance between the band's edges on the mirror"
        ),
        "coverage": variable("module", coverage, "1", "share of the mirror that will be measured"),
        "sdx_uncertainty": variable(
            "module", uncertainty, "mrad", "predicted uncertainty of a cell"
        ),
        "elevation": variable(
            "module", elevation, "degree", "of the optical axis while it is swept"
        ),
    }
    return xr.Dataset(variables, {"module": list(field.ids)})
