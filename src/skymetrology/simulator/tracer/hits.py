"""What a bundle of neighbouring rays meets first. Places are measured from the eye, along the site's axes."""

import math
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.trough import SLEEVE_LENGTH
from skymetrology.simulator.tracer.lanes import Lanes, Mask, gather_four, inlined, spread
from skymetrology.simulator.tracer.vectors import (
    Vector,
    along,
    arccos,
    chosen,
    clipped,
    minus,
    offset,
    rotated,
    rotated_back,
    scaled,
    unit,
    value_at,
    vector,
    vector_at,
)
from skymetrology.simulator.world.scene import POST_RADIUS, STRIPS, Absorber, Scene

SKY, GROUND, MIRROR, STEEL, TUBE, WHITE, GLASS = map(
    float, range(7)
)  # white are sleeves, slabs and droppings
FAR = 1e9
NEAR = 1e-3  # a ray leaves a surface by this much before it can hit anything
FAULT_REACH = 0.02  # how far along a ray a faulty mirror may lie from its design
GRAZING = 0.05  # below this descent onto a mirror, a step to its faulty height would overshoot
GLASS_RIM = 0.95  # of the envelope's radius; further out it is seen at a grazing angle, and shows as a faint line
SLAB_HEIGHT = 0.02  # of a foundation above the ground
TINY = 1e-12  # keeps divisors from zero


class Rays(NamedTuple):
    start: Vector
    step: Vector
    inverse: Vector  # 1 over each component of the step


class Hit(NamedTuple):
    distance: Lanes
    material: Lanes
    normal: Vector
    dust: Lanes  # optical depth, of a mirror
    glow: Lanes  # of a tube in concentrated light, see `Absorber`


@inlined
def first_hit(scene: Scene, eye: Array, start: Vector, direction: Vector, wanted: Mask) -> Hit:
    """The hits of the ``wanted`` rays, among the objects in the grid's cells along their way. The others get SKY."""
    rays, down = _rays(start, direction), wanted & (direction[2] < -1e-6)
    low, high = offset(scene.extent[0], eye), offset(scene.extent[1], eye)
    distance = np.where(down, (low[2] - start[2]) * rays.inverse[2], np.where(wanted, FAR, 0.0))
    upward = spread(0.0), spread(0.0), spread(1.0)
    best = Hit(distance, np.where(down, GROUND, SKY), upward, spread(0.0), spread(0.0))
    for mast in range(len(scene.masts)):
        best = _post_hit(offset(scene.masts[mast], eye), scene.masts[mast, 3], rays, best)
    near, far = _inside(rays, low, high, best.distance)
    if not np.any(near < far):
        return best
    step, reach, (columns, rows) = scene.grid_step, scene.grid_reach, scene.grid_starts.shape
    x, y = start[0] - low[0], start[1] - low[1]
    west, east = _span(x, direction[0], near, far)
    for column in range(
        max(int((west - reach[0]) / step), 0), min(int((east + reach[0]) / step) + 1, columns)
    ):
        enter, leave = _slab(
            x,
            rays.inverse[0],
            spread(column * step - reach[0]),
            spread((column + 1) * step + reach[0]),
            near,
            far,
        )
        south, north = _span(y, direction[1], enter, leave)
        first, last = (
            max(int((south - reach[1]) / step), 0),
            min(int((north + reach[1]) / step) + 1, rows - 1),
        )
        if first >= last:
            continue
        for entry in range(scene.grid_starts[column, first], scene.grid_starts[column, last]):
            index = scene.grid_objects[entry]
            bounds = scene.bounds[index]
            enter, leave = _inside(
                rays, offset(bounds[0], eye), offset(bounds[1], eye), best.distance
            )
            if np.any(enter < leave):
                top = offset(scene.posts[index], eye)
                best = _slab_hit(
                    (top[0], top[1], low[2] + SLAB_HEIGHT), scene.foundation, rays, best
                )
                best = _object_hit(scene, index, eye, rays, _post_hit(top, POST_RADIUS, rays, best))
    return Hit(best.distance, best.material, unit(best.normal), best.dust, best.glow)


@inlined
def _rays(start: Vector, step: Vector) -> Rays:
    return Rays(start, step, (_inverse(step[0]), _inverse(step[1]), _inverse(step[2])))


@inlined
def _inverse(values: Lanes) -> Lanes:
    return 1.0 / np.where(abs(values) < TINY, TINY, values)


@inlined
def _slab(
    start: Lanes, inverse: Lanes, low: Lanes, high: Lanes, near: Lanes, far: Lanes
) -> tuple[Lanes, Lanes]:
    """The part of near..far in which rays lie between two planes."""
    a, b = (low - start) * inverse, (high - start) * inverse
    return np.maximum(near, np.minimum(a, b)), np.minimum(far, np.maximum(a, b))


@inlined
def _inside(rays: Rays, low: Vector, high: Vector, far: Lanes) -> tuple[Lanes, Lanes]:
    """The part of 0..far in which rays lie in a box."""
    near, far = _slab(rays.start[0], rays.inverse[0], low[0], high[0], spread(0.0), far)
    near, far = _slab(rays.start[1], rays.inverse[1], low[1], high[1], near, far)
    return _slab(rays.start[2], rays.inverse[2], low[2], high[2], near, far)


@inlined
def _span(start: Lanes, step: Lanes, near: Lanes, far: Lanes) -> tuple[float, float]:
    """The least and the greatest value of one coordinate, over all rays from near to far."""
    a, b, some = start + near * step, start + far * step, near < far
    return np.min(np.where(some, np.minimum(a, b), FAR)), np.max(
        np.where(some, np.maximum(a, b), -FAR)
    )


@inlined
def _nearer(best: Hit, met: Mask, distance: Lanes, material: Lanes, normal: Vector) -> Hit:
    met = met & (distance > NEAR) & (distance < best.distance)
    return Hit(
        np.where(met, distance, best.distance),
        np.where(met, material, best.material),
        chosen(met, normal, best.normal),
        best.dust,
        np.where(met, 0.0, best.glow),
    )


@inlined
def _slab_hit(middle: Vector, half: float, rays: Rays, best: Hit) -> Hit:
    t = (middle[2] - rays.start[2]) * rays.inverse[2]
    x, y, _ = minus(along(rays.start, rays.step, t), middle)
    met = (abs(x) < half) & (abs(y) < half) & (rays.step[2] < 0.0)
    return (
        _nearer(best, met, t, spread(WHITE), (spread(0.0), spread(0.0), spread(1.0)))
        if np.any(met)
        else best
    )


@inlined
def _post_hit(top: Vector, radius: float, rays: Rays, best: Hit) -> Hit:
    (x, y, z), ray = minus(rays.start, top), rays.step
    level, across = ray[0] * ray[0] + ray[1] * ray[1], x * ray[1] - y * ray[0]
    room = radius**2 * level - across * across
    if not np.any(room > 0.0):
        return best
    t = -(x * ray[0] + y * ray[1] + np.sqrt(room)) / level
    normal = x + t * ray[0], y + t * ray[1], spread(0.0)
    return _nearer(best, (room > 0.0) & (z + t * ray[2] < 0.0), t, spread(STEEL), normal)


@inlined
def _object_hit(scene: Scene, index: int, eye: Array, in_site: Rays, before: Hit) -> Hit:
    to_site, low, high = scene.object_to_site[index], vector(scene.box[0]), vector(scene.box[1])
    start = rotated_back(to_site, minus(in_site.start, offset(scene.origins[index], eye)))
    rays = _rays(start, rotated_back(to_site, in_site.step))
    near, far = _inside(rays, low, high, before.distance)
    if not np.any(near < far):
        return before
    best = before
    if len(scene.absorber.supports):
        best = _tube_hit(
            scene.absorber, index, rays, _support_hit(scene.absorber, index, rays, best)
        )
    near, far = _slab(start[2], rays.inverse[2], low[2], spread(scene.mirror_top), near, far)
    if np.any(near < far):
        left, right = _span(start[0], rays.step[0], near, far)
        bottom, top = _span(start[1], rays.step[1], near, far)
        scale = STRIPS / (scene.box[1, 1] - scene.box[0, 1])
        first = scene.facet_spans[
            min(max(int((bottom - scene.box[0, 1]) * scale), 0), STRIPS - 1), 0
        ]
        last = scene.facet_spans[min(max(int((top - scene.box[0, 1]) * scale), 0), STRIPS - 1), 1]
        for facet in range(first, last + 1):
            f, o = scene.facets[index, facet], scene.outlines[index, facet]
            if (
                f[0] + o[0] <= right
                and f[0] + o[2] >= left
                and f[1] + o[1] <= top
                and f[1] + o[3] >= bottom
            ):
                best = _facet_hit(scene, index, facet, rays, near, best)
    normal = chosen(best.distance < before.distance, rotated(to_site, best.normal), before.normal)
    return Hit(best.distance, best.material, normal, best.dust, best.glow)


@inlined
def _support_hit(absorber: Absorber, index: int, rays: Rays, best: Hit) -> Hit:
    start, ray, inverse = rays
    half, height = (
        absorber.support_half_width,
        absorber.centres[index, 0, 1] - absorber.glass_radius,
    )
    near, far = _slab(
        start[0], inverse[0], spread(-half), spread(half), spread(NEAR), best.distance
    )
    near, far = _slab(start[2], inverse[2], spread(0.0), spread(height), near, far)
    if np.any(near < far):
        for y in absorber.supports:
            enter, leave = _slab(
                start[1], inverse[1], spread(y - half), spread(y + half), near, far
            )
            if np.any(enter < leave):
                side = (
                    np.where(enter > near, 0.0, -ray[0]),
                    np.where(enter > near, -ray[1], 0.0),
                    spread(0.0),
                )
                best = _nearer(best, enter < leave, enter, spread(STEEL), side)
    return best


@inlined
def _tube_hit(absorber: Absorber, index: int, rays: Rays, best: Hit) -> Hit:
    """The tube bends so little that it is a straight cylinder about where a ray passes it."""
    start, ray, centres, supports = (
        rays.start,
        rays.step,
        absorber.centres[index],
        absorber.supports,
    )
    level, rise = ray[0] * ray[0] + ray[2] * ray[2] + TINY, centres[0, 1] - start[2]
    across = start[0] * ray[2] + rise * ray[0]
    if not np.any(across * across < (absorber.glass_radius + absorber.stray) ** 2 * level):
        return best
    flat, first, last = 1.0 / level, supports[0], supports[len(supports) - 1]
    y = start[1] + ray[1] * (rise * ray[2] - start[0] * ray[0]) * flat
    node = clipped((y - first) * (1 / (last - first)), 0.0, 0.99999) * (len(centres) - 1)
    (x0, z0, x1, z1), share = gather_four(centres, 2.0 * np.floor(node)), node - np.floor(node)
    x, z = x0 + (x1 - x0) * share - start[0], z0 + (z1 - z0) * share - start[2]
    across = x * ray[2] - z * ray[0]
    closest, miss_squared = (x * ray[0] + z * ray[2]) * flat, across * across * flat
    from_support = spread(FAR)
    for support in supports:
        from_support = np.minimum(from_support, abs(y - support))
    sleeve, envelope = from_support < SLEEVE_LENGTH / 2, absorber.glass_radius**2
    within = (sleeve | ((y > first) & (y < last))) & (miss_squared < envelope)
    room = np.where(sleeve, envelope, absorber.radius**2) - miss_squared
    solid = room > 0.0
    t = closest - np.sqrt(np.maximum(room, 0.0) * flat)
    material = np.where(solid, np.where(sleeve, WHITE, TUBE), GLASS)
    met = within & (solid | (miss_squared > GLASS_RIM**2 * envelope))
    outward = t * ray[0] - x, spread(0.0), t * ray[2] - z
    hit = _nearer(best, met, t, material, outward)
    if not len(absorber.glow):
        return hit
    way_along = (start[1] + t * ray[1] - first) * (1 / (last - first))
    is_glowing = solid & (hit.distance < best.distance)
    glow = np.where(is_glowing, _glow_at(absorber.glow[index], way_along, unit(outward)), hit.glow)
    return Hit(hit.distance, hit.material, hit.normal, hit.dust, glow)


@inlined
def _glow_at(glow: Array, way_along: Lanes, normal: Vector) -> Lanes:
    """One tube's glow, at a share of its length and where its surface faces this way."""
    from_vertex = arccos(-normal[2]) * np.where(normal[0] < 0.0, -1.0, 1.0)
    column = (from_vertex + math.pi) * ((glow.shape[1] - 1) / math.tau)
    row = clipped(way_along, 0.0, 1.0) * (glow.shape[0] - 1)
    return value_at(glow, column, row)


@inlined
def _facet_hit(scene: Scene, index: int, facet: int, rays: Rays, near: Lanes, best: Hit) -> Hit:
    """Solve the facet's quadric exactly, then step once onto its faulty height.

    It is solved from ``near`` on, since the squares of a distant start would leave too few digits.
    """
    f, kx, ky, ray = (
        scene.facets[index, facet],
        scene.curvature[index, 0],
        scene.curvature[index, 1],
        rays.step,
    )
    outline, dropping = scene.outlines[index, facet], scene.droppings[index, facet]
    x0, y0, z0 = minus(along(rays.start, ray, near), vector(f))
    z0 = z0 - scene.seats[index, facet]
    a = (kx * ray[0] * ray[0] + ky * ray[1] * ray[1]) * 0.5
    b = (f[5] + kx * x0) * ray[0] + (f[6] + ky * y0) * ray[1] - ray[2]
    c = x0 * (f[5] + kx * x0 * 0.5) + y0 * (f[6] + ky * y0 * 0.5) - z0
    root = np.sqrt(
        b * b - 4.0 * a * c
    )  # NaN where a ray passes by, and then every comparison fails
    q = (b + np.where(b < 0.0, -root, root)) * -0.5
    for t in (c / q, q / a):
        x, y = x0 + t * ray[0], y0 + t * ray[1]
        met = (near + t > FAULT_REACH) & (near + t < best.distance + FAULT_REACH)
        met = met & _within(outline, x, y, FAULT_REACH)
        if not np.any(met):
            continue
        half = (scene.errors.shape[2] - 1) / 2
        column, row = x * (half / f[3]) + half, y * (half / f[4]) + half
        slope_x, slope_y, height = vector_at(scene.errors[index, facet], column, row)
        descent = b + 2.0 * a * t
        t = t - np.where(abs(descent) > GRAZING, height / descent, 0.0)
        x, y, distance = x0 + t * ray[0], y0 + t * ray[1], near + t
        met = (
            met
            & _within(outline, x, y, 0.0)
            & (distance > FAULT_REACH)
            & (distance < best.distance)
        )
        if len(scene.dust):
            dust = np.where(met, value_at(scene.dust[index, facet], column, row), best.dust)
            best = Hit(best.distance, best.material, best.normal, dust, best.glow)
        back = descent < 0.0
        normal = scaled(
            (f[5] + kx * x + slope_x, f[6] + ky * y + slope_y, spread(-1.0)),
            np.where(back, 1.0, -1.0),
        )
        dx, dy = x - dropping[0], y - dropping[1]
        front = np.where(dx * dx + dy * dy < dropping[2] ** 2, WHITE, MIRROR)
        best = _nearer(best, met, distance, np.where(back, STEEL, front), normal)
    return best


@inlined
def _within(outline: Array, x: Lanes, y: Lanes, margin: float) -> Mask:
    return (
        (x > outline[0] - margin)
        & (y > outline[1] - margin)
        & (x < outline[2] + margin)
        & (y < outline[3] + margin)
    )
