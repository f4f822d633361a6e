"""From a scene to a photo's pixels: tracing, lens and sensor.

A picture passes through `radiance_image`, `bloomed`, `exposed` and `developed`, in that order.
Until the last, it is a float array (row, column, rgb) of linear light, in which 1 is white.

The tracer renders a square *block* of pixels at a time. An *object* is a heliostat or a trough
module, and its *box* holds its mirror and any tube.
"""

import math
from functools import lru_cache

import cv2
import numpy as np
from scipy.special import ndtri

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.files.sections.common import SimulationSection
from skymetrology.numeric import Array, compiled_inner, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import rotated
from skymetrology.simulator.tracer import BLOCK, RAY_TABLE_STEP, render
from skymetrology.simulator.tracer.shading import Drone
from skymetrology.simulator.world.light import Light
from skymetrology.simulator.world.scene import Scene

# Rays for each pixel near an object: in a first pass, and in a second where that shows detail.
FEW_RAYS = 2
MANY_RAYS = 8
# A picture shows detail where the square root of its brightness changes by this within 3 pixels.
BUSY = 0.03
# The length of the smear in a photo that is to be blurred.
SMEAR_PX = 9
# The noise without light, as a share of the shot noise at white.
READ_NOISE = 0.1
# The standard deviation of the halo about a saturated pixel. It is an assumption.
BLOOM_PX = 2.0
# The standard deviation of the blur in the camera's unsharp mask.
SHARPENING_PX = 1.0
# An object's box is outlined by so many points along x, y and z, since the lens bends its edges.
_BOX_POINTS = (7, 7, 2)
# Pixels further out than this are pulled in, so that OpenCV's integers hold them.
_FURTHEST_PIXEL = 3e4
# The sRGB level, from 0 to 1, of linear light in even steps from black to white.
_SRGB = np.interp(np.linspace(0, 1, 1 << 14), SRGB_TO_LINEAR, np.linspace(0, 1, 256))
# The normal distribution's quantiles. Looking up 16 random bits among them is several times as fast
# as drawing from it.
_QUANTILES = ndtri((np.arange(1 << 16) + 0.5) / (1 << 16)).astype(np.float32)


def radiance_image(scene: Scene, light: Light, view: View, leds: Array) -> Array:
    """Return the light (row, column, rgb) that a perfectly sharp lens would put on the sensor.

    ``leds`` has a row for each lamp beside the lens, with the columns of `Drone.leds`. The
    background gets one ray for each pixel, and only the blocks that show edges of objects get many.
    """
    drone = Drone(
        position=np.array(view.position, float),
        camera_to_site=np.array(view.camera_to_site, np.float32, order="C"),
        velocity=np.array(view.velocity, np.float32),
        spin=np.array(view.spin, np.float32),
        leds=leds,
    )
    rays = _ray_table(view.camera)
    near_objects = _near_objects(scene, view)
    factor = 2 if len(leds) else 1  # an LED's image in a mirror is smaller than any other detail

    image = np.empty((view.camera.height, view.camera.width, 3), np.float32)
    first_counts = np.maximum(factor * FEW_RAYS * near_objects, 1)
    render(scene, light, drone, rays, counts=first_counts, image=image)
    second_counts = factor * MANY_RAYS * near_objects * _busy_blocks(image)
    render(scene, light, drone, rays, counts=second_counts, image=image)
    return image


def bloomed(radiance: Array, share: float) -> Array:
    """Return the image with this share of its light above white spread into the pixels around."""
    if not share:
        return radiance
    excess = np.maximum(radiance - 1, 0)
    halo = cv2.GaussianBlur(excess, (0, 0), BLOOM_PX)
    return np.asarray(radiance + np.float32(share) * (halo - excess))


def exposed(
    radiance: Array, options: SimulationSection, random: np.random.Generator, smeared: bool
) -> Array:
    """Return the image with the lens's blur and vignetting and the sensor's noise.

    It is still linear, and not clipped. A ``smeared`` photo is blurred along its rows as well.
    """
    image: Array = (
        cv2.GaussianBlur(radiance, (0, 0), options.blur_px) if options.blur_px else radiance.copy()
    )
    if smeared:
        image = cv2.blur(image, (SMEAR_PX, 1))
    # Each raw draw of 64 bits gives four values their 16 bits.
    draws = random.bit_generator.random_raw(image.size // 4 + 1).view(np.uint16)
    gains = vignette(image.shape[1], image.shape[0], options.vignetting)
    _dim_and_add_noise(image.reshape(-1), gains.reshape(-1), options.noise, _QUANTILES, draws)
    return image


@compiled_inner
def _dim_and_add_noise(
    values: Array, gains: Array, noise: float, quantiles: Array, draws: Array
) -> None:
    """Multiply a flat rgb image by each pixel's gain, and add shot and read noise, in place."""
    for pixel in range(len(gains)):
        for n in range(3 * pixel, 3 * pixel + 3):
            value = values[n] * gains[pixel]
            relative_sigma = np.sqrt(value + np.float32(READ_NOISE**2))
            values[n] = value + np.float32(noise) * quantiles[draws[n]] * relative_sigma


def developed(linear: Array, contrast: float, sharpening: float) -> Array:
    """Return a linear image as 8-bit sRGB, clipped at white and enhanced as a camera does it.

    Each level v from 0 to 1 gains ``contrast`` · v · (1 − v), which steepens the shadows and
    flattens the highlights. Then ``sharpening`` times the picture's difference from a blurred copy
    is added.
    """
    levels = (255 * (_SRGB + contrast * _SRGB * (1 - _SRGB))).round().astype(np.uint8)
    pixels = np.empty(linear.shape, np.uint8)
    _look_up(linear.reshape(-1), levels, pixels.reshape(-1))
    blurred = cv2.GaussianBlur(pixels, (5, 5), SHARPENING_PX)
    return cv2.addWeighted(pixels, 1 + sharpening, blurred, -sharpening, 0)


@compiled_inner
def _look_up(shares: Array, levels: Array, found: Array) -> None:
    """Write into ``found`` the entry of ``levels`` that lies nearest to each share of white."""
    last = len(levels) - 1
    for n in range(len(shares)):
        found[n] = levels[min(max(int(shares[n] * last + 0.5), 0), last)]


@lru_cache(maxsize=1)
def vignette(width: int, height: int, corner_loss: float) -> Array:
    """Return the gain (row, column) of a lens that loses the share ``corner_loss`` at corners.

    The loss grows with the square of the distance from the picture's middle.
    """
    x = np.arange(width) - (width - 1) / 2
    y = np.arange(height)[:, None] - (height - 1) / 2
    return np.asarray(1 - corner_loss * (x**2 + y**2) / (x[0] ** 2 + y[0] ** 2), np.float32)


@lru_cache(maxsize=1)
def _ray_table(camera: Camera) -> Array:
    """Return the camera's rays (row, column, 3) on a coarse grid of pixels, for `tracer.render`.

    Each entry holds the ray's x/z and y/z in the camera frame, and the seconds after the middle row
    at which it is read.
    """
    columns = np.arange(0, camera.width + RAY_TABLE_STEP, RAY_TABLE_STEP) - 0.5
    rows = np.arange(0, camera.height + RAY_TABLE_STEP, RAY_TABLE_STEP) - 0.5
    pixels = np.stack(np.meshgrid(columns, rows), -1)
    rays = camera.rays(pixels)
    return np.dstack([rays[..., :2] / rays[..., 2:], camera.row_times(pixels)]).astype(np.float32)


def _busy_blocks(image: Array) -> Array:
    """Return 1 for each block of pixels in which the image shows detail, and 0 for the others."""
    brightness = cv2.sqrt(cv2.transform(image, np.full((1, 3), 1 / 3)))
    is_busy = cv2.morphologyEx(brightness, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > BUSY
    # This dilation gives each block's top left pixel the maximum of its block.
    any_in_block = cv2.dilate(
        is_busy.view(np.uint8), np.ones((BLOCK, BLOCK), np.uint8), anchor=(0, 0)
    )
    return any_in_block[::BLOCK, ::BLOCK]


def _near_objects(scene: Scene, view: View) -> Array:
    """Return 1 for each block of pixels within the outline of an object's box, and 0 otherwise."""
    rows = math.ceil(view.camera.height / BLOCK)
    columns = math.ceil(view.camera.width / BLOCK)
    mask = np.zeros((rows, columns), np.uint8)
    low, high = scene.box
    steps = [np.linspace(low[axis], high[axis], _BOX_POINTS[axis]) for axis in range(3)]
    on_box = np.stack(np.meshgrid(*steps), -1).reshape(-1, 3)
    in_view = _maybe_in_view(scene, view)
    points = scene.origins[in_view, None] + rotated(scene.object_to_site[in_view, None], on_box)
    for pixels in view.project(points):
        pixels = pixels[np.isfinite(pixels[:, 0])].clip(-_FURTHEST_PIXEL, _FURTHEST_PIXEL)
        if len(pixels):
            hull = cv2.convexHull(((pixels + 0.5) // BLOCK).astype(np.int32))
            cv2.fillConvexPoly(mask, hull, (1,))
            cv2.polylines(mask, [hull], isClosed=True, color=(1,), thickness=2)
    return mask


def _maybe_in_view(scene: Scene, view: View) -> Array:
    """Return which objects (object,) reach into the cone about the picture's corners."""
    corner_rays = _ray_table(view.camera)[[0, 0, -1, -1], [0, -1, 0, -1]]
    half_angle = np.arctan(length(corner_rays[:, :2]).max())
    object_radius = length(np.abs(scene.box).max(0))
    in_camera = (scene.origins - view.position) @ view.camera_to_site
    aside = length(in_camera[:, :2])
    # This is each object's distance from the cone's side, which is negative within the cone.
    outside_cone = aside * np.cos(half_angle) - in_camera[:, 2] * np.sin(half_angle)
    return np.asarray(outside_cone < object_radius)
