"""Rehearsing a point-cloud measurement of one trough module with known faults.

The data are a laser scan, the coordinates of markers, or photos of markers. Like real ones, they
come in an arbitrary frame. Until they are written, points are in metres in the module's frame.

That frame has x across the aperture, y along the axis and z toward the focus. A *reference bar* is
a pair of markers at a known distance, which gives the scale. SDX is the mirror's slope deviation
across the axis, which is positive where the mirror is too flat.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from skymetrology.drone.plan import Plan
from skymetrology.files.campaign import PointCloudCampaign
from skymetrology.files.output import Output
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.points.formats import UNITS, markers_text, ply
from skymetrology.files.results import result_dataset, stacked, variable
from skymetrology.findings.base import Findings
from skymetrology.numeric import Array
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.markers import photograph_markers
from skymetrology.simulator.world.surface import HEIGHT
from skymetrology.simulator.world.trough_plant import TroughPlant, faulty_troughs

# A panel's four mounting pads lie at this share of its half size.
MOUNTS = 0.62
# The standard deviations of the arbitrary frame's turn, in radians, and of its shift. A scanner
# stands roughly level, whereas markers' coordinates may have any orientation.
SCAN_TURN = 0.4
MARKERS_TURN = 2
FRAME_SHIFT = 10
# Markers' coordinates have a scale in this range, which the reference bars have to undo.
SCALE_RANGE = (0.97, 1.03)
# A scan has one point on the tube for so many on the mirror.
MIRROR_POINTS_PER_TUBE_POINT = 20
# This share of a scan's points are strays, with this standard deviation.
STRAY_SHARE = 0.002
STRAY_SIGMA = 0.3
# The axis's markers and the outer bars lie this far outside the mirror.
OUTSIDE_MIRROR = 0.2
# The reference bars' length, and their z.
BAR_LENGTH = 4.0
BAR_Z = -0.5
# The tube bears so many rings of markers from one support to the next.
RINGS_PER_SPAN = 6


def simulate(plan: Plan[Findings], output: Output, seed: int) -> xr.Dataset:
    """Write the points or photos and the campaign into ``output``, and return the truth.

    The truth has the variables of a point-cloud result. With photos, it also has the true places of
    the markers.
    """
    campaign = plan.campaign
    assert isinstance(campaign, PointCloudCampaign)
    options = campaign.points.simulation
    trough = campaign.trough.build()
    random = np.random.default_rng(seed)
    listed = Field((campaign.points.module,), trough.mirror, np.zeros((1, 3)), np.eye(3)[None])
    plant = faulty_troughs(campaign.trough, campaign.path, listed, random)

    # The evaluation's frame is that in which the panels' mean angle is zero. Turning all panels
    # back by that angle puts the truth into the same frame. On the design slope m, a turn changes
    # the slope by (1 + m²) times its angle.
    steps = _steps(options.per_panel)
    mean_turn = _panel_turns(plant, steps).mean()
    tilts = np.tile([-mean_turn, 0.0], (len(trough.mirror), 1)) * (1 + trough.mirror.tilts**2)
    plant.errors[0] += plant.nodes.bent(tilts)

    points = _points_on_mirror(campaign, plant, steps)
    turn = rotation(random.normal(0, SCAN_TURN if options.kind == "scan" else MARKERS_TURN, 3))
    shift = random.normal(0, FRAME_SHIFT, 3)
    hidden = [
        "trough.faults",
        "points.simulation",
        "points.second_file",
        "points.front_to_middle_m",
    ]
    changes: dict[str, Any]
    marker_truth: dict[str, xr.Variable] = {}
    if options.kind == "photos":
        corners, axis_ids = photograph_markers(plant, points, output, seed)
        changes = {
            "points.file": "markers/points.csv",
            "points.alignment": "axis",
            "points.axis_ids": axis_ids,
        }
        changes |= dict.fromkeys(("points.bars", "points.absorber", "points.unit"))
        marker_truth = {
            "corner_position": variable("corner xyz", corners, "m", "of the coded markers, by id"),
            "target_position": variable("target xyz", points, "m", "of the round targets"),
        }
    elif options.kind == "scan":
        name = f"points/{PHOTO_PREFIX}scan.ply"
        cloud = _scan(plant, points, options.noise_m, random)
        output.write(name, ply((cloud @ turn.T + shift) / UNITS["mm"]))
        changes = {"points.unit": "mm", "points.file": name, "points.alignment": "fit"}
        hidden += ["points.bars", "points.absorber", "points.axis_ids"]
    else:
        name = f"points/{PHOTO_PREFIX}markers.txt"
        markers, marker_keys = _markers(plant, points)
        noisy = random.normal(np.array(list(markers.values())), options.noise_m)
        measured = noisy @ turn.T * random.uniform(*SCALE_RANGE) + shift
        output.write(
            name, markers_text("Simulated, in an arbitrary frame", list(markers), measured)
        )
        changes = {
            "points.unit": "mm",
            "points.file": name,
            "points.alignment": "axis",
        } | marker_keys
    write_simulated(campaign, output, changes, hidden)

    figures, (module,) = plant.truth(campaign.trough.evaluation, tracking=np.array([np.nan]))
    angles = -1e3 * np.sign(trough.mirror.centres[:, :1]) * _panel_turns(plant, steps)
    module["panel_angle"] = variable("panel cantilever", angles, "mrad", "as SDX")
    variables = stacked([module], "module") | marker_truth
    return result_dataset("point-cloud", variables, figures.coordinates(listed.ids), {"seed": seed})


def _steps(per_panel: int) -> Array:
    """Return where a square grid of about so many points lies on a panel, from −1 to 1.

    Four points lie on the mounting pads, and any other number is spread evenly.
    """
    per_side = round(np.sqrt(per_panel))
    if per_side == 2:
        return np.array([-MOUNTS, MOUNTS])
    return np.asarray((np.arange(per_side) + 0.5) / per_side * 2 - 1)


def _points_on_mirror(campaign: PointCloudCampaign, plant: TroughPlant, steps: Array) -> Array:
    """Return the true points (point, 3): on the faulty, sagging mirror, or on markers above it."""
    trough = plant.trough
    points, _ = trough.mirror.facet_points(steps)
    x, y = points[..., 0], points[..., 1]
    sag = campaign.points.simulation.sag_m * (1 - (2 * y / trough.mirror.size[1]) ** 2)
    # A marker's height counts along the normal, so it is greater in z where the mirror slopes.
    stand_off = campaign.points.marker_height_m * np.hypot(1, x / (2 * trough.focal_length))
    points[..., 2] += _heights(plant, steps) - sag + stand_off
    return points.reshape(-1, 3)


def _heights(plant: TroughPlant, steps: Array) -> Array:
    """Return the height errors (panel, point) on each panel's grid of ``steps``."""
    in_nodes = (steps + 1) / 2 * (plant.nodes.count - 1)
    places = np.array(np.meshgrid(in_nodes, in_nodes, indexing="ij")).reshape(2, -1)
    panels = plant.errors[0, ..., HEIGHT].astype(float)
    return np.array([map_coordinates(panel, places, mode="nearest") for panel in panels])


def _panel_turns(plant: TroughPlant, steps: Array) -> Array:
    """Return the radians (panel, 2) by which each panel is turned about y, in each half of it.

    Each half along y rests on one cantilever. A straight line is fitted to the height errors of
    each row of points. A slope is the tangent of an angle. So where the design has the slope m, a
    small error e of the slope is a turn by e / (1 + m²).
    """
    mirror = plant.trough.mirror
    rows = _heights(plant, steps).reshape(len(mirror), len(steps), -1)
    slopes = rows @ steps / (steps @ steps) / mirror.half_sizes[:, :1]
    turns = slopes / (1 + mirror.tilts[:, :1] ** 2)
    return np.column_stack([turns[:, steps <= 0].mean(1), turns[:, steps > 0].mean(1)])


def _scan(plant: TroughPlant, on_mirror: Array, noise: float, random: np.random.Generator) -> Array:
    """Return a scan (point, 3) of these points and of the tube, with noise and a few strays."""
    supports = plant.trough.supports
    y = random.uniform(supports[0], supports[-1], len(on_mirror) // MIRROR_POINTS_PER_TUBE_POINT)
    angles = random.uniform(0, 2 * np.pi, len(y))
    cloud = np.vstack([on_mirror, _on_tube(plant, y, angles)])
    unit_errors = random.normal(0, 1, cloud.shape)
    is_stray = random.random((len(cloud), 1)) < STRAY_SHARE
    return np.asarray(cloud + unit_errors * np.where(is_stray, STRAY_SIGMA, noise))


def _on_tube(plant: TroughPlant, y: Array, angles: Array) -> Array:
    """Return points (point, 3) on the bent tube's glass, at these y and angles from +x."""
    trough, radius = plant.trough, plant.trough.glass_radius
    dx, dz = (trough.tube_basis(y) @ plant.tube[0]).T
    return np.column_stack(
        [dx + radius * np.cos(angles), y, trough.focal_length + dz + radius * np.sin(angles)]
    )


def _markers(plant: TroughPlant, on_mirror: Array) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return all markers' places by id, and the campaign's keys that name the special ones.

    Besides those on the mirror, there are two on the rotation axis, the ends of three reference
    bars, and rings of four around the tube.
    """
    trough = plant.trough
    outer_x, outer_y = trough.mirror.size / 2 + OUTSIDE_MIRROR
    markers = {str(number): point for number, point in enumerate(on_mirror, 1)}
    markers["front"] = np.array([0, -outer_y, -trough.axis_to_vertex])
    markers["rear"] = np.array([0, outer_y, -trough.axis_to_vertex])

    bars = []
    for number, x in enumerate((-outer_x, 0.0, outer_x), 1):
        first, second = f"bar{number}a", f"bar{number}b"
        markers[first] = np.array([x, -BAR_LENGTH / 2, BAR_Z])
        markers[second] = np.array([x, BAR_LENGTH / 2, BAR_Z])
        bars.append({"ids": [first, second], "length_m": BAR_LENGTH})

    rings = []
    ring_count = RINGS_PER_SPAN * (len(trough.supports) - 1) + 1
    for number, y in enumerate(np.linspace(trough.supports[0], trough.supports[-1], ring_count), 1):
        ids = [f"tube{number}{letter}" for letter in "abcd"]
        ring = _on_tube(plant, np.full(4, y), np.arange(4) * np.pi / 2)
        markers.update(zip(ids, ring, strict=True))
        rings.append({"ids": ids})
    keys = {"points.axis_ids": ["front", "rear"], "points.bars": bars, "points.absorber": rings}
    return markers, keys
