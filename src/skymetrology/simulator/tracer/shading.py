"""The light that comes back along a bundle of rays: from the sky, the drone, dust and matt surfaces."""

import math
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.simulator.tracer.hits import (
    GLASS,
    GROUND,
    MIRROR,
    NEAR,
    SKY,
    STEEL,
    WHITE,
    Hit,
    first_hit,
)
from skymetrology.simulator.tracer.lanes import Lanes, Mask, gather, inlined, spread
from skymetrology.simulator.tracer.vectors import (
    Vector,
    along,
    arccos,
    chosen,
    cross,
    dot,
    minus,
    rotated,
    rotated_back,
    scaled,
    unit,
    vector,
    vector_at,
    zero,
)
from skymetrology.simulator.world.light import SAND_TEXEL, Light
from skymetrology.simulator.world.scene import Scene

BOUNCES = 5  # enough for the glass's rim, a trough, the rim again and one more mirror
REFLECTANCE = 0.94
STEEL_ALBEDO, TUBE_ALBEDO, WHITE_ALBEDO = 0.45, 0.045, 0.8
GLASS_RIM_TRANSMITS = 0.75
PAST_THE_RIM = 0.02  # a ray goes on from here, so that it does not meet the same rim again
LEAST_COSINE = (
    0.02  # the path through a flat layer of dust would grow without end at grazing angles
)
SUN_RADIANCE = 200.0  # far less than the real sun's, but enough to saturate and spread
GROUND_TEXELS_PER_M = 8.0
BAFFLE_RADII = 2.5  # of the black disc behind an LED, in the LED's radii
BAR_HALF_HEIGHT = 0.045


class Drone(NamedTuple):
    """A `plant.camera.View` without its lens, and the LEDs that move and turn with it."""

    position: Array
    camera_to_site: Array
    velocity: Array
    spin: Array
    leds: Array  # (led, 8): offset xyz, radius, cosine of the half beam, radiance rgb


@inlined
def radiance(scene: Scene, light: Light, drone: Drone, in_camera: Vector, time: Lanes) -> Vector:
    """Red, green and blue, for rays that leave the drone's lens ``time`` after its middle row."""
    direction = unit(_spun(drone, rotated(drone.camera_to_site, in_camera), time))
    place, total, kept = scaled(vector(drone.velocity), time), zero(), spread(1.0)
    sunlight, skylight = vector(light.sunlight), vector(light.skylight)
    for bounce in range(BOUNCES):
        going = kept > 0.0
        if not np.any(going):
            break
        hit = first_hit(scene, drone.position, place, direction, going)
        if bounce and len(drone.leds):
            met, seen = _drone_radiance(
                drone, place, direction, time, going & (hit.material <= GROUND)
            )
            total, going = along(total, seen, kept), going & ~met
        sky, mirror, glass = (
            going & (hit.material == SKY),
            hit.material == MIRROR,
            hit.material == GLASS,
        )
        matt = going & ~(sky | mirror | glass)
        if np.any(sky):
            total = chosen(sky, along(total, _sky_radiance(light, direction), kept), total)
        place = along(place, direction, hit.distance + np.where(glass, PAST_THE_RIM, 0.0))
        dusty = mirror & (hit.dust > 0.0)
        facing = _facing_the_sun(scene, light, drone.position, place, hit.normal, matt | dusty)
        if np.any(matt):
            albedo, shine = (
                _albedo(light, drone.position, place, hit.material),
                along(skylight, sunlight, facing),
            )
            seen = albedo[0] * shine[0], albedo[1] * shine[1], albedo[2] * shine[2]
            seen = along(seen, sunlight, hit.glow)
            total = chosen(matt, along(total, seen, kept), total)
        cosine = -dot(direction, hit.normal)
        leaving = along(direction, hit.normal, 2.0 * cosine)
        if np.any(dusty):
            sand = _sand_share(light, drone.position, place)
            scattered, through = _dust_layer(light, hit, sand, direction, leaving, facing, cosine)
            total = along(total, sunlight, np.where(dusty & (facing > 0.0), kept * scattered, 0.0))
            lost = (1 - light.dust.skylight_kept) * (1.0 - through * through)
            kept = np.where(dusty, kept * (1.0 - lost), kept)
        total = along(total, skylight, np.where(glass, kept * (1 - GLASS_RIM_TRANSMITS), 0.0))
        kept = kept * np.where(mirror, REFLECTANCE, np.where(glass, GLASS_RIM_TRANSMITS, 0.0))
        direction = chosen(mirror, leaving, direction)
    return total


@inlined
def _spun(drone: Drone, way: Vector, time: Lanes) -> Vector:
    return along(way, cross(vector(drone.spin), way), time)


@inlined
def _sky_radiance(light: Light, direction: Vector) -> Vector:
    half, from_sun = (light.sky.shape[0] - 1) / 2, minus(direction, vector(light.sun))
    sky = scaled(
        vector_at(light.sky, direction[0] * half + half, direction[1] * half + half),
        spread(light.sky_scale),
    )
    return chosen(
        dot(from_sun, from_sun) < SUN_HALF_ANGLE**2,
        scaled(vector(light.sunlight), spread(SUN_RADIANCE)),
        sky,
    )


@inlined
def _facing_the_sun(
    scene: Scene, light: Light, eye: Array, place: Vector, normal: Vector, wanted: Mask
) -> Lanes:
    """The cosine of the sun's incidence, or 0 in the shade."""
    sun = vector(light.sun)
    lit = wanted & (dot(normal, sun) > 0.0)
    if light.sunlight[0] <= 0 or not np.any(lit):
        return spread(0.0)
    obstacle = first_hit(scene, eye, along(place, normal, spread(NEAR)), sun, lit).material
    return np.where(lit & ((obstacle <= GROUND) | (obstacle == GLASS)), dot(normal, sun), 0.0)


@inlined
def _albedo(light: Light, eye: Array, place: Vector, material: Lanes) -> Vector:
    grey = np.where(
        material == STEEL, STEEL_ALBEDO, np.where(material == WHITE, WHITE_ALBEDO, TUBE_ALBEDO)
    )
    if not np.any(material == GROUND):
        return grey, grey, grey
    size = light.ground.shape[0] - 1
    u, v = (
        (place[0] + eye[0]) * (GROUND_TEXELS_PER_M / size),
        (place[1] + eye[1]) * (GROUND_TEXELS_PER_M / size),
    )
    ground = vector_at(light.ground, (u - np.floor(u)) * size, (v - np.floor(v)) * size)
    return chosen(material == GROUND, ground, (grey, grey, grey))


@inlined
def _drone_radiance(
    drone: Drone, place: Vector, direction: Vector, time: Lanes, free: Mask
) -> tuple[Mask, Vector]:
    """Which of the ``free`` rays meet the drone, and what they see: an LED, or the black of a baffle or of the bar."""
    start = rotated_back(
        drone.camera_to_site, _spun(drone, along(place, vector(drone.velocity), -time), -time)
    )
    ray = rotated_back(drone.camera_to_site, _spun(drone, direction, -time))
    free = free & (ray[2] < -1e-3) & (start[2] > 0.0)
    inverse, seen, clearance, span = 1.0 / ray[2], zero(), spread(1.0), 0.0
    x, y, _ = along(start, ray, -start[2] * inverse)
    for number in range(len(drone.leds)):
        led = drone.leds[number]
        dx, dy = x + led[2] * inverse * ray[0] - led[0], y + led[2] * inverse * ray[1] - led[1]
        miss_squared = dx * dx + dy * dy
        seen = chosen(
            free & (miss_squared < led[3] ** 2) & (-ray[2] > led[4]), vector(led[5:]), seen
        )
        clearance, span = (
            np.minimum(clearance, miss_squared - (BAFFLE_RADII * led[3]) ** 2),
            max(span, abs(led[0])),
        )
    return free & ((clearance < 0.0) | ((abs(x) < span) & (abs(y) < BAR_HALF_HEIGHT))), seen


@inlined
def _sand_share(light: Light, eye: Array, place: Vector) -> Lanes:
    size = len(light.dust.sand_share)
    u = (place[0] + eye[0]) * (1 / (SAND_TEXEL * size))
    v = (place[1] + eye[1]) * (1 / (SAND_TEXEL * size))
    row = np.floor((v - np.floor(v)) * size)
    return gather(light.dust.sand_share, (row + u - np.floor(u)) * size)


@inlined
def _phase(light: Light, sand: Lanes, cosine: Lanes) -> Lanes:
    """The albedo times the phase function of dust with this share of sand."""
    half_turns = arccos(cosine) * (1 / math.pi)
    of_dust = gather(light.phase, half_turns * (len(light.phase) - 1) + 0.5)
    of_sand = gather(light.dust.sand_phase, half_turns * (len(light.dust.sand_phase) - 1) + 0.5)
    return of_dust + sand * (of_sand - of_dust)


@inlined
def _dust_layer(
    light: Light,
    hit: Hit,
    sand: Lanes,
    arriving: Vector,
    leaving: Vector,
    mu_sun: Lanes,
    mu_camera: Lanes,
) -> tuple[Lanes, Lanes]:
    """Sunlight that thin dust sends to the camera, over a white surface's in the sun; and its transmittance."""
    mu_sun, mu_camera = np.maximum(mu_sun, LEAST_COSINE), np.maximum(mu_camera, LEAST_COSINE)
    path_sun, path_camera = hit.dust / mu_sun, hit.dust / mu_camera
    tau_sun, tau_camera = _decay(path_sun), _decay(path_camera)
    both, gap = tau_sun * tau_camera, path_camera - path_sun
    series = np.sqrt(both) * (
        1.0 + gap * gap * (1 / 24)
    )  # where the difference below would lose its digits
    forward = (
        (tau_sun + tau_camera)
        * path_camera
        * np.where(abs(gap) < 0.1, series, (tau_sun - tau_camera) / gap)
    )
    backward = (1.0 + REFLECTANCE**2 * both) * (1.0 - both) * mu_sun / (mu_sun + mu_camera)
    forward = forward * (1.0 + light.dust.rescattered * (path_sun + path_camera))
    ahead = _phase(light, sand, dot(vector(light.sun), leaving))
    back = _phase(light, sand, dot(vector(light.sun), arriving))
    return math.pi * (REFLECTANCE * ahead * forward + back * backward), tau_camera


@inlined
def _decay(x: Lanes) -> Lanes:
    """exp(−x) for x ≥ 0, within 2e-6: the series of exp(x/8), inverted and squared three times."""
    y = x * 0.125
    value = 1.0 / (1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120))))))
    for _ in range(3):
        value = value * value
    return value
