"""Cross-examining a point-cloud campaign: its design, scale, axis and named markers against the points.

Each panel has its own faults. What the whole mirror shares, beyond what gravity and assembly leave, is an input's.
"""

from collections.abc import Iterator

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.points.formats import Points
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import ON_MIRROR, height_errors

SURE = 4.0  # standard deviations of what the panels' own faults leave in a shared figure
OTHER_FOCAL_LENGTH = (
    0.005  # of it; that turns every panel alike by about 2 mrad, which is more than gravity does
)
OTHER_HEIGHT = 0.005  # metres; a jig sets a mirror against its axis to a millimetre or two
OFF_PANELS = (
    0.03  # the share of the points on the design's surface that may lie on none of its panels
)
PANEL_MARGIN, SCAN_MARGIN = (
    0.005,
    0.05,
)  # metres beyond a panel's edge; a scan also holds gaps, clamps and rims
RING_REACH = 0.1  # metres outside the envelope, within which a ring's collar and the tube's offset keep its markers
STABLE = 0.002  # metres; ten times what photogrammetry leaves between two measurements


def input_checks(
    points: Points,
    on: Array,
    special: Array,
    moves: Array | None,
    options: PointsSection,
    trough: Trough,
) -> Iterator[Check]:
    """Examine points that are in the module frame.

    ``on`` marks those on the mirror, and ``special`` those that the campaign names. ``moves`` (point, 3) are the
    markers' deformations in metres, if there is a second position.
    """
    heights = height_errors(points.xyz, trough, options.marker_height_m)
    yield from _shape_checks(points.xyz[on, :2], heights[on], options, trough)
    is_unnamed = ~special
    is_unnamed[points.named(points.coded, "file")] = False
    yield _outline_check(points, is_unnamed & (np.abs(heights) < ON_MIRROR), trough)
    if len(options.bars) > 1:  # bars that disagree have been refused
        yield Check("bars-agree", "passed", "The reference bars give one scale.")
    if options.absorber:
        yield _ring_check(points, options, trough)
    if moves is not None:
        yield _stability_check(
            options.stable_ids, moves[points.named(options.stable_ids, "stable_ids")]
        )


def _shared_shape(xy: Array, heights: Array, trough: Trough) -> tuple[Array, Array]:
    """Return three errors of the whole mirror, and their standard deviations.

    They are its height at the ends of its vertex, how much higher its rear end is than its middle, and the share by
    which its focal length is shorter than the design's. A turn about the axis and the sag are fitted too.
    The standard deviations come from leaving out each panel in turn, and are infinite for a single panel.
    """
    x, along = xy[:, 0], xy[:, 1] / (trough.mirror.size[1] / 2)
    design = np.column_stack(
        [np.ones(len(x)), along, x**2 / (4 * trough.focal_length), x, 1 - along**2]
    )
    panels = by_label(trough.panel_at(xy))
    normal_matrices = np.array([design[rows].T @ design[rows] / len(rows) for rows in panels])
    right_sides = np.array([design[rows].T @ heights[rows] / len(rows) for rows in panels])
    shared = np.linalg.pinv(normal_matrices.sum(0)) @ right_sides.sum(0)
    if len(panels) < 2:
        return shared[:3], np.full(3, np.inf)
    inverses = np.linalg.pinv(normal_matrices.sum(0) - normal_matrices)
    without_each = inverses @ (right_sides.sum(0) - right_sides)[..., None]
    return shared[:3], np.sqrt(len(panels) - 1) * without_each[:, :3, 0].std(0)


def _shape_checks(
    xy: Array, heights: Array, options: PointsSection, trough: Trough
) -> Iterator[Check]:
    (height, rise, deeper), sigmas = _shared_shape(xy, heights, trough)
    height_limit, rise_limit, focal_limit = np.maximum(
        (OTHER_HEIGHT, OTHER_HEIGHT, OTHER_FOCAL_LENGTH), SURE * sigmas
    )
    design, found = trough.focal_length, trough.focal_length / (1 + deeper)
    scale = "the lengths in [points] bars" if options.bars else "[points] unit"
    focal = f"The points have a focal length of {found:.3f} m, and the design {design:.3f} m."
    remedy = f"Check [trough] focal_length_m or preset, and {scale}."
    yield _judged("design-focal-length", focal, remedy, 100 * deeper, 100 * focal_limit, "%")
    if options.alignment == "fit":  # which hides the other two
        return
    height_limit += abs(deeper * trough.axis_to_vertex)  # a wrong scale moves the vertex too
    is_by_axis = options.alignment == "axis"
    level = (
        f"The mirror's vertex lies {1e3 * abs(height):.1f} mm {'above' if height > 0 else 'below'}"
        " the design's."
    )
    keys = "[trough] axis_to_vertex_m, [points] axis_ids" if is_by_axis else "the file's origin"
    yield _judged(
        "vertex-height",
        level,
        f"Check {keys} and marker_height_m.",
        1e3 * height,
        1e3 * height_limit,
        "mm",
    )
    slope = (
        f"The mirror's rear end lies {2e3 * abs(rise):.1f} mm {'above' if rise > 0 else 'below'}"
        " its front end."
    )
    remedy = (
        "Check that both [points] axis_ids lie on the axis."
        if is_by_axis
        else "Check the file's axes."
    )
    yield _judged("axis-direction", slope, remedy, 2e3 * rise, 2e3 * rise_limit, "mm")


def _judged(code: str, finding: str, remedy: str, value: float, limit: float, unit: str) -> Check:
    if abs(value) <= limit:
        return Check(code, "passed", finding, (), value, limit, unit)
    return Check(code, "doubt", f"{finding} {remedy}", (), value, limit, unit)


def _outline_check(points: Points, on_surface: Array, trough: Trough) -> Check:
    """Points that follow the parabola where the design has no panel show that its panels lie elsewhere."""
    xy = points.xyz[on_surface, :2]
    margin = PANEL_MARGIN if points.normals is None else SCAN_MARGIN
    share = (
        float(np.mean(trough.mirror.inset(xy, trough.panel_at(xy)) < -margin)) if len(xy) else 0.0
    )
    finding = f"Of the points on the design's parabola, {share:.0%} lie beside its panels."
    remedy = (
        "Check the panels' sizes and number in [trough], [points] front_to_middle_m, and the scale."
    )
    return _judged("design-outline", finding, remedy, 100 * share, 100 * OFF_PANELS, "%")


def _ring_check(points: Points, options: PointsSection, trough: Trough) -> Check:
    ids = [name for ring in options.absorber for name in ring.ids]
    from_focus = length(
        points.xyz[points.named(ids, "absorber")][:, ::2] - (0, trough.focal_length)
    )
    limit = trough.glass_radius + RING_REACH
    strays = tuple(name for name, distance in zip(ids, from_focus, strict=True) if distance > limit)
    message = "The absorber's markers lie around the focal line."
    if strays:
        message = (
            f"The absorber's markers {listing(strays)} lie up to {from_focus.max():.2f} m from the"
            " focal line, so they are not on the tube. Check the ids in [points] absorber."
        )
    return Check(
        "absorber-markers",
        "doubt" if strays else "passed",
        message,
        strays,
        from_focus.max(),
        limit,
        "m",
    )


def _stability_check(ids: tuple[str, ...], moves: Array) -> Check:
    distances = 1e3 * length(moves)
    finding = (
        f"The stable markers move by up to {distances.max():.1f} mm ({ids[distances.argmax()]})"
        " among themselves."
    )
    remedy = (
        "Name others as [points] stable_ids, and check that second_file has the same ids and unit."
    )
    return _judged("stable-markers", finding, remedy, float(distances.max()), 1e3 * STABLE, "mm")
