"""How fast the simulator finds each ray's first hit, against Open3D's RaycastingScene. Needs the `scan` extra.

Both get the same rays in the same order, on one thread: one through each pixel of a planned photo, and then those that
the mirrors reflect. Both return a distance and a normal for each. Open3D gets the same faulty plant as a mesh that is
just fine enough for a tenth of a pixel; building that, and its index, is not timed. Shading is not compared.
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

TROUGH_CELL, HELIOSTAT_CELL, SIDES = (
    (0.15, 0.4),
    (0.4, 0.4),
    24,
)  # of the mesh: metres (x, y), and around a tube
SAME_HIT_M = 0.005
REPEATS = 5  # the fastest counts, on both sides


@numba.njit(error_model="numpy")
def trace(scene, eye, bundles):
    """(bundle, start and direction, lane) to (bundle, distance and material and normal, lane)."""
    hits, lanes = np.empty((len(bundles), 5, LANES), np.float32), lane_numbers()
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
    """The triangles (n, corner, 3) of a grid of points."""
    a, b, c, d = points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]
    return np.stack([a, b, c, a, c, d], 2).reshape(-1, 3, 3)


def pipe(centres, radius, axes, sides=SIDES):
    angles = (np.arange(sides + 1) + 0.5) * 2 * np.pi / sides
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(3)[axes]
    return sheet(centres[:, None] + radius * ring)


def mirror_triangles(scene, field, index, cell):
    for facet, (centre, half) in enumerate(
        zip(field.mirror.centres, field.mirror.half_sizes, strict=True)
    ):
        steps = np.stack(
            np.meshgrid(*(np.linspace(-1, 1, int(n) + 1) for n in np.ceil(2 * half / cell))), -1
        )
        points, heights = (
            field.mirror.surface(centre[:2] + steps * half, facet),
            scene.errors[index, facet, ..., HEIGHT],
        )
        points[..., 2] += map_coordinates(
            heights, (steps.T[::-1] + 1) * (len(heights) - 1) / 2, order=1
        ).T
        yield sheet(points)


def absorber_triangles(absorber, index):
    def axis(y):
        nodes = np.linspace(absorber.supports[0], absorber.supports[-1], absorber.centres.shape[1])
        x, z = (np.interp(y, nodes, values) for values in absorber.centres[index].T)
        return np.column_stack([x, y, z])

    yield pipe(
        axis(np.linspace(absorber.supports[0], absorber.supports[-1], 25)), absorber.radius, [0, 2]
    )
    for y in absorber.supports:
        yield pipe(axis(y + np.array([-0.5, 0.5]) * SLEEVE_LENGTH), absorber.glass_radius, [0, 2])
        ends = np.array([[0, y, 0], [0, y, absorber.centres[index, 0, 1] - absorber.glass_radius]])
        yield pipe(ends, absorber.support_half_width * np.sqrt(2), [0, 1], 4)


def meshed(scene, field, cell, eye):
    ground = scene.extent[0, 2]
    parts = [sheet(np.array([[[x, y, ground] for x in (-5e3, 5e3)] for y in (-5e3, 5e3)]))]
    for index, post in enumerate(scene.posts):
        own = list(mirror_triangles(scene, field, index, cell))
        own += absorber_triangles(scene.absorber, index) if len(scene.absorber.supports) else []
        parts += [
            field.to_site(index, np.concatenate(own)),
            pipe(np.array([[*post[:2], ground], post]), POST_RADIUS, [0, 1]),
        ]
    corners = (np.concatenate(parts).reshape(-1, 3) - eye).astype(np.float32)
    caster = o3d.t.geometry.RaycastingScene(nthreads=1)
    caster.add_triangles(corners, np.arange(len(corners), dtype=np.uint32).reshape(-1, 3))
    return caster, len(corners) // 3


def camera_rays(view):
    """(bundle, lane, start and direction), block by block."""
    rows, columns = view.camera.height // BLOCK, view.camera.width // BLOCK
    pixels = np.stack(np.meshgrid(np.arange(columns * BLOCK), np.arange(rows * BLOCK)), -1).astype(
        float
    )
    directions = view.camera.rays(pixels) @ view.camera_to_site.T
    directions = (
        directions.reshape(rows, BLOCK, columns, BLOCK, 3).swapaxes(1, 2).reshape(-1, LANES, 3)
    )
    return np.concatenate([0 * directions, directions], -1).astype(np.float32)


def reflected(rays, hits):
    """From the bundles that lie on mirrors whole. They start a little off the mirror, so as not to meet its mesh."""
    whole = (hits[..., 1] == MIRROR).all(1)
    arriving, distance, normal = rays[whole, :, 3:], hits[whole, :, :1], hits[whole, :, 2:]
    leaving = arriving - 2 * (arriving * normal).sum(-1, keepdims=True) * normal
    return np.concatenate([distance * arriving + FAULT_REACH * leaving, leaving], -1)


def timed(*works):
    """Each work's outcome and least CPU time. They take turns, so that a busy machine slows them alike."""
    outcomes, seconds = [work() for work in works], np.empty((REPEATS, len(works)))
    for repeat, number in np.ndindex(seconds.shape):
        start = time.process_time()
        works[number]()
        seconds[repeat, number] = time.process_time() - start
    return outcomes, seconds.min(0)


def compare(label, scene, caster, eye, rays):
    """Prints the times and the agreement; returns our hits (bundle, lane, 5)."""
    bundles, tensor = np.ascontiguousarray(rays.swapaxes(1, 2)), o3d.core.Tensor(rays)
    (hits, theirs), seconds = timed(
        lambda: trace(scene, eye, bundles), lambda: caster.cast_rays(tensor, nthreads=1)
    )
    hits, distance, (ours_ns, theirs_ns) = (
        hits.swapaxes(1, 2),
        theirs["t_hit"].numpy(),
        1e9 * seconds / rays[..., 0].size,
    )
    same = np.where(
        hits[..., 1] == SKY, np.isinf(distance), np.abs(hits[..., 0] - distance) < SAME_HIT_M
    )
    agreement = same[
        hits[..., 1] != GLASS
    ].mean()  # the faint rim of the glass is no surface that a mesh could have
    print(
        f"  {label}: {same.size / 1e6:.2f} M, {(hits[..., 1] == MIRROR).mean():.0%} onto mirrors; "
        f"{ours_ns:.0f} ns against "
        f"{theirs_ns:.0f} ns, {theirs_ns / ours_ns:.1f} × as fast; the same hit for"
        f" {agreement:.3%}",
        flush=True,
    )
    if agreement < 0.99:
        sys.exit("The two do not see the same scene, so the times mean nothing.")
    return hits


def example(method, changes=None):
    """The example's scene, its true field, and the view of its middle photo."""
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        plan = skymetrology.plan(campaign := varied(method, folder, changes))
    view = fly(campaign, plan.photos, random)[len(plan.photos) // 2].view
    if campaign.trough:
        plant = faulty_troughs(campaign.trough, campaign.path, plan.field, random)
        return plant.scene(), plant.field, view
    (part,) = faulty_heliostats(campaign, plan.field, random)
    return build_scene(part.field, part.errors, part.ground), part.field, view


def repeated(scene, field, copies):
    """Copies of a heliostat field side by side, in a square about it."""
    shifts = np.stack(np.meshgrid(*[np.arange(copies) - copies // 2] * 2, 0), -1).reshape(-1, 1, 3)
    pivots = (field.pivots + shifts * 1.1 * np.ptp(scene.extent, axis=0)).reshape(-1, 3)
    index = np.tile(np.arange(len(field)), copies**2)
    many = replace(field.select(index), pivots=pivots)
    return build_scene(many, scene.errors[index], scene.extent[0, 2]), many


def run(label, scene, field, view, cell):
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
