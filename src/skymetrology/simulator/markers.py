"""Photos of a trough module that bears markers, as they are taken from a lift above it.

Coded (ArUco) markers stand around the module and tie the photos together. Round targets stick on
the mirror and give its shape. The tracer renders the module, and the stickers are painted over
that. Places are in metres in the module's frame.

A *station* is a place from which one photo is taken. A *reference bar* is a known distance between
two corners of markers, which gives the scale.
"""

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
from skymetrology.plant.trough import Trough
from skymetrology.progress import in_parallel
from skymetrology.simulator.camera.sensor import developed, exposed, radiance_image
from skymetrology.simulator.flight import NO_LEDS
from skymetrology.simulator.world.light import landscape, light_at
from skymetrology.simulator.world.trough_plant import TroughPlant

# The camera as it was calibrated.
CAMERA = CameraSection(
    width_px=3000,
    height_px=2000,
    fx_px=2100,
    fy_px=2100,
    cx_px=1499.5,
    cy_px=999.5,
    distortion=(-0.06, 0.03, 0, 0, 0),
)
# The standard deviations of its drift since then, in the order of `Camera.parameters`.
LENS_DRIFT = np.array([6, 6, 5, 5, 0.005, 0.01, 1e-4, 1e-4, 0, 0])
# How it develops its JPEGs; see `sensor.developed`.
CONTRAST = 0.4
SHARPENING = 0.4
# The sun's azimuth and elevation, in radians.
SUN_ANGLES = (2.0, 0.5)

# The camera's stations lie on three lines, each with its x and its height, at about this step.
STATION_LINES = ((-3.0, 7.0), (0.0, 7.8), (3.0, 7.0))
STATION_STEP = 1.35
# From a station, it aims at these shares of the station's x and y, and at this z.
AIM_SHARES = (0.2, 0.8)
AIM_Z = 0.5
# The standard deviations of a station's place and of its aim point.
STATION_SCATTER = 0.2
AIM_SCATTER = 0.3

# Coded markers stand at about this step along the rims, this far beside them, and at most this far
# above or below them.
RIM_STEP = 1.2
BESIDE_RIM = 0.25
RIM_HEIGHT_SCATTER = 0.1
# The two on the rotation axis lie this far beyond the mirror's ends.
BEYOND_ENDS = 0.9
# A line of stations or of markers has at least so many steps, however short the module is.
FEWEST_STEPS = 3
# The standard deviation of a reference bar's stated length.
BAR_ERROR = 1e-4

# The radiances of a sticker's white and black.
WHITE = 0.7
BLACK = 0.03
# A sticker is sampled so many times along each side of a pixel.
SAMPLES = 4
# It is painted only if it lies so many pixels inside the picture.
BORDER_PX = 2
# The corners of a square of side 1, in OpenCV's order, with y up.
_CORNERS = np.array([(-1, 1), (1, 1), (1, -1), (-1, -1)]) / 2

# The setting and each photo's noise draw from separate streams of random numbers.
_SETTING_STREAM = 1
_PHOTO_STREAM = 2


@dataclass(frozen=True)
class _Sticker:
    """A flat black and white square."""

    middle: Array  # (3,)
    axes: Array  # (3, 3): its x, y and normal, as rows
    side: float
    is_white: Callable[[Array], Array]  # at places (..., xy) in metres from its middle


def photograph_markers(
    plant: TroughPlant, targets: Array, output: Output, seed: int
) -> tuple[Array, list[str]]:
    """Write photos of the module with these round ``targets`` (n, 3), a camera file and bars.

    It returns the coded markers' true corners (corner, 3) in the order of their ids, and the ids of
    the two corners on the rotation axis. A corner's id is 4 × its marker's + its number.
    """
    random = np.random.default_rng([seed, _SETTING_STREAM])
    coded = list(_coded_markers(plant, random))
    corners = np.vstack(
        [marker.middle + NOMINAL_SIDE * _CORNERS @ marker.axes[:2] for marker in coded]
    )
    normals = plant.trough.mirror.normals(targets[:, :2], plant.trough.panel_at(targets[:, :2]))
    stickers = coded + [
        _Sticker(middle, _axes(normal), STICKER_SIDE, _in_disc)
        for middle, normal in zip(targets, normals, strict=True)
    ]

    calibrated = CAMERA.build()
    drift = random.normal(0, LENS_DRIFT)
    drift[1] = drift[0]  # the pixels stay square
    camera = calibrated.with_parameters(calibrated.parameters + drift)
    views = list(_views(plant, camera, random))
    options = SimulationSection()
    sun = direction(*SUN_ANGLES)
    light = light_at(sun, *landscape(options, sun, random))
    scene = plant.scene()

    def write_photo(index: int) -> None:
        view = views[index]
        in_site = replace(
            view,
            position=plant.field.to_site(0, view.position),
            camera_to_site=plant.field.object_to_site[0] @ view.camera_to_site,
        )
        image = radiance_image(scene, light, in_site, NO_LEDS)
        for sticker in stickers:
            _paint(image, view, sticker, plant.trough)
        photo_random = np.random.default_rng([seed, _PHOTO_STREAM, index])
        pixels = developed(
            exposed(image, options, photo_random, smeared=False), CONTRAST, SHARPENING
        )
        output.write(f"photos/{PHOTO_PREFIX}{index + 1:04}.JPG", encoded(".jpg", pixels[..., ::-1]))

    list(in_parallel(write_photo, range(len(views)), "Rendering photos"))
    output.write("camera.toml", tomli_w.dumps({"camera": CAMERA.model_dump(exclude_unset=True)}))
    output.write_csv("bars.csv", _bars(corners, random))
    return corners, ["0", "4"]  # the first corners of markers 0 and 1


def _bars(corners: Array, random: np.random.Generator) -> dict[str, Array]:
    """Return the table of four reference bars: along both rims, and across both ends."""
    # Markers 2 and 3 are the first pair beside the rims, and the last two are the last pair. A bar
    # ends at a marker's first corner, whose id is 4 times the marker's number.
    front_left, front_right = 4 * 2, 4 * 3
    rear_left = len(corners) - 8
    rear_right = len(corners) - 4
    from_ids = np.array([front_left, front_right, front_left, rear_left])
    to_ids = np.array([rear_left, rear_right, front_right, rear_right])
    lengths = random.normal(length(corners[from_ids] - corners[to_ids]), BAR_ERROR)
    return {
        "from_id": from_ids,
        "to_id": to_ids,
        "length_m": lengths.round(5),
        "uncertainty_m": np.full(len(lengths), BAR_ERROR),
    }


def _along_module(trough: Trough, step: float) -> Array:
    """Return evenly spaced y from one end of the mirror to the other, about ``step`` apart."""
    mirror_length = trough.mirror.size[1]
    steps = max(round(mirror_length / step), FEWEST_STEPS)
    return np.asarray(np.linspace(-mirror_length / 2, mirror_length / 2, steps + 1))


def _coded_markers(plant: TroughPlant, random: np.random.Generator) -> Iterator[_Sticker]:
    """Yield two markers whose first corners lie on the axis, and then pairs beside the rims."""
    trough = plant.trough
    half_width, half_length = trough.mirror.size / 2
    to_first_corner = NOMINAL_SIDE * np.append(_CORNERS[0], 0)
    middles = []
    for end in (-1, 1):
        on_axis = np.array([0, end * (half_length + BEYOND_ENDS), -trough.axis_to_vertex])
        middles.append(on_axis - to_first_corner)
    rim_height = trough.mirror.corners[:, 2].max()
    for y, rim in product(_along_module(trough, RIM_STEP), (-1, 1)):
        z = rim_height + random.uniform(-RIM_HEIGHT_SCATTER, RIM_HEIGHT_SCATTER)
        middles.append(np.array([rim * (half_width + BESIDE_RIM), y, z]))

    dictionary = dictionary_named(DICTIONARIES[0])
    for number, middle in enumerate(middles):
        cells = cells_of(dictionary, number)
        side = NOMINAL_SIDE * len(cells) / (len(cells) - 2)  # with a white cell all round
        yield _Sticker(middle, np.eye(3), side, partial(_in_code, cells, side))


def _axes(normal: Array) -> Array:
    """Return the axes (3, 3) of a sticker with this normal, whose x lies across the module."""
    x = unit(np.cross((0.0, 1.0, 0.0), normal))
    return np.array([x, np.cross(normal, x), normal])


def _in_disc(xy: Array) -> Array:
    """Return whether places (..., xy) lie in a round target's white disc."""
    return np.asarray(length(xy) < ROUND_RADIUS)


def _in_code(cells: Array, side: float, xy: Array) -> Array:
    """Return whether places (..., xy) lie in a white cell of a coded marker with this side."""
    from_top_left = xy * (1, -1) / side + 0.5
    indices = (from_top_left * len(cells)).astype(int).clip(0, len(cells) - 1)
    column, row = np.moveaxis(indices, -1, 0)
    return np.asarray(cells[row, column] > 0)


def _views(plant: TroughPlant, camera: Camera, random: np.random.Generator) -> Iterator[View]:
    """Yield the camera's pose at each station, in the module's frame.

    It looks inward. At every other station it is turned on its side, which lets the evaluation
    calibrate the lens.
    """
    stations = product(STATION_LINES, _along_module(plant.trough, STATION_STEP))
    for number, ((x, height), y) in enumerate(stations):
        position = random.normal((x, y, height), STATION_SCATTER)
        aim = random.normal((AIM_SHARES[0] * x, AIM_SHARES[1] * y, AIM_Z), AIM_SCATTER)
        yaw, pitch = azimuth_elevation(aim - position)
        roll = np.pi / 2 if number % 2 else 0.0
        yield View(camera, position, camera_to_site(yaw, pitch, roll))


def _paint(image: Array, view: View, sticker: _Sticker, trough: Trough) -> None:
    """Paint a sticker into the image, over the rendered module but behind its tube."""
    outline = view.project(sticker.middle + sticker.side * _CORNERS @ sticker.axes[:2])
    faces_camera = (view.position - sticker.middle) @ sticker.axes[2] > 0
    if not (faces_camera and view.camera.contains(outline, BORDER_PX).all()):
        return
    left, top = np.floor(outline.min(0)).astype(int)
    right, bottom = np.ceil(outline.max(0)).astype(int) + 1

    # Only the pixels' corners are traced. The samples within each pixel are interpolated.
    pixel_corners = (
        np.stack(np.meshgrid(np.arange(left, right + 1), np.arange(top, bottom + 1)), -1) - 0.5
    )
    at_corners = _trace_to_sticker(view, pixel_corners, sticker, trough)
    shares = (np.arange(SAMPLES) + 0.5) / SAMPLES
    rows = np.add.outer(np.arange(bottom - top), shares).ravel()
    columns = np.add.outer(np.arange(right - left), shares).ravel()
    samples = np.meshgrid(rows, columns, indexing="ij")
    x, y, from_tube = (map_coordinates(layer, samples, order=1) for layer in at_corners)

    xy = np.dstack([x, y])
    is_seen = (np.abs(xy).max(-1) < sticker.side / 2) & (np.abs(from_tube) > trough.tube_radius)
    levels = np.where(is_seen, np.where(sticker.is_white(xy), WHITE, BLACK), 0.0)

    def by_pixel(values: Array) -> Array:
        return np.asarray(
            values.reshape(bottom - top, SAMPLES, -1, SAMPLES).mean((1, 3))[..., None]
        )

    behind = image[top:bottom, left:right] * (1 - by_pixel(is_seen))
    image[top:bottom, left:right] = behind + by_pixel(levels)


def _trace_to_sticker(
    view: View, pixels: Array, sticker: _Sticker, trough: Trough
) -> tuple[Array, Array, Array]:
    """Return the x and y on the sticker of each pixel's ray, and how far it passes the tube."""
    rays = rotated(view.camera_to_site, view.camera.rays(pixels))
    normal = sticker.axes[2]
    distances = dot(sticker.middle - view.position, normal) / dot(rays, normal)
    hits = view.position + rays * distances[..., None]
    xy = (hits - sticker.middle) @ sticker.axes[:2].T
    to_focus = np.array([0, 0, trough.focal_length]) - view.position
    from_tube = np.cross(rays, to_focus)[..., 1] / length(rays[..., ::2])
    return xy[..., 0], xy[..., 1], from_tube
