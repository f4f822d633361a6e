"""Time how fast the simulator finds each ray's first hit, against Open3D's RaycastingScene.

    python -m sim.benchmarks.tracer_speed

Both get the same rays in the same order, on one thread: one through each pixel of a planned photo,
and then those that the mirrors reflect. Both return a distance and a normal for each. Open3D gets
the same faulty plant as a mesh that is just fine enough for a tenth of a pixel; building that, and
its index, is not timed. Shading is not compared. It needs the [scan] extra.

The simulator traces *bundles* of rays, with one ray in each *lane* of a vector register.
"""

import sys
import tempfile
import time
from dataclasses import replace

import numba
import numpy as np
import open3d as o3d
from scipy.ndimage import map_coordinates

import skymetrology
from sim.rehearsal import varied
from skymetrology.plant.trough import SLEEVE_LENGTH
from skymetrology.simulator.heliostat import faulty_heliostats
from skymetrology.simulator.navigation import fly
from skymetrology.simulator.tracer import BLOCK
from skymetrology.simulator.tracer.hits import FAULT_REACH, GLASS, MIRROR, SKY, first_hit
from skymetrology.simulator.tracer.lanes import LANES, gather, lane_numbers, spread
from skymetrology.simulator.world.scene import POST_RADIUS, build_scene
from skymetrology.simulator.world.surface import HEIGHT
from skymetrology.simulator.world.trough_plant import faulty_troughs

# The mesh's cells on a mirror, in metres along x and y, and its sides around a tube.
TROUGH_CELL = (0.15, 0.4)
HELIOSTAT_CELL = (0.4, 0.4)
SIDES = 24
# Two hits within SAME_HIT_M are the same, and LEAST_AGREEMENT of all must be for a fair comparison.
SAME_HIT_M = 0.005
LEAST_AGREEMENT = 0.99
REPEATS = 5  # the fastest counts, on both sides


@numba.njit(error_model="numpy")
def trace(scene, eye, bundles):
    """Return the hits (bundle, 5, lane) of rays (bundle, 6, lane).

    A ray is its start and its direction. A hit is its distance, its material and its normal.
    """
    hits = np.empty((len(bundles), 5, LANES), np.float32)
    lanes = lane_numbers()
    for number in range(len(bundles)):
        rays = bundles[number]
        start = gather(rays, lanes), gather(rays, lanes + LANES), gather(rays, lanes + 2 * LANES)
        direction = (
            gather(rays, lanes + 3 * LANES),
            gather(rays, lanes + 4 * LANES),
            gather(rays, lanes + 5 * LANES),
        )
        hit = first_hit(scene, eye, start, direction, spread(1.0) > 0.0)
        for part, values in enumerate((hit.distance, hit.material, *hit.normal)):
            for lane in range(LANES):
                hits[number, part, lane] = values[lane]
    return hits


def sheet(points):
    """Return the triangles (n, corner, 3) that cover a grid of points."""
    a, b, c, d = points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]
    return np.stack([a, b, c, a, c, d], 2).reshape(-1, 3, 3)


def pipe(centres, radius, axes, sides=SIDES):
    """Return the triangles of a pipe through these centres, whose rings lie along two axes."""
    angles = (np.arange(sides + 1) + 0.5) * 2 * np.pi / sides
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(3)[axes]
    return sheet(centres[:, None] + radius * ring)


def mirror_triangles(scene, field, index, cell):
    """Yield the triangles of each facet of one mirror, with its faults, in the mirror's frame."""
    mirror = field.mirror
    for facet, half_size in enumerate(mirror.half_sizes):
        nodes = [np.linspace(-1, 1, int(cells) + 1) for cells in np.ceil(2 * half_size / cell)]
        steps = np.stack(np.meshgrid(*nodes), -1)
        points = mirror.surface(mirror.centres[facet, :2] + steps * half_size, facet)
        heights = scene.errors[index, facet, ..., HEIGHT]
        rows_and_columns = (steps.T[::-1] + 1) * (len(heights) - 1) / 2
        points[..., 2] += map_coordinates(heights, rows_and_columns, order=1).T
        yield sheet(points)


def absorber_triangles(absorber, index):
    """Yield the triangles of one module's tube, and of the sleeve and the post at each support."""
    first, last = absorber.supports[0], absorber.supports[-1]

    def axis(y):
        nodes = np.linspace(first, last, absorber.centres.shape[1])
        x, z = (np.interp(y, nodes, values) for values in absorber.centres[index].T)
        return np.column_stack([x, y, z])

    yield pipe(axis(np.linspace(first, last, 25)), absorber.radius, [0, 2])
    for y in absorber.supports:
        yield pipe(axis(y + np.array([-0.5, 0.5]) * SLEEVE_LENGTH), absorber.glass_radius, [0, 2])
        ends = np.array([[0, y, 0], [0, y, absorber.centres[index, 0, 1] - absorber.glass_radius]])
        yield pipe(ends, absorber.support_half_width * np.sqrt(2), [0, 1], 4)


def meshed(scene, field, cell, eye):
    """Return Open3D's ray caster for a scene about the eye, and its number of triangles."""
    ground = scene.extent[0, 2]
    parts = [sheet(np.array([[[x, y, ground] for x in (-5e3, 5e3)] for y in (-5e3, 5e3)]))]
    for index, post in enumerate(scene.posts):
        triangles = list(mirror_triangles(scene, field, index, cell))
        if len(scene.absorber.supports):
            triangles += absorber_triangles(scene.absorber, index)
        parts.append(field.to_site(index, np.concatenate(triangles)))
        parts.append(pipe(np.array([[*post[:2], ground], post]), POST_RADIUS, [0, 1]))
    corners = (np.concatenate(parts).reshape(-1, 3) - eye).astype(np.float32)
    caster = o3d.t.geometry.RaycastingScene(nthreads=1)
    caster.add_triangles(corners, np.arange(len(corners), dtype=np.uint32).reshape(-1, 3))
    return caster, len(corners) // 3


def camera_rays(view):
    """Return the rays (bundle, lane, 6) through a view's pixels, a square block in each bundle."""
    rows, columns = view.camera.height // BLOCK, view.camera.width // BLOCK
    pixels = np.stack(np.meshgrid(np.arange(columns * BLOCK), np.arange(rows * BLOCK)), -1)
    directions = view.camera.rays(pixels.astype(float)) @ view.camera_to_site.T
    by_block = directions.reshape(rows, BLOCK, columns, BLOCK, 3).swapaxes(1, 2)
    bundles = by_block.reshape(-1, LANES, 3)
    return np.concatenate([np.zeros_like(bundles), bundles], -1).astype(np.float32)


def reflected(rays, hits):
    """Return the reflections of the bundles that fall wholly on mirrors.

    They start a little off the mirror, so as not to meet its mesh.
    """
    on_mirrors = (hits[..., 1] == MIRROR).all(1)
    arriving = rays[on_mirrors, :, 3:]
    distance = hits[on_mirrors, :, :1]
    normal = hits[on_mirrors, :, 2:]
    leaving = arriving - 2 * (arriving * normal).sum(-1, keepdims=True) * normal
    return np.concatenate([distance * arriving + FAULT_REACH * leaving, leaving], -1)


def timed(*works):
    """Return each function's outcome and its least CPU time.

    They take turns, so that a busy machine slows them alike.
    """
    outcomes = [work() for work in works]
    seconds = np.empty((REPEATS, len(works)))
    for repeat, number in np.ndindex(seconds.shape):
        start = time.process_time()
        works[number]()
        seconds[repeat, number] = time.process_time() - start
    return outcomes, seconds.min(0)


def compare(label, scene, caster, eye, rays):
    """Print both tracers' times and their agreement, and return our hits (bundle, lane, 5)."""
    bundles = np.ascontiguousarray(rays.swapaxes(1, 2))
    tensor = o3d.core.Tensor(rays)
    (hits, open3d_hits), seconds = timed(
        lambda: trace(scene, eye, bundles), lambda: caster.cast_rays(tensor, nthreads=1)
    )
    hits = hits.swapaxes(1, 2)
    materials = hits[..., 1]
    open3d_distances = open3d_hits["t_hit"].numpy()
    is_near = np.abs(hits[..., 0] - open3d_distances) < SAME_HIT_M
    is_same = np.where(materials == SKY, np.isinf(open3d_distances), is_near)
    # The faint rim of the glass is no surface that a mesh could have.
    agreement = is_same[materials != GLASS].mean()
    our_ns, open3d_ns = 1e9 * seconds / materials.size
    on_mirrors = (materials == MIRROR).mean()
    print(
        f"  {label}: {materials.size / 1e6:.2f} M, {on_mirrors:.0%} onto mirrors;"
        f" {our_ns:.0f} ns against {open3d_ns:.0f} ns, {open3d_ns / our_ns:.1f} × as fast; the"
        f" same hit for {agreement:.3%}",
        flush=True,
    )
    if agreement < LEAST_AGREEMENT:
        sys.exit("The two do not see the same scene, so the times mean nothing.")
    return hits


def example(method, changes=None):
    """Return an example's scene, its true field, and the view of its middle photo."""
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        campaign = varied(method, folder, changes)
        plan = skymetrology.plan(campaign)
    view = fly(campaign, plan.photos, random)[len(plan.photos) // 2].view
    if campaign.trough:
        plant = faulty_troughs(campaign.trough, campaign.path, plan.field, random)
        return plant.scene(), plant.field, view
    (part,) = faulty_heliostats(campaign, plan.field, random)
    return build_scene(part.field, part.errors, part.ground), part.field, view


def repeated(scene, field, copies):
    """Return the scene and the field of a square of heliostat fields, with ``copies`` on a side."""
    shifts = np.stack(np.meshgrid(*[np.arange(copies) - copies // 2] * 2, 0), -1).reshape(-1, 1, 3)
    pivots = (field.pivots + shifts * 1.1 * np.ptp(scene.extent, axis=0)).reshape(-1, 3)
    index = np.tile(np.arange(len(field)), copies**2)
    many = replace(field.select(index), pivots=pivots)
    return build_scene(many, scene.errors[index], scene.extent[0, 2]), many


def run(label, scene, field, view, cell):
    """Compare the tracers on one scene's camera rays, and on their reflections."""
    caster, triangles = meshed(scene, field, cell, view.position)
    print(f"{len(field):,} {label}, {triangles:,} triangles")
    rays = camera_rays(view)
    hits = compare("camera rays", scene, caster, view.position, rays)
    compare("reflected rays", scene, caster, view.position, reflected(rays, hits))


if __name__ == "__main__":
    run("trough modules", *example("trough-shape"), TROUGH_CELL)
    scene, field, view = example("heliostat")
    for copies in (1, 5, 29):  # five fill the picture, so that the largest field shows the same
        run("heliostats", *repeated(scene, field, copies), view, HELIOSTAT_CELL)
