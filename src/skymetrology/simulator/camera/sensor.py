"""From a scene to a photo's pixels: tracing, lens and sensor."""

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

FEW_RAYS, MANY_RAYS = 2, 8  # per pixel near objects: at first, and again where the picture is busy
BUSY = 0.03  # change of the square root of brightness within 3 pixels
SMEAR_PX = 9  # of a photo that is to be blurred
READ_NOISE = 0.1  # of the shot noise at full scale
BLOOM_PX = 2.0  # standard deviation of the halo about a saturated pixel; an assumption
SHARPENING_PX = 1.0  # standard deviation of the unsharp mask
_SRGB = np.interp(np.linspace(0, 1, 1 << 14), SRGB_TO_LINEAR, np.linspace(0, 1, 256))
# Looking 16 random bits up among the normal distribution's quantiles is several times as fast as drawing from it.
_QUANTILES = ndtri((np.arange(1 << 16) + 0.5) / (1 << 16)).astype(np.float32)


def radiance_image(scene: Scene, light: Light, view: View, leds: Array) -> Array:
    """What a perfect lens would put on the sensor: float (row, column, rgb)."""
    image = np.empty((view.camera.height, view.camera.width, 3), np.float32)
    attitude = (
        np.array(part, np.float32, order="C")
        for part in (view.camera_to_site, view.velocity, view.spin)
    )
    drone = Drone._make([np.array(view.position, float), *attitude, leds])
    near, rays = _near_objects(scene, view), _ray_table(view.camera)
    more = 2 if len(leds) else 1  # a reflex is smaller than any other detail
    render(scene, light, drone, rays, np.maximum(more * FEW_RAYS * near, 1), image)
    render(scene, light, drone, rays, more * MANY_RAYS * near * _busy_blocks(image), image)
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
    """With blur, vignetting and noise; still linear and not clipped."""
    image: Array = (
        cv2.GaussianBlur(radiance, (0, 0), options.blur_px) if options.blur_px else radiance.copy()
    )
    if smeared:
        image = cv2.blur(image, (SMEAR_PX, 1))
    draws = random.bit_generator.random_raw(image.size // 4 + 1).view(np.uint16)
    gains = vignette(image.shape[1], image.shape[0], options.vignetting)
    _dim_and_add_noise(image.reshape(-1), gains.reshape(-1), options.noise, _QUANTILES, draws)
    return image


@compiled_inner
def _dim_and_add_noise(
    values: Array, gains: Array, noise: float, quantiles: Array, draws: Array
) -> None:
    for pixel in range(len(gains)):
        for n in range(3 * pixel, 3 * pixel + 3):
            value = values[n] * gains[pixel]
            values[n] = value + np.float32(noise) * quantiles[draws[n]] * np.sqrt(
                value + np.float32(READ_NOISE**2)
            )


def developed(linear: Array, contrast: float, sharpening: float) -> Array:
    """8-bit sRGB, clipped at white, as a camera flatters it.

    Each level v from 0 to 1 gains ``contrast`` · v · (1 − v), which steepens the shadows and flattens the highlights.
    Then ``sharpening`` times the picture's difference from a blurred copy is added.
    """
    levels = (255 * (_SRGB + contrast * _SRGB * (1 - _SRGB))).round().astype(np.uint8)
    pixels = np.empty(linear.shape, np.uint8)
    _look_up(linear.reshape(-1), levels, pixels.reshape(-1))
    return cv2.addWeighted(
        pixels, 1 + sharpening, cv2.GaussianBlur(pixels, (5, 5), SHARPENING_PX), -sharpening, 0
    )


@compiled_inner
def _look_up(shares: Array, levels: Array, found: Array) -> None:
    last = len(levels) - 1
    for n in range(len(shares)):
        found[n] = levels[min(max(int(shares[n] * last + 0.5), 0), last)]


@lru_cache(maxsize=1)
def vignette(width: int, height: int, corner_loss: float) -> Array:
    x, y = np.arange(width) - (width - 1) / 2, np.arange(height)[:, None] - (height - 1) / 2
    return np.asarray(1 - corner_loss * (x**2 + y**2) / (x[0] ** 2 + y[0] ** 2), np.float32)


@lru_cache(maxsize=1)
def _ray_table(camera: Camera) -> Array:
    u, v = (
        np.arange(0, size + RAY_TABLE_STEP, RAY_TABLE_STEP) - 0.5
        for size in (camera.width, camera.height)
    )
    rays = camera.rays(pixels := np.stack(np.meshgrid(u, v), -1))
    return np.dstack([rays[..., :2] / rays[..., 2:], camera.row_times(pixels)]).astype(np.float32)


def _busy_blocks(image: Array) -> Array:
    brightness = cv2.sqrt(cv2.transform(image, np.full((1, 3), 1 / 3)))
    busy = cv2.morphologyEx(brightness, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > BUSY
    return cv2.dilate(busy.view(np.uint8), np.ones((BLOCK, BLOCK), np.uint8), anchor=(0, 0))[
        ::BLOCK, ::BLOCK
    ]


def _near_objects(scene: Scene, view: View) -> Array:
    """The blocks of pixels that may show an object, from the outline of its box."""
    mask = np.zeros((-(-view.camera.height // BLOCK), -(-view.camera.width // BLOCK)), np.uint8)
    low, high = scene.box
    lattice = np.stack(
        np.meshgrid(*[np.linspace(low[axis], high[axis], (7, 7, 2)[axis]) for axis in range(3)]), -1
    )
    seen = _maybe_in_view(scene, view)
    points = scene.origins[seen, None] + rotated(
        scene.object_to_site[seen, None], lattice.reshape(-1, 3)
    )
    for pixels in view.project(points):
        pixels = pixels[np.isfinite(pixels[:, 0])].clip(-3e4, 3e4)
        if len(pixels):
            hull = cv2.convexHull(((pixels + 0.5) // BLOCK).astype(np.int32))
            cv2.fillConvexPoly(mask, hull, (1,))
            cv2.polylines(mask, [hull], True, (1,), 2)
    return mask


def _maybe_in_view(scene: Scene, view: View) -> Array:
    """Which objects reach into the cone about the picture."""
    border = _ray_table(view.camera)[[0, 0, -1, -1], [0, -1, 0, -1]]
    half_angle, radius = np.arctan(length(border[:, :2]).max()), length(np.abs(scene.box).max(0))
    in_camera = (scene.origins - view.position) @ view.camera_to_site
    return np.asarray(
        length(in_camera[:, :2]) * np.cos(half_angle) - in_camera[:, 2] * np.sin(half_angle)
        < radius
    )
