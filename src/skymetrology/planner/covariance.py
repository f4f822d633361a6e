"""How well processing will place the cameras against the mirrors.

This is the processor's bundle adjustment, linearised and thinned out. A block is a set of mirrors
with the photos that join them. Neighbouring photos count as one viewpoint, and a few mirrors stand
for the block's many.

Let N be a block's normal matrix, A its local unknowns (cameras and mirrors), and S those that the
whole flight shares. Eliminating A, the block adds the Schur complement N_SS − N_SA N_AA⁻¹ N_AS to
the information on S. The errors of A are then independent ones of covariance N_AA⁻¹, plus
−N_AA⁻¹ N_AS times those of S.

The observations are the cameras' GNSS positions, and the outlines: the facets' edges in the photos.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, dot
from skymetrology.planner.sorties.recording import (
    level_gnss_error,
    mean_position_scatter,
    picture_softness,
)
from skymetrology.plant.frames import camera_to_site
from skymetrology.plant.mirror import Field
from skymetrology.plant.tolerances import (
    DESIGN_SCALE,
    FACET_SEAT,
    GNSS_BY_AXIS,
    GNSS_DRIFT_SHARE,
    GNSS_DRIFT_TIME,
    READOUT_SHARE,
    TIME_LAG,
    UNSTATED_READOUT,
)

# The error of each line of an outline, in all photos from one direction. It does not average out.
OUTLINE_ERROR_PX = 0.05
# So many mirrors stand for a block's, and so many times for those of a viewpoint's photos.
MOST_MIRRORS = 8
MOST_TIMES = 12
# The prior in radians of a gimbal's angles, and of a mirror's turn against its command.
LOOSE_TURN = 0.02
# This stands in place of a standard deviation of zero, which has no inverse.
TINY = 1e-9

# A block's unknowns begin with each viewpoint's position and turn. Then come each mirror's
# position, turn and size, and at last the shared ones.
_PER_VIEWPOINT = 6
_PER_MIRROR = 7
_SHARED = 11
# The shared unknowns: the layout's shift against GNSS, the size of all mirrors, the positions'
# delay, the shutter's readout time, and the lens's focal length, centre (2), k1 and k2.
SHIFT = slice(0, 3)
SCALE = 3
LAG = 4
READOUT = 5
LENS = slice(6, 11)

_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2

Photos = Sequence[tuple[datetime, Shot]]


@dataclass(frozen=True)
class Block:
    """Mirrors, and the photos that join them."""

    field: Field
    # Each holds photos from about one direction. The mirrors are measured in those of the first,
    # and the others only help to place the cameras.
    viewpoints: Sequence[Photos]
    outline_px: float = OUTLINE_ERROR_PX


@dataclass(frozen=True)
class Errors:
    """Standard deviations of a block's typical mirror against its first viewpoint."""

    across: float  # metres per axis, across the line between the two
    turn: float  # radians: that line's turn about the mirror's y, in the mirror's frame
    scale: float  # of the mirror's size, as a share


class _Reduced(NamedTuple):
    """A block with its local unknowns eliminated. Its figures are those of `_figure_jacobian`."""

    information: Array  # (shared, shared): what it tells of the shared unknowns
    variances: Array  # (figure,): if the shared unknowns were known
    gains: Array  # (figure, shared): how the errors of those pass into each figure


def predicted_errors(
    campaign: FlightCampaign, blocks: Sequence[Block], pivot_error: float
) -> list[Errors]:
    """Return the errors of each block, when all blocks of a flight are adjusted together.

    ``pivot_error`` is the standard deviation in metres of each pivot in the layout.
    """
    reduced = [_reduced(campaign, block, pivot_error) for block in blocks]
    information = sum((block.information for block in reduced), np.zeros((_SHARED, _SHARED)))
    shared = _shared_covariance(campaign, information)
    errors = []
    for block in reduced:
        variances = block.variances + dot(block.gains @ shared, block.gains)
        # The first three figures are a vector that lies across the line, and so has two axes.
        across, turn, scale = np.sqrt([variances[:3].sum() / 2, *variances[3:]]).tolist()
        errors.append(Errors(across, turn, scale))
    return errors


def _shared_covariance(campaign: FlightCampaign, information: Array) -> Array:
    """Return the covariance of the shared unknowns, from their priors and the blocks' information.

    Without self-calibration the lens is held fixed (H), and keeps the error of its prior. The free
    unknowns (F) take up what they can of it: they move by −C_FF N_FH times that error.
    """
    camera = campaign.camera
    priors = np.empty(_SHARED)
    priors[SHIFT] = campaign.site.origin_uncertainty_m
    priors[SCALE] = DESIGN_SCALE
    priors[LAG] = TIME_LAG
    is_readout_stated = "readout_s" in camera.model_fields_set
    priors[READOUT] = READOUT_SHARE * camera.readout_s if is_readout_stated else UNSTATED_READOUT
    focal = camera.focal_uncertainty_percent / 100
    centre = camera.centre_uncertainty_px / camera.fx_px
    distortion = camera.distortion_uncertainty
    priors[LENS] = focal, centre, centre, distortion, distortion
    variances = np.maximum(priors, TINY) ** 2

    free_count = _SHARED if camera.self_calibrate else LENS.start
    free = slice(None, free_count)
    held = slice(free_count, None)
    covariance = np.diag(variances)
    covariance[free, free] = np.linalg.inv(information[free, free] + np.diag(1 / variances[free]))
    effect = np.eye(_SHARED)
    effect[free, held] = -covariance[free, free] @ information[free, held]
    return np.asarray(effect @ covariance @ effect.T)


def _reduced(campaign: FlightCampaign, block: Block, pivot_error: float) -> _Reduced:
    """Build a block's normal matrix, and eliminate its local unknowns."""
    sample = block.field.select(_spread_out(block.field))
    shots = [_typical_shot(photos) for photos in block.viewpoints]
    camera_unknowns = _PER_VIEWPOINT * len(shots)
    cameras = slice(None, camera_unknowns)

    # The outlines and the mirrors' priors, scaled up from the sample to all mirrors.
    # A square mirror of n facets has L = √n + 1 lines each way. The two outer ones count fully and
    # the inner ones half, which makes 1 + L/2. Four corners stand in for them, with the same weight
    # in all: 4 / corner_px² = (1 + L/2) / line_px².
    lines_each_way = np.sqrt(len(sample.mirror)) + 1
    line_px = block.outline_px * picture_softness(campaign)
    corner_px = line_px * np.sqrt(4 / (1 + lines_each_way / 2))
    outlines = _outline_jacobian(campaign, sample, shots) * campaign.camera.fx_px / corner_px
    # Each facet sits off its place by `FACET_SEAT`. As a share of the mirror's side, √area, and
    # averaged over the n facets, that is the error of the mirror's size.
    size_error = FACET_SEAT / np.sqrt(sample.mirror.areas.sum() * len(sample.mirror))
    of_one_mirror = [max(pivot_error, TINY)] * 3 + [LOOSE_TURN] * 3 + [size_error]
    mirror_weights = np.tile(of_one_mirror, len(sample)) ** -2.0
    normal = outlines.T @ outlines + np.diag(np.pad(mirror_weights, (camera_unknowns, _SHARED)))
    normal *= len(block.field) / len(sample)

    # The gimbal's angles, and the GNSS positions.
    normal[cameras, cameras] += np.diag(np.tile([0] * 3 + [LOOSE_TURN**-2] * 3, len(shots)))
    positions = _position_jacobian(shots, unknowns=len(normal))
    between_viewpoints = np.linalg.inv(_gnss_covariance(campaign, block.viewpoints))
    weights = np.kron(between_viewpoints, np.diag(GNSS_BY_AXIS**-2.0))
    normal += positions.T @ weights @ positions

    local = slice(None, -_SHARED)
    shared = slice(-_SHARED, None)
    figures = _figure_jacobian(sample, shots[0].position, camera_unknowns)
    right_sides = np.hstack([normal[local, shared], figures[:, local].T])
    solved = np.linalg.solve(normal[local, local], right_sides)
    coupling = solved[:, :_SHARED]  # N_AA⁻¹ N_AS
    return _Reduced(
        information=normal[shared, shared] - normal[shared, local] @ coupling,
        variances=dot(figures[:, local], solved[:, _SHARED:].T),
        gains=figures[:, shared] - figures[:, local] @ coupling,
    )


def _typical_shot(photos: Photos) -> Shot:
    """Return the middle one of a viewpoint's photos, with the mean velocity of all."""
    _, middle = photos[len(photos) // 2]
    return middle._replace(velocity=_mean_velocity(photos))


def _mean_velocity(photos: Photos) -> Array:
    return np.asarray(np.mean([shot.velocity for _, shot in photos], axis=0))


def _position_jacobian(shots: Sequence[Shot], unknowns: int) -> Array:
    """Return the derivatives (3 · viewpoint, unknown) of the positions that GNSS records.

    Each is the true position, plus the shift of the frame, less the velocity times the delay.
    """
    count = len(shots)
    jacobian = np.zeros((3 * count, unknowns))
    jacobian[:, : _PER_VIEWPOINT * count] = np.kron(np.eye(count), np.eye(3, _PER_VIEWPOINT))
    by_shared = jacobian[:, -_SHARED:]  # a view
    by_shared[:, SHIFT] = np.tile(np.eye(3), (count, 1))
    by_shared[:, LAG] = -np.ravel([shot.velocity for shot in shots])
    return jacobian


def _spread_out(field: Field) -> Array:
    """Return the indices of a few mirrors that lie in all directions from the field's middle."""
    east, north, _ = (field.pivots - field.pivots.mean(0)).T
    steps = np.linspace(0, len(field), min(len(field), MOST_MIRRORS), endpoint=False)
    return np.asarray(np.argsort(np.arctan2(east, north))[steps.astype(int)])


def _outline_jacobian(campaign: FlightCampaign, field: Field, shots: Sequence[Shot]) -> Array:
    """Return the derivatives (row, unknown) of where the mirrors' corners lie in the pictures.

    There are two rows for each corner that a viewpoint sees, in focal lengths. A point p in the
    camera's frame is seen at u = p_xy / p_z. So a move in the site shifts it by

        J = (R_xy − u·R_z) / p_z,

    where the rows of R are the camera's axes. A small turn w moves a point at the arm a by w × a,
    and J·(w × a) = (a × J)·w. Moving or turning the camera has the opposite effect.
    """
    camera = campaign.camera.build()
    xy = _CORNERS * field.mirror.size
    corners = field.mirror.surface(xy, field.mirror.nearest_facet(xy))
    arms = corners @ field.object_to_site.swapaxes(1, 2)  # (mirror, corner, 3)
    positions = np.array([shot.position for shot in shots])
    velocities = np.array([shot.velocity for shot in shots])
    attitudes = camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots])

    # From here on, every array begins with the axes (viewpoint, mirror, corner).
    sights = field.origins[:, None] + arms - positions[:, None, None]
    in_camera = sights @ attitudes[:, None]
    seen = in_camera[..., :2] / in_camera[..., 2:]
    axes = attitudes.swapaxes(1, 2)[:, None, None]
    depths = in_camera[..., 2, None, None]
    by_move = (axes[..., :2, :] - seen[..., None] * axes[..., 2:, :]) / depths
    by_size = by_move @ arms[..., None]
    by_viewpoint = np.concatenate([-by_move, np.cross(by_move, sights[..., None, :])], -1)
    by_mirror = np.concatenate([by_move, np.cross(arms[..., None, :], by_move), by_size], -1)

    # The shift and the delay act only on GNSS. A rolling shutter reads a row later, in proportion
    # to its distance from the middle, and the camera has moved on by then.
    by_shared = np.zeros((*seen.shape, _SHARED))
    by_shared[..., [SCALE]] = by_size
    image_velocity = -(by_move @ velocities[:, None, None, :, None])
    by_shared[..., [READOUT]] = image_velocity * seen[..., 1:, None] * camera.fy / camera.height
    outward = seen[..., None]
    squared_radius = dot(seen, seen)[..., None, None]
    by_centre = np.broadcast_to(np.eye(2), (*seen.shape, 2))
    by_lens = [outward, by_centre, outward * squared_radius, outward * squared_radius**2]
    by_shared[..., LENS] = np.concatenate(by_lens, -1)

    # Each corner depends only on the viewpoint that sees it, and on the mirror that it is of.
    parts = [
        np.einsum("smcki,st->smckti", by_viewpoint, np.eye(len(shots))),
        np.einsum("smcki,mn->smckni", by_mirror, np.eye(len(field))),
        by_shared,
    ]
    rows = np.concatenate([part.reshape(*seen.shape, -1) for part in parts], -1)
    is_in_picture = camera.contains(camera.project(in_camera))
    return np.asarray(rows[is_in_picture].reshape(-1, rows.shape[-1]))


def _gnss_covariance(campaign: FlightCampaign, viewpoints: Sequence[Photos]) -> Array:
    """Return the covariance of the viewpoints' mean GNSS errors along one level axis, in m².

    A part of the error drifts, with a correlation that decays exponentially in time. That is
    averaged over pairs of the viewpoints' photos. The rest is independent.
    """
    start, _ = viewpoints[0][0]
    seconds = np.empty((len(viewpoints), MOST_TIMES))
    for number, photos in enumerate(viewpoints):
        picks = np.linspace(0, len(photos) - 1, MOST_TIMES).round().astype(int)
        seconds[number] = [(photos[pick][0] - start).total_seconds() for pick in picks]
    apart = np.abs(seconds[:, None, :, None] - seconds[None, :, None])
    correlation = np.exp(-apart / GNSS_DRIFT_TIME).mean((2, 3))
    drift_variance = GNSS_DRIFT_SHARE * level_gnss_error(campaign) ** 2
    independent = [_independent_variance(campaign, photos) for photos in viewpoints]
    return np.asarray(drift_variance * correlation + np.diag(independent))


def _independent_variance(campaign: FlightCampaign, photos: Photos) -> float:
    """Return the variance in m² of a viewpoint's mean position, without the GNSS's drift."""
    variance = mean_position_scatter(campaign, photos) ** 2
    _, first = photos[0]
    if first.is_tie and campaign.required_flight.is_video:
        # The position in a video's subtitle is up to a frame old. With w the way flown in a frame,
        # that even spread has the variance w²/12. It does not average out while the drone films a
        # tie (a view of the mirrors from afar) in passing.
        way_per_frame = _mean_velocity(photos) / campaign.camera.frame_rate_hz
        variance += float(way_per_frame @ way_per_frame) / 12
    return variance


def _figure_jacobian(field: Field, position: Array, camera_unknowns: int) -> Array:
    """Return the derivatives (5, unknown) of the figures from which `Errors` come.

    They are of the line from a typical mirror to the first viewpoint, at this ``position``: its
    end's shift across it (3), and its turn about the mirror's y. The last is the mirror's size. The
    typical mirror lies at the median distance from the field's middle.
    """
    offsets = field.pivots - field.pivots.mean(0)
    typical = int(np.argsort(dot(offsets, offsets))[len(field) // 2])
    line = position - field.origins[typical]
    axis = field.object_to_site[typical, :, 1]
    across_line = np.eye(3) - np.outer(line, line) / (line @ line)
    # A turn by one radian about the axis moves the line's end by this vector.
    sideways = np.cross(axis, line)
    by_position = np.vstack([across_line, sideways / (sideways @ sideways)])

    figures = np.zeros((5, camera_unknowns + _PER_MIRROR * len(field) + _SHARED))
    first = camera_unknowns + _PER_MIRROR * typical
    by_mirror = figures[:, first : first + _PER_MIRROR]  # a view
    # Rows 0 to 2 are the shift, 3 the turn and 4 the size. The first three columns are the first
    # viewpoint's position. Of a mirror's, 0 to 2 are its position, 3 to 5 its turn and 6 its size.
    figures[:4, :3] = by_position
    by_mirror[:4, :3] = -by_position
    by_mirror[3, 3:6] = -axis
    by_mirror[4, 6] = 1
    figures[4, -_SHARED + SCALE] = 1
    return figures
