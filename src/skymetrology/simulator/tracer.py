"""The compiled ray tracer. Vectors are tuples, so that they live in registers.

The kernels share one file because numba's cache does not notice a change in another file's function.
"""

import math
from typing import NamedTuple

from skymetrology.numeric import Array, compiled_inner
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.plant.trough import SLEEVE_LENGTH
from skymetrology.simulator.light import Light
from skymetrology.simulator.scene import POST_RADIUS, STRIPS, Absorber, Scene

Vector = tuple[float, float, float]
Hit = tuple[float, int, Vector, float]  # distance, material, unit normal, optical depth of dust

FAR = 1e9
NEAR = 1e-3  # a ray leaves a surface by this much before it can hit anything
SKY, GROUND, MIRROR, STEEL, TUBE, SLEEVE, GLASS = range(7)
REFLECTANCE = 0.94
ALBEDO = (0.0, 0.0, 0.0, 0.45, 0.045, 0.8, 0.0)  # by material
GLASS_RIM = 0.95  # of the envelope's radius; further out it is seen at a grazing angle, and shows as a faint line
GLASS_RIM_TRANSMITS = 0.75
SKYLIGHT_KEPT = 0.5  # of what dust scatters out of the sky's image; the rest of the sky scatters this much in
SUN_RADIANCE = 200.0  # far less than the real sun's, but enough to saturate and spread
GROUND_TEXELS_PER_M = 8.0
RAY_TABLE_STEP = 8  # pixels; interpolating between its rays is off by 0.002 px at most
BAFFLE_RADII = 2.5  # of the black disc behind an LED, in the LED's radii
BAR_HALF_HEIGHT = 0.045


class Drone(NamedTuple):
    position: Array
    camera_to_site: Array
    leds: Array  # (led, 8): offset xyz, radius, cosine of the half beam, radiance rgb


@compiled_inner
def _vector(row: Array) -> Vector:
    return float(row[0]), float(row[1]), float(row[2])


@compiled_inner
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled_inner
def _along(start: Vector, step: Vector, times: float) -> Vector:
    return start[0] + times * step[0], start[1] + times * step[1], start[2] + times * step[2]


@compiled_inner
def _scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@compiled_inner
def _unit(a: Vector) -> Vector:
    return _scaled(a, 1 / math.sqrt(_dot(a, a)))


@compiled_inner
def _turned(m: Array, a: Vector) -> Vector:
    return _dot(_vector(m[0]), a), _dot(_vector(m[1]), a), _dot(_vector(m[2]), a)


@compiled_inner
def _turned_back(m: Array, a: Vector) -> Vector:
    return _along(_along(_scaled(_vector(m[0]), a[0]), _vector(m[1]), a[1]), _vector(m[2]), a[2])


@compiled_inner
def _lookup(table: Array, column: float, row: float) -> Vector:
    """The first three layers of a table (row, column, layer), interpolated."""
    i, j = min(max(int(column), 0), table.shape[1] - 2), min(max(int(row), 0), table.shape[0] - 2)
    u, v = column - i, row - j
    low = _along(_scaled(_vector(table[j, i]), 1 - u), _vector(table[j, i + 1]), u)
    high = _along(_scaled(_vector(table[j + 1, i]), 1 - u), _vector(table[j + 1, i + 1]), u)
    return _along(_scaled(low, 1 - v), high, v)


@compiled_inner
def _inverse(a: Vector) -> Vector:
    return 1 / (a[0] or 1e-12), 1 / (a[1] or 1e-12), 1 / (a[2] or 1e-12)


@compiled_inner
def _slab(start: float, inverse: float, low: float, high: float, near: float, far: float) -> tuple[float, float]:
    """The part of near..far in which a ray lies between two planes; ``inverse`` is 1 over its step across them."""
    a, b = (low - start) * inverse, (high - start) * inverse
    return max(near, min(a, b)), min(far, max(a, b))


@compiled_inner
def _dust(scene: Scene, index: int, facet: int, column: float, row: float) -> float:
    if len(scene.dust) == 0:
        return 0.0
    table = scene.dust[index, facet]
    i, j = min(int(column), len(table) - 2), min(int(row), len(table) - 2)
    u, v = column - i, row - j
    return float(
        (table[j, i] * (1 - u) + table[j, i + 1] * u) * (1 - v)
        + (table[j + 1, i] * (1 - u) + table[j + 1, i + 1] * u) * v
    )


@compiled_inner
def _absorber_hit(absorber: Absorber, index: int, start: Vector, ray: Vector, inverse: Vector) -> Hit:
    """The tube bends so little that it is a straight cylinder about where the ray passes it."""
    centres, supports, half = absorber.centres[index], absorber.supports, absorber.support_half_width
    best = FAR, SKY, ray, 0.0
    near, far = _slab(start[0], inverse[0], -half, half, NEAR, FAR)
    near, far = _slab(start[2], inverse[2], 0.0, centres[0, 1] - absorber.glass_radius, near, far)
    if near < far:
        for number in range(len(supports)):
            enter, leave = _slab(start[1], inverse[1], supports[number] - half, supports[number] + half, near, far)
            if enter < min(leave, best[0]):
                side = (
                    (0.0, -math.copysign(1.0, ray[1]), 0.0) if enter > near else (-math.copysign(1.0, ray[0]), 0.0, 0.0)
                )
                best = enter, STEEL, side, 0.0

    flat = 1 / (ray[0] ** 2 + ray[2] ** 2 + 1e-12)
    y = start[1] + ray[1] * (-start[0] * ray[0] + (centres[0, 1] - start[2]) * ray[2]) * flat
    first, last = supports[0], supports[len(supports) - 1]
    if not first - SLEEVE_LENGTH / 2 < y < last + SLEEVE_LENGTH / 2:
        return best
    node = min(max((y - first) / (last - first), 0.0), 0.99999) * (len(centres) - 1)
    low, share = int(node), node - int(node)
    x = centres[low, 0] * (1 - share) + centres[low + 1, 0] * share - start[0]
    z = centres[low, 1] * (1 - share) + centres[low + 1, 1] * share - start[2]
    closest, miss_squared = (x * ray[0] + z * ray[2]) * flat, (x * ray[2] - z * ray[0]) ** 2 * flat
    if miss_squared > absorber.glass_radius**2:
        return best
    material, radius = TUBE, absorber.radius
    for number in range(len(supports)):
        if abs(y - supports[number]) < SLEEVE_LENGTH / 2:
            material, radius = SLEEVE, absorber.glass_radius
    if miss_squared < radius**2:
        t = closest - math.sqrt((radius**2 - miss_squared) * flat)
        if NEAR < t < best[0]:
            return t, material, _unit((t * ray[0] - x, 0.0, t * ray[2] - z)), 0.0
    elif miss_squared > (GLASS_RIM * absorber.glass_radius) ** 2 and NEAR < closest < best[0]:
        return closest, GLASS, ray, 0.0
    return best


@compiled_inner
def _facet_hit(scene: Scene, index: int, facet: int, start: Vector, ray: Vector, limit: float) -> Hit:
    """Solve the facet's quadric exactly, then step once onto its faulty height."""
    f, errors = scene.facets[facet], scene.errors[index, facet]
    kx, ky = scene.curvature[0], scene.curvature[1]
    x0, y0 = start[0] - f[0], start[1] - f[1]
    a = (kx * ray[0] ** 2 + ky * ray[1] ** 2) / 2
    b = (f[5] + kx * x0) * ray[0] + (f[6] + ky * y0) * ray[1] - ray[2]
    c = f[2] + x0 * (f[5] + kx * x0 / 2) + y0 * (f[6] + ky * y0 / 2) - start[2]
    discriminant = b * b - 4 * a * c
    if discriminant > 0:
        q = -(b + math.copysign(math.sqrt(discriminant), b)) / 2
        other = q / a if a > 1e-12 else FAR
        for t in (min(c / q, other), max(c / q, other)):
            x, y = x0 + t * ray[0], y0 + t * ray[1]
            if not (20 * NEAR < t < limit and abs(x) < f[3] + 0.02 and abs(y) < f[4] + 0.02):
                continue
            half = (errors.shape[0] - 1) / 2
            slope_x, slope_y, height = _lookup(errors, (x / f[3] + 1) * half, (y / f[4] + 1) * half)
            descent = b + 2 * a * t
            t -= height / descent if abs(descent) > 0.05 else 0.0
            x, y = x0 + t * ray[0], y0 + t * ray[1]
            if abs(x) <= f[3] and abs(y) <= f[4] and t > 20 * NEAR:
                normal = _unit((-(f[5] + kx * x + slope_x), -(f[6] + ky * y + slope_y), 1.0))
                if descent < 0:
                    return t, STEEL, _scaled(normal, -1.0), 0.0
                return t, MIRROR, normal, _dust(scene, index, facet, (x / f[3] + 1) * half, (y / f[4] + 1) * half)
    return FAR, SKY, ray, 0.0


@compiled_inner
def _object_hit(scene: Scene, index: int, origin: Vector, direction: Vector, best: Hit) -> Hit:
    post = scene.posts[index]
    x, y = origin[0] - post[0], origin[1] - post[1]
    a, b = direction[0] ** 2 + direction[1] ** 2 + 1e-12, x * direction[0] + y * direction[1]
    discriminant = b * b - a * (x * x + y * y - POST_RADIUS**2)
    if discriminant > 0:
        t = (-b - math.sqrt(discriminant)) / a
        if NEAR < t < best[0] and origin[2] + t * direction[2] < post[2]:
            best = t, STEEL, _unit((x + t * direction[0], y + t * direction[1], 0.0)), 0.0

    to_site = scene.object_to_site[index]
    start = _turned_back(to_site, _along(origin, _vector(scene.origins[index]), -1.0))
    ray = _turned_back(to_site, direction)
    inverse, box = _inverse(ray), scene.box
    near, far = _slab(start[0], inverse[0], box[0, 0], box[1, 0], 0.0, best[0])
    near, far = _slab(start[1], inverse[1], box[0, 1], box[1, 1], near, far)
    near, far = _slab(start[2], inverse[2], box[0, 2], box[1, 2], near, far)
    if near >= far:
        return best
    if len(scene.absorber.supports):
        t, material, normal, _ = _absorber_hit(scene.absorber, index, start, ray, inverse)
        if t < best[0]:
            best = t, material, _turned(to_site, normal), 0.0
    near, far = _slab(start[2], inverse[2], box[0, 2], scene.mirror_top, near, far)
    if near >= far:
        return best
    middle = _along(start, ray, (near + far) / 2)
    reach_x, reach_y = abs(ray[0]) * (far - near) / 2, abs(ray[1]) * (far - near) / 2
    scale = (STRIPS - 1e-6) / (box[1, 1] - box[0, 1])
    first = scene.facet_spans[max(int((middle[1] - reach_y - box[0, 1]) * scale), 0), 0]
    last = scene.facet_spans[min(int((middle[1] + reach_y - box[0, 1]) * scale), STRIPS - 1), 1]
    for facet in range(first, last + 1):
        f = scene.facets[facet]
        if abs(middle[0] - f[0]) <= f[3] + reach_x and abs(middle[1] - f[1]) <= f[4] + reach_y:
            t, material, normal, dust = _facet_hit(scene, index, facet, start, ray, best[0])
            if t < best[0]:
                best = t, material, _turned(to_site, normal), dust
    return best


@compiled_inner
def first_hit(scene: Scene, origin: Vector, direction: Vector) -> Hit:
    """What a ray meets first, found by walking the grid's cells along its way."""
    best, inverse = (FAR, SKY, direction, 0.0), _inverse(direction)
    if direction[2] < -1e-6:
        best = (scene.ground - origin[2]) * inverse[2], GROUND, (0.0, 0.0, 1.0), 0.0
    columns, rows, step = scene.grid_spans.shape[0], scene.grid_spans.shape[1], scene.grid_step
    x, y = origin[0] - scene.grid_corner[0], origin[1] - scene.grid_corner[1]
    near, far = _slab(origin[2], inverse[2], scene.ground, scene.top, 0.0, best[0])
    near, far = _slab(x, inverse[0], 0.0, columns * step, near, far)
    near, far = _slab(y, inverse[1], 0.0, rows * step, near, far)
    tested = -1
    while near < min(far, best[0]):
        column = min(max(int((x + (near + 1e-6) * direction[0]) / step), 0), columns - 1)
        row = min(max(int((y + (near + 1e-6) * direction[1]) / step), 0), rows - 1)
        for entry in range(scene.grid_spans[column, row, 0], scene.grid_spans[column, row, 1]):
            if scene.grid_objects[entry] != tested:
                tested = scene.grid_objects[entry]
                best = _object_hit(scene, tested, origin, direction, best)
        _, leave = _slab(x, inverse[0], column * step, (column + 1) * step, near, far)
        _, leave = _slab(y, inverse[1], row * step, (row + 1) * step, near, leave)
        near = max(leave, near + 1e-4)
    return best


@compiled_inner
def _drone_radiance(drone: Drone, origin: Vector, direction: Vector) -> tuple[bool, Vector]:
    """Whether a ray meets the drone, and what it sees: an LED, or the black of a baffle or of the bar."""
    start = _turned_back(drone.camera_to_site, _along(origin, _vector(drone.position), -1.0))
    ray = _turned_back(drone.camera_to_site, direction)
    if ray[2] > -1e-3 or start[2] < 0:
        return False, (0.0, 0.0, 0.0)
    dark, span = False, 0.0
    for number in range(len(drone.leds)):
        led = drone.leds[number]
        point = _along(start, ray, (led[2] - start[2]) / ray[2])
        miss = math.sqrt((point[0] - led[0]) ** 2 + (point[1] - led[1]) ** 2)
        if miss < led[3] and -ray[2] > led[4]:
            return True, (led[5], led[6], led[7])
        dark, span = dark or miss < BAFFLE_RADII * led[3], max(span, abs(led[0]))
    point = _along(start, ray, -start[2] / ray[2])
    return dark or (abs(point[0]) < span and abs(point[1]) < BAR_HALF_HEIGHT), (0.0, 0.0, 0.0)


@compiled_inner
def _scattered(light: Light, normal: Vector, arriving: Vector, leaving: Vector, depth: float) -> float:
    """Sunlight that a thin dust layer sends to the camera, over the radiance of a white surface in the sun."""
    sun = _vector(light.sun)
    mu_sun, mu_camera = max(_dot(normal, sun), 0.02), max(_dot(normal, leaving), 0.02)
    tau_sun, tau_camera = math.exp(-depth / mu_sun), math.exp(-depth / mu_camera)
    rate = (
        (tau_sun - tau_camera) / (mu_sun - mu_camera) if abs(mu_sun - mu_camera) > 1e-4 else tau_sun * depth / mu_sun**2
    )
    forward = (tau_sun + tau_camera) * mu_sun * rate
    both = tau_sun * tau_camera
    backward = (1 + REFLECTANCE**2 * both) * (1 - both) * mu_sun / (mu_sun + mu_camera)
    steps = (len(light.phase) - 1) / math.pi
    ahead = light.phase[int(math.acos(min(max(_dot(sun, leaving), -1.0), 1.0)) * steps + 0.5)]
    back = light.phase[int(math.acos(min(max(_dot(sun, arriving), -1.0), 1.0)) * steps + 0.5)]
    return float(math.pi * (REFLECTANCE * ahead * forward + back * backward))


@compiled_inner
def _radiance(scene: Scene, light: Light, drone: Drone, direction: Vector) -> Vector:
    origin, sun, sunlight = _vector(drone.position), _vector(light.sun), _vector(light.sunlight)
    total, kept = (0.0, 0.0, 0.0), 1.0
    for bounce in range(5):
        t, material, normal, dust = first_hit(scene, origin, direction)
        if bounce and material <= GROUND and len(drone.leds):
            met, radiance = _drone_radiance(drone, origin, direction)
            if met:
                return _along(total, radiance, kept)
        if material == SKY:
            if _dot(direction, sun) > math.cos(SUN_HALF_ANGLE):
                return _along(total, sunlight, kept * SUN_RADIANCE)
            half = (light.sky.shape[0] - 1) / 2
            sky = _lookup(light.sky, (direction[0] + 1) * half, (direction[1] + 1) * half)
            return _along(total, sky, kept * light.sky_scale)
        origin = _along(origin, direction, t)
        if material == GLASS:
            total, kept = (
                _along(total, _vector(light.skylight), kept * (1 - GLASS_RIM_TRANSMITS)),
                kept * GLASS_RIM_TRANSMITS,
            )
            origin = _along(origin, direction, 0.02)
            continue
        facing = max(_dot(normal, sun), 0.0) if sunlight[0] > 0 and (material != MIRROR or dust > 0) else 0.0
        if facing > 0 and GROUND < first_hit(scene, _along(origin, normal, NEAR), sun)[1] < GLASS:
            facing = 0.0
        if material == MIRROR:
            leaving = _along(direction, normal, -2 * _dot(direction, normal))
            if facing > 0:
                total = _along(total, sunlight, kept * _scattered(light, normal, direction, leaving, dust))
            if dust > 0:
                kept *= SKYLIGHT_KEPT + (1 - SKYLIGHT_KEPT) * math.exp(-2 * dust / max(_dot(normal, leaving), 0.02))
            direction, kept = leaving, kept * REFLECTANCE
            continue
        albedo = ALBEDO[material], ALBEDO[material], ALBEDO[material]
        if material == GROUND:
            size = light.ground.shape[0] - 1
            u, v = origin[0] * GROUND_TEXELS_PER_M / size, origin[1] * GROUND_TEXELS_PER_M / size
            albedo = _lookup(light.ground, (u - math.floor(u)) * size, (v - math.floor(v)) * size)
        shine = _scaled(_along(_vector(light.skylight), sunlight, facing), kept)
        return total[0] + albedo[0] * shine[0], total[1] + albedo[1] * shine[1], total[2] + albedo[2] * shine[2]
    return total


@compiled_inner
def render(scene: Scene, light: Light, drone: Drone, rays: Array, counts: Array, image: Array) -> None:
    """Fill ``image`` (row, column, colour), with ``counts`` rays per pixel: a power of two, or 0 to leave it.

    ``rays`` holds (x/z, y/z, 1) in the camera frame, for every `RAY_TABLE_STEP`-th pixel from pixel −1 on.
    """
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            count = int(counts[row, column])
            if count == 0:
                continue
            share, total = 1 / count, (0.0, 0.0, 0.0)
            for sample in range(count):  # a lattice that is evenly spread along both axes
                u = column + (sample + 0.5) * share - 0.5
                v = row + (((sample * 7 + column * 5 + row * 3) & (count - 1)) + 0.5) * share - 0.5
                ray = _lookup(rays, (u + 1) / RAY_TABLE_STEP, (v + 1) / RAY_TABLE_STEP)
                direction = _unit(_turned(drone.camera_to_site, ray))
                total = _along(total, _radiance(scene, light, drone, direction), share)
            for colour in range(3):
                image[row, column, colour] = total[colour]
