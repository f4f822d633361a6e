"""Points along a mirror's edges and gaps, as one view will see them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, dot, length, unit
from skymetrology.optics.reflection import reflect
from skymetrology.plant.camera import View
from skymetrology.plant.frames import turned
from skymetrology.plant.mirror import Field, Mirror

WIDEST_LINE_PX = 4.0  # a narrower gap is measured as one line, a wider one as two edges
CORNER_CLEARANCE_PX = 4.5  # the crossing edge must stay out of a sample's window
HORIZON = 0.1
GRAZING = 0.2  # cosine below which a mirror is too foreshortened, or seen from behind


@dataclass(frozen=True)
class Outline:
    """Samples in the mirror's frame."""

    points: Array  # (sample, 3)
    along: Array  # (sample, 3): the edge's direction
    outward: Array  # (sample, 3): across it, away from the facet
    gap: Array  # (sample,): a gap's width in metres, with the point in its middle; 0 for an edge
    is_rim: Array  # (sample,): an edge with no other facet opposite
    line: Array  # (sample,): the same number for all samples of one line of facet edges; even if it runs along y


@lru_cache(maxsize=64)
def outline_of(mirror: Mirror, pixel: float, spacing_px: float) -> Outline:
    """For a view in which a pixel is ``pixel`` metres wide."""
    parts = []
    for number, (centre, half) in enumerate(zip(mirror.centres[:, :2], mirror.half_sizes, strict=True)):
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
    opposite = (np.abs(dot(offsets, sideways[:, None])) < sideways @ mirror.half_sizes.T) & (ahead > -1e-6)
    gaps = np.where(opposite, ahead, np.inf)
    gap, neighbour = gaps.min(1), gaps.argmin(1)
    is_line = gap < WIDEST_LINE_PX * pixel
    keep = ~is_line | ((outward.sum(1) > 0) & (gap > 0.1 * pixel))  # each gap once
    gap = np.where(is_line, gap, 0.0)
    beyond = mirror.surface(xy + outward * gap[:, None], np.where(is_line, neighbour, facet))
    slopes = mirror.slopes(xy, facet)
    along, across = (np.column_stack([flat, dot(flat, slopes)]) for flat in (sideways, outward))
    points = (mirror.surface(xy, facet) + beyond) / 2
    millimetres = np.round(1e3 * dot(xy, np.abs(outward))).astype(int)
    line = (outward[:, 0] == 0).astype(int)
    for axis, own in enumerate((line == 0, line == 1)):
        line[own] = 2 * np.unique(millimetres[own], return_inverse=True)[1] + axis
    return Outline(points[keep], along[keep], across[keep], gap[keep], np.isinf(gaps.min(1))[keep], line[keep])


@dataclass(frozen=True)
class Projected:
    """The samples of several objects that lie in a photo."""

    objects: Array  # (sample,)
    points: Array  # (sample, 3), in the object's frame
    pixels: Array  # (sample, 2)
    normals: Array  # (sample, 2): across the edge in the photo, outward
    gap_px: Array
    is_rim: Array
    line: Array


def project_outline(outline: Outline, field: Field, view: View, margin: float) -> Projected:
    objects = np.repeat(np.arange(len(field)), len(outline.points))
    sample = np.tile(np.arange(len(outline.points)), len(field))
    in_site = field.to_site(objects, outline.points[sample])
    pixels = view.project(in_site)
    along, outward = (turned(field.object_to_site[objects], way[sample]) for way in (outline.along, outline.outward))
    surface = unit(np.cross(along, outward))
    surface *= np.sign(dot(surface, field.normals[objects]))[:, None]
    to_lens = unit(view.position - in_site)
    seen = view.camera.contains(pixels, margin) & (dot(surface, to_lens) > GRAZING)
    # A rim that mirrors the ground looks like the ground, and the horizon's image beside it would be taken for it.
    seen &= ~outline.is_rim[sample] | (reflect(to_lens, surface)[:, 2] > HORIZON) | (to_lens[:, 2] < GRAZING)
    in_site, pixels, sample, step = in_site[seen], pixels[seen], sample[seen], 1e-3
    tangent = view.project(in_site + step * along[seen]) - pixels
    normals = tangent[:, ::-1] * (1, -1) / length(tangent)[:, None]
    scale = dot(view.project(in_site + step * outward[seen]) - pixels, normals) / step
    normals *= np.sign(scale)[:, None]
    gap_px = outline.gap[sample] * np.abs(scale)
    return Projected(
        objects[seen], outline.points[sample], pixels, normals, gap_px, outline.is_rim[sample], outline.line[sample]
    )
