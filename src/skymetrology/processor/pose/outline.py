"""Points along a mirror's edges and gaps, as one view will see them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, Rows, compiled_inner, dot
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.projection import Projection, pixel_of, projection, within
from skymetrology.processor.pose.lines import Lines

WIDEST_LINE_PX = 4.0  # a narrower gap is measured as one line, a wider one as two edges
CORNER_CLEARANCE_PX = 4.5  # the crossing edge must stay out of a sample's window
HORIZON = 0.1
NUDGE = 1e-3  # metres, for derivatives
GRAZING = 0.2  # cosine below which a mirror is too foreshortened, or seen from behind


@dataclass(frozen=True)
class Outline(Rows):
    """Samples in the mirror's frame."""

    points: Array  # (sample, 3)
    along: Array  # (sample, 3): the edge's direction
    outward: Array  # (sample, 3): across it, away from the facet
    gap: Array  # (sample,): a gap's width in metres, with the point in its middle; 0 for an edge
    is_rim: Array  # (sample,): an edge with no other facet opposite
    line: Array  # (sample,): the same number for all samples of one line of facet edges; even if it runs along y
    facets: Array  # (sample, 2): the two beside a gap, or an edge's own twice


@lru_cache(maxsize=64)
def outline_of(mirror: Mirror, pixel: float, spacing_px: float) -> Outline:
    """For a view in which a pixel is ``pixel`` metres wide."""
    parts = []
    for number, (centre, half) in enumerate(
        zip(mirror.centres[:, :2], mirror.half_sizes, strict=True)
    ):
        for axis in (0, 1):
            reach = max(half[1 - axis] - CORNER_CLEARANCE_PX * pixel, 0.0)
            count = max(1, round(2 * reach / (spacing_px * pixel)))
            steps = ((np.arange(count) + 0.5) / count * 2 - 1) * reach
            for outward in (np.eye(2)[axis], -np.eye(2)[axis]):
                xy = centre + outward * half + steps[:, None] * np.eye(2)[1 - axis]
                parts.append(np.column_stack([xy, np.tile([*outward, number], (count, 1))]))
    rows = np.vstack(parts)
    xy, outward, facet = rows[:, :2], rows[:, 2:4], rows[:, 4].astype(int)

    offsets = mirror.centres[:, :2] - xy[:, None]
    sideways = np.abs(outward[:, ::-1])
    ahead = dot(offsets, outward[:, None]) - np.abs(outward) @ mirror.half_sizes.T
    opposite = (np.abs(dot(offsets, sideways[:, None])) < sideways @ mirror.half_sizes.T) & (
        ahead > -1e-6
    )
    gaps = np.where(opposite, ahead, np.inf)
    gap, neighbour = gaps.min(1), gaps.argmin(1)
    is_line = gap < WIDEST_LINE_PX * pixel
    keep = ~is_line | ((outward.sum(1) > 0) & (gap > 0.1 * pixel))  # each gap once
    gap = np.where(is_line, gap, 0.0)
    facets = np.column_stack([facet, np.where(is_line, neighbour, facet)])
    beyond = mirror.surface(xy + outward * gap[:, None], facets[:, 1])
    slopes = mirror.slopes(xy, facet)
    along, across = (np.column_stack([flat, dot(flat, slopes)]) for flat in (sideways, outward))
    points = (mirror.surface(xy, facet) + beyond) / 2
    millimetres = np.round(1e3 * dot(xy, np.abs(outward))).astype(int)
    line = (outward[:, 0] == 0).astype(int)
    for axis, own in enumerate((line == 0, line == 1)):
        line[own] = 2 * np.unique(millimetres[own], return_inverse=True)[1] + axis
    return Outline(points, along, across, gap, np.isinf(gaps.min(1)), line, facets)[keep]


@dataclass(frozen=True)
class Projected(Rows):
    """The samples of several objects that lie in a photo."""

    lines: Lines  # as if each were measured just where it is expected
    gap_px: Array
    is_rim: Array
    facets: Array
    mirrors_ground: Array  # a rim that does so may look like the ground, and the horizon's image may pass for it


def project_outline(outline: Outline, field: Field, view: View, margin: float) -> Projected:
    samples, shape = (
        (outline.points, outline.along, outline.outward),
        (
            view.camera.height,
            view.camera.width,
        ),
    )
    lenses, ups = (
        field.to_object(np.arange(len(field)), view.position),
        field.object_to_site[:, 2].copy(),
    )
    found = np.zeros((len(field), len(outline.points), 7))
    for index in range(len(field)):
        _project(
            samples,
            projection(view, field, index),
            lenses[index],
            ups[index],
            shape,
            float(margin),
            found[index],
        )
    objects, sample = np.nonzero(found[..., 4])
    seen, own = found[objects, sample], outline[sample]
    lines = Lines(
        photos=np.zeros_like(objects),
        objects=objects,
        points=own.points,
        pixels=seen[:, :2].copy(),
        normals=seen[:, 2:4].copy(),
        sigmas=np.ones(len(seen)),
        is_edge=own.gap == 0,
        line=own.line,
        facet=own.facets[:, 0].copy(),
        across=dot(own.points[:, :2], own.outward[:, :2]),
        gain=seen[:, 4].copy(),
        rise=seen[:, 6].copy(),
    )
    return Projected(
        lines, own.gap * lines.gain, own.is_rim, own.facets, own.is_rim & (seen[:, 5] > 0)
    )


@compiled_inner
def _project(
    samples: tuple[Array, ...],
    into_photo: Projection,
    lens: Array,
    up: Array,
    shape: tuple[int, int],
    margin: float,
    found: Array,
) -> None:
    """For each visible sample: its pixel, its outward normal in the photo, the pixels per metre along that,
    whether it mirrors the ground before the ground, and the pixels along that normal per metre of z.
    """
    points, along, outward = samples
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        u, v = pixel_of(into_photo, x, y, z)
        if not within(shape, u, v, margin):
            continue
        a, b, c, d, e, f = (
            along[n, 0],
            along[n, 1],
            along[n, 2],
            outward[n, 0],
            outward[n, 1],
            outward[n, 2],
        )
        slope_x, slope_y = (
            c * a + f * d,
            c * b + f * e,
        )  # each of the two directions follows one axis
        dx, dy, dz = lens[0] - x, lens[1] - y, lens[2] - z
        distance, stretch = (
            math.sqrt(dx * dx + dy * dy + dz * dz),
            math.sqrt(1 + slope_x**2 + slope_y**2),
        )
        facing = (dz - slope_x * dx - slope_y * dy) / (distance * stretch)
        lens_up = (dx * up[0] + dy * up[1] + dz * up[2]) / distance
        reflected_up = 2 * facing * (up[2] - slope_x * up[0] - slope_y * up[1]) / stretch - lens_up
        if facing <= GRAZING:
            continue
        onward = pixel_of(into_photo, x + NUDGE * a, y + NUDGE * b, z + NUDGE * c)
        beside = pixel_of(into_photo, x + NUDGE * d, y + NUDGE * e, z + NUDGE * f)
        nu, nv = onward[1] - v, u - onward[0]
        across = (beside[0] - u) * nu + (beside[1] - v) * nv
        size = math.copysign(math.sqrt(nu * nu + nv * nv), across)
        found[n, 0], found[n, 1], found[n, 2], found[n, 3] = u, v, nu / size, nv / size
        found[n, 4], found[n, 5] = (
            across / size / NUDGE,
            reflected_up <= HORIZON and lens_up >= GRAZING,
        )
        above = pixel_of(into_photo, x, y, z + NUDGE)
        found[n, 6] = ((above[0] - u) * nu + (above[1] - v) * nv) / size / NUDGE
