"""What a bundle of neighbouring rays meets first.

Every value holds all rays of the bundle, one in each *lane*, which is a slot of the CPU's vector
registers. `spread` puts one number into all lanes. A test is skipped only if no ray needs it, and
otherwise `np.where` picks the result for each ray. Each ``_…_hit`` function takes the nearest hit
so far, ``best``, and returns it with the lanes replaced in which its part is nearer.

Places are in metres from the *eye*, the camera's position, so that single precision suffices. They
lie along the site's axes, or within an object along that object's.

An *object* is a heliostat or a trough module, and a *facet* is one of its panes. A trough's tube
lies in a glass *envelope*, and has a bright *sleeve* at each support.
"""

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

# The materials, as floats so that lanes can hold them. Those up to GROUND are not of the plant.
SKY = 0.0
GROUND = 1.0
MIRROR = 2.0
STEEL = 3.0  # posts, supports and the backs of mirrors
TUBE = 4.0
WHITE = 5.0  # the tube's sleeves, foundation slabs and birds' droppings
GLASS = 6.0  # the rim of the tube's envelope

# The distance of the sky, in metres.
FAR = 1e9
# A ray leaves a surface by so many metres before it can hit anything.
NEAR = 1e-3
# The most metres along a ray by which a faulty mirror may lie off its design.
FAULT_REACH = 0.02
# If a ray descends onto a mirror by less than this per metre, a step to the faulty height would
# overshoot, and it is left out.
GRAZING = 0.05
# Beyond this share of its radius, the envelope is seen at a grazing angle and shows as a faint
# line. Further in, it is invisible.
GLASS_RIM = 0.95
# The height of a foundation above the ground, in metres.
SLAB_HEIGHT = 0.02
# Keeps divisors from zero.
TINY = 1e-12
# A ray that falls by less than this per metre is level, and never meets the ground.
_LEAST_DESCENT = 1e-6
# Just short of the tube's end, so that every place on it has a node after it.
_ALMOST_ONE = 0.99999


class Rays(NamedTuple):
    """A bundle of rays. At the distance t, each is at start + t · step."""

    start: Vector
    step: Vector  # a unit vector
    inverse: Vector  # 1 over each component of the step


class Hit(NamedTuple):
    """What each ray of a bundle has met."""

    distance: Lanes  # metres from the ray's start
    material: Lanes  # `SKY`, `GROUND` and so on
    normal: Vector  # toward the ray's side; only `first_hit` scales it to unit length
    dust: Lanes  # the optical depth of a mirror's dust
    glow: Lanes  # the radiance of a tube in concentrated light; see `Absorber`


@inlined
def first_hit(scene: Scene, eye: Array, start: Vector, direction: Vector, wanted: Mask) -> Hit:
    """Return what each of the ``wanted`` rays meets first. The others get `SKY` at the distance 0.

    ``start`` is measured from the ``eye``, and ``direction`` is a unit vector. Only those objects
    are tested that the scene's grid lists along the bundle's way.
    """
    rays = _rays(start, direction)
    low = offset(scene.extent[0], eye)
    high = offset(scene.extent[1], eye)

    # Unless something is in the way, a falling ray meets the ground and any other the sky.
    is_falling = wanted & (direction[2] < -_LEAST_DESCENT)
    to_ground = (low[2] - start[2]) * rays.inverse[2]
    best = Hit(
        distance=np.where(is_falling, to_ground, np.where(wanted, FAR, 0.0)),
        material=np.where(is_falling, GROUND, SKY),
        normal=_upward(),
        dust=spread(0.0),
        glow=spread(0.0),
    )
    for mast in range(len(scene.masts)):
        best = _post_hit(offset(scene.masts[mast], eye), scene.masts[mast, 3], rays, best)
    near, far = _within_box(rays, low, high, best.distance)
    if not np.any(near < far):
        return best

    # Walk the grid's columns from west to east, and in each the rows that the bundle crosses. An
    # object is listed at its middle, so every cell counts as wider by the objects' reach.
    # `grid_objects` lists the objects cell by cell, and `grid_starts` says where each cell begins.
    step, reach = scene.grid_step, scene.grid_reach
    columns, row_ends = scene.grid_starts.shape
    x, y = start[0] - low[0], start[1] - low[1]
    west, east = _span(x, direction[0], near, far)
    first_column, end_column = _cells_between(west - reach[0], east + reach[0], step, columns)
    for column in range(first_column, end_column):
        column_west = spread(column * step - reach[0])
        column_east = spread((column + 1) * step + reach[0])
        enter, leave = _between_planes(x, rays.inverse[0], column_west, column_east, (near, far))
        south, north = _span(y, direction[1], enter, leave)
        first_row, end_row = _cells_between(south - reach[1], north + reach[1], step, row_ends - 1)
        if first_row >= end_row:
            continue
        for entry in range(
            scene.grid_starts[column, first_row], scene.grid_starts[column, end_row]
        ):
            index = scene.grid_objects[entry]
            bounds = scene.bounds[index]
            enter, leave = _within_box(
                rays, offset(bounds[0], eye), offset(bounds[1], eye), best.distance
            )
            if np.any(enter < leave):
                post_top = offset(scene.posts[index], eye)
                slab_middle = post_top[0], post_top[1], low[2] + SLAB_HEIGHT
                best = _foundation_hit(slab_middle, scene.foundation, rays, best)
                best = _post_hit(post_top, POST_RADIUS, rays, best)
                best = _object_hit(scene, index, eye, rays, best)
    return Hit(best.distance, best.material, unit(best.normal), best.dust, best.glow)


@inlined
def _cells_between(low: float, high: float, step: float, count: int) -> tuple[int, int]:
    """Return the first of the ``count`` cells that a stretch touches, and the one past the last."""
    return max(int(low / step), 0), min(int(high / step) + 1, count)


@inlined
def _upward() -> Vector:
    return spread(0.0), spread(0.0), spread(1.0)


@inlined
def _rays(start: Vector, step: Vector) -> Rays:
    return Rays(start, step, (_inverse(step[0]), _inverse(step[1]), _inverse(step[2])))


@inlined
def _inverse(values: Lanes) -> Lanes:
    return 1.0 / np.where(abs(values) < TINY, TINY, values)


@inlined
def _between_planes(
    start: Lanes, inverse: Lanes, low: Lanes, high: Lanes, stretch: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """Return the part of a ``stretch`` of the rays in which one coordinate is from low to high.

    A stretch is the two distances at which a ray enters and leaves. It is empty where the first is
    not the smaller. ``start`` and ``inverse`` are those of `Rays`, in that coordinate.
    """
    near, far = stretch
    to_low = (low - start) * inverse
    to_high = (high - start) * inverse
    enter = np.maximum(near, np.minimum(to_low, to_high))
    leave = np.minimum(far, np.maximum(to_low, to_high))
    return enter, leave


@inlined
def _within_box(rays: Rays, low: Vector, high: Vector, far: Lanes) -> tuple[Lanes, Lanes]:
    """Return the stretch of the rays, up to the distance ``far``, that lies in a box."""
    stretch = spread(0.0), far
    stretch = _between_planes(rays.start[0], rays.inverse[0], low[0], high[0], stretch)
    stretch = _between_planes(rays.start[1], rays.inverse[1], low[1], high[1], stretch)
    return _between_planes(rays.start[2], rays.inverse[2], low[2], high[2], stretch)


@inlined
def _span(start: Lanes, step: Lanes, near: Lanes, far: Lanes) -> tuple[float, float]:
    """Return the least and the greatest value of one coordinate, on all rays from near to far."""
    at_near = start + near * step
    at_far = start + far * step
    has_stretch = near < far
    least = np.min(np.where(has_stretch, np.minimum(at_near, at_far), FAR))
    greatest = np.max(np.where(has_stretch, np.maximum(at_near, at_far), -FAR))
    return least, greatest


@inlined
def _nearer(best: Hit, met: Mask, distance: Lanes, material: Lanes, normal: Vector) -> Hit:
    """Return ``best``, with this new hit in the lanes in which it was ``met`` and is nearer."""
    is_nearer = met & (distance > NEAR) & (distance < best.distance)
    return Hit(
        distance=np.where(is_nearer, distance, best.distance),
        material=np.where(is_nearer, material, best.material),
        normal=chosen(is_nearer, normal, best.normal),
        dust=best.dust,
        glow=np.where(is_nearer, 0.0, best.glow),
    )


@inlined
def _foundation_hit(middle: Vector, half_width: float, rays: Rays, best: Hit) -> Hit:
    """Test the top of a foundation, which is a level square."""
    distance = (middle[2] - rays.start[2]) * rays.inverse[2]
    x, y, _ = minus(along(rays.start, rays.step, distance), middle)
    met = (abs(x) < half_width) & (abs(y) < half_width) & (rays.step[2] < 0.0)
    if not np.any(met):
        return best
    return _nearer(best, met, distance, spread(WHITE), _upward())


@inlined
def _post_hit(top: Vector, radius: float, rays: Rays, best: Hit) -> Hit:
    """Test the side of an upright cylinder that reaches down from ``top``.

    On the map, a ray p + t·d is on the cylinder where |d|² t² + 2 (p·d) t + |p|² − r² = 0. A
    quarter of the discriminant is r² |d|² − (p × d)², and the nearer root is the hit.
    """
    x, y, z = minus(rays.start, top)
    ray = rays.step
    level_squared = ray[0] * ray[0] + ray[1] * ray[1]
    across = x * ray[1] - y * ray[0]
    discriminant = radius**2 * level_squared - across * across
    if not np.any(discriminant > 0.0):
        return best
    distance = -(x * ray[0] + y * ray[1] + np.sqrt(discriminant)) / level_squared
    normal = x + distance * ray[0], y + distance * ray[1], spread(0.0)
    met = (discriminant > 0.0) & (z + distance * ray[2] < 0.0)
    return _nearer(best, met, distance, spread(STEEL), normal)


@inlined
def _object_hit(scene: Scene, index: int, eye: Array, in_site: Rays, before: Hit) -> Hit:
    """Test the supports, the tube and the facets of the object ``index``.

    The rays are turned into the object's frame for that, and a new hit's normal is turned back.
    """
    to_site = scene.object_to_site[index]
    start = rotated_back(to_site, minus(in_site.start, offset(scene.origins[index], eye)))
    rays = _rays(start, rotated_back(to_site, in_site.step))
    low = vector(scene.box[0])
    near, far = _within_box(rays, low, vector(scene.box[1]), before.distance)
    if not np.any(near < far):
        return before

    best = before
    if len(scene.absorber.supports):
        best = _support_hit(scene.absorber, index, rays, best)
        best = _tube_hit(scene.absorber, index, rays, best)

    # Test only the facets under the rectangle that the bundle covers at the mirror's heights.
    mirror_top = spread(scene.mirror_top)
    near, far = _between_planes(start[2], rays.inverse[2], low[2], mirror_top, (near, far))
    if np.any(near < far):
        left, right = _span(start[0], rays.step[0], near, far)
        bottom, top = _span(start[1], rays.step[1], near, far)
        first = scene.facet_spans[_strip_of(scene.box, bottom), 0]
        last = scene.facet_spans[_strip_of(scene.box, top), 1]
        for facet in range(first, last + 1):
            centre = scene.facets[index, facet]
            outline = scene.outlines[index, facet]
            if (
                centre[0] + outline[0] <= right
                and centre[0] + outline[2] >= left
                and centre[1] + outline[1] <= top
                and centre[1] + outline[3] >= bottom
            ):
                best = _facet_hit(scene, index, facet, rays, near=near, best=best)
    normal = chosen(best.distance < before.distance, rotated(to_site, best.normal), before.normal)
    return Hit(best.distance, best.material, normal, best.dust, best.glow)


@inlined
def _strip_of(box: Array, y: float) -> int:
    """Return which of the `STRIPS` across an object's box holds this y, or lies nearest."""
    strips_per_metre = STRIPS / (box[1, 1] - box[0, 1])
    return min(max(int((y - box[0, 1]) * strips_per_metre), 0), STRIPS - 1)


@inlined
def _support_hit(absorber: Absorber, index: int, rays: Rays, best: Hit) -> Hit:
    """Test a module's supports: square bars from the vertex up to the tube's envelope."""
    start, ray, inverse = rays
    half_width = absorber.support_half_width
    height = absorber.centres[index, 0, 1] - absorber.glass_radius

    # All supports share one cross-section, so the stretch within that is found once.
    stretch = spread(NEAR), best.distance
    stretch = _between_planes(
        start[0], inverse[0], spread(-half_width), spread(half_width), stretch
    )
    near, far = _between_planes(start[2], inverse[2], spread(0.0), spread(height), stretch)
    if not np.any(near < far):
        return best
    for y in absorber.supports:
        front = spread(y - half_width)
        back = spread(y + half_width)
        enter, leave = _between_planes(start[1], inverse[1], front, back, (near, far))
        if np.any(enter < leave):
            on_y_face = enter > near
            normal_x = np.where(on_y_face, 0.0, -ray[0])
            normal_y = np.where(on_y_face, -ray[1], 0.0)
            best = _nearer(
                best, enter < leave, enter, spread(STEEL), (normal_x, normal_y, spread(0.0))
            )
    return best


@inlined
def _tube_hit(absorber: Absorber, index: int, rays: Rays, best: Hit) -> Hit:
    """Test a module's tube, its sleeves at the supports, and the rim of its glass envelope.

    The tube bends so little that it counts as a straight cylinder about the place at which a ray
    passes it. The work is done in the cross-section, in x and z.

    There, let d be a ray's step, and v lead from its start to the tube's centre. The ray comes
    closest at the distance v·d / |d|², and misses the centre by m, with m² = (v × d)² / |d|². It
    enters a circle of radius r earlier than that by √((r² − m²) / |d|²).
    """
    start, ray = rays.start, rays.step
    centres, supports = absorber.centres[index], absorber.supports
    in_section_squared = ray[0] * ray[0] + ray[2] * ray[2] + TINY

    # The tube keeps within `Absorber.stray` of a straight line, and most bundles pass far from it.
    rise = centres[0, 1] - start[2]
    across_line = start[0] * ray[2] + rise * ray[0]
    reach_squared = (absorber.glass_radius + absorber.stray) ** 2
    if not np.any(across_line * across_line < reach_squared * in_section_squared):
        return best

    # Look up the bent tube's centre at the y where each ray passes that line.
    inverse = 1.0 / in_section_squared
    first_y = supports[0]
    last_y = supports[len(supports) - 1]
    y = start[1] + ray[1] * (rise * ray[2] - start[0] * ray[0]) * inverse
    centre_x, centre_z = _tube_centre(centres, (y - first_y) * (1 / (last_y - first_y)))
    x = centre_x - start[0]
    z = centre_z - start[2]
    across = x * ray[2] - z * ray[0]
    to_closest = (x * ray[0] + z * ray[2]) * inverse
    miss_squared = across * across * inverse

    # The solid part is a sleeve as wide as the envelope at a support, and the steel tube elsewhere.
    from_support = spread(FAR)
    for support in supports:
        from_support = np.minimum(from_support, abs(y - support))
    at_sleeve = from_support < SLEEVE_LENGTH / 2
    envelope_squared = absorber.glass_radius**2
    in_envelope = (at_sleeve | ((y > first_y) & (y < last_y))) & (miss_squared < envelope_squared)
    half_chord_squared = np.where(at_sleeve, envelope_squared, absorber.radius**2) - miss_squared
    is_solid = half_chord_squared > 0.0
    distance = to_closest - np.sqrt(np.maximum(half_chord_squared, 0.0) * inverse)
    material = np.where(is_solid, np.where(at_sleeve, WHITE, TUBE), GLASS)
    met = in_envelope & (is_solid | (miss_squared > GLASS_RIM**2 * envelope_squared))
    outward = distance * ray[0] - x, spread(0.0), distance * ray[2] - z
    hit = _nearer(best, met, distance, material, outward)
    if not len(absorber.glow):
        return hit

    share_along = (start[1] + distance * ray[1] - first_y) * (1 / (last_y - first_y))
    is_glowing = is_solid & (hit.distance < best.distance)
    glow = np.where(
        is_glowing, _glow_at(absorber.glow[index], share_along, unit(outward)), hit.glow
    )
    return Hit(hit.distance, hit.material, hit.normal, hit.dust, glow)


@inlined
def _tube_centre(centres: Array, share_along: Lanes) -> tuple[Lanes, Lanes]:
    """Return a tube's x and z at a share of its length, interpolated in ``centres`` (node, xz)."""
    node = clipped(share_along, 0.0, _ALMOST_ONE) * (len(centres) - 1)
    x0, z0, x1, z1 = gather_four(centres, 2.0 * np.floor(node))
    share = node - np.floor(node)
    return x0 + (x1 - x0) * share, z0 + (z1 - z0) * share


@inlined
def _glow_at(glow: Array, share_along: Lanes, normal: Vector) -> Lanes:
    """Return a tube's glow at a share of its length, where its surface has this unit normal."""
    from_vertex = arccos(-normal[2]) * np.where(normal[0] < 0.0, -1.0, 1.0)
    column = (from_vertex + math.pi) * ((glow.shape[1] - 1) / math.tau)
    row = clipped(share_along, 0.0, 1.0) * (glow.shape[0] - 1)
    return value_at(glow, column, row)


@inlined
def _facet_hit(scene: Scene, index: int, facet: int, rays: Rays, near: Lanes, best: Hit) -> Hit:
    """Test one facet: solve for its design surface exactly, then step once onto its faulty height.

    From its centre, the design is z = m·d + k·d²/2 with the tilts m and curvatures k, for
    d = (x, y). With the ray p + t·r put in, the surface's height above the ray is a t² + b t + c.
    Its roots are c/q and q/a with q = −(b ± √(b² − 4ac))/2, which loses no digits on a flat facet,
    where a is zero. The ray starts afresh at the distance ``near``, since the squares of a distant
    start would leave too few digits.
    """
    design = scene.facets[index, facet]
    half_width, half_length, mx, my = design[3], design[4], design[5], design[6]
    kx, ky = scene.curvature[index, 0], scene.curvature[index, 1]
    outline = scene.outlines[index, facet]
    dropping = scene.droppings[index, facet]

    ray = rays.step
    x0, y0, z0 = minus(along(rays.start, ray, near), vector(design))
    z0 = z0 - scene.seats[index, facet]
    a = (kx * ray[0] * ray[0] + ky * ray[1] * ray[1]) * 0.5
    b = (mx + kx * x0) * ray[0] + (my + ky * y0) * ray[1] - ray[2]
    c = x0 * (mx + kx * x0 * 0.5) + y0 * (my + ky * y0 * 0.5) - z0
    root = np.sqrt(b * b - 4.0 * a * c)  # NaN where a ray passes by, which fails every comparison
    q = (b + np.where(b < 0.0, -root, root)) * -0.5
    for t in (c / q, q / a):
        x, y = x0 + t * ray[0], y0 + t * ray[1]
        met = (near + t > FAULT_REACH) & (near + t < best.distance + FAULT_REACH)
        met = met & _within_outline(outline, x, y, FAULT_REACH)
        if not np.any(met):
            continue

        # Look up the errors there, and take one step of Newton's method to the faulty height.
        middle_node = (scene.errors.shape[2] - 1) / 2
        column = x * (middle_node / half_width) + middle_node
        row = y * (middle_node / half_length) + middle_node
        slope_error_x, slope_error_y, height_error = vector_at(
            scene.errors[index, facet], column, row
        )
        descent = b + 2.0 * a * t
        t = t - np.where(abs(descent) > GRAZING, height_error / descent, 0.0)
        x, y = x0 + t * ray[0], y0 + t * ray[1]
        distance = near + t
        met = met & _within_outline(outline, x, y, 0.0)
        met = met & (distance > FAULT_REACH) & (distance < best.distance)
        if len(scene.dust):
            dust = np.where(met, value_at(scene.dust[index, facet], column, row), best.dust)
            best = Hit(best.distance, best.material, best.normal, dust, best.glow)

        is_back = descent < 0.0
        slope_x = mx + kx * x + slope_error_x
        slope_y = my + ky * y + slope_error_y
        normal = scaled((slope_x, slope_y, spread(-1.0)), np.where(is_back, 1.0, -1.0))
        dx, dy = x - dropping[0], y - dropping[1]
        front = np.where(dx * dx + dy * dy < dropping[2] ** 2, WHITE, MIRROR)
        best = _nearer(best, met, distance, np.where(is_back, STEEL, front), normal)
    return best


@inlined
def _within_outline(outline: Array, x: Lanes, y: Lanes, margin: float) -> Mask:
    """Return which places lie in the rectangle (x_min, y_min, x_max, y_max), plus a margin."""
    return (
        (x > outline[0] - margin)
        & (y > outline[1] - margin)
        & (x < outline[2] + margin)
        & (y < outline[3] + margin)
    )
