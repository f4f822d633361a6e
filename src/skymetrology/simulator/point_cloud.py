"""Markers or a scan of a module with known faults, in an arbitrary frame."""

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

MOUNTS = 0.62  # of a panel's half size, where its four pads are
BAR_LENGTH = 4.0
STRAY_SHARE = 0.002  # of a scan's points


def simulate(plan: Plan[Findings], output: Output, seed: int) -> xr.Dataset:
    campaign, random = plan.campaign, np.random.default_rng(seed)
    assert isinstance(campaign, PointCloudCampaign)
    options, trough = campaign.points.simulation, campaign.trough.build()
    listed = Field((campaign.points.module,), trough.mirror, np.zeros((1, 3)), np.eye(3)[None])
    plant = faulty_troughs(campaign.trough, campaign.path, listed, random)
    # Alignment defines the frame as that in which the panels' mean angle is zero, so the truth is made in that frame.
    is_scan, side = options.kind == "scan", round(np.sqrt(options.per_panel))
    steps = np.array([-MOUNTS, MOUNTS]) if side == 2 else (np.arange(side) + 0.5) / side * 2 - 1
    heights = _heights(plant, steps)
    turns = _panel_turns(plant, steps, heights)
    tilt = np.tile([-turns.mean(), 0.0], (len(trough.mirror), 1)) * (1 + trough.mirror.tilts**2)
    plant.errors[0] += plant.nodes.bent(tilt)
    heights = _heights(plant, steps)
    xyz = trough.mirror.facet_points(steps)[0]
    sag = options.sag_m * (1 - (2 * xyz[..., 1] / trough.mirror.size[1]) ** 2)
    stand_off = campaign.points.marker_height_m * np.hypot(
        1, xyz[..., 0] / (2 * trough.focal_length)
    )
    xyz[..., 2] += heights - sag + stand_off
    turn, shift = rotation(random.normal(0, 0.4 if is_scan else 2, 3)), random.normal(0, 10, 3)
    changes: dict[str, Any] = {"points.unit": "mm"}
    placed: dict[str, xr.Variable] = {}
    if options.kind == "photos":
        corners, on_axis = photograph_markers(plant, xyz.reshape(-1, 3), output, seed)
        changes = {
            "points.file": "markers/points.csv",
            "points.alignment": "axis",
            "points.axis_ids": on_axis,
        }
        changes |= dict.fromkeys(("points.bars", "points.absorber", "points.unit"))
        placed["corner_position"] = variable(
            "corner xyz", corners, "m", "of the coded markers, by id"
        )
        placed["target_position"] = variable(
            "target xyz", xyz.reshape(-1, 3), "m", "of the round targets"
        )
    elif is_scan:
        along = random.uniform(trough.supports[0], trough.supports[-1], xyz.size // 60)
        cloud = np.vstack(
            [xyz.reshape(-1, 3), _on_tube(plant, along, random.uniform(0, 2 * np.pi, len(along)))]
        )
        noise, is_stray = (
            random.normal(0, 1, cloud.shape),
            random.random((len(cloud), 1)) < STRAY_SHARE,
        )
        cloud += noise * np.where(is_stray, 0.3, options.noise_m)
        changes |= {"points.file": f"points/{PHOTO_PREFIX}scan.ply", "points.alignment": "fit"}
        output.write(changes["points.file"], ply((cloud @ turn.T + shift) / UNITS["mm"]))
    else:
        markers, named = _markers(plant, xyz.reshape(-1, 3))
        noisy = random.normal(np.array(list(markers.values())), options.noise_m)
        seen = noisy @ turn.T * random.uniform(0.97, 1.03) + shift
        changes |= {
            "points.file": f"points/{PHOTO_PREFIX}markers.txt",
            "points.alignment": "axis",
        } | named
        output.write(
            changes["points.file"],
            markers_text("Simulated, in an arbitrary frame", list(markers), seen),
        )
    hidden = (
        "trough.faults",
        "points.simulation",
        "points.second_file",
        "points.front_to_middle_m",
    )
    write_simulated(
        campaign,
        output,
        changes,
        hidden + ("points.bars", "points.absorber", "points.axis_ids") * is_scan,
    )

    figures, (module,) = plant.truth(campaign.trough.evaluation, np.array([np.nan]))
    angles = -1e3 * np.sign(trough.mirror.centres[:, :1]) * _panel_turns(plant, steps, heights)
    module["panel_angle"] = variable("panel cantilever", angles, "mrad", "as SDX")
    variables = stacked([module], "module") | placed
    return result_dataset("point-cloud", variables, figures.coordinates(listed.ids), {"seed": seed})


def _heights(plant: TroughPlant, steps: Array) -> Array:
    """(panel, point)."""
    places = np.array(
        np.meshgrid(*[(steps + 1) / 2 * (plant.nodes.count - 1)] * 2, indexing="ij")
    ).reshape(2, -1)
    panels = plant.errors[0, ..., HEIGHT].astype(float)
    return np.array([map_coordinates(panel, places, mode="nearest") for panel in panels])


def _panel_turns(plant: TroughPlant, steps: Array, heights: Array) -> Array:
    mirror, rows = plant.trough.mirror, heights.reshape(len(heights), len(steps), -1)
    slopes = (
        rows @ steps / (steps @ steps) / mirror.half_sizes[:, :1] / (1 + mirror.tilts[:, :1] ** 2)
    )
    return np.column_stack([slopes[:, steps <= 0].mean(1), slopes[:, steps > 0].mean(1)])


def _on_tube(plant: TroughPlant, y: Array, angles: Array) -> Array:
    trough, radius = plant.trough, plant.trough.glass_radius
    dx, dz = (trough.tube_basis(y) @ plant.tube[0]).T
    return np.column_stack(
        [dx + radius * np.cos(angles), y, trough.focal_length + dz + radius * np.sin(angles)]
    )


def _markers(plant: TroughPlant, on_mirror: Array) -> tuple[dict[str, Array], dict[str, Any]]:
    """By id, and the campaign's keys that name the special ones."""
    trough, half = plant.trough, plant.trough.mirror.size / 2 + 0.2
    markers = {str(number): point for number, point in enumerate(on_mirror, 1)}
    for name, way in (("front", -1), ("rear", 1)):
        markers[name] = np.array([0, way * half[1], -trough.axis_to_vertex])
    bars = [{"ids": [f"bar{n}a", f"bar{n}b"], "length_m": BAR_LENGTH} for n in (1, 2, 3)]
    for n, x in ((1, -half[0]), (2, 0.0), (3, half[0])):
        markers |= {
            f"bar{n}{end}": np.array([x, way * BAR_LENGTH / 2, -0.5])
            for end, way in (("a", -1), ("b", 1))
        }
    rings = []
    for n, y in enumerate(
        np.linspace(trough.supports[0], trough.supports[-1], 6 * len(trough.supports) - 5), 1
    ):
        ids = [f"tube{n}{letter}" for letter in "abcd"]
        markers.update(
            zip(ids, _on_tube(plant, np.full(4, y), np.arange(4) * np.pi / 2), strict=True)
        )
        rings.append({"ids": ids})
    return markers, {
        "points.axis_ids": ["front", "rear"],
        "points.bars": bars,
        "points.absorber": rings,
    }
