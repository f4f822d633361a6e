"""What a camera in the field sees of a receiver: bent black tubes before a white shield.

Places are in metres in the receiver's frame: x to the right, z up and y toward the field.

The shield is the wall behind the tubes. A *group* is a set of heliostats whose light comes from
about one direction.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.files.photos.images import encoded
from skymetrology.files.sections.flux import FluxCameraSection
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.receiver import SHIELD, BentTubes

TUBE_REFLECTANCE = 0.035
SHIELD_REFLECTANCE = 0.88
# A tube's paint has so many patches along it, whose reflectances scatter by this share.
PAINT_PATCHES = 12
PAINT_SCATTER = 0.08
# The paint's gloss adds this share at its highlight, and falls off with this power of the cosine.
GLOSS = 0.6
GLOSS_EXPONENT = 12
# The share of the incident light that reaches even the shaded shield, by way of other surfaces.
SHIELD_FILL = 0.03

# The panel fills this share of the frame's width or of its height.
PANEL_SHARE = 0.62
# The radians by which the camera is rolled, since none is ever quite level.
ROLL = 0.01
# Each pixel gets so many rays side by side, across the tubes.
SUBPIXELS = 4
# So many rays are traced at once. They fit into the processor's cache, whatever the frame's size.
BAND_RAYS = 30_000

# The standard deviation of the lens's blur.
BLUR_PX = 0.55
# This share of the light above white, up to so many whites, spills into a halo of this σ.
BLOOM = 0.02
MOST_BLOOMING = 5
BLOOM_PX = 1.2
# The noise is NOISE · √(light + DARK_LIGHT), all as shares of white.
NOISE = 0.006
DARK_LIGHT = 0.005
# The count of white where the campaign gives none, which is that of a 12-bit sensor.
USUAL_WHITE = 4095.0


@dataclass(frozen=True)
class ReceiverImage:
    """What each pixel (row, column) shows of the receiver, before any light is chosen.

    A frame is the sum of each light's flux on the receiver's plane times its response here.
    """

    x: Array  # where the pixel's ray crosses that plane
    z: Array
    ambient: Array  # the response to light from all sides, which is the reflectance
    by_group: dict[str, Array]  # the response to light from each group's direction, with shadows


def receiver_image(
    campaign: FluxCampaign,
    camera: FluxCameraSection,
    tubes: BentTubes,
    shields: dict[str, float],
    random: np.random.Generator,
) -> ReceiverImage:
    """Trace the receiver for a camera that looks at its centre, and draw the paint's patches.

    ``shields`` gives the shield's brightness under each group, over a Lambertian one's.
    """
    receiver = tubes.receiver
    lens = np.array(required(campaign, camera.position_m, "[camera] position_m"))
    lights = {}
    for group in campaign.flux.groups:
        if group.direction is None:
            raise InputError(
                f"{campaign.path}: group '{group.name}' needs azimuth_deg to be simulated. Add it."
            )
        lights[group.name] = group.direction
    paint = 1 + PAINT_SCATTER * random.normal(size=(receiver.tubes, PAINT_PATCHES))

    forward = unit(-lens)
    right = unit(np.array([-forward[1], forward[0], 0]))
    up = np.cross(forward, right) * np.sign(np.cross(forward, right)[2])
    pixels_per_metre = min(
        PANEL_SHARE * camera.width_px / receiver.width,
        PANEL_SHARE * camera.height_px / receiver.height,
    )
    focal_px = length(lens) * pixels_per_metre

    # The rays' tangents from the optical axis: u to the right, and v up.
    columns = (np.arange(camera.width_px * SUBPIXELS) + 0.5) / SUBPIXELS
    rows = np.arange(camera.height_px) + 0.5
    u = (columns - camera.width_px / 2) / focal_px
    v_of_rows = (camera.height_px / 2 - rows)[:, None] / focal_px

    # The frame is traced in bands of whole rows.
    bands = []
    band_count = min(len(rows), len(rows) * len(u) // BAND_RAYS + 1)
    for v in np.array_split(v_of_rows, band_count):
        rays = unit(forward + (u + ROLL * v)[..., None] * right + (v - ROLL * u)[..., None] * up)
        layers = _trace(tubes, paint, lights, shields, lens=lens, rays=rays.reshape(-1, 3))
        by_pixel = layers.reshape(len(layers), len(v), -1, SUBPIXELS).mean(3)
        bands.append(by_pixel.astype(np.float32))
    x, z, ambient, *responses = np.concatenate(bands, 1)
    return ReceiverImage(x, z, ambient, dict(zip(lights, responses, strict=True)))


def _trace(
    tubes: BentTubes,
    paint: Array,
    lights: dict[str, Array],
    shields: dict[str, float],
    lens: Array,
    rays: Array,
) -> Array:
    """Return the layers (layer, ray) of a `ReceiverImage`: x, z, ambient, and each group's."""
    tubes_met, points, normals = tubes.first_hit(np.broadcast_to(lens, rays.shape), rays)
    on_shield = tubes_met == SHIELD
    share_of_height = points[:, 2] / tubes.receiver.height + 0.5
    patch = (share_of_height * PAINT_PATCHES).astype(int).clip(0, PAINT_PATCHES - 1)
    reflectance = np.where(
        on_shield, SHIELD_REFLECTANCE, TUBE_REFLECTANCE * paint[tubes_met, patch]
    )
    fill = np.where(on_shield, SHIELD_FILL, 0.0)

    on_plane = lens - (lens[1] / rays[:, 1:2]) * rays
    layers = [on_plane[:, 0], on_plane[:, 2], reflectance]
    for name, light in lights.items():
        # The highlight lies where the normal is halfway between the light and the camera.
        halfway = unit(light - rays)
        tube_gloss = 1 + GLOSS * np.maximum(dot(halfway, normals), 0) ** GLOSS_EXPONENT
        gloss = np.where(on_shield, shields[name], tube_gloss)
        layers.append(reflectance * (gloss * tubes.sunlit(points, normals, light) + fill))
    return np.array(layers)


def frame_png(
    light: Array,
    camera: FluxCameraSection,
    drift_px: tuple[float, float],
    random: np.random.Generator,
) -> bytes:
    """Return the PNG file of a frame: blurred, shifted by the drift, and with bloom and noise.

    ``light`` (row, column) is in shares of white. The file holds the sensor's linear counts.
    """
    light = cv2.GaussianBlur(light.astype(np.float32), (0, 0), BLUR_PX)
    shift = np.array([[1, 0, drift_px[0]], [0, 1, drift_px[1]]])
    light = cv2.warpAffine(light, shift, light.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    light = np.maximum(light, 0)
    excess = np.clip(light - 1, 0, MOST_BLOOMING)
    light = light + BLOOM * cv2.GaussianBlur(excess, (0, 0), BLOOM_PX)
    noisy = random.normal(light, NOISE * np.sqrt(light + DARK_LIGHT))

    white = camera.white_level or USUAL_WHITE
    counts = camera.black_level + (white - camera.black_level) * noisy
    depth = np.uint8 if white < 256 else np.uint16
    return encoded(".png", counts.round().clip(0, white).astype(depth))
