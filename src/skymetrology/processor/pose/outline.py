"""Sample points along a mirror's edges and gaps, and where a view expects to see them.

An *object* is a heliostat or a trough module, whose mirror consists of *facets*. Where two facets
lie so close that the picture shows one thin line between them, that is a *gap*. Any other border is
an *edge*, and an edge with no facet opposite is a *rim*. A sample's *gain* and *rise* are the
pixels that it moves across its border for each metre outward, and for each metre along the mirror's
z.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, Rows, compiled_inner, dot
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.projection import Projection, pixel_of, projection, within
from skymetrology.processor.pose.lines import Lines
from skymetrology.triples import Triple, at, inner, plus

# In a sharp picture, a gap that is narrower than this many pixels is measured as one line, and a
# wider one as two edges.
WIDEST_LINE_PX = 4.0
# A gap that is narrower than this many pixels is too faint to measure, and gets no samples.
NARROWEST_LINE_PX = 0.1
# In a sharp picture, samples keep this many pixels from a corner, so that the crossing edge stays
# out of their window.
CORNER_CLEARANCE_PX = 4.5
# A point mirrors the ground or the horizon if its reflected ray rises by at most this sine.
HORIZON = 0.1
# The step of finite differences, in metres.
NUDGE = 1e-3
# Below this cosine of the angle of view, a mirror is too foreshortened, or is seen from behind.
GRAZING = 0.2

_TOUCHING = 1e-6  # metres by which facets that touch may overlap through rounding
# The columns that `_project` fills. A pixel and a normal take two each.
_PIXEL, _NORMAL, _GAIN, _MIRRORS_GROUND, _RISE, _COLUMN_COUNT = 0, 2, 4, 5, 6, 7


@dataclass(frozen=True)
class Outline(Rows):
    """The sample points of one kind of mirror, in its frame."""

    points: Array  # (sample, 3): metres; on an edge, or in the middle of a gap
    # Two tangents of the surface (sample, 3). Each has length 1 along x or y, and its slope in z.
    along: Array  # along the border
    outward: Array  # across the border, away from the facet
    gap: Array  # (sample,): a gap's width in metres, and 0 for an edge
    is_rim: Array  # (sample,): whether it is on an edge with no other facet opposite
    # (sample,): the number of the straight line of borders that it is on. Lines along y have even
    # numbers, and lines along x odd ones.
    line: Array
    facets: Array  # (sample, 2): the two facets beside a gap, or an edge's facet twice


@lru_cache(maxsize=64)
def outline_of(
    mirror: Mirror, pixel_size: float, spacing_px: float, widening_px: int = 0
) -> Outline:
    """Return samples about ``spacing_px`` pixels apart along all sides of the mirror's facets.

    ``pixel_size`` is the metres that a pixel covers on the mirror. It decides which gaps show as
    one line, and which as two edges. ``widening_px`` is `EdgeScale.widening_px`: in a blurred
    picture, wider gaps merge into one line, and samples keep further from the corners.
    """
    clearance = (CORNER_CLEARANCE_PX + widening_px) * pixel_size
    xy, outward, facet = _points_on_sides(mirror, spacing_px * pixel_size, clearance)
    along = np.abs(outward[:, ::-1])
    distance_to_opposite, opposite_facet = _opposite_facets(mirror, xy, outward, along)
    is_gap = distance_to_opposite < (WIDEST_LINE_PX + widening_px) * pixel_size
    gap = np.where(is_gap, distance_to_opposite, 0.0)
    other_facet = np.where(is_gap, opposite_facet, facet)
    on_other_side = mirror.surface(xy + outward * gap[:, None], other_facet)
    slopes = mirror.slopes(xy, facet)
    outline = Outline(
        points=(mirror.surface(xy, facet) + on_other_side) / 2,
        along=np.column_stack([along, dot(along, slopes)]),
        outward=np.column_stack([outward, dot(outward, slopes)]),
        gap=gap,
        is_rim=np.isinf(distance_to_opposite),
        line=_line_numbers(xy, outward),
        facets=np.column_stack([facet, other_facet]),
    )
    # Both facets beside a gap have sampled it, so keep the side that faces +x or +y.
    faces_forward = outward.sum(axis=1) > 0
    is_visible = gap > NARROWEST_LINE_PX * pixel_size
    return outline[~is_gap | (faces_forward & is_visible)]


def _points_on_sides(
    mirror: Mirror, spacing: float, clearance: float
) -> tuple[Array, Array, Array]:
    """Return points (sample, 2) on every facet's four sides, their outward normals, and facets.

    They lie about ``spacing`` metres apart, and keep ``clearance`` metres from the corners.
    """
    points, normals, facets = [], [], []
    unit_vectors = np.eye(2)
    for facet, half_size in enumerate(mirror.half_sizes):
        for across, along in ((0, 1), (1, 0)):
            half_length = max(half_size[along] - clearance, 0.0)
            count = max(1, round(2 * half_length / spacing))
            steps = ((np.arange(count) + 0.5) / count * 2 - 1) * half_length
            for outward in (unit_vectors[across], -unit_vectors[across]):
                middle_of_side = mirror.centres[facet, :2] + outward * half_size
                points.append(middle_of_side + steps[:, None] * unit_vectors[along])
                normals.append(np.tile(outward, (count, 1)))
                facets.append(np.full(count, facet))
    return np.vstack(points), np.vstack(normals), np.concatenate(facets)


def _opposite_facets(
    mirror: Mirror, xy: Array, outward: Array, along: Array
) -> tuple[Array, Array]:
    """Return the metres from each point outward to the next facet, and that facet's number.

    The distance is infinite where there is no facet.
    """
    to_centres = mirror.centres[:, :2] - xy[:, None]  # (sample, facet, 2)
    distances = dot(to_centres, outward[:, None]) - np.abs(outward) @ mirror.half_sizes.T
    is_abreast = np.abs(dot(to_centres, along[:, None])) < along @ mirror.half_sizes.T
    distances = np.where(is_abreast & (distances > -_TOUCHING), distances, np.inf)
    return distances.min(axis=1), distances.argmin(axis=1)


def _line_numbers(xy: Array, outward: Array) -> Array:
    """Number the straight lines that the points lie on: even along y, and odd along x.

    Points share a line if their places across it are the same when rounded to millimetres.
    """
    places_mm = np.round(1e3 * dot(xy, np.abs(outward))).astype(int)
    numbers = np.zeros(len(xy), int)
    for axis in (0, 1):
        faces_axis = outward[:, axis] != 0
        _, ranks = np.unique(places_mm[faces_axis], return_inverse=True)
        numbers[faces_axis] = 2 * ranks + axis
    return numbers


@dataclass(frozen=True)
class Projected(Rows):
    """The samples of several objects that are expected in one photo."""

    lines: Lines  # as if each were measured just where it is expected
    gap_px: Array  # (sample,): a gap's width, and 0 for an edge
    is_rim: Array  # (sample,): as in `Outline`
    facets: Array  # (sample, 2): as in `Outline`
    # (sample,): whether it is on a rim that mirrors the ground, and has ground behind it. Such a
    # rim may be invisible, and the horizon's image may pass for it.
    mirrors_ground: Array


def project_outline(outline: Outline, field: Field, view: View, margin: float) -> Projected:
    """Return the samples of all objects that face the view, ``margin`` pixels inside its borders.

    It does not test whether one object hides another.
    """
    picture_shape = view.camera.height, view.camera.width
    lenses = field.to_object(np.arange(len(field)), view.position)
    up_in_objects = field.object_to_site[:, 2].copy()
    table = np.zeros((len(field), len(outline.points), _COLUMN_COUNT))
    for number in range(len(field)):
        _project(
            (outline.points, outline.along, outline.outward),
            projection(view, field, number),
            lens=lenses[number],
            up=up_in_objects[number],
            picture_shape=picture_shape,
            margin=float(margin),
            table=table[number],
        )
    objects, samples = np.nonzero(table[..., _GAIN])  # only the visible samples have a gain
    in_photo = table[objects, samples]
    on_mirror = outline[samples]
    lines = Lines(
        photos=np.zeros_like(objects),
        objects=objects,
        points=on_mirror.points,
        pixels=in_photo[:, _PIXEL : _PIXEL + 2].copy(),
        normals=in_photo[:, _NORMAL : _NORMAL + 2].copy(),
        sigmas=np.ones(len(samples)),
        bias_factors=np.ones(len(samples)),
        is_edge=on_mirror.gap == 0,
        line=on_mirror.line,
        facet=on_mirror.facets[:, 0].copy(),
        across=dot(on_mirror.points[:, :2], on_mirror.outward[:, :2]),
        gain=in_photo[:, _GAIN].copy(),
        rise=in_photo[:, _RISE].copy(),
    )
    return Projected(
        lines=lines,
        gap_px=on_mirror.gap * lines.gain,
        is_rim=on_mirror.is_rim,
        facets=on_mirror.facets,
        mirrors_ground=on_mirror.is_rim & (in_photo[:, _MIRRORS_GROUND] > 0),
    )


@compiled_inner
def _project(
    samples: tuple[Array, ...],
    into_photo: Projection,
    lens: Array,
    up: Array,
    picture_shape: tuple[int, int],
    margin: float,
    table: Array,
) -> None:
    """Fill the rows of ``table`` for one object's visible samples, and leave the others at zero.

    ``lens`` is the camera's place, and ``up`` the site's vertical, both in the object's frame.
    ``samples`` holds the points and the two tangents of an `Outline`.
    """
    points, along, outward = samples
    for sample in range(len(points)):
        point = at(points[sample], 0)
        u, v = pixel_of(into_photo, point[0], point[1], point[2])
        if not within(picture_shape, u, v, margin):
            continue
        tangent = at(along[sample], 0)
        away = at(outward[sample], 0)
        normal = _surface_normal(tangent, away)
        to_lens = _unit(plus(at(lens, 0), -1.0, point))
        cos_incidence = inner(to_lens, normal)
        if cos_incidence <= GRAZING:
            continue
        # By the law of reflection, the point shows the direction 2·cos·normal − to_lens. The two
        # elevations are the sines of the angles above the horizon.
        lens_elevation = inner(to_lens, at(up, 0))
        reflected_elevation = 2 * cos_incidence * inner(normal, at(up, 0)) - lens_elevation
        is_seen_from_above = lens_elevation >= GRAZING

        # In the photo, the outward normal is the border's direction turned by a right angle.
        along_u, along_v = _pixels_per_metre(into_photo, point, tangent, u, v)
        away_u, away_v = _pixels_per_metre(into_photo, point, away, u, v)
        rise_u, rise_v = _pixels_per_metre(into_photo, point, (0.0, 0.0, 1.0), u, v)
        handedness = away_u * along_v - away_v * along_u
        signed_length = math.copysign(math.sqrt(along_u**2 + along_v**2), handedness)
        normal_u, normal_v = along_v / signed_length, -along_u / signed_length

        row = table[sample]
        row[_PIXEL], row[_PIXEL + 1] = u, v
        row[_NORMAL], row[_NORMAL + 1] = normal_u, normal_v
        row[_GAIN] = away_u * normal_u + away_v * normal_v
        row[_MIRRORS_GROUND] = reflected_elevation <= HORIZON and is_seen_from_above
        row[_RISE] = rise_u * normal_u + rise_v * normal_v


@compiled_inner
def _surface_normal(along: Triple, outward: Triple) -> Triple:
    """Return the unit normal from the two tangents of `Outline`, which each follow one axis."""
    slope_x = along[2] * along[0] + outward[2] * outward[0]
    slope_y = along[2] * along[1] + outward[2] * outward[1]
    return _unit((-slope_x, -slope_y, 1.0))


@compiled_inner
def _unit(vector: Triple) -> Triple:
    size = math.sqrt(inner(vector, vector))
    return vector[0] / size, vector[1] / size, vector[2] / size


@compiled_inner
def _pixels_per_metre(
    into_photo: Projection, point: Triple, direction: Triple, u: float, v: float
) -> tuple[float, float]:
    """Return how fast the point's pixel (u, v) moves as the point moves in this direction."""
    x, y, z = plus(point, NUDGE, direction)
    moved_u, moved_v = pixel_of(into_photo, x, y, z)
    return (moved_u - u) / NUDGE, (moved_v - v) / NUDGE
