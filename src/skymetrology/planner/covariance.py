"""How well processing will place the cameras against the mirrors: its adjustment, linearised and thinned out.

Neighbouring photos count as one station, and a few mirrors stand for a block's many. With A a block's own unknowns and
S those that the flight shares, each block adds N_SS − N_SA N_AA⁻¹ N_AS to the information on S. Its own errors are then
independent ones of covariance N_AA⁻¹, plus −N_AA⁻¹ N_AS times those of S.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from skymetrology.drone.plan import AT_REST, Shot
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

OUTLINE_ERROR_PX = (
    0.05  # of each line of an outline, in all photos from one direction; it does not average out
)
MOST_MIRRORS, MOST_TIMES = 8, 12  # that stand for a block's mirrors and a station's photos
LOOSE_TURN = 0.02  # radians; of a gimbal's angles, and of a mirror against its command
TINY = 1e-9  # in place of a standard deviation of zero

# A station has a position and a turn, and a mirror also a size of its own. These are the shared unknowns:
SHIFT, SCALE, LAG, READOUT = slice(0, 3), 3, 4, 5
LENS = slice(6, 11)  # focal length, centre (2), k1 and k2
_STATION, _MIRROR, _SHARED = 6, 7, 11
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2

Photos = Sequence[tuple[datetime, Shot]]


@dataclass(frozen=True)
class Block:
    """Mirrors, and the photos that join them. The first station is the one that measures."""

    field: Field
    stations: Sequence[Photos]
    outline_px: float = OUTLINE_ERROR_PX


@dataclass(frozen=True)
class Errors:
    """Standard deviations of a block's typical mirror against its first station."""

    across: float  # metres per axis: of the line between them, in the site
    turn: float  # radians about the mirror's y: of that line, in the mirror's own frame
    scale: float  # of the mirror's size


def predicted_errors(
    campaign: FlightCampaign, blocks: Sequence[Block], layout: float
) -> list[Errors]:
    """``layout`` is the standard deviation of each pivot."""
    reduced = [_reduced(campaign, block, layout) for block in blocks]
    shared = _shared_covariance(
        campaign, sum((information for information, _, _ in reduced), np.zeros(1))
    )
    variances = [own + dot(gain @ shared, gain) for _, own, gain in reduced]
    return [Errors(*np.sqrt([one[:3].sum() / 2, one[3], one[4]]).tolist()) for one in variances]


def _shared_covariance(campaign: FlightCampaign, information: Array) -> Array:
    """A lens that is held keeps its error, and the other unknowns take up what they can of it."""
    camera = campaign.camera
    lens = [
        camera.focal_uncertainty_percent / 100,
        *[camera.centre_uncertainty_px / camera.fx_px] * 2,
    ]
    readout = (
        READOUT_SHARE * camera.readout_s
        if "readout_s" in camera.model_fields_set
        else UNSTATED_READOUT
    )
    priors = [*[campaign.site.origin_uncertainty_m] * 3, DESIGN_SCALE, TIME_LAG, readout]
    priors += [*lens, *[camera.distortion_uncertainty] * 2]
    variances = np.maximum(priors, TINY) ** 2
    count = _SHARED if camera.self_calibrate else LENS.start
    covariance, effect = np.diag(variances), np.eye(_SHARED)
    covariance[:count, :count] = np.linalg.inv(
        information[:count, :count] + np.diag(1 / variances[:count])
    )
    effect[:count, count:] = -covariance[:count, :count] @ information[:count, count:]
    return np.asarray(effect @ covariance @ effect.T)


def _reduced(campaign: FlightCampaign, block: Block, layout: float) -> tuple[Array, Array, Array]:
    """The information on the shared unknowns; and the figures' own variances and their gains from those unknowns."""
    field = block.field.select(_spread_out(block.field))
    velocities = np.array(
        [np.mean([shot.velocity for _, shot in station], 0) for station in block.stations]
    )
    shots = [
        one[len(one) // 2][1]._replace(velocity=own)
        for one, own in zip(block.stations, velocities, strict=True)
    ]
    cameras, own = _STATION * len(shots), _STATION * len(shots) + _MIRROR * len(field)

    seat = FACET_SEAT / np.sqrt(field.mirror.areas.sum() * len(field.mirror))
    priors = np.tile([max(layout, TINY)] * 3 + [LOOSE_TURN] * 3 + [seat], len(field))
    lines = (
        np.sqrt(len(field.mirror)) + 1
    )  # each way. Four corners stand for them, and the inner ones count half
    corner_px = block.outline_px * picture_softness(campaign) * np.sqrt(4 / (1 + lines / 2))
    rows = _outline_rows(campaign, field, shots) * campaign.camera.fx_px / corner_px
    normal = rows.T @ rows + np.diag(np.pad(priors**-2.0, (cameras, _SHARED)))
    normal *= len(block.field) / len(field)
    normal[:cameras, :cameras] += np.diag(np.tile([0] * 3 + [LOOSE_TURN**-2] * 3, len(shots)))
    recorded = np.zeros(
        (3 * len(shots), own + _SHARED)
    )  # GNSS gives each position plus the shift, and late
    recorded[:, :cameras] = np.kron(np.eye(len(shots)), np.eye(3, _STATION))
    recorded[:, own:][:, SHIFT] = np.tile(np.eye(3), (len(shots), 1))
    recorded[:, own + LAG] = -velocities.ravel()
    weights = np.kron(
        np.linalg.inv(_gnss_covariance(campaign, block.stations)), np.diag(GNSS_BY_AXIS**-2.0)
    )
    normal += recorded.T @ weights @ recorded

    figures = _figures(field, shots[0].position, cameras)
    solved = np.linalg.solve(
        normal[:own, :own], np.hstack([normal[:own, own:], figures[:, :own].T])
    )
    coupling, spread = solved[:, :_SHARED], solved[:, _SHARED:]
    information = normal[own:, own:] - normal[own:, :own] @ coupling
    return (
        information,
        dot(figures[:, :own], spread.T),
        figures[:, own:] - figures[:, :own] @ coupling,
    )


def _spread_out(field: Field) -> Array:
    """A few mirrors all round the middle, and as far from it as any."""
    east, north, _ = (field.pivots - field.pivots.mean(0)).T
    steps = np.linspace(0, len(field), min(len(field), MOST_MIRRORS), endpoint=False)
    return np.asarray(np.argsort(np.arctan2(east, north))[steps.astype(int)])


def _outline_rows(campaign: FlightCampaign, field: Field, shots: Sequence[Shot]) -> Array:
    """The derivatives of each corner's place in each station's photo, in focal lengths, by all unknowns."""
    xy = _CORNERS * field.mirror.size
    arms = field.mirror.surface(xy, field.mirror.nearest_facet(xy)) @ field.object_to_site.swapaxes(
        1, 2
    )
    attitudes = camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots])[
        :, None
    ]
    sights = (
        field.origins[:, None] + arms - np.array([shot.position for shot in shots])[:, None, None]
    )
    in_camera = sights @ attitudes  # (station, mirror, corner, 3)
    seen, axes = in_camera[..., :2] / in_camera[..., 2:], attitudes.swapaxes(2, 3)[:, :, None]
    moved = (axes[..., :2, :] - seen[..., None] * axes[..., 2:, :]) / in_camera[..., 2, None, None]
    grown, r2 = moved @ arms[..., None], dot(seen, seen)[..., None, None]

    by_station = np.concatenate([-moved, np.cross(moved, sights[..., None, :])], -1)
    by_mirror = np.concatenate([moved, np.cross(arms[..., None, :], moved), grown], -1)
    outward, centre = seen[..., None], np.broadcast_to(np.eye(2), (*seen.shape, 2))
    camera, velocities = campaign.camera.build(), np.array([shot.velocity for shot in shots])
    skewed = (
        -(moved @ velocities[:, None, None, :, None])
        * seen[..., 1:, None]
        * camera.fy
        / camera.height
    )
    parts = [
        np.einsum("smcki,st->smckti", by_station, np.eye(len(shots))),
        np.einsum("smcki,mn->smckni", by_mirror, np.eye(len(field))),
        np.concatenate(
            [0 * moved, grown, 0 * grown, skewed, outward, centre, outward * r2, outward * r2**2],
            -1,
        ),
    ]
    rows = np.concatenate([part.reshape(*seen.shape, -1) for part in parts], -1)
    return np.asarray(rows[camera.contains(camera.project(in_camera))].reshape(-1, rows.shape[-1]))


def _gnss_covariance(campaign: FlightCampaign, stations: Sequence[Photos]) -> Array:
    """Of the stations' mean errors along one level axis."""
    start = stations[0][0][0]
    picks = [
        np.linspace(0, len(station) - 1, MOST_TIMES).round().astype(int) for station in stations
    ]
    times = np.array(
        [[(one[n][0] - start).total_seconds() for n in picks[k]] for k, one in enumerate(stations)]
    )
    drift = np.exp(-np.abs(times[:, None, :, None] - times[None, :, None]) / GNSS_DRIFT_TIME).mean(
        (2, 3)
    )
    drifting = GNSS_DRIFT_SHARE * level_gnss_error(campaign) ** 2
    return np.asarray(
        drifting * drift + np.diag([_mean_variance(campaign, one) for one in stations])
    )


def _mean_variance(campaign: FlightCampaign, station: Photos) -> float:
    """A subtitle's position has waited for up to a frame. That stays alike while the drone films a tie in passing."""
    is_late = station[0][1].is_tie and campaign.flight is not None and campaign.flight.is_video
    passed = (
        np.mean([shot.velocity for _, shot in station], 0) / campaign.camera.frame_rate_hz
        if is_late
        else AT_REST
    )
    return mean_position_scatter(campaign, station) ** 2 + float(passed @ passed) / 12


def _figures(field: Field, station: Array, cameras: int) -> Array:
    """The derivatives of `Errors` by all unknowns, for the mirror at the median distance from the middle."""
    offsets = field.pivots - field.pivots.mean(0)
    index = int(np.argsort(dot(offsets, offsets))[len(field) // 2])
    line, axis = station - field.origins[index], field.object_to_site[index, :, 1]
    figures, first = (
        np.zeros((5, cameras + _MIRROR * len(field) + _SHARED)),
        cameras + _MIRROR * index,
    )
    sideways = np.cross(axis, line)
    figures[:4, :3] = np.vstack(
        [np.eye(3) - np.outer(line, line) / (line @ line), sideways / (sideways @ sideways)]
    )
    figures[:4, first : first + 3] = -figures[:4, :3]
    figures[3, first + 3 : first + 6] = -axis
    figures[4, [first + 6, SCALE - _SHARED]] = 1
    return figures
