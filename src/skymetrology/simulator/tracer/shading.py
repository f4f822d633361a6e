"""The light that comes back along a bundle of rays.

A ray is followed from the lens, across mirrors and through the rim of the tube's glass, until it
ends in the sky, on the drone or on a matt surface. On its way it picks up the sunlight that dust
scatters. Radiances are linear red, green and blue, in the units of `world.light.Light`.

Every value holds all rays of the bundle, one in each *lane*, which is a slot of the CPU's vector
registers. `spread` puts one number into all lanes.

Places are in metres from the *eye*, the camera's position. μ is the cosine of an angle from the
normal, and τ the share of the light that crosses the dust at that angle.
"""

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

# The most surfaces that a ray meets: the glass's rim, a trough, the rim again, one more mirror, and
# its end.
BOUNCES = 5
# The specular reflectance of a clean mirror.
REFLECTANCE = 0.94
# The share of the light that each matt material sends back.
STEEL_ALBEDO = 0.45
TUBE_ALBEDO = 0.045
WHITE_ALBEDO = 0.8
# The share of the light that passes the rim of the tube's envelope. Skylight replaces the rest.
GLASS_RIM_TRANSMITS = 0.75
# A ray goes on from so many metres past the rim, so that it does not meet the same rim again.
PAST_THE_RIM = 0.02
# Without this least cosine, the path through a flat layer of dust would grow without end.
LEAST_COSINE = 0.02
# The sun's radiance over sunlit white's: far less than the real one, but enough to saturate.
SUN_RADIANCE = 200.0
# The ground's texture has so many pixels (texels) to the metre.
GROUND_TEXELS_PER_M = 8.0
# The radius of the black disc behind an LED, in radii of the LED.
BAFFLE_RADII = 2.5
# Half the height of the black bar that carries the LEDs, in metres.
BAR_HALF_HEIGHT = 0.045
# A ray returns to the drone only if it runs against the camera's view by at least this cosine.
_LEAST_APPROACH = 1e-3
# Where two optical paths differ by less, a series replaces the difference of their transmittances,
# which would lose its digits.
_CLOSE_PATHS = 0.1


class Drone(NamedTuple):
    """The camera's pose and motion, as in `plant.camera.View`, and the LEDs that move with it."""

    position: Array  # (3,): of the lens in the site frame, when the middle row is read
    camera_to_site: Array  # (3, 3)
    velocity: Array  # (3,): metres per second
    spin: Array  # (3,): radians per second about the site's axes
    # (led, 8): the offset xyz in the camera frame and the radius, in metres; the cosine of half the
    # beam's angle; and the radiance rgb.
    leds: Array


@inlined
def radiance(scene: Scene, light: Light, drone: Drone, in_camera: Vector, time: Lanes) -> Vector:
    """Return the red, green and blue that reach the lens along these rays.

    ``in_camera`` are the rays' directions in the camera frame, and they leave the lens ``time``
    seconds after the middle row is read.
    """
    direction = unit(_spun(drone, rotated(drone.camera_to_site, in_camera), time))
    place = scaled(vector(drone.velocity), time)
    sunlight = vector(light.sunlight)
    skylight = vector(light.skylight)
    total = zero()
    throughput = spread(1.0)  # the share of the light from here on that gets to the lens
    for bounce in range(BOUNCES):
        is_alive = throughput > 0.0
        if not np.any(is_alive):
            break
        hit = first_hit(scene, drone.position, place, direction, is_alive)

        # A reflected ray that has left the plant may end on the drone, or else in the sky.
        if bounce and len(drone.leds):
            is_free = is_alive & (hit.material <= GROUND)  # the sky or the ground
            on_drone, of_drone = _drone_radiance(drone, place, direction, time, is_free)
            total = along(total, of_drone, throughput)
            is_alive = is_alive & ~on_drone
        is_sky = is_alive & (hit.material == SKY)
        is_mirror = hit.material == MIRROR
        is_glass = hit.material == GLASS
        is_matt = is_alive & ~(is_sky | is_mirror | is_glass)
        if np.any(is_sky):
            total = chosen(is_sky, along(total, _sky_radiance(light, direction), throughput), total)

        # A matt surface sends back skylight, sunlight unless it is shaded, and a tube's glow.
        place = along(place, direction, hit.distance + np.where(is_glass, PAST_THE_RIM, 0.0))
        is_dusty = is_mirror & (hit.dust > 0.0)
        mu_sun = _sun_cosine(
            scene, light, drone.position, place, normal=hit.normal, wanted=is_matt | is_dusty
        )
        if np.any(is_matt):
            albedo = _albedo(light, drone.position, place, hit.material)
            incident = along(skylight, sunlight, mu_sun)
            of_surface = albedo[0] * incident[0], albedo[1] * incident[1], albedo[2] * incident[2]
            of_surface = along(of_surface, sunlight, hit.glow)
            total = chosen(is_matt, along(total, of_surface, throughput), total)

        # Dust on a mirror adds scattered sunlight, and dims what the mirror shows.
        mu_camera = -dot(direction, hit.normal)
        reflected = along(direction, hit.normal, 2.0 * mu_camera)
        if np.any(is_dusty):
            scattered, transmittance = _dust_layer(
                light,
                depth=hit.dust,
                sand=_sand_share(light, drone.position, place),
                arriving=direction,
                leaving=reflected,
                mu_sun=mu_sun,
                mu_camera=mu_camera,
            )
            is_sunlit = is_dusty & (mu_sun > 0.0)
            total = along(total, sunlight, np.where(is_sunlit, throughput * scattered, 0.0))
            # The mirror's image crosses the dust twice, and skylight makes up a part of its loss.
            lost = (1 - light.dust.skylight_kept) * (1.0 - transmittance * transmittance)
            throughput = np.where(is_dusty, throughput * (1.0 - lost), throughput)

        # Only a mirror and the glass's rim pass the ray on.
        total = along(
            total, skylight, np.where(is_glass, throughput * (1 - GLASS_RIM_TRANSMITS), 0.0)
        )
        passed_on = np.where(is_mirror, REFLECTANCE, np.where(is_glass, GLASS_RIM_TRANSMITS, 0.0))
        throughput = throughput * passed_on
        direction = chosen(is_mirror, reflected, direction)
    return total


@inlined
def _spun(drone: Drone, way: Vector, time: Lanes) -> Vector:
    """Return a vector after it has turned with the drone for a short ``time``, to first order."""
    return along(way, cross(vector(drone.spin), way), time)


@inlined
def _sky_radiance(light: Light, direction: Vector) -> Vector:
    """Return the radiance of the sky, or of the sun's disc, toward these unit vectors."""
    middle = (light.sky.shape[0] - 1) / 2
    sky = vector_at(light.sky, direction[0] * middle + middle, direction[1] * middle + middle)
    from_sun = minus(direction, vector(light.sun))
    in_sun = dot(from_sun, from_sun) < SUN_HALF_ANGLE**2
    sun = scaled(vector(light.sunlight), spread(SUN_RADIANCE))
    return chosen(in_sun, sun, scaled(sky, spread(light.sky_scale)))


@inlined
def _sun_cosine(
    scene: Scene, light: Light, eye: Array, place: Vector, normal: Vector, wanted: Mask
) -> Lanes:
    """Return the cosine of the sun's incidence at the ``wanted`` places, or 0 in the shade."""
    sun = vector(light.sun)
    faces_sun = wanted & (dot(normal, sun) > 0.0)
    if light.sunlight[0] <= 0 or not np.any(faces_sun):
        return spread(0.0)
    obstacle = first_hit(scene, eye, along(place, normal, spread(NEAR)), sun, faces_sun).material
    is_lit = faces_sun & ((obstacle <= GROUND) | (obstacle == GLASS))
    return np.where(is_lit, dot(normal, sun), 0.0)


@inlined
def _albedo(light: Light, eye: Array, place: Vector, material: Lanes) -> Vector:
    """Return the colour of matt materials: a grey, or the ground's texture, which repeats."""
    grey = np.where(
        material == STEEL, STEEL_ALBEDO, np.where(material == WHITE, WHITE_ALBEDO, TUBE_ALBEDO)
    )
    if not np.any(material == GROUND):
        return grey, grey, grey
    size = light.ground.shape[0] - 1
    tiles_east = (place[0] + eye[0]) * (GROUND_TEXELS_PER_M / size)
    tiles_north = (place[1] + eye[1]) * (GROUND_TEXELS_PER_M / size)
    column = (tiles_east - np.floor(tiles_east)) * size
    row = (tiles_north - np.floor(tiles_north)) * size
    return chosen(material == GROUND, vector_at(light.ground, column, row), (grey, grey, grey))


@inlined
def _drone_radiance(
    drone: Drone, place: Vector, direction: Vector, time: Lanes, free: Mask
) -> tuple[Mask, Vector]:
    """Return which of the ``free`` rays meet the drone, and the radiance that they see there.

    The drone is its LEDs, a black disc behind each, and the black bar that carries them.
    """
    # The rays in the camera's frame, as that stands when their row is read.
    from_lens = along(place, vector(drone.velocity), -time)
    start = rotated_back(drone.camera_to_site, _spun(drone, from_lens, -time))
    ray = rotated_back(drone.camera_to_site, _spun(drone, direction, -time))
    approaches = free & (ray[2] < -_LEAST_APPROACH) & (start[2] > 0.0)
    inverse = 1.0 / ray[2]
    x, y, _ = along(start, ray, -start[2] * inverse)  # where they cross the lens's plane

    seen = zero()
    outside_baffles = spread(1.0)  # negative once a ray meets one
    bar_half_width = 0.0
    for number in range(len(drone.leds)):
        led = drone.leds[number]
        radius, beam_cosine = led[3], led[4]
        # Follow each ray on to the LED's z, and measure from the LED's x and y.
        dx = x + led[2] * inverse * ray[0] - led[0]
        dy = y + led[2] * inverse * ray[1] - led[1]
        miss_squared = dx * dx + dy * dy
        sees_led = approaches & (miss_squared < radius**2) & (-ray[2] > beam_cosine)
        seen = chosen(sees_led, vector(led[5:]), seen)
        outside_baffles = np.minimum(outside_baffles, miss_squared - (BAFFLE_RADII * radius) ** 2)
        bar_half_width = max(bar_half_width, abs(led[0]))
    on_bar = (abs(x) < bar_half_width) & (abs(y) < BAR_HALF_HEIGHT)
    return approaches & ((outside_baffles < 0.0) | on_bar), seen


@inlined
def _sand_share(light: Light, eye: Array, place: Vector) -> Lanes:
    """Return the share of sand in the dust at these places, from a map that repeats."""
    size = len(light.dust.sand_share)
    tiles_east = (place[0] + eye[0]) * (1 / (SAND_TEXEL * size))
    tiles_north = (place[1] + eye[1]) * (1 / (SAND_TEXEL * size))
    row = np.floor((tiles_north - np.floor(tiles_north)) * size)
    return gather(light.dust.sand_share, (row + tiles_east - np.floor(tiles_east)) * size)


@inlined
def _phase(light: Light, sand: Lanes, cosine: Lanes) -> Lanes:
    """Return albedo times phase function, for this share of sand and scattering angle's cosine."""
    half_turns = arccos(cosine) * (1 / math.pi)
    of_dust = gather(light.phase, half_turns * (len(light.phase) - 1) + 0.5)
    of_sand = gather(light.dust.sand_phase, half_turns * (len(light.dust.sand_phase) - 1) + 0.5)
    return of_dust + sand * (of_sand - of_dust)


@inlined
def _dust_layer(
    light: Light,
    depth: Lanes,
    sand: Lanes,
    arriving: Vector,
    leaving: Vector,
    mu_sun: Lanes,
    mu_camera: Lanes,
) -> tuple[Lanes, Lanes]:
    """Return the sunlight that dust scatters to the camera, and its transmittance on that way.

    The first is a share of the radiance of sunlit white. ``depth`` is the dust's optical depth, and
    ``arriving`` and ``leaving`` are the camera's ray before and after the mirror. The factors are
    `forward_scattering` and `backward_scattering` of `optics.dust_layer`, in single precision.
    """
    mu_sun = np.maximum(mu_sun, LEAST_COSINE)
    mu_camera = np.maximum(mu_camera, LEAST_COSINE)
    path_sun = depth / mu_sun
    path_camera = depth / mu_camera
    tau_sun = _decay(path_sun)
    tau_camera = _decay(path_camera)
    tau_both = tau_sun * tau_camera

    # With the gap g between the paths, (τs − τc)/g = √(τs τc) · sinh(g/2)/(g/2), and the last
    # factor is 1 + g²/24 for a small gap.
    gap = path_camera - path_sun
    series = np.sqrt(tau_both) * (1.0 + gap * gap * (1 / 24))
    quotient = np.where(abs(gap) < _CLOSE_PATHS, series, (tau_sun - tau_camera) / gap)
    forward = (tau_sun + tau_camera) * path_camera * quotient
    forward = forward * (1.0 + light.dust.rescattered * (path_sun + path_camera))
    backward = (1.0 + REFLECTANCE**2 * tau_both) * (1.0 - tau_both) * mu_sun / (mu_sun + mu_camera)

    forward_phase = _phase(light, sand, dot(vector(light.sun), leaving))
    backward_phase = _phase(light, sand, dot(vector(light.sun), arriving))
    scattered = math.pi * (REFLECTANCE * forward_phase * forward + backward_phase * backward)
    return scattered, tau_camera


@inlined
def _decay(x: Lanes) -> Lanes:
    """Return exp(−x) for x ≥ 0, within 2e-6: 1 over the series of exp(x/8), squared thrice."""
    y = x * 0.125
    value = 1.0 / (1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120))))))
    for _ in range(3):
        value = value * value
    return value
