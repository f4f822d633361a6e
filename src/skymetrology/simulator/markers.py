"""Photos of a trough module that bears coded markers and round targets, as from a lift above it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import tomli_w
from scipy.ndimage import map_coordinates

from skymetrology.files.output import Output
from skymetrology.files.photos.images import encoded
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.points.markers import (
    DICTIONARIES,
    NOMINAL_SIDE,
    ROUND_RADIUS,
    STICKER_SIDE,
    cells_of,
    dictionary_named,
)
from skymetrology.files.sections.common import CameraSection, SimulationSection
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, direction, rotated
from skymetrology.progress import in_parallel
from skymetrology.simulator.camera.sensor import developed, exposed, radiance_image
from skymetrology.simulator.flight import NO_LEDS
from skymetrology.simulator.world.light import landscape, light_at
from skymetrology.simulator.world.trough_plant import TroughPlant

CAMERA = CameraSection(
    width_px=3000,
    height_px=2000,
    fx_px=2100,
    fy_px=2100,
    cx_px=1499.5,
    cy_px=999.5,
    distortion=(-0.06, 0.03, 0, 0, 0),
)
LENS_DRIFT = np.array(
    [6, 6, 5, 5, 0.005, 0.01, 1e-4, 1e-4, 0, 0]
)  # since its calibration, as `Camera.parameters`
HEIGHT, ACROSS, ALONG = (
    7.0,
    (-3.0, 0.0, 3.0),
    1.35,
)  # metres: of the stations, and between those along the module
RIM_STEP, BESIDE_RIM = 1.2, 0.25  # metres, of the coded markers
BAR_ERROR = 1e-4  # metres
WHITE, BLACK, SAMPLES = 0.7, 0.03, 4  # the last along each side of a pixel
_CORNERS = np.array([(-1, 1), (1, 1), (1, -1), (-1, -1)]) / 2  # in OpenCV's order, with y up


@dataclass(frozen=True)
class _Sticker:
    """In the module's frame."""

    middle: Array
    axes: Array  # x, y and the normal, as rows
    side: float
    is_white: Callable[[Array], Array]  # at places (..., xy) in metres from its middle


def photograph_markers(
    plant: TroughPlant, targets: Array, output: Output, seed: int
) -> tuple[Array, list[str]]:
    """Write photos of these round ``targets``, a camera file and bars. Returns the coded markers' corners by their
    ids, and the ids of the two on the axis."""
    random, mirror, options = (
        np.random.default_rng([seed, 1]),
        plant.trough.mirror,
        SimulationSection(),
    )
    coded = list(_coded(plant, random))
    corners = np.vstack([one.middle + NOMINAL_SIDE * _CORNERS @ one.axes[:2] for one in coded])
    normals = mirror.normals(targets[:, :2], plant.trough.panel_at(targets[:, :2]))
    stickers = coded + [
        _Sticker(at, _axes(up), STICKER_SIDE, _in_disc)
        for at, up in zip(targets, normals, strict=True)
    ]
    given, drift = CAMERA.build(), random.normal(0, LENS_DRIFT)
    drift[1] = drift[0]  # the pixels stay square
    camera = given.with_parameters(given.parameters + drift)
    views = list(_views(plant, camera, random))
    sun, scene = direction(2.0, 0.5), plant.scene()
    light = light_at(sun, *landscape(options, sun, random))

    def take(number: int) -> None:
        view, field = views[number], plant.field
        in_site = replace(
            view,
            position=field.to_site(0, view.position),
            camera_to_site=field.object_to_site[0] @ view.camera_to_site,
        )
        radiance = radiance_image(scene, light, in_site, NO_LEDS)
        for sticker in stickers:
            _draw(radiance, view, sticker, plant)
        pixels = developed(
            exposed(radiance, options, np.random.default_rng([seed, 2, number]), False), 0.4, 0.4
        )
        output.write(
            f"photos/{PHOTO_PREFIX}{number + 1:04}.JPG", encoded(".jpg", pixels[..., ::-1])
        )

    list(in_parallel(take, range(len(views)), "Rendering photos"))
    output.write("camera.toml", tomli_w.dumps({"camera": CAMERA.model_dump(exclude_unset=True)}))
    last = len(corners) - 4
    ends = np.array(
        [(8, last - 4), (12, last), (8, 12), (last - 4, last)]
    )  # along both rims, and across both ends
    sizes = random.normal(length(corners[ends[:, 0]] - corners[ends[:, 1]]), BAR_ERROR).round(5)
    bars = {"from_id": ends[:, 0], "to_id": ends[:, 1], "length_m": sizes}
    output.write_csv("bars.csv", bars | {"uncertainty_m": np.full(len(ends), BAR_ERROR)})
    return corners, ["0", "4"]


def _coded(plant: TroughPlant, random: np.random.Generator) -> Iterator[_Sticker]:
    """Two whose first corners lie on the axis, and then pairs beside the rims."""
    trough, codes = plant.trough, dictionary_named(DICTIONARIES[0])
    half, rim = trough.mirror.size / 2, trough.mirror.corners[:, 2].max()
    places = [
        np.array([0, way * (half[1] + 0.9), -trough.axis_to_vertex])
        - NOMINAL_SIDE * np.append(_CORNERS[0], 0)
        for way in (-1, 1)
    ]
    for y, way in product(
        np.linspace(-half[1], half[1], max(round(2 * half[1] / RIM_STEP), 3) + 1), (-1, 1)
    ):
        places.append(np.array([way * (half[0] + BESIDE_RIM), y, rim + random.uniform(-0.1, 0.1)]))
    for number, place in enumerate(places):
        cells = cells_of(codes, number)
        side = NOMINAL_SIDE * len(cells) / (len(cells) - 2)
        yield _Sticker(place, np.eye(3), side, partial(_in_code, cells, side))


def _axes(normal: Array) -> Array:
    x = unit(np.cross((0.0, 1.0, 0.0), normal))
    return np.array([x, np.cross(normal, x), normal])


def _in_disc(xy: Array) -> Array:
    return np.asarray(length(xy) < ROUND_RADIUS)


def _in_code(cells: Array, side: float, xy: Array) -> Array:
    column, row = np.moveaxis(
        ((xy * (1, -1) / side + 0.5) * len(cells)).astype(int).clip(0, len(cells) - 1), -1, 0
    )
    return np.asarray(cells[row, column] > 0)


def _views(plant: TroughPlant, camera: Camera, random: np.random.Generator) -> Iterator[View]:
    """Three lines of stations that look inward, with the camera turned on its side at every other one."""
    half = plant.trough.mirror.size[1] / 2
    for number, (x, y) in enumerate(
        product(ACROSS, np.linspace(-half, half, max(round(2 * half / ALONG), 3) + 1))
    ):
        position, aim = (
            random.normal((x, y, HEIGHT + 0.8 * (x == 0)), 0.2),
            random.normal((0.2 * x, 0.8 * y, 0.5), 0.3),
        )
        yield View(
            camera,
            position,
            camera_to_site(*azimuth_elevation(aim - position), np.pi / 2 * (number % 2)),
        )


def _draw(radiance: Array, view: View, sticker: _Sticker, plant: TroughPlant) -> None:
    """Over the rendered module, but behind its tube."""
    outline = view.project(sticker.middle + sticker.side * _CORNERS @ sticker.axes[:2])
    if (
        not view.camera.contains(outline, 2).all()
        or (view.position - sticker.middle) @ sticker.axes[2] <= 0
    ):
        return
    (left, top), (right, bottom) = (
        np.floor(outline.min(0)).astype(int),
        np.ceil(outline.max(0)).astype(int) + 1,
    )
    rays = view.camera.rays(
        np.stack(np.meshgrid(np.arange(left, right + 1), np.arange(top, bottom + 1)), -1) - 0.5
    )
    rays = rotated(view.camera_to_site, rays)
    hits = (
        view.position
        + rays
        * (dot(sticker.middle - view.position, sticker.axes[2]) / dot(rays, sticker.axes[2]))[
            ..., None
        ]
    )
    from_tube = np.cross(rays, np.array([0, 0, plant.trough.focal_length]) - view.position)[..., 1]
    corners = np.dstack(
        [(hits - sticker.middle) @ sticker.axes[:2].T, from_tube / length(rays[..., ::2])]
    )
    shares = (np.arange(SAMPLES) + 0.5) / SAMPLES
    columns, rows = (
        np.add.outer(np.arange(count), shares).ravel() for count in (right - left, bottom - top)
    )
    samples = np.dstack(
        [
            map_coordinates(one, np.meshgrid(rows, columns, indexing="ij"), order=1)
            for one in np.moveaxis(corners, -1, 0)
        ]
    )
    is_on = (np.abs(samples[..., :2]).max(-1) < sticker.side / 2) & (
        np.abs(samples[..., 2]) > plant.trough.tube_radius
    )
    levels = is_on * np.where(sticker.is_white(samples[..., :2]), WHITE, BLACK)
    covered, level = (
        one.reshape(bottom - top, SAMPLES, -1, SAMPLES).mean((1, 3))[..., None]
        for one in (is_on, levels)
    )
    radiance[top:bottom, left:right] = radiance[top:bottom, left:right] * (1 - covered) + level
