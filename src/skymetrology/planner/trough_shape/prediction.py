"""What the passes will measure, and how well. A budget holds a cell's standard deviations of SDX by cause."""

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
from skymetrology.plant.tolerances import DESIGN_SCALE, FACET_SEAT, OWN_TURN, SWAY
from skymetrology.plant.trough import Trough

EDGE_ERROR_PX, TUBE_ERROR_PX = (
    0.2,
    0.04,
)  # of one point on the band's edge, and of the tube's line in a photo
TYPICAL_SLOPE_ERROR, TYPICAL_WAVE = (
    2e-3,
    0.4,
)  # radians and metres, for the error of interpolating between edges
MOST_BESIDE = 4  # passes over other rows that count toward a survey's parallax
OBLIQUE_SLACK = math.radians(0.5)  # a picture on the move falls only near its planned angle
ONE_EDGE = math.sqrt(
    2
)  # a glowing tube shows most cells one sharp edge, where a dark one shows two
# A video gives most cells many frames, so they fall out only gradually as the noise of one frame
# exceeds the limit. At this many times the limit, none is left.
VIDEO_NOISE_RANGE = 5.0
OWN_TO_A_CELL = (
    "camera position",
    "edge position",
    "interpolation",
    "sway",
)  # the rest moves whole panels alike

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
    """``photos`` are those of each pass, by its name."""
    camera, centres = campaign.camera, np.array([sweep.station.centre for sweep in sweeps])

    def stations(sweep: Sweep) -> list[Photos]:
        """Without oblique photos, the only parallax is that of the passes over the rows beside it."""
        station = sweep.station
        if sweep.oblique and sweep.shots:
            return _by_direction(sweep, photos[station.name])
        across, along, _ = np.abs((centres - station.centre) @ station.to_site).T
        if sweep.oblique:  # in passing, one row's sweep is oblique to the next
            near = (along < station.length / 2) & (
                across < 2 * sweep.distance * math.tan(sweep.oblique[-1])
            )
            names = [other.station.name for other in compress(sweeps, near.tolist())]
            return _by_direction(sweep, [one for name in names for one in photos[name]])
        beside = np.flatnonzero(
            (along < station.length / 2) & (across < sweep.distance * camera.cy_px / camera.fy_px)
        )
        beside = beside[np.argsort(across[beside])]
        return [
            photos[sweeps[index].station.name] for index in (beside[0], *beside[1:][-MOST_BESIDE:])
        ]

    blocks = [Block(field.select(sweep.station.members), stations(sweep)) for sweep in sweeps]
    design = campaign.required_trough
    errors = predicted_errors(campaign, blocks, design.layout_uncertainty_m)
    sharp_px = camera.fx_px / picture_softness(campaign)
    budgets = []
    for sweep, block, own in zip(sweeps, blocks, errors, strict=True):
        turn = max(
            own.turn,
            _least_turn(trough, sweep, block, camera.fx_px, design.evaluation.rim_drift_px),
        )
        turn = (
            turn if sweep.oblique else min(turn, OWN_TURN)
        )  # without the tube's place, the band gives it
        scatter = _direction_scatter(campaign, trough, sweep, photos[sweep.station.name])
        budget = _budget(trough, sweep, sharp_px, scatter, replace(own, turn=turn))
        if campaign.is_tracking:
            budget |= {cause: ONE_EDGE * budget[cause] for cause in OWN_TO_A_CELL}
        budgets.append(budget)
    return budgets


def _direction_scatter(
    campaign: FlightCampaign, trough: Trough, sweep: Sweep, photos: Photos
) -> float:
    """Return the scatter in radians, from picture to picture, of the camera's direction from the mirror.

    Where the positions come from DJI's subtitles, the outlines help: they give the direction by the parallax between
    the rims and the vertex. The two estimates are weighted by their variances.
    """
    flight = campaign.required_flight
    if not (flight.is_video and flight.is_dji):
        return position_scatter(campaign, on_the_move=True) / sweep.distance
    speed = float(length(np.array([shot.velocity for _, shot in photos])).max())
    by_subtitles = frame_position_error(campaign, speed) / sweep.distance
    depth = trough.mirror.bounds[1, 0] ** 2 / (4 * trough.focal_length)
    by_outlines = OUTLINE_ERROR_PX * sweep.distance / campaign.camera.fx_px / depth
    return float((by_subtitles**-2 + by_outlines**-2) ** -0.5)


def cell_noise(budget: Budget) -> float:
    """Return the part of a budget that `process` holds against [trough.evaluation] largest_uncertainty_mrad."""
    return math.hypot(*(budget[cause] for cause in OWN_TO_A_CELL))


def kept_shares(noise: Array, is_video: bool) -> Array:
    """Return the share of the cells that `process` keeps, for a `cell_noise` in units of its limit."""
    if not is_video:
        return np.asarray(noise <= 1, float)
    return np.asarray(np.interp(noise, (1.0, VIDEO_NOISE_RANGE), (1.0, 0.0)))


def ground_budget(trough: Trough, sweep: Sweep, focal_px: float, ground: GroundSection) -> Budget:
    """One viewpoint tells nothing of the mirror's size."""
    place = ground.camera_uncertainty_m
    errors = Errors(place, place / sweep.distance, DESIGN_SCALE)
    return _budget(
        trough, sweep, focal_px, math.radians(ground.inclinometer_uncertainty_deg), errors
    )


def _by_direction(sweep: Sweep, photos: Photos) -> list[Photos]:
    """The sweep itself, and then the oblique photos of each side."""
    across, _, up = (
        (np.array([shot.position for _, shot in photos]) - sweep.station.centre)
        @ sweep.station.to_site
    ).T
    angles = np.arctan2(across, up)
    side = np.trunc(angles / (sweep.oblique[0] - OBLIQUE_SLACK)).clip(-1, 1)
    side[np.abs(angles) > sweep.oblique[-1] + OBLIQUE_SLACK] = np.nan
    return [
        own
        for wanted in (0, -1, 1)
        if (own := sorted(compress(photos, side == wanted), key=itemgetter(0)))
    ]


def _least_turn(
    trough: Trough, sweep: Sweep, block: Block, focal_px: float, drift_px: float
) -> float:
    """With little parallax, perspective alone promises more than rendered surveys keep."""
    places = (
        np.array([shot.position for station in block.stations for _, shot in station])
        - sweep.station.centre
    )
    across, _, up = (places @ sweep.station.to_site).T
    return turn_sigma(sweep.distance / focal_px, across / up, trough.mirror.size[0], drift_px)


def _budget(
    trough: Trough, sweep: Sweep, focal_px: float, scatter: float, errors: Errors
) -> Budget:
    """``scatter`` is that of the camera's direction from the mirror, from photo to photo.

    A normal bisects the ways to the camera and to the tube, so it takes half of an error in either. The module's turn
    counts in full, as in the processor's own budget. A mirror of the wrong size is compared with the design's slope
    angle, atan(x/2f), at the wrong x. The tube's height is the less certain, the less oblique the photos are.
    Its place is found against the outlines, so their errors count as its own. A height error h of the mirror or the
    tube reads as a slope of h·x / (2·|RF|²).
    """
    pixel, x = sweep.distance / focal_px, np.linspace(0, trough.mirror.bounds[1, 0], 20)
    arm, slope = float(focus_distance(x, trough.focal_length).mean()), x / (2 * trough.focal_length)
    parallax = math.tan(OBLIQUE_ANGLES[1]) / math.tan(sweep.oblique[-1]) if sweep.oblique else 0.0
    by_height = rms(x / (2 * focus_distance(x, trough.focal_length) ** 2))
    outlines = math.hypot(OUTLINE_ERROR_PX * pixel, FACET_SEAT / 2) * bool(sweep.oblique)
    tube = (
        TUBE_ERROR_PX * pixel * parallax / (2 * arm),
        outlines / (2 * arm),
        2 * outlines * parallax * by_height,
    )
    return {
        "camera position": scatter / 2,
        "absorber position": math.hypot(*tube),
        "the panels' seats": FACET_SEAT * by_height,
        "edge position": (
            EDGE_ERROR_PX * pixel * (1 / (2 * sweep.distance) + TYPICAL_SLOPE_ERROR / TYPICAL_WAVE)
        ),
        "interpolation": TYPICAL_SLOPE_ERROR * (sweep.spacing / 2 / TYPICAL_WAVE) ** 2,
        "the module's turn": errors.turn,
        "the mirror's size": errors.scale * rms(slope / (1 + slope**2)),
        "sway": SWAY / 2,
    }


def predicted(
    trough: Trough, field: Field, sweeps: Sequence[Sweep], budgets: Sequence[Budget], kept: Array
) -> xr.Dataset:
    """Return each module's figures. ``kept`` is the share of each sweep's cells that darkness and noise leave."""
    grid = trough.mirror.grid(0.1)
    cells = grid.points[grid.facet >= 0]

    @cache  # the modules of a plant lie under their passes in only a few ways
    def coverage(*lens: float) -> float:
        y = trough.tube_crossing(cells, np.array(lens))
        return float(((y > trough.supports[0]) & (y < trough.supports[-1])).mean())

    groups, figures = np.empty(len(field), object), np.zeros((4, len(field)))
    for sweep, budget, share in zip(sweeps, budgets, kept, strict=True):
        station = sweep.station
        lenses = field.to_object(
            station.members, station.centre + station.to_site @ (0, sweep.along, sweep.distance)
        )
        groups[station.members] = station.name
        figures[0, station.members] = sweep.spacing / 2
        figures[1, station.members] = [share * coverage(*lens) for lens in lenses.round(2).tolist()]
        figures[2, station.members] = 1e3 * math.hypot(*budget.values())
        figures[3, station.members] = np.degrees(station.elevation)
    variables = {
        "group": variable("module", groups.astype(str), "", "pass"),
        "edge_spacing": variable(
            "module", figures[0], "m", "mean distance between the band's edges on the mirror"
        ),
        "coverage": variable(
            "module", figures[1], "1", "share of the mirror that will be measured"
        ),
        "sdx_uncertainty": variable(
            "module", figures[2], "mrad", "predicted uncertainty of a cell"
        ),
        "elevation": variable(
            "module", figures[3], "degree", "of the optical axis while it is swept"
        ),
    }
    return xr.Dataset(variables, {"module": list(field.ids)})
