"""Check a point-cloud campaign's design, scale, axis and named markers against its points.

Each panel has separate faults. An error that the whole mirror shares, beyond what gravity and
assembly leave, is more likely that of an input.

The points are in the module frame: y runs along the axis from the front end to the rear, and z from
the parabola's vertex toward the focus. ``dz`` is a point's height above the design surface. A
*ring* is a set of markers around the absorber tube, whose glass is the *envelope*. *Stable* markers
are those by which a second measurement, at another collector angle, is laid onto the first.
"""

from collections.abc import Iterator

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.files.points.formats import Points
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import ON_MIRROR, height_errors

# A shared error must exceed this many standard deviations of what the panels' faults leave in it.
SURE = 4.0
# A focal length that is off by this share is another design's. It turns every panel alike by about
# 2 mrad, which is more than gravity does.
OTHER_FOCAL_LENGTH = 0.005
# A vertex that is off by this many metres is another design's. A jig sets a mirror against its axis
# to a millimetre or two.
OTHER_HEIGHT = 0.005
# Of the points on the design's surface, this share may lie on none of its panels.
OFF_PANELS = 0.03
# A marker is off a panel from PANEL_MARGIN metres beyond its edge. A scan also holds gaps, clamps
# and rims, so its margin is wider.
PANEL_MARGIN = 0.005
SCAN_MARGIN = 0.05
# A ring's collar and the tube's offset keep its markers within this many metres of the envelope.
RING_REACH = 0.1
# Stable markers may move by this many metres, ten times what photogrammetry leaves between two
# measurements.
STABLE = 0.002


def input_checks(
    points: Points,
    options: PointsSection,
    trough: Trough,
    *,
    is_on_mirror: Array,
    is_auxiliary: Array,
    moves: Array | None,
) -> list[Check]:
    """Return the checks of a campaign's inputs against its points, which are in the module frame.

    ``is_auxiliary`` marks the points on the axis, the bars and the tube. ``moves`` (point, 3) are
    the markers' deformations in metres, if there is a second position.
    """
    dz = height_errors(points.xyz, trough, options.marker_height_m)
    checks = list(_shape_checks(points.xyz[is_on_mirror, :2], dz[is_on_mirror], options, trough))

    is_on_surface = ~is_auxiliary & (np.abs(dz) < ON_MIRROR)
    # The corners of coded markers need not lie on a panel.
    is_on_surface[points.named(points.coded, "file")] = False
    checks.append(_outline_check(points, is_on_surface, trough))
    if len(options.bars) > 1:  # bars that disagree have been refused
        checks.append(Check("bars-agree", "passed", "The reference bars give one scale."))
    if options.absorber:
        checks.append(_ring_check(points, options, trough))
    if moves is not None:
        stable = points.named(options.stable_ids, "stable_ids")
        checks.append(_stability_check(options.stable_ids, moves[stable]))
    return checks


def _shared_errors(xy: Array, dz: Array, trough: Trough) -> tuple[Array, Array]:
    """Return three errors of the whole mirror, and their standard deviations.

    They are the mean height of its vertex's two ends, the rise of the rear end above that, and the
    share by which the parabola is deeper than designed. A turn about the axis and the sag are
    fitted too. Each panel has the same weight. The standard deviations are the jackknife's, which
    leaves out each panel in turn, and are infinite for a single panel.
    """
    x = xy[:, 0]
    along = xy[:, 1] / (trough.mirror.size[1] / 2)
    design_z = x**2 / (4 * trough.focal_length)
    # The five terms are the height, the rise, the deepening, the turn and the sag.
    terms = np.column_stack([np.ones(len(x)), along, design_z, x, 1 - along**2])
    panels = by_label(trough.panel_at(xy))
    normal_matrices = np.array([terms[rows].T @ terms[rows] / len(rows) for rows in panels])
    right_sides = np.array([terms[rows].T @ dz[rows] / len(rows) for rows in panels])
    coefficients = np.linalg.pinv(normal_matrices.sum(0)) @ right_sides.sum(0)
    if len(panels) < 2:
        return coefficients[:3], np.full(3, np.inf)

    # Taking one panel's part off the sums gives the normal equations without that panel.
    inverses = np.linalg.pinv(normal_matrices.sum(0) - normal_matrices)
    without_each_panel = inverses @ (right_sides.sum(0) - right_sides)[..., None]
    sigmas = np.sqrt(len(panels) - 1) * without_each_panel[:, :3, 0].std(0)
    return coefficients[:3], sigmas


def _shape_checks(xy: Array, dz: Array, options: PointsSection, trough: Trough) -> Iterator[Check]:
    """Check the mirror's focal length, the height of its vertex, and the direction of its axis."""
    (height, rise, deepening), sigmas = _shared_errors(xy, dz, trough)
    least_limits = (OTHER_HEIGHT, OTHER_HEIGHT, OTHER_FOCAL_LENGTH)
    height_limit, rise_limit, deepening_limit = np.maximum(least_limits, SURE * sigmas)

    focal_length = trough.focal_length / (1 + deepening)
    scale_key = "the lengths in [points] bars" if options.bars else "[points] unit"
    yield _limit_check(
        "design-focal-length",
        finding=(
            f"The points have a focal length of {focal_length:.3f} m, and the design"
            f" {trough.focal_length:.3f} m."
        ),
        remedy=f"Check [trough] focal_length_m or preset, and {scale_key}.",
        value=100 * deepening,
        limit=100 * deepening_limit,
        unit="%",
    )
    if options.alignment == "fit":  # a fit to the design hides the other two errors
        return

    if options.alignment == "axis":
        height_keys = "[trough] axis_to_vertex_m, [points] axis_ids"
        axis_remedy = "Check that both [points] axis_ids lie on the axis."
    else:
        height_keys = "the file's origin"
        axis_remedy = "Check the file's axes."
    height_limit += abs(deepening * trough.axis_to_vertex)  # a wrong scale moves the vertex too
    yield _limit_check(
        "vertex-height",
        finding=f"The mirror's vertex lies {_height_text(height)} the design's.",
        remedy=f"Check {height_keys} and marker_height_m.",
        value=1e3 * height,
        limit=1e3 * height_limit,
        unit="mm",
    )
    yield _limit_check(
        "axis-direction",
        finding=f"The mirror's rear end lies {_height_text(2 * rise)} its front end.",
        remedy=axis_remedy,
        value=2e3 * rise,
        limit=2e3 * rise_limit,
        unit="mm",
    )


def _height_text(metres: float) -> str:
    """Return a difference in height as words, such as "3.2 mm above"."""
    return f"{1e3 * abs(metres):.1f} mm {'above' if metres > 0 else 'below'}"


def _limit_check(
    code: str, *, finding: str, remedy: str, value: float, limit: float, unit: str
) -> Check:
    """Return a passed check with the finding, or beyond the limit a doubt with the remedy too."""
    if abs(value) <= limit:
        return Check(code, "passed", finding, value=value, limit=limit, unit=unit)
    return Check(code, "doubt", f"{finding} {remedy}", value=value, limit=limit, unit=unit)


def _outline_check(points: Points, is_on_surface: Array, trough: Trough) -> Check:
    """Check that points which follow the design's parabola also lie on its panels."""
    xy = points.xyz[is_on_surface, :2]
    margin = PANEL_MARGIN if points.normals is None else SCAN_MARGIN
    share = 0.0
    if len(xy):
        is_beside = trough.mirror.inset(xy, trough.panel_at(xy)) < -margin
        share = float(np.mean(is_beside))
    return _limit_check(
        "design-outline",
        finding=f"Of the points on the design's parabola, {share:.0%} lie beside its panels.",
        remedy=(
            "Check the panels' sizes and number in [trough], [points] front_to_middle_m, and the"
            " scale."
        ),
        value=100 * share,
        limit=100 * OFF_PANELS,
        unit="%",
    )


def _ring_check(points: Points, options: PointsSection, trough: Trough) -> Check:
    """Check that the markers which are listed for the absorber lie near the focal line."""
    ids = [name for ring in options.absorber for name in ring.ids]
    xz = points.xyz[points.named(ids, "absorber")][:, ::2]
    distances = length(xz - (0, trough.focal_length))
    limit = trough.glass_radius + RING_REACH
    strays = tuple(name for name, distance in zip(ids, distances, strict=True) if distance > limit)
    farthest = distances.max()
    outcome: Outcome = "passed"
    message = "The absorber's markers lie around the focal line."
    if strays:
        outcome = "doubt"
        message = (
            f"The absorber's markers {listing(strays)} lie up to {farthest:.2f} m from the focal"
            " line, so they are not on the tube. Check the ids in [points] absorber."
        )
    code = "absorber-markers"
    return Check(code, outcome, message, strays, value=farthest, limit=limit, unit="m")


def _stability_check(ids: tuple[str, ...], moves: Array) -> Check:
    """Check that the stable markers keep their places among themselves in the second position."""
    distances_mm = 1e3 * length(moves)
    return _limit_check(
        "stable-markers",
        finding=(
            f"The stable markers move by up to {distances_mm.max():.1f} mm"
            f" ({ids[distances_mm.argmax()]}) among themselves."
        ),
        remedy=(
            "Name others as [points] stable_ids, and check that second_file has the same ids and"
            " unit."
        ),
        value=float(distances_mm.max()),
        limit=1e3 * STABLE,
        unit="mm",
    )
