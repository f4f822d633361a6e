"""From a scene to a photo's pixels: tracing, lens and sensor."""

from functools import lru_cache

import cv2
import numpy as np

from skymetrology.files.images import SRGB_TO_LINEAR
from skymetrology.files.sections.common import SimulationSection
from skymetrology.numeric import Array
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import turned
from skymetrology.simulator.light import Light
from skymetrology.simulator.scene import Scene
from skymetrology.simulator.tracer import RAY_TABLE_STEP, Drone, render

FEW_RAYS, MANY_RAYS = 2, 8  # per pixel near objects: at first, and again where the picture is busy
BUSY = 0.03  # change of the square root of brightness within 3 pixels
SMEAR_PX = 9  # of a photo that is to be blurred
READ_NOISE = 0.1  # of the shot noise at full scale
_SRGB_LEVELS = np.interp(np.linspace(0, 1, 1 << 14), SRGB_TO_LINEAR, np.arange(256)).round().astype(np.uint8)


def radiance_image(scene: Scene, light: Light, view: View, leds: Array) -> Array:
    """What a perfect lens would put on the sensor: float (row, column, rgb)."""
    image = np.empty((view.camera.height, view.camera.width, 3), np.float32)
    drone = Drone(np.array(view.position), np.array(view.camera_to_site, order="C"), leds)
    near, rays = _near_objects(scene, view), _ray_table(view.camera)
    more = 2 if len(leds) else 1  # a reflex is smaller than any other detail
    counts = more * FEW_RAYS * near
    np.maximum(counts[::2, ::2], 1, out=counts[::2, ::2])
    render(scene, light, drone, rays, counts, image)
    ground = cv2.resize(image[::2, ::2], None, fx=2, fy=2)[: len(image), : image.shape[1]]  # nothing is measured on it
    cv2.copyTo(ground, 1 - near, image)
    brightness = np.sqrt(cv2.transform(image, np.full((1, 3), 1 / 3)))
    busy = cv2.morphologyEx(brightness, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > BUSY
    render(scene, light, drone, rays, more * MANY_RAYS * near * busy, image)
    return image


def exposed(radiance: Array, options: SimulationSection, random: np.random.Generator, smeared: bool) -> Array:
    """With blur, vignetting and noise; still linear and not clipped."""
    image: Array = cv2.GaussianBlur(radiance, (0, 0), options.blur_px) if options.blur_px else radiance.copy()
    if smeared:
        image = cv2.blur(image, (SMEAR_PX, 1))
    image *= vignette(image.shape[1], image.shape[0], options.vignetting)[..., None]
    noise = random.standard_normal(image.shape, np.float32)
    noise *= np.sqrt(image + READ_NOISE**2)
    image += options.noise * noise
    return image


def srgb(linear: Array) -> Array:
    """8-bit sRGB, clipped at white."""
    return np.asarray(_SRGB_LEVELS[(linear.clip(0, 1) * (len(_SRGB_LEVELS) - 1) + 0.5).astype(np.uint16)])


@lru_cache(maxsize=1)
def vignette(width: int, height: int, corner_loss: float) -> Array:
    x, y = np.arange(width) - (width - 1) / 2, np.arange(height)[:, None] - (height - 1) / 2
    return np.asarray(1 - corner_loss * (x**2 + y**2) / (x[0] ** 2 + y[0] ** 2), np.float32)


@lru_cache(maxsize=1)
def _ray_table(camera: Camera) -> Array:
    u, v = (np.arange(-1.0, size + RAY_TABLE_STEP, RAY_TABLE_STEP) for size in (camera.width, camera.height))
    rays = camera.rays(np.stack(np.meshgrid(u, v), -1))
    return np.ascontiguousarray(rays / rays[..., 2:])


def _near_objects(scene: Scene, view: View) -> Array:
    """The pixels that may show an object, from the outline of its box."""
    mask = np.zeros((view.camera.height, view.camera.width), np.uint8)
    low, high = scene.box
    lattice = np.stack(np.meshgrid(*[np.linspace(low[axis], high[axis], (7, 7, 2)[axis]) for axis in range(3)]), -1)
    points = scene.origins[:, None] + turned(scene.object_to_site[:, None], lattice.reshape(-1, 3))
    for pixels in view.project(points):
        pixels = pixels[np.isfinite(pixels[:, 0])].clip(-3e4, 3e4)
        if len(pixels):
            hull = cv2.convexHull(pixels.round().astype(np.int32))
            cv2.fillConvexPoly(mask, hull, (1,))
            cv2.polylines(mask, [hull], True, (1,), 5)
    return mask
